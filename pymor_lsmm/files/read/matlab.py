"""MATLAB files: versions 4 to 7 through SciPy, and version 7.3, which is HDF5, through h5py.

Variables may lie at the top level or inside structs. Their sizes are checked before their entries are read.
"""

import re
import struct
import zlib
from collections.abc import Collection
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sps

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.files.linear_variables import MAX_STATES
from pymor_lsmm.files.read.matlab_elements import check_variable, list_variables, without_objects
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.variables import from_variables

_HDF5_SIGNATURE = b'\x89HDF\r\n\x1a\n'

_LIBRARY_ERRORS = (OSError, ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, struct.error, zlib.error,
                   scipy.io.matlab.MatReadError)
"""What SciPy and h5py raise for a damaged file."""

_DAMAGED = 'It is cut off, damaged or not a MATLAB file ({}); copy or save it again.'
_OCTAVE = "It is in one of Octave's own formats; write it with save -v7."


def has_signature(head: bytes) -> bool:
    return re.match(rb'MATLAB \d\.\d MAT-file|\x89HDF|Octave-1-', head) is not None


def recognizes(path: Path, head: bytes) -> bool:
    """Version 4 has no signature, so there the name decides."""
    return has_signature(head) or (path.suffix.lower() == '.mat' and path.is_file())


def read(path: Path, options: Options) -> Contents:
    with path.open('rb') as file:
        head = file.read(520)
    if head.startswith((b'Octave-1-', b'# Created by Octave')):
        raise LSMMError(_OCTAVE)
    try:
        if _HDF5_SIGNATURE in (head[:8], head[512:]):
            return _read_hdf5(path, options)
        byte_order = {b'IM': '<', b'MI': '>'}.get(head[126:128])
        return from_variables(ClassicFile(path, byte_order), path.stem, options)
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


class ClassicFile:
    """A file of version 4 to 7, as a `VariableFile`. `byte_order` is `None` for version 4."""

    def __init__(self, path: Path, byte_order: str | None) -> None:
        variables = list_variables(path, byte_order) if byte_order else []
        self._path = path
        self._byte_order = byte_order
        self._source = without_objects(path, variables)
        self._listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(self._source, appendmat=False)}
        listed = [variable for variable in variables if not variable.is_object]
        self._places = dict(zip(self._listing, listed, strict=False))
        structs = []
        for name, (shape, kind) in self._listing.items():
            if kind == 'struct' and prod(shape) == 1 and not _holds_model(self._listing):
                check_size(self._places[name].unpacked_size // 8, f'The struct {name}', 'store its matrices as sparse')
                structs.append(_struct_fields(self._load(name)))
        # The fields of a struct are in memory by now. A variable at the top level stands as None.
        self._values = _visible_variables(dict.fromkeys(self._listing), structs)
        self.names = list(self._values)

    def _load(self, name: str) -> Any:
        if self._byte_order:
            check_variable(self._path, self._places[name], self._byte_order)
        return scipy.io.loadmat(self._source, appendmat=False, spmatrix=False, variable_names=[name])[name]

    def read(self, name: str) -> Matrix:
        value = self._values[name]
        if value is None:
            shape, kind = self._listing[name]
            _check_shape(name, shape, stored_entries=0 if kind in ('sparse', 'logical') else prod(shape))
            value = self._load(name)
        _check_shape(name, np.shape(value), stored_entries=0 if sps.issparse(value) else np.size(value))
        if sps.issparse(value) and value.format == 'csc':
            value.check_format()
        return value


def _struct_fields(value: np.ndarray) -> dict[str, Any]:
    """The fields of a struct, together with those of the structs in it."""
    own = {name: value[name].item() for name in value.dtype.names or ()}
    inner: dict[str, Any] = {}
    for field in own.values():
        if isinstance(field, np.ndarray) and field.dtype.names and field.size == 1:
            inner |= _struct_fields(field)
    return inner | own


# Version 7.3. A node is a dataset or a group of h5py, which is imported only when it is needed.


class Hdf5File:
    """A file of version 7.3, as a `VariableFile`."""

    def __init__(self, root: Any) -> None:
        top_level = dict(root)
        if any('OCTAVE_NEW_FORMAT' in node.attrs for node in top_level.values()):
            raise LSMMError(_OCTAVE)
        structs = [_group_fields(node) for node in top_level.values() if _is_struct(node)]
        self._nodes = _visible_variables(top_level, structs)
        self.names = [name for name in self._nodes if not name.startswith('#')]  # Those are MATLAB's own.

    def read(self, name: str) -> Matrix:
        return _matrix(self._nodes[name])


def _read_hdf5(path: Path, options: Options) -> Contents:
    import h5py

    with h5py.File(path, 'r') as root:
        return from_variables(Hdf5File(root), path.stem, options)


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
    for node in dict(group).values():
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
