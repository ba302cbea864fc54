"""Reduced models from the user's own training inputs."""

import numpy as np
import pytest
from helpers import CountingPool, relative
from hypothesis import given
from hypothesis import strategies as st
from pymor.operators.constructions import IdentityOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

from pymor_lsmm import (
    LSMMError,
    LSMMWarning,
    NonlinearLSMMReductor,
    Records,
    SignalGenerator,
    compare,
    nonlinear_model,
    simulate,
)
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial.given import covered_band, split_inputs, thinned
from pymor_lsmm.reductors.inputs import parse_training_inputs
from pymor_lsmm.reductors.nonlinear import source_of

pytestmark = pytest.mark.usefixtures('coarse_runs', 'short_signals')

T = np.linspace(0, 4, 201)
NODES = 12
LAG = nonlinear_model(lambda x, u: u - x - x**3, [[1]], 1, vectorized=True)


def rod_rate(x, u):
    return NODES**2 * np.diff(np.vstack([u, x, x[-1:]]), 2, axis=0) + x - x**3


def integrated(rate, start, u, t=T):
    return odeint(lambda x, s: rate(x[:, None], np.array([[u(s)]]))[:, 0], start, t, hmax=0.1).T


def pod_output(rate, size, training, u, order, row):
    """The state `row` of the exact POD-Galerkin model under `u`."""
    snapshots = np.hstack([integrated(rate, np.zeros(size), each) for each in training])
    V = np.linalg.svd(snapshots, full_matrices=False)[0][:, :order]
    return V[row] @ integrated(lambda z, v: V.T @ rate(V @ z, v), np.zeros(order), u)


@pytest.mark.slow
def test_a_few_inputs_give_a_better_model_than_pod_from_the_same_runs():
    training = [lambda t: 5 + 5 * np.sin(3 * t), lambda t: 2 * t * np.exp(-t), lambda t: 6 * np.sin(2 * t) ** 2,
                lambda t: 8.0]
    fom = nonlinear_model(rod_rate, lambda x: x[-1], NODES, vectorized=True)
    reductor = NonlinearLSMMReductor(fom, inputs=[(T, u) for u in training])
    rom = reductor.reduce(2, dynamics_degree=3)

    def fresh(t):
        return 4 + 3 * np.cos(4 * t)

    true = integrated(rod_rate, np.zeros(NODES), fresh)[-1]
    error = relative(simulate(rom, T, fresh)[0], true)
    assert error < relative(pod_output(rod_rate, NODES, training, fresh, 2, -1), true) / 2
    assert error < 3 * reductor.report.validation
    assert rom.operator.input_range == pytest.approx(np.array([[0, 10]]), abs=0.1)


@pytest.mark.slow
def test_an_oscillator_needs_no_stable_equilibrium():
    def rate(x, u):
        return np.array([x[1], 0.5 + u[0] - 4 * x[0] + (1 - x[0] ** 2) * x[1]])

    fom = nonlinear_model(rate, [[1, 0]], 2, vectorized=True)
    t = np.linspace(0, 10, 101)
    training = [(t, lambda s, height=height: height * s * np.exp(-s)) for height in (1, 3, 6)]
    rom = NonlinearLSMMReductor(fom, inputs=training).reduce(2, dynamics_degree=3)
    true = integrated(rate, [0, 0], lambda s: np.exp(-s), 2 * t)[0]
    assert relative(simulate(rom, 2 * t, lambda s: np.exp(-s))[0], true) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize('count', [1, 2])
def test_too_few_inputs_to_validate_are_named(count):
    training = [(T + 100, np.sin(2 * T)), (T, 1.5)][:count] * 2  # Listing them twice adds nothing.
    reductor = NonlinearLSMMReductor(LAG, inputs=training)
    with pytest.warns(LSMMWarning, match='not validated.*fewer than 3'):
        rom = reductor.reduce(1, dynamics_degree=3)
    assert reductor.report.validation is None
    assert relative(simulate(rom, T, np.cos), simulate(LAG, T, np.cos)) < 1e-3
    with pytest.raises(LSMMError, match='3 different'):
        compare(LAG, orders=1, inputs=training)


def test_beside_a_band_they_are_added_to_the_designed_signals():
    reductor = NonlinearLSMMReductor(LAG, band=(0, 1), input_range=(0, 1), inputs=[([0, 1], k / 3) for k in (1, 2, 3)])
    fitted, held = ([run.u.name for run in runs] for runs in source_of(reductor).plan(np.inf, 8).first)
    assert {'inputs[0]', 'inputs[2]', 'steps'} <= set(fitted)
    assert [name for name in held if name.startswith('inputs')] == ['inputs[1]']
    assert any('sweep' in name for name in held)


@pytest.mark.slow
def test_a_comparison_judges_all_methods_on_the_held_out_inputs():
    training = [(T, height * np.sin(height * T)) for height in (1, 2, 3)]
    table = compare(LAG, orders=1, inputs=training, methods=['pod-deim', 'linearized'])
    assert table.signals == ['inputs[1]']
    pod, linear = table.rows
    assert pod.error < 1e-4
    assert linear.error == pytest.approx(relative(simulate(linear.rom, *training[1]), simulate(LAG, *training[1])),
                                         rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:.*not validated')
@pytest.mark.parametrize('heights', [(1, 2, 3), (2, 3)], ids=['validated', 'too few to validate'])
def test_they_serve_a_parameter_space(heights, monkeypatch):
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.given.FINE_STEPS', 40)
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.spaces.VALUES', 2)
    fom = LAG.with_(operator=LAG.operator + IdentityOperator(LAG.solution_space) * ProjectionParameterFunctional('k'))
    training = [(T[::5], height * np.sin(height * T[::5])) for height in heights]
    reductor = NonlinearLSMMReductor(fom, inputs=training, parameter_space=fom.parameters.space(1, 2))
    rom = reductor.reduce(1, dynamics_degree=3)
    for k in (1, 1.37, 2):
        true = integrated(lambda x, u, k=k: u - (1 + k) * x - x**3, [0], np.cos)
        assert relative(simulate(rom, T, np.cos, {'k': k}), true) < 3e-3


def test_a_pool_runs_them():
    pool = CountingPool()
    training = [([0, 1], height) for height in (1, 2, 3)]
    pooled, alone = (source_of(NonlinearLSMMReductor(LAG, inputs=training, pool=workers)).plan(np.inf, 8).first.fitted
                     for workers in (pool, None))
    assert pool.tasks > 0
    assert all(np.allclose(a.y, b.y, rtol=1e-12, atol=0) for a, b in zip(pooled, alone, strict=True))


@given(st.lists(st.integers(1, 50), min_size=3, max_size=12, unique=True))
def test_the_strongest_and_the_weakest_input_are_fitted(heights):
    fitted, held = split_inputs(parse_training_inputs([([0, 1], height) for height in heights], 1))
    fitted, held = ([int(each(np.zeros(1)).item()) for each in part] for part in (fitted, held))
    assert sorted(fitted + held) == sorted(heights)
    assert {min(heights), max(heights)} <= set(fitted)
    assert 0 < len(held) <= len(heights) / 3


@given(st.sampled_from([1e-6, 1, 1e5]), st.sampled_from([1e-9, 1, 1e6]))
def test_the_band_of_a_tone_ends_near_it_in_any_units(speed, size):
    inputs = parse_training_inputs([([0, 40 / speed], lambda t: size * (3 + np.cos(5 * speed * t)))], 1)
    assert 5 <= covered_band(inputs)[1] / speed < 6


def test_a_jump_and_a_short_pulse_are_resolved():
    [step] = parse_training_inputs([([0, 10], lambda t: (t > np.pi) + np.exp(-((t - 7) / 0.02) ** 2))], 1)
    assert np.abs(step.t - np.pi).min() < 1e-5
    assert np.trapezoid(step(step.t)[0], step.t) == pytest.approx(10 - np.pi + 0.02 * np.sqrt(np.pi), abs=1e-3)


def test_a_thinned_run_is_short_and_still_follows_its_output():
    t = np.linspace(0, 20, 2001)
    y = np.exp(-((t - 3) / 0.2) ** 2)[None] + np.sin(t)
    run = thinned(Run(t, lambda t: np.ones((1, len(t))), y, states=y))
    assert len(run.t) < 100
    assert np.abs(CubicSpline(run.t, run.y[0])(t) - y).max() < 0.02


@pytest.mark.parametrize(('options', 'message'), [
    ({'inputs': []}, 'list of pairs'),
    ({'inputs': (T, np.sin)}, r'inputs=\[\(t, u\)\]'),
    ({'inputs': [Records(T, T, T)]}, 'time record'),
    ({'inputs': [(T, T), (T, T[1:])]}, r'inputs\[1\]: u has shape'),
    ({'inputs': [([0], 1)]}, 'two times'),
    ({'inputs': [(T, 0)]}, 'Input 0 .* zero'),
    ({'inputs': [(T, 1)], 'band': (0, 1)}, 'input_range='),
    ({'inputs': [(T, 1)], 'generator': SignalGenerator.from_frequencies([1])}, 'no generator=')])
def test_faulty_inputs_are_refused(options, message):
    with pytest.raises(LSMMError, match=message):
        NonlinearLSMMReductor(LAG, **options)


def test_a_source_without_equations_takes_no_inputs():
    with pytest.raises(LSMMError, match='simulator take no inputs='):
        NonlinearLSMMReductor(lambda t, u: u, inputs=[(T, 1)])
