"""A nonlinear model as NumPy functions of the deviations from an equilibrium."""

from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import LinAlgError
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import (
    IdentityOperator,
    LinearInputOperator,
    NumpyConversionOperator,
    QuadraticFunctional,
    VectorArrayOperator,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.differences import (
    DifferenceJacobian,
    cache_blocks,
    dense_jacobian,
    directional_derivative,
    guarded,
    magnitudes,
)
from pymor_lsmm.errors import LSMMError, shaped_array
from pymor_lsmm.models.functions import VectorFieldOperator
from pymor_lsmm.moments.linear.adapters import check_time_invariant, parse_mu
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.matrices import columns_of, matrix_of


class EquilibriumError(LSMMError):
    """An operating point at which the model is not at rest."""


class Dynamics:
    """M x' = f(x, u), y = h(x), where x, u and y are measured from the equilibrium `x0`, `u0`, `y0`.

    Functions take and return one vector to a column, and give NaN outside their domain.
    """

    def __init__(self, model: Any, mu: Any = None, equilibrium: Any = None) -> None:
        if not isinstance(model, InstationaryModel):
            raise LSMMError(f'A {type(model).__name__} is not an InstationaryModel; build one with nonlinear_model, or '
                            'use LSMMReductor for a linear model.')
        check_time_invariant(model)
        if model.dim_input == 0:
            raise LSMMError("The model has no input; let its rhs or its operator depend on the parameter 'input'.")
        if any('input' in op.parameters for op in (model.mass, model.output_functional)):
            raise LSMMError("The model's mass or output depends on the input; let the input enter the dynamics only.")
        self.model, self.mu, self.space = model, parse_mu(model, mu), model.solution_space
        self.order, self.inputs, self.outputs = model.order, model.dim_input, model.dim_output
        self.x0, self.u0 = self._parse_equilibrium(equilibrium)
        self.mass_operator = model.mass.assemble(self.mu)
        self.mass_matrix = matrix_of(self.mass_operator, 'mass')
        self.differences = getattr(model.operator, 'differences', None) or DifferenceJacobian(self.order)
        linear_input = isinstance(model.rhs, LinearInputOperator)
        self._load = columns_of(model.rhs.B.assemble(self.mu)).to_numpy() if linear_input else None
        self.y0, self._rest = np.zeros(self.outputs), np.zeros(self.order)
        origin = np.zeros((self.order, 1))
        self.y0, self._rest = self.h(origin)[:, 0], self.f(origin, np.zeros((self.inputs, 1)))[:, 0]
        if not (np.isfinite(self._rest).all() and np.isfinite(self.y0).all()):
            raise self._no_equilibrium()

    def _parse_equilibrium(self, equilibrium: Any) -> tuple[np.ndarray, np.ndarray]:
        state, u0 = np.zeros(self.order) if equilibrium is None else equilibrium, np.zeros(self.inputs)
        if isinstance(state, tuple | list) and len(state) == 2 and (self.order != 2 or not np.isscalar(state[0])):
            state, u0 = state[0], shaped_array(state[1], 'The input of equilibrium', (self.inputs,))
        state = state.to_numpy() if isinstance(state, VectorArray) else state
        return shaped_array(state, 'The state of equilibrium', (self.order,)), u0

    def _no_equilibrium(self) -> EquilibriumError:
        where = 'the given equilibrium' if self.x0.any() or self.u0.any() else 'x = 0, u = 0'
        return EquilibriumError(f'The model is not at rest, or not defined, at {where}: the residual is '
                                f'{np.linalg.norm(self._rest):.6g} and the output {self.y0}. Pass a steady state as '
                                'equilibrium=x0 or equilibrium=(x0, u0).')

    def _apply(self, operator: Operator, X: np.ndarray, mu: Any) -> np.ndarray:
        return operator.apply(self.space.from_numpy(X), mu=mu).to_numpy()

    def _field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The model's right-hand side at absolute states and inputs."""
        operator, rhs = self.model.operator, self.model.rhs
        if isinstance(operator, VectorFieldOperator):
            values = operator.field(X, U)
        elif 'input' in operator.parameters:
            values = -np.hstack([self._apply(operator, x[:, None].copy(), self.mu.with_(input=u.copy()))
                                 for x, u in zip(X.T, U.T, strict=True)])
        else:
            values = -self._apply(operator, X, self.mu)
        if self._load is not None:
            return values + self._load @ U
        if isinstance(rhs, ZeroOperator):
            return values
        columns = U.T if 'input' in rhs.parameters else U.T[:1]
        return values + np.hstack([rhs.as_range_array(self.mu.with_(input=u.copy())).to_numpy() for u in columns])

    def absolute_field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The right-hand side at absolute states and inputs; a single column of either serves for all."""
        count = max(X.shape[1], U.shape[1])
        X, U = (Y if Y.shape[1] == count else np.repeat(Y, count, axis=1) for Y in (X, U))

        def at(columns: np.ndarray) -> np.ndarray:
            part = slice(columns[0, 0], columns[0, -1] + 1)
            return self._field(X[:, part], U[:, part])

        values, numbers = np.empty((self.order, count), order='F'), np.arange(count)[None]
        for part in cache_blocks(count, self.order):
            values[:, part] = guarded(at, self.order)(numbers[:, part])
        return values

    def f(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        values = self.absolute_field(X + self.x0[:, None] if self.x0.any() else X, U + self.u0[:, None])
        return values - self._rest[:, None] if self._rest.any() else values

    def _output(self, X: np.ndarray) -> np.ndarray:
        def apply(X: np.ndarray) -> np.ndarray:
            return self._apply(self.model.output_functional, X, self.mu)

        if isinstance(self.model.output_functional, QuadraticFunctional):  # It takes only one vector at a time.
            return np.hstack([guarded(apply, 1)(x[:, None]) for x in X.T])
        return guarded(apply, self.outputs)(X)

    def h(self, X: np.ndarray) -> np.ndarray:
        if self.model.output_functional.linear and self.y0.any():
            return self._output(X)
        return self._output(X + self.x0[:, None]) - self.y0[:, None]

    def mass(self, X: np.ndarray) -> np.ndarray:
        return self._apply(self.mass_operator, X, None) if self.mass_matrix is None else self.mass_matrix @ X

    def _own_jacobian(self, x: np.ndarray, u: np.ndarray) -> Operator | None:
        """The derivative by x that the model's operator offers, at absolute values."""
        operator = self.model.operator
        if isinstance(operator, VectorFieldOperator) and operator.df is None:
            return None
        try:
            with np.errstate(all='ignore'):
                jacobian = operator.jacobian(self.space.from_numpy(x[:, None].copy()), mu=self.mu.with_(input=u.copy()))
        except (NotImplementedError, LinAlgError):
            return None
        return (-jacobian).assemble()

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> Any:
        """The derivative of f by x as a matrix, accurate enough for Newton's method."""
        x, u = x + self.x0, u + self.u0
        operator = self._own_jacobian(x, u)
        matrix = None if operator is None else matrix_of(operator, 'The Jacobian')
        return self.differences(lambda X: self.absolute_field(X, u[:, None]), x) if matrix is None else matrix

    def _state_matrix(self) -> tuple[Operator, Any]:
        """A, and its matrix if there is one. The model's own Jacobian or pattern is used only if it is confirmed."""
        def at_rest(X: np.ndarray) -> np.ndarray:
            return self.absolute_field(X, self.u0[:, None])

        def confirmed(matrix: Any) -> bool:
            v = magnitudes(self.x0) * np.random.default_rng(0).uniform(-1, 1, self.order)
            slope, error = directional_derivative(at_rest, self.x0, v)
            return not (np.abs(slope - matrix @ v) > 1e-9 * (abs(matrix) @ np.abs(v)) + 10 * error).any()

        operator = self._own_jacobian(self.x0, self.u0)
        if operator is not None:
            matrix = matrix_of(operator, 'The Jacobian')
            if matrix is None or self.model.operator.linear or confirmed(matrix):
                return operator, matrix
        matrix = self.differences(at_rest, self.x0, accurate=True)
        if getattr(self.model.operator, 'sparsity', None) is not None and not confirmed(matrix):
            self.differences = DifferenceJacobian(self.order)
            matrix = self.differences(at_rest, self.x0, accurate=True)
        if not np.isfinite(matrix.data if sps.issparse(matrix) else matrix).all():
            raise LSMMError('The model is not defined on both sides of the equilibrium; choose one inside its domain '
                            'with equilibrium=.')
        return NumpyMatrixOperator(matrix), matrix

    def _output_slopes(self, V: np.ndarray) -> np.ndarray:
        return np.column_stack([directional_derivative(self._output, self.x0, v)[0] for v in V.T])

    @cached_property
    def linearization(self) -> LTIModel:
        """The linear model at the equilibrium, which is checked to be one."""
        A, matrix = self._state_matrix()
        B = self._load
        if B is None or 'input' in self.model.operator.parameters:
            B = dense_jacobian(lambda U: self.absolute_field(self.x0[:, None], U), self.u0)
        terms = 1e-8 * np.abs(self.x0) + 1e-10 * min(np.abs(self.x0).max(), 1) + 1e-14
        terms = np.abs(self._apply(A, terms[:, None], None)).max() if matrix is None else abs(matrix) @ terms
        if not (np.abs(self._rest) <= terms + np.abs(B) @ (1e-8 * np.abs(self.u0) + 1e-14)).all():
            raise self._no_equilibrium()

        E, C = self.mass_operator, self.model.output_functional
        if A.source != self.space and not isinstance(E, IdentityOperator):
            E = NumpyConversionOperator(self.space) @ E @ NumpyConversionOperator(self.space, 'from_numpy')
            E = E if self.mass_matrix is None else NumpyMatrixOperator(self.mass_matrix)
        if C.linear and A.source == self.space:
            C = C.assemble(self.mu)
        else:
            C = NumpyGenericOperator(self._output_slopes, dim_source=self.order, dim_range=self.outputs, linear=True)
            C = C if C.source == A.source else C @ NumpyConversionOperator(A.source)
        return LTIModel(A, VectorArrayOperator(A.source.from_numpy(B)), C,
                        E=None if isinstance(E, IdentityOperator) else E, name=self.model.name)
