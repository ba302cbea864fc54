"""Solves xi' = phi(xi, u) for many runs at once, and differentiates the solution by the coefficients of phi.

The scheme is Radau IIA of order five, which is stable however stiff phi is. Each run is cut into blocks of equally many
steps, so that runs of any lengths fill one array. Newton's method works on all steps together: each step's equations
are solved locally, a recurrence joins the steps of a block, and a sparse solve joins the blocks. So a run may also be
periodic, and a slightly changed phi needs only a few cheap iterations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.radau import BUTCHER, NODES, amplification, interpolation
from pymor_lsmm.algebra.rounding import SPLIT
from pymor_lsmm.models.records import Run

STAGE_TOLERANCE = 1e-4
"""The most that Newton's method leaves of the error in the states, which have about unit size."""

BLOCK = 16
"""The steps in a block."""

DIVERGED = 1e12
"""A defect of this size ends Newton's method, as the states have sizes near 1."""


class Drive(NamedTuple):
    """The inputs at the nodes, in shape (inputs, steps, blocks, 3), and the step lengths in shape (steps, blocks).

    Attributes
    ----------
    previous
        The block at whose end each one starts; -1 - k for the initial state k.
    run
        The run to which each block belongs.
    """

    inputs: np.ndarray
    lengths: np.ndarray
    previous: np.ndarray
    run: np.ndarray


def in_blocks(parts: Sequence[np.ndarray], steps: int = BLOCK, *, repeat: bool = False) -> np.ndarray:
    """Arrays with one row for each step of a run, in shape (steps, blocks, ...). Zeros fill up the last blocks.

    With `repeat`, the last row does.
    """
    filled = [np.concatenate([part, np.repeat(part[-1:] * repeat, -len(part) % steps, axis=0)]) for part in parts]
    return np.concatenate(filled).reshape(-1, steps, *parts[0].shape[1:]).swapaxes(0, 1).copy()


def drive_of(runs: Sequence[Run], rest: np.ndarray, units: np.ndarray, parts: int = 1) -> Drive:
    """The inputs of `runs`, measured from `rest` in these `units`, with each step cut into `parts`.

    A step ends at each sample, so the first has no length.
    """
    inputs, lengths, previous, first, adrift = [], [], [], 0, 0
    for run in runs:
        fractions = (np.arange(parts)[:, None] + NODES).ravel() / parts
        steps = np.diff(run.t, prepend=run.t[0])
        times = run.t[:, None] - steps[:, None] * (1 - fractions)
        inputs.append(((run.u(times.ravel()).T - rest) / units).reshape(-1, 3, len(rest)))
        lengths.append(np.repeat(steps / parts, parts))
        last = first + (len(run.t) - 1) // BLOCK
        previous.append(np.r_[last if run.periodic else -1 - adrift, first:last])
        first, adrift = last + 1, adrift + run.adrift
    return Drive(np.moveaxis(in_blocks(inputs, BLOCK * parts, repeat=True), -1, 0).copy(),
                 in_blocks(lengths, BLOCK * parts), np.concatenate(previous),
                 np.repeat(np.arange(len(runs)), [len(part) for part in previous]))


class Field(NamedTuple):
    """phi = coefficients @ monomials(xi, u), and the state xi(0) = `start`, or several of them end to end."""

    monomials: Monomials
    coefficients: np.ndarray
    start: np.ndarray

    @classmethod
    def of_linear(cls, monomials: Monomials, F: np.ndarray, G: np.ndarray, start: np.ndarray, integrators: int = 0,
                  ) -> 'Field':
        """F xi + G u as a start. States after the `integrators` that no input drives get one, so that they move."""
        idle = ~G.any(axis=1) & (np.arange(len(F)) >= integrators)
        G = np.where(idle[:, None], np.abs(G).max() or 1, G)
        return cls(monomials, np.hstack([F, G]) @ monomials.exponents.T, start)

    @property
    def linear(self) -> np.ndarray:
        """The Jacobian [F, G] at the origin, by xi and by u."""
        origin = np.zeros(self.monomials.exponents.shape[1])
        return self.monomials.jacobians(self.coefficients, origin, len(origin))

    @property
    def starts(self) -> np.ndarray:
        """The initial states as rows, reversed so that the index -1 - k of `Drive.previous` picks state k."""
        return self.start.reshape(-1, len(self.coefficients))[::-1]

    @property
    def F(self) -> np.ndarray:
        return self.linear[:, :len(self.coefficients)]


def variables(inputs: np.ndarray, X: np.ndarray) -> np.ndarray:
    """(xi, u) at the stages `X`, with the variables on the first axis."""
    return np.concatenate([np.moveaxis(X, -1, 0), inputs])


def _defects(field: Field, inputs: np.ndarray, lengths: np.ndarray, starts: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Of the stage equations, for steps that begin at `starts`."""
    values = field.monomials(variables(inputs, X))
    rates = (values.reshape(len(values), -1).T @ field.coefficients.T).reshape(X.shape)
    return starts[..., None, :] - X + BUTCHER @ rates * lengths[..., None, None]


def _inverses(field: Field, inputs: np.ndarray, lengths: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Of each step's Newton matrix."""
    size = 3 * X.shape[-1]
    J = field.monomials.jacobians(field.coefficients, variables(inputs, X), X.shape[-1])
    blocks = -BUTCHER[:, None, :, None] * (J * lengths[..., None, None, None]).swapaxes(-2, -3)[..., None, :, :, :]
    return np.linalg.inv(blocks.reshape(*lengths.shape, size, size) + np.eye(size))


def _starts(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """The state at which each step begins."""
    return np.concatenate([np.vstack([X[-1, :, 2], field.starts])[None, drive.previous], X[:-1, :, 2]])


class Linearization:
    """The factored Newton matrix of all steps at the stages `X`, which have the shape (steps, blocks, 3, order)."""

    def __init__(self, field: Field, drive: Drive, X: np.ndarray) -> None:
        self.drive, (steps, blocks, _, order) = drive, X.shape
        self.inverse = _inverses(field, drive.inputs, drive.lengths, X)
        self.spread = self.inverse @ np.tile(np.eye(order), (3, 1))
        self.flows = np.ascontiguousarray(self.spread[:, :, -order:])
        self.transfers = np.tile(np.eye(order), (steps + 1, blocks, 1, 1))
        for k, flow in enumerate(self.flows):
            self.transfers[k + 1] = flow @ self.transfers[k]
        linked = drive.previous >= 0
        links = sps.bsr_array((self.transfers[-1, drive.previous[linked]], drive.previous[linked],
                               np.r_[0, np.cumsum(linked)]), shape=(blocks * order,) * 2)
        try:
            self._solve = splu(sps.csc_array(sps.eye_array(blocks * order) - links), permc_spec='NATURAL',
                               diag_pivot_thresh=0).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error

    def _joined(self, ends: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The changes at the starts of the blocks, from those that each makes at its own end, and the `first`."""
        inherited = np.concatenate([ends, first[::-1]])[self.drive.previous]
        return self._solve(inherited.reshape(-1, ends.shape[-1])).reshape(ends.shape)

    def correct(self, defects: np.ndarray) -> np.ndarray:
        """Newton's step for these defects of the stage equations."""
        steps, blocks, _, order = defects.shape
        local = self.inverse @ defects.reshape(steps, blocks, -1, 1)
        starts = np.zeros((steps + 1, blocks, order, 1))
        for k in range(steps):
            starts[k + 1] = self.flows[k] @ starts[k] + local[k, :, -order:]
        starts = starts[:-1] + self.transfers[:-1] @ self._joined(starts[-1], starts[0])
        return (local + self.spread @ starts).reshape(defects.shape)

    def sensitivities(self, values: np.ndarray, C: np.ndarray) -> np.ndarray:
        """C d xi at the end of each step, by the coefficients row after row and then by xi(0).

        `values` are the monomials at the stages, and `C` has the shape (steps, blocks, outputs, order). The result has
        the shape (blocks, steps, outputs, order * (monomials + initial states)).
        """
        (steps, blocks, outputs, order), count = C.shape, C.shape[-1] * len(values)
        last = self.inverse[:, :, -order:].reshape(steps, blocks, order, 3, order).swapaxes(3, 4)
        gains = (last.reshape(-1, 3) @ BUTCHER).reshape(steps, blocks, order, -1) * self.drive.lengths[..., None, None]
        # Going back through a block, `rows` say how the state after a step moves the later outputs and the block's end.
        rows, effects = np.zeros((blocks, steps * outputs + order, order)), []
        rows[:, -order:] = np.eye(order)
        for k in reversed(range(steps)):
            rows[:, k * outputs:(k + 1) * outputs] = C[k]
            effects.append((rows @ gains[k]).reshape(blocks, -1, 3))
            rows = rows @ self.flows[k]
        local = (np.concatenate(effects[::-1], axis=2)
                 @ values.transpose(2, 1, 3, 0).reshape(blocks, 3 * steps, -1)).reshape(blocks, -1, count)
        initial = order * max(-self.drive.previous.min(), 1)
        first = np.eye(initial, count + initial, count).reshape(-1, order, count + initial)
        result = rows[:, :-order] @ self._joined(np.pad(local[:, -order:], ((0, 0), (0, 0), (0, initial))), first)
        result[:, :, :count] += local[:, :-order]
        return result.reshape(blocks, steps, outputs, -1)


def hidden_growth(field: Field, inputs: np.ndarray, lengths: np.ndarray, X: np.ndarray) -> np.ndarray:
    """For each block, the logarithm of the factor by which the differential equation outgrows the scheme.

    Radau's method damps every mode that is fast against its steps, even one that grows. It then glides along a solution
    from which the model breaks away.
    """
    J = field.monomials.jacobians(field.coefficients, variables(inputs[..., 2], X[:, :, 2]), X.shape[-1])
    z = np.linalg.eigvals(J) * lengths[..., None]
    return (z.real - np.log(np.abs(amplification(z)).clip(1))).max(axis=-1).clip(0).sum(axis=0)


def follows(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """For each run, whether the stages `X` are what the differential equation itself does, up to a factor e."""
    return np.bincount(drive.run, hidden_growth(field, drive.inputs, drive.lengths, X)) <= 1


def newton(field: Field, drive: Drive, X: np.ndarray, tolerance: float, linearization: Linearization | None = None,
           ) -> np.ndarray | None:
    """The stages from the guess `X`, or `None`. A `linearization` is kept while it does well."""
    previous, renewals = np.inf, 0
    for _ in range(25):
        defects = _defects(field, drive.inputs, drive.lengths, _starts(field, drive, X), X)
        if not np.abs(defects).max() < DIVERGED:
            return None
        if linearization is None:
            try:
                linearization, renewals = Linearization(field, drive, X), renewals + 1
            except np.linalg.LinAlgError:
                return None
        change = linearization.correct(defects)
        X, size = X + change, np.abs(change).max()
        if size * min(size / previous * 3 if previous < np.inf else 1, 1) <= tolerance:
            return X
        if size > 0.5 * previous:
            if renewals >= 2:
                return None
            linearization = None
        previous = size
    return None


def march(field: Field, inputs: np.ndarray, lengths: np.ndarray, state: np.ndarray, tolerance: float,
          ) -> np.ndarray | None:
    """The stages of blocks that start at the rows of `state`, one step after another; `None` if a step fails."""
    X = np.empty((*lengths.shape, 3, state.shape[-1]))
    for k, (u, h) in enumerate(zip(inputs.swapaxes(0, 1), lengths, strict=True)):
        X[k], inverse, previous = state[:, None], None, np.inf
        for _ in range(25):
            defects = _defects(field, u, h, state, X[k])
            if not np.abs(defects).max() < DIVERGED:
                return None
            try:
                inverse = _inverses(field, u, h, X[k]) if inverse is None else inverse
            except np.linalg.LinAlgError:
                return None
            change = (inverse @ defects.reshape(len(h), -1, 1)).reshape(defects.shape)
            X[k], size = X[k] + change, np.abs(change).max()
            if size <= tolerance:
                break
            inverse, previous = None if size > 0.3 * previous else inverse, size
        else:
            return None
        state = X[k, :, 2]
    return X


def solve(field: Field, drive: Drive, tolerance: float = SPLIT) -> np.ndarray | None:
    """The stages without a guess: block after block from the start, and then around again for the periodic runs."""
    X = np.empty((*drive.lengths.shape, 3, len(field.coefficients)))
    blocks = np.flatnonzero(np.diff(drive.run, prepend=-1))
    periodic, state = (drive.previous[blocks] >= 0).any(), field.starts[drive.previous[blocks].clip(max=-1)]
    while len(blocks):
        stages = march(field, drive.inputs[:, :, blocks], drive.lengths[:, blocks], state, tolerance)
        if stages is None:
            return None
        X[:, blocks], going = stages, np.append(drive.run, -1)[blocks + 1] == drive.run[blocks]
        blocks, state = blocks[going] + 1, stages[-1, going, 2]
    return newton(field, drive, X, tolerance) if periodic else X


def halved(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """The stages `X`, interpolated to steps of half the length."""
    starts = _starts(field, drive, X)[:, :, None]
    fine = starts + interpolation((np.arange(2)[:, None] + NODES).ravel() / 2) @ (X - starts)
    return fine.reshape(*X.shape[:2], 2, *X.shape[2:]).swapaxes(1, 2).reshape(-1, *X.shape[1:])
