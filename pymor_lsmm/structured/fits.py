"""What the two structured fits share: their interface, their data, and their result."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.linear.reference import Reference
from pymor_lsmm.structured.descent import Descent
from pymor_lsmm.structured.snapshots import Snapshots, snapshots_of
from pymor_lsmm.structured.terms import Evaluator, Term, WeightedValues

MAX_WORK = 3e11
"""About the most multiplications that one descent spends on its normal equations."""


class UnstableFitError(LSMMError):
    """No stable model of one order was found. Another order may have one."""


class Instance(NamedTuple):
    """The moments and the states of the full model at one parameter value.

    Attributes
    ----------
    reference
        The measure of errors at its points. It is relative to the response without D.
    data
        The same points and moments as the descent needs them.
    snapshots
        The full states at the points.
    factorizations, moment_error
        What the moments have cost, and their relative error.
    """

    reference: Reference
    data: WeightedValues
    snapshots: Snapshots
    factorizations: int
    moment_error: float

    @property
    def mu(self) -> Mu:
        return self.data.mus[0]

    @property
    def D(self) -> np.ndarray:
        return self.reference.D


class Origin(NamedTuple):
    """The `points` of a fit at one parameter value, its `problem`, and the problem `between` its points, if any."""

    points: Points
    problem: Problem
    between: Problem | None


class StructuredFit(NamedTuple):
    """A fitted model, and what it was fitted to.

    Attributes
    ----------
    descent, order, D
        The terms of the model with their misfit, its order, and its feedthrough.
    instances
        The data, for each parameter value that was fitted.
    factorizations
        Those of the full model so far.
    validation
        The misfit on other points, or at other parameter values.
    held_out
        Over a parameter space, the instances of the validation.
    origin
        What the peak error is measured by. It is `None` over a parameter space, and for a model without damping.
    basis, basis_error
        If the instances are those of a projection of the full model: its basis, and its relative error.
    """

    descent: Descent
    order: int
    D: np.ndarray | Operator
    instances: Sequence[Instance]
    factorizations: int
    validation: float | None = None
    held_out: Sequence[Instance] = ()
    origin: Origin | None = None
    basis: VectorArray | None = None
    basis_error: float = 0


class Fitter(Protocol):
    """Fits models with the structure of `fom`, and keeps the solves of the full model for further orders."""

    fom: StateSpaceModel

    def fit(self, order: int) -> StructuredFit:
        """The best stable model found of this `order`. Raises :class:`UnstableFitError` if there is none."""

    def largest_order(self, limit: int) -> int:
        """The highest order, up to `limit`, that the data can determine."""

    def forecast(self, order: int, tol: float) -> np.ndarray:
        """The expected misfit at each order from 1 to `order`, for a search with the tolerance `tol`."""


def data_of(problem: Problem, mu: Mu, offset: np.ndarray | float) -> WeightedValues:
    """The data for a descent. `offset` is the part of D that the terms must fit. The weighted moments have norm 1."""
    matching = problem.matching
    matching.check_plain('A structured fit')
    points = matching.jets.points
    weights = matching.weights * np.where(points.imag == 0, 1, np.sqrt(2))  # A point also stands for its conjugate.
    size = np.linalg.norm(weights[:, None, None] * matching.values)
    if not size:
        raise LSMMError('The response is constant at all points, so there is nothing to fit; check B and C.')
    return WeightedValues(points, matching.values + offset, weights / size, np.zeros(len(points), dtype=int), [mu])


def instance_of(fom: StateSpaceModel, problem: Problem, mu: Mu, offset: np.ndarray | float) -> Instance:
    """The instance for the `problem` of `fom` at `mu`. `offset` is as for :func:`data_of`."""
    data = data_of(problem, mu, offset)
    snapshots = snapshots_of(problem, positions_only=isinstance(fom, SecondOrderModel))
    return Instance(problem.reference(exclude_feedthrough=True), data, snapshots, problem.response.factorizations,
                    problem.moments.error)


def step_limit(terms: Sequence[Term], order: int, data: WeightedValues) -> int:
    """How many steps a descent on `data` may take. Refuses a descent whose Jacobian would be too large."""
    unknowns = int(sum(term.free.sum() for term in terms))
    residuals = 2 * data.values.size
    check_size(2 * unknowns * max(residuals, unknowns), f'The Jacobian for order {order}', 'lower the order')
    return int(np.clip(MAX_WORK / unknowns**2 / (residuals + unknowns), 30, 400))


def reconstruction_basis(fit: StructuredFit) -> VectorArray:
    """The V for which V x is nearest to the full states, where x are the reduced states at the same points."""
    terms = fit.descent.terms
    reduced_states = []
    for instance in fit.instances:
        P = instance.reference.matching.form.assemble(Evaluator(terms, fit.order, instance.data).states(terms))
        reduced_states.append(P @ instance.snapshots.omega)
    boundaries = np.cumsum([states.shape[1] for states in reduced_states])[:-1]
    inverse_blocks = np.split(np.linalg.pinv(np.hstack(reduced_states)), boundaries)
    first, *others = (instance.snapshots.vectors.lincomb(instance.snapshots.coordinates @ block)
                      for instance, block in zip(fit.instances, inverse_blocks, strict=True))
    V = sum(others, start=first)
    return V if fit.basis is None else fit.basis.lincomb(V.to_numpy())
