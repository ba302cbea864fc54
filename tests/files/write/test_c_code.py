"""The generated C is compiled with all warnings as errors, and run against SciPy."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.signal
from helpers import random_matrices, relative
from polynomial_models import CASES, cart, error_of, model_of, parametric, ringing, stiff
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm import LSMMError, load_model, save_model
from pymor_lsmm.models.operating_point import with_delay, with_operating_point
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model

STEP = 0.1
TIMES = STEP * np.arange(61)
NOISE = np.random.default_rng(0).uniform(-1, 1, len(TIMES))
LAG = LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1))


class Compiled:
    def __init__(self, folder, model, step=STEP, stem='rom', prefix='rom'):
        if not shutil.which('gcc'):
            pytest.skip('There is no C compiler.')
        source = folder / f'{stem}.c'
        save_model(source, model, step=step)
        subprocess.run(['gcc', '-std=c99', '-pedantic', '-O2', '-Wall', '-Wextra', '-Wshadow', '-Werror', '-shared',
                        '-fPIC', source, '-o', folder / 'rom.so', '-lm'], check=True)
        self.library = ctypes.CDLL(str(folder / 'rom.so'))
        self.prefix = prefix
        self.header = source.with_suffix('.h').read_text()
        self.sizes = {name: int(size) for name, size in re.findall(rf'{prefix}_(\w+) = (\d+)', self.header)}
        self.x = np.full(self.sizes['states'], np.nan)
        getattr(self.library, f'{prefix}_init')(self.x.ctypes)

    def call(self, name, u, *results):
        inputs = np.array(u, dtype=float, ndmin=1)
        function = getattr(self.library, f'{self.prefix}_{name}')
        return function(self.x.ctypes, inputs.ctypes, *(r.ctypes for r in results))

    def run(self, U):
        outputs = np.empty((len(U), self.sizes['outputs']))
        for u, y in zip(U, outputs, strict=True):
            self.call('output', u, y)
            assert self.call('step', u) == 0
        return outputs.T


@pytest.mark.parametrize('build', CASES)
def test_a_polynomial_model_follows_its_equations(build, tmp_path):
    case = build()
    code = Compiled(tmp_path, case.rom)
    U = [[u, *(case.mu or {}).get('k', [])] for u in NOISE]
    assert error_of(code.run(U), case.solution(TIMES, NOISE, hold=True)) < 1e-3
    rate = np.empty(len(code.x))
    code.call('derivative', U[0], rate)
    assert rate == pytest.approx(case.rate(code.x, NOISE[0]), rel=1e-9)
    assert code.call('in_range', U[0]) == 1


def test_a_step_that_is_a_trillion_time_constants_long_is_stable(tmp_path):
    y = Compiled(tmp_path, stiff(1e13).rom).run(NOISE)
    assert error_of(y, stiff(1e7).solution(TIMES, NOISE, hold=True)) < 1e-3


def test_the_range_is_stated_and_checked_and_bad_inputs_leave_the_state_alone(tmp_path):
    save_model(tmp_path / 'cart.mat', cart().rom)
    code = Compiled(tmp_path, load_model(tmp_path / 'cart.mat'))
    assert 'from -4 to 4: the input u[0]' in code.header
    assert [code.call('in_range', u) for u in (4, 4.1, np.nan)] == [1, 0, 0]
    assert code.call('step', np.nan) == 2
    assert not code.x.any()
    code.run(np.ones(300))
    assert code.call('in_range', 1) == 0


def test_the_wall_bounds_the_state(tmp_path):
    code = Compiled(tmp_path, model_of({(3, 0): [1], (0, 1): [1]}, {(1,): [1]}, [0], radius=2))
    x = code.run(np.ones(50))[0, -1] - 300
    assert x**3 + 1 == pytest.approx((x / 2) ** 16 * x)


def test_a_linear_model_is_exact_about_its_operating_point(tmp_path):
    A, B, C = random_matrices(6, 2, 3)
    D = np.ones((3, 2))
    model = with_operating_point(LTIModel.from_matrices(2 * A, 2 * B, C, D, 2 * np.eye(6)), [5, 6], [1, 2, 3])
    U = np.column_stack([NOISE, NOISE**2])
    code = Compiled(tmp_path, model)
    exact = scipy.signal.lsim((A, B, C, D), U, TIMES, interp=False)[1] + [1, 2, 3]
    assert relative(code.run(U + np.array([5, 6])), exact.T) < 1e-12
    rate = np.empty(6)
    code.call('derivative', [6, 6], rate)
    assert relative(rate, A @ code.x + B[:, 0]) < 1e-12
    assert code.call('step', [np.inf, 0]) == 2


def test_a_discrete_model_has_its_own_step_and_no_derivative(tmp_path):
    A, B, C = random_matrices(4)
    code = Compiled(tmp_path, LTIModel.from_matrices(A / 9, B, C, sampling_time=STEP), step=None)
    assert relative(code.run(NOISE), scipy.signal.dlsim((A / 9, B, C, 0, STEP), NOISE)[1].T) < 1e-13
    assert 'derivative' not in code.header


def test_a_second_order_model_under_a_name_that_is_no_identifier(tmp_path):
    model = SecondOrderModel.from_matrices(*np.array([2.0, 0, 8, 1, 1])[:, None, None])
    code = Compiled(tmp_path, model, stem='2 mass-model', prefix='model_2_mass_model')
    assert relative(code.run(np.full(len(TIMES), 8)), [1 - np.cos(2 * TIMES)]) < 1e-12


def test_a_series_model_is_exact(tmp_path):
    output = PolynomialOperator(np.array([[1], [3]]), np.array([[1.0, 2]]), np.array([0.5]), np.ones(1))
    rom = polynomial_model((-np.eye(1), np.eye(1)), output, T=1, time_stepper=ImplicitEulerTimeStepper(1))
    deviation = 0.5 * (1 - np.exp(-TIMES))
    assert relative(Compiled(tmp_path, rom).run(np.ones(len(TIMES))), [1 + deviation + 2 * deviation**3]) < 1e-12


def test_names_stay_in_their_comments_and_nothing_is_writable(tmp_path):
    name = '*/ int leaked; /* \\\n??/ $name ü'
    code = Compiled(tmp_path, parametric(name).rom.with_(name=name))
    assert code.sizes == {'states': 1, 'inputs': 3, 'outputs': 1}
    subprocess.run(['gcc', '-c', 'rom.c'], cwd=tmp_path, check=True)
    symbols = subprocess.run(['nm', '-P', 'rom.o'], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert not re.search(r'^\S+ [BbCDdGg] |alloc|leaked', symbols, re.MULTILINE)


@pytest.mark.parametrize(('name', 'model', 'options', 'message'), [
    ('rom.c', LAG, {}, 'step='), ('rom.c', LAG, {'step': -1}, 'positive'), ('rom.mat', LAG, {'step': 1}, 'Only C'),
    ('rom.c', LAG.with_(sampling_time=0.5), {'step': 1}, 'discrete'), ('ü.c', LAG, {'step': 1}, 'ASCII'),
    ('rom.c', LAG.with_(A=-LAG.A), {'step': 1e3}, 'shorter step'), ('rom.c', LAG, {'step': 1, 'ports': 'Z'}, 'ports'),
    ('rom.c', with_delay(LAG, [1]), {'step': 1}, 'dead time'), ('rom.c', ringing().rom, {'step': 50}, 'at most 8')])
def test_what_cannot_be_exported_is_refused_and_leaves_no_file(name, model, options, message, tmp_path):
    with pytest.raises(LSMMError, match=message):
        save_model(tmp_path / name, model, **options)
    assert not list(tmp_path.iterdir())


def test_a_header_of_the_users_own_is_not_replaced(tmp_path):
    for _ in range(2):
        save_model(tmp_path / 'rom.c', LAG, step=1)
    (tmp_path / 'rom.h').write_text('int mine;')
    with pytest.raises(LSMMError, match='move it'):
        save_model(tmp_path / 'rom.c', LAG, step=1)
    assert (tmp_path / 'rom.h').read_text() == 'int mine;'
