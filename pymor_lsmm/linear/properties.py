"""What a fit is warned of: data that lack a property, and peaks or poles that the data do not bear out."""



import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import find_false_peak, gains
from pymor_lsmm.algebra.rounding import SPLIT
from pymor_lsmm.errors import LSMMError, positive_number, warn
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.fit.modes import fitted_modes
from pymor_lsmm.linear.fit.objective import Objective
from pymor_lsmm.linear.fit.peaks import largest_gain, poles_of, values_on_axis
from pymor_lsmm.linear.fit.search import NEARLY_EXACT
from pymor_lsmm.linear.fit.starts import spread_poles, vector_fit
from pymor_lsmm.linear.fit.varpro import misfit_of
from pymor_lsmm.linear.response.responses import Response, unit_weights
from pymor_lsmm.solvers.threads import serial_blas

POOR = 0.1
"""A misfit above which instability is looked for as its cause."""

UNSEEN = 0.01
"""A misfit below which a user takes the reduced model to be close."""

OUTLIER = 100
"""A sample this many times larger than all others leaves them less than a percent of the misfit each."""

ROUNDED = 1e-6
"""A violation below this part of the gain comes from the digits that a file keeps."""


def parse_limit(passive: bool, max_gain: float | None, stable: bool, D: np.ndarray) -> Limit | None:
    """The limit that the arguments of `reduce` ask for."""
    gain = np.inf if max_gain is None else positive_number(max_gain, 'max_gain')
    if not passive and max_gain is None:
        return None
    if not stable:
        raise LSMMError('A model that is passive or has a finite L2 gain is stable; drop stable=False.')
    if passive and len(D) != D.shape[1]:
        raise LSMMError(f'Passivity needs as many outputs as inputs, and there are {len(D)} and {D.shape[1]}; drop '
                        'passive=True, or bound the gain with max_gain=.')
    return Limit(bool(passive), gain, D)


def on_axis(conditions: Conditions) -> bool:
    """Whether the conditions are plain values on the imaginary axis or on the unit circle."""
    sites = conditions.sites
    return not conditions.jets.orders.any() and conditions.tangential is None and bool(
        (np.abs(sites.real) <= SPLIT * np.abs(sites) * (1 + conditions.discrete * np.abs(sites))).all())


def warn_of_violation(conditions: Conditions, limit: Limit) -> None:
    """Say by how much the full response lacks a property that the reduced one has."""
    for part in limit.parts if on_axis(conditions) else ():
        excess = part.excess(conditions.values).max()
        if excess > ROUNDED * gains(conditions.values + limit.D).max():
            fault = (f'is not passive: its Hermitian part has the eigenvalue {-excess:.3g}' if part.passive else
                     f'has the gain {part.gain + excess:.6g}, which exceeds max_gain by {excess:.3g}')
            warn(f'The given response {fault}. The reduced model is the nearest one found without this.')


def rad_per_s(w: float, sampling_time: float) -> float:
    """A frequency of the half-plane."""
    return 2 * np.arctan(w / 2) / sampling_time if sampling_time else w


def warn_of_gain_outside(conditions: Conditions, model: Realization, sampling_time: float) -> None:
    """Say so if the fit to samples has much more gain beyond them than they have."""
    objective = Objective(conditions)
    w, gain = max((largest_gain(conditions, model, *side) for side in ((0, objective.band[0]),
                                                                       (objective.band[1], np.inf))),
                  key=lambda peak: peak[1])
    if find_false_peak(np.array([w]), np.array([gain]), objective.peak) and model.misfit > NEARLY_EXACT:
        warn(f'The samples demand more gain outside their band, as those of an inductance do: {gain:.3g} at '
             f'{rad_per_s(w, sampling_time):.3g} rad/s, against {objective.peak:.3g} inside. Add samples there, or '
             'pass max_gain=.')


def warn_of_instability(conditions: Conditions, model: Realization) -> None:
    """For a response whose poles are not known: say so if a stable `model` fits badly, and an unstable one well."""
    if model.misfit < POOR or not conditions.target.any():
        return
    with serial_blas(), np.errstate(all='ignore'):
        poles = vector_fit(conditions, spread_poles(conditions, len(model.F)), False, 8)
        misfit = misfit_of(conditions, fitted_modes(conditions, poles))
    if (poles.real > 0).any() and misfit < model.misfit / 10:
        warn(f'The response seems not to be stable: the misfit is {model.misfit:.2g}, and {misfit:.2g} with unstable '
             'poles. Pass stable=False, or check the sign of the phase.')


def warn_of_lost_gain(conditions: Conditions, model: Realization, D: np.ndarray) -> None:
    """Say so if the H2 error is small only because the frequencies of the largest gain count for nothing in it."""
    sizes = gains(conditions.values + D)
    k = int(sizes.argmax())
    w = conditions.sites.imag[k:k + 1]
    if model.misfit < UNSEEN and gains(values_on_axis(conditions, model, w) - conditions.values[k])[0] > sizes[k] / 2:
        warn(f'The reduced model misses the largest gain, {sizes[k]:.3g} at {w[0]:.3g} rad/s, as that hardly counts in '
             "the H2 norm; pass band=(low, high) or norm='hinf'.")


def warn_of_outlier(conditions: Conditions, sampling_time: float) -> None:
    """Say so if the largest sample towers over both its neighbours, so that a fit would serve it alone."""
    ranking = np.argsort(np.abs(conditions.sites))
    sizes = (conditions.point_weights * gains(conditions.values))[ranking]
    k = int(sizes.argmax())
    if 0 < k < len(sizes) - 1 and sizes[k] > OUTLIER * np.delete(sizes, k).max():
        warn(f'The sample at {rad_per_s(conditions.sites[ranking[k]].imag, sampling_time):.4g} rad/s is over {OUTLIER} '
             'times any other, and rules the fit. Remove it if it is a glitch, or add samples beside it.')


def warn_of_false_peak(response: Response, conditions: Conditions, model: Realization) -> None:
    """Compare with the full model at the highest resonances that stand far above the points around them."""
    w = poles_of(conditions, model.F).imag
    if not (on_axis(conditions) and w.any()):
        return
    w, total = w[w > 0], gains(conditions.values + response.D)
    with np.errstate(all='ignore'):
        peaks = gains(values_on_axis(conditions, model, w) + response.D)
    around = total[np.argsort(np.abs(w[:, None] - conditions.sites.imag), axis=1)[:, :2]].max(axis=1)
    high = peaks > total.max() / 10

    def solve_gain(frequency: float) -> float:
        point = conditions.from_half_plane(np.array([1j * frequency])) + conditions.discrete
        try:
            return gains(response.moments(Jets(point), unit_weights).values + response.D)[0]
        except LSMMError:  # The full model has a pole there too.
            return np.inf

    peak = find_false_peak(w[high], peaks[high], around[high], solve_gain, factor=3)
    if peak is not None:
        warn(f'The reduced model has a false resonance at {rad_per_s(peak.frequency, response.sampling_time):.4g} '
             f'rad/s, with the gain {peak.height:.3g} where the full model has {peak.full_gain:.3g}; add points there, '
             'or pass band= in place of the generator.')
