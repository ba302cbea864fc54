"""Fits that are safe to simulate: no hidden peaks, passivity, and a bound on the gain."""

import numpy as np
import pytest
from helpers import (
    PAPER_FREQUENCIES,
    dense_matrices,
    modal_model,
    moment,
    random_matrices,
    random_model,
    relative,
    response,
)
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, SignalGenerator, compare
from pymor_lsmm.models.examples import space_structure

S = 1j * np.geomspace(0.1, 100, 200)
TWO_MODES = 25 / (S**2 + S + 25) + 100 / (S**2 + 4 * S + 400)


def noisy(values, seed, size=0.02):
    random = np.random.default_rng(seed)
    return values + size * (random.normal(size=values.shape) + 1j * random.normal(size=values.shape))


def everywhere(rom):
    A, B, C, D, _ = dense_matrices(rom)
    s = 1j * np.r_[0, np.geomspace(1e-4, 1e6, 4000), np.abs(np.linalg.eigvals(A).imag)]
    s = np.exp(1j * np.linspace(0, np.pi, 4000)) if rom.sampling_time else s
    return C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def least_loss(rom):
    W = everywhere(rom)
    return (np.linalg.eigvalsh(W + W.conj().mT)[:, 0] / np.abs(W).max(axis=(1, 2))).min()


@pytest.mark.parametrize(('seed', 'order'), [(5, 6), (1, 8), (2, 10)])
def test_spare_states_hide_no_peak_and_the_validation_is_honest(seed, order):
    reductor = LSMMReductor((S, data := noisy(TWO_MODES, seed)))
    rom = reductor.reduce(order)
    assert reductor.report.gain == pytest.approx(rom.hinf_norm(), rel=1e-3)
    assert rom.hinf_norm() < 1.1 * np.abs(data).max()
    assert reductor.report.validation == pytest.approx(relative(response(rom, S)[:, 0, 0], noisy(TWO_MODES, 99)),
                                                       rel=0.15)


@pytest.mark.parametrize(('noise', 'tolerance'), [(0, 1e-6), (1e-5, 0.05)])
def test_a_sharp_resonance_that_the_samples_determine_is_recovered(noise, tolerance):
    fom = modal_model([-1e-3 + 7.1j, -1 + 2j])
    rom = LSMMReductor((S, noisy(response(fom, S), 0, noise))).reduce(6)
    assert rom.hinf_norm() == pytest.approx(fom.hinf_norm(), rel=tolerance)


@pytest.mark.slow
def test_an_inductance_gets_little_gain_and_a_word():
    s = 2j * np.pi * np.geomspace(3e-3, 1e4, 66)
    Z = 0.015 + 2e-7 * s + 0.01 / (1 + (0.002 * s) ** 0.8) + 0.01 / (1 + 0.05 * s) + 0.003 / np.sqrt(s)
    with pytest.warns(LSMMWarning, match='demand more gain'):
        rom = LSMMReductor((s, Z)).reduce(tol=0.01)
    assert rom.hinf_norm() < 100 * np.abs(Z).max()


def test_a_tolerance_does_not_chase_noise():
    with pytest.warns(LSMMWarning, match='below the noise'):
        assert LSMMReductor((S, noisy(TWO_MODES, 0))).reduce(tol=1e-3).order == 4


@pytest.mark.slow
def test_many_ports_are_fitted_down_to_the_noise():
    fom, s = random_model(30, 4, 4), 1j * np.linspace(0.1, 20, 120)
    rom = LSMMReductor((s, noisy(response(fom, s), 0, 1e-3))).reduce(tol=3e-3)
    assert rom.order <= 30
    assert relative(response(rom, s + 0.08j), response(fom, s + 0.08j)) < 3e-3


def test_a_model_with_many_ports_is_reduced_better_than_by_balanced_truncation():
    table = compare(random_model(60, 5, 5), orders=36, methods=['optimal', 'bt'])
    assert table.rows[0].h2 < table.rows[1].h2


def test_a_false_resonance_between_given_points_is_warned_of():
    reductor = LSMMReductor(space_structure(), SignalGenerator.from_frequencies(PAPER_FREQUENCIES))
    with pytest.warns(LSMMWarning, match='false resonance'):
        rom = reductor.reduce(10)
    assert rom.hinf_norm() > 3 * space_structure().hinf_norm()


def test_a_delayed_scattering_matrix_is_made_passive():
    s = 1j * np.linspace(0, 3, 60)
    z, unit = (0.02 + s)[:, None, None], np.eye(2)
    reductor = LSMMReductor((s, 0.9999 * np.exp(-0.4 * s)[:, None, None] * (z * unit + 2 - 2 * unit) / (z + 2)))
    reductor.reduce(3, fit_feedthrough=True)
    free = reductor.report
    rom = reductor.reduce(3, fit_feedthrough=True, max_gain=1)
    assert rom.hinf_norm() <= 1 < free.gain
    assert reductor.report.unconstrained_misfit == pytest.approx(min(free.misfit, reductor.report.misfit))
    assert reductor.report.misfit < 1.1 * free.misfit


@pytest.mark.filterwarnings('ignore:The given response')
@pytest.mark.parametrize(('seed', 'ports', 'discrete', 'kind'), [
    (0, 1, False, 'passive'), (1, 2, True, 'passive'), (2, 3, False, 'gain'), (3, 1, True, 'gain'),
    (4, 2, False, 'both')])
def test_the_limits_hold_everywhere(seed, ports, discrete, kind):
    A, B, C = random_matrices(10, ports, ports, seed)
    fom = LTIModel.from_matrices(A, B, B.T + C / 3)
    fom = fom.to_discrete(0.3) if discrete else fom
    gain = None if kind == 'passive' else 0.7 * fom.hinf_norm()
    reductor = LSMMReductor(fom)
    rom = reductor.reduce(4, passive=kind != 'gain', max_gain=gain)
    assert kind == 'gain' or least_loss(rom) > -1e-10
    assert kind == 'passive' or rom.hinf_norm() <= gain
    assert reductor.report.misfit < 1


def test_the_nearest_model_is_found_and_the_violation_is_named():
    fom, generator = modal_model([-1], [2]), SignalGenerator.from_frequencies(np.linspace(0, 5, 40))
    reductor = LSMMReductor(fom, generator)
    with pytest.warns(LSMMWarning, match='exceeds max_gain by 1'):
        rom = reductor.reduce(1, max_gain=1)
    s, rates = generator.points, np.linspace(1, 5, 81)[:, None]
    rivals = (np.abs(2 / (s + 1) - rates / (s + rates)) ** 2).sum(axis=1)  # The indices of the models a / (s + a).
    assert reductor.index(rom) == pytest.approx(rivals.min(), rel=0.01)


def test_a_tolerance_that_a_limit_rules_out_is_refused_early():
    with pytest.raises(LSMMError, match=r'No order reaches.*at order \d\.'):
        LSMMReductor((S, 2 / (S + 1))).reduce(tol=1e-3, max_gain=1)


def test_limits_go_with_given_poles_and_exact_points():
    A, B, _ = random_matrices(10, seed=3)
    fom = LTIModel.from_matrices(A, B, B.T)
    rom = LSMMReductor(fom).reduce(poles=[-1, -1, -2 + 3j, -2 - 3j], passive=True, exact=[0])
    assert least_loss(rom) > -1e-10
    assert moment(rom, 0) == pytest.approx(moment(fom, 0))


def test_limits_that_make_no_sense_are_refused():
    for fom, options, message in ((random_model(5, 2, 1), {'passive': True}, 'as many outputs'),
                                  (random_model(), {'max_gain': 0}, 'max_gain'),
                                  (random_model(), {'max_gain': 1, 'stable': False}, 'drop stable'),
                                  (modal_model([-1, -2], D=np.array([[-1.0]])), {'passive': True}, 'pass band')):
        with pytest.raises(LSMMError, match=message):
            LSMMReductor(fom).reduce(1, **options)


def test_coefficients_are_not_taken_for_samples_in_silence():
    with pytest.warns(LSMMWarning, match='coefficients'):
        LSMMReductor(([1, 31, 30], [1, 205, 1000]))


def test_a_comparison_shows_passivity_and_has_the_peers_that_keep_it():
    A, B, _ = random_matrices(10, seed=3)
    fom = LTIModel.from_matrices(A, B / 9, B.T / 9, np.array([[0.01]]))
    table = compare(fom, orders=3, methods=['prbt', 'brbt', lambda *_: modal_model([-1], [-1])])
    assert [row.passive for row in table][::2] == [True, False]
    assert table.rows[1].stable


@pytest.mark.slow
@pytest.mark.parametrize('seed', range(3))
@pytest.mark.filterwarnings('ignore:The given response is not passive')
def test_dependent_ports_get_the_passive_model_of_one_port(seed):
    (A, B, C), v = random_matrices(8, seed=seed), np.array([[1, 0.3, -0.7]])
    one, three = (LSMMReductor(LTIModel.from_matrices(A, B @ ports, ports.T @ C)) for ports in (np.eye(1), v))
    one.reduce(4, passive=True)
    values = response(three.reduce(4, passive=True), 1j * np.geomspace(0.01, 100, 500))
    assert np.linalg.eigvalsh(values + values.conj().mT).min() >= -1e-13 * np.abs(values).max()
    assert three.report.misfit == pytest.approx(one.report.misfit, rel=0.01)
