"""From the best model of an order to the best one that is passive, or whose gain is bounded."""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.descent import Progress
from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Limit, keeps
from pymor_lsmm.linear.fit.objective import Objective
from pymor_lsmm.linear.fit.search import Fit, fit_model, padded
from pymor_lsmm.linear.fit.varpro import FINE, ROUGH

LOSSLESS = 1e-5
"""A loss in D below this share of the largest gain is too small to make up for any asymmetry at high frequencies."""

COSTLY = 10
"""If a limit that the data keep raises the misfit by this factor, the poles are to blame, and fewer are tried."""


class LimitError(LSMMError):
    """No model of one order was found that keeps the limit and the exact points. Another order may have one."""


def needs_feedthrough(limit: Limit, discrete: bool) -> bool:
    """Whether no model with the full model's D keeps the limit. In discrete time D is the mean of the response."""
    zero = np.zeros((1, *limit.D.shape))
    return any(part.excess(zero)[0] > 0 or (discrete and part.excess(zero)[0] >= 0) for part in limit.parts)


def _independent(conditions: Conditions, limit: Limit) -> np.ndarray:
    """An orthonormal basis of the ports that the response uses. Along any others, no model is strictly passive."""
    values = np.concatenate([conditions.values.real, conditions.values.imag, limit.D[None]])
    return spla.orth(np.hstack([*values, *values.mT]), rcond=CHAINED)


def _workable(conditions: Conditions, limit: Limit) -> Limit:
    """`limit` without a loss in D that only rounding could tell, and with a slack for exact points that lie on it."""
    size, held = gains(conditions.values + limit.D).max(), conditions.weight[:conditions.exact].nonzero()[1] // 2
    if len(held) and max(part.excess(conditions.values[held]).max() for part in limit.parts) > -CHAINED * size:
        limit = limit._replace(slack=CHAINED * size)
    if not limit.passive or conditions.feedthrough or conditions.discrete:
        return limit
    losses, ports = np.linalg.eigh((limit.D + limit.D.T) / 2)
    losses = losses * (losses > 0) * (losses < LOSSLESS * size)
    return limit._replace(D=limit.D - ports * losses @ ports.T, gain=limit.gain - losses.max())


def limited(conditions: Conditions, fit: Fit, limit: Limit, prior: float, move_poles: bool) -> Fit:
    """The best model found with the order of `fit` that keeps the limit. It is never worse than D alone."""
    if keeps(conditions, fit.model, limit):
        return fit
    limit, order = _workable(conditions, limit), len(fit.model.F)
    excess = max(part.excess(conditions.values).max() for part in limit.parts)
    violation = excess / (gains(conditions.values).max() or 1)
    found, free = [], fit
    while True:
        if (result := _nearest(conditions, free, limit, prior, move_poles)) is not None:
            found.append(result._replace(model=padded(conditions, result.model, order)))
        least = min((result.model.misfit for result in found), default=np.inf)
        lower = len(free.model.F) - 1
        if not move_poles or least <= min(COSTLY * max(free.model.misfit, violation), 1) or lower <= max(
                conditions.exact * min(limit.D.shape), order - 4):
            break
        free = fit_model(conditions, lower)
    if not conditions.exact and not needs_feedthrough(limit, conditions.discrete):
        found.append(fit._replace(model=fit.model._replace(H=0 * fit.model.H, D=0 * fit.model.D, misfit=1.0)))
    if not found:
        remedy = 'drop exact=' if conditions.exact else 'change the order'
        raise LimitError(f'No model of order {order} with this passivity or gain was found; {remedy}.')
    return min(found, key=lambda result: result.model.misfit)


def _nearest(conditions: Conditions, fit: Fit, limit: Limit, prior: float, move_poles: bool) -> Fit | None:
    """The best model near `fit` that keeps the limit, by the pencil test."""
    if limit.passive and conditions.tangential is None and 0 < (U := _independent(conditions, limit)).shape[1] < len(U):
        F, G, H, D, misfit = fit.model
        inner = _nearest(replace(conditions, values=U.T @ conditions.values @ U),
                         fit._replace(model=Realization(F, G @ U, U.T @ H, U.T @ D @ U, misfit)),
                         limit._replace(D=U.T @ limit.D @ U), prior, move_poles)
        if inner is None:
            return None
        F, G, H, D, misfit = inner.model
        return inner._replace(model=Realization(F, G @ U.T, U @ H, U @ D @ U.T, misfit))
    if keeps(conditions, fit.model, limit):
        return fit
    objective = Objective(conditions, prior, limit)
    first = objective.start(fit.model, certify=not move_poles)
    if first is not None and not move_poles:
        return fit._replace(model=first.model)
    if first is not None:
        size = len(fit.model.F) * min(limit.D.shape)
        last = objective.descend(Progress(first, first.cost), 100 if size <= 50 else 25,
                                 1.5 * (FINE if size <= 50 else 3 * ROUGH))
        for trial in (last.point, first):
            if (best := objective.settle(*trial.model[:2], trial, certify=True)) is not None:
                return Fit(best.model, fit.steps + last.steps, 'converged' if last.converged else 'step limit')
    return None
