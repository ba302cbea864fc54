"""One structured fit for a whole space of parameter values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.points.loop import fit_until_confirmed
from pymor_lsmm.linear.points.point_sets import PointOptions, points_for
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.axis import without_stable_option
from pymor_lsmm.linear.response.responses import MOMENT_TOL
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.process import cached_property, log
from pymor_lsmm.solvers.parallel import pool_map, push, serial_blas
from pymor_lsmm.solvers.spectrum import MAX_SPARSE_ORDER
from pymor_lsmm.structured.basis import GROWTH, Basis, extended
from pymor_lsmm.structured.descent import PATIENCE, Descent, descend, evaluated
from pymor_lsmm.structured.fits import Instance, StructuredFit, UnstableFitError, instance_of, step_limit
from pymor_lsmm.structured.snapshots import Snapshots, compressed
from pymor_lsmm.structured.structures import affine_parts, projected_model, projected_terms
from pymor_lsmm.structured.terms import Evaluator, Term, WeightedValues, first_order, thetas_of

PROJECTION_SHARE = 0.1
"""The error that the projection may have at its worst points, as a share of the r.m.s. error of the fit."""

POINT_DENSITY = 0.3
"""The density of chosen points, relative to the usual one. Many parameter values make up for few points at each."""

SNAPSHOTS_PER_VALUE = 30

AGREEMENT = 1.5
"""The parameter values suffice if the error at other values is below this many times the error at them."""

STABILITY_SAMPLES = 500


class _Center(NamedTuple):
    """The points and the weights at the center of the parameter space, and the factorizations that they took."""

    points: np.ndarray
    weights: np.ndarray
    factorizations: int


class _Setup(NamedTuple):
    """The instances that one round fits, the model that it goes on from, and how many instances have been used."""

    fitted: list[Instance]
    terms: Sequence[Term]
    used: int


class OverASpace:
    """The :class:`Fitter` for all parameter values in a `box`. Each value counts by its relative error.

    Attributes
    ----------
    model
        What is solved at each parameter value: `fom`, or for a large one its projection on `basis`.
    uses_projection
        Whether a projection is still thought to pay.
    instances
        The solves of `model` so far, at the first values of the box's fixed sequence.
    """

    def __init__(self, fom: StateSpaceModel, box: Box, options: PointOptions, pool: WorkerPool | None) -> None:
        self.fom = fom
        self.box = box
        self.options = options
        self.pool = pool
        self.parts = affine_parts(fom, None)
        self.model = fom
        self.basis = Basis()
        self.uses_projection = fom.order > MAX_SPARSE_ORDER
        self.instances: list[Instance] = []

    def largest_order(self, limit: int) -> int:
        """`limit` itself, as further parameter values bring further conditions."""
        return limit

    def forecast(self, order: int, tol: float) -> np.ndarray:
        """A guess of the misfit at each order from 1 to `order`, which is the same for every model.

        It sets the first order that a search tries, and the first tolerance of the projection.
        """
        return 0.6 / np.arange(1.0, order + 1) ** 2.5

    def fit(self, order: int) -> StructuredFit:
        """Fit a model of this `order` over the box. A large model is replaced by its projection, if that is accurate.

        The projection is refined, and the fit repeated, until its error is well below that of the fit. If it gets too
        large or its fit fails, this fit and all later ones take the full model.
        """
        tolerance = PROJECTION_SHARE * self.forecast(order, tol=0)[-1]
        while self.uses_projection:
            self._refine_projection(max(tolerance, MOMENT_TOL), order)
            if not self.uses_projection:
                break
            try:
                fit = self._fit_model(order)
            except LSMMError:  # The projection of a stable model need not be stable.
                self._give_up_projection()
                break
            tolerance = PROJECTION_SHARE * (fit.validation or 0)
            if self.basis.error <= max(3 * tolerance, MOMENT_TOL):
                return fit._replace(basis=self._basis_vectors, basis_error=self.basis.error)
        return self._fit_model(order)

    def _refine_projection(self, tolerance: float, order: int) -> None:
        """Make `model` accurate to `tolerance`, or give up the projection if that would take too large a basis."""
        if self.basis.error <= tolerance and self.basis.size >= 2 * order:
            return
        center = self._center
        done = self.basis.factorizations
        basis = self.basis._replace(factorizations=max(done, center.factorizations))
        mus = self.box.spread(done + 2 * MAX_SPARSE_ORDER // GROWTH, seed=1)[done:]
        with serial_blas():
            self.basis = extended(basis, self.fom, mus, center.points, center.weights, tolerance, min_vectors=2 * order)
        if self.basis.error <= tolerance and self.basis.size >= order:
            self.model = projected_model(self.fom, self.parts, self._basis_vectors)
            self.instances = []
        else:
            self._give_up_projection()

    def _give_up_projection(self) -> None:
        self.uses_projection = False
        self.model = self.fom
        self.instances = []

    @cached_property
    def _center(self) -> _Center:
        problem = _problem_at(self.box.spread(1)[0], self.fom, self.options)
        problem.matching.check_plain('A structured fit')
        return _Center(problem.matching.jets.points, problem.matching.weights, problem.response.factorizations)

    @property
    def _basis_vectors(self) -> VectorArray:
        """The basis, in the space of the full model."""
        V, space = self.basis.V, self.fom.solution_space
        assert V is not None
        return V if V in space else space.from_numpy(V.to_numpy())

    def _solve_first_values(self, count: int) -> list[Instance]:
        """The instances at the first `count` values of the box's fixed sequence. Each is solved for only once."""
        mus = self.box.spread(count)[len(self.instances):]
        if mus:
            log(f'Solving at {len(mus)} more parameter values')
            if self.pool:
                remote_model = push(self.pool, self.model)
                self.instances += pool_map(self.pool, _instance_at, mus, fom=remote_model, options=self.options)
            else:
                self.instances += (_instance_at(mu, self.model, self.options) for mu in mus)
        return self.instances[:count]

    def _fit_model(self, order: int) -> StructuredFit:
        """Fit `model` at some parameter values, validate at fresh ones, and add the worst of those if need be."""
        batch = min(4 + 2 * len(self.box.low), 20)
        first_instances = self._solve_first_values(2 * batch)
        projection = self._galerkin_start(first_instances, order)

        def fit(setup: _Setup) -> StructuredFit:
            data = _joined_data(setup.fitted)
            steps = step_limit(setup.terms, order, data) // 3
            held_out = self._solve_first_values(setup.used + batch)[-batch:]
            descent, validation = _descend_with_early_stop(Evaluator(setup.terms, order, data),
                                                           Evaluator(setup.terms, order, _joined_data(held_out)),
                                                           [projection, setup.terms], steps)
            return StructuredFit(descent, order, self.fom.D, setup.fitted, self._count_factorizations(),
                                 validation=validation, held_out=held_out)

        def is_confirmed(last: StructuredFit) -> bool:
            return (last.validation or 0) < AGREEMENT * last.descent.error

        def add_worst_values(setup: _Setup, fits: list[StructuredFit]) -> _Setup:
            terms, held_out = fits[-1].descent.terms, fits[-1].held_out
            data = _joined_data(held_out)
            point_errors = np.linalg.norm(Evaluator(terms, order, data).errors(terms), axis=(1, 2))
            worst_first = np.argsort(-np.bincount(data.owner, point_errors**2))
            added = [held_out[index] for index in worst_first[:3 * batch // 4]]
            return _Setup(setup.fitted + added, terms, setup.used + batch)

        fits = fit_until_confirmed(_Setup(first_instances, projection, used=2 * batch), fit=fit,
                                   is_confirmed=is_confirmed, refine=add_worst_values, max_rounds=4)
        last = fits[-1]
        _check_stability(last.descent.terms, order, self.box)
        return last._replace(descent=last.descent._replace(steps=sum(fit.descent.steps for fit in fits)))

    def _galerkin_start(self, instances: list[Instance], order: int) -> list[Term]:
        """The projection of `model` on the principal vectors of the snapshots of all `instances`."""
        snapshots = instances[0].snapshots.vectors.empty()
        for instance in instances:
            snapshots.append(instance.snapshots.vectors)
            snapshots, _ = compressed(snapshots, max_vectors=3 * order + SNAPSHOTS_PER_VALUE)
        parts = affine_parts(self.model, None)
        return projected_terms(self.model, parts, instances[0].mu, snapshots, order, instances[0].D)

    def _count_factorizations(self) -> int:
        """Those of the full model. The solves of a projection do not count."""
        if self.model is not self.fom:
            return self.basis.factorizations
        return self.basis.factorizations + sum(instance.factorizations for instance in self.instances)


def _problem_at(mu: Mu, fom: StateSpaceModel, options: PointOptions) -> Problem:
    try:
        with without_stable_option():
            points = points_for(response_of(fom, mu, tolerance=MOMENT_TOL), **options)
            return points.problem_resolving(np.zeros(0), density=POINT_DENSITY)
    except LSMMError as error:
        raise LSMMError(f'At the parameter value {mu}: {error}') from error


def _instance_at(mu: Mu, fom: StateSpaceModel, options: PointOptions) -> Instance:
    """The instance at `mu`, with only its leading snapshots. Its data include any part of D that `fom.D` lacks."""
    problem = _problem_at(mu, fom, options)
    instance = instance_of(fom, problem, mu, offset=problem.response.moved)
    vectors, coordinates, omega = instance.snapshots
    leading = Snapshots(vectors[:SNAPSHOTS_PER_VALUE].copy(), coordinates[:SNAPSHOTS_PER_VALUE], omega)
    return instance._replace(snapshots=leading)


def _joined_data(instances: Sequence[Instance]) -> WeightedValues:
    return WeightedValues.joined([instance.data for instance in instances])


def _descend_with_early_stop(fitted: Evaluator, held_out: Evaluator, starts: list[Sequence[Term]], max_steps: int,
                             ) -> tuple[Descent, float]:
    """Descend from the best start while the error on `held_out` falls. Return the best iterate, and that error.

    The error is measured after just enough steps for the descent to tell whether it has converged.
    """
    state = min((evaluated(fitted, terms) for terms in starts), key=lambda state: state.error)
    if state.error == np.inf:
        raise UnstableFitError(f'The projection of order {fitted.order} is not stable; try another order, or reduce at '
                               'each parameter value with LSMMReductor.')
    iterates = [state]
    validations = [evaluated(held_out, state.terms).error]
    with serial_blas():
        while state.steps < max_steps and not state.converged:
            state = descend(fitted, state, PATIENCE + 1)
            iterates.append(state)
            validations.append(evaluated(held_out, state.terms).error)
            has_risen = validations[-1] > 1.5 * min(validations)
            has_stalled = min(validations[-3:]) > 0.97 * min(validations[:-3], default=np.inf)
            if has_risen or has_stalled:
                break
    best = int(np.argmin(validations))
    return iterates[best]._replace(converged=state.converged or state.steps < max_steps), validations[best]


def _check_stability(terms: Sequence[Term], order: int, box: Box) -> None:
    """Refuse a model that is unstable at a sampled parameter value. Warn if its structure does not prove stability."""
    mus = box.spread(STABILITY_SAMPLES)
    dynamic_terms = [term for term in terms if term.dynamic]
    thetas = thetas_of(dynamic_terms, mus)
    growth_rates = np.linalg.eigvals(first_order(dynamic_terms, order, thetas)).real.max(axis=1)
    if growth_rates.max() >= 0:
        raise UnstableFitError(f'The reduced model is not stable at {mus[growth_rates.argmax()]}; try another order, '
                               'or narrow the parameter space.')
    damping_power = max(term.power for term in dynamic_terms) - 1

    def preserves_stability(term: Term, coefficients: np.ndarray) -> bool:
        if term.kind == 'skew':  # In the damping, a skew part neither adds nor removes energy.
            return term.power == damping_power
        return term.kind != 'symmetric' and coefficients.min() >= 0

    if not all(map(preserves_stability, dynamic_terms, thetas.T)):
        warn('The terms of the model are not all definite with positive coefficients. The reduced model is stable at '
             f'{len(mus)} sampled parameter values, and that is all that was checked.')
