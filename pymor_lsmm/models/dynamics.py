"""Polynomial dynamics as a pyMOR operator, and implicit Euler steps for it without pyMOR's overhead."""

from collections.abc import Iterator

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg.lapack import dgesv

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED, SAME
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.parametric import at_parameters, substitute_last_variables
from pymor_lsmm.process import cached_property

WALL = 8
"""The power of ||x||^2 in the term that keeps the state bounded."""

TRUSTED_SHARE = 0.8
"""The model is trusted for states within this share of the radius of that term."""

STORE_MARGIN = 0.01
"""The share of its fitted range by which an integrator may pass it. An output of high degree goes wild beyond."""

NEWTON_ITERATIONS = 30


class PolynomialField(Operator):
    """The operator x -> -phi(x, u) of x' + L(x) = 0, where u is the parameter `input` and

        phi(x, u) = sum_k coefficients[:, k] prod_j z_j^exponents[k, j] - rate (||x|| / radius)^16 x

    for z = (x, u - input_offset). The last term is called the wall. It vanishes well inside `radius`. Outside, it
    outgrows all others, so the state stays bounded under any bounded input.

    The first states may be integrators, which take no part in the wall. There is one for each row (least, greatest)
    of `integrator_range`, which is the range in which it was fitted. `input_range` has such a row for each input, if
    that is known.
    """

    linear = False

    def __init__(self, exponents: np.ndarray, coefficients: np.ndarray, input_offset: np.ndarray, rate: float,
                 radius: float, solver: Solver | None = None, name: str | None = None,
                 integrator_range: np.ndarray | None = None, input_range: np.ndarray | None = None) -> None:
        self.exponents = exponents
        self.coefficients = np.ascontiguousarray(coefficients)
        self.input_offset = input_offset
        self.rate = rate
        self.radius = radius
        self.solver = solver
        self.name = name
        self.integrator_range = np.zeros((0, 2)) if integrator_range is None else integrator_range
        self.input_range = input_range
        self.source = self.range = NumpyVectorSpace(len(coefficients))
        self.parameters_own = {'input': len(input_offset)}
        self._in_wall = np.ones(len(coefficients))
        self._in_wall[:len(self.integrator_range)] = 0

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.exponents, self.coefficients, self.input_offset, self.rate, self.radius, self.solver,
                            self.name, self.integrator_range, self.input_range)

    @cached_property
    def _monomials(self) -> Monomials:
        return Monomials(self.exponents)

    @cached_property
    def _derivative(self) -> tuple[Monomials, np.ndarray]:
        """The monomials of the polynomial's Jacobian, and one row of coefficients for each entry of that."""
        order = len(self.coefficients)
        monomials, tensor = self._monomials.derivative(self.coefficients)
        return monomials, tensor[:, :order].reshape(order**2, -1)

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """phi at the columns of `X` and `U`."""
        variables = np.concatenate([X, U - self.input_offset[:, None]])
        bounded = X * self._in_wall[:, None]
        closeness = (bounded**2).sum(axis=0) / self.radius**2
        return self.coefficients @ self._monomials(variables) - self.rate * closeness**WALL * bounded

    def jacobians(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The derivatives of phi by x at the columns of `X` and `U`, in shape (order, order, columns)."""
        monomials, matrix = self._derivative
        variables = np.concatenate([X, U - self.input_offset[:, None]])
        polynomial_part = (matrix @ monomials(variables)).reshape(len(X), len(X), -1)
        bounded = X * self._in_wall[:, None] / self.radius
        closeness = (bounded**2).sum(axis=0)
        wall_part = closeness * np.diag(self._in_wall)[:, :, None] + 2 * WALL * bounded[:, None] * bounded
        return polynomial_part - self.rate * closeness ** (WALL - 1) * wall_part

    def linearize(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """phi and its derivative by x, at one point."""
        bounded = x * self._in_wall
        if bounded @ bounded > (0.1 * self.radius) ** 2:
            return self.field(x[:, None], u[:, None])[:, 0], self.jacobians(x[:, None], u[:, None])[:, :, 0]
        # Here the wall is below rounding.
        variables = np.concatenate([x, u - self.input_offset])
        monomials, matrix = self._derivative
        return self.coefficients @ self._monomials(variables), (matrix @ monomials(variables)).reshape(len(x), -1)

    def with_last_inputs(self, values: np.ndarray) -> 'PolynomialField':
        """With these `values` in place of the last inputs, whose offsets are zero."""
        exponents, coefficients = substitute_last_variables(self.exponents, self.coefficients, values)
        return self.with_(exponents=exponents, coefficients=coefficients, input_offset=self.input_offset[:-len(values)])

    @property
    def trusted_integrator_range(self) -> np.ndarray:
        """The rows of `integrator_range`, widened by the margin that is tolerated."""
        return self.integrator_range + STORE_MARGIN * np.diff(self.integrator_range) * [-1, 1]

    def is_in_range(self, X: np.ndarray) -> bool:
        """Whether all the states in the columns of `X` are among those for which the model was fitted."""
        least, greatest = self.trusted_integrator_range.T[:, :, None]
        integrators = X[:len(least)]
        norms = np.linalg.norm(X[len(least):], axis=0)
        return not ((norms > TRUSTED_SHARE * self.radius).any() or (integrators < least).any()
                    or (integrators > greatest).any())

    def check_range(self, X: np.ndarray) -> None:
        """Warn if one of the states `X` lies beyond those for which the model was fitted."""
        if not self.is_in_range(X):
            warn_of_range()

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        assert mu is not None
        inputs = np.repeat(mu['input'][:, None], len(U), axis=1)
        return self.range.make_array(-self.field(U.to_numpy(), inputs))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        assert U in self.source
        assert mu is not None
        assert len(U) == 1
        _, slope = self.linearize(U.to_numpy()[:, 0], mu['input'])
        return NumpyMatrixOperator(-slope)


def warn_of_range() -> None:
    """Say that a reduced model has run beyond the states for which it was fitted."""
    warn('The reduced state has left the range in which the model was fitted and tested, so the output is not to be '
         'trusted; fit it for a wider range of inputs, or a wider band.')


class PolynomialEulerTimeStepper(ImplicitEulerTimeStepper):
    """pyMOR's implicit Euler method, with Newton's method on plain arrays if the operator is a `PolynomialField`."""

    def solve(self, initial_time: float, end_time: float, initial_data: VectorArray, operator: Operator,
              rhs: Operator | VectorArray | None = None, mass: Operator | None = None, mu: Mu | None = None,
              num_values: int | None = None) -> VectorArray:
        has_constant_parameters = mu is None or set(mu.time_dependent_values) <= {'input'}
        if has_constant_parameters:
            operator = at_parameters(operator, mu)
        if not isinstance(operator, PolynomialField) or rhs is not None or mass is not None or self.solver:
            return super().solve(initial_time, end_time, initial_data, operator, rhs, mass, mu, num_values)

        step = (end_time - initial_time) / self.nt
        times = np.linspace(initial_time, end_time, self.nt + 1)
        states = [initial_data.to_numpy()[:, 0].astype(float)]
        with np.errstate(all='ignore'):
            for u in _inputs(mu, times[1:]):
                before_last = states[max(len(states) - 2, 0)]
                guess = 2 * states[-1] - before_last
                states.append(_euler_step(operator, states[-1], guess, u, step))
        X = np.column_stack(states)
        operator.check_range(X)
        return operator.source.from_numpy(X[:, _returned_steps(self.nt, num_values)])


def _returned_steps(steps: int, num_values: int | None) -> np.ndarray:
    """The numbers of the steps whose states pyMOR's own stepper returns."""
    count = num_values or steps + 1
    stride = steps / (count - 1)
    return np.ceil(np.arange(count) * stride - min(1, stride) / 2 - 10 * SAME).astype(int)


def _inputs(mu: Mu, times: np.ndarray) -> Iterator[np.ndarray]:
    function = mu.time_dependent_values.get('input')
    return (mu['input'] if function is None else function(t) for t in times[:, None])


def _euler_step(field: PolynomialField, start: np.ndarray, x: np.ndarray, u: np.ndarray, step: float) -> np.ndarray:
    """Solve x = start + step phi(x, u) from the guess `x`. If Newton's method fails, take two half steps."""
    identity = np.eye(len(x))
    start_size = start @ start
    for _ in range(NEWTON_ITERATIONS):
        value, slope = field.linearize(x, u)
        change = dgesv(identity - step * slope, start + step * value - x)[2]
        x = x + change
        if change @ change <= CHAINED * max(start_size, x @ x) < np.inf:  # The error is the square of this change.
            return x
    if not (np.isfinite(u).all() and step * field.rate > CHAINED):
        raise LSMMError(f'No time step is possible for the input {u}; it must be finite.')
    middle = _euler_step(field, start, start, u, step / 2)
    return _euler_step(field, middle, middle, u, step / 2)
