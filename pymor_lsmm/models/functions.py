"""Builds nonlinear pyMOR models from plain NumPy functions."""

from collections.abc import Callable
from contextlib import suppress
from inspect import signature

import numpy as np
import scipy.sparse as sps
from numpy.typing import ArrayLike
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, TimeStepper
from pymor.models.basic import InstationaryModel
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.algebra.differences import DifferenceJacobian, columnwise, dense_jacobian, guarded
from pymor_lsmm.aliases import Matrix, MatrixLike
from pymor_lsmm.errors import LSMMError, checked_matrix, positive_integer, positive_number, shaped_array
from pymor_lsmm.models.feedthrough import instationary_model


def _at_columns(function: Callable[..., MatrixLike], *arrays: np.ndarray, size: int, name: str, vectorized: bool,
                ) -> np.ndarray:
    """Evaluate the user's `function` at the columns of the `arrays`, and check that each gives `size` real numbers."""
    if not vectorized:
        return columnwise(function, size, name)(*arrays)
    count = arrays[0].shape[1]
    copies = [array.copy(order='K') for array in arrays]  # The function may change its arguments.
    result = np.atleast_2d(function(*copies))
    if result.shape != (size, count) or result.dtype.kind == 'c':
        raise LSMMError(f'{name} returns shape {result.shape} of type {result.dtype} for {count} states; with '
                        f'vectorized=True it must return {size} real numbers for each, one state to a column.')
    return result.astype(float, copy=False)


def _input_columns(mu: Mu, count: int) -> np.ndarray:
    """Return the input in `mu`, repeated in `count` columns."""
    return np.repeat(mu['input'][:, None].astype(float), count, axis=1)


class VectorFieldOperator(Operator):
    """The operator x -> -f(x, u), where u is the parameter `input`. The sign is that of pyMOR's M x' + L(x) = 0.

    `df` is the Jacobian of f, or `None` for finite differences. See :func:`nonlinear_model` for the other arguments.
    """

    linear = False

    def __init__(self, f: Callable[..., MatrixLike], dim: int, dim_input: int,
                 df: Callable[..., MatrixLike] | None = None,
                 sparsity: Matrix | None = None, vectorized: bool = False, solver: Solver | None = None,
                 name: str | None = None) -> None:
        self.f = f
        self.dim = dim
        self.dim_input = dim_input
        self.df = df
        self.sparsity = sparsity
        self.vectorized = vectorized
        self.solver = solver
        self.name = name
        self.source = self.range = NumpyVectorSpace(dim)
        self.parameters_own = {'input': dim_input}
        self.differences = DifferenceJacobian(dim, sparsity)

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Return f for each column of the states `X` and the inputs `U`."""
        return _at_columns(self.f, X, U, size=self.dim, name='f', vectorized=self.vectorized)

    def _field_or_nan(self, X: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return f for each column of `X` and the single column `u`, with NaN outside the domain of f."""
        def at_states(states: np.ndarray) -> np.ndarray:
            return self.field(states, np.repeat(u, states.shape[1], axis=1))

        return guarded(at_states, self.dim)(X)

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        return self.range.make_array(-self.field(U.to_numpy(), _input_columns(mu, len(U))))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        assert U in self.source
        assert len(U) == 1
        assert mu is not None
        x = U.to_numpy()[:, 0].copy()
        u = mu['input'].astype(float)
        if self.df is None:
            return NumpyMatrixOperator(-self.differences.of_field(self._field_or_nan, x, u))
        matrix = self.df(x, u)
        matrix = sps.csc_array(matrix, dtype=float) if sps.issparse(matrix) else np.atleast_2d(matrix).astype(float)
        if matrix.shape != (self.dim, self.dim):
            raise LSMMError(f'jacobian returns shape {matrix.shape}; it must return {(self.dim, self.dim)}.')
        return NumpyMatrixOperator(-matrix)


class OutputOperator(Operator):
    """The operator x -> h(x), or x -> h(x, u) for the parameter `input` if `dim_input` is not zero."""

    linear = False
    dim_input = 0  # The pickles of early releases lack this attribute.

    def __init__(self, h: Callable[..., MatrixLike], dim: int, dim_output: int, vectorized: bool = False,
                 solver: Solver | None = None,
                 name: str | None = None, dim_input: int = 0) -> None:
        self.h = h
        self.dim = dim
        self.dim_output = dim_output
        self.vectorized = vectorized
        self.solver = solver
        self.name = name
        self.dim_input = dim_input
        self.source = NumpyVectorSpace(dim)
        self.range = NumpyVectorSpace(dim_output)
        if dim_input:
            self.parameters_own = {'input': dim_input}

    def values(self, *arrays: np.ndarray) -> np.ndarray:
        """Return h for each column of the `arrays`: the states, and also the inputs if h takes them."""
        return _at_columns(self.h, *arrays, size=self.dim_output, name='h', vectorized=self.vectorized)

    def _at_input(self, X: np.ndarray, mu: Mu) -> np.ndarray:
        if not self.dim_input:
            return self.values(X)
        return self.values(X, _input_columns(mu, X.shape[1]))

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        return self.range.make_array(self._at_input(U.to_numpy(), mu))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        output = guarded(lambda X: self._at_input(X, mu), self.dim_output)
        return NumpyMatrixOperator(dense_jacobian(output, U.to_numpy()[:, 0]))


def _needs_input(h: Callable[..., MatrixLike]) -> bool:
    """Whether `h` cannot be called with the state alone."""
    try:
        signature(h).bind(None)
    except ValueError:  # Built-in functions have no signature.
        return False
    except TypeError:
        return True
    return False


def _output_operator(h: Callable[..., MatrixLike], initial_state: np.ndarray, dim_input: int, *,
                     vectorized: bool) -> OutputOperator:
    """Return the operator of `h`. Its outputs are counted by a call at the initial state, or else next to it."""
    needs_input = _needs_input(h)
    for offset in (0.0, 0.5):
        arguments = [initial_state + offset]
        if needs_input:
            arguments.append(np.full((dim_input, 1), offset))
        if not vectorized:
            arguments = [column[:, 0] for column in arguments]
        with np.errstate(all='ignore'), suppress(ArithmeticError, ValueError):
            outputs = np.size(h(*arguments))
            return OutputOperator(h, len(initial_state), outputs, vectorized=vectorized,
                                  dim_input=dim_input if needs_input else 0)
    raise LSMMError('h fails at the initial state; pass one at which it is defined as initial_data=.')


def _square_matrix(matrix: MatrixLike, name: str, dim: int) -> Matrix:
    checked = checked_matrix(matrix, name)
    if checked.shape != (dim, dim):
        raise LSMMError(f'{name} has shape {checked.shape}; it must have shape {(dim, dim)}.')
    return checked


def nonlinear_model(f: Callable[[np.ndarray, np.ndarray], ArrayLike], h: Callable[..., ArrayLike] | ArrayLike,
                    dim: int, *, dim_input: int = 1,
                    jacobian: Callable[[np.ndarray, np.ndarray], MatrixLike] | None = None,
                    sparsity: MatrixLike | None = None, mass: MatrixLike | None = None, vectorized: bool = False,
                    T: float = 10, initial_data: ArrayLike | None = None, time_stepper: TimeStepper | None = None,
                    num_values: int | None = None, name: str | None = None) -> InstationaryModel:
    """Return the `InstationaryModel` of M x' = f(x, u), y = h(x).

    Parameters
    ----------
    f
        Takes arrays of length `dim` and `dim_input`, and returns `dim` numbers.
    h
        Takes `x` or `(x, u)`, and returns the outputs. Or the matrix of a linear output.
    dim, dim_input
        The numbers of states and of inputs.
    jacobian
        Takes `(x, u)` and returns the dense or sparse derivative of `f` by x. If `None`, differences are used.
    sparsity
        A matrix whose nonzero entries cover those of the Jacobian. If `None`, the pattern is probed.
    mass
        The dense or sparse matrix M.
    vectorized
        Whether `f` and `h` take many states and inputs at once, one to a column. That is much faster for small `dim`.
    T, initial_data, time_stepper, num_values, name
        As for `InstationaryModel`. The defaults are the zero state and 1000 implicit Euler steps.

    Returns
    -------
    model
        With the parameter 'input', which :func:`simulate` and `model.output` set.

    Examples
    --------
    >>> pendulum = nonlinear_model(lambda x, u: [x[1], u[0] - np.sin(x[0]) - x[1]], lambda x: x[0], 2)
    >>> pendulum.order, pendulum.dim_input, pendulum.dim_output
    (2, 1, 1)
    """
    dim = positive_integer(dim, 'dim')
    dim_input = positive_integer(dim_input, 'dim_input')
    if not callable(f) or not (jacobian is None or callable(jacobian)):
        raise LSMMError('f and jacobian must be functions of (x, u).')
    initial_state = np.zeros((dim, 1)) if initial_data is None else shaped_array(initial_data, 'initial_data', (dim, 1))

    if callable(h):
        output = _output_operator(h, initial_state, dim_input, vectorized=vectorized)
    else:
        output = NumpyMatrixOperator(checked_matrix(h, 'h'))
        if output.source.dim != dim:
            raise LSMMError(f'The matrix h has {output.source.dim} columns; it must have {dim}.')
    pattern = None if sparsity is None else _square_matrix(sparsity, 'sparsity', dim)
    operator = VectorFieldOperator(f, dim, dim_input, df=jacobian, sparsity=pattern, vectorized=vectorized)
    mass_operator = None if mass is None else NumpyMatrixOperator(_square_matrix(mass, 'mass', dim))
    return instationary_model(output, T=positive_number(T, 'T'), initial_data=operator.source.from_numpy(initial_state),
                              operator=operator, rhs=None, mass=mass_operator,
                              time_stepper=time_stepper or ImplicitEulerTimeStepper(1000), num_values=num_values,
                              name=name)
