"""Which terms a pyMOR model has, their Galerkin projection, and the way back to a model of the same class."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.projection import project
from pymor.algorithms.simplify import expand
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.operators.constructions import LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.response.adapters import time_options
from pymor_lsmm.structured.snapshots import compressed
from pymor_lsmm.structured.starts import dynamics_terms, placed, port_hamiltonian_terms
from pymor_lsmm.structured.terms import Coefficient, Term

Parts = dict[str, list[tuple[Coefficient, Operator]]]
"""For each operator of a model, its coefficients and constant operators."""

POWERS = {'first': {'E': 1, 'A': 0, 'B': 0, 'C': 0}, 'second': {'M': 2, 'E': 1, 'K': 0, 'B': 0, 'Cp': 0, 'Cv': 1}}


def powers_of(fom: StateSpaceModel) -> dict[str, int]:
    """The operators, the mass first, and the power of s that goes with each."""
    return POWERS['second' if isinstance(fom, SecondOrderModel) else 'first']


def affine_parts(fom: StateSpaceModel, mu: Mu | None) -> Parts:
    """At `mu`, or for all parameter values if that is `None`."""
    def split(operator: Operator, name: str) -> list[tuple[Coefficient, Operator]]:
        if mu is not None or not operator.parametric:
            return [(1.0, operator.assemble(mu))]
        operator = operator if isinstance(operator, LincombOperator) else expand(operator)
        if not isinstance(operator, LincombOperator):
            raise LSMMError(f'{name} is not an affine function of the parameters; make it a LincombOperator, if need '
                            'be by empirical interpolation (pymor.algorithms.ei), or pass mu=.')
        parts = [(outer if inner == 1.0 else outer * inner, part) for outer, summand in
                 zip(operator.coefficients, operator.operators, strict=True) for inner, part in split(summand, name)]
        fixed = [(value, part) for value, part in parts if not getattr(value, 'parametric', False)]
        constant = [(1.0, LincombOperator([part for _, part in fixed], [value for value, _ in fixed]).assemble())
                    for _ in fixed[:1]]
        return constant + [pair for pair in parts if getattr(pair[0], 'parametric', False)]

    return {name: split(getattr(fom, name), name) for name in powers_of(fom)}


def projected_model(fom: StateSpaceModel, parts: Parts, V: VectorArray) -> StateSpaceModel:
    """The Galerkin projection of an affine model on `V`."""
    def operator(name: str) -> Operator:
        return LincombOperator([project(part, None if name[0] == 'C' else V, None if name == 'B' else V)
                                for _, part in parts[name]], [theta for theta, _ in parts[name]])

    kind = SecondOrderModel if isinstance(fom, SecondOrderModel) else LTIModel
    absent = {'Cv'} if isinstance(getattr(fom, 'Cv', None), ZeroOperator) else set()
    return kind(**{name: operator(name) for name in parts.keys() - absent}, D=fom.D, name=fom.name)


def _basis(snapshots: VectorArray, mass: Operator, stiffness: Operator, order: int) -> VectorArray:
    """The principal vectors, filled up if need be. They are orthonormal for `mass`, and decouple `stiffness`."""
    V = compressed(snapshots, mass, order)[0]
    V = V * (1 / V.norm())
    if len(V) < order:
        V.append(V.space.from_numpy(np.random.default_rng(0).standard_normal((V.dim, order - len(V)))))
    for _ in range(2):
        M, K = (operator.apply2(V, V) for operator in (mass, stiffness))
        try:
            V = V.lincomb(spla.eigh((K + K.T) / 2, (M + M.T) / 2)[1])
        except np.linalg.LinAlgError as error:
            raise LSMMError('The mass matrix is not positive definite on the states that the input excites; lower the '
                            'order, or use LSMMReductor.') from error
    return V


def projected_terms(fom: StateSpaceModel, parts: Parts, mu: Mu, snapshots: VectorArray, order: int,
                    D: np.ndarray) -> list[Term]:
    """The Galerkin projection onto the leading `order` vectors of `snapshots`. `mu` is a typical parameter value."""
    if isinstance(fom, PHLTIModel):
        A, B, C, E, Q = (getattr(fom, name).assemble(mu) for name in 'ABCEQ')
        V = _basis(snapshots, Q.H @ E, Q.H @ A, order)
        W = Q.apply(V)
        return port_hamiltonian_terms(np.block([[-A.apply2(W, V), B.apply_adjoint(W).to_numpy().T],
                                                [-C.apply(V).to_numpy(), D]]), order)
    powers, size = powers_of(fom), order + max(D.shape)
    mass, stiffness = ('M', 'K') if 'M' in powers else ('E', 'A')
    V = _basis(snapshots, getattr(fom, mass).assemble(mu), getattr(fom, stiffness).assemble(mu), order)
    terms, ports = [], {name: [(theta, operator.apply_adjoint(V).to_numpy().T if name == 'B' else
                                operator.apply(V).to_numpy()) for theta, operator in parts[name]]
                        for name in powers if name[0] in 'BC'}
    for name in (name for name in powers if name not in ports):
        for theta, operator in parts[name]:
            matrix = operator.apply2(V, V) * (-1 if name == 'A' else 1)
            if name == mass and not getattr(fom, mass).parametric and np.allclose(matrix, np.eye(order)):
                terms.append(Term(name, 'plain', placed(np.eye(order), (size, size)),
                                  np.zeros((size, size), dtype=bool), powers[name]))
            else:
                terms += dynamics_terms(name, matrix, size, powers[name], theta)
    ties = _collocation({name: parts[name] for name in ports})
    for name, summands in ports.items():
        for theta, matrix in summands if name == 'B' or ties is None else ():
            # An input or output that a summand does not touch stays zero in it.
            used = np.abs(matrix).any(axis=int(name != 'B'), keepdims=True) & np.ones(matrix.shape, dtype=bool)
            corner, sign = ((0, order), 1) if name == 'B' else ((order, 0), -1)
            terms.append(Term(name, 'skew' if ties else 'plain', placed(sign * matrix, (size, size), *corner),
                              placed(used, (size, size), *corner), powers[name], theta, ties or (1.0,)))
    return terms


def _collocation(ports: Parts) -> tuple[float, ...] | None:
    """The coefficients of c with C(s) = c(s) B^T, highest power first; `None` if there are none.

    C(s) is C, or Cp + s Cv. Ports that depend on parameters do not count. Rounding makes a factor such as 1 exact.
    """
    if any(len(summands) > 1 or summands[0][0] != 1.0 for summands in ports.values()):
        return None
    inputs, *outputs = (summands[0][1] for summands in ports.values())
    B, rows = inputs.as_range_array(), [C.as_source_array() for C in outputs]
    if len(rows[0]) != len(B) or not B.norm().any():
        return None
    factors = [float(B.pairwise_inner(C).sum().real / B.norm2().sum()) for C in rows]
    tied = all(np.linalg.norm((C - B * c).norm()) <= CHAINED * np.linalg.norm(C.norm())
               for C, c in zip(rows, factors, strict=True))
    return tuple(float(f'{c:.14g}') for c in factors[::-1]) if tied else None


def model_of(fom: StateSpaceModel, terms: Sequence[Term], order: int,
             D: np.ndarray | Operator) -> LTIModel | SecondOrderModel:
    """The reduced model in the class of `fom`. `D` is a matrix or an operator."""
    outputs, inputs = fom.dim_output, fom.dim_input
    options = {'name': f'{fom.name}_reduced'} if isinstance(fom, SecondOrderModel) else time_options(fom)
    x, u, y = slice(order), slice(order, order + inputs), slice(order, order + outputs)
    if isinstance(fom, PHLTIModel):
        skew, loss = terms[1].matrix, terms[2].matrix
        ports = [-loss[x, u], loss[u, u], -skew[u, u]] if D.any() else [None] * 3
        return PHLTIModel.from_matrices(*(block if block is None else block.copy() for block in (
            -skew[x, x], loss[x, x], skew[x, u], *ports)), **options)

    def operator(role: str) -> Operator | None:
        summands = [(term.coefficient, {'A': -term.matrix[x, x], 'B': term.matrix[x, u], 'C': -term.matrix[y, x]}.get(
            role[0], term.matrix[x, x])) for term in terms if term.role == role]
        if role[0] == 'C':
            summands += [(1.0, term.output[-1 - powers_of(fom)[role]] * term.matrix[x, u].T)
                         for term in terms if term.role == 'B' and term.kind == 'skew']
        if any(getattr(theta, 'parametric', False) for theta, _ in summands):
            return LincombOperator([NumpyMatrixOperator(matrix.copy()) for _, matrix in summands],
                                   [theta for theta, _ in summands])
        matrix = sum((theta * matrix for theta, matrix in summands), 0 if summands else np.zeros((order, order)))
        return None if role == 'Cv' and not np.any(matrix) else NumpyMatrixOperator(matrix)

    D = D if isinstance(D, Operator) else NumpyMatrixOperator(D.copy()) if D.any() else None
    kind = SecondOrderModel if isinstance(fom, SecondOrderModel) else LTIModel
    return kind(**{role: operator(role) for role in powers_of(fom)}, D=D, **options)
