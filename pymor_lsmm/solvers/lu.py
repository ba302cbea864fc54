"""LU decompositions of a matrix polynomial T(s) = T_0 + s T_1 + ... at a shift s, with a check of their accuracy."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.linalg import get_lapack_funcs

from pymor_lsmm.algebra.rounding import CHAINED, EPS, NO_SCALE, SMALL, SOLVED, SQUARED, TINY
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.solvers.matrices import are_sparse, dense
from pymor_lsmm.solvers.sparse import Inverse, Pattern, sparse_lu

MAX_BACKWARD_ERROR = 10 * CHAINED
"""A larger componentwise backward error shows that a decomposition has chosen poor pivots."""

ILL_CONDITIONED_CHANGE = 1e-3
"""A solve counts as ill-conditioned if rounding errors in the matrix change its solution by this fraction."""

SINGULAR_CHANGE = 0.05
"""A shift counts as a pole if rounding errors in the matrix change the solution by this fraction."""

MAX_REFINEMENTS = 2
"""The most steps of iterative refinement in one solve."""


class PoleError(LSMMError):
    """sE - A is singular at the shift `point`."""

    point: complex


def on_pole(s: complex) -> PoleError:
    """Return the error for a shift that is a pole of the model."""
    error = PoleError(f'The point {format_point(s)} is a pole of the model, or within rounding of one (sE - A is '
                      'singular there in double precision); move or drop that point.')
    error.point = s
    return error


def warn_of_ill_conditioning() -> None:
    warn('The model is so ill-conditioned that rounding changes some moments by 0.1% to 5%; a coarser mesh may be '
         'more accurate.')


def real_if_possible(s: complex) -> complex:
    """Return a shift on the real axis as a float, so that the arithmetic with it stays real."""
    return s if s.imag else s.real


class Matrices:
    """The coefficients T_k = signs[k] * matrices[k], stored so that T(s) is formed in one pass over their entries.

    Attributes
    ----------
    pattern
        The sparsity pattern that all of them share, or `None` if they are stored as dense matrices.
    entries
        For each T_k, the dense matrix or the vector of its entries on the pattern.
    """

    def __init__(self, matrices: Sequence[Matrix], signs: Sequence[int]) -> None:
        self.pattern: Pattern | None = None
        if are_sparse(matrices):
            self.pattern = Pattern(matrices)
            self.entries = self.pattern.entries
        else:
            self.entries = [dense(matrix).copy() for matrix in matrices]
        for entries, sign in zip(self.entries, signs, strict=True):
            entries *= sign

    def combine(self, factors: np.ndarray, *, magnitudes: bool = False) -> Matrix:
        """Return sum_k factors[k] T_k. With `magnitudes`, the absolute values of the entries of T_k are used."""
        coefficients = map(np.abs, self.entries) if magnitudes else self.entries
        terms = (factor * entries for factor, entries in zip(factors, coefficients, strict=True))
        total = reduce(np.add, terms)
        return self.pattern.matrix(total) if self.pattern else total


class _CheckedSolution(NamedTuple):
    """A solution `x`, the size of the terms in each of its equations, and its componentwise backward error."""

    x: np.ndarray
    term_sizes: np.ndarray
    backward_error: float


class LU:
    """Solves with T(s) for one shift `s`.

    The fast sparse decompositions choose their pivots on or near the diagonal, which can fail without any error. So the
    first solve is checked equation by equation, a test that does not depend on the scaling of the states. If it fails,
    all solves use iterative refinement. If that fails too, the rows of the matrix are scaled, and it is decomposed
    again with partial pivoting.

    Attributes
    ----------
    fill
        The number of entries in the factors.
    ill_conditioned
        Whether the first solve has shown that rounding changes the solution by 0.1% or more. This also gives a
        warning, unless `quiet` is set.
    """

    def __init__(self, matrices: Matrices, s: complex, *, quiet: bool = False) -> None:
        self.matrices = matrices
        self.s = s
        self.quiet = quiet
        self.ill_conditioned = False
        self._powers = real_if_possible(s) ** np.arange(len(matrices.entries))
        self.matrix = matrices.combine(self._powers)
        self._checked = False
        self._refinements = 0
        self._inverse, self.fill = self._decompose()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return T(s)^-1 b for `b` of shape (order, columns). Raise a :class:`PoleError` if s is a pole."""
        if np.iscomplexobj(b) and not self.s.imag:
            parts = self.solve(np.hstack([b.real, b.imag]))
            columns = b.shape[1]
            return parts[:, :columns] + 1j * parts[:, columns:]
        if not self._checked and b.any():
            self._checked = True
            try:
                with np.errstate(all='ignore'):
                    return self._first_solve(b)
            except RuntimeError as error:  # SuperLU has taken over from the supernodal solver, and met a zero pivot.
                raise on_pole(self.s) from error
        x = self._inverse(b)
        for _ in range(self._refinements):
            x += self._inverse(b - self.matrix @ x)
        return x

    def _decompose(self) -> tuple[Inverse, int]:
        if self.matrices.pattern is not None:
            with suppress(RuntimeError):  # A zero pivot on the diagonal does not mean that the matrix is singular.
                return self.matrices.pattern.decompose(self.matrix)
        return self._decompose_with_pivoting(self.matrix)

    def _decompose_with_pivoting(self, matrix: Matrix) -> tuple[Inverse, int]:
        if sps.issparse(matrix):
            try:
                lu = sparse_lu(matrix, symmetric=False)
            except RuntimeError as error:
                raise on_pole(self.s) from error
            return lu.solve, lu.nnz
        getrf, getrs = get_lapack_funcs(('getrf', 'getrs'), (matrix,))
        factors, pivots, singular = getrf(matrix)
        if singular:
            raise on_pole(self.s)
        return lambda b: getrs(factors, pivots, b)[0], matrix.size

    def _first_solve(self, b: np.ndarray) -> np.ndarray:
        """Solve and check the result. If it is poor, decompose again, and find out whether the shift is a pole."""
        magnitudes = self.matrices.combine(np.abs(self._powers), magnitudes=True)
        solution = self._solve_and_choose_refinements(b, magnitudes)
        if solution.backward_error <= MAX_BACKWARD_ERROR and self._is_well_conditioned(solution):
            return solution.x

        self._decompose_with_scaled_rows(solution.term_sizes, magnitudes)
        solution = self._solve_and_choose_refinements(b, magnitudes)
        if self._is_well_conditioned(solution):
            return solution.x

        # A finely meshed beam is also this sensitive, but none of its poles is within rounding of the shift.
        usable = self._change_by_rounding(solution, trials=(1, 2, 3, 5)) < SINGULAR_CHANGE
        away_from_poles = self._distance_to_pole(solution.x) > SQUARED * abs(self.s)
        if not (usable and away_from_poles):
            raise on_pole(self.s)
        self.ill_conditioned = True
        if not self.quiet:
            warn_of_ill_conditioning()
        return solution.x

    def _is_well_conditioned(self, solution: _CheckedSolution) -> bool:
        return self._change_by_rounding(solution, trials=(1,)) < ILL_CONDITIONED_CHANGE

    def _change_by_rounding(self, solution: _CheckedSolution, trials: tuple[int, ...]) -> float:
        """Estimate the relative change of the solution if every entry of the matrix changes by a rounding error.

        This does not depend on the units of the equations. Each of the `trials` seeds one pseudo-random perturbation.
        """
        rows = np.arange(len(solution.x))
        signs = np.cos(np.outer(rows**2.0, trials))
        changes = self._inverse(solution.term_sizes[:, None] * signs)
        return EPS * np.abs(changes).max()

    def _distance_to_pole(self, x: np.ndarray) -> float:
        """Estimate the distance from s to the nearest pole as |x| / |dx/ds|."""
        exponents = np.arange(len(self._powers))
        derivative = self.matrices.combine(exponents * np.roll(self._powers, 1))  # sum_k k s^(k-1) T_k
        return float(np.linalg.norm(x) / np.linalg.norm(self._inverse(derivative @ x)))

    def _decompose_with_scaled_rows(self, term_sizes: np.ndarray, magnitudes: Matrix) -> None:
        """Divide each equation by the size of its terms, or by that of its entries if it has no terms to speak of."""
        relative_terms = np.nan_to_num(term_sizes / term_sizes.max(), nan=0, posinf=0)
        relative_entries = magnitudes.sum(axis=1) / magnitudes.max()
        row_sizes = np.where(relative_terms > SMALL, relative_terms, relative_entries)[:, None]
        if isinstance(self.matrix, np.ndarray):
            scaled = self.matrix / row_sizes
        else:
            scaled = sps.csc_array(self.matrix * (1 / row_sizes))
        scaled_inverse, self.fill = self._decompose_with_pivoting(scaled)
        self._inverse = lambda b: scaled_inverse(b / row_sizes)

    def _solve_and_choose_refinements(self, b: np.ndarray, magnitudes: Matrix) -> _CheckedSolution:
        """Solve, and refine for as long as that helps. Later solves take the same number of refinement steps."""
        x = self._inverse(b)
        previous_error = np.inf
        self._refinements = 0
        while True:
            solution = self._check(x, b, magnitudes)
            error = solution.backward_error
            if error <= SOLVED or error > previous_error / 2 or self._refinements == MAX_REFINEMENTS:
                return solution
            x += self._inverse(b - self.matrix @ x)
            previous_error = error
            self._refinements += 1

    def _check(self, x: np.ndarray, b: np.ndarray, magnitudes: Matrix) -> _CheckedSolution:
        # To save work, check one pseudo-random mixture of the columns, in which each solution has about the size 1.
        column_sizes = np.abs(x).max(axis=0)
        shares = 1 + np.cos(np.arange(len(column_sizes))) / 2
        mixture = shares / np.where(column_sizes > 0, column_sizes, np.inf)
        term_sizes = magnitudes @ (np.abs(x) @ mixture)
        residual = b @ mixture - self.matrix @ (x @ mixture)
        # An equation whose terms are all rounding errors of the other equations cannot be met to any relative accuracy.
        reference = term_sizes + NO_SCALE * term_sizes.max() + TINY
        return _CheckedSolution(x, term_sizes, backward_error=float((np.abs(residual) / reference).max()))
