"""The package's error and warning, and the argument checks that raise them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from numbers import Integral, Real

import numpy as np
import scipy.sparse as sps
from pymor.models.basic import InstationaryModel
from pymor.parameters.base import Mu, ParametricObject

from pymor_lsmm.aliases import Matrix, MatrixLike, MuLike

MAX_ENTRIES = 2**28
"""The most floating point numbers (2 GiB) that one work array may hold."""

_collected: ContextVar[list[str] | None] = ContextVar('collected', default=None)


class LSMMError(ValueError):
    """Input that cannot be reduced as asked. The message names the cause and the remedy."""


class LSMMWarning(UserWarning):
    """The result is valid, but may not mean what the caller expects."""


def warn(message: str) -> None:
    """Issue an :class:`LSMMWarning` that points at the first caller outside the package."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get('__name__', '').split('.')[0] in ('pymor_lsmm', 'functools'):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LSMMWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Meanwhile put this thread's messages to :func:`warn` in a list instead."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def format_point(s: complex) -> str:
    """Write a complex number for a message."""
    s = complex(s) + 0
    if s.imag == 0:
        return f'{s.real:.10g}'
    return f'{s.imag:.10g}j' if s.real == 0 else f'{s:.10g}'


def finite_array(value: object, name: str, *, real: bool = True) -> np.ndarray:
    """Return a copy of `value` in double precision, or say which entry is at fault."""
    try:
        array = np.array(value.toarray() if hasattr(value, 'toarray') else value)
    except ValueError as error:
        raise LSMMError(f'{name} is not a rectangular array of numbers; give rows of equal length.') from error
    if array.dtype.kind not in 'biufc':
        raise LSMMError(f'{name} must hold numbers, not {value!r:.60}; pass a numeric array.')
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise LSMMError(f'{name}{where} is NaN or Inf; correct or remove that entry.')
    if not real:
        return array.astype(complex)
    if np.iscomplexobj(array) and array.imag.any():
        where = np.argwhere(np.atleast_1d(array).imag)[0].tolist()
        raise LSMMError(f'{name}{where} is complex; {name} must be real.')
    return array.real.astype(float)


def checked_matrix(matrix: MatrixLike, name: str) -> Matrix:
    """A real, finite copy of a dense or sparse matrix in double precision."""
    if not sps.issparse(matrix):
        return finite_array(matrix, name)
    compressed = sps.csc_array(matrix) if getattr(matrix, 'format', '') in ('csc', 'csr') else None
    if compressed is not None and compressed.dtype.kind != 'c' and np.isfinite(compressed.data).all():
        return compressed.astype(float)
    entries = sps.coo_array(matrix)
    for bad, fault in ((~np.isfinite(entries.data), 'is NaN or Inf; correct or remove that entry'),
                       (entries.data.imag != 0, f'is complex; {name} must be real')):
        if bad.any():
            raise LSMMError(f'{name}[{entries.row[bad][0]}, {entries.col[bad][0]}] {fault}.')
    return sps.csc_array((entries.data.real.astype(float), (entries.row, entries.col)), shape=entries.shape)


def shaped_array(value: object, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a real, finite copy of `value` in `shape`. Axes of length one may be missing or extra."""
    array = finite_array(value, name)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise LSMMError(f'{name} has shape {array.shape}; it must have shape {shape}.')
    return array.reshape(shape)


def rising_times(value: object, name: str) -> np.ndarray:
    """Return a copy of `value` if it lists times that rise."""
    times = finite_array(value, name)
    if times.ndim != 1 or not len(times):
        raise LSMMError(f'{name} has shape {times.shape}; it must list one time or more.')
    if (falls := np.flatnonzero(np.diff(times) <= 0)).size:
        raise LSMMError(f'{name}[{falls[0] + 1}] = {times[falls[0] + 1]:g} is not after the time before it; '
                        't must rise.')
    return times


def positive_integer(value: object, name: str) -> int:
    """Return `value` if it is an integer of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise LSMMError(f'{name} must be a positive integer, not {value!r}.')
    return int(value)


def positive_number(value: object, name: str, *, zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero, or zero itself where that is allowed."""
    if not isinstance(value, Real) or not (0 < float(value) < np.inf or (zero and value == 0)):
        raise LSMMError(f'{name} must be a {"non-negative" if zero else "positive"} finite number, not {value!r}.')
    return float(value)


def check_size(entries: float, what: str, remedy: str) -> None:
    """Refuse an array of more than :data:`MAX_ENTRIES` numbers before it is allocated."""
    if entries > MAX_ENTRIES:
        raise LSMMError(f'{what} would take {entries / 2**27:.3g} GiB, above the limit of '
                        f'{MAX_ENTRIES / 2**27:g} GiB; {remedy}.')



def parse_mu(model: ParametricObject, mu: MuLike) -> Mu:
    """The parameter values of `model`, which must be complete and constant in time."""
    parameters = model.parameters
    try:
        parsed = mu if isinstance(mu, Mu) else parameters.parse(mu)
        complete = parameters.is_compatible(parsed) and not parsed.has_time_dependent_values
    except (ValueError, TypeError, AssertionError):
        complete = False
    if not complete:
        raise LSMMError(f'mu={mu!r} does not give constant values for the parameters {dict(parameters)} of the model; '
                        'pass mu= with one value for each.')
    return parsed


def check_time_invariant(model: InstationaryModel) -> None:
    """Refuse a model whose operators depend on time other than through the input."""
    for name in ('operator', 'rhs', 'mass', 'output_functional'):
        if 't' in getattr(model, name).parameters:
            raise LSMMError(f"The model's {name} depends on the time t, so the model has no moments; let what varies "
                            "enter through the parameter 'input'. A load b(t) = sum_j u_j(t) b_j becomes "
                            'rhs=LinearInputOperator(B), with the b_j as the columns of B.')
    if model.dim_output == 0:
        raise LSMMError('The model has no output; give it an output_functional.')
