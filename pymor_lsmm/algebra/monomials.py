"""Any chosen set of monomials, with the values and the Jacobians of their combinations."""

import numpy as np

from pymor_lsmm.process import cached_property

MANY_POINTS = 1000
"""From so many on, a loop over the monomials is faster than copying their factors."""


class Monomials:
    """The monomials whose `exponents` are the rows of an array in shape (monomials, variables)."""

    def __init__(self, exponents: np.ndarray) -> None:
        self.exponents, self.degrees = exponents, exponents.sum(axis=1)
        # Each monomial as a list of factors, filled up with a further variable that is 1.
        ends = np.cumsum(exponents, axis=1)
        self._factors = (np.arange(max(self.degrees.max(initial=0), 1))[:, None, None] >= ends).sum(axis=2)

    def __len__(self) -> int:
        return len(self.exponents)

    def matches(self, other: 'Monomials') -> np.ndarray:
        """Which of these monomials, one to a row, is which of the `other` ones."""
        return (self.exponents[:, None] == other.exponents).all(axis=2)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values in shape (monomials, ...), for variables in shape (variables, ...)."""
        if x[0].size >= MANY_POINTS:
            return self._by_products(x)
        padded = np.concatenate([x, np.ones((1, *x.shape[1:]))])
        values = padded[self._factors[0]]
        for factor in self._factors[1:]:
            values *= padded[factor]
        return values

    @cached_property
    def _products(self) -> list[tuple[int, int, int]]:
        """Rows (result, earlier result, variable) that build each monomial by one product; -1 stands for 1."""
        places = {tuple(row): k for k, row in enumerate(self.exponents.tolist())}
        steps, done = [], {(0,) * self.exponents.shape[1]: -1}

        def build(row: tuple[int, ...]) -> int:
            if row not in done:
                variable = int(np.flatnonzero(row)[-1])
                earlier = build((*row[:variable], row[variable] - 1, *row[variable + 1:]))
                done[row] = places.setdefault(row, len(places))
                steps.append((done[row], earlier, variable))
            return done[row]

        for row in list(places):
            build(row)
        return steps

    def _by_products(self, x: np.ndarray) -> np.ndarray:
        values = np.empty((max([len(self) - 1, *(step[0] for step in self._products)]) + 1, *x.shape[1:]), x.dtype)
        values[:len(self)][self.degrees == 0] = 1
        for result, earlier, variable in self._products:
            np.multiply(1 if earlier < 0 else values[earlier], x[variable], out=values[result])
        return values[:len(self)]

    @cached_property
    def _derivatives(self) -> tuple['Monomials', np.ndarray, np.ndarray, np.ndarray]:
        rows, variables = np.nonzero(self.exponents)
        lower, places = np.unique(self.exponents[rows] - np.eye(self.exponents.shape[1], dtype=int)[variables], axis=0,
                                  return_inverse=True)
        return Monomials(lower), rows, variables, places.ravel()

    def derivative(self, coefficients: np.ndarray) -> tuple['Monomials', np.ndarray]:
        """The Jacobian of `coefficients @ self(x)`: its monomials, and coefficients in shape (rows, variables, ...)."""
        lower, rows, variables, places = self._derivatives
        tensor = np.zeros((len(coefficients), self.exponents.shape[1], len(lower)))
        tensor[:, variables, places] = coefficients[:, rows] * self.exponents[rows, variables]
        return lower, tensor

    def jacobians(self, coefficients: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
        """The derivatives by the first `count` variables, in shape (..., rows, count)."""
        lower, tensor = self.derivative(coefficients)
        return np.tensordot(lower(x), tensor[:, :count], axes=(0, 2))
