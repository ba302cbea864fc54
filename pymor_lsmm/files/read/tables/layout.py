"""Finds the block of numbers and its labels among the preambles and trailers of a table."""

import re

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read.tables.cells import (
    CARTESIAN_LABELS,
    Row,
    Table,
    begins_with_digit,
    is_number,
    not_a_number,
    parse_complex,
    resembles_data,
)
from pymor_lsmm.files.read.tables.labels import role_of


def skip_to_header(table: Table) -> Table:
    """The table from the header of a response on, if numbers in a preamble or another block come before that."""
    body = table.body
    has_complex_cells = _has_complex_cells(table)
    if any(_is_header(row, has_complex_cells) for row in table.heading):
        return table
    for header, row in enumerate(body[:-1]):
        if _is_text(row) and _is_header(row, has_complex_cells):
            first_data = header
            while first_data < len(body) - 1 and _is_text(body[first_data]):
                first_data += 1
            return table._replace(heading=body[header:first_data], body=body[first_data:])
    return table


def single_block(table: Table) -> Table:
    """The table without its trailer, and without page breaks that repeat the heading. Other text in it is refused."""
    end = len(table.body)
    while end > 1 and _is_text(table.body[end - 1]):
        end -= 1
    heading_texts = {row.text.strip() for row in table.heading}
    body = []
    for row in table.body[:end]:
        if not _is_text(row):
            body.append(row)
        elif row.text.strip() not in heading_texts:
            raise LSMMError(f'Line {row.line} ({row.text.strip()[:50]!r}) begins another block of numbers, such as a '
                            'further step or sweep; keep one block to a file.')
    has_trailer = end < len(table.body)
    return table._replace(body=body, ends_with_line_break=table.ends_with_line_break or has_trailer)


def labelled_block(table: Table) -> tuple[Table, list[str] | None]:
    """The single block of a response, with two columns for each complex one, and its labels if it has a header."""
    block = single_block(table)
    labels = _response_labels(block)
    for column in reversed(range(block.width)):
        if _is_complex_column(block, column):
            block, labels = _split_complex_column(block, labels, column)
    return block, labels


def check_no_data(heading: list[Row]) -> None:
    """Refuse a row that has only been taken for a part of the `heading` because one of its numbers is faulty."""
    for line, cells, _ in heading:
        begins_with_number = len(cells) >= 2 and is_number(cells[0])
        has_two_numbers = len(cells) >= 3 and sum(map(is_number, cells)) >= 2
        if not (resembles_data(cells) or begins_with_number or has_two_numbers):
            continue
        for cell in cells:
            if not is_number(cell):
                raise not_a_number(line, cell)
        raise LSMMError(f'Line {line} is neither a header nor a complete row of numbers; complete or remove it.')


def _is_text(row: Row) -> bool:
    return not any(map(begins_with_digit, row.cells))


def _has_complex_cells(table: Table) -> bool:
    return any(map(parse_complex, table.body[-1].cells))


def possible_labels(row: Row) -> list[list[str]]:
    """Two ways to split a header, since it may be aligned by spaces whatever separates the numbers."""
    text = row.text.lstrip('#%!/*').strip().strip('"').strip()
    return [row.cells, re.split(r'\s{2,}', text)]


def _name_a_response(labels: list[str], has_complex_cells: bool) -> bool:
    roles = [role for role in map(role_of, labels) if role]
    if has_complex_cells:  # The label of a complex column may be any name.
        return len(labels) >= 2 and (len(roles) >= 2 or 'frequency' in roles)
    return len(labels) >= 3 and len(roles) >= 2


def _is_header(row: Row, has_complex_cells: bool) -> bool:
    return any(_name_a_response(labels, has_complex_cells) for labels in possible_labels(row))


def _response_labels(table: Table) -> list[str] | None:
    """The labels in the last header of the heading, each followed by its unit if a row of units stands below."""
    rows = table.heading
    has_complex_cells = _has_complex_cells(table)
    headers = [position for position, row in enumerate(rows) if _is_header(row, has_complex_cells)]
    if not headers:
        check_no_data(rows[-1:])
        return None
    header = headers[-1]
    if header - 1 in headers:  # A row of units like 'Hz, dB, deg' looks like a header itself.
        header -= 1

    candidates = [labels for labels in possible_labels(rows[header]) if _name_a_response(labels, has_complex_cells)]
    labels = next((labels for labels in candidates if len(labels) == table.width), candidates[0])
    rows_below = rows[header + 1:]
    check_no_data([rows[header]._replace(cells=labels), *rows_below])
    for row in rows_below:
        holds_units = len(row.cells) > 1 and ':' not in row.text
        if holds_units:
            labels = [f'{label} {row.cell(column)}'.strip() for column, label in enumerate(labels)]
    return labels


def _is_complex_column(table: Table, column: int) -> bool:
    """Whether most of its cells are complex. A sample of 100 rows rules that out quickly."""
    sample = table.body[::1 + len(table.body) // 100]
    if not any(parse_complex(row.cell(column)) for row in sample):
        return False
    complex_cells = sum(1 for row in table.body if parse_complex(row.cell(column)))
    return complex_cells > len(table.body) / 2


def _split_complex_column(table: Table, labels: list[str] | None, column: int) -> tuple[Table, list[str]]:
    """Replace the column by two that hold its parts, and label them by what they hold."""
    parsed_cells = [parse_complex(row.cell(column)) for row in table.body]
    part_labels = next(parsed.labels for parsed in parsed_cells if parsed)
    body = []
    for row, parsed in zip(table.body, parsed_cells, strict=True):
        cell = row.cell(column)
        if parsed and parsed.labels == part_labels:
            parts = parsed.numbers
        elif part_labels == CARTESIAN_LABELS and is_number(cell):
            parts = [cell, '0.0']
        else:
            raise not_a_number(row.line, cell)
        body.append(row._replace(cells=[*row.cells[:column], *parts, *row.cells[column + 1:]]))

    labels = labels or ['frequency'] + [''] * (table.width - 1)
    matrix_entry = re.sub(r'[^\d,]', '', labels[column]) if column < len(labels) else ''  # The 21 of S21.
    new_labels = [f'{part} {matrix_entry}'.strip() for part in part_labels]
    return table._replace(body=body), [*labels[:column], *new_labels, *labels[column + 1:]]
