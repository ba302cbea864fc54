"""Nonlinear reduced models as named matrices, in both directions. docs/files.md describes each variable."""

import numpy as np
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
    TimeStepper,
)
from pymor.models.basic import InstationaryModel

from pymor_lsmm.algebra.polynomials import MAX_DEGREE
from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, shaped_array, warn
from pymor_lsmm.models.dynamics import PolynomialEulerTimeStepper, PolynomialField
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.polynomial import (
    PolynomialDynamics,
    PolynomialOperator,
    polynomial_model,
    polynomial_parts,
    without_box,
)

# The versions of the layout, by what each adds. A model is written in the first that can hold it.
LINEAR_DYNAMICS = 1
POLYNOMIAL_DYNAMICS = 2
INTEGRATORS = 3
PARAMETERS = 4
LATEST_VERSION = PARAMETERS

_PARAMETER_NAMES = ('parameter_names', 'parameter_sizes', 'parameter_range')

NAMES = ('lsmm_format', 'F', 'G', 'exponents', 'coefficients', 'state_offset', 'output_offset', 'initial_state', 'T',
         'time_steps', 'num_values', 'time_stepper', 'dynamics_exponents', 'dynamics_coefficients', 'input_offset',
         'wall_rate', 'wall_radius', 'integrator_range', 'input_range', *_PARAMETER_NAMES)
"""The variables of all versions."""

_STEPPERS = (ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper, ExplicitEulerTimeStepper)
"""The variable `time_stepper` is a position in this list."""


# Writing


def polynomial_variables(model: InstationaryModel) -> dict[str, object]:
    """What is saved of a polynomial model. All numbers are doubles, as MATLAB expects."""
    model, box = without_box(model)
    parts = polynomial_parts(model)
    assert parts is not None
    dynamics, output = parts
    exponents = output.exponents
    variables: dict[str, object]
    if isinstance(dynamics, PolynomialField):
        variables = _field_variables(dynamics)
        # From version 2 on, the output has exponents for the inputs even if it does not depend on them.
        missing_columns = model.order + model.dim_input - exponents.shape[1]
        exponents = np.pad(exponents, ((0, 0), (0, missing_columns)))
    else:
        F, G = dynamics
        variables = {'lsmm_format': float(LINEAR_DYNAMICS), 'F': F, 'G': G}
    if box is not None:
        variables |= _box_variables(box)
    return variables | {
        'exponents': exponents.astype(float),
        'coefficients': output.coefficients,
        'state_offset': output.center[:model.order],
        'output_offset': output.offset,
        'initial_state': model.initial_data.as_range_array().to_numpy(),
        'T': float(model.T),
        'time_steps': float(getattr(model.time_stepper, 'nt', 1000)),
        'num_values': float(model.num_values or 0),
        'time_stepper': float(_stepper_code(model.time_stepper)),
    }


def _field_variables(field: PolynomialField) -> dict[str, object]:
    variables: dict[str, object] = {
        'lsmm_format': float(POLYNOMIAL_DYNAMICS),
        'dynamics_exponents': field.exponents.astype(float),
        'dynamics_coefficients': field.coefficients,
        'input_offset': field.input_offset,
        'wall_rate': float(field.rate),
        'wall_radius': float(field.radius),
    }
    if field.input_range is not None:
        variables['input_range'] = field.input_range
    if field.integrator_range.size:
        variables |= {'lsmm_format': float(INTEGRATORS), 'integrator_range': field.integrator_range}
    return variables


def _stepper_code(stepper: TimeStepper) -> int:
    stepper_class = type(stepper)
    if stepper_class in _STEPPERS:
        return _STEPPERS.index(stepper_class)
    if stepper_class is not PolynomialEulerTimeStepper:
        warn(f'A {stepper_class.__name__} cannot be saved; the model will load with implicit Euler steps.')
    return _STEPPERS.index(ImplicitEulerTimeStepper)


def _box_variables(box: Box) -> dict[str, object]:
    """What a model with parameters adds."""
    for name in box.sizes:
        if ',' in name:
            raise LSMMError(f'The file separates the names of parameters by commas, so it cannot hold {name!r}; rename '
                            'that parameter.')
    return {
        'lsmm_format': float(PARAMETERS),
        'parameter_names': ','.join(box.sizes),
        'parameter_range': np.column_stack([box.low, box.high]),
        'parameter_sizes': np.array(list(box.sizes.values()), dtype=float),
    }


# Reading


def polynomial_from(stored: Variables, name: str) -> InstationaryModel:
    """The model in the variables of any version, after their shapes have been checked."""
    version = _scalar(stored, 'lsmm_format')
    if version not in range(1, LATEST_VERSION + 1):
        raise LSMMError(f'It has the format version {version:g}, and this release reads those up to '
                        f'{LATEST_VERSION}; upgrade pymor-lsmm.')
    dynamics: PolynomialDynamics
    if version == LINEAR_DYNAMICS:
        order, inputs = _matrix(stored, 'G').shape[:2]
        F = _shaped(stored, 'F', (order, order))
        G = _shaped(stored, 'G', (order, inputs))
        dynamics = (F, G)
        output = _output_from(stored, order, input_offset=np.empty(0))
    else:
        dynamics = _field_from(stored, version)
        order = len(dynamics.coefficients)
        inputs = len(dynamics.input_offset)
        output = _output_from(stored, order, dynamics.input_offset)

    num_values = int(_scalar(stored, 'num_values'))
    model = polynomial_model(dynamics, output, box=_box_from(stored, inputs) if version >= PARAMETERS else None,
                             T=positive_number(_scalar(stored, 'T'), 'T'), time_stepper=_stepper_from(stored),
                             num_values=num_values if num_values > 1 else None, name=name)
    initial_state = _shaped(stored, 'initial_state', (order, 1))
    return model.with_(initial_data=model.solution_space.from_numpy(initial_state))


def _matrix(stored: Variables, key: str) -> np.ndarray:
    if key not in stored:
        raise LSMMError(f'The variable {key} is missing; save the model again.')
    return np.atleast_2d(finite_array(stored[key], key))


def _shaped(stored: Variables, key: str, shape: tuple[int, ...]) -> np.ndarray:
    return shaped_array(_matrix(stored, key), key, shape)


def _scalar(stored: Variables, key: str) -> float:
    return _shaped(stored, key, (1,))[0]


def _exponents(stored: Variables, key: str, shape: tuple[int, int]) -> np.ndarray:
    exponents = _shaped(stored, key, shape)
    if not exponents.size or not np.isin(exponents, range(MAX_DEGREE + 1)).all():
        raise LSMMError(f'{key} must be integers from 0 to {MAX_DEGREE}.')
    return exponents.astype(int)


def _field_from(stored: Variables, version: float) -> PolynomialField:
    order, terms = _matrix(stored, 'dynamics_coefficients').shape[:2]
    inputs = _matrix(stored, 'input_offset').size
    integrator_range = np.zeros((0, 2))
    if version == INTEGRATORS or 'integrator_range' in stored:
        integrator_range = _matrix(stored, 'integrator_range')
    if integrator_range.shape[1:] != (2,) or len(integrator_range) > order:
        raise LSMMError(f'integrator_range has shape {integrator_range.shape}; it must have two columns and at most '
                        f'{order} rows.')
    input_range = _matrix(stored, 'input_range') if 'input_range' in stored else None
    if input_range is not None and (input_range.shape[1:] != (2,) or len(input_range) > inputs):
        raise LSMMError(f'input_range has shape {input_range.shape}; it must have one row (low, high) to an input.')
    return PolynomialField(exponents=_exponents(stored, 'dynamics_exponents', (terms, order + inputs)),
                           coefficients=_shaped(stored, 'dynamics_coefficients', (order, terms)),
                           input_offset=_shaped(stored, 'input_offset', (inputs,)),
                           rate=positive_number(_scalar(stored, 'wall_rate'), 'wall_rate'),
                           radius=positive_number(_scalar(stored, 'wall_radius'), 'wall_radius'),
                           integrator_range=integrator_range, input_range=input_range)


def _output_from(stored: Variables, order: int, input_offset: np.ndarray) -> PolynomialOperator:
    """The output polynomial. It takes the inputs only if it depends on them."""
    outputs, terms = _matrix(stored, 'coefficients').shape[:2]
    exponents = _exponents(stored, 'exponents', (terms, order + len(input_offset)))
    if not exponents[:, order:].any():
        exponents = exponents[:, :order]
        input_offset = np.empty(0)
    state_offset = _shaped(stored, 'state_offset', (order,))
    return PolynomialOperator(exponents, coefficients=_shaped(stored, 'coefficients', (outputs, terms)),
                              center=np.concatenate([state_offset, input_offset]),
                              offset=_shaped(stored, 'output_offset', (outputs,)), dim_input=len(input_offset))


def _stepper_from(stored: Variables) -> TimeStepper:
    steps = int(_scalar(stored, 'time_steps'))
    code = int(_scalar(stored, 'time_stepper'))
    if steps < 1 or code not in range(len(_STEPPERS)):
        raise LSMMError('time_steps must be positive, and time_stepper 0, 1 or 2.')
    return _STEPPERS[code](steps)


def _box_from(stored: Variables, inputs: int) -> Box:
    """`inputs` counts the true inputs and the values of the parameters."""
    message = f'The variables {", ".join(_PARAMETER_NAMES)} are missing or do not agree; save the model again.'
    try:
        names = str(np.ravel(stored['parameter_names'])[0]).split(',')
        sizes = np.ravel(stored['parameter_sizes']).astype(int).tolist()
        low, high = finite_array(stored['parameter_range'], 'parameter_range').T
        box = Box(dict(zip(names, sizes, strict=True)), low, high)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise LSMMError(message) from error
    values = sum(box.sizes.values())
    if values != len(low) or values >= inputs or (low > high).any():
        raise LSMMError(message)
    return box
