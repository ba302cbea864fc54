"""Solves xi' = phi(xi, u) for many runs at once, and differentiates the solution by the coefficients of phi.

The scheme is Radau IIA of order five, which is stable however stiff phi is. Each time step has three *stages*: the
states at its three collocation nodes, of which the last is the end of the step.

Each run is cut into *blocks* of equally many steps, so that runs of any lengths fill one array. The stages of all runs
are called `X`, and have the shape (steps, blocks, 3, order).

Newton's method works on all steps together. It solves the equations of each step locally, joins the steps of a block
by a recurrence, and joins the blocks by a sparse solve. So a run may also be periodic, and after a small change of phi
a few cheap iterations give the new solution.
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
"""The largest error that Newton's method may leave in the states, which are scaled to about unit size."""

BLOCK = 16
"""The number of time steps in a block."""

DIVERGED = 1e12
"""Newton's method gives up at a defect of this size."""

NEWTON_STEPS = 25


class Drive(NamedTuple):
    """The inputs and the time steps of all runs.

    Attributes
    ----------
    inputs
        At the collocation nodes, in shape (inputs, steps, blocks, 3).
    lengths
        Of the time steps, in shape (steps, blocks). Steps of length 0 fill up the last block of a run.
    previous
        For each block, the block at whose end it starts. The value -1 - k stands for the initial state k.
    run
        For each block, the index of the run to which it belongs.
    """

    inputs: np.ndarray
    lengths: np.ndarray
    previous: np.ndarray
    run: np.ndarray


def in_blocks(parts: Sequence[np.ndarray], steps: int = BLOCK, *, repeat: bool = False) -> np.ndarray:
    """Arrange arrays with one row for each time step of a run in shape (steps, blocks, ...).

    The last block of each run is filled up with zeros, or with `repeat` by its last row.
    """
    filled = []
    for part in parts:
        filler = part[-1:] if repeat else np.zeros_like(part[-1:])
        filled += [part, np.repeat(filler, -len(part) % steps, axis=0)]
    blocks = np.concatenate(filled).reshape(-1, steps, *parts[0].shape[1:])
    return blocks.swapaxes(0, 1).copy()


def drive_of(runs: Sequence[Run], u0: np.ndarray, units: np.ndarray, *, substeps: int = 1) -> Drive:
    """The inputs of `runs`, measured from `u0` in these `units`, with each time step cut into `substeps`.

    One step ends at each sample of a run, so its first step has length 0.
    """
    fractions = (np.arange(substeps)[:, None] + NODES).ravel() / substeps
    inputs = []
    lengths = []
    previous = []
    first_block = 0
    initial_state = 0
    for run in runs:
        steps = np.diff(run.t, prepend=run.t[0])
        node_times = run.t[:, None] - steps[:, None] * (1 - fractions)
        scaled = (run.u(node_times.ravel()).T - u0) / units
        inputs.append(scaled.reshape(-1, 3, len(u0)))
        lengths.append(np.repeat(steps / substeps, substeps))

        last_block = first_block + (len(run.t) - 1) // BLOCK
        before_first = last_block if run.periodic else -1 - initial_state
        previous.append(np.r_[before_first, first_block:last_block])
        first_block = last_block + 1
        if run.adrift:
            initial_state += 1

    block_inputs = in_blocks(inputs, BLOCK * substeps, repeat=True)
    return Drive(inputs=np.moveaxis(block_inputs, -1, 0).copy(),
                 lengths=in_blocks(lengths, BLOCK * substeps),
                 previous=np.concatenate(previous),
                 run=np.repeat(np.arange(len(runs)), [len(blocks) for blocks in previous]))


class Field(NamedTuple):
    """The vector field phi(xi, u) = `coefficients` @ `monomials`(xi, u), and the initial state xi(0) = `start`.

    If runs have initial states of their own, `start` holds them all, end to end.
    """

    monomials: Monomials
    coefficients: np.ndarray
    start: np.ndarray

    @classmethod
    def of_linear(cls, monomials: Monomials, F: np.ndarray, G: np.ndarray, start: np.ndarray, *, integrators: int = 0,
                  ) -> 'Field':
        """The field F xi + G u in terms of the linear `monomials`, as a first guess for a fit.

        A state that no input drives would never move, and could not be fitted. So it is given an input, unless it is
        one of the leading `integrators`.
        """
        is_idle = ~G.any(axis=1) & (np.arange(len(F)) >= integrators)
        G = np.where(is_idle[:, None], np.abs(G).max() or 1, G)
        return cls(monomials, np.hstack([F, G]) @ monomials.exponents.T, start)

    @property
    def order(self) -> int:
        return len(self.coefficients)

    @property
    def degree(self) -> int:
        return int(self.monomials.degrees.max())

    @property
    def linear(self) -> np.ndarray:
        """The Jacobian [F, G] at the origin, by xi and by u."""
        origin = np.zeros(self.monomials.exponents.shape[1])
        return self.monomials.jacobians(self.coefficients, origin, len(origin))

    @property
    def F(self) -> np.ndarray:
        """The Jacobian at the origin, by xi."""
        return self.linear[:, :self.order]

    @property
    def reversed_starts(self) -> np.ndarray:
        """The initial states as rows, in reverse order, so that the index -1 - k of `Drive.previous` picks state k."""
        return self.start.reshape(-1, self.order)[::-1]


def variables(inputs: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Stack the states `X`, in shape (..., order), and the `inputs`, in shape (inputs, ...), as (variables, ...)."""
    return np.concatenate([np.moveaxis(X, -1, 0), inputs])


def _defects(field: Field, inputs: np.ndarray, lengths: np.ndarray, starts: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The residuals of the stage equations X = start + length BUTCHER phi(X, u), in the shape of `X`."""
    values = field.monomials(variables(inputs, X))
    rates = (values.reshape(len(values), -1).T @ field.coefficients.T).reshape(X.shape)
    return starts[..., None, :] - X + BUTCHER @ rates * lengths[..., None, None]


def _inverses(field: Field, inputs: np.ndarray, lengths: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The inverse of the Newton matrix of each step, in shape (..., 3 order, 3 order)."""
    size = 3 * field.order
    jacobians = field.monomials.jacobians(field.coefficients, variables(inputs, X), field.order)
    scaled = (jacobians * lengths[..., None, None, None]).swapaxes(-2, -3)  # Axes: row, stage, column.
    blocks = -BUTCHER[:, None, :, None] * scaled[..., None, :, :, :]
    return np.linalg.inv(blocks.reshape(*lengths.shape, size, size) + np.eye(size))


def _step_starts(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """The state at which each step begins, in shape (steps, blocks, order)."""
    block_ends = X[-1, :, 2]
    block_starts = np.vstack([block_ends, field.reversed_starts])[drive.previous]
    return np.concatenate([block_starts[None], X[:-1, :, 2]])


class Linearization:
    """The factored Newton matrix of all time steps together, at the stages `X`.

    Attributes
    ----------
    inverses
        Of the Newton matrix of each step, in shape (steps, blocks, 3 order, 3 order).
    stage_slopes
        The derivatives of the stages of each step by the state at its start, in shape (steps, blocks, 3 order, order).
    flows
        The same for the end of each step, in shape (steps, blocks, order, order).
    transfers
        The derivatives of the state after k steps by that at the start of its block, for k from 0 to `steps`.
    """

    def __init__(self, field: Field, drive: Drive, X: np.ndarray) -> None:
        steps, blocks, _, order = X.shape
        self.drive = drive
        self.inverses = _inverses(field, drive.inputs, drive.lengths, X)
        self.stage_slopes = self.inverses @ np.tile(np.eye(order), (3, 1))
        self.flows = np.ascontiguousarray(self.stage_slopes[:, :, -order:])
        self.transfers = np.tile(np.eye(order), (steps + 1, blocks, 1, 1))
        for k, flow in enumerate(self.flows):
            self.transfers[k + 1] = flow @ self.transfers[k]

        # The start of a block depends on the start of the previous one, through the transfer matrix of that.
        has_previous = drive.previous >= 0
        previous = drive.previous[has_previous]
        row_pointers = np.r_[0, np.cumsum(has_previous)]
        size = blocks * order
        links = sps.bsr_array((self.transfers[-1, previous], previous, row_pointers), shape=(size, size))
        try:
            self._factor = splu(sps.csc_array(sps.eye_array(size) - links), permc_spec='NATURAL', diag_pivot_thresh=0)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error

    def _block_starts(self, own_ends: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """The changes of the states at the starts of all blocks.

        `own_ends` are the changes that each block makes at its end if its start stays fixed, and `initial` those of
        the initial states. All have the shape (blocks or initial states, order, columns).
        """
        inherited = np.concatenate([own_ends, initial[::-1]])[self.drive.previous]
        return self._factor.solve(inherited.reshape(-1, own_ends.shape[-1])).reshape(own_ends.shape)

    def correction(self, defects: np.ndarray) -> np.ndarray:
        """Newton's change of the stages for these `defects` of the stage equations."""
        steps, blocks, _, order = defects.shape
        local = self.inverses @ defects.reshape(steps, blocks, -1, 1)
        within_block = np.zeros((steps + 1, blocks, order, 1))
        for k in range(steps):
            within_block[k + 1] = self.flows[k] @ within_block[k] + local[k, :, -order:]
        block_starts = self._block_starts(within_block[-1], initial=within_block[0])
        step_starts = within_block[:-1] + self.transfers[:-1] @ block_starts
        return (local + self.stage_slopes @ step_starts).reshape(defects.shape)

    def sensitivities(self, values: np.ndarray, C: np.ndarray) -> np.ndarray:
        """The derivatives of C xi at the end of each step, by the coefficients of phi and by the initial states.

        Parameters
        ----------
        values
            The monomials at the stages, in shape (monomials, steps, blocks, 3).
        C
            In shape (steps, blocks, outputs, order).

        Returns
        -------
        jacobian
            In shape (blocks, steps, outputs, unknowns). The unknowns are the coefficients row by row, and then the
            initial states.
        """
        steps, blocks, outputs, order = C.shape
        coefficient_count = order * len(values)
        initial_count = order * max(-self.drive.previous.min(), 1)

        # `gains` say how a change of phi at each stage of a step moves the end of that step.
        last_rows = self.inverses[:, :, -order:].reshape(steps, blocks, order, 3, order).swapaxes(3, 4)
        gains = (last_rows.reshape(-1, 3) @ BUTCHER).reshape(steps, blocks, order, -1)
        gains = gains * self.drive.lengths[..., None, None]

        # Going backwards through a block, `adjoint` says how the state after a step moves all later outputs of the
        # block, and in its last rows the end of the block.
        adjoint = np.zeros((blocks, steps * outputs + order, order))
        adjoint[:, -order:] = np.eye(order)
        effects = []
        for k in reversed(range(steps)):
            adjoint[:, k * outputs:(k + 1) * outputs] = C[k]
            effects.append((adjoint @ gains[k]).reshape(blocks, -1, 3))
            adjoint = adjoint @ self.flows[k]
        stage_values = values.transpose(2, 1, 3, 0).reshape(blocks, 3 * steps, -1)
        local = (np.concatenate(effects[::-1], axis=2) @ stage_values).reshape(blocks, -1, coefficient_count)

        unknowns = coefficient_count + initial_count
        own_ends = np.pad(local[:, -order:], ((0, 0), (0, 0), (0, initial_count)))
        initial = np.eye(initial_count, unknowns, coefficient_count).reshape(-1, order, unknowns)
        jacobian = adjoint[:, :-order] @ self._block_starts(own_ends, initial)
        jacobian[:, :, :coefficient_count] += local[:, :-order]
        return jacobian.reshape(blocks, steps, outputs, -1)


def hidden_growth(field: Field, inputs: np.ndarray, lengths: np.ndarray, X: np.ndarray) -> np.ndarray:
    """For each block, the logarithm of the factor by which the differential equation grows faster than the scheme.

    Radau's method damps every mode that is fast compared with its steps, even a growing one. So it can glide along an
    unstable solution, from which the true model would break away.
    """
    jacobians = field.monomials.jacobians(field.coefficients, variables(inputs[..., 2], X[:, :, 2]), field.order)
    z = np.linalg.eigvals(jacobians) * lengths[..., None]
    scheme_growth = np.log(np.abs(amplification(z)).clip(min=1))
    return (z.real - scheme_growth).max(axis=-1).clip(min=0).sum(axis=0)


def follows(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """For each run, whether the stages `X` follow the differential equation: the scheme hides no growth beyond e."""
    return np.bincount(drive.run, hidden_growth(field, drive.inputs, drive.lengths, X)) <= 1


def newton(field: Field, drive: Drive, X: np.ndarray, tolerance: float, linearization: Linearization | None = None,
           ) -> np.ndarray | None:
    """Solve for the stages of all runs from the guess `X`. Return `None` if Newton's method fails.

    A `linearization` is kept as long as each change is at most half the one before, and is renewed at most twice.
    """
    previous_size = np.inf
    renewals = 0
    for _ in range(NEWTON_STEPS):
        defects = _defects(field, drive.inputs, drive.lengths, _step_starts(field, drive, X), X)
        if not np.abs(defects).max() < DIVERGED:
            return None
        if linearization is None:
            try:
                linearization = Linearization(field, drive, X)
            except np.linalg.LinAlgError:
                return None
            renewals += 1
        change = linearization.correction(defects)
        X = X + change

        size = np.abs(change).max()
        contraction = min(size / previous_size * 3, 1) if previous_size < np.inf else 1
        if size * contraction <= tolerance:
            return X
        if size > 0.5 * previous_size:
            if renewals >= 2:
                return None
            linearization = None
        previous_size = size
    return None


def _one_step(field: Field, inputs: np.ndarray, lengths: np.ndarray, starts: np.ndarray, tolerance: float,
              ) -> np.ndarray | None:
    """The stages of one time step from each row of `starts`, in shape (rows, 3, order); `None` if one fails."""
    stages = np.repeat(starts[:, None], 3, axis=1)
    inverses = None
    previous_size = np.inf
    for _ in range(NEWTON_STEPS):
        defects = _defects(field, inputs, lengths, starts, stages)
        if not np.abs(defects).max() < DIVERGED:
            return None
        if inverses is None:
            try:
                inverses = _inverses(field, inputs, lengths, stages)
            except np.linalg.LinAlgError:
                return None
        change = (inverses @ defects.reshape(len(lengths), -1, 1)).reshape(defects.shape)
        stages = stages + change
        size = np.abs(change).max()
        if size <= tolerance:
            return stages
        if size > 0.3 * previous_size:
            inverses = None
        previous_size = size
    return None


def march(field: Field, inputs: np.ndarray, lengths: np.ndarray, starts: np.ndarray, tolerance: float,
          ) -> np.ndarray | None:
    """The stages of blocks that begin at the rows of `starts`, one step after another; `None` if a step fails."""
    X = np.empty((*lengths.shape, 3, field.order))
    for k in range(len(lengths)):
        stages = _one_step(field, inputs[:, k], lengths[k], starts, tolerance)
        if stages is None:
            return None
        X[k] = stages
        starts = stages[:, 2]
    return X


def solve(field: Field, drive: Drive, tolerance: float = SPLIT) -> np.ndarray | None:
    """Solve for the stages without a guess, by marching through all runs side by side. `None` if that fails.

    Periodic runs are marched through once from the initial state, and then closed by Newton's method.
    """
    X = np.empty((*drive.lengths.shape, 3, field.order))
    blocks = np.flatnonzero(np.diff(drive.run, prepend=-1))  # The first block of each run.
    any_periodic = (drive.previous[blocks] >= 0).any()
    starts = field.reversed_starts[drive.previous[blocks].clip(max=-1)]
    run_of_next_block = np.append(drive.run[1:], -1)
    while len(blocks):
        stages = march(field, drive.inputs[:, :, blocks], drive.lengths[:, blocks], starts, tolerance)
        if stages is None:
            return None
        X[:, blocks] = stages
        continues = run_of_next_block[blocks] == drive.run[blocks]
        blocks = blocks[continues] + 1
        starts = stages[-1, continues, 2]
    return newton(field, drive, X, tolerance) if any_periodic else X


def halved(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """The stages `X`, interpolated to time steps of half the length."""
    steps, blocks, _, order = X.shape
    starts = _step_starts(field, drive, X)[:, :, None]
    fractions = (np.arange(2)[:, None] + NODES).ravel() / 2
    fine = starts + interpolation(fractions) @ (X - starts)
    return fine.reshape(steps, blocks, 2, 3, order).swapaxes(1, 2).reshape(2 * steps, blocks, 3, order)
