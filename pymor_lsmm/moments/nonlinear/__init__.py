"""The moments of nonlinear models: series and steady states."""

from pymor_lsmm.moments.nonlinear.response import Moment

__all__ = ['Moment']  # Stored pickles look for it here.
