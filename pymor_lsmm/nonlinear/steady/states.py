"""True steady states of a nonlinear model under its generator, one at a time or sampled over a ball."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import WorkerPool
from scipy.fft import rfft

from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.paper.bounds import check_persistent
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.steady.harmonic_balance import HarmonicBalance, fundamental
from pymor_lsmm.nonlinear.steady.settling import settled_output
from pymor_lsmm.process import Progress, cached_property
from pymor_lsmm.solvers.pencil import Pencil
from pymor_lsmm.solvers.pool import pool_map, push
from pymor_lsmm.solvers.threads import serial_blas

POINTS_PER_ORBIT = 64

Task = tuple[np.ndarray, tuple[float, ...] | None, bool]
"""omega(0), the times, and whether the orbit's stability is checked."""

REPEATS = 1e-3
"""Two periods that differ by less are one orbit. A subharmonic differs by far more."""


class Orbit(NamedTuple):
    """Generator states and the steady outputs that go with them, one time to a column, and their relative error."""

    omega: np.ndarray
    y: np.ndarray
    error: float = 0.0


class OrbitSolver:
    """Harmonic balance where the generator is periodic and that finds a stable orbit; integration otherwise.

    It holds no factorization until it is used, so that it can be sent to workers.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, pencil: Pencil, decay: float) -> None:
        self.dynamics, self.exosystem, self.pencil = dynamics, exosystem, pencil
        self.decay, self.base = decay, fundamental(exosystem)

    @cached_property
    def _balance(self) -> HarmonicBalance:
        return HarmonicBalance(self.dynamics, self.exosystem, self.pencil, self.base or 0)

    def release(self) -> int:
        """Free the factorizations, and return their number."""
        balance = vars(self).pop('_balance', None)
        return balance.factorizations if balance else 0

    def solve(self, omega0: np.ndarray, times: np.ndarray | None = None, *, check: bool = True) -> Orbit:
        """The steady state at `times`, or at times that cover the generator's motion."""
        exosystem = self.exosystem
        periodic = self._balance.solve(omega0, check=check) if self.base else None
        if periodic is not None:
            y, error = periodic
            if times is None:
                kept = np.arange(0, y.shape[1], max(y.shape[1] // max(POINTS_PER_ORBIT, self._balance.coarsest), 1))
                phases = 2 * np.pi * kept / y.shape[1]
                return Orbit(exosystem.trajectory(omega0, phases / self._balance.base), y[:, kept], error)
            harmonics = np.arange(y.shape[1] // 2 + 1)
            spectrum = rfft(y) * np.where((harmonics == 0) | (harmonics == harmonics[-1]), 1, 2) / y.shape[1]
            y = np.hstack([(spectrum @ np.exp(1j * self._balance.base * np.outer(harmonics, part))).real
                           for part in np.split(times, range(2048, len(times), 2048))])
            return Orbit(exosystem.trajectory(omega0, times), y, error)
        if times is None:
            frequencies = exosystem.frequencies if len(exosystem.frequencies) else np.ones(1)
            window = 2 * np.pi * min(4 / frequencies[0], 40 / frequencies[-1])
            times = window * np.sort(np.arange(POINTS_PER_ORBIT) * (np.sqrt(5) - 1) / 2 % 1)
        settled = self._integrate(omega0, times)
        if settled is None:
            raise LSMMError(f'No steady state is reached at the amplitude ||omega(0)|| = {np.linalg.norm(omega0):.3g}: '
                            'the response diverges, depends on where it starts, or settles too slowly (the slowest '
                            f'pole decays at the rate {self.decay:.3g}). ' + ('Lower the radius.' if self.base else
                            'Use frequencies that are small multiples of one, or lower the radius.'))
        return Orbit(exosystem.trajectory(omega0, times), *settled)

    def _integrate(self, omega0: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The settled output and its error. Under a periodic generator it must have that period, and no multiple."""
        settle = partial(settled_output, self.dynamics, self.exosystem, self.decay, omega0)
        if not self.base:
            return settle(times)
        settled = settle(np.r_[times.min() + np.arange(14) * 2 * np.pi / self.base / 7, times])
        if settled is None:
            return None
        first, second, y = np.split(settled[0], [7, 14], axis=1)
        repeats = np.abs(first - second).max(axis=1) <= REPEATS * np.abs(settled[0]).max(axis=1)
        return (y, settled[1]) if repeats.all() else None


def _solve_orbits(tasks: Sequence[Task], solver: OrbitSolver) -> tuple[list[Orbit], int]:
    """The orbits, and the factorizations that they took."""
    orbits, progress = [], Progress('Steady states', len(tasks))
    try:
        with serial_blas():
            for omega0, times, check in tasks:
                orbits.append(solver.solve(omega0, None if times is None else np.array(times), check=check))
                progress.advance()
    finally:
        factorizations = solver.release()
    return orbits, factorizations


def slowest_decay(system: System, name: str) -> float:
    """The decay rate of the slowest pole of a linearization. One that is not stable is refused."""
    if system.unstable_pole is not None:
        raise LSMMError(f'No steady state is reached at any small amplitude: the linearized {name} has the pole '
                        f'{format_point(system.unstable_pole)}, which is not stable. Choose a stable equilibrium=.')
    return float(system.margins(system.known_poles).min(initial=system.pencil.speed))


class SteadyStates:
    """The steady states of one model under one generator. Samples are kept."""

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, response: System, pool: WorkerPool | None = None,
                 name: str = 'model') -> None:
        form = exosystem.form
        check_persistent(form, False)
        self.decay = slowest_decay(response, name)
        self.solver = OrbitSolver(dynamics, exosystem, response.pencil, self.decay)
        self.exosystem, self.pool, self.factorizations = exosystem, pool, 0
        self._samples: dict[Hashable, list[Orbit]] = {}
        self._remote = None

    def orbit(self, omega0: np.ndarray, times: np.ndarray) -> Orbit:
        """The steady state that goes with omega(0) = `omega0`."""
        try:
            with serial_blas():
                return self.solver.solve(omega0, times)
        finally:
            self.factorizations += self.solver.release()

    def starts(self, radius: float, count: int) -> np.ndarray:
        """`count` initial states in the ball, one to a row, in order of rising amplitude.

        Three in four are uniform in the ball, which puts most near its surface; the others are uniform in amplitude.
        """
        levels = np.arange(1, count + 1) / count
        radii = np.sort(radius * np.where(np.arange(count) % 4 == 0, levels, levels ** (1 / self.exosystem.dim)))
        return (self.exosystem.directions(count) * radii).T

    def sample(self, radius: float, count: int, times: tuple[float, ...] | None = None) -> list[Orbit]:
        """The orbits from :meth:`starts`, at `times` or at some that cover the generator's motion."""
        if (radius, count, times) not in self._samples:
            # The stability of a large model's orbits is costly to check, so only that of the widest ones is.
            tasks = [(omega0, times, k >= count - 4) for k, omega0 in enumerate(self.starts(radius, count))]
            workers = len(self.pool) if self.pool else 1
            if self.pool:
                self._remote = self._remote or push(self.pool, self.solver)
                batches = pool_map(self.pool, _solve_orbits, [tasks[k::workers] for k in range(workers)],
                                   solver=self._remote)
            else:
                batches = [_solve_orbits(tasks, self.solver)]
            self.factorizations += sum(factorizations for _, factorizations in batches)
            self._samples[radius, count, times] = [batches[k % workers][0][k // workers] for k in range(count)]
        return self._samples[radius, count, times]
