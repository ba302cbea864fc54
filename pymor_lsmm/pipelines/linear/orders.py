"""Which orders the data allow, and the smallest one that meets a tolerance."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.fitting.linear.cascade import Realization
from pymor_lsmm.fitting.linear.conditions import Conditions

MAX_ORDER = 500
"""The largest order whose poles are optimized."""

MAX_SEARCHED_ORDER = 200
"""The largest order that a tolerance alone can pick."""


class Outcome(Protocol):
    """What a fit tells of why more states might not help."""

    @property
    def model(self) -> Realization: ...

    @property
    def noisy(self) -> bool: ...

    @property
    def unconstrained(self) -> float | None: ...


def largest_order(conditions: Conditions) -> int:
    """The most states that the conditions can tell apart."""
    return len(conditions.target) - conditions.inputs * conditions.feedthrough


def check_order(conditions: Conditions, order: int, optimized: bool) -> None:
    """Refuse an order that the conditions cannot determine, or that is too costly."""
    _, outputs, inputs = conditions.values.shape
    if order > largest_order(conditions):
        raise LSMMError(f'Order {order} is too large for the interpolation conditions; the largest order is '
                        f'{largest_order(conditions)}. Lower the order or add points.')
    needed = conditions.exact * min(inputs, outputs) - conditions.feedthrough * min(inputs, outputs)
    if order < needed:
        raise LSMMError(f'Order {order} is too small for the points in exact=; they need order {needed} or more.')
    check_size(8 * order * len(conditions.jets) * inputs, f'The fit of order {order} at {len(conditions.jets)} points',
               'lower the order, or use fewer points')
    if optimized:
        check_search_size(order, inputs, outputs)


def check_search_size(order: int, inputs: int, outputs: int) -> None:
    """Refuse a search that is too large, before any moment is computed."""
    if order > MAX_ORDER:
        raise LSMMError(f'Order {order} is above the limit of {MAX_ORDER}; lower it.')
    narrow, wide = sorted((inputs, outputs))
    check_size(4 * order**2 * narrow**2 * min(wide, order), f'The Jacobian for order {order}',
               'lower the order, or reduce fewer inputs at a time')


def warn_if_underdetermined(conditions: Conditions, order: int) -> None:
    """Warn if a model of this order has as many parameters as there are conditions: 2 r >= nu for one channel."""
    _, outputs, inputs = conditions.values.shape
    if order * (inputs + outputs) >= conditions.target.size:
        warn(f'Order {order} has {order * (inputs + outputs)} parameters for {conditions.target.size} conditions '
             '(2r >= nu), so a small misfit says nothing about the response between the points; add points.')


def smallest_order(error: Callable[[int], float], orders: Sequence[int], name: str, tol: float, capped: bool,
                   solve: Callable[[int], Outcome] | None = None) -> int:
    """The smallest of `orders` found with `error(order) <= tol`, by doubling and then bisection.

    If there is none, return the last order if the user `capped` them, and refuse otherwise. Where only noise is left
    and more states gain nothing, return the smallest order that is as good as the best; `solve` gives the
    solutions that tell.
    """
    low, high, history = -1, min(1, len(orders) - 1), []
    while (value := error(orders[high])) > tol:
        history.append((value, orders[high]))
        noisy, misfit = (solve(orders[high]).noisy, solve(orders[high]).model.misfit) if solve else (False, value)
        if len(history) > 2 and noisy and min(history)[0] > 0.95 * min(history[:-1])[0]:
            warn(f'{name}={tol:g} is below the noise of the samples, about {min(history)[0]:.3g}; more states would '
                 'only fit that noise.')
            tol = 1.05 * min(history)[0]
            high = orders.index(min(order for value, order in history if value <= tol))
            low = (high - 1) // 2
            break
        stalled = misfit < CHAINED or (orders[high] > 60 and len(history) > 2 and value > 0.8 * history[-3][0])
        if solve and len(history) > 1 and value > 0.9 * history[-2][0]:  # A limit that the data violate.
            stalled |= (solve(orders[high]).unconstrained or np.inf) < misfit / 10
        if high == len(orders) - 1 or (stalled and not capped):
            least, order = min(history)
            problem = (f'No order reaches {name}={tol:g}. Up to {orders[high]}, the smallest misfit is {least:.3g}, '
                       f'at order {order}')
            if not capped:
                raise LSMMError(f'{problem}. Raise {name}, or give the order to go up to.')
            warn(f'{problem}.')
            return orders[high]
        low, high = high, min(2 * high + 1, len(orders) - 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error(orders[middle]) <= tol else (middle, high)
    return orders[high]
