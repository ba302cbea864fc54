"""Solves Sylvester equations with one large and one small matrix, by shifted solves with the large one."""

import numpy as np
import scipy.linalg as spla
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.solvers.matrix_equations.interface import SylvesterSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.solvers.matrices import columns_of
from pymor_lsmm.solvers.pencil import Pencil


class RealSchurSylvesterSolver(SylvesterSolver):
    """Solves A V + E V Ar^T + B Br^T = 0 with one factorization for each real eigenvalue or conjugate pair of Ar.

    With the real Schur form -Ar^T = Z S Z^T and L = Br^T Z, the equation for Y = V Z is E Y S - A Y = B L. As S is
    block triangular, the columns of Y follow one diagonal block after the other.
    """

    def __init__(self, shifted_system_solver: Solver | None = None) -> None:
        self.shifted_system_solver = shifted_system_solver

    def _solve(self, equation: SylvesterEquation) -> VectorArray:
        pencil = Pencil(equation.A, equation.E, columns_of(equation.B), self.shifted_system_solver)
        S, Z = spla.schur(-columns_of(equation.Ar).to_numpy().T)
        L = columns_of(equation.Br).to_numpy().T @ Z
        Y = pencil.space.empty(reserve=len(S))
        while len(Y) < len(S):
            start = len(Y)
            is_pair = start + 1 < len(S) and S[start + 1, start] != 0
            block_size = 2 if is_pair else 1
            block = slice(start, start + block_size)
            rhs = pencil.B.lincomb(L[:, block])
            if start > 0:
                rhs -= pencil.mass(Y.lincomb(S[:start, block]))
            # The solution for the second eigenvalue of a pair is the conjugate of that for the first.
            eigenvalues, eigenvectors = np.linalg.eig(S[block, block])
            x = pencil.factorize(eigenvalues[0]).solve(rhs.lincomb(eigenvectors[:, :1]))
            Y.append(x.lincomb(block_size * np.linalg.inv(eigenvectors)[:1]).real)
        return pencil.to_model(Y.lincomb(Z.T))
