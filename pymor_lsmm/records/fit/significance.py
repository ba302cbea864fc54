"""The statistics of a fit to records: whether it beats another by more than chance, and how far it can be trusted.

The errors of a model are seldom white noise. So samples count only as far as their errors are independent.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import next_fast_len

from pymor_lsmm.algebra.rounding import HALF_DIGITS, SAME, SQRT_TINY, TINY
from pymor_lsmm.records.fit.output_error import Fit
from pymor_lsmm.records.fit.span import Span
from pymor_lsmm.records.stretches import Stretch, cycle_positions

EXACT = 10 * HALF_DIGITS
"""An error below this, relative to the output, is rounding. No fit counts as better than that."""


FOLDS = 5
"""The parts of the records that are left out in turn, in a cross-validation."""

MAX_LEVERAGE = 0.9
"""One part may be all that shows a parameter, as the rise does in a step test. It then counts as this share of that."""

STEP_TIMES = 200
"""The times at which step responses are compared."""


def misfit_of(fit: Fit) -> float:
    """The r.m.s. error of `fit`, relative to the sizes of the outputs."""
    return float(np.sqrt(np.mean(fit.residual**2)))


def mean_squares(errors: Sequence[np.ndarray]) -> np.ndarray:
    """Of each output, over `errors` in shapes (outputs, times) with NaN for missing samples."""
    joined = np.hstack(errors)
    return np.nansum(joined**2, axis=1) / np.maximum(np.isfinite(joined).sum(axis=1), 1)


def correlation_lengths(errors: Sequence[np.ndarray]) -> np.ndarray:
    """For each output, how many samples of its `errors` hold as much information as one independent sample.

    This is the sum of the autocorrelation over all lags up to its first zero, on both sides.
    """
    longest = max(error.shape[1] for error in errors)
    covariances = np.zeros((len(errors[0]), longest))
    for error in errors:
        for channel, covariance in zip(error, covariances, strict=True):
            values = channel[np.isfinite(channel)]
            length = next_fast_len(2 * len(values) + 2, real=True)
            power = np.abs(np.fft.rfft(values, length)) ** 2
            covariance[:len(values)] += np.fft.irfft(power, length)[:len(values)]
    correlations = covariances / (covariances[:, :1] + TINY)
    before_first_zero = np.cumprod(correlations > 0, axis=1)
    return np.maximum(2 * (correlations * before_first_zero).sum(axis=1) - 1, 1)


def information_criterion(fit: Fit) -> float:
    """The Bayesian information criterion for white errors. The lower it is, the better `fit` explains its records."""
    counts = np.isfinite(np.hstack(fit.errors)).sum(axis=1)
    return float(counts @ np.log(mean_squares(fit.errors) + EXACT**2) + np.log(counts.sum()) * fit.parameter_count)


def advantage(fit: Fit, rival: Fit) -> float:
    """By how much `fit` beats `rival` in the Bayesian information criterion. It is negative if it loses.

    The number of samples in the criterion is that of the independent ones, in the errors of the closer fit.
    """
    closer = fit if fit.cost < rival.cost else rival
    counts = np.isfinite(np.hstack(closer.errors)).sum(axis=1)
    independent = counts / correlation_lengths(closer.errors)
    ratios = (mean_squares(rival.errors) + EXACT**2) / (mean_squares(fit.errors) + EXACT**2)
    price = np.log(independent.sum()) * (fit.parameter_count - rival.parameter_count)
    return float(independent @ np.log(ratios) - price)


def _along_residual(fit: Fit, values: Sequence[np.ndarray]) -> np.ndarray:
    """`values`, which broadcast to the outputs of each stretch, in the layout of the residual."""
    parts = zip(values, fit.setup.stretches, fit.setup.known, strict=True)
    return np.concatenate([np.broadcast_to(value, stretch.y.shape).ravel()[known] for value, stretch, known in parts])


def held_out_squares(fit: Fit) -> np.ndarray:
    """The mean squared error of each output, if each part of the records is predicted by a fit to the others.

    Those fits are found by one step of Gauss and Newton from `fit`, which costs next to nothing.
    """
    basis = Span(fit.full_jacobian()).basis
    positions = _along_residual(fit, cycle_positions(fit.setup.stretches))
    folds = (FOLDS * positions).astype(int)
    errors = fit.residual.copy()
    for fold in range(FOLDS):
        left_out = folds == fold
        part = basis[left_out]
        leverages, axes = np.linalg.eigh(part.T @ part)
        pulls = fit.residual[left_out] @ part @ axes
        errors[left_out] += part @ (axes @ (pulls / (1 - np.minimum(leverages, MAX_LEVERAGE))))
    return mean_squares(fit.per_stretch(errors))


def step_times(fit: Fit) -> np.ndarray:
    """Times from 0 until the step response of `fit` has settled, or until the end of the records if it never does."""
    limits = fit.setup.limits
    decay = -np.linalg.eigvals(fit.matrices()[0]).real.max()
    end = 5 / decay + fit.delays.max() if decay > 0 and not limits.shift else limits.duration
    return np.r_[0, np.geomspace(limits.step, max(end, 10 * limits.step), STEP_TIMES)]


def step_responses(fit: Fit, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In shape (inputs, outputs, times), and their Jacobian in shape (parameters, inputs, outputs, times)."""
    responses = []
    jacobians = []
    for level in np.eye(fit.inputs):
        u = np.outer(level, np.ones(len(times)))
        response, jacobian = fit.simulated(Stretch(times, u, np.zeros(0), rest=0 * level))
        responses.append(response.reshape(fit.outputs, -1))
        jacobians.append(jacobian.reshape(len(jacobian), fit.outputs, -1))
    return np.array(responses), np.stack(jacobians, axis=1)


def step_difference(fit: Fit, other: Fit) -> float:
    """The largest difference of the step responses of two fits, relative to the peak of each output in the `other`."""
    times = step_times(fit)
    others = step_times(other)
    times = np.union1d(times, others[others < fit.setup.limits.duration])
    own, _ = step_responses(fit, times)
    theirs, _ = step_responses(other, times)
    peaks = np.abs(theirs).max(axis=(0, 2)) + TINY
    return float((np.abs(own - theirs).max(axis=(0, 2)) / peaks).max())


def step_uncertainty(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the standard deviations of the step responses at them, in shape (inputs, outputs, times).

    They follow from the covariance of the parameters, and are relative to the peak of each output.
    """
    jacobian = fit.full_jacobian()
    times = step_times(fit)
    responses, of_steps = step_responses(fit, times)
    of_steps = of_steps.reshape(len(jacobian), -1)
    sizes = np.linalg.norm(jacobian, axis=1, keepdims=True) + SAME * np.linalg.norm(of_steps, axis=1, keepdims=True)
    sizes += SQRT_TINY
    left, values, right = np.linalg.svd((jacobian / sizes).T, full_matrices=False)

    samples = len(fit.residual)
    variances = mean_squares(fit.errors) * samples / max(samples - fit.parameter_count, 1) + EXACT**2
    deviations = np.sqrt(variances * correlation_lengths(fit.errors))
    noise = left * _along_residual(fit, [deviations[:, None]] * len(fit.errors))[:, None]
    effects = right @ (of_steps / sizes) / np.maximum(values, SAME)[:, None]
    spread = np.linalg.norm(np.linalg.qr(noise, mode='r') @ effects, axis=0).reshape(responses.shape)
    peaks = np.abs(responses).max(axis=(0, 2)) + SQRT_TINY
    return times, spread / peaks[:, None]
