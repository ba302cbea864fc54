"""Resonances beyond the band. The error does not count there, so a fit may leave a pole almost undamped."""

from contextlib import suppress

import numpy as np

from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.fitting.linear.cascade import Realization
from pymor_lsmm.fitting.linear.peaks import poles_of, values_on_axis
from pymor_lsmm.moments.linear.axis import Axis
from pymor_lsmm.moments.linear.responses import Response
from pymor_lsmm.pipelines.linear.problems import Problem

TOWERING = 2
"""A peak is false if it is this many times higher than the full response, both on the band and near the peak."""


def beyond(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """Which `poles` of the half-plane are stable resonances outside the band, one of each pair."""
    outside = (poles.imag < axis.band.low) | (poles.imag > axis.band.high)
    return outside & (poles.real < 0) & (poles.imag > -3 * poles.real)


def allowed_gain(response: Response, axis: Axis, highest: float, w: float, peak: float) -> float:
    """The most that a `peak` at the frequency `w` may have, for a response that reaches `highest` on the band.

    The full model is solved only if the peak towers over that: at `w`, and at its own resonance next to it.
    """
    if peak <= TOWERING * highest:
        return TOWERING * highest
    frequencies, system = [w], response.system
    try:
        with collected_warnings():
            if system is not None:
                point = axis.points(np.array([w]))[0]
                with suppress(LSMMError):
                    poles = system.all_poles
                    poles = np.array([system.pole_near(point) or point]) if poles is None else poles
                    frequencies += np.abs(axis.half_plane(poles[np.argsort(np.abs(poles - point))[:2]]).imag).tolist()
            return TOWERING * max(highest, gains(response.at(axis.points(np.unique(frequencies))) + response.D).max())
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
