"""Steady states by integration, for generators that are not periodic.

Near a stable equilibrium, a model forgets its start like exp(-decay t). So two runs that begin at different times in
the past differ by about the error of the shorter one.
"""

from itertools import pairwise

import numpy as np

from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.signals import RESOLUTION
from pymor_lsmm.simulation.integrator import Course
from pymor_lsmm.simulation.runs import run_all

TOLERANCE = 1e-6
"""How far the output may still depend on the starting time, relative to its size."""

MAX_CYCLES = 3000
"""The longest run-up, in periods of the generator's highest frequency."""

DIVERGED = 1e6
"""An output that is this many times larger after an earlier start grows without bound."""

COMPARED = 16
"""The early times, where the transient is largest, at which two runs are compared."""


def settled_output(dynamics: Dynamics, exosystem: Exosystem, decay: float, omega0: np.ndarray, times: np.ndarray,
                   ) -> tuple[np.ndarray, float] | None:
    """The steady output at `times` and its estimated relative error; `None` if it does not settle.

    Runs from rest start ever earlier, until their starting time no longer shows in the output. `decay` is the slowest
    decay rate of the linearization.
    """
    highest = exosystem.frequencies.max(initial=0)
    longest = MAX_CYCLES * 2 * np.pi / highest if highest else 1e4 / decay
    lead, previous, change = min(15 / decay, longest / 64), None, np.inf
    early = np.linspace(0, min(np.ptp(times), lead) or lead / 4, COMPARED) + times.min()
    while lead <= longest:
        wanted = early if previous is None else np.r_[early, times]
        if (y := _from_rest(dynamics, exosystem, omega0, times.min() - lead, wanted)) is None:
            return None
        if previous is not None:
            changes = np.abs(y[:, :COMPARED] - previous).max(axis=1) / (np.abs(y).max(axis=1) + TINY)
            earlier, change = change, changes.max()
            if change <= TOLERANCE or (change > earlier / 2 and change <= 100 * TOLERANCE):
                return y[:, COMPARED:], float(change)
            grows = np.abs(y[:, :COMPARED]).max() > DIVERGED * np.abs(previous).max() > 0
            if grows or (change > 0.05 and earlier < 2 * change and lead * decay > 100):
                return None
        previous, lead = y[:, :COMPARED], 1.93 * lead  # No whole factor, which a subharmonic could share.
    return None


def _from_rest(dynamics: Dynamics, exosystem: Exosystem, omega0: np.ndarray, start: float, times: np.ndarray,
               ) -> np.ndarray | None:
    """The output at `times`, less that at rest, of a run that leaves rest at the time `start`; `None` if it fails."""
    signal, rate = exosystem.signal(omega0, start, times.max()), exosystem.frequencies.max(initial=0) / RESOLUTION
    # While nothing moves, longer steps could skip a brief crossing of a threshold.
    t = np.concatenate([*(np.linspace(left, right, int(rate * (right - left)) + 1, endpoint=False)
                          for left, right in pairwise(np.unique(np.r_[start, times]))), [times.max()]])
    run, = run_all(dynamics, dynamics.x0, [Course(t, lambda t: dynamics.u0[:, None] + signal(t))], tolerance=TOLERANCE)
    return run.y[:, np.searchsorted(t, times)] - dynamics.y0[:, None] if isinstance(run, Run) else None
