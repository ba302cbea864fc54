import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import random_model

from pymor_lsmm import save_model

DEMOS = Path(__file__).parents[1] / 'demos'
OWN_PROCESS = 'fss.py', 'outside.py', 'scale.py', 'benchmarks/structured.py'
"""The command of the README, and the demos that start processes or set alarms."""


@pytest.mark.slow
@pytest.mark.parametrize(('command', 'expected', 'files'), [
    ('fss.py', '0.5876246686', ['fss_rom.png', 'fss_surrogate.png', 'fss_default.png']),
    ('inverter.py --signals 1 --parameters figure', '1.395413e-10', ['inverter.png']),
    ('comparison.py model.mat --orders 2', 'loewner', ['model_comparison.png', 'model_comparison.csv']),
    ('nonlinear_study.py --models rod --order 1 --methods linearized --signals 1', 'series', ['nonlinear_study.png']),
    ('nonlinear_plants.py supercapacitor --orders 3 --methods', 'low edge', ['supercapacitor.png']),
    ('benchmarks/misfit.py model.mat --orders 4 --band 0.1 10', 'above 1 in 0', ['misfit.png']),
    ('benchmarks/h2.py model.mat --orders 4 --no-examples', 'Band error over frequency-limited BT', []),
    ('benchmarks/speed.py --square 33 --cube --sweep 10', 'IRKA, tuned solver', []),
    ('benchmarks/hard.py --cells 6 --small model.mat --order 2', 'no generator', []),
    ('benchmarks/scale.py --square 10 --ladder', 'convection', []),
    ('benchmarks/outside.py --solid 4x2x2', 'strongest modes', []),
    ('structured.py --orders 2', 'sobtp', ['structured.png']),
    ('benchmarks/peak.py model.mat --orders 2 --no-examples', 'over BT', []),
    ('benchmarks/measured.py --only ring', 'ring slot', []),
    ('benchmarks/structured.py heat --orders 2', 'POD', []),
    ('benchmarks/ranks.py --cells 10', 'speed-up', []),
], ids=lambda value: value.split()[0] if isinstance(value, str) and '.py' in value else '')
@pytest.mark.filterwarnings('ignore')
def test_the_demo_runs(command, expected, files, tmp_path, monkeypatch, capsys):
    script, *arguments = command.split()
    if script.endswith(('scale.py', 'outside.py')) and sys.platform != 'linux':
        pytest.skip('It measures memory as Linux does.')
    save_model(tmp_path / 'model.mat', random_model())
    if script.endswith(OWN_PROCESS):
        result = subprocess.run([sys.executable, DEMOS / script, *arguments], cwd=tmp_path, capture_output=True,
                                text=True, env=os.environ | {'OMP_NUM_THREADS': '1'}, timeout=200)
        assert result.returncode == 0, result.stderr
        assert expected in result.stdout
    else:
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((DEMOS / script).parent)
        monkeypatch.setattr(sys, 'argv', [script, *arguments])
        runpy.run_path(str(DEMOS / script), run_name='__main__')
        assert expected in capsys.readouterr().out
    assert all((tmp_path / name).stat().st_size for name in files)
