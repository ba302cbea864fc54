"""Nonlinear models as engineers write them, given only a band and a range of inputs."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import CountingPool, relative, shorten_signals
from pymor.parameters.base import Mu
from scipy.integrate import solve_ivp

from pymor_lsmm import (
    LSMMError,
    LSMMWarning,
    NonlinearLSMMReductor,
    SignalGenerator,
    compare,
    load_model,
    nonlinear_model,
    save_model,
    simulate,
)
from pymor_lsmm.nonlinear.polynomial.fit import observe

pytestmark = pytest.mark.usefixtures('coarse_runs', 'short_signals')


def model(f, h, start, **options):
    return nonlinear_model(f, h, len(start), initial_data=start, vectorized=True, **options)


def error(rom, fom, end, u):
    """Against SciPy's LSODA on the full model, relative to the output's distance from its start."""
    t, x0 = np.linspace(0, end, 101), fom.initial_data.as_range_array().to_numpy()[:, 0]
    X = solve_ivp(lambda s, x: fom.operator.f(x[:, None], np.reshape(u(s), (-1, 1)))[:, 0], (0, end), x0, 'LSODA', t,
                  rtol=1e-9, atol=1e-11).y
    y = np.hstack([fom.output_functional.apply(fom.solution_space.from_numpy(x), Mu(input=np.atleast_1d(u(s))))
                   .to_numpy() for s, x in zip(t, X.T, strict=True)])
    return relative(simulate(rom, t, u) - y[:, :1], y - y[:, :1])


def poles(rom):
    return np.linalg.eigvals(-rom.operator.jacobian(rom.solution_space.zeros(), Mu(input=[0])).matrix)


def radiator(start=300.0):
    def f(x, u):
        return (-np.diff(np.vstack([u, -40 * np.diff(x, axis=0), 0 * u]), axis=0) - 5e-10 * (x**4 - 300.0**4)) / 20

    return model(f, lambda x: x[-1], np.full(12, start))


def store():
    def f(x, u):
        return -np.diff(np.vstack([u / 50, -(1 + x[1:]) * np.diff(x, axis=0), 0 * u]), axis=0)

    return model(f, lambda x, u: np.exp(2 * x[0]) + 0.01 * u[0], np.full(4, 0.5))


@pytest.fixture(scope='module')
def heated():
    reductor = NonlinearLSMMReductor(radiator(), band=(0, 30), input_range=(0, 200))
    with pytest.MonkeyPatch.context() as monkeypatch:
        shorten_signals(monkeypatch)
        return reductor, reductor.reduce(2, samples=16, dynamics_degree=3), reductor.report


@pytest.mark.slow
def test_a_band_from_zero_includes_the_steady_states_however_fast_its_top(heated):
    _, rom, report = heated
    assert np.abs(simulate(rom, [0, 1e4], 0) - 300).max() < 1e-9
    assert simulate(rom, [0, 1e4], 200)[0, -1] == pytest.approx(simulate(radiator(), [0, 1e4], 200)[0, -1], abs=0.5)
    assert error(rom, radiator(), 2000, lambda t: 180 * (t < 1000)) < min(3 * report.validation, 0.01)


def test_the_states_are_reconstructed(heated):
    reductor, rom, _ = heated
    reduced, full = (m.with_(T=500).with_time_stepper(nt=20).solve(input='150') for m in (rom, radiator()))
    assert relative(reductor.reconstruct(reduced).to_numpy() - 300, full.to_numpy() - 300) < 0.01


@pytest.mark.slow
def test_a_model_that_starts_hot_cools_down():
    rom = NonlinearLSMMReductor(radiator(450), band=(0, 0.05), input_range=(0, 100)).reduce(2, samples=16,
                                                                                            dynamics_degree=3)
    assert max(error(rom, radiator(450), 1000, u) for u in (lambda t: 0, lambda t: 50 + 45 * np.sin(t / 70))) < 0.01


@pytest.mark.slow
def test_the_input_at_rest_is_found_and_algebraic_states_are_taken():
    fom = model(lambda x, u: np.array([x[1] - u[0], 4 - x[0] - x[1] * np.abs(x[1])]), lambda x: x[0], [4 - 1.1**2, 1.1],
                mass=np.diag([3.0, 0]))
    rom = NonlinearLSMMReductor(fom, band=(0, 1), input_range=(0.8, 1.6)).reduce(1, samples=12)
    assert np.abs(simulate(rom, [0, 300], 1.1) - (4 - 1.1**2)).max() < 1e-9
    assert simulate(rom, [0, 300], 1.5)[0, -1] == pytest.approx(4 - 1.5**2, rel=1e-3)


@pytest.mark.slow
def test_an_algebraic_state_that_starts_wrong_is_put_right():
    fom = model(lambda x, u: np.array([x[1] - x[0], u[0] - x[0] - x[1]]), lambda x: x[1], [0.5, 3],
                mass=np.diag([1, 0]))
    rom, t = NonlinearLSMMReductor(fom, band=(0, 2), input_range=(0, 2)).reduce(1, samples=8), np.linspace(0, 3, 7)
    for each in (fom, rom):
        assert relative(simulate(each, t, 2), [1 + np.exp(-2 * t) / 2]) < 1e-4


@pytest.mark.slow
def test_an_input_that_acts_through_its_square_on_a_resonance():
    fom = model(lambda x, u: np.array([x[1], u[0] ** 2 * 1e3 - 1e12 * x[0] - 2e5 * x[1] - 1e25 * x[0] ** 3]),
                lambda x: 1e6 * x[0], [0, 0])
    rom = NonlinearLSMMReductor(fom, band=(0, 2e6), input_range=(0, 10)).reduce(2, samples=12, dynamics_degree=3)
    t = np.linspace(0, 4e-5, 200)
    assert relative(*(simulate(m, t, lambda s: 5 + 4.5 * np.sin(1e6 * s)) for m in (rom, fom))) < 1e-3


class TestIntegrators:
    @pytest.mark.parametrize(('rate', 'output', 'odd', 'linear'), [
        (lambda z: z, lambda z: z, True, True), (np.square, lambda z: z, False, True),
        (lambda z: z, np.sin, True, False)])
    def test_terms_in_an_integrator_count_for_the_symmetry(self, rate, output, odd, linear):
        fom = model(lambda x, u: np.array([u[0], rate(x[0]) - x[1]]), lambda x: output(x[:1]) + x[1:], [0, 0])
        source = NonlinearLSMMReductor(fom, band=(1, 2), input_range=(-1, 1))._source
        observed = observe(source.experiments, source.plan(np.inf, 8).first.fitted)
        assert (observed.odd, observed.linear_output) == (odd, linear)

    @pytest.mark.slow
    def test_a_store_keeps_its_charge_and_is_saved_whole(self, tmp_path):
        fom = store().with_time_stepper(nt=40)
        rom = NonlinearLSMMReductor(fom, band=(0.02, 1), input_range=(-1, 1)).reduce(2, samples=16, dynamics_degree=2)
        assert np.abs(poles(rom)).min() == 0
        assert error(rom, store(), 500, lambda t: 0.9 * np.cos(0.024 * t)) < 0.01
        charged = simulate(rom, [0, 50, 1e3, 1e6], lambda t: 0.8 * (t < 50))[0]
        assert charged[2] == pytest.approx(np.exp(2 * (0.5 + 0.8 / 4)), rel=3e-3)
        assert charged[3] == pytest.approx(charged[2], rel=1e-9)
        with pytest.warns(LSMMWarning, match='left the range'):
            simulate(rom, [0, 120], 1)
        save_model(tmp_path / 'rom.mat', rom)
        for copy in (load_model(tmp_path / 'rom.mat'), pickle.loads(pickle.dumps(rom))):
            assert np.array_equal(copy.operator.integrator_range, rom.operator.integrator_range)
            assert np.array_equal(copy.output(input='sin(t)'), rom.output(input='sin(t)'))

    @pytest.mark.slow
    def test_a_free_body_travels_without_bound(self):
        fom = model(lambda x, u: np.array([x[1], u[0] - x[1] - x[1] ** 3]), lambda x: x[0], [7, 0])
        reductor = NonlinearLSMMReductor(fom, band=(0, 3), input_range=(-2, 2))
        rom = reductor.reduce(2, samples=12, dynamics_degree=3)
        assert simulate(rom, [0, 1e5], 2)[0, -1] == pytest.approx(1e5, rel=1e-3)
        assert np.allclose(sorted(poles(reductor.reduce(poles=[0, -1.2], samples=12, dynamics_degree=3))), [-1.2, 0])

    @pytest.mark.slow
    @pytest.mark.parametrize('speed', [0, 20])
    def test_a_car_that_only_air_drag_checks(self, speed):
        fom = model(lambda x, u: np.array([x[1], (u[0] - 0.4 * x[1] * np.abs(x[1])) / 1200]), np.eye(1, 2), [0, speed])
        rom = NonlinearLSMMReductor(fom, band=(0, 0.5), input_range=(0, 2000)).reduce(2, samples=8, dynamics_degree=2)
        assert error(rom, fom, 200, lambda t: 2000 * (t < 100)) < 1e-3

    @pytest.mark.slow
    def test_a_double_integrator_takes_two_states(self):
        def f(x, u):
            force = 40 * (x[0] - x[1]) + 9e3 * (x[0] - x[1]) ** 3 + 5 * (x[2] - x[3])
            return np.array([x[2], x[3], u[0] - force, force])

        fom = model(f, lambda x: x[1], np.zeros(4))
        reductor = NonlinearLSMMReductor(fom, band=(0.2, 2), input_range=(-1, 1))
        rom = reductor.reduce(2, samples=8)
        assert not poles(rom).any()
        assert error(rom, fom, 100, lambda t: np.cos(t / 3)) < 0.01
        with pytest.raises(LSMMError, match='2 integrating states'):
            reductor.reduce(1, samples=8)

    @pytest.mark.slow
    @pytest.mark.parametrize('fom', [
        model(lambda x, u: np.array([[-1], [1]]) * ((1 + u) * x[0] - x[1]), lambda x: x[1], [1, 1]),
        model(lambda x, u: np.array([x[1], u[0] - x[1] - x[1] ** 3]), lambda x: x[1], [0, 0])],
        ids=['conserved', 'unseen'])
    def test_one_that_does_not_matter_takes_no_state(self, fom):
        rom = NonlinearLSMMReductor(fom, band=(0, 3), input_range=(-0.5, 1)).reduce(1, samples=8, dynamics_degree=3)
        assert error(rom, fom, 20, lambda t: 0.3 + 0.6 * np.sin(t)) < 1e-3


@pytest.mark.slow
def test_each_input_has_its_own_range():
    fom = model(lambda x, u: np.array([u[0] / 1e3 - x[0], 1e2 * u[1] - 3 * x[1] + x[0] * x[1]]), np.eye(2), [0, 0],
                dim_input=2)
    rom = NonlinearLSMMReductor(fom, band=(0, 3), input_range=[(0, 1e3), (-0.01, 0.02)]).reduce(2, samples=12,
                                                                                                dynamics_degree=2)
    assert error(rom, fom, 10, lambda t: [500 + 400 * np.sin(t), 0.018]) < 1e-3


@pytest.mark.slow
def test_a_tolerance_gives_the_least_order_that_meets_it():
    fom = model(lambda x, u: u - np.array([[1], [4], [30]]) * x, np.ones((1, 3)), np.zeros(3))
    reductor = NonlinearLSMMReductor(fom, band=(0, 5), input_range=(0, 1))
    assert reductor.reduce(tol=0.005, samples=8, dynamics_degree=1).order == 2
    assert reductor.report.validation < 0.005
    with pytest.warns(LSMMWarning, match='No order up to 1 reaches'):
        reductor.reduce(1, tol=0.005, samples=8, dynamics_degree=1)
    assert reductor.report.validation > 0.005


@pytest.mark.slow
def test_a_model_of_no_use_says_what_to_raise():
    def chain(x, u):
        stretch = np.diff(x[:4], axis=0, prepend=0)
        return np.vstack([x[4:], np.diff(np.vstack([stretch + stretch**3, u]), axis=0) - 0.2 * x[4:]])

    reductor = NonlinearLSMMReductor(model(chain, lambda x: x[3], np.zeros(8)), band=(0, 2), amplitude=0.05)
    with pytest.warns(LSMMWarning, match='no use.*Raise the order above 2'):
        reductor.reduce(2, samples=8, dynamics_degree=1)


@pytest.mark.slow
def test_the_held_out_runs_choose_nothing():
    reductor = NonlinearLSMMReductor(model(lambda x, u: u - x - x**3, [[1]], [0]), band=(0, 3), input_range=(-1, 2))
    rom = reductor.reduce(1, samples=8)
    for run in reductor._source.plan(np.inf, 8).first.held:
        run.y[:] *= 1.25
    assert np.array_equal(reductor.reduce(1, samples=8).operator.coefficients, rom.operator.coefficients)
    assert reductor.report.validation == pytest.approx(0.2, rel=1e-3)


@pytest.mark.slow
def test_runs_that_fail_are_named_and_the_others_are_kept():
    fom = model(lambda x, u: u - x + 0 * np.sqrt(0.97 - x), [[1]], [0])
    with pytest.warns(LSMMWarning, match="runs of the full model fail: under steps, at t = 3.5.*leaves the model's"):
        rom = NonlinearLSMMReductor(fom, band=(0, 3), input_range=(-1, 1)).reduce(1, samples=24, dynamics_degree=1)
    assert error(rom, fom, 10, np.sin) < 1e-4
    with pytest.raises(LSMMError, match='Narrow the range'):
        NonlinearLSMMReductor(fom, band=(0, 3), input_range=(-9, 9)).reduce(1, samples=8)


@pytest.mark.slow
def test_only_the_overdriven_runs_that_fail_are_dropped():
    fom = model(lambda x, u: u - x + 0 * np.sqrt(1.2 - x), [[1]], [0])
    plan = NonlinearLSMMReductor(fom, band=(0, 3), amplitude=1)._source.plan(np.inf, 64)
    fitted = [run for stage in (plan.first.fitted, *plan.later_stages()) for run in stage]
    assert 0 < sum(run.overdriven for run in fitted) < 8


@pytest.mark.slow
def test_a_pool_makes_the_runs():
    pool, fom = CountingPool(), model(lambda x, u: u - x - x**3, [[1]], [0])
    first, second = (NonlinearLSMMReductor(fom, band=(0, 3), input_range=(0, 1), pool=workers)
                     ._source.plan(np.inf, 8).first.fitted for workers in (pool, None))
    assert pool.tasks > 0
    assert all(np.array_equal(a.y, b.y) for a, b in zip(first, second, strict=True))


def test_a_pattern_from_one_operating_point_does_not_stay_on_the_model():
    A, N, b = -2 * np.eye(50) + np.eye(50, k=-1), 0.5 * np.eye(50, k=3), np.ones((50, 1))
    fom = model(lambda x, u: A @ x + u * (N @ x + b), np.ones((1, 50)), np.zeros(50))
    tones = SignalGenerator.from_frequencies([0, 1])
    NonlinearLSMMReductor(fom, tones).moment(1)
    x0 = -np.linalg.solve(A + N, b)
    moment = NonlinearLSMMReductor(fom, tones, equilibrium=(x0, 1)).moment(1)
    gain = (moment(np.eye(3)[0]) - x0.sum()) / tones.L[0, 0]
    assert gain == pytest.approx(-np.linalg.solve(A + N, N @ x0 + b).sum(), rel=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures('few_signals')
def test_a_comparison_has_a_table_and_plots(tmp_path):
    fom = model(lambda x, u: np.array([u[0] - x[0] - x[0] ** 3, 3 * (x[0] - x[1])]), lambda x: x[1], [0, 0])
    table = compare(fom, orders=[1, 2], band=(0, 2), input_range=(0, 2),
                    methods={'pod': 'pod-deim', 'linear': 'linearized', 'itself': lambda fom, r: fom})
    errors = {(row.method, row.order): row.error for row in table}
    assert max(errors['pod', 2], errors['itself', 2]) < 1e-5 < 0.1 < errors['linear', 2]
    t = np.linspace(0, 5, 20)
    assert relative(simulate(table.rows[4].rom, t, 1), [1 - 1.5 * np.exp(-t) + 0.5 * np.exp(-3 * t)]) < 1e-5
    full, pod = table.plot_time(signal=1).lines[:2]
    assert relative(pod.get_ydata(), full.get_ydata()) < 1e-5
    assert list(table.plot_orders().lines[0].get_ydata()) == [errors['pod', 1], errors['pod', 2]]
    table.to_csv(tmp_path / 'table.csv')
    assert (tmp_path / 'table.csv').read_text().startswith('method,order,error')
    with pytest.raises(LSMMError, match='pod-deim'):
        compare(fom, orders=1, band=(0, 2), input_range=(0, 2), methods=['bt'])


def test_a_file_of_version_3_runs_as_the_manual_says():
    path = Path(__file__).parents[2] / 'data' / 'polynomial_format_3.mat'
    m, t = scipy.io.loadmat(path), np.linspace(0, 400, 21)
    walled = np.arange(2) >= len(m['integrator_range'])

    def terms(x, exponents):
        return np.prod(np.r_[x - m['state_offset'][:, 0], 2 - m['input_offset'][:, 0]] ** exponents, axis=1)

    X = solve_ivp(lambda t, x: m['dynamics_coefficients'] @ terms(x, m['dynamics_exponents']) - m['wall_rate'].item()
                  * (np.linalg.norm(x * walled) / m['wall_radius'].item()) ** 16 * x * walled, (0, 400),
                  m['initial_state'][:, 0], 'LSODA', t, rtol=1e-9, atol=1e-12).y
    y = m['output_offset'] + np.transpose([m['coefficients'] @ terms(x, m['exponents']) for x in X.T])
    assert m['lsmm_format'] == 3
    assert relative(simulate(load_model(path), t, 2), y) < 1e-6


@pytest.mark.parametrize(('f', 'options', 'message'), [
    (np.subtract, {'input_range': (1, 1)}, 'low < high'), (np.subtract, {'input_range': [(0, 1)] * 2}, 'the 1 inputs'),
    (np.subtract, {'input_range': (0, 1), 'amplitude': 1}, 'drop one'),
    (np.subtract, {'input_range': (0, 1)}, 'not stable'),
    (lambda x, u: 1 + x**2 + u**2, {'input_range': (0, 1)}, 'neither rests')])
def test_what_cannot_be_run_is_refused(f, options, message):
    with pytest.raises(LSMMError, match=message):
        NonlinearLSMMReductor(model(f, [[1]], [0]), band=(0, 1), **options)
