"""Holds a linear reduced model against its request and against the user's own model.

It takes the pyMOR model that is about to be returned, and nothing of the splits and transformations that led to it.
"""

from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import gains, grid_for, local_maxima
from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point, warn
from pymor_lsmm.moments.linear.axis import Axis
from pymor_lsmm.moments.linear.responses import Response, unit_weights
from pymor_lsmm.moments.linear.unstable import UNDAMPED

BROKEN = 1e-5
"""The share of the response by which a promise must fail to count as broken, as the model is evaluated anew here."""

UNDERSTATED = 1.1
"""A true error that is this many times the peak that the fit has found takes its place."""


class Promises(NamedTuple):
    """What the request says of the model. `exact` lists points."""

    stable: bool
    exact: np.ndarray
    passive: bool
    max_gain: float


class Audit:
    """The response of `rom`, whose A is upper quasi-triangular, at frequencies of the half-plane."""

    def __init__(self, rom: LTIModel) -> None:
        self.A, self.B, self.C, D, _ = rom.to_abcde_matrices()
        self.D, self.axis = 0 if D is None else D, Axis.of(None, unit_weights, rom.sampling_time)
        poles = self.axis.half_plane(np.linalg.eigvals(self.A).astype(complex))
        self.poles = poles[poles.imag >= 0]

    def at(self, points: np.ndarray) -> np.ndarray:
        """The values at points in the model's own variable, in shape (points, outputs, inputs)."""
        shift = float(self.axis.discrete)
        with np.errstate(all='ignore'):
            return self.C @ Jets(points - shift).states(self.A - shift * np.eye(len(self.A)), self.B).mT + self.D

    def gain(self, stable: bool) -> float:
        """The largest on the axis. It is infinite if a pole lies there, as one may unless the model is `stable`."""
        if not stable and (np.abs(self.poles.real) <= UNDAMPED * np.abs(self.poles)).any():
            return np.inf
        return float(local_maxima(lambda w: np.nan_to_num(gains(self.at(self.axis.points(w))), nan=np.inf),
                                  grid_for(self.poles), 0.8)[1].max())

    def check(self, full: Response, promises: Promises, gain: float) -> None:
        """Refuse a model of this `gain` that breaks a promise."""
        broken = None
        if promises.stable and (self.poles.real >= 0).any():
            broken = 'is not stable'
        elif gain > (1 + BROKEN) * promises.max_gain:
            broken = f'has the gain {gain:.6g}, above max_gain'
        elif promises.passive and self._activity() > BROKEN * gain:
            broken = 'is not passive'
        elif (point := self._missed(full, promises.exact)) is not None:
            broken = f'does not match the point {format_point(point)} exactly'
        if broken:
            raise LSMMError(f'The model of order {len(self.A)} that was found {broken}; change the order.')

    def _activity(self) -> float:
        values = self.at(self.axis.points(grid_for(self.poles)))
        return -float(np.linalg.eigvalsh(values + values.conj().mT).min()) / 2

    def _missed(self, full: Response, points: np.ndarray) -> complex | None:
        for point in points[:, None]:
            try:
                with collected_warnings():
                    true = full.at(point) + full.D
            except LSMMError:  # It is a pole that both models have.
                continue
            nearby = self.at(self.axis.points(np.abs(self.poles[self.poles != 0]) * np.pi / 3))
            if np.abs(self.at(point) - true).max() > BROKEN * max(np.abs(true).max(), np.abs(nearby).max(initial=0)):
                return complex(point[0])
        return None

    def confirmed(self, full: Response, axis: Axis, points: np.ndarray, peak: float) -> float:
        """The `peak` of the weighted error, or a larger one that direct solves of the `full` model show at `points`."""
        for point in points[:, None]:
            try:
                with collected_warnings() as doubts:
                    true = full.at(point) + full.D
            except LSMMError:  # It is too close to a pole that is kept.
                continue
            weight, size = axis.weigh(point, true)[0], gains(true)[0]
            error = weight * gains(true - self.at(point))[0]
            if not doubts and error > UNDERSTATED * peak + 100 * SQUARED * weight * size:
                warn(f'The error at the point {format_point(point[0])} is {error:.3g}, though the fit has found at '
                     f'most {peak:.3g}, so its misfit is too low as well. The poles that are not stable could not be '
                     'parted from the others; pass a generator.')
                peak = float(error)
        return peak
