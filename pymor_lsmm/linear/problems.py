"""Sets up matching problems for a response, on the user's points or on chosen ones, and solves them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Sweep
from pymor_lsmm.algebra.rounding import HALF_DIGITS
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limiting import LimitError, limited, needs_feedthrough
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.fit.measured import FOLDS, cross_validation, fit_samples, is_noise
from pymor_lsmm.linear.fit.objective import PRIOR
from pymor_lsmm.linear.fit.peaks import values_of
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.orders import check_order
from pymor_lsmm.linear.paper.family import check_disjoint
from pymor_lsmm.linear.poles import check_placed
from pymor_lsmm.linear.properties import on_axis
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import Moments, Response
from pymor_lsmm.solvers.threads import serial_blas


class Request(NamedTuple):
    """What the reduced model must be like. `poles` and `exact` list one point of each conjugate pair.

    Attributes
    ----------
    order
        In a search, the largest order, or 0 for any.
    margin
        The least damping of a pole, as a share of the spacing of the points.
    start
        A good model of this order or of one near it.
    rule
        The quadrature rule on which `start` was accepted.
    goal
        In a search of the order, the relative peak error that is asked for. Its fit ends once that is met or out of
        reach.
    """

    order: int
    poles: np.ndarray | None = None
    stable: bool = True
    feedthrough: bool = False
    exact: np.ndarray | None = None
    margin: float = 0
    start: Realization | None = None
    limit: Limit | None = None
    goal: float = 0
    rule: Rule | None = None


class Problem(NamedTuple):
    """A generator with the moments of a response at it."""

    generator: SignalGenerator
    matching: Matching
    response: Response
    moments: Moments


class Solution(NamedTuple):
    """A fitted `model` with its problem and figures. It is in the variable s or z, and its D adds to the full model's.

    `model.misfit` is the relative peak error if there is a `peak`, and else sqrt(J / J of the zero model).

    Attributes
    ----------
    unconstrained
        The misfit before a limit was enforced.
    noisy
        Whether the residuals at neighbouring samples are unrelated, so that further states would only fit noise.
    peak
        The largest weighted error, if that was minimized.
    rule, held
        The rule behind chosen points, and the problem on the points between them.
    sweep
        The response on which the peak was minimized.
    size
        The zero model's error, if that is not the norm of the problem's own response.
    """

    problem: Problem
    model: Realization
    steps: int
    stop: str
    validation: float | None = None
    unconstrained: float | None = None
    noisy: bool = False
    peak: float | None = None
    held: Problem | None = None
    sweep: Sweep | None = None
    size: float | None = None
    rule: Rule | None = None

    @property
    def error(self) -> float:
        """sqrt(J)."""
        matching = self.problem.matching
        return matching.norm(matching.values - values_of(self.model, matching.jets))

    @property
    def fitted(self) -> Realization:
        """The model as the fit sees it. In discrete time its variable is z - 1."""
        return self.model.shifted(-self.problem.matching.discrete)


def _is_measured(problem: Problem) -> bool:
    matching = problem.matching
    return problem.response.samples is not None and on_axis(matching.conditions) and len(matching.jets) >= 2 * FOLDS


def conditions_for(problem: Problem, request: Request, *, strict: bool) -> tuple[Conditions, Limit | None, float]:
    """The conditions with the options of `request`, its limit with the full model's D, and the prior.

    The prior is the exponent in :mod:`objective`, or 0 unless stable poles are fitted to samples. `strict` says that
    the error is integrated up to infinite frequency, so that D cannot change.
    """
    response, matching, shift = problem.response, problem.matching, float(problem.matching.discrete)
    limit, feedthrough = request.limit and request.limit._replace(D=response.D), request.feedthrough
    if limit is not None and needs_feedthrough(limit, matching.discrete):
        if strict:
            raise LSMMError("The model's D is not passive or exceeds max_gain, and any other D has an infinite H2 "
                            'error; pass band=(low, high).')
        feedthrough = True
    conditions = replace(matching.conditions, feedthrough=feedthrough, margin=request.margin)
    if request.exact is not None:
        conditions = conditions.with_exact(Jets(request.exact - shift), response.at(request.exact))
    return conditions, limit, PRIOR * (_is_measured(problem) and request.stable and request.poles is None)


def solve_problem(problem: Problem, request: Request, *, strict: bool = False) -> Solution:
    """Fit a model to the moments of `problem`. `strict` is as for :func:`conditions_for`."""
    response, matching, shift = problem.response, problem.matching, float(problem.matching.discrete)
    (conditions, limit, prior), measured = conditions_for(problem, request, strict=strict), _is_measured(problem)
    check_order(conditions, request.order)
    poles = request.poles
    if poles is not None:
        check_disjoint(poles, conditions.jets.points + shift, 'The point {} is among the poles; move one of them.')
        poles = conditions.to_half_plane(poles - shift)
    start = request.start and request.start.shifted(-shift)
    validation = None
    with serial_blas():
        if prior:
            free, validation = fit_samples(conditions, request.order, start)
        else:
            free = fit_model(conditions, request.order, poles, request.stable, start)
        model, steps, stop = free if limit is None else limited(conditions, free, limit, prior, poles is None)
        if measured and (validation is None or model is not free.model):
            validation = cross_validation(conditions, model, poles is None, prior)
    noisy = measured and is_noise(conditions, model)
    misfit, unconstrained = (relative_misfit(response, matching, values_of(fit, matching.conditions.jets),
                                             strict=strict) for fit in (model, free.model))
    if request.exact is not None:
        _check_exact(conditions, model, request.exact)
    model = model.shifted(shift)
    if request.poles is not None:
        check_placed(model.F, request.poles, max(conditions.span[0], shift))
    return Solution(problem, model._replace(misfit=misfit), steps, stop, validation,
                    limit and min(unconstrained, misfit), noisy)


def _check_exact(conditions: Conditions, model: Realization, points: np.ndarray) -> None:
    missed = np.abs(values_of(model, conditions.jets) - conditions.values)[:len(points)].max(axis=(1, 2))
    if missed.max() > HALF_DIGITS * np.abs(conditions.values).max():
        raise LimitError(f'The point {format_point(points[missed.argmax()])} cannot be matched exactly at order '
                         f'{len(model.F)}; raise the order, or drop points from exact=.')


def zero_error(response: Response, matching: Matching, *, strict: bool = False) -> float:
    """sqrt(J) of the zero model, or 1 if that vanishes.

    With `strict`, the full model's D does not count. That is needed up to infinite frequency, where it has no finite
    integral.
    """
    return matching.norm(matching.values + (not strict) * response.D * matching.jets.one[:, None, None]) or 1.0


def relative_misfit(response: Response, matching: Matching, values: np.ndarray, *, strict: bool = False) -> float:
    """sqrt(J) over :func:`zero_error`, for a model with these Taylor coefficients beyond the full model's D."""
    return matching.norm(matching.values - values) / zero_error(response, matching, strict=strict)
