import sys

import control
import numpy as np
import pytest
from helpers import random_matrices, relative, response, spring_chain
from polynomial_models import cart, error_of, parametric, stiff
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lsmm import LSMMError, LSMMWarning, nonlinear_model, to_control
from pymor_lsmm.models.operating_point import with_delay

A, B, C = random_matrices(4, 2, 3)
PLAIN = LTIModel.from_matrices(A, B, C)
TIMES = np.linspace(0, 2, 21)
TIGHT = {'solve_ivp_method': 'LSODA', 'solve_ivp_kwargs': {'rtol': 1e-9, 'atol': 1e-11}}


@pytest.mark.parametrize('model', [
    PLAIN, spring_chain(6), LTIModel.from_matrices(A, B, C, np.ones((3, 2)), np.eye(4) + 0.1, sampling_time=0.1),
    LTIModel.from_matrices(A, B, C, E=np.diag([1.0, 2, 3, 0])),
    SecondOrderModel.from_matrices(2 * np.eye(4), np.eye(4), A @ A.T, B, C, C)],
    ids=['no D', 'sparse', 'discrete', 'descriptor', 'second order'])
def test_a_linear_model_keeps_its_response_and_its_sampling_time(model):
    system = to_control(model)
    assert system.dt == model.sampling_time
    assert relative(system(0.3 + 2j, squeeze=False), response(model, [0.3 + 2j])[0]) < 1e-11


@pytest.mark.parametrize('case', [stiff(100), cart(), parametric()])
def test_a_polynomial_model_runs_from_its_own_initial_state(case):
    u = np.sin(3 * TIMES)
    result = control.input_output_response(to_control(case.rom), TIMES, u, params=case.mu, squeeze=False, **TIGHT)
    assert error_of(result.outputs, case.solution(TIMES, u)) < 1e-6


def test_a_model_with_a_mass_can_be_put_in_a_loop():
    plant = to_control(nonlinear_model(lambda x, u: u - x, [[1]], 1, mass=[[4]]))
    result = control.input_output_response(control.feedback(plant, 1), TIMES, 1, **TIGHT)
    assert relative(result.outputs, (1 - np.exp(-TIMES / 2)) / 2) < 1e-7


def test_what_python_control_cannot_hold_is_warned_of():
    with pytest.warns(LSMMWarning, match='dead time'):
        to_control(with_delay(PLAIN, [1, 2]))
    with pytest.warns(LSMMWarning, match=r'X0=\[1.0, 1.0'):
        to_control(PLAIN.with_(T=1, initial_data=PLAIN.solution_space.ones(), time_stepper=cart().rom.time_stepper))
    with pytest.warns(LSMMWarning, match='left the range'):
        to_control(cart().rom).output(0, np.array([50, 0]), np.zeros(1))


@pytest.mark.parametrize(('model', 'message'), [
    (PLAIN.transfer_function, 'state-space'), (PLAIN.with_(A=PLAIN.A * ProjectionParameterFunctional('k')), 'mu='),
    (LTIModel.from_matrices(np.eye(2), np.ones((2, 1)), np.ones((1, 2)), E=np.eye(2, k=1)), 'singular'),
    (nonlinear_model(lambda x, u: u - x, [[1, 0]], 2, mass=np.diag([1, 0])), 'algebraic')])
def test_other_models_are_refused(model, message):
    with pytest.raises(LSMMError, match=message):
        to_control(model)


def test_missing_parameters_and_a_missing_library_are_named(monkeypatch):
    with pytest.raises(LSMMError, match='params='):
        control.input_output_response(to_control(parametric().rom), TIMES, 1)
    monkeypatch.setitem(sys.modules, 'control', None)
    with pytest.raises(LSMMError, match='pip install control'):
        to_control(PLAIN)
