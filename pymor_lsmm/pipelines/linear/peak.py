"""The peak error of a solution, and the solution that minimizes it."""

from dataclasses import replace

import numpy as np
from slycot import ab09ad
from slycot.exceptions import SlycotError

from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import CHAINED, SAME
from pymor_lsmm.fitting.linear.cascade import Realization
from pymor_lsmm.fitting.linear.minimax import Grid, Minimax
from pymor_lsmm.moments.linear.axis import Axis
from pymor_lsmm.moments.linear.modal import MAX_SPARSE_ORDER
from pymor_lsmm.moments.linear.responses import Response
from pymor_lsmm.pipelines.linear.points import IN_SIGHT, ChosenPoints, GivenPoints
from pymor_lsmm.pipelines.linear.problems import Request, Solution, conditions_for
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.spectrum import unstable_pole
from pymor_lsmm.solvers.threads import serial_blas

SHARPNESS = 0.003
"""The error of a surrogate, as a part of the peak error that is minimized on it."""


def _estimates(axis: Axis, response: Response, allowed: float, w: np.ndarray) -> tuple[Grid, np.ndarray]:
    """The response from its surrogate, and the weighted error of that. Above `allowed`, a direct solve takes over."""
    points = axis.points(w)
    values, errors = response.estimates(points)
    if (poor := errors * axis.weigh(points, values + response.D) > allowed).any():
        values[poor], errors[poor] = response.at(points[poor]), 0
    weights = axis.weigh(points, values + response.D)
    return Grid(1j * w, values, weights), weights * errors


def _minimax(points: GivenPoints | ChosenPoints, solution: Solution, response: Response, fine: bool = False,
             allowed: float = np.inf) -> tuple[Minimax, np.ndarray]:
    """The problem on the points of `solution` or on their band, and the error of the response on its grid.

    A `fine` grid is for an error that is leveled, whose peaks are many and close. The response may err by the peak
    error of `solution` on its own points, or by `allowed` if that is less.
    """
    matching = solution.problem.matching
    conditions, values = matching.conditions, matching.values[matching.jets.heads]
    if isinstance(points, GivenPoints):
        weights = matching.weights if matching.weights.ndim == 1 else np.ones(len(values))
        sites = conditions.sites
        sites = np.where(np.abs(sites.real) < 10 * SAME * np.abs(sites), 1j * sites.imag, sites)
        doubt = solution.problem.moments.error * (weights * gains(values)).max()
        return Minimax(conditions, Grid(sites, values, weights)), np.array([doubt])
    axis, sampler, w = points.axis, points.sampler(), conditions.sites.imag
    nodes = Grid(1j * w, values.copy(), axis.weigh(matching.jets.points, values + response.D))
    allowed = max(min(allowed, Minimax(conditions, nodes).peaks(solution.fitted).error),
                  SAME * (nodes.weights * gains(values)).max())
    shared, large = solution.problem.moments.shared, response.system and response.system.large
    if sampler.costly or (large and not (len(sampler.poles) and shared.mean() > 0.5)):  # Then no points are added.
        doubts = np.zeros(len(w))
        if shared.any():
            served, doubts[shared] = _estimates(axis, response, allowed, w[shared])
            nodes.values[shared] = served.values
        return Minimax(conditions, nodes), doubts
    poles = axis.half_plane(sampler.poles)
    far = 1e4 if response.strictly_proper else 1
    edges = [axis.band.low or w.min() / 100, min(axis.band.high, (100 if axis.discrete else far) * w.max())]
    w = np.unique(np.r_[w, poles.imag[poles.imag > -3 * poles.real], edges, w.min() / 10, 10 * w.max()].clip(*edges))
    w = np.sort(np.r_[w, (w[1:] + w[:-1]) / 2]) if fine else w
    grid, doubts = _estimates(axis, response, allowed, w)
    return Minimax(conditions, grid, lambda w: _estimates(axis, response, allowed, w)[0]), doubts


def _bound(points: GivenPoints | ChosenPoints, minimax: Minimax, doubts: np.ndarray, model: Realization) -> float:
    error = minimax.peaks(model).error
    if isinstance(points, ChosenPoints) and points.unbounded and not points.weighted:
        error = max(error, float(np.linalg.norm(model.D, 2)))
    return float(max(error + doubts[minimax.errors(model, minimax.grid).argmax() % len(doubts)],
                     (minimax.errors(model, minimax.grid) + doubts).max()))


def with_peak_error(points: GivenPoints | ChosenPoints, solution: Solution) -> Solution:
    """`solution` with its largest weighted error, that of a surrogate included."""
    with serial_blas():
        return solution._replace(peak=_bound(points, *_minimax(points, solution, solution.problem.response),
                                             solution.fitted))


def relative_peak(points: ChosenPoints, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> float:
    """The peak error of any stable model, over the peak response."""
    problem = points.problem
    solution = Solution(problem, Realization.of(A, B, C, D - problem.response.D), 0, '')
    zero = solution._replace(model=solution.model._replace(H=0 * C, D=-problem.response.D))
    return (with_peak_error(points, solution).peak or 0) / (with_peak_error(points, zero).peak or 1)


def _truncation(response: Response, order: int) -> list[Realization]:
    """Balanced truncation of a small model. Unlike pyMOR's, slycot's scales the states first."""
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
    return [Realization.of(A - system.center * np.eye(order), B, C, 0 * response.D)]


def least_peak(points: GivenPoints | ChosenPoints, request: Request, solution: Solution) -> Solution:
    """From the least squares `solution` to the one with the least peak error. Its misfit is that error, relative."""
    (_, matching, response, _), model = solution.problem, solution.fitted
    matching.check_plain("norm='hinf'")
    conditions, limit, prior = conditions_for(solution.problem, request, strict=False)
    others: list[Realization] = []
    free = request.poles is None
    error = with_peak_error(points, solution).peak or 0.0
    for _ in range(3):
        minimax, doubts = _minimax(points, solution, response, True)
        size = (minimax.grid.weights * gains(minimax.grid.values + response.D)).max() or 1
        if doubts.max() > 3 * SHARPNESS * error and isinstance(points, ChosenPoints):
            if minimax.sample:
                response = replace(response, tolerance=max(SHARPNESS * error / size, CHAINED)).prepared(
                    points.axis.points(minimax.grid.sites.imag), points.axis.weigh)
            minimax, doubts = _minimax(points, solution, response, True, 10 * SHARPNESS * error)
        if isinstance(points, ChosenPoints) and not minimax.sample:
            conditions = replace(conditions, margin=IN_SIGHT)
        minimax = replace(minimax, conditions=conditions, limit=limit, prior=prior, move_poles=free,
                          stable=request.stable)
        with serial_blas():
            starts = [model]
            if free and not others:
                others, exact = minimax.balanced(request.order), _truncation(response, request.order)
                (others if limit or conditions.exact else starts).extend(exact)
            model, error, _ = minimax.solve(starts, others)
        if doubts.max() <= 10 * SHARPNESS * error or not (minimax.sample and response.system and response.system.large):
            break
    peak = _bound(points, minimax, doubts, model)
    model = model._replace(F=model.F + matching.discrete * np.eye(request.order), misfit=peak / size)
    return solution._replace(problem=solution.problem._replace(response=response), model=model, peak=peak,
                             validation=None, unconstrained=None)
