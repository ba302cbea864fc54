"""The input of a simulation as a piecewise polynomial, whether it is given as samples or as a function.

The methods that step a model then know where the input has its kinks and jumps, and never call the user's function.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.typing import ArrayLike

from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, ROUNDING, SOLVED
from pymor_lsmm.errors import LSMMError, finite_array

InputFunction: TypeAlias = Callable[[float], ArrayLike]

DEGREE = 12
"""Of the polynomials that stand for a function."""

TOLERANCE = 1e-7
"""The last two Chebyshev coefficients of a piece may have this share of the input's range. The error is far less."""

FIRST_PIECES = 16
"""A function is first looked at on this many equal pieces, so that few output times hide no pulse."""

MAX_PIECES, MAX_PIECES_PER_TIME = 100_000, 64
"""A function that needs more pieces than the first number, plus the second for each output time, is refused."""

# The extreme points of a Chebyshev polynomial. The first and the last are moved into the piece, so that a jump at
# either end belongs to the neighbour.
_NODES = ((chebyshev.chebpts2(DEGREE + 1) + 1) / 2).clip(HALF_DIGITS, 1 - HALF_DIGITS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_CHEBYSHEV_TO_POWERS = np.column_stack([
    np.pad(Chebyshev.basis(degree, domain=[0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - degree))
    for degree in range(DEGREE + 1)])


@dataclass(frozen=True)
class PiecewisePolynomial:
    """The input sum_j coefficients[k, j] f^j at the fraction f of the way from `breaks[k]` to `breaks[k + 1]`.

    Attributes
    ----------
    breaks
        Rising times, in shape (pieces + 1,).
    coefficients
        In shape (pieces, degree + 1, inputs).
    """

    breaks: np.ndarray
    coefficients: np.ndarray

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    def pieces_after(self, times: np.ndarray) -> np.ndarray:
        """The number of the piece that holds the instants just after each of these `times`."""
        return np.searchsorted(self.breaks[1:-1], times, side='right')

    def values(self, times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The polynomials of `pieces` at `times`, which broadcast against each other. The inputs are the last axis."""
        starts = self.breaks[pieces]
        fractions = (times - starts) / (self.breaks[pieces + 1] - starts)
        return _horner(self.coefficients[pieces], fractions)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The values in shape (inputs, times). At a jump, they are those before it, as the end of a step needs."""
        return self.values(times, np.searchsorted(self.breaks[1:-1], times)).T

    def taylor_coefficients(self, times: np.ndarray, unit: float | np.ndarray) -> np.ndarray:
        """The coefficients c[k, j] for which the input is sum_j c[k, j] s^j at the time `times[k] + unit * s`."""
        pieces = self.pieces_after(times)
        widths = np.diff(self.breaks)[pieces, None]
        offsets = (times - self.breaks[pieces])[:, None] / widths
        shifted = self.coefficients[pieces]
        for lowest in range(self.degree):  # Horner's scheme, repeated, moves the origin of a polynomial.
            for power in reversed(range(lowest, self.degree)):
                shifted[:, power] += offsets * shifted[:, power + 1]
        return shifted * ((unit / widths) ** np.arange(self.degree + 1))[:, :, None]


def _horner(coefficients: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Polynomials with `coefficients` in shape (..., degree + 1, inputs), at `fractions` in shape (...)."""
    values = np.zeros((*fractions.shape, coefficients.shape[-1]))
    for power in reversed(range(coefficients.shape[-2])):
        values = values * fractions[..., None] + coefficients[..., power, :]
    return values


def samples_of(u: InputFunction | ArrayLike, t: np.ndarray, inputs: int) -> np.ndarray:
    """The checked values in shape (inputs, len(t)) of a function, of samples or of constants."""
    if callable(u):
        return called(u, t, inputs).T
    samples = finite_array(u, 'u')
    if samples.shape in ((), (inputs,)):
        samples = np.broadcast_to(samples.reshape(-1, 1), (inputs, len(t)))
    if np.atleast_2d(samples).shape != (inputs, len(t)):
        raise LSMMError(f'u has shape {samples.shape}; it must have shape {(inputs, len(t))}, one time to a column.')
    return np.atleast_2d(samples)


def called(u: InputFunction, times: np.ndarray, inputs: int) -> np.ndarray:
    """The checked values of the user's function, in shape (times, inputs)."""
    # An array is copied, as the function may fill the same one in each call.
    results = [result if isinstance(result, float) else np.array(result).ravel() for result in map(u, times)]
    with suppress(ValueError):  # The results have unlike shapes.
        values = np.array(results).reshape(len(times), inputs)
        if _are_real(values):
            return values.astype(float)
    arrays = [np.ravel(result) for result in results]
    for time, array in zip(times, arrays, strict=True):
        if len(array) != inputs or not _are_real(array):
            raise LSMMError(f'u({time:g}) gives {array}; it must give {inputs} finite real numbers.')
    return np.array(arrays, dtype=float)


def _are_real(values: np.ndarray) -> bool:
    return values.dtype.kind in 'biuf' and bool(np.isfinite(values).all())


def from_samples(t: np.ndarray, samples: np.ndarray, *, hold: bool) -> PiecewisePolynomial:
    """Samples that are held or joined by lines. A stretch on which they are constant becomes one piece.

    Two times that differ only by rounding mark a jump, and leave no piece between them.
    """
    rises = np.diff(samples).T
    is_flat = np.count_nonzero(rises, axis=1) == 0
    continues = is_flat[:-1] if hold else is_flat[:-1] & is_flat[1:]
    begins_piece = np.r_[True, ~continues]
    is_instant = np.diff(t) <= ROUNDING * np.abs(t[1:])
    begins_piece[1:] |= is_instant[:-1]
    if not is_instant.all():
        begins_piece &= ~is_instant
    firsts = np.flatnonzero(begins_piece)
    terms = [samples.T[firsts]] if hold else [samples.T[firsts], rises[firsts]]
    return PiecewisePolynomial(np.r_[t[0], t[firsts[1:]], t[-1]], np.stack(terms, axis=1))


def from_function(u: InputFunction, t: np.ndarray, samples: np.ndarray) -> PiecewisePolynomial:
    """Interpolate the user's function of one time, which has these `samples` at the times `t`."""
    def at_many_times(times: np.ndarray) -> np.ndarray:
        return called(u, times, len(samples)).T

    return from_vectorized(at_many_times, t, samples)


def from_vectorized(u: Callable[[np.ndarray], np.ndarray], t: np.ndarray, samples: np.ndarray) -> PiecewisePolynomial:
    """Interpolate a function from k times to shape (inputs, k) on pieces, which are cut in two until it is resolved.

    Each piece is checked against the function's `samples` at the times `t`. A piece with a jump or a kink is never
    resolved, so it is cut until it is too short to matter.
    """
    edges = np.unique(_snapped(np.linspace(t[0], t[-1], FIRST_PIECES + 1), t, (t[-1] - t[0]) / FIRST_PIECES / 4))
    starts = edges[:-1]
    ends = edges[1:]
    lowest = samples.min(axis=1)
    highest = samples.max(axis=1)
    final_starts: list[np.ndarray] = []
    final_coefficients: list[np.ndarray] = []
    while len(starts):
        _check_count(len(starts) + sum(map(len, final_starts)), t, starts[0])
        widths = ends - starts
        times = starts[:, None] + widths[:, None] * _NODES
        values = u(times.ravel()).T.reshape(*times.shape, -1)
        lowest = np.minimum(lowest, values.min(axis=(0, 1)))
        highest = np.maximum(highest, values.max(axis=(0, 1)))

        series = _TO_CHEBYSHEV @ (values - values[:, :1])  # Without a large offset, less is lost to rounding.
        coefficients = _CHEBYSHEV_TO_POWERS @ series
        coefficients[:, 0] += values[:, 0]
        errors = np.abs(series[:, -2:]).max(axis=1)
        errors = np.maximum(errors, _misses(starts, ends, coefficients, t, samples))
        allowed = TOLERANCE * (highest - lowest) + SOLVED * np.maximum(-lowest, highest)

        # A piece that is shorter than the spacing of the output times counts in proportion.
        following = np.searchsorted(t, starts, side='right')
        shares = np.minimum(widths / (t[following] - t[following - 1]), 1)
        is_final = (shares[:, None] * errors <= allowed).all(axis=1) | (widths <= ROUNDING * np.abs(ends))
        final_starts.append(starts[is_final])
        final_coefficients.append(coefficients[is_final])

        middles = _snapped((starts + ends) / 2, t, (0.5 - CHAINED) * widths - ROUNDING * np.abs(ends))[~is_final]
        starts = np.r_[starts[~is_final], middles]
        ends = np.r_[middles, ends[~is_final]]
    breaks = np.concatenate(final_starts)
    order = np.argsort(breaks)
    return PiecewisePolynomial(np.append(breaks[order], t[-1]), np.concatenate(final_coefficients)[order])


def _snapped(cuts: np.ndarray, t: np.ndarray, distance: np.ndarray | float) -> np.ndarray:
    """Move each cut to the nearest output time within `distance`, as inputs often have their kinks and jumps there."""
    nearest = t[np.searchsorted((t[:-1] + t[1:]) / 2, cuts)]
    return np.where(np.abs(nearest - cuts) < distance, nearest, cuts)


def _misses(starts: np.ndarray, ends: np.ndarray, coefficients: np.ndarray, t: np.ndarray, samples: np.ndarray,
            ) -> np.ndarray:
    """How far each polynomial misses the samples inside its piece, in shape (pieces, inputs)."""
    firsts = np.searchsorted(t, starts, side='right')
    counts = np.searchsorted(t, ends) - firsts
    pieces = np.repeat(np.arange(len(starts)), counts)
    inside = firsts[pieces] + positions_in_groups(counts)
    fractions = (t[inside] - starts[pieces]) / (ends - starts)[pieces]
    misses = np.zeros((len(starts), len(samples)))
    np.maximum.at(misses, pieces, np.abs(_horner(coefficients[pieces], fractions) - samples.T[inside]))
    return misses


def positions_in_groups(counts: np.ndarray) -> np.ndarray:
    """Count from 0 within each of some groups: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _check_count(pieces: int, t: np.ndarray, time: float) -> None:
    if pieces > MAX_PIECES + MAX_PIECES_PER_TIME * len(t):
        raise LSMMError(f'The function u varies too fast to be followed, as it does near t = {time:g}. If it draws '
                        'random numbers, pass samples in its place; otherwise ask for more times.')
