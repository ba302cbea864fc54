import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sps
from helpers import random_matrices, relative
from polynomial_models import model_of
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import solve_ivp

from pymor_lsmm import LSMMError, nonlinear_model, simulate

TIMES = np.linspace(0, 3, 31)
LAG = nonlinear_model(lambda x, u: u - x, [[1]], 1, vectorized=True)


def test_samples_are_joined_by_lines_as_in_scipy():
    matrices = *random_matrices(6, 2, 3), np.ones((3, 2))
    U = np.random.default_rng(0).normal(size=(2, len(TIMES)))
    exact = scipy.signal.lsim(matrices, U.T, TIMES)[1].T
    for model in (LTIModel.from_matrices(*matrices), scipy.signal.StateSpace(*matrices)):
        assert relative(simulate(model, TIMES, U), exact) < 1e-12


def test_a_discrete_model_is_stepped():
    A, B, C = random_matrices(4)
    u = np.random.default_rng(0).normal(size=len(TIMES))
    model = LTIModel.from_matrices(A / 9, B, C, np.ones((1, 1)), sampling_time=0.1)
    assert relative(simulate(model, TIMES, u), scipy.signal.dlsim((A / 9, B, C, 1, 0.1), u)[1].T) < 1e-13
    with pytest.raises(LSMMError, match='multiples of 0.1'):
        simulate(model, [0, 0.25], 1)


def test_a_second_order_model_and_a_constant_input():
    model = SecondOrderModel.from_matrices(*np.array([2.0, 0, 8, 1, 1])[:, None, None])
    assert relative(simulate(model, TIMES, 8), [1 - np.cos(2 * TIMES)]) < 1e-6


@pytest.mark.parametrize('t', [TIMES, np.array([0, 3.0])])
def test_a_function_may_jump_anywhere(t):
    exact = np.exp(-(t - 1.5).clip(0)) - np.exp(-(t - 0.77).clip(0))
    assert np.abs(simulate(LAG, t, lambda s: 1 if 0.77 < s < 1.5 else 0) - exact).max() < 1e-5


def test_parameters_an_initial_state_and_a_late_start():
    model = nonlinear_model(lambda x, u: u - x**2, lambda x, u: x + u, 1, initial_data=[1])
    model = model.with_(operator=model.operator * ProjectionParameterFunctional('rate'))
    assert relative(simulate(model, 5 + TIMES, 0, mu=2), [1 / (1 + 2 * TIMES)]) < 1e-6


@pytest.mark.parametrize(('t', 'u', 'message'), [
    ([0, 1, 1], 0, r't\[2\]'), ([], 0, 'one time or more'), ([0, 1], [1, 2, 3], r'shape \(1, 2\)'),
    ([0, 1], [0, np.nan], r'u\[1\]'), ([0, 1], lambda t: [1, 2], '1 finite'), ([0, 1], lambda t: None, '1 finite')])
def test_bad_times_and_inputs_are_refused(t, u, message):
    with pytest.raises(LSMMError, match=message):
        simulate(LAG, t, u)


def test_a_blow_up_is_named_with_its_time():
    with pytest.raises(LSMMError, match='t = 1.571 the response diverges'):
        simulate(nonlinear_model(lambda x, u: u + x**2, [[1]], 1), TIMES, 1)


def test_empty_tanks_fill_from_a_smooth_start():
    def f(x, u):
        return -np.diff(np.r_[u, 0.01 * np.sqrt(np.maximum(x, 0))]) / 0.5

    def inflow(t):
        return 0.005 * (1 - np.cos(t / 1500))

    t = np.linspace(0, 5000, 101)
    exact = solve_ivp(lambda s, x: f(x, inflow(s)), (0, 5000), [0, 0], 'LSODA', t, rtol=1e-10, atol=1e-12).y
    assert relative(simulate(nonlinear_model(f, np.eye(2), 2), t, inflow), exact) < 1e-5


@pytest.mark.parametrize('rate', [0.0, 0.002, 1.0])
def test_a_long_record_does_not_drift(rate):
    t = 0.1 * np.arange(1300)
    y = simulate(nonlinear_model(lambda x, u: u - rate * x, [[1]], 1, vectorized=True, initial_data=[2]), t, np.sin(t))
    assert np.abs(y[0] - scipy.signal.lsim((-rate, 1, 1, 0), np.sin(t), t, X0=[2])[1]).max() < 1e-6


def test_held_samples_and_a_held_function():
    u = np.random.default_rng(0).normal(size=len(TIMES))
    exact = scipy.signal.lsim((-1.0, 1.0, 1.0, 0.0), u, TIMES, interp=False)[1]
    assert np.abs(simulate(LAG, TIMES, u, hold=True) - exact).max() < 1e-6
    assert np.array_equal(simulate(LAG, TIMES, np.sin, hold=True), simulate(LAG, TIMES, np.sin(TIMES), hold=True))
    with pytest.raises(LSMMError, match='True or False'):
        simulate(LAG, TIMES, u, hold='linear')


def test_a_discrete_model_holds_its_input_over_the_steps_that_the_times_skip():
    A, B, C = random_matrices(4)
    model = LTIModel.from_matrices(A / 9, B, C, np.ones((1, 1)), 2 * np.eye(4), sampling_time=0.1)
    exact = scipy.signal.dlsim((A / 18, B / 2, C, 1, 0.1), [1, 1, 1, 5, 5, 2])[1].T
    assert relative(simulate(model, [0, 0.3, 0.5], [1, 5, 2], hold=True), exact[:, [0, 3, 5]]) < 1e-13


def test_one_time_gives_the_initial_output():
    assert simulate(nonlinear_model(lambda x, u: u - x, lambda x, u: x + u, 1, initial_data=[2]), [7], np.sqrt) == (
        pytest.approx(2 + 7**0.5))


@pytest.mark.parametrize('hold', [False, True])
def test_a_large_sparse_model_and_a_descriptor_model_take_the_integrator(hold):
    rates = np.geomspace(0.5, 5, 600)
    large = LTIModel.from_matrices(sps.diags_array(-rates, format='csc'), np.ones((600, 1)), np.eye(1, 600))
    descriptor = nonlinear_model(lambda x, u: np.array([x[1] - x[0] / 2, u[0] - x[1]]), [[1, 0]], 2,
                                 mass=np.diag([1.0, 0]), vectorized=True)
    t = TIMES[:8]
    exact = scipy.signal.lsim((-0.5, 1, 1, 0), np.cos(5 * t), t, interp=not hold)[1]
    for model in (large, descriptor):
        assert np.abs(simulate(model, t, np.cos(5 * t), hold=hold) - exact).max() < 1e-6


def test_a_state_that_moves_far_less_than_its_linearization_is_still_accurate():
    model = nonlinear_model(lambda x, u: u - 1e12 * x**3, [[1]], 1, vectorized=True)
    t = np.linspace(0, 3, 7)
    exact = solve_ivp(lambda s, x: np.sin(3 * s) - 1e12 * x**3, (0, 3), [0], 'LSODA', t, rtol=1e-10, atol=1e-14).y
    assert relative(simulate(model, t, lambda s: np.sin(3 * s)), exact) < 1e-5


@pytest.mark.parametrize('model', [
    LAG, LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1)),
    model_of({(1, 0): [-1], (0, 1): [1]}, {(1,): [1]}, [0]),
    nonlinear_model(lambda x, u: np.array([x[1] - x[0], u[0] - x[1]]), [[1, 0]], 2, mass=np.diag([1, 0]))],
    ids=['small', 'linear', 'polynomial', 'algebraic'])
def test_times_that_differ_by_rounding_mark_a_jump(model):
    t = np.array([0, 0.3, 0.1 + 0.2, 1, 2])
    y = simulate(model, t, [0, 0, 1, 1, 1])[0]
    assert y - y[0] == pytest.approx(1 - np.exp(-(t - 0.3).clip(0)), abs=1e-6)
