"""Vector fitting to the spectra of inputs and outputs, for a model in discrete time.

The Fourier transforms of any stretch of samples obey Y = W U + T exactly, where the transient T has the poles of W
(Pintelon, Schoukens and Vandersteen, 1997). So each stretch gets a numerator of its own for T, and no window is needed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_lsmm.algebra.jets import Jets, split
from pymor_lsmm.algebra.rounding import ROUNDING, SAME, SQUARED, TINY
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.starts import relocated, scalar_cascade, spread_poles

SIZES = 1, 2, 4, 6, 9, 14, 20, 28, 40, 56, 80
"""The numbers of poles that are tried."""

PRICE = 3
"""What a parameter must gain, in units of the variance of the noise."""

BAND_LINES, MAX_BANDS = 40, 16
"""That variance is taken in bands of at least this many lines, as disturbances and distortions are not white."""


class Spectrum(NamedTuple):
    """The transforms of a stretch at the points z - 1, from z = 1 on, in shape (points, channels).

    `offset` is that of a constant 1, at the first point.
    """

    points: np.ndarray
    U: np.ndarray
    Y: np.ndarray
    offset: float


class Model(NamedTuple):
    """W = sum_k residues[k] / (z - poles[k]) + D, and the norm of what it leaves of the outputs.

    `level` is the geometric mean of that error's variance over bands of frequency.
    `doubts` gives the error that noise of size 1 on each line makes in W, at points z - 1.
    """

    poles: np.ndarray
    residues: np.ndarray
    D: np.ndarray
    error: float
    level: float
    doubts: Callable[[np.ndarray], np.ndarray]


def _doubts(F: np.ndarray, g: np.ndarray, R: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From the triangular factor `R` of the numerator's columns, of which the last is for the offset."""
    basis = np.column_stack([Jets(points).states(F, g)[:, 0], np.ones(len(points))])
    inverse = np.linalg.inv(R)[:-1].reshape(-1, len(F) + 1, len(R))
    return np.linalg.norm(basis @ inverse, axis=(0, 2))


def _sweep(grid: Conditions, spectra: Sequence[Spectrum], poles: np.ndarray) -> tuple[Model, np.ndarray]:
    """The best model with these poles of the half-plane, and the next poles."""
    F, g = scalar_cascade(grid, poles)
    inputs, outputs = spectra[0].U.shape[1], spectra[0].Y.shape[1]
    mean, blocks = grid.jets.states(F, g)[:, 0].real.mean(axis=0), []
    for points, U, Y, offset in spectra:
        states = Jets(points).states(F, g)[:, 0]
        basis = np.column_stack([states, np.ones(len(points))])
        block = np.hstack([split(U[:, :, None] * basis[:, None]), offset * np.eye(2 * len(points), 1), split(Y),
                           split(Y[:, :, None] * (states - mean)[:, None])])
        transients = spla.qr(split(basis), mode='economic', check_finite=False)[0]
        blocks.append(block - transients @ (transients.T @ block))
    numerator, target, products = np.hsplit(np.vstack(blocks), np.cumsum([inputs * (len(F) + 1) + 1, outputs]))
    Q, R = spla.qr(numerator, mode='economic', check_finite=False)
    residual = target - Q @ (Q.T @ target)
    sizes = np.linalg.norm(R, axis=0) + ROUNDING * np.abs(R).max()
    H = (np.linalg.lstsq(R / sizes, Q.T @ target, rcond=SAME)[0] / sizes[:, None])[:-1].reshape(inputs, -1, outputs)
    roots, V = np.linalg.eig(F)
    residues = np.einsum('ino,nk,k->koi', H[:, :-1], V, np.linalg.solve(V, g)[:, 0])
    angles = np.concatenate([np.angle(1 + spectrum.points) for spectrum in spectra])
    squares = (residual**2).reshape(len(angles), -1).sum(axis=1)[np.argsort(angles)]
    bands = np.array_split(squares, np.clip(len(angles) // BAND_LINES, 1, MAX_BANDS))
    level = float(np.exp(np.mean([np.log(band.mean() + TINY) for band in bands])))
    doubts = partial(_doubts, F, g, R + SAME * np.diag(sizes * np.copysign(1, R.diagonal())))
    return (Model(roots + 1 + 0j, residues, H[:, -1].T, float(np.linalg.norm(residual)), level, doubts),
            relocated(grid, F, g, mean, products, Q, residual, True))


def _strong_lines(spectra: Sequence[Spectrum]) -> tuple[np.ndarray, np.ndarray]:
    """The points of the lines that hold nine tenths of the inputs' energy, and the mean energy of an input at each."""
    points = np.concatenate([spectrum.points for spectrum in spectra])
    energies = np.concatenate([(np.abs(spectrum.U) ** 2).mean(axis=1) for spectrum in spectra])
    ranking = np.argsort(-energies)
    strong = ranking[:1 + np.searchsorted(np.cumsum(energies[ranking]), 0.9 * energies.sum())]
    return points[strong], energies[strong]


def fit_spectra(spectra: Sequence[Spectrum], most: int) -> Model:
    """The stable model with as many poles as stand out from the noise, up to the `most`."""
    points, U, Y, _ = max(spectra, key=lambda spectrum: len(spectrum.points))
    grid = Conditions(Jets(points), Y[:, :, None], sps.eye_array(2 * len(points), format='csr'), discrete=True)
    rows = np.array([2 * len(spectrum.points) - 1 for spectrum in spectra])
    size = np.sqrt(sum(np.linalg.norm(spectrum.Y) ** 2 for spectrum in spectra))
    strong, energies = _strong_lines(spectra)
    found: list[tuple[float, int, Model]] = []
    for count in SIZES:
        free, parameters = (rows - count - 1).clip(0).sum(), (count + 1) * U.shape[1] + count / Y.shape[1]
        if found and (free < 3 * parameters or count > most):
            break
        poles = spread_poles(grid, count, emphasis=0.5)
        models: list[Model] = []
        while len(models) < 12 and (len(models) < 4 or models[-1].error < 0.998 * models[-3].error):
            model, poles = _sweep(grid, spectra, poles)
            models.append(model)
        best = min(models, key=lambda model: model.error)
        # Where the transients can stand in for W, its variance is far more than its parameters account for.
        parameters = max(parameters, energies @ best.doubts(strong) ** 2)
        found.append((np.log(best.level / max(free, 1)) + PRICE * parameters / max(free, 1), count, best))
        if best.error < SQUARED * size or count > 2 * min(found)[1] + 4:
            break
    return min(found)[2]
