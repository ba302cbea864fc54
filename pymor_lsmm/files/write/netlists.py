"""SPICE subcircuits of reduced models.

Each state is the voltage on a capacitor of 1 / rate farad, for a rate that is typical of that state. So all
conductances are near 1 S on any time scale. Linear models take only R, C, V and linear controlled sources.
"""

import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.linalg as spla
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel
from slycot import mb03rd

from pymor_lsmm.algebra.dense import balance, equilibrate
from pymor_lsmm.algebra.rounding import CHAINED, HUGE, ROUNDING
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.models.dynamics import WALL, PolynomialField
from pymor_lsmm.models.polynomial import PolynomialDynamics, PolynomialOperator

SUFFIXES = '.cir', '.ckt', '.inc', '.lib', '.mod', '.net', '.sp', '.spi', '.spice', '.sub', '.subckt'

MAX_ORDER = 2000

COUPLING = 1e4
"""The largest entry of a change of coordinates that parts two poles. Any others stay in one block."""

OPEN = 1e15
"""In ohms, for a node that would have no path to ground."""


def _number(value: float) -> str:
    return repr(float(value))


def _names(prefix: str, count: int) -> list[str]:
    return [f'{prefix}{k + 1}' for k in range(count)]


def subcircuit(path: Path, pins: list[str], summary: str, elements: Iterable[str]) -> str:
    """Its name is that of the file, with an underscore for all but letters and digits."""
    name = re.sub(r'[^A-Za-z0-9]', '_', path.stem)[:60]
    name = name if name[:1].isalpha() else f'model_{name}'
    lines = [' '.join(['.subckt', name, *pins]), *elements, f'.ends {name}']
    return f'* {summary}\n' + ''.join(textwrap.fill(line, 120, subsequent_indent='+ ', break_long_words=False,
                                                    break_on_hyphens=False) + '\n' for line in lines)


def _explicit(model: LTIModel | SecondOrderModel) -> tuple[np.ndarray, ...]:
    if model.sampling_time:
        raise LSMMError('A model in discrete time has no netlist; fit one in continuous time to its response, or save '
                        'it as .mat.')
    if model.order > MAX_ORDER:
        raise LSMMError(f'A netlist is limited to {MAX_ORDER} states; reduce the model first.')
    matrices = (model.to_lti() if isinstance(model, SecondOrderModel) else model).to_abcde_matrices('dense')
    given = {name: finite_array(M, name) for name, M in zip('ABCDE', matrices, strict=True) if M is not None}
    A, B, C = (given[name] for name in 'ABC')
    if (E := given.get('E')) is not None:
        left, right = equilibrate(np.abs(E))
        if np.linalg.cond(left[:, None] * E * right) > 1 / CHAINED:
            raise LSMMError('A model with a singular E has no netlist; reduce it with LSMMReductor first.')
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return A, B, C, given.get('D', np.zeros((len(C), B.shape[1])))


def _decoupled(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    """(A, B, C) with a block diagonal A and states of about the input's size, and the rate of each state."""
    A, scale = balance(A)
    size = np.abs(A).max() or 1
    T, Z = spla.schur(A / size)
    T, V, sizes, poles = mb03rd(len(A), T, Z, pmax=COUPLING)
    A, B, C = size * T, np.linalg.solve(V, B / scale[:, None]), C * scale @ V
    rates = size * np.abs(poles)
    rates = np.where(rates > ROUNDING * size, rates, rates[rates > ROUNDING * size].min(initial=size))
    for block in np.split(np.arange(len(A)), np.cumsum(sizes)[:-1]):
        points = np.unique(rates[block]) * (1j + 0.01)
        peaks = np.abs(np.linalg.solve(points[:8, None, None] * np.eye(len(block)) - A[np.ix_(block, block)],
                                       B[None, block])).max(axis=(0, 2))
        peaks = np.maximum(peaks, peaks.max() / COUPLING) if peaks.any() else peaks + 1
        A[np.ix_(block, block)] *= peaks / peaks[:, None]
        B[block], C[:, block] = B[block] / peaks[:, None], C[:, block] * peaks
    return A, B, C, rates


def _currents(node: str, sources: list[str], gains: np.ndarray) -> Iterator[str]:
    """Into `node`, in proportion to the voltages of the `sources`."""
    return (f'G{node}_{source} 0 {node} {source} 0 {_number(gain)}' for source, gain in zip(sources, gains, strict=True)
            if gain)


def _terminals(kind: str | None, reference: np.ndarray | None, inputs: int, outputs: int) -> Iterator[str]:
    """From the pins to the nodes u, and from the nodes s to the pins."""
    if kind is None:
        yield from (f'R{u} {u} 0 {OPEN:g}' for u in _names('u', inputs))
        yield from (f'Ey{k} y{k} 0 s{k} 0 1' for k in range(1, outputs + 1))
        return
    for k in range(1, inputs + 1):
        yield f'Ru{k} u{k} 0 1'
        if kind == 'Y':
            yield from (f'Eu{k} u{k} 0 p{k} 0 1', f'Gp{k} p{k} 0 s{k} 0 1', f'Rp{k} p{k} 0 {OPEN:g}')
        elif kind == 'Z':
            yield from (f'Vp{k} p{k} e{k} 0', f'Ep{k} e{k} 0 s{k} 0 1', f'Hu{k} u{k} 0 Vp{k} 1')
        elif reference is not None:  # The voltage is the sum of the waves u and s, and the current their difference.
            yield from (f'Rp{k} p{k} e{k} {_number(reference[k - 1])}', f'Ep{k} e{k} 0 s{k} 0 2',
                        f'Eu{k} u{k} 0 p{k} s{k} 1')


def linear_netlist(path: Path, model: LTIModel | SecondOrderModel, kind: str | None, reference: np.ndarray | None,
                   ) -> str:
    """As a block of signals, or with ports of this `kind`."""
    A, B, C, D = _explicit(model)
    if reference is not None:
        roots = np.sqrt(reference)
        B, C, D = B / roots, roots[:, None] * C, roots[:, None] * D / roots
    A, B, C, rates = _decoupled(A, B, C)
    states, inputs = _names('x', len(A)), _names('u', B.shape[1])
    elements = [*_terminals(kind, reference, len(inputs), len(C))]
    for k, (x, row) in enumerate(zip(states, np.hstack([A, B]) / rates[:, None], strict=True)):
        leak = max(-row[k], 0)
        row[k] += leak
        elements += [f'C{x} {x} 0 {_number(1 / rates[k])}', f'R{x} {x} 0 {_number(1 / max(leak, 1 / OPEN))}',
                     *_currents(x, states + inputs, row)]
    for s, row in zip(_names('s', len(C)), np.hstack([C, D]), strict=True):
        elements += [f'R{s} {s} 0 1', *_currents(s, states + inputs, row)]
    meaning = 'Signals are voltages' if kind is None else f'{kind} parameters; each port is'
    return subcircuit(path, inputs + _names('y', len(C)) if kind is None else _names('p', len(C)),
                      f'A linear model with {len(A)} states. {meaning} against node 0.', elements)


def _polynomial(exponents: np.ndarray, coefficients: np.ndarray, nodes: list[str]) -> str:
    """By products alone, as the power operators of the SPICEs differ for negative numbers."""
    terms = [f'{"-" if factor < 0 else "+"} {_number(abs(factor))}'
             + ''.join(f'*V({node})' * power for node, power in zip(nodes, powers, strict=True))
             for powers, factor in zip(exponents, coefficients, strict=True) if factor]
    return ' '.join(['0', *terms])


def polynomial_netlist(path: Path, model: InstationaryModel, dynamics: PolynomialDynamics, output: PolynomialOperator,
                       ) -> str:
    """With behavioural sources. Its transients begin at the model's initial state."""
    order, count = model.order, model.dim_input
    if not isinstance(dynamics, PolynomialField):
        dynamics = PolynomialField(np.eye(order + count, dtype=int), np.hstack(dynamics), np.zeros(count), 1, HUGE)
    states, outputs = _names('x', order), _names('y', model.dim_output)
    inputs, shifted = _names('u', count), _names('d', count)
    start = model.initial_data.as_range_array().to_numpy()[:, 0]
    rates = np.abs(dynamics.linearize(output.center[:order], dynamics.input_offset)[1]).max(axis=1)
    rates = np.where(rates > 0, rates, rates[rates > 0].min(initial=dynamics.rate))
    walled = states[len(dynamics.integrator_range):] if dynamics.radius < np.sqrt(HUGE) else []
    elements = [f'R{u} {u} 0 {OPEN:g}' for u in inputs]
    elements += [f'B{d} {d} 0 V = V({u}) - ({_number(u0)})'
                 for d, u, u0 in zip(shifted, inputs, dynamics.input_offset, strict=True)]
    if walled:
        elements.append(f'Bw w 0 V = ({" + ".join(f"V({x})*V({x})" for x in walled)}) / {_number(dynamics.radius**2)}')
    for x, row, rate, value in zip(states, dynamics.coefficients, rates, start, strict=True):
        wall = f' - {_number(dynamics.rate / rate)}*V({x})' + '*V(w)' * WALL if x in walled else ''
        elements += [f'C{x} {x} 0 {_number(1 / rate)} IC={_number(value)}', f'R{x} {x} 0 {OPEN:g}',
                     f'B{x} 0 {x} I = {_polynomial(dynamics.exponents, row / rate, states + shifted)}{wall}',
                     f'.ic V({x})={_number(value)}']
    arguments = _names('z', len(output.center))
    elements += [f'B{z} {z} 0 V = V({node}) - ({_number(center)})'
                 for z, node, center in zip(arguments, states + inputs, output.center, strict=False)]
    elements += [f'B{y} {y} 0 V = {_polynomial(output.exponents, row, arguments)} + ({_number(y0)})'
                 for y, row, y0 in zip(outputs, output.coefficients, output.offset, strict=True)]
    return subcircuit(path, inputs + outputs, f'A polynomial model with {order} states. Signals are voltages against '
                      'node 0.\n* Without the .ic lines, a transient begins at the operating point.', elements)
