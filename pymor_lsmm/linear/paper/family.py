"""The paper's parameterized families of linear models, and their admissibility conditions.

A member is F = P (S - Delta L) Q, G = P Delta, H = C Pi Q. Here P has full rank and a kernel that is invariant under
S - Delta L, and Q is its right inverse with the least weighted norm.
"""

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import balance, column_norms
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, RANK
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.fit.matching import Matching

TOLERANCE = HALF_DIGITS
"""The relative defect up to which an invariance condition holds."""


def check_disjoint(poles: np.ndarray, points: np.ndarray, problem: str) -> None:
    """Refuse poles that meet a point, up to rounding. `problem` has a field for the point."""
    distance = np.abs(poles.real[:, None] + 1j * np.abs(poles.imag[:, None]) - points)
    noise = CHAINED * np.abs(points) + RANK * np.abs(poles).max(initial=0)
    hit = (distance <= noise).any(axis=0)
    if hit.any():
        raise LSMMError(problem.format(format_point(points[hit][0])))


def placement(form: JordanForm, poles: np.ndarray) -> np.ndarray:
    """The Delta for which S - Delta L has the nu `poles`, if L has one row.

    Its coordinates are the partial fraction coefficients of chi_F / chi_S = 1 + L (sI - S)^-1 Delta.
    """
    jets = form.jets
    points = jets.points[jets.owner]
    spectrum = np.r_[points, points[points.imag != 0].conj()]
    ratio = jets.one
    # Factors of like size alternate, so that the product neither overflows nor underflows.
    for pole, eigenvalue in zip(sorted(poles, key=abs), sorted(spectrum, key=abs), strict=True):
        denominator = np.where(points == eigenvalue, jets.one, jets.s - eigenvalue * jets.one)
        ratio = jets.divide(jets.multiply(ratio, jets.s - pole * jets.one), denominator)
    backwards = jets.heads[jets.owner] + jets.orders[jets.owner] - jets.level
    return form.T @ (form.unfold.conj().T @ ratio[backwards]).real[:, None]


def dynamics_of(matching: Matching, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(F, G) with F P + G L = P S, by linear least squares. Checks the paper's condition (A_P)."""
    form = matching.form
    scale = column_norms(P.T)[:, None]
    rank = np.linalg.matrix_rank(P / scale)
    if rank < len(P):
        raise LSMMError(f'Condition (A_P) fails: P has rank {rank}, not {len(P)}; drop its dependent rows.')
    known, PS = np.vstack([P, form.L]), P @ form.S
    norms = column_norms(known.T)
    FG = np.linalg.lstsq(known.T / norms, PS.T, rcond=None)[0].T / norms
    defect = _defect(FG @ known - PS, np.abs(P) @ abs(form.S))
    if defect > TOLERANCE:
        raise LSMMError('Condition (A_P) fails: ker P is not (S, L) conditioned invariant, as F P + G L = P S '
                        f'leaves a relative residual of {defect:.1e} at best. Take P from that equation for some '
                        '(F, G).')
    return FG[:, :len(P)], FG[:, len(P):]


def admissible_Q(matching: Matching, P: np.ndarray, Delta: np.ndarray) -> np.ndarray:
    """The weighted right inverse Q, once (A_P), (A_Q) and (A_Delta) have been checked."""
    dynamics_of(matching, P)
    form, Q = matching.form, matching.right_inverse(P)
    if np.linalg.matrix_rank(P @ matching.T / column_norms(P.T)[:, None]) < len(P):
        raise LSMMError('Condition (A_Q) fails: P T T^H P^T is singular; give more points a nonzero weight.')
    closed_loop = P @ form.S - P @ Delta @ form.L
    F = closed_loop @ Q
    defect = _defect(closed_loop - F @ P, np.abs(P) @ abs(form.S) + np.abs(P @ Delta) @ np.abs(form.L))
    if defect > TOLERANCE:
        raise LSMMError(f'Condition (A_Delta) fails: ker P is not invariant under S - Delta L (relative defect '
                        f'{defect:.1e}). Choose Delta such that P Delta = G, where F P + G L = P S.')
    check_disjoint(np.linalg.eigvals(F), form.jets.points, 'Condition (A_Delta) fails: P (S - Delta L) Q shares the '
                   'eigenvalue {} with S; choose another Delta.')
    return Q


def solve_P(matching: Matching, F: np.ndarray, G: np.ndarray) -> np.ndarray:
    """P with F P + G L = P S, for any F."""
    check_disjoint(np.linalg.eigvals(F), matching.jets.points, 'The point {} is a pole of the reduced model.')
    F, scale = balance(F)
    T, Z = spla.schur(F)
    return scale[:, None] * Z @ matching.solve_P(T, Z.T @ (G / scale[:, None]))


def _defect(residual: np.ndarray, terms: np.ndarray) -> float:
    return float((np.linalg.norm(residual, axis=1) / column_norms(terms.T)).max())
