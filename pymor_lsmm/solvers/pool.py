"""The former place of these names. Import them from `pymor_lsmm.solvers.parallel`."""

from pymor_lsmm.solvers.parallel import check_pool, pool_map, push

__all__ = ['check_pool', 'pool_map', 'push']
