"""Model reduction by least squares moment matching for pyMOR."""

from pymor_lsmm.errors import LSMMError, LSMMWarning
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.moments.responses import Samples
from pymor_lsmm.reductors.linear import LSMMReductor

__all__ = ['LSMMError', 'LSMMReductor', 'LSMMWarning', 'Samples', 'SignalGenerator']
