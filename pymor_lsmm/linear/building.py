"""Helpers that the linear and the nonlinear reductors share."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.response.adapters import time_options

__all__ = ['parse_reduced_states', 'time_options']


def parse_reduced_states(u: VectorArray, order: int | None) -> np.ndarray:
    """Check the argument of `reconstruct`. `order` is that of the latest reduced model, or `None` if there is none."""
    if order is None:
        raise LSMMError('There is no reduced model yet; call reduce first.')
    if not isinstance(u, VectorArray) or u.dim != order:
        raise LSMMError(f'u must be a VectorArray of the latest reduced model, which has order {order}.')
    return u.to_numpy()
