import math

import numpy as np
import pytest
import scipy.linalg as spla
from helpers import relative
from pymor.operators.constructions import QuadraticFunctional
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lsmm import LSMMError, NonlinearLSMMReductor, SignalGenerator, nonlinear_model
from pymor_lsmm.nonlinear.dynamics import Dynamics

CONSTANT = SignalGenerator.from_frequencies([0])
TONES = SignalGenerator.from_frequencies([1, 2, 3])
OMEGA = np.random.default_rng(0).normal(size=(6, 5)) / 10


def coefficients(fom, degree, unit=1):
    reductor = NonlinearLSMMReductor(fom, CONSTANT)
    return np.diff([0] + [reductor.moment(k)([unit])[0] / unit for k in range(1, degree + 1)])


@pytest.mark.parametrize('unit', [1e-9, 1, 1e6])
@pytest.mark.parametrize(('g', 'inverse'), [
    (lambda x: x + x**3, [1, 0, -1, 0, 3, 0, -12]), (lambda x: x + x**2, [1, -1, 2, -5, 14, -42, 132]),
    (lambda x: x + x**2 + x**3, [1, -1, 1, 0, -4, 14, -30]), (lambda x: x + x**2 + x**5, [1, -1, 2, -5, 13, -35, 96])])
def test_a_polynomial_model_gives_the_inverse_series(g, inverse, unit):
    fom = nonlinear_model(lambda x, u: u - unit * g(x / unit), [[1]], 1, vectorized=True)
    assert coefficients(fom, 7, unit) == pytest.approx(inverse, rel=1e-7, abs=1e-7)


def test_states_without_a_linear_part():
    def f(x, u):
        return np.array([u[0], x[0] ** 2, x[0] ** 3 + x[1] ** 3, x[1] ** 2]) - x

    assert coefficients(nonlinear_model(f, [[1, 2, 3, 4]], 4), 7) == pytest.approx([1, 2, 3, 4, 0, 3, 0], abs=1e-7)


def pendulum(x, u):
    return np.array([x[1], u[0] - np.sin(x[0]) - x[1]])


def deflected_pendulum(speed):
    """The reductor at the angle 0.7, where this `speed` is given for the equilibrium."""
    fom = nonlinear_model(pendulum, lambda x: x[0] + x[1], 2, vectorized=True)
    return NonlinearLSMMReductor(fom, TONES, equilibrium=([0.7, speed], np.sin(0.7)))


@pytest.fixture(scope='module')
def moment_at_the_exact_equilibrium():
    return deflected_pendulum(speed=0).moment(3)


@pytest.mark.parametrize('speed', [-4e-31, 2e-16, 1e-12])
def test_an_equilibrium_from_a_root_finder(speed, moment_at_the_exact_equilibrium):
    found = deflected_pendulum(speed)
    assert relative(found.moment(3)(OMEGA), moment_at_the_exact_equilibrium(OMEGA)) < 1e-10
    assert found.error_bound(found.reduce(2), 0.1, degree=1).bound < 1e-10


def test_another_model_is_judged_at_its_initial_state():
    fom = nonlinear_model(pendulum, [[1, 0]], 2, vectorized=True)
    reductor = NonlinearLSMMReductor(fom, TONES, equilibrium=([0.7, 0], np.sin(0.7)))
    deflected = nonlinear_model(pendulum, [[1, 0]], 2, initial_data=[0.7, 0], vectorized=True)
    assert reductor.error_bound(deflected, 0.1).bound < 1e-10
    with pytest.raises(LSMMError, match='initial_data'):
        reductor.error_bound(fom, 0.1)


def test_a_pattern_that_misses_an_entry_is_not_trusted():
    wrong, right = (NonlinearLSMMReductor(nonlinear_model(pendulum, [[1, 0]], 2, sparsity=pattern), TONES)
                    for pattern in (np.eye(2), None))
    assert relative(wrong.moment(3)(OMEGA), right.moment(3)(OMEGA)) < 1e-10


def test_a_wrong_pattern_is_dropped_before_the_model_is_linearized():
    dynamics = Dynamics(nonlinear_model(pendulum, [[1, 0]], 2, sparsity=np.eye(2)))
    jacobian = dynamics.jacobian(np.array([0.5, 0.1]), np.zeros(1))
    assert jacobian == pytest.approx(np.array([[0, 1], [-np.cos(0.5), -1]]))


def test_outputs_that_fail_at_the_origin_or_on_several_states():
    fom = nonlinear_model(lambda x, u: u - x, lambda x: math.log(x[0]), 1)
    moment = NonlinearLSMMReductor(fom, CONSTANT, equilibrium=([1], 1)).moment(3)
    assert moment([0.5]) == pytest.approx(0.5 - 0.5**2 / 2 + 0.5**3 / 3)
    energy = fom.with_(output_functional=QuadraticFunctional(NumpyMatrixOperator(np.array([[3.0]]))))
    assert coefficients(energy, 3) == pytest.approx([0, 3, 0], abs=1e-10)


@pytest.mark.parametrize('seed', [None, 0, 1, 2])
def test_a_series_that_is_exact_reaches_everywhere(seed):
    """In turned coordinates, the input along some directions is rounding noise instead of zero, on any processor."""
    Q = np.eye(6) if seed is None else np.linalg.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0]
    generator = SignalGenerator(Q @ TONES.S @ Q.T, TONES.L @ Q.T)
    reductor = NonlinearLSMMReductor(nonlinear_model(lambda x, u: u**2 - x, [[1]], 1, vectorized=True), generator)
    assert reductor.reach(2) == np.inf
    X = spla.solve_continuous_lyapunov(generator.S.T + np.eye(6) / 2, generator.L.T @ generator.L)
    assert relative(reductor.moment(2)(OMEGA), (OMEGA * (X @ OMEGA)).sum(axis=0)) < 1e-10
