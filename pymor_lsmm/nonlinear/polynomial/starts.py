"""The models from which the fit of polynomial dynamics starts.

One start is the best linear model at the frequencies of the runs. The others are projections

    xi' = (W^T M V)^-1 W^T f(V xi, u),

with V and W from :mod:`~pymor_lsmm.nonlinear.polynomial.subspaces`. The values of a projection at the snapshots are
fitted by a polynomial, so f is only ever evaluated, and need not be a polynomial itself. In each start the integrators
are the first states.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.differences import cache_blocks
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import STEP, TINY
from pymor_lsmm.algebra.samples import regression, whitening
from pymor_lsmm.generators import SignalGenerator, jordan_form
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.collocation import Field
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.integrators import Integrators
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps, spikes
from pymor_lsmm.nonlinear.polynomial.subspaces import Subspaces
from pymor_lsmm.nonlinear.polynomial.training import Snapshots

MAX_TERMS = 600
"""The most monomials of phi that a projection fills."""

SPIKE_WEIGHT = 0.03
"""The weight of the samples after jumps. They are only to settle the terms that the other samples leave open."""

MIN_SAMPLES = 1500
"""A few runs only trace some curves, off which a polynomial is left open. Points between them make up this number."""

BETWEEN_WEIGHT = 0.3
"""The weight of those points."""

RESTRAINTS = {1e-7: (1,), 1e-4: (1, 0.5, 0)}
"""The ridges of the regression, each with factors on the nonlinear terms: from the most faithful start to the tamest.

Large terms cancel in the equations of fast states, and a ridge spoils that. But unless f is a polynomial, it is the
ridge that keeps those terms small which the samples do not determine.
"""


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
    """A projection, known by its linear part and by samples of the remainder.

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


def _basis(dynamics: Dynamics, integrators: Integrators, snapshots: Snapshots, subspaces: Subspaces) -> _Basis:
    """The `integrators`, followed by the modes of `subspaces`. These are scaled so that their coordinates peak at 1."""
    modes, W, coordinates = subspaces
    peaks = np.r_[np.ones(integrators.number), np.abs(coordinates).max(axis=1)]
    V = np.c_[integrators.V, modes] * peaks

    blind_to_integrators = W - integrators.W @ (dynamics.mass(integrators.V).T @ W)
    tests = np.c_[integrators.W, blind_to_integrators].T
    MV = dynamics.mass(V)
    tests /= np.linalg.norm(tests @ MV, axis=1, keepdims=True) + TINY
    return _Basis(V, np.linalg.pinv(tests @ MV) @ tests, np.vstack([snapshots.Z, coordinates]) / peaks[:, None])


def _between(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` random points on the lines between pairs of the `points`, one to a column."""
    random = np.random.default_rng(0)
    first, second = random.integers(points.shape[1], size=(2, max(count, 0)))
    return points[:, first] + random.random(len(first)) * (points[:, second] - points[:, first])


def project(dynamics: Dynamics, integrators: Integrators, subspaces: Subspaces, start: np.ndarray, snapshots: Snapshots,
            units: np.ndarray, jumps: Jumps, *, stable: bool = True) -> Projection | None:
    """The projection on the `integrators` and the `subspaces`, or `None` if it is to be `stable` and is not.

    f is evaluated at the projected `snapshots`, between them, and where `jumps` of the input lead from them. The inputs
    are scaled by `units`, and `start` is the initial state, measured from the equilibrium.
    """
    V, projector, states = _basis(dynamics, integrators, snapshots, subspaces)
    count = integrators.number
    order = V.shape[1]
    inputs = len(units)

    def projected_rate(points: np.ndarray) -> np.ndarray:
        return projector @ dynamics.f(V @ points[:order], points[order:] * units[:, None])

    offsets = STEP * np.eye(order + inputs)
    linear = (projected_rate(offsets) - projected_rate(-offsets)) / (2 * STEP)
    F = linear[count:, count:order]
    linear[:, :order] = spla.block_diag(integrators.N, F)
    if not np.isfinite(linear).all() or (stable and (np.linalg.eigvals(F).real >= 0).any()):
        return None

    on_runs = np.vstack([states, snapshots.U])
    between = _between(on_runs, MIN_SAMPLES - on_runs.shape[1])
    after_jumps = spikes(linear, on_runs, jumps)
    points = np.hstack([on_runs, between, after_jumps])
    weights = np.repeat([1, BETWEEN_WEIGHT, SPIKE_WEIGHT], [part.shape[1] for part in (on_runs, between, after_jumps)])
    blocks = cache_blocks(points.shape[1], len(V))
    remainder = np.hstack([projected_rate(points[:, block]) for block in blocks]) - linear @ points
    is_defined = np.isfinite(remainder).all(axis=0)
    weights[~is_defined] = 0

    # The fit works in coordinates that are orthonormal on the samples, and ranked by their importance.
    ranking = whitening(points[count:order], snapshots.y, snapshots.X * snapshots.weights)
    state_map = spla.block_diag(np.eye(count), ranking)
    point_map = spla.block_diag(state_map, np.eye(inputs))
    return Projection(point_map @ points, weights,
                      linear=state_map @ linear @ np.linalg.inv(point_map),
                      remainder=state_map @ np.where(is_defined, remainder, 0),
                      start=state_map @ projector @ dynamics.mass(start[:, None])[:, 0])
