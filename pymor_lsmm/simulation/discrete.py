"""Steps a linear model in discrete time, E x[k + 1] = A x[k] + B u[k]."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.simulation.inputs import InputFunction, samples_of
from pymor_lsmm.simulation.linear import BLOCK_ENTRIES, MAX_ORDER
from pymor_lsmm.solvers.matrices import columns_of, feedthrough_of, is_numpy


def discrete_outputs(model: LTIModel, mu: Mu, t: np.ndarray, u: InputFunction | ArrayLike, *, hold: bool,
                     ) -> Iterator[np.ndarray]:
    """Yield the outputs at the times `t`, in blocks. The times may skip steps of the model's grid."""
    wanted = _step_numbers(t, model.sampling_time)
    check_size(wanted[-1] * (model.dim_input + model.dim_output), f'A run of {wanted[-1]} steps', 'shorten t')
    U = _inputs_on_grid(u, t, wanted, model, hold=hold)
    A, B, C, D, E = (getattr(model, name).assemble(mu) for name in 'ABCDE')
    start = A.source.zeros() if model.initial_data is None else model.initial_data.as_range_array(mu)
    feedthrough = feedthrough_of(D)
    is_small = model.order <= MAX_ORDER and is_numpy(A.source)

    done = 0
    try:
        for states in (_states_by_matrices if is_small else _states_by_operators)(A, B, E, start, U):
            first, last = np.searchsorted(wanted, [done, done + len(states)])
            steps = wanted[first:last]
            with np.errstate(all='ignore'):
                outputs = C.apply(states).to_numpy()[:, steps - done] + feedthrough @ U[:, steps]
            is_finite = np.isfinite(outputs).all(axis=0)
            if not is_finite.all():
                raise LSMMError(f'The simulation fails: at t = {t[first + is_finite.argmin()]:.4g} the response '
                                'diverges. Check the model, or shorten t.')
            yield outputs
            done += len(states)
    except InversionError as error:
        raise LSMMError('A model in discrete time with a singular E cannot be stepped; reduce it first.') from error


def _step_numbers(t: np.ndarray, sampling_time: float) -> np.ndarray:
    steps = (t - t[0]) / sampling_time
    if np.abs(steps - steps.round()).max() > SQUARED * max(steps[-1], 1):
        raise LSMMError(f'The model is in discrete time, so t must advance by multiples of {sampling_time:g}.')
    check_size(steps[-1], f'A run of {steps[-1]:.0f} steps', 'shorten t')
    return steps.round().astype(int)


def _inputs_on_grid(u: InputFunction | ArrayLike, t: np.ndarray, wanted: np.ndarray, model: LTIModel, *, hold: bool,
                    ) -> np.ndarray:
    """The inputs at all steps, of which those with the numbers `wanted` are at the times `t`."""
    steps = np.arange(wanted[-1] + 1)
    if callable(u) and not hold:
        times = t[0] + model.sampling_time * steps
        times[wanted] = t
        return samples_of(u, times, model.dim_input)
    samples = samples_of(u, t, model.dim_input)
    if hold:
        return samples[:, np.searchsorted(wanted, steps, side='right') - 1]
    return np.array([np.interp(steps, wanted, row) for row in samples])


def _states_by_matrices(A: Operator, B: Operator, E: Operator, start: VectorArray, U: np.ndarray,
                        ) -> Iterator[VectorArray]:
    """Yield the states at all steps, in blocks. Each step is one product of a dense matrix with (x, u)."""
    matrix = np.hstack([E.apply_inverse(columns_of(operator)).to_numpy() for operator in (A, B)])
    order, size = matrix.shape
    state = start.to_numpy()[:, 0]
    block_length = max(BLOCK_ENTRIES // size, 1)
    for first in range(0, U.shape[1], block_length):
        inputs = U[:, first:first + block_length]
        Z = np.empty((inputs.shape[1] + 1, size))
        Z[0, :order] = state
        Z[:-1, order:] = inputs.T
        with np.errstate(all='ignore'):
            for z, state in zip(Z, Z[1:, :order], strict=False):
                matrix.dot(z, out=state)
        yield A.source.from_numpy(Z[:-1, :order].T)


def _states_by_operators(A: Operator, B: Operator, E: Operator, start: VectorArray, U: np.ndarray,
                         ) -> Iterator[VectorArray]:
    """The same for a large model, one state at a time."""
    state = start
    for u in U.T:
        yield state
        state = E.apply_inverse(A.apply(state) + B.apply(B.source.from_numpy(u[:, None])))
