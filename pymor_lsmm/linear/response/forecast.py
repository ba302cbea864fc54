"""About the errors of balanced truncation at all orders, which say how accurate a surrogate must be, or which order.

On a quadrature rule, the weighted Loewner matrix has the Hankel singular values, and its leading singular vectors are
the states of the truncation (Gosea, Gugercin and Beattie, 2022). Any other points need a vector fit first.
"""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.dense import leading_svd
from pymor_lsmm.algebra.jets import split
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import EPS
from pymor_lsmm.linear.fit.cascade import realized
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import modes_of
from pymor_lsmm.linear.fit.peaks import values_of
from pymor_lsmm.linear.fit.starts import balanced, spacing_weights, vector_fits

GAIN = 0.8
"""A typical ratio of the least error to that of a truncation."""


class Forecast(NamedTuple):
    """The relative r.m.s. error and the relative peak error, for each order from 0 on."""

    rms: np.ndarray
    peak: np.ndarray


def forecast(points: np.ndarray, weights: np.ndarray, values: np.ndarray, order: int, *, constant: bool = False,
             ) -> Forecast:
    """Up to `order`, from `values` on a rule of rising `points`. With `constant`, the models have a free D.

    Each row and each column of the Loewner matrix has a random direction.
    """
    if (count := len(points) // 2) == 0:
        return Forecast(*np.ones((2, order + 1)))
    copies = min(-(-(order + 10) // count), *values.shape[1:])
    rows = np.tile(2 * np.unique(np.linspace(0, count - 1, 2 * order + 200).round().astype(int)), copies)
    columns, random = rows + 1, np.random.default_rng(0)
    left, right = (random.normal(size=(len(rows), size)) if size > 1 else np.ones((len(rows), 1))
                   for size in values.shape[1:])
    data, other = np.einsum('ip,ipm->im', left, values[rows]), np.einsum('jpm,jm->pj', values[columns], right)
    halves = [(data @ right.T - left @ part) / (points[rows, None] - s) * np.outer(weights[rows], weights[columns])
              for s, part in ((points[columns], other), (points[columns].conj(), other.conj()))]
    loewner = split(np.hstack([halves[0] + halves[1], 1j * (halves[0] - halves[1])]))
    target = split(weights[rows, None] * data)
    size = float(np.linalg.norm(target)) or 1.0
    if constant:
        Q = np.linalg.qr(split(weights[rows, None] * left + 0j))[0]
        loewner, target = (part - Q @ (Q.T @ part) for part in (loewner, target))
    states, hankel, _ = leading_svd(loewner, order + 1)
    shares = states.T @ target
    left_over = np.r_[(shares**2).sum(axis=1), np.linalg.norm(target - states @ shares) ** 2]
    curves = np.sqrt(np.cumsum(left_over[::-1])[::-1]) / size, hankel / (hankel[0] or 1)
    return Forecast(*(np.pad(curve, (0, order), 'edge')[:order + 1] + EPS for curve in curves))


def fitted_forecast(conditions: Conditions, order: int, tol: float, peak: bool) -> np.ndarray:
    """The misfits, or the `peak` errors, up to `order`: from the truncations that a bisection for `tol` tries."""
    weights, known = conditions.point_weights, {0: 1.0}
    size = (weights * gains(conditions.values[conditions.jets.heads])).max() or 1
    floor, (_, outputs, inputs) = np.inf, conditions.values.shape
    for pool, misfit in vector_fits(conditions, 8, order):
        spent = (len(pool) + np.count_nonzero(pool.imag)) * (outputs * inputs + 1) / conditions.target.size
        if (unbiased := misfit / np.sqrt(max(1 - spent, EPS))) > 0.9 * floor:  # More poles would only fit noise.
            break
        poles, floor = pool, unbiased
        if floor < GAIN * tol:
            break
    pairs = [balanced(conditions, poles, order, weights * widths) for widths in (1, spacing_weights(conditions))]

    def error(k: int) -> float:
        model = min((realized(conditions, modes_of(conditions, F[:k, :k], G[:k])) for F, G in pairs),
                    key=lambda model: model.misfit)
        errors = (values_of(model, conditions.jets) - conditions.values)[conditions.jets.heads]
        return GAIN * (GAIN * (weights * gains(errors)).max() / size if peak else model.misfit)

    low, high = 0, (most := min(len(F) for F, _ in pairs)) + 1
    while high - low > 1:
        k = min(2 * low + 4, (low + high) // 2)
        known[k] = error(k)
        low, high = (low, k) if known[k] <= max(tol, floor) else (k, high)
    known |= {k: error(k) for k in (high + 2, 3 * high // 2) if k <= most}
    tried = sorted(known)
    errors = np.minimum.accumulate([known[k] + EPS for k in tried])
    return np.exp(np.interp(np.arange(order + 1), tried, np.log(errors)))
