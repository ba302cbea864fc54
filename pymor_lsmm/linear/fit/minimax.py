"""The least peak error: least squares moment matching with iterated weights.

Lawson's rule (1961) multiplies each weight by a power of its error, so its fixed point has equal errors wherever a
weight remains. That comes near the least peak. Then steps that level the linearized peaks take over, which converge
faster and see the direction of each singular value. The points follow the peaks throughout.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_lsmm.algebra.descent import Progress, Stage, dampings_to_try, descend, next_damping, race
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Grid, Sweep, gains
from pymor_lsmm.algebra.rounding import SOLVED
from pymor_lsmm.linear.fit.cascade import Realization, cascade, fit_output, realized
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Cuts, Limit, keeps
from pymor_lsmm.linear.fit.modes import confined, modes_of
from pymor_lsmm.linear.fit.newton import Tangent, damped_step, linearized_cuts, normal_equations
from pymor_lsmm.linear.fit.objective import Objective
from pymor_lsmm.linear.fit.peaks import poles_of, values_of, values_on_axis
from pymor_lsmm.linear.fit.starts import balanced, spread_poles, vector_fit
from pymor_lsmm.linear.fit.varpro import FINE, ROUGH, improve

LEAST_SHARE = 1e-7
"""A point keeps this part of the largest weight, so that it can come back within a few rounds."""

REACH = 1.2
"""The later steps seldom lower the peak by more than this factor."""


class Peaks(NamedTuple):
    """A model, its largest weighted error, and the points at which its error peaks."""

    model: Realization
    error: float
    grid: Grid


@dataclass(frozen=True, eq=False)
class Minimax:
    """The largest weighted error on a `sweep`. The options and the exact points of the `conditions` carry over.

    If there is a `goal`, the steps end once the error is below it, or once it is out of reach.
    """

    conditions: Conditions
    sweep: Sweep
    limit: Limit | None = None
    prior: float = 0
    move_poles: bool = True
    stable: bool = True
    goal: float = 0

    @property
    def grid(self) -> Grid:
        return self.sweep.grid

    def errors(self, model: Realization, grid: Grid) -> np.ndarray:
        with np.errstate(all='ignore'):
            values = values_of(model, Jets(self.conditions.from_half_plane(grid.sites)))
        return np.where(np.isfinite(values).all(axis=(1, 2)), grid.weights * gains(values - grid.values), np.inf)

    def peaks(self, model: Realization, share: float = 0.5) -> Peaks:
        """Find the peaks that reach this `share` of the highest."""
        return Peaks(model, *self.sweep.peaks(partial(self.errors, model), poles_of(self.conditions, model.F), share))

    def bound(self, model: Realization) -> float:
        """The highest peak, with the doubt about the response added."""
        return self.sweep.bound(partial(self.errors, model), poles_of(self.conditions, model.F))

    def weighted(self, grid: Grid, shares: np.ndarray) -> Conditions:
        """The least squares problem in which each point has this share of the index."""
        base, jets = self.conditions, Jets(self.conditions.from_half_plane(grid.sites))
        weight = jets.to_real @ sps.diags_array(np.repeat(grid.weights * np.sqrt(shares / shares.sum() / 2), 2))
        conditions = replace(base, jets=jets, values=grid.values, weight=weight, exact=0)
        count = np.searchsorted(np.cumsum(1 + (base.jets.points.imag != 0)), base.exact) + 1
        return conditions.with_exact(Jets(base.jets.points[:count]), base.values[:count]) if base.exact else conditions

    def truncated(self, order: int) -> list[Realization]:
        """Balanced truncation of a vector fit of higher order, with Gramians that integrate over the grid."""
        conditions = replace(self.weighted(self.grid, np.ones(len(self.grid.sites))), exact=0)
        w = np.abs(conditions.sites)
        widths = np.gradient(np.sort(w))[np.argsort(np.argsort(w))] if len(w) > 1 else np.ones(1)
        size = max(min(2 * order + 10, len(w) - 1), 1)
        pool = vector_fit(conditions, spread_poles(conditions, size, emphasis=0.5), True, 8)
        pair = balanced(conditions, pool, order, np.sqrt(widths))
        if len(pair[0]) < order:
            return []
        modes, conditions = modes_of(conditions, *pair), self.weighted(self.grid, np.ones(len(self.grid.sites)))
        return [realized(conditions, modes)]

    def _refit(self, conditions: Conditions, model: Realization, steps: int) -> Realization | None:
        """A few steps of the least squares descent."""
        misfit = np.linalg.norm(conditions.measure(values_of(model, conditions.jets).mT) - conditions.target)
        model = model._replace(misfit=float(misfit) / conditions.norm)
        if self.limit or self.prior:
            objective = Objective(conditions, self.prior, self.limit)
            trial = objective.start(model)
            return trial and objective.descend(Progress(trial, trial.cost), steps * self.move_poles, 0).point.model
        if not (self.move_poles and steps):
            return fit_output(conditions, model.F, model.G)
        modes = confined(conditions, modes_of(conditions, model.F, model.G), self.stable)
        modes = improve(conditions, Progress(modes, model.misfit), stable=self.stable, max_steps=steps + 2,
                        tolerance=ROUGH).point
        return fit_output(conditions, *cascade(conditions, modes))

    def _admissible(self, model: Realization) -> bool:
        return self.limit is None or keeps(self.conditions, model, self.limit)

    def reweigh(self, start: Peaks, rounds: int) -> Peaks:
        """Lawson's iteration. The poles wait for the weights to take shape."""
        best, model, grid = start, start.model, self.grid
        grid = grid.extend(start.grid) if self.sweep.sample else grid
        shares = np.ones(len(grid.sites))
        for k in range(rounds):
            if best.error < self.goal:
                break
            errors = self.errors(model, grid)
            shares = np.maximum(shares / shares.max() * (errors / errors.max()) ** 1.4, LEAST_SHARE)
            if (fitted := self._refit(self.weighted(grid, shares), model, int(k > 1))) is None:
                break
            model, errors = fitted, self.errors(fitted, grid)
            if not 0 < errors.max() < np.inf:
                break
            if errors.max() < best.error or k % 3 == 2:
                found = self.peaks(model, 0.7)
                best = found if found.error < best.error and self._admissible(model) else best
                hidden = found.grid.take(self.errors(model, found.grid) > 1.02 * errors.max())
                nearest = np.abs(hidden.sites[:, None] - grid.sites).argmin(axis=1)
                grid, shares = grid.extend(hidden), np.r_[shares, np.maximum(shares[nearest], shares.mean())]
        return best

    def level(self, best: Peaks, steps: int) -> Peaks:
        """Minimize the highest of the linearized peaks, within a distance that a least squares norm measures."""
        return descend(self._step, Progress(best, best.error), max_steps=steps, tolerance=0.002, patience=3,
                       goal=self.goal).point

    def _step(self, progress: Progress[Peaks]) -> Progress[Peaks] | None:
        with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
            return self._level(progress)
        return None

    def _level(self, progress: Progress[Peaks]) -> Progress[Peaks] | None:
        """One damped step that lowers the highest peak, or `None` if there is none."""
        best = progress.point
        model, grid = best.model, best.grid.extend(self.grid)
        errors = self.errors(model, grid) / best.error
        conditions, tangent = self.weighted(grid, errors**4 + 0.03), Tangent.at(self.conditions, model)
        hessian = normal_equations(conditions, tangent, model)[0] / best.error**2
        high = np.flatnonzero(errors[len(best.grid.sites):] > 0.6) + len(best.grid.sites)
        top = grid.take(np.r_[np.arange(len(best.grid.sites))[:300], high[::1 + len(high) // 80]])
        u, sizes, v = np.linalg.svd(values_on_axis(conditions, model, top.sites.imag) - top.values, full_matrices=False)
        point, pair = np.nonzero(top.weights[:, None] * sizes > 0.4 * best.error)
        u, v = u[point, :, pair] * (top.weights[point, None] / best.error), v[point, pair].conj()
        cuts = Cuts(top.sites.imag[point], u, v, np.einsum('ko,koi,ki->k', u.conj(), top.values[point], v).real)
        A, b, _ = linearized_cuts(conditions, tangent, model, cuts, np.zeros(0))
        rows = np.column_stack([A, -np.ones(len(A))])  # The last unknown is the new peak.
        for damping in dampings_to_try(progress.damping):
            x = damped_step(spla.block_diag(damping * hessian, 1), np.zeros(rows.shape[1]),
                            np.r_[0.03 * damping * tangent.metric(conditions), 0], (rows, b, rows[:0]))
            if x is not None:
                if x[-1] > 1 - FINE:
                    break
                modes, rest = tangent.modes(conditions, x[:-1]), slice(-len(grid.sites), None)
                values = conditions.values.copy()
                values[rest] = (values_of(model, conditions.jets) + tangent.change(conditions.jets, x[:-1]))[rest]
                found = self.peaks(realized(replace(conditions, values=values), modes, self.stable), 0.4)
                if found.error < best.error:
                    ratio = (1 - found.error / best.error) / (1 - x[-1])
                    return progress.after_step(found, found.error, next_damping(damping, ratio))
        return None

    def solve(self, starts: list[Realization], others: list[Realization]) -> Peaks:
        """The best model found. `starts` meet the exact conditions and the limit; `others` are made to."""
        even = self.weighted(self.grid, np.ones(len(self.grid.sites)))
        adapted = filter(self._admissible, filter(None, (self._refit(even, model, 0) for model in others)))
        found = sorted(map(self.peaks, [*starts, *adapted]), key=lambda peaks: peaks.error)
        if not found[0].error > max(SOLVED * (self.grid.weights * gains(self.grid.values)).max(), self.goal):
            return found[0]
        if self.limit or self.prior or not self.move_poles or self.grid.sites.real.any():
            return self.reweigh(found[0], 30)

        def heat(start: Progress[Peaks]) -> Progress[Peaks]:
            peaks = self.level(self.reweigh(start.point, 8), 6)
            return Progress(peaks, peaks.error)

        best = race((Progress(peaks, peaks.error) for peaks in found), Stage(heat, keep=2, within=3)).point
        if best.error > REACH * self.goal > 0:
            return best
        best = self.level(best, 30)
        again = self.reweigh(best, 20)  # In a curved valley, or near rounding, only this makes progress.
        return best if again is best else self.level(again, 20)
