"""Structures with a complex stiffness, whose damping does not depend on the frequency."""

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
    """The response of `model` if its K is a complex matrix.

    That holds at positive frequencies, and its conjugate at negative ones. So the response is real but not causal, and
    can be fitted only on a band.
    """
    stiffness = model.K.assemble(mu)
    if model.sampling_time or not (isinstance(stiffness, NumpyMatrixOperator) and stiffness.matrix.dtype.kind == 'c'):
        return None
    K, loss = (sps.csc_array(checked_matrix(part, 'K')) for part in (stiffness.matrix.real, stiffness.matrix.imag))
    if not loss.count_nonzero():
        return None
    M, E, B, Cp, Cv, D = (sps.csc_array(checked_matrix(to_matrix(getattr(model, name), mu=mu), name))
                          for name in ('M', 'E', 'B', 'Cp', 'Cv', 'D'))

    def response(s: complex) -> np.ndarray:
        try:
            return (Cp + s * Cv) @ splu(s**2 * M + s * E + K + 1j * np.sign(s.imag) * loss).solve(dense(B) + 0j) + D
        except RuntimeError:  # It is a pole.
            return np.full(D.shape, np.inf)

    return TransferFunction(model.dim_input, model.dim_output, response, name=model.name)
