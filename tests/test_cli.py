"""The command pymor-lsmm."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import distance, modal_model, random_model, response, same_poles
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMReductor, SignalGenerator, save_model
from pymor_lsmm.cli import main

PROBES = [0.2j, 1j, 5j]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model('model.mat', random_model())


@pytest.mark.parametrize(('flags', 'options', 'arguments'), [
    ('--order 4', {}, {'r': 4}),
    ('--order 4 --band 0.1 3 --relative', {'band': (0.1, 3), 'weights': 'relative'}, {'r': 4}),
    ('--tol 0.2 --band 0.1 1', {'band': (0.1, 1)}, {'tol': 0.2}),
    ('--order 2 --frequencies 0 1 2 3 --poles dominant', {'generator': SignalGenerator.from_frequencies([0, 1, 2, 3])},
     {'r': 2, 'poles': 'dominant'})])
def test_reduce_gives_the_model_of_the_library(capsys, flags, options, arguments):
    assert main(f'reduce model.mat {flags} --output rom.mat'.split()) == 0
    reductor = LSMMReductor(random_model(), **options)
    assert distance(LTIModel.from_mat_file('rom.mat'), reductor.reduce(**arguments), PROBES) < 1e-6
    assert f'{reductor.report.misfit:.4g}' in capsys.readouterr().out


@pytest.mark.parametrize('poles', [' -1 -2+3j -2-3j', '=-1,-2+3i,-2-3i'])
def test_prescribed_poles(poles):
    assert main(f'reduce model.mat --poles{poles} --output rom.mat'.split()) == 0
    assert same_poles(LTIModel.from_mat_file('rom.mat').poles(), [-1, -2 + 3j, -2 - 3j])


def test_a_measured_response_is_fitted_and_drawn():
    fom, w = modal_model([-1, -0.2 + 2j]), np.geomspace(0.1, 10, 30)
    H = response(fom, 1j * w).ravel()
    np.savetxt('rig.csv', np.c_[w / (2 * np.pi), H.real, H.imag], delimiter=',', header='f,re,im')
    assert main(['reduce', 'rig.csv', '--order', '3', '--frequency-unit', 'Hz', '--output', 'rom.mat',
                 '--plot', 'fit.png']) == 0
    assert distance(LTIModel.from_mat_file('rom.mat'), fom, PROBES) < 1e-10
    assert Path('fit.png').read_bytes().startswith(b'\x89PNG')


def test_compare(capsys):
    assert main(['compare', 'model.mat', '--orders', '2', '4', '--methods', 'optimal', 'bt', '--output', 'table.csv',
                 '--plot', 'all.svg']) == 0
    assert capsys.readouterr().out.count('yes') == 4
    assert len(Path('table.csv').read_text().splitlines()) == 5
    assert '<svg' in Path('all.svg').read_text()


@pytest.mark.parametrize(('command', 'status', 'message'), [
    ('reduce none.mat --order 2', 1, 'no such file'), ('reduce model.mat', 1, '--order or --tol'),
    ('reduce model.mat --order 2 --output ./model.mat', 1, 'never overwritten'),
    ('compare model.mat --order 2 --output link.mat', 1, 'never overwritten'),
    ('reduce model.mat --order 2 --output no/rom.mat', 1, 'cannot be written'),
    ('reduce model.mat --order 2 --output rom.txt', 1, '.mat'), ('reduce model.mat --order 2 --plot a.gif', 1, '.png'),
    ('reduce model.mat --order 2 --band 3 1', 1, 'low < high'), ('reduce model.mat --poles fast', 1, 'dominant'),
    ('reduce model.mat --order two', 2, 'two'), ('shrink model.mat', 2, 'shrink')])
def test_errors_take_one_line_and_change_no_file(capsys, command, status, message):
    Path('link.mat').symlink_to('model.mat')
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(command.split()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith('error: ')
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_installed_command():
    result = subprocess.run([Path(sys.executable).with_name('pymor-lsmm'), 'reduce', 'model.mat', '--order', '0'],
                            capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stderr) == (1, 'error: The order r must be a positive integer, not 0.\n')
