"""Direct solves with sE - A at many shifts s, with one factorization for each shift.

The Taylor coefficients of (sE - A)^-1 V at a shift are X_0 = (sE - A)^-1 V and X_(k+1) = -(sE - A)^-1 E X_k, so that
factorization also gives all derivatives. The shifts are independent, and are spread over threads or a worker pool.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from pymor.parallel.interface import WorkerPool
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.errors import MAX_ENTRIES
from pymor_lsmm.process import Progress
from pymor_lsmm.solvers.lu import warn_of_ill_conditioning
from pymor_lsmm.solvers.parallel import pool_map, push, thread_count, thread_map
from pymor_lsmm.solvers.pencil import Factor, Pencil

Task = tuple[complex, int, VectorArray | None]
"""A shift, the highest derivative that is wanted there, and the right-hand sides V. `None` stands for the model's B."""

MIN_THREADED_ENTRIES = 10_000
"""Threads do not speed up the solves with smaller matrices, as these hold the interpreter lock most of the time."""

MAX_THREADED_STATES = 4_000_000
"""A limit on the model's order times the number of threads, because each thread holds a factorization in memory."""

TASKS_PER_WORKER = 8
"""A pool gets the tasks in batches of this many for each worker, so that few results are in memory at once."""


class ShiftedSolution(NamedTuple):
    """The vectors X_0, X_1, ... of one task in one array, and whether rounding has changed them by 0.1% or more."""

    states: VectorArray
    ill_conditioned: bool


class DirectSolver:
    """Runs independent solves with a pencil, and counts its `factorizations`.

    If there is a `pool`, the pencil is sent to its workers once, on first use.
    """

    def __init__(self, pencil: Pencil, pool: WorkerPool | None = None) -> None:
        self.pencil = pencil
        self.pool = pool
        self.factorizations = 0
        self._remote_pencil = None
        self._kept_factors: dict[complex, Factor] | None = None

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """Inside the `with` block, reuse the factorization of a shift that comes again, as far as memory allows."""
        outer_factors = self._kept_factors
        if outer_factors is None:
            self._kept_factors = {}
        try:
            yield
        finally:
            self._kept_factors = outer_factors

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """Call :meth:`Pencil.factorize`, and count the factorization."""
        self.factorizations += 1
        return self.pencil.factorize(s, quiet=quiet)

    def solve(self, tasks: Sequence[Task]) -> Iterator[VectorArray]:
        """Yield for each task the Taylor coefficients X_0, X_1, ... in one array. An ill-conditioned solve warns."""
        for solution in self.solve_with_status(tasks):
            if solution.ill_conditioned:
                warn_of_ill_conditioning()
            yield solution.states

    def solve_with_status(self, tasks: Sequence[Task]) -> Iterator[ShiftedSolution]:
        """Like :meth:`solve`, but each result says whether it is ill-conditioned, and there is no warning."""
        if self.pool:
            solutions = self._on_pool(self.pool, tasks)
        elif self._kept_factors is not None:
            solutions = self._with_kept_factors(self._kept_factors, tasks)
        else:
            solutions = self._on_threads(tasks)
        progress = Progress('Shifted solves', len(tasks))
        for solution in solutions:
            progress.advance()
            yield solution

    def _with_kept_factors(self, kept: dict[complex, Factor], tasks: Sequence[Task]) -> Iterator[ShiftedSolution]:
        # SciPy frees a sparse factorization only in the thread that made it, so no other threads are used here.
        for task in tasks:
            s, _, _ = task
            factor = kept.get(s)
            if factor is None:
                factor = self.factorize(s, quiet=True)
                if factor.fill * (len(kept) + 1) <= MAX_ENTRIES // 4:
                    kept[s] = factor
            yield _solve_task(task, self.pencil, factor)

    def _on_threads(self, tasks: Sequence[Task]) -> Iterator[ShiftedSolution]:
        solve = partial(_solve_task, pencil=self.pencil)
        threads = self._useful_threads()
        if tasks and self.factorizations == 0:
            # The first factorization analyses the sparsity pattern for all others, so it runs alone.
            solution = solve(tasks[0])
            self.factorizations += 1
            yield solution
            tasks = tasks[1:]
        for solution in thread_map(solve, tasks, threads):
            self.factorizations += 1
            yield solution

    def _useful_threads(self) -> int:
        matrices = self.pencil.polynomial.stored
        if matrices is None:  # The solvers of other libraries may not be thread-safe.
            return 1
        if matrices.entries[0].size <= MIN_THREADED_ENTRIES:
            return 1
        memory_limit = max(2, MAX_THREADED_STATES // self.pencil.space.dim)
        return min(thread_count(), memory_limit)

    def _on_pool(self, pool: WorkerPool, tasks: Sequence[Task]) -> Iterator[ShiftedSolution]:
        if self._remote_pencil is None and tasks:
            self._remote_pencil = push(pool, self.pencil)
        batch_size = TASKS_PER_WORKER * len(pool)
        for start in range(0, len(tasks), batch_size):
            batch = tasks[start:start + batch_size]
            for solution in pool_map(pool, _solve_task, batch, pencil=self._remote_pencil):
                self.factorizations += 1
                yield solution


def _solve_task(task: Task, pencil: Pencil, factor: Factor | None = None) -> ShiftedSolution:
    s, highest_order, loads = task
    if factor is None:
        factor = pencil.factorize(s, quiet=True)
    coefficient = factor.solve(pencil.B if loads is None else loads)
    states = coefficient.copy()
    for _ in range(highest_order):
        coefficient = -factor.solve(pencil.mass(coefficient))
        states.append(coefficient)
    return ShiftedSolution(states, factor.is_ill_conditioned())
