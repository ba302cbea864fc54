"""Tells the format of a file by its content, or by its name if only that can tell."""

import re
from pathlib import Path

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read import archives, market, touchstone
from pymor_lsmm.files.write.netlists import SUFFIXES

_MATRICES = 'save the matrices M, K and B, or A and B, with scipy.io.savemat or as Matrix Market files'
_CSV = 'export it as CSV'

FOREIGN = (
    (r'\x1f\x8b|BZh\d1AY|\xfd7zXZ', '', 'compressed', 'unpack it first'),
    (r'(\s*-?\d+, ?\d, +-?\d+, ?\d, +\S+[eE][+-]\d+\s*\n){2}|(\*\*.*\n)*\*(?i:matrix|user element)', '',
     'an Abaqus matrix, whose entries are listed by node and direction, and which has no inputs or outputs', _MATRICES),
    (r'.{0,82}\n[ \d]{20,}\r?\n[RC][SUZ]A ', '.hb .rb .rua .rsa', 'a Harwell-Boeing matrix',
     f'read it with scipy.io.hb_read, and {_MATRICES}'),
    (r'(\$.*\n)*DMIG', '.op2 .op4 .pch .bdf', 'a Nastran file', _MATRICES),
    ('', '.full .emat .rst', 'an Ansys file', f'export them with *EXPORT as MMF, or {_MATRICES}'),
    (r'\xd0\xcf\x11\xe0', '.ods', 'a spreadsheet of another format than .xlsx', _CSV),
    ('TDSm', '', 'a TDMS file of LabVIEW', _CSV),
    ('RIFF', '', 'a WAV file', 'read it with scipy.io.wavfile, and build Records(t, u, y)'),
    ('PAR1', '', 'a Parquet file', _CSV),
    (r'(?i:\s*CITIFILE)', '.mdf .mdif', 'a CITI or MDIF file', 'export it as Touchstone'),
    ('BIO-LOGIC', '', 'a binary file of EC-Lab', 'export it as text'),
    (r'\x93NUMPY', '', 'a single NumPy array', 'save named arrays with numpy.savez'),
    (r'\x80[\x02-\x05]', '', 'a pickle, which can run code', 'open it yourself if you trust it'),
    (r'\s*[{<]\s*["?a-zA-Z!]', '.json .xml', 'JSON or XML', _CSV),
    (r'%PDF|\x89PNG|\xff\xd8\xff', '', 'a document or a picture', 'export the data behind it as CSV'),
    ('', '.slx .mdl .fmu .mph', 'a model of Simulink, FMI or COMSOL',
     'export a time record as CSV, or wrap it as a simulator for NonlinearLSMMReductor'),
    ('', ' '.join(SUFFIXES), 'a SPICE netlist', 'run an AC analysis on it, and load the raw file'),
)
"""Formats that are not read: how their contents begin, their suffixes, their names, and the way out."""


def format_of(path: Path) -> str:
    """One of 'sheet', 'arrays', 'matlab', 'market', 'touchstone', 'raw', 'universal' and 'table'."""
    suffix, head = path.suffix.lower(), b''
    if path.is_file():
        with path.open('rb') as file:
            head = file.read(4096)
    if re.match(rb'MATLAB \d\.\d MAT-file|\x89HDF|Octave-1-', head):
        return 'matlab'
    for pattern, suffixes, name, remedy in FOREIGN if path.is_file() else ():
        if suffix in suffixes.split() or (pattern and re.match(pattern.encode(), head)):
            raise LSMMError(f'It is {name}; {remedy}.')
    if head.startswith(b'PK\x03\x04'):
        return 'sheet' if archives.is_spreadsheet(path) else 'arrays'
    if suffix == '.mat' and path.is_file():
        return 'matlab'
    if suffix != '.mat' and market.find_set(path):
        return 'market'
    if path.is_dir() and (matrices := sorted(path.glob('*.mtx'))) and matrices[0].is_file():
        return format_of(matrices[0])
    if not path.is_file():
        raise LSMMError('There is no such file, and no Matrix Market set of that name; check the path.')
    if touchstone.SUFFIX.fullmatch(suffix) or re.search(rb'(?im)^\s*\[number.of.ports\]', head):
        return 'touchstone'
    if re.search(rb'(?ms)^Plotname:.*^No\. Variables:', head.replace(b'\0', b'')):
        return 'raw'
    if re.match(rb'\s*-1\s*\n\s+\d+b?\s', head):
        return 'universal'
    if suffix == '.mtx' or (suffix not in ('.csv', '.tsv', '.txt', '.dat') and re.search(
            rb'(?im)^\s*(%%matrixmarket|#\s*[kmg]?hz\s+[syzgh]\s+(ri|ma|db)\b)', head)):
        raise LSMMError('Its format needs a name that says what it holds; name Touchstone files like .s2p, and a '
                        'Matrix Market set like model_A.mtx or model.A.')
    return 'table'
