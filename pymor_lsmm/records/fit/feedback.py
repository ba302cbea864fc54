"""Tests whether an input of a record was set from its outputs, as by a controller.

In open loop, what is new in a sample of the input has nothing to do with the disturbances of the output. In closed loop
it follows from them. The new part of a sample is what a regression on past samples leaves of it.
"""

from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pymor_lsmm.algebra.rounding import TINY
from pymor_lsmm.records.fit.span import Span
from pymor_lsmm.records.stretches import Stretch

INPUT_LAGS, OUTPUT_LAGS = 24, 3
"""The past samples of the inputs, and of the outputs or the errors, in those regressions."""

PREDICTABLE = 0.002
"""An input whose new parts are smaller than this, relative to its size, was planned in advance."""

LATER_SHARE, INSTANT_SHARE = 0.25, 0.9
"""The shares of the variance of those parts that past errors, or the present outputs, must explain."""

INSTANT_GAIN = 0.2
"""An output that moves with the input by less than this, relative to their sizes, may just be a fast one."""


def reaction_of(stretch: Stretch, errors: np.ndarray, number: int) -> Literal['later', 'at once'] | None:
    """When input `number` of `stretch` reacts to the `errors` of a model, or `None` if it does not.

    The inputs and outputs must have about unit size. The test for a later reaction is that of Granger.
    """
    lags = min(INPUT_LAGS, len(stretch.t) // (10 * len(stretch.u)))
    if lags < 2 * OUTPUT_LAGS:
        return None
    # These have the shape (channels, lags + 1, times), with the present sample last.
    u, y, e = (sliding_window_view(signal, lags + 1, axis=1).mT for signal in (stretch.u, stretch.y, errors))
    jumps = np.abs(u[number, -1] - u[number, -2])
    is_used = jumps <= np.quantile(jumps, 0.9)  # The largest jumps come from the set point.
    is_used &= np.isfinite(e[:, -1 - OUTPUT_LAGS:]).all(axis=(0, 1))
    if is_used.sum() < 4 * (lags * len(u) + OUTPUT_LAGS * len(y)):
        return None
    u, y, e = u[:, :, is_used], y[:, :, is_used], e[:, :, is_used]

    past_inputs = np.vstack([*u[:, :-1], np.ones(is_used.sum())])
    past_errors = np.concatenate(e[:, -1 - OUTPUT_LAGS:-1])
    of_inputs = Span(past_inputs)
    new_input = of_inputs.removed_from(u[number, -1])
    if new_input.std() < PREDICTABLE:
        return None
    if _explained_share(new_input, of_inputs.removed_from(past_errors)) > LATER_SHARE:
        return 'later'

    # A plant that responds quickly also moves with its input, but then the model does so too.
    past = Span(np.vstack([past_inputs, *y[:, -1 - OUTPUT_LAGS:-1]]))
    new_input = past.removed_from(u[number, -1])
    new_outputs = past.removed_from(y[:, -1])
    new_errors = past.removed_from(e[:, -1])
    is_large = new_outputs.std(axis=1) > INSTANT_GAIN * new_input.std()
    is_unexplained = new_errors.std(axis=1) > new_outputs.std(axis=1) / 2
    suspects = new_outputs[is_large & is_unexplained]
    return 'at once' if _explained_share(new_input, suspects) > INSTANT_SHARE else None


def _explained_share(signal: np.ndarray, others: np.ndarray) -> float:
    """The share of the energy of `signal` that a combination of the rows of `others` explains."""
    remainder = Span(others).removed_from(signal)
    return float((signal @ signal - remainder @ remainder) / (signal @ signal + TINY))
