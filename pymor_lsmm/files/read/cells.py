"""Splits delimited text into a heading and rows of numbers, however a spreadsheet saved it."""

import csv
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.storage import check_last_number, ends_with_line_break

_NUMBER = re.compile(r"'?[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?", re.IGNORECASE)
_GROUPED = re.compile(r'[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}')
_PLAIN = r'[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?'
_POINTED = r'[+-]?[0-9]*\.[0-9]+(?:e[+-]?[0-9]+)?'
_COMPLEX = {('real', 'imag'): rf'\(?({_PLAIN}) ?([+-] ?{_PLAIN[5:]})[ij]\)?|({_POINTED}),({_POINTED})',
            ('magnitude (dB)', 'phase (deg)'): rf'\(?({_PLAIN}) ?dB, ?({_PLAIN}) ?(?:°|deg)\)?'}
_BRACKETED = re.compile(r'["(\[]')
_HASH_IN_CELL = re.compile(r'\W*#(N/A|[A-Z/0]+[!?])|\t#\t')  # An error of a spreadsheet, or the unit of a counter.
_OVERLOAD = 9.9e37, 9.91e37  # Infinity and NaN in the SCPI standard.
_COMMENT = ('#', '%', '!', '//', '*')


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str


class Table(NamedTuple):
    """The rows above the first row of numbers, and the rows from there on, without blank ones."""

    heading: list[Row]
    body: list[Row]
    delimiter: str
    closed: bool
    """Whether the last line ends with a line break."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def complex_parts(cell: str) -> tuple[tuple[str, str], tuple[str, ...]] | None:
    """What the two numbers in a cell like 1-2i or (-3dB,45°) stand for, and these numbers."""
    for kinds, pattern in _COMPLEX.items():
        if match := re.fullmatch(pattern, cell, re.IGNORECASE):
            return kinds, tuple(part.replace(' ', '') for part in match.groups() if part)
    return None


def resembles_data(cells: list[str]) -> bool:
    """Whether a row is meant as numbers, however they are written."""
    return len(cells) >= 3 and all(re.match(r'\W*\d', cell) for cell in cells)


def not_a_number(line: int, cell: str) -> LSMMError:
    """The error for a cell that should hold a number."""
    return LSMMError(f'Line {line} holds {repr(cell[:30]) if cell else "an empty cell"} where a finite number belongs; '
                     'write it plainly, like -1234.5, without units, brackets or thousands separators, or remove the '
                     'line.')


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == ' ' and not _BRACKETED.search(line):
        return line.split()
    if delimiter == ' ':  # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)]
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if '"' in line else (
            line.split(delimiter))
        cells = list(map(str.strip, parts))
    except csv.Error:
        cells = [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    count = sum(is_number(cell) or 2 * bool(complex_parts(cell)) for cell in cells)
    return count >= 3 and 2 * count >= sum(map(bool, cells))


def split_table(text: str) -> Table:
    """Find the delimiter under which most lines are rows of at least three numbers."""
    lines = [(number, line) for number, line in enumerate(text.split('\n'), 1)
             if line.strip(' \t,;|"') and not line.startswith('```')]
    probe = [line for _, line in lines[:300] + lines[-50:]]
    # Of delimiters that do equally well, the comma comes last but for the space: it may be the decimal mark.
    scores = {delimiter: sum(_is_data(cells := _cells(line, delimiter))
                             and not (delimiter == ',' and re.search(r'[;\t|]\s*[-+0-9]', ','.join(cells)))
                             for line in probe) for delimiter in ';\t|, '}
    delimiter = max(scores, key=lambda delimiter: scores[delimiter])
    if not scores[delimiter]:
        for number, line in reversed(lines[-3:]):
            for cells in (_cells(line, delimiter) for delimiter in scores):
                if resembles_data(cells):
                    raise not_a_number(number, next((cell for cell in cells if not is_number(cell)), line))
        rows = [_cells(line, delimiter) for _, line in lines[-1:] for delimiter in scores]
        cause = ('It is empty.' if not lines else 'It holds text, such as a header, but no row of numbers.' if not any(
            is_number(cell) for cells in rows for cell in cells) else 'A column is empty or missing.')
        raise LSMMError(f'{cause} No line holds three numbers. Each needs a frequency with a real and an imaginary '
                        'part or with a magnitude and a phase, or else a time with an input and an output.')
    heading: list[Row] = []
    body: list[Row] = []
    for number, line in lines:
        comment = line.lstrip(' \t"').startswith(_COMMENT) and not _HASH_IN_CELL.match(line)
        row = Row(number, _cells(line.lstrip('#%!/* ') if comment else line, delimiter), line)
        if not comment and (body or _is_data(row.cells)):
            body.append(row)
        elif not body:
            heading.append(row)
    return Table(heading, body, delimiter, ends_with_line_break(text))


def _value(cell: str) -> float:
    return float(cell.lstrip("'").lower().replace('d', 'e').replace(',', '.')) if is_number(cell) else np.nan


def _values(cells: list[str]) -> np.ndarray:
    """With NaN for a cell that is no number. Plain numbers are converted all at once."""
    text = '\n'.join(cells)
    with suppress(ValueError):
        if not re.search(r'[^-+0-9eE.,\n]', text):
            return np.array(text.replace(',', '.').split('\n'), dtype=float)
    return np.array(list(map(_value, cells)))


def numbers(table: Table, columns: list[int], width: int) -> np.ndarray:
    """The numbers in `columns`, from rows that must have at most `width` cells."""
    least, body = max(columns) + 1, table.body
    whole = next((k for k, row in enumerate(body) if not least <= len(row.cells) <= width), len(body))
    cells = [row.cells[column] for row in body[:whole] for column in columns]
    values = _values(cells) if cells else np.zeros(0)
    if (bad := np.flatnonzero(~np.isfinite(values) | np.isin(np.abs(values), _OVERLOAD))).size:
        line, cell = body[bad[0] // len(columns)].line, cells[bad[0]]
        raise not_a_number(line, cell) if not np.isfinite(values[bad[0]]) else LSMMError(
            f'Line {line} holds {cell}, which instruments write for an overload or a missing value; remove the line.')
    if whole < len(body):
        raise LSMMError(f'Line {body[whole].line} has {len(body[whole].cells)} cells where {width} are expected; '
                        'complete or remove it. If commas are both delimiter and decimal mark, save with semicolons.')
    marks: dict[str, tuple[int, str]] = {}
    for mark in '.,':  # The first cell in which it cannot group thousands, or else the last that has it.
        for k in (k for k, cell in enumerate(cells) if mark in cell):
            marks[mark] = body[k // len(columns)].line, cells[k]
            if not _GROUPED.fullmatch(cells[k]):
                break
    doubtful = ',' in marks and table.delimiter != ';' and _GROUPED.fullmatch(marks[','][1])
    if len(marks) == 2 or doubtful:
        line, cell = marks[',' if ',' in marks and (doubtful or not _GROUPED.fullmatch(marks['.'][1])) else '.']
        raise LSMMError(f'Line {line} holds {cell!r}, whose mark may be decimal or may group thousands; save the file '
                        'with one decimal mark and no thousands separators.')
    if not table.closed and len(table.body[-1].cells) == max(columns) + 1:
        column = [row.cells[max(columns)] for row in table.body]
        check_last_number(column if len(column) > 1 else [table.body[0].cells[k] for k in sorted(columns)[-2:]])
    return values.reshape(-1, len(columns))
