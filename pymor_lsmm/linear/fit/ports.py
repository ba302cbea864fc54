"""The search for a stable model with many states and ports, where a Jacobian would be too large.

It follows the plan of :mod:`search` with cheaper parts. The start is the balanced truncation of a vector fit, whose k
poles with residues of full rank stand for k times as many states as there are ports. The steps are those of
:mod:`injection`.
"""

from functools import partial

import numpy as np

from pymor_lsmm.algebra.descent import Progress, descend
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.linear.fit.cascade import Realization, fit_output, with_output_map
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.injection import FittedPair, fit_pair, injection_step
from pymor_lsmm.linear.fit.modes import Modes, modes_of, resize
from pymor_lsmm.linear.fit.varpro import ROUGH
from pymor_lsmm.linear.fit.vector_fitting import balanced, vector_fits

WORK = 10**9
"""The number of steps is limited to this over the multiplications in one product with the Jacobian."""


def fit_ports(conditions: Conditions, order: int, start: Modes | None) -> tuple[Realization, Progress[FittedPair]]:
    """The best stable model found with at most `order` states, and the end of the descent that led to it.

    A `start` takes the place of the vector fits and of the exchanges of modes.
    """
    max_steps = int(np.clip(WORK // (conditions.target.size * order), 2, 100))
    if start is None:
        pair = _best_truncation(conditions, order)
    else:
        pair = fit_pair(conditions, resize(conditions, start, order, stable=True))
    best = _descend_from(conditions, pair, max_steps=max_steps)

    while start is None and best.steps + 20 < max_steps and best.point.misfit > CHAINED:
        # Add the most useful modes, let all settle, and drop the least useful ones.
        larger = _descend_resized(conditions, best, order + 2, max_steps=6)
        exchanged = _descend_resized(conditions, larger, order, max_steps=15)
        if exchanged.point.misfit > (1 - ROUGH) * best.point.misfit:
            break
        best = exchanged

    pair = best.point
    if conditions.exact or conditions.feedthrough:
        return fit_output(conditions, pair.F, pair.G), best
    return with_output_map(conditions, pair.F, pair.G, pair.H, misfit=pair.misfit), best


def _best_truncation(conditions: Conditions, order: int) -> FittedPair:
    """Truncate vector fits with ever more poles, until the truncation and not the vector fit limits the misfit."""
    truncations = []
    for poles, untruncated_misfit in vector_fits(conditions, 2 * order // conditions.inputs + 8, most=2 * order + 10):
        F, G = balanced(conditions, poles, order, conditions.point_weights, cut=CHAINED)
        truncations.append(fit_pair(conditions, modes_of(conditions, F, G)))
        if untruncated_misfit < max(0.2 * truncations[-1].misfit, CHAINED):
            break
    return min(truncations, key=lambda pair: pair.misfit)


def _descend_from(conditions: Conditions, pair: FittedPair, *, max_steps: int,
                  earlier_steps: int = 0) -> Progress[FittedPair]:
    start = Progress(pair, pair.misfit**2, steps=earlier_steps)
    return descend(partial(injection_step, conditions), start, max_steps=max_steps, tolerance=ROUGH)


def _descend_resized(conditions: Conditions, progress: Progress[FittedPair], order: int, *,
                     max_steps: int) -> Progress[FittedPair]:
    """Add or drop modes until there are `order` states, and descend from there."""
    modes = modes_of(conditions, progress.point.F, progress.point.G)
    pair = fit_pair(conditions, resize(conditions, modes, order, stable=True))
    return _descend_from(conditions, pair, max_steps=max_steps, earlier_steps=progress.steps)
