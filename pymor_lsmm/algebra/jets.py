"""Arithmetic with truncated Taylor series, called jets, at many points at once.

The Taylor coefficients of a product are a convolution, (f g)_k = sum_j f_j g_(k-j), and those of a quotient follow by
solving that for f_k. So the formula for a rational function also gives its derivatives, up to any order at each point.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.process import cached_property


class Jets:
    """The layout of the Taylor coefficients of real functions at a set of points, and their arithmetic.

    A function is stored as an array. Its first axis lists the coefficients of order 0 to `orders[0]` at the first
    point, then those at the second point, and so on. The length of a `Jets` is the length of that axis. Only one point
    of each conjugate pair is listed.

    Attributes
    ----------
    points, orders
        The points, and the highest derivative at each.
    heads
        For each point, the index of its coefficient of order 0.
    owner, level
        For each coefficient, the index of its point and its order.
    one, s
        The constant function 1, and the function f(s) = s.
    """

    def __init__(self, points: np.ndarray, orders: np.ndarray | None = None) -> None:
        self.points = np.asarray(points, dtype=complex)
        self.orders = np.zeros(len(points), dtype=int) if orders is None else orders
        counts = self.orders + 1
        self.heads = np.cumsum(counts) - counts
        self.owner = np.repeat(np.arange(len(points)), counts)
        self.level = np.arange(len(self.owner)) - self.heads[self.owner]
        self.one = (self.level == 0).astype(complex)
        self.s = self.points[self.owner] * self.one + np.where(self.level == 1, 1, 0)
        # The indices of all coefficients of order 1, of all those of order 2, and so on.
        self._levels = [np.flatnonzero(self.level == k) for k in range(1, self.orders.max(initial=0) + 1)]

    def __len__(self) -> int:
        return len(self.owner)

    def multiply(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the product of two functions. The axes after the first are broadcast."""
        product = f * g  # This is already right for the order 0.
        for k, rows in enumerate(self._levels, start=1):
            falling = rows[:, None] - np.arange(k + 1)  # The orders k, ..., 0 at the same points.
            rising = falling[:, ::-1]
            product[rows] = (f[falling] * g[rising]).sum(axis=1)
        return product

    def divide(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the quotient of two functions. The axes after the first are broadcast."""
        if not self._levels:
            return f / g
        quotient = f / g[self.heads[self.owner]]
        for k, rows in enumerate(self._levels, start=1):
            falling = rows[:, None] - np.arange(1, k + 1)  # The orders k - 1, ..., 0 at the same points.
            rising = falling[:, ::-1] + 1  # The orders 1, ..., k.
            quotient[rows] -= (quotient[falling] * g[rising]).sum(axis=1) / g[rows - k]
        return quotient

    def fractions(self, poles: np.ndarray) -> np.ndarray:
        """Return the functions 1 / (s - pole), in shape (coefficients, poles)."""
        one = self.one[:, None]
        return self.divide(one, self.s[:, None] - one * poles)

    def states(self, F: np.ndarray, G: np.ndarray) -> np.ndarray:
        """Return the function (sI - F)^-1 G in shape (coefficients, inputs, states), for F in real Schur form."""
        X = np.ascontiguousarray(G[:, None, :] * self.one[:, None])
        self._back_substitute(F, X)
        return X.transpose(1, 2, 0)

    def _back_substitute(self, F: np.ndarray, X: np.ndarray) -> None:
        """Overwrite `X` with (sI - F)^-1 X. The recursion on halves of F puts most of the work into matrix products."""
        s = self.s[:, None]
        one = self.one[:, None]
        if len(F) == 1:
            X[0] = self.divide(X[0], s - F[0, 0] * one)
        elif len(F) == 2 and F[1, 0] != 0:  # The block of a conjugate pair is solved by Cramer's rule.
            (a, b), (c, d) = F
            s_minus_a = s - a * one
            s_minus_d = s - d * one
            determinant = self.multiply(s_minus_a, s_minus_d) - b * c * one
            first_numerator = self.multiply(s_minus_d, X[0]) + b * X[1]
            second_numerator = self.multiply(s_minus_a, X[1]) + c * X[0]
            X[0] = self.divide(first_numerator, determinant)
            X[1] = self.divide(second_numerator, determinant)
        elif len(F) > 0:
            half = len(F) // 2
            if F[half, half - 1] != 0:  # Do not cut through a 2 x 2 block.
                half += 1
            self._back_substitute(F[half:, half:], X[half:])
            real_view = X.reshape(len(F), -1).view(float)
            real_view[:half] += F[:half, half:] @ real_view[half:]
            self._back_substitute(F[:half, :half], X[:half])

    @cached_property
    def to_real(self) -> sps.csr_array:
        """The matrix :func:`real_coordinates` for these coefficients."""
        return real_coordinates(self.points[self.owner].imag != 0)


def split(f: np.ndarray) -> np.ndarray:
    """Return a real matrix with two rows for each `f[i]`: its flattened real part, and then its imaginary part."""
    flat = f.reshape(len(f), -1)
    parts = np.empty((2 * len(f), flat.shape[1]))
    parts[::2] = flat.real
    parts[1::2] = flat.imag
    return parts


def join(parts: np.ndarray) -> np.ndarray:
    """Combine pairs of real rows into complex ones. This undoes :func:`split`, except for the flattening."""
    return parts[::2] + 1j * parts[1::2]


def real_coordinates(paired: np.ndarray, weights: np.ndarray | float = 1) -> sps.csr_array:
    """Return the matrix that turns the rows of :func:`split` into real coordinates with the right norm.

    A number that is `paired` also stands for its conjugate, so both its parts are scaled by sqrt(2). Any other number
    is real, and its imaginary part is dropped. Each number is also multiplied by its entry in `weights`.
    """
    is_kept = np.column_stack([np.ones_like(paired), paired])
    columns = np.flatnonzero(is_kept)
    scales = np.where(paired, np.sqrt(2), 1) * weights
    row_starts = np.arange(len(columns) + 1)  # Each row has one entry.
    return sps.csr_array((scales[columns // 2], columns, row_starts), shape=(len(columns), 2 * len(paired)))
