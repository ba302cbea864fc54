"""The former place of these names. Import them from `pymor_lsmm.solvers.parallel`."""

from pymor_lsmm.solvers.parallel import serial_blas, thread_count, thread_map

__all__ = ['serial_blas', 'thread_count', 'thread_map']
