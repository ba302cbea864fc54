"""How accurate the surrogate of a large model must be on a band, and which of its poles show there."""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.linear.response.axis import Axis, resonances_between
from pymor_lsmm.linear.response.forecast import forecast
from pymor_lsmm.linear.response.refinement import Goal
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.linear.response.surrogate import Surrogate, mixtures

WANTED = 1e-3
"""The error that a surrogate aims for, as a share of the error of the reduced model."""

NEEDED = 4e-2
"""The largest such share at which the figures of the reduced model are still right to 1%."""

LOOSEST = 1e-6
"""A surrogate aims for at least this accuracy, so that it reveals weakly excited resonances."""

SOLVES_WITHOUT_SURROGATE = 800, 15
"""About how many direct solves chosen points take without a surrogate: in all, and per watched point."""

MAX_POLE_RANGE = 1e6
"""A pole of the surrogate is followed up to this factor beyond the expected frequencies."""


class Accuracy(NamedTuple):
    """What the accuracy of a surrogate follows from. The first of these that is known applies.

    Attributes
    ----------
    tolerance
        The user's `moment_tol`.
    error
        The relative error of the reduced model.
    order
        The order of the reduced model, from which its error is forecast.
    """

    tolerance: float | None
    order: int = 0
    error: float | None = None


def goal_on(axis: Axis, span: tuple[float, float], response: Response, accuracy: Accuracy) -> Goal:
    """The goal of a surrogate that is checked on a logarithmic grid over `span`, and at its own resonances."""
    band = axis.band

    def watched_points(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at which to check a surrogate with these `poles`, and the weights that they have in the norm."""
        poles = axis.half_plane(axis.shown(poles))
        rates = np.abs(poles)
        low = band.low or np.clip(rates.min(initial=np.inf) / 10, span[0] / MAX_POLE_RANGE, span[0])
        high = band.high if band.high < np.inf else 10 * span[1]
        if axis.reaches_nyquist:
            high = np.clip(10 * rates.max(initial=0), high, high * MAX_POLE_RANGE)
        grid = np.geomspace(low, high, 24 + int(6 * np.log10(high / low)))
        peaks = np.sort(resonances_between(poles, low, high))
        w = np.unique(np.r_[grid, peaks, (peaks[1:] + peaks[:-1]) / 2])
        # A point stands for a range as wide as its distance from the nearest pole.
        pole_distances = np.abs(1j * w[:, None] - poles).min(axis=1, initial=high - low)
        widths = np.minimum(pole_distances, w)
        return axis.points(w), np.sqrt(widths * axis.time.density(w))

    def tolerances(points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        """The relative error to aim for, and the largest that is acceptable."""
        if accuracy.tolerance is not None:
            return accuracy.tolerance / 2, accuracy.tolerance / 2
        error = accuracy.error
        if error is None:
            error = forecast(points, weights, values, accuracy.order).rms[-1]
        wanted = min(WANTED * error, LOOSEST)
        return max(wanted, response.tolerance), max(NEEDED * error, response.tolerance)

    return Goal(watched_points, axis.weigh, tolerances, response.D, response.moved, *SOLVES_WITHOUT_SURROGATE)


def visible_poles(axis: Axis, surrogate: Surrogate, goal: Goal) -> tuple[np.ndarray, float]:
    """The poles whose weighted peaks come near the acceptable error, strongest first, and that relative error."""
    inputs = mixtures(len(surrogate.equations.B))
    points, factors = goal.watch(surrogate.poles)
    values = surrogate.values(points, inputs) - surrogate.mixed(goal.limit)
    weights = factors * goal.weigh(points, values + surrogate.mixed(goal.D))
    _, tolerance = goal.tolerances(points, weights, values)

    poles = axis.half_plane(axis.shown(surrogate.poles))
    poles = poles[(poles.imag >= 0) & (poles != 0)]
    # The residue of a pole follows from the values just to its right and to its left.
    steps = np.maximum(1e-3 * np.abs(poles.real), CHAINED * np.abs(poles))
    right = surrogate.values(axis.time.from_half_plane(poles + steps), inputs)
    left = surrogate.values(axis.time.from_half_plane(poles - steps), inputs)
    jumps = np.linalg.norm(right - left, axis=(1, 2))

    # Its strength is the weighted size of its term at the watched point nearest to its peak or to its corner.
    w = np.abs(axis.half_plane(points))
    own_frequencies = np.where(poles.imag > np.abs(poles.real), poles.imag, np.abs(poles))
    nearest = np.abs(own_frequencies[:, None] - w).argmin(axis=1)
    distances = np.maximum(np.abs(1j * w[nearest] - poles), steps)
    strengths = weights[nearest] * jumps * steps / 2 / distances
    strengths /= (weights * np.linalg.norm(values, axis=(1, 2))).max() or 1
    ranking = np.argsort(-strengths, kind='stable')
    visible = ranking[strengths[ranking] > tolerance / 30]
    return axis.time.from_half_plane(poles[visible]), tolerance
