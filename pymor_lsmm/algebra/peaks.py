"""The peaks of a function of frequency that is as smooth as a response with known poles.

Near a pole p such a function changes on the scale |Re p|, and elsewhere on the scale of the frequency. A grid with both
scales brackets the peaks, unless many poles cluster or zeros make narrower ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import SOLVED, TINY, UNRESOLVED

Curve = Callable[[np.ndarray], np.ndarray]


class Grid(NamedTuple):
    """Points of the half-plane, with the full response and the user's weights there."""

    sites: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> 'Grid':
        return Grid(*(part[rows] for part in self))

    def extend(self, other: 'Grid') -> 'Grid':
        return Grid(*map(np.concatenate, zip(self, other, strict=True)))


class Sweep(NamedTuple):
    """A response on a `grid`, with the weighted error that it may have there.

    `sample` gives it at any frequencies in the range of the grid, unless that is too costly or impossible.
    """

    grid: Grid
    doubts: np.ndarray
    sample: Callable[[np.ndarray], Grid] | None = None

    def peaks(self, errors: Callable[[Grid], np.ndarray], poles: np.ndarray, share: float = 0.5) -> tuple[float, Grid]:
        """The largest of the `errors` of a model with these `poles`, and the peaks that reach this `share` of it."""
        heights, sample = errors(self.grid), self.sample
        if sample is None or not 0 < heights.max() < np.inf:
            return float(heights.max()), self.grid.take(heights >= share * heights.max())
        known = self.grid.sites.imag
        own = np.setdiff1d(grid_for(poles, known.min(), known.max()), known)
        w, first = np.unique(np.r_[known, own], return_index=True)
        heights = np.r_[heights, errors(sample(own)) if len(own) else []][first]
        w, heights = local_maxima(lambda w: errors(sample(w)), w, share, 2, heights)
        return float(heights.max()), sample(w)

    def bound(self, errors: Callable[[Grid], np.ndarray], poles: np.ndarray) -> float:
        """The largest error, with the doubt about the response added."""
        heights, doubts = errors(self.grid), np.broadcast_to(self.doubts, self.grid.weights.shape)
        return float(max(self.peaks(errors, poles)[0] + doubts[heights.argmax()], (heights + doubts).max()))


def gains(values: np.ndarray) -> np.ndarray:
    """The spectral norm of each value."""
    if min(values.shape[1:]) == 1:
        return np.hypot.reduce(np.abs(values).reshape(len(values), -1), axis=1)
    sizes = np.abs(values := np.nan_to_num(values)).max(axis=(1, 2)) + TINY
    unit = (values if values.shape[1] <= values.shape[2] else values.mT) / sizes[:, None, None]
    return sizes * np.sqrt(np.linalg.eigvalsh(unit @ unit.conj().mT)[:, -1])


def grid_for(poles: np.ndarray, low: float = 0, high: float = np.inf) -> np.ndarray:
    """Frequencies that bracket the peaks of a response with these poles."""
    sizes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    least, most = max(sizes.min(), UNRESOLVED * sizes.max()), sizes.max()
    ringing = poles[2 * poles.imag > np.abs(poles.real), None]
    near = ringing.imag + ringing.real * [-3, -1.5, -0.7, -0.3, 0, 0.3, 0.7, 1.5, 3]
    w = np.r_[0, np.geomspace(least / 30, 30 * most, int(10 * np.log10(900 * most / least))), near.ravel(),
              most * np.array([1e2, 1e3, 1e4])]
    w = np.unique(w.clip(low, high))
    return w[np.r_[True, np.diff(w) > SOLVED * w[1:]]]


def local_maxima(curve: Curve, w: np.ndarray, share: float = 0, rounds: int = 3, values: np.ndarray | None = None,
                 ) -> tuple[np.ndarray, np.ndarray]:
    """Where `curve` peaks on the sorted grid `w`, and how high. Each round narrows a bracket to a quarter.

    With a `share`, peaks below that part of the highest are left out. `values` are those on the grid, if known.
    """
    values = curve(w) if values is None else values
    padded = np.r_[-np.inf, values, -np.inf]
    top = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    top = top[values[top] >= share * values.max()] if share else top
    brackets, rows = w[(top[:, None] + [-1, 0, 1]).clip(0, len(w) - 1)], np.arange(len(top))[:, None]
    heights = values[top]
    for _ in range(rounds):
        trials = brackets @ np.array([np.interp(np.arange(9), [0, 4, 8], unit) for unit in np.eye(3)])
        values = curve(trials.ravel()).reshape(trials.shape)
        best = values.argmax(axis=1)[:, None]
        brackets, heights = trials[rows, (best + np.arange(-1, 2)).clip(0, 8)], values.max(axis=1)
    return brackets[:, 1], heights
