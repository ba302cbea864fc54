"""What a fit knows of a model: inputs and outputs over time, and states if there are any."""

from collections.abc import Callable, Sequence, Sized
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from pymor_lsmm.errors import LSMMError


class _Signals(NamedTuple):
    """The part of :class:`Records` that is a tuple."""

    t: ArrayLike
    u: ArrayLike
    y: ArrayLike


class Records(_Signals):
    """The inputs and outputs of one experiment or simulation over time. It unpacks as `t, u, y`.

    Parameters
    ----------
    t
        The rising times in seconds, in shape (times,). Their steps may be uneven. A time may be listed twice, with
        the values just before and just after a jump of the input.
    u, y
        In shapes (inputs, times) and (outputs, times), or (times,) for one channel. NaN marks a missing output.
    hold
        If `True`, each sample of `u` stays until the next, as from a digital controller. Otherwise the input runs
        along straight lines between its samples.
    rest
        The inputs under which the system was at rest before `t[0]`, one value or one for each input. If `None`, the
        fit decides from the record whether it began at rest.

    Examples
    --------
    >>> t = np.linspace(0, 50, 501)
    >>> u = np.sin(t) + np.sin(t / 3)
    >>> records = Records(t, u, simulate(nonlinear_model(lambda x, u: u - x, [[1]], 1), t, u))
    >>> LSMMReductor(records).reduce(1).poles().real.round(3)
    array([-1.])
    """

    # Records from the pickles of earlier releases have only these defaults.
    hold: bool = False
    rest: ArrayLike | None = None

    def __new__(cls, t: ArrayLike, u: ArrayLike, y: ArrayLike, hold: bool = False,
                rest: ArrayLike | None = None) -> 'Records':
        records = super().__new__(cls, t, u, y)
        records.hold = hold
        records.rest = rest
        return records

    def __repr__(self) -> str:
        return f'Records(t={self.t!r}, u={self.u!r}, y={self.y!r}, hold={self.hold!r}, rest={self.rest!r})'

    def _replace(self, **changes: Any) -> 'Records':
        """Return a copy with some arguments changed, as for any named tuple. It keeps `hold` and `rest`."""
        arguments: dict[str, Any] = self._asdict() | {'hold': self.hold, 'rest': self.rest}
        return type(self)(**(arguments | changes))

    __replace__ = _replace


def are_records(source: object) -> TypeGuard[Records | Sequence[Records]]:
    """Whether `source` is one :class:`Records`, or a list or tuple of them."""
    if isinstance(source, Records):
        return True
    if not isinstance(source, list | tuple) or not source:
        return False
    return all(isinstance(part, Records) for part in source)


def refuse_bare_records(source: object) -> None:
    """Refuse a plain tuple `(t, u, y)`, a list of such tuples, or a table, and say how to pass them."""
    if hasattr(source, 'columns') and hasattr(source, 'to_numpy'):
        raise LSMMError(f"A {type(source).__name__} does not say which columns are what; pass Records(table['t'], "
                        "table['u'], table['y']) with the names of its columns.")
    if _is_triple_of_arrays(source):
        raise LSMMError('Three arrays look like a time record; pass them as Records(t, u, y).')
    parts = source if isinstance(source, list | tuple) else ()
    if any(isinstance(part, tuple) and _is_triple_of_arrays(part) for part in parts):
        raise LSMMError('The entries of the list look like time records; pass each as Records(t, u, y).')


def _is_triple_of_arrays(source: object) -> bool:
    if not isinstance(source, list | tuple) or len(source) != 3:
        return False
    return all(isinstance(part, Sized) and getattr(part, 'ndim', 1) > 0 for part in source)


def constant(u: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The input `u` at all `times`."""
    return np.repeat(u[:, None], len(times), axis=1)


def joined(t: np.ndarray, samples: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The `samples` at `t`, joined by lines, at other `times`."""
    return np.array([np.interp(times, t, row) for row in samples])


class Run(NamedTuple):
    """One run, with one time to a column.

    Attributes
    ----------
    t, y
        The rising times of the samples, and the outputs at them.
    u
        The input as a function from k times to shape (inputs, k), as it counts between the samples too.
    states
        At every `stride`-th sample, from the first on.
    overdriven
        Whether the input lies beyond what the model is for.
    periodic
        Whether it is one period of a steady state.
    adrift
        Whether it begins at a state of its own, which is not known. All other runs begin at the model's initial state.
    rest
        The output from which its size is measured, if that differs from run to run.
    """

    t: np.ndarray
    u: Callable[[np.ndarray], np.ndarray]
    y: np.ndarray
    states: np.ndarray | None = None
    stride: int = 1
    overdriven: bool = False
    periodic: bool = False
    adrift: bool = False
    rest: np.ndarray | None = None
