"""What a fit knows of a model: inputs and outputs over time, and states if there are any."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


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
        Whether it is one period of a steady state. All other runs begin at the model's initial state.
    """

    t: np.ndarray
    u: Callable[[np.ndarray], np.ndarray]
    y: np.ndarray
    states: np.ndarray | None = None
    stride: int = 1
    overdriven: bool = False
    periodic: bool = False
