"""Searches for the best polynomial model for some runs: its start, the strength of its ridge, and its degrees.

These choices are made by cross-validation. A quarter of the runs is *left out* of the descent, and the candidates are
compared by their errors on those. At the end, the winner is fitted to all runs. (The runs behind `report.validation`
are others again, which the search never sees.)

The search knows nothing of the full model but its runs and the starts that it is given, so it also serves simulators.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial import collocation
from pymor_lsmm.nonlinear.polynomial.candidates import (
    ENOUGH,
    Candidate,
    best_start,
    checked,
    descended,
    other_outputs,
    retargeted,
    whitened_linear,
    widened,
)
from pymor_lsmm.nonlinear.polynomial.collocation import STAGE_TOLERANCE, Field
from pymor_lsmm.nonlinear.polynomial.descent import Pull, Target
from pymor_lsmm.nonlinear.polynomial.training import Snapshots, TrainingData
from pymor_lsmm.process import log

FIRM_PULLS = [Pull(fixed, 30) for fixed in (3, 0.1, 3e-3, 1e-4, 3e-6, 1e-7)]
"""The pulls towards the projection for few runs. The first leaves the projection nearly as it is."""

YIELDING_PULLS = [Pull(0, relative) for relative in (1000, 30, 1, 0.03)]
"""The pulls for enough runs. The last leaves the coefficients nearly free."""

RACE = (YIELDING_PULLS[1], 2), (YIELDING_PULLS[2], 3)
"""The pulls under which each start races, with the number of steps under each."""

SINGLE_RUN_PULL = FIRM_PULLS[1]
"""With a single run nothing can be left out, so nothing would show that a weak pull overfits. This one is then kept."""

LINEAR_STEPS = 5
"""The steps of the descent that linear dynamics take before nonlinear terms are added."""

LINEAR_ONLY_STEPS = 60
"""The steps that they take if the dynamics are to stay linear."""

OUTPACED = 10
"""A start leaves the race early if its error on the left-out runs is this many times the leader's."""

FAR_BEHIND = 20
"""The linear dynamics do not even enter the race if their error is this many times that of the projection."""

OUT_OF_PHASE = 0.1
"""If no start gets below this error in the race, the linear one is tried again more cautiously."""

CREEPING_ROUNDS = 4
CREEPING_STEPS = 2
"""That attempt renews the weights of the runs so many times, after so many steps each."""

ROUND_STEPS = 5
"""The steps of each later round: at a weaker pull, at a higher degree, or on more runs."""

FINAL_ROUNDS = 3
"""The most rounds on all runs, with none left out."""

STILL_GAINING = 0.75
"""A final round is followed by another if it has lowered the error to this fraction."""

OVERFIT = 6
"""A model overfits if its error on the left-out runs is this many times that on the others."""

FEW_RUNS = 16
"""Firm pulls are tried only with fewer runs than this."""

LUCK = 2
"""On a single left-out run, a model without a firm pull may do this much better by luck than on others."""

WORTHWHILE = 0.5
"""Further runs have helped if they lower the error on the left-out runs to this fraction."""

CHEAP_SAMPLES = 2000
"""With fewer samples than this, a step is cheap, and up to three times as many are taken."""

ALL_DIVERGE = 'Every model that was found diverges on the runs; lower the order or the range of inputs.'

Starts = Callable[[list[int]], Iterable[Iterable[Iterable[Field]]]]
"""Yields for each projection a family of dynamics of each given degree. The most promising ones always come first."""


class _Scored(NamedTuple):
    """A `candidate`, its `error` on the runs that were left out of its descent, and a factor of `doubt` on that."""

    candidate: Candidate
    error: float
    doubt: float

    @property
    def merit(self) -> float:
        return self.doubt * self.candidate.price * (self.error + ENOUGH / 10)


class Search:
    """The search for a model whose dynamics have at most the given `degree`.

    Call :meth:`race` first. Then :meth:`loosen` and :meth:`add_runs` improve the leading model, and :meth:`finish`
    gives the results.

    Attributes
    ----------
    data
        All runs so far. The last quarter of those that the search began with is left out until it finishes.
    steps
        The number of steps that all descents have taken.
    """

    def __init__(self, data: TrainingData, degree: int) -> None:
        self.data = data
        self.steps = 0
        self._degree = degree
        in_range = np.flatnonzero(data.in_range)
        left_out_count = max(len(in_range) // 4, 1) if len(in_range) > 1 else 0
        self._left_out = in_range[len(in_range) - left_out_count:]
        self._race = RACE if left_out_count else ((SINGLE_RUN_PULL, ROUND_STEPS),)
        self._found: list[_Scored] = []
        self._leader: _Scored
        self._tried: set[tuple[Pull, int]] = set()

    def race(self, target: Target, linear: Field, starts: Starts, snapshots: Snapshots, *, linear_output: bool) -> None:
        """Find the leading model among the `linear` dynamics, the same with nonlinear terms, and the best of `starts`.

        The latter is given a linear kappa if the full model has a `linear_output`.
        """
        form = target.form
        _check_size(target, self._degree)
        degrees = form.degrees(2, self._degree)
        first = Candidate(target, whitened_linear(self.data, target, linear, snapshots))
        if not degrees:
            self._leader = self._descend_and_record(first, LINEAR_ONLY_STEPS)
            return
        fitting = self._on_fitted_runs(target)
        self._leader = self._descend_and_record(retargeted(first, fitting), LINEAR_STEPS)
        if self._leader.error <= ENOUGH / 100:
            return

        widened_linear = widened(self._leader.candidate, min(degrees[-1], 3))
        start_degrees = sorted({*degrees[:2], degrees[-1]})
        start_target = fitting._replace(outputs=form.outputs(1)) if linear_output else fitting
        projection = best_start(start_target, starts(start_degrees), good_enough=self._leader.candidate.iterate.error)
        if projection is not None:
            unfitted = self._record(_pulled(projection, FIRM_PULLS[0]))
            best = self._enter(projection)
            if not len(self._left_out):  # Any model can follow a single run, so only the equations can be trusted.
                self._found[0] = self._found[0]._replace(doubt=np.inf)
                self._leader = best
                return
            may_overfit = best.error > max(2 * best.candidate.iterate.error, 10 * ENOUGH)
            if len(self.data.runs) < FEW_RUNS and may_overfit and best.error > unfitted.error / OUTPACED:
                self._try_firm_pulls(unfitted)
        if self._found[0].error < FAR_BEHIND * min(found.error for found in self._found):
            self._enter(widened_linear)
        least_misfit = min(found.candidate.iterate.error for found in self._found)
        if least_misfit > OUT_OF_PHASE and len(self.data.runs) > 2:
            self._creep(widened(retargeted(first, fitting), widened_linear.degrees[0]))
        # The linear dynamics stay in reserve. They cannot be loosened, though they may still win in the end.
        self._leader = min(self._found[1:], key=_merit)

    def _enter(self, start: Candidate) -> _Scored:
        """Let `start` take its steps in the race, and return the best model on its way."""
        results = []
        candidate = start
        for pull, steps in self._race:
            results.append(self._descend_and_record(_pulled(candidate, pull), steps))
            candidate = results[-1].candidate
            if results[-1].error > OUTPACED * min(found.error for found in self._found):
                break
        return min(results, key=_merit)

    def _creep(self, start: Candidate) -> None:
        """Descend from `start` with little weight on the runs that it follows worst, and give them more as it learns.

        Under a lasting tone, a stiffening resonance gets out of phase with a linear model. The error of such a run then
        points to a wrong minimum. Milder runs show the right nonlinear terms, and these bring the others into phase.
        """
        fitting = start.target
        run_of_block = self.data.drive.run
        candidate = start
        for _ in range(CREEPING_ROUNDS):
            errors = candidate.target.predicted(candidate.iterate.X, candidate.iterate.kappa) - fitting.y
            squares = ((errors * fitting.weights[..., None]) ** 2).sum(axis=(0, 2))
            run_errors = np.sqrt(np.bincount(run_of_block, squares))
            typical = np.median(run_errors[run_errors > 0])
            factors = typical / np.maximum(run_errors, typical)
            mild = candidate.target._replace(weights=fitting.weights * factors[run_of_block])
            candidate = self._descended(retargeted(candidate, mild), CREEPING_STEPS)
        candidate = retargeted(candidate, candidate.target._replace(weights=fitting.weights))
        self._descend_and_record(candidate, CREEPING_STEPS)

    def _try_firm_pulls(self, projection: _Scored) -> None:
        """Release the `projection` by degrees, until its error on the left-out runs has clearly risen again."""
        latest = projection
        least_error = projection.error
        for pull in FIRM_PULLS:
            latest = self._descend_and_record(_pulled(latest.candidate, pull), ROUND_STEPS)
            least_error = min(least_error, latest.error)
            if latest.error > 2 * least_error:
                return

    @property
    def overfits(self) -> bool:
        """Whether the leading model does much worse on the left-out runs than on its own."""
        return self._leader.error > max(OVERFIT * self._leader.candidate.iterate.error, ENOUGH)

    @property
    def needs_runs(self) -> bool:
        """Whether it is a lack of runs that limits the leading model, and not its form.

        That is so if a firm pull holds it back, or if some model fits its own runs far better than the leading one
        does the left-out runs.
        """
        on_all_runs = [found.candidate for found in self._found if found.candidate.target.drive is self.data.drive]
        least_misfit = min(candidate.iterate.error for candidate in on_all_runs)
        is_held_back = self._leader.candidate.target.pull.fixed > 0
        return self._leader.error > ENOUGH and (is_held_back or self._leader.error > OVERFIT * least_misfit)

    def loosen(self) -> None:
        """Weaken the pull on the leading model, and then raise its degree, each for as long as that helps."""
        form = self._leader.candidate.target.form
        if self._leader.candidate.degrees[0] == 1 or self._leader.candidate.target.pull.fixed:
            return  # A firm pull wins only if the runs cannot support more freedom.
        for pull in YIELDING_PULLS:
            if pull < self._leader.candidate.target.pull and not self._try(_pulled(self._leader.candidate, pull)):
                break
        degrees = form.degrees(2, self._degree)
        for degree in (min(degrees[-1], 3), degrees[-1]):
            if degree > self._leader.candidate.degrees[0]:
                self._try(widened(self._leader.candidate, degree))

    def add_runs(self, runs: list[Run]) -> bool:
        """Fit the leading model to further `runs` too, and return whether that has helped."""
        before = self._leader.error
        self.data = self.data.extended(runs)
        for found in [self._leader, *sorted(self._found, key=_merit)]:
            carried = self._carried_over(found.candidate)
            if carried is not None:  # This holds at least for the linear dynamics.
                _check_size(carried.target, self._degree)
                pull = min(carried.target.pull, YIELDING_PULLS[1])
                fitting = self._on_fitted_runs(carried.target._replace(pull=pull))
                self._leader = self._descend_and_record(retargeted(carried, fitting), ROUND_STEPS)
                break
        log(f'{len(self.data.runs)} runs: error {self._leader.error:.2e} on those that are left out')
        return self._leader.error < WORTHWHILE * before

    def finish(self) -> Iterator[Candidate]:
        """Yield the models that were found, the best one first, each fitted to all runs and with its best output.

        Their errors are :func:`checked`. Each is prepared only when it is asked for, as the first is nearly always
        taken. Since a further one is asked for if the last was too wild, it must be tamer than all before it.
        """
        earlier: list[Candidate] = []
        ranking = sorted(self._found, key=_merit)
        if ranking[0].error > OUT_OF_PHASE:  # No model follows the left-out runs, so they cannot rank the models.
            ranking.sort(key=lambda found: found.candidate.merit * found.merit)
        for found in ranking:
            if not all(_may_be_tamer(found.candidate, other) for other in earlier):
                continue
            carried = self._carried_over(found.candidate)
            if carried is None:
                continue
            earlier.append(carried)
            candidate = self._polished(carried) if self._degree > 1 else carried
            for version in (candidate, carried):
                simplest = min(other_outputs(version, version.degrees[1]), key=_merit)
                result = checked(self.data, simplest)
                if result.iterate.error < np.inf:
                    yield result
                    break

    def _polished(self, candidate: Candidate) -> Candidate:
        """`candidate` after further rounds of steps, for as long as they gain much."""
        for _ in range(FINAL_ROUNDS):
            before = candidate.iterate.error
            if before < ENOUGH:
                break
            candidate = self._descended(candidate, ROUND_STEPS)
            if candidate.iterate.error > STILL_GAINING * before:
                break
        return candidate

    def _try(self, candidate: Candidate) -> bool:
        """Descend from a looser version of the leading model, and return whether it takes the lead."""
        setting = (candidate.target.pull, candidate.degrees[0])
        if self.overfits or self._leader.error < ENOUGH or setting in self._tried:
            return False
        self._tried.add(setting)
        result = self._descend_and_record(candidate, ROUND_STEPS)
        if result.merit < self._leader.merit:
            self._leader = result
        return self._leader is result

    def _descended(self, candidate: Candidate, steps: int) -> Candidate:
        """`candidate` after a descent that ends in a stable model.

        Testing each step for stability is costly, and a descent that is held at the edge of stability makes little
        progress. So only the result is tested. If it fails, the descent is repeated under a stronger pull, and only if
        that fails too with a test after each step.
        """
        cheapness = np.clip(CHEAP_SAMPLES / self.data.weights.size, 1, 3)
        steps = round(cheapness * steps)
        stronger = [pull for pull in FIRM_PULLS + YIELDING_PULLS if pull > candidate.target.pull][-1:]
        for pull in [candidate.target.pull, *stronger]:
            candidate = _pulled(candidate, pull)
            result = descended(candidate, steps, test_stability=False)
            if result.target.admits(result.iterate.field, result.iterate.X):
                break
            self.steps += result.iterate.steps
            self._tried.add((pull, candidate.degrees[0]))
        else:
            result = descended(candidate, steps)
        self.steps += result.iterate.steps
        log(f'Dynamics of degree {result.degrees[0]}: misfit {result.iterate.error:.2e}')
        return result

    def _descend_and_record(self, candidate: Candidate, steps: int) -> _Scored:
        return self._record(self._descended(candidate, steps))

    def _record(self, candidate: Candidate) -> _Scored:
        """Measure `candidate` on the left-out runs, and keep it."""
        error = candidate.iterate.error
        if len(self._left_out):
            error = candidate.error_under(self.data.weights_of(self._is_left_out))
        is_free = candidate.degrees[0] > 1 and not candidate.target.pull.fixed
        doubt = LUCK if is_free and len(self._left_out) < 2 else 1
        self._found.append(_Scored(candidate, error, doubt))
        return self._found[-1]

    @property
    def _is_left_out(self) -> np.ndarray:
        return np.isin(np.arange(len(self.data.runs)), self._left_out)

    def _on_fitted_runs(self, target: Target) -> Target:
        """`target` without weight on the left-out runs. They are still simulated, so the model stays stable on them."""
        return target._replace(weights=self.data.weights_of(~self._is_left_out))

    def _carried_over(self, candidate: Candidate) -> Candidate | None:
        """`candidate` with the best output for all runs so far, or `None` if it is not stable on the newer ones."""
        data = self.data
        target = candidate.target._replace(drive=data.drive, y=data.y, weights=data.weights, in_range=data.in_range)
        if candidate.target.drive is not data.drive:
            field = candidate.iterate.field
            X = collocation.solve(field, data.drive, min(candidate.iterate.error / 10, STAGE_TOLERANCE) + CHAINED)
            if X is None or not target.admits(field, X):
                return None
            candidate = Candidate(target, candidate.iterate._replace(X=X))
        return retargeted(candidate, target)


def best_model(data: TrainingData, target: Target, linear: Field, starts: Starts, snapshots: Snapshots, degree: int, *,
               linear_output: bool) -> tuple[Candidate, int]:
    """The best model of a :class:`Search` to which no runs are added, and the number of steps that were taken."""
    search = Search(data, degree)
    with np.errstate(all='ignore'):
        search.race(target, linear, starts, snapshots, linear_output=linear_output)
        search.loosen()
        for candidate in search.finish():
            return candidate, search.steps
    raise LSMMError(ALL_DIVERGE)


def _check_size(target: Target, degree: int) -> None:
    form = target.form
    jacobian_size = target.y.size * form.order * len(form.dynamics(degree))
    newton_size = 27 * form.order**2 * target.weights.size
    check_size(jacobian_size + newton_size, f'The fit of order {form.order}', 'lower the order or samples=')


def _may_be_tamer(candidate: Candidate, other: Candidate) -> bool:
    """Whether `candidate` has a lower degree, a stronger pull or another start than the `other`."""
    return (candidate.degrees[0] < other.degrees[0]
            or candidate.target.pull > other.target.pull
            or candidate.target.prior is not other.target.prior)


def _pulled(candidate: Candidate, pull: Pull) -> Candidate:
    return candidate._replace(target=candidate.target._replace(pull=pull))


def _merit(candidate: Candidate | _Scored) -> float:
    return candidate.merit
