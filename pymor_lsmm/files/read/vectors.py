"""Samples or records from named vectors on a common axis, as simulators and test systems store them."""

import re

import numpy as np

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.read.channels import find_columns, inputs_and_outputs, list_columns
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.sweeps import one_sweep
from pymor_lsmm.models.records import Records

_REAL_FUNCTION = re.compile(r'(?<!\w)(v?db|v[mpri]|mag|abs|c?ph|phase|re|real|im|imag|group_delay)\(')
"""The functions by which SPICE takes a real part, a magnitude or a phase."""


def from_vectors(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    """`vectors` has one row for each name. The first is the 'frequency' in hertz, or the 'time' in seconds."""
    if names[0] == 'time':
        return _record(names, vectors.real, options)
    return _response(names, vectors, options)


def check_has_phase(name: str, values: np.ndarray, options: Options) -> None:
    """Refuse a magnitude, a phase or a spectrum, which would be fitted as if it were the complex response."""
    if _REAL_FUNCTION.search(name):
        raise LSMMError(f'{name} is only a real-valued part of a response; write the complex vector, like v(out).')
    if not values.imag.any() and not _is_constant(values) and options.form != 'real-imag':
        raise LSMMError(f'{name} holds real numbers alone, as a magnitude or a spectrum does; export the complex '
                        "response. If it is the response of a system without any loss, pass form='real-imag' (--form).")


def _is_constant(values: np.ndarray) -> bool:
    return np.allclose(values, values[0], rtol=SQUARED, atol=0)


def _record(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    options.allow_only('inputs', 'outputs', holds='a time record')
    inputs, outputs = inputs_and_outputs(names, list(range(1, len(names))), options)
    t = vectors[0]
    steps = np.diff(t)
    if (steps < 0).any():
        raise LSMMError('Its time starts again, so it holds several runs, as of a stepped simulation; write one run to '
                        'a file.')
    # A solver lists both sides of a jump at one time, and perhaps further points between them.
    is_between = np.zeros(len(t), dtype=bool)
    is_between[1:-1] = (steps[:-1] == 0) & (steps[1:] == 0)
    kept = ~is_between
    record = Records(t[kept], vectors[inputs][:, kept], vectors[outputs][:, kept])
    return Contents(record, [names[row] for row in (0, *inputs, *outputs)])


def _response(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    allowed = ['columns', 'inputs', 'outputs', 'sweep']
    if options.frequency_unit == 'Hz':
        allowed.append('frequency_unit')
    if options.form == 'real-imag':
        allowed.append('form')
    options.allow_only(*allowed, holds='a complex frequency response in its own unit')

    inputs = find_columns(options.inputs, names)
    outputs = [row for row in find_columns(options.outputs or options.columns, names) if row != 0]
    others = [row for row in range(1, len(names)) if row not in inputs]
    if not outputs and len(others) == 1:
        outputs = others
    if not outputs:
        raise LSMMError(f'It holds the vectors {list_columns(names)}; pick the responses with outputs= (--outputs).')
    for row in inputs + outputs:
        check_has_phase(names[row], vectors[row], options)

    responses = vectors[outputs] + 0j
    if inputs:
        responses /= _excitation(names, vectors, inputs)
    else:
        _warn_of_other_amplitude(names, vectors, outputs)
    samples = one_sweep(2 * np.pi * vectors[0].real, responses.T[:, :, None], options.sweep)
    return Contents(samples, [names[row] for row in (0, *inputs, *outputs)])


def _excitation(names: list[str], vectors: np.ndarray, inputs: list[int]) -> np.ndarray:
    """The one vector by which the outputs are divided."""
    if len(inputs) > 1 or inputs == [0]:
        raise LSMMError('One AC analysis gives the response to one input; name one vector, other than the frequency, '
                        'with inputs= (--inputs).')
    if not vectors[inputs[0]].all():
        raise LSMMError(f'The input {names[inputs[0]]} is zero at some frequency, so the outputs cannot be divided by '
                        'it; name the vector of the AC source with inputs= (--inputs).')
    return vectors[inputs[0]]


def _warn_of_other_amplitude(names: list[str], vectors: np.ndarray, outputs: list[int]) -> None:
    """A vector that is the same at all frequencies is likely the source. Only if that is 1 are the outputs gains."""
    sources = [row for row in range(1, len(names)) if vectors[row, 0] != 0 and _is_constant(vectors[row])]
    has_unit_source = any(np.isclose(vectors[row, 0], 1) for row in sources)
    suspects = [row for row in sources if row not in outputs]
    if suspects and not has_unit_source and vectors.shape[1] > 1:
        warn(f'{names[suspects[0]]} looks like a source of amplitude {abs(vectors[suspects[0], 0]):g} and phase '
             f'{np.angle(vectors[suspects[0], 0], deg=True):g}, and the outputs are not divided by it; to get the '
             'gain, name the input with inputs= (--inputs).')
