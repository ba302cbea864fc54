"""Polynomial dynamics against SciPy's integrator on the equations as they are written down."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polynomial_models import CASES, cart, error_of, model_of, parametric, ringing, stiff

from pymor_lsmm import LSMMError, LSMMWarning, simulate

TIMES = np.linspace(0, 6, 61)
NOISE = np.random.default_rng(0).uniform(-1, 1, len(TIMES))


def tones_and_a_jump(t):
    return np.sin(t) * np.sin(3 * t) + 0.3 * (t > 2.345)


@pytest.mark.parametrize('build', CASES)
@pytest.mark.parametrize('hold', [False, True])
def test_the_output_under_samples_has_the_documented_accuracy(build, hold):
    case = build()
    assert error_of(simulate(case.rom, TIMES, NOISE, case.mu, hold), case.solution(TIMES, NOISE, hold)) < 2e-6


@pytest.mark.parametrize('build', CASES)
def test_the_output_under_a_function_has_the_documented_accuracy(build):
    case = build()
    exact = np.delete(case.solution(np.insert(TIMES, 24, 2.345), tones_and_a_jump), 24, axis=1)
    assert error_of(simulate(case.rom, TIMES, tones_and_a_jump, case.mu), exact) < 2e-6


@pytest.mark.parametrize('t', [np.array([0, 20, 40.0]), np.r_[0, np.geomspace(1e-8, 10, 40)]], ids=['far', 'uneven'])
@pytest.mark.parametrize('build', [stiff, ringing])
def test_a_step_is_followed_whatever_the_times(build, t):
    case = build()
    u = np.ones(len(t))
    assert error_of(simulate(case.rom, t, u), case.solution(t, u)) < 2e-6


def test_a_long_run_takes_many_windows_that_join():
    t = np.linspace(0, 20, 701)
    u = np.sin(11 * t)
    assert error_of(simulate(ringing().rom, t, u), ringing().solution(t, u)) < 2e-6


@given(exponent=st.integers(-9, 9), start=st.sampled_from([0, -3, 1000]))
def test_the_unit_and_the_origin_of_time_do_not_matter(exponent, start):
    unit = 10.0**exponent
    scaled = simulate(ringing(12 / unit).rom, (start + TIMES) * unit, NOISE)
    assert error_of(scaled, simulate(ringing().rom, TIMES, NOISE)) < 2e-6


def test_a_tiny_input_keeps_its_relative_accuracy_and_none_leaves_the_model_at_rest():
    rom = model_of({(1, 0): [-1], (3, 0): [-1], (0, 1): [1]}, {(1,): [1]}, [0])
    rom = rom.with_(output_functional=rom.output_functional.with_(offset=np.zeros(1)))
    assert error_of(simulate(rom, TIMES, 1e-8), 1e-8 * (1 - np.exp(-TIMES[None]))) < 2e-6
    assert not simulate(rom, TIMES, 0).any()


def test_leaving_the_range_is_warned_of_even_between_the_times():
    with pytest.warns(LSMMWarning, match='left the range'):
        simulate(cart().rom, [0, 80], lambda t: 1 if t < 40 else -1)


@pytest.mark.parametrize('u', [1, 1e8])
def test_the_wall_bounds_a_model_that_would_blow_up(u):
    rom = model_of({(3, 0): [1], (0, 1): [1]}, {(1,): [1]}, [0], radius=2)
    with pytest.warns(LSMMWarning, match='left the range'):
        x = simulate(rom, [0, 10], u)[0, -1] - 300
    assert x**3 + u == pytest.approx((x / 2) ** 16 * x)


def test_an_integrator_that_blows_up_is_named_with_its_time():
    rom = model_of({(2, 0): [1], (0, 1): [1]}, {(1,): [1]}, [0], integrator_range=np.array([[-1.0, 1]]))
    with pytest.raises(LSMMError, match='t = 1.571 the response diverges'):
        simulate(rom, TIMES, 1)


def test_parameters_may_vary_in_time_for_the_time_stepper():
    rom = parametric().rom
    varying = rom.output({'k': '[8 + 0*t[0], 0*t[0]]'}, input='[sin(t[0])]')
    assert varying == pytest.approx(rom.output({'k': [8, 0]}, input='[sin(t[0])]'), abs=1e-6)
