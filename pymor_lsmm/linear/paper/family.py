"""The parameters (P, Q, Delta) of the paper's family of linear models, and the conditions that make them admissible.

A member of the family is F = P (S - Delta L) Q, G = P Delta, H = C Pi Q. The conditions are:

- (A_P): P has full row rank, and F P + G L = P S has a solution (F, G).
- (A_Q): Q is the right inverse of P with the least weighted norm.
- (A_Delta): the kernel of P is invariant under S - Delta L, and F shares no eigenvalue with S.
"""

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import balance, column_norms
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, RANK
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.fit.conditions import Matching

TOLERANCE = HALF_DIGITS
"""The relative residual up to which an invariance condition holds."""


def solve_P(matching: Matching, F: np.ndarray, G: np.ndarray) -> np.ndarray:
    """The P with F P + G L = P S, for any F."""
    check_disjoint(np.linalg.eigvals(F), matching.jets.points, 'The point {} is a pole of the reduced model.')
    balanced, scale = balance(F)
    triangular, Z = spla.schur(balanced)
    return scale[:, None] * Z @ matching.solve_P(triangular, Z.T @ (G / scale[:, None]))


def dynamics_of(matching: Matching, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (F, G) with F P + G L = P S, by linear least squares. Refuses a P that fails condition (A_P)."""
    S, L = matching.form.S, matching.form.L
    order = len(P)
    rank = np.linalg.matrix_rank(P / _row_norms(P))
    if rank < order:
        raise LSMMError(f'Condition (A_P) fails: P has rank {rank}, not {order}; drop its dependent rows.')
    PL = np.vstack([P, L])
    PS = P @ S
    scales = column_norms(PL.T)
    FG = np.linalg.lstsq(PL.T / scales, PS.T, rcond=None)[0].T / scales
    residual = _relative_residual(FG @ PL - PS, terms=np.abs(P) @ abs(S))
    if residual > TOLERANCE:
        raise LSMMError('Condition (A_P) fails: ker P is not (S, L) conditioned invariant, as F P + G L = P S '
                        f'leaves a relative residual of {residual:.1e} at best. Take P from that equation for some '
                        '(F, G).')
    return FG[:, :order], FG[:, order:]


def admissible_Q(matching: Matching, P: np.ndarray, Delta: np.ndarray) -> np.ndarray:
    """The weighted right inverse Q of P. Refuses parameters that fail (A_P), (A_Q) or (A_Delta)."""
    S, L = matching.form.S, matching.form.L
    dynamics_of(matching, P)
    Q = matching.right_inverse(P)
    if np.linalg.matrix_rank(P @ matching.T / _row_norms(P)) < len(P):
        raise LSMMError('Condition (A_Q) fails: P T T^H P^T is singular; give more points a nonzero weight.')
    FP = P @ S - P @ Delta @ L
    F = FP @ Q
    residual = _relative_residual(FP - F @ P, terms=np.abs(P) @ abs(S) + np.abs(P @ Delta) @ np.abs(L))
    if residual > TOLERANCE:
        raise LSMMError(f'Condition (A_Delta) fails: ker P is not invariant under S - Delta L (relative defect '
                        f'{residual:.1e}). Choose Delta such that P Delta = G, where F P + G L = P S.')
    check_disjoint(np.linalg.eigvals(F), matching.jets.points, 'Condition (A_Delta) fails: P (S - Delta L) Q shares '
                   'the eigenvalue {} with S; choose another Delta.')
    return Q


def placement(form: JordanForm, poles: np.ndarray) -> np.ndarray:
    """The Delta for which S - Delta L has the nu `poles`, conjugates included, if L has one row.

    The characteristic polynomials satisfy chi_F / chi_S = 1 + L (sI - S)^-1 Delta. So in Jordan coordinates, Delta
    holds the partial fraction coefficients of that ratio.
    """
    jets = form.jets
    points = jets.points[jets.owner]
    eigenvalues = np.r_[points, points[points.imag != 0].conj()]
    # The Taylor series of the ratio at each point, without the factors of chi_S that vanish there. Factors of like size
    # alternate, so that the product neither overflows nor underflows.
    ratio = jets.one
    for pole, eigenvalue in zip(sorted(poles, key=abs), sorted(eigenvalues, key=abs), strict=True):
        numerator = jets.s - pole * jets.one
        denominator = np.where(points == eigenvalue, jets.one, jets.s - eigenvalue * jets.one)
        ratio = jets.divide(jets.multiply(ratio, numerator), denominator)
    reversed_at_each_point = jets.heads[jets.owner] + jets.orders[jets.owner] - jets.level
    coordinates = (form.unfold.conj().T @ ratio[reversed_at_each_point]).real
    return form.T @ coordinates[:, None]


def check_disjoint(poles: np.ndarray, points: np.ndarray, message: str) -> None:
    """Refuse `poles` that coincide with one of the `points`, up to rounding. `message` has a field for that point."""
    upper_poles = poles.real + 1j * np.abs(poles.imag)
    rounding = CHAINED * np.abs(points) + RANK * np.abs(poles).max(initial=0)
    is_hit = (np.abs(upper_poles[:, None] - points) <= rounding).any(axis=0)
    if is_hit.any():
        raise LSMMError(message.format(format_point(points[is_hit][0])))


def _row_norms(matrix: np.ndarray) -> np.ndarray:
    return column_norms(matrix.T)[:, None]


def _relative_residual(residual: np.ndarray, terms: np.ndarray) -> float:
    """The largest row of `residual`, relative to the same row of the `terms` that it is a sum of."""
    return float((np.linalg.norm(residual, axis=1) / column_norms(terms.T)).max())
