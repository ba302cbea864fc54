"""Reduced models that keep their class. Each structure is checked on the result's own matrices."""

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import distance, grid, random_model, relative, response
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.dummy import DummyPool
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lsmm import (
    LSMMError,
    LSMMReductor,
    LSMMWarning,
    SignalGenerator,
    StructuredLSMMReductor,
    compare,
    load_model,
    save_model,
)

AXIS = 1j * np.geomspace(0.02, 20, 60)
N = 12
K = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
M, DAMPING, B = np.diag(np.linspace(1, 2, N)), 0.2 * K + np.diag(0.3 * (np.arange(N) % 3 == 0)), np.eye(N, 1, -2)


def is_definite(matrix):
    matrix = to_matrix(matrix, 'dense')
    return np.allclose(matrix, matrix.T, rtol=1e-13, atol=0) and np.linalg.eigvalsh(matrix)[0] > -1e-14 * matrix.max()


def test_one_mode_is_not_taken_for_collocated_ports():
    fom = SecondOrderModel.from_matrices(M, DAMPING, K, B, np.eye(1, N, 9), 0.3 * np.eye(1, N, 4))
    errors = [(fom.to_lti() - rom).h2_norm() for rom in (StructuredLSMMReductor(fom).reduce(1).to_lti(),
                                                         LSMMReductor(fom).reduce(2))]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize('outputs', ['position', 'velocity', 'mixed'])
def test_a_second_order_model_keeps_its_matrices_and_its_outputs(outputs, tmp_path):
    Cp, Cv = {'position': (B.T, None), 'velocity': (0 * B.T, 2 * B.T),
              'mixed': (np.eye(2, N, 7) * [[1], [0]], np.eye(2, N, 7) * [[0], [1]])}[outputs]
    fom = SecondOrderModel.from_matrices(M, DAMPING, K, B, Cp, Cv)
    reductor = StructuredLSMMReductor(fom)
    rom = reductor.reduce(4)
    b, cp, cv = (to_matrix(operator, 'dense') for operator in (rom.B, rom.Cp, rom.Cv))
    assert (type(rom), rom.order) == (SecondOrderModel, 4)
    assert all(map(is_definite, (rom.M, rom.E, rom.K)))
    if outputs == 'mixed':
        assert not np.r_[cp[1], cv[0]].any()
    else:
        assert np.array_equal(np.r_[cp, cv], b.T * ([[1], [0]] if outputs == 'position' else [[0], [2]]))
    error = (fom.to_lti() - rom.to_lti()).h2_norm()
    assert reductor.index(rom) == pytest.approx(error**2, rel=0.05)
    assert error / fom.h2_norm() == pytest.approx(reductor.report.validation, rel=0.02)
    save_model(tmp_path / 'rom.mat', rom)
    assert distance(load_model(tmp_path / 'rom.mat'), rom, AXIS) < 1e-14


def test_it_beats_second_order_balanced_truncation_and_reconstructs():
    fom = SecondOrderModel.from_matrices(M, DAMPING, K, B, B.T)
    ours, *peers = compare(fom, orders=4, methods=['structured', 'sobtp', 'sobtv'])
    assert ours.h2 < min(peer.h2 for peer in peers)
    reductor = StructuredLSMMReductor(fom, grid(0.05, 3))
    rom = reductor.reduce(tol=1e-3)
    static = reductor.reconstruct(rom.K.apply_inverse(rom.B.as_range_array()))
    assert reductor.report.misfit <= 1e-3
    assert relative(static.to_numpy(), np.linalg.solve(K, B)) < 0.1


def test_units_do_not_matter():
    plain, scaled = (StructuredLSMMReductor(SecondOrderModel.from_matrices(
        mass * M, mass * rate * DAMPING, mass * rate**2 * K, force * B, np.eye(1, N, 8)))
        for mass, rate, force in ((1, 1, 1), (1e-9, 1e6, 1e-4)))
    plain.reduce(3), scaled.reduce(3)
    assert scaled.report.validation == pytest.approx(plain.report.validation, rel=0.02)


def test_a_gyroscopic_model_stays_stable():
    spin = 0.3 * (np.eye(N, k=1) - np.eye(N, k=-1))
    fom = SecondOrderModel.from_matrices(M, DAMPING + spin, K, B, np.eye(1, N, 8))
    rom = StructuredLSMMReductor(fom).reduce(4)
    assert rom.poles().real.max() < 0
    assert distance(rom, fom, AXIS) < 0.1


@pytest.mark.parametrize('feedthrough', [False, True])
def test_a_port_hamiltonian_model_stays_one_and_loses_little_by_it(feedthrough):
    J, R, G, _, _, _, E, Q = msd_example(16, 2).to_matrices()
    ports = (0.1 * G, 0.5 * np.eye(2), np.array([[0, 1], [-1.0, 0]])) if feedthrough else (None,) * 3
    fom = PHLTIModel.from_matrices(J, R, G, *ports, E=2 * np.eye(16) if feedthrough else E, Q=Q)
    rom = StructuredLSMMReductor(fom).reduce(6)
    J, R, P, S = (to_matrix(operator, 'dense') for operator in (rom.J, rom.R, rom.P, rom.S))
    assert (type(rom), rom.order) == (PHLTIModel, 6)
    assert np.array_equal(J, -J.T)
    assert is_definite(NumpyMatrixOperator(np.block([[R, P], [P.T, S]])))
    assert relative(response(rom, [1e12j]) + 1, response(fom, [1e12j]) + 1) < 1e-10
    assert distance(rom, fom, AXIS) < 1.2 * distance(LSMMReductor(fom).reduce(6), fom, AXIS)


def rod(sign=1):
    left = np.diff(np.eye(N), axis=0, prepend=0)[:N // 2]
    parts = [NumpyMatrixOperator(-N**2 * part) * ProjectionParameterFunctional('k', 2, k)
             for k, part in enumerate((left.T @ left, sign * (K - left.T @ left)))]
    return LTIModel(parts[0] + parts[1], NumpyMatrixOperator(B), NumpyMatrixOperator(np.eye(1, N, 8)))


@pytest.mark.slow
def test_one_model_serves_a_parameter_space():
    fom = rod()
    reductor = StructuredLSMMReductor(fom, parameter_space=fom.parameters.space(0.3, 3), pool=DummyPool())
    rom = reductor.reduce(5)
    assert (rom.parameters, rom.order) == (fom.parameters, 5)
    for mu in ([0.3, 3], [2.2, 0.4], [1.1, 1.3]):
        mu = fom.parameters.parse(mu)
        assert is_definite(-1 * rom.A.assemble(mu))
        assert (fom - rom).h2_norm(mu) / fom.h2_norm(mu) < 4 * reductor.report.validation < 0.05
    static = reductor.reconstruct(rom.A.apply_inverse(rom.B.as_range_array(), mu))
    assert relative(static.to_numpy(), fom.A.apply_inverse(fom.B.as_range_array(), mu).to_numpy()) < 0.1


def test_a_parametric_second_order_model_without_a_proof_of_stability_says_so():
    mass, damping, stiffness, load = map(NumpyMatrixOperator, (M, DAMPING, K, B))
    fom = SecondOrderModel(mass, damping, stiffness + mass * ProjectionParameterFunctional('k'), load, load.H)
    reductor = StructuredLSMMReductor(fom, grid(0.05, 3, count=12), parameter_space=fom.parameters.space(-0.01, 0.1))
    with pytest.warns(LSMMWarning, match='all that was checked'):
        rom = reductor.reduce(2)
    assert (type(rom), rom.parameters) == (SecondOrderModel, fom.parameters)
    assert reductor.index(rom) == pytest.approx(reductor.report.misfit**2)


def test_what_has_no_usable_structure_is_refused():
    class Curved(NumpyMatrixOperator):
        parameters_own = {'k': 2}  # noqa: RUF012

    fom = rod()
    space = fom.parameters.space(1, 2)
    for model, options, message in ((random_model(), {}, 'no structure'), (fom, {'parameter_space': (1, 2)}, 'box'),
                                    (fom.with_(A=Curved(-K)), {'parameter_space': space}, 'empirical interpolation')):
        with pytest.raises(LSMMError, match=message):
            StructuredLSMMReductor(model, **options)


def long_rod(n=410):
    step = sps.eye_array(n + 1, n) - sps.eye_array(n + 1, n, k=-1)
    return [sps.csc_matrix(n**2 * step.T @ sps.diags_array(1.0 * ((np.arange(n + 1) < n / 3) == left)) @ step)
            for left in (True, False)], np.linspace(0, 1, n)[:, None] ** 4, np.ones((1, n)) / n


@pytest.mark.slow
@pytest.mark.parametrize('second_order', [False, True])
def test_one_basis_serves_all_parameter_values_of_a_large_model(second_order):
    parts, B, C = long_rod()
    K = sum((NumpyMatrixOperator(part) * ProjectionParameterFunctional('k', 2, k) for k, part in enumerate(parts)),
            0 * NumpyMatrixOperator(parts[0]))
    unit, B, C = map(NumpyMatrixOperator, (sps.csc_matrix(sps.eye_array(len(B))), B, C))
    fom = SecondOrderModel(unit, 3 * unit, K, B, C) if second_order else LTIModel(-1 * K, B, C)
    reductor = StructuredLSMMReductor(fom, band=(0, 8), parameter_space=fom.parameters.space(0.5, 2))
    rom, mu = reductor.reduce(3), fom.parameters.parse([0.6, 1.7])
    full, reduced = (model.transfer_function.freq_resp(np.linspace(0, 8, 20), mu=mu) for model in (fom, rom))
    assert relative(reduced, full) < 3 * reductor.report.validation < 0.1
    assert reductor.report.factorizations < 30
    stiffness = rom.K if second_order else -1 * rom.A
    static = reductor.reconstruct(stiffness.apply_inverse(rom.B.as_range_array(mu), mu))
    assert relative(static.to_numpy(), K.apply_inverse(B.as_range_array(), mu).to_numpy()) < 0.2


def test_the_index_of_a_model_in_discrete_time_is_refused():
    reductor = StructuredLSMMReductor(SecondOrderModel.from_matrices(M, DAMPING, K, B, B.T), grid(count=8))
    reductor.reduce(1)
    with pytest.raises(LSMMError, match='sampling time 0.1'):
        reductor.index(LTIModel.from_matrices(0.5 * np.eye(1), np.eye(1), np.eye(1), sampling_time=0.1))


def test_ill_conditioned_moments_get_the_warning_of_the_linear_reductor():
    stiffness = np.array([[1, 1], [1, 1 + 2e-13]])
    fom = SecondOrderModel.from_matrices(np.eye(2), np.eye(2), stiffness, np.eye(2, 1), np.eye(1, 2))
    with pytest.warns(LSMMWarning, match='ill.conditioned'):
        StructuredLSMMReductor(fom, SignalGenerator.from_frequencies([0, 0.5, 1, 2, 4])).reduce(1)


def test_an_order_too_large_for_the_points_is_refused_in_the_order_of_the_model():
    fom = SecondOrderModel.from_matrices(M, DAMPING, K, B, B.T)
    reductor = StructuredLSMMReductor(fom, SignalGenerator.from_frequencies([0.2, 0.6, 1.1]))
    with pytest.raises(LSMMError, match=r'Order 4 is too large .* the largest order is 3\.'):
        reductor.reduce(4)
    assert reductor.reduce(3).order == 3
    assert reductor.reduce(tol=1e-3).order <= 3
    with pytest.raises(LSMMError, match=r'Order 1 is too large .*; add points'):
        StructuredLSMMReductor(fom, SignalGenerator.from_frequencies([0])).reduce(1)
