"""Taylor coefficients of a function that can only be evaluated, and only at real arguments.

The function is restricted to a ray, which is a line or a curve through the origin with the parameter t. It is sampled
at Chebyshev nodes in |t| <= radius, and the coefficient of t^k is read from the interpolating polynomial.

The part of the function that the interpolant misses is called the remainder here. It is estimated by the last Chebyshev
coefficients plus the rounding error. The coefficient of t^k has the error remainder / radius^k, so a small radius
amplifies rounding and a large one leaves a large remainder. Most of this module finds the radius in between.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from pymor_lsmm.algebra.rounding import CHAINED, EPS, NO_SCALE, SMALL, SOLVED, TINY, UNRESOLVED
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.process import Progress, cached_property

Ray = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""`ray(direction, t)` is a function on the ray with this direction, in shape (components, len(t))."""

UNDERFLOW = TINY / NO_SCALE
"""The least size that a component is given, so that it does not underflow at the smallest radius."""

RADII = 4.0 ** np.arange(-34, 16)
"""The radii that are tried. They run from 1e-20 to 1e9, as the units of a model are not known."""

RESOLVED = 1e-6
"""A radius is chosen only if the remainder is below this share of the function."""

TOLERABLE = 1e-5
"""If the remainder is above this share of the function at every radius, the function counts as not smooth."""

MAX_HALVINGS = 12
"""How many radii are tried for a direction along which the function is less smooth than along the probes."""


class TaylorCoefficients(NamedTuple):
    """`values` in shape (components, directions), and their largest `error` relative to the sampled function."""

    values: np.ndarray
    error: float


class _Rule(NamedTuple):
    """How one Taylor coefficient is read from samples in [-1, 1].

    The first row of `weights` maps the samples at the `nodes` to the coefficient, and the other rows map them to the
    last four Chebyshev coefficients. `error_gain` is the factor by which errors of the samples are amplified.
    """

    nodes: np.ndarray
    weights: np.ndarray
    error_gain: float


class _Sample(NamedTuple):
    """What the samples on one ray show of each component. `term` is the Taylor coefficient times radius^degree."""

    term: np.ndarray
    remainder: np.ndarray
    size: np.ndarray

    @property
    def relative_remainder(self) -> float:
        """That of the worst component. It is infinite if the function is not defined on the whole ray."""
        with np.errstate(all='ignore'):
            worst = float((self.remainder / self.size).max())
        return np.inf if np.isnan(worst) else worst


class _Survey(NamedTuple):
    """For each of the `RADII`, the relative remainder, and the relative error of the sampled first derivative."""

    remainders: np.ndarray
    slope_errors: np.ndarray


class _Choice(NamedTuple):
    """A radius for sampling, with the logarithm of the coefficient's error and the relative remainder there."""

    log_error: float
    radius: float
    relative_remainder: float


@cache
def _rule(degree: int) -> _Rule:
    """The rule for the coefficient of t^degree."""
    count = 16 + 2 * max(degree - 3, 0)
    nodes = chebyshev.chebpts1(count)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    # The coefficient of t^degree in each Chebyshev polynomial.
    contributions = np.zeros(count)
    for k in range(degree, count):
        contributions[k] = chebyshev.cheb2poly(np.eye(count)[k])[degree]
    weights = np.vstack([contributions @ to_chebyshev, to_chebyshev[-4:]])
    return _Rule(nodes, weights, error_gain=float(np.linalg.norm(contributions)))


def _sample(ray: Ray, direction: np.ndarray, radius: float, degree: int, term_sizes: np.ndarray) -> _Sample:
    """Sample `ray` on |t| <= radius.

    Each component is a sum of terms that may cancel. `term_sizes` is their size, which sets the rounding error.
    """
    rule = _rule(degree)
    with np.errstate(all='ignore'):
        values = ray(direction, radius * rule.nodes).T
        results = rule.weights @ values
        size_at_ends = np.maximum(np.abs(values[0]), np.abs(values[-1]))
        size = size_at_ends + term_sizes
        remainder = np.abs(results[1:]).max(axis=0) + EPS * size
    return _Sample(results[0], remainder, size)


def _sizes_at(radius: float, linear_sizes: np.ndarray, higher_sizes: Sequence[np.ndarray]) -> np.ndarray:
    """The size of all terms at t = `radius`, from the sizes of those with t and of those with t^2, t^3, ..."""
    total = radius * linear_sizes
    for power, sizes in enumerate(higher_sizes, start=2):
        total = total + radius**power * sizes
    return total


class RaySampler:
    """Finds how far a function is smooth around the origin, and samples its Taylor coefficients within that range.

    Parameters
    ----------
    ray
        The function along straight lines. It is zero at t = 0.
    probes
        A few generic directions, one to a row, along which the radius is chosen.
    jacobian
        The known derivative at the origin, in shape (components, variables). A function can also look smooth where its
        values are lost in rounding, or where it has saturated. Only in the true range does its slope agree with this.
    term_sizes
        For each component, the size of the terms that its derivative sums.
    name
        What error messages call the function.
    """

    def __init__(self, ray: Ray, probes: np.ndarray, *, jacobian: np.ndarray, term_sizes: np.ndarray,
                 name: str) -> None:
        self.ray = ray
        self.probes = probes
        self.name = name
        self._known_slope = jacobian @ probes[0]
        # The floor keeps a component that underflows from deciding the radius.
        self._term_sizes = term_sizes + NO_SCALE**2 * term_sizes.max() + UNDERFLOW
        self._has_linear_part = self._term_sizes > max(UNRESOLVED * self._term_sizes.max(), 2 * UNDERFLOW)

    def _sample_slope(self, radius: float) -> _Sample:
        """Sample the linear term along the first probe."""
        return _sample(self.ray, self.probes[0], radius, degree=1, term_sizes=radius * self._term_sizes)

    @cached_property
    def _survey(self) -> _Survey:
        remainders = []
        slope_errors = []
        for radius in RADII:
            sample = self._sample_slope(radius)
            # A component without a linear part may be all rounding error, so it is measured against the largest one.
            size = np.where(self._has_linear_part, sample.size, sample.size.max())
            with np.errstate(all='ignore'):
                remainders.append((sample.remainder / size).max())
                slope_errors.append((np.abs(sample.term - radius * self._known_slope) / size).max())
        return _Survey(np.nan_to_num(remainders, nan=np.inf), np.nan_to_num(slope_errors, nan=np.inf))

    @cached_property
    def _is_resolved(self) -> np.ndarray:
        """For each of the `RADII`, whether the slope is right and the remainder is near the least one."""
        has_right_slope = self._survey.slope_errors < TOLERABLE
        remainders = np.where(has_right_slope, self._survey.remainders, np.inf)
        threshold = np.clip(100 * remainders.min(), 10 * CHAINED, RESOLVED)
        return remainders <= threshold

    def _has_fractional_power(self, degree: int) -> bool:
        """Whether the function has a term like |x|^a with a below `degree`.

        The relative remainder of such a term grows steadily, like radius^(a - 1). That of a smooth function stays at
        the level of rounding and then rises steeply.
        """
        remainders = self._survey.remainders
        with np.errstate(all='ignore'):
            exponents = np.diff(np.log(remainders)) / np.log(4)
            variation = np.abs(np.diff(exponents, 2)) + np.abs(np.diff(exponents)[1:])
        is_low_power = (exponents > 0.2) & (exponents < degree - 0.7)
        grows_slowly = is_low_power & (remainders[:-1] > SOLVED)
        three_in_a_row = grows_slowly[:-2] & grows_slowly[1:-1] & grows_slowly[2:]
        return bool((three_in_a_row & (variation < 0.1)).any())

    def check_smooth(self, degree: int) -> None:
        """Refuse a function that has no Taylor series up to `degree`."""
        if not self._is_resolved.any() or self._has_fractional_power(degree):
            raise LSMMError(f'{self.name} is not smooth at the equilibrium (it has a kink, as abs or a saturation has, '
                            f'or it is noisy), so there is no series of degree {degree}. Fit true steady states '
                            'instead, with reduce(..., radius=).')

    def smooth_radius(self, degree: int) -> float:
        """The largest radius up to which the function is resolved. A function that is not smooth is refused."""
        self.check_smooth(degree)
        index = int(self._is_resolved.argmax())
        while self._is_resolved[index + 1:index + 3].any():  # A gap of one radius does not end the range.
            index += 1
        return float(RADII[index])

    def coefficients(self, ray: Ray, directions: np.ndarray, degree: int,
                     higher_sizes: Sequence[np.ndarray] = ()) -> TaylorCoefficients:
        """The coefficient of t^degree of `ray`, for each column of `directions`.

        `ray` is this sampler's function, but it may follow curves. These add terms with t^2, t^3, ..., and
        `higher_sizes` then holds the size of those terms in each component.
        """
        max_radius, vanishes = self._limit_by_higher_powers(ray, degree, higher_sizes)
        largest_component = np.nanmax(self._sample_slope(max_radius).size)
        linear_sizes = np.where(self._has_linear_part, self._term_sizes, largest_component / max_radius)
        choice = self._choose_radius(ray, degree, max_radius, linear_sizes, higher_sizes)
        good_enough = max(100 * choice.relative_remainder, SOLVED)

        @cache
        def term_sizes_at(radius: float) -> np.ndarray:
            return _sizes_at(radius, linear_sizes, higher_sizes)

        values = np.empty((len(linear_sizes), directions.shape[1]), order='F')
        worst_remainder = 0.0
        progress = Progress(f'Taylor coefficients of degree {degree}', directions.shape[1])
        for column, direction in enumerate(directions.T):
            for radius in choice.radius / 2.0 ** np.arange(MAX_HALVINGS):
                sample = _sample(ray, direction, radius, degree, term_sizes_at(radius))
                remainder = sample.relative_remainder
                if remainder <= good_enough:
                    break
            if remainder > TOLERABLE:
                raise LSMMError(f'{self.name} is not smooth at the equilibrium, so its Taylor coefficients of degree '
                                f'{degree} cannot be sampled. Fit true steady states instead, with '
                                'reduce(..., radius=).')
            values[:, column] = np.where(vanishes, 0, sample.term / radius**degree)
            worst_remainder = max(worst_remainder, remainder)
            progress.advance()
        return TaylorCoefficients(values, error=worst_remainder * _rule(degree).error_gain)

    def _limit_by_higher_powers(self, ray: Ray, degree: int,
                                higher_sizes: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """Lower the smooth radius until the term of `degree` is not lost in the rounding of higher powers.

        A polynomial is smooth at any radius, so smoothness alone does not limit it. Components with a linear part are
        dealt with in :meth:`_choose_radius`. Each of the others is followed to smaller radii for as long as it shrinks
        faster than radius^degree.

        Returns
        -------
        max_radius
            The radius at which the last of these components stops doing so.
        vanishes
            Which components never stop. They consist of higher powers alone, so their coefficient is zero.
        """
        def sample_at(radius: float) -> _Sample:
            term_sizes = _sizes_at(radius, np.zeros(1), higher_sizes)
            return _sample(ray, self.probes[0], radius, degree, term_sizes)

        max_radius = self.smooth_radius(degree)
        radius = max_radius
        size = np.nan_to_num(sample_at(radius).size, nan=np.inf)
        shrinks_fast = ~self._has_linear_part & (size > 0)
        while shrinks_fast.any() and radius > RADII[0]:
            smaller = sample_at(radius / 4)
            smaller_size = np.nan_to_num(smaller.size, nan=np.inf)
            has_slowed = shrinks_fast & (smaller_size * 4.0**degree > size / 2)
            is_resolved = smaller.remainder < RESOLVED * smaller.size
            if (has_slowed & is_resolved).any():
                max_radius = radius
            shrinks_fast &= ~has_slowed
            size = smaller_size
            radius /= 4
        return max_radius, shrinks_fast

    def _useful_amplitude(self, max_radius: float, higher_sizes: Sequence[np.ndarray]) -> float:
        """The largest amplitude at which the linear terms outweigh the higher ones, so that a series is of use."""
        linear_size = self._term_sizes.max()
        amplitude = max_radius
        for power, sizes in enumerate(higher_sizes, start=2):
            ratio = linear_size / max(sizes.max(), SMALL * linear_size, TINY)
            amplitude = min(amplitude, ratio ** (1 / (power - 1)))
        return max(amplitude, RADII[0])

    def _choose_radius(self, ray: Ray, degree: int, max_radius: float, linear_sizes: np.ndarray,
                       higher_sizes: Sequence[np.ndarray]) -> _Choice:
        """The radius at which the coefficient has the least error along the probes.

        The error of each component counts relative to its size at an amplitude where the series is of use.
        """
        amplitude = self._useful_amplitude(max_radius, higher_sizes)
        log_sizes = np.log(_sizes_at(amplitude, linear_sizes, higher_sizes))

        def log_error(remainders: ArrayLike, radius: float) -> float:
            return np.max(np.log(remainders) - log_sizes) - degree * np.log(radius)

        best = _Choice(log_error=np.inf, radius=max_radius, relative_remainder=0.0)
        radius = 4 * max_radius
        # Halve the radius until rounding alone would cause a larger error than the least one so far.
        while radius > RADII[0] and log_error(EPS * radius * linear_sizes, radius) < best.log_error:
            term_sizes = _sizes_at(radius, linear_sizes, higher_sizes)
            samples = [_sample(ray, probe, radius, degree, term_sizes) for probe in self.probes]
            relative_remainder = max(sample.relative_remainder for sample in samples)
            if relative_remainder < RESOLVED:
                error = log_error([sample.remainder for sample in samples], radius)
                if error <= best.log_error:
                    best = _Choice(error, radius, relative_remainder)
            radius /= 2
        return best
