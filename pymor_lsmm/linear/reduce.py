"""The linear reduction from start to end: surrogate, moments, fit, audit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear import properties, unstable
from pymor_lsmm.linear.audit import UNDERSTATED, Figures, audit
from pymor_lsmm.linear.orders import search_order
from pymor_lsmm.linear.outside import rings_outside
from pymor_lsmm.linear.peak_norm import least_peak
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.poles import fixed_poles
from pymor_lsmm.linear.problems import POLES_GIVEN, Solution, warn_if_underdetermined
from pymor_lsmm.linear.request import Promises, Request, Specification, Tolerances
from pymor_lsmm.linear.response.adapters import linear_model
from pymor_lsmm.linear.response.axis import NoNormError
from pymor_lsmm.linear.response.splitting import Cluster
from pymor_lsmm.linear.unstable import Split
from pymor_lsmm.process import cached_property, log

MARGINS = (0, 0.001, 0.005, 0.03, 0.15, 0.7)
"""The values of `Request.margin` that are tried in turn while a fit on a band has a false peak outside it."""


class Reduction(NamedTuple):
    """A reduced model, the solution behind it, and the audit's figures under their names in the report."""

    rom: LTIModel
    solution: Solution
    figures: dict[str, float | None]


def reduce_linear(plant: 'Plant', specification: Specification) -> Reduction:
    """Reduce `plant` to the order that is specified, or to the smallest one that meets the tolerances."""
    # Surrogate: solve with the full model, and set aside the unstable poles that must be kept.
    split = plant.prepare(specification)

    # Moments and fit: match the moments of the rest by least squares.
    if specification.tolerances is None:
        solution = fit_order(split, specification)
    else:
        solution = search_order(split, specification, fit=partial(fit_order, split))

    # Audit: build the pyMOR model, measure it, and check each promise on it.
    reduction = build_and_audit(split, solution, specification.promises)
    if specification.tolerances is not None:
        _warn_of_missed_tolerance(specification.tolerances, solution, reduction)
    if not split.clusters:
        _warn_of_blind_spots(plant.points, specification.request, solution)
    if not (specification.request.stable or split.complete):
        plant.warn_of_lost_poles(split, reduction.solution)
    return reduction


def fit_order(split: Split, specification: Specification) -> Solution:
    """Fit the rest of `split`. Its kept poles count towards the order of the request."""
    request, points = specification.request, split.rest
    response = split.whole.response
    request = request._replace(order=request.order - split.kept_order, stable=request.stable or split.complete)
    if request.order == 0:
        solution = unstable.constant_solution(split, request, minimize_peak=specification.minimize_peak)
        return unstable.relative_to_whole(split, solution)
    poles = fixed_poles(response.system, specification.pole_choice, request.order, request.stable,
                        discrete=response.sampling_time > 0)
    for margin in MARGINS:
        request = request._replace(poles=poles, margin=margin)
        solution = points.solve(request)
        if specification.minimize_peak:
            solution = least_peak(points, request, solution)
        if poles is not None or not _has_false_peak_outside(points, solution):
            break
    if split.clusters:
        solution = unstable.relative_to_whole(split, solution)
    log(f'Order {request.order}: misfit {solution.misfit:.3e} ({solution.stop})')
    return solution


def _has_false_peak_outside(points: Points, solution: Solution) -> bool:
    if points.axis is None or points.band is None:
        return False
    return rings_outside(solution.problem, solution.centered_model, points.axis)


def build_and_audit(split: Split, solution: Solution, promises: Promises) -> Reduction:
    """The pyMOR model for the kept poles of `split` plus the `solution` for its rest, with the figures of its audit."""
    whole = unstable.joined(split, solution) if split.clusters else solution
    F, G, H, D, _ = whole.model
    rom = linear_model(whole.problem.response, F, G, H, D)
    figures: Figures = audit(rom, split, solution, promises)
    return Reduction(rom, whole, figures._asdict())


class Plant:
    """A full model with its `points`. It keeps what further reductions can use: the moments, and the unstable poles."""

    def __init__(self, points: Points) -> None:
        self.points = points

    def reduce(self, specification: Specification) -> Reduction:
        """See :func:`reduce_linear`."""
        try:
            return reduce_linear(self, specification)
        except MemoryError as error:  # The checks before each large step rest on estimates.
            raise LSMMError('The reduction has run out of memory; use fewer points or ports, a lower order, or a '
                            'machine with more.') from error

    def prepare(self, specification: Specification) -> Split:
        """Do the work at the full order that precedes a fit, and decide which poles are kept rather than fitted.

        Poles are kept only if the model has states, the index stands for an integral, and the poles are optimized.
        """
        points, request = self.points, specification.request
        optimizes_poles = isinstance(specification.pole_choice, str) and specification.pole_choice == 'optimal'
        if points.axis is None or points.response.system is None or not optimizes_poles:
            return Split(points, points)
        if not request.stable:
            return self._split_for_unstable_fit(request.order)
        try:
            points.prepare(request.order or 2)
        except NoNormError as error:
            # A stable model is still possible if the unstable poles do not show in the response.
            if not (points.response.system.small and self._complete_split.clusters):
                raise
            if self._complete_split.kept_order:
                poles = np.linalg.eigvals(self._complete_split.kept.F)
                raise points.axis.not_stable(max(poles, key=lambda pole: (pole.real, pole.imag))) from error
            return self._complete_split
        return Split(points, points)

    def _split_for_unstable_fit(self, order: int) -> Split:
        """Keep all poles that are not stable. On a band, if the `order` is too low for that, keep those on the band.

        An `order` of 0 stands for a search without a limit.
        """
        split = self._complete_split
        has_room = order == 0 or split.kept_order <= order
        if self.points.band is None:
            if not has_room:
                pole = np.linalg.eigvals(split.kept.F)[0]
                raise LSMMError(f'The model has {split.kept_order} poles that are not stable, such as '
                                f'{format_point(pole)}; raise the order to keep them, or pass band=(low, high).')
            return split
        if split.kept_order and has_room:
            return split
        if order < self._band_split.kept_order:
            raise LSMMError(f'The model has {self._band_split.kept_order} undamped poles on the band, which must be '
                            'kept; raise the order to that, or narrow the band.')
        return self._band_split

    def warn_of_lost_poles(self, split: Split, solution: Solution) -> None:
        """Warn if `solution`, for which not all unstable poles were kept, lacks one of them."""
        if split.clusters:
            unstable.warn_of_lost_poles(self._complete_split.clusters, solution)
        elif solution.stop != POLES_GIVEN:
            try:
                clusters = self._clusters
            except LSMMError:  # The poles cannot be found, and the fit has not needed them.
                return
            unstable.warn_of_lost_poles(clusters, solution)

    @cached_property
    def _clusters(self) -> tuple[Cluster, ...]:
        system = self.points.response.system
        return () if system is None else unstable.unstable_clusters(system)

    @cached_property
    def _complete_split(self) -> Split:
        assert self.points.response.system is not None
        return unstable.complete_split(self.points, self.points.response.system, self._clusters)

    @cached_property
    def _band_split(self) -> Split:
        assert self.points.response.system is not None
        return unstable.band_split(self.points, self.points.response.system, self._complete_split.clusters)


def _warn_of_missed_tolerance(tolerances: Tolerances, solution: Solution, reduction: Reduction) -> None:
    """Warn if the audit finds a clearly larger misfit than the one by which the order was chosen."""
    misfit = reduction.figures['misfit'] or 0
    if misfit > UNDERSTATED * max(solution.misfit, tolerances.relative or 0) + SAME:
        warn(f'The order was chosen for a misfit of {solution.misfit:.3g}, but the model has {misfit:.3g}, so '
             'tol= or atol= may be missed; give the order.')


def _warn_of_blind_spots(points: Points, request: Request, solution: Solution) -> None:
    """Warn of the faults that a small misfit does not rule out, such as false peaks, outliers and too few points."""
    response = solution.problem.response
    conditions = solution.problem.matching.conditions
    model = solution.centered_model
    has_optimized_poles = solution.stop != POLES_GIVEN
    is_measured = response.samples is not None and solution.validation is not None
    has_gain_bound = request.limit is not None and request.limit.gain < np.inf

    if points.unbounded and points.weights is None and solution.peak is None:
        properties.warn_of_lost_gain(conditions, model, solution.misfit, response.D)
    if has_optimized_poles and points.axis is None:  # Nothing has been checked between these points.
        warn_if_underdetermined(conditions, len(model.F))
        if response.samples is None:
            properties.warn_of_false_peak(response, conditions, model)
        elif is_measured and not has_gain_bound:
            properties.warn_of_gain_outside(conditions, model, solution.misfit)
    if is_measured:
        properties.warn_of_outlier(conditions)
    if request.limit is not None:
        limit = request.limit._replace(D=response.D)
        properties.warn_of_violation(conditions, limit)
        if has_optimized_poles and solution.unconstrained is not None:
            properties.warn_of_costly_limit(conditions, limit, solution.misfit, solution.unconstrained)
    elif request.stable and has_optimized_poles and response.system is None:
        properties.warn_of_instability(replace(conditions, feedthrough=request.feedthrough), len(model.F),
                                       solution.misfit)
