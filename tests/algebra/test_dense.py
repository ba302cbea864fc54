import numpy as np
import pytest
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from pymor_lsmm.algebra.dense import balance, complex_schur, equilibrate, least_distance, thin_qr


@pytest.mark.parametrize('shape', [(1, 1), (5, 5), (9, 4)])
def test_the_thin_qr_decomposition(shape):
    M = np.random.default_rng(0).normal(size=shape)
    Q, R = thin_qr(M)
    assert relative(Q @ R, M) < 1e-14
    assert relative(Q.T @ Q, np.eye(shape[1])) < 1e-14
    assert not np.tril(R, -1).any()


@given(st.integers(0, 1000), st.integers(1, 12))
def test_the_complex_schur_form(seed, size):
    M = np.random.default_rng(seed).normal(size=(size, size))
    R, Z = complex_schur(M)
    assert relative(Z @ R @ Z.conj().T, M) < 1e-13
    assert not np.tril(R, -1).any()


def test_scalings_undo_units_over_sixty_decades():
    M, units = np.random.default_rng(0).uniform(1, 2, (4, 4)), 10.0 ** np.arange(0, 80, 20)
    balanced, scale = balance(M * units / units[:, None])
    assert np.abs(np.log10(balanced)).max() < 2
    assert np.allclose(scale[:, None] * balanced / scale, M * units / units[:, None], rtol=1e-14, atol=0)
    left, right = equilibrate(M * units * units[:, None])
    assert np.allclose((left[:, None] * M * units * units[:, None] * right).sum(axis=0), 1, atol=0.5)


@given(st.integers(0, 1000))
def test_the_least_distance_is_that_of_a_general_optimizer(seed):
    random = np.random.default_rng(seed)
    A, E, inside = random.normal(size=(8, 5)), random.normal(size=(1, 5)), 3 * random.normal(size=5)
    b, e = A @ inside + random.random(8), E @ inside
    y, active = least_distance(A, b, E, e)
    peer = minimize(lambda y: y @ y, inside, method='SLSQP', tol=1e-13, constraints=[
        {'type': 'ineq', 'fun': lambda y: b - A @ y}, {'type': 'eq', 'fun': lambda y: E @ y - e}])
    assert y == pytest.approx(peer.x, abs=1e-5)
    assert (A @ y)[active] == pytest.approx(b[active])


def test_contradictory_inequalities_have_no_solution():
    assert least_distance(np.array([[1.0], [-1]]), np.array([-1.0, -1]), np.zeros((0, 1)), np.zeros(0)) is None
