"""Time records as loggers and instruments save them."""

from datetime import datetime, timedelta, timezone

import numpy as np
import openpyxl
import pytest
import scipy.io

from pymor_lsmm import LSMMError, LSMMWarning, Records, Samples, load_model

T = 0.5 * np.arange(8)
U = np.array([0, 0, 1, 1, 1, -2, -2, 0.5])
Y = np.array([3, 3.25, 3.5, 4.75, 5, 4.5, 2.25, 1.5])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / 'log.csv').write_text(text, encoding='utf-8')
        return load_model(tmp_path / 'log.csv', **options)

    return read


def table(header, *columns, delimiter=','):
    return '\n'.join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True)), ''])


def holds(record, t=T, u=U, y=Y):
    return type(record) is Records and np.allclose(np.vstack(record), [t, u, y], rtol=0, atol=1e-9, equal_nan=True)


@pytest.mark.parametrize('header', ['set point (°C),temperature (°C)', 'angle (deg),speed (rad/s)',
                                    'load (MW),frequency (Hz)', 'gain,phase (rad)', 'a (deg C),b (degF)'])
def test_a_signal_may_have_the_name_or_the_unit_of_a_part_of_a_response(read, header):
    text = table(f'time (s),{header}', T, U, Y)
    assert holds(read(text, inputs=1))
    with pytest.warns(LSMMWarning, match='is taken for it'):
        assert holds(read(text))


def test_a_response_may_log_the_time_and_the_temperature(read):
    samples = read(table('time (s),T (°C),f (Hz),gain (dB),phase (deg)', T, Y, 1 + T, 0 * T, 90 + 0 * T))
    assert type(samples) is Samples
    assert np.allclose(samples.H.ravel(), [1j] * 8)


def test_real_and_imaginary_parts_are_no_input_and_output(read):
    with pytest.raises(LSMMError, match='does not name a frequency'):
        read(table('time (s),real,imag', T, U, Y))
    with pytest.raises(LSMMError, match='a frequency response, to which outputs cannot apply'):
        read(table('f (Hz),real,imag', T, U, Y), outputs='imag')


def stamps(pattern, start=datetime(2024, 3, 31, 23, 59, 58, tzinfo=timezone(timedelta(hours=2)))):
    return [(start + timedelta(seconds=t)).strftime(pattern) for t in T]


@pytest.mark.parametrize('delimiter', ';\t ')
@pytest.mark.parametrize('pattern', [
    '%Y-%m-%d %H:%M:%S.%f%z', '%Y-%m-%dT%H:%M:%S.%fZ', '%d.%m.%Y %H:%M:%S,%f', '%m/%d/%Y %I:%M:%S.%f%p',
    '%d/%m/%y %H:%M:%S.%f', '%d-%b-%Y %H:%M:%S.%f', '%H:%M:%S.%f'])
def test_time_stamps_become_seconds_from_the_first(read, pattern, delimiter):
    assert holds(read(table(delimiter.join(['when', 'u', 'y']), stamps(pattern), U, Y, delimiter=delimiter)))


def test_stamps_in_other_arrangements(read, tmp_path):
    dates, times = stamps('%Y/%m/%d'), stamps('%H:%M:%S.%f')
    assert holds(read(table('Date,Time,u,y', dates, times, U, Y)))
    assert holds(read(table('y,u,time', Y, U, stamps('%d %b %Y %T.%f'))))
    assert holds(read(table(',u,y', stamps('%F %T.%f'), U, Y)))
    assert holds(read(table('time,elapsed time (s),u,y', stamps('%F %T'), T + 7, U, Y)), t=T + 7)
    book = openpyxl.Workbook()
    book.active.append(['time', 'u', 'y'])
    for t, u, y in zip(T, U, Y, strict=True):
        book.active.append([datetime(2024, 1, 2) + timedelta(seconds=t), u, y])
    book.save(tmp_path / 'log.xlsx')
    assert holds(load_model(tmp_path / 'log.xlsx'))


def test_the_order_of_day_and_month_is_never_guessed(read):
    for pattern in ('%d/%m/%Y %T.%f', '%m/%d/%Y %T.%f'):
        assert holds(read(table('time,u,y', stamps(pattern, datetime(2024, 2, 1, 23, 59, 58)), U, Y)))
    with pytest.raises(LSMMError, match='which number is the day'):
        read(table('date,u,y', [f'0{k + 1}/02/2024' for k in range(8)], U, Y))


def test_a_change_to_summer_time_is_followed_or_named(read):
    local = ['01:58:00', '01:59:00', '03:00:00', '03:01:00']
    zoned = [f'2024-03-31 {time}+0{zone}:00' for time, zone in zip(local, '1122', strict=True)]
    assert list(read(table('time,u,y', zoned, U[:4], Y[:4])).t) == [0, 60, 120, 180]
    with pytest.warns(LSMMWarning, match='before line 4.*summer time'):
        read(table('time,u,y', local, U[:4], Y[:4]))


@pytest.mark.parametrize(('text', 'options'), [
    (table('u,y', U, Y), {}), (table('Time series of the step response\ny;u', Y, U, delimiter=';'), {}),
    (table(',u,y', range(8), U, Y), {}), (table('sample,u,y', range(8), U, Y), {}), (table('', U, Y), {'inputs': 0}),
    (table('Sampling time,0.5\nforce,stroke', U, Y), {'inputs': 'force'}),
    (table('u;y', U, Y, delimiter=';').replace('.', ','), {}),
    (table('a,b,c', U, T, Y), {'inputs': 'a', 'outputs': 'c'})], ids=range(8))
def test_a_record_without_times_needs_the_sampling_time(read, text, options):
    for given in ({}, options):
        with pytest.raises(LSMMError, match='sampling_time='):
            read(text, **given)
    assert holds(read(text, sampling_time=0.5, **options))


@pytest.mark.parametrize('row', ['inf,3', ',3', 'about 0,3', '0,#DIV/0!'])
def test_a_faulty_first_row_is_not_taken_for_a_header(read, row):
    with pytest.raises(LSMMError, match='Line 2 holds'):
        read(table(f'u,y\n{row}', U, Y), sampling_time=0.5)
    assert holds(read(table('u,y\n0,', U[1:], Y[1:]), sampling_time=0.5), y=[np.nan, *Y[1:]])


def test_the_day_numbers_of_a_spreadsheet_are_not_read_as_seconds(read):
    with pytest.raises(LSMMError, match='count days'):
        read(table('time,u,y', 45352 + T / 1440, U, Y))


def test_a_sampling_time_must_agree_with_the_times(read):
    text = table('time (ms),u,y', 1000 * T, U, Y)
    assert holds(read(text, sampling_time=0.5))
    for value, message in ((0.25, 'its own times'), (0, 'positive')):
        with pytest.raises(LSMMError, match=message):
            read(text, sampling_time=value)


def test_an_oscilloscope_states_its_start_and_increment(read):
    header = 'X,CH1,CH2,CH4,Start,Increment,\nSequence,Volt,Volt,Volt,-2.0e+00,5.0e-01,'
    text = table(header, range(8), U, T, Y, [''] * 8)
    assert holds(read(text, inputs='CH1', outputs='CH4'), t=T - 2)


@pytest.mark.parametrize('word', ['', 'NaN', '#N/A', 'NA'])
@pytest.mark.parametrize('rows', [[0, 1], [3, 7], [0, 1, 2, 3, 4, 6, 7]], ids=str)
def test_outputs_may_be_missing_and_inputs_may_not(read, rows, word):
    cells = [word if row in rows else y for row, y in enumerate(Y)]
    expected = np.where(np.isin(range(8), rows), np.nan, Y)
    assert holds(read(table('time (s),u,y', T, U, cells)), y=expected)
    assert holds(read(table('time (s),y,u', T, cells, U)), y=expected)
    with pytest.raises(LSMMError, match=f'Line {rows[0] + 2} '):
        read(table('time (s),y,u', T, U, cells))


@pytest.mark.parametrize('text', ['t,u,y\n0,1,2\n1,3\n2,1,4\n', 't u y\n0 1 2\n1   3\n2 1 4\n', 't,u,y\n0,1,2\n1,1,'])
def test_a_row_that_may_have_lost_any_cell_is_refused(read, text):
    with pytest.raises(LSMMError, match='Line 3 has 2 cells'):
        read(text, time_unit='s')


@pytest.mark.parametrize('header', ['time (s),force (N),position (m)', 'time (s),u,position (m)'])
@pytest.mark.parametrize('end', [[[''] * 8], [['NaN'] * 8], []], ids=['empty', 'NaN', 'no delimiter'])
def test_an_empty_column_is_named(read, header, end):
    with pytest.raises(LSMMError, match=r"'position \(m\)' is empty"):
        read(table(header, T, U, *end))


def test_a_time_is_repeated_only_at_a_jump(read):
    for t, u in (([0, 0, 1, 2, 3, 4, 5, 6], [0, 1, 1, 1, 1, 1, 1, 1]), ([0, 1, 1, 2, 2, 3, 3, 4], [0, 0, 1, 1] * 2)):
        assert holds(read(table('time (s),u,y', t, u, Y)), t=t, u=u)
    for t, u in ((T // 1, Y), ([0, 0, 1, 2, 3, 4, 5, 6], U), ([0, 0, 0, 1, 2, 3, 4, 5], [0, 1, 2, 2, 2, 2, 2, 2])):
        with pytest.raises(LSMMError, match='not after the one before'):
            read(table('time (s),u,y', t, u, Y))


@pytest.mark.parametrize('name', ['log.mat', 'struct.mat', 'log.npz'])
def test_variables_with_their_own_names_are_listed_and_picked(tmp_path, name):
    y = np.where(T == 1, np.nan, Y)
    variables = {'voltage': U[:, None], 'angle': y, 'current': T}
    np.savez(tmp_path / 'log.npz', **variables)
    scipy.io.savemat(tmp_path / 'log.mat', variables)
    scipy.io.savemat(tmp_path / 'struct.mat', {'run': variables})
    path = tmp_path / name
    for options, message in (({}, 'voltage, angle, current.*inputs=.*outputs=.*sampling_time='),
                             ({'inputs': 'volts', 'outputs': 'angle'}, 'which are.*voltage'),
                             ({'inputs': 'voltage', 'outputs': 'angle'}, 'sampling_time=')):
        with pytest.raises(LSMMError, match=message):
            load_model(path, **options)
    assert holds(load_model(path, inputs='voltage', outputs='angle', sampling_time=0.5), y=y)
    assert load_model(path, inputs='voltage', outputs=['angle', 'current'], sampling_time=0.5).y.shape == (2, 8)
