"""The table of the formats that are read, and of those that are recognized only to say how to convert them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read import matlab, matrix_market, npz, spice, touchstone, universal
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.tables import table
from pymor_lsmm.files.write.netlists import SUFFIXES

HEAD_BYTES = 4096
"""A format is recognized by the name of the file and by this many bytes from its start."""


class Format(NamedTuple):
    """A format that is read. `recognizes` is given the path and the first bytes, which are empty if it is no file."""

    recognizes: Callable[[Path, bytes], bool]
    read: Callable[[Path, Options], Contents]


FORMATS = (
    Format(table.recognizes_spreadsheet, table.read_spreadsheet),
    Format(npz.recognizes, npz.read),
    Format(matlab.recognizes, matlab.read),
    Format(matrix_market.recognizes, matrix_market.read),
    Format(touchstone.recognizes, touchstone.read),
    Format(spice.recognizes, spice.read),
    Format(universal.recognizes, universal.read),
)
"""The first that recognizes a file reads it. Any other file is read as a table of text."""


class ForeignFormat(NamedTuple):
    """A format that is not read. It is known by a regular expression for its first bytes, or by its suffix."""

    description: str
    remedy: str
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()


_SAVE_MATRICES = 'save the matrices M, K and B, or A and B, with scipy.io.savemat or as Matrix Market files'
_EXPORT_CSV = 'export it as CSV'

FOREIGN_FORMATS = (
    ForeignFormat('compressed', 'unpack it first', signature=rb'\x1f\x8b|BZh\d1AY|\xfd7zXZ'),
    ForeignFormat('an Abaqus matrix, whose entries are listed by node and direction, and which has no inputs or '
                  'outputs', _SAVE_MATRICES,
                  signature=rb'(\s*-?\d+, ?\d, +-?\d+, ?\d, +\S+[eE][+-]\d+\s*\n){2}'
                            rb'|(\*\*.*\n)*\*(?i:matrix|user element)'),
    ForeignFormat('a Harwell-Boeing matrix', f'read it with scipy.io.hb_read, and {_SAVE_MATRICES}',
                  signature=rb'.{0,82}\n[ \d]{20,}\r?\n[RC][SUZ]A ', suffixes=('.hb', '.rb', '.rua', '.rsa')),
    ForeignFormat('a Nastran file', _SAVE_MATRICES, signature=rb'(\$.*\n)*DMIG',
                  suffixes=('.op2', '.op4', '.pch', '.bdf')),
    ForeignFormat('an Ansys file', f'export them with *EXPORT as MMF, or {_SAVE_MATRICES}',
                  suffixes=('.full', '.emat', '.rst')),
    ForeignFormat('a spreadsheet of another format than .xlsx', _EXPORT_CSV, signature=rb'\xd0\xcf\x11\xe0',
                  suffixes=('.ods',)),
    ForeignFormat('a TDMS file of LabVIEW', _EXPORT_CSV, signature=rb'TDSm'),
    ForeignFormat('a WAV file', 'read it with scipy.io.wavfile, and build Records(t, u, y)', signature=rb'RIFF'),
    ForeignFormat('a Parquet file', _EXPORT_CSV, signature=rb'PAR1'),
    ForeignFormat('a CITI or MDIF file', 'export it as Touchstone', signature=rb'(?i:\s*CITIFILE)',
                  suffixes=('.mdf', '.mdif')),
    ForeignFormat('a binary file of EC-Lab', 'export it as text', signature=rb'BIO-LOGIC'),
    ForeignFormat('a single NumPy array', 'save named arrays with numpy.savez', signature=rb'\x93NUMPY'),
    ForeignFormat('a pickle, which can run code', 'open it yourself if you trust it', signature=rb'\x80[\x02-\x05]'),
    ForeignFormat('JSON or XML', _EXPORT_CSV, signature=rb'\s*[{<]\s*["?a-zA-Z!]', suffixes=('.json', '.xml')),
    ForeignFormat('a document or a picture', 'export the data behind it as CSV',
                  signature=rb'%PDF|\x89PNG|\xff\xd8\xff'),
    ForeignFormat('a model of Simulink, FMI or COMSOL',
                  'export a time record as CSV, or wrap it as a simulator for NonlinearLSMMReductor',
                  suffixes=('.slx', '.mdl', '.fmu', '.mph')),
    ForeignFormat('a SPICE netlist', 'run an AC analysis on it, and load the raw file', suffixes=SUFFIXES),
)


def reader_for(path: Path) -> Callable[[Path, Options], Contents]:
    """The function that reads this file."""
    head = b''
    if path.is_file():
        with path.open('rb') as file:
            head = file.read(HEAD_BYTES)
        _check_not_foreign(path, head)
    for known in FORMATS:
        if known.recognizes(path, head):
            return known.read
    if _is_misnamed(path, head):
        raise LSMMError('Its format needs a name that says what it holds; name Touchstone files like .s2p, and a '
                        'Matrix Market set like model_A.mtx or model.A.')
    if not path.is_file():
        raise LSMMError('There is no such file, and no Matrix Market set of that name; check the path.')
    return table.read


def _check_not_foreign(path: Path, head: bytes) -> None:
    if matlab.has_signature(head):  # Whatever its suffix says.
        return
    for foreign in FOREIGN_FORMATS:
        has_signature = foreign.signature is not None and re.match(foreign.signature, head)
        if has_signature or path.suffix.lower() in foreign.suffixes:
            raise LSMMError(f'It is {foreign.description}; {foreign.remedy}.')


def _is_misnamed(path: Path, head: bytes) -> bool:
    """Whether it holds Touchstone or Matrix Market data, whose readers need a part of their input from the name."""
    if path.is_dir():
        return any(path.glob('*.mtx'))
    suffix = path.suffix.lower()
    if suffix == '.mtx':
        return path.is_file()
    if suffix in ('.csv', '.tsv', '.txt', '.dat'):
        return False
    return re.search(rb'(?im)^\s*(%%matrixmarket|#\s*[kmg]?hz\s+[syzgh]\s+(ri|ma|db)\b)', head) is not None
