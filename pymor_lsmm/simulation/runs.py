"""Runs of a model under many inputs, in batches that share Python's overhead and can go to the workers of a pool."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.errors import check_size
from pymor_lsmm.models.records import Run
from pymor_lsmm.process import Progress
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.integrator import Cause, Course, Failure, integrate
from pymor_lsmm.solvers.pool import pool_map, push
from pymor_lsmm.solvers.threads import serial_blas

BATCH = 20_000
"""The states of all runs that are integrated together."""

SNAPSHOTS = 2**23
"""The entries of full states that are kept."""

EFFORT = 2000
"""The steps beyond the usual ones that a run may take, if its samples resolve its input."""

TOLERANCES = {10: 1e-6, np.inf: 1e-4}
"""Of the integrator's estimate, by the largest order. The true error is some ten to a hundred times less.

A small model may be fitted exactly, and a large one is costly.
"""

PIECE, MAX_PIECES = 300, 256
"""The least samples in a piece of a long run, and the most pieces."""


class _Task(NamedTuple):
    start: np.ndarray
    courses: list[Course]
    stride: int
    tolerance: float
    effort: int


def run_all(equations: Equations, start: np.ndarray, courses: Sequence[Course], *, states: bool = False,
            pool: WorkerPool | None = None, tolerance: float | None = None, effort: int = EFFORT,
            ) -> list[Run | Failure]:
    """The run from `start` for each of the `courses`, with some `states` if they are asked for, or why it fails."""
    order, samples = equations.order, sum(len(course.t) for course in courses)
    check_size(samples * equations.outputs, f'The outputs at {samples} times', 'ask for fewer')
    stride = -(-order * samples // SNAPSHOTS) if states else 0
    tolerance = tolerance or next(value for largest, value in TOLERANCES.items() if order <= largest)
    count = min(max(-(-order * len(courses) // BATCH), len(pool or ())), len(courses))
    tasks = [_Task(start[k::count] if start.ndim > 1 else start, list(courses[k::count]), stride, tolerance, effort)
             for k in range(count)]
    progress, batches = Progress('Samples of the runs', samples), []
    if pool:
        remote = push(pool, equations)
        for k in range(0, count, len(pool)):
            batches += pool_map(pool, _run_batch, tasks[k:k + len(pool)], equations=remote)
            progress.advance(sum(len(course.t) for task in tasks[k:k + len(pool)] for course in task.courses))
    else:  # The model's functions may not be thread-safe, so they get no threads.
        batches = [_run_batch(task, equations, progress) for task in tasks]
    return [batches[k % count][k // count] for k in range(len(courses))]


def run_in_pieces(equations: Equations, start: np.ndarray, course: Course, tolerance: float, effort: int,
                  ) -> list[Run | Failure]:
    """One long run, as pieces that share their ends. It stops at one that fails.

    They are run side by side, and again from the ends of those before, until they join. A model that forgets its past
    needs a few rounds. For any other, the rest is run as one piece.
    """
    count, before = min(len(course.t) // PIECE, MAX_PIECES), np.inf
    done: list[Run | Failure] = []
    edges = np.linspace(0, min(len(course.t), SNAPSHOTS // equations.order // 2) - 1, count + 1).astype(int)
    courses = [Course(course.t[first:last + 1], course.u) for first, last in pairwise(edges)]
    starts = np.tile(start, (count, 1))
    while courses:
        runs = run_all(equations, starts, courses, states=True, tolerance=tolerance, effort=effort)
        states = [run.states if isinstance(run, Run) and run.states is not None else None for run in runs]
        if states[0] is None:
            return [*done, runs[0]]
        ends = np.array([start if X is None else X[:, -1] for X in states])
        sizes = np.ptp(np.hstack([X for X in states if X is not None]), axis=1) + TINY
        gaps = (np.abs(ends[:-1] - starts[1:]) / sizes).max(axis=1) + [X is None for X in states[1:]]
        joined = 1 + int(np.append(gaps > tolerance / 100, True).argmax())
        done, courses, starts, start = done + runs[:joined], courses[joined:], ends[joined - 1:-1], ends[joined - 1]
        if gaps.max(initial=0) > before / 3:
            break
        before = gaps.max(initial=0)
    rest = course.t[edges[len(done)]:]
    if len(rest) >= 4 * PIECE and not courses:
        return done + run_in_pieces(equations, start, Course(rest, course.u), tolerance, effort)
    return done + (run_all(equations, start, [Course(rest, course.u)], states=True, tolerance=tolerance, effort=effort)
                   if len(rest) > 1 else [])


def _run_batch(task: _Task, equations: Equations, progress: Progress | None = None) -> list[Run | Failure]:
    """Integrate the courses of `task` side by side, and collect their outputs and states."""
    start, courses, stride = task[:3]
    inputs = [course.u(course.t) for course in courses]
    outputs = [np.empty((equations.outputs, len(course.t))) for course in courses]
    states = [np.empty((equations.order, len(course.t[::stride])), order='F') if stride else None
              for course in courses]
    failures: dict[int, Failure] = {}
    with serial_blas():
        for runs, numbers, X, failed in integrate(equations, start, courses, task.tolerance, task.effort):
            failures |= failed
            places = list(zip(runs.tolist(), numbers.tolist(), strict=True))
            Y: Iterable[np.ndarray] = equations.output(X.T, np.array([inputs[run][:, k] for run, k in places]).T
                                                       ).T if places else ()
            for (run, k), x, y in zip(places, X, Y, strict=True):
                outputs[run][:, k] = y
                if (kept := states[run]) is not None and k % stride == 0:
                    kept[:, k // stride] = x
            if progress:
                progress.advance(len(places))
    results: list[Run | Failure] = []
    for run, ((t, u), y) in enumerate(zip(courses, outputs, strict=True)):
        if run not in failures and not (defined := np.isfinite(y).all(axis=0)).all():
            failures[run] = Failure(Cause.UNDEFINED, float(t[defined.argmin()]))
        results.append(failures.get(run) or Run(t, u, y, states[run], stride or 1))
    return results
