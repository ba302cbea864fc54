"""First derivatives of black-box functions, with steps that are found rather than assumed.

The quotient (f(x + hv) - f(x - hv)) / 2h errs by a series in h^2 and by rounding over h. Two Richardson steps remove
the first terms of that series. Columns of a sparse Jacobian that share no row take one difference together (Curtis,
Powell and Reid, 1974).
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
"""A function of the columns of an array."""

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function of states and inputs, one to a column."""

STEPS = 4.0 ** np.arange(-44, 18)
USUAL_STEP = 37
"""The number of the step, about 1e-4, that is preferred where nothing speaks for another."""

NEAR_ZERO = 1e-6
"""An entry of a state below this tells nothing of its unit, as it may be what a solver has left of a zero."""

MAX_DENSE = 40
"""The largest Jacobian that is kept dense, with no search for its pattern."""


def cache_blocks(count: int, height: int) -> list[slice]:
    """Slices of `count` columns, so few that the temporaries of an elementwise formula stay in the cache."""
    width = max(2**17 // height, 1)
    return [slice(start, start + width) for start in range(0, count, width)]


def columnwise(function: Callable[..., MatrixLike], size: int, name: str) -> Callable[..., np.ndarray]:
    """Let a function of vectors, which returns `size` numbers, take the columns of arrays."""
    def batch(*arrays: np.ndarray) -> np.ndarray:
        results = np.empty((size, arrays[0].shape[1]), order='F')
        for k, arguments in enumerate(zip(*(np.array(array.T, order='C') for array in arrays), strict=True)):
            result = np.asarray(function(*arguments))
            if result.size != size or result.dtype.kind == 'c':
                raise LSMMError(f'{name} returns {result.size} values of type {result.dtype}; it must return {size} '
                                'real numbers.')
            results[:, k] = result.ravel()
        return results

    return batch


def guarded(function: Batch, size: int) -> Batch:
    """Let `function` return NaN, silently, for columns outside its domain."""
    def batch(X: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all='ignore'), without_warnings():
                return function(X)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, LSMMError):
                raise
        return np.hstack([batch(x[:, None]) for x in X.T]) if X.shape[1] > 1 else np.full((size, 1), np.nan)

    return batch


def magnitudes(x: np.ndarray) -> np.ndarray:
    """Powers of two near the entries of `x`. Small entries may be zeros with a rounding error, and count as 1."""
    return 2.0 ** np.frexp(np.where(np.abs(x) < NEAR_ZERO, 0, x))[1]


def directional_derivative(function: Batch, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of `function` at `x` along `v`, and an estimate of its error.

    Central differences are taken over 37 decades of steps. They can settle at a wrong value both below rounding
    and beyond saturation, but only the true value is left by an error that grows like an even power of the step.
    Each output is extrapolated where that growth begins. An output without it is linear there, and takes the most
    consistent step.
    """
    steps = STEPS / 2.0 ** np.frexp(np.abs(v / magnitudes(x)).max())[1]
    with np.errstate(all='ignore'):
        D = np.vstack([((function(x[:, None] + np.outer(steps[part], v).T)
                         - function(x[:, None] - np.outer(steps[part], v).T)) / (2 * steps[part])).T
                       for part in cache_blocks(len(steps), len(x))])
        D[steps < ROUNDING * np.abs(x[v != 0] / v[v != 0]).min(initial=np.inf if v.any() else 0)] = np.nan
        slopes, errors = np.hstack([_extrapolate(D[:, part]) for part in cache_blocks(D.shape[1], len(D))])
    return slopes, errors


def _extrapolate(D: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best value and its error for each column of difference quotients, which has a row for each step."""
    change = np.diff(D, axis=0)
    half_order = np.log(change[1:] / change[:-1]) / np.log(16)
    smooth = (np.abs(half_order - half_order.round()) < 0.05) & (half_order > 0.5)
    run = smooth[:-2] & smooth[1:-1] & smooth[2:]
    D = D[:-1] - change / 15
    D = D[:-1] - np.diff(D, axis=0) / 255
    change = np.abs(np.diff(D, axis=0))
    D, error = D[1:-1], change[1:] + change[:-1]
    level = np.arange(len(D))[:, None] + 1
    score = np.where(run.any(axis=0), np.where(np.abs(level - run.argmax(axis=0) - 2) <= 4, error, np.inf),
                     error / (np.abs(D) + TINY) + SOLVED * np.abs(level - USUAL_STEP))
    best = np.where(np.isnan(score), np.inf, score).argmin(axis=0), np.arange(D.shape[1])
    return D[best], error[best]


def color_columns(pattern: sps.csc_array) -> np.ndarray:
    """A color for each column, such that columns of one color share no row."""
    used, colors = [0] * pattern.shape[0], []
    indices, pointers = pattern.indices.tolist(), pattern.indptr.tolist()
    for start, stop in pairwise(pointers):
        taken = 0
        for row in indices[start:stop]:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in indices[start:stop]:
            used[row] |= free
        colors.append(free.bit_length() - 1)
    return np.array(colors)


def find_pattern(function: Batch, x: np.ndarray) -> sps.csc_array:
    """Which outputs of a square `function` change with which entries of `x`, by bisecting blocks of columns.

    Blocks that share no row are tested together, so a local coupling takes O(log n) calls.
    """
    size, random = len(x), np.random.default_rng(0)
    offsets = 1e-3 * magnitudes(x)[:, None] * random.uniform(0.5, 1, (size, 2))
    bases = np.column_stack([x, x + offsets[:, 1] * random.choice([-1, 1], size)])  # Products vanish at the first.
    reference = function(bases)
    usable = np.isfinite(reference).all(axis=0)
    bases, reference = bases[:, usable], reference[:, usable]
    rows, blocks = np.arange(size), np.zeros(size, dtype=int)
    for level in reversed(range((size - 1).bit_length())):
        check_size(16 * len(rows), 'The Jacobian', 'give the operator a jacobian, or a sparsity pattern')
        owner = np.arange(size) >> level
        rows, blocks = np.r_[rows, rows], np.r_[2 * blocks, 2 * blocks + 1]
        rows, blocks = rows[blocks <= owner[-1]], blocks[blocks <= owner[-1]]
        colors = color_columns(sps.csc_array((np.ones(len(rows)), (rows, blocks)), shape=(size, owner[-1] + 1)))
        masks = [(colors[owner] == color)[:, None] for color in range(colors.max() + 1)]
        changed = np.array([(function(bases + offsets[:, :1] * mask) != reference).any(axis=1) for mask in masks])
        kept = changed[colors[blocks], rows]
        rows, blocks = rows[kept], blocks[kept]
    return sps.csc_array((np.ones(len(rows)), (rows, blocks)), shape=(size, size))


class DifferenceJacobian:
    """Jacobians of a square function, with one difference for each color of its sparsity pattern."""

    def __init__(self, size: int, pattern: Matrix | None = None) -> None:
        self.size, self.pattern = size, None if pattern is None else sps.csc_array(pattern != 0, dtype=float)

    @cached_property
    def _colors(self) -> np.ndarray:
        return color_columns(self.pattern)

    def coloring(self, function: Batch, x: np.ndarray) -> tuple[sps.coo_array, np.ndarray]:
        """The pattern, which is probed at `x` if it was not given, and the color of each column."""
        if self.pattern is None:
            self.pattern = (find_pattern(function, x) if self.size > MAX_DENSE else
                            sps.csc_array(np.ones((self.size,) * 2)))
        return sps.coo_array(self.pattern), self._colors

    def __call__(self, function: Batch, x: np.ndarray, *, accurate: bool = False) -> Matrix:
        """The Jacobian at `x`. Unless it must be `accurate`, one step in proportion to `x` is good enough."""
        entries, colors = self.coloring(function, x)
        groups = colors[:, None] == np.arange(colors.max() + 1)
        if accurate or not x.any():
            steps = magnitudes(x)
            changes = np.column_stack([directional_derivative(function, x, steps * group)[0] for group in groups.T])
        else:
            steps = STEP * np.maximum(np.abs(x), 0.1 * np.abs(x).max())
            moves = steps[:, None] * groups
            changes = (function(x[:, None] + moves) - function(x[:, None] - moves)) / 2
        matrix = sps.csc_array((changes[entries.row, colors[entries.col]] / steps[entries.col], entries.coords),
                               shape=entries.shape)
        return matrix if self.size > MAX_DENSE else matrix.toarray()

    def _probe(self, field: Field, x: np.ndarray, u: np.ndarray) -> tuple[sps.coo_array, np.ndarray]:
        """The coloring of a field. A second input shows the couplings that vanish at `u`."""
        def both(X: np.ndarray) -> np.ndarray:
            return field(X, u[:, None]) + np.nan_to_num(field(X, (u + magnitudes(u) / 100)[:, None])) / np.pi

        return self.coloring(both, x)

    def of_field(self, field: Field, x: np.ndarray, u: np.ndarray, *, accurate: bool = False) -> Matrix:
        """The derivative of `field` by the state, at `x` and `u`."""
        self._probe(field, x, u)
        return self(lambda X: field(X, u[:, None]), x, accurate=accurate)

    def at_columns(self, field: Field, X: np.ndarray, U: np.ndarray, sizes: np.ndarray,
                   ) -> np.ndarray | list[sps.csc_array]:
        """Rough derivatives of `field` at many states, by forward steps in proportion to them and to their `sizes`."""
        (entries, colors), count = self._probe(field, X[:, 0], U[:, 0]), X.shape[1]
        steps = SPLIT * (np.abs(X) + sizes)
        steps[steps == 0] = SPLIT * NEAR_ZERO**0.5
        groups = colors[:, None] == np.arange(-1, colors.max() + 1)
        values = np.concatenate([
            field((X[:, None] + steps[:, None] * groups[:, part, None]).reshape(len(X), -1),
                  np.tile(U, groups[:, part].shape[1])).reshape(len(X), -1, count)
            for part in cache_blocks(groups.shape[1], X.size)], axis=1)
        slopes = (values[entries.row, colors[entries.col] + 1] - values[entries.row, 0]) / steps[entries.col]
        if self.size > MAX_DENSE:
            assert self.pattern is not None
            return [sps.csc_array((data, self.pattern.indices, self.pattern.indptr), shape=entries.shape)
                    for data in slopes.T.copy()]
        matrices = np.zeros((count, *entries.shape))
        matrices[:, entries.row, entries.col] = slopes.T
        return matrices


def dense_jacobian(function: Batch, x: np.ndarray) -> np.ndarray:
    """The Jacobian of a function of few variables."""
    return np.column_stack([directional_derivative(function, x, unit)[0] for unit in np.eye(len(x))])
