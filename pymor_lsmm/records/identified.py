"""The moments that time records show: the frequency response of a detailed fit, and how well each point is excited."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.signal on first use, which is slow to import.

from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.records.fit.identification import Assumptions, Identification, identify
from pymor_lsmm.records.fit.output_error import Fit
from pymor_lsmm.records.fit.starts import even_step, evenly_sampled
from pymor_lsmm.records.stretches import Stretch

UNEXCITED = 1e-3
"""The points reach to twice the frequency above which the inputs have this share of their energy.

Each point also counts by at least this share, so that a fit cannot go wild where the input is faint.
"""

SMOOTHING = 0.2
"""The inputs' spectrum is averaged over this fraction of each frequency on both sides, as its fine detail is chance."""

POINTS = 100
"""The number of points on each of an even and a logarithmic grid."""


class Identified(NamedTuple):
    """The values `H` of a fit at the points `s`, in shape (points, outputs, inputs) and in the user's units.

    Attributes
    ----------
    weights
        The square root of the share of the inputs' energy around each point.
    poles, heights
        The poles of the fit, and its response at the frequency of each, relative to the largest.
    input_sizes, output_sizes
        The typical size of each channel in the records.
    """

    s: np.ndarray
    H: np.ndarray
    weights: np.ndarray
    poles: np.ndarray
    heights: np.ndarray
    input_sizes: np.ndarray
    output_sizes: np.ndarray


def identified(records: Sequence[Stretch], largest_order: int) -> Identified:
    """What a stable linear model with at most this order can explain of the `records`."""
    assumptions = Assumptions(np.zeros(len(records[0].u)), feedthrough=True)
    return moments_of(identify(records, assumptions, choose=lambda ladder: ladder.best(largest_order)))


def moments_of(found: Identification, band: tuple[float, float] | None = None, extra_points: Sequence[complex] = (),
               ) -> Identified:
    """The moments of a fit, on a grid that is finer on the `band`. The `extra_points` get next to no weight."""
    A, B, C, D = found.matrices()
    poles = np.linalg.eigvals(A).astype(complex)
    lines, energies = _input_spectrum(found.fit)
    w = _frequencies(lines, energies, poles, band)
    if found.fit.setup.limits.shift:  # There may be an integrator.
        w = w[1:]
    weights = _weights(w, lines, energies)
    extra = [point for point in extra_points if point not in 1j * w]
    s = np.r_[1j * w, extra]
    H = C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B) + D

    gains = np.linalg.norm(H * found.input_sizes / found.output_sizes[:, None], axis=(1, 2))[:len(w)]
    heights = np.interp(np.abs(poles.imag), w, gains) / (gains.max() + TINY)
    weights = np.r_[weights, np.full(len(extra), weights.min())]
    return Identified(s, H, weights, poles, heights, found.input_sizes, found.output_sizes)


def _input_spectrum(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced frequencies from 0, and the share of the energy of the inputs of `fit` at each."""
    stretches = fit.setup.stretches
    step = max(even_step(stretches) / 10, max(stretches, key=lambda stretch: len(stretch.t)).step)
    copies = [evenly_sampled(stretch, step) for stretch in stretches]
    length = 2 * max(len(copy.t) for copy in copies)
    energies = np.zeros(length // 2 + 1)
    for copy, reference, at_rest in zip(copies, fit.setup.references, fit.setup.at_rest, strict=True):
        # Where a record is cut off, the input does not jump. So it is faded out there.
        window = scipy.signal.windows.tukey(len(copy.t), 0.2)
        if at_rest:
            window[:len(window) // 2] = 1
        spectra = np.fft.rfft((copy.u - reference[:, None]) * window, length)
        energies += (np.abs(spectra) ** 2).sum(axis=0)
    return 2 * np.pi * np.fft.rfftfreq(length, step), energies / (energies.sum() + TINY)


def _frequencies(lines: np.ndarray, energies: np.ndarray, poles: np.ndarray, band: tuple[float, float] | None,
                 ) -> np.ndarray:
    """Rising frequencies from 0 that cover the excited ones, and resolve the resonances among the `poles`."""
    low = lines[1] / 2
    last = int(np.searchsorted(np.cumsum(energies), 1 - UNEXCITED))
    high = lines[min(max(2 * last, 40), len(lines) - 1)]
    resonances = poles[poles.imag > -2 * poles.real, None]
    widths = np.maximum(np.abs(resonances.real), low / 10)
    grids = [np.geomspace(low, high, POINTS), np.linspace(low, high, POINTS),
             (resonances.imag + widths * np.array([-2, -0.7, 0.1, 0.7, 2])).ravel()]
    if band is not None:
        grids.append(np.linspace(band[0], min(band[1], high), POINTS // 2))
    w = np.unique(np.clip(np.concatenate(grids), low, high))
    is_distinct = np.diff(w, append=np.inf) > low / 1000
    return np.r_[0, w[is_distinct]]


def _weights(w: np.ndarray, lines: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """For each of the frequencies `w`, the square root of the energy that is nearer to it than to any other."""
    def energy_below(frequencies: np.ndarray) -> np.ndarray:
        return np.interp(frequencies, np.r_[0, lines + lines[1] / 2], np.r_[0, np.cumsum(energies)])

    widths = np.diff(np.r_[0, (w[1:] + w[:-1]) / 2, w[-1] + lines[1] / 2])
    reach = np.maximum(SMOOTHING * w, widths)
    lower = np.maximum(w - reach, 0)
    density = (energy_below(w + reach) - energy_below(lower)) / (w + reach - lower)
    return np.sqrt(widths * (density + UNEXCITED / widths.sum()))
