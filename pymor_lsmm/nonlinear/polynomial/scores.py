"""How the errors of several runs and outputs are weighed against each other.

Each output has the figure sqrt(mean over the runs of ||error||^2 / ||output||^2), so neither its unit nor the amplitude
of a run matters.
"""

from collections.abc import Sequence

import numpy as np

FLOOR = 0.05
"""A run whose output is below this share of the typical one counts relative to that share."""

ESCAPE = 3
"""A held-out run has left the fitted range if its state is this many times larger than in any fitted run like it."""


def output_sizes(outputs: Sequence[np.ndarray]) -> np.ndarray:
    """The r.m.s. value of each output over runs in shape (outputs, samples); 1 for one that vanishes."""
    sizes = np.sqrt(np.mean([(y**2).mean(axis=1) for y in outputs], axis=0))
    return np.where(sizes > 0, sizes, 1)


def errors_by_output(errors: Sequence[np.ndarray], outputs: Sequence[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    """For each output, the r.m.s. value over the runs of their relative r.m.s. errors."""
    return np.sqrt(np.mean([(error**2).mean(axis=1) / np.maximum((y**2).mean(axis=1), (FLOOR * sizes) ** 2)
                            for error, y in zip(errors, outputs, strict=True)], axis=0))
