"""Polynomial models from time records."""

import numpy as np
import pytest
from helpers import relative

from pymor_lsmm import LSMMWarning, NonlinearLSMMReductor, Records, nonlinear_model, simulate

T = 0.2 * np.arange(1000)


def tones(t, seed, top):
    random = np.random.default_rng(seed)
    phases = random.uniform(0, top, (1, 25, 1)) * t + random.uniform(0, 7, (1, 25, 1))
    return np.sin(phases).sum(axis=1) / 6


def recorded(fom, t, u, noise, *, hold=False, offset=0, seed=0):
    y = simulate(fom, t, u, hold=hold)
    return Records(t, u, y + offset + noise * y.std() * np.random.default_rng(seed).normal(size=y.shape), hold=hold)


def spring(x, u):
    return np.array([x[1], u[0] - 3 - 0.4 * x[1] - x[0] - 0.5 * x[0] ** 3])


@pytest.mark.slow
def test_a_short_noisy_record_of_a_nonlinear_plant():
    fom = nonlinear_model(spring, lambda x: 300 + x[0], 2, vectorized=True, initial_data=[1, -1])
    t, u, _ = record = recorded(fom, T, 3 + tones(T, 0, top=2.5), 0.02)
    before = [part.copy() for part in record]
    reductor = NonlinearLSMMReductor([record])
    rom = reductor.reduce(2)
    fresh = 3 + 0.9 * tones(t[:300], 1, top=2.5)
    assert all(map(np.array_equal, record, before))
    assert (reductor.report.validation, reductor.report.noise) == pytest.approx((0.02, 0.02), rel=0.2)
    assert relative(simulate(rom, t[:300], fresh)[:, 150:] - 300, simulate(fom, t[:300], fresh)[:, 150:] - 300) < 0.02
    assert np.ptp(simulate(rom, [0, 5, 50], u.mean())) < 1e-9


@pytest.mark.slow
def test_step_tests_from_several_levels_and_ambient_temperatures_give_the_static_curve():
    t = 0.1 * np.arange(60)
    records = []
    for k, (start, after) in enumerate([(0, 2), (1, -1), (-1, 1), (0.5, -2), (-0.5, 0.3)]):
        fom = nonlinear_model(lambda x, u: u - x - x**3, [[1]], 1, initial_data=[start])
        before = start + start**3
        records.append(recorded(fom, t, np.where(t < 0.5, before, after), 0.003, hold=True, offset=20 + k, seed=k))
    rom = NonlinearLSMMReductor(records).reduce(1, dynamics_degree=3, degree=1)
    assert simulate(rom, [0, 30], 0.0)[0] == pytest.approx(20, abs=0.01)
    assert [simulate(rom, [0, 30], level)[0, 1] for level in (-2, 0.625)] == pytest.approx([19, 20.5], abs=0.01)


@pytest.mark.slow
def test_a_nonlinear_plant_that_integrates():
    fom = nonlinear_model(lambda x, u: np.array([x[1], u[0] - x[1] - x[1] ** 3]), [[1, 0]], 2, vectorized=True)
    t = T[:500]
    record = recorded(fom, t, np.where(t < 2, 0, 2 * tones(t, 0, top=3)), 0.001, offset=5)
    reductor = NonlinearLSMMReductor(record)
    rom = reductor.reduce(2, stable=False, dynamics_degree=3, degree=1)
    fresh = 1.2 * np.sin(0.3 * t[:100]) ** 2
    assert relative(simulate(rom, t[:100], fresh) - 5, simulate(fom, t[:100], fresh)) < 0.02
    with pytest.warns(LSMMWarning, match='stable=False'):
        reductor.reduce(2, dynamics_degree=1, degree=1)


def test_a_fit_that_ends_far_above_the_noise_says_so():
    fom = nonlinear_model(lambda x, u: u - x - 0.1 * x**3, [[1]], 1)
    record = recorded(fom, T[:300], tones(T[:300], 0, top=1.5), 0.003)
    with pytest.warns(LSMMWarning, match='far above the noise'):
        NonlinearLSMMReductor(record).reduce(1, dynamics_degree=1, degree=1)


def test_a_held_input_that_is_not_declared_is_named():
    fom = nonlinear_model(lambda x, u: u - x, [[2]], 1)
    record = recorded(fom, T[:300], np.repeat(np.random.default_rng(0).normal(size=100), 3), 0.003, hold=True)
    with pytest.warns(LSMMWarning, match='hold=True'):
        NonlinearLSMMReductor(record._replace(hold=False)).reduce(1, dynamics_degree=1, degree=1)
