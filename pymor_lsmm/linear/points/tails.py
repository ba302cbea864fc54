"""How a response behaves at the two ends of an open band: towards frequency 0 and towards infinity.

The integral of the squared error is finite only if the energy of each decade, about w |weight|^2 ||W(iw) - D||^2,
falls towards both ends. Positions on the band are given in its variable u, which runs from 0 to infinity (see `Band`).
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pymor_lsmm.algebra.rounding import EPS, HALF_DIGITS, SOLVED
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.responses import AnyResponse, Response
from pymor_lsmm.solvers.lu import PoleError

SETTLED = 1e-6
"""A response whose relative change over a decade is less than this has reached its limit."""

GROWTH_RANGE = 1e6
"""A response that still grows at this multiple of its expected fastest pole is taken to grow without bound."""

ANY_CHANGE_SHARE = 1e-12
"""Any change of the response over a decade counts if it holds this share of the energy."""

LARGE_CHANGE_SHARE = 1e-22
"""A change by a tenth of the response's local size counts from this share of the energy on."""


def decades(span: tuple[float, float]) -> np.ndarray:
    """One frequency in each decade of `span`, and a little beyond. They avoid round numbers, where poles often lie."""
    exponents = np.arange(np.floor(np.log10(span[0])) - 1, np.log10(span[1]) + 1)
    return 1.37 * 10.0**exponents


def settle_at_infinity(axis: Axis, response: AnyResponse, u: np.ndarray, extra_decades: int,
                       ) -> tuple[AnyResponse, np.ndarray]:
    """Move the limit of `response` at infinity into its D. Refuse a response whose remainder does not decay.

    The response is solved for at `u`, and then at up to `extra_decades` decades above, until the remainder decays.

    Returns
    -------
    The new response, and `u` with the decades that were added.
    """
    def points_at(u: np.ndarray) -> np.ndarray:
        return axis.points(axis.band.frequency(u))

    def sample(u: np.ndarray) -> np.ndarray:
        with collected_warnings():  # So far out, even the equations of a sound model may be ill-conditioned.
            return response.at(points_at(u))

    ends = u[-1] * 10.0 ** np.arange(extra_decades + 1)
    u = u[:-1]
    values = sample(u)
    for end in ends:
        try:
            values = np.concatenate([values, sample(np.array([end]))])
        except PoleError:  # The equations of a growing response become singular at some frequency.
            break
        u = np.append(u, end)
        overflows_next = not response.defined(points_at(np.array([10 * end])))[0]
        limit = _estimate_limit(values[-2], values[-1], is_last_sample=overflows_next)
        if limit.any():
            # Any error in D has an infinite integral. So read D further out, unless rounding prevails there.
            with suppress(LSMMError):
                farther = sample(1e3 * u[-1:])[0].real
                limit = np.where(np.abs(farther - limit) <= SETTLED * np.abs(limit), farther, limit)
        settled = response.with_limit(limit)
        remainder = _above_rounding(values - limit, settled)
        energy = _decade_weights(axis, u, remainder + settled.D) * _norms(remainder) ** 2
        if _sum_converges(energy):
            return settled, u
        recent_sizes = _norms(values[-7:])
        if end >= GROWTH_RANGE * ends[0] and (recent_sizes[1:] > 2 * recent_sizes[:-1]).all():
            break
    previous_size, last_size = _norms(values[-2:])
    if last_size > 2 * previous_size:
        raise axis.no_norm('its response grows with frequency')
    raise axis.no_norm('its response does not decay at high frequencies, or too slowly to be integrated')


def _estimate_limit(previous: np.ndarray, last: np.ndarray, *, is_last_sample: bool) -> np.ndarray:
    """The limit at infinity, from two values a decade apart. Entries that have not settled are zero.

    If no higher frequency can be sampled, as when polynomials overflow, a looser test applies, and the limit is
    extrapolated on the assumption that the real part converges like 1 / w^2.
    """
    entry_has_settled = np.abs(previous.real - last.real) <= SETTLED * np.abs(last.real)
    previous_remainder = np.abs(previous - last.real).max()
    last_remainder = np.abs(last - last.real).max()
    size = np.abs(last.real).max()
    has_settled = max(previous_remainder, last_remainder) < SETTLED * size
    is_settling = last_remainder < min(previous_remainder / 5, 1e-3 * size)
    if not (has_settled or (is_last_sample and is_settling)):
        return np.zeros(last.shape)
    limit = np.where(entry_has_settled, last.real, 0)
    if is_last_sample:
        limit += np.where(limit != 0, (last - previous).real / 99, 0)
    return limit


def varying_span(axis: Axis, response: Response, sample: Callable[[np.ndarray], np.ndarray], u: np.ndarray,
                 span: tuple[float, float]) -> tuple[float, float]:
    """Cut `span` to the range in which the response varies. Refuse a response that grows towards an open end.

    `sample` gives the response at an array of frequencies, and `u` has one position in each decade.
    """
    band = axis.band
    w = band.frequency(u)
    values = sample(w)
    if axis.unbounded:
        values = _above_rounding(values, response)
    weights = _decade_weights(axis, u, values + response.D)
    energy = weights * _norms(values) ** 2
    if band.low == 0 and not _sum_converges(energy[::-1]):
        raise axis.no_norm('its response grows towards frequency 0, as that of an integrator does')
    if axis.reaches_nyquist and not _sum_converges(energy):
        raise axis.no_norm('its response grows towards the Nyquist frequency')

    def varying_decades(curve: np.ndarray, curve_weights: np.ndarray) -> np.ndarray:
        changes = _norms(np.diff(curve, axis=0))
        shares = changes**2 * curve_weights / (energy.max() or 1)
        is_large = changes > 0.1 * _norms(curve[1:])
        return np.flatnonzero((shares > ANY_CHANGE_SHARE) | (is_large & (shares > LARGE_CHANGE_SHARE)))

    # Below the slowest pole W is constant, and above the fastest pole w W is.
    slow = varying_decades(values, weights[1:])
    # After a limit is subtracted, the remainder ends in the rounding error of that limit.
    is_above_rounding = _norms(values[1:]) >= HALF_DIGITS * np.linalg.norm(response.moved)
    fast = varying_decades(values * w[:, None, None], np.where(is_above_rounding, weights[:-1], 0) / w[:-1] ** 2)
    low, high = span
    if len(slow) and band.low == 0:
        low = max(low, u[slow[0]])
    if len(fast) and axis.unbounded:
        high = u[fast[-1] + 1]
    return min(low, high / 1e3), high


def _decade_weights(axis: Axis, u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The factor of the squared response in the energy of the decade around each `u`. `values` include D."""
    w = axis.band.frequency(u)
    return u * axis.band.slope(u) * axis.time.density(w) * axis.weigh(axis.points(w), values) ** 2


def _sum_converges(energy: np.ndarray) -> bool:
    """Whether the energies of successive decades fall off so that their sum converges."""
    peak = energy.max()
    previous, last = energy[-2:]
    falls_steeply = last <= min(previous / 5, peak / 10)
    falls_and_is_small = last <= min(previous / 1.5, peak / 1e4)
    return bool(falls_steeply or falls_and_is_small or last <= EPS * peak)


def _above_rounding(values: np.ndarray, response: Response) -> np.ndarray:
    """`values` with zeros in place of the entries that are only the rounding error of the response's D."""
    return np.where(np.abs(values) > SOLVED * np.abs(response.D), values, 0)


def _norms(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=(1, 2))
