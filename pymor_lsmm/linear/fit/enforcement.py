"""From the best model of an order to the best one that is passive, or whose gain is bounded.

The poles of the unconstrained fit are the start. They get the best output map that keeps the limit, and then move by
the steps of :mod:`objective`. A fit with spare states may have poles that suit no such model, so a few lower orders are
tried if the limit has cost much. For a nearly lossless response no output map may suit the poles and directions at
all. Then a model that is passive by construction, from :mod:`collocated`, is the start.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.fit.cascade import Realization, values_of
from pymor_lsmm.linear.fit.collocated import fit_collocated
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Limit, keeps
from pymor_lsmm.linear.fit.measured import FEW_UNKNOWNS
from pymor_lsmm.linear.fit.objective import Objective
from pymor_lsmm.linear.fit.search import Fit, fit_model, padded
from pymor_lsmm.linear.fit.varpro import FINE, ROUGH
from pymor_lsmm.linear.response.axis import TimeDomain

NEGLIGIBLE_LOSS = 1e-5
"""A loss in D below this fraction of the largest gain cannot make up for an asymmetry at high frequencies."""

COSTLY = 10
"""If a limit that the data keep raises the misfit by more than this factor, lower orders are tried as well."""

HOPELESS = 100
"""A start is not followed if its misfit exceeds by this factor one that is acceptable, or that another has reached."""


class LimitError(LSMMError):
    """No model of one order was found that keeps the limit and the exact points. Another order may have one."""


def needs_feedthrough(limit: Limit, time: TimeDomain) -> bool:
    """Whether D must be fitted, because no model with the full model's D keeps the limit.

    In continuous time D is the value at infinity, so it must keep the limit itself. In discrete time it is the mean of
    the response over the unit circle, so it must lie strictly inside.
    """
    zero = np.zeros((1, *limit.D.shape))
    excess = max((part.excess(zero)[0] for part in limit.parts), default=-np.inf)
    return bool(excess >= 0 if time.discrete else excess > 0)


def limited(conditions: Conditions, fit: Fit, limit: Limit, *, prior: float, move_poles: bool,
            known: Realization | None = None) -> Fit:
    """The best model found that has the order of the unconstrained `fit` and keeps the `limit`.

    `prior` is as for :class:`~objective.Objective`. Without `move_poles`, only the output map changes. A `known`
    model of this order has kept the limit for nearly the same conditions, and takes the place of the further starts.
    """
    if keeps(conditions, fit.model, limit):
        return fit
    limit = _attainable(conditions, limit)
    order = len(fit.model.F)
    if known is not None and move_poles:
        result = _from_admissible_start(conditions, fit, fit._replace(model=known), limit, prior)
        if result is not None:
            return result
    lowest_order = max(conditions.exact * min(limit.D.shape) + 1, order - 3)
    data_violation = _largest_excess(limit, conditions.values) / (gains(conditions.values).max() or 1)

    enforce = partial(_enforce, conditions, limit=limit, prior=prior, move_poles=move_poles)
    results: list[Fit] = []
    unconstrained = fit
    while True:
        acceptable_misfit = min(COSTLY * max(unconstrained.model.misfit, data_violation), 1)
        if results:
            result = enforce(unconstrained, give_up_above=HOPELESS * min(found.model.misfit for found in results))
        elif move_poles and _has_collocated_form(conditions, limit):
            result = enforce(unconstrained, give_up_above=HOPELESS * acceptable_misfit)
            if result is None:
                result = _through_collocated_modes(conditions, unconstrained, limit, prior)
        else:
            result = enforce(unconstrained)
        if result is not None:
            results.append(result._replace(model=padded(conditions, result.model, order)))
        is_acceptable = any(result.model.misfit <= acceptable_misfit for result in results)
        next_order = len(unconstrained.model.F) - 1
        if is_acceptable or not move_poles or next_order < lowest_order:
            break
        start = None if _is_small(unconstrained.model) else unconstrained.model  # A new search would take too long.
        unconstrained = fit_model(conditions, next_order, start=start)
        if any(result.model.misfit <= unconstrained.model.misfit for result in results):
            break

    if not conditions.exact and not needs_feedthrough(limit, conditions.time):
        # The full model's D alone keeps the limit, so no result needs to be worse than that.
        zero = fit.model._replace(H=np.zeros_like(fit.model.H), D=np.zeros_like(fit.model.D), misfit=1.0)
        results.append(fit._replace(model=zero))
    if not results:
        remedy = 'drop exact=' if conditions.exact else 'change the order'
        raise LimitError(f'No model of order {order} with this passivity or gain was found; {remedy}.')
    return min(results, key=lambda result: result.model.misfit)


def _is_small(model: Realization) -> bool:
    return len(model.F) * min(model.D.shape) <= FEW_UNKNOWNS


def _largest_excess(limit: Limit, values: np.ndarray) -> float:
    return max(part.excess(values).max() for part in limit.parts)


def _attainable(conditions: Conditions, limit: Limit) -> Limit:
    """`limit`, adjusted so that rounding errors do not decide whether a model keeps it."""
    size = gains(conditions.values + limit.D).max()
    exact_values = conditions.values[:conditions.exact_points]
    if len(exact_values) and _largest_excess(limit, exact_values) > -CHAINED * size:
        limit = limit._replace(slack=CHAINED * size)  # An exact point lies on the limit.
    if not (limit.passive and conditions.fixed_at_infinity):
        return limit

    # Treat ports with a negligible loss in D as lossless, so that they get the symmetry conditions.
    losses, ports = np.linalg.eigh((limit.D + limit.D.T) / 2)
    negligible = np.where((losses > 0) & (losses < NEGLIGIBLE_LOSS * size), losses, 0)
    return limit._replace(D=limit.D - ports * negligible @ ports.T, gain=limit.gain - negligible.max())


def _has_collocated_form(conditions: Conditions, limit: Limit) -> bool:
    """Whether sums of collocated modes suit the problem. They are passive in continuous time, and leave D as it is."""
    return limit.passive and not conditions.time.discrete and not needs_feedthrough(limit, conditions.time)


def _through_collocated_modes(conditions: Conditions, fit: Fit, limit: Limit, prior: float) -> Fit | None:
    """The best model found from the sum of collocated modes that is near `fit`, or from `fit` itself."""
    try:
        model, steps = fit_collocated(conditions, fit.model)
    except np.linalg.LinAlgError:  # A model with a Jordan block has no partial fractions.
        return _enforce(conditions, fit, limit, prior, move_poles=True)
    return _from_admissible_start(conditions, fit, fit._replace(model=model, steps=fit.steps + steps), limit, prior)


def _from_admissible_start(conditions: Conditions, fit: Fit, start: Fit, limit: Limit, prior: float) -> Fit | None:
    """The best model found from a `start` within the limit, or from the free `fit` unless that is far behind."""
    enforce = partial(_enforce, conditions, limit=limit, prior=prior, move_poles=True)
    misfit = conditions.misfit(values_of(start.model, conditions.jets))
    start = start._replace(model=start.model._replace(misfit=misfit))
    results = [enforce(start, is_optimal=False)]
    if not conditions.exact and keeps(conditions, start.model, limit):
        results.append(start)
    reached = min((result.model.misfit for result in results if result is not None), default=np.inf)
    results.append(enforce(fit, give_up_above=HOPELESS * reached))
    return min(filter(None, results), key=lambda result: result.model.misfit, default=None)


def _enforce(conditions: Conditions, fit: Fit, limit: Limit, prior: float, *, move_poles: bool,
             is_optimal: bool = True, give_up_above: float = np.inf) -> Fit | None:
    """The best model near `fit` that passes the conclusive test of the limit, or `None` if none is found.

    If `fit` keeps the limit and `is_optimal` without it, it is the result. The search is abandoned if the pair (F, G)
    of `fit` allows no misfit below `give_up_above`.
    """
    if limit.passive and conditions.tangential is None:
        # Along a combination of ports that the response does not use, no model is strictly passive. Leave these out.
        U = _used_ports(conditions, limit)
        if 0 < U.shape[1] < conditions.inputs:
            fewer_ports = replace(conditions, values=U.T @ conditions.values @ U)
            result = _enforce(fewer_ports, fit._replace(model=_in_ports(fit.model, U)),
                              limit._replace(D=U.T @ limit.D @ U), prior, move_poles=move_poles, is_optimal=is_optimal,
                              give_up_above=give_up_above)
            return None if result is None else result._replace(model=_in_ports(result.model, U.T))
    if is_optimal and keeps(conditions, fit.model, limit):
        return fit

    objective = Objective(conditions, prior, limit)
    start = objective.start(fit.model, certify=not move_poles, give_up_above=give_up_above)
    if start is None:
        return None
    if not move_poles:
        return fit._replace(model=start.point.model)
    if _is_small(fit.model):
        end = objective.descend(start, max_steps=100, tolerance=1.5 * FINE)
    else:
        end = objective.descend(start, max_steps=25, tolerance=4.5 * ROUGH)

    # The steps have tested the limit only on a grid.
    for candidate in (end.point, start.point):
        certified = objective.fit_output(candidate.model.F, candidate.model.G, near=candidate, certify=True)
        if certified is not None:
            return Fit.after(end, certified.model, earlier_steps=fit.steps)
    return None


def _used_ports(conditions: Conditions, limit: Limit) -> np.ndarray:
    """An orthonormal basis of the combinations of ports that the response uses, in shape (ports, combinations)."""
    matrices = np.concatenate([conditions.values.real, conditions.values.imag, limit.D[None]])
    return spla.orth(np.hstack([*matrices, *matrices.mT]), rcond=CHAINED)


def _in_ports(model: Realization, U: np.ndarray) -> Realization:
    """The model U^T W U."""
    return model._replace(G=model.G @ U, H=U.T @ model.H, D=U.T @ model.D @ U)
