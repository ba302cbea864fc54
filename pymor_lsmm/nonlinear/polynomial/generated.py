"""The signals u = L omega of a signal generator, as inputs under which a model is run from rest."""

from dataclasses import dataclass, replace

import numpy as np

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.nonlinear.polynomial.signals import AMPLITUDES, GOLDEN, OVERDRIVE, STEPS
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION, SETTLED, Scales

MAX_STEPS = 400
"""The most time steps of one run."""

SHORTENED_STEPS = 3
"""About this many steps at the start of a run are shorter than the others."""


@dataclass(frozen=True)
class Generated:
    """The input `u0` + Re sum_k `amplitudes`[:, k] exp(i `tones`[k] t), which omega(0) = `start` produces.

    A run under it is sampled at the times `t`. It is `overdriven` if it exceeds the amplitude that the user declared.
    """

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
        """The same signal with these `peaks`, one for each input."""
        values = self(np.linspace(0, self.t[-1], 4 * len(self.t)))
        reached = np.abs(values.T - self.u0).max(axis=0)
        factors = peaks / np.where(reached > 0, reached, np.inf)
        return replace(self, amplitudes=self.amplitudes * factors[:, None])


def of_start(form: JordanForm, start: np.ndarray, u0: np.ndarray, t: np.ndarray) -> Generated:
    """The signal of the generator `form` from omega(0) = `start`, added to `u0` and sampled at the times `t`."""
    return Generated(start, u0, form.amplitudes(start) * form.directions.T, form.eigenvalues.imag, t)


def levels(count: int) -> np.ndarray:
    """The amplitudes of `count` runs as fractions of the largest, followed by those of a sixth more, overdriven."""
    return np.r_[np.resize(AMPLITUDES, count), np.full(max(count // 6, 4), OVERDRIVE)]


def generated(form: JordanForm, u0: np.ndarray, radius: float, count: int, scales: Scales) -> list[Generated]:
    """`count` signals of the generator `form` with ||omega(0)|| <= `radius`, followed by some overdriven ones."""
    amplitudes = levels(count)
    starts, constant = _initial_states(form, radius * amplitudes)
    times = _sample_times(len(starts), constant, scales)
    return [replace(of_start(form, start, u0, t), overdriven=bool(amplitude > 1))
            for start, t, amplitude in zip(starts, times, amplitudes, strict=True)]


def _initial_states(form: JordanForm, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Random states omega(0) with these `norms`, in shape (signals, nu), and the indices of the constant signals.

    Two in three signals hold all the generator's tones, and every third holds a single one. If 0 is among the
    frequencies, every other single tone is a constant, and their signs alternate.
    """
    frequencies = form.eigenvalues.imag
    random = np.random.default_rng(1)
    modal_amplitudes = form.amplitudes(random.normal(size=(form.dim, len(norms)))).T

    single = np.arange(1, len(norms), 3)
    candidates = np.unique(frequencies)
    if candidates[0] == 0 and len(candidates) > 1:
        candidates = np.column_stack([candidates[1:], np.zeros(len(candidates) - 1)]).ravel()
    chosen = np.resize(candidates, len(single))
    modal_amplitudes[single] *= frequencies == chosen[:, None]

    starts = form.states(modal_amplitudes.T).T
    starts *= (norms / np.linalg.norm(starts, axis=1))[:, None]
    constant = single[chosen == 0]
    present_signs = np.sign(starts[constant] @ form.L[0] + TINY)
    wanted_signs = (-1.0) ** np.arange(len(constant))
    starts[constant] *= (present_signs * wanted_signs)[:, None]
    return starts, constant


def _sample_times(count: int, constant: np.ndarray, scales: Scales) -> np.ndarray:
    """The times of `count` runs, one to a row. Those with the indices `constant` last longer, so that they settle."""
    usual_step = RESOLUTION / scales.high
    steps = int(np.clip(0.8 * scales.ringing_time / usual_step, STEPS, MAX_STEPS))
    step_lengths = np.full(count, usual_step)
    if 2 * scales.ringing_time < steps * usual_step:  # Longer steps would not resolve a resonance that rings on.
        stretch = max(SETTLED / scales.slowest / steps / usual_step, 1)
        step_lengths[constant] *= np.geomspace(1, stretch, len(constant) + 1)[:-1]

    # The first steps are shorter, by amounts that differ between the runs. So no spike can fall between the samples of
    # them all. The shortening is small enough for the times to keep rising.
    shortening = 1.1 - 0.6 * (GOLDEN * np.arange(count) % 1)
    numbers = np.arange(steps + 1)
    graded = numbers + 0.9 * SHORTENED_STEPS * np.expm1(-numbers / SHORTENED_STEPS) * shortening[:, None]
    return step_lengths[:, None] * graded
