"""Linear least squares with terms that may be dependent, for several targets in turn."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr

from pymor_lsmm.algebra.rounding import SAME


def squared_norms(rows: np.ndarray) -> np.ndarray:
    """The sum of the squares of each of `rows`."""
    return np.vecdot(rows, rows)


def _thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors Q and R of `matrix`, which is overwritten.

    A fit takes thousands of these, and the checks and copies of the usual wrappers would cost more than LAPACK's work.
    """
    count = min(matrix.shape)
    packed, reflector_scales, _, _ = dgeqrf(matrix, overwrite_a=True)
    R = np.triu(packed[:count])
    Q, _, _ = dorgqr(packed[:, :count], reflector_scales, overwrite_a=True)
    return Q, R


class Span:
    """The linear combinations of some `terms`, in shape (terms, samples), for least squares.

    A combination that is negligible beside the `sizes` of its terms is left out.

    Attributes
    ----------
    basis
        Orthonormal columns that span the combinations, in shape (samples, rank).
    """

    def __init__(self, terms: np.ndarray, sizes: np.ndarray | None = None) -> None:
        if not terms.size:
            self.basis = np.zeros((terms.shape[1], 0))
            self._to_coefficients = np.zeros((0, len(terms)))
            return
        if sizes is None:
            sizes = np.sqrt(squared_norms(terms))
        sizes = np.where(sizes > 0, sizes, 1)
        Q, R = _thin_qr((terms / sizes[:, None]).T)
        left, values, right = np.linalg.svd(R, full_matrices=False)
        rank = np.count_nonzero(values > SAME)
        self._to_coefficients = right[:rank] / values[:rank, None] / sizes
        if rank == len(R):  # Q is a basis already, which saves a product of its size.
            self.basis = Q
            self._to_coefficients = left @ self._to_coefficients
        else:
            self.basis = Q @ left[:, :rank]

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def coefficients(self, target: np.ndarray) -> np.ndarray:
        """Those of the combination that is nearest to `target`."""
        return target @ self.basis @ self._to_coefficients

    def removed_from(self, rows: np.ndarray) -> np.ndarray:
        """What remains of each of `rows` after its nearest combination is subtracted."""
        if not self.rank:
            return rows
        nearest = np.dot(rows @ self.basis, self.basis.T)  # For rank 1, `dot` is faster than the operator.
        return np.subtract(rows, nearest, out=nearest)


class BlockSpan:
    """Spans on consecutive blocks of the samples, each with coefficients of its own.

    It acts like one :class:`Span` of block diagonal terms, but spends no work on their zeros.
    """

    def __init__(self, spans: Iterable[Span]) -> None:
        self._spans = list(spans)

    @property
    def rank(self) -> int:
        return sum(span.rank for span in self._spans)

    def removed_from(self, rows: np.ndarray) -> np.ndarray:
        """What remains of each of `rows` after its nearest combination is subtracted."""
        remainder = np.empty(rows.shape)
        start = 0
        for span in self._spans:
            block = slice(start, start + len(span.basis))
            remainder[..., block] = span.removed_from(rows[..., block])
            start = block.stop
        return remainder
