"""Files that leave a choice, time records, and the outputs of other programs."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import relative, response
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, Records, load_model, save_model

F = np.geomspace(10, 1e4, 12)
H = 1 / (1 + 1j * F / 700)
T = np.arange(30) * 0.002
U, Y = np.sin(90 * T), np.cos(70 * T)


@pytest.fixture
def read(tmp_path):
    def read(text, name='export.txt', **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_model(tmp_path / name, **options)

    return read


def table(header, *columns, delimiter=','):
    rows = (delimiter.join(f'{x:.10e}' for x in row) for row in zip(*columns, strict=True))
    return '\n'.join([header, *rows, ''])


def is_response(samples):
    return np.allclose(samples.s, 2j * np.pi * F) and np.allclose(samples.H.ravel(), H)


def is_record(record):
    return type(record) is Records and all(map(np.allclose, record, (T, U, Y)))


@pytest.mark.parametrize('arrange', [np.concatenate, lambda parts: np.column_stack(parts).ravel()])
def test_different_sweeps_are_not_merged(read, arrange):
    text = table('f (Hz),re,im', arrange([F, F]), arrange([2 * H.real, H.real]), arrange([H.imag, H.imag]))
    with pytest.raises(LSMMError, match='2 different sweeps.*sweep='):
        read(text)
    assert is_response(read(text, sweep=1))
    assert len(read(table('f (Hz),re,im', *(arrange([x, x]) for x in (F, H.real, H.imag)))).s) == 24


def test_sweeps_on_other_grids_are_not_merged(read):
    with pytest.raises(LSMMError, match='2 different sweeps'):
        read(table('f (Hz),re,im', np.r_[F, 1.1 * F], np.r_[H.real, 3 * H.real], np.r_[H.imag, H.imag]))


def test_each_column_is_accounted_for(read):
    for header in ('f (Hz),Re(Z) (Ohm),Im(Z) (Ohm),Re(I) (A),Im(I) (A)', 'f (Hz),a,b,T,Bias'):
        text = table(header, F, H.real, H.imag, 2 * F, 3 * F)
        with pytest.raises(LSMMError, match='columns='):
            read(text)
        assert is_response(read(text, columns=[0, 1, 2], form='real-imag'))
    assert read(table('f/Hz,A real,A imag,B real,B imag', F, *[H.real, H.imag] * 2)).H.shape == (12, 2, 1)


def test_the_response_is_found_behind_a_longer_block_and_under_stars(read):
    first = table('CURVE\nPt\tT\tV\n#\ts\tV', *[np.arange(300.0)] * 3, delimiter='\t')
    assert is_response(read(first + table('ZCURVE\nFreq (Hz)\tZreal\tZimag', F, H.real, H.imag, delimiter='\t')))
    assert is_response(read(table('* Made by: 5 ppo\n*\n* Freq(Hz) SPL(dB) Phase(degrees)', F, 20 * np.log10(np.abs(H)),
                                  np.angle(H, deg=True), delimiter=' ')))


def test_pages_that_ngspice_prints_are_joined(read):
    rows = [f'{k}\t{f:.8e}\t{h.real:.8e},\t{h.imag:.8e}\t\n' for k, (f, h) in enumerate(zip(F, H, strict=True))]
    head = 'Index   frequency       v(out)\n' + 80 * '-' + '\n'
    assert is_response(read(f'title\n{80 * "-"}\n{head}{"".join(rows[:5])}\f\n{head}{"".join(rows[5:])}'))


def test_raw_files(read):
    head = ('Title: t\nPlotname: AC Analysis\nFlags: complex\nNo. Variables: 2\nNo. Points: 12\nVariables:\n'
            '\t0\tfrequency\tfrequency\n\t1\tv(out)\tvoltage\n')
    values = ''.join(f' {k}\t{f},0\n\t{h.real},{h.imag}\n\n' for k, (f, h) in enumerate(zip(F, H, strict=True)))
    body = np.c_[F, H].tobytes()
    assert is_response(read(f'{head}Values:\n{values}'))
    for encoding in ('ascii', 'utf-16-le'):
        assert is_response(read(f'{head}Binary:\n'.encode(encoding) + body))
    with pytest.raises(LSMMError, match='cut off'):
        read(f'{head}Binary:\n'.encode() + body[:-8])


@pytest.mark.parametrize(('text', 'options'), [
    (table('Time (s),Input (V),Output (V)', T, U, Y), {}), (table('Y;TIME [MS];U', Y, 1000 * T, U, delimiter=';'), {}),
    (table('time (s),a,b,c', T, Y, 0 * T, U), {'inputs': ['c'], 'outputs': [1]})], ids=range(3))
def test_time_records_in_tables(read, text, options):
    assert is_record(read(text, **options))


@pytest.mark.parametrize(('text', 'options', 'first'), [
    (table('Source,CH1,CH2\nSecond,Volt,Volt', T, U, Y), {}, 'CH1'), (table('', T, U, Y), {'time_unit': 's'}, '1'),
    (table('Rig 7\n\nindex,t/µs,force,deflection', range(30), 1e6 * T, U, Y).encode('cp1252'), {}, 'force')],
    ids=range(3))
def test_of_two_channels_whose_labels_tell_nothing_the_first_is_the_input_with_a_warning(read, text, options, first):
    with pytest.warns(LSMMWarning, match=f'{first}.* is taken for it'):
        assert is_record(read(text, **options))
    assert is_record(read(text, inputs=[first], **options))


@pytest.mark.parametrize(('text', 'options', 'message'), [
    (table('', T, U, Y), {}, 'time or frequency'), (table('time (s),a,b,c', T, U, Y, Y), {}, 'inputs='),
    (table('time (s),u,y', T, U, Y), {'frequency_unit': 'Hz', 'form': 'real-imag'}, 'a time record'),
    (table('time (s),u,y', T % 0.01, U, Y), {}, 'line 7'), ('1,1, 1,1, 2.0e+03\n2,1, 1,1, -1.0e+03\n', {}, 'Abaqus'),
    (b'TDSm\0\1', {}, 'TDMS.*CSV'),
    (table('time (s),u,y\n-1,NaN,0', T, U, Y), {}, "Line 2 holds 'NaN'")], ids=range(7))
def test_what_a_reader_would_have_to_guess_is_asked(read, text, options, message):
    with pytest.raises(LSMMError, match=message):
        read(text, **options)


def test_a_column_of_remarks_is_no_channel(read):
    assert is_record(read(table('time (s),u,y,remark', T, U, Y).replace('\n', ',ok\n').replace('remark,ok', 'remark')))


def test_a_late_block_keeps_its_row_of_units(read):
    text = '\tPt\tT\tV\n\t0\t0\t1\nZ\n\tPt\tFreq\tZreal\tZimag\n\t#\tkHz\tohm\tohm\n\t0\t1\t2\t3\n\t1\t2\t4\t5\n'
    assert read(text).s == pytest.approx([2e3j * np.pi, 4e3j * np.pi])


@pytest.mark.parametrize('clock', [{'t': T}, {'Ts': 0.002}, {'fs': 500}])
def test_time_records_in_arrays(tmp_path, clock):
    scipy.io.savemat(tmp_path / 'record.mat', {'u': U[:, None], 'y': Y, **clock})
    assert is_record(load_model(tmp_path / 'record.mat'))


def test_touchstone_doubts_are_warned_of(read):
    with pytest.warns(LSMMWarning, match='no option line'):
        assert read('1 0.5 90\n', 'a.s1p').s == pytest.approx([2e9j * np.pi])
    with pytest.warns(LSMMWarning, match='not renormalized'):
        read('# Hz S RI\n1 0.5 0\n! Port Impedance 40 0\n2 0.4 0\n! Port Impedance 41 0\n', 'a.s1p')


def test_objects_and_empty_structs_beside_a_model_are_passed_over(tmp_path):
    matrices = {'A': -np.eye(2), 'B': np.ones((2, 1)), 'C': np.ones((1, 2))}
    scipy.io.savemat(tmp_path / 'old.mat', matrices)
    opaque = struct.pack('<4I', 6, 8, 17, 0) + b''.join(struct.pack('<2H4s', 1, len(word), word)
                                                        for word in (b'sys', b'MCOS', b'ss'))
    with (tmp_path / 'old.mat').open('ab') as file:
        file.write(struct.pack('<2I', 14, len(opaque)) + opaque)
    with h5py.File(tmp_path / 'new.mat', 'w') as file:
        file.update({name: matrix.T for name, matrix in matrices.items()}, empty=np.zeros(2, dtype=np.uint64))
        file['empty'].attrs.update(MATLAB_class='struct', MATLAB_empty=1)
    assert [response(load_model(tmp_path / name), [1]).item() for name in ('old.mat', 'new.mat')] == [1, 1]


@pytest.mark.parametrize('model', [
    msd_example(6, 2).with_(S=NumpyMatrixOperator(np.eye(2)), N=NumpyMatrixOperator(np.array([[0, 1.0], [-1, 0]]))),
    SecondOrderModel.from_matrices(np.eye(2), np.eye(2), 2 * np.eye(2), np.eye(2), np.eye(2), D=np.ones((2, 2))),
    SecondOrderModel.from_matrices(*np.ones((5, 1, 1)), D=3 * np.eye(1)),
    LTIModel.from_matrices(*np.ones((4, 1, 1)))], ids=range(4))
def test_a_saved_model_comes_back_whole(tmp_path, model):
    save_model(tmp_path / 'model.mat', model, ports='S', reference=75)
    loaded = load_model(tmp_path / 'model.mat')
    assert (type(loaded), loaded.ports, list(loaded.reference)) == (type(model), 'S', [75] * model.dim_input)
    assert relative(response(loaded, [0.3j, 1e9j]), response(model, [0.3j, 1e9j])) < 1e-14


def test_the_reference_follows_a_fit_into_its_file(read, tmp_path):
    samples = read(table('# Hz S RI R 75', F, H.real, H.imag, delimiter=' '), 'a.s1p')
    save_model(tmp_path / 'fit.mat', LSMMReductor(samples).reduce(1))
    assert (len(samples), load_model(tmp_path / 'fit.mat').reference) == (3, [75])
