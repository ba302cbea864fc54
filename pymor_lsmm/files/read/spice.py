"""What circuit simulators write: raw files, and the tables that ngspice prints.

A raw file holds one or more analyses. Each has a header of lines like 'Flags: complex', then a list of its vectors,
and after 'Binary:' or 'Values:' their values, point by point.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.text import check_file_size
from pymor_lsmm.files.read.vectors import from_vectors

MAX_BYTES = 2**28

_PAGE_HEADER = re.compile(r'(?im)^Index[ \t]+(frequency|time)[ \t]+([^\n]*)\n-{20}')
"""It stands above each page that ngspice prints. Its groups are the axis and the names of the vectors."""

_DAMAGED = 'It is a SPICE output that is cut off or damaged; write it again.'


class Analysis(NamedTuple):
    """One AC or transient analysis in a raw file. Its `header` is in lower case, and its values begin at `start`."""

    header: str
    names: list[str]
    points: int
    is_binary: bool
    start: int

    @property
    def is_complex(self) -> bool:
        return re.search(r'flags:.*complex', self.header) is not None


def recognizes(path: Path, head: bytes) -> bool:
    return re.search(rb'(?ms)^Plotname:.*^No\. Variables:', head.replace(b'\0', b'')) is not None


def read(path: Path, options: Options) -> Contents:
    """The one AC or transient analysis in a raw file."""
    check_file_size(path, MAX_BYTES)
    data = path.read_bytes()
    encoding = 'utf-16-le' if b'\0' in data[:8] else 'latin-1'  # LTspice writes its text in UTF-16.
    analyses = _find_analyses(data, encoding)
    if len(analyses) != 1:
        raise LSMMError(f'It is a SPICE raw file with {len(analyses)} AC or transient analyses; write exactly one to '
                        'it.')
    analysis = analyses[0]
    if 'fastaccess' in analysis.header or (encoding != 'latin-1' and not analysis.is_complex):
        raise LSMMError("It is an LTspice raw file in that program's own layout; use File > Export data as text.")
    return from_vectors(analysis.names, _vectors(analysis, data[analysis.start:], encoding), options)


def _find_analyses(data: bytes, encoding: str) -> list[Analysis]:
    marks = [mark.encode(encoding) for mark in ('Binary:\n', 'Values:\n', 'Values:\r\n')]
    analyses = []
    for mark in re.finditer(b'|'.join(marks), data):
        header_start = max(data.rfind('Plotname:'.encode(encoding), 0, mark.start()), 0)
        header = data[header_start:mark.start()].decode(encoding, 'replace').lower()
        names = re.findall(r'(?m)^\s+\d+\s+(\S+)', header.rpartition('variables:')[2])
        points = re.search(r'no\. points:\s*(\d+)', header)
        if names and names[0] in ('frequency', 'time') and points:
            analyses.append(Analysis(header, names, int(points[1]), is_binary=mark[0] == marks[0], start=mark.end()))
    return analyses


def _vectors(analysis: Analysis, body: bytes, encoding: str) -> np.ndarray:
    """The values in shape (vectors, points)."""
    per_point = len(analysis.names) * (2 if analysis.is_complex else 1)
    if analysis.is_binary:
        width = per_point
        values = np.frombuffer(body, '<f8', count=min(analysis.points * width, len(body) // 8))
    else:
        width = per_point + 1  # Each point begins with its number.
        text = body.decode(encoding, 'replace')
        values = _numbers(text.partition('Title:')[0])
    if len(values) != analysis.points * width or not analysis.points:
        raise LSMMError(_DAMAGED)
    table = finite_array(values, 'The number').reshape(analysis.points, width)[:, -per_point:]
    if analysis.is_complex:
        table = table[:, ::2] + 1j * table[:, 1::2]
    return table.T


def _numbers(text: str) -> np.ndarray:
    try:
        return finite_array(np.array(text.replace(',', ' ').split(), dtype=float), 'The number')
    except ValueError as error:
        raise LSMMError(f'{_DAMAGED[:-1]} ({error}).') from error


def is_printed(text: str) -> bool:
    """Whether this is the output of ngspice's command `print`."""
    return _PAGE_HEADER.search(text[:4096]) is not None


def read_printed(text: str, options: Options) -> Contents:
    """Join the pages of ngspice's `print`, each of which holds some rows of some vectors."""
    vectors: dict[str, dict[int, complex]] = {}
    _, *parts = _PAGE_HEADER.split(text)
    for axis, header, page in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        names = [axis.lower(), *header.split()]
        for index, row in re.findall(r'(?m)^(\d+)\t(.*)', page):
            for name, value in zip(names, _printed_row(row, names), strict=True):
                earlier_value = vectors.setdefault(name, {}).setdefault(int(index), value)
                if earlier_value != value:
                    raise LSMMError('It holds several analyses that ngspice has printed; keep one to a file.')
    lengths = {len(vector) for vector in vectors.values()}
    if len(lengths) != 1:
        raise LSMMError(_DAMAGED)
    values = np.array([list(vector.values()) for vector in vectors.values()])
    return from_vectors(list(vectors), values, options)


def _printed_row(row: str, names: list[str]) -> list[complex]:
    """Tabs separate the cells. A comma and a tab separate the parts of a complex number."""
    cells = [_numbers(cell) for cell in re.split(r'(?<!,)\t', row.strip())]
    if len(cells) != len(names):
        raise LSMMError(_DAMAGED)
    if names[0] == 'frequency' and any(len(cell) < 2 for cell in cells[1:]):
        raise LSMMError('It is printed by ngspice, with real numbers alone; print complex vectors like v(out).')
    return [complex(*cell[:2]) for cell in cells]
