"""Samples or records from named vectors on a common axis, as simulators and test systems store them."""

import numpy as np

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read.channels import find_columns, inputs_and_outputs, list_columns
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.sweeps import one_sweep
from pymor_lsmm.models.records import Records


def from_vectors(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    """`vectors` has one row for each name. The first is the 'frequency' in hertz, or the 'time' in seconds."""
    if names[0] == 'time':
        return _record(names, vectors.real, options)
    return _response(names, vectors, options)


def _record(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    options.allow_only('inputs', 'outputs', holds='a time record')
    inputs, outputs = inputs_and_outputs(names, list(range(1, len(names))), options)
    t = np.abs(vectors[0])
    kept = np.diff(t, append=np.inf) > 0  # A solver lists both sides of a jump.
    record = Records(t[kept], vectors[inputs][:, kept], vectors[outputs][:, kept])
    return Contents(record, [names[row] for row in (0, *inputs, *outputs)])


def _response(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    if options.frequency_unit == 'Hz':
        options = options._replace(frequency_unit=None)
    options.allow_only('columns', 'outputs', 'sweep', holds='a frequency response in hertz')
    outputs = [row for row in find_columns(options.outputs or options.columns, names) if row != 0]
    if not outputs and len(names) == 2:
        outputs = [1]
    if not outputs:
        raise LSMMError(f'It holds the vectors {list_columns(names)}; pick the responses with outputs= (--outputs).')
    w = 2 * np.pi * vectors[0].real
    H = vectors[outputs].T[:, :, None] + 0j
    return Contents(one_sweep(w, H, options.sweep), [names[row] for row in (0, *outputs)])
