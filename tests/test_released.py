"""What a release has promised: its signatures, and that files stored with it open."""

import inspect
import pickle
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from helpers import relative, response

import pymor_lsmm
from pymor_lsmm.models import examples
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.study.nonlinear import NonlinearComparison
from pymor_lsmm.study.table import Comparison, Row

DATA = Path(__file__).parent / 'data'
NAMES = vars(pymor_lsmm) | {'examples': examples, 'Comparison': Comparison, 'Row': Row, 'Report': Report,
                            'NonlinearComparison': NonlinearComparison}


@pytest.mark.parametrize('line', [line for path in sorted(DATA.glob('release_*_signatures.txt'))
                                  for line in path.read_text().splitlines()],
                         ids=lambda line: line.partition('(')[0])
def test_released_calls_still_bind_with_the_same_defaults(line):
    path, _, arguments = line.partition('(')
    first, *rest = path.split('.')
    member = reduce(getattr, rest, NAMES[first])
    assert rest or first in (*pymor_lsmm.__all__, 'Row', 'Report')
    if not arguments:
        return
    released = inspect.signature(eval(f'lambda {arguments[:-1]}: None')).parameters
    current = {name: p for name, p in inspect.signature(member).parameters.items() if name != 'self'}
    for position, (name, old) in enumerate(released.items()):
        assert old.default in (old.empty, current[name].default)
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(current)[position], current[name].kind) == (name, old.kind)
    assert all(p.default is not p.empty for name, p in current.items() if name not in released)


def test_pickles_of_the_first_release_open_and_run():
    stored = pickle.loads((DATA / 'release_1.pickle').read_bytes())
    for name, model in stored['models'].items():
        assert relative(model.output(input='0.01*sin(t)'), stored['outputs'][name]) < 1e-8, name
    assert stored['generator'].trajectory(np.eye(6)[0], [np.pi])[0] == pytest.approx(-1)
    assert 'order           2' in str(stored['report'])
    assert stored['samples'] == pymor_lsmm.Samples([1j], [2])
    assert stored['moment'](np.zeros(6)) == 0
    assert stored['bound'].estimate <= stored['bound'].bound


def test_a_linear_file_of_the_first_release_opens():
    model = pymor_lsmm.load_model(DATA / 'linear_release_1.mat')
    assert model.sampling_time == 0.1
    assert response(model, [1]).item() == pytest.approx(5 + 3 * (1 + 0.2 / 1.75) / 0.5 + 8 / 1.75)


def test_pickles_and_files_of_the_second_release_open_and_run():
    stored = pickle.loads((DATA / 'release_2.pickle').read_bytes())
    for name, model in stored['models'].items():
        assert relative(model.output(input='0.3*sin(t)'), stored['outputs'][name]) < 1e-8, name
    assert stored['report'].order == 2
    model = pymor_lsmm.load_model(DATA / 'second_order_release_2.mat')
    assert (type(model).__name__, response(model, [1]).item()) == ('SecondOrderModel', pytest.approx(77 / 10))


def test_pickles_and_files_of_the_third_release_open_and_run():
    stored = pickle.loads((DATA / 'release_3.pickle').read_bytes())
    for name, model in stored['models'].items():
        outputs = pymor_lsmm.simulate(model, stored['t'], stored['u'], stored['mu'].get(name))
        assert relative(outputs, stored['outputs'][name]) < 1e-5, name
    assert stored['report'].order == 1
    assert 'validation' in str(stored['report'])
    assert [row.method for row in stored['rows']] == ['optimal', 'linearized']
    t, u, y = stored['records']
    assert (t.shape, u.shape, y.shape) == ((201,), (201,), (1, 201))
    assert isinstance(stored['samples'], pymor_lsmm.Samples)
    for network in (stored['samples'], pymor_lsmm.load_model(DATA / 'network_release_3.mat')):
        assert (network.ports, list(network.reference)) == ('S', [75])


@pytest.mark.parametrize('release', [2, 3])
def test_pickles_of_the_constructions_of_the_paper_open_and_run(release):
    stored = pickle.loads((DATA / f'release_{release}_paper.pickle').read_bytes())
    assert relative(stored['models']['family'].output(input='0.01*sin(t)'), stored['outputs']['family']) < 1e-8
    assert stored['generator'].trajectory(np.eye(4)[0], [np.pi])[0] == pytest.approx(-1)
    assert list(stored['generator'].orders) == [0, 0, 0, 0]
    assert stored['samples'] == pymor_lsmm.Samples([1j], [2])
    assert stored['moment'](np.zeros(4)) == 0
    assert stored['bound'].estimate <= stored['bound'].bound


@pytest.mark.slow
def test_a_new_process_opens_the_pickles_without_importing_the_package_first():
    script = 'import pickle, sys; print(len([pickle.load(open(path, "rb")) for path in sys.argv[1:]]))'
    paths = sorted(DATA.glob('*.pickle'))
    result = subprocess.run([sys.executable, '-c', script, *paths], capture_output=True, text=True)
    assert result.stdout.strip() == str(len(paths)), result.stderr


@pytest.mark.slow
def test_a_defaults_file_is_read_if_the_package_is_imported_before_pymor(tmp_path):
    (tmp_path / 'pymor_defaults.py').write_text("d = {'pymor_lsmm.reductors.linear.LSMMReductor.moment_tol': 1e-7}")
    script = "import inspect, pymor_lsmm; print(inspect.signature(pymor_lsmm.LSMMReductor).parameters['moment_tol'])"
    result = subprocess.run([sys.executable, '-c', script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.split()[-1:] == ['1e-07'], result.stderr
