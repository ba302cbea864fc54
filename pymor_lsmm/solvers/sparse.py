"""Sparse decompositions of matrices that share one pattern: supernodal where the fill is large, else by SuperLU."""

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

MIN_ANALYSED_ORDER = 2000
"""Smaller matrices are decomposed afresh each time."""

MIN_SUPERNODAL_FILL = 20
"""Entries of the factors for each row. Below this, as in circuits and chains, there are no dense blocks to gain on."""

MIN_DISSECTION_FILL = 300
"""Above this, as on 3D meshes, nested dissection saves more than it takes."""

WORKSPACE = 1.5
"""The least memory of a supernodal factorization, over that of its factors."""

_first_user: list[int] = []


def _supernodal_works() -> bool:
    """rslab's threads do not survive a fork, and a child that called it would hang."""
    if not _first_user:
        _first_user.append(os.getpid())
    return rslab is not None and _first_user[0] == os.getpid()


def sparse_lu(matrix: sps.csc_array, symmetric: bool, *, ordered: bool = False) -> SuperLU:
    """SuperLU's decomposition, with the ordering and the pivots for a `symmetric` pattern or for any."""
    options = {'permc_spec': 'MMD_AT_PLUS_A', 'diag_pivot_thresh': 0, 'options': {'SymmetricMode': True}}
    options = (options if symmetric else {}) | ({'permc_spec': 'NATURAL'} if ordered else {})
    try:
        return splu(matrix, panel_size=4, relax=4, **options)
    except MemoryError as error:
        raise out_of_memory(f'A factorization of order {matrix.shape[0]} needs more memory than there is') from error


class Pattern:
    """The joint pattern of some matrices, and its symbolic analysis, which all their combinations share.

    Attributes
    ----------
    entries
        Those of each matrix on the pattern.
    mirrored
        Whether the pattern has a full diagonal and is nearly symmetric, so that pivots can stay on the diagonal.
    symmetric
        Whether all the matrices are symmetric, up to the rounding errors of their assembly.
    """

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        matrices = [sps.csc_array(matrix) for matrix in matrices]
        joint = sum(map(abs, matrices[1:]), abs(matrices[0]))
        joint.sum_duplicates()
        self.size, self.layout = joint.shape[0], (joint.indices, joint.indptr)
        self.entries = [matrix.data.copy() if all(map(np.array_equal, (matrix.indices, matrix.indptr), self.layout))
                        else (matrix + 1j * joint).sorted_indices().data.real.copy() for matrix in matrices]
        self.symmetric = all(map(is_symmetric, matrices))
        self.mirrored = bool(joint.diagonal().all()) and (
            self.symmetric or joint.multiply(joint.T).nnz - self.size >= 0.8 * (joint.nnz - self.size))
        # Nothing is gained on a pattern as thin as a five-point stencil, unless symmetry halves the work.
        self._analysis: list[Any] = [] if self.symmetric or joint.nnz > 5.5 * self.size else [None]
        self._ordering: list[Any] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {'_analysis': [None] * (self._analysis == [None])}

    def matrix(self, entries: np.ndarray) -> sps.csc_array:
        """The matrix with these entries on the pattern."""
        return sps.csc_array((entries, *self.layout), shape=(self.size, self.size))

    def decompose(self, matrix: sps.csc_array) -> tuple[Inverse, int]:
        """The inverse of a matrix on the pattern, and the entries that a solve reads. Pivots may be poor."""
        analysis = self._analyze(matrix) if self.size >= MIN_ANALYSED_ORDER and _supernodal_works() else None
        if analysis is None:
            return self._superlu(matrix)
        check_memory(WORKSPACE * analysis.factor_nnz * matrix.dtype.itemsize, f'A factorization of order {self.size}')
        factor = analysis.factor(matrix, threads=thread_count())

        def solve(b: np.ndarray) -> np.ndarray:
            b = b.astype(matrix.dtype, copy=False)
            return factor.solve(b[:, 0])[:, None] if b.shape[1] == 1 else factor.solve_many(b)

        return solve, factor.factor_nnz * (1 + self.symmetric)

    def _superlu(self, matrix: sps.csc_array) -> tuple[Inverse, int]:
        """SuperLU's ordering is found once, and later matrices are handed over in that order."""
        if not self._ordering:
            lu = sparse_lu(matrix, self.mirrored)
            self._ordering = [np.argsort(lu.perm_c)] if self.size >= MIN_ANALYSED_ORDER else []
            return lu.solve, lu.nnz
        order = self._ordering[0]
        if len(self._ordering) == 1:
            self._ordering.append(self.matrix(np.arange(1.0, matrix.nnz + 1))[order][:, order].sorted_indices())
        places = self._ordering[1]
        lu, back = sparse_lu(sps.csc_array((matrix.data[places.data.astype(int) - 1], places.indices, places.indptr)),
                             self.mirrored, ordered=True), np.argsort(order)
        return lambda b: lu.solve(b[order])[back], lu.nnz

    def _analyze(self, matrix: sps.csc_array) -> Any:
        """The supernodal analysis, or `None` if the fill that it predicts is too small for that method."""
        if not self._analysis:
            path = 'ldlt' if self.symmetric else 'lu'
            analysis: Any = rslab.analyze(matrix, path, ordering='amd', threads=thread_count())
            fill = analysis.factor_nnz * (1 + self.symmetric) / self.size
            if fill > MIN_DISSECTION_FILL:
                analysis = rslab.analyze(matrix, path, ordering='metis', threads=thread_count())
            self._analysis.append(analysis if fill >= MIN_SUPERNODAL_FILL else None)
        return self._analysis[0]


def is_symmetric(matrix: sps.csc_array) -> bool:
    """Whether no entry differs from its mirror image by more than rounding errors of the diagonal."""
    difference, roots = sps.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    return bool((np.abs(difference.data) <= ROUNDING * roots[difference.row] * roots[difference.col]).all())
