"""Well-conditioned realizations of given modes, and the output map that fits best.

For fixed (F, G) the index is ||Phi [H, D]^T - target||^2, where the columns of Phi are the weighted values of
(sI - F)^-1 G. Partial fractions make these dependent when poles cluster. The states of a chain of all-pass sections are
a basis of the same functions, orthonormal in H2 for stable poles that the points resolve.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import column_norms
from pymor_lsmm.algebra.rounding import RANK, SOLVED
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined


class Realization(NamedTuple):
    """The model H (sI - F)^-1 G + D with an upper quasi-triangular F, and its relative misfit."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    D: np.ndarray
    misfit: float

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> 'Realization':
        """Any real model in its Schur form, with the misfit of the zero model until a better one is known."""
        F, Z = spla.schur(A)
        return cls(F, Z.T @ B, C @ Z, D, 1.0)

    def shifted(self, offset: float) -> 'Realization':
        """With `offset` added to each pole. That changes between the variables z and z - 1 of discrete time."""
        return self._replace(F=self.F + offset * np.eye(len(self.F)))


def cascade(conditions: Conditions, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Realize `modes` as a chain of all-pass sections.

    For stable poles that the points resolve this is the input-normal form F + F^T + G G^T = 0, whose states are
    orthonormal however the poles cluster. Other sections are all-pass about a line to the right of their pole.
    The chain starts with the rightmost pole, so no section cancels a later one.
    """
    return chain(conditions, sections_of(conditions, modes.take(chain_order(modes.poles))))


def chain_order(poles: np.ndarray) -> np.ndarray:
    return np.lexsort((np.abs(poles), -poles.real))


def _widths(conditions: Conditions, poles: np.ndarray) -> np.ndarray:
    nearest = conditions.distances(poles)[0]
    return np.maximum(np.abs(poles.real), np.minimum(nearest / 10, np.maximum(np.abs(poles), conditions.span[0])))


def sections_of(conditions: Conditions, modes: Modes) -> Modes:
    """The direction that each mode needs in a chain, behind the modes before it."""
    poles, directions = modes.poles, modes.directions.astype(complex)
    for i, width in enumerate(_widths(conditions, poles[:-1]) if directions.shape[1] > 1 else ()):
        size = 2 if poles[i].imag else 1
        blocks, rows = _sections(poles[i:i + 1], np.array([width]), directions[i:i + 1])
        block, G = blocks[0, :size, :size], rows[0, :size]
        directions[i + 1:] = _pass_through(block + G @ G.T, G, poles[i + 1:], directions[i + 1:])
    return Modes(poles, directions)


def chain(conditions: Conditions, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """(F, G) of the chain whose sections have these poles and directions."""
    poles, sizes = modes.poles[::-1], modes.sizes[::-1]
    blocks, rows = _sections(poles, _widths(conditions, poles), modes.directions[::-1])
    used = np.arange(2) < sizes[:, None]
    G, section = rows[used], np.repeat(np.arange(len(poles)), sizes)
    F = np.where(section[:, None] < section, -G @ G.T, 0)
    F[section[:, None] == section] = blocks[used[:, :, None] & used[:, None]]
    if conditions.discrete:
        solved = np.linalg.solve(np.eye(len(F)) - F / 2, np.hstack([F, G]))
        return np.where(section[:, None] <= section, solved[:, :len(F)], 0), solved[:, len(F):]
    return F, G


def _sections(poles: np.ndarray, widths: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The input-normal pair of each pole at the distance `widths` from the axis, shifted to the pole's real part.

    Each pair has two rows, of which a real pole uses the first.
    """
    directions = np.where(directions.any(axis=1, keepdims=True), directions, 1)
    real, turn, inputs = poles.imag == 0, np.hypot(widths, poles.imag), directions.shape[1]
    G = np.zeros((len(poles), 2, inputs))
    if inputs == 1 or real.all():
        G[:, 0, 0] = 2 * np.sqrt(widths)
    else:
        # The columns [radius G, adj(F) G] are a factor of the Gramian of a pair of order two.
        factor = np.hstack([turn[:, None] * directions, (-widths - 1j * poles.imag)[:, None] * directions])
        Q, R = np.linalg.qr(np.stack([factor.real, factor.imag], axis=2))
        G[:] = 2 * np.sqrt(widths)[:, None, None] * Q[:, :inputs].mT
        turn = np.sqrt((turn**2 - np.linalg.det(G @ G.mT) / 4).clip(0)) * np.where(R[:, 0, 0] * R[:, 1, 1] > 0, -1, 1)
    blocks = turn[:, None, None] * [[0, 1], [-1, 0]] - G @ G.mT / 2 + (poles.real + widths)[:, None, None] * np.eye(2)
    if real.any():
        rows = directions[real].real
        blocks[real, 0, 0] = poles[real].real
        G[real, 0] = rows * (np.sqrt(2 * widths[real]) / np.linalg.norm(rows, axis=1))[:, None]
    return blocks, G


def _pass_through(zeros: np.ndarray, G: np.ndarray, poles: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The directions that later modes need behind a section. A repeated mode keeps its own, and forms a chain."""
    coupling = np.linalg.solve(poles[:, None, None] * np.eye(len(G)) - zeros.T, (directions @ G.T)[:, :, None])
    passed = directions + coupling[:, :, 0] @ G
    lost = np.linalg.norm(passed, axis=1) <= SOLVED * np.linalg.norm(directions, axis=1)
    passed = np.where(lost[:, None], directions, passed)
    return passed / column_norms(passed.T)[:, None]


def constants(conditions: Conditions) -> np.ndarray:
    """The row functions that a fitted feedthrough adds to the basis."""
    unit = np.eye(conditions.inputs)[:, :conditions.inputs * conditions.feedthrough]
    return conditions.jets.one[:, None, None] * unit


def fit_output(conditions: Conditions, F: np.ndarray, G: np.ndarray) -> Realization:
    """Solve F P + G L = P S, then minimize the index over H (and D) subject to the exact conditions."""
    output, residual = solve_output(conditions, F, G)
    D = output[:, len(F):] if conditions.feedthrough else np.zeros(conditions.values.shape[1:])
    return Realization(F, G, output[:, :len(F)], D, float(np.linalg.norm(residual)))


def realized(conditions: Conditions, modes: Modes, stable: bool = True) -> Realization:
    """The best model with about these modes."""
    return fit_output(conditions, *cascade(conditions, confined(conditions, modes, stable)))


def solve_output(conditions: Conditions, F: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best [H, D] and its relative residuals."""
    basis = conditions.measure(np.concatenate([conditions.jets.states(F, G), constants(conditions)], axis=2))
    exact, target = conditions.exact * conditions.inputs, conditions.target
    norms = column_norms(basis[exact:])
    basis = basis / norms
    if exact:
        scale = column_norms(basis[:exact].T)[:, None]
        solution = _solve(basis[:exact] / scale, target[:exact] / scale)
        free = spla.null_space(basis[:exact] / scale)
        solution += free @ _solve(basis[exact:] @ free, target[exact:] - basis[exact:] @ solution)
    else:
        solution = _solve(basis, target)
    return solution.T / norms, (target - basis @ solution).ravel() / conditions.norm


def _solve(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(matrix, target, rcond=RANK)[0]
