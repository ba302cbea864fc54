"""pyMOR models from plain NumPy functions."""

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


def _batch(function: Callable[..., MatrixLike], size: int, name: str, vectorized: bool,
           *arrays: np.ndarray) -> np.ndarray:
    if not vectorized:
        return columnwise(function, size, name)(*arrays)
    result = np.atleast_2d(function(*(array.copy(order='K') for array in arrays)))
    if result.shape != (size, arrays[0].shape[1]) or result.dtype.kind == 'c':
        raise LSMMError(f'{name} returns shape {result.shape} of type {result.dtype} for {arrays[0].shape[1]} states; '
                        f'with vectorized=True it must return {size} real numbers for each, one state to a column.')
    return result.astype(float, copy=False)


class VectorFieldOperator(Operator):
    """The operator x -> -f(x, u) of M x' + L(x) = 0, where u is the parameter `input`."""

    linear = False

    def __init__(self, f: Callable[..., MatrixLike], dim: int, dim_input: int,
                 df: Callable[..., MatrixLike] | None = None,
                 sparsity: Matrix | None = None, vectorized: bool = False, solver: Solver | None = None,
                 name: str | None = None) -> None:
        self.f, self.dim, self.dim_input, self.df, self.sparsity = f, dim, dim_input, df, sparsity
        self.vectorized, self.solver, self.name = vectorized, solver, name
        self.source = self.range = NumpyVectorSpace(dim)
        self.parameters_own = {'input': dim_input}
        self.differences = DifferenceJacobian(dim, sparsity)

    def field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """f at the columns of `X` and `U`."""
        return _batch(self.f, self.dim, 'f', self.vectorized, X, U)

    def _at_input(self, X: np.ndarray, mu: Mu) -> np.ndarray:
        return self.field(X, np.repeat(mu['input'][:, None].astype(float), X.shape[1], axis=1))

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        return self.range.make_array(-self._at_input(U.to_numpy(), mu))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        assert U in self.source
        assert len(U) == 1
        assert mu is not None
        x = U.to_numpy()[:, 0].copy()
        if self.df is None:
            def field(X: np.ndarray, u: np.ndarray) -> np.ndarray:
                return guarded(lambda Z: self.field(Z, np.repeat(u, Z.shape[1], axis=1)), self.dim)(X)

            return NumpyMatrixOperator(-self.differences.of_field(field, x, mu['input'].astype(float)))
        matrix = self.df(x, mu['input'].astype(float))
        matrix = sps.csc_array(matrix, dtype=float) if sps.issparse(matrix) else np.atleast_2d(matrix).astype(float)
        if matrix.shape != (self.dim, self.dim):
            raise LSMMError(f'jacobian returns shape {matrix.shape}; it must return {(self.dim, self.dim)}.')
        return NumpyMatrixOperator(-matrix)


class OutputOperator(Operator):
    """The operator x -> h(x), or x -> h(x, u) for the parameter `input` if `dim_input` is not zero."""

    linear = False
    dim_input = 0  # For stored pickles.

    def __init__(self, h: Callable[..., MatrixLike], dim: int, dim_output: int, vectorized: bool = False,
                 solver: Solver | None = None,
                 name: str | None = None, dim_input: int = 0) -> None:
        self.h, self.dim, self.dim_output, self.vectorized = h, dim, dim_output, vectorized
        self.solver, self.name, self.dim_input = solver, name, dim_input
        self.source, self.range = NumpyVectorSpace(dim), NumpyVectorSpace(dim_output)
        if dim_input:
            self.parameters_own = {'input': dim_input}

    def values(self, *arrays: np.ndarray) -> np.ndarray:
        """h at the columns of its arguments."""
        return _batch(self.h, self.dim_output, 'h', self.vectorized, *arrays)

    def _at_input(self, X: np.ndarray, mu: Mu) -> np.ndarray:
        if not self.dim_input:
            return self.values(X)
        return self.values(X, np.tile(mu['input'][:, None].astype(float), X.shape[1]))

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        return self.range.make_array(self._at_input(U.to_numpy(), mu))

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        return NumpyMatrixOperator(dense_jacobian(guarded(lambda X: self._at_input(X, mu), self.dim_output),
                                                  U.to_numpy()[:, 0]))


def _output_operator(h: Callable[..., MatrixLike], start: np.ndarray, dim_input: int,
                     vectorized: bool) -> OutputOperator:
    """h takes the input too if it cannot be called with the state alone."""
    try:
        signature(h).bind(None)
        dim_input = 0
    except ValueError:  # Built-in functions have no signature.
        dim_input = 0
    except TypeError:
        pass
    for offset in (0, 0.5):
        arguments = [start + offset, np.full((dim_input, 1), float(offset))][:1 + bool(dim_input)]
        with np.errstate(all='ignore'), suppress(ArithmeticError, ValueError):
            outputs = np.size(h(*(array if vectorized else array[:, 0] for array in arguments)))
            return OutputOperator(h, len(start), outputs, vectorized, dim_input=dim_input)
    raise LSMMError('h fails at the initial state; pass one at which it is defined as initial_data=.')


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
    dim, dim_input = positive_integer(dim, 'dim'), positive_integer(dim_input, 'dim_input')
    if not callable(f) or not (jacobian is None or callable(jacobian)):
        raise LSMMError('f and jacobian must be functions of (x, u).')
    start = np.zeros((dim, 1)) if initial_data is None else shaped_array(initial_data, 'initial_data', (dim, 1))

    def square(matrix: MatrixLike | None, name: str) -> Matrix | None:
        checked = None if matrix is None else checked_matrix(matrix, name)
        if checked is not None and checked.shape != (dim, dim):
            raise LSMMError(f'{name} has shape {checked.shape}; it must have shape {(dim, dim)}.')
        return checked

    if callable(h):
        output = _output_operator(h, start, dim_input, vectorized)
    else:
        output = NumpyMatrixOperator(checked_matrix(h, 'h'))
        if output.source.dim != dim:
            raise LSMMError(f'The matrix h has {output.source.dim} columns; it must have {dim}.')
    operator = VectorFieldOperator(f, dim, dim_input, jacobian, square(sparsity, 'sparsity'), vectorized)
    return instationary_model(output, T=positive_number(T, 'T'), initial_data=operator.source.from_numpy(start),
                              operator=operator, rhs=None, time_stepper=time_stepper or ImplicitEulerTimeStepper(1000),
                              mass=None if mass is None else NumpyMatrixOperator(square(mass, 'mass')),
                              num_values=num_values, name=name)
