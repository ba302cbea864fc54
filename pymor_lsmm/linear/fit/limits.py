"""Passivity and a bound on the gain, and the test of whether a model keeps such a *limit*.

A stable model W is passive if W(iw) + W(iw)^H is positive semidefinite at all frequencies w. Its gain is at most gamma
if all singular values of W(iw) are. Both say that

    Re u^H W(iw) v <= bound

for a whole family of frequencies and unit vectors: u = -v and the bound 0 for passivity, and any u and v and the bound
gamma for the gain. One such inequality is a *cut*. It is linear in W.

A grid of frequencies can miss a narrow violation. But the frequencies at which the model crosses the limit are
eigenvalues of a matrix pencil (Boyd, Balakrishnan and Kabamba, 1989), so a test between each two of them is conclusive.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.peaks import gains, grid_for, local_maxima
from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, SOLVED
from pymor_lsmm.linear.fit.cascade import Realization, poles_of, values_on_axis
from pymor_lsmm.linear.fit.conditions import Conditions


class Cuts(NamedTuple):
    """Inequalities Re u^H W(iw) v <= bound, one to a row. W is the fitted model, without the full model's D."""

    w: np.ndarray
    u: np.ndarray
    v: np.ndarray
    bound: np.ndarray

    def take(self, rows: np.ndarray) -> 'Cuts':
        """The cuts that the indices or the mask `rows` select."""
        return Cuts(*(part[rows] for part in self))

    def extend(self, other: 'Cuts') -> 'Cuts':
        """These cuts, followed by those of `other`."""
        return Cuts(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))

    def slack(self, values: np.ndarray) -> np.ndarray:
        """How far a model with these `values` at `w` is inside each bound. It is negative where a cut is violated."""
        return self.bound - np.einsum('ko,koi,ki->k', self.u.conj(), values, self.v).real


class Limit(NamedTuple):
    """What a fitted model must keep once the full model's D has been added to it.

    Attributes
    ----------
    passive
        Whether it must be passive.
    gain
        The bound on its gain, which may be infinite.
    D
        The full model's feedthrough.
    slack
        By how much the model may exceed the limit. That is needed if a point that is matched exactly lies on the limit,
        where rounding alone decides on which side the model falls.
    """

    passive: bool
    gain: float
    D: np.ndarray
    slack: float = 0

    @property
    def parts(self) -> list['Limit']:
        """One limit for passivity and one for the gain, as far as these are asked for.

        The other methods treat only one of the two, and are meant to be called on these parts.
        """
        parts = []
        if self.passive:
            parts.append(self._replace(gain=np.inf))
        if self.gain < np.inf:
            parts.append(self._replace(passive=False))
        return parts

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each of the `values` exceeds the limit, beyond rounding. It is negative within the limit."""
        total = values + self.D
        if self.passive:
            least_eigenvalues = np.linalg.eigvalsh(total + total.conj().mT)[:, 0] / 2
            rounding = SOLVED * np.maximum(np.abs(total), np.abs(values)).max(axis=(1, 2))
            return -least_eigenvalues - rounding - self.slack
        return gains(total) - (1 + SOLVED) * self.gain - self.slack

    def cuts(self, w: np.ndarray, values: np.ndarray) -> Cuts:
        """The cuts along all eigenvectors, or all pairs of singular vectors, of a model with these `values` at `w`."""
        total = values + self.D
        if self.passive:
            v = np.linalg.eigh(total + total.conj().mT).eigenvectors.mT
            u = -v
            bound = 0.0
        else:
            U, _, Vh = np.linalg.svd(total, full_matrices=False)
            u = U.mT
            v = Vh.conj()
            bound = self.gain
        w = np.repeat(w, u.shape[1])
        u = u.reshape(-1, u.shape[2])
        v = v.reshape(-1, v.shape[2])
        taken_by_D = ((u.conj() @ self.D) * v).sum(axis=1).real
        return Cuts(w, u, v, bound + self.slack / 2 - taken_by_D)

    def crossings(self, conditions: Conditions, model: Realization) -> np.ndarray:
        """Sorted frequencies that include all those at which the :meth:`excess` of `model` changes its sign."""
        F, G, H, D = conditions.time.model_to_half_plane(model.F, model.G, model.H, model.D + self.D)
        order = len(F)
        outputs, inputs = D.shape

        # Choose the units of time and of the output so that the entries of the pencil have similar sizes.
        rate = np.exp(np.log(np.abs(np.linalg.eigvals(F))).mean())
        size = np.abs(H).max() / np.sqrt(rate) or 1
        F = F / rate
        G = G / np.sqrt(rate)
        H = H / np.sqrt(rate) / size
        D = D / size

        if self.passive:
            upper_right = np.vstack([G, -H.T])
            lower_left = np.hstack([H, G.T])
            corner = D + D.T
            widening = np.eye(inputs) * max(np.abs(G).max(), np.abs(D).max())
        else:
            gain = self.gain / size
            upper_right = spla.block_diag(G, -H.T)
            lower_left = spla.block_diag(H, G.T)
            corner = np.block([[D, -gain * np.eye(outputs)], [-gain * np.eye(inputs), D.T]])
            widening = corner - spla.block_diag(D, D.T)
        corners = [corner]
        if min(inputs, outputs) > 1:
            # The pencil is singular if the model is on the limit at all frequencies, as it is with dependent ports.
            # So the crossings of a slightly wider limit are added.
            corners.append(corner + HALF_DIGITS * widening)

        mass = spla.block_diag(np.eye(2 * order), np.zeros_like(corner))
        frequencies = []
        for corner in corners:
            pencil = np.block([[spla.block_diag(F, -F.T), upper_right], [lower_left, corner]])
            with np.errstate(all='ignore'):
                eigenvalues = spla.eigvals(balance(pencil)[0], mass)
            frequencies.append(eigenvalues[np.isfinite(eigenvalues)].imag)
        return rate * np.unique(np.abs(np.concatenate(frequencies)))


def keeps(conditions: Conditions, model: Realization, limit: Limit) -> bool:
    """Whether a stable `model` keeps the `limit` at all frequencies."""
    _, kept = closest_cuts(conditions, model, limit, certify=True)
    return kept


def closest_cuts(conditions: Conditions, model: Realization, limit: Limit, *,
                 certify: bool = False) -> tuple[Cuts, bool]:
    """The cuts at the frequencies where `model` comes closest to the `limit` or exceeds it, and whether it keeps it.

    Without `certify` the search uses only a grid, and may miss a narrow violation.
    """
    grid = grid_for(poles_of(conditions, model.F))
    highest = 1e4 * grid[-1]
    cuts_of_parts = []
    kept = True
    for part in limit.parts:
        # Without a feedthrough the response fades, and far out only rounding errors are left of its Hermitian part.
        fades = part.passive and not conditions.time.discrete and not (model.D + part.D).any()
        w = grid if fades else np.r_[grid, highest]
        if certify:
            edges = np.r_[0, part.crossings(conditions, model)]
            midpoints = (edges[1:] + edges[:-1]) / 2
            w = np.unique(np.r_[w, midpoints, 2 * edges[-1]].clip(max=highest))

        excess = partial(_excess_at, conditions, model, part)
        excess_on_grid = excess(w)
        violated = w[excess_on_grid > 0]
        closest, heights = local_maxima(excess, w, rounds=2, values=excess_on_grid)
        w = np.r_[closest, violated[::1 + len(violated) // 16]]
        cuts_of_parts.append(part.cuts(w, values_on_axis(conditions, model, w)))
        kept = kept and bool(heights.max() <= 0)
    first, *others = cuts_of_parts
    return first.extend(*others) if others else first, kept


def _excess_at(conditions: Conditions, model: Realization, limit: Limit, w: np.ndarray) -> np.ndarray:
    return limit.excess(values_on_axis(conditions, model, w))


def symmetry_conditions(conditions: Conditions, limit: Limit) -> np.ndarray:
    """Skew matrices K for which a passive model needs trace(K^T H G) = 0, in shape (conditions, ports, ports).

    At high frequencies W is about D + H G / s. Along the ports on which D has no loss, passivity therefore needs a
    symmetric H G. No finite set of cuts enforces that, so it is imposed by equations.
    """
    ports = conditions.inputs
    if not (limit.passive and conditions.fixed_at_infinity):
        return np.zeros((0, ports, ports))
    lossless = spla.null_space(limit.D + limit.D.T, rcond=CHAINED).T
    first, second = (lossless[k] for k in np.triu_indices(len(lossless), 1))
    return first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]


class Tangency(NamedTuple):
    """The equation Re sum(factors * W'(point)) = 0 for the derivative of a model. `factors` has the shape of W."""

    point: complex
    factors: np.ndarray


def tangency_conditions(conditions: Conditions, limit: Limit) -> list[Tangency]:
    """The equations that keep a model from crossing the `limit` at those exact points that lie on it.

    The admittance of a line with blocking capacitors is such a case at s = 0, where it vanishes. So is the scattering
    matrix of a line without loss at s = 0. Let (u_j, v_j) be the cuts that hold with equality at the point. The model
    stays within the limit on both sides only if the matrix Z_jk = u_j^H dW/dw v_k has no Hermitian part. Cuts would
    have to close in on the point for ever to enforce that.
    """
    equations: list[Tangency] = []
    time = conditions.time
    count = conditions.exact_points if limit.slack else 0
    for point, value in zip(conditions.jets.points[:count], conditions.values[:count], strict=True):
        if time.boundary_distance(point + time.origin) > CHAINED:
            continue
        is_real = point.imag == 0
        values = value.real[None] if is_real else value[None]
        for part in limit.parts:
            cuts = part.cuts(np.zeros(1), values)
            slack = cuts.slack(values.repeat(len(cuts.w), axis=0))
            _, u, v, _ = cuts.take(slack <= 2 * limit.slack)
            factors_of_Z = time.boundary_direction(point) * np.einsum('jo,ki->jkoi', u.conj(), v)
            for j, k in combinations_with_replacement(range(len(u)), 2):
                if j < k:
                    equations.append(Tangency(point, 1j * (factors_of_Z[j, k] - factors_of_Z[k, j])))
                if not is_real:  # At a real point Z is imaginary, and this holds by itself.
                    equations.append(Tangency(point, factors_of_Z[j, k] + factors_of_Z[k, j]))
    return equations
