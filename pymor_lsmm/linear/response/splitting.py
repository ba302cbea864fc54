"""Splits a model into the part with its poles on or beyond the axis, and a stable rest.

Integrals of (s - c)^k W(s) on a small circle around such a pole c give its Laurent coefficients, whose Hankel matrix
gives a minimal realization (Ho and Kalman, 1966). So multiple poles need no eigenvectors, and poles that the inputs or
the outputs do not see drop out. With the residue X of (sE - A)^-1 B, the inputs B - E X do not reach the pole.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import CHAINED, EPS, ROUNDING, SAME, SOLVED, SQUARED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers import spectrum
from pymor_lsmm.solvers.lu import PoleError

CLEARANCE = 20
"""The distance to the nearest other pole, over the radius of a circle."""

USUAL_DEPTH, MAX_DEPTH = 8, 16
"""The blocks in a row of the Hankel matrix: at first, and once it has been widened as its rank was still rising."""

UNDAMPED = 10 * SAME
"""A pole with a smaller damping ratio counts as on the axis, as no solve can resolve its peak."""

CENTERED = 1e-4
"""The mean of a cluster is this much more accurate than its members, which rounding has split."""


class Cluster(NamedTuple):
    """The poles in a circle and in its mirror image: their real minimal realization, and their part of the states."""

    center: complex
    radius: float
    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    states: VectorArray


def not_stable(system: System, poles: np.ndarray) -> np.ndarray:
    """Those of `poles` in the upper half-plane that are on or beyond the axis, as far as rounding lets one tell."""
    rates = np.abs(poles - system.center)
    resting = rates <= ROUNDING * system.pencil.bulk_speed
    return poles[((system.margins(poles) <= UNDAMPED * rates) | resting) & (poles.imag >= 0)]


def cluster_at(system: System, pole: complex) -> Cluster | None:
    """The cluster around `pole`, or `None` if a closer look finds no unstable pole there.

    It widens to the poles that rounding does not let solves tell from it.
    """
    known, speed = system.all_poles, system.pencil.bulk_speed
    resting = pole == system.center and system.resting
    if known is None:
        shift = pole + 1e-2 * abs(pole - system.center) + 10 * SAME * speed
        known, residuals = spectrum.ShiftInvert(system.pencil, shift if pole.imag else shift.real,
                                                system.direct.factorize).ritz_values(20)
        confirmed = np.array([pole]) if resting else not_stable(system, known[residuals < spectrum.CONVERGED])
        if not len(confirmed):
            return None
        pole = complex(confirmed[np.abs(confirmed - pole).argmin()])
    rate = abs(pole - system.center)
    distances, steps = np.abs(known - pole), (SQUARED * rate + SOLVED * speed) * 30.0 ** np.arange(7)
    for width in np.union1d(steps, distances.clip(*steps[[0, -1]])):
        close = distances <= width
        center = complex(known[close].mean()) if close.any() else pole
        center = complex(center.real, center.imag * (abs(center.imag) > width))
        if resting or abs(center - system.center) <= ROUNDING * speed + CENTERED * width:
            center = complex(system.center)
        others = np.r_[known[~close], [center.conjugate()] * bool(center.imag)]
        radius = min(np.abs(others - center).min(initial=np.inf) / CLEARANCE,
                     max(abs(center - system.center) or speed or 1, 30 * width))
        if radius > 10 * width:
            try:
                with collected_warnings() as doubts:
                    cluster = _integrate(system, center, radius, min(int(close.sum()) + 1, USUAL_DEPTH), speed)
                if not doubts:
                    return cluster
            except PoleError:
                pass
    raise LSMMError(f'The pole {format_point(pole)} cannot be told from its neighbours in double precision; pass a '
                    'generator.')


def _turns(count: int, center: complex) -> np.ndarray:
    """Points on the unit circle for the trapezoidal rule. Around a real `center`, the upper half is enough."""
    return np.exp(2j * np.pi * (np.arange(count if center.imag else count // 2) + 0.5) / count)


def _integrate(system: System, center: complex, radius: float, depth: int, speed: float) -> Cluster:
    """Realize the poles within a circle, of multiplicity up to `depth`, from contour integrals of the response."""
    count, real = 10 + 2 * depth, not center.imag
    turns = _turns(count, center)
    values, total = [], system.pencil.space.zeros(system.D.shape[1])
    for turn, states in zip(turns, system.direct.solve([(center + radius * z, 0, None) for z in turns]), strict=True):
        values.append(system.output(states))
        total += (states * (2 * radius * turn / count)).real
    series = np.tensordot(turns ** np.arange(1, 2 * depth + 1)[:, None], values, 1) / len(turns)
    series = series.real if real else series
    hankel = np.block([[series[i + j] for j in range(depth)] for i in range(depth + 1)])
    outputs, inputs = system.D.shape
    U, sizes, Vh = np.linalg.svd(hankel[:-outputs], full_matrices=False)
    # Rounding moves the poles from one solve to the next. It also shows in the last coefficient, which has no pole.
    noise = (np.clip(10 * EPS * speed / radius, 10 * CHAINED, SQUARED) * np.abs(values).max()
             + 100 * np.abs(series[-1]).max())
    rank = int(np.count_nonzero(sizes > noise))
    if np.linalg.matrix_rank(hankel[:-2 * outputs, :-inputs], noise) < rank if depth > 1 else rank:
        if depth >= MAX_DEPTH:
            raise LSMMError(f'The pole {format_point(center)} has a multiplicity of {MAX_DEPTH} or more; pass a '
                            'generator.')
        return _integrate(system, center, radius, min(2 * depth, MAX_DEPTH), speed)
    U, roots, Vh = U[:, :rank], np.sqrt(sizes[:rank]), Vh[:rank]
    N = U.conj().T @ hankel[outputs:] @ Vh.conj().T / np.outer(roots, roots)
    mean = np.trace(N) / rank if rank and center != system.center else 0
    split = 10 * EPS * (speed / radius) ** 2 * (rank > 1)  # Rounding in the model parts a double pole by its root.
    N, Z = _triangular(N - mean * np.eye(rank), max(noise / sizes[rank - 1], split) if rank else 0)
    F = ((center.real if real else center) + radius * mean) * np.eye(rank) + radius * N
    G, H = radius * Z.conj().T @ (roots[:, None] * Vh[:, :inputs]), U[:outputs] * roots @ Z
    if not real:
        F = np.kron(F.real, np.eye(2)) + np.kron(F.imag, [[0, -1], [1, 0]])
        G, H = (np.stack([G.real, G.imag], axis=1).reshape(-1, inputs),
                2 * np.stack([H.real, -H.imag], axis=2).reshape(outputs, -1))
    return Cluster(center, radius, F, G, H, system.pencil.to_model(total))


def _triangular(N: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """A Schur form Z^H N Z and Z. If N is nilpotent up to `noise`, the form is so exactly, as rounding splits poles."""
    Z, done = np.eye(len(N), dtype=N.dtype), 0
    while done < len(N):
        _, sizes, Vh = np.linalg.svd(Z[:, done:].conj().T @ N @ Z[:, done:])
        if sizes[-1] > min(noise, SQUARED):
            return spla.schur(N)
        Z[:, done:], done = Z[:, done:] @ Vh[::-1].conj().T, done + 1
    return np.triu(Z.conj().T @ N @ Z, 1), Z


class StableRest(System):
    """The model whose inputs do not reach these `clusters`.

    Its equations are still singular at their poles, but its response is analytic there. So inside their circles it
    comes from its Taylor series, which Cauchy's formula gives from solves on the circle.
    """

    def __init__(self, system: System, clusters: list[Cluster]) -> None:
        (A, E, _), model = system.operators, system.model
        B = system.pencil.to_model(system.pencil.B).copy(deep=True)  # The converted array shares its entries.
        for cluster in clusters:
            B -= E.apply(cluster.states)
        if _is_all(system, clusters):
            B.scal(0)
        C, D = (operator.assemble(system.mu) for operator in (model.C, model.D))
        super().__init__(LTIModel(A, VectorArrayOperator(B), C, D, E, sampling_time=model.sampling_time,
                                  shifted_system_solver=model.shifted_system_solver), None, system.direct.pool)
        self.clusters = clusters

    def encircled(self, points: np.ndarray) -> np.ndarray:
        return np.any([np.abs(points - center) < radius for center, radius, *_ in self.clusters], axis=0)

    def taylor(self, jets: Jets) -> np.ndarray:
        values, left = np.empty((len(jets), *self.D.shape), dtype=complex), np.ones(len(jets.points), dtype=bool)
        for center, radius, *_ in self.clusters:
            if (inside := left & (np.abs(jets.points - center) < radius)).any():
                near, left = Jets(jets.points[inside], jets.orders[inside]), left & ~inside
                offset, one = (part[:, None, None] for part in ((near.s - center * near.one) / radius, near.one))
                total = np.zeros((len(near), *self.D.shape), dtype=complex)
                for coefficient in self._series(center, radius)[::-1]:
                    total = near.multiply(total, offset) + one * coefficient
                values[inside[jets.owner]] = total
        if left.any():
            values[left[jets.owner]] = super().taylor(Jets(jets.points[left], jets.orders[left]))
        return values

    def _series(self, center: complex, radius: float) -> np.ndarray:
        """Its coefficients in (s - center) / radius. They fall by `CLEARANCE` each, and are cut off at rounding."""
        terms = round(np.log(EPS) / -np.log(CLEARANCE))
        turns = _turns(2 * terms, center)
        values = super().taylor(Jets(center + radius * turns))
        series = np.tensordot(turns ** -np.arange(terms)[:, None], values, 1) / len(turns)
        return series if center.imag else series.real


def _is_all(system: System, clusters: list[Cluster]) -> bool:
    """Whether the clusters leave only rounding errors of the response, from the fastest scale to their own."""
    least = min(cluster.radius for cluster in clusters)
    for s in system.center + (0.6 + 0.9j) * np.geomspace(3 * max(system.pencil.bulk_speed, least), least, 6):
        full = system.taylor(Jets(np.array([s])))[0]
        kept = sum(H @ np.linalg.solve(s * np.eye(len(F)) - F, G) for _, _, F, G, H, _ in clusters)
        if np.linalg.norm(full - kept) > SAME * np.linalg.norm(full):
            return False
    return True
