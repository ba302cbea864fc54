"""What circuit simulators write: raw files, and the tables that ngspice prints.

A raw file holds one or more analyses. Each has a header of lines like 'Flags: complex', then a list of its vectors,
and after 'Binary:' or 'Values:' their values, point by point. Binary values are doubles, with these
exceptions: LTspice stores real signals in single precision unless its flags say 'double', and stores vector by vector
if they say 'fastaccess'; QSPICE stores the frequency of a complex analysis as a real number.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.text import check_file_size, check_last_number, ends_with_line_break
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

    def states(self, field: str, word: str) -> bool:
        """Whether this line of the header holds the word."""
        return re.search(rf'(?m)^{field}:.*{word}', self.header) is not None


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
    is_complex = analysis.states('flags', 'complex')
    if analysis.names[0] == 'frequency' and (analysis.states('plotname', 'noise') or not is_complex):
        raise LSMMError('It holds real values over frequency, such as a noise spectrum, which have no phase; write the '
                        'complex vectors of an AC analysis.')
    if not analysis.points or not analysis.states(r'no\. variables', rf'\b{len(analysis.names)}\b'):
        raise LSMMError(_DAMAGED)

    is_ltspice = encoding != 'latin-1' or analysis.states('command', 'ltspice')
    types = _value_types(analysis, is_ltspice)
    body = data[analysis.start:]
    if analysis.is_binary:
        vectors = _binary_vectors(analysis, body, types)
    else:
        vectors = _text_vectors(analysis, body.decode(encoding, 'replace'), types)
    if not np.isfinite(vectors).all():
        raise LSMMError('It holds NaN or Inf, so the simulation has failed or the file is damaged; write it again.')
    if is_ltspice and analysis.names[0] == 'time':
        # LTspice uses the sign of a time as a flag, and counts from the time at which it began to save.
        offset = re.search(r'(?m)^offset:\s*(\S+)', analysis.header)
        vectors[0] = np.abs(vectors[0]) + (_numbers(offset[1])[0] if offset else 0)
    return from_vectors(analysis.names, vectors, options)


def _find_analyses(data: bytes, encoding: str) -> list[Analysis]:
    marks = [mark.encode(encoding) for mark in ('Binary:\n', 'Values:\n', 'Values:\r\n')]
    analyses = []
    for mark in re.finditer(b'|'.join(marks), data):
        header_start = max(data.rfind('Plotname:'.encode(encoding), 0, mark.start()), 0)
        header = data[header_start:mark.start()].decode(encoding, 'replace').lower()
        names = re.findall(r'(?m)^\s+\d+\s+(\S+)', header.rpartition('variables:')[2])
        points = re.search(r'no\. points:\s*([0-9]{1,12})', header)
        if names and names[0] in ('frequency', 'time') and points:
            analyses.append(Analysis(header, names, int(points[1]), is_binary=mark[0] == marks[0], start=mark.end()))
    return analyses


def _value_types(analysis: Analysis, is_ltspice: bool) -> list[np.dtype]:
    """How the values of each vector are stored."""
    if analysis.states('flags', 'complex'):
        axis = '<f8' if analysis.states('command', 'qspice') else '<c16'
        signal = '<c16'
    else:
        axis = '<f8'
        signal = '<f4' if is_ltspice and not analysis.states('flags', 'double') else '<f8'
    return [np.dtype(axis)] + [np.dtype(signal)] * (len(analysis.names) - 1)


def _binary_vectors(analysis: Analysis, body: bytes, types: list[np.dtype]) -> np.ndarray:
    """The values in shape (vectors, points)."""
    size = analysis.points * sum(value_type.itemsize for value_type in types)
    # Only text may follow, such as a further analysis. Anything else means that the layout is not the expected one.
    following = body[size:size + 16]
    if len(body) < size or not re.fullmatch(rb'\s*([A-Z]\0?[a-z]\0?[a-z][\0-\x7f]*)?', following):
        raise LSMMError(_DAMAGED)
    if analysis.states('flags', 'fastaccess'):
        layout = np.dtype([(f'v{k}', value_type, (analysis.points,)) for k, value_type in enumerate(types)])
    else:
        layout = np.dtype([(f'v{k}', value_type) for k, value_type in enumerate(types)])
    fields = np.frombuffer(body, layout, count=size // layout.itemsize)
    with np.errstate(invalid='ignore'):  # For a damaged number, which the caller refuses.
        return np.array([fields[f'v{k}'].ravel() for k in range(len(types))])


def _text_vectors(analysis: Analysis, text: str, types: list[np.dtype]) -> np.ndarray:
    """The values in shape (vectors, points). Each point begins with its number."""
    text = text.partition('Title:')[0]
    _check_ending(text)
    # In blocks of whole words, since a list of all words would take ten times the memory of the file.
    blocks = [_numbers(block[0]) for block in re.finditer(r'(?s).{1,100000}\S*', text)]
    values = np.concatenate([[], *blocks])
    is_complex = types[-1].kind == 'c'
    signal_width = (len(types) - 1) * (2 if is_complex else 1)
    # The axis takes two numbers if it is written as complex, which QSPICE need not do.
    axis_widths = {2 if types[0].kind == 'c' else 1, 2 if is_complex else 1}
    if len(values) not in [analysis.points * (1 + axis_width + signal_width) for axis_width in axis_widths]:
        raise LSMMError(_DAMAGED)
    table = values.reshape(analysis.points, -1).T
    signals = table[len(table) - signal_width:]
    if is_complex:
        signals = signals[::2] + 1j * signals[1::2]
    return np.vstack([table[1], signals])


def _check_ending(text: str) -> None:
    if not ends_with_line_break(text):
        check_last_number(re.findall(r'(?m)([-+.\deE]+)[ \t\r]*$', text[-1000:])[-4:])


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
    _check_ending(text)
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
    if len(cells) != len(names) or not all(map(len, cells)):
        raise LSMMError(_DAMAGED)
    if names[0] == 'frequency' and any(len(cell) < 2 for cell in cells[1:]):
        raise LSMMError('It is printed by ngspice, with real numbers alone; print complex vectors like v(out).')
    return [complex(*cell[:2]) for cell in cells]
