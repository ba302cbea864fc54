"""The equations of an `InstationaryModel` as NumPy functions."""


import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import LinAlgError
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import (
    IdentityOperator,
    LincombOperator,
    LinearInputOperator,
    QuadraticFunctional,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.dense import equilibrate
from pymor_lsmm.algebra.differences import MAX_DENSE, DifferenceJacobian, cache_blocks, guarded
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import Matrix, MuLike
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.models.checks import check_time_invariant, parse_mu
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.functions import OutputOperator, VectorFieldOperator
from pymor_lsmm.models.parametric import ParametricOperator, at_parameters
from pymor_lsmm.models.polynomial import PolynomialOperator
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.matrices import columns_of, matrix_of

LARGE_INPUT = 1e6
"""The slope of a load is read at this input, where its constant part does not swamp it."""

MAX_DIFFERENCED = 500
"""Up to this order, differences for many states at once are faster than the model's own Jacobians."""


class Equations:
    """M x' = f(x, u), y = h(x, u) at the parameter `mu`.

    Functions take and return one vector to a column, and give NaN outside their domain.
    """

    def __init__(self, model: InstationaryModel, mu: MuLike = None) -> None:
        if not isinstance(model, InstationaryModel):
            raise LSMMError(f'The {type(model).__name__} is no InstationaryModel; build one with nonlinear_model, or '
                            'use LSMMReductor for a linear model.')
        check_time_invariant(model)
        if model.dim_input == 0:
            raise LSMMError("The model has no input; let its rhs or its operator depend on the parameter 'input'.")
        if 'input' in model.mass.parameters:
            raise LSMMError("The model's mass depends on the input; divide the equations by that part of it.")
        self.feedthrough = 'input' in model.output_functional.parameters
        self.mu, self.space = parse_mu(model, mu), model.solution_space
        if isinstance(model.operator, ParametricOperator):
            model = model.with_(operator=model.operator.at(self.mu),
                                output_functional=at_parameters(model.output_functional, self.mu))
        self.model = model
        self.order, self.inputs, self.outputs = model.order, model.dim_input, model.dim_output
        self.mass_operator = model.mass.assemble(self.mu)
        self.mass_matrix = matrix_of(self.mass_operator, 'mass')
        self.differences = DifferenceJacobian(self.order, getattr(model.operator, 'sparsity', None))
        self._load = self._assembled_load()

    def _assembled_load(self) -> np.ndarray | None:
        """[B, b] if the right-hand side is B u + b for inputs of any size, so that it is assembled only once."""
        rhs = self.model.rhs
        if isinstance(rhs, LinearInputOperator):
            return np.c_[columns_of(rhs.B.assemble(self.mu)).to_numpy(), np.zeros(self.order)]

        def loads(U: np.ndarray) -> np.ndarray:
            return np.hstack([rhs.as_range_array(self.mu.with_(input=u.copy())).to_numpy() for u in U.T])

        if isinstance(rhs, ZeroOperator):
            return None
        sizes = 100.0 ** np.arange(-6, 7)
        probes = np.random.default_rng(0).uniform(0.5, 1, (self.inputs, 26)) * np.r_[sizes, -sizes]
        probes[1::2, ::2] *= -1
        values = guarded(loads, self.order)(np.c_[np.zeros(self.inputs), LARGE_INPUT * np.eye(self.inputs), probes])
        b, B = values[:, :1], (values[:, 1:self.inputs + 1] - values[:, :1]) / LARGE_INPUT
        with np.errstate(all='ignore'):
            rounding = CHAINED * (np.abs(B) @ np.abs(probes) + np.abs(b))
            defects = np.abs(values[:, self.inputs + 1:] - B @ probes - b) - rounding
        return np.c_[B, b] if (defects <= 0).all() else None

    def linear_matrices(self) -> tuple[Matrix, np.ndarray] | None:
        """A and [B, b], if f(x, u) = A x + B u + b with a matrix A."""
        operator = self.model.operator
        has_load = not isinstance(self.model.rhs, ZeroOperator)
        if not operator.linear or 'input' in operator.parameters or (has_load and self._load is None):
            return None
        matrix = matrix_of(operator.assemble(self.mu), 'The operator', probe=MAX_DIFFERENCED)
        if matrix is None:
            return None
        return -matrix, np.zeros((self.order, self.inputs + 1)) if self._load is None else self._load

    def initial_state(self, u: np.ndarray) -> np.ndarray:
        """x(0), which may depend on the input `u` at that time."""
        return self.model.initial_data.as_range_array(self.mu.with_(input=u)).to_numpy()[:, 0].astype(float)

    def _apply(self, operator: Operator, X: np.ndarray, mu: Mu | None) -> np.ndarray:
        return operator.apply(self.space.from_numpy(X), mu=mu).to_numpy()

    def _rates(self, operator: Operator, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """-`operator`, for all columns at once wherever it allows that."""
        if isinstance(operator, VectorFieldOperator | PolynomialField):
            return operator.field(X, U)
        if 'input' not in operator.parameters:
            return -self._apply(operator, X, self.mu)
        if isinstance(operator, LincombOperator) and not any(
                'input' in getattr(theta, 'parameters', ()) for theta in operator.coefficients):
            return sum((theta * self._rates(part, X, U) for theta, part in
                        zip(operator.evaluate_coefficients(self.mu.with_(input=U[:, 0])), operator.operators,
                            strict=True)), 0 * X)
        return -np.hstack([self._apply(operator, x[:, None].copy(), self.mu.with_(input=u.copy()))
                           for x, u in zip(X.T, U.T, strict=True)])

    def _field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The right-hand side, unguarded."""
        values, rhs = self._rates(self.model.operator, X, U), self.model.rhs
        if self._load is not None:
            return values + self._load[:, :-1] @ U + self._load[:, -1:]
        if isinstance(rhs, ZeroOperator):
            return values
        return values + np.hstack([rhs.as_range_array(self.mu.with_(input=u.copy())).to_numpy() for u in U.T])

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """f at the columns of `X` and `U`; a single column of either serves for all."""
        count = max(X.shape[1], U.shape[1])
        X, U = (Y if Y.shape[1] == count else np.repeat(Y, count, axis=1) for Y in (X, U))

        def at(columns: np.ndarray) -> np.ndarray:
            part = slice(columns[0, 0], columns[0, -1] + 1)
            return self._field(X[:, part], U[:, part])

        values, numbers = np.empty((self.order, count), order='F'), np.arange(count)[None]
        for part in cache_blocks(count, self.order):
            values[:, part] = guarded(at, self.order)(numbers[:, part])
        return values

    def unguarded_field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self._field(X, U)

    def output(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """h at the columns of `X` and `U`; a single column of `U` serves for all."""
        functional, order = self.model.output_functional, self.order

        def apply(Z: np.ndarray) -> np.ndarray:
            if self.feedthrough and isinstance(functional, OutputOperator | PolynomialOperator):
                return functional.values(Z[:order], Z[order:])
            if self.feedthrough or isinstance(functional, QuadraticFunctional):  # These take one vector at a time.
                return np.hstack([self._apply(functional, z[:order, None].copy(), self.mu.with_(input=z[order:].copy()))
                                  for z in Z.T])
            return self._apply(functional, Z, self.mu)

        if self.feedthrough:
            X = np.vstack([X, np.broadcast_to(U, (self.inputs, X.shape[1]))])
        return guarded(apply, self.outputs)(X)

    @property
    def linear_output(self) -> bool:
        return self.model.output_functional.linear and not self.feedthrough

    def mass(self, X: np.ndarray) -> np.ndarray:
        return self._apply(self.mass_operator, X, None) if self.mass_matrix is None else self.mass_matrix @ X

    @cached_property
    def stored_mass(self) -> Matrix | None:
        """M as a sparse matrix, or `None` for the identity."""
        if isinstance(self.mass_operator, IdentityOperator):
            return None
        if self.mass_matrix is None:
            check_size(self.order**2, 'The mass operator as a matrix', 'give the model a sparse mass matrix')
        return sps.csc_array(self.mass(np.eye(self.order)) if self.mass_matrix is None else self.mass_matrix)

    @cached_property
    def algebraic(self) -> bool:
        """Whether M is singular, in units that balance its rows and columns."""
        if (mass := self.stored_mass) is None:
            return False
        left, right = map(sps.diags_array, equilibrate(abs(mass)))
        try:
            return bool(np.abs(splu(sps.csc_array(left @ mass @ right)).U.diagonal()).min() < CHAINED)
        except RuntimeError:
            return True

    def _own_jacobian(self, x: np.ndarray, u: np.ndarray) -> Operator | None:
        """The derivative by x that the model's operator offers."""
        operator = self.model.operator
        if isinstance(operator, VectorFieldOperator) and operator.df is None:
            return None
        try:
            with np.errstate(all='ignore'):
                jacobian = operator.jacobian(self.space.from_numpy(x[:, None].copy()), mu=self.mu.with_(input=u.copy()))
        except (NotImplementedError, LinAlgError):
            return None
        return (-jacobian).assemble()

    def jacobians(self, X: np.ndarray, U: np.ndarray, sizes: np.ndarray) -> np.ndarray | list[sps.csc_array]:
        """The derivatives by x at the columns of `X` and `U`, for states that vary by `sizes`; dense if small."""
        if self.order > MAX_DIFFERENCED or (self.order > MAX_DENSE and self.model.operator.linear):
            operators = (self._own_jacobian(x, u) for x, u in zip(X.T, U.T, strict=True))
            matrices = [None if operator is None else matrix_of(operator, 'The Jacobian') for operator in operators]
            if all(matrix is not None for matrix in matrices):
                return [sps.csc_array(matrix) for matrix in matrices]
        return self.differences.at_columns(self.field, X, U, sizes)
