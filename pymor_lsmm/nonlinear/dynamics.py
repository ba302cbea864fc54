"""A nonlinear model as NumPy functions of the deviations from an equilibrium, and its linearization there."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, NumpyConversionOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.differences import DifferenceJacobian, dense_jacobian, directional_derivative, magnitudes
from pymor_lsmm.algebra.rounding import HALF_DIGITS, RANK, ROUNDING, SAME
from pymor_lsmm.aliases import Equilibrium, Matrix, MuLike
from pymor_lsmm.errors import LSMMError, shaped_array
from pymor_lsmm.process import cached_property, without_warnings
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.solvers.matrices import matrix_of

NEARBY = 1e-3
"""A state within this relative distance of the equilibrium is taken to be the equilibrium, given to a few digits."""

MAX_NEWTON_STEPS = 4
"""Enough to take an equilibrium from the accuracy `NEARBY` to that of rounding."""


class EquilibriumError(LSMMError):
    """The model is not at rest at the given operating point, or cannot be linearized there."""


class _StateJacobian(NamedTuple):
    """A = df/dx at the equilibrium. `matrix` is `None` if the model gives A only as an operator."""

    operator: Operator
    matrix: Matrix | None


class Dynamics(Equations):
    """The model M x' = f(x, u), y = h(x, u), where x, u and y are deviations from an equilibrium.

    The methods `f`, `h` and `jacobian` work with deviations, so f(0, 0) = 0 and h(0, 0) = 0, as the paper assumes.
    The methods inherited from :class:`Equations` work with absolute values.

    Attributes
    ----------
    x0, u0, y0
        The state, the input and the output at the equilibrium.
    D
        The derivative dh/du at the equilibrium, in shape (outputs, inputs).
    """

    def __init__(self, model: InstationaryModel, mu: MuLike = None, equilibrium: Equilibrium = None) -> None:
        super().__init__(model, mu)
        x0, self.u0 = _parse_equilibrium(equilibrium, self.order, self.inputs)
        self._set_equilibrium(x0)
        declares_sparsity = getattr(self.model.operator, 'sparsity', None) is not None
        if declares_sparsity and not self._is_state_jacobian(self._state_matrix_by_differences()):
            # The declared pattern misses an entry, so let the differences find the pattern themselves.
            self.differences = DifferenceJacobian(self.order)

    def _set_equilibrium(self, x0: np.ndarray) -> None:
        """Measure deviations from `x0`, and evaluate the model there."""
        self.x0 = x0
        X = x0[:, None]
        U = self.u0[:, None]
        try:
            with np.errstate(all='ignore'), without_warnings():
                self._rate_at_rest = self.unguarded_field(X.copy(), U.copy())[:, 0]
        except LSMMError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise EquilibriumError(f'The model raises {type(error).__name__} ({error}) at {self._equilibrium_name}. If '
                                   'it is not defined there, pass a steady state as equilibrium=x0 or (x0, u0).',
                                   ) from error
        self.y0 = self.output(X, U)[:, 0]
        if not (np.isfinite(self._rate_at_rest).all() and np.isfinite(self.y0).all()):
            raise self._not_at_rest_error()

        def output_at_inputs(inputs: np.ndarray) -> np.ndarray:
            return self.output(np.repeat(X, inputs.shape[1], axis=1), inputs)

        if self.feedthrough:
            self.D = dense_jacobian(output_at_inputs, self.u0)
        else:
            self.D = np.zeros((self.outputs, self.inputs))

    @property
    def _equilibrium_name(self) -> str:
        return 'the given equilibrium' if self.x0.any() or self.u0.any() else 'x = 0, u = 0'

    def _not_at_rest_error(self) -> EquilibriumError:
        return EquilibriumError(f'The model is not at rest, or not defined, at {self._equilibrium_name}: the residual '
                                f'is {np.linalg.norm(self._rate_at_rest):.6g} and the output {self.y0}. Pass a steady '
                                'state as equilibrium=x0 or equilibrium=(x0, u0).')

    def f(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The right-hand side at the deviations `X` and `U`, one to a column, in shape (order, k)."""
        if self.x0.any():  # Most equilibria are zero, and a large model is faster without the sum.
            X = X + self.x0[:, None]
        rates = self.field(X, U + self.u0[:, None])
        if self._rate_at_rest.any():
            rates = rates - self._rate_at_rest[:, None]
        return rates

    def h(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The deviation of the output at the deviations `X` and `U`, in shape (outputs, k)."""
        if self.linear_output:
            return self.output(X, U)
        return self.output(X + self.x0[:, None], U + self.u0[:, None]) - self.y0[:, None]

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> Matrix:
        """The matrix df/dx at the deviations `x` and `u`, accurate enough for Newton's method."""
        x = x + self.x0
        u = u + self.u0
        operator = self.own_jacobian(x, u)
        matrix = None if operator is None else matrix_of(operator, 'The Jacobian')
        if matrix is None:
            return self.differences.of_field(self.field, x, u)
        return matrix

    def starts_elsewhere(self) -> bool:
        """Whether the model's initial state is neither zero nor the equilibrium."""
        start = self.initial_state(self.u0)
        distance = np.abs(start - self.x0).max()
        return bool(start.any() and distance > NEARBY * np.abs(start).max())

    def polish(self) -> None:
        """Improve by Newton's method an equilibrium that is right to a few digits, and leave any other as it is.

        Call this before the linearization is used, since that is computed only once.
        """
        size = np.abs(self.x0).max()
        if size == 0:
            return
        for _ in range(MAX_NEWTON_STEPS):
            try:
                A = self.jacobian(np.zeros(self.order), np.zeros(self.inputs))
                step = splu(sps.csc_array(A)).solve(self._rate_at_rest)
            except RuntimeError:  # A is singular, so the equilibrium is not isolated.
                return
            if not RANK < np.abs(step).max() / size < NEARBY:
                return
            self._set_equilibrium(self.x0 - step)

    @cached_property
    def linearization(self) -> LTIModel:
        """The linear model E x' = A x + B u, y = C x at the equilibrium, without the feedthrough `D`.

        It raises an :class:`EquilibriumError` if the model is not at rest there.
        """
        A = self._state_jacobian.operator
        self.check_at_rest()
        B = VectorArrayOperator(A.source.from_numpy(self.input_matrix))
        return LTIModel(A, B, self._output_operator(A.source), E=self._mass_operator_on(A.source), name=self.model.name)

    @cached_property
    def state_matrix(self) -> Matrix:
        """A = df/dx at the equilibrium as a matrix, even if the model's own Jacobian is only an operator."""
        matrix = self._state_jacobian.matrix
        return self._state_matrix_by_differences() if matrix is None else matrix

    @cached_property
    def input_matrix(self) -> np.ndarray:
        """B = df/du at the equilibrium, in shape (order, inputs)."""
        if self.affine_load is None or 'input' in self.model.operator.parameters:
            return dense_jacobian(lambda U: self.field(self.x0[:, None], U), self.u0)
        return self.affine_load[:, :-1]

    @cached_property
    def _state_jacobian(self) -> _StateJacobian:
        """The model's own Jacobian, unless it has none or differences show that it is wrong."""
        operator = self.own_jacobian(self.x0, self.u0)
        if operator is not None:
            matrix = matrix_of(operator, 'The Jacobian')
            if matrix is None or self.model.operator.linear or self._is_state_jacobian(matrix):
                return _StateJacobian(operator, matrix)
        matrix = self._state_matrix_by_differences()
        entries = matrix.data if sps.issparse(matrix) else matrix
        if not np.isfinite(entries).all():
            raise EquilibriumError('The model is not defined on both sides of the equilibrium; choose one inside its '
                                   'domain with equilibrium=.')
        return _StateJacobian(NumpyMatrixOperator(matrix), matrix)

    def _state_matrix_by_differences(self) -> Matrix:
        return self.differences.of_field(self.field, self.x0, self.u0, accurate=True)

    def _is_state_jacobian(self, matrix: Matrix) -> bool:
        """Whether `matrix` agrees with the derivative of f along one random direction."""
        direction = magnitudes(self.x0) * np.random.default_rng(0).uniform(-1, 1, self.order)
        slope, slope_error = directional_derivative(lambda X: self.field(X, self.u0[:, None]), self.x0, direction)
        allowed = 10 * SAME * (abs(matrix) @ np.abs(direction)) + 10 * slope_error
        disagrees = np.abs(slope - matrix @ direction) > allowed
        return not disagrees.any()

    def check_at_rest(self) -> None:
        """Refuse an equilibrium whose residual is larger than errors in the last digits of x0 and u0 explain."""
        operator, matrix = self._state_jacobian
        state_error = HALF_DIGITS * np.abs(self.x0) + SAME * min(np.abs(self.x0).max(), 1) + ROUNDING
        input_error = HALF_DIGITS * np.abs(self.u0) + ROUNDING
        if matrix is None:
            from_state = np.abs(operator.apply(self.space.from_numpy(state_error[:, None])).to_numpy()).max()
        else:
            from_state = abs(matrix) @ state_error
        from_input = np.abs(self.input_matrix) @ input_error
        if not (np.abs(self._rate_at_rest) <= from_state + from_input).all():
            raise self._not_at_rest_error()

    def _mass_operator_on(self, space: VectorSpace) -> Operator | None:
        """M as an operator on `space`, which is the model's own or NumPy's. `None` stands for the identity."""
        if isinstance(self.mass_operator, IdentityOperator):
            return None
        if space == self.space:
            return self.mass_operator
        if self.mass_matrix is not None:
            return NumpyMatrixOperator(self.mass_matrix)
        to_numpy = NumpyConversionOperator(self.space)
        from_numpy = NumpyConversionOperator(self.space, 'from_numpy')
        return to_numpy @ self.mass_operator @ from_numpy

    def _output_operator(self, space: VectorSpace) -> Operator:
        """C = dh/dx at the equilibrium, as an operator on `space`."""
        if self.linear_output and space == self.space:
            return self.model.output_functional.assemble(self.mu)
        C = NumpyGenericOperator(self._output_derivatives, dim_source=self.order, dim_range=self.outputs, linear=True)
        if C.source == space:
            return C
        return C @ NumpyConversionOperator(space)

    def _output_derivatives(self, directions: np.ndarray) -> np.ndarray:
        """C times the columns of `directions`. The matrix C itself would take one derivative for each state."""
        def output_at_states(X: np.ndarray) -> np.ndarray:
            return self.output(X, self.u0[:, None])

        slopes = [directional_derivative(output_at_states, self.x0, direction)[0] for direction in directions.T]
        return np.column_stack(slopes)


def _parse_equilibrium(equilibrium: Equilibrium, order: int, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The state x0 and the input u0, from `None`, from x0 alone, or from a pair (x0, u0)."""
    state = np.zeros(order) if equilibrium is None else equilibrium
    u0 = np.zeros(inputs)
    if isinstance(state, tuple | list) and len(state) == 2:
        is_state_of_two_numbers = order == 2 and np.isscalar(state[0])
        if not is_state_of_two_numbers:
            u0 = shaped_array(state[1], 'The input of equilibrium', (inputs,))
            state = state[0]
    if isinstance(state, VectorArray):
        state = state.to_numpy()
    return shaped_array(state, 'The state of equilibrium', (order,)), u0
