"""From the least squares solution to the one with the least peak error."""

from dataclasses import replace

import numpy as np
from slycot import ab09ad
from slycot.exceptions import SlycotError

from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import check_size
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.minimax import Minimax
from pymor_lsmm.linear.points.point_sets import IN_SIGHT, ChosenPoints, GivenPoints
from pymor_lsmm.linear.problems import Request, Solution, conditions_for
from pymor_lsmm.linear.reference import sweep_for
from pymor_lsmm.linear.response.modal import MAX_SPARSE_ORDER
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.spectrum import unstable_pole
from pymor_lsmm.solvers.threads import serial_blas

SHARPNESS = 0.003
"""The aim for a surrogate's error, as a share of the peak error that is minimized on it.

At 3 times this it is refined. At 10 times, points are solved directly, or the fit is repeated.
"""

AT_GOAL = 'tolerance met'
"""The `stop` of a fit that has met the goal of its request, and could go on."""


def peak_error(points: GivenPoints | ChosenPoints, solution: Solution) -> float:
    """The largest weighted error of `solution`, plus the estimated error of the surrogate that measures it."""
    with serial_blas():
        sweep = sweep_for(points, solution, solution.problem.response)
        return Minimax(solution.problem.matching.conditions, sweep).bound(solution.fitted)


def _truncation(response: Response, order: int) -> list[Realization]:
    """A list with the balanced truncation of a small stable model, or an empty one.

    Unlike pyMOR's, slycot's truncation scales the states first.
    """
    system = response.system
    if system is None or not order < system.model.order <= MAX_SPARSE_ORDER or not (
            matrices := system.explicit_matrices()):
        return []
    if system.unstable_pole is not None:
        return []
    A, B, C, D = matrices
    try:
        with without_warnings():  # It may have a lower order.
            _, A, B, C, _ = ab09ad('D' if response.sampling_time else 'C', 'B', 'S', len(A), *D.shape[::-1], A, B, C,
                                   nr=order)
    except SlycotError:
        return []
    if len(A) < order or unstable_pole(np.linalg.eigvals(A), system.center > 0) is not None:
        return []
    return [Realization.of(A, B, C, 0 * response.D).shifted(-system.center)]


def least_peak(points: GivenPoints | ChosenPoints, request: Request, solution: Solution) -> Solution:
    """From the least squares `solution` to the one with the least peak error. Its misfit is that error, relative."""
    (_, matching, response, _), model = solution.problem, solution.fitted
    matching.check_plain("norm='hinf'")
    check_size(4 * request.order**2 * response.D.shape[1] ** 2 * min(len(response.D), request.order),
               f'The Jacobian for order {request.order}',
               "lower the order, reduce fewer inputs at a time, or drop norm='hinf'")
    conditions, limit, prior = conditions_for(solution.problem, request, strict=False)
    others: list[Realization] = []
    free, start = request.poles is None, request.start
    if resumed := start is not None and len(start.F) == request.order:  # That fit has stopped at its goal.
        model = (solution := solution._replace(model=start)).fitted
    error = peak_error(points, solution)
    for _ in range(3):
        sweep = sweep_for(points, solution, response, True)
        size = float((sweep.grid.weights * gains(sweep.grid.values + response.D)).max()) or 1.0
        if sweep.doubts.max() > 3 * SHARPNESS * error and isinstance(points, ChosenPoints):
            if sweep.sample:
                response = replace(response, tolerance=max(SHARPNESS * error / size, CHAINED)).prepared(
                    points.axis.points(sweep.grid.sites.imag), points.axis.weigh)
            sweep = sweep_for(points, solution, response, True, 10 * SHARPNESS * error)
        if isinstance(points, ChosenPoints) and not sweep.sample:
            conditions = replace(conditions, margin=max(IN_SIGHT, request.margin))
        minimax = Minimax(conditions, sweep, limit, prior, free, request.stable, request.goal * size)
        with serial_blas():
            starts = [model]
            if free and not (others or resumed):
                others = minimax.truncated(request.order) if request.start is None else []
                exact = _truncation(response, request.order)
                (others if limit or conditions.exact else starts).extend(exact)
            model, error, _ = minimax.solve(starts, others)
        if sweep.doubts.max() <= 10 * SHARPNESS * error or not (
                sweep.sample and response.system and response.system.large):
            break
    peak = minimax.bound(model)
    model = model.shifted(matching.discrete)._replace(misfit=peak / size)
    return solution._replace(problem=solution.problem._replace(response=response), model=model, peak=peak, sweep=sweep,
                             size=size, validation=None, held=None, unconstrained=None,
                             stop=AT_GOAL if error < minimax.goal else solution.stop)
