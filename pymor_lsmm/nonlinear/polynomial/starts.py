"""The models from which the fit of polynomial dynamics starts. This is all that it takes from the full equations.

One is the best linear model on the frequencies of the runs. The others are Galerkin projections on the leading modes V
of the snapshots, xi' = (V^T M V)^-1 V^T f(V xi, u). Their values at the snapshots are fitted by a polynomial, so f is
only ever evaluated. The integrators come first in each.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.differences import cache_blocks
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import CHAINED, STEP, TINY
from pymor_lsmm.algebra.samples import principal, regression, whitening
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps, with_spikes
from pymor_lsmm.nonlinear.polynomial.search import Snapshots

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


def scalings(snapshots: np.ndarray) -> list[np.ndarray]:
    """The divisors of the states to try: ones, and also their r.m.s. sizes if these differ more than tenfold."""
    sizes = np.sqrt((snapshots**2).mean(axis=1, keepdims=True))
    sizes = np.maximum(sizes, CHAINED * sizes.max()) + TINY
    return [np.ones_like(sizes), sizes][:1 + (sizes.max() > 10 * sizes.min())]


def useful_order(snapshots: np.ndarray, order: int) -> int:
    """How many modes, up to `order`, stand clear of the errors in the `snapshots`."""
    return max(1, *(principal(snapshots / scale, order, EXCITED).shape[1] for scale in scalings(snapshots)))


def linear_start(system: System, integrators: Integrators, order: int, frequencies: tuple[float, float],
                 scales: np.ndarray, decay: float, poles: np.ndarray | None) -> Realization:
    """The model of this `order` with the `integrators` of `system`, and the best fit to the rest of its response.

    It is fitted between the two `frequencies`, with each channel multiplied by its entry of `scales`.
    """
    (low, high), count = frequencies, len(integrators.N)
    w = np.unique(np.r_[np.geomspace(low, high, 12 + order), np.linspace(0, high, 24 + 2 * order)[1:]])
    form = SignalGenerator.from_frequencies(w)._form
    N, G = integrators.N, integrators.W.T @ system.pencil.B.to_numpy()
    H = system.output(system.pencil.space.from_numpy(integrators.V)) if count else np.zeros((len(scales), 0))
    if order > count:
        points = form.jets.points
        values = system.taylor(Jets(points)) - H @ np.linalg.solve(points[:, None, None] * np.eye(count) - N, G)
        conditions = Matching(form, values * scales, np.ones(len(points))).conditions
        rest = fit_model(replace(conditions, decay=decay * (poles is None)), order - count, poles).model
        rows, columns = scales[:, :1], scales[:1] / scales[0, 0]
        N, G, H = spla.block_diag(N, rest.F), np.vstack([G, rest.G / columns]), np.hstack([H, rest.H / rows])
    return Realization(N, G, H, 0 * scales, 0)


class Projection(NamedTuple):
    """Weighted samples (xi, u) of a projected model, its linear part [F, G], the rest of xi' at them, and xi(0)."""

    points: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    rest: np.ndarray
    start: np.ndarray

    def fields(self, form: Form, degree: int) -> Iterator[Field]:
        """The polynomials that come closest under each of the `RESTRAINTS`."""
        monomials = form.dynamics(degree, MAX_TERMS)
        curved = monomials.degrees > 1
        features, rest = monomials(self.points)[curved] * self.weights, self.rest * self.weights
        linear = self.linear @ monomials.exponents[~curved].T
        for ridge, shares in RESTRAINTS.items() if curved.any() else ():
            terms = regression(features, rest, ridge) * form.free(monomials)[:, curved]
            for share in shares:
                yield Field(monomials, np.hstack([linear, share * terms]), self.start)


def galerkin(dynamics: Dynamics, integrators: Integrators, start: np.ndarray, snapshots: Snapshots, units: np.ndarray,
             order: int, jumps: Jumps) -> Iterator[Projection]:
    """Projections of this `order` on the `integrators` and the leading modes, for inputs in these `units`.

    f is evaluated at the `snapshots`, and where the `jumps` of the input lead from them.
    """
    (X, Z, U, y, weights), count = snapshots, len(integrators.N)

    def f(X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return dynamics.f(X, U * units[:, None])

    for scale in scalings(X):
        modes = principal(X * weights / scale, order - count)
        if modes.shape[1] < order - count:
            continue
        W = modes / scale
        states = np.vstack([Z, W.T @ X])
        sizes = np.r_[np.ones(count), np.abs(states[count:]).max(axis=1)]
        V, points = np.c_[integrators.V, scale * modes] * sizes, np.vstack([states / sizes[:, None], U])
        tests = np.c_[integrators.W, W - integrators.W @ (dynamics.mass(integrators.V).T @ W)].T
        tests /= np.linalg.norm(tests @ dynamics.mass(V), axis=1, keepdims=True) + TINY
        projector, unit = np.linalg.pinv(tests @ dynamics.mass(V)) @ tests, STEP * np.eye(len(points))
        ahead, behind = (f(sign * V @ unit[:order], sign * unit[order:]) for sign in (1, -1))
        linear = projector @ (ahead - behind) / (2 * STEP)
        linear[:, :order] = spla.block_diag(integrators.N, linear[count:, count:order])
        if not (np.isfinite(linear).all() and (np.linalg.eigvals(linear[count:, count:order]).real < 0).all()):
            continue
        points = with_spikes(linear, points, jumps)
        rest = np.hstack([projector @ f(V @ points[:order, part], points[order:, part])
                          for part in cache_blocks(points.shape[1], len(V))]) - linear @ points
        shares = np.where(np.arange(points.shape[1]) < U.shape[1], 1, SPIKE_WEIGHT) * np.isfinite(rest).all(axis=0)
        to_white = spla.block_diag(np.eye(count), whitening(points[count:order], y, X * weights))
        both = spla.block_diag(to_white, np.eye(len(U)))
        yield Projection(both @ points, shares, to_white @ linear @ np.linalg.inv(both),
                         to_white @ np.where(shares, rest, 0),
                         to_white @ projector @ dynamics.mass(start[:, None])[:, 0])
