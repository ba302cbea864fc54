"""The raw structure of MATLAB files of versions 5 to 7, as far as it must be checked before SciPy reads them.

After a header, such a file is a sequence of elements. Each has a tag with its type and length, and then its data. A
variable is an element of the type 'matrix', whose data are further elements: its flags, shape, name and entries. It may
be wrapped in an element of the type 'compressed'.

SciPy loses the variables behind a cut in silence, cannot list a file that holds objects, and crashes the interpreter if
the entries of a matrix are missing or have an unknown type. The functions here raise `ValueError` instead.
"""

import io
import struct
import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

_HEADER_BYTES = 128
_CHUNK_BYTES = 2**14

# The types of elements.
_MATRIX = 14
_COMPRESSED = 15
_NUMBERS_OR_TEXT = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)

# The lowest byte of a matrix's flags is its class.
_OBJECT_CLASSES = (3, 16, 17)
_CONTAINER_CLASSES = (1, 2, *_OBJECT_CLASSES)
_SPARSE_CLASS = 5
_LAST_NUMERIC_CLASS = 15
_COMPLEX_FLAG = 0x800


class Variable(NamedTuple):
    """Where one variable lies in the file, in bytes."""

    start: int
    end: int
    unpacked_size: int
    is_compressed: bool
    is_object: bool


class _Tag(NamedTuple):
    """The type of an element, and where its data lie."""

    data_type: int
    start: int
    end: int


def list_variables(path: Path, byte_order: str) -> list[Variable]:
    """The variables at the top level, in their order. `byte_order` is '<' or '>'."""
    file_size = path.stat().st_size
    variables = []
    position = _HEADER_BYTES
    with path.open('rb') as file:
        while position + 8 <= file_size:
            file.seek(position)
            tag = file.read(8)
            data_type, length = struct.unpack(f'{byte_order}II', tag)
            data = file.read(min(length, 1024))
            is_compressed = data_type == _COMPRESSED
            header = zlib.decompressobj().decompress(data, 20) if is_compressed else tag + data
            _, unpacked_size, _, _, flags = struct.unpack(f'{byte_order}5I', header[:20].ljust(20, b'\0'))
            end = position + 8 + length
            variables.append(Variable(position, end, unpacked_size, is_compressed, flags % 256 in _OBJECT_CLASSES))
            position = end
    if position != file_size:
        raise ValueError('its last variable is incomplete')
    return variables


def without_objects(path: Path, variables: list[Variable]) -> Path | io.BytesIO:
    """The file, or if it holds any of MATLAB's objects a copy without them."""
    if not any(variable.is_object for variable in variables):
        return path
    data = path.read_bytes()
    kept = [data[variable.start:variable.end] for variable in variables if not variable.is_object]
    return io.BytesIO(b''.join([data[:_HEADER_BYTES], *kept]))


def check_variable(path: Path, variable: Variable, byte_order: str) -> None:
    """Check a compressed variable by its checksum, and any other by its structure."""
    with path.open('rb') as file:
        if not variable.is_compressed:
            _check_matrix(file, _Tag(_MATRIX, variable.start + 8, variable.end), byte_order)
            return
        file.seek(variable.start + 8)
        decompressor = zlib.decompressobj()
        while file.tell() < variable.end and not decompressor.eof:
            decompressor.decompress(file.read(_CHUNK_BYTES))


def _check_matrix(file: BinaryIO, matrix: _Tag, byte_order: str) -> None:
    parts = _parts(file, matrix, byte_order)
    if not parts:  # It is empty.
        return
    file.seek(matrix.start + 8)
    flags, = struct.unpack(f'{byte_order}I', file.read(4))
    matrix_class = flags % 256
    if matrix_class in _CONTAINER_CLASSES:
        for part in parts:
            if part.data_type == _MATRIX:
                _check_matrix(file, part, byte_order)
        return
    needed_parts = 4  # The flags, the shape, the name and the entries.
    if matrix_class == _SPARSE_CLASS:
        needed_parts += 2  # The rows of the entries, and the start of each column.
    if flags & _COMPLEX_FLAG:
        needed_parts += 1
    has_known_types = all(part.data_type in _NUMBERS_OR_TEXT for part in parts)
    if not (0 < matrix_class <= _LAST_NUMERIC_CLASS and has_known_types and len(parts) >= needed_parts):
        raise ValueError('a variable is malformed')


def _parts(file: BinaryIO, matrix: _Tag, byte_order: str) -> list[_Tag]:
    """The elements in a matrix. Each is padded to a multiple of 8 bytes."""
    parts = []
    position = matrix.start
    while position + 8 <= matrix.end:
        file.seek(position)
        data_type, length = struct.unpack(f'{byte_order}II', file.read(8))
        if data_type >= 2**16:  # A small element has its length in the upper half of the type, and its data in the tag.
            parts.append(_Tag(data_type % 2**16, position + 4, position + 8))
        else:
            parts.append(_Tag(data_type, position + 8, position + 8 + length))
        if parts[-1].end > matrix.end:
            raise ValueError('a variable is longer than it declares')
        position = parts[-1].end + (matrix.start - parts[-1].end) % 8
    return parts
