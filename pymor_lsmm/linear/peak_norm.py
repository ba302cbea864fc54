"""norm='hinf': from the least squares solution to the one with the least peak error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from slycot import ab09ad
from slycot.exceptions import SlycotError

from pymor_lsmm.algebra.peaks import Sweep, gains
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import check_size
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.minimax import Minimax
from pymor_lsmm.linear.points.point_sets import VISIBLE_MARGIN, Points, fit_until_confirmed
from pymor_lsmm.linear.problems import Problem, Solution, set_up_fit
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Request
from pymor_lsmm.linear.response.axis import time_domain
from pymor_lsmm.linear.response.modal import MAX_SPARSE_ORDER
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.spectrum import unstable_pole
from pymor_lsmm.solvers.threads import serial_blas

SURROGATE_SHARE = 0.003
"""The error that a surrogate should have, as a share of the peak error that is minimized on it.

At 3 times this, the surrogate is refined. At 10 times, points are solved for directly, or the fit is repeated.
"""

AT_GOAL = 'tolerance met'
"""The `stop` of a fit that has met the goal of its request, and could go on."""


class _Round(NamedTuple):
    """The state between two rounds of the minimization.

    Attributes
    ----------
    problem
        With the most accurate surrogate so far.
    model, error
        The best model, in the variable s or z - 1, and its peak error.
    other_starts
        Further models to start from, which need not meet the limit and the exact points.
    sweep, size
        The frequencies of the last round, and the peak error of the zero model on them.
    """

    problem: Problem
    model: Realization
    error: float
    other_starts: list[Realization]
    sweep: Sweep
    size: float = 1


def least_peak(points: Points, request: Request, solution: Solution) -> Solution:
    """Minimize the peak error, starting from the least squares `solution`. The misfit becomes the relative peak error.

    The fit is repeated on a better surrogate while the error of the surrogate matters beside that of the fit.
    """
    problem = solution.problem
    problem.matching.check_plain("norm='hinf'")
    outputs, inputs = problem.response.D.shape
    check_size(4 * request.order**2 * inputs**2 * min(outputs, request.order),
               f'The Jacobian for order {request.order}',
               "lower the order, reduce fewer inputs at a time, or drop norm='hinf'")
    conditions, limit, prior = set_up_fit(problem, request)
    optimize_poles = request.poles is None
    resumes = False  # Whether this continues a fit that has stopped at its goal.
    if request.start is not None and len(request.start.F) == request.order:
        resumes = True
        solution = solution._replace(model=request.start)
    start = solution.small_model

    def fit(last: _Round) -> _Round:
        problem, sweep, size = _accurate_sweep(points, last.problem, start, last.error)
        margin = request.margin
        if points.axis is not None and sweep.sample is None:  # No frequency between the nodes can be checked.
            margin = max(VISIBLE_MARGIN, margin)
        minimax = Minimax(replace(conditions, margin=margin), sweep, limit, prior, move_poles=optimize_poles,
                          stable=request.stable, goal=request.goal * size)
        starts = [last.model]
        other_starts = last.other_starts
        with serial_blas():
            if optimize_poles and not other_starts and not resumes:
                other_starts = minimax.truncated(request.order) if request.start is None else []
                truncations = _balanced_truncation(problem.response, request.order)
                if limit or conditions.exact:
                    other_starts += truncations
                else:
                    starts += truncations
            model, error, _ = minimax.solve(starts, other_starts)
        return _Round(problem, model, error, other_starts, sweep, size)

    with serial_blas():
        first_sweep = points.sweep(problem, start)
        first_error = points.peak_reference(problem, start, first_sweep).peak(start)
    first = _Round(problem, solution.centered_model, first_error, [], first_sweep)
    best = fit_until_confirmed(first, fit=fit, is_confirmed=_surrogate_suffices, refine=lambda _, rounds: rounds[-1],
                               max_rounds=3)[-1]
    model = best.model.shifted(problem.time.origin)
    small_model = SmallModel.of_fit(model, best.problem.response)
    peak = points.peak_reference(best.problem, small_model, best.sweep).peak(small_model)
    stop = AT_GOAL if best.error < request.goal * best.size else solution.stop
    return solution._replace(problem=best.problem, model=model._replace(misfit=peak / best.size), stop=stop, peak=peak,
                             sweep=best.sweep, size=best.size, validation=None, held_out=None, unconstrained=None)


def _accurate_sweep(points: Points, problem: Problem, model: SmallModel, error: float) -> tuple[Problem, Sweep, float]:
    """A fine sweep whose values are accurate beside a peak `error`.

    Returns
    -------
    `problem` with the surrogate that this took, the sweep, and the largest weighted gain of the response on it.
    """
    response, axis = problem.response, points.axis
    sweep = points.sweep(problem, model, fine=True)
    size = float((sweep.grid.weights * gains(sweep.grid.values + response.D)).max()) or 1.0
    if axis is None or sweep.doubts.max() <= 3 * SURROGATE_SHARE * error:
        return problem, sweep, size
    if sweep.sample is not None:
        stricter = replace(response, tolerance=max(SURROGATE_SHARE * error / size, CHAINED))
        problem = problem._replace(response=stricter.prepared(axis.points(sweep.grid.sites.imag), axis.weigh))
    return problem, points.sweep(problem, model, fine=True, allowed_error=10 * SURROGATE_SHARE * error), size


def _surrogate_suffices(last: _Round) -> bool:
    """Whether the sweep is accurate enough for the peak error that was reached, or cannot be improved."""
    system = last.problem.response.system
    can_be_refined = last.sweep.sample is not None and system is not None and system.large
    return not can_be_refined or last.sweep.doubts.max() <= 10 * SURROGATE_SHARE * last.error


def _balanced_truncation(response: Response, order: int) -> list[Realization]:
    """A list with the balanced truncation of a small stable model, in the variable s or z - 1. Otherwise it is empty.

    This uses slycot, whose truncation scales the states first, unlike that of pyMOR.
    """
    system = response.system
    if system is None or not order < system.model.order <= MAX_SPARSE_ORDER:
        return []
    matrices = system.explicit_matrices()
    if not matrices or system.unstable_pole is not None:
        return []
    A, B, C, D = matrices
    outputs, inputs = D.shape
    time = time_domain(response.sampling_time)
    try:
        with without_warnings():  # slycot warns if the model has a lower order than is asked for.
            _, A, B, C, _ = ab09ad(dico='D' if time.discrete else 'C', job='B', equil='S', n=len(A), m=inputs,
                                   p=outputs, A=A, B=B, C=C, nr=order)
    except SlycotError:
        return []
    if len(A) < order or unstable_pole(np.linalg.eigvals(A), time.discrete) is not None:
        return []
    return [Realization.of(A, B, C, np.zeros_like(response.D)).shifted(-time.origin)]
