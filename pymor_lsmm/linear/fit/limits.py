"""Passivity and a bound on the gain: their test, and the best output map that keeps them.

Both say that Re u^H W(iw) v <= b for a family of frequencies and vectors. These cuts are linear in (H, D), so for
given dynamics the problem is convex. It is solved by adding the cuts that fail (Kelley, 1960), until a pencil test
after Boyd, Balakrishnan and Kabamba (1989) finds none.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import balance, column_norms, least_distance, triangular_factor
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains, grid_for, local_maxima
from pymor_lsmm.algebra.rounding import CHAINED, EPS, HALF_DIGITS, ROUNDING, SOLVED
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.peaks import poles_of, values_on_axis

MARGIN = 1e-3
"""How far each cut is overfulfilled, as a part of the residual. That ends the cutting after finitely many rounds."""


class Cuts(NamedTuple):
    """Conditions Re u^H W(iw) v <= bound, one to a row, on the model without the full model's D."""

    w: np.ndarray
    u: np.ndarray
    v: np.ndarray
    bound: np.ndarray

    def take(self, rows: np.ndarray) -> 'Cuts':
        return Cuts(*(part[rows] for part in self))

    def extend(self, other: 'Cuts') -> 'Cuts':
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))

    def slack(self, values: np.ndarray) -> np.ndarray:
        """How far these values at `w` are inside the bounds."""
        return self.bound - np.einsum('ko,koi,ki->k', self.u.conj(), values, self.v).real


class Limit(NamedTuple):
    """What a model must keep once `D` is added to it. It may pass the limit by the `slack` at its exact points.

    These may lie on the limit, where rounding alone decides on which side the model falls.
    """

    passive: bool
    gain: float
    D: np.ndarray
    slack: float = 0

    @property
    def parts(self) -> list['Limit']:
        """Each property alone."""
        return [part for part in (self._replace(gain=np.inf), self._replace(passive=False))
                if part.passive or part.gain < np.inf]

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each value violates the first of the properties, beyond rounding."""
        total = values + self.D
        if self.passive:
            rounding = SOLVED * np.maximum(np.abs(total), np.abs(values)).max(axis=(1, 2))
            return -np.linalg.eigvalsh(total + total.conj().mT)[:, 0] / 2 - rounding - self.slack
        return gains(total) - (1 + SOLVED) * self.gain - self.slack

    def cuts(self, w: np.ndarray, values: np.ndarray) -> Cuts:
        """Those that touch the first of the properties next to these values."""
        total = values + self.D
        if self.passive:
            v = np.linalg.eigh(total + total.conj().mT)[1].mT
            u, bound = -v, 0.0
        else:
            u, _, v = np.linalg.svd(total, full_matrices=False)
            u, v, bound = u.mT, v.conj(), self.gain
        w, u, v = np.repeat(w, u.shape[1]), u.reshape(-1, u.shape[2]), v.reshape(-1, v.shape[2])
        return Cuts(w, u, v, bound + self.slack / 2 - ((u.conj() @ self.D) * v).sum(axis=1).real)

    def crossings(self, conditions: Conditions, model: Realization) -> np.ndarray:
        """Frequencies among which are all at which `excess` changes sign: the eigenvalues of an even pencil.

        It is singular if the model is on the limit everywhere, as with dependent ports. So those of a slightly wider
        limit are added.
        """
        F, G, H, D = model.F, model.G, model.H, model.D + self.D
        if conditions.discrete:
            F, G = np.hsplit(np.linalg.solve(np.eye(len(F)) + F / 2, np.hstack([F, G])), [len(F)])
            H, D = H - H @ F / 2, D - H @ G / 2
        rate = np.exp(np.log(np.abs(np.linalg.eigvals(F))).mean())
        F, G, size = F / rate, G / np.sqrt(rate), np.abs(H).max() / np.sqrt(rate) or 1
        H, D, (outputs, inputs) = H / np.sqrt(rate) / size, D / size, D.shape
        if self.passive:
            right, lower, corner = np.vstack([G, -H.T]), np.hstack([H, G.T]), D + D.T
            widening = np.eye(inputs) * max(np.abs(G).max(), np.abs(D).max())
        else:
            right, lower, gain = spla.block_diag(G, -H.T), spla.block_diag(H, G.T), self.gain / size
            corner = np.block([[D, -gain * np.eye(outputs)], [-gain * np.eye(inputs), D.T]])
            widening = corner - spla.block_diag(D, D.T)
        found = []
        for share in (0, HALF_DIGITS)[:min(inputs, outputs)]:
            pencil = np.block([[spla.block_diag(F, -F.T), right], [lower, corner + share * widening]])
            with np.errstate(all='ignore'):
                values = spla.eigvals(balance(pencil)[0], np.diag(1.0 * (np.arange(len(pencil)) < 2 * len(F))))
            found.append(values[np.isfinite(values)].imag)
        return rate * np.unique(np.abs(np.concatenate(found)))


def _excess_at(conditions: Conditions, model: Realization, limit: Limit, w: np.ndarray) -> np.ndarray:
    return limit.excess(values_on_axis(conditions, model, w))


def tangents(conditions: Conditions, model: Realization, limit: Limit, *, certify: bool = False) -> tuple[Cuts, bool]:
    """The cuts at the frequencies where the model comes closest to the limit, and whether it keeps the limit.

    With `certify`, a frequency between any two crossings is tested too, so that no violation can escape.
    """
    grid, found, kept = grid_for(poles_of(conditions, model.F)), [], True
    for part in limit.parts:
        fades = part.passive and not (conditions.discrete or (model.D + part.D).any())  # Then rounding rules far out.
        w = grid if fades else np.r_[grid, 1e4 * grid[-1]]
        if certify:
            edges = np.r_[0, part.crossings(conditions, model)]
            w = np.unique(np.r_[w, (edges[1:] + edges[:-1]) / 2, 2 * edges[-1]].clip(max=1e4 * grid[-1]))
        excess = partial(_excess_at, conditions, model, part)
        failing, (w, heights) = w[excess(w) > 0], local_maxima(excess, w, rounds=2)
        w = np.r_[w, failing[::1 + len(failing) // 16]]
        found.append(part.cuts(w, values_on_axis(conditions, model, w)))
        kept &= bool(heights.max() <= 0)
    return found[0].extend(found[1]) if len(found) > 1 else found[0], kept


def keeps(conditions: Conditions, model: Realization, limit: Limit) -> bool:
    """Whether a stable model keeps the limit at all frequencies."""
    return tangents(conditions, model, limit, certify=True)[1]


def symmetries(conditions: Conditions, limit: Limit) -> np.ndarray:
    """Pairs (u, v) for which u^T H G v must vanish: where D has no loss, H G of a passive model is symmetric."""
    size = conditions.inputs
    if not limit.passive or conditions.feedthrough or conditions.discrete:
        return np.zeros((0, size, size))
    lossless = spla.null_space(limit.D + limit.D.T, rcond=CHAINED).T
    first, second = (lossless[k] for k in np.triu_indices(len(lossless), 1))
    return first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]


def limited_output(conditions: Conditions, F: np.ndarray, G: np.ndarray, limit: Limit, cuts: Cuts | None,
                   misfit: float, *, certify: bool = False, ceiling: float = np.inf) -> tuple[Realization, Cuts] | None:
    """The best model with these dynamics that keeps the limit, and the cuts that hold it.

    It starts from known `cuts` and the expected `misfit`, and gives up once the misfit exceeds `ceiling`.
    """
    (_, outputs, inputs), order, exact = conditions.values.shape, len(F), conditions.exact * conditions.inputs
    direct = np.eye(inputs)[:, :inputs * conditions.feedthrough]

    def states(jets: Jets) -> np.ndarray:
        return np.concatenate([jets.states(F, G), jets.one[:, None, None] * direct], axis=2)

    basis, target = conditions.measure(states(conditions.jets)), conditions.target
    norms, count = column_norms(basis[exact:]), basis.shape[1]
    R = triangular_factor(np.vstack([np.hstack([basis / norms, target]),
                                     (MARGIN * misfit + ROUNDING) * np.eye(count, count + outputs)]))
    inverse = spla.solve_triangular(R[:count, :count], np.eye(count)) / norms[:, None]
    free = inverse @ R[:count, count:]  # The unknown is y in [H, D]^T = free + inverse y.

    def whitened(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (inverse.T @ terms).reshape(len(terms), free.size), (terms * free).sum(axis=(1, 2))

    def rows_of(cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
        x = np.einsum('ki,kin->kn', cuts.v, states(Jets(conditions.from_half_plane(1j * cuts.w))))
        rows, values = whitened((x[:, :, None] * cuts.u.conj()[:, None]).real)
        return rows, cuts.bound - values

    skew, matched = symmetries(conditions, limit), np.kron(basis[:exact], np.eye(outputs)).reshape(-1, count, outputs)
    E, e = whitened(np.concatenate([matched, G @ skew]) if len(skew) else matched)
    e = np.r_[target[:exact].ravel(), np.zeros(len(skew))] - e
    cuts = cuts or Cuts(np.zeros(0), np.zeros((0, outputs)), np.zeros((0, inputs)), np.zeros(0))
    A, b = rows_of(cuts) if len(cuts.w) else (np.zeros((0, free.size)), np.zeros(0))
    margin, idle = (MARGIN * misfit + CHAINED) * conditions.norm, np.zeros(len(b))
    for _ in range(300):
        while (solution := least_distance(A, b, E, e, margin)) is None:
            if (margin := margin / 30) < EPS * conditions.norm:
                return None
        X, idle = free + inverse @ solution[0].reshape(free.shape), (idle + 1) * ~solution[1]
        model = Realization(F, G, X[:order].T, X[order:].T if direct.size else np.zeros((outputs, inputs)),
                            float(np.linalg.norm(basis @ X - target)) / conditions.norm)
        if model.misfit > ceiling:
            return None
        if model.misfit > 10 * misfit + 10 * CHAINED:  # The margin and the ridge were meant for a much better fit.
            return limited_output(conditions, F, G, limit, cuts, model.misfit, certify=certify, ceiling=ceiling)
        new, kept = tangents(conditions, model, limit)
        if kept and certify:
            new, kept = tangents(conditions, model, limit, certify=True)
        if kept:
            return model, cuts.take(idle < 2)
        rows, bounds = rows_of(new)
        close, recent = bounds - rows @ solution[0] < 0, idle < 8
        if not close.any():
            return None
        new, rows, bounds = new.take(close), rows[close], bounds[close]
        cuts, A, b = cuts.take(recent).extend(new), np.vstack([A[recent], rows]), np.r_[b[recent], bounds]
        idle = np.r_[idle[recent], np.zeros(len(bounds))]
    return None
