"""First derivatives of black-box functions by finite differences, with steps that are searched for, not assumed.

The error of the quotient (f(x + hv) - f(x - hv)) / 2h is a series in h^2, plus rounding errors divided by h. Two steps
of Richardson extrapolation remove the first terms of that series. In a sparse Jacobian, columns that have no row in
common get the same color and are found from one difference (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.rounding import ROUNDING, SOLVED, SPLIT, STEP, TINY
from pymor_lsmm.aliases import Matrix, MatrixLike
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.process import cached_property, without_warnings

Batch = Callable[[np.ndarray], np.ndarray]
"""A function that takes many arguments as the columns of an array, and returns one column for each."""

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function of states and inputs, which takes many of each as the columns of two arrays."""

STEPS = 4.0 ** np.arange(-44, 18)
"""The relative steps that are tried. They span 37 decades."""

USUAL_STEP = 37
"""The index in `STEPS` of the step, about 1e-4, that is preferred if several seem equally good."""

NEAR_ZERO = 1e-6
"""A smaller entry of a state says nothing about its unit, as it may be a zero with the error of a solver."""

MAX_DENSE = 40
"""Up to this order a Jacobian is stored as a dense matrix, and its sparsity pattern is not searched for."""


def cache_blocks(count: int, height: int) -> list[slice]:
    """Divide `count` columns of this `height` into blocks so small that NumPy's temporaries stay in the cache."""
    width = max(2**17 // height, 1)
    return [slice(start, start + width) for start in range(0, count, width)]


def columnwise(function: Callable[..., MatrixLike], size: int, name: str) -> Callable[..., np.ndarray]:
    """Turn a function of vectors that returns `size` numbers into one that takes the columns of arrays.

    The function gets copies, so it may change its arguments. Error messages call it `name`.
    """
    def batch(*arrays: np.ndarray) -> np.ndarray:
        results = np.empty((size, arrays[0].shape[1]), order='F')
        copies_by_row = [np.array(array.T, order='C') for array in arrays]
        for k, arguments in enumerate(zip(*copies_by_row, strict=True)):
            result = np.asarray(function(*arguments))
            if result.size != size or result.dtype.kind == 'c':
                raise LSMMError(f'{name} returns {result.size} values of type {result.dtype}; it must return {size} '
                                'real numbers.')
            results[:, k] = result.ravel()
        return results

    return batch


def guarded(function: Batch, size: int) -> Batch:
    """Wrap a `function` with `size` outputs, so that a column outside its domain gives NaN and no error or warning."""
    def batch(X: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all='ignore'), without_warnings():
                return function(X)
        except LSMMError:
            raise
        except (ArithmeticError, ValueError):
            pass
        if X.shape[1] > 1:  # Find out which of the columns fail.
            return np.hstack([batch(x[:, None]) for x in X.T])
        return np.full((size, 1), np.nan)

    return batch


def _power_of_two_above(x: np.ndarray) -> np.ndarray:
    """Return the least power of two above |x|, and 1 for 0. Scaling by it causes no rounding error."""
    _, exponents = np.frexp(x)
    return 2.0**exponents


def magnitudes(x: np.ndarray) -> np.ndarray:
    """Return the scale of each entry of `x` as a power of two. Entries below `NEAR_ZERO` have the scale 1."""
    return _power_of_two_above(np.where(np.abs(x) < NEAR_ZERO, 0, x))


def directional_derivative(function: Batch, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivative of `function` at `x` in the direction `v`, and an estimate of the error of each entry.

    Central differences are taken for all `STEPS`. They can settle at a wrong value, both for steps that rounding
    swallows and for steps at which the function saturates. But only at the true value does their error grow like an
    even power of the step. So each output is extrapolated at the steps where that growth begins. An output without
    such growth is linear, and gets the step at which the quotients agree best.
    """
    steps = STEPS / _power_of_two_above(np.abs(v / magnitudes(x)).max())

    def central_differences(steps: np.ndarray) -> np.ndarray:
        moves = np.outer(steps, v).T
        return ((function(x[:, None] + moves) - function(x[:, None] - moves)) / (2 * steps)).T

    with np.errstate(all='ignore'):
        quotients = np.vstack([central_differences(steps[block]) for block in cache_blocks(len(steps), len(x))])
        moved = v != 0
        if moved.any():
            lost_in_rounding = steps < ROUNDING * np.abs(x[moved] / v[moved]).min()
            quotients[lost_in_rounding] = np.nan
        blocks = cache_blocks(quotients.shape[1], len(quotients))
        slopes, errors = np.hstack([_extrapolate(quotients[:, block]) for block in blocks])
    return slopes, errors


def _extrapolate(quotients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the best value and its error for each column of `quotients`, which has a row for each of the `STEPS`."""
    # An error c h^(2k) grows by the factor 16^k from one step to the next. Look for three such factors in a row.
    changes = np.diff(quotients, axis=0)
    k = np.log(changes[1:] / changes[:-1]) / np.log(16)
    even_power = (np.abs(k - k.round()) < 0.05) & (k > 0.5)
    steady_growth = even_power[:-2] & even_power[1:-1] & even_power[2:]

    without_h2 = quotients[:-1] - changes / 15
    without_h4 = without_h2[:-1] - np.diff(without_h2, axis=0) / 255
    # The error of a value is estimated by its distance from both its neighbours.
    distances = np.abs(np.diff(without_h4, axis=0))
    values = without_h4[1:-1]
    errors = distances[1:] + distances[:-1]

    step_index = np.arange(len(values))[:, None] + 1
    near_onset = np.abs(step_index - steady_growth.argmax(axis=0) - 2) <= 4
    score_if_curved = np.where(near_onset, errors, np.inf)
    score_if_linear = errors / (np.abs(values) + TINY) + SOLVED * np.abs(step_index - USUAL_STEP)
    scores = np.where(steady_growth.any(axis=0), score_if_curved, score_if_linear)
    best_rows = np.where(np.isnan(scores), np.inf, scores).argmin(axis=0)
    columns = np.arange(values.shape[1])
    return values[best_rows, columns], errors[best_rows, columns]


def color_columns(pattern: sps.csc_array) -> np.ndarray:
    """Return a color 0, 1, ... for each column, such that columns of one color have no row in common."""
    colors_in_row = [0] * pattern.shape[0]  # Sets of colors, stored as the bits of an integer.
    row_indices = pattern.indices.tolist()
    colors = []
    for start, stop in pairwise(pattern.indptr.tolist()):
        rows = row_indices[start:stop]
        taken = 0
        for row in rows:
            taken |= colors_in_row[row]
        lowest_free_bit = ~taken & (taken + 1)
        for row in rows:
            colors_in_row[row] |= lowest_free_bit
        colors.append(lowest_free_bit.bit_length() - 1)
    return np.array(colors)


def find_pattern(function: Batch, x: np.ndarray) -> sps.csc_array:
    """Find the sparsity pattern of the Jacobian of a square `function` near `x`.

    The search keeps a list of pairs of a row and a block of columns on which that row depends. Each round halves the
    blocks and tests the halves. Blocks that have no row in common are tested together, so a function with only local
    couplings takes O(log n) calls.
    """
    size = len(x)
    random = np.random.default_rng(0)
    offsets = 1e-3 * magnitudes(x)[:, None] * random.uniform(0.5, 1, (size, 2))
    # Test at a second state too, because a product of two entries may hide its couplings at `x`.
    nearby_state = x + offsets[:, 1] * random.choice([-1, 1], size)
    states = np.column_stack([x, nearby_state])
    values = function(states)
    in_domain = np.isfinite(values).all(axis=0)
    states = states[:, in_domain]
    values = values[:, in_domain]

    def rows_that_change(moved_columns: np.ndarray) -> np.ndarray:
        return (function(states + offsets[:, :1] * moved_columns[:, None]) != values).any(axis=1)

    rows = np.arange(size)
    blocks = np.zeros(size, dtype=int)
    for level in reversed(range((size - 1).bit_length())):
        check_size(16 * len(rows), 'The Jacobian', 'give the operator a jacobian, or a sparsity pattern')
        block_of_column = np.arange(size) // 2**level
        block_count = block_of_column[-1] + 1
        rows = np.r_[rows, rows]
        blocks = np.r_[2 * blocks, 2 * blocks + 1]
        exists = blocks < block_count
        rows = rows[exists]
        blocks = blocks[exists]

        colors = color_columns(_pattern_of(rows, blocks, shape=(size, block_count)))
        changed = np.array([rows_that_change(colors[block_of_column] == color) for color in range(colors.max() + 1)])
        depends = changed[colors[blocks], rows]
        rows = rows[depends]
        blocks = blocks[depends]
    return _pattern_of(rows, blocks, shape=(size, size))


def _pattern_of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sps.csc_array:
    return sps.csc_array((np.ones(len(rows)), (rows, columns)), shape=shape)


class DifferenceJacobian:
    """Computes Jacobians of a function with `size` arguments and values, with one difference for each color.

    If no sparsity `pattern` is given, it is found on first use and then kept.
    """

    def __init__(self, size: int, pattern: Matrix | None = None) -> None:
        self.size = size
        self.pattern = None if pattern is None else sps.csc_array(pattern != 0, dtype=float)

    @cached_property
    def _colors(self) -> np.ndarray:
        return color_columns(self.pattern)

    def coloring(self, function: Batch, x: np.ndarray) -> tuple[sps.coo_array, np.ndarray]:
        """Return the pattern and the color of each column. If the pattern is not known yet, find it at `x`."""
        if self.pattern is None and self.size > MAX_DENSE:
            self.pattern = find_pattern(function, x)
        elif self.pattern is None:
            self.pattern = sps.csc_array(np.ones((self.size, self.size)))
        return sps.coo_array(self.pattern), self._colors

    def __call__(self, function: Batch, x: np.ndarray, *, accurate: bool = False) -> Matrix:
        """Return the Jacobian at `x`. Unless it must be `accurate`, one step in proportion to `x` is used."""
        pattern, colors = self.coloring(function, x)
        has_color = colors[:, None] == np.arange(colors.max() + 1)
        if accurate or not x.any():
            steps = magnitudes(x)
            changes = np.column_stack([directional_derivative(function, x, steps * mask)[0] for mask in has_color.T])
        else:
            steps = STEP * np.maximum(np.abs(x), 0.1 * np.abs(x).max())
            moves = steps[:, None] * has_color
            changes = (function(x[:, None] + moves) - function(x[:, None] - moves)) / 2
        slopes = changes[pattern.row, colors[pattern.col]] / steps[pattern.col]
        matrix = sps.csc_array((slopes, pattern.coords), shape=pattern.shape)
        return matrix if self.size > MAX_DENSE else matrix.toarray()

    def _coloring_of_field(self, field: Field, x: np.ndarray, u: np.ndarray) -> tuple[sps.coo_array, np.ndarray]:
        """Like :meth:`coloring`. The field is also probed at a second input, to find couplings that vanish at `u`."""
        def at_both_inputs(X: np.ndarray) -> np.ndarray:
            other_input = u + magnitudes(u) / 100
            # The irrational factor keeps the two terms from cancelling.
            return field(X, u[:, None]) + np.nan_to_num(field(X, other_input[:, None])) / np.pi

        return self.coloring(at_both_inputs, x)

    def of_field(self, field: Field, x: np.ndarray, u: np.ndarray, *, accurate: bool = False) -> Matrix:
        """Return the derivative of `field` with respect to the state, at the state `x` and the input `u`."""
        self._coloring_of_field(field, x, u)
        return self(lambda X: field(X, u[:, None]), x, accurate=accurate)

    def at_columns(self, field: Field, X: np.ndarray, U: np.ndarray, sizes: np.ndarray,
                   ) -> np.ndarray | list[sps.csc_array]:
        """Return rough derivatives of `field` with respect to the state, one for each column of `X` and `U`.

        These are forward differences. The steps are in proportion to the states and to their typical `sizes`.
        """
        pattern, colors = self._coloring_of_field(field, X[:, 0], U[:, 0])
        order, count = X.shape
        steps = SPLIT * (np.abs(X) + sizes)
        steps[steps == 0] = SPLIT * NEAR_ZERO**0.5
        has_color = colors[:, None] == np.arange(-1, colors.max() + 1)  # The unused color -1 gives the unmoved states.

        def moved_values(masks: np.ndarray) -> np.ndarray:
            moved_states = X[:, None] + steps[:, None] * masks[:, :, None]
            values = field(moved_states.reshape(order, -1), np.tile(U, masks.shape[1]))
            return values.reshape(order, -1, count)

        blocks = cache_blocks(has_color.shape[1], X.size)
        values = np.concatenate([moved_values(has_color[:, block]) for block in blocks], axis=1)
        slopes = (values[pattern.row, colors[pattern.col] + 1] - values[pattern.row, 0]) / steps[pattern.col]
        if self.size > MAX_DENSE:
            assert self.pattern is not None
            return [sps.csc_array((entries, self.pattern.indices, self.pattern.indptr), shape=pattern.shape)
                    for entries in slopes.T.copy()]
        matrices = np.zeros((count, *pattern.shape))
        matrices[:, pattern.row, pattern.col] = slopes.T
        return matrices


def dense_jacobian(function: Batch, x: np.ndarray) -> np.ndarray:
    """Return the accurate Jacobian at `x` of a function of few variables, in shape (outputs, variables)."""
    columns = [directional_derivative(function, x, unit)[0] for unit in np.eye(len(x))]
    return np.column_stack(columns)
