"""Universal Files, as modal test systems write them. Each dataset of type 58 holds one measured function."""

import re
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.sweeps import one_sweep
from pymor_lsmm.files.read.text import check_file_size
from pymor_lsmm.files.read.vectors import from_vectors

MAX_BYTES = 2**28

Function: TypeAlias = dict[str, Any]
"""The fields of a dataset 58, under pyuff's names."""

# The format's codes for the type of a function.
_TIME_RESPONSE = 1
_FREQUENCY_RESPONSE = 4


def recognizes(path: Path, head: bytes) -> bool:
    return re.match(rb'\s*-1\s*\n\s+\d+b?\s', head) is not None


def read(path: Path, options: Options) -> Contents:
    """The frequency response functions of the file, or if it has none its time responses."""
    functions = _read_functions(path)
    responses = [function for function in functions if function['func_type'] == _FREQUENCY_RESPONSE]
    if responses:
        return _frequency_responses(responses, options)
    signals = [function for function in functions if function['func_type'] == _TIME_RESPONSE]
    axis, values = _on_common_axis(signals)
    names = [_point(signal, 'rsp') for signal in signals]
    return from_vectors(['time', *names], np.vstack([axis, values]), options)


def _read_functions(path: Path) -> list[Function]:
    try:
        import pyuff
    except ImportError as error:
        raise LSMMError('It is a Universal File, which needs pyuff; install this package with the extra [uff].'
                        ) from error
    check_file_size(path, MAX_BYTES)
    try:
        file = pyuff.UFF(str(path))
        return [file.read_sets(int(k)) for k in np.flatnonzero(file.get_set_types() == 58)]
    except Exception as error:  # pyuff raises nothing more specific.
        raise LSMMError(f'It is a Universal File that is cut off or damaged ({error}); export it again.') from error


def _on_common_axis(functions: list[Function]) -> tuple[np.ndarray, np.ndarray]:
    """The axis, and the values in shape (functions, points)."""
    are_whole = all(len(function['data']) == function['num_pts'] for function in functions)
    share_axis = all(np.array_equal(function['x'], functions[0]['x']) for function in functions)
    if not (functions and are_whole and share_axis):
        raise LSMMError('It is a Universal File without whole response functions on one axis; export those as '
                        'dataset 58.')
    values = finite_array([function['data'] for function in functions], 'The function', real=False)
    return functions[0]['x'], values


def _point(function: Function, end: str) -> str:
    """The node and direction of the response ('rsp') or of the excitation ('ref'), like '12:3'."""
    return f'{function[end + "_node"]}:{function[end + "_dir"]}'


def _frequency_responses(functions: list[Function], options: Options) -> Contents:
    """A matrix if there is one function for each pair of response and excitation, and else the user's choice."""
    axis, values = _on_common_axis(functions)
    outputs = [_point(function, 'rsp') for function in functions]
    inputs = [_point(function, 'ref') for function in functions]
    names = [f'{output}/{input_}' for output, input_ in zip(outputs, inputs, strict=True)]
    rows = list(dict.fromkeys(outputs))
    columns = list(dict.fromkeys(inputs))
    entries = [f'{row}/{column}' for row in rows for column in columns]
    if sorted(entries) != sorted(names) or options.outputs or options.columns:
        return from_vectors(['frequency', *names], np.vstack([axis, values]), options)
    options.allow_only(holds='frequency response functions in hertz')
    row_by_row = values[[names.index(entry) for entry in entries]]
    H = row_by_row.T.reshape(-1, len(rows), len(columns))
    return Contents(one_sweep(2 * np.pi * axis, H, sweep=None), entries)
