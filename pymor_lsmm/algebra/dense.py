"""Dense linear algebra that SciPy lacks."""


import numpy as np
import scipy.linalg as spla
from scipy.linalg.lapack import dgeqrt
from scipy.optimize import nnls

from pymor_lsmm.algebra.rounding import SOLVED, SQUARED
from pymor_lsmm.aliases import Matrix


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition, by the recursive algorithm, which suits tall matrices."""
    return np.triu(dgeqrt(min(16, *matrix.shape), matrix)[0][:matrix.shape[1]])


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """Norms by which the columns can be divided: 1 for a zero column."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1)


def scaled_condition(matrix: np.ndarray) -> float:
    """The condition number once the rows are scaled to norm 1."""
    return float(np.linalg.cond(matrix / column_norms(matrix.T)[:, None]))


def leading_svd(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, the singular values and V^T, for at least the leading `count`. A far larger matrix is sketched first."""
    if min(matrix.shape) < 3 * count + 100:
        return spla.svd(matrix, full_matrices=False, lapack_driver='gesvd' if len(matrix) < 100 else 'gesdd')
    Q = np.linalg.qr(matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], 3 * count // 2 + 20)))[0]
    Q = np.linalg.qr(matrix @ np.linalg.qr(matrix.T @ Q)[0])[0]
    U, values, Vt = np.linalg.svd(Q.T @ matrix, full_matrices=False)
    return Q @ U, values, Vt


def balance(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """diag(scale)^-1 A diag(scale) with rows and columns of like norms, and `scale`."""
    with np.errstate(invalid='ignore'):  # SciPy casts the factors to integers, which it then does not use.
        balanced, (scale, _) = spla.matrix_balance(A, permute=False, separate=True)
    return balanced, scale


def equilibrate(magnitudes: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns that bring their sums near 1, by iteration. Symmetry is kept."""
    left, right = np.ones((2, magnitudes.shape[0]))
    for _ in range(30):
        rows, columns = (np.where(sums > 0, sums, 1) for sums in (left * (magnitudes @ right),
                                                                   right * (magnitudes.T @ left)))
        left, right = left / np.sqrt(rows), right / np.sqrt(columns)
        if np.abs(np.log(np.r_[rows, columns])).max() < 0.5:
            break
    return left, right


def complex_schur(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex Schur form of a real matrix, from the real one by rotating all its blocks at once."""
    R, Z = (part.astype(complex) for part in spla.schur(M, check_finite=False))
    top = np.flatnonzero(R.diagonal(-1))
    above, below = np.sqrt(np.abs(R[top, top + 1])), np.sqrt(np.abs(R[top + 1, top]))
    c, s = np.array([above, 1j * below * np.sign(R[top, top + 1].real)]) / np.hypot(above, below)
    for X, turn in ((R, s), (Z, s), (R.T, -s)):
        X[:, top], X[:, top + 1] = X[:, top] * c + X[:, top + 1] * turn, X[:, top] * turn + X[:, top + 1] * c
    return np.triu(R), Z


def least_distance(A: np.ndarray, b: np.ndarray, E: np.ndarray, e: np.ndarray, margin: float = 0,
                   ) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest y with A y <= b and E y = e, and the rows of A that hold it; `None` if there is none.

    It keeps the distance `margin` from each inequality. The method is Lawson and Hanson's (1974).
    """
    y = np.zeros(A.shape[1])
    if len(E):
        scale = column_norms(E.T)[:, None]
        y, rows = np.linalg.lstsq(E / scale, e / scale[:, 0], rcond=SOLVED)[0], spla.orth((E / scale).T, rcond=SOLVED)
        A, b = A - A @ rows @ rows.T, b - A @ y
    norms = column_norms(A.T)
    A, b = A / norms[:, None], b / norms - margin
    if not (b < 0).any():
        return y, np.zeros(len(b), dtype=bool)
    size = -10 * b.min()
    stacked = np.vstack([triangular_factor(A.T), (b / size).clip(max=1 / SQUARED)])
    try:
        weights, distance = nnls(stacked, -np.eye(len(stacked))[-1], maxiter=30 * len(b))
    except RuntimeError:
        return None
    return (y - size * (A.T @ weights) / distance**2, weights > 0) if distance > SQUARED else None
