"""The peaks of a function of frequency, such as a gain or an error, and the test for a false peak.

Near a pole p of the response such a function changes on the scale |Re p|, and elsewhere on the scale of the frequency
itself. A grid that has both scales brackets the peaks, unless many poles cluster or zeros make narrower ones. Each
bracket is then narrowed by sampling it more finely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import SOLVED, TINY, UNRESOLVED

Curve = Callable[[np.ndarray], np.ndarray]
"""A real function of frequency, evaluated at many frequencies at once."""

FALSE_PEAK_FACTOR = 2
"""A peak of a reduced model is false if it is more than this many times as high as the full response."""

SUBDIVISION = np.array([np.interp(np.arange(9), [0, 4, 8], unit) for unit in np.eye(3)])
"""Maps a bracket, which is a row (left, best, right), to nine frequencies with the best in the middle."""


class Grid(NamedTuple):
    """The full response at some points.

    Attributes
    ----------
    sites
        The points, in the half-plane. In discrete time these are their images under the bilinear map.
    values
        The response, in shape (points, outputs, inputs).
    weights
        The user's weight of the error at each point.
    """

    sites: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The weighted spectral norm of the error of a model with these `values`. It is infinite at a pole."""
        is_finite = np.isfinite(values).all(axis=(1, 2))
        return np.where(is_finite, self.weights * gains(values - self.values), np.inf)

    def take(self, rows: np.ndarray) -> 'Grid':
        """The points that the indices or the mask `rows` select."""
        return Grid(self.sites[rows], self.values[rows], self.weights[rows])

    def extend(self, other: 'Grid') -> 'Grid':
        """These points, followed by those of `other`."""
        return Grid(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))


class Sweep(NamedTuple):
    """The full response over a range of frequencies, on which the peak error of a reduced model is measured.

    Attributes
    ----------
    grid
        The response at fixed points.
    uncertainties
        An estimate of the weighted error of that response itself: one for each point, or one for all.
    sample
        Evaluates the response at further frequencies within the range. `None` if that is too costly or impossible.
    """

    grid: Grid
    uncertainties: np.ndarray
    sample: Callable[[np.ndarray], Grid] | None = None

    def peaks(self, errors: Callable[[Grid], np.ndarray], poles: np.ndarray, share: float = 0.5) -> tuple[float, Grid]:
        """The largest error of a reduced model, and the peaks of its error that reach this `share` of the largest.

        `errors` gives the weighted error of the model at each point of a grid, and `poles` are the model's.
        """
        heights = errors(self.grid)
        sample = self.sample
        if sample is None or not 0 < heights.max() < np.inf:
            return float(heights.max()), self.grid.take(heights >= share * heights.max())

        fixed = self.grid.sites.imag
        near_poles = np.setdiff1d(grid_for(poles, fixed.min(), fixed.max()), fixed)
        if len(near_poles):
            heights = np.r_[heights, errors(sample(near_poles))]
        w, ranking = np.unique(np.r_[fixed, near_poles], return_index=True)
        w, heights = local_maxima(lambda w: errors(sample(w)), w, share, rounds=2, values=heights[ranking])
        return float(heights.max()), sample(w)

    def bound(self, errors: Callable[[Grid], np.ndarray], poles: np.ndarray) -> float:
        """The largest error of a reduced model, plus the estimated error of the response that it is compared with."""
        heights = errors(self.grid)
        uncertainties = np.broadcast_to(self.uncertainties, heights.shape)
        highest_peak, _ = self.peaks(errors, poles)
        return float(max(highest_peak + uncertainties[heights.argmax()], (heights + uncertainties).max()))


def gains(values: np.ndarray) -> np.ndarray:
    """The spectral norm of each matrix in `values`, which has the shape (points, outputs, inputs)."""
    count, outputs, inputs = values.shape
    if min(outputs, inputs) == 1:
        return np.hypot.reduce(np.abs(values).reshape(count, -1), axis=1)
    # The eigenvalues of the smaller Gram matrix are faster than an SVD. Scaling keeps the squares from overflowing.
    values = np.nan_to_num(values)
    sizes = np.abs(values).max(axis=(1, 2)) + TINY
    wide = values if outputs <= inputs else values.mT
    scaled = wide / sizes[:, None, None]
    largest_eigenvalues = np.linalg.eigvalsh(scaled @ scaled.conj().mT)[:, -1]
    return sizes * np.sqrt(largest_eigenvalues)


def grid_for(poles: np.ndarray, low: float = 0, high: float = np.inf) -> np.ndarray:
    """Sorted frequencies between `low` and `high` that bracket the peaks of a response with these `poles`."""
    magnitudes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    fastest = magnitudes.max()
    slowest = max(magnitudes.min(), UNRESOLVED * fastest)
    decades = np.log10(900 * fastest / slowest)
    logarithmic = np.geomspace(slowest / 30, 30 * fastest, int(10 * decades))
    far = fastest * np.array([1e2, 1e3, 1e4])

    # Far more poles than the resonant ones get points, as even a well damped one can make a peak of an error.
    oscillating = poles[2 * poles.imag > np.abs(poles.real), None]
    around_poles = oscillating.imag + oscillating.real * [-3, -1.5, -0.7, -0.3, 0, 0.3, 0.7, 1.5, 3]

    w = np.unique(np.r_[0, logarithmic, around_poles.ravel(), far].clip(low, high))
    distinct = np.r_[True, np.diff(w) > SOLVED * w[1:]]
    return w[distinct]


def local_maxima(curve: Curve, w: np.ndarray, share: float = 0, rounds: int = 3, values: np.ndarray | None = None,
                 ) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the heights of the local maxima of `curve`. Those at the ends of the grid count too.

    Parameters
    ----------
    curve
        The function.
    w
        Sorted frequencies that bracket its maxima.
    share
        If positive, maxima below this fraction of the highest are left out.
    rounds
        How often each bracket is narrowed to a quarter of its width.
    values
        The values of `curve` at `w`, if they are known already.
    """
    if values is None:
        values = curve(w)
    padded = np.r_[-np.inf, values, -np.inf]
    tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    if share:
        tops = tops[values[tops] >= share * values.max()]
    heights = values[tops]

    neighbours = np.array([-1, 0, 1])
    brackets = w[(tops[:, None] + neighbours).clip(0, len(w) - 1)]
    for _ in range(rounds):
        finer = brackets @ SUBDIVISION
        values = curve(finer.ravel()).reshape(finer.shape)
        best = values.argmax(axis=1)[:, None]
        brackets = np.take_along_axis(finer, (best + neighbours).clip(0, 8), axis=1)
        heights = values.max(axis=1)
    return brackets[:, 1], heights


class FalsePeak(NamedTuple):
    """A peak of a reduced model's gain, and the far lower gain that the full response has there."""

    frequency: float
    height: float
    full_gain: float


def find_false_peak(frequencies: np.ndarray, heights: np.ndarray, known_gains: np.ndarray | float,
                    solve_gain: Callable[[float], float] | None = None, *, factor: float = FALSE_PEAK_FACTOR,
                    max_solves: int = 3) -> FalsePeak | None:
    """The highest peak of a reduced model that the full response lacks, or `None` if none is found.

    Parameters
    ----------
    frequencies, heights
        The peaks of the reduced model's gain.
    known_gains
        A gain that the full response is known to reach: one near each peak, or one for all.
    solve_gain
        Computes the gain of the full model at a frequency, or `None` if only samples of it exist. As that is costly, it
        is called only for peaks that the known gains do not account for.
    max_solves
        Of those peaks, only this many of the highest are checked.
    factor
        A peak is false if it is more than this many times as high as both of these gains.
    """
    known_gains = np.broadcast_to(known_gains, heights.shape)
    suspects = np.flatnonzero(heights > factor * known_gains)
    for k in suspects[np.argsort(-heights[suspects])][:max_solves]:
        full_gain = known_gains[k] if solve_gain is None else solve_gain(frequencies[k])
        if heights[k] > factor * full_gain:
            return FalsePeak(float(frequencies[k]), float(heights[k]), float(full_gain))
    return None
