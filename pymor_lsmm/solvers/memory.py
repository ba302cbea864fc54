"""How much memory the process can still take. A native solver that asks for more ends it without an exception."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from pymor_lsmm.errors import LSMMError

_ROOM = (('/proc/meminfo', r'MemAvailable:\s*(\d+) (kB)', '', ''),
         ('/proc/self/limits', r'Max address space\s+(\d+)()', '/proc/self/status', r'VmSize:\s*(\d+) (kB)'),
         ('/sys/fs/cgroup/memory.max', r'(\d+)()', '/sys/fs/cgroup/memory.stat', r'\banon (\d+)()'))
"""Where Linux states a limit, and how much of it is taken."""

UNCHECKED = 2**26
"""In bytes. Less is asked for too often to look."""


def _bytes(file: str, pattern: str, default: float) -> float:
    with suppress(OSError):
        if file and (match := re.search(pattern, Path(file).read_text())):
            return int(match[1]) * (1024 if match[2] else 1)
    return default


def out_of_memory(cause: str) -> LSMMError:
    return LSMMError(f'{cause}; use a machine with more, a coarser mesh, or an iterative shifted_system_solver.')


def check_memory(needed: float, what: str) -> None:
    """Refuse `what` takes more bytes than are left, on systems that tell."""
    if needed > UNCHECKED and needed > (room := min(_bytes(*row[:2], np.inf) - _bytes(*row[2:], 0) for row in _ROOM)):
        raise out_of_memory(f'{what} needs at least {needed / 2**30:.3g} GiB of memory, and {room / 2**30:.3g} GiB are '
                            'left')
