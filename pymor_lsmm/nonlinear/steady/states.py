"""True steady states of a nonlinear model under its generator, one at a time or sampled over a ball.

The steady state for one initial state omega(0) of the generator is called an orbit. It is found by harmonic balance if
the generator is periodic and that method finds a stable solution, and otherwise by integration.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import RemoteObject, WorkerPool

from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.paper.bounds import check_persistent
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.steady.harmonic_balance import HarmonicBalance
from pymor_lsmm.nonlinear.steady.settling import settled_output
from pymor_lsmm.process import Progress, cached_property
from pymor_lsmm.solvers.parallel import pool_map, push, serial_blas
from pymor_lsmm.solvers.pencil import Pencil

POINTS_PER_ORBIT = 64
"""An orbit is sampled at about this many times, unless the caller chooses them."""

STABILITY_CHECKS = 4
"""The stability of a large model's orbits is costly to check, so it is checked for this many of the widest ones."""


class Orbit(NamedTuple):
    """Samples of one steady state.

    Attributes
    ----------
    omega
        The states of the generator, in shape (nu, times).
    y
        The deviations of the outputs from rest, in shape (outputs, times).
    error
        The estimated relative error of `y`.
    """

    omega: np.ndarray
    y: np.ndarray
    error: float = 0.0


class OrbitSampler:
    """Computes the steady states of one model under one generator, and keeps those that were sampled over a ball.

    `linear` is the linearization of `dynamics`, and `name` is what error messages call the model.

    Attributes
    ----------
    factorizations
        The number of factorizations that harmonic balance has taken so far.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, linear: System, pool: WorkerPool | None = None,
                 name: str = 'model') -> None:
        self.dynamics = dynamics
        self.exosystem = exosystem
        self.linear = linear
        self.pool = pool
        self.name = name
        self.factorizations = 0
        self._kept_samples: dict[Hashable, list[Orbit]] = {}
        self._problem_on_workers: RemoteObject | None = None

    @cached_property
    def decay(self) -> float:
        """The decay rate of the slowest pole of the linearization. A model that is not stable is refused."""
        linear = self.linear
        if linear.unstable_pole is not None:
            raise LSMMError(f'No steady state is reached at any small amplitude: the linearized {self.name} has the '
                            f'pole {format_point(linear.unstable_pole)}, which is not stable. Choose a stable '
                            'equilibrium=.')
        return float(linear.margins(linear.known_poles).min(initial=linear.pencil.speed))

    @cached_property
    def _problem(self) -> '_OrbitProblem':
        check_persistent(self.exosystem.form, discrete=False)
        return _OrbitProblem(self.dynamics, self.exosystem, self.linear.pencil, self.decay)

    def orbit(self, omega0: np.ndarray, times: np.ndarray) -> Orbit:
        """The steady state for omega(0) = `omega0`, at `times`."""
        batch = _solve_orbits([_OrbitTask(omega0, times, check_stability=True)], self._problem)
        self.factorizations += batch.factorizations
        return batch.orbits[0]

    def starts(self, radius: float, count: int) -> np.ndarray:
        """Initial states omega(0) in the ball of this `radius`, in shape (count, nu) and by rising amplitude.

        Three in four are uniform in the ball, which puts most of them near its surface. The others are uniform in
        amplitude, so that small signals are covered too.
        """
        uniform_in_amplitude = np.arange(1, count + 1) / count
        uniform_in_ball = uniform_in_amplitude ** (1 / self.exosystem.dim)
        shares = np.where(np.arange(count) % 4 == 0, uniform_in_amplitude, uniform_in_ball)
        amplitudes = np.sort(radius * shares)
        return (self.exosystem.directions(count) * amplitudes).T

    def sample(self, radius: float, count: int, times: np.ndarray | None = None) -> list[Orbit]:
        """The orbits for the :meth:`starts`, at `times` or else at times that cover the generator's motion."""
        hashable_times = None if times is None else tuple(times)
        key = (radius, count, hashable_times)
        if key not in self._kept_samples:
            tasks = [_OrbitTask(omega0, times, check_stability=k >= count - STABILITY_CHECKS)
                     for k, omega0 in enumerate(self.starts(radius, count))]
            self._kept_samples[key] = self._solve_all(tasks)
        return self._kept_samples[key]

    def _solve_all(self, tasks: list['_OrbitTask']) -> list[Orbit]:
        """Solve the `tasks`. A pool's workers take them in turn, so that each gets wide and narrow orbits."""
        if self.pool:
            if self._problem_on_workers is None:
                self._problem_on_workers = push(self.pool, self._problem)
            workers = len(self.pool)
            shares = [tasks[worker::workers] for worker in range(workers)]
            batches = pool_map(self.pool, _solve_orbits, shares, problem=self._problem_on_workers)
        else:
            workers = 1
            batches = [_solve_orbits(tasks, self._problem)]
        self.factorizations += sum(batch.factorizations for batch in batches)
        return [batches[k % workers].orbits[k // workers] for k in range(len(tasks))]


@dataclass(frozen=True)
class _OrbitProblem:
    """What all orbits have in common. It holds no factorization, so it can be sent to the workers of a pool."""

    dynamics: Dynamics
    exosystem: Exosystem
    pencil: Pencil
    decay: float


class _OrbitTask(NamedTuple):
    """One orbit to compute. If `times` is `None`, the solver chooses them."""

    omega0: np.ndarray
    times: np.ndarray | None
    check_stability: bool


class _OrbitBatch(NamedTuple):
    """Some orbits, and the number of factorizations that they took together."""

    orbits: list[Orbit]
    factorizations: int


def _solve_orbits(tasks: Sequence[_OrbitTask], problem: _OrbitProblem) -> _OrbitBatch:
    """Compute the orbits one after the other. They share factorizations, which are freed at the end."""
    fundamental = problem.exosystem.fundamental
    balance = None
    if fundamental is not None:
        balance = HarmonicBalance(problem.dynamics, problem.exosystem, problem.pencil, fundamental)
    orbits = []
    progress = Progress('Steady states', len(tasks))
    with serial_blas():
        for task in tasks:
            orbit = None if balance is None else _orbit_by_harmonic_balance(task, balance)
            if orbit is None:
                orbit = _orbit_by_integration(task, problem)
            orbits.append(orbit)
            progress.advance()
    return _OrbitBatch(orbits, factorizations=0 if balance is None else balance.factorizations)


def _orbit_by_harmonic_balance(task: _OrbitTask, balance: HarmonicBalance) -> Orbit | None:
    """The orbit, or `None` if no stable one is found. Unless the task has times, they are points of the grid."""
    periodic = balance.solve(task.omega0, check_stability=task.check_stability)
    if periodic is None:
        return None
    if task.times is None:
        grid_size = periodic.y.shape[1]
        stride = max(grid_size // max(POINTS_PER_ORBIT, balance.coarsest), 1)
        points = np.arange(0, grid_size, stride)
        times = 2 * np.pi * points / grid_size / periodic.fundamental
        y = periodic.y[:, points]
    else:
        times = task.times
        y = periodic.at(times)
    return Orbit(balance.exosystem.trajectory(task.omega0, times), y, periodic.error)


def _orbit_by_integration(task: _OrbitTask, problem: _OrbitProblem) -> Orbit:
    """The orbit to which the model settles from rest. It is an error if there is none."""
    exosystem = problem.exosystem
    times = _irregular_times(exosystem) if task.times is None else task.times
    settled = settled_output(problem.dynamics, exosystem, problem.decay, task.omega0, times)
    if settled is None:
        if exosystem.fundamental is None:
            remedy = 'Use frequencies that are small multiples of one, or lower the radius.'
        else:
            remedy = 'Lower the radius.'
        amplitude = np.linalg.norm(task.omega0)
        raise LSMMError(f'No steady state is reached at the amplitude ||omega(0)|| = {amplitude:.3g}: the response '
                        'diverges, depends on where it starts, or settles too slowly (the slowest pole decays at the '
                        f'rate {problem.decay:.3g}). {remedy}')
    return Orbit(exosystem.trajectory(task.omega0, times), settled.y, settled.error)


def _irregular_times(exosystem: Exosystem) -> np.ndarray:
    """Times that cover 4 periods of the lowest tone, but at most 40 of the highest.

    They follow the golden ratio, which spreads them evenly without being in step with any tone.
    """
    frequencies = exosystem.frequencies if len(exosystem.frequencies) else np.ones(1)
    duration = 2 * np.pi * min(4 / frequencies[0], 40 / frequencies[-1])
    golden_ratio = (np.sqrt(5) - 1) / 2
    shares = np.arange(POINTS_PER_ORBIT) * golden_ratio % 1
    return duration * np.sort(shares)
