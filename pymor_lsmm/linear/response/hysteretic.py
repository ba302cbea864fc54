"""Structures with hysteretic damping: a complex stiffness, whose losses do not depend on the frequency."""

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import SecondOrderModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from scipy.sparse.linalg import splu

from pymor_lsmm.errors import checked_matrix
from pymor_lsmm.solvers.matrices import dense


def hysteretic(model: SecondOrderModel, mu: Mu) -> TransferFunction | None:
    """Return the transfer function of `model` if its stiffness K is a complex matrix, and otherwise `None`.

    K holds at positive frequencies, and its conjugate at negative ones. So the response is that of a real system, but
    it is not causal, and a state-space model can fit it only on a band.
    """
    stiffness = model.K.assemble(mu)
    is_complex = isinstance(stiffness, NumpyMatrixOperator) and stiffness.matrix.dtype.kind == 'c'
    if model.sampling_time or not is_complex:
        return None
    K = sps.csc_array(checked_matrix(stiffness.matrix.real, 'K'))
    losses = sps.csc_array(checked_matrix(stiffness.matrix.imag, 'K'))
    if losses.count_nonzero() == 0:
        return None

    def sparse_matrix(name: str) -> sps.csc_array:
        matrix = to_matrix(getattr(model, name), mu=mu)
        return sps.csc_array(checked_matrix(matrix, name))

    M, E, B, Cp, Cv, D = map(sparse_matrix, ('M', 'E', 'B', 'Cp', 'Cv', 'D'))

    def response(s: complex) -> np.ndarray:
        dynamic_stiffness = s**2 * M + s * E + K + 1j * np.sign(s.imag) * losses
        try:
            displacements = splu(dynamic_stiffness).solve(dense(B).astype(complex))
        except RuntimeError:  # The matrix is singular, so s is a pole.
            return np.full(D.shape, np.inf)
        return (Cp + s * Cv) @ displacements + D

    return TransferFunction(model.dim_input, model.dim_output, response, name=model.name)
