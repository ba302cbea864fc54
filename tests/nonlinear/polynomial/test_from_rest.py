"""Nonlinear reduced models as their users run them: from rest, against SciPy's integrators."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import coarsen_runs, relative, settle, shorten_signals
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import BilinearModel
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.integrate import solve_ivp

from pymor_lsmm import (
    LSMMError,
    LSMMWarning,
    NonlinearLSMMReductor,
    SignalGenerator,
    load_model,
    nonlinear_model,
    save_model,
)

pytestmark = pytest.mark.usefixtures('coarse_runs', 'short_signals')

TIMES = np.linspace(0, 10, 101)
TONES = SignalGenerator.from_frequencies([1, 2])


def rod(n=8):
    return nonlinear_model(lambda x, u: n**2 * np.diff(np.concatenate([u, x, x[-1:]]), 2, axis=0) - 4 * x**3,
                           np.eye(1, n, n - 1), n, vectorized=True)


def run(model, u):
    def at(t):
        return Mu(input=np.atleast_1d(u(t)))

    def rate(t, x):
        mu = at(t)
        return (model.rhs.as_range_array(mu) - model.operator.apply(space.from_numpy(x), mu)).to_numpy()[:, 0]

    space, x0 = model.solution_space, model.initial_data.as_range_array().to_numpy()[:, 0]
    X = solve_ivp(rate, TIMES[[0, -1]], x0, 'LSODA', TIMES, rtol=1e-7, atol=1e-10).y
    return np.hstack([model.output_functional.apply(space.from_numpy(x), at(t)).to_numpy()
                      for t, x in zip(TIMES, X.T, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(('tones', 'u'), [(range(1, 4), lambda t: 0.8 * np.sin(t)), (range(4), lambda t: 0.7)],
                         ids=['sine', 'step'])
def test_the_error_from_rest_is_near_the_validation(tones, u):
    reductor = NonlinearLSMMReductor(rod(), SignalGenerator.from_frequencies(tones))
    rom = reductor.reduce(6, radius=2, samples=20)
    assert relative(run(rom, u), run(rod(), u)) < 3 * reductor.report.validation < 0.3


@pytest.mark.slow
def test_the_fit_has_no_spike_under_euler_steps_and_reconstructs_its_states():
    fom = rod(50).with_(T=1.5).with_time_stepper(nt=150)
    reductor = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies(1.25 * np.arange(5)))
    rom, states = reductor.reduce(6, radius=2, samples=24), fom.solve(input='0.5').to_numpy()
    assert relative(rom.output(input='0.5'), states[-1:]) < 3 * reductor.report.validation < 0.3
    assert relative(reductor.reconstruct(rom.solve(input='0.5')).to_numpy(), states) < reductor.report.validation


@pytest.mark.slow
def test_a_model_with_fast_states_follows_a_square_wave():
    def output(model):
        states = [np.zeros((model.order, 1))]
        for u in np.array([1.0, -1, 1])[:, None, None]:
            states.append(solve_ivp(lambda t, x, u: model.operator.field(x[:, None], u)[:, 0], (0, 2),
                                    states[-1][:, -1], 'BDF', np.linspace(0, 2, 11), args=(u,), rtol=1e-5, atol=1e-7).y)
        return model.output_functional.apply(model.solution_space.from_numpy(np.hstack(states))).to_numpy()

    rom = NonlinearLSMMReductor(rod(50), band=(0, 5), amplitude=1).reduce(5, samples=16, dynamics_degree=3)
    assert relative(output(rom), output(rod(50))) < 0.01


@pytest.mark.slow
def test_a_series_with_a_wild_transient_says_so():
    with pytest.warns(LSMMWarning, match='transient.*radius='):
        NonlinearLSMMReductor(rod(50), SignalGenerator.from_frequencies(range(5))).reduce(4, degree=3)


@pytest.fixture(scope='module')
def fitted():
    reductor = NonlinearLSMMReductor(rod().with_time_stepper(nt=200), band=(0, 5), amplitude=1)
    with pytest.MonkeyPatch.context() as monkeypatch:
        shorten_signals(monkeypatch)
        coarsen_runs(monkeypatch)
        rom = reductor.reduce(2, samples=24, dynamics_degree=3)
    return reductor, rom, reductor.report


class TestPolynomialDynamics:
    @pytest.mark.slow
    def test_they_beat_linear_ones_and_keep_their_validation(self, fitted):
        reductor, rom, report = fitted
        for u in (lambda t: -0.9, lambda t: 0.5 * np.sin(0.7 * t) + 0.4 * np.cos(4 * t)):
            assert relative(run(rom, u), run(rod(), u)) < 3 * report.validation
        reduced, full = (model.with_time_stepper(nt=40).solve(input='0.5') for model in (rom, rod()))
        assert relative(reductor.reconstruct(reduced).to_numpy(), full.to_numpy()) < 0.05
        with pytest.warns(LSMMWarning, match='twice the amplitude'):
            reductor.reduce(2, samples=24, dynamics_degree=1)
        assert report.degrees[0] == 3
        assert report.validation < reductor.report.validation / 3

    def test_the_jacobian_is_exact_and_the_steps_are_pymors(self, fitted):
        rom = fitted[1]
        x, mu = np.array([0.6, -0.5]) * rom.operator.radius, Mu(input=[0.4])
        steps = rom.operator.apply(rom.solution_space.from_numpy(x[:, None] + 1e-30j * np.eye(2)), mu).to_numpy()
        assert relative(rom.operator.jacobian(rom.solution_space.from_numpy(x), mu).matrix, 1e30 * steps.imag) < 1e-12
        ours, pymors = rom.with_time_stepper(nt=50), rom.with_(time_stepper=ImplicitEulerTimeStepper(50))
        for count in (None, 8):
            assert relative(*(model.with_(num_values=count).output(input='sin(t)') for model in (ours, pymors))) < 1e-5

    def test_far_too_large_an_input_is_warned_of_and_stays_bounded(self, fitted):
        with pytest.warns(LSMMWarning, match='left the range'):
            assert np.isfinite(fitted[1].output(input='100 * sin(t)')).all()

    def test_they_are_stored_whole(self, fitted, tmp_path):
        rom = fitted[1]
        save_model(tmp_path / 'rom.mat', rom)
        for copy in (load_model(tmp_path / 'rom.mat'), pickle.loads(pickle.dumps(rom))):
            assert np.array_equal(copy.output(input='sin(t)'), rom.output(input='sin(t)'))


def test_a_file_of_version_2_runs_as_the_manual_says():
    path = Path(__file__).parents[2] / 'data' / 'polynomial_format_2.mat'
    m = scipy.io.loadmat(path)

    def terms(x, t, exponents):
        return np.prod(np.r_[x - m['state_offset'][:, 0], np.sin(t) - m['input_offset'][:, 0]] ** exponents, axis=1)

    X = settle(lambda t, x: m['dynamics_coefficients'] @ terms(x, t, m['dynamics_exponents'])
               - m['wall_rate'].item() * (np.linalg.norm(x) / m['wall_radius'].item()) ** 16 * x, 2, TIMES, 0)
    y = [m['coefficients'] @ terms(x, t, m['exponents']) for x, t in zip(X.T, TIMES, strict=True)]
    assert m['lsmm_format'] == 2
    assert relative(run(load_model(path), np.sin), m['output_offset'] + np.transpose(y)) < 1e-5


@pytest.mark.slow
def test_each_input_and_output_counts_in_its_own_units():
    fom = nonlinear_model(lambda x, u: np.array([u[0] / 1e3 - x[0] - x[0] ** 3, 1e2 * u[1] - 3 * x[1] + x[0] * x[1]]),
                          np.diag([1e5, 1]), 2, dim_input=2, vectorized=True)
    reductor = NonlinearLSMMReductor(fom, band=(0, 3), amplitude=[1e3, 1e-2])
    rom = reductor.reduce(2, samples=16, dynamics_degree=3)
    full, reduced = (run(model, lambda t: [900 * np.sin(t), 0.008]) for model in (fom, rom))
    assert len(reductor.report.output_validation) == 2
    assert max(*reductor.report.output_validation, *map(relative, reduced, full)) < 1e-3


@pytest.mark.slow
def test_an_output_may_depend_on_the_input_and_spare_states_are_idle():
    fom = nonlinear_model(lambda x, u: u - x, lambda x, u: x[0] + x[0] * u[0] + 2 * u[0], 1, vectorized=True)
    fom = fom.with_time_stepper(nt=40)
    rom = NonlinearLSMMReductor(fom, band=(0, 2), amplitude=1).reduce(2, samples=8, degree=2)
    assert rom.order == 2
    assert relative(run(rom, np.sin), run(fom, np.sin)) < 1e-4
    assert relative(rom.output(input='sin(t)'), fom.output(input='sin(t)')) < 1e-4


def test_a_bilinear_model_has_the_moment_of_its_equations():
    A, N, B, C = np.array([[-1, 0], [1, -2.0]]), np.array([[0, 0.5], [0.3, 0]]), np.eye(2, 1), np.ones((1, 2))
    A_, N_, B_, C_ = map(NumpyMatrixOperator, (A, N, B, C))
    omega = np.random.default_rng(0).normal(size=(4, 3))
    assert relative(*(NonlinearLSMMReductor(fom, TONES).moment(2)(omega) for fom in (
        BilinearModel(A_, (N_,), B_, C_, None), nonlinear_model(lambda x, u: (A + u * N) @ x + B @ u, C, 2)))) < 1e-8


def test_an_unstable_equilibrium_has_no_bound():
    reductor = NonlinearLSMMReductor(nonlinear_model(
        lambda x, u: np.array([x[1], 4 * x[1] - 21.3 * x[0] - x[0] ** 3 + u[0]]), np.eye(1, 2), 2), TONES)
    with pytest.warns(LSMMWarning, match='not stable'):
        reductor.reach(3)
    with pytest.warns(LSMMWarning, match='no bound'):
        assert reductor.error_bound(nonlinear_model(lambda x, u: u - x, [[1]], 1), 0.1).bound == np.inf


def test_the_reach_holds_where_harmonics_meet_a_resonance():
    def chain(x, u):
        stretch = np.diff(x[:10], axis=0, prepend=0)
        return np.concatenate([x[10:], np.diff(np.concatenate([stretch + stretch**3 / 2, u]), axis=0) - 0.1 * x[10:]])

    generator = SignalGenerator.from_frequencies(0.15 * np.arange(7))
    reductor = NonlinearLSMMReductor(nonlinear_model(chain, np.eye(1, 20, 9), 20, vectorized=True), generator)
    start, t = reductor.reach(3) * generator.L[0], np.linspace(0, 2 * np.pi / 0.15, 64)
    assert relative(reductor.moment(3)(generator.trajectory(start, t)), reductor.steady_state(start, t)) < 0.03


@pytest.mark.slow
def test_a_model_from_records_does_not_damp_its_resonance():
    def oscillator(x, u):
        return np.array([x[1], u[0] - 0.1 * x[1] - x[0]])

    moment = NonlinearLSMMReductor(nonlinear_model(oscillator, np.eye(1, 2), 2), TONES).moment(1)
    omegas = [TONES.trajectory(start, TIMES) for start in np.random.default_rng(0).normal(size=(8, 4))]
    rom = NonlinearLSMMReductor((omegas, [moment(omega) for omega in omegas]), TONES).reduce(2, degree=1)
    y = rom.output(input='sin(t)')
    assert relative(y, settle(lambda t, x: oscillator(x, [np.sin(t)]), 2, np.linspace(0, rom.T, y.size), 0)[:1]) < 0.01


def test_an_equilibrium_typed_to_six_decimals_is_polished():
    fom = nonlinear_model(lambda x, u: 2 - x**2 + u, [[1]], 1, initial_data=[1.414214])
    rom = NonlinearLSMMReductor(fom, TONES, equilibrium=[1.414214]).reduce(1, degree=1)
    assert rom.output(input='0') == pytest.approx(np.sqrt(2), rel=1e-12)


def test_initial_data_are_not_dropped_in_silence():
    with pytest.warns(LSMMWarning, match='initial state'):
        NonlinearLSMMReductor(nonlinear_model(lambda x, u: u - x, [[1]], 1, initial_data=[1]), TONES).reduce(1)


def test_the_users_own_error_is_shown():
    def broken(x, u):
        raise ValueError('no table for this material')

    with pytest.raises(ValueError, match='no table for this material'):
        NonlinearLSMMReductor(nonlinear_model(broken, [[1]], 1), TONES).reduce(1)


@pytest.mark.slow
def test_a_load_that_is_linear_in_the_input_is_not_assembled_for_each_sample():
    class Load(Operator):
        linear, source, range = True, NumpyVectorSpace(1), NumpyVectorSpace(1)

        def __init__(self):
            self.parameters_own = {'input': 1}

        def apply(self, U, mu=None):
            calls.append(0)
            return U * mu['input'][0]

    calls = []
    reductor = NonlinearLSMMReductor(nonlinear_model(lambda x, u: -x - x**3, [[1]], 1, vectorized=True)
                                     .with_(rhs=Load()), TONES)
    reductor.reduce(1)
    count = len(calls)
    reductor.reduce(1, radius=1, samples=8)
    assert len(calls) - count < 8


@pytest.mark.slow
def test_tones_over_two_decades_cost_little_more_than_close_ones():
    def evaluations(tones):
        calls = []
        fom = nonlinear_model(lambda x, u: calls.append(x.shape[1]) or rod_field(x, u), np.eye(1, 8, 7), 8,
                              vectorized=True)
        NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies(tones)).reduce(poles=[-2], radius=1, samples=8)
        return sum(calls)

    rod_field = rod().operator.f
    assert evaluations([0.1, 0.3, 1, 3, 10]) < 3 * evaluations(range(1, 6))


@pytest.mark.parametrize(('options', 'message'), [
    ({}, 'band'), ({'band': (0, 5)}, 'amplitude'), ({'band': (0, np.inf), 'amplitude': 1}, 'band'),
    ({'band': (0, 5), 'amplitude': [1, 2]}, 'each of the 1 inputs'), ({'band': (0, 5), 'amplitude': -1}, 'positive')])
def test_signals_that_cannot_be_designed_are_refused(options, message):
    with pytest.raises(LSMMError, match=message):
        NonlinearLSMMReductor(rod(), **options)
