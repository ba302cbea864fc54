"""The arguments that say where the error counts."""

from typing import TypedDict

from pymor_lsmm.aliases import Weights
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.points.weights import weight_array, weight_rule
from pymor_lsmm.linear.response.axis import parse_band

__all__ = ['PointOptions', 'parse_band', 'weight_array', 'weight_rule']


class PointOptions(TypedDict):
    """The keyword arguments that the linear reductors, `compare` and the command line hand on to one another."""

    generator: SignalGenerator | None
    weights: Weights
    band: tuple[float, float] | None
