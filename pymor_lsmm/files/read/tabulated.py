"""What a table holds, and for a frequency response: which columns hold it, and in which units."""

from collections.abc import Sequence

import numpy as np

from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.read.cells import Table, numbers, split_table
from pymor_lsmm.files.read.channels import Contents, Options, listed, one_sweep, positions
from pymor_lsmm.files.read.labels import (
    FREQUENCY_UNITS,
    channel,
    entry,
    factor,
    is_derived,
    is_logarithm,
    is_loss,
    prefixed_unit,
    role,
    settle,
    units,
)
from pymor_lsmm.files.read.layout import from_header, labelled
from pymor_lsmm.files.read.records import read_record, record_labels

MAX_BYTES = 2**26

_QUANTITIES = ('z', 'y', 'e', 'u', 'v', 'i', 'c', 'ewe', 'impedance', 'admittance', 'voltage', 'current')

Columns = tuple[list[int], list[int], list[int]]
"""Those of the frequency, of real parts or magnitudes, and of imaginary parts or phases."""


def _choice(cause: str, labels: Sequence[str]) -> str:
    return (f'{cause} The columns are {listed(labels)}; rename them, or pass columns= (--columns) with the frequency '
            'and a pair for each channel.')


def _pair_names(form: str | None) -> list[str]:
    cartesian = settle('form', form, [], 'what the columns hold') == 'real-imag'
    return ['real', 'imag'] if cartesian else ['magnitude', 'phase']


def _check_upright(data: np.ndarray) -> None:
    width = data.shape[1]
    if width > max(len(data), 3) and len(data) > 1 and data[0].min() > 0 and abs(np.sign(np.diff(data[0])).sum()) == (
            width - 1):
        raise LSMMError('The frequencies seem to run along the first row; transpose the table.')


def _by_position(table: Table, form: str | None) -> list[str]:
    """Labels for a table without a known header. The frequency comes first, and may be repeated."""
    width, above = len(table.body[0].cells), table.heading[-1].cells if table.heading else []
    data = numbers(table, list(range(width)), width)
    _check_upright(data)
    repeated = (data == data[:, :1]).all(axis=0) & ((np.arange(width) == 0) | (width > 3 and len(data) > 1))
    if np.count_nonzero(~repeated) % 2 or (len(above) == width and np.count_nonzero(~repeated) > 2):
        raise LSMMError(_choice(f'There are {width} columns, and no header that says what each holds.',
                                above if len(above) == width else [''] * width))
    names = iter(_pair_names(form) * width)
    if len(above) == width:
        warn(_choice('The header is not understood, so the columns are read by their positions.', above))
    return ['frequency' if again else next(names) for again in repeated]


def _as_chosen(labels: list[str], chosen: Sequence[str | int] | None, form: str | None) -> tuple[list[str], Columns]:
    """The user's columns. Their labels get a role where they state none."""
    used = positions(chosen, labels) if isinstance(chosen, Sequence) and not isinstance(chosen, str) else []
    if len(used) < 3 or len(used) % 2 == 0 or len(set(used)) < len(used):
        raise LSMMError(_choice(f'columns={chosen!r} is not a frequency and pairs of other columns.', labels))
    labels, pairs = list(labels), []
    for pair in zip(used[1::2], used[2::2], strict=True):
        pair = pair[::-1] if role(labels[pair[0]]) in ('imag', 'phase') else pair
        if [role(labels[k]) for k in pair] not in (['real', 'imag'], ['magnitude', 'phase']):
            for k, name in zip(pair, _pair_names(form), strict=True):
                if role(labels[k]) not in (None, name):
                    raise LSMMError(_choice(f'{labels[k]!r} is no {name} column.', labels))
                labels[k] = f'{labels[k]} {name}'.strip()
        pairs.append(pair)
    if len({role(labels[first]) for first, _ in pairs}) > 1:
        raise LSMMError(_choice('The pairs in columns= must all have one form.', labels))
    return labels, (used[:1], [first for first, _ in pairs], [second for _, second in pairs])


def _by_label(table: Table, labels: list[str], form: str | None) -> Columns:
    """Cartesian pairs go before polar ones. A column without a partner is something else, such as a setting."""
    roles = [role(label) for label in labels]

    def columns(name: str) -> list[int]:
        found = [k for k, other in enumerate(roles) if other == name]
        return [k for k in found if not is_derived(labels[k])] or found

    real, imag, magnitude, phase, frequency = map(columns, ('real', 'imag', 'magnitude', 'phase', 'frequency'))
    first, second = (real, imag) if real and imag and (form in (None, 'real-imag') or not magnitude) else (magnitude,
                                                                                                          phase)
    if not (frequency and first and second):
        raise LSMMError(_choice('The header does not name a frequency with a real and an imaginary part, or with a '
                                'magnitude and a phase.', labels))
    fewer, more = sorted((first, second), key=len)
    for belongs in (lambda k: channel(labels[k]) in {channel(labels[j]) for j in fewer},
                    lambda k: len({tuple(row.cells[k:k + 1]) for row in table.body}) > 1):
        if len(kept := list(filter(belongs, more))) >= len(fewer) and len(more) > len(fewer):
            more[:] = kept
    names, partners = ([channel(labels[k]) for k in side] for side in (first, second))
    if sorted(names) == sorted(partners) and len(set(names)) == len(names):
        return frequency, first, [second[partners.index(name)] for name in names]
    crossed = any(a != b and (a in partners or b in names) for a, b in zip(names, partners, strict=False))
    if len(first) != len(second) or (len(first) > 1 and (crossed or [entry(labels[k]) for k in first]
                                                         != [entry(labels[k]) for k in second])):
        raise LSMMError(_choice('The columns do not pair up.', labels))
    return frequency, first, second


def _distinct(values: np.ndarray, labels: list[str]) -> list[int]:
    """The channels that repeat no other, under the same name, or as an admittance does its impedance."""
    def repeats(k: int, j: int) -> bool:
        if (channel(labels[k]), channel(labels[j])) == ('y', 'z'):
            return np.allclose(values[:, k] * values[:, j], 1, rtol=0, atol=0.01)
        return j < k and channel(labels[k]) == channel(labels[j]) and np.array_equal(values[:, k], values[:, j])

    return [k for k in range(len(labels)) if not any(repeats(k, j) for j in range(len(labels)))]


def _check_alike(names: list[str], labels: list[str]) -> None:
    """Refuse channels with these `names` if they are different quantities, as an impedance and its current are."""
    symbols = {symbol for name in names if (symbol := channel(name).rstrip('0123456789')) in _QUANTITIES}
    if len({prefixed_unit(name) for name in names} - {None}) > 1 or len(symbols) > 1:
        raise LSMMError(_choice('The channels are different quantities, so they are not one response.', labels))


def _arrange(values: np.ndarray, labels: list[str]) -> np.ndarray:
    """Responses labelled like H12 or S(1,2) that fill a matrix go there; any others are outputs of one input."""
    entries = [entry(label) for label in labels]
    if all(len(index) == 2 for index in entries):
        outputs, inputs = (sorted({index[k] for index in entries}) for k in (0, 1))
        grid = [(i, j) for i in outputs for j in inputs]
        if sorted(entries) == grid:
            return values[:, [entries.index(index) for index in grid]].reshape(-1, len(outputs), len(inputs))
    return values[:, :, None]


def _scaled(data: np.ndarray, labels: list[str]) -> np.ndarray:
    """The quantities themselves, from columns with these labels."""
    data = data * [factor(label) for label in labels]
    for column, label in zip(data.T, labels, strict=True):
        if is_logarithm(label):
            raise LSMMError(f'{label!r} holds logarithms; export the quantity itself, or a magnitude in dB.')
        if is_loss(label) and np.median(column) > 0:
            column *= -1
        elif is_loss(label):  # Many tools write "return loss" above the gain itself.
            warn(f'{label!r} is mostly negative, so it is read as a gain or a phase; if it is meant as it says, rename '
                 'it like "-gain (dB)" or "-phase (deg)".')
    return data


def read_table(text: str, options: Options) -> Contents:
    """The time record or the frequency response in a table."""
    table = from_header(split_table(text))
    if (labels := record_labels(table)) is not None:
        return read_record(table, labels, options)
    block, labels = labelled(table)
    above, width = block.heading[-1].cells if block.heading else [], len(block.body[0].cells)
    if labels is None and (options.time_unit or options.inputs or options.outputs):
        return read_record(block, above if len(above) == width else [''] * width, options)
    if labels is None and not (block.heading or any(options)):
        _check_upright(numbers(block, list(range(width)), width))
        raise LSMMError('It has no header that says whether its first column is time or frequency. For a time record, '
                        'pass time_unit= (--time-unit); for a response, frequency_unit= (--frequency-unit) and form= '
                        '(--form).')
    options.allow('a frequency response', 'frequency_unit', 'form', 'phase_unit', 'columns', 'sweep')
    return _response(block, labels, options)


def _response(table: Table, labels: list[str] | None, options: Options) -> Contents:
    """From a frequency and a pair of columns for each channel."""
    (frequency_unit, form, phase_unit), chosen = options[:3], options.columns
    named, width = labels is not None, len(table.body[0].cells)
    if chosen is not None:
        above = table.heading[-1].cells if table.heading else []
        labels, (frequency, first, second) = _as_chosen(labels or (above if len(above) == width else [''] * width),
                                                        chosen, form)
    else:
        labels = labels or _by_position(table, form)
        frequency, first, second = _by_label(table, labels, form)

    def stated(option: str, used: list[int]) -> list[str]:
        return [unit for k in used for unit in units(option, labels[k])]

    cartesian, used = role(labels[first[0]]) == 'real', [*frequency, *first, *second]
    unit = settle('frequency_unit', frequency_unit, stated('frequency_unit', frequency[:1]), 'the unit of frequency')
    form = settle('form', form, ['real-imag'] if cartesian else stated('form', first), 'whether magnitudes are in dB')
    if form == 'real-imag' and not cartesian:
        raise LSMMError("The header names a magnitude and a phase, so form must be 'linear' or 'dB'.")
    data = _scaled(numbers(table, used, len(labels)), [labels[k] for k in used])
    frequencies, a, b = np.split(data, [len(frequency), -len(second)], axis=1)
    shapes = frequencies / np.abs(frequencies).max(axis=0).clip(TINY)
    if not np.allclose(shapes, shapes[:, :1], rtol=1e-3, atol=0):
        raise LSMMError(_choice('The frequency columns differ by more than their unit.', labels))
    if cartesian:
        for i, j in zip(first, second, strict=True):
            if len({prefixed_unit(labels[i]), prefixed_unit(labels[j])} - {None}) == 2:
                raise LSMMError(f'{labels[i]!r} and {labels[j]!r} have different units; convert one of them.')
        values = a + 1j * b
    else:
        wrong = (a < 0) if form == 'linear' else (a > 6000)
        if wrong.any():
            raise LSMMError(f'Line {table.body[wrong.any(axis=1).argmax()].line} holds the magnitude {a[wrong][0]:g}, '
                            f'which cannot be {form}; check the unit.')
        angle = settle('phase_unit', phase_unit, stated('phase_unit', second), 'the unit of phase')
        values = (10 ** (a / 20) if form == 'dB' else a) * np.exp(1j * (np.deg2rad(b) if angle == 'deg' else b))
    kept = _distinct(values, [labels[k] for k in first]) if named and chosen is None else list(range(len(first)))
    names = [labels[first[k]] for k in kept]
    if chosen is None:
        _check_alike(names, labels)
    # Beside other quantities, a row with no frequency and no value is a record of those alone.
    rows = data.any(axis=1) | (sum(map(bool, labels)) <= len(used)) | ~data.any()
    return Contents(one_sweep(FREQUENCY_UNITS[unit] * frequencies[rows, 0], _arrange(values[rows][:, kept], names),
                              options.sweep),
                    [labels[frequency[0]], *(labels[side[k]] for k in kept for side in (first, second))])
