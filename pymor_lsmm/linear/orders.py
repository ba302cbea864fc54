"""Which orders the data allow, and the smallest one that meets a tolerance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions

MAX_ORDER = 500
"""The largest order whose poles are optimized."""

MAX_SEARCHED_ORDER = 200
"""The largest order that a tolerance alone can pick."""


class Tolerances(NamedTuple):
    """Bounds on the error in the norm that is minimized: relative to the zero model's, and absolute."""

    relative: float | None = None
    absolute: float | None = None

    def relative_to(self, size: float) -> float:
        """The stricter one, for a zero model with this error."""
        return min(self.relative or np.inf, (self.absolute or np.inf) / size)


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


def order_for_exact(count: int, shape: tuple[int, ...], feedthrough: bool) -> int:
    """The least order, from 1, that can match `count` points exactly, conjugates included. A fitted D takes one."""
    return max((count - feedthrough) * min(shape), 1)


def check_order(conditions: Conditions, order: int) -> None:
    """Refuse an order that the conditions cannot determine, or that is too costly."""
    _, outputs, inputs = conditions.values.shape
    if order > largest_order(conditions):
        raise LSMMError(f'Order {order} is too large for the interpolation conditions; the largest order is '
                        f'{largest_order(conditions)}. Lower the order or add points.')
    if order < (needed := order_for_exact(conditions.exact, (outputs, inputs), conditions.feedthrough)):
        raise LSMMError(f'Order {order} is too small for the points in exact=; they need order {needed} or more.')
    check_size(8 * order * len(conditions.jets) * inputs, f'The fit of order {order} at {len(conditions.jets)} points',
               'lower the order, or use fewer points')


def warn_if_underdetermined(conditions: Conditions, order: int) -> None:
    """Warn if a model of this order has as many parameters as there are conditions: 2 r >= nu for one channel."""
    _, outputs, inputs = conditions.values.shape
    if order * (inputs + outputs) >= conditions.target.size:
        warn(f'Order {order} has {order * (inputs + outputs)} parameters for {conditions.target.size} conditions '
             '(2r >= nu), so a small misfit says nothing about the response between the points; add points.')


def report_unmet(problem: str, name: str, capped: bool) -> None:
    """Refuse the tolerance with this `name`. If the user has `capped` the order, only warn of the `problem`."""
    if not capped:
        raise LSMMError(f'{problem} Raise {name}, or give the order to go up to.')
    warn(problem)


def _expected(known: dict[int, float], foreseen: np.ndarray) -> np.ndarray:
    """The `foreseen` errors, scaled to agree with the `known` ones."""
    indices = [k for k in sorted(known) if 0 < known[k] < np.inf]
    scales = [np.log(known[k] / foreseen[k]) for k in indices]
    return foreseen * np.exp(np.interp(np.arange(len(foreseen)), indices or [0], scales or [0]))


def smallest_order(error: Callable[[int], float], orders: Sequence[int], foreseen: np.ndarray, name: str, tol: float,
                   capped: bool, outcome_of: Callable[[int], Outcome] | None = None, *, costly: bool = False) -> int:
    """The smallest of `orders` found with `error(order) <= tol`. The errors `foreseen` for them say where to look.

    If there is none, return the last order if the user `capped` them, and refuse otherwise: early, once more states
    gain next to nothing. Where only noise is left, return the smallest order that is as good as the best.

    `name` is that of the tolerance in messages, and `outcome_of` looks up the fit of an order that was tried. If fits
    are `costly`, the order just below the result is tried only if it is expected to do.
    """
    known: dict[int, float] = {}
    # Of the places in `orders`, low misses tol and high meets it. streak counts misses (+) or hits (-) in a row.
    low, high, streak = -1, len(orders), 0
    while high - low > 1:
        expected = _expected(known, foreseen)
        end = high if high < len(orders) or not known else min(2 * low + 4, high)
        enough = expected[low + 1:end] <= (tol if known else max(tol, 1.2 * expected.min()))
        k = low + 1 + int(enough.argmax()) if enough.any() else end - 1
        if costly and high < len(orders) and not enough.any() and ((k := high - 2) == low or expected[k] > 2 * tol):
            break
        if abs(streak) > 1:  # The forecast keeps erring to one side, so the steps must grow.
            stride = min(2 ** (abs(streak) - 1), (high - low) // (1 + (high < len(orders))), high - low - 1)
            k = max(k, low + stride) if streak > 0 else min(k, high - stride)
        known[k] = error(orders[k])
        if known[k] <= tol:
            high, streak = k, min(streak, 0) - 1
            continue
        low, streak = k, max(streak, 0) + 1
        if high < len(orders) or known[k] == np.inf:
            continue
        outcome, (least, best) = outcome_of and outcome_of(orders[k]), min((value, i) for i, value in known.items())
        # The least error with at most three quarters of these states.
        before = min((value for i, value in known.items() if 4 * orders[i] <= 3 * orders[k]), default=np.inf)
        if outcome and outcome.noisy and least > 0.95 * before:
            warn(f'{name}={tol:g} is below the noise of the samples, about {least:.3g}; more states would only fit '
                 'that noise.')
            tol, streak = 1.05 * least, 0
            high = min(i for i, value in known.items() if value <= tol)
            low = max((i for i in known if i < high), default=-1)
            continue
        misfit = outcome.model.misfit if outcome else known[k]
        violated = outcome and (outcome.unconstrained or np.inf) < misfit / 10
        if k == len(orders) - 1 or (not capped and (
                misfit < CHAINED or (least > 0.9 * before and (violated or orders[k] > 60)))):
            report_unmet(f'No order reaches {name}={tol:g}. Up to {orders[k]}, the smallest error is {least:.3g}, at '
                         f'order {orders[best]}.', name, capped)
            return orders[k]
    return orders[min(high, len(orders) - 1)]
