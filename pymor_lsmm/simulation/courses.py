"""What a run is to do, where it stands in time, and why it may end early."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.radau import ORDER_FIVE
from pymor_lsmm.simulation.stages import SAME_LENGTH

BUNDLE = 32
"""The steps from sample to sample whose inputs are evaluated in one call."""


class Course(NamedTuple):
    """The rising times of a run's samples, and its input as a function from k times to shape (inputs, k)."""

    t: np.ndarray
    u: Callable[[np.ndarray], np.ndarray]


class Cause(Enum):
    """Why a run ends early."""

    DIVERGES = 'diverges'
    UNDEFINED = "leaves the model's domain"
    SINGULAR = 'meets a singularity, which no step is short enough to pass'
    EXHAUSTED = 'needs too many steps, as where a switch chatters or a very fast mode rings'


class Failure(NamedTuple):
    """The cause for which a run ends early, and the time at which it does."""

    cause: Cause
    time: float

    def __str__(self) -> str:
        return f'at t = {self.time:.4g} the response {self.cause.value}'


class Schedule:
    """The time of each of several runs, and its next step. That is the interval between two samples, halved some times.

    Attributes
    ----------
    sample
        The number of the latest sample that each run has reached.
    done, share
        The fraction of the following interval that is done, and the fraction that the next step takes.
    """

    def __init__(self, courses: Sequence[Course]) -> None:
        self.courses = courses
        self.sample = np.zeros(len(courses), dtype=int)
        self.done = np.zeros(len(courses))
        self.share = np.ones(len(courses))
        counts = np.array([len(course.t) for course in courses])
        self._times = np.concatenate([course.t for course in courses])
        self._first = np.cumsum(counts) - counts
        self._last_sample = counts - 1
        self._wanted_lengths = np.full(len(courses), np.inf)
        self._bundles: dict[int, tuple[int, np.ndarray]] = {}

    def unfinished(self, runs: np.ndarray) -> np.ndarray:
        return runs[self.sample[runs] < self._last_sample[runs]]

    def _ends(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times of the samples before and after the present step."""
        places = self._first[runs] + np.minimum(self.sample[runs], self._last_sample[runs] - 1)
        return self._times[places], self._times[places + 1]

    def intervals(self, runs: np.ndarray) -> np.ndarray:
        """The time between the samples before and after the present step."""
        left, right = self._ends(runs)
        return right - left

    def time(self, run: int) -> float:
        (left,), (right,) = self._ends(np.array([run]))
        return float(left + (right - left) * self.done[run])

    def time_left(self, runs: np.ndarray) -> np.ndarray:
        """From the latest sample to the last."""
        return self._times[self._first[runs] + self._last_sample[runs]] - self._ends(runs)[0]

    def inputs(self, runs: np.ndarray) -> np.ndarray:
        """The inputs at the start and at the three nodes of the next steps, in shape (inputs, runs, 4)."""
        times = _step_times(*self._ends(runs), self.done[runs], self.share[runs])
        values = [self._inputs_of_whole_step(run) if self.share[run] == 1 else self.courses[run].u(t)
                  for run, t in zip(runs.tolist(), times, strict=True)]
        return np.stack(values, axis=1)

    def _inputs_of_whole_step(self, run: int) -> np.ndarray:
        """For a step from sample to sample. One call of the input serves the next `BUNDLE` such steps."""
        bundle, position = divmod(int(self.sample[run]), BUNDLE)
        if run not in self._bundles or self._bundles[run][0] != bundle:
            t = self.courses[run].t[bundle * BUNDLE:(bundle + 1) * BUNDLE + 1]
            times = _step_times(t[:-1], t[1:], done=np.zeros(1), share=np.ones(1))
            values = self.courses[run].u(times.ravel())
            by_step = values.reshape(len(values), -1, 4)
            self._bundles[run] = bundle, by_step
        return self._bundles[run][1][:, position]

    def advance(self, runs: np.ndarray, has_passed: np.ndarray, next_lengths: np.ndarray) -> np.ndarray:
        """Move the `runs` whose step `has_passed`, plan the next steps, and return the runs that are at a new sample.

        The next steps are no longer than `next_lengths`, unless the last one was short only because its interval was.
        """
        was_whole = has_passed & (self.share[runs] == 1)
        wanted = np.where(was_whole, np.maximum(next_lengths, self._wanted_lengths[runs]), next_lengths)
        self._wanted_lengths[runs] = wanted
        moved = runs[has_passed]
        self.done[moved] += self.share[moved]
        arrived = runs[self.done[runs] == 1]
        self.sample[arrived] += 1
        self.done[arrived] = 0

        halvings = np.floor(np.log2(wanted / self.intervals(runs)) + SAME_LENGTH)
        shares = np.minimum(2**halvings, 1)
        while (is_misaligned := self.done[runs] % shares > 0).any():
            shares[is_misaligned] /= 2
        self.share[runs] = shares
        return arrived


def _step_times(left: np.ndarray, right: np.ndarray, done: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The start and the nodes of steps between the samples `left` and `right`, in rows.

    They keep just inside the interval, so that a jump of the input at a sample lies between two steps.
    """
    left = left[:, None]
    right = right[:, None]
    fractions = done[:, None] + share[:, None] * np.append(0, ORDER_FIVE.nodes)
    return (left + (right - left) * fractions).clip(np.nextafter(left, right), np.nextafter(right, left))
