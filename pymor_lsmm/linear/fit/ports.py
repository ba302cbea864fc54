"""The search for models with many states and ports: truncated vector fits, and the steps of :mod:`injection`.

A vector fit with k poles and residues of full rank has k times as many states as ports. Balanced truncation brings it
to the order.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymor_lsmm.algebra.descent import Progress, descend
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.linear.fit.cascade import Realization, fit_output
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.exchange import resize
from pymor_lsmm.linear.fit.injection import Trial, injection_step, trial_of
from pymor_lsmm.linear.fit.modes import Modes, modes_of
from pymor_lsmm.linear.fit.starts import balanced, vector_fits
from pymor_lsmm.linear.fit.varpro import ROUGH

MANY = 100
"""Above this many parameters in the poles and directions, the full search is too slow."""

WORK = 10**9
"""About the most multiplications that the steps spend on one of their products, once they have taken two."""


def _starts(conditions: Conditions, order: int) -> Iterator[Trial]:
    """From vector fits with ever more poles, until one is far better than its truncation."""
    for pool, misfit in vector_fits(conditions, 2 * order // conditions.inputs + 8, 2 * order + 10):
        pair = balanced(conditions, pool, order, conditions.point_weights, CHAINED)
        yield (trial := trial_of(conditions, modes_of(conditions, *pair)))
        if misfit < max(0.2 * trial.misfit, CHAINED):
            return


def _descend(conditions: Conditions, trial: Trial, max_steps: int, taken: int = 0) -> Progress[Trial]:
    start = Progress(trial, trial.misfit**2, steps=taken)
    return descend(partial(injection_step, conditions), start, max_steps=max_steps, tolerance=ROUGH)


def _exchanged(conditions: Conditions, progress: Progress[Trial], order: int) -> Progress[Trial]:
    """Add the most useful modes, let all settle, and drop the least useful ones."""
    for size, steps in ((order + 2, 6), (order, 15)):
        modes = modes_of(conditions, progress.point.F, progress.point.G)
        resized = trial_of(conditions, resize(conditions, modes, size, modes.poles[:0], True))
        progress = _descend(conditions, resized, steps, progress.steps)
    return progress


def fit_ports(conditions: Conditions, order: int, start: Modes | None) -> tuple[Realization, int, bool]:
    """The best stable model found with at most `order` states, the steps, and whether they converged."""
    steps = int(np.clip(WORK // (conditions.target.size * order), 2, 100))
    if start is None:
        best = min(_starts(conditions, order), key=lambda trial: trial.misfit)
    else:
        best = trial_of(conditions, resize(conditions, start, order, start.poles[:0], True))
    progress = _descend(conditions, best, steps)
    while start is None and progress.steps + 20 < steps and progress.point.misfit > CHAINED:
        other = _exchanged(conditions, progress, order)
        if other.point.misfit > (1 - ROUGH) * progress.point.misfit:
            break
        progress = other
    best = progress.point
    model = (fit_output(conditions, best.F, best.G) if conditions.exact or conditions.feedthrough else
             Realization(best.F, best.G, best.H, np.zeros(conditions.values.shape[1:]), best.misfit))
    return model, progress.steps, progress.converged
