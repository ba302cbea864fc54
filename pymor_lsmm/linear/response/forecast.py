"""Cheap estimates of the error at every order. They say how accurate a surrogate must be, and which order to try.

The estimates are the errors of balanced truncation. On a quadrature rule, the weighted Loewner matrix has the Hankel
singular values, and its leading singular vectors are the states of the truncation (Gosea, Gugercin and Beattie, 2022).
On any other points, a vector fit comes first.
"""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.dense import leading_svd
from pymor_lsmm.algebra.jets import split
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import EPS
from pymor_lsmm.linear.fit.cascade import realized, values_of
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import modes_of
from pymor_lsmm.linear.fit.vector_fitting import balanced, spacing_weights, vector_fits

OPTIMAL_SHARE = 0.8
"""A typical ratio of the least possible error to the error of a balanced truncation."""


class Forecast(NamedTuple):
    """The relative r.m.s. error and the relative peak error, for each order from 0 on."""

    rms: np.ndarray
    peak: np.ndarray


def forecast(points: np.ndarray, weights: np.ndarray, values: np.ndarray, order: int, *, feedthrough: bool = False,
             ) -> Forecast:
    """The errors up to `order`, from the `values` on a quadrature rule whose `points` rise in frequency.

    With `feedthrough`, the reduced models have a free D.
    """
    pairs = len(points) // 2
    if pairs == 0:
        return Forecast(np.ones(order + 1), np.ones(order + 1))
    # Rows and columns of the Loewner matrix take alternate points, each with a random direction. If there are too few
    # points for the order, each is used with several directions.
    _, outputs, inputs = values.shape
    copies = min(int(np.ceil((order + 10) / pairs)), outputs, inputs)
    used_pairs = np.unique(np.linspace(0, pairs - 1, 2 * order + 200).round().astype(int))
    rows = np.tile(2 * used_pairs, copies)
    columns = rows + 1
    random = np.random.default_rng(0)
    left = random.normal(size=(len(rows), outputs)) if outputs > 1 else np.ones((len(rows), 1))
    right = random.normal(size=(len(rows), inputs)) if inputs > 1 else np.ones((len(rows), 1))
    row_values = np.einsum('ip,ipm->im', left, values[rows])
    column_values = np.einsum('jpm,jm->pj', values[columns], right)

    def loewner_block(column_points: np.ndarray, column_values: np.ndarray) -> np.ndarray:
        differences = (row_values @ right.T - left @ column_values) / (points[rows, None] - column_points)
        return differences * np.outer(weights[rows], weights[columns])

    upper = loewner_block(points[columns], column_values)
    lower = loewner_block(points[columns].conj(), column_values.conj())
    loewner = split(np.hstack([upper + lower, 1j * (upper - lower)]))
    target = split(weights[rows, None] * row_values)
    size = float(np.linalg.norm(target)) or 1.0
    if feedthrough:
        constants, _ = np.linalg.qr(split(weights[rows, None] * left + 0j))
        loewner = loewner - constants @ (constants.T @ loewner)
        target = target - constants @ (constants.T @ target)

    states, hankel_values, _ = leading_svd(loewner, order + 1)
    coordinates = states.T @ target
    unexplained = np.linalg.norm(target - states @ coordinates) ** 2
    energies = np.r_[(coordinates**2).sum(axis=1), unexplained]
    truncated_energies = np.cumsum(energies[::-1])[::-1]

    def up_to_order(errors: np.ndarray) -> np.ndarray:
        return np.pad(errors, (0, order), 'edge')[:order + 1] + EPS

    return Forecast(rms=up_to_order(np.sqrt(truncated_energies) / size),
                    peak=up_to_order(hankel_values / (hankel_values[0] or 1)))


def fitted_forecast(conditions: Conditions, order: int, tol: float, *, peak: bool) -> np.ndarray:
    """The misfits, or the relative `peak` errors, up to `order`, for any points.

    A bisection for `tol` measures a few truncations of a vector fit, and the other orders are interpolated.
    """
    weights, heads = conditions.point_weights, conditions.jets.heads
    largest_gain = (weights * gains(conditions.values[heads])).max() or 1
    poles, noise_floor = _poles_of_vector_fit(conditions, order, tol)
    balanced_pairs = [balanced(conditions, poles, order, weights * widths)
                      for widths in (1, spacing_weights(conditions))]

    def error_at(k: int) -> float:
        truncations = [realized(conditions, modes_of(conditions, F[:k, :k], G[:k])) for F, G in balanced_pairs]
        model = min(truncations, key=lambda model: model.misfit)
        if not peak:
            return OPTIMAL_SHARE * model.misfit
        differences = (values_of(model, conditions.jets) - conditions.values)[heads]
        # Minimizing the peak gains the same factor a second time.
        return OPTIMAL_SHARE * (OPTIMAL_SHARE * (weights * gains(differences)).max() / largest_gain)

    errors = {0: 1.0}
    available = min(len(F) for F, _ in balanced_pairs)
    low = 0
    high = available + 1
    while high - low > 1:
        k = min(2 * low + 4, (low + high) // 2)
        errors[k] = error_at(k)
        if errors[k] <= max(tol, noise_floor):
            high = k
        else:
            low = k
    errors |= {k: error_at(k) for k in (high + 2, 3 * high // 2) if k <= available}
    tried = sorted(errors)
    falling_errors = np.minimum.accumulate([errors[k] + EPS for k in tried])
    return np.exp(np.interp(np.arange(order + 1), tried, np.log(falling_errors)))


def _poles_of_vector_fit(conditions: Conditions, order: int, tol: float) -> tuple[np.ndarray, float]:
    """Grow a vector fit until it meets `tol` or reaches the noise. Return its poles and its error."""
    _, outputs, inputs = conditions.values.shape
    best_error = np.inf
    for poles, misfit in vector_fits(conditions, 8, order):
        parameters = (len(poles) + np.count_nonzero(poles.imag)) * (outputs * inputs + 1)
        # A fit hides the share of the noise that its parameters make up of the conditions.
        unbiased_error = misfit / np.sqrt(max(1 - parameters / conditions.target.size, EPS))
        if unbiased_error > 0.9 * best_error:
            break
        best_poles, best_error = poles, unbiased_error
        if best_error < OPTIMAL_SHARE * tol:
            break
    return best_poles, best_error
