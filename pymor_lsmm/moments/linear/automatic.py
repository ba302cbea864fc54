"""Chooses points and weights so that the index stands for the H2 error, or for the L2 error on a band."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.fitting.linear.quadrature import NODES_PER_DECADE, Band, Rule
from pymor_lsmm.fitting.linear.resonances import find_resonances
from pymor_lsmm.moments.linear.modal import ModalBasis
from pymor_lsmm.moments.linear.responses import FunctionResponse, Response, Weigh
from pymor_lsmm.moments.linear.statespace import StateSpaceResponse
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.spectrum import stability_margins


class Nodes(NamedTuple):
    """Points, the weights that make their index an integral, and the values there without D."""

    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray


class Sampler:
    """Samples a response on quadrature rules that resolve it.

    Frequencies here are those of the half-plane: in discrete time, w stands for z = (2 + i w) / (2 - i w).

    Parameters
    ----------
    response
        What to sample. A constant limit at infinity is moved into its `D` if the band reaches that far.
    band
        In rad/s, or `None` for the H2 norm.
    weigh
        The user's weights, which multiply those of the quadrature.

    Attributes
    ----------
    rule
        The coarsest rule that resolves the response.
    costly
        Whether finding it took a factorization for each of several hundred points.
    unstable
        Whether the model is known to have an unstable pole.
    """

    def __init__(self, response: Response, band: tuple[float, float] | None, weigh: Weigh) -> None:
        self.response, self.weigh, self.discrete = response, weigh, response.sampling_time > 0
        self.whole = band is None
        low, high = band or (0, np.inf)
        if self.discrete:
            low, high = (2 * np.tan(angle / 2) if angle < np.pi * (1 - 1e-12) else np.inf
                         for angle in (low * response.sampling_time, high * response.sampling_time))
        self.band, self.unstable = Band(low, high), False
        before = response.factorizations
        self.rule = self._first_rule()
        self.costly = response.factorizations - before > max(len(self.rule), 300)

    def points(self, w: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.arctan(w / 2)) if self.discrete else 1j * w

    def half_plane(self, poles: np.ndarray) -> np.ndarray:
        """Poles in the variable of the frequencies."""
        return 2 * (poles - 1) / np.where(poles == -1, 1e-16, poles + 1) if self.discrete else poles

    def _density(self, w: np.ndarray) -> np.ndarray:
        return 1 / (2 * np.pi * (1 + self.discrete * w**2 / 4))

    def _sample(self, w: np.ndarray, *, scouting: bool = True) -> np.ndarray:
        def weigh(points: np.ndarray, values: np.ndarray) -> np.ndarray:
            frequencies = np.abs(self.half_plane(points))
            return self.weigh(points, values) * np.sqrt(frequencies * self._density(frequencies))

        self.response.scouting = scouting
        try:
            return self.response.at(self.points(w), weigh)
        except PoleError as error:
            raise self._no_norm(f'it has a pole at {format_point(error.point)}, as far as rounding lets one '
                                'tell') from error
        finally:
            self.response.scouting = False

    def nodes(self, rule: Rule, *, interleaved: bool = False) -> Nodes:
        """The response on `rule`."""
        w, widths = rule.nodes(interleaved=interleaved)
        points = self.points(w)
        # Nodes that rounding cannot tell apart, as at the edges of a narrow band, become one.
        distinct, group = group_points(points)
        first = np.unique(group, return_index=True)[1]
        widths = np.bincount(group, widths * self._density(w)) * np.where(distinct.imag == 0, 2, 1)
        values = self._sample(w[first], scouting=interleaved)
        return Nodes(distinct, np.sqrt(widths) * self.weigh(distinct, values + self.response.D), values)

    def _first_rule(self) -> Rule:
        band, response = self.band, self.response
        poles, complete, scales = np.zeros(0, dtype=complex), False, np.array([1e-12, 1e16])
        if band.low > 0 and band.high < np.inf:
            scales = np.array([band.low, band.high])
        if isinstance(response, StateSpaceResponse) and (scales[0] != band.low or ModalBasis.suits(response.pencil)):
            poles, complete = response.scales()
            self._check_poles(poles, complete)
            poles = self.half_plane(poles)
            scales = np.r_[np.abs(poles[poles != 0]), [] if complete and len(poles) else response.pencil.speed()]
        scales = np.r_[scales.clip(1e-8, 1e4) if self.discrete else scales, [2] * self.discrete]
        low, high = scales.min(initial=min(band.high, max(band.low, 1e300))), scales.max(initial=band.low)
        span = (band.low / 30 if band.low else low / 10, band.high * 30 if band.high < np.inf else max(high, low) * 10)
        settled = complete and (response.pencil.explicit or response.modal is not None)  # type: ignore[attr-defined]
        if (band.low == 0 or band.high == np.inf) and not settled:
            response.share = NODES_PER_DECADE
            try:
                span = self._scan(span)
            finally:
                response.share = 1
        rule = Rule(band, span, np.zeros(0, dtype=complex))
        if not complete:
            w = np.unique(rule.denser(1.5).nodes()[0])
            poles = find_resonances(self._sample, w, self._weighted_density(w), (band.low, band.high),
                                    max(getattr(response, 'tolerance', 0), 1e-11))
            self._check_axis(poles, confirm=True)
        rule = rule.resolving(poles[poles.imag >= 0])
        if self.whole and not complete:
            self._check_causal(rule)
        return rule

    def _weighted_density(self, w: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        weights = self.weigh(self.points(w), self._sample(w) + self.response.D) ** 2
        return lambda frequencies: self._density(frequencies) * np.interp(frequencies, w, weights)

    def _no_norm(self, cause: str) -> LSMMError:
        if self.whole:
            return LSMMError(f'The model has no H2 norm: {cause}. Pass band=(low, high) to fit it on a range of '
                             'frequencies, or a generator.')
        return LSMMError(f'The error on this band is infinite: {cause}. Pass a band= without this, or a generator.')

    def _check_poles(self, poles: np.ndarray, complete: bool) -> None:
        margins = stability_margins(poles, self.discrete)
        self.unstable = complete and bool((margins <= 0).any())
        if self.whole and self.unstable:
            raise self._no_norm(f'its pole {format_point(poles[margins.argmin()])} is not stable, or is within '
                                'rounding of the axis')
        if complete:
            self._check_axis(self.half_plane(poles))

    def _check_axis(self, poles: np.ndarray, *, confirm: bool = False) -> None:
        """Refuse an undamped pole in the band. One that was found in samples may be noise, so it must show up close."""
        inside = (poles.imag >= self.band.low) & (poles.imag <= self.band.high)
        for w in poles.imag[inside & (np.abs(poles.real) <= 1e-13 * np.abs(poles))]:
            if confirm:
                near, far = np.linalg.norm(self._sample(w * (1 + np.array([1e-11, 1e-10]))), axis=(1, 2))
                if near < 5 * far:
                    continue
            raise self._no_norm(f'it has the undamped pole {format_point(self.points(np.array([w]))[0])}')

    def _scan(self, span: tuple[float, float]) -> tuple[float, float]:
        """Sample once a decade, check that the integral converges, and cut the span to where the response varies."""
        band, response = self.band, self.response
        u = 1.37 * 10.0 ** np.arange(np.floor(np.log10(span[0])) - 1, np.log10(span[1]) + 1)
        if isinstance(response, FunctionResponse):  # Polynomials overflow far from their own scale.
            u = u[[np.isfinite(response.evaluate(s)).all() for s in self.points(band.frequency(u))]]
            if len(u) < 4:
                raise LSMMError('The transfer function is NaN or Inf at nearly all frequencies; correct it.')
        while True:
            w = band.frequency(u)
            values = self._sample(w)
            if band.high == np.inf and not self.discrete:
                values = self._without_limit(w, values)
            measure = u * band.slope(u) * self._density(w) * self.weigh(self.points(w), values + response.D) ** 2
            energy = measure * np.linalg.norm(values, axis=(1, 2)) ** 2
            peak = energy.max()
            falls = [energy[end] <= max(min(energy[inner] / 5, peak / 10), min(energy[inner] / 1.5, peak / 1e4),
                                        1e-16 * peak)
                     for end, inner in ((0, 1), (-1, -2))]
            if falls[1] or band.high < np.inf or u[-1] > 1e6 * span[1] or isinstance(response, FunctionResponse):
                break
            u = np.r_[u, 10 * u[-1], 100 * u[-1]]
        if band.low == 0 and not falls[0]:
            raise self._no_norm('its response grows towards frequency 0, as that of an integrator does')
        if band.high == np.inf and not falls[1]:
            raise self._no_norm('its response does not decay at high frequencies, or too slowly to be integrated')

        def varies(shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
            change, size = (np.linalg.norm(x, axis=(1, 2)) for x in (np.diff(shape, axis=0), shape[1:]))
            change_energy = change**2 * scale
            return np.flatnonzero((change_energy > 1e-12 * peak)
                                  | ((change > 0.1 * size) & (change_energy > 1e-22 * peak)))

        slow = varies(values, measure[1:])
        # What is left after a limit is subtracted ends in that limit's rounding error.
        sound = np.linalg.norm(values[1:], axis=(1, 2)) >= 1e-8 * np.linalg.norm(response.moved)
        fast = varies(values * w[:, None, None], sound * measure[:-1] / w[:-1] ** 2)
        low = max(span[0], u[slow[0]]) if len(slow) and band.low == 0 else span[0]
        high = u[fast[-1] + 1] if len(fast) and band.high == np.inf and not self.discrete else span[1]
        return min(low, high / 1e3), high

    def _without_limit(self, w: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move a constant at which the last `values` have arrived into D, and return what is left of them."""
        limit = values[-1].real
        if np.abs(values[-2:] - limit).max() < 1e-6 * np.abs(limit).max():
            limit = np.where(np.abs(values[-2].real - limit) <= 1e-6 * np.abs(limit), limit, 0)
            # Any error in D has an infinite integral, so it is read further out, unless rounding prevails there.
            with suppress(LSMMError):
                further = self._sample(1e3 * w[-1:])[0].real
                limit = np.where(np.abs(further - limit) <= 1e-6 * np.abs(limit), further, limit)
            self.response.move_to_feedthrough(limit)
            values = values - limit
        return np.where(np.abs(values) > 1e-13 * np.abs(self.response.D), values, 0)

    def _check_causal(self, rule: Rule) -> None:
        """Refuse a response that both interleaved rules find to have a part that no stable function has."""
        w = np.geomspace(*rule.span, 2 + int(np.log10(rule.span[1] / rule.span[0])))
        probes = np.r_[-(1 + 1j) * w, rule.poles[:50].conj()]
        parts = []
        for interleaved in (False, True):
            w, widths = rule.nodes(interleaved=interleaved)
            values = self._sample(w).reshape(len(w), -1) / (1 + 0.5j * self.discrete * w[:, None])
            kernel = widths * np.sqrt(-probes.real[:, None] / np.pi)
            parts.append(kernel / (1j * w - probes[:, None].conj()) @ values
                         + kernel / (-1j * w - probes[:, None].conj()) @ values.conj())
        norm = np.sqrt(2 * widths @ np.linalg.norm(values, axis=1) ** 2)
        size, doubt = (np.linalg.norm(parts[0] + sign * parts[1], axis=1) / 2 for sign in (1, -1))
        if ((size > 1e-4 * norm) & (doubt < 1e-3 * size)).any():
            raise self._no_norm('it is not stable')
