"""Searches for the best polynomial model for some runs: it races several starts, and then chooses the degrees.

The search knows nothing of the full model but its runs and the starts that it is given. So it also serves simulators
and measured records.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.algebra.samples import whitening
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.nonlinear.polynomial import collocation
from pymor_lsmm.nonlinear.polynomial.collocation import STAGE_TOLERANCE, Field, drive_of
from pymor_lsmm.nonlinear.polynomial.descent import Iterate, Target, fit_output, improve
from pymor_lsmm.nonlinear.polynomial.forms import MAX_MIXED_DEGREE
from pymor_lsmm.nonlinear.polynomial.jumps import spikes
from pymor_lsmm.nonlinear.polynomial.training import Snapshots, TrainingData
from pymor_lsmm.process import log

LINEAR_STEPS = 8
"""The steps of the descent that linear dynamics take before nonlinear terms are added."""

LINEAR_ONLY_STEPS = 60
"""The steps that they take if the dynamics are to stay linear."""

RACE_STEPS = 6
"""The steps that each start takes in the race."""

FINAL_STEPS = 12, 15
"""The further steps of the winner: first at its own degree, and then with all the terms that are allowed."""

HOPELESS = 0.5
"""A start with a larger error is out of phase with the runs, and is dropped."""

ENOUGH = 1e-6
"""The search ends at this error, as the runs of a large model are no more accurate."""


class Candidate(NamedTuple):
    """A model, and the `target` that holds the monomials of its output."""

    target: Target
    iterate: Iterate

    @property
    def degrees(self) -> tuple[int, int]:
        """The degrees of the dynamics and of the output."""
        return self.iterate.field.degree, int(self.target.outputs.degrees.max())

    @property
    def price(self) -> float:
        """A factor on the error that favours simple models: low degrees, no feedthrough, and a linear phi or kappa.

        If both are nonlinear, the fit can bend the states, which then need shorter time steps than the full model.
        """
        dynamics_degree, output_degree = self.degrees
        complications = [min(self.degrees) > 1, self.target.form.feedthrough].count(True)
        return 1.1**complications * 1.03**output_degree * 1.05**dynamics_degree

    @property
    def merit(self) -> float:
        """The error times the price; the lowest wins. A floor on the error lets the price decide among exact fits."""
        return self.price * (self.iterate.error + ENOUGH / 10)


Starts = Callable[[int], Iterable[Iterable[Field]]]
"""Gives for a degree some families of dynamics to start from, each with its most promising member first."""


def best_model(data: TrainingData, target: Target, linear: Field, starts: Starts, snapshots: Snapshots, degree: int, *,
               linear_output: bool) -> tuple[Candidate, int]:
    """The best model found whose dynamics have at most this `degree`, and the number of steps that were taken.

    The `linear` dynamics are improved first. With nonlinear terms added, they then race against the best of the
    `starts` of each of the two lowest degrees. These get a linear kappa if the full model has a `linear_output`.
    The winner descends further, and may then take a simpler kappa.
    """
    form = target.form
    jacobian_size = target.y.size * form.order * len(form.dynamics(degree))
    newton_size = 27 * form.order**2 * target.weights.size
    check_size(jacobian_size + newton_size, f'The fit of order {form.order}', 'lower the order or samples=')
    degrees = form.degrees(2, degree)

    with np.errstate(all='ignore'):
        first = Candidate(target, whitened_linear(data, target, linear, snapshots))
        first = descended(first, LINEAR_STEPS if degrees else LINEAR_ONLY_STEPS)
        found = [first]
        if degrees and first.iterate.error > ENOUGH / 100:
            low_degrees = degrees[:2]
            start_target = target._replace(outputs=form.outputs(1)) if linear_output else target
            entrants = [widened(first, low_degrees[-1])]
            for low_degree in low_degrees:
                entrants += _best_start(start_target, starts(low_degree))
            raced = [descended(entrant, RACE_STEPS) for entrant in entrants]
            found += raced
            found += _finished(min(raced, key=_merit), degrees[-1])
        best = _best_checked(data, found)
    return best, sum(candidate.iterate.steps for candidate in found)


def _merit(candidate: Candidate) -> float:
    return candidate.merit


def _best_start(target: Target, families: Iterable[Iterable[Field]]) -> list[Candidate]:
    """The best of the first two admissible members of each family, or nothing if all are hopeless."""
    admitted = [start for family in families for start in islice(_admissible(target, family), 2)]
    promising = [start for start in admitted if start.error < HOPELESS]
    if not promising:
        return []
    return [Candidate(target, min(promising, key=lambda start: start.error))]


def _admissible(target: Target, fields: Iterable[Field]) -> Iterator[Iterate]:
    """Those of the `fields` that are stable on the runs of `target`, each with its best output."""
    for field in fields:
        X = collocation.solve(field, target.drive, STAGE_TOLERANCE)
        if X is not None and target.admits(field, X):
            yield fit_output(target, field, X)


def _finished(best: Candidate, degree: int) -> Iterator[Candidate]:
    """The `best` candidate after more steps, and again after it has been given all terms up to `degree`."""
    for steps in FINAL_STEPS:
        if best.iterate.error < ENOUGH:
            return
        best = descended(best, steps)
        log(f'Dynamics of degree {best.degrees[0]}: misfit {best.iterate.error:.2e}')
        yield best
        if best.degrees[0] < degree:
            best = widened(best, degree)
        elif best.iterate.converged:
            return


def _best_checked(data: TrainingData, candidates: list[Candidate]) -> Candidate:
    """The best of the `candidates`, once each has taken its best output and has been :func:`checked`."""
    best = None
    for candidate in sorted(candidates, key=_merit):
        if best is not None and best.merit <= 1.2 * candidate.merit:  # No later one can be clearly better.
            break
        simplest = min(other_outputs(candidate, candidate.degrees[1]), key=_merit)
        contender = checked(data, simplest)
        if best is None or contender.merit < best.merit:
            best = contender
    if best is None or not best.iterate.error < np.inf:
        raise LSMMError('Every model that was found diverges on the runs; lower the order or the range of inputs.')
    return best


def whitened_linear(data: TrainingData, target: Target, field: Field, snapshots: Snapshots) -> Iterate:
    """The linear dynamics `field`, in coordinates that are orthonormal on the runs and ranked by their importance."""
    order = target.form.order
    integrators = len(target.form.integrators)
    guess = np.zeros((*data.drive.lengths.shape, 3, order))
    X = collocation.newton(field, data.drive, guess, tolerance=np.inf)
    assert X is not None  # One Newton step solves linear equations.

    after_jumps = spikes(field.linear, target.points(X), target.jumps)
    states = np.hstack([data.at_snapshots(X[:, :, 2]), after_jumps[:order]])
    W = spla.block_diag(np.eye(integrators), whitening(states[integrators:], snapshots.y, snapshots.X))
    linear = W @ field.linear
    linear[:, :order] = linear[:, :order] @ np.linalg.inv(W)
    start = (field.start.reshape(-1, order) @ W.T).ravel()
    whitened = Field(field.monomials, linear @ field.monomials.exponents.T, start)
    return fit_output(target, whitened, X @ W.T)


def checked(data: TrainingData, candidate: Candidate) -> Candidate:
    """`candidate` with its error from time steps half as long; infinite if it diverges then.

    A model that has learnt to profit from the errors of the scheme loses that advantage.
    """
    target, iterate = candidate
    field = iterate.field
    fine_drive = drive_of(data.runs, data.u0, data.units, substeps=2)
    tolerance = min(iterate.error / 10, STAGE_TOLERANCE) + CHAINED
    stages = collocation.newton(field, fine_drive, collocation.halved(field, data.drive, iterate.X), tolerance)
    if stages is None:
        stages = collocation.solve(field, fine_drive, tolerance)
    error = np.inf
    if stages is not None and collocation.follows(field, fine_drive, stages)[data.in_range].all():
        y = target.predicted(stages[1::2], iterate.kappa)
        error = float(np.linalg.norm((y - data.y) * target.weights[..., None]))
    return Candidate(target, iterate._replace(error=error))


def descended(candidate: Candidate, steps: int) -> Candidate:
    """`candidate` after up to `steps` steps of the descent, which are counted from zero."""
    target, iterate = candidate
    adjustable = target.form.dynamics(iterate.field.degree)
    return Candidate(target, improve(target, iterate._replace(steps=0), adjustable, steps))


def widened(candidate: Candidate, degree: int) -> Candidate:
    """`candidate` with zero coefficients for the monomials up to `degree` that its dynamics lack."""
    target, iterate = candidate
    field = iterate.field
    wanted = target.form.dynamics(degree)
    missing = wanted.exponents[~wanted.matches(field.monomials).any(axis=1)]
    monomials = Monomials(np.vstack([field.monomials.exponents, missing]))
    coefficients = np.pad(field.coefficients, ((0, 0), (0, len(missing))))
    return Candidate(target, iterate._replace(field=Field(monomials, coefficients, field.start),
                                              damping=max(iterate.damping, 0.1), converged=False))


def other_outputs(candidate: Candidate, highest: int) -> list[Candidate]:
    """`candidate`, and its dynamics with an output of each degree up to `highest`, with and without feedthrough."""
    target, iterate = candidate
    forms = [target.form]
    if target.form.feedthrough:
        forms.append(target.form._replace(feedthrough=False))
    # Among the high degrees, every other one is enough.
    degrees = [degree for degree in target.form.degrees(1, highest) if degree <= MAX_MIXED_DEGREE or degree % 2 == 1]
    options = [candidate]
    for form in forms:
        for degree in degrees:
            simpler = target._replace(form=form, outputs=form.outputs(degree))
            refitted = fit_output(simpler, iterate.field, iterate.X, iterate.error)
            options.append(Candidate(simpler, refitted._replace(converged=iterate.converged)))
    return options
