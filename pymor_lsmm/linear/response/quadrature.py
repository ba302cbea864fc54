"""Quadrature over frequency that is exact for rational functions with known poles.

Take the all-pass function with these poles. The nodes are where its phase passes odd multiples of pi, and the weights
are 2 pi over the slope of the phase there (Clark, 1972). So a resonance takes a few nodes, however narrow it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymor_lsmm.algebra.rounding import EPS, ROUNDING
from pymor_lsmm.process import cached_property

MAX_NODES = 6000

NODES_PER_DECADE = 10
"""The density of the nodes that are placed everywhere. They resolve all poles with a damping ratio above about 0.3."""

NODE_RANGE = 1e6
"""Even the outermost node lies within this factor of the poles."""

PHASE_ERROR = 1e-6
"""The accuracy of the nodes, in radians of phase. It is also about the relative error of a rule for its own poles."""


@dataclass(frozen=True)
class Band:
    """The frequencies w from `low` to `high`, as the image of a variable u that runs from 0 to infinity.

    The map is u^2 = (w^2 - low^2) / (1 - w^2 / high^2). The squared magnitude of a rational function of w is rational
    in u too, so a rule for the whole axis in u gives one for the band.
    """

    low: float = 0
    high: float = np.inf

    def contains(self, w: np.ndarray) -> np.ndarray:
        """Which of the frequencies `w` lie in the band, edges included."""
        return (w >= self.low) & (w <= self.high)

    def frequency(self, u: np.ndarray) -> np.ndarray:
        """w as a function of u."""
        return np.sqrt((u**2 + self.low**2) / (1 + (u / self.high) ** 2))

    def slope(self, u: np.ndarray) -> np.ndarray:
        """dw / du."""
        return u * (1 - (self.low / self.high) ** 2) / (1 + (u / self.high) ** 2) ** 2 / self.frequency(u)

    def image(self, poles: np.ndarray) -> np.ndarray:
        """The `poles` in the variable u, reflected into the upper left quadrant."""
        denominator = 1 + (poles / self.high) ** 2
        roots = np.sqrt((poles**2 + self.low**2) / np.where(denominator == 0, EPS, denominator) + 0j)
        return -np.maximum(roots.real, ROUNDING * np.abs(roots)) + 1j * np.abs(roots.imag)


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on a band. Its length is the number of nodes.

    Attributes
    ----------
    span
        The range of u over which real poles are spread evenly, for the nodes that are placed everywhere.
    poles
        Further poles in the variable u, one of each conjugate pair.
    density
        A factor for the number of the real poles.
    """

    band: Band
    span: tuple[float, float]
    poles: np.ndarray
    density: float = 1

    def __len__(self) -> int:
        _, multiplicities = self._all_poles
        return int(multiplicities.sum()) // 2

    def nodes(self, *, interleaved: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and their weights. The `interleaved` rule is as accurate, with nodes between the others."""
        count = len(self)
        # The outer nodes of the interleaved rule would lie at u = 0 and at infinity, so they are moved in a little.
        levels = np.arange(count + 1.0).clip(0.05, count - 0.05) if interleaved else np.arange(count) + 0.5
        u, slopes = self._where_phase_is(np.pi * levels)
        weights = np.pi / slopes * self.band.slope(u)
        if interleaved:
            weights[[0, -1]] /= 2
        return self.band.frequency(u), weights

    def resolving(self, poles: np.ndarray, min_nodes: float = 1.5) -> 'Rule':
        """This rule, with those `poles` added that it does not resolve yet. If there are none, this same object.

        The poles are those of the half-plane, one of each pair. A pole is resolved if `min_nodes` nodes fall within pi
        times its width.
        """
        images = self.band.image(poles)
        images = images[images != 0]
        _, slopes = self._phase(np.abs(images))
        is_unresolved = slopes * -images.real < min_nodes
        if not is_unresolved.any():
            return self
        return replace(self, poles=np.r_[self.poles, images[is_unresolved]])

    def denser(self, factor: float) -> 'Rule':
        """This rule with `factor` times as many of the nodes that are placed everywhere."""
        return replace(self, density=factor * self.density)

    @cached_property
    def _all_poles(self) -> tuple[np.ndarray, np.ndarray]:
        """The real poles, three to a decade, and the others with their conjugates; and the multiplicity of each."""
        low, high = self.span
        count = int(np.ceil(3 * np.log10(high / low))) + 1
        poles = np.r_[-np.geomspace(low, high, count), self.poles, self.poles.conj()]
        real_multiplicity = 2 * np.ceil(self.density * NODES_PER_DECADE / 3)
        return poles, np.r_[np.full(count, real_multiplicity), np.full(2 * len(self.poles), 2)]

    def _phase(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the phase lag of the all-pass function at `u`, and its derivative."""
        poles, multiplicities = self._all_poles
        widths = -poles.real
        offsets = (u[:, None] - poles.imag) / widths
        return np.arctan(offsets) @ multiplicities, 1 / (1 + offsets**2) @ (multiplicities / widths)

    def _where_phase_is(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u at which :meth:`_phase` takes the values `targets`, and its derivative there."""
        poles, _ = self._all_poles
        flanks = self.poles.imag[:, None] + self.poles.real[:, None] * [-1, 1]
        background = np.geomspace(np.abs(poles).min() / NODE_RANGE, np.abs(poles).max() * NODE_RANGE, 80)
        grid = np.unique(np.abs(np.r_[flanks.ravel(), background]))
        grid_phases, _ = self._phase(grid)
        above = np.searchsorted(grid_phases, targets).clip(1, len(grid) - 1)
        low = grid[above - 1]  # low and high bracket each solution.
        high = grid[above]
        u = np.interp(targets, grid_phases, grid)
        slopes = np.ones(len(targets))
        active = np.arange(len(targets))
        for _ in range(100):  # Newton's method, with bisection where it would leave the bracket.
            phases, slopes[active] = self._phase(u[active])
            misses = phases - targets[active]
            is_open = np.abs(misses) > PHASE_ERROR
            active, misses = active[is_open], misses[is_open]
            if not len(active):
                break
            low[active] = np.where(misses < 0, u[active], low[active])
            high[active] = np.where(misses > 0, u[active], high[active])
            newton = u[active] - misses / slopes[active]
            is_inside = (low[active] < newton) & (newton < high[active])
            u[active] = np.where(is_inside, newton, (low[active] + high[active]) / 2)
        return u, slopes
