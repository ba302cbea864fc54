"""The structured fit at one parameter value, on points that are refined until they confirm its error."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.orders import Tolerances
from pymor_lsmm.linear.points.options import PointOptions, parse_band
from pymor_lsmm.linear.points.point_sets import USUAL_ORDER, ChosenPoints, GivenPoints, moment_noise, points_for
from pymor_lsmm.linear.problems import Problem, Request
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.hysteretic import hysteretic
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import MOMENT_TOL
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.threads import serial_blas
from pymor_lsmm.structured.descent import Descent, descend, evaluated, is_stable
from pymor_lsmm.structured.fits import Outcome, UnstableFitError, data_of, instance_of, step_limit
from pymor_lsmm.structured.starts import modal_terms, padded_terms, passive_systems, port_hamiltonian_terms
from pymor_lsmm.structured.structures import affine_parts, projected_terms
from pymor_lsmm.structured.terms import Data, Evaluator, Term, first_order, thetas_of
from pymor_lsmm.structured.undamped import beside_band, is_undamped, without_false_peaks


def _descend_from_best(starts: Sequence[Sequence[Term]], order: int, data: Data) -> Descent:
    """Descend a little from the two best starts, unless one is far behind, and go on from the one that gets further."""
    steps = step_limit(starts[0], order, data)

    def evaluator(terms: Sequence[Term]) -> Evaluator:
        return Evaluator(terms, order, data)

    states = sorted((evaluated(evaluator(terms), terms) for terms in starts), key=lambda state: state.error)
    if states[0].error == np.inf:
        raise UnstableFitError(f'No stable start of order {order} has this structure. If the model has no damping, add '
                               'some; else try another order, or use LSMMReductor.')
    with serial_blas():
        rivals = [descend(evaluator(state.terms), state, steps // 4) for state in states[:2]
                  if state.error <= 100 * states[0].error]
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
    def _points_beside_band(self) -> GivenPoints | ChosenPoints:
        generator = beside_band(parse_band(self.options['band'], 0))
        return points_for(self.points.response, generator, self.options['weights'], None)

    def foreseen(self, order: int, tol: float) -> np.ndarray:
        """About the misfit at each order from 1 to `order`."""
        points, states = self.points, 1 + isinstance(self.fom, SecondOrderModel)
        if isinstance(points, ChosenPoints) and is_undamped(self.fom, self.mu, points, USUAL_ORDER):
            points = self._points_beside_band
        return points.foreseen(states * order, False, False, Tolerances(tol))[0][states::states]

    def fit(self, order: int) -> Outcome:
        """The best model found of this `order`, with no false peak beyond a band."""
        points = self.points
        if isinstance(points, ChosenPoints) and is_undamped(self.fom, self.mu, points, 2 * order):
            return self._projection(order)
        outcome = self._descent(order)
        if not (isinstance(points, ChosenPoints) and points.band):
            return outcome
        best, (instance,) = outcome.descent, outcome.instances
        D = instance.D * isinstance(self.fom, PHLTIModel)
        terms = without_false_peaks(best.terms, order, instance.data, points.sampler().response, points.axis, D)
        if terms is best.terms:
            return outcome
        _, check, validation = self._validated(points, points.sampler().rule, terms, order, D)
        error = evaluated(Evaluator(terms, order, instance.data), terms).error
        return outcome._replace(descent=best._replace(terms=terms, error=error), validation=validation,
                                problems=outcome.problems and (outcome.problems[0], check))

    def _validated(self, points: ChosenPoints, rule: Rule, terms: Sequence[Term], order: int, offset: np.ndarray,
                   ) -> tuple[Rule, Problem, float]:
        """`rule` refined for the poles of `terms`, the problem between its nodes, and the relative error there."""
        thetas = thetas_of(terms, [self.mu])
        rule, check = points.validation_problem(rule, np.linalg.eigvals(first_order(terms, order, thetas)[0]))
        return rule, check, evaluated(Evaluator(terms, order, data_of(check, self.mu, offset)), terms).error

    def _projection(self, order: int) -> Outcome:
        """The Galerkin projection of a model without damping, with its error on a line to the right of the band.

        No descent follows. With symmetric M and K, the error of its frequencies is the square of that of its modes.
        """
        instance = instance_of(self.fom, self._points_beside_band.problem, self.mu, 0)
        terms = projected_terms(self.fom, self.parts, self.mu, instance.snapshots.vectors, order, instance.D)
        error = float(np.linalg.norm(Evaluator(terms, order, instance.data).residual(terms)))
        return Outcome(Descent(terms, error, converged=True), None, [instance])

    def _descent(self, order: int) -> Outcome:
        """Descend from a Galerkin projection and from the unstructured optimum, and validate between chosen points.

        While the error there is well above the fitted one, those points join the fit.
        """
        fom, mu, points, hamiltonian = self.fom, self.mu, self.points, isinstance(self.fom, PHLTIModel)
        with collected_warnings():  # It is only a start.
            plain = points.solve(Request(order, limit=Limit(True, np.inf, points.response.D)) if hamiltonian
                                 else Request(2 * order))
        D = plain.problem.response.D
        # Port-Hamiltonian terms hold D, so their data include it. Second-order terms do not.
        instance = instance_of(fom, plain.problem, mu, D * hamiltonian)
        starts, data = [projected_terms(fom, self.parts, mu, instance.snapshots.vectors, order, D)], instance.data
        with suppress(np.linalg.LinAlgError):
            if hamiltonian:
                starts += [port_hamiltonian_terms(system, order) for system in passive_systems(plain.model, D)]
            else:
                starts.append(modal_terms(starts[0], plain.model))
        if not hamiltonian and order > 1 and not is_stable(Evaluator(starts[0], order, data), starts[0]):
            # The projection of unsymmetric matrices can be unstable. A padded fit of lower order is a stable start.
            with suppress(LSMMError):
                lower = order - max(order // 4, 1)
                starts.append(padded_terms(self._descent(lower).descent.terms, lower, order, np.abs(data.points).max()))
        best = _descend_from_best(starts, order, data)
        if not isinstance(points, ChosenPoints):
            return Outcome(best, None, [instance], problems=(plain.problem, None))
        rule, outcomes = points.sampler().rule, []
        for attempt in range(4):
            rule, check, validation = self._validated(points, rule, best.terms, order, D * hamiltonian)
            outcomes.append(Outcome(best, validation, [instance], problems=(plain.problem, check)))
            if validation < 1.03 * best.error + moment_noise(instance.moment_error) or attempt == 3:
                break
            data, rule = Data.joined([data, data_of(check, mu, D * hamiltonian)]), rule.denser(1.5)
            best = _descend_from_best([best.terms, *starts], order, data)
        return min(outcomes, key=lambda outcome: outcome.validation or 0)
