"""The two formats that are zip files: NumPy's .npz, read without pickle, and spreadsheets."""

import zipfile
import zlib
from collections.abc import Collection
from math import prod
from pathlib import Path

import numpy as np

from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.files.read.matlab import spellings

MAX_SHEET_BYTES = 2**28

_DAMAGED = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, SyntaxError)


def is_spreadsheet(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return 'xl/workbook.xml' in archive.namelist()
    except _DAMAGED as error:
        raise LSMMError(f'It is a zip file that is cut off or damaged ({error}); copy it again.') from error


def read_arrays(path: Path, wanted: Collection[str]) -> Variables:
    """The arrays among `wanted`. Sizes are checked before any entries are read."""
    def read(name: str) -> np.ndarray:
        with archive.open(f'{name}.npy') as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, _, kind = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
            if kind.kind not in 'biufc':
                raise LSMMError(f'{name} holds objects or text, which are not read; save it as a dense array, or save '
                                'sparse matrices with scipy.io.savemat.')
            check_size(prod(shape), f'{name}, of shape {shape},', 'save it as sparse with scipy.io.savemat')
            file.seek(0)
            return np.atleast_2d(np.lib.format.read_array(file, allow_pickle=False))

    try:
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix('.npy') for name in archive.namelist() if name.endswith('.npy')]
            return {name: read(stored) for name, stored in spellings(names, wanted).items()}
    except LSMMError:
        raise
    except _DAMAGED as error:
        raise LSMMError(f'It is cut off or damaged ({error}); copy or save it again.') from error


def read_sheet(path: Path) -> str:
    """The only sheet that holds anything, as text with tabs."""
    try:
        import openpyxl
    except ImportError as error:
        raise LSMMError('Spreadsheets need openpyxl; install this package with the extra [xlsx], or save as CSV.'
                        ) from error
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_SHEET_BYTES:
            raise LSMMError(f'It unpacks to more than the limit of {MAX_SHEET_BYTES >> 20} MiB; thin it out.')
    try:
        with path.open('rb') as file:
            sheets = {sheet.title: ''.join(map(_line, sheet.iter_rows(values_only=True)))
                      for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets}
    except _DAMAGED as error:
        raise LSMMError(f'It is cut off or damaged ({error}); save it again, or save as CSV.') from error
    filled = {title: text for title, text in sheets.items() if text.strip()}
    if len(filled) > 1:
        raise LSMMError(f'It has the sheets {list(filled)}; save the one that you mean as CSV.')
    return ''.join(filled.values())


def _line(cells: tuple[object, ...]) -> str:
    return '\t'.join('' if cell is None else ' '.join(str(cell).split()) for cell in cells) + '\n'
