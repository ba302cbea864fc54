"""The arguments of a reductor that describe its points, and the choice between given and chosen points."""

from typing import TypedDict

from pymor_lsmm.aliases import Weights
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.points.chosen import ChosenPoints
from pymor_lsmm.linear.points.given import GivenPoints
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.response.axis import parse_band
from pymor_lsmm.linear.response.responses import Response


class PointOptions(TypedDict):
    """The keyword arguments that the linear reductors, `compare` and the command line hand on to one another."""

    generator: SignalGenerator | None
    weights: Weights
    band: tuple[float, float] | None


def points_for(response: Response, generator: SignalGenerator | None, weights: Weights,
               band: tuple[float, float] | None, moment_tol: float | None = None) -> Points:
    """The points that the arguments of a reductor ask for. `moment_tol` is `None` unless the user has stated it."""
    band = parse_band(band, response.sampling_time)
    if generator is None and response.samples is None:
        return ChosenPoints(response, weights, band, moment_tol)
    return GivenPoints(response, generator, weights, band)
