"""Periodic steady states by harmonic balance.

With the fundamental frequency w, the Fourier coefficients X_k of a periodic solution of M x' = f(x, u) satisfy

    i k w M X_k = f_k,

where the f_k come from an FFT of f on an even grid over one period. These equations are solved by a Newton-Krylov
method. A solution is a steady state only if it is stable, that is, if its Floquet multipliers lie in the unit circle.

In this module, the states X have shape (grid points, order). Inputs U and outputs y have one grid point to a column.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.fft import irfft, rfft
from scipy.optimize import NoConvergence, newton_krylov
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import HALF_DIGITS, ROUNDING, SINGULAR, SQUARED, TINY, UNRESOLVED
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.pencil import Factor, Pencil

TARGET_ERROR = 1e-8
"""The error that is aimed at, relative to the size of the output."""

TARGET_ERROR_WITH_KINKS = 1e-4
"""The same for a model with kinks, whose harmonics decay slowly."""

MAX_ERROR = 100 * TARGET_ERROR_WITH_KINKS
"""A solution with a larger error on the finest grid is given up."""

CONTINUATION_TOLERANCE = 1e-3
"""The tolerance of Newton's method while the amplitude is raised."""

COARSE_GRID_TOLERANCE = 1e-5
"""The tolerance of Newton's method on the first grids, whose own error is larger."""

LINEAR_SHARE = 1e-4
"""At this share of the input's amplitude, the model is taken to be linear."""

MIN_CONTINUATION_STEP = 1 / 64
"""If Newton's method fails even for this rise in the share of the amplitude, no periodic solution is found."""

SCALE_FLOORS = (1e-2, HALF_DIGITS, ROUNDING, UNRESOLVED)
"""Newton's method measures each state against its own size, but at least against such a share of the largest state."""

MAX_DENSE_ORDER = 64
"""Up to this order, the linearization is inverted as a dense matrix, for all harmonics at once."""

MAX_GRID_ENTRIES = 2**23
"""The grid is not refined beyond this number of grid points times states."""

TIMES_AT_ONCE = 2048
"""A Fourier series is evaluated at this many times at once, which limits the memory."""


class PeriodicOutput(NamedTuple):
    """The output `y` on an even grid over one period of the `fundamental` frequency, and its relative `error`."""

    y: np.ndarray
    fundamental: float
    error: float

    def at(self, times: np.ndarray) -> np.ndarray:
        """The trigonometric interpolant at any `times`, in shape (outputs, times)."""
        count = self.y.shape[1]
        harmonics = np.arange(count // 2 + 1)
        multiplicity = np.full(len(harmonics), 2)  # All but the first and the last stand for a conjugate pair.
        multiplicity[[0, -1]] = 1
        spectrum = rfft(self.y) * multiplicity / count
        values = []
        for block in np.split(times, range(TIMES_AT_ONCE, len(times), TIMES_AT_ONCE)):
            waves = np.exp(1j * self.fundamental * np.outer(harmonics, block))
            values.append((spectrum @ waves).real)
        return np.hstack(values)


class _Solution(NamedTuple):
    """States, inputs and outputs on one grid, and the estimated relative error of the outputs."""

    X: np.ndarray
    U: np.ndarray
    y: np.ndarray
    error: float


class HarmonicBalance:
    """Finds the periodic steady states of a model under a generator with this `fundamental` frequency.

    The linearization, given as its `pencil`, is the preconditioner. It takes one factorization for each harmonic, and
    these are kept for all orbits.

    Attributes
    ----------
    coarsest, finest
        The least and the largest number of grid points.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, pencil: Pencil, fundamental: float) -> None:
        self.dynamics = dynamics
        self.exosystem = exosystem
        self.pencil = pencil
        self.fundamental = fundamental

        highest_harmonic = exosystem.highest_frequency / fundamental
        self.coarsest = 2 ** int(np.ceil(np.log2(4 * highest_harmonic + 4)))
        wanted = max(128 * self.coarsest, 2048)
        affordable = MAX_GRID_ENTRIES // dynamics.order
        self.finest = max(min(wanted, affordable), 2 * self.coarsest)
        # A solution on a coarser grid than this is checked for events between its points.
        power_of_two_below_half_of_finest = 2 ** (self.finest.bit_length() - 2)
        self._checking_grid = min(16 * self.coarsest, power_of_two_below_half_of_finest)

        has_matrices = all(matrix is not None for matrix in pencil.matrices)
        self._is_dense = has_matrices and dynamics.order <= MAX_DENSE_ORDER
        self._inverses = np.zeros(0, dtype=complex)
        self._factors: list[Factor] = []

    @property
    def factorizations(self) -> int:
        """The number of harmonics at which the linearization was factorized or inverted."""
        return len(self._inverses) + len(self._factors)

    def solve(self, omega0: np.ndarray, *, check_stability: bool = True) -> PeriodicOutput | None:
        """The steady output for omega(0) = `omega0`, or `None` if no stable periodic solution is found.

        The stability of a small model's solution is always checked, as that is cheap.
        """
        with np.errstate(all='ignore'), without_warnings():
            solution = self._solve_on_finer_grids(omega0)
            if solution is None or solution.error > MAX_ERROR:
                return None
            if (check_stability or self._is_dense) and self._is_unstable(solution):
                return None
        return PeriodicOutput(solution.y, self.fundamental, error=float(max(solution.error, TARGET_ERROR)))

    def _solve_on_finer_grids(self, omega0: np.ndarray) -> _Solution | None:
        """Solve on the coarsest grid, and double the grid until the output no longer changes."""
        X = self._raise_amplitude(self._inputs(omega0, self.coarsest))
        previous_change = np.inf
        while X is not None:
            coarse_y = self.dynamics.h(X.T, self._inputs(omega0, len(X)))
            count = 2 * len(X)
            U = self._inputs(omega0, count)
            tolerance = max(min(previous_change**2, COARSE_GRID_TOLERANCE), TARGET_ERROR)
            X = self._newton(_resample(X, count), U, tolerance)
            if X is None:
                return None
            y = self.dynamics.h(X.T, U)

            changes = np.abs(y - _resample(coarse_y.T, count).T).max(axis=1)
            change = (changes / (np.abs(y).max(axis=1) + TINY)).max()
            error, has_converged = _judge_refinement(change, previous_change)
            solution = _Solution(X, U, y, error)
            if has_converged and count < self._checking_grid and self._misses_an_event(solution, omega0, change):
                X = self._raise_amplitude(self._inputs(omega0, self._checking_grid))
                previous_change = np.inf
            elif has_converged or count >= self.finest:
                return solution
            else:
                previous_change = change
        return None

    def _inputs(self, omega0: np.ndarray, count: int) -> np.ndarray:
        """The inputs on a grid of `count` points."""
        times = 2 * np.pi / self.fundamental * np.arange(count) / count
        return self.exosystem.l(self.exosystem.trajectory(omega0, times))

    def _raise_amplitude(self, U: np.ndarray) -> np.ndarray | None:
        """Follow the periodic solution from the equilibrium, while the input grows from zero to `U`.

        This continuation takes as few steps as Newton's method allows, and gives `None` if it gets stuck.
        """
        X = np.zeros((U.shape[1], self.dynamics.order))
        slope = self._correction(X, U * LINEAR_SHARE) / LINEAR_SHARE
        if not slope.any():  # The model does not respond to small inputs.
            slope = self._correction(X, U)
        share = 0.0
        step = 1.0
        while share < 1:
            next_share = min(share + step, 1)
            prediction = X + (next_share - share) * slope
            next_X = self._newton(prediction, next_share * U, CONTINUATION_TOLERANCE)
            if next_X is None:
                step /= 2
                if step < MIN_CONTINUATION_STEP:
                    return None
            else:
                slope = (next_X - X) / (next_share - share)
                X = next_X
                share = next_share
                step *= 1.5
        return X

    def _newton(self, X: np.ndarray, U: np.ndarray, tolerance: float) -> np.ndarray | None:
        """Solve the equations on the grid of the guess `X`, or return `None` if that fails.

        The output may depend on states that are many decades smaller than the largest. So the solve is repeated with
        ever smaller states resolved, until the output has converged.
        """
        for floor in SCALE_FLOORS:
            solved = self._newton_krylov(X, U, tolerance, floor)
            if solved is None:
                return None if floor == SCALE_FLOORS[0] else X
            X = solved
            y = self.dynamics.h(X.T, U)
            corrected_y = self.dynamics.h((X + self._correction(X, U)).T, U)
            changes = np.abs(corrected_y - y).max(axis=1)
            if (changes <= tolerance * np.abs(y).max(axis=1)).all():
                break
        return X

    def _newton_krylov(self, X: np.ndarray, U: np.ndarray, tolerance: float, floor: float) -> np.ndarray | None:
        """One solve, with each state scaled by its size or by the share `floor` of the largest; `None` if it fails."""
        sizes = np.abs(X).max(axis=0)
        scale = np.maximum(sizes, floor * sizes.max()) + TINY

        def scaled_residual(scaled_X: np.ndarray) -> np.ndarray:
            return self._correction(scale * scaled_X, U) / scale

        try:
            scaled_X = newton_krylov(scaled_residual, X / scale, f_tol=tolerance / 10, maxiter=25, inner_maxiter=25,
                                     outer_k=0)
        except (NoConvergence, ValueError, ArithmeticError):
            return None
        return scale * scaled_X

    def _correction(self, X: np.ndarray, U: np.ndarray, harmonics: int | None = None) -> np.ndarray:
        """The preconditioned residual: the change of `X` that would solve the equations if the model were linear.

        It has the given number of `harmonics`, by default all that the grid resolves.
        """
        if harmonics is None:
            harmonics = len(X) // 2
        mass_spectrum = rfft(self.dynamics.mass(X.T).T, axis=0)[:harmonics]
        f_spectrum = rfft(self.dynamics.f(X.T, U).T, axis=0)[:harmonics]
        defect = f_spectrum - 1j * self.fundamental * np.arange(harmonics)[:, None] * mass_spectrum
        if not np.isfinite(defect).all():
            return np.full(X.shape, np.inf)
        correction = irfft(self._precondition(defect), len(X), axis=0)

        # The harmonic that alternates from point to point has no derivative on the grid, so it is held at zero.
        signs = np.ones((len(X), 1))
        signs[1::2] = -1
        return correction - signs * (signs * X).mean(axis=0)

    def _precondition(self, spectrum: np.ndarray) -> np.ndarray:
        """Apply (i k w M - A)^-1 to row k of `spectrum`, and factorize these matrices where that is not yet done."""
        count = len(spectrum)
        if self._is_dense:
            if len(self._inverses) < count:
                A, M = map(dense, self.pencil.matrices)
                shifts = 1j * self.fundamental * np.arange(count)
                self._inverses = np.linalg.inv(shifts[:, None, None] * M - A)
            return (self._inverses[:count] @ spectrum[:, :, None])[:, :, 0]

        for k in range(len(self._factors), count):
            self._factors.append(self.pencil.factorize(1j * self.fundamental * k))
        solutions = []
        for factor, row in zip(self._factors[:count], spectrum, strict=True):
            solution = factor.solve(self.pencil.space.from_numpy(row[:, None]))
            solutions.append(solution.to_numpy()[:, 0])
        return np.array(solutions)

    def _misses_an_event(self, solution: _Solution, omega0: np.ndarray, change: float) -> bool:
        """Whether something happens between the grid points, as when a threshold is crossed only briefly.

        It does if one correction on a much finer grid changes the output by more than the last refinement did.
        """
        X = _resample(solution.X, self._checking_grid)
        U = self._inputs(omega0, self._checking_grid)
        expected_y = _resample(solution.y.T, self._checking_grid).T
        corrected_X = X + self._correction(X, U, harmonics=len(solution.X) // 2)
        corrected_y = self.dynamics.h(corrected_X.T, U)
        allowed = max(3 * change, 1000 * TARGET_ERROR) * np.abs(corrected_y).max(axis=1)
        agrees = np.abs(corrected_y - expected_y).max(axis=1) <= allowed
        return not agrees.all()

    def _is_unstable(self, solution: _Solution) -> bool:
        """Whether small deviations from the periodic `solution` grow, so that no simulation would reach it.

        They obey M v' = J(t) v, where the Jacobian J is taken to be constant over each step of a coarse grid.
        """
        dynamics = self.dynamics
        M = dynamics.mass_matrix
        if M is None:
            return False
        stride = max(len(solution.X) // (2 * self.coarsest), 1)
        states = solution.X[::stride].T
        inputs = solution.U[:, ::stride]
        sizes = np.abs(states).max(axis=1)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        jacobians = dynamics.jacobians(states + dynamics.x0[:, None], inputs + dynamics.u0[:, None], sizes[:, None])
        step = 2 * np.pi / self.fundamental / states.shape[1]
        if self._is_dense and np.linalg.cond(dense(M)) < SINGULAR:
            return _has_large_multiplier(dense(M), np.array([dense(J) for J in jacobians]), step)
        return _power_iteration_grows(M, list(jacobians), step)


def _resample(values: np.ndarray, count: int) -> np.ndarray:
    """Interpolate periodic `values`, with one grid point to a row, on a finer grid of `count` points."""
    return count / len(values) * irfft(rfft(values, axis=0), count, axis=0)


def _judge_refinement(change: float, previous_change: float) -> tuple[float, bool]:
    """The error on the latest grid, and whether it is small enough, from the output's last two relative changes.

    A change measures the error of the coarser grid. The finer one has gained about the same factor again.
    """
    if not np.isfinite(previous_change):
        return change, change <= TARGET_ERROR
    error = change * min(change / previous_change, 1)
    has_kinks = change > previous_change / 20
    return error, error <= (TARGET_ERROR_WITH_KINKS if has_kinks else TARGET_ERROR)


def _has_large_multiplier(M: np.ndarray, jacobians: np.ndarray, step: float) -> bool:
    """Whether the monodromy matrix, which advances a deviation by one period, has an eigenvalue of modulus above 1."""
    transitions = spla.expm(step * np.linalg.solve(M, jacobians))
    monodromy = reduce(np.matmul, transitions[::-1])
    if not np.isfinite(monodromy).all():
        return True
    multipliers = np.linalg.eigvals(monodromy)
    return bool(np.abs(multipliers).max() >= 1 + SQUARED)


def _power_iteration_grows(M: Matrix, jacobians: list[Matrix], step: float) -> bool:
    """The same for a large model or a singular M: whether a random deviation still grows after ten periods.

    Each step replaces exp(z) by the L-stable approximation 1 / (1 - z + z^2 / 2) = 2 Im 1 / (z - 1 - i).
    """
    shifted_mass = (1 + 1j) * sps.csc_array(M)
    factors = [splu(sps.csc_array(step * sps.csc_array(J) - shifted_mass)) for J in jacobians]
    deviation = np.random.default_rng(0).standard_normal(M.shape[0])
    growth_per_period = []
    for _ in range(20):
        for factor in factors:
            deviation = 2 * factor.solve(M @ deviation + 0j).imag
        growth = np.linalg.norm(deviation) + TINY
        growth_per_period.append(growth)
        deviation /= growth
    return bool(np.log(growth_per_period[10:]).mean() > 0.02)
