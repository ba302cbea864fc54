"""Sets up the experiments on a model: finds the equilibrium about which it is reduced, and where its runs start.

If the user gives only the range of the inputs, the equilibrium is the model's initial state, provided that some input
holds the model at rest there. Otherwise it is the state in which the model settles under a constant input, and the
reduced model gets an initial state of its own.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sps
from pymor.models.basic import InstationaryModel
from pymor.parallel.interface import WorkerPool
from scipy.optimize import least_squares
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import CHAINED, EPS, HALF_DIGITS, SQUARED
from pymor_lsmm.aliases import Equilibrium, MuLike
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.records import constant
from pymor_lsmm.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments, UnstableError
from pymor_lsmm.simulation.courses import Course
from pymor_lsmm.simulation.equations import MAX_DIFFERENCED, Equations
from pymor_lsmm.simulation.integrator import integrate
from pymor_lsmm.simulation.runs import EFFORT
from pymor_lsmm.solvers.matrices import dense

SETTLING_TOLERANCE = 0.03
"""The integrator's tolerance on the way to a steady state. Only the end matters, and long steps damp any ringing."""

DOUBLINGS = 40
"""A model may take 2^DOUBLINGS / (top of the band) seconds to settle."""

NEWTON_STEPS = 40


def dynamics_at(model: InstationaryModel, mu: MuLike, equilibrium: Equilibrium) -> Dynamics:
    """The model measured from `equilibrium`, which is first corrected to full precision."""
    dynamics = Dynamics(model, mu, equilibrium)
    dynamics.polish()
    return dynamics


def experiments_from_rest(dynamics: Dynamics, peaks: np.ndarray, high: float, pool: WorkerPool | None) -> Experiments:
    """Experiments that start at the equilibrium of `dynamics`, under inputs that depart from it by up to `peaks`."""
    system = System(dynamics.linearization, None, pool)
    return Experiments(dynamics, system, dynamics.x0, high, pool, reach=peaks)


def experiments_from_initial_state(model: InstationaryModel, mu: MuLike, equilibrium: Equilibrium, lower: np.ndarray,
                                   upper: np.ndarray, high: float, pool: WorkerPool | None, *,
                                   allow_unstable: bool = False) -> Experiments:
    """Experiments that start at the initial state of `model`, under inputs between `lower` and `upper`.

    If no `equilibrium` is given, the first stable one that is found serves. With `allow_unstable`, so does one about
    which the model oscillates, or else any other.
    """
    def experiments_about(point: Equilibrium) -> Experiments:
        dynamics = dynamics_at(model, mu, point)
        start = _consistent_start(dynamics, dynamics.u0, high)
        rounding = SQUARED * np.abs(start) + CHAINED * np.abs(start).max()
        if (np.abs(start - dynamics.x0) <= rounding).all():
            start = dynamics.x0
        reach = np.maximum(upper - dynamics.u0, dynamics.u0 - lower)
        system = System(dynamics.linearization, None, pool)
        return Experiments(dynamics, system, start, high, pool, reach, allow_unstable=allow_unstable)

    if equilibrium is not None:
        return experiments_about(equilibrium)
    faults = []
    unstable = []
    for point in _candidate_equilibria(Equations(model, mu), lower, upper, high, newton_first=allow_unstable):
        try:
            experiments = experiments_about(point)
        except EquilibriumError as error:
            faults.append(error)
            continue
        growing = experiments.poles[experiments.poles.real >= 0]
        if experiments.stable or (growing.imag != 0).all():
            return experiments
        unstable.append(experiments)
    if unstable:
        return unstable[0]
    for fault in faults:
        if isinstance(fault, UnstableError):
            raise fault
    raise LSMMError('The model neither rests at its initial state, nor settles from there under a constant input in '
                    'its range. Check its initial_data, or pass a stable steady state as equilibrium=(x0, u0).',
                    ) from faults[-1]


def _candidate_equilibria(equations: Equations, lower: np.ndarray, upper: np.ndarray, high: float, *,
                          newton_first: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of a state and an input at which the model may be at rest, in the order of preference.

    Letting the model settle finds only stable equilibria, and takes long if it oscillates. Newton's method is quick and
    finds unstable ones too.
    """
    resting_input = _resting_input(equations, lower, upper)
    yield equations.initial_state(resting_input), resting_input
    if newton_first:
        u = resting_input.clip(lower, upper)
        yield _nearest_equilibrium(equations, u), u

    zero = np.zeros_like(lower)
    tried: list[np.ndarray] = []
    for u in ((lower + upper) / 2, resting_input.clip(lower, upper), zero):
        if not any(np.array_equal(u, earlier) for earlier in tried):
            tried.append(u)
            yield _settled_state(equations, u, high), u

    if equations.order <= MAX_DIFFERENCED:
        yield _nearest_equilibrium(equations, zero), zero


def _resting_input(equations: Equations, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The input under which the initial state moves least. Zero and the ends and middle of the range are preferred."""
    middle = (lower + upper) / 2
    half = (upper - lower) / 2

    def initial_rate(u: np.ndarray) -> np.ndarray:
        return equations.field(equations.initial_state(u)[:, None], u[:, None])[:, 0]

    # Only the equations that depend on the input count, each relative to how much it varies over the range.
    preferred = [np.zeros_like(middle), lower, upper, middle]
    rates = np.array([initial_rate(u) for u in preferred])
    spread = np.ptp(np.nan_to_num(rates, posinf=0, neginf=0), axis=0)
    rows = np.flatnonzero(spread)
    residuals = np.nan_to_num(np.linalg.norm(rates[:, rows] / spread[rows], axis=1), nan=np.inf)
    best = preferred[residuals.argmin()]
    if residuals.min() <= HALF_DIGITS or residuals.min() == np.inf:
        return best

    def residual(relative_input: np.ndarray) -> np.ndarray:
        return initial_rate(middle + half * relative_input)[rows] / spread[rows]

    result = least_squares(residual, (best - middle) / half, xtol=EPS, ftol=EPS, gtol=EPS)
    return middle + half * result.x


def _settled_state(equations: Equations, u: np.ndarray, high: float) -> np.ndarray:
    """The state at which the model stops moving under the constant input `u`, or else the last that it reaches."""
    start = equations.initial_state(u)
    times = np.r_[0, 2.0 ** np.arange(DOUBLINGS)] / high
    x = start
    farthest = np.zeros_like(start)
    for samples in integrate(equations, start, [Course(times, partial(constant, u))], SETTLING_TOLERANCE, EFFORT):
        if not samples.numbers.any():  # This is the initial state, or the run has not reached a new time.
            continue
        previous = x
        x = samples.states[0]
        farthest = np.maximum(farthest, np.abs(x - start))
        if (np.abs(x - previous) <= HALF_DIGITS / 100 * (farthest + np.abs(x))).all():
            break
    return x


def _nearest_equilibrium(equations: Equations, u: np.ndarray) -> np.ndarray:
    """An equilibrium for the input `u` by Newton's method from the initial state, or the state at which that gives up.

    A small model takes steps of least norm. They also stop a free body in motion, which would never settle by itself.
    """
    x = equations.initial_state(u)
    for _ in range(NEWTON_STEPS):
        rate = equations.field(x[:, None], u[:, None])[:, 0]
        if not (np.isfinite(rate).all() and rate.any()):
            break
        jacobian = equations.jacobians(x[:, None], u[:, None], np.abs(x[:, None]))[0]
        if not np.isfinite(abs(jacobian).max()):
            break
        if equations.order <= MAX_DIFFERENCED:
            step = np.linalg.lstsq(dense(jacobian), rate)[0]
        else:
            try:
                step = splu(sps.csc_array(jacobian)).solve(rate)
            except RuntimeError:  # The Jacobian is singular.
                break
        x = x - step
        if np.abs(step).max() <= CHAINED * np.abs(x).max():
            break
    return x


def _consistent_start(equations: Equations, u: np.ndarray, high: float) -> np.ndarray:
    """The initial state, with its algebraic variables corrected so that they fit the input `u`."""
    course = Course(np.array([0, 1 / high]), partial(constant, u))
    first_samples = next(integrate(equations, equations.initial_state(u), [course], HALF_DIGITS, EFFORT))
    return first_samples.states[0]
