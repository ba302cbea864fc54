"""The former place of these names. Import them from `pymor_lsmm.solvers.spectrum`."""

from pymor_lsmm.solvers.spectrum import MAX_SPARSE_ORDER, ModalBasis

__all__ = ['MAX_SPARSE_ORDER', 'ModalBasis']
