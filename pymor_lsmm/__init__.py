"""Model reduction by least squares moment matching for pyMOR."""

# pyMOR reads the user's defaults file on import, and imports the modules that it names. None may be half loaded then.
import pymor  # noqa: F401

from pymor_lsmm.errors import LSMMError, LSMMWarning
from pymor_lsmm.files.read.load import load_model
from pymor_lsmm.files.write.save import save_model
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.pickles import register_former_names
from pymor_lsmm.reductors.linear import LSMMReductor
from pymor_lsmm.reductors.nonlinear import NonlinearLSMMReductor
from pymor_lsmm.reductors.structured import StructuredLSMMReductor
from pymor_lsmm.simulation.control import to_control
from pymor_lsmm.simulation.simulate import simulate
from pymor_lsmm.study.comparison import compare

__version__ = '0.3.0'

__all__ = [
    'LSMMError',
    'LSMMReductor',
    'LSMMWarning',
    'NonlinearLSMMReductor',
    'NonlinearSignalGenerator',
    'Records',
    'Samples',
    'SignalGenerator',
    'StructuredLSMMReductor',
    'compare',
    'load_model',
    'nonlinear_model',
    'save_model',
    'simulate',
    'to_control',
]

register_former_names()
