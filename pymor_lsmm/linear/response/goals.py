"""What a surrogate must achieve on a band, and which of its poles show there."""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.forecast import forecast
from pymor_lsmm.linear.response.refinement import Goal
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.linear.response.surrogate import Surrogate, mixtures

WANTED, NEEDED = 1e-3, 4e-2
"""The surrogate's error over the reduced model's: the aim, and the most that leaves its figures right to 1%."""

LOOSEST = 1e-6
"""The aim however large the reduced model's error is, so that weakly excited resonances are found."""

SAMPLES = 800, 15
"""About how many direct solves it takes to choose and check the points without a surrogate, and per watched point."""

DEEPEST = 1e6
"""How far beyond the expected frequencies a pole of the surrogate is followed."""


class Accuracy(NamedTuple):
    """The user's `tolerance`, if there is one. Otherwise it follows from the `error` of the reduced model.

    Before a fit, that error is foreseen for the `order`.
    """

    tolerance: float | None
    order: int = 0
    error: float | None = None


def goal_on(axis: Axis, span: tuple[float, float], response: Response, accuracy: Accuracy) -> Goal:
    """Watch a logarithmic grid over `span`, and the resonances. Each point counts for its distance from the poles."""
    band = axis.band

    def watch(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        poles = axis.half_plane(axis.shown(poles))
        low = band.low or np.clip(np.abs(poles).min(initial=np.inf) / 10, span[0] / DEEPEST, span[0])
        high = band.high if band.high < np.inf else 10 * span[1]
        if axis.discrete and band.high == np.inf:
            high = np.clip(10 * np.abs(poles).max(initial=0), high, high * DEEPEST)
        peaks = np.sort(poles.imag[(poles.imag > 3 * np.abs(poles.real)) & (poles.imag > low) & (poles.imag < high)])
        w = np.unique(np.r_[np.geomspace(low, high, 24 + int(6 * np.log10(high / low))), peaks,
                            (peaks[1:] + peaks[:-1]) / 2])
        widths = np.minimum(np.abs(1j * w[:, None] - poles).min(axis=1, initial=high - low), w)
        return axis.points(w), np.sqrt(widths * axis.density(w))

    def tolerances(points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        if accuracy.tolerance is not None:
            return accuracy.tolerance / 2, accuracy.tolerance / 2
        error = accuracy.error
        error = forecast(points, weights, values, accuracy.order).rms[-1] if error is None else error
        return max(min(WANTED * error, LOOSEST), response.tolerance), max(NEEDED * error, response.tolerance)

    return Goal(watch, axis.weigh, tolerances, response.D, response.moved, *SAMPLES)


def visible_poles(axis: Axis, surrogate: Surrogate, goal: Goal) -> tuple[np.ndarray, float]:
    """The poles whose weighted peaks come near the allowed error, strongest first, and that relative error."""
    inputs, (D, limit) = mixtures(len(surrogate.equations.B)), map(surrogate.mixed, (goal.D, goal.limit))
    points, factors = goal.watch(surrogate.poles)
    values = surrogate.values(points, inputs) - limit
    weights = factors * goal.weigh(points, values + D)
    tolerance = goal.tolerances(points, weights, values)[1]

    poles = axis.half_plane(axis.shown(surrogate.poles))
    poles = poles[(poles.imag >= 0) & (poles != 0)]
    steps = np.maximum(1e-3 * np.abs(poles.real), CHAINED * np.abs(poles))
    right, left = (surrogate.values(axis.from_half_plane(poles + sign * steps), inputs) for sign in (1, -1))
    w = np.abs(axis.half_plane(points))
    nearest = np.abs(np.where(poles.imag > np.abs(poles.real), poles.imag, np.abs(poles))[:, None] - w).argmin(axis=1)
    peaks = weights[nearest] * np.linalg.norm(right - left, axis=(1, 2)) * steps / 2 / np.maximum(
        np.abs(1j * w[nearest] - poles), steps)
    peaks /= (weights * np.linalg.norm(values, axis=(1, 2))).max() or 1
    ranking = np.argsort(-peaks, kind='stable')
    return axis.from_half_plane(poles[ranking[peaks[ranking] > tolerance / 30]]), tolerance
