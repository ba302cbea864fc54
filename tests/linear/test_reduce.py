"""The minimization over the poles, and the options of reduce."""

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import (
    all_moments,
    dense_matrices,
    distance,
    grid,
    modal_model,
    random_matrices,
    random_model,
    response,
    same_poles,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion

PROBES = 1j * np.geomspace(0.05, 50, 23)


@pytest.mark.parametrize('generator', [grid(), SignalGenerator.from_points([0, 2j, 1 + 5j], orders=4)])
@pytest.mark.parametrize('channels', [(1, 1), (2, 3), (3, 1)])
def test_no_small_change_of_the_model_lowers_the_index(channels, generator):
    fom = random_model(10, *channels)
    reductor, random = LSMMReductor(fom, generator), np.random.default_rng(0)
    rom = reductor.reduce(4, stable=False)
    index, matrices = reductor.index(rom), dense_matrices(rom)[:3]
    assert reductor.report.misfit == pytest.approx(np.sqrt(index) / np.linalg.norm(all_moments(fom, generator)))
    for _ in range(10):
        moved = (M + 1e-5 * np.abs(M).max() * random.normal(size=M.shape) for M in matrices)
        assert reductor.index(LTIModel.from_matrices(*moved)) > index * (1 - 1e-8)


@pytest.mark.parametrize(('seed', 'order', 'channels'), [
    (0, 1, (1, 1)), (1, 8, (1, 1)), (2, 5, (2, 2)), (3, 4, (2, 1))])
def test_the_model_is_real_stable_and_no_worse_than_its_peers(seed, order, channels):
    fom = random_model(24, *channels, seed=seed)
    reductor = LSMMReductor(fom, grid())
    rom = reductor.reduce(order)
    assert rom.order == order
    assert np.isrealobj(rom.A.matrix)
    assert rom.poles().real.max() < 0
    for peer in (BTReductor(fom).reduce(order), IRKAReductor(fom).reduce(order, maxit=15)):
        assert peer.poles().real.max() >= 0 or reductor.index(rom) <= 1.001 * reductor.index(peer)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.permutations(range(20)))
def test_coordinates_and_the_order_of_the_points_do_not_matter(seed, permutation):
    (A, B, C), w = random_matrices(), np.geomspace(0.1, 30, 20)
    V = np.random.default_rng(seed).normal(size=A.shape) + 4 * np.eye(len(A))
    other = LTIModel.from_matrices(V.T @ A @ V, V.T @ B, C @ V, E=V.T @ V)
    roms = [LSMMReductor(model, SignalGenerator.from_frequencies(frequencies)).reduce(4)
            for model, frequencies in ((random_model(), w), (other, w[list(permutation)]))]
    assert distance(*roms, PROBES) < 1e-4


@pytest.mark.parametrize('poles', ['optimal', 'dominant'])
@pytest.mark.parametrize('generator', [grid(), None])
def test_a_tolerance_picks_the_smallest_order(generator, poles):
    reductor = LSMMReductor(modal_model(-np.arange(1, 16.0) ** 1.5), generator)
    order = reductor.reduce(tol=1e-3, poles=poles).order
    assert reductor.report.misfit <= 1e-3
    reductor.reduce(order - 1, poles=poles)
    assert reductor.report.misfit > 1e-3
    with pytest.warns(LSMMWarning, match='No order reaches'):
        assert reductor.reduce(2, tol=1e-3, poles=poles).order == 2


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(LSMMError, match='smallest error'):
        LSMMReductor(random_model(4), grid()).reduce(tol=1e-30)


def test_dominant_poles_are_those_of_largest_real_part():
    fom = modal_model([-3, -0.1 + 9j, -0.5, -1 + 1j, -7])
    assert np.allclose(np.sort(LSMMReductor(fom, grid()).reduce(3, poles='dominant').poles()),
                       [-0.5, -0.1 - 9j, -0.1 + 9j])


def test_dominant_poles_of_a_large_model_include_a_far_unstable_one():
    A, B, C, _, _ = convection_diffusion(46, velocity=0).to_matrices()
    fom = LTIModel.from_matrices(sps.block_diag([A, [[900.0]]], format='csc'), np.vstack([B, [1]]),
                                 np.hstack([C, [[1]]]))
    line = -4 * 47**2 * np.sin(np.pi * np.arange(1, 3) / 94) ** 2
    reductor = LSMMReductor(fom, grid(1, 1e3))
    rom = reductor.reduce(4, poles='dominant', stable=False)
    assert np.allclose(np.sort(rom.poles()), [line.sum(), line.sum(), 2 * line[0], 900])
    with pytest.raises(LSMMError, match='full model is not stable'):
        reductor.rms_gain(rom)


@pytest.mark.parametrize('channels', [(2, 2), (3, 1)])
@pytest.mark.parametrize('poles', [[-1, -2, -1 + 3j, -1 - 3j], [-1, -1, -2]])
def test_prescribed_poles_get_their_best_input_directions(channels, poles):
    random = np.random.default_rng(0)
    F = np.diag(poles) if len(poles) == 3 else modal_model(poles[:3]).A.matrix
    F = F + np.eye(3, k=1) * (channels[1] == 1) if len(poles) == 3 else F
    fom = LTIModel.from_matrices(1.0 * F, random.normal(size=(len(F), channels[0])),
                                 random.normal(size=(channels[1], len(F))))
    rom = LSMMReductor(fom, grid()).reduce(poles=poles)
    assert same_poles(rom.poles(), poles)
    assert distance(rom, fom, PROBES) < 1e-8


@pytest.mark.parametrize('options', [{'generator': grid()}, {}, {'band': (1, 10)}])
@pytest.mark.parametrize('channels', [(1, 1), (2, 2)])
def test_chosen_points_are_matched_exactly(channels, options):
    fom = random_model(10, *channels)
    reductor = LSMMReductor(fom, **options)
    rom = reductor.reduce(8, exact=[0, 2j])
    assert distance(rom, fom, [0, 2j, -2j]) < 1e-11
    assert reductor.report.misfit < 0.8
    with pytest.raises(LSMMError, match=f'need order {3 * channels[0]}'):
        reductor.reduce(2, exact=[0, 2j])


def test_the_feedthrough_can_be_fitted():
    A, B, C = random_matrices(4, 2, 3)
    fom = LTIModel.from_matrices(A, B, C, np.arange(6.0).reshape(3, 2))
    rom = LSMMReductor((PROBES, response(fom, PROBES))).reduce(4, fit_feedthrough=True)
    assert np.allclose(rom.D.matrix, fom.D.matrix)
    assert distance(rom, fom, [0, 1e3j]) < 1e-10


@pytest.mark.parametrize(('build', 'reduce', 'message'), [
    ({'generator': [1, 2]}, {'r': 2}, 'SignalGenerator'), ({'generator': grid(), 'band': (1, 2)}, {'r': 2}, 'only one'),
    ({'band': (2, 1)}, {'r': 2}, 'low < high'), ({'band': 3}, {'r': 2}, 'low < high'), ({}, {}, 'order r or'),
    ({}, {'r': 2.5}, 'positive integer'), ({}, {'r': 0}, 'positive integer'), ({}, {'r': 10**6}, 'limit'),
    ({}, {'tol': -1}, 'positive'), ({}, {'r': 2, 'poles': 'best'}, 'optimal'), ({}, {'r': 2, 'poles': [-1]}, '1 poles'),
    ({}, {'poles': [-1, -1 + 1j]}, 'conjugate'), ({}, {'poles': [1]}, 'stable=False'),
    ({}, {'poles': [-1], 'tol': 1}, 'drop tol'), ({'weights': [1, 2]}, {'r': 2}, 'function of s'),
    ({'weights': 'relative'}, {'r': 2}, 'band='),
    ({'generator': grid(), 'weights': [1, 2]}, {'r': 2}, 'each of the 40'),
    ({'generator': grid(), 'weights': -np.ones(40)}, {'r': 2}, 'negative'),
    ({'generator': grid(), 'weights': np.zeros(40)}, {'r': 2}, 'zero'),
    ({'generator': grid(), 'weights': np.arange(80)}, {'r': 2}, 'two different'),
    ({'generator': grid(), 'weights': np.ones((80, 80))}, {'r': 2}, 'singular'),
    ({'generator': grid(), 'weights': lambda s: np.nan}, {'r': 2}, 'finite'),
    ({'generator': SignalGenerator.from_points([-1, 1j])}, {'poles': [-1]}, 'point -1 is among'),
])
def test_bad_arguments_are_refused(build, reduce, message):
    with pytest.raises(LSMMError, match=message):
        LSMMReductor(random_model(), **build).reduce(**reduce)
