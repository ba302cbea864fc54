"""A generator's own signals, as inputs under which a model is run from rest."""

from dataclasses import dataclass, replace

import numpy as np

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.nonlinear.polynomial.signals import GOLDEN, OVERDRIVE, SHARES, STEPS
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION, SETTLED, Scales

MAX_STEPS = 400

GRADED = 3
"""The first steps of a run, which are shorter."""


@dataclass(frozen=True)
class Generated:
    """The input u0 + Re sum_k amplitudes[:, k] exp(i tones[k] t) for omega(0) = `start`, sampled at the times `t`."""

    start: np.ndarray
    u0: np.ndarray
    amplitudes: np.ndarray
    tones: np.ndarray
    t: np.ndarray
    overdriven: bool = False

    @property
    def name(self) -> str:
        return f'the signal of amplitude ||omega(0)|| = {np.linalg.norm(self.start):.3g}'

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self.u0[:, None] + (self.amplitudes @ np.exp(1j * self.tones[:, None] * t)).real

    def scaled(self, peaks: np.ndarray) -> 'Generated':
        """With this peak for each input."""
        reached = np.abs(self(np.linspace(0, self.t[-1], 4 * len(self.t))).T - self.u0).max(axis=0)
        return replace(self, amplitudes=self.amplitudes * (peaks / np.where(reached > 0, reached, np.inf))[:, None])


def of_start(form: JordanForm, start: np.ndarray, u0: np.ndarray, t: np.ndarray) -> Generated:
    """The signal from omega(0) = `start`."""
    return Generated(start, u0, form.amplitudes(start) * form.directions.T, form.eigenvalues.imag, t)


def levels(count: int) -> np.ndarray:
    """The amplitudes of `count` runs as shares of the largest, and of a further sixth that is overdriven."""
    return np.r_[np.resize(SHARES, count), np.full(max(count // 6, 4), OVERDRIVE)]


def generated(form: JordanForm, u0: np.ndarray, radius: float, count: int, scales: Scales) -> list[Generated]:
    """The generator's signals on the ball of this `radius`: all tones at once, and single ones, steps included."""
    random, peaks, frequencies = np.random.default_rng(1), levels(count), form.eigenvalues.imag
    total, distinct = len(peaks), np.unique(frequencies)
    z = form.amplitudes(random.normal(size=(form.dim, total))).T
    singles = np.arange(total)[np.arange(total) % 3 == 1]
    chosen = np.resize(np.ravel([distinct, 0 * distinct], order='F')[2:] if distinct[0] == 0 < len(distinct) - 1
                       else distinct, len(singles))
    z[singles] *= frequencies == chosen[:, None]
    starts = form.states(z.T).T
    starts *= (radius * peaks / np.linalg.norm(starts, axis=1))[:, None]
    steps_only = singles[chosen == 0]
    signs = np.sign(starts[steps_only] @ form.L[0] + TINY) * (-1.0) ** np.arange(len(steps_only))
    starts[steps_only] *= signs[:, None]
    lengths = np.full(total, RESOLUTION / scales.high)
    steps = int(np.clip(0.8 * scales.memory / lengths[0], STEPS, MAX_STEPS))
    if 2 * scales.memory < steps * lengths[0]:  # Longer steps would not resolve a resonance that rings on.
        stretch = max(SETTLED / scales.slowest / steps / lengths[0], 1)
        lengths[steps_only] *= np.geomspace(1, stretch, len(steps_only) + 1)[:-1]
    # The first steps are shorter, and differ between runs, so that no spike can fall between the samples of them all.
    grading, numbers = 1.1 - 0.6 * (GOLDEN * np.arange(total) % 1), np.arange(steps + 1)
    clocks = numbers + 0.9 * GRADED * np.expm1(-numbers / GRADED) * grading[:, None]  # Its slope stays positive.
    return [replace(of_start(form, start, u0, length * clock), overdriven=bool(peak > 1))
            for start, length, clock, peak in zip(starts, lengths, clocks, peaks, strict=True)]
