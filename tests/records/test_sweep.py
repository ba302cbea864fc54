"""A few dozen draws of the benchmark that mixes plants, units, signals and the traits of real logs."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

SWEEP = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / 'demos' / 'benchmarks' / 'record_sweep.py')))


@pytest.mark.slow
@pytest.mark.parametrize('seed', range(24))
def test_a_model_is_right_or_comes_with_a_warning_that_names_the_cause(seed):
    case = SWEEP.draw(seed)
    outcome = SWEEP.fitted(case, declared=True)
    if SWEEP.faults_of(case, declared=True):
        assert SWEEP.verdict(case, outcome, declared=True) in ('within 3%', 'within 10%', 'off, cause named'), case.name
    else:
        assert outcome.error < 0.03, case.name
    if seed % 2 and case.traits & {'hold', 'delay', 'integrator'}:
        verdict = SWEEP.verdict(case, SWEEP.fitted(case, declared=False), declared=False)
        assert verdict in ('within 3%', 'within 10%', 'off, cause named'), case.name
