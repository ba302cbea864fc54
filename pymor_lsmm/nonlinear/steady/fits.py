"""The fits to a generator: which steady states and which runs from rest each of them takes.

`fit_on_ball` and `fit_orbits` give linear dynamics with a polynomial output, from a model and from recorded steady
states. `trials_on_ball` and `trials_at_amplitude` give the runs to which polynomial dynamics are fitted.
"""

from collections.abc import Callable

import numpy as np

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.rounding import HALF_DIGITS, SMALL
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.paper.bounds import check_persistent
from pymor_lsmm.models.polynomial import PolynomialOperator
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.generated import Generated, generated, levels, of_start
from pymor_lsmm.nonlinear.polynomial.trials import Trials
from pymor_lsmm.nonlinear.response import NonlinearResponse
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, FitOptions, Lift, Reduced, center_of, figures
from pymor_lsmm.nonlinear.steady.linear_dynamics import GeneratorRun, SteadyFit, fit_steady_states, is_held_out
from pymor_lsmm.nonlinear.steady.states import Orbit
from pymor_lsmm.solvers.parallel import serial_blas

SETTLING_TIME_CONSTANTS = 7.5
"""A run has reached its steady state after this many of the model's slowest time constants."""

MAX_CHEAP_HARMONIC = 16
"""If the highest tone is a larger multiple of the fundamental, runs that settle are cheaper than harmonic balance."""

MIN_RECORDED_SIGNALS = 4
"""A fit to fewer recorded signals gets a warning."""


def fit_on_ball(full: NonlinearResponse, radius: float, options: FitOptions) -> Reduced:
    """Fit linear dynamics and a polynomial output to the model's response for ||omega(0)|| <= `radius`.

    Runs from rest are always fitted. Steady states are added if the runs do not reach them, or if they are cheap.
    """
    exosystem = full.exosystem
    _check_order(options.order, exosystem)
    decay = full.steady.decay

    orbits = []
    signals = _signals(full, radius, options.samples)
    if not _runs_settle(signals, decay) or _has_few_harmonics(exosystem):
        orbits = full.steady.sample(radius, options.samples)
        signals = _signals(full, radius, options.samples // 2)
    runs = _runs_as_deviations(full, [signal for signal in signals if not signal.overdriven])

    lowest_frequency = exosystem.frequencies.min(initial=np.inf)
    min_decay = min(lowest_frequency / 10, decay / 2)
    with serial_blas():
        linear_moments = full.linear.taylor(exosystem.form.jets)
        fit = fit_steady_states(orbits, runs, exosystem, options, min_decay=min_decay, linear_moments=linear_moments)
    orbit_error = max((orbit.error for orbit in orbits), default=0.0)
    return _reduced_model(fit, full.dynamics.u0, full.dynamics.y0, orbit_error)


def fit_orbits(records: list[Orbit], y0: np.ndarray, exosystem: Exosystem, radius: float,
               options: FitOptions) -> Reduced:
    """Fit linear dynamics and a polynomial output to the recorded samples with ||omega|| <= `radius`.

    `y0` is the output at rest, from which the outputs of the `records` are measured.
    """
    _check_order(options.order, exosystem)
    orbits = []
    for record in records:
        is_inside = np.linalg.norm(record.omega, axis=0) <= radius * (1 + HALF_DIGITS)
        if is_inside.any():
            orbits.append(Orbit(record.omega[:, is_inside], record.y[:, is_inside]))
    if not orbits:
        raise LSMMError(f'No recorded omega lies within radius={radius:g}; raise it.')
    if len(orbits) < MIN_RECORDED_SIGNALS:
        warn(f"The records hold only {len(orbits)} of the generator's signals, so the model may hold for no others; "
             'record more, from initial states of different amplitudes.')

    min_decay = exosystem.frequencies[0] / 100 if len(exosystem.frequencies) else 0
    with serial_blas():
        fit = fit_steady_states(orbits, [], exosystem, options, min_decay=min_decay, linear_moments=None)
    return _reduced_model(fit, u0=np.zeros(len(exosystem.L)), y0=y0, orbit_error=0.0)


def trials_on_ball(full: NonlinearResponse, radius: float, samples: int) -> Trials:
    """The runs under the generator's signals with ||omega(0)|| <= `radius`.

    If the runs are too short to settle, periodic steady states are fitted too. These get as many samples as a run, so
    they are added only if their period is not much longer than one.
    """
    decay = full.steady.decay
    signals = _signals(full, radius, samples)
    fitted, held_out = _split_runs(full.experiments.under(signals))

    fundamental = full.exosystem.fundamental
    if fundamental is not None and not _runs_settle(signals, decay):
        period = 2 * np.pi / fundamental
        shortest = min(signals, key=lambda signal: signal.t[-1])
        if period <= 1.5 * shortest.t[-1]:
            times = np.linspace(0, period, len(shortest.t))
            fitted = fitted + _periodic_runs(full, radius, len(signals) // 4, times)
    return Trials(fitted, held_out)


def trials_at_amplitude(full: NonlinearResponse, amplitude: np.ndarray, samples: int) -> Trials:
    """The runs under the generator's signals, scaled so that the peak of each input is a share of its `amplitude`."""
    signals = _signals(full, radius=1, samples=samples)
    usual_count = sum(not signal.overdriven for signal in signals)
    shares = levels(usual_count)
    scaled_signals = [signal.scaled(share * amplitude) for signal, share in zip(signals, shares, strict=True)]
    return _split_runs(full.experiments.under(scaled_signals))


def check_generator(exosystem: Exosystem) -> None:
    """Refuse a generator whose signals cannot be sampled for a fit: a nonlinear one, or one that grows or decays."""
    if exosystem.nonlinear:
        raise LSMMError('The fit to steady states needs a linear generator; use a SignalGenerator, or drop radius=.')
    check_persistent(exosystem.form, discrete=False)


def _check_order(order: int, exosystem: Exosystem) -> None:
    """Refuse, before any run is made, an order at which the steady states xi = P omega cannot fill the state space."""
    if order > exosystem.dim:
        raise LSMMError(f'Order {order} is too large for the generator; the largest order is {exosystem.dim}.')


def _signals(full: NonlinearResponse, radius: float, samples: int) -> list[Generated]:
    """About `samples` of the generator's signals on the ball, and some overdriven ones, which lie outside it."""
    input_sizes = np.abs(full.exosystem.L).max(axis=1).clip(SMALL) * radius
    time_scales = full.experiments.scales(0, input_sizes)
    count = full.experiments.count(samples)
    return generated(full.exosystem.form, full.dynamics.u0, radius, count, time_scales)


def _runs_settle(signals: list[Generated], decay: float) -> bool:
    """Whether all `signals` last long enough for a model with this `decay` rate to reach its steady state."""
    shortest_duration = min(signal.t[-1] for signal in signals)
    return decay * shortest_duration >= SETTLING_TIME_CONSTANTS


def _has_few_harmonics(exosystem: Exosystem) -> bool:
    """Whether the generator is periodic, with so few harmonics that harmonic balance is cheap."""
    if exosystem.fundamental is None:
        return False
    return exosystem.highest_frequency <= MAX_CHEAP_HARMONIC * exosystem.fundamental


def _runs_as_deviations(full: NonlinearResponse, signals: list[Generated]) -> list[GeneratorRun]:
    """The runs under the `signals`, with their states and outputs measured from the equilibrium."""
    x0 = full.dynamics.x0[:, None]
    y0 = full.dynamics.y0[:, None]
    runs = []
    for signal, run in zip(signals, full.experiments.under(signals), strict=True):
        deviations = run._replace(y=run.y - y0, states=run.states - x0)
        runs.append(GeneratorRun(signal.start, deviations))
    return runs


def _periodic_runs(full: NonlinearResponse, radius: float, count: int, times: np.ndarray) -> list[Run]:
    """`count` steady states on the ball, as runs with absolute inputs and outputs. The `times` span one period."""
    starts = full.steady.starts(radius, count)
    orbits = full.steady.sample(radius, count, times)
    runs = []
    for omega0, orbit in zip(starts, orbits, strict=True):
        signal = of_start(full.exosystem.form, omega0, full.dynamics.u0, times)
        runs.append(Run(times, signal, orbit.y + full.dynamics.y0[:, None], periodic=True))
    return runs


def _split_runs(runs: list[Run]) -> Trials:
    """Hold out a quarter of the usual `runs`, and a quarter of the overdriven ones."""
    is_overdriven = np.array([run.overdriven for run in runs])
    is_fourth_overdriven = np.cumsum(is_overdriven) % 4 == 0
    held_out = np.where(is_overdriven, is_fourth_overdriven, is_held_out(len(runs)))
    fitted_runs = [runs[k] for k in np.flatnonzero(~held_out)]
    held_out_runs = [runs[k] for k in np.flatnonzero(held_out)]
    return Trials(fitted_runs, held_out_runs)


def _reduced_model(fit: SteadyFit, u0: np.ndarray, y0: np.ndarray, orbit_error: float) -> Reduced:
    """The parts and the report of a model that takes and gives absolute values, and rests at (`u0`, `y0`)."""
    order = len(fit.F)
    center = center_of(fit.F, fit.G, u0)
    exponents, coefficients = fit.kappa.table()
    output = PolynomialOperator(exponents, coefficients, center, y0.copy())
    report = figures(order, fit.misfit, fit.validation, fit.steps, fit.stop, states=fit.states + center[:, None],
                     degrees=(1, fit.kappa.degree), condition=scaled_condition(fit.P), moment_error=orbit_error)

    lift: Callable[[np.ndarray], np.ndarray] = np.asarray  # Recorded steady states have no full states to lift to.
    if fit.snapshots is not None:
        reduced_states, full_states = fit.snapshots
        lift = Lift.fitted(reduced_states, full_states, center, Form(order, 0).outputs(USUAL_DEGREE))
    return Reduced((fit.F, fit.G), output, report, lift)
