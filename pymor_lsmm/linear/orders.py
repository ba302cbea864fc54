"""The search for the smallest order that meets a tolerance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.fit.enforcement import LimitError
from pymor_lsmm.linear.peak_norm import AT_GOAL
from pymor_lsmm.linear.poles import orders_of, ranked_poles, with_conjugates
from pymor_lsmm.linear.problems import Solution, order_for_exact
from pymor_lsmm.linear.request import Specification, Tolerances
from pymor_lsmm.linear.unstable import Split

MAX_SEARCHED_ORDER = 200
"""The largest order that a tolerance alone can pick."""

MAX_RANKED_POLES = 50
"""The order up to which a search with poles='dominant' ranks the poles of a large model."""

START_DISTANCE = 3
"""A model is a good start for another order if they differ by at most this many states plus a tenth of the order."""


class Tolerance(NamedTuple):
    """The `value` that an error must not exceed, and the `name` of its argument for messages.

    `capped` says that the user has also given a largest order. Then it is only a warning if no order meets the value.
    """

    name: str
    value: float
    capped: bool


def search_order(split: Split, specification: Specification, fit: Callable[[Specification], Solution]) -> Solution:
    """The solution of the smallest order found that meets the tolerances. `fit` solves for one order."""
    request, pole_choice, minimize_peak, tolerances, _ = specification
    assert tolerances is not None
    response = split.whole.response
    largest = split.whole.largest_order(request.order or MAX_SEARCHED_ORDER, feedthrough=request.feedthrough)
    ranked = ranked_poles(response.system, min(largest, MAX_RANKED_POLES)) if pole_choice == 'dominant' else None
    possible = range(1, largest + 1) if ranked is None else orders_of(ranked).tolist()
    smallest = _smallest_possible_order(split, specification)
    candidates = [order for order in possible if smallest <= order <= largest]
    if not candidates:
        raise LSMMError(f'No order up to {largest} suits these poles and exact points; raise r.')

    split.rest.prepare(error=tolerances.relative)
    forecast = split.rest.forecast(largest, tolerances, peak=minimize_peak, feedthrough=request.feedthrough)
    expected = forecast.errors[np.array(candidates) - split.kept_order]
    relative = tolerances.relative or np.inf
    if tolerances.absolute is None:
        tolerance = Tolerance('tol', relative, capped=request.order > 0)
    else:
        tolerance = Tolerance('atol', tolerances.absolute, capped=request.order > 0)
        expected = max(forecast.size, tolerances.absolute / relative) * expected
    solutions: dict[int, Solution] = {}

    def error_of(solution: Solution) -> float:
        return _error_in_units_of(tolerances, solution)

    def solve(order: int, *, goal: float) -> Solution:
        """Fit this order, starting from the nearest one that has been fitted."""
        trial = request._replace(order=order, goal=goal)
        reach = START_DISTANCE + order // 10
        nearby = [known for known in solutions if abs(known - order) <= reach and known > split.kept_order]
        if nearby:
            nearest = min(nearby, key=lambda known: (abs(known - order), -known))
            trial = trial._replace(start=solutions[nearest].model, rule=solutions[nearest].rule)
        poles = pole_choice if ranked is None else ranked[orders_of(ranked) <= order]
        return fit(specification._replace(request=trial, pole_choice=poles))

    def finish(order: int) -> Solution:
        """The solution of this order, continued if its fit has stopped at the goal."""
        if order not in solutions:
            solutions[order] = solve(order, goal=0)
        elif solutions[order].stop == AT_GOAL:
            solutions[order] = min(solve(order, goal=0), solutions[order], key=error_of)
        return solutions[order]

    def try_order(order: int) -> float:
        """Fit this order only as far as is needed to tell whether it meets the tolerance, and return its error."""
        # The forecast for a split model is relative to its rest alone, and so gives no goal.
        may_stop_early = order != candidates[-1] and not (split.clusters or split.complete)
        try:
            solutions[order] = solve(order, goal=tolerances.relative_to(forecast.size) if may_stop_early else 0)
            error = error_of(solutions[order])
            return error if error <= tolerance.value else error_of(finish(order))
        except LimitError:  # A low order may have no room for both the limit and the exact points.
            return np.inf

    costly = minimize_peak or response.samples is not None
    return finish(smallest_order(try_order, candidates, expected, tolerance, solutions=solutions, costly=costly))


def _smallest_possible_order(split: Split, specification: Specification) -> int:
    """The least order that has room for the kept poles and for the exact points."""
    request = specification.request
    if request.exact is None:  # The kept poles alone are a model, so the rest may have order 0.
        return max(split.kept_order, 1)
    for_exact = order_for_exact(len(with_conjugates(request.exact)), split.whole.response.D.shape,
                                feedthrough=request.feedthrough and not split.whole.unbounded)
    return split.kept_order + for_exact


def _error_in_units_of(tolerances: Tolerances, solution: Solution) -> float:
    """The worse of misfit and validation. If there is an absolute tolerance, in its units, and for both tolerances."""
    misfit = solution.worst_misfit
    if tolerances.absolute is None:
        return misfit
    absolute_error = solution.peak
    if absolute_error is None:
        absolute_error = solution.error * misfit / (solution.misfit or 1)
    return max(absolute_error, misfit * tolerances.absolute / (tolerances.relative or np.inf))


def smallest_order(error_at: Callable[[int], float], orders: Sequence[int], forecast: np.ndarray, tolerance: Tolerance,
                   *, solutions: dict[int, Solution] | None = None, costly: bool = False) -> int:
    """The smallest of `orders` found whose error meets the `tolerance`, by a bisection that a forecast guides.

    If there is none, the search is refused, and early once more states gain next to nothing. A capped search returns
    the last order instead. If only noise is left to fit, the result is the smallest order as good as the best.

    Parameters
    ----------
    error_at
        Fits an order, and returns its error. That is infinite if the order has no model.
    orders
        The candidates, rising.
    forecast
        The expected error of each candidate.
    tolerance
        The error to be met.
    solutions
        The fits that `error_at` has made, by order. They tell whether more states can help.
    costly
        If true, the order just below the result is tried only if it is expected to meet the tolerance.
    """
    bracket = _Bracket(forecast, tolerance.value)
    while bracket.high - bracket.low > 1:
        index = bracket.next_index(costly=costly)
        if index is None:
            break
        order = orders[index]
        error = error_at(order)
        bracket.record(index, error)
        if bracket.is_closed or error == np.inf:
            continue

        # No order has met the tolerance yet. Can a higher one?
        solution = None if solutions is None else solutions[order]
        least, best_index = min((error, index) for index, error in bracket.errors.items())
        with_fewer_states = [error for index, error in bracket.errors.items() if orders[index] <= 0.75 * order]
        least_before = min(with_fewer_states, default=np.inf)
        if solution is not None and solution.noisy and least > 0.95 * least_before:
            warn(f'{tolerance.name}={bracket.target:g} is below the noise of the samples, about {least:.3g}; more '
                 'states would only fit that noise.')
            bracket.relax(1.05 * least)
            continue
        misfit = error if solution is None else solution.misfit
        is_held_back_by_limit = solution is not None and (solution.unconstrained or np.inf) < misfit / 10
        has_stalled = least > 0.9 * least_before and (is_held_back_by_limit or order > 60)
        is_hopeless = misfit < CHAINED or has_stalled
        if order == orders[-1] or (is_hopeless and not tolerance.capped):
            report_unmet(f'No order reaches {tolerance.name}={bracket.target:g}. Up to {order}, the smallest error is '
                         f'{least:.3g}, at order {orders[best_index]}.', tolerance.name, tolerance.capped)
            return order
    return orders[min(bracket.high, len(orders) - 1)]


class _Bracket:
    """The state of the bisection, in indices of the candidates.

    Attributes
    ----------
    low, high
        The highest index known to miss the `target`, and the lowest known to meet it. They start outside the range.
    streak
        How many trials in a row have missed (positive) or met it (negative).
    errors
        The error at each index that was tried.
    """

    def __init__(self, forecast: np.ndarray, target: float) -> None:
        self.forecast = forecast
        self.target = target
        self.low = -1
        self.high = len(forecast)
        self.streak = 0
        self.errors: dict[int, float] = {}

    @property
    def is_closed(self) -> bool:
        """Whether some index is known to meet the target."""
        return self.high < len(self.forecast)

    def record(self, index: int, error: float) -> None:
        self.errors[index] = error
        if error <= self.target:
            self.high = index
            self.streak = min(self.streak, 0) - 1
        else:
            self.low = index
            self.streak = max(self.streak, 0) + 1

    def relax(self, target: float) -> None:
        """Go on with a looser `target`, which an index that was tried already meets."""
        self.target = target
        self.streak = 0
        self.high = min(index for index, error in self.errors.items() if error <= target)
        self.low = max((index for index in self.errors if index < self.high), default=-1)

    def next_index(self, *, costly: bool) -> int | None:
        """The index to try next, or `None` if no trial is worth its cost."""
        low, high = self.low, self.high
        expected = self._calibrated_forecast()
        if self.errors:
            target = self.target
            end = high if self.is_closed else min(2 * low + 4, high)  # A step at most doubles the order.
        else:
            target = max(self.target, 1.2 * expected.min())
            end = high
        promising = np.flatnonzero(expected[low + 1:end] <= target)
        if len(promising):
            index = low + 1 + int(promising[0])
        elif costly and self.is_closed:
            index = high - 2
            if index == low or expected[index] > 2 * self.target:
                return None
        else:
            index = end - 1
        if abs(self.streak) > 1:  # The forecast keeps erring to one side, so the steps must grow.
            room = (high - low) // 2 if self.is_closed else high - low
            stride = min(2 ** (abs(self.streak) - 1), room, high - low - 1)
            index = max(index, low + stride) if self.streak > 0 else min(index, high - stride)
        return index

    def _calibrated_forecast(self) -> np.ndarray:
        """The forecast, scaled to agree with the errors that are known."""
        indices = [index for index in sorted(self.errors) if 0 < self.errors[index] < np.inf]
        if not indices:
            return self.forecast
        log_ratios = [np.log(self.errors[index] / self.forecast[index]) for index in indices]
        return self.forecast * np.exp(np.interp(np.arange(len(self.forecast)), indices, log_ratios))


def report_unmet(problem: str, name: str, capped: bool) -> None:
    """Refuse the tolerance with this `name`. If the user has `capped` the order, only warn of the `problem`."""
    if not capped:
        raise LSMMError(f'{problem} Raise {name}, or give the order to go up to.')
    warn(problem)
