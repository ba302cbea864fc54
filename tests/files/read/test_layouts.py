"""Files as instruments and other programs write them. Each test writes the layout of one rule."""


import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import distance, random_matrices, random_model
from pymor.models.iosys import SecondOrderModel

from pymor_lsmm import LSMMError, LSMMReductor, LSMMWarning, load_model

F = np.array([10.0, 100, 1000, 10000])
H = 1 / (1 + 1j * F / 700)
DB, DEG, Y = 20 * np.log10(np.abs(H)), np.angle(H, deg=True), 1 / H
AXIS = 1j * np.arange(1, 5)


@pytest.fixture(scope='module')
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp('layouts')

    def read(text, name='export.xyz', **options):
        (folder / name).write_text(text, encoding='utf-8')
        return load_model(folder / name, **options)

    return read


def rows(pattern, *columns):
    return ''.join(pattern.format(*row) + '\n' for row in zip(*columns, strict=True))


def table(header, *columns):
    return header + '\n' + rows(','.join(['{:.12e}'] * len(columns)), *columns)


def is_right(samples):
    return samples.H.shape == (4, 1, 1) and np.allclose(samples.s, 2j * np.pi * F) and np.allclose(samples.H.ravel(), H)


LAYOUTS = {
    'negated': table('f/Hz,Re(Z),-Im(Z)', F, H.real, -H.imag),
    'negated phase': table('f/Hz,|Z|,-phase/deg', F, np.abs(H), -DEG),
    'spelt out': table('freq_Hz,Z_real,neg_Z_imag', F, H.real, -H.imag),
    'losses': table('f/Hz,Insertion Loss (dB),Phase lag (deg)', F, -DB, -DEG),
    'formulas': table('f/THz,20log|H|,Phase (pi rad)', F / 1e12, DB, DEG / 180),
    'derived': table('log10 f/Hz,f/Hz,Mag (dB),Mag std (dB),Phase (deg),Phase std (deg)', np.log10(F), F, DB, F, DEG,
                     F),
    'primes': table("f/Hz,Z',-Z''", F, H.real, -H.imag),
    'admittance too': table('f/Hz,Zre,Yre,Yim,Zim', F, H.real, Y.real, Y.imag, H.imag),
    'a trace twice': table('f/Hz,A real,A imag,A real,A imag', F, *[H.real, H.imag] * 2),
    'a setting': table('f/Hz,Amplitude (Vpp),Gain (dB),Phase (deg)', F, 0 * F + 2, DB, DEG),
    'a reference': table('f/Hz,In 1 Mag (dB),In 2 Mag (dB),In 2 Phase (deg)', F, DB / 99, DB, DEG),
    'a record at rest': table('U (V),f (Hz),Zre,Zim', *np.c_[[1, 0, 0, 0], [F, F, H.real, H.imag]]),
    'preamble and trailer': '0,2,4,1\n4\n' + table('"Freq (Hz)  Zre  Zim"\nData:', F, H.real, H.imag) + 'END\n',
    'complex cells': '% freq (Hz)     Voltage (V)\n' + rows('{}   {:.12f}{:+.12f}i', F, H.real, H.imag),
    'polar cells': 'Freq. (Hz)\tV(out)\n' + rows('{}\t({:.12e}dB,{:.12e}°)', F, DB, DEG),
    'pairs in cells': 'Freq. (Hz)\tV(out)\n' + rows('{}\t{:.12e},{:.12e}', F, H.real, H.imag),
    'aligned by spaces': '% Freq (Hz)  In 1 Mag (dB)  In 1 Phase (deg)\n' + rows('{}  {}  {}', F, DB, DEG),
}


@pytest.mark.parametrize('layout', LAYOUTS)
def test_each_layout_of_a_table(read, layout):
    assert is_right(read(LAYOUTS[layout]))


COLUMNS = {'f (Hz)': F, 'Re(Z)': H.real, 'Im(Z)': H.imag, '|Z|': np.abs(H), 'Phase(Z) (deg)': DEG, 'Re(Y)': Y.real,
           'Im(Y)': Y.imag, 'time/s': np.arange(4.0), 'Bias': 0 * F}


@pytest.mark.parametrize('extra_columns', range(7))
def test_columns_may_be_added_reordered_negated_and_repeated(read, extra_columns):
    random = np.random.default_rng(extra_columns)
    for _ in range(30):
        names = ['f (Hz)', 'Re(Z)', 'Im(Z)', *random.choice(list(COLUMNS), extra_columns)]
        random.shuffle(names)
        signs = random.choice([1, -1], len(names))
        header = ','.join(name if sign > 0 else f'-{name}' for sign, name in zip(signs, names, strict=True))
        columns = [sign * COLUMNS[name] for sign, name in zip(signs, names, strict=True)]
        try:
            samples = read(table(header, *columns))
        except LSMMError:
            assert len(set(names)) < len(names), header
        else:
            assert is_right(samples), header


def test_a_choice_is_the_users(read):
    text = table('x,a,b,c', F, 0 * F, H.imag, H.real)
    with pytest.raises(LSMMError, match=r"0: 'x'.*columns="):
        read(text)
    options = {'frequency_unit': 'Hz', 'form': 'real-imag'}
    assert is_right(read(text, columns=('x', 3, 'b'), **options))
    with pytest.warns(LSMMWarning, match='not understood'):
        assert is_right(read(table('x,a,b', F, H.real, H.imag), **options))
    assert read(table('', F, H.real, H.imag, F, Y.real, Y.imag), **options).H.shape == (4, 2, 1)


@pytest.mark.parametrize(('text', 'message'), [
    ('', 'empty'), ('f,re,im\n', 'no row of numbers'), ('f,re,im\n1,2,\n3,4,\n', "'im' is empty"),
    (LAYOUTS['polar cells'] + 'Step Information: Run=2\n1\t(1.0dB,2.0°)\n', 'Step Information'),
    (table('f/Hz,log|Z|,Phase (deg)', F, DB / 20 + 3, DEG), 'logarithms'),
    (table('f/Hz,Re(Z) (k\u03a9),Im(Z) (Ohm)', F, H.real / 1e3, H.imag), 'different units'),
    (table('f/Hz,re,im', F, [1, 1, 9.91e37, 1], H.imag), 'Line 4.*overload'),
    (table('', *np.c_[F, H.real, H.imag], [1e5, 0, 0]), 'transpose')])
def test_what_is_no_single_table_is_named(read, text, message):
    with pytest.raises(LSMMError, match=message):
        read(text)


def test_a_negative_loss_is_the_gain_itself(read):
    with pytest.warns(LSMMWarning, match='mostly negative'):
        assert is_right(read(table('f/Hz,Return Loss (dB),Phase (deg)', F, DB, DEG)))


def test_a_spreadsheet(tmp_path):
    book = openpyxl.Workbook()
    for row in [('f (Hz)', 'real', 'imag'), *zip(F, H.real, H.imag, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / 'sheet.xlsx')
    assert is_right(load_model(tmp_path / 'sheet.xlsx'))


A, B, C = random_matrices(3)


@pytest.mark.parametrize('variables', [
    {'eqn': {'A_': 2 * A, 'E_': 2 * np.eye(3), 'B': 2 * B, 'C': C}}, {'Problem': {'A': A, 'aux': {'B': B, 'C': C}}},
    {'sys': {'A': A, 'B': B, 'C': C}, 'Ts': 0}, {'nx': 3, 'ABCD': np.block([[A, B], [C, 0]])},
    {'A': A, 'b': B, 'c': C, 'd': 0}, {'A': A, 'B': B, 'C': C} | dict.fromkeys('MDK', np.eye(2))], ids=range(6))
def test_each_layout_of_a_model(variables, tmp_path):
    scipy.io.savemat(tmp_path / 'model.mat', variables)
    assert distance(load_model(tmp_path / 'model.mat'), random_model(3), AXIS) < 1e-14


@pytest.mark.parametrize('extra', [{'M': np.eye(3)}, {'dt': 0.1}, {'fs': 10}, {'InputDelay': [0, 1]}], ids=range(4))
def test_a_variable_that_looks_like_a_part_of_the_model_is_not_dropped_in_silence(extra, tmp_path):
    np.savez(tmp_path / 'model.npz', A=A, B=B, C=C, **extra)
    with pytest.warns(LSMMWarning, match='not read'):
        assert distance(load_model(tmp_path / 'model.npz'), random_model(3), AXIS) < 1e-14


@pytest.mark.parametrize(('variables', 'message'), [
    ({'A': A, 'B': B, 'C1': C}, 'C1 is not read'), ({'M': A, 'C': A, 'K': A, 'B': B}, 'if it is the damping'),
    ({'s': AXIS, 'H': H, 'Ts': 0.1}, 'Ts is not read')])
def test_a_name_with_two_meanings_gets_a_warning(variables, message, tmp_path):
    scipy.io.savemat(tmp_path / 'model.mat', variables)
    with pytest.warns(LSMMWarning, match=message):
        load_model(tmp_path / 'model.mat')


def test_second_order_models_and_responses(tmp_path):
    matrices = {'M': np.eye(3), 'D': -A, 'K': A @ A.T, 'B': B, 'C': C}
    scipy.io.savemat(tmp_path / 'model.mat', matrices)
    for name, matrix in matrices.items():
        scipy.io.mmwrite(tmp_path / f'beam_{name}.mtx', matrix)
    for name in ('model.mat', 'beam'):
        assert distance(load_model(tmp_path / name), SecondOrderModel.from_matrices(*matrices.values()), AXIS) < 1e-14
    scipy.io.savemat(tmp_path / 'response.mat', {'f': F, 'H': H})
    assert is_right(load_model(tmp_path / 'response.mat', frequency_unit='Hz'))


def test_files_that_cannot_be_read_name_the_cause(tmp_path, monkeypatch):
    np.savez(tmp_path / 'objects.npz', A=np.array([None]), B=B)
    (tmp_path / 'octave.mat').write_text('# Created by Octave 7.3.0\n# name: A\n')
    for stem, size in (('cut', '3 3'), ('huge', '50000001 50000001')):
        (tmp_path / f'{stem}.A').write_text(f'%%MatrixMarket matrix array real symmetric\n{size}\n1\n2\n3\n4\n')
    with h5py.File(tmp_path / 'text.mat', 'w') as file:
        file['A'], file['B'], file['D'] = A.T, B.T, np.array([[120]], dtype='uint16')
        file['D'].attrs['MATLAB_class'] = b'char'
    scipy.io.savemat(tmp_path / 'bomb.mat', {'sys': {'A': np.zeros((300, 300))}}, do_compression=True)
    monkeypatch.setattr('pymor_lsmm.errors.MAX_ENTRIES', 10**4)
    for name, message in (('objects.npz', 'objects'), ('octave.mat', 'save -v7'), ('cut.A', 'cut off'),
                          ('huge.A', 'limit of 50000000'), ('text.mat', ': D '), ('bomb.mat', 'struct sys')):
        with pytest.raises(LSMMError, match=message):
            load_model(tmp_path / name)


def test_too_many_poles_on_too_many_samples_are_refused_at_once():
    s = 1j * np.arange(1.0, 100_001)
    with pytest.raises(LSMMError, match='fewer points'):
        LSMMReductor((s, 1 / (s + 1))).reduce(poles=-np.arange(1.0, 3001))
