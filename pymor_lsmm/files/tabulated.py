"""Frequency responses in CSV files: what the columns mean, and in which units."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.cells import Table, is_number, not_a_number, numbers, resembles_data, split_table
from pymor_lsmm.files.storage import read_text
from pymor_lsmm.moments.linear.responses import Samples

MAX_BYTES = 2**26

FREQUENCY_UNITS = {'rad/s': 1, 'mHz': 2e-3 * np.pi, 'Hz': 2 * np.pi, 'kHz': 2e3 * np.pi, 'MHz': 2e6 * np.pi,
                   'GHz': 2e9 * np.pi}
OPTIONS = {'frequency_unit': tuple(FREQUENCY_UNITS), 'form': ('real-imag', 'linear', 'dB'),
           'phase_unit': ('deg', 'rad')}

_UNITS = {
    'frequency_unit': {'rad/s': r'rad(ian)?s? ?(/|per|_) ?s(ec(ond)?s?)?|rad[ .*]s\^?-1', 'Hz': 'hz|hertz',
                       'kHz': 'khz', 'MHz': 'mhz', 'GHz': 'ghz'},
    'form': {'dB': 'db|decibels?', 'linear': r'lin(ear)?|abs|v/v'},
    'phase_unit': {'deg': 'deg(rees?)?', 'rad': 'rad(ians?)?'},
}
_NAMES = {'real': 're|real', 'imag': 'im|imag|imaginary', 'phase': 'phase|ang|angle|arg',
          'magnitude': 'mag|magnitude|amp|amplitude|gain|modulus|abs', 'frequency': 'freq|frequency|frequencies|omega'}


def _words(label: str) -> str:
    """The label in lower case, with signs spelt out and run-together words apart."""
    label = unicodedata.normalize('NFKC', label).replace('°', ' deg ').replace('\u03c9', ' w ').replace('\u03a9', ' w ')
    return re.sub(r'(?<=[a-z]{2})(?=[A-Z]|dB)', ' ', label).lower()


def _has(pattern: str, label: str) -> bool:
    return re.search(rf'(?<![a-z])(?:{pattern})(?![a-z])', _words(label)) is not None


def _units(option: str, label: str) -> list[str]:
    units = [unit for unit, pattern in _UNITS[option].items() if _has(pattern, label)]
    if option == 'form' and ('dB' in units or label.count('|') == 2):
        return ['dB' if 'dB' in units else 'linear']
    return ['mHz'] if units == ['MHz'] and 'mHz' in label else units


def _role(label: str) -> str | None:
    """What a column holds, by its name or else by its unit."""
    # "Frequency" in the label of a response, as in "frequency response, real", says nothing.
    named = [role for role, pattern in _NAMES.items() if _has(pattern, label)]
    if named:
        return named[0]
    for role, option in (('frequency', 'frequency_unit'), ('magnitude', 'form'), ('phase', 'phase_unit')):
        if _units(option, label):
            return role
    return 'frequency' if re.fullmatch(r'\W*[fw](\W.*)?', _words(label)) else None


def _labels(table: Table) -> list[str] | None:
    """The column labels, with a row of units below them merged in; `None` if there is no header."""
    rows = table.heading
    headers = [k for k, (_, cells) in enumerate(rows) if len(cells) >= 3 and sum(map(bool, map(_role, cells))) >= 2]
    first = len(rows) if not headers else headers[-1] - (len(headers) > 1 and headers[-2] == headers[-1] - 1)
    for line, cells in rows[first:] if headers else rows[-1:]:
        if (resembles_data(cells) or (len(cells) >= 2 and is_number(cells[0]))
                or (len(cells) >= 3 and sum(map(is_number, cells)) >= 2)):
            if wrong := [cell for cell in cells if not is_number(cell)]:
                raise not_a_number(line, wrong[0])
            raise LSMMError(f'Line {line} is neither a header nor a complete row of numbers; complete or remove it.')
    if not headers:
        return None
    labels = rows[first].cells
    for _, cells in rows[first + 1:]:
        labels = [f'{label} {unit}'.strip() for label, unit in zip(labels, cells + [''] * len(labels), strict=False)]
    return labels


def _settle(option: str, given: str | None, stated: list[str], what: str) -> str:
    """The one unit that the header and the option leave."""
    units = set(stated) | ({given} if given else set())
    if len(units) == 1:
        return units.pop()
    if not units:
        raise LSMMError(f'The header does not state {what}; pass {option} (--{option.replace("_", "-")}) as one of '
                        f'{", ".join(OPTIONS[option])}.')
    raise LSMMError(f'The header and {option} leave {what} open between {" and ".join(sorted(units))}; state one.')


def parse_option(option: str, value: str | None) -> str | None:
    """The spelling of `value` in :data:`OPTIONS`. Only millihertz depends on the letter case."""
    matches = [name for name in OPTIONS[option]
               if name == value or (name.lower() == str(value).lower() and name != 'mHz')]
    if value is not None and not matches:
        raise LSMMError(f'{option} must be one of {", ".join(OPTIONS[option])}, not {value!r}.')
    return matches[0] if matches else None


def _arrange(values: np.ndarray, labels: list[str], partners: list[str]) -> np.ndarray:
    """Responses labelled like H12 or S(1,2) that fill a matrix go there; any others are outputs of one input."""
    def channel(label: str) -> tuple[int, ...]:
        found = re.findall(r'\d+', label)
        return tuple(map(int, found[0] if len(found) == 1 and len(found[0]) == 2 else found))

    channels = [channel(label) for label in labels]
    if len(labels) > 1 and channels != [channel(label) for label in partners]:
        raise LSMMError(f'The columns {labels} do not pair up with {partners}; give both in the same order.')
    if all(len(index) == 2 for index in channels):
        outputs, inputs = (sorted({index[k] for index in channels}) for k in (0, 1))
        grid = [(i, j) for i in outputs for j in inputs]
        if sorted(channels) == grid:
            return values[:, [channels.index(index) for index in grid]].reshape(-1, len(outputs), len(inputs))
    return values[:, :, None]


def read_csv(path: Path, frequency_unit: str | None, form: str | None, phase_unit: str | None) -> Samples:
    """The response in a table with a column of frequencies and a pair of columns for each channel."""
    table = split_table(read_text(path, MAX_BYTES))
    labels = _labels(table)
    if labels is None:
        width = len(table.body[0].cells)
        if width % 2 == 0:
            raise LSMMError(f'There are {width} columns and no header that names them; add one such as '
                            '"frequency (Hz),real,imag".')
        form = _settle('form', form, [], 'what the columns hold')
        labels = ['frequency'] + (['real', 'imag'] if form == 'real-imag' else ['magnitude', 'phase']) * (width // 2)
    columns = {role: [k for k, label in enumerate(labels) if _role(label) == role] for role in _NAMES}
    cartesian = bool(columns['real'] and columns['imag']) and (form in (None, 'real-imag') or not columns['magnitude'])
    first, second = (columns[role] for role in (('real', 'imag') if cartesian else ('magnitude', 'phase')))
    if not columns['frequency'] or not first or len(first) != len(second):
        raise LSMMError(f'The header {labels} does not name a frequency with a real and an imaginary part, or with a '
                        'magnitude and a phase; rename the columns.')

    def stated(option: str, used: list[int]) -> list[str]:
        return [unit for k in used for unit in _units(option, labels[k])]

    unit = _settle('frequency_unit', frequency_unit, stated('frequency_unit', columns['frequency'][:1]),
                   'the unit of frequency')
    form = _settle('form', form, ['real-imag'] if cartesian else stated('form', first), 'whether magnitudes are in dB')
    if form == 'real-imag' and not cartesian:
        raise LSMMError("The header names a magnitude and a phase, so form must be 'linear' or 'dB'.")
    data = numbers(table, [*columns['frequency'], *first, *second], len(labels))
    frequencies, a, b = np.split(data, [len(columns['frequency']), -len(second)], axis=1)
    shapes = frequencies / np.abs(frequencies).max(axis=0).clip(1e-300)
    if not np.allclose(shapes, shapes[:, :1], rtol=1e-3, atol=0):
        raise LSMMError('The frequency columns differ by more than their unit; give all channels the same frequencies.')
    if cartesian:
        values = a + 1j * b
    else:
        wrong = (a < 0) if form == 'linear' else (a > 6000)
        if wrong.any():
            raise LSMMError(f'Line {table.body[wrong.any(axis=1).argmax()].line} holds the magnitude {a[wrong][0]:g}, '
                            f'which cannot be {form}; check the unit.')
        angle = _settle('phase_unit', phase_unit, stated('phase_unit', second), 'the unit of phase')
        values = (10 ** (a / 20) if form == 'dB' else a) * np.exp(1j * (np.deg2rad(b) if angle == 'deg' else b))
    return Samples(1j * FREQUENCY_UNITS[unit] * frequencies[:, 0],
                   _arrange(values, [labels[k] for k in first], [labels[k] for k in second]))
