"""norm='hinf': from the least squares solution to the one with the least peak error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from slycot import ab09ad
from slycot.exceptions import SlycotError

from pymor_lsmm.algebra.descent import Progress
from pymor_lsmm.algebra.peaks import Sweep, gains
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import check_size
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.minimax import Minimax, Peaks
from pymor_lsmm.linear.points.chosen import VISIBLE_MARGIN
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.points.loop import fit_until_confirmed
from pymor_lsmm.linear.problems import Problem, Solution, set_up_fit
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Request
from pymor_lsmm.linear.response.axis import time_domain
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.solvers.spectrum import MAX_SPARSE_ORDER, unstable_pole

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
    unconstrained
        If there is a limit, the best model without it.
    steps
        The number of steps in all rounds.
    sweep, size
        The frequencies of the last round, and the peak error of the zero model on them.
    """

    problem: Problem
    model: Realization
    error: float
    sweep: Sweep
    size: float = 1
    unconstrained: Realization | None = None
    steps: int = 0


class _Truncations(NamedTuple):
    """Balanced truncations to start from: that `of_fit` to the response, and the `exact` one. Either may be missing."""

    of_fit: list[Realization]
    exact: list[Realization]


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
    origin = problem.time.origin

    def minimize(minimax: Minimax, model: Realization, truncations: _Truncations) -> Progress[Peaks]:
        starts = [model, *minimax.admissible(truncations.of_fit)]
        needs_refit = minimax.limit is not None or conditions.exact
        return minimax.solve(starts, minimax.admissible(truncations.exact) if needs_refit else truncations.exact)

    def fit(last: _Round) -> _Round:
        problem, sweep, size = _accurate_sweep(points, last.problem, start, last.error)
        margin = request.margin
        if points.axis is not None and sweep.sample is None:  # No frequency between the nodes can be checked.
            margin = max(VISIBLE_MARGIN, margin)
        minimax = Minimax(replace(conditions, margin=margin), sweep, limit, prior, move_poles=optimize_poles,
                          stable=request.stable, goal=request.goal * size)
        with serial_blas():
            truncations = _Truncations(of_fit=[], exact=[])
            if optimize_poles and not resumes and last is first:
                truncations = _Truncations(of_fit=minimax.truncated(request.order) if request.start is None else [],
                                           exact=_balanced_truncation(problem.response, request.order))
            steps = last.steps
            unconstrained = None
            if last.unconstrained is not None:  # The best model without the limit is the result if it keeps it.
                end = minimize(replace(minimax, limit=None), last.unconstrained, truncations)
                steps += end.steps
                unconstrained = end.point.model
            if unconstrained is None or not minimax.keeps_limit(unconstrained):
                end = minimize(minimax, last.model, truncations)
                steps += end.steps
        return _Round(problem, end.point.model, end.point.error, sweep, size, unconstrained, steps)

    def peak_of(model: Realization, last: _Round) -> float:
        small_model = SmallModel.of_fit(model.shifted(origin), last.problem.response)
        return points.peak_reference(last.problem, small_model, last.sweep).peak(small_model)

    with serial_blas():
        first_sweep = points.sweep(problem, start)
        first_error = points.peak_reference(problem, start, first_sweep).peak(start)
    first = _Round(problem, solution.centered_model, first_error, first_sweep)
    if solution.unconstrained_model is not None:
        unconstrained_start = solution.model if resumes else solution.unconstrained_model
        first = first._replace(unconstrained=unconstrained_start.shifted(-origin))
    best = fit_until_confirmed(first, fit=fit, is_confirmed=_surrogate_suffices, refine=lambda _, rounds: rounds[-1],
                               max_rounds=3)[-1]

    peak = peak_of(best.model, best)
    unconstrained_misfit = None
    if best.unconstrained is not None:
        unconstrained_misfit = min(peak_of(best.unconstrained, best), peak) / best.size
    stop = AT_GOAL if best.error < request.goal * best.size else solution.stop
    return solution._replace(problem=best.problem, model=best.model.shifted(origin), misfit=peak / best.size,
                             steps=solution.steps + best.steps, stop=stop, peak=peak, sweep=best.sweep, size=best.size,
                             validation=None, held_out=None, unconstrained=unconstrained_misfit)


def _accurate_sweep(points: Points, problem: Problem, model: SmallModel, error: float) -> tuple[Problem, Sweep, float]:
    """A fine sweep whose values are accurate beside a peak `error`.

    Returns
    -------
    `problem` with the surrogate that this took, the sweep, and the largest weighted gain of the response on it.
    """
    response, axis = problem.response, points.axis
    sweep = points.sweep(problem, model, fine=True)
    size = float((sweep.grid.weights * gains(sweep.grid.values + response.D)).max()) or 1.0
    if axis is None or sweep.uncertainties.max() <= 3 * SURROGATE_SHARE * error:
        return problem, sweep, size
    if sweep.sample is not None:
        stricter = replace(response, tolerance=max(SURROGATE_SHARE * error / size, CHAINED))
        problem = problem._replace(response=stricter.prepared(axis.points(sweep.grid.sites.imag), axis.weigh))
    return problem, points.sweep(problem, model, fine=True, allowed_error=10 * SURROGATE_SHARE * error), size


def _surrogate_suffices(last: _Round) -> bool:
    """Whether the sweep is accurate enough for the peak error that was reached, or cannot be improved."""
    system = last.problem.response.system
    can_be_refined = last.sweep.sample is not None and system is not None and system.large
    return not can_be_refined or last.sweep.uncertainties.max() <= 10 * SURROGATE_SHARE * last.error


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
