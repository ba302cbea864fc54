"""Options that must work together, and linear models as engineers have them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sps
import scipy.special
from helpers import distance, grid, modal_model, random_matrices, relative, response
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.examples import heat_equation_1d_example, msd_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.constructions import LinearInputOperator, VectorArrayOperator, VectorOperator
from pymor.operators.list import NumpyListVectorArrayMatrixOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, StructuredLSMMReductor
from pymor_lsmm.linear.audit import checked_gain, confirm_peak
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Promises
from pymor_lsmm.linear.response.adapters import linear_model, response_of
from pymor_lsmm.reductors.linear import points_of
from pymor_lsmm.structured.conversions import padded_terms
from pymor_lsmm.structured.structures import model_of

SWEEP = runpy.run_path(str(Path(__file__).parents[2] / 'demos' / 'benchmarks' / 'sweep.py'))


@pytest.mark.parametrize('seed', [0, 1, 2, 3, 4, 5, 7, 9, 11, 14, 18, 19, 26, 1531, 1689, 3198, 9835])
def test_a_drawn_request_keeps_its_promises_and_its_report_is_true(seed):
    """Each form of model and each option occurs in these draws. The script itself runs a thousand."""
    assert SWEEP['judged'](seed) == []


def test_the_sweep_notices_a_wrong_model():
    case = SWEEP['draw'](0)
    reductor = LSMMReductor(case.fom, **case.reductor)
    rom = reductor.reduce(**case.request)
    assert SWEEP['faults'](case, rom.with_(C=2 * rom.C), reductor.report, False)


def test_an_integrator_stays_under_fast_sampling():
    plant = scipy.signal.zpk2ss([-0.5], [0, -0.3, -2, -10, -20], 200)
    fom = LTIModel.from_matrices(*scipy.signal.cont2discrete(plant, 1e-4)[:3], sampling_time=1e-4)
    reductor, z = LSMMReductor(fom), np.exp(1e-4j * np.geomspace(0.01, 3e4, 300))
    rom = reductor.reduce(4, stable=False, norm='hinf')
    assert np.abs(rom.poles() - 1).min() == 0
    assert reductor.report.peak_error == pytest.approx(np.abs(response(rom, z) - response(fom, z)).max(), rel=0.01)
    assert reductor.report.peak_error < 1e-3


def test_relative_weights_come_from_the_whole_response():
    fom = LTIModel.from_matrices(*scipy.signal.zpk2ss([], [0, -2, -10, -40], 800)[:3])
    reductor, s = LSMMReductor(fom, band=(0.1, 50), weights='relative'), 1j * np.geomspace(0.1, 50, 300)
    error = np.abs(response(reductor.reduce(3, stable=False, norm='hinf'), s) / response(fom, s) - 1).max()
    assert (reductor.report.peak_error, reductor.report.misfit) == pytest.approx((error, error), rel=0.01)


def test_kept_poles_leave_only_the_feedthrough_for_an_exact_point():
    reductor = LSMMReductor(modal_model([1, -1, -3]), band=(0, 5))
    with pytest.raises(LSMMError, match='no freedom'):
        reductor.reduce(1, stable=False, exact=[0])
    assert response(reductor.reduce(1, stable=False, exact=[0], fit_feedthrough=True), [0]) == pytest.approx(1 / 3)


def test_a_split_leaves_the_model_as_it_was():
    fom = modal_model([1]) + modal_model([-1, -3])
    reductor = LSMMReductor(fom)
    reductor.reduce(2, stable=False)
    assert relative(points_of(reductor).response.at(np.array([0.3j])), response(fom, [0.3j])) < 1e-12


def test_two_integrators_have_an_infinite_gain():
    ports = np.tile(np.eye(2), 2)
    reductor = LSMMReductor(LTIModel.from_matrices(np.diag([0.0, 0, -1, -2]), ports.T, ports))
    reductor.reduce(3, stable=False)
    assert reductor.report.gain == np.inf


@pytest.mark.parametrize(('promises', 'message'), [
    ({'stable': True}, 'not stable'), ({'max_gain': 0.9}, 'above max_gain'), ({'passive': True}, 'not passive'),
    ({'exact': np.zeros(1)}, 'point 0 exactly')])
def test_the_audit_refuses_a_broken_promise(promises, message):
    with pytest.raises(LSMMError, match=message):
        checked_gain(SmallModel.of(modal_model([1])), response_of(modal_model([-1])), Promises(**promises))


def test_the_report_describes_the_returned_model_and_not_the_fit(monkeypatch):
    def spoilt(response, F, G, H, D):
        return linear_model(response, F, G, 1.5 * H, D)

    monkeypatch.setattr('pymor_lsmm.linear.reduce.linear_model', spoilt)
    reductor = LSMMReductor(modal_model([-1, -2]))
    with pytest.warns(LSMMWarning, match='may be missed'):
        reductor.reduce(tol=1e-6)
    assert (reductor.report.misfit, reductor.report.validation) == pytest.approx((0.5, 0.5))
    assert reductor.report.peak_error == pytest.approx(0.75, rel=1e-3)


def test_the_report_of_a_structured_model_has_its_true_peaks():
    reductor = StructuredLSMMReductor(fom := msd_example(20, 2))
    rom = reductor.reduce(4)
    assert (reductor.report.gain, reductor.report.peak_error) == pytest.approx(
        (rom.hinf_norm(), (fom - rom).hinf_norm()), rel=0.01)


def test_the_audit_corrects_an_understated_peak():
    model = SmallModel.of(modal_model([-1]))
    points = points_of(LSMMReductor(modal_model([0, -1])))
    with pytest.warns(LSMMWarning, match='error at the point 1j is 1,'):
        assert confirm_peak(model, points.response, points.axis, np.array([1j]), 0) == pytest.approx(1)


@pytest.mark.parametrize('loss', [1e-12, 1e-9])
def test_a_tiny_feedthrough_does_not_spoil_passivity(loss):
    errors = []
    for fom in (msd_example(20, 2), msd_example(20, 2).with_(S=NumpyMatrixOperator(loss * np.eye(2)))):
        errors.append((LSMMReductor(fom).reduce(4, passive=True) - fom).with_(D=None).h2_norm())
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


def test_a_nearly_lossless_circuit_is_passive_at_next_to_no_cost():
    rates = np.linspace(1, 3, 12)
    A = (np.eye(12, k=1) - np.eye(12, k=-1)) * np.add.outer(rates, rates) - 1e-7 * np.diag(np.arange(12) % 2)
    reductor = LSMMReductor(LTIModel.from_matrices(A, np.eye(12, 1), np.eye(1, 12)), band=(0, 4))
    reductor.reduce(10, passive=True)
    assert reductor.report.misfit < 10 * reductor.report.unconstrained_misfit < 1e-7


@pytest.mark.parametrize('order', [4, 5, 7])
def test_an_exact_point_may_lie_on_the_edge_of_passivity(order):
    w = np.linspace(0, 6, 201)
    H = w**2 * scipy.special.wofz(-w) + 1j * w / np.sqrt(np.pi)
    values = response(LSMMReductor((1j * w, H)).reduce(order, passive=True, exact=[0]), 1j * np.r_[w, 10 * w])[:, 0, 0]
    assert max(abs(values[0]), -values.real.min()) < 1e-11
    assert relative(values[:201], H) < 6e-3


@pytest.mark.parametrize(('kind', 'order'), [(LSMMReductor, 12), (StructuredLSMMReductor, 6)])
def test_no_peak_towers_beyond_the_band(kind, order):
    j = np.arange(1, 61)
    G = np.where(np.add.outer(j, j) % 2, 1.2 * np.outer(j, j) / (np.subtract.outer(j**2, j**2) + np.eye(60)), 0)
    B = np.sin(0.3 * np.pi * j)[:, None]
    fom = SecondOrderModel.from_matrices(np.eye(60) / 2, G + 0.05 * np.eye(60),
                                         np.diag(0.455 * (np.pi * j) ** 2) + 0.05 * G, B, B.T)
    reductor = kind(fom, band=(0, 20))
    rom = reductor.reduce(order)
    assert np.abs(response(rom, 1j * np.abs(rom.poles().imag))).max() < 2 * 4.2
    assert reductor.report.validation < 0.041


def test_a_long_filter():
    taps = np.random.default_rng(0).normal(size=512) * 0.98 ** np.arange(512)
    reductor = LSMMReductor(LTIModel.from_matrices(sps.eye(512, k=-1, format='csc'), np.eye(512, 1), taps[None],
                                                   sampling_time=1))
    impulse = scipy.signal.dimpulse((*reductor.reduce(20).to_abcde_matrices()[:3], 0, 1), n=2001)[1][0][1:, 0]
    assert reductor.report.misfit == pytest.approx(relative(impulse, np.pad(taps, (0, 1488))), rel=0.02)


def chain(stiffness=1):
    """Thirty masses between two walls. The undamped frequencies are sin(k pi / 62), of which five are below 0.29."""
    K = stiffness * (2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)) / 4
    return SecondOrderModel.from_matrices(np.eye(30), np.zeros((30, 30)), K, np.eye(30, 1), np.eye(1, 30, 9))


def test_an_undamped_chain_keeps_its_frequencies_on_the_band():
    frequencies, reductor = np.sin(np.arange(1, 6) * np.pi / 62), LSMMReductor(chain(), band=(0, 0.29))
    with pytest.raises(LSMMError, match='10 undamped poles on the band'):
        reductor.reduce(8, stable=False)
    with pytest.warns(LSMMWarning, match='lacks the pole'):
        plain = reductor.reduce(12, stable=False)
    structured = StructuredLSMMReductor(chain(), band=(0, 0.29)).reduce(8)
    assert not structured.E.matrix.any()
    for rom in (plain, structured):
        assert np.abs(rom.poles()[:, None] / (1j * frequencies) - 1).min(axis=0).max() < 1e-4
        assert distance(rom, chain(), 1j * np.linspace(0, 0.29, 20)) < 0.02


def test_barely_damped_modes_count_as_undamped():
    fom = chain().with_(E=NumpyMatrixOperator(np.diag(1e-11 * np.eye(30)[0])))
    with pytest.warns(LSMMWarning, match='lacks the pole'):
        plain = LSMMReductor(fom, band=(0, 0.29)).reduce(12, stable=False)
    for rom in (plain, StructuredLSMMReductor(fom, band=(0, 0.29)).reduce(8)):
        assert distance(rom, fom, 1j * np.linspace(0, 0.29, 20)) < 0.02


def test_a_complex_stiffness_gives_a_real_model_of_the_band():
    fom = chain(1 + 0.02j)
    assert distance(LSMMReductor(fom, band=(0, 0.29)).reduce(16), fom, 1j * np.linspace(0.02, 0.29, 200)) < 3e-3
    with pytest.raises(LSMMError, match='use LSMMReductor'):
        StructuredLSMMReductor(fom, band=(0, 0.29))


def test_polynomials_may_overflow_far_out():
    top, bottom = np.poly(-np.geomspace(0.11, 90, 54)), np.poly(-np.geomspace(0.1, 100, 55))
    fom = TransferFunction(1, 1, lambda s: np.array([[np.polyval(top, s) / np.polyval(bottom, s)]]))
    assert distance(LSMMReductor(fom).reduce(8), fom, 1j * np.geomspace(0.1, 1e3, 50)) < 0.01


def test_arguments_in_the_places_that_pymors_reductors_give_them():
    fom = heat_equation_1d_example(diameter=0.1).to_lti()
    first, second = LSMMReductor(fom, 0.5).reduce(5, 1e-2), LSMMReductor(fom, mu=0.5).reduce(5, tol=1e-2)
    assert distance(first, second, [1j]) == 0


def test_a_structured_model_does_not_drop_its_initial_state_in_silence():
    fom = msd_example(6, 1)
    fom = fom.with_(T=1, time_stepper=ImplicitEulerTimeStepper(5), initial_data=fom.solution_space.ones())
    with pytest.warns(LSMMWarning, match='initial state'):
        StructuredLSMMReductor(fom).reduce(2)


class RealOperator(NumpyListVectorArrayMatrixOperator):
    """Its sums cast their coefficients to float, as those of NGSolve do."""

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0.0, name=None):
        return RealOperator(sum(float(c) * op.matrix for c, op in zip(coefficients, operators, strict=True)))


def with_real_solves(order):
    """A model whose back end has only real solves, and the same model with ordinary matrices."""
    _, B, C = random_matrices(order)
    A = -np.diag(np.geomspace(0.5, 50, order))
    space = RealOperator(A).source
    fom = LTIModel(RealOperator(A), VectorArrayOperator(space.from_numpy(B)),
                   VectorArrayOperator(space.from_numpy(C.T), adjoint=True), E=RealOperator(np.eye(order)))
    return fom, LTIModel.from_matrices(A, B, C)


@pytest.mark.slow
@pytest.mark.parametrize('options', [{}, {'band': (0.1, 10), 'moment_tol': 0}])
def test_a_back_end_with_only_real_solves(options):
    fom, plain = with_real_solves(2)
    assert distance(LSMMReductor(fom, **options).reduce(2), plain, 1j * np.geomspace(0.1, 10, 20)) < 1e-9


def test_real_solves_give_the_moments_at_complex_points_after_many_iterations():
    fom, plain = with_real_solves(12)
    generator = grid(0.01, 1000, count=4)
    assert relative(LSMMReductor(fom, generator).moments, response(plain, generator.points)) < 1e-10


def test_a_padded_structure_has_the_same_response():
    fom = chain().with_(E=NumpyMatrixOperator(0.1 * np.eye(30)))
    reductor = StructuredLSMMReductor(fom, band=(0, 0.29))
    rom = reductor.reduce(2)
    padded = model_of(fom, padded_terms(reductor._latest.descent.terms, 2, 4, 3.0), 4, np.zeros((1, 1)))
    assert distance(padded, rom, [0.1j, 3j]) < 1e-12
    assert padded.poles().real.max() < 0


def test_an_initial_value_problem_and_a_varying_load_are_told_how_to_be_posed():
    A = NumpyMatrixOperator(np.diag([1.0, 2, 3]))
    ones = A.source.ones()
    fom = InstationaryModel(1, ones, A, None, time_stepper=ImplicitEulerTimeStepper(5),
                            output_functional=NumpyMatrixOperator(np.ones((1, 3))))
    with pytest.raises(LSMMError, match='pass affine=True'):
        LSMMReductor(fom)
    with pytest.raises(LSMMError, match=r'rhs=LinearInputOperator\(B\)'):
        LSMMReductor(fom.with_(rhs=VectorOperator(ones) * ExpressionParameterFunctional('sin(t[0])', {'t': 1})))
    with pytest.warns(LSMMWarning, match='initial state'):
        rom = LSMMReductor(fom.with_(rhs=LinearInputOperator(VectorOperator(ones)))).reduce(3)
    assert response(rom, [0]) == pytest.approx(1 + 1 / 2 + 1 / 3)
