"""One structured fit for a whole space of parameter values."""

from collections.abc import Sequence

import numpy as np
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.points.options import PointOptions
from pymor_lsmm.linear.points.point_sets import ChosenPoints, points_for
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.modal import MAX_SPARSE_ORDER
from pymor_lsmm.linear.response.responses import MOMENT_TOL
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.process import cached_property, log
from pymor_lsmm.solvers.pool import pool_map, push
from pymor_lsmm.solvers.threads import serial_blas
from pymor_lsmm.structured.basis import GROWTH, Basis, extended
from pymor_lsmm.structured.descent import Descent, descend, evaluated
from pymor_lsmm.structured.fits import Instance, Outcome, UnstableFitError, instance_of, step_limit
from pymor_lsmm.structured.snapshots import Snapshots, compressed
from pymor_lsmm.structured.structures import affine_parts, projected_model, projected_terms
from pymor_lsmm.structured.terms import Data, Evaluator, Term, first_order, thetas_of

SURROGATE_SHARE = 0.1
"""The error of the projection at its worst points, as a share of the fit's r.m.s. error."""


def _problem_at(mu: Mu, fom: StateSpaceModel, options: PointOptions) -> Problem:
    try:
        points = points_for(response_of(fom, mu, None, MOMENT_TOL), **options)
        if isinstance(points, ChosenPoints):  # Many parameter values make up for few points at each.
            return points.validation_problem(points.sampler().rule.denser(0.3), np.zeros(0))[1]
        return points.problem
    except LSMMError as error:
        raise type(error)(f'At the parameter value {mu}: {error}') from error


def _instance_at(mu: Mu, fom: StateSpaceModel, options: PointOptions) -> Instance:
    """The instance at `mu`, with only its leading snapshots. Its data include any part of D that `fom.D` lacks."""
    instance = instance_of(fom, problem := _problem_at(mu, fom, options), mu, problem.response.moved)
    vectors, coordinates, omega = instance.snapshots
    return instance._replace(snapshots=Snapshots(vectors[:30].copy(), coordinates[:30], omega))


class OverASpace:
    """Fits over a `box`. Each parameter value counts by its relative error. Those that were solved for are kept.

    A large model is first projected on one basis for all values. That `model` then stands for it.
    """

    def __init__(self, fom: StateSpaceModel, box: Box, options: PointOptions, pool: WorkerPool | None) -> None:
        self.fom, self.box, self.options, self.pool, self.parts = fom, box, options, pool, affine_parts(fom, None)
        self.dim, self.model, self.basis = len(box.low), fom, Basis()
        self.uses_projection = fom.order > MAX_SPARSE_ORDER
        self.instances: list[Instance] = []

    @property
    def factorizations(self) -> int:
        """Those of the full model."""
        own = sum(instance.factorizations for instance in self.instances) if self.model is self.fom else 0
        return own + self.basis.factorizations

    def _project(self, tolerance: float, order: int) -> None:
        """Make `model` accurate to `tolerance`. It stays the full model if that would take too large a basis."""
        if self.basis.error <= tolerance and len(self.basis.V or ()) >= 2 * order:
            return
        (points, weights, count), done = self._center, self.basis.factorizations
        basis = self.basis._replace(factorizations=max(done, count))
        mus = self.box.spread(done + 2 * MAX_SPARSE_ORDER // GROWTH, seed=1)[done:]
        with serial_blas():
            self.basis = extended(basis, self.fom, mus, points, weights, tolerance, 2 * order)
        self.uses_projection = self.basis.error <= tolerance and len(self.basis.V or ()) >= order
        self.model = projected_model(self.fom, self.parts, self.vectors) if self.uses_projection else self.fom
        self.instances = []

    @cached_property
    def _center(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The points and the weights at the center of the space, and the factorizations that they took."""
        _, matching, response, _ = _problem_at(self.box.spread(1)[0], self.fom, self.options)
        matching.check_plain('A structured fit')
        return matching.jets.points, matching.weights, response.factorizations

    @property
    def vectors(self) -> VectorArray:
        """The basis, in the space of the full model."""
        V, space = self.basis.V, self.fom.solution_space
        assert V is not None
        return V if V in space else space.from_numpy(V.to_numpy())

    def _first_instances(self, count: int) -> list[Instance]:
        """The instances at the first `count` values of the box's fixed sequence. They are solved for only once."""
        if mus := self.box.spread(count)[len(self.instances):]:
            log(f'Solving at {len(mus)} more parameter values')
            if self.pool:
                remote = push(self.pool, self.model)
                self.instances += pool_map(self.pool, _instance_at, mus, fom=remote, options=self.options)
            else:
                self.instances += (_instance_at(mu, self.model, self.options) for mu in mus)
        return self.instances[:count]

    def foreseen(self, order: int, tol: float) -> np.ndarray:
        """A guess of the misfit at each order from 1 to `order`, the same for every model.

        It sets the first order that a search tries, and the first tolerance of the projection.
        """
        return 0.6 / np.arange(1.0, order + 1) ** 2.5

    def fit(self, order: int) -> Outcome:
        """Fit a model of this `order` over the box. A large model is replaced by its projection, if that is accurate.

        The projection is refined, and the fit repeated, until its error is well below the fit's. If it gets too large
        or its fit fails, this fit and all later ones take the full model.
        """
        tolerance = SURROGATE_SHARE * self.foreseen(order, 0)[-1]
        while self.uses_projection:
            self._project(max(tolerance, MOMENT_TOL), order)
            if not self.uses_projection:
                break
            try:
                outcome = self._fit(order)
            except LSMMError:  # The projection of a stable model need not be stable.
                self.uses_projection, self.model, self.instances = False, self.fom, []
                break
            tolerance = SURROGATE_SHARE * (outcome.validation or 0)
            if self.basis.error <= max(3 * tolerance, MOMENT_TOL):
                return outcome._replace(basis=self.vectors, moment_error=self.basis.error)
        return self._fit(order)

    def _fit(self, order: int) -> Outcome:
        """Fit at some parameter values, and add the worst of the others while they validate badly."""
        batch = min(4 + 2 * self.dim, 20)
        fitted, count = self._first_instances(2 * batch), 2 * batch
        snapshots = fitted[0].snapshots.vectors.empty()
        for instance in fitted:
            snapshots.append(instance.snapshots.vectors)
            snapshots = compressed(snapshots, most=3 * order + 30)[0]
        start = projected_terms(self.model, affine_parts(self.model, None), fitted[0].data.mus[0], snapshots, order,
                                fitted[0].D)
        terms: Sequence[Term] = start
        taken = 0
        for rounds in range(4):
            data = Data.joined([instance.data for instance in fitted])
            evaluator, steps = Evaluator(terms, order, data), step_limit(terms, order, data)
            count += batch
            held = self._first_instances(count)[-batch:]
            check = Evaluator(terms, order, Data.joined([instance.data for instance in held]))
            best, validation = _descend_with_early_stop(evaluator, check, [start, terms], steps // 3)
            taken += best.steps
            if validation < 1.5 * best.error or rounds == 3:
                break
            errors = np.bincount(check.data.owner, np.linalg.norm(check.errors(best.terms), axis=(1, 2)) ** 2)
            fitted, terms = fitted + [held[k] for k in np.argsort(-errors)[:3 * batch // 4]], best.terms
        self._check_stability(best.terms, order)
        return Outcome(best._replace(steps=taken), validation, fitted, held)

    def _check_stability(self, terms: Sequence[Term], order: int) -> None:
        mus, dynamic = self.box.spread(500), [term for term in terms if term.dynamic]
        thetas = thetas_of(dynamic, mus)
        growth = np.linalg.eigvals(first_order(dynamic, order, thetas)).real.max(axis=1)
        if growth.max() >= 0:
            raise UnstableFitError(f'The reduced model is not stable at {mus[growth.argmax()]}; try another order, or '
                                   'narrow the parameter space.')
        damping = max(term.power for term in dynamic) - 1  # A skew part does no harm there.
        if not all(term.power == damping if term.kind == 'skew' else term.kind != 'symmetric' and theta.min() >= 0
                   for term, theta in zip(dynamic, thetas.T, strict=True)):
            warn(f'The terms of the model are not all definite with positive coefficients. The reduced model is stable '
                 f'at {len(mus)} sampled parameter values, and that is all that was checked.')


def _descend_with_early_stop(evaluator: Evaluator, check: Evaluator, starts: list[Sequence[Term]], steps: int,
                             ) -> tuple[Descent, float]:
    """Descend from the best start while the error on `check` falls. Return the iterate with the least, and that error.

    It is measured every 11 steps, which are enough for `descend` to tell whether it has converged.
    """
    state = min((evaluated(evaluator, terms) for terms in starts), key=lambda state: state.error)
    if state.error == np.inf:
        raise UnstableFitError(f'The projection of order {evaluator.order} is not stable; try another order, or reduce '
                               'at each parameter value with LSMMReductor.')
    seen = [(state, evaluated(check, state.terms).error)]
    with serial_blas():
        while state.steps < steps and not state.converged:
            state = descend(evaluator, state, 11)
            seen.append((state, evaluated(check, state.terms).error))
            errors = [error for _, error in seen]
            if errors[-1] > 1.5 * min(errors) or min(errors[-3:]) > 0.97 * min(errors[:-3], default=np.inf):
                break
    best, validation = min(seen, key=lambda pair: pair[1])
    return best._replace(converged=state.converged or state.steps < steps), validation
