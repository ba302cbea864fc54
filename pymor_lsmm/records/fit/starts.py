"""Where a fit to records begins: a subspace estimate, a smaller model with one more mode, and guesses of the delays."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import scipy  # It loads scipy.signal on first use, which is slow to import.
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len

from pymor_lsmm.algebra.rounding import EPS, SAME, TINY
from pymor_lsmm.records.fit.output_error import Fit, Setup, modal_responses, output_terms
from pymor_lsmm.records.fit.sections import Forcing, Mode, modes_of, sections_of
from pymor_lsmm.records.fit.span import Span
from pymor_lsmm.records.stretches import Stretch

MAX_EVEN_SAMPLES = 20_000
"""The most samples of an evenly spaced copy of a stretch."""

HORIZON = 24
"""The fewest values of the outputs, past and future each, that the subspace estimate looks at if it can."""

ACTIVE_SHARE = 0.99
"""The subspace estimate samples just fast enough for the frequencies that hold this share of the inputs' energy."""


def evenly_sampled(stretch: Stretch, step: float) -> Stretch:
    """A copy of `stretch` with this time step and without missing outputs."""
    times = stretch.t[0] + step * np.arange(int(stretch.duration / step + 0.01) + 1)
    inputs = stretch.input_at(times + 0.001 * step) if stretch.hold else stretch.input_at(times)
    return Stretch(times, inputs, stretch.output_at(times), stretch.hold, stretch.rest)


def even_step(stretches: Sequence[Stretch]) -> float:
    """A time step that resolves most samples of `stretches`, and does not make them too many."""
    longest = max(stretches, key=lambda stretch: len(stretch.t))
    return max(longest.step, max(stretch.duration for stretch in stretches) / MAX_EVEN_SAMPLES)


def _block_means(signals: np.ndarray, length: int) -> np.ndarray:
    count = signals.shape[1] // length
    return signals[:, :count * length].reshape(len(signals), count, length).mean(axis=2)


def _oversampling(stretch: Stretch) -> int:
    """How many samples of an evenly sampled `stretch` can be averaged into one without losing its input."""
    inputs = stretch.u - stretch.u.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(inputs * np.hanning(len(stretch.t)))) ** 2
    energy = np.cumsum(power.sum(axis=0))
    active_lines = np.searchsorted(energy, ACTIVE_SHARE * energy[-1]) + 1
    return int(np.clip(len(energy) / (2 * active_lines), 1, max(len(stretch.t) // 400, 1)))


def subspace_modes(setup: Setup, delays: np.ndarray, order: int) -> list[Mode]:
    """The modes of a model of this order by PO-MOESP (Verhaegen, 1994), or none if the records are too short."""
    step = even_step(setup.stretches)
    copies = [evenly_sampled(stretch, step) for stretch in setup.stretches]
    factor = _oversampling(max(copies, key=lambda copy: len(copy.t)))
    inputs = len(copies[0].u)
    outputs = len(copies[0].y)
    counts = np.array([len(copy.t) // factor for copy in copies])
    horizon = ceil(max(HORIZON, 2 * order) / outputs) + 1
    horizon = min(horizon, counts.sum() // (4 * (inputs + outputs) + 2 * len(copies)), counts.max() // 4)
    if (horizon - 1) * outputs < order:
        return []

    # Each row holds the future inputs, the past inputs and outputs, and the future outputs around one time.
    rows = []
    for copy, count in zip(copies, counts, strict=True):
        if count > 2 * horizon:
            delayed = Forcing(copy, copy.first_input).with_delays(delays).inputs
            u = sliding_window_view(_block_means(delayed, factor), 2 * horizon, axis=1).transpose(1, 2, 0)
            y = sliding_window_view(_block_means(copy.y, factor), 2 * horizon, axis=1).transpose(1, 2, 0)
            parts = [u[:, horizon:], u[:, :horizon], y[:, :horizon], y[:, horizon:]]
            block = np.hstack([part.reshape(len(part), -1) for part in parts])
            rows.append(block - block.mean(axis=0))
    triangle = np.asarray(np.linalg.qr(np.vstack(rows), mode='r'))
    past = slice(horizon * inputs, horizon * (2 * inputs + outputs))
    explained_by_past = triangle[past, past.stop:]
    observability = np.linalg.svd(explained_by_past, full_matrices=False)[2][:order].T
    A = np.linalg.lstsq(observability[:-outputs], observability[outputs:], rcond=SAME)[0]

    roots, vectors = np.linalg.eig(A)
    modes = []
    for root, direction in zip(roots, (observability[:outputs] @ vectors).T, strict=True):
        if root.imag >= 0:
            logarithm = np.log(root) if root.imag else np.log(max(root.real, 0.05))  # A negative root has no pole.
            modes.append(Mode(complex(logarithm) / (factor * step), direction + EPS))
    return modes


def real_poles(setup: Setup) -> np.ndarray:
    """Poles for trials, from the slowest to the fastest that the records can show."""
    limits = setup.limits
    return -np.geomspace(1 / limits.duration, 2 / limits.step, 8)


def leading_direction(signals: Sequence[np.ndarray]) -> np.ndarray:
    """The direction among the outputs in which `signals`, in shapes (outputs, times), vary most."""
    joined = np.ma.masked_invalid(np.hstack(signals))
    deviations = (joined - joined.mean(axis=1, keepdims=True)).filled(0)
    return np.linalg.eigh(deviations @ deviations.T)[1][:, -1]


def with_modes(fit: Fit, modes: Sequence[Mode]) -> Fit:
    """The fit with the setup and the delays of `fit`, and with these `modes`."""
    return Fit(fit.setup, sections_of(modes, fit.setup.limits), fit.delays)


def with_mode(fit: Fit, mode: Mode) -> Fit:
    """The fit with one more mode."""
    return with_modes(fit, [*modes_of(fit.sections), mode])


def without_a_mode(fit: Fit, states: int) -> list[Fit]:
    """Starts that each lack one mode of `fit` with this many `states`: a real pole, or a complex pair."""
    modes = modes_of(fit.sections)
    return [with_modes(fit, modes[:k] + modes[k + 1:]) for k, mode in enumerate(modes)
            if _states_of(mode) == states and len(modes) > 1]


def _states_of(mode: Mode) -> int:
    return 2 if mode.pole.imag else 1


def with_fastest_modes(fit: Fit, larger: Fit) -> list[Fit]:
    """A start with the order of `fit` and the fastest modes of a `larger` fit, unless that would split a pair."""
    modes = sorted(modes_of(larger.sections), key=lambda mode: -abs(mode.pole))
    orders = np.cumsum([_states_of(mode) for mode in modes])
    if fit.order not in orders:
        return []
    return [with_modes(fit, modes[:np.searchsorted(orders, fit.order) + 1])]


def with_real_pole(fit: Fit) -> list[Fit]:
    """Starts with one more state: the best with a slow pole added, and the best with a fast one."""
    direction = leading_direction(fit.errors)
    trials = [with_mode(fit, Mode(pole, direction)) for pole in real_poles(fit.setup)]
    middle = len(trials) // 2
    return [min(half, key=lambda trial: trial.cost) for half in (trials[:middle], trials[middle:])]


def with_resonance(fit: Fit) -> Fit:
    """A start with two more states, which resonate where the spectrum of the errors has its highest peak."""
    k = int(np.argmax([np.nansum(error**2) for error in fit.errors]))
    stretch = fit.setup.stretches[k]._replace(y=fit.errors[k])
    step = even_step([stretch])
    errors = evenly_sampled(stretch, step).y
    spectrum = np.fft.rfft(errors, 2 * errors.shape[1])
    line = 2 + int(np.linalg.norm(spectrum[:, 2:], axis=0).argmax())
    frequency = np.pi * line / (errors.shape[1] * step)
    trials = [with_mode(fit, Mode(frequency * complex(-damping, 1), spectrum[:, line] + EPS))
              for damping in (0.01, 0.07, 0.5)]
    return min(trials, key=lambda trial: trial.cost)


def with_scanned_delays(fit: Fit, count: int) -> list[Fit]:
    """Up to `count` starts with the poles of `fit` and other delays, at the best local minima of the cost."""
    starts = [fit]
    for k in range(fit.inputs):
        best = starts[0]
        trials = []
        for delay in _trial_delays(best, k):
            delays = best.delays.copy()
            delays[k] = delay
            trials.append(Fit(fit.setup, fit.sections, delays))
        costs = np.array([np.inf, *(trial.cost for trial in trials), np.inf])
        minima = [trials[place - 1] for place in scipy.signal.find_peaks(-costs)[0]]
        starts = sorted(minima + starts[1:], key=lambda start: start.cost)[:count] or starts
    return starts


def _trial_delays(fit: Fit, k: int) -> np.ndarray:
    """Rising delays for input `k`: a coarse grid, some near the present one, and those that correlate best."""
    step = even_step(fit.setup.stretches)
    longest = fit.setup.longest_delay
    coarse = np.geomspace(step, longest, 10)
    nearby = fit.delays[k] * np.array([0.6, 0.8, 1, 1.2, 1.5])
    delays = np.r_[0, coarse, nearby, _correlated_delays(fit, k, step)]
    return np.unique(np.clip(delays, 0, longest))


def _correlated_delays(fit: Fit, k: int, step: float) -> np.ndarray:
    """The few shifts at which the responses of the sections to input `k` explain most of the outputs."""
    lags = int(fit.setup.longest_delay / step) + 1
    explained = np.zeros(lags)
    for stretch in fit.setup.stretches:
        copy = evenly_sampled(stretch, step)
        forcing = Forcing(copy, copy.u.mean(axis=1))
        terms = np.vstack([output_terms(section, modal_responses(section, forcing, at_rest=True))[k]
                           for section in fit.sections])
        terms = terms.reshape(len(terms), *copy.y.shape)
        terms -= terms.mean(axis=2, keepdims=True)
        basis = Span(terms.reshape(len(terms), -1)).basis.T.reshape(-1, *copy.y.shape)
        length = next_fast_len(len(copy.t) + lags, real=True)
        outputs = np.fft.rfft(copy.y - copy.y.mean(axis=1, keepdims=True), length)
        products = (np.fft.rfft(basis, length).conj() * outputs).sum(axis=1)
        explained += (np.fft.irfft(products, length)[:, :lags] ** 2).sum(axis=0) + TINY
    peaks = scipy.signal.find_peaks(explained)[0]
    return step * peaks[np.argsort(-explained[peaks])[:4]]
