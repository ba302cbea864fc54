"""The way from a structured model to a reduced one of its class: fit, order and audit."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import PHLTIModel

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.rounding import SPLIT
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.linear.audit import Audit, Promises
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.orders import smallest_order
from pymor_lsmm.linear.points.point_sets import warn_of_disagreement
from pymor_lsmm.linear.problems import Solution
from pymor_lsmm.linear.reference import reference_for
from pymor_lsmm.linear.response.axis import without_stable_option
from pymor_lsmm.solvers.threads import serial_blas
from pymor_lsmm.structured.fits import Instance, Outcome, UnstableFitError
from pymor_lsmm.structured.parametric import OverASpace
from pymor_lsmm.structured.single import AtOneValue
from pymor_lsmm.structured.structures import model_of
from pymor_lsmm.structured.terms import Evaluator


class Result(NamedTuple):
    """A reduced model, the fit behind it, and the fields of its report."""

    rom: StateSpaceModel
    outcome: Outcome
    figures: dict[str, Any]


def reduce_structured(fitter: AtOneValue | OverASpace, order: int, tol: float | None, capped: bool) -> Result:
    """The model of this `order`, or of the smallest one up to it that meets `tol`.

    If none does, that is an error, or only a warning if the user has `capped` the search with an order.
    """
    fit, fom = cache(without_stable_option()(fitter.fit)), fitter.fom

    def error(order: int) -> float:
        try:
            return max(fit(order).descent.error, fit(order).validation or 0)
        except UnstableFitError:
            return np.inf

    if tol is not None:
        with without_stable_option():
            foreseen = fitter.foreseen(order, tol)
        order = smallest_order(error, range(1, order + 1), foreseen, 'tol', tol, capped, costly=True)
    outcome = fit(order)
    descent, first = outcome.descent, outcome.instances[0]
    rom = model_of(fom, descent.terms, order, fom.D if isinstance(fitter, OverASpace) else first.D)
    states = np.hstack(Evaluator(descent.terms, order, first.data).states(descent.terms)
                       * first.data.weights[:, None, None])
    with serial_blas():
        figures = _audited(fitter, rom, outcome)
    return Result(rom, outcome, figures | {
        'order': order, 'iterations': descent.steps, 'stop': 'converged' if descent.converged else 'step limit',
        'condition': scaled_condition(np.hstack([states.real, states.imag])),
        'factorizations': fitter.factorizations if isinstance(fitter, OverASpace) else first.factorizations,
        'moment_error': max(outcome.moment_error, *(instance.moment_error for instance in outcome.instances))})


def _audited(fitter: AtOneValue | OverASpace, rom: StateSpaceModel, outcome: Outcome) -> dict[str, float | None]:
    def misfit(instance: Instance) -> float:
        return Audit(rom, instance.data.mus[0] if rom.parametric else None).misfit(instance.table)

    if isinstance(fitter, OverASpace) or outcome.problems is None:  # Without damping, there is no peak to measure.
        return {name: float(np.sqrt(np.mean([misfit(instance) ** 2 for instance in instances]))) if instances else None
                for name, instances in (('misfit', outcome.instances), ('validation', outcome.held))}
    audit, (problem, held) = Audit(rom), outcome.problems
    model = Realization(audit.A, audit.B, audit.C, audit.D - problem.response.D, 0)
    reference = reference_for(fitter.points, Solution(problem, model, 0, '', held=held), strict=True)
    error, gain = audit.misfit(reference.fitted), audit.gain(True)
    audit.check(problem.response, Promises(stable=True, passive=isinstance(rom, PHLTIModel)), gain)
    validation = None if reference.held is None else audit.misfit(reference.held)
    if validation is not None and validation > 1.2 * error + SPLIT:
        warn_of_disagreement(error, validation)
    return {'misfit': error, 'validation': validation, 'gain': gain, 'peak_error': audit.peak_error(reference)}
