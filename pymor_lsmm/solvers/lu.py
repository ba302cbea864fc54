"""LU decompositions of a matrix polynomial at a shift, tuned to the pattern and checked against the matrix."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np
import scipy.sparse as sps
from scipy.linalg import get_lapack_funcs

from pymor_lsmm.algebra.rounding import CHAINED, EPS, NO_SCALE, SMALL, SOLVED, SQUARED, TINY
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.sparse import Inverse, Pattern, sparse_lu

BACKWARD = 10 * CHAINED
"""The componentwise backward error above which the pivots count as poor."""

SENSITIVE, HOPELESS = 1e-3, 0.05
"""The change of a solution by rounding that gets a warning, and that makes its shift count as a pole."""


class PoleError(LSMMError):
    """A shift `point` at which sE - A is singular."""

    point: complex


def on_pole(s: complex) -> PoleError:
    error = PoleError(f'The point {format_point(s)} is a pole of the model, or within rounding of one (sE - A is '
                      'singular there in double precision); move or drop that point.')
    error.point = s
    return error


def warn_of_ill_conditioning() -> None:
    warn('The model is so ill-conditioned that rounding changes some moments by 0.1% to 5%; a coarser mesh may be '
         'more accurate.')


class Matrices:
    """The coefficients of a matrix polynomial, all dense or on one pattern, so that a shift costs one pass."""

    def __init__(self, matrices: Sequence[Matrix], signs: Sequence[int]) -> None:
        size = matrices[0].shape[0]
        filled = max(np.count_nonzero(M) if isinstance(M, np.ndarray) else M.nnz for M in matrices)
        self.pattern = Pattern(matrices) if size > 40 and filled < 0.15 * size**2 else None
        entries = self.pattern.entries if self.pattern else [dense(matrix).copy() for matrix in matrices]
        self.entries = [np.multiply(part, sign, out=part) for part, sign in zip(entries, signs, strict=True)]

    def combine(self, factors: np.ndarray, *, magnitudes: bool = False) -> Matrix:
        """The sum of the coefficients, or of their `magnitudes`, times `factors`."""
        total = reduce(np.add, (factor * (np.abs(part) if magnitudes else part)
                                for factor, part in zip(factors, self.entries, strict=True)))
        return self.pattern.matrix(total) if self.pattern else total


class LU:
    """Solves with T(s) for one shift.

    The fast decompositions choose their pivots on or near the diagonal, which can fail quietly. So the first solve is
    checked entry by entry, where the scaling of the states does not matter. If it fails, the solves are refined, and if
    that fails too, the matrix is scaled by that solution and decomposed with partial pivoting.
    """

    def __init__(self, matrices: Matrices, s: complex, *, quiet: bool = False) -> None:
        self.matrices, self.s = matrices, s
        self.quiet = quiet
        self.ill_conditioned = False
        self.powers = (s if s.imag else s.real) ** np.arange(len(matrices.entries))
        self.matrix = matrices.combine(self.powers)
        self.refinements: int | None = None
        if matrices.pattern is not None:
            with suppress(RuntimeError):
                self._inverse, self.fill = matrices.pattern.decompose(self.matrix)
                return
        self._inverse = self._pivot(self.matrix)

    def _pivot(self, matrix: Matrix) -> Inverse:
        if not sps.issparse(matrix):
            getrf, getrs = get_lapack_funcs(('getrf', 'getrs'), (matrix,))
            factors, pivots, singular = getrf(matrix)
            if singular:
                raise on_pole(self.s)
            self.fill = matrix.size
            return lambda b: getrs(factors, pivots, b)[0]
        try:
            lu = sparse_lu(matrix, False)
        except RuntimeError as error:
            raise on_pole(self.s) from error
        self.fill = lu.nnz
        return lu.solve

    def solve(self, b: np.ndarray) -> np.ndarray:
        """T(s)^-1 b."""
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
        """Solve, and check the result. If it is poor, factorize again with scaled rows; refuse a shift on a pole."""
        magnitudes = self.matrices.combine(np.abs(self.powers), magnitudes=True)
        x, scale, error = self._refine(b, magnitudes)

        def change(*rates: float) -> float:
            """That of x under relative changes of all entries. It tells a pole whatever the units are."""
            signs = np.cos(np.outer(np.arange(len(b)) ** 2.0, rates))
            return EPS * np.abs(self._inverse(scale[:, None] * signs)).max()

        if error <= BACKWARD and change(1) < SENSITIVE:
            return x
        rows = np.nan_to_num(scale / scale.max(), nan=0, posinf=0)
        rows = np.where(rows > SMALL, rows, magnitudes.sum(axis=1) / magnitudes.max())[:, None]
        scaled = self.matrix / rows if isinstance(self.matrix, np.ndarray) else sps.csc_array(self.matrix * (1 / rows))
        inverse = self._pivot(scaled)
        self._inverse = lambda b: inverse(b / rows)
        x, scale, _ = self._refine(b, magnitudes)
        if not change(1) < SENSITIVE:
            # A fine mesh of a beam is this sensitive too, but its nearest pole is not within rounding of the shift.
            slope = self.matrices.combine(np.arange(len(self.powers)) * np.roll(self.powers, 1))
            distance = np.linalg.norm(x) / np.linalg.norm(self._inverse(slope @ x))
            if not (change(1, 2, 3, 5) < HOPELESS and distance > SQUARED * abs(self.s)):
                raise on_pole(self.s)
            self.ill_conditioned = True
            if not self.quiet:
                warn_of_ill_conditioning()
        return x

    def _refine(self, b: np.ndarray, magnitudes: Matrix) -> tuple[np.ndarray, np.ndarray, float]:
        """The solution, the size of the terms in each equation, and the componentwise backward error."""
        x, error = self._inverse(b), np.inf
        for self.refinements in range(3):
            # One mixture of the columns, each scaled to its solution, stands for all of them.
            sizes = np.abs(x).max(axis=0)
            mixture = (1 + np.cos(np.arange(len(sizes))) / 2) / np.where(sizes > 0, sizes, np.inf)
            scale = magnitudes @ (np.abs(x) @ mixture)
            residual, previous = b @ mixture - self.matrix @ (x @ mixture), error
            # Equations whose terms all cancel to rounding errors of the others cannot be met to any relative accuracy.
            error = float((np.abs(residual) / (scale + NO_SCALE * scale.max() + TINY)).max())
            if error <= SOLVED or error > previous / 2 or self.refinements == 2:
                break
            x += self._inverse(b - self.matrix @ x)
        return x, scale, error
