"""Runs of a model under many inputs, in batches that share Python's overhead and can go to the workers of a pool."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.errors import check_size
from pymor_lsmm.models.records import Run
from pymor_lsmm.process import Progress
from pymor_lsmm.simulation.courses import Cause, Course, Failure
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.integrator import integrate
from pymor_lsmm.solvers.parallel import pool_map, push, serial_blas

BATCH = 20_000
"""The states of all runs that are integrated together."""

SNAPSHOTS = 2**23
"""The entries of full states that are kept."""

EFFORT = 2000
"""The steps beyond the usual ones that a run may take, if its samples resolve its input."""

TOLERANCES = {10: 1e-6, 2000: 1e-4, np.inf: 1e-3}
"""Of the integrator's estimate, by the largest order. The true error is some ten to a hundred times less.

A small model may be fitted exactly, and a large one is costly.
"""


class _Task(NamedTuple):
    start: np.ndarray
    courses: list[Course]
    stride: int
    tolerance: float
    effort: int


def run_all(equations: Equations, start: np.ndarray, courses: Sequence[Course], *, states: bool = False,
            pool: WorkerPool | None = None, tolerance: float | None = None, effort: int = EFFORT,
            ) -> list[Run | Failure]:
    """The run from `start` for each of the `courses`, with some `states` if they are asked for, or why it fails.

    `start` is one state, or has one for each course as its rows.
    """
    order = equations.order
    samples = _sample_count(courses)
    check_size(samples * equations.outputs, f'The outputs at {samples} times', 'ask for fewer')
    stride = ceil(order * samples / SNAPSHOTS) if states else 0
    if tolerance is None:
        tolerance = next(value for largest, value in TOLERANCES.items() if order <= largest)

    # The courses are dealt out in turn, so that all batches get long ones and short ones.
    workers = len(pool) if pool else 1
    count = min(max(ceil(order * len(courses) / BATCH), workers), len(courses))
    tasks = [_Task(start[k::count] if start.ndim > 1 else start, list(courses[k::count]), stride, tolerance, effort)
             for k in range(count)]
    progress = Progress('Samples of the runs', samples)
    batches = []
    if pool:
        remote = push(pool, equations)
        for first in range(0, count, workers):
            together = tasks[first:first + workers]
            batches += pool_map(pool, _run_batch, together, equations=remote)
            progress.advance(sum(_sample_count(task.courses) for task in together))
    else:  # The model's functions may not be thread-safe, so they get no threads.
        batches = [_run_batch(task, equations, progress) for task in tasks]
    return [batches[k % count][k // count] for k in range(len(courses))]


def _sample_count(courses: Sequence[Course]) -> int:
    return sum(len(course.t) for course in courses)


def _run_batch(task: _Task, equations: Equations, progress: Progress | None = None) -> list[Run | Failure]:
    """Integrate the courses of `task` side by side, and collect their outputs and every `stride`-th state."""
    start, courses, stride, tolerance, effort = task
    inputs = [course.u(course.t) for course in courses]
    outputs = [np.empty((equations.outputs, len(course.t))) for course in courses]
    states = [np.empty((equations.order, len(course.t[::stride])), order='F') if stride else None
              for course in courses]
    failures: dict[int, Failure] = {}
    with serial_blas():
        for arrivals in integrate(equations, start, courses, tolerance, effort):
            failures |= arrivals.failures
            places = list(zip(arrivals.runs.tolist(), arrivals.numbers.tolist(), strict=True))
            if not places:
                continue
            U = np.column_stack([inputs[run][:, sample] for run, sample in places])
            Y = equations.output(arrivals.states.T, U)
            for (run, sample), x, y in zip(places, arrivals.states, Y.T, strict=True):
                outputs[run][:, sample] = y
                kept = states[run]
                if kept is not None and sample % stride == 0:
                    kept[:, sample // stride] = x
            if progress:
                progress.advance(len(places))

    results: list[Run | Failure] = []
    for run, ((t, u), y) in enumerate(zip(courses, outputs, strict=True)):
        is_defined = np.isfinite(y).all(axis=0)
        if run in failures:
            results.append(failures[run])
        elif not is_defined.all():
            results.append(Failure(Cause.UNDEFINED, float(t[is_defined.argmin()])))
        else:
            results.append(Run(t, u, y, states[run], stride or 1))
    return results
