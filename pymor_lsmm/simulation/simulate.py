"""Runs any state-space model under a given input, by the fastest method that suits its equations."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import BilinearModel, LTIModel, SecondOrderModel
from pymor.operators.constructions import LinearInputOperator
from pymor.parameters.base import Mu

from pymor_lsmm.aliases import ForeignSystem, MuLike
from pymor_lsmm.errors import LSMMError, check_size, parse_mu, rising_times
from pymor_lsmm.models.dynamics import PolynomialField, warn_of_range
from pymor_lsmm.models.foreign import from_other_library
from pymor_lsmm.models.polynomial import polynomial_parts
from pymor_lsmm.simulation import linear
from pymor_lsmm.simulation.bilinear import instationary_of
from pymor_lsmm.simulation.courses import Cause, Course, Failure
from pymor_lsmm.simulation.discrete import discrete_outputs
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.inputs import InputFunction, PiecewisePolynomial, from_function, from_samples, samples_of
from pymor_lsmm.simulation.integrator import integrate
from pymor_lsmm.simulation.polynomial import Problem, polynomial_states
from pymor_lsmm.simulation.single import single_run
from pymor_lsmm.solvers.matrices import dense, feedthrough_of
from pymor_lsmm.solvers.parallel import serial_blas

TOLERANCE = 1e-5
"""Of the general integrator's estimate. The error of the output is then about 1e-6 of its motion, or less."""

EFFORT = 100_000
"""The steps beyond the usual ones that it may take, as the user's times may be far apart."""


def simulate(model: Model | ForeignSystem, t: ArrayLike, u: InputFunction | ArrayLike, mu: MuLike = None,
             hold: bool = False) -> np.ndarray:
    """Return the outputs of a full or reduced model, which is at its initial state at the time `t[0]`.

    Linear dynamics of up to 500 states are stepped exactly, by matrix exponentials. Any others are integrated with
    error control, to about 1e-6 of the output's motion. The model's own `T` and time stepper play no part. A model in
    discrete time is stepped as it is, and `t` must lie on its grid.

    Parameters
    ----------
    model
        An `InstationaryModel` with the parameter `input`, an `LTIModel`, a `SecondOrderModel`, a `BilinearModel`, or a
        system of SciPy or python-control.
    t
        The rising times at which outputs are wanted. A pulse that is shorter than their spacing can be missed.
    u
        A function from one time to the inputs. Or their samples in shape (inputs, len(t)), which are joined by lines.
        Or their constant values.
    mu
        Parameter values.
    hold
        Whether the input keeps its value at each time of `t` until the next, as that of a digital controller does.
        A function is then called only at these times.

    Returns
    -------
    y
        The outputs in shape (outputs, len(t)).

    Examples
    --------
    >>> lag = nonlinear_model(lambda x, u: u - x, [[1]], 1)
    >>> simulate(lag, [0, 1], lambda t: 1).round(4)
    array([[0.    , 0.6321]])
    >>> simulate(lag, [0, 1, 2], [1, 0, 0], hold=True).round(4)
    array([[0.    , 0.6321, 0.2325]])
    """
    with serial_blas():
        return np.hstack(list(output_blocks(model, rising_times(t, 't'), u, mu, hold=hold)))


def output_blocks(model: Model | ForeignSystem, t: np.ndarray, u: InputFunction | ArrayLike, mu: MuLike = None, *,
                  hold: bool = False) -> Iterator[np.ndarray]:
    """Yield the outputs of :func:`simulate` as the run goes on, in blocks of shape (outputs, times)."""
    if not isinstance(hold, bool | np.bool_):
        raise LSMMError(f'hold must be True or False, not {hold!r}.')
    model, mu = state_space_model(model, mu)
    check_size(len(t) * model.dim_output, f'The outputs at {len(t)} times', 'ask for fewer')
    if isinstance(model, LTIModel) and model.sampling_time:
        yield from discrete_outputs(model, mu, t, u, hold=hold)
        return

    if isinstance(model, LTIModel):
        equations = Equations(_without_feedthrough(model, mu))
        D = feedthrough_of(model.D.assemble(mu))
    else:
        equations = Equations(model, mu)
        D = np.zeros((equations.outputs, equations.inputs))
    samples = samples_of(u, t, equations.inputs)
    times = t
    if len(t) == 1:  # A step of any length gives the algebraic states their first values.
        times = np.append(t, t + max(abs(t[0]), 1))
        signal = from_samples(times, np.tile(samples, 2), hold=True)
    elif callable(u) and not hold:
        signal = from_function(u, t, samples)
    else:
        signal = from_samples(t, samples, hold=hold)

    done = 0
    for states in state_blocks(equations, signal, times, samples):
        if isinstance(states, Failure):
            raise _error(states)
        if not states.size:
            continue
        inputs = samples[:, done:done + states.shape[1]]
        outputs = equations.output(states[:, :len(t) - done], inputs) + D @ inputs
        is_defined = np.isfinite(outputs).all(axis=0)
        if not is_defined.all():
            cause = Cause.UNDEFINED if np.isfinite(states).all() else Cause.DIVERGES
            raise _error(Failure(cause, t[done + is_defined.argmin()]))
        yield outputs
        done += states.shape[1]
        if len(t) == 1:
            return


def state_space_model(model: Model | ForeignSystem, mu: MuLike) -> tuple[LTIModel | InstationaryModel, Mu]:
    """Any model that can be simulated, as one of two classes, and its checked parameter values."""
    converted = from_other_library(model)
    if isinstance(converted, BilinearModel):
        return instationary_of(converted, parse_mu(converted, mu)), Mu()
    if isinstance(converted, SecondOrderModel):
        converted = converted.to_lti()
    if not isinstance(converted, LTIModel | InstationaryModel):
        raise LSMMError(f'A {type(converted).__name__} has no state to simulate; pass a state-space model, such as a '
                        'reduced one.')
    return converted, parse_mu(converted, mu)


def _without_feedthrough(model: LTIModel, mu: Mu) -> InstationaryModel:
    A, B, C, E = (getattr(model, name).assemble(mu) for name in 'ABCE')
    start = A.source.zeros() if model.initial_data is None else model.initial_data.as_range_array(mu)
    return InstationaryModel(T=1, initial_data=start, operator=-A, rhs=LinearInputOperator(B), mass=E,
                             time_stepper=ImplicitEulerTimeStepper(1), output_functional=C)


def _error(failure: Failure) -> LSMMError:
    remedy = ', or ask for more times' if failure.cause is Cause.EXHAUSTED else ''
    return LSMMError(f'The simulation fails: {failure}. Check the model and the input there{remedy}.')


def state_blocks(equations: Equations, signal: PiecewisePolynomial, t: np.ndarray, samples: np.ndarray,
                 ) -> Iterator[np.ndarray | Failure]:
    """Yield the states at the times `t`, in blocks of shape (order, times), by the first method that applies."""
    start = equations.initial_state(samples[:, 0])
    dynamics = _small_linear_dynamics(equations)
    if dynamics is not None:
        yield from linear.exact_states(dynamics, start, signal, t, samples)
        return

    parts = polynomial_parts(equations.model)
    if parts is not None and isinstance(parts[0], PolynomialField):
        yield from polynomial_states(Problem(parts[0], parts[1], signal, t), start)
        return

    states = single_run(equations, start, signal, t, TOLERANCE)
    blocks = _integrated_states(equations, start, signal, t) if states is None else [states]
    field = equations.model.operator
    is_in_range = True
    for block in blocks:
        if isinstance(field, PolynomialField) and not isinstance(block, Failure):  # The user has changed its output.
            is_in_range &= field.is_in_range(block)
        yield block
    if not is_in_range:
        warn_of_range()


def _small_linear_dynamics(equations: Equations) -> linear.ExplicitDynamics | None:
    """The dynamics, if they can be stepped exactly. Their last input is 1, and carries a constant load."""
    matrices = equations.linear_matrices() if equations.order <= linear.MAX_ORDER else None
    if matrices is None:
        return None
    A, loads = matrices
    mass = equations.stored_mass
    return linear.explicit_dynamics(dense(A), loads, None if mass is None else dense(mass))


def _integrated_states(equations: Equations, start: np.ndarray, signal: PiecewisePolynomial, t: np.ndarray,
                       ) -> Iterator[np.ndarray | Failure]:
    """By the general integrator, which stops at each break of the input."""
    stops = np.union1d(t, signal.breaks)
    is_wanted = np.isin(stops, t)
    for arrivals in integrate(equations, start, [Course(stops, signal)], TOLERANCE, EFFORT):
        if arrivals.failures:
            yield arrivals.failures[0]
            return
        if is_wanted[arrivals.numbers[0]]:
            yield arrivals.states.T
