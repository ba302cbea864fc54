"""Linear or polynomial dynamics with a polynomial output, as a stock pyMOR model."""

from typing import Any, TypeAlias

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.operators.constructions import IdentityOperator, LinearInputOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.algebra.polynomials import power_products
from pymor_lsmm.models.dynamics import PolynomialEulerTimeStepper, PolynomialField
from pymor_lsmm.models.feedthrough import instationary_model
from pymor_lsmm.models.parametric import Box, ParametricOperator, substitute_last_variables

PolynomialDynamics: TypeAlias = tuple[np.ndarray, np.ndarray] | PolynomialField
"""(F, G) if they are linear."""


class PolynomialOperator(Operator):
    """The map x -> offset + sum_k coefficients[:, k] prod_j (x_j - center_j)^exponents[k, j].

    Parameters
    ----------
    exponents
        Integers in shape (monomials, states).
    coefficients
        In shape (outputs, monomials).
    center, offset
        The state and the output at the equilibrium.
    dim_input
        The number of last variables that are not states but the parameter `input`.
    """

    linear = False
    dim_input = 0  # For stored pickles.

    def __init__(self, exponents: np.ndarray, coefficients: np.ndarray, center: np.ndarray, offset: np.ndarray,
                 solver: Solver | None = None, name: str | None = None, dim_input: int = 0) -> None:
        self.exponents = exponents
        self.center = center
        self.offset = offset
        self.coefficients = np.ascontiguousarray(coefficients)  # The layout decides how products are rounded.
        self.solver = solver
        self.name = name
        self.dim_input = dim_input
        if dim_input:
            self.parameters_own = {'input': dim_input}
        self.source = NumpyVectorSpace(exponents.shape[1] - dim_input)
        self.range = NumpyVectorSpace(len(coefficients))

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max())

    def _monomials(self, exponents: np.ndarray, X: np.ndarray) -> np.ndarray:
        shifted = X - self.center[:, None]
        powers = [np.ones_like(shifted)]
        for _ in range(exponents.max()):
            powers.append(powers[-1] * shifted)
        return power_products(exponents, np.array(powers))

    def values(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The outputs at the columns of `X`, and of `U` if they depend on it."""
        width = max(2**22 // len(self.exponents), 1)
        blocks = np.split(np.vstack([X, U]), range(width, X.shape[1], width), axis=1)
        values = [self.coefficients @ self._monomials(self.exponents, Z) for Z in blocks]
        return np.hstack(values) + self.offset[:, None]

    def with_last_inputs(self, values: np.ndarray) -> 'PolynomialOperator':
        """With these `values` in place of the last inputs, whose centers are zero."""
        exponents, coefficients = substitute_last_variables(self.exponents, self.coefficients, values)
        return self.with_(exponents=exponents, coefficients=coefficients, center=self.center[:-len(values)],
                          dim_input=self.dim_input - len(values))

    def _inputs(self, mu: Mu, count: int) -> np.ndarray:
        u = mu['input'] if self.dim_input else np.zeros(0)
        return np.tile(u[:, None], count)

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        return self.range.make_array(self.values(U.to_numpy(), self._inputs(mu, len(U))))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        assert U in self.source
        assert len(U) == 1
        Z = np.vstack([U.to_numpy(), self._inputs(mu, 1)])
        columns = []
        for variable in np.eye(self.source.dim, len(Z), dtype=int):
            factors = self.exponents @ variable
            lowered = (self.exponents - variable).clip(0)
            columns.append((self.coefficients * factors) @ self._monomials(lowered, Z))
        return NumpyMatrixOperator(np.hstack(columns))


def polynomial_model(dynamics: PolynomialDynamics, output: PolynomialOperator, start: np.ndarray | None = None,
                     box: Box | None = None, **options: Any) -> InstationaryModel:
    """The model with the output `output` and these dynamics, which may be (F, G).

    It starts at `start`, or else at the center of `output`. `options` are `T`, `time_stepper` and further
    arguments of `InstationaryModel`. With a `box`, the last inputs of both stand for its parameters.
    """
    if isinstance(dynamics, PolynomialField):
        options |= {'operator': dynamics, 'rhs': None}
        if type(options['time_stepper']) in (ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper):
            # pyMOR's midpoint rule takes only linear operators.
            options['time_stepper'] = PolynomialEulerTimeStepper(options['time_stepper'].nt)
    else:
        F, G = (np.array(matrix, order='C') for matrix in dynamics)
        options |= {'operator': NumpyMatrixOperator(-F), 'rhs': LinearInputOperator(NumpyMatrixOperator(G))}
    if start is None:
        start = output.center[:output.source.dim]
    initial_data = output.source.from_numpy(start[:, None].copy())
    if box is not None:
        options['operator'] = ParametricOperator(dynamics, box)
        output = ParametricOperator(output, box) if output.dim_input else output
    return instationary_model(output, initial_data=initial_data, **options)


def polynomial_parts(model: Model) -> tuple[PolynomialDynamics, PolynomialOperator] | None:
    """The dynamics and the output, if `model` has the form that :func:`polynomial_model` builds."""
    if not (isinstance(model, InstationaryModel) and isinstance(model.output_functional, PolynomialOperator)
            and isinstance(model.mass, IdentityOperator)):
        return None
    if isinstance(model.operator, PolynomialField) and isinstance(model.rhs, ZeroOperator):
        return model.operator, model.output_functional
    if isinstance(model.rhs, LinearInputOperator) and _is_dense(model.operator) and _is_dense(model.rhs.B):
        return (-model.operator.matrix, model.rhs.B.matrix), model.output_functional
    return None


def _is_dense(operator: Operator) -> bool:
    return isinstance(operator, NumpyMatrixOperator) and not operator.sparse


def without_box(model: Model) -> tuple[Model, Box | None]:
    """A model with the scaled parameters as its last inputs, and their box, if it was built with one."""
    field = getattr(model, 'operator', None)
    if not isinstance(field, ParametricOperator):
        return model, None
    output = model.output_functional
    if isinstance(output, ParametricOperator):
        output = output.operator
    return model.with_(operator=field.operator, output_functional=output), field.box
