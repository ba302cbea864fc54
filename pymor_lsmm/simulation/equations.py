"""The equations of an `InstationaryModel` as NumPy functions."""

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import LinAlgError
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import IdentityOperator, LinearInputOperator, QuadraticFunctional, ZeroOperator
from pymor.operators.interface import Operator
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.dense import equilibrate
from pymor_lsmm.algebra.differences import MAX_DENSE, DifferenceJacobian, cache_blocks, guarded
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.aliases import Matrix, MuLike
from pymor_lsmm.errors import LSMMError, check_size, check_time_invariant, parse_mu
from pymor_lsmm.models.functions import OutputOperator, VectorFieldOperator
from pymor_lsmm.models.parametric import ParametricOperator, at_parameters
from pymor_lsmm.models.polynomial import PolynomialOperator
from pymor_lsmm.process import cached_property
from pymor_lsmm.simulation.operators import applied, rates_of
from pymor_lsmm.solvers.matrices import columns_of, matrix_of

LARGE_INPUT = 1e6
"""The slope of a load is read at this input, where its constant part does not swamp it."""

MAX_DIFFERENCED = 500
"""Up to this order, differences for many states at once are faster than the model's own Jacobians."""


class Equations:
    """M x' = f(x, u), y = h(x, u) at the parameter `mu`.

    Functions take and return one vector to a column, and give NaN outside their domain.

    Attributes
    ----------
    feedthrough
        Whether h depends on the input.
    affine_load
        The matrix [B, b] if the model's right-hand side is B u + b, so that it is assembled only once; else `None`.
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
        self.mu = parse_mu(model, mu)
        if isinstance(model.operator, ParametricOperator):
            model = model.with_(operator=model.operator.at(self.mu),
                                output_functional=at_parameters(model.output_functional, self.mu))
        self.model = model
        self.space = model.solution_space
        self.order = model.order
        self.inputs = model.dim_input
        self.outputs = model.dim_output
        self.mass_operator = model.mass.assemble(self.mu)
        self.mass_matrix = matrix_of(self.mass_operator, 'mass')
        self.differences = DifferenceJacobian(self.order, getattr(model.operator, 'sparsity', None))
        self._operator_rates = rates_of(model.operator, self.mu)
        self._has_load = not isinstance(model.rhs, ZeroOperator)
        self.affine_load = self._find_affine_load() if self._has_load else None

    def _loads(self, U: np.ndarray) -> np.ndarray:
        """The model's right-hand side under each input."""
        return np.hstack([self.model.rhs.as_range_array(self.mu.with_(input=u.copy())).to_numpy() for u in U.T])

    def _find_affine_load(self) -> np.ndarray | None:
        """Read B and b off the right-hand side, and check them on inputs of both signs and of all sizes."""
        rhs = self.model.rhs
        if isinstance(rhs, LinearInputOperator):
            return np.column_stack([columns_of(rhs.B.assemble(self.mu)).to_numpy(), np.zeros(self.order)])

        sizes = 100.0 ** np.arange(-6, 7)
        probes = np.random.default_rng(0).uniform(0.5, 1, (self.inputs, 2 * len(sizes))) * np.r_[sizes, -sizes]
        probes[1::2, ::2] *= -1
        loads = guarded(self._loads, self.order)
        b = loads(np.zeros((self.inputs, 1)))
        with np.errstate(all='ignore'):
            B = (loads(LARGE_INPUT * np.eye(self.inputs)) - b) / LARGE_INPUT
            rounding = CHAINED * (np.abs(B) @ np.abs(probes) + np.abs(b))
            is_affine = (np.abs(loads(probes) - B @ probes - b) - rounding <= 0).all()
        return np.hstack([B, b]) if is_affine else None

    def linear_matrices(self) -> tuple[Matrix, np.ndarray] | None:
        """A and [B, b], if f(x, u) = A x + B u + b with a matrix A."""
        operator = self.model.operator
        if not operator.linear or 'input' in operator.parameters or (self._has_load and self.affine_load is None):
            return None
        matrix = matrix_of(operator.assemble(self.mu), 'The operator', probe=MAX_DIFFERENCED)
        if matrix is None:
            return None
        loads = np.zeros((self.order, self.inputs + 1)) if self.affine_load is None else self.affine_load
        return -matrix, loads

    def initial_state(self, u: np.ndarray) -> np.ndarray:
        """x(0), which may depend on the input `u` at that time."""
        return self.model.initial_data.as_range_array(self.mu.with_(input=u)).to_numpy()[:, 0].astype(float)

    def unguarded_field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """f at the columns of `X` and `U`, with the least overhead. Outside its domain, it may raise or warn."""
        rates = self._operator_rates(X, U)
        if self.affine_load is not None:
            return rates + self.affine_load[:, :-1] @ U + self.affine_load[:, -1:]
        return rates + self._loads(U) if self._has_load else rates

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """f at the columns of `X` and `U`; a single column of either serves for all."""
        count = max(X.shape[1], U.shape[1])
        if X.shape[1] != count:
            X = np.repeat(X, count, axis=1)
        if U.shape[1] != count:
            U = np.repeat(U, count, axis=1)

        def at_column_numbers(numbers: np.ndarray) -> np.ndarray:
            columns = slice(numbers[0, 0], numbers[0, -1] + 1)
            return self.unguarded_field(X[:, columns], U[:, columns])

        guarded_field = guarded(at_column_numbers, self.order)
        all_numbers = np.arange(count)[None]
        rates = np.empty((self.order, count), order='F')
        for block in cache_blocks(count, self.order):
            rates[:, block] = guarded_field(all_numbers[:, block])
        return rates

    def output(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """h at the columns of `X` and `U`; a single column of `U` serves for all."""
        if self.feedthrough:
            X = np.vstack([X, np.broadcast_to(U, (self.inputs, X.shape[1]))])
        return guarded(self._unguarded_output, self.outputs)(X)

    def _unguarded_output(self, stacked: np.ndarray) -> np.ndarray:
        """h at columns that hold a state, and below it the input if h depends on that."""
        functional = self.model.output_functional
        X = stacked[:self.order]
        U = stacked[self.order:]
        if self.feedthrough and isinstance(functional, OutputOperator | PolynomialOperator):
            return functional.values(X, U)
        if self.feedthrough or isinstance(functional, QuadraticFunctional):  # These take one vector at a time.
            return np.hstack([applied(functional, x[:, None].copy(), self.mu.with_(input=u.copy()))
                              for x, u in zip(X.T, U.T, strict=True)])
        return applied(functional, X, self.mu)

    @property
    def linear_output(self) -> bool:
        return self.model.output_functional.linear and not self.feedthrough

    def mass(self, X: np.ndarray) -> np.ndarray:
        """M times the columns of `X`."""
        return applied(self.mass_operator, X, None) if self.mass_matrix is None else self.mass_matrix @ X

    @cached_property
    def stored_mass(self) -> Matrix | None:
        """M as a sparse matrix, or `None` for the identity."""
        if isinstance(self.mass_operator, IdentityOperator):
            return None
        if self.mass_matrix is not None:
            return sps.csc_array(self.mass_matrix)
        check_size(self.order**2, 'The mass operator as a matrix', 'give the model a sparse mass matrix')
        return sps.csc_array(self.mass(np.eye(self.order)))

    @cached_property
    def sparse_mass(self) -> sps.csc_array:
        """M as a sparse matrix, even if it is the identity."""
        return sps.eye_array(self.order, format='csc') if self.stored_mass is None else self.stored_mass

    @cached_property
    def algebraic(self) -> bool:
        """Whether M is singular, in units that balance its rows and columns."""
        mass = self.stored_mass
        if mass is None:
            return False
        left, right = equilibrate(abs(mass))
        balanced = sps.csc_array(sps.diags_array(left) @ mass @ sps.diags_array(right))
        try:
            pivots = splu(balanced).U.diagonal()
        except RuntimeError:
            return True
        return bool(np.abs(pivots).min() < CHAINED)

    def own_jacobian(self, x: np.ndarray, u: np.ndarray) -> Operator | None:
        """The derivative of f by x that the model's operator offers, if it offers one."""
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
            operators = [self.own_jacobian(x, u) for x, u in zip(X.T, U.T, strict=True)]
            matrices = [None if operator is None else matrix_of(operator, 'The Jacobian') for operator in operators]
            if all(matrix is not None for matrix in matrices):
                return [sps.csc_array(matrix) for matrix in matrices]
        return self.differences.at_columns(self.field, X, U, sizes)
