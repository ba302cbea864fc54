"""Records as experiments are really made: step tests, held inputs, faulty loggers, and plants that integrate or lag.

The outputs come from closed forms or from SciPy.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import cont2discrete, lfilter, lsim, step

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, NonlinearLSMMReductor, Records, simulate
from pymor_lsmm.models.operating_point import delay_of, operating_point_of

BOTH = [LSMMReductor, NonlinearLSMMReductor]

LOW_DEGREES = {LSMMReductor: {}, NonlinearLSMMReductor: {'dynamics_degree': 2, 'degree': 1}}
"""Options under which the nonlinear fit still chooses among its terms, but among few."""


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def heater(before, ambient=21, seed=0):
    """0.7 / ((140 s + 1)(20 s + 1)), with this many samples before a step from 0 to 50."""
    t = np.arange(800.0)
    since = np.maximum(t - before, 0)
    rise = 1 - (140 * np.exp(-since / 140) - 20 * np.exp(-since / 20)) / 120
    return Records(t, 50.0 * (t >= before), ambient + 35 * rise + 0.1 * noise(800, seed), hold=True)


def lag(t, start, time_constant):
    return 1 - np.exp(-np.maximum(t - start, 0) / time_constant)


def binary(count, length, seed=0):
    return np.repeat(np.sign(noise(count // length + 1, seed)), length)[:count]


def held(numerator, denominator, u, sampling_time):
    b, a, _ = cont2discrete((numerator, denominator), sampling_time)
    return Records(sampling_time * np.arange(len(u)), u, lfilter(b[0], a, u), hold=True)


def with_noise(record, level, seed=1):
    return record._replace(y=record.y + level * np.std(record.y) * noise(len(record.t), seed))


def gain(rom):
    return rom.transfer_function.eval_tf(0).real.item()


def poles(rom):
    return np.sort(rom.poles().real)


def settled_outputs(kind, records, order, before, after, **options):
    """What the model settles at under the input `before`, and then under `after`."""
    reductor = kind(records)
    rom = reductor.reduce(order, **options)
    if kind is NonlinearLSMMReductor:
        return simulate(rom, [0, 3000, 3001, 6000], [before, before, after, after], hold=True)[0, [1, 3]]
    (u0,), (y0,) = reductor.report.operating_point
    return y0 + gain(rom) * (np.array([before, after]) - u0)


@pytest.mark.parametrize('before', [1, 5, 50])
def test_a_step_test_gives_the_gain_both_lags_and_the_operating_point(before):
    reductor = LSMMReductor(heater(before)._replace(hold=False))
    rom = reductor.reduce(2)
    assert gain(rom) == pytest.approx(0.7, rel=0.005)
    assert -1 / poles(rom) == pytest.approx([20, 140], rel=0.06)
    assert np.ravel(reductor.report.operating_point) == pytest.approx([0, 21], abs=0.15)
    assert np.array_equal(operating_point_of(rom), reductor.report.operating_point)
    assert reductor.report.validation == pytest.approx(reductor.report.noise, rel=0.1)


def test_states_that_would_fit_noise_are_named_and_do_no_harm():
    with pytest.warns(LSMMWarning, match='only 2 of the 4 poles'):
        rom = LSMMReductor(heater(20)).reduce(4)
    assert rom.order == 4
    assert -1 / poles(rom)[2:] == pytest.approx([20, 140], rel=0.03)


@pytest.mark.parametrize('kind', BOTH)
@pytest.mark.parametrize('before', [0, 1])
def test_the_heater_rests_at_its_ambient_temperature(kind, before):
    record = heater(before)._replace(rest=None if before else 0)
    assert settled_outputs(kind, record, 2, 0, 50) == pytest.approx([21, 56], abs=0.15)


def test_a_nonlinear_model_begins_at_the_rest_of_its_step_test():
    rom = NonlinearLSMMReductor(heater(1)).reduce(2)
    assert simulate(rom, [0, 100], 0.0)[0] == pytest.approx(21, abs=0.15)


def test_spare_states_of_a_nonlinear_model_do_not_bend_a_linear_step_test():
    reductor = NonlinearLSMMReductor(heater(5))
    rom = reductor.reduce(4)
    assert reductor.report.degrees == (1, 1)
    assert simulate(rom, [0, 2000], 25.0)[0, 1] == pytest.approx(38.5, abs=0.15)


def test_an_integrator_also_survives_a_fit_to_moments():
    reductor = LSMMReductor(with_noise(held([10], [0.2, 1, 0], binary(600, 8), 0.02), 0.005))
    assert poles(reductor.reduce(2, stable=False, norm='hinf')) == pytest.approx([-5, 0], abs=0.05)
    assert reductor.report.validation < 0.007


def test_a_step_before_the_first_sample_must_be_declared():
    with pytest.raises(LSMMError, match='rest='):
        LSMMReductor(heater(0))


@pytest.mark.parametrize('start', [10, 32, 33, 70])
def test_it_does_not_matter_where_the_step_lies(start):
    t = 0.5 * np.arange(200)
    rom = LSMMReductor(Records(t, 1.0 * (t >= start), 2 * lag(t, start, 5), hold=True)).reduce(1)
    assert (poles(rom)[0], gain(rom)) == pytest.approx((-0.2, 2), rel=1e-7)


@pytest.mark.parametrize('kind', BOTH)
def test_a_repeated_time_is_a_jump(kind):
    t = np.r_[np.arange(6.0), np.arange(5.0, 40)]
    record = Records(t, 1.0 * (np.arange(len(t)) > 5), 3 + 2 * lag(t, 5, 4))
    rom = kind(record).reduce(1, **LOW_DEGREES[kind])
    response = simulate(rom, [0, 4], 1.0)[0]
    assert response[1] - response[0] == pytest.approx(2 * lag(4, 0, 4), rel=1e-4)


@pytest.mark.parametrize('denominator', [[1, 1], [1, 3, 2]])
def test_a_held_input_is_exact_if_declared_and_named_if_not(denominator):
    record = held([2], denominator, binary(400, 3), 0.2)
    rom = LSMMReductor(record).reduce(len(denominator) - 1)
    assert poles(rom) == pytest.approx(np.sort(np.roots(denominator)), rel=1e-6)
    assert gain(rom) == pytest.approx(2 / denominator[-1], rel=1e-6)
    with pytest.warns(LSMMWarning, match='hold=True'):
        LSMMReductor(record._replace(hold=False)).reduce(len(denominator) - 1)


def test_an_integrator_is_exact_if_allowed_and_named_if_not():
    record = with_noise(held([10], [0.2, 1, 0], binary(600, 8), 0.02), 0.005)
    reductor = LSMMReductor(record._replace(u=record.u + 3))
    rom = reductor.reduce(2, stable=False)
    assert poles(rom)[1] == 0
    assert poles(rom)[0] == pytest.approx(-5, rel=0.02)
    assert reductor.report.operating_point[0] == pytest.approx([3], abs=0.005)
    with pytest.warns(LSMMWarning, match='stable=False'):
        reductor.reduce(2)


@pytest.mark.parametrize(('denominator', 'expected'), [([1, 0, 0], [0, 0]), ([1, 1], [-1]), ([1, -0.2], [0.2])])
def test_without_stability_the_poles_are_still_those_of_the_plant(denominator, expected):
    record = with_noise(held([1], denominator, binary(300, 10), 0.05), 0.001)
    assert poles(LSMMReductor(record).reduce(len(expected), stable=False)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize('kind', BOTH)
def test_each_record_has_its_own_offset(kind):
    t = np.arange(100.0)
    records = [Records(t, size * (t >= 5), ambient + 0.1 * size * lag(t, 5, 12) + 0.01 * noise(100, ambient), hold=True)
               for ambient, size in [(20, 10.0), (21, 20.0), (22, 30.0)]]
    assert settled_outputs(kind, records, 1, 0, 30) == pytest.approx([20, 23], abs=0.02)


@pytest.mark.parametrize('kind', BOTH)
@pytest.mark.parametrize(('place', 'value', 'name'), [
    (300, -9999, r'y\[300\] = -9999 at t = 150'), (0, -9999, r'y\[0\]'), (411, 4, r'y\[411\] = 4'),
    (slice(200, 215), 1e6, '15 samples')], ids=['one', 'first', 'small', 'burst'])
def test_outliers_are_named_and_left_out(kind, place, value, name):
    record = with_noise(held([2], [5, 1], binary(600, 20), 0.5), 0.01)
    record.y[place] = value
    before = record.y.copy()
    with pytest.warns(LSMMWarning, match=name):
        outputs = settled_outputs(kind, record, 1, 0, 1)
    assert outputs == pytest.approx([0, 2], abs=0.01)
    assert np.array_equal(record.y, before)


def test_a_bad_first_sample_is_not_taken_for_an_initial_state():
    record = heater(5)
    record.y[0] += 20
    with pytest.warns(LSMMWarning, match=r'y\[0\] = 41'):
        assert gain(LSMMReductor(record).reduce(2)) == pytest.approx(0.7, rel=0.005)


def test_the_answer_to_a_short_pulse_is_no_outlier():
    u = np.zeros(400)
    u[100:104] = 1
    rom = LSMMReductor(with_noise(held([2], [0.7, 1], u, 1), 0.01)).reduce(1)
    assert gain(rom) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize('kind', BOTH)
def test_missing_outputs_are_skipped_for_each_output_on_its_own(kind):
    u = binary(300, 10)
    record = held([2], [5, 1], u, 0.5)
    y = np.array([record.y, -3 * record.y]) + 0.003 * noise(600).reshape(2, -1)
    y[0, ::2] = y[1, 100:160] = y[:, :4] = np.nan
    rom = kind(record._replace(y=y)).reduce(1, **LOW_DEGREES[kind])
    steps = [simulate(rom, [0, 200], level)[:, 1] for level in (-1.0, 1.0)]
    assert (steps[1] - steps[0]) / 2 == pytest.approx([2, -6], rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize('samples', [10.4, 30, 70])
def test_a_dead_time_is_found_if_asked_for_and_named_if_not(samples):
    u = binary(700, 12)
    fine = held([2], [1, 3, 2], np.repeat(u, 5), 0.02).y
    y = np.r_[np.zeros(round(5 * samples)), fine][:3500:5]
    record = with_noise(Records(0.1 * np.arange(600), u[100:], y[100:], hold=True), 0.01)
    for delay in 'auto', 0.1 * samples:
        reductor = LSMMReductor(record, delay=delay)
        rom = reductor.reduce(2)
        assert reductor.report.delay == pytest.approx([0.1 * samples], abs=0.02)
        assert delay_of(rom).tolist() == list(reductor.report.delay)
        assert gain(rom) == pytest.approx(1, rel=0.01)
        assert reductor.report.validation < 0.012
    with pytest.warns(LSMMWarning, match="dead time.*delay='auto'"):
        LSMMReductor(record).reduce(2)


@pytest.mark.parametrize('seed', range(3))
def test_a_step_test_gives_the_dead_time_and_not_a_zero_in_its_place(seed):
    record = heater(45, seed=seed)._replace(u=heater(10).u)
    reductor = LSMMReductor(record, delay='auto')
    assert -1 / poles(reductor.reduce(2)) == pytest.approx([20, 140], rel=0.04)
    assert reductor.report.delay == pytest.approx([35], abs=0.7)


def test_each_input_has_its_own_dead_time():
    u = np.array([binary(500, 9, seed=2), binary(500, 14, seed=3)])
    shifted = np.r_[np.zeros(5), u[0, :-5]] - 0.5 * np.r_[np.zeros(23), u[1, :-23]]
    reductor = LSMMReductor(with_noise(held([1], [1, 1], shifted, 0.1), 0.01)._replace(u=u, rest=0), delay='auto')
    reductor.reduce(1)
    assert reductor.report.delay == pytest.approx([0.5, 2.3], abs=0.01)


@pytest.mark.parametrize('drift', [np.arange(1500), np.cumsum(noise(1500, 5))], ids=['ramp', 'random walk'])
def test_drift_is_named_with_a_remedy_that_works(drift):
    record = with_noise(held([2], [1, 1], binary(1500, 15), 0.1), 0.01)
    record = record._replace(y=record.y + drift / drift.std())
    with pytest.warns(LSMMWarning, match='drift') as caught:
        LSMMReductor(record).reduce(1)
    low = float(str(caught[0].message).split('band=(')[1].split(',')[0])
    rom = LSMMReductor(record, band=(low, np.inf)).reduce(1)
    assert (gain(rom), poles(rom)[0]) == pytest.approx((2, -1), rel=0.04)


def closed_loop(set_point, *, integral=0.0, late=False):
    """2 / (5 s + 1) under a controller with gain 2, with a slow disturbance of the output."""
    disturbance = lfilter([0.05], [1, -0.97], noise(len(set_point))) + 0.01 * noise(len(set_point), 1)
    decay = np.exp(-0.1)
    state = total = 0
    u = [0.0] if late else []
    y = []
    for wanted, added in zip(set_point, disturbance, strict=True):
        y.append(state + added)
        total += wanted - y[-1]
        u.append(2 * (wanted - y[-1]) + integral * total)
        state = decay * state + 2 * (1 - decay) * u[len(y) - 1]
    return 0.5 * np.arange(len(y)), u[:len(y)], y


@pytest.mark.parametrize('hold', [False, True])
@pytest.mark.parametrize(('set_point', 'controller'), [
    (np.zeros(500), {}), (np.zeros(500), {'integral': 0.2}), (np.zeros(500), {'late': True}),
    (0.1 * binary(500, 50), {})], ids=['P', 'PI', 'late', 'moving'])
def test_feedback_is_named(set_point, controller, hold):
    with pytest.warns(LSMMWarning, match='feedback'):
        LSMMReductor(Records(*closed_loop(set_point, **controller), hold=hold)).reduce(1)


def test_a_record_that_ends_too_early_does_not_look_good():
    t = np.arange(60.0)
    reductor = LSMMReductor(Records(t, 1.0 * (t >= 5), 2 * lag(t, 5, 400) + 0.002 * noise(60), hold=True))
    with pytest.warns(LSMMWarning, match='do not determine the gain.*until the output has settled'):
        reductor.reduce(1)
    assert reductor.report.validation > 5 * reductor.report.misfit


def test_one_tone_determines_no_second_order_model():
    t = 0.1 * np.arange(900)
    y = lsim(([2], [1, 3, 2]), np.sin(t), t)[1]
    with pytest.warns(LSMMWarning, match='determine'):
        LSMMReductor(with_noise(Records(t[300:], np.sin(t[300:]), y[300:]), 0.01)).reduce(2)


@pytest.fixture(scope='module')
def step_test_in_plain_units():
    """The record of a step test, and its model."""
    t = 0.25 * np.arange(80)
    y = np.r_[np.zeros(4), step(([2], [1, 1, 2]), T=t[:-4])[1]] + 0.003 * noise(80)
    record = Records(t, 1.0 * (t >= 1), y, hold=True)
    return record, LSMMReductor(record).reduce(2)


@settings(max_examples=5)
@given(*[st.integers(-9, 9)] * 3, st.sampled_from([0, 1.7e9]))
def test_units_and_origins_do_not_matter(step_test_in_plain_units, time_power, input_power, output_power, epoch):
    (t, u, y), plain = step_test_in_plain_units
    second, volt, metre = 2.0**time_power, 10.0**input_power, 10.0**output_power
    scaled = LSMMReductor(Records(epoch + second * t, volt * (7 + u), metre * (y - 300), hold=True)).reduce(2)
    assert np.sort_complex(scaled.poles()) * second == pytest.approx(np.sort_complex(plain.poles()), rel=1e-4)
    assert gain(scaled) * volt / metre == pytest.approx(gain(plain), rel=1e-4)
