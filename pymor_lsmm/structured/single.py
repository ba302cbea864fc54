"""The structured fit at one parameter value, on points that are refined until they confirm its error."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.descent import Progress, Stage, race
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.points.chosen import USUAL_ORDER, moment_noise
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.points.loop import fit_until_confirmed
from pymor_lsmm.linear.points.point_sets import PointOptions, points_for
from pymor_lsmm.linear.problems import Problem, Solution
from pymor_lsmm.linear.request import Request, Tolerances
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.hysteretic import hysteretic
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import MOMENT_TOL
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.structured.conversions import modal_terms, padded_terms, passive_systems, port_hamiltonian_terms
from pymor_lsmm.structured.descent import Descent, descend, evaluated, is_stable
from pymor_lsmm.structured.fits import (
    Instance,
    Origin,
    StructuredFit,
    UnstableFitError,
    data_of,
    instance_of,
    step_limit,
)
from pymor_lsmm.structured.snapshots import Snapshots
from pymor_lsmm.structured.structures import affine_parts, projected_terms
from pymor_lsmm.structured.terms import Evaluator, Term, WeightedValues, first_order, thetas_of
from pymor_lsmm.structured.undamped import beside_band, lacks_damping, without_false_peaks

AGREEMENT = 1.03
"""Chosen points are accepted if the error between them is below this many times the error on them."""


class _Setup(NamedTuple):
    """The data of one round, the models that it starts from, and the rule between whose nodes it is validated."""

    data: WeightedValues
    starts: Sequence[Sequence[Term]]
    rule: Rule | None = None


class _Validated(NamedTuple):
    """A model with its `validation` on the problem `between` the nodes of `rule`. Given points have none of these."""

    descent: Descent
    validation: float | None = None
    between: Problem | None = None
    rule: Rule | None = None


class AtOneValue:
    """The :class:`Fitter` for the parameter value `mu`. It uses the points of the unstructured reductor."""

    def __init__(self, fom: StateSpaceModel, mu: Mu, options: PointOptions, pool: WorkerPool | None) -> None:
        if isinstance(fom, SecondOrderModel) and hysteretic(fom, mu) is not None:
            raise LSMMError('K is complex, and the reduced matrices are real; use LSMMReductor with a band, which '
                            'gives a real model of that response.')
        self.fom = fom
        self.mu = mu
        self.parts = affine_parts(fom, mu)
        self.points = points_for(response_of(fom, mu, pool, MOMENT_TOL), **options)
        self.is_port_hamiltonian = isinstance(fom, PHLTIModel)
        self.states_per_order = 1 if self.is_port_hamiltonian else 2

    def fit(self, order: int) -> StructuredFit:
        """The best model found of this `order`, with no false peak beyond a band."""
        if lacks_damping(self.fom, self.mu, self.points, 2 * order):
            return self._project(order)
        fit = self._optimize(order)
        return fit if self.points.band is None else self._without_false_peaks(fit)

    def largest_order(self, limit: int) -> int:
        """The highest order, up to `limit`, that the points can determine."""
        return self.points.largest_order(self.states_per_order * limit, feedthrough=False) // self.states_per_order

    def _check_order(self, order: int) -> None:
        largest = self.largest_order(order)
        if order > largest:
            advice = f'the largest order is {largest}. Lower the order or add points' if largest else 'add points'
            raise LSMMError(f'Order {order} is too large for the interpolation conditions; {advice}.')

    def forecast(self, order: int, tol: float) -> np.ndarray:
        """The expected misfit at each order from 1 to `order`: that of an unstructured model with as many states."""
        points = self.points
        if lacks_damping(self.fom, self.mu, points, USUAL_ORDER):
            points = self._points_beside_band
        points.prepare(error=tol)
        step = self.states_per_order
        return points.forecast(step * order, Tolerances(relative=tol)).errors[step::step]

    @cached_property
    def _points_beside_band(self) -> Points:
        return points_for(self.points.response, beside_band(self.points.band), self.points.weights, band=None)

    def _offset(self, problem: Problem) -> np.ndarray:
        """The part of D that the terms must fit. Port-Hamiltonian terms hold D, and second-order terms do not."""
        D = problem.response.D
        return D if self.is_port_hamiltonian else np.zeros_like(D)

    def _projected_terms(self, snapshots: Snapshots, order: int, D: np.ndarray) -> list[Term]:
        return projected_terms(self.fom, self.parts, self.mu, snapshots.vectors, order, D)

    def _project(self, order: int) -> StructuredFit:
        """The Galerkin projection of a model without damping, with its error on a line to the right of the band.

        No descent follows. With symmetric M and K, the error of its frequencies is the square of that of its modes.
        """
        instance = instance_of(self.fom, self._points_beside_band.problem, self.mu, offset=0)
        terms = self._projected_terms(instance.snapshots, order, instance.D)
        error = float(np.linalg.norm(Evaluator(terms, order, instance.data).residual(terms)))
        return StructuredFit(Descent(terms, error, converged=True), order, instance.D, [instance],
                             instance.factorizations)

    def _optimize(self, order: int) -> StructuredFit:
        """Descend from several starts. While the error between the points is clearly larger, those join the fit."""
        self._check_order(order)
        unstructured = self._unstructured_solution(order)
        problem = unstructured.problem
        offset = self._offset(problem)
        instance = instance_of(self.fom, problem, self.mu, offset)
        starts = self._starts(instance, unstructured, order)

        def fit(setup: _Setup) -> _Validated:
            return self._validate(_descend_from_best(setup.starts, order, setup.data), order, offset, setup.rule)

        def is_confirmed(last: _Validated) -> bool:
            allowed = AGREEMENT * last.descent.error + moment_noise(instance.moment_error)
            return last.validation is None or last.validation < allowed

        def refine(setup: _Setup, rounds: list[_Validated]) -> _Setup | None:
            descent, _, between, rule = rounds[-1]
            if between is None or rule is None:
                return None
            data = WeightedValues.joined([setup.data, data_of(between, self.mu, offset)])
            return _Setup(data, [descent.terms, *starts], rule.denser(1.5))

        rounds = fit_until_confirmed(_Setup(instance.data, starts), fit=fit, is_confirmed=is_confirmed, refine=refine,
                                     max_rounds=4)
        best = min(rounds, key=lambda validated: validated.validation or 0)
        return StructuredFit(best.descent, order, instance.D, [instance], instance.factorizations,
                             validation=best.validation, origin=Origin(self.points, problem, best.between))

    def _unstructured_solution(self, order: int) -> Solution:
        """The best model with as many states and no structure, apart from passivity. It gives a start."""
        request = Request(self.states_per_order * order)
        if self.is_port_hamiltonian:
            request = request._replace(limit=Limit(True, np.inf, self.points.response.D))
        # The result rests on the moments, so their warnings must reach the user. Those about a mere start must not.
        self.points.prepare(request.order)
        _ = self.points.problem
        with collected_warnings():
            return self.points.solve(request)

    def _starts(self, instance: Instance, unstructured: Solution, order: int) -> list[Sequence[Term]]:
        """The Galerkin projection, and the `unstructured` solution brought into the structure."""
        projection = self._projected_terms(instance.snapshots, order, instance.D)
        starts: list[Sequence[Term]] = [projection]
        if self.is_port_hamiltonian:
            with suppress(np.linalg.LinAlgError):
                systems = passive_systems(unstructured.model, instance.D)
                starts += [port_hamiltonian_terms(system, order) for system in systems]
            return starts
        with suppress(np.linalg.LinAlgError):
            starts.append(modal_terms(projection, unstructured.model))
        if order > 1 and not is_stable(Evaluator(projection, order, instance.data), projection):
            # The projection of unsymmetric matrices can be unstable. A padded fit of lower order is a stable start.
            lower_order = order - max(order // 4, 1)
            with suppress(LSMMError):
                lower_terms = self._optimize(lower_order).descent.terms
                starts.append(padded_terms(lower_terms, lower_order, order, np.abs(instance.data.points).max()))
        return starts

    def _validate(self, descent: Descent, order: int, offset: np.ndarray, rule: Rule | None = None) -> _Validated:
        """Measure a model between the nodes of `rule`, after that has been refined for the model's own poles."""
        terms = descent.terms
        (A,) = first_order(terms, order, thetas_of(terms, [self.mu]))
        held_out = self.points.held_out(np.linalg.eigvals(A), rule)
        if held_out is None:
            return _Validated(descent)
        evaluator = Evaluator(terms, order, data_of(held_out.problem, self.mu, offset))
        return _Validated(descent, evaluated(evaluator, terms).error, held_out.problem, held_out.rule)

    def _without_false_peaks(self, fit: StructuredFit) -> StructuredFit:
        """`fit` with more damping on the modes beyond the band whose peaks the full model lacks."""
        assert fit.origin is not None
        assert self.points.axis is not None
        problem = fit.origin.problem
        data = fit.instances[0].data
        offset = self._offset(problem)
        terms = without_false_peaks(fit.descent.terms, fit.order, data, problem.response, self.points.axis, offset)
        if terms is fit.descent.terms:
            return fit
        error = evaluated(Evaluator(terms, fit.order, data), terms).error
        damped = self._validate(fit.descent._replace(terms=terms, error=error), fit.order, offset)
        return fit._replace(descent=damped.descent, validation=damped.validation,
                            origin=fit.origin._replace(between=damped.between))


def _descend_from_best(starts: Sequence[Sequence[Term]], order: int, data: WeightedValues) -> Descent:
    """Descend a little from the two best starts, unless one is far behind, and go on from the one that gets further."""
    steps = step_limit(starts[0], order, data)

    def progress_of(descent: Descent) -> Progress[Descent]:
        return Progress(descent, cost=descent.error, steps=descent.steps)

    def advance(progress: Progress[Descent], max_steps: int) -> Progress[Descent]:
        descent = progress.point
        if descent.converged:
            return progress
        return progress_of(descend(Evaluator(descent.terms, order, data), descent, max_steps))

    competitors = [progress_of(evaluated(Evaluator(terms, order, data), terms)) for terms in starts]
    if all(competitor.cost == np.inf for competitor in competitors):
        raise UnstableFitError(f'No stable start of order {order} has this structure. If the model has no damping, add '
                               'some; else try another order, or use LSMMReductor.')
    with serial_blas():
        winner = race(competitors, Stage(partial(advance, max_steps=steps // 4), keep=2, within=100),
                      Stage(partial(advance, max_steps=steps), keep=1))
    return winner.point._replace(steps=winner.steps)
