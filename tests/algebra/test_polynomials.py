import numpy as np
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from pymor_lsmm.algebra.polynomials import Lattice, Polynomial, exponents

shapes = st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(0, 100))


def random_polynomial(dim, degree, seed, outputs=2):
    random = np.random.default_rng(seed)
    return Polynomial(tuple(random.normal(size=(outputs, len(exponents(dim, k + 1)))) for k in range(degree)))


@given(shapes)
def test_values_substitution_and_jacobian(shape):
    polynomial, random = random_polynomial(*shape), np.random.default_rng(0)
    T, x = random.normal(size=(shape[0], 3)), random.normal(size=(3, 5))
    powers, coefficients = polynomial.table()
    expected = coefficients @ np.prod((T @ x) ** powers[:, :, None], axis=1)
    assert relative(polynomial(T @ x), expected) < 1e-13
    assert relative(polynomial.substitute(T)(x), expected) < 1e-12
    assert relative(polynomial.jacobians(T @ x)[:, :, 0].T,
                    polynomial(T @ x + 1e-30j * np.eye(shape[0], 1)).imag * 1e30) < 1e-13


@given(shapes)
def test_lattice_recovers_coefficients(shape):
    lattice, part = Lattice(*shape[:2]), random_polynomial(*shape).parts[-1]
    values = part @ np.prod(lattice.directions ** exponents(*shape[:2])[:, :, None], axis=1)
    assert relative(lattice.interpolate(values), part) < 1e-11


@given(shapes)
def test_gradient_bound_is_above_every_sample(shape):
    polynomial, x = random_polynomial(*shape), np.random.default_rng(1).normal(size=(shape[0], 500))
    largest = np.linalg.norm(polynomial.jacobians(1.5 * x / np.linalg.norm(x, axis=0)), 2, axis=(1, 2)).max()
    assert largest <= polynomial.gradient_bound(1.5) * (1 + 1e-12)


def test_inverse_gives_the_catalan_numbers():
    inverse = Polynomial(tuple(np.array([[c]]) for c in (1.0, -1, 0, 0, 0))).inverse()
    assert np.allclose(inverse.table()[1], [1, 1, 2, 5, 14])
