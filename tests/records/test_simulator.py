"""Models from outside simulators, and over a space of parameters."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import CountingPool, relative
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.signal import cont2discrete, lfilter

from pymor_lsmm import LSMMError, LSMMWarning, NonlinearLSMMReductor, load_model, nonlinear_model, save_model, simulate

pytestmark = pytest.mark.usefixtures('coarse_runs')

T = np.linspace(0, 30, 601)
FRESH = 0.9 * np.sin(0.7 * T) * np.cos(0.2 * T)
QUICK = {'samples': 8, 'dynamics_degree': 1, 'degree': 2}


def bench(t, u):
    """A resonance with a curved sensor. It needs evenly spaced times, and joins the samples of the input by lines."""
    assert np.allclose(np.diff(t), t[1])
    numerator, denominator, _ = cont2discrete(([1], [1, 0.3, 1]), t[1], method='foh')
    x = lfilter(numerator[0], denominator, u[0])
    return 5 + x + 0.1 * x**2


class ThreeWorkers(CountingPool):
    def __len__(self):
        return 3


@pytest.fixture(scope='module')
def reduced_bench():
    """The reductor of `bench`, its model, and the pool that has made the runs."""
    pool = ThreeWorkers()
    reductor = NonlinearLSMMReductor(bench, band=(0, 2), input_range=(-1, 1), pool=pool)
    return reductor, reductor.reduce(2, **QUICK), pool


@pytest.mark.slow
def test_a_simulator_is_reduced_from_its_own_runs(reduced_bench):
    reductor, rom, _ = reduced_bench
    assert relative(simulate(rom, T, FRESH)[0] - 5, bench(T, FRESH[None]) - 5) < 3 * reductor.report.validation < 0.01
    assert reductor._source.simulations.scales.resonances[0] == pytest.approx(-0.15 + 0.989j, abs=0.02)
    assert all(np.abs(record.u).max() < 1.01 and np.array_equal(record.y[0], bench(*record[:2]))
               for record in reductor.records)


@pytest.mark.slow
def test_runs_are_spread_over_a_pool(reduced_bench):
    reductor, _, pool = reduced_bench
    assert (sum(pool.batches), max(pool.batches)) == (len(reductor.records), 3)


@pytest.mark.slow
def test_no_run_is_lost_to_an_interrupt_or_to_a_failure():
    calls = []

    def flaky(t, u):
        calls.append(u.tobytes())
        if len(calls) in (9, 12):
            raise KeyboardInterrupt if len(calls) == 9 else RuntimeError('no licence')
        return bench(t, u)

    reductor = NonlinearLSMMReductor(flaky, band=(0, 2), amplitude=1)
    with pytest.raises(KeyboardInterrupt):
        reductor.reduce(2, **QUICK)
    assert len(reductor.records) == 8
    with pytest.warns(LSMMWarning, match='1 of .* fail.*RuntimeError: no licence'):
        rom = reductor.reduce(2, **QUICK)
    assert len(set(calls)) == len(calls) - 1 == len(reductor.records) + 1
    assert relative(simulate(rom, T, FRESH)[0] - 5, bench(T, FRESH[None]) - 5) < 0.01


@pytest.mark.parametrize(('simulator', 'options', 'message'), [
    (lambda t, u: u[0, 1:], {}, 'returns shape'), (lambda t, u: 1 / 0, {}, 'ZeroDivisionError'),
    (lambda t, u: 0 * t, {}, 'do not move'), (bench, {'mu': 1}, 'take no mu=')])
def test_a_faulty_simulator_is_named(simulator, options, message):
    with pytest.raises(LSMMError, match=message):
        NonlinearLSMMReductor(simulator, band=(0, 2), amplitude=1, **options).reduce(1)


def cooled(ambient=0):
    """x' = u - k x - x^3 + ambient, behind a fast lag."""
    fixed, loss = (nonlinear_model(f, [[0, 1]], 2, vectorized=True) for f in (
        lambda x, u: np.array([u[0] + ambient - x[0] ** 3, 50 * (x[0] - x[1])]), lambda x, u: -x * [[1], [0]]))
    return fixed.with_(operator=fixed.operator + loss.operator * ProjectionParameterFunctional('k'))


@pytest.mark.slow
@pytest.mark.parametrize('ambient', [0, 0.5])
def test_one_model_serves_all_parameter_values(ambient, tmp_path, monkeypatch):
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.spaces.VALUES', 2)
    monkeypatch.setattr('pymor_lsmm.simulation.runs.TOLERANCES', {np.inf: 1e-3})
    fom = cooled(ambient).with_time_stepper(nt=20)
    t = T[:200:4]
    u = FRESH[:200:4]
    reductor = NonlinearLSMMReductor(fom, band=(0, 2), input_range=(-1, 1),
                                     parameter_space=fom.parameters.space(0.5, 2))
    rom = reductor.reduce(1, samples=8, dynamics_degree=3)
    assert rom.parameters == fom.parameters
    save_model(tmp_path / 'rom.mat', rom)
    for k in (0.53, 1.9):
        reduced = simulate(rom, t, u, k)
        assert relative(reduced, simulate(fom, t, u, k)) < 3 * reductor.report.validation < 0.15
    for copy in (load_model(tmp_path / 'rom.mat'), pickle.loads(pickle.dumps(rom))):
        assert np.array_equal(simulate(copy, t, u, 1.9), reduced)
    assert relative(rom.output(1.9, input='0.5')[:, -1], simulate(fom, [0, 10], 0.5, 1.9)[:, -1]) < 0.02
    with pytest.warns(LSMMWarning, match='outside the space'):
        simulate(rom, [0, 1], 0, 2.5)


def test_a_space_in_which_the_model_is_not_stable_is_refused():
    fom = cooled()
    with pytest.raises(LSMMError, match='At the parameter value.*not stable'):
        NonlinearLSMMReductor(fom, band=(0, 2), amplitude=1, parameter_space=fom.parameters.space(-1, 3))


def test_a_file_of_format_version_4_opens():
    rom = load_model(Path(__file__).parents[1] / 'data' / 'polynomial_format_4.mat')
    assert simulate(rom, [0, 30], 0.625, {'k': 1})[0, 1] == pytest.approx(0.5, rel=0.01)
