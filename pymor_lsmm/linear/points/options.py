"""Normal forms of the arguments that say where the error counts: generators, bands and weights."""

from typing import TypedDict

import numpy as np

from pymor_lsmm.algebra.dense import triangular_factor
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, SQRT_TINY, TINY
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, finite_array, format_point
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.response.responses import Weigh, unit_weights

NARROWEST = 1e-6
"""The least relative width of a band, in which points can still be told apart."""


class PointOptions(TypedDict):
    """The arguments of the linear reductors that say where the error counts."""

    generator: SignalGenerator | None
    weights: Weights
    band: tuple[float, float] | None


def parse_generator(generator: object, sampling_time: float) -> SignalGenerator:
    """The generator, with its frequencies moved to the unit circle if time is discrete."""
    if not isinstance(generator, SignalGenerator):
        raise LSMMError(f'generator must be a SignalGenerator, not {type(generator).__name__}; build one with '
                        'SignalGenerator.from_frequencies(w). Samples go in as one pair, LSMMReductor((s, H)).')
    if not sampling_time or generator._frequencies is None:
        return generator
    _check_nyquist(generator._frequencies.max(), sampling_time)
    return SignalGenerator.from_points(np.exp(1j * generator._frequencies * sampling_time))


def parse_band(band: tuple[float, float] | None, sampling_time: float) -> tuple[float, float] | None:
    """The band as two frequencies in rad/s, of which the upper may be infinite."""
    if band is None:
        return None
    try:
        low, high = (float(edge) for edge in band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high * (1 - NARROWEST):
        raise LSMMError(f'band must be (low, high) in rad/s with 0 <= low < high, not {band!r}.')
    if sampling_time:
        _check_nyquist(high if high < np.inf else low * (1 + NARROWEST), sampling_time)
    return low, high


def _check_nyquist(frequency: float, sampling_time: float) -> None:
    if frequency * sampling_time > np.pi * (1 + CHAINED):
        raise LSMMError(f'The frequency {frequency:g} rad/s is above the Nyquist frequency {np.pi / sampling_time:g} '
                        'rad/s of the model; stay below it.')


def weight_rule(weights: Weights) -> Weigh | None:
    """The weights as a function of points and values, or `None` if they are an array."""
    if weights is None:
        return unit_weights
    if isinstance(weights, str):
        if weights != 'relative':
            raise LSMMError(f"weights must be 'relative', a function of s, or an array, not {weights!r}.")
        return lambda points, values: 1 / np.linalg.norm(values, axis=(1, 2)).clip(SQRT_TINY)
    if not callable(weights):
        return None

    def evaluate(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        results = [np.abs(weights(s)) for s in points]
        for s, result in zip(points, results, strict=True):
            if np.size(result) != 1 or not np.isfinite(result):
                raise LSMMError(f'weights({format_point(s)}) gives {result}; it must give one finite number.')
        return np.array(results, dtype=float).reshape(-1)

    return evaluate


def weight_array(weights: Weights, generator: SignalGenerator) -> np.ndarray:
    """One weight for each distinct point in the upper half-plane, or a real matrix with the norms of T."""
    if (T := finite_array(weights, 'weights', real=False)).ndim == 2:
        if T.shape != (generator.dim, generator.dim):
            raise LSMMError(f'weights has shape {T.shape}; the matrix T must have shape {(generator.dim,) * 2}.')
        if np.linalg.matrix_rank(T / np.linalg.norm(T, axis=0).clip(TINY)) < len(T):
            raise LSMMError('The weight matrix T is singular; give a nonsingular one, or one weight for each point.')
        return triangular_factor(np.vstack([T.real.T, T.imag.T])).T if T.imag.any() else T.real
    weights = finite_array(weights, 'weights')
    points = generator._form.jets.points
    layouts = [generator._given_group, generator._group, np.arange(len(points))]
    group = next((layout for layout in layouts if layout.shape == weights.shape), None)
    if group is None:
        raise LSMMError(f'weights has shape {weights.shape}; give one weight for each of the {len(layouts[0])} points '
                        f'that were given, or for each of the {len(layouts[1])} in generator.points.')
    if (weights < 0).any():
        raise LSMMError(f'weights[{weights.argmin()}] is negative; weights must be zero or positive.')
    result = np.zeros(len(points))
    result[group] = weights
    conflict = np.abs(result[group] - weights) > HALF_DIGITS * weights
    if conflict.any():
        raise LSMMError(f'The point {format_point(points[group[conflict][0]])} has two different weights; a repeated '
                        'or conjugate point needs the same weight.')
    return result
