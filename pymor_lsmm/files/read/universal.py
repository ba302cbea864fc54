"""Universal Files, as modal test systems write them. Each dataset of type 58 holds one measured function."""

import re
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.files.read.options import FREQUENCY_UNITS, TIME_UNITS, Contents, Options, agreed_unit
from pymor_lsmm.files.read.sweeps import one_sweep
from pymor_lsmm.files.read.tables.labels import stated_time_units, stated_units
from pymor_lsmm.files.read.text import check_file_size
from pymor_lsmm.files.read.vectors import check_has_phase, from_vectors

MAX_BYTES = 2**28

Function: TypeAlias = dict[str, Any]
"""The fields of a dataset 58, under pyuff's names."""

# The format's codes for the type of a function.
_TIME_RESPONSE = 1
_FREQUENCY_RESPONSE = 4

# Its codes for the quantity on the axis.
_TIME = 17
_RPM = 19
_ORDER = 20

_IN_HERTZ = {unit: factor / FREQUENCY_UNITS['Hz'] for unit, factor in FREQUENCY_UNITS.items()} | {'rpm': 1 / 60}


class Point(NamedTuple):
    """Where a response was measured or a force applied. Directions 1 to 3 are x, y and z, and a sign reverses them."""

    node: int
    direction: int

    def __str__(self) -> str:
        return f'{self.node}:{self.direction}'

    def rank(self) -> tuple[int, int]:
        return self.node, abs(self.direction)


def recognizes(path: Path, head: bytes) -> bool:
    return re.match(rb'\s*-1\s*\n\s+\d+b?\s', head) is not None


def read(path: Path, options: Options) -> Contents:
    """The frequency response functions of the file, or if it has none its time responses."""
    functions = _read_functions(path)
    responses = [function for function in functions if function['func_type'] == _FREQUENCY_RESPONSE]
    if responses:
        return _frequency_responses(responses, options)
    return _time_responses([function for function in functions if function['func_type'] == _TIME_RESPONSE], options)


def _read_functions(path: Path) -> list[Function]:
    try:
        import pyuff
    except ImportError as error:
        raise LSMMError('It is a Universal File, which needs pyuff; install this package with the extra [uff].'
                        ) from error
    check_file_size(path, MAX_BYTES)
    try:
        file = pyuff.UFF(str(path))
        if hasattr(file, 'read_datasets'):
            dataset_types, read_dataset = file.get_dataset_types, file.read_datasets
        else:  # Their names before pyuff 2.8.
            dataset_types, read_dataset = file.get_set_types, file.read_sets
        functions = [read_dataset(int(index)) for index in np.flatnonzero(dataset_types() == 58)]
    except (MemoryError, Warning):
        raise
    except Exception as error:  # pyuff raises nothing more specific.
        raise LSMMError(f'It is a Universal File that is cut off or damaged ({error}); export it again.') from error
    # pyuff skips a dataset that lacks its closing line.
    if len(functions) != len(re.findall(rb'(?m)^ {4}58(?:b|\s*$)', path.read_bytes())):
        raise LSMMError('It is a Universal File that is cut off or damaged, as a function is incomplete; export it '
                        'again.')
    return functions


def _on_common_axis(functions: list[Function]) -> tuple[np.ndarray, np.ndarray]:
    """The axis, and the values in shape (functions, points)."""
    are_whole = all(len(function['data']) == function['num_pts'] > 0 for function in functions)
    share_axis = all(_have_same_axis(function, functions[0]) for function in functions)
    if not (functions and are_whole and share_axis):
        raise LSMMError('It is a Universal File without whole response functions on one axis; export those as '
                        'dataset 58.')
    values = finite_array([function['data'] for function in functions], 'The function', real=False)
    return finite_array(functions[0]['x'], 'The axis'), values


def _have_same_axis(first: Function, second: Function) -> bool:
    return np.array_equal(first['x'], second['x']) and _unit_label(first) == _unit_label(second)


def _unit_label(function: Function) -> str:
    """The unit of the axis as the file spells it. It is empty if the file does not state one."""
    label = str(function.get('abscissa_axis_units_lab', '')).strip()
    return '' if label.upper() == 'NONE' else label


def _response_point(function: Function) -> Point:
    return Point(function['rsp_node'], function['rsp_dir'])


def _excitation_point(function: Function) -> Point:
    return Point(function['ref_node'], function['ref_dir'])


def _time_responses(functions: list[Function], options: Options) -> Contents:
    axis, values = _on_common_axis(functions)
    label = _unit_label(functions[0])
    unit = 's'
    if label or options.time_unit:
        unit = agreed_unit('time_unit', options.time_unit, stated_time_units(label), 'the unit of time')
    names = [str(_response_point(function)) for function in functions]
    vectors = np.vstack([TIME_UNITS[unit] * axis, values])
    return from_vectors(['time', *names], vectors, options._replace(time_unit=None))


def _frequency_unit(function: Function, given: str | None) -> str:
    """A key of `_IN_HERTZ`. The label of the axis decides, or else its code. Hertz is the format's default."""
    label = _unit_label(function)
    quantity = function.get('abscissa_spec_data_type')
    stated = stated_units('frequency_unit', label)
    if re.search(r'(?i)rpm|cpm|/ ?min', label) or (quantity == _RPM and not label):
        stated = ['rpm']
    if not stated and quantity in (_TIME, _ORDER):
        raise LSMMError('Its functions run over time or over orders of a rotation; export them over frequency.')
    if not (label or stated or given):
        return 'Hz'
    return agreed_unit('frequency_unit', given, stated, 'the unit of frequency')


def _frequency_responses(functions: list[Function], options: Options) -> Contents:
    """A matrix if there is one function for each pair of response and excitation, and else the user's choice."""
    options.allow_only('frequency_unit', 'form', 'columns', 'outputs', holds='frequency response functions')
    axis, values = _on_common_axis(functions)
    hertz = _IN_HERTZ[_frequency_unit(functions[0], options.frequency_unit)] * axis
    names = [f'{_response_point(function)}/{_excitation_point(function)}' for function in functions]
    # Rows and columns are sorted alike, so that a square matrix has the driving points on its diagonal.
    rows = sorted(dict.fromkeys(map(_response_point, functions)), key=Point.rank)
    columns = sorted(dict.fromkeys(map(_excitation_point, functions)), key=Point.rank)
    entries = [f'{row}/{column}' for row in rows for column in columns]
    if sorted(entries) != sorted(names) or options.outputs or options.columns:
        return from_vectors(['frequency', *names], np.vstack([hertz, values]), options._replace(frequency_unit=None))
    if options.form not in (None, 'real-imag'):
        raise LSMMError(f'It holds real and imaginary parts, to which form={options.form!r} cannot apply; drop that.')
    for name, function_values in zip(names, values, strict=True):
        check_has_phase(f'The function {name}', function_values, options)
    positions = {name: position for position, name in enumerate(names)}
    row_by_row = values[[positions[entry] for entry in entries]]
    H = row_by_row.T.reshape(-1, len(rows), len(columns))
    return Contents(one_sweep(2 * np.pi * hertz, H, sweep=None), entries)
