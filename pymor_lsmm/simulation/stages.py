"""The linear systems of Radau's stage equations, for many runs: dense inverses if small, and else sparse factors."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.radau import ORDER_FIVE
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.process import cached_property

Solver: TypeAlias = Callable[[np.ndarray], np.ndarray]

REAL_SHIFT = ORDER_FIVE.shifts[0].real
COMPLEX_SHIFT = ORDER_FIVE.shifts[1]

# The three stage equations decouple into a real and a complex system. These real matrices lead to the first, and to the
# real and imaginary parts of the second, and back again.
_TO_SYSTEMS = np.vstack([ORDER_FIVE.to_systems.real, ORDER_FIVE.to_systems[1].imag])
_FROM_SYSTEMS = np.column_stack([ORDER_FIVE.from_systems.real, -ORDER_FIVE.from_systems[:, 1].imag])

SAME_LENGTH = 0.05
"""A step within this share of the length that was factorized keeps those factors."""

KEPT_LENGTHS = 3
"""A run keeps its sparse factors for this many step lengths, as its steps tend to go up and down among a few."""


class System(Protocol):
    """The equations, with one state and one input to a column. `stored_mass` is `None` for the identity.

    They are `algebraic` if that is singular.
    """

    @property
    def stored_mass(self) -> Matrix | None: ...

    @property
    def sparse_mass(self) -> sps.csc_array: ...

    @property
    def algebraic(self) -> bool: ...

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray: ...

    def jacobians(self, X: np.ndarray, U: np.ndarray, sizes: np.ndarray) -> np.ndarray | list[sps.csc_array]: ...


class _SparsePencil:
    """The matrices shift M - J for one sparse Jacobian J, and their factors.

    M and J are stored on one pattern, so a matrix costs one line of arithmetic on arrays. Its transpose is what is
    factorized, as SuperLU solves a third faster with transposed factors.
    """

    def __init__(self, mass: sps.csc_array, jacobian: sps.csc_array) -> None:
        self._matrix = (mass + 1j * jacobian).T.tocsc()  # The real part holds M, and the imaginary part J.
        self._mass_entries = self._matrix.data.real.copy()
        self._jacobian_entries = self._matrix.data.imag.copy()
        self.absolute_jacobian = abs(jacobian)
        self._solvers_by_length: dict[float, list[Solver]] = {}

    def solver(self, shift: complex) -> Solver:
        """Solves with `shift` M - J."""
        self._matrix.data = shift * self._mass_entries - self._jacobian_entries
        try:
            factors = splu(self._matrix, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0.01, panel_size=1, relax=1)
        except RuntimeError:  # It is singular or not finite, so Newton's method must fail.
            return lambda b: np.nan * b
        return partial(factors.solve, trans='T')

    def solvers_near(self, length: float) -> tuple[float, list[Solver]]:
        """A step length near `length`, and its solvers for the real and the complex shift. Recent ones are kept."""
        kept = self._solvers_by_length
        length = next((known for known in kept if abs(known / length - 1) < SAME_LENGTH), length)
        solvers = kept.pop(length, None)
        if solvers is None:
            if len(kept) == KEPT_LENGTHS:
                del kept[next(iter(kept))]
            solvers = [self.solver(REAL_SHIFT / length), self.solver(COMPLEX_SHIFT / length)]
        kept[length] = solvers  # It is now the most recently used.
        return length, solvers


class Factors:
    """Each run's Jacobian J, and (shift M / h - J)^-1 for the real and the complex shift of the method.

    `lengths` holds the step length h for which each run is factorized, or NaN. Vectors stand one to a row.
    """

    def __init__(self, system: System, count: int, order: int) -> None:
        self.system = system
        self.order = order
        self.lengths = np.full(count, np.nan)
        self._dense_jacobians = np.empty(0)
        self._dense_inverses: list[np.ndarray] = []
        self._pencils: dict[int, _SparsePencil] = {}
        self._sparse_solvers: dict[int, list[Solver]] = {}

    @cached_property
    def _dense_mass(self) -> np.ndarray:
        return self.system.sparse_mass.toarray()

    def linearize(self, runs: np.ndarray, X: np.ndarray, U: np.ndarray, sizes: np.ndarray) -> None:
        """Take new Jacobians at the states `X`, which vary by `sizes`, and at the inputs in the columns of `U`."""
        jacobians = self.system.jacobians(X.T, U, sizes.T)
        self.lengths[runs] = np.nan
        if isinstance(jacobians, list):
            for run, jacobian in zip(runs.tolist(), jacobians, strict=True):
                self._pencils[run] = _SparsePencil(self.system.sparse_mass, jacobian)
            return
        if not self._dense_inverses:
            shape = (len(self.lengths), self.order, self.order)
            self._dense_jacobians = np.empty(shape)
            self._dense_inverses = [np.empty(shape), np.empty(shape, dtype=complex)]
        self._dense_jacobians[runs] = jacobians

    def _dense_inverse(self, runs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(shift M - J)^-1 for each run."""
        return _inverted(shifts[:, None, None] * self._dense_mass - self._dense_jacobians[runs])

    def factorize(self, runs: np.ndarray, lengths: np.ndarray) -> None:
        """Prepare the solves for steps of these `lengths`."""
        if self._pencils:
            for run, length in zip(runs.tolist(), lengths.tolist(), strict=True):
                self._sparse_solvers.pop(run, None)  # This frees old factors before new ones are made.
                factorized_length, solvers = self._pencils[run].solvers_near(length)
                self.lengths[run] = factorized_length
                self._sparse_solvers[run] = solvers
            return
        for inverses, shift in zip(self._dense_inverses, (REAL_SHIFT, COMPLEX_SHIFT), strict=True):
            inverses[runs] = self._dense_inverse(runs, shift / lengths)
        self.lengths[runs] = lengths

    def solve(self, runs: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Solve for the rows of `B`: with the real shift if they are real, and else with the complex one."""
        shift_number = 1 if np.iscomplexobj(B) else 0
        if self._pencils:
            solvers = [self._sparse_solvers[run][shift_number] for run in runs.tolist()]
            return np.array([solver(b) for solver, b in zip(solvers, B, strict=True)])
        return (self._dense_inverses[shift_number][runs] @ B[:, :, None])[:, :, 0]

    def newton_change(self, runs: np.ndarray, defects: np.ndarray) -> np.ndarray:
        """The change of the stages, for the defects of their equations. Both have the shape (runs, 3, order)."""
        decoupled = _TO_SYSTEMS @ defects
        decoupled[:, 0] = self.solve(runs, decoupled[:, 0])
        pair = self.solve(runs, decoupled[:, 1] + 1j * decoupled[:, 2])
        decoupled[:, 1] = pair.real
        decoupled[:, 2] = pair.imag
        return _FROM_SYSTEMS @ decoupled

    def spread(self, runs: np.ndarray, lengths: np.ndarray, B: np.ndarray) -> np.ndarray:
        """About how far states with M x = the rows of `B` move each state within these `lengths` of time."""
        shifts = COMPLEX_SHIFT / lengths
        right_sides = B * shifts[:, None]
        if self._pencils:
            solvers = (self._pencils[run].solver(shift) for run, shift in zip(runs.tolist(), shifts, strict=True))
            return np.abs([solver(b) for solver, b in zip(solvers, right_sides, strict=True)])
        return np.abs(self._dense_inverse(runs, shifts) @ right_sides[:, :, None])[:, :, 0]

    def noise(self, runs: np.ndarray, X: np.ndarray) -> np.ndarray:
        """About how far rounding in the terms of f moves each state in a step."""
        if self._pencils:
            pencils = [self._pencils[run] for run in runs.tolist()]
            term_sizes = np.array([pencil.absolute_jacobian @ x for pencil, x in zip(pencils, np.abs(X), strict=True)])
        else:
            term_sizes = (np.abs(self._dense_jacobians[runs]) @ np.abs(X)[:, :, None])[:, :, 0]
        return CHAINED * np.abs(self.solve(runs, term_sizes * self._irregular_phases))

    @cached_property
    def _irregular_phases(self) -> np.ndarray:
        return np.exp(1j * np.arange(self.order) ** 2)


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix, or NaN for a singular one."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.nan * matrices
        return np.concatenate([_inverted(matrix[None]) for matrix in matrices])
