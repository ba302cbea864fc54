"""The nonlinear reduction without equations: of time records, or of the runs of a simulator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.generators import SignalGenerator, jordan_form
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.poles import fixed_poles
from pymor_lsmm.nonlinear.audit import validation
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.descent import Target
from pymor_lsmm.nonlinear.polynomial.forms import MAX_MIXED_DEGREE, Form, Integrator
from pymor_lsmm.nonlinear.polynomial.search import Candidate, best_model, descended, whitened_linear
from pymor_lsmm.nonlinear.polynomial.training import TrainingData
from pymor_lsmm.nonlinear.polynomial.units import in_model_units
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION
from pymor_lsmm.nonlinear.results import FitOptions, Fits, Reduced
from pymor_lsmm.records.audit import audit_nonlinear, replay, white_noise
from pymor_lsmm.records.choice import Choice, Chooser
from pymor_lsmm.records.fit.diagnosis import diagnose_start, shows_feedthrough
from pymor_lsmm.records.fit.identification import Assumptions, Identification, identify
from pymor_lsmm.records.fit.search import Ladder
from pymor_lsmm.records.fit.sections import modes_of
from pymor_lsmm.records.identified import Identified, moments_of
from pymor_lsmm.records.outliers import outlier_messages, without
from pymor_lsmm.records.simulator import Simulations
from pymor_lsmm.records.stretches import Stretch, affordable, period_of
from pymor_lsmm.records.targets import FITTED, Experiment, RecordTargets, roles_of
from pymor_lsmm.solvers.parallel import serial_blas

MOST_SAMPLES, FEWEST_SAMPLES = 40_000, 20_000
"""The samples of long records that are fitted at order 2, and at high orders, where each takes far more work."""

MAX_RECORDS = 64

LINEAR_STEPS = 20
"""The steps of the descent that the linear start takes."""

FEW_JUMPS, QUIET_SAMPLES = 10, 5
"""A record is a step test if its input changes at most so often. It begins quietly with this many equal inputs."""

FREE_INTEGRATOR = Integrator(exact=False, cyclic=True, rests=True, curved=False)
"""An integrator such as a position, which enters the output linearly and no other equation at all."""

NOT_TAME = ('The model follows the records, but may run wild if an input stays at the end of its range, where they '
            'only pass by. Use it under inputs like the recorded ones, or also record steps that stay there.')


class RecordSource:
    """Time `records` as the source of a nonlinear model.

    The model begins at rest: under the first input of the first record if that begins at rest, and otherwise under the
    mean input.
    """

    def __init__(self, records: Sequence[Stretch]) -> None:
        self.records = records
        step = float(np.median([record.step for record in records]))
        self.time_options = _stepping(max(record.duration for record in records), step)

    def reduce(self, options: FitOptions) -> Reduced:
        """The polynomial model that the records show, with its report."""
        # Start: the linear fit, which also finds the outliers, the integrators, and which records begin at rest.
        found = _linear_fit(self.records, options)

        # Fit: add polynomial terms, for as long as they lower the error on samples that are held out.
        with serial_blas(), np.errstate(all='ignore'):
            targets = _targets(without(self.records, found.outliers), found, options.order)
            chooser = Chooser(targets, _linear_start(targets, found, options))
            choice = chooser.choose(options.dynamics_degree, options.degree or MAX_MIXED_DEGREE)
            causes = diagnose_start(found, stays_linear=choice.candidate.degrees == (1, 1))
        reduced, starts = _reduced(targets, choice, options.order)

        # Audit: run the pyMOR model through each record in one go, as its user will.
        models = [reduced._replace(start=start).model(**self.time_options) for start in starts]
        stretches = [experiment.stretch for experiment in targets.experiments]
        audit = audit_nonlinear(models, stretches, choice.held_out_errors * targets.data.sizes,
                                converged=choice.converged)
        messages = [*causes, *audit.messages, *outlier_messages(self.records, found.outliers)]
        if not choice.is_tame:
            messages.append(NOT_TAME)
        if messages:
            warn('\n'.join(messages))
        return reduced._replace(report=reduced.report | audit.figures)

    def fits(self, radius: float, pole_choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Polynomial dynamics of any order."""
        return Fits(self.reduce, _poles(radius, pole_choice, options), range(1, options.order + 1))


class SimulatorSource:
    """The runs of `simulations` as the source of a model. They are fitted as a model's are, from the linear start."""

    def __init__(self, simulations: Simulations) -> None:
        self.simulations = simulations

    @property
    def time_options(self) -> dict[str, Any]:
        scales = self.simulations.scales
        return _stepping(10 / scales.lowest, RESOLUTION / scales.high / 20)

    def reduce(self, options: FitOptions) -> Reduced:
        """The model, with its error on the held-out runs."""
        fitted, held = self.simulations.trials(options.samples)
        u0, y0, resting = self.simulations.rest
        scales = self.simulations.scales
        data = TrainingData(fitted, u0, y0, RESOLUTION / scales.high)
        form = Form(options.order, len(u0), feedthrough=True, resting=resting, fixed_poles=options.poles is not None,
                    offset=not resting)
        decay = min(scales.slowest / 2, 1 / max(run.t[-1] for run in fitted))
        target = data.target(form, options.degree or MAX_MIXED_DEGREE, decay, options.regularization)
        with serial_blas(), np.errstate(all='ignore'):
            F, G = _matching_dynamics(self.simulations.linear_response, data, target, options.poles)
            linear = _improved_linear(data, target, F, G).iterate.field
            best, steps = best_model(data, target, linear, lambda _: (), data.snapshots, options.dynamics_degree,
                                     linear_output=False)
        reduced = in_model_units(data, best, steps, options.order, 2 * scales.high)
        errors = validation(reduced.model(**self.time_options), held, y0, reduced.report['misfit'])
        return reduced.validated(errors)

    def fits(self, radius: float, pole_choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Polynomial dynamics of any order."""
        return Fits(self.reduce, _poles(radius, pole_choice, options), range(1, options.order + 1))


def _poles(radius: float, pole_choice: str | np.ndarray, options: FitOptions) -> np.ndarray | None:
    """The prescribed poles, if any, once the request is found to suit a source without a generator."""
    if radius < np.inf:
        raise LSMMError('radius= needs a generator; drop it.')
    return fixed_poles(None, pole_choice, options.order, options.stable)


def _stepping(duration: float, step: float) -> dict[str, Any]:
    """The options for `rom.output`: this `duration` in steps of about this length, up to a hundred thousand."""
    steps = int(np.clip(duration / step, 1000, 10**5))
    return {'T': min(duration, steps * step), 'time_stepper': ImplicitMidpointTimeStepper(steps)}


def _is_step_test(stretch: Stretch) -> bool:
    return int(np.diff(stretch.u).any(axis=0).sum()) <= FEW_JUMPS


def _linear_fit(records: Sequence[Stretch], options: FitOptions) -> Identification:
    """With a feedthrough, unless the records are step tests that show none. These hardly tell it from an offset."""
    assumptions = Assumptions(np.zeros(len(records[0].u)), options.stable)
    choose = partial(Ladder.best, largest=options.order)
    if all(_is_step_test(record) for record in records):
        found = identify(records, assumptions, choose)
        if not shows_feedthrough(found.searched):
            return found
    return identify(records, assumptions._replace(feedthrough=True), choose)


def _begins_at_rest(stretch: Stretch, found: Identification) -> bool:
    """Whether the user says so, or the start of `stretch` shows it.

    The linear fit's own verdict needs the support of the input, as its errors can hide a transient or imitate one.
    """
    if stretch.rest is not None:
        return True
    quiet = stretch.take(slice(1 + np.argmax(np.diff(stretch.u).any(axis=0))))
    begins_quietly = len(quiet.t) >= QUIET_SAMPLES
    time_constant = max((1 / abs(mode.pole) for mode in modes_of(found.fit.sections)), default=0)
    if begins_quietly and quiet.duration > time_constant:
        spread = np.ma.masked_invalid(quiet.y).std(axis=1).filled(np.inf)
        if (spread < 1.3 * white_noise([quiet.y]) + found.output_sizes / 1000).all():
            return True
    setup = found.fit.setup
    resting = [(other.source, other.t[0]) for other, at_rest in zip(setup.stretches, setup.at_rest, strict=True)
               if at_rest]
    return (begins_quietly or _is_step_test(stretch)) and (stretch.source, stretch.t[0]) in resting


def _without_repetitions(record: Stretch) -> Stretch:
    """The start of a long `record` whose motion repeats itself. The later periods would only lower the noise."""
    period = period_of(record)
    return record if period is None else record.take(slice(max(period, FEWEST_SAMPLES // 2)))


def _targets(records: Sequence[Stretch], found: Identification, order: int) -> RecordTargets:
    """The part of `records` that a fit of this `order` can afford, with what the linear fit has `found` of them."""
    budget = max(4 * MOST_SAMPLES // max(order, 2) ** 2, FEWEST_SAMPLES)
    integrates = any(section.integrates for section in found.fit.sections)
    chosen = records[::ceil(len(records) / MAX_RECORDS)]
    stretches = affordable([record if integrates else _without_repetitions(record) for record in chosen], budget)
    at_rest = [_begins_at_rest(stretch, found) for stretch in stretches]
    A, B, C, D = found.matrices()
    linear = LTIModel.from_matrices(A, B, C, D)
    replays = [replay(linear, stretch, found.fit.delays, at_rest=resting)
               for stretch, resting in zip(stretches, at_rest, strict=True)]
    decay = -np.linalg.eigvals(A).real.max()
    u0 = replays[0].u0
    if decay > 0 and not at_rest[0]:
        u0 = np.hstack([stretch.u for stretch in stretches]).mean(axis=1)

    gain = D - C @ np.linalg.pinv(A) @ B
    levels = np.array([run.y0 + gain @ (u0 - run.u0) for run in replays])
    offsets = levels - levels[0]
    experiments = []
    by_source = {record.source: record for record in records}
    for stretch, resting, run, offset in zip(stretches, at_rest, replays, offsets, strict=True):
        parts = roles_of(by_source[stretch.source], stretch, integrates=integrates)
        own_offset = offset if stretch.source != stretches[0].source else 0 * offset
        experiments.append(Experiment(stretch, parts, resting, run.y, own_offset))
    return RecordTargets(experiments, u0, levels[0], 1 / decay if decay > 0 else 0)


def _linear_start(targets: RecordTargets, found: Identification, options: FitOptions) -> Candidate:
    """The linear fit as a polynomial model of degree 1, with the order or the poles that are asked for."""
    data = targets.data
    integrators = sum(section.order for section in found.fit.sections if section.integrates)
    has_fixed_poles = options.poles is not None
    form = Form(options.order, len(data.u0), feedthrough=found.fit.setup.feedthrough, resting=targets.resting,
                integrators=() if has_fixed_poles else (FREE_INTEGRATOR,) * integrators, fixed_poles=has_fixed_poles,
                offset=True)
    decay = 0.1 / max(experiment.stretch.duration for experiment in targets.experiments)
    target = targets.weighted(data.target(form, 1, decay, options.regularization), FITTED)
    if has_fixed_poles:
        F, G = _matching_dynamics(moments_of(found), data, target, options.poles)
    else:
        # States that the linear fit has no use for may serve the nonlinear terms. They start as lags of the input.
        F, B, _, _ = found.matrices()
        rates = np.abs(np.linalg.eigvals(F))
        typical_rate = np.exp(np.log(rates[rates > 0]).mean()) if rates.any() else 0.1 / targets.step
        further = typical_rate * np.geomspace(2.1, 0.4, options.order - len(F))
        F = spla.block_diag(F, -np.diag(further))
        G = np.vstack([B * data.units, np.outer(further, np.ones(len(data.u0)))])
    return _improved_linear(data, target, F, G)


def _matching_dynamics(moments: Identified, data: TrainingData, target: Target, poles: np.ndarray | None,
                       ) -> tuple[np.ndarray, np.ndarray]:
    """F and G of the model that matches `moments` best, for the scaled inputs of `data`, with these `poles` if any."""
    values = moments.H * data.units / moments.output_sizes[:, None]
    matching = Matching(jordan_form(SignalGenerator.from_points(moments.s)), values, moments.weights)
    decay = target.decay if poles is None else 0
    conditions = replace(matching.conditions, decay=decay, feedthrough=True, margin=0.1)
    model = fit_model(conditions, target.form.order, poles).model
    return model.F, model.G


def _improved_linear(data: TrainingData, target: Target, F: np.ndarray, G: np.ndarray) -> Candidate:
    """The dynamics F xi + G u, fitted to the runs with their initial states, in well-scaled coordinates."""
    form = target.form
    initial_states = max(sum(run.adrift for run in data.runs), 1)
    field = Field.of_linear(form.dynamics(1), F, G, np.zeros(initial_states * form.order),
                            integrators=len(form.integrators))
    target = target._replace(outputs=form.outputs(1))
    start = Candidate(target, whitened_linear(data, target, field, data.snapshots))
    best = descended(start, LINEAR_STEPS).iterate
    return Candidate(target, whitened_linear(data, target, best.field, data.snapshots)._replace(steps=best.steps))


def _reduced(targets: RecordTargets, choice: Choice, order: int) -> tuple[Reduced, list[np.ndarray]]:
    """The chosen model in the user's units, and its state at the start of each stretch.

    It begins at rest. A model with integrators has no single state of rest, and begins where the first record does.
    """
    target, iterate = choice.candidate
    starts = [states[:, 0] for states in targets.at_samples(iterate.X[:, :, 2])]
    own_start = starts[0] if target.form.integrators else np.zeros(order)
    resting = iterate._replace(field=iterate.field._replace(start=own_start), converged=choice.converged)
    reduced = in_model_units(targets.data, Candidate(target, resting), choice.steps, order, 1 / targets.step)
    assert reduced.start is not None
    return reduced, [reduced.start - own_start + start for start in starts]
