"""A small linear model as the plain matrices that other tools take."""

from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.simulation.linear import explicit_dynamics

MAX_ORDER = 2000
"""The matrices are dense."""


class StateSpaceMatrices(NamedTuple):
    """x' = A x + B u, y = C x + D u, from the state `start`. In discrete time, x' is the next state."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    start: np.ndarray


def state_space_matrices(model: LTIModel | SecondOrderModel) -> StateSpaceMatrices:
    """The model without its matrix E. Algebraic states are eliminated, and all others keep their meaning."""
    if model.parametric:
        raise LSMMError('A linear model with parameters has no fixed matrices; reduce it at one value, with mu=.')
    if model.order > MAX_ORDER:
        raise LSMMError(f'The model has {model.order} states, and the limit for dense matrices is {MAX_ORDER}; reduce '
                        'it first.')
    if isinstance(model, SecondOrderModel):
        model = model.to_lti()
    matrices = zip('ABCDE', model.to_abcde_matrices('dense'), strict=True)
    given = {name: finite_array(matrix, name) for name, matrix in matrices if matrix is not None}
    dynamics = explicit_dynamics(given['A'], given['B'], given.get('E'))
    if dynamics is None:
        raise LSMMError('The model has a singular E, and its algebraic equations do not fix its algebraic states; '
                        'reduce it with LSMMReductor first.')
    C = given['C']
    D = given.get('D', 0) + C @ dynamics.from_input
    start = model.solution_space.zeros() if model.initial_data is None else model.initial_data.as_range_array()
    return StateSpaceMatrices(dynamics.A, dynamics.B, C @ dynamics.to_state, D,
                              start=dynamics.from_state @ start.to_numpy()[:, 0])
