"""Nonlinear reduced models as named matrices."""


import numpy as np
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.basic import InstationaryModel

from pymor_lsmm.algebra.polynomials import MAX_DEGREE
from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, shaped_array, warn
from pymor_lsmm.models.dynamics import PolynomialEulerTimeStepper, PolynomialField
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.polynomial import PolynomialDynamics, PolynomialOperator, polynomial_model

FORMAT_VERSION = 4
"""The latest layout of saved nonlinear models; see docs/files.md. A model is written in the first that holds it."""

VARIABLES = ('lsmm_format', 'F', 'G', 'exponents', 'coefficients', 'state_offset', 'output_offset', 'initial_state',
               'T', 'time_steps', 'num_values', 'time_stepper')

DYNAMICS = ('dynamics_exponents', 'dynamics_coefficients', 'input_offset', 'wall_rate', 'wall_radius',
            'integrator_range')

PARAMETERS = 'parameter_names', 'parameter_sizes', 'parameter_range'

_STEPPERS = (ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper, ExplicitEulerTimeStepper)


def polynomial_from(stored: Variables, name: str) -> InstationaryModel:
    """The model in the variables of any format version, after their shapes have been checked."""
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
    dynamics: PolynomialDynamics
    if version == 1:
        order, inputs = array('G').shape[:2]
        dynamics = array('F', order, order), array('G', order, inputs)
        powers, u0 = exponents('exponents', terms, order), np.empty(0)
    else:
        (order, count), inputs = array('dynamics_coefficients').shape[:2], array('input_offset').size
        u0, powers = array('input_offset', inputs), exponents('exponents', terms, order + inputs)
        rate, radius = (positive_number(array(key, 1)[0], key) for key in ('wall_rate', 'wall_radius'))
        ranges = array('integrator_range') if version == 3 or 'integrator_range' in stored else np.zeros((0, 2))
        if ranges.shape[1:] != (2,) or len(ranges) > order:
            raise LSMMError(f'integrator_range has shape {ranges.shape}; it must have two columns and at most {order} '
                            'rows.')
        dynamics = PolynomialField(exponents('dynamics_exponents', count, order + inputs),
                                   array('dynamics_coefficients', order, count), u0, rate, radius,
                                   integrator_range=ranges)
        powers, u0 = (powers, u0) if powers[:, order:].any() else (powers[:, :order], u0[:0])
    output = PolynomialOperator(powers, array('coefficients', outputs, terms), np.r_[array('state_offset', order), u0],
                                array('output_offset', outputs), dim_input=len(u0))
    steps, values, stepper = (int(array(key, 1)[0]) for key in VARIABLES[-3:])
    if steps < 1 or stepper not in range(len(_STEPPERS)):
        raise LSMMError('time_steps must be positive, and time_stepper 0, 1 or 2.')
    box = _box_from(stored, inputs) if version > 3 else None
    model = polynomial_model(dynamics, output, box=box, T=positive_number(array('T', 1)[0], 'T'),
                             time_stepper=_STEPPERS[stepper](steps), num_values=values if values > 1 else None,
                             name=name)
    return model.with_(initial_data=model.solution_space.from_numpy(array('initial_state', order, 1)))


def _box_from(stored: Variables, inputs: int) -> Box:
    try:
        names, sizes, ranges = (stored[key] for key in PARAMETERS)
        box = Box(dict(zip(str(np.ravel(names)[0]).split(','), np.ravel(sizes).astype(int).tolist(), strict=True)),
                  *finite_array(ranges, 'parameter_range').T)
        sound = sum(box.sizes.values()) == len(box.low) < inputs and (box.low <= box.high).all()
    except (KeyError, IndexError, TypeError, ValueError):
        sound = False
    if not sound:
        raise LSMMError(f'The variables {", ".join(PARAMETERS)} are missing or do not agree; save the model again.')
    return box


def box_variables(box: Box) -> dict[str, object]:
    """What version 4 adds."""
    return {'lsmm_format': 4.0, 'parameter_names': ','.join(box.sizes), 'parameter_range': np.c_[box.low, box.high],
            'parameter_sizes': np.array(list(box.sizes.values()), dtype=float)}


def polynomial_variables(model: InstationaryModel, dynamics: PolynomialDynamics,
                         output: PolynomialOperator) -> dict[str, object]:
    """The variables of the lowest format version that can hold the model."""
    stepper, order, powers = model.time_stepper, model.order, output.exponents
    kind = ImplicitEulerTimeStepper if type(stepper) is PolynomialEulerTimeStepper else type(stepper)
    if kind not in _STEPPERS:
        warn(f'A {kind.__name__} cannot be saved; the model will load with implicit Euler steps.')
    linear: tuple[object, ...]
    further: tuple[object, ...]
    if isinstance(dynamics, PolynomialField):
        powers, linear = np.pad(powers, ((0, 0), (0, order + model.dim_input - powers.shape[1]))), (None, None)
        further = (dynamics.exponents.astype(float), dynamics.coefficients, dynamics.input_offset, float(dynamics.rate),
                   float(dynamics.radius), dynamics.integrator_range if dynamics.integrator_range.size else None)
    else:
        linear, further = dynamics, (None,) * len(DYNAMICS)
    return dict(zip(VARIABLES + DYNAMICS, (
        1.0 + (linear[0] is None) + (further[-1] is not None), *linear, powers.astype(float), output.coefficients,
        output.center[:order], output.offset, model.initial_data.as_range_array().to_numpy(), float(model.T),
        float(getattr(stepper, 'nt', 1000)), float(model.num_values or 0),
        float(_STEPPERS.index(kind) if kind in _STEPPERS else 0), *further), strict=True))
