"""Points that the reductor chooses itself, and the other kinds of linear model."""

import numpy as np
import pytest
import scipy.sparse as sps
from helpers import all_moments, distance, grid, modal_model, random_matrices, random_model, relative, response
from linear.references import batched
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.examples import msd_example, penzl_example
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.constructions import LinearInputOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import BTReductor
from scipy.integrate import quad

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, Samples, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder

PROBES = 1j * np.geomspace(0.11, 9, 17)


def function(tf, **options):
    return TransferFunction(1, 1, lambda s: np.array([[tf(s)]]), **options)


def discrete_model(order=14, channels=(2, 2)):
    A, B, C = random_matrices(order, *channels)
    return LTIModel.from_matrices(0.97 * A / np.abs(np.linalg.eigvals(A)).max(), B, C, sampling_time=0.1)


@pytest.mark.parametrize(('seed', 'order', 'channels', 'hide_states'), [
    (0, 1, (1, 1), False), (1, 10, (1, 1), False), (2, 5, (2, 3), False), (3, 4, (1, 1), True), (4, 3, (2, 3), True)])
def test_the_index_is_the_h2_error_and_beats_balanced_truncation(seed, order, channels, hide_states):
    A, B, C = random_matrices(14, *channels, seed=seed)
    fom = LTIModel.from_matrices(A, B, C)
    hidden = TransferFunction(*channels, lambda s: C @ np.linalg.solve(s * np.eye(14) - A, B))
    reductor = LSMMReductor(hidden if hide_states else fom)
    rom = reductor.reduce(order)
    error = (fom - rom).h2_norm()
    assert np.sqrt(reductor.index(rom)) == pytest.approx(error, rel=5e-3)
    assert reductor.report.validation == pytest.approx(error / fom.h2_norm(), rel=5e-3)
    assert error <= 1.001 * (fom - BTReductor(fom).reduce(order)).h2_norm()


def test_the_chosen_points_and_weights_can_be_read_back():
    fom = random_model(16)
    reductor = LSMMReductor(fom)
    rom, generator, weights = reductor.reduce(5), reductor.generator, reductor.weights
    residuals = weights * (all_moments(fom, generator) - all_moments(rom, generator)).ravel()
    assert reductor.index(rom) == pytest.approx(np.linalg.norm(residuals) ** 2)
    assert distance(LSMMReductor(fom, generator, weights=weights).reduce(5), rom, PROBES) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize('large', [False, True])
@pytest.mark.parametrize('width', [1e-3, 1e-8])
def test_a_narrow_resonance_is_not_missed(width, large):
    pole, residue = -width + 47.3j, 0.01 * np.sqrt(width)
    if large:
        A, B, C, _, _ = convection_diffusion(21).to_matrices()
        a, b, c, _, _ = modal_model([pole], [residue]).to_matrices()
        fom = LTIModel.from_matrices(sps.block_diag([A, a], format='csc'), np.vstack([B, b]), np.hstack([C, c]))
    else:
        fom = function(lambda s: 1 / (s + 1) ** 2 + residue / (s - pole) + residue / (s - pole.conjugate()))
    found = LSMMReductor(fom).reduce(6 if large else 4).poles()
    assert np.abs(found - pole).min() < 0.05 * width


@pytest.mark.parametrize('band', [(0.5, 3), (0, 2), (2, np.inf), (2, 2.1)])
def test_the_index_is_the_weighted_error_on_a_band(band):
    fom = random_model(16)
    reductor = LSMMReductor(fom, band=band, weights=lambda s: 1 / (s + 2))
    rom = reductor.reduce(1 if band == (2, 2.1) else 4)
    integral = quad(lambda w: abs((response(fom, [1j * w]) - response(rom, [1j * w])).item() / (1j * w + 2)) ** 2,
                    *band,
                    epsabs=0, epsrel=1e-5, limit=200)[0]
    assert reductor.index(rom) == pytest.approx(integral / np.pi, rel=5e-3)
    assert reductor.report.validation == pytest.approx(reductor.report.misfit, rel=5e-3)
    assert rom.poles().real.max() < 0
    assert ((np.abs(reductor.generator.points) > band[0]) & (np.abs(reductor.generator.points) < band[1])).all()


def test_a_high_order_gets_more_points_than_it_could_interpolate():
    reductor = LSMMReductor(modal_model([-1]), band=(1, 2))
    usual_count = len(reductor.generator.points)
    reductor.reduce(20)
    assert usual_count < 2 * 3 * 20 <= len(reductor.generator.points)  # Each point is listed with its conjugate.


def large_unstable():
    A, B, C, _, _ = convection_diffusion(25).to_matrices()
    return LTIModel.from_matrices(A + 90 * sps.eye_array(625), B, C)


@pytest.mark.parametrize('build', [
    lambda: modal_model([-1, 0.5]), lambda: modal_model([-1, 0]), lambda: modal_model([-1, 30j]), large_unstable,
    lambda: LTIModel.from_matrices(np.eye(2), np.ones((2, 1)), np.ones((1, 2)), E=np.eye(2, k=1)),
    lambda: function(lambda s: 1 / (s + 1) + 1 / (s - 2)), lambda: function(lambda s: 1 / s / (s + 1)),
    lambda: function(lambda s: s / 100 + 1 / (s + 1)), lambda: function(lambda s: 1 / (s**2 + 900) + 1 / (s + 1)),
    lambda: function(lambda s: 1 / np.sqrt(s + 1)),
])
@pytest.mark.filterwarnings('ignore:The response of the model grows')
@pytest.mark.filterwarnings('ignore:The response seems not to be stable')
def test_without_an_h2_norm_a_band_is_asked_for(build):
    with pytest.raises(LSMMError, match='no H2 norm.*band='):
        LSMMReductor(build()).reduce(2)
    assert LSMMReductor(build(), band=(1, 10)).reduce(2).poles().real.max() < 0


def test_a_function_that_rises_only_up_to_a_resonance_does_not_grow():
    reductor = LSMMReductor(function(lambda s: 1 / (s**2 + s + 121)), grid(1, 10, count=10))
    reductor.reduce(2)
    assert not reductor.report.grows


def test_a_constant_at_infinity_becomes_the_feedthrough():
    descriptor = LTIModel.from_matrices(-np.eye(2), np.ones((2, 1)), np.array([[1.0, 3]]), E=np.diag([1.0, 0]))
    for fom in (descriptor, function(lambda s: 3 + 1 / (s + 1))):
        rom = LSMMReductor(fom).reduce(1)
        assert np.allclose([rom.D.matrix.item(), rom.poles().item()], [3, -1])


def second_order():
    K = 10 * sps.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(6, 6), format='csc')
    return SecondOrderModel.from_matrices(2 * sps.eye_array(6, format='csc'), K / 2, K, np.eye(6, 1), np.eye(1, 6, 2))


def delayed():
    A, B, C = map(NumpyMatrixOperator, random_matrices(3))
    return LinearDelayModel(A, (NumpyMatrixOperator(-0.2 * np.eye(3)),), (0.5,), B, C, NumpyMatrixOperator(np.eye(1)))


@pytest.mark.slow
@pytest.mark.parametrize('options', [{}, {'band': (0.1, 10)}, {'generator': grid(0.1, 10)}])
@pytest.mark.parametrize(('build', 'order'), [
    (second_order, 8), (lambda: msd_example(8, 1, c_i=20), 6), (delayed, 4),
    (lambda: function(lambda s: np.exp(-np.sqrt(s)) / (s + 1)), 8),
], ids=['second order', 'port-Hamiltonian', 'delayed', 'irrational'])
@pytest.mark.filterwarnings('ignore:The reduced model has a false resonance')
def test_each_kind_of_model_against_its_transfer_function(build, order, options):
    fom = build()
    rom = LSMMReductor(fom, **options).reduce(order)
    assert type(rom) is LTIModel
    assert rom.poles().real.max() < 0
    assert distance(rom, fom, PROBES) < 2e-3


def test_a_second_order_model_is_reconstructed_in_its_positions():
    fom = second_order()
    reductor = LSMMReductor(fom, grid())
    rom = reductor.reduce(6)
    assert relative(fom.Cp.apply(reductor.reconstruct(rom.solution_space.ones())).to_numpy(), rom.C.matrix.sum()) < 1e-9


def test_a_linear_instationary_model():
    A, B, C = random_matrices(6, 2, 1)
    fom = InstationaryModel(2, NumpyMatrixOperator(A).source.zeros(), NumpyMatrixOperator(-A),
                            LinearInputOperator(NumpyMatrixOperator(B)), mass=NumpyMatrixOperator(2 * np.eye(6)),
                            time_stepper=ImplicitEulerTimeStepper(20), output_functional=NumpyMatrixOperator(C))
    assert relative(LSMMReductor(fom).reduce(6).output(input='[sin(t[0]), 1]'),
                    fom.output(input='[sin(t[0]), 1]')) < 1e-9
    with pytest.raises(LSMMError, match='NonlinearLSMMReductor'):
        LSMMReductor(rc_ladder(3))


@pytest.mark.parametrize('hide_states', [False, True])
def test_discrete_time_minimizes_its_own_h2_error(hide_states):
    fom = discrete_model(10)
    reductor = LSMMReductor(fom.transfer_function if hide_states else fom)
    rom = reductor.reduce(4)
    assert rom.sampling_time == 0.1
    assert np.abs(rom.poles()).max() < 1
    assert np.allclose(np.abs(reductor.generator.points), 1)
    assert np.sqrt(reductor.index(rom)) == pytest.approx((fom - rom).h2_norm(), rel=5e-3)
    assert (fom - rom).h2_norm() < (fom - BTReductor(fom).reduce(4)).h2_norm()


def test_discrete_frequencies_lie_on_the_unit_circle():
    fom, w = discrete_model(6, (1, 1)), np.linspace(0, 10 * np.pi, 12)
    reductor = LSMMReductor(fom, SignalGenerator.from_frequencies(w))
    assert distance(reductor.reduce(6), fom, np.exp(PROBES)) < 1e-10
    assert distance(LSMMReductor(fom, band=(1, 20)).reduce(6), fom, np.exp(PROBES)) < 1e-8
    assert np.allclose(np.sort(reductor.reduce(poles=[0, 0, -0.5]).poles()), [-0.5, 0, 0])
    rom, generator = reductor.reduce(poles=[0.5, 0.1]), reductor.generator
    error, x = (fom - rom).to_matrices('dense'), np.zeros(8)
    omega = np.linalg.matrix_power(generator.S, -1000) @ generator.L[0]
    for _ in range(1003):
        x, omega = error[0] @ x + error[1] @ generator.L @ omega, generator.S @ omega
    assert reductor.steady_state_error(rom, generator.L, 0.3).item() == pytest.approx((error[2] @ x).item())
    with pytest.raises(LSMMError, match='Nyquist'):
        LSMMReductor(fom, SignalGenerator.from_frequencies([40]))


def test_a_pure_discrete_delay_is_recovered():
    fom = LTIModel.from_matrices(np.eye(8, k=-1), np.eye(8, 1), np.eye(1, 8, 7), sampling_time=1)
    assert distance(LSMMReductor(fom).reduce(8), fom, np.exp(PROBES)) < 1e-10


@pytest.mark.parametrize('channels', [(1, 1), (2, 3)])
def test_noisy_samples_are_smoothed(channels):
    fom, s, random = random_model(6, *channels), 1j * np.geomspace(0.1, 10, 300), np.random.default_rng(0)
    H = response(fom, s)
    noisy = H + 0.01 * np.abs(H).mean() * (random.normal(size=H.shape) + 1j * random.normal(size=H.shape))
    rom = LSMMReductor((s, noisy.squeeze())).reduce(6)
    assert distance(rom, fom, s) < relative(noisy, H) / 3


def test_samples_in_discrete_time_on_both_halves_and_on_a_band():
    fom, z = discrete_model(4, (1, 1)), np.exp(1j * np.linspace(-3, 3, 41))
    reductor = LSMMReductor(Samples(z, response(fom, z), 0.1), band=(0, 20))
    assert distance(reductor.reduce(4), fom, z) < 1e-10
    assert reductor.generator.dim == 27


@pytest.mark.parametrize(('samples', 'message'), [
    (([1j, 2j], [1, 2, 3]), 'shapes'), (([1j, -1j], [1j, 1j]), 'not those of a real system'),
    (([1, 2], [1j, 2j]), r's = 1j \* w'), ('model.mat', 'cannot be reduced'),
    (function(lambda s: 1 / (s + 1 + 1j)), 'not real'),
])
def test_what_is_no_real_response_is_refused(samples, message):
    with pytest.raises(LSMMError, match=message):
        LSMMReductor(samples).reduce(1)


def test_a_pair_that_stands_for_a_slope_does_not_ring_far_beyond_the_band():
    poles = LSMMReductor(penzl_example(), band=(0.3, 30)).reduce(4).poles()
    assert np.abs(poles).max() > 3000
    assert (-poles.real / np.abs(poles)).min() > 0.009


@pytest.mark.parametrize('fom', [
    TransferFunction(1, 1, lambda s: np.array([[(10 * s + 1) * (s + 3) / (s + 1) / (s + 2)]])),
    LTIModel.from_matrices(np.diag([-1.0, -2, -1]), np.ones((3, 1)), np.array([[-18.0, 19, 10]]),
                           E=np.diag([1.0, 1, 0]))])
def test_a_constant_limit_leaves_an_exact_fit_exact(fom):
    rom = LSMMReductor(fom).reduce(tol=1e-8)
    assert rom.order == 2
    assert distance(rom, fom, [0, 1j, 1e9j]) < 1e-11


def test_a_slowly_decaying_response_has_an_h2_norm():
    def value(s):
        return 1 / (1 + (s + 0j) ** 0.8)

    reductor = LSMMReductor(TransferFunction(1, 1, lambda s: np.array([[value(s)]])))
    rom, w = reductor.reduce(4), np.geomspace(1e-8, 1e14, 1000)
    squares = np.abs([value(1j * w) - response(rom, 1j * w)[:, 0, 0], value(1j * w)]) ** 2 @ w
    assert reductor.report.misfit == pytest.approx(np.sqrt(squares[0] / squares[1]), rel=1e-2)


def test_a_stable_fit_to_an_unstable_plant_hides_no_resonance_between_the_points():
    fom, w = modal_model([0.1 + 1j]), np.linspace(0, 10, 20_001)
    with pytest.warns(LSMMWarning, match='stable=False'):
        rom = LSMMReductor(fom, band=(0, 10)).reduce(2)
    assert relative(batched(rom, 1j * w), batched(fom, 1j * w)) < 1.1
