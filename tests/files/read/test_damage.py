"""Files with seeded cuts and changed bytes. Each gives a result or an `LSMMError`.

For a longer run, set the environment variable DAMAGED_FILES to the number of variants of each file.
"""

import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import pyuff
import scipy.io
import scipy.sparse as sps

from pymor_lsmm import LSMMError, load_model

VARIANTS = int(os.environ.get('DAMAGED_FILES', 25))
DATA = Path(__file__).parents[2] / 'data'

F = np.arange(1.0, 7)
H = 1 / (1 + 1j * F)
MODEL = {'A': -np.eye(3), 'B': np.ones((3, 1)), 'C': np.ones((1, 3))}


def rows(pattern):
    return ''.join(pattern.format(k=k, f=f, re=h.real, im=h.imag) for k, (f, h) in enumerate(zip(F, H, strict=True)))


def raw_header(axis, flags):
    return (f'Title: t\nPlotname: Analysis\nFlags: {flags}\nNo. Variables: 3\nNo. Points: 6\nOffset: 0\nVariables:\n'
            f'\t0\t{axis}\t{axis}\n\t1\tv(in)\tvoltage\n\t2\tv(out)\tvoltage\n')


CONTENTS = {
    'response.csv': 'Rig 7\nf (Hz);Re(Z);-Im(Z)\n' + rows('{f};{re:.6e};{im:.6e}\n'),
    'complex.txt': 'Freq. (Hz)\tV(out)\n' + rows('{f}\t({re:.5f}dB,{im:.5f}°)\n'),
    'record.csv': 'time (s),u,y\n0,0,\n' + rows('{f},{re:.4f},{im:.4f}\n'),
    'stamps.csv': 'date,time,u,y\n' + rows('01/02/2024,23:59:0{k}.5+01:00,{re:.4f},{im:.4f}\n'),
    'scope.csv': 'X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,5e-4,\n' + rows('{k},{re:.3e},{im:.3e},\n'),
    'first.s2p': '! Port Impedance 50 0\n# MHz Z RI R 50\n' + rows('{f}' + ' {re:.3f} {im:.3f}' * 4 + '\n')
                 + '1 2 3 4 5\n',
    'second.ts': '[Version] 2.0\n# Hz S DB\n[Number of Ports] 2\n[Number of Frequencies] 6\n[Reference] 50 75\n'
                 '[Matrix Format] Lower\n[Mixed-Mode Order] D1,2 C1,2\n[Network Data]\n'
                 + rows('{f}' + ' {re:.3f} {im:.3f}' * 3 + '\n') + '[End]\n',
    'printed.txt': f'Index   frequency   v(out)\n{"-" * 40}\n' + rows('{k}\t{f:e}\t{re:e},\t{im:e}\t\n'),
    'text.raw': raw_header('frequency', 'complex') + 'Values:\n' + rows('{k}\t{f},0\n\t1,0\n\t{re:e},{im:e}\n'),
    'binary.raw': (raw_header('frequency', 'complex') + 'Binary:\n').encode() + np.c_[F, 1 + 0 * F, H].tobytes(),
    'ltspice.raw': (raw_header('time', 'real') + 'Binary:\n').encode('utf-16-le')
                   + np.rec.fromarrays([F, H.real.astype('f4'), H.imag.astype('f4')]).tobytes(),
    'A.mtx': '%%MatrixMarket matrix coordinate real symmetric\n% A\n3 3 3\n1 1 -1.5\n2 1 2e-1\n3 3 -1\n'}


def write_hdf5(path):
    with h5py.File(path, 'w') as file:
        file.update({name: matrix.T for name, matrix in MODEL.items()})


def write_spreadsheet(path):
    book = openpyxl.Workbook()
    for row in [('f (Hz)', 'real', 'imag'), *zip(F, H.real, H.imag, strict=True)]:
        book.active.append(row)
    book.save(path)


def write_universal(path):
    function = pyuff.prepare_58(binary=0, func_type=4, rsp_node=1, rsp_dir=3, ref_node=1, ref_dir=3, data=H, x=F,
                                abscissa_spacing=1, abscissa_spec_data_type=18, ordinate_spec_data_type=8,
                                orddenom_spec_data_type=13)
    file = pyuff.UFF(str(path))
    (getattr(file, 'write_datasets', None) or file.write_sets)([function], mode='overwrite')


WRITERS = {
    'plain.mat': lambda path: scipy.io.savemat(path, MODEL | {'A': sps.csc_array(MODEL['A'])}),
    'packed.mat': lambda path: scipy.io.savemat(path, {'sys': MODEL}, do_compression=True),
    'old.mat': lambda path: scipy.io.savemat(path, MODEL, format='4'),
    'network.mat': lambda path: shutil.copy(DATA / 'network_release_3.mat', path),
    'polynomial.mat': lambda path: shutil.copy(DATA / 'polynomial_format_4.mat', path),
    'record.npz': lambda path: np.savez(path, u=H.real, y=H.imag, dt=0.5),
    'model.npz': lambda path: np.savez_compressed(path, **MODEL),
    'hdf5.mat': write_hdf5, 'sheet.xlsx': write_spreadsheet, 'test.uff': write_universal}


def damaged(data, seed):
    """Cut off, or with a few bytes changed, removed or repeated."""
    rng = random.Random(seed)
    if seed % 5 == 0:
        return data[:rng.randrange(len(data))]
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data))
        end = start + rng.randint(1, 20)
        byte = bytes([rng.choice([rng.randrange(256), rng.choice(b'\0\xff09 \n\t,;.:-e#"[')])])
        changed = data[:start] + byte + data[start + 1:]
        data = rng.choice([changed, changed, changed, data[:start] + data[end:], data[:end] + data[start:]])
    return data


@pytest.mark.parametrize(('old', 'new'), [([9, 24], [200, 24]), ([6, 8, 6], [6, 8, 0x806]), ([6, 8, 6], [6, 8, 5])],
                         ids=['unknown type', 'complex flag', 'sparse class'])
def test_a_matlab_file_on_which_scipy_would_crash_is_refused(old, new, tmp_path):
    path = tmp_path / 'model.mat'
    scipy.io.savemat(path, MODEL)
    path.write_bytes(path.read_bytes().replace(np.int32(old).tobytes(), np.int32(new).tobytes(), 1))
    with pytest.raises(LSMMError, match='malformed'):
        load_model(path)


@pytest.mark.filterwarnings('ignore::UserWarning')
@pytest.mark.parametrize('name', CONTENTS | WRITERS)
def test_a_damaged_file_gives_a_result_or_an_error_of_ours(name, tmp_path):
    path = tmp_path / name
    if name in WRITERS:
        WRITERS[name](path)
    else:
        path.write_bytes(CONTENTS[name] if isinstance(CONTENTS[name], bytes) else CONTENTS[name].encode())
    scipy.io.mmwrite(tmp_path / 'B.mtx', MODEL['B'])
    options = {'inputs': 'v(in)'} if name.endswith('.raw') else {}
    sound_type = type(load_model(path, **options))
    data = path.read_bytes()
    for seed in range(VARIANTS):
        path.write_bytes(damaged(data, seed))
        with suppress(LSMMError):
            loaded = load_model(path, **options)
            assert isinstance(loaded, tuple) == issubclass(sound_type, tuple), seed
            assert not isinstance(loaded, tuple) or np.isfinite(loaded[0]).all(), seed
