"""What is known of the full response, in the forms in which a model is held against it."""


import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Grid, Sweep, gains
from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.linear.audit import Reference, Table
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.minimax import Minimax
from pymor_lsmm.linear.fit.peaks import values_of
from pymor_lsmm.linear.points.point_sets import ChosenPoints, GivenPoints
from pymor_lsmm.linear.problems import Problem, Solution, zero_error
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.responses import Response


def _estimates(axis: Axis, response: Response, allowed: float, w: np.ndarray) -> tuple[Grid, np.ndarray]:
    """The response from its surrogate, and the weighted error of that. Above `allowed`, a direct solve takes over."""
    points = axis.points(w)
    values, errors = response.estimates(points)
    if (poor := errors * axis.weigh(points, values + response.D) > allowed).any():
        values[poor], errors[poor] = response.at(points[poor]), 0
    weights = axis.weigh(points, values + response.D)
    return Grid(1j * w, values, weights), weights * errors


def sweep_for(points: GivenPoints | ChosenPoints, solution: Solution, response: Response, fine: bool = False,
              allowed: float = np.inf) -> Sweep:
    """`response`, without its D, on the points of `solution` or on their band.

    A `fine` grid is for an error that is leveled, whose peaks are many and close. The response may err by the peak
    error of `solution` on its own points, or by `allowed` if that is less.
    """
    matching = solution.problem.matching
    conditions, values = matching.conditions, matching.values[matching.jets.heads]
    if isinstance(points, GivenPoints):
        weights, sites = matching.given_weights, conditions.sites
        sites = np.where(np.abs(sites.real) < 10 * SAME * np.abs(sites), 1j * sites.imag, sites)
        doubt = solution.problem.moments.error * (weights * gains(values)).max()
        return Sweep(Grid(sites, values, weights), np.array([doubt]))
    axis, sampler, w = points.axis, points.sampler(), conditions.sites.imag
    nodes = Grid(1j * w, values.copy(), axis.weigh(matching.jets.points, values + response.D))
    allowed = max(min(allowed, Minimax(conditions, Sweep(nodes, 0 * w)).peaks(solution.fitted).error),
                  SAME * (nodes.weights * gains(values)).max())
    shared, large = solution.problem.moments.shared, response.system and response.system.large
    if sampler.costly or (large and not (len(sampler.poles) and shared.mean() > 0.5)):  # Then no points are added.
        doubts = np.zeros(len(w))
        if shared.any():
            served, doubts[shared] = _estimates(axis, response, allowed, w[shared])
            nodes.values[shared] = served.values
        return Sweep(nodes, doubts)
    poles = axis.half_plane(sampler.poles)
    far = 1e4 if response.strictly_proper else 1
    edges = [axis.band.low or w.min() / 100, min(axis.band.high, (100 if axis.discrete else far) * w.max())]
    w = np.unique(np.r_[w, poles.imag[poles.imag > -3 * poles.real], edges, w.min() / 10, 10 * w.max()].clip(*edges))
    w = np.sort(np.r_[w, (w[1:] + w[:-1]) / 2]) if fine else w
    return Sweep(*_estimates(axis, response, allowed, w), lambda w: _estimates(axis, response, allowed, w)[0])


def table_of(problem: Problem, size: float, kept: Realization | None = None) -> Table:
    """The whole response at the points of `problem`. `size` is the zero model's error."""
    matching = problem.matching
    jets = matching.conditions.jets
    values = matching.values + problem.response.D * jets.one[:, None, None]
    return Table(jets, values if kept is None else values + values_of(kept, jets), matching.norm, size)


def reference_for(points: GivenPoints | ChosenPoints, solution: Solution, kept: Realization | None = None, *,
                  strict: bool = False) -> Reference:
    """The response behind `solution`, plus the part with the poles that were `kept` aside."""
    problem, held = solution.problem, solution.held
    (_, matching, response, _), strict = problem, strict or points.unbounded
    kept = kept and kept.shifted(-matching.discrete)
    own = zero_error(response, matching, strict=strict)
    size = solution.size or own

    def whole(grid: Grid) -> Grid:
        with np.errstate(all='ignore'):
            extra = values_of(kept, Jets(matching.conditions.from_half_plane(grid.sites))) if kept else 0
        return grid._replace(values=grid.values + response.D + extra)

    grid, doubts, sample = solution.sweep or sweep_for(points, solution, response)
    unweighted = isinstance(points, ChosenPoints) and points.unbounded and not points.weighted
    between = held and table_of(held, size / own * zero_error(held.response, held.matching, strict=strict), kept)
    return Reference(table_of(problem, size, kept), between,
                     Sweep(whole(grid), doubts, sample and (lambda w: whole(sample(w)))),
                     response.D if unweighted else None)
