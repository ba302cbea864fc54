"""What circuit simulators and modal test systems write: raw files, printed tables, and Universal Files."""

import re
from pathlib import Path

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.files.read.channels import Contents, Options, from_vectors, one_sweep
from pymor_lsmm.files.storage import check_file_size

MAX_BYTES = 2**28

PRINTED = re.compile(r'(?im)^Index[ \t]+(frequency|time)[ \t]+([^\n]*)\n-{20}')
"""The head of each page that ngspice prints."""

_DAMAGED = 'It is a SPICE output that is cut off or damaged; write it again.'


def _floats(text: str) -> np.ndarray:
    try:
        return finite_array(np.array(text.replace(',', ' ').split(), dtype=float), 'The number')
    except ValueError as error:
        raise LSMMError(f'{_DAMAGED[:-1]} ({error}).') from error


def read_raw(path: Path, options: Options) -> Contents:
    """The one AC or transient analysis in a raw file, as text or binary. LTspice writes its head in UTF-16."""
    check_file_size(path, MAX_BYTES)
    data, plots = path.read_bytes(), []
    encoding = 'utf-16-le' if b'\0' in data[:8] else 'latin-1'
    marks = 'Binary:\n', 'Values:\n', 'Values:\r\n'
    for match in re.finditer(b'|'.join(mark.encode(encoding) for mark in marks), data):
        start = data.rfind('Plotname:'.encode(encoding), 0, match.start())
        head = data[max(start, 0):match.start()].decode(encoding, 'replace').lower()
        names = re.findall(r'(?m)^\s+\d+\s+(\S+)', head.rpartition('variables:')[2])
        if names[:1] in (['frequency'], ['time']) and (count := re.search(r'no\. points:\s*(\d+)', head)):
            plots.append((head, names, int(count[1]), match))
    if len(plots) != 1:
        raise LSMMError(f'It is a SPICE raw file with {len(plots)} AC or transient analyses; write exactly one to it.')
    head, names, points, match = plots[0]
    parts, body = 1 + bool(re.search(r'flags:.*complex', head)), data[match.end():]
    if 'fastaccess' in head or (encoding != 'latin-1' and parts == 1):
        raise LSMMError("It is an LTspice raw file in that program's own layout; use File > Export data as text.")
    if match[0].startswith(b'B'):
        values = np.frombuffer(body, '<f8', min(points * len(names) * parts, len(body) // 8))
    else:
        values = _floats(body.decode(encoding, 'replace').partition('Title:')[0])
    width = len(names) * parts + match[0].startswith(b'V')
    if len(values) != points * width or not points:
        raise LSMMError(_DAMAGED)
    table = finite_array(values, 'The number').reshape(points, width)[:, -len(names) * parts:]
    return from_vectors(names, (table[:, ::2] + 1j * table[:, 1::2] if parts == 2 else table).T, options)


def read_printed(text: str, options: Options) -> Contents:
    """The pages of ngspice's `print`, each of which holds some rows of some vectors."""
    columns: dict[str, dict[int, complex]] = {}
    _, *pages = PRINTED.split(text)
    for axis, header, page in zip(pages[::3], pages[1::3], pages[2::3], strict=True):
        names = [axis.lower(), *header.split()]
        for index, row in re.findall(r'(?m)^(\d+)\t(.*)', page):
            cells = [_floats(cell) for cell in re.split(r'(?<!,)\t', row.strip())]
            if len(cells) != len(names):
                raise LSMMError(_DAMAGED)
            if axis.lower() == 'frequency' and min(map(len, cells[1:])) < 2:
                raise LSMMError('It is printed by ngspice, with real numbers alone; print complex vectors like v(out).')
            for name, cell in zip(names, cells, strict=True):
                if columns.setdefault(name, {}).setdefault(int(index), value := complex(*cell[:2])) != value:
                    raise LSMMError('It holds several analyses that ngspice has printed; keep one to a file.')
    if len({len(column) for column in columns.values()}) != 1:
        raise LSMMError(_DAMAGED)
    return from_vectors(list(columns), np.array([list(column.values()) for column in columns.values()]), options)


def read_universal(path: Path, options: Options) -> Contents:
    """The frequency response functions of a Universal File, by their points, or else its time responses."""
    try:
        import pyuff
    except ImportError as error:
        raise LSMMError('It is a Universal File, which needs pyuff; install this package with the extra [uff].'
                        ) from error
    check_file_size(path, MAX_BYTES)
    try:
        file = pyuff.UFF(str(path))
        sets = [file.read_sets(int(k)) for k in np.flatnonzero(file.get_set_types() == 58)]
    except Exception as error:  # pyuff raises nothing more specific.
        raise LSMMError(f'It is a Universal File that is cut off or damaged ({error}); export it again.') from error
    responses = [entry for entry in sets if entry['func_type'] == 4]
    sets = responses or [entry for entry in sets if entry['func_type'] == 1]
    if not sets or any(not np.array_equal(entry['x'], sets[0]['x']) or len(entry['data']) != entry['num_pts']
                       for entry in sets):
        raise LSMMError('It is a Universal File without whole response functions on one axis; export those as '
                        'dataset 58.')
    outputs, inputs = ([f'{entry[f"{end}_node"]}:{entry[f"{end}_dir"]}' for entry in sets] for end in ('rsp', 'ref'))
    axis, values = sets[0]['x'], finite_array([entry['data'] for entry in sets], 'The function', real=False)
    if not responses:
        return from_vectors(['time', *outputs], np.vstack([axis, values]), options)
    pairs, rows, columns = list(zip(outputs, inputs, strict=True)), dict.fromkeys(outputs), dict.fromkeys(inputs)
    grid = [(row, column) for row in rows for column in columns]
    if sorted(grid) != sorted(pairs) or options.outputs or options.columns:
        return from_vectors(['frequency', *map('/'.join, pairs)], np.vstack([axis, values]), options)
    options.allow('frequency response functions in hertz')
    H = values[[pairs.index(pair) for pair in grid]].T.reshape(-1, len(rows), len(columns))
    return Contents(one_sweep(2 * np.pi * axis, H, None), list(map('/'.join, grid)))
