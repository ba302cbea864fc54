"""Points that the user gives, as a generator or with samples. They never change."""

from dataclasses import replace

import numpy as np

from pymor_lsmm.algebra.peaks import Grid, Sweep, gains
from pymor_lsmm.algebra.rounding import CHAINED, SAME
from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.generators import SignalGenerator, given_frequencies, jordan_form
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.points.interface import ErrorForecast, Points, response_size
from pymor_lsmm.linear.points.weights import check_weights, lookup_rule, weight_array, weight_rule
from pymor_lsmm.linear.problems import Problem, Solution, largest_order, solve_problem
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Request, Tolerances
from pymor_lsmm.linear.response.axis import TimeDomain, check_nyquist, time_domain
from pymor_lsmm.linear.response.forecast import fitted_forecast
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.memory import check_memory_of_fit
from pymor_lsmm.solvers.parallel import serial_blas


class GivenPoints(Points):
    """The points of the user's generator, or those of the samples that lie in `band`."""

    def __init__(self, response: Response, generator: SignalGenerator | None, weights: Weights,
                 band: tuple[float, float] | None) -> None:
        time = time_domain(response.sampling_time)
        rule = weight_rule(weights)
        if generator is None and response.samples is not None:
            selected = _samples_in_band(response.samples, band, time)
            generator = SignalGenerator.from_points(response.samples[selected])
            if rule is None and band is not None:
                listed = finite_array(weights, 'weights', real=False)
                weights = listed[selected] if listed.shape == selected.shape else listed
        elif band is not None:
            raise LSMMError('A generator fixes the points, and a band has them chosen; pass only one of the two.')
        self.response = response
        self.weights = weights
        self._generator = _parse_generator(generator, time)
        form = jordan_form(self._generator)
        form.for_inputs(response.D.shape[1])  # Refuses a generator with the wrong number of inputs.
        self._weight_array = None
        if rule is None:
            self._weight_array = weight_array(weights, self._generator)
            rule = lookup_rule(form.jets.points, self._weight_array)
        self._weigh = rule

    @property
    def generator(self) -> SignalGenerator:
        return self._generator

    @property
    def problem(self) -> Problem:
        return self._problem

    @cached_property
    def _problem(self) -> Problem:
        form = jordan_form(self._generator)
        jets = form.jets
        response = self.response.prepared(jets.points[jets.orders == 0], self._weigh)
        moments = response.moments(jets, self._weigh)
        weights = self._weight_array
        if weights is None:
            weights = self._weigh(jets.points, moments.values[jets.heads] + response.D)
        check_weights(self.weights, jets.points, weights)
        matching = Matching(form, moments.values, weights, time_domain(response.sampling_time))
        return Problem(self._generator, matching, response, moments)

    def largest_order(self, limit: int, *, feedthrough: bool) -> int:
        return min(limit, largest_order(replace(self.problem.matching.conditions, feedthrough=feedthrough)))

    def solve(self, request: Request) -> Solution:
        # Unlike chosen points, these can be any number.
        check_memory_of_fit(self.problem.matching.values.shape, order=request.order)
        return solve_problem(self.problem, request)

    def forecast(self, order: int, tolerances: Tolerances, *, peak: bool = False, feedthrough: bool = False,
                 ) -> ErrorForecast:
        matching = self.problem.matching
        size = response_size(self.problem, matching.given_weights, peak=peak)
        scaled_values = matching.values / (np.abs(matching.values).max() or 1)
        conditions = replace(matching.conditions, values=scaled_values, feedthrough=feedthrough)
        with serial_blas():
            return ErrorForecast(fitted_forecast(conditions, order, tolerances.relative_to(size), peak=peak), size)

    def sweep(self, problem: Problem, model: SmallModel, *, fine: bool = False, allowed_error: float = np.inf) -> Sweep:
        weights = problem.matching.given_weights
        values = problem.point_values
        sites = problem.matching.conditions.sites
        is_on_axis = np.abs(sites.real) < 10 * SAME * np.abs(sites)
        sites = np.where(is_on_axis, 1j * sites.imag, sites)
        uncertainty = problem.moments.error * (weights * gains(values)).max()
        return Sweep(Grid(sites, values, weights), np.array([uncertainty]))


def _samples_in_band(points: np.ndarray, band: tuple[float, float] | None, time: TimeDomain) -> np.ndarray:
    """A mask of the `points` whose frequencies lie in `band`."""
    if band is None:
        return np.ones(len(points), dtype=bool)
    frequencies = time.rad_per_s(points)
    selected = (frequencies >= band[0] * (1 - CHAINED)) & (frequencies <= band[1] * (1 + CHAINED))
    if not selected.any():
        raise LSMMError(f'No sample lies in the band {band}; they range from {frequencies.min():g} to '
                        f'{frequencies.max():g} rad/s.')
    return selected


def _parse_generator(generator: object, time: TimeDomain) -> SignalGenerator:
    """Check the argument `generator`. In discrete time, move the points of its frequencies to the unit circle."""
    if not isinstance(generator, SignalGenerator):
        raise LSMMError(f'generator must be a SignalGenerator, not {type(generator).__name__}; build one with '
                        'SignalGenerator.from_frequencies(w). Samples go in as one pair, LSMMReductor((s, H)).')
    frequencies = given_frequencies(generator)
    if frequencies is None or not time.discrete:
        return generator
    check_nyquist(frequencies.max(), time)
    return SignalGenerator.from_points(np.exp(1j * frequencies * time.sampling_time))
