"""The linear systems of Radau's stage equations, for many runs: dense inverses if small, and else sparse factors."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.radau import ORDER_FIVE
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import Matrix

Solver: TypeAlias = Callable[[np.ndarray], np.ndarray]

REAL_SHIFT = ORDER_FIVE.shifts[0].real
COMPLEX_SHIFT = ORDER_FIVE.shifts[1]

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
    def algebraic(self) -> bool: ...

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray: ...

    def jacobians(self, X: np.ndarray, U: np.ndarray, sizes: np.ndarray) -> np.ndarray | list[sps.csc_array]: ...


class Factors:
    """Each run's Jacobian J, and (shift M / h - J)^-1 for the real and the complex shift of the method.

    `lengths` holds the step length h for which each run is factorized, or NaN. Vectors stand one to a row.
    """

    def __init__(self, system: System, count: int, order: int) -> None:
        self.system = system
        self.order = order
        self.lengths = np.full(count, np.nan)
        self._jacobians: dict[int, Matrix] = {}
        self._dense_inverses: list[np.ndarray] = []
        self._sparse_solvers: dict[int, dict[float, list[Solver]]] = {}

    def linearize(self, runs: np.ndarray, X: np.ndarray, U: np.ndarray, sizes: np.ndarray) -> None:
        """Take new Jacobians at the states `X`, which vary by `sizes`, and at the inputs in the columns of `U`."""
        for run, jacobian in zip(runs.tolist(), self.system.jacobians(X.T, U, sizes.T), strict=True):
            self._jacobians[run] = jacobian
            self._sparse_solvers[run] = {}
        self.lengths[runs] = np.nan

    def _shifted(self, runs: np.ndarray, shifts: np.ndarray) -> np.ndarray | list[sps.csc_array]:
        """shift M - J for each run."""
        mass = self.system.stored_mass
        if sps.issparse(self._jacobians[runs[0]]):
            mass = sps.eye_array(self.order, format='csc') if mass is None else sps.csc_array(mass)
            return [shift * mass - self._jacobians[run] for run, shift in zip(runs, shifts, strict=True)]
        mass = np.eye(self.order) if mass is None else mass @ np.eye(self.order)
        return shifts[:, None, None] * mass - np.array([self._jacobians[run] for run in runs])

    def factorize(self, runs: np.ndarray, lengths: np.ndarray) -> None:
        """Prepare the solves for steps of these `lengths`."""
        if sps.issparse(self._jacobians[runs[0]]):
            for run, length in zip(runs.tolist(), lengths.tolist(), strict=True):
                self._factorize_sparse(run, length)
            return
        if not self._dense_inverses:
            count = len(self.lengths)
            shape = (count, self.order, self.order)
            self._dense_inverses = [np.empty(shape), np.empty(shape, dtype=complex)]
        for inverses, shift in zip(self._dense_inverses, (REAL_SHIFT, COMPLEX_SHIFT), strict=True):
            inverses[runs] = _inverted(np.asarray(self._shifted(runs, shift / lengths)))
        self.lengths[runs] = lengths

    def _factorize_sparse(self, run: int, length: float) -> None:
        kept = self._sparse_solvers[run]
        length = next((known for known in kept if abs(known / length - 1) < SAME_LENGTH), length)
        if length in kept:
            kept[length] = kept.pop(length)  # It is now the most recently used.
        else:
            if len(kept) == KEPT_LENGTHS:
                del kept[next(iter(kept))]
            matrices = [self._shifted(np.array([run]), np.array([shift / length]))[0]
                        for shift in (REAL_SHIFT, COMPLEX_SHIFT)]
            kept[length] = [_sparse_solver(matrix) for matrix in matrices]
        self.lengths[run] = length

    def solve(self, runs: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Solve for the rows of `B`: with the real shift if they are real, and else with the complex one."""
        shift_number = 1 if np.iscomplexobj(B) else 0
        if self._dense_inverses:
            return (self._dense_inverses[shift_number][runs] @ B[:, :, None])[:, :, 0]
        solvers = [self._sparse_solvers[run][self.lengths[run]][shift_number] for run in runs]
        return np.array([solver(b) for solver, b in zip(solvers, B, strict=True)])

    def newton_change(self, runs: np.ndarray, defects: np.ndarray) -> np.ndarray:
        """The change of the stages, for the defects of their equations. Both have the shape (runs, 3, order)."""
        to_real, to_complex = ORDER_FIVE.to_systems
        from_real, from_complex = ORDER_FIVE.from_systems.T[:, :, None]
        real = self.solve(runs, to_real.real @ defects)
        pair = self.solve(runs, to_complex.real @ defects + 1j * (to_complex.imag @ defects))
        return from_real.real * real[:, None] + (from_complex * pair[:, None]).real

    def spread(self, runs: np.ndarray, lengths: np.ndarray, B: np.ndarray) -> np.ndarray:
        """About how far states with M x = the rows of `B` move each state within these `lengths` of time."""
        shifts = COMPLEX_SHIFT / lengths
        matrices = self._shifted(runs, shifts)
        right_sides = B * shifts[:, None]
        if isinstance(matrices, list):
            return np.abs([_sparse_solver(matrix)(b) for matrix, b in zip(matrices, right_sides, strict=True)])
        return np.abs(_inverted(matrices) @ right_sides[:, :, None])[:, :, 0]

    def noise(self, runs: np.ndarray, X: np.ndarray) -> np.ndarray:
        """About how far rounding in the terms of f moves each state in a step."""
        term_sizes = np.array([abs(self._jacobians[run]) @ np.abs(x) for run, x in zip(runs, X, strict=True)])
        irregular_phases = np.exp(1j * np.arange(self.order) ** 2)
        return CHAINED * np.abs(self.solve(runs, term_sizes * irregular_phases))


def _sparse_solver(matrix: sps.csc_array) -> Solver:
    try:
        return splu(matrix, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0.01, panel_size=1, relax=1).solve
    except RuntimeError:  # It is singular or not finite, so Newton's method must fail.
        return lambda b: np.nan * b


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix, or NaN for a singular one."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.nan * matrices
        return np.concatenate([_inverted(matrix[None]) for matrix in matrices])
