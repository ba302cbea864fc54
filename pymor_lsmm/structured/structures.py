"""From a pyMOR model to the terms of its Galerkin projection, and from fitted terms back to a model of that class.

The terms add up to a system matrix. For a first-order model that is [[s E - A, B], [-C, 0]].
"""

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
from pymor_lsmm.structured.conversions import dynamics_terms, placed, port_hamiltonian_terms
from pymor_lsmm.structured.snapshots import compressed
from pymor_lsmm.structured.terms import Coefficient, Term

Summand = tuple[Coefficient, Operator]
"""A coefficient theta(mu), and the constant operator that it multiplies."""

Parts = dict[str, list[Summand]]
"""The summands of each operator of a model, by the name of the operator."""

FIRST_ORDER_POWERS = {'E': 1, 'A': 0, 'B': 0, 'C': 0}
SECOND_ORDER_POWERS = {'M': 2, 'E': 1, 'K': 0, 'B': 0, 'Cp': 0, 'Cv': 1}
OUTPUTS = ('C', 'Cp', 'Cv')


def powers_of(fom: StateSpaceModel) -> dict[str, int]:
    """The names of the operators of `fom`, and the power of s that multiplies each."""
    return SECOND_ORDER_POWERS if isinstance(fom, SecondOrderModel) else FIRST_ORDER_POWERS


def affine_parts(fom: StateSpaceModel, mu: Mu | None) -> Parts:
    """The summands of the operators for all parameter values, or with a `mu` each operator there as one summand."""
    return {name: _summands(getattr(fom, name), name, mu) for name in powers_of(fom)}


def _summands(operator: Operator, name: str, mu: Mu | None) -> list[Summand]:
    """Flatten nested sums. The summands with constant coefficients are merged into one, which comes first."""
    if mu is not None or not operator.parametric:
        return [(1.0, operator.assemble(mu))]
    if not isinstance(operator, LincombOperator):
        operator = expand(operator)
    if not isinstance(operator, LincombOperator):
        raise LSMMError(f'{name} is not an affine function of the parameters; make it a LincombOperator, if need be by '
                        'empirical interpolation (pymor.algorithms.ei), or pass mu=.')
    constant: list[Summand] = []
    varying: list[Summand] = []
    for outer, summand in zip(operator.coefficients, operator.operators, strict=True):
        for inner, part in _summands(summand, name, mu):
            coefficient = outer if inner == 1.0 else outer * inner
            group = varying if _is_parametric(coefficient) else constant
            group.append((coefficient, part))
    if not constant:
        return varying
    coefficients, parts = zip(*constant, strict=True)
    return [(1.0, LincombOperator(parts, coefficients).assemble()), *varying]


def _is_parametric(coefficient: Coefficient) -> bool:
    return getattr(coefficient, 'parametric', False)


def projected_model(fom: StateSpaceModel, parts: Parts, V: VectorArray) -> StateSpaceModel:
    """The Galerkin projection of an affine model on `V`."""
    operators = {}
    for name, summands in parts.items():
        if name == 'Cv' and isinstance(fom.Cv, ZeroOperator):
            continue
        range_basis = None if name in OUTPUTS else V
        source_basis = None if name == 'B' else V
        operators[name] = LincombOperator([project(part, range_basis, source_basis) for _, part in summands],
                                          [coefficient for coefficient, _ in summands])
    model_class = SecondOrderModel if isinstance(fom, SecondOrderModel) else LTIModel
    return model_class(**operators, D=fom.D, name=fom.name)


def projected_terms(fom: StateSpaceModel, parts: Parts, mu: Mu, snapshots: VectorArray, order: int,
                    D: np.ndarray) -> list[Term]:
    """The Galerkin projection on the leading `order` vectors of `snapshots`. `mu` is a typical parameter value."""
    if isinstance(fom, PHLTIModel):
        return _projected_port_hamiltonian_terms(fom, mu, snapshots, order, D)
    mass, stiffness = ('M', 'K') if isinstance(fom, SecondOrderModel) else ('E', 'A')
    V = _modal_basis(snapshots, getattr(fom, mass).assemble(mu), getattr(fom, stiffness).assemble(mu), order)
    powers = powers_of(fom)
    size = order + max(D.shape)
    ports = {name: parts[name] for name in powers if name == 'B' or name in OUTPUTS}
    terms = []
    for name, power in powers.items():
        if name in ports:
            continue
        for coefficient, operator in parts[name]:
            matrix = -operator.apply2(V, V) if name == 'A' else operator.apply2(V, V)
            if name == mass and not getattr(fom, mass).parametric and np.allclose(matrix, np.eye(order)):
                nothing_free = np.zeros((size, size), dtype=bool)  # A constant mass can stay the identity.
                terms.append(Term(name, 'plain', placed(np.eye(order), (size, size)), nothing_free, power))
            else:
                terms += dynamics_terms(name, matrix, size, power, coefficient)
    return terms + _port_terms(ports, powers, V, size)


def _projected_port_hamiltonian_terms(fom: PHLTIModel, mu: Mu, snapshots: VectorArray, order: int, D: np.ndarray,
                                      ) -> list[Term]:
    """The Petrov-Galerkin projection with the test space Q V, which keeps the structure."""
    A, B, C, E, Q = (getattr(fom, name).assemble(mu) for name in 'ABCEQ')
    V = _modal_basis(snapshots, Q.H @ E, Q.H @ A, order)
    W = Q.apply(V)
    system_matrix = np.block([[-A.apply2(W, V), B.apply_adjoint(W).to_numpy().T],
                              [-C.apply(V).to_numpy(), D]])
    return port_hamiltonian_terms(system_matrix, order)


def _modal_basis(snapshots: VectorArray, mass: Operator, stiffness: Operator, order: int) -> VectorArray:
    """A basis of the leading `order` principal vectors that is orthonormal for `mass` and diagonalizes `stiffness`.

    If there are too few such vectors, random ones are added.
    """
    V, _ = compressed(snapshots, mass, order)
    V = V * (1 / V.norm())
    if len(V) < order:
        V.append(V.space.from_numpy(np.random.default_rng(0).standard_normal((V.dim, order - len(V)))))
    for _ in range(2):  # The second pass removes the rounding errors of the first.
        M = mass.apply2(V, V)
        K = stiffness.apply2(V, V)
        try:
            _, modes = spla.eigh((K + K.T) / 2, (M + M.T) / 2)
        except np.linalg.LinAlgError as error:
            raise LSMMError('The mass matrix is not positive definite on the states that the input excites; lower the '
                            'order, or use LSMMReductor.') from error
        V = V.lincomb(modes)
    return V


def _port_terms(ports: Parts, powers: dict[str, int], V: VectorArray, size: int) -> list[Term]:
    """The projected terms for B and the outputs. Collocated outputs get none, as the term for B stands for them."""
    order = len(V)
    shape = (size, size)
    output_factors = _collocation(ports)
    terms = []
    for coefficient, operator in ports['B']:
        B = operator.apply_adjoint(V).to_numpy().T
        free = np.broadcast_to(B.any(axis=0), B.shape)  # An input that a summand does not touch stays zero in it.
        terms.append(Term('B', 'skew' if output_factors else 'plain', placed(B, shape, column=order),
                          placed(free, shape, column=order), powers['B'], coefficient, output_factors or (1.0,)))
    if output_factors:
        return terms
    for name in OUTPUTS:
        for coefficient, operator in ports.get(name, []):
            C = operator.apply(V).to_numpy()
            free = np.broadcast_to(C.any(axis=1, keepdims=True), C.shape)
            terms.append(Term(name, 'plain', placed(-C, shape, row=order), placed(free, shape, row=order),
                              powers[name], coefficient, (1.0,)))
    return terms


def _collocation(ports: Parts) -> tuple[float, ...] | None:
    """The coefficients of the polynomial c with C(s) = c(s) B^T, highest power first, or `None` if there is none.

    C(s) is C, or Cp + s Cv. Ports that depend on parameters never count as collocated.
    """
    operators = []
    for (coefficient, operator), *further_summands in ports.values():
        if further_summands or coefficient != 1.0:
            return None
        operators.append(operator)
    B = operators[0].as_range_array()
    outputs = [operator.as_source_array() for operator in operators[1:]]
    if len(outputs[0]) != len(B) or not B.norm().any():
        return None
    factors = []
    for C in reversed(outputs):
        factor = float(B.pairwise_inner(C).sum().real / B.norm2().sum())
        if not np.linalg.norm((C - B * factor).norm()) <= CHAINED * np.linalg.norm(C.norm()):
            return None
        factors.append(float(f'{factor:.14g}'))  # Rounding makes a factor such as 1 exact.
    return tuple(factors)


def model_of(fom: StateSpaceModel, terms: Sequence[Term], order: int, D: np.ndarray | Operator,
             ) -> LTIModel | SecondOrderModel:
    """The reduced model with these `terms` and this feedthrough, in the class of `fom`."""
    if isinstance(fom, PHLTIModel):
        return _port_hamiltonian_model(fom, terms, order, has_feedthrough=bool(D.any()))
    operators = {name: _operator_of(fom, terms, order, name) for name in powers_of(fom)}
    if not isinstance(D, Operator):
        D = NumpyMatrixOperator(D.copy()) if D.any() else None
    if isinstance(fom, SecondOrderModel):
        return SecondOrderModel(**operators, D=D, name=f'{fom.name}_reduced')
    return LTIModel(**operators, D=D, **time_options(fom))


def _port_hamiltonian_model(fom: PHLTIModel, terms: Sequence[Term], order: int, *, has_feedthrough: bool) -> PHLTIModel:
    x = slice(order)
    u = slice(order, order + fom.dim_input)
    skew = terms[1].matrix
    loss = terms[2].matrix
    blocks = {'J': -skew[x, x], 'R': loss[x, x], 'G': skew[x, u]}
    if has_feedthrough:
        blocks |= {'P': -loss[x, u], 'S': loss[u, u], 'N': -skew[u, u]}
    return PHLTIModel.from_matrices(**{name: block.copy() for name, block in blocks.items()}, **time_options(fom))


def _operator_of(fom: StateSpaceModel, terms: Sequence[Term], order: int, name: str) -> Operator | None:
    """The reduced operator with this `name`, from its block in the system matrix. A Cv that vanishes is `None`."""
    x = slice(order)
    u = slice(order, order + fom.dim_input)
    y = slice(order, order + fom.dim_output)

    def block_of(term: Term) -> np.ndarray:
        if name == 'B':
            return term.matrix[x, u]
        if name in OUTPUTS:
            return -term.matrix[y, x]
        return -term.matrix[x, x] if name == 'A' else term.matrix[x, x]

    summands = [(term.coefficient, block_of(term)) for term in terms if term.role == name]
    if name in OUTPUTS:
        collocated = [term for term in terms if term.role == 'B' and term.kind == 'skew']
        power = powers_of(fom)[name]
        summands += [(1.0, term.output[-1 - power] * term.matrix[x, u].T) for term in collocated]
    if any(_is_parametric(coefficient) for coefficient, _ in summands):
        return LincombOperator([NumpyMatrixOperator(block.copy()) for _, block in summands],
                               [coefficient for coefficient, _ in summands])
    matrix = sum(coefficient * block for coefficient, block in summands) if summands else np.zeros((order, order))
    if name == 'Cv' and not np.any(matrix):
        return None
    return NumpyMatrixOperator(matrix)
