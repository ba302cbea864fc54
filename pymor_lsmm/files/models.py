"""The one loader for all formats, and the one writer."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import scipy.io
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files import archives, market, matlab, simulators, tabulated, touchstone
from pymor_lsmm.files.channels import Names, Options
from pymor_lsmm.files.formats import format_of
from pymor_lsmm.files.labels import OPTIONS, parse_option
from pymor_lsmm.files.linear import (
    FREQUENCIES,
    LOOKALIKES,
    MODEL,
    OWN,
    VALUES,
    model_from,
    restored,
    samples_from,
    variables_of,
)
from pymor_lsmm.files.netlists import SUFFIXES, linear_netlist, polynomial_netlist
from pymor_lsmm.files.polynomial import (
    DYNAMICS,
    PARAMETERS,
    VARIABLES,
    box_variables,
    polynomial_from,
    polynomial_variables,
)
from pymor_lsmm.files.records import SIGNALS, records_from
from pymor_lsmm.files.storage import atomic_file, read_text
from pymor_lsmm.models.networks import Kind, parse_ports, ports_of
from pymor_lsmm.models.polynomial import polynomial_parts, without_box
from pymor_lsmm.models.records import Records
from pymor_lsmm.moments.linear.responses import Samples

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


def save_model(path: str | os.PathLike[str], model: LTIModel | SecondOrderModel | InstationaryModel, *,
               ports: Kind | None = None, reference: ArrayLike | None = None) -> None:
    """Write a model as plain matrices, or as a SPICE subcircuit. An existing file is replaced only by a whole one.

    Parameters
    ----------
    path
        It ends in .mat, or for a subcircuit in .cir, .sp, .lib or the like. The subcircuit is named after it.
    model
        A linear model without parameters, or one from :meth:`NonlinearLSMMReductor.reduce`.
    ports
        'S', 'Z' or 'Y' if the response of a linear model is that matrix of a network. Its subcircuit then has one pin
        for each port. Otherwise it has one for each input and then for each output, which are voltages.
    reference
        For 'S', the resistance of all ports, or of each. The default is that of the model's data, or else 50.

    Examples
    --------
    >>> save_model('filter.cir', LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1)), ports='Z')
    >>> Path('filter.cir').read_text().splitlines()[1]
    '.subckt filter p1'
    """
    check_model_name(path := Path(path))
    plain, box = without_box(model)
    linear, parts = isinstance(model, LTIModel | SecondOrderModel) and not model.parametric, polynomial_parts(plain)
    if not (linear or parts):
        raise LSMMError('Only an LTIModel or a SecondOrderModel without parameters, or a model from '
                        'NonlinearLSMMReductor.reduce, can be saved; models that hold functions cannot.')
    if parts and not (ports is reference is None):
        raise LSMMError('A nonlinear model has no ports; drop ports= and reference=.')
    matrices, (own_kind, own_reference) = path.suffix.lower() == '.mat', ports_of(model)
    wanted = ports or own_kind if matrices else ports
    kind, resistances = parse_ports(wanted, own_reference if reference is None and wanted == own_kind else reference,
                                    model.dim_output, model.dim_input)
    if not matrices:
        if box is not None:
            raise LSMMError('A model with parameters has no netlist; reduce it at one value, with mu=.')
        text = polynomial_netlist(path, model, *parts) if parts else linear_netlist(path, model, kind, resistances)
        with atomic_file(path) as file:
            file.write(text.encode('ascii'))
        return
    variables = (polynomial_variables(plain, *parts) | (box_variables(box) if box else {}) if parts else
                 variables_of(model, kind, resistances))
    with atomic_file(path) as file:
        scipy.io.savemat(file, {key: value for key, value in variables.items() if value is not None}, oned_as='column')


def check_model_name(path: Path) -> None:
    """Refuse a name that does not say in which format a model is to be written."""
    if path.suffix.lower() not in ('.mat', *SUFFIXES):
        raise LSMMError(f'{path} ends neither in .mat nor like a SPICE netlist ({", ".join(SUFFIXES)}); rename it.')
