"""Constant loads and initial states, against pyMOR's own solution of the full model."""

import numpy as np
import pytest
from helpers import random_model, response
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.analyticalproblems.domaindescriptions import LineDomain
from pymor.analyticalproblems.elliptic import StationaryProblem
from pymor.analyticalproblems.functions import ConstantFunction, ExpressionFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, SignalGenerator, load_model, save_model, simulate
from pymor_lsmm.models.operating_point import delay_of, operating_point_of, with_delay, with_operating_point

MU = {'k': 0.1}
WAVE = '[sin(10 * t[0])]'
TIMES = np.linspace(0, 2, 41)


def bar(ends='dirichlet', source='(x[0] < 0.3) * 10 * input[0] + 2', start='1 + 4 * exp(-50 * (x[0] - 0.4)**2)'):
    stationary = StationaryProblem(
        LineDomain(left=ends, right=ends), diffusion=ExpressionFunction('k[0] + 0 * x[0]', 1, {'k': 1}),
        dirichlet_data=ConstantFunction(1.0, 1) if ends == 'dirichlet' else None,
        rhs=ExpressionFunction(source, 1, {'input': 1} if 'input' in source else {}),
        outputs=[('l2', ExpressionFunction('x[0]', 1))])
    problem = InstationaryProblem(stationary, ExpressionFunction(start, 1), T=2)
    return discretize_instationary_cg(problem, diameter=0.05, nt=20)[0]


def error_of(reduced, full):
    return np.abs(reduced - full).max() / np.ptp(full)


@pytest.mark.parametrize(('ends', 'arguments', 'options'), [
    ('dirichlet', {}, {'r': 6}), ('dirichlet', {}, {'tol': 1e-4}), ('dirichlet', {}, {'r': 7, 'norm': 'hinf'}),
    ('dirichlet', {'band': (0, 300)}, {'r': 7, 'fit_feedthrough': True}), ('neumann', {}, {'r': 6, 'stable': False}),
    ('dirichlet', {'generator': SignalGenerator.from_frequencies(np.geomspace(0.1, 1000, 20))}, {'r': 7})])
def test_the_output_follows_that_of_the_full_model(ends, arguments, options, tmp_path):
    fom = bar(ends)
    rom = LSMMReductor(fom, mu=MU, affine=True, **arguments).reduce(**options)
    assert error_of(rom.output(input=WAVE), fom.output(MU, input=WAVE)) < 1e-3
    save_model(tmp_path / 'rom.mat', rom)
    assert error_of(simulate(load_model(tmp_path / 'rom.mat'), TIMES, np.cos), simulate(fom, TIMES, np.cos, MU)) < 1e-3


def test_the_states_the_steady_state_and_the_report():
    fom = bar()
    reductor = LSMMReductor(fom, mu=MU, affine=True)
    rom = reductor.reduce(7, exact=[0])
    states = reductor.reconstruct(rom.solve(input=WAVE)).to_numpy()
    assert error_of(states[:, 2:], fom.solve(MU, input=WAVE).to_numpy()[:, 2:]) < 0.02
    at_rest, under_one = (simulate(rom, [0, 1e3], u)[0, 1] for u in (0, 1))
    assert under_one == pytest.approx(simulate(fom, [0, 1e3], 1, MU)[0, 1], rel=1e-9)
    assert reductor.report.gain == pytest.approx(under_one - at_rest, rel=1e-6)
    assert 0 < reductor.index(rom) < reductor.index(reductor.reduce(2))


def test_a_model_without_inputs():
    fom = bar(source='2 + 0 * x[0]')
    assert error_of(LSMMReductor(fom, mu=MU, affine=True).reduce(5).output(), fom.output(MU)) < 1e-3


def test_a_start_at_the_steady_state_costs_no_state():
    fom = bar(source='(x[0] < 0.3) * input[0]', start='1 + 0 * x[0]')
    reductor = LSMMReductor(fom, mu=MU, affine=True)
    assert error_of(reductor.reduce(4).output(input=WAVE), fom.output(MU, input=WAVE)) < 1e-3
    assert reductor.moments.shape[1:] == (1, 1)


@pytest.mark.parametrize('size', [1e-9, 1e9])
def test_an_lti_model_keeps_an_initial_state_of_any_size_with_its_stepper(size):
    lags = LTIModel.from_matrices(-np.diag(np.geomspace(1, 30, 12)), np.ones((12, 1)), np.ones((1, 12)), T=2,
                                  initial_data=size * np.cos(np.arange(12)),
                                  time_stepper=ImplicitMidpointTimeStepper(40))
    rom = LSMMReductor(lags, affine=True).reduce(8)
    for wave in ('[0 * t[0]]', f'[{1e6 * size} * sin(5 * t[0])]'):
        assert error_of(rom.output(input=wave), lags.output(input=wave)) < 1e-3


def test_without_the_option_the_messages_name_it():
    with pytest.raises(LSMMError, match='affine=True'):
        LSMMReductor(bar(), mu=MU)
    fom = random_model(4)
    fom = fom.with_(T=1, initial_data=fom.solution_space.ones(), time_stepper=ImplicitEulerTimeStepper(2))
    with pytest.warns(LSMMWarning, match='affine=True'):
        LSMMReductor(fom).reduce(2)


def test_what_has_no_load_and_no_state_or_no_ports_is_refused():
    for fom in (random_model(4), ([1j], response(random_model(4), [1j]))):
        with pytest.raises(LSMMError, match='needs a linear InstationaryModel'):
            LSMMReductor(fom, affine=True)
    with pytest.raises(LSMMError, match='no port'):
        LSMMReductor(bar(), mu=MU, affine=True).reduce(2, passive=True)
    with pytest.raises(LSMMError, match='NonlinearLSMMReductor'):
        LSMMReductor(bar(source='input[0]**2 + x[0]'), mu=MU, affine=True)


def test_a_reduced_model_keeps_the_delay_and_the_operating_point_of_the_full_one():
    rom = LSMMReductor(with_operating_point(with_delay(random_model(6), [2]), [3], [4])).reduce(2)
    assert (delay_of(rom), *operating_point_of(rom)) == (2, 3, 4)
