"""The pencil sE - A of a full model. That of a second-order model is solved at half its size."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import MPIOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.default import DefaultSolver
from pymor.solvers.generic import LGMRESSolver
from pymor.solvers.interface import Solver
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import LinearOperator, gcrotmk

from pymor_lsmm.algebra.rounding import CHAINED, HUGE, SOLVED
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.process import cached_property, without_warnings
from pymor_lsmm.solvers.krylov import gmres
from pymor_lsmm.solvers.lu import LU, Matrices, on_pole
from pymor_lsmm.solvers.matrices import apply_real, is_numpy, matrix_of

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


MAX_PROBED = 1000
"""Matrix-free operators of up to this order, without a solver, are turned into matrices."""

MAJORITY, GAP = 0.55, 1e4
"""The rows beyond this share are outliers if this factor parts them from the rest. Half the rows may be x' = v."""


def _polynomial(named: dict[str, Operator], signs: tuple[int, ...],
                solver: Solver | None) -> tuple[MatrixPolynomial, list[Matrix | None]]:
    """The polynomial of these operators, and their checked matrices. A `solver` of the user's takes precedence."""
    matrices = [matrix_of(operator, name, probe=MAX_PROBED * (solver is None)) for name, operator in named.items()]
    stored = solver is None and all(matrix is not None for matrix in matrices)
    return MatrixPolynomial(list(named.values()), signs, matrices if stored else None, solver), matrices


class Pencil:
    """The operators A and E, with the columns of B.

    Attributes
    ----------
    polynomial
        What is factorized.
    matrices
        Those of A and E, or `None` for each that has none.
    explicit
        Whether E is the identity.
    """

    def __init__(self, A: Operator, E: Operator, B: VectorArray, solver: Solver | None = None) -> None:
        # An identity that MPI has wrapped could not be added to A.
        self.explicit = isinstance(E.op if isinstance(E, MPIOperator) else E, IdentityOperator)
        named = {'A': A, 'E': IdentityOperator(A.source) if self.explicit else E}
        self.polynomial, self._matrices = _polynomial(named, (-1, 1), solver)
        self.A, self.E = self.polynomial.operators
        self.model_space, self.space = A.source, self.polynomial.space
        self.B = self.loads = self.from_model(B)

    @property
    def matrices(self) -> list[Matrix | None]:
        return self._matrices

    def from_model(self, U: VectorArray) -> VectorArray:
        """Vectors of the model in the space of the pencil."""
        return U if self.space == self.model_space else self.space.from_numpy(U.to_numpy())

    def to_model(self, U: VectorArray) -> VectorArray:
        """Vectors of the pencil in the space of the model."""
        return U if self.space == self.model_space else self.model_space.from_numpy(U.to_numpy())

    def stack(self, parts: list[VectorArray]) -> VectorArray:
        """States of the pencil from x, s x, ... in the space of the polynomial."""
        return parts[0]

    def mass(self, U: VectorArray) -> VectorArray:
        """E U, which may be U itself."""
        return U if self.explicit else apply_real(self.E, U)

    def random(self) -> VectorArray:
        """A vector with a part along every mode, the same each time."""
        return self.stack([self.polynomial.random(1, self.loads)] * self.polynomial.degree)

    @cached_property
    def speed(self) -> float:
        """The magnitude of the fast poles, roughly. Huge entries that only enforce constraints make it far too high."""
        polynomial, v = self.polynomial, self.polynomial.random(1, self.loads)
        *norms, last = (float(polynomial.apply(k, v).norm()[0]) for k in range(polynomial.degree + 1))
        speed = max((norm / (last or 1)) ** (1 / (len(norms) - k)) for k, norm in enumerate(norms)) or 1.0
        if not (self.explicit and polynomial.degree == 1):
            return max(speed, self._least_speed)
        gains = []
        for _ in range(6):  # The first gains of the power method still depend on the units of the states.
            v = polynomial.apply(0, v * (1 / (v.norm()[0] or 1)))
            gains.append(float(v.norm()[0]))
        return min(speed, float(np.prod(np.power(gains[2:], 1 / 4))) or speed)

    @cached_property
    def _row_sums(self) -> list[np.ndarray]:
        return [abs(matrix) @ np.ones(matrix.shape[1]) for matrix in self.polynomial.matrices or ()]

    @cached_property
    def _least_speed(self) -> float:
        """The rate of three rows in four. Unlike a norm, it is not set by the ones that Dirichlet rows have in E."""
        if self.explicit or self.polynomial.matrices is None or not (kept := self._row_sums[-1] > 0).any():
            return 0
        *rows, masses = (sums[kept] for sums in self._row_sums)
        return max(float(np.quantile(sums / masses, 0.25, method='lower')) ** (1 / (len(rows) - k))
                   for k, sums in enumerate(rows))

    @cached_property
    def bulk_speed(self) -> float:
        """The same without algebraic equations, and without a few rows that stand far above all others.

        These enforce constraints or penalties, and leave the other poles as they are. So this is the rate whose
        rounding error moves those.
        """
        if self.polynomial.matrices is None:
            return self.speed
        *rows, masses = self._row_sums
        kept = masses > 0
        for sums in rows:
            rates = np.sort(sums[kept] / masses[kept])[int(MAJORITY * np.count_nonzero(kept)):]
            rates = rates[rates > 0]
            cap = rates[:-1][rates[1:] > GAP * rates[:-1]].min(initial=HUGE)
            kept &= sums <= 2 * masses * cap
        mass = np.linalg.norm(masses[kept]) or 1
        speed = max(float(np.linalg.norm(sums[kept]) / mass) ** (1 / (len(rows) - k)) for k, sums in enumerate(rows))
        return min(self.speed, max(speed or np.inf, self._least_speed))

    @property
    def penalized(self) -> bool:
        """Whether the rounding errors of the largest entries would swamp the other poles."""
        return self.speed > 100 * self.bulk_speed

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """Prepare solves with sE - A. The memory is freed with the result."""
        return self.polynomial.factorize(s, quiet=quiet)


class SecondOrderPencil(Pencil):
    """The pencil (`A`, `E`) in positions and velocities of M x'' + damping x' + K x = B u."""

    def __init__(self, A: Operator, E: Operator, B: VectorArray, K: Operator, damping: Operator, M: Operator) -> None:
        self.A, self.E, self.B, self.explicit = A, E, B, isinstance(E, IdentityOperator)
        self.model_space = self.space = A.source
        self.polynomial, self._matrices = _polynomial({'K': K, 'E': damping, 'M': M}, (1, 1, 1), None)
        self.loads = self._inner(B.blocks[1])

    def _inner(self, U: VectorArray) -> VectorArray:
        return U if U in self.polynomial.space else self.polynomial.space.from_numpy(U.to_numpy())

    @cached_property
    def matrices(self) -> list[Matrix | None]:
        if self.polynomial.matrices is None:
            return [None, None]
        K, damping, M = map(sps.csc_array, self.polynomial.matrices)
        unit = sps.eye_array(K.shape[0])
        return [sps.block_array([[None, unit], [-K, -damping]], format='csc'),
                sps.block_array([[unit, None], [None, M]], format='csc')]

    def stack(self, parts: list[VectorArray]) -> VectorArray:
        half = self.space.subspaces[0]
        return self.space.make_array([U.copy() if U in half else half.from_numpy(U.to_numpy()) for U in parts])

    def mass(self, U: VectorArray) -> VectorArray:
        return self.stack([U.blocks[0], self.polynomial.apply(2, self._inner(U.blocks[1]))])

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """(sE - A) (x, v) = (f, g) has T(s) x = g + (s M + damping) f and v = s x - f."""
        factor = self.polynomial.factorize(s, quiet=quiet)
        apply, shift = self.polynomial.apply, s if s.imag else s.real

        def solve(V: VectorArray) -> VectorArray:
            f, g = map(self._inner, V.blocks)
            x = factor.solve(g + apply(2, f) * shift + apply(1, f))
            return self.stack([x, x * shift - f])

        return factor._replace(solve=solve)
