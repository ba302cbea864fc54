"""A model that takes part in a search, and the elementary steps that lead from one such candidate to another."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED
from pymor_lsmm.algebra.samples import whitening
from pymor_lsmm.nonlinear.polynomial import collocation
from pymor_lsmm.nonlinear.polynomial.collocation import STAGE_TOLERANCE, Field, drive_of
from pymor_lsmm.nonlinear.polynomial.descent import Iterate, Target, fit_output, improve
from pymor_lsmm.nonlinear.polynomial.forms import MAX_MIXED_DEGREE
from pymor_lsmm.nonlinear.polynomial.jumps import spikes
from pymor_lsmm.nonlinear.polynomial.training import Snapshots, TrainingData

ENOUGH = 1e-6
"""The search ends at this error, as the runs of a large model are no more accurate."""

HOPELESS = 0.5
"""A start with a larger error is out of phase with the runs, and is dropped."""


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

    def error_under(self, weights: np.ndarray) -> float:
        """The norm of the output error on the runs of the target, under other `weights` than its own."""
        predicted = self.target.predicted(self.iterate.X, self.iterate.kappa)
        return float(np.linalg.norm((predicted - self.target.y) * weights[..., None]))

    @property
    def merit(self) -> float:
        """The error times the price; the lowest wins. A floor on the error lets the price decide among exact fits."""
        return self.price * (self.iterate.error + ENOUGH / 10)


def retargeted(candidate: Candidate, target: Target) -> Candidate:
    """The dynamics of `candidate`, with the best output for another `target` on the same runs."""
    iterate = candidate.iterate
    refitted = fit_output(target, iterate.field, iterate.X, iterate.error)
    return Candidate(target, iterate._replace(kappa=refitted.kappa, error=refitted.error))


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


def descended(candidate: Candidate, steps: int, *, test_stability: bool = True) -> Candidate:
    """`candidate` after up to `steps` steps of the descent, which are counted from zero."""
    target, iterate = candidate
    adjustable = target.form.dynamics(iterate.field.degree)
    improved = improve(target, iterate._replace(steps=0), adjustable, steps, test_stability=test_stability)
    return Candidate(target, improved)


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


def best_start(target: Target, projections: Iterable[Iterable[Iterable[Field]]], good_enough: float,
               ) -> Candidate | None:
    """The best start, as its own prior; `None` if all are hopeless.

    Each of the `projections` is a list of families of dynamics. They are tried in turn, until one has an error that is
    `good_enough`.
    """
    candidates = []
    for families in projections:
        for family in families:
            start = _first_admissible(target, family)
            if start is not None and start.error < HOPELESS:
                candidates.append(Candidate(target._replace(prior=start.field.coefficients), start))
        if any(candidate.iterate.error < good_enough for candidate in candidates):
            break
    return min(candidates, key=lambda candidate: candidate.merit, default=None)


def _first_admissible(target: Target, fields: Iterable[Field]) -> Iterate | None:
    """The first of the `fields` that is stable on the runs of `target`, with its best output."""
    for field in fields:
        X = collocation.solve(field, target.drive, STAGE_TOLERANCE)
        if X is not None and target.admits(field, X):
            return fit_output(target, field, X)
    return None
