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
from pymor_lsmm.models.parametric import at_parameters, fixed
from pymor_lsmm.process import cached_property

WALL = 8
"""The power of ||x||^2 in the term that keeps the state bounded."""

STORE_MARGIN = 0.01
"""The share of its fitted range by which an integrator may pass it. An output of high degree goes wild beyond."""


class PolynomialField(Operator):
    """The operator x -> -phi(x, u) of x' + L(x) = 0, where u is the parameter `input` and

        phi(x, u) = sum_k coefficients[:, k] prod_j z_j^exponents[k, j] - rate (||x|| / radius)^16 x

    for z = (x, u - input_offset). The last term vanishes well inside `radius`. Outside, it outgrows all others, so the
    state stays bounded under any bounded input.

    The first states may be integrators, one for each row (least, greatest) of `integrator_range`, in which they were
    fitted. They take no part in that term.
    """

    linear = False

    def __init__(self, exponents: np.ndarray, coefficients: np.ndarray, input_offset: np.ndarray, rate: float,
                 radius: float, solver: Solver | None = None, name: str | None = None,
                 integrator_range: np.ndarray | None = None) -> None:
        self.exponents, self.coefficients = exponents, np.ascontiguousarray(coefficients)
        self.input_offset, self.rate, self.radius, self.solver, self.name = input_offset, rate, radius, solver, name
        self.integrator_range = np.zeros((0, 2)) if integrator_range is None else integrator_range
        self._walled = 1.0 * (np.arange(len(coefficients)) >= len(self.integrator_range))
        self.source = self.range = NumpyVectorSpace(len(coefficients))
        self.parameters_own = {'input': len(input_offset)}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.exponents, self.coefficients, self.input_offset, self.rate, self.radius, self.solver,
                            self.name, self.integrator_range)

    @cached_property
    def _table(self) -> tuple[Monomials, np.ndarray]:
        """The monomials of phi and of its Jacobian, with one row of coefficients for each entry of both."""
        order = len(self.coefficients)
        lower, tensor = Monomials(self.exponents).derivative(self.coefficients)
        matrix = np.zeros((order * (order + 1), len(self.exponents) + len(lower)))
        matrix[:order, :len(self.exponents)] = self.coefficients
        matrix[order:, len(self.exponents):] = tensor[:, :order].reshape(order**2, -1)
        return Monomials(np.vstack([self.exponents, lower.exponents])), matrix

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """phi at the columns of `X` and `U`."""
        (monomials, matrix), walled = self._table, X * self._walled[:, None]
        return (matrix[:len(X)] @ monomials(np.vstack([X, U - self.input_offset[:, None]]))
                - self.rate * ((walled**2).sum(axis=0) / self.radius**2) ** WALL * walled)

    def linearize(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """phi and its derivative by x, at one point."""
        monomials, matrix = self._table
        entries, x = matrix @ monomials(np.concatenate([x, u - self.input_offset])), x * self._walled
        value, slope, square = entries[:len(x)], entries[len(x):].reshape(len(x), -1), x @ x / self.radius**2
        if square < 0.01:  # The wall is below rounding.
            return value, slope
        wall = self.rate * square ** (WALL - 1)
        return value - wall * square * x, slope - wall * (square * np.diag(self._walled)
                                                          + 2 * WALL / self.radius**2 * x[:, None] * x)

    def with_last_inputs(self, values: np.ndarray) -> 'PolynomialField':
        """With these `values` in place of the last inputs, whose offsets are zero."""
        exponents, coefficients = fixed(self.exponents, self.coefficients, values)
        return self.with_(exponents=exponents, coefficients=coefficients, input_offset=self.input_offset[:-len(values)])

    def check_range(self, X: np.ndarray) -> None:
        """Warn if one of the states `X` lies beyond those for which the model is made."""
        least, greatest = self.integrator_range.T[:, :, None]
        stores, room = X[:len(least)], STORE_MARGIN * (greatest - least)
        if (np.linalg.norm(X[len(least):], axis=0).max() > 0.8 * self.radius or (stores < least - room).any()
                or (stores > greatest + room).any()):
            warn('The reduced state has left the range in which the model was fitted and tested, so the output is not '
                 'to be trusted; fit it for a wider range of inputs, or a wider band.')

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        assert mu is not None
        return self.range.make_array(-self.field(U.to_numpy(), np.repeat(mu['input'][:, None], len(U), axis=1)))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        assert U in self.source
        assert mu is not None
        assert len(U) == 1
        return NumpyMatrixOperator(-self.linearize(U.to_numpy()[:, 0], mu['input'])[1])


class PolynomialEulerTimeStepper(ImplicitEulerTimeStepper):
    """pyMOR's implicit Euler method, with Newton's method on plain arrays if the operator is a `PolynomialField`."""

    def solve(self, initial_time: float, end_time: float, initial_data: VectorArray, operator: Operator,
              rhs: Operator | VectorArray | None = None, mass: Operator | None = None, mu: Mu | None = None,
              num_values: int | None = None) -> VectorArray:
        operator = at_parameters(operator, mu)
        if not isinstance(operator, PolynomialField) or rhs is not None or mass is not None or self.solver:
            return super().solve(initial_time, end_time, initial_data, operator, rhs, mass, mu, num_values)
        step, times = (end_time - initial_time) / self.nt, np.linspace(initial_time, end_time, self.nt + 1)
        states = [initial_data.to_numpy()[:, 0].astype(float)]
        with np.errstate(all='ignore'):
            for u in _inputs(mu, times[1:]):
                guess = 2 * states[-1] - states[max(len(states) - 2, 0)]
                states.append(_euler_step(operator, states[-1], guess, u, step))
        X = np.column_stack(states)
        operator.check_range(X)
        count = num_values or self.nt + 1  # The same steps are returned as by pyMOR's stepper.
        stride = self.nt / (count - 1)
        kept = np.ceil(np.arange(count) * stride - min(1, stride) / 2 - 10 * SAME).astype(int)
        return operator.source.from_numpy(X[:, kept])


def _inputs(mu: Mu, times: np.ndarray) -> Iterator[np.ndarray]:
    function = mu.time_dependent_values.get('input')
    return (mu['input'] if function is None else function(t) for t in times[:, None])


def _euler_step(field: PolynomialField, start: np.ndarray, x: np.ndarray, u: np.ndarray, step: float) -> np.ndarray:
    """Solve x = start + step phi(x, u) from the guess `x`. If Newton's method fails, take two half steps."""
    unit, size = np.eye(len(x)), start @ start
    for _ in range(30):
        value, slope = field.linearize(x, u)
        change = dgesv(unit - step * slope, start + step * value - x)[2]
        x = x + change
        if change @ change <= CHAINED * max(size, x @ x) < np.inf:  # The error is the square of this change.
            return x
    if not (np.isfinite(u).all() and step * field.rate > CHAINED):
        raise LSMMError(f'No time step is possible for the input {u}; it must be finite.')
    middle = _euler_step(field, start, start, u, step / 2)
    return _euler_step(field, middle, middle, u, step / 2)
