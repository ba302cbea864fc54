"""Integrates polynomial dynamics window by window, with control of the error that reaches the output.

Each window is solved twice, the second time with every step halved. The difference of both estimates the error of the
first, and is far above that of the second. It counts only where it matters: in the outputs at the user's times, and in
the state that the next window starts from. So no steps are spent on fast transients that die before anyone looks.
While the difference is too large, the steps that add most to it are subdivided.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.radau import radau
from pymor_lsmm.algebra.rounding import HUGE, ROUNDING, SMALL, SQUARED
from pymor_lsmm.models.dynamics import PolynomialField, warn_of_range
from pymor_lsmm.models.polynomial import PolynomialOperator
from pymor_lsmm.simulation.courses import Cause, Failure
from pymor_lsmm.simulation.inputs import PiecewisePolynomial, positions_in_groups
from pymor_lsmm.simulation.windows import Scales, Solution, Trajectory, solve_window

TOLERANCE = 1e-5
"""Of the difference, as a share of the output's motion. The error of the halved steps is then about 1e-6, or less."""

STATE_TOLERANCE = 1e-4
"""The same for the last state of a window."""

FEW_STEPS, FIRST_STEPS, MAX_STEPS = 16, 128, 512
"""The steps in the shortest window, in the first, and in the longest."""

MAX_PARTS = 4
"""A step is subdivided into at most this many parts at a time."""

EFFORT, FAILED_WINDOW = 1_000_000, 2000
"""The most steps from one of the user's times to the next, and how many of them a window counts for if it fails."""


class Problem(NamedTuple):
    """The dynamics, their output, their input, and the times `t` at which the output is wanted."""

    field: PolynomialField
    output: PolynomialOperator
    signal: PiecewisePolynomial
    t: np.ndarray

    def times_in(self, edges: np.ndarray) -> np.ndarray:
        """Those of `t` after the first of the `edges`, up to the last."""
        first, last = np.searchsorted(self.t, edges[[0, -1]], side='right')
        return self.t[first:last]

    def outputs(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.output.values(states, self.signal(times)[:self.output.dim_input])


def polynomial_states(problem: Problem, start: np.ndarray) -> Iterator[np.ndarray | Failure]:
    """Yield the states at the times `t`, in blocks of shape (order, times). A failure ends the run.

    There is a warning if the state leaves the range of the fit, even between these times.
    """
    yield start[:, None]
    is_in_range = True
    for window in _windows(problem, start):
        if isinstance(window, Failure):
            yield window
            return
        is_in_range &= problem.field.is_in_range(window.states)
        yield window.at(problem.times_in(window.edges))
    if not is_in_range:
        warn_of_range()


def _windows(problem: Problem, start: np.ndarray) -> Iterator[Trajectory | Failure]:
    """Yield the solution window after window. Their lengths adapt to how far Newton's method converges."""
    field, _, signal, t = problem
    # Between the kinks of samples there is only room for short steps. A smooth function allows long ones.
    rule = radau(3 if signal.degree <= 1 else 5)
    size = np.abs(start).max() + (field.radius if field.radius < HUGE else 0)
    state_scales = Scales(start, start, noise=SQUARED * size + SMALL)
    first_outputs = problem.outputs(start[:, None], t[:1])[:, 0]
    output_scales = Scales(first_outputs, first_outputs, noise=SMALL)

    time = t[0]
    state = start
    longest = (t[-1] - t[0]) / 16 if signal.degree <= 1 else np.diff(signal.breaks).max() / 4
    count = FIRST_STEPS
    effort = 0
    while time < t[-1]:
        # Radau's method damps any mode that is far too fast for its steps, and halving them would not show that.
        poles = ringing_poles(field, state, signal(np.array([time]))[:, 0])
        limit = min(longest, len(rule.nodes) / np.abs(poles).max(initial=SMALL))
        edges = _first_edges(signal.breaks, time, limit, count)
        if effort > EFFORT:
            yield Failure(Cause.EXHAUSTED, time)
            return
        if not (np.diff(edges) > 0).all() or limit < ROUNDING * (t[1] - t[0]):
            may_diverge = len(field.integrator_range) > 0  # The wall bounds all other states.
            yield Failure(Cause.DIVERGES if may_diverge else Cause.SINGULAR, time)
            return
        guess = Trajectory(rule, edges, state, np.tile(state[:, None], (len(rule.nodes), 1, len(edges) - 1)))
        with np.errstate(all='ignore'):
            rough = solve_window(field, signal, guess, state_scales)
            trajectory = _refined(problem, rough, state_scales, output_scales)
        if trajectory is None:
            longest = (edges[1] - edges[0]) / 4
            count = FEW_STEPS
            effort += FAILED_WINDOW
            continue

        yield trajectory
        states = trajectory.states
        state_scales = state_scales.including(states)
        output_scales = output_scales.including(problem.outputs(states, trajectory.edges))
        time = trajectory.edges[-1]
        state = states[:, -1]
        taken = 2 * np.diff(trajectory.edges).max()  # The longest step before it was halved.
        was_too_long = rough.trajectory.steps < min(guess.steps, FEW_STEPS)  # For Newton's method, that is.
        longest = 0.55 * taken if was_too_long else max(1.5 * taken, longest)
        growth = 4 if time == edges[-1] else 1.25
        count = int(np.clip(growth * np.searchsorted(edges, time), FEW_STEPS, MAX_STEPS))
        effort = 0 if len(problem.times_in(trajectory.edges)) else effort + trajectory.steps


def ringing_poles(field: PolynomialField, state: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The poles of the linearization whose modes oscillate for some periods, or grow."""
    _, jacobian = field.linearize(state, u)
    poles = np.linalg.eigvals(np.nan_to_num(jacobian))
    return poles[-2 * poles.real < np.abs(poles.imag)]


def _first_edges(breaks: np.ndarray, time: float, longest: float, count: int) -> np.ndarray:
    """Up to `count` steps from `time` on, which cross no break and are no longer than `longest`."""
    following = np.searchsorted(breaks, time, side='right')
    edges = np.append(time, breaks[following:following + count])
    return _subdivided(edges, np.ceil(np.diff(edges) / longest), count)


def _subdivided(edges: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    """Cut each step into its number of equal `parts`, and keep the first `count` of the new steps."""
    ends = np.minimum(np.cumsum(parts), count + 1).astype(int)
    kept = np.diff(ends, prepend=0)
    steps = np.repeat(np.arange(len(parts)), kept)
    starts = edges[steps] + positions_in_groups(kept) * (np.diff(edges) / parts)[steps]
    return np.append(starts, edges[-1])[:count + 1]


def _refined(problem: Problem, rough: Solution, state_scales: Scales, output_scales: Scales) -> Trajectory | None:
    """Bring a first part of the `rough` solution to the tolerance; `None` if its first step is too long for that."""
    def solve(guess: Trajectory) -> Solution:
        return solve_window(problem.field, problem.signal, guess, state_scales)

    coarse, derivatives = rough
    while coarse.steps:
        halved_edges = _subdivided(coarse.edges, np.full(coarse.steps, 2), 2 * coarse.steps)
        if not (np.diff(halved_edges) > 0).all():
            return None
        fine, fine_derivatives = solve(coarse.on(halved_edges))
        steps = fine.steps // 2
        if not steps:
            return None
        coarse = coarse.first(steps)
        fine = fine.first(2 * steps)

        motions = state_scales.including(fine.states).motions
        excess = _excess(problem, coarse, fine, motions, output_scales)
        if excess <= 1:
            return fine
        errors = _local_errors(problem, coarse, fine, derivatives[:, :, :steps], motions)
        parts = np.ceil((4 * excess * errors / errors.max()) ** (1 / (len(coarse.rule.nodes) + 1))).clip(1, MAX_PARTS)
        if 1.5 * steps <= parts.sum() <= 2.5 * steps and parts.max() <= 3:  # The halved steps are about right.
            coarse = fine.first(MAX_STEPS)
            derivatives = fine_derivatives
        else:
            coarse, derivatives = solve(fine.on(_subdivided(coarse.edges, parts, MAX_STEPS)))
    return None


def _excess(problem: Problem, coarse: Trajectory, fine: Trajectory, motions: np.ndarray, output_scales: Scales,
            ) -> float:
    """The difference of both solutions, as a multiple of what is allowed."""
    times = np.union1d(problem.times_in(fine.edges), fine.edges[-1:])
    coarse_states = coarse.at(times)
    fine_states = fine.at(times)
    state_differences = np.abs(coarse_states - fine_states) / motions

    outputs = problem.outputs(np.hstack([coarse_states, fine_states]), np.tile(times, 2))
    scales = output_scales.including(outputs[:, len(times):])
    sizes = scales.greatest - scales.least + SQUARED * np.abs(scales.least) + SMALL
    output_differences = np.abs(outputs[:, :len(times)] - outputs[:, len(times):]) / sizes[:, None]

    # An output that does not move at all shows only the rounding errors of the states.
    output_excess = min(output_differences.max() / TOLERANCE, state_differences.max() / TOLERANCE**2)
    return max(output_excess, state_differences[:, -1].max() / STATE_TOLERANCE)


def _local_errors(problem: Problem, coarse: Trajectory, fine: Trajectory, derivatives: np.ndarray, motions: np.ndarray,
                  ) -> np.ndarray:
    """How much each coarse step adds to the difference: at its end, and inside it if outputs are wanted there."""
    differences = coarse.states - fine.states[:, ::2]
    inherited = np.einsum('xyk,yk->xk', derivatives, differences[:, :-1])
    at_ends = np.abs(differences[:, 1:] - inherited)

    middles = fine.edges[1::2]
    inside = np.abs(coarse.at(middles) - fine.states[:, 1::2] - (differences[:, :-1] + inherited) / 2)
    has_times = np.searchsorted(problem.t, coarse.edges[1:]) > np.searchsorted(problem.t, coarse.edges[:-1], 'right')
    return (np.where(has_times, np.maximum(at_ends, inside), at_ends) / motions).max(axis=0) + SMALL
