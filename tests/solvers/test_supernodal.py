"""Whatever goes wrong with rslab, the solves stay right, and one line is logged."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import relative
from scipy.sparse.linalg import splu

from pymor_lsmm.solvers import sparse, supernodal
from pymor_lsmm.solvers.lu import LU, Matrices, PoleError

ORDER = 200
A = sps.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(ORDER, ORDER), format='csc')
LOADS = np.random.default_rng(0).normal(size=(ORDER, 2))


class Panic(BaseException):
    """Like the exception for a panic in Rust."""


def raising(error):
    def function(*arguments, **options):
        raise error

    return function


def imitation(**replaced):
    """A library with rslab's interface, in which some functions are `replaced`."""
    def factor(matrix, threads):
        def solve(b):
            return splu(matrix).solve(b)

        return SimpleNamespace(**{'factor_nnz': 50 * ORDER, 'solve': solve, 'solve_many': solve} | replaced)

    def analyze(matrix, method, ordering, threads):
        return SimpleNamespace(**{'factor_nnz': 50 * ORDER, 'factor': factor} | replaced)

    return SimpleNamespace(**{'analyze': analyze} | replaced)


@pytest.fixture
def messages(monkeypatch):
    logged = []
    monkeypatch.setattr(sparse, 'MIN_ANALYSED_ORDER', ORDER)
    monkeypatch.setattr(supernodal, '_library', supernodal._Library())
    monkeypatch.setattr(supernodal, 'log', logged.append)
    return logged


def check_solves():
    for _ in range(2):
        matrices = Matrices([A, sps.eye_array(ORDER)], (-1, 1))
        for s in (2 + 0j, 3j):
            lu = LU(matrices, s)
            for b in (LOADS, LOADS[:, :1]):
                x = lu.solve(b)
                assert relative(s * x - A @ x, b) < 1e-13


def test_a_library_that_works_is_used_without_a_message(messages, monkeypatch):
    monkeypatch.setitem(sys.modules, 'rslab', imitation())
    monkeypatch.setattr(sparse, 'splu', raising(AssertionError('SuperLU was called')))
    check_solves()
    assert messages == []


@pytest.mark.parametrize(('library', 'step'), [
    (None, 'import'),
    (SimpleNamespace(), 'analysis'),
    (imitation(analyze=lambda matrix: None), 'analysis'),
    (imitation(analyze=raising(ValueError('two\nlines'))), 'analysis'),
    (imitation(factor_nnz=None), 'analysis'),
    (imitation(factor=raising(MemoryError())), 'factorization'),
    (imitation(factor=raising(RuntimeError('internal error'))), 'factorization'),
    (imitation(factor=raising(Panic())), 'factorization'),
    (imitation(solve_many=raising(RuntimeError())), 'solve'),
    (imitation(solve_many=lambda b: b.T), 'solve'),
    (imitation(solve=raising(Panic())), 'solve'),  # After a first solve that went well.
])
def test_superlu_takes_over(messages, monkeypatch, library, step):
    monkeypatch.setitem(sys.modules, 'rslab', library)
    check_solves()
    assert len(messages) == 1
    assert f'failed in its {step}' in messages[0]
    assert '\n' not in messages[0]


def test_superlu_takes_over_after_any_error_in_the_import(messages, monkeypatch, tmp_path):
    (tmp_path / 'rslab.py').write_text("raise OSError('wrong ELF class')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, 'rslab', raising=False)
    check_solves()
    assert len(messages) == 1
    assert 'OSError: wrong ELF class' in messages[0]


def test_an_interrupt_gets_through(messages, monkeypatch):
    monkeypatch.setitem(sys.modules, 'rslab', imitation(factor=raising(KeyboardInterrupt())))
    with pytest.raises(KeyboardInterrupt):
        check_solves()
    assert messages == []


@pytest.mark.parametrize('library', ['real', imitation(solve_many=raising(ValueError()))])
def test_a_pole_is_still_told_as_one(messages, monkeypatch, library):
    if library == 'real':
        pytest.importorskip('rslab')
        monkeypatch.setattr(supernodal, 'MIN_SUPERNODAL_FILL', 0)
    else:
        monkeypatch.setitem(sys.modules, 'rslab', library)
    poles = sps.diags_array(-1.0 - np.arange(ORDER), format='csc')
    with pytest.raises(PoleError):
        LU(Matrices([poles, sps.eye_array(ORDER)], (-1, 1)), -1 + 0j).solve(LOADS)
    assert len(messages) == 1
    if library == 'real':  # A singular matrix does not put it out of service.
        monkeypatch.setattr(sparse, 'splu', raising(AssertionError('SuperLU was called')))
        check_solves()
