"""Subcircuits, as ngspice runs them."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import modal_model, random_model, relative, response
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm import LSMMError, load_model, save_model, simulate
from pymor_lsmm.cli import main
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.operating_point import with_delay, with_operating_point
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model

needs_ngspice = pytest.mark.skipif(not shutil.which('ngspice'), reason='ngspice is not installed')
DATA = Path(__file__).parents[2] / 'data'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(circuit, analysis, **options):
    Path('deck.cir').write_text(f'test\n.include rom.cir\n{circuit}\n{analysis}\n.end\n')
    result = subprocess.run(['ngspice', '-b', '-r', 'out.raw', 'deck.cir'], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stdout + result.stderr
    return load_model('out.raw', **options)


def printed(circuit, command, vector):
    """The values of a real vector after an analysis, as ngspice writes them itself."""
    Path('deck.cir').write_text(f'test\n.include rom.cir\n{circuit}\n.control\nset numdgt=15\n{command}\n'
                                f'wrdata out.txt {vector}\nquit\n.endc\n.end\n')
    Path('out.txt').unlink(missing_ok=True)
    result = subprocess.run(['ngspice', '-b', 'deck.cir'], capture_output=True, text=True, timeout=60)
    assert Path('out.txt').exists(), result.stdout + result.stderr
    return np.loadtxt('out.txt', ndmin=2).T


def lag(gain, time_constant):
    return LTIModel.from_matrices(-np.eye(1) / time_constant, np.eye(1) / time_constant, gain * np.eye(1))


def sweep(rate):
    return f'.ac dec 7 {rate / 300} {rate * 3}'


def rescaled(model, rate, gain=1):
    A, B, C, D, _ = model.to_abcde_matrices('dense')
    return LTIModel.from_matrices(rate * A, rate * B, gain * C, None if D is None else gain * D)


SQUARE = LTIModel.from_matrices(-np.diag([1.0, 2, 5]) + 3 * (np.eye(3, k=1) - np.eye(3, k=-1)), np.eye(3, 2) + 0.1,
                                np.eye(2, 3) / 2, np.array([[0.3, 0.1], [-0.2, 0.1]]))
LINEAR = {
    'millihertz': (rescaled(random_model(), 1e-3, 1e9), 1e-3),
    '100 GHz': (rescaled(modal_model([-0.001 + 1j, -0.3 + 2j, -0.05]), 6e11, 1e-9), 6e11),
    'repeated poles': (LTIModel.from_matrices(np.eye(6, k=-1) - np.eye(6), np.eye(6, 1), np.ones((1, 6))), 1),
    'integrator and unstable pole': (modal_model([0, 0.5, -1 + 1j]), 1),
    'second order': (SecondOrderModel.from_matrices(np.diag([1e-3, 2e-3]), np.eye(2) / 10, np.array(
        [[2e3, -1e3], [-1e3, 1e3]]), np.eye(2, 1), np.eye(2)), 1e3),
    'feedthrough': (SQUARE, 1)}


@needs_ngspice
@pytest.mark.parametrize('name', LINEAR)
def test_a_signal_block_has_the_response_of_its_model(name):
    model, rate = LINEAR[name]
    save_model('rom.cir', model)
    outputs = [f'y{k}' for k in range(model.dim_output)]
    found = run(f'v1 a 0 dc 0 ac 1\nx1 {"0 " * (model.dim_input - 1)}a {" ".join(outputs)} rom', sweep(rate),
                outputs=[f'v({y})' for y in outputs])
    assert relative(found.H[:, :, 0], response(model, found.s)[:, :, -1]) < 1e-8
    gains = [abs(float(line.split()[-1])) for line in Path('rom.cir').read_text().splitlines() if line.startswith('Gx')]
    assert max(gains) < 1e3


@needs_ngspice
@pytest.mark.parametrize('kind', ['S', 'Z', 'Y'])
def test_ports_obey_the_definition_of_their_parameters(kind):
    reference = np.array([50.0, 75])
    save_model('rom.cir', SQUARE, ports=kind, reference=reference if kind == 'S' else None)
    found = run('v1 s 0 dc 0 ac 1\nr1 s a 20\nr2 b 0 3\nx1 a b rom', sweep(1), outputs=['v(a)', 'v(b)'])
    V = found.H
    I = (np.eye(2, 1) - V) / np.array([[20], [3]])
    waves = [(V + sign * reference[:, None] * I) / np.sqrt(reference[:, None]) for sign in (1, -1)]
    cause, effect = {'S': waves, 'Z': (I, V), 'Y': (V, I)}[kind]
    assert relative(response(SQUARE, found.s) @ cause, effect) < 1e-8


@needs_ngspice
@pytest.mark.parametrize('kind', ['S', 'Z', 'Y'])
@pytest.mark.parametrize(('command', 'vector'), [
    ('op', 'v(a)'), ('dc v1 -1 1 0.5', 'v(a)'), ('ac dec 3 1k 1g', 'mag(v(a))'),
    ('tran 0.1n 40n 0 0.02n\nlinearize', 'v(a)'), ('noise v(a) v1 dec 3 1k 1g\nsetplot noise1', 'onoise_spectrum')],
    ids=['op', 'dc', 'ac', 'tran', 'noise'])
def test_a_port_acts_as_its_circuit_without_the_noise_in_every_analysis(kind, command, vector):
    """The circuit is 100 ohms in series with 10 kilohms and 1 pF in parallel."""
    def one_port(pole, residue, constant):
        return LTIModel.from_matrices(pole * np.eye(1), np.eye(1), residue * np.eye(1), constant * np.eye(1))

    # Z = 100 + 1e12 / (s + 1e8), Y = 1 / Z, and S = 1 - 150 / (Z + 75).
    model = {'Z': one_port(-1e8, 1e12, 100), 'Y': one_port(-1e8 - 1e10, -1e8, 0.01),
             'S': one_port(-1e8 - 1e12 / 175, 150e12 / 175**2, 1 - 150 / 175)}[kind]
    save_model('rom.cir', model, ports=kind, reference=75 if kind == 'S' else None)
    source = 'v1 s 0 dc 2 ac 1 sin(2 1 50meg)\nr1 s a 5k\n'
    found = printed(source + 'x1 a rom', command, vector)
    wanted = printed(source + 'r2 a b 100 noisy=0\nr3 b 0 10k noisy=0\nc1 b 0 1p', command, vector)
    assert relative(found[1], wanted[1]) < (1e-5 if 'tran' in command else 1e-10)


@needs_ngspice
def test_a_polynomial_model_has_its_steady_states_and_their_linearization():
    """x' = u - x - x^3 and y = 3 + x^2 rest at x = 1 for u = 2, whatever the initial state is."""
    field = PolynomialField(np.array([[1, 0], [0, 1], [3, 0]]), np.array([[-1.0, 1, -1]]), np.zeros(1), 1, 100)
    output = PolynomialOperator(np.array([[2]]), np.ones((1, 1)), np.zeros(1), np.array([3.0]))
    save_model('rom.cir', polynomial_model(field, output, np.array([0.3]), T=1,
                                           time_stepper=ImplicitEulerTimeStepper(9)))
    circuit = 'v1 a 0 dc 2 ac 1\nx1 a y rom\n.options reltol=1e-9'
    assert printed(circuit, 'op', 'v(y)')[1] == pytest.approx([4])
    assert printed(circuit, 'dc v1 2 10 8', 'v(y)')[1] == pytest.approx([4, 7])
    found = run(circuit, sweep(4), outputs='v(y)')
    assert relative(found.H.ravel(), 2 / (found.s + 4)) < 1e-6
    assert printed(circuit, 'noise v(y) v1 dec 1 0.01 10\nsetplot noise1', 'onoise_spectrum')[1].max() < 1e-20
    assert not re.search(r'(?m)^B', Path('rom.cir').read_text())


@needs_ngspice
def test_a_signal_block_of_high_gain_makes_no_noise():
    save_model('rom.cir', with_operating_point(with_delay(lag(1e6, 1), [0.5]), [1], [2]))
    noise = printed('v1 a 0 dc 0 ac 1\nx1 a y rom', 'noise v(y) v1 dec 1 0.01 10\nsetplot noise1', 'onoise_spectrum')
    assert noise[1].max() < 1e-15


INTEGRATING = {
    'single': (np.diag([0.0, -1]), np.ones((2, 1)), np.ones((1, 2)), lambda t: t + 1 - np.exp(-t)),
    'double': (np.eye(2, k=1), np.eye(2)[:, 1:], np.eye(1, 2), lambda t: t**2 / 2)}


@needs_ngspice
@pytest.mark.parametrize('angle', [0, 0.7])
@pytest.mark.parametrize('name', INTEGRATING)
def test_a_block_that_integrates_starts_at_rest(name, angle):
    """In rotated coordinates, rounding moves its poles away from zero."""
    A, B, C, step_response = INTEGRATING[name]
    Q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    model = LTIModel.from_matrices(Q @ A @ Q.T, Q @ B, C @ Q.T)
    save_model('rom.cir', model)
    t, y = printed('v1 a 0 1\nx1 a y rom', 'tran 0.01 3', 'v(y)')
    assert np.abs(y - step_response(t)).max() < 1e-4
    found = run('v1 a 0 dc 1 ac 1\nx1 a y rom', sweep(1), outputs='v(y)')
    assert relative(found.H, response(model, found.s)) < 1e-8


@needs_ngspice
def test_feedback_gives_an_integrator_its_operating_point():
    save_model('rom.cir', LTIModel.from_matrices(*INTEGRATING['single'][:3]))
    assert printed('v1 a 0 3\ne1 b 0 a y 1\nx1 b y rom', 'op', 'v(y)')[1] == pytest.approx([3])


@needs_ngspice
def test_a_block_keeps_its_delays_and_works_in_absolute_values():
    """y = 21 + 0.7 / (2s + 1) (u1(t - 1.5) - 10) + 0.2 / (2s + 1) (u2 + 4)."""
    model = LTIModel.from_matrices(-np.eye(1) / 2, np.array([[0.35, 0.1]]), np.eye(1))
    save_model('rom.cir', with_operating_point(with_delay(model, [1.5, 0]), [10, -4], [21]))
    circuit = 'v1 a 0 dc 10 ac 1 pwl(0 10 1 10 1.0001 60)\nv2 b 0 -4\nx1 a b y rom'
    assert printed(circuit, 'op', 'v(y)')[1] == pytest.approx([21])
    assert printed(circuit, 'dc v2 -4 6 10', 'v(y)')[1] == pytest.approx([21, 23])
    found = run(circuit, sweep(1), outputs='v(y)')
    assert relative(found.H.ravel(), 0.7 * np.exp(-1.5 * found.s) / (2 * found.s + 1)) < 1e-8
    t, y = printed(circuit, 'tran 0.001 8', 'v(y)')
    assert np.abs(y - 21 - 35 * (1 - np.exp(-(t - 2.5).clip(0) / 2))).max() < 0.01


@needs_ngspice
def test_a_port_keeps_its_operating_point():
    """A cell of 3.6 V at a current of 0.5 A, with a resistance of 0.1 ohms."""
    save_model('rom.cir', with_operating_point(lag(0.1, 1), [0.5], [3.6]), ports='Z')
    assert printed('i1 0 a 0\nx1 a rom', 'dc i1 0.5 1.5 1', 'v(a)')[1] == pytest.approx([3.6, 3.7])


def test_elements_are_plain_and_grow_like_order_times_ports():
    save_model('rom.cir', msd_example(60, 2), ports='Y')
    lines = [line for line in Path('rom.cir').read_text().splitlines() if line[0] not in '*.']
    assert {line[0] for line in lines} <= set('RCEFGHV')
    assert len(lines) < 60 * (4 + 2 * 2) + 20


def beyond_the_wall():
    field = PolynomialField(np.array([[1, 0], [0, 1], [3, 0]]), np.array([[-1.0, 1, 2]]), np.array([300.0]), 5, 1.5)
    output = PolynomialOperator(np.array([[1, 0], [1, 1]]), np.array([[2, 0.5]]), np.array([0, 300.0]), np.array([7.0]),
                                dim_input=1)
    return polynomial_model(field, output, np.array([-0.4]), T=1, time_stepper=ImplicitEulerTimeStepper(9)), 300, 1


@needs_ngspice
@pytest.mark.filterwarnings('ignore:The reduced state has left')
@pytest.mark.parametrize('name', ['wall', *sorted(path.name for path in DATA.glob('polynomial_format_*.mat'))])
def test_a_polynomial_model_runs_as_simulate_runs_it(name):
    model, level, peak = beyond_the_wall() if name == 'wall' else (load_model(DATA / name), 0, 0.1)
    if model.parametric:
        with pytest.raises(LSMMError, match='parameters has no netlist'):
            save_model('rom.cir', model)
        return
    save_model('rom.cir', model)
    pins = ' '.join(['a'] * model.dim_input + [f'y{k}' for k in range(model.dim_output)])
    t, _, y = run(f'v1 a 0 sin({level} {peak} 0.2)\nx1 {pins} rom\n.options reltol=1e-6', '.tran 0.01 10 0 0.005',
                  inputs='v(a)', outputs='v(y0)')
    wanted = simulate(model, t[::20], lambda t: np.full(model.dim_input, level + peak * np.sin(0.4 * np.pi * t)))[0]
    assert np.abs(y[0, ::20] - wanted).max() < 1e-4 * np.ptp(wanted)


@pytest.mark.slow
@needs_ngspice
def test_one_command_gives_a_passive_network_that_stays_bounded():
    f = np.linspace(0.05, 2, 60)
    S = 1.3 * response(SQUARE, 3j * f) / np.linalg.norm(response(SQUARE, 3j * f), 2, axis=(1, 2)).max()
    rows = np.c_[f, np.ascontiguousarray(S.mT).reshape(len(f), -1).view(float)]
    np.savetxt('network.s2p', rows, header='GHz S RI R 75')
    command = 'reduce network.s2p --order 3 --passive --fit-feedthrough --output rom.cir --plot all.png'
    assert main(command.split()) == 0
    assert 'The reference is 75 ohms' in Path('rom.cir').read_text()
    for end in ('r2 b 0 1e9', 'r2 b 0 1e-6', 'l2 b 0 5n\nc2 b 0 2p'):
        record = run(f'i1 0 a pwl(0 0 0.1n 1m 0.2n 0)\nc1 a 0 1p\n{end}\nx1 a b rom', '.tran 0.02n 100n', inputs='v(b)',
                     outputs='v(a)')
        assert np.abs(record.y[0, record.t > 9e-8]).max() < np.abs(record.y[0, record.t < 1e-8]).max()


@pytest.mark.parametrize(('name', 'wanted'), [
    ('2 port (fit).v2.cir', 'model_2_port__fit__v2'), ('x;y$.SP', 'x_y_'), ('a\n.control.lib', 'a__control')])
def test_a_file_name_becomes_only_a_name(name, wanted):
    save_model(name, SQUARE)
    assert re.findall(r'(?m)^\..*', Path(name).read_text()) == [f'.subckt {wanted} u1 u2 y1 y2', f'.ends {wanted}']


@needs_ngspice
def test_subcircuits_with_reserved_foreign_and_long_names_work_side_by_side():
    stems = ['gnd', 'params', 'temper', 'time', 'x1', 'u1', '滤波', '天线', 'a' * 70 + '1', 'a' * 70 + '2']
    circuit = 'v1 a 0 1'
    for gain, stem in enumerate(stems, start=1):
        save_model(f'{stem}.cir', lag(gain, 1))
        text = Path(f'{stem}.cir').read_text()
        circuit += f'\n{text}xa{gain} a b{gain} {re.search(r"[.]subckt ([^ ]+)", text)[1]}'
    Path('rom.cir').touch()
    gains = list(range(1, len(stems) + 1))
    assert printed(circuit, 'op', ' '.join(f'v(b{gain})' for gain in gains))[1::2, 0] == pytest.approx(gains)


@pytest.mark.parametrize(('model', 'options', 'message'), [
    (SQUARE.with_(sampling_time=0.1), {}, 'discrete time'), (SQUARE, {'ports': 'H'}, "'S', 'Z' or 'Y'"),
    (SQUARE, {'ports': 'S', 'reference': [1, 2, 3]}, 'each of the 2 ports'), (SQUARE, {'reference': 50}, "only 'S'"),
    (LINEAR['second order'][0], {'ports': 'Z'}, 'as many outputs'),
    (LTIModel.from_matrices(-np.eye(2), np.eye(2), np.eye(2), E=np.diag([1.0, 0])), {}, 'singular E')])
def test_what_has_no_netlist_is_refused_by_name(model, options, message):
    with pytest.raises(LSMMError, match=message):
        save_model('rom.cir', model, **options)
    assert not list(Path().iterdir())
