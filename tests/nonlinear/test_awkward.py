"""Awkward nonlinear inputs that people really bring."""

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import random_model, relative
from hypothesis import given
from hypothesis import strategies as st
from pymor.operators.constructions import LinearInputOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional

from pymor_lsmm import LSMMError, LSMMWarning, NonlinearLSMMReductor, SignalGenerator, nonlinear_model
from pymor_lsmm.models.examples import rc_ladder

TONES = SignalGenerator.from_frequencies([1, 2, 3])
OMEGA = np.random.default_rng(0).normal(size=(6, 7)) / 10


def scalar(f, h=lambda x: x[0], **options):
    return nonlinear_model(lambda x, u: f(x[0], u[0]), h, 1, **options)


def diode(x, u):
    return np.array([-x[0] - (np.exp(3 * x[0]) - 1) + np.tanh(u[0]), -2 * x[1] + np.sin(x[0]) + x[0] * x[1]])


@pytest.fixture(scope='module')
def moment_in_plain_units():
    return NonlinearLSMMReductor(nonlinear_model(diode, lambda x: np.tan(x[1]), 2), TONES).moment(3)


@pytest.mark.slow
@given(*[st.sampled_from([1e-9, 1, 1e7])] * 5)
def test_units_do_not_matter(moment_in_plain_units, first, second, drive, gain, speed):
    scale = np.array([[first], [second]])
    fom = nonlinear_model(lambda x, u: speed * scale * diode(x / scale, u / drive),
                          lambda x: gain * np.tan(x[1] / second), 2, vectorized=True)
    moment = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies(speed * np.arange(1, 4))).moment(3)
    assert relative(moment(drive * OMEGA) / gain, moment_in_plain_units(OMEGA)) < 1e-9
    assert moment.error < 1e-8


def test_a_large_black_box_agrees_with_its_jacobian_and_a_wrong_one_is_not_trusted():
    fom = rc_ladder(300)
    reference = NonlinearLSMMReductor(fom, TONES).moment(3)
    assert reference.error < 1e-9
    for jacobian in (None, lambda x, u: -sps.eye_array(300)):
        moment = NonlinearLSMMReductor(fom.with_(operator=fom.operator.with_(df=jacobian)), TONES).moment(3)
        assert relative(moment(OMEGA), reference(OMEGA)) < 1e-9


def test_raising_the_degree_reuses_the_lower_ones():
    calls = []
    reductor = NonlinearLSMMReductor(nonlinear_model(lambda x, u: calls.append(0) or diode(x, u), np.eye(2), 2), TONES)
    reductor.moment(3)
    count = len(calls)
    reductor.reduce(2, degree=2)
    reductor.reduce(1, degree=3)
    assert len(calls) == count


def test_parameters_and_an_input_in_the_right_hand_side():
    base = scalar(lambda x, u: -x - x**3)
    load = VectorOperator(base.solution_space.ones()) * ExpressionParameterFunctional('sin(input[0])', {'input': 1})
    fom = base.with_(operator=base.operator * ProjectionParameterFunctional('rate'), rhs=load)
    expected = NonlinearLSMMReductor(scalar(lambda x, u: -2 * (x + x**3) + np.sin(u)), TONES).moment(3)(OMEGA)
    assert relative(NonlinearLSMMReductor(fom, TONES, mu=2).moment(3)(OMEGA), expected) < 1e-10


@pytest.mark.parametrize(('f', 'residual'), [(lambda x, u: 1.5 - x + u, '1.5'), (lambda x, u: -np.log(x) + u, 'inf'),
                                             (lambda x, u: 1e-9 * (1 - x + u), '1e-09')])
def test_a_model_that_is_not_at_rest_points_to_equilibrium(f, residual):
    with pytest.raises(LSMMError, match=f'residual is {residual}.*equilibrium='):
        NonlinearLSMMReductor(scalar(f), TONES).moment(1)


@pytest.mark.parametrize('radius', [None, 0.05])
def test_an_operating_point_with_an_input(radius, coarse_runs):
    fom = scalar(lambda x, u: u - np.sqrt(x), lambda x: x[0] ** 2, initial_data=[4], T=5, vectorized=True)
    fom = fom.with_time_stepper(nt=10)
    reductor = NonlinearLSMMReductor(fom, TONES, equilibrium=([4], [2]))
    rom = reductor.reduce(1, degree=3, radius=radius, samples=8)
    signal = '2 + 0.02 * sin(2 * t)'
    assert reductor.moment(2)(np.zeros(6)) == 16
    assert relative(rom.output(input=signal) - 16, fom.output(input=signal) - 16) < 0.01
    assert relative(reductor.reconstruct(rom.solve(input=signal)).to_numpy() - 4,
                    fom.solve(input=signal).to_numpy() - 4) < 0.01
    assert np.abs(reductor.steady_state_error(rom, TONES.L / 50, [0, 1])).max() < 1e-3


def test_resonance_names_the_degree_and_the_sum():
    A = np.array([[0, 5.0], [-5, 0]])
    reductor = NonlinearLSMMReductor(nonlinear_model(lambda x, u: A @ x + u + x**3, np.eye(2), 2), TONES)
    with pytest.raises(LSMMError, match='degree 2: the sum 5j'):
        reductor.moment(3)
    with pytest.raises(LSMMError, match='degree 2: the sum 4j.*reduced model'):
        NonlinearLSMMReductor(rc_ladder(3), TONES).reduce(poles=[4j, -4j], stable=False)


@pytest.mark.parametrize('fom', [
    scalar(lambda x, u: -2 * x + abs(x) + u), scalar(lambda x, u: -x + max(u, 0)),
    scalar(lambda x, u: -x - x * abs(x) + u),
    scalar(lambda x, u: -x + u, lambda x: abs(x[0])), scalar(lambda x, u: -x + u + abs(x) ** 2.5),
    scalar(lambda x, u: -x + np.clip(u, 0, 1) + u, jacobian=lambda x, u: -1)])
def test_a_kink_points_to_radius(fom):
    with pytest.raises(LSMMError, match='radius='):
        NonlinearLSMMReductor(fom, TONES).reduce(2, degree=3)


def test_the_reductor_tells_how_far_the_series_reaches():
    reductor = NonlinearLSMMReductor(scalar(lambda x, u: -x + np.clip(u, -0.1, 0.1)), TONES)
    assert 0.1 < reductor.reach(3) < 0.3
    Pi = TONES.L @ np.linalg.inv(TONES.S + np.eye(TONES.dim))
    assert reductor.residual(3, TONES.L.T * [0.09, 1]) == pytest.approx([0, 0.9 / (1 + np.sin(1)) / np.linalg.norm(Pi)],
                                                                        abs=1e-9)
    with pytest.warns(LSMMWarning, match='holds only up to'):
        reductor.error_bound(reductor.reduce(1), 2)


@pytest.mark.parametrize('fom', [
    nonlinear_model(lambda x, u: 400 * np.diff(np.r_[u, x, x[-1]], 2) - 4 * x**3, np.eye(1, 20, 19), 20),
    nonlinear_model(lambda x, u: u - x, np.tanh, 1)], ids=['stiff boundary input', 'nonlinear output'])
def test_at_its_reach_the_series_errs_by_about_the_tolerance(fom):
    reductor, times = NonlinearLSMMReductor(fom, TONES), np.linspace(0, 7, 100)
    start = reductor.reach(3, tol=0.01) * TONES.L[0]
    true = reductor.steady_state(start, times)
    assert 0.003 < np.abs(reductor.moment(3)(TONES.trajectory(start, times)) - true).max() / np.abs(true).max() < 0.03


def test_a_degree_that_would_not_fit_is_refused_with_its_count():
    with pytest.raises(LSMMError, match='847660527 monomials'):
        NonlinearLSMMReductor(rc_ladder(3), SignalGenerator.from_frequencies(range(1, 16))).moment(10)
    with pytest.raises(LSMMError, match='3002 monomials'):
        NonlinearLSMMReductor(rc_ladder(10**6), SignalGenerator.from_frequencies(range(1, 6))).moment(5)


def test_models_without_a_moment_are_refused():
    fom = rc_ladder(3)
    inputless = fom.with_(operator=NumpyMatrixOperator(np.eye(3)))
    for model, message in ((fom.with_(operator=fom.operator * ExpressionParameterFunctional('1 + t[0]', {'t': 1})),
                            'time t'),
                           (inputless, 'no input'), (fom.with_(output_functional=None), 'no output'),
                           (random_model(), 'LSMMReductor'),
                           (nonlinear_model(lambda x, u: x[:2], np.eye(3), 3), 'f returns 2')):
        with pytest.raises(LSMMError, match=message):
            NonlinearLSMMReductor(model, TONES)
    with pytest.raises(LSMMError, match='2 rows'):
        NonlinearLSMMReductor(inputless.with_(rhs=LinearInputOperator(NumpyMatrixOperator(np.eye(3)))),
                              SignalGenerator(TONES.S, np.ones((2, 6))))
