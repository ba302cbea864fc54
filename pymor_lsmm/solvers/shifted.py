"""The former place of these names. Import them from `pymor_lsmm.solvers.pencil`."""

from pymor_lsmm.solvers.pencil import Factor, MatrixPolynomial

__all__ = ['Factor', 'MatrixPolynomial']
