"""Numeric variables of MATLAB files, from version 4 to 7.3."""

import struct
import zlib
from collections.abc import Collection
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sps

from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.files.storage import MAX_STATES

_DAMAGED = 'It is cut off, damaged or not a MATLAB file ({}); copy or save it again.'


def read_variables(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """The variables among `wanted`, whatever their letter case, from the top level or from the only struct.

    Sizes are checked before any entries are read.
    """
    with path.open('rb') as file:
        head = file.read(520)
    try:
        if b'\x89HDF\r\n\x1a\n' in (head[:8], head[512:]):
            return _read_hdf5(path, wanted)
        if head[126:128] in (b'IM', b'MI'):
            _check_complete(path, '<' if head[126:128] == b'IM' else '>')
        return _read_classic(path, wanted)
    except LSMMError:
        raise
    except (OSError, ValueError, TypeError, LookupError, ArithmeticError, NotImplementedError, MemoryError, zlib.error,
            scipy.io.matlab.MatReadError) as error:
        raise LSMMError(_DAMAGED.format(error)) from error


def _spellings(names: Collection[str], wanted: Collection[str]) -> dict[str, str]:
    """The stored name of each wanted one. Other letter cases count only where they do not mix with the exact one."""
    exact = {name: name for name in wanted if name in names}
    lower = {name.lower(): name for name in names}
    loose = {name: lower[name.lower()] for name in wanted if name.lower() in lower}
    # Beside a matrix A, a scalar d or e is more likely a leftover of the workspace than a part of the model.
    if 'A' in exact:
        ignored = sorted(stored for name, stored in loose.items() if name not in exact and name in 'DE')
        if ignored:
            warn(f'The variables {ignored} are not read, as A is upper case; rename them if they are D or E.')
        loose = {name: stored for name, stored in loose.items() if stored not in ignored}
    return loose | exact


def _check_shape(name: str, shape: tuple[int, ...], entries: int) -> None:
    if max(shape, default=0) > MAX_STATES or min(shape, default=0) < 0:
        raise LSMMError(f'{name} declares the shape {shape}, beyond the limit of {MAX_STATES} rows or columns; check '
                        'the file.')
    check_size(entries, f'{name}, of shape {shape},', 'check the file, or store the matrix as sparse')


def _check_complete(path: Path, byte_order: str) -> None:
    """SciPy skips over the end of a file unnoticed, and would lose the variables behind a cut."""
    size, position = path.stat().st_size, 128
    with path.open('rb') as file:
        while position + 8 <= size:
            file.seek(position)
            position += 8 + struct.unpack(f'{byte_order}II', file.read(8))[1]
    if position != size:
        raise LSMMError(_DAMAGED.format('its last variable is incomplete'))


def _read_classic(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)}
    names = _spellings(listing, wanted)
    structs = [name for name, (shape, kind) in listing.items() if kind == 'struct' and prod(shape) == 1]
    if not names and len(structs) == 1:
        fields = scipy.io.loadmat(path, appendmat=False, spmatrix=False, variable_names=structs)[structs[0]]
        found = {name: fields[stored].item() for name, stored in _spellings(fields.dtype.names or (), wanted).items()}
    else:
        for stored in names.values():
            shape, kind = listing[stored]
            _check_shape(stored, shape, 0 if kind in ('sparse', 'logical') else prod(shape))
        contents = scipy.io.loadmat(path, appendmat=False, spmatrix=False, variable_names=list(names.values()))
        found = {name: contents[stored] for name, stored in names.items()}
    for value in found.values():
        if sps.issparse(value) and value.format == 'csc':
            value.check_format()
    return found


def _read_hdf5(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    import h5py

    def entries(dataset: Any) -> np.ndarray:
        _check_shape(dataset.name, dataset.shape[::-1] if dataset.ndim > 1 else (), dataset.size)
        values = dataset[()]
        return values['real'] + 1j * values['imag'] if values.dtype.names else values

    def matrix(node: Any) -> Any:
        if isinstance(node, h5py.Dataset):
            return np.zeros((0, 0)) if node.attrs.get('MATLAB_empty') else np.atleast_2d(entries(node)).T
        shape = int(node.attrs['MATLAB_sparse']), node['jc'].size - 1
        _check_shape(node.name, shape, 0)
        if 'data' not in node:
            return sps.csc_array(shape)
        rows, pointers = (entries(node[name]).astype(int) for name in ('ir', 'jc'))
        result = sps.csc_array((entries(node['data']), rows, pointers), shape=shape)
        result.check_format()
        return result

    with h5py.File(path, 'r') as file:
        structs = [node for node in file.values() if node.attrs.get('MATLAB_class') in (b'struct', 'struct')]
        group = structs[0] if len(structs) == 1 and not _spellings(list(file), wanted) else file
        return {name: matrix(group[stored]) for name, stored in _spellings(list(group), wanted).items()}
