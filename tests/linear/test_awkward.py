"""Awkward linear inputs that people really bring."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from helpers import (
    dense_matrices,
    distance,
    grid,
    modal_model,
    random_matrices,
    random_model,
    relative,
    response,
    same_poles,
)
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, SignalGenerator
from pymor_lsmm.linear.fit import varpro
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.spectrum import slow_poles

PROBES = 1j * np.geomspace(0.11, 25, 31)
BOTH = pytest.mark.parametrize('generator', [grid(), None], ids=['given', 'chosen'])


@pytest.mark.parametrize('convert', [np.array, sps.csc_matrix, sps.coo_array])
@pytest.mark.parametrize('types', [('int16', 'uint8', 'uint8'), ('float32',) * 3])
def test_small_number_types_give_the_result_of_doubles(types, convert):
    matrices = (np.diag(np.arange(-1, -9, -1)) + np.eye(8, k=1), np.full((8, 1), 200), np.full((1, 8), 250))
    typed = LTIModel.from_matrices(*(convert(M.astype(kind)) for M, kind in zip(matrices, types, strict=True)),
                                   E=convert(3 * np.eye(8, dtype=types[1])))
    plain = LTIModel.from_matrices(*(convert(1.0 * M) for M in matrices), E=convert(3 * np.eye(8)))
    assert distance(*(LSMMReductor(fom, grid(count=10)).reduce(2) for fom in (typed, plain)), PROBES) < 1e-12


@pytest.mark.parametrize(('speed', 'gain', 'decades', 'mode', 'channels'), [
    (1e-8, 1e-20, 0, 'given', 1), (1e10, 1e15, 9, 'given', 2), (1e-8, 1e15, 9, 'chosen', 2),
    (1e10, 1e-20, 9, 'chosen', 1), (1, 1e-20, 9, 'band', 1), (1e10, 1e15, 0, 'band', 1)])
def test_units_do_not_matter(speed, gain, decades, mode, channels):
    A, B, C = random_matrices(8, channels, channels)
    scale = np.logspace(-decades, decades, 8)[:, None]
    scaled = LTIModel.from_matrices(speed * A * scale / scale.T, speed * B * scale, gain * C / scale.T)

    def reduce(fom, unit):
        options = {'given': {'generator': grid(0.1 * unit, 30 * unit)}, 'chosen': {},
                   'band': {'band': (unit, 9 * unit)}}
        return response(LSMMReductor(fom, **options[mode]).reduce(3), unit * PROBES)

    assert relative(reduce(scaled, speed) / gain, reduce(LTIModel.from_matrices(A, B, C), 1)) < 1e-3


@pytest.mark.filterwarnings('ignore:The reduced model has a false resonance')
def test_a_singular_e_works_and_growth_is_reported():
    A, E = spla.block_diag(-1, np.eye(2)), spla.block_diag(1, np.eye(2, k=1))
    fom = LTIModel.from_matrices(A, np.ones((3, 1)), np.array([[1, -0.1, 0.1]]), E=E)
    reductor = LSMMReductor(fom, grid())
    with pytest.warns(LSMMWarning, match='grows with frequency'):
        rom = reductor.reduce(4)
    assert reductor.report.grows
    assert distance(rom, fom, PROBES) < 1e-4
    proper = LSMMReductor(fom.with_(C=fom.C.with_(matrix=np.eye(1, 3))), grid())
    assert np.allclose(proper.reduce(1, poles='dominant').poles(), -1)
    assert not proper.report.grows


@pytest.mark.parametrize('A', [np.diag([-1.0, 2, -3]), np.array([[-1, 0, 0], [0, 0.2, 3], [0, -3, 0.2]]),
                               np.diag([-1.0, 0, -3]), np.array([[-1.0, 0, 0], [0, 0, 1], [0, 0, 0]]),
                               np.diag([-1.0, 1, -2])], ids=['real', 'pair', 'integrator', 'double', 'mirrored'])
@pytest.mark.filterwarnings('ignore:The reduced model has a false resonance')
def test_models_that_are_not_stable(A):
    fom = LTIModel.from_matrices(A, np.ones((3, 1)), np.ones((1, 3)))
    reductor = LSMMReductor(fom, grid())
    assert distance(reductor.reduce(3, stable=False), fom, PROBES) < 1e-11
    assert distance(reductor.reduce(3, poles='dominant', stable=False), fom, PROBES) < 1e-11
    rom = reductor.reduce(3)
    assert rom.poles().real.max() < 0
    with pytest.raises(LSMMError, match='not stable'):
        reductor.rms_gain(rom)


@pytest.mark.parametrize('count', [3, 100])
@pytest.mark.parametrize('point', [2j, 2j * (1 + 4e-16), 0, -3 * (1 + 4e-16)])
@pytest.mark.parametrize('rotate', [False, True])
def test_a_point_on_a_pole_is_named(rotate, point, count):
    A, B, C = dense_matrices(modal_model([2j, 0, -3, -1]))[:3]
    V = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0] if rotate else np.eye(5)
    generator = SignalGenerator.from_points([*(3j + 1j * np.arange(count)), point])
    name = f'{round(point.imag)}j' if point.imag else f'{point:.0f}'
    with pytest.raises(LSMMError, match=f'point {name} is a pole'):
        LSMMReductor(LTIModel.from_matrices(V.T @ A @ V, V.T @ B, C @ V), generator).reduce(2)


def test_frequency_zero_and_untidy_points():
    tidy = SignalGenerator.from_frequencies([0, 1, 2, 3, 4])
    untidy = SignalGenerator.from_points([3j, -1j, 0, 4j, 1j * (1 + 1e-15), -2j, 3j, -0.0])
    assert untidy.dim == tidy.dim == 9
    assert distance(*(LSMMReductor(random_model(), generator).reduce(3) for generator in (tidy, untidy)), PROBES) < 1e-5


def test_an_order_that_splits_a_dominant_pair_names_its_neighbours():
    with pytest.raises(LSMMError, match='order 2 or 4'):
        LSMMReductor(modal_model([-1 + 1j, -2 + 1j, -3]), grid()).reduce(3, poles='dominant')


@pytest.mark.parametrize('order', [3, 4, 5, 6])
def test_too_few_points_warn_and_interpolate(order):
    reductor = LSMMReductor(random_model(), SignalGenerator.from_frequencies([1, 2, 3]))
    with pytest.warns(LSMMWarning, match='2r >= nu'):
        rom = reductor.reduce(order, stable=False)
    assert distance(rom, random_model(), [1j, 2j, 3j]) < 1e-10


def test_an_impossible_order_names_the_largest():
    with pytest.raises(LSMMError, match='largest order is 6'):
        LSMMReductor(random_model(), SignalGenerator.from_frequencies([1, 2, 3])).reduce(7)
    with pytest.raises(LSMMError, match='largest order is 12'):
        LSMMReductor(random_model(), grid()).reduce(14, poles='dominant')


@BOTH
@pytest.mark.parametrize('channels', [(1, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize('order', [4, 7, 12])
def test_a_lower_true_order_is_fitted_exactly_without_resonance(order, channels, generator):
    A, B, C = random_matrices(3, *channels)
    fom = LTIModel.from_matrices(np.kron(np.eye(5), A), np.tile(B, (5, 1)), np.tile(C, 5))
    rom = LSMMReductor(fom, generator).reduce(order)
    assert rom.order == order
    assert (rom.poles().real < -0.01 * np.abs(rom.poles())).all()
    assert distance(rom, fom, 1j * np.geomspace(1e-3, 1e4, 200)) < 1e-11


@BOTH
@pytest.mark.parametrize('zero', [0, 1])
def test_a_zero_response(zero, generator):
    matrices = list(random_matrices(6, 2, 1))
    matrices[1 + zero] *= 0
    reductor = LSMMReductor(LTIModel.from_matrices(*matrices), generator)
    rom = reductor.reduce(3)
    assert rom.poles().real.max() < 0
    assert not response(rom, PROBES).any()
    assert reductor.report.misfit == 0


@BOTH
@pytest.mark.parametrize('channels', [1, 2])
@pytest.mark.parametrize('spread', [0, 1e-7])
@pytest.mark.parametrize('block', [[[-1.0]], [[-0.3, 2], [-2, -0.3]]], ids=['real', 'pair'])
def test_repeated_and_clustered_poles_keep_full_accuracy(block, spread, channels, generator):
    size, random = 4 * len(block), np.random.default_rng(0)
    A = np.kron(np.diag(1 + spread * np.arange(4)), block) + np.eye(size, k=len(block))
    fom = LTIModel.from_matrices(A, random.normal(size=(size, channels)), random.normal(size=(channels, size)))
    reductor = LSMMReductor(fom, generator)
    assert distance(reductor.reduce(size), fom, PROBES) < 1e-10
    rom = reductor.reduce(poles=fom.poles())
    assert same_poles(rom.poles(), fom.poles())
    assert distance(rom, fom, PROBES) < 1e-10


@BOTH
def test_feedthrough_and_time_stepping_are_carried_over(generator):
    fom = LTIModel.from_matrices(*random_matrices(4, 1, 2), np.array([[3.0], [4]]), T=2, num_values=11,
                                 time_stepper=ImplicitEulerTimeStepper(30))
    rom = LSMMReductor(fom, generator).reduce(4)
    assert np.array_equal(rom.D.matrix, fom.D.matrix)
    assert relative(rom.output(input='sin(t)'), fom.output(input='sin(t)')) < 1e-10
    with pytest.warns(LSMMWarning, match='initial state'):
        LSMMReductor(fom.with_(initial_data=fom.solution_space.ones()), generator).reduce(2)


@BOTH
def test_a_transfer_function_of_high_order_from_coefficients(generator):
    denominator = np.poly(-np.geomspace(0.5, 20, 40))
    numerator = np.poly(-np.geomspace(0.53, 19, 39))
    fom = TransferFunction(1, 1, lambda s: np.array([[np.polyval(numerator, s) / np.polyval(denominator, s)]]))
    assert distance(LSMMReductor(fom, generator).reduce(8), fom, PROBES) < 1e-5


@pytest.mark.parametrize('convert', [np.array, sps.csc_array])
@pytest.mark.parametrize(('value', 'fault'), [(np.nan, 'NaN or Inf'), (np.inf, 'NaN or Inf'), (1j, 'complex')])
@pytest.mark.parametrize('name', 'ABCDE')
def test_a_bad_entry_is_located(name, value, fault, convert):
    matrices = dict(zip('ABCDE', (*random_matrices(3, 2, 2), np.ones((2, 2)), np.eye(3)), strict=True))
    matrices[name] = matrices[name].astype(type(value))
    matrices[name][1, 0] = value
    with pytest.raises(LSMMError, match=rf'{name}\[1, 0\] is {fault}'):
        LSMMReductor(LTIModel.from_matrices(**{key: convert(M) for key, M in matrices.items()}), grid())


def test_a_bad_sample_is_located():
    with pytest.raises(LSMMError, match=r'H\[2\] is NaN'):
        LSMMReductor(([1j, 2j, 3j], [1, 1, np.nan]))


def test_a_stalled_optimizer_returns_its_best_iterate(monkeypatch):
    monkeypatch.setattr(varpro, 'MAX_STEPS', 0)
    reductor = LSMMReductor(random_model(20), grid())
    rom = reductor.reduce(5)
    assert reductor.report.stop == 'step limit'
    assert reductor.report.misfit == pytest.approx(distance(rom, random_model(20), grid().points))


@BOTH
def test_calls_change_nothing_and_repeat_exactly(generator):
    A, B, C = random_matrices(60, 2, 2)
    A = sps.csc_array(np.triu(np.tril(A, 1), -1))
    fom, poles = LTIModel.from_matrices(A, B, C), np.array([-2, -1 - 1j, -1 + 1j])
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    before = [array.copy() for array in (A.data, A.indices, B, C, poles)]
    reductor = LSMMReductor(fom, generator)
    reductor.reduce(poles=poles)
    reductor.reduce(3)
    roms = reductor.reduce(2), LSMMReductor(fom, generator).reduce(2)
    assert all(map(np.array_equal, *map(dense_matrices, roms)))
    assert all(map(np.array_equal, before, (A.data, A.indices, B, C, poles)))
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def cantilever(elements, held=2):
    """Hermite elements for a beam of unit length and mass, whose frequencies are 1.8751^2, 4.6941^2, 7.8548^2, ..."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = units / h**3 * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = units * h / 420 * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    gather = sps.eye_array(2 * elements + 2, format='csr')[(2 * np.arange(elements)[:, None] + range(4)).ravel(), held:]
    K, M = (sps.csc_matrix(gather.T @ sps.block_diag([part] * elements) @ gather) for part in (stiffness, mass))
    tip = np.eye(1, K.shape[0], K.shape[0] - 2)
    return SecondOrderModel.from_matrices(M, 1e-3 * K, K, tip.T, tip)


def test_no_dominant_pole_of_a_fine_beam_is_skipped():
    poles = slow_poles(System(cantilever(600)).pencil, count=6, center=0)
    assert np.sort(np.abs(poles))[::2] == pytest.approx(np.array([1.8751, 4.6941, 7.8548]) ** 2, rel=1e-3)


@pytest.mark.parametrize('elements', [40, 100])
def test_a_free_beam_keeps_the_rigid_body_modes_that_rounding_scatters(elements):
    rom = LSMMReductor(cantilever(elements, held=0)).reduce(6, stable=False)
    assert response(rom, [0.5j]).item() == pytest.approx(-4 / 0.5**2, rel=0.01)
    assert np.sort(np.abs(rom.poles()))[2] == pytest.approx(4.73**2, rel=0.01)


def test_an_ill_conditioned_beam_is_not_taken_for_a_pole():
    reductor = LSMMReductor(cantilever(1500), SignalGenerator.from_frequencies([3.4]))
    with pytest.warns(LSMMWarning, match='ill-conditioned'):
        moments = reductor.moments
    assert relative(moments[0], cantilever(20).transfer_function.eval_tf(3.4j)) < 0.05


def test_a_long_sweep_takes_no_quadratic_memory():
    s = 1j * np.linspace(0.01, 100, 20_001)
    tracemalloc.start()
    try:
        rom = LSMMReductor((s, 1 / (s**2 + 0.1 * s + 25))).reduce(2)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
    assert np.abs(rom.poles()) == pytest.approx([5, 5])
