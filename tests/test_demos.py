"""Each demo runs on a small case, prints the expected figures, and writes its files."""

import multiprocessing
import re
import runpy
import shutil
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers import random_model

from pymor_lsmm import LSMMReductor, save_model
from pymor_lsmm.models.examples import space_structure

DEMOS = Path(__file__).parents[1] / 'demos'


class Run(NamedTuple):
    """A command and the files that it writes. `prints` has patterns of its output, each with the range of its N."""

    command: str
    prints: dict[str, tuple[float, float]]
    files: tuple[str, ...] = ()

    @property
    def script(self):
        return self.command.split()[0]


RUNS = [
    Run('fss.py --orders 2',
        prints={r'0\.5871 +N': (0.5876, 0.5877), r'optimal +2 +N': (0.571, 0.573)},
        files=('fss_rom.png', 'fss_surrogate.png', 'fss_default.png')),
    Run('inverter.py --signals 1 --quick --parameters figure',
        prints={r'series, degree 3 +N': (1.395e-10, 1.396e-10)},
        files=('inverter.png',)),
    Run('comparison.py model.mat --orders 2',
        prints={r'optimal +2 +\S+ +\S+ +N': (0.1, 0.25)},
        files=('model_comparison.png', 'model_comparison.csv')),
    Run('nonlinear_study.py --models rod --size 6 --order 1 --methods linearized --samples 12 --signals 1 --format svg',
        prints={r'linear fit +N': (0.01, 0.12)},
        files=('nonlinear_study.svg',)),
    Run('nonlinear_plants.py mains --orders 3 --methods --format pdf --folder new',
        prints={r'at order 3: N': (0.11, 0.13)},
        files=('new/mains.pdf',)),
    Run('discretizers.py --models burgers --size 4 --order 2 --methods POD-DEIM',
        prints={r'POD-DEIM +N': (0.065, 0.075)}),
    Run('structured.py --orders 2',
        prints={r'structured +2 +\S+ +\S+ +N': (0.25, 0.265)},
        files=('structured.png',)),
    Run('records.py --linear small.mat --linear-order 2 --linear-records 1 --linear-length 2000',
        prints={r'H2 error N from the record': (0.358, 0.37)}),
    Run('circuit.py --sections 2 --order 1 --samples 8 --degree 2',
        prints={r'tones: error N': (1e-3, 0.05)}),
    Run('benchmarks/misfit.py model.mat --orders 4 --band 0.1 10 --format svg',
        prints={r'peer: .* worst N': (0.5, 1)},
        files=('misfit.svg',)),
    Run('benchmarks/h2.py model.mat --orders 4 --no-examples',
        prints={r'H2 error over .* worst N': (0.5, 1.001), r'Band error over .* worst N': (0.5, 1)}),
    # The few factorizations show that this square is large enough to get a surrogate.
    Run('benchmarks/speed.py --square 21 --cube --sweep 10 --repeats 1',
        prints={r'direct solves: N': (0, 1e-9), r'LSMM, 100 frequencies (?:\| \S+ ){3}\| N': (1, 10)}),
    Run('benchmarks/hard.py --cells 6 --small model.mat --order 2 --repeats 1',
        prints={r'frequencies from N': (0.09, 0.1)}),
    Run('benchmarks/scale.py --square 10 --ladder',
        prints={r'r = 10 \| 100 .* N \|$': (0.01, 1)}),
    Run('benchmarks/outside.py --solid 4x2x2 --repeats 1',
        prints={r'yes \| band (?:\| \S+ ){3}\| N': (1e-5, 0.002)}),
    Run('benchmarks/peak.py model.mat --orders 2 --no-examples',
        prints={r'over BT: .* worst N': (0.8, 0.84), r'report over truth: .* worst N': (0.99, 1.01)}),
    Run('benchmarks/measured.py --only ring',
        prints={r'measured \| 4 \| N': (0.03, 0.04)}),
    Run('benchmarks/structured.py heat --orders 2',
        prints={r'heat \| 2 \| N': (0.05, 0.2)}),
    Run('benchmarks/ranks.py --cells 10',
        prints={r'^\| 100 .* N \|$': (0, 1e-8)}),
]


def number_in(printed, pattern):
    match = re.search(pattern.replace('N', r'(\d[\d.e+-]*)'), printed, re.MULTILINE)
    assert match, printed
    return float(match[1])


@pytest.fixture
def _rough_simulations(monkeypatch):
    """The demos print errors to two digits, which looser runs give too. Online times come from the start of a run."""
    monkeypatch.setattr('pymor_lsmm.simulation.simulate.TOLERANCE', 1e-3)
    monkeypatch.setattr('pymor_lsmm.study.online.PATIENCE', 0.05)


@pytest.mark.slow
@pytest.mark.parametrize('run', RUNS, ids=lambda run: run.script)
@pytest.mark.usefixtures('few_signals', 'short_signals', 'coarse_runs', '_rough_simulations')
def test_the_demo_gives_its_figures(run, tmp_path, monkeypatch, capfd):
    if run.script in ('benchmarks/scale.py', 'benchmarks/outside.py') and sys.platform != 'linux':
        pytest.skip('It measures memory as Linux does.')
    if run.script == 'circuit.py' and not shutil.which('ngspice'):
        pytest.skip('ngspice is not installed')
    if run.script == 'benchmarks/outside.py':  # A spawned process would take seconds to import the package again.
        fork = multiprocessing.get_context('fork')
        monkeypatch.setattr(multiprocessing, 'get_context', lambda method=None: fork)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend((DEMOS / run.script).parent)
    monkeypatch.setattr(sys, 'argv', run.command.split())
    save_model('model.mat', random_model())
    save_model('small.mat', random_model(4))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        warnings.simplefilter('ignore', DeprecationWarning)  # Python does not show those of libraries.
        runpy.run_path(str(DEMOS / run.script), run_name='__main__')
    printed, logged = capfd.readouterr()

    for pattern, (low, high) in run.prints.items():
        assert low <= number_in(printed, pattern) <= high, printed
    assert all(Path(name).stat().st_size for name in run.files)
    if run.script == 'fss.py':  # This is the command of the README.
        assert not caught
        assert 'Warning' not in printed + logged


def test_the_default_beats_balanced_truncation_at_the_highest_order_of_the_first_demo():
    """Balanced truncation has the relative H2 error 0.1231 there."""
    fom = space_structure()
    rom = LSMMReductor(fom).reduce(30)
    assert 0.05 <= (fom - rom).h2_norm() / fom.h2_norm() <= 0.123
