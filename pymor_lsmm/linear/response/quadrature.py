"""Quadrature over frequency that is exact for rational functions with known poles.

The nodes are where the phase of the all-pass function with these poles passes odd multiples of pi, and the weights
are 2 pi over its slope (Clark, 1972). A resonance takes a few nodes, however narrow it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymor_lsmm.algebra.rounding import EPS, ROUNDING

MAX_NODES = 6000

NODES_PER_DECADE = 10
"""Nodes that real poles add everywhere, which resolve all poles with a damping ratio above about 0.3."""

REACH = 1e6
"""Even the outermost node lies within this factor of the poles."""

PHASE_ERROR = 1e-6
"""In radians. It is also about the relative error of the rule for its own poles."""


@dataclass(frozen=True)
class Band:
    """The frequencies from `low` to `high`, as the image of the half-axis u > 0.

    The map u^2 = (w^2 - low^2) / (1 - w^2 / high^2) keeps squared magnitudes of rational functions rational.
    """

    low: float = 0
    high: float = np.inf

    def frequency(self, u: np.ndarray) -> np.ndarray:
        return np.sqrt((u**2 + self.low**2) / (1 + (u / self.high) ** 2))

    def slope(self, u: np.ndarray) -> np.ndarray:
        return u * (1 - (self.low / self.high) ** 2) / (1 + (u / self.high) ** 2) ** 2 / self.frequency(u)

    def image(self, poles: np.ndarray) -> np.ndarray:
        """The poles in the variable u, reflected into the upper left quadrant."""
        denominator = 1 + (poles / self.high) ** 2
        roots = np.sqrt((poles**2 + self.low**2) / np.where(denominator == 0, EPS, denominator) + 0j)
        return -np.maximum(roots.real, ROUNDING * np.abs(roots)) + 1j * np.abs(roots.imag)


@dataclass(frozen=True)
class Rule:
    """A rule on a band, given by real poles across `span` and by further `poles`, all in the variable u."""

    band: Band
    span: tuple[float, float]
    poles: np.ndarray
    density: float = 1

    def _all_poles(self) -> tuple[np.ndarray, np.ndarray]:
        """The poles, conjugates included, and how often each counts."""
        count = int(np.ceil(3 * np.log10(self.span[1] / self.span[0]))) + 1
        real = np.full(count, 2 * np.ceil(self.density * NODES_PER_DECADE / 3))
        return (np.r_[-np.geomspace(*self.span, count), self.poles, self.poles.conj()],
                np.r_[real, np.full(2 * len(self.poles), 2)])

    def __len__(self) -> int:
        return int(self._all_poles()[1].sum()) // 2

    def _phase(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        poles, counts = self._all_poles()
        offset = (u[:, None] - poles.imag) / -poles.real
        return np.arctan(offset) @ counts, 1 / (1 + offset**2) @ (counts / -poles.real)

    def nodes(self, *, interleaved: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies and weights. The `interleaved` rule is as accurate, and has its nodes between the others."""
        levels = np.arange(len(self) + 1.0).clip(0.05, len(self) - 0.05) if interleaved else np.arange(len(self)) + 0.5
        targets, poles = np.pi * levels, self._all_poles()[0]
        sizes = np.abs(poles)
        grid = np.unique(np.abs(np.r_[(self.poles.imag[:, None] + self.poles.real[:, None] * [-1, 1]).ravel(),
                                      np.geomspace(sizes.min() / REACH, sizes.max() * REACH, 80)]))
        phases = self._phase(grid)[0]
        upper = np.searchsorted(phases, targets).clip(1, len(grid) - 1)
        low, high = grid[upper - 1], grid[upper]
        u, slopes, active = np.interp(targets, phases, grid), np.ones(len(targets)), np.arange(len(targets))
        for _ in range(100):  # Newton's method, with bisection where it leaves the bracket.
            phase, slopes[active] = self._phase(u[active])
            miss = phase - targets[active]
            active, miss = active[np.abs(miss) > PHASE_ERROR], miss[np.abs(miss) > PHASE_ERROR]
            if not len(active):
                break
            low[active[miss < 0]], high[active[miss > 0]] = u[active[miss < 0]], u[active[miss > 0]]
            step = u[active] - miss / slopes[active]
            u[active] = np.where((low[active] < step) & (step < high[active]), step, (low[active] + high[active]) / 2)
        weights = np.pi / slopes * self.band.slope(u)
        if interleaved:
            weights[[0, -1]] /= 2
        return self.band.frequency(u), weights

    def resolving(self, poles: np.ndarray, least: float = 1.5) -> 'Rule':
        """This rule, with those of `poles` (in the variable s, one of each pair) added that it does not resolve.

        A pole is resolved if the `least` number of nodes falls within pi times its width.
        """
        images = self.band.image(poles)
        images = images[images != 0]
        coarse = self._phase(np.abs(images))[1] * -images.real < least
        return replace(self, poles=np.r_[self.poles, images[coarse]]) if coarse.any() else self

    def denser(self, factor: float) -> 'Rule':
        """This rule with more nodes everywhere."""
        return replace(self, density=factor * self.density)
