import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import random_model

from pymor_lsmm import save_model

DEMOS = Path(__file__).parents[1] / 'demos'
OWN_PROCESS = 'fss.py', 'outside.py', 'scale.py', 'benchmarks/structured.py'
"""The command of the README, and the demos that start processes or set alarms."""

RUNS = {
    'fss.py --orders 30': ({r'0\.5871 +N': (0.5876, 0.5877), r'optimal +30 +N': (0.05, 0.123)},
               ['fss_rom.png', 'fss_surrogate.png', 'fss_default.png']),
    'inverter.py --signals 1 --parameters figure': ({r'series, degree 3 +N': (1.395e-10, 1.396e-10)}, ['inverter.png']),
    'comparison.py model.mat --orders 2': ({r'optimal +2 +\S+ +\S+ +N': (0.1, 0.25)},
                                           ['model_comparison.png', 'model_comparison.csv']),
    'nonlinear_study.py --models rod --order 1 --methods linearized --signals 1': (
        {r'linear fit +N': (0.01, 0.12)}, ['nonlinear_study.png']),
    'nonlinear_plants.py mains --orders 3 --methods': ({r'at order 3: N': (0.11, 0.13)}, ['mains.png']),
    'structured.py --orders 2': ({r'structured +2 +\S+ +\S+ +N': (0.25, 0.265)}, ['structured.png']),
    'records.py --linear model.mat --linear-order 4': ({r'H2 error N from the record': (0.145, 0.15)}, []),
    'circuit.py --order 1 --samples 8 --degree 2': ({r'tones: error N': (1e-3, 0.05)}, []),
    'benchmarks/misfit.py model.mat --orders 4 --band 0.1 10': ({r'peer: .* worst N': (0.5, 1)}, ['misfit.png']),
    'benchmarks/h2.py model.mat --orders 4 --no-examples': (
        {r'H2 error over .* worst N': (0.5, 1.001), r'Band error over .* worst N': (0.5, 1)}, []),
    'benchmarks/speed.py --square 33 --cube --sweep 10': ({r'direct solves: N': (0, 1e-9)}, []),
    'benchmarks/hard.py --cells 6 --small model.mat --order 2': ({r'frequencies from N': (0.09, 0.1)}, []),
    'benchmarks/scale.py --square 10 --ladder': ({r'r = 10 \| 100 .* N \|$': (0.01, 1)}, []),
    'benchmarks/outside.py --solid 4x2x2': ({r'yes \| band (?:\| \S+ ){3}\| N': (1e-5, 0.002)}, []),
    'benchmarks/peak.py model.mat --orders 2 --no-examples': (
        {r'over BT: .* worst N': (0.8, 0.84), r'report over truth: .* worst N': (0.99, 1.01)}, []),
    'benchmarks/measured.py --only ring': ({r'measured \| 4 \| N': (0.03, 0.04)}, []),
    'benchmarks/structured.py heat --orders 2': ({r'heat \| 2 \| N': (0.05, 0.2)}, []),
    'benchmarks/ranks.py --cells 10': ({r'^\| 100 .* N \|$': (0, 1e-8)}, []),
}
"""For each command: what it prints, with the range of the number N; and the files that it writes."""


def numbers_in(printed, patterns):
    return [float(re.search(pattern.replace('N', r'(\d[\d.e+-]*)'), printed, re.MULTILINE)[1]) for pattern in patterns]


@pytest.mark.slow
@pytest.mark.parametrize('command', RUNS, ids=lambda command: command.split()[0])
@pytest.mark.filterwarnings('ignore')
@pytest.mark.usefixtures('few_signals')
def test_the_demo_gives_its_figures(command, tmp_path, monkeypatch, capsys):
    expected, files = RUNS[command]
    script, *arguments = command.split()
    if script.endswith(('scale.py', 'outside.py')) and sys.platform != 'linux':
        pytest.skip('It measures memory as Linux does.')
    if script == 'circuit.py' and not shutil.which('ngspice'):
        pytest.skip('ngspice is not installed')
    save_model(tmp_path / 'model.mat', random_model())
    if script.endswith(OWN_PROCESS):
        result = subprocess.run([sys.executable, DEMOS / script, *arguments], cwd=tmp_path, capture_output=True,
                                text=True, env=os.environ | {'OMP_NUM_THREADS': '1'}, timeout=200)
        assert result.returncode == 0, result.stderr
        printed = result.stdout + result.stderr
    else:
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((DEMOS / script).parent)
        monkeypatch.setattr(sys, 'argv', [script, *arguments])
        runpy.run_path(str(DEMOS / script), run_name='__main__')
        printed = capsys.readouterr().out
    for number, (low, high) in zip(numbers_in(printed, expected), expected.values(), strict=True):
        assert low <= number <= high, printed
    assert script != 'fss.py' or 'Warning' not in printed
    assert all((tmp_path / name).stat().st_size for name in files)
