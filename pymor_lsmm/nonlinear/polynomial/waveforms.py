"""Input signals that are made of pieces, and the times at which a run under such a signal is sampled.

Each piece is a constant level plus a sum of tones. One rule gives the time steps: a step resolves the fastest tone of
its piece and every resonance of the model that still rings. It is also no longer than a third of the time since the
piece began, because the input may have jumped there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pymor_lsmm.algebra.rounding import SMALL

RESOLUTION = 0.6
"""The radians of a tone in one time step. Radau's method of order five then also resolves its first harmonics."""

SETTLED = 5
"""After this many time constants, a transient counts as over, and a resonance as built up."""

MAX_STEPS = 2400
"""A piece is cut off after this many steps."""

FIRST_STEP = 1 / 16
"""The first step after a jump, as a fraction of the step that resolves the top of the band."""


class Scales(NamedTuple):
    """The time scales that the runs of a model must cover, as rates in rad/s.

    Attributes
    ----------
    low, high
        The edges of the band.
    slowest
        The smallest decay rate of the linearization, apart from its integrators.
    resonances
        The lightly damped poles in or near the band. The one with the highest peak comes first.
    """

    low: float
    high: float
    slowest: float
    resonances: np.ndarray

    @property
    def lowest(self) -> float:
        """The lowest frequency that matters: the edge of the band, or the one below which the response is static."""
        return self.low or min(self.slowest, self.high / 30)

    @property
    def in_band(self) -> np.ndarray:
        """The resonances whose peaks reach into the band."""
        poles = self.resonances
        lower_flanks = poles.imag + 2 * poles.real
        upper_flanks = poles.imag - 2 * poles.real
        return poles[(lower_flanks <= self.high) & (upper_flanks >= self.low)]

    @property
    def ringing_time(self) -> float:
        """The time for which the strongest resonance rings, or 0 if there is none."""
        if not len(self.resonances):
            return 0.0
        return float(-SETTLED / self.resonances[0].real)


class Piece(NamedTuple):
    """The input `level` + Re sum_k `amplitudes`[:, k] exp(i `tones`[k] s), where s is the time since the piece began.

    Attributes
    ----------
    duration
        In seconds.
    level
        In shape (inputs,).
    amplitudes, tones
        Complex amplitudes in shape (inputs, tones), and frequencies in shape (tones,).
    resolved
        The highest frequency that the time steps must resolve; 0 for a constant level.
    growth
        For a sweep, the exponential rate at which the frequencies grow.
    onset
        The time over which the piece fades in from the level before it; 0 for a jump.
    """

    duration: float
    level: np.ndarray
    amplitudes: np.ndarray
    tones: np.ndarray
    resolved: float
    growth: float = 0
    onset: float = 0

    def step_ends(self, scales: Scales) -> np.ndarray:
        """The ends of the time steps, measured from the start of the piece.

        The steps grow by factors of two, so that a run needs only a few factorizations.
        """
        first_step = FIRST_STEP * RESOLUTION / scales.high
        frequencies = scales.resonances.imag
        is_excited = frequencies * self.onset < 2 * np.pi  # An onset that is slower than a period excites no ringing.
        ringing_times = np.where(is_excited, -SETTLED / scales.resonances.real, 0)
        times = [0.0]
        while times[-1] < self.duration and len(times) <= MAX_STEPS:
            now = times[-1]
            fastest = frequencies[ringing_times > now].max(initial=self.resolved + SMALL)
            doublings = int(np.log2(max(now / 3 / first_step, 1)))
            times.append(now + min(first_step * 2**doublings, RESOLUTION / fastest))
        return np.array(times[1:])

    def scaled(self, peaks: np.ndarray) -> 'Piece':
        """The same piece with amplitudes for which the sum of the tones reaches `peaks`, one for each input."""
        end = self.duration + RESOLUTION / self.resolved  # The last time step may pass the duration.
        times = np.linspace(0, end, int(10 * end * self.resolved) + 2)[:, None]
        waves = np.exp(1j * self.tones * times * exprel(self.growth * times))
        reached = np.abs((waves @ self.amplitudes.T).real).max(axis=0)
        factors = peaks / np.where(reached > 0, reached, np.inf)
        return self._replace(amplitudes=self.amplitudes * factors[:, None])


def hold(level: np.ndarray, duration: float) -> Piece:
    """A piece of constant input."""
    return Piece(duration, level, amplitudes=np.zeros((len(level), 0)), tones=np.zeros(0), resolved=0)


class Signal:
    """An input that leaves the level `before` at t = 0 and then runs through `pieces`.

    Calling it with k times gives its values in shape (inputs, k).

    Attributes
    ----------
    name
        A description for messages and plots.
    t
        The times at which a run under this signal is sampled.
    starts
        The times at which the pieces begin.
    overdriven
        Whether the signal exceeds the amplitude that the user declared. Such signals keep the reduced model tame a
        little beyond its range.
    """

    def __init__(self, name: str, pieces: Sequence[Piece], before: np.ndarray, scales: Scales, *,
                 overdriven: bool = False) -> None:
        self.name = name
        self.overdriven = overdriven
        step_ends = [piece.step_ends(scales) for piece in pieces]
        self.starts = np.cumsum([0] + [ends[-1] for ends in step_ends[:-1]])
        shifted_ends = [start + ends for start, ends in zip(self.starts, step_ends, strict=True)]
        self.t = np.concatenate([[0], *shifted_ends])

        # All pieces are padded with silent tones to one width, so that many times can be evaluated at once.
        width = max(len(piece.tones) for piece in pieces)
        self._tones = np.zeros((len(pieces), width))
        self._amplitudes = np.zeros((len(pieces), len(before), width), dtype=complex)
        for k, piece in enumerate(pieces):
            self._tones[k, :len(piece.tones)] = piece.tones
            self._amplitudes[k, :, :len(piece.tones)] = piece.amplitudes
        self._levels = np.array([before, *(piece.level for piece in pieces)])
        self._growths = np.array([piece.growth for piece in pieces], dtype=float)
        self._onsets = np.array([piece.onset for piece in pieces], dtype=float)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(self.starts[1:], t)  # At a jump, the earlier piece counts.
        age = (t - self.starts[piece])[:, None]
        swept_age = age * exprel(self._growths[piece, None] * age)
        waves = np.exp(1j * self._tones[piece] * swept_age)
        values = self._levels[piece + 1] + (self._amplitudes[piece] @ waves[:, :, None])[:, :, 0].real

        # The piece fades in like 1 - exp(-(age / onset)^2). The floor on the onset makes that 1 for a jump.
        age = age + SMALL
        onset = np.maximum(self._onsets[piece, None], age / 30)
        fade = -np.expm1(-(age / onset) ** 2)
        before = self._levels[piece]
        return (before + (values - before) * fade).T
