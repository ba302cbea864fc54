"""Truncated Taylor series ("jets") at many points at once.

Products are convolutions, (f g)_k = sum_j f_j g_(k-j), and quotients solve that for f_k. So one formula gives a
rational function with all its derivatives, whatever order each point asks for.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.process import cached_property


class Jets:
    """Layout and arithmetic of the Taylor coefficients of real functions at a set of points.

    A function is an array whose first axis lists, point after point, its Taylor coefficients of order 0 to
    `orders[i]`. Only one point of each conjugate pair is listed.
    """

    def __init__(self, points: np.ndarray, orders: np.ndarray | None = None) -> None:
        self.points = np.asarray(points, dtype=complex)
        self.orders = np.zeros(len(points), dtype=int) if orders is None else orders
        self.heads = np.cumsum(self.orders + 1) - self.orders - 1
        self.owner = np.repeat(np.arange(len(points)), self.orders + 1)
        self.level = np.arange(len(self.owner)) - self.heads[self.owner]
        self.one = (self.level == 0).astype(complex)
        self.s = self.points[self.owner] * self.one + (self.level == 1)
        self._levels = [np.flatnonzero(self.level == k) for k in range(1, self.orders.max(initial=0) + 1)]

    def __len__(self) -> int:
        return len(self.owner)

    def multiply(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The product of two functions, with broadcasting over the other axes."""
        product = f * g
        for k, rows in enumerate(self._levels, 1):
            lower = rows[:, None] - np.arange(k + 1)
            product[rows] = (f[lower] * g[lower[:, ::-1]]).sum(axis=1)
        return product

    def divide(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The quotient of two functions, with broadcasting over the other axes."""
        if not self._levels:
            return f / g
        quotient = f / g[self.heads[self.owner]]
        for k, rows in enumerate(self._levels, 1):
            lower = rows[:, None] - np.arange(1, k + 1)
            quotient[rows] -= (quotient[lower] * g[lower[:, ::-1] + 1]).sum(axis=1) / g[rows - k]
        return quotient

    def fractions(self, poles: np.ndarray) -> np.ndarray:
        """The functions 1 / (s - pole), one to a column."""
        return self.divide(self.one[:, None], self.s[:, None] - self.one[:, None] * poles)

    def states(self, F: np.ndarray, G: np.ndarray) -> np.ndarray:
        """The function (sI - F)^-1 G for an upper quasi-triangular F, in shape (coefficients, inputs, states)."""
        X = np.ascontiguousarray(G[:, None, :] * self.one[:, None])
        self._substitute(F, X)
        return X.transpose(1, 2, 0)

    def _substitute(self, F: np.ndarray, X: np.ndarray) -> None:
        """Overwrite `X` with (sI - F)^-1 X. Halving leaves the work to matrix products."""
        s, one = self.s[:, None], self.one[:, None]
        if len(F) == 1:
            X[0] = self.divide(X[0], s - F[0, 0] * one)
        elif len(F) == 2 and F[1, 0]:
            (a, b), (c, d) = F
            upper, lower = s - a * one, s - d * one
            determinant = self.multiply(upper, lower) - b * c * one
            X[0], X[1] = (self.divide(self.multiply(lower, X[0]) + b * X[1], determinant),
                          self.divide(self.multiply(upper, X[1]) + c * X[0], determinant))
        elif len(F):
            half = len(F) // 2
            half += bool(F[half, half - 1])
            self._substitute(F[half:, half:], X[half:])
            parts = X.reshape(len(F), -1).view(float)
            parts[:half] += F[:half, half:] @ parts[half:]
            self._substitute(F[:half, :half], X[:half])

    @cached_property
    def to_real(self) -> sps.csr_array:
        """:func:`real_coordinates` for these coefficients."""
        return real_coordinates(self.points[self.owner].imag != 0)


def split(f: np.ndarray) -> np.ndarray:
    """Interleave real and imaginary parts along the first axis, and flatten the other axes."""
    flat = f.reshape(len(f), -1)
    parts = np.empty((2 * len(f), flat.shape[1]))
    parts[::2], parts[1::2] = flat.real, flat.imag
    return parts


def join(parts: np.ndarray) -> np.ndarray:
    """The inverse of :func:`split`, but for the flattening."""
    return parts[::2] + 1j * parts[1::2]


def real_coordinates(paired: np.ndarray) -> sps.csr_array:
    """The map from :func:`split` numbers to real ones whose norm counts each `paired` number twice."""
    columns = np.flatnonzero(np.column_stack([np.ones_like(paired), paired]))
    scale = np.where(paired[columns // 2], np.sqrt(2), 1)
    return sps.csr_array((scale, (np.arange(len(columns)), columns)), shape=(len(columns), 2 * len(paired)))
