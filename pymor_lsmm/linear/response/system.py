"""A state-space model at its parameter values, with its direct solves and its poles. Each is computed once."""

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
from pymor_lsmm.errors import MAX_ENTRIES, LSMMError, collected_warnings
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers import spectrum
from pymor_lsmm.solvers.direct import DirectSolver
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.matrices import apply_real, columns_of, dense, feedthrough_of, matrix_of
from pymor_lsmm.solvers.pencil import GAP, Pencil, SecondOrderPencil
from pymor_lsmm.solvers.spectrum import MAX_DENSE_ORDER, MAX_SPARSE_ORDER, ModalBasis
from pymor_lsmm.solvers.sylvester import RealSchurSylvesterSolver

Lift = Callable[[np.ndarray, np.ndarray], VectorArray]
"""Gives Re sum_i (s_i E - A)^-1 B c_i from the points s and the matrices c."""


class Solved(NamedTuple):
    """The Taylor coefficients at one point, and the states behind them if there was room to keep them."""

    values: np.ndarray
    states: VectorArray | None


class System:
    """An `LTIModel` or a `SecondOrderModel` at the parameter `mu`.

    Attributes
    ----------
    model
        Its first-order form.
    outputs
        The coefficients of C(s), which acts on the states of `pencil.polynomial`.
    center
        The point of frequency zero.
    """

    def __init__(self, model: LTIModel | SecondOrderModel, mu: Mu | None = None, pool: WorkerPool | None = None,
                 ) -> None:
        self.model, self.mu = model.to_lti() if isinstance(model, SecondOrderModel) else model, mu
        A, B, C, D, E = (getattr(self.model, name).assemble(mu) for name in 'ABCDE')
        self.operators, self.D, self.center = (A, E, B), feedthrough_of(D), 1.0 if model.sampling_time else 0.0
        inputs = matrix_of(B, 'B')
        columns = columns_of(B) if inputs is None else B.range.from_numpy(dense(inputs))
        if not np.isfinite(columns.norm()).all() or columns.imag.norm().any():
            raise LSMMError('B has entries that are NaN, Inf or complex; it must be real and finite.')
        if isinstance(model, SecondOrderModel):
            K, damping, M, *outputs = (getattr(model, name).assemble(mu) for name in ('K', 'E', 'M', 'Cp', 'Cv'))
            self.pencil: Pencil = SecondOrderPencil(A, E, columns, K, damping, M)
            self.outputs = [self._checked(C) for C in outputs[:1 if isinstance(model.Cv, ZeroOperator) else 2]]
            self.C = C
        else:
            self.pencil = Pencil(A, E, columns, model.shifted_system_solver)
            self.outputs = [self._checked(C)]
            self.C = self.outputs[0]
        self.direct = DirectSolver(self.pencil, pool)
        custom = self.model.matrix_equation_solvers.sylvester
        self.sylvester_solver = None if type(custom) is DefaultSylvesterSolver else custom
        self._solved: dict[complex, Solved] = {}
        self._room = MAX_ENTRIES // 2

    def _checked(self, C: Operator) -> Operator:
        """An output map on the space of the polynomial."""
        matrix, space = matrix_of(C, 'C'), self.pencil.polynomial.space
        if matrix is not None and self.pencil.polynomial.matrices is not None:
            return NumpyMatrixOperator(sps.csr_array(matrix) if space.dim > MAX_DENSE_ORDER else matrix)
        return C if C.source == space else C @ NumpyConversionOperator(C.source, 'from_numpy')

    @property
    def small(self) -> bool:
        """Whether solves are so cheap that no projection pays."""
        return self.pencil.space.dim <= MAX_SPARSE_ORDER

    @property
    def large(self) -> bool:
        """Whether a projection may stand for it."""
        return not self.small and self.sylvester_solver is None and bool(self.pencil.B.norm().any())

    @property
    def rounded_speed(self) -> float:
        """The fastest poles whose rounding errors reach the slow ones."""
        return GAP**0.5 * self.pencil.bulk_speed if self.pencil.penalized else np.inf

    def margins(self, poles: np.ndarray) -> np.ndarray:
        """How far each of its `poles` is inside the stable region."""
        return spectrum.stability_margins(poles, self.center > 0, self.rounded_speed)

    def output(self, U: VectorArray) -> np.ndarray:
        """C U."""
        return apply_real(self.C, U).to_numpy()

    def encircled(self, points: np.ndarray) -> np.ndarray:
        """Which `points` lie by a pole of the equations that the response lacks. A surrogate may show it there."""
        return np.zeros(len(points), dtype=bool)

    def taylor(self, jets: Jets) -> np.ndarray:
        """The Taylor coefficients without D, from direct solves."""
        wanted = dict(zip(jets.points.tolist(), jets.orders.tolist(), strict=True))

        def missing() -> dict[complex, int]:
            return {s: k for s, k in wanted.items() if s not in self._solved or len(self._solved[s].values) <= k}

        if self.sylvester_solver is not None:
            self._solve_equation(missing())
        tasks = [(s, order, None) for s, order in missing().items()]
        for (s, _, _), states in zip(tasks, self.direct.solve(tasks), strict=True):
            self._keep(s, states)
        values = [self._solved[s].values[:order + 1] for s, order in zip(jets.points, jets.orders, strict=True)]
        return np.concatenate(values)

    def is_ill_conditioned_at(self, s: complex) -> bool:
        """Whether rounding changes the response at `s` by 0.1% or more. It does not warn, and a pole is an error."""
        if self.encircled(np.array([s]))[0]:
            return False
        factor = self.pencil.factorize(s, quiet=True)
        factor.solve(self.pencil.B)
        return factor.is_ill_conditioned()

    def _keep(self, s: complex, states: VectorArray) -> None:
        values = self.output(states).reshape(len(self.D), -1, self.D.shape[1]).transpose(1, 0, 2).astype(complex)
        if not np.isfinite(values).all() or (not s.imag and values.imag.any()):
            raise LSMMError('The model gives moments that are NaN, Inf or complex at a real point; its operators must '
                            'be real and finite, and the derivative orders low enough not to overflow.')
        kept = self._room >= 2 * states.dim * len(states)
        self._room -= kept * 2 * states.dim * len(states)
        self._solved[s] = Solved(values, states if kept else None)

    def solve_sylvester(self, S: Matrix, L: np.ndarray) -> VectorArray:
        """Pi with A Pi + B L = E Pi S, in the space of the model."""
        A, E, B = self.operators
        equation = SylvesterEquation(A, NumpyMatrixOperator(-dense(S).T), E=E, B=B, Br=NumpyMatrixOperator(L.T.copy()))
        return equation.solve(self.sylvester_solver or RealSchurSylvesterSolver(self.pencil.polynomial.solver))

    def _solve_equation(self, wanted: dict[complex, int]) -> None:
        """Leave the points to the user's Sylvester solver, a few at a time so that S stays small."""
        points, inputs = list(wanted), self.D.shape[1]
        for start in range(0, len(points), 32):
            jets = Jets(np.array(points[start:start + 32]), np.array([wanted[s] for s in points[start:start + 32]]))
            form = form_of_points(jets).for_inputs(inputs)
            Pi = self.pencil.from_model(self.solve_sylvester(form.S, form.L))
            listed = dense(form.T @ form.fold)
            listed = listed.reshape(-1, inputs, len(jets)).mT
            for i, s in enumerate(jets.points):
                columns = listed[:, jets.owner == i].reshape(len(listed), -1)
                self._keep(s, Pi.lincomb(columns if s.imag else columns.real))

    @property
    def modal(self) -> ModalBasis | None:
        """The eigendecomposition, if the model is small or dense, or has so many ports that a projection is large."""
        stored = self.pencil.space.dim <= MAX_DENSE_ORDER and self.pencil.polynomial.stored
        return self.modes if stored and (
            self.small or stored.pattern is None or 12 * min(self.D.shape) > self.pencil.space.dim) else None

    @cached_property
    def modes(self) -> ModalBasis | None:
        """The same for any model that dense methods can take."""
        if self.sylvester_solver or not self.pencil.polynomial.matrices or self.pencil.space.dim > MAX_DENSE_ORDER:
            return None
        C = matrix_of(self.C, 'C')
        return None if C is None or self.pencil.penalized else ModalBasis.build(self.pencil, dense(C))

    def apply_Pi(self, form: JordanForm, omega: np.ndarray, shared: np.ndarray | None = None,
                 lift: Lift | None = None) -> VectorArray:
        """Pi omega in the space of the model, from `lift` at the `shared` points and direct solves at the others."""
        jets, inputs = form.jets, self.D.shape[1]
        coefficients = (form.to_columns @ (form.T_inverse @ omega)).reshape(len(jets), inputs, -1)
        shared = np.zeros(len(jets.points), dtype=bool) if shared is None else shared
        result, lost = self.pencil.space.zeros(coefficients.shape[2]), {}
        if lift is not None and shared.any():
            result += lift(jets.points[shared], coefficients[jets.heads[shared]])

        def add(states: VectorArray, rows: np.ndarray) -> None:
            if columns := np.flatnonzero(rows.any(axis=0)).tolist():
                result[columns].axpy(1, states.lincomb(rows[:, columns]).real)

        for s, head, order in zip(jets.points[~shared], jets.heads[~shared], jets.orders[~shared], strict=True):
            rows = np.vstack(coefficients[head:head + order + 1])
            states = self._solved[s].states if s in self._solved else None
            if states is None:
                lost[s, order, None] = rows
            else:
                add(states[:len(rows)], rows)
        for rows, states in zip(lost.values(), self.direct.solve(list(lost)), strict=True):
            add(states, rows)
        return self.pencil.to_model(result)

    def pole_near(self, s: complex) -> complex | None:
        """The pole next to `s`, if one stands out there."""
        s = complex(s.real, s.imag * (abs(s.imag) > SPLIT * abs(s)))
        poles, residuals = spectrum.ShiftInvert(self.pencil, s, self.direct.factorize).ritz_values(12)
        # A Ritz value is accurate relative to its distance from the shift, so far slower ones are rounding errors.
        sure = (residuals < spectrum.CONVERGED) & (np.abs(poles - self.center)
                                                   >= spectrum.CONVERGED * abs(s - self.center))
        nearest = np.abs(poles - s).argmin() if len(poles) else None
        return complex(poles[nearest]) if nearest is not None and sure[nearest] else None

    @cached_property
    def resting(self) -> bool:
        """Whether solves cannot tell s = 0 (z = 1) from a pole, as with rigid body modes.

        Eigenvalues do not show that: next to another slow pole, rounding moves such a pole far, and to either side.
        """
        try:
            with collected_warnings():
                self.direct.factorize(self.center).solve(self.pencil.random())
        except PoleError:
            return True
        return False

    @cached_property
    def all_poles(self) -> np.ndarray | None:
        """All finite poles, or `None` for a large model."""
        return spectrum.all_poles(self.pencil)

    def explicit_matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
        """(E^-1 A, E^-1 B, C, D) as dense matrices, if the model is small and E is invertible."""
        pencil = self.pencil
        if self.all_poles is None or len(self.all_poles) < self.model.order or any(M is None for M in pencil.matrices):
            return None
        A, E = map(dense, pencil.matrices)
        C = self.output(pencil.space.from_numpy(np.eye(len(A))))
        return np.linalg.solve(E, A), np.linalg.solve(E, pencil.B.to_numpy()), C, self.D

    @cached_property
    def known_poles(self) -> np.ndarray:
        """The poles by which stability is judged: all of a small model, those found of a large one."""
        return spectrum.outlying_poles(self.pencil, self.center) if self.all_poles is None else self.all_poles

    @property
    def unstable_pole(self) -> complex | None:
        """The least stable of :attr:`known_poles`, unless all are stable."""
        return spectrum.unstable_pole(self.known_poles, self.center > 0, self.rounded_speed)
