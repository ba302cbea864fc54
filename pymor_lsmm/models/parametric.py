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
        if (not parameters or not isinstance(space, ParameterSpace) or space.parameters != parameters
                or space.constraints):
            raise LSMMError(f"parameter_space must be a box for the model's parameters {dict(parameters)}; pass "
                            'fom.parameters.space(low, high).')
        ranges = [space.ranges[name] for name, size in parameters.items() for _ in range(size)]
        low, high = np.array(ranges, dtype=float).T
        return cls(dict(parameters), low, high)

    def _warped(self, values: np.ndarray) -> np.ndarray:
        """The logarithms of those entries whose range is positive, and the others as they are."""
        logarithms = np.log(np.where(values > 0, values, np.nan))
        return np.where(self.low > 0, logarithms, values)

    def scaled(self, mu: Mu) -> np.ndarray:
        """The entries of `mu`, from -1 at the lower end of their ranges to 1 at the upper."""
        low = self._warped(self.low)
        high = self._warped(self.high)
        values = self._warped(np.hstack([mu[name] for name in self.sizes]))
        return (2 * values - low - high) / np.where(high > low, high - low, 1)

    def spread(self, count: int, seed: int = 0) -> list[Mu]:
        """The center, and values all over the box and on its boundary."""
        low = self._warped(self.low)
        high = self._warped(self.high)
        rows = low + spread_over_box(len(low), count, seed) * (high - low)
        is_logarithmic = self.low > 0
        rows[:, is_logarithmic] = np.exp(rows[:, is_logarithmic])
        return [Parameters(self.sizes).parse(row) for row in rows.clip(self.low, self.high)]


def substitute_last_variables(exponents: np.ndarray, coefficients: np.ndarray, values: np.ndarray,
                              ) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and coefficients that remain of a polynomial once its last variables have these `values`."""
    remaining, places = np.unique(exponents[:, :-len(values)], axis=0, return_inverse=True)
    factors = np.prod(values ** exponents[:, -len(values):], axis=1)
    like_terms = np.eye(len(remaining))[places.ravel()]
    return remaining, (coefficients * factors) @ like_terms


class ParametricOperator(Operator):
    """A polynomial `operator` whose last inputs are the scaled parameters of `box`."""

    linear = False

    def __init__(self, operator: Operator, box: Box, solver: Solver | None = None, name: str | None = None) -> None:
        self.operator = operator
        self.box = box
        self.solver = solver
        self.name = name
        self.source = operator.source
        self.range = operator.range
        self.parameters = {**box.sizes, 'input': operator.parameters['input'] - len(box.low)}
        self._latest: dict[bytes, Operator] = {}

    def at(self, mu: Mu) -> Operator:
        """The polynomial operator at these parameter values."""
        values = self.box.scaled(mu)
        operator = self._latest.get(values.tobytes())
        if operator is None:
            if not np.isfinite(values).all():
                raise LSMMError(f'The model was fitted for positive parameters, and has no meaning at {mu}.')
            if np.abs(values).max() > 1 + HALF_DIGITS:
                warn('The parameters lie outside the space in which the model was fitted and tested, so the output is '
                     'not to be trusted.')
            operator = self.operator.with_last_inputs(values)
            self._latest = {values.tobytes(): operator}
        return operator

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.at(mu).apply(U, mu=mu)

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        return self.at(mu).jacobian(U, mu=mu)


def at_parameters(operator: Operator, mu: Mu) -> Operator:
    """`operator` without its parameters, if it is a :class:`ParametricOperator`."""
    return operator.at(mu) if isinstance(operator, ParametricOperator) else operator
