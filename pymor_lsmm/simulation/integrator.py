"""Integrates M x' = f(x, u) under many inputs side by side, with error control.

The method is Radau IIA of order five with its embedded error estimate (Hairer and Wanner, 1996, section IV.8). It is
stable for any stiffness, hardly damps the oscillations that it resolves, and takes a singular M as it is. The runs
share their calls of f, but each has its own steps, and fails alone.

A step is the interval between two samples, halved some times, so one factorization serves many steps. The error of
each state counts against the farthest that it has been from its start, or that the others will soon move it. So units
and offsets do not matter, and no steps are spent on the tiny states ahead of a front.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.radau import ORDER_FIVE
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, HUGE, SMALL
from pymor_lsmm.simulation.courses import Cause, Course, Failure, Schedule
from pymor_lsmm.simulation.stages import REAL_SHIFT, SAME_LENGTH, Factors, System

NEWTON_STEPS = 8

NEWTON_SHARE = 0.003
"""The share of the tolerance that Newton's method may leave, as the estimate is far above a step's true error."""

SLOW = 0.1
"""If Newton's changes shrink by less than this factor, the next step gets a new Jacobian."""

MAX_HALVINGS = 45
"""A run fails if it needs a step that is its interval halved this often."""

USUAL_STEPS = 500
"""The steps that a run may take for each sample without drawing on its `effort`."""

CRAMPED = 2.0**-18
"""If a step fails that is this share of the time to the first sample, its states are allowed an absolute error."""

AHEAD = 30
"""The number of samples over which the linearized model predicts how far each state will move."""

INSTANT = 2.0**-30
"""A share of the time between two samples in which only algebraic states move."""


class Arrivals(NamedTuple):
    """The `runs` that have just reached a sample, its number in each, their states in rows, and the new failures."""

    runs: np.ndarray
    numbers: np.ndarray
    states: np.ndarray
    failures: dict[int, Failure]


def integrate(system: System, start: np.ndarray, courses: Sequence[Course], tolerance: float, effort: int,
              ) -> Iterator[Arrivals]:
    """Yield the states of all runs as they reach their samples, the first one included.

    `start` is one state, or has one for each run as its rows. `tolerance` bounds the estimated relative error of each
    step. A run fails if, over any stretch of samples, it takes `effort` more steps than `USUAL_STEPS` for each.
    """
    batch = _Batch(system, start, courses, tolerance)
    schedule = batch.schedule
    with np.errstate(all='ignore'):
        batch.make_consistent()
    runs = np.arange(len(courses))
    at_last_sample = batch.x.copy()
    extra_steps = np.zeros(len(runs), dtype=int)
    yield Arrivals(runs, np.zeros_like(runs), batch.x.copy(), {})

    runs = schedule.unfinished(runs)
    while len(runs):
        with np.errstate(all='ignore'):
            arrived = batch.step(runs)
        at_last_sample[arrived] = batch.x[arrived]
        extra_steps[runs] += 1
        extra_steps[arrived] = (extra_steps[arrived] - USUAL_STEPS).clip(0)
        is_stuck = schedule.share[runs] < 2.0**-MAX_HALVINGS
        has_diverged = batch.sizes[runs].max(axis=1) > HUGE
        has_failed = is_stuck | has_diverged | (extra_steps[runs] > effort)
        failures = {run: batch.failure(run, at_last_sample[run], is_exhausted=extra_steps[run] > effort)
                    for run in runs[has_failed].tolist()}
        if len(arrived) or failures:
            yield Arrivals(arrived, schedule.sample[arrived], batch.x[arrived], failures)
        runs = schedule.unfinished(runs[~has_failed])


def _norms(values: np.ndarray) -> np.ndarray:
    """The r.m.s. value for each run, and infinity for NaN."""
    flat = values.reshape(len(values), -1)
    norms = np.sqrt(np.einsum('ij,ij->i', flat, flat) / flat.shape[1])
    return np.fmin(norms, np.inf)


class _Batch:
    """The states of all runs, and what their next steps need to know. Arrays have one run to a row.

    Attributes
    ----------
    increments, previous_length
        The stages of the latest step less its start, and its length. That is infinite if they are no guide.
    sizes, reach
        How far each state has been from its start, and how far the others will soon move it.
    rounding, least_error
        How far rounding moves each state in a step, and an error that any state may have.
    short_steps
        How many steps have failed, or have been shorter than their interval.
    needs_jacobian, has_fresh_jacobian
        Whether the next step needs a new Jacobian, and whether it has one from the present state.
    was_undefined
        Whether f has been undefined since the latest sample.
    newton_failures
        How often in a row Newton's method has failed.
    """

    def __init__(self, system: System, start: np.ndarray, courses: Sequence[Course], tolerance: float) -> None:
        count = len(courses)
        order = start.shape[-1]
        self.system = system
        self.tolerance = tolerance
        self.schedule = Schedule(courses)
        self.factors = Factors(system, count, order)
        self.start = np.broadcast_to(start, (count, order))
        self.x = self.start.copy()
        self.increments = np.zeros((count, 3, order))
        self.previous_length = np.full(count, np.inf)
        self.sizes = np.zeros((count, order))
        self.reach = np.zeros((count, order))
        self.rounding = np.zeros((count, order))
        self.least_error = np.full((count, 1), SMALL)
        self.short_steps = np.zeros(count, dtype=int)
        self.needs_jacobian = np.ones(count, dtype=bool)
        self.has_fresh_jacobian = np.zeros(count, dtype=bool)
        self.was_undefined = np.zeros(count, dtype=bool)
        self.newton_failures = np.zeros(count, dtype=int)

    def step(self, runs: np.ndarray) -> np.ndarray:
        """Try one step in each of `runs`, and return those that have reached a sample."""
        schedule = self.schedule
        intervals = schedule.intervals(runs)
        shares = schedule.share[runs]
        lengths = intervals * shares
        U = schedule.inputs(runs)
        self._prepare(runs, lengths, U)
        Z, contractions = self._stages(runs, lengths, U)
        is_solved = contractions < np.inf
        errors = np.full(len(runs), np.inf)
        if is_solved.any():
            errors[is_solved] = self._errors(runs[is_solved], lengths[is_solved], U[:, is_solved], Z[is_solved])
        self.newton_failures[runs] = np.where(is_solved, 0, self.newton_failures[runs] + 1)

        # Algebraic states follow a jump of the input at once, and no shorter step makes that any easier.
        is_instant = shares < INSTANT
        may_leap = ~is_solved & (is_instant | (self.newton_failures[runs] == 3))
        for k in np.flatnonzero(may_leap) if self.system.stored_mass is not None else ():
            node = -1 if is_instant[k] else 0
            has_leapt = self._leap(runs[k], INSTANT * intervals[k], U[:, k, node])
            if has_leapt and is_instant[k]:  # The jump lies within the step, so the leap takes its place.
                Z[k] = 0
                errors[k] = 0
                is_solved[k] = True

        has_passed = errors <= 1
        for k in np.flatnonzero(~has_passed & (schedule.sample[runs] == 0) & (shares < CRAMPED)):
            self._allow_absolute_error(runs[k], intervals[k])
        self._look_ahead(runs[~has_passed | (shares < 1)])

        # If Newton's method fails with an old Jacobian, a new one comes before a shorter step.
        is_fresh = self.has_fresh_jacobian[runs]
        by_error = (0.9 / (errors + SMALL) ** 0.25).clip(np.where(has_passed, 1, 1 / 16), 4)
        growth = np.where(is_solved, by_error, np.where(is_fresh, 0.5, 1))
        self.needs_jacobian[runs] = (contractions > SLOW) & (has_passed | ~is_fresh)
        self.previous_length[runs] = np.where(has_passed, lengths, np.inf)

        moved = runs[has_passed]
        self.x[moved] += Z[has_passed, 2]
        self.increments[moved] = Z[has_passed]
        self.has_fresh_jacobian[moved] = False
        arrived = schedule.advance(runs, has_passed, growth * lengths)
        self.was_undefined[arrived] = False
        return arrived

    def make_consistent(self) -> None:
        """Let the algebraic states of each run obey its first input."""
        if not self.system.algebraic:
            return
        runs = self.schedule.unfinished(np.arange(len(self.x)))
        for run, interval in zip(runs, self.schedule.intervals(runs), strict=True):
            t, u = self.schedule.courses[run]
            self._leap(run, INSTANT * interval, u(t[:1])[:, 0])
            self.needs_jacobian[run] = True

    def failure(self, run: int, at_last_sample: np.ndarray, *, is_exhausted: bool) -> Failure:
        """Why `run` cannot go on, given its state at the latest sample."""
        distance = np.abs(self.x[run] - self.start[run]).max()
        distance_before = np.abs(at_last_sample - self.start[run]).max()
        if distance > 1000 * distance_before > 0 or distance > HUGE:
            cause = Cause.DIVERGES
        elif self.was_undefined[run]:
            cause = Cause.UNDEFINED
        elif is_exhausted:
            cause = Cause.EXHAUSTED
        else:
            cause = Cause.SINGULAR
        return Failure(cause, self.schedule.time(run))

    def _mass(self, X: np.ndarray) -> np.ndarray:
        """M times each state along the last axis."""
        mass = self.system.stored_mass
        return X if mass is None else (mass @ X.reshape(-1, X.shape[-1]).T).T.reshape(X.shape)

    def _field(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """f for states along the last axis of `X`, and inputs along the first of `U`."""
        return self.system.field(X.reshape(-1, X.shape[-1]).T, U.reshape(len(U), -1)).T.reshape(X.shape)

    def _prepare(self, runs: np.ndarray, lengths: np.ndarray, U: np.ndarray) -> None:
        """Renew the Jacobians that need it, and then the factorizations."""
        is_stale = self.needs_jacobian[runs]
        if is_stale.any():
            stale = runs[is_stale]
            self.factors.linearize(stale, self.x[stale], U[:, is_stale, 0], self.sizes[stale])
            self.needs_jacobian[stale] = False
            self.has_fresh_jacobian[stale] = True
        has_changed = ~(np.abs(self.factors.lengths[runs] / lengths - 1) < SAME_LENGTH)
        if has_changed.any():
            changed = runs[has_changed]
            self.factors.factorize(changed, lengths[has_changed])
            noise = self.factors.noise(changed, self.x[changed])
            self.rounding[changed] = np.where(noise < np.inf, noise, 0)

    def _allowed_errors(self, runs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The error that each state may have, if it has been as far as `sizes` from its start."""
        return self.tolerance * np.maximum(sizes, self.reach[runs]) + self._error_floors(runs)

    def _error_floors(self, runs: np.ndarray) -> np.ndarray:
        """The error that each state may have even if it has not moved."""
        return self.rounding[runs] + self.least_error[runs] + CHAINED * np.abs(self.x[runs])

    def _sizes_with(self, runs: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The sizes, with the stages included whose increments are `Z`."""
        offsets = self.x[runs] - self.start[runs]
        return np.maximum(self.sizes[runs], np.abs(Z + offsets[:, None]).max(axis=1))

    def _stages(self, runs: np.ndarray, lengths: np.ndarray, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increments at the nodes by Newton's method, and its rate of convergence; infinite where it fails."""
        latest = self.increments[runs]
        stretch = lengths / self.previous_length[runs]
        Z = ORDER_FIVE.interpolation(1 + ORDER_FIVE.nodes * stretch[:, None]) @ latest - latest[:, 2:]
        contractions = np.full(len(runs), np.inf)
        x = self.x[runs, None]
        offsets = x - self.start[runs, None]
        allowed_so_far = self._allowed_errors(runs, self.sizes[runs])
        floors = self._error_floors(runs)
        node_inputs = U[:, :, 1:]
        slopes = ORDER_FIVE.slopes / lengths[:, None, None]

        previous_sizes = np.full(len(runs), np.inf)
        is_active = np.ones(len(runs), dtype=bool)
        active: slice | np.ndarray = slice(None)  # As long as it can be a slice, no array is copied.
        for iteration in range(NEWTON_STEPS):
            rates = self._field(x[active] + Z[active], node_inputs[:, active])
            change = self.factors.newton_change(runs[active], rates - self._mass(slopes[active] @ Z[active]))
            Z[active] += change

            motions = np.abs(Z[active] + offsets[active]).max(axis=1)
            allowed = np.maximum(allowed_so_far[active], self.tolerance * motions + floors[active])
            sizes = _norms(change / allowed[:, None])
            is_finite = sizes < np.inf
            if not is_finite.all():
                self.was_undefined[runs[active]] |= ~np.isfinite(rates).all(axis=(1, 2))
            contraction = sizes / previous_sizes[active]
            remaining = sizes * np.minimum(2 * contraction, 1) if iteration else sizes
            has_converged = remaining <= NEWTON_SHARE
            contractions[active] = np.where(has_converged, contraction, np.inf)
            previous_sizes[active] = sizes
            goes_on = is_finite & ~has_converged & ((contraction < 1) | (iteration < 3))
            if not goes_on.any():
                break
            if not goes_on.all():
                is_active[active] = goes_on
                active = np.flatnonzero(is_active)
        return Z, contractions

    def _errors(self, runs: np.ndarray, lengths: np.ndarray, U: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The error of each step as a multiple of what is allowed, from the defect at its start.

        Two solves filter out what stiff and algebraic states forget. The `sizes` are brought up to date.
        """
        initial_slopes = self._mass(ORDER_FIVE.to_powers[0] @ Z) / lengths[:, None]
        defects = self._field(self.x[runs], U[:, :, 0]) - initial_slopes
        filtered_once = self.factors.solve(runs, defects)
        filtered_twice = self.factors.solve(runs, self._mass(filtered_once) * (REAL_SHIFT / lengths)[:, None])
        self.sizes[runs] = self._sizes_with(runs, Z)
        return _norms(filtered_twice / self._allowed_errors(runs, self.sizes[runs]))

    def _look_ahead(self, runs: np.ndarray) -> None:
        """Count a short step for each of `runs`, and renew their `reach` whenever that count has doubled."""
        self.short_steps[runs] += 1
        counts = self.short_steps[runs]
        due = runs[counts & (counts - 1) == 0]  # These counts are powers of two.
        if len(due):
            horizons = np.minimum(AHEAD * self.schedule.intervals(due), self.schedule.time_left(due))
            reach = self.factors.spread(due, horizons, self._mass(self.sizes[due]))
            self.reach[due] = np.nan_to_num(reach, posinf=0)

    def _allow_absolute_error(self, run: int, length: float) -> None:
        """Allow an error that is small beside what the strongest input does in a step of this `length`.

        A state that grows from zero under a root, as the level of an empty tank does, has no size of its own yet.
        """
        t, u = self.schedule.courses[run]
        U = u(t)
        extremes = U[:, np.r_[U.argmin(axis=1), U.argmax(axis=1)]]
        rates = self._field(np.tile(self.start[run], (extremes.shape[1], 1)), extremes)
        largest_rate = np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max()
        largest_mass = 1 if self.system.stored_mass is None else abs(self.system.stored_mass).max()
        self.least_error[run] = SMALL + HALF_DIGITS * length * largest_rate / largest_mass

    def _leap(self, run: int, length: float, u: np.ndarray) -> bool:
        """Let the algebraic states of one run follow a jump of the input to `u`, and return whether that has worked.

        It is an implicit Euler step of next to no `length`, solved by Newton's method with damping.
        """
        runs = np.array([run])
        U = u[:, None]
        before = self.x[runs]

        def correction(x: np.ndarray) -> np.ndarray:
            return self.factors.solve(runs, self._field(x, U) - self._mass(x - before) / length)

        x = before
        sizes = self.sizes[runs]
        self.has_fresh_jacobian[run] = False
        for _ in range(MAX_HALVINGS):
            self.factors.linearize(runs, x, U, sizes)
            self.factors.factorize(runs, np.array([REAL_SHIFT * length]))
            change = correction(x)
            if not np.isfinite(change).all():  # A slope was lost in the rounding of a large residual.
                sizes = 1000 * sizes + 1
                continue
            allowed = self._allowed_errors(runs, self._sizes_with(runs, (x + change - before)[:, None]))
            size = _norms(change / allowed)
            if size <= NEWTON_SHARE:
                self.x[runs] = x + change
                return True
            for damping in 0.5 ** np.arange(MAX_HALVINGS):
                if _norms(correction(x + damping * change) / allowed) < (1 - damping / 4) * size:
                    break
            else:
                return False
            x = x + damping * change
        return False
