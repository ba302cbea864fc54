"""What the structured fits start from, and what they give."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.linear.audit import Table
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.structured.descent import Descent
from pymor_lsmm.structured.snapshots import Snapshots, snapshots_of
from pymor_lsmm.structured.terms import Data, Evaluator, Term

WORK = 3e11
"""About the most multiplications that one descent spends on its normal equations."""


class UnstableFitError(LSMMError):
    """No stable model of one order was found. Another order may have one."""


class Instance(NamedTuple):
    """The moments and the states of the full model at one parameter value.

    Attributes
    ----------
    matching
        The points, the weights and the moments without D.
    data
        The same for the descent, plus any part of D that the terms must fit. The weighted moments have norm 1.
    factorizations, moment_error
        What the moments cost, and their relative error.
    """

    matching: Matching
    data: Data
    snapshots: Snapshots
    D: np.ndarray
    factorizations: int
    moment_error: float

    @property
    def table(self) -> Table:
        matching = self.matching
        return Table(matching.jets, matching.values + self.D, matching.norm, matching.norm(matching.values))


class Outcome(NamedTuple):
    """A fitted model, its relative error on other points or parameter values, and what it was fitted to.

    Attributes
    ----------
    held
        Over a parameter space, the instances of the validation.
    problems
        The fitted problem, and that of the validation if there is one. `None` over a space, and without damping.
    basis, moment_error
        If the instances are those of a projection, its basis and its relative error.
    """

    descent: Descent
    validation: float | None
    instances: Sequence[Instance]
    held: Sequence[Instance] = ()
    problems: tuple[Problem, Problem | None] | None = None
    basis: VectorArray | None = None
    moment_error: float = 0


def data_of(problem: Problem, mu: Mu, offset: np.ndarray | float) -> Data:
    """The moments plus `offset`. The weights make the moments' norm 1."""
    matching = problem.matching
    matching.check_plain('A structured fit')
    weights = matching.weights * np.sqrt(1 + (matching.jets.points.imag != 0))
    size = np.linalg.norm(weights[:, None, None] * matching.values)
    if not size:
        raise LSMMError('The response is constant at all points, so there is nothing to fit; check B and C.')
    return Data(matching.jets.points, matching.values + offset, weights / size, np.zeros(len(weights), dtype=int), [mu])


def instance_of(fom: StateSpaceModel, problem: Problem, mu: Mu, offset: np.ndarray | float) -> Instance:
    _, matching, response, moments = problem
    return Instance(matching, data_of(problem, mu, offset),
                    snapshots_of(matching, response, moments.shared, isinstance(fom, SecondOrderModel)), response.D,
                    response.factorizations, moments.error)


def step_limit(terms: Sequence[Term], order: int, data: Data) -> int:
    """How many steps a descent on `data` may take. One whose Jacobian would be too large is refused."""
    unknowns = int(sum(term.free.sum() for term in terms))
    check_size(2 * unknowns * max(2 * data.values.size, unknowns), f'The Jacobian for order {order}', 'lower the order')
    return int(np.clip(WORK / unknowns**2 / (2 * data.values.size + unknowns), 30, 400))


def lifting(outcome: Outcome, order: int) -> Callable[[np.ndarray], VectorArray]:
    """The linear map that takes the reduced states at the points nearest to the full ones."""
    terms, reduced = outcome.descent.terms, []
    for matching, data, (_, _, omega), *_ in outcome.instances:
        reduced.append(matching.form.assemble(Evaluator(terms, order, data).states(terms)) @ omega)
    inverse = np.split(np.linalg.pinv(np.hstack(reduced)), np.cumsum([part.shape[1] for part in reduced])[:-1])
    first, *others = (instance.snapshots.vectors.lincomb(instance.snapshots.coordinates @ part)
                      for instance, part in zip(outcome.instances, inverse, strict=True))
    vectors = sum(others, first)
    return (vectors if outcome.basis is None else outcome.basis.lincomb(vectors.to_numpy())).lincomb
