"""Runs a nonlinear model under test signals that suit its time scales, and keeps the results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymor.operators.constructions import VectorArrayOperator
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.nonlinear.polynomial.generated import Generated
from pymor_lsmm.nonlinear.polynomial.given import GivenInput, thinned
from pymor_lsmm.nonlinear.polynomial.integrators import find_integrators
from pymor_lsmm.nonlinear.polynomial.signals import InputRange, designed_signals, probe_signals
from pymor_lsmm.nonlinear.polynomial.trials import FIRST_STAGE, Design, Excitation, describe_failures
from pymor_lsmm.nonlinear.polynomial.waveforms import MAX_STEPS, RESOLUTION, Scales
from pymor_lsmm.simulation.courses import Course
from pymor_lsmm.simulation.runs import run_all

MAX_STATES = 2**17
"""If all runs together would have more states than this, fewer runs are made, down to half as many."""

MAX_RESONANCES = 6
"""The test signals are designed for at most this many resonances."""

RINGING = 3
"""A pole counts as a resonance if its frequency is at least this many times its decay rate."""


class UnstableError(EquilibriumError):
    """The equilibrium is not stable."""


class Experiments:
    """Runs of a model from one initial state. They are kept, so that fits of several orders can share them.

    Parameters
    ----------
    dynamics
        The model and its equilibrium, which must be stable apart from integrators, unless `allow_unstable`.
    system
        The linearization at that equilibrium.
    start
        The state at which the runs begin, in shape (states,).
    high
        The highest frequency of the inputs.
    pool
        Workers over which the runs are spread.
    reach
        How far each input departs from its value at the equilibrium, if that is known.
    allow_unstable
        Whether the model may leave its equilibrium, as an oscillator does. No signals can be designed for it then.

    Attributes
    ----------
    integrators, poles
        The modes of the linearization whose poles are at 0, and its other known poles.
    stable
        Whether all `poles` decay.
    decay
        The smallest rate of decay or growth among `poles`, or the rate at which nonlinear terms brake the integrators
        if that is smaller.
    impulse
        M (x(0) - x0) as one column: the impulse that would take the model from its equilibrium to `start`. It has no
        column if the runs start at the equilibrium.
    parameters, pinned
        As for :class:`~pymor_lsmm.nonlinear.polynomial.forms.Form`. They matter only over a parameter space.
    """

    parameters = 0
    pinned = False

    def __init__(self, dynamics: Dynamics, system: System, start: np.ndarray, high: float,
                 pool: WorkerPool | None, reach: np.ndarray | None = None, *, allow_unstable: bool = False) -> None:
        self.dynamics = dynamics
        self.system = system
        self.start = start
        self.pool = pool

        poles = system.known_poles
        self.integrators, braking_rate = find_integrators(dynamics, poles, high or system.pencil.speed, reach)
        slowest_first = poles[np.argsort(np.abs(poles))]
        self.poles = slowest_first[self.integrators.number:]
        decay_rates = system.margins(self.poles)
        self.stable = bool((decay_rates > 0).all())
        if not (self.stable or allow_unstable):
            raise UnstableError('No steady state is reached at any small amplitude: the linearized model has the pole '
                                f'{format_point(self.poles[decay_rates.argmin()])}, which is not stable. Choose a '
                                'stable equilibrium=, give an undamped model some damping, or pass only inputs=.')
        slowest = np.abs(decay_rates).min() if len(decay_rates) else high
        self.decay = float(min(slowest, braking_rate))
        self.high = high or 10 * self.decay

        offset = (start - dynamics.x0)[:, None]
        self.impulse = dynamics.mass(offset) if offset.any() else offset[:, :0]
        self._generated_runs: dict[bytes, list[Run]] = {}

    @property
    def starts_at_rest(self) -> bool:
        return not self.impulse.size

    @property
    def initial_output(self) -> np.ndarray:
        """The output at the start, under the input at rest. The size of a response is measured from it."""
        y = self.dynamics.output(self.start[:, None], self.dynamics.u0[:, None])[:, 0]
        return np.where(np.isfinite(y), y, self.dynamics.y0)

    def count(self, samples: int) -> int:
        """The number of runs that are made if the user asks for `samples`."""
        affordable = min(samples, MAX_STATES // self.dynamics.order)
        return max(affordable, samples // 2, 8)

    def with_input_matrix(self, B: np.ndarray) -> System:
        """The linearization with the input matrix `B`, and with the `impulse` as one more input."""
        model = self.system.model
        columns = model.solution_space.from_numpy(np.c_[B, self.impulse])
        return System(model.with_(B=VectorArrayOperator(columns), D=None), None, self.pool)

    def driven_by_steps(self, steps: np.ndarray) -> System:
        """The linearization, with an input matrix from finite `steps` of each input.

        Unlike the derivative at the equilibrium, a finite step also shows an input that acts through its square.
        """
        dynamics = self.dynamics
        secants = dynamics.f(np.zeros((dynamics.order, 1)), np.diag(steps)) / steps
        is_defined = np.isfinite(secants).all(axis=0)
        return self.with_input_matrix(np.where(is_defined, secants, dynamics.input_matrix))

    def resonances(self, highest: float) -> np.ndarray:
        """The lightly damped poles whose frequencies lie below `highest`."""
        is_ringing = self.poles.imag > -RINGING * self.poles.real
        return self.poles[is_ringing & (self.poles.imag < highest)]

    def scales(self, low: float, steps: np.ndarray) -> Scales:
        """The time scales for a band that begins at `low`.

        The resonances up to twice the top of the band are ranked by their peaks under inputs of the size `steps`.
        """
        poles = self.resonances(2 * self.high)
        if len(poles) > 1:
            points = 1j * np.minimum(poles.imag, self.high)
            gains = np.abs(self.driven_by_steps(steps).taylor(Jets(points)))
            relative_gains = gains / gains.max(axis=0).clip(np.finfo(float).tiny)
            heights = np.where(poles.imag <= self.high, relative_gains.max(axis=(1, 2)), 0)
            poles = poles[np.lexsort((poles.imag, -heights))]
        return Scales(low, self.high, self.decay, poles[:MAX_RESONANCES])

    def design(self, low: float, lower: np.ndarray, upper: np.ndarray, count: int, *, overdrive: bool) -> Design:
        """Up to about `count` signals between `lower` and `upper`, for a band that begins at `low`."""
        inputs = InputRange(lower, upper, before=self.dynamics.u0, overdrive=overdrive, resting=self.starts_at_rest)
        scales = self.scales(low, inputs.largest_step)
        longest_run = MAX_STEPS * RESOLUTION / self.high
        if scales.ringing_time > 4 * longest_run and scales.resonances[0].imag <= self.high:
            warn(f'The resonance at {scales.resonances[0].imag:.3g} rad/s takes {scales.ringing_time:.3g} s to build '
                 'up, far longer than the runs last, so the model is not validated for a tone that stays on it.')
        fitted, held = designed_signals(scales, inputs, count)
        first_stage = int(np.clip(len(fitted) / 2, 0.6 * FIRST_STAGE, FIRST_STAGE))
        if len(fitted) < 0.6 * count:
            # Sharp resonances have made the signals long, so there are few. None can be spared, as each shows something
            # of its own, such as the effect of one resonance on another.
            first_stage = len(fitted)
        return Design(fitted, held, probe_signals(scales, inputs), first_stage)

    def assigned(self, inputs: Sequence[GivenInput], *, held_out: bool) -> Sequence[Excitation]:
        """The user's `inputs` as signals for :meth:`run`."""
        return inputs

    def under(self, signals: Sequence[Generated]) -> list[Run]:
        """The runs under a generator's `signals`. Only overdriven ones may fail, and are then left out."""
        key = np.array([signal.amplitudes for signal in signals]).tobytes()
        if key not in self._generated_runs:
            results = self.run(signals)
            failures = describe_failures(signals, results)
            if failures:
                raise LSMMError(f'No steady state is reached from rest: {failures[0]}. Lower the radius or the '
                                'amplitude.')
            self._generated_runs[key] = [result for result in results if isinstance(result, Run)]
        return self._generated_runs[key]

    def run(self, signals: Sequence[Any]) -> list[Run | str]:
        """For each of the `signals`, the run of the model with its states, or the reason why that fails."""
        courses = [Course(signal.t, signal) for signal in signals]
        results = run_all(self.dynamics, self.start, courses, states=True, pool=self.pool)
        runs: list[Run | str] = []
        for signal, result in zip(signals, results, strict=True):
            if not isinstance(result, Run):
                runs.append(str(result))
            elif isinstance(signal, GivenInput):
                runs.append(thinned(result))
            else:
                runs.append(result._replace(overdriven=signal.overdriven))
        return runs
