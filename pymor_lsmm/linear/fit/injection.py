"""Gauss-Newton steps for a model with many states and ports, without a Jacobian.

Up to a change of coordinates, all pairs near an input-normal (F, G) are (F - Z G^T, G + Z) for a matrix Z of the shape
of G. With R = (sI - F)^-1, that changes the response by H R Z Theta, where Theta = I - G^T R G is all-pass. So Theta
drops out of the normal equations, which have the one small matrix sum |w|^2 (H R)^H (H R) for all columns of Z. That is
exact for the H2 norm. Otherwise the output map couples the columns, and conjugate gradients take care of that.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import LinearOperator, cg

from pymor_lsmm.algebra.dense import column_norms, triangular_factor
from pymor_lsmm.algebra.descent import Progress
from pymor_lsmm.algebra.jets import split
from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING
from pymor_lsmm.linear.fit.cascade import cascade, constants
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined, modes_of

ROUGHLY, MAX_ITERATIONS = 0.1, 15
"""Conjugate gradients stop at this share of the gradient, or after this many iterations."""


class Trial(NamedTuple):
    """A pair (F, G) with its `states` at the points, an orthonormal basis `Q` of them, and the best output map."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    states: np.ndarray
    Q: np.ndarray
    residual: np.ndarray
    misfit: float


def trial_of(conditions: Conditions, modes: Modes, misfit: float = 0) -> Trial:
    """The best stable model with about these modes. Exact conditions count by their weights."""
    F, G = cascade(conditions, confined(conditions, modes, True, misfit))
    states = conditions.jets.states(F, G)
    basis = conditions.measure(np.concatenate([states, constants(conditions)], axis=2))
    norms = column_norms(basis)
    R = triangular_factor(np.vstack([basis / norms, ROUNDING * np.eye(len(norms))])) * norms
    Q = spla.solve_triangular(R, basis.T, trans='T', check_finite=False).T
    coordinates = Q.T @ conditions.target
    residual = conditions.target - Q @ coordinates
    return Trial(F, G, spla.solve_triangular(R, coordinates)[:len(F)].T, states, Q, residual,
                 float(np.linalg.norm(residual)) / conditions.norm)


def _step(conditions: Conditions, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Newton's changes of F and G."""
    (F, G, H, states, Q, residual, *_), jets = trial, conditions.jets
    K, M = G.T, np.eye(G.shape[1])
    if conditions.discrete:  # The pair is input-normal in the half-plane.
        normal = np.linalg.solve(np.eye(len(F)) + F / 2, G)
        K, M = normal.T + normal.T @ F / 2, M - normal.T @ G / 2
    theta = M.T * jets.one[:, None, None] - states @ K.T  # Transposed, as all functions are here.
    Y = np.ascontiguousarray(jets.states(F.T[::-1, ::-1], H.T[::-1])[:, :, ::-1])
    flat = Y.reshape(-1, len(F))
    shifts = [(rows, rows - k, theta[jets.heads[jets.owner[rows]] + k]) for k in range(jets.orders.max() + 1)
              for rows in [np.flatnonzero(jets.level >= k)]]

    def change(Z: np.ndarray) -> np.ndarray:
        left = (flat @ Z).reshape(len(Y), -1, G.shape[1]).mT
        product = np.zeros_like(left, order='C')
        for rows, lower, factor in shifts:
            product[rows] += factor @ left[lower]
        measured = conditions.measure(product)
        return measured - Q @ (Q.T @ measured)

    def pull(measured: np.ndarray) -> np.ndarray:
        product = conditions.measure_adjoint(measured).conj()
        left = np.zeros_like(product)
        for rows, lower, factor in shifts:
            left[lower] += factor.mT @ product[rows]
        return (flat.T @ left.mT.reshape(len(flat), -1)).real.ravel()

    weighted = split((Y[jets.heads] * conditions.point_weights[:, None, None]).reshape(-1, len(F)))
    gram = weighted.T @ weighted
    factor = spla.cho_factor(gram + np.diag(CHAINED * gram.diagonal() + (gram.diagonal() == 0)))
    hessian, inverse = (LinearOperator((G.size, G.size), apply, dtype=float) for apply in (
        lambda z: pull(change(z.reshape(G.shape))), lambda z: spla.cho_solve(factor, z.reshape(G.shape)).ravel()))
    Z = cg(hessian, pull(residual), rtol=ROUGHLY, maxiter=MAX_ITERATIONS, M=inverse)[0].reshape(G.shape)
    return -Z @ K, Z @ M


def injection_step(conditions: Conditions, progress: Progress[Trial]) -> Progress[Trial] | None:
    """One Gauss-Newton step, divided by the damping, which is tripled until the index falls."""
    trial = progress.point
    dF, dG = _step(conditions, trial)
    length = 1 / progress.damping
    for _ in range(6):
        modes = modes_of(conditions, trial.F + length * dF, trial.G + length * dG)
        moved = trial_of(conditions, modes, trial.misfit)
        if moved.misfit < trial.misfit:
            return progress.after_step(moved, moved.misfit**2, damping=max(0.5 / length, 1))
        length /= 3
    return None
