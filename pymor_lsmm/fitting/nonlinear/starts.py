"""Which monomials polynomial dynamics get, and the models from which their fit starts.

A Galerkin projection on the leading modes V of the snapshots is xi' = (V^T M V)^-1 V^T f(V xi, u). Its values at the
snapshots are fitted by a polynomial, so f is only ever evaluated.
"""

from collections.abc import Callable, Iterator
from math import comb
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.polynomials import exponents
from pymor_lsmm.algebra.rounding import CHAINED, SMALL, SQRT_TINY, STEP, TINY
from pymor_lsmm.fitting.nonlinear.collocation import Field
from pymor_lsmm.fitting.nonlinear.jumps import with_spikes

MAX_COEFFICIENTS = 640
"""Those of phi that are adjusted. Each step of the fit takes their square times the number of samples."""

MAX_TERMS = 600
"""The monomials of phi that a projection may fill."""

EXCITED = 3e-5
"""A mode below this share of the strongest adds nothing that a fit could resolve, and only makes it ill-conditioned."""

SPIKE_WEIGHT = 0.03
"""The samples after jumps are to settle only the terms that the others leave open."""

RESTRAINTS = {1e-7: (1,), 1e-4: (1, 0.5, 0)}
"""Each ridge with the factors on the nonlinear terms of a start, from the most faithful one to the most cautious.

Large terms cancel in the equations of fast states, so a ridge spoils them. But unless f is a polynomial, the ridge is
what keeps terms small that the samples do not determine.
"""


def chosen_monomials(order: int, inputs: int, degree: int, odd: bool, limit: int, *, states_only: bool = False,
                     ) -> Monomials:
    """Monomials in (xi, u) up to `degree`; only `odd` ones for an odd model.

    Degrees above three take only the first two states. Beyond `limit` monomials, the lower ones take fewer too.
    """
    extra = inputs * (not states_only)
    leading = {k: order if k <= 3 else min(order, 2) for k in range(1, degree + 1, 1 + odd)}

    def count(k: int) -> int:
        return comb(leading[k] + extra + k - 1, k)

    while sum(map(count, leading)) > limit and (large := [k for k in leading if k > 1 and leading[k] > 1]):
        leading[max(large, key=lambda k: k * count(k))] -= 1
    parts = []
    for k, states in leading.items():
        part = np.zeros((count(k), order + inputs), dtype=int)
        part[:, np.r_[:states, order:order + extra]] = exponents(states + extra, k)
        parts.append(part)
    return Monomials(np.vstack(parts))


def widened(field: Field, monomials: Monomials) -> Field:
    """`field` with zero coefficients for those of `monomials` that it lacks."""
    new = monomials.exponents[~monomials.matches(field.monomials).any(axis=1)]
    return Field(Monomials(np.vstack([field.monomials.exponents, new])),
                 np.pad(field.coefficients, ((0, 0), (0, len(new)))))


def whitening(states: np.ndarray, y: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
    """W for which the rows of W `states` are orthonormal in the mean.

    The first ones come closest to the outputs `y`, and the others are ranked by their share of the `snapshots`. Both
    belong to the leading columns of `states`. So a direction that only the further columns excite comes last.
    """
    sizes = np.sqrt((states**2).mean(axis=1, keepdims=True)) + SMALL
    values, vectors = np.linalg.eigh((states / sizes) @ (states / sizes).T / states.shape[1])
    W = (vectors / np.sqrt(values.clip(CHAINED))).T / sizes.T
    white = W @ states[:, :y.shape[1]]
    ranked = np.linalg.svd(snapshots @ white.T, full_matrices=len(snapshots) < len(W))[2]
    return np.linalg.qr(np.c_[white @ y[:2].T, ranked.T])[0].T @ W


def principal(snapshots: np.ndarray, count: int, cut: float = CHAINED) -> np.ndarray:
    """Up to `count` leading left singular vectors, by a randomized range finder."""
    Q = np.linalg.qr(snapshots @ np.random.default_rng(0).normal(size=(snapshots.shape[1], count + 10)))[0]
    Q = np.linalg.qr(snapshots @ np.linalg.qr(snapshots.T @ Q)[0])[0]
    U, values, _ = np.linalg.svd(Q.T @ snapshots, full_matrices=False)
    return Q @ U[:, np.flatnonzero(values[:count] > cut * values[0])]


def _scalings(snapshots: np.ndarray) -> list[np.ndarray]:
    """The states count as they are, and then each relative to its size if these differ much."""
    sizes = np.sqrt((snapshots**2).mean(axis=1, keepdims=True))
    sizes = np.maximum(sizes, CHAINED * sizes.max()) + TINY
    return [np.ones_like(sizes), sizes][:1 + (sizes.max() > 10 * sizes.min())]


def useful_order(snapshots: np.ndarray, order: int) -> int:
    """How many modes, up to `order`, stand clear of the errors in the `snapshots`."""
    return max(1, *(principal(snapshots / scale, order, EXCITED).shape[1] for scale in _scalings(snapshots)))


def regression(features: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """Coefficients of the rows of `features` for those of `values`, with a `ridge` on the peak of each term."""
    Q, R = np.linalg.qr(np.vstack([features.T / np.sqrt(features.shape[1]),
                                   np.diag(ridge * np.abs(features).max(axis=1) + SQRT_TINY)]))
    return spla.solve_triangular(R, Q[:features.shape[1]].T @ values.T).T / np.sqrt(features.shape[1])


class Projection(NamedTuple):
    """Weighted samples (xi, u) of a projected model, its linear part [F, G], and the rest of xi' at the samples."""

    points: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    rest: np.ndarray

    def fields(self, monomials: Monomials) -> Iterator[Field]:
        """The polynomials that come closest under each of the `RESTRAINTS`."""
        features, rest = monomials(self.points)[monomials.degrees > 1] * self.weights, self.rest * self.weights
        for ridge, shares in RESTRAINTS.items():
            terms = regression(features, rest, ridge)
            for share in shares:
                yield Field(monomials, np.hstack([self.linear, share * terms]))


def galerkin(f: Callable[[np.ndarray, np.ndarray], np.ndarray], mass: Callable[[np.ndarray], np.ndarray],
             snapshots: np.ndarray, U: np.ndarray, y: np.ndarray, weights: np.ndarray, order: int, length: float,
             ) -> Iterator[Projection]:
    """Galerkin projections on the leading modes of the weighted `snapshots`, at which the outputs are `y`.

    f is only evaluated: at the snapshots, and where jumps of the inputs `U` lead within steps of this `length`.
    """
    for scale in _scalings(snapshots):
        modes = principal(snapshots * weights / scale, order)
        if modes.shape[1] < order:
            continue
        W = modes / scale
        states = W.T @ snapshots
        sizes = np.abs(states).max(axis=1)
        V, points = scale * modes * sizes, np.vstack([states / sizes[:, None], U])
        test, unit = np.linalg.pinv(W.T @ mass(scale * modes)) @ W.T / sizes[:, None], STEP * np.eye(len(points))
        ahead, behind = (f(sign * V @ unit[:order], sign * unit[order:]) for sign in (1, -1))
        linear = test @ (ahead - behind) / (2 * STEP)
        if not np.linalg.eigvals(linear[:, :order]).real.max() < 0:
            continue
        points = with_spikes(linear, points, length)
        rest = test @ f(V @ points[:order], points[order:]) - linear @ points
        shares = np.where(np.arange(points.shape[1]) < U.shape[1], 1, SPIKE_WEIGHT) * np.isfinite(rest).all(axis=0)
        turn = whitening(points[:order], y, snapshots * weights)
        both = spla.block_diag(turn, np.eye(len(U)))
        yield Projection(both @ points, shares, turn @ linear @ np.linalg.inv(both), turn @ np.where(shares, rest, 0))
