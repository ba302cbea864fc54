"""Chooses points and weights so that the index stands for the H2 error, or for the L2 error on a band.

The points are the nodes of a quadrature rule that resolves the model's poles. These come from an eigendecomposition,
from a surrogate, or else from samples.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.peaks import local_maxima
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, HUGE, SAME, SOLVED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point
from pymor_lsmm.linear.points.resonances import find_resonances
from pymor_lsmm.linear.response.axis import Axis, decades, settle_at_infinity, varying_span
from pymor_lsmm.linear.response.goals import Accuracy, goal_on, visible_poles
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import Moments, Response
from pymor_lsmm.linear.response.statespace import StateSpaceResponse
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.spectrum import IRREGULAR, ShiftInvert, unstable_pole

Span = tuple[float, float]

FURTHER = 16
"""The decades beyond its typical fast poles at which a descriptor model may still begin to decay."""

ANY_SCALE = 1e-12, 1e16
"""The frequencies in rad/s that are searched if a model says nothing of its own: from geology to optics."""

LONGEST_FILTER = 1e4
"""A filter with this many taps varies up to as many times the frequency of its poles, in the half-plane."""

NEAR = 0.01
"""The relative distance from the top of a peak at which its width is read."""

ACAUSAL = 1e-4
"""A part of the response that no stable function has counts from this share on, well above the error of a rule."""


class Nodes(NamedTuple):
    """Points, the weights that make their index an integral, and the moments there."""

    points: np.ndarray
    weights: np.ndarray
    moments: Moments


@dataclass(frozen=True, eq=False)
class Sampler:
    """A response with the coarsest `rule` that resolves it on `axis`.

    Attributes
    ----------
    response
        A constant limit at infinity has been moved into its D if the band reaches that far.
    poles
        All the model's, or those that show in its surrogate; none if there is neither.
    projected
        The same response, if a projection serves it and can be refined.
    span
        The frequencies at which that is watched.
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
        """The response on `rule`."""
        axis, (w, widths) = self.axis, rule.nodes(interleaved=interleaved)
        # Nodes that rounding cannot tell apart, as at the edges of a narrow band, become one.
        points, group = group_points(axis.points(w))
        widths = np.bincount(group, widths * axis.density(w)) * np.where(points.imag == 0, 2, 1)
        moments = _sample(axis, self.response, points, widths)
        return Nodes(points, np.sqrt(widths) * axis.weigh(points, moments.values + self.response.D), moments)

    def for_notches(self, rule: Rule) -> Rule:
        """`rule` refined where the weights peak, as relative ones do at the response's zeros near the axis.

        That takes many values, so it is done only where a small model or a surrogate gives them.
        """
        axis, response = self.axis, self.response
        if self.costly or not (self.projected or (response.system and response.system.small)):
            return rule

        def weights(w: np.ndarray) -> np.ndarray:
            points, group = group_points(axis.points(w))
            return axis.weigh(points, response.estimates(points)[0] + response.D)[group]

        w, heights = local_maxima(weights, np.unique(rule.denser(2).nodes()[0]), rounds=5)
        with np.errstate(all='ignore'):
            widths = NEAR * w / np.sqrt((heights / weights(w * (1 + NEAR))) ** 2 - 1)
        return rule.resolving((1j * w - widths)[(widths > HALF_DIGITS * w) & (widths < w)], 3)

    def sharper(self, accuracy: Accuracy) -> 'Sampler':
        """This sampler with a surrogate of the given `accuracy`, if it has one that can be refined."""
        if self.projected is None:
            return self
        with _naming_poles(self.axis):
            return _on_surrogate(self.axis, self.projected, self.span, accuracy)

    @cached_property
    def unstable_pole(self) -> complex | None:
        """A pole that is not stable, if one is known. Those of a surrogate are confirmed on the model first."""
        if self.projected is None:
            system = self.response.system
            return unstable_pole(self.poles, self.axis.discrete, system.rounded_speed if system else np.inf)
        system, halves = self.projected.system, self.axis.half_plane(self.poles)
        for pole in self.poles[halves.real >= -SOLVED * np.abs(halves)][:3]:
            found = system.pole_near(pole)
            if found is not None and unstable_pole(self.axis.shown(np.array([found])), self.axis.discrete) is not None:
                return found
        return None


@contextmanager
def _naming_poles(axis: Axis) -> Iterator[None]:
    try:
        yield
    except PoleError as error:
        raise axis.no_norm(f'it has a pole at {format_point(error.point)}, as far as rounding lets one tell',
                           None if axis.hidden else error.point) from error


def _sample(axis: Axis, response: Response, points: np.ndarray, widths: np.ndarray | None = None) -> Moments:
    """The moments at `points`, each of which stands for its share `widths` of the integral, or else for an octave."""
    w = np.abs(axis.half_plane(points))
    factors = np.sqrt(w * axis.density(w) if widths is None else widths)
    with _naming_poles(axis):
        return response.moments(Jets(points), lambda at, values: factors * axis.weigh(at, values))


def sampler_for(response: Response, axis: Axis, accuracy: Accuracy) -> Sampler:
    """Find the rule for `response`, and refuse one whose error on `axis` would be infinite."""
    with _naming_poles(axis):
        if not isinstance(response, StateSpaceResponse):
            return _on_samples(axis, response, _span(axis, np.array(ANY_SCALE)), 0)
        system = response.system
        if response.tolerance and system.modal is not None:
            return _on_poles(axis, replace(response, modal=system.modal), system.modal.poles, True)
        if system.small and system.all_poles is not None:
            return _on_poles(axis, response, system.all_poles, system.pencil.explicit)
        projects, scales = bool(response.tolerance and system.large), np.array([_fast_rate(axis, response)])
        if axis.band.low == 0 and projects:
            rate = system.pencil.bulk_speed
            surrogate = response.empty_surrogate(np.minimum([rate], axis.band.high)).seeded(rate)
            response, slow = replace(response, surrogate=surrogate), surrogate.poles
        else:
            slow = np.zeros(0) if axis.band.low else ShiftInvert(
                system.pencil, system.center, system.direct.factorize).ritz_values(8, system.pencil.B[0])[0]
        span = _span(axis, np.r_[scales, np.sort(np.abs(axis.half_plane(axis.shown(slow))))[:1]])
        if not projects:
            return _on_samples(axis, response, span, FURTHER)
        if axis.unbounded and not system.pencil.explicit:
            u = decades(span)
            response, u = settle_at_infinity(axis, response, np.r_[u[2], u[-2:]], FURTHER)
            span = span[0], u[-1] / 10
        return _on_surrogate(axis, response, span, accuracy)


def _fast_rate(axis: Axis, response: StateSpaceResponse) -> float:
    """The speed of the pencil, unless the response shows that its huge entries only enforce constraints.

    Below a pole, the energy in each decade rises with frequency.
    """
    pencil = response.system.pencil
    low, high = 1000 * pencil.bulk_speed, pencil.speed
    if not axis.unbounded or high < 10 * low or axis.band.low > low:
        return high
    w = np.geomspace(low, 100 * high, 2 + int(np.log10(high / low) / 2)) * IRREGULAR
    with suppress(PoleError), collected_warnings():
        values = response.at(1j * w)
        changes = np.linalg.norm(values[:-1] - values[-1], axis=(1, 2))
        energy = w[:-1] * np.where(changes > SAME * np.linalg.norm(values[-1]), changes, 0) ** 2
        return float(w[2:][np.diff(energy) > 0].max(initial=low))
    return high


def _span(axis: Axis, scales: np.ndarray) -> Span:
    """The range of the band's variable u that covers the band and, where that is open, these `scales`."""
    band, scales = axis.band, scales[scales > 0]
    scales = np.r_[scales.clip(HALF_DIGITS, 1e4), 2] if axis.discrete else scales
    low, high = scales.min(initial=min(band.high, max(band.low, HUGE))), scales.max(initial=band.low)
    return band.low / 30 if band.low else low / 10, band.high * 30 if band.high < np.inf else max(high, low) * 10


def _scanned(axis: Axis, response: Response, span: Span, further: int | None) -> tuple[Response, Span]:
    """Sample once a decade on an open band, check that the integral converges, and cut the span."""
    if axis.band.low > 0 and axis.band.high < np.inf:
        return response, span
    u = decades((span[0], span[1] * (LONGEST_FILTER if axis.discrete and axis.band.high == np.inf else 1)))
    u = u[response.defined(axis.points(axis.band.frequency(u)))]
    if len(u) < 4:
        raise LSMMError('The transfer function is NaN or Inf at nearly all frequencies; correct it.')
    if axis.unbounded and further is not None:
        response, u = settle_at_infinity(axis, response, u, further)
    return response, varying_span(axis, response, lambda w: _sample(axis, response, axis.points(w)).values, u, span)


def _checked(sampler: Sampler) -> Sampler:
    if sampler.axis.whole and sampler.unstable_pole is not None:
        raise sampler.axis.not_stable(sampler.unstable_pole)
    return sampler


def _undamped(axis: Axis, poles: np.ndarray) -> np.ndarray:
    """The frequencies of those `poles` of the half-plane that lie on the band."""
    inside = (poles.imag >= axis.band.low) & (poles.imag <= axis.band.high)
    return poles.imag[inside & (np.abs(poles.real) <= SOLVED * np.abs(poles))]


def _refuse_undamped(axis: Axis, w: np.ndarray) -> None:
    if len(w):
        raise axis.no_norm(f'it has the undamped pole {format_point(axis.points(w)[0])}', axis.points(w)[0])


def _on_poles(axis: Axis, response: StateSpaceResponse, poles: np.ndarray, proper: bool) -> Sampler:
    """For a small model with these `poles`. Unless it is known to be strictly `proper`, its ends are sampled."""
    speed, poles = response.system.pencil.speed, axis.shown(poles)
    sure = poles if proper else poles[np.abs(poles) < 1e4 * speed]  # Rounding makes infinite poles finite.
    halves = axis.half_plane(poles)
    span = _span(axis, np.r_[np.abs(halves), [] if len(poles) else speed])
    sampler = _checked(Sampler(axis, response, Rule(axis.band, span, halves[:0]), sure))
    _refuse_undamped(axis, _undamped(axis, axis.half_plane(sure)))
    settled: Response = response
    if not proper:
        settled, span = _scanned(axis, response, _span(axis, np.r_[np.abs(axis.half_plane(sure)), speed]), FURTHER)
    rule = Rule(axis.band, span, halves[:0]).resolving(halves[halves.imag >= 0])
    return replace(sampler, response=settled, rule=rule)


def _on_surrogate(axis: Axis, response: StateSpaceResponse, span: Span, accuracy: Accuracy) -> Sampler:
    """For a large model, from the poles of its surrogate. If no surrogate reaches the `accuracy`, from samples."""
    goal = goal_on(axis, span, response, accuracy)
    refined = response.refined(goal, np.array(span))
    assert refined.surrogate is not None
    poles, tolerance = visible_poles(axis, refined.surrogate, goal)
    halves = axis.half_plane(poles)
    served = replace(refined, tolerance=max(response.tolerance, 3 * tolerance * (accuracy.tolerance is None)))
    if not refined.surrogate.complete:
        if (modes := response.system.modes) is not None:
            return _on_poles(axis, replace(refined, modal=modes), modes.poles, True)
        return replace(_on_samples(axis, served, span, None, accuracy.error is None), projected=refined, span=span)
    sampler = _checked(Sampler(axis, served, Rule(axis.band, span, halves[:0]), poles, refined, span))
    cut = min(span[0], np.abs(halves).min(initial=np.inf) / 10) if axis.band.low == 0 else span[0], span[1]
    reach = cut
    if axis.discrete and axis.band.high == np.inf:  # Poles near z = -1 lie far out, as slow ones lie near 0.
        cut = cut[0], max(cut[1], 10 * np.abs(halves).max(initial=0))
        reach = cut[0], 1000 * cut[1]
    if axis.band.low == 0 or axis.band.high == np.inf:
        cut = varying_span(axis, served, lambda w: _sample(axis, served, axis.points(w)).values, decades(reach), cut)
    rule = Rule(axis.band, cut, halves[:0])
    for strongest in np.split(halves, 2 ** np.arange(4, 13)):  # Nodes for strong poles often resolve weak ones too.
        rule = rule.resolving(strongest, 3)
    return replace(sampler, rule=rule)


def _on_samples(axis: Axis, response: Response, span: Span, further: int | None, coarse: bool = False) -> Sampler:
    """For a model whose poles are not available, from the traces that they leave in samples.

    A `coarse` search is for a response too rich for a surrogate, of which the strongest resonances may be enough.
    """
    before, band = response.factorizations, axis.band
    response, span = _scanned(axis, response, span, further)
    rule = Rule(band, span, np.zeros(0, dtype=complex))

    def sample(w: np.ndarray) -> np.ndarray:
        return _sample(axis, response, axis.points(w)).values

    w = np.unique(rule.denser(0.7 if coarse else 1.5).nodes()[0])
    weights = axis.weigh(axis.points(w), sample(w) + response.D) ** 2
    poles = find_resonances(sample, w, lambda at: axis.density(at) * np.interp(at, w, weights), (band.low, band.high),
                            10 * CHAINED, **({'samples': len(w) + 50, 'count': 10} if coarse else {}))
    for frequency in _undamped(axis, poles):  # It may be noise, so it must show up close.
        near, far = np.linalg.norm(sample(frequency * (1 + np.array([SAME / 10, SAME]))), axis=(1, 2))
        _refuse_undamped(axis, np.array([frequency] * bool(near >= 5 * far)))
    if coarse:  # The rest is too rough to resolve. Nodes with equal shares of the energy average it best.
        energy = weights * axis.density(w) * np.linalg.norm(sample(w), axis=(1, 2)) ** 2
        shares = cumulative_trapezoid(energy, w, initial=0)
        edges = np.interp(np.linspace(0, shares[-1], 71), shares, w)
        rule = rule.denser(0.5).resolving(0.5j * (edges[1:] + edges[:-1]) - 2 * np.diff(edges), np.inf)
    rule = rule.resolving(poles[poles.imag >= 0])
    if axis.whole:
        _check_causal(axis, rule, sample)
    return Sampler(axis, response, rule, poles[:0], coarse=coarse,
                   costly=coarse or response.factorizations - before > max(len(rule), 300))


def _check_causal(axis: Axis, rule: Rule, sample: Callable[[np.ndarray], np.ndarray]) -> None:
    """Refuse a response that both interleaved rules find to have a part that no stable function has."""
    w = np.geomspace(*rule.span, 2 + int(np.log10(rule.span[1] / rule.span[0])))
    probes = np.r_[-(1 + 1j) * w, rule.poles[:50].conj()]
    parts = []
    for interleaved in (False, True):
        w, widths = rule.nodes(interleaved=interleaved)
        values = sample(w).reshape(len(w), -1) / (1 + 0.5j * axis.discrete * w[:, None])
        kernel = widths * np.sqrt(-probes.real[:, None] / np.pi)
        parts.append(kernel / (1j * w - probes[:, None].conj()) @ values
                     + kernel / (-1j * w - probes[:, None].conj()) @ values.conj())
    norm = np.sqrt(2 * widths @ np.linalg.norm(values, axis=1) ** 2)
    size, doubt = (np.linalg.norm(parts[0] + sign * parts[1], axis=1) / 2 for sign in (1, -1))
    if ((size > ACAUSAL * norm) & (doubt < 1e-3 * size)).any():
        raise axis.no_norm('it is not stable')
