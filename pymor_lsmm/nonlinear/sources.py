"""What a nonlinear model is fitted to, and which kind of fit that leads to.

A *source* is the full model itself, recorded steady states, time records or a simulator. The last two are in
:mod:`pymor_lsmm.records`. Each source has a method `fits`, which returns the fit that suits a request, and the
`time_options` with which its reduced models are built.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.aliases import Equilibrium, MuLike
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.linear.poles import dominant_poles, fixed_poles, orders_of
from pymor_lsmm.linear.response.adapters import time_options
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.fit import observe
from pymor_lsmm.nonlinear.polynomial.given import GivenInput, covered_band, covered_range, split_inputs
from pymor_lsmm.nonlinear.polynomial.integrators import check_room
from pymor_lsmm.nonlinear.polynomial.operating import dynamics_at, experiments_from_initial_state, experiments_from_rest
from pymor_lsmm.nonlinear.polynomial.spaces import SpaceExperiments
from pymor_lsmm.nonlinear.polynomial.trials import Design, RunPlan
from pymor_lsmm.nonlinear.reduce import reduce_from_runs
from pymor_lsmm.nonlinear.response import NonlinearResponse
from pymor_lsmm.nonlinear.results import FitOptions, Fits
from pymor_lsmm.nonlinear.steady.fits import (
    check_generator,
    fit_on_ball,
    fit_orbits,
    trials_at_amplitude,
    trials_on_ball,
)
from pymor_lsmm.nonlinear.steady.orbits import SteadyStates, orbits_for
from pymor_lsmm.process import cached_property


class ModelSource:
    """A `model` whose equations are known, under the signals of `generator` or under those designed for a `band`.

    The inputs lie between the two `ends` of their ranges, or depart from the equilibrium by up to `peaks`. If neither
    is given, the radius of each request sets their size. With a `box` of parameter values, one model is fitted for all.

    The user's `given` inputs are run beside the designed signals. Without a band, they are the only ones.

    Attributes
    ----------
    response
        The series and the steady states of the model; `None` with a box.
    """

    def __init__(self, model: InstationaryModel, mu: MuLike, equilibrium: Equilibrium,
                 generator: SignalGenerator | NonlinearSignalGenerator, pool: WorkerPool | None, *,
                 band: tuple[float, float] | None, ends: tuple[np.ndarray, np.ndarray] | None,
                 peaks: np.ndarray | None, box: Box | None, given: Sequence[GivenInput] = ()) -> None:
        self.given = given
        self.only_given = bool(given) and band is None
        if self.only_given:
            band = covered_band(given)
            ends = covered_range(given)
        self.model = model
        self.equilibrium = equilibrium
        self.pool = pool
        self.band = band
        self.ends = ends
        self.peaks = peaks
        self._may_oscillate = self.only_given and box is None
        self._plans: dict[int, RunPlan] = {}

        # Where the equilibrium has to be searched for, the experiments are set up at once. Otherwise that waits for the
        # first fit, as the series also exists at an unstable equilibrium, where no runs can be made.
        if box is not None:
            self.experiments = space = SpaceExperiments(self._experiments_at, box)
            self.dynamics = space.center.dynamics
        elif ends is not None:
            self.experiments = self._experiments_at(mu)
            self.dynamics = self.experiments.dynamics
        else:
            self.dynamics = dynamics_at(model, mu, equilibrium)
        self.exosystem = Exosystem(generator, self.dynamics.inputs)
        self.response = NonlinearResponse(self.dynamics, self.exosystem, pool) if box is None else None

    def _experiments_at(self, mu: MuLike) -> Experiments:
        assert self.band is not None
        high = self.band[1]
        if self.ends is not None:
            return experiments_from_initial_state(self.model, mu, self.equilibrium, *self.ends, high, self.pool,
                                                  allow_unstable=self._may_oscillate)
        assert self.peaks is not None
        return experiments_from_rest(dynamics_at(self.model, mu, self.equilibrium), self.peaks, high, self.pool)

    @cached_property
    def experiments(self) -> Experiments:
        """The runs of the model, which all fits share."""
        assert self.response is not None
        if self.band is None:
            return self.response.experiments
        return Experiments(self.dynamics, self.response.linear, self.dynamics.x0, self.band[1], self.pool, self.peaks)

    @property
    def time_options(self) -> dict[str, Any]:
        return time_options(self.dynamics.model)

    def plan(self, radius: float, samples: int) -> RunPlan:
        """The runs for polynomial dynamics: at most about `samples` of them."""
        if self.band is None:
            assert self.response is not None
            if self.peaks is None:
                return RunPlan(trials_on_ball(self.response, radius, samples))
            return RunPlan(trials_at_amplitude(self.response, self.peaks, samples))

        count = 0 if self.only_given else self.experiments.count(samples)
        if count not in self._plans:
            self._plans[count] = RunPlan.of(self._design(self.band[0], count), self.experiments.run)
        return self._plans[count]

    def _design(self, low: float, count: int) -> Design:
        """The user's own inputs, followed by up to about `count` signals for the band that begins at `low`."""
        experiments = self.experiments
        designed = Design(fitted=[], held=[], first_stage=0)
        if count:
            u0 = self.dynamics.u0
            lower, upper = self.ends or (u0 - self.peaks, u0 + self.peaks)
            designed = experiments.design(low, lower, upper, count, overdrive=self.ends is None)
        if not self.given:
            return designed
        to_fit, to_hold_out = split_inputs(self.given)
        fitted = experiments.assigned(to_fit, held_out=False)
        held = experiments.assigned(to_hold_out, held_out=True)
        return Design(fitted=[*fitted, *designed.fitted], held=[*held, *designed.held], probes=designed.probes,
                      first_stage=len(fitted) + designed.first_stage)

    def fits(self, radius: float, choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Linear dynamics for the steady states on a ball where those will do, and else polynomial ones for runs."""
        check_generator(self.exosystem)
        order = options.order
        is_on_ball = self.band is None and self.peaks is None
        if is_on_ball and options.dynamics_degree == 1 and not self.dynamics.feedthrough:
            assert self.response is not None
            return Fits(partial(fit_on_ball, self.response, radius),
                        poles=fixed_poles(self.response.linear, choice, order, stable=True),
                        orders=range(1, min(order, self.exosystem.dim) + 1))

        plan = self.plan(radius, options.samples)
        integrators = 0
        if self.experiments.integrators.number:
            integrators = len(observe(self.experiments, plan.first.fitted).kinds)
        check_room(order, integrators)
        return Fits(partial(reduce_from_runs, self.experiments, plan, self.time_options),
                    poles=_poles_beside_integrators(self.experiments, choice, order, integrators),
                    orders=range(max(integrators, 1), order + 1))


def _poles_beside_integrators(experiments: Experiments, choice: str | np.ndarray, order: int, integrators: int,
                              ) -> np.ndarray | None:
    """The poles that `choice` stands for, without those of the `integrators` that are kept; `None` if they are free."""
    if isinstance(choice, str):
        if choice == 'optimal':
            return None
        at_zero = experiments.integrators.number  # This also counts those that are not kept.
        poles = dominant_poles(experiments.system, order - integrators + at_zero)
        others = poles[orders_of(poles) > at_zero]
    else:
        zeros = np.flatnonzero(choice == 0)
        if len(zeros) < integrators:
            raise LSMMError(f'The model has {integrators} integrating states, which are kept; list as many poles at 0.')
        others = np.delete(choice, zeros[:integrators])
    return fixed_poles(None, others, order - integrators, stable=True)


class OrbitSource:
    """Recorded steady `states` under the signals of `generator`."""

    def __init__(self, states: SteadyStates, generator: SignalGenerator | NonlinearSignalGenerator) -> None:
        self.exosystem, self.orbits, self.y0 = orbits_for(states, generator)

    @property
    def time_options(self) -> dict[str, Any]:
        """Ten periods of the lowest tone, by the midpoint rule. Implicit Euler steps would damp resonances."""
        frequencies = self.exosystem.frequencies
        T = 20 * np.pi / frequencies.min() if len(frequencies) else 10.0
        steps = max(int(40 * T * frequencies.max(initial=0)), 1000)
        return {'T': T, 'time_stepper': ImplicitMidpointTimeStepper(steps)}

    def fits(self, radius: float, choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Linear dynamics for the steady states with ||omega|| <= `radius`."""
        if options.dynamics_degree > 1:
            raise LSMMError('Polynomial dynamics need runs from rest, and so the model; drop dynamics_degree=.')
        check_generator(self.exosystem)
        return Fits(partial(fit_orbits, self.orbits, self.y0, self.exosystem, radius),
                    poles=fixed_poles(None, choice, options.order, stable=True),
                    orders=range(1, min(options.order, self.exosystem.dim) + 1))
