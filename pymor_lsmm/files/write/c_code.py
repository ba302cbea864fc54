"""Linear and polynomial models as C99, for controllers and real-time simulators.

The functions are fixed text, in the folder `c_templates`. This module fills in the model's numbers as constant tables.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.algebra.rounding import HUGE, SMALL, SQUARED
from pymor_lsmm.errors import LSMMError, positive_number
from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.files.write.c_source import fill, harmless, number, prefix_of, table
from pymor_lsmm.models.dynamics import TRUSTED_SHARE, WALL, PolynomialField
from pymor_lsmm.models.operating_point import delay_of, operating_point_of
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_parts, without_box
from pymor_lsmm.simulation.linear import flow_of
from pymor_lsmm.simulation.matrices import state_space_matrices
from pymor_lsmm.simulation.polynomial import ringing_poles

MARK = '/* Written by pymor-lsmm.'
"""The beginning of each file, by which a header is known to be none of the user's own."""

TOLERANCE = 1e-4
"""Of a substep's error estimate. The output then errs by about this share of its motion, or far less."""

LIGHT_DAMPING = 0.02
"""Below this damping ratio, a mode sums the errors of so many substeps that the tolerance is lowered in proportion."""

USUAL_ATTEMPTS, ATTEMPTS_PER_RADIAN, MAX_RADIANS = 200, 60, 100
"""The limit on the substeps is the first number, plus the second for each radian that a ringing mode turns in a step.

A step in which it turns by more than the third number is refused.
"""


class Parts(NamedTuple):
    """What differs from one kind of model to the next.

    Attributes
    ----------
    start, input_offset, output_offset
        The initial state, and the values from which inputs and outputs are measured.
    functions
        The source of the output, the derivative and the step.
    kind, method
        For the header: what the model is, and how it is stepped.
    """

    start: np.ndarray
    input_offset: np.ndarray
    output_offset: np.ndarray
    functions: list[str]
    kind: str
    method: str = 'The step is exact.'


class Limit(NamedTuple):
    """The model is valid while the C `expression` lies between `least` and `greatest`."""

    expression: str
    least: float
    greatest: float
    meaning: str


def write_c(path: Path, model: LTIModel | SecondOrderModel | InstationaryModel, step: float | None) -> None:
    """Write the source to `path`, and the header beside it."""
    name = prefix_of(path)
    header_path = path.with_suffix('.h')
    if header_path.is_file() and not header_path.read_bytes().startswith(MARK.encode()):
        raise LSMMError(f'{header_path} exists and was not written by save_model; move it, or choose another name.')
    sampling_time = getattr(model, 'sampling_time', 0)
    step = _checked_step(step, sampling_time)
    plain, box = without_box(model)
    parts = _polynomial_parts(name, plain, step) if polynomial_parts(plain) else _linear_parts(name, model, step)
    limits = _limits(model.dim_input, getattr(plain, 'operator', None), box)

    sizes = {'name': name, 'states': len(parts.start), 'inputs': plain.dim_input, 'outputs': plain.dim_output}
    derivative = ('' if sampling_time else '\n/* Writes dx/dt at the state x and the inputs u to dx. */\n'
                  f'void {name}_derivative(const double *x, const double *u, double *dx);\n')
    header = fill('header.h', description=_description(model, parts, limits), derivative=derivative, step=number(step),
                  method=parts.method, **sizes)
    common = fill('common.c', header=header_path.name, initial_state=table('initial_state', parts.start),
                  input_offset=table('input_offset', parts.input_offset),
                  output_offset=table('output_offset', parts.output_offset),
                  parameter_scaling=_parameter_scaling(box, model.dim_input), **sizes)
    checks = ''.join(f'    inside &= {limit.expression} >= {number(limit.least)} '
                     f'&& {limit.expression} <= {number(limit.greatest)};\n' for limit in limits)
    source = '\n'.join([common, *parts.functions, fill('in_range.c', name=name, checks=checks)])
    with atomic_file(path) as source_file, atomic_file(header_path) as header_file:
        source_file.write(source.encode('ascii'))
        header_file.write(header.encode('ascii'))


def _checked_step(step: float | None, sampling_time: float) -> float:
    if step is None and not sampling_time:
        raise LSMMError('C code advances the model by a fixed time; pass it in seconds, as step=.')
    step = sampling_time if step is None else positive_number(step, 'step')
    if sampling_time and abs(step / sampling_time - 1) > SQUARED:
        raise LSMMError(f'The model is in discrete time, and its step is {sampling_time:g} s; drop step=.')
    return step


def _linear_parts(name: str, model: LTIModel | SecondOrderModel, step: float) -> Parts:
    if delay_of(model) is not None:
        raise LSMMError('The model has a dead time, and C code without memory of its own cannot hold it; save it as '
                        '.mat. Or export LTIModel.from_matrices(*rom.to_matrices()), and delay the inputs and add '
                        'report.operating_point in your program.')
    A, B, C, D, start = state_space_matrices(model)
    u0, y0 = operating_point_of(model) or (np.zeros(model.dim_input), np.zeros(model.dim_output))
    output = fill('linear_output.c', name=name, output_matrix=_matrix_table('output_matrix', C, D))
    if model.sampling_time:
        stepping = [fill('linear_step.c', name=name, step_matrix=_matrix_table('step_matrix', A, B))]
        return Parts(start, u0, y0, [output, *stepping], 'a linear model in discrete time')
    return Parts(start, u0, y0, [output, *_linear_dynamics(name, A, B, step)], 'a linear model')


def _linear_dynamics(name: str, A: np.ndarray, B: np.ndarray, step: float) -> list[str]:
    flow, unit = flow_of(A, B, degree=0, longest=step)
    with np.errstate(all='ignore'):
        transition = flow.matrix(step / unit)[:len(A)]
    return [fill('linear_derivative.c', name=name, derivative_matrix=_matrix_table('derivative_matrix', A, B)),
            fill('linear_step.c', name=name, step_matrix=_matrix_table('step_matrix', transition))]


def _matrix_table(name: str, *blocks: np.ndarray) -> str:
    """The matrix of these `blocks` side by side, with each column as a row of the table."""
    matrix = np.hstack(blocks)
    return table(name, matrix.T, labels=[f'z[{k}]' for k in range(matrix.shape[1])])


def _polynomial_parts(name: str, model: InstationaryModel, step: float) -> Parts:
    parts = polynomial_parts(model)
    assert parts is not None
    dynamics, output = parts
    start = model.initial_data.as_range_array().to_numpy()[:, 0]
    if isinstance(dynamics, PolynomialField):
        u0 = dynamics.input_offset
        poles = ringing_poles(dynamics, start, u0)
        attempts = _limit_on_attempts(poles, step)
        functions = [_polynomial_dynamics(name, dynamics, step, attempts, _tolerance(poles))]
        kind = 'a model with polynomial dynamics'
        method = f'It tries at most {attempts} substeps, which are stable at any stiffness.'
    else:
        u0 = np.zeros(model.dim_input)
        functions = _linear_dynamics(name, *dynamics, step)
        kind = 'a model with linear dynamics and a polynomial output'
        method = 'The step is exact.'
    output_function = _polynomial_output(name, output, u0)
    return Parts(start, u0, output.offset, [fill('monomials.c'), output_function, *functions], kind, method)


def _tolerance(ringing: np.ndarray) -> float:
    """For a model with these `ringing` poles."""
    damping = (np.abs(ringing.real) / np.abs(ringing)).min(initial=1)
    return TOLERANCE * float(np.clip(damping / LIGHT_DAMPING, 0.01, 1))


def _limit_on_attempts(ringing: np.ndarray, step: float) -> int:
    """The most substeps that one step may try, for a model with these `ringing` poles."""
    frequency = np.abs(ringing).max(initial=0)
    if frequency * step > MAX_RADIANS:
        raise LSMMError(f'The model rings at {frequency:.3g} rad/s, which a step of {step:g} s cannot follow with '
                        f'bounded work; pass a step of at most {0.99 * MAX_RADIANS / frequency:.3g} s.')
    return USUAL_ATTEMPTS + int(ATTEMPTS_PER_RADIAN * frequency * step)


def _polynomial_output(name: str, output: PolynomialOperator, input_offset: np.ndarray) -> str:
    order = output.source.dim
    exponents = np.pad(output.exponents, ((0, 0), (0, len(input_offset) - output.dim_input)))
    center = np.zeros(exponents.shape[1])
    center[:len(output.center)] = output.center
    center[order:] -= input_offset
    terms = _Terms.of(exponents, output.coefficients)
    return fill('polynomial_output.c', name=name, terms=len(terms.numbers),
                output_center=table('output_center', center), **terms.tables('output'))


def _polynomial_dynamics(name: str, field: PolynomialField, step: float, attempts: int, tolerance: float) -> str:
    terms = _Terms.of(field.exponents, field.coefficients)
    slopes = [(term, state, exponents[state], terms.numbers[_lowered(exponents, state)])
              for exponents, term in terms.numbers.items() if terms.coefficients[term].any()
              for state in range(field.source.dim) if exponents[state]]
    slopes = slopes or [(0, 0, 0, 0)]  # C has no empty arrays.
    least_size = SQUARED * field.radius if field.radius < HUGE else SMALL
    return fill('polynomial_step.c', name=name, terms=len(terms.numbers), slopes=len(slopes), attempts=attempts,
                integrators=len(field.integrator_range), step=number(step), tolerance=f'{tolerance:.2g}',
                least_size=number(least_size), wall_rate=number(field.rate), wall_radius=number(field.radius),
                wall_power=WALL, wall_degree=2 * WALL, slope_table=table('slope_table', np.array(slopes)),
                **terms.tables('dynamics'))


def _lowered(exponents: tuple[int, ...], variable: int) -> tuple[int, ...]:
    return (*exponents[:variable], exponents[variable] - 1, *exponents[variable + 1:])


class _Terms(NamedTuple):
    """A polynomial on a set of monomials that holds all divisors of each, sorted by degree.

    `numbers` maps the exponents of each monomial to its row in `coefficients`.
    """

    numbers: dict[tuple[int, ...], int]
    coefficients: np.ndarray

    @classmethod
    def of(cls, exponents: np.ndarray, coefficients: np.ndarray) -> '_Terms':
        given = [tuple(row) for row in exponents.tolist()]
        monomials = set(given)
        newest = monomials
        while newest:
            newest = {_lowered(row, k) for row in newest for k, power in enumerate(row) if power} - monomials
            monomials = monomials | newest
        ordered = sorted(monomials, key=lambda row: (sum(row), [-power for power in row]))
        numbers = {row: k for k, row in enumerate(ordered)}
        rows = np.zeros((len(numbers), len(coefficients)))
        np.add.at(rows, [numbers[row] for row in given], coefficients.T)
        return cls(numbers, rows)

    def tables(self, name: str) -> dict[str, str]:
        """The recipe that builds the monomials, and their coefficients."""
        recipe = [(0, 0)]
        labels = ['1']
        for exponents in list(self.numbers)[1:]:
            variables = [k for k, power in enumerate(exponents) if power]
            recipe.append((self.numbers[_lowered(exponents, variables[-1])], variables[-1]))
            labels.append(' '.join(f'z[{k}]^{exponents[k]}'.removesuffix('^1') for k in variables))
        return {f'{name}_recipe': table(f'{name}_recipe', np.array(recipe), labels),
                f'{name}_coefficients': table(f'{name}_coefficients', self.coefficients, labels)}


def _parameter_scaling(box: Box | None, inputs: int) -> str:
    """Statements that map each parameter to the range from -1 to 1, as :meth:`Box.scaled` does."""
    if box is None:
        return ''
    lines = ['    /* Each parameter runs from -1 to 1 over its range; by its logarithm if that is positive. */\n']
    for k, (low, high) in enumerate(zip(box.low, box.high, strict=True), start=inputs):
        value = f'u[{k}]'
        if low > 0:
            value = f'log({value})'
            low, high = np.log([low, high])
        width = high - low if high > low else 1
        lines.append(f'    z[STATES + {k}] = (2 * {value} - ({number(low + high)})) / {number(width)};\n')
    return ''.join(lines)


def _limits(inputs: int, field: object, box: Box | None) -> list[Limit]:
    limits = []
    if isinstance(field, PolynomialField) and field.input_range is not None:
        limits += [Limit(f'u[{k}]', low, high, f'the input u[{k}]') for k, (low, high) in enumerate(field.input_range)]
    if box is not None:
        names = [f'{harmless(name)}[{k}]' for name, size in box.sizes.items() for k in range(size)]
        for k, (name, low, high) in enumerate(zip(names, box.low, box.high, strict=True), start=inputs):
            limits.append(Limit(f'u[{k}]', low, high, f'u[{k}], which is the parameter {name}'))
    if isinstance(field, PolynomialField):
        for k, (least, greatest) in enumerate(field.trusted_integrator_range):
            if greatest < HUGE:
                limits.append(Limit(f'x[{k}]', least, greatest, f'x[{k}], which is an integrating state'))
        if field.radius < HUGE:
            greatest = TRUSTED_SHARE * field.radius
            limits.append(Limit('sqrt(closeness_to_wall(x)) * wall_radius', 0, greatest,
                                'the Euclidean norm of x, without any integrating states'))
    return limits


def _description(model: LTIModel | SecondOrderModel | InstationaryModel, parts: Parts, limits: list[Limit]) -> str:
    def listed(values: np.ndarray) -> str:
        return ', '.join(f'{value:.6g}' for value in values)

    def entries(array: str, count: int) -> str:
        return f'{array}[0]' if count == 1 else f'{array}[0] to {array}[{count - 1}]'

    inputs = model.dim_input
    lines = [f'{harmless(model.name)}: {parts.kind}, with {len(parts.start)} states.', '',
             f'Inputs:  {entries("u", inputs)}, as the full model takes them, in its order and its units.',
             f'Outputs: {entries("y", model.dim_output)}, likewise.']
    if len(parts.input_offset) > inputs:
        lines.append(f'The parameters follow the inputs, from u[{inputs}] on, in their own units.')
    if parts.input_offset.any() or parts.output_offset.any():
        lines += ['All are absolute values. The model is written about this operating point:',
                  f'  u = {listed(parts.input_offset[:inputs])}', f'  y = {listed(parts.output_offset)}']
    lines += ['', 'Valid range: the band and the sizes of the inputs for which the model was reduced.']
    for limit in limits:
        lines.append(f'  from {limit.least:.6g} to {limit.greatest:.6g}: {limit.meaning}')
    return '\n'.join(f' * {line}'.rstrip() for line in lines)
