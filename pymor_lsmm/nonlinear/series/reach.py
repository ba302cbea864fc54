"""The reach of a truncated series: the amplitude ||omega|| up to which it has a given accuracy.

The error is estimated from the defect of the invariance equation, first at single states of the generator. A neglected
term may also drive a resonance of the model, which shows only over time. So a generator of sinusoids is also checked
along whole periods.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.fft import irfft, rfft

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.series.invariance import Series
from pymor_lsmm.nonlinear.series.taylor import RADII

DIRECTIONS = 8
"""The number of random directions of omega that are checked."""

LARGE_ORDER = 2000
"""A model with more states is checked along only two periodic signals, as each takes many solves."""

MAX_CHECKED_HARMONIC = 32
"""Tones that have no fundamental within this factor of the highest are rounded to multiples of one that is."""

BISECTIONS = 6
"""These narrow the reach from a factor of 4 to about 2%."""


def series_reach(series: Series, degree: int, tol: float) -> float:
    """The amplitude at which the relative error of the states or the outputs first exceeds `tol` in some direction."""
    exosystem = series.exosystem
    directions = exosystem.directions(DIRECTIONS)
    with series.linear.direct.keeping():
        holds = partial(_holds, series, degree, tol, np.hstack([directions, -directions]))
        reach = _largest_amplitude(holds, guess=series.smooth_radius(degree))
        if reach in (0, np.inf) or not _generates_sinusoids(exosystem):
            return reach

        fundamental = max(exosystem.fundamental or 0, exosystem.highest_frequency / MAX_CHECKED_HARMONIC)
        if series.dynamics.order > LARGE_ORDER:
            directions = directions[:, :2]
        for omega0 in directions.T:
            period = _one_period(exosystem, omega0, fundamental, degree)
            holds = partial(_holds, series, degree, tol, period, fundamental=fundamental)
            if not holds(reach):
                reach = _largest_amplitude(holds, guess=reach / 4)
    return reach


def _generates_sinusoids(exosystem: Exosystem) -> bool:
    """Whether the signals of the linearized generator oscillate, and neither grow nor decay."""
    has_jordan_chains = exosystem.form.jets.orders.any()
    return len(exosystem.frequencies) > 0 and not has_jordan_chains and not exosystem.eigenvalues.real.any()


def _one_period(exosystem: Exosystem, omega0: np.ndarray, fundamental: float, degree: int) -> np.ndarray:
    """States on an even grid over one period, with each tone rounded to a multiple of the `fundamental`.

    The grid resolves the harmonics that the next two degrees of the series would add.
    """
    form = exosystem.form
    multiples = np.round(form.eigenvalues.imag / fundamental)
    count = 2 * (degree + 2) * int(multiples.max()) + 1
    rotations = np.exp(2j * np.pi * np.outer(multiples, np.arange(count)) / count)
    return form.states(form.amplitudes(omega0)[:, None] * rotations)


def _holds(series: Series, degree: int, tol: float, unit_states: np.ndarray, amplitude: float, *,
           fundamental: float | None = None) -> bool:
    """Whether the errors of states and outputs are within `tol` at omega = `amplitude` * `unit_states`.

    If a `fundamental` frequency is given, the columns of `unit_states` cover one period of it evenly.
    """
    omega = amplitude * unit_states
    with np.errstate(all='ignore'):
        defect = series.defect(degree, omega)
        if not np.isfinite(defect).all():
            return False
        if fundamental is None:
            state_error = series.state_error(defect)
        else:
            state_error = _periodic_state_error(series, defect, fundamental)
        if series.relative_to_state(state_error, degree, omega).max() > tol:
            return False

        coordinates = series.exosystem.to_basis @ omega
        pi = series.state(degree)
        moment = series.output(degree)
        corrected_output = series.dynamics.h(pi(coordinates) + state_error, series.exosystem.l(omega))
        output_error = np.abs(corrected_output - moment(coordinates)).max()
        output_size = np.abs(corrected_output).max() or 1
        return bool(output_error / output_size <= tol)


def _periodic_state_error(series: Series, defect: np.ndarray, fundamental: float) -> np.ndarray:
    """The periodic response of the linearization to a `defect` that covers one period, solved harmonic by harmonic."""
    space = series.linear.pencil.space
    tasks = []
    for k, harmonic in enumerate(rfft(defect).T):
        shift = fundamental * (SQUARED + 1j * k)  # The small real part avoids poles on the imaginary axis.
        tasks.append((shift, 0, space.from_numpy(harmonic[:, None])))
    spectrum = np.hstack([solution.to_numpy() for solution in series.linear.direct.solve(tasks)])
    return irfft(spectrum, defect.shape[1])


def _largest_amplitude(holds: Callable[[float], bool], guess: float) -> float:
    """The amplitude up to which `holds` is true. It is bracketed in steps of a factor 4, and then bisected."""
    amplitude = guess
    while not holds(amplitude):
        amplitude /= 4
        if amplitude < RADII[0] / 1000:
            return 0.0
    while holds(4 * amplitude):
        amplitude *= 4
        if amplitude > RADII[-1] * 1000:
            return np.inf
    for factor in 2 ** (0.5 ** np.arange(BISECTIONS)):
        if holds(factor * amplitude):
            amplitude *= factor
    return float(amplitude)
