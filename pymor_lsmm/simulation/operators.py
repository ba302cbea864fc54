"""Applies pyMOR's operators to many states at once, each under an input of its own.

`Operator.apply` takes one `Mu`, and with it one input, for all its vectors. One call for each state would spend nearly
all its time in Python. So an operator is taken apart once, and each part gets the cheapest evaluation that it allows.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from pymor.discretizers.builtin.fv import NonlinearAdvectionOperator
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.functions import VectorFieldOperator
from pymor_lsmm.simulation.finite_volumes import AdvectionRates
from pymor_lsmm.solvers.matrices import matrix_of

Rates: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function of states and inputs, one to a column."""


def rates_of(operator: Operator, mu: Mu) -> Rates:
    """The function -`operator`(x, u) at the parameter values `mu`."""
    if isinstance(operator, VectorFieldOperator | PolynomialField):
        return operator.field
    if operator.linear and 'input' not in operator.parameters:
        matrix = matrix_of(operator.assemble(mu), 'The operator')
        if matrix is not None:
            return partial(_linear_rates, -matrix)
    if isinstance(operator, LincombOperator):
        return partial(_sum_of_rates, operator.coefficients, [rates_of(part, mu) for part in operator.operators], mu)
    if type(operator) is NonlinearAdvectionOperator and 'input' not in operator.numerical_flux.parameters:
        return AdvectionRates(operator, mu)
    if 'input' not in operator.parameters:
        return partial(_rates_without_input, operator, mu)
    return partial(_rates_by_input, operator, mu)


def applied(operator: Operator, X: np.ndarray, mu: Mu | None) -> np.ndarray:
    """`operator` at the columns of `X`."""
    return operator.apply(operator.source.from_numpy(X), mu=mu).to_numpy()


def _linear_rates(matrix: Matrix, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    return matrix @ X


def _rates_without_input(operator: Operator, mu: Mu, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    return -applied(operator, X, mu)


def _rates_by_input(operator: Operator, mu: Mu, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    """One call for each distinct input. The columns of a difference Jacobian share theirs."""
    inputs, groups = np.unique(U.T, axis=0, return_inverse=True)
    rates = np.empty_like(X)
    for group, u in enumerate(inputs):
        columns = groups.ravel() == group
        rates[:, columns] = -applied(operator, X[:, columns], mu.with_(input=u.copy()))
    return rates


def _sum_of_rates(coefficients: tuple, parts: list[Rates], mu: Mu, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    """Each coefficient is a number or a `ParameterFunctional`, which may depend on the input."""
    total = np.zeros_like(X)
    for coefficient, part in zip(coefficients, parts, strict=True):
        if not hasattr(coefficient, 'evaluate'):
            weight = coefficient
        elif 'input' in coefficient.parameters:
            weight = np.array([coefficient.evaluate(mu.with_(input=u.copy())) for u in U.T])
        else:
            weight = coefficient.evaluate(mu)
        total += weight * part(X, U)
    return total
