"""Chooses points and weights so that the index stands for the H2 error, or for the L2 error on a band.

The points are the nodes of a quadrature rule that resolves the poles of the full model. Those poles come from an
eigendecomposition if the model is small, from a surrogate if it is large, and otherwise from samples of its response.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.peaks import Grid, Sweep, local_maxima
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, HUGE, SAME, SOLVED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point
from pymor_lsmm.linear.points.resonances import find_resonances
from pymor_lsmm.linear.points.tails import decades, settle_at_infinity, varying_span
from pymor_lsmm.linear.response.axis import Axis, is_resonant, is_undamped
from pymor_lsmm.linear.response.goals import Accuracy, goal_on, visible_poles
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import Moments, Response
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.arnoldi import ShiftInvert
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.spectrum import IRREGULAR, unstable_pole

Span = tuple[float, float]
"""A range of the band's variable u (see `Band`)."""

EXTRA_DECADES = 16
"""How many decades above its typical fast poles the response of a descriptor model may still begin to decay."""

ANY_SCALE = 1e-12, 1e16
"""The frequencies in rad/s that are searched if a model reveals no time scale: from geology to optics."""

LONGEST_FILTER = 1e4
"""A digital filter with this many taps varies up to as many times the half-plane frequency of its poles."""

WIDTH_PROBE = 0.01
"""The relative distance from the top of a peak at which its width is measured."""

ACAUSAL_SHARE = 1e-4
"""A response counts as unstable if this share of it is acausal. That is well above the error of a quadrature rule."""

NO_POLES = np.zeros(0, dtype=complex)


class Nodes(NamedTuple):
    """The points of a rule, the weights that turn their index into an integral, and the moments there."""

    points: np.ndarray
    weights: np.ndarray
    moments: Moments


@dataclass(frozen=True, eq=False)
class Sampler:
    """A response, with the coarsest quadrature `rule` that resolves it on `axis`.

    Attributes
    ----------
    response
        If the band reaches infinite frequency, its limit there has been moved into its D.
    poles
        All poles of the model, or those that show in its surrogate. It is empty if neither is available.
    projected
        The same response, if it has a surrogate that can be refined.
    span
        The range in which the accuracy of that surrogate is checked.
    costly
        Whether each of several hundred points takes a factorization.
    coarse
        Whether only the strongest resonances were looked for.
    """

    axis: Axis
    response: Response
    rule: Rule
    poles: np.ndarray
    projected: StateSpaceResponse | None = None
    span: Span = (0, np.inf)
    costly: bool = False
    coarse: bool = False

    def nodes(self, rule: Rule, *, interleaved: bool = False) -> Nodes:
        """The response on the nodes of `rule`, or on the `interleaved` ones between them."""
        axis = self.axis
        w, widths = rule.nodes(interleaved=interleaved)
        # Nodes that rounding cannot tell apart, as at the edges of a narrow band, become one.
        points, group = group_points(axis.points(w))
        widths = np.bincount(group, widths * axis.time.density(w))
        widths = np.where(points.imag == 0, 2 * widths, widths)  # A real point also stands for its mirror image.
        moments = _moments_at(axis, self.response, points, widths)
        weights = np.sqrt(widths) * axis.weigh(points, moments.values + self.response.D)
        return Nodes(points, weights, moments)

    def resolving_weights(self, rule: Rule) -> Rule:
        """`rule` refined where the weights peak, as relative weights do at zeros of the response near the axis.

        That takes many values of the response, so it is done only if a small model or a surrogate gives them.
        """
        axis, response = self.axis, self.response
        is_small = response.system is not None and response.system.small
        if self.costly or not (self.projected or is_small):
            return rule

        def weights_at(w: np.ndarray) -> np.ndarray:
            points, group = group_points(axis.points(w))
            values, _ = response.estimates(points)
            return axis.weigh(points, values + response.D)[group]

        grid, _ = rule.denser(2).nodes()
        w, heights = local_maxima(weights_at, np.unique(grid), rounds=5)
        with np.errstate(all='ignore'):  # Each peak is read as that of a pole at i w - width.
            drops = heights / weights_at(w * (1 + WIDTH_PROBE))
            widths = WIDTH_PROBE * w / np.sqrt(drops**2 - 1)
        poles = 1j * w - widths
        return rule.resolving(poles[(widths > HALF_DIGITS * w) & (widths < w)], min_nodes=3)

    def sharper(self, accuracy: Accuracy) -> 'Sampler':
        """This sampler with a surrogate of the given `accuracy`, if it has one that can be refined."""
        if self.projected is None:
            return self
        with _explaining_pole_errors(self.axis):
            return _from_surrogate(self.axis, self.projected, self.span, accuracy)

    @cached_property
    def unstable_pole(self) -> complex | None:
        """A pole that is not stable, if one is known. Those of a surrogate are first confirmed on the full model."""
        discrete = self.axis.time.discrete
        if self.projected is None:
            system = self.response.system
            return unstable_pole(self.poles, discrete, system.rounded_speed if system else np.inf)
        images = self.axis.half_plane(self.poles)
        suspects = self.poles[images.real >= -SOLVED * np.abs(images)]
        for suspect in suspects[:3]:
            pole = self.projected.system.pole_near(suspect)
            if pole is not None and unstable_pole(self.axis.shown(np.array([pole])), discrete) is not None:
                return pole
        return None

    def sweep(self, response: Response, nodes: Grid, from_surrogate: np.ndarray, *, fine: bool, allowed_error: float,
              ) -> Sweep:
        """`response`, without D, on a grid that brackets its peaks. See :meth:`Points.sweep` for the options.

        `nodes` holds it at the nodes of a rule, and the mask `from_surrogate` says which of those a surrogate has
        served. If further frequencies would take factorizations of a large matrix, the sweep has only these nodes.
        """
        estimate = partial(_estimated_grid, self.axis, response, allowed_error)
        w = nodes.sites.imag
        is_large = response.system is not None and response.system.large
        has_useful_surrogate = len(self.poles) > 0 and from_surrogate.mean() > 0.5
        if self.costly or (is_large and not has_useful_surrogate):
            values = nodes.values.copy()
            uncertainties = np.zeros(len(w))
            if from_surrogate.any():
                served, uncertainties[from_surrogate] = estimate(w[from_surrogate])
                values[from_surrogate] = served.values
            return Sweep(nodes._replace(values=values), uncertainties)

        # Far above the nodes, only a response that is known to tend to D can be trusted.
        reach = 1e4 if response.strictly_proper else 1
        if self.axis.time.discrete:
            reach = 100
        low = self.axis.band.low or w.min() / 100
        high = min(self.axis.band.high, reach * w.max())
        poles = self.axis.half_plane(self.poles)
        w = np.r_[w, poles.imag[is_resonant(poles)], low, high, w.min() / 10, 10 * w.max()]
        w = np.unique(w.clip(low, high))
        if fine:
            w = np.sort(np.r_[w, (w[1:] + w[:-1]) / 2])
        grid, uncertainties = estimate(w)
        return Sweep(grid, uncertainties, lambda w: estimate(w)[0])


def _estimated_grid(axis: Axis, response: Response, allowed_error: float, w: np.ndarray) -> tuple[Grid, np.ndarray]:
    """The response at `w` from its surrogate, and its weighted error. Above `allowed_error`, a direct solve is made."""
    points = axis.points(w)
    values, errors = response.estimates(points)
    too_inaccurate = errors * axis.weigh(points, values + response.D) > allowed_error
    if too_inaccurate.any():
        values[too_inaccurate] = response.at(points[too_inaccurate])
        errors[too_inaccurate] = 0
    weights = axis.weigh(points, values + response.D)
    return Grid(1j * w, values, weights), weights * errors


def sampler_for(response: Response, axis: Axis, accuracy: Accuracy) -> Sampler:
    """Find the quadrature rule for `response`. Raise :class:`NoNormError` if the error on `axis` would be infinite."""
    with _explaining_pole_errors(axis):
        if not isinstance(response, StateSpaceResponse):
            return _from_samples(axis, response, _span_for(axis, np.array(ANY_SCALE)), extra_decades=0)
        system = response.system
        modes = system.cheap_modes if response.tolerance else None
        if modes is not None:
            return _from_poles(axis, replace(response, modal=modes), modes.poles, strictly_proper=True)
        if system.small and system.all_poles is not None:
            return _from_poles(axis, response, system.all_poles, strictly_proper=system.pencil.explicit)
        return _without_eigendecomposition(axis, response, accuracy)


def _without_eigendecomposition(axis: Axis, response: StateSpaceResponse, accuracy: Accuracy) -> Sampler:
    """Estimate the slowest and the fastest pole, and search the range between them by a surrogate or by samples."""
    system = response.system
    uses_surrogate = bool(response.tolerance and system.large)
    fastest = _fastest_rate(axis, response)
    if axis.band.low > 0:
        slow_poles = np.zeros(0)
    elif uses_surrogate:
        rate = system.pencil.bulk_speed
        surrogate = response.empty_surrogate(np.minimum([rate], axis.band.high)).seeded(rate)
        response = replace(response, surrogate=surrogate)
        slow_poles = surrogate.poles
    else:
        shift_invert = ShiftInvert(system.pencil, system.center, system.direct.factorize)
        slow_poles = shift_invert.ritz_values(8, system.pencil.B[0])[0]
    slow_rates = np.sort(np.abs(axis.half_plane(axis.shown(slow_poles))))
    span = _span_for(axis, np.r_[fastest, slow_rates[:1]])
    if not uses_surrogate:
        return _from_samples(axis, response, span, extra_decades=EXTRA_DECADES)
    if axis.unbounded and not system.pencil.explicit:
        u = decades(span)
        response, u = settle_at_infinity(axis, response, np.r_[u[2], u[-2:]], EXTRA_DECADES)
        span = (span[0], u[-1] / 10)
    return _from_surrogate(axis, response, span, accuracy)


def _fastest_rate(axis: Axis, response: StateSpaceResponse) -> float:
    """An estimate of the fastest pole that shows in the response.

    That is the speed of the pencil, unless its largest entries only enforce constraints, as penalty terms do. The
    response tells: below a pole that shows, the energy of each decade rises with frequency.
    """
    pencil = response.system.pencil
    low = 1000 * pencil.bulk_speed
    high = pencil.speed
    if not axis.unbounded or high < 10 * low or axis.band.low > low:
        return high
    w = np.geomspace(low, 100 * high, 2 + int(np.log10(high / low) / 2)) * IRREGULAR
    try:
        with collected_warnings():  # So far out, even the equations of a sound model may be ill-conditioned.
            values = response.at(1j * w)
    except PoleError:
        return high
    changes = np.linalg.norm(values[:-1] - values[-1], axis=(1, 2))
    changes = np.where(changes > SAME * np.linalg.norm(values[-1]), changes, 0)
    energy_rises = np.diff(w[:-1] * changes**2) > 0
    return float(w[2:][energy_rises].max(initial=low))


def _span_for(axis: Axis, rates: np.ndarray) -> Span:
    """The span that covers the band and, at its open ends, poles with these `rates`."""
    band = axis.band
    rates = rates[rates > 0]
    if axis.time.discrete:  # The frequency 2 of the half-plane is half the Nyquist frequency.
        rates = np.r_[rates.clip(HALF_DIGITS, 1e4), 2]
    slowest = rates.min(initial=min(band.high, max(band.low, HUGE)))
    fastest = rates.max(initial=band.low)
    low = band.low / 30 if band.low else slowest / 10
    high = band.high * 30 if band.high < np.inf else max(fastest, slowest) * 10
    return low, high


def _from_poles(axis: Axis, response: StateSpaceResponse, poles: np.ndarray, *, strictly_proper: bool) -> Sampler:
    """The sampler for a model whose `poles` are all known. Unless it is `strictly_proper`, its tails are sampled."""
    speed = response.system.pencil.speed
    poles = axis.shown(poles)
    # Rounding turns the infinite poles of a descriptor model into huge finite ones.
    finite_poles = poles if strictly_proper else poles[np.abs(poles) < 1e4 * speed]
    images = axis.half_plane(poles)
    finite_images = axis.half_plane(finite_poles)
    span = _span_for(axis, np.abs(images) if len(poles) else np.array([speed]))
    sampler = Sampler(axis, response, Rule(axis.band, span, NO_POLES), finite_poles)
    _refuse_unstable(sampler)
    undamped = _undamped_frequencies(axis, finite_images)
    if len(undamped):
        raise _undamped_error(axis, undamped[0])
    settled: Response = response
    if not strictly_proper:
        span = _span_for(axis, np.r_[np.abs(finite_images), speed])
        settled, span = _scan_tails(axis, response, span, EXTRA_DECADES)
    rule = Rule(axis.band, span, NO_POLES).resolving(images[images.imag >= 0])
    return replace(sampler, response=settled, rule=rule)


def _from_surrogate(axis: Axis, response: StateSpaceResponse, span: Span, accuracy: Accuracy) -> Sampler:
    """The sampler for a large model, from the poles of a surrogate. Samples take over if none has the `accuracy`."""
    goal = goal_on(axis, span, response, accuracy)
    refined = response.refined(goal, np.array(span))
    assert refined.surrogate is not None
    poles, tolerance = visible_poles(axis, refined.surrogate, goal)
    images = axis.half_plane(poles)
    served = replace(refined, tolerance=response.tolerance)
    if accuracy.tolerance is None:
        served = replace(refined, tolerance=max(response.tolerance, 3 * tolerance))
    if not refined.surrogate.complete:
        modes = response.system.modes
        if modes is not None:
            return _from_poles(axis, replace(refined, modal=modes), modes.poles, strictly_proper=True)
        sampler = _from_samples(axis, served, span, extra_decades=None, coarse=accuracy.error is None)
        return replace(sampler, projected=refined, span=span)

    sampler = Sampler(axis, served, Rule(axis.band, span, NO_POLES), poles, projected=refined, span=span)
    _refuse_unstable(sampler)
    low, high = span
    if axis.band.low == 0:
        low = min(low, np.abs(images).min(initial=np.inf) / 10)
    scanned_high = high
    if axis.reaches_nyquist:  # Poles near z = -1 lie far out in the half-plane, just as slow ones lie near 0.
        high = max(high, 10 * np.abs(images).max(initial=0))
        scanned_high = 1000 * high
    if axis.band.low == 0 or axis.band.high == np.inf:
        sample = partial(_values_at, axis, served)
        low, high = varying_span(axis, served, sample, decades((low, scanned_high)), (low, high))
    rule = Rule(axis.band, (low, high), NO_POLES)
    # The poles come strongest first, and the nodes for strong poles often resolve weak ones too.
    for batch in np.split(images, 2 ** np.arange(4, 13)):
        rule = rule.resolving(batch, min_nodes=3)
    return replace(sampler, rule=rule)


def _from_samples(axis: Axis, response: Response, span: Span, *, extra_decades: int | None, coarse: bool = False,
                  ) -> Sampler:
    """The sampler for a model whose poles are not available, from the traces that they leave in its response.

    A `coarse` search is for a response with too many resonances for a surrogate. It finds only the strongest ones.
    """
    factorizations_before = response.factorizations
    response, span = _scan_tails(axis, response, span, extra_decades)
    rule = Rule(axis.band, span, NO_POLES)
    sample = partial(_values_at, axis, response)
    w, _ = rule.denser(0.7 if coarse else 1.5).nodes()
    w = np.unique(w)
    squared_weights = axis.weigh(axis.points(w), sample(w) + response.D) ** 2

    def density(frequencies: np.ndarray) -> np.ndarray:
        return axis.time.density(frequencies) * np.interp(frequencies, w, squared_weights)

    budget = {'max_samples': len(w) + 50, 'max_poles': 10} if coarse else {}
    poles = find_resonances(sample, w, density, (axis.band.low, axis.band.high), 10 * CHAINED, **budget)
    for frequency in _undamped_frequencies(axis, poles):
        # Noise can look like an undamped pole. Towards a true one, the response grows like 1 / distance.
        near, far = np.linalg.norm(sample(frequency * (1 + np.array([SAME / 10, SAME]))), axis=(1, 2))
        if near >= 5 * far:
            raise _undamped_error(axis, frequency)
    if coarse:  # The rest is too rough to resolve. Nodes with equal shares of the energy average it best.
        energy = squared_weights * axis.time.density(w) * np.linalg.norm(sample(w), axis=(1, 2)) ** 2
        cumulative_energy = cumulative_trapezoid(energy, w, initial=0)
        edges = np.interp(np.linspace(0, cumulative_energy[-1], 71), cumulative_energy, w)
        one_pole_per_share = 0.5j * (edges[1:] + edges[:-1]) - 2 * np.diff(edges)
        rule = rule.denser(0.5).resolving(one_pole_per_share, min_nodes=np.inf)
    rule = rule.resolving(poles[poles.imag >= 0])
    if axis.whole:
        _refuse_acausal(axis, rule, sample)
    factorizations = response.factorizations - factorizations_before
    costly = coarse or factorizations > max(len(rule), 300)
    return Sampler(axis, response, rule, NO_POLES, costly=costly, coarse=coarse)


def _scan_tails(axis: Axis, response: Response, span: Span, extra_decades: int | None) -> tuple[Response, Span]:
    """Sample an open band once a decade, check that the integral converges, and cut `span` to where it varies.

    The limit at infinity is moved into the D of the response, unless `extra_decades` is `None`.
    """
    if axis.band.low > 0 and axis.band.high < np.inf:
        return response, span
    low, high = span
    u = decades((low, high * LONGEST_FILTER if axis.reaches_nyquist else high))
    u = u[response.defined(axis.points(axis.band.frequency(u)))]
    if len(u) < 4:
        raise LSMMError('The transfer function is NaN or Inf at nearly all frequencies; correct it.')
    if axis.unbounded and extra_decades is not None:
        response, u = settle_at_infinity(axis, response, u, extra_decades)
    return response, varying_span(axis, response, partial(_values_at, axis, response), u, span)


def _moments_at(axis: Axis, response: Response, points: np.ndarray, widths: np.ndarray) -> Moments:
    """The moments at `points`. Each is made as accurate as its share `widths` of the integral requires."""
    factors = np.sqrt(widths)
    with _explaining_pole_errors(axis):
        return response.moments(Jets(points), lambda points, values: factors * axis.weigh(points, values))


def _values_at(axis: Axis, response: Response, w: np.ndarray) -> np.ndarray:
    """The response without D at the frequencies `w`, each of which stands for about an octave."""
    points = axis.points(w)
    frequencies = np.abs(axis.half_plane(points))
    return _moments_at(axis, response, points, frequencies * axis.time.density(frequencies)).values


@contextmanager
def _explaining_pole_errors(axis: Axis) -> Iterator[None]:
    """Turn a singular solve on the axis into the :class:`NoNormError` that it implies."""
    try:
        yield
    except PoleError as error:
        raise axis.no_norm(f'it has a pole at {format_point(error.point)}, as far as rounding lets one tell',
                           None if axis.hidden else error.point) from error


def _refuse_unstable(sampler: Sampler) -> None:
    """The H2 norm needs a stable model. An integral over a band does not."""
    if sampler.axis.whole and sampler.unstable_pole is not None:
        raise sampler.axis.not_stable(sampler.unstable_pole)


def _undamped_frequencies(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """The frequencies of those `poles` of the half-plane that lie on the band itself."""
    return poles.imag[axis.band.contains(poles.imag) & is_undamped(poles, tolerance=SOLVED)]


def _undamped_error(axis: Axis, frequency: float) -> LSMMError:
    pole = axis.points(np.array([frequency]))[0]
    return axis.no_norm(f'it has the undamped pole {format_point(pole)}', pole)


def _refuse_acausal(axis: Axis, rule: Rule, sample: Callable[[np.ndarray], np.ndarray]) -> None:
    """Refuse a response that is not stable, as seen from its samples alone.

    On the axis, a stable function is orthogonal to every function whose poles are all unstable. The inner products with
    some of those are computed on `rule` and on its interleaved twin, and count only if both agree.
    """
    low, high = rule.span
    rates = np.geomspace(low, high, 2 + int(np.log10(high / low)))
    test_poles = np.r_[-(1 + 1j) * rates, rule.poles[:50].conj()][:, None]
    products = []
    for interleaved in (False, True):
        w, widths = rule.nodes(interleaved=interleaved)
        values = sample(w).reshape(len(w), -1)
        if axis.time.discrete:  # With this factor, the bilinear map preserves the H2 norm.
            values = values / (1 + 0.5j * w[:, None])
        kernel = widths * np.sqrt(-test_poles.real / np.pi)
        products.append(kernel / (1j * w - test_poles.conj()) @ values
                        + kernel / (-1j * w - test_poles.conj()) @ values.conj())
    response_norm = np.sqrt(2 * widths @ np.linalg.norm(values, axis=1) ** 2)
    sizes = np.linalg.norm(products[0] + products[1], axis=1) / 2
    uncertainties = np.linalg.norm(products[0] - products[1], axis=1) / 2
    if ((sizes > ACAUSAL_SHARE * response_norm) & (uncertainties < 1e-3 * sizes)).any():
        raise axis.no_norm('it is not stable')
