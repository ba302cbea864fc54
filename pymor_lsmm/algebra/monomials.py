"""Any chosen set of monomials, with the values and the Jacobians of their combinations."""

from typing import Any, NamedTuple

import numpy as np

from pymor_lsmm.process import cached_property

MANY_POINTS = 150
"""From this many points on, one product for each monomial is faster than gathering the factors of all at once."""

ONE = -1
"""Stands for the constant monomial where the number of a monomial is expected."""


class Product(NamedTuple):
    """Monomial number `result` is monomial number `earlier` times the variable number `variable`."""

    result: int
    earlier: int
    variable: int


class Monomials:
    """The monomials whose `exponents` are the rows of an array in shape (monomials, variables)."""

    def __init__(self, exponents: np.ndarray) -> None:
        self.exponents = exponents
        self.degrees = exponents.sum(axis=1)
        # Entry [k, m] is the variable that is the k-th factor of monomial m. A monomial of lower degree is filled up
        # with a further variable, whose value is 1.
        positions = np.arange(max(self.degrees.max(initial=0), 1))
        self._factors = (positions[:, None, None] >= np.cumsum(exponents, axis=1)).sum(axis=2)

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
    def products(self) -> list[Product]:
        """A recipe that builds each monomial by one multiplication. It may add some after the last, as helpers."""
        numbers = {tuple(row): number for number, row in enumerate(self.exponents.tolist())}
        built = {(0,) * self.exponents.shape[1]: ONE}
        recipe = []

        def build(row: tuple[int, ...]) -> int:
            if row not in built:
                variable = max(k for k, exponent in enumerate(row) if exponent)
                earlier = build((*row[:variable], row[variable] - 1, *row[variable + 1:]))
                built[row] = numbers.setdefault(row, len(numbers))
                recipe.append(Product(built[row], earlier, variable))
            return built[row]

        for row in list(numbers):
            build(row)
        return recipe

    @cached_property
    def _count_with_helpers(self) -> int:
        return max([len(self), *(product.result + 1 for product in self.products)])

    def _by_products(self, x: np.ndarray) -> np.ndarray:
        values = np.empty((self._count_with_helpers, *x.shape[1:]), x.dtype)
        values[:len(self)][self.degrees == 0] = 1
        rows: list[Any] = [*values, 1]  # The index ONE picks the last entry.
        variables = list(x)
        for result, earlier, variable in self.products:
            np.multiply(rows[earlier], variables[variable], out=rows[result])
        return values[:len(self)]

    @cached_property
    def _derivatives(self) -> tuple['Monomials', np.ndarray, np.ndarray, np.ndarray]:
        """The monomials of all first derivatives, and for each derivative its monomial, its variable and its result."""
        rows, variables = np.nonzero(self.exponents)
        lowered = self.exponents[rows] - np.eye(self.exponents.shape[1], dtype=int)[variables]
        lower, places = np.unique(lowered, axis=0, return_inverse=True)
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
