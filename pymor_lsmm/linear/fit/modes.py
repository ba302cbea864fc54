"""Sets of modes: the unknowns that enter the fit nonlinearly, where they may lie, and how to add or drop one.

A reduced transfer function is W(s) = sum_k c_k b_k^T / (s - p_k) + D. A *mode* is a pole p_k with its input direction
b_k, together with their conjugates. The output directions c_k and D enter linearly, so they follow from the modes.

Adding and dropping modes reaches minima that no local step does. Both are greedy, and rank all candidates without a new
fit. Let r be the residual, and N the basis functions of a candidate, made orthogonal to those of the present modes.
Then adding it lowers the index by r^T N (N^T N)^-1 N^T r. The cost of dropping a mode follows in the same way from the
inverse of the triangular factor of the basis.
"""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.dense import column_norms, triangular_factor
from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING, SAME, SPLIT
from pymor_lsmm.linear.fit.conditions import Conditions

WIDEST_FLOOR = 1e-4
"""The largest value of the :func:`damping_floor`, as a fraction of the spacing of the points."""

FARTHEST = 1 / SPLIT
"""A pole this many times faster than the highest point acts on all points as a constant and a slope, up to rounding."""


class Modes(NamedTuple):
    """Poles with their input directions.

    Attributes
    ----------
    poles
        The poles in the half-plane, one of each conjugate pair, in shape (modes,).
    directions
        The input directions, in shape (modes, inputs). Their lengths do not matter.
    """

    poles: np.ndarray
    directions: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of real states of each mode: 2 for a complex pole, and 1 for a real one."""
        return np.where(self.poles.imag != 0, 2, 1)

    @property
    def order(self) -> int:
        """The number of real states of all modes."""
        return int(self.sizes.sum())

    def take(self, indices: np.ndarray | list[int]) -> 'Modes':
        """The modes that the `indices`, or a mask, select."""
        return Modes(self.poles[indices], self.directions[indices])

    def extend(self, other: 'Modes') -> 'Modes':
        """These modes, followed by those of `other`."""
        return Modes(np.r_[self.poles, other.poles], np.vstack([self.directions, other.directions]))


def modes_of(conditions: Conditions, F: np.ndarray, G: np.ndarray) -> Modes:
    """The modes of a real pair (F, G)."""
    eigenvalues, left_vectors = np.linalg.eig(F.T)
    poles = conditions.time.images(eigenvalues.astype(complex))
    directions = (left_vectors.T @ G).astype(complex)
    if G.shape[1] > 1:
        # Rounding may turn a double real pole with two directions into a conjugate pair. Turn it back.
        singular_values = np.linalg.svd(np.stack([directions.real, directions.imag], axis=1), compute_uv=False)
        two_directions = singular_values[:, -1] > 1e-3 * singular_values[:, 0]
        double = two_directions & (np.abs(poles.imag) < SPLIT * np.abs(poles))
        directions[double] = directions[double].real + directions[double].imag
        poles[double] = poles[double].real
    return Modes(poles, directions).take(poles.imag >= 0)


def modal_basis(conditions: Conditions, modes: Modes) -> np.ndarray:
    """The two real row functions that span each mode, in shape (coefficients, inputs, modes, 2).

    With f = b^T / (s - p) and its conjugate function g, they are f + g and i (f - g). For a real pole the second is 0.
    """
    poles = conditions.time.offsets(modes.poles)
    f = conditions.jets.fractions(poles)[:, None] * modes.directions.T
    g = conditions.jets.fractions(poles.conj())[:, None] * modes.directions.T.conj()
    return np.stack([f + g, np.where(poles.imag != 0, 1j * (f - g), 0)], axis=3)


def fitted_modes(conditions: Conditions, poles: np.ndarray) -> Modes:
    """Modes with these `poles`. Their directions are those of the best residues of unrestricted rank."""
    scalar_modes = Modes(poles, np.ones((len(poles), 1), dtype=complex))
    if conditions.inputs == 1:
        return scalar_modes
    fractions = modal_basis(conditions, scalar_modes).reshape(len(conditions.jets), -1)
    basis = scalar_basis(conditions, fractions)
    norms = column_norms(basis)
    solution = np.linalg.lstsq(basis / norms, conditions.weigh(conditions.values), rcond=CHAINED)[0] / norms[:, None]
    residues = solution[:-1:2] + 1j * solution[1::2]
    residues = residues.reshape(len(poles), conditions.outputs, conditions.inputs)
    return Modes(poles, _dominant_directions(residues, poles))


def scalar_basis(conditions: Conditions, functions: np.ndarray) -> np.ndarray:
    """The weighted scalar `functions`, one to a column, and a last column for D, which is zero unless D is fitted."""
    constant = conditions.jets.one if conditions.feedthrough else np.zeros(len(conditions.jets))
    return conditions.weigh(np.column_stack([functions, constant]))


def _dominant_directions(residues: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The leading right singular vector of each of the `residues`, which have the shape (poles, outputs, inputs)."""
    if residues.shape[2] == 1:
        return np.ones((len(poles), 1), dtype=complex)
    real = poles.imag == 0
    directions = np.linalg.svd(residues.astype(complex), full_matrices=False).Vh[:, 0]
    directions[real] = np.linalg.svd(residues[real].real, full_matrices=False).Vh[:, 0]
    return directions


# Where the poles may lie.

def damping_floor(conditions: Conditions, poles: np.ndarray, misfit: float) -> np.ndarray:
    """The least distance from the imaginary axis that each of the `poles` of a stable model must keep.

    It is a fraction of the local spacing of the points, small enough to leave the `misfit` nearly unchanged. It also
    exceeds the rounding error of the pole, which is large for a conjugate pair that is nearly a double real pole.
    """
    fraction = max(np.clip(1e-3 * misfit, SAME, WIDEST_FLOOR), conditions.margin)
    _, spacing = conditions.distances(poles)
    separation = np.maximum(np.abs(poles.imag) / spacing, SPLIT)
    rounding_of_pairs = np.where(poles.imag != 0, ROUNDING * spacing / separation, 0)
    rounding = rounding_of_pairs + CHAINED * np.abs(poles)
    return np.maximum(fraction * spacing, rounding).clip(min=conditions.decay)


def pole_cap(conditions: Conditions) -> float:
    """The largest magnitude that a pole may have."""
    highest = conditions.span[1]
    return FARTHEST * max(highest, conditions.time.least_frequency_scale)


def confine(conditions: Conditions, poles: np.ndarray, *, stable: bool, misfit: float = 0) -> np.ndarray:
    """Move `poles` within the :func:`pole_cap` and off the points; if `stable`, also behind the damping floor."""
    cap = pole_cap(conditions)
    poles = poles * (cap / np.maximum(np.abs(poles), cap))
    if stable:
        poles = -np.abs(poles.real) + 1j * poles.imag
        poles = np.minimum(poles.real, -damping_floor(conditions, poles, misfit)) + 1j * poles.imag
    nearest, spacing = conditions.distances(poles)
    on_a_point = nearest < SAME / 10 * spacing
    return np.where(on_a_point, poles - SAME * spacing, poles)


def confined(conditions: Conditions, modes: Modes, *, stable: bool, misfit: float = 0) -> Modes:
    """`modes` with their poles moved by :func:`confine`."""
    return modes._replace(poles=confine(conditions, modes.poles, stable=stable, misfit=misfit))


# Adding and dropping modes.

def resize(conditions: Conditions, modes: Modes, order: int, *, stable: bool, pool: np.ndarray | None = None,
           keep_last: bool = False) -> Modes:
    """Drop the least useful modes and add the most useful ones, until they have `order` states.

    `pool` is as for :func:`grow`. With `keep_last`, the last mode is dropped only if no other is left.
    """
    if modes.order > order:
        modes = _prune(conditions, modes, order, keep_last=keep_last)
    while modes.order < order:
        modes = grow(conditions, modes, stable=stable, pool=pool, only_real=modes.order == order - 1)
    return modes


def grow(conditions: Conditions, modes: Modes, *, stable: bool, pool: np.ndarray | None = None,
         only_real: bool = False) -> Modes:
    """Append the mode that lowers the index most for each of its states.

    The candidates are the poles in `pool`, real poles across the span of the data, and resonances at the points where
    the residual is largest.
    """
    Q = np.linalg.qr(_normalized_basis(conditions, modes)).Q
    residual = conditions.target - Q @ (Q.T @ conditions.target)
    residual_functions = conditions.measure_adjoint(residual)

    low, high = conditions.span
    poles = -np.geomspace(low / 3, 10 * high, 12).astype(complex)
    if pool is not None:
        poles = np.r_[pool, poles]
    if only_real:
        poles = poles[poles.imag == 0]
    else:
        resonances = _resonances_at_peaks(conditions, residual_functions)
        poles = np.r_[poles, resonances]
    poles = confine(conditions, poles, stable=stable)

    candidates = Modes(poles, _steepest_directions(conditions, poles, residual_functions))
    decrease_per_state = _index_decreases(conditions, candidates, Q, residual) / candidates.sizes
    return modes.extend(candidates.take([int(decrease_per_state.argmax())]))


def _normalized_basis(conditions: Conditions, modes: Modes) -> np.ndarray:
    """The weighted basis functions of the modes and then those of D, as columns of norm 1."""
    used = np.arange(2) < modes.sizes[:, None]
    functions = conditions.with_constants(modal_basis(conditions, modes)[:, :, used])
    if functions.shape[2] == 0:
        return np.zeros((len(conditions.target), 0))
    basis = conditions.measure(functions)
    return basis / column_norms(basis)


def _resonances_at_peaks(conditions: Conditions, residual_functions: np.ndarray) -> np.ndarray:
    """Poles with three different dampings, beside each of the four points with the largest weighted residual."""
    weights = conditions.point_weights
    largest_entries = np.abs(residual_functions[conditions.jets.heads]).max(axis=(1, 2))
    heights = largest_entries / np.where(weights > 0, weights, np.inf)
    sites = conditions.sites[np.argsort(-heights, kind='stable')[:4]]
    _, spacing = conditions.distances(sites)
    return (1j * np.abs(sites.imag)[:, None] - spacing[:, None] * [0.3, 1, 4]).ravel()


def _steepest_directions(conditions: Conditions, poles: np.ndarray, residual_functions: np.ndarray) -> np.ndarray:
    """For each pole, the input direction of the small residue that lowers the index fastest."""
    roots = conditions.time.offsets(poles)
    entries = residual_functions.reshape(len(residual_functions), -1)
    fractions = conditions.jets.fractions
    gradients = fractions(roots).conj().T @ entries + fractions(roots.conj()).T @ entries.conj()
    return _dominant_directions(gradients.reshape(-1, conditions.inputs, conditions.outputs).mT, poles)


def _index_decreases(conditions: Conditions, candidates: Modes, Q: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """By how much each candidate alone lowers the index, if `Q` is an orthonormal basis of the present modes."""
    count = len(candidates.poles)
    functions = modal_basis(conditions, candidates)
    N = conditions.measure(functions.reshape(*functions.shape[:2], -1))
    N /= column_norms(N)
    N -= Q @ (Q.T @ N)

    overlaps = (N.T @ residual).reshape(count, 2, -1)
    blocks = N.T.reshape(count, 2, -1)
    grams = blocks @ blocks.mT
    ridges = ROUNDING * np.trace(grams, axis1=1, axis2=2) + CHAINED**2
    grams += ridges[:, None, None] * np.eye(2)
    return (overlaps * np.linalg.solve(grams, overlaps)).sum(axis=(1, 2))


def _prune(conditions: Conditions, modes: Modes, order: int, *, keep_last: bool) -> Modes:
    """Drop the least useful modes, one at a time, until they have at most `order` states."""
    basis = _normalized_basis(conditions, modes)
    count = basis.shape[1]
    outputs = conditions.outputs
    ridge = ROUNDING * np.eye(count, count + outputs)
    R = np.vstack([np.hstack([basis, conditions.target]), ridge])
    while modes.order > order:
        R = triangular_factor(R)  # After the first pass, its size does not depend on the number of points.
        sizes = modes.sizes
        states_saved = np.minimum(sizes, modes.order - order)
        costs = removal_costs(R, R.shape[1] - outputs, sizes) / states_saved
        if keep_last:
            costs[-1] = np.inf
        dropped = np.arange(len(costs)) == costs.argmin()
        R = np.delete(R, np.flatnonzero(np.repeat(dropped, sizes)), axis=1)
        modes = modes.take(~dropped)
    return modes


def removal_costs(R: np.ndarray, count: int, sizes: np.ndarray) -> np.ndarray:
    """By how much the index rises if each mode alone is dropped.

    `R` is the triangular factor of [basis, right-hand sides], where the basis has `count` columns. The modes own its
    leading columns, in groups of these `sizes`.
    """
    # The rows of the inverse that belong to a mode span the directions that only this mode can reach.
    inverse = np.linalg.inv(R[:count, :count])
    ends = np.cumsum(sizes)
    own_directions = np.linalg.qr(np.stack([inverse[ends - sizes], inverse[ends - 1]], axis=2)).Q
    squares = ((own_directions.mT @ R[:count, count:]) ** 2).sum(axis=2)
    return squares[:, 0] + np.where(sizes == 2, squares[:, -1], 0)
