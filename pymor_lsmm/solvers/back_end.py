"""Shifted solves for a model whose matrices are hidden in another library, or that has a solver of the user's.

That library is the model's back end. Its solves are not trusted: each is checked by its residual. Many back ends have
only real arithmetic. For those, a complex shift s is solved by GMRES, with the real solve at |s| as the preconditioner.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.solvers.default import DefaultSolver
from pymor.solvers.generic import LGMRESSolver
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from scipy.sparse.linalg import LinearOperator, gcrotmk

from pymor_lsmm.algebra.rounding import CHAINED, SOLVED
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.process import without_warnings
from pymor_lsmm.solvers.lu import on_pole, real_if_possible
from pymor_lsmm.solvers.matrices import is_numpy

Map = Callable[[VectorArray], VectorArray]

MAX_RESIDUAL = 1e-3
"""A solve with a larger relative residual has failed. No iterative solver would stop that early on purpose."""

MAX_ITERATIONS = 400
"""The most steps of GMRES for one right-hand side."""


class ShiftedOperators(Protocol):
    """What is used here of a :class:`~pymor_lsmm.solvers.pencil.MatrixPolynomial` T(s) = sum_k s^k T_k."""

    operators: list[Operator]
    signs: tuple[int, ...]
    solver: Solver | None
    space: VectorSpace
    real_only: bool

    def apply(self, k: int, V: VectorArray) -> VectorArray: ...

    def at(self, s: complex, V: VectorArray) -> VectorArray: ...


class BackEndInverse:
    """Solves with T(s) at one shift `s`.

    The back end is asked first. If its complex solve fails, this object falls back on real solves, and sets
    `T.real_only` so that later shifts do so at once.
    """

    def __init__(self, T: ShiftedOperators, s: complex) -> None:
        self.T = T
        self.s = s
        # NumPy scalars, unlike Python's, lift single precision operators to double precision.
        self._shift = np.complex128(s) if s.imag else np.float64(s.real)
        self._operator: Operator | None = None
        self._real_inverse: BackEndInverse | None = None
        if s.imag and T.real_only:
            self._real_inverse = BackEndInverse(T, complex(abs(s)))
        else:
            self._operator = self._assemble()

    def solve(self, V: VectorArray) -> VectorArray:
        """Return T(s)^-1 V."""
        if self._real_inverse is None:
            X = self._checked_solve(V)
            if X is not None:
                return X
            if not self.s.imag:
                raise LSMMError("The solves of the model's back end do not satisfy its equations at the point "
                                f'{format_point(self.s)}; give the model an accurate shifted_system_solver.')
            self.T.real_only = True
            self._real_inverse = BackEndInverse(self.T, complex(abs(self.s)))
        return self._solve_by_gmres(self._real_inverse.solve, V)

    def _assemble(self) -> Operator | None:
        """Return T(s) as one operator, or `None` if the back end cannot form complex combinations."""
        signs = self.T.signs
        factors = [np.float64(signs[0])] + [self._shift**k * signs[k] for k in range(1, len(signs))]
        try:
            with without_warnings():
                return LincombOperator(self.T.operators[::-1], factors[::-1]).assemble()
        except (TypeError, NotImplementedError):
            if not self.s.imag:
                raise
            return None

    def _checked_solve(self, V: VectorArray) -> VectorArray | None:
        """Return the back end's solution, or `None` if it does not satisfy the equations.

        The check applies each T_k on its own, because the assembled sum may have lost its imaginary part.
        """
        if self._operator is None:
            return None
        X = self._apply_inverse(self._operator, V)
        if not np.isfinite(X.norm()).all():
            raise on_pole(self.s)
        terms = [self.T.apply(k, X) * self._shift**k for k in range(len(self.T.operators))]
        term_sizes = sum(term.norm() for term in terms)
        # Only next to a pole are the terms so large that their rounding errors are comparable to V.
        if (term_sizes > V.norm() / SOLVED).any():
            raise on_pole(self.s)
        residuals = sum(terms, -V).norm()
        allowed = MAX_RESIDUAL * V.norm() + 10 * SOLVED * term_sizes
        return X if (residuals <= allowed).all() else None

    def _apply_inverse(self, operator: Operator, V: VectorArray) -> VectorArray:
        """Solve with the user's solver or the operator's own. If there is none, iterate without a preconditioner."""
        try:
            solver = self.T.solver or operator.solver or DefaultSolver(try_to_matrix=False)
            return operator.apply_inverse(V, solver=solver)
        except (InversionError, NotImplementedError) as error:
            if self.T.solver is not None:
                raise LSMMError(f'shifted_system_solver failed at the point {format_point(self.s)} ({error}); move the '
                                'point if it is a pole, or choose another solver.') from error
        try:
            if not is_numpy(self.T.space):
                return LGMRESSolver(tol=CHAINED).solve(operator, V)
            columns = [self._iterate_with_scipy(b) for b in V.to_numpy().T]
            return self.T.space.from_numpy(np.column_stack(columns))
        except InversionError as error:
            raise LSMMError(f'sE - A cannot be solved at the point {format_point(self.s)}: it is a pole, or GMRES does '
                            'not converge without a preconditioner. Move the point, or set shifted_system_solver on '
                            'the model.') from error

    def _iterate_with_scipy(self, b: np.ndarray) -> np.ndarray:
        def apply(x: np.ndarray) -> np.ndarray:
            vector = self.T.space.from_numpy(x.reshape(-1, 1))
            return self.T.at(self.s, vector).to_numpy()[:, 0]

        dtype = np.result_type(real_if_possible(self.s), b)
        operator = LinearOperator((len(b), len(b)), apply, dtype=dtype)
        x, _ = gcrotmk(operator, b.astype(dtype), rtol=CHAINED, maxiter=300, m=40)
        converged = np.linalg.norm(b - apply(x)) <= 1000 * CHAINED * np.linalg.norm(b)
        if not converged:
            raise InversionError
        return x

    def _solve_by_gmres(self, real_solve: Map, V: VectorArray) -> VectorArray:
        def precondition(U: VectorArray) -> VectorArray:
            if U.imag.norm().any():
                return real_solve(U.real) + real_solve(U.imag) * 1j
            return real_solve(U.real)

        X = self.T.space.empty()
        for v in V:
            x = gmres(partial(self.T.at, self.s), precondition, v, tolerance=CHAINED, max_steps=MAX_ITERATIONS)
            if x is None:
                raise LSMMError('The back end has only real solves, and they do not converge at the point '
                                f'{format_point(self.s)}, as near sharp resonances; give the model its matrices, or a '
                                'complex shifted_system_solver.')
            X.append(x)
        return X


def gmres(apply: Map, precondition: Map, b: VectorArray, tolerance: float, max_steps: int) -> VectorArray | None:
    """Solve `apply(x) = b` for one complex vector by GMRES. pyMOR's own solvers take no preconditioner.

    Return `None` if the preconditioned residual does not fall by the factor `tolerance` within `max_steps`.
    """
    w = precondition(b)
    initial_norm = w.norm()[0]
    if initial_norm == 0:
        return w
    basis = w * (1 / initial_norm)
    hessenberg = np.zeros((max_steps + 1, max_steps), dtype=complex)
    # The relative residual is the reciprocal of the norm of this left null vector of the Hessenberg matrix.
    null_vector = np.ones(1, dtype=complex)
    for k in range(max_steps):
        w = precondition(apply(basis[k]))
        for _ in range(2):  # Gram-Schmidt is repeated once, to make up for cancellation.
            overlap = basis.inner(w)
            w = w - basis.lincomb(overlap)
            hessenberg[:k + 1, k] += overlap[:, 0]
        norm = w.norm()[0]
        hessenberg[k + 1, k] = norm
        if norm != 0:
            null_vector = np.append(null_vector, -(null_vector @ hessenberg[:k + 1, k]) / norm)
        if norm == 0 or np.linalg.norm(null_vector) > 1 / tolerance:
            target = initial_norm * np.eye(k + 2, 1)
            coefficients = np.linalg.lstsq(hessenberg[:k + 2, :k + 1], target, rcond=0)[0]
            return basis.lincomb(coefficients)
        basis.append(w * (1 / norm))
    return None
