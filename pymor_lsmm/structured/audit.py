"""Measures a finished structured model for its report, and refuses it if it is not stable or has lost its passivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymor.models.iosys import PHLTIModel

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.rounding import SPLIT
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.linear.audit import Figures, checked_gain
from pymor_lsmm.linear.points.chosen import warn_of_disagreement
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Promises
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.structured.fits import Instance, StructuredFit
from pymor_lsmm.structured.terms import Evaluator

OVERFITTED = 1.2
"""A validation that is this many times the misfit gets a warning."""


def report_fields(rom: StateSpaceModel, fit: StructuredFit) -> dict[str, Any]:
    """The fields of the report on `rom`, which is the pyMOR model of `fit`."""
    with serial_blas():
        figures = _audit(rom, fit)
    return figures._asdict() | {
        'order': fit.order,
        'iterations': fit.descent.steps,
        'stop': 'converged' if fit.descent.converged else 'step limit',
        'condition': _condition(fit),
        'factorizations': fit.factorizations,
        'moment_error': max(fit.basis_error, *(instance.moment_error for instance in fit.instances)),
    }


def _audit(rom: StateSpaceModel, fit: StructuredFit) -> Figures:
    misfit = _rms_misfit(rom, fit.instances)
    validation = _rms_misfit(rom, fit.held_out) if fit.held_out else None
    if fit.origin is None:  # Over a parameter space or without damping, there is no one peak to measure.
        return Figures(misfit, validation)
    points, problem, between = fit.origin
    model = SmallModel.of(rom)
    gain = checked_gain(model, problem.response, Promises(stable=True, passive=isinstance(rom, PHLTIModel)))
    if between is not None:
        validation = between.reference(exclude_feedthrough=True).misfit(model)
        if validation > OVERFITTED * misfit + SPLIT:
            warn_of_disagreement(misfit, validation)
    return Figures(misfit, validation, peak_error=points.peak_reference(problem, model).peak(model), gain=gain)


def _rms_misfit(rom: StateSpaceModel, instances: Sequence[Instance]) -> float:
    """The root mean square of the misfits at the parameter values of the `instances`."""
    misfits = [instance.reference.misfit(SmallModel.of(rom, instance.mu if rom.parametric else None))
               for instance in instances]
    return float(np.sqrt(np.mean(np.square(misfits))))


def _condition(fit: StructuredFit) -> float:
    """The condition number of P T: of the weighted reduced states at the points of the first parameter value."""
    terms, data = fit.descent.terms, fit.instances[0].data
    states = Evaluator(terms, fit.order, data).states(terms)
    weighted_states = np.hstack(states * data.weights[:, None, None])
    return scaled_condition(np.hstack([weighted_states.real, weighted_states.imag]))
