"""What control engineers expect: the peak error, absolute tolerances, unstable plants, and their own model classes."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.signal
import scipy.sparse as sps
from helpers import dense_matrices, distance, grid, modal_model, moment, random_matrices, random_model, response
from linear.references import solved
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.analyticalproblems.domaindescriptions import LineDomain
from pymor.analyticalproblems.elliptic import StationaryProblem
from pymor.analyticalproblems.functions import ConstantFunction, ExpressionFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.examples import heat_equation_1d_example, heat_equation_non_parametric_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.reductors.bt import BTReductor

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, SignalGenerator, StructuredLSMMReductor, compare

AXIS = 1j * np.geomspace(0.03, 100, 40)


def peak(fom, rom):
    return (fom - rom).hinf_norm(tol=1e-6)


@pytest.mark.parametrize(('ports', 'step'), [(1, 0), (2, 0), (1, 0.2)])
def test_the_least_peak_error_lies_between_the_hankel_limit_and_balanced_truncation(ports, step):
    fom = random_model(8, ports, ports)
    fom = fom.to_discrete(step) if step else fom
    reductor = LSMMReductor(fom)
    assert peak(fom, reductor.reduce(3)) == pytest.approx(reductor.report.peak_error, rel=0.01)
    error = peak(fom, reductor.reduce(3, norm='hinf'))
    assert error == pytest.approx(reductor.report.peak_error, rel=0.01)
    assert fom.hsv()[3] <= error < peak(fom, BTReductor(fom).reduce(3))


def test_one_state_less_reaches_the_hankel_limit():
    fom = modal_model([-1, -3, -10], [1, 2, 5])
    rom = LSMMReductor(fom).reduce(2, norm='hinf', fit_feedthrough=True)
    assert peak(fom, rom) == pytest.approx(fom.hsv()[2], rel=0.01)


@pytest.mark.slow
def test_the_peak_error_of_a_large_model_counts_its_surrogate():
    n = 510  # Too many states for the dense peak norm of `compare`.
    A = n**2 * sps.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format='csc')
    reductor = LSMMReductor(LTIModel.from_matrices(A, n * np.eye(n, 1, -100), np.eye(1, n, 200)))
    rom, s = reductor.reduce(4, norm='hinf'), 1j * np.r_[0, np.geomspace(0.1, 1e6, 200)]
    full = solved(reductor.fom, s)[:, 0, 0]
    error = np.abs(full - response(rom, s)[:, 0, 0]).max()
    assert reductor.report.peak_error == pytest.approx(error, rel=0.03)
    row, = compare(reductor.fom, orders=4, methods=[lambda *_: rom])
    assert row.hinf == pytest.approx(error / np.abs(full).max(), rel=0.03)


@pytest.mark.slow
def test_a_comparison_has_the_peak_norm_and_the_hankel_limit():
    fom = random_model(10)
    table = compare(fom, orders=[2, 4], methods=['hinf', 'bt'])
    limit = next(line for line in table.plot_orders(limit=True).lines if line.get_label() == 'Hankel limit')
    assert limit.get_ydata() == pytest.approx(fom.hsv()[[2, 4]] / fom.hinf_norm(), rel=1e-3)
    assert limit.get_ydata()[1] < table.rows[2].hinf < table.rows[3].hinf


@pytest.mark.slow
def test_the_peak_norm_goes_with_weights_exact_points_limits_and_samples():
    A, B, _ = random_matrices(10, seed=3)
    fom, s = LTIModel.from_matrices(A, B, B.T), 1j * np.linspace(0, 8, 400)
    for source, options in ((fom, {'band': (0, 8)}), ((s, response(fom, s)), {})):
        reductor, errors = LSMMReductor(source, weights=lambda s: 1 + s, **options), []
        for norm in ('h2', 'hinf'):
            rom = reductor.reduce(3, norm=norm, exact=[0], passive=True)
            errors.append(np.abs((1 + s) * (response(fom, s) - response(rom, s))[:, 0, 0]).max())
        assert errors[1] == pytest.approx(reductor.report.peak_error, rel=0.01)
        assert errors[1] < 0.95 * errors[0]
        assert moment(rom, 0) == pytest.approx(moment(fom, 0))
        assert response(rom, 1j * np.geomspace(0.01, 1e4, 500)).real.min() >= 0


def test_an_absolute_tolerance_is_met_in_either_norm():
    fom = modal_model(-np.geomspace(1, 1e3, 12), 50 * np.ones(12))
    rom = LSMMReductor(fom).reduce(atol=0.01, norm='hinf')
    assert peak(fom, rom) <= 0.01
    assert rom.order <= BTReductor(fom).reduce(tol=0.01).order
    reductor = LSMMReductor(fom)
    rom = reductor.reduce(atol=0.01)
    assert (fom - rom).h2_norm() <= 0.01 < (fom - reductor.reduce(rom.order - 1)).h2_norm()


def test_a_weak_unstable_pole_is_kept_or_its_loss_is_warned_of():
    fom = modal_model([0.5, -1, -2, -3, -5, -8, -13, -20], [0.02] + [1] * 7)
    for band in ((0, 100), None):
        reductor = LSMMReductor(fom, band=band)
        rom = reductor.reduce(3, stable=False)
        assert rom.poles().real.max() == pytest.approx(0.5, rel=1e-10)
        assert distance(rom, fom, AXIS) < 0.03
        assert reductor.reconstruct(rom.solution_space.ones()).dim == 8
    with pytest.warns(LSMMWarning, match='lacks the pole 0.5'):
        LSMMReductor(fom, grid(0.1, 100)).reduce(2, stable=False)
    with pytest.raises(LSMMError, match=r'pole 0\.5 .*stable=False'):
        LSMMReductor(fom).reduce(3)


@pytest.mark.parametrize('kept', [[0], [0, 0], [0, 0, 0], [2j, -2j], [1 + 2j, 1 - 2j, 0.3], [1, 1]])
def test_poles_on_and_beyond_the_axis_are_kept_exactly(kept):
    A, B, C, _ = scipy.signal.zpk2ss([], [*kept, -2, -40, -55], 4400)
    T = spla.matrix_balance(A, permute=False)[1] @ spla.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    fom = LTIModel.from_matrices(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T)
    rom = LSMMReductor(fom).reduce(len(kept) + 2, stable=False)
    poles = np.linalg.eigvals(dense_matrices(rom)[0])
    assert np.poly(poles[poles.real > -0.1]) == pytest.approx(np.poly(kept), abs=1e-9)
    assert np.count_nonzero(poles == 0) == kept.count(0)
    assert distance(rom, fom, AXIS[10:]) < 1e-3


def test_on_a_band_the_misfit_is_relative_to_the_whole_unstable_response():
    fom, s = modal_model([0.2 + 3j, -1, -3, -9]), 1j * np.linspace(0, 10, 1001)
    reductor = LSMMReductor(fom, band=(0, 10))
    assert distance(reductor.reduce(3, stable=False), fom, s) == pytest.approx(reductor.report.validation, rel=0.02)


def test_a_plant_may_have_no_stable_part():
    for A, C in ((np.zeros((1, 1)), [[1.0]]), (np.array([[0, 0], [1, -2.0]]), [[1.0, 0]])):
        rom = LSMMReductor(LTIModel.from_matrices(A, np.eye(len(A), 1), np.array(C))).reduce(tol=1e-3, stable=False)
        assert rom.order == 1
        assert response(rom, AXIS).ravel() == pytest.approx(1 / AXIS)


def test_the_peak_norm_of_an_unstable_plant():
    rest = modal_model([-1, -3, -9])
    rom = LSMMReductor(modal_model([1]) + rest).reduce(2, stable=False, norm='hinf')
    error = np.abs(response(rom, AXIS) - response(modal_model([1, -1, -3, -9]), AXIS)).max()
    assert error < peak(rest, BTReductor(rest).reduce(1))


def test_in_discrete_time_and_with_rigid_body_modes():
    sampled = modal_model([1, 1.2, 0.5, 0.45, 0.4], sampling_time=0.1)
    assert np.sort(LSMMReductor(sampled).reduce(3, stable=False).poles().real)[1:] == pytest.approx([1, 1.2], rel=1e-10)
    K = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    free = SecondOrderModel.from_matrices(np.eye(4), 0.1 * K, K, np.eye(4, 1), np.eye(1, 4, 3))
    rom = LSMMReductor(free).reduce(tol=1e-6, stable=False)
    assert rom.order == 8
    assert distance(rom, free, AXIS) < 1e-8


@pytest.mark.parametrize('hidden', [0, 3.0])
@pytest.mark.parametrize('side', [1, -1])
def test_a_pole_that_is_not_seen_is_no_obstacle(hidden, side):
    B, C = [np.array([[0, 1, 1.0]]), np.ones((1, 3))][::side]
    rom = LSMMReductor(LTIModel.from_matrices(np.diag([hidden, -1.0, -2]), B.T, C)).reduce(2)
    assert distance(rom, modal_model([-1, -2]), AXIS) < 1e-10


@pytest.mark.slow
def test_a_controller_for_the_reduced_model_stabilizes_a_large_unstable_rod():
    n = 2100
    A = sps.diags_array([np.ones(n - 1), np.r_[-1, np.full(n - 2, -2), -1], np.ones(n - 1)], offsets=[-1, 0, 1]) * n**2
    B, C = n * np.eye(n, 1), np.eye(1, n, n - 1)
    rom = LSMMReductor(LTIModel.from_matrices(sps.csc_array(A + 12 * sps.eye_array(n)), B, C)).reduce(7, stable=False)
    F, G, H, _, _ = dense_matrices(rom)
    rates = 12 - (2 * n * np.sin(np.pi * np.arange(200) / (2 * n))) ** 2
    assert np.sort(np.linalg.eigvals(F).real)[-2:] == pytest.approx(rates[1::-1], rel=1e-8)

    K, L = G.T @ spla.solve_continuous_are(F, G, H.T @ H, 1), spla.solve_continuous_are(F.T, H.T, G @ G.T, 1) @ H.T
    modes = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(200)) / n)
    modes /= np.linalg.norm(modes, axis=0)
    loop = np.block([[np.diag(rates), -modes.T @ B @ K], [L @ C @ modes, F - G @ K - L @ H]])
    assert np.linalg.eigvals(loop).real.max() < 0


def test_a_controller_for_the_reduced_model_stabilizes_pymors_unstable_heat_example():
    one = ConstantFunction(1.0, 1)
    ends = [ExpressionFunction(f'({end}) * 1.', 1) for end in ('x[0] < 0.5', 'x[0] > 0.5')]
    fom = discretize_instationary_cg(InstationaryProblem(StationaryProblem(
        LineDomain(left='robin', right='robin'), diffusion=one, reaction=ConstantFunction(-50.0, 1),
        robin_data=(one, ends[0]), outputs=[('l2_boundary', ends[1])]), ConstantFunction(0.0, 1)),
        diameter=0.01, nt=10)[0].to_lti()
    (A, B, C, _, E), (F, G, H, _, _) = map(dense_matrices, (fom, LSMMReductor(fom).reduce(10, stable=False)))
    K, L = G.T @ spla.solve_continuous_are(F, G, H.T @ H, 1), spla.solve_continuous_are(F.T, H.T, G @ G.T, 1) @ H.T
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    assert np.linalg.eigvals(A).real.max() > 0
    assert np.linalg.eigvals(np.block([[A, -B @ K], [L @ C, F - G @ K - L @ H]])).real.max() < 0


def test_given_stable_poles_for_an_unstable_plant_bring_no_idle_advice():
    assert LSMMReductor(modal_model([1, -2]), band=(0, 10)).reduce(poles=[-1]).order == 1


def test_polynomials_of_high_degree_have_their_limit():
    poles = -np.geomspace(0.02, 1, 49)
    top, bottom = 0.75 * np.poly(1.02 * poles), np.poly(poles)
    rom = LSMMReductor(TransferFunction(1, 1, lambda s: np.array([[np.polyval(top, s) / np.polyval(bottom, s)]]))
                       ).reduce(2)
    assert dense_matrices(rom)[3] == pytest.approx(0.75)


def test_the_systems_of_scipy_and_python_control():
    fom = modal_model([-1, -2], [1, 3], D=np.array([[2.0]]))
    ours = scipy.signal.StateSpace(*dense_matrices(fom)[:4])
    controls = SimpleNamespace(num=[[np.array([2, 10, 9])]], den=[[np.array([1, 3, 2])]], dt=0)
    for system in (ours, ours.to_tf(), ours.to_zpk(), controls):
        assert distance(LSMMReductor(system).reduce(2), fom, AXIS) < 1e-10
    assert LSMMReductor(ours.to_discrete(0.1)).reduce(1).sampling_time == 0.1


def test_the_parameter_may_come_second():
    fom = heat_equation_1d_example(diameter=0.1).to_lti()
    mu = fom.parameters.parse(0.5)
    assert distance(LSMMReductor(fom, mu).reduce(2), LSMMReductor(fom, mu=mu).reduce(2), AXIS) == 0


def test_an_input_in_robin_data_is_linear():
    one = ConstantFunction(1.0, 1)
    fom = discretize_instationary_cg(InstationaryProblem(StationaryProblem(
        LineDomain(left='robin', right='dirichlet'), diffusion=one, outputs=[('l2', one)],
        robin_data=(one, ExpressionFunction('input[0] + 0 * x[0]', 1, {'input': 1}))), ConstantFunction(0.0, 1)),
        diameter=0.05, time_stepper=ImplicitEulerTimeStepper(20))[0]
    assert LSMMReductor(fom).reduce(5).output(input='sin(t)') == pytest.approx(fom.output(input='sin(t)'), abs=1e-4)


def test_a_fixed_load_becomes_an_input_with_a_word():
    fom = heat_equation_non_parametric_example(diameter=0.3, nt=10)
    with pytest.warns(LSMMWarning, match='input=1'):
        rom = LSMMReductor(fom).reduce(4)
    assert rom.output(input=1) == pytest.approx(fom.output(), abs=1e-3 * np.abs(fom.output()).max())


def test_the_cache_of_a_transfer_function_is_used():
    calls = []
    fom = TransferFunction(1, 1, lambda s: calls.append(s) or np.array([[1 / (s + 1) + 1 / (s + 5)]]))
    fom.enable_caching('memory')
    LSMMReductor(fom, grid()).reduce(1)
    count = len(calls)
    LSMMReductor(fom, grid()).reduce(1)
    assert len(calls) == count


@pytest.mark.slow
def test_a_filter_in_companion_form_with_entries_up_to_1e60():
    filters = [scipy.signal.ZerosPolesGain(*scipy.signal.cheby1(10, 1, edge, analog=True, output='zpk'))
               for edge in (1, 1e6)]
    for options, request in (({}, {'stable': False}), ({'moment_tol': 0}, {}), ({}, {'norm': 'hinf'})):
        slow, fast = (LSMMReductor(system.to_ss(), **options) for system in filters)
        slow.reduce(2, **request)
        fast.reduce(2, **request)
        assert fast.report.misfit == pytest.approx(slow.report.misfit, rel=0.02)


def test_zeros_and_poles_in_small_units_and_response_data_of_python_control():
    slow = scipy.signal.ZerosPolesGain([-3], [-1, -2], 1e-16)
    assert moment(LSMMReductor(slow).reduce(2), 1) == pytest.approx(4e-16 / 6, rel=1e-9, abs=0)
    fom = random_model(2, 2, 1)
    data = SimpleNamespace(omega=AXIS.imag, frdata=np.moveaxis(response(fom, AXIS), 0, -1), dt=0)
    assert distance(LSMMReductor(data).reduce(2), fom, AXIS) < 1e-10


@pytest.mark.slow
def test_a_poor_fit_to_an_unstable_or_conjugated_response_says_why():
    delayed = TransferFunction(1, 1, lambda s: np.array([[np.exp(-0.2 * s) / (s - 1)]]))
    conjugated = AXIS, response(modal_model([-0.3 + 3j]), AXIS).conj()
    for reductor in (LSMMReductor(delayed, band=(0, 20)), LSMMReductor(conjugated)):
        with pytest.warns(LSMMWarning) as caught:
            reductor.reduce(4)
        assert any('seems not to be stable' in str(warning.message) for warning in caught)


def test_a_glitch_among_the_samples_is_named():
    values = response(random_model(2), AXIS)
    values[20] *= 1e6
    with pytest.warns(LSMMWarning) as caught:
        LSMMReductor((AXIS, values)).reduce(2)
    assert any(f'{AXIS[20].imag:.4g} rad/s is over' in str(warning.message) for warning in caught)


def test_the_dc_gain_in_discrete_time_is_at_one():
    with pytest.warns(LSMMWarning, match='pass 1 in place of 0'):
        LSMMReductor(modal_model([0.9, 0.5, -0.2], sampling_time=0.1)).reduce(2, exact=[0])


def test_no_remedy_names_an_argument_that_the_call_lacks():
    free = SecondOrderModel.from_matrices(np.eye(2), np.eye(2), np.diag([0.0, 1]), np.ones((2, 1)), np.ones((1, 2)))
    for call in (lambda: compare(free, orders=2), lambda: StructuredLSMMReductor(free).reduce(1)):
        with pytest.raises(LSMMError, match=r'axis\. Pass band='):
            call()


def test_an_absolute_peak_tolerance_on_given_points_gives_a_finished_fit():
    fom, w = modal_model(-np.geomspace(1, 1e3, 12), 50 * np.ones(12)), np.geomspace(0.1, 1e4, 40)
    reductor = LSMMReductor(fom, SignalGenerator.from_frequencies(w))
    least = np.abs(response(fom - reductor.reduce(3, norm='hinf'), 1j * w)).max()
    for atol in (1.5 * least, 1.9 * least):
        rom = reductor.reduce(atol=atol, norm='hinf')
        assert rom.order == 3
        assert np.abs(response(fom - rom, 1j * w)).max() == pytest.approx(least, rel=0.01)
