"""Reads a table from text or from a spreadsheet, and decides whether it is a time record or a frequency response."""

import zipfile
from pathlib import Path

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read import spice
from pymor_lsmm.files.read.npz import ZIP_ERRORS, ZIP_SIGNATURE
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.tables.cells import read_numbers, split_table
from pymor_lsmm.files.read.tables.layout import labelled_block, skip_to_header
from pymor_lsmm.files.read.tables.records import read_record, record_labels
from pymor_lsmm.files.read.tables.responses import check_not_transposed, read_response
from pymor_lsmm.files.read.text import read_text

MAX_TEXT_BYTES = 2**26

MAX_SHEET_BYTES = 2**28
"""The limit for a spreadsheet after unpacking."""


def read(path: Path, options: Options) -> Contents:
    return _from_text(read_text(path, MAX_TEXT_BYTES), options)


def _from_text(text: str, options: Options) -> Contents:
    if spice.is_printed(text):
        return spice.read_printed(text, options)
    table = skip_to_header(split_table(text))
    labels = record_labels(table)
    if labels is not None:
        return read_record(table, labels, options)

    block, labels = labelled_block(table)
    if labels is None:  # The header does not tell, so the options must.
        if options.time_unit or options.inputs or options.outputs:
            return read_record(block, block.labels_above() or [''] * block.width, options)
        if not (block.heading or any(options)):
            check_not_transposed(read_numbers(block, list(range(block.width)), block.width))
            raise LSMMError('It has no header that says whether its first column is time or frequency. For a time '
                            'record, pass time_unit= (--time-unit); for a response, frequency_unit= (--frequency-unit) '
                            'and form= (--form).')
    return read_response(block, labels, options)


def recognizes_spreadsheet(path: Path, head: bytes) -> bool:
    if not head.startswith(ZIP_SIGNATURE):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return 'xl/workbook.xml' in archive.namelist()
    except ZIP_ERRORS as error:
        raise LSMMError(f'It is a zip file that is cut off or damaged ({error}); copy it again.') from error


def read_spreadsheet(path: Path, options: Options) -> Contents:
    """Read the only sheet of an .xlsx file that holds anything."""
    sheets = {title: text for title, text in _sheets_as_text(path).items() if text.strip()}
    if len(sheets) > 1:
        raise LSMMError(f'It has the sheets {list(sheets)}; save the one that you mean as CSV.')
    return _from_text(''.join(sheets.values()), options)


def _sheets_as_text(path: Path) -> dict[str, str]:
    """Each sheet by its title, with tabs between the cells."""
    try:
        import openpyxl
    except ImportError as error:
        raise LSMMError('Spreadsheets need openpyxl; install this package with the extra [xlsx], or save as CSV.'
                        ) from error
    with zipfile.ZipFile(path) as archive:
        unpacked_size = sum(member.file_size for member in archive.infolist())
    if unpacked_size > MAX_SHEET_BYTES:
        raise LSMMError(f'It unpacks to more than the limit of {MAX_SHEET_BYTES // 2**20} MiB; thin it out.')
    sheets = {}
    try:
        with path.open('rb') as file:
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheets[sheet.title] = ''.join(map(_row_as_text, sheet.iter_rows(values_only=True)))
    except ZIP_ERRORS as error:
        raise LSMMError(f'It is cut off or damaged ({error}); save it again, or save as CSV.') from error
    return sheets


def _row_as_text(values: tuple[object, ...]) -> str:
    cells = ['' if value is None else ' '.join(str(value).split()) for value in values]
    return '\t'.join(cells) + '\n'
