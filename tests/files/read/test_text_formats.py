"""Matrix Market sets and Touchstone files."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sps
from helpers import distance, random_matrices, relative
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMError, LSMMWarning, load_model

A, B, C = random_matrices(5, 2, 1)
E = np.eye(5) + 0.1
PROBES = [0.3j, 2j]

SAVED_AS = {
    'plain': str.encode,
    'byte-order mark': lambda text: text.encode('utf-8-sig'),
    'UTF-16': lambda text: text.encode('utf-16'),
    'Windows': lambda text: text.replace('\n', '\r\n').encode(),
    'blank lines': lambda text: ('\n' + text.replace('\n', '\n\n')).encode(),
    'no last line break': lambda text: text.rstrip().encode(),
    'upper case': lambda text: text.upper().encode(),
    'tabs': lambda text: text.replace(' ', '\t').encode(),
}


def write_set(folder, pattern='model_{}.mtx', encode=str.encode):
    for name, matrix in zip('ABCE', (sps.coo_array(A), B, C, sps.coo_array(E)), strict=True):
        with (folder / pattern.format(name)).open('wb') as file:
            scipy.io.mmwrite(file, matrix, symmetry='symmetric' if name == 'E' else 'general')
        (folder / pattern.format(name)).write_bytes(encode((folder / pattern.format(name)).read_text()))


@pytest.mark.parametrize(('pattern', 'name'), [('model_{}.mtx', 'model_A.mtx'), ('model_{}.mtx', 'model'),
                                               ('model.{}', 'model.B'), ('model.{}', 'model'), ('{}.mtx', '.')])
def test_a_set_is_found_by_a_file_its_stem_or_its_folder(tmp_path, pattern, name):
    write_set(tmp_path, pattern)
    assert distance(load_model(tmp_path / name), LTIModel.from_matrices(A, B, C, E=E), PROBES) < 1e-14


@pytest.mark.parametrize('way', SAVED_AS)
def test_ways_of_saving_a_set(tmp_path, way):
    write_set(tmp_path, encode=SAVED_AS[way])
    assert distance(load_model(tmp_path), LTIModel.from_matrices(A, B, C, E=E), PROBES) < 1e-14


@pytest.mark.parametrize(('damage', 'message'), [
    (lambda text: text[:len(text) // 2], 'cut off'), (lambda text: text[:-8], 'cut off'),
    (lambda text: text.replace('5 5 25', '5 5 99999999999'), 'declares the size'),
    (lambda text: text.replace('5 5 25', '99999999999 5 25'), 'beyond the limit'),
    (lambda text: text.replace('.', ','), 'decimal points'), (lambda text: text.partition('\n')[2], 'does not begin')])
def test_a_damaged_matrix_is_refused(tmp_path, damage, message):
    write_set(tmp_path)
    path = tmp_path / 'model_A.mtx'
    path.write_text(damage(path.read_text()))
    with pytest.raises(LSMMError, match=message):
        load_model(path)


def test_a_symmetric_matrix_may_list_either_triangle_but_not_both(tmp_path):
    scipy.io.mmwrite(tmp_path / 'B.mtx', np.ones((2, 1)))
    banner, path = '%%MatrixMarket matrix coordinate real symmetric\n2 2 {}\n1 1 -2\n2 2 -3\n', tmp_path / 'A.mtx'
    for entry in ('1 2 1\n', '2 1 1\n'):
        path.write_text(banner.format(3) + entry)
        assert load_model(path).A.matrix.toarray().tolist() == [[-2, 1], [1, -3]]
    path.write_text(banner.format(4) + '1 2 1\n2 1 1\n')
    with pytest.raises(LSMMError, match='both triangles'):
        load_model(path)


def test_a_packed_member_of_a_set_is_named(tmp_path):
    write_set(tmp_path)
    packed = tmp_path / 'model_E.mtx.gz'
    packed.write_bytes(gzip.compress((tmp_path / 'model_E.mtx').read_bytes()))
    (tmp_path / 'model_K.m').write_text('% A script')
    assert distance(load_model(tmp_path), LTIModel.from_matrices(A, B, C, E=E), PROBES) < 1e-14
    (tmp_path / 'model_E.mtx').unlink()
    with pytest.warns(LSMMWarning, match=r'model_E\.mtx\.gz is not read'):
        load_model(tmp_path)
    with pytest.raises(LSMMError, match='unpack it'):
        load_model(packed)


def test_two_sets_in_a_folder_are_not_mixed(tmp_path):
    write_set(tmp_path)
    write_set(tmp_path, 'other_{}.mtx')
    with pytest.raises(LSMMError, match='several'):
        load_model(tmp_path)


TWO_PORT = """! A two-port lists S11, S21, S12, S22.
# MHz S MA R 50
1.0 0.500 0.000 0.250 90.000 0.125 180.000 1.000 -90.000
2.0 0.400 0.000 0.200 90.000 0.100 180.000 0.800 -90.000
4.0 0.100 0.000 0.050 90.000 0.025 180.000 0.200 -90.000
5.0 0.100 0.000 0.050 90.000 0.025 180.000 0.200 -90.000
"""


@pytest.mark.parametrize('way', SAVED_AS)
def test_ways_of_saving_a_touchstone_file(tmp_path, way):
    (tmp_path / 'filter.S2P').write_bytes(SAVED_AS[way](TWO_PORT))
    s, H, _ = load_model(tmp_path / 'filter.S2P')
    assert relative(s, 2e6j * np.pi * np.array([1, 2, 4, 5])) < 1e-15
    assert relative(H, np.multiply.outer([1, 0.8, 0.2, 0.2], [[0.5, -0.125], [0.25j, -1j]])) < 1e-15


@pytest.mark.parametrize(('name', 'text', 'message'), [
    ('a.s2p', TWO_PORT[:-20], 'cut off'), ('a.s2p', TWO_PORT[:-6], 'cut off'), ('a.s2p', '', 'cut off'),
    ('a.s99999p', TWO_PORT, '99999 ports'), ('a.s2p', TWO_PORT.replace('0.400', 'nan'), 'NaN')])
def test_a_damaged_touchstone_file_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(LSMMError, match=message):
        load_model(tmp_path / name)
