"""What a file of named arrays holds: a model, a frequency response or a time record. It serves .mat and .npz."""

from collections.abc import Collection
from typing import Protocol

import numpy as np

from pymor_lsmm.aliases import Matrix, Variables
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, warn
from pymor_lsmm.files import linear_variables, polynomial_variables
from pymor_lsmm.files.read.channels import as_list
from pymor_lsmm.files.read.options import FREQUENCY_UNITS, TIME_UNITS, Contents, Options, agreed_unit
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.solvers.matrices import dense

_FREQUENCY_NAMES = ('f', 'freq', 'frequency', 'w', 'omega', 's')
_RESPONSE_NAMES = ('H', 'G', 'Z', 'resp', 'response')
_INPUT_NAMES = ('u', 'input')
_OUTPUT_NAMES = ('y', 'output')
_CLOCK_NAMES = ('t', 'time', 'Ts', 'dt', 'fs')


class VariableFile(Protocol):
    """An open file of named arrays. Only those that are asked for are read, since others may be huge."""

    names: list[str]

    def read(self, name: str) -> Matrix: ...


def from_variables(file: VariableFile, model_name: str, options: Options) -> Contents:
    """Decide by the names of the variables what the file holds."""
    if options.inputs or options.outputs:
        return _record(file, options)
    if _stored_names(file.names, ['lsmm_format']):
        options.allow_only(holds='matrices')
        return Contents(polynomial_variables.polynomial_from(_read(file, polynomial_variables.NAMES), model_name))
    if not _has_any(file, ['B', 'ABCD']):
        if _has_any(file, _FREQUENCY_NAMES) and _has_any(file, _RESPONSE_NAMES):
            return Contents(_samples(_read(file, [*_FREQUENCY_NAMES, *_RESPONSE_NAMES, 'Ts']), options))
        if not _has_any(file, ['A', 'K']) or (_has_any(file, _INPUT_NAMES) and _has_any(file, _OUTPUT_NAMES)):
            return _record(file, options)
    options.allow_only(holds='matrices')
    return Contents(linear_variables.linear_model_from(_read(file, linear_variables.NAMES), model_name))


def _has_any(file: VariableFile, wanted: Collection[str]) -> bool:
    return bool(_stored_names(file.names, wanted))


def _read(file: VariableFile, wanted: Collection[str]) -> Variables:
    """Those of the `wanted` variables that the file has."""
    return {name: file.read(stored) for name, stored in _stored_names(file.names, wanted).items()}


def _stored_names(available: Collection[str], wanted: Collection[str]) -> dict[str, str]:
    """For each wanted variable that is available, its name in the file.

    That may differ in its letter case or by a final underscore. An exact match comes first.
    """
    exact = {name: name for name in wanted if name in available}
    by_lower_case = {name.lower().rstrip('_'): name for name in available}
    loose = {name: by_lower_case[name.lower()] for name in wanted if name.lower() in by_lower_case}
    # Beside A and B, a d or an e is more likely a leftover of the workspace than a part of the model.
    matrices_are_upper_case = 'A' in exact and ('B' in exact or 'B' not in loose)
    if matrices_are_upper_case:
        ignored = sorted(stored for name, stored in loose.items() if name not in exact and stored in ('d', 'e'))
        if ignored:
            warn(f'The variables {ignored} are not read, as A is upper case; rename them if they are D or E.')
        loose = {name: stored for name, stored in loose.items() if stored not in ignored}
    return loose | exact


def _samples(stored: Variables, options: Options) -> Samples:
    """The response in a vector of frequencies and an array of values."""
    axis_name = next(name for name in _FREQUENCY_NAMES if name in stored)
    response_names = [name for name in _RESPONSE_NAMES if name in stored]
    if len(response_names) > 1:
        raise LSMMError(f'Each of {response_names} could be the response; save only one of them.')
    options.allow_only('frequency_unit', holds='a frequency response in arrays')
    axis = finite_array(stored[axis_name], axis_name, real=False).ravel()
    H = finite_array(stored[response_names[0]], 'H', real=False)
    H = _frequencies_first(H, response_names[0], len(axis))
    if linear_variables.is_nonzero(stored.get('Ts', 0)):
        warn('Ts is not read beside a response, so time is continuous; if it is discrete, build Samples(z, H, Ts).')
    if axis.imag.any():
        return Samples(axis, H)
    unit = agreed_unit('frequency_unit', options.frequency_unit, [], 'the unit of frequency')
    return Samples(1j * FREQUENCY_UNITS[unit] * axis.real, H)


def _frequencies_first(H: np.ndarray, name: str, count: int) -> np.ndarray:
    """`H` in shape (count, outputs, inputs). MATLAB's own convention has the frequencies last."""
    if H.ndim not in (2, 3) or [H.shape[0], H.shape[-1]].count(count) != 1:
        raise LSMMError(f'{name} has shape {H.shape}; exactly one of its ends must count the {count} frequencies. '
                        'Reshape it, or build Samples(s, H) with the frequencies first.')
    if len(H) != count:
        H = np.moveaxis(H, -1, 0)
    return H if H.ndim == 3 else H[:, :, None]


def _record(file: VariableFile, options: Options) -> Contents:
    """The time record in the variables that the user names, or else in u and y."""
    input_names = _signal_names(file, as_list(options.inputs), usual=_INPUT_NAMES)
    output_names = _signal_names(file, as_list(options.outputs), usual=_OUTPUT_NAMES)
    options.allow_only('time_unit', 'sampling_time', 'inputs', 'outputs', holds='a time record')
    inputs = [_channels_in_rows(finite_array(file.read(name), name)) for name in input_names]
    outputs = [_channels_in_rows(_with_missing_values(file.read(name), name)) for name in output_names]
    t = _times(file, options, count=inputs[0].shape[-1])
    for name, signals in zip(input_names + output_names, inputs + outputs, strict=True):
        if signals.ndim != 2 or signals.shape[1] != len(t):
            raise LSMMError(f'{name} has the shape {signals.shape}, and there are {len(t)} times; save as many samples '
                            'of each signal.')
    return Contents(Records(t, np.vstack(inputs), np.vstack(outputs)), input_names + output_names)


def _signal_names(file: VariableFile, chosen: list[str | int], usual: tuple[str, ...]) -> list[str]:
    """The stored names of the `chosen` variables, or else of the first of the `usual` ones."""
    wanted = [str(name) for name in chosen] or list(usual)
    stored = _stored_names(file.names, wanted)
    present = [stored[name] for name in wanted if name in stored]
    listing = ', '.join(file.names[:30]) or 'none'
    if chosen and len(present) < len(chosen):
        raise LSMMError(f'It lacks some of the variables {wanted}; name those that it has, which are {listing}.')
    if not present:
        raise LSMMError(f'It holds no matrix A, and no u and y. Its variables are {listing}. For a time record, name '
                        'them with inputs= (--inputs) and outputs= (--outputs), and pass sampling_time= '
                        '(--sampling-time) unless it holds the times t. A model needs A and B, or M, K and B; in '
                        'MATLAB, save the results of ssdata or dssdata, not the ss object.')
    return present if chosen else present[:1]


def _with_missing_values(value: Matrix, name: str) -> np.ndarray:
    """A real copy of the array, which is finite apart from NaN for missing samples."""
    array = dense(value)
    if array.dtype.kind != 'f':
        return finite_array(array, name)
    is_missing = np.isnan(array)
    return np.where(is_missing, np.nan, finite_array(np.where(is_missing, 0, array), name))


def _channels_in_rows(signals: np.ndarray) -> np.ndarray:
    """The longer axis is the time."""
    return signals.T if len(signals) > signals.shape[-1] else signals


def _times(file: VariableFile, options: Options, count: int) -> np.ndarray:
    """In seconds: the times t themselves, or `count` times from the step Ts or dt, the rate fs, or the option."""
    stored = _stored_names(file.names, _CLOCK_NAMES)
    name = next((name for name in _CLOCK_NAMES if name in stored), None)
    if name is None:
        if options.sampling_time is None or options.time_unit:
            raise LSMMError('It holds a time record without its times; pass sampling_time= (--sampling-time) in '
                            'seconds and no time_unit, or save the times as t.')
        return options.sampling_time * np.arange(count)
    t = finite_array(file.read(stored[name]), name).ravel()
    if name not in ('t', 'time'):
        value = positive_number(t[0] if t.size == 1 else None, name)
        step = 1 / value if name == 'fs' else value
        t = np.arange(count) * step
    t = TIME_UNITS[options.time_unit or 's'] * t
    options.check_sampling_time(t)
    return t
