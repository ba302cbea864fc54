"""Runs independent tasks side by side, on threads or on a pyMOR `WorkerPool` such as the ranks of MPI.

While they run, BLAS is held to one thread, so that its threads do not compete with ours for the cores.
"""

import atexit
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from pymor.parallel.interface import RemoteObject, WorkerPool
from threadpoolctl import ThreadpoolController

from pymor_lsmm.errors import LSMMError

Item = TypeVar('Item')
Result = TypeVar('Result')

_THREAD_NAME_PREFIX = 'pymor_lsmm'


@cache
def _blas_controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    return ThreadpoolController().select(user_api='blas')


def _blas_threads() -> int:
    """Return the number of threads that BLAS may use at present."""
    counts = [library['num_threads'] for library in _blas_controller().info()]
    return max(counts, default=os.cpu_count() or 1)


class _BlasLimit:
    """The state of :func:`serial_blas`.

    A limit on BLAS holds for the whole process, so all threads share one. The first thread to enter sets the limit,
    and the last one to leave lifts it.
    """

    lock = threading.Lock()
    users = 0
    original_threads = 1
    limiter: Any = None


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread inside the `with` block. That is faster for small matrices and inside our own threads."""
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            _BlasLimit.original_threads = _blas_threads()
            _BlasLimit.limiter = _blas_controller().limit(limits=1)
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.limiter.restore_original_limits()


def thread_count() -> int:
    """Return the number of threads that the caller may start.

    It is the number that the user allows BLAS, so `OMP_NUM_THREADS` and similar settings limit this package too.
    Inside one of our own threads it is 1.
    """
    if threading.current_thread().name.startswith(_THREAD_NAME_PREFIX):
        return 1
    with _BlasLimit.lock:
        return _BlasLimit.original_threads if _BlasLimit.users else _blas_threads()


def thread_map(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> Iterator[Result]:
    """Yield `function(item)` for the `items` in their order, computed on up to `threads` threads."""
    if threads <= 1 or len(items) <= 1:
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(threads, _THREAD_NAME_PREFIX) as executor:
        context = copy_context()  # It holds the caller's settings for logging and warnings.
        yield from executor.map(lambda item: context.copy().run(function, item), items)


def check_pool(pool: object) -> WorkerPool | None:
    """Check a user's `pool` argument. Return it if it has workers of its own, and otherwise `None`."""
    if pool is not None and not (hasattr(pool, 'push') and hasattr(pool, 'map')):
        raise LSMMError(f'pool must be a pyMOR WorkerPool, not {pool!r}; see pymor.parallel.default.new_parallel_pool.')
    return pool or None  # pyMOR's `dummy_pool` counts as false.


def push(pool: WorkerPool, obj: object) -> RemoteObject:
    """Send `obj` to the workers. If it is still there when Python exits, it is removed before pyMOR closes the pool."""
    remote = pool.push(obj)
    atexit.register(_remove_if_alive, weakref.ref(remote))
    return remote


def _remove_if_alive(reference: weakref.ref) -> None:
    remote = reference()
    if remote is not None:
        remote.remove()


def pool_map(pool: WorkerPool, work: Callable[..., Result], tasks: Sequence[object], **shared: object) -> list[Result]:
    """Return `work(task, **shared)` for each task, computed on the workers. The first of their errors is raised."""
    results = pool.map(_on_worker, list(tasks), work=work, **shared)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


def _on_worker(task: object, work: Callable[..., Result], **shared: object) -> Result | Exception:
    try:
        with serial_blas():
            return work(task, **shared)
    except Exception as error:  # Raised on one MPI rank, it would leave the others waiting.
        return error
