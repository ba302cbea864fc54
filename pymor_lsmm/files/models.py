"""The one loader for all formats, and the writer of .mat files."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.io
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.algebra.polynomials import MAX_DEGREE
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, shaped_array, warn
from pymor_lsmm.files import archives, market, matlab, tabulated, touchstone
from pymor_lsmm.files.labels import OPTIONS, parse_option
from pymor_lsmm.files.linear import FREQUENCIES, MODEL, VALUES, model_from, samples_from, variables_of
from pymor_lsmm.files.storage import atomic_file, read_text
from pymor_lsmm.models.dynamics import PolynomialEulerTimeStepper, PolynomialField
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model, polynomial_parts
from pymor_lsmm.moments.linear.responses import Samples

FORMAT_VERSION = 2
"""The latest layout of saved nonlinear models; see docs/files.md. What version 1 can hold is written in that."""

Stored: TypeAlias = LTIModel | SecondOrderModel | Samples | InstationaryModel

_POLYNOMIAL = ('lsmm_format', 'F', 'G', 'exponents', 'coefficients', 'state_offset', 'output_offset', 'initial_state',
               'T', 'time_steps', 'num_values', 'time_stepper')
_DYNAMICS = ('dynamics_exponents', 'dynamics_coefficients', 'input_offset', 'wall_rate', 'wall_radius')
_STEPPERS = (ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper, ExplicitEulerTimeStepper)


def load_model(path: str | os.PathLike[str], *, frequency_unit: str | None = None,
               form: Literal['real-imag', 'linear', 'dB'] | None = None,
               phase_unit: Literal['deg', 'rad'] | None = None, columns: Sequence[str | int] | None = None) -> Stored:
    """Read a model or a frequency response.

    Matrices in a .mat or .npz file or in a Matrix Market set give an `LTIModel` or a `SecondOrderModel`, a Touchstone
    file or a table gives :class:`Samples`, and a nonlinear model from :func:`save_model` comes back as it was.

    Parameters
    ----------
    path
        The file. For a Matrix Market set: one of its files, their common stem, or their folder.
    frequency_unit, form, phase_unit
        For a table whose header does not state them: 'rad/s', 'Hz', 'kHz', ...; whether the columns are real and
        imaginary parts or a linear or dB magnitude with a phase; and the unit of that phase.
    columns
        Where a table leaves a choice: the frequency and a pair for each channel, by label or by number from 0.
    """
    return read(Path(path), frequency_unit, form, phase_unit, columns)[0]


def read(path: Path, frequency_unit: str | None, form: str | None, phase_unit: str | None, columns: Any,
         ) -> tuple[Stored, list[str]]:
    """As :func:`load_model`, with the labels of the columns that were read."""
    options = [parse_option(*pair) for pair in zip(OPTIONS, (frequency_unit, form, phase_unit), strict=True)]
    try:
        kind = _format(path)
        if kind in ('table', 'sheet'):
            text = archives.read_sheet(path) if kind == 'sheet' else read_text(path, tabulated.MAX_BYTES)
            return tabulated.read_table(text, options[0], options[1], options[2], columns)
        variables = partial(archives.read_arrays if kind == 'arrays' else matlab.read_variables, path)
        stored: Stored | None = None
        if kind == 'touchstone':
            stored = touchstone.read_touchstone(path)
        elif kind == 'market':
            stored = model_from({name: market.read_matrix(file) for name, file in market.find_set(path).items()},
                                path.stem)
        elif variables(_POLYNOMIAL[:1]):
            stored = _polynomial_model(variables(_POLYNOMIAL + _DYNAMICS), path.stem)
        elif not {'B', 'ABCD'} & set(matrices := variables(MODEL)):
            stored, options[0] = samples_from(variables(FREQUENCIES + VALUES), options[0]), None
        stored = model_from(matrices, path.stem) if stored is None else stored
        if any(options) or columns is not None:
            raise LSMMError('frequency_unit, form, phase_unit and columns apply to CSV files only; drop them.')
        return stored, []
    except LSMMError as error:
        raise LSMMError(f'{path}: {error}') from error
    except OSError as error:
        raise LSMMError(f'{path}: It cannot be read ({error.strerror}); check the path and its permissions.') from error


def _format(path: Path) -> str:
    """By the content, unless only the name can tell."""
    suffix, head = path.suffix.lower(), b''
    if path.is_file():
        with path.open('rb') as file:
            head = file.read(4096)
    if head.startswith(b'PK\x03\x04'):
        return 'sheet' if archives.is_spreadsheet(path) else 'arrays'
    if (suffix == '.mat' and path.is_file()) or re.match(rb'MATLAB \d\.\d MAT-file|\x89HDF|Octave-1-', head):
        return 'matlab'
    if suffix != '.mat' and market.find_set(path):
        return 'market'
    if not path.is_file():
        raise LSMMError('There is no such file, and no Matrix Market set of that name; check the path.')
    if touchstone.SUFFIX.fullmatch(suffix) or re.search(rb'(?im)^\s*\[number of ports\]', head):
        return 'touchstone'
    if re.search(rb'(?im)^\s*(%%matrixmarket|#\s*[kmg]?hz\s+[syzgh]\s+(ri|ma|db)\b)', head) and suffix not in (
            '.csv', '.tsv', '.txt', '.dat'):
        raise LSMMError('Its format needs a name that says what it holds; name Touchstone files like .s2p, and a '
                        'Matrix Market set like model_A.mtx or model.A.')
    return 'table'


def _polynomial_model(stored: dict[str, Any], name: str) -> InstationaryModel:
    def array(key: str, *shape: int) -> np.ndarray:
        if key not in stored:
            raise LSMMError(f'The variable {key} is missing; save the model again.')
        return shaped_array(stored[key], key, shape) if shape else np.atleast_2d(finite_array(stored[key], key))

    version = array('lsmm_format', 1)[0]
    if version not in range(1, FORMAT_VERSION + 1):
        raise LSMMError(f'It has the format version {version:g}, and this release reads those up to '
                        f'{FORMAT_VERSION}; upgrade pymor-lsmm.')

    def exponents(key: str, terms: int, variables: int) -> np.ndarray:
        powers = array(key, terms, variables)
        if not powers.size or ((powers < 0) | (powers > MAX_DEGREE) | (powers % 1 != 0)).any():
            raise LSMMError(f'{key} must be integers from 0 to {MAX_DEGREE}.')
        return powers.astype(int)

    outputs, terms = array('coefficients').shape[:2]
    dynamics: Any
    if version == 1:
        order, inputs = array('G').shape[:2]
        dynamics = array('F', order, order), array('G', order, inputs)
        powers, u0 = exponents('exponents', terms, order), np.empty(0)
    else:
        (order, count), inputs = array('dynamics_coefficients').shape[:2], array('input_offset').size
        u0, powers = array('input_offset', inputs), exponents('exponents', terms, order + inputs)
        rate, radius = (positive_number(array(key, 1)[0], key) for key in _DYNAMICS[-2:])
        dynamics = PolynomialField(exponents('dynamics_exponents', count, order + inputs),
                                   array('dynamics_coefficients', order, count), u0, rate, radius)
        powers, u0 = (powers, u0) if powers[:, order:].any() else (powers[:, :order], u0[:0])
    output = PolynomialOperator(powers, array('coefficients', outputs, terms), np.r_[array('state_offset', order), u0],
                                array('output_offset', outputs), dim_input=len(u0))
    steps, values, stepper = (int(array(key, 1)[0]) for key in _POLYNOMIAL[-3:])
    if steps < 1 or stepper not in range(len(_STEPPERS)):
        raise LSMMError('time_steps must be positive, and time_stepper 0, 1 or 2.')
    model = polynomial_model(dynamics, output, T=positive_number(array('T', 1)[0], 'T'),
                             time_stepper=_STEPPERS[stepper](steps), num_values=values if values > 1 else None,
                             name=name)
    return model.with_(initial_data=model.solution_space.from_numpy(array('initial_state', order, 1)))


def save_model(path: str | os.PathLike[str], model: LTIModel | SecondOrderModel | InstationaryModel) -> None:
    """Write a linear model, or a nonlinear reduced model with a polynomial output, to a .mat file.

    The file holds plain matrices and no pickle. An existing file is replaced only by a complete new one.
    """
    check_mat_name(Path(path))
    if isinstance(model, LTIModel | SecondOrderModel) and not model.parametric:
        variables = variables_of(model)
    elif parts := polynomial_parts(model):
        variables = _polynomial_variables(model, *parts)
    else:
        raise LSMMError('Only an LTIModel or a SecondOrderModel without parameters, or a model from '
                        'NonlinearLSMMReductor.reduce, can be saved; models that hold functions cannot.')
    with atomic_file(path) as file:
        scipy.io.savemat(file, {key: value for key, value in variables.items() if value is not None}, oned_as='column')


def _polynomial_variables(model: InstationaryModel, dynamics: Any, output: PolynomialOperator) -> dict[str, Any]:
    stepper, order, powers = model.time_stepper, model.order, output.exponents
    kind = ImplicitEulerTimeStepper if type(stepper) is PolynomialEulerTimeStepper else type(stepper)
    if kind not in _STEPPERS:
        warn(f'A {kind.__name__} cannot be saved; the model will load with implicit Euler steps.')
    if isinstance(dynamics, PolynomialField):
        powers, linear = np.pad(powers, ((0, 0), (0, order + model.dim_input - powers.shape[1]))), (None, None)
        further = (dynamics.exponents.astype(float), dynamics.coefficients, dynamics.input_offset, float(dynamics.rate),
                   float(dynamics.radius))
    else:
        linear, further = dynamics, (None,) * 5  # type: ignore[assignment]
    return dict(zip(_POLYNOMIAL + _DYNAMICS, (
        2.0 if linear[0] is None else 1.0, *linear, powers.astype(float), output.coefficients, output.center[:order],
        output.offset, model.initial_data.as_range_array().to_numpy(), float(model.T),
        float(getattr(stepper, 'nt', 1000)), float(model.num_values or 0),
        float(_STEPPERS.index(kind) if kind in _STEPPERS else 0), *further), strict=True))


def check_mat_name(path: Path) -> None:
    """Refuse a name under which a saved model could not be loaded again."""
    if path.suffix.lower() != '.mat':
        raise LSMMError(f'{path} does not end in .mat, the only format that is written; rename it.')
