"""Measures any reduced model against the full one."""

from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.limits import Limit, keeps
from pymor_lsmm.linear.paper.assessment import error_moments
from pymor_lsmm.linear.peak_norm import peak_error
from pymor_lsmm.linear.points.options import parse_band
from pymor_lsmm.linear.points.point_sets import ChosenPoints, GivenPoints
from pymor_lsmm.linear.problems import Solution, relative_misfit
from pymor_lsmm.linear.properties import on_axis
from pymor_lsmm.linear.response.responses import MOMENT_TOL
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.spectrum import MAX_DENSE_ORDER
from pymor_lsmm.study.plots import curve, frequencies_of

MAX_HINF_ORDER = 500
"""The largest model whose H-infinity error comes from dense Hamiltonian eigenvalues."""

HINF_TOL = 1e-4
"""A digit more than the table shows."""


class Judge:
    """The full model with the points of the index, and what else the norms need.

    Attributes
    ----------
    notes
        Why columns are left out.
    """

    def __init__(self, points: GivenPoints | ChosenPoints, band: tuple[float, float] | None) -> None:
        _, self.matching, self.response, _ = points.problem
        self.points, self.band = points, parse_band(band, self.response.sampling_time)
        self.notes: list[str] = []
        self.order = self.response.system.model.order if self.response.system else 0

    @cached_property
    def curve(self) -> np.ndarray:
        """The response at :attr:`frequencies`."""
        return curve(self.response, self.frequencies)

    @cached_property
    def marked(self) -> np.ndarray:
        """The positive frequencies of the points."""
        w = frequencies_of(self.matching.jets.points, self.response.sampling_time)
        return np.unique(w[w > 0])

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Where plots sample the response: at the points, evenly between them, and at the resonances."""
        marked, response = self.marked if len(self.marked) else np.ones(1), self.response
        if response.samples is not None:
            return marked
        low, high = marked[0], marked[-1]
        if isinstance(self.points, ChosenPoints) and not self.band:  # The outermost nodes lie far out in the tails.
            low, high = marked[3], marked[-4]
        elif high < 2 * low and not self.band:
            low, high = low / 10, min(10 * high, np.pi / response.sampling_time if response.sampling_time else np.inf)
        w = np.r_[marked, np.geomspace(low, high, 300 if self.order > MAX_DENSE_ORDER else 1000)]
        if response.system and self.order <= MAX_HINF_ORDER and response.system.unstable_pole is None:
            w = np.r_[w, frequencies_of(response.system.known_poles, response.sampling_time)]
        return np.unique(w[(w >= low) & (w <= high)])

    def _integral(self, band: tuple[float, float] | None, name: str) -> ChosenPoints | None:
        if self.response.samples is not None:
            self.notes.append(f'{name} is left out: samples say nothing of the response between them.')
        elif isinstance(self.points, ChosenPoints) and self.points.band == band and not self.points.weighted:
            return self.points
        elif band is None and self.order > MAX_DENSE_ORDER:
            self.notes.append(f'{name} is left out: too costly above {MAX_DENSE_ORDER} states.')
        else:
            try:
                points = ChosenPoints(self.response, None, band, MOMENT_TOL)
                if points.problem:
                    return points
            except LSMMError as error:
                self.notes.append(f'{name} is left out. {str(error).split(". Pass")[0].rstrip(".")}.')
        return None

    @cached_property
    def _whole_axis(self) -> ChosenPoints | None:
        return self._integral(None, 'The H2 error')

    @cached_property
    def _in_band(self) -> ChosenPoints | None:
        return self._integral(self.band, 'The band error') if self.band else None

    @cached_property
    def _explicit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
        """The matrices of the full model, if its H-infinity norm can be had."""
        response = self.response
        if response.system is None:
            reason = 'it needs a state-space model'
        elif self.order > MAX_HINF_ORDER:
            if self._whole_axis:
                return None
            reason = f'too costly above {MAX_HINF_ORDER} states without the points of the H2 error'
        elif (matrices := response.system.explicit_matrices()) and response.system.unstable_pole is None:
            return matrices
        else:
            reason = 'it needs the matrices of a stable model with an invertible E'
        self.notes.append(f'The H-infinity error is left out: {reason}.')
        return None

    @cached_property
    def _peak(self) -> float:
        return _peak_gain(*self._explicit, self.response.sampling_time) if self._explicit else 0

    @cached_property
    def _passive(self) -> bool:
        """Whether the full response is positive real at the points, so that its reduced models should be."""
        D, conditions = self.response.D, self.matching.conditions
        return len(D) == D.shape[1] and on_axis(conditions) and bool(
            Limit(True, np.inf, D).excess(conditions.values).max() <= 10 * MOMENT_TOL * np.abs(conditions.values).max())

    def _is_passive(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> bool:
        model = Realization.of(A - self.matching.discrete * np.eye(len(A)), B, C, 0 * D)
        return keeps(self.matching.conditions, model, Limit(True, np.inf, D))

    @property
    def hankel_limits(self) -> np.ndarray:
        """The Hankel singular values over the H-infinity norm. Entry r bounds the relative error of order r."""
        if not self._explicit:
            raise LSMMError(f'Hankel singular values need a stable model of at most {MAX_HINF_ORDER} states; drop '
                            'limit=True.')
        model = LTIModel.from_matrices(*self._explicit[:3], sampling_time=self.response.sampling_time)
        return model.hsv() / (self._peak or 1)

    def measure(self, rom: StateSpaceModel) -> dict[str, Any]:
        """The columns of the table for `rom`. Norms are relative to those of the full model."""
        full, matching = self.response, self.matching
        error, reduced = error_moments(full, matching, rom, None)
        if reduced.system is None:
            raise LSMMError('the method did not return a state-space model')
        stable = reduced.system.unstable_pole is None
        cells = {'index': matching.index(error), 'error_bound': float(np.linalg.norm(matching.form.assemble(error), 2)),
                 'stable': stable}
        for column, points in (('h2', self._whole_axis), ('band_error', self._in_band)):
            finite = points and stable and (
                full.sampling_time or np.allclose(reduced.D, points.problem.response.D, rtol=10 * MOMENT_TOL, atol=0))
            if points is not None and (finite or column == 'band_error'):
                sampler = points.sampler()
                factor = 1 if sampler.costly else 4
                rule, poles = sampler.rule.denser(factor), reduced.system.known_poles
                _, check, response, _ = points.validation_problem(rule, poles, factor)[1]
                error = error_moments(response, check, rom, None)[0]
                cells[column] = relative_misfit(response, check, check.values - error, strict=points.unbounded)
            elif points is not None:
                cells[column] = np.inf
        if self._passive and (matrices := reduced.system.explicit_matrices()):
            cells['passive'] = stable and self._is_passive(*matrices)
        if self.order > MAX_HINF_ORDER and self._whole_axis and (matrices := reduced.system.explicit_matrices()):
            cells['hinf'] = _relative_peak(self._whole_axis, *matrices) if stable else np.inf
        if self._explicit:
            cells['hinf'] = np.inf
            if stable and (matrices := reduced.system.explicit_matrices()):
                (A, B, C, D), (F, G, H, K) = self._explicit, matrices
                cells['hinf'] = _peak_gain(spla.block_diag(A, F), np.vstack([B, G]), np.hstack([C, -H]), D - K,
                                           full.sampling_time) / (self._peak or 1)
        return cells


def _relative_peak(points: ChosenPoints, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> float:
    """The peak error of a stable model over that of the zero model, on a grid."""
    problem, peaks = points.problem, []
    for share in (1, 0):
        model = Realization.of(A, B, share * C, share * D - problem.response.D)
        at_infinity = points.unbounded * float(np.linalg.norm(model.D, 2))
        peaks.append(max(peak_error(points, Solution(problem, model, 0, '')), at_infinity))
    return peaks[0] / (peaks[1] or 1)


def _peak_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, sampling_time: float) -> float:
    model = LTIModel.from_matrices(A, B, C, D.copy(), sampling_time=sampling_time)
    return float(model.hinf_norm(ab13dd_equilibrate=True, tol=HINF_TOL))
