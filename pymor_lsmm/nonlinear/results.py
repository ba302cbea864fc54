"""What a nonlinear reduction is asked for, and the parts of its result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymor.models.basic import InstationaryModel

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED, HUGE, SMALL, SQUARED
from pymor_lsmm.algebra.samples import principal, regression
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.polynomial import PolynomialDynamics, PolynomialOperator, polynomial_model

USUAL_DEGREE = 3
"""Of the output, if the user gives none and the full output is linear."""


class FitOptions(NamedTuple):
    """What a fit is asked for. `poles` lists one of each conjugate pair. They and the `degree` are free if `None`.

    With `feedthrough`, the output may depend on the input though the full one does not. That stands for the static
    response of modes above the band, which would otherwise take a state.
    """

    order: int
    degree: int | None
    dynamics_degree: int
    poles: np.ndarray | None
    samples: int
    regularization: float
    feedthrough: bool


class Reduced(NamedTuple):
    """The parts of a reduced model, the fields of its report, and a map from its states to full deviations.

    It starts at `start`, or else at its equilibrium. With a `box`, its last inputs stand for parameters.
    """

    dynamics: PolynomialDynamics
    output: PolynomialOperator
    report: dict[str, Any]
    lift: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray | None = None
    box: Box | None = None

    def model(self, **options: Any) -> InstationaryModel:
        """With `T`, `time_stepper` and further `options` of `InstationaryModel`."""
        return polynomial_model(self.dynamics, self.output, self.start, self.box, **options)


class Fits(NamedTuple):
    """The `fit` that a source offers, its `poles` if they are fixed, and the `orders` that it can have."""

    fit: Callable[[FitOptions], Reduced]
    poles: np.ndarray | None
    orders: range


@dataclass(frozen=True)
class Lift:
    """The full state as `basis` @ `coefficients` @ `terms`(xi - `center`)."""

    basis: np.ndarray
    coefficients: np.ndarray
    terms: Monomials
    center: np.ndarray

    @classmethod
    def fitted(cls, xi: np.ndarray, X: np.ndarray, center: np.ndarray, terms: Monomials) -> 'Lift':
        """To the full states `X` at the leading reduced ones `xi`, both measured from their equilibria."""
        terms = Monomials(terms.exponents[:, :len(xi)])
        scale = np.abs(X).max(axis=1, keepdims=True)
        scale = np.maximum(scale, CHAINED * scale.max()) + SMALL
        basis = principal(X / scale, 8 * len(xi))
        return cls(scale * basis, regression(terms(xi), basis.T @ (X / scale), SQUARED), terms, center)

    def __call__(self, xi: np.ndarray) -> np.ndarray:
        leading = (xi - self.center[:, None])[:self.terms.exponents.shape[1]]
        return self.basis @ (self.coefficients @ self.terms(leading))


def center_of(F: np.ndarray, G: np.ndarray, u0: np.ndarray) -> np.ndarray:
    """The state at which xi' = F xi + G u rests for the input `u0`."""
    if not u0.any():
        return np.zeros(len(F))
    if not np.linalg.eigvals(F).all():
        raise LSMMError('A reduced model with a pole at 0 cannot rest at a nonzero input; move that pole.')
    return -np.linalg.solve(F, G @ u0)


def as_field(F: np.ndarray, G: np.ndarray, u0: np.ndarray) -> PolynomialField:
    """Linear dynamics about the origin, for an output that depends on the input."""
    rate = float(np.abs(F).max()) or 1
    return PolynomialField(np.eye(len(F) + len(u0), dtype=int), np.hstack([F, G]), u0, rate, HUGE)


def figures(order: int, misfit: float, validation: np.ndarray | None, steps: int, stop: str, states: np.ndarray,
            degrees: tuple[int, int], condition: float, moment_error: float = 0.0) -> dict[str, Any]:
    """The fields of a fit's report, from its `validation` for each output and the `states` that it covered."""
    return {'order': order, 'misfit': misfit, 'iterations': steps, 'stop': stop, 'condition': condition,
            'moment_error': moment_error, 'degrees': degrees, **validation_figures(validation),
            'state_range': tuple(zip(states.min(axis=1).tolist(), states.max(axis=1).tolist(), strict=True))}


def validation_figures(errors: np.ndarray | None) -> dict[str, Any]:
    """Those of its validation."""
    return {'validation': None if errors is None else float(errors.max()),
            'output_validation': None if errors is None else tuple(errors.tolist())}
