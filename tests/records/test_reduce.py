"""Linear models from long and rich records, with each option of the reductor."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import distance, modal_model, relative, response
from pymor.models.iosys import LTIModel
from scipy.signal import butter, lfilter, lsim

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, NonlinearLSMMReductor, Records, nonlinear_model, simulate
from pymor_lsmm.records.stretches import affordable, parse_records

PLANT = modal_model([-0.05 + 1j, -0.4 + 3j, -0.5])
AXIS = 1j * np.linspace(0, 4, 60)
T = 0.1 * np.arange(1000)


def tones(t, seed, count=1, top=3):
    random = np.random.default_rng(seed)
    phases = random.uniform(0, top, (count, 25, 1)) * t + random.uniform(0, 7, (count, 25, 1))
    return np.sin(phases).sum(axis=1) / 6


def recorded(model, t, u, noise=0.0, seed=0):
    A, B, C, D, _ = model.to_abcde_matrices()
    random = np.random.default_rng(seed)
    y = lsim((A, B, C, 0 * C @ B if D is None else D), u.T, t, X0=np.abs(B).max() * random.normal(size=len(A)))[1]
    y = y.reshape(len(t), -1).T
    return Records(t, u, y + noise * y.std(axis=1, keepdims=True) * random.normal(size=y.shape))


def test_a_clean_record_with_offsets_and_an_unknown_state_gives_the_model():
    t, u, y = recorded(PLANT, T, np.random.default_rng(0).normal(size=(1, 1000)))
    reductor = LSMMReductor(Records(t + 1e4, u[0] + 300, y[0] - 7))
    rom = reductor.reduce(tol=1e-6)
    assert rom.order == 5
    assert distance(rom, PLANT, AXIS) < 1e-7
    assert reductor.report.validation < 1e-7


@pytest.mark.slow
def test_noise_is_told_from_the_error():
    t = 0.2 * np.arange(400)
    reductor = LSMMReductor([recorded(PLANT, t, tones(t, k, top=5), 0.05, k) for k in range(2)])
    assert distance(reductor.reduce(5), PLANT, AXIS) < 0.02
    assert (reductor.report.validation, reductor.report.noise) == pytest.approx((0.05, 0.05), rel=0.2)
    with pytest.warns(LSMMWarning, match='no use'):
        reductor.reduce(1)
    assert reductor.report.validation > 5 * reductor.report.noise


def test_the_validation_is_that_of_fits_which_have_not_seen_the_samples():
    t = T[:100]
    u = tones(t, 0, top=5)
    clean = simulate(modal_model([-0.4 + 3j]), t, u)
    noisy = clean + 0.05 * clean.std() * np.random.default_rng(0).normal(size=clean.shape)
    reductor = LSMMReductor(Records(t, u, noisy, rest=0))
    reductor.reduce(2)
    errors = []
    for fold in np.split(np.arange(100), 5):
        y = reductor.fom.y.copy()
        y[:, fold] = np.nan
        other = LSMMReductor(reductor.fom._replace(y=y))
        modelled = simulate(other.reduce(2), t, u) + other.report.operating_point[1]
        errors.append((reductor.fom.y - modelled)[0, fold])
    held_out = np.sqrt(np.mean(np.square(errors))) / reductor.fom.y.std()
    assert reductor.report.misfit < reductor.report.validation == pytest.approx(held_out, rel=0.03)


def test_channels_in_different_units_count_alike():
    B, C = np.array([[1e-6, 0], [1e-6, 1e3]]), np.array([[1e8, 0], [0, 1e-3]])
    fom = LTIModel.from_matrices(-np.diag([0.5, 2]), B, C)
    t, u = T, tones(T, 1, 2) * [[1e6], [1e-3]]
    y = simulate(fom, t, u)
    y += 0.01 * y.std(axis=1, keepdims=True) * np.random.default_rng(0).normal(size=y.shape)
    rom = LSMMReductor(Records(t, u, y)).reduce(2)
    assert np.abs((response(rom, [0.5j]) - response(fom, [0.5j]))[0] * [1e6, 1e-3] / [[1e8], [1e-3]]).max() < 0.02


@pytest.mark.parametrize('options', [{'passive': True}, {'norm': 'hinf'}, {'exact': [0]}, {'max_gain': 5},
                                     {'fit_feedthrough': True}, {'poles': [-1, -3]}])
def test_each_option_works_on_an_uneven_record(options):
    fom, t = modal_model([-1, -3]), np.cumsum(np.random.default_rng(0).uniform(0.03, 0.1, 600))
    u = tones(t, 0, top=5)
    rom = LSMMReductor(Records(t, u, simulate(fom, t, u)), band=(0, 4)).reduce(2, **options)
    assert distance(rom, fom, AXIS) < 0.01


@pytest.mark.slow
def test_a_long_and_finely_sampled_record_is_thinned(monkeypatch):
    monkeypatch.setattr('pymor_lsmm.records.fit.identification.SEARCH_SAMPLES', 2000)
    t = 0.016 * np.arange(10_000)
    record = recorded(PLANT, t, tones(t, 0, top=5), 0.005)
    assert distance(LSMMReductor(record).reduce(5), PLANT, AXIS) < 0.003
    (stretch,) = affordable(parse_records(record), 2000)
    assert len(stretch.t) <= 2000
    assert stretch.duration == t[-1]


def test_a_tolerance_gives_the_smallest_order_that_meets_it_beyond_the_noise():
    fom = LTIModel.from_matrices(-np.diag([0.5, 4]), np.ones((2, 1)), np.array([[1, 0.6]]))
    reductor = LSMMReductor(recorded(fom, T[:400], tones(T[:400], 0, top=6), 0.01))
    assert [reductor.reduce(tol=tol).order for tol in (0.2, 1e-4)] == [1, 2]
    with pytest.warns(LSMMWarning, match='No order reaches tol'):
        assert reductor.reduce(1, tol=1e-4).order == 1


def test_the_members_of_the_paper_work_on_the_moments_of_the_records():
    fom = modal_model([-1, -3])
    reductor = LSMMReductor(recorded(fom, T[:300], tones(T[:300], 0, top=5)))
    before = reductor.moments
    rom = reductor.reduce(2)
    assert np.array_equal(before, reductor.moments)
    assert relative(before, response(fom, reductor.generator.points)) < 1e-6
    assert reductor.index(rom) < 1e-12 < reductor.index(modal_model([-2]))
    P, _, Delta = reductor.parameters(rom)
    assert distance(reductor.reduce_family(P, Delta), fom, AXIS) < 1e-5


def test_limits_and_exact_points_hold_where_the_records_would_have_it_otherwise():
    fom = LTIModel.from_matrices(-np.diag([0.5, 4]), np.ones((2, 1)), np.array([[1, 0.3]]))
    reductor = LSMMReductor(recorded(fom, T[:300], tones(T[:300], 0, top=5)))
    assert response(reductor.reduce(1, exact=[0]), [0]) == pytest.approx(2.075)
    assert response(reductor.reduce(2, exact=[1j]), [1j]) == pytest.approx(response(fom, [1j]))
    with pytest.warns(LSMMWarning, match='exceeds max_gain'):
        assert reductor.reduce(2, max_gain=1.9).hinf_norm() <= 1.9001
    assert reductor.report.validation > 0.01


def test_weights_move_the_error_to_where_they_are_small():
    fom = LTIModel.from_matrices(-np.diag([0.5, 4]), np.ones((2, 1)), np.array([[1, 0.6]]))
    record = recorded(fom, T[:300], tones(T[:300], 0, top=8))
    plain = LSMMReductor(record).reduce(1)
    weighted = LSMMReductor(record, weights=lambda s: 1 / abs(s + 0.05) ** 2).reduce(1)
    assert distance(weighted, fom, [0.02j]) < distance(plain, fom, [0.02j]) / 3


def test_nonlinear_distortion_is_not_taken_for_resonances():
    rig = nonlinear_model(lambda x, u: np.array([x[1], u[0] - x[0] - x[0]**3 - x[1]]), [[1, 0]], 2, vectorized=True)
    t, u = 0.25 * np.arange(500), lfilter(*butter(4, 0.2), np.random.default_rng(0).normal(size=500))
    rom = LSMMReductor(Records(t, u, simulate(rig, t, u))).reduce(2)
    assert np.abs(rom.poles() - (-0.5 + 1j)).min() < 0.15


@pytest.mark.parametrize('kind', [LSMMReductor, NonlinearLSMMReductor])
@pytest.mark.parametrize(('records', 'message'), [
    (Records(np.r_[T[:7], T[5:-2]], T, T), r't\[7\] = 0.5 is not after'),
    (Records(np.r_[T[:7], T[6], T[6:-2]], T, T), r't\[8\] = 0.6 is not after'),
    (Records(T, T[1:], T), 'u has shape'),
    (Records(T, T, np.c_[T, T]), 'transpose'),
    (Records(T, 0 * T + 2, T), r'u\[0\] stays at 2.*rest='),
    (Records(T, T, 0 * T), r'y\[0\] stays at 0'),
    ([Records(T, T, T), Records(T, np.where(T == 5, np.nan, T), T)], r'records\[1\].u\[50\] is NaN'),
    (Records(T, T, np.where(T == 5, np.inf, T)), r'y\[50\] is NaN or Inf'),
    (Records(T, T, [T, np.nan * T]), r'y\[1\] has only 0 values'),
    ([Records(T, T, T), Records(T, T, [T, T])], r'records\[1\] has 1 inputs and 2'),
    (Records(T, [T, 2 * T], T), r'u\[1\] only repeats'),
    (Records(T[:5], T[:5], T[:5]), 'only 5 times'),
    (Records(T, T, T, hold='yes'), 'hold must be True or False'),
    (Records(T, T, T, rest=True), 'such as rest=0'),
    (Records(T, T, T, rest=[0, 1]), 'rest has 2 values'),
    ((T, T, T), r'pass them as Records\(t, u, y\)'),
    ([(T, T, T), (T, T, T)], r'pass each as Records\(t, u, y\)'),
    (SimpleNamespace(columns=['t'], to_numpy=None), r'pass Records\(table')], ids=range(18))
def test_a_faulty_record_is_refused_with_its_place(kind, records, message):
    with pytest.raises(LSMMError, match=message):
        kind(records)


@pytest.mark.parametrize(('source', 'delay', 'message'), [
    (Records(T, T, T), -1, 'zero or more'), (Records(T, T, T), [1, 2], 'one for each'),
    (Records(T, T, T), 'yes', "must be 'auto'"), (Records(T, T, T), 200, 'next to nothing'),
    (PLANT, 1, 'is for time records')], ids=range(5))
def test_a_faulty_delay_is_refused(source, delay, message):
    with pytest.raises(LSMMError, match=message):
        LSMMReductor(source, delay=delay)
