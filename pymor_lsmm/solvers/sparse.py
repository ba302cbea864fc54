"""Sparse LU decompositions of many matrices that share one sparsity pattern.

Where the factors fill in much, the supernodal solver of the library rslab is used, and otherwise SciPy's SuperLU.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import SuperLU, splu

from pymor_lsmm.algebra.rounding import ROUNDING
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.solvers.memory import check_memory, out_of_memory
from pymor_lsmm.solvers.parallel import thread_count

try:
    import rslab
except ImportError:  # It has no wheel for this platform.
    rslab = None  # type: ignore[assignment]

Inverse = Callable[[np.ndarray], np.ndarray]
"""Solves for right-hand sides of shape (order, columns)."""

MIN_ANALYSED_ORDER = 2000
"""From this order on, a pattern is analysed once for all its matrices. Smaller ones are decomposed afresh each time."""

MIN_UNSYMMETRIC_ROW_ENTRIES = 5.5
"""The supernodal solver gains nothing on a pattern as thin as a five-point stencil, unless symmetry halves its work."""

MIN_MIRRORED_SHARE = 0.8
"""A pattern counts as nearly symmetric if this share of its off-diagonal entries have a mirror image."""

MIN_SUPERNODAL_FILL = 20
"""With fewer entries per row in the factors, as in circuits and chains, there are no dense blocks to exploit."""

MIN_DISSECTION_FILL = 300
"""With more entries per row in the factors, as on 3D meshes, nested dissection saves more time than it takes."""

WORKSPACE = 1.5
"""A supernodal factorization takes at least this multiple of the memory of its factors."""

_first_user: list[int] = []


def _supernodal_works() -> bool:
    """rslab's threads do not survive a fork, and a child that called it would hang."""
    if not _first_user:
        _first_user.append(os.getpid())
    return rslab is not None and _first_user[0] == os.getpid()


def sparse_lu(matrix: sps.csc_array, symmetric: bool, *, ordered: bool = False) -> SuperLU:
    """Return SuperLU's decomposition. It raises a `RuntimeError` if it meets a zero pivot.

    For a `symmetric` pattern, rows and columns are permuted alike and the pivots stay on the diagonal. Otherwise there
    is partial pivoting. If the matrix is already `ordered` for little fill, its columns are not permuted.
    """
    options: dict[str, Any] = {}
    if symmetric:
        options = {'permc_spec': 'MMD_AT_PLUS_A', 'diag_pivot_thresh': 0, 'options': {'SymmetricMode': True}}
    if ordered:
        options['permc_spec'] = 'NATURAL'
    try:
        return splu(matrix, panel_size=4, relax=4, **options)
    except MemoryError as error:
        raise out_of_memory(f'A factorization of order {matrix.shape[0]} needs more memory than there is') from error


class Pattern:
    """The joint sparsity pattern of some matrices, and the symbolic analysis that all their combinations share.

    Attributes
    ----------
    size
        The order of the matrices.
    entries
        For each matrix, its entries on the pattern in the order of the CSC format.
    symmetric
        Whether all the matrices are symmetric, up to the rounding errors of their assembly.
    diagonal_pivots
        Whether the pattern has a full diagonal and is nearly symmetric, so that pivots can stay on the diagonal.
    """

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        matrices = [sps.csc_array(matrix) for matrix in matrices]
        joint = abs(matrices[0])
        for matrix in matrices[1:]:
            joint = joint + abs(matrix)
        joint.sum_duplicates()
        self.size = joint.shape[0]
        self._indices = joint.indices
        self._indptr = joint.indptr
        self.entries = [_entries_on_pattern(matrix, joint) for matrix in matrices]
        self.symmetric = all(is_symmetric(matrix) for matrix in matrices)
        self.diagonal_pivots = bool(joint.diagonal().all()) and (self.symmetric or _is_nearly_symmetric(joint))

        thick = joint.nnz > MIN_UNSYMMETRIC_ROW_ENTRIES * self.size
        self._try_supernodal = self.size >= MIN_ANALYSED_ORDER and (self.symmetric or thick)
        self._analysis: Any = None
        self._ordering: np.ndarray | None = None
        self._reordered_positions: sps.csc_array | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {'_analysis': None}  # It cannot be pickled, so each worker makes its own.

    def matrix(self, entries: np.ndarray) -> sps.csc_array:
        """Return the matrix that has these entries on the pattern."""
        return sps.csc_array((entries, self._indices, self._indptr), shape=(self.size, self.size))

    def decompose(self, matrix: sps.csc_array) -> tuple[Inverse, int]:
        """Return the inverse of a matrix on this pattern, and the number of entries that one solve reads.

        The pivots are chosen for speed and may be poor, so the caller must check the solutions.
        """
        if not (self._try_supernodal and _supernodal_works()):
            return self._superlu(matrix)
        if self._analysis is None:
            self._analysis = self._analyze(matrix)
        if self._analysis is None:
            self._try_supernodal = False
            return self._superlu(matrix)
        needed = WORKSPACE * self._analysis.factor_nnz * matrix.dtype.itemsize
        check_memory(needed, f'A factorization of order {self.size}')
        factor = self._analysis.factor(matrix, threads=thread_count())

        def solve(b: np.ndarray) -> np.ndarray:
            b = b.astype(matrix.dtype, copy=False)
            return factor.solve(b[:, 0])[:, None] if b.shape[1] == 1 else factor.solve_many(b)

        return solve, factor.factor_nnz * (2 if self.symmetric else 1)

    def _analyze(self, matrix: sps.csc_array) -> Any:
        """Return the supernodal analysis, or `None` if the fill that it predicts is too small for that method."""
        method = 'ldlt' if self.symmetric else 'lu'
        analysis: Any = rslab.analyze(matrix, method, ordering='amd', threads=thread_count())
        fill_per_row = analysis.factor_nnz * (2 if self.symmetric else 1) / self.size
        if fill_per_row > MIN_DISSECTION_FILL:
            analysis = rslab.analyze(matrix, method, ordering='metis', threads=thread_count())
        return analysis if fill_per_row >= MIN_SUPERNODAL_FILL else None

    def _superlu(self, matrix: sps.csc_array) -> tuple[Inverse, int]:
        """Decompose with SuperLU. It orders the first large matrix itself, and gets the later ones in that order."""
        ordering = self._ordering
        if ordering is None:
            lu = sparse_lu(matrix, symmetric=self.diagonal_pivots)
            if self.size >= MIN_ANALYSED_ORDER:
                self._ordering = np.argsort(lu.perm_c)
            return lu.solve, lu.nnz
        lu = sparse_lu(self._reordered(matrix, ordering), symmetric=self.diagonal_pivots, ordered=True)
        original_order = np.argsort(ordering)

        def solve(b: np.ndarray) -> np.ndarray:
            return lu.solve(b[ordering])[original_order]

        return solve, lu.nnz

    def _reordered(self, matrix: sps.csc_array, ordering: np.ndarray) -> sps.csc_array:
        """Return `matrix[ordering][:, ordering]`. Only the first call has to work out where each entry goes."""
        if self._reordered_positions is None:
            numbered = self.matrix(np.arange(1.0, matrix.nnz + 1))  # From 1, as a sparse matrix may drop a zero.
            self._reordered_positions = numbered[ordering][:, ordering].sorted_indices()
        positions = self._reordered_positions
        entries = matrix.data[positions.data.astype(int) - 1]
        return sps.csc_array((entries, positions.indices, positions.indptr))


def _entries_on_pattern(matrix: sps.csc_array, pattern: sps.csc_array) -> np.ndarray:
    """Return the entries of a real `matrix` at all positions of `pattern`, zeros included."""
    if np.array_equal(matrix.indices, pattern.indices) and np.array_equal(matrix.indptr, pattern.indptr):
        return matrix.data.copy()
    padded = matrix + 1j * pattern  # The imaginary parts keep SciPy from dropping the zeros.
    return padded.sorted_indices().data.real.copy()


def _is_nearly_symmetric(pattern: sps.csc_array) -> bool:
    """Whether most off-diagonal entries of a `pattern` with a full diagonal have a mirror image."""
    diagonal = pattern.shape[0]
    mirrored = pattern.multiply(pattern.T).nnz - diagonal
    return mirrored >= MIN_MIRRORED_SHARE * (pattern.nnz - diagonal)


def is_symmetric(matrix: sps.csc_array) -> bool:
    """Whether each entry equals its mirror image, up to rounding errors relative to the diagonal entries."""
    difference = sps.coo_array(matrix - matrix.T)
    roots = np.sqrt(np.abs(matrix.diagonal()))
    allowed = ROUNDING * roots[difference.row] * roots[difference.col]
    return bool((np.abs(difference.data) <= allowed).all())
