"""Numeric variables of MATLAB files, from version 4 to 7.3."""

import io
import struct
import zlib
from collections.abc import Collection
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sps

from pymor_lsmm.aliases import Matrix, Variables
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.files.storage import MAX_STATES

_DAMAGED = 'It is cut off, damaged or not a MATLAB file ({}); copy or save it again.'
_COMPRESSED, _OBJECTS = 15, (3, 16, 17)
_OCTAVE = "It is in one of Octave's own formats; write it with save -v7."


def read_variables(path: Path, wanted: Collection[str]) -> Variables:
    """The variables among `wanted`, whatever their letter case, from the top level or from inside structs.

    Sizes are checked before any entries are read.
    """
    with path.open('rb') as file:
        head = file.read(520)
    if head.startswith((b'Octave-1-', b'# Created by Octave')):
        raise LSMMError(_OCTAVE)
    try:
        if b'\x89HDF\r\n\x1a\n' in (head[:8], head[512:]):
            return _read_hdf5(path, wanted)
        byte_order = {b'IM': '<', b'MI': '>'}.get(head[126:128])
        return _read_classic(*(_without_objects(path, byte_order) if byte_order else (path, [])), wanted)
    except LSMMError:
        raise
    except (OSError, ValueError, TypeError, LookupError, ArithmeticError, NotImplementedError, MemoryError, zlib.error,
            scipy.io.matlab.MatReadError) as error:
        raise LSMMError(_DAMAGED.format(error)) from error


def spellings(names: Collection[str], wanted: Collection[str]) -> dict[str, str]:
    """The stored name of each wanted one, which may differ in its letter case or by a final underscore."""
    exact = {name: name for name in wanted if name in names}
    lower = {name.lower().rstrip('_'): name for name in names}
    loose = {name: lower[name.lower()] for name in wanted if name.lower() in lower}
    # Beside A and B, a d or an e is more likely a leftover of the workspace than a part of the model.
    if 'A' in exact and ('B' in exact or 'B' not in loose):
        ignored = sorted(stored for name, stored in loose.items() if name not in exact and stored in ('d', 'e'))
        if ignored:
            warn(f'The variables {ignored} are not read, as A is upper case; rename them if they are D or E.')
        loose = {name: stored for name, stored in loose.items() if stored not in ignored}
    return loose | exact


def _holds_model(names: Collection[str]) -> bool:
    return bool({'a', 'k', 'abcd', 'lsmm_format'} & {name.lower().rstrip('_') for name in names})


def _merged(top: dict[str, Any], structs: list[dict[str, Any]]) -> dict[str, Any]:
    """The variables, joined by the fields of the one struct that holds a model if they are none themselves."""
    if _holds_model(top):
        return top
    structs = [fields for fields in structs if _holds_model(fields)] or (structs if len(structs) == 1 else [])
    if len(structs) > 1:
        raise LSMMError(f'It holds {len(structs)} structs with a model each; save only one of them.')
    return {name: value for name, value in top.items() if name == 'Ts' or not any(map(_holds_model, structs))} | (
        structs[0] if structs else {})


def _fields(value: np.ndarray) -> dict[str, Any]:
    """Those of a struct, and of the structs in it."""
    own = {name: value[name].item() for name in value.dtype.names or ()}
    inner = [_fields(part) for part in own.values() if getattr(part, 'dtype', np.dtype(float)).names and part.size == 1]
    return {name: part for fields in [*inner, own] for name, part in fields.items()}


def _check_shape(name: str, shape: tuple[int, ...], entries: int) -> None:
    if max(shape, default=0) > MAX_STATES or min(shape, default=0) < 0:
        raise LSMMError(f'{name} declares the shape {shape}, beyond the limit of {MAX_STATES} rows or columns; use a '
                        'coarser model.')
    check_size(entries, f'{name}, of shape {shape},', 'check the file, or store the matrix as sparse')


def _without_objects(path: Path, byte_order: str) -> tuple[Path | io.BytesIO, list[int]]:
    """The file without MATLAB's objects, which SciPy cannot list, and the unpacked bytes of each other variable.

    It must be complete. SciPy would skip over a cut unnoticed, and lose the variables behind it.
    """
    size, position, plain, objects = path.stat().st_size, 128, [], False
    with path.open('rb') as file:
        while position + 8 <= size:
            file.seek(position)
            kind, length = struct.unpack(f'{byte_order}II', tag := file.read(8))
            start = file.read(min(length, 1024))
            start = zlib.decompressobj().decompress(start, 20) if kind == _COMPRESSED else tag + start
            _, unpacked, _, _, flags = struct.unpack(f'{byte_order}5I', start[:20].ljust(20, b'\0'))
            objects |= flags % 256 in _OBJECTS
            plain += [(position, 8 + length, unpacked)] * (flags % 256 not in _OBJECTS)
            position += 8 + length
    if position != size:
        raise LSMMError(_DAMAGED.format('its last variable is incomplete'))
    data = path.read_bytes() if objects else b''
    kept = io.BytesIO(b''.join([data[:128], *(data[first:first + length] for first, length, _ in plain)]))
    return kept if objects else path, [unpacked for _, _, unpacked in plain]


def _read_classic(path: Path | io.BytesIO, lengths: list[int], wanted: Collection[str]) -> Variables:
    """The `wanted` variables of a file of version 4 to 7."""
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)}
    structs = {name: length for (name, (shape, kind)), length in zip(listing.items(), lengths, strict=False)
               if kind == 'struct' and prod(shape) == 1 and not _holds_model(listing)}
    for name, length in structs.items():
        check_size(length // 8, f'The struct {name}', 'store its matrices as sparse')
    contents = scipy.io.loadmat(path, appendmat=False, spmatrix=False, variable_names=list(structs)) if structs else {}
    known = _merged(dict.fromkeys(listing), [_fields(contents[name]) for name in structs])
    names = spellings(known, wanted)
    unread = [stored for stored in names.values() if known[stored] is None]
    for stored in unread:
        shape, kind = listing[stored]
        _check_shape(stored, shape, 0 if kind in ('sparse', 'logical') else prod(shape))
    known |= scipy.io.loadmat(path, appendmat=False, spmatrix=False, variable_names=unread) if unread else {}
    found = {name: known[stored] for name, stored in names.items()}
    for name, value in found.items():
        _check_shape(name, np.shape(value), 0 if sps.issparse(value) else np.size(value))
        if sps.issparse(value) and value.format == 'csc':
            value.check_format()
    return found


def _read_hdf5(path: Path, wanted: Collection[str]) -> Variables:
    """The `wanted` variables of a file of version 7.3."""
    import h5py

    def entries(dataset: h5py.Dataset) -> np.ndarray:
        _check_shape(dataset.name, dataset.shape[::-1] if dataset.ndim > 1 else (), dataset.size)
        values = dataset[()]
        return values['real'] + 1j * values['imag'] if values.dtype.names else values

    def kind(node: h5py.Dataset | h5py.Group) -> str:
        name = node.attrs.get('MATLAB_class', '')
        return name.decode() if isinstance(name, bytes) else name

    def is_struct(node: h5py.Dataset | h5py.Group) -> bool:
        return kind(node) == 'struct' and isinstance(node, h5py.Group)  # An empty one is a dataset.

    def fields(group: h5py.Group) -> dict[str, h5py.Dataset | h5py.Group]:
        inner = [dict(node) for node in group.values() if is_struct(node)]
        return {name: node for part in [*inner, dict(group)] for name, node in part.items()}

    def matrix(node: h5py.Dataset | h5py.Group) -> Matrix:
        if kind(node) in ('char', 'cell', 'string', 'struct'):
            return np.array(['text'])  # It is refused if it turns out to be needed.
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
        if any('OCTAVE_NEW_FORMAT' in node.attrs for node in file.values()):
            raise LSMMError(_OCTAVE)
        known = _merged(dict(file), [fields(node) for node in file.values() if is_struct(node)])
        return {name: matrix(known[stored]) for name, stored in spellings(known, wanted).items()}
