"""What a nonlinear model is fitted to, and which fit that leads to.

A source is the model itself, recorded steady states, time records or a simulator. Each has `fits`, and the
`time_options` of its reduced models. The last two are in :mod:`recorded`.
"""

from functools import partial
from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.aliases import Equilibrium, MuLike
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.linear.building import time_options
from pymor_lsmm.linear.poles import fixed_poles
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments, Trials
from pymor_lsmm.nonlinear.polynomial.route import Route, from_equilibrium, from_initial_state
from pymor_lsmm.nonlinear.polynomial.spaces import SpaceExperiments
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
    """A `model` under the `generator`'s signals, or under those that are designed for a `band`.

    The inputs lie between their `ends`, or reach their `peaks` from the equilibrium. With neither, a radius sets their
    size. With a `box` of parameter values, there is an operating point for each.

    Attributes
    ----------
    response
        The series and the steady states; `None` over a box.
    """

    def __init__(self, model: InstationaryModel, mu: MuLike, equilibrium: Equilibrium,
                 generator: SignalGenerator | NonlinearSignalGenerator, pool: WorkerPool | None, *,
                 band: tuple[float, float] | None, ends: tuple[np.ndarray, np.ndarray] | None,
                 peaks: np.ndarray | None, box: Box | None) -> None:
        self.band, self.ends, self.peaks = band, ends, peaks
        self._experiments: Experiments | None = None
        if band is not None and (ends or box):
            def experiments_at(mu: MuLike) -> Experiments:
                if peaks is not None:
                    return from_equilibrium(model, mu, equilibrium, peaks, band[1], pool)
                assert ends is not None
                return from_initial_state(model, mu, equilibrium, *ends, band[1], pool)

            self._experiments = SpaceExperiments(experiments_at, box) if box else experiments_at(mu)
            dynamics = getattr(self._experiments.dynamics, 'center', self._experiments.dynamics)  # That of a box.
        else:
            dynamics = Dynamics(model, mu, equilibrium)
            dynamics.polish()
        self.exosystem, self.u0, self._model = Exosystem(generator, dynamics.inputs), dynamics.u0, dynamics.model
        self.response = None if box else NonlinearResponse(dynamics, self.exosystem, pool)

    @property
    def time_options(self) -> dict[str, Any]:
        return time_options(self._model)

    @cached_property
    def route(self) -> Route:
        """The way to polynomial dynamics."""
        if self._experiments is not None:
            return Route(self._experiments)
        full = self.response
        assert full is not None
        return Route(full.experiments if self.band is None else
                     Experiments(full.dynamics, full.linear, full.dynamics.x0, self.band[1], full.pool, self.peaks))

    def trials(self, radius: float, samples: int) -> Trials:
        """The runs for polynomial dynamics."""
        if self.band is not None:
            lower, upper = self.ends or (self.u0 - self.peaks, self.u0 + self.peaks)
            return self.route.experiments.on_band(self.band[0], lower, upper, samples, overdrive=not self.ends)
        assert self.response is not None
        return (trials_on_ball(self.response, radius, samples) if self.peaks is None else
                trials_at_amplitude(self.response, self.peaks, samples))

    def fits(self, radius: float, choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Linear dynamics for steady states on a ball, where these will do, and else polynomial ones for runs."""
        check_generator(self.exosystem)
        full, order = self.response, options.order
        if full and self.band is self.peaks is None and options.dynamics_degree == 1 and not full.dynamics.feedthrough:
            return Fits(partial(fit_on_ball, full, radius), fixed_poles(full.linear, choice, order, True),
                        range(1, min(order, self.exosystem.dim) + 1))
        trials, route = self.trials(radius, options.samples), self.route
        return Fits(partial(route.reduce, trials, self.time_options), route.fixed_poles(trials, choice, order),
                    range(len(route.observed(trials).kinds) or 1, order + 1))


class OrbitSource:
    """Recorded steady `states` under the signals of the `generator`."""

    def __init__(self, states: SteadyStates, generator: SignalGenerator | NonlinearSignalGenerator) -> None:
        self.exosystem, self.orbits, self.y0 = orbits_for(states, generator)

    @property
    def time_options(self) -> dict[str, Any]:
        T = 20 * np.pi / self.exosystem.frequencies.min(initial=np.inf) or 10.0
        steps = max(int(40 * T * self.exosystem.frequencies.max(initial=0)), 1000)
        return {'T': T, 'time_stepper': ImplicitMidpointTimeStepper(steps)}  # Euler's steps would damp resonances.

    def fits(self, radius: float, choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Linear dynamics for those within the `radius`."""
        if options.dynamics_degree > 1:
            raise LSMMError('Polynomial dynamics need runs from rest, and so the model; drop dynamics_degree=.')
        check_generator(self.exosystem)
        order = options.order
        return Fits(partial(fit_orbits, self.orbits, self.y0, self.exosystem, radius),
                    fixed_poles(None, choice, order, True), range(1, min(order, self.exosystem.dim) + 1))
