"""Splits delimited text into rows of cells, and converts cells to numbers, however a spreadsheet has saved them."""

import csv
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read.tables.timestamps import is_timestamp
from pymor_lsmm.files.read.text import check_last_number, ends_with_line_break

MAX_LINES = 3_000_000
"""Each line takes about 500 bytes of memory while the table is read, however short it is."""

DELIMITERS = ';\t|, '
"""Of those that suit a table equally well, the first is taken. The comma comes late, as it may be the decimal mark."""

_BLOCK_CELLS = 10_000

_NUMBER = re.compile(r"'?[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r'[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}')

_UNSIGNED = r'(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?'
_SIGNED = rf'[+-]?{_UNSIGNED}'
_WITH_POINT = r'[+-]?[0-9]*\.[0-9]+(?:e[+-]?[0-9]+)?'
_CARTESIAN = re.compile(rf'(?i)\(?({_SIGNED}) ?([+-] ?{_UNSIGNED})[ij]\)?|({_WITH_POINT}),({_WITH_POINT})')
_POLAR = re.compile(rf'(?i)\(?({_SIGNED}) ?dB, ?({_SIGNED}) ?(?:°|deg)\)?')

CARTESIAN_LABELS = ('real', 'imag')
POLAR_LABELS = ('magnitude (dB)', 'phase (deg)')

_COMMENT_MARKS = ('#', '%', '!', '//', '*')
_HASH_THAT_IS_NO_COMMENT = re.compile(r'\W*#(N/A|[A-Z/0]+[!?])|\t#\t')
"""An error value of a spreadsheet, such as #DIV/0!, or the unit of a counter."""

_MISSING = ('', 'nan', 'na', 'n/a', '#n/a', 'null')

_OVERLOAD_VALUES = (9.9e37, 9.91e37)
"""Infinity and NaN, as instruments write them by the SCPI standard."""


class Row(NamedTuple):
    """A line of the file: its number from 1, its cells without the empty ones at the end, and its whole text."""

    line: int
    cells: list[str]
    text: str

    def cell(self, column: int) -> str:
        """It is empty if the row is shorter."""
        return self.cells[column] if column < len(self.cells) else ''


class Table(NamedTuple):
    """The `heading` ends above the first row of numbers, and the `body` holds the rest. Blank rows are left out."""

    heading: list[Row]
    body: list[Row]
    delimiter: str
    ends_with_line_break: bool

    @property
    def width(self) -> int:
        return len(self.body[0].cells)

    def labels_above(self) -> list[str] | None:
        """The row above the numbers, if it has one cell for each column."""
        if self.heading and len(self.heading[-1].cells) == self.width:
            return self.heading[-1].cells
        return None


class ComplexCell(NamedTuple):
    """The two numbers in a cell like 1-2i or (-3dB,45°), and labels that say what they are."""

    labels: tuple[str, str]
    numbers: list[str]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether it is empty, or says that there is no value."""
    return cell.lower() in _MISSING


def parse_complex(cell: str) -> ComplexCell | None:
    for labels, pattern in ((CARTESIAN_LABELS, _CARTESIAN), (POLAR_LABELS, _POLAR)):
        match = pattern.fullmatch(cell)
        if match:
            return ComplexCell(labels, [number.replace(' ', '') for number in match.groups() if number])
    return None


def begins_with_digit(cell: str) -> bool:
    """After any signs or brackets. Such a cell is meant as a number, even if it is no valid one."""
    return re.match(r'\W*\d', cell) is not None


def resembles_data(cells: list[str]) -> bool:
    """Whether a row is meant as numbers, however they are written."""
    return len(cells) >= 3 and all(map(begins_with_digit, cells))


def not_a_number(line: int, cell: str) -> LSMMError:
    """The error for a cell that should hold a number."""
    content = repr(cell[:30]) if cell else 'an empty cell'
    return LSMMError(f'Line {line} holds {content} where a finite number belongs; write it plainly, like -1234.5, '
                     'without units, brackets or thousands separators, or remove the line.')


# From text to rows


def split_table(text: str) -> Table:
    """Split the text by the delimiter under which most lines are rows of numbers."""
    if text.count('\n') > MAX_LINES:
        raise LSMMError(f'It has more than the limit of {MAX_LINES} lines; thin it out, or save its arrays as .mat or '
                        '.npz.')
    lines = text.split('\n')
    filled = [number for number, line in enumerate(lines, start=1) if not _is_blank(line)]
    sample = [lines[number - 1] for number in filled[:300] + filled[-50:]]
    last_lines = {number: lines[number - 1] for number in filled[-3:]}
    # A row has at least three numbers. Only a record without times has two, and so may a line of the preamble.
    is_data = _holds_three_numbers
    delimiter = _find_delimiter(sample, is_data)
    if delimiter is None:
        _check_number_format(last_lines)
        is_data = _holds_two_numbers
        delimiter = _find_delimiter(sample, is_data)
    if delimiter is None:
        raise _no_table(last_lines)
    heading: list[Row] = []
    body: list[Row] = []
    for number in filled:
        line = lines[number - 1]
        if is_comment(line):
            if not body:  # The header may be a comment.
                heading.append(Row(number, _split_line(line.lstrip('#%!/* '), delimiter), line))
            continue
        row = Row(number, _split_line(line, delimiter), line)
        if body or is_data(row.cells):
            body.append(row)
        else:
            heading.append(row)
    return Table(heading, body, delimiter, ends_with_line_break(text))


def _is_blank(line: str) -> bool:
    """This includes the fences around a table that was copied from Markdown."""
    return not line.strip(' \t,;|"') or line.startswith('```')


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(_COMMENT_MARKS) and not _HASH_THAT_IS_NO_COMMENT.match(line)


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == ' ':
        return _split_at_spaces(line)
    if '"' in line:
        try:
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            return [line]
    else:
        parts = line.split(delimiter)
    cells = [part.strip() for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_at_spaces(line: str) -> list[str]:
    """Quoted text stays together, and a unit in brackets belongs to the name before it."""
    if not re.search(r'["(\[]', line):
        return line.split()
    return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)]


def _holds_three_numbers(cells: list[str]) -> bool:
    """Or more, in at least half of its filled cells. A time stamp at an end of the row counts as one."""
    filled = [cell for cell in cells if cell]
    numbers = 1 if any(map(is_timestamp, filled[:1] + filled[-1:])) else 0
    for cell in cells:
        if is_number(cell):
            numbers += 1
        elif parse_complex(cell):
            numbers += 2
    return numbers >= 3 and numbers >= len(filled) / 2


def _holds_two_numbers(cells: list[str]) -> bool:
    values = [cell for cell in cells if not is_missing(cell)]
    return len(values) == 2 and (is_number(values[0]) or is_timestamp(values[0])) and is_number(values[1])


def _find_delimiter(lines: list[str], is_data: Callable[[list[str]], bool]) -> str | None:
    """The delimiter that gives the most rows of data, if any gives one."""
    data_rows = dict.fromkeys(DELIMITERS, 0)
    for line in lines:
        for delimiter in DELIMITERS:
            cells = _split_line(line, delimiter)
            # In a line like '1,5;2,5;3,5' the commas are decimal marks.
            splits_numbers = delimiter == ',' and re.search(r'[;\t|]\s*[-+0-9]', ','.join(cells))
            if is_data(cells) and not splits_numbers:
                data_rows[delimiter] += 1
    best = max(DELIMITERS, key=lambda delimiter: data_rows[delimiter])
    return best if data_rows[best] else None


def _check_number_format(lines: dict[int, str]) -> None:
    """Refuse text whose last `lines` are meant as rows of three numbers or more, although none was recognized."""
    for number in reversed(lines):
        rows = [_split_line(lines[number], delimiter) for delimiter in DELIMITERS]
        if any(map(_holds_two_numbers, rows)):
            continue
        for cells in filter(resembles_data, rows):
            raise not_a_number(number, next((cell for cell in cells if not is_number(cell)), lines[number]))


def _no_table(lines: dict[int, str]) -> LSMMError:
    """The error for text without any row of data, judged by its last `lines`."""
    if not lines:
        cause = 'It is empty.'
    elif any(is_number(cell) for delimiter in DELIMITERS for cell in _split_line(lines[max(lines)], delimiter)):
        cause = 'A column is empty or missing, or its numbers are not written plainly, like -1234.5.'
    else:
        cause = 'It holds text, such as a header, but no row of numbers.'
    return LSMMError(f'{cause} Each row needs a frequency with a real and an imaginary part or with a magnitude and a '
                     'phase, or else a time with an input and an output.')


# From rows to numbers


def read_numbers(table: Table, columns: list[int], width: int, may_be_missing: Collection[int] = ()) -> np.ndarray:
    """The numbers in `columns`, in shape (rows, columns). No row may have more than `width` cells.

    In the columns that `may_be_missing`, an empty cell or a word like NaN gives NaN.
    """
    needed_cells = max(columns) + 1
    cells: list[str] = []
    misshapen_row = None
    for row in table.body:
        is_short = len(row.cells) < needed_cells
        if len(row.cells) > width or (is_short and not _ends_in_empty_cells(row, table, needed_cells)):
            misshapen_row = row
            break
        cells += [row.cell(column) for column in columns]

    lines = np.repeat([row.line for row in table.body], len(columns))
    values = _to_floats(cells)
    is_excused = np.zeros(len(cells), dtype=bool)
    for position in np.flatnonzero(np.isnan(values)):
        is_excused[position] = columns[position % len(columns)] in may_be_missing and is_missing(cells[position])
    # The values are checked before the shape, so that the error names the first line that is at fault.
    _check_values(np.where(is_excused, 0, values), cells, lines)
    if misshapen_row is not None:
        raise LSMMError(f'Line {misshapen_row.line} has {len(misshapen_row.cells)} cells where {width} are expected; '
                        'complete or remove it. If commas are both delimiter and decimal mark, save with semicolons.')
    _check_decimal_mark(cells, lines, table.delimiter)
    _check_last_cell(table, columns)
    return values.reshape(-1, len(columns))


def _ends_in_empty_cells(row: Row, table: Table, width: int) -> bool:
    """Whether the delimiters of a short row show which cells are empty. Otherwise any of them may have been lost."""
    may_be_cut = row is table.body[-1] and not table.ends_with_line_break
    unquoted = re.sub('"[^"]*"', '', row.text)
    return table.delimiter != ' ' and not may_be_cut and unquoted.count(table.delimiter) >= width - 1


def _to_floats(cells: list[str]) -> np.ndarray:
    """NaN stands for a cell that is no number."""
    values = np.empty(len(cells))
    for start in range(0, len(cells), _BLOCK_CELLS):
        values[start:start + _BLOCK_CELLS] = _block_to_floats(cells[start:start + _BLOCK_CELLS])
    return values


def _block_to_floats(cells: list[str]) -> np.ndarray:
    text = '\n'.join(cells)
    if not re.search(r'[^-+0-9eE.,\n]', text):
        with suppress(ValueError):  # Converting plain numbers all at once is much faster.
            return np.array(text.replace(',', '.').split('\n'), dtype=float)
    return np.array([_to_float(cell) for cell in cells])


def _to_float(cell: str) -> float:
    if not is_number(cell):
        return np.nan
    # A spreadsheet marks text with an apostrophe, and Fortran writes exponents with a D.
    plain = cell.lstrip("'").lower().replace('d', 'e').replace(',', '.')
    return float(plain)


def _check_values(values: np.ndarray, cells: list[str], lines: np.ndarray) -> None:
    is_overload = np.isin(np.abs(values), _OVERLOAD_VALUES)
    faulty = np.flatnonzero(~np.isfinite(values) | is_overload)
    if not faulty.size:
        return
    first = faulty[0]
    if is_overload[first]:
        raise LSMMError(f'Line {lines[first]} holds {cells[first]}, which instruments write for an overload or a '
                        'missing value; remove the line.')
    raise not_a_number(lines[first], cells[first])


def _check_decimal_mark(cells: list[str], lines: np.ndarray, delimiter: str) -> None:
    """Refuse a table in which a point or a comma may group thousands, as in 1,234."""
    point = _telling_cell(cells, '.')
    comma = _telling_cell(cells, ',')
    if comma is None:
        return
    # Semicolons are the delimiter of those countries that use decimal commas.
    if delimiter != ';' and _MAYBE_THOUSANDS.fullmatch(cells[comma]):
        culprit = comma
    elif point is None:
        return
    else:
        culprit = point if _MAYBE_THOUSANDS.fullmatch(cells[point]) else comma
    raise LSMMError(f'Line {lines[culprit]} holds {cells[culprit]!r}, whose mark may be decimal or may group '
                    'thousands; save the file with one decimal mark and no thousands separators.')


def _telling_cell(cells: list[str], mark: str) -> int | None:
    """The first cell in which `mark` cannot group thousands, or else the last cell that has it."""
    last = None
    for position, cell in enumerate(cells):
        if mark in cell:
            if not _MAYBE_THOUSANDS.fullmatch(cell):
                return position
            last = position
    return last


def _check_last_cell(table: Table, columns: list[int]) -> None:
    """Refuse a table whose last number is read and seems cut off."""
    last_column = max(columns)
    if table.ends_with_line_break or len(table.body[-1].cells) != last_column + 1:
        return
    if is_missing(table.body[-1].cell(last_column)):
        return
    if len(table.body) > 1:
        check_last_number([row.cell(last_column) for row in table.body if not is_missing(row.cell(last_column))])
    else:
        check_last_number([table.body[0].cells[column] for column in sorted(columns)[-2:]])
