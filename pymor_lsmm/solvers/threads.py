"""Threads over independent solves, and BLAS held to one thread meanwhile."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar('T')


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    return ThreadpoolController().select(user_api='blas')


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, which is faster for small matrices and inside our own threads."""
    return _blas().limit(limits=1)


def thread_count() -> int:
    """As many threads as BLAS may use, so that `OMP_NUM_THREADS` and the like limit ours too."""
    return max((library['num_threads'] for library in _blas().info()), default=os.cpu_count() or 1)


def thread_map(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> Iterator[T]:
    """Yield `function(item)` in order, computed on up to `threads` threads."""
    if min(threads, len(items)) <= 1:
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(threads) as executor:
        yield from executor.map(function, items)
