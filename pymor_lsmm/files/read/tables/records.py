"""Time records in tables."""

import re

import numpy as np

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.read.channels import find_column, inputs_and_outputs
from pymor_lsmm.files.read.options import TIME_UNITS, Contents, Options, agreed_unit
from pymor_lsmm.files.read.tables.cells import Table, is_number, read_numbers
from pymor_lsmm.files.read.tables.labels import is_time, role_of, stated_time_units
from pymor_lsmm.files.read.tables.layout import check_no_data, single_block
from pymor_lsmm.models.records import Records

_COUNTER = re.compile(r'(?i)\W*(index|sample|pt|n|no|nr)?\W*')


def record_labels(table: Table) -> list[str] | None:
    """The labels with their units, if they name a time and nothing that belongs to a frequency response."""
    rows = [row for row in table.heading[-2:] if len(row.cells) in (table.width, table.width - 1)]
    last_row_has_names = rows and any(re.search(r'(?i)time|^\W*t\b', cell) for cell in rows[-1].cells)
    if last_row_has_names:  # Otherwise it holds the units.
        rows = rows[-1:]
    labels = [' '.join(row.cell(column) for row in rows) for column in range(table.width)]
    names_response = any(role_of(label) in ('frequency', 'real', 'imag', 'phase') for label in labels)
    return labels if any(map(is_time, labels)) and not names_response else None


def read_record(table: Table, labels: list[str], options: Options) -> Contents:
    """Each column must be the time, a counter, an input or an output, unless the user picks them."""
    options.allow_only('time_unit', 'columns', 'inputs', 'outputs', holds='a time record')
    table = single_block(table)
    check_no_data(table.heading[-1:])
    if options.columns:
        time, *chosen = (find_column(name, labels) for name in options.columns)
        options = options._replace(inputs=options.inputs or chosen[:1], outputs=options.outputs or chosen[1:])
    else:
        time = _time_column(table, labels)
    channels = [column for column, label in enumerate(labels) if column != time and _is_signal(table, column, label)]
    inputs, outputs = inputs_and_outputs(labels, channels, options)
    unit = _time_unit(labels[time], options)

    used = [time, *inputs, *outputs]
    t, *signals = read_numbers(table, used, len(labels)).T
    _check_times_rise(t, table)
    record = Records(TIME_UNITS[unit] * t, np.array(signals[:len(inputs)]), np.array(signals[len(inputs):]))
    return Contents(record, [labels[column] or str(column) for column in used])


def _time_column(table: Table, labels: list[str]) -> int:
    """The first column that is labelled as a time, or else the first that holds anything."""
    labelled = [column for column, label in enumerate(labels) if is_time(label)]
    filled = [column for column, cell in enumerate(table.body[0].cells) if cell]
    return (labelled or filled)[0]


def _is_signal(table: Table, column: int, label: str) -> bool:
    """Whether it holds numbers, and does not just count the rows."""
    is_counter = label and _COUNTER.fullmatch(label)
    return not is_counter and any(is_number(row.cell(column)) for row in table.body[:50])


def _time_unit(label: str, options: Options) -> str:
    stated = stated_time_units(label)
    if stated or options.time_unit:
        return agreed_unit('time_unit', options.time_unit, stated, 'the unit of time')
    warn('The header does not state the unit of time, so it is read as seconds; pass time_unit= (--time-unit).')
    return 's'


def _check_times_rise(t: np.ndarray, table: Table) -> None:
    falls = np.flatnonzero(np.diff(t) <= 0)
    if falls.size:
        raise LSMMError(f'The time in line {table.body[falls[0] + 1].line} is not after the one before; keep one '
                        'record to a file, and save its times with enough digits.')
