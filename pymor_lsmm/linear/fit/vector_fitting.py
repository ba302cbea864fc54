"""First guesses of the poles, from the moments alone: vector fitting and balanced truncation.

Vector fitting (Gustavsen and Semlyen, 1999) approximates the response W by a quotient n / d of rational functions that
both have the present poles. It minimizes ||n - d W||, where the real part of d has the mean 1 over the points. That is
a linear problem, and the zeros of d are the next poles.

The residues of a vector fit have full rank, so with several ports it has many more states than poles. Balanced
truncation brings it to the wanted order. Its Gramians are taken as weighted sums over the points.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import column_norms, leading_svd, triangular_factor
from pymor_lsmm.algebra.jets import Jets, split
from pymor_lsmm.algebra.rounding import EPS, RANK, ROUNDING
from pymor_lsmm.linear.fit.cascade import cascade
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confine, scalar_basis

MAX_STATES = 5000
"""The most states of a vector fit that is to be truncated. Its Hankel matrix has about their square as entries."""


def spread_poles(conditions: Conditions, order: int, damping: float = 0.05, emphasis: float = 1) -> np.ndarray:
    """Stable poles for `order` states, with the damping ratio `damping`, at quantiles of the points' frequencies.

    Each point counts by the weighted size of its value, raised to the power `emphasis`. An odd order has one real pole,
    at the median.
    """
    low, high = conditions.span
    pairs = order // 2
    quantiles = np.r_[(np.arange(pairs) + 0.5) / max(pairs, 1), 0.5]
    if len(conditions.sites) < 3:
        magnitudes = low / 2 * (4 * high / low) ** quantiles
    else:
        ranking = np.argsort(np.abs(conditions.sites))
        frequencies = np.abs(conditions.sites[ranking]).clip(low, high)
        largest_entries = np.abs(conditions.values[conditions.jets.heads]).max(axis=(1, 2))
        sizes = (conditions.point_weights * largest_entries)[ranking]
        cumulative = np.cumsum((sizes / (sizes.max() or 1)) ** emphasis + 1e-3)
        magnitudes = np.exp(np.interp(quantiles, cumulative / cumulative[-1], np.log(frequencies)))
    poles = magnitudes[:-1] * (-damping + 1j * np.sqrt(1 - damping**2))
    if order % 2:
        poles = np.r_[poles, -magnitudes[-1]]
    return confine(conditions, poles, stable=True)


def scalar_cascade(conditions: Conditions, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pair (F, g) with these `poles` and a single input. Its states are a basis of scalar rational functions."""
    return cascade(conditions, Modes(poles, np.ones((len(poles), 1))))


def vector_fit(conditions: Conditions, poles: np.ndarray, *, stable: bool, sweeps: int = 8,
               mixtures: int = 3) -> np.ndarray:
    """Relocate `poles` up to `sweeps` times, and return those with the least misfit.

    All entries of the transfer function share their poles. So a few fixed random combinations of them, the `mixtures`,
    are fitted in their place.
    """
    jets = conditions.jets
    entries = conditions.values.reshape(len(jets), -1)
    if entries.shape[1] > mixtures:
        random = np.random.default_rng(0).standard_normal((entries.shape[1], mixtures))
        entries = entries @ np.linalg.qr(random).Q
    target = conditions.weigh(entries)

    best_poles = poles
    least_error = np.inf
    idle_sweeps = 0
    for _ in range(sweeps + 1):
        F, g = scalar_cascade(conditions, poles)
        basis = jets.states(F, g)[:, 0]
        numerators = np.column_stack([basis, jets.one]) if conditions.feedthrough else basis
        Q, _ = spla.qr(conditions.weigh(numerators), mode='economic', check_finite=False)
        residual = target - Q @ (Q.T @ target)
        error = float(np.linalg.norm(residual))
        idle_sweeps = 0 if error < 0.97 * least_error else idle_sweeps + 1
        if error < least_error:
            best_poles, least_error = poles, error
        if idle_sweeps == 2 or error <= RANK * conditions.norm:
            break
        # The denominator is d = 1 + (basis - mean) c, so its real part has the mean 1 for every c.
        mean = basis[jets.heads].real.mean(axis=0)
        centered = basis - jets.one[:, None] * mean
        products = conditions.weigh(jets.multiply(entries[:, :, None], centered[:, None]))
        poles = relocated(conditions, F, g, mean, products, Q, residual, stable=stable)
    return best_poles


def relocated(conditions: Conditions, F: np.ndarray, g: np.ndarray, mean: np.ndarray, products: np.ndarray,
              Q: np.ndarray, residual: np.ndarray, *, stable: bool) -> np.ndarray:
    """One sweep of vector fitting: the zeros of the best denominator d(s) = 1 + c ((sI - F)^-1 g - mean).

    Parameters
    ----------
    conditions
        They say where the new poles may lie.
    F, g, mean
        The pair with the present poles, and the mean real part of its states over the points.
    products
        The weighted products of the data with each function in (sI - F)^-1 g - mean, in shape (rows, entries * order).
    Q
        An orthonormal basis of the weighted numerators, in shape (rows, numerators).
    residual
        The part of the weighted data outside the span of `Q`, in shape (rows, entries). c is chosen to cancel it.
    stable
        Whether unstable zeros are reflected.
    """
    order = len(F)
    norms = column_norms(products.reshape(-1, order))
    products = (products - Q @ (Q.T @ products)).reshape(-1, order) / norms
    R = triangular_factor(np.column_stack([products, -residual.ravel()]))
    U, singular_values, Vt = spla.svd(R[:, :-1], full_matrices=False, lapack_driver='gesvd')
    kept = singular_values > RANK
    c = Vt[kept].T @ (U[:, kept].T @ R[:, -1] / singular_values[kept]) / norms

    at_infinity = (1 - mean @ c) or EPS
    zeros = np.linalg.eigvals(F - g * c / at_infinity).astype(complex)
    return confine(conditions, conditions.time.images(zeros[zeros.imag >= 0]), stable=stable)


def vector_fits(conditions: Conditions, size: int, most: int) -> Iterator[tuple[np.ndarray, float]]:
    """Stable vector fits with `size` poles, then twice as many, and so on up to `most`.

    Each comes as its poles, and the misfit that they leave with residues of unrestricted rank.
    """
    target = conditions.weigh(conditions.values)
    ports = int(np.sqrt(conditions.inputs * conditions.outputs))
    most = max(min(most, conditions.weight.shape[0] // 2, MAX_STATES // ports), 1)
    for count in np.unique(np.minimum(size * 2 ** np.arange(12), most)):
        poles = vector_fit(conditions, spread_poles(conditions, count, emphasis=0.5), stable=True, mixtures=8)
        states = conditions.jets.states(*scalar_cascade(conditions, poles))[:, 0]
        Q = spla.orth(scalar_basis(conditions, states), rcond=EPS)
        yield poles, float(np.linalg.norm(target - Q @ (Q.T @ target))) / conditions.norm


def balanced(conditions: Conditions, poles: np.ndarray, order: int, weights: np.ndarray, cut: float = RANK,
             ) -> tuple[np.ndarray, np.ndarray]:
    """The pair (F, G) of the balanced truncation of the best model with these `poles` and unrestricted residues.

    Both Gramians are sums over the points, with one of the `weights` for each. The result has fewer than `order` states
    if a Hankel singular value is below `cut` times the largest.
    """
    # The model to be truncated has one copy of the scalar pair (F, g) for each input.
    F, g = scalar_cascade(conditions, poles)
    size = len(F)
    inputs = conditions.inputs
    states = conditions.jets.states(F, g)[:, 0]
    basis = scalar_basis(conditions, states)
    norms = column_norms(basis)
    coefficients = _least_squares_by_svd(basis / norms, conditions.weigh(conditions.values)) / norms[:, None]
    H = coefficients[:size].reshape(size, conditions.outputs * inputs)

    # Square roots of the two Gramians. All copies share that of controllability.
    weighted_states = split(states[conditions.jets.heads] * weights[:, None])
    controllability = triangular_factor(weighted_states)
    observability = controllability @ _costate_coefficients(conditions, F, H, states, weighted_states)
    observability = observability.reshape(len(controllability) * conditions.outputs, inputs, size)

    # The square root method, with the bases V and W in shape (order, inputs, size).
    hankel = (observability @ controllability.T).reshape(len(observability), -1)
    U, hankel_values, Vt = leading_svd(hankel, order)
    order = int(np.count_nonzero(hankel_values[:order] > cut * hankel_values[0]))
    scale = hankel_values[:order, None, None] ** -0.5
    V = Vt[:order].reshape(order, inputs, len(controllability)) @ controllability * scale
    W = np.tensordot(U[:, :order].T, observability, axes=1) * scale
    return np.tensordot(W @ F, V, axes=([1, 2], [1, 2])), (W @ g)[:, :, 0]


def _costate_coefficients(conditions: Conditions, F: np.ndarray, H: np.ndarray, states: np.ndarray,
                          weighted_states: np.ndarray) -> np.ndarray:
    """The entries of H^T (sI - F)^-1 as combinations of the scalar `states`, which have the same poles.

    They are found by interpolation at as few points as there are states, which a pivoted QR decomposition picks.
    """
    jets = conditions.jets
    _, pivots = spla.qr(weighted_states.T, mode='r', pivoting=True)
    nodes = np.unique(pivots[:len(F)] // 2)  # Each point has two rows.
    states_at_nodes = split(states[jets.heads[nodes]])
    row_norms = column_norms(states_at_nodes.T)[:, None]
    costates_at_nodes = split(costates(Jets(jets.points[nodes]), F, H.T))
    return _least_squares_by_svd(states_at_nodes / row_norms, costates_at_nodes / row_norms)


def costates(jets: Jets, F: np.ndarray, H: np.ndarray) -> np.ndarray:
    """The function H (sI - F)^-1 for an upper quasi-triangular F, in shape (coefficients, outputs, states)."""
    # Reversing the order of the states makes F^T upper quasi-triangular.
    return jets.states(F.T[::-1, ::-1], H.T[::-1])[:, :, ::-1]


def _least_squares_by_svd(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The same as `lstsq`, which is slow for thousands of right-hand sides."""
    U, singular_values, Vt = spla.svd(matrix, full_matrices=False, lapack_driver='gesvd')
    kept = singular_values > ROUNDING * singular_values[0]
    return Vt[kept].T @ (U[:, kept].T @ targets / singular_values[kept, None])


def spacing_weights(conditions: Conditions) -> np.ndarray:
    """Weights with which a sum of squares over the points approximates an integral over frequency."""
    _, spacing = conditions.distances(conditions.sites)
    return np.sqrt(spacing.clip(max=conditions.span[1]))
