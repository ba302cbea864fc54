"""The runs on which a nonlinear model is fitted and validated: their time scales, and their results."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from pymor.operators.constructions import VectorArrayOperator
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.nonlinear.polynomial.generated import Generated
from pymor_lsmm.nonlinear.polynomial.integrators import find_integrators
from pymor_lsmm.nonlinear.polynomial.signals import Inputs, designed
from pymor_lsmm.nonlinear.polynomial.waveforms import MAX_STEPS, RESOLUTION, Scales, Signal
from pymor_lsmm.process import cached_property
from pymor_lsmm.simulation.integrator import Course, Failure
from pymor_lsmm.simulation.runs import run_all

MAX_STATES = 2**19
"""The states of all runs together, beyond which fewer runs are made, down to half as many."""

MAX_RESONANCES = 6

RINGING = 3
"""A pole rings if its frequency is this many times its decay rate. It counts up to twice the top of the band."""


class UnstableError(EquilibriumError):
    """An equilibrium that the model leaves."""


class Trials(NamedTuple):
    """The runs that are fitted, and those that are held out for the validation."""

    fitted: list[Run]
    held: list[Run]


class Experiments:
    """Runs of a model from the state `start`, under inputs up to the frequency `high`. They are kept.

    The equilibrium of `dynamics` must be stable, apart from its integrators. `reach` is how far each input goes
    from it, if that is known.

    Attributes
    ----------
    decay
        The least decay rate of the other poles, or that at which nonlinear terms brake the integrators if it is less.
    """

    parameters, pinned = 0, False
    """As for :class:`~pymor_lsmm.nonlinear.polynomial.forms.Form`."""

    def __init__(self, dynamics: Dynamics, system: System, start: np.ndarray, high: float,
                 pool: WorkerPool | None, reach: np.ndarray | None = None) -> None:
        self.dynamics, self.system, self.start, self.pool = dynamics, system, start, pool
        poles = system.known_poles
        self.integrators, braking = find_integrators(dynamics, poles, high or system.pencil.speed, reach)
        self.poles = poles[np.argsort(np.abs(poles))[len(self.integrators.N):]]
        if (margins := system.margins(self.poles)).min(initial=1) <= 0:
            raise UnstableError('No steady state is reached at any small amplitude: the linearized model has the pole '
                                f'{format_point(self.poles[margins.argmin()])}, which is not stable. Choose a stable '
                                'equilibrium=, or give an undamped model some damping.')
        self.decay = float(margins.min(initial=braking if len(margins) else min(braking, high)))
        self.high = high or 10 * self.decay
        self._runs: dict[Hashable, list[Run]] = {}

    def count(self, samples: int) -> int:
        """How many runs are made if `samples` are asked for."""
        return max(min(samples, MAX_STATES // self.dynamics.order), samples // 2, 8)

    def driven(self, steps: np.ndarray) -> System:
        """The linearization with the columns of B from finite `steps` of each input, and one for the initial state.

        Unlike its slope at the equilibrium, these show an input that acts through its square.
        """
        dynamics = self.dynamics
        B = dynamics.f(np.zeros((dynamics.order, 1)), np.diag(steps)) / steps
        B = np.c_[np.where(np.isfinite(B).all(axis=0), B, dynamics.input_matrix), self.impulse]
        return self.with_inputs(B)

    def with_inputs(self, B: np.ndarray) -> System:
        """The linearization with this matrix B."""
        model = self.system.model
        return System(model.with_(B=VectorArrayOperator(model.solution_space.from_numpy(B)), D=None), None, self.pool)

    @property
    def rest(self) -> np.ndarray:
        """The output from which the size of a response is measured: that at the start, under the input at rest."""
        y = self.dynamics.output(self.start[:, None], self.dynamics.u0[:, None])[:, 0]
        return np.where(np.isfinite(y), y, self.dynamics.y0)

    @cached_property
    def impulse(self) -> np.ndarray:
        """M (x(0) - x0) as one column, or no column if the runs start at the equilibrium."""
        offset = (self.start - self.dynamics.x0)[:, None]
        return self.dynamics.mass(offset)[:, :int(offset.any())]

    def scales(self, low: float, steps: np.ndarray) -> Scales:
        """The time scales for a band from `low`. Resonances are ranked by their peaks under inputs of size `steps`."""
        poles = self.poles[(self.poles.imag > -RINGING * self.poles.real) & (self.poles.imag < 2 * self.high)]
        if len(poles) > 1:
            values = self.driven(steps).taylor(Jets(1j * np.minimum(poles.imag, self.high)))
            heights = np.abs(values) / np.abs(values).max(axis=0).clip(np.finfo(float).tiny)
            poles = poles[np.lexsort((poles.imag, -heights.max(axis=(1, 2)) * (poles.imag <= self.high)))]
        return Scales(low, self.high, self.decay, poles[:MAX_RESONANCES])

    def signals(self, low: float, lower: np.ndarray, upper: np.ndarray, count: int, overdrive: bool,
                ) -> tuple[list[Signal], list[Signal]]:
        """About `count` designed ones: those to fit, and a quarter for the validation."""
        inputs = Inputs(lower, upper, self.dynamics.u0, overdrive, not self.impulse.size)
        scales = self.scales(low, inputs.farthest(self.dynamics.u0))
        if scales.memory * self.high > 4 * MAX_STEPS * RESOLUTION and scales.resonances[0].imag <= self.high:
            warn(f'The resonance at {scales.resonances[0].imag:.3g} rad/s takes {scales.memory:.3g} s to build up, '
                 'far longer than the runs last, so the model is not validated for a tone that stays on it.')
        return designed(scales, inputs, count)

    def on_band(self, low: float, lower: np.ndarray, upper: np.ndarray, samples: int, *, overdrive: bool) -> Trials:
        """The runs under the designed :meth:`signals`. Only the fitted ones keep their states."""
        count = self.count(samples)
        if (count, 'held') not in self._runs:
            fitted, held = self.signals(low, lower, upper, count, overdrive)
            runs, failures = self.run([*fitted, *held])
            kept = [run._replace(states=None) for run in runs[len(fitted):] if run is not None]
            check_failures(failures, sum(not signal.overdriven for signal in (*fitted, *held)), kept)
            self._runs[count, 'fitted'], self._runs[count, 'held'] = list(filter(None, runs[:len(fitted)])), kept
        return Trials(self._runs[count, 'fitted'], self._runs[count, 'held'])

    def under(self, signals: Sequence[Generated]) -> list[Run]:
        """The runs under the generator's signals, all of which must lead to a steady state."""
        key = np.array([signal.amplitudes for signal in signals]).tobytes()
        if key not in self._runs:
            runs, failures = self.run(signals)
            if failures:
                raise LSMMError(f'No steady state is reached from rest: {failures[0]}. Lower the radius or the '
                                'amplitude.')
            self._runs[key] = list(filter(None, runs))
        return self._runs[key]

    def run(self, signals: Sequence[Signal | Generated]) -> tuple[list[Run | None], list[str]]:
        """The run under each of the `signals` if it finishes, and why others fail. Overdriven ones fail in silence."""
        results = run_all(self.dynamics, self.start, [Course(signal.t, signal) for signal in signals], states=True,
                          pool=self.pool)
        pairs = list(zip(signals, results, strict=True))
        return ([run._replace(overdriven=signal.overdriven) if isinstance(run, Run) else None for signal, run in pairs],
                [f'under {signal.name}, {run}' for signal, run in pairs
                 if isinstance(run, Failure) and not signal.overdriven])


def check_failures(failures: list[str], total: int, held: list[Run]) -> None:
    """Warn of runs that fail, and refuse if they are a third of the `total`, or if none is left to be `held` out."""
    if failures:
        message = f'{len(failures)} of {total} runs of the full model fail: {"; ".join(failures[:3])}.'
        if 3 * len(failures) > total or all(run.overdriven for run in held):
            raise LSMMError(f'{message} Narrow the range of the inputs or their band.')
        warn(f'{message} They are left out, so the reduced model does not hold for such inputs; narrow their range or '
             'their band.')
