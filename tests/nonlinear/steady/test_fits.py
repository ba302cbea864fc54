"""True steady states, and the models that are fitted to them."""

from functools import cache

import numpy as np
import pytest
from helpers import relative, rms, settle
from scipy.integrate import solve_ivp

from pymor_lsmm import LSMMError, LSMMWarning, NonlinearLSMMReductor, SignalGenerator, nonlinear_model
from pymor_lsmm.models.examples import burgers, rc_ladder
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.response import NonlinearResponse

TONES = SignalGenerator.from_frequencies([1, 2, 3])
TIMES = np.arange(32) * 2 * np.pi / 32


def saturating(x, u):
    return np.array([-x[0] + np.clip(u[0], -0.3, 0.3), -2 * x[1] + np.abs(x[0]) + x[0]])


def duffing(x, u):
    return np.array([x[1], -20 * x[0] - 8 * x[1] - 20 * x[0] ** 3 + 20 * u[0]])


ROTATING = SignalGenerator([[0, -2], [2, 0]], np.eye(2))
"""The two inputs u_0 + i u_1 = a exp(2 i t)."""


def pumped_oscillator(saturation):
    """z' = (i - 8) z + u conj(z) - saturation |z|^2 z + u / 100, with complex z and u.

    Under ROTATING with a > 8, the periodic solution is unstable, and a motion like exp(i t) grows out of it. If there
    is a saturation, that ends as a subharmonic with |z|^2 near (a - 8) / saturation.
    """
    def field(x, u):
        z = x[0] + 1j * x[1]
        pump = u[0] + 1j * u[1]
        rate = (1j - 8) * z + pump * z.conj() - saturation * np.abs(z) ** 2 * z + pump / 100
        return np.array([rate.real, rate.imag])

    return nonlinear_model(field, [[1, 0]], 2, dim_input=2, vectorized=True)


@pytest.fixture
def coarse_settling(monkeypatch):
    """A run that shows that there is no steady state needs few digits."""
    monkeypatch.setattr('pymor_lsmm.nonlinear.steady.settling.SETTLED_CHANGE', 1e-4)


@pytest.fixture
def short_runs(monkeypatch):
    """The runs from rest last for one period of TONES."""
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.generated.STEPS', 32)


def wiener(inputs=1):
    F, G = np.array([[-2, 2.0], [-2, -1.5]]), np.array([[1, 0.3], [0.5, -1]])[:, :inputs]
    return nonlinear_model(lambda x, u: F @ x + G @ u, lambda x: x[0] + x[0] * x[1] - x[1] ** 3, 2, dim_input=inputs,
                           vectorized=True).with_time_stepper(nt=10)


def fresh_error(reductor, rom, radius):
    starts = np.random.default_rng(3).normal(size=(3, reductor.generator.dim))
    return rms(np.hstack([reductor.steady_state_error(rom, radius * start / np.linalg.norm(start), TIMES)
                          for start in starts]))


@pytest.mark.parametrize(('frequencies', 'speed', 'times'), [
    ([1, 2], 1, TIMES), ([0, 1.5, 2.5], 1, TIMES), ([1, np.e], 4, TIMES[:10])],
    ids=['periodic', 'with a constant', 'not periodic'])
@pytest.mark.parametrize(('field', 'tolerance'), [(lambda x, u: 4 * saturating(x, u), 1e-3), (duffing, 1e-6)],
                         ids=['saturating', 'duffing'])
def test_steady_states_against_a_simulation(field, tolerance, frequencies, speed, times):
    """Both models forget their start at the rate 4 * `speed`, which keeps the simulations short."""
    generator = SignalGenerator.from_frequencies(frequencies)
    tones, vectors = np.linalg.eig(generator.S)
    amplitudes = generator.L @ vectors * np.linalg.solve(vectors, generator.L[0])
    x = settle(lambda t, x: speed * field(x, (amplitudes @ np.exp(tones * t)).real), 2, times, 5 / speed)
    fom = nonlinear_model(lambda x, u: speed * field(x, u), np.eye(2), 2, vectorized=True)
    assert relative(NonlinearLSMMReductor(fom, generator).steady_state(generator.L, times), x) < tolerance


def test_a_large_model_far_from_its_linearization():
    cells = 70

    def viscous_flow(x, u):
        """Burgers' equation on the unit interval, with the input as the velocity at the left end."""
        padded = np.concatenate([u, x, x[-1:]])
        return 0.2 * cells**2 * np.diff(padded, 2, axis=0) - cells / 4 * (padded[2:] ** 2 - padded[:-2] ** 2) - x

    times = np.linspace(5 * np.pi, 6 * np.pi, 9)
    simulated = solve_ivp(lambda t, x: viscous_flow(x, [3 * np.sin(2 * t)]), (0, times[-1]), np.zeros(cells),
                          t_eval=times, method='LSODA', lband=1, uband=1, rtol=1e-8, atol=1e-10).y[-1]
    fom = nonlinear_model(viscous_flow, np.eye(1, cells, cells - 1), cells, vectorized=True)
    reductor = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies([2]))
    omega0 = np.array([-3, 3]) / np.sqrt(2)
    linear_response = reductor.moment(1)(reductor.generator.trajectory(omega0, times))
    assert relative(linear_response, simulated) > 0.5
    assert relative(reductor.steady_state(omega0, times), simulated) < 1e-5


@pytest.mark.parametrize('frequencies', [[0.1], [0.1, 0.1 * np.pi]])
def test_a_missing_steady_state_names_the_amplitude(frequencies, coarse_settling, coarse_runs):
    reductor = NonlinearLSMMReductor(nonlinear_model(lambda x, u: -x + x**3 + u, np.eye(1), 1, vectorized=True),
                                     SignalGenerator.from_frequencies(frequencies))
    with pytest.raises(LSMMError, match=r'No steady state.*amplitude.*= \d'):
        reductor.reduce(1, radius=5, samples=4)


def test_an_unstable_orbit_is_not_taken_for_a_steady_state(coarse_settling):
    reductor = NonlinearLSMMReductor(pumped_oscillator(saturation=0), ROTATING)
    assert np.isfinite(reductor.steady_state([7, 0], TIMES)).all()
    with pytest.raises(LSMMError, match='No steady state'):
        reductor.steady_state([12, 0], TIMES[:4])
    with pytest.raises(LSMMError, match='not stable'):
        NonlinearLSMMReductor(nonlinear_model(lambda x, u: x + u, np.eye(1), 1), TONES).reduce(1, radius=1)


@pytest.mark.slow
@pytest.mark.parametrize('generator', [TONES, SignalGenerator(TONES.S, np.random.default_rng(0).normal(size=(2, 6)))])
def test_a_model_of_the_fitted_form_is_recovered(generator, short_runs):
    fom = wiener(len(generator.L))
    reductor = NonlinearLSMMReductor(fom, generator)
    rom = reductor.reduce(2, degree=3, radius=2, samples=8)
    signal = '[1, t[0] / 9]' if len(generator.L) == 2 else '1'
    assert reductor.report.validation < 1e-7
    assert relative(rom.output(input=signal), fom.output(input=signal)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(('fom', 'radius'), [(rc_ladder(10), 2), (burgers(10), 2)], ids=['ladder', 'burgers'])
def test_the_fit_beats_the_series_on_fresh_signals(fom, radius, coarse_runs, short_runs):
    reductor = NonlinearLSMMReductor(fom, TONES)
    series, fit = reductor.reduce(2), reductor.reduce(2, radius=radius, samples=16)
    assert reductor.report.misfit / 2 < reductor.report.validation < 2 * reductor.report.misfit
    assert fresh_error(reductor, fit, radius) < fresh_error(reductor, series, radius)


def test_a_saturation_reduces_and_its_samples_are_kept(coarse_runs, short_runs):
    calls = []
    reductor = NonlinearLSMMReductor(nonlinear_model(lambda x, u: calls.append(0) or saturating(x, u), np.eye(1, 2), 2,
                                                     vectorized=True), TONES)
    reductor.reduce(2, degree=1, radius=1, samples=8)
    linear, count = reductor.report.validation, len(calls)
    rom = reductor.reduce(4, degree=3, radius=1, samples=8, poles=[-1, -1, -2, -3])
    assert len(calls) == count
    assert reductor.report.validation < linear
    assert np.allclose(np.sort(np.linalg.eigvals(rom.operator.matrix)), [1, 1, 2, 3])
    assert all(low < -1 and high > 1 for low, high in reductor.report.state_range)


@cache
def records(count, noise=0.0):
    random = np.random.default_rng(0)
    omegas = [TONES.trajectory(start, TIMES) for start in random.normal(size=(count, 6))]
    moment = NonlinearLSMMReductor(wiener(), TONES).moment(3)
    return omegas, [moment(omega) + noise * random.normal(size=len(TIMES)) for omega in omegas]


@pytest.mark.parametrize('layout', [list, np.array, np.hstack])
def test_recorded_trajectories_stand_in_for_the_model(layout):
    reductor = NonlinearLSMMReductor(tuple(map(layout, records(12))), TONES)
    rom = reductor.reduce(2, degree=3).with_(T=10, time_stepper=wiener().time_stepper)
    assert relative(rom.output(input='1'), wiener().output(input='1')) < 1e-5
    with pytest.raises(LSMMError, match='needs the full model'):
        reductor.moment(1)


def test_overfitting_shows_and_regularization_curbs_it():
    reductor = NonlinearLSMMReductor(records(6, noise=0.05), TONES)
    with pytest.warns(LSMMWarning, match='overfits'):
        reductor.reduce(poles=[-1, -2, -3, -4], degree=5)
    plain = reductor.report.validation
    reductor.reduce(poles=[-1, -2, -3, -4], degree=5, regularization=1)
    assert reductor.report.validation < plain / 2


@pytest.mark.slow
@pytest.mark.parametrize('phase', [0, np.pi / 4 + 0.4, 2])
def test_a_brief_crossing_of_a_threshold_is_not_missed(phase):
    fom = nonlinear_model(lambda x, u: np.maximum(u - 0.95, 0) - x, [[1]], 1, vectorized=True)
    y = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies([1])).steady_state(
        [np.cos(phase), np.sin(phase)], np.arange(100) * 2 * np.pi / 100)
    assert y.mean() == pytest.approx((np.sqrt(1 - 0.95**2) - 0.95 * np.arccos(0.95)) / np.pi, rel=2e-3)


def test_harmonic_balance_finds_a_crossing_between_the_points_of_its_first_grids():
    """On grids of 8 and of 16 points, this model looks linear. The crossing alone gives it a mean, of 3e-4."""
    fom = nonlinear_model(lambda x, u: u + np.maximum(u - 0.99, 0) - x, [[1]], 1, vectorized=True)
    phase = 5 * np.pi / 16
    y = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies([1])).steady_state(
        [np.cos(phase), np.sin(phase)], np.arange(100) * 2 * np.pi / 100)
    assert y.mean() == pytest.approx((np.sqrt(1 - 0.99**2) - 0.99 * np.arccos(0.99)) / np.pi, rel=0.02)


def test_a_subharmonic_is_no_steady_state(coarse_settling):
    reductor = NonlinearLSMMReductor(pumped_oscillator(saturation=1), ROTATING)
    with pytest.raises(LSMMError, match='depends on where it starts'):
        reductor.steady_state([12, 0], [0, np.pi])


def test_times_that_differ_by_rounding_do_not_stop_the_integration():
    fom = nonlinear_model(lambda x, u: 20 * (u - x - x**3), [[1]], 1, vectorized=True)
    generator = SignalGenerator.from_frequencies([1, np.e])
    times = [0, 0.3, 0.1 + 0.2, 0.7, np.nextafter(0.7, 1), 1, 1 + 1e-11]
    reductor = NonlinearLSMMReductor(fom, generator)
    expected = reductor.steady_state(generator.L, [0, 0.3, 0.7, 1])[:, [0, 1, 1, 2, 2, 3, 3]]
    assert reductor.steady_state(generator.L, times) == pytest.approx(expected, abs=1e-6)


def test_one_recorded_signal_validates_nothing():
    reductor = NonlinearLSMMReductor(records(1), TONES)
    with pytest.warns(LSMMWarning, match='hold only 1 of'):
        reductor.reduce(poles=[-1], degree=2)
    assert reductor.report.validation is None


def test_an_offset_in_records_is_noticed_and_a_sample_at_rest_removes_it():
    omegas, outputs = records(12)
    warm = [y + 300 for y in outputs]
    with pytest.warns(LSMMWarning, match='offset'):
        NonlinearLSMMReductor((omegas, warm), TONES).reduce(poles=[-1, -2], degree=1)
    rom = NonlinearLSMMReductor(([*omegas, np.zeros((6, 1))], [*warm, [[300]]]), TONES).reduce(2)
    rom = rom.with_(T=10, time_stepper=wiener().time_stepper)
    assert relative(rom.output(input='1') - 300, wiener().output(input='1')) < 1e-5


def test_a_large_smooth_model_needs_few_harmonics():
    exosystem = Exosystem(SignalGenerator.from_frequencies([1, 5]), inputs=1)
    steady = NonlinearResponse(Dynamics(rc_ladder(400)), exosystem).steady
    steady.orbit(np.array([0.01, 0, 0, 0.01]), TIMES)
    assert 0 < steady.factorizations <= 64


def test_a_model_with_an_algebraic_state_has_a_steady_state_under_tones_with_no_common_period():
    fom = nonlinear_model(lambda x, u: np.array([8 * (u[0] - x[0]), x[0] + x[0] ** 2 - x[1]]), [[0, 1]], 2,
                          mass=np.diag([1.0, 0]), vectorized=True)
    generator, t = SignalGenerator.from_frequencies([1, np.sqrt(2)]), np.linspace(0, 3, 9)
    Pi = np.linalg.solve(generator.S.T + 8 * np.eye(4), 8 * generator.L.T).T
    x = Pi @ generator.trajectory([1, 0, 0, 1], t)
    assert NonlinearLSMMReductor(fom, generator).steady_state([1, 0, 0, 1], t) == pytest.approx(x + x**2, abs=1e-6)
