import numpy as np
import pytest
import scipy.linalg as spla
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from pymor_lsmm import LSMMError, NonlinearSignalGenerator, SignalGenerator


def test_frequencies_give_the_papers_blocks_in_order():
    generator = SignalGenerator.from_frequencies([3, 0, 1])
    assert np.array_equal(generator.S, spla.block_diag([[0, 3], [-3, 0]], 0, [[0, 1], [-1, 0]]))
    assert np.allclose(generator.L, np.ones((1, 5)) / np.sqrt(5))
    assert generator.points.tolist() == [3j, -3j, 0, 1j, -1j]
    assert generator.dim == 5


def test_repeated_and_nearly_conjugate_points_are_merged():
    generator = SignalGenerator.from_points([2j, 1 + 1j, -2j * (1 + 1e-15), 2j, 1 + 1e-17j], orders=[0, 1, 2, 0, 0])
    assert generator.points.tolist() == [2j, 1 + 1j, 1 - 1j, -2j, 1]
    assert generator.orders.tolist() == [2, 1, 1, 2, 0]
    assert np.allclose(np.poly(generator.S), np.poly(np.repeat(generator.points, generator.orders + 1)))


def test_many_points_build_no_dense_matrix():
    generator = SignalGenerator.from_frequencies(np.arange(1, 50_001))
    assert generator.dim == 100_000
    with pytest.raises(LSMMError, match='dense S'):
        _ = generator.S


@given(st.integers(0, 1000))
def test_a_similar_pair_has_the_same_points(seed):
    base = SignalGenerator.from_points([0, 1j, 2 + 3j, -4])
    V = np.random.default_rng(seed).normal(size=(6, 6)) + 3 * np.eye(6)
    generator = SignalGenerator(V @ base.S @ np.linalg.inv(V), base.L @ np.linalg.inv(V))
    assert np.allclose(np.sort_complex(generator.points.round(9)), np.sort_complex(base.points))


def test_an_exact_jordan_form_is_read_and_a_rotated_one_refused():
    base = SignalGenerator.from_points([0, 2j], orders=[2, 1])
    assert SignalGenerator(base.S, base.L).orders.tolist() == [2, 1, 1]
    V = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    with pytest.raises(LSMMError, match='from_points'):
        SignalGenerator(V @ base.S @ V.T, base.L @ V.T)


def test_trajectory_is_the_matrix_exponential():
    generator, start = SignalGenerator.from_points([0, 2j, -1 + 1j], orders=[2, 1, 0]), np.arange(9.0)
    expected = np.column_stack([spla.expm(generator.S * t) @ start for t in (0, 0.7, -2)])
    assert relative(generator.trajectory(start, [0, 0.7, -2]), expected) < 1e-13


@pytest.mark.parametrize(('build', 'message'), [
    (lambda: SignalGenerator(np.diag([1.0, 2]), [[1, 0]]), 'not observable'),
    (lambda: SignalGenerator(np.eye(2), [[1, 1]]), 'not observable'),
    (lambda: SignalGenerator([[0, 1], [0, 0]], [[0, 1]]), 'not observable'),
    (lambda: SignalGenerator(np.ones((2, 3)), [[1, 1]]), 'square'),
    (lambda: SignalGenerator(np.eye(2), [[1, 1, 1]]), '2 columns'),
    (lambda: SignalGenerator([[1j]], [[1]]), r'S\[0, 0\] is complex'),
    (lambda: SignalGenerator.from_frequencies([1, np.nan]), r'w\[1\] is NaN'),
    (lambda: SignalGenerator.from_frequencies([1j]), 'from_points'),
    (lambda: SignalGenerator.from_frequencies([]), 'non-empty'),
    (lambda: SignalGenerator.from_points([1, 2], orders=[1]), 'one for each'),
    (lambda: SignalGenerator.from_points([1], orders=0.5), 'integers'),
    (lambda: NonlinearSignalGenerator(lambda w: w + 1, lambda w: w[0], 1), r's\(0\)'),
    (lambda: NonlinearSignalGenerator(lambda w: [w[1], -w[0]], lambda w: w[0] ** 2, 2), 'not observable'),
])
def test_bad_generators_are_refused(build, message):
    with pytest.raises(LSMMError, match=message):
        build()
