"""The one loader for all formats."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.linear_variables import (
    FREQUENCIES,
    LOOKALIKES,
    MODEL,
    OWN,
    VALUES,
    model_from,
    restored,
    samples_from,
)
from pymor_lsmm.files.polynomial_variables import DYNAMICS, PARAMETERS, VARIABLES, polynomial_from
from pymor_lsmm.files.read import archives, market, matlab, simulators, tabulated, touchstone
from pymor_lsmm.files.read.channels import Names, Options
from pymor_lsmm.files.read.formats import format_of
from pymor_lsmm.files.read.labels import OPTIONS, parse_option
from pymor_lsmm.files.read.records import SIGNALS, records_from
from pymor_lsmm.files.storage import read_text
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples

Stored: TypeAlias = LTIModel | SecondOrderModel | Samples | Records | InstationaryModel


def load_model(path: str | os.PathLike[str], *, frequency_unit: str | None = None,
               form: Literal['real-imag', 'linear', 'dB'] | None = None,
               phase_unit: Literal['deg', 'rad'] | None = None, columns: Names = None, sweep: int | None = None,
               time_unit: str | None = None, inputs: Names = None, outputs: Names = None) -> Stored:
    """Read a model, a frequency response or a time record. What a file leaves open must be given.

    Parameters
    ----------
    path
        The file. For a Matrix Market set: one of its files, their common stem, or their folder.
    frequency_unit, form, phase_unit
        For a table whose header does not state them: 'rad/s', 'Hz', 'kHz', ...; whether the columns are real and
        imaginary parts or a linear or dB magnitude with a phase; and the unit of that phase.
    columns
        Where a table leaves a choice: the frequency and a pair for each channel, by label or by number from 0.
    sweep
        Which of several sweeps of the frequency to read, counted from 0.
    time_unit
        For a time record that does not state it: 's', 'ms', 'us', 'ns', 'ps', 'min' or 'h'.
    inputs, outputs
        The columns of a time record, by label or by number from 0. `outputs` also picks responses in a SPICE output.

    Returns
    -------
    contents
        An `LTIModel` or a `SecondOrderModel` from matrices, :class:`Samples` from a response, :class:`Records` from a
        time record, or what :func:`save_model` has saved. A network has the attributes `ports` and `reference`.

    Examples
    --------
    >>> _ = Path('rig.csv').write_text('Time (ms),Input,Output\\n0,1,0\\n2,1,0.5\\n')
    >>> load_model('rig.csv').t
    array([0.   , 0.002])
    """
    return read(Path(path), Options(frequency_unit, form, phase_unit, time_unit, columns, inputs, outputs, sweep))[0]


def read(path: Path, options: Options) -> tuple[Stored, list[str]]:
    """As :func:`load_model`, with the labels of the columns that were read."""
    units: dict[str, Any] = {name: parse_option(name, getattr(options, name)) for name in OPTIONS}
    try:
        return _read(path, format_of(path), options._replace(**units))
    except LSMMError as error:
        raise LSMMError(f'{path}: {error}') from error
    except OSError as error:
        raise LSMMError(f'{path}: It cannot be read ({error.strerror}); check the path and its permissions.') from error


def _read(path: Path, kind: str, options: Options) -> tuple[Stored, list[str]]:
    if kind in ('table', 'sheet'):
        text = archives.read_sheet(path) if kind == 'sheet' else read_text(path, tabulated.MAX_BYTES)
        printed = simulators.PRINTED.search(text[:4096])
        return (simulators.read_printed if printed else tabulated.read_table)(text, options)
    if kind in ('raw', 'universal'):
        return (simulators.read_raw if kind == 'raw' else simulators.read_universal)(path, options)
    if kind == 'touchstone':
        options.allow('a network in its own units', 'sweep')
        return touchstone.read_touchstone(path, options.sweep), []
    if kind == 'market':
        options.allow('matrices')
        return model_from(market.read_set(path), path.stem), []
    variables = partial(archives.read_arrays if kind == 'arrays' else matlab.read_variables, path)
    return _from_variables(variables, path.stem, options), []


def _from_variables(variables: Callable[[Sequence[str]], Variables], name: str, options: Options) -> Stored:
    if variables(VARIABLES[:1]):
        options.allow('matrices')
        return polynomial_from(variables(VARIABLES + DYNAMICS + PARAMETERS), name)
    if not {'B', 'ABCD'} & set(matrices := variables(sum(LOOKALIKES.values(), MODEL + OWN))):
        if (samples := samples_from(variables((*FREQUENCIES, *VALUES, 'Ts')), options.frequency_unit)) is not None:
            options.allow('a frequency response in arrays', 'frequency_unit')
            return samples
        if (records := records_from(variables(SIGNALS), options)) is not None:
            return records
    options.allow('matrices')
    return restored(model_from(matrices, name), matrices)
