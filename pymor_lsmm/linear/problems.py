"""One moment matching problem on fixed points, and its solution by the algorithms in `linear/fit`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Sweep
from pymor_lsmm.algebra.rounding import HALF_DIGITS
from pymor_lsmm.errors import LSMMError, check_size, format_point, warn
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.fit.cascade import Realization, values_of
from pymor_lsmm.linear.fit.conditions import Conditions, Matching
from pymor_lsmm.linear.fit.enforcement import LimitError, limited, needs_feedthrough
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.fit.measured import FOLDS, cross_validation, fit_samples, is_noise
from pymor_lsmm.linear.fit.objective import PRIOR
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.paper.family import check_disjoint
from pymor_lsmm.linear.poles import check_placed
from pymor_lsmm.linear.properties import on_axis
from pymor_lsmm.linear.reference import Reference, SmallModel
from pymor_lsmm.linear.request import Request
from pymor_lsmm.linear.response.axis import TimeDomain
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import Moments, Response
from pymor_lsmm.solvers.parallel import serial_blas

POLES_GIVEN = 'poles given'
"""The `stop` of a solution whose poles were not optimized."""


class Problem(NamedTuple):
    """The `moments` of a `response` at the points of a `generator`. `matching` holds them with their weights."""

    generator: SignalGenerator
    matching: Matching
    response: Response
    moments: Moments

    @property
    def time(self) -> TimeDomain:
        return self.matching.time

    @property
    def point_values(self) -> np.ndarray:
        """The values without D and without derivatives, in shape (points, outputs, inputs)."""
        return self.matching.values[self.matching.jets.heads]

    def reference(self, *, exclude_feedthrough: bool = False) -> Reference:
        """The measure of errors on these points. The option is that of :meth:`Reference.of`."""
        return Reference.of(self.matching, self.response.D, exclude_feedthrough=exclude_feedthrough)


class Solution(NamedTuple):
    """A fitted model, with what the fit has found out about it.

    Attributes
    ----------
    problem
        What it was fitted to.
    model
        In the variable s or z. Its D adds to that of the full model.
    steps, stop
        The number of descent steps, and why they ended.
    misfit
        What the report states: the relative peak error if that was minimized, else sqrt(J / J of the zero model).
    validation
        The misfit on points that took no part in the fit.
    unconstrained, unconstrained_model
        If there is a limit: the least misfit found without it, and the least squares model without it.
    noisy
        Whether the residuals at neighbouring samples are unrelated, so that further states would only fit noise.
    peak, sweep
        If the largest weighted error was minimized: that error, and the frequencies on which it was.
    held_out, rule
        For chosen points: the problem on the points between them, and their quadrature rule.
    size
        The error of the zero model, if it differs from the norm of the problem's own response.
    """

    problem: Problem
    model: Realization
    steps: int
    stop: str
    misfit: float = 1.0
    validation: float | None = None
    unconstrained: float | None = None
    unconstrained_model: Realization | None = None
    noisy: bool = False
    peak: float | None = None
    sweep: Sweep | None = None
    held_out: Problem | None = None
    rule: Rule | None = None
    size: float | None = None

    @property
    def small_model(self) -> SmallModel:
        """The model with its whole feedthrough, as a :class:`Reference` measures it."""
        return SmallModel.of_fit(self.model, self.problem.response)

    @property
    def centered_model(self) -> Realization:
        """The model as the algorithms in `linear/fit` see it: in the variable s or z - 1."""
        return self.model.shifted(-self.problem.time.origin)

    @property
    def error(self) -> float:
        """sqrt(J)."""
        return self.problem.reference().error(self.small_model)

    @property
    def worst_misfit(self) -> float:
        """The larger of the misfit and the validation."""
        return max(self.misfit, self.validation or 0)


class FitSetup(NamedTuple):
    """A problem and a request, combined for the algorithms in `linear/fit`.

    Attributes
    ----------
    conditions
        The weighted conditions, with the request's exact points and options.
    limit
        The request's limit, with the full model's D.
    prior
        The strength of the prior for noisy data. It is 0 unless stable poles are fitted to samples.
    """

    conditions: Conditions
    limit: Limit | None
    prior: float


def solve_problem(problem: Problem, request: Request, *, exclude_feedthrough: bool = False) -> Solution:
    """Fit a model to the moments of `problem`.

    `exclude_feedthrough` says that the points stand for an integral up to infinite frequency. Then D cannot change, and
    does not count in the misfit.
    """
    conditions, limit, prior = set_up_fit(problem, request, exclude_feedthrough=exclude_feedthrough)
    check_order(conditions, request.order)
    origin = problem.time.origin
    poles = None
    if request.poles is not None:
        check_disjoint(request.poles, conditions.jets.points + origin,
                       'The point {} is among the poles; move one of them.')
        poles = conditions.time.images(request.poles - origin)
    start = None if request.start is None else request.start.shifted(-origin)
    optimize_poles = poles is None
    is_measured = _is_measured(problem)

    validation = None
    with serial_blas():
        if prior:
            unconstrained, validation = fit_samples(conditions, request.order, start)
        else:
            unconstrained = fit_model(conditions, request.order, poles, stable=request.stable, start=start)
        if limit is None:
            model, steps, stop = unconstrained
        else:
            known = start if start is not None and len(start.F) == request.order else None
            model, steps, stop = limited(conditions, unconstrained, limit, prior=prior, move_poles=optimize_poles,
                                         known=known)
        if is_measured and (validation is None or model is not unconstrained.model):
            validation = cross_validation(conditions, model, move_poles=optimize_poles, prior=prior)
    noisy = is_measured and is_noise(conditions, model)

    reference = problem.reference(exclude_feedthrough=exclude_feedthrough)

    def misfit_of(fit: Realization) -> float:
        return reference.misfit(SmallModel(fit.F, fit.G, fit.H, reference.D + fit.D, problem.time))

    misfit = misfit_of(model)
    if request.exact is not None:
        _check_exact(conditions, model, request.exact)
    model = model.shifted(origin)
    if request.poles is not None:
        check_placed(model.F, request.poles, scale=max(conditions.span[0], origin))
    solution = Solution(problem, model, steps, stop, misfit=misfit, validation=validation, noisy=noisy)
    if limit is None:
        return solution
    return solution._replace(unconstrained=min(misfit_of(unconstrained.model), misfit),
                             unconstrained_model=unconstrained.model.shifted(origin))


def set_up_fit(problem: Problem, request: Request, *, exclude_feedthrough: bool = False) -> FitSetup:
    """Combine `problem` and `request`. The option is that of :func:`solve_problem`."""
    response = problem.response
    time = problem.time
    limit = None if request.limit is None else request.limit._replace(D=response.D)
    feedthrough = request.feedthrough
    if limit is not None and needs_feedthrough(limit, time):
        if exclude_feedthrough:
            raise LSMMError("The model's D is not passive or exceeds max_gain, and any other D has an infinite H2 "
                            'error; pass band=(low, high).')
        feedthrough = True
    conditions = replace(problem.matching.conditions, feedthrough=feedthrough, margin=request.margin)
    if request.exact is not None:
        conditions = conditions.with_exact(time.centered(Jets(request.exact)), response.at(request.exact))
    uses_prior = _is_measured(problem) and request.stable and request.poles is None
    return FitSetup(conditions, limit, PRIOR if uses_prior else 0)


def _is_measured(problem: Problem) -> bool:
    """Whether the data are samples of a frequency response, and enough of them for a cross-validation."""
    matching = problem.matching
    return problem.response.samples is not None and on_axis(matching.conditions) and len(matching.jets) >= 2 * FOLDS


def _check_exact(conditions: Conditions, model: Realization, points: np.ndarray) -> None:
    """Refuse a `model` that misses one of the exact `points`, which come first in the `conditions`."""
    errors = np.abs(values_of(model, conditions.jets) - conditions.values)
    misses = errors[:len(points)].max(axis=(1, 2))
    if misses.max() > HALF_DIGITS * np.abs(conditions.values).max():
        raise LimitError(f'The point {format_point(points[misses.argmax()])} cannot be matched exactly at order '
                         f'{len(model.F)}; raise the order, or drop points from exact=.')


def largest_order(conditions: Conditions) -> int:
    """The most states that the conditions can determine."""
    used_by_feedthrough = conditions.inputs if conditions.feedthrough else 0
    return len(conditions.target) - used_by_feedthrough


def order_for_exact(count: int, shape: tuple[int, ...], *, feedthrough: bool) -> int:
    """The least order, from 1 on, at which a response of this `shape` can match `count` points exactly.

    Conjugates count as points of their own. A fitted D matches one point by itself.
    """
    if feedthrough:
        count -= 1
    return max(count * min(shape), 1)


def check_order(conditions: Conditions, order: int) -> None:
    """Refuse an order that the conditions cannot determine, or whose fit would take too much memory."""
    _, outputs, inputs = conditions.values.shape
    if order > largest_order(conditions):
        raise LSMMError(f'Order {order} is too large for the interpolation conditions; the largest order is '
                        f'{largest_order(conditions)}. Lower the order or add points.')
    needed = order_for_exact(conditions.exact, (outputs, inputs), feedthrough=conditions.feedthrough)
    if order < needed:
        raise LSMMError(f'Order {order} is too small for the points in exact=; they need order {needed} or more.')
    check_size(8 * order * len(conditions.jets) * inputs, f'The fit of order {order} at {len(conditions.jets)} points',
               'lower the order, or use fewer points')


def warn_if_underdetermined(conditions: Conditions, order: int) -> None:
    """Warn if a model of this order has as many parameters as there are conditions: 2 r >= nu for one channel."""
    _, outputs, inputs = conditions.values.shape
    parameters = order * (inputs + outputs)
    if parameters >= conditions.target.size:
        warn(f'Order {order} has {parameters} parameters for {conditions.target.size} conditions (2r >= nu), so a '
             'small misfit says nothing about the response between the points; add points.')
