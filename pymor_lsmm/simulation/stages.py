"""The linear systems of Radau's stage equations, for many runs: dense inverses if small, and else sparse factors."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.radau import ORDER_FIVE
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import Matrix

REAL_SHIFT = ORDER_FIVE.shifts[0].real
COMPLEX_SHIFT = ORDER_FIVE.shifts[1]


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
    """Each run's Jacobian J, and (lambda M / h - J)^-1 for the real and the complex eigenvalue of the method."""

    def __init__(self, system: System, count: int, order: int) -> None:
        self.system, self.order = system, order
        self.lengths = np.full(count, np.nan)
        self.jacobians: dict[int, Matrix] = {}
        self.inverses: list[np.ndarray] = []
        self.solvers: list[dict[int, Callable[[np.ndarray], np.ndarray]]] = [{}, {}]

    def linearize(self, runs: np.ndarray, X: np.ndarray, U: np.ndarray, sizes: np.ndarray) -> None:
        self.jacobians.update(zip(runs.tolist(), self.system.jacobians(X.T, U, sizes.T), strict=True))
        self.lengths[runs] = np.nan

    def _shifted(self, runs: np.ndarray, shifts: np.ndarray) -> np.ndarray | list[sps.csc_array]:
        """shift M - J for each run."""
        mass = self.system.stored_mass
        if sps.issparse(self.jacobians[runs[0]]):
            mass = sps.eye_array(self.order, format='csc') if mass is None else sps.csc_array(mass)
            return [shift * mass - self.jacobians[run] for run, shift in zip(runs, shifts, strict=True)]
        mass = np.eye(self.order) if mass is None else mass @ np.eye(self.order)
        return shifts[:, None, None] * mass - np.array([self.jacobians[run] for run in runs])

    def factorize(self, runs: np.ndarray, lengths: np.ndarray) -> None:
        self.lengths[runs] = lengths
        for kind, shift in enumerate((REAL_SHIFT, COMPLEX_SHIFT)):
            if isinstance(matrices := self._shifted(runs, shift / lengths), list):
                self.solvers[kind].update(zip(runs.tolist(), map(_sparse_solver, matrices), strict=True))
                continue
            self.inverses = self.inverses or [np.empty((len(self.lengths), self.order, self.order), dtype=dtype)
                                              for dtype in (float, complex)]
            self.inverses[kind][runs] = _inverted(matrices)

    def spread(self, runs: np.ndarray, lengths: np.ndarray, B: np.ndarray) -> np.ndarray:
        """About how far states with M x = the rows of `B` move each state within these `lengths` of time."""
        shifts = COMPLEX_SHIFT / lengths
        matrices, B = self._shifted(runs, shifts), B * shifts[:, None]
        if isinstance(matrices, list):
            return np.abs([_sparse_solver(matrix)(b) for matrix, b in zip(matrices, B, strict=True)])
        return np.abs(_inverted(matrices) @ B[:, :, None])[:, :, 0]

    def solve(self, runs: np.ndarray, B: np.ndarray) -> np.ndarray:
        """For the rows of `B`: by the real eigenvalue if they are real, and else by the complex one."""
        kind = int(np.iscomplexobj(B))
        if self.inverses:
            return (self.inverses[kind][runs] @ B[:, :, None])[:, :, 0]
        return np.array([self.solvers[kind][run](b) for run, b in zip(runs, B, strict=True)])

    def noise(self, runs: np.ndarray, X: np.ndarray) -> np.ndarray:
        """About how far rounding in the terms of f moves each state in a step."""
        terms = np.array([abs(self.jacobians[run]) @ np.abs(x) for run, x in zip(runs, X, strict=True)])
        return CHAINED * np.abs(self.solve(runs, terms * np.exp(1j * np.arange(self.order) ** 2)))


def _sparse_solver(matrix: sps.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    try:
        return splu(matrix, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0.01, panel_size=1, relax=1).solve
    except RuntimeError:  # It is singular or not finite, so Newton's method must fail.
        return lambda b: np.nan * b


def _inverted(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.nan * matrices if len(matrices) == 1 else np.concatenate([_inverted(M[None]) for M in matrices])
