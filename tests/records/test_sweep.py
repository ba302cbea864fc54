"""Draws of the benchmark that mixes plants, units, signals and the traits of real logs.

They cover each kind of plant and of signal, and each trait but `rest` and `feedback`, which test_experiments.py has.
The benchmark itself runs any number of draws.
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

SWEEP = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / 'demos' / 'benchmarks' / 'record_sweep.py')))

DRAWS = {
    3: 'inverse response, step, hold, missing',
    5: 'lag and resonance, noise, moving, uneven',
    7: 'two by two, tones, several',
    8: 'lag and resonance, steps, jump',
    9: 'three lags, noise, drift, hold',
    14: 'two lags, noise, drift, hold',
    16: 'resonance, binary, delay, jump, outliers',
    21: 'double lag, tones, integrator, outliers, uneven',
    23: 'lag, tones, delay, integrator',
}


@pytest.mark.slow
@pytest.mark.parametrize('seed', DRAWS)
def test_a_model_is_right_or_comes_with_a_warning_that_names_the_cause(seed):
    case = SWEEP.draw(seed)
    assert case.name == f'{seed}: {DRAWS[seed]}'
    outcome = SWEEP.fitted(case, declared=True)
    if SWEEP.faults_of(case, declared=True):
        assert SWEEP.verdict(case, outcome, declared=True) in ('within 3%', 'within 10%', 'off, cause named'), case.name
    else:
        assert outcome.error < 0.03, case.name
    if seed % 2 and case.traits & {'hold', 'delay', 'integrator'}:
        verdict = SWEEP.verdict(case, SWEEP.fitted(case, declared=False), declared=False)
        assert verdict in ('within 3%', 'within 10%', 'off, cause named'), case.name
