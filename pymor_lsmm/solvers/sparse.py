"""Sparse LU decompositions of many matrices that share one sparsity pattern.

Where the factors fill in much, the supernodal solver is used. SciPy's SuperLU does all the rest, and takes over if
that solver fails.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import SuperLU, splu

from pymor_lsmm.algebra.rounding import ROUNDING
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers import supernodal
from pymor_lsmm.solvers.memory import out_of_memory

Inverse = Callable[[np.ndarray], np.ndarray]
"""Solves for right-hand sides of shape (order, columns)."""

MIN_ANALYSED_ORDER = 2000
"""From this order on, a pattern is analysed once for all its matrices. Smaller ones are decomposed afresh each time."""

MIN_UNSYMMETRIC_ROW_ENTRIES = 5.5
"""The supernodal solver gains nothing on a pattern as thin as a five-point stencil, unless symmetry halves its work."""

MIN_MIRRORED_SHARE = 0.8
"""A pattern counts as nearly symmetric if this share of its off-diagonal entries have a mirror image."""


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
        self._analysis: supernodal.Analysis | None = None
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
        if self._try_supernodal and self._analysis is None:
            self._analysis = supernodal.analyze(matrix, symmetric=self.symmetric)
            self._try_supernodal = self._analysis is not None
        factors = None if self._analysis is None else self._analysis.factorize(matrix)
        if factors is None:
            return self._superlu(matrix)
        return _SupernodalInverse(factors, matrix), factors.fill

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


class _SupernodalInverse:
    """Solves with supernodal factors of `matrix`. If such a solve fails, SuperLU decomposes the matrix again."""

    def __init__(self, factors: supernodal.Factors, matrix: sps.csc_array) -> None:
        self.factors = factors
        self.matrix = matrix

    def __call__(self, b: np.ndarray) -> np.ndarray:
        x = self.factors.solve(b)
        return self._replacement.solve(b) if x is None else x

    @cached_property
    def _replacement(self) -> SuperLU:
        # The caller may be past its check of the solutions, so this needs the safety of partial pivoting.
        return sparse_lu(self.matrix, symmetric=False)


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
