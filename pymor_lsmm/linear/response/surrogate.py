"""A small projected model that stands for a large one on a range of frequencies, with an estimate of its error.

The error at s is C T(s)^-1 r(s), linear in the residual r. So an earlier, smaller projection whose residual was
many times larger suggests how much error a unit of residual makes: its own error is about its distance from the present
one. Where the residual has not fallen, the agreement of two projections says nothing, and is not used.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import EPS, SMALL, TINY
from pymor_lsmm.linear.response.projection import Equations, Projected
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.orthogonal import extend_basis
from pymor_lsmm.solvers.pencil import Factor
from pymor_lsmm.solvers.spectrum import IRREGULAR, at_or_beside

DROP = 10
"""The factor by which a residual must have fallen. The estimate then assumes only that the error has halved."""

SLACK = 30
"""A residual within this factor of a direct solve's counts as equally small."""

LEADING = 1e-4
"""Directions of a residual with less than this share of its energy wait for a later round."""


class Estimate(NamedTuple):
    """A projection at some points.

    Attributes
    ----------
    values, errors
        For the mixtures of the inputs, with an estimate of the Frobenius norm of their error.
    exact
        Whether the residual is down to that of a direct solve, so that a larger basis would not help.
    grounded
        Whether the residual has fallen, so that the error is estimated and not only guessed from the value.
    """

    values: np.ndarray
    errors: np.ndarray
    exact: np.ndarray
    grounded: np.ndarray


def mixtures(inputs: int) -> np.ndarray:
    """Two random inputs that stand for all, as they have the same Frobenius norms in the mean."""
    columns = np.random.default_rng(0).normal(size=(inputs, 2))
    return np.eye(inputs) if inputs <= 2 else columns / np.linalg.norm(columns, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Piece:
    """One pair of bases `V` and `W`, which serves the points from the distance `low` to `high` from frequency zero.

    Attributes
    ----------
    history
        The projections on it and on its forerunners, the latest first and the empty one last.
    shifts
        Where it was factorized.
    confirmed, doubt
        Whether the latest true solve bore out the estimate, and the factor by which earlier ones found it too low.
    """

    V: VectorArray
    W: VectorArray
    history: tuple[Projected, ...]
    low: float = 0
    high: float = np.inf
    shifts: tuple[complex, ...] = ()
    confirmed: bool = False
    doubt: float = 1

    @property
    def model(self) -> Projected:
        return self.history[0]

    def serves(self, distances: np.ndarray) -> np.ndarray:
        return (distances >= self.low) & (distances < self.high)

    def estimate(self, equations: Equations, points: np.ndarray, floor: float) -> Estimate:
        """`floor` is the relative residual of a direct solve."""
        inputs = mixtures(len(equations.B))
        values, residuals, states = self.model.solve(points, inputs)
        backward = residuals / (self.model.gain(equations, points) * states + TINY)
        exact = backward <= SLACK * floor
        errors, left = np.linalg.norm(values, axis=(1, 2)), np.arange(len(points))
        for earlier in [self.history[k] for k in (1, 2, 3, 5, 8, 13) if k < len(self.history) - 1] + [self.history[-1]]:
            before = earlier.solve(points[left], inputs)
            ratios = (DROP * residuals[left] / (before.residuals + TINY)).clip(max=np.where(exact[left], 1, 2))
            changes = np.linalg.norm(values[left] - before.values, axis=(1, 2))
            errors[left] = np.where(ratios <= 1, ratios * changes, np.maximum(errors[left], changes))
            if not len(left := left[ratios > 1]):
                break
        rounding = EPS * states * sum(np.abs(points) ** k * np.linalg.norm(C) for k, C in enumerate(self.model.outputs))
        return Estimate(values, self.doubt * errors + rounding, exact, ~np.isin(np.arange(len(points)), left))

    def with_room(self, count: int) -> 'Piece':
        """This piece with its own copy of the basis, which :meth:`grown` extends in place."""
        V = self.V.empty(reserve=count)
        V.append(self.V)
        return replace(self, V=V)

    def shift_for(self, point: complex, center: float) -> complex:
        """A real shift at the scale of `point`, which costs half, unless that is resonant or has been tried."""
        distance, tried = abs(point - center), np.array(self.shifts)
        ratios = np.abs(tried[tried.imag == 0] - center) / (distance or 1)
        resonant = np.abs(self.model.poles - point).min(initial=np.inf) < distance / 2
        return point if resonant or ((ratios > 0.5) & (ratios < 2)).any() else complex(center + distance)

    def grown(self, equations: Equations, factor: Factor, point: complex, count: int, center: float) -> 'Piece':
        """With about `count` more vectors: T(s)^-1 r(`point`) at the latest shift s, and on with T(s)^-1 T'(s).

        The residuals are true ones, so errors of earlier solves are made good. Only their leading directions are used.
        """
        T, V, W, s = equations.T, self.V, self.W, self.shifts[-1]
        loads, target = equations.B, len(V) + count
        if len(V):
            Y = self.model.coordinates(np.array([point]), np.eye(len(loads)))[:, 0]
            loads = loads - T.at(point, _combine(V, Y))
            loads = loads if s.imag else _parts(loads)
        values, vectors = np.linalg.eigh(loads.gramian())
        loads = loads.lincomb(vectors[:, values > LEADING * values[-1]])
        while len(loads):
            X = factor.solve(loads)
            new = extend_basis(V, _parts(X) if s.imag else X.real)
            if len(V) >= target or not len(new):
                break
            if s.imag:  # Go on from what is new in the complex solutions.
                new = _combine(new, np.linalg.qr(new.inner(X.real) + 1j * new.inner(X.imag))[0])
            loads = T.apply(1, new) if T.degree == 1 else T.apply(1, new) + T.apply(2, new) * (2 * abs(s) or SMALL)
        if len(V) == len(self.model):
            return self
        if equations.test:
            W = W.copy()
            W.append(equations.test(V[len(W):]))
        model = self.model.extended(equations, V, W if equations.test else V)
        distances, norms = np.abs(np.array(self.shifts) - center), np.linalg.norm(model.terms, axis=(1, 2))
        if equations.test:
            scale = equations.anchor - center
        elif distances.any():
            scale = IRREGULAR * float(np.median(distances[distances > 0]))
        else:
            scale = IRREGULAR * (float(norms[0] / norms[-1]) if norms[0] * norms[-1] else 1) ** (1 / T.degree)
        return replace(self, W=W, history=(replace(model, anchor=center + scale, scale=scale), *self.history))

    def halves(self, equations: Equations, points: np.ndarray, center: float, size: int) -> list['Piece']:
        """Two pieces that share `points`, each with the `size` vectors of the basis that its own states use most."""
        distances, pieces = np.abs(points - center), []
        middle = float(np.median(distances))
        for low, high in ((self.low, middle), (middle, self.high)):
            Y = self.model.coordinates(points[(distances >= low) & (distances < high)], np.eye(len(equations.B)))
            Y = (Y / np.linalg.norm(Y, axis=(0, 2), keepdims=True)).reshape(len(Y), -1).view(float)
            U = np.linalg.svd(np.linalg.qr(Y.T, mode='r'), full_matrices=False)[2][:size].T
            pieces.append(Piece(self.V.lincomb(U), self.W.lincomb(U) if equations.test else self.W,
                                (self.model.restricted(U), self.history[-1]), low, high, (center + middle,)))
        return pieces


def _parts(X: VectorArray) -> VectorArray:
    """The real parts, followed by the imaginary ones."""
    parts = X.real
    parts.append(X.imag)
    return parts


def _combine(V: VectorArray, coefficients: np.ndarray) -> VectorArray:
    """Complex combinations of real vectors, without a complex copy of them."""
    parts, count = V.lincomb(np.hstack([coefficients.real, coefficients.imag])), coefficients.shape[1]
    return parts[:count] + parts[count:] * 1j


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Projections that share the frequencies among them. One is enough unless the response is very rich.

    Attributes
    ----------
    center
        The point of frequency zero.
    factorizations
        How many have gone into it.
    complete
        Whether it met its latest goal as far as rounding allows. If not, the response is too rich for it.
    backward, noise
        What direct solves reach on this model: their relative residual, and their relative error in the outputs.
    """

    equations: Equations
    center: float
    pieces: tuple[Piece, ...]
    factorizations: int = 0
    complete: bool = False
    backward: float = EPS
    noise: float = 0

    @classmethod
    def empty(cls, equations: Equations, center: float) -> 'Surrogate':
        piece = Piece(equations.T.space.empty(), equations.T.space.empty(), (Projected.empty(equations),))
        return cls(equations, center, (piece,), factorizations=int(equations.test is not None))

    def seeded(self, speed: float) -> 'Surrogate':
        """An empty surrogate after a few steps at frequency zero, or just beside it, which show the slow poles."""
        def piece_at(s: complex) -> Piece:
            piece = replace(self.pieces[0].with_room(0), shifts=(s,))
            return piece.grown(self.equations, self.equations.T.factorize(s), s, 8, self.center)

        piece = at_or_beside(piece_at, self.center, speed)
        return replace(self, pieces=(piece,), factorizations=self.factorizations + 1)

    def mixed(self, D: np.ndarray) -> np.ndarray:
        """A constant as it adds to the values for the :func:`mixtures` of the inputs."""
        return (D.T if self.equations.transposed else D) @ mixtures(len(self.equations.B))

    @cached_property
    def poles(self) -> np.ndarray:
        """Those of each piece in its own range. Some are not the model's, but these hardly show in the response."""
        return np.concatenate([piece.model.poles[piece.serves(np.abs(piece.model.poles - self.center))]
                               for piece in self.pieces])

    def _shares(self, points: np.ndarray) -> list[tuple[Piece, np.ndarray]]:
        shares = [(piece, piece.serves(np.abs(points - self.center))) for piece in self.pieces]
        return [(piece, inside) for piece, inside in shares if inside.any()]

    def values(self, points: np.ndarray, inputs: np.ndarray | None = None) -> np.ndarray:
        """The transfer function without D, or that of the equations as they are for some `inputs`."""
        columns = np.eye(len(self.equations.B)) if inputs is None else inputs
        values = np.zeros((len(points), self.equations.outputs[0].range.dim, columns.shape[1]), dtype=complex)
        for piece, inside in self._shares(points):
            values[inside] = piece.model.solve(points[inside], columns).values
        return values.mT if self.equations.transposed and inputs is None else values

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transfer function without D, and the estimated Frobenius norm of its error."""
        errors = np.zeros(len(points))
        for piece, inside in self._shares(points):
            errors[inside] = piece.estimate(self.equations, points[inside], self.backward).errors
        return self.values(points), errors

    def states(self, points: np.ndarray, coefficients: np.ndarray) -> list[VectorArray]:
        """Re sum_i s_i^k T(s_i)^-1 B coefficients[i], for k below the degree. The equations must not be transposed."""
        T, units = self.equations.T, self.equations.units
        parts = [T.space.zeros(coefficients.shape[2]) for _ in range(T.degree)]
        for piece, inside in self._shares(points):
            Y = piece.model.coordinates(points[inside], np.eye(coefficients.shape[1]))
            for k, part in enumerate(parts):
                part += piece.V.lincomb(np.tensordot(Y * points[inside, None] ** k, coefficients[inside]).real)
        return parts if units is None else [T.space.from_numpy(units[:, None] * part.to_numpy()) for part in parts]
