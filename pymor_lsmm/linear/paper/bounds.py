"""Root mean square values of the steady-state error e = (C Pi - H P) omega.

Under a generator of sinusoids, e is a sum of tones. These are orthogonal in the mean over time, so their squares add.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.rounding import SAME, TINY
from pymor_lsmm.errors import LSMMError, format_point


def check_persistent(form: JordanForm, discrete: bool, *, bounded: bool = True) -> None:
    """Refuse a generator whose signals die out or grow; with `bounded`, also one whose signals are polynomial."""
    points = form.jets.points
    drift = np.abs(np.abs(points) - 1) if discrete else np.abs(points.real) / np.abs(points).clip(TINY)
    if (drift > SAME).any():
        raise LSMMError(f'The point {format_point(points[drift.argmax()])} is not on the '
                        f'{"unit circle" if discrete else "imaginary axis"}, so there is no steady state; use '
                        'SignalGenerator.from_frequencies, or judge the model by its index.')
    if bounded and form.jets.orders.any():
        raise LSMMError(f'The derivatives at the point {format_point(points[form.jets.orders.argmax()])} make the '
                        'signals grow, so they have no r.m.s. value; use orders=0, or judge the model by its index.')


def _tones(form: JordanForm, error: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The error on each listed column of T, up to a factor, and the columns that share each frequency."""
    ranking = np.argsort(form.coefficient, kind='stable')
    groups = np.split(ranking, np.flatnonzero(np.diff(form.coefficient[ranking])) + 1)
    return error @ form.T @ form.unfold.conj().T, groups


def rms_gain(form: JordanForm, error: np.ndarray) -> float:
    """The supremum of rms(e) / rms(omega). Tones are orthogonal in the mean, so the worst one attains it."""
    images, groups = _tones(form, error)
    columns = sps.csc_array(form.T @ form.unfold.conj().T)
    gram = sps.csr_array(columns.conj().T @ columns)
    return max(float(np.linalg.norm(np.linalg.solve(np.linalg.cholesky(gram[np.ix_(group, group)].toarray()),
                                                    images[:, group].conj().T), 2)) for group in groups)


def rms_value(form: JordanForm, error: np.ndarray, omega0: np.ndarray) -> float:
    """rms(e) over all time, from the initial state `omega0`."""
    images, groups = _tones(form, error)
    # A conjugate pair doubles its image, and its tone has half the mean square.
    amplitudes = form.amplitudes(omega0) / np.where(form.eigenvalues.imag != 0, np.sqrt(8), 1)
    return float(np.linalg.norm([images[:, group] @ amplitudes[group] for group in groups]))
