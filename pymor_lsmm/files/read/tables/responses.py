"""Frequency responses in tables: which columns hold them, and in which units.

Each channel takes a pair of columns. Its first is the real part or the magnitude, and its second the imaginary part or
the phase.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.read.channels import find_columns, list_columns
from pymor_lsmm.files.read.options import FREQUENCY_UNITS, Contents, Options, agreed_unit
from pymor_lsmm.files.read.sweeps import one_sweep
from pymor_lsmm.files.read.tables.cells import Table, read_numbers
from pymor_lsmm.files.read.tables.labels import (
    channel_of,
    electrical_unit,
    indices_in,
    is_derived,
    is_logarithm,
    is_loss,
    role_of,
    stated_factor,
    stated_units,
)

MAX_DECIBELS = 6000
"""A larger magnitude would overflow, so it is surely a linear one."""

SAME_FREQUENCY = 0.001
"""Two columns hold the same frequencies if they agree to this share, apart from their unit."""

RECIPROCAL = 0.01
"""An admittance repeats an impedance if their product is this close to 1."""

_QUANTITIES = ('z', 'y', 'e', 'u', 'v', 'i', 'c', 'ewe', 'impedance', 'admittance', 'voltage', 'current')


class Columns(NamedTuple):
    """The columns of the frequency, which may be repeated, and the first and the second column of each pair."""

    frequency: list[int]
    first: list[int]
    second: list[int]


def read_response(table: Table, header: list[str] | None, options: Options) -> Contents:
    """The samples in a table whose labels are `header`, if it has one that is understood."""
    options.allow_only('frequency_unit', 'form', 'phase_unit', 'columns', 'sweep', holds='a frequency response')
    if options.columns is not None:
        labels = header or table.labels_above() or [''] * table.width
        labels, columns = _columns_by_choice(labels, options.columns, options.form)
    else:
        labels = header or _labels_by_position(table, options.form)
        columns = _columns_by_label(table, labels, options.form)
    w, values = _read_samples(table, labels, columns, options)

    names = [labels[column] for column in columns.first]
    kept = list(range(len(names)))
    if options.columns is None:
        if header is not None:
            kept = _distinct_channels(values, names)
        names = [names[channel] for channel in kept]
        _check_same_quantity(names, labels)

    labels_read = [labels[columns.frequency[0]]]
    for channel in kept:
        labels_read += [labels[columns.first[channel]], labels[columns.second[channel]]]
    H = _as_matrices(values[:, kept], names)
    return Contents(one_sweep(w, H, options.sweep), labels_read)


def check_not_transposed(data: np.ndarray) -> None:
    """Refuse a wide table whose first row is positive and monotonic, as frequencies are."""
    rows, width = data.shape
    is_wide = rows > 1 and width > max(rows, 3)
    steps = np.diff(data[0])
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    if is_wide and is_monotonic and data[0].min() > 0:
        raise LSMMError('The frequencies seem to run along the first row; transpose the table.')


# Which columns


def _ask_for_columns(cause: str, labels: Sequence[str]) -> str:
    return (f'{cause} The columns are {list_columns(labels)}; rename them, or pass columns= (--columns) with the '
            'frequency and a pair for each channel.')


def _pair_roles(form: str | None) -> list[str]:
    if agreed_unit('form', form, [], 'what the columns hold') == 'real-imag':
        return ['real', 'imag']
    return ['magnitude', 'phase']


def _labels_by_position(table: Table, form: str | None) -> list[str]:
    """Labels for a table without a known header. The frequency comes first, and may be repeated before each pair."""
    width = table.width
    unknown_header = table.labels_above()
    data = read_numbers(table, list(range(width)), width)
    check_not_transposed(data)
    is_frequency = np.arange(width) == 0
    if width > 3 and len(data) > 1:
        is_frequency = (data == data[:, :1]).all(axis=0)
    value_columns = width - np.count_nonzero(is_frequency)
    if value_columns % 2 or (unknown_header and value_columns > 2):
        raise LSMMError(_ask_for_columns(f'There are {width} columns, and no header that says what each holds.',
                                         unknown_header or [''] * width))
    roles = cycle(_pair_roles(form))
    if unknown_header:
        warn(_ask_for_columns('The header is not understood, so the columns are read by their positions.',
                              unknown_header))
    return ['frequency' if is_frequency[column] else next(roles) for column in range(width)]


def _columns_by_choice(labels: list[str], names: Sequence[str | int], form: str | None) -> tuple[list[str], Columns]:
    """The columns that the user names, and the labels with a role added to each of them that states none."""
    is_list = isinstance(names, Sequence) and not isinstance(names, str)
    chosen = find_columns(names, labels) if is_list else []
    if len(chosen) < 3 or len(chosen) % 2 == 0 or len(set(chosen)) < len(chosen):
        raise LSMMError(_ask_for_columns(f'columns={names!r} is not a frequency and pairs of other columns.', labels))
    labels = list(labels)
    columns = Columns(frequency=chosen[:1], first=[], second=[])
    for first, second in zip(chosen[1::2], chosen[2::2], strict=True):
        if role_of(labels[first]) in ('imag', 'phase'):
            first, second = second, first
        roles = [role_of(labels[first]), role_of(labels[second])]
        if roles not in (['real', 'imag'], ['magnitude', 'phase']):
            for column, role in zip((first, second), _pair_roles(form), strict=True):
                if role_of(labels[column]) not in (None, role):
                    raise LSMMError(_ask_for_columns(f'{labels[column]!r} is no {role} column.', labels))
                labels[column] = f'{labels[column]} {role}'.strip()
        columns.first.append(first)
        columns.second.append(second)
    if len({role_of(labels[column]) for column in columns.first}) > 1:
        raise LSMMError(_ask_for_columns('The pairs in columns= must all have one form.', labels))
    return labels, columns


def _columns_by_label(table: Table, labels: list[str], form: str | None) -> Columns:
    """The columns by the roles of their labels. Of a table with both forms, the real and imaginary parts are read."""
    frequency = _columns_with_role('frequency', labels)
    first = _columns_with_role('real', labels)
    second = _columns_with_role('imag', labels)
    magnitudes = _columns_with_role('magnitude', labels)
    asks_for_polar = form in ('linear', 'dB') and magnitudes
    if asks_for_polar or not (first and second):
        first = magnitudes
        second = _columns_with_role('phase', labels)
    if not (frequency and first and second):
        raise LSMMError(_ask_for_columns('The header does not name a frequency with a real and an imaginary part, or '
                                         'with a magnitude and a phase.', labels))
    if len(first) > len(second):
        first = _without_unpaired(first, second, table, labels)
    else:
        second = _without_unpaired(second, first, table, labels)
    return Columns(frequency, first, _partners(first, second, labels))


def _columns_with_role(role: str, labels: list[str]) -> list[int]:
    """Logarithms and uncertainties count only if there is no other column."""
    columns = [column for column, label in enumerate(labels) if role_of(label) == role]
    return [column for column in columns if not is_derived(labels[column])] or columns


def _without_unpaired(columns: list[int], partners: list[int], table: Table, labels: list[str]) -> list[int]:
    """Drop surplus `columns`: first those of a channel that no partner has, then constant ones, which are settings."""
    if len(columns) > len(partners):
        partner_channels = {channel_of(labels[partner]) for partner in partners}
        paired = [column for column in columns if channel_of(labels[column]) in partner_channels]
        if len(paired) >= len(partners):
            columns = paired
    if len(columns) > len(partners):
        varying = [column for column in columns if len({row.cell(column) for row in table.body}) > 1]
        if len(varying) >= len(partners):
            columns = varying
    return columns


def _partners(first: list[int], second: list[int], labels: list[str]) -> list[int]:
    """The columns of `second` in the order of their partners in `first`: by their channels, or else as they stand."""
    first_channels = [channel_of(labels[column]) for column in first]
    second_channels = [channel_of(labels[column]) for column in second]
    are_distinct = len(set(first_channels)) == len(first_channels)
    if are_distinct and sorted(first_channels) == sorted(second_channels):
        return [second[second_channels.index(channel)] for channel in first_channels]
    if len(first) == len(second) == 1:
        return second
    are_crossed = any(one != other and (one in second_channels or other in first_channels)
                      for one, other in zip(first_channels, second_channels, strict=False))
    first_indices = [indices_in(labels[column]) for column in first]
    second_indices = [indices_in(labels[column]) for column in second]
    if are_crossed or first_indices != second_indices:
        raise LSMMError(_ask_for_columns('The columns do not pair up.', labels))
    return second


# Their values


def _read_samples(table: Table, labels: list[str], columns: Columns, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies in rad/s, and the complex values in shape (frequencies, channels)."""
    stated = _units_of('frequency_unit', columns.frequency[:1], labels)
    frequency_unit = agreed_unit('frequency_unit', options.frequency_unit, stated, 'the unit of frequency')
    form = _form(labels, columns, options)

    used = [*columns.frequency, *columns.first, *columns.second]
    data = _with_stated_signs(read_numbers(table, used, len(labels)), [labels[column] for column in used])
    frequencies, first, second = np.split(data, [len(columns.frequency), -len(columns.second)], axis=1)
    _check_same_frequencies(frequencies, labels)
    if form == 'real-imag':
        _check_same_units(labels, columns)
        values = first + 1j * second
    else:
        magnitudes = _linear_magnitudes(first, form, table)
        stated = _units_of('phase_unit', columns.second, labels)
        phase_unit = agreed_unit('phase_unit', options.phase_unit, stated, 'the unit of phase')
        phases = np.deg2rad(second) if phase_unit == 'deg' else second
        values = magnitudes * np.exp(1j * phases)

    # An instrument that logs other quantities too fills the response with zeros in rows that hold only those.
    has_other_columns = len(labels) - labels.count('') > len(used)
    rows = data.any(axis=1) if has_other_columns and data.any() else slice(None)
    return FREQUENCY_UNITS[frequency_unit] * frequencies[rows, 0], values[rows]


def _units_of(option: str, columns: list[int], labels: list[str]) -> list[str]:
    return [unit for column in columns for unit in stated_units(option, labels[column])]


def _form(labels: list[str], columns: Columns, options: Options) -> str:
    is_cartesian = role_of(labels[columns.first[0]]) == 'real'
    stated = ['real-imag'] if is_cartesian else _units_of('form', columns.first, labels)
    form = agreed_unit('form', options.form, stated, 'whether magnitudes are in dB')
    if form == 'real-imag' and not is_cartesian:
        raise LSMMError("The header names a magnitude and a phase, so form must be 'linear' or 'dB'.")
    return form


def _with_stated_signs(data: np.ndarray, labels: list[str]) -> np.ndarray:
    """The quantities themselves, from columns with labels like '-Im(Z)' or 'loss (dB)'."""
    data = data * [stated_factor(label) for label in labels]
    for column, label in zip(data.T, labels, strict=True):
        if is_logarithm(label):
            raise LSMMError(f'{label!r} holds logarithms; export the quantity itself, or a magnitude in dB.')
        if is_loss(label) and np.median(column) > 0:
            column *= -1
        elif is_loss(label):  # Many tools write "return loss" above the gain itself.
            warn(f'{label!r} is mostly negative, so it is read as a gain or a phase; if it is meant as it says, rename '
                 'it like "-gain (dB)" or "-phase (deg)".')
    return data


def _check_same_frequencies(frequencies: np.ndarray, labels: list[str]) -> None:
    normalized = frequencies / np.abs(frequencies).max(axis=0).clip(TINY)
    if not np.allclose(normalized, normalized[:, :1], rtol=SAME_FREQUENCY, atol=0):
        raise LSMMError(_ask_for_columns('The frequency columns differ by more than their unit.', labels))


def _check_same_units(labels: list[str], columns: Columns) -> None:
    for real, imag in zip(columns.first, columns.second, strict=True):
        units = {electrical_unit(labels[real]), electrical_unit(labels[imag])} - {None}
        if len(units) == 2:
            raise LSMMError(f'{labels[real]!r} and {labels[imag]!r} have different units; convert one of them.')


def _linear_magnitudes(magnitudes: np.ndarray, form: str, table: Table) -> np.ndarray:
    impossible = magnitudes < 0 if form == 'linear' else magnitudes > MAX_DECIBELS
    if impossible.any():
        row, channel = np.argwhere(impossible)[0]
        raise LSMMError(f'Line {table.body[row].line} holds the magnitude {magnitudes[row, channel]:g}, which cannot '
                        f'be {form}; check the unit.')
    return 10 ** (magnitudes / 20) if form == 'dB' else magnitudes


# From channels to a response


def _distinct_channels(values: np.ndarray, names: list[str]) -> list[int]:
    """The channels that repeat no other, either under the same name or as an admittance repeats its impedance."""
    channels = [channel_of(name) for name in names]

    def repeats(this: int, other: int) -> bool:
        if channels[this] == 'y' and channels[other] == 'z':
            return np.allclose(values[:, this] * values[:, other], 1, rtol=0, atol=RECIPROCAL)
        return other < this and channels[this] == channels[other] and np.array_equal(values[:, this], values[:, other])

    everything = range(len(names))
    return [this for this in everything if not any(repeats(this, other) for other in everything)]


def _check_same_quantity(names: list[str], labels: list[str]) -> None:
    """Refuse channels with these `names` if they are different quantities, as an impedance and its current are."""
    symbols = {channel_of(name).rstrip('0123456789') for name in names}
    units = {electrical_unit(name) for name in names} - {None}
    if len(symbols.intersection(_QUANTITIES)) > 1 or len(units) > 1:
        raise LSMMError(_ask_for_columns('The channels are different quantities, so they are not one response.',
                                         labels))


def _as_matrices(values: np.ndarray, names: list[str]) -> np.ndarray:
    """The values in shape (frequencies, outputs, inputs).

    Channels with names like H12 or S(1,2) that fill a matrix take their places in it. Any others are outputs of one
    input.
    """
    entries = [indices_in(name) for name in names]
    if all(len(entry) == 2 for entry in entries):
        rows = sorted({entry[0] for entry in entries})
        columns = sorted({entry[1] for entry in entries})
        grid = [(row, column) for row in rows for column in columns]
        if sorted(entries) == grid:
            row_by_row = [entries.index(entry) for entry in grid]
            return values[:, row_by_row].reshape(-1, len(rows), len(columns))
    return values[:, :, None]
