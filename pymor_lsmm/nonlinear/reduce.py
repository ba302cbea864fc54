"""The nonlinear fit from end to end.

    full model --> runs --> fit --> audit --> pyMOR model

:mod:`~pymor_lsmm.nonlinear.sources` decides which runs are made. The paper's series is built in `series`, and the fit
of linear dynamics to steady states in `steady`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, collected_warnings, warn
from pymor_lsmm.linear.orders import report_unmet
from pymor_lsmm.nonlinear.audit import USELESS, advice, audited, blow_up
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.fit import Observed, observe, race_starts
from pymor_lsmm.nonlinear.polynomial.search import ALL_DIVERGE, Search
from pymor_lsmm.nonlinear.polynomial.trials import RunPlan
from pymor_lsmm.nonlinear.polynomial.units import in_model_units
from pymor_lsmm.nonlinear.results import FitOptions, Reduced
from pymor_lsmm.process import log
from pymor_lsmm.solvers.parallel import serial_blas

POOR = 0.1
"""A fit with a larger misfit may have ended in a poor local minimum, as happens more often at high orders."""

WILD = 0.05
"""A model counts as blowing up if the probe signals show an error of at least this size."""

PATIENCE = 3
"""A search for the order ends after this many orders in a row have gained nothing. One more resonance takes two."""


def reduce_from_runs(experiments: Experiments, plan: RunPlan, time_options: dict[str, Any], options: FitOptions,
                     ) -> Reduced:
    """Fit polynomial dynamics to the runs of a model, and validate them on runs that took no part in the fit."""
    # Runs: scale those of the first stage, and learn from them which states integrate.
    observed = observe(experiments, plan.first.fitted)

    # Fit: race the starts, add runs while they help, and keep the best model that does not blow up.
    def fitted(order: int) -> Reduced:
        with serial_blas(), np.errstate(all='ignore'):
            search = race_starts(observed, options._replace(order=order))
            _add_runs_while_they_help(search, plan)
            return _best_tame_model(search, observed, plan, max(order, options.order), time_options)

    reduced = fitted(options.order)
    if reduced.report['misfit'] > POOR and _can_halve(observed, options):  # It may be a poor local minimum.
        reduced = min(reduced, fitted(options.order // 2), key=lambda model: model.report['misfit'])

    # Audit: run the pyMOR model on the held-out signals. If it is of no use, the remedy tries a higher order.
    remedy = partial(advice, observed, plan.first.held, time_options, options, fitted) if options.advise else None
    return audited(reduced, experiments, plan.first.held, time_options, remedy)


def _can_halve(observed: Observed, options: FitOptions) -> bool:
    """Whether a model of half the order is worth a try. Its missing states would be idle in the result."""
    half = options.order // 2
    return options.poles is None and options.dynamics_degree > 1 and half >= len(observed.kinds) + 3


def _add_runs_while_they_help(search: Search, plan: RunPlan) -> None:
    """Improve the leading model. If it overfits, add stages of runs for as long as they lower its left-out error.

    Once it does about as well on runs that it has not seen as on its own, more runs would not lower its error.
    """
    stages = plan.later_stages()
    search.loosen()
    helped = True
    while helped and search.needs_runs:
        runs = next(stages, None)
        if runs is None:
            return
        helped = search.add_runs(runs)
        search.loosen()


def _best_tame_model(search: Search, observed: Observed, plan: RunPlan, order: int, time_options: dict[str, Any],
                     ) -> Reduced:
    """The best model of the `search`, unless it blows up under the probe signals and a tamer one was found.

    If all models stray about equally far, the full model probably does so too, and the best one is kept.
    """
    best = None
    least_error = np.inf
    for candidate in search.finish():
        misfit = candidate.iterate.error
        reduced = in_model_units(search.data, candidate, search.steps, order, rate=observed.frequencies[1],
                                 x0=observed.experiments.dynamics.x0)
        excess = blow_up(reduced.model(**time_options), plan.probes, search.data.runs)
        error = max(misfit, excess)
        if best is None or error < least_error / 2:
            best = reduced
            least_error = error
        if excess <= max(misfit, WILD):
            break
    if best is None:
        raise LSMMError(ALL_DIVERGE)
    return best


class _Attempt(NamedTuple):
    """The fit of one order, with the warnings that are issued if it is chosen."""

    order: int
    validation: float
    reduced: Reduced
    warnings: list[str]


def least_order(fit: Callable[[FitOptions], Reduced], options: FitOptions, orders: range, tol: float, *, capped: bool,
                ) -> Reduced:
    """The result of `fit` for the first of the `orders` whose validation is at most `tol`.

    The cost of a fit grows fast with its order, so the orders are tried in turn. If none meets the tolerance and the
    user has `capped` the order, the best is returned with a warning. Without a cap that is an error, which is raised as
    soon as `PATIENCE` orders have gained nothing on a model that is of some use.
    """
    attempts = []
    for order in orders:
        with collected_warnings() as warnings:
            reduced = fit(options._replace(order=order, advise=False))
        error = reduced.report['validation']
        if error is None:
            raise LSMMError('There are too few signals to hold any out, and tol= needs a validation; give more.')
        log(f'Order {order}: validation {error:.2e}')
        attempts.append(_Attempt(order, error, reduced, warnings))
        best = min(attempts, key=lambda attempt: attempt.validation)
        has_stalled = best.validation < USELESS and order >= best.order + PATIENCE
        if error <= tol or (has_stalled and not capped):
            break

    if best.validation > tol:
        report_unmet(f'No order up to {order} reaches tol={tol:g}. The least validation is {best.validation:.3g}, at '
                     f'order {best.order}.', 'tol', capped=capped)
    for message in best.warnings:
        warn(message)
    return best.reduced
