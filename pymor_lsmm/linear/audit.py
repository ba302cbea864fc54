"""Measures a linear reduced model against the full response, and holds it against its request.

It takes the pyMOR model that is about to be returned, and nothing of the splits and transformations that led to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.peaks import Grid, Sweep, gains, grid_for, local_maxima
from pymor_lsmm.algebra.rounding import RANK, SQUARED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point, warn
from pymor_lsmm.linear.response.axis import Axis
from pymor_lsmm.linear.response.responses import Response, unit_weights
from pymor_lsmm.linear.response.splitting import UNDAMPED

BROKEN = 1e-5
"""The share of the response by which a promise must fail to count as broken, as the model is evaluated anew here."""

UNDERSTATED = 1.1
"""An error that is this many times the expected one gets a warning."""

ROUNDED = 1e-3
"""The largest relative error of a solve that comes without a warning of its own."""


class Promises(NamedTuple):
    """What the request says of the model. `exact` lists points."""

    stable: bool = False
    exact: np.ndarray = np.zeros(0)
    passive: bool = False
    max_gain: float = np.inf


class Table(NamedTuple):
    """The Taylor coefficients of the full response, the norm of an error in them, and that of the zero model.

    In discrete time, the points of `jets` are values of z - 1.
    """

    jets: Jets
    values: np.ndarray
    norm: Callable[[np.ndarray], float]
    size: float


class Reference(NamedTuple):
    """The full response at the `fitted` points, at others that were `held` out, on a `sweep`, and at infinity."""

    fitted: Table
    held: Table | None
    sweep: Sweep
    at_infinity: np.ndarray | None = None


def _triangular(rom: LTIModel | SecondOrderModel, mu: Mu | None) -> tuple[np.ndarray, ...]:
    """(A, B, C, D) with an upper quasi-triangular A, which is A - I in discrete time."""
    A, B, C, D, E = (rom.to_lti() if isinstance(rom, SecondOrderModel) else rom).to_abcde_matrices('dense', mu=mu)
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    A, below = A - (rom.sampling_time > 0) * np.eye(len(A)), A.diagonal(-1) != 0
    if np.tril(A, -2).any() or (below[1:] & below[:-1]).any():
        A, scale = balance(A)
        A, Z = spla.schur(A)
        B, C = Z.T @ (B / scale[:, None]), C * scale @ Z
    return A, B, C, np.zeros((len(C), B.shape[1])) if D is None else D


class Audit:
    """The response of `rom` at the parameter `mu`. Frequencies are those of the half-plane."""

    def __init__(self, rom: LTIModel | SecondOrderModel, mu: Mu | None = None) -> None:
        self.A, self.B, self.C, self.D = _triangular(rom, mu)
        self.order, self.axis = rom.order, Axis.of(None, unit_weights, rom.sampling_time)
        poles = np.linalg.eigvals(self.A).astype(complex)
        poles = self.axis.half_plane(poles + self.axis.discrete)
        self.poles = poles[poles.imag >= 0]

    def _taylor(self, jets: Jets) -> np.ndarray:
        with np.errstate(all='ignore'):
            return self.C @ jets.states(self.A, self.B).mT + self.D * jets.one[:, None, None]

    def at(self, points: np.ndarray) -> np.ndarray:
        """The values at points in the model's own variable, in shape (points, outputs, inputs)."""
        return self._taylor(Jets(points - self.axis.discrete))

    def misfit(self, table: Table) -> float:
        """The error on `table`, relative to the zero model's."""
        return table.norm(self._taylor(table.jets) - table.values) / table.size

    def _errors(self, grid: Grid) -> np.ndarray:
        """Near a pole that both models have, the rounding error of their values does not count."""
        with np.errstate(all='ignore'):
            values = self._taylor(Jets(grid.sites / (1 - self.axis.discrete * grid.sites / 2)))
            errors = np.where(np.isfinite(values).all(axis=(1, 2)), gains(values - grid.values), np.inf)
            resolved = errors > RANK * np.abs(grid.values).sum(axis=(1, 2))
            return np.where(resolved, grid.weights * errors, 0)

    def peak_error(self, reference: Reference) -> float:
        """The largest weighted spectral norm of the error."""
        far = 0 if reference.at_infinity is None else np.linalg.norm(self.D - reference.at_infinity, 2)
        return max(reference.sweep.bound(self._errors, self.poles), float(far))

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
            raise LSMMError(f'The model of order {self.order} that was found {broken}; change the order.')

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

    def _rounding(self, full: Response, point: np.ndarray, true: np.ndarray) -> float:
        """How much of the error at `point` is the rounding of the solve that gave `true`, as near a free body's pole.

        Rounding of the relative size e comes out anew if the point moves by a few e. A true error does not.
        """
        error = true - self.at(point)
        if not gains(error)[0] < ROUNDED * gains(true)[0]:
            return 0
        with collected_warnings():
            beside = point * (1 + gains(error) / gains(true) * [3, 7])
            return float(gains(full.at(beside) + full.D - self.at(beside) - error).max())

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
            allowed = UNDERSTATED * peak + 100 * SQUARED * weight * size
            if not doubts and error > allowed and error > allowed + 2 * weight * self._rounding(full, point, true):
                warn(f'The error at the point {format_point(point[0])} is {error:.3g}, though the sweep shows at '
                     f'most {peak:.3g}, so the misfit is too low as well. The poles that are not stable could not be '
                     'parted from the others; pass a generator.')
                peak = float(error)
        return peak
