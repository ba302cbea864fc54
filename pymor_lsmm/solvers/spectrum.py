"""Poles of a full model: all of a small one, and of a large one the slow ones and the unstable ones that stand out.

A pole p is the eigenvalue 1 / (s - p) of (sE - A)^-1 E. Those nearest to the shift s are the largest, and converge
first in Arnoldi's method. The infinite poles of a singular E become zeros.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.eigs import eigs
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.jets import join, split
from pymor_lsmm.algebra.rounding import CHAINED, EPS, HALF_DIGITS, ILL_CONDITIONED, SAME, SINGULAR, SPLIT, SQUARED
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.process import muted
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.pencil import Factor, Pencil

Result = TypeVar('Result')

MAX_DENSE_ORDER = 2000
"""The largest model whose eigenvalues are all computed."""

CONVERGED = HALF_DIGITS
"""The relative residual up to which a Ritz value counts as a pole."""

PEAK_WIDTH = 1e-3
"""A pole that is right to this part of its decay rate will do for a fit."""

IRREGULAR = np.sin(1)
"""A factor for shifts that is no round number, as a pole might be."""

ASIDE = 1e-3
"""How far a shift that hits a pole is moved, relative to the speed of the pencil."""


def all_poles(pencil: Pencil) -> np.ndarray | None:
    """The finite poles, or `None` if the pencil is too large for a dense method or has no matrices."""
    if pencil.space.dim > MAX_DENSE_ORDER or any(matrix is None for matrix in pencil.matrices):
        return None
    A, E = map(dense, pencil.matrices)
    poles = spla.eigvals(A) if pencil.explicit else _finite_poles(A, E, pencil.speed)
    if not pencil.penalized:
        return poles
    # The slow ones have errors in proportion to the fastest, so they are taken from the shifted inverse.
    operator = ShiftInvert(pencil, complex(IRREGULAR * pencil.bulk_speed))
    values = spla.eigvals(operator.apply(pencil.space.from_numpy(np.eye(len(A)))).to_numpy().real)
    slow = operator.s - 1 / values[np.abs(values * operator.s) > max(np.sqrt(pencil.bulk_speed / pencil.speed), SPLIT)]
    return np.r_[slow, poles[np.argsort(np.abs(poles), kind='stable')][len(slow):]]


def _finite_poles(A: np.ndarray, E: np.ndarray, speed: float) -> np.ndarray:
    # LAPACK does not scale pencils, so equilibrate both matrices together.
    for _ in range(8):
        for axis in (0, 1):
            sizes = np.linalg.norm(np.abs(A) / speed + np.abs(E), axis=axis, keepdims=True)
            scale = 2.0 ** -np.frexp(sizes)[1]
            A, E = A * scale, E * scale
    if np.linalg.cond(E) < SINGULAR:
        return spla.eigvals(np.linalg.solve(E, A))
    alpha, beta = spla.eigvals(A / speed, E, homogeneous_eigvals=True)
    finite = np.abs(beta) > SPLIT * np.abs(alpha)  # Rounding brings infinite poles of index two this close.
    return speed * alpha[finite] / beta[finite]


def at_or_beside(solve: Callable[[complex], Result], s: complex, rate: float) -> Result:
    """`solve(s)`, or if `s` is a pole, at the nearest of some points to its right. A multiple pole needs more room."""
    for offset in (0, HALF_DIGITS, SQUARED):
        with suppress(LSMMError), collected_warnings() as doubts:
            result = solve(s + offset * rate)
            if not (offset and doubts):
                return result
    return solve(s + ASIDE * rate)


class ShiftInvert(Operator):
    """(sE - A)^-1 E with one factorization, at `s` or just beside it if that is a pole."""

    linear = True

    def __init__(self, pencil: Pencil, s: complex, factorize: Callable[[complex], Factor] | None = None) -> None:
        self.pencil, self.factorize = pencil, factorize
        self.source = self.range = pencil.space

        def solved(s: complex) -> tuple[complex, Factor, VectorArray]:
            factor = (factorize or pencil.factorize)(s)
            return s, factor, factor.solve(pencil.random())

        self.s, self.factor, self.start = at_or_beside(solved, s, abs(s.imag) or pencil.bulk_speed)

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.factor.solve(self.pencil.mass(U))

    def ritz_values(self, steps: int, start: VectorArray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Approximate poles from Arnoldi's method, and the relative residual of each as an eigenvalue."""
        V, H = self.source.empty(reserve=steps + 1), np.zeros((steps + 1, steps + 1), dtype=complex)
        w = (self.start if start is None else self.factor.solve(start)).copy()
        for k in range(steps + 1):
            size = w.norm()[0]
            for _ in range(2 if k else 0):
                overlap = V.inner(w)
                w -= V.lincomb(overlap)
                H[:k, k - 1] += overlap[:, 0]
            H[k, k - 1] = norm = w.norm()[0]
            if k == steps or norm <= 10 * EPS * size:
                break
            V.append(w * (1 / norm))
            w = self.apply(V[k])
        values, vectors = np.linalg.eig(H[:k, :k] if self.s.imag else H[:k, :k].real)
        finite = np.abs(values) > SAME * np.abs(values).max(initial=0)
        return self.s - 1 / values[finite], norm * np.abs(vectors[-1:, finite] / values[finite]).ravel()


def slow_poles(pencil: Pencil, count: int, center: float) -> np.ndarray:
    """Up to `count` poles nearest to `center`, by the implicitly restarted Arnoldi method."""
    operator, count = ShiftInvert(pencil, center), min(count, pencil.space.dim - 3)
    if pencil.space.dim <= 4 * count + 20:
        poles, residuals = operator.ritz_values(pencil.space.dim)
        return poles[residuals < CONVERGED]
    with muted('pymor.algorithms.eigs.eigs'):
        values, vectors = eigs(operator, k=count, l=2 * count + 20, maxiter=100, tol=CHAINED)
    poles, errors = operator.s - 1 / values, (operator.apply(vectors) - vectors * values).norm() / vectors.norm()
    distances = np.abs(poles - operator.s)
    failed = errors * distances**2 > np.maximum(SQUARED * distances,
                                                PEAK_WIDTH * np.abs(stability_margins(poles, center > 0)))
    # Poles beyond one that fails the check are left out too, so that none is skipped.
    return poles[distances < (1 - PEAK_WIDTH) * distances[failed].min(initial=np.inf)]


def outlying_poles(pencil: Pencil, center: float) -> np.ndarray:
    """The poles that converge in Arnoldi runs at real shifts from the slowest scale to the fastest.

    Unstable poles stand out from the stable ones at a shift of their own scale, unless they are close to the axis.
    """
    poles, residuals = ShiftInvert(pencil, center).ritz_values(40)
    found, high = [poles[residuals < CONVERGED]], pencil.speed
    low = np.clip(np.abs(poles - center).min(initial=high), CHAINED * pencil.bulk_speed, high)
    for shift in np.geomspace(low, high, 2 + int(np.log10(high / low) / 1.5))[1:] / IRREGULAR:
        poles, residuals = ShiftInvert(pencil, center + shift).ritz_values(60)
        # A Ritz value is accurate relative to its distance from the shift, so far slower ones are rounding errors.
        found.append(poles[(residuals < CONVERGED) & (np.abs(poles - center) > CONVERGED * shift)])
    return np.concatenate(found)


def stability_margins(poles: np.ndarray, discrete: bool, speed: float = np.inf) -> np.ndarray:
    """How far each pole is inside the stable region, less what rounding may have added.

    That is in proportion to the fastest pole, but poles beyond `speed` disturb only themselves.
    """
    if discrete:
        return 1 - np.abs(poles) - 10 * EPS
    return -poles.real - 10 * EPS * np.maximum(np.abs(poles), min(np.abs(poles).max(initial=0), speed))


def unstable_pole(poles: np.ndarray, discrete: bool, speed: float = np.inf) -> complex | None:
    """The least stable of `poles`, unless all are stable."""
    margins = stability_margins(poles, discrete, speed)
    return complex(poles[margins.argmin()]) if (margins <= 0).any() else None


MAX_SPARSE_ORDER = 400
"""The largest sparse model for which an eigendecomposition is cheaper than a projection."""


class ModalBasis:
    """The eigenvectors V of E^-1 A, in which (sE - A)^-1 B = V (sI - poles)^-1 b."""

    def __init__(self, pencil: Pencil, C: np.ndarray) -> None:
        A, B, self.condition = dense(pencil.matrices[0]), pencil.B.to_numpy(), 1.0
        if not pencil.explicit:
            E = dense(pencil.matrices[1])
            self.condition = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(E)) @ np.abs(E))).max()
            A, B = np.hsplit(np.linalg.solve(E, np.hstack([A, B])), [len(A)])
        A, scale = balance(A)
        poles, V = spla.eig(A)
        inverse = np.linalg.inv(V)
        self.size, self.sensitivity = np.abs(A).sum(axis=0).max(), np.linalg.norm(inverse, axis=1)
        b = inverse @ (B / scale[:, None])
        if self.size > 300 * np.abs(poles).min():
            # One Newton step makes the slow modes of a stiff model as accurate as direct solves are.
            defect, gaps = inverse @ (A @ V - V * poles), poles - poles[:, None]
            step = defect / np.where(np.abs(defect) < HALF_DIGITS * np.abs(gaps), gaps, np.inf)
            step = step if np.iscomplexobj(V) else step.real
            poles = poles + np.where(poles.imag == 0, defect.diagonal().real, defect.diagonal())
            V, b = V + V @ step, b - step @ b
        self.poles, self.b, self.c = poles, b, (C * scale) @ V
        self.V = pencil.space.from_numpy(scale[:, None] * V)

    @classmethod
    def build(cls, pencil: Pencil, C: np.ndarray) -> 'ModalBasis | None':
        """The basis, or `None` if E is singular or the eigenvectors are dependent."""
        try:
            with np.errstate(over='raise', invalid='raise'):
                basis = cls(pencil, C)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None
        return basis if basis.condition * basis.sensitivity.max() < ILL_CONDITIONED else None

    def states(self, points: np.ndarray, coefficients: np.ndarray) -> VectorArray:
        """Re sum_i (s_i E - A)^-1 B coefficients[i]."""
        return self.V.lincomb(np.einsum('ik,kj,ijc->kc', 1 / (points[:, None] - self.poles), self.b, coefficients,
                                        optimize=True)).real

    def _sum(self, fractions: np.ndarray) -> np.ndarray:
        """sum_k fractions[:, k] c_k b_k^T, with one matrix product for each input."""
        if np.iscomplexobj(self.c) or np.iscomplexobj(self.b):
            return np.stack([fractions * column @ self.c.T for column in self.b.T], axis=2)
        parts = np.stack([split(fractions) * column @ self.c.T for column in self.b.T], axis=2)
        return join(parts)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transfer function, and the first-order effect on it of the rounding errors in the eigenpairs."""
        with np.errstate(all='ignore'):  # A point on a pole gets an infinite error, and goes to a direct solve.
            fractions = 1 / (points[:, None] - self.poles)
            values = self._sum(fractions)
            squares = np.abs(fractions) ** 2
            left = np.sqrt(squares @ (np.linalg.norm(self.c, axis=0) * self.sensitivity) ** 2)
            right = np.sqrt(squares @ np.linalg.norm(self.b, axis=1) ** 2)
            errors = EPS * self.condition * left * (self.size * right + np.linalg.norm(self.b))
        return np.nan_to_num(values), np.nan_to_num(errors, nan=np.inf)
