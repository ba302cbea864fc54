"""The moments that time records show: the response of a high-order fit to them, and how well each point is excited."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pymor_lsmm.algebra.rounding import EPS
from pymor_lsmm.models.records import joined
from pymor_lsmm.records.spectra import SIZES, Model, Spectrum, fit_spectra
from pymor_lsmm.records.stretches import HELD, Stretch, affordable, places
from pymor_lsmm.solvers.threads import serial_blas

MAX_SAMPLES, MAX_LINES = 200_000, 8000
"""The samples that are transformed, and the lines of the spectra that are fitted."""

UNEXCITED = 1e-3
"""The share of the input's energy that the highest frequencies hold, from half the top of the fitted ones on.

Each point also counts by this share at least, so that a fit cannot go wild where the input is faint.
"""

DOUBTFUL, LEAST_NOISE = 0.3, 0.01
"""A moment is dropped if the noise, or this least one, may change it by that share of the typical gain."""

POINTS = 100
"""The moments on each of an even and a logarithmic grid."""


class Identified(NamedTuple):
    """The response at the points `s`, with the root of the inputs' energy there as `weights`.

    Attributes
    ----------
    poles, heights
        Those of the high-order fit, and the peak that each makes, relative to the largest response.
    units, sizes
        The standard deviations of the inputs and the outputs.
    stretches
        The evenly sampled parts of the records that were used, their held-out samples included.
    """

    s: np.ndarray
    H: np.ndarray
    weights: np.ndarray
    poles: np.ndarray
    heights: np.ndarray
    units: np.ndarray
    sizes: np.ndarray
    stretches: list[Stretch]


def _even(stretches: list[Stretch]) -> list[Stretch]:
    """On one step that resolves most of the samples."""
    steps = np.concatenate([np.diff(stretch.t[::stretch.stride]) for stretch in stretches])
    step, even = max(np.median(steps), steps.mean() / 3), []
    for t, u, y, _ in stretches:
        times = t[0] + step * np.arange(max(int((t[-1] - t[0]) / step + 0.01), 3) + 1)
        even.append(Stretch(times, joined(t, u, times), CubicSpline(t, y, axis=1)(times.clip(max=t[-1]))))
    return even


def _spectra(stretches: list[Stretch], units: np.ndarray, sizes: np.ndarray) -> list[Spectrum]:
    """Of the parts that are not held out, measured from their common means, up to where the input ends."""
    means, spectra = [np.hstack([stretch[k] for stretch in stretches]).mean(axis=1) for k in (1, 2)], []
    smooth = []
    for stretch in stretches:
        edges = np.flatnonzero(np.diff(np.r_[False, places(len(stretch.t)) < HELD, False]))
        for first, last in edges.reshape(-1, 2):
            count, part = last - first, stretch.take(slice(first, last))
            U, Y = (np.fft.rfft((values.T - mean) / scale, axis=0, norm='ortho')[:(count + 1) // 2]
                    for values, mean, scale in zip(part[1:3], means, (units, sizes), strict=True))
            spectra.append(Spectrum(np.expm1(2j * np.pi * np.arange(len(U)) / count), U, Y, np.sqrt(count)))
            ramp = np.fft.rfft(np.arange(count) / count, norm='ortho')[:len(U), None]
            smooth.append(spectra[-1]._replace(U=U - ramp * (part.u[:, -1] - part.u[:, 0]) / units))
    angles, energy = _excitation(smooth)  # The jump between the ends of a stretch excites nothing.
    top = 2 * angles[np.searchsorted(energy, (1 - UNEXCITED) * energy[-1])]
    counts = [max(np.count_nonzero(np.angle(1 + spectrum.points) <= top), 20) for spectrum in spectra]
    return [Spectrum(points[:count], U[:count], Y[:count], offset)
            for (points, U, Y, offset), count in zip(spectra, counts, strict=True)]


def _excitation(spectra: list[Spectrum]) -> tuple[np.ndarray, np.ndarray]:
    """The rising angles of all lines, and the energy of the inputs up to each."""
    angles = np.concatenate([np.angle(1 + spectrum.points) for spectrum in spectra])
    energies = np.concatenate([np.linalg.norm(spectrum.U, axis=1) ** 2 for spectrum in spectra])
    return np.sort(angles), np.cumsum(energies[np.argsort(angles)])


def _continuous(model: Model, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Poles, residues and D of the model in continuous time that does the same for samples joined by lines."""
    poles = np.log(np.where(np.abs(model.poles) > EPS, model.poles, EPS)) / step
    slopes = np.expm1(poles * step) / (poles**2 * step)
    residues = model.residues / (slopes * np.expm1(poles * step))[:, None, None]
    return poles, residues, model.D - np.tensordot(slopes - 1 / poles, residues, 1).real


def _nodes(spectra: list[Spectrum], model: Model, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angles that resolve the `poles` and at which the inputs determine `model`, and their weights."""
    (lines, energy), ringing = _excitation(spectra), poles[poles.imag > -2 * poles.real, None]
    low, high = lines[lines > 0].min(), lines.max()
    near = ringing.imag + np.minimum(ringing.real, -low / 20) * np.array([-2, -0.7, 0, 0.7, 2])
    w = np.unique(np.r_[np.geomspace(low, high, POINTS), np.linspace(low, high, POINTS), near.ravel()].clip(low, high))
    w = np.r_[0, w[np.diff(w, append=np.inf) > 1e-3 * low]]
    edges = np.r_[0, (w[1:] + w[:-1]) / 2, high + low / 2]
    below = np.mean([np.interp(edges + shift * low, np.r_[-low, lines], np.r_[0, energy]) for shift in (-0.5, 0.5)], 0)
    density = np.diff(below) / np.diff(edges) * high
    doubts = model.doubts(np.expm1(1j * w)) * max(model.error / np.sqrt(len(lines)), LEAST_NOISE)
    shown = doubts <= max(DOUBTFUL, np.sort(doubts)[:POINTS // 5].max())
    return w[shown], np.sqrt((density / energy[-1] + UNEXCITED) * np.diff(edges) / high)[shown]


def identified(records: list[Stretch], most: int = SIZES[-1]) -> Identified:
    """What a linear model can explain of the `records`, with at `most` this many poles."""
    units, sizes = (np.hstack([record[k] for record in records]).std(axis=1) for k in (1, 2))
    units, sizes = np.where(units > 0, units, 1), np.where(sizes > 0, sizes, 1)
    spectra = _spectra(stretches := _even(affordable(records, MAX_SAMPLES)), units, sizes)
    if (lines := sum(len(spectrum.points) for spectrum in spectra)) > MAX_LINES:
        samples = sum(len(stretch.t) for stretch in stretches) * MAX_LINES // lines
        spectra = _spectra(stretches := _even(affordable(stretches, samples)), units, sizes)
    with serial_blas():
        model, step = fit_spectra(spectra, most), stretches[0].t[1] - stretches[0].t[0]
    poles, residues, D = _continuous(model, step)
    w, weights = _nodes(spectra, model, poles * step)
    upper, lower = (np.tensordot(1 / (sign * 1j * w[:, None] / step - poles), residues, 1) for sign in (1, -1))
    H = (upper + lower.conj()) / 2 + D  # A pole on the negative axis has no conjugate.
    heights = np.linalg.norm(residues, axis=(1, 2)) / -poles.real / np.linalg.norm(H, axis=(1, 2)).max()
    return Identified(1j * w / step, sizes[:, None] * H / units, weights, poles, heights, units, sizes, stretches)
