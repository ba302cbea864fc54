"""The package's error and warning, and the argument checks that raise them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from numbers import Integral, Real
from types import FrameType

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
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame = currentframe()
    level = 1
    while frame is not None and _is_internal(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, LSMMWarning, stacklevel=level)


def _is_internal(frame: FrameType) -> bool:
    package = frame.f_globals.get('__name__', '').split('.')[0]
    return package in ('pymor_lsmm', 'functools')


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Inside the `with` block, collect this thread's messages to :func:`warn` in a list, and issue no warning.

    This is for dropping or forwarding messages. Code that depends on a condition gets that as a return value.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def format_point(s: complex) -> str:
    """Format a complex number for a message, without a part that is zero."""
    s = complex(s) + 0  # This turns -0.0 into 0.0.
    if s.imag == 0:
        return f'{s.real:.10g}'
    return f'{s.imag:.10g}j' if s.real == 0 else f'{s:.10g}'


def finite_array(value: object, name: str, *, real: bool = True) -> np.ndarray:
    """Return a copy of the argument `name` in double precision. An error names the first entry that is at fault."""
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
    """Return a copy in double precision of a dense or sparse matrix, which must be real and finite."""
    if not sps.issparse(matrix):
        return finite_array(matrix, name)
    if getattr(matrix, 'format', '') in ('csc', 'csr'):  # The usual case needs no list of coordinates.
        compressed = sps.csc_array(matrix)
        if compressed.dtype.kind != 'c' and np.isfinite(compressed.data).all():
            return compressed.astype(float)
    entries = sps.coo_array(matrix)

    def refuse_first(is_faulty: np.ndarray, fault: str) -> None:
        if is_faulty.any():
            first = is_faulty.argmax()
            raise LSMMError(f'{name}[{entries.row[first]}, {entries.col[first]}] {fault}.')

    refuse_first(~np.isfinite(entries.data), 'is NaN or Inf; correct or remove that entry')
    refuse_first(entries.data.imag != 0, f'is complex; {name} must be real')
    return sps.csc_array((entries.data.real.astype(float), (entries.row, entries.col)), shape=entries.shape)


def shaped_array(value: object, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a real, finite copy of `value` in `shape`. Axes of length one may be missing or extra."""
    array = finite_array(value, name)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise LSMMError(f'{name} has shape {array.shape}; it must have shape {shape}.')
    return array.reshape(shape)


def rising_times(value: object, name: str) -> np.ndarray:
    """Return a copy of `value`, which must be a list of strictly increasing times."""
    times = finite_array(value, name)
    if times.ndim != 1 or not len(times):
        raise LSMMError(f'{name} has shape {times.shape}; it must list one time or more.')
    out_of_order = np.diff(times) <= 0
    if out_of_order.any():
        index = out_of_order.argmax() + 1
        raise LSMMError(f'{name}[{index}] = {times[index]:g} is not after the time before it; t must rise.')
    return times


def positive_integer(value: object, name: str) -> int:
    """Return `value` if it is an integer of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise LSMMError(f'{name} must be a positive integer, not {value!r}.')
    return int(value)


def positive_number(value: object, name: str, *, zero: bool = False) -> float:
    """Return `value` as a float if it is finite and positive. With `zero`, it may also be 0."""
    if isinstance(value, Real):
        is_positive = 0 < float(value) < np.inf
        if is_positive or (zero and value == 0):
            return float(value)
    kind = 'non-negative' if zero else 'positive'
    raise LSMMError(f'{name} must be a {kind} finite number, not {value!r}.')


def check_size(entries: float, what: str, remedy: str) -> None:
    """Refuse an array of more than :data:`MAX_ENTRIES` numbers before it is allocated."""
    if entries > MAX_ENTRIES:
        raise LSMMError(f'{what} would take {entries / 2**27:.3g} GiB, above the limit of '
                        f'{MAX_ENTRIES / 2**27:g} GiB; {remedy}.')



def parse_mu(model: ParametricObject, mu: MuLike) -> Mu:
    """Return `mu` as parameter values of `model`. They must be complete, and constant in time."""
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
    """Refuse a model that depends on time other than through its input, or that has no output."""
    for name in ('operator', 'rhs', 'mass', 'output_functional'):
        if 't' in getattr(model, name).parameters:
            raise LSMMError(f"The model's {name} depends on the time t, so the model has no moments; let what varies "
                            "enter through the parameter 'input'. A load b(t) = sum_j u_j(t) b_j becomes "
                            'rhs=LinearInputOperator(B), with the b_j as the columns of B.')
    if model.dim_output == 0:
        raise LSMMError('The model has no output; give it an output_functional.')
