"""Points that the package chooses.

They are the nodes of a quadrature rule, so that the index stands for an integral over a band. They are refined for each
reduced model, until the error on the nodes in between confirms the error on the fitted ones.
"""

from dataclasses import replace

import numpy as np

from pymor_lsmm.algebra.peaks import Grid, Sweep, gains
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, SAME
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.generators import SignalGenerator, jordan_form
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.points.automatic import Nodes, Sampler, sampler_for
from pymor_lsmm.linear.points.interface import ErrorForecast, HeldOut, Points, response_size
from pymor_lsmm.linear.points.loop import fit_until_confirmed
from pymor_lsmm.linear.points.weights import is_relative, weight_rule
from pymor_lsmm.linear.problems import Problem, Solution, solve_problem
from pymor_lsmm.linear.properties import POOR
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Request, Tolerances
from pymor_lsmm.linear.response.axis import Axis, NoNormError
from pymor_lsmm.linear.response.forecast import forecast
from pymor_lsmm.linear.response.goals import NEEDED, Accuracy
from pymor_lsmm.linear.response.quadrature import MAX_NODES, Rule
from pymor_lsmm.linear.response.responses import MOMENT_TOL, Response
from pymor_lsmm.solvers.parallel import serial_blas

AGREEMENT = 2e-3
"""The relative difference between misfit and validation up to which chosen points are accepted.

Large rules, which are hard to overfit, and rules that take a factorization for each point are allowed more.
"""

CONFIRMED_RISE = 2
"""A model is still near the minimum on a better surrogate if its misfit there is less than this many times as large."""

SAME_ACCURACY = 1.2
"""Two surrogates are equally good if their estimated errors differ by less than this factor."""

VISIBLE_MARGIN = 0.7
"""A pole whose decay rate is this share of the spacing of the points cannot hide a peak between them."""

USUAL_ORDER = 10
"""The order for which points are chosen if they are needed before any reduction."""

MAX_MOMENT_NOISE = 1e-4
"""The largest difference between misfit and validation that is put down to errors in the moments, without a warning."""


class ChosenPoints(Points):
    """The nodes of a quadrature rule on `band`, or on all frequencies. The surrogate and all moments are kept.

    `axis` replaces the one that follows from `band` and `weights`, if the response is only a part of the user's model.
    """

    axis: Axis

    def __init__(self, response: Response, weights: Weights, band: tuple[float, float] | None,
                 moment_tol: float | None = None, *, axis: Axis | None = None) -> None:
        weigh = weight_rule(weights)
        if weigh is None:
            raise LSMMError("Without a generator the points are not known in advance; give weights as a function of s "
                            "or as 'relative'.")
        self.response = response
        self.weights = weights
        self.band = band
        self.moment_tol = moment_tol
        self.axis = axis or Axis.of(band, weigh, response.sampling_time)
        if is_relative(weights) and self.unbounded:
            raise LSMMError("The relative error has no finite integral over all frequencies; pass band=(low, high) "
                            "with weights='relative'.")
        self._prepared: Sampler | None = None
        self._prepared_order = 0
        self._nodes_by_rule: dict[tuple[float, bytes, bool], Nodes] = {}

    def prepare(self, order: int = 0, error: float | None = None) -> bool:
        if self._prepared is None:
            order = order or USUAL_ORDER
            self._prepared = sampler_for(self.response, self.axis, Accuracy(self.moment_tol, order, error))
            self._prepared_order = order
            return True
        can_be_refined = self._prepared.projected is not None and self.moment_tol is None
        must_be_refined = can_be_refined and (order > self._prepared_order or error is not None)
        if must_be_refined:
            self._prepared = self._prepared.sharper(Accuracy(None, order, error))
            self._nodes_by_rule = {}
        self._prepared_order = max(order, self._prepared_order)
        return must_be_refined

    @property
    def _sampler(self) -> Sampler:
        """The result of :meth:`prepare`, which is run for the usual order if nobody has called it yet."""
        if self._prepared is None:
            self.prepare()
        assert self._prepared is not None
        return self._prepared

    @property
    def problem(self) -> Problem:
        return self._problem_on(self._sampler.rule)

    @property
    def known_poles(self) -> np.ndarray:
        return self._sampler.poles

    @property
    def costly(self) -> bool:
        return self._sampler.costly

    def find_unstable_pole(self) -> complex | None:
        try:
            return self._sampler.unstable_pole
        except NoNormError as error:
            if error.pole is None:
                raise
            return error.pole

    def _problem_on(self, rule: Rule, *, interleaved: bool = False) -> Problem:
        sampler = self._sampler
        key = (rule.density, rule.poles.tobytes(), interleaved)
        if key not in self._nodes_by_rule:
            self._nodes_by_rule[key] = sampler.nodes(rule, interleaved=interleaved)
        points, weights, moments = self._nodes_by_rule[key]
        if not weights.any():
            raise LSMMError('The weights are zero on the whole band; give some frequencies a positive weight.')
        generator = SignalGenerator.from_points(points)
        matching = Matching(jordan_form(generator), moments.values, weights, self.axis.time)
        return Problem(generator, matching, sampler.response, moments)

    def _resolving(self, rule: Rule, poles: np.ndarray, min_nodes: float) -> Rule:
        images = self.axis.half_plane(poles.astype(complex))
        return rule.resolving(images[images.imag >= 0], min_nodes)

    def held_out(self, poles: np.ndarray, rule: Rule | None = None) -> HeldOut:
        finer = self._resolving(rule or self._sampler.rule, poles, min_nodes=1)
        return HeldOut(finer, self._problem_on(finer, interleaved=True))

    def problem_resolving(self, poles: np.ndarray, *, density: float, min_nodes: float = 1) -> Problem:
        rule = self._resolving(self._sampler.rule.denser(density), poles, min_nodes)
        return self._problem_on(rule, interleaved=True)

    def forecast(self, order: int, tolerances: Tolerances, *, peak: bool = False, feedthrough: bool = False,
                 ) -> ErrorForecast:
        problem = self.problem
        matching = problem.matching
        by_frequency = np.argsort(np.abs(matching.conditions.sites))
        points = matching.conditions.jets.points[by_frequency]
        weights = matching.weights[by_frequency] / matching.weights.max()
        values = matching.values[by_frequency] / (np.abs(matching.values).max() or 1)
        with serial_blas():
            errors = forecast(points, weights, values, order, feedthrough=feedthrough and not self.unbounded)
        user_weights = self.axis.weigh(matching.jets.points, matching.values + problem.response.D)
        return ErrorForecast(errors.peak if peak else errors.rms, response_size(problem, user_weights, peak=peak))

    def sweep(self, problem: Problem, model: SmallModel, *, fine: bool = False, allowed_error: float = np.inf) -> Sweep:
        matching = problem.matching
        values = problem.point_values
        weights = self.axis.weigh(matching.jets.points, values + problem.response.D)
        nodes = Grid(1j * matching.conditions.sites.imag, values, weights)
        peak_on_nodes = replace(self.reference(problem), sweep=Sweep(nodes, np.zeros(len(weights)))).peak(model)
        rounding = SAME * (weights * gains(values)).max()
        return self._sampler.sweep(problem.response, nodes, problem.moments.shared, fine=fine,
                                   allowed_error=max(min(allowed_error, peak_on_nodes), rounding))

    def solve(self, request: Request) -> Solution:
        """Fit on refined points, and warn if the errors on them and between them still disagree.

        The fit is repeated on a better surrogate if the present one is too inaccurate for the misfit that was reached.
        """
        if self.band is None and not request.stable:
            raise LSMMError("Without a band, stable=False needs a state-space model and poles='optimal'; pass band= or "
                            'a generator.')

        def on_better_surrogate(request: Request, solutions: list[Solution]) -> Request | None:
            last = solutions[-1]
            errors = [solution.problem.moments.error for solution in solutions]
            has_stalled = len(errors) > 1 and SAME_ACCURACY * errors[-1] > errors[-2] and not self._sampler.coarse
            if has_stalled or not self.prepare(error=last.misfit):
                return None
            # A model that the better surrogate confirms is the start. A new search could end in a worse minimum.
            between = self.held_out(np.linalg.eigvals(last.model.F)).problem
            is_confirmed = self.reference(between).misfit(last.small_model) < CONFIRMED_RISE * last.misfit
            return request._replace(start=last.model) if is_confirmed else request

        self.prepare(request.order)
        solutions = fit_until_confirmed(request, fit=self._solve_on_refined_rule, is_confirmed=self._surrogate_suffices,
                                        refine=on_better_surrogate, max_rounds=3)
        solution = _best_on_accurate_moments(solutions)
        misfit = solution.misfit
        noise = min(1e4 * moment_noise(solution.problem.moments.error), MAX_MOMENT_NOISE)
        if _disagreement(solution) > 0.1 * misfit + noise:
            warn_of_disagreement(misfit, solution.validation or 0)
        has_optimized_stable_poles = request.stable and request.poles is None
        if has_optimized_stable_poles and misfit > POOR and self._sampler.unstable_pole is not None:
            warn('The full model is not stable, and a stable one follows it badly; pass stable=False.')
        return solution

    def _surrogate_suffices(self, solution: Solution) -> bool:
        """Whether the moments are accurate enough for the misfit, and no coarse search for poles has misled the fit."""
        misfit = solution.misfit
        is_inaccurate = solution.problem.moments.error > max(2 * NEEDED * misfit, MOMENT_TOL)
        was_misled = self._sampler.coarse and _disagreement(solution) > 0.1 * misfit
        return not was_misled and (self.costly or not is_inaccurate)

    def _solve_on_refined_rule(self, request: Request) -> Solution:
        """Fit, add nodes at the fit's own resonances, and fit again, until the nodes in between confirm its error."""
        max_rounds = 1 if self._sampler.coarse else 5

        def for_round(request: Request, number: int) -> Request:
            # If refining has not helped, poles are hiding between the points. The last round forbids that.
            return request._replace(margin=max(VISIBLE_MARGIN, request.margin)) if number == max_rounds else request

        def refine(request: Request, solutions: list[Solution]) -> Request | None:
            last = solutions[-1]
            rule = self.held_out(np.linalg.eigvals(last.model.F), last.rule).rule
            if rule is last.rule or len(solutions) > 1:
                rule = rule.denser(2)
            if len(rule) > MAX_NODES:
                return None
            misfit = last.misfit
            is_near_minimum = _disagreement(last) < 0.05 * misfit and misfit > HALF_DIGITS
            request = request._replace(rule=rule, start=last.model if is_near_minimum else None)
            return for_round(request, len(solutions) + 1)

        # Up to infinite frequency, any other D than the full model's would make the error infinite.
        first = request._replace(rule=self._first_rule(request), feedthrough=request.feedthrough and not self.unbounded)
        solutions = fit_until_confirmed(for_round(first, 1), fit=self._solve_and_validate,
                                        is_confirmed=self._rule_suffices, refine=refine, max_rounds=max_rounds)
        best = min(reversed(solutions), key=lambda solution: solution.worst_misfit)  # The latest wins a tie.
        return best._replace(steps=sum(solution.steps for solution in solutions))

    def _first_rule(self, request: Request) -> Rule:
        """A rule that resolves the full model and any prescribed poles, and has enough nodes for the order."""
        rule = self._sampler.rule
        if is_relative(self.weights):
            rule = self._sampler.resolving_weights(rule)
        if request.rule is not None and len(request.rule) > len(rule):
            rule = request.rule
        while len(rule) * min(self.response.D.shape) < 3 * request.order:  # A model could interpolate fewer nodes.
            rule = rule.denser(1.5)
        if request.poles is not None:
            rule = rule.resolving(self.axis.half_plane(request.poles))
        return rule

    def _solve_and_validate(self, request: Request) -> Solution:
        """Fit on the nodes of `request.rule`, and measure the model between them."""
        assert request.rule is not None
        solution = solve_problem(self._problem_on(request.rule), request, exclude_feedthrough=self.unbounded)
        held_out = self.held_out(np.linalg.eigvals(solution.model.F), request.rule).problem
        validation = self.reference(held_out).misfit(solution.small_model)
        return solution._replace(validation=validation, rule=request.rule, held_out=held_out)

    def _rule_suffices(self, solution: Solution) -> bool:
        """Whether the error between the nodes agrees with that on them."""
        assert solution.rule is not None
        assert solution.held_out is not None
        allowance = 1 + (len(solution.rule) / 300) ** 2
        if self.costly:
            allowance = max(allowance, 10)
        noise = min(moment_noise(solution.held_out.moments.error), HALF_DIGITS)
        return _disagreement(solution) <= AGREEMENT * allowance * solution.misfit + noise


def _best_on_accurate_moments(solutions: list[Solution]) -> Solution:
    """The last of the fits on successive surrogates, or a better one from before if refining has gained nothing."""
    last = solutions[-1]
    allowed_error = SAME_ACCURACY * last.problem.moments.error
    comparable = [solution for solution in solutions[:-1] if solution.problem.moments.error < allowed_error]
    best = min([last, *comparable], key=lambda solution: solution.worst_misfit)
    # The last response has counted all factorizations.
    return best._replace(problem=best.problem._replace(response=last.problem.response))


def _disagreement(solution: Solution) -> float:
    return abs((solution.validation or 0) - solution.misfit)


def warn_of_disagreement(misfit: float, validation: float) -> None:
    """Warn that a model has been overfitted to chosen points."""
    warn(f'The chosen points do not resolve the error: it is {misfit:.3g} on them and {validation:.3g} between them. '
         'Narrow the band, or pass a generator.')


def moment_noise(error: float) -> float:
    """The misfit that a relative `error` in the moments can cause."""
    return 10 * CHAINED + 30 * error
