"""What finite element codes hand over: free bodies, and boundary conditions by a penalty."""

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import moment, relative, response
from linear.references import batched, solved
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, StructuredLSMMReductor


def rod(nodes):
    """Stiffness and mass of a free rod of unit length, in linear elements of uneven size."""
    lengths = 1 + np.random.default_rng(0).random(nodes - 1)
    lengths /= lengths.sum()
    minus, plus = (sps.eye_array(nodes - 1, nodes) + sign * sps.eye_array(nodes - 1, nodes, k=1) for sign in (-1, 1))
    K = minus.T @ sps.diags_array(1 / lengths) @ minus
    M = plus.T @ sps.diags_array(lengths / 4) @ plus + minus.T @ sps.diags_array(lengths / 12) @ minus
    return sps.csc_matrix(K), sps.csc_matrix(M)


def held(nodes, penalty):
    """The penalty on the first node."""
    return sps.csc_matrix(([penalty], ([0], [0])), shape=(nodes, nodes))


@pytest.mark.slow
@pytest.mark.parametrize(('nodes', 'drag'), [(40, 0), (40, 3), (50, 3), (250, 3)])
def test_a_free_steel_rod_keeps_its_rigid_body_mode(nodes, drag):
    (K, M), tip, mass = rod(nodes), np.eye(nodes, 1), 0.785
    K, M = 2.1e7 * K, mass * M
    reductor = LSMMReductor(SecondOrderModel.from_matrices(M, drag * M + 2e-7 * K, K, tip, tip.T))
    with pytest.raises(LSMMError, match='stable=False'):
        reductor.reduce(8)
    rom, s = reductor.reduce(8, stable=False), 1j * np.array([1, 30])
    assert response(rom, s).ravel() == pytest.approx(1 / (mass * s * (s + drag)), rel=1e-3)
    assert np.abs(rom.poles() - 1j * np.pi * np.sqrt(2.1e7 / mass)).min() < 50


@pytest.mark.parametrize('penalty', [1e12, 1e30])
@pytest.mark.parametrize('request_', [{}, {'stable': False}, {'poles': 'dominant'}], ids=str)
def test_a_penalty_gives_the_model_of_an_eliminated_node(penalty, request_):
    (K, M), tip, points = rod(60), np.eye(60, 1, -59), 1j * np.geomspace(0.1, 100, 7)
    middle = np.eye(1, 60, 30)
    foms = (LTIModel.from_matrices(-K - held(60, penalty), tip, middle, E=M),
            LTIModel.from_matrices(-K[1:, 1:], tip[1:], middle[:, 1:], E=M[1:, 1:]))
    assert relative(*(response(LSMMReductor(fom).reduce(2, **request_), points) for fom in foms)) < 1e-4


def driven(nodes, penalty):
    """The input is the temperature of one end, and the output that of the other."""
    K, M = rod(nodes)
    return LTIModel.from_matrices(-K - held(nodes, penalty), penalty * np.eye(nodes, 1), np.eye(1, nodes, nodes - 1),
                                  E=M)


@pytest.mark.parametrize('norm', ['h2', 'hinf'])
def test_the_peak_error_with_an_input_through_a_penalty(norm):
    reductor, w = LSMMReductor(driven(450, 1e20)), np.geomspace(0.01, 1e4, 600)
    rom = reductor.reduce(4, norm=norm)
    errors = np.abs(batched(rom, 1j * w).ravel() - 1 / np.cosh(np.sqrt(1j * w)))
    assert reductor.report.peak_error == pytest.approx(errors.max(), rel=0.1)


def test_a_gain_that_the_h2_norm_does_not_see_is_named():
    fom = LTIModel.from_matrices(np.diag([-1, -1e10]), np.array([[1], [1e10]]), np.array([[1, 0.1]]))
    with pytest.warns(LSMMWarning, match='misses the largest gain'):
        LSMMReductor(fom).reduce(1)
    assert moment(LSMMReductor(fom, band=(0, 10)).reduce(1), 0) == pytest.approx(1.1, rel=0.2)


def test_a_penalty_term_does_not_stall_a_parametric_fit():
    (K, M), k = rod(40), ProjectionParameterFunctional('k')
    B, C, misfits = np.eye(40, 1, -39), np.eye(1, 40, 20), []
    for A, kept in ((NumpyMatrixOperator(-K) * k - NumpyMatrixOperator(held(40, 1e12)), slice(None)),
                    (NumpyMatrixOperator(-K[1:, 1:]) * k, slice(1, None))):
        fom = LTIModel(A, *map(NumpyMatrixOperator, (B[kept], C[:, kept])), E=NumpyMatrixOperator(M[kept, kept]))
        reductor = StructuredLSMMReductor(fom, parameter_space=fom.parameters.space(1, 10))
        reductor.reduce(3)
        misfits.append(reductor.report.validation)
    assert misfits[0] < 1.2 * misfits[1]


def test_the_trapezoidal_rule_has_resonances_next_to_the_nyquist_frequency():
    (K, M), tip, step = rod(450), np.eye(449, 1, -448), 0.1
    K, M = K[1:, 1:], M[1:, 1:]
    A, E = M - step / 2 * K, M + step / 2 * K
    reductor = LSMMReductor(LTIModel.from_matrices(A, step * tip, tip.T, E=E, sampling_time=step))
    rom, gaps = reductor.reduce(6), np.geomspace(1e-9, np.pi, 400)
    z = -np.exp(-1j * gaps)
    full = solved(reductor.fom, z).ravel()
    error, size = (np.trapezoid(np.abs(values) ** 2, gaps) for values in (full - response(rom, z).ravel(), full))
    assert reductor.report.misfit == pytest.approx(np.sqrt(error / size), rel=0.05)


@pytest.mark.slow
def test_the_least_peak_of_a_line_with_too_many_resonances_for_a_surrogate():
    sections, w = 200, np.linspace(0, 2.2, 1500)
    steps = sps.diags_array([-1.0, 1], offsets=[-1, 1], shape=(2 * sections + 1,) * 2)
    losses = np.resize([0, 0.016], 2 * sections + 1) + np.r_[0.6, np.zeros(2 * sections - 1), 0.6]
    ports = np.eye(2 * sections + 1)[:, [0, -1]]
    A = sps.block_diag([steps - sps.diags_array(losses), [[-1]]], format='csc')
    E, ports = sps.diags_array(np.r_[np.ones(2 * sections + 1), 0], format='csc'), np.vstack([ports, [0, 0]])
    reductor = LSMMReductor(LTIModel.from_matrices(A, ports, ports.T, E=E))
    rom = reductor.reduce(10, norm='hinf')
    full = solved(reductor.fom, 1j * w)
    assert reductor.report.peak_error == pytest.approx(
        np.linalg.norm(full - batched(rom, 1j * w), 2, axis=(1, 2)).max(), rel=0.1)


def test_ones_in_the_mass_of_dirichlet_rows_cost_no_factorizations_in_any_unit_of_time():
    (K, M), fixed = rod(3000), held(3000, 1.0)
    loose, B = sps.eye_array(3000) - fixed, np.sin(np.linspace(0, 2, 3000))[:, None]
    reports = []
    for capacity in (1, 1e-15):
        A, E = (sps.csc_matrix(loose @ matrix @ loose + fixed) for matrix in (K, capacity * M))
        reductor = LSMMReductor(LTIModel.from_matrices(-A, B, B.T, E=E))
        reductor.reduce(4)
        reports.append(reductor.report)
    assert reports[1].validation == pytest.approx(reports[0].validation, rel=1e-3)
    assert reports[1].factorizations <= reports[0].factorizations + 2
