"""The units, under the module name that the command line imports."""

from pymor_lsmm.files.read.options import FREQUENCY_UNITS, parse_option

__all__ = ['FREQUENCY_UNITS', 'parse_option']
