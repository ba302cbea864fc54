"""What a fit knows of a model: inputs and outputs over time, and states if there are any."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike


class Records(NamedTuple):
    """Inputs and outputs that were measured or simulated over time, from a state that need not be known.

    Parameters
    ----------
    t
        The rising times in seconds, in shape (times,). Their steps may be uneven.
    u, y
        In shapes (inputs, times) and (outputs, times), or (times,) for one channel. The input is taken to run along
        straight lines between its samples.

    Examples
    --------
    >>> t = np.linspace(0, 50, 501)
    >>> u = np.sin(t) + np.sin(t / 3)
    >>> records = Records(t, u, simulate(nonlinear_model(lambda x, u: u - x, [[1]], 1), t, u))
    >>> LSMMReductor(records).reduce(1).poles().real.round(3)
    array([-1.])
    """

    t: ArrayLike
    u: ArrayLike
    y: ArrayLike


def are_records(source: object) -> TypeGuard[Records | Sequence[Records]]:
    return isinstance(source, Records) or (isinstance(source, list | tuple) and bool(source)
                                           and all(isinstance(part, Records) for part in source))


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
