"""One factorization for each shift, spread over threads or over a worker pool.

The Taylor coefficients of (sE - A)^-1 V at a shift are X_0 = (sE - A)^-1 V and X_(k+1) = -(sE - A)^-1 E X_k.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain

from pymor.parallel.interface import WorkerPool
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.errors import MAX_ENTRIES
from pymor_lsmm.process import Progress
from pymor_lsmm.solvers.parallel import pool_map, push, thread_count, thread_map
from pymor_lsmm.solvers.pencil import Factor, Pencil

Task = tuple[complex, int, VectorArray | None]
"""A shift, the highest derivative, and the right-hand sides; `None` stands for B."""


class DirectSolver:
    """Runs independent solves with a pencil, which is sent to the workers of `pool` once."""

    def __init__(self, pencil: Pencil, pool: WorkerPool | None = None) -> None:
        self.pencil, self.pool = pencil, pool
        self.factorizations = 0
        self._remote = None
        self._kept: dict[complex, Factor] | None = None

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """Meanwhile keep factorizations, as memory allows, for shifts that come again."""
        outer, self._kept = self._kept, {} if self._kept is None else self._kept
        try:
            yield
        finally:
            self._kept = outer

    def factorize(self, s: complex) -> Factor:
        """A factorization for the caller to keep, which is counted here."""
        self.factorizations += 1
        return self.pencil.factorize(s)

    def solve(self, tasks: Sequence[Task]) -> Iterator[VectorArray]:
        """Yield for each task the Taylor coefficients of (sE - A)^-1 V at its shift, one order after the other."""
        progress = Progress('Shifted solves', len(tasks))
        run = self._on_pool if self.pool else self._on_threads if self._kept is None else self._with_kept
        for result in run(tasks):
            self.factorizations += run != self._with_kept
            progress.advance()
            yield result

    def _with_kept(self, tasks: Sequence[Task]) -> Iterator[VectorArray]:
        # SciPy frees a sparse factorization only in the thread that made it, so these stay in this one.
        kept = {} if self._kept is None else self._kept
        for task in tasks:
            factor = kept.get(task[0])
            if factor is None:
                factor = self.factorize(task[0])
                if factor.fill * (len(kept) + 1) <= MAX_ENTRIES // 4:
                    kept[task[0]] = factor
            yield _taylor_states(task, self.pencil, factor)

    def _on_threads(self, tasks: Sequence[Task]) -> Iterator[VectorArray]:
        # Foreign solvers may not be thread-safe, and small matrices hold the interpreter lock most of the time.
        stored = self.pencil.polynomial.stored
        threads = thread_count() if stored is not None and stored.entries[0].size > 10_000 else 1
        threads = min(threads, max(2, 4_000_000 // self.pencil.space.dim))  # Each thread holds a factorization.
        solve, alone = partial(_taylor_states, pencil=self.pencil), int(not self.factorizations)
        # The first factorization analyses the pattern for all others.
        return chain(map(solve, tasks[:alone]), thread_map(solve, tasks[alone:], threads))

    def _on_pool(self, tasks: Sequence[Task]) -> Iterator[VectorArray]:
        if self._remote is None and tasks:
            self._remote = push(self.pool, self.pencil)
        batch = 8 * len(self.pool or ())
        for start in range(0, len(tasks), batch):
            yield from pool_map(self.pool, _taylor_states, tasks[start:start + batch], pencil=self._remote)


def _taylor_states(task: Task, pencil: Pencil, factor: Factor | None = None) -> VectorArray:
    s, order, V = task
    solve = (factor or pencil.factorize(s)).solve
    latest = solve(pencil.B if V is None else V)
    states = latest.copy()
    for _ in range(order):
        latest = -solve(pencil.mass(latest))
        states.append(latest)
    return states
