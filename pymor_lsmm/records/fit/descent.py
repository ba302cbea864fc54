"""Moves the poles, C and the delays of a fit to records to a local minimum, by the Levenberg-Marquardt method."""

from dataclasses import replace

import numpy as np

from pymor_lsmm.algebra.descent import Progress, dampings_to_try, descend, next_damping
from pymor_lsmm.algebra.rounding import CHAINED, TINY
from pymor_lsmm.records.fit.output_error import Fit

FIRST_DAMPING = 0.02
"""Relative to the cost. All parameters have about unit scale, so they are damped alike."""

LONGEST_STEP = 2
"""In one step, no decay rate changes by much more than this power of e."""


def _step(progress: Progress[Fit]) -> Progress[Fit] | None:
    """One step of Levenberg and Marquardt."""
    fit = progress.point
    jacobian = fit.projected_jacobian()
    downhill = jacobian @ fit.residual
    free = ~fit.blocked(downhill)
    if not downhill[free].any():
        return None
    curvatures, axes = np.linalg.eigh((jacobian @ jacobian.T)[free][:, free])
    curvatures = np.maximum(curvatures, 0)
    slopes = downhill[free] @ axes
    for damping in dampings_to_try(progress.damping):
        lengths = slopes / (curvatures + damping * fit.cost + TINY)
        lengths /= max(np.abs(lengths).max() / LONGEST_STEP, 1)
        predicted_gain = lengths @ (2 * slopes - curvatures * lengths)
        if predicted_gain < CHAINED * fit.cost:
            return None
        change = np.zeros(len(free))
        change[free] = axes @ lengths
        trial = Fit(fit.setup, *fit.moved(change))
        if trial.cost < fit.cost:
            gain_ratio = (fit.cost - trial.cost) / predicted_gain
            return progress.after_step(trial, trial.cost, next_damping(damping, gain_ratio))
    return None


def start_at(fit: Fit) -> Progress[Fit]:
    """A descent that has not yet begun."""
    return Progress(fit, fit.cost, damping=FIRST_DAMPING)


def descended(start: Progress[Fit], max_steps: int = 30, tolerance: float = 0.3) -> Progress[Fit]:
    """After up to `max_steps` steps. They end once two gain less than `tolerance` times the variance of one sample."""
    count = len(start.point.residual)

    def step(progress: Progress[Fit]) -> Progress[Fit] | None:
        following = _step(progress)
        # One step that gains a tenth of the tolerance ends the descent at once.
        if following is not None and following.cost > (1 - 0.1 * tolerance / count) * progress.cost:
            return replace(following, converged=True)
        return following

    return descend(step, start, max_steps=max_steps, tolerance=tolerance / count, patience=2, goal=count * CHAINED**2)


def refined(fit: Fit, max_steps: int = 30) -> Fit:
    """The local minimum next to `fit`."""
    return descended(start_at(fit), max_steps).point
