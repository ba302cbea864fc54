"""Chooses the terms and the ridge of a polynomial model for records, by its error on samples that are not fitted."""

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
from pymor_lsmm.records.targets import CHOOSING, FITTED, VALIDATING, RecordTargets

FIRST_RIDGE, LAST_RIDGE = 20, 1e-4
"""The ridge times the number of samples. It begins at the first value, and falls by 10 after each round."""

ROUND_STEPS = 8
"""The steps of the descent in one round."""

TRIAL_ROUNDS, MAX_ROUNDS = 3, 25
"""The rounds in which each set of low terms is tried, and the most that the best model then gets at each degree."""

GAIN = 1.01
"""A round counts as a success if it lowers the error by this factor."""

AT_NOISE = 1.1
"""No further terms are tried for a model whose error is within this factor of the noise."""

INPUT_PRICE, WILD_PRICE = 1.15, 2
"""The factors by which a model must be better if its nonlinear terms hold the input, and if it is not tame."""

FEW_SAMPLES = 1000
"""With more samples than this, a small gain is less likely to be chance, and terms with the input cost less."""


class Terms(NamedTuple):
    """The degrees of the dynamics and of the output, and whether the nonlinear terms of the former hold the input."""

    dynamics: int
    output: int
    with_input: bool


class Trial(NamedTuple):
    """A model with these `terms`. The lowest `score` wins.

    It `is_tame` if it stays near its records when an input is held at the end of its range, where those may only pass.
    """

    candidate: Candidate
    terms: Terms
    score: float
    is_tame: bool


class Choice(NamedTuple):
    """The chosen model, fitted to all samples, and its scaled error for each output while some were still held out."""

    candidate: Candidate
    held_out_errors: np.ndarray
    steps: int
    converged: bool
    is_tame: bool


def dynamics_terms(form: Form, terms: Terms) -> Monomials:
    """The monomials of phi. Above degree 3 they hold all states and no input, if that does not make too many."""
    integrators = len(form.integrators)
    states = form.order - integrators
    low = form.dynamics(min(terms.dynamics, 3)).exponents
    if not terms.with_input:
        low = low[(low.sum(axis=1) == 1) | ~low[:, form.order:].any(axis=1)]
    powers = range(4, terms.dynamics + 1)
    count = len(low) + sum(comb(states + power - 1, power) for power in powers)
    if (terms.with_input and states <= 2) or count * form.order > MAX_COEFFICIENTS:
        table = form.dynamics(terms.dynamics).exponents
    else:
        high = [np.pad(exponents(states, power), ((0, 0), (integrators, form.inputs))) for power in powers if states]
        table = np.vstack([low, *high])
    if integrators and not form.resting:  # The input under which they rest is not known, so phi needs a constant.
        table = np.pad(table, ((0, 1), (0, 0)))
    return Monomials(table)


class Chooser:
    """Tries polynomial models on `targets`, from a `linear` one on."""

    def __init__(self, targets: RecordTargets, linear: Candidate) -> None:
        self._targets = targets
        self._samples = np.count_nonzero(linear.target.weights)
        self._steps = linear.iterate.steps
        self._unfinished: set[Terms] = set()
        decay = -linear.target.form.abscissa(linear.iterate.field.F)
        duration = max(experiment.stretch.duration for experiment in targets.experiments)
        self._settling_time = min(3 / decay, duration) if 0 < decay < np.inf else duration
        marked = targets.with_markers(linear._replace(target=linear.target._replace(ridge=FIRST_RIDGE / self._samples)))
        self._linear = self._trial(marked, Terms(1, 1, with_input=False))
        self._trials = [self._linear]

    def choose(self, dynamics_degree: int, output_degree: int) -> Choice:
        """The best model found up to these degrees."""
        # Try some low degrees for a few rounds each, and follow the best.
        for terms in _low_terms(dynamics_degree, output_degree):
            if not self._is_at_noise(self._best):
                self._follow(self._widened(self._linear, terms), terms, TRIAL_ROUNDS)
        if self._best is not self._linear:
            self._follow(self._best.candidate, self._best.terms, MAX_ROUNDS)

        # Raise the degree of the dynamics by two at a time, and then that of the output.
        for degree in [*range(5, dynamics_degree, 2), dynamics_degree]:
            if degree > 3:
                self._raise_to(self._best.terms._replace(dynamics=degree))
        if output_degree > 3 and self._best.terms.output > 1:
            self._raise_to(self._best.terms._replace(output=output_degree))

        for trial in sorted(self._trials, key=lambda trial: trial.score):
            choice = self._completed(trial, output_degree)
            if choice is not None:
                return choice
        raise LSMMError('Every model that was found diverges on the records; lower the order.')

    @property
    def _best(self) -> Trial:
        return min(self._trials, key=lambda trial: trial.score)

    def _raise_to(self, terms: Terms) -> None:
        if not self._is_at_noise(self._best):
            self._follow(self._widened(self._best, terms), terms, MAX_ROUNDS)

    def _trial(self, candidate: Candidate, terms: Terms) -> Trial:
        """Its score is the error on the samples for choosing, with a price on the part that is not white noise."""
        errors = self._targets.errors(candidate, CHOOSING)
        total = np.sqrt(mean_squares(errors).mean())
        noise = min(np.sqrt(np.mean(white_noise(errors) ** 2)), 0.99 * total)
        is_tame = self._is_tame(candidate)
        price = candidate.price
        if terms.with_input:
            price *= INPUT_PRICE ** min(np.sqrt(FEW_SAMPLES / self._samples), 1)
        score = float(np.sqrt(noise**2 + price**2 * (total**2 - noise**2)))
        return Trial(candidate, terms, score if is_tame else WILD_PRICE * score, is_tame)

    def _is_tame(self, candidate: Candidate) -> bool:
        target, iterate = candidate
        lasting_jumps = target.jumps._replace(length=self._settling_time)
        return iterate.field.degree == 1 or survives(iterate.field, target.points(iterate.X), lasting_jumps)

    def _is_at_noise(self, trial: Trial) -> bool:
        """Whether it is tame, and its errors on the fitted samples are hardly more than white noise."""
        errors = self._targets.errors(trial.candidate, FITTED)
        return trial.is_tame and bool((np.sqrt(mean_squares(errors)) < AT_NOISE * white_noise(errors)).all())

    def _widened(self, trial: Trial, terms: Terms) -> Candidate:
        """The model of `trial` with zero coefficients for the further `terms`, and with a larger ridge again."""
        target, iterate = trial.candidate
        field = iterate.field
        wanted = self._targets.padded(dynamics_terms(target.form, terms))
        missing = wanted.exponents[~wanted.matches(field.monomials).any(axis=1)]
        monomials = Monomials(np.vstack([field.monomials.exponents, missing]))
        field = Field(monomials, np.pad(field.coefficients, ((0, 0), (0, len(missing)))), field.start)
        wider = target._replace(outputs=self._targets.output_terms(target.form, terms.output),
                                ridge=min(10 * target.ridge, FIRST_RIDGE / self._samples))
        return self._targets.updated(Candidate(target, iterate._replace(field=field, damping=0.1)), wider)

    def _descended(self, candidate: Candidate) -> Candidate:
        """`candidate` after one round of steps in all its coefficients."""
        target, iterate = candidate
        improved = improve(target, iterate._replace(steps=0, converged=False), iterate.field.monomials, ROUND_STEPS)
        self._steps += improved.steps
        return Candidate(target, improved)

    def _follow(self, candidate: Candidate, terms: Terms, rounds: int) -> None:
        """Descend in `rounds` with ever smaller ridges, until they gain nothing any more. Keep the best results."""
        least_error = np.inf
        failures = 0
        for _ in range(rounds):
            trial = self._trial(self._descended(candidate), terms)
            self._keep(trial)
            error = trial.score if trial.is_tame else trial.score / WILD_PRICE
            log(f'Degrees {trial.candidate.degrees}, ridge {candidate.target.ridge:.0e}: error {error:.2e}')
            failures = 0 if GAIN * error < least_error else failures + 1
            is_unchanged = abs(error / least_error - 1) < (GAIN - 1) / 10
            least_error = min(least_error, error)
            if failures == 2 or is_unchanged:
                return
            target = trial.candidate.target
            ridge = max(target.ridge / 10, LAST_RIDGE / self._samples)
            candidate = self._targets.updated(trial.candidate, target._replace(ridge=ridge))
        if rounds == MAX_ROUNDS:
            self._unfinished.add(terms)

    def _keep(self, trial: Trial) -> None:
        """Add `trial`. Of the others, only the linear one and the few best stay, in case those before them diverge."""
        others = sorted([*self._trials[1:], trial], key=lambda other: other.score)
        self._trials = [self._linear, *others[:4]]

    def _with_best_output(self, trial: Trial, highest: int) -> Candidate:
        """The dynamics of `trial` with the best output of a degree up to `highest`, with or without feedthrough."""
        target = trial.candidate.target
        options = [trial]
        for form in dict.fromkeys([target.form, target.form._replace(feedthrough=False)]):
            for degree in range(1, highest + 1):
                other = target._replace(form=form, outputs=self._targets.output_terms(form, degree))
                options.append(self._trial(self._targets.updated(trial.candidate, other), trial.terms))
        return min(options, key=lambda option: option.score).candidate

    def _refitted(self, candidate: Candidate, last_role: int, *, keep_tame: bool) -> Candidate:
        """`candidate` fitted to more samples. If that costs a tameness which it is to keep, only its output is."""
        start = self._targets.updated(candidate, self._targets.weighted(candidate.target, last_role))
        refitted = self._descended(start)
        return start if keep_tame and not self._is_tame(refitted) else refitted

    def _completed(self, trial: Trial, output_degree: int) -> Choice | None:
        """The model of `trial`, validated and then fitted to all samples; or `None` if it diverges."""
        highest = trial.terms.output if self._is_at_noise(trial) else output_degree
        candidate = self._with_best_output(trial, highest)
        candidate = self._refitted(candidate, CHOOSING, keep_tame=trial.is_tame)
        held_out_errors = np.sqrt(mean_squares(self._targets.errors(candidate, VALIDATING)))
        candidate = self._refitted(candidate, VALIDATING, keep_tame=trial.is_tame)
        is_tame = self._is_tame(candidate)
        candidate = self._targets.without_markers(candidate)
        if not checked(self._targets.data, candidate).iterate.error < np.inf:
            return None
        converged = trial.terms not in self._unfinished
        return Choice(candidate, held_out_errors, self._steps, converged, is_tame)


def _low_terms(dynamics_degree: int, output_degree: int) -> list[Terms]:
    """The nonlinear terms up to these degrees that are tried first, with the simplest in front."""
    cubic_dynamics = min(dynamics_degree, 3)
    cubic_output = min(output_degree, 3)
    options = [(cubic_dynamics, 1, False), (1, cubic_output, False), (cubic_dynamics, 1, True),
               (min(dynamics_degree, 2), min(output_degree, 2), True), (cubic_dynamics, cubic_output, True)]
    terms = [Terms(dynamics, output, with_input and dynamics > 1) for dynamics, output, with_input in options]
    return [option for option in dict.fromkeys(terms) if max(option.dynamics, option.output) > 1]
