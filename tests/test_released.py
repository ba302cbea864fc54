"""What a release has promised: its signatures, and that files stored with it open."""

import inspect
import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from helpers import relative, response

import pymor_lsmm
from pymor_lsmm.models import examples
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.study.table import Comparison, Row

DATA = Path(__file__).parent / 'data'
NAMES = vars(pymor_lsmm) | {'examples': examples, 'Comparison': Comparison, 'Row': Row, 'Report': Report}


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
