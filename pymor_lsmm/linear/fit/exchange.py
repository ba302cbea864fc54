"""Greedy changes to a set of modes, which reach minima that no local step does.

With the residual r, new columns N that are made orthogonal to the present ones lower the index by r^T N (N^T N)^-1 N^T
r. The cost of removing columns follows likewise from the inverse of their triangular factor. So all candidates are
ranked without a new fit.
"""

import numpy as np

from pymor_lsmm.algebra.dense import column_norms, triangular_factor
from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING
from pymor_lsmm.linear.fit.cascade import constants
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confine, dominant_directions, modal_basis


def _columns(conditions: Conditions, modes: Modes) -> np.ndarray:
    """The normalized basis of the modes, followed by that of the feedthrough."""
    used = np.arange(2) < modes.sizes[:, None]
    functions = np.concatenate([modal_basis(conditions, modes)[:, :, used], constants(conditions)], axis=2)
    if functions.shape[2] == 0:
        return np.zeros((len(conditions.target), 0))
    basis = conditions.measure(functions)
    return basis / column_norms(basis)


def grow(conditions: Conditions, modes: Modes, pool: np.ndarray, stable: bool, *, real: bool = False) -> Modes:
    """Add the mode that lowers the index most for each of its states.

    The candidates are the poles in `pool`, resonances where the residual peaks, and real poles across the data.
    """
    Q = np.linalg.qr(_columns(conditions, modes))[0]
    residual = conditions.target - Q @ (Q.T @ conditions.target)
    pull = conditions.measure_adjoint(residual)
    low, high = conditions.span
    poles = np.r_[pool, -np.geomspace(low / 3, 10 * high, 12)]
    if real:
        poles = poles[poles.imag == 0]
    else:
        weights = conditions.point_weights
        peaks = np.abs(pull[conditions.jets.heads]).max(axis=(1, 2)) / np.where(weights > 0, weights, np.inf)
        sites = conditions.sites[np.argsort(-peaks, kind='stable')[:4]]
        widths = conditions.distances(sites)[1][:, None] * [0.3, 1, 4]
        poles = np.r_[poles, (1j * np.abs(sites.imag)[:, None] - widths).ravel()]
    poles = confine(conditions, poles, stable)

    roots, flat = conditions.from_half_plane(poles), pull.reshape(len(pull), -1)
    fractions = conditions.jets.fractions
    residues = fractions(roots).conj().T @ flat + fractions(roots.conj()).T @ flat.conj()
    candidates = Modes(poles, dominant_directions(residues.reshape(-1, *pull.shape[1:]).mT, poles))
    functions = modal_basis(conditions, candidates)
    basis = conditions.measure(functions.reshape(*functions.shape[:2], -1))
    basis /= column_norms(basis)
    basis -= Q @ (Q.T @ basis)
    blocks = basis.T.reshape(len(poles), 2, -1)
    overlap = (basis.T @ residual).reshape(len(poles), 2, -1)
    gram = blocks @ blocks.mT
    gram += (ROUNDING * np.trace(gram, axis1=1, axis2=2) + CHAINED**2)[:, None, None] * np.eye(2)
    gain = (overlap * np.linalg.solve(gram, overlap)).sum(axis=(1, 2))
    return modes.extend(candidates.take([int((gain / candidates.sizes).argmax())]))


def removal_costs(R: np.ndarray, count: int, sizes: np.ndarray) -> np.ndarray:
    """By how much the index rises when each mode alone is removed.

    `R` is the triangular factor of `count` basis functions, grouped by `sizes`, and of the right-hand sides.
    """
    inverse, ends = np.linalg.inv(R[:count, :count]), np.cumsum(sizes)
    duals = np.linalg.qr(np.stack([inverse[ends - sizes], inverse[ends - 1]], axis=2))[0]
    squares = ((duals.mT @ R[:count, count:]) ** 2).sum(axis=2)
    return squares[:, 0] + squares[:, -1] * (sizes == 2)


def _prune(conditions: Conditions, modes: Modes, order: int, spare: int) -> Modes:
    """Drop modes down to at most `order` states. After the first decomposition the number of points drops out."""
    basis, outputs = _columns(conditions, modes), conditions.target.shape[1]
    count = basis.shape[1]
    R = np.vstack([np.hstack([basis, conditions.target]), ROUNDING * np.eye(count, count + outputs)])
    while modes.order > order:
        R, sizes = triangular_factor(R), modes.sizes
        costs = removal_costs(R, R.shape[1] - outputs, sizes) / np.minimum(sizes, modes.order - order)
        costs[max(len(costs) - spare, 0):] = np.inf
        kept = np.arange(len(costs)) != costs.argmin()
        R, modes = np.delete(R, np.flatnonzero(np.repeat(~kept, sizes)), axis=1), modes.take(kept)
    return modes


def resize(conditions: Conditions, modes: Modes, order: int, pool: np.ndarray, stable: bool, *,
           spare: int = 0) -> Modes:
    """Drop the least useful modes and add the most useful ones until there are `order` states.

    The last `spare` modes are dropped only if nothing else is left.
    """
    if modes.order > order:
        modes = _prune(conditions, modes, order, spare)
    while modes.order < order:
        modes = grow(conditions, modes, pool, stable, real=modes.order == order - 1)
    return modes
