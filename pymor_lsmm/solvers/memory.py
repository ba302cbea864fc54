"""Checks that enough memory is left. A compiled solver that runs out of it ends the process without an exception."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError

MAX_UNCHECKED_BYTES = 2**26
"""Smaller requests are too frequent to be checked."""


class _Figure(NamedTuple):
    """A number of bytes that Linux states in a `file`. The `pattern` finds the number, which counts in `unit` bytes."""

    file: str
    pattern: str
    unit: int = 1

    def read(self, default: float) -> float:
        try:
            match = re.search(self.pattern, Path(self.file).read_text())
        except OSError:
            return default
        return int(match[1]) * self.unit if match else default


_AVAILABLE = _Figure('/proc/meminfo', r'MemAvailable:\s*(\d+) kB', unit=1024)
_ADDRESS_SPACE_LIMIT = _Figure('/proc/self/limits', r'Max address space\s+(\d+)')
_ADDRESS_SPACE_USED = _Figure('/proc/self/status', r'VmSize:\s*(\d+) kB', unit=1024)
_CONTAINER_LIMIT = _Figure('/sys/fs/cgroup/memory.max', r'(\d+)')
_CONTAINER_USED = _Figure('/sys/fs/cgroup/memory.stat', r'\banon (\d+)')


def _free_bytes() -> float:
    """Return how much more memory this process can take, or infinity if the system does not say."""
    on_machine = _AVAILABLE.read(default=np.inf)
    in_address_space = _ADDRESS_SPACE_LIMIT.read(default=np.inf) - _ADDRESS_SPACE_USED.read(default=0)
    in_container = _CONTAINER_LIMIT.read(default=np.inf) - _CONTAINER_USED.read(default=0)
    return min(on_machine, in_address_space, in_container)


def out_of_memory(cause: str) -> LSMMError:
    """Return the error for a factorization that does not fit in memory."""
    return LSMMError(f'{cause}; use a machine with more, a coarser mesh, or an iterative shifted_system_solver.')


def check_memory(needed: float, what: str, remedy: str | None = None) -> None:
    """Raise an error about `what` if fewer than the `needed` bytes are left. The default `remedy` is for a solver."""
    if needed <= MAX_UNCHECKED_BYTES:
        return
    free = _free_bytes()
    if needed > free:
        cause = f'{what} needs at least {needed / 2**30:.3g} GiB of memory, and {free / 2**30:.3g} GiB are left'
        raise out_of_memory(cause) if remedy is None else LSMMError(f'{cause}; {remedy}.')


def check_memory_of_fit(shape: tuple[int, ...], order: int) -> None:
    """Refuse a linear fit to values of this `shape` that would run out of memory. The figures here were measured."""
    points, outputs, inputs = shape
    bytes_per_point = 3200 + 144 * outputs * inputs + 128 * order * inputs
    check_memory(points * bytes_per_point, f'A fit at {points} points',
                 remedy='keep fewer points, as Samples(s[::10], H[::10]) does, or lower the order')
