import numpy as np
import pytest
from helpers import relative
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMError, simulate
from pymor_lsmm.models.foreign import from_other_library

control = pytest.importorskip('control')


def riccati(**options):
    """x' = u - k x^2, y = 3 x + u. With k = 4, a unit step gives x = tanh(2 t) / 2."""
    return control.nlsys(lambda t, x, u, params: u - params['k'] * x**2, lambda t, x, u, params: 3 * x + u,
                         **{'states': 1, 'inputs': 1, 'outputs': 1, 'params': {'k': 4}} | options)


@pytest.mark.parametrize(('system', 'gain'), [(riccati(), 1), (riccati(dt=None), 1), (2 * riccati(), 2)])
def test_a_nonlinear_system_keeps_its_parameters_and_its_feedthrough(system, gain):
    t = np.linspace(0, 2, 21)
    y = simulate(from_other_library(system), t, np.ones_like(t))
    assert relative(np.ravel(y), gain * (1.5 * np.tanh(2 * t) + 1)) < 1e-4


def test_without_an_output_function_the_states_are_the_outputs():
    model = from_other_library(control.nlsys(lambda t, x, u, params: u - x**3, states=2, inputs=2))
    settled = simulate(model, [0, 20], [[1, 1], [8, 8]])[:, -1]
    assert settled == pytest.approx([1, 2], rel=1e-4)


@pytest.mark.parametrize('dt', [0, 0.1])
def test_a_state_space_system_stays_linear(dt):
    model = from_other_library(control.ss(-0.5, 1, 1, 0, dt))
    assert isinstance(model, LTIModel)
    assert model.sampling_time == dt


@pytest.mark.parametrize(('system', 'message'), [
    (riccati(dt=0.1), 'discrete time'),
    (riccati(dt=True), 'discrete time'),
    (control.nlsys(lambda t, x, u, params: -x, states=1, inputs=0), 'no inputs'),
    (control.nlsys(None, lambda t, x, u, params: u**2, inputs=1, outputs=1), 'no states'),
    (control.nlsys(lambda t, x, u, params: u - (2 + np.sin(t)) * x, states=1, inputs=1), 'depends on the time'),
    (control.nlsys(lambda t, x, u, params: u - x + (t > 50), states=1, inputs=1), 'depends on the time'),
])
def test_nonlinear_systems_without_moments_are_refused(system, message):
    with pytest.raises(LSMMError, match=message):
        from_other_library(system)
