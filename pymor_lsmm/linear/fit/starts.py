"""Starting points for the pole search, from the moments alone.

Vector fitting (Gustavsen and Semlyen, 1999) minimizes ||n - d W||, where n and d are rational with the present poles,
and d has the mean real part 1. That is linear, and the zeros of d are the next poles. Balanced truncation of such a fit
takes sums over the points for its Gramians.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import column_norms, leading_svd, triangular_factor
from pymor_lsmm.algebra.jets import Jets, split
from pymor_lsmm.algebra.rounding import EPS, RANK, ROUNDING
from pymor_lsmm.linear.fit.cascade import cascade
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confine

MAX_STATES = 5000
"""Of a vector fit that is truncated. Its Hankel matrix has their square as entries."""


def spread_poles(conditions: Conditions, order: int, damping: float = 0.05, emphasis: float = 1) -> np.ndarray:
    """Poles at quantiles of the points, each point counted by its weighted size to the power `emphasis`."""
    low, high = conditions.span
    ranking = np.argsort(np.abs(conditions.sites))
    mass = (conditions.point_weights * np.abs(conditions.values[conditions.jets.heads]).max(axis=(1, 2)))[ranking]
    mass = np.cumsum((mass / (mass.max() or 1)) ** emphasis + 1e-3)
    levels = (np.arange(order // 2 + 1) + 0.5) / max(order // 2, 1)
    levels[-1] = 0.5
    if len(ranking) < 3:
        radii = low / 2 * (4 * high / low) ** levels
    else:
        radii = np.exp(np.interp(levels, mass / mass[-1], np.log(np.abs(conditions.sites[ranking]).clip(low, high))))
    poles = np.r_[radii[:-1] * (-damping + 1j * np.sqrt(1 - damping**2)), -radii[-1:][:order % 2]]
    return confine(conditions, poles, stable=True)


def scalar_cascade(conditions: Conditions, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cascade of `poles` with a single input."""
    return cascade(conditions, Modes(poles, np.ones((len(poles), 1))))


def vector_fit(conditions: Conditions, poles: np.ndarray, stable: bool, sweeps: int, mixtures: int = 3) -> np.ndarray:
    """Relocate `poles` by relaxed vector fitting in an orthonormal basis, and return the best sweep.

    A few fixed `mixtures` of the entries of the transfer function stand for all of them, as they share their poles.
    """
    jets = conditions.jets
    entries = conditions.values.reshape(len(jets), -1)
    if entries.shape[1] > mixtures:
        entries = entries @ np.linalg.qr(np.random.default_rng(0).standard_normal((entries.shape[1], mixtures)))[0]
    target = conditions.weigh(entries)
    best, lowest, idle = poles, np.inf, 0
    for _ in range(sweeps + 1):
        F, g = scalar_cascade(conditions, poles)
        basis = jets.states(F, g)[:, 0]
        numerator = conditions.weigh(np.column_stack([basis, jets.one]) if conditions.feedthrough else basis)
        Q = spla.qr(numerator, mode='economic', check_finite=False)[0]
        residual = target - Q @ (Q.T @ target)
        misfit = float(np.linalg.norm(residual))
        idle = 0 if misfit < 0.97 * lowest else idle + 1
        if misfit < lowest:
            best, lowest = poles, misfit
        if idle == 2 or misfit <= RANK * conditions.norm:
            break
        # The new denominator is 1 + (basis - mean) c, whose mean real part over the points is 1.
        mean = basis[jets.heads].real.mean(axis=0)
        products = conditions.weigh(jets.multiply(entries[:, :, None], (basis - jets.one[:, None] * mean)[:, None]))
        poles = relocated(conditions, F, g, mean, products, Q, residual, stable)
    return best


def relocated(conditions: Conditions, F: np.ndarray, g: np.ndarray, mean: np.ndarray, products: np.ndarray,
              Q: np.ndarray, residual: np.ndarray, stable: bool) -> np.ndarray:
    """The zeros of 1 + c ((sI - F)^-1 g - mean), for the c whose `products` with the data best cancel the `residual`.

    What lies in the span of `Q` is left to the numerator.
    """
    norms = column_norms(products.reshape(-1, len(F)))
    products = (products - Q @ (Q.T @ products)).reshape(-1, len(F)) / norms
    R = triangular_factor(np.column_stack([products, -residual.ravel()]))
    U, values, Vt = spla.svd(R[:, :-1], full_matrices=False, lapack_driver='gesvd')
    kept = values > RANK
    c = Vt[kept].T @ (U[:, kept].T @ R[:, -1] / values[kept]) / norms
    zeros = np.linalg.eigvals(F - g * c / ((1 - mean @ c) or EPS)).astype(complex)
    return confine(conditions, conditions.to_half_plane(zeros[zeros.imag >= 0]), stable)


def _least_squares(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """As `lstsq`, which is slow for thousands of right-hand sides."""
    U, values, Vt = spla.svd(matrix, full_matrices=False, lapack_driver='gesvd')
    kept = values > ROUNDING * values[0]
    return Vt[kept].T @ (U[:, kept].T @ targets / values[kept, None])


def balanced(conditions: Conditions, poles: np.ndarray, order: int, weights: np.ndarray, cut: float = RANK,
             ) -> tuple[np.ndarray, np.ndarray]:
    """(F, G) from balanced truncation of the best model with these poles and unrestricted residues.

    Both Gramians are sums over the points with `weights`. The order is lower if a Hankel singular value is below
    the share `cut` of the largest.
    """
    F, g = scalar_cascade(conditions, poles)
    jets, (_, outputs, inputs), size = conditions.jets, conditions.values.shape, len(F)
    states = jets.states(F, g)[:, 0]
    basis = conditions.weigh(np.column_stack([states, jets.one * conditions.feedthrough]))
    norms = column_norms(basis)
    H = _least_squares(basis / norms, conditions.weigh(conditions.values)) / norms[:, None]
    H = H[:size].reshape(size, outputs * inputs)

    # The model is (F x I, g x I, H). Its entries of H (sI - F)^-1 are combinations of the same scalar functions.
    reach = triangular_factor(split(states[jets.heads] * weights[:, None]))
    peaks = spla.qr(split(states[jets.heads] * weights[:, None]).T, mode='r', pivoting=True)[1][:size] // 2
    nodes = np.unique(peaks)
    local = split(states[jets.heads[nodes]])
    sizes = column_norms(local.T)[:, None]
    costates = split(Jets(jets.points[nodes]).states(F.T[::-1, ::-1], H[::-1])[:, :, ::-1])
    observe = reach @ _least_squares(local / sizes, costates / sizes)
    observe = observe.reshape(len(reach) * outputs, inputs, size)

    hankel = (observe @ reach.T).reshape(len(observe), -1)
    U, values, Vt = leading_svd(hankel, order)
    order = int(np.count_nonzero(values[:order] > cut * values[0]))
    scale = values[:order, None, None] ** -0.5
    V = Vt[:order].reshape(order, inputs, len(reach)) @ reach * scale
    W = np.tensordot(U[:, :order].T, observe, axes=1) * scale
    return np.tensordot(W @ F, V, axes=([1, 2], [1, 2])), (W @ g)[:, :, 0]


def vector_fits(conditions: Conditions, size: int, most: int) -> Iterator[tuple[np.ndarray, float]]:
    """Stable poles, from `size` on twice as many each time, and the misfit that residues of any rank leave."""
    jets, target = conditions.jets, conditions.weigh(conditions.values)
    most = max(min(most, conditions.weight.shape[0] // 2, MAX_STATES // int(np.sqrt(conditions.values[0].size))), 1)
    for count in np.unique(np.minimum(size << np.arange(12), most)):
        poles = vector_fit(conditions, spread_poles(conditions, count, emphasis=0.5), True, 8, 8)
        states = jets.states(*scalar_cascade(conditions, poles))[:, 0]
        Q = spla.orth(conditions.weigh(np.column_stack([states, jets.one * conditions.feedthrough])), rcond=EPS)
        yield poles, float(np.linalg.norm(target - Q @ (Q.T @ target))) / conditions.norm


def spacing_weights(conditions: Conditions) -> np.ndarray:
    """Weights under which a sum over the points stands for an integral over frequency."""
    return np.sqrt(conditions.distances(conditions.sites)[1].clip(max=conditions.span[1]))
