"""Resonances beyond the band. The error does not count there, so a fit may leave a pole almost undamped."""

from contextlib import suppress

import numpy as np

from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.peaks import poles_of, values_on_axis
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.responses import Response

TOWERING = 2
"""A peak is false if it is this many times higher than the full response, on the band and at its resonances."""

MAX_POLES = 200
"""Those of a small model that are looked at. Of a large one, only the nearest are."""


def beyond(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """Which `poles` of the half-plane are stable resonances outside the band, one of each pair."""
    outside = (poles.imag < axis.band.low) | (poles.imag > axis.band.high)
    return outside & (poles.real < 0) & (poles.imag > -3 * poles.real)


def allowed_gain(response: Response, axis: Axis, highest: float, w: float, peak: float) -> float:
    """The most that a `peak` at the frequency `w` may have, for a response that reaches `highest` on the band.

    The full model is solved only if the peak towers over that: at `w`, and at its own resonances.
    """
    if peak <= TOWERING * highest:
        return TOWERING * highest
    frequencies, system = np.array([w]), response.system
    try:
        with collected_warnings():
            if system is not None:
                point, poles = axis.points(frequencies)[0], system.all_poles
                with suppress(LSMMError):
                    poles = np.array([system.pole_near(point) or point]) if poles is None else poles
                    nearest = poles[np.argsort(np.abs(poles - point))[:MAX_POLES if system.small else 2]]
                    frequencies = np.r_[w, np.abs(axis.half_plane(nearest).imag)]
            values = response.estimates(group_points(axis.points(frequencies))[0])[0]
            return TOWERING * max(highest, gains(values + response.D).max())
    except LSMMError:  # The full model has a pole there too.
        return np.inf


def rings_outside(problem: Problem, model: Realization, axis: Axis) -> bool:
    """Whether the stable poles of `model` make a peak beyond the band that the full response lacks."""
    conditions, D = problem.matching.conditions, problem.response.D
    poles = poles_of(conditions, model.F)
    w = poles.imag[beyond(axis, poles)]
    if not len(w):
        return False
    with np.errstate(all='ignore'):
        peaks = gains(values_on_axis(conditions, model, w) + D)
    highest = float(gains(conditions.values + D).max())
    return any(peaks[k] > allowed_gain(problem.response, axis, highest, w[k], peaks[k]) for k in np.argsort(-peaks)[:3])
