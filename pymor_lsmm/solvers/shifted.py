"""The matrix polynomial T(s) = T_0 + s T_1 + ... of a model, and its solves, whatever kind of operators it has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.default import DefaultSolver
from pymor.solvers.generic import LGMRESSolver
from pymor.solvers.interface import Solver
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import LinearOperator, gcrotmk

from pymor_lsmm.algebra.rounding import CHAINED, SOLVED
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.process import cached_property, without_warnings
from pymor_lsmm.solvers.krylov import gmres
from pymor_lsmm.solvers.lu import LU, Matrices, on_pole
from pymor_lsmm.solvers.matrices import apply_real, is_numpy

UNSOLVED = 1e-3
"""A relative residual that no iterative solver would leave on purpose."""

MAX_ITERATIONS = 400


class Factor(NamedTuple):
    """The map V -> T(s)^-1 V, and the number of entries that it reads."""

    solve: Callable[[VectorArray], VectorArray]
    fill: int
    is_ill_conditioned: Callable[[], bool] = lambda: False


class MatrixPolynomial:
    """T(s) = sum_k s^k signs[k] operators[k]: sE - A, or s^2 M + s E + K.

    If the operators' `matrices` are given, they stand in for them, on one flat NumPy space, and are decomposed by
    :class:`~pymor_lsmm.solvers.lu.LU`. Otherwise `solver`, or else pyMOR's choice, sees the operators as they are.
    Its solves are checked by their residuals. If the complex ones fail, it is `real_only` from then on.
    """

    def __init__(self, operators: Sequence[Operator], signs: Sequence[int], matrices: Sequence[Matrix] | None = None,
                 solver: Solver | None = None) -> None:
        self.matrices, self.signs, self.solver = matrices, signs, solver
        self.operators = operators if matrices is None else [NumpyMatrixOperator(matrix) for matrix in matrices]
        self.space, self.degree = self.operators[0].source, len(operators) - 1
        self.real_only = False

    @cached_property
    def stored(self) -> Matrices | None:
        """The coefficients, if they are matrices."""
        return Matrices(self.matrices, self.signs) if self.matrices else None

    @property
    def symmetric(self) -> bool:
        """Whether all coefficients are known to be symmetric."""
        return bool(self.stored and self.stored.pattern and self.stored.pattern.symmetric)

    def apply(self, k: int, V: VectorArray) -> VectorArray:
        """T_k V."""
        image = apply_real(self.operators[k], V)
        return image if self.signs[k] > 0 else -image

    def at(self, s: complex, V: VectorArray) -> VectorArray:
        """T(s) V."""
        shift, image = s if s.imag else s.real, self.apply(self.degree, V)
        for k in reversed(range(self.degree)):
            image = image * shift + self.apply(k, V)
        return image

    def random(self, count: int, fallback: VectorArray) -> VectorArray:
        """Vectors with a part along every mode, the same each time."""
        try:
            with new_rng(0):
                return self.space.random(count, distribution='normal')
        except NotImplementedError:  # Distributed spaces have none. Powers of T_0 bring out the fast modes.
            vectors, v = self.space.empty(), fallback.lincomb(np.cos(np.arange(len(fallback))))
            for k in range(8 * count):
                v = self.apply(0, v * (1 / (v.norm()[0] or 1)))
                if k % 8 == 7:
                    vectors.append(v * (np.sqrt(self.space.dim) / (v.norm()[0] or 1)))
            return vectors

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """Prepare solves at the shift `s`. The memory is freed with the result."""
        s = complex(s)
        if self.stored is not None:
            lu = LU(self.stored, s, quiet=quiet)
            return Factor(lambda V: self.space.make_array(lu.solve(V.to_numpy())), lu.fill, lambda: lu.ill_conditioned)
        solvers = [self._by_real_solves(s) if s.imag and self.real_only else self._by_back_end(s)]

        def solve(V: VectorArray) -> VectorArray:
            X = solvers[0](V)
            if X is None and s.imag and not self.real_only:
                self.real_only, solvers[0] = True, self._by_real_solves(s)
                X = solvers[0](V)
            if X is None:
                raise LSMMError(f"The solves of the model's back end do not satisfy its equations at the point "
                                f'{format_point(s)}; give the model an accurate shifted_system_solver.')
            return X

        return Factor(solve, 50 * self.space.dim)

    def _by_back_end(self, s: complex) -> Callable[[VectorArray], VectorArray | None]:
        """Solves with the sum of the operators. They give `None` unless each operator, applied alone, confirms them."""
        # NumPy scalars, unlike Python's, lift single precision operators to double precision.
        shift = np.complex128(s) if s.imag else np.float64(s.real)
        factors = [shift**k * sign if k else np.float64(sign) for k, sign in enumerate(self.signs)]
        try:
            with without_warnings():
                operator = LincombOperator(self.operators[::-1], factors[::-1]).assemble()
        except (TypeError, NotImplementedError):
            if not s.imag:
                raise
            return lambda V: None

        def solve(V: VectorArray) -> VectorArray | None:
            X = self._invert(operator, s, V)
            if not np.isfinite(X.norm()).all():
                raise on_pole(s)
            terms = [self.apply(k, X) * shift**k for k in range(self.degree + 1)]
            # An exact solver leaves a residual of rounding size, which is comparable to V only next to a pole.
            if ((sizes := sum(term.norm() for term in terms)) > V.norm() / SOLVED).any():
                raise on_pole(s)
            return X if (sum(terms, -V).norm() <= UNSOLVED * V.norm() + 10 * SOLVED * sizes).all() else None

        return solve

    def _by_real_solves(self, s: complex) -> Callable[[VectorArray], VectorArray | None]:
        """GMRES for T(s), with solves at the real point |s| as its preconditioner."""
        real = self.factorize(abs(s)).solve

        def solve(V: VectorArray) -> VectorArray | None:
            X = self.space.empty()
            for v in V:
                if (x := gmres(partial(self.at, s), partial(_in_parts, real), v, CHAINED, MAX_ITERATIONS)) is None:
                    raise LSMMError(f'The back end has only real solves, and they do not converge at the point '
                                    f'{format_point(s)}, as near sharp resonances; give the model its matrices, or a '
                                    'complex shifted_system_solver.')
                X.append(x)
            return X

        return solve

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
            return LGMRESSolver(tol=CHAINED).solve(operator, V)
        except InversionError as error:
            raise LSMMError(f'sE - A cannot be solved at the point {format_point(s)}: it is a pole, or GMRES does not '
                            'converge without a preconditioner. Move the point, or set shifted_system_solver on the '
                            'model.') from error

    def _iterate(self, s: complex, b: np.ndarray) -> np.ndarray:
        def apply(x: np.ndarray) -> np.ndarray:
            return self.at(s, self.space.from_numpy(x.reshape(-1, 1))).to_numpy()[:, 0]

        operator = LinearOperator((len(b), len(b)), apply, dtype=np.result_type(s if s.imag else s.real, b))
        x, _ = gcrotmk(operator, b.astype(operator.dtype), rtol=CHAINED, maxiter=300, m=40)
        if not np.linalg.norm(b - apply(x)) <= 1000 * CHAINED * np.linalg.norm(b):
            raise InversionError
        return x


def _in_parts(solve: Callable[[VectorArray], VectorArray], V: VectorArray) -> VectorArray:
    """A real solve of complex vectors."""
    return solve(V.real) + solve(V.imag) * 1j if V.imag.norm().any() else solve(V.real)
