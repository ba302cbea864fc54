"""The command pymor-lsmm."""

import io
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from helpers import distance, modal_model, random_model, response, same_poles
from pymor.core.logger import ColoredFormatter
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm import LSMMReductor, SignalGenerator, load_model, save_model, simulate
from pymor_lsmm.cli import main
from pymor_lsmm.cli.pictures import outputs_from_rest
from pymor_lsmm.models.operating_point import delay_of, operating_point_of, with_delay, with_operating_point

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


def test_several_records_without_times_are_fitted_together(capsys):
    t = np.arange(200) / 4
    for name, u in (('slow.csv', np.sin(0.3 * t) + np.sin(t)), ('fast.csv', np.sin(2.2 * t) + np.sin(3 * t))):
        np.savetxt(name, np.c_[u, simulate(modal_model([-2]), t, u)[0]], delimiter=',', header='u,y')
    assert main(shlex.split('reduce slow.csv fast.csv --sampling-time 0.25 --order 1 --output rom.mat')) == 0
    assert '400 samples' in capsys.readouterr().out
    assert load_model('rom.mat').poles() == pytest.approx([-2], rel=0.02)


def write_record(name, t, u, y):
    np.savetxt(name, np.c_[t, u, y], delimiter=',', header='time (s),u,y')


@pytest.mark.slow
@pytest.mark.parametrize('delay', ['auto', '3'])
def test_a_step_test_gives_its_lag_its_dead_time_and_its_operating_point(capsys, delay):
    t = np.arange(120) / 2
    y = 21 + 35 * (1 - np.exp(-(t - 3).clip(0) / 8))
    write_record('step.csv', t, np.full(120, 50), np.where(t == 20, np.nan, y))
    assert main(shlex.split('reduce step.csv --order 1')) == 1
    assert '--rest' in capsys.readouterr().err
    assert main(shlex.split(f'reduce step.csv --order 1 --rest 0 --delay {delay} --output rom.mat --plot rom.png')) == 0
    rom = load_model('rom.mat')
    assert delay_of(rom) == pytest.approx([3], rel=1e-3)
    assert outputs_from_rest(rom, t, np.full((1, 120), 50), hold=False)[0] == pytest.approx(y, rel=1e-3)


def test_an_integrator_under_a_held_input():
    t = np.arange(200) / 5
    u = np.r_[np.zeros(5), np.repeat(np.random.default_rng(0).choice([-1.0, 1], 65), 3)]
    write_record('axis.csv', t, u, simulate(modal_model([0, -3]), t, u, hold=True)[0])
    assert main(shlex.split('reduce axis.csv --order 2 --hold --unstable --output rom.mat')) == 0
    assert np.sort(load_model('rom.mat').poles().real) == pytest.approx([-3, 0], abs=1e-4)


@pytest.mark.parametrize('hold', [False, True])
def test_the_plotted_outputs_have_the_delay_and_the_operating_point_of_the_model(hold):
    """The input is 1 above its operating point from the start, and jumps by 2 more at the repeated time 11."""
    rom = with_operating_point(with_delay(modal_model([-2]), [0.35]), [5], [21])
    t = 10 + np.r_[np.linspace(0, 1, 6), np.linspace(1, 3, 11)]
    u = np.r_[np.full(6, 6.0), np.full(11, 8.0)]
    first, second = ((1 - np.exp(-2 * (t - start - 0.35).clip(0))) / 2 for start in (10, 11))
    assert outputs_from_rest(rom, t, u[None], hold=hold)[0] == pytest.approx(21 + first + 2 * second, abs=1e-5)


def test_a_model_keeps_its_delay_and_its_operating_point():
    save_model('plant.mat', with_operating_point(with_delay(random_model(), [3]), [5], [21]))
    assert main(shlex.split('reduce plant.mat --order 2 --output rom.mat')) == 0
    rom = load_model('rom.mat')
    assert list(np.ravel([delay_of(rom), *operating_point_of(rom)])) == [3, 5, 21]


def test_c_code_is_that_of_the_library():
    assert main(shlex.split('reduce model.mat --order 2 --kind Z --output rom.c --step 0.01')) == 0
    written = [Path(name).read_text() for name in ('rom.c', 'rom.h')]
    save_model('rom.c', LSMMReductor(load_model('model.mat')).reduce(2), step=0.01)
    assert written == [Path(name).read_text() for name in ('rom.c', 'rom.h')]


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
    ('reduce model.mat --order 2 --output rom.c', 1, '--step'), ('reduce model.mat --order 2 --step 1', 1, 'rom.c'),
    ('reduce model.mat link.mat --order 2', 1, 'Only time records'), ('reduce model.mat --order 2 --hold', 1, 'drop'),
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


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_redirected_summary_is_plain_while_the_terminal_shows_the_spinner(monkeypatch):
    monkeypatch.setenv('TERM', 'xterm-256color')
    with redirect_stdout(io.StringIO()) as file, redirect_stderr(Terminal()) as terminal:
        assert main(shlex.split('reduce model.mat --order 2')) == 0
    assert 'Working' in terminal.getvalue()
    assert 'misfit' in file.getvalue()
    assert '\x1b' not in file.getvalue()


class FormatterForTerminal(ColoredFormatter):
    """As pyMOR sets it up if standard output is a terminal, which it asks of the operating system."""

    def __init__(self):
        super().__init__()
        self.use_color = True


def test_a_redirected_log_is_plain_although_the_summary_goes_to_a_terminal(monkeypatch):
    monkeypatch.setattr('pymor.core.logger.ColoredFormatter', FormatterForTerminal)
    with redirect_stdout(Terminal()), redirect_stderr(io.StringIO()) as file:
        assert main(shlex.split('reduce model.mat --order 2')) == 0
    assert 'misfit' in file.getvalue()
    assert '\x1b' not in file.getvalue()


def test_each_call_in_one_process_logs_its_progress(capsys):
    for _ in range(2):
        assert main(shlex.split('reduce model.mat --order 1')) == 0
        assert 'misfit' in capsys.readouterr().err
