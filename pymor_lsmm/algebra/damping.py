"""The damping of Levenberg and Marquardt's steps, by Nielsen's rule (1999), for the descents that SciPy cannot take.

These have constraints, or reject a step for other reasons than its cost.
"""

import numpy as np

_RISES = np.cumprod([1, 4, 8, 16, 32, 64])


def attempts(damping: float) -> list[float]:
    """The dampings to try in turn for one step. If none gains, the descent has converged."""
    return (damping * _RISES).tolist()


def after_step(damping: float, ratio: float) -> float:
    """The damping for the next step, if this one has gained `ratio` times what its quadratic model promised."""
    return damping * max(1 - (2 * min(ratio, 1) - 1) ** 3, 0.2)
