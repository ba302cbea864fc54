"""The interface to the points of a fit, which `given.py` and `chosen.py` implement."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.peaks import Sweep, gains
from pymor_lsmm.aliases import Weights
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.problems import Problem, Solution
from pymor_lsmm.linear.reference import Reference, SmallModel
from pymor_lsmm.linear.request import Request, Tolerances
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.quadrature import Rule
from pymor_lsmm.linear.response.responses import Response


class HeldOut(NamedTuple):
    """A quadrature `rule` that resolves the poles of a reduced model, and the `problem` between its nodes."""

    rule: Rule
    problem: Problem


class ErrorForecast(NamedTuple):
    """The expected relative `errors` at the orders 0, 1, 2, ..., and the `size` that they are relative to."""

    errors: np.ndarray
    size: float


class Points(ABC):
    """The points at which a `response` is matched. The defaults here are those of points that cannot be refined.

    Attributes
    ----------
    response
        The full model.
    weights
        The user's argument.
    axis
        The frequencies of the integral that the index stands for, or `None` if the index is just a sum.
    band
        The range of that integral in rad/s, if the user has limited it.
    moment_tol
        The accuracy of a surrogate, if the user has stated one.
    """

    response: Response
    weights: Weights
    axis: Axis | None = None
    band: tuple[float, float] | None = None
    moment_tol: float | None = None

    @property
    def unbounded(self) -> bool:
        """Whether the index stands for an integral up to infinite frequency, so that D cannot be fitted."""
        return self.axis is not None and self.axis.unbounded

    @property
    @abstractmethod
    def problem(self) -> Problem:
        """The problem on these points, before they are refined for any reduced model."""

    @property
    def generator(self) -> SignalGenerator | None:
        """The generator, if it is known before the moments are."""
        return None

    @property
    def known_poles(self) -> np.ndarray:
        """The poles of the full model that the points were chosen for."""
        return np.zeros(0, dtype=complex)

    @property
    def costly(self) -> bool:
        """Whether further points would each take a factorization of a large matrix."""
        return False

    def prepare(self, order: int = 0, error: float | None = None) -> bool:
        """Build or refine the surrogate for a reduced model of this `order`, or with this relative `error`.

        Return whether anything has changed. Raise :class:`NoNormError` if the integral is infinite.
        """
        return False

    def find_unstable_pole(self) -> complex | None:
        """Choose the points, and return a pole that is not stable if one turns up."""
        return None

    def largest_order(self, limit: int, *, feedthrough: bool) -> int:
        """The most states, up to `limit`, that these points can determine."""
        return limit

    @abstractmethod
    def solve(self, request: Request) -> Solution:
        """Fit a model by least squares."""

    @abstractmethod
    def forecast(self, order: int, tolerances: Tolerances, *, peak: bool = False, feedthrough: bool = False,
                 ) -> ErrorForecast:
        """Estimate the misfit, or the relative `peak` error, at all orders up to `order`, without fitting them."""

    def held_out(self, poles: np.ndarray, rule: Rule | None = None) -> HeldOut | None:
        """Points on which to validate a model with these `poles` that was fitted on `rule`, if there are any."""
        return None

    def problem_resolving(self, poles: np.ndarray, *, density: float, min_nodes: float = 1) -> Problem:
        """A problem on which to measure any model with these `poles`.

        Chosen points are made `density` times as dense, and `min_nodes` is that of :meth:`Rule.resolving`.
        """
        return self.problem

    @abstractmethod
    def sweep(self, problem: Problem, model: SmallModel, *, fine: bool = False, allowed_error: float = np.inf) -> Sweep:
        """The response of `problem`, without D, on the frequencies at which to look for the peak error of `model`.

        A `fine` sweep is for an error that has been levelled, and so has many close peaks. The values may err by the
        model's peak error on the points of `problem`, or by `allowed_error` if that is less.
        """

    def reference(self, problem: Problem) -> Reference:
        """The measure of errors on `problem`, which is one of those that these points have made."""
        return problem.reference(exclude_feedthrough=self.unbounded)

    def peak_reference(self, problem: Problem, model: SmallModel, sweep: Sweep | None = None) -> Reference:
        """The same with a `sweep`, by default one that suits `model`, so that it measures peaks too."""
        return replace(self.reference(problem), sweep=sweep or self.sweep(problem, model),
                       includes_infinity=self.unbounded and self.weights is None)


def response_size(problem: Problem, weights: np.ndarray, *, peak: bool) -> float:
    """sqrt(J) of the response without D, or its `peak` gain with D under these `weights`. It is 1 in place of 0."""
    if peak:
        return float((weights * gains(problem.point_values + problem.response.D)).max()) or 1.0
    return problem.reference(exclude_feedthrough=True).size
