"""Time records in tables and in named arrays."""

import re

import numpy as np

from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, warn
from pymor_lsmm.files.read.cells import Table, is_number, numbers
from pymor_lsmm.files.read.channels import Contents, Options, position, sides
from pymor_lsmm.files.read.labels import TIME_UNITS, is_time, role, settle, time_units
from pymor_lsmm.files.read.layout import check_no_data, one_block
from pymor_lsmm.models.records import Records

SIGNALS = ('u', 'input', 'y', 'output', 't', 'time', 'Ts', 'dt', 'fs')


def record_labels(table: Table) -> list[str] | None:
    """The labels with their units, if they name a time and nothing that belongs to a frequency response."""
    width = len(table.body[0].cells)
    rows = [row.cells for row in table.heading[-2:] if len(row.cells) in (width, width - 1)]
    if rows and any(re.search(r'(?i)time|^\W*t\b', cell) for cell in rows[-1]):
        rows = rows[-1:]
    labels = [' '.join(part) for part in zip(*([*row, ''][:width] for row in rows), strict=True)]
    spectral = any(role(label) in ('frequency', 'real', 'imag', 'phase') for label in labels)
    return labels if any(map(is_time, labels)) and not spectral else None


def read_record(table: Table, labels: list[str], options: Options) -> Contents:
    """Each column must be the time, a counter, an input or an output, unless the user picks them."""
    options.allow('a time record', 'time_unit', 'columns', 'inputs', 'outputs')
    table = one_block(table)
    check_no_data(table.heading[-1:])
    time = next((k for k, label in enumerate(labels) if is_time(label)), next(
        k for k, cell in enumerate(table.body[0].cells) if cell))
    if options.columns:
        time, *chosen = (position(name, labels) for name in options.columns)
        options = options._replace(inputs=options.inputs or chosen[:1], outputs=options.outputs or chosen[1:])
    free = [k for k, label in enumerate(labels) if k != time and any(is_number(cell) for row in table.body[:50]
                                                                       for cell in row.cells[k:k + 1])
            and not re.fullmatch(r'(?i)\W*(index|sample|pt|n|no|nr)?\W*', label or 'unnamed')]
    inputs, outputs = sides(labels, free, options)
    stated = time_units(labels[time])
    if not (stated or options.time_unit):
        warn('The header does not state the unit of time, so it is read as seconds; pass time_unit= (--time-unit).')
    unit = settle('time_unit', options.time_unit, stated, 'the unit of time') if stated or options.time_unit else 's'
    t, *signals = numbers(table, [time, *inputs, *outputs], len(labels)).T
    if (falls := np.flatnonzero(np.diff(t) <= 0)).size:
        raise LSMMError(f'The time in line {table.body[falls[0] + 1].line} is not after the one before; keep one '
                        'record to a file, and save its times with enough digits.')
    return Contents(Records(TIME_UNITS[unit] * t, np.array(signals[:len(inputs)]), np.array(signals[len(inputs):])),
                    [labels[k] or str(k) for k in (time, *inputs, *outputs)])


def records_from(stored: Variables, options: Options) -> Records | None:
    """The record in arrays u and y, with times t, a step Ts or dt, or a rate fs. The longer axis is the time."""
    names = [next((name for name in pair if name in stored), None) for pair in (SIGNALS[:2], SIGNALS[2:4])]
    if not (names[0] and names[1]):
        return None
    options.allow('a time record', 'time_unit')
    u, y = (finite_array(stored[name], name) for name in names if name)
    u, y = (values.T if len(values) > values.shape[-1] else values for values in (u, y))
    clock = next((name for name in SIGNALS[4:] if name in stored), None)
    if clock is None:
        raise LSMMError('It holds a time record without its times; save them as t, or the sampling time as Ts.')
    t = finite_array(stored[clock], clock).ravel()
    if clock not in ('t', 'time'):
        value = positive_number(t[0] if t.size == 1 else None, clock)
        t = np.arange(u.shape[-1]) * (1 / value if clock == 'fs' else value)
    if not (u.ndim == y.ndim == 2 and u.shape[1] == y.shape[1] == len(t)):
        raise LSMMError(f'{names[0]} and {names[1]} have the shapes {u.shape} and {y.shape}, and there are {len(t)} '
                        'times; save as many samples of each.')
    return Records(TIME_UNITS[options.time_unit or 's'] * t, u, y)
