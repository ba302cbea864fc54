"""A nonlinear model as NumPy functions of the deviations from an equilibrium."""


import numpy as np
import scipy.sparse as sps
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, NumpyConversionOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.differences import DifferenceJacobian, dense_jacobian, directional_derivative, magnitudes
from pymor_lsmm.algebra.rounding import HALF_DIGITS, RANK, ROUNDING, SAME
from pymor_lsmm.aliases import Equilibrium, Matrix, MuLike
from pymor_lsmm.errors import LSMMError, shaped_array
from pymor_lsmm.process import cached_property, without_warnings
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.solvers.matrices import matrix_of

NEARBY = 1e-3
"""A state that is this close to the equilibrium is taken to mean it."""


class EquilibriumError(LSMMError):
    """An operating point that will not do, as the model is not at rest there or cannot be linearized."""


class Dynamics(Equations):
    """M x' = f(x, u), y = h(x), where x, u and y are measured from the equilibrium `x0`, `u0`, `y0`.

    That holds for `f`, `h` and `jacobian`. The members of :class:`Equations` keep their absolute values.
    """

    def __init__(self, model: InstationaryModel, mu: MuLike = None, equilibrium: Equilibrium = None) -> None:
        super().__init__(model, mu)
        self.x0, self.u0 = self._parse_equilibrium(equilibrium)
        self.D = np.zeros((self.outputs, self.inputs))
        self._rest_at(self.x0)

    def _rest_at(self, x0: np.ndarray) -> None:
        self.x0, X, U = x0, x0[:, None], self.u0[:, None]
        self.y0, self._rest = np.zeros(self.outputs), np.zeros(self.order)
        try:
            with np.errstate(all='ignore'), without_warnings():
                self._rest = self._field(X.copy(), U.copy())[:, 0]
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, LSMMError):
                raise
            raise EquilibriumError(f'The model raises {type(error).__name__} ({error}) at {self._where}. If it is not '
                                   'defined there, pass a steady state as equilibrium=x0 or (x0, u0).') from error
        self.y0 = self.output(X, U)[:, 0]
        if not (np.isfinite(self._rest).all() and np.isfinite(self.y0).all()):
            raise self._no_equilibrium()
        if self.feedthrough:
            self.D = dense_jacobian(lambda V: self.output(np.repeat(X, V.shape[1], axis=1), V), self.u0)

    def _parse_equilibrium(self, equilibrium: Equilibrium) -> tuple[np.ndarray, np.ndarray]:
        state, u0 = np.zeros(self.order) if equilibrium is None else equilibrium, np.zeros(self.inputs)
        if isinstance(state, tuple | list) and len(state) == 2 and (self.order != 2 or not np.isscalar(state[0])):
            state, u0 = state[0], shaped_array(state[1], 'The input of equilibrium', (self.inputs,))
        state = state.to_numpy() if isinstance(state, VectorArray) else state
        return shaped_array(state, 'The state of equilibrium', (self.order,)), u0

    @property
    def _where(self) -> str:
        return 'the given equilibrium' if self.x0.any() or self.u0.any() else 'x = 0, u = 0'

    def _no_equilibrium(self) -> EquilibriumError:
        return EquilibriumError(f'The model is not at rest, or not defined, at {self._where}: the residual is '
                                f'{np.linalg.norm(self._rest):.6g} and the output {self.y0}. Pass a steady state as '
                                'equilibrium=x0 or equilibrium=(x0, u0).')

    def f(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        values = self.field(X + self.x0[:, None] if self.x0.any() else X, U + self.u0[:, None])
        return values - self._rest[:, None] if self._rest.any() else values

    def h(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        if self.linear_output:
            return self.output(X, U)
        return self.output(X + self.x0[:, None], U + self.u0[:, None]) - self.y0[:, None]

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> Matrix:
        """The derivative of f by x as a matrix, accurate enough for Newton's method."""
        x, u = x + self.x0, u + self.u0
        operator = self._own_jacobian(x, u)
        matrix = None if operator is None else matrix_of(operator, 'The Jacobian')
        return self.differences.of_field(self.field, x, u) if matrix is None else matrix

    def starts_elsewhere(self) -> bool:
        """Whether the model's initial state is neither zero nor the equilibrium."""
        start = self.initial_state(self.u0)
        return bool(start.any() and np.abs(start - self.x0).max() > NEARBY * np.abs(start).max())

    def polish(self) -> None:
        """Correct an equilibrium that is right to some digits by Newton's method. Any other is left as it is."""
        given, u = self.x0, np.zeros(self.inputs)
        for _ in range(4 if given.any() else 0):
            try:
                step = splu(sps.csc_array(self.jacobian(0 * given, u))).solve(self._rest)
            except RuntimeError:  # The equilibrium is not isolated.
                break
            if not RANK < np.abs(step).max() / np.abs(given).max() < NEARBY:
                break
            self._rest_at(self.x0 - step)

    @cached_property
    def _slope(self) -> tuple[Operator, Matrix | None]:
        """A, and its matrix if there is one. The model's own Jacobian or pattern is used only if it is confirmed."""
        def at_rest(X: np.ndarray) -> np.ndarray:
            return self.field(X, self.u0[:, None])

        def confirmed(matrix: Matrix) -> bool:
            v = magnitudes(self.x0) * np.random.default_rng(0).uniform(-1, 1, self.order)
            slope, error = directional_derivative(at_rest, self.x0, v)
            return not (np.abs(slope - matrix @ v) > 10 * SAME * (abs(matrix) @ np.abs(v)) + 10 * error).any()

        operator = self._own_jacobian(self.x0, self.u0)
        if operator is not None:
            matrix = matrix_of(operator, 'The Jacobian')
            if matrix is None or self.model.operator.linear or confirmed(matrix):
                return operator, matrix
        matrix = self.differences.of_field(self.field, self.x0, self.u0, accurate=True)
        if getattr(self.model.operator, 'sparsity', None) is not None and not confirmed(matrix):
            self.differences = DifferenceJacobian(self.order)
            matrix = self.differences.of_field(self.field, self.x0, self.u0, accurate=True)
        if not np.isfinite(matrix.data if sps.issparse(matrix) else matrix).all():
            raise EquilibriumError('The model is not defined on both sides of the equilibrium; choose one inside its '
                                   'domain with equilibrium=.')
        return NumpyMatrixOperator(matrix), matrix

    @cached_property
    def state_matrix(self) -> Matrix:
        """A as a matrix, even if the model's own Jacobian is none."""
        matrix = self._slope[1]
        return self.differences.of_field(self.field, self.x0, self.u0, accurate=True) if matrix is None else matrix

    @cached_property
    def input_matrix(self) -> np.ndarray:
        """B."""
        if self._load is None or 'input' in self.model.operator.parameters:
            return dense_jacobian(lambda U: self.field(self.x0[:, None], U), self.u0)
        return self._load[:, :-1]

    def _output_slopes(self, V: np.ndarray) -> np.ndarray:
        return np.column_stack([directional_derivative(lambda X: self.output(X, self.u0[:, None]), self.x0, v)[0]
                                for v in V.T])

    @cached_property
    def linearization(self) -> LTIModel:
        """The linear model at the equilibrium, which is checked to be one."""
        (A, matrix), B = self._slope, self.input_matrix
        terms = HALF_DIGITS * np.abs(self.x0) + SAME * min(np.abs(self.x0).max(), 1) + ROUNDING
        terms = np.abs(self._apply(A, terms[:, None], None)).max() if matrix is None else abs(matrix) @ terms
        if not (np.abs(self._rest) <= terms + np.abs(B) @ (HALF_DIGITS * np.abs(self.u0) + ROUNDING)).all():
            raise self._no_equilibrium()

        E, C = self.mass_operator, self.model.output_functional
        if A.source != self.space and not isinstance(E, IdentityOperator):
            E = NumpyConversionOperator(self.space) @ E @ NumpyConversionOperator(self.space, 'from_numpy')
            E = E if self.mass_matrix is None else NumpyMatrixOperator(self.mass_matrix)
        if self.linear_output and A.source == self.space:
            C = C.assemble(self.mu)
        else:
            C = NumpyGenericOperator(self._output_slopes, dim_source=self.order, dim_range=self.outputs, linear=True)
            C = C if C.source == A.source else C @ NumpyConversionOperator(A.source)
        return LTIModel(A, VectorArrayOperator(A.source.from_numpy(B)), C,
                        E=None if isinstance(E, IdentityOperator) else E, name=self.model.name)
