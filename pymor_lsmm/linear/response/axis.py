"""The frequencies over which an error is integrated, and how a response behaves at both their ends.

The squared error is the integral of |weight|^2 ||W - W_rom||_F^2 dw / 2 pi over a band and its mirror image. On an open
band it is finite only if the energy of each decade, about w |weight|^2 ||W(iw) - D||^2, falls towards the ends.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED, EPS, HALF_DIGITS, SOLVED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point
from pymor_lsmm.linear.response.quadrature import Band
from pymor_lsmm.linear.response.responses import AnyResponse, Response, Weigh
from pymor_lsmm.solvers.lu import PoleError

_KEEP = 'Pass stable=False to keep such poles. Or '

SETTLED = 1e-6
"""A response that changes by less than this over a decade has reached its limit."""

GROWN = 1e6
"""A response that still grows this far beyond the expected poles is taken to grow for good."""

VARYING, FAINT = 1e-12, 1e-22
"""The share of the energy from which any change counts, and from which a change of shape does."""


class NoNormError(LSMMError):
    """The error of any stable model would be infinite, perhaps because of a `pole`."""

    pole: complex | None = None


@contextmanager
def without_stable_option() -> Iterator[None]:
    """Drop the advice to pass `stable=False`, for callers that have no such argument."""
    try:
        yield
    except NoNormError as error:
        raise LSMMError(str(error).replace(f'{_KEEP}pass', 'Pass')) from error


class Axis(NamedTuple):
    """A band with the user's weights on it. It is `whole` if the user gave none.

    Frequencies here are those of the half-plane: in discrete time, w stands for z = (2 + i w) / (2 - i w). Poles
    in the `hidden` circles, each a center and a radius, are known not to show in the response.
    """

    band: Band
    weigh: Weigh
    discrete: bool
    whole: bool
    hidden: tuple[tuple[complex, float], ...] = ()

    @classmethod
    def of(cls, band: tuple[float, float] | None, weigh: Weigh, sampling_time: float) -> 'Axis':
        """From a band in rad/s, or `None` for the H2 norm."""
        low, high = band or (0, np.inf)
        if sampling_time:
            low, high = (2 * np.tan(angle / 2) if angle < np.pi * (1 - CHAINED) else np.inf
                         for angle in (low * sampling_time, high * sampling_time))
        return cls(Band(low, high), weigh, sampling_time > 0, band is None)

    @property
    def unbounded(self) -> bool:
        """Whether it reaches to s = infinity."""
        return self.band.high == np.inf and not self.discrete

    def points(self, w: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.arctan(w / 2)) if self.discrete else 1j * w

    def half_plane(self, poles: np.ndarray) -> np.ndarray:
        """Poles in the variable of the frequencies."""
        return 2 * (poles - 1) / np.where(poles == -1, EPS, poles + 1) if self.discrete else poles

    def from_half_plane(self, poles: np.ndarray) -> np.ndarray:
        return (2 + poles) / (2 - poles) if self.discrete else poles

    def density(self, w: np.ndarray) -> np.ndarray:
        """The measure of the integral."""
        return 1 / (2 * np.pi * (1 + self.discrete * w**2 / 4))

    def shown(self, poles: np.ndarray) -> np.ndarray:
        """`poles` without the hidden ones."""
        for center, radius in self.hidden:
            poles = poles[np.minimum(np.abs(poles - center), np.abs(poles.conj() - center)) > radius]
        return poles

    def no_norm(self, cause: str, pole: complex | None = None) -> NoNormError:
        keep = '' if pole is None else _KEEP
        error = NoNormError(
            f'The model has no H2 norm: {cause}. {keep}{"pass" if keep else "Pass"} band=(low, high) to fit it on a '
            'range of frequencies where the response is finite, or a generator.' if self.whole else
            f'The error on this band is infinite: {cause}. {keep}{"pass" if keep else "Pass"} a band= without this, or '
            'a generator.')
        error.pole = pole
        return error

    def not_stable(self, pole: complex) -> NoNormError:
        return self.no_norm(f'its pole {format_point(pole)} is not stable, or is within rounding of the axis', pole)

    def measure(self, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The weight of the squared response in each decade of the band's variable u. `values` include D."""
        w = self.band.frequency(u)
        return u * self.band.slope(u) * self.density(w) * self.weigh(self.points(w), values) ** 2


def decades(span: tuple[float, float]) -> np.ndarray:
    """One frequency in each decade of `span`, and a little beyond. They are no round numbers, as a pole might be."""
    return 1.37 * 10.0 ** np.arange(np.floor(np.log10(span[0])) - 1, np.log10(span[1]) + 1)


def _falls(energy: np.ndarray) -> bool:
    """Whether the energies of successive decades end so that their sum converges."""
    peak, (inner, end) = energy.max(), energy[-2:]
    return bool(end <= max(min(inner / 5, peak / 10), min(inner / 1.5, peak / 1e4), EPS * peak))


def settle_at_infinity(axis: Axis, response: AnyResponse, u: np.ndarray,
                       further: int) -> tuple[AnyResponse, np.ndarray]:
    """The response with its limit at infinity moved into D, and `u` extended until the rest decays.

    It is solved for exactly at `u`, and at up to `further` decades above. One that does not decay is refused.
    """
    def sample(u: np.ndarray) -> np.ndarray:
        with collected_warnings():  # So far out, the equations of a sound model may be ill-conditioned.
            return response.at(axis.points(axis.band.frequency(u)))

    ends, u = u[-1] * 10.0 ** np.arange(further + 1), u[:-1]
    values = sample(u)
    for end in ends:
        try:
            values, u = np.concatenate([values, sample(np.array([end]))]), np.append(u, end)
        except PoleError:  # That is how the equations of a response that grows end.
            break
        limit = values[-1].real * (np.abs(values[-2].real - values[-1].real) <= SETTLED * np.abs(values[-1].real))
        rest, size = np.abs(values[-2:] - values[-1].real).max(axis=(1, 2)), np.abs(values[-1].real).max()
        last = not response.defined(axis.points(axis.band.frequency(np.array([10 * end]))))[0]  # Polynomials overflow.
        limit *= rest.max() < SETTLED * size or (last and rest[1] < min(rest[0] / 5, 1e-3 * size))
        limit += last * (limit != 0) * (values[-1] - values[-2]).real / 99
        if limit.any():  # Any error in D has an infinite integral, so it is read further out, unless rounding prevails.
            with suppress(LSMMError):
                beyond = sample(1e3 * u[-1:])[0].real
                limit = np.where(np.abs(beyond - limit) <= SETTLED * np.abs(limit), beyond, limit)
        settled = response.with_limit(limit)
        rest = _above_rounding(values - limit, settled)
        if _falls(axis.measure(u, rest + settled.D) * np.linalg.norm(rest, axis=(1, 2)) ** 2):
            return settled, u
        sizes = np.linalg.norm(values[-7:], axis=(1, 2))
        if end >= GROWN * ends[0] and (sizes[1:] > 2 * sizes[:-1]).all():
            break
    inner, last = np.linalg.norm(values[-2:], axis=(1, 2))
    raise axis.no_norm('its response grows with frequency' if last > 2 * inner else
                       'its response does not decay at high frequencies, or too slowly to be integrated')


def _above_rounding(values: np.ndarray, response: Response) -> np.ndarray:
    return np.where(np.abs(values) > SOLVED * np.abs(response.D), values, 0)


def varying_span(axis: Axis, response: Response, sample: Callable[[np.ndarray], np.ndarray], u: np.ndarray,
                 span: tuple[float, float]) -> tuple[float, float]:
    """`span` cut to where the response varies, from samples at `u`. One that grows towards an end is refused."""
    band, w = axis.band, axis.band.frequency(u)
    values = _above_rounding(sample(w), response) if axis.unbounded else sample(w)
    measure = axis.measure(u, values + response.D)
    energy = measure * np.linalg.norm(values, axis=(1, 2)) ** 2
    if band.low == 0 and not _falls(energy[::-1]):
        raise axis.no_norm('its response grows towards frequency 0, as that of an integrator does')
    if band.high == np.inf and axis.discrete and not _falls(energy):
        raise axis.no_norm('its response grows towards the Nyquist frequency')

    def varies(shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
        change, size = (np.linalg.norm(x, axis=(1, 2)) for x in (np.diff(shape, axis=0), shape[1:]))
        shares = change**2 * scale / (energy.max() or 1)
        return np.flatnonzero((shares > VARYING) | ((change > 0.1 * size) & (shares > FAINT)))

    slow = varies(values, measure[1:])
    # What is left after a limit is subtracted ends in that limit's rounding error.
    sound = np.linalg.norm(values[1:], axis=(1, 2)) >= HALF_DIGITS * np.linalg.norm(response.moved)
    fast = varies(values * w[:, None, None], sound * measure[:-1] / w[:-1] ** 2)
    low = max(span[0], u[slow[0]]) if len(slow) and band.low == 0 else span[0]
    high = u[fast[-1] + 1] if len(fast) and axis.unbounded else span[1]
    return min(low, high / 1e3), high
