"""Independent work on threads or on a worker pool, with BLAS held to one thread meanwhile."""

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
T = TypeVar('T')

_WORKER = 'pymor_lsmm'


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    return ThreadpoolController().select(user_api='blas')


class _Limit:
    """The limit is global, so threads share one: the first to come sets it, and the last to go lifts it."""

    lock, holders, threads = threading.Lock(), 0, 1
    limiter: Any = None


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, which is faster for small matrices and inside our own threads."""
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.threads, _Limit.limiter = _blas_threads(), _blas().limit(limits=1)
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.limiter.restore_original_limits()


def _blas_threads() -> int:
    return max((library['num_threads'] for library in _blas().info()), default=os.cpu_count() or 1)


def thread_count() -> int:
    """As many threads as the user lets BLAS have, so that `OMP_NUM_THREADS` and the like limit ours too."""
    if threading.current_thread().name.startswith(_WORKER):
        return 1
    with _Limit.lock:
        return _Limit.threads if _Limit.holders else _blas_threads()


def thread_map(function: Callable[[Item], T], items: Sequence[Item], threads: int) -> Iterator[T]:
    """Yield `function(item)` in order, computed on up to `threads` threads."""
    if min(threads, len(items)) <= 1:
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(threads, _WORKER) as executor:
        context = copy_context()
        yield from executor.map(lambda item: context.copy().run(function, item), items)


Result = TypeVar('Result')


def check_pool(pool: object) -> WorkerPool | None:
    """Return `pool` if it has workers of its own, else `None`."""
    if pool is not None and not (hasattr(pool, 'push') and hasattr(pool, 'map')):
        raise LSMMError(f'pool must be a pyMOR WorkerPool, not {pool!r}; see pymor.parallel.default.new_parallel_pool.')
    return pool or None


def push(pool: WorkerPool, obj: object) -> RemoteObject:
    """Send `obj` to the workers. If it is still there at exit, it is removed before pyMOR closes the pool."""
    remote = pool.push(obj)
    alive = weakref.ref(remote)
    atexit.register(lambda: (left := alive()) is None or left.remove())
    return remote


def pool_map(pool: WorkerPool, work: Callable[..., Result], tasks: Sequence[object], **shared: object) -> list[Result]:
    """`work(task, **shared)` for each task, on the workers. The first error among them is raised here."""
    results = pool.map(_on_worker, list(tasks), work=work, **shared)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


def _on_worker(task: object, work: Callable[..., Result], **shared: object) -> Result | Exception:
    try:
        with serial_blas():
            return work(task, **shared)
    except Exception as error:  # An exception on one MPI rank would leave the others waiting.
        return error
