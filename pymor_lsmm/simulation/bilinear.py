"""pyMOR's `BilinearModel` as an `InstationaryModel`."""

from functools import partial

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import BilinearModel
from pymor.operators.constructions import IdentityOperator
from pymor.parameters.base import Mu

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.solvers.matrices import dense, matrix_of
from pymor_lsmm.solvers.pencil import MAX_PROBED


def instationary_of(model: BilinearModel, mu: Mu) -> InstationaryModel:
    """E x' = A x + sum_j u_j N_j x + B u, y = C x + D u, with the default time stepping of `nonlinear_model`."""
    named = [*zip('ABCDE', (model.A, model.B, model.C, model.D, model.E), strict=True), *(('N', N) for N in model.N)]
    matrices = [matrix_of(operator.assemble(mu), name, probe=MAX_PROBED) for name, operator in named]
    if model.sampling_time or any(matrix is None for matrix in matrices):
        raise LSMMError('A BilinearModel must be in continuous time and hold matrices; build an InstationaryModel.')
    A, B, C, D, E, *N = (matrix for matrix in matrices if matrix is not None)
    return nonlinear_model(partial(_field, A, B, N), partial(_output, C, D) if dense(D).any() else C, model.order,
                           dim_input=model.dim_input, jacobian=partial(_jacobian, A, N), vectorized=True,
                           mass=None if isinstance(model.E, IdentityOperator) else E, name=model.name)


def _field(A: Matrix, B: Matrix, N: list[Matrix], X: np.ndarray, U: np.ndarray) -> np.ndarray:
    return sum((matrix @ X * u for matrix, u in zip(N, U, strict=True)), A @ X + B @ U)


def _jacobian(A: Matrix, N: list[Matrix], x: np.ndarray, u: np.ndarray) -> Matrix:
    return sum((matrix * value for matrix, value in zip(N, u, strict=True)), A)


def _output(C: Matrix, D: Matrix, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    return C @ X + D @ U
