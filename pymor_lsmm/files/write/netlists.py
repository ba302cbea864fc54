"""SPICE subcircuits of reduced models.

Each state x is the voltage on a capacitor, and controlled sources feed it the current x' / rate. The capacitor has
1 / rate farad, for a rate that is typical of that state, so all conductances are near 1 S on any time scale.

A resistor would add its thermal noise, magnified by the gain from its node to the output. So every conductance is a
controlled source, which has none. The nodes are named as follows, with numbers from 1:

    u, y, p   the pins of inputs, outputs and ports; a port's input u is an inner node
    d, t, w   an input less its operating point; the start and the end of its delay line
    x, s      a state; an output as the sum of its terms
    e, z, r   behind a series element; an argument of the output polynomial; the squared norm of the state
"""

import re
import textwrap
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel
from slycot import mb03rd

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.rounding import HUGE, ROUNDING
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.models.dynamics import WALL, PolynomialField
from pymor_lsmm.models.networks import format_reference, requested_ports
from pymor_lsmm.models.operating_point import delay_of, operating_point_of
from pymor_lsmm.models.polynomial import polynomial_parts, without_box
from pymor_lsmm.simulation.matrices import state_space_matrices

SUFFIXES = '.cir', '.ckt', '.inc', '.lib', '.mod', '.net', '.sp', '.spi', '.spice', '.sub', '.subckt'

MAX_NAME_LENGTH = 60

RESERVED_NAMES = ('gnd', 'ground', 'params', 'temper')
"""Simulators give these words a meaning of their own, so they cannot name a subcircuit."""

COUPLING = 1e4
"""The largest entry of a change of coordinates that separates two poles. Poles that need more stay in one block."""

OPEN = 1e30
"""In ohms. Some simulators refuse a node without a resistive path to ground. This one adds neither load nor noise."""


class Subcircuit(NamedTuple):
    """The first of the `comments` stands above the subcircuit, and the others inside it."""

    pins: list[str]
    comments: list[str]
    elements: list[str]


class Realization(NamedTuple):
    """The dense matrices of x' = Ax + Bu, y = Cx + Du."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def write_netlist(path: Path, model: LTIModel | SecondOrderModel | InstationaryModel, ports: str | None,
                  reference: ArrayLike | None) -> None:
    """Write a subcircuit that is named after the file."""
    if isinstance(model, InstationaryModel):
        subcircuit = _polynomial_subcircuit(model)
    else:
        kind, resistances = requested_ports(model, ports, reference)
        subcircuit = _linear_subcircuit(model, kind, resistances)
    with atomic_file(path) as file:
        file.write(_as_text(subcircuit, _subcircuit_name(path)).encode('ascii'))


# The text


def _subcircuit_name(path: Path) -> str:
    """The name of the file, with an underscore for all but the letters a to z and the digits."""
    name = re.sub(r'[^A-Za-z0-9]', '_', path.stem)[:MAX_NAME_LENGTH]
    if not name[:1].isalpha() or name.lower() in RESERVED_NAMES:
        name = f'model_{name}'
    if not path.stem.isascii() or len(path.stem) > MAX_NAME_LENGTH:
        # Letters were lost, so a checksum keeps the names of different files apart.
        checksum = zlib.crc32(path.stem.encode(errors='replace'))
        name = f'{name}_{checksum:08x}'
    return name


def _as_text(subcircuit: Subcircuit, name: str) -> str:
    pins, comments, elements = subcircuit
    lines = [f'* {comments[0]}', _wrapped(' '.join(['.subckt', name, *pins]))]
    lines += [f'* {comment}' for comment in comments[1:]]
    lines += [_wrapped(element) for element in elements]
    lines.append(f'.ends {name}')
    return '\n'.join(lines) + '\n'


def _wrapped(line: str) -> str:
    if len(line) <= 120:
        return line
    return textwrap.fill(line, 120, subsequent_indent='+ ', break_long_words=False, break_on_hyphens=False)


def _number(value: float) -> str:
    return repr(float(value))


def _nodes(prefix: str, count: int) -> list[str]:
    return [f'{prefix}{k + 1}' for k in range(count)]


def _open_resistor(node: str) -> str:
    return f'R{node} {node} 0 {OPEN:g}'


def _conductance(node: str) -> str:
    """1 S from `node` to ground."""
    return f'G{node} {node} 0 {node} 0 1'


def _currents(node: str, sources: list[str], gains: np.ndarray) -> list[str]:
    """Currents into `node`, in proportion to the voltages of the `sources`."""
    return [f'G{node}_{source} 0 {node} {source} 0 {_number(gain)}'
            for source, gain in zip(sources, gains, strict=True) if gain]


# Linear models


def _linear_subcircuit(model: LTIModel | SecondOrderModel, kind: str | None, reference: np.ndarray | None,
                       ) -> Subcircuit:
    """A network with ports of this `kind`, or else a block of signals. Its pins carry absolute values."""
    A, B, C, D = _explicit_realization(model)
    outputs, inputs = D.shape
    u0, y0 = operating_point_of(model) or (np.zeros(inputs), np.zeros(outputs))
    if reference is not None:  # The circuit works with waves in volts, which are sqrt(R) times the power waves.
        roots = np.sqrt(reference)
        B = B / roots
        C = roots[:, None] * C
        D = roots[:, None] * D / roots
        u0 = roots * u0
        y0 = roots * y0

    if kind is None:
        pins = _nodes('u', inputs) + _nodes('y', outputs)
        elements = [f'Ey{k} y{k} 0 s{k} 0 1' for k in range(1, outputs + 1)]
        meaning = 'Signals are voltages'
    else:
        pins = _nodes('p', inputs)
        elements = _ports(kind, reference, count=inputs)
        meaning = f'{kind} parameters; each port is'
    comments = [f'A linear model with {len(A)} states. {meaning} against node 0. It makes no noise.']
    if reference is not None:
        comments += textwrap.wrap(f'The reference is {format_reference(reference)}.', 110)

    input_elements, input_nodes = _delayed_deviations(u0, delay_of(model))
    realization, rates = _decoupled(Realization(A, B, C, D))
    elements += input_elements + _state_equations(realization, rates, input_nodes)
    elements += [f'Is{k} 0 s{k} {_number(offset)}' for k, offset in enumerate(y0, start=1) if offset]

    # A network gets no such lines: the circuit around it sets its operating point, as it would for a capacitor.
    if kind is None and _has_integrator(A):
        comments.append('It integrates, so a constant input gives no steady state. The .ic lines start it at rest.')
        elements += [f'.ic V({x})=0' for x in _nodes('x', len(A))]
    return Subcircuit(pins, comments, elements)


def _explicit_realization(model: LTIModel | SecondOrderModel) -> Realization:
    if model.sampling_time:
        raise LSMMError('A model in discrete time has no netlist; fit one in continuous time to its response, or save '
                        'it as .mat.')
    A, B, C, D, _ = state_space_matrices(model)
    states = 2 * model.order if isinstance(model, SecondOrderModel) else model.order
    if len(A) < states:
        raise LSMMError('A model with a singular E has no netlist; reduce it with LSMMReductor first.')
    return Realization(A, B, C, D)


def _has_integrator(A: np.ndarray) -> bool:
    """Whether A is singular to rounding. Its poles would not show that, as rounding splits a multiple one widely."""
    balanced, _ = balance(A)
    return bool(np.linalg.cond(balanced) > 1 / ROUNDING)


def _decoupled(realization: Realization) -> tuple[Realization, np.ndarray]:
    """A realization with a block diagonal A and states of about the input's size, and the rate of each state.

    A full A would take one source for each pair of states.
    """
    balanced, scale = balance(realization.A)
    size = np.abs(balanced).max() or 1
    schur_form, schur_vectors = spla.schur(balanced / size)
    block_form, V, block_sizes, poles = mb03rd(len(balanced), schur_form, schur_vectors, pmax=COUPLING)
    A = size * block_form
    B = np.linalg.solve(V, realization.B / scale[:, None])
    C = realization.C * scale @ V

    rates = size * np.abs(poles)
    is_integrator = rates <= ROUNDING * size
    rates[is_integrator] = rates[~is_integrator].min(initial=size)  # It has no rate of its own.

    for block in np.split(np.arange(len(A)), np.cumsum(block_sizes)[:-1]):
        square = np.ix_(block, block)
        peaks = _state_peaks(A[square], B[block], rates[block])
        A[square] *= peaks / peaks[:, None]
        B[block] /= peaks[:, None]
        C[:, block] *= peaks
    return Realization(A, B, C, realization.D), rates


def _state_peaks(A: np.ndarray, B: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """About how large each state of one block gets under inputs of size 1, from a few points near its resonances."""
    points = np.unique(rates)[:8] * (1j + 0.01)
    states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
    peaks = np.abs(states).max(axis=(0, 2))
    if not peaks.any():
        return np.ones(len(A))
    return np.maximum(peaks, peaks.max() / COUPLING)


def _state_equations(realization: Realization, rates: np.ndarray, inputs: list[str]) -> list[str]:
    """The elements from the nodes `inputs` through the states x to the sums s."""
    A, B, C, D = realization
    states = _nodes('x', len(A))
    elements = []
    for x, row, rate in zip(states, np.hstack([A, B]), rates, strict=True):
        elements += [f'C{x} {x} 0 {_number(1 / rate)}', _open_resistor(x), *_currents(x, states + inputs, row / rate)]
    for s, row in zip(_nodes('s', len(C)), np.hstack([C, D]), strict=True):
        elements += [_conductance(s), _open_resistor(s), *_currents(s, states + inputs, row)]
    return elements


def _delayed_deviations(u0: np.ndarray, delays: np.ndarray | None) -> tuple[list[str], list[str]]:
    """The elements that make u(t - delay) - u0 from the nodes u, and the nodes that carry the result."""
    elements = []
    nodes = []
    for k, offset in enumerate(u0, start=1):
        node = f'u{k}'
        elements.append(_open_resistor(node))
        if offset:
            elements.append(f'Vd{k} {node} d{k} {_number(offset)}')
            node = f'd{k}'
        if delays is not None and delays[k - 1]:  # A lossless line, whose matched end reflects nothing.
            elements += [f'Et{k} t{k} 0 {node} 0 1', f'Tw{k} t{k} 0 w{k} 0 Z0=1 TD={_number(delays[k - 1])}',
                         _conductance(f'w{k}'), _open_resistor(f'w{k}')]
            node = f'w{k}'
        nodes.append(node)
    return elements, nodes


def _ports(kind: str, reference: np.ndarray | None, count: int) -> list[str]:
    """The elements that join each pin p to the model's input u and output s."""
    elements = []
    for k in range(1, count + 1):
        elements.append(_open_resistor(f'p{k}'))
        if kind == 'Y':  # u is the port's voltage, and s its current.
            elements += [f'Eu{k} u{k} 0 p{k} 0 1', f'Gp{k} p{k} 0 s{k} 0 1']
        elif kind == 'Z':  # u is the current, which a source of 0 V measures, and s the voltage.
            elements += [f'Vp{k} p{k} e{k} 0', f'Ep{k} e{k} 0 s{k} 0 1', f'Hu{k} u{k} 0 Vp{k} 1']
        else:  # u and s are the incoming and outgoing waves. The voltage is u + s, and the current (u - s) / R.
            assert reference is not None
            elements += [f'Eu{k} u{k} 0 p{k} s{k} 1', f'Gp{k} p{k} 0 u{k} s{k} {_number(1 / reference[k - 1])}']
    return elements


# Polynomial models


def _polynomial_subcircuit(model: InstationaryModel) -> Subcircuit:
    """It is built from behavioural sources. Its transients begin at the model's initial state."""
    _, box = without_box(model)
    if box is not None:
        raise LSMMError('A model with parameters has no netlist; reduce it at one value, with mu=.')
    parts = polynomial_parts(model)
    assert parts is not None
    dynamics, output = parts
    order = model.order
    if not isinstance(dynamics, PolynomialField):  # They are the pair (F, G).
        dynamics = PolynomialField(exponents=np.eye(order + model.dim_input, dtype=int),
                                   coefficients=np.hstack(dynamics), input_offset=np.zeros(model.dim_input), rate=1,
                                   radius=HUGE)
    inputs = _nodes('u', model.dim_input)
    outputs = _nodes('y', model.dim_output)
    initial_state = model.initial_data.as_range_array().to_numpy()[:, 0]

    elements = [_open_resistor(u) for u in inputs]
    elements += _polynomial_dynamics(dynamics, initial_state, equilibrium=output.center[:order])
    arguments = _nodes('z', len(output.center))
    for z, node, center in zip(arguments, _nodes('x', order) + inputs, output.center, strict=False):
        elements.append(_voltage(z, f'V({node}) - ({_number(center)})'))
    for y, coefficients, y0 in zip(outputs, output.coefficients, output.offset, strict=True):
        elements.append(_voltage(y, f'{_polynomial(output.exponents, coefficients, arguments)} + ({_number(y0)})'))
    comments = [f'A polynomial model with {order} states. Signals are voltages against node 0. It makes no noise.',
                'Without the .ic lines, a transient begins at the operating point.']
    return Subcircuit(inputs + outputs, comments, elements)


def _polynomial_dynamics(field: PolynomialField, initial_state: np.ndarray, equilibrium: np.ndarray) -> list[str]:
    """The elements from the pins u to the states x."""
    states = _nodes('x', len(initial_state))
    deviations = _nodes('d', len(field.input_offset))
    elements = [_voltage(f'd{k}', f'V(u{k}) - ({_number(u0)})') for k, u0 in enumerate(field.input_offset, start=1)]

    _, jacobian = field.linearize(equilibrium, field.input_offset)
    rates = np.abs(jacobian).max(axis=1)
    rates[rates == 0] = rates[rates > 0].min(initial=field.rate)

    has_wall = field.radius < np.sqrt(HUGE)
    bounded_states = states[len(field.integrator_range):] if has_wall else []
    if bounded_states:
        squared_norm = ' + '.join(f'V({x})*V({x})' for x in bounded_states)
        elements.append(_voltage('r', f'({squared_norm}) / {_number(field.radius**2)}'))

    for x, coefficients, rate, start in zip(states, field.coefficients, rates, initial_state, strict=True):
        current = _polynomial(field.exponents, coefficients / rate, states + deviations)
        if x in bounded_states:
            current += f' - {_number(field.rate / rate)}*V({x})' + '*V(r)' * WALL
        elements += [f'C{x} {x} 0 {_number(1 / rate)} IC={_number(start)}', _open_resistor(x),
                     f'G{x} 0 {x} VALUE={{{current}}}', f'.ic V({x})={_number(start)}']
    return elements


def _voltage(node: str, expression: str) -> str:
    """Simulators share this spelling. For a B source, Xyce needs braces, and LTspice objects to them."""
    return f'E{node} {node} 0 VALUE={{{expression}}}'


def _polynomial(exponents: np.ndarray, coefficients: np.ndarray, nodes: list[str]) -> str:
    """Written with products alone, since the power operators of the simulators differ for negative numbers."""
    terms = ['0']
    for powers, coefficient in zip(exponents, coefficients, strict=True):
        if coefficient:
            sign = '-' if coefficient < 0 else '+'
            factors = ''.join(f'*V({node})' * power for node, power in zip(nodes, powers, strict=True))
            terms.append(f'{sign} {_number(abs(coefficient))}{factors}')
    return ' '.join(terms)
