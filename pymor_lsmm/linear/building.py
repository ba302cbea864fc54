"""Stock pyMOR models from small matrices, and their states."""


from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.linear.response.responses import Response


def time_options(fom: LTIModel | InstationaryModel) -> dict[str, Any]:
    """The arguments that give a reduced model the name of `fom`, and its time stepping without the solver."""
    stepper = fom.time_stepper.with_(solver=None) if getattr(fom.time_stepper, 'solver', None) else fom.time_stepper
    return {'T': fom.T, 'time_stepper': stepper, 'num_values': fom.num_values, 'name': f'{fom.name}_reduced'}


def warn_of_initial_state(fom: LTIModel | SecondOrderModel, mu: Mu | None) -> None:
    """Say so if `fom` does not start from rest, as its linear reduced model does."""
    if getattr(fom, 'T', None) is not None and fom.initial_data.as_range_array(mu).norm()[0]:
        warn('The model has a nonzero initial state, but the reduced model starts from rest; make the initial state a '
             'further input to keep its response.')


def parse_reduced_states(u: VectorArray, order: int | None) -> np.ndarray:
    """States of the latest reduced model, which has this `order` if there is one."""
    if order is None:
        raise LSMMError('There is no reduced model yet; call reduce first.')
    if not isinstance(u, VectorArray) or u.dim != order:
        raise LSMMError(f'u must be a VectorArray of the latest reduced model, which has order {order}.')
    return u.to_numpy()


def linear_model(response: Response, F: np.ndarray, G: np.ndarray, H: np.ndarray,
                 D: np.ndarray | float = 0) -> LTIModel:
    """The model (F, G, H) with the full model's kind of time, its time stepping, and its feedthrough plus `D`."""
    D, options = response.D + D, time_options(response.system.model) if response.system else {}
    F, G, H = (np.array(matrix, order='C') for matrix in (F, G, H))
    return LTIModel.from_matrices(F, G, H, D if D.any() else None, sampling_time=response.sampling_time, **options)
