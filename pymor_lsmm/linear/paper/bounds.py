"""The steady-state error e = (C Pi - H P) omega between the full model and a reduced one, and the paper's bounds on it.

Under a generator of sinusoids, e is a sum of tones. They are orthogonal in the mean over time, so their squares add.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import SAME, SQUARED
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.linear.response.axis import ContinuousTime, DiscreteTime
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.solvers.parallel import serial_blas


def error_map(problem: Problem, reduced: Response) -> np.ndarray:
    """C Pi - H P, in shape (outputs, nu), with the difference of the feedthroughs included."""
    with serial_blas():
        return problem.matching.form.assemble(problem.reference().errors(reduced))


def error_bound(problem: Problem, reduced: Response) -> float:
    """||C Pi - H P||_2, the paper's bound on the r.m.s. gain from omega to the steady-state error."""
    return float(np.linalg.norm(error_map(problem, reduced), 2))


def steady_state_error(problem: Problem, error: np.ndarray, omega0: np.ndarray, t: np.ndarray) -> np.ndarray:
    """e(t) = (C Pi - H P) omega(t), in shape (outputs, times). `error` is the :func:`error_map`."""
    time = problem.time
    if time.discrete:
        steps = t / time.sampling_time
        if np.abs(steps - np.round(steps)).max(initial=0) > SQUARED or (t < 0).any():
            raise LSMMError(f't must hold non-negative multiples of the sampling time {time.sampling_time:g}.')
        t = np.round(steps)
    return error @ problem.matching.form.trajectory(omega0, t, time.discrete)


def rms_gain(form: JordanForm, error: np.ndarray) -> float:
    """The supremum of rms(e) / rms(omega), for the :func:`error_map` `error`. The worst single tone attains it."""
    modes = sps.csc_array(form.T @ form.unfold.conj().T)
    gram = sps.csr_array(modes.conj().T @ modes)
    mode_errors = _mode_errors(form, error)
    tone_gains = []
    for tone in _tones(form):
        cholesky_factor = np.linalg.cholesky(gram[np.ix_(tone, tone)].toarray())
        orthonormal_errors = np.linalg.solve(cholesky_factor, mode_errors[:, tone].conj().T)
        tone_gains.append(float(np.linalg.norm(orthonormal_errors, 2)))
    return max(tone_gains)


def rms_value(form: JordanForm, error: np.ndarray, omega0: np.ndarray) -> float:
    """rms(e) over all time, for the :func:`error_map` `error` and the generator's initial state `omega0`."""
    mode_errors = _mode_errors(form, error)
    # The error of a conjugate pair counts twice in `mode_errors`, and the mean square of a sine is one half.
    amplitudes = form.amplitudes(omega0) / np.where(form.eigenvalues.imag != 0, np.sqrt(8), 1)
    return float(np.linalg.norm([mode_errors[:, tone] @ amplitudes[tone] for tone in _tones(form)]))


def _mode_errors(form: JordanForm, error: np.ndarray) -> np.ndarray:
    """The error for each complex eigenvector of S, one of each conjugate pair, up to a constant factor."""
    return error @ form.T @ form.unfold.conj().T


def _tones(form: JordanForm) -> list[np.ndarray]:
    """For each frequency, the indices of the eigenvectors that have it."""
    ranking = np.argsort(form.coefficient, kind='stable')
    boundaries = np.flatnonzero(np.diff(form.coefficient[ranking])) + 1
    return np.split(ranking, boundaries)


def check_steady_state(problem: Problem, reduced: Response, *, assume_stable: bool, bounded: bool = True) -> None:
    """Refuse unless the :func:`error_map` gives a steady state: the signals must persist, and both models be stable."""
    check_persistent(problem.matching.form, problem.time.discrete, bounded=bounded)
    _check_stable(problem.response, 'full model', assume_stable=assume_stable)
    _check_stable(reduced, 'reduced model', assume_stable=assume_stable)


def check_persistent(form: JordanForm, discrete: bool, *, bounded: bool = True) -> None:
    """Refuse a generator whose signals decay or grow exponentially. If `bounded`, also refuse polynomial growth."""
    time = DiscreteTime(1) if discrete else ContinuousTime()
    points, orders = form.jets.points, form.jets.orders
    distances = time.boundary_distance(points)
    if (distances > SAME).any():
        raise LSMMError(f'The point {format_point(points[distances.argmax()])} is not on the {time.boundary_name}, so '
                        'there is no steady state; use SignalGenerator.from_frequencies, or judge the model by its '
                        'index.')
    if bounded and orders.any():
        raise LSMMError(f'The derivatives at the point {format_point(points[orders.argmax()])} make the signals grow, '
                        'so they have no r.m.s. value; use orders=0, or judge the model by its index.')


def _check_stable(response: Response, name: str, *, assume_stable: bool) -> None:
    if response.system is None:
        if not assume_stable:
            raise LSMMError(f'The poles of the {name} are not available, and a steady state needs a stable model; pass '
                            'assume_stable=True if you know that it is.')
        return
    pole = response.system.unstable_pole
    if pole is not None:
        raise LSMMError(f'The {name} is not stable (pole {format_point(pole)}), so there is no steady state; judge the '
                        'fit by its index.')
