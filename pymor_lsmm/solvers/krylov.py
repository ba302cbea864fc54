"""Moments at many points from a rational Krylov basis, which shares few factorizations among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.errors import MAX_ENTRIES
from pymor_lsmm.solvers.lu import EPS
from pymor_lsmm.solvers.matrices import apply_real
from pymor_lsmm.solvers.pencil import Pencil

MAX_VECTORS = 320


class Estimate(NamedTuple):
    """Projected solves at some points.

    Attributes
    ----------
    coefficients
        The coordinates of (sE - A)^-1 B in the basis, in shape (points, basis, inputs).
    error
        The estimated error of each.
    rounding
        The part of that error which a larger basis would not remove.
    resonance
        The factor by which nearby poles magnify the residual.
    """

    coefficients: np.ndarray
    error: np.ndarray
    rounding: np.ndarray
    resonance: np.ndarray


class KrylovBasis:
    """A real orthonormal V with M V K = V H, where M = (anchor E - A)^-1 E and `anchor` is the first shift.

    The state at s solves (I + (s - anchor) M) x = (anchor E - A)^-1 B. In the basis, that equation and its residual
    are small matrices. Neither A nor the inverse of E appears, so descriptor models need no special care.
    """

    def __init__(self, pencil: Pencil, anchor: float, start: VectorArray | None = None) -> None:
        self.pencil, self.anchor = pencil, anchor
        self.shifts: list[complex] = [anchor]
        self.factor: Any = pencil.factorize(anchor)
        self.fill = self.factor.fill
        first = self.factor.solve(pencil.B if start is None else start)
        self.capacity = max(min(MAX_VECTORS, MAX_ENTRIES // pencil.space.dim), 4 * len(first))
        self.V = pencil.space.empty(reserve=self.capacity)
        self.start = self._absorb(first)
        self.K = self.H = np.zeros((self.capacity, 0))
        self._fresh: VectorArray | None = self.V.copy(deep=True)
        self._projection: tuple[np.ndarray, ...] | None = None

    @property
    def width(self) -> int:
        """The rank of the residual: how many solves a step takes, and zero once the basis is invariant."""
        return len(self.V) - self.K.shape[1]

    @property
    def exhausted(self) -> bool:
        return self.width <= 0 or len(self.V) + 2 * self.width > self.capacity

    def move_to(self, shift: complex) -> None:
        """Take the next steps at `shift`."""
        self.release()
        getLogger('pymor.lsmm').info(f'Krylov basis of {len(self.V)} vectors: factorization {len(self.shifts) + 1}')
        self.factor = self.pencil.factorize(shift)
        self.shifts.append(shift)

    def release(self) -> None:
        """Free the factorization. The basis stays, and :meth:`move_to` can resume it."""
        self.factor, self._fresh = None, None

    def step(self) -> None:
        """Extend the basis by one solve for each dimension of the residual."""
        size, offset = len(self.V), self.shifts[-1] - self.anchor
        if self._fresh is None:
            # Ruhe's continuation: the one choice that cannot return a vector that the basis has already.
            T = spla.qr((self.K + offset * self.H)[:size])[0][:, self.K.shape[1]:]
            rhs = self.V.lincomb(T)
        else:
            T, rhs = np.eye(size)[:, size - self.width:], self._fresh
        W = self.factor.solve(self.pencil.mass(rhs))
        T = np.vstack([T, np.zeros((self.capacity - size, T.shape[1]))])
        if offset.imag:
            H = self._absorb(W.real) + 1j * self._absorb(W.imag)
            K = T - offset * H
            K, H = np.hstack([K.real, K.imag]), np.hstack([H.real, H.imag])
            if self.K.shape[1] + K.shape[1] > len(self.V):  # The basis has become invariant.
                K, H = K[:, :len(self.V) - self.K.shape[1]], H[:, :len(self.V) - self.K.shape[1]]
        else:
            H = self._absorb(W)
            K = T - offset * H
            self._fresh = self.V[size:].copy(deep=True)
        self.K, self.H, self._projection = np.hstack([self.K, K]), np.hstack([self.H, H]), None

    def _absorb(self, W: VectorArray) -> np.ndarray:
        """Orthogonalize W twice by classical Gram-Schmidt, append what is new, and return its coordinates."""
        coordinates, norms, old = np.zeros((self.capacity, len(W))), W.norm(), len(self.V)
        if old:
            coordinates[:old] = self.V.inner(W).real
            W = W - self.V.lincomb(coordinates[:old])
        for j in range(len(W)):
            w, size = W[j].copy(), len(self.V)
            for _ in range(3 if size else 0):
                before, overlap = w.norm()[0], self.V.inner(w).real
                w -= self.V.lincomb(overlap)
                coordinates[:size, j] += overlap[:, 0]
                if w.norm()[0] > before / 2:
                    break
            norm = w.norm()[0]
            if norm > 10 * EPS * norms[j]:
                coordinates[size, j] = norm
                self.V.append(w * (1 / norm))
        return coordinates

    def _project(self) -> tuple[np.ndarray, ...]:
        """The Schur form T of M on the span of V K, its basis, the defect of M there, and the right-hand side."""
        if self._projection is None:
            size, count = len(self.V), self.K.shape[1]
            Q, R = spla.qr(self.K[:size])
            M = Q.T @ spla.solve_triangular(R[:count], self.H[:size].T, trans='T').T
            T, Z = spla.rsf2csf(*spla.schur(M[:count]))
            rhs = Q.T @ self.start[:size]
            self._projection = T, Q[:, :count] @ Z, M[count:] @ Z, Z.conj().T @ rhs[:count], rhs[count:]
        return self._projection

    def estimate(self, points: np.ndarray) -> Estimate:
        """Solve the projected equations at all `points`."""
        T, basis, defect, inside, outside = self._project()
        inputs = inside.shape[1]
        offsets = np.repeat(points - self.anchor, inputs)
        pivots = 1 + np.diag(T)[:, None] * offsets
        pivots[pivots == 0] = EPS
        Y = np.tile(inside, len(points))
        for i in reversed(range(len(T))):
            Y[i] = (Y[i] - offsets * (T[i, i + 1:] @ Y[i + 1:])) / pivots[i]

        def norms(X: np.ndarray) -> np.ndarray:
            return np.linalg.norm(np.linalg.norm(X, axis=0).reshape(-1, inputs), axis=1)

        resonance = np.maximum(1 / np.abs(pivots[:, ::inputs]).min(axis=0), 1)
        rounding = EPS * resonance * norms(Y)
        error = resonance * norms(np.tile(outside, len(points)) - offsets * (defect @ Y)) + rounding
        return Estimate((basis @ Y).reshape(-1, len(points), inputs).transpose(1, 0, 2), error, rounding, resonance)

    def ritz_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Approximate poles, and the relative residual of each as an eigenvalue of M."""
        T, _, defect, _, _ = self._project()
        values, vectors = np.linalg.eig(T)
        finite = np.abs(values) > 1e-10 * np.abs(values).max()
        values, vectors = values[finite], vectors[:, finite]
        return self.anchor - 1 / values, np.linalg.norm(defect @ vectors, axis=0) / np.abs(values)

    def true_residual(self, points: np.ndarray, coefficients: np.ndarray) -> float:
        """The relative residual of a random mixture of solves, from the operators themselves.

        It is preconditioned with the current shift. Inexact solves or lost orthogonality, which the small matrices
        cannot see, show here.
        """
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(points))) / np.sqrt(len(points))
        mixed, weighted = (self.V.lincomb(np.tensordot(c, coefficients, axes=1).real)
                           for c in (phases, phases * points))
        B = self.pencil.B
        residual = B * phases.sum().real - self.pencil.mass(weighted) + apply_real(self.pencil.A, mixed)
        scale = max(np.linalg.norm(self.start), np.linalg.norm(self.factor.solve(B).norm()))
        return float(np.linalg.norm(self.factor.solve(residual).norm()) / scale)


class Costs(NamedTuple):
    """Rough times of the operations, from the fill of one factorization. They only decide between methods."""

    factorization: float
    solve: float
    point: float

    @classmethod
    def of(cls, basis: KrylovBasis) -> 'Costs':
        size, fill, inputs = basis.pencil.space.dim, basis.fill, basis.start.shape[1]
        ordering, arithmetic = 400 * size + 3e5, 15 * fill + 0.15 * fill**2 / size
        solve = 1.5 * fill + 15 * size + 2e4
        # Direct solves are complex, which costs only in the arithmetic, and share at least two threads.
        return cls(ordering + arithmetic, solve, 0.4 * ordering + 0.8 * arithmetic + (inputs + 1) * solve / 2)

    def step(self, basis: KrylovBasis) -> float:
        vectors = basis.width * (2 if basis.shifts[-1].imag else 1)
        return vectors * (self.solve + basis.pencil.space.dim * (1.5 * len(basis.V) + 15) + 2e5)


def grow(basis: KrylovBasis, points: np.ndarray, center: float, share: float,
         excess: Callable[[np.ndarray, Estimate], np.ndarray]) -> None:
    """Extend `basis` until it is accurate at `points`, or until direct solves are the cheaper way to get there.

    `excess` gives the number of digits that each estimate lacks. A shift is kept while its steps gain digits faster
    than it has on average, its factorization included. Distances are taken from `center`, and each point counts
    as `share` points.
    """
    costs = Costs.of(basis)
    watched = np.argsort(np.abs(points - center), kind='stable')
    watched = points[watched[np.unique(np.linspace(0, len(points) - 1, 64).round().astype(int))]]
    point_cost = share * costs.point * len(points) / len(watched)

    def advance(steps: int) -> tuple[float, Estimate, np.ndarray]:
        spent = 0.0
        for _ in range(steps):
            if not basis.exhausted:
                spent += costs.step(basis)
                basis.step()
        estimate = basis.estimate(watched)
        return spent + 20 * len(basis.V) ** 3 + 1e6, estimate, excess(watched, estimate)

    total, estimate, lacking = advance(0 if basis.K.size else 1)
    direct = np.count_nonzero(lacking) * point_cost
    spent, before = costs.factorization, lacking.sum()
    while lacking.any() and not basis.exhausted:
        if basis.factor is None:
            if np.count_nonzero(lacking) * point_cost < 2 * costs.factorization:
                return
            basis.move_to(_next_shift(basis, watched, center, lacking, estimate.resonance))
            total, spent, before = total + spent, costs.factorization, lacking.sum()
        previous = lacking.sum()
        cost, estimate, lacking = advance(int(np.clip(costs.factorization / costs.step(basis) / 3, 2, 8)))
        spent, digits, left = spent + cost, lacking.sum(), np.count_nonzero(lacking) * point_cost
        rate, average = (previous - digits) / cost, (before - digits) / spent
        if rate > max(average, 0) or digits <= 1.5 * costs.factorization * rate:
            continue
        promising = digits < average * left / 2
        allowance = (direct - left) / 2 + direct * (0.25 if promising else 0.08)
        if total + 2 * spent <= allowance and left > 2 * costs.factorization:
            basis.release()
        elif digits >= rate * left / 2:
            return


def _next_shift(basis: KrylovBasis, points: np.ndarray, center: float, lacking: np.ndarray, resonance: np.ndarray,
                ) -> complex:
    """A real shift at the scale of the worst points, unless these are resonant or such a shift has been tried."""
    worst = lacking.argmax()
    distances = np.abs(points - center)
    near = (lacking > 0) & (distances > 0) & (np.abs(np.log((distances + 1e-300) / (distances[worst] + 1e-300))) < 3)
    if not near.any():
        return complex(points[worst])
    scale = np.exp(np.average(np.log(distances[near]), weights=lacking[near] ** 2))
    tried = sum(not shift.imag and scale / 2 < abs(shift - center) < 2 * scale for shift in basis.shifts)
    resonant = resonance[worst] > 10 * max(1, abs(basis.anchor - center) / distances[worst])
    if (tried > 1 or resonant) and points[worst].imag:
        return complex(points[worst])
    return center + scale
