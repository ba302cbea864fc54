"""The runs of a full model, scaled and weighted for the fit."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.polynomial.collocation import drive_of, in_blocks
from pymor_lsmm.nonlinear.polynomial.descent import Target
from pymor_lsmm.nonlinear.polynomial.forms import Form
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps
from pymor_lsmm.nonlinear.polynomial.scores import FLOOR, output_sizes
from pymor_lsmm.process import cached_property

OVERDRIVEN_WEIGHT = 0.003
"""The weight of a run beyond the declared amplitude. It is in the fit only to keep the model tame there."""

OVERSHOOT = 1.1
"""The jumps that a model must survive span this multiple of the range of the inputs."""

OVERDRIVEN_OVERSHOOT = 1.5
"""The same if there are overdriven runs."""

MAX_SNAPSHOTS = 6000


class Snapshots(NamedTuple):
    """Samples of the runs, one to a column.

    Attributes
    ----------
    X
        The full states.
    Z
        The coordinates of the integrators, once these have been split off. `X` is then measured from the equilibrium
        and lacks their part, and `y` lacks its best linear fit by `Z`.
    U, y
        The scaled inputs and outputs.
    weights
        The weight of each sample in the fit.
    """

    X: np.ndarray
    Z: np.ndarray
    U: np.ndarray
    y: np.ndarray
    weights: np.ndarray


class TrainingData:
    """The `runs` of one model, measured from the input `u0` and the output `y0` at which it rests.

    Inputs and outputs are scaled to their own sizes, so their units do not matter. Each run counts equally, by its
    relative error. So does each sample within a run, except that one which follows the previous sample by less than
    the usual `step` counts in proportion to its time. The last inputs may be constant `parameters`. The scales are
    those of `scaled_like` if that is given, so that a model can be carried over from there.

    Attributes
    ----------
    units, sizes
        The peak of each input, and the typical size of each output.
    drive, y, weights, in_range, jumps
        As in :class:`~pymor_lsmm.nonlinear.polynomial.descent.Target`.
    """

    def __init__(self, runs: Sequence[Run], u0: np.ndarray, y0: np.ndarray, step: float, parameters: int = 0, *,
                 scaled_like: 'TrainingData | None' = None) -> None:
        self.runs = runs
        self.u0 = u0
        self.y0 = y0
        self.in_range = np.array([not run.overdriven for run in runs])
        runs_in_range = [run for run in runs if not run.overdriven]

        if scaled_like is None:
            peaks = np.max([np.abs(run.u(run.t).T - u0).max(axis=0) for run in runs_in_range], axis=0)
            self.units = np.where(peaks > 0, peaks, 1)
            self.sizes = output_sizes([self._motion(run) for run in runs_in_range])
        else:
            self.units = scaled_like.units
            self.sizes = scaled_like.sizes
        self.drive = drive_of(runs, u0, self.units)
        self.y = in_blocks([(run.y.T - y0) / self.sizes for run in runs])
        self.weights = in_blocks([self._sample_weights(run, step, len(runs_in_range)) for run in runs])
        self.jumps = Jumps(step, OVERSHOOT if self.in_range.all() else OVERDRIVEN_OVERSHOOT, parameters)

    def extended(self, runs: Sequence[Run]) -> 'TrainingData':
        """These data with further `runs`, in the same scales."""
        return TrainingData([*self.runs, *runs], self.u0, self.y0, self.jumps.length, self.jumps.parameters,
                            scaled_like=self)

    def weights_of(self, chosen: np.ndarray) -> np.ndarray:
        """The weights for the runs that the mask `chosen` picks. They give the r.m.s. error over these runs alone."""
        share = np.count_nonzero(chosen & self.in_range) / np.count_nonzero(self.in_range)
        return np.where(chosen[self.drive.run], self.weights / np.sqrt(share), 0)

    def _motion(self, run: Run) -> np.ndarray:
        """The output of `run`, measured from its value at rest."""
        rest = self.y0 if run.rest is None else run.rest
        return run.y - rest[:, None]

    def _sample_weights(self, run: Run, step: float, run_count: int) -> np.ndarray:
        """Weights under which the norm of all errors is the r.m.s. value of the relative errors of the runs."""
        shares = np.diff(run.t, prepend=run.t[0] - step / 2).clip(max=step)
        shares /= shares.sum()
        mean_squares = ((self._motion(run).T / self.sizes) ** 2).mean(axis=1)
        size = max(np.sqrt(shares @ mean_squares), FLOOR)
        weights = np.sqrt(shares / (len(self.y0) * run_count)) / size
        return weights * OVERDRIVEN_WEIGHT if run.overdriven else weights

    @cached_property
    def _is_snapshot(self) -> list[np.ndarray]:
        """For each run, which of its samples serve as snapshots: at most `MAX_SNAPSHOTS` of those with a state."""
        masks = []
        for run in self.runs:
            mask = np.zeros(len(run.t), dtype=bool)
            if run.states is not None and not run.overdriven:
                mask[::run.stride] = True
            masks.append(mask)
        thinning = ceil(sum(mask.sum() for mask in masks) / MAX_SNAPSHOTS)
        return [mask & (np.cumsum(mask) % thinning == 0) for mask in masks]

    def at_snapshots(self, values: np.ndarray) -> np.ndarray:
        """Pick `values` in shape (steps, blocks, ...) at the times of the snapshots, with one snapshot to a column."""
        return values.swapaxes(0, 1)[in_blocks(self._is_snapshot).T].T

    @cached_property
    def snapshots(self) -> Snapshots:
        """The snapshots of the runs within range, with no integrators split off."""
        X = np.hstack([run.states[:, np.flatnonzero(mask) // run.stride]
                       for run, mask in zip(self.runs, self._is_snapshot, strict=True) if run.states is not None])
        inputs_at_step_ends = np.moveaxis(self.drive.inputs[..., 2], 0, -1)
        return Snapshots(X, Z=X[:0], U=self.at_snapshots(inputs_at_step_ends), y=self.at_snapshots(self.y),
                         weights=self.at_snapshots(self.weights))

    def target(self, form: Form, degree: int, decay: float, regularization: float) -> Target:
        """The least squares problem for a model of this `form` with an output of this `degree`."""
        return Target(self.drive, self.y, self.weights, self.in_range, form, form.outputs(degree), self.jumps, decay,
                      regularization)
