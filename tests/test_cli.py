"""The command pymor-lsmm."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import distance, modal_model, random_model, response, same_poles
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm import LSMMReductor, SignalGenerator, load_model, save_model, simulate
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


@pytest.mark.slow
def test_a_measured_response_is_fitted_and_drawn():
    fom, w = modal_model([-1, -0.2 + 2j]), np.geomspace(0.1, 10, 30)
    H = response(fom, 1j * w).ravel()
    np.savetxt('rig.csv', np.c_[w / (2 * np.pi), H.real, H.imag], delimiter=',', header='f,re,im')
    assert main(['reduce', 'rig.csv', '--order', '3', '--frequency-unit', 'Hz', '--output', 'rom.mat',
                 '--plot', 'fit.png']) == 0
    assert distance(LTIModel.from_mat_file('rom.mat'), fom, PROBES) < 1e-10
    assert Path('fit.png').read_bytes().startswith(b'\x89PNG')


def test_a_network_is_fitted_by_its_ports_its_kind_and_a_band_with_a_unit():
    f = np.geomspace(0.1, 10, 30)
    Z = 20 / (1 + 1j * f) + 5 * (f > 5)
    S = np.zeros((30, 2, 2), dtype=complex)
    S[:, 1, 1] = (Z - 75) / (Z + 75)
    np.savetxt('network.s2p', np.c_[f, S.reshape(30, -1).view(float)], header='MHz S RI R 75')
    command = 'reduce network.s2p --order 1 --ports 2 --kind Z --band 0 4MHz --passive --output z.mat'
    assert main(command.split()) == 0
    rom = load_model('z.mat')
    assert (rom.ports, response(rom, [2e6j * np.pi]).item()) == ('Z', pytest.approx(20 / (1 + 1j)))


@pytest.mark.slow
def test_a_second_order_file_can_keep_its_structure():
    K = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    save_model('chain.mat', SecondOrderModel.from_matrices(np.eye(6), K, K, np.eye(6, 1), np.eye(2, 6)))
    command = 'reduce chain.mat --order 3 --keep-structure --output rom.mat --plot rom.png'
    assert main(command.split()) == 0
    rom = load_model('rom.mat')
    assert type(rom) is SecondOrderModel
    assert distance(rom, load_model('chain.mat'), PROBES) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize('flags', [[], ['--nonlinear']])
def test_a_time_record_is_fitted_and_drawn(flags):
    t = np.linspace(0, 60, 200)
    u = np.sin(t) + np.sin(0.3 * t) + np.sin(2.2 * t)
    np.savetxt('rig.csv', np.c_[t, u, simulate(modal_model([-2]), t, u)[0]], delimiter=',', header='time (s),u,y')
    assert main(['reduce', 'rig.csv', '--order', '1', '--output', 'rom.mat', '--plot', 'fit.png', *flags]) == 0
    assert simulate(load_model('rom.mat'), [0, 9], 1)[0, 1] == pytest.approx(0.5, rel=1e-3)
    assert Path('fit.png').stat().st_size


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_installed_command():
    result = subprocess.run([Path(sys.executable).with_name('pymor-lsmm'), 'reduce', 'model.mat', '--order', '0'],
                            capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stderr) == (1, 'error: The order r must be a positive integer, not 0.\n')
