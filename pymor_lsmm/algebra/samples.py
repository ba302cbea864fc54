"""Bases, coordinates and regressions for samples, which stand one to a column."""

import numpy as np
import scipy.linalg as spla
from scipy.stats import qmc

from pymor_lsmm.algebra.dense import leading_svd
from pymor_lsmm.algebra.rounding import CHAINED, SMALL, SQRT_TINY


def whitening(states: np.ndarray, y: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
    """W for which the rows of W `states` are orthonormal in the mean.

    The first ones come closest to the outputs `y`, and the others are ranked by their share of the `snapshots`. Both
    belong to the leading columns of `states`. So a direction that only the further columns excite comes last.
    """
    if not len(states):
        return np.eye(0)
    sizes = np.sqrt((states**2).mean(axis=1, keepdims=True)) + SMALL
    values, vectors = np.linalg.eigh((states / sizes) @ (states / sizes).T / states.shape[1])
    W = (vectors / np.sqrt(values.clip(CHAINED))).T / sizes.T
    white = W @ states[:, :y.shape[1]]
    ranked = np.linalg.svd(snapshots @ white.T, full_matrices=len(snapshots) < len(W))[2]
    return np.linalg.qr(np.c_[white @ y[:2].T, ranked.T])[0].T @ W


def principal(snapshots: np.ndarray, count: int, cut: float = CHAINED) -> np.ndarray:
    """Up to `count` leading left singular vectors, whose values exceed the share `cut` of the largest."""
    U, values, _ = leading_svd(snapshots, count)
    return U[:, np.flatnonzero(values[:count] > cut * values[0])]


def regression(features: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """Coefficients of the rows of `features` for those of `values`, with a `ridge` on the peak of each term."""
    Q, R = np.linalg.qr(np.vstack([features.T / np.sqrt(features.shape[1]),
                                   np.diag(ridge * np.abs(features).max(axis=1) + SQRT_TINY)]))
    return spla.solve_triangular(R, Q[:features.shape[1]].T @ values.T).T / np.sqrt(features.shape[1])


def spread_over_box(dim: int, count: int, seed: int = 0) -> np.ndarray:
    """Rows in the unit box: its center, and a Halton sequence of which a tenth lies on each boundary."""
    return np.vstack([np.full(dim, 0.5), (1.25 * qmc.Halton(dim, seed=seed).random(count - 1) - 0.125).clip(0, 1)])
