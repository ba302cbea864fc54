"""Bases, coordinates and regressions for sampled data. Each sample is one column of an array."""

import numpy as np
import scipy  # It loads scipy.stats on first use, which is slow to import.
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import leading_svd
from pymor_lsmm.algebra.rounding import CHAINED, SMALL, SQRT_TINY


def whitening(states: np.ndarray, y: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
    """Return a matrix W for which the new coordinates W `states` are uncorrelated and have the mean square 1.

    The first new coordinates are those that best explain the first two outputs in `y`. The others are sorted by how
    much of the `snapshots` they explain. `y` and `snapshots` belong to the leading columns of `states`, so a direction
    that only the later columns excite comes last.
    """
    if len(states) == 0:
        return np.eye(0)
    rms = np.sqrt((states**2).mean(axis=1, keepdims=True)) + SMALL
    covariance = (states / rms) @ (states / rms).T / states.shape[1]
    variances, directions = np.linalg.eigh(covariance)
    W = (directions / np.sqrt(variances.clip(CHAINED))).T / rms.T

    # Any rotation keeps the coordinates white. Choose the one that puts them in order.
    white = W @ states[:, :y.shape[1]]
    output_directions = white @ y[:2].T
    snapshot_directions = np.linalg.svd(snapshots @ white.T, full_matrices=len(snapshots) < len(W)).Vh.T
    rotation = np.linalg.qr(np.c_[output_directions, snapshot_directions]).Q
    return rotation.T @ W


def principal(snapshots: np.ndarray, count: int, cut: float = CHAINED) -> np.ndarray:
    """Return up to `count` leading left singular vectors, without those below the share `cut` of the first."""
    U, singular_values, _ = leading_svd(snapshots, count)
    significant = np.flatnonzero(singular_values[:count] > cut * singular_values[0])
    return U[:, significant]


def regression(features: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """Return the matrix X for which X `features` fits `values` in the least squares sense.

    The largest contribution of each feature over the samples is penalized, with the weight `ridge`.
    """
    samples = features.shape[1]
    penalties = ridge * np.abs(features).max(axis=1) + SQRT_TINY
    Q, R = np.linalg.qr(np.vstack([features.T / np.sqrt(samples), np.diag(penalties)]))
    return spla.solve_triangular(R, Q[:samples].T @ values.T).T / np.sqrt(samples)


def spread_over_box(dim: int, count: int, seed: int = 0) -> np.ndarray:
    """Return `count` points in the unit box, in shape (count, dim): its center, followed by a Halton sequence.

    The sequence is stretched beyond the box and clipped, so that a tenth of the points lie on each face.
    """
    center = np.full(dim, 0.5)
    halton = scipy.stats.qmc.Halton(dim, seed=seed).random(count - 1)
    return np.vstack([center, (1.25 * halton - 0.125).clip(0, 1)])
