"""Finds the resonances of a response from its samples, by local rational approximation.

A narrow resonance between two samples still shows in them, as a tail that falls off like 1 / distance. The AAA
algorithm (Nakatsukasa, Sete and Trefethen, 2018) on a window of samples recovers the pole from that tail, and new
samples at the pole confirm it.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import AAA

from pymor_lsmm.algebra.rounding import NO_SCALE, RANK, SOLVED
from pymor_lsmm.process import without_warnings

WINDOW = 20
"""The most samples in an interval that is searched for poles at once."""

OVERLAP = 8
"""The samples on each side of an interval that take part in its rational fit too."""

MAX_ROUNDS = 16

STRONG_POLES = 50
"""A reduced model keeps about this many resonances at most, so the energy of the others is a floor for its error."""

NEGLIGIBLE = 1e-12
"""An interval whose unexplained energy is below this share of the total could not change an error of 1e-6."""

Curve = Callable[[np.ndarray], np.ndarray]
Interval = tuple[float, float]


class _Finding(NamedTuple):
    """What the samples in one `interval` show.

    Attributes
    ----------
    poles, energies
        The resonances, and the energy of each.
    wanted
        The frequencies at which further samples would confirm them, or would resolve the rest.
    urgency
        The share of the total energy that is not confirmed yet.
    """

    interval: Interval
    poles: np.ndarray
    energies: np.ndarray
    wanted: np.ndarray
    urgency: float


def find_resonances(sample: Curve, w: np.ndarray, density: Curve, limits: Interval, accuracy: float,
                    max_samples: int = 2000, max_poles: int = 1000) -> np.ndarray:
    """The lightly damped poles that show in a response, strongest first.

    Parameters
    ----------
    sample
        Gives the response at i w for an array of frequencies w, in shape (frequencies, outputs, inputs).
    w
        Sorted frequencies to start from.
    density
        The weight of the squared response in the integral that matters.
    limits
        The frequencies between which samples may be taken.
    accuracy
        The relative error of the samples.
    max_samples, max_poles
        The most samples to take, and the most poles to return.
    """
    def sample_mixture(frequencies: np.ndarray) -> np.ndarray:
        """A fixed random combination of all channels, which has the poles of each."""
        channels = sample(frequencies).reshape(len(frequencies), -1)
        return channels @ np.exp(2j * np.pi * np.random.default_rng(0).random(channels.shape[1]))

    values = sample_mixture(w)
    settled: list[_Finding] = []
    intervals = list(pairwise(np.r_[0, w[WINDOW:-OVERLAP:WINDOW], np.inf]))
    for rounds_left in reversed(range(MAX_ROUNDS)):
        widths = density(w) * np.gradient(w)
        total_energy = widths @ np.abs(values) ** 2
        examined = (_examine(interval, w, values, widths, total_energy, density, limits, accuracy)
                    for interval in intervals)
        findings = [finding for finding in examined if finding is not None]
        energies = np.sort(np.concatenate([np.zeros(0), *(finding.energies for finding in settled + findings)]))
        min_urgency = 0.01 * energies[:-STRONG_POLES].sum() / (total_energy or 1)

        intervals = []
        added = np.zeros(0)
        for finding in sorted(findings, key=lambda finding: -finding.urgency):
            can_sample = rounds_left > 0 and len(w) + len(added) < max_samples
            if can_sample and len(finding.wanted) and finding.urgency >= min_urgency:
                added = np.r_[added, finding.wanted]
                intervals.append(finding.interval)
            else:
                settled.append(finding)
        added = np.setdiff1d(added, w)
        if len(added):
            ranking = np.argsort(np.r_[w, added])
            w = np.r_[w, added][ranking]
            values = np.r_[values, sample_mixture(added)][ranking]
        intervals = [part for interval in intervals for part in _subdivide(interval, w)]
        if not intervals:
            break
    if not settled:
        return np.zeros(0, dtype=complex)
    poles = np.concatenate([finding.poles for finding in settled])
    energies = np.concatenate([finding.energies for finding in settled])
    return poles[np.argsort(-energies, kind='stable')[:max_poles]]


def _examine(interval: Interval, w: np.ndarray, values: np.ndarray, widths: np.ndarray, total_energy: float,
             density: Curve, limits: Interval, accuracy: float) -> _Finding | None:
    """Fit the samples around `interval`, unless they hold next to no energy. `widths` are their quadrature weights."""
    low, high = interval
    start, stop = np.searchsorted(w, interval)
    window = slice(max(start - OVERLAP, 0), stop + OVERLAP)
    if widths[window] @ np.abs(values[window]) ** 2 <= NO_SCALE * total_energy:
        return None
    window_width = widths[window].sum()
    noise = accuracy * max(np.abs(values[window]).max(), np.sqrt(total_energy / window_width) / 10)
    poles, residues, error = _local_poles(w[window], values[window], tolerance=10 * noise)
    is_inside = (poles.imag >= low + poles.real / 10) & (poles.imag < high - poles.real / 10)
    poles, residues = poles[is_inside], residues[is_inside]
    energies = np.abs(residues) ** 2 / -poles.real * density(poles.imag)

    def within_limits(frequencies: np.ndarray) -> np.ndarray:
        return (frequencies > limits[0]) & (frequencies < limits[1])

    # A pole is confirmed once a sample lies within twice its width. An undamped pole cannot be sampled.
    sample_distances = np.abs(w[window] - poles.imag[:, None]).min(axis=1, initial=np.inf)
    is_damped = poles.real < -SOLVED * poles.imag
    is_unconfirmed = (sample_distances > -2 * poles.real) & within_limits(poles.imag) & is_damped
    unconfirmed = poles[is_unconfirmed, None]
    wanted = (unconfirmed.imag + unconfirmed.real * [-3, -0.5, 1]).ravel()
    unexplained_share = error**2 * window_width / total_energy if error > 10 * noise else 0
    if unexplained_share > NEGLIGIBLE:
        neighbours = w[max(start - 1, 0):stop]
        wanted = np.r_[wanted, (neighbours[1:] + neighbours[:-1]) / 2]
    urgency = unexplained_share + energies[is_unconfirmed].sum() / total_energy
    return _Finding(interval, poles, energies, wanted[within_limits(wanted)], urgency)


def _subdivide(interval: Interval, w: np.ndarray) -> list[Interval]:
    """Cut `interval` into parts that hold at most `WINDOW` of the frequencies `w` each."""
    low, high = interval
    start, stop = np.searchsorted(w, interval)
    parts = max(int(np.ceil((stop - start) / WINDOW)), 1)
    cuts = w[start + np.arange(1, parts) * (stop - start) // parts]
    return list(pairwise([low, *cuts, high]))


def _local_poles(w: np.ndarray, values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The narrow poles of a rational fit that stand out from its error, their residues, and that error."""
    size = np.abs(values).max()
    center = np.median(w)
    width = w[-1] - w[0]
    x = (w - center) / width
    with without_warnings(), np.errstate(all='ignore'):  # A fit that does not converge shows in its error.
        fit = AAA(x, values / size, rtol=tolerance / size, max_terms=max(2 * len(w) // 5, 2), clean_up=False)
        roots = fit.poles()
        residues = fit.residues() * size
        error = fit.errors[-1] * size
    decay_rates = np.maximum(np.abs(roots.imag) * width, RANK * center)
    frequencies = center + roots.real * width
    sample_distances = np.abs(roots[:, None] - x).min(axis=1)
    stands_out = np.abs(residues) > 10 * max(error, tolerance) * sample_distances
    # This is a little wider than `is_resonant`, to leave no gap to the poles that a rule resolves anyway.
    is_narrow = decay_rates < 0.4 * frequencies
    kept = stands_out & is_narrow
    return (-decay_rates + 1j * frequencies)[kept], residues[kept] * width, float(error)
