"""Gauss-Newton steps for a model with many states and ports, without forming a Jacobian.

Up to a change of coordinates, every pair near an input-normal pair (F, G) is (F - Z G^T, G + Z), for an *injection*
matrix Z with the shape of G. With R = (sI - F)^-1, this changes the transfer function by H R Z Theta to first order,
where Theta = I - G^T R G is all-pass.

As Theta keeps norms on the axis, it drops out of the normal equations. These then have one small matrix,
sum |weight|^2 (H R)^H (H R), for all columns of Z. That is exact for the H2 norm. For other norms the refitted output
map couples the columns, so the small matrix serves as the preconditioner of a few conjugate gradient iterations.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import LinearOperator, cg

from pymor_lsmm.algebra.dense import column_norms, triangular_factor
from pymor_lsmm.algebra.descent import Progress
from pymor_lsmm.algebra.jets import split
from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING
from pymor_lsmm.linear.fit.cascade import cascade
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined, modes_of
from pymor_lsmm.linear.fit.vector_fitting import costates

CG_TOLERANCE = 0.1
"""The conjugate gradients stop when their residual is this fraction of the gradient."""

CG_MAX_ITERATIONS = 15


class FittedPair(NamedTuple):
    """An input-normal pair (F, G) with its best output matrix H, and what a step from it needs.

    Attributes
    ----------
    states
        (sI - F)^-1 G at the points, in shape (coefficients, inputs, states).
    Q
        An orthonormal basis of the weighted states, and of the functions of D if that is fitted.
    residual
        The part of the target outside the span of `Q`.
    """

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    states: np.ndarray
    Q: np.ndarray
    residual: np.ndarray
    misfit: float


def fit_pair(conditions: Conditions, modes: Modes, expected_misfit: float = 0) -> FittedPair:
    """The best model with these modes, after their poles have been made stable. Exact conditions only weigh heavily."""
    F, G = cascade(conditions, confined(conditions, modes, stable=True, misfit=expected_misfit))
    states = conditions.jets.states(F, G)
    basis = conditions.measure(conditions.with_constants(states))
    norms = column_norms(basis)
    R = triangular_factor(np.vstack([basis / norms, ROUNDING * np.eye(len(norms))])) * norms
    Q = spla.solve_triangular(R, basis.T, trans='T', check_finite=False).T
    coordinates = Q.T @ conditions.target
    residual = conditions.target - Q @ coordinates
    H = spla.solve_triangular(R, coordinates)[:len(F)].T
    return FittedPair(F, G, H, states, Q, residual, misfit=float(np.linalg.norm(residual)) / conditions.norm)


def injection_step(conditions: Conditions, progress: Progress[FittedPair]) -> Progress[FittedPair] | None:
    """The stepper, whose cost is the squared misfit.

    The Gauss-Newton step is divided by the damping, and shortened further until the misfit falls.
    """
    pair = progress.point
    F_change, G_change = _gauss_newton_changes(conditions, pair)
    length = 1 / progress.damping
    for _ in range(6):
        modes = modes_of(conditions, pair.F + length * F_change, pair.G + length * G_change)
        moved = fit_pair(conditions, modes, expected_misfit=pair.misfit)
        if moved.misfit < pair.misfit:
            return progress.after_step(moved, moved.misfit**2, damping=max(0.5 / length, 1))
        length /= 3
    return None


def _gauss_newton_changes(conditions: Conditions, pair: FittedPair) -> tuple[np.ndarray, np.ndarray]:
    """The changes -Z K of F and Z M of G for the best injection Z, where Theta = M - K (sI - F)^-1 G."""
    F, G, Q = pair.F, pair.G, pair.Q
    jets = conditions.jets
    order, inputs = G.shape
    K = G.T
    M = np.eye(inputs)
    if conditions.time.discrete:  # It is the image of the pair in the half-plane that is input-normal.
        mapped_G = np.linalg.solve(np.eye(order) + F / 2, G)
        K = mapped_G.T + mapped_G.T @ F / 2
        M = M - mapped_G.T @ G / 2
    theta_transposed = M.T * jets.one[:, None, None] - pair.states @ K.T
    HR = np.ascontiguousarray(costates(jets, F, pair.H))
    HR_rows = HR.reshape(-1, order)

    # A product of Taylor series is a convolution. Its k-th term takes the coefficient k of Theta times the coefficients
    # `sources` of the other factor, and adds to the coefficients `targets`.
    convolution = []
    for k in range(jets.orders.max() + 1):
        targets = np.flatnonzero(jets.level >= k)
        convolution.append((targets, targets - k, theta_transposed[jets.heads[jets.owner[targets]] + k]))

    def apply_jacobian(Z: np.ndarray) -> np.ndarray:
        HRZ_transposed = (HR_rows @ Z).reshape(len(HR), -1, inputs).mT
        change = np.zeros_like(HRZ_transposed, order='C')
        for targets, sources, factor in convolution:
            change[targets] += factor @ HRZ_transposed[sources]
        weighted = conditions.measure(change)
        return weighted - Q @ (Q.T @ weighted)

    def apply_adjoint(residual: np.ndarray) -> np.ndarray:
        functions = conditions.measure_adjoint(residual).conj()
        pulled_back = np.zeros_like(functions)
        for targets, sources, factor in convolution:
            pulled_back[sources] += factor.mT @ functions[targets]
        return (HR_rows.T @ pulled_back.mT.reshape(len(HR_rows), -1)).real.ravel()

    def apply_hessian(z: np.ndarray) -> np.ndarray:
        return apply_adjoint(apply_jacobian(z.reshape(G.shape)))

    weighted_HR = split((HR[jets.heads] * conditions.point_weights[:, None, None]).reshape(-1, order))
    gram = weighted_HR.T @ weighted_HR
    ridge = np.where(gram.diagonal() == 0, 1, CHAINED * gram.diagonal())
    cholesky_factor = spla.cho_factor(gram + np.diag(ridge))

    def precondition(z: np.ndarray) -> np.ndarray:
        return spla.cho_solve(cholesky_factor, z.reshape(G.shape)).ravel()

    shape = (G.size, G.size)
    z, _ = cg(LinearOperator(shape, apply_hessian, dtype=float), apply_adjoint(pair.residual),
              M=LinearOperator(shape, precondition, dtype=float), rtol=CG_TOLERANCE, maxiter=CG_MAX_ITERATIONS)
    Z = z.reshape(G.shape)
    return -Z @ K, Z @ M
