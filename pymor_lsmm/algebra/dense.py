"""Dense linear algebra that SciPy lacks."""

from functools import lru_cache

import numpy as np
import scipy.linalg as spla
from scipy.linalg.lapack import dgeqrf, dgeqrt, dorgqr
from scipy.optimize import nnls

from pymor_lsmm.algebra.rounding import SOLVED, SQUARED
from pymor_lsmm.aliases import Matrix


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """Return R of the QR decomposition of a real matrix. LAPACK's recursive algorithm is the fastest for tall ones."""
    block_size = min(16, *matrix.shape)
    packed_factors, _, _ = dgeqrt(block_size, matrix)
    return _upper_triangle(packed_factors[:matrix.shape[1]])


def thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and R of a real matrix with at least as many rows as columns. Q has the shape of the matrix.

    For the small matrices in the inner loop of a fit, `np.linalg.qr` spends most of its time outside LAPACK.
    """
    columns = matrix.shape[1]
    workspace = 64 * columns  # Enough for LAPACK's blocked algorithm.
    packed_factors, reflector_scales, _, _ = dgeqrf(matrix, lwork=workspace)
    Q, _, _ = dorgqr(packed_factors, reflector_scales, lwork=workspace)
    return np.ascontiguousarray(Q), _upper_triangle(packed_factors[:columns])


def _upper_triangle(matrix: np.ndarray) -> np.ndarray:
    """The same as `np.triu`, which builds its mask anew in each call."""
    return np.where(_below_diagonal(*matrix.shape), 0.0, matrix)


@lru_cache(maxsize=8)
def _below_diagonal(rows: int, columns: int) -> np.ndarray:
    return np.tri(rows, columns, k=-1, dtype=bool)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """Return the norms of the columns, with 1 for a zero column so that one can divide by them."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1)


def scaled_condition(matrix: np.ndarray) -> float:
    """Return the condition number of the matrix after its rows have been scaled to norm 1."""
    row_norms = column_norms(matrix.T)
    return float(np.linalg.cond(matrix / row_norms[:, None]))


def leading_svd(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, the singular values and V^T, for at least the `count` largest singular values.

    If the matrix is much larger than `count`, this is a randomized SVD with one power iteration.
    """
    if min(matrix.shape) < 3 * count + 100:
        driver = 'gesvd' if len(matrix) < 100 else 'gesdd'
        return spla.svd(matrix, full_matrices=False, lapack_driver=driver)
    samples = 3 * count // 2 + 20
    random_vectors = np.random.default_rng(0).normal(size=(matrix.shape[1], samples))
    column_basis = np.linalg.qr(matrix @ random_vectors).Q
    row_basis = np.linalg.qr(matrix.T @ column_basis).Q
    column_basis = np.linalg.qr(matrix @ row_basis).Q
    U, singular_values, Vt = np.linalg.svd(column_basis.T @ matrix, full_matrices=False)
    return column_basis @ U, singular_values, Vt


def balance(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return diag(scale)^-1 A diag(scale), in which each row has about the norm of its column, and `scale`."""
    with np.errstate(invalid='ignore'):  # SciPy casts the factors to integers, which it then does not use.
        balanced, (scale, _) = spla.matrix_balance(A, permute=False, separate=True)
    return balanced, scale


def equilibrate(magnitudes: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for the rows and for the columns of a non-negative square matrix that bring their sums near 1.

    A symmetric matrix gets the same factors on both sides.
    """
    row_scale = np.ones(magnitudes.shape[0])
    column_scale = np.ones(magnitudes.shape[0])
    for _ in range(30):
        row_sums = row_scale * (magnitudes @ column_scale)
        column_sums = column_scale * (magnitudes.T @ row_scale)
        row_sums = np.where(row_sums > 0, row_sums, 1)
        column_sums = np.where(column_sums > 0, column_sums, 1)
        row_scale = row_scale / np.sqrt(row_sums)
        column_scale = column_scale / np.sqrt(column_sums)
        if np.abs(np.log(np.r_[row_sums, column_sums])).max() < 0.5:
            break
    return row_scale, column_scale


def complex_schur(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the complex Schur form R = Z^H M Z of a real matrix, and Z.

    This takes the real Schur form and rotates all its 2 x 2 blocks at once, which is faster than SciPy's `rsf2csf`.
    """
    R, Z = spla.schur(M, check_finite=False)
    R = R.astype(complex)
    Z = Z.astype(complex)
    first = np.flatnonzero(R.diagonal(-1))  # The first index of each block.
    second = first + 1
    above = np.sqrt(np.abs(R[first, second]))
    below = np.sqrt(np.abs(R[second, first]))
    eigenvector = np.array([above, 1j * below * np.sign(R[first, second].real)])
    cosine, sine = eigenvector / np.hypot(above, below)

    def rotate_columns(X: np.ndarray, sine: np.ndarray) -> None:
        left = X[:, first]
        right = X[:, second]
        X[:, first] = left * cosine + right * sine
        X[:, second] = left * sine + right * cosine

    rotate_columns(R, sine)
    rotate_columns(Z, sine)
    rotate_columns(R.T, -sine)
    return np.triu(R), Z


def least_distance(A: np.ndarray, b: np.ndarray, E: np.ndarray, e: np.ndarray, margin: float = 0,
                   ) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the shortest y with A y <= b and E y = e that keeps the distance `margin` from each inequality's boundary.

    Return y and the mask of the active inequalities, or `None` if there is no such y. The problem is turned into one
    of non-negative least squares, as in Lawson and Hanson (1974).
    """
    y = np.zeros(A.shape[1])
    if len(E):
        # Start from the shortest solution of the equations, and move only within their null space.
        row_norms = column_norms(E.T)
        E = E / row_norms[:, None]
        y = np.linalg.lstsq(E, e / row_norms, rcond=SOLVED)[0]
        row_space = spla.orth(E.T, rcond=SOLVED)
        b = b - A @ y
        A = A - A @ row_space @ row_space.T

    row_norms = column_norms(A.T)
    A = A / row_norms[:, None]
    b = b / row_norms - margin
    if not (b < 0).any():
        return y, np.zeros(len(b), dtype=bool)

    scale = -10 * b.min()
    stacked = np.vstack([triangular_factor(A.T), (b / scale).clip(max=1 / SQUARED)])
    target = -np.eye(len(stacked))[-1]
    try:
        multipliers, residual_norm = nnls(stacked, target, maxiter=30 * len(b))
    except RuntimeError:
        return None
    feasible = residual_norm > SQUARED
    if not feasible:
        return None
    return y - scale * (A.T @ multipliers) / residual_norm**2, multipliers > 0
