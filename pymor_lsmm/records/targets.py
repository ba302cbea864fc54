"""Records as the least squares problem of a polynomial fit, with some samples held out.

The polynomial fit knows runs with lines between their samples, one offset, and no missing outputs. So:

- A held input gets a further sample just before each jump.
- A record that begins at rest gets a long lead-in under its first input.
- The offset of a further record is the coefficient of a *marker*: an input that is 1 in that record, and 0 elsewhere.
- Missing outputs are replaced by those of the model, in turn with the descent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial.collocation import BLOCK, in_blocks
from pymor_lsmm.nonlinear.polynomial.descent import Target, fit_output
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.search import Candidate
from pymor_lsmm.nonlinear.polynomial.training import TrainingData
from pymor_lsmm.records.stretches import Stretch, period_of, rising_times

FITTED, CHOOSING, VALIDATING = range(3)
"""The roles of a sample. Those for choosing are fitted once the degrees are chosen, and the last ones at the end."""

ROLE_ENDS = 0.7, 0.85
"""Each of the `PARTS` of a record is fitted up to the first fraction. Up to the second it chooses, then validates."""

PARTS = 5

LEAD_IN = 15
"""The length of a lead-in, in units of the slowest time constant."""


class Experiment(NamedTuple):
    """A stretch, and what the fit assumes of it.

    Attributes
    ----------
    roles
        Of its samples, from :func:`roles_of`.
    at_rest
        Whether it begins at rest.
    guess
        The outputs of a first model on it, which stand in for the missing ones.
    offset
        A first estimate of what its record adds to the outputs, in shape (outputs,).
    """

    stretch: Stretch
    roles: np.ndarray
    at_rest: bool
    guess: np.ndarray
    offset: np.ndarray


def roles_of(record: Stretch, stretch: Stretch, *, integrates: bool) -> np.ndarray:
    """The role of each sample of a `stretch` of `record`. All repetitions of a motion have the same role.

    The later samples of a plant that `integrates` would give away what happened at held-out ones before them. So there
    the roles follow each other only once, and all repetitions serve to validate.
    """
    samples = np.searchsorted(record.t, stretch.t)
    period = period_of(record)
    cycles = samples / period if period else (samples - samples[0]) / (samples[-1] - samples[0] + 1)
    roles = np.searchsorted(ROLE_ENDS, cycles if integrates else PARTS * cycles % 1)
    roles[:len(roles) // (4 * PARTS)] = FITTED  # Only the first samples show the initial state.
    return roles


def _as_run(experiment: Experiment, lead_in: float, *, adrift: bool) -> tuple[Run, np.ndarray]:
    """The run of the polynomial fit for `experiment`, and the places of the samples of the stretch in it."""
    stretch = experiment.stretch
    t = rising_times(stretch)
    just_before = stretch.step / 10**6
    added = np.zeros(0)
    if stretch.hold:
        jumps = np.flatnonzero(np.diff(stretch.u).any(axis=0) & (np.diff(t) > 2 * just_before)) + 1
        added = t[jumps] - just_before
    if experiment.at_rest:
        earlier = np.geomspace(lead_in, stretch.step, BLOCK - 1) if lead_in else np.zeros(0)
        added = np.r_[added, t[0] - np.r_[earlier, just_before]]
    times = np.union1d(t, added)
    lines = Stretch(times, stretch._replace(t=t).input_at(times), np.zeros(0))
    filled = np.where(np.isfinite(stretch.y), stretch.y, experiment.guess) - experiment.offset[:, None]
    y = stretch._replace(t=t, y=filled).output_at(times)
    shifted = lines._replace(t=times - times[0])
    return Run(shifted.t, shifted.input_at, y, states=y, adrift=adrift), np.searchsorted(times, t)


class RecordTargets:
    """The problems of a fit to `experiments`, for a model that rests at the input `u0`, with an output near `y0`.

    `time_constant` is the slowest of the plant, or 0 if it does not settle.

    Attributes
    ----------
    resting
        Whether all experiments begin at the model's own rest. Otherwise each has an initial state that is fitted.
    data
        The runs, scaled for the fit.
    """

    def __init__(self, experiments: Sequence[Experiment], u0: np.ndarray, y0: np.ndarray, time_constant: float) -> None:
        self.experiments = experiments
        self.resting = all(experiment.at_rest and np.array_equal(experiment.stretch.first_input, u0)
                           for experiment in experiments)
        lead_in = 0 if self.resting else LEAD_IN * time_constant
        converted = [_as_run(experiment, lead_in, adrift=not self.resting) for experiment in experiments]
        self._places = [places for _, places in converted]
        self.step = float(np.median([experiment.stretch.step for experiment in experiments]))
        self.data = TrainingData([run for run, _ in converted], u0, y0, self.step)
        self._y = [(experiment.stretch.y - (y0 + experiment.offset)[:, None]) / self.data.sizes[:, None]
                   for experiment in experiments]
        sources = np.array([experiment.stretch.source for experiment in experiments])
        self._markers = 1.0 * (np.unique(sources)[1:, None] == sources)  # In shape (records - 1, runs).
        self._roles = [experiment.roles for experiment in experiments]

    def _in_blocks(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """`values` with one row for each sample of each stretch, in the layout of the fit, with zeros in between."""
        parts = []
        for value, places, run in zip(values, self._places, self.data.runs, strict=True):
            part = np.zeros((len(run.t), *value.shape[1:]))
            part[places] = value
            parts.append(part)
        return in_blocks(parts)

    def at_samples(self, values: np.ndarray) -> list[np.ndarray]:
        """`values` in shape (steps, blocks, rows) at the samples of each stretch, in shape (rows, times)."""
        parts = []
        for k, places in enumerate(self._places):
            of_run = values[:, self.data.drive.run == k].swapaxes(0, 1).reshape(-1, values.shape[-1])
            parts.append(of_run[places].T)
        return parts

    def weighted(self, target: Target, last_role: int) -> Target:
        """`target` with equal weights on the samples whose role is `last_role` or an earlier one."""
        is_fitted = [(roles <= last_role) & np.isfinite(y).any(axis=0)
                     for roles, y in zip(self._roles, self._y, strict=True)]
        weights = self._in_blocks(is_fitted)
        return target._replace(weights=weights / np.sqrt(weights.sum() * len(self.data.sizes)))

    def _predicted(self, candidate: Candidate) -> list[np.ndarray]:
        target, iterate = candidate
        return self.at_samples(target.predicted(iterate.X, iterate.kappa))

    def errors(self, candidate: Candidate, role: int) -> list[np.ndarray]:
        """The scaled errors of `candidate` on each stretch. They are NaN at samples that do not have this `role`."""
        parts = zip(self._y, self._predicted(candidate), self._roles, strict=True)
        return [np.where(roles == role, y - predicted, np.nan) for y, predicted, roles in parts]

    def updated(self, candidate: Candidate, target: Target) -> Candidate:
        """`candidate` with its best output for another `target`, in which its own outputs replace the missing ones."""
        pairs = zip(self._y, self._predicted(candidate), strict=True)
        filled = [np.where(np.isfinite(y), y, predicted).T for y, predicted in pairs]
        target = target._replace(y=self._in_blocks(filled))
        iterate = candidate.iterate
        refitted = fit_output(target, iterate.field, iterate.X, iterate.error)
        return Candidate(target, refitted._replace(damping=iterate.damping, converged=iterate.converged))

    def padded(self, monomials: Monomials) -> Monomials:
        """`monomials` in the states and the inputs, as monomials in these and the markers of the records."""
        return Monomials(np.pad(monomials.exponents, ((0, 0), (0, len(self._markers)))))

    def output_terms(self, form: Form, degree: int) -> Monomials:
        """The monomials of kappa up to `degree`, followed by the markers, whose coefficients are the offsets."""
        terms = self.padded(form.outputs(degree)).exponents
        markers = np.eye(terms.shape[1], dtype=int)[form.order + form.inputs:]
        return Monomials(np.vstack([terms, markers]))

    def with_markers(self, linear: Candidate) -> Candidate:
        """A `linear` model for :attr:`data`, with a further input for each record but the first, which is 1 in it."""
        target, iterate = linear
        drive = target.drive
        markers = self._markers[:, None, drive.run, None] * np.ones(drive.inputs.shape[1:])
        target = target._replace(drive=drive._replace(inputs=np.concatenate([drive.inputs, markers])),
                                 outputs=self.output_terms(target.form, 1),
                                 jumps=target.jumps._replace(parameters=len(self._markers)))
        field = iterate.field._replace(monomials=self.padded(iterate.field.monomials))
        return Candidate(target, fit_output(target, field, iterate.X, iterate.error))

    def without_markers(self, candidate: Candidate) -> Candidate:
        """The model for the first record alone, for :attr:`data` again."""
        target, iterate = candidate
        variables = target.form.order + target.form.inputs
        terms = len(target.outputs) - len(self._markers)
        outputs = Monomials(target.outputs.exponents[:terms, :variables])
        field = iterate.field._replace(monomials=Monomials(iterate.field.monomials.exponents[:, :variables]))
        return Candidate(target._replace(drive=self.data.drive, outputs=outputs, jumps=self.data.jumps),
                         iterate._replace(field=field, kappa=iterate.kappa[:, :terms]))
