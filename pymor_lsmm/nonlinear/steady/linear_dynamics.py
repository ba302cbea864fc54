"""The fit of linear dynamics with a polynomial output to sampled steady states and to runs from rest.

The model is xi' = F xi + G u, y = kappa(xi). It has the form of the paper's model, but its poles and its output
minimize the mean square error over the samples, where the paper's output is a truncated series.

All inputs, states and outputs in this module are deviations from the equilibrium.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.polynomials import Polynomial, count_monomials
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.linear.fit.cascade import cascade
from pymor_lsmm.linear.fit.conditions import Conditions, Matching
from pymor_lsmm.linear.fit.modes import Modes, confined, modes_of
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.fit.vector_fitting import spread_poles
from pymor_lsmm.linear.paper.family import check_disjoint
from pymor_lsmm.linear.problems import check_order
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.scores import ESCAPE, errors_by_output, output_sizes
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, FitOptions
from pymor_lsmm.nonlinear.steady.outputs import Data, OutputFit, fit_poles
from pymor_lsmm.nonlinear.steady.states import Orbit

NEGLIGIBLE_ERROR = 1e-6
"""A relative error below this may come from the samples themselves, so it causes no warning."""

OVERFIT_RATIO = 5
"""The output overfits if its error on held-out signals is this many times that on the fitted ones."""

OFFSET_SHARE = 0.75
"""Records seem to have an offset if a constant term would remove this share of the squared error."""


class GeneratorRun(NamedTuple):
    """A `run` of the full model from rest, under the generator's signal with omega(0) = `omega0`."""

    omega0: np.ndarray
    run: Run


class SteadyFit(NamedTuple):
    """The model xi' = F xi + G u, y = kappa(xi), whose steady state is xi = P omega, and the figures for its report.

    Attributes
    ----------
    misfit
        The relative error of the worst output on the fitted signals.
    validation
        That of each output on the held-out signals, or `None` if there were too few signals to hold one out.
    steps, stop
        The number of steps of the descent, and why it stopped.
    states
        The reduced states at all fitted samples, in shape (order, samples).
    snapshots
        Reduced and full states at the same times, one time to a column, or `None` if there were no runs.
    """

    F: np.ndarray
    G: np.ndarray
    P: np.ndarray
    kappa: Polynomial
    misfit: float
    validation: np.ndarray | None
    steps: int
    stop: str
    states: np.ndarray
    snapshots: tuple[np.ndarray, np.ndarray] | None


class _FittedDynamics(NamedTuple):
    """xi' = F xi + G u with the steady state xi = P omega, and the steps and the end of the descent that found it."""

    F: np.ndarray
    G: np.ndarray
    P: np.ndarray
    steps: int
    stop: str


def is_held_out(count: int) -> np.ndarray:
    """Which of `count` signals are kept for the validation: every fourth, from the third on."""
    return np.arange(count) % 4 == 2


def fit_steady_states(orbits: list[Orbit], runs: list[GeneratorRun], exosystem: Exosystem, options: FitOptions, *,
                      min_decay: float, linear_moments: np.ndarray | None) -> SteadyFit:
    """Fit a model to three in four of the `orbits` and `runs`, and validate it on the others.

    Each output counts relative to its own size.

    Parameters
    ----------
    min_decay
        The least decay rate of optimized poles. A steady state does not show how fast the model reaches it, so without
        this limit the fit could choose poles whose transients last for very long.
    linear_moments
        The moments of the full model's linearization, whose best poles are one start of the descent. They are `None`
        for recorded steady states, which come without a model.
    """
    degree = options.degree or USUAL_DEGREE
    signals = _samples_of_each_signal(orbits, runs, exosystem)
    held_out = np.concatenate([is_held_out(len(orbits)), is_held_out(len(runs))])
    sizes = output_sizes([signal.y for signal in signals])
    data = _join([signals[k] for k in np.flatnonzero(~held_out)], sizes)
    _check_problem_size(data, options.order, degree, inputs=len(exosystem.L))

    moments_for_starts = [describing_function(exosystem.form, data)]
    if linear_moments is not None:
        moments_for_starts.append(linear_moments / sizes[:, None])
    F, G, P, steps, stop = _fit_dynamics(data, exosystem, moments_for_starts, options, min_decay)

    transitions = spla.expm(F * data.times[:, None, None])
    output_fit = OutputFit(data, data.states(P, transitions), degree, options.regularization)
    kappa = Polynomial(tuple(sizes[:, None] * part for part in output_fit.polynomial.parts))

    # kappa takes the uncorrelated states W xi. W is upper triangular, so F stays block triangular, with exact poles.
    W = output_fit.W
    states = [W @ signal.states(P, transitions) for signal in signals]
    F = spla.solve_triangular(W, (W @ F).T, trans='T').T

    errors = [kappa(xi) - signal.y for xi, signal in zip(states, signals, strict=True)]
    misfit = float(_relative_errors(errors, signals, sizes, chosen=~held_out).max())
    validation = _validation(errors, signals, sizes, held_out, orbit_count=len(orbits))
    if linear_moments is None:
        _warn_of_offset(output_fit, misfit)
    held_out_states = [states[k] for k in np.flatnonzero(held_out)]
    _warn_of_overfitting(misfit, validation, output_fit.states, held_out_states)
    snapshots = _snapshots(states[len(orbits):], runs)
    return SteadyFit(F, W @ G, W @ P, kappa, misfit, validation, steps, stop, output_fit.states, snapshots)


def describing_function(form: JordanForm, data: Data) -> np.ndarray:
    """The moments of the linear model that fits the `data` best, in shape (points, outputs, inputs)."""
    CPi = np.linalg.lstsq(data.omega.T, data.y.T, rcond=None)[0].T
    responses = CPi @ form.T @ form.fold  # One column for each eigenvector of the generator.
    contributions = responses.T[:, :, None] * form.directions.conj()[:, None]
    moments = np.zeros((len(form.jets), len(data.y), len(form.L)), dtype=complex)
    np.add.at(moments, form.coefficient, contributions)
    return moments


def _samples_of_each_signal(orbits: list[Orbit], runs: list[GeneratorRun], exosystem: Exosystem) -> list[Data]:
    """The samples of each orbit, followed by those of each run. All share one list of times since the start.

    The first sample of a run is left out, as every model is at rest there.
    """
    times = np.unique([run.t[1:] for _, run in runs]) if runs else np.zeros(1)
    signals = []
    for orbit in orbits:
        no_transient = np.zeros_like(orbit.omega)
        any_time = np.zeros(orbit.y.shape[1], dtype=int)
        signals.append(Data(orbit.omega, orbit.y, no_transient, any_time, times))
    for omega0, run in runs:
        t = run.t[1:]
        starts = np.tile(omega0[:, None], len(t))
        signals.append(Data(exosystem.trajectory(omega0, t), run.y[:, 1:], starts, np.searchsorted(times, t), times))
    return signals


def _join(signals: list[Data], sizes: np.ndarray) -> Data:
    """The samples of all `signals` side by side, with each output divided by its size."""
    return Data(omega=np.hstack([signal.omega for signal in signals]),
                y=np.hstack([signal.y for signal in signals]) / sizes[:, None],
                start=np.hstack([signal.start for signal in signals]),
                when=np.hstack([signal.when for signal in signals]),
                times=signals[0].times)


def _check_problem_size(data: Data, order: int, degree: int, inputs: int) -> None:
    """Refuse a fit that would not fit into memory, or that has fewer samples than the output has coefficients."""
    monomials = count_monomials(order, degree)
    outputs, samples = data.y.shape
    entries = (samples + monomials) * (monomials + order * outputs * inputs)
    check_size(entries, f'The fit of {monomials} monomials', 'lower the order or the degree')
    if samples < monomials:
        raise LSMMError(f'Order {order} and degree {degree} take {monomials} monomials, but there are only {samples} '
                        'samples to fit; lower them, or give more samples.')


def _fit_dynamics(data: Data, exosystem: Exosystem, moments_for_starts: list[np.ndarray], options: FitOptions,
                  min_decay: float) -> _FittedDynamics:
    """The linear dynamics for which the best polynomial output has the least error.

    The descent starts from a linear fit to each of the `moments_for_starts`, and from some poles that ignore the data.
    """
    order = options.order
    poles = options.poles
    unit_weights = np.ones(len(exosystem.given_form.jets.points))
    matchings = [Matching(exosystem.given_form, moments, unit_weights) for moments in moments_for_starts]
    decay = min_decay if poles is None else 0.0
    all_conditions = [replace(matching.conditions, decay=decay) for matching in matchings]
    conditions = all_conditions[0]
    check_order(conditions, order)
    if poles is not None:
        check_disjoint(poles, exosystem.form.jets.points, 'The point {} is among the poles; move one of them.')
    linear_models = [fit_model(each, order, poles).model for each in all_conditions]

    # With given poles, only their input directions are left to fit. That needs several inputs, and distinct poles.
    if poles is not None and (conditions.inputs == 1 or len(set(poles)) < len(poles)):
        F, G = linear_models[0].F, linear_models[0].G
        return _FittedDynamics(F, G, matchings[0].solve_P(F, G), steps=0, stop='poles given')

    starts = [modes_of(conditions, model.F, model.G) for model in linear_models]
    if poles is None:
        starts += _generic_starts(conditions, order)
        starts = [confined(conditions, start, stable=True) for start in starts]
    best = fit_poles(data, exosystem.form, conditions, starts, options.degree or USUAL_DEGREE, options.regularization,
                     move_poles=poles is None)
    F, G = cascade(conditions, best.modes)
    if poles is not None:
        stop = 'poles given'
    elif best.converged:
        stop = 'converged'
    else:
        stop = 'step limit'
    return _FittedDynamics(F, G, matchings[0].solve_P(F, G), best.steps, stop)


def _generic_starts(conditions: Conditions, order: int) -> list[Modes]:
    """Lightly damped, well damped and real poles that are spread over the generator's frequencies."""
    lowest, highest = conditions.span
    pole_sets = [spread_poles(conditions, order, damping=0.2, emphasis=1),
                 spread_poles(conditions, order, damping=0.7, emphasis=0),
                 -np.geomspace(lowest / 2, highest, order).astype(complex)]
    starts = []
    for poles in pole_sets:
        input_directions = np.random.default_rng(0).normal(size=(len(poles), conditions.inputs))
        starts.append(Modes(poles, input_directions))
    return starts


def _relative_errors(errors: list[np.ndarray], signals: list[Data], sizes: np.ndarray, chosen: np.ndarray,
                     ) -> np.ndarray:
    """The relative r.m.s. error of each output, over the signals for which `chosen` is true."""
    numbers = np.flatnonzero(chosen)
    return errors_by_output([errors[k] for k in numbers], [signals[k].y for k in numbers], sizes)


def _validation(errors: list[np.ndarray], signals: list[Data], sizes: np.ndarray, held_out: np.ndarray,
                orbit_count: int) -> np.ndarray | None:
    """The error of each output on the held-out orbits or on the held-out runs, whichever is larger."""
    is_orbit = np.arange(len(signals)) < orbit_count
    groups = [chosen for chosen in (held_out & is_orbit, held_out & ~is_orbit) if chosen.any()]
    if not groups:
        return None
    return np.max([_relative_errors(errors, signals, sizes, chosen) for chosen in groups], axis=0)


def _warn_of_offset(output_fit: OutputFit, misfit: float) -> None:
    if misfit > NEGLIGIBLE_ERROR and output_fit.share_of_constant() > OFFSET_SHARE:
        warn('The recorded outputs seem to have an offset, which the model lacks. Subtract it, or add a sample with '
             'omega = 0 and the output at rest.')


def _warn_of_overfitting(misfit: float, validation: np.ndarray | None, fitted_states: np.ndarray,
                         held_out_states: list[np.ndarray]) -> None:
    """Warn if the held-out signals have a much larger error than the fitted ones, or much larger states."""
    state_limit = ESCAPE * np.abs(fitted_states).max()
    if validation is not None and validation.max() > OVERFIT_RATIO * misfit + NEGLIGIBLE_ERROR:
        warn(f'The output overfits: its error is {misfit:.2g} on the fitted signals and {validation.max():.2g} on '
             'others. Use more samples, a lower degree, or regularization=.')
    elif any(np.abs(xi).max() > state_limit for xi in held_out_states):
        warn('On a held-out run, the reduced state leaves its fitted range; use more samples or a lower order.')


def _snapshots(states_of_runs: list[np.ndarray], runs: list[GeneratorRun]) -> tuple[np.ndarray, np.ndarray] | None:
    """The reduced and the full states at the times for which the `runs` kept their states, but for the first."""
    reduced_states = []
    full_states = []
    for xi, (_, run) in zip(states_of_runs, runs, strict=True):
        if run.states is not None:
            reduced_states.append(xi[:, run.stride - 1::run.stride])  # xi begins at the second sample.
            full_states.append(run.states[:, 1:])
    if not full_states:
        return None
    return np.hstack(reduced_states), np.hstack(full_states)
