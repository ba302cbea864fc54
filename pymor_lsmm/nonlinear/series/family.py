"""The dynamics of the paper's family of nonlinear models.

A member of the family is given by three maps: p takes the generator's state omega to the reduced state xi, q is a right
inverse of p, and delta injects the input. With the Jacobian dp of p, its dynamics are

    xi' = phi(xi) + gamma(xi) u,    phi = dp (s - delta l),    gamma = dp delta,    all at omega = q(xi).

Reduced models hold these objects, so pickles refer to the names of the classes and of their attributes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pymor_lsmm.algebra.rounding import RANK
from pymor_lsmm.errors import LSMMError

FOURTH_ORDER_STEP = RANK**0.2
"""The best step of a central difference of order four, relative to the size of the argument."""


def differentiate(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, step: float) -> np.ndarray:
    """The Jacobian of `function` at `x`, by central differences of order four.

    The step is fixed, so the result is a smooth function of `x`, and can be part of a model's right-hand side.
    """
    columns = []
    for h in step * np.eye(len(x)):
        near_difference = function(x + h) - function(x - h)
        columns.append(8 * near_difference - function(x + 2 * h) + function(x - 2 * h))
    return np.column_stack(columns) / (12 * step)


@dataclass(frozen=True)
class CheckedMap:
    """A user's map of one vector, whose values are checked to have the given `shape`.

    The `definition` is a function or an array. If the values are vectors, an array is the matrix of a linear map. If
    they are matrices, it is their constant value. `name` is what error messages call the map.
    """

    definition: Callable[[np.ndarray], ArrayLike] | np.ndarray
    shape: tuple[int, ...]
    name: str

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not callable(self.definition):
            is_constant = len(self.shape) == 2
            return self.definition if is_constant else self.definition @ x
        value = np.asarray(self.definition(x.copy()), dtype=float)
        try:
            return value.reshape(self.shape)
        except ValueError:
            raise LSMMError(f'{self.name} returns shape {value.shape}; it must return {self.shape}.') from None


@dataclass(frozen=True)
class Family:
    """The member of the family for the generator (s, l) and the maps p, q and delta.

    `radius` is the amplitude of omega for which the model is meant. The steps of differences are chosen to suit it.
    """

    s: CheckedMap
    l: CheckedMap
    p: CheckedMap
    q: CheckedMap
    delta: CheckedMap
    radius: float

    @property
    def order(self) -> int:
        """The number of reduced states."""
        return self.p.shape[0]

    def dp(self, omega: np.ndarray) -> np.ndarray:
        """The Jacobian of p at `omega`, in shape (order, nu)."""
        if not callable(self.p.definition):
            return self.p.definition
        size = max(self.radius, float(np.linalg.norm(omega)))
        return differentiate(self.p, omega, step=FOURTH_ORDER_STEP * size)

    def fields(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """phi = dp (s - delta l) and gamma = dp delta at `omega`, in shapes (order,) and (order, inputs)."""
        dp = self.dp(omega)
        gamma = dp @ self.delta(omega)
        phi = dp @ self.s(omega) - gamma @ self.l(omega)
        return phi, gamma
