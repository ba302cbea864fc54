"""The response of a model by its definition, at less cost than a dense solve for each point in turn."""

import numpy as np
import scipy.sparse as sps
from helpers import dense_matrices
from pymor.models.iosys import SecondOrderModel
from scipy.linalg import solve_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee


def batched(model, points):
    """The response of a small `LTIModel`, in shape (points, outputs, inputs)."""
    A, B, C, D, E = dense_matrices(model)
    return C @ np.linalg.solve(np.asarray(points)[:, None, None] * E - A, B[None]) + D


def solved(model, points):
    """The response without D of a large sparse model, by LAPACK's solver for band matrices."""
    if isinstance(model, SecondOrderModel):
        model = model.to_lti()
    A, B, C, _, E = model.to_abcde_matrices('csr')
    A, B, C = sps.csr_array(A), B.toarray(), C.toarray()
    E = sps.eye_array(model.order, format='csr') if E is None else sps.csr_array(E)
    ordering = reverse_cuthill_mckee(abs(A) + abs(E))
    A, E = (matrix[ordering][:, ordering].tocoo() for matrix in (A, E))
    width = max(np.abs(matrix.row - matrix.col).max() for matrix in (A, E))

    def diagonals(matrix):
        result = np.zeros((2 * width + 1, model.order))
        result[width + matrix.row - matrix.col, matrix.col] = matrix.data
        return result

    A, B, C, E = diagonals(A), B[ordering], C[:, ordering], diagonals(E)
    return np.array([C @ solve_banded((width, width), s * E - A, B) for s in points])
