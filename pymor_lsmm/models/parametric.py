"""Polynomial operators whose coefficients are polynomials in the parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters, ParameterSpace
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import HALF_DIGITS
from pymor_lsmm.algebra.samples import spread_over_box
from pymor_lsmm.errors import LSMMError, warn


class Box(NamedTuple):
    """Parameters with their `sizes`, and the range of each entry. Positive ranges are taken logarithmically."""

    sizes: Mapping[str, int]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, space: object, parameters: Parameters) -> 'Box':
        """From a pyMOR space, which must be one for these `parameters`."""
        if not (parameters and isinstance(space, ParameterSpace) and space.parameters == parameters) or (
                space.constraints):
            raise LSMMError(f"parameter_space must be a box for the model's parameters {dict(parameters)}; pass "
                            'fom.parameters.space(low, high).')
        return cls(dict(parameters), *np.array([space.ranges[name] for name, size in parameters.items()
                                                for _ in range(size)], dtype=float).T)

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.low > 0, np.log(np.where(values > 0, values, np.nan)), values)

    def scaled(self, mu: Mu) -> np.ndarray:
        """The entries of `mu`, from -1 at the lower end of their ranges to 1 at the upper."""
        low, high, values = map(self._warped, (self.low, self.high, np.hstack([mu[name] for name in self.sizes])))
        return (2 * values - low - high) / np.where(high > low, high - low, 1)

    def spread(self, count: int, seed: int = 0) -> list[Mu]:
        """The center, and values all over the box and on its boundary."""
        low, high = map(self._warped, (self.low, self.high))
        rows = low + spread_over_box(len(low), count, seed) * (high - low)
        rows = np.where(self.low > 0, np.exp(rows * (self.low > 0)), rows)
        return [Parameters(self.sizes).parse(row) for row in rows.clip(self.low, self.high)]


def fixed(exponents: np.ndarray, coefficients: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial with these `values` for its last variables, as one in the others."""
    table, places = np.unique(exponents[:, :-len(values)], axis=0, return_inverse=True)
    factors = np.prod(values ** exponents[:, -len(values):], axis=1)
    return table, coefficients * factors @ np.eye(len(table))[places.ravel()]


class ParametricOperator(Operator):
    """A polynomial `operator` whose last inputs are the scaled parameters of `box`."""

    linear = False

    def __init__(self, operator: Operator, box: Box, solver: Solver | None = None, name: str | None = None) -> None:
        self.operator, self.box, self.solver, self.name = operator, box, solver, name
        self.source, self.range = operator.source, operator.range
        self.parameters = {**box.sizes, 'input': operator.parameters['input'] - len(box.low)}
        self._latest: dict[bytes, Operator] = {}

    def at(self, mu: Mu) -> Operator:
        """The polynomial operator at these parameter values."""
        values = self.box.scaled(mu)
        if (operator := self._latest.get(values.tobytes())) is None:
            if not np.isfinite(values).all():
                raise LSMMError(f'The model was fitted for positive parameters, and has no meaning at {mu}.')
            if np.abs(values).max() > 1 + HALF_DIGITS:
                warn('The parameters lie outside the space in which the model was fitted and tested, so the output is '
                     'not to be trusted.')
            self._latest = {values.tobytes(): (operator := self.operator.with_last_inputs(values))}
        return operator

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.at(mu).apply(U, mu=mu)

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        return self.at(mu).jacobian(U, mu=mu)


def at_parameters(operator: Operator, mu: Mu) -> Operator:
    """`operator` without its parameters, if it is a :class:`ParametricOperator`."""
    return operator.at(mu) if isinstance(operator, ParametricOperator) else operator
