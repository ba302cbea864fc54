"""The linear fit to time records, which is the fit to the moments that they show."""

import numpy as np

from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.points.point_sets import GivenPoints
from pymor_lsmm.linear.points.weights import weight_rule
from pymor_lsmm.linear.problems import Solution
from pymor_lsmm.linear.reduce import Plant, Reduction, build_and_audit
from pymor_lsmm.linear.request import Specification
from pymor_lsmm.linear.response.axis import parse_band
from pymor_lsmm.linear.response.responses import SampledResponse
from pymor_lsmm.linear.unstable import Split
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.records.audit import linear_validation
from pymor_lsmm.records.identified import Identified, identified
from pymor_lsmm.records.stretches import Stretch


class RecordPlant:
    """Reduces `records`, as :class:`Plant` reduces a model.

    Each point counts as much as the inputs excite it, times the user's `weights`. Each channel counts relative to its
    size, unless a limit or an absolute tolerance needs the user's own units.
    """

    def __init__(self, records: list[Stretch], weights: Weights, band: tuple[float, float] | None) -> None:
        rule = weight_rule(weights)
        if rule is None:
            raise LSMMError("The points of time records are not known in advance; give weights as a function of s or "
                            "as 'relative'.")
        self.rule = rule
        self.band = parse_band(band, 0)
        self.found: Identified = identified(records)
        self.stretches = self.found.stretches
        self.points = self._points(np.ones(1), np.ones(1))
        self.scaled = self._points(self.found.units, self.found.sizes)

    def _points(self, units: np.ndarray, sizes: np.ndarray) -> GivenPoints:
        s = self.found.s
        H = self.found.H * units / sizes[:, None]
        return GivenPoints(SampledResponse.of(Samples(s, H)), None, self.found.weights * self.rule(s, H), self.band)

    def reduce(self, specification: Specification) -> Reduction:
        """The model, with its validation on the records themselves."""
        has_absolute_tolerance = specification.tolerances is not None and specification.tolerances.absolute is not None
        if specification.request.limit is not None or has_absolute_tolerance:
            reduction = Plant(self.points).reduce(specification)
        else:
            _, scaled, figures = Plant(self.scaled).reduce(specification)
            F, G, H, D, misfit = scaled.model
            units = self.found.units
            sizes = self.found.sizes[:, None]
            model = Realization(F, G / units, sizes * H, sizes * D / units, misfit)
            solution = Solution(self.points.problem, model, scaled.steps, scaled.stop)
            reduction = build_and_audit(Split(self.points, self.points), solution, specification.promises)
            reduction.figures['misfit'] = figures['misfit']
        return reduction._replace(figures=reduction.figures | linear_validation(reduction.rom, self.stretches))
