"""Inputs that are made of pieces, each a level with some tones, and the times at which a run under them is sampled.

One rule gives the times. A step resolves the fastest tone of its piece and each resonance that still rings, and is no
longer than a third of the time since the piece began, where the input may have jumped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pymor_lsmm.algebra.rounding import SMALL

RESOLUTION = 0.6
"""Radians of a tone in one step, at which Radau's method of order five also resolves its first harmonics."""

SETTLED = 5
"""The decay times after which a transient is over, and a resonance has built up."""

MAX_STEPS = 2400
"""A piece ends after this many steps."""

FIRST_STEP = 1 / 16
"""After a jump, as a share of the step that resolves the top of the band."""


class Scales(NamedTuple):
    """The rates in rad/s that a model's runs must cover.

    Attributes
    ----------
    low, high
        The band.
    slowest
        The least decay rate of the linearization, apart from its integrators.
    resonances
        Its lightly damped poles near the band, the one with the highest peak first.
    """

    low: float
    high: float
    slowest: float
    resonances: np.ndarray

    @property
    def lowest(self) -> float:
        """The lowest frequency that matters: the band's edge, or that below which the response is static."""
        return self.low or min(self.slowest, self.high / 30)

    @property
    def in_band(self) -> np.ndarray:
        """The resonances whose peaks reach into the band."""
        poles = self.resonances
        return poles[(poles.imag + 2 * poles.real <= self.high) & (poles.imag - 2 * poles.real >= self.low)]

    @property
    def memory(self) -> float:
        """The time for which the strongest resonance rings."""
        return float(-SETTLED / self.resonances[0].real) if len(self.resonances) else 0.0


class Piece(NamedTuple):
    """The input level + Re sum_k amplitudes[:, k] exp(i tones[k] s) for a `duration`, at the age s of the piece.

    Attributes
    ----------
    pace
        The frequency that its steps resolve; 0 for a level alone.
    growth
        The rate at which its frequencies grow, for a sweep.
    onset
        The time over which it takes over from the level before; 0 for a jump.
    """

    duration: float
    level: np.ndarray
    amplitudes: np.ndarray
    tones: np.ndarray
    pace: float
    growth: float = 0
    onset: float = 0

    def ages(self, scales: Scales) -> np.ndarray:
        """The ends of its steps. They grow by factors of two, so that a run needs few factorizations."""
        first, ages = FIRST_STEP * RESOLUTION / scales.high, [0.0]
        frequencies, memories = scales.resonances.imag, -SETTLED / scales.resonances.real
        memories *= frequencies * self.onset < 2 * np.pi  # An onset that is slower than a period excites no ringing.
        while ages[-1] < self.duration and len(ages) <= MAX_STEPS:
            fastest = frequencies[memories > ages[-1]].max(initial=self.pace + SMALL)
            step = min(first * 2 ** int(np.log2(max(ages[-1] / 3 / first, 1))), RESOLUTION / fastest)
            ages.append(ages[-1] + step)
        return np.array(ages[1:])

    def scaled(self, peaks: np.ndarray) -> 'Piece':
        """With tones that reach these `peaks`, one for each input."""
        ages = np.linspace(0, self.duration, int(10 * self.duration * self.pace) + 2)[:, None]
        waves = np.exp(1j * self.tones * ages * exprel(self.growth * ages))
        reached = np.abs((waves @ self.amplitudes.T).real).max(axis=0)
        return self._replace(amplitudes=self.amplitudes * (peaks / np.where(reached > 0, reached, np.inf))[:, None])


def hold(level: np.ndarray, duration: float) -> Piece:
    """A constant input."""
    return Piece(duration, level, np.zeros((len(level), 0)), np.zeros(0), 0)


class Signal:
    """A named input that leaves the level `before` at t = 0, as a function from k times to shape (inputs, k).

    Attributes
    ----------
    t, starts
        The times of its samples, and those at which its pieces begin.
    overdriven
        Whether it lies beyond what the user declared, to keep or to find the reduced model tame there.
    """

    def __init__(self, name: str, pieces: Sequence[Piece], before: np.ndarray, scales: Scales,
                 overdriven: bool = False) -> None:
        self.name, self.overdriven = name, overdriven
        ages = [piece.ages(scales) for piece in pieces]
        self.starts = np.cumsum([0] + [part[-1] for part in ages[:-1]])
        self.t = np.concatenate([[0], *(start + part for start, part in zip(self.starts, ages, strict=True))])
        width = max(len(piece.tones) for piece in pieces)
        self._tones = np.array([np.pad(piece.tones, (0, width - len(piece.tones))) for piece in pieces])
        self._amplitudes = np.array([np.pad(piece.amplitudes + 0j, ((0, 0), (0, width - len(piece.tones))))
                                     for piece in pieces])
        self._levels = np.array([before, *(piece.level for piece in pieces)])
        self._growths, self._onsets = np.array([(piece.growth, piece.onset) for piece in pieces]).T

    def __call__(self, t: np.ndarray) -> np.ndarray:
        k = np.searchsorted(self.starts[1:], t)  # At a jump, the earlier piece counts.
        age, before = (t - self.starts[k])[:, None], self._levels[k]
        waves = np.exp(1j * self._tones[k] * (age * exprel(self._growths[k, None] * age)))
        values = self._levels[k + 1] + (self._amplitudes[k] @ waves[:, :, None])[:, :, 0].real
        fade = -np.expm1(-((age + SMALL) / np.maximum(self._onsets[k, None], (age + SMALL) / 30)) ** 2)
        return (before + (values - before) * fade).T
