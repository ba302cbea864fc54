"""Solves the equations of many Radau steps of polynomial dynamics at once.

Stepping a small model in Python spends nearly all its time on the overhead of NumPy's calls. So Newton's method is
applied to a whole window of steps: one call evaluates the dynamics at all their nodes, one inverts all their small
matrices, and one banded solve carries the corrections from each step to the next.

Newton's method converges from the left, as no step depends on later ones. Where the dynamics are too nonlinear for the
whole window, the steps that have converged are returned.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pymor_lsmm.algebra.radau import Radau
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.simulation.inputs import PiecewisePolynomial

MAX_ITERATIONS = 14

TOLERANCE = 1e-7
"""The error that Newton's method may leave, as a share of how far each state moves."""

FRESH = 0.02
"""The Jacobians are kept while the corrections are below this share of how far each state moves."""

OVERSHOOT = 1.2
"""One iteration takes a state at most this factor beyond the wall, or beyond where it was."""

LEAST_MOTION = 1e-5
"""A state counts as moving by at least this share of the one that moves most, so that rounding errors are let be."""


class Trajectory(NamedTuple):
    """A polynomial in each step, given by its values at the nodes.

    Attributes
    ----------
    edges
        The times between which the steps lie, in shape (steps + 1,).
    start
        The state at the first of them.
    stages
        The states at the nodes, in shape (nodes, order, steps).
    """

    rule: Radau
    edges: np.ndarray
    start: np.ndarray
    stages: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def states(self) -> np.ndarray:
        """At the edges, in shape (order, steps + 1)."""
        return np.concatenate([self.start[:, None], self.stages[-1]], axis=1)

    def first(self, steps: int) -> 'Trajectory':
        return self._replace(edges=self.edges[:steps + 1], stages=self.stages[:, :, :steps])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states in shape (order, times)."""
        steps = np.searchsorted(self.edges[1:-1], times)
        fractions = (times - self.edges[steps]) / np.diff(self.edges)[steps]
        starts = self.states[:, steps]
        weights = self.rule.interpolation(fractions).T
        return starts + np.einsum('nt,nxt->xt', weights, self.stages[:, :, steps] - starts)

    def on(self, edges: np.ndarray) -> 'Trajectory':
        """The same curve, interpolated on other steps."""
        times = node_times(self.rule, edges)
        stages = self.at(times.ravel()).reshape(-1, *times.shape).swapaxes(0, 1)
        return Trajectory(self.rule, edges, self.start, stages)


def node_times(rule: Radau, edges: np.ndarray) -> np.ndarray:
    """The times of the nodes, in shape (nodes, steps)."""
    return edges[:-1] + rule.nodes[:, None] * np.diff(edges)


class Scales(NamedTuple):
    """How far each state has moved so far, as its `least` and `greatest` value, and a motion that is just `noise`."""

    least: np.ndarray
    greatest: np.ndarray
    noise: float

    def including(self, states: np.ndarray) -> 'Scales':
        """With further `states`, in shape (order, times)."""
        return self._replace(least=np.fmin(self.least, np.fmin.reduce(states, axis=1)),
                             greatest=np.fmax(self.greatest, np.fmax.reduce(states, axis=1)))

    @property
    def motions(self) -> np.ndarray:
        """The size against which an error of each state is measured, as a column."""
        spans = self.greatest - self.least
        return (spans + LEAST_MOTION * spans.max() + self.noise)[:, None]


def _combine(weights: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The combinations sum_j weights[i, j] parts[j]."""
    return (weights @ parts.reshape(len(parts), -1)).reshape(len(weights), *parts.shape[1:])


class Linearization:
    """Newton's matrix for all steps of a window, with one Jacobian for each step.

    Attributes
    ----------
    responses
        How the states at the nodes move with the state at the start of their step, in shape (nodes, order, order,
        steps). The entry of the last node is the derivative of the step.
    """

    def __init__(self, rule: Radau, lengths: np.ndarray, jacobians: np.ndarray) -> None:
        order, _, steps = jacobians.shape
        self._rule = rule
        shifted = np.eye(order) * rule.shifts[:, None, None, None] - (lengths * jacobians).transpose(2, 0, 1)
        self._inverses = np.ascontiguousarray(np.linalg.inv(shifted).transpose(0, 2, 3, 1))
        weights = rule.from_systems * (rule.to_systems @ rule.slopes.sum(axis=1))
        self.responses = np.ascontiguousarray(_combine(weights, self._inverses).real)

        # The recurrence from step to step is a lower triangular matrix, here in LAPACK's storage for bands.
        bands = np.zeros((steps, order, 2 * order))
        for column in range(order):
            bands[:-1, column, order - column:2 * order - column] = -self.responses[-1, :, column, 1:].T
        self._bands = bands.reshape(steps * order, -1).T

    def correction(self, defects: np.ndarray) -> np.ndarray:
        """Newton's change of the stages, for defects of their equations times the step lengths."""
        right_sides = _combine(self._rule.to_systems, defects)
        solutions = np.einsum('nxyk,nyk->nxk', self._inverses, right_sides)
        local = np.ascontiguousarray(_combine(self._rule.from_systems, solutions).real)
        ends = dtbtrs(self._bands, local[-1].T.reshape(-1, 1), uplo='L', diag='U')[0].reshape(-1, defects.shape[1])
        local[:, :, 1:] += np.einsum('nxyk,yk->nxk', self.responses[..., 1:], np.ascontiguousarray(ends[:-1].T))
        return local


class Solution(NamedTuple):
    """The steps that have converged, and the derivative of each by its first state, in shape (order, order, steps)."""

    trajectory: Trajectory
    derivatives: np.ndarray


def solve_window(field: PolynomialField, signal: PiecewisePolynomial, guess: Trajectory, scales: Scales) -> Solution:
    """Apply Newton's method to the steps of `guess`, none of which may cross a break of the `signal`."""
    rule = guess.rule
    nodes, order, steps = guess.stages.shape
    lengths = np.diff(guess.edges)
    inputs = signal.values(node_times(rule, guess.edges), signal.pieces_after(guess.edges[:-1])).transpose(2, 0, 1)
    middle = nodes // 2
    trajectory = guess._replace(stages=np.array(guess.stages, order='C'))
    stages = trajectory.stages

    converged = 0
    previous_size = np.inf
    linearization = None
    for _ in range(MAX_ITERATIONS):
        if linearization is None or not previous_size < FRESH:
            try:
                linearization = Linearization(rule, lengths, field.jacobians(stages[middle], inputs[:, middle]))
            except np.linalg.LinAlgError:
                return Solution(trajectory.first(0), np.empty((order, order, 0)))
        rates = field.field(stages.swapaxes(0, 1).reshape(order, -1), inputs.reshape(len(inputs), -1))
        increments = stages - trajectory.states[:, :-1]
        defects = lengths * rates.reshape(order, nodes, steps).swapaxes(0, 1) - _combine(rule.slopes, increments)
        change = linearization.correction(defects)
        _add_within_wall(field, stages, change)

        motions = scales.including(stages[-1]).motions
        sizes = (np.abs(change) / motions).max(axis=(0, 1))
        size = sizes.max()
        contraction = size / previous_size if previous_size < FRESH else np.inf
        remaining = sizes * min(3 * contraction, 1) if size < FRESH else sizes
        converged = int(np.append(remaining <= TOLERANCE, False).argmin())
        if converged == steps:
            break
        previous_size = size
    assert linearization is not None
    return Solution(trajectory.first(converged), linearization.responses[-1, :, :, :converged])


def _add_within_wall(field: PolynomialField, stages: np.ndarray, change: np.ndarray) -> None:
    """Add Newton's `change` to the `stages`, and scale back those that it carries far beyond the wall of the `field`.

    From there, Newton's method would crawl back. A state that a huge input does press that far gets there bit by bit.
    """
    bounded = stages[:, len(field.integrator_range):]
    allowed = OVERSHOOT * np.maximum(_norms(bounded), field.radius)
    stages += change
    norms = _norms(bounded)
    if (norms > allowed).any():
        bounded *= np.minimum(allowed / norms, 1)[:, None]


def _norms(stages: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum('nxk,nxk->nk', stages, stages))
