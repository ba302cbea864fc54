"""The fits of the nonlinear reductor: which data each takes, and the model and the report that it gives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import HALF_DIGITS, SMALL
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.fitting.linear.bounds import check_persistent
from pymor_lsmm.fitting.linear.matching import Matching
from pymor_lsmm.fitting.linear.search import fit_model
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.polynomial import PolynomialDynamics, PolynomialOperator
from pymor_lsmm.moments.nonlinear.exosystem import Exosystem
from pymor_lsmm.moments.nonlinear.response import NonlinearResponse
from pymor_lsmm.moments.nonlinear.runs import Runs
from pymor_lsmm.moments.nonlinear.signals import RESOLUTION, levels
from pymor_lsmm.moments.nonlinear.steady import Orbit
from pymor_lsmm.pipelines.nonlinear.dynamic_fit import DynamicSearch
from pymor_lsmm.pipelines.nonlinear.steady_fit import SteadyFit, fit_steady_states
from pymor_lsmm.solvers.threads import serial_blas

MAX_CHEAP_HARMONIC = 16
"""If the highest tone is a larger multiple of the fundamental, runs that settle are cheaper than harmonic balance."""


class FitOptions(NamedTuple):
    """What a fit is asked for. `poles` lists one of each conjugate pair, or is `None` if they are free."""

    order: int
    degree: int
    dynamics_degree: int
    poles: np.ndarray | None
    samples: int
    regularization: float


class Reduced(NamedTuple):
    """The parts of a reduced model, the fields of its report, and a map from its states to full deviations."""

    dynamics: PolynomialDynamics
    output: PolynomialOperator
    report: dict[str, Any]
    lift: Callable[[np.ndarray], np.ndarray]


def center_of(F: np.ndarray, G: np.ndarray, u0: np.ndarray) -> np.ndarray:
    """The state at which xi' = F xi + G u rests for the input `u0`."""
    if not u0.any():
        return np.zeros(len(F))
    if not np.linalg.eigvals(F).all():
        raise LSMMError('A reduced model with a pole at 0 cannot rest at a nonzero input; move that pole.')
    return -np.linalg.solve(F, G @ u0)


def as_field(F: np.ndarray, G: np.ndarray, u0: np.ndarray) -> PolynomialField:
    """Linear dynamics about the origin, for an output that depends on the input."""
    rate = float(np.abs(F).max()) or 1
    return PolynomialField(np.eye(len(F) + len(u0), dtype=int), np.hstack([F, G]), u0, rate, 1 / SMALL)


def check_generator(exosystem: Exosystem) -> None:
    """Refuse a generator whose signals cannot be sampled for a fit."""
    if exosystem.nonlinear:
        raise LSMMError('The fit to steady states needs a linear generator; use a SignalGenerator, or drop radius=.')
    check_persistent(exosystem.form, False)


def _report(order: int, misfit: float, validation: np.ndarray | None, steps: int, stop: str, states: np.ndarray,
            degrees: tuple[int, int], condition: float, factorizations: int, moment_error: float) -> dict[str, Any]:
    figures = None if validation is None else tuple(validation.tolist())
    return {'order': order, 'misfit': misfit, 'validation': max(figures) if figures else None, 'iterations': steps,
            'stop': stop, 'condition': condition, 'factorizations': factorizations, 'moment_error': moment_error,
            'state_range': tuple(zip(states.min(axis=1).tolist(), states.max(axis=1).tolist(), strict=True)),
            'output_validation': figures, 'degrees': degrees}


def _linear_dynamics(fit: SteadyFit, options: FitOptions, u0: np.ndarray, y0: np.ndarray, factorizations: int,
                     error: float, states: Callable[[np.ndarray], np.ndarray]) -> Reduced:
    center = center_of(fit.F, fit.G, u0)
    report = _report(options.order, fit.misfit, fit.validation, fit.steps, fit.stop, fit.states + center[:, None],
                     (1, options.degree), condition=scaled_condition(fit.P), factorizations=factorizations,
                     moment_error=error)
    return Reduced((fit.F, fit.G), PolynomialOperator(*fit.kappa.table(), center, y0.copy()), report,
                   lambda xi: states(np.linalg.pinv(fit.P) @ (xi - center[:, None])))


def _check_order(order: int, exosystem: Exosystem) -> None:
    if order > exosystem.dim:
        raise LSMMError(f'Order {order} is too large for the generator; the largest order is {exosystem.dim}.')


def fit_records(records: list[Orbit], y0: np.ndarray, exosystem: Exosystem, radius: float,
                options: FitOptions) -> Reduced:
    """Linear dynamics for recorded steady states."""
    _check_order(options.order, exosystem)
    inside = [np.linalg.norm(omega, axis=0) <= radius * (1 + HALF_DIGITS) for omega, _, _ in records]
    orbits = [Orbit(omega[:, kept], y[:, kept])
              for (omega, y, _), kept in zip(records, inside, strict=True) if kept.any()]
    if not orbits:
        raise LSMMError(f'No recorded omega lies within radius={radius:g}; raise it.')
    if len(orbits) < 4:
        warn(f"The records hold only {len(orbits)} of the generator's signals, so the model may hold for no others; "
             'record more, from initial states of different amplitudes.')
    decay = exosystem.frequencies[0] / 100 if len(exosystem.frequencies) else 0
    with serial_blas():
        fit = fit_steady_states(orbits, None, exosystem, options.order, options.degree, options.poles,
                                options.regularization, decay, None)
    return _linear_dynamics(fit, options, np.zeros(len(exosystem.L)), y0, 0, 0.0, np.asarray)


def fit_on_ball(full: NonlinearResponse, radius: float, options: FitOptions) -> Reduced:
    """For the generator's signals with ||omega(0)|| <= radius."""
    exosystem, dynamics, steady, experiments = full.exosystem, full.dynamics, full.steady, full.experiments
    design = experiments.design(steady, radius, options.samples)
    if options.dynamics_degree > 1 or dynamics.feedthrough:
        return fit_runs(full, experiments.with_orbits(experiments.under(design), steady, radius), options)
    _check_order(options.order, exosystem)
    orbits, base = [], steady.solver.base
    if not experiments.settle(design) or (base and exosystem.frequencies.max(initial=0) <= MAX_CHEAP_HARMONIC * base):
        orbits = steady.sample(radius, options.samples)
        design = experiments.design(steady, radius, options.samples // 2)
    runs = experiments.under(design.take(~design.overdriven))
    decay = min(exosystem.frequencies.min(initial=np.inf) / 10, steady.decay / 2)
    with serial_blas():
        fit = fit_steady_states(orbits, runs, exosystem, options.order, options.degree, options.poles,
                                options.regularization, decay, full.linear.taylor(exosystem.form.jets))
    return _linear_dynamics(fit, options, dynamics.u0, dynamics.y0, full.factorizations,
                            max((orbit.error for orbit in orbits), default=0.0),
                            lambda omega: full.states(options.degree, omega))


def fit_at_amplitude(full: NonlinearResponse, band: tuple[float, float] | None, amplitude: np.ndarray,
                     options: FitOptions) -> Reduced:
    """For inputs that peak at `amplitude`: designed ones on `band`, or else the generator's."""
    experiments = full.experiments
    if band is not None:
        return fit_runs(full, experiments.on_band(band, amplitude, options.samples), options)
    design = experiments.design(full.steady, 1, options.samples)
    peaks = levels(int(np.count_nonzero(~design.overdriven)))[:, None] * amplitude
    return fit_runs(full, experiments.under(design.scaled(peaks)), options)


def fit_runs(full: NonlinearResponse, runs: Runs, options: FitOptions) -> Reduced:
    """Polynomial dynamics, from the best linear model on the frequencies of the runs."""
    dynamics, order, lengths = full.dynamics, options.order, runs.signals.lengths
    low, high = 1 / (runs.signals.steps * lengths.max()), 2 * RESOLUTION / lengths.min()
    w = np.unique(np.r_[np.geomspace(low, high, 12 + order), np.linspace(0, high, 24 + 2 * order)[1:]])
    form, decay = SignalGenerator.from_frequencies(w)._form, min(full.experiments.decay / 2, low)
    values = full.linear.taylor(Jets(form.jets.points))
    with serial_blas():
        search = DynamicSearch(dynamics, runs, order, decay, options.poles is None)
        matching = Matching(form, values * search.units / search.sizes[:, None], np.ones(len(form.jets.points)))
        conditions = replace(matching.conditions, decay=decay * (options.poles is None))
        F, G = fit_model(conditions, search.order, options.poles).model[:2]
        G = np.where(G.any(axis=1, keepdims=True), G, np.abs(G).max() or 1) / search.units
        fit = search.fit(F, G, options.dynamics_degree, options.degree, options.regularization,
                         options.poles is not None)
    condition, fit = scaled_condition(fit.states), fit.padded(order, high)

    (monomials, coefficients), u0, inputs = fit.field, dynamics.u0, dynamics.inputs * dynamics.feedthrough
    degrees = int(monomials.degrees.max()), int(fit.outputs.degrees.max())
    field: PolynomialDynamics
    field, center = (coefficients[:, :order], coefficients[:, order:]), np.zeros(order)
    if degrees[0] > 1:
        field = PolynomialField(monomials.exponents, coefficients, u0, high, 1.5 * fit.reach)
    elif inputs:
        field = as_field(*field, u0)
    else:
        center = center_of(*field, u0)
    output = PolynomialOperator(fit.outputs.exponents[:, :order + inputs], fit.kappa, np.r_[center, u0[:inputs]],
                                dynamics.y0.copy(), dim_input=inputs)
    report = _report(order, fit.misfit, fit.validation, fit.steps, fit.stop, fit.states + center[:, None], degrees,
                     condition=condition, factorizations=full.factorizations, moment_error=0.0)
    basis, lift, terms = fit.lift
    return Reduced(field, output, report, lambda xi: basis @ (lift @ terms(
        np.vstack([xi - center[:, None], np.zeros((dynamics.inputs, xi.shape[1]))]))))
