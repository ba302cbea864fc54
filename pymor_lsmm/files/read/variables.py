"""What a file of named arrays holds: a model, a frequency response or a time record. It serves .mat and .npz."""

from collections.abc import Callable, Collection
from typing import TypeAlias

import numpy as np

from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, warn
from pymor_lsmm.files import linear_variables, polynomial_variables
from pymor_lsmm.files.read.options import FREQUENCY_UNITS, TIME_UNITS, Contents, Options, agreed_unit
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples

VariableReader: TypeAlias = Callable[[Collection[str]], Variables]
"""It reads those of the given names that the file has. Other variables are not read, as they may be huge."""

_FREQUENCY_NAMES = ('f', 'freq', 'frequency', 'w', 'omega', 's')
_RESPONSE_NAMES = ('H', 'G', 'Z', 'resp', 'response')
_INPUT_NAMES = ('u', 'input')
_OUTPUT_NAMES = ('y', 'output')
_CLOCK_NAMES = ('t', 'time', 'Ts', 'dt', 'fs')


def from_variables(read: VariableReader, name: str, options: Options) -> Contents:
    """Decide by the names of the variables what the file holds. A model gets the given `name`."""
    if read(['lsmm_format']):
        options.allow_only(holds='matrices')
        return Contents(polynomial_variables.polynomial_from(read(polynomial_variables.NAMES), name))
    matrices = read(linear_variables.NAMES)
    if 'B' not in matrices and 'ABCD' not in matrices:
        samples = _samples(read([*_FREQUENCY_NAMES, *_RESPONSE_NAMES, 'Ts']), options)
        if samples is not None:
            return Contents(samples)
        record = _record(read([*_INPUT_NAMES, *_OUTPUT_NAMES, *_CLOCK_NAMES]), options)
        if record is not None:
            return Contents(record)
    options.allow_only(holds='matrices')
    return Contents(linear_variables.linear_model_from(matrices, name))


def stored_names(available: Collection[str], wanted: Collection[str]) -> dict[str, str]:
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


def _first_present(names: Collection[str], stored: Variables) -> str | None:
    return next((name for name in names if name in stored), None)


def _samples(stored: Variables, options: Options) -> Samples | None:
    """The response in a vector of frequencies and an array of values, if the file has both."""
    axis_name = _first_present(_FREQUENCY_NAMES, stored)
    response_names = [name for name in _RESPONSE_NAMES if name in stored]
    if axis_name is None or not response_names:
        return None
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


def _record(stored: Variables, options: Options) -> Records | None:
    """The time record in the arrays u and y, if the file has both."""
    input_name = _first_present(_INPUT_NAMES, stored)
    output_name = _first_present(_OUTPUT_NAMES, stored)
    if input_name is None or output_name is None:
        return None
    options.allow_only('time_unit', holds='a time record')
    u = _channels_in_rows(finite_array(stored[input_name], input_name))
    y = _channels_in_rows(finite_array(stored[output_name], output_name))
    t = _times(stored, count=u.shape[-1])
    if not (u.ndim == y.ndim == 2 and u.shape[1] == y.shape[1] == len(t)):
        raise LSMMError(f'{input_name} and {output_name} have the shapes {u.shape} and {y.shape}, and there are '
                        f'{len(t)} times; save as many samples of each.')
    return Records(TIME_UNITS[options.time_unit or 's'] * t, u, y)


def _channels_in_rows(signals: np.ndarray) -> np.ndarray:
    """The longer axis is the time."""
    return signals.T if len(signals) > signals.shape[-1] else signals


def _times(stored: Variables, count: int) -> np.ndarray:
    """The times t themselves, or `count` times from the step Ts or dt, or from the rate fs."""
    name = _first_present(_CLOCK_NAMES, stored)
    if name is None:
        raise LSMMError('It holds a time record without its times; save them as t, or the sampling time as Ts.')
    values = finite_array(stored[name], name).ravel()
    if name in ('t', 'time'):
        return values
    value = positive_number(values[0] if values.size == 1 else None, name)
    step = 1 / value if name == 'fs' else value
    return np.arange(count) * step
