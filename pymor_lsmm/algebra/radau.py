"""The Radau IIA methods: collocation at s nodes, the last of which is the end of the step.

A step of length h from the state x finds the increments Z_i of the state at the nodes from the equations

    sum_j slopes[i, j] Z_j / h = f(x + Z_i).

The method has order 2s - 1 at the ends of the steps, and is stable however stiff f is (Hairer and Wanner, 1996).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi


class Radau(NamedTuple):
    """The coefficients of one method.

    With one Jacobian J for all nodes, Newton's equations fall apart into the systems (shift / h - J) w = d, one for
    each eigenvalue of `slopes`. Of a complex pair, only one needs to be solved.

    Attributes
    ----------
    nodes
        As fractions of the step, in shape (s,).
    butcher, slopes
        The map from the slopes at the nodes to the increments there, for h = 1, and its inverse.
    to_powers
        The map from the increments to the coefficients of t, t^2, ..., t^s in the polynomial through them.
    shifts
        The eigenvalues of `slopes` in the upper half-plane, with a real one first.
    to_systems, from_systems
        The defects at the nodes give the right-hand sides `to_systems @ defects`. Their solutions w give the
        corrections `(from_systems @ w).real`.
    """

    nodes: np.ndarray
    butcher: np.ndarray
    slopes: np.ndarray
    to_powers: np.ndarray
    shifts: np.ndarray
    to_systems: np.ndarray
    from_systems: np.ndarray

    def interpolation(self, fractions: np.ndarray) -> np.ndarray:
        """Weights in shape (..., s) on the increments at the nodes, for the increment at `fractions` of the step."""
        return fractions[..., None] ** np.arange(1, len(self.nodes) + 1) @ self.to_powers


@cache
def radau(stages: int) -> Radau:
    """The method with this many nodes."""
    nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, 1)
    degrees = np.arange(1, stages + 1)
    powers = nodes[:, None] ** degrees
    butcher = (powers / degrees) @ np.linalg.inv(nodes[:, None] ** (degrees - 1))
    slopes = np.linalg.inv(butcher)
    values, vectors = np.linalg.eig(slopes)
    upper = np.argsort(values.imag)[stages // 2:]
    multiplicities = np.where(values[upper].imag > 0, 2, 1)
    return Radau(nodes, butcher, slopes, to_powers=np.linalg.inv(powers), shifts=values[upper],
                 to_systems=np.linalg.inv(vectors)[upper], from_systems=multiplicities * vectors[:, upper])


ORDER_FIVE = radau(3)
"""The usual method."""

NODES = ORDER_FIVE.nodes
BUTCHER = ORDER_FIVE.butcher
interpolation = ORDER_FIVE.interpolation


def amplification(z: np.ndarray) -> np.ndarray:
    """The factor by which the usual method multiplies a solution of x' = z x in one step of length 1."""
    return (1 + 2 * z / 5 + z**2 / 20) / (1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60)
