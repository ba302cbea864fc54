"""What is asked of a reduced linear model, once the arguments of `reduce` have been checked."""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.limits import Limit
from pymor_lsmm.linear.response.quadrature import Rule


class Request(NamedTuple):
    """The settings of one fit.

    Attributes
    ----------
    order
        The number of states.
    poles
        The poles, one of each conjugate pair, or `None` to optimize them.
    stable
        Whether optimized poles must be stable.
    feedthrough
        Whether D is fitted too.
    exact
        Points that must be matched exactly, one of each conjugate pair.
    margin
        The least decay rate of a pole, as a share of the spacing of the points around it.
    start
        A good model of this order or of a similar one.
    limit
        Passivity, a bound on the gain, or both.
    goal
        The relative peak error that an order search asks for. The fit ends once that is met or out of reach.
    rule
        The quadrature rule on which `start` was accepted.
    """

    order: int
    poles: np.ndarray | None = None
    stable: bool = True
    feedthrough: bool = False
    exact: np.ndarray | None = None
    margin: float = 0
    start: Realization | None = None
    limit: Limit | None = None
    goal: float = 0
    rule: Rule | None = None


class Tolerances(NamedTuple):
    """Bounds on the error in the norm that is minimized: `relative` to that of the zero model, and `absolute`."""

    relative: float | None = None
    absolute: float | None = None

    def relative_to(self, size: float) -> float:
        """The stricter of the two as a relative bound, if the error of the zero model is `size`."""
        return min(self.relative or np.inf, (self.absolute or np.inf) / size)


class Promises(NamedTuple):
    """The properties that the audit demands of the returned model. `exact` lists points."""

    stable: bool = False
    exact: np.ndarray = np.zeros(0)
    passive: bool = False
    max_gain: float = np.inf


class Specification(NamedTuple):
    """All that one call of `reduce` asks for. It may take many fits.

    Attributes
    ----------
    request
        The settings that those fits start from. With `tolerances`, its order is the largest, or 0 for no limit.
    pole_choice
        'optimal', 'dominant', or the prescribed poles, one of each conjugate pair.
    minimize_peak
        Whether to minimize the largest error, in place of the sum of squares.
    tolerances
        If given, the smallest order that meets them is searched for.
    promises
        What the audit checks.
    """

    request: Request
    pole_choice: str | np.ndarray
    minimize_peak: bool
    tolerances: Tolerances | None
    promises: Promises
