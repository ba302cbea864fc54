"""Taylor coefficients of a black-box function along rays, from real samples at Chebyshev nodes.

The coefficient of t^k is read from the interpolant on |t| <= radius. Its error is that of rounding, or the size of the
last Chebyshev coefficients, over radius^k. The radius is chosen to make that least.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from pymor_lsmm.algebra.rounding import CHAINED, EPS, NO_SCALE, SMALL, SOLVED, TINY, UNRESOLVED
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.process import Progress, cached_property

Ray = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives a function at the times t on the curve that belongs to a direction, one time to a column."""

UNDERFLOW = TINY / NO_SCALE
"""The least size of a component, which leaves room for the smallest radius."""

RADII = 4.0 ** np.arange(-34, 16)
"""The amplitudes that are tried, from 1e-20 to 1e9, as the units of a model are not known."""

RESOLVED, TOLERABLE = 1e-6, 1e-5
"""The unresolved share of a function at which a radius may be chosen, and above which it counts as not smooth."""


@cache
def _rule(degree: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes; rows that give the coefficient of `degree` and four last Chebyshev coefficients; the error gain."""
    count = 16 + 2 * max(degree - 3, 0)
    nodes = chebyshev.chebpts1(count)
    transform = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    powers = np.array([np.pad(chebyshev.cheb2poly(unit), (0, count))[degree] for unit in np.eye(count)])
    return nodes, np.vstack([powers @ transform, transform[-4:]]), float(np.linalg.norm(powers))


def _size(linear: np.ndarray, curved: Sequence[np.ndarray], radius: float) -> np.ndarray:
    return sum((radius**k * part for k, part in enumerate(curved, 2)), start=radius * linear)


class RaySampler:
    """Finds how far a function is smooth along curves through the origin, and its Taylor coefficients there.

    Parameters
    ----------
    ray
        The function along straight lines, with value 0 at t = 0.
    probes
        A few generic directions, one to a row.
    slopes
        Gives the known first derivative along a direction, and the size of the terms that it sums. The derivative
        tells the true smooth range from the false ones below rounding and beyond saturation.
    name
        The function's name in messages.

    Attributes
    ----------
    error
        The largest estimated error of a coefficient so far, relative to the function at the sampled radius.
    """

    def __init__(self, ray: Ray, probes: np.ndarray, slopes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
                 name: str) -> None:
        self.ray, self.probes, self.slopes, self.name = ray, probes, slopes, name
        self.error = 0.0

    @cached_property
    def _terms(self) -> np.ndarray:
        """The size of each component for a unit step. The floor keeps components that underflow from counting."""
        terms = np.max([self.slopes(probe)[1] for probe in self.probes], axis=0)
        return terms + NO_SCALE**2 * terms.max() + UNDERFLOW

    @cached_property
    def _has_slope(self) -> np.ndarray:
        """Which components have a linear part. The floor of the terms is none, even where it is all there is."""
        return self._terms > max(UNRESOLVED * self._terms.max(), 2 * UNDERFLOW)

    @staticmethod
    def _sample(ray: Ray, direction: np.ndarray, radius: float, degree: int,
                terms: np.ndarray) -> tuple[np.ndarray, ...]:
        """The coefficient times radius^degree, and for each component the unresolved rest and the size."""
        nodes, rows, _ = _rule(degree)
        with np.errstate(all='ignore'):
            values = ray(direction, radius * nodes).T
            results = rows @ values
            size = np.maximum(np.abs(values[0]), np.abs(values[-1])) + terms
            return results[0], np.abs(results[1:]).max(axis=0) + EPS * size, size

    @cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of the radii, the relative unresolved rest of each component group, and the error of the slope."""
        slope, rests, misses = self.slopes(self.probes[0])[0], [], []
        for radius in RADII:
            coefficient, rest, size = self._sample(self.ray, self.probes[0], radius, 1, radius * self._terms)
            # A component without linear part is measured against the others; on its own it may be all rounding.
            size = np.where(self._has_slope, size, np.maximum(size, size.max()))
            with np.errstate(all='ignore'):
                rests.append((rest / size).max())
                misses.append((np.abs(coefficient - radius * slope) / size).max())
        return np.nan_to_num(rests, nan=np.inf), np.nan_to_num(misses, nan=np.inf)

    def smooth_radius(self, degree: int) -> float:
        """The largest radius up to which the function is resolved. Refuses a function with a kink."""
        rests, misses = self._survey
        rests = np.where(misses < TOLERABLE, rests, np.inf)
        valid = rests <= min(max(10 * CHAINED, 100 * rests.min()), RESOLVED)
        # The rest of a smooth function sets in steeply. That of |x|^a grows like the radius to the power a - 1.
        with np.errstate(all='ignore'):
            growth = np.diff(np.log(self._survey[0])) / np.log(4)
        rough = (growth > 0.2) & (growth < degree - 0.7) & (self._survey[0][:-1] > SOLVED)
        steady = rough[:-2] & rough[1:-1] & rough[2:] & (np.abs(np.diff(growth, 2)) + np.abs(np.diff(growth)[1:]) < 0.1)
        if not valid.any() or steady.any():
            raise LSMMError(f'{self.name} is not smooth at the equilibrium (it has a kink, as abs or a saturation has, '
                            f'or it is noisy), so there is no series of degree {degree}. Fit true steady states '
                            'instead, with reduce(..., radius=).')
        top = int(valid.argmax())
        while (valid[top + 1:top + 3]).any():
            top += 1
        return float(RADII[top])

    def _unswamped(self, ray: Ray, degree: int, curved: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """A smooth radius at which higher powers do not swamp `degree`, and the components that have only those.

        A polynomial is smooth at any radius. Its linear terms tell its scale, and this looks at the other components.
        """
        def sizes(radius: float) -> tuple[np.ndarray, np.ndarray]:
            _, rest, size = self._sample(ray, self.probes[0], radius, degree, _size(np.zeros(1), curved, radius))
            return np.nan_to_num(size, nan=np.inf), rest < RESOLVED * size

        top = radius = self.smooth_radius(degree)
        size = sizes(top)[0]
        steep = ~self._has_slope & (size > 0)
        while steep.any() and radius > RADII[0]:
            smaller, clean = sizes(radius / 4)
            slowed = steep & (smaller * 4.0**degree > size / 2)
            top = radius if (slowed & clean).any() else top
            radius, size, steep = radius / 4, smaller, steep & ~slowed
        return top, steep

    def coefficients(self, ray: Ray, directions: np.ndarray, degree: int,
                     curved: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The coefficient of t^degree along each column of `directions`.

        `ray` may follow curved paths. `curved` then holds the size of the terms of order t^2, t^3, ... that they add.
        """
        top, vanishing = self._unswamped(ray, degree, curved)
        largest = np.nanmax(self._sample(self.ray, self.probes[0], top, 1, top * self._terms)[2])
        linear = np.where(self._has_slope, self._terms, largest / top)

        @cache
        def terms(radius: float) -> np.ndarray:
            return _size(linear, curved, radius)

        def sample(direction: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
            coefficient, rest, size = self._sample(ray, direction, radius, degree, terms(radius))
            with np.errstate(all='ignore'):
                return coefficient, rest, float(np.nan_to_num((rest / size).max(), nan=np.inf))

        # Errors count against the terms at an amplitude where the series is of use, so its linear part still leads.
        ratios = (self._terms.max() / max(part.max(), SMALL * self._terms.max(), TINY) for part in curved)
        usable = max(min([top, *(ratio ** (1 / k) for k, ratio in enumerate(ratios, 1))]), RADII[0])

        def log_error(rests: ArrayLike, radius: float) -> float:
            return np.max(np.log(rests) - np.log(terms(usable))) - degree * np.log(radius)

        radius, (lowest, chosen, usual) = 4 * top, (np.inf, top, 0.0)
        # Shrink until rounding errors alone exceed the lowest error so far.
        while radius > RADII[0] and log_error(EPS * radius * linear, radius) < lowest:
            _, rests, relatives = zip(*(sample(probe, radius) for probe in self.probes), strict=True)
            if max(relatives) < RESOLVED:
                lowest, chosen, usual = min((lowest, chosen, usual), (log_error(rests, radius), radius, max(relatives)))
            radius /= 2

        results = np.empty((len(linear), directions.shape[1]), order='F')
        progress = Progress(f'Taylor coefficients of degree {degree}', directions.shape[1])
        for k, direction in enumerate(directions.T):
            for radius in chosen / 2.0 ** np.arange(12):
                coefficient, _, relative = sample(direction, radius)
                if relative <= max(100 * usual, SOLVED):
                    break
            if not relative <= TOLERABLE:
                raise LSMMError(f'The Taylor coefficients of degree {degree} of {self.name} cannot be sampled: it is '
                                'not smooth at the equilibrium. Use reduce(..., radius=).')
            results[:, k] = np.where(vanishing, 0, coefficient / radius**degree)
            self.error = max(self.error, relative * _rule(degree)[2])
            progress.advance()
        return results
