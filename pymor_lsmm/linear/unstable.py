"""Keeps those poles of a model that are not stable, so that only the stable rest has to be fitted.

For W = W_kept + W_rest, the reduced model is W_kept plus a reduction of W_rest. Its error is then stable, and so has an
H2 norm. The poles are found in clusters, each of which is a small model (F, G, H) of its own.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import HALF_DIGITS, ROUNDING
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear.fit.cascade import Realization, values_of
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.points.chosen import ChosenPoints
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.points.weights import is_relative
from pymor_lsmm.linear.poles import ranked_poles, with_conjugates
from pymor_lsmm.linear.problems import POLES_GIVEN, Problem, Solution
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Request
from pymor_lsmm.linear.response.axis import Axis, is_undamped
from pymor_lsmm.linear.response.responses import Moments, Weigh
from pymor_lsmm.linear.response.splitting import Cluster, StableRest, cluster_at, not_stable
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.parallel import serial_blas

MAX_CLUSTERS = 100


class Split(NamedTuple):
    """A model as the sum of poles that are kept and a rest that is fitted. Without clusters, the rest is all of it.

    Attributes
    ----------
    whole, rest
        The points of the user's model, and those of the rest.
    clusters
        The poles that were taken out. A cluster has no states if its poles do not show in the response.
    kept_order
        The number of states of all clusters.
    complete
        Whether all poles that are not stable were taken out, so that the rest is stable.
    """

    whole: Points
    rest: Points
    clusters: tuple[Cluster, ...] = ()
    kept_order: int = 0
    complete: bool = False

    @property
    def kept(self) -> Realization:
        """The sum of the clusters."""
        return sum_of_clusters(self.clusters, self.whole.response.D.shape)


def unstable_clusters(system: System, poles: np.ndarray | None = None, known: tuple[Cluster, ...] = (),
                      ) -> tuple[Cluster, ...]:
    """The `known` clusters, and those of the `poles` that are not stable. By default, all known poles are looked at."""
    if poles is None:
        at_origin = [system.center] if system.has_pole_at_zero else []
        poles = np.r_[at_origin, with_conjugates(ranked_poles(system, 10))]
    clusters = list(known)

    def is_new(pole: complex) -> bool:
        return all(abs(pole - cluster.center) > cluster.radius for cluster in clusters)

    for pole in not_stable(system, poles):
        if len(clusters) > MAX_CLUSTERS:
            raise LSMMError(f'The model has more than {MAX_CLUSTERS} unstable poles; check the sign of A, or pass a '
                            'generator.')
        cluster = cluster_at(system, complex(pole)) if is_new(pole) else None
        if cluster is not None and is_new(cluster.center):
            clusters.append(cluster)
    return tuple(clusters)


def sum_of_clusters(clusters: tuple[Cluster, ...], shape: tuple[int, ...]) -> Realization:
    """One model for all `clusters`, whose response has the `shape` (outputs, inputs)."""
    outputs, inputs = shape
    F = spla.block_diag(np.zeros((0, 0)), *(cluster.F for cluster in clusters))
    G = np.vstack([np.zeros((0, inputs)), *(cluster.G for cluster in clusters)])
    H = np.hstack([np.zeros((outputs, 0)), *(cluster.H for cluster in clusters)])
    return Realization(F, G, H, np.zeros(shape), misfit=0)


def complete_split(points: Points, system: System, clusters: tuple[Cluster, ...]) -> Split:
    """Take out all poles that are not stable: the `clusters`, and any others that the surrogate of the rest reveals."""
    while True:
        split = _split_off(points, system, clusters)
        # Of a large model, only poles near the origin were known. Its surrogate shows all that matter.
        pole = split.rest.find_unstable_pole() if system.all_poles is None else None
        if pole is not None:
            upper_pole = complex(pole.real, abs(pole.imag))
            clusters = unstable_clusters(system, np.array([upper_pole]), known=clusters)
        if len(clusters) == len(split.clusters):
            return split._replace(complete=True)


def band_split(points: Points, system: System, clusters: tuple[Cluster, ...]) -> Split:
    """Take out only those `clusters` that have a pole on the band, where the error would otherwise be infinite."""
    assert points.axis is not None
    on_band = [cluster for cluster in clusters if _is_on_band(points.axis, np.linalg.eigvals(cluster.F)).any()]
    return _split_off(points, system, tuple(on_band))


def _split_off(points: Points, system: System, clusters: tuple[Cluster, ...]) -> Split:
    if not clusters:
        return Split(points, points)
    assert points.axis is not None
    kept = sum_of_clusters(clusters, points.response.D.shape)
    axis = points.axis._replace(hidden=tuple((cluster.center, cluster.radius) for cluster in clusters))
    if is_relative(points.weights) and len(kept.F):
        axis = axis._replace(weigh=partial(_weights_of_whole, axis.weigh, kept))
    response = StateSpaceResponse.of(StableRest(system, list(clusters)), points.response.tolerance)
    rest = ChosenPoints(response, points.weights, points.band, points.moment_tol, axis=axis)
    return Split(points, rest, clusters, kept_order=len(kept.F))


def _weights_of_whole(weigh: Weigh, kept: Realization, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The relative weights of the whole response, from the `values` of its rest. They vanish at a kept pole."""
    with np.errstate(all='ignore'):
        return np.nan_to_num(weigh(points, values + values_of(kept, Jets(points))))


def _is_on_band(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """Which `poles`, in the variable s or z, lie on the band."""
    images = axis.half_plane(poles.astype(complex))
    # Near z = 1, the rounding error of an image is that of z itself.
    is_on_axis = is_undamped(images) | (np.abs(images.real) <= ROUNDING * axis.time.origin)
    return is_on_axis & axis.band.contains(np.abs(images.imag))


def constant_solution(split: Split, request: Request, *, minimize_peak: bool) -> Solution:
    """The model of order 0 for the rest, when the kept poles take up all states."""
    rest = split.rest
    problem = rest.problem
    matching, response = problem.matching, problem.response
    model = sum_of_clusters((), response.D.shape)
    fits_feedthrough = request.feedthrough and not rest.unbounded
    if request.exact is not None:
        values = response.at(request.exact)
        if fits_feedthrough:
            model = model._replace(D=values[0].real)
        if np.abs(values - model.D).max() > HALF_DIGITS * np.abs(matching.values).max():
            raise LSMMError(f'At order {split.kept_order}, the poles that are kept leave no freedom to match the '
                            'points in exact=; raise the order, or drop exact=.')
    elif fits_feedthrough:
        multiplicities = np.where(matching.jets.points.imag == 0, 1, 2)
        model = model._replace(D=np.average(matching.values.real, axis=0, weights=matching.weights**2 * multiplicities))

    constant = SmallModel.of_fit(model, response)
    if not minimize_peak:
        misfit = rest.reference(problem).misfit(constant)
        return Solution(problem, model, 0, POLES_GIVEN, misfit=misfit, validation=misfit, held_out=problem)
    zero = replace(constant, D=np.zeros_like(constant.D))
    with serial_blas():
        peak = rest.peak_reference(problem, constant).peak(constant)
        size = rest.peak_reference(problem, zero).peak(zero)
    return Solution(problem, model, 0, POLES_GIVEN, misfit=peak / (size or 1), peak=peak, size=size)


def relative_to_whole(split: Split, solution: Solution) -> Solution:
    """The `solution` for the rest, with its figures relative to the whole response, if that has a norm on the band."""
    rest, kept = split.rest, split.kept
    axis = rest.axis
    assert axis is not None
    poles = np.linalg.eigvals(kept.F).astype(complex)
    poles_on_band = poles[_is_on_band(axis, poles)]
    has_norm = not axis.whole and (not len(poles_on_band) or is_relative(rest.weights))
    if not len(poles) or not has_norm:
        return solution
    problem = rest.problem_resolving(poles, density=2, min_nodes=np.inf)
    matching, response = problem.matching, problem.response
    if solution.peak is None:
        error = solution.error
        values = matching.values if rest.unbounded else matching.values + response.D
        size = matching.norm(values + values_of(kept, matching.jets))
    else:  # The nodes miss the tops of the resonances, so add those.
        error = solution.peak
        w = np.abs(axis.half_plane(np.r_[poles, rest.known_poles]).imag)
        w = np.setdiff1d(w[(w > axis.band.low) & (w < axis.band.high)], np.abs(axis.half_plane(poles_on_band).imag))
        points = np.r_[matching.jets.points, axis.points(w)]
        values = matching.values
        if len(w):
            values = np.concatenate([values, response.estimates(axis.points(w))[0]])
        values = values + response.D
        size = float((axis.weigh(points, values) * gains(values + values_of(kept, Jets(points)))).max())
    factor = float(error / size / (solution.misfit or 1))
    validation = None if solution.validation is None else factor * solution.validation
    return solution._replace(misfit=factor * solution.misfit, validation=validation, size=size)


def joined(split: Split, solution: Solution) -> Solution:
    """The solution for the whole model, from that for the rest."""
    generator, matching, rest_response, moments = solution.problem
    kept, fitted = split.kept, solution.model
    system = split.whole.response.system
    assert system is not None
    response = replace(StateSpaceResponse.of(system, split.whole.response.tolerance), D=rest_response.D,
                       moved=rest_response.moved, earlier_factorizations=rest_response.factorizations)
    values = matching.values + values_of(kept, matching.jets)
    problem = Problem(generator, Matching(matching.given, values, matching.weights, matching.time), response,
                      Moments(values, moments.error, np.zeros_like(moments.shared)))
    model = fitted._replace(F=spla.block_diag(kept.F, fitted.F), G=np.vstack([kept.G, fitted.G]),
                            H=np.hstack([kept.H, fitted.H]))
    return solution._replace(problem=problem, model=model)


def warn_of_lost_poles(clusters: tuple[Cluster, ...], solution: Solution) -> None:
    """Warn if the model in `solution` has no pole near one of the `clusters`, on the scale of its lowest frequency."""
    problem = solution.problem
    lowest_frequency, _ = problem.matching.conditions.span
    unstable = sum_of_clusters(clusters, problem.response.D.shape)
    reduced_poles = np.linalg.eigvals(solution.model.F)
    for pole in map(complex, np.linalg.eigvals(unstable.F)):
        if abs(pole.real) <= ROUNDING * abs(pole):
            pole = complex(0, pole.imag)
        allowed_distance = 0.1 * abs(pole - problem.time.origin) + 0.01 * lowest_frequency
        if np.abs(reduced_poles - pole).min() > allowed_distance:
            warn(f'The reduced model lacks the pole {format_point(pole)}, which is not stable. To keep all such poles, '
                 f'pass no generator, and an order of at least {len(unstable.F)}.')
            return
