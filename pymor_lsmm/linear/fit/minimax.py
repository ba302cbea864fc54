"""The model with the least peak error, which is the largest weighted spectral norm of the error over frequency.

Two methods take turns.

*Reweighting* (Lawson, 1961) solves least squares problems, and each time multiplies the weight of each point by a power
of the error there. At its fixed point the errors are equal wherever a weight remains. It comes near the least peak from
afar, but then converges slowly.

*Levelling* linearizes the singular values of the error at its peaks, and takes the damped step that makes the highest
of them lowest. It converges faster, and sees the direction of each singular value.

In both, the points follow the peaks of the error as the model changes.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.descent import Progress, Stage, dampings_to_try, descend, next_damping, race
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Grid, Sweep, gains
from pymor_lsmm.algebra.rounding import SOLVED
from pymor_lsmm.linear.fit.cascade import (
    Realization,
    cascade,
    fit_output,
    poles_of,
    realized,
    values_of,
    values_on_axis,
)
from pymor_lsmm.linear.fit.conditions import Conditions, diagonal_weight
from pymor_lsmm.linear.fit.limits import Cuts, Limit, keeps
from pymor_lsmm.linear.fit.modes import confined, modes_of
from pymor_lsmm.linear.fit.newton import StepConstraints, Tangent, damped_step, linearized_cuts, normal_equations
from pymor_lsmm.linear.fit.objective import Objective
from pymor_lsmm.linear.fit.varpro import FINE, ROUGH, improve
from pymor_lsmm.linear.fit.vector_fitting import balanced, spread_poles, vector_fit

LAWSON_EXPONENT = 1.4
"""Each round of reweighting multiplies a point's share of the index by this power of its error."""

LEAST_SHARE = 1e-7
"""Each point keeps this fraction of the largest share, so that it can matter again within a few rounds."""

GIVE_UP_RATIO = 1.2
"""An order search abandons an order whose peak error still exceeds the goal by this factor after the first steps."""

CLEAR_LEAD = 0.99
"""A start is clearly ahead of another if its peak error is below this fraction of the other's."""


class Peaks(NamedTuple):
    """A model, its peak error, and the points at which its error has its highest local maxima."""

    model: Realization
    error: float
    grid: Grid


@dataclass(frozen=True, eq=False)
class Minimax:
    """The problem of the least peak error.

    Attributes
    ----------
    conditions
        The least squares problem, from which the exact points and the options for the poles and for D are taken.
    sweep
        The full response on which the error is measured.
    limit, prior
        As for :class:`~objective.Objective`.
    move_poles, stable
        Whether the poles are free, and whether they must be stable.
    goal
        If positive, the minimization ends once the peak error is below this, or is unlikely to get there.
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

    def solve(self, starts: Sequence[Realization], extra_starts: Sequence[Realization] = ()) -> Progress[Peaks]:
        """The best model found, and the steps from all starts. These must meet the exact conditions and the limit.

        The `starts` take part in a race. But neither the error of a start nor that after its first steps foretells its
        last one. So the `extra_starts` never displace another: each runs in addition, as long as it is clearly ahead
        of all before it. An extra start can therefore not make the result worse.
        """
        competitors = [_start_at(self.peaks(model)) for model in starts]
        extras = [_start_at(self.peaks(model)) for model in extra_starts]
        best = min(competitors + extras, key=lambda progress: progress.cost)
        rounding = SOLVED * (self.grid.weights * gains(self.grid.values)).max()
        if not best.cost > max(rounding, self.goal):
            return best

        if self.move_poles and self.limit is None and not self.prior and not self.grid.sites.real.any():
            leader = race(competitors, Stage(self._first_steps, keep=2, within=3))
            extras = [self._first_steps(extra) for extra in _worth_trying(extras, competitors)]
            finish: Callable[[Progress[Peaks]], Progress[Peaks]] = self._last_steps
        else:  # Levelling needs free poles, and values on the axis.
            leader = min(competitors, key=lambda progress: progress.cost)
            finish = partial(self._reweight, rounds=30)
        finalists = [leader]
        for extra in extras:
            if extra.cost < CLEAR_LEAD * finalists[-1].cost:
                finalists.append(extra)
        winner = race(finalists, Stage(finish))
        return replace(winner, steps=winner.steps + sum(progress.steps for progress in [leader, *extras]))

    def admissible(self, models: Sequence[Realization]) -> list[Realization]:
        """`models` with new output maps that meet the exact conditions and the limit, as far as there are such."""
        uniform = self._least_squares_problem(self.grid)
        refitted = [self._refit(uniform, model, move_poles=False) for model in models]
        return [model for model in refitted if model is not None and self.keeps_limit(model)]

    def _first_steps(self, start: Progress[Peaks]) -> Progress[Peaks]:
        return self._level(self._reweight(start, rounds=8), max_steps=6)

    def _last_steps(self, start: Progress[Peaks]) -> Progress[Peaks]:
        if self.goal > 0 and start.cost > GIVE_UP_RATIO * self.goal:
            return start
        levelled = self._level(start, max_steps=30)
        # In a curved valley, or near rounding errors, only reweighting makes progress.
        reweighted = self._reweight(levelled, rounds=20)
        if reweighted.cost < levelled.cost:
            return self._level(reweighted, max_steps=20)
        return reweighted

    def errors(self, model: Realization, grid: Grid) -> np.ndarray:
        """The weighted spectral norm of the error of `model` at each point. It is infinite at a pole."""
        with np.errstate(all='ignore'):
            values = values_of(model, Jets(self.conditions.time.offsets(grid.sites)))
        return grid.errors(values)

    def peaks(self, model: Realization, share: float = 0.5) -> Peaks:
        """The peak error of `model`, with the local maxima of its error that reach this `share` of it."""
        error, grid = self.sweep.peaks(partial(self.errors, model), poles_of(self.conditions, model.F), share)
        return Peaks(model, error, grid)

    def truncated(self, order: int) -> list[Realization]:
        """A further start: the balanced truncation of a vector fit of higher order. The list is empty if that fails."""
        uniform = self._least_squares_problem(self.grid)
        soft = replace(uniform, exact=0)  # Here the exact conditions only weigh heavily.
        w = np.abs(soft.sites)
        widths = np.ones(len(w))  # With these, the Gramians are integrals over frequency.
        if len(w) > 1:
            ranking = np.argsort(w)
            widths[ranking] = np.gradient(w[ranking])
        size = max(min(2 * order + 10, len(w) - 1), 1)
        poles = vector_fit(soft, spread_poles(soft, size, emphasis=0.5), stable=True)
        F, G = balanced(soft, poles, order, np.sqrt(widths))
        if len(F) < order:
            return []
        return [realized(uniform, modes_of(soft, F, G))]

    def _least_squares_problem(self, grid: Grid, shares: np.ndarray | None = None) -> Conditions:
        """The problem on `grid` in which the points have these `shares` of the index, or equal ones."""
        base = self.conditions
        if shares is None:
            shares = np.ones(len(grid.sites))
        jets = Jets(base.time.offsets(grid.sites))
        weight = diagonal_weight(jets, grid.weights * np.sqrt(shares / shares.sum() / 2))
        conditions = replace(base, jets=jets, values=grid.values, weight=weight, exact=0)
        if not base.exact:
            return conditions
        exact = slice(base.exact_points)
        return conditions.with_exact(Jets(base.jets.points[exact]), base.values[exact])

    def _refit(self, conditions: Conditions, model: Realization, *, move_poles: bool) -> Realization | None:
        """`model` with the best output map for `conditions`; with `move_poles`, after a short descent as well."""
        model = model._replace(misfit=conditions.misfit(values_of(model, conditions.jets)))
        if self.limit is not None or self.prior:
            objective = Objective(conditions, self.prior, self.limit)
            progress = objective.start(model)
            if progress is None:
                return None
            if move_poles:
                progress = objective.descend(progress, max_steps=1, tolerance=0)
            return progress.point.model
        if not move_poles:
            return fit_output(conditions, model.F, model.G)
        modes = confined(conditions, modes_of(conditions, model.F, model.G), stable=self.stable)
        end = improve(conditions, Progress(modes, model.misfit), stable=self.stable, max_steps=3, tolerance=ROUGH)
        return fit_output(conditions, *cascade(conditions, end.point))

    def keeps_limit(self, model: Realization) -> bool:
        """Whether `model` keeps the limit, if there is one."""
        return self.limit is None or keeps(self.conditions, model, self.limit)

    def _reweight(self, start: Progress[Peaks], *, rounds: int) -> Progress[Peaks]:
        """Lawson's iteration. Its peak error does not fall in every round, so the best model so far is kept aside."""
        best = start.point
        steps = start.steps
        model = best.model
        grid = self.grid if self.sweep.sample is None else self.grid.extend(best.grid)
        shares = np.ones(len(grid.sites))
        for k in range(rounds):
            if best.error < self.goal:
                break
            errors = self.errors(model, grid)
            shares = shares / shares.max() * (errors / errors.max()) ** LAWSON_EXPONENT
            shares = np.maximum(shares, LEAST_SHARE)
            # The poles stay for the first two rounds, until the weights have taken shape.
            refitted = self._refit(self._least_squares_problem(grid, shares), model,
                                   move_poles=self.move_poles and k >= 2)
            if refitted is None:
                break
            model = refitted
            steps += 1
            error_on_grid = self.errors(model, grid).max()
            if not 0 < error_on_grid < np.inf:
                break

            # Searching between the points is costly. Do it if the model may be the best, and in every third round.
            if error_on_grid < best.error or k % 3 == 2:
                peaks = self.peaks(model, share=0.7)
                if peaks.error < best.error and self.keeps_limit(model):
                    best = peaks
                missed = peaks.grid.take(self.errors(model, peaks.grid) > 1.02 * error_on_grid)
                nearest = np.abs(missed.sites[:, None] - grid.sites).argmin(axis=1)
                shares = np.r_[shares, np.maximum(shares[nearest], shares.mean())]
                grid = grid.extend(missed)
        return _start_at(best, steps)

    def _level(self, start: Progress[Peaks], *, max_steps: int) -> Progress[Peaks]:
        """Take levelling steps, until three together lower the peak error by less than 0.4%."""
        def stepper(progress: Progress[Peaks]) -> Progress[Peaks] | None:
            with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):  # A Jordan block has no partial fractions.
                return self._levelling_step(progress)
            return None

        return descend(stepper, _start_at(start.point, start.steps), max_steps=max_steps, tolerance=0.004, patience=3,
                       goal=self.goal)

    def _levelling_step(self, progress: Progress[Peaks]) -> Progress[Peaks] | None:
        """One damped step that lowers the peak error, or `None` if there is none.

        It minimizes t^2 + damping ||x||^2 over the step x and a level t, such that no linearized singular value exceeds
        t times the present peak error. The norm of x is that of the change of the model, mostly near the peaks.
        """
        present = progress.point
        model = present.model
        grid = present.grid.extend(self.grid)
        relative_errors = self.errors(model, grid) / present.error
        conditions = self._least_squares_problem(grid, shares=relative_errors**4 + 0.03)
        tangent = Tangent.at(self.conditions, model)
        hessian = normal_equations(conditions, tangent, model)[0] / present.error**2
        metric = tangent.metric(conditions)

        cuts = self._singular_value_cuts(present, relative_errors[len(present.grid.sites):])
        A, b, _ = linearized_cuts(conditions, tangent, model, cuts)
        A = np.column_stack([A, -np.ones(len(A))])  # The last unknown is the level t.
        constraints = StepConstraints(A, b, E=np.zeros((0, A.shape[1])))

        for damping in dampings_to_try(progress.damping):
            solution = damped_step(spla.block_diag(damping * hessian, 1), np.zeros(A.shape[1]),
                                   np.r_[0.03 * damping * metric, 0], constraints)
            if solution is None:
                continue
            x, level = solution[:-1], solution[-1]
            if level > 1 - FINE:
                return None
            # Fit the output map of the new modes to the predicted values. The exact conditions keep their own.
            predicted = values_of(model, conditions.jets) + tangent.change(conditions.jets, x)
            exact = slice(conditions.exact_points)
            predicted[exact] = conditions.values[exact]
            moved = realized(replace(conditions, values=predicted), tangent.modes(conditions, x), stable=self.stable)
            peaks = self.peaks(moved, share=0.4)
            if peaks.error < present.error:
                gain_ratio = (1 - peaks.error / present.error) / (1 - level)
                return progress.after_step(peaks, peaks.error, next_damping(damping, gain_ratio))
        return None

    def _singular_value_cuts(self, present: Peaks, relative_errors: np.ndarray) -> Cuts:
        """One cut for each large singular value of the error, whose violation is that value over the peak error.

        They lie at up to 300 peaks, and at up to 80 points of the sweep whose `relative_errors` are high.
        """
        high = np.flatnonzero(relative_errors > 0.6)
        peaks = present.grid.take(np.arange(min(len(present.grid.sites), 300)))
        grid = peaks.extend(self.grid.take(high[::1 + len(high) // 80]))
        w = grid.sites.imag
        errors = values_on_axis(self.conditions, present.model, w) - grid.values
        U, singular_values, Vh = np.linalg.svd(errors, full_matrices=False)
        point, rank = np.nonzero(grid.weights[:, None] * singular_values > 0.4 * present.error)
        u = U[point, :, rank] * (grid.weights[point, None] / present.error)
        v = Vh[point, rank].conj()
        return Cuts(w[point], u, v, bound=np.einsum('ko,koi,ki->k', u.conj(), grid.values[point], v).real)


def _worth_trying(extras: list[Progress[Peaks]], competitors: list[Progress[Peaks]]) -> list[Progress[Peaks]]:
    """Those `extras` that would be admitted to the race of the `competitors`, and that do not just repeat one of them.

    The balanced truncations of a model and of an accurate fit to it are the same, and have the same error.
    """
    costs = np.sort([competitor.cost for competitor in competitors])
    highest_admitted = min(3 * costs[0], costs[1] if len(costs) > 1 else np.inf)

    def is_new(extra: Progress[Peaks]) -> bool:
        return not np.isclose(costs, extra.cost, rtol=1 - CLEAR_LEAD, atol=0).any()

    return [extra for extra in extras if extra.cost < highest_admitted and is_new(extra)]


def _start_at(peaks: Peaks, steps: int = 0) -> Progress[Peaks]:
    """The start of a descent whose cost is the peak error, after this many earlier `steps`."""
    return Progress(peaks, peaks.error, steps=steps)
