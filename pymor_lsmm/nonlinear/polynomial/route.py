"""The way from a nonlinear model to a fitted one: operating point, runs, fit and validation."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.algebra.rounding import CHAINED, SQUARED
from pymor_lsmm.aliases import Equilibrium, MuLike
from pymor_lsmm.errors import LSMMError, collected_warnings, warn
from pymor_lsmm.linear.orders import report_unmet
from pymor_lsmm.linear.poles import dominant_poles, fixed_poles, orders_of
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.audit import USELESS, check_stable_over, validation
from pymor_lsmm.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments, Trials, UnstableError
from pymor_lsmm.nonlinear.polynomial.fit import Observed, fit_runs, observe
from pymor_lsmm.nonlinear.polynomial.integrators import check_room
from pymor_lsmm.nonlinear.polynomial.operating import consistent_start, operating_points
from pymor_lsmm.nonlinear.polynomial.spaces import SpaceExperiments
from pymor_lsmm.nonlinear.polynomial.waveforms import SETTLED
from pymor_lsmm.nonlinear.results import FitOptions, Reduced, validation_figures
from pymor_lsmm.process import log
from pymor_lsmm.simulation.equations import Equations

PATIENCE = 3
"""The orders in a row that may gain nothing before a search ends. A further resonance takes two."""


def from_initial_state(model: InstationaryModel, mu: MuLike, equilibrium: Equilibrium, lower: np.ndarray,
                       upper: np.ndarray, high: float, pool: WorkerPool | None) -> Experiments:
    """Experiments that start where `model` does, about the `equilibrium` or the first stable one that is found."""
    points = operating_points(Equations(model, mu), lower, upper, high) if equilibrium is None else [equilibrium]
    faults = []
    for point in points:
        try:
            dynamics = Dynamics(model, mu, point)
            dynamics.polish()
            start = consistent_start(dynamics, dynamics.u0, high)
            resting = (np.abs(start - dynamics.x0) <= SQUARED * np.abs(start) + CHAINED * np.abs(start).max()).all()
            return Experiments(dynamics, System(dynamics.linearization, None, pool), dynamics.x0 if resting else start,
                               high, pool, np.maximum(upper - dynamics.u0, dynamics.u0 - lower))
        except EquilibriumError as error:
            if equilibrium is not None:
                raise
            faults.append(error)
    unstable = [fault for fault in faults if isinstance(fault, UnstableError)]
    raise unstable[0] if unstable else LSMMError(
        'The model neither rests at its initial state, nor settles from there under a constant input in its range. '
        'Check its initial_data, or pass a stable steady state as equilibrium=(x0, u0).') from faults[-1]


def from_equilibrium(model: InstationaryModel, mu: MuLike, equilibrium: Equilibrium, peaks: np.ndarray, high: float,
                     pool: WorkerPool | None) -> Experiments:
    """Experiments that start at rest at the `equilibrium`."""
    dynamics = Dynamics(model, mu, equilibrium)
    dynamics.polish()
    return Experiments(dynamics, System(dynamics.linearization, None, pool), dynamics.x0, high, pool, peaks)


class Route:
    """Fits polynomial dynamics to the runs of `experiments`, and keeps what serves all orders."""

    def __init__(self, experiments: Experiments) -> None:
        self.experiments = experiments
        self._observed: dict[Hashable, Observed] = {}

    def observed(self, trials: Trials) -> Observed:
        """What the fitted runs show."""
        key = id(trials.fitted[0]), len(trials.fitted)  # The runs are kept, so their identity lasts.
        if key not in self._observed:
            self._observed[key] = observe(self.experiments, trials.fitted)
        return self._observed[key]

    def fixed_poles(self, trials: Trials, choice: str | np.ndarray, order: int) -> np.ndarray | None:
        """The poles that `choice` stands for, apart from those of the integrators; `None` if they are free."""
        count = len(self.observed(trials).kinds)
        check_room(order, count)
        if isinstance(choice, str) and choice == 'optimal':
            return None
        if isinstance(choice, str):
            spare = len(self.experiments.integrators.N)
            poles = dominant_poles(self.experiments.system, order + spare - count)
            return fixed_poles(None, poles[orders_of(poles) > spare], order - count, True)
        if np.count_nonzero(choice == 0) < count:
            raise LSMMError(f'The model has {count} integrating states, which are kept; list as many poles at 0.')
        return fixed_poles(None, np.delete(choice, np.flatnonzero(choice == 0)[:count]), order - count, True)

    def reduce(self, trials: Trials, time_options: dict[str, Any], options: FitOptions) -> Reduced:
        """The model for the fitted runs, with its error on the held-out ones."""
        reduced = fit_runs(self.experiments, self.observed(trials), options)
        rom, experiments = reduced.model(**time_options), self.experiments
        errors = validation(rom, trials.held, experiments.rest, reduced.report['misfit'])
        if isinstance(experiments, SpaceExperiments):
            check_stable_over(experiments.box, rom, experiments.dynamics.u0, 2 * SETTLED / experiments.decay)
            reduced = reduced._replace(box=experiments.box)
        return reduced._replace(report=reduced.report | validation_figures(errors))


def least_order(fit: Callable[[FitOptions], Reduced], options: FitOptions, orders: range, tol: float, capped: bool,
                ) -> Reduced:
    """The result of `fit` for the first of the `orders` whose validation is at most `tol`.

    The cost of a fit grows fast with its order, so they are tried in turn. If none will do, the best is returned where
    the user has `capped` the order, with a warning. Otherwise that is an error, which comes as soon as `PATIENCE`
    orders have gained nothing on a model that is of some use.
    """
    tried: list[tuple[float, int, Reduced, list[str]]] = []
    for order in orders:
        with collected_warnings() as notes:
            reduced = fit(options._replace(order=order))
        if reduced.report['validation'] is None:
            raise LSMMError('There are too few signals to hold any out, and tol= needs a validation; give more.')
        tried.append((reduced.report['validation'], order, reduced, notes))
        log(f'Order {order}: validation {tried[-1][0]:.2e}')
        if tried[-1][0] <= tol or (not capped and min(tried)[0] < USELESS and order >= min(tried)[1] + PATIENCE):
            break
    error, best, reduced, notes = min(tried)
    if error > tol:
        report_unmet(f'No order up to {order} reaches tol={tol:g}. The least validation is {error:.3g}, at order '
                     f'{best}.', 'tol', capped)
    for note in notes:
        warn(note)
    return reduced
