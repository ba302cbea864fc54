"""pyMOR's `BilinearModel` as an `InstationaryModel`."""

from functools import partial

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import BilinearModel
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.solvers.matrices import dense, matrix_of
from pymor_lsmm.solvers.pencil import MAX_PROBED


def instationary_of(model: BilinearModel, mu: Mu) -> InstationaryModel:
    """E x' = A x + sum_j u_j N_j x + B u, y = C x + D u, with the default time stepping of `nonlinear_model`."""
    def matrix(operator: Operator, name: str) -> Matrix:
        stored = matrix_of(operator.assemble(mu), name, probe=MAX_PROBED)
        if model.sampling_time or stored is None:
            raise LSMMError('A BilinearModel must be in continuous time and hold matrices; build an InstationaryModel.')
        return stored

    A, B, C, D, E = (matrix(getattr(model, name), name) for name in 'ABCDE')
    N = [matrix(operator, 'N') for operator in model.N]
    output = partial(_output, C, D) if dense(D).any() else C
    mass = None if isinstance(model.E, IdentityOperator) else E
    return nonlinear_model(partial(_field, A, B, N), output, model.order, dim_input=model.dim_input,
                           jacobian=partial(_jacobian, A, N), vectorized=True, mass=mass, name=model.name)


def _field(A: Matrix, B: Matrix, N: list[Matrix], X: np.ndarray, U: np.ndarray) -> np.ndarray:
    return sum((matrix @ X * u for matrix, u in zip(N, U, strict=True)), A @ X + B @ U)


def _jacobian(A: Matrix, N: list[Matrix], x: np.ndarray, u: np.ndarray) -> Matrix:
    return sum((matrix * value for matrix, value in zip(N, u, strict=True)), A)


def _output(C: Matrix, D: Matrix, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    return C @ X + D @ U
