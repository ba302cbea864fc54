"""Each linear construction of the paper against its theorem, and the figures of its example."""

import mpmath
import numpy as np
import pytest
import scipy.linalg as spla
from helpers import PAPER_FREQUENCIES, all_moments, distance, moment, random_model, relative, rms, settle, sylvester
from pymor.reductors.bt import BTReductor

from pymor_lsmm import LSMMError, LSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import space_structure

TONES = SignalGenerator.from_frequencies([0, 1, 2, 3, 5])
MIXED = SignalGenerator.from_points([0, 1j, 1 + 2j, 3], orders=[1, 1, 0, 0])
V = np.random.default_rng(0).normal(size=(9, 9)) + 3 * np.eye(9)
SKEWED = SignalGenerator(V @ TONES.S @ np.linalg.inv(V), np.arange(1.0, 10) @ np.linalg.inv(V))
JORDAN = SignalGenerator(MIXED.S, np.arange(1.0, 10))
GENERATORS = pytest.mark.parametrize('generator', [TONES, MIXED, SKEWED, JORDAN])
PROBES = [0.3j, 1 + 1j, 7j]


@pytest.mark.filterwarnings('ignore:The reduced model has a false resonance')
def test_the_space_structure():
    fom, generator = space_structure(), SignalGenerator.from_frequencies(PAPER_FREQUENCIES)
    drawn = fom.A.matrix[1, 0], fom.B.matrix[0, 0], fom.C.matrix[0, 0]
    assert drawn == pytest.approx((2.04929723, 0.16488022, 4.88992115))
    reductor = LSMMReductor(fom, generator)
    rom = reductor.reduce(10, poles='dominant')
    P, _, Delta = reductor.parameters(rom)
    figures = [reductor.error_bound(rom), reductor.index(rom),
               rms(reductor.steady_state_error(rom, generator.L.T, np.linspace(0, 10, 500))),
               reductor.steady_state_rms(rom, generator.L.T), reductor.rms_gain(rom),
               reductor.error_bound(reductor.reduce_generator(P, Delta))]
    assert figures == pytest.approx([0.5876246686, 8.287266029, 0.1218262356, 0.1199483832, 0.3054888260, 1.344041214],
                                    abs=1e-9)
    surrogate = reductor.surrogate(poles='dominant')
    assert np.allclose(np.sort(surrogate.poles().real), np.sort(fom.poles().real)[-24:])
    assert reductor.error_bound(surrogate) < 1e-10
    assert reductor.reduce(10).poles().real.max() < 0
    assert reductor.report.misfit < 1.4e-3


@GENERATORS
@pytest.mark.parametrize('channels', [(1, 1), (2, 3)])
def test_index_and_bound_equal_their_definitions(generator, channels):
    fom = random_model(12, *channels)
    rom, reductor = BTReductor(fom).reduce(3), LSMMReductor(fom, generator)
    errors = all_moments(fom, generator) - all_moments(rom, generator)
    assert reductor.index(rom) == pytest.approx(np.linalg.norm(errors) ** 2)
    S, L = (np.kron(np.eye(channels[0]), matrix) for matrix in (generator.S, generator.L))
    error = fom.C.matrix @ sylvester(fom, S, L) - rom.C.matrix @ sylvester(rom, S, L)
    assert reductor.error_bound(rom) == pytest.approx(np.linalg.norm(error, 2))


@GENERATORS
@pytest.mark.parametrize('inputs', [1, 2])
def test_the_surrogate_matches_all_moments(generator, inputs):
    fom = random_model(25, inputs, 2)
    reductor, poles = LSMMReductor(fom, generator), -np.linspace(1, 4, 9 * inputs)
    Delta = reductor.placement(poles)
    S, L = (np.kron(np.eye(inputs), matrix) for matrix in (generator.S, generator.L))
    assert np.allclose(np.poly(S - Delta @ L), np.poly(poles), rtol=1e-5)
    for surrogate in (reductor.surrogate(Delta=Delta), reductor.surrogate(poles=poles)):
        assert relative(all_moments(surrogate, generator), all_moments(fom, generator)) < 1e-6


def test_the_closed_form_of_delta_holds_where_rounded_eigenvalues_do_not():
    fom, generator = space_structure(), SignalGenerator.from_frequencies(PAPER_FREQUENCIES)
    Delta, poles = LSMMReductor(fom, generator).placement('dominant'), sorted(fom.poles(), key=lambda p: -p.real)[:24]
    with mpmath.workdps(60):
        for s in (mpmath.mpf('0.5'), mpmath.mpc(3, 40)):
            loop = mpmath.matrix(generator.L) * mpmath.lu_solve(s * mpmath.eye(24) - mpmath.matrix(generator.S),
                                                                mpmath.matrix(Delta))
            exact = mpmath.fprod((s - p) / (s - q) for p, q in zip(poles, generator.points, strict=True))
            assert abs(1 + loop[0] - exact) < 1e-9 * (1 + abs(exact))


@GENERATORS
def test_the_family_minimizes_the_index_for_its_poles(generator):
    fom, F, G = random_model(), np.array([[-1, 2, 0], [-2, -1, 0], [1, 0, -3.0]]), np.ones((3, 1))
    P = spla.solve_sylvester(F, -generator.S, -G @ generator.L)
    reductor = LSMMReductor(fom, generator)
    basis = all_moments(fom.from_matrices(F, G, np.eye(3)), generator)[:, :, 0]
    H = np.linalg.lstsq(basis, all_moments(fom, generator)[:, 0])[0].real.T
    best = fom.from_matrices(F, G, H)
    for rom in (reductor.reduce_family(P, np.linalg.pinv(P) @ G), reductor.reduce_relaxed(P),
                reductor.reduce(poles=np.linalg.eigvals(F))):
        assert distance(rom, best, PROBES) < 1e-9


def test_the_reduced_generator_is_interpolated_exactly():
    fom = random_model()
    reductor = LSMMReductor(fom, TONES)
    P, Q, Delta = reductor.parameters(reductor.reduce(3))
    rom = reductor.reduce_generator(P, Delta)
    assert distance(rom, fom, np.linalg.eigvals(P @ TONES.S @ Q)) < 1e-11
    states = reductor.reconstruct(rom.solution_space.from_numpy(np.eye(3))).to_numpy()
    assert relative(states, sylvester(fom, P @ TONES.S @ Q, TONES.L @ Q)) < 1e-11


def test_a_failed_condition_is_named():
    reductor = LSMMReductor(random_model(), TONES)
    P, _, Delta = reductor.parameters(reductor.reduce(3))
    for arguments, name in (((P[[0, 0]], Delta), 'A_P.*rank 1'), ((V[:3], Delta), 'A_P.*conditioned invariant'),
                            ((P, 2 * Delta), 'A_Delta.*not invariant'), ((np.eye(9)[1:3], 0 * Delta), 'A_Delta.*1j'),
                            ((P[:, :4], Delta), 'shape')):
        with pytest.raises(LSMMError, match=name):
            reductor.reduce_family(*arguments)
    with pytest.raises(LSMMError, match='shares the eigenvalue'):
        reductor.surrogate(Delta=np.zeros(9))


@pytest.mark.parametrize('generator', [TONES, SKEWED])
def test_the_steady_state_error_against_a_simulation(generator):
    fom = random_model(6, 1, 2)
    reductor = LSMMReductor(fom, generator)
    rom, start, times = reductor.reduce(poles=[-1, -2]), np.arange(9.0), np.arange(64) * 2 * np.pi / 64
    A, B, C, _, _ = (fom - rom).to_matrices('dense')
    tones, vectors = np.linalg.eig(generator.S)
    amplitudes = (generator.L @ vectors)[0] * np.linalg.solve(vectors, start)
    error = C @ settle(lambda t, x: A @ x + B[:, 0] * (amplitudes @ np.exp(tones * t)).real, 8, times, 50)
    assert relative(reductor.steady_state_error(rom, start, times), error) < 1e-7
    assert reductor.steady_state_rms(rom, start) == pytest.approx(rms(error))

    flows = np.array([spla.expm(generator.S * t) for t in times])
    errors = np.array([reductor.steady_state_error(rom, unit, times) for unit in np.eye(9)]).reshape(9, -1)
    gain = np.sqrt(spla.eigvalsh(errors @ errors.T, (flows.mT @ flows).sum(axis=0)).max())
    assert reductor.rms_gain(rom) == pytest.approx(gain)
    assert gain <= reductor.error_bound(rom)


def test_an_rms_figure_needs_its_hypotheses():
    fom = random_model()
    rom, unstable = LSMMReductor(fom, TONES).reduce(2), fom.with_(A=-fom.A)
    for model, generator, other, message in (
            (fom, SignalGenerator.from_points([1, 1j]), rom, 'imaginary axis'),
            (fom, SignalGenerator.from_points([1j], 1), rom, 'derivatives'),
            (unstable, TONES, rom, 'full model is not stable'),
            (fom, TONES, unstable, 'reduced model is not stable'),
            (fom.transfer_function, TONES, rom, 'assume_stable')):
        with pytest.raises(LSMMError, match=message):
            LSMMReductor(model, generator).rms_gain(other)
    assert LSMMReductor(fom.transfer_function, TONES).rms_gain(rom, assume_stable=True) == pytest.approx(
        LSMMReductor(fom, TONES).rms_gain(rom))


@pytest.mark.parametrize('weights', [[1, 2, 3, 4, 6], [1, 2, 2, 3, 3, 4, 4, 6, 6], lambda s: 1 + abs(s), 'relative'])
def test_weights_multiply_the_residuals(weights):
    fom = random_model(12, 2, 2)
    reductor = LSMMReductor(fom, TONES, weights=weights)
    rom, values = reductor.reduce(3), all_moments(fom, TONES)
    factors = 1 / np.linalg.norm(values, axis=(1, 2)) if weights == 'relative' else 1 + np.abs(TONES.points)
    assert np.allclose(reductor.weights, factors)
    errors = factors[:, None, None] * (values - all_moments(rom, TONES))
    assert reductor.index(rom) == pytest.approx(np.linalg.norm(errors) ** 2)
    assert reductor.index(rom) < reductor.index(LSMMReductor(fom, TONES).reduce(3))


@GENERATORS
@pytest.mark.parametrize('T', [V, V + 1j * V.T])
def test_the_matrix_weight(generator, T):
    fom = random_model()
    reductor = LSMMReductor(fom, generator, weights=T)
    rom = reductor.reduce(3)
    P, Pi, M = sylvester(rom, generator.S, generator.L), sylvester(fom, generator.S, generator.L), (T @ T.conj().T).real
    Q = M @ P.T @ np.linalg.inv(P @ M @ P.T)
    assert reductor.index(rom) == pytest.approx(np.linalg.norm((fom.C.matrix @ Pi - rom.C.matrix @ P) @ T) ** 2)
    assert relative(rom.C.matrix, fom.C.matrix @ Pi @ Q) < 1e-9
    assert relative(reductor.reconstruct(rom.solution_space.from_numpy(np.eye(3))).to_numpy(), Pi @ Q) < 1e-9


def test_several_rows_in_l_match_along_their_directions():
    fom, S = random_model(12, 2, 2), SignalGenerator.from_frequencies([1, 2, 3, 4]).S
    L = np.random.default_rng(0).normal(size=(2, 8))
    reductor = LSMMReductor(fom, SignalGenerator(S, L))
    rom, (points, vectors) = reductor.reduce(3), np.linalg.eig(S)
    directions = L @ vectors / np.linalg.norm(L @ vectors, axis=0)
    assert reductor.index(rom) == pytest.approx(sum(np.linalg.norm((moment(fom, s) - moment(rom, s)) @ direction) ** 2
                                                    for s, direction in zip(points, directions.T, strict=True)))
    assert relative(reductor.Pi.to_numpy(), sylvester(fom, S, L)) < 1e-12
    copies = SignalGenerator(np.kron(np.eye(2), TONES.S), np.kron(np.eye(2), TONES.L))
    assert LSMMReductor(fom, copies).index(rom) == pytest.approx(LSMMReductor(fom, TONES).index(rom))
