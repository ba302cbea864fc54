"""The former place of these names. Import them from `pymor_lsmm.errors`."""

from pymor_lsmm.errors import check_time_invariant, parse_mu

__all__ = ['check_time_invariant', 'parse_mu']
