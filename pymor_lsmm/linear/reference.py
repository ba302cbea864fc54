"""The one measure of errors. A :class:`Reference` holds what is known of the full response, and measures models by it.

The fits, the audits, the `index` methods and the comparisons all take their figures from here.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Grid, Sweep, gains, grid_for, local_maxima
from pymor_lsmm.algebra.rounding import RANK
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.response.axis import TimeDomain, time_domain
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.process import cached_property


@dataclass(frozen=True, eq=False)
class SmallModel:
    """The transfer function C (xI - A)^-1 B + D of a reduced model, in a form that is cheap to evaluate.

    A is upper quasi-triangular. The variable x is s, or z - 1 in discrete time, which keeps slow poles accurate.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    time: TimeDomain

    @classmethod
    def of(cls, rom: LTIModel | SecondOrderModel, mu: Mu | None = None) -> 'SmallModel':
        """From a pyMOR model, at the parameter value `mu`."""
        first_order = rom.to_lti() if isinstance(rom, SecondOrderModel) else rom
        A, B, C, D, E = first_order.to_abcde_matrices('dense', mu=mu)
        if E is not None:
            A = np.linalg.solve(E, A)
            B = np.linalg.solve(E, B)
        if D is None:
            D = np.zeros((len(C), B.shape[1]))
        return cls.from_matrices(A, B, C, D, rom.sampling_time)

    @classmethod
    def from_matrices(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, sampling_time: float,
                      ) -> 'SmallModel':
        """From any real matrices of a model in the variable s or z."""
        time = time_domain(sampling_time)
        A = A - time.origin * np.eye(len(A))
        if not _is_quasi_triangular(A):
            A, scale = balance(A)
            A, Z = spla.schur(A)
            B = Z.T @ (B / scale[:, None])
            C = C * scale @ Z
        return cls(A, B, C, D, time)

    @classmethod
    def of_fit(cls, model: Realization, response: Response) -> 'SmallModel':
        """From a `model` in the variable s or z that was fitted to `response`, so that its D adds to the response's."""
        time = time_domain(response.sampling_time)
        return cls(model.shifted(-time.origin).F, model.G, model.H, response.D + model.D, time)

    @cached_property
    def poles(self) -> np.ndarray:
        """The poles in the half-plane, one of each conjugate pair."""
        eigenvalues = np.linalg.eigvals(self.A).astype(complex)
        poles = self.time.to_half_plane(eigenvalues + self.time.origin)
        return poles[poles.imag >= 0]

    def taylor(self, jets: Jets) -> np.ndarray:
        """The Taylor coefficients without D at values of s or z, in shape (coefficients, outputs, inputs)."""
        return self._taylor_in_x(self.time.centered(jets))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values with D at values of s or z, in shape (points, outputs, inputs)."""
        return self.taylor(Jets(points)) + self.D

    def on_grid(self, grid: Grid) -> np.ndarray:
        """The values without D at the points of `grid`, which are given in the half-plane."""
        with np.errstate(all='ignore'):
            return self._taylor_in_x(Jets(self.time.offsets(grid.sites)))

    def largest_gain(self) -> float:
        """The largest spectral norm over all frequencies."""
        def gain_at(w: np.ndarray) -> np.ndarray:
            return np.nan_to_num(gains(self.values(self.time.points(w))), nan=np.inf)

        _, heights = local_maxima(gain_at, grid_for(self.poles), share=0.8)
        return float(heights.max())

    def _taylor_in_x(self, jets: Jets) -> np.ndarray:
        with np.errstate(all='ignore'):
            return self.C @ jets.states(self.A, self.B).mT


def _is_quasi_triangular(A: np.ndarray) -> bool:
    """Whether A is upper triangular, apart from 2 x 2 blocks on its diagonal."""
    starts_block = A.diagonal(-1) != 0
    blocks_overlap = (starts_block[1:] & starts_block[:-1]).any()
    return not (np.tril(A, -2).any() or blocks_overlap)


@dataclass(frozen=True, eq=False)
class Reference:
    """The full response at a set of weighted points and, if peaks are to be measured, on a sweep of frequencies.

    Attributes
    ----------
    matching
        The points and their weights.
    values
        The Taylor coefficients there without D, in shape (coefficients, outputs, inputs).
    D
        The feedthrough.
    size
        The error of the zero model, which :meth:`misfit` is relative to.
    sweep
        The response without D on the frequencies that :meth:`peak` searches.
    includes_infinity
        Whether infinite frequency, where the error is that in D, counts in :meth:`peak`, with weight 1.
    """

    matching: Matching
    values: np.ndarray
    D: np.ndarray
    size: float
    sweep: Sweep | None = None
    includes_infinity: bool = False

    @classmethod
    def of(cls, matching: Matching, D: np.ndarray, *, exclude_feedthrough: bool = False) -> 'Reference':
        """The reference for the moments in `matching`.

        With `exclude_feedthrough`, D does not count towards `size`. That is needed on a band that reaches infinite
        frequency, where a constant has no finite integral. If the response vanishes, `size` is 1.
        """
        counted = matching.values
        if not exclude_feedthrough:
            counted = counted + D * matching.jets.one[:, None, None]
        return cls(matching, matching.values, D, matching.norm(counted) or 1.0)

    def errors(self, model: SmallModel | Response) -> np.ndarray:
        """The Taylor coefficients of the full response minus those of `model`, unweighted."""
        jets = self.matching.jets
        return self.values - model.taylor(jets) + (self.D - model.D) * jets.one[:, None, None]

    def index(self, model: SmallModel | Response) -> float:
        """The paper's index J: the sum of the squared weighted errors."""
        return self.matching.index(self.errors(model))

    def error(self, model: SmallModel | Response) -> float:
        """sqrt(J), computed so that it neither overflows nor underflows."""
        return self.matching.norm(self.errors(model))

    def misfit(self, model: SmallModel | Response) -> float:
        """sqrt(J), relative to that of the zero model."""
        return self.error(model) / self.size

    def peak(self, model: SmallModel) -> float:
        """The largest weighted spectral norm of the error, plus the estimated error of the sweep's own values."""
        assert self.sweep is not None
        peak = self.sweep.bound(partial(self._weighted_errors, model), model.poles)
        if self.includes_infinity:
            peak = max(peak, float(np.linalg.norm(model.D - self.D, 2)))
        return peak

    def _weighted_errors(self, model: SmallModel, grid: Grid) -> np.ndarray:
        with np.errstate(all='ignore'):
            errors = grid.errors(model.on_grid(grid) + (model.D - self.D))
            # Near a pole that both models have, the rounding error of their huge values must not count.
            rounding = RANK * grid.weights * np.abs(grid.values + self.D).sum(axis=(1, 2))
            return np.where(errors > rounding, errors, 0)

    def plus(self, part: SmallModel) -> 'Reference':
        """The reference for the sum of this response and a `part` without feedthrough. `size` stays as it is."""
        def with_part(grid: Grid) -> Grid:
            return grid._replace(values=grid.values + part.on_grid(grid))

        values = self.values + part.taylor(self.matching.jets)
        if self.sweep is None:
            return replace(self, values=values)
        grid, uncertainties, sample = self.sweep
        sample_sum = None if sample is None else lambda w: with_part(sample(w))
        return replace(self, values=values, sweep=Sweep(with_part(grid), uncertainties, sample_sum))
