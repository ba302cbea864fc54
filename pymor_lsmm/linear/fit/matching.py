"""The name under which other folders import :class:`~pymor_lsmm.linear.fit.conditions.Matching`."""

from pymor_lsmm.linear.fit.conditions import Matching

__all__ = ['Matching']
