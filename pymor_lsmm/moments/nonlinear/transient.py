"""Steady states by integration, for generators that are not periodic.

Near a stable equilibrium, a model forgets its start like exp(-decay t). So two runs that begin at different times in
the past differ by about the error of the shorter one.
"""


import numpy as np
import scipy.sparse as sps
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import NO_SCALE, TINY
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.moments.nonlinear.dynamics import Dynamics
from pymor_lsmm.moments.nonlinear.exosystem import Exosystem
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.matrices import dense

TOLERANCE = 1e-6
"""How far the output may still depend on the starting time, relative to its size."""

MAX_CYCLES = 3000
"""The longest run-up, in periods of the generator's highest frequency."""

MAX_DENSE_ORDER = 200
MAX_COUPLED_ORDER = 2000
"""The largest model whose mass matrix is not diagonal: its Jacobian M^-1 J is dense."""

DIVERGED = 1e9
"""A state that is this many times its linear response has diverged."""


class Diverged(Exception):
    """The state has left the domain of the model."""


class Integrator:
    """Integrates from rest, starting ever earlier, until the starting time no longer shows in the output.

    Parameters
    ----------
    amplitudes
        The size of each state for a unit omega, which sets its absolute tolerance.
    decay
        The slowest decay rate of the linearization.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, amplitudes: np.ndarray, decay: float) -> None:
        self.dynamics, self.exosystem, self.decay = dynamics, exosystem, decay
        self.amplitudes = np.where(amplitudes > NO_SCALE * amplitudes.max(), amplitudes, amplitudes.max() or 1)
        mass = None if dynamics.mass_matrix is None else sps.csc_array(dynamics.mass_matrix)
        self.diagonal = mass.diagonal() if mass is not None and mass.nnz == np.count_nonzero(mass.diagonal()) else None
        try:
            if mass is None or (self.diagonal is None and dynamics.order > MAX_COUPLED_ORDER):
                raise RuntimeError
            self.unmass = splu(mass).solve
        except RuntimeError as error:
            raise LSMMError('This steady state must be found by integration, which needs an invertible mass matrix, '
                            f'diagonal above {MAX_COUPLED_ORDER} states. Use frequencies that are small multiples of '
                            'one fundamental, and a lower amplitude.') from error

    def solve(self, omega0: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The steady output at `times` and its estimated relative error; `None` if it does not settle."""
        highest = self.exosystem.frequencies.max(initial=0)
        longest = MAX_CYCLES * 2 * np.pi / highest if highest else 1e4 / self.decay
        lead, previous, change = min(15 / self.decay, longest / 64), None, np.inf
        # Runs are compared on the first part of the times, where the transient is largest.
        early = np.linspace(0, min(np.ptp(times), lead) or lead / 4, 16) + times.min()
        while lead <= longest:
            y = self._run(omega0, times.min() - lead, early if previous is None else np.r_[early, times])
            if y is None:
                return None
            if previous is not None:
                changes = np.abs(y[:, :16] - previous).max(axis=1) / (np.abs(y).max(axis=1) + TINY)
                earlier, change = change, changes.max()
                if change <= TOLERANCE or (change > earlier / 2 and change <= 100 * TOLERANCE):
                    return y[:, 16:], float(change)
                if change > 0.05 and earlier < 2 * change and lead * self.decay > 100:
                    return None
            previous, lead = y[:, :16], 1.93 * lead  # No whole factor, which a subharmonic could share.
        return None

    def _run(self, omega0: np.ndarray, start: float, times: np.ndarray) -> np.ndarray | None:
        """The output at `times` of a run from rest at the time `start`; `None` if it diverges."""
        dynamics, exosystem = self.dynamics, self.exosystem
        signal = exosystem.signal(omega0, start, times.max())
        scale = self.amplitudes * (np.linalg.norm(omega0) or 1)
        small = dynamics.order <= MAX_DENSE_ORDER or self.diagonal is None

        def rate(t: float, x: np.ndarray) -> np.ndarray:
            if not np.abs(x).max() < DIVERGED * scale.max():
                raise Diverged
            values = dynamics.f(x[:, None], signal(t)[:, None])[:, 0]
            return self.unmass(values) if self.diagonal is None else values / self.diagonal

        def jacobian(t: float, x: np.ndarray) -> Matrix:
            J = dynamics.jacobian(x, signal(t))
            if small or self.diagonal is None:
                return self.unmass(dense(J))
            return sps.diags_array(1 / self.diagonal) @ sps.csc_array(J)

        # While nothing moves, longer steps could skip a brief crossing of a threshold.
        step = 0.2 / exosystem.frequencies.max() if len(exosystem.frequencies) else np.inf
        distinct, positions = np.unique(times, return_inverse=True)
        try:
            with np.errstate(all='ignore'), without_warnings():
                result = solve_ivp(rate, (start, distinct[-1]), np.zeros(dynamics.order), t_eval=distinct, jac=jacobian,
                                   method='LSODA' if small else 'BDF', rtol=TOLERANCE / 1000,
                                   atol=TOLERANCE / 10_000 * scale, max_step=step)
        except (Diverged, LSMMError):
            return None
        y = dynamics.h(result.y[:, positions], np.column_stack(list(map(signal, times)))) if result.success else None
        return y if y is not None and np.isfinite(y).all() else None
