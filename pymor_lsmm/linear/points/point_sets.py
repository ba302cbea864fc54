"""The points of the matching problems: the user's, or chosen ones that are refined until they confirm the error."""


from dataclasses import replace

import numpy as np

from pymor_lsmm.algebra.peaks import gains
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, SQRT_TINY
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, finite_array, format_point, warn
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.fit.peaks import values_of
from pymor_lsmm.linear.orders import Tolerances
from pymor_lsmm.linear.points.automatic import Nodes, Sampler, sampler_for
from pymor_lsmm.linear.points.options import parse_band, parse_generator, weight_array, weight_rule
from pymor_lsmm.linear.problems import Problem, Request, Solution, relative_misfit, solve_problem
from pymor_lsmm.linear.properties import POOR
from pymor_lsmm.linear.response.axis import Axis, NoNormError
from pymor_lsmm.linear.response.forecast import fitted_forecast, forecast
from pymor_lsmm.linear.response.goals import NEEDED, Accuracy
from pymor_lsmm.linear.response.quadrature import MAX_NODES, Rule
from pymor_lsmm.linear.response.responses import MOMENT_TOL, Response, unit_weights
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.threads import serial_blas

AGREEMENT = 2e-3
"""How well the index must agree with the error on the interleaved rule before chosen points are accepted.

Large rules, which are hard to overfit, and rules with a factorization for each point get more room.
"""

IN_SIGHT = 0.7
"""A pole that keeps this part of the spacing from the axis cannot hide between the points."""

USUAL_ORDER = 10
"""The order for which points are chosen if they are needed before any reduction."""

MAX_MOMENT_NOISE = 1e-4
"""The largest disagreement that is put down to errors in the moments, and gets no warning."""


class GivenPoints:
    """The points are the generator's, or those of the samples."""

    unbounded = False

    def __init__(self, response: Response, generator: SignalGenerator | None, weights: Weights,
                 band: tuple[float, float] | None) -> None:
        self.response, self.weigh = response, weight_rule(weights)
        self.relative = isinstance(weights, str)
        if generator is None and response.samples is not None:
            inside = np.ones(len(response.samples), dtype=bool)
            if band is not None:
                time = response.sampling_time
                frequencies = np.abs(np.angle(response.samples) / time if time else response.samples.imag)
                inside = (frequencies >= band[0] * (1 - CHAINED)) & (frequencies <= band[1] * (1 + CHAINED))
                if not inside.any():
                    raise LSMMError(f'No sample lies in the band {band}; they range from {frequencies.min():g} to '
                                    f'{frequencies.max():g} rad/s.')
                if not self.weigh and (listed := finite_array(weights, 'weights', real=False)).shape == inside.shape:
                    weights = listed[inside]
            generator = SignalGenerator.from_points(response.samples[inside])
        elif band is not None:
            raise LSMMError('A generator fixes the points, and a band has them chosen; pass only one of the two.')
        self.generator = parse_generator(generator, response.sampling_time)
        self.generator._form.for_inputs(response.D.shape[1])
        self.weights = weight_array(weights, self.generator) if self.weigh is None else None

    @cached_property
    def problem(self) -> Problem:
        form, response, weights = self.generator._form, self.response, self.weights
        points = form.jets.points
        if weights is None:
            weigh = self.weigh or unit_weights
        else:
            sizes = dict(zip(points, weights if weights.ndim == 1 else np.ones(len(points)), strict=True))

            def weigh(at: np.ndarray, values: np.ndarray) -> np.ndarray:
                return np.array([sizes[s] for s in at])

        response = response.prepared(points[form.jets.orders == 0], weigh)
        moments = response.moments(form.jets, weigh)
        values = moments.values
        if weights is None:
            weights = weigh(points, values[form.jets.heads] + response.D)
            if self.relative and weights.max() >= 0.1 / SQRT_TINY:
                raise LSMMError(f"The response is zero at the point {format_point(points[weights.argmax()])}, so "
                                "weights='relative' is undefined there; drop that point, or give the weights.")
        if not weights.any():
            raise LSMMError('All weights are zero; give some points a positive weight.')
        return Problem(self.generator, Matching(form, values, weights, response.sampling_time > 0), response, moments)

    def solve(self, request: Request) -> Solution:
        return solve_problem(self.problem, request)

    def foreseen(self, order: int, peak: bool, feedthrough: bool, tolerances: Tolerances) -> tuple[np.ndarray, float]:
        """Estimates of the relative error at the orders 0 to `order`, and the size of the response in that norm."""
        conditions = self.problem.matching.conditions
        size = _size(self.problem, self.problem.matching.given_weights, peak)
        conditions = replace(conditions, values=conditions.values / (np.abs(conditions.values).max() or 1),
                             feedthrough=feedthrough)
        with serial_blas():
            return fitted_forecast(conditions, order, tolerances.relative_to(size), peak), size


class ChosenPoints:
    """The points are quadrature nodes, refined for each reduced model until an independent rule confirms its error."""

    def __init__(self, response: Response, weights: Weights, band: tuple[float, float] | None,
                 tolerance: float | None = None) -> None:
        if (weigh := weight_rule(weights)) is None:
            raise LSMMError("Without a generator the points are not known in advance; give weights as a function of s "
                            "or as 'relative'.")
        self.unbounded = not response.sampling_time and (band is None or band[1] == np.inf)
        if isinstance(weights, str) and self.unbounded:
            raise LSMMError("The relative error has no finite integral over all frequencies; pass band=(low, high) "
                            "with weights='relative'.")
        self.response, self.band, self.weighted, self.tolerance = response, band, weights is not None, tolerance
        self.relative = isinstance(weights, str)
        self.axis = Axis.of(band, weigh, response.sampling_time)
        self._sampler: Sampler | None = None
        self._order = 0
        self._nodes: dict[tuple[float, bytes, bool], Nodes] = {}

    def sampler(self, order: int | None = None, error: float | None = None) -> Sampler:
        """The sampler so far, made accurate enough for a reduced model of this `order`, or with this `error`."""
        if self._sampler is None:
            order = order or USUAL_ORDER
            self._sampler = sampler_for(self.response, self.axis, Accuracy(self.tolerance, order, error))
        elif self._sampler.projected and self.tolerance is None and ((order or 0) > self._order or error is not None):
            self._sampler, self._nodes = self._sampler.sharper(Accuracy(None, order or 0, error)), {}
        self._order = max(order or 0, self._order)
        return self._sampler

    def unstable_pole(self) -> complex | None:
        """A pole that is not stable, if the sampler meets one."""
        try:
            return self.sampler().unstable_pole
        except NoNormError as error:
            if error.pole is None:
                raise
            return error.pole

    @property
    def problem(self) -> Problem:
        return self._problem(self.sampler().rule)

    def _problem(self, rule: Rule, *, interleaved: bool = False) -> Problem:
        sampler, nodes = self.sampler(), self._nodes
        key = rule.density, rule.poles.tobytes(), interleaved
        if key not in nodes:
            nodes[key] = sampler.nodes(rule, interleaved=interleaved)
        points, weights, moments = nodes[key]
        if not weights.any():
            raise LSMMError('The weights are zero on the whole band; give some frequencies a positive weight.')
        generator = SignalGenerator.from_points(points)
        return Problem(generator, Matching(generator._form, moments.values, weights, self.axis.discrete),
                       sampler.response, moments)

    def validation_problem(self, rule: Rule, poles: np.ndarray, least: float = 1) -> tuple[Rule, Problem]:
        """`rule` refined to resolve the `poles` of a reduced model, and the problem on the nodes between its own.

        `least` is as for `Rule.resolving`. If no node is added, `rule` itself is returned.
        """
        poles = self.axis.half_plane(poles.astype(complex))
        finer = rule.resolving(poles[poles.imag >= 0], least)
        return finer, self._problem(finer, interleaved=True)

    def foreseen(self, order: int, peak: bool, feedthrough: bool, tolerances: Tolerances) -> tuple[np.ndarray, float]:
        """As for given points. A surrogate is first made accurate enough for a relative tolerance."""
        _, matching, response, _ = problem = self._problem(self.sampler(error=tolerances.relative).rule)
        points, values = matching.conditions.jets.points, matching.values
        rising = np.argsort(np.abs(matching.conditions.sites))
        with serial_blas():
            errors = forecast(points[rising], matching.weights[rising] / matching.weights.max(),
                              values[rising] / (np.abs(values).max() or 1), order,
                              constant=feedthrough and not self.unbounded)
        return (errors.peak if peak else errors.rms,
                _size(problem, self.axis.weigh(matching.jets.points, values + response.D), peak))

    def solve(self, request: Request) -> Solution:
        """Fit on refined points, and warn if the errors on them and between them still disagree.

        The fit is repeated if the moments are too inaccurate for its misfit, or if a coarse sampler has misled it.
        """
        if self.band is None and not request.stable:
            raise LSMMError("Without a band, stable=False needs a state-space model and poles='optimal'; pass band= or "
                            'a generator.')
        solution = self._solve(self.sampler(request.order), request)
        for _ in range(2):
            sampler, misfit = self.sampler(), solution.model.misfit
            inaccurate = not sampler.costly and solution.problem.moments.error > max(2 * NEEDED * misfit, MOMENT_TOL)
            unresolved = sampler.coarse and abs((solution.validation or 0) - misfit) > 0.1 * misfit
            if not (inaccurate or unresolved) or self.sampler(error=misfit) is sampler:
                break
            solution = self._solve(self.sampler(), request)
        misfit, validation = solution.model.misfit, solution.validation or 0
        noise = min(1e4 * moment_noise(solution.problem.moments.error), MAX_MOMENT_NOISE)
        if abs(validation - misfit) > 0.1 * misfit + noise:
            warn_of_disagreement(misfit, validation)
        if request.stable and request.poles is None and misfit > POOR and self.sampler().unstable_pole is not None:
            warn('The full model is not stable, and a stable one follows it badly; pass stable=False.')
        return solution

    def _solve(self, sampler: Sampler, request: Request) -> Solution:
        """Fit, add nodes at the fit's own resonances, and fit again, until the nodes in between confirm its error."""
        # Up to infinity, any other D than the full model's makes the error infinite.
        request = request._replace(feedthrough=request.feedthrough and not self.unbounded)
        rule = sampler.for_notches(sampler.rule) if self.relative else sampler.rule
        rule = max(rule, request.rule or rule, key=len)
        while len(rule) * min(self.response.D.shape) < 3 * request.order:  # Fewer nodes could be interpolated.
            rule = rule.denser(1.5)
        if request.poles is not None:
            rule = rule.resolving(self.axis.half_plane(request.poles))
        solutions, steps = [], 0
        # If refining does not help, poles are hiding between the points. The last attempt keeps them in sight.
        for margin in (IN_SIGHT,) if sampler.coarse else (0, 0, 0, 0, IN_SIGHT):
            solution = solve_problem(self._problem(rule), request._replace(margin=max(margin, request.margin)),
                                     strict=self.unbounded)
            finer, check = self.validation_problem(rule, np.linalg.eigvals(solution.model.F))
            misfit = solution.model.misfit
            validation = relative_misfit(check.response, check.matching, values_of(solution.model, check.matching.jets),
                                         strict=self.unbounded)
            steps += solution.steps
            solutions.append(solution._replace(validation=validation, rule=rule, held=check))
            room = max(10 * sampler.costly, 1 + (len(rule) / 300) ** 2)
            noise = min(moment_noise(check.moments.error), HALF_DIGITS)
            if abs(validation - misfit) <= AGREEMENT * room * misfit + noise:
                break
            close = abs(validation - misfit) < 0.05 * misfit and misfit > HALF_DIGITS  # Then the same minimum will do.
            request = request._replace(start=solution.model if close else None)
            rule = finer.denser(2) if finer is rule or len(solutions) > 1 else finer
            if len(rule) > MAX_NODES:
                break
        best = min(reversed(solutions), key=lambda solution: max(solution.validation or 0, solution.model.misfit))
        return best._replace(steps=steps)


def _size(problem: Problem, weights: np.ndarray, peak: bool) -> float:
    """sqrt(J) of the response without D, or its `peak` gain with D under these `weights`; 1 in place of 0."""
    _, matching, response, _ = problem
    return (float((weights * gains(matching.values[matching.jets.heads] + response.D)).max()) if peak else
            matching.norm(matching.values)) or 1.0


def warn_of_disagreement(misfit: float, validation: float) -> None:
    """Say that chosen points have been overfitted."""
    warn(f'The chosen points do not resolve the error: it is {misfit:.3g} on them and {validation:.3g} between them. '
         'Narrow the band, or pass a generator.')


def moment_noise(error: float) -> float:
    """The misfit that a relative `error` in the moments can make."""
    return 10 * CHAINED + 30 * error


def points_for(response: Response, generator: SignalGenerator | None, weights: Weights,
               band: tuple[float, float] | None, tolerance: float | None = None,
               ) -> GivenPoints | ChosenPoints:
    """The way to the points that the reductor's arguments ask for."""
    band = parse_band(band, response.sampling_time)
    if generator is None and response.samples is None:
        return ChosenPoints(response, weights, band, tolerance)
    return GivenPoints(response, generator, weights, band)
