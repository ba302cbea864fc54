"""The loop of every local minimization, and the race that chooses among several starts.

A minimization has three parts, which are kept apart here:

- A *stepper* holds the mathematics of one problem. It is a function that takes the :class:`Progress` so far and returns
  that after one more step, or `None` if it finds no step that lowers the cost.
- :func:`descend` repeats a stepper, and decides when to stop.
- :func:`race` descends a little from each of several starts, and spends the remaining work on the best.

Most steppers are variants of the Levenberg-Marquardt method. They have constraints, or reject a step for other reasons
than its cost, so SciPy's solvers cannot take their place. They all have this form::

    def step(progress):
        ...  # Linearize the problem at progress.point.
        for damping in dampings_to_try(progress.damping):
            ...  # Solve the damped linear problem, and evaluate the new point.
            if cost < progress.cost:
                return progress.after_step(point, cost, next_damping(damping, actual_gain / predicted_gain))
        return None
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

Point = TypeVar('Point')

DAMPING_FACTORS = np.cumprod([1, 4, 8, 16, 32, 64])
"""After each rejected attempt at a step the damping rises, by a factor that doubles each time."""


@dataclass(frozen=True)
class Progress(Generic[Point]):
    """The state of a descent.

    Attributes
    ----------
    point
        The best point so far, in whatever form the stepper uses.
    cost
        The nonnegative number that is minimized, at `point`.
    damping
        How cautious the next step is to be. A larger damping gives a shorter step.
    steps
        The number of steps so far.
    converged
        Whether further steps are not worth taking.
    """

    point: Point
    cost: float
    damping: float = 1.0
    steps: int = 0
    converged: bool = False

    def after_step(self, point: Point, cost: float, damping: float) -> 'Progress[Point]':
        """The state after one more step, which has led to `point`."""
        return Progress(point, cost, damping, self.steps + 1)


def descend(stepper: Callable[[Progress[Point]], Progress[Point] | None], start: Progress[Point], *, max_steps: int,
            tolerance: float, patience: int = 1, goal: float = 0) -> Progress[Point]:
    """Take up to `max_steps` further steps from `start`, or none if it has converged already.

    The descent has converged if the stepper finds no step or reports convergence itself, if the cost is below `goal`,
    or if the last `patience` steps together have lowered the cost by less than the fraction `tolerance`.
    """
    progress = start
    recent = [start]
    while not progress.converged and progress.steps < start.steps + max_steps:
        following = None if progress.cost < goal else stepper(progress)
        if following is None:
            return replace(progress, converged=True)
        progress = following
        recent = [*recent[-patience:], progress]
        if len(recent) > patience and _has_stalled(recent[0], progress, tolerance, patience):
            return replace(progress, converged=True)
    return progress


def _has_stalled(earlier: Progress[Point], later: Progress[Point], tolerance: float, steps: int) -> bool:
    """Whether the `steps` steps between two states gained too little.

    While the damping halves with each step, it is the damping that keeps the steps short, and later ones may gain more.
    """
    gained_little = later.cost > (1 - tolerance) * earlier.cost
    held_back = later.damping <= earlier.damping / 2**steps
    return gained_little and not held_back


def dampings_to_try(damping: float) -> list[float]:
    """The dampings to try in turn for one step, beginning with `damping`."""
    return (damping * DAMPING_FACTORS).tolist()


def next_damping(damping: float, gain_ratio: float) -> float:
    """The damping for the next step by Nielsen's rule (1999), after a step with `damping` has been accepted.

    `gain_ratio` is the actual decrease of the cost over the decrease that the linearized problem predicted. The damping
    falls to a fifth if the prediction was right, and doubles if the step gained almost nothing.
    """
    return damping * max(1 - (2 * min(gain_ratio, 1) - 1) ** 3, 0.2)


@dataclass(frozen=True)
class Stage(Generic[Point]):
    """One round of a :func:`race`.

    Attributes
    ----------
    advance
        Continues the descent of one competitor, and adds its steps to that competitor's count.
    keep
        The largest number of competitors that enter this round, or `None` for all.
    within
        A competitor drops out before this round if its cost is more than this many times the lowest.
    """

    advance: Callable[[Progress[Point]], Progress[Point]]
    keep: int | None = None
    within: float = np.inf


def race(starts: Iterable[Progress[Point]], *stages: Stage[Point]) -> Progress[Point]:
    """Take the best `starts` through the `stages`, and return the one that ends with the lowest cost.

    The cost of a start says little about the minimum that it leads to, but its cost after a few steps says much more.
    The `steps` of the result are those that all competitors together took in the race.
    """
    competitors = list(starts)
    steps = 0
    for stage in stages:
        leader, *others = sorted(competitors, key=_cost)[:stage.keep]
        entrants = [leader, *(other for other in others if not other.cost / stage.within > leader.cost)]
        competitors = [stage.advance(entrant) for entrant in entrants]
        steps += sum(after.steps - before.steps for before, after in zip(entrants, competitors, strict=True))
    return replace(min(competitors, key=_cost), steps=steps)


def _cost(progress: Progress[Point]) -> float:
    return progress.cost
