"""Weighs the errors of several runs and outputs against each other.

The error of an output is sqrt(mean over the runs of ||error||^2 / ||output||^2). So neither the unit of the output nor
the amplitude of a run matters.
"""

from collections.abc import Sequence

import numpy as np

FLOOR = 0.05
"""If the output of a run is below this fraction of the typical one, its error is taken relative to that fraction."""

ESCAPE = 3
"""A reduced state has escaped if it is this many times larger than expected."""


def output_sizes(outputs: Sequence[np.ndarray]) -> np.ndarray:
    """The r.m.s. value of each output over some runs, each in shape (outputs, samples). It is 1 if that vanishes."""
    mean_squares = [(y**2).mean(axis=1) for y in outputs]
    sizes = np.sqrt(np.mean(mean_squares, axis=0))
    return np.where(sizes > 0, sizes, 1)


def errors_by_output(errors: Sequence[np.ndarray], outputs: Sequence[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    """For each output, the r.m.s. value over the runs of their relative r.m.s. errors.

    `errors` and `outputs` hold one array in shape (outputs, samples) for each run. `sizes` are the typical outputs.
    """
    squares = []
    for error, y in zip(errors, outputs, strict=True):
        reference = np.maximum((y**2).mean(axis=1), (FLOOR * sizes) ** 2)
        squares.append((error**2).mean(axis=1) / reference)
    return np.sqrt(np.mean(squares, axis=0))
