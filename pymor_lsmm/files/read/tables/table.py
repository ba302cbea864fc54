"""Reads a table from text or from a spreadsheet, and decides whether it is a time record or a frequency response."""

import zipfile
from pathlib import Path

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read import spice
from pymor_lsmm.files.read.channels import list_columns
from pymor_lsmm.files.read.npz import ZIP_ERRORS, ZIP_SIGNATURE
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.tables.cells import Table, read_numbers, split_table
from pymor_lsmm.files.read.tables.layout import labelled_block, skip_to_header
from pymor_lsmm.files.read.tables.records import as_record_table, is_record, read_record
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
    record = as_record_table(table)
    if is_record(record, options):
        return read_record(record, options)

    block, labels = labelled_block(table)
    if block.width < 3:
        raise _too_narrow(block)
    if labels is None and not options.given():
        raise _unknown_contents(block)
    return read_response(block, labels, options)


def _too_narrow(table: Table) -> LSMMError:
    """The error for two columns of numbers that are not known to be a time record."""
    header = table.heading[-1].cells if table.heading else []
    if len(header) > table.width and table.delimiter != ' ':
        return LSMMError(f'The column {header[table.width]!r} is empty; fill it, or save the table again.')
    return LSMMError('It has only two columns of numbers. If they are an input and an output, pass sampling_time= '
                     '(--sampling-time) in seconds. Otherwise a column is empty or missing: a response needs a '
                     'frequency with a real and an imaginary part, or with a magnitude and a phase.')


def _unknown_contents(table: Table) -> LSMMError:
    """The error for a table of which neither the header nor the options say what it holds."""
    unknown_labels = table.labels_above()
    if unknown_labels:
        cause = f'Its header ({list_columns(unknown_labels)}) does not say'
    else:
        check_not_transposed(read_numbers(table, list(range(table.width)), table.width))
        cause = 'It has no header that says'
    return LSMMError(f'{cause} whether its first column is time or frequency. For a time record, pass time_unit= '
                     '(--time-unit), or sampling_time= (--sampling-time) if it holds no times. For a response, pass '
                     'frequency_unit= (--frequency-unit) and form= (--form), and columns= (--columns) if there is a '
                     'choice.')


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
