"""Which orders the data allow, and the smallest one that meets a tolerance."""

from collections.abc import Callable, Sequence

from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.fitting.linear.conditions import Conditions

MAX_ORDER = 500
"""The largest order whose poles are optimized."""

MAX_SEARCHED_ORDER = 200
"""The largest order that a tolerance alone can pick."""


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


def smallest_order(misfit: Callable[[int], float], orders: Sequence[int], tol: float, capped: bool) -> int:
    """The smallest of `orders` found with `misfit(order) <= tol`, by doubling and then bisection.

    If there is none, return the last order if the user `capped` them, and refuse otherwise.
    """
    low, high, history = -1, min(1, len(orders) - 1), []
    while (value := misfit(orders[high])) > tol:
        history.append((value, orders[high]))
        stalled = value < 1e-12 or (orders[high] > 60 and len(history) > 2 and value > 0.8 * history[-3][0])
        if high == len(orders) - 1 or (stalled and not capped):
            problem = 'No order reaches tol={:g}; the smallest misfit is {:.3g}, at order {}'.format(tol, *min(history))
            if not capped:
                raise LSMMError(f'{problem}. Raise tol, or give the order.')
            warn(f'{problem}.')
            return orders[high]
        low, high = high, min(2 * high + 1, len(orders) - 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if misfit(orders[middle]) <= tol else (middle, high)
    return orders[high]
