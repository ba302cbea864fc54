"""norm='hinf' together with a limit or exact points, and what the report says of it."""

from functools import cache

import pytest
from helpers import random_model

from pymor_lsmm import LSMMReductor
from pymor_lsmm.linear import peak_norm


def report_of(fom, order, **options):
    reductor = LSMMReductor(fom)
    reductor.reduce(order, **options)
    return reductor.report


@cache
def without_limit():
    fom = random_model(8)
    return fom, report_of(fom, 2, norm='hinf')


@pytest.mark.slow
@pytest.mark.parametrize('share_of_gain', [0.8, 2])
@pytest.mark.filterwarnings('ignore:The given response has the gain')
def test_the_report_has_the_peak_error_without_the_limit_and_the_steps_towards_it(share_of_gain):
    fom, free = without_limit()
    limited = report_of(fom, 2, norm='hinf', max_gain=share_of_gain * free.gain)
    assert free.unconstrained_misfit is None
    assert free.iterations > report_of(fom, 2).iterations
    assert limited.unconstrained_misfit == pytest.approx(free.misfit, rel=1e-3)
    if share_of_gain > 1:
        assert limited.misfit == limited.unconstrained_misfit
    else:
        assert limited.misfit > limited.unconstrained_misfit


@pytest.mark.slow
@pytest.mark.parametrize('options', [{}, {'exact': [0]}, {'max_gain': 0.9}])
@pytest.mark.filterwarnings('ignore:The given response has the gain')
def test_the_balanced_truncation_as_a_start_never_raises_the_peak_error(options, monkeypatch):
    fom = random_model(10, seed=3)
    if 'max_gain' in options:
        options = {'max_gain': options['max_gain'] * report_of(fom, 8).gain}
    with_start = report_of(fom, 3, norm='hinf', **options).peak_error
    monkeypatch.setattr(peak_norm, '_balanced_truncation', lambda response, order: [])
    assert with_start <= report_of(fom, 3, norm='hinf', **options).peak_error
