"""Periodic steady states by harmonic balance.

With the fundamental frequency w, the Fourier coefficients of an orbit solve i k w M X_k = f_k(X, U), where the f_k come
from an FFT of f on an even grid. The orbit is stable if its Floquet multipliers lie inside the unit circle.
"""

from fractions import Fraction
from functools import reduce
from math import lcm

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.fft import irfft, rfft
from scipy.optimize import NoConvergence, newton_krylov
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import HALF_DIGITS, ROUNDING, SAME, SINGULAR, SQUARED, TINY, UNRESOLVED
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.pencil import Pencil
from pymor_lsmm.solvers.shifted import Factor

TOLERANCE = 1e-8
"""The error that is aimed at, relative to the size of the output."""

ROUGH_TOLERANCE = 1e-4
"""The same for a model with kinks, whose harmonics decay slowly."""

MAX_HARMONIC = 128
"""The highest frequency of a periodic generator, as a multiple of its fundamental."""

MAX_DENSE_ORDER = 64

ON_THE_WAY, FIRST_TOLERANCE = 1e-3, 1e-5
"""The same while the amplitude is raised, and on the first grids."""

FAINT = 1e-4
"""At this part of the amplitude, the model is taken to be linear."""


def fundamental(exosystem: Exosystem) -> float | None:
    """The frequency of which all those of the generator are small multiples, if there is one."""
    if exosystem.nonlinear:
        return None
    frequencies = exosystem.frequencies
    if not len(frequencies):
        return 1.0
    ratios = frequencies / frequencies[0]
    base = frequencies[0] / lcm(*(Fraction(ratio).limit_denominator(MAX_HARMONIC).denominator for ratio in ratios))
    multiples = frequencies / base
    return base if np.abs(multiples - multiples.round()).max() < SAME and multiples[-1] <= MAX_HARMONIC else None


def _refine(X: np.ndarray, count: int) -> np.ndarray:
    """The trigonometric interpolant of the rows of X on `count` points."""
    return count / len(X) * irfft(rfft(X, axis=0), count, axis=0)


class HarmonicBalance:
    """Solves M x' = f(x, u) on an even grid over one period, by Newton-Krylov steps.

    The linearization preconditions them, with one factorization for each harmonic that all orbits share. The grid is
    refined until the output no longer changes.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, pencil: Pencil, base: float) -> None:
        self.dynamics, self.exosystem, self.pencil, self.base = dynamics, exosystem, pencil, base
        self.small = dynamics.order <= MAX_DENSE_ORDER and all(matrix is not None for matrix in pencil.matrices)
        highest = exosystem.frequencies.max(initial=0) / base
        self.coarsest = 2 ** int(np.ceil(np.log2(4 * highest + 4)))
        self.finest = max(min(max(128 * self.coarsest, 2048), 2**23 // dynamics.order), 2 * self.coarsest)
        self.checked = min(16 * self.coarsest, 2 ** (self.finest.bit_length() - 2))
        self._inverses = np.zeros((0, dynamics.order, dynamics.order) if self.small else 0, dtype=complex)
        self._factors: list[Factor] = []

    @property
    def factorizations(self) -> int:
        return len(self._inverses) + len(self._factors)

    def _precondition(self, spectrum: np.ndarray) -> np.ndarray:
        """(i k base M - A)^-1 applied to row k."""
        count, pencil = len(spectrum), self.pencil
        if self.small:
            if len(self._inverses) < count:
                A, M = map(dense, pencil.matrices)
                self._inverses = np.linalg.inv(1j * self.base * np.arange(count)[:, None, None] * M - A)
            return (self._inverses[:count] @ spectrum[:, :, None])[:, :, 0]
        self._factors += [pencil.factorize(1j * self.base * k) for k in range(len(self._factors), count)]
        return np.array([factor.solve(pencil.space.from_numpy(row[:, None])).to_numpy()[:, 0]
                         for factor, row in zip(self._factors, spectrum, strict=False)])

    def _correction(self, X: np.ndarray, U: np.ndarray, harmonics: int | None = None) -> np.ndarray:
        """The step that would solve the equations if the model were linear. Time runs along the rows of X."""
        count = harmonics or len(X) // 2
        rates = 1j * self.base * np.arange(count)[:, None] * rfft(self.dynamics.mass(X.T).T, axis=0)[:count]
        defect = rfft(self.dynamics.f(X.T, U).T, axis=0)[:count] - rates
        if not np.isfinite(defect).all():
            return np.full(X.shape, np.inf)
        alternating = (-1.0) ** np.arange(len(X))[:, None]  # The highest harmonic has no derivative, and is held at 0.
        return irfft(self._precondition(defect), len(X), axis=0) - alternating * (alternating * X).mean(axis=0)

    def _newton(self, X: np.ndarray, U: np.ndarray, tolerance: float) -> np.ndarray | None:
        """Converge relative to the size of each state, down to states so small that the output does not feel them."""
        for floor in (1e-2, HALF_DIGITS, ROUNDING, UNRESOLVED):
            sizes = np.abs(X).max(axis=0)
            scale = np.maximum(sizes, floor * sizes.max()) + TINY
            try:
                X = scale * newton_krylov(lambda Z, scale=scale: self._correction(scale * Z, U) / scale, X / scale,
                                          f_tol=tolerance / 10, maxiter=25, inner_maxiter=25, outer_k=0)
            except (NoConvergence, ValueError, ArithmeticError):
                return None if floor == 1e-2 else X
            y = self.dynamics.h(X.T, U)
            change = self.dynamics.h((X + self._correction(X, U)).T, U) - y
            if (np.abs(change).max(axis=1) <= tolerance * np.abs(y).max(axis=1)).all():
                break
        return X

    def _continue(self, U: np.ndarray) -> np.ndarray | None:
        """Follow the orbit that grows out of the equilibrium, raising the amplitude in as few steps as will do."""
        X = np.zeros((U.shape[1], self.dynamics.order))
        slope, reached, step = self._correction(X, U * FAINT) / FAINT, 0.0, 1.0
        if not slope.any():
            slope = self._correction(X, U)
        while reached < 1:
            level = min(reached + step, 1)
            solved = self._newton(X + (level - reached) * slope, level * U, ON_THE_WAY)
            if solved is None:
                step /= 2
                if step < 1 / 64:
                    return None
            else:
                slope, X, reached, step = (solved - X) / (level - reached), solved, level, 1.5 * step
        return X

    def _inputs(self, omega0: np.ndarray, count: int) -> np.ndarray:
        return self.exosystem.l(self.exosystem.trajectory(omega0, 2 * np.pi / self.base * np.arange(count) / count))

    def solve(self, omega0: np.ndarray, *, check: bool = True) -> tuple[np.ndarray, float] | None:
        """The output over one period and its estimated relative error; `None` if no stable orbit is found."""
        with np.errstate(all='ignore'), without_warnings():
            X = self._continue(self._inputs(omega0, self.coarsest))
            error = np.inf
            while X is not None:
                count, coarse = 2 * len(X), self.dynamics.h(X.T, self._inputs(omega0, len(X)))
                U = self._inputs(omega0, count)
                X = self._newton(_refine(X, count), U, max(min(error**2, FIRST_TOLERANCE), TOLERANCE))
                if X is None:
                    break
                y = self.dynamics.h(X.T, U)
                previous = error
                change = np.abs(y - _refine(coarse.T, count).T).max(axis=1)
                error = (change / (np.abs(y).max(axis=1) + TINY)).max()
                # The change measures the coarser grid; the finer one has gained about as much again.
                estimate = error * min(error / previous, 1) if np.isfinite(previous) else np.inf
                slow = error > previous / 20
                enough = min(estimate, error) <= TOLERANCE or (slow and estimate <= ROUGH_TOLERANCE)
                if enough and count < self.checked and self._overlooks(X, y, omega0, error):
                    X, error = self._continue(self._inputs(omega0, self.checked)), np.inf
                elif enough or count >= self.finest:
                    if min(estimate, error) > 100 * ROUGH_TOLERANCE or ((check or self.small) and self._grows(X, U)):
                        break
                    return y, float(max(min(estimate, error), TOLERANCE))
        return None

    def _overlooks(self, X: np.ndarray, y: np.ndarray, omega0: np.ndarray, error: float) -> bool:
        """Whether something happens between the grid points, as when a threshold is crossed only briefly."""
        fine, expected = (_refine(values, self.checked) for values in (X, y.T))
        U = self._inputs(omega0, self.checked)
        found = self.dynamics.h((fine + self._correction(fine, U, len(X) // 2)).T, U).T
        allowed = max(3 * error, 1000 * TOLERANCE) * np.abs(found).max(axis=0)
        return not (np.abs(found - expected).max(axis=0) <= allowed).all()

    def _grows(self, X: np.ndarray, U: np.ndarray) -> bool:
        """Whether the orbit has a Floquet multiplier outside the unit circle, so that no simulation would reach it."""
        stride = max(len(X) // (2 * self.coarsest), 1)
        X, M = X[::stride].T, self.dynamics.mass_matrix
        if M is None:
            return False
        sizes, step = np.abs(X).max(axis=1), 2 * np.pi / self.base / X.shape[1]
        jacobians = self.dynamics.jacobians(X + self.dynamics.x0[:, None], U[:, ::stride] + self.dynamics.u0[:, None],
                                            np.where(sizes > 0, sizes, sizes.max() or 1)[:, None])
        if self.small and np.linalg.cond(dense(M)) < SINGULAR:
            flows = spla.expm(step * np.linalg.solve(dense(M), np.array([dense(J) for J in jacobians])))
            monodromy = reduce(np.matmul, flows[::-1])
            return not (np.isfinite(monodromy).all() and np.abs(np.linalg.eigvals(monodromy)).max() < 1 + SQUARED)
        # Power iteration, with exp(z) replaced by 1 / (1 - z + z^2 / 2) = 2 Im 1 / (z - 1 - i).
        solves = [splu(sps.csc_array(step * sps.csc_array(J) - (1 + 1j) * sps.csc_array(M))).solve for J in jacobians]
        v, growth = np.random.default_rng(0).standard_normal(self.dynamics.order), []
        for _ in range(20):
            for solve in solves:
                v = 2 * solve(M @ v + 0j).imag
            growth.append(np.linalg.norm(v) + TINY)
            v /= growth[-1]
        return bool(np.log(growth[10:]).mean() > 0.02)
