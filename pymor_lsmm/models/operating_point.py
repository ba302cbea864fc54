"""The dead time and the operating point of a linear model that was fitted to time records.

The `LTIModel` itself maps delayed deviations to deviations. The plant's output is

    y(t) = y0 + the response of the model to u(t - delay) - u0.

pyMOR's `with_` builds a new model from the operators of the old one and drops any other attribute. So the delay is
stored on the operator B and the operating point on the operator C. They survive a new name or a time stepper, and are
dropped by sums, products and projections, which replace these operators. The model remains a stock `LTIModel`.
"""

import numpy as np
from numpy.typing import ArrayLike
from pymor.models.iosys import LTIModel

from pymor_lsmm.errors import LSMMError, shaped_array


def with_delay(model: LTIModel, delay: ArrayLike) -> LTIModel:
    """A copy of `model` that carries the dead time of each input, in seconds."""
    seconds = shaped_array(delay, 'delay', (model.dim_input,))
    if (seconds < 0).any():
        raise LSMMError(f'delay must not be negative, and is {seconds.tolist()}.')
    B = model.B.with_()
    vars(B)['input_delay'] = seconds
    return model.with_(B=B)


def delay_of(model: object) -> np.ndarray | None:
    """The dead time of each input in shape (inputs,), or `None` if `model` carries none or all are zero."""
    delay = getattr(getattr(model, 'B', None), 'input_delay', None)
    if delay is None or not delay.any():
        return None
    return delay.copy()


def with_operating_point(model: LTIModel, u0: ArrayLike, y0: ArrayLike) -> LTIModel:
    """A copy of `model` that carries the inputs `u0` and outputs `y0` from which its deviations are measured."""
    u0 = shaped_array(u0, 'u0', (model.dim_input,))
    y0 = shaped_array(y0, 'y0', (model.dim_output,))
    C = model.C.with_()
    vars(C)['operating_point'] = (u0, y0)
    return model.with_(C=C)


def operating_point_of(model: object) -> tuple[np.ndarray, np.ndarray] | None:
    """(u0, y0) in shapes (inputs,) and (outputs,), or `None` if `model` carries no operating point."""
    point = getattr(getattr(model, 'C', None), 'operating_point', None)
    if point is None:
        return None
    u0, y0 = point
    return u0.copy(), y0.copy()


def with_delay_and_operating_point_of(source: object, model: LTIModel) -> LTIModel:
    """`model`, with the delay and the operating point that `source` carries, if any."""
    delay = delay_of(source)
    if delay is not None:
        model = with_delay(model, delay)
    operating_point = operating_point_of(source)
    if operating_point is not None:
        model = with_operating_point(model, *operating_point)
    return model
