"""Linear least squares with terms that may be dependent, for several targets in turn."""

import numpy as np

from pymor_lsmm.algebra.rounding import SAME


class Span:
    """The linear combinations of some `terms`, which are rows, for least squares.

    A combination that is negligible beside the `sizes` of its terms is left out.
    """

    def __init__(self, terms: np.ndarray, sizes: np.ndarray | None = None) -> None:
        if sizes is None:
            sizes = np.linalg.norm(terms, axis=1)
        sizes = np.where(sizes > 0, sizes, 1)
        left, values, right = np.linalg.svd((terms / sizes[:, None]).T, full_matrices=False)
        kept = values > SAME
        self.basis = left[:, kept]
        self._to_coefficients = right[kept] / values[kept, None] / sizes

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
        return rows - rows @ self.basis @ self.basis.T
