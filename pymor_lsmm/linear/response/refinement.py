"""Grows a surrogate until it meets a goal, and until direct solves have confirmed its error estimate.

The basis is a rational Krylov space (Ruhe, 1984). Each round finds the point with the worst error, solves for its
residual with the present factorization, and takes some Krylov steps from there. Once these rounds have cost as much as
a factorization, the shift moves to the worst point, unless little work remains. The first solve at each new shift also
checks the error estimate. A basis that becomes too large is split into two, for a lower and a higher range.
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

CHEAP_SIZE = 80
"""A basis with fewer vectors aims for the goal's wanted accuracy. A larger one settles for the needed accuracy."""

CAPACITY = 400
"""A basis is split when it has this many vectors, unless the model has very many inputs."""

MAX_VECTORS = 4000
"""The most vectors in all bases together."""

MIN_POINTS_TO_SPLIT = 16
"""A basis is split only if it serves more watched points than this."""

MAX_SETBACKS = 3
"""A basis stops growing after this many failed checks and rounds that add no vector."""

NOISE_MARGIN = 3
"""An error within this factor of that of a direct solve counts as equally small."""

ROUND_OVERHEAD = 3e6
"""The number of multiplications that take as long as the Python code of one round."""

TRIAL_SHARE = 0.06
"""The share of the work of direct solves that may be spent on a surrogate before it has to show any progress."""


class Goal(NamedTuple):
    """Says where a surrogate must be accurate, and how accurate.

    Attributes
    ----------
    watch
        Takes the poles found so far. Returns the points at which the error is watched, and a factor for each weight.
    weigh
        Takes points and the whole response there, and returns the weights.
    tolerances
        Takes the points, their weights, and the response without `D`. Returns two errors, relative to the largest
        weighted value: the one that is wanted, and the one that is needed.
    D, limit
        The constant term of the response, and the part of it that the surrogate's own values contain. So the whole
        response is the surrogate's value - `limit` + `D`.
    solves, solves_per_point
        Without a surrogate, the job would take about `solves` direct solves, and these many more per watched point.
    """

    watch: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    weigh: Weigh
    tolerances: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[float, float]]
    D: np.ndarray
    limit: np.ndarray
    solves: float
    solves_per_point: float = 0

    @classmethod
    def at_points(cls, points: np.ndarray, weigh: Weigh, tolerance: float, D: np.ndarray, limit: np.ndarray,
                  solves: float) -> 'Goal':
        """Return the goal of one `tolerance` at fixed `points`."""
        def watch(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return points, np.ones(len(points))

        def tolerances(points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> tuple[float, float]:
            return tolerance, tolerance

        return cls(watch, weigh, tolerances, D, limit, solves)


class _Status(NamedTuple):
    """How well one piece does at its watched points.

    Attributes
    ----------
    points, weights, estimate
        The points, their weights, and the piece's values and errors there.
    excess
        The weighted error at each point, divided by the allowed one.
    improvable
        Whether the error at each point is too large, and more basis vectors would lower it.
    """

    points: np.ndarray
    weights: np.ndarray
    estimate: Estimate
    excess: np.ndarray
    improvable: np.ndarray

    @property
    def worst(self) -> int:
        """The index of the improvable point with the largest excess."""
        return int((self.excess * self.improvable).argmax())

    @property
    def missing_digits(self) -> float:
        """The digits of accuracy that the points lack, as the geometric mean of their average and their maximum."""
        digits = np.log10(2 * self.excess[self.improvable])
        average = digits.sum() / len(self.points)
        return float(np.sqrt(average * digits.max(initial=0)))

    @property
    def progress(self) -> float:
        """The weighted share of the points that are done. A point whose residual has begun to fall counts half."""
        scores = np.where(self.improvable, self.estimate.reliable / 2, 1)
        return float(np.average(scores, weights=self.weights**2 + TINY))

    def failing_at(self, index: int) -> '_Status':
        """Return this status with the point at `index` as the only one to improve."""
        is_failing = np.arange(len(self.points)) == index
        return self._replace(excess=np.where(is_failing, 2, self.excess), improvable=is_failing)


class _Budget:
    """Counts the work of a refinement, and compares it with that of the direct solves which the surrogate replaces.

    The unit of work is one solve with a real factorization.

    Attributes
    ----------
    factorization_cost
        The work of one real factorization, as estimated from the latest one.
    spent
        The work so far.
    earned_solves
        How many direct solves the finished pieces have added to the budget.
    """

    def __init__(self, goal: Goal, order: int, inputs: int) -> None:
        self.goal = goal
        self.order = order
        self.inputs = inputs
        self.factorization_cost = 0.0
        self.spent = 0.0
        self.earned_solves = 0.0
        self._multiplications_per_solve = 0.0

    def count_factorization(self, factor: Factor, s: complex) -> None:
        self.factorization_cost = 20 + factor.fill / self.order / 20
        self._multiplications_per_solve = factor.fill + 10 * self.order
        self.spent += self.factorization_cost * (2 if s.imag else 1)

    def count_round(self, basis_size: int, added: int) -> None:
        """Count the solves for the `added` vectors, their orthogonalization, and the small model's Schur form."""
        multiplications = added * self.order * basis_size + 3 * basis_size**3 + ROUND_OVERHEAD
        self.spent += added + multiplications / self._multiplications_per_solve

    def count_finished(self, status: _Status) -> None:
        self.earned_solves += self._solves_earned_by(status)

    def allows_more(self, status: _Status) -> bool:
        """Whether to go on with the piece that has this `status`, rather than leave its points to direct solves."""
        allowed_solves = TRIAL_SHARE * self.goal.solves + self.earned_solves + self._solves_earned_by(status)
        direct_solve_cost = self.factorization_cost + self.inputs
        return self.spent <= max(allowed_solves * direct_solve_cost, 4 * self.factorization_cost)

    def _solves_earned_by(self, status: _Status) -> float:
        """Return a third of the number of direct solves that a piece has made unnecessary."""
        goal = self.goal
        share = 1.0
        if goal.solves_per_point == 0:  # The watched points are fixed, and the piece serves only its share of them.
            all_points, _ = goal.watch(np.zeros(0, dtype=complex))
            share = len(status.points) / len(all_points)
        replaced_solves = min(goal.solves, MAX_ENTRIES) * share + goal.solves_per_point * len(status.points)
        return status.progress * replaced_solves / 3


def refine(surrogate: Surrogate, goal: Goal) -> Surrogate:
    """Return a surrogate that meets `goal`, unless direct solves are cheaper, or rounding or a size limit prevents it.

    The attribute `complete` of the result tells which is the case.
    """
    with serial_blas():  # Idle BLAS threads would take the cores away from the sparse solver.
        return _Refinement(surrogate, goal).run()


class _Refinement:
    """The state of one call of :func:`refine`."""

    def __init__(self, surrogate: Surrogate, goal: Goal) -> None:
        self.surrogate = surrogate
        self.goal = goal
        self.equations = surrogate.equations
        self.center = surrogate.center
        order = self.equations.T.space.dim
        self.inputs = len(self.equations.B)
        self.budget = _Budget(goal, order, self.inputs)

        # Errors are estimated for the mixtures of the inputs only.
        self.mixtures = mixtures(self.inputs)
        self.D = surrogate.mixed(goal.D)
        self.limit = surrogate.mixed(goal.limit)

        max_vectors = max(min(MAX_VECTORS, MAX_ENTRIES // order), 4 * self.inputs)
        self.capacity = min(max(CAPACITY, 16 * self.inputs), max_vectors)
        self.free_vectors = max_vectors - sum(len(piece.V) for piece in surrogate.pieces)

        # The goal's two relative tolerances, and the weighted value that they refer to.
        self.wanted = 0.0
        self.needed = 0.0
        self.largest_value = 0.0

    def run(self) -> Surrogate:
        waiting = list(self.surrogate.pieces)
        if len(waiting) > 1:  # No single piece sees all the points then.
            points, factors = self.goal.watch(self.surrogate.poles)
            values = self.surrogate.values(points, self.mixtures) - self.limit
            weights = factors * self.goal.weigh(points, values + self.D)
            self._update_tolerances(points, weights, values)

        finished = []
        complete = True
        while waiting:
            piece, status = self._grow(waiting.pop(0))
            too_large = status.weights * status.estimate.errors > self._allowed_error(self.needed)
            accurate = not (status.improvable & too_large).any()
            if not accurate and self._is_worth_splitting(piece, status):
                waiting += piece.halves(self.equations, status.points, self.center, size=self.capacity // 2)
            else:
                finished.append(piece)
                complete = complete and accurate
                self.budget.count_finished(status)
        return replace(self.surrogate, pieces=tuple(finished), complete=complete)

    def _is_worth_splitting(self, piece: Piece, status: _Status) -> bool:
        is_full = len(piece.V) >= self.capacity
        has_memory = self.free_vectors >= self.capacity
        has_points = len(status.points) > MIN_POINTS_TO_SPLIT
        return is_full and has_memory and has_points and self.budget.allows_more(status)

    def _update_tolerances(self, points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
        self.largest_value = (weights * np.linalg.norm(values, axis=(1, 2))).max()
        self.wanted, self.needed = self.goal.tolerances(points, weights, values)

    def _allowed_error(self, tolerance: float) -> float:
        """Turn a relative `tolerance` into a weighted error. It is never below the noise of direct solves."""
        return self.largest_value * max(tolerance, NOISE_MARGIN * self.surrogate.noise) + TINY

    def _assess(self, piece: Piece) -> _Status:
        """Estimate the errors of `piece`. If it serves all watched points, also update the tolerances from it."""
        all_points, factors = self.goal.watch(piece.model.poles)
        served = piece.serves(np.abs(all_points - self.center))
        points = all_points[served]
        estimate = piece.estimate(self.equations, points, self.surrogate.backward_error)
        values = estimate.values - self.limit
        weights = factors[served] * self.goal.weigh(points, values + self.D)
        if served.all():
            self._update_tolerances(points, weights, values)

        allowed = self._allowed_error(self.wanted if len(piece.model) < CHEAP_SIZE else self.needed)
        excess = np.minimum(weights * estimate.errors, allowed / EPS) / allowed
        # The piece interpolates at its shifts, so any error that is left there is due to rounding.
        distances_to_shifts = np.abs(points[:, None] - np.array(piece.shifts)).min(axis=1, initial=np.inf)
        away_from_shifts = distances_to_shifts >= SQUARED * np.abs(points - self.center)
        improvable = (excess > 1) & away_from_shifts & ~estimate.exact
        return _Status(points, weights, estimate, excess, improvable)

    def _grow(self, piece: Piece) -> tuple[Piece, _Status]:
        """Add Krylov vectors to `piece`, round by round, until it meets the goal or is full."""
        status = self._assess(piece)
        if piece.confirmed and not status.improvable.any():
            return piece, status

        piece = piece.with_room(self.capacity + 8 * self.inputs)
        factor = None  # It is reset before each new factorization, so that two are never in memory at once.
        checked_a_guess = False
        setbacks = 0
        vectors_at_shift = 0
        vectors_to_go = np.inf
        while len(piece.V) < self.capacity and self.free_vectors > 0 and setbacks < MAX_SETBACKS:
            if len(piece.V) == 0:
                s = self._first_shift(status.points)
                factor = self._factorize(s)
                piece = replace(piece, shifts=(s,))

            elif not status.improvable.any():
                # The estimate says that the goal is met. Check it by a direct solve where it is most doubtful.
                guessed = ~status.estimate.reliable & (status.weights > 0)
                must_check_a_guess = guessed.any() and not checked_a_guess
                if piece.confirmed and not must_check_a_guess:
                    break
                doubts = status.weights * guessed if must_check_a_guess else status.excess * (status.excess <= 1)
                index = int(doubts.argmax())
                factor = None
                factor, piece = self._move_shift(piece, status, index, complex(status.points[index]))
                if piece.confirmed:
                    checked_a_guess = checked_a_guess or bool(must_check_a_guess and guessed[index])
                    continue
                status = status.failing_at(index)
                setbacks += 1
                vectors_at_shift = 0

            elif factor is None or self._is_time_to_move(piece, status, vectors_at_shift, vectors_to_go):
                if not self.budget.allows_more(status):
                    break
                s = piece.shift_for(complex(status.points[status.worst]), self.center)
                factor = None
                factor, piece = self._move_shift(piece, status, status.worst, s)
                vectors_at_shift = 0

            size = len(piece.V)
            count = int(np.clip(size // 5, 8, max(self.budget.factorization_cost, size // 10)))
            piece = piece.grown(self.equations, factor, complex(status.points[status.worst]), count, self.center)
            added = len(piece.V) - size
            if added == 0:
                factor = None
                setbacks += 1
                continue
            vectors_at_shift += added
            self.free_vectors -= added
            self.budget.count_round(size, added)

            digits_before = status.missing_digits
            status = self._assess(piece)
            digits_gained = digits_before - status.missing_digits
            vectors_to_go = added * status.missing_digits / digits_gained if digits_gained > 0 else np.inf
        return piece, status

    def _first_shift(self, points: np.ndarray) -> complex:
        """Return a real shift a little above the middle of the points' range."""
        distances = np.abs(points - self.center)
        return self.center + IRREGULAR * np.quantile(distances[distances > 0], 0.6, method='lower')

    def _is_time_to_move(self, piece: Piece, status: _Status, vectors_at_shift: int, vectors_to_go: float) -> bool:
        """Whether a factorization at a new shift is likely to cost less than going on with the present one."""
        cost = self.budget.factorization_cost
        if vectors_at_shift < cost:
            return False
        far_from_goal = vectors_to_go > 2 * cost
        # A check is due in any case before the piece is done, and moving the shift makes one.
        check_is_due = bool(status.estimate.reliable[status.worst]) and not piece.confirmed
        return far_from_goal or check_is_due

    def _factorize(self, s: complex) -> Factor:
        self.surrogate = replace(self.surrogate, factorizations=self.surrogate.factorizations + 1)
        log(f'Surrogate: factorization {self.surrogate.factorizations}')
        factor = self.equations.T.factorize(s)
        self.budget.count_factorization(factor, s)
        return factor

    def _move_shift(self, piece: Piece, status: _Status, index: int, s: complex) -> tuple[Factor, Piece]:
        """Factorize at `s`, which was chosen for the point at `index`, and check the error estimate there."""
        weight = status.weights[index]
        factor = self._factorize(s)
        estimate = piece.estimate(self.equations, np.array([s]), self.surrogate.backward_error)
        true_values = self._solve_and_record_accuracy(piece, factor, s, weight)

        true_error = float(np.linalg.norm(true_values - estimate.values[0]))
        estimated_error = estimate.errors[0] + TINY
        negligible = weight * true_error <= self._allowed_error(min(self.wanted, self.needed))
        passed = bool(true_error <= estimated_error or negligible)
        # It proves nothing if a mere guess holds at a point that is known to need more work.
        meaningful = bool(estimate.reliable[0] or not status.improvable[index])
        safety_factor = piece.safety_factor
        if meaningful and not passed:
            safety_factor *= 2 * true_error / estimated_error
        piece = replace(piece, shifts=(*piece.shifts, s), confirmed=passed and meaningful, safety_factor=safety_factor)
        return factor, piece

    def _solve_and_record_accuracy(self, piece: Piece, factor: Factor, s: complex, weight: float) -> np.ndarray:
        """Return the outputs of a direct solve at `s`, and note in the surrogate how accurate such a solve is."""
        equations = self.equations
        loads = equations.B.lincomb(self.mixtures)
        X = factor.solve(loads)
        values = equations.output(s, X)
        residual = loads - equations.T.at(s, X)

        term_size = piece.model.gain(equations, np.array(s)) * np.linalg.norm(X.norm())
        backward_error = np.linalg.norm(equations.sketch.inner(residual)) / (term_size + TINY)
        # The change that a step of iterative refinement would make estimates the error of the outputs.
        output_error = np.linalg.norm(equations.output(s, factor.solve(residual)))
        reference = max(self.largest_value / (weight + SQRT_TINY), np.linalg.norm(values - self.limit), TINY)
        self.surrogate = replace(self.surrogate,
                                 backward_error=max(self.surrogate.backward_error, float(backward_error)),
                                 noise=max(self.surrogate.noise, float(output_error / reference)))
        return values
