"""Poles with input directions: all of a model that the fit treats as nonlinear unknowns.

In W = sum_k c_k b_k^T / (s - p_k) + D, a mode is (p_k, b_k) with its conjugate. The c_k and D enter linearly.
"""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.dense import column_norms
from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING, SAME, SPLIT
from pymor_lsmm.linear.fit.conditions import Conditions

WIDEST_FLOOR = 1e-4
"""The most that the damping floor is, as a part of the spacing of the points."""

FARTHEST = 1 / SPLIT
"""A pole this far above the points acts on them as a constant and a slope, up to rounding."""


class Modes(NamedTuple):
    """Poles in the half-plane, one of each conjugate pair, and a row of input directions for each."""

    poles: np.ndarray
    directions: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of states of each mode."""
        return np.where(self.poles.imag != 0, 2, 1)

    @property
    def order(self) -> int:
        return int(self.sizes.sum())

    def take(self, indices: np.ndarray | list[int]) -> 'Modes':
        return Modes(self.poles[indices], self.directions[indices])

    def extend(self, other: 'Modes') -> 'Modes':
        return Modes(np.r_[self.poles, other.poles], np.vstack([self.directions, other.directions]))


def modes_of(conditions: Conditions, F: np.ndarray, G: np.ndarray) -> Modes:
    """The modes of a real pair (F, G)."""
    poles, left = np.linalg.eig(F.T)
    poles, directions = conditions.to_half_plane(poles.astype(complex)), (left.T @ G).astype(complex)
    # Rounding may turn a double real pole with two directions into a conjugate pair.
    spread = np.linalg.svd(np.stack([directions.real, directions.imag], axis=1), compute_uv=False)
    double = (np.abs(poles.imag) < SPLIT * np.abs(poles)) & (spread[:, -1] > 1e-3 * spread[:, 0]) & (G.shape[1] > 1)
    directions[double] = directions[double].real + directions[double].imag
    poles[double] = poles[double].real
    return Modes(poles, directions).take(poles.imag >= 0)


def dominant_directions(residues: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The leading right singular vectors of residues given in shape (poles, outputs, inputs)."""
    if residues.shape[2] == 1:
        return np.ones((len(poles), 1), dtype=complex)
    directions = np.linalg.svd(residues.astype(complex), full_matrices=False)[2][:, 0]
    directions[poles.imag == 0] = np.linalg.svd(residues[poles.imag == 0].real, full_matrices=False)[2][:, 0]
    return directions


def modal_basis(conditions: Conditions, modes: Modes) -> np.ndarray:
    """Two real row functions for each mode, in shape (coefficients, inputs, modes, 2).

    The second function of a real mode is zero.
    """
    poles = conditions.from_half_plane(modes.poles)
    upper = conditions.jets.fractions(poles)[:, None] * modes.directions.T
    lower = conditions.jets.fractions(poles.conj())[:, None] * modes.directions.T.conj()
    return np.stack([upper + lower, 1j * (upper - lower) * (poles.imag != 0)], axis=3)


def fitted_modes(conditions: Conditions, poles: np.ndarray) -> Modes:
    """Give `poles` the directions of the residues that fit best when their rank is not restricted."""
    modes = Modes(poles, np.ones((len(poles), 1), dtype=complex))
    if conditions.inputs == 1:
        return modes
    basis = modal_basis(conditions, modes).reshape(len(conditions.jets), -1)
    basis = conditions.weigh(np.column_stack([basis, conditions.jets.one * conditions.feedthrough]))
    norms = column_norms(basis)
    solution = np.linalg.lstsq(basis / norms, conditions.weigh(conditions.values), rcond=CHAINED)[0] / norms[:, None]
    residues = (solution[:-1:2] + 1j * solution[1::2]).reshape(len(poles), *conditions.values.shape[1:])
    return Modes(poles, dominant_directions(residues, poles))


def damping_floor(conditions: Conditions, poles: np.ndarray, misfit: float) -> np.ndarray:
    """The least distance from the axis for each pole of a stable model.

    It is a fraction of the local spacing of the points, small enough to leave the misfit nearly unchanged. It also
    exceeds the rounding error of the pole, which is large for a pair that is nearly a double one.
    """
    fraction = max(np.clip(1e-3 * misfit, SAME, WIDEST_FLOOR), conditions.margin)
    spacing = conditions.distances(poles)[1]
    rounding = (poles.imag != 0) * ROUNDING * spacing / np.maximum(np.abs(poles.imag) / spacing, SPLIT)
    return np.maximum(fraction * spacing, rounding + CHAINED * np.abs(poles)).clip(conditions.decay)


def pole_cap(conditions: Conditions) -> float:
    """The largest magnitude of a pole; beyond it a pole acts as a constant at all points."""
    return FARTHEST * max(conditions.span[1], conditions.discrete)


def confine(conditions: Conditions, poles: np.ndarray, stable: bool, misfit: float = 0) -> np.ndarray:
    """Move poles off the points and inside the cap, and for a stable model behind the damping floor."""
    cap = pole_cap(conditions)
    poles = poles * (cap / np.maximum(np.abs(poles), cap))
    if stable:
        poles = -np.abs(poles.real) + 1j * poles.imag
        poles = np.minimum(poles.real, -damping_floor(conditions, poles, misfit)) + 1j * poles.imag
    nearest, spacing = conditions.distances(poles)
    return np.where(nearest < SAME / 10 * spacing, poles - SAME * spacing, poles)


def confined(conditions: Conditions, modes: Modes, stable: bool, misfit: float = 0) -> Modes:
    """`modes` with their poles moved by :func:`confine`."""
    return modes._replace(poles=confine(conditions, modes.poles, stable, misfit))
