"""The Radau IIA method of order five: collocation at three nodes, the last of which is the end of the step."""

import numpy as np

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
BUTCHER = (NODES[:, None] ** np.arange(1, 4) / np.arange(1, 4)) @ np.linalg.inv(NODES[:, None] ** np.arange(3))

_POWERS = np.arange(1, 4)
_TO_COEFFICIENTS = np.linalg.inv(NODES[:, None] ** _POWERS)

SLOPES, INITIAL_SLOPE = np.linalg.inv(BUTCHER), _TO_COEFFICIENTS[0]
"""From the increments at the nodes to the slopes there, and to the slope at the start."""

# The eigenvectors of SLOPES part Newton's equations for the stages into a real system and a complex one.
_VALUES, _VECTORS = np.linalg.eig(SLOPES)
_REAL, _COMPLEX = np.abs(_VALUES.imag).argmin(), _VALUES.imag.argmax()
REAL_SHIFT, COMPLEX_SHIFT = _VALUES[_REAL].real, _VALUES[_COMPLEX]
TO_REAL, TO_COMPLEX = np.linalg.inv(_VECTORS)[_REAL].real, np.linalg.inv(_VECTORS)[_COMPLEX]
FROM_REAL, FROM_COMPLEX = _VECTORS[:, _REAL].real, 2 * _VECTORS[:, _COMPLEX]


def interpolation(fractions: np.ndarray) -> np.ndarray:
    """Weights in shape (..., 3) on the increments at the nodes, which give the increment at `fractions` of the step."""
    return fractions[..., None] ** _POWERS @ _TO_COEFFICIENTS


def amplification(z: np.ndarray) -> np.ndarray:
    """The factor by which one step of length 1 multiplies a solution of x' = z x."""
    return (1 + 2 * z / 5 + z**2 / 20) / (1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60)
