"""A state-space model at fixed parameter values, with its direct solves and its poles. Each is computed only once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import NumpyConversionOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.solvers.matrix_equations.default import DefaultSylvesterSolver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm, form_of_points
from pymor_lsmm.algebra.rounding import SPLIT
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import MAX_ENTRIES, LSMMError
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers import spectrum
from pymor_lsmm.solvers.arnoldi import ShiftInvert
from pymor_lsmm.solvers.direct import DirectSolver, ShiftedSolution
from pymor_lsmm.solvers.lu import PoleError, warn_of_ill_conditioning
from pymor_lsmm.solvers.matrices import apply_real, are_sparse, columns_of, dense, feedthrough_of, matrix_of
from pymor_lsmm.solvers.pencil import OUTLIER_GAP, Pencil, SecondOrderPencil
from pymor_lsmm.solvers.spectrum import MAX_DENSE_ORDER, MAX_SPARSE_ORDER, ModalBasis
from pymor_lsmm.solvers.sylvester import RealSchurSylvesterSolver

Lift = Callable[[np.ndarray, np.ndarray], VectorArray]
"""Takes points s_i and matrices c_i, and returns the states Re sum_i (s_i E - A)^-1 B c_i."""

POINTS_PER_EQUATION = 32
"""A user's Sylvester solver gets this many points at a time, so that the matrix S stays small."""

VECTORS_PER_PORT = 12
"""A projection takes roughly this many basis vectors for each input, or for each output if there are fewer."""


class _PointSolution(NamedTuple):
    """The Taylor coefficients at one point, and the states behind them if there was enough memory to keep those."""

    values: np.ndarray
    states: VectorArray | None
    ill_conditioned: bool


class System:
    """An `LTIModel` or a `SecondOrderModel` at the parameter values `mu`.

    Attributes
    ----------
    model
        The model in first-order form, E x' = A x + B u and y = C x + D u.
    operators
        The assembled operators (A, E, B).
    C, D
        The output operator on the states of `pencil`, and the feedthrough matrix.
    outputs
        The coefficients of the output map C(s) on the vectors of `pencil.polynomial`. A second-order model with a
        velocity output has two, as C(s) = Cp + s Cv.
    center
        The point that stands for frequency zero: s = 0, or z = 1 in discrete time.
    pool
        The workers for direct solves, or `None`.
    sylvester_solver
        The solver for Sylvester equations that the user has set on the model, or `None`.
    """

    def __init__(self, model: LTIModel | SecondOrderModel, mu: Mu | None = None, pool: WorkerPool | None = None,
                 ) -> None:
        self.model = model.to_lti() if isinstance(model, SecondOrderModel) else model
        self.mu = mu
        self.center = 1.0 if model.sampling_time else 0.0
        A, B, C, D, E = (getattr(self.model, name).assemble(mu) for name in 'ABCDE')
        self.operators = (A, E, B)
        self.D = feedthrough_of(D)
        input_vectors = _checked_columns(B)

        if isinstance(model, SecondOrderModel):
            K, damping, M = (getattr(model, name).assemble(mu) for name in 'KEM')
            self.pencil: Pencil = SecondOrderPencil(A, E, input_vectors, K, damping, M)
            self.outputs = [self._on_polynomial_space(model.Cp.assemble(mu))]
            if not isinstance(model.Cv, ZeroOperator):
                self.outputs.append(self._on_polynomial_space(model.Cv.assemble(mu)))
            self.C = C
        else:
            self.pencil = Pencil(A, E, input_vectors, model.shifted_system_solver)
            self.C = self._on_polynomial_space(C)
            self.outputs = [self.C]

        self.pool = pool
        solver = self.model.matrix_equation_solvers.sylvester
        self.sylvester_solver = None if type(solver) is DefaultSylvesterSolver else solver
        self._solutions: dict[complex, _PointSolution] = {}
        self._free_entries = MAX_ENTRIES // 2  # How many more real numbers the kept states may take.

    def _on_polynomial_space(self, C: Operator) -> Operator:
        """Check an output operator, and let it act on the vectors of `pencil.polynomial`."""
        matrix = matrix_of(C, 'C')
        space = self.pencil.polynomial.space
        if matrix is not None and self.pencil.polynomial.matrices is not None:
            return NumpyMatrixOperator(sps.csr_array(matrix) if space.dim > MAX_DENSE_ORDER else matrix)
        if C.source == space:
            return C
        return C @ NumpyConversionOperator(C.source, 'from_numpy')

    @cached_property
    def direct(self) -> DirectSolver:
        """The solver for shifted systems. It is made on first use, as the modes of a small model may serve instead."""
        return DirectSolver(self.pencil, self.pool)

    @property
    def factorizations(self) -> int:
        """The number of factorizations that the direct solves have taken so far."""
        return self.direct.factorizations if 'direct' in vars(self) else 0

    @property
    def small(self) -> bool:
        """Whether direct solves are so cheap that a projection would not save time."""
        return self.pencil.space.dim <= MAX_SPARSE_ORDER

    @property
    def large(self) -> bool:
        """Whether a projection should replace the direct solves. It does not if the user has set a Sylvester solver."""
        return not self.small and self.sylvester_solver is None and bool(self.pencil.B.norm().any())

    def output(self, U: VectorArray) -> np.ndarray:
        """Return C U, in shape (outputs, vectors)."""
        return apply_real(self.C, U).to_numpy()

    def encircled(self, points: np.ndarray) -> np.ndarray:
        """Tell which `points` lie next to a pole of the equations that is absent from the response.

        A surrogate cannot be trusted there. Only a :class:`~pymor_lsmm.linear.response.splitting.StableRest` has such
        poles.
        """
        return np.zeros(len(points), dtype=bool)

    def taylor(self, jets: Jets) -> np.ndarray:
        """Return the Taylor coefficients of C (sE - A)^-1 B from direct solves, as (coefficients, outputs, inputs).

        A solve that is ill-conditioned gives a warning when it is made, and not when its result is used again.
        """
        orders = dict(zip(jets.points.tolist(), jets.orders.tolist(), strict=True))
        unsolved = self._unsolved(orders)
        self._solve(unsolved)
        if any(self._solutions[s].ill_conditioned for s in unsolved):
            warn_of_ill_conditioning()
        values = [self._solutions[s].values[:order + 1] for s, order in zip(jets.points, jets.orders, strict=True)]
        return np.concatenate(values)

    def is_ill_conditioned_at(self, s: complex) -> bool:
        """Whether rounding changes the response at `s` by 0.1% or more.

        This gives no warning, and raises a `PoleError` if `s` is a pole. :meth:`taylor` reuses the solve.
        """
        s = complex(s)
        if self.encircled(np.array([s]))[0]:
            return False
        self._solve(self._unsolved({s: 0}))
        return self._solutions[s].ill_conditioned

    def _unsolved(self, orders: dict[complex, int]) -> dict[complex, int]:
        """Select the points whose Taylor coefficients are not yet known up to the order that is asked for."""
        return {s: order for s, order in orders.items()
                if s not in self._solutions or len(self._solutions[s].values) <= order}

    def _solve(self, orders: dict[complex, int]) -> None:
        """Compute and keep the Taylor coefficients at these points, up to these orders."""
        if self.sylvester_solver is not None:
            self._solve_as_sylvester_equations(orders)
            return
        tasks = [(s, order, None) for s, order in orders.items()]
        for s, solution in zip(orders, self.direct.solve_with_status(tasks), strict=True):
            self._keep(s, solution)

    def _keep(self, s: complex, solution: ShiftedSolution) -> None:
        states = solution.states
        outputs, inputs = self.D.shape
        values = self.output(states).reshape(outputs, -1, inputs).transpose(1, 0, 2).astype(complex)
        complex_at_real_point = s.imag == 0 and values.imag.any()
        if complex_at_real_point or not np.isfinite(values).all():
            raise LSMMError('The model gives moments that are NaN, Inf or complex at a real point; its operators must '
                            'be real and finite, and the derivative orders low enough not to overflow.')
        entries = 2 * states.dim * len(states)
        keep_states = entries <= self._free_entries
        if keep_states:
            self._free_entries -= entries
        self._solutions[s] = _PointSolution(values, states if keep_states else None, solution.ill_conditioned)

    def solve_sylvester(self, S: Matrix, L: np.ndarray) -> VectorArray:
        """Return the solution Pi of A Pi + B L = E Pi S, in the space of the model."""
        A, E, B = self.operators
        equation = SylvesterEquation(A, NumpyMatrixOperator(-dense(S).T), E=E, B=B, Br=NumpyMatrixOperator(L.T.copy()))
        solver = self.sylvester_solver or RealSchurSylvesterSolver(self.pencil.polynomial.solver)
        return equation.solve(solver)

    def _solve_as_sylvester_equations(self, orders: dict[complex, int]) -> None:
        """Let the user's Sylvester solver find Pi for a generator with these points, and take the states from Pi."""
        points = list(orders)
        inputs = self.D.shape[1]
        for start in range(0, len(points), POINTS_PER_EQUATION):
            batch = points[start:start + POINTS_PER_EQUATION]
            jets = Jets(np.array(batch), np.array([orders[s] for s in batch]))
            form = form_of_points(jets).for_inputs(inputs)
            Pi = self.pencil.from_model(self.solve_sylvester(form.S, form.L))
            # The complex generalized eigenvectors of S, in shape (generator states, coefficients, inputs).
            eigenvectors = dense(form.T @ form.fold).reshape(-1, inputs, len(jets)).mT
            for i, s in enumerate(jets.points):
                columns = eigenvectors[:, jets.owner == i].reshape(form.dim, -1)
                states = Pi.lincomb(columns if s.imag else columns.real)
                self._keep(s, ShiftedSolution(states, ill_conditioned=False))

    def apply_Pi(self, form: JordanForm, omega: np.ndarray, shared: np.ndarray | None = None,
                 lift: Lift | None = None) -> VectorArray:
        """Return Pi omega in the space of the model, for `omega` of shape (generator states, columns).

        The mask `shared` marks the points of `form` whose states come from a surrogate, through `lift`. The states at
        all other points come from direct solves.
        """
        jets = form.jets
        inputs = self.D.shape[1]
        coefficients = (form.to_columns @ (form.T_inverse @ omega)).reshape(len(jets), inputs, -1)
        if shared is None:
            shared = np.zeros(len(jets.points), dtype=bool)
        result = self.pencil.space.zeros(coefficients.shape[2])
        if lift is not None and shared.any():
            result += lift(jets.points[shared], coefficients[jets.heads[shared]])

        def add_combination(states: VectorArray, factors: np.ndarray) -> None:
            columns = np.flatnonzero(factors.any(axis=0)).tolist()
            if columns:
                result[columns].axpy(1, states.lincomb(factors[:, columns]).real)

        tasks = []
        factors_of_tasks = []
        for s, head, order in zip(jets.points[~shared], jets.heads[~shared], jets.orders[~shared], strict=True):
            factors = np.vstack(coefficients[head:head + order + 1])
            kept_states = self._solutions[s].states if s in self._solutions else None
            if kept_states is None:
                tasks.append((s, order, None))
                factors_of_tasks.append(factors)
            else:
                add_combination(kept_states[:len(factors)], factors)
        for factors, states in zip(factors_of_tasks, self.direct.solve(tasks), strict=True):
            add_combination(states, factors)
        return self.pencil.to_model(result)

    @property
    def cheap_modes(self) -> ModalBasis | None:
        """:attr:`modes` if they are cheaper than a projection, and otherwise `None`.

        They are if the model is small or dense, or has so many inputs and outputs that a projection would be large.
        """
        order = self.pencil.space.dim
        matrices = self.pencil.polynomial.matrices
        if order > MAX_DENSE_ORDER or not matrices:
            return None
        many_ports = VECTORS_PER_PORT * min(self.D.shape) > order
        return self.modes if self.small or many_ports or not are_sparse(matrices) else None

    @cached_property
    def modes(self) -> ModalBasis | None:
        """The eigendecomposition, or `None` if dense methods cannot compute it accurately."""
        if self.sylvester_solver or not self.pencil.polynomial.matrices or self.pencil.space.dim > MAX_DENSE_ORDER:
            return None
        C = matrix_of(self.C, 'C')
        if C is None or self.pencil.penalized:
            return None
        return ModalBasis.build(self.pencil, dense(C))

    def explicit_matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
        """Return (E^-1 A, E^-1 B, C, D) as dense matrices, or `None` if the model is large or E is singular."""
        pencil = self.pencil
        if self.all_poles is None or len(self.all_poles) < self.model.order:
            return None
        A, E = map(dense, pencil.matrices)
        C = self.output(pencil.space.from_numpy(np.eye(len(A))))
        return np.linalg.solve(E, A), np.linalg.solve(E, pencil.B.to_numpy()), C, self.D

    @cached_property
    def all_poles(self) -> np.ndarray | None:
        """All finite poles, or `None` if the model is large or has no matrices."""
        return spectrum.all_poles(self.pencil)

    @cached_property
    def known_poles(self) -> np.ndarray:
        """The poles by which stability is judged: all of a small model, and those that a search finds of a large."""
        if self.all_poles is None:
            return spectrum.outlying_poles(self.pencil, self.center)
        return self.all_poles

    @property
    def unstable_pole(self) -> complex | None:
        """The least stable of :attr:`known_poles`, or `None` if all are stable."""
        return spectrum.unstable_pole(self.known_poles, discrete=self.center > 0, speed=self.rounded_speed)

    @property
    def rounded_speed(self) -> float:
        """The magnitude of the fastest poles whose rounding errors also affect the slow ones."""
        return OUTLIER_GAP**0.5 * self.pencil.bulk_speed if self.pencil.penalized else np.inf

    def margins(self, poles: np.ndarray) -> np.ndarray:
        """Return how far each of the model's `poles` is inside the stable region, less its possible rounding error."""
        return spectrum.stability_margins(poles, discrete=self.center > 0, speed=self.rounded_speed)

    def pole_near(self, s: complex) -> complex | None:
        """Return the pole nearest to `s`, or `None` if a few Arnoldi steps do not determine it."""
        is_real = abs(s.imag) <= SPLIT * abs(s)
        s = complex(s.real) if is_real else complex(s)
        poles, residuals = ShiftInvert(self.pencil, s, self.direct.factorize).ritz_values(12)
        if len(poles) == 0:
            return None
        nearest = np.abs(poles - s).argmin()
        converged = residuals[nearest] < spectrum.CONVERGED
        # A Ritz value is accurate relative to its distance from the shift, so far slower ones are rounding errors.
        resolved = abs(poles[nearest] - self.center) >= spectrum.CONVERGED * abs(s - self.center)
        return complex(poles[nearest]) if converged and resolved else None

    @cached_property
    def has_pole_at_zero(self) -> bool:
        """Whether the model has a pole at frequency zero, such as a rigid body mode, as far as a solve can tell.

        Eigenvalues are no good test: next to another slow pole, rounding moves such a pole far, and to either side.
        """
        try:
            self.direct.factorize(self.center, quiet=True).solve(self.pencil.random())
        except PoleError:
            return True
        return False


def _checked_columns(B: Operator) -> VectorArray:
    """Return the columns of the input operator, which must be real and finite."""
    matrix = matrix_of(B, 'B')
    columns = columns_of(B) if matrix is None else B.range.from_numpy(dense(matrix))
    if not np.isfinite(columns.norm()).all() or columns.imag.norm().any():
        raise LSMMError('B has entries that are NaN, Inf or complex; it must be real and finite.')
    return columns
