"""The linear fit to time records, which is the fit to the moments that they show."""

import numpy as np

from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.audit import Promises
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.orders import Tolerances
from pymor_lsmm.linear.points.options import parse_band, weight_rule
from pymor_lsmm.linear.points.point_sets import GivenPoints
from pymor_lsmm.linear.problems import Request, Solution
from pymor_lsmm.linear.reduce import Planner, Result, audited
from pymor_lsmm.linear.response.responses import SampledResponse
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.records.audit import linear_validation
from pymor_lsmm.records.identified import Identified, identified
from pymor_lsmm.records.stretches import Stretch


class RecordPlanner:
    """Solves requests on `records`, as :class:`Planner` does on a response.

    Each point counts as much as the inputs excite it, times the user's `weights`. Each channel counts relative to its
    size, unless a limit or an absolute tolerance needs the user's own units.
    """

    def __init__(self, records: list[Stretch], weights: Weights, band: tuple[float, float] | None) -> None:
        if (rule := weight_rule(weights)) is None:
            raise LSMMError("The points of time records are not known in advance; give weights as a function of s or "
                            "as 'relative'.")
        self.rule, self.band, self.weights = rule, parse_band(band, 0), weights
        self.found: Identified = identified(records)
        self.points = self._points(np.ones(1), np.ones(1))
        self.scaled = self._points(self.found.units, self.found.sizes)

    def _points(self, units: np.ndarray, sizes: np.ndarray) -> GivenPoints:
        s, H, weights = self.found.s, self.found.H * units / sizes[:, None], self.found.weights
        return GivenPoints(SampledResponse.of(Samples(s, H)), None, weights * self.rule(s, H), self.band)

    def reduce(self, request: Request, choice: str | np.ndarray, peak: bool, tolerances: Tolerances,
               promises: Promises) -> Result:
        """The model, with its validation on the records themselves."""
        if request.limit is not None or tolerances.absolute is not None:
            result = Planner(self.points, self.weights).reduce(request, choice, peak, tolerances, promises)
        else:
            planner = Planner(self.scaled, self.weights)
            _, solution, figures = planner.reduce(request, choice, peak, tolerances, promises)
            (F, G, H, D, misfit), units, sizes = solution.model, self.found.units, self.found.sizes[:, None]
            model = Realization(F, G / units, sizes * H, sizes * D / units, misfit)
            result = audited(self.points, Solution(self.points.problem, model, solution.steps, solution.stop), promises)
            result.figures['misfit'] = figures['misfit']
        return result._replace(figures=result.figures | linear_validation(result.rom, self.found.stretches))
