"""MATLAB files as people save them, and the files that the package writes."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sps
from helpers import distance, random_matrices, random_model, relative
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel

from pymor_lsmm import (
    LSMMError,
    LSMMWarning,
    NonlinearLSMMReductor,
    SignalGenerator,
    load_model,
    nonlinear_model,
    save_model,
)

A, B, C = random_matrices(6, 2, 3)
D, E = np.arange(6.0).reshape(3, 2), np.diag(np.arange(1.0, 7))
PROBES = [0.3j, 2j, 1]


def save_hdf5(path, variables):
    """MATLAB's version 7.3: HDF5 behind a block of 512 bytes, with transposed arrays."""
    def store(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            node.attrs['MATLAB_class'] = np.bytes_('struct')
            for field in value.items():
                store(node, *field)
        elif sps.issparse(value):
            node, value = group.create_group(name), sps.csc_array(value)
            node.attrs['MATLAB_sparse'] = np.uint64(value.shape[0])
            node['data'], node['ir'], node['jc'] = value.data, value.indices.astype('u8'), value.indptr.astype('u8')
        elif np.size(value) == 0:
            group[name] = np.zeros(2, dtype='u8')
            group[name].attrs['MATLAB_empty'] = np.uint8(1)
        else:
            group[name] = np.atleast_2d(value).T

    with h5py.File(path, 'w', userblock_size=512) as file:
        for variable in variables.items():
            store(file, *variable)
    with open(path, 'r+b') as file:
        file.write(b'MATLAB 7.3 MAT-file'.ljust(124) + b'\0\2IM')


def save_compressed(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / 'model.mat'


@pytest.mark.parametrize('save', [scipy.io.savemat, save_compressed, save_hdf5])
@pytest.mark.parametrize(('variables', 'expected'), [
    ({'A': A, 'B': B, 'C': C, 'D': D, 'E': E}, (A, B, C, D, E)),
    ({'a': A, 'b': B, 'c': C, 'd': D, 'e': E}, (A, B, C, D, E)),
    ({name: sps.csc_matrix(M) for name, M in zip('ABCDE', (A, B, C, D, E), strict=True)}, (A, B, C, D, E)),
    ({'A': A, 'B': B}, (A, B, B.T)),
    ({'A': A, 'B': B, 'C': C, 'D': 0, 'E': np.zeros((0, 0))}, (A, B, C)),
    ({'sys': {'A': A, 'B': B, 'C': C}}, (A, B, C)),
    ({'A': A, 'B': np.full((6, 1), 200, 'uint8'), 'C': np.full(6, -3, 'int16')},
     (A, np.full((6, 1), 200.0), np.full((1, 6), -3.0))),
], ids=['plain', 'lower case', 'sparse', 'no C', 'scalar D, empty E', 'struct', 'integers'])
def test_forms_of_a_model(path, save, variables, expected):
    save(path, variables)
    assert distance(load_model(path), LTIModel.from_matrices(*expected), PROBES) < 1e-14


def test_a_leftover_variable_is_not_taken_for_a_matrix(path):
    scipy.io.savemat(path, {'A': A, 'B': B, 'C': C, 'e': 2.718})
    with pytest.warns(LSMMWarning, match='not read'):
        assert distance(load_model(path), LTIModel.from_matrices(A, B, C), PROBES) < 1e-14


@pytest.mark.parametrize('save', [scipy.io.savemat, save_hdf5])
@pytest.mark.parametrize(('change', 'message'), [
    ({'B': B[:5]}, r'B has shape \(5, 2\)'), ({'D': 1.0}, 'D has shape'), ({'A': np.zeros((0, 0))}, 'no matrix A'),
    ({'A': np.where(A[1, 2] == A, np.nan, A)}, r'A\[1, 2\] is NaN'), ({'C': 1j * C}, r'C\[0, 0\] is complex'),
    ({'Ts': -1.0}, 'leaves the sampling time open')])
def test_a_faulty_model_is_refused(path, save, change, message):
    save(path, {'A': A, 'B': B, 'C': C} | change)
    with pytest.raises(LSMMError, match=message):
        load_model(path)


@pytest.mark.parametrize('save', [scipy.io.savemat, save_compressed, save_hdf5])
def test_a_truncated_file_is_refused(path, save):
    save(path, {'A': sps.csc_matrix(A), 'B': B, 'C': C})
    data = path.read_bytes()
    for size in range(1, len(data) - 1, 2 * (len(data) // 120)):
        path.write_bytes(data[:size])
        with pytest.raises(LSMMError, match='cut off'):
            load_model(path)


def test_an_absurd_size_is_refused_before_it_is_read(path):
    with h5py.File(path, 'w') as file:
        file.create_dataset('A', shape=(10**6, 10**6), dtype=float, chunks=(10, 10))
    with pytest.raises(LSMMError, match='above the limit'):
        load_model(path)
    scipy.io.savemat(path, {'A': A, 'B': B})
    path.write_bytes(path.read_bytes().replace(np.int32([6, 6]).tobytes(), np.int32([2**30, 2**30]).tobytes()))
    with pytest.raises(LSMMError, match='beyond the limit'):
        load_model(path)


@pytest.mark.parametrize(('name', 'message'), [('none.mat', 'no such file'), ('model.xlsx', 'no row of numbers'),
                                               ('text.mat', 'save -v7')])
def test_other_files_are_refused(tmp_path, name, message):
    for existing in ('model.xlsx', 'text.mat'):
        (tmp_path / existing).write_text('# Created by Octave\n' * 20)
    with pytest.raises(LSMMError, match=message):
        load_model(tmp_path / name)


def test_a_linear_model_opens_in_pymor_and_keeps_its_sampling_time(path):
    model = LTIModel.from_matrices(A, B, C, D, E, sampling_time=0.1)
    save_model(path, model)
    assert load_model(path).sampling_time == 0.1
    for loaded in (load_model(path), LTIModel.from_mat_file(str(path))):
        assert distance(loaded, model, PROBES) < 1e-14


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def fail(file, *arguments, **options):
        file.write(b'half')
        raise OSError(28, 'No space left on device')

    path.write_bytes(b'old')
    monkeypatch.setattr(scipy.io, 'savemat', fail)
    with pytest.raises(LSMMError, match='No space'):
        save_model(path, random_model())
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b'old']


def nonlinear_rom():
    fom = nonlinear_model(lambda x, u: np.array([u[0] - x[0] ** 3, x[0] - 2 * x[1]]), lambda x: [x[1] ** 2, x[0]], 2,
                          T=3, ).with_(time_stepper=ImplicitMidpointTimeStepper(30), num_values=11)
    reductor = NonlinearLSMMReductor(fom, SignalGenerator.from_frequencies([1, 2, 3]), equilibrium=([1, 0.5], [1]))
    return fom, reductor.reduce(2, degree=2, poles=[-2, -3])


def test_a_nonlinear_model_comes_back_and_follows_the_documented_formula(path):
    fom, rom = nonlinear_rom()
    save_model(path, rom)
    expected = rom.output(input='1 + sin(t) / 9')
    for loaded in (load_model(path), pickle.loads(pickle.dumps(load_model(path)))):
        assert np.array_equal(loaded.output(input='1 + sin(t) / 9'), expected)
    stored, x = scipy.io.loadmat(path), rom.solve(input='1 + sin(t) / 9').to_numpy()[:, -1:]
    monomials = np.prod((x - stored['state_offset']).T ** stored['exponents'], axis=1, keepdims=True)
    y = stored['output_offset'] + stored['coefficients'] @ monomials
    assert relative(y, expected[:, -1:]) < 1e-14
    with pytest.raises(LSMMError, match='hold functions'):
        save_model(path, fom)


def test_the_stored_file_of_format_1_opens(path):
    """x' = diag(-1, -2) x + (1, 2) u and y = 5 + 2 d_1 - d_1 d_2^2 with d = x - (1, 1), from x = (1, 0)."""
    stored = Path(__file__).parents[2] / 'data' / 'polynomial_format_1.mat'
    model, t = load_model(stored), np.linspace(0, 2, 5)
    first, second = 2 - 2 * np.exp(-t), 2 - 3 * np.exp(-2 * t)
    assert relative(model.output(input=3)[0], 5 + 2 * first - first * second**2) < 1e-4
    variables = {name: value for name, value in scipy.io.loadmat(stored).items() if name[0] != '_'}
    for change, message in (({'lsmm_format': 5}, 'upgrade'), ({'exponents': [[0.5, 0], [1, 2]]}, 'integers'),
                            ({'F': np.eye(3)}, 'F has shape')):
        scipy.io.savemat(path, variables | change)
        with pytest.raises(LSMMError, match=message):
            load_model(path)
