"""The moments of a state-space model, by the cheapest method that is accurate at each point."""

from typing import Any, NamedTuple

import numpy as np
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.default import DefaultSylvesterSolver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm, form_of_points
from pymor_lsmm.errors import MAX_ENTRIES, LSMMError
from pymor_lsmm.moments.linear.modal import MAX_SPARSE_ORDER, ModalBasis
from pymor_lsmm.moments.linear.responses import Response, Weigh, rises, unit_weights
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers import spectrum
from pymor_lsmm.solvers.direct import DirectSolver
from pymor_lsmm.solvers.krylov import Estimate, KrylovBasis, grow
from pymor_lsmm.solvers.matrices import apply_real, columns_of, dense, feedthrough_of, matrix_of
from pymor_lsmm.solvers.pencil import Pencil
from pymor_lsmm.solvers.sylvester import RealSchurSylvesterSolver
from pymor_lsmm.solvers.threads import serial_blas

MIN_MODAL_POINTS = 64
MIN_KRYLOV_POINTS = 8


class Solved(NamedTuple):
    """The Taylor coefficients at one point, and the states behind them.

    `basis` is the states themselves, a basis shared with other points in which they have `coordinates`, or `None`
    if there was no room to keep them.
    """

    values: np.ndarray
    basis: Any
    coordinates: np.ndarray | None = None


class StateSpaceResponse(Response):
    """The response of an `LTIModel` at the parameter `mu`. Each point is solved once.

    Many points share an eigendecomposition if the model is small, or a Krylov basis if it is large. A point whose
    estimated error exceeds `tolerance` times the largest weighted moment gets a factorization of its own.
    """

    def __init__(self, model: LTIModel, mu: Any = None, pool: Any = None, tolerance: float = 0) -> None:
        self.model, self.mu, self.tolerance = model, mu, tolerance
        A, B, C, D, E = (operator.assemble(mu) for operator in (model.A, model.B, model.C, model.D, model.E))
        self.operators = A, E, B
        super().__init__(feedthrough_of(D), model.sampling_time)
        self.center = 1.0 if model.sampling_time else 0.0
        inputs, outputs = matrix_of(B, 'B'), matrix_of(C, 'C')
        columns = columns_of(B) if inputs is None else B.range.from_numpy(dense(inputs))
        if not np.isfinite(columns.norm()).all() or columns.imag.norm().any():
            raise LSMMError('B has entries that are NaN, Inf or complex; it must be real and finite.')
        self.pencil = Pencil(A, E, columns, model.shifted_system_solver)
        self.C = NumpyMatrixOperator(outputs) if outputs is not None and self.pencil.pair is not None else C
        self.direct = DirectSolver(self.pencil, pool)
        custom = model.matrix_equation_solvers.sylvester
        self.sylvester_solver = None if type(custom) is DefaultSylvesterSolver else custom
        self._solved: dict[complex, Solved] = {}
        self._krylov: KrylovBasis | None = None
        self._room, self._futile = MAX_ENTRIES // 2, False

    @property
    def factorizations(self) -> int:
        return self.direct.factorizations + (len(self._krylov.shifts) if self._krylov else 0)

    def output(self, U: VectorArray) -> np.ndarray:
        """C U."""
        return apply_real(self.C, U if U in self.C.source else self.pencil.to_model(U)).to_numpy()

    def taylor(self, jets: Jets, weigh: Weigh | None = None) -> np.ndarray:
        wanted = dict(zip(jets.points.tolist(), jets.orders.tolist(), strict=True))

        def missing() -> dict[complex, int]:
            return {s: k for s, k in wanted.items() if s not in self._solved or len(self._solved[s].values) <= k}

        if self.sylvester_solver is not None:
            self._solve_equation(missing())
        elif self.tolerance and (plain := [s for s, order in missing().items() if order == 0]):
            self._share(np.array(plain), weigh or unit_weights)
        tasks = [(s, order, None) for s, order in missing().items()]
        for (s, _, _), states in zip(tasks, self.direct.solve(tasks), strict=True):
            self._keep(s, states)
        values = [self._solved[s].values[:order + 1] for s, order in zip(jets.points, jets.orders, strict=True)]
        return np.concatenate(values) - self.moved * jets.one[:, None, None]

    def _keep(self, s: complex, states: VectorArray) -> None:
        values = self.output(states).reshape(len(self.D), -1, self.D.shape[1]).transpose(1, 0, 2).astype(complex)
        if not np.isfinite(values).all() or (not s.imag and values.imag.any()):
            raise LSMMError('The model gives moments that are NaN, Inf or complex at a real point; its operators must '
                            'be real and finite, and the derivative orders low enough not to overflow.')
        kept = not self.scouting and self._room >= 2 * states.dim * len(states)
        self._room -= kept * 2 * states.dim * len(states)
        self._solved[s] = Solved(values, states if kept else None)

    def solve_sylvester(self, S: Any, L: np.ndarray) -> VectorArray:
        """Pi with A Pi + B L = E Pi S, in the space of the model."""
        A, E, B = self.operators
        equation = SylvesterEquation(A, NumpyMatrixOperator(-dense(S).T), E=E, B=B, Br=NumpyMatrixOperator(L.T.copy()))
        return equation.solve(self.sylvester_solver or RealSchurSylvesterSolver(self.pencil.solver))

    def _solve_equation(self, wanted: dict[complex, int]) -> None:
        """Leave the points to the user's Sylvester solver, a few at a time so that S stays small."""
        points, inputs = list(wanted), self.D.shape[1]
        for start in range(0, len(points), 32):
            jets = Jets(np.array(points[start:start + 32]), np.array([wanted[s] for s in points[start:start + 32]]))
            form = form_of_points(jets).for_inputs(inputs)
            Pi = self.pencil.from_model(self.solve_sylvester(form.S, form.L))
            listed = dense(form.T @ form.unfold.conj().T) / np.where(form.eigenvalues.imag != 0, 2, 1)
            listed = listed.reshape(-1, inputs, len(jets)).mT
            for i, s in enumerate(jets.points):
                columns = listed[:, jets.owner == i].reshape(len(listed), -1)
                self._keep(s, Pi.lincomb(columns if s.imag else columns.real))

    @cached_property
    def modal(self) -> ModalBasis | None:
        """The eigendecomposition, if the model is small and has a usable one."""
        if not (ModalBasis.suits(self.pencil) and isinstance(self.C, NumpyMatrixOperator)):
            return None
        return ModalBasis.build(self.pencil, dense(self.C.matrix))

    def _share(self, points: np.ndarray, weigh: Weigh) -> None:
        """Solve those of `points` at which a shared basis is accurate enough."""
        if ModalBasis.suits(self.pencil):
            if (len(points) >= MIN_MODAL_POINTS or 'modal' in vars(self)) and self.modal is not None:
                values, errors = self.modal.evaluate(points)
                for i in self._accept(points, values, errors, weigh):
                    self._solved[points[i]] = Solved(values[i:i + 1], self.modal)
        elif self.pencil.space.dim > MAX_SPARSE_ORDER and not self._futile and self.pencil.B.norm().any():
            try:
                with serial_blas():
                    self._share_krylov(points, weigh)
            except (LSMMError, np.linalg.LinAlgError) as error:
                getLogger('pymor.lsmm').info(f'Krylov basis abandoned, solving directly: {error}')
                self._drop_krylov()
                self._futile = True

    def _allowed(self, points: np.ndarray, values: np.ndarray, weigh: Weigh) -> np.ndarray:
        weights = np.maximum(weigh(points, values + self.D - self.moved), 1e-300)
        with np.errstate(over='ignore'):
            return self.tolerance * (weights * np.linalg.norm(values, axis=(1, 2))).max() / weights + 1e-300

    def _accept(self, points: np.ndarray, values: np.ndarray, errors: np.ndarray, weigh: Weigh) -> np.ndarray:
        """The numbers of the accurate points. Only values that are at least roughly right set the scale."""
        with np.errstate(all='ignore'):
            sound = errors < np.linalg.norm(values, axis=(1, 2)) / 10
            ratios = errors / self._allowed(points, np.where(sound[:, None, None], values, 1e-150), weigh)
        self.accuracy = max(self.accuracy, self.tolerance * ratios[ratios <= 1].max(initial=0))
        return np.flatnonzero(ratios <= 1)

    @cached_property
    def _output_norm(self) -> float:
        try:
            return float(np.linalg.norm(self.C.apply_adjoint(self.C.range.from_numpy(np.eye(len(self.D)))).norm()))
        except (NotImplementedError, ValueError):  # No adjoint. A random vector has the same mean square.
            return 10 * float(np.linalg.norm(self.output(self.pencil.random())))

    def _share_krylov(self, points: np.ndarray, weigh: Weigh) -> None:
        if self._krylov is None:
            if len(points) < MIN_KRYLOV_POINTS:
                return
            scales = np.abs(points - self.center)
            self._krylov = KrylovBasis(self.pencil, self.center + np.quantile(scales[scales > 0], 0.6, method='lower'))
        basis, outputs = self._krylov, np.zeros((len(self.D), 0))

        def values_of(estimate: Estimate) -> np.ndarray:
            nonlocal outputs
            if outputs.shape[1] < len(basis.V):
                outputs = np.hstack([outputs, self.output(basis.V[outputs.shape[1]:])])
            return outputs @ estimate.coefficients

        def lacking(at: np.ndarray, estimate: Estimate) -> np.ndarray:
            allowed = self._allowed(at, values_of(estimate), weigh) / (self._output_norm or 1e-150)
            digits = np.log10(2 * estimate.error + 1e-300) - np.log10(allowed)
            return np.where(estimate.rounding < allowed / 4, digits, np.minimum(digits, np.log10(
                estimate.error / (estimate.rounding + 1e-300) / 2 + 1e-300))).clip(0, 16)

        size = len(basis.V)
        grow(basis, points, self.center, self.share, lacking)
        estimate = basis.estimate(points)
        values = values_of(estimate)
        good = self._accept(points, values, self._output_norm * estimate.error, weigh)
        if len(good) and len(basis.V) > size:
            residual = basis.true_residual(points[good], estimate.coefficients[good])
            if not residual <= max(10 * self.tolerance, 1e-10):
                raise LSMMError(f'its true residual is {residual:.1e}')
        for i in good:
            self._solved[points[i]] = Solved(values[i:i + 1], basis, estimate.coefficients[i])
        self._futile = len(points) >= 40 and 20 * len(good) < len(points)
        if len(good) < len(points):
            basis.release()

    def _drop_krylov(self) -> None:
        self.release()
        self.direct.factorizations, self._krylov = self.factorizations, None

    def release(self) -> None:
        if self._krylov is not None:
            self._krylov.release()

    def apply_Pi(self, form: JordanForm, omega: np.ndarray) -> VectorArray:
        """Pi omega in the space of the model, from the states behind `taylor(form.jets)`."""
        jets, coefficients = form.jets, form.to_columns @ (form.T_inverse @ omega)
        inputs, count = self.D.shape[1], coefficients.shape[1]
        result, lost = self.pencil.space.zeros(count), {}
        shared: dict[Any, np.ndarray] = {}

        def add(states: VectorArray, rows: np.ndarray) -> None:
            if columns := np.flatnonzero(rows.any(axis=0)).tolist():
                result[columns].axpy(1, states.lincomb(rows[:, columns]).real)

        for s, head, order in zip(jets.points, jets.heads, jets.orders, strict=True):
            rows, (_, basis, coordinates) = coefficients[head * inputs:(head + order + 1) * inputs], self._solved[s]
            if basis is None:
                lost[s, order, None] = rows
            elif isinstance(basis, VectorArray):
                add(basis[:len(rows)], rows)
            else:
                coordinates = basis.coefficients(np.array([s]))[0] if coordinates is None else coordinates
                total = shared.setdefault(basis, np.zeros((len(basis.V), count), dtype=complex))
                total[:len(coordinates)] += coordinates @ rows
        for basis, total in shared.items():
            result += basis.V.lincomb(total.real) if isinstance(basis, KrylovBasis) else basis.V.lincomb(total).real
        for rows, states in zip(lost.values(), self.direct.solve(list(lost)), strict=True):
            add(states, rows)
        return self.pencil.to_model(result)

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
    def exposed_poles(self) -> np.ndarray:
        """The poles by which stability is judged: all of a small model, those found of a large one."""
        return spectrum.outlying_poles(self.pencil, self.center) if self.all_poles is None else self.all_poles

    def scales(self) -> tuple[np.ndarray, bool]:
        """Poles that show the time scales, and whether they are all poles. Later solves build on this work."""
        if self.tolerance and self.modal is not None:
            return self.modal.poles, True
        if self.pencil.space.dim <= MAX_SPARSE_ORDER and self.all_poles is not None:
            return self.all_poles, True
        if not self.pencil.B.norm().any():
            return np.array([self.center - 1.0]), False
        with serial_blas():
            self._drop_krylov()
            self._krylov = spectrum.basis_near(self.pencil, self.center, None, 8)
            poles = self._krylov.ritz_values()[0]
        return poles[np.abs(poles - self.center).argsort()[:1]], False

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        E = self.pencil.matrices[1]
        algebraic = E is not None and not E.diagonal().all()
        if self.pencil.explicit or self.sampling_time or not (algebraic or rises(points, values)):
            return False
        far = 1j * max(np.abs(points).max(), self.pencil.speed()) * np.array([1e3, 1e4])
        try:
            return rises(far, np.array([self.output(X) for X in self.direct.solve([(s, 0, None) for s in far])]))
        except LSMMError:
            return False
