"""The user's own training inputs: which are fitted and which are held out, and at what times their runs are sampled.

Nothing is known beforehand about the time scales of such a run. So the full model is first sampled finely, and the run
is then thinned to the few time steps that the fit needs to follow it.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np

from pymor_lsmm.algebra.samples import principal
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.records import Run
from pymor_lsmm.simulation.inputs import PiecewisePolynomial, positions_in_groups

FINE_STEPS = 300
"""The full model is sampled in at least this many steps."""

FIT_STEPS = 32
"""A thinned run keeps at least this many."""

STEPS_PER_PIECE = 8
"""The fine steps in each polynomial piece of an input function. Such a piece can hold about one period of a tone."""

SMOOTH = 2e-4
"""Within a time step of the fit, each signal is a cubic polynomial up to this fraction of its range.

For a tone, that allows about the steps which the designed signals have.
"""

FOLLOWED_MODES = 6
"""The leading POD modes of the states count among those signals."""

IN_BAND = 0.99
"""The band of the inputs holds this fraction of the energy of each."""

MIN_TO_VALIDATE = 3
"""With fewer inputs, none is held out: the fit needs one to learn from and one to choose by."""


class GivenInput:
    """A training input of the user's, as a function from k times to shape (inputs, k). Its time begins at 0.

    Attributes
    ----------
    name
        A description for messages and plots.
    t
        The times at which the full model is sampled.
    """

    overdriven = False

    def __init__(self, name: str, polynomial: PiecewisePolynomial) -> None:
        self.name = name
        self._polynomial = PiecewisePolynomial(polynomial.breaks - polynomial.breaks[0], polynomial.coefficients)
        self.t = self._fine_times()

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self._polynomial(t)

    def _fine_times(self) -> np.ndarray:
        breaks = self._polynomial.breaks
        longest = breaks[-1] / FINE_STEPS
        widths = np.diff(breaks)
        counts = np.ceil(widths / longest).astype(int)
        if self._polynomial.degree > 1:  # The very short pieces only close in on a jump or a kink.
            counts = np.where(widths > longest / FINE_STEPS, np.maximum(counts, STEPS_PER_PIECE), counts)
        pieces = np.repeat(np.arange(len(widths)), counts)
        t = np.append(breaks[pieces] + widths[pieces] * positions_in_groups(counts) / counts[pieces], breaks[-1])
        if len(t) > 2 * FINE_STEPS:
            t = t[_needed_samples(t, _relative(self(t)), longest)]
        # The input may jump at the start, and then fast transients follow.
        return np.r_[0, t[1] / 2.0 ** np.arange(4, 0, -1), t[1:]]


def _relative(signals: np.ndarray) -> np.ndarray:
    """Each row, measured from its first value and divided by its range."""
    ranges = np.ptp(signals, axis=1, keepdims=True)
    return (signals - signals[:, :1]) / np.where(ranges > 0, ranges, 1)


def _is_smooth(t: np.ndarray, signals: np.ndarray) -> bool:
    """Whether a cubic polynomial follows each row of `signals`. A few samples must fit a lower degree to count."""
    if len(t) <= 2:
        return True
    powers = np.vander((t - t[0]) / (t[-1] - t[0]), min(4, len(t) - 1))
    residuals = signals.T - powers @ np.linalg.lstsq(powers, signals.T)[0]
    return bool(np.abs(residuals).max() <= SMOOTH)


def _needed_samples(t: np.ndarray, signals: np.ndarray, longest: float) -> np.ndarray:
    """The indices of few samples, at most `longest` apart in time, between which the `signals` are smooth."""
    kept = [0]
    stride = 1
    while kept[-1] < len(t) - 1:
        first = kept[-1]
        farthest = np.searchsorted(t, t[first] + longest, side='right') - 1
        stride = max(min(max(2 * stride, 8), farthest - first), 1)
        while not _is_smooth(t[first:first + stride + 1], signals[:, first:first + stride + 1]):
            stride = 3 * stride // 4
        kept.append(first + stride)
    return np.array(kept)


def thinned(run: Run) -> Run:
    """`run` at only as many of its times as are needed to follow its inputs, its outputs and its states."""
    if run.states is None or run.stride > 1:  # A very large model has kept only some of its states.
        return run
    motion = run.states - run.states[:, :1]
    signals = [_relative(run.u(run.t)), _relative(run.y)]
    if motion.any():
        coordinates = principal(motion, FOLLOWED_MODES).T @ motion
        signals.append(coordinates / np.ptp(coordinates[0]))
    kept = _needed_samples(run.t, np.vstack(signals), longest=run.t[-1] / FIT_STEPS)
    return run._replace(t=run.t[kept], y=run.y[:, kept], states=run.states[:, kept])


def covered_range(inputs: Sequence[GivenInput]) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each input. One that is always the same constant counts as a step from 0."""
    values = np.hstack([given(given.t) for given in inputs])
    lower = values.min(axis=1)
    upper = values.max(axis=1)
    is_constant = lower == upper
    silent = np.flatnonzero(is_constant & (lower == 0))
    if len(silent):
        raise LSMMError(f'Input {silent[0]} of the model is zero in all of inputs=, so its effect cannot be learnt; '
                        'add a training input that moves it.')
    return np.where(is_constant, lower.clip(max=0), lower), np.where(is_constant, upper.clip(min=0), upper)


def covered_band(inputs: Sequence[GivenInput]) -> tuple[float, float]:
    """A band from 0 that holds nearly all the energy of the `inputs`, and a few periods within the shortest."""
    high = 0.0
    for given in inputs:
        duration = given.t[-1]
        values = _relative(given(np.linspace(0, duration, 4 * len(given.t))))
        # Mirroring makes the signal periodic without a jump. The k-th harmonic then has the frequency k pi / duration.
        energies = np.abs(np.fft.rfft(np.hstack([values, values[:, ::-1]]))[:, 1:]) ** 2
        cumulative = np.cumsum(energies, axis=1)
        harmonics = 1 + (cumulative >= IN_BAND * cumulative[:, -1:]).argmax(axis=1)
        high = max(high, max(harmonics.max(), 6) * np.pi / duration)
    return 0, float(high)


def split_inputs(inputs: Sequence[GivenInput]) -> tuple[list[GivenInput], list[GivenInput]]:
    """The inputs to be fitted, and about a quarter that are held out for the validation.

    The strongest and the weakest inputs are fitted, since a model does not hold beyond those that it has seen. The ones
    of middling size come last among the fitted ones, where the search takes the runs that it leaves out.
    """
    lower = np.min([given(given.t).min(axis=1) for given in inputs], axis=0)
    upper = np.max([given(given.t).max(axis=1) for given in inputs], axis=0)
    rest = np.clip(0, lower, upper)[:, None]
    scale = np.where(upper > lower, upper - lower, 1)[:, None]
    by_size = sorted(inputs, key=lambda given: np.abs((given(given.t) - rest) / scale).max())
    from_outside_in = [by_size[-1 - k // 2] if k % 2 == 0 else by_size[k // 2] for k in range(len(by_size))]
    held_count = ceil((len(inputs) - 2) / 4) if len(inputs) >= MIN_TO_VALIDATE else 0
    fitted_count = len(inputs) - held_count
    return from_outside_in[:fitted_count], from_outside_in[fitted_count:]
