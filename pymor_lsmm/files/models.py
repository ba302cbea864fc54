"""The one loader for all formats, and the writer of .mat files."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse as sps
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.polynomials import MAX_DEGREE
from pymor_lsmm.errors import LSMMError, check_size, checked_matrix, finite_array, positive_number, shaped_array, warn
from pymor_lsmm.files import market, matlab, tabulated, touchstone
from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.models.dynamics import PolynomialEulerTimeStepper, PolynomialField
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model, polynomial_parts
from pymor_lsmm.moments.linear.responses import Samples
from pymor_lsmm.process import log
from pymor_lsmm.solvers.matrices import dense

FORMAT_VERSION = 2
"""The latest layout of saved nonlinear models; see docs/files.md. What version 1 can hold is written in that."""

_LINEAR = ('A', 'B', 'C', 'D', 'E', 'Ts')
_POLYNOMIAL = ('lsmm_format', 'F', 'G', 'exponents', 'coefficients', 'state_offset', 'output_offset', 'initial_state',
               'T', 'time_steps', 'num_values', 'time_stepper')
_DYNAMICS = ('dynamics_exponents', 'dynamics_coefficients', 'input_offset', 'wall_rate', 'wall_radius')
_STEPPERS = (ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper, ExplicitEulerTimeStepper)


def load_model(path: str | os.PathLike[str], *, frequency_unit: str | None = None,
               form: Literal['real-imag', 'linear', 'dB'] | None = None,
               phase_unit: Literal['deg', 'rad'] | None = None) -> LTIModel | Samples | InstationaryModel:
    """Read a model or a frequency response.

    A .mat file or a Matrix Market set gives an `LTIModel`, a Touchstone or CSV file gives :class:`Samples`, and a
    nonlinear model from :func:`save_model` comes back as it was.

    Parameters
    ----------
    path
        The file. For a Matrix Market set: one of its files, their common stem, or their folder.
    frequency_unit, form, phase_unit
        For a CSV file whose header does not state them: 'rad/s', 'Hz', 'kHz', ...; whether the columns are real and
        imaginary parts or a linear or dB magnitude with a phase; and the unit of that phase.
    """
    path = Path(path)
    options = [tabulated.parse_option(*pair)
               for pair in zip(tabulated.OPTIONS, (frequency_unit, form, phase_unit), strict=True)]
    suffix = path.suffix.lower()
    try:
        if suffix in ('.csv', '.tsv', '.txt', '.dat') and path.is_file():
            return tabulated.read_csv(path, *options)
        members = {} if suffix == '.mat' else market.find_set(path)
        if not members and not path.is_file():
            raise LSMMError('There is no such file, and no Matrix Market set of that name; check the path.')
        if any(options):
            raise LSMMError('frequency_unit, form and phase_unit apply to CSV files only; drop them.')
        if members:
            return _linear_model({name: market.read_matrix(file) for name, file in members.items()}, path.stem)
        if touchstone.SUFFIX.fullmatch(suffix):
            return touchstone.read_touchstone(path)
        if suffix != '.mat':
            raise LSMMError('The name shows no known format; use .mat, .csv, Touchstone (.s2p, .ts), or a Matrix '
                            'Market set named like model_A.mtx or model.A.')
        if matlab.read_variables(path, _POLYNOMIAL[:1]):
            return _polynomial_model(matlab.read_variables(path, _POLYNOMIAL + _DYNAMICS), path.stem)
        return _linear_model(matlab.read_variables(path, _LINEAR), path.stem)
    except LSMMError as error:
        raise LSMMError(f'{path}: {error}') from error
    except OSError as error:
        raise LSMMError(f'{path}: It cannot be read ({error.strerror}); check the path and its permissions.') from error


def _linear_model(stored: dict[str, Any], name: str) -> LTIModel:
    matrices = {key: checked_matrix(value, key) for key, value in stored.items() if 0 not in np.shape(value)}
    if 'A' not in matrices or 'B' not in matrices:
        raise LSMMError(f'It holds no matrix {"B" if "A" in matrices else "A"}; a model needs at least A and B. In '
                        'MATLAB, save the results of ssdata or dssdata, not the ss object.')
    A, B, E = matrices['A'], matrices['B'], matrices.get('E')
    order = A.shape[0]
    B = B.T if B.shape == (1, order) else B
    if 'C' not in matrices:
        log('The file holds no C; taking C = B^T.')
    C = matrices.get('C', B.T)
    C = C.T if C.shape == (order, 1) else C
    D = matrices.get('D')
    D = None if D is not None and D.shape == (1, 1) and not dense(D).any() else D
    shapes = {'A': (order, order), 'B': (order, B.shape[-1]), 'C': (C.shape[0], order), 'D': (C.shape[0], B.shape[-1]),
              'E': (order, order)}
    for (key, shape), matrix in zip(shapes.items(), (A, B, C, D, E), strict=True):
        if matrix is not None and matrix.shape != shape:
            raise LSMMError(f'{key} has shape {matrix.shape}, but the other matrices call for {shape}; correct it.')
    check_size(order * max(shapes['D']), 'B or C as a dense matrix', 'keep fewer inputs and outputs')
    sampling_time = shaped_array(matrices.get('Ts', 0), 'Ts', ()).item()
    if sampling_time < 0:
        raise LSMMError(f'Ts is {sampling_time:g}, which leaves the sampling time open; save it in seconds, or as 1.')
    A, E = (sps.csc_matrix(matrix) if sps.issparse(matrix) else matrix for matrix in (A, E))
    return LTIModel.from_matrices(A, dense(B), dense(C), None if D is None else dense(D), E,
                                  sampling_time=sampling_time, name=name)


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


def save_model(path: str | os.PathLike[str], model: LTIModel | InstationaryModel) -> None:
    """Write an `LTIModel`, or a nonlinear reduced model with a polynomial output, to a .mat file.

    The file holds plain matrices and no pickle. An existing file is replaced only by a complete new one.
    """
    check_mat_name(Path(path))
    if isinstance(model, LTIModel) and not model.parametric:
        variables = dict(zip(_LINEAR, (*model.to_abcde_matrices(), model.sampling_time or None), strict=True))
    elif parts := polynomial_parts(model):
        variables = _polynomial_variables(model, *parts)
    else:
        raise LSMMError('Only an LTIModel without parameters, or a model from NonlinearLSMMReductor.reduce, can be '
                        'saved; models that hold functions cannot.')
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
