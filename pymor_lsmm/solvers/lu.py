"""LU decompositions of sE - A, tuned to the pattern and checked against the matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sps
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.solvers.matrices import dense

EPS = np.finfo(float).eps


class PoleError(LSMMError):
    """A shift `point` at which sE - A is singular."""

    point: complex


def on_pole(s: complex) -> PoleError:
    error = PoleError(f'The point {format_point(s)} is a pole of the model, or within rounding of one (sE - A is '
                      'singular there in double precision); move or drop that point.')
    error.point = s
    return error


def sparse_lu(matrix: Any, symmetric: bool) -> Any:
    """SuperLU's decomposition, with the ordering and the pivots for a `symmetric` pattern or for any."""
    options = {'permc_spec': 'MMD_AT_PLUS_A', 'diag_pivot_thresh': 0, 'options': {'SymmetricMode': True}}
    return splu(matrix, panel_size=4, relax=4, **(options if symmetric else {}))


class MatrixPair:
    """A and E on one pattern, so that sE - A costs one pass over the entries."""

    def __init__(self, A: Any, E: Any) -> None:
        size = A.shape[0]
        filled = sum(M.nnz if sps.issparse(M) else np.count_nonzero(M) for M in (A, E))
        self.sparse = size > 40 and filled < 0.15 * size**2
        self.symmetric = False
        if not self.sparse:
            self.a, self.e = dense(A), dense(E)
            return
        both = sps.csc_array(A) + 1j * sps.csc_array(E)
        both.sum_duplicates()
        self.a, self.e, self.pattern = both.data.real.copy(), both.data.imag.copy(), (both.indices, both.indptr)
        pattern = self.matrix(np.ones(both.nnz))
        mirrored = pattern.multiply(pattern.T).nnz - size
        self.symmetric = bool(both.diagonal().all()) and mirrored >= 0.8 * (both.nnz - size)

    def matrix(self, entries: np.ndarray) -> Any:
        """The matrix with these entries on the common pattern."""
        if not self.sparse:
            return entries
        return sps.csc_array((entries, *self.pattern), shape=(len(self.pattern[1]) - 1,) * 2)


class LU:
    """Solves with sE - A for one shift.

    A nearly symmetric pattern is ordered by minimum degree and pivoted on the diagonal, which halves the fill. The
    first solve is checked entry by entry, so that the scaling of the states does not matter. If it fails, the solves
    are refined, and if that fails too, the matrix is scaled by that solution and decomposed with partial pivoting.
    """

    def __init__(self, pair: MatrixPair, s: complex) -> None:
        self.pair = pair
        self.s, shift = s, s if s.imag else s.real
        self.matrix = pair.matrix(shift * pair.e - pair.a)
        self.magnitudes = pair.matrix(abs(s) * np.abs(pair.e) + np.abs(pair.a))
        self.refinements: int | None = None
        self._inverse = self._decompose(self.matrix, pair.symmetric)

    def _decompose(self, matrix: Any, symmetric: bool) -> Callable[[np.ndarray], np.ndarray]:
        if not sps.issparse(matrix):
            getrf, getrs = get_lapack_funcs(('getrf', 'getrs'), (matrix,))
            factors, pivots, singular = getrf(matrix)
            if singular:
                raise on_pole(self.s)
            self.fill = matrix.size
            return lambda b: getrs(factors, pivots, b)[0]
        try:
            lu = sparse_lu(matrix, symmetric)
        except RuntimeError as error:
            if symmetric:
                return self._decompose(matrix, False)
            raise on_pole(self.s) from error
        self.fill = lu.nnz
        return lu.solve

    def solve(self, b: np.ndarray) -> np.ndarray:
        """(sE - A)^-1 b."""
        if np.iscomplexobj(b) and not self.s.imag:
            parts = self.solve(np.hstack([b.real, b.imag]))
            return parts[:, :b.shape[1]] + 1j * parts[:, b.shape[1]:]
        if self.refinements is None and b.any():
            with np.errstate(all='ignore'):
                return self._first_solve(b)
        x = self._inverse(b)
        for _ in range(self.refinements or 0):
            x += self._inverse(b - self.matrix @ x)
        return x

    def _first_solve(self, b: np.ndarray) -> np.ndarray:
        x, scale, error = self._refine(b)
        if not error <= 1e-11:
            rows = np.nan_to_num(scale / scale.max(), nan=0, posinf=0)
            rows = np.where(rows > 1e-100, rows, self.magnitudes.sum(axis=1) / self.magnitudes.max())[:, None]
            scaled = sps.csc_array(self.matrix.multiply(1 / rows)) if sps.issparse(self.matrix) else self.matrix / rows
            inverse = self._decompose(scaled, False)
            self._inverse = lambda b: inverse(b / rows)
            x, scale, _ = self._refine(b)
        # The change of x under relative changes of all entries tells a pole whatever the units are.
        def change(*rates: float) -> float:
            signs = np.cos(np.outer(np.arange(len(b)) ** 2.0, rates))
            return EPS * np.abs(self._inverse(scale[:, None] * signs)).max()

        if not change(1) < 1e-3:
            # A fine mesh of a beam is this sensitive too, but its nearest pole is not within rounding of the shift.
            distance = np.linalg.norm(x) / np.linalg.norm(self._inverse(self.pair.matrix(self.pair.e) @ x))
            if not (change(1, 2, 3, 5) < 0.05 and distance > 1e-6 * abs(self.s)):
                raise on_pole(self.s)
            warn('The model is so ill-conditioned that rounding changes some moments by 0.1% to 5%; a coarser mesh '
                 'may be more accurate.')
        return x

    def _refine(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The solution, the size of the terms in each equation, and the componentwise backward error."""
        x, error = self._inverse(b), np.inf
        for self.refinements in range(3):
            # One mixture of the columns, each scaled to its solution, stands for all of them.
            sizes = np.abs(x).max(axis=0)
            mixture = (1 + np.cos(np.arange(len(sizes))) / 2) / np.where(sizes > 0, sizes, np.inf)
            scale = self.magnitudes @ (np.abs(x) @ mixture)
            residual, previous = b @ mixture - self.matrix @ (x @ mixture), error
            # Equations whose terms all cancel to rounding errors of the others cannot be met to any relative accuracy.
            error = float((np.abs(residual) / (scale + 1e-20 * scale.max() + 1e-290)).max())
            if error <= 1e-13 or error > previous / 2 or self.refinements == 2:
                break
            x += self._inverse(b - self.matrix @ x)
        return x, scale, error
