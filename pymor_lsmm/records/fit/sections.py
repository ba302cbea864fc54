"""A linear model as a sum of sections with one or two states, and their exact responses to a recorded input.

A section of two states has the denominator s^2 + a1 s + a0. It passes smoothly from two real poles through a double
pole to a complex pair, which separate modes cannot do. Each section has its own B and C, so each of its modes has a
residue of rank one, as in any model of this order.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs, ztbtrs

from pymor_lsmm.algebra.rounding import SAME, SQUARED
from pymor_lsmm.process import cached_property
from pymor_lsmm.records.stretches import Stretch

FASTEST, SLOWEST = 30, 1e-3
"""The limits of a decay rate: the first over the time step, and the second over the duration."""

GROWTH = 10
"""An unstable mode may grow by up to this power of e during a record."""

DOUBLE_POLE_GAP = 1e-4
"""A double pole is evaluated as two poles this far apart, relative to its size. The error is the square of this."""


SMALL_STEP = 0.01
"""Up to this size of a pole times a time step, six terms of the exponential series are exact to rounding."""

IDENTITY = np.eye(2)

Lengths = np.ndarray | float
"""The lengths of some time steps, or one number if they are all equal."""


class PoleRange(NamedTuple):
    """Where the poles of a model may lie, given the finest `step` and the longest `duration` of its records.

    Decay rates are measured from the real part `shift`, which is 0 for a stable model.
    """

    step: float
    duration: float
    shift: float

    @classmethod
    def of(cls, stretches: Sequence[Stretch], *, stable: bool) -> 'PoleRange':
        steps = np.concatenate([np.diff(stretch.t) for stretch in stretches])
        duration = max(stretch.duration for stretch in stretches)
        return cls(float(np.quantile(steps[steps > 0], 0.1)), duration, 0 if stable else GROWTH / duration)

    @property
    def slowest(self) -> float:
        return SLOWEST / self.duration

    @property
    def fastest(self) -> float:
        return FASTEST / self.step

    @property
    def nyquist(self) -> float:
        return np.pi / self.step

    def confined(self, rates: np.ndarray) -> np.ndarray:
        """The nearest `rates` of a :class:`Section` whose poles lie in this range."""
        rates = np.maximum(rates, self.slowest)
        if len(rates) >= 1:
            rates[0] = min(rates[0], self.fastest)
        if len(rates) == 2:
            rates[1] = min(rates[1], rates[0] / 4 + self.nyquist**2 / rates[0])
        return rates


class Mode(NamedTuple):
    """A real pole or the upper one of a pair, and the direction in which it moves the outputs, in shape (outputs,)."""

    pole: complex
    direction: np.ndarray


@dataclass(frozen=True, eq=False)
class Section:
    """The matrices A and C of one or two states.

    Attributes
    ----------
    rates
        (a,) for the denominator s + a, and (a1, a0 / a1) for s^2 + a1 s + a0. The latter are about the decay rates of
        two real poles that lie far apart. Here s is measured from `limits.shift`. Integrators have no rates.
    C
        In shape (outputs, states).
    """

    rates: np.ndarray
    C: np.ndarray
    limits: PoleRange

    @classmethod
    def within(cls, limits: PoleRange, rates: np.ndarray, C: np.ndarray) -> 'Section':
        """The nearest section whose poles lie within `limits`."""
        return cls(limits.confined(rates), C / np.linalg.norm(C), limits)

    @property
    def order(self) -> int:
        return self.C.shape[1]

    @property
    def integrates(self) -> bool:
        return not len(self.rates)

    @cached_property
    def A(self) -> np.ndarray:
        if self.integrates:
            return np.eye(self.order, k=1) / self.limits.duration
        shift = self.limits.shift
        if self.order == 1:
            return np.array([[shift - self.rates[0]]])
        frequency = np.sqrt(self.rates[0] * self.rates[1])
        return np.array([[shift - self.rates[0], frequency], [-frequency, shift]])

    @cached_property
    def poles(self) -> list[complex]:
        """Its real poles as floats, or the upper one of its complex pair. A double pole is moved slightly apart."""
        if self.order == 1:
            return [float(self.A[0, 0])]
        if self.integrates:
            gap = DOUBLE_POLE_GAP / self.limits.duration
            return [-gap, gap]
        shift = self.limits.shift
        mean = float(self.rates[0]) / 2
        product = float(self.rates[0] * self.rates[1])
        discriminant = mean**2 - product
        if discriminant < 0:
            return [complex(shift - mean, max((-discriminant) ** 0.5, DOUBLE_POLE_GAP * mean))]
        gap = max(discriminant**0.5, DOUBLE_POLE_GAP * mean)
        if gap < mean / 2:
            return [shift - mean - gap, shift - mean + gap]
        return [shift - mean - gap, shift - product / (mean + gap)]  # This form does not cancel.

    @cached_property
    def parts(self) -> np.ndarray:
        """The matrices P_k in exp(A t) = sum_k f_k(t) P_k, in shape (states, states, states).

        The f_k are exp(pole t) for its real :attr:`poles`, or the real and imaginary part of that for a complex pair.
        """
        if self.order == 1:
            return np.ones((1, 1, 1))
        if len(self.poles) == 1:
            pole = self.poles[0]
            return np.array([IDENTITY, (self.A - pole.real * IDENTITY) / pole.imag])
        first, second = self.poles
        return np.array([self.A - second * IDENTITY, first * IDENTITY - self.A]) / (first - second)

    def modes(self) -> list[Mode]:
        """Those of a section that does not integrate."""
        if self.order == 1:
            return [Mode(self.poles[0], self.C[:, 0])]
        frequency = self.A[0, 1]
        return [Mode(pole, self.C @ _eigenvector(pole - self.limits.shift, frequency)) for pole in self.poles]

    @cached_property
    def turns(self) -> np.ndarray:
        """The changes of C that no change of B can make up for, in shape (changes, outputs, states)."""
        if len(self.C) == 1:
            return np.zeros((0, *self.C.shape))
        equivalent = [self.C.ravel()]
        if self.order == 2:
            equivalent.append((self.C @ self.A).ravel() / np.abs(self.A).max())
        _, _, directions = np.linalg.svd(equivalent)
        return directions[len(equivalent):].reshape(-1, *self.C.shape)


def _eigenvector(shifted_pole: complex, frequency: float) -> np.ndarray:
    """Of the matrix A of a section with two states."""
    return np.array([1, -frequency / shifted_pole])


def sections_of(modes: Sequence[Mode], limits: PoleRange) -> list[Section]:
    """Sections with these `modes`, moved into `limits`. The nearest real poles share one, so that they can merge."""
    sections = []
    real = []
    for pole, direction in modes:
        rate = float(np.clip(abs(pole.real - limits.shift), limits.slowest, limits.fastest))
        direction = direction / np.linalg.norm(direction)
        if pole.imag:
            shifted = complex(-rate, pole.imag)
            sections.append(_pair(Mode(shifted, direction), Mode(shifted.conjugate(), direction.conj()), limits))
        else:
            real.append(Mode(-rate, direction.real))
    real.sort(key=lambda mode: -mode.pole.real)
    while len(real) >= 2:
        nearest = int(np.diff(np.log([-mode.pole.real for mode in real])).argmin())
        sections.append(_pair(real.pop(nearest), real.pop(nearest), limits))
    for pole, direction in real:
        sections.append(Section.within(limits, np.array([-pole.real]), direction[:, None]))
    return sections


def _pair(first: Mode, second: Mode, limits: PoleRange) -> Section:
    """The section with two modes, whose poles are measured from `limits.shift`."""
    a1 = -(first.pole + second.pole).real
    a0 = (first.pole * second.pole).real
    if len(first.direction) == 1:
        return Section.within(limits, np.array([a1, a0 / a1]), np.array([[1.0, 0]]))
    eigenvectors = np.array([_eigenvector(mode.pole, np.sqrt(a0)) for mode in (first, second)])
    directions = np.array([first.direction, second.direction])
    if not first.pole.imag and first.direction @ second.direction < 0:
        directions[1] *= -1
    C = np.linalg.lstsq(eigenvectors, directions, rcond=SAME)[0].T.real
    return Section.within(limits, np.array([a1, a0 / a1]), C)


def modes_of(sections: Sequence[Section]) -> list[Mode]:
    """The modes of all `sections` that do not integrate."""
    return [mode for section in sections if not section.integrates for mode in section.modes()]


class _Lookup(NamedTuple):
    """Where the times t - delay lie among the samples, for those t at which the delayed input has arrived.

    Attributes
    ----------
    samples
        The sample before each of these times.
    remainders
        The time since that sample.
    values, changes
        The input at that sample, and its change since then.
    """

    samples: np.ndarray
    remainders: Lengths
    values: np.ndarray
    changes: np.ndarray


class Forcing:
    """The input of a stretch, measured from `reference`, for solving x' = pole x + u exactly.

    Attributes
    ----------
    elapsed
        The time since the first sample, in shape (times,).
    inputs
        The inputs at those times, after any delays, in shape (inputs, times).
    """

    def __init__(self, stretch: Stretch, reference: np.ndarray) -> None:
        self.elapsed = stretch.t - stretch.t[0]
        self._tolerance = SQUARED * self.elapsed[-1] / len(self.elapsed)
        self._values = stretch.u - reference[:, None]
        self._changes = np.zeros_like(self._values)
        if not stretch.hold:
            self._changes[:, :-1] = np.diff(self._values)
        steps = np.diff(self.elapsed)
        self._time_to_next = np.append(steps, np.inf)
        # The steps of most records have one length or a few, and each length takes one exponential.
        self._lengths = self._one_if_equal(steps)
        self._length_of_step: np.ndarray | None = None
        if isinstance(self._lengths, np.ndarray):
            self._lengths, self._length_of_step = np.unique(steps, return_inverse=True)
        self._lookups: dict[int, _Lookup] = {}
        self.inputs = self._values

    def with_delays(self, delays: np.ndarray) -> 'Forcing':
        """A copy in which each input has its dead time from `delays`."""
        delayed = copy(self)
        delayed._lookups = {k: self._lookup(k, delay) for k, delay in enumerate(delays) if delay > 0}
        delayed.inputs = self._values.copy()
        for k, lookup in delayed._lookups.items():
            _overwrite_end(delayed.inputs[k], lookup.values + lookup.changes)
        return delayed

    def _one_if_equal(self, lengths: np.ndarray) -> Lengths:
        """`lengths`, or only their mean if they are all equal."""
        if len(lengths) and lengths.max() - lengths.min() <= self._tolerance:
            return float(lengths.sum()) / len(lengths)
        return lengths

    def _lookup(self, k: int, delay: float) -> _Lookup:
        """For input `k` with this `delay`."""
        times = self.elapsed - delay
        times = times[times >= -self._tolerance]
        samples = self.elapsed.searchsorted(times + self._tolerance, side='right') - 1
        remainders = times - self.elapsed[samples]
        changes = remainders / self._time_to_next[samples] * self._changes[k][samples]
        return _Lookup(samples, self._one_if_equal(remainders), self._values[k][samples], changes)

    def response(self, pole: complex) -> np.ndarray:
        """x at all samples from x = 0, for each input on its own, in shape (inputs, times)."""
        weights = _step_weights(pole, self._lengths)
        if self._length_of_step is not None:
            weights = [weight[self._length_of_step] for weight in weights]
        decay, of_value, of_change = weights
        increments = np.zeros(self._values.shape, dtype=type(pole))
        increments[:, 1:] = of_value * self._values[:, :-1] + of_change * self._changes[:, :-1]
        states = _recurrence(decay, increments)
        for k, lookup in self._lookups.items():
            decay, of_value, of_change = _step_weights(pole, lookup.remainders)
            later = decay * states[k][lookup.samples] + of_value * lookup.values + of_change * lookup.changes
            _overwrite_end(states[k], later)
        return states

    def free_response(self, pole: complex) -> np.ndarray:
        """exp(pole t), in shape (times,). It is cut off where it is below rounding, as tiny numbers are slow."""
        count = len(self.elapsed)
        if pole.real < 0:
            count = int(self.elapsed.searchsorted(-40 / pole.real))
        values = np.zeros(len(self.elapsed), dtype=type(pole))
        values[:count] = np.exp(pole * self.elapsed[:count])
        return values

    def constant_response(self, pole: complex) -> np.ndarray:
        """x under u = 1, in shape (times,)."""
        return _step_weights(pole, self.elapsed)[1]


def _overwrite_end(signal: np.ndarray, later: np.ndarray) -> None:
    """Make `signal` end with the values `later`. It is zero before them, while a delayed input has not yet arrived."""
    arrival = len(signal) - len(later)
    signal[:arrival] = 0
    signal[arrival:] = later


def _step_weights(pole: complex, lengths: Lengths) -> Sequence[Any]:
    """The weights of x, of u and of the change of u in the exact step of x' = pole x + u under a linear input."""
    z = pole * lengths
    # phi2 = (exp(z) - 1 - z) / z^2 cancels for a small z, where its series takes over.
    phi2: Any = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040))))
    if isinstance(z, np.ndarray):
        is_large = np.abs(z) > SMALL_STEP
        large = z[is_large]
        phi2[is_large] = (np.expm1(large) - large) / large**2
    elif abs(z) > SMALL_STEP:
        phi2 = (np.expm1(z) - z) / z**2
    phi1 = 1 + z * phi2
    return 1 + z * phi1, lengths * phi1, lengths * phi2


def _recurrence(decay: np.ndarray | complex, increments: np.ndarray) -> np.ndarray:
    """x[k] = decay[k - 1] x[k - 1] + increments[k] for each row, as a bidiagonal system for LAPACK."""
    # LAPACK reads only the subdiagonal, as the diagonal is declared to be 1.
    band = np.zeros((2, increments.shape[1]), dtype=increments.dtype, order='F')
    band[1, :-1] = -decay
    solve_banded = ztbtrs if band.dtype == complex else dtbtrs
    states, _ = solve_banded(band, increments.T, uplo='L', diag='U', overwrite_b=True)
    return states.T
