"""Sparse decompositions by the supernodal solver of the library rslab, which is fast where the factors fill in much.

The package does not depend on it. If rslab cannot be imported, or any use of it fails, one line is logged and it is
not used again in this process. The functions here then return `None`, and the caller turns to SuperLU.

The one exception is a `RuntimeError` in a factorization, which is how rslab reports a singular matrix. A shift on a
pole is no fault of the library, so SuperLU takes only that matrix.
"""

import os
import threading
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.process import log
from pymor_lsmm.solvers.memory import check_memory
from pymor_lsmm.solvers.parallel import thread_count

Result = TypeVar('Result')

MIN_SUPERNODAL_FILL = 20
"""With fewer entries per row in the factors, as in circuits and chains, there are no dense blocks to exploit."""

MIN_DISSECTION_FILL = 300
"""With more entries per row in the factors, as on 3D meshes, nested dissection saves more time than it takes."""

WORKSPACE = 1.5
"""A factorization takes at least this multiple of the memory of its factors."""


class _Library:
    """Guards all use of rslab in this process."""

    def __init__(self) -> None:
        self._failed = False
        self._logged: set[str] = set()
        self._first_process: int | None = None
        self._lock = threading.Lock()

    def attempt(self, step: str, work: Callable[[], Result], *, may_be_singular: bool = False) -> Result | None:
        """Return the result of `work`, which uses rslab for this `step`, or `None` if rslab is out of service.

        If the matrix `may_be_singular`, a `RuntimeError` is passed on, and rslab stays in service.
        """
        if self._first_process is None:
            self._first_process = os.getpid()
        # rslab's threads do not survive a fork, so a child process that called it would hang.
        if self._failed or self._first_process != os.getpid():
            return None
        try:
            return work()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic of its Rust code is not derived from `Exception`.
            if may_be_singular and isinstance(error, RuntimeError):
                self._log_once(step, error, consequence='SuperLU takes over for such matrices')
                raise
            self._failed = True
            self._log_once(step, error, consequence='SuperLU takes over, and may be slower')
            return None

    def _log_once(self, step: str, error: BaseException, consequence: str) -> None:
        with self._lock:
            if consequence in self._logged:
                return
            self._logged.add(consequence)
        reason = ' '.join(f'{type(error).__name__}: {error}'.split())
        log(f'The sparse solver rslab failed in its {step} ({reason}); {consequence}.')


_library = _Library()


class Factors(NamedTuple):
    """rslab's factors of a matrix with entries of type `dtype`. One solve reads `fill` entries."""

    handle: Any
    dtype: np.dtype
    fill: int

    def solve(self, b: np.ndarray) -> np.ndarray | None:
        """Return the solution for `b` of shape (order, columns), or `None` if rslab fails."""
        def work() -> np.ndarray:
            loads = b.astype(self.dtype, copy=False)
            x = self.handle.solve(loads[:, 0])[:, None] if b.shape[1] == 1 else self.handle.solve_many(loads)
            if x.shape != b.shape or x.dtype != self.dtype:
                raise TypeError(f'the solution has shape {x.shape} and type {x.dtype}')
            return x

        return _library.attempt('solve', work)


class Analysis(NamedTuple):
    """rslab's symbolic analysis of a sparsity pattern.

    The factors will store `entries` numbers. If the matrices are `symmetric`, that is only one triangle.
    """

    handle: Any
    symmetric: bool
    entries: int

    @property
    def fill(self) -> int:
        """The number of entries that one solve will read."""
        return 2 * self.entries if self.symmetric else self.entries

    def factorize(self, matrix: sps.csc_array) -> Factors | None:
        """Return the factors of a `matrix` on the analysed pattern, or `None` if rslab fails.

        Like SuperLU, this raises a `RuntimeError` if the matrix seems singular.
        """
        check_memory(WORKSPACE * self.entries * matrix.dtype.itemsize, f'A factorization of order {matrix.shape[0]}')

        def work() -> Factors:
            handle = self.handle.factor(matrix, threads=thread_count())
            stored = int(handle.factor_nnz)
            return Factors(handle, matrix.dtype, fill=2 * stored if self.symmetric else stored)

        return _library.attempt('factorization', work, may_be_singular=True)


def analyze(matrix: sps.csc_array, *, symmetric: bool) -> Analysis | None:
    """Analyse the pattern of `matrix`. Return `None` if rslab fails, or the fill is too small for it to be faster."""
    rslab = _library.attempt('import', lambda: import_module('rslab'))
    if rslab is None:
        return None
    order = matrix.shape[0]

    def analysis_with(ordering: str) -> Analysis:
        handle = rslab.analyze(matrix, 'ldlt' if symmetric else 'lu', ordering=ordering, threads=thread_count())
        return Analysis(handle, symmetric, int(handle.factor_nnz))

    def work() -> Analysis | None:
        analysis = analysis_with('amd')
        if analysis.fill / order < MIN_SUPERNODAL_FILL:
            return None
        return analysis_with('metis') if analysis.fill / order > MIN_DISSECTION_FILL else analysis

    return _library.attempt('analysis', work)
