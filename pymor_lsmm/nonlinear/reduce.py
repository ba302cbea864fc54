"""The nonlinear fit from end to end.

    full model --> runs --> fit --> audit --> pyMOR model

:mod:`~pymor_lsmm.nonlinear.sources` decides which runs are made. The paper's series is built in `series`, and the fit
of linear dynamics to steady states in `steady`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pymor_lsmm.errors import LSMMError, collected_warnings, warn
from pymor_lsmm.linear.orders import report_unmet
from pymor_lsmm.nonlinear.audit import USELESS, check_stable_over, validation
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.fit import fit_runs, observe
from pymor_lsmm.nonlinear.polynomial.spaces import SpaceExperiments
from pymor_lsmm.nonlinear.polynomial.trials import Trials
from pymor_lsmm.nonlinear.polynomial.waveforms import SETTLED
from pymor_lsmm.nonlinear.results import FitOptions, Reduced
from pymor_lsmm.process import log

PATIENCE = 3
"""A search for the order ends after this many orders in a row have gained nothing. One more resonance takes two."""


def reduce_from_runs(experiments: Experiments, trials: Trials, time_options: dict[str, Any], options: FitOptions,
                     ) -> Reduced:
    """Fit polynomial dynamics to the runs of a model, and validate them on runs that the fit has not seen."""
    observed = observe(experiments, trials.fitted)
    reduced = fit_runs(observed, options)

    rom = reduced.model(**time_options)
    errors = validation(rom, trials.held, experiments.initial_output, reduced.report['misfit'])
    if isinstance(experiments, SpaceExperiments):
        check_stable_over(experiments.box, rom, experiments.dynamics.u0, settling_time=2 * SETTLED / experiments.decay)
        reduced = reduced._replace(box=experiments.box)
    return reduced.validated(errors)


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
            reduced = fit(options._replace(order=order))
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
