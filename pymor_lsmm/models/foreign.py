"""Converts the systems of SciPy and python-control to pyMOR models.

A system is recognized by its attributes, so neither library has to be imported here.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.process import without_warnings

PROBED_TIMES = np.sin(1) * 10.0 ** np.arange(-9, 7)
"""The times, in seconds, at which a nonlinear system is compared with itself at time 0. None is a round number."""


def from_other_library(system: Any) -> Any:
    """Convert a system of SciPy or python-control, and return anything else unchanged.

    A linear system becomes an `LTIModel`, a nonlinear one an `InstationaryModel`, and frequency response data become
    the tuple (s, H, sampling_time).
    """
    if isinstance(system, Model) or not hasattr(system, 'dt'):
        return system
    if is_nonlinear_io_system(system):
        return from_nonlinear_io_system(system)

    sampling_time = float(system.dt or 0)  # A `dt` of True counts as 1.
    if hasattr(system, 'omega'):
        return _frequency_samples(system, sampling_time)
    if _has_state_space_matrices(system):
        matrices = [np.atleast_2d(finite_array(getattr(system, name), name)) for name in 'ABCD']
    elif hasattr(system, 'num') and hasattr(system, 'den'):
        matrices = _realization(system.num, system.den)
    elif hasattr(system, 'gain'):  # Zeros, poles and gain. SciPy's own conversion drops coefficients below 1e-14.
        numerator = system.gain * np.atleast_1d(np.poly(system.zeros))
        denominator = np.atleast_1d(np.poly(system.poles))
        matrices = _realization(numerator, denominator)
    else:
        return system

    A, B, C, D = matrices
    if A.size == 0:
        raise LSMMError('The system is a constant gain, with no state to reduce; use it as it is.')
    return LTIModel.from_matrices(A, B, C, D, sampling_time=sampling_time)


def _has_state_space_matrices(system: Any) -> bool:
    return all(hasattr(system, name) for name in 'ABCD')


def _frequency_samples(data: Any, sampling_time: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return (s, H, sampling_time) for python-control's `FrequencyResponseData`."""
    points = 1j * np.asarray(data.omega)
    if sampling_time:
        points = np.exp(points * sampling_time)
    values = data.frdata if hasattr(data, 'frdata') else data.fresp  # The name differs between versions.
    return points, np.moveaxis(values, -1, 0), sampling_time


def _realization(numerators: Any, denominators: Any) -> list[np.ndarray]:
    """Return [A, B, C, D] for a matrix of rational functions, with a balanced companion form for each entry.

    The coefficients start with the highest power. python-control has a denominator for each entry, whereas SciPy has
    one input, and one denominator for all outputs.
    """
    if isinstance(denominators, np.ndarray) and denominators.dtype != object:
        numerators = [[row] for row in np.atleast_2d(numerators)]
        denominators = [[denominators]] * len(numerators)
    outputs = len(numerators)
    inputs = len(numerators[0])

    A_blocks = [np.zeros((0, 0))]
    B_blocks = [np.zeros((0, inputs))]
    C_blocks = [np.zeros((outputs, 0))]
    D = np.zeros((outputs, inputs))
    for i, j in np.ndindex(D.shape):
        numerator = _without_leading_zeros(numerators[i][j])
        denominator = _without_leading_zeros(denominators[i][j])
        if len(numerator) > len(denominator):
            raise LSMMError('The transfer function is improper; pass its samples (s, H) on the band that matters.')
        numerator = np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0]
        denominator = denominator / denominator[0]
        D[i, j] = numerator[0]
        if len(denominator) == 1:
            continue
        A, scale = balance(spla.companion(denominator))
        b = np.eye(len(A))[0] / scale
        c = (numerator - numerator[0] * denominator)[1:] * scale
        A_blocks.append(A)
        B_blocks.append(np.outer(b, np.eye(inputs)[j]))
        C_blocks.append(np.outer(np.eye(outputs)[i], c))
    return [spla.block_diag(*A_blocks), np.vstack(B_blocks), np.hstack(C_blocks), D]


def _without_leading_zeros(coefficients: Any) -> np.ndarray:
    return np.trim_zeros(finite_array(coefficients, 'The coefficients').ravel(), 'f')


def is_nonlinear_io_system(system: Any) -> bool:
    """Whether `system` is a `NonlinearIOSystem` of python-control, other than its linear subclass `StateSpace`."""
    has_functions = all(hasattr(system, name) for name in ('updfcn', 'dynamics', 'output', 'dt'))
    return has_functions and not _has_state_space_matrices(system)


def from_nonlinear_io_system(system: Any) -> InstationaryModel:
    """Return the model x' = f(x, u), y = h(x, u) of python-control's `NonlinearIOSystem`.

    The system must be in continuous time and time-invariant. It is evaluated with its default parameters.
    """
    if system.dt:
        raise LSMMError(f'The nonlinear system is in discrete time (dt={system.dt}), but nonlinear models must be in '
                        'continuous time; pass its differential equations with dt=0, or simulate it and pass the '
                        'results as Records.')
    for count, argument in ((system.nstates, 'states'), (system.ninputs, 'inputs'), (system.noutputs, 'outputs')):
        if not count:
            raise LSMMError(f'The nonlinear system declares no {argument}; give their number as {argument}= to '
                            'control.nlsys.')
    _check_time_invariant(system)
    return nonlinear_model(partial(system.dynamics, 0.0), partial(_output_at_time_zero, system), system.nstates,
                           dim_input=system.ninputs, name=system.name)


def _output_at_time_zero(system: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return system.output(0.0, x, u)


def _check_time_invariant(system: Any) -> None:
    """Refuse a system whose functions give other values at one of `PROBED_TIMES` than at time 0."""
    random = np.random.default_rng(0)
    for size in (0, 0.01, 1):
        x = size * random.uniform(0.5, 1, system.nstates)
        u = size * random.uniform(0.5, 1, system.ninputs)
        for function in (system.dynamics, system.output):
            if _changes_with_time(function, x, u):
                raise LSMMError('The nonlinear system depends on the time t, so it has no moments; let what varies '
                                'with time enter as a further input.')


def _changes_with_time(function: Any, x: np.ndarray, u: np.ndarray) -> bool:
    # The state and the input may lie outside the domain of the function.
    with np.errstate(all='ignore'), without_warnings(), suppress(ArithmeticError, ValueError):
        at_start = np.array(function(0.0, x.copy(), u.copy()))
        for time in PROBED_TIMES:
            if not np.array_equal(function(time, x.copy(), u.copy()), at_start, equal_nan=True):
                return True
    return False
