"""The names under which the nonlinear descent imports the damping rule of :mod:`~pymor_lsmm.algebra.descent`."""

from pymor_lsmm.algebra.descent import dampings_to_try as attempts
from pymor_lsmm.algebra.descent import next_damping as after_step

__all__ = ['after_step', 'attempts']
