"""The choices of the fit: how many runs it makes, and which of its models it returns."""

from itertools import chain

import numpy as np
import pytest
from helpers import relative

from pymor_lsmm import LSMMWarning, NonlinearLSMMReductor, nonlinear_model, simulate
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear import reduce
from pymor_lsmm.nonlinear.audit import blow_up
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.signals import InputRange, fitted_signals, probe_signals
from pymor_lsmm.nonlinear.polynomial.trials import Design, RunPlan
from pymor_lsmm.nonlinear.polynomial.units import in_model_units
from pymor_lsmm.nonlinear.polynomial.waveforms import Scales

pytestmark = pytest.mark.usefixtures('coarse_runs')

SCALES = Scales(0, 3, 1, np.zeros(0, dtype=complex))
UNIT_RANGE = InputRange(-np.ones(1), np.ones(1), np.zeros(1), overdrive=False, resting=True)


def scalar(f):
    return nonlinear_model(f, [[1]], 1, vectorized=True)


def rod(nodes=10):
    return nonlinear_model(lambda x, u: nodes**2 * np.diff(np.vstack([u, x, x[-1:]]), 2, axis=0) + x - x**3,
                           lambda x: x[-1], nodes, vectorized=True)


@pytest.fixture
def batches(monkeypatch):
    """The number of signals in each batch of runs of the full model."""
    sizes = []
    run = Experiments.run
    monkeypatch.setattr(Experiments, 'run', lambda self, signals: sizes.append(len(signals)) or run(self, signals))
    return sizes


def test_stages_are_run_when_they_are_asked_for_and_only_once():
    signals = fitted_signals(SCALES, UNIT_RANGE, 48)
    calls = []

    def run(batch):
        calls.append(len(batch))
        return [Run(signal.t, signal, signal(signal.t)) for signal in batch]

    plan = RunPlan.of(Design(signals, held=[]), run)
    assert calls == [20]
    second = next(plan.later_stages())
    assert calls == [20, len(second)]
    assert [run.u for run in chain(plan.first.fitted, *plan.later_stages())] == signals
    assert sum(calls) == len(signals) == 48


@pytest.mark.slow
def test_a_model_that_its_order_limits_takes_one_stage_and_is_right_for_small_inputs(batches):
    reductor = NonlinearLSMMReductor(rod(), band=(0, 6), input_range=(0, 20))
    rom = reductor.reduce(3, dynamics_degree=3)
    assert batches == [30]
    t = np.linspace(0, 8, 100)
    for u in (lambda s: s * np.exp(-s), lambda s: 10 + 9 * np.sin(2 * s)):
        assert relative(simulate(rom, t, u), simulate(rod(), t, u)) < 1.5 * reductor.report.validation < 0.03


@pytest.mark.slow
@pytest.mark.usefixtures('short_signals')
def test_a_model_that_overfits_gets_more_runs_up_to_samples(batches, monkeypatch):
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.experiments.FIRST_STAGE', 4)
    monkeypatch.setattr('pymor_lsmm.nonlinear.polynomial.search.OVERFIT', 2)
    reductor = NonlinearLSMMReductor(rod(), band=(0, 6), input_range=(0, 20))
    rom = reductor.reduce(3, samples=24, dynamics_degree=3)
    made = list(batches)
    assert len(made) > 1
    assert sum(made) <= 25
    again = reductor.reduce(3, samples=24, dynamics_degree=3)
    assert batches == made
    assert np.array_equal(again.operator.coefficients, rom.operator.coefficients)


@pytest.mark.parametrize(('f', 'wild'), [
    (lambda x, u: u - 1.3 * x, False),
    (lambda x, u: u - x + x**3, True),
    (lambda x, u: u - x + x**3 - x**5 / 20, True)])
def test_the_probes_show_a_model_that_blows_up(f, wild):
    t = np.linspace(0, 10, 50)
    runs = [Run(t, np.sin, np.sin(t)[None])]
    with np.errstate(all='ignore'):
        excess = blow_up(scalar(f), probe_signals(SCALES, UNIT_RANGE), runs)
    assert excess > 1 if wild else excess == 0


@pytest.mark.slow
@pytest.mark.usefixtures('short_signals')
def test_a_model_that_blows_up_gives_way_to_a_tamer_one(monkeypatch):
    monkeypatch.setattr(reduce, 'blow_up', lambda rom, *_: np.inf if rom.operator.exponents.max() > 1 else 0)
    reductor = NonlinearLSMMReductor(scalar(lambda x, u: u - x - 0.1 * x**3), band=(0, 3), input_range=(-1, 1))
    reductor.reduce(1, samples=8, dynamics_degree=3)
    assert reductor.report.degrees[0] == 1


@pytest.mark.slow
@pytest.mark.usefixtures('short_signals')
def test_a_poor_fit_gives_way_to_one_of_half_the_order_with_idle_states(monkeypatch):
    def spoilt_at_order_six(data, candidate, *arguments, **options):
        reduced = in_model_units(data, candidate, *arguments, **options)
        if candidate.target.form.order == 6:
            reduced.report['misfit'] = 0.5
        return reduced

    monkeypatch.setattr(reduce, 'in_model_units', spoilt_at_order_six)
    t = np.linspace(0, 2, 21)
    reductor = NonlinearLSMMReductor(rod(), inputs=[(t, level) for level in (1, 2, 3)])
    rom = reductor.reduce(6, dynamics_degree=3)
    assert rom.order == 6
    assert np.count_nonzero(rom.solve(input='1').to_numpy().any(axis=1)) == 3
    assert relative(simulate(rom, t, 2.5), simulate(rod(), t, 2.5)) < 3 * reductor.report.validation < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures('short_signals')
def test_a_stiffening_structure_is_right_under_a_burst_at_its_second_resonance():
    """Its positions and velocities differ in size, so that its Galerkin projections are of no use."""
    masses = 6
    stiffness = 1e4 * (2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1))

    def rate(x, u):
        position, velocity = np.split(x, 2)
        tension = 1 + 30 * (position**2).sum(axis=0)
        force = np.eye(masses, 1, -1) @ u - stiffness @ (tension * position + 1e-3 * velocity)
        return np.vstack([velocity, force - 2 * velocity])

    fom = nonlinear_model(rate, lambda x: x[1], 2 * masses, vectorized=True)
    t = np.linspace(0, 1, 101)
    training = [(t, lambda s, tone=tone: 50 * np.sin(tone * s)) for tone in (44, 60, 87)]
    rom = NonlinearLSMMReductor(fom, inputs=training).reduce(4, dynamics_degree=3)

    def burst(s):
        return 35 * np.sin(87 * s) * (s < 0.5)

    assert relative(simulate(rom, t, burst), simulate(fom, t, burst)) < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures('short_signals')
def test_the_advice_says_when_a_higher_order_does_not_help():
    reductor = NonlinearLSMMReductor(scalar(lambda x, u: np.cos(3 * u) - 1 - x), band=(0, 3), input_range=(-1, 1))
    with pytest.warns(LSMMWarning, match='A higher order does not help.*dynamics_degree=1; raise'):
        reductor.reduce(1, samples=8, dynamics_degree=1, degree=1)
    reductor.reduce(1, samples=8, dynamics_degree=4, degree=1)
    assert reductor.report.validation < 0.25


@pytest.mark.slow
def test_a_system_of_python_control_is_reduced_from_its_equations():
    control = pytest.importorskip('control')
    system = control.nlsys(lambda t, x, u, params: u - x - x**3, None, inputs=1, outputs=1, states=1)
    t = np.linspace(0, 2, 21)
    rom = NonlinearLSMMReductor(system, inputs=[(t, level) for level in (-1, 1, 2)]).reduce(1, dynamics_degree=3)
    assert simulate(rom, [0, 20], 0.625)[0, 1] == pytest.approx(0.5, rel=1e-4)
