"""False resonances outside the user's band.

The error outside the band does not count in the fit. So the fit may put an almost undamped pole there, if that gains a
little inside the band. Such a model rings in a simulation, at a frequency where the full model does not.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.peaks import find_false_peak, gains
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.fit.cascade import Realization, poles_of, values_on_axis
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.linear.response.axis import Axis, is_resonant
from pymor_lsmm.linear.response.responses import Response

MAX_POLES = 200
"""The gain of a small full model is evaluated at this many of its poles at most. For a large one, it is two."""


def rings_outside(problem: Problem, model: Realization, axis: Axis) -> bool:
    """Whether a stable pole of `model` makes a peak outside the band that the full response lacks."""
    conditions = problem.matching.conditions
    D = problem.response.D
    poles = poles_of(conditions, model.F)
    w = poles.imag[beyond(axis, poles)]
    if not len(w):
        return False
    with np.errstate(all='ignore'):
        heights = gains(values_on_axis(conditions, model, w) + D)
    gain_on_band = float(gains(conditions.values + D).max())
    return find_false_peak(w, heights, gain_on_band, partial(resonant_gain, problem.response, axis)) is not None


def beyond(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """A mask of the `poles` in the half-plane that are stable resonances outside the band, one of each pair."""
    outside = (poles.imag < axis.band.low) | (poles.imag > axis.band.high)
    return outside & (poles.real < 0) & is_resonant(poles)


def resonant_gain(response: Response, axis: Axis, w: float) -> float:
    """The largest gain of the full model at the frequency `w` and at those of its own poles nearby.

    The poles count because a reduced model may have a true resonance at a slightly wrong frequency.
    """
    try:
        with collected_warnings():  # They concern frequencies that the user has not asked for.
            frequencies = np.r_[w, _pole_frequencies(response, axis, w)]
            points = group_points(axis.points(frequencies))[0]
            values = response.estimates(points)[0]
    except LSMMError:  # The full model has a pole on the axis there.
        return np.inf
    return float(gains(values + response.D).max())


def _pole_frequencies(response: Response, axis: Axis, w: float) -> np.ndarray:
    """The frequencies of the full model's poles nearest to `w`, as far as these can be found."""
    system = response.system
    if system is not None:
        point = axis.points(np.array([w]))[0]
        poles = system.all_poles
        with suppress(LSMMError):
            if poles is None:
                poles = np.array([system.pole_near(point) or point])
            count = MAX_POLES if system.small else 2
            nearest = poles[np.argsort(np.abs(poles - point))[:count]]
            return np.abs(axis.half_plane(nearest).imag)
    return np.zeros(0)
