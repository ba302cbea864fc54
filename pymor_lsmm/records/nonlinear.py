"""The nonlinear fit without equations: to time records, or to the runs of a simulator."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.poles import fixed_poles
from pymor_lsmm.models.records import Run, joined
from pymor_lsmm.nonlinear.audit import validation
from pymor_lsmm.nonlinear.polynomial.collocation import Field, in_blocks
from pymor_lsmm.nonlinear.polynomial.descent import Target
from pymor_lsmm.nonlinear.polynomial.forms import MAX_MIXED_DEGREE, Form
from pymor_lsmm.nonlinear.polynomial.search import Candidate, best_model, descended, whitened_linear
from pymor_lsmm.nonlinear.polynomial.training import TrainingData
from pymor_lsmm.nonlinear.polynomial.units import in_model_units
from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION
from pymor_lsmm.nonlinear.results import FitOptions, Fits, Reduced
from pymor_lsmm.records.audit import nonlinear_validation
from pymor_lsmm.records.choice import choose
from pymor_lsmm.records.identified import Identified, identified
from pymor_lsmm.records.simulator import Simulations
from pymor_lsmm.records.stretches import CHOOSING, HELD, Stretch, affordable, places
from pymor_lsmm.solvers.threads import serial_blas

MOST, LEAST = 40_000, 10_000
"""The samples of long records that are fitted at order 2, and at high orders. The work grows like its square."""

LINEAR_STEPS = 20


def _best_linear(found: Identified, data: TrainingData, target: Target, poles: np.ndarray | None) -> Candidate:
    """From the moments that were `found`, and then fitted to the runs themselves, with their initial states."""
    form, starts = target.form, max(sum(run.adrift for run in data.runs), 1)
    matching = Matching(SignalGenerator.from_points(found.s)._form, found.H * data.units / found.sizes[:, None],
                        found.weights)
    conditions = replace(matching.conditions, decay=target.decay * (poles is None), feedthrough=True, margin=0.1)
    F, G = fit_model(conditions, form.order, poles).model[:2]
    field = Field.of_linear(form.dynamics(1), F, G, np.zeros(starts * form.order))
    target, snapshots = target._replace(outputs=form.outputs(1)), data.snapshots
    with np.errstate(all='ignore'):
        best = descended(Candidate(target, whitened_linear(data, target, field, snapshots)), LINEAR_STEPS).iterate
        return Candidate(target, whitened_linear(data, target, best.field, snapshots)._replace(steps=best.steps))


def _stepping(duration: float, step: float) -> dict[str, Any]:
    """For `rom.output`: this `duration` in steps of about this length, up to a hundred thousand."""
    steps = int(np.clip(duration / step, 1000, 10**5))
    return {'T': min(duration, steps * step), 'time_stepper': ImplicitMidpointTimeStepper(steps)}


class _Signals(ABC):
    """A source that offers only inputs and outputs over time."""

    @abstractmethod
    def reduce(self, options: FitOptions) -> Reduced:
        """The model, with its error on what was held out."""

    def fits(self, radius: float, choice: str | np.ndarray, options: FitOptions) -> Fits:
        """Polynomial dynamics of any order."""
        if radius < np.inf:
            raise LSMMError('radius= needs a generator; drop it.')
        return Fits(self.reduce, fixed_poles(None, choice, options.order, True), range(1, options.order + 1))


class RecordSource(_Signals):
    """Fits `records`. The model rests at their mean input, and each of their stretches has its own initial state."""

    def __init__(self, records: list[Stretch]) -> None:
        self.records = records
        self.u0, self.y0 = (np.hstack([record[k] for record in records]).mean(axis=1) for k in (1, 2))
        self.step = float(np.median(np.concatenate([np.diff(record.t) for record in records])))
        self.time_options = _stepping(max(np.ptp(record.t) for record in records), self.step)

    def reduce(self, options: FitOptions) -> Reduced:
        """The model, with its error on the held-out samples."""
        stretches = affordable(self.records, max(4 * MOST // max(options.order, 2) ** 2, LEAST))
        runs = [Run(t[::stride] - t[0], partial(joined, t - t[0], u), y[:, ::stride], y[:, ::stride], adrift=True)
                for t, u, y, stride in stretches]
        step = float(np.median(np.concatenate([np.diff(run.t) for run in runs])))
        data, decay = TrainingData(runs, self.u0, self.y0, step), 0.1 / max(run.t[-1] for run in runs)
        form = Form(options.order, len(self.u0), feedthrough=True, resting=False, fixed_poles=options.poles is not None,
                    offset=True)
        fitted, seen = (in_blocks([1.0 * (places(len(run.t)) < end) for run in runs]) for end in (CHOOSING, HELD))
        scale = 1 / np.sqrt(seen.sum() * len(self.y0))
        target = data.target(form, 1, decay, options.regularization)._replace(weights=scale * fitted)
        with serial_blas():
            linear = _best_linear(identified(self.records, 2 * form.order + 4), data, target, options.poles)
            best, steps = choose(data, linear, scale * (seen - fitted),
                                 (options.dynamics_degree, options.degree or MAX_MIXED_DEGREE))
        field, X = best.iterate[:2]
        resting = best._replace(iterate=best.iterate._replace(field=field._replace(start=np.zeros(form.order))))
        reduced = in_model_units(data, resting, steps, options.order, 1 / step)
        states = [(np.concatenate(X[:, data.drive.run == k, 2].swapaxes(0, 1)) + reduced.start).T
                  for k in range(len(runs))]
        figures = nonlinear_validation(reduced.model(**self.time_options), runs, states)
        return reduced._replace(report=reduced.report | figures)


class SimulatorSource(_Signals):
    """Fits the runs of `simulations` as those of a model are, but from the linear start alone."""

    def __init__(self, simulations: Simulations) -> None:
        self.simulations = simulations

    @property
    def time_options(self) -> dict[str, Any]:
        scales = self.simulations.scales
        return _stepping(10 / scales.lowest, RESOLUTION / scales.high / 20)

    def reduce(self, options: FitOptions) -> Reduced:
        """The model, with its error on the held-out runs."""
        simulations = self.simulations
        (fitted, held), (u0, y0, resting) = simulations.trials(options.samples), simulations.rest
        scales = simulations.scales
        data = TrainingData(fitted, u0, y0, RESOLUTION / scales.high)
        form = Form(options.order, len(u0), feedthrough=True, resting=resting, fixed_poles=options.poles is not None,
                    offset=not resting)
        decay = min(scales.slowest / 2, 1 / max(run.t[-1] for run in fitted))
        target = data.target(form, options.degree or MAX_MIXED_DEGREE, decay, options.regularization)
        with serial_blas():
            linear = _best_linear(simulations.linear_response, data, target, options.poles).iterate.field
            best, steps = best_model(data, target, linear, lambda _: (), data.snapshots, options.dynamics_degree,
                                     linear_output=False)
        reduced = in_model_units(data, best, steps, options.order, 2 * scales.high)
        errors = validation(reduced.model(**self.time_options), held, y0, reduced.report['misfit'])
        return reduced.validated(errors)
