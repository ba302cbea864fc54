"""Each nonlinear construction of the paper against its theorem, and the figures of its example."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.linalg as spla
from helpers import random_matrices, relative, rms, settle
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LinearInputOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator

from pymor_lsmm import (
    LSMMError,
    LSMMReductor,
    NonlinearLSMMReductor,
    NonlinearSignalGenerator,
    SignalGenerator,
    nonlinear_model,
)
from pymor_lsmm.models.examples import inverter_chain

FIVE = SignalGenerator.from_frequencies([1, 2, 3, 4, 5])
TONES = SignalGenerator.from_frequencies([1, np.sqrt(2)])
TWO_INPUTS = SignalGenerator(TONES.S, np.random.default_rng(0).normal(size=(2, TONES.dim)) / 2)
PERIOD = np.arange(128) * 2 * np.pi / 128
MASS = np.array([[1, 0.2, 0], [0.1, 0.8, 0], [0, 0.3, 1.2]])

RUN_UP = 18
"""The small model forgets its initial state like exp(-1.7 t), so after this time to about 1e-13."""


def field(x, u):
    return np.array([-2 * x[0] + x[1] ** 2 + np.sin(u[0]) + u[0] ** 2, -3 * x[1] + np.expm1(x[0]) + u[-1] * x[2],
                     -2.5 * x[2] + x[0] * x[1] + x[1] + u[-1]])


def output(x):
    return np.array([x[2] + x[0] ** 2, np.sin(x[1] + x[0] * x[2])])


def small_model(inputs=1, mass=MASS):
    return nonlinear_model(field, output, 3, dim_input=inputs, mass=mass, vectorized=True)


def bend(w):
    """A polynomial change of coordinates, with the polynomial inverse `unbend`."""
    return np.array([w[0], w[1] + w[0] ** 2, w[2] + w[0] * w[-1], *w[3:]])


def unbend(v):
    return np.array([v[0], v[1] - v[0] ** 2, v[2] - v[0] * v[-1], *v[3:]])


def bend_jacobian(w):
    jacobian = np.eye(len(w))
    jacobian[1, 0], jacobian[2, 0], jacobian[2, -1] = 2 * w[0], w[-1], w[0]
    return jacobian


BENT = NonlinearSignalGenerator(lambda v: bend_jacobian(unbend(v)) @ TONES.S @ unbend(v),
                                lambda v: TONES.L @ unbend(v), TONES.dim)
"""The generator TONES in the coordinates v = bend(omega), which make it nonlinear."""


@pytest.fixture(scope='module')
def bent_reductor():
    return NonlinearLSMMReductor(small_model(), BENT)


def input_signal(generator, omega0):
    """u(t) in closed form."""
    tones, vectors = np.linalg.eig(generator.S)
    amplitudes = generator.L @ vectors * np.linalg.solve(vectors, omega0)
    return lambda t: (amplitudes @ np.exp(tones * t)).real


@cache
def simulated_steady_output(inputs, omega0, times):
    """The small model's output under TONES, or under TWO_INPUTS, by a tight integration."""
    u = input_signal(TONES if inputs == 1 else TWO_INPUTS, omega0)
    inverse_mass = np.linalg.inv(MASS)
    return output(settle(lambda t, x: inverse_mass @ field(x, u(t)), 3, np.array(times), RUN_UP))


def exact_inverter(omega0):
    """Each stage is a linear filter on a periodic signal."""
    harmonics = 1j * np.arange(65)
    x = np.fft.irfft(np.fft.rfft((FIVE.L @ FIVE.trajectory(omega0, PERIOD))[0]) / (harmonics + 4))
    for i in range(2, 13):
        x = np.fft.irfft(np.fft.rfft(-np.tanh(x / 0.2)) / (harmonics + 4 * i))
    return x


def steady_output(rom, generator, omega):
    P = np.linalg.solve(np.kron(np.eye(rom.order), generator.S.T) + np.kron(rom.operator.matrix, np.eye(generator.dim)),
                        (rom.rhs.B.matrix @ generator.L).ravel()).reshape(rom.order, -1)
    return rom.output_functional.apply(rom.solution_space.from_numpy(P @ omega)).to_numpy(), P


def black_box_inverter():
    def apply(X):
        assert np.isrealobj(X)
        return 4 * np.arange(1, 13)[:, None] * X + np.vstack([0 * X[:1], np.tanh(X[:-1] / 0.2)])

    operator = NumpyGenericOperator(apply, dim_source=12, dim_range=12)
    return InstationaryModel(20, operator.source.zeros(), operator,
                             LinearInputOperator(NumpyMatrixOperator(np.eye(12, 1))),
                             time_stepper=ImplicitEulerTimeStepper(10),
                             output_functional=NumpyMatrixOperator(np.eye(1, 12, 11)))


@pytest.fixture(scope='module')
def inverter_from_rest():
    """The times of the paper's figure, and the chain's output at them. The states are scaled to one size."""
    times = np.linspace(0, 20, 500)
    u = input_signal(FIVE, FIVE.L[0])
    scales = 0.2 ** np.arange(12)
    decay_rates = 4 * np.arange(1, 13)

    def rate(t, z):
        x = z * scales
        return (np.concatenate([u(t), -np.tanh(x[:-1] / 0.2)]) - decay_rates * x) / scales

    return times, settle(rate, 12, times, 0)[-1] * scales[-1]


@pytest.mark.slow
@pytest.mark.parametrize('build', [inverter_chain, black_box_inverter])
def test_the_inverter_chain(build, inverter_from_rest):
    reductor = NonlinearLSMMReductor(build(), FIVE)
    start = FIVE.L[0]
    times, from_rest = inverter_from_rest
    for degree, steady, transient in ((3, 1.395413e-10, 2.443e-10), (1, 2.884586e-10, 3.049e-10)):
        rom = reductor.reduce(4, degree=degree, poles='dominant')
        assert reductor.report.factorizations == 16 or degree == 1
        steady_psi, P = steady_output(rom, FIVE, FIVE.trajectory(start, PERIOD))
        assert rms(exact_inverter(start) - steady_psi) == pytest.approx(steady, rel=1e-6)
        assert rms(reductor.steady_state_error(rom, start, PERIOD)) == pytest.approx(steady, rel=1e-6)
        transitions = spla.expm(-rom.operator.matrix * times[:, None, None])
        states = P @ FIVE.trajectory(start, times) - (transitions @ P @ start).T
        psi = rom.output_functional.apply(rom.solution_space.from_numpy(states)).to_numpy()
        assert rms(from_rest - psi) == pytest.approx(transient, abs=5e-14)


def test_the_printed_parameters():
    reductor = NonlinearLSMMReductor(inverter_chain(parameters='printed'), FIVE)
    assert rms(reductor.steady_state(FIVE.L, PERIOD)) == pytest.approx(1.9e-13, abs=5e-15)


@pytest.mark.slow
def test_the_fit_holds_at_the_inverters_real_amplitude():
    reductor = NonlinearLSMMReductor(inverter_chain(), FIVE)
    roms = reductor.reduce(4, degree=3, poles='dominant'), reductor.reduce(4, degree=3, radius=1, samples=24)
    fresh = np.random.default_rng(7).normal(size=(40, 10))

    def error(rom, starts):
        return rms(np.concatenate([exact_inverter(start)
                                   - steady_output(rom, FIVE, FIVE.trajectory(start, PERIOD))[0][0]
                                   for start in starts / np.linalg.norm(starts, axis=1, keepdims=True)]))

    assert error(roms[1], FIVE.L) <= 5e-11
    assert error(roms[1], fresh) <= error(roms[0], fresh) / 5


@pytest.mark.slow
@pytest.mark.parametrize(('generator', 'inputs'), [(TONES, 1), (BENT, 1), (TWO_INPUTS, 2)],
                         ids=['linear', 'nonlinear', 'two inputs'])
def test_the_series_errs_with_the_next_power_of_the_radius(generator, inputs):
    reductor = NonlinearLSMMReductor(small_model(inputs), generator)
    direction = np.array([1, -2, 0.5, 1]) / 3
    times = np.linspace(0, 3, 12)
    errors = []
    for radius in (0.04, 0.02):
        y = simulated_steady_output(inputs, tuple(radius * direction), tuple(times))
        omega = (spla.expm(TONES.S * times[:, None, None]) @ (radius * direction)).T
        if generator is BENT:
            omega = bend(omega)
        errors.append([rms(reductor.moment(degree)(omega) - y) for degree in (1, 2, 3, 4)])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 3, 4, 5], abs=0.1)
    assert relative(reductor.steady_state(omega[:, 0], times), y) < 1e-6
    residuals = reductor.residual(3, np.outer(direction, [0.04, 0.02]))
    assert np.log2(residuals[0] / residuals[1]) == pytest.approx(3, abs=0.1)


def test_a_jordan_chain_against_its_closed_form():
    ramp = SignalGenerator([[0, 1], [0, 0]], [[1, 0]])
    fom = nonlinear_model(lambda x, u: [-x[0] + u[0], -2 * x[1] + x[0] ** 2], lambda x: x[1], 2)
    a, b = omega = np.random.default_rng(0).normal(size=(2, 5))
    exact = (a - b) ** 2 / 2 - (a - b) * b / 2 + b**2 / 4
    assert relative(NonlinearLSMMReductor(fom, ramp).moment(3)(omega)[0], exact) < 1e-10


@pytest.fixture(scope='module', params=[1, 2], ids=['one input', 'two inputs'])
def both_reductors(request):
    """The linear and the nonlinear reductor of one linear model."""
    inputs = request.param
    A, B, C = random_matrices(8, inputs, 2)
    stepper = ImplicitEulerTimeStepper(20)
    linear = LTIModel.from_matrices(A, B, C, T=10, time_stepper=stepper)
    nonlinear = nonlinear_model(lambda x, u: A @ x + B @ u, lambda x: C @ x, 8, dim_input=inputs, time_stepper=stepper,
                                vectorized=True)
    generator = SignalGenerator.from_frequencies([1, 2, 3, 4])
    return LSMMReductor(linear, generator), NonlinearLSMMReductor(nonlinear, generator)


@pytest.mark.parametrize('poles', ['optimal', 'dominant', [-1, -1, -2, -3]])
def test_a_linear_model_gives_the_linear_reductors_result(both_reductors, poles):
    linear_reductor, nonlinear_reductor = both_reductors
    expected = linear_reductor.reduce(4, poles=poles)
    rom = nonlinear_reductor.reduce(4, degree=3, poles=poles)
    signal = '[sin(t[0]), 1]' if rom.dim_input == 2 else 'sin(t)'
    assert relative(rom.output(input=signal), expected.output(input=signal)) < 1e-5


def test_the_reduced_model_matches_along_its_manifold_and_stands_alone():
    fom = small_model().with_time_stepper(nt=20)
    generator = SignalGenerator.from_frequencies([1, np.sqrt(2), np.pi])
    reductor = NonlinearLSMMReductor(fom, generator)
    rom = reductor.reduce(2, degree=3)
    xi = np.random.default_rng(0).normal(size=(2, 5)) / 100
    P = steady_output(rom, generator, np.eye(6))[1]
    omega, states = np.linalg.pinv(P) @ xi, rom.solution_space.from_numpy(xi)
    assert relative(steady_output(rom, generator, omega)[0], reductor.moment(3)(omega)) < 1e-10
    assert relative(output(reductor.reconstruct(states).to_numpy()), reductor.moment(4)(omega)) < 1e-5
    step = rom.solution_space.from_numpy(np.array([1e-6, -2e-6]))
    change = rom.output_functional.apply(states[0] + step) - rom.output_functional.apply(states[0] - step)
    assert relative(rom.output_functional.jacobian(states[0]).apply(step).to_numpy(), change.to_numpy() / 2) < 1e-8
    assert type(rom) is InstationaryModel
    assert len(pickle.dumps(rom)) < 10_000
    assert np.array_equal(pickle.loads(pickle.dumps(rom)).output(input='sin(t)'), rom.output(input='sin(t)'))


@pytest.mark.slow
def test_the_gradient_bound_holds_against_a_simulation():
    reductor = NonlinearLSMMReductor(small_model(), FIVE)
    rom, start = reductor.reduce(2, degree=3), 0.2 * FIVE.L[0]
    bound, estimate = reductor.error_bound(rom, 0.2)
    u = input_signal(FIVE, start)
    inverse_mass = np.linalg.inv(MASS)
    x = settle(lambda t, x: inverse_mass @ field(x, u(t)), 3, PERIOD, RUN_UP)
    error = output(x) - steady_output(rom, FIVE, FIVE.trajectory(start, PERIOD))[0]
    assert rms(error) / 0.2 < estimate <= bound < 2 * estimate
    assert relative(reductor.steady_state_error(rom, start, PERIOD), error) < 1e-6


def linear_design():
    F, G = np.array([[-1, 2.0], [-2, -3]]), np.array([[1.0], [2]])
    P = np.linalg.solve(np.kron(np.eye(2), TONES.S.T) - np.kron(F, np.eye(4)), (G @ TONES.L).ravel()).reshape(2, 4)
    return P, np.linalg.pinv(P), np.linalg.pinv(P) @ G


def warp(xi):
    return np.array([xi[0], xi[1] + xi[0] ** 2])


def unwarp(xi):
    return np.array([xi[0], xi[1] - xi[0] ** 2])


def bent_design():
    P, Q, Delta = linear_design()
    return {'p': lambda v: warp(P @ unbend(v)), 'q': lambda xi: bend(Q @ unwarp(xi)),
            'delta': lambda v: bend_jacobian(unbend(v)) @ Delta}


@pytest.mark.slow
def test_the_general_family_is_the_linear_design_in_other_coordinates(bent_reductor):
    P, Q, Delta = linear_design()
    straight = NonlinearLSMMReductor(small_model(), TONES)
    bent = bent_reductor
    plain = straight.reduce_family(P, Delta, degree=4, radius=0.1)
    rom = bent.reduce_family(**bent_design(), degree=4, radius=0.1)
    xi, mu = np.array([0.004, -0.002]), rom.operator.parameters.parse(0.3)
    state, warped = (rom.solution_space.from_numpy(x) for x in (xi, warp(xi)))
    rate = P @ (TONES.S - Delta @ TONES.L) @ Q @ xi + 0.3 * P @ Delta[:, 0]
    assert relative(-plain.operator.apply(state, mu).to_numpy()[:, 0], rate) < 1e-12
    assert relative(-rom.operator.apply(warped, mu).to_numpy()[:, 0], [rate[0], rate[1] + 2 * xi[0] * rate[0]]) < 1e-9
    assert relative(rom.output_functional.apply(warped).to_numpy()[:, 0], straight.moment(4)(Q @ xi)) < 1e-7
    assert relative(bent.reconstruct(warped).to_numpy(), straight.reconstruct(state).to_numpy()) < 1e-7
    omega = bend(Q @ xi)  # On the manifold, the moments of both models agree.
    assert relative(NonlinearLSMMReductor(rom, BENT).moment(3)(omega), bent.moment(3)(omega)) < 1e-6
    outputs = [model.with_(T=2).with_time_stepper(nt=10).output(input='0.01 * sin(t)') for model in (rom, plain)]
    assert relative(*outputs) < 1e-3


def test_a_polynomial_model_under_a_nonlinear_generator_matches_along_q(bent_reductor):
    rom = bent_reductor.reduce(2, degree=3, poles=[-1, -2])
    P, errors = steady_output(rom, TONES, np.eye(4))[1], []
    for radius in (0.02, 0.01):
        omega = np.linalg.pinv(P) @ [radius, radius / 2]
        errors.append(np.linalg.norm(steady_output(rom, TONES, unbend(omega)[:, None])[0][:, 0]
                                     - bent_reductor.moment(4)(omega)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


@pytest.mark.slow
def test_the_exact_matching_family_has_the_whole_moment(bent_reductor):
    rom = bent_reductor.reduce_family(None, lambda v: 2 * TONES.L.T + v[0], degree=2)
    bound = bent_reductor.error_bound(rom, 0.05, degree=2).bound
    assert rom.order == BENT.dim
    assert bound < 1e-8


def test_a_linear_tau_sets_q():
    (P, _, Delta), T = linear_design(), np.diag(np.arange(1.0, 5))
    reductor = NonlinearLSMMReductor(small_model(mass=None), TONES, weights=T)
    rom, xi = reductor.reduce_family(P, Delta), np.array([0.01, 0.02])
    omega = T @ T @ P.T @ np.linalg.solve(P @ T @ T @ P.T, xi)
    assert relative(rom.output_functional.apply(rom.solution_space.from_numpy(xi)).to_numpy()[:, 0],
                    reductor.moment(3)(omega)) < 1e-12


@pytest.mark.parametrize(('change', 'message'), [
    ({'p': lambda v: [v[0], v[0] + v[1] ** 2]}, 'A_p.*submersion'), ({'p': lambda v: v[:2] + 1}, r'A_p.*p\(0\)'),
    ({'p': lambda v: v[[0, 3]], 'q': lambda xi: [xi[0], 0, 0, xi[1]]}, 'A_p.*invariant'),
    ({'q': lambda xi: linear_design()[1] @ xi}, 'A_q'), ({'delta': linear_design()[2]}, 'A_delta.*not invariant'),
    ({'p': None, 'q': None, 'delta': np.zeros(4)}, 'A_delta.*degree 1'), ({'q': None}, 'pass q='),
    ({'delta': lambda v: v[:2]}, 'delta returns shape'),
])
def test_a_failed_condition_is_named(bent_reductor, change, message):
    with pytest.raises(LSMMError, match=message):
        bent_reductor.reduce_family(**bent_design() | change, degree=2, radius=0.1)
