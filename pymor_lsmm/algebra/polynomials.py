"""Polynomial maps in several variables.

A map is stored as sum_k P_k x^[k]. Here x^[k] lists the binom(dim + k - 1, k) distinct monomials of degree k in
lexicographic order, such as x1^2, x1 x2, x2^2. That is far shorter than the Kronecker power, which has dim^k entries.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu
from scipy.special import factorial

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError

MAX_MONOMIALS = 50_000
MAX_DEGREE = 15

MAX_BATCH_ENTRIES = 2**22
"""A polynomial is evaluated at many points in batches, whose monomials of the top degree take this many numbers."""


def count_monomials(dim: int, degree: int) -> int:
    """Return the number of monomials of degree 1 to `degree` in `dim` variables. Refuse more than the limits allow."""
    count = comb(dim + degree, dim) - 1
    if count > MAX_MONOMIALS or degree > MAX_DEGREE:
        raise LSMMError(f'Degree {degree} in {dim} variables takes {count} monomials; the limits are '
                        f'{MAX_MONOMIALS} monomials and degree {MAX_DEGREE}. Lower the degree or the dimension.')
    return count


@lru_cache(maxsize=64)
def _factors(dim: int, degree: int) -> dict[tuple[int, ...], int]:
    """Map the sorted variables of each monomial, such as (0, 0, 2) for x_0^2 x_2, to its index in x^[degree]."""
    return {factors: i for i, factors in enumerate(combinations_with_replacement(range(dim), degree))}


def exponents(dim: int, degree: int) -> np.ndarray:
    """Return the exponents of the monomials of exactly this degree, in shape (monomials, variables)."""
    factors = np.array(list(_factors(dim, degree)), dtype=int)
    powers = np.zeros((len(factors), dim), dtype=np.int8)
    np.add.at(powers, (np.arange(len(factors))[:, None], factors), 1)
    return powers


@lru_cache(maxsize=64)
def _parents(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Write each monomial as a product. Return the indices of the factors: one of the next lower degree, a variable."""
    lower_index = _factors(dim, degree - 1)
    parents = [lower_index[factors[:-1]] for factors in _factors(dim, degree)]
    variables = [factors[-1] for factors in _factors(dim, degree)]
    return np.array(parents), np.array(variables)


@lru_cache(maxsize=64)
def _products(dim: int, degree: int) -> np.ndarray:
    """Return an array whose entry [j, i] is the index in x^[degree] of x_j times the monomial i of x^[degree - 1]."""
    index = _factors(dim, degree)
    rows = []
    for variable in range(dim):
        products = [tuple(sorted((*factors, variable))) for factors in _factors(dim, degree - 1)]
        rows.append([index[product] for product in products])
    return np.array(rows)


def monomials(x: np.ndarray, degree: int,
              multiply: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.multiply) -> list[np.ndarray]:
    """Return [x^[1], ..., x^[degree]] for the columns of `x`. `multiply` forms the products of their entries."""
    levels = [x]
    for k in range(2, degree + 1):
        parents, variables = _parents(len(x), k)
        levels.append(multiply(levels[-1][parents], x[variables]))
    return levels


def derivative(dim: int, degree: int, variable: int) -> sps.csr_array:
    """Return the matrix D with d x^[degree] / d x_variable = D x^[degree - 1]."""
    rows = _products(dim, degree)[variable]
    powers = [factors.count(variable) + 1.0 for factors in _factors(dim, degree - 1)]
    return sps.csr_array((powers, (rows, np.arange(len(rows)))), shape=(len(_factors(dim, degree)), len(rows)))


def multiplication(dim: int, degree: int, variable: int) -> sps.csr_array:
    """Return the matrix M with x_variable x^[degree - 1] = M x^[degree]."""
    return sps.csr_array(derivative(dim, degree, variable).T.sign())


def directional_monomials(x: np.ndarray, v: np.ndarray, degree: int) -> list[np.ndarray]:
    """Return the derivatives of :func:`monomials` at the columns of `x`, in the directions of the columns of `v`."""
    values = monomials(x, max(degree - 1, 1))
    slopes = [v]
    for k in range(2, degree + 1):
        parents, variables = _parents(len(x), k)
        slopes.append(slopes[-1][parents] * x[variables] + values[k - 2][parents] * v[variables])
    return slopes


def substitution(T: Matrix, degree: int) -> list[sps.csr_array]:
    """Return the matrices W_k with (T x)^[k] = W_k x^[k], for k from 1 to `degree`."""
    T = sps.csr_array(T)
    entries = T.toarray()
    new_dim, dim = T.shape
    matrices = [T]
    for k in range(2, degree + 1):
        # A monomial of T x is its parent times one more entry of T x, which is a sum over the variables x_j.
        parents, variables = _parents(new_dim, k)
        of_parents = matrices[-1][parents]
        terms = [sps.diags_array(entries[variables, j]) @ of_parents @ multiplication(dim, k, j) for j in range(dim)]
        matrices.append(sps.csr_array(sum(terms[1:], terms[0])))
    return matrices


class Lattice:
    """Interpolation of a homogeneous polynomial from its values at the unit vectors `directions`.

    The directions are the exponent vectors of the monomials, normalized. At each of them only the monomials in its own
    few variables are nonzero, so the interpolation matrix is sparse.
    """

    def __init__(self, dim: int, degree: int) -> None:
        powers = exponents(dim, degree)
        self.directions = (powers / np.linalg.norm(powers, axis=1, keepdims=True)).T
        index = _factors(dim, degree)
        rows: list[int] = []
        columns: list[int] = []
        values = []
        for i, direction in enumerate(self.directions.T):
            own_variables = np.flatnonzero(direction).tolist()
            nonzero_monomials = list(combinations_with_replacement(own_variables, degree))
            rows += [i] * len(nonzero_monomials)
            columns += [index[factors] for factors in nonzero_monomials]
            values.append(direction[np.array(nonzero_monomials)].prod(axis=1))
        self._lu = splu(sps.csc_array((np.concatenate(values), (rows, columns))))

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Overwrite `values`, of shape (outputs, directions), with the polynomial's coefficients, and return them."""
        for start in range(0, len(values), 512):
            values[start:start + 512] = self._lu.solve(values[start:start + 512].T).T
        return values


class Polynomial(NamedTuple):
    """A polynomial map without a constant term. `parts[k - 1]` is P_k, of shape (outputs, monomials of degree k)."""

    parts: tuple[np.ndarray, ...]

    @property
    def dim(self) -> int:
        return self.parts[0].shape[1]

    @property
    def degree(self) -> int:
        return len(self.parts)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values at the columns of `x`, in shape (outputs, points)."""
        batch_size = max(MAX_BATCH_ENTRIES // self.parts[-1].shape[1], 1)
        batches = [x[:, start:start + batch_size] for start in range(0, max(x.shape[1], 1), batch_size)]
        return np.hstack([self._combine(monomials(batch, self.degree)) for batch in batches])

    def _combine(self, levels: list[np.ndarray]) -> np.ndarray:
        """Return sum_k P_k levels[k - 1]."""
        terms = (np.tensordot(part, level, axes=1) for part, level in zip(self.parts, levels, strict=True))
        return sum(terms, start=np.zeros(()))

    def slope(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the derivatives at the columns of `x`, in the directions of the columns of `v`."""
        return self._combine(directional_monomials(x, v, self.degree))

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobians at the columns of `x`, in shape (points, outputs, variables)."""
        directions = [np.broadcast_to(unit[:, None], x.shape) for unit in np.eye(self.dim)]
        return np.stack([self.slope(x, v).T for v in directions], axis=2)

    def substitute(self, T: np.ndarray) -> 'Polynomial':
        """Return the polynomial x -> self(T x)."""
        matrices = substitution(T, self.degree)
        return Polynomial(tuple(part @ W for part, W in zip(self.parts, matrices, strict=True)))

    def compose(self, inner: 'Polynomial') -> 'Polynomial':
        """Return the polynomial x -> self(inner(x)), truncated at the degree of `self`.

        Along a ray x = t v the composition is a power series in t. Its coefficient of t^k is the value at v of the part
        of degree k, which is interpolated from enough directions v.
        """
        jets = Jets(np.zeros(1), np.array([self.degree]))

        def multiply_series(f: np.ndarray, g: np.ndarray) -> np.ndarray:
            return jets.multiply(f.swapaxes(0, 1), g.swapaxes(0, 1)).swapaxes(0, 1)

        parts = []
        for k in range(1, self.degree + 1):
            lattice = Lattice(inner.dim, k)
            # The series have the axes (component, power of t, direction).
            inner_series = np.zeros((self.dim, self.degree + 1, lattice.directions.shape[1]))
            for power, level in enumerate(monomials(lattice.directions, min(k, inner.degree)), start=1):
                inner_series[:, power] = inner.parts[power - 1] @ level
            series = self._combine(monomials(inner_series, self.degree, multiply_series))
            parts.append(lattice.interpolate(series[:, k]))
        return Polynomial(tuple(parts))

    def inverse(self) -> 'Polynomial':
        """Return the power series of the inverse map, up to the same degree. The linear part must be the identity."""
        higher_parts = [np.zeros_like(part) for part in self.parts[1:]]
        inverse = Polynomial((np.eye(self.dim), *higher_parts))
        for k in range(1, self.degree):  # Each part cancels what is left of its degree in the composition.
            inverse.parts[k][:] = -self.compose(inverse).parts[k]
        return inverse

    def gradient_bound(self, radius: float) -> float:
        """Return an upper bound for the 2-norm of the Jacobian on the ball of this `radius`.

        With the weight sqrt(k! / alpha!) for the monomial x^alpha, the vector x^[k] has the norm ||x||^k. So the part
        of degree k of the Jacobian is bounded by the norm of one matrix, times radius^k.
        """
        bound = np.linalg.norm(self.parts[0], 2)
        for k, part in enumerate(self.parts[1:], start=1):
            weights = np.sqrt(factorial(k) / factorial(exponents(self.dim, k)).prod(axis=1))
            partial_derivatives = np.vstack([part @ derivative(self.dim, k + 1, j) for j in range(self.dim)])
            bound += np.linalg.norm(partial_derivatives / weights, 2) * radius**k
        return float(bound)

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the exponents in shape (monomials, variables), and the coefficients in shape (outputs, monomials)."""
        powers = np.vstack([exponents(self.dim, k) for k in range(1, self.degree + 1)])
        return powers.astype(int), np.hstack(self.parts)


def power_products(powers: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return products of functions of single variables, in shape (rows of `powers`, points).

    `table[k, j]` holds the values of the function number k, such as x_j^k, of the variable j. The function number 0
    must be 1. Row i of the result is the product over j of `table[powers[i, j], j]`.
    """
    products = np.ones((len(powers), table.shape[2]), dtype=table.dtype)
    for j in range(powers.shape[1]):
        rows = np.flatnonzero(powers[:, j])
        products[rows] *= table[powers[rows, j], j]
    return products
