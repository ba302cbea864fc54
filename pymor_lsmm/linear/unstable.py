"""Keeps a plant's poles on and beyond the axis, and reduces the rest.

For W = W_unstable + W_stable, the reduced model is W_unstable plus a reduction of W_stable. Its error is then stable,
and has an H2 norm.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import HALF_DIGITS, ROUNDING
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.fit.peaks import values_of
from pymor_lsmm.linear.peak_norm import peak_error
from pymor_lsmm.linear.points.point_sets import ChosenPoints
from pymor_lsmm.linear.poles import ranked_poles, with_conjugates
from pymor_lsmm.linear.problems import Problem, Request, Solution, relative_misfit
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.responses import Moments, Weigh
from pymor_lsmm.linear.response.splitting import UNDAMPED, Cluster, StableRest, cluster_at, not_stable
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.linear.response.system import System

MAX_CLUSTERS = 100

PROBES = 12
"""The solves with which a small model that was split is checked as a whole. A large one gets two."""


def clusters_of(system: System, poles: np.ndarray | None = None, found: tuple[Cluster, ...] = ()) -> list[Cluster]:
    """The clusters of the unstable `poles`, by default of all that are known, besides those already `found`."""
    if poles is None:
        poles = np.r_[[system.center] * system.resting, with_conjugates(ranked_poles(system, 10))]
    clusters = list(found)

    def is_new(pole: complex) -> bool:
        return all(abs(pole - cluster.center) > cluster.radius for cluster in clusters)

    for pole in not_stable(system, poles):
        if len(clusters) > MAX_CLUSTERS:
            raise LSMMError(f'The model has more than {MAX_CLUSTERS} unstable poles; check the sign of A, or pass a '
                            'generator.')
        if is_new(pole) and (cluster := cluster_at(system, complex(pole))) and is_new(cluster.center):
            clusters.append(cluster)
    return clusters


def kept_part(clusters: list[Cluster], D: np.ndarray) -> Realization:
    """The sum of the clusters."""
    return Realization(spla.block_diag(np.zeros((0, 0)), *(cluster.F for cluster in clusters)),
                       np.vstack([D[:0], *(cluster.G for cluster in clusters)]),
                       np.hstack([D[:, :0], *(cluster.H for cluster in clusters)]), 0 * D, 0)


def on_band(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """Which `poles` lie on the band, so that the error is infinite unless they are kept."""
    halves = axis.half_plane(poles.astype(complex))
    return ((np.abs(halves.real) <= UNDAMPED * np.abs(halves) + ROUNDING * axis.discrete)
            & (np.abs(halves.imag) >= axis.band.low) & (np.abs(halves.imag) <= axis.band.high))


def warn_of_lost_poles(kept: Realization, F: np.ndarray, center: float, lowest: float) -> None:
    """Name an unstable pole that has none of the reduced model near it, as seen from the `lowest` frequency."""
    found = np.linalg.eigvals(F)
    for pole in np.linalg.eigvals(kept.F):
        pole = complex(pole.real * (abs(pole.real) > ROUNDING * abs(pole)), pole.imag)
        if np.abs(found - pole).min() > 0.1 * abs(pole - center) + 0.01 * lowest:
            warn(f'The reduced model lacks the pole {format_point(pole)}, which is not stable. To keep all such poles, '
                 f'pass no generator, and an order of at least {len(kept.F)}.')
            return


def _with_kept(weigh: Weigh, kept: Realization, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weights of the whole response, from the `values` of its rest. They vanish at a pole."""
    with np.errstate(all='ignore'):
        return np.nan_to_num(weigh(points, values + values_of(kept, Jets(points)))) if len(kept.F) else weigh(
            points, values)


class SplitPlant:
    """A model as the sum of a part that is `kept` and a stable `rest`, which may be all of it.

    `clusters` are those known of `system` beforehand. If they are to be the `only` ones, the rest may be unstable.
    """

    def __init__(self, points: ChosenPoints, weights: Weights, system: System, clusters: list[Cluster],
                 only: bool = False) -> None:
        self.only, self.axis = only, points.axis
        full = self.full = StateSpaceResponse.of(system, points.response.tolerance)
        self.rest, self.clusters, self.relative = points, clusters, isinstance(weights, str)
        while True:
            if self.clusters:
                rest = StableRest(system, self.clusters)
                self.rest = ChosenPoints(StateSpaceResponse.of(rest, full.tolerance), weights, points.band,
                                         points.tolerance)
            hidden = tuple(cluster[:2] for cluster in self.clusters)
            weigh = partial(_with_kept, points.axis.weigh, kept_part(self.clusters, full.D))
            self.rest.axis = self.rest.axis._replace(hidden=hidden, weigh=weigh if self.relative else points.axis.weigh)
            # A large model's surrogate shows the poles that matter, also far from the origin.
            pole = None if only or system.all_poles is not None else self.rest.unstable_pole()
            more = self.clusters if pole is None else clusters_of(
                system, np.array([complex(pole.real, abs(pole.imag))]), tuple(self.clusters))
            if len(more) == len(self.clusters):
                break
            self.clusters = more
        self.kept = kept_part(self.clusters, full.D)

    def nothing(self, request: Request, peak: bool) -> Solution:
        """The rest's model of order 0, which is a constant."""
        problem, model = self.rest.problem, kept_part([], self.kept.D)
        matching, free = problem.matching, request.feedthrough and not self.rest.unbounded
        if request.exact is not None:
            values = problem.response.at(request.exact)
            model = model._replace(D=values[0].real * free)
            if np.abs(values - model.D).max() > HALF_DIGITS * np.abs(matching.values).max():
                raise LSMMError(f'At order {len(self.kept.F)}, the poles that are kept leave no freedom to match the '
                                'points in exact=; raise the order, or drop exact=.')
        elif free:
            shares = matching.weights**2 * (1 + (matching.jets.points.imag != 0))
            model = model._replace(D=np.average(matching.values.real, axis=0, weights=shares))
        misfit = relative_misfit(problem.response, matching, values_of(model, matching.jets),
                                 strict=self.rest.unbounded)
        solution = Solution(problem, model._replace(misfit=misfit), 0, 'poles given', misfit, held=problem)
        if not peak:
            return solution
        error, size = (peak_error(self.rest, solution._replace(model=model._replace(D=D)))
                       for D in (model.D, -problem.response.D))
        return Solution(problem, model._replace(misfit=error / (size or 1)), 0, 'poles given', peak=error, size=size)

    def rescaled(self, solution: Solution, peak: bool) -> Solution:
        """With its figures relative to the whole response in place of the rest, where that has a norm on a band."""
        axis, poles = self.rest.axis, np.linalg.eigvals(self.kept.F).astype(complex)
        undamped = poles[on_band(axis, poles)]
        if axis.whole or not len(poles) or (len(undamped) and not self.relative):
            return solution
        _, matching, response, _ = self.rest.validation_problem(self.rest.sampler().rule.denser(2), poles, np.inf)[1]
        values = matching.values + (not self.rest.unbounded) * response.D + values_of(self.kept, matching.jets)
        error, whole = solution.error, matching.norm(values)
        if peak:  # The nodes pass the tops of the resonances by.
            w = np.abs(axis.half_plane(np.r_[poles, self.rest.sampler().poles]).imag)
            w = w[(w > axis.band.low) & (w < axis.band.high) & ~np.isin(w, np.abs(axis.half_plane(undamped).imag))]
            points = np.r_[matching.jets.points, axis.points(w := np.unique(w))]
            rest = np.concatenate([matching.values, *([response.estimates(axis.points(w))[0]] if len(w) else [])])
            rest += response.D
            sizes = axis.weigh(points, rest) * gains(rest + values_of(self.kept, Jets(points)))
            error, whole = solution.peak or 0, sizes.max()
        share = float(error / whole / (solution.model.misfit or 1))
        return solution._replace(model=solution.model._replace(misfit=share * solution.model.misfit),
                                 validation=solution.validation and share * solution.validation, size=float(whole))

    def joined(self, solution: Solution) -> Solution:
        """The solution for the whole model, from that for the rest."""
        (generator, matching, response, moments), (F, G, H, D, misfit) = solution.problem, solution.model
        values, kept = matching.values + values_of(self.kept, matching.jets), self.kept
        problem = Problem(generator, Matching(matching.given, values, matching.weights, matching.discrete),
                          replace(self.full, D=response.D, moved=response.moved, earlier=response.factorizations),
                          Moments(values, moments.error, np.zeros_like(moments.shared)))
        return solution._replace(problem=problem, model=Realization(
            spla.block_diag(kept.F, F), np.vstack([kept.G, G]), np.hstack([kept.H, H]), D, misfit))

    def probes(self, solution: Solution) -> np.ndarray:
        """Some points of `solution`, at which the sum of both parts is to be held against the whole model."""
        matching, shares = solution.problem.matching, np.linspace(0.05, 0.95, PROBES if self.full.system.small else 2)
        points = matching.jets.points[np.argsort(np.abs(matching.conditions.sites))]
        return points[(shares * len(points)).astype(int)]
