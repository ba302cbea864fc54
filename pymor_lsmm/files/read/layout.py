"""Finds the block of numbers and its labels among the preambles and trailers of a table."""

import re

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read.cells import Row, Table, complex_parts, is_number, not_a_number, resembles_data
from pymor_lsmm.files.read.labels import role

_DIGIT = re.compile(r'\W*\d')


def _splits(row: Row) -> list[list[str]]:
    """A header may be aligned by spaces, whatever separates the numbers."""
    return [row.cells, re.split(r'\s{2,}', row.text.lstrip('#%!/*').strip().strip('"').strip())]


def _is_header(cells: list[str], least: int) -> bool:
    roles = [role(cell) for cell in cells]
    return len(cells) >= least and (sum(map(bool, roles)) >= 2 or (least == 2 and 'frequency' in roles))


def _is_text(row: Row) -> bool:
    return not any(map(_DIGIT.match, row.cells))


def one_block(table: Table) -> Table:
    """Without its trailer, and without page breaks that repeat the heading. Any other text in between is refused."""
    repeated = {row.text.strip() for row in table.heading}
    texts = [k for k, row in enumerate(table.body) if _is_text(row)]
    end = len(table.body)
    while texts and texts[-1] == end - 1 > 0:
        end = texts.pop()
    for row in (table.body[k] for k in texts):
        if row.text.strip() not in repeated:
            raise LSMMError(f'Line {row.line} ({row.text.strip()[:50]!r}) begins another block of numbers, such as a '
                            'further step or sweep; keep one block to a file.')
    breaks = set(texts)
    return table._replace(body=[row for k, row in enumerate(table.body[:end]) if k not in breaks],
                          closed=table.closed or end < len(table.body))


def _least(table: Table) -> int:
    """The cells in a row of a response."""
    return 2 if any(map(complex_parts, table.body[-1].cells)) else 3


def _names_response(row: Row, least: int) -> bool:
    return any(_is_header(cells, least) for cells in _splits(row))


def from_header(table: Table) -> Table:
    """From the header of a response on, if numbers in the preamble or a block of something else come before it."""
    body, least = table.body, _least(table)
    late = None if any(_names_response(row, least) for row in table.heading) else next(
        (k for k, row in enumerate(body[:-1]) if _is_text(row) and _names_response(row, least)), None)
    if late is None:
        return table
    first = next((k for k in range(late, len(body)) if not _is_text(body[k])), len(body) - 1)
    return table._replace(heading=body[late:first], body=body[first:])


def labelled(table: Table) -> tuple[Table, list[str] | None]:
    """Its one block, with two columns for each complex one, and their labels if there are any."""
    least = _least(table := one_block(table))
    headers = [k for k, row in enumerate(table.heading) if _names_response(row, least)]
    return _expanded(table, _labels(table, headers, least))


def check_no_data(heading: list[Row]) -> None:
    """Refuse a row that has only been taken for a part of the `heading` because one of its numbers is faulty."""
    for line, cells, _ in heading:
        if (resembles_data(cells) or (len(cells) >= 2 and is_number(cells[0]))
                or (len(cells) >= 3 and sum(map(is_number, cells)) >= 2)):
            if wrong := [cell for cell in cells if not is_number(cell)]:
                raise not_a_number(line, wrong[0])
            raise LSMMError(f'Line {line} is neither a header nor a complete row of numbers; complete or remove it.')


def _labels(table: Table, headers: list[int], least: int) -> list[str] | None:
    """With a row of units below them merged in."""
    rows, width = table.heading, len(table.body[0].cells)
    first = len(rows) if not headers else headers[-1] - (len(headers) > 1 and headers[-2] == headers[-1] - 1)
    labels = min(_splits(rows[first]), key=lambda cells: (not _is_header(cells, least), len(cells) != width)
                 ) if headers else []
    check_no_data([rows[first]._replace(cells=labels), *rows[first + 1:]] if headers else rows[-1:])
    if not headers:
        return None
    for _, cells, text in rows[first + 1:]:
        if len(cells) > 1 and ':' not in text:
            units = cells + [''] * len(labels)
            labels = [f'{label} {unit}'.strip() for label, unit in zip(labels, units, strict=False)]
    return labels


def _expanded(table: Table, labels: list[str] | None) -> tuple[Table, list[str] | None]:
    """With each column of complex cells split into two, which are labelled by what they hold."""
    body = table.body
    for k in reversed(range(len(body[0].cells))):
        if not any(complex_parts(cell) for row in body[::1 + len(body) // 100] for cell in row.cells[k:k + 1]):
            continue
        parts = [complex_parts(row.cells[k]) if k < len(row.cells) else None for row in body]
        if 2 * sum(map(bool, parts)) <= len(body):
            continue
        kinds, pairs = next(filter(None, parts))[0], []
        for (line, cells, _), part in zip(body, parts, strict=True):
            cell = cells[k] if k < len(cells) else ''
            if not (part[0] == kinds if part else kinds[0] == 'real' and is_number(cell)):
                raise not_a_number(line, cell)
            pairs.append(part[1] if part else (cell, '0.0'))
        body = [row._replace(cells=[*row.cells[:k], *pair, *row.cells[k + 1:]])
                for row, pair in zip(body, pairs, strict=True)]
        labels = labels or ['frequency'] + [''] * (len(table.body[0].cells) - 1)
        name = re.sub(r'[^\d,]', '', labels[k]) if k < len(labels) else ''
        labels = [*labels[:k], *(f'{kind} {name}'.strip() for kind in kinds), *labels[k + 1:]]
    return table._replace(body=body), labels
