"""Splits a model into the part whose poles are not stable, and a stable rest.

Around such a pole c, the integrals of (s - c)^k W(s) over a small circle are the Laurent coefficients of the transfer
function W. Their Hankel matrix gives a minimal realization of that part of W (Ho and Kalman, 1966). So multiple poles
need no eigenvectors, and poles that are uncontrollable or unobservable drop out.

The same solves give the residue X of (sE - A)^-1 B at the pole. The model with the input matrix B - E X does not
excite the pole, and its transfer function is the stable rest.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import CHAINED, EPS, ROUNDING, SAME, SOLVED, SQUARED
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.arnoldi import ShiftInvert
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.spectrum import CONVERGED

CLEARANCE = 20
"""The nearest pole outside a circle is at least this many radii from its center."""

INITIAL_DEPTH = 8
"""The most blocks in a row of the Hankel matrix at first. It reveals multiplicities below that number."""

MAX_DEPTH = 16
"""The most blocks in a row once the Hankel matrix has been enlarged, because its rank was still rising."""

UNDAMPED = 10 * SAME
"""A pole with a smaller damping ratio counts as on the imaginary axis, because no solve can resolve its peak."""

MEAN_ACCURACY = 1e-4
"""When rounding splits a multiple pole, the error of the parts' mean is at most this fraction of their spread."""


class Cluster(NamedTuple):
    """The poles in one circle, together with their conjugates.

    Attributes
    ----------
    center, radius
        The circle.
    F, G, H
        A real minimal realization H (sI - F)^-1 G of their part of the transfer function.
    states
        The sum of the residues of (sE - A)^-1 B at these poles, with one vector for each input.
    """

    center: complex
    radius: float
    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    states: VectorArray


def not_stable(system: System, poles: np.ndarray) -> np.ndarray:
    """Select the `poles` that are unstable or, up to rounding, undamped. Only one of each conjugate pair is kept."""
    rates = np.abs(poles - system.center)
    at_zero = rates <= ROUNDING * system.pencil.bulk_speed
    undamped = system.margins(poles) <= UNDAMPED * rates
    return poles[(undamped | at_zero) & (poles.imag >= 0)]


def cluster_at(system: System, pole: complex) -> Cluster | None:
    """Return the cluster around `pole`, or `None` if a closer look at a large model finds no unstable pole there.

    The cluster takes in neighbouring poles until a circle around it is far enough from all poles for accurate solves.
    """
    speed = system.pencil.bulk_speed
    at_zero = pole == system.center and system.has_pole_at_zero
    poles = system.all_poles
    if poles is None:
        poles, residuals = _ritz_values_near(system, pole)
        if not at_zero:
            confirmed = not_stable(system, poles[residuals < CONVERGED])
            if len(confirmed) == 0:
                return None
            pole = complex(confirmed[np.abs(confirmed - pole).argmin()])

    # The cluster consists of the poles within some width of `pole`. Try widths from about its rounding error upwards.
    distances = np.abs(poles - pole)
    least_width = SQUARED * abs(pole - system.center) + SOLVED * speed
    regular_widths = least_width * 30.0 ** np.arange(7)
    for width in np.union1d(regular_widths, distances.clip(regular_widths[0], regular_widths[-1])):
        inside = distances <= width
        center = complex(system.center) if at_zero else _center_of(system, poles[inside], pole, width)
        radius = _radius_around(system, center, poles[~inside], width)
        if radius <= 10 * width:
            continue
        depth = min(int(inside.sum()) + 1, INITIAL_DEPTH)
        cluster = _cluster_in_circle(system, center, radius, depth)
        if cluster is not None:
            return cluster
    raise LSMMError(f'The pole {format_point(pole)} cannot be told from its neighbours in double precision; pass a '
                    'generator.')


def _ritz_values_near(system: System, pole: complex) -> tuple[np.ndarray, np.ndarray]:
    shift = pole + 1e-2 * abs(pole - system.center) + 10 * SAME * system.pencil.bulk_speed
    operator = ShiftInvert(system.pencil, shift if pole.imag else shift.real, system.direct.factorize)
    return operator.ritz_values(20)


def _center_of(system: System, members: np.ndarray, pole: complex, width: float) -> complex:
    """Return the mean of the `members`, moved to the real axis or to frequency zero if it is that close to them."""
    center = complex(members.mean()) if len(members) else pole
    if abs(center.imag) <= width:
        center = complex(center.real)
    if abs(center - system.center) <= ROUNDING * system.pencil.bulk_speed + MEAN_ACCURACY * width:
        center = complex(system.center)
    return center


def _radius_around(system: System, center: complex, other_poles: np.ndarray, width: float) -> float:
    """Return the largest radius that keeps clear of the other poles, up to the cluster's own scale."""
    if center.imag:
        other_poles = np.append(other_poles, center.conjugate())
    nearest_other = np.abs(other_poles - center).min(initial=np.inf)
    own_scale = abs(center - system.center) or system.pencil.bulk_speed or 1
    return min(nearest_other / CLEARANCE, max(own_scale, 30 * width))


def _unit_circle(count: int, center: complex) -> np.ndarray:
    """Return `count` nodes of the trapezoidal rule on the unit circle, or their upper half if `center` is real."""
    needed = count if center.imag else count // 2
    return np.exp(2j * np.pi * (np.arange(needed) + 0.5) / count)


class _Contour(NamedTuple):
    """What the solves on a circle give.

    Attributes
    ----------
    laurent
        The coefficients of z^-1, z^-2, ... in the transfer function, for z = (s - center) / radius.
    noise
        A bound on their rounding errors.
    residue
        As `Cluster.states`, in the space of the pencil.
    """

    laurent: np.ndarray
    noise: float
    residue: VectorArray


def _integrate(system: System, center: complex, radius: float, terms: int) -> _Contour | None:
    """Compute `terms` Laurent coefficients. Return `None` if a solve on the circle is singular or ill-conditioned."""
    count = terms + 10
    nodes = _unit_circle(count, center)
    tasks = [(center + radius * z, 0, None) for z in nodes]
    values = []
    residue = system.pencil.space.zeros(system.D.shape[1])
    try:
        for z, solution in zip(nodes, system.direct.solve_with_status(tasks), strict=True):
            if solution.ill_conditioned:
                return None
            values.append(system.output(solution.states))
            # The factor 2 accounts for the conjugate node.
            residue += (solution.states * (2 * radius * z / count)).real
    except PoleError:
        return None

    powers = nodes ** np.arange(1, terms + 1)[:, None]
    laurent = np.tensordot(powers, values, 1) / len(nodes)
    if not center.imag:
        laurent = laurent.real
    # Rounding moves the poles from one solve to the next. It also shows in the last coefficient, which should be zero.
    relative_noise = np.clip(10 * EPS * system.pencil.bulk_speed / radius, 10 * CHAINED, SQUARED)
    noise = relative_noise * np.abs(values).max() + 100 * np.abs(laurent[-1]).max()
    return _Contour(laurent, noise, residue)


def _cluster_in_circle(system: System, center: complex, radius: float, depth: int) -> Cluster | None:
    """Realize the poles in a circle from a Hankel matrix with `depth` block columns, or more if it needs them.

    Return `None` if the circle is too close to a pole for accurate solves.
    """
    contour = _integrate(system, center, radius, terms=2 * depth)
    if contour is None:
        return None
    outputs, inputs = system.D.shape
    hankel = np.block([[contour.laurent[i + j] for j in range(depth)] for i in range(depth + 1)])
    U, singular_values, Vh = np.linalg.svd(hankel[:-outputs], full_matrices=False)
    rank = int(np.count_nonzero(singular_values > contour.noise))

    rank_of_smaller = np.linalg.matrix_rank(hankel[:-2 * outputs, :-inputs], contour.noise) if depth > 1 else 0
    if rank_of_smaller < rank:  # The rank is still rising with the depth.
        if depth >= MAX_DEPTH:
            raise LSMMError(f'The pole {format_point(center)} has a multiplicity of {MAX_DEPTH} or more; pass a '
                            'generator.')
        return _cluster_in_circle(system, center, radius, min(2 * depth, MAX_DEPTH))

    # The Ho-Kalman realization, whose state matrix N refers to the variable z = (s - center) / radius.
    U = U[:, :rank]
    Vh = Vh[:rank]
    roots = np.sqrt(singular_values[:rank])
    N = U.conj().T @ hankel[outputs:] @ Vh.conj().T / np.outer(roots, roots)
    mean_pole = np.trace(N) / rank if rank and center != system.center else 0
    error_of_N = contour.noise / singular_values[rank - 1] if rank else 0
    if rank > 1:  # Rounding errors in the model split a double pole by their square root.
        error_of_N = max(error_of_N, 10 * EPS * (system.pencil.bulk_speed / radius) ** 2)
    N, Z = _schur_form(N - mean_pole * np.eye(rank), error_of_N)

    F = ((center if center.imag else center.real) + radius * mean_pole) * np.eye(rank) + radius * N
    G = radius * Z.conj().T @ (roots[:, None] * Vh[:, :inputs])
    H = (U[:outputs] * roots) @ Z
    if center.imag:
        F, G, H = _with_conjugate(F, G, H)
    return Cluster(center, radius, F, G, H, system.pencil.to_model(contour.residue))


def _with_conjugate(F: np.ndarray, G: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a real realization of the sum of a complex system and its conjugate."""
    real_F = np.kron(F.real, np.eye(2)) + np.kron(F.imag, [[0, -1], [1, 0]])
    real_G = np.stack([G.real, G.imag], axis=1).reshape(-1, G.shape[1])
    real_H = 2 * np.stack([H.real, -H.imag], axis=2).reshape(len(H), -1)
    return real_F, real_G, real_H


def _schur_form(N: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a Schur form Z^H N Z, and Z. If N is nilpotent up to `error`, the form is made exactly nilpotent.

    This restores a multiple pole that rounding has split.
    """
    Z = np.eye(len(N), dtype=N.dtype)
    for k in range(len(N)):
        remaining = Z[:, k:]
        _, singular_values, Vh = np.linalg.svd(remaining.conj().T @ N @ remaining)
        if singular_values[-1] > min(error, SQUARED):
            return spla.schur(N)
        Z[:, k:] = remaining @ Vh[::-1].conj().T  # The null vector of the remaining block becomes column k.
    return np.triu(Z.conj().T @ N @ Z, 1), Z


class StableRest(System):
    """The model `system`, with its input matrix changed so that it does not excite the poles of the `clusters`.

    Its equations are still singular at those poles, but its transfer function is analytic there. So inside the circle
    of a cluster it is evaluated by its Taylor series, which Cauchy's formula gives from solves on the circle.
    """

    def __init__(self, system: System, clusters: list[Cluster]) -> None:
        A, E, _ = system.operators
        B = system.pencil.to_model(system.pencil.B).copy(deep=True)  # The converted array shares its entries.
        for cluster in clusters:
            B -= E.apply(cluster.states)
        if _explain_whole_response(system, clusters):
            B.scal(0)
        model = system.model
        rest = LTIModel(A, VectorArrayOperator(B), model.C.assemble(system.mu), model.D.assemble(system.mu), E,
                        sampling_time=model.sampling_time, shifted_system_solver=model.shifted_system_solver)
        super().__init__(rest, pool=system.pool)
        self.clusters = clusters

    def encircled(self, points: np.ndarray) -> np.ndarray:
        return np.any([np.abs(points - cluster.center) < cluster.radius for cluster in self.clusters], axis=0)

    def taylor(self, jets: Jets) -> np.ndarray:
        values = np.empty((len(jets), *self.D.shape), dtype=complex)
        remaining = np.ones(len(jets.points), dtype=bool)
        for cluster in self.clusters:
            inside = remaining & (np.abs(jets.points - cluster.center) < cluster.radius)
            if inside.any():
                values[inside[jets.owner]] = self._from_series(cluster, Jets(jets.points[inside], jets.orders[inside]))
                remaining &= ~inside
        if remaining.any():
            values[remaining[jets.owner]] = super().taylor(Jets(jets.points[remaining], jets.orders[remaining]))
        return values

    def _from_series(self, cluster: Cluster, jets: Jets) -> np.ndarray:
        """Evaluate the series around the center of `cluster` at `jets`, by Horner's rule."""
        one = jets.one[:, None, None]
        z = (jets.s[:, None, None] - cluster.center * one) / cluster.radius
        total = np.zeros((len(jets), *self.D.shape), dtype=complex)
        for coefficient in self._series(cluster)[::-1]:
            total = jets.multiply(total, z) + one * coefficient
        return total

    def _series(self, cluster: Cluster) -> np.ndarray:
        """Return the Taylor coefficients in z = (s - center) / radius, in shape (terms, outputs, inputs).

        Each is smaller than the one before by the factor `CLEARANCE`, so the series is cut where they reach rounding.
        """
        terms = round(np.log(EPS) / -np.log(CLEARANCE))
        nodes = _unit_circle(2 * terms, cluster.center)
        values = super().taylor(Jets(cluster.center + cluster.radius * nodes))
        powers = nodes ** -np.arange(terms)[:, None]
        series = np.tensordot(powers, values, 1) / len(nodes)
        return series if cluster.center.imag else series.real


def _explain_whole_response(system: System, clusters: list[Cluster]) -> bool:
    """Whether the clusters make up the whole response, up to rounding, at all scales from the fastest to their own."""
    smallest_radius = min(cluster.radius for cluster in clusters)
    fastest = 3 * max(system.pencil.bulk_speed, smallest_radius)
    for s in system.center + (0.6 + 0.9j) * np.geomspace(fastest, smallest_radius, 6):
        full = system.taylor(Jets(np.array([s])))[0]
        explained = sum(_response_of(cluster, s) for cluster in clusters)
        if np.linalg.norm(full - explained) > SAME * np.linalg.norm(full):
            return False
    return True


def _response_of(cluster: Cluster, s: complex) -> np.ndarray:
    return cluster.H @ np.linalg.solve(s * np.eye(len(cluster.F)) - cluster.F, cluster.G)
