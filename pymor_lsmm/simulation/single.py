"""One run of a small nonlinear model, by Radau's method on plain arrays.

The general integrator shares Python's overhead among many runs, and a single run would bear all of it. This one takes
the same steps for the ordinary case alone: a few states, no algebraic ones, and no trouble on the way. Otherwise it
gives up, and the general integrator takes over and names the cause.

The units of the states are not known. So the error of each counts against a guess of how far it moves, and the run is
repeated if it turns out to move far less.
"""

from math import floor, log2

import numpy as np

from pymor_lsmm.algebra.radau import ORDER_FIVE
from pymor_lsmm.algebra.rounding import CHAINED, SMALL
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.process import without_warnings
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.inputs import PiecewisePolynomial
from pymor_lsmm.simulation.integrator import NEWTON_SHARE, NEWTON_STEPS, SLOW
from pymor_lsmm.simulation.stages import SAME_LENGTH
from pymor_lsmm.solvers.matrices import dense

MAX_ORDER = 120
"""Up to this order, dense inverses cost less than Python's overhead."""

SLACK = 10
"""The motions are guessed too small by this factor. The run is repeated if one is still too large by as much."""

MAX_HALVINGS, MAX_ATTEMPTS = 30, 100_000
"""The run gives up at a step that is its interval halved so often, or after so many steps in one interval."""

_FRACTIONS = np.append(0, ORDER_FIVE.nodes)


def single_run(equations: Equations, start: np.ndarray, signal: PiecewisePolynomial, t: np.ndarray, tolerance: float,
               ) -> np.ndarray | None:
    """The states at the times `t`, in shape (order, times); `None` if the general integrator is needed."""
    if equations.order > MAX_ORDER or equations.algebraic:
        return None
    mass = dense(equations.sparse_mass)
    stops = np.union1d(t, signal.breaks)
    try:
        with np.errstate(all='ignore'), without_warnings():
            motions = _guessed_motions(equations, mass, start, signal(stops), t[-1] - t[0])
            for _ in range(2):
                stepper = _Stepper(equations, mass, start, motions, tolerance)
                states = stepper.states_at(stops, signal)
                if states is None:
                    return None
                seen = np.abs(states - start).max(axis=0)
                if (motions <= SLACK * (seen + stepper.rounding / tolerance)).all():
                    return states[np.isin(stops, t)].T
                motions = np.minimum(motions, seen)
    except LSMMError:
        raise
    except (ArithmeticError, ValueError):  # The model has been called outside its domain, or a matrix is singular.
        pass
    return None


def _guessed_motions(equations: Equations, mass: np.ndarray, start: np.ndarray, U: np.ndarray, duration: float,
                     ) -> np.ndarray:
    """A fraction of how far the extreme inputs move each state of the linearization, on the time scales of the run."""
    extremes = U[:, np.r_[U.argmin(axis=1), U.argmax(axis=1)]]
    rates = equations.field(start[:, None], extremes)
    jacobian = dense(equations.jacobians(start[:, None], U[:, :1], np.zeros((len(start), 1)))[0])
    shifts = (1 + 1j) * np.array([3, 30, 300]) / duration
    responses = np.linalg.solve(shifts[:, None, None] * mass - jacobian, rates[None])
    return np.nan_to_num(np.abs(responses), posinf=0).max(axis=(0, 2)) / SLACK


class _Stepper:
    """The state of a run, with the Jacobian and the inverses that its steps share. Arrays have one node to a row."""

    def __init__(self, equations: Equations, mass: np.ndarray, start: np.ndarray, motions: np.ndarray,
                 tolerance: float) -> None:
        self.equations = equations
        self.mass = mass
        self.start = start
        self.motions = motions
        self.tolerance = tolerance
        self.rounding = CHAINED * np.abs(start) + SMALL
        self.state = start
        self.jacobian: np.ndarray | None = None
        self.jacobian_is_fresh = False
        self.inverses: dict[int, np.ndarray] = {}
        self.increments = np.zeros((3, len(start)))
        self.previous_length = np.inf

    def states_at(self, stops: np.ndarray, signal: PiecewisePolynomial) -> np.ndarray | None:
        """One row for each of the times `stops`. A step is the interval between two of them, halved some times."""
        powers = np.arange(signal.degree + 1.0)
        intervals = np.diff(stops)
        polynomials = signal.taylor_coefficients(stops[:-1], intervals[:, None])
        states = [self.state]
        length = intervals[0]
        for interval, polynomial in zip(intervals.tolist(), polynomials, strict=True):
            done = 0.0
            for _ in range(MAX_ATTEMPTS):
                share = min(2.0 ** floor(log2(length / interval) + SAME_LENGTH), 1)
                while done % share:
                    share /= 2
                if share < 2.0**-MAX_HALVINGS:
                    return None
                inputs = (done + share * _FRACTIONS)[:, None] ** powers @ polynomial
                has_passed, factor = self._try_step(share * interval, inputs)
                if has_passed:
                    done += share
                    length = max(length, factor * share * interval)
                else:
                    length = factor * share * interval
                if done == 1:
                    break
            else:
                return None
            states.append(self.state)
        return np.array(states)

    def _try_step(self, length: float, inputs: np.ndarray) -> tuple[bool, float]:
        """Whether a step has been taken, and the factor for the next length. `inputs` are at its start and nodes."""
        inverses = self._inverses_for(length, inputs[0])
        extrapolation = ORDER_FIVE.interpolation(1 + ORDER_FIVE.nodes * (length / self.previous_length))
        Z = np.zeros((4, len(self.state)))  # The first row stays 0, so that each call also gives the rate at the start.
        increments = Z[1:]
        increments += extrapolation @ self.increments - self.increments[2]
        offset = self.state - self.start
        self.previous_length = np.inf

        previous_size = np.inf
        for iteration in range(NEWTON_STEPS):
            rates = self.equations.unguarded_field((self.state + Z).T, inputs.T).T
            defects = rates[1:] - (ORDER_FIVE.slopes / length) @ increments @ self.mass.T
            solutions = inverses @ (ORDER_FIVE.to_systems @ defects)[:, :, None]
            change = (ORDER_FIVE.from_systems @ solutions[:, :, 0]).real
            increments += change
            motions = np.maximum(self.motions, np.abs(offset + increments[2]))
            allowed = self.tolerance * motions + self.rounding
            size = _root_mean_square(change / allowed)
            contraction = size / previous_size
            has_converged = size * (min(2 * contraction, 1) if iteration else 1) <= NEWTON_SHARE
            if has_converged or not contraction < 1:
                break
            previous_size = size
        if not has_converged:  # A new Jacobian comes before a shorter step.
            if self.jacobian_is_fresh:
                return False, 0.5
            self.jacobian = None
            return False, 1

        # The error shows in the defect at the start. Two solves filter out what stiff states forget.
        defect = rates[0] - self.mass @ (ORDER_FIVE.to_powers[0] @ increments) / length
        filtered = inverses[0] @ (self.mass @ (inverses[0] @ defect).real) * (ORDER_FIVE.shifts[0] / length)
        error = _root_mean_square(filtered.real / allowed)
        factor = 0.9 / (error + SMALL) ** 0.25
        if not error <= 1:
            return False, max(1 / 16, factor)

        self.state = self.state + increments[2]
        self.motions = motions
        self.increments = increments
        self.previous_length = length
        self.jacobian_is_fresh = False
        if contraction > SLOW:
            self.jacobian = None
        return True, min(max(factor, 1), 4)

    def _inverses_for(self, length: float, u: np.ndarray) -> np.ndarray:
        """(shift M / length - J)^-1 for both shifts of the method. Steps of about one length share them."""
        if self.jacobian is None:
            self.jacobian = dense(self.equations.jacobians(self.state[:, None], u[:, None], self.motions[:, None])[0])
            self.jacobian_is_fresh = True
            self.inverses = {}
        size_class = round(log2(length) / SAME_LENGTH)
        if size_class not in self.inverses:
            shifts = ORDER_FIVE.shifts[:, None, None] / length
            self.inverses[size_class] = np.linalg.inv(shifts * self.mass - self.jacobian)
        return self.inverses[size_class]


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.vdot(values, values) / values.size) ** 0.5
