"""The names under which other folders import the evaluations of :mod:`~pymor_lsmm.linear.fit.cascade`."""

from pymor_lsmm.linear.fit.cascade import largest_gain, poles_of, values_of, values_on_axis

__all__ = ['largest_gain', 'poles_of', 'values_of', 'values_on_axis']
