"""The fits to a generator: which steady states and runs each takes, and the linear dynamics that some give."""


from collections.abc import Callable

import numpy as np

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.rounding import HALF_DIGITS, SMALL
from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.paper.bounds import check_persistent
from pymor_lsmm.models.polynomial import PolynomialOperator
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.experiments import Trials
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.generated import Generated, generated, levels, of_start
from pymor_lsmm.nonlinear.response import NonlinearResponse
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, FitOptions, Lift, Reduced, center_of, figures
from pymor_lsmm.nonlinear.steady.linear_dynamics import SteadyFit, fit_steady_states
from pymor_lsmm.nonlinear.steady.states import Orbit
from pymor_lsmm.solvers.threads import serial_blas

FORGOTTEN = 7.5
"""After this many of its slowest time constants, a run is in steady state."""

MAX_CHEAP_HARMONIC = 16
"""If the highest tone is a larger multiple of the fundamental, runs that settle are cheaper than harmonic balance."""


def check_generator(exosystem: Exosystem) -> None:
    """Refuse a generator whose signals cannot be sampled for a fit."""
    if exosystem.nonlinear:
        raise LSMMError('The fit to steady states needs a linear generator; use a SignalGenerator, or drop radius=.')
    check_persistent(exosystem.form, False)


def _linear_dynamics(fit: SteadyFit, options: FitOptions, u0: np.ndarray, y0: np.ndarray, error: float) -> Reduced:
    center = center_of(fit.F, fit.G, u0)
    report = figures(options.order, fit.misfit, fit.validation, fit.steps, fit.stop, fit.states + center[:, None],
                     (1, fit.kappa.degree), scaled_condition(fit.P), error)
    lift: Callable[[np.ndarray], np.ndarray] = np.asarray
    if fit.snapshots is not None:
        lift = Lift.fitted(*fit.snapshots, center, Form(options.order, 0).outputs(USUAL_DEGREE))
    return Reduced((fit.F, fit.G), PolynomialOperator(*fit.kappa.table(), center, y0.copy()), report, lift)


def _check_order(order: int, exosystem: Exosystem) -> None:
    if order > exosystem.dim:
        raise LSMMError(f'Order {order} is too large for the generator; the largest order is {exosystem.dim}.')


def fit_orbits(records: list[Orbit], y0: np.ndarray, exosystem: Exosystem, radius: float,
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
        fit = fit_steady_states(orbits, [], exosystem, options.order, options.degree or USUAL_DEGREE,
                                options.poles, options.regularization, decay, None)
    return _linear_dynamics(fit, options, np.zeros(len(exosystem.L)), y0, 0.0)


def _signals(full: NonlinearResponse, radius: float, samples: int) -> list[Generated]:
    experiments, dynamics = full.experiments, full.dynamics
    return generated(full.exosystem.form, dynamics.u0, radius, experiments.count(samples),
                     experiments.scales(0, np.abs(full.exosystem.L).max(axis=1).clip(SMALL) * radius))


def _settle(full: NonlinearResponse, signals: list[Generated]) -> bool:
    """Whether the runs under these `signals` reach their steady states."""
    return full.steady.decay * min(signal.t[-1] for signal in signals) >= FORGOTTEN


def _held_out(runs: list[Run]) -> Trials:
    """A quarter of the usual `runs`, and of the overdriven ones."""
    overdriven = np.array([run.overdriven for run in runs])
    held = np.where(overdriven, np.cumsum(overdriven) % 4 == 0, np.arange(len(runs)) % 4 == 2)
    return Trials(*([runs[k] for k in np.flatnonzero(part)] for part in (~held, held)))


def trials_on_ball(full: NonlinearResponse, radius: float, samples: int) -> Trials:
    """Runs under the generator's signals with ||omega(0)|| <= radius.

    If they do not settle, periodic steady states are fitted too, where as many steps can resolve a period.
    """
    steady, signals = full.steady, _signals(full, radius, samples)
    trials, base, t = _held_out(full.experiments.under(signals)), steady.solver.base, min(
        (signal.t for signal in signals), key=max)
    if _settle(full, signals) or not base or 2 * np.pi / base > 1.5 * t[-1]:
        return trials
    t, count = np.linspace(0, 2 * np.pi / base, len(t)), len(signals) // 4
    starts = steady.starts(radius, count)
    orbits = [Run(t, of_start(full.exosystem.form, start, full.dynamics.u0, t), orbit.y + full.dynamics.y0[:, None],
                  periodic=True)
              for start, orbit in zip(starts, steady.sample(radius, count, tuple(t)), strict=True)]
    return trials._replace(fitted=trials.fitted + orbits)


def trials_at_amplitude(full: NonlinearResponse, amplitude: np.ndarray, samples: int) -> Trials:
    """Runs under the generator's signals, scaled to peak at `amplitude`."""
    signals = _signals(full, 1, samples)
    shares = levels(sum(not signal.overdriven for signal in signals))
    return _held_out(full.experiments.under([signal.scaled(share * amplitude)
                                             for signal, share in zip(signals, shares, strict=True)]))


def fit_on_ball(full: NonlinearResponse, radius: float, options: FitOptions) -> Reduced:
    """Linear dynamics for the generator's signals with ||omega(0)|| <= radius."""
    exosystem, dynamics, steady = full.exosystem, full.dynamics, full.steady
    _check_order(options.order, exosystem)
    signals, orbits, base = _signals(full, radius, options.samples), [], steady.solver.base
    if not _settle(full, signals) or (base and exosystem.frequencies.max(initial=0) <= MAX_CHEAP_HARMONIC * base):
        orbits, signals = steady.sample(radius, options.samples), _signals(full, radius, options.samples // 2)
    signals = [signal for signal in signals if not signal.overdriven]
    runs = [(signal.start, run._replace(y=run.y - dynamics.y0[:, None], states=run.states - dynamics.x0[:, None]))
            for signal, run in zip(signals, full.experiments.under(signals), strict=True)]
    decay = min(exosystem.frequencies.min(initial=np.inf) / 10, steady.decay / 2)
    with serial_blas():
        fit = fit_steady_states(orbits, runs, exosystem, options.order, options.degree or USUAL_DEGREE, options.poles,
                                options.regularization, decay, full.linear.taylor(exosystem.form.jets))
    return _linear_dynamics(fit, options, dynamics.u0, dynamics.y0, max((orbit.error for orbit in orbits), default=0.0))
