"""Grows a surrogate until it meets a goal, and true solves have borne out its error estimate.

The basis is a rational Krylov space (Ruhe, 1984). Each round solves with the present factorization for the residuals at
the worst point, and takes some Krylov steps from there. Once that has cost as much as a factorization, the shift moves
to the worst point, unless the end is near. The first solve at each shift checks the estimate. A basis that gets too
large is split in two.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import EPS, SQRT_TINY, SQUARED, TINY
from pymor_lsmm.errors import MAX_ENTRIES
from pymor_lsmm.linear.response.responses import Weigh
from pymor_lsmm.linear.response.surrogate import Estimate, Piece, Surrogate, mixtures
from pymor_lsmm.process import log
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.solvers.pencil import Factor
from pymor_lsmm.solvers.spectrum import IRREGULAR

CHEAP, CAPACITY, MAX_VECTORS = 80, 400, 4000
"""The vectors up to which a basis aims beyond what is needed; at which it is split; and of all bases together."""

NOISE = 3
"""An error within this factor of a direct solve's counts as equally small."""

OVERHEAD = 3e6
"""The multiplications that take as long as Python does for one round."""


class Goal(NamedTuple):
    """Where a surrogate must be accurate, and how accurate.

    Attributes
    ----------
    watch
        Gives the points from the poles found so far, and the factors by which their weights are multiplied.
    weigh
        Gives the weights from the points and the values there, which are less `limit` and plus `D`.
    tolerances
        Gives, from the points, their weights and the values less `limit`, two errors relative to the largest weighted
        value: one that is wanted, and one that is needed.
    solves, each
        About how many direct solves would serve instead, and how many more for each watched point.
    """

    watch: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    weigh: Weigh
    tolerances: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[float, float]]
    D: np.ndarray
    limit: np.ndarray
    solves: float
    each: float = 0

    @classmethod
    def at_points(cls, points: np.ndarray, weigh: Weigh, tolerance: float, D: np.ndarray, limit: np.ndarray,
                  solves: float) -> 'Goal':
        """One `tolerance` at fixed points."""
        return cls(lambda _: (points, np.ones(len(points))), weigh, lambda *_: (tolerance, tolerance), D, limit, solves)


class View(NamedTuple):
    """A piece at its watched points: the `excess` of the errors over what is allowed, and where growth would help."""

    points: np.ndarray
    weights: np.ndarray
    estimate: Estimate
    excess: np.ndarray
    lacking: np.ndarray

    @property
    def worst(self) -> int:
        return int((self.excess * self.lacking).argmax())

    @property
    def digits(self) -> float:
        """The digits that the points lack, between their mean and their maximum."""
        digits = np.log10(2 * self.excess[self.lacking])
        return float(np.sqrt(digits.sum() / len(self.points) * digits.max(initial=0)))

    @property
    def progress(self) -> float:
        """The share of the weight where the error is small enough. Where the residual has fallen counts half."""
        marks = np.where(self.lacking, self.estimate.grounded / 2, 1)
        return float(np.average(marks, weights=self.weights**2 + TINY))


def refine(surrogate: Surrogate, goal: Goal) -> Surrogate:
    """A surrogate that meets `goal`, except where direct solves are cheaper or rounding or the size limits forbid."""
    with serial_blas():  # Threads that wait for BLAS work would take the cores from the sparse solver.
        return _Refinement(surrogate, goal).run()


class _Refinement:
    """One run of :func:`refine`. Work is counted in solves with a real factorization, which has the cost `price`."""

    def __init__(self, surrogate: Surrogate, goal: Goal) -> None:
        self.surrogate, self.goal, self.equations = surrogate, goal, surrogate.equations
        self.size, self.width = self.equations.T.space.dim, len(self.equations.B)
        self.inputs, (self.D, self.limit) = mixtures(self.width), map(surrogate.mixed, (goal.D, goal.limit))
        self.room = max(min(MAX_VECTORS, MAX_ENTRIES // self.size), 4 * self.width)
        self.capacity = min(max(CAPACITY, 16 * self.width), self.room)
        self.room -= sum(len(piece.V) for piece in surrogate.pieces)
        self.scale = self.wanted = self.needed = self.spent = self.saved = self.price = self.unit = 0.0

    def run(self) -> Surrogate:
        waiting, complete = list(self.surrogate.pieces), True
        done: list[Piece] = []
        if len(waiting) > 1:
            points, factors = self.goal.watch(self.surrogate.poles)
            values = self.surrogate.values(points, self.inputs) - self.limit
            self._set_bar(points, factors * self.goal.weigh(points, values + self.D), values)
        while waiting:
            piece, view = self._grow(waiting.pop(0))
            lacking = (view.lacking & (view.weights * view.estimate.errors > self._allowed(self.needed))).any()
            if lacking and min(len(piece.V), self.room) >= self.capacity and len(view.points) > 16 and self._pays(view):
                waiting += piece.halves(self.equations, view.points, self.surrogate.center, self.capacity // 2)
            else:
                done, complete = [*done, piece], complete and not lacking
                self.saved += self._saves(view)
        return replace(self.surrogate, pieces=tuple(done), complete=complete)

    def _set_bar(self, points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
        self.scale = (weights * np.linalg.norm(values, axis=(1, 2))).max()
        self.wanted, self.needed = self.goal.tolerances(points, weights, values)

    def _allowed(self, tolerance: float) -> float:
        return self.scale * max(tolerance, NOISE * self.surrogate.noise) + TINY

    def _view(self, piece: Piece) -> View:
        points, factors = self.goal.watch(piece.model.poles)
        inside = piece.serves(np.abs(points - self.surrogate.center))
        points, estimate = points[inside], piece.estimate(self.equations, points[inside], self.surrogate.backward)
        weights = factors[inside] * self.goal.weigh(points, estimate.values - self.limit + self.D)
        if inside.all():
            self._set_bar(points, weights, estimate.values - self.limit)
        allowed = self._allowed(self.wanted if len(piece.model) < CHEAP else self.needed)
        excess = np.minimum(weights * estimate.errors, allowed / EPS) / allowed
        # At a shift, what is left of the error is rounding.
        gaps = np.abs(points[:, None] - np.array(piece.shifts)).min(axis=1, initial=np.inf)
        fresh = gaps >= SQUARED * np.abs(points - self.surrogate.center)
        return View(points, weights, estimate, excess, (excess > 1) & fresh & ~estimate.exact)

    def _grow(self, piece: Piece) -> tuple[Piece, View]:
        """Add Krylov vectors to `piece` until it meets the goal or is full. The shift moves where that pays."""
        view, center = self._view(piece), self.surrogate.center
        if piece.confirmed and not view.lacking.any():
            return piece, view
        piece, factor = piece.with_room(self.capacity + 8 * self.width), None
        guessed, idle, work, left = False, 0, 0, np.inf
        while len(piece.V) < self.capacity and self.room > 0 and idle < 3:
            unknown = ~view.estimate.grounded & (view.weights > 0) & (not guessed)
            if not len(piece.V):
                distances = np.abs(view.points - center)
                s = center + IRREGULAR * np.quantile(distances[distances > 0], 0.6, method='lower')
                factor, piece = self._factorize(s), replace(piece, shifts=(s,))
            elif not view.lacking.any():  # Check where the error is only guessed, or else at its largest.
                if piece.confirmed and not unknown.any():
                    break
                suspicion = view.weights * unknown if unknown.any() else view.excess * (view.excess <= 1)
                factor, i = None, suspicion.argmax()
                factor, piece = self._move(piece, view, int(i), complex(view.points[i]))
                if piece.confirmed:
                    guessed = guessed or bool(unknown[i])
                    continue
                work, idle = 0, idle + 1
                view = view._replace(excess=np.where(np.arange(len(view.points)) == i, 2, view.excess),
                                     lacking=np.arange(len(view.points)) == i)
            elif factor is None or (work >= self.price and (
                    left > 2 * self.price or (view.estimate.grounded[view.worst] and not piece.confirmed))):
                if not self._pays(view):
                    break
                factor, s = None, piece.shift_for(complex(view.points[view.worst]), center)
                (factor, piece), work = self._move(piece, view, view.worst, s), 0
            size, digits = len(piece.V), view.digits
            count = int(np.clip(size // 5, 8, max(self.price, size // 10)))
            piece = piece.grown(self.equations, factor, complex(view.points[view.worst]), count, center)
            if not (added := len(piece.V) - size):
                factor, idle = None, idle + 1
                continue
            view, work, self.room = self._view(piece), work + added, self.room - added
            self.spent += added + (added * self.size * size + 3 * size**3 + OVERHEAD) / self.unit
            left = added * view.digits / (digits - view.digits) if view.digits < digits else np.inf
        return piece, view

    def _pays(self, view: View) -> bool:
        """Whether the work so far is a small share of that of direct solves, or a larger one that shows results."""
        solves = 0.06 * self.goal.solves + self.saved + self._saves(view)
        return self.spent <= max(solves * (self.price + self.width), 4 * self.price)

    def _saves(self, view: View) -> float:
        """A third of the direct solves that a piece has made needless."""
        share = len(view.points) / len(self.goal.watch(view.points[:0])[0]) if self.goal.each == 0 else 1
        return view.progress * (min(self.goal.solves, MAX_ENTRIES) * share + self.goal.each * len(view.points)) / 3

    def _factorize(self, s: complex) -> Factor:
        self.surrogate = replace(self.surrogate, factorizations=self.surrogate.factorizations + 1)
        log(f'Surrogate: factorization {self.surrogate.factorizations}')
        factor = self.equations.T.factorize(s)
        self.price, self.unit = 20 + factor.fill / self.size / 20, factor.fill + 10 * self.size
        self.spent += self.price * (2 if s.imag else 1)
        return factor

    def _move(self, piece: Piece, view: View, i: int, s: complex) -> tuple[Factor, Piece]:
        """Factorize at `s` for the sake of point `i`, and hold the estimate against a true solve there."""
        equations, factor = self.equations, self._factorize(s)
        estimate = piece.estimate(equations, np.array([s]), self.surrogate.backward)
        loads = equations.B.lincomb(self.inputs)
        X = factor.solve(loads)
        exact, residual = equations.output(s, X), loads - equations.T.at(s, X)
        backward = np.linalg.norm(equations.sketch.inner(residual)) / (
            piece.model.gain(equations, np.array(s)) * np.linalg.norm(X.norm()) + TINY)
        noise = np.linalg.norm(equations.output(s, factor.solve(residual))) / max(
            self.scale / (view.weights[i] + SQRT_TINY), np.linalg.norm(exact - self.limit), TINY)
        self.surrogate = replace(self.surrogate, backward=max(self.surrogate.backward, float(backward)),
                                 noise=max(self.surrogate.noise, float(noise)))
        error, expected = float(np.linalg.norm(exact - estimate.values[0])), estimate.errors[0] + TINY
        passed = bool(error <= expected or view.weights[i] * error <= self._allowed(min(self.wanted, self.needed)))
        telling = bool(estimate.grounded[0] or not view.lacking[i])
        doubt = piece.doubt * (2 * error / expected if telling and not passed else 1)
        return factor, replace(piece, shifts=(*piece.shifts, s), confirmed=passed and telling, doubt=doubt)
