"""Computes the columns of a comparison: the errors of any reduced model against the full one."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.limits import Limit, keeps
from pymor_lsmm.linear.paper.bounds import error_bound
from pymor_lsmm.linear.points.chosen import ChosenPoints
from pymor_lsmm.linear.points.interface import Points
from pymor_lsmm.linear.properties import on_axis
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.response.adapters import comparable_response
from pymor_lsmm.linear.response.axis import NoNormError, parse_band
from pymor_lsmm.linear.response.responses import MOMENT_TOL, Response
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.solvers.spectrum import MAX_DENSE_ORDER
from pymor_lsmm.study.plots import curve, frequencies_of

MAX_HINF_ORDER = 500
"""The largest model whose H-infinity error is computed from dense Hamiltonian eigenvalues, rather than on a sweep."""

HINF_TOL = 1e-4
"""The relative accuracy of that computation: one digit more than the table shows."""

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""(A, B, C, D)."""


class Judge:
    """The full model with the `points` of the index, and what else the norms need. All is computed on first use.

    Attributes
    ----------
    notes
        For each column that has turned out not to be available, the reason.
    order
        That of the full model, or 0 if it has no states.
    """

    def __init__(self, points: Points, band: tuple[float, float] | None) -> None:
        self.points = points
        self.problem = points.problem
        self.matching = self.problem.matching
        self.response = self.problem.response
        self.band = parse_band(band, self.response.sampling_time)
        self.order = self.response.system.model.order if self.response.system else 0
        self.notes: list[str] = []

    def measure(self, rom: StateSpaceModel) -> dict[str, Any]:
        """The cells of the table for `rom`. Norms are relative to those of the full model."""
        reduced = comparable_response(rom, self.response.D.shape, self.response.sampling_time)
        if reduced.system is None:
            raise LSMMError('the method did not return a state-space model')
        stable = reduced.system.unstable_pole is None
        matrices = reduced.system.explicit_matrices()
        with serial_blas():
            index = self.problem.reference().index(reduced)
        cells = {'index': index, 'error_bound': error_bound(self.problem, reduced), 'stable': stable}
        if self._h2_points is not None:
            is_finite = stable and _has_same_limit(self._h2_points, reduced)
            cells['h2'] = _integral_error(self._h2_points, reduced) if is_finite else np.inf
        if self._band_points is not None:
            cells['band_error'] = _integral_error(self._band_points, reduced)
        if self._is_positive_real and matrices:
            cells['passive'] = stable and self._is_passive(matrices)
        if self._full_matrices is not None:
            cells['hinf'] = self._dense_hinf_error(self._full_matrices, matrices) if stable and matrices else np.inf
        elif self.order > MAX_HINF_ORDER and self._h2_points is not None and matrices:
            cells['hinf'] = _swept_hinf_error(self._h2_points, matrices) if stable else np.inf
        return cells

    @cached_property
    def marked(self) -> np.ndarray:
        """The positive frequencies of the points, in rad/s."""
        w = frequencies_of(self.matching.jets.points, self.response.sampling_time)
        return np.unique(w[w > 0])

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Where plots sample the response: at the points, evenly between them, and at the resonances."""
        marked = self.marked if len(self.marked) else np.ones(1)
        response, system = self.response, self.response.system
        if response.samples is not None:
            return marked
        low, high = marked[[0, -1]]
        if self.band is None and self.points.axis is not None:  # The outermost nodes lie far out in the tails.
            low, high = marked[[3, -4]]
        elif self.band is None and high < 2 * low:
            low = low / 10
            high = min(10 * high, self.problem.time.nyquist_frequency)
        w = np.r_[marked, np.geomspace(low, high, 300 if self.order > MAX_DENSE_ORDER else 1000)]
        if system is not None and self.order <= MAX_HINF_ORDER and system.unstable_pole is None:
            w = np.r_[w, frequencies_of(system.known_poles, response.sampling_time)]
        return np.unique(w[(w >= low) & (w <= high)])

    @cached_property
    def curve(self) -> np.ndarray:
        """The response at :attr:`frequencies`."""
        return curve(self.response, self.frequencies)

    @property
    def hankel_limits(self) -> np.ndarray:
        """The Hankel singular values over the H-infinity norm. No model of order r has less error than entry r."""
        if self._full_matrices is None:
            raise LSMMError(f'Hankel singular values need a stable model of at most {MAX_HINF_ORDER} states; drop '
                            'limit=True.')
        A, B, C, _ = self._full_matrices
        return LTIModel.from_matrices(A, B, C, sampling_time=self.response.sampling_time).hsv() / self._full_hinf_norm

    @cached_property
    def _h2_points(self) -> Points | None:
        return self._points_for_integral(None, 'The H2 error')

    @cached_property
    def _band_points(self) -> Points | None:
        return self._points_for_integral(self.band, 'The band error') if self.band else None

    def _points_for_integral(self, band: tuple[float, float] | None, column: str) -> Points | None:
        """Points for the unweighted integral over `band`, or `None` and a note on why the `column` is left out."""
        points = self.points
        if self.response.samples is not None:
            self.notes.append(f'{column} is left out: samples say nothing of the response between them.')
            return None
        if points.axis is not None and points.band == band and points.weights is None:
            return points
        if band is None and self.order > MAX_DENSE_ORDER:
            self.notes.append(f'{column} is left out: too costly above {MAX_DENSE_ORDER} states.')
            return None
        try:
            points = ChosenPoints(self.response, None, band, MOMENT_TOL)
            _ = points.problem  # Computing the moments shows whether the integral is finite.
        except LSMMError as error:
            self.notes.append(f'{column} is left out. {error.diagnosis if isinstance(error, NoNormError) else error}')
            return None
        return points

    @cached_property
    def _full_matrices(self) -> Matrices | None:
        """The matrices of the full model, if its H-infinity norm can be computed from them."""
        system = self.response.system
        if system is None:
            reason = 'it needs a state-space model'
        elif self.order > MAX_HINF_ORDER:
            if self._h2_points is not None:  # A sweep takes over.
                return None
            reason = f'too costly above {MAX_HINF_ORDER} states without the points of the H2 error'
        else:
            matrices = system.explicit_matrices()
            if matrices and system.unstable_pole is None:
                return matrices
            reason = 'it needs the matrices of a stable model with an invertible E'
        self.notes.append(f'The H-infinity error is left out: {reason}.')
        return None

    @cached_property
    def _full_hinf_norm(self) -> float:
        """The H-infinity norm of the full model, or 1 if that vanishes."""
        assert self._full_matrices is not None
        return _hinf_norm(self._full_matrices, self.response.sampling_time) or 1

    def _dense_hinf_error(self, full: Matrices, reduced: Matrices) -> float:
        A, B, C, D = full
        F, G, H, K = reduced
        difference = (spla.block_diag(A, F), np.vstack([B, G]), np.hstack([C, -H]), D - K)
        return _hinf_norm(difference, self.response.sampling_time) / self._full_hinf_norm

    @cached_property
    def _is_positive_real(self) -> bool:
        """Whether the full response is positive real at the points, so that its reduced models should be passive."""
        D, conditions = self.response.D, self.matching.conditions
        outputs, inputs = D.shape
        if outputs != inputs or not on_axis(conditions):
            return False
        violation = Limit(True, np.inf, D).excess(conditions.values).max()
        return bool(violation <= 10 * MOMENT_TOL * np.abs(conditions.values).max())

    def _is_passive(self, matrices: Matrices) -> bool:
        A, B, C, D = matrices
        model = Realization.of(A - self.problem.time.origin * np.eye(len(A)), B, C, np.zeros_like(D))
        return keeps(self.matching.conditions, model, Limit(True, np.inf, D))


def _has_same_limit(points: Points, reduced: Response) -> bool:
    """Whether the error vanishes at infinite frequency, if the integral reaches that far."""
    return not points.unbounded or np.allclose(reduced.D, points.problem.response.D, rtol=10 * MOMENT_TOL, atol=0)


def _integral_error(points: Points, reduced: Response) -> float:
    """The relative error, on a dense rule that resolves the poles of the `reduced` model too."""
    assert reduced.system is not None
    density = 1 if points.costly else 4
    problem = points.problem_resolving(reduced.system.known_poles, density=density, min_nodes=density)
    with serial_blas():
        return points.reference(problem).misfit(reduced)


def _swept_hinf_error(points: Points, matrices: Matrices) -> float:
    """The peak error of a stable model, relative to that of the zero model."""
    problem = points.problem
    model = SmallModel.from_matrices(*matrices, problem.response.sampling_time)
    zero = replace(model, C=np.zeros_like(model.C), D=np.zeros_like(model.D))
    with serial_blas():
        error = points.peak_reference(problem, model).peak(model)
        size = points.peak_reference(problem, zero).peak(zero)
    return error / (size or 1)


def _hinf_norm(matrices: Matrices, sampling_time: float) -> float:
    A, B, C, D = matrices
    model = LTIModel.from_matrices(A, B, C, D.copy(), sampling_time=sampling_time)
    return float(model.hinf_norm(ab13dd_equilibrate=True, tol=HINF_TOL))
