"""Chooses the degrees and the ridge of a polynomial model for records, by its error on samples that are not fitted."""

from math import comb
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.polynomials import exponents
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.descent import improve
from pymor_lsmm.nonlinear.polynomial.forms import MAX_COEFFICIENTS, Form
from pymor_lsmm.nonlinear.polynomial.jumps import survives
from pymor_lsmm.nonlinear.polynomial.search import Candidate, checked
from pymor_lsmm.process import log
from pymor_lsmm.records.audit import white_noise
from pymor_lsmm.records.fit.significance import mean_squares
from pymor_lsmm.records.targets import CHOOSING, VALIDATING, RecordTargets

FIRST_RIDGE, LAST_RIDGE = 0.1, 1e-6
"""The ridge begins at the first value, and falls by a factor 10 after each round, down to the second."""

ROUND_STEPS = 8
"""The steps of the descent in one round."""

TRIAL_ROUNDS, MAX_ROUNDS = 3, 25
"""The rounds in which each pair of low degrees is tried, and the most that a model then gets at each degree."""

GAIN = 1.01
"""A round counts as a success if it lowers the error by this factor."""

AT_NOISE = 1.1
"""No higher degrees are tried for a model whose error is within this factor of the noise."""


class Choice(NamedTuple):
    """The chosen model, fitted to all samples, and its scaled error for each output while some were still held out."""

    candidate: Candidate
    held_out_errors: np.ndarray
    steps: int
    converged: bool


def dynamics_terms(form: Form, degree: int) -> Monomials:
    """The monomials of phi. A constant is among them if the input under which an integrator rests is not known."""
    terms = _varying_terms(form, degree)
    if form.resting or not form.integrators:
        return terms
    return Monomials(np.pad(terms.exponents, ((0, 1), (0, 0))))


def _varying_terms(form: Form, degree: int) -> Monomials:
    """Those above degree 3 hold all states and no input, if that does not make too many."""
    states = form.order - len(form.integrators)
    low = form.dynamics(min(degree, 3))
    count = len(low) + sum(comb(states + power - 1, power) for power in range(4, degree + 1))
    if degree <= 3 or states <= 2 or count * form.order > MAX_COEFFICIENTS:
        return form.dynamics(degree)
    padding = (0, 0), (len(form.integrators), form.inputs)
    high = [np.pad(exponents(states, power), padding) for power in range(4, degree + 1)]
    return Monomials(np.vstack([low.exponents, *high]))


def descended(candidate: Candidate, steps: int) -> Candidate:
    """`candidate` after up to `steps` steps in all its coefficients."""
    target, iterate = candidate
    start = iterate._replace(steps=0, converged=False)
    return Candidate(target, improve(target, start, iterate.field.monomials, steps))


class Chooser:
    """Tries polynomial models on `targets`, from a `linear` one on."""

    def __init__(self, targets: RecordTargets, linear: Candidate) -> None:
        self._targets = targets
        self._linear = targets.with_markers(linear._replace(target=linear.target._replace(ridge=FIRST_RIDGE)))
        self._found = [(self._score(self._linear), self._linear)]
        self._steps = linear.iterate.steps
        self._ran_out = False
        decay = -linear.target.form.abscissa(linear.iterate.field.F)
        duration = max(experiment.stretch.duration for experiment in targets.experiments)
        self._settling_time = min(3 / decay, duration) if 0 < decay < np.inf else duration

    def choose(self, dynamics_degree: int, output_degree: int) -> Choice:
        """The best model found up to these degrees."""
        cubic_dynamics = min(dynamics_degree, 3)
        cubic_output = min(output_degree, 3)
        quadratic = min(dynamics_degree, 2), min(output_degree, 2)
        pairs = [(cubic_dynamics, 1), quadratic, (cubic_dynamics, cubic_output), (1, cubic_output)]
        for degrees in dict.fromkeys(pairs):
            if degrees != (1, 1) and not self._is_at_noise(self._linear):
                self._follow(self._widened(self._linear, *degrees), TRIAL_ROUNDS)
        if self._best() is not self._linear:
            self._follow(self._best(), MAX_ROUNDS)

        # Raise the degree of the dynamics by two at a time, and then that of the output.
        for degree in [*range(5, dynamics_degree, 2), dynamics_degree]:
            best = self._best()
            if degree > max(best.degrees[0], 3) and not self._is_at_noise(best):
                self._follow(self._widened(best, degree, best.degrees[1]), MAX_ROUNDS)
        best = self._best()
        if output_degree > max(best.degrees[1], 3) and best.degrees[1] > 1 and not self._is_at_noise(best):
            self._follow(self._widened(best, best.degrees[0], output_degree), MAX_ROUNDS)

        for _, candidate in sorted(self._found, key=lambda entry: entry[0]):
            if self._stays_tame(candidate) and (choice := self._completed(candidate, output_degree)):
                return choice
        raise LSMMError('Every model that was found diverges on the records; lower the order.')

    def _error_and_noise(self, candidate: Candidate) -> tuple[float, float]:
        """The r.m.s. error on the samples for choosing, and the part of it that looks like white noise."""
        errors = self._targets.errors(candidate, CHOOSING)
        total = np.sqrt(mean_squares(errors).mean())
        noise = np.sqrt(np.mean(white_noise(errors) ** 2))
        return float(total), float(min(noise, 0.99 * total))

    def _score(self, candidate: Candidate) -> float:
        """That error, with the price of the degrees on the part that is not noise."""
        total, noise = self._error_and_noise(candidate)
        return float(np.sqrt(noise**2 + candidate.price**2 * (total**2 - noise**2)))

    def _is_at_noise(self, candidate: Candidate) -> bool:
        """Whether the errors on all samples are hardly more than white noise."""
        errors = self._targets.errors(candidate)
        return bool((np.sqrt(mean_squares(errors)) < AT_NOISE * white_noise(errors)).all())

    def _stays_tame(self, candidate: Candidate) -> bool:
        """Whether it does so if an input is held at the end of its range, where a record may only pass by."""
        target, iterate = candidate
        lasting_jumps = target.jumps._replace(length=self._settling_time)
        return iterate.field.degree == 1 or survives(iterate.field, target.points(iterate.X), lasting_jumps)

    def _best(self) -> Candidate:
        ranking = sorted(self._found, key=lambda entry: entry[0])
        return next(candidate for _, candidate in ranking if self._stays_tame(candidate))

    def _widened(self, candidate: Candidate, dynamics_degree: int, output_degree: int) -> Candidate:
        """`candidate` with the further terms of these degrees, and with a larger ridge again."""
        target, iterate = candidate
        field = iterate.field
        wanted = self._targets.padded(dynamics_terms(target.form, dynamics_degree))
        missing = wanted.exponents[~wanted.matches(field.monomials).any(axis=1)]
        monomials = Monomials(np.vstack([field.monomials.exponents, missing]))
        field = Field(monomials, np.pad(field.coefficients, ((0, 0), (0, len(missing)))), field.start)
        wider = target._replace(outputs=self._targets.output_terms(target.form, output_degree),
                                ridge=min(10 * target.ridge, FIRST_RIDGE))
        return self._targets.updated(Candidate(target, iterate._replace(field=field, damping=0.1)), wider)

    def _follow(self, candidate: Candidate, rounds: int) -> None:
        """Descend in `rounds` with ever smaller ridges, until two in a row gain nothing. Keep each result."""
        best_score = self._score(candidate)
        failures = 0
        for _ in range(rounds):
            candidate = descended(candidate, ROUND_STEPS)
            self._steps += candidate.iterate.steps
            score = self._score(candidate)
            self._found.append((score, candidate))
            log(f'Degrees {candidate.degrees}, ridge {candidate.target.ridge:g}: error {score:.2e}')
            failures = 0 if GAIN * score < best_score else failures + 1
            best_score = min(best_score, score)
            if failures == 2:
                self._ran_out = False
                return
            ridge = max(candidate.target.ridge / 10, LAST_RIDGE)
            candidate = self._targets.updated(candidate, candidate.target._replace(ridge=ridge))
        self._ran_out = rounds == MAX_ROUNDS

    def _with_best_output(self, candidate: Candidate, highest: int) -> Candidate:
        """`candidate`, or its dynamics with an output of another degree up to `highest`, or without feedthrough."""
        form = candidate.target.form
        options = [candidate]
        for other_form in dict.fromkeys([form, form._replace(feedthrough=False)]):
            for degree in range(1, highest + 1):
                terms = self._targets.output_terms(other_form, degree)
                target = candidate.target._replace(form=other_form, outputs=terms)
                options.append(self._targets.updated(candidate, target))
        return min(options, key=self._score)

    def _refitted(self, candidate: Candidate, last_role: int) -> Candidate:
        """`candidate` fitted to more samples, unless that makes it wild."""
        start = self._targets.updated(candidate, self._targets.weighted(candidate.target, last_role))
        refitted = descended(start, ROUND_STEPS)
        self._steps += refitted.iterate.steps
        return refitted if self._stays_tame(refitted) else start

    def _completed(self, candidate: Candidate, output_degree: int) -> Choice | None:
        """`candidate` with its best output, validated, and then fitted to all samples; `None` if it diverges."""
        candidate = self._refitted(self._with_best_output(candidate, output_degree), CHOOSING)
        held_out_errors = np.sqrt(mean_squares(self._targets.errors(candidate, VALIDATING)))
        candidate = self._targets.without_markers(self._refitted(candidate, VALIDATING))
        if not checked(self._targets.data, candidate).iterate.error < np.inf:
            return None
        return Choice(candidate, held_out_errors, self._steps, converged=not self._ran_out)
