"""Runs an outside simulator y = simulator(t, u) under test signals. Its time scales are learnt from its first runs.

The simulator always gets evenly spaced times from 0, and every run begins with the same input. So it may derive its own
steps from those times, and it may begin at the operating point of the first input, as SPICE does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.errors import LSMMError, finite_array, warn
from pymor_lsmm.models.records import Records, Run, joined
from pymor_lsmm.nonlinear.polynomial.experiments import MAX_RESONANCES, RINGING
from pymor_lsmm.nonlinear.polynomial.signals import InputRange, designed_signals
from pymor_lsmm.nonlinear.polynomial.trials import NamedInput, Trials, make_trials
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION, SETTLED, Scales, Signal
from pymor_lsmm.process import Progress, cached_property
from pymor_lsmm.records.identified import Identified, identified
from pymor_lsmm.records.stretches import Stretch
from pymor_lsmm.solvers.parallel import pool_map

Simulator = Callable[[np.ndarray, np.ndarray], ArrayLike]

OVERSAMPLING = 6
"""The simulator's samples in one time step of the fit. Straight lines between them then follow the fastest tone."""

LENGTHS = 512, 4096, 32_768, 131_072
"""The numbers of samples with which the step response is tried until it settles. No run has more than the last."""

STILL = 1e-3
"""An output counts as being at rest if it moves by less than this fraction of its step response."""

VISIBLE = 0.1
"""A resonance gets test signals if its peak is at least this fraction of the largest gain."""


class Rest(NamedTuple):
    """The input `u` with which every run begins, the output `y` at that time, and whether it stays there under `u`."""

    u: np.ndarray
    y: np.ndarray
    resting: bool


class _Task(NamedTuple):
    """The arguments of one call of the simulator: times in shape (times,), and inputs in shape (inputs, times)."""

    t: np.ndarray
    u: np.ndarray

    @property
    def key(self) -> bytes:
        return self.t[-1].tobytes() + self.u.tobytes()


class _StepResponse(NamedTuple):
    y: np.ndarray
    settling_time: float


def _call(task: _Task, simulator: Simulator) -> np.ndarray | str:
    """The outputs of `simulator` in shape (outputs, times), or the reason why there are none."""
    try:
        y = np.atleast_2d(finite_array(simulator(task.t.copy(), task.u.copy()), 'y'))
    except Exception as error:  # One run that fails must not cost the others.
        return f'{type(error).__name__}: {error}'.rstrip('.')
    if y.ndim != 2 or y.shape[1] != len(task.t) or not len(y):
        return f'it returns shape {y.shape} for {len(task.t)} times, and must return shape (outputs, times)'
    return y


class Simulations:
    """The runs of `simulator` under inputs between `lower` and `upper`, with frequencies in `band`.

    Attributes
    ----------
    step
        The time between the samples that the simulator gets.
    first_input
        The input with which every run begins: zero, or the nearest end of its range.
    kept
        All finished runs. Each is stored as soon as it ends, so that an interrupt or a failure loses none.
    """

    def __init__(self, simulator: Simulator, band: tuple[float, float], lower: np.ndarray, upper: np.ndarray,
                 pool: WorkerPool | None) -> None:
        self.simulator = simulator
        self.band = band
        self.lower = lower
        self.upper = upper
        self.pool = pool
        self.step = RESOLUTION / OVERSAMPLING / band[1]
        self.first_input = np.clip(0, lower, upper)
        self.kept: dict[bytes, Records] = {}
        self._trials: dict[int, Trials] = {}

    def _outputs(self, tasks: Sequence[_Task]) -> list[np.ndarray | str]:
        """For each task its outputs, or the reason why it fails. Only tasks that are not yet kept are run."""
        waiting = [task for task in tasks if task.key not in self.kept]
        workers = len(self.pool) if self.pool else 1
        progress = Progress('Runs of the simulator', len(waiting))
        failures = {}
        for first in range(0, len(waiting), workers):
            batch = waiting[first:first + workers]
            if self.pool:
                results = pool_map(self.pool, _call, batch, simulator=self.simulator)
            else:
                results = [_call(task, self.simulator) for task in batch]
            for task, result in zip(batch, results, strict=True):
                if isinstance(result, str):
                    failures[task.key] = result
                else:
                    self.kept[task.key] = Records(task.t, task.u, result)
            progress.advance(len(batch))
        return [np.asarray(self.kept[task.key].y) if task.key in self.kept else failures[task.key] for task in tasks]

    def _probe(self, name: str, u: np.ndarray) -> np.ndarray:
        """The outputs under the samples `u`, for a run without which no signals can be designed."""
        [result] = self._outputs([_Task(self.step * np.arange(u.shape[1]), u)])
        if isinstance(result, str):
            raise LSMMError(f'The simulator fails under {name}: {result}. Correct that, or narrow input_range. The '
                            'runs so far are kept for the next reduce.')
        return result

    def _held_at(self, level: np.ndarray, samples: int) -> np.ndarray:
        """The samples of an input that goes from `first_input` to `level` within one step, and stays there."""
        u = np.repeat(level[:, None], samples, axis=1)
        u[:, 0] = self.first_input
        return u

    @cached_property
    def _step_response(self) -> _StepResponse:
        """The response to a step towards the far end of the range."""
        low = self.band[0]
        far_end = np.where(self.first_input > (self.lower + self.upper) / 2, self.lower, self.upper)
        height = (far_end - self.first_input) * np.linspace(1, 0.6, len(far_end))  # Equal steps could cancel.
        if low > 0:  # The user has not declared steps, so this one is smaller.
            height = height / 2
        for samples in LENGTHS:
            y = self._probe('a step', self._held_at(self.first_input + height, samples))
            distances = np.abs(y - y[:, -1:])
            thresholds = np.exp(-SETTLED) * distances[:, 2:].max(axis=1, keepdims=True)
            last_motion = np.flatnonzero((distances > thresholds).any(axis=0)).max(initial=0)
            covers_band = samples * self.step * low > np.pi
            if last_motion < 0.7 * samples or covers_band:
                break
        else:
            warn(f'The step response has not settled after {samples * self.step:.3g} s, so the model holds only for '
                 'that long; if the system integrates, give the band a lower edge above 0.')
        return _StepResponse(y, settling_time=self.step * max(last_motion, OVERSAMPLING))

    @cached_property
    def rest(self) -> Rest:
        """How the simulator begins, from a run under its first input."""
        step_response = self._step_response
        samples = int(step_response.settling_time / self.step) + 50
        y = self._probe('a constant input', self._held_at(self.first_input, samples))
        is_still = np.ptp(y, axis=1) <= STILL * np.ptp(step_response.y, axis=1)
        return Rest(self.first_input, y[:, 0], resting=bool(is_still.all()))

    @cached_property
    def linear_response(self) -> Identified:
        """The best linear approximation of the simulator, from a run under many tones that fill the whole range."""
        samples = np.clip(int(6 * self._step_response.settling_time / self.step), 3 * LENGTHS[1], LENGTHS[2])
        t = self.step * np.arange(samples)
        low = max(self.band[0], 2 * np.pi / t[-1])
        high = self.band[1]
        random = np.random.default_rng(0)
        tones = np.r_[np.geomspace(low, high, 30), random.uniform(low, high, 90)]
        u = np.empty((len(self.first_input), samples))
        for k, (lower, upper) in enumerate(zip(self.lower, self.upper, strict=True)):
            phases = random.uniform(0, 2 * np.pi, len(tones))
            wave = np.sin(np.outer(t, tones) + phases).sum(axis=1)
            u[k] = lower + (upper - lower) * ((1 + wave / np.abs(wave).max()) / 2)
        u[:, 0] = self.first_input

        y = self._probe('a sum of tones', u)
        if not np.ptp(y, axis=1).any():
            raise LSMMError('The outputs of the simulator do not move under any input; check that it uses u.')
        return identified([Stretch(t, u, y)], 2 * MAX_RESONANCES + 2)

    @cached_property
    def scales(self) -> Scales:
        """The time scales of the simulator, from its step response and its linear approximation."""
        low, high = self.band
        slowest = SETTLED / self._step_response.settling_time
        heights = self.linear_response.heights
        poles = self.linear_response.poles
        poles = np.minimum(poles.real, -slowest / 2) + 1j * poles.imag  # None may ring far longer than the step did.
        is_resonance = (poles.imag > -RINGING * poles.real) & (poles.imag < high) & (heights > VISIBLE)
        strongest = np.argsort(-heights[is_resonance])[:MAX_RESONANCES]
        return Scales(low, high, slowest, poles[is_resonance][strongest])

    def _sampled(self, signal: Signal) -> _Task:
        """`signal` at evenly spaced times. A very long one gets a multiple of the usual step."""
        step = self.step * np.ceil(signal.t[-1] / self.step / LENGTHS[-1])
        t = step * np.arange(int(signal.t[-1] / step) + 1)
        return _Task(t, np.c_[self.first_input, signal(t[1:])])

    def _run(self, signals: Sequence[Signal]) -> list[Run | str]:
        tasks = [self._sampled(signal) for signal in signals]
        return [y if isinstance(y, str) else _thinned(signal, task, y)
                for signal, task, y in zip(signals, tasks, self._outputs(tasks), strict=True)]

    def trials(self, samples: int) -> Trials:
        """About `samples` runs under designed signals, of which a quarter is for the validation."""
        count = max(samples, 8)
        if count not in self._trials:
            inputs = InputRange(self.lower, self.upper, self.first_input, overdrive=False, resting=self.rest.resting)
            fitted, held = designed_signals(self.scales, inputs, count)
            self._trials[count] = make_trials(fitted, held, self._run)
        return self._trials[count]


def _thinned(signal: Signal, task: _Task, y: np.ndarray) -> Run:
    """The run with the outputs `y`, at about the times of `signal` and on both sides of its jumps.

    A simulator shows no states, so the outputs stand in for them.
    """
    step = task.t[1]
    nearest = (signal.t / step).round()
    before_jumps = signal.starts // step
    kept = np.r_[nearest, before_jumps, before_jumps + 1].astype(int)
    kept = np.unique(kept.clip(max=len(task.t) - 1))
    u = NamedInput(signal.name, partial(joined, task.t, task.u))
    return Run(task.t[kept], u, y[:, kept], states=y[:, kept])
