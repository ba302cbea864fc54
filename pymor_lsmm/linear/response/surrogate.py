"""The surrogate: a small projected model that replaces a large one on a range of frequencies, with an error estimate.

The error of the transfer function at s is C T(s)^-1 r(s), which is linear in the residual r. The estimate compares the
present projection with an earlier, smaller one whose residual was many times larger. The error of the earlier one is
about the difference between the two, which shows how much error a unit of residual causes. Where the residual has not
fallen, two projections may agree and both be wrong, so their agreement is not used.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import EPS, SMALL, TINY
from pymor_lsmm.linear.response.projection import Equations, Projected
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.arnoldi import at_or_beside
from pymor_lsmm.solvers.orthogonal import extend_basis
from pymor_lsmm.solvers.pencil import Factor, MatrixPolynomial
from pymor_lsmm.solvers.spectrum import IRREGULAR

RESIDUAL_DROP = 10
"""The residual must have fallen by this factor. The estimate then holds if the error has at least halved."""

RESIDUAL_MARGIN = 30
"""A residual within this factor of that of a direct solve counts as equally small."""

COMPARED_AGES = 1, 2, 3, 5, 8, 13
"""The earlier projections that the estimate tries in turn, by how many steps of growth they lie back."""

MIN_ENERGY_SHARE = 1e-4
"""A direction of the residual is left for a later step if its energy is below this share of the strongest one's."""


class Estimate(NamedTuple):
    """The result of a projection at some points. Each array has one entry for each point.

    Attributes
    ----------
    values, errors
        The outputs for the :func:`mixtures` of the inputs, and the estimated Frobenius norm of their error.
    exact
        Whether the residual is as small as that of a direct solve, so that a larger basis would not help.
    reliable
        Whether the residual has fallen enough for a real estimate. Elsewhere the error is taken to be at least as large
        as the value itself.
    """

    values: np.ndarray
    errors: np.ndarray
    exact: np.ndarray
    reliable: np.ndarray


def mixtures(inputs: int) -> np.ndarray:
    """Return a matrix whose at most two columns are input vectors that represent all `inputs`.

    Beyond two inputs they are random, and scaled so that on average they preserve the Frobenius norm of a response.
    """
    if inputs <= 2:
        return np.eye(inputs)
    columns = np.random.default_rng(0).normal(size=(inputs, 2))
    return columns / np.linalg.norm(columns, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Piece:
    """One projection of a surrogate, which serves one range of frequencies.

    Attributes
    ----------
    V, W
        The trial and test bases. `W` stays empty in a Galerkin projection.
    history
        The small models after each step of growth: the present one first, and the empty one last.
    low, high
        It serves the points whose distance from frequency zero is at least `low` and below `high`.
    shifts
        The points at which the full model was factorized for it.
    confirmed
        Whether the latest direct solve agreed with the error estimate.
    safety_factor
        The estimates are multiplied by this. It grows when a direct solve shows that they were too low.
    """

    V: VectorArray
    W: VectorArray
    history: tuple[Projected, ...]
    low: float = 0
    high: float = np.inf
    shifts: tuple[complex, ...] = ()
    confirmed: bool = False
    safety_factor: float = 1

    @property
    def model(self) -> Projected:
        """The present small model."""
        return self.history[0]

    def serves(self, distances: np.ndarray) -> np.ndarray:
        """Tell which of these distances from frequency zero are in the range of this piece."""
        return (distances >= self.low) & (distances < self.high)

    def estimate(self, equations: Equations, points: np.ndarray, direct_backward_error: float) -> Estimate:
        """Evaluate the small model at the `points`, and estimate its error there."""
        inputs = mixtures(len(equations.B))
        values, residual_norms, state_norms = self.model.solve(points, inputs)
        backward_errors = residual_norms / (self.model.gain(equations, points) * state_norms + TINY)
        exact = backward_errors <= RESIDUAL_MARGIN * direct_backward_error

        errors = np.linalg.norm(values, axis=(1, 2))
        reliable = np.zeros(len(points), dtype=bool)
        for earlier_model in self._models_to_compare():
            pending = np.flatnonzero(~reliable)
            earlier = earlier_model.solve(points[pending], inputs)
            changes = np.linalg.norm(values[pending] - earlier.values, axis=(1, 2))
            # A ratio of at most 1 means that the residual has fallen enough. An exact one cannot fall any further.
            ratios = RESIDUAL_DROP * residual_norms[pending] / (earlier.residual_norms + TINY)
            ratios = ratios.clip(max=np.where(exact[pending], 1, 2))
            errors[pending] = np.where(ratios <= 1, ratios * changes, np.maximum(errors[pending], changes))
            reliable[pending] = ~(ratios > 1)
            if reliable.all():
                break

        output_norms = sum(np.abs(points) ** k * np.linalg.norm(C) for k, C in enumerate(self.model.outputs))
        rounding_errors = EPS * state_norms * output_norms
        return Estimate(values, self.safety_factor * errors + rounding_errors, exact, reliable)

    def _models_to_compare(self) -> list[Projected]:
        *grown_models, empty_model = self.history
        return [grown_models[age] for age in COMPARED_AGES if age < len(grown_models)] + [empty_model]

    def with_room(self, count: int) -> 'Piece':
        """Return this piece with its own copy of `V`, with memory for `count` vectors. :meth:`grown` changes that."""
        V = self.V.empty(reserve=count)
        V.append(self.V)
        return replace(self, V=V)

    def shift_for(self, point: complex, center: float) -> complex:
        """Choose the shift for improving the piece at `point`.

        A real shift of the same magnitude costs half as much as `point` itself. It is chosen unless there is a
        resonance near `point`, or a similar real shift has been used before.
        """
        distance = abs(point - center)
        shifts = np.array(self.shifts)
        ratios = np.abs(shifts[shifts.imag == 0] - center) / (distance or 1)
        already_tried = ((ratios > 0.5) & (ratios < 2)).any()
        resonant = np.abs(self.model.poles - point).min(initial=np.inf) < distance / 2
        return point if resonant or already_tried else complex(center + distance)

    def grown(self, equations: Equations, factor: Factor, point: complex, count: int, center: float) -> 'Piece':
        """Return the piece with about `count` more basis vectors, or this very object if none of them is new.

        `factor` belongs to the latest shift s. The vectors are T(s)^-1 r for the residual r at `point`, followed by
        Krylov steps. As r is computed from the full equations, errors of earlier solves are corrected too.

        `V` is extended in place, so call :meth:`with_room` first.
        """
        V = self.V
        loads = self._leading_residuals(equations, point)
        _add_krylov_vectors(V, equations.T, self.shifts[-1], factor, loads, target_size=len(V) + count)
        if len(V) == len(self.model):
            return self

        W = self.W
        if equations.test is None:
            model = self.model.extended(equations, V, V)
        else:
            W = W.copy()
            W.append(equations.test(V[len(W):]))
            model = self.model.extended(equations, V, W)
        scale = self._frequency_scale(equations, model, center)
        model = replace(model, anchor=center + scale, scale=scale)
        return replace(self, W=W, history=(model, *self.history))

    def _leading_residuals(self, equations: Equations, point: complex) -> VectorArray:
        """Return the strongest directions among the residuals for all inputs at `point`."""
        residuals = equations.B
        if len(self.V):
            all_inputs = np.eye(len(equations.B))
            coordinates = self.model.coordinates(np.array([point]), all_inputs)[:, 0]
            residuals = residuals - equations.T.at(point, _complex_combinations(self.V, coordinates))
            if not self.shifts[-1].imag:
                residuals = _real_and_imaginary_parts(residuals)
        energies, directions = np.linalg.eigh(residuals.gramian())
        return residuals.lincomb(directions[:, energies > MIN_ENERGY_SHARE * energies[-1]])

    def _frequency_scale(self, equations: Equations, model: Projected, center: float) -> float:
        """Return a typical distance from frequency zero of the points at which `model` will be evaluated."""
        if equations.test is not None:
            return equations.anchor - center
        distances = np.abs(np.array(self.shifts) - center)
        if distances.any():
            return IRREGULAR * float(np.median(distances[distances > 0]))
        norms = np.linalg.norm(model.terms, axis=(1, 2))
        ratio = float(norms[0] / norms[-1]) if norms[0] * norms[-1] else 1
        return IRREGULAR * ratio ** (1 / equations.T.degree)

    def halves(self, equations: Equations, points: np.ndarray, center: float, size: int) -> list['Piece']:
        """Split this piece into two that each serve half of the `points`.

        Each gets a basis of `size` vectors: the principal components of the states at its own points.
        """
        distances = np.abs(points - center)
        middle = float(np.median(distances))
        all_inputs = np.eye(len(equations.B))
        pieces = []
        for low, high in ((self.low, middle), (middle, self.high)):
            own_points = points[(distances >= low) & (distances < high)]
            states = self.model.coordinates(own_points, all_inputs)
            states = states / np.linalg.norm(states, axis=(0, 2), keepdims=True)
            real_states = states.reshape(len(states), -1).view(float)
            triangle = np.linalg.qr(real_states.T, mode='r')
            U = np.linalg.svd(triangle, full_matrices=False).Vh[:size].T
            W = self.W if equations.test is None else self.W.lincomb(U)
            model = self.model.restricted(U)
            history = (model, self.history[-1])
            pieces.append(Piece(self.V.lincomb(U), W, history, low, high, shifts=(center + middle,)))
        return pieces


def _add_krylov_vectors(V: VectorArray, T: MatrixPolynomial, s: complex, factor: Factor, loads: VectorArray,
                        target_size: int) -> None:
    """Extend `V` by T(s)^-1 `loads`, and then repeatedly by T(s)^-1 T'(s) times the vectors that were just added."""
    while len(loads):
        X = factor.solve(loads)
        new = extend_basis(V, _real_and_imaginary_parts(X) if s.imag else X.real)
        if len(V) >= target_size or len(new) == 0:
            return
        if s.imag:  # Continue with the new parts of the complex solutions, which are half as many as the real vectors.
            new_parts = new.inner(X.real) + 1j * new.inner(X.imag)
            new = _complex_combinations(new, np.linalg.qr(new_parts).Q)
        loads = T.apply(1, new)
        if T.degree == 2:  # With |s| for s, real vectors stay real. `SMALL` keeps the mass in at s = 0.
            loads = loads + T.apply(2, new) * (2 * abs(s) or SMALL)


def _real_and_imaginary_parts(X: VectorArray) -> VectorArray:
    parts = X.real
    parts.append(X.imag)
    return parts


def _complex_combinations(V: VectorArray, coefficients: np.ndarray) -> VectorArray:
    """Return `V.lincomb(coefficients)` for real vectors, without making a complex copy of them."""
    count = coefficients.shape[1]
    parts = V.lincomb(np.hstack([coefficients.real, coefficients.imag]))
    return parts[:count] + parts[count:] * 1j


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Projections that divide the frequencies among them. One is enough unless the response has very many resonances.

    Attributes
    ----------
    center
        The point that stands for frequency zero: s = 0, or z = 1 in discrete time.
    factorizations
        The number of factorizations of the full model that were made for it.
    complete
        Whether it met its latest goal, as far as rounding allows.
    backward_error, noise
        The accuracy that direct solves reach on this model: their relative residual, and the relative error of their
        outputs. The surrogate need not do better.
    """

    equations: Equations
    center: float
    pieces: tuple[Piece, ...]
    factorizations: int = 0
    complete: bool = False
    backward_error: float = EPS
    noise: float = 0

    @classmethod
    def empty(cls, equations: Equations, center: float) -> 'Surrogate':
        """Return a surrogate with one piece and no basis vectors."""
        space = equations.T.space
        piece = Piece(V=space.empty(), W=space.empty(), history=(Projected.empty(equations),))
        factorizations = 0 if equations.test is None else 1
        return cls(equations, center, pieces=(piece,), factorizations=factorizations)

    def seeded(self, speed: float) -> 'Surrogate':
        """Return this empty surrogate after a few Krylov steps at frequency zero, which reveal the slow poles.

        If frequency zero is a pole, the shift is moved by a small fraction of `speed`.
        """
        def grown_at(s: complex, factor: Factor) -> Piece:
            piece = replace(self.pieces[0].with_room(0), shifts=(s,))
            return piece.grown(self.equations, factor, point=s, count=8, center=self.center)

        piece = at_or_beside(self.equations.T.factorize, grown_at, self.center, speed)
        return replace(self, pieces=(piece,), factorizations=self.factorizations + 1)

    def mixed(self, D: np.ndarray) -> np.ndarray:
        """Return what a constant term `D` of the model adds to the outputs for the :func:`mixtures` of the inputs."""
        constant = D.T if self.equations.transposed else D
        return constant @ mixtures(len(self.equations.B))

    @cached_property
    def poles(self) -> np.ndarray:
        """The poles of each piece within its own range. Some are spurious, but those hardly affect the response."""
        poles = []
        for piece in self.pieces:
            in_range = piece.serves(np.abs(piece.model.poles - self.center))
            poles.append(piece.model.poles[in_range])
        return np.concatenate(poles)

    def _pieces_for(self, points: np.ndarray) -> list[tuple[Piece, np.ndarray]]:
        """Return each piece that serves any of the `points`, with the mask of those points."""
        distances = np.abs(points - self.center)
        masks = [(piece, piece.serves(distances)) for piece in self.pieces]
        return [(piece, served) for piece, served in masks if served.any()]

    def values(self, points: np.ndarray, inputs: np.ndarray | None = None) -> np.ndarray:
        """Return the model's transfer function without D, in shape (points, outputs, inputs).

        If `inputs` are given, return instead the outputs of `equations`, which may be transposed, for those columns.
        """
        columns = np.eye(len(self.equations.B)) if inputs is None else inputs
        outputs = self.equations.outputs[0].range.dim
        values = np.zeros((len(points), outputs, columns.shape[1]), dtype=complex)
        for piece, served in self._pieces_for(points):
            values[served] = piece.model.solve(points[served], columns).values
        if inputs is None and self.equations.transposed:
            return values.mT
        return values

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the transfer function without D, and the estimated Frobenius norm of its error at each point."""
        errors = np.zeros(len(points))
        for piece, served in self._pieces_for(points):
            errors[served] = piece.estimate(self.equations, points[served], self.backward_error).errors
        return self.values(points), errors

    def states(self, points: np.ndarray, coefficients: np.ndarray) -> list[VectorArray]:
        """Return Re sum_i s_i^k T(s_i)^-1 B coefficients[i] for each k below the degree of T.

        `coefficients` has the shape (points, inputs, columns). The equations must not be transposed.
        """
        T = self.equations.T
        _, inputs, columns = coefficients.shape
        sums = [T.space.zeros(columns) for _ in range(T.degree)]
        for piece, served in self._pieces_for(points):
            coordinates = piece.model.coordinates(points[served], np.eye(inputs))
            for k, total in enumerate(sums):
                combined = np.tensordot(coordinates * points[served, None] ** k, coefficients[served])
                total += piece.V.lincomb(combined.real)
        units = self.equations.units
        if units is None:
            return sums
        return [T.space.from_numpy(units[:, None] * total.to_numpy()) for total in sums]
