"""Runs of an outside simulator y = simulator(t, u), whose time scales are learnt from its first runs.

It always gets evenly spaced times from 0, and each run begins with the same input. So it may take its own steps from
those, and may begin at the operating point of the first input, as SPICE does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.errors import LSMMError, finite_array, warn
from pymor_lsmm.models.records import Records, Run, joined
from pymor_lsmm.nonlinear.polynomial.experiments import MAX_RESONANCES, RINGING, Trials, check_failures
from pymor_lsmm.nonlinear.polynomial.signals import Inputs, designed
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION, SETTLED, Scales, Signal
from pymor_lsmm.process import Progress, cached_property
from pymor_lsmm.records.identified import Identified, identified
from pymor_lsmm.records.stretches import Stretch
from pymor_lsmm.solvers.pool import pool_map

Simulator = Callable[[np.ndarray, np.ndarray], ArrayLike]

OVERSAMPLING = 6
"""The simulator's samples in one step of the fit, so that lines between them follow the fastest tone."""

LENGTHS = 512, 4096, 32_768, 131_072
"""The samples of the step responses that are tried until one settles. No run has more than the last."""

STILL = 1e-3
"""An output that moves by less than this share of its step response is at rest."""

SHOWN = 0.1
"""A resonance counts if its peak is this share of the largest response."""


class Rest(NamedTuple):
    """The input with which each run begins, the output then, and whether that stays under this input."""

    u: np.ndarray
    y: np.ndarray
    resting: bool


def _called(task: tuple[np.ndarray, np.ndarray], simulator: Simulator) -> np.ndarray | str:
    """The outputs in shape (outputs, times), or why there are none."""
    t, u = task
    try:
        y = np.atleast_2d(finite_array(simulator(t.copy(), u.copy()), 'y'))
    except Exception as error:  # The other runs must not be lost for it.
        return f'{type(error).__name__}: {error}'.rstrip('.')
    if y.ndim != 2 or y.shape[1] != len(t) or not len(y):
        return f'it returns shape {y.shape} for {len(t)} times, and must return shape (outputs, times)'
    return y


class Simulations:
    """Runs of `simulator` under inputs between `lower` and `upper` on a `band`. Each that ends is kept at once."""

    def __init__(self, simulator: Simulator, band: tuple[float, float], lower: np.ndarray, upper: np.ndarray,
                 pool: WorkerPool | None) -> None:
        self.simulator, self.band, self.lower, self.upper, self.pool = simulator, band, lower, upper, pool
        self.step, self.first = RESOLUTION / OVERSAMPLING / band[1], np.clip(0, lower, upper)
        self.kept: dict[bytes, Records] = {}
        self._trials: dict[int, Trials] = {}

    def _run(self, tasks: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray | str]:
        keys = [t[-1].tobytes() + u.tobytes() for t, u in tasks]
        waiting, width = [k for k, key in enumerate(keys) if key not in self.kept], len(self.pool or [None])
        progress, results = Progress('Runs of the simulator', len(waiting)), dict.fromkeys(keys, '')
        for first in range(0, len(waiting), width):
            batch = [tasks[k] for k in waiting[first:first + width]]
            outputs = (pool_map(self.pool, _called, batch, simulator=self.simulator) if self.pool else
                       [_called(batch[0], self.simulator)])
            for k, y in zip(waiting[first:], outputs, strict=False):
                if isinstance(y, str):
                    results[keys[k]] = y
                else:
                    self.kept[keys[k]] = Records(*tasks[k], y)
            progress.advance(len(batch))
        return [np.asarray(self.kept[key].y) if key in self.kept else results[key] for key in keys]

    def _probe(self, name: str, u: np.ndarray) -> np.ndarray:
        """A run that the design needs."""
        u[:, 0] = self.first
        if isinstance(y := self._run([(self.step * np.arange(u.shape[1]), u)])[0], str):
            raise LSMMError(f'The simulator fails under {name}: {y}. Correct that, or narrow input_range. The runs so '
                            'far are kept for the next reduce.')
        return y

    @cached_property
    def _step_response(self) -> tuple[np.ndarray, float]:
        """To the far end of the range, and the time in which it settles."""
        level = np.where(self.first > (self.lower + self.upper) / 2, self.lower, self.upper)
        level = self.first + (level - self.first) * np.linspace(1, 0.6, len(level)) / (1 + (self.band[0] > 0))
        for length in LENGTHS:
            y = self._probe('a step', np.repeat(level[:, None], length, axis=1))
            distances = np.abs(y - y[:, -1:])
            moving = np.flatnonzero((distances > np.exp(-SETTLED) * distances[:, 2:].max(axis=1, keepdims=True)).any(0))
            if (last := moving.max(initial=0)) < 0.7 * length or length * self.step * self.band[0] > np.pi:
                break
        else:
            warn(f'The step response has not settled after {length * self.step:.3g} s, so the model holds only for '
                 'that long; if the system integrates, give the band a lower edge above 0.')
        return y, self.step * max(last, OVERSAMPLING)

    @cached_property
    def rest(self) -> Rest:
        response, settling = self._step_response
        y = self._probe('a constant input', np.repeat(self.first[:, None], int(settling / self.step) + 50, axis=1))
        return Rest(self.first, y[:, 0], bool((np.ptp(y, axis=1) <= STILL * np.ptp(response, axis=1)).all()))

    @cached_property
    def found(self) -> Identified:
        """The best linear response, from many tones over the whole range."""
        (low, high), random = self.band, np.random.default_rng(0)
        t = self.step * np.arange(np.clip(int(6 * self._step_response[1] / self.step), 3 * LENGTHS[1], LENGTHS[2]))
        low = max(low, 2 * np.pi / t[-1])
        tones = np.r_[np.geomspace(low, high, 30), random.uniform(low, high, 90)]
        waves = np.array([np.sin(np.outer(t, tones) + random.uniform(0, 2 * np.pi, len(tones))).sum(axis=1)
                          for _ in self.first])
        shares = (1 + waves / np.abs(waves).max(axis=1, keepdims=True)) / 2
        u = self.lower[:, None] + (self.upper - self.lower)[:, None] * shares
        if not np.ptp(y := self._probe('a sum of tones', u), axis=1).any():
            raise LSMMError('The outputs of the simulator do not move under any input; check that it uses u.')
        return identified([Stretch(t, u, y)], 2 * MAX_RESONANCES + 2)

    @cached_property
    def scales(self) -> Scales:
        (low, high), settling, poles = self.band, self._step_response[1], self.found.poles
        poles = np.minimum(poles.real, -SETTLED / settling / 2) + 1j * poles.imag
        ringing = (poles.imag > -RINGING * poles.real) & (poles.imag < high) & (self.found.heights > SHOWN)
        strongest = np.argsort(-self.found.heights[ringing])[:MAX_RESONANCES]
        return Scales(low, high, SETTLED / settling, poles[ringing][strongest])

    def _sampled(self, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
        step = self.step * np.ceil(signal.t[-1] / self.step / LENGTHS[-1])
        t = step * np.arange(int(signal.t[-1] / step) + 1)
        return t, np.c_[self.first, signal(t[1:])]

    def trials(self, samples: int) -> Trials:
        """Under designed signals. A quarter of the `samples` is for the validation."""
        if (count := max(samples, 8)) not in self._trials:
            inputs = Inputs(self.lower, self.upper, self.first, False, self.rest.resting)
            fitted, held = designed(self.scales, inputs, count)
            signals = [*fitted, *held]
            tasks = [self._sampled(signal) for signal in signals]
            results = list(zip(signals, tasks, self._run(tasks), strict=True))
            trials = Trials(*([_thinned(signal, *task, y) for signal, task, y in part if not isinstance(y, str)]
                              for part in (results[:len(fitted)], results[len(fitted):])))
            check_failures([f'under {signal.name}, {y}' for signal, _, y in results if isinstance(y, str)],
                           len(signals), trials.held)
            self._trials[count] = trials
        return self._trials[count]


def _thinned(signal: Signal, t: np.ndarray, u: np.ndarray, y: np.ndarray) -> Run:
    """At about the times of `signal`, and on both sides of its jumps. The outputs stand in for the states."""
    jumps = (signal.starts // t[1])[:, None] + [0, 1]
    kept = np.unique(np.r_[(signal.t / t[1]).round(), jumps.ravel()].astype(int).clip(max=len(t) - 1))
    lines = partial(joined, t, u)
    vars(lines)['name'] = signal.name
    return Run(t[kept], lines, y[:, kept], y[:, kept])
