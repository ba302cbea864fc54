"""The pencil sE - A of a full model, and solves with it at a shift s.

What is factorized is a matrix polynomial T(s). For a first-order model that is sE - A itself. For a second-order model
it is s^2 M + s E + K, which has half the size of the first-order form.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import MPIOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import HUGE
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.back_end import BackEndInverse
from pymor_lsmm.solvers.lu import LU, Matrices, real_if_possible
from pymor_lsmm.solvers.matrices import apply_real, matrix_of, unit_vector

MAX_PROBED = 1000
"""A matrix-free operator of up to this order is turned into a matrix, unless the user has given a solver."""

ASSUMED_FILL_PER_ROW = 50
"""A guess of the size of a factorization that another library has made."""

OUTLIER_GAP = 1e4
"""Rows of the model are outliers if they are faster than all other rows by this factor."""

MAJORITY = 0.55
"""This share of the rows are never outliers. It is above one half, because half of the rows may just say x' = v."""


class Factor(NamedTuple):
    """A factorization at one shift. Its memory is freed together with this object.

    Attributes
    ----------
    solve
        Applies the inverse. It raises a :class:`~pymor_lsmm.solvers.lu.PoleError` if the shift is a pole.
    fill
        The number of entries that one solve reads, as a measure of memory and work.
    is_ill_conditioned
        Tells, after a solve, whether rounding changes the solutions by 0.1% or more.
    """

    solve: Callable[[VectorArray], VectorArray]
    fill: int
    is_ill_conditioned: Callable[[], bool] = lambda: False


class MatrixPolynomial:
    """T(s) = sum_k s^k T_k, with the coefficients T_k = signs[k] * operators[k].

    If `matrices` are given, they replace the operators, act on one flat NumPy space, and are decomposed by
    :class:`~pymor_lsmm.solvers.lu.LU`. Otherwise the operators go to `solver`, or to pyMOR's choice of a solver,
    through :class:`~pymor_lsmm.solvers.back_end.BackEndInverse`. That sets `real_only` once a complex solve has failed.
    """

    def __init__(self, operators: Sequence[Operator], signs: Sequence[int], matrices: Sequence[Matrix] | None = None,
                 solver: Solver | None = None) -> None:
        if matrices is not None:
            operators = [NumpyMatrixOperator(matrix) for matrix in matrices]
        self.operators = list(operators)
        self.signs = tuple(signs)
        self.matrices = matrices
        self.solver = solver
        self.space = self.operators[0].source
        self.degree = len(self.operators) - 1
        self.real_only = False

    @cached_property
    def stored(self) -> Matrices | None:
        """The coefficients in the form for LU decompositions, or `None` if there are no matrices."""
        return Matrices(self.matrices, self.signs) if self.matrices else None

    @property
    def symmetric(self) -> bool:
        """Whether all coefficients are known to be symmetric. Only sparse matrices are tested."""
        if self.stored is None or self.stored.pattern is None:
            return False
        return self.stored.pattern.symmetric

    def apply(self, k: int, V: VectorArray) -> VectorArray:
        """Return T_k V."""
        image = apply_real(self.operators[k], V)
        return image if self.signs[k] > 0 else -image

    def at(self, s: complex, V: VectorArray) -> VectorArray:
        """Return T(s) V, by Horner's rule."""
        shift = real_if_possible(s)
        image = self.apply(self.degree, V)
        for k in reversed(range(self.degree)):
            image = image * shift + self.apply(k, V)
        return image

    def random(self, count: int, fallback: VectorArray) -> VectorArray:
        """Return `count` vectors with a component along every mode. Each call returns the same ones.

        A distributed space may offer no random vectors. Then powers of T_0 are applied to a mixture of the `fallback`
        vectors, which amplifies their components along the fast modes.
        """
        try:
            with new_rng(0):
                return self.space.random(count, distribution='normal')
        except NotImplementedError:
            vectors = self.space.empty()
            v = fallback.lincomb(np.cos(np.arange(len(fallback))))
            for _ in range(count):
                for _ in range(8):
                    v = self.apply(0, unit_vector(v))
                vectors.append(v * (np.sqrt(self.space.dim) / (v.norm()[0] or 1)))
            return vectors

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """Prepare solves with T(s). If they turn out to be ill-conditioned they warn, unless `quiet` is set."""
        s = complex(s)
        if self.stored is None:
            return Factor(BackEndInverse(self, s).solve, fill=ASSUMED_FILL_PER_ROW * self.space.dim)
        lu = LU(self.stored, s, quiet=quiet)

        def solve(V: VectorArray) -> VectorArray:
            return self.space.make_array(lu.solve(V.to_numpy()))

        return Factor(solve, lu.fill, is_ill_conditioned=lambda: lu.ill_conditioned)


def _polynomial_and_matrices(operators: dict[str, Operator], signs: tuple[int, ...],
                             solver: Solver | None) -> tuple[MatrixPolynomial, list[Matrix | None]]:
    """Return the polynomial of the named `operators`, and for each of them its matrix or `None`.

    The polynomial uses the matrices if all exist, unless the user has given a `solver`.
    """
    probe = MAX_PROBED if solver is None else 0
    matrices = [matrix_of(operator, name, probe=probe) for name, operator in operators.items()]
    use_matrices = solver is None and all(matrix is not None for matrix in matrices)
    polynomial = MatrixPolynomial(list(operators.values()), signs, matrices if use_matrices else None, solver)
    return polynomial, matrices


class Pencil:
    """The pencil sE - A of the model E x' = A x + B u.

    Attributes
    ----------
    polynomial
        The matrix polynomial that is factorized.
    space, model_space
        The space on which the pencil acts, and that of the model's states. They differ if the model has block
        vectors, which are flattened here.
    B, loads
        The columns of B in `space`, and the corresponding right-hand sides of the polynomial.
    explicit
        Whether E is the identity.
    """

    def __init__(self, A: Operator, E: Operator, B: VectorArray, solver: Solver | None = None) -> None:
        local_E = E.op if isinstance(E, MPIOperator) else E
        self.explicit = isinstance(local_E, IdentityOperator)
        if self.explicit:
            E = IdentityOperator(A.source)  # An identity that MPI has wrapped could not be added to A.
        self.polynomial, self._matrices = _polynomial_and_matrices({'A': A, 'E': E}, signs=(-1, 1), solver=solver)
        self.A, self.E = self.polynomial.operators
        self.model_space = A.source
        self.space = self.polynomial.space
        self.B = self.from_model(B)
        self.loads = self.B

    @property
    def matrices(self) -> list[Matrix | None]:
        """The matrices of A and E, with `None` for an operator that has none."""
        return self._matrices

    def from_model(self, U: VectorArray) -> VectorArray:
        """Convert vectors from `model_space` to `space`."""
        return U if self.space == self.model_space else self.space.from_numpy(U.to_numpy())

    def to_model(self, U: VectorArray) -> VectorArray:
        """Convert vectors from `space` to `model_space`."""
        return U if self.space == self.model_space else self.model_space.from_numpy(U.to_numpy())

    def stack(self, parts: list[VectorArray]) -> VectorArray:
        """Build states of the pencil from vectors of the polynomial: from [x], or [x, s x] in a second-order model."""
        return parts[0]

    def mass(self, U: VectorArray) -> VectorArray:
        """Return E U. The result may be `U` itself, so do not change it in place."""
        return U if self.explicit else apply_real(self.E, U)

    def random(self) -> VectorArray:
        """Return one state with a component along every mode. Each call returns the same one."""
        vector = self.polynomial.random(1, self.loads)
        return self.stack([vector] * self.polynomial.degree)

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """Prepare solves with sE - A. If they turn out to be ill-conditioned they warn, unless `quiet` is set."""
        return self.polynomial.factorize(s, quiet=quiet)

    @cached_property
    def speed(self) -> float:
        """A rough estimate of the magnitude of the fastest poles.

        It is far too high if the model enforces constraints by huge entries; :attr:`bulk_speed` leaves those out.
        """
        polynomial = self.polynomial
        v = polynomial.random(1, self.loads)
        norms = [float(polynomial.apply(k, v).norm()[0]) for k in range(polynomial.degree + 1)]
        speed = _root_size(norms) or 1.0
        if not self.explicit or polynomial.degree > 1:
            return max(speed, self._lower_quartile_speed)

        # The norm of A may be far above its spectral radius, which a few steps of the power method estimate.
        gains = []
        for _ in range(6):
            v = polynomial.apply(0, unit_vector(v))
            gains.append(float(v.norm()[0]))
        settled_gains = gains[2:]  # The first ones still depend on the units of the states.
        spectral_radius = float(np.prod(np.power(settled_gains, 1 / len(settled_gains))))
        return min(speed, spectral_radius or speed)

    @cached_property
    def bulk_speed(self) -> float:
        """Like :attr:`speed`, but without the algebraic equations and the few rows that are far faster than the rest.

        Such rows enforce constraints or penalties, and hardly affect the other poles. So the rounding errors of the
        other poles are in proportion to this speed.
        """
        if self.polynomial.matrices is None:
            return self.speed
        *lower_coefficients, masses = self._row_sums
        ordinary = masses > 0
        for row_sums in lower_coefficients:
            rates = np.sort(row_sums[ordinary] / masses[ordinary])
            fast_rates = rates[int(MAJORITY * len(rates)):]
            fast_rates = fast_rates[fast_rates > 0]
            before_gap = fast_rates[1:] > OUTLIER_GAP * fast_rates[:-1]
            highest_ordinary_rate = fast_rates[:-1][before_gap].min(initial=HUGE)
            ordinary &= row_sums <= 2 * masses * highest_ordinary_rate
        speed = _root_size([float(np.linalg.norm(row_sums[ordinary])) for row_sums in self._row_sums])
        return min(self.speed, max(speed or np.inf, self._lower_quartile_speed))

    @property
    def penalized(self) -> bool:
        """Whether a few huge entries, as from a penalty method, would swamp the other poles in rounding errors."""
        return self.speed > 100 * self.bulk_speed

    @cached_property
    def _row_sums(self) -> list[np.ndarray]:
        """For each coefficient of the polynomial, the sum of the absolute values in each row."""
        return [abs(matrix) @ np.ones(matrix.shape[1]) for matrix in self.polynomial.matrices or ()]

    @cached_property
    def _lower_quartile_speed(self) -> float:
        """The speed that three quarters of the rows reach, or 0 if it is not known or not needed.

        Rows for Dirichlet conditions often have a 1 in E, far above its other entries. That makes an estimate from
        norms too low, but does not affect this one.
        """
        if self.explicit or self.polynomial.matrices is None:
            return 0
        *lower_coefficients, masses = self._row_sums
        dynamic = masses > 0
        if not dynamic.any():
            return 0
        quartiles = [float(np.quantile(row_sums[dynamic] / masses[dynamic], 0.25, method='lower'))
                     for row_sums in lower_coefficients]
        return _root_size([*quartiles, 1.0])


def _root_size(sizes: list[float]) -> float:
    """Estimate the magnitude of the largest root of a polynomial whose coefficients of s^0, s^1, ... have `sizes`."""
    degree = len(sizes) - 1
    leading = sizes[-1] or 1
    return max((sizes[k] / leading) ** (1 / (degree - k)) for k in range(degree))


class SecondOrderPencil(Pencil):
    """The pencil of M x'' + damping x' + K x = B u. `A`, `E` and `B` are those of its first-order form in (x, x')."""

    def __init__(self, A: Operator, E: Operator, B: VectorArray, K: Operator, damping: Operator, M: Operator) -> None:
        self.A = A
        self.E = E
        self.B = B
        self.explicit = isinstance(E, IdentityOperator)
        self.model_space = A.source
        self.space = A.source
        self.polynomial, _ = _polynomial_and_matrices({'K': K, 'E': damping, 'M': M}, signs=(1, 1, 1), solver=None)
        self.loads = self._to_polynomial_space(B.blocks[1])

    def _to_polynomial_space(self, U: VectorArray) -> VectorArray:
        return U if U in self.polynomial.space else self.polynomial.space.from_numpy(U.to_numpy())

    @cached_property
    def matrices(self) -> list[Matrix | None]:
        if self.polynomial.matrices is None:
            return [None, None]
        K, damping, M = map(sps.csc_array, self.polynomial.matrices)
        identity = sps.eye_array(K.shape[0])
        A = sps.block_array([[None, identity], [-K, -damping]], format='csc')
        E = sps.block_array([[identity, None], [None, M]], format='csc')
        return [A, E]

    def stack(self, parts: list[VectorArray]) -> VectorArray:
        block_space = self.space.subspaces[0]
        blocks = [U.copy() if U in block_space else block_space.from_numpy(U.to_numpy()) for U in parts]
        return self.space.make_array(blocks)

    def mass(self, U: VectorArray) -> VectorArray:
        positions, velocities = U.blocks
        momenta = self.polynomial.apply(2, self._to_polynomial_space(velocities))
        return self.stack([positions, momenta])

    def factorize(self, s: complex, *, quiet: bool = False) -> Factor:
        """The equation (sE - A) (x, v) = (f, g) is solved as T(s) x = g + (s M + damping) f and v = s x - f."""
        polynomial = self.polynomial
        factor = polynomial.factorize(s, quiet=quiet)
        shift = real_if_possible(s)

        def solve(V: VectorArray) -> VectorArray:
            f, g = map(self._to_polynomial_space, V.blocks)
            x = factor.solve(g + polynomial.apply(2, f) * shift + polynomial.apply(1, f))
            return self.stack([x, x * shift - f])

        return factor._replace(solve=solve)
