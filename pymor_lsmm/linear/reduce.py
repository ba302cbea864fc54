"""From the arguments of `reduce` to a solution: the route that a model takes, the norm, and the order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear import orders
from pymor_lsmm.linear.audit import UNDERSTATED, Audit, Promises
from pymor_lsmm.linear.building import linear_model
from pymor_lsmm.linear.fit.limiting import LimitError
from pymor_lsmm.linear.orders import Tolerances
from pymor_lsmm.linear.outside import rings_outside
from pymor_lsmm.linear.peak_norm import AT_GOAL, least_peak
from pymor_lsmm.linear.points.point_sets import ChosenPoints, GivenPoints
from pymor_lsmm.linear.poles import fixed_poles, orders_of, ranked_poles, with_conjugates
from pymor_lsmm.linear.problems import Request, Solution
from pymor_lsmm.linear.properties import (
    warn_of_false_peak,
    warn_of_gain_outside,
    warn_of_instability,
    warn_of_lost_gain,
    warn_of_outlier,
    warn_of_violation,
)
from pymor_lsmm.linear.reference import reference_for
from pymor_lsmm.linear.response.axis import NoNormError
from pymor_lsmm.linear.response.splitting import Cluster
from pymor_lsmm.linear.unstable import SplitPlant, clusters_of, kept_part, on_band, warn_of_lost_poles
from pymor_lsmm.process import cached_property, log
from pymor_lsmm.solvers.threads import serial_blas

NEAR = 3
"""In a search, a model within this many states and a tenth of the order is a good start."""

MARGINS = (0, 0.001, 0.005, 0.03, 0.15, 0.7)
"""The values of `Request.margin` that are tried in turn while a fit on a band has a false peak outside it."""

MAX_RANKED = 50
"""The order up to which a search with poles='dominant' ranks the poles of a large model."""


class Result(NamedTuple):
    """A reduced model, the solution behind it, and the audit's figures under their names in the report."""

    rom: LTIModel
    solution: Solution
    figures: dict[str, float | None]


def audited(points: GivenPoints | ChosenPoints, solution: Solution, promises: Promises,
            split: SplitPlant | None = None) -> Result:
    """The pyMOR model of `solution`, which is for the rest if there is a `split`, with the audit's figures."""
    with serial_blas():
        reference = reference_for(split.rest, solution, split.kept) if split else reference_for(points, solution)
        whole = split.joined(solution) if split else solution
        audit = Audit(rom := linear_model(whole.problem.response, *whole.model[:4]))
        gain, peak = audit.gain(promises.stable), audit.peak_error(reference)
        audit.check(points.response, promises, gain)
        if split:
            peak = audit.confirmed(points.response, split.axis, split.probes(solution), peak)
        return Result(rom, whole, {
            'misfit': audit.misfit(reference.fitted) if solution.peak is None else peak / reference.fitted.size,
            'validation': audit.misfit(reference.held) if reference.held else solution.validation,
            'peak_error': peak, 'gain': gain})


class Planner:
    """Solves requests on the given or chosen `points`."""

    def __init__(self, points: GivenPoints | ChosenPoints, weights: Weights) -> None:
        self.points, self.weights = points, weights

    @cached_property
    def _clusters(self) -> list[Cluster]:
        system = self.points.response.system
        return clusters_of(system) if system else []

    @cached_property
    def _split(self) -> SplitPlant:
        assert isinstance(self.points, ChosenPoints)
        assert self.points.response.system is not None
        return SplitPlant(self.points, self.weights, self.points.response.system, self._clusters)

    @cached_property
    def _band_split(self) -> SplitPlant | None:
        """The split that keeps only the undamped poles on the band, or `None` if there are none."""
        points = self.points
        assert isinstance(points, ChosenPoints)
        assert points.response.system is not None
        clusters = [cluster for cluster in self._split.clusters
                    if on_band(points.axis, np.linalg.eigvals(cluster.F)).any()]
        return SplitPlant(points, self.weights, points.response.system, clusters, only=True) if clusters else None

    def _route(self, request: Request, optimal: bool) -> SplitPlant | None:
        """The split into poles that are kept and a rest that is fitted, or `None` to fit the whole model.

        Only a state-space model on chosen points is split, and only for `optimal` poles. With stable=False all unstable
        poles are kept, or on a band, if the order is too low for that, those on the band. With stable=True a split
        only removes unstable poles that do not show in the response.
        """
        points = self.points
        if not (isinstance(points, ChosenPoints) and points.response.system and optimal):
            return None
        if request.stable:
            try:
                points.sampler(request.order or 2)
                return None
            except NoNormError as error:
                if not (points.response.system.small and self._split.clusters):
                    raise
                if len(self._split.kept.F):
                    pole = max(np.linalg.eigvals(self._split.kept.F), key=lambda pole: (pole.real, pole.imag))
                    raise points.axis.not_stable(pole) from error
                return self._split
        needed = len(self._split.kept.F)
        if points.band is None and 0 < request.order < needed:
            raise LSMMError(f'The model has {needed} poles that are not stable, such as '
                            f'{format_point(np.linalg.eigvals(self._split.kept.F)[0])}; raise the order to keep them, '
                            'or pass band=(low, high).')
        if points.band is None or 0 < needed <= (request.order or needed):
            return self._split
        if self._band_split is not None and request.order < (needed := len(self._band_split.kept.F)):
            raise LSMMError(f'The model has {needed} undamped poles on the band, which must be kept; raise the order '
                            'to that, or narrow the band.')
        return self._band_split

    def _solve(self, split: SplitPlant | None, request: Request, choice: str | np.ndarray, peak: bool) -> Solution:
        """Fit one order. The kept poles of a `split` count towards it, and the solution is for the rest alone."""
        points, response = split.rest if split else self.points, self.points.response
        if split is not None:
            request = request._replace(order=request.order - len(split.kept.F), stable=not split.only)
            if not request.order:
                return split.rescaled(split.nothing(request, peak), peak)
        request = request._replace(poles=fixed_poles(response.system, choice, request.order, request.stable,
                                                     response.sampling_time > 0))
        for margin in MARGINS:
            solution = points.solve(request._replace(margin=margin))
            solution = least_peak(points, request._replace(margin=margin), solution) if peak else solution
            if not (isinstance(points, ChosenPoints) and points.band and request.poles is None
                    and rings_outside(solution.problem, solution.fitted, points.axis)):
                break
        solution = split.rescaled(solution, peak) if split else solution
        log(f'Order {request.order}: misfit {solution.model.misfit:.3e} ({solution.stop})')
        return solution

    def reduce(self, request: Request, choice: str | np.ndarray, peak: bool, tolerances: Tolerances,
               promises: Promises) -> Result:
        """The model of this order, or of the smallest that meets the tolerances. It warns of what may mislead."""
        split = self._route(request, isinstance(choice, str) and choice == 'optimal')
        searched = tolerances != Tolerances(None, None)
        solution = (self._search(split, request, choice, peak, tolerances) if searched else
                    self._solve(split, request, choice, peak))
        result = audited(self.points, solution, promises, split if split and split.clusters else None)
        misfit = result.figures['misfit'] or 0
        if searched and misfit > UNDERSTATED * max(solution.model.misfit, tolerances.relative or 0) + SAME:
            warn(f'The order was chosen for a misfit of {solution.model.misfit:.3g}, but the model has {misfit:.3g}, '
                 'so tol= or atol= may be missed; give the order.')
        if not (split and split.clusters):
            self._warn(request, solution, split is None and not request.stable)
        elif split.only:
            warn_of_lost_poles(self._split.kept, result.solution.model.F, split.full.system.center,
                               solution.problem.matching.conditions.span[0])
        return result

    def _search(self, split: SplitPlant | None, request: Request, choice: str | np.ndarray, peak: bool,
                tolerances: Tolerances) -> Solution:
        """The solution of the smallest order found that meets the `tolerances`. Each fit starts from a near one."""
        largest, response = request.order or orders.MAX_SEARCHED_ORDER, self.points.response
        if isinstance(self.points, GivenPoints):
            conditions = replace(self.points.problem.matching.conditions, feedthrough=request.feedthrough)
            largest = min(largest, orders.largest_order(conditions))
        exact = 0 if request.exact is None else len(with_conjugates(request.exact))
        smallest = orders.order_for_exact(exact, response.D.shape, request.feedthrough and not self.points.unbounded)
        # The kept poles alone are a model, so without exact points the rest may have order 0.
        smallest += len(split.kept.F) - (request.exact is None) if split and len(split.kept.F) else 0
        ranked = ranked_poles(response.system, min(largest, MAX_RANKED)) if choice == 'dominant' else None
        possible = range(1, largest + 1) if ranked is None else orders_of(ranked).tolist()
        candidates = [order for order in possible if smallest <= order <= largest]
        if not candidates:
            raise LSMMError(f'No order up to {largest} suits these poles and exact points; raise r.')
        points, kept = (split.rest, len(split.kept.F)) if split else (self.points, 0)
        foreseen, size = points.foreseen(largest, peak, request.feedthrough, tolerances)
        foreseen = foreseen[np.array(candidates) - kept]
        relative, absolute = tolerances.relative or np.inf, tolerances.absolute or np.inf
        name, tol, unit = ('tol', relative, 1) if tolerances.absolute is None else (
            'atol', absolute, max(size, absolute / relative))
        found: dict[int, Solution] = {}

        def measure(solution: Solution) -> float:
            """What is held against `tol`: the worse of misfit and validation, made absolute if there is an atol."""
            misfit = max(solution.model.misfit, solution.validation or 0)
            if tolerances.absolute is None:
                return misfit
            measured = solution.peak if peak else solution.error * misfit / (solution.model.misfit or 1)
            return max(measured or 0, misfit * absolute / relative)

        def solve(order: int, goal: float) -> Solution:
            trial = request._replace(order=order, goal=goal)
            if near := [known for known in found if abs(known - order) <= NEAR + order // 10 and known > kept]:
                nearest = found[min(near, key=lambda known: abs(known - order - 0.1))]  # A tie goes to the higher.
                trial = trial._replace(start=nearest.model, rule=nearest.rule)
            return self._solve(split, trial, choice if ranked is None else ranked[orders_of(ranked) <= order], peak)

        def finished(order: int) -> Solution:
            """The solution of this order, continued if its fit has stopped at the goal."""
            if order not in found:
                found[order] = solve(order, 0)
            elif found[order].stop == AT_GOAL:
                found[order] = min(solve(order, 0), found[order], key=measure)
            return found[order]

        def error(order: int) -> float:
            """Fit this order only as far as is needed to tell whether it meets `tol`."""
            try:
                found[order] = solve(order, 0 if order == candidates[-1] or split else tolerances.relative_to(size))
                return measure(found[order] if measure(found[order]) <= tol else finished(order))
            except LimitError:  # A low order may have no room for both the limit and the exact points.
                return np.inf

        return finished(orders.smallest_order(error, candidates, unit * foreseen, name, tol, request.order > 0,
                                              found.__getitem__, costly=peak or response.samples is not None))

    def _warn(self, request: Request, solution: Solution, may_lose_poles: bool) -> None:
        """Warn of all that the points cannot show: false peaks, lost poles, outliers and too few conditions."""
        (_, matching, response, _), model = solution.problem, solution.fitted
        if self.points.unbounded and solution.peak is None and self.weights is None:
            warn_of_lost_gain(matching.conditions, model, response.D)
        if solution.stop != 'poles given' and isinstance(self.points, GivenPoints):
            orders.warn_if_underdetermined(matching.conditions, len(model.F))
            if response.samples is None:
                warn_of_false_peak(response, matching.conditions, model)
            elif solution.validation is not None and (request.limit is None or request.limit.gain == np.inf):
                warn_of_gain_outside(matching.conditions, model, response.sampling_time)
        if response.samples is not None and solution.validation is not None:
            warn_of_outlier(matching.conditions, response.sampling_time)
        if request.limit is None and request.stable and solution.stop != 'poles given' and not response.system:
            warn_of_instability(replace(matching.conditions, feedthrough=request.feedthrough), model)
        if request.limit is not None:
            warn_of_violation(matching.conditions, request.limit._replace(D=response.D))
        if may_lose_poles and response.system and solution.stop != 'poles given':
            try:
                kept = kept_part(self._clusters, response.D)
            except LSMMError:  # Its poles cannot be found, and the fit does not need them.
                return
            warn_of_lost_poles(kept, solution.model.F, response.system.center, matching.conditions.span[0])
