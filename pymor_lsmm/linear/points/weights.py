"""The weight rules: all that the argument `weights=` can mean.

A rule is a function `(points, values) -> weights`. `points` has shape (points,), `values` is the full response there,
with D, in shape (points, outputs, inputs), and the result has shape (points,). To add a rule that users select by name,
write such a function and enter it in `NAMED_RULES`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymor_lsmm.algebra.dense import triangular_factor
from pymor_lsmm.algebra.rounding import HALF_DIGITS, SQRT_TINY, TINY
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, finite_array, format_point
from pymor_lsmm.generators import SignalGenerator, jordan_form, point_indices
from pymor_lsmm.linear.response.responses import Weigh


def unit_weights(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rule under which all points count alike."""
    return np.ones(len(points))


def relative_weights(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """1 / ||W(s)||_F, which turns the error into a relative error."""
    return 1 / np.linalg.norm(values, axis=(1, 2)).clip(SQRT_TINY)


NAMED_RULES: dict[str, Weigh] = {'relative': relative_weights}


def weight_rule(weights: Weights) -> Weigh | None:
    """The rule for the user's `weights`, or `None` if they are an array, which :func:`weight_array` handles."""
    if weights is None:
        return unit_weights
    if isinstance(weights, str):
        if weights not in NAMED_RULES:
            names = ', '.join(map(repr, NAMED_RULES))
            raise LSMMError(f'weights must be {names}, a function of s, or an array, not {weights!r}.')
        return NAMED_RULES[weights]
    if callable(weights):
        return partial(_user_weights, weights)
    return None


def is_relative(weights: Weights) -> bool:
    """Whether the weights are inversely proportional to the response, so that they peak at its zeros."""
    return isinstance(weights, str) and weights == 'relative'


def check_weights(weights: Weights, points: np.ndarray, values: np.ndarray) -> None:
    """Refuse the `values` that the user's `weights` have taken at given `points`, if they are of no use."""
    if is_relative(weights) and values.max() >= 0.1 / SQRT_TINY:
        raise LSMMError(f'The response is zero at the point {format_point(points[values.argmax()])}, so '
                        "weights='relative' is undefined there; drop that point, or give the weights.")
    if not values.any():
        raise LSMMError('All weights are zero; give some points a positive weight.')


def _user_weights(function: Callable[[complex], complex], points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The magnitudes of the user's `function` of s."""
    magnitudes = [np.abs(function(s)) for s in points]
    for s, magnitude in zip(points, magnitudes, strict=True):
        if np.size(magnitude) != 1 or not np.isfinite(magnitude):
            raise LSMMError(f'weights({format_point(s)}) gives {magnitude}; it must give one finite number.')
    return np.array(magnitudes, dtype=float).reshape(-1)


def lookup_rule(points: np.ndarray, weights: np.ndarray) -> Weigh:
    """The rule that looks up the result of :func:`weight_array` at its `points`. A matrix counts all points alike."""
    if weights.ndim == 2:
        return unit_weights
    weight_at = dict(zip(points, weights, strict=True))
    return lambda points, values: np.array([weight_at[s] for s in points])


def weight_array(weights: Weights, generator: SignalGenerator) -> np.ndarray:
    """Check an array of weights, and bring it into the form that the fit uses.

    That is one weight for each distinct point in the upper half-plane, or a real matrix in place of the paper's T.
    """
    array = finite_array(weights, 'weights', real=False)
    if array.ndim == 2:
        return _real_weight_matrix(array, generator.dim)
    return _weights_of_distinct_points(finite_array(weights, 'weights'), generator)


def _real_weight_matrix(T: np.ndarray, dim: int) -> np.ndarray:
    """A real matrix R with ||X R||_F = ||X T||_F for all real X."""
    if T.shape != (dim, dim):
        raise LSMMError(f'weights has shape {T.shape}; the matrix T must have shape {(dim, dim)}.')
    unit_columns = T / np.linalg.norm(T, axis=0).clip(TINY)
    if np.linalg.matrix_rank(unit_columns) < dim:
        raise LSMMError('The weight matrix T is singular; give a nonsingular one, or one weight for each point.')
    if not T.imag.any():
        return T.real
    return triangular_factor(np.vstack([T.real.T, T.imag.T])).T


def _weights_of_distinct_points(weights: np.ndarray, generator: SignalGenerator) -> np.ndarray:
    """`weights` may follow the points as the user gave them, `generator.points`, or the distinct points."""
    points = jordan_form(generator).jets.points
    # Each layout holds, for every entry of a list of points, the index of its distinct point.
    as_given = point_indices(generator).given
    as_listed = point_indices(generator).listed
    layouts = [as_given, as_listed, np.arange(len(points))]
    layout = next((layout for layout in layouts if layout.shape == weights.shape), None)
    if layout is None:
        raise LSMMError(f'weights has shape {weights.shape}; give one weight for each of the {len(as_given)} points '
                        f'that were given, or for each of the {len(as_listed)} in generator.points.')
    if (weights < 0).any():
        raise LSMMError(f'weights[{weights.argmin()}] is negative; weights must be zero or positive.')
    distinct_weights = np.zeros(len(points))
    distinct_weights[layout] = weights
    conflicts = np.abs(distinct_weights[layout] - weights) > HALF_DIGITS * weights
    if conflicts.any():
        point = points[layout[conflicts][0]]
        raise LSMMError(f'The point {format_point(point)} has two different weights; a repeated or conjugate point '
                        'needs the same weight.')
    return distinct_weights
