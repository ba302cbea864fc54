"""What a jump of the input does to polynomial dynamics, at any point of their runs.

States that smooth inputs hardly excite spike after a jump, to hundreds of times their usual size. The runs say nothing
about a polynomial out there, and a fit that knew only them would trap the state far from the origin.
"""

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.fitting.nonlinear import collocation
from pymor_lsmm.fitting.nonlinear.collocation import STAGES, Drive, Field
from pymor_lsmm.fitting.nonlinear.scores import ESCAPE

JUMPS, STEPS = 96, 10

OVERSHOOT = 1.5
"""The inputs jump up to this many times their peak, since a fit goes right up to the edge of what it is allowed."""


def _design(F: np.ndarray, points: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outermost `points` and some others, the inputs after their jumps, and times up to twice the `length`."""
    random, order = np.random.default_rng(0), len(F)
    chosen = np.r_[points.argmax(axis=1), points.argmin(axis=1), random.integers(points.shape[1], size=JUMPS)]
    peaks, points = np.abs(points[order:]).max(axis=1, keepdims=True), points[:, chosen[:JUMPS]]
    inputs = np.where(points[order:] > 0, -OVERSHOOT, OVERSHOOT) * peaks
    inputs[:, -JUMPS // 3:] *= random.uniform(-1, 1, (len(inputs), JUMPS // 3))
    return points, inputs, np.geomspace(0.1 / max(np.abs(np.linalg.eigvals(F)).max(), 1 / length), 2 * length, STEPS)


def with_spikes(linear: np.ndarray, points: np.ndarray, length: float) -> np.ndarray:
    """The columns (xi, u) of `points`, and where jumps take them in steps of this `length`, by the `linear` [F, G]."""
    order, size = linear.shape
    starts, inputs, times = _design(linear[:, :order], points, length)
    flows = spla.expm(times[:, None, None] * np.pad(linear, ((0, size - order), (0, 0))))
    return np.hstack([points, *(starts + flows[:, :, order:] @ (inputs - starts[order:]))])


def survives(field: Field, points: np.ndarray, length: float) -> bool:
    """Whether the model stays stable after those jumps, and near where its linear part would take it."""
    order = len(field.coefficients)
    limits = ESCAPE * np.abs(with_spikes(field.linear, points, length)[:order]).max(axis=1)
    points, inputs, times = _design(field.F, points, length)
    shape = STEPS, JUMPS, 3
    drive = Drive(np.broadcast_to(inputs[:, None, :, None], (len(inputs), *shape)),
                  np.broadcast_to(np.diff(times, prepend=0)[:, None, None], shape), np.zeros(JUMPS, dtype=bool))
    X = collocation.solve(field, drive, STAGES, points[:order].T)
    return X is not None and bool((np.abs(X) <= limits).all() and collocation.follows(field, drive, X).all())
