"""MATLAB files: versions 4 to 7 through SciPy, and version 7.3, which is HDF5, through h5py.

Variables may lie at the top level or inside structs. Their sizes are checked before their entries are read.
"""

import io
import re
import struct
import zlib
from collections.abc import Collection
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sps

from pymor_lsmm.aliases import Matrix, Variables
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.files.linear_variables import MAX_STATES
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.variables import from_variables, stored_names

_HDF5_SIGNATURE = b'\x89HDF\r\n\x1a\n'

# From the specification of versions 5 to 7.
_HEADER_BYTES = 128
_COMPRESSED_TYPE = 15
_OBJECT_CLASSES = (3, 16, 17)

_LIBRARY_ERRORS = (OSError, ValueError, TypeError, LookupError, ArithmeticError, NotImplementedError,
                   zlib.error, scipy.io.matlab.MatReadError)
"""What SciPy and h5py raise for a damaged file."""

_DAMAGED = 'It is cut off, damaged or not a MATLAB file ({}); copy or save it again.'
_OCTAVE = "It is in one of Octave's own formats; write it with save -v7."


def has_signature(head: bytes) -> bool:
    return re.match(rb'MATLAB \d\.\d MAT-file|\x89HDF|Octave-1-', head) is not None


def recognizes(path: Path, head: bytes) -> bool:
    """Version 4 has no signature, so there the name decides."""
    return has_signature(head) or (path.suffix.lower() == '.mat' and path.is_file())


def read(path: Path, options: Options) -> Contents:
    return from_variables(partial(_read_variables, path), path.stem, options)


def _read_variables(path: Path, wanted: Collection[str]) -> Variables:
    with path.open('rb') as file:
        head = file.read(520)
    if head.startswith((b'Octave-1-', b'# Created by Octave')):
        raise LSMMError(_OCTAVE)
    try:
        if _HDF5_SIGNATURE in (head[:8], head[512:]):
            return _read_hdf5(path, wanted)
        byte_order = {b'IM': '<', b'MI': '>'}.get(head[126:128])
        return _read_classic(path, byte_order, wanted)
    except LSMMError:
        raise
    except _LIBRARY_ERRORS as error:
        raise LSMMError(_DAMAGED.format(error)) from error


def _holds_model(names: Collection[str]) -> bool:
    return any(name.lower().rstrip('_') in ('a', 'k', 'abcd', 'lsmm_format') for name in names)


def _visible_variables(top_level: dict[str, Any], structs: list[dict[str, Any]]) -> dict[str, Any]:
    """The variables among which the data are sought: those at the top level, or the fields of one struct."""
    if _holds_model(top_level):
        return top_level
    models = [fields for fields in structs if _holds_model(fields)]
    if len(models) > 1:
        raise LSMMError(f'It holds {len(models)} structs with a model each; save only one of them.')
    if models:
        sampling_time = {name: value for name, value in top_level.items() if name == 'Ts'}
        return sampling_time | models[0]
    if len(structs) == 1:
        return top_level | structs[0]
    return top_level


def _check_shape(name: str, shape: tuple[int, ...], stored_entries: int) -> None:
    if not all(0 <= length <= MAX_STATES for length in shape):
        raise LSMMError(f'{name} declares the shape {shape}, beyond the limit of {MAX_STATES} rows or columns; use a '
                        'coarser model.')
    check_size(stored_entries, f'{name}, of shape {shape},', 'check the file, or store the matrix as sparse')


# Versions 4 to 7


class _Element(NamedTuple):
    """Where one variable lies in the file, in bytes."""

    start: int
    end: int
    unpacked_size: int
    is_object: bool


def _read_classic(path: Path, byte_order: str | None, wanted: Collection[str]) -> Variables:
    """`byte_order` is `None` for version 4."""
    elements = _list_elements(path, byte_order) if byte_order else []
    source = _without_objects(path, elements)
    load = partial(scipy.io.loadmat, source, appendmat=False, spmatrix=False)
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(source, appendmat=False)}

    structs = []
    if not _holds_model(listing):
        plain_elements = [element for element in elements if not element.is_object]
        for (name, (shape, kind)), element in zip(listing.items(), plain_elements, strict=False):
            if kind == 'struct' and prod(shape) == 1:
                check_size(element.unpacked_size // 8, f'The struct {name}', 'store its matrices as sparse')
                structs.append(_struct_fields(load(variable_names=[name])[name]))

    # The fields of a struct are in memory by now. A variable at the top level stands as None until it is read.
    values = _visible_variables(dict.fromkeys(listing), structs)
    names = stored_names(values, wanted)
    unread = [stored for stored in names.values() if values[stored] is None]
    for stored in unread:
        shape, kind = listing[stored]
        _check_shape(stored, shape, stored_entries=0 if kind in ('sparse', 'logical') else prod(shape))
    if unread:
        values |= load(variable_names=unread)

    variables = {name: values[stored] for name, stored in names.items()}
    for name, value in variables.items():
        _check_shape(name, np.shape(value), stored_entries=0 if sps.issparse(value) else np.size(value))
        if sps.issparse(value) and value.format == 'csc':
            value.check_format()
    return variables


def _list_elements(path: Path, byte_order: str) -> list[_Element]:
    """This also refuses a file that is cut off, where SciPy would lose the last variables in silence."""
    file_size = path.stat().st_size
    elements = []
    position = _HEADER_BYTES
    with path.open('rb') as file:
        while position + 8 <= file_size:
            file.seek(position)
            tag = file.read(8)
            data_type, length = struct.unpack(f'{byte_order}II', tag)
            data = file.read(min(length, 1024))
            header = zlib.decompressobj().decompress(data, 20) if data_type == _COMPRESSED_TYPE else tag + data
            _, unpacked_size, _, _, flags = struct.unpack(f'{byte_order}5I', header[:20].ljust(20, b'\0'))
            end = position + 8 + length
            elements.append(_Element(position, end, unpacked_size, is_object=flags % 256 in _OBJECT_CLASSES))
            position = end
    if position != file_size:
        raise LSMMError(_DAMAGED.format('its last variable is incomplete'))
    return elements


def _without_objects(path: Path, elements: list[_Element]) -> Path | io.BytesIO:
    """The file, or a copy of it without MATLAB's objects, since SciPy cannot list a file that has any."""
    if not any(element.is_object for element in elements):
        return path
    data = path.read_bytes()
    kept = [data[element.start:element.end] for element in elements if not element.is_object]
    return io.BytesIO(b''.join([data[:_HEADER_BYTES], *kept]))


def _struct_fields(value: np.ndarray) -> dict[str, Any]:
    """The fields of a struct, together with those of the structs in it."""
    own = {name: value[name].item() for name in value.dtype.names or ()}
    inner: dict[str, Any] = {}
    for field in own.values():
        if isinstance(field, np.ndarray) and field.dtype.names and field.size == 1:
            inner |= _struct_fields(field)
    return inner | own


# Version 7.3. A node is a dataset or a group of h5py, which is imported only when it is needed.


def _read_hdf5(path: Path, wanted: Collection[str]) -> Variables:
    import h5py

    with h5py.File(path, 'r') as file:
        if any('OCTAVE_NEW_FORMAT' in node.attrs for node in file.values()):
            raise LSMMError(_OCTAVE)
        structs = [_group_fields(node) for node in file.values() if _is_struct(node)]
        nodes = _visible_variables(dict(file), structs)
        return {name: _matrix(nodes[stored]) for name, stored in stored_names(nodes, wanted).items()}


def _matlab_class(node: Any) -> str:
    name = node.attrs.get('MATLAB_class', '')
    return name.decode() if isinstance(name, bytes) else name


def _is_group(node: Any) -> bool:
    return hasattr(node, 'keys')


def _is_struct(node: Any) -> bool:
    return _matlab_class(node) == 'struct' and _is_group(node)  # An empty struct is a dataset.


def _group_fields(group: Any) -> dict[str, Any]:
    """The fields of a struct, together with those of the structs directly in it."""
    inner: dict[str, Any] = {}
    for node in group.values():
        if _is_struct(node):
            inner |= dict(node)
    return inner | dict(group)


def _matrix(node: Any) -> Matrix:
    if _matlab_class(node) == 'char' and not node.attrs.get('MATLAB_empty'):
        return np.array([_entries(node).astype('<u2').tobytes().decode('utf-16-le')])
    if _matlab_class(node) in ('char', 'cell', 'string', 'struct'):
        return np.array(['text'])  # It is refused if it turns out to be needed.
    if _is_group(node):
        return _sparse_matrix(node)
    if node.attrs.get('MATLAB_empty'):
        return np.zeros((0, 0))
    return np.atleast_2d(_entries(node)).T  # HDF5 lists MATLAB's axes in reverse.


def _sparse_matrix(group: Any) -> Matrix:
    """From compressed columns: the entries `data`, their rows `ir`, and the start `jc` of each column."""
    rows = int(group.attrs['MATLAB_sparse'])
    columns = group['jc'].size - 1
    _check_shape(group.name, (rows, columns), stored_entries=0)
    if 'data' not in group:
        return sps.csc_array((rows, columns))
    row_indices = _entries(group['ir']).astype(int)
    column_starts = _entries(group['jc']).astype(int)
    matrix = sps.csc_array((_entries(group['data']), row_indices, column_starts), shape=(rows, columns))
    matrix.check_format()
    return matrix


def _entries(dataset: Any) -> np.ndarray:
    shape = dataset.shape[::-1] if dataset.ndim > 1 else ()
    _check_shape(dataset.name, shape, stored_entries=dataset.size)
    values = dataset[()]
    if values.dtype.names:
        return values['real'] + 1j * values['imag']
    return values
