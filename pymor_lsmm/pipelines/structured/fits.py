"""Fits structured models: at one parameter value on refined points, or over a space of parameter values."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray
from scipy.stats import qmc

from pymor_lsmm.algebra.rounding import (
    CHAINED,
)
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, check_size, collected_warnings, warn
from pymor_lsmm.fitting.linear.limits import Limit
from pymor_lsmm.fitting.linear.matching import Matching
from pymor_lsmm.fitting.structured.descent import Descent, descend, evaluated, is_stable
from pymor_lsmm.fitting.structured.starts import modal_terms, padded_terms, passive_systems, port_hamiltonian_terms
from pymor_lsmm.fitting.structured.terms import Data, Evaluator, Term, first_order
from pymor_lsmm.moments.linear.adapters import response_of
from pymor_lsmm.moments.linear.hysteretic import hysteretic
from pymor_lsmm.moments.linear.responses import MOMENT_TOL
from pymor_lsmm.moments.linear.snapshots import Snapshots, compressed, snapshots_of
from pymor_lsmm.pipelines.linear.points import ChosenPoints, points_for
from pymor_lsmm.pipelines.linear.problems import Problem, Request
from pymor_lsmm.pipelines.options import PointOptions, parse_band
from pymor_lsmm.pipelines.structured.damping import beside_band, is_undamped, without_false_peaks
from pymor_lsmm.pipelines.structured.structures import affine_parts, projected_terms
from pymor_lsmm.process import cached_property, log
from pymor_lsmm.solvers.pool import pool_map, push
from pymor_lsmm.solvers.threads import serial_blas

WORK = 3e11
"""About the most multiplications that one descent spends on its normal equations."""


class Instance(NamedTuple):
    """What is known of the model at one parameter value. The weights of `data` make its norm 1."""

    matching: Matching
    data: Data
    snapshots: Snapshots
    D: np.ndarray
    factorizations: int
    moment_error: float


class Outcome(NamedTuple):
    """A fitted model, its relative error on other points or parameter values, and what it was fitted to."""

    descent: Descent
    validation: float | None
    instances: Sequence[Instance]


def data_of(problem: Problem, mu: Mu, offset: np.ndarray | float) -> Data:
    """The moments plus `offset`. The weights make the moments' norm 1."""
    matching = problem.matching
    matching.check_plain('A structured fit')
    weights = matching.weights * np.sqrt(1 + (matching.jets.points.imag != 0))
    size = np.linalg.norm(weights[:, None, None] * matching.values)
    if not size:
        raise LSMMError('The response is constant at all points, so there is nothing to fit; check B and C.')
    return Data(matching.jets.points, matching.values + offset, weights / size, np.zeros(len(weights), dtype=int), [mu])


def instance_of(fom: StateSpaceModel, problem: Problem, mu: Mu, offset: np.ndarray | float) -> Instance:
    _, matching, response, moments = problem
    return Instance(matching, data_of(problem, mu, offset),
                snapshots_of(matching, response, moments.shared, isinstance(fom, SecondOrderModel)), response.D,
                response.factorizations, moments.error)


def _evaluator(terms: Sequence[Term], order: int, data: Data) -> tuple[Evaluator, int]:
    """The evaluator on `data`, and how many steps a descent on it may take."""
    unknowns = int(sum(term.free.sum() for term in terms))
    check_size(2 * unknowns * max(2 * data.values.size, unknowns), f'The Jacobian for order {order}', 'lower the order')
    return Evaluator(terms, order, data), int(np.clip(WORK / unknowns**2 / (2 * data.values.size + unknowns), 30, 400))


def _best(starts: Sequence[Sequence[Term]], order: int, data: Data) -> Descent:
    steps = _evaluator(starts[0], order, data)[1]

    def evaluator(terms: Sequence[Term]) -> Evaluator:
        return Evaluator(terms, order, data)

    states = sorted((evaluated(evaluator(terms), terms) for terms in starts), key=lambda state: state.error)
    if states[0].error == np.inf:
        raise LSMMError(f'No stable start of order {order} has this structure. If the model has no damping, add some; '
                        'else try another order, or use LSMMReductor.')
    with serial_blas():
        rivals = [descend(evaluator(state.terms), state, steps // 4) for state in states[:2]
                  if state.error < 100 * states[0].error]
        best = min(rivals, key=lambda state: state.error)
        return descend(evaluator(best.terms), best, 0 if best.converged else steps)


class AtOneValue:
    """Fits at the parameter value `mu`, on the points of the unstructured reductor."""

    def __init__(self, fom: StateSpaceModel, mu: Mu, options: PointOptions, pool: WorkerPool | None) -> None:
        if isinstance(fom, SecondOrderModel) and hysteretic(fom, mu) is not None:
            raise LSMMError('K is complex, and the reduced matrices are real; use LSMMReductor with a band, which '
                            'gives a real model of that response.')
        self.fom, self.mu, self.parts = fom, mu, affine_parts(fom, mu)
        self.options, self.points = options, points_for(response_of(fom, mu, pool, MOMENT_TOL), **options)

    @cached_property
    def _beside(self) -> Problem:
        generator = beside_band(parse_band(self.options['band'], 0))
        return points_for(self.points.response, generator, self.options['weights'], None).problem

    def fit(self, order: int) -> Outcome:
        points = self.points
        if isinstance(points, ChosenPoints) and is_undamped(self.fom, self.mu, points, 2 * order):
            return self._projection(order)
        outcome = self._descent(order)
        if not (isinstance(points, ChosenPoints) and points.band):
            return outcome
        (best, _, (instance,)), D = outcome, outcome.instances[0].D * isinstance(self.fom, PHLTIModel)
        terms = without_false_peaks(best.terms, order, instance.data, points.sampler().response, points.axis, D)
        if terms is best.terms:
            return outcome
        poles = np.linalg.eigvals(first_order(terms, order, Evaluator(terms, order, instance.data).thetas)[0])
        held = data_of(points.check_for(points.sampler().rule, poles)[1], self.mu, D)
        error, validation = (evaluated(Evaluator(terms, order, data), terms).error for data in (instance.data, held))
        return Outcome(best._replace(terms=terms, error=error), validation, [instance])

    def _projection(self, order: int) -> Outcome:
        """For a model without damping. Its frequencies then have twice as many right digits as its modes."""
        instance = instance_of(self.fom, self._beside, self.mu, 0)
        terms = projected_terms(self.fom, self.parts, self.mu, instance.snapshots.vectors, order, instance.D)
        error = float(np.linalg.norm(Evaluator(terms, order, instance.data).residual(terms)))
        return Outcome(Descent(terms, error, converged=True), None, [instance])

    def _descent(self, order: int) -> Outcome:
        fom, mu, points, hamiltonian = self.fom, self.mu, self.points, isinstance(self.fom, PHLTIModel)
        with collected_warnings():  # It is only a start.
            free = points.solve(Request(order, limit=Limit(True, np.inf, points.response.D)) if hamiltonian
                                else Request(2 * order))
        D = free.problem.response.D
        instance = instance_of(fom, free.problem, mu, D * hamiltonian)
        starts, data = [projected_terms(fom, self.parts, mu, instance.snapshots.vectors, order, D)], instance.data
        with suppress(np.linalg.LinAlgError):
            if hamiltonian:
                starts += [port_hamiltonian_terms(system, order) for system in passive_systems(free.model, D)]
            else:
                starts.append(modal_terms(starts[0], free.model))
        if not hamiltonian and order > 1 and not is_stable(Evaluator(starts[0], order, data), starts[0]):
            # Unsymmetric matrices have cost the start that improves with the order, so a lower order supplies one.
            with suppress(LSMMError):
                lower = order - max(order // 4, 1)
                starts.append(padded_terms(self._descent(lower).descent.terms, lower, order, np.abs(data.points).max()))
        best = _best(starts, order, data)
        if not isinstance(points, ChosenPoints):
            return Outcome(best, None, [instance])
        rule, outcomes = points.sampler().rule, []
        for attempt in range(4):
            evaluator = Evaluator(best.terms, order, data)
            rule, check = points.check_for(rule, np.linalg.eigvals(first_order(best.terms, order, evaluator.thetas)[0]))
            held = data_of(check, mu, D * hamiltonian)
            validation = evaluated(Evaluator(best.terms, order, held), best.terms).error
            outcomes.append(Outcome(best, validation, [instance]))
            if validation < 1.03 * best.error + 30 * instance.moment_error + 10 * CHAINED or attempt == 3:
                break
            data, rule = Data.joined([data, held]), rule.denser(1.5)
            best = _best([best.terms, *starts], order, data)
        return min(outcomes, key=lambda outcome: outcome.validation or 0)


def _instance_at(mu: Mu, fom: StateSpaceModel, options: PointOptions) -> Instance:
    try:
        points = points_for(response_of(fom, mu, None, MOMENT_TOL), **options)
        if isinstance(points, ChosenPoints):  # Many parameter values make up for few points at each.
            problem = points.check_for(points.sampler().rule.denser(0.3), np.zeros(0))[1]
        else:
            problem = points.problem
        instance = instance_of(fom, problem, mu, problem.response.moved)
        vectors, coordinates, omega = instance.snapshots
        return instance._replace(snapshots=Snapshots(vectors[:30].copy(), coordinates[:30], omega))
    except LSMMError as error:
        raise type(error)(f'At the parameter value {mu}: {error}') from error


class OverASpace:
    """Fits over `space`. Each parameter value counts by its relative error. Those that were solved for are kept."""

    def __init__(self, fom: StateSpaceModel, space: ParameterSpace, options: PointOptions,
                 pool: WorkerPool | None) -> None:
        self.fom, self.space, self.options, self.pool, self.parts = fom, space, options, pool, affine_parts(fom, None)
        self.dim = sum(space.parameters.values())
        self.instances: list[Instance] = []

    def values(self, count: int) -> list[Mu]:
        """The center and a Halton sequence, logarithmic on positive ranges. A tenth of it lies on each boundary."""
        shares = np.vstack([np.full(self.dim, 0.5), qmc.Halton(self.dim, seed=0).random(count - 1)])
        low, high = np.array([self.space.ranges[name] for name, size in self.space.parameters.items()
                              for _ in range(size)], dtype=float).T
        shares, ratio = (1.25 * shares - 0.125).clip(0, 1), np.where(low > 0, high / np.where(low > 0, low, 1), 1)
        return [self.space.parameters.parse(row.clip(low, high)) for row in
                np.where(low > 0, low * ratio**shares, low + shares * (high - low))]

    def _first(self, count: int) -> list[Instance]:
        if mus := self.values(count)[len(self.instances):]:
            log(f'Solving at {len(mus)} more parameter values')
            if self.pool:
                remote = push(self.pool, self.fom)
                self.instances += pool_map(self.pool, _instance_at, mus, fom=remote, options=self.options)
            else:
                self.instances += (_instance_at(mu, self.fom, self.options) for mu in mus)
        return self.instances[:count]

    def fit(self, order: int) -> Outcome:
        batch = min(4 + 2 * self.dim, 20)
        fitted, count = self._first(2 * batch), 2 * batch
        snapshots = fitted[0].snapshots.vectors.empty()
        for instance in fitted:
            snapshots.append(instance.snapshots.vectors)
            snapshots = compressed(snapshots, most=3 * order + 30)[0]
        start = projected_terms(self.fom, self.parts, fitted[0].data.mus[0], snapshots, order, fitted[0].D)
        terms: Sequence[Term] = start
        taken = 0
        for rounds in range(4):
            evaluator, steps = _evaluator(terms, order, Data.joined([instance.data for instance in fitted]))
            count += batch
            held = self._first(count)[-batch:]
            check = Evaluator(terms, order, Data.joined([instance.data for instance in held]))
            best, validation = _watched(evaluator, check, [start, terms], steps // 3)
            taken += best.steps
            if validation < 1.5 * best.error or rounds == 3:
                break
            errors = np.bincount(check.data.owner, np.linalg.norm(check.errors(best.terms), axis=(1, 2)) ** 2)
            fitted, terms = fitted + [held[k] for k in np.argsort(-errors)[:3 * batch // 4]], best.terms
        self._check_stability(best.terms, order)
        return Outcome(best._replace(steps=taken), validation, fitted)

    def _check_stability(self, terms: Sequence[Term], order: int) -> None:
        mus, dynamic = self.values(500), [term for term in terms if term.role[0] not in 'BC']
        thetas = np.column_stack([term.thetas(mus) for term in dynamic])
        growth = np.linalg.eigvals(first_order(dynamic, order, thetas)).real.max(axis=1)
        if growth.max() >= 0:
            raise LSMMError(f'The reduced model is not stable at {mus[growth.argmax()]}; try another order, or narrow '
                            'the parameter space.')
        damping = max(term.power for term in dynamic) - 1  # A skew part does no harm there.
        if not all(term.power == damping if term.kind == 'skew' else term.kind != 'symmetric' and theta.min() >= 0
                   for term, theta in zip(dynamic, thetas.T, strict=True)):
            warn(f'The terms of the model are not all definite with positive coefficients. The reduced model is stable '
                 f'at {len(mus)} sampled parameter values, and that is all that was checked.')


def _watched(evaluator: Evaluator, check: Evaluator, starts: list[Sequence[Term]], steps: int) -> tuple[Descent, float]:
    """Descend from the best start while the error on `check` falls, and return the model with the least."""
    state = min((evaluated(evaluator, terms) for terms in starts), key=lambda state: state.error)
    if state.error == np.inf:
        raise LSMMError(f'The projection of order {evaluator.order} is not stable; try another order, or reduce at '
                        'each parameter value with LSMMReductor.')
    seen = [(state, evaluated(check, state.terms).error)]
    with serial_blas():
        while state.steps < steps and not state.converged and seen[-1][1] <= 1.5 * min(error for _, error in seen):
            state = descend(evaluator, state, 11)
            seen.append((state, evaluated(check, state.terms).error))
    best, validation = min(seen, key=lambda pair: pair[1])
    return best._replace(converged=state.converged or state.steps < steps), validation


def lifting(outcome: Outcome, order: int) -> Callable[[np.ndarray], VectorArray]:
    """The linear map that takes the reduced states at the points nearest to the full ones."""
    terms, reduced = outcome.descent.terms, []
    for matching, data, (_, _, omega), *_ in outcome.instances:
        reduced.append(matching.form.assemble(Evaluator(terms, order, data).states(terms)) @ omega)
    inverse = np.split(np.linalg.pinv(np.hstack(reduced)), np.cumsum([part.shape[1] for part in reduced])[:-1])
    first, *others = (instance.snapshots.vectors.lincomb(instance.snapshots.coordinates @ part)
                      for instance, part in zip(outcome.instances, inverse, strict=True))
    return sum(others, first).lincomb
