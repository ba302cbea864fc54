"""Poles of a full model: all of a small one, the slow and the unstable ones of a large one."""

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.eigs import eigs
from pymor.core.logger import log_levels
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.moments.linear.modal import MAX_DENSE_ORDER
from pymor_lsmm.solvers.krylov import KrylovBasis
from pymor_lsmm.solvers.lu import EPS
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.pencil import Pencil


def all_poles(pencil: Pencil) -> np.ndarray | None:
    """The finite poles, or `None` if the pencil is too large for a dense method or has no matrices."""
    if pencil.space.dim > MAX_DENSE_ORDER or any(matrix is None for matrix in pencil.matrices):
        return None
    A = dense(pencil.matrices[0])
    if pencil.explicit:
        return spla.eigvals(A)
    E = dense(pencil.matrices[1])
    # LAPACK does not scale pencils, so equilibrate both matrices together.
    speed = pencil.speed()
    for _ in range(8):
        for axis in (0, 1):
            sizes = np.linalg.norm(np.abs(A) / speed + np.abs(E), axis=axis, keepdims=True)
            scale = 2.0 ** -np.frexp(sizes)[1]
            A, E = A * scale, E * scale
    if np.linalg.cond(E) < 1e10:
        return spla.eigvals(np.linalg.solve(E, A))
    alpha, beta = spla.eigvals(A / speed, E, homogeneous_eigvals=True)
    finite = np.abs(beta) > 1e-7 * np.abs(alpha)  # Rounding brings infinite poles of index two this close.
    return speed * alpha[finite] / beta[finite]


def basis_near(pencil: Pencil, center: float, start: VectorArray | None, steps: int) -> KrylovBasis:
    """A Krylov basis at `center`, or just beside it if that is a pole."""
    try:
        basis = KrylovBasis(pencil, center, start)
    except LSMMError:
        basis = KrylovBasis(pencil, center + 1e-8 * pencil.speed(), start)
    while basis.K.shape[1] < steps and not basis.exhausted:
        basis.step()
    return basis


class ShiftInvert(Operator):
    """(sE - A)^-1 E with one factorization."""

    linear = True

    def __init__(self, basis: KrylovBasis) -> None:
        self.basis = basis
        self.source = self.range = basis.pencil.space

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.basis.factor.solve(self.basis.pencil.mass(U))


def slow_poles(pencil: Pencil, count: int, center: float) -> np.ndarray:
    """Up to `count` poles nearest to `center`, by the implicitly restarted Arnoldi method."""
    basis = basis_near(pencil, center, pencil.random(), 3)
    operator, count = ShiftInvert(basis), min(count, pencil.space.dim - 3)
    if pencil.space.dim <= 4 * count + 20:
        while not basis.exhausted:
            basis.step()
        poles, residuals = basis.ritz_values()
        return poles[residuals < 1e-8]
    with log_levels({'pymor.algorithms': 'WARNING'}):
        values, vectors = eigs(operator, k=count, l=2 * count + 20, maxiter=100, tol=1e-12)
    converged = (operator.apply(vectors) - vectors * values).norm() <= 1e-6 * np.abs(values) * vectors.norm()
    # Poles beyond one that fails the check are left out too, so that none is skipped.
    return basis.anchor - 1 / values[np.abs(values) > (1 + 1e-3) * np.abs(values[~converged]).max(initial=0)]


def outlying_poles(pencil: Pencil, center: float) -> np.ndarray:
    """The poles that converge in Arnoldi runs at real shifts from the slowest scale to the fastest.

    Unstable poles stand out from the stable ones at a shift of their own scale, unless they are close to the axis.
    """
    basis = basis_near(pencil, center, pencil.random(), 40)
    found = [basis.ritz_values()]
    high = pencil.speed()
    low = np.clip(np.abs(found[0][0] - center).min(), 1e-12 * high, high)
    for shift in np.geomspace(low, high, 2 + int(np.log10(high / low) / 1.5))[1:]:
        basis.release()
        basis = basis_near(pencil, center + 1.37 * shift, pencil.random(), 60)
        found.append(basis.ritz_values())
    return np.concatenate([poles[residuals < 1e-8] for poles, residuals in found])


def stability_margins(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """How far each pole is inside the stable region, less what rounding may have added."""
    if discrete:
        return 1 - np.abs(poles) - 10 * EPS
    return -poles.real - 10 * EPS * np.abs(poles).max(initial=0)
