"""The request that every nonlinear fit takes, and the result that it gives."""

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
"""The degree of the reduced output if the user gives none and the full output is linear."""

LIFT_MODES_PER_STATE = 8
"""The full states are reconstructed in a POD basis with this many modes for each reduced state."""


class FitOptions(NamedTuple):
    """What a fit is asked for.

    Attributes
    ----------
    order
        The number of reduced states.
    degree, dynamics_degree
        The highest degrees of the output kappa and of the dynamics phi. If `degree` is `None`, the fit chooses it.
    poles
        One of each conjugate pair of the poles at the equilibrium, or `None` if they are free.
    samples
        The largest number of signals.
    regularization
        The weight on the nonlinear part of kappa.
    feedthrough
        Whether the output may depend on the input even if the full one does not. Such a term approximates the static
        response of the modes above the band, which would otherwise take a state.
    stable
        If `False`, a fit to time records may have integrators.
    advise
        Whether a model of no use is followed by a trial of a higher order, to find out what the user should change.
    """

    order: int
    degree: int | None
    dynamics_degree: int
    poles: np.ndarray | None
    samples: int
    regularization: float
    feedthrough: bool
    stable: bool = True
    advise: bool = True


class Reduced(NamedTuple):
    """The parts of a reduced model.

    Attributes
    ----------
    dynamics, output
        The maps phi and kappa.
    report
        Fields of the :class:`Report`.
    lift
        Maps reduced states to full ones, which are measured from the equilibrium. Both stand one to a column.
    start
        The initial state, or `None` for the equilibrium.
    box
        If it is given, the last inputs of phi and kappa stand for the parameters in this box.
    """

    dynamics: PolynomialDynamics
    output: PolynomialOperator
    report: dict[str, Any]
    lift: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray | None = None
    box: Box | None = None

    def model(self, **options: Any) -> InstationaryModel:
        """The pyMOR model. `options` are `T`, `time_stepper` and further arguments of `InstationaryModel`."""
        return polynomial_model(self.dynamics, self.output, self.start, self.box, **options)

    def validated(self, errors: np.ndarray | None) -> 'Reduced':
        """The same model, with these validation `errors` of its outputs in the report."""
        return self._replace(report=self.report | validation_figures(errors))


class Fits(NamedTuple):
    """The function `fit` that a source offers, the `poles` if they are fixed, and the `orders` that are possible."""

    fit: Callable[[FitOptions], Reduced]
    poles: np.ndarray | None
    orders: range


@dataclass(frozen=True)
class Lift:
    """Reconstructs the full state, measured from its equilibrium, as `basis` @ `coefficients` @ `terms`(xi - `center`).

    Only as many leading entries of xi are used as `terms` has variables.
    """

    basis: np.ndarray
    coefficients: np.ndarray
    terms: Monomials
    center: np.ndarray

    @classmethod
    def fitted(cls, xi: np.ndarray, X: np.ndarray, center: np.ndarray, terms: Monomials) -> 'Lift':
        """Fit the full states `X` by `terms` in the reduced states `xi`. Both are measured from their equilibria."""
        terms = Monomials(terms.exponents[:, :len(xi)])
        peaks = np.abs(X).max(axis=1, keepdims=True)
        scale = np.maximum(peaks, CHAINED * peaks.max()) + SMALL
        modes = principal(X / scale, LIFT_MODES_PER_STATE * len(xi))
        coefficients = regression(terms(xi), modes.T @ (X / scale), ridge=SQUARED)
        return cls(scale * modes, coefficients, terms, center)

    def __call__(self, xi: np.ndarray) -> np.ndarray:
        leading = (xi - self.center[:, None])[:self.terms.exponents.shape[1]]
        return self.basis @ (self.coefficients @ self.terms(leading))


def center_of(F: np.ndarray, G: np.ndarray, u0: np.ndarray) -> np.ndarray:
    """The state at which xi' = F xi + G u rests under the input `u0`."""
    if not u0.any():
        return np.zeros(len(F))
    if not np.linalg.eigvals(F).all():
        raise LSMMError('A reduced model with a pole at 0 cannot rest at a nonzero input; move that pole.')
    return -np.linalg.solve(F, G @ u0)


def as_field(F: np.ndarray, G: np.ndarray, u0: np.ndarray) -> PolynomialField:
    """The linear dynamics xi' = F xi + G (u - u0) as a polynomial field, for an output that depends on the input."""
    exponents = np.eye(len(F) + len(u0), dtype=int)
    return PolynomialField(exponents, np.hstack([F, G]), u0, rate=float(np.abs(F).max()) or 1, radius=HUGE)


def figures(order: int, misfit: float, validation: np.ndarray | None, steps: int, stop: str, states: np.ndarray,
            degrees: tuple[int, int], condition: float, moment_error: float = 0.0) -> dict[str, Any]:
    """The fields of a fit's report. `validation` has one error for each output, and `states` are those of the runs."""
    state_range = tuple(zip(states.min(axis=1).tolist(), states.max(axis=1).tolist(), strict=True))
    return {'order': order, 'misfit': misfit, 'iterations': steps, 'stop': stop, 'condition': condition,
            'moment_error': moment_error, 'degrees': degrees, 'state_range': state_range,
            **validation_figures(validation)}


def validation_figures(errors: np.ndarray | None) -> dict[str, Any]:
    """The fields of a report that follow from the validation `errors` of the outputs."""
    if errors is None:
        return {'validation': None, 'output_validation': None}
    return {'validation': float(errors.max()), 'output_validation': tuple(errors.tolist())}
