"""The equilibrium about which a model is reduced, if the user gives only the range of its inputs.

It is the initial state, if some input holds the model at rest there. Otherwise it is where the model settles under a
constant input, and the reduced model gets an initial state of its own.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from pymor_lsmm.algebra.rounding import EPS, HALF_DIGITS
from pymor_lsmm.models.records import constant
from pymor_lsmm.simulation.equations import MAX_DIFFERENCED, Equations
from pymor_lsmm.simulation.integrator import Course, integrate
from pymor_lsmm.simulation.runs import EFFORT
from pymor_lsmm.solvers.matrices import dense

COARSE = 0.03
"""The integrator's tolerance on the way to a steady state. Only the end counts, and long steps damp the ringing."""

DOUBLINGS = 40
"""Of the time for which the model may settle, from one radian at the top of the band."""


def _resting_input(equations: Equations, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The input under which the initial state moves least: a round one if that does as well as any."""
    middle, half = (lower + upper) / 2, (upper - lower) / 2

    def rate(u: np.ndarray) -> np.ndarray:
        return equations.field(equations.initial_state(u)[:, None], u[:, None])[:, 0]

    rounds = [0 * middle, lower, upper, middle]
    rates = np.array([rate(u) for u in rounds])
    spread = np.ptp(np.nan_to_num(rates, posinf=0, neginf=0), axis=0)
    rows = np.flatnonzero(spread)
    sizes = np.nan_to_num(np.linalg.norm(rates[:, rows] / spread[rows], axis=1), nan=np.inf)
    if not HALF_DIGITS < sizes.min() < np.inf:
        return rounds[sizes.argmin()]
    result = least_squares(lambda v: rate(middle + half * v)[rows] / spread[rows],
                           (rounds[sizes.argmin()] - middle) / half, xtol=EPS, ftol=EPS, gtol=EPS)
    return middle + half * result.x


def _settled(equations: Equations, u: np.ndarray, high: float) -> np.ndarray:
    """The state at which the model stops moving under the constant input `u`, or the last that it reaches."""
    start = x = equations.initial_state(u)
    course, farthest = Course(np.r_[0, 2.0 ** np.arange(DOUBLINGS)] / high, partial(constant, u)), 0 * start
    for samples in integrate(equations, start, [course], COARSE, EFFORT):
        if samples.numbers.any():
            before, x = x, samples.states[0]
            farthest = np.maximum(farthest, np.abs(x - start))
            if (np.abs(x - before) <= HALF_DIGITS / 100 * (farthest + np.abs(x))).all():
                break
    return x


def _nearest_rest(equations: Equations, u: np.ndarray) -> np.ndarray:
    """By Newton steps of least norm. That stops a free body, which would never settle by itself."""
    x = equations.initial_state(u)
    for _ in range(DOUBLINGS):
        rate, slope = equations.field(x[:, None], u[:, None])[:, 0], dense(
            equations.jacobians(x[:, None], u[:, None], np.abs(x[:, None]))[0])
        if not (np.isfinite(rate).all() and np.isfinite(slope).all() and rate.any()):
            break
        x = x - np.linalg.lstsq(slope, rate)[0]
    return x


def consistent_start(equations: Equations, u: np.ndarray, high: float) -> np.ndarray:
    """The initial state, with its algebraic part made to obey the input `u`."""
    course = Course(np.array([0, 1 / high]), partial(constant, u))
    return next(integrate(equations, equations.initial_state(u), [course], HALF_DIGITS, EFFORT)).states[0]


def operating_points(equations: Equations, lower: np.ndarray, upper: np.ndarray, high: float,
                     ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """States and inputs at which the model may be at rest, in the order of preference."""
    resting = _resting_input(equations, lower, upper)
    yield equations.initial_state(resting), resting
    for u in dict.fromkeys(tuple(u) for u in ((lower + upper) / 2, resting.clip(lower, upper), 0 * lower)):
        yield _settled(equations, np.array(u), high), np.array(u)
    if equations.order <= MAX_DIFFERENCED:
        yield _nearest_rest(equations, 0 * lower), 0 * lower
