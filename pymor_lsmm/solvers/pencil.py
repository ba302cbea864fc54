"""The pencil sE - A of a full model, and its solves, whatever kind of operators it has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import MPIOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.default import DefaultSolver
from pymor.solvers.generic import LGMRESSolver
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import LinearOperator, gcrotmk

from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.solvers.lu import LU, MatrixPair, on_pole
from pymor_lsmm.solvers.matrices import apply_real, is_numpy, matrix_of

MAX_PROBED = 1000
"""Matrix-free operators of up to this order, without a solver, are turned into matrices."""


class Factor(NamedTuple):
    """The map V -> (sE - A)^-1 V, and the number of entries that it stores."""

    solve: Callable[[VectorArray], VectorArray]
    fill: int


class Pencil:
    """The operators A and E, with the columns of B.

    Operators that hold matrices are replaced by checked copies in double precision, on one flat NumPy space, and
    solved by :class:`~pymor_lsmm.solvers.lu.LU`. A `solver` of the user's takes precedence, and sees the operators
    as they are.
    """

    def __init__(self, A: Operator, E: Operator, B: VectorArray, solver: Any = None) -> None:
        self.model_space, self.solver = A.source, solver
        # An identity that MPI has wrapped could not be added to A.
        self.explicit = isinstance(E.op if isinstance(E, MPIOperator) else E, IdentityOperator)
        E = IdentityOperator(A.source) if self.explicit else E
        probe = MAX_PROBED if solver is None else 0
        self.matrices = matrix_of(A, 'A', probe=probe), matrix_of(E, 'E', probe=probe)
        self.pair = None
        if solver is None and all(matrix is not None for matrix in self.matrices):
            self.pair = MatrixPair(*self.matrices)
            A = NumpyMatrixOperator(self.matrices[0])
            E = IdentityOperator(A.source) if self.explicit else NumpyMatrixOperator(self.matrices[1])
        self.A, self.E, self.space = A, E, A.source
        self.B = self.from_model(B)

    def from_model(self, U: VectorArray) -> VectorArray:
        """Vectors of the model in the space of the pencil."""
        return U if self.space == self.model_space else self.space.from_numpy(U.to_numpy())

    def to_model(self, U: VectorArray) -> VectorArray:
        """Vectors of the pencil in the space of the model."""
        return U if self.space == self.model_space else self.model_space.from_numpy(U.to_numpy())

    def mass(self, U: VectorArray) -> VectorArray:
        """E U, which may be U itself."""
        return U if self.explicit else apply_real(self.E, U)

    def random(self) -> VectorArray:
        """A vector with a part along every mode, the same each time."""
        try:
            with new_rng(0):
                return self.space.random(1, distribution='normal')
        except NotImplementedError:  # Distributed spaces have none. Powers of A bring out the fast modes in B.
            v = self.B.lincomb(np.cos(np.arange(len(self.B))))
            for _ in range(8):
                v = self.A.apply(v * (1 / (v.norm()[0] or 1)))
            return v * (np.sqrt(self.space.dim) / (v.norm()[0] or 1))

    def speed(self) -> float:
        """The magnitude of the fast poles, roughly."""
        v = self.random()
        return float(self.A.apply(v).norm()[0] / (self.mass(v).norm()[0] or 1)) or 1.0

    def factorize(self, s: complex) -> Factor:
        """Prepare solves at the shift `s`. The memory is freed with the result."""
        s = complex(s)
        if self.pair is not None:
            lu = LU(self.pair, s)
            return Factor(lambda V: self.space.make_array(lu.solve(V.to_numpy())), lu.fill)
        # NumPy scalars, unlike Python's, lift single precision operators to double precision.
        shift = np.complex128(s) if s.imag else np.float64(s.real)
        operator = (self.E * shift - self.A * np.float64(1)).assemble()

        def solve(V: VectorArray) -> VectorArray:
            X = self._invert(operator, s, V)
            if not np.isfinite(X.norm()).all():
                raise on_pole(s)
            # An exact solver leaves a residual of rounding size, which is comparable to V only next to a pole.
            terms = abs(s) * self.mass(X).norm() + apply_real(self.A, X).norm()
            if (terms > 1e13 * V.norm()).any():
                raise on_pole(s)
            return X

        return Factor(solve, 50 * self.space.dim)

    def _invert(self, operator: Operator, s: complex, V: VectorArray) -> VectorArray:
        try:
            solver = self.solver or operator.solver or DefaultSolver(try_to_matrix=False)
            return operator.apply_inverse(V, solver=solver)
        except (InversionError, NotImplementedError) as error:
            if self.solver is not None:
                raise LSMMError(f'shifted_system_solver failed at the point {format_point(s)} ({error}); move the '
                                'point if it is a pole, or choose another solver.') from error
        try:
            if is_numpy(self.space):
                return self.space.from_numpy(np.column_stack([self._iterate(s, v) for v in V.to_numpy().T]))
            return LGMRESSolver(tol=1e-12).solve(operator, V)
        except InversionError as error:
            raise LSMMError(f'sE - A cannot be solved at the point {format_point(s)}: it is a pole, or GMRES does not '
                            'converge without a preconditioner. Move the point, or set shifted_system_solver on the '
                            'model.') from error

    def _iterate(self, s: complex, b: np.ndarray) -> np.ndarray:
        shift = s if s.imag else s.real

        def apply(x: np.ndarray) -> np.ndarray:
            X = self.space.from_numpy(x.reshape(-1, 1))
            return (self.mass(X) * shift - apply_real(self.A, X)).to_numpy()[:, 0]

        operator = LinearOperator((len(b), len(b)), apply, dtype=np.result_type(shift, b))
        x, _ = gcrotmk(operator, b.astype(operator.dtype), rtol=1e-12, maxiter=300, m=40)
        if not np.linalg.norm(b - apply(x)) <= 1e-9 * np.linalg.norm(b):
            raise InversionError
        return x
