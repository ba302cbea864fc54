"""Time records in tables.

The times come from a column of numbers, from time stamps, from the start and the increment that an oscilloscope
states, or from the option `sampling_time`.
"""

import re
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.read.channels import find_column, find_columns, inputs_and_outputs, list_columns, names_a_side
from pymor_lsmm.files.read.options import TIME_UNITS, Contents, Options, agreed_unit
from pymor_lsmm.files.read.tables.cells import Row, Table, is_comment, is_missing, is_number, read_numbers
from pymor_lsmm.files.read.tables.labels import is_time, role_of, stated_time_units
from pymor_lsmm.files.read.tables.layout import check_no_data, possible_labels, single_block
from pymor_lsmm.files.read.tables.timestamps import is_timestamp, seconds_from_first
from pymor_lsmm.models.records import Records

SPREADSHEET_DAYS = (30_000, 70_000)
"""The numbers by which a spreadsheet stores the dates from 1982 to 2091."""

_COUNTER = re.compile(r'(?i)\W*(index|sample|sequence|pt|n|no|nr)?\W*')


class RecordTable(NamedTuple):
    """A table as a time record. Its `labels` include their units, and are empty if it has no header.

    `stamps` are the columns of time stamps: one, or a date and a time. An oscilloscope states the `start` and the
    `increment` in seconds instead, and numbers its samples in the first column.
    """

    table: Table
    labels: list[str]
    stamps: list[int]
    start: float = 0
    increment: float | None = None


def as_record_table(table: Table) -> RecordTable:
    """Find the header that the table has if it is a time record."""
    heading = list(table.heading)
    body = table.body
    while heading and _is_data(heading[-1], table):
        body = [heading.pop(), *body]
    table = table._replace(heading=heading, body=body)
    width = max(len(row.cells) for row in body[:100] if _is_data(row, table) or row is body[0])
    stamps = [column for column, cell in enumerate(body[0].cells) if is_timestamp(cell)]
    if stamps[1:2] and (stamps[1] != stamps[0] + 1 or ':' in body[0].cells[stamps[0]]):
        stamps = stamps[:1]  # The second is no time of day that completes a date.
    stamps = stamps[:2]

    if len(heading) >= 2 and [cell.lower() for cell in heading[-2].cells[width:]] == ['start', 'increment']:
        start, increment = read_numbers(table._replace(body=heading[-1:]), [width, width + 1], width + 2)[0]
        units = heading[-1]._replace(cells=heading[-1].cells[:width])
        labels = [f'{heading[-2].cell(column)} {units.cell(column)}' for column in range(width)]
        return RecordTable(table._replace(heading=[*heading[:-1], units]), labels, [], start, increment)

    labels = _labels(table, width)
    if len(stamps) == 2 and len(labels) == width - 1:  # One label stands above the date and the time.
        labels.insert(stamps[0], '')
    return RecordTable(table, labels + [''] * (width - len(labels)), stamps)


def _is_data(row: Row, table: Table) -> bool:
    """Whether the row is meant as data. With a missing or faulty cell it may have been taken for the heading."""
    filled = [cell for cell in row.cells if cell]
    if is_comment(row.text) or not filled:
        return False
    if is_number(filled[0]) or is_timestamp(filled[0]):
        return table.delimiter in row.text
    return len(row.cells) == table.width and sum(map(is_number, filled)) >= len(filled) / 2 and not is_time(filled[0])


def _labels(table: Table, width: int) -> list[str]:
    """The last row of the heading; or the row above it, if that holds the names and the last row their units."""
    rows = [_cells_of_header(row, table.delimiter, width) for row in table.heading[-2:]]
    rows = [cells for cells in rows if cells]
    if len(rows) < 2:
        return rows[0] if rows else []
    upper, lower = rows
    lower_holds_names = any(re.search(r'(?i)time|^\W*t\b', cell) or names_a_side(cell) for cell in lower)
    upper_is_setting = any(map(is_number, upper)) and not any(map(is_time, lower))  # Such as 'Sampling time,0.5'.
    if lower_holds_names or upper_is_setting or len(upper) < len(lower):
        return lower
    units = lower + [''] * (len(upper) - len(lower))
    return [f'{name} {unit}'.strip() for name, unit in zip(upper, units, strict=True)]


def _cells_of_header(row: Row, delimiter: str, width: int) -> list[str]:
    """The cells of the row, if their number suits a header of `width` columns."""
    allowed_lengths = range(max(width - 1, 2), width + 1)
    if delimiter != ' ':  # There may be more labels, above empty columns.
        return list(row.cells) if len(row.cells) >= allowed_lengths.start else []
    return next((list(cells) for cells in possible_labels(row) if len(cells) in allowed_lengths), [])


def is_record(record: RecordTable, options: Options) -> bool:
    """Whether the table is a time record rather than a frequency response.

    A response may log the time of each measurement, and a record may hold an angle or a speed in rad/s. So single
    labels do not decide.
    """
    roles = [role_of(label) for label in record.labels]
    clock = _clock_columns(record)
    if 'frequency' in roles and not (clock or options.sampling_time):
        return False
    if options.time_unit or options.inputs or options.outputs or options.sampling_time:
        return True
    if not clock:
        return all(names_a_side(label) or _COUNTER.fullmatch(label) for label in record.labels) and any(record.labels)
    if {'real', 'imag'} <= set(roles):
        return False
    if 'frequency' not in roles:
        return True
    has_pair = {'magnitude', 'phase'} <= set(roles)
    has_response_options = any((options.frequency_unit, options.form, options.phase_unit))
    return not (has_pair or has_response_options or roles.index('frequency') < clock[0])


def _clock_columns(record: RecordTable) -> list[int]:
    """The columns that show by themselves that they hold the times. Numbers come before stamps, as they are finer."""
    if record.increment is not None:
        return [0]
    first_row = record.table.body[0]
    for column, label in enumerate(record.labels):
        if is_time(label) and not is_timestamp(first_row.cell(column)):
            return [column]
    return record.stamps


def read_record(record: RecordTable, options: Options) -> Contents:
    """Each column must be the time, a counter, an input or an output, unless the user picks them."""
    options.allow_only('time_unit', 'sampling_time', 'columns', 'inputs', 'outputs', holds='a time record')
    table = single_block(record.table)
    check_no_data(table.heading[-1:])
    record = record._replace(table=table)
    labels = record.labels
    if options.columns:
        time, *chosen = (find_column(name, labels) for name in options.columns)
        clock = record.stamps if time in record.stamps else [time]
        options = options._replace(inputs=options.inputs or chosen[:1], outputs=options.outputs or chosen[1:])
    else:
        clock = _clock_columns(record) or _unlabelled_clock(record, options)
    inputs, outputs = inputs_and_outputs(labels, _channels(record, clock, options), options)

    # All numbers are read together, since the decimal mark is judged from all of them.
    numeric_clock = [] if clock == record.stamps else clock
    data = read_numbers(table, numeric_clock + inputs + outputs, len(labels), may_be_missing=outputs).T
    clock_values, u, y = np.split(data, [len(numeric_clock), -len(outputs)])
    t = _times(record, clock, clock_values.ravel(), options)
    _check_times(t, u, table)
    return Contents(Records(t, u, y), [labels[column] or str(column) for column in clock + inputs + outputs])


def _unlabelled_clock(record: RecordTable, options: Options) -> list[int]:
    """No column if there is a sampling time. Otherwise the first, unless that is evidently something else."""
    if options.sampling_time:
        return []
    filled = [column for column, cell in enumerate(record.table.body[0].cells) if cell]
    label = record.labels[filled[0]]
    chosen = find_columns(options.inputs, record.labels) + find_columns(options.outputs, record.labels)
    is_counter = _is_counter(record, filled[0]) and not options.time_unit
    if len(record.labels) - filled[0] < 3 or filled[0] in chosen or names_a_side(label) or is_counter:
        raise LSMMError(f'None of its columns ({list_columns(record.labels)}) holds the times; pass sampling_time= '
                        '(--sampling-time) in seconds, or add a column of times.')
    return filled[:1]


def _is_counter(record: RecordTable, column: int) -> bool:
    """Whether it numbers the rows: by its label, or as the unlabelled index that pandas writes."""
    if record.labels[column]:
        return _COUNTER.fullmatch(record.labels[column]) is not None
    counts_up = all(row.cell(column) == str(position) for position, row in enumerate(record.table.body))
    return column == 0 and any(record.labels) and counts_up


def _channels(record: RecordTable, clock: list[int], options: Options) -> list[int]:
    """The columns that hold signals. One without numbers is skipped, unless the record needs it."""
    labels, body = record.labels, record.table.body
    candidates = [column for column in range(len(labels)) if column not in clock and not _is_counter(record, column)]
    channels = [column for column in candidates if any(is_number(row.cell(column)) for row in body)]
    chosen = find_columns(options.inputs, labels) + find_columns(options.outputs, labels)
    for column in candidates:
        if column in channels or column in record.stamps or not labels[column]:
            continue
        if len(channels) < 2 or column in chosen or (names_a_side(labels[column]) and not chosen):
            is_empty = all(is_missing(row.cell(column)) for row in body)
            raise LSMMError(f'The column {labels[column]!r} {"is empty" if is_empty else "holds no plain number"}; '
                            'fill it with numbers like -1234.5, or pick other columns with inputs= (--inputs) and '
                            'outputs= (--outputs).')
    return channels


def _times(record: RecordTable, clock: list[int], clock_values: np.ndarray, options: Options) -> np.ndarray:
    """The times in seconds. `clock_values` are the numbers in the `clock` column, if it holds numbers."""
    body = record.table.body
    if options.time_unit and (not clock_values.size or record.increment is not None):
        raise LSMMError('It has no column of plain times, so time_unit cannot apply; drop that.')
    if not clock:
        assert options.sampling_time is not None
        return options.sampling_time * np.arange(len(body))
    if clock == record.stamps:
        stamps = [' '.join(row.cell(column) for column in clock) for row in body]
        t = seconds_from_first(stamps, [row.line for row in body])
    elif record.increment is not None:
        t = record.start + record.increment * clock_values
    else:
        t = TIME_UNITS[_time_unit(record.labels[clock[0]], clock_values, options)] * clock_values
    options.check_sampling_time(t)
    return t


def _time_unit(label: str, times: np.ndarray, options: Options) -> str:
    stated = stated_time_units(label)
    if stated or options.time_unit:
        return agreed_unit('time_unit', options.time_unit, stated, 'the unit of time')
    if SPREADSHEET_DAYS[0] < times[0] and times[-1] < min(times[0] + len(times) / 10, SPREADSHEET_DAYS[1]):
        raise LSMMError(f'Its times begin at {times[0]:.12g} and have no unit, so they look like the dates of a '
                        'spreadsheet, which count days; format them as dates, or pass time_unit= (--time-unit).')
    warn('The header does not state the unit of time, so it is read as seconds; pass time_unit= (--time-unit).')
    return 's'


def _check_times(t: np.ndarray, u: np.ndarray, table: Table) -> None:
    """The times must rise, except that one may be listed twice, for the two sides of a jump of the input.

    Times that were rounded too coarsely repeat as well, but all along the record and whatever the input does.
    """
    steps = np.diff(t)
    repeats = steps == 0
    input_changes = np.diff(u).any(axis=0)
    is_jump = repeats & input_changes
    is_jump[1:] &= ~repeats[:-1]
    is_staircase = not (input_changes & ~repeats).any()
    if repeats.sum() > 1 + len(steps) / 10 and not is_staircase:
        is_jump[:] = False
    faults = np.flatnonzero((steps <= 0) & ~is_jump)
    if faults.size:
        raise LSMMError(f'The time in line {table.body[faults[0] + 1].line} is not after the one before, which is '
                        'allowed only at a jump of the input; keep one record to a file, and save its times with '
                        'enough digits. If it has no column of times, pass sampling_time= (--sampling-time).')
