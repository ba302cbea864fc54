"""Runs a model on the records as its user would, and turns its errors into the figures of the report.

The runs go through :func:`simulate`, which shares no code with the fits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.rounding import CHAINED, SAME, SQUARED
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.records.fit.identification import Identification
from pymor_lsmm.records.fit.output_error import offset_shapes
from pymor_lsmm.records.fit.significance import held_out_squares, mean_squares
from pymor_lsmm.records.fit.span import Span
from pymor_lsmm.records.stretches import Stretch, output_sizes, rising_times
from pymor_lsmm.simulation.simulate import simulate

ROUGH = 0.3
"""If the model's own output looks like noise by more than this share, noise cannot be told from its error."""

USELESS = 0.25
"""A model whose error beyond the noise is larger gets a warning."""


FAR_ABOVE_NOISE, NOTICEABLE = 5, 0.02
"""So does a nonlinear model whose error is above the first multiple of the noise, and above the second value."""

STANDSTILL = 0.01
"""A mode that decays by less than this fraction during a record acts as an integrator there."""


class Audit(NamedTuple):
    """Fields of the report, and warnings."""

    figures: dict[str, Any]
    messages: list[str]


def audit_linear(rom: LTIModel, found: Identification, uncertainty: np.ndarray) -> Audit:
    """Measure `rom` on the records of the fit that was `found`, from which it comes.

    The validation is its error there, plus what that fit gains from having seen the samples. It is no less than the
    `uncertainty` of the step response of each output.
    """
    fit = found.fit
    stretches = found.stretches()
    replays = [replay(rom, stretch, fit.delays, at_rest=at_rest, drift_time=fit.setup.drift_time)
               for stretch, at_rest in zip(stretches, fit.setup.at_rest, strict=True)]
    modelled = [run.y for run in replays]
    errors = [stretch.y - y for stretch, y in zip(stretches, modelled, strict=True)]
    squares = mean_squares(errors) / found.output_sizes**2
    optimism = np.maximum(held_out_squares(fit) - mean_squares(fit.errors), 0)
    validation = Validation.of(np.sqrt(squares + optimism), errors, modelled, found.output_sizes)
    messages = validation.complaints('Raise the order, pass fit_feedthrough=True, or use NonlinearLSMMReductor.')

    figures = validation._replace(errors=np.maximum(validation.errors, uncertainty)).figures()
    figures['misfit'] = float(np.sqrt(squares.mean()))
    u0 = tuple(replays[0].u0.tolist())
    y0 = tuple(replays[0].y0.tolist())
    figures['operating_point'] = u0, y0
    return Audit(figures, messages)


def audit_nonlinear(models: Sequence[InstationaryModel], stretches: Sequence[Stretch], held_out_errors: np.ndarray, *,
                    converged: bool) -> Audit:
    """Measure a model on `stretches`. `models` holds a copy of it for each, which begins in the right state.

    The validation is the larger of its errors there, and the `held_out_errors` that it had before its last steps.
    """
    modelled = [_outputs_or_infinity(model, stretch) for model, stretch in zip(models, stretches, strict=True)]
    errors = [stretch.y - y for stretch, y in zip(stretches, modelled, strict=True)]
    sizes = output_sizes(stretches)
    if all(np.isfinite(y).all() for y in modelled):
        errors = [error if stretch.source == stretches[0].source else _without_mean(error)
                  for stretch, error in zip(stretches, errors, strict=True)]
    misfits = np.sqrt(mean_squares(errors)) / sizes
    validation = Validation.of(np.maximum(misfits, held_out_errors / sizes), errors, modelled, sizes)

    remedy = 'Raise the order or dynamics_degree, or record for longer, under inputs that fill their range and band.'
    messages = validation.complaints(remedy)
    is_far_above = validation.errors > np.maximum(FAR_ABOVE_NOISE * validation.noise, NOTICEABLE)
    if not messages and (is_far_above.any() or not converged):
        k = int(np.argmax(np.where(is_far_above, validation.errors, 0) if converged else validation.errors))
        how = 'has converged' if converged else 'has stopped at its step limit'
        level = f', far above the noise of {validation.noise[k]:.2g}' if is_far_above[k] else ''
        messages.append(f'The fit {how} with an error of {validation.errors[k]:.2g} in y[{k}]{level}. {remedy}')
    return Audit(validation.figures() | {'misfit': float(np.sqrt(np.mean(misfits**2)))}, messages)


def _without_mean(errors: np.ndarray) -> np.ndarray:
    return errors - np.ma.masked_invalid(errors).mean(axis=1, keepdims=True).filled(0)


def _outputs_or_infinity(model: InstationaryModel, stretch: Stretch) -> np.ndarray:
    """The outputs of `model` under the input of `stretch`; infinite if it cannot be run to the end."""
    try:
        with collected_warnings():
            return simulate(model, rising_times(stretch), stretch.u, hold=stretch.hold)
    except LSMMError:
        return np.full(stretch.y.shape, np.inf)


class Replay(NamedTuple):
    """The outputs of a linear model on a stretch, in shape (outputs, times), and its operating point there."""

    y: np.ndarray
    u0: np.ndarray
    y0: np.ndarray


def _forced_outputs(rom: LTIModel, stretch: Stretch, reference: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The response of `rom` from rest to the delayed deviations of the input from `reference`."""
    t = rising_times(stretch)
    outputs = np.zeros(stretch.y.shape)
    for delay in np.unique(delays):
        wanted = t - delay
        if delay > 0:
            wanted += 10 * SAME * stretch.step  # A time that meets a jump but for rounding gets the value after it.
        has_arrived = wanted >= t[0]
        times = np.union1d(t, wanted[has_arrived])
        deviations = stretch._replace(t=t).input_at(times) - reference[:, None]
        deviations[delays != delay] = 0
        response = simulate(rom, times, deviations, hold=stretch.hold)
        outputs[:, has_arrived] += response[:, np.searchsorted(times, wanted[has_arrived])]
    return outputs


def _free_outputs(A: np.ndarray, C: np.ndarray, t: np.ndarray) -> np.ndarray:
    """C exp(A t) in shape (states, outputs, times). Each row c of C gives the step response of (A^T, A^T c), plus c."""
    responses = []
    for row in C[:, :, None]:
        adjoint = LTIModel.from_matrices(A.T, A.T @ row, np.eye(len(A)))
        responses.append(row + simulate(adjoint, t, 1.0))
    return np.stack(responses, axis=1)


def _integrated_inputs(A: np.ndarray, B: np.ndarray, stretch: Stretch) -> np.ndarray:
    """The directions of the input that reach a mode which hardly decays during `stretch`, as rows."""
    left, rates, _ = np.linalg.svd(A)
    integrating = left[:, rates * stretch.duration < STANDSTILL].T
    sizes = np.ptp(stretch.u, axis=1) + SQUARED * np.abs(stretch.u).max(axis=1)
    return spla.orth((integrating @ B * sizes).T, rcond=CHAINED).T * sizes


def replay(rom: LTIModel, stretch: Stretch, delays: np.ndarray, *, at_rest: bool, drift_time: float = np.inf) -> Replay:
    """Run `rom` on `stretch`, from the operating point that suits it best.

    A stretch that begins `at_rest` leaves only y0 to be chosen. Any other one also gets the best initial state, and the
    best input u0 under which an integrator rests.
    """
    A, B, C, _, _ = rom.to_abcde_matrices('dense')
    u0 = stretch.first_input if at_rest else stretch.u.mean(axis=1)
    forced = _forced_outputs(rom, stretch, u0, delays)
    transients = np.zeros((0, *forced.shape))
    shifts = np.zeros((0, len(u0)))
    if not at_rest:
        t = rising_times(stretch)
        shifts = _integrated_inputs(A, B, stretch)
        ramps = [simulate(rom, t, np.outer(-shift, np.ones(len(t)))) for shift in shifts]
        transients = np.array([*ramps, *_free_outputs(A, C, t)])

    sizes = output_sizes([stretch])[:, None]
    known = np.isfinite(stretch.y).ravel()
    target = ((stretch.y - forced) / sizes).ravel()[known]
    shapes = offset_shapes(stretch.t, drift_time)
    offset_span = Span(np.kron(np.eye(len(C)), shapes)[:, known])
    terms = (transients / sizes).reshape(len(transients), forced.size)[:, known]
    amounts = Span(offset_span.removed_from(terms), np.linalg.norm(terms, axis=1)).coefficients(target)
    offsets = sizes * (offset_span.coefficients(target - amounts @ terms).reshape(len(C), -1) @ shapes)
    y0 = offsets[:, 0] if at_rest else offsets.mean(axis=1)
    y = forced + np.tensordot(amounts, transients, 1) + offsets
    return Replay(y, u0 + amounts[:len(shifts)] @ shifts, y0)


def white_noise(signals: Sequence[np.ndarray]) -> np.ndarray:
    """For each row of `signals`, the r.m.s. value of the part that looks like white noise.

    Third differences remove a smooth signal, and multiply the variance of white noise by 20.
    """
    return np.sqrt(mean_squares([np.diff(signal, 3) for signal in signals]) / 20)


class Validation(NamedTuple):
    """For each output its `errors` and the `noise` in them, or NaN where that cannot be told. Both are relative."""

    errors: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, differences: Sequence[np.ndarray], modelled: Sequence[np.ndarray],
           sizes: np.ndarray) -> 'Validation':
        """The `errors`, with the noise in the `differences` of recorded and `modelled` outputs of these `sizes`."""
        with np.errstate(all='ignore'):
            noise = white_noise(differences) / sizes
            can_tell = (white_noise(modelled) / sizes < ROUGH) & (noise > 0)
        return cls(errors, np.where(can_tell, np.minimum(noise, errors), np.nan))

    @property
    def beyond_noise(self) -> np.ndarray:
        return np.sqrt(self.errors**2 - np.nan_to_num(self.noise) ** 2)

    def complaints(self, remedy: str) -> list[str]:
        """A warning that ends in `remedy` if the model is of no use, and else none."""
        if self.beyond_noise.max() <= USELESS:
            return []
        return [f'The model is of no use: beyond the noise, its error on the held-out samples of '
                f'y[{self.beyond_noise.argmax()}] is {self.beyond_noise.max():.2g}. {remedy}']

    def figures(self) -> dict[str, Any]:
        """The fields of the report."""
        worst = int(self.errors.argmax())
        noise = None if np.isnan(self.noise[worst]) else float(self.noise[worst])
        return {'validation': float(self.errors[worst]), 'output_validation': tuple(self.errors.tolist()),
                'noise': noise}
