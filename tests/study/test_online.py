"""What the online time measures. No test depends on the speed of the machine."""

import numpy as np
import pytest
from helpers import random_model, response

from pymor_lsmm import compare, nonlinear_model
from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.study import online


@pytest.fixture
def _clock_of_states(monkeypatch):
    """A run takes a millisecond for each state and each sample."""
    now = [0.0]

    def output_blocks(model, t, u, mu):
        for _ in t:
            now[0] += 1e-3 * model.order
            yield np.zeros((1, 1))

    monkeypatch.setattr(online, 'output_blocks', output_blocks)
    monkeypatch.setattr(online, 'perf_counter', lambda: now[0])


@pytest.mark.usefixtures('_clock_of_states')
def test_the_speed_up_is_over_the_full_model_whose_long_run_is_cut_short():
    table = compare(random_model(12), orders=[2, 4], methods=['bt'])
    assert [(row.online_time, row.speedup) for row in table] == [pytest.approx((1, 6)), pytest.approx((2, 3))]
    assert 'The full model takes about 6 s' in str(table)
    assert 'speed-up' in str(table)


@pytest.mark.usefixtures('_clock_of_states')
def test_a_run_that_hardly_gets_going_has_no_estimate(monkeypatch):
    monkeypatch.setattr(online, 'PATIENCE', 0.03)
    (row,) = compare(random_model(12), orders=[2], methods=['bt'])
    assert row.online_time == pytest.approx(1)
    assert row.speedup is None


@pytest.mark.parametrize(('entries', 'is_timed'), [(300, False), (5000, True)])
@pytest.mark.usefixtures('_clock_of_states')
def test_a_full_model_with_large_factors_is_not_run(entries, is_timed, monkeypatch):
    monkeypatch.setattr(online, 'MAX_FILL', entries)
    table = compare(convection_diffusion(10), orders=[2], methods=['bt'])
    assert table.rows[0].online_time == pytest.approx(1)
    assert (table.rows[0].speedup is not None) == is_timed
    assert ('too large to be simulated' in str(table)) != is_timed


def test_samples_have_no_speed_up_and_a_failed_method_no_time():
    s = 1j * np.geomspace(0.1, 10, 20)
    fit, failed = compare((s, response(random_model(4), s)), orders=[2], methods=['optimal', lambda fom, r: 1 / 0])
    assert fit.online_time > 0
    assert fit.speedup is failed.online_time is None


@pytest.mark.usefixtures('coarse_runs')
def test_nonlinear_models_are_timed_too():
    fom = nonlinear_model(lambda x, u: u - x - x**3, [[1]], 1, vectorized=True)
    t = np.linspace(0, 2, 20)
    ramps = [(t, slope * t) for slope in (0.1, 0.2, 0.3, 0.4, 0.5)]
    (row,) = compare(fom, orders=[1], inputs=ramps, methods=['linearized'])
    assert min(row.online_time, row.speedup) > 0
