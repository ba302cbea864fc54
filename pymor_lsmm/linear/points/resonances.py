"""Finds the resonances of a response from its samples, by local rational approximation.

A narrow resonance between two samples still shows in them, as a tail that falls off like 1 / distance. The AAA
algorithm (Nakatsukasa, Sete and Trefethen, 2018) on a window of samples recovers the pole from that tail, and new
samples at the pole confirm it.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.interpolate import AAA

from pymor_lsmm.algebra.rounding import NO_SCALE, RANK, SOLVED
from pymor_lsmm.process import without_warnings

CORE, MARGIN = 20, 8
"""A window judges up to CORE samples, and sees MARGIN more on each side."""

STRONG_POLES = 50
"""A reduced model keeps about this many resonances at most, so the energy of the others is a floor for its error."""

NEGLIGIBLE = 1e-12
"""A window whose unexplained energy is below this share could not change an error of 1e-6."""


def find_resonances(sample: Callable[[np.ndarray], np.ndarray], w: np.ndarray,
                    density: Callable[[np.ndarray], np.ndarray], limits: tuple[float, float],
                    accuracy: float, samples: int = 2000, count: int = 1000) -> np.ndarray:
    """The lightly damped poles, strongest first, that show in `sample(w)`, a function of the frequency.

    Parameters
    ----------
    sample
        Gives the response at i w, in shape (frequencies, outputs, inputs).
    w
        Sorted frequencies to start from.
    density
        The weight of the squared response in the integral that matters.
    limits
        The frequencies between which samples may be taken.
    accuracy
        The relative error of the samples.
    samples, count
        The most samples to take, and the most poles to return.
    """
    def mixed(frequencies: np.ndarray) -> np.ndarray:
        values = sample(frequencies).reshape(len(frequencies), -1)
        return values @ np.exp(2j * np.pi * np.random.default_rng(0).random(values.shape[1]))

    f = mixed(w)
    found: list[tuple[np.ndarray, ...]] = []
    edges = np.r_[0, w[CORE:-MARGIN:CORE], np.inf]
    cores = list(pairwise(edges))
    for remaining in reversed(range(16)):
        measure = density(w) * np.gradient(w)
        total = measure @ np.abs(f) ** 2
        requests: list[tuple[float, float, float, np.ndarray, np.ndarray, np.ndarray]] = []
        for low, high in cores:
            start, stop = np.searchsorted(w, [low, high])
            window = slice(max(start - MARGIN, 0), stop + MARGIN)
            if measure[window] @ np.abs(f[window]) ** 2 <= NO_SCALE * total:
                continue
            noise = accuracy * max(np.abs(f[window]).max(), np.sqrt(total / measure[window].sum()) / 10)
            poles, residues, error = _local_poles(w[window], f[window], 10 * noise)
            inside = (poles.imag >= low + poles.real / 10) & (poles.imag < high - poles.real / 10)
            poles, residues = poles[inside], residues[inside]
            energy = np.abs(residues) ** 2 / -poles.real * density(poles.imag)
            unseen = (np.abs(w[window] - poles.imag[:, None]).min(axis=1, initial=np.inf) > -2 * poles.real)
            unseen &= (poles.imag > limits[0]) & (poles.imag < limits[1]) & (poles.real < -SOLVED * poles.imag)
            wanted = (poles[unseen].imag[:, None] + poles[unseen].real[:, None] * [-3, -0.5, 1]).ravel()
            unresolved = error**2 * measure[window].sum() / total if error > 10 * noise else 0
            if unresolved > NEGLIGIBLE:
                between = w[max(start - 1, 0):stop]
                wanted = np.r_[wanted, (between[1:] + between[:-1]) / 2]
            wanted = wanted[(wanted > limits[0]) & (wanted < limits[1])]
            requests.append((unresolved + energy[unseen].sum() / total, low, high, wanted, poles, energy))

        energies = np.sort(np.concatenate([np.zeros(0), *(entry[-1] for entry in found + requests)]))
        negligible = 0.01 * energies[:-STRONG_POLES].sum() / (total or 1)
        cores, added = [], np.zeros(0)
        for urgency, low, high, wanted, poles, energy in sorted(requests, key=lambda request: -request[0]):
            if len(wanted) and remaining and urgency >= negligible and len(w) + len(added) < samples:
                added = np.r_[added, wanted]
                cores.append((low, high))
            else:
                found.append((poles, energy))
        added = np.setdiff1d(added, w)
        if len(added):
            ranking = np.argsort(np.r_[w, added])
            w, f = np.r_[w, added][ranking], np.r_[f, mixed(added)][ranking]
        cores = [part for core in cores for part in _split(core, w)]
        if not cores:
            break
    if not found:
        return np.zeros(0, dtype=complex)
    poles, energy = map(np.concatenate, zip(*found, strict=True))
    return poles[np.argsort(-energy, kind='stable')[:count]]


def _split(core: tuple[float, float], w: np.ndarray) -> list[tuple[float, float]]:
    start, stop = np.searchsorted(w, core)
    parts = -(-(stop - start) // CORE)
    edges = [core[0], *w[start + np.arange(1, parts) * (stop - start) // max(parts, 1)], core[1]]
    return list(pairwise(edges))


def _local_poles(w: np.ndarray, f: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The narrow poles of a rational fit that stand out from its error, their residues, and that error."""
    size, center, width = np.abs(f).max(), np.median(w), w[-1] - w[0]
    x = (w - center) / width
    with without_warnings(), np.errstate(all='ignore'):  # A fit that does not converge shows in its error.
        fit = AAA(x, f / size, rtol=tolerance / size, max_terms=max(2 * len(w) // 5, 2), clean_up=False)
        roots, residues, error = fit.poles(), fit.residues() * size, fit.errors[-1] * size
    nearest = np.abs(roots[:, None] - x).min(axis=1)
    poles = -np.maximum(np.abs(roots.imag) * width, RANK * center) + 1j * (center + roots.real * width)
    kept = (np.abs(residues) > 10 * max(error, tolerance) * nearest) & (-poles.real < 0.4 * poles.imag)
    return poles[kept], residues[kept] * width, float(error)
