"""Exact steps against closed forms, SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.signal
from helpers import random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LinearInputOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lsmm import LSMMError, simulate
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model

EVEN = np.linspace(0, 8, 201)
UNEVEN = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 8, 200))]
LAG = LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1))


@pytest.mark.parametrize('hold', [False, True])
def test_even_steps_agree_with_lsim_across_blocks(hold, monkeypatch):
    monkeypatch.setattr('pymor_lsmm.simulation.linear.BLOCK_ENTRIES', 1000)
    matrices = *random_matrices(20, 3, 2), np.ones((2, 3))
    U = np.random.default_rng(0).normal(size=(3, len(EVEN)))
    U[:, 50:90] = 1
    exact = scipy.signal.lsim(matrices, U.T, EVEN, interp=not hold)[1].T
    assert relative(simulate(LTIModel.from_matrices(*matrices), EVEN, U, hold=hold), exact) < 1e-12


@given(seed=st.integers(0, 1000), time_exponent=st.integers(-12, 6))
def test_uneven_steps_agree_with_one_exponential_each_in_any_units(seed, time_exponent):
    A, B, C = random_matrices(5, seed=seed)
    u = np.random.default_rng(seed).normal(size=len(UNEVEN))
    states = [np.zeros(5)]
    for step, value in zip(np.diff(UNEVEN), u, strict=False):
        states.append(spla.expm(step * np.block([[A, B], [np.zeros(6)]]))[:5] @ np.append(states[-1], value))
    unit = 10.0**time_exponent
    scale = np.geomspace(1e-8, 1e8, 5)
    model = LTIModel.from_matrices(A * scale / scale[:, None] / unit, B / scale[:, None] / unit, C * scale)
    assert relative(simulate(model, UNEVEN * unit, u, hold=True), C @ np.transpose(states)) < 1e-11


def test_a_stiff_model_keeps_its_slow_mode():
    A = np.array([[-1e-3, 1], [0, -1e10]])
    B = np.array([[0], [1e10]])
    with mpmath.workdps(50):
        exact = float(mpmath.expm(1000 * mpmath.matrix(np.block([[A, B], [np.zeros(3)]]).tolist()))[0, 2])
    y = simulate(LTIModel.from_matrices(A, B, np.eye(1, 2)), np.linspace(0, 1000, 1001), 1)
    assert y[0, -1] == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize('t', [EVEN, UNEVEN, np.array([0, 500.0])])
def test_a_function_drives_a_double_integrator(t):
    model = LTIModel.from_matrices(np.eye(2, k=1), np.eye(2, 1, -1), np.eye(1, 2))
    assert relative(simulate(model, t, np.sin), [t - np.sin(t)]) < 1e-9


def test_jumps_kinks_and_short_pulses_of_a_function_are_found():
    def u(t):
        return float(3.99 < t < 4.05) + max(t - 1.234, 0)

    def step_response(start):
        return 1 - np.exp(-(EVEN - start).clip(0))

    exact = step_response(3.99) - step_response(4.05) + (EVEN - 1.234).clip(0) - step_response(1.234)
    assert np.abs(simulate(LAG, EVEN, u) - exact).max() < 1e-6


def test_a_function_may_reuse_its_array_and_mix_kinds_of_numbers():
    buffer = np.zeros(1)

    def u(t):
        buffer[0] = t
        return buffer if t < 5 else t

    assert relative(simulate(LAG, EVEN, u), [EVEN - 1 + np.exp(-EVEN)]) < 1e-12


def test_a_function_that_draws_random_numbers_is_refused(monkeypatch):
    monkeypatch.setattr('pymor_lsmm.simulation.inputs.MAX_PIECES', 100)
    random = np.random.default_rng(0)
    with pytest.raises(LSMMError, match='pass samples'):
        simulate(LAG, [0, 1], lambda t: random.normal())


def test_algebraic_states_are_eliminated_in_any_basis():
    left, right = np.random.default_rng(0).normal(size=(2, 2, 2))
    A = left @ [[-1, 1], [0, -1]] @ right
    model = LTIModel.from_matrices(A, left @ [[0], [1]], [[1, 2]] @ right, E=left @ np.diag([2, 0]) @ right)
    assert relative(simulate(model, EVEN, 1), [3 - np.exp(-EVEN / 2)]) < 1e-11


def test_an_instationary_model_with_a_constant_load_and_an_initial_state():
    one = NumpyMatrixOperator(np.eye(1))
    load = LinearInputOperator(one) + VectorOperator(one.source.full(4.0))
    model = InstationaryModel(1, one.source.full(7.0), 2 * one, load, mass=4 * one, output_functional=one,
                              time_stepper=ImplicitEulerTimeStepper(1))
    assert relative(simulate(model, UNEVEN, 2), [3 + 4 * np.exp(-UNEVEN / 2)]) < 1e-13


def test_a_series_model_is_stepped_exactly():
    output = PolynomialOperator(np.array([[1], [3]]), np.array([[1.0, 2]]), np.zeros(1), np.ones(1))
    rom = polynomial_model((-np.eye(1), np.eye(1)), output, T=1, time_stepper=ImplicitEulerTimeStepper(1))
    x = 1 - np.exp(-UNEVEN)
    assert relative(simulate(rom, UNEVEN, 1), [1 + x + 2 * x**3]) < 1e-13


@pytest.mark.parametrize('sampling_time', [0, 1])
def test_an_overflow_is_named(sampling_time):
    model = LTIModel.from_matrices(1e3 * np.eye(1), np.eye(1), np.eye(1), sampling_time=sampling_time)
    with pytest.raises(LSMMError, match='diverges'):
        simulate(model, np.arange(200), 1)
