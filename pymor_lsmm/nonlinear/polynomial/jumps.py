"""Tests whether polynomial dynamics stay stable if the input jumps, at any point of their runs.

A fast state that smooth inputs hardly excite can spike after a jump, to hundreds of times its usual size. The runs say
nothing about the polynomial out there, and a fit that knew only the runs could trap the state far from the origin.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.nonlinear.polynomial.collocation import STAGE_TOLERANCE, Field, hidden_growth, march
from pymor_lsmm.nonlinear.polynomial.scores import ESCAPE

JUMP_COUNT = 96
"""The number of jumps that are tried."""

STEPS = 10
"""The time steps for which each jump is followed. They grow geometrically."""


class Jumps(NamedTuple):
    """The jumps of the input that a model must survive.

    Attributes
    ----------
    length
        Their effect is followed for twice this time.
    overshoot
        They span this multiple of the range of the input, since a fit goes right up to the edge of what is allowed.
    parameters
        How many of the last inputs are parameters, which never jump.
    """

    length: float
    overshoot: float
    parameters: int = 0


class _Sample(NamedTuple):
    """The `points` (xi, u) before some jumps and the `inputs` after them, in columns, and the `times` to look at."""

    points: np.ndarray
    inputs: np.ndarray
    times: np.ndarray


def _sample(F: np.ndarray, points: np.ndarray, jumps: Jumps) -> _Sample:
    """Jumps from the outermost of the `points` and from random ones, for dynamics with the linear part `F`.

    Two thirds go to the far end of the range of each input, and the others to random levels.
    """
    random = np.random.default_rng(0)
    order = len(F)
    lower = points[order:].min(axis=1, keepdims=True)
    upper = points[order:].max(axis=1, keepdims=True)
    middle = (lower + upper) / 2

    columns = np.r_[points.argmax(axis=1), points.argmin(axis=1), random.integers(points.shape[1], size=JUMP_COUNT)]
    before = points[:, columns[:JUMP_COUNT]]
    signs = np.where(before[order:] > middle, -1, 1)
    deviations = signs * jumps.overshoot * (upper - middle)
    deviations[:, -JUMP_COUNT // 3:] *= random.uniform(-1, 1, (len(deviations), JUMP_COUNT // 3))
    inputs = deviations + middle
    if jumps.parameters:
        inputs[-jumps.parameters:] = before[-jumps.parameters:]

    fastest = max(np.abs(np.linalg.eigvals(F)).max(), 1 / jumps.length)
    return _Sample(before, inputs, np.geomspace(0.1 / fastest, 2 * jumps.length, STEPS))


def spikes(linear: np.ndarray, points: np.ndarray, jumps: Jumps) -> np.ndarray:
    """Where `jumps` take the linear model xi' = `linear` @ (xi, u) from `points`. Both hold (xi, u) in columns."""
    order, variables = linear.shape
    before, inputs, times = _sample(linear[:, :order], points, jumps)
    with_constant_inputs = np.pad(linear, ((0, variables - order), (0, 0)))
    step_responses = spla.expm(times[:, None, None] * with_constant_inputs)[:, :, order:]
    return np.hstack(before + step_responses @ (inputs - before[order:]))


def with_spikes(linear: np.ndarray, points: np.ndarray, jumps: Jumps) -> np.ndarray:
    """The columns of `points`, followed by their :func:`spikes`."""
    return np.hstack([points, spikes(linear, points, jumps)])


def survives(field: Field, points: np.ndarray, jumps: Jumps) -> bool:
    """Whether the model stays stable after `jumps` from `points`, and near where its linear part would take it."""
    order = field.order
    limits = ESCAPE * np.abs(with_spikes(field.linear, points, jumps)[:order]).max(axis=1)
    before, levels, times = _sample(field.F, points, jumps)
    inputs = np.broadcast_to(levels[:, None, :, None], (len(levels), STEPS, JUMP_COUNT, 3))
    lengths = np.broadcast_to(np.diff(times, prepend=0)[:, None], (STEPS, JUMP_COUNT))
    X = march(field, inputs, lengths, before[:order].T, STAGE_TOLERANCE)
    if X is None or not (np.abs(X) <= limits).all():
        return False
    return bool((hidden_growth(field, inputs, lengths, X) <= 1).all())
