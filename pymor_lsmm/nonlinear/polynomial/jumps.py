"""What a jump of the input does to polynomial dynamics, at any point of their runs.

States that smooth inputs hardly excite spike after a jump, to hundreds of times their usual size. The runs say nothing
about a polynomial out there, and a fit that knew only them would trap the state far from the origin.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.nonlinear.polynomial.collocation import STAGE_TOLERANCE, Field, hidden_growth, march
from pymor_lsmm.nonlinear.polynomial.scores import ESCAPE

JUMPS, STEPS = 96, 10


class Jumps(NamedTuple):
    """Jumps of the input, whose effect is followed for two steps of this `length`.

    They span `overshoot` times its range, since a fit goes right up to the edge of what it is allowed. The last
    inputs may be `parameters`, which never jump.
    """

    length: float
    overshoot: float
    parameters: int = 0


def _design(F: np.ndarray, points: np.ndarray, jumps: Jumps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outermost `points` and some others, the inputs after their jumps, and times at which they are followed."""
    random, order, length = np.random.default_rng(0), len(F), jumps.length
    chosen = np.r_[points.argmax(axis=1), points.argmin(axis=1), random.integers(points.shape[1], size=JUMPS)]
    lower, upper = points[order:].min(axis=1, keepdims=True), points[order:].max(axis=1, keepdims=True)
    middle, points = (lower + upper) / 2, points[:, chosen[:JUMPS]]
    inputs = np.where(points[order:] > middle, -1, 1) * jumps.overshoot * (upper - middle)
    inputs[:, -JUMPS // 3:] *= random.uniform(-1, 1, (len(inputs), JUMPS // 3))
    inputs += middle
    inputs[len(inputs) - jumps.parameters:] = points[len(points) - jumps.parameters:]
    return points, inputs, np.geomspace(0.1 / max(np.abs(np.linalg.eigvals(F)).max(), 1 / length), 2 * length, STEPS)


def with_spikes(linear: np.ndarray, points: np.ndarray, jumps: Jumps) -> np.ndarray:
    """The columns (xi, u) of `points`, and where the `jumps` take them, by the `linear` [F, G]."""
    order, size = linear.shape
    starts, inputs, times = _design(linear[:, :order], points, jumps)
    flows = spla.expm(times[:, None, None] * np.pad(linear, ((0, size - order), (0, 0))))
    return np.hstack([points, *(starts + flows[:, :, order:] @ (inputs - starts[order:]))])


def survives(field: Field, points: np.ndarray, jumps: Jumps) -> bool:
    """Whether the model stays stable after those jumps, and near where its linear part would take it."""
    order = len(field.coefficients)
    limits = ESCAPE * np.abs(with_spikes(field.linear, points, jumps)[:order]).max(axis=1)
    points, inputs, times = _design(field.F, points, jumps)
    inputs = np.broadcast_to(inputs[:, None, :, None], (len(inputs), STEPS, JUMPS, 3))
    lengths = np.broadcast_to(np.diff(times, prepend=0)[:, None], (STEPS, JUMPS))
    X = march(field, inputs, lengths, points[:order].T, STAGE_TOLERANCE)
    return X is not None and bool((np.abs(X) <= limits).all() and (hidden_growth(field, inputs, lengths, X) <= 1).all())
