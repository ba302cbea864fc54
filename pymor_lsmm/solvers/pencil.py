"""The pencil sE - A of a full model. That of a second-order model is solved at half its size."""


import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import MPIOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import HUGE
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.matrices import apply_real, matrix_of
from pymor_lsmm.solvers.shifted import Factor, MatrixPolynomial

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
