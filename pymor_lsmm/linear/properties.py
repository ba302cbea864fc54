"""The checks of a finished fit that end in a warning, and the arguments that ask for passivity or a bounded gain.

A small misfit only says that the model is good at the points. Each `warn_of_...` function looks for one way in which
the model can still mislead its user, or for one cause of a large misfit that the user can remove. In all of them,
`model` is in the variable of the `conditions`, and lacks the full model's D; `misfit` is that of the report.
"""

import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import find_false_peak, gains
from pymor_lsmm.algebra.rounding import SPLIT, SQUARED
from pymor_lsmm.errors import LSMMError, positive_number, warn
from pymor_lsmm.linear.fit.cascade import Realization, largest_gain, poles_of, values_on_axis
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.fit.modes import fitted_modes
from pymor_lsmm.linear.fit.objective import Objective
from pymor_lsmm.linear.fit.search import NEARLY_EXACT
from pymor_lsmm.linear.fit.varpro import misfit_of
from pymor_lsmm.linear.fit.vector_fitting import spread_poles, vector_fit
from pymor_lsmm.linear.points.weights import unit_weights
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.solvers.parallel import serial_blas

POOR = 0.1
"""If the misfit of a stable model exceeds this, it is checked whether the response is unstable."""

CLOSE = 0.01
"""With a misfit below this, a user expects the reduced model to be close to the full one everywhere."""

OUTLIER = 100
"""A sample that is this many times larger than all others leaves each of them less than a percent of the misfit."""

FILE_ROUNDING = 1e-6
"""A violation of a limit by less than this fraction of the gain may come from the few digits that a file keeps."""


def parse_limit(passive: bool, max_gain: float | None, stable: bool, D: np.ndarray) -> Limit | None:
    """The limit that these arguments of `reduce` ask for, for a full model with the feedthrough `D`."""
    gain = np.inf if max_gain is None else positive_number(max_gain, 'max_gain')
    if not passive and max_gain is None:
        return None
    if not stable:
        raise LSMMError('A model that is passive or has a finite L2 gain is stable; drop stable=False.')
    outputs, inputs = D.shape
    if passive and outputs != inputs:
        raise LSMMError(f'Passivity needs as many outputs as inputs, and there are {outputs} and {inputs}; drop '
                        'passive=True, or bound the gain with max_gain=.')
    return Limit(bool(passive), gain, D)


def on_axis(conditions: Conditions) -> bool:
    """Whether the conditions are whole values, without derivatives, on the imaginary axis or on the unit circle."""
    if conditions.jets.orders.any() or conditions.tangential is not None:
        return False
    magnitudes = np.abs(conditions.sites)
    rounding = SPLIT * magnitudes
    if conditions.time.discrete:  # The bilinear map magnifies rounding errors near z = -1.
        rounding = rounding * (1 + magnitudes)
    return bool((np.abs(conditions.sites.real) <= rounding).all())


def warn_of_violation(conditions: Conditions, limit: Limit) -> None:
    """Warn if the full response itself is not passive, or exceeds the gain, at the points."""
    if not on_axis(conditions):
        return
    size = gains(conditions.values + limit.D).max()
    for part in limit.parts:
        excess = part.excess(conditions.values).max()
        if excess > FILE_ROUNDING * size:
            if part.passive:
                fault = f'is not passive: its Hermitian part has the eigenvalue {-excess:.3g}'
            else:
                fault = f'has the gain {part.gain + excess:.6g}, which exceeds max_gain by {excess:.3g}'
            warn(f'The given response {fault}. The reduced model is the nearest one found without this.')


def warn_of_costly_limit(conditions: Conditions, limit: Limit, misfit: float, unconstrained_misfit: float) -> None:
    """Warn if the `limit` has raised the misfit by orders of magnitude, although the full response keeps it."""
    if not on_axis(conditions):
        return
    excess = max(part.excess(conditions.values).max() for part in limit.parts)
    violation = excess / (gains(conditions.values).max() or 1)
    if misfit > max(100 * unconstrained_misfit, 100 * violation, SQUARED):
        warn(f'Enforcing passivity or max_gain has raised the misfit from {unconstrained_misfit:.2g} to {misfit:.2g}, '
             'although the given response keeps the limit. A better model may exist; try a lower order or a wider '
             'band.')


def warn_of_gain_outside(conditions: Conditions, model: Realization, misfit: float) -> None:
    """Warn if a fit to samples has a much larger gain outside their band than any of them has."""
    if misfit <= NEARLY_EXACT:
        return
    samples = Objective(conditions)
    lowest, highest = samples.band
    below = largest_gain(conditions, model, high=lowest)
    above = largest_gain(conditions, model, low=highest)
    frequencies, heights = np.transpose([below, above])
    peak = find_false_peak(frequencies, heights, samples.largest_sample)
    if peak is not None:
        frequency = conditions.time.physical_frequency(peak.frequency)
        warn(f'The samples demand more gain outside their band, as those of an inductance do: {peak.height:.3g} at '
             f'{frequency:.3g} rad/s, against {peak.full_gain:.3g} inside. Add samples there, or pass max_gain=.')


def warn_of_instability(conditions: Conditions, order: int, misfit: float) -> None:
    """Warn if a stable model of this `order` has a large `misfit`, and an unstable one fits well.

    This is for responses whose poles are not known.
    """
    if misfit < POOR or not conditions.target.any():
        return
    with serial_blas(), np.errstate(all='ignore'):
        poles = vector_fit(conditions, spread_poles(conditions, order), stable=False)
        unstable_misfit = misfit_of(conditions, fitted_modes(conditions, poles))
    if (poles.real > 0).any() and unstable_misfit < misfit / 10:
        warn(f'The response seems not to be stable: the misfit is {misfit:.2g}, and {unstable_misfit:.2g} with '
             'unstable poles. Pass stable=False, or check the sign of the phase.')


def warn_of_lost_gain(conditions: Conditions, model: Realization, misfit: float, D: np.ndarray) -> None:
    """Warn if the H2 error is small although the model misses the largest gain, which spans too narrow a band."""
    full_gains = gains(conditions.values + D)
    k = int(full_gains.argmax())
    w = conditions.sites.imag[k]
    error = gains(values_on_axis(conditions, model, np.array([w])) - conditions.values[k])[0]
    if misfit < CLOSE and error > full_gains[k] / 2:
        warn(f'The reduced model misses the largest gain, {full_gains[k]:.3g} at {w:.3g} rad/s, as that hardly counts '
             "in the H2 norm; pass band=(low, high) or norm='hinf'.")


def warn_of_outlier(conditions: Conditions) -> None:
    """Warn if one sample inside the band is so much larger than all others that it alone decides the fit."""
    ranking = np.argsort(np.abs(conditions.sites))
    sizes = (conditions.point_weights * gains(conditions.values))[ranking]
    k = int(sizes.argmax())
    is_inside = 0 < k < len(sizes) - 1
    if is_inside and sizes[k] > OUTLIER * np.delete(sizes, k).max():
        frequency = conditions.time.physical_frequency(conditions.sites[ranking[k]].imag)
        warn(f'The sample at {frequency:.4g} rad/s is over {OUTLIER} times any other, and rules the fit. Remove it if '
             'it is a glitch, or add samples beside it.')


def warn_of_false_peak(response: Response, conditions: Conditions, model: Realization) -> None:
    """Warn if `model` has a high resonance between the user's points that the full model lacks."""
    w = poles_of(conditions, model.F).imag
    w = w[w > 0]
    if not len(w) or not on_axis(conditions):
        return
    with np.errstate(all='ignore'):
        heights = gains(values_on_axis(conditions, model, w) + response.D)
    full_gains = gains(conditions.values + response.D)
    two_nearest = np.argsort(np.abs(w[:, None] - conditions.sites.imag), axis=1)[:, :2]
    gains_nearby = full_gains[two_nearest].max(axis=1)
    high = heights > full_gains.max() / 10

    def solve_gain(frequency: float) -> float:
        point = conditions.time.points(np.array([frequency]))
        try:
            values = response.moments(Jets(point), unit_weights).values
        except LSMMError:  # The full model has a pole there too.
            return np.inf
        return gains(values + response.D)[0]

    # The factor is generous, as the full model is solved only at the very frequency of the reduced model's peak.
    peak = find_false_peak(w[high], heights[high], gains_nearby[high], solve_gain, factor=3)
    if peak is not None:
        frequency = conditions.time.physical_frequency(peak.frequency)
        warn(f'The reduced model has a false resonance at {frequency:.4g} rad/s, with the gain {peak.height:.3g} where '
             f'the full model has {peak.full_gain:.3g}; add points there, or pass band= in place of the generator.')
