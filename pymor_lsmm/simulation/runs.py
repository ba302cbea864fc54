"""Runs of a model under many inputs, in batches that share Python's overhead and can go to the workers of a pool."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import WorkerPool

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

PIECE = 300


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
