"""Integrates M x' = f(x, u) under many inputs side by side, with error control.

The method is Radau IIA of order five with its embedded error estimate (Hairer and Wanner, 1996, section IV.8). It is
stable for any stiffness, hardly damps the oscillations that it resolves, and takes a singular M as it is. The runs
share their calls of f and nothing else: each has its own steps, and fails alone.

A step is the interval between two samples, halved some times, so one factorization serves many steps. The error of
each state counts against the farthest that it has been from its start, or that the others will soon move it. So units
and offsets do not matter, and no steps are spent on the tiny states ahead of a front.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.radau import NODES, ORDER_FIVE, interpolation
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, HUGE, SMALL
from pymor_lsmm.simulation.stages import REAL_SHIFT, Factors, System

NEWTON_STEPS = 8

NEWTON_SHARE = 0.003
"""The share of the tolerance that Newton's method may leave, as the estimate is far above a step's true error."""

SLOW = 0.1
"""If Newton's changes shrink by less than this factor, the next step gets a new Jacobian."""

SAME_LENGTH = 0.05
"""A step within this share of the length that was factorized keeps those factors."""

MAX_HALVINGS, USUAL_STEPS = 45, 500

CRAMPED = 2.0**-18
"""A share of the time to the first sample at which a step that fails gets more room."""

AHEAD = 30
"""The samples over which the linearized model foretells how far each state will move."""

BUNDLE = 32
"""The steps from sample to sample whose inputs are evaluated in one call."""

INSTANT = 2.0**-30
"""A share of the time between two samples in which only algebraic states move."""


class Course(NamedTuple):
    """The rising times of a run's samples, and its input as a function from k times to shape (inputs, k)."""

    t: np.ndarray
    u: Callable[[np.ndarray], np.ndarray]


class Cause(Enum):
    """Why a run ends early."""

    DIVERGES = 'diverges'
    UNDEFINED = "leaves the model's domain"
    SINGULAR = 'meets a singularity, which no step is short enough to pass'
    EXHAUSTED = 'needs too many steps, as where a switch chatters or a very fast mode rings'


class Failure(NamedTuple):
    """The cause for which a run ends early, and the time at which it does."""

    cause: Cause
    time: float

    def __str__(self) -> str:
        return f'at t = {self.time:.4g} the response {self.cause.value}'


class Samples(NamedTuple):
    """The `runs` that have just reached a sample, its number in each, their states in rows, and the new failures."""

    runs: np.ndarray
    numbers: np.ndarray
    states: np.ndarray
    failures: dict[int, Failure]


def _norms(values: np.ndarray) -> np.ndarray:
    """The r.m.s. value for each run, and infinity for NaN."""
    flat = values.reshape(len(values), -1)
    norms = np.sqrt(np.einsum('ij,ij->i', flat, flat) / flat.shape[1])
    return np.where(norms < np.inf, norms, np.inf)


def _step_times(left: np.ndarray, right: np.ndarray, done: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The start and the nodes of steps between these samples, in rows. A jump at a sample lies between two steps."""
    left, right, fractions = left[:, None], right[:, None], done[:, None] + share[:, None] * np.append(0, NODES)
    return (left + (right - left) * fractions).clip(np.nextafter(left, right), np.nextafter(right, left))


class _Batch:
    """Where each run stands. Arrays have one run to a row.

    Attributes
    ----------
    sample, done, share
        The latest sample; how much of the interval after it is done, and how much of it the next step takes.
    increments, previous
        The stages of the latest step less its start, and its length. That is infinite if they are no guide.
    sizes, reach
        How far each state has been from its start, and how far the others will soon move it.
    floors, least
        How far rounding moves each state, and an error that any may have.
    short
        How many steps have failed, or been shorter than their interval.
    stale, fresh
        Whether the next step needs a new Jacobian, and whether it has one from the present state.
    undefined, streak
        Whether f has been undefined since the latest sample, and how often in a row Newton's method has failed.
    """

    def __init__(self, system: System, start: np.ndarray, courses: Sequence[Course], tolerance: float) -> None:
        count, order = len(courses), start.shape[-1]
        self.system, self.courses, self.tolerance = system, courses, tolerance
        self.start = np.broadcast_to(start, (count, order))
        self.factors, self.x = Factors(system, count, order), self.start.copy()
        self.sample, self.done, self.share = np.zeros(count, dtype=int), np.zeros(count), np.ones(count)
        self.increments, self.previous = np.zeros((count, 3, order)), np.full(count, np.inf)
        self.sizes, self.reach, self.floors = np.zeros((3, count, order))
        self.short = np.zeros(count, dtype=int)
        self.stale, self.fresh = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        self.undefined, self.streak = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
        counts = np.array([len(course.t) for course in courses])
        self._times, self._first = np.concatenate([course.t for course in courses]), np.cumsum(counts) - counts
        self._known: dict[int, tuple[int, np.ndarray]] = {}
        self.last, self.least = counts - 1, np.full((count, 1), SMALL)

    def make_consistent(self) -> None:
        """Let the algebraic states of each run obey its first input."""
        for run in np.flatnonzero(self.last)[:, None] if self.system.algebraic else ():
            left, right = self.interval(run)
            self._leap(run, INSTANT * (right - left), self.courses[run[0]].u(left))
            self.stale[run] = True

    def _look_ahead(self, runs: np.ndarray) -> None:
        """Count a short step for each of `runs`, and renew their `reach` whenever that count has doubled."""
        self.short[runs] += 1
        if len(runs := runs[self.short[runs] & (self.short[runs] - 1) == 0]):
            left, right = self.interval(runs)
            lengths = np.minimum(AHEAD * (right - left), self._times[self._first[runs] + self.last[runs]] - left)
            self.reach[runs] = np.nan_to_num(self.factors.spread(runs, lengths, self._mass(self.sizes[runs])), posinf=0)

    def _give_room(self, run: int, length: float) -> None:
        """Allow an error that is small beside what the strongest input does in a step of this `length`.

        A state that grows from zero under a root, as the level of an empty tank does, has no size of its own yet.
        """
        U, mass = self.courses[run].u(self.courses[run].t), self.system.stored_mass
        U = U[:, np.r_[U.argmin(axis=1), U.argmax(axis=1)]]
        rates = np.nan_to_num(self._field(np.tile(self.start[run], (U.shape[1], 1)), U), posinf=0, neginf=0)
        self.least[run] = SMALL + HALF_DIGITS * length * np.abs(rates).max() / (1 if mass is None else abs(mass).max())

    def interval(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times of the samples before and after the present step."""
        places = self._first[runs] + np.minimum(self.sample[runs], self.last[runs] - 1)
        return self._times[places], self._times[places + 1]

    def _mass(self, X: np.ndarray) -> np.ndarray:
        mass = self.system.stored_mass
        return X if mass is None else (mass @ X.reshape(-1, X.shape[-1]).T).T.reshape(X.shape)

    def _field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self.system.field(X.reshape(-1, X.shape[-1]).T, U.reshape(len(U), -1)).T.reshape(X.shape)

    def _inputs(self, runs: np.ndarray) -> np.ndarray:
        """At the start and the nodes, in shape (inputs, runs, 4)."""
        left, right = self.interval(runs)
        times = _step_times(left, right, self.done[runs], self.share[runs])
        return np.stack([self._whole_step(run) if whole else self.courses[run].u(t)
                         for run, t, whole in zip(runs.tolist(), times, self.share[runs] == 1, strict=True)], axis=1)

    def _whole_step(self, run: int) -> np.ndarray:
        """The inputs of a step from sample to sample. One call of the input serves the next `BUNDLE` such steps."""
        block, k = divmod(int(self.sample[run]), BUNDLE)
        if self._known.get(run, (None,))[0] != block:
            t = self.courses[run].t[block * BUNDLE:(block + 1) * BUNDLE + 1]
            self._known[run] = block, self.courses[run].u(_step_times(t[:-1], t[1:], np.zeros(1), np.ones(1)).ravel())
        return self._known[run][1][:, 4 * k:4 * k + 4]

    def _prepare(self, runs: np.ndarray, lengths: np.ndarray, U: np.ndarray) -> None:
        stale = self.stale[runs]
        if stale.any():
            chosen = runs[stale]
            self.factors.linearize(chosen, self.x[chosen], U[:, stale, 0], self.sizes[chosen])
            self.stale[chosen], self.fresh[chosen] = False, True
        other = ~(np.abs(self.factors.lengths[runs] / lengths - 1) < SAME_LENGTH)
        if other.any():
            chosen = runs[other]
            self.factors.factorize(chosen, lengths[other])
            noise = self.factors.noise(chosen, self.x[chosen])
            self.floors[chosen] = np.where(noise < np.inf, noise, 0)

    def _scales(self, runs: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes with the stages `Z` included, and the error that each state may have."""
        x = self.x[runs]
        sizes = np.maximum(self.sizes[runs], np.abs(Z + (x - self.start[runs])[:, None]).max(axis=1))
        return sizes, (self.tolerance * np.maximum(sizes, self.reach[runs]) + self.floors[runs] + self.least[runs]
                       + CHAINED * np.abs(x))

    def _stages(self, runs: np.ndarray, lengths: np.ndarray, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increments at the nodes by Newton's method, and its rate of convergence; infinite where it fails."""
        latest = self.increments[runs]
        Z = interpolation(1 + NODES * (lengths / self.previous[runs])[:, None]) @ latest - latest[:, 2:]
        rates, before, open_ = np.full(len(runs), np.inf), np.zeros(len(runs)), np.arange(len(runs))
        for iteration in range(NEWTON_STEPS):
            chosen = runs[open_]
            F = self._field(self.x[chosen, None] + Z[open_], U[:, open_, 1:])
            self.undefined[chosen] |= ~np.isfinite(F).all(axis=(1, 2))
            defects = F - self._mass(ORDER_FIVE.slopes @ Z[open_]) / lengths[open_, None, None]
            real = self.factors.solve(chosen, ORDER_FIVE.to_systems[0].real @ defects)
            pair = self.factors.solve(chosen, ORDER_FIVE.to_systems[1] @ defects)
            change = (ORDER_FIVE.from_systems @ np.stack([real, pair], axis=1)).real
            Z[open_] += change
            size = _norms(change / self._scales(chosen, Z[open_])[1][:, None])
            rate = size / before[open_] if iteration else np.zeros(len(size))
            settled = size * (np.minimum(2 * rate, 1) if iteration else 1) <= NEWTON_SHARE
            rates[open_[settled]], before[open_] = rate[settled], size
            open_ = open_[~settled & (size < np.inf) & ((rate < 1) | (iteration < 3))]
            if not len(open_):
                break
        return Z, rates

    def _errors(self, runs: np.ndarray, lengths: np.ndarray, U: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """From the defect at the start of the step. Two solves filter out what stiff and algebraic states forget."""
        defects = self._field(self.x[runs], U[:, :, 0]) - self._mass(ORDER_FIVE.to_powers[0] @ Z) / lengths[:, None]
        once = self.factors.solve(runs, defects)
        twice = self.factors.solve(runs, self._mass(once) * (REAL_SHIFT / lengths)[:, None])
        self.sizes[runs], scales = self._scales(runs, Z)
        return _norms(twice / scales)

    def _leap(self, run: np.ndarray, length: np.ndarray, u: np.ndarray) -> bool:
        """Let the algebraic states of one run follow a jump of the input, which no shorter step makes any easier.

        That is an implicit Euler step of next to no `length`, by Newton's method with damping. Returns whether
        it has converged.
        """
        def correction(x: np.ndarray) -> np.ndarray:
            return self.factors.solve(run, self._field(x, u) - self._mass(x - self.x[run]) / length)

        x, sizes, self.fresh[run] = self.x[run], self.sizes[run], False
        for _ in range(MAX_HALVINGS):
            self.factors.linearize(run, x, u, sizes)
            self.factors.factorize(run, REAL_SHIFT * length)
            if not np.isfinite(change := correction(x)).all():  # A slope was lost in the rounding of a large residual.
                sizes = 1000 * sizes + 1
                continue
            scales = self._scales(run, (x + change - self.x[run])[:, None])[1]
            if (size := _norms(change / scales)) <= NEWTON_SHARE:
                self.x[run] = x + change
                return True
            for share in 0.5 ** np.arange(MAX_HALVINGS):
                if _norms(correction(x + share * change) / scales) < (1 - share / 4) * size:
                    break
            else:
                break
            x = x + share * change
        return False

    def step(self, runs: np.ndarray) -> np.ndarray:
        """Try one step in each of `runs`, and return those that have reached a sample."""
        left, right = self.interval(runs)
        lengths, U = (right - left) * self.share[runs], self._inputs(runs)
        self._prepare(runs, lengths, U)
        Z, rates = self._stages(runs, lengths, U)
        solved, errors = rates < np.inf, np.full(len(runs), np.inf)
        if solved.any():
            errors[solved] = self._errors(runs[solved], lengths[solved], U[:, solved], Z[solved])
        self.streak[runs] = np.where(solved, 0, self.streak[runs] + 1)
        brief = self.share[runs] < INSTANT  # The input jumps within such a step, so a leap takes its place.
        for k in np.flatnonzero(~solved & ((self.streak[runs] == 3) | brief) & (self.system.stored_mass is not None)):
            if self._leap(runs[k:k + 1], INSTANT * (right - left)[k:k + 1], U[:, k:k + 1, 3 * brief[k]]) and brief[k]:
                Z[k], errors[k], solved[k] = 0, 0, True
        passed = errors <= 1
        for k in np.flatnonzero(~passed & (self.sample[runs] == 0) & (self.share[runs] < CRAMPED)):
            self._give_room(runs[k], right[k] - left[k])
        self._look_ahead(runs[~passed | (self.share[runs] < 1)])
        # If Newton's method fails with an old Jacobian, a new one comes before a shorter step.
        factors = np.where(solved, (0.9 / (errors + SMALL) ** 0.25).clip(np.where(passed, 1, 1 / 16), 4),
                           np.where(self.fresh[runs], 0.5, 1))
        self.stale[runs] = (rates > SLOW) & (passed | ~self.fresh[runs])
        self.previous[runs] = np.where(passed, lengths, np.inf)

        moved = runs[passed]
        self.x[moved] += Z[passed, 2]
        self.increments[moved], self.fresh[moved] = Z[passed], False
        self.done[moved] += self.share[moved]
        arrived = runs[self.done[runs] == 1]
        self.sample[arrived] += 1
        self.done[arrived], self.undefined[arrived] = 0, False

        left, right = self.interval(runs)
        shares = np.minimum(2 ** np.floor(np.log2(lengths * factors / (right - left)) + SAME_LENGTH), 1)
        while (askew := self.done[runs] % shares > 0).any():
            shares[askew] /= 2
        self.share[runs] = shares
        return arrived

    def failure(self, run: int, exhausted: bool, settled: np.ndarray) -> Failure:
        """Why `run` cannot go on. `settled` is its state at the latest sample."""
        (left,), (right,) = self.interval(np.array([run]))
        now, before = (np.abs(x - self.start[run]).max() for x in (self.x[run], settled))
        cause = (Cause.DIVERGES if now > 1000 * before > 0 or now > HUGE else Cause.UNDEFINED
                 if self.undefined[run] else Cause.EXHAUSTED if exhausted else Cause.SINGULAR)
        return Failure(cause, float(left + (right - left) * self.done[run]))


def integrate(system: System, start: np.ndarray, courses: Sequence[Course], tolerance: float, effort: int,
              ) -> Iterator[Samples]:
    """Yield the states of all runs from `start` as they reach their samples, the first one included.

    `start` is one state, or has one for each run as its rows.

    `tolerance` bounds the estimated relative error of each step. A run fails if it takes `effort` more steps than
    `USUAL_STEPS` for each sample, over any stretch of them.
    """
    batch, runs = _Batch(system, start, courses, tolerance), np.arange(len(courses))
    with np.errstate(all='ignore'):
        batch.make_consistent()
    settled, attempts = batch.x.copy(), np.zeros(len(runs), dtype=int)
    yield Samples(runs, 0 * runs, batch.x.copy(), {})
    while len(runs := runs[batch.sample[runs] < batch.last[runs]]):
        with np.errstate(all='ignore'):
            arrived = batch.step(runs)
        attempts[runs] += 1
        settled[arrived], attempts[arrived] = batch.x[arrived], (attempts[arrived] - USUAL_STEPS).clip(0)
        failed = ((batch.share[runs] < 2.0**-MAX_HALVINGS) | (attempts[runs] > effort)
                  | (batch.sizes[runs].max(axis=1) > HUGE))
        if len(arrived) or failed.any():
            yield Samples(arrived, batch.sample[arrived], batch.x[arrived],
                          {run: batch.failure(run, attempts[run] > effort, settled[run])
                           for run in runs[failed].tolist()})
        runs = runs[~failed]
