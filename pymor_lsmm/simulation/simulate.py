"""Runs any state-space model under a given input."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import BilinearModel, LTIModel, SecondOrderModel
from pymor.operators.constructions import LinearInputOperator
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.aliases import ForeignSystem, MuLike
from pymor_lsmm.errors import LSMMError, check_size, finite_array, rising_times
from pymor_lsmm.models.checks import parse_mu
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.foreign import from_other_library
from pymor_lsmm.models.records import joined
from pymor_lsmm.simulation.bilinear import instationary_of
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.integrator import Cause, Course, Failure
from pymor_lsmm.simulation.runs import PIECE, run_all, run_in_pieces
from pymor_lsmm.solvers.matrices import feedthrough_of

Input = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 1e-5
"""Of the integrator's estimate. The error of the output is then about 1e-6 of its motion, or less."""

EFFORT = 100_000
"""The steps beyond the usual ones that it may take, as the user's times may be far apart."""

LEAST_STEPS = 64
"""A function of time is looked at in at least this many steps, so that few times hide no pulse."""

SMALL_ORDER = 60
"""Up to this order, Python takes most of the time of a step, so pieces of a long run are made side by side."""


def simulate(model: Model | ForeignSystem, t: ArrayLike, u: Callable[[float], ArrayLike] | ArrayLike,
             mu: MuLike = None) -> np.ndarray:
    """Return the outputs of a full or reduced model, which is at its initial state at the time `t[0]`.

    The steps are chosen by error control, whatever the model's own `T` and time stepper. A model in discrete time is
    stepped as it is, and `t` must lie on its grid.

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

    Returns
    -------
    y
        The outputs in shape (outputs, len(t)).

    Examples
    --------
    >>> lag = nonlinear_model(lambda x, u: u - x, [[1]], 1)
    >>> simulate(lag, [0, 1], lambda t: 1).round(4)
    array([[0.    , 0.6321]])
    """
    t, model = rising_times(t, 't'), from_other_library(model)
    if isinstance(model, BilinearModel):
        model, mu = instationary_of(model, parse_mu(model, mu)), None
    model = model.to_lti() if isinstance(model, SecondOrderModel) else model
    if not isinstance(model, LTIModel | InstationaryModel):
        raise LSMMError(f'A {type(model).__name__} has no state to simulate; pass a state-space model, such as a '
                        'reduced one.')
    if isinstance(model, InstationaryModel):
        return _integrated(Equations(model, mu), t, u)
    mu = parse_mu(model, mu)
    A, B, C, D, E = (getattr(model, name).assemble(mu) for name in 'ABCDE')
    start = A.source.zeros() if model.initial_data is None else model.initial_data.as_range_array(mu)
    signal = _parse_input(u, t, model.dim_input)
    if model.sampling_time:
        return _stepped(model, mu, t, signal)
    proper = InstationaryModel(1, start, -A, LinearInputOperator(B), E, ImplicitEulerTimeStepper(1), None, C)
    return _integrated(Equations(proper), t, u) + feedthrough_of(D) @ signal(t)


def _parse_input(u: Callable[[float], ArrayLike] | ArrayLike, t: np.ndarray, inputs: int) -> Input:
    """The input as a function from k times to shape (inputs, k)."""
    if callable(u):
        return partial(_called, u, inputs)
    samples = finite_array(u, 'u')
    if samples.shape in ((), (inputs,)):
        samples = np.broadcast_to(samples.reshape(-1, 1), (inputs, len(t)))
    if np.atleast_2d(samples).shape != (inputs, len(t)):
        raise LSMMError(f'u has shape {samples.shape}; it must have shape {(inputs, len(t))}, one time to a column.')
    return partial(joined, t, np.atleast_2d(samples))


def _called(u: Callable[[float], ArrayLike], inputs: int, times: np.ndarray) -> np.ndarray:
    values = [np.ravel(u(time)) for time in times]
    for time, value in zip(times, values, strict=True):
        if len(value) != inputs or value.dtype.kind not in 'biuf' or not np.isfinite(value).all():
            raise LSMMError(f'u({time:g}) gives {value}; it must give {inputs} finite real numbers.')
    return np.array(values, dtype=float).T


def _integrated(equations: Equations, t: np.ndarray, u: Callable[[float], ArrayLike] | ArrayLike) -> np.ndarray:
    """The outputs at `t`. A long record of a small model is run in pieces side by side."""
    signal, parts = _parse_input(u, t, equations.inputs), -(-LEAST_STEPS // len(t)) if callable(u) else 1
    times = np.append((t[:-1, None] + np.diff(t)[:, None] * np.arange(parts) / parts).ravel(), t[-1])
    operator, start = equations.model.operator, equations.initial_state(signal(t[:1])[:, 0])
    if callable(u) or len(t) < 4 * PIECE or equations.order > SMALL_ORDER:
        runs = run_all(equations, start, [Course(times, signal)], states=isinstance(operator, PolynomialField),
                       tolerance=TOLERANCE, effort=EFFORT)
    else:
        runs = run_in_pieces(equations, start, Course(times, signal), TOLERANCE, EFFORT)
    outputs: list[np.ndarray] = []
    for run in runs:
        if isinstance(run, Failure):
            remedy = ', or ask for more times' * (run.cause is Cause.EXHAUSTED)
            raise LSMMError(f'The simulation fails: {run}. Check the model and the input there{remedy}.')
        if isinstance(operator, PolynomialField) and run.states is not None:
            operator.check_range(run.states)
        outputs.append(run.y[:, 1:] if outputs else run.y)
    return np.hstack(outputs)[:, ::parts]


def _stepped(model: LTIModel, mu: Mu, t: np.ndarray, signal: Input) -> np.ndarray:
    steps = (t - t[0]) / model.sampling_time
    if np.abs(steps - steps.round()).max() > SQUARED * max(steps[-1], 1):
        raise LSMMError(f'The model is in discrete time, so t must advance by multiples of {model.sampling_time:g}.')
    steps = steps.round().astype(int)
    check_size(steps[-1] * (model.dim_input + model.dim_output), f'A run of {steps[-1]} steps', 'shorten t')
    A, B, C, D, E = (getattr(model, name).assemble(mu) for name in 'ABCDE')
    times = t[0] + model.sampling_time * np.arange(steps[-1] + 1)
    times[steps] = t
    U, outputs = signal(times), []
    x = A.source.zeros() if model.initial_data is None else model.initial_data.as_range_array(mu)
    for u in U.T:
        outputs.append(C.apply(x).to_numpy())
        x = E.apply_inverse(A.apply(x) + B.apply(B.source.from_numpy(u[:, None])))
    return (np.hstack(outputs) + feedthrough_of(D) @ U)[:, steps]
