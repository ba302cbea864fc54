"""Models from time records."""

import numpy as np
import pytest
from helpers import distance, modal_model, relative, response
from pymor.models.iosys import LTIModel
from scipy.signal import butter, lfilter, lsim

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, NonlinearLSMMReductor, Records, nonlinear_model, simulate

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


def test_noise_is_told_from_the_error():
    reductor = LSMMReductor([recorded(PLANT, T, tones(T, k, top=5), 0.05, k) for k in range(3)])
    assert distance(reductor.reduce(5), PLANT, AXIS) < 0.02
    assert (reductor.report.validation, reductor.report.noise) == pytest.approx((0.05, 0.05), rel=0.2)
    with pytest.warns(LSMMWarning, match='no use'):
        reductor.reduce(1)
    assert reductor.report.validation > 5 * reductor.report.noise


def test_held_out_samples_take_no_part_in_the_fit():
    t, u, y = recorded(PLANT, T, tones(T, 0, top=5), 0.01)
    spoilt = y.copy()
    spoilt[:, 950:] = spoilt[:, :949:-1]
    with pytest.warns(LSMMWarning, match='no use'):
        other = LSMMReductor(Records(t, u, spoilt)).reduce(5)
    assert distance(other, LSMMReductor(Records(t, u, y)).reduce(5), AXIS) < 1e-6


@pytest.mark.slow
def test_channels_in_different_units_count_alike():
    B, C = np.array([[1e-6, 0], [1e-6, 1e3]]), np.array([[1e8, 0], [0, 1e-3]])
    fom = LTIModel.from_matrices(-np.diag([0.5, 2]), B, C)
    t, u = T, tones(T, 1, 2) * [[1e6], [1e-3]]
    y = simulate(fom, t, u)
    y += 0.01 * y.std(axis=1, keepdims=True) * np.random.default_rng(0).normal(size=y.shape)
    rom = LSMMReductor(Records(t, u, y)).reduce(2)
    assert np.abs((response(rom, [0.5j]) - response(fom, [0.5j]))[0] * [1e6, 1e-3] / [[1e8], [1e-3]]).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize('options', [{'passive': True}, {'norm': 'hinf'}, {'exact': [0]}, {'max_gain': 5},
                                     {'fit_feedthrough': True}, {'poles': [-1, -3]}])
def test_each_option_works_on_an_uneven_record(options):
    fom, t = modal_model([-1, -3]), np.cumsum(np.random.default_rng(0).uniform(0.03, 0.1, 600))
    u = tones(t, 0, top=5)
    rom = LSMMReductor(Records(t, u, simulate(fom, t, u)), band=(0, 4)).reduce(2, **options)
    assert distance(rom, fom, AXIS) < 0.01


def test_a_long_and_finely_sampled_record_is_thinned(monkeypatch):
    monkeypatch.setattr('pymor_lsmm.records.identified.MAX_SAMPLES', 3000)
    t = 0.004 * np.arange(40_000)
    reductor = LSMMReductor(recorded(PLANT, t, tones(t, 0, top=5), 0.01))
    assert distance(reductor.reduce(5), PLANT, AXIS) < 0.03
    assert sum(len(stretch.t) for stretch in reductor._plant.stretches) <= 3000


def test_nonlinear_distortion_is_not_taken_for_resonances():
    rig = nonlinear_model(lambda x, u: np.array([x[1], u[0] - x[0] - x[0]**3 - x[1]]), [[1, 0]], 2, vectorized=True)
    t, u = 0.25 * np.arange(1000), lfilter(*butter(4, 0.2), np.random.default_rng(0).normal(size=1000))
    rom = LSMMReductor(Records(t, u, simulate(rig, t, u))).reduce(2)
    assert np.abs(rom.poles() - (-0.5 + 1j)).min() < 0.15


def spring(x, u):
    return np.array([x[1], u[0] - 3 - 0.4 * x[1] - x[0] - 0.5 * x[0] ** 3])


@pytest.mark.slow
def test_a_short_noisy_record_of_a_nonlinear_plant():
    fom = nonlinear_model(spring, lambda x: 300 + x[0], 2, vectorized=True, initial_data=[1, -1])
    t, u = 2 * T, 3 + tones(2 * T, 0, top=2.5)
    y = simulate(fom, t, u)
    record = Records(t, u, y + 0.02 * y.std() * np.random.default_rng(0).normal(size=y.shape))
    before = [part.copy() for part in record]
    reductor = NonlinearLSMMReductor([record])
    rom, fresh = reductor.reduce(2), 3 + 0.9 * tones(t[:300], 1, top=2.5)
    assert all(map(np.array_equal, record, before))
    assert (reductor.report.validation, reductor.report.noise) == pytest.approx((0.02, 0.02), rel=0.2)
    assert relative(simulate(rom, t[:300], fresh)[:, 150:] - 300, simulate(fom, t[:300], fresh)[:, 150:] - 300) < 0.02
    assert np.ptp(simulate(rom, [0, 5, 50], u.mean())) < 1e-9


@pytest.mark.parametrize('kind', [LSMMReductor, NonlinearLSMMReductor])
@pytest.mark.parametrize(('records', 'message'), [
    (Records(np.r_[T[:7], T[6:-1]], T, T), r't\[7\] = 0.6 is not after'), (Records(T, T[1:], T), 'u has shape'),
    (Records(T, T, np.c_[T, T]), 'transpose'), (Records(T, 0 * T + 2, T), r'u\[0\] stays at 2'),
    ([Records(T, T, T), Records(T, T, np.where(T == 5, np.nan, T))], r'records\[1\].y\[50\] is NaN'),
    ([Records(T, T, T), Records(T, T, [T, T])], r'records\[1\] has 1 inputs and 2'),
    (Records(T, [T, 2 * T], T), r'u\[1\] only repeats'), (Records(T[:5], T[:5], T[:5]), 'only 5 times')], ids=range(8))
def test_a_faulty_record_is_refused_with_its_place(kind, records, message):
    with pytest.raises(LSMMError, match=message):
        kind(records)
