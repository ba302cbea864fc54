"""The models from which the fit of polynomial dynamics starts.

One start is the best linear model at the frequencies of the runs. The others are Galerkin projections

    xi' = (V^T M V)^-1 V^T f(V xi, u)

on the leading POD modes V of the snapshots. The values of a projection at the snapshots are fitted by a polynomial, so
f is only ever evaluated, and need not be a polynomial itself. In each start the integrators are the first states.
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
from pymor_lsmm.generators import SignalGenerator, jordan_form
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps, with_spikes
from pymor_lsmm.nonlinear.polynomial.training import Snapshots

MAX_TERMS = 600
"""The most monomials of phi that a projection fills."""

EXCITED = 3e-5
"""A mode below this fraction of the strongest adds nothing that a fit could resolve, and makes it ill-conditioned."""

SPIKE_WEIGHT = 0.03
"""The weight of the samples after jumps. They are only to settle the terms that the other samples leave open."""

RESTRAINTS = {1e-7: (1,), 1e-4: (1, 0.5, 0)}
"""The ridges of the regression, each with factors on the nonlinear terms: from the most faithful start to the tamest.

Large terms cancel in the equations of fast states, and a ridge spoils that. But unless f is a polynomial, it is the
ridge that keeps those terms small which the samples do not determine.
"""


def scalings(snapshots: np.ndarray) -> list[np.ndarray]:
    """The scales of the states for which a POD is tried, each as a column.

    The first is all ones. If the r.m.s. sizes of the states differ more than tenfold, these sizes are the second.
    """
    sizes = np.sqrt((snapshots**2).mean(axis=1, keepdims=True))
    sizes = np.maximum(sizes, CHAINED * sizes.max()) + TINY
    if sizes.max() > 10 * sizes.min():
        return [np.ones_like(sizes), sizes]
    return [np.ones_like(sizes)]


def useful_order(snapshots: np.ndarray, order: int) -> int:
    """The number of POD modes that stand clear of the errors in the `snapshots`, between 1 and `order`."""
    counts = [principal(snapshots / scale, order, EXCITED).shape[1] for scale in scalings(snapshots)]
    return max(1, *counts)


def linear_start(system: System, integrators: Integrators, order: int, frequencies: tuple[float, float],
                 channel_weights: np.ndarray, *, decay: float = 0, poles: np.ndarray | None = None,
                 ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F, G and H of a linear model that keeps the `integrators` of `system`, and fits the rest of its response.

    The fit covers the band between the two `frequencies`. `channel_weights`, in shape (outputs, inputs) and of rank
    one, multiply the transfer function. The other poles are `poles`, or else are free and decay at a rate of at least
    `decay`.
    """
    F = integrators.N
    G = integrators.W.T @ system.pencil.B.to_numpy()
    H = np.zeros((len(channel_weights), 0))
    if integrators.number:
        H = system.output(system.pencil.space.from_numpy(integrators.V))
    if order <= integrators.number:
        return F, G, H

    low, high = frequencies
    tones = np.unique(np.r_[np.geomspace(low, high, 12 + order), np.linspace(0, high, 24 + 2 * order)[1:]])
    form = jordan_form(SignalGenerator.from_frequencies(tones))
    points = form.jets.points
    integrating_part = H @ np.linalg.solve(points[:, None, None] * np.eye(len(F)) - F, G)
    remainder = system.taylor(Jets(points)) - integrating_part
    conditions = Matching(form, remainder * channel_weights, np.ones(len(points))).conditions
    conditions = replace(conditions, decay=decay if poles is None else 0)
    fitted = fit_model(conditions, order - integrators.number, poles).model

    output_weights = channel_weights[:, :1]
    input_weights = channel_weights[:1] / channel_weights[0, 0]
    return (spla.block_diag(F, fitted.F),
            np.vstack([G, fitted.G / input_weights]),
            np.hstack([H, fitted.H / output_weights]))


class Projection(NamedTuple):
    """A Galerkin projection, known by its linear part and by samples of the remainder.

    Attributes
    ----------
    points, weights
        The samples (xi, u), one to a column, and their weights.
    linear
        The Jacobian [F, G] at the origin.
    remainder
        xi' less its linear part, at the `points`.
    start
        The initial state.
    """

    points: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    remainder: np.ndarray
    start: np.ndarray

    def fields(self, form: Form, degree: int) -> Iterator[Field]:
        """The polynomials of this `degree` that fit the projection best, under each of the `RESTRAINTS`."""
        monomials = form.dynamics(degree, MAX_TERMS)
        is_nonlinear = monomials.degrees > 1
        if not is_nonlinear.any():
            return
        features = monomials(self.points)[is_nonlinear] * self.weights
        linear_terms = self.linear @ monomials.exponents[~is_nonlinear].T
        is_free = form.free(monomials)[:, is_nonlinear]
        for ridge, factors in RESTRAINTS.items():
            nonlinear_terms = np.where(is_free, regression(features, self.remainder * self.weights, ridge), 0)
            for factor in factors:
                yield Field(monomials, np.hstack([linear_terms, factor * nonlinear_terms]), self.start)


class _Basis(NamedTuple):
    """A basis `V`, the `projector` (W^T M V)^-1 W^T, and the coordinates of the snapshots as `states`."""

    V: np.ndarray
    projector: np.ndarray
    states: np.ndarray


def _pod_basis(dynamics: Dynamics, integrators: Integrators, snapshots: Snapshots, scale: np.ndarray, order: int,
               ) -> _Basis | None:
    """The `integrators`, followed by POD modes of the states in units of `scale`; `None` if there are too few modes.

    The modes are scaled so that their coordinates peak at 1.
    """
    mode_count = order - integrators.number
    modes = principal(snapshots.X * snapshots.weights / scale, mode_count)
    if modes.shape[1] < mode_count:
        return None
    W = modes / scale
    coordinates = W.T @ snapshots.X
    peaks = np.r_[np.ones(integrators.number), np.abs(coordinates).max(axis=1)]
    V = np.c_[integrators.V, scale * modes] * peaks

    blind_to_integrators = W - integrators.W @ (dynamics.mass(integrators.V).T @ W)
    tests = np.c_[integrators.W, blind_to_integrators].T
    MV = dynamics.mass(V)
    tests /= np.linalg.norm(tests @ MV, axis=1, keepdims=True) + TINY
    return _Basis(V, np.linalg.pinv(tests @ MV) @ tests, np.vstack([snapshots.Z, coordinates]) / peaks[:, None])


def galerkin(dynamics: Dynamics, integrators: Integrators, start: np.ndarray, snapshots: Snapshots, units: np.ndarray,
             order: int, jumps: Jumps, *, stable: bool = True) -> Iterator[Projection]:
    """The Galerkin projections of this `order`, one for each of the :func:`scalings`; only `stable` ones if asked.

    f is evaluated at the projected `snapshots`, and where `jumps` of the input lead from them. The inputs are scaled by
    `units`, and `start` is the initial state, measured from the equilibrium.
    """
    count = integrators.number
    inputs = len(units)

    def full_rate(V: np.ndarray, points: np.ndarray) -> np.ndarray:
        return dynamics.f(V @ points[:order], points[order:] * units[:, None])

    for scale in scalings(snapshots.X):
        basis = _pod_basis(dynamics, integrators, snapshots, scale, order)
        if basis is None:
            continue
        V, projector, states = basis
        offsets = STEP * np.eye(order + inputs)
        linear = projector @ (full_rate(V, offsets) - full_rate(V, -offsets)) / (2 * STEP)
        F = linear[count:, count:order]
        linear[:, :order] = spla.block_diag(integrators.N, F)
        if not np.isfinite(linear).all() or (stable and (np.linalg.eigvals(F).real >= 0).any()):
            continue

        points = with_spikes(linear, np.vstack([states, snapshots.U]), jumps)
        blocks = cache_blocks(points.shape[1], len(V))
        remainder = np.hstack([projector @ full_rate(V, points[:, block]) for block in blocks]) - linear @ points
        is_defined = np.isfinite(remainder).all(axis=0)
        weights = np.where(is_defined, 1.0, 0)
        weights[states.shape[1]:] *= SPIKE_WEIGHT

        # The fit works in coordinates that are orthonormal on the samples, and ranked by their importance.
        ranking = whitening(points[count:order], snapshots.y, snapshots.X * snapshots.weights)
        state_map = spla.block_diag(np.eye(count), ranking)
        point_map = spla.block_diag(state_map, np.eye(inputs))
        yield Projection(point_map @ points, weights,
                         linear=state_map @ linear @ np.linalg.inv(point_map),
                         remainder=state_map @ np.where(is_defined, remainder, 0),
                         start=state_map @ projector @ dynamics.mass(start[:, None])[:, 0])
