"""Steady states by integrating until the output has settled. This serves where harmonic balance does not.

Near a stable equilibrium, a model forgets its initial state like exp(-decay t). So two runs that start at different
times in the past differ by about the error of the shorter one. The time from the start of a run to the first wanted
sample is called its run-up.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED, TINY
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.signals import RESOLUTION
from pymor_lsmm.simulation.integrator import Course
from pymor_lsmm.simulation.runs import run_all

SETTLED_CHANGE = 1e-6
"""The output has settled if a longer run-up changes it by less than this share. The integrator gets it too."""

MAX_CYCLES = 3000
"""The longest run-up, in periods of the generator's highest frequency."""

RUN_UP_GROWTH = 1.93
"""The factor from one run-up to the next. It is no whole number, so that a subharmonic response shows as a change."""

DIVERGED_RATIO = 1e6
"""An output that is this many times larger after a longer run-up grows without bound."""

COMPARED_TIMES = 16
"""Two runs are compared at this many early times, where their transients are largest."""

SAMPLES_PER_PERIOD = 7
"""Two successive periods are compared at this many times."""

MAX_PERIOD_DIFFERENCE = 1e-3
"""Two periods that differ by less than this share count as equal. Those of a subharmonic differ by far more."""


class SettledOutput(NamedTuple):
    """The deviation `y` of the output from rest, in shape (outputs, times), and its estimated relative `error`."""

    y: np.ndarray
    error: float


def settled_output(dynamics: Dynamics, exosystem: Exosystem, decay: float, omega0: np.ndarray, times: np.ndarray,
                   ) -> SettledOutput | None:
    """The steady output at `times` for omega(0) = `omega0`, or `None` if there is none.

    `decay` is the slowest decay rate of the linearization. Under a periodic generator, the output must have the same
    period. A subharmonic response, whose period is a multiple of that, is not a function of omega.
    """
    if exosystem.fundamental is None:
        return _lengthen_run_up(dynamics, exosystem, decay, omega0, times)

    count = SAMPLES_PER_PERIOD
    two_periods = times.min() + np.arange(2 * count) * 2 * np.pi / exosystem.fundamental / count
    settled = _lengthen_run_up(dynamics, exosystem, decay, omega0, np.concatenate([two_periods, times]))
    if settled is None:
        return None
    first_period, second_period, y = np.split(settled.y, [count, 2 * count], axis=1)
    differences = np.abs(first_period - second_period).max(axis=1)
    repeats = differences <= MAX_PERIOD_DIFFERENCE * np.abs(settled.y).max(axis=1)
    return SettledOutput(y, settled.error) if repeats.all() else None


def _lengthen_run_up(dynamics: Dynamics, exosystem: Exosystem, decay: float, omega0: np.ndarray, times: np.ndarray,
                     ) -> SettledOutput | None:
    """Start runs from rest ever earlier, until the start no longer shows in the output at `times`."""
    highest_frequency = exosystem.highest_frequency
    max_run_up = MAX_CYCLES * 2 * np.pi / highest_frequency if highest_frequency else 1e4 / decay
    run_up = min(15 / decay, max_run_up / 64)
    compared_span = min(np.ptp(times), run_up) or run_up / 4
    early_times = np.linspace(0, compared_span, COMPARED_TIMES) + times.min()
    all_times = np.concatenate([early_times, times])

    previous_early_y = _run_from_rest(dynamics, exosystem, omega0, times.min() - run_up, early_times)
    if previous_early_y is None:
        return None
    previous_change = np.inf
    run_up *= RUN_UP_GROWTH
    while run_up <= max_run_up:
        all_y = _run_from_rest(dynamics, exosystem, omega0, times.min() - run_up, all_times)
        if all_y is None:
            return None
        early_y, y = np.split(all_y, [COMPARED_TIMES], axis=1)
        changes = np.abs(early_y - previous_early_y).max(axis=1) / (np.abs(all_y).max(axis=1) + TINY)
        change = changes.max()

        has_stalled = change > previous_change / 2
        is_integration_error = has_stalled and change <= 100 * SETTLED_CHANGE
        if change <= SETTLED_CHANGE or is_integration_error:
            return SettledOutput(y, float(change))
        previous_size = np.abs(previous_early_y).max()
        diverges = previous_size > 0 and np.abs(early_y).max() > DIVERGED_RATIO * previous_size
        never_forgets_its_start = has_stalled and change > 0.05 and run_up * decay > 100
        if diverges or never_forgets_its_start:
            return None

        previous_early_y = early_y
        previous_change = change
        run_up *= RUN_UP_GROWTH
    return None


def _run_from_rest(dynamics: Dynamics, exosystem: Exosystem, omega0: np.ndarray, start: float, times: np.ndarray,
                   ) -> np.ndarray | None:
    """The output's deviation at `times` in a run that leaves rest at the time `start`, or `None` if the run fails."""
    signal = exosystem.signal(omega0, start, times.max())

    def absolute_input(t: np.ndarray) -> np.ndarray:
        return dynamics.u0[:, None] + signal(t)

    # While nothing moves, the integrator would take long steps, and could skip a brief crossing of a threshold.
    grid = _subdivide(_distinct(np.append(times, start)), points_per_second=exosystem.highest_frequency / RESOLUTION)
    result = run_all(dynamics, dynamics.x0, [Course(grid, absolute_input)], tolerance=SETTLED_CHANGE)[0]
    if not isinstance(result, Run):
        return None
    samples = np.searchsorted(grid, times, side='right') - 1
    return result.y[:, samples] - dynamics.y0[:, None]


def _distinct(times: np.ndarray) -> np.ndarray:
    """The sorted `times`. Of those that differ only by rounding the first is kept, as no step can be that short."""
    times = np.sort(times)
    gaps = np.diff(times, prepend=-np.inf)
    return times[gaps > CHAINED * np.abs(times).max()]


def _subdivide(times: np.ndarray, points_per_second: float) -> np.ndarray:
    """The rising `times`, with even steps added between them to reach this density."""
    pieces = []
    for left, right in pairwise(times):
        count = int(points_per_second * (right - left)) + 1
        pieces.append(np.linspace(left, right, count, endpoint=False))
    return np.concatenate([*pieces, times[-1:]])
