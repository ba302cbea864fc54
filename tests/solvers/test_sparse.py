import multiprocessing
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.solvers import sparse, supernodal
from pymor_lsmm.solvers.lu import LU, Matrices
from pymor_lsmm.solvers.orthogonal import extend_basis

needs_rslab = pytest.mark.skipif(find_spec('rslab') is None, reason='rslab has no wheel for this platform')
LOADS = np.random.default_rng(0).normal(size=(13**3, 3))


@pytest.fixture(autouse=True)
def _fresh_library(monkeypatch):
    monkeypatch.setattr(supernodal, '_library', supernodal._Library())


def cube(velocity):
    A = sps.csc_array(convection_diffusion(13, dim=3, velocity=velocity).A.matrix)
    return A, Matrices([A, sps.eye_array(A.shape[0])], (-1, 1))


@pytest.mark.parametrize('velocity', [0, 10])
@pytest.mark.parametrize('backend', [pytest.param('rslab', marks=needs_rslab), 'SuperLU'])
def test_both_back_ends_solve_at_several_shifts_with_one_analysis(backend, velocity, monkeypatch):
    if not (fast := backend == 'rslab'):
        monkeypatch.setitem(sys.modules, 'rslab', None)
    A, matrices = cube(velocity)
    for s in (2 + 0j, 30j, -1 + 5j, 0j):
        factor = LU(matrices, s)
        for b in (LOADS, LOADS[:, :1] * 1j):
            x = factor.solve(b)
            assert relative(s * x - A @ x, b) < 1e-13
    assert matrices.pattern.symmetric == (velocity == 0)
    assert (matrices.pattern._analysis is not None, matrices.pattern._ordering is not None) == (fast, not fast)


def test_a_decomposition_that_fails_quietly_is_caught(monkeypatch):
    A, matrices = cube(0)
    monkeypatch.setattr(sparse.Pattern, 'decompose', lambda self, matrix: (lambda b: b / matrix.diagonal()[:, None], 1))
    assert relative(-A @ LU(matrices, 0j).solve(LOADS), LOADS) < 1e-13


def solve_cube():
    LU(cube(0)[1], 1j).solve(LOADS)


@pytest.mark.skipif(sys.platform != 'linux', reason='needs fork')
@pytest.mark.filterwarnings('ignore:.*fork:DeprecationWarning')
def test_a_forked_process_does_not_wait_for_its_parents_threads():
    solve_cube()
    child = multiprocessing.get_context('fork').Process(target=solve_cube, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@given(st.integers(0, 1000), st.sampled_from([1, 1e-6, 1e-12]))
def test_a_basis_stays_orthonormal_and_spans_nearly_dependent_vectors(seed, novelty):
    random, space = np.random.default_rng(seed), NumpyVectorSpace(50)
    V, W = space.empty(), random.normal(size=(50, 3))
    for _ in range(6):
        extend_basis(V, space.from_numpy(W))
        assert relative(V.to_numpy() @ (V.to_numpy().T @ W), W) < 1e-6 * novelty + 1e-13
        W = V.to_numpy() @ random.normal(size=(len(V), 3)) + novelty * random.normal(size=(50, 3))
    assert np.abs(V.gramian() - np.eye(len(V))).max() < 1e-14
