"""Solves xi' = phi(xi, u) for many runs at once, and differentiates the solution by the coefficients of phi.

The scheme is Radau IIA of order five, which is stable however stiff phi is. Newton's method works on all steps
together: each step's equations are solved locally, and a recurrence over the steps joins them. So a run may also be
periodic, and a slightly changed phi needs only a few cheap iterations.
"""

from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import CHAINED, SPLIT, TINY

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
BUTCHER = (NODES[:, None] ** np.arange(1, 4) / np.arange(1, 4)) @ np.linalg.inv(NODES[:, None] ** np.arange(3))

STAGES = 1e-4
"""The most that Newton's method leaves of the error in the states, which have about unit size."""


class Drive(NamedTuple):
    """Inputs in shape (inputs, steps, runs, 3) and step lengths in shape (steps, runs, 3), at the nodes.

    A run that is not `periodic` starts from rest.
    """

    inputs: np.ndarray
    lengths: np.ndarray
    periodic: np.ndarray


class Field(NamedTuple):
    """phi = coefficients @ monomials(xi, u)."""

    monomials: Monomials
    coefficients: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        """The Jacobian [F, G] at the origin, by xi and by u."""
        origin = np.zeros(self.monomials.exponents.shape[1])
        return self.monomials.jacobians(self.coefficients, origin, len(origin))

    @property
    def F(self) -> np.ndarray:
        return self.linear[:, :len(self.coefficients)]


class Linearization:
    """The inverse of each step's Newton matrix at the stages `X`, which have the shape (steps, runs, 3, order)."""

    def __init__(self, field: Field, drive: Drive, X: np.ndarray) -> None:
        self.drive, (steps, runs, _, order) = drive, X.shape
        J = field.monomials.jacobians(field.coefficients, variables(drive, X), order) * drive.lengths[..., None, None]
        blocks = -BUTCHER[:, None, :, None] * J.transpose(0, 1, 3, 2, 4)[:, :, None]
        self.inverse = np.linalg.inv(blocks.reshape(steps, runs, 3 * order, -1) + np.eye(3 * order))
        self.spread = self.inverse.reshape(steps, runs, 3 * order, 3, order).sum(axis=3)
        self.flows = np.ascontiguousarray(self.spread[:, :, -order:])
        self.orbits = np.empty((steps + 1, np.count_nonzero(drive.periodic), order, order))
        self.orbits[0] = np.eye(order)
        for k, flow in enumerate(self.flows[:, drive.periodic] if drive.periodic.any() else ()):
            self.orbits[k + 1] = flow @ self.orbits[k]
        self.closing = np.linalg.inv(np.eye(order) - self.orbits[-1])

    def correct(self, defects: np.ndarray) -> np.ndarray:
        """Newton's step for these defects of the stage equations."""
        steps, runs, _, order = defects.shape
        local, periodic = self.inverse @ defects.reshape(steps, runs, -1, 1), self.drive.periodic
        starts = np.zeros((steps + 1, runs, order, 1))
        for k in range(steps):
            starts[k + 1] = self.flows[k] @ starts[k] + local[k, :, -order:]
        starts[:, periodic] += self.orbits @ (self.closing @ starts[-1, periodic])
        return (local + self.spread @ starts[:-1]).reshape(defects.shape)

    def sensitivities(self, values: np.ndarray, C: np.ndarray) -> np.ndarray:
        """C d xi / d coefficients at the end of each step, in shape (steps, runs, outputs, order * monomials).

        `values` are the monomials at the stages, and `C` has the shape (steps, runs, outputs, order).
        """
        steps, runs, order, _ = self.flows.shape
        last = self.inverse[:, :, -order:].reshape(steps, runs, order, 3, order).swapaxes(3, 4)
        gains = ((last @ BUTCHER) * self.drive.lengths[:, :, None, None]).reshape(steps, runs, -1, 3)
        values = np.ascontiguousarray(np.moveaxis(values, 0, -1))
        count = order * values.shape[-1]
        S, result = np.zeros((runs, order, count)), np.empty((*C.shape[:3], count))
        for k in range(steps):
            S = self.flows[k] @ S
            S += (gains[k] @ values[k]).reshape(S.shape)
            result[k] = C[k] @ S
        periodic = self.drive.periodic
        result[:, periodic] += C[:, periodic] @ self.orbits[1:] @ (self.closing @ S[periodic])
        return result


def variables(drive: Drive, X: np.ndarray) -> np.ndarray:
    """(xi, u) at the stages, in shape (variables, steps, runs, 3)."""
    return np.concatenate([np.moveaxis(X, -1, 0), drive.inputs])


def follows(field: Field, drive: Drive, X: np.ndarray) -> np.ndarray:
    """For each run, whether the stages `X` are what the differential equation itself does.

    Radau's method damps every mode that is fast against its steps, even one that grows. It then glides along a solution
    from which the model breaks away. So no run may hide more than a factor e of growth.
    """
    J = field.monomials.jacobians(field.coefficients, variables(drive, X)[..., 2], X.shape[-1])
    z = np.linalg.eigvals(J) * drive.lengths[..., 2:]
    factors = np.abs(1 + 2 * z / 5 + z**2 / 20) / (np.abs(1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60) + TINY)
    hidden = (z.real - np.log(factors.clip(1))).max(axis=-1).clip(0)
    return hidden.sum(axis=0) <= 1


def newton(field: Field, drive: Drive, X: np.ndarray, tolerance: float, linearization: Linearization | None = None,
           first: np.ndarray | float = 0) -> np.ndarray | None:
    """The stages from the guess `X` and the state `first`, or `None`. A `linearization` is kept while it does well."""
    previous, renewals = np.inf, 0
    for _ in range(25):
        starts = np.roll(X[:, :, 2], 1, axis=0)
        starts[0] = np.where(drive.periodic[:, None], starts[0], first)
        rates = np.tensordot(field.monomials(variables(drive, X)), field.coefficients, axes=(0, 1))
        defects = starts[:, :, None] - X + BUTCHER @ (rates * drive.lengths[..., None])
        if not np.abs(defects).max() < 1 / CHAINED:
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
            if renewals >= (2 if len(X) > 1 else 12):
                return None
            linearization = None
        previous = size
    return None


def solve(field: Field, drive: Drive, tolerance: float = SPLIT, first: np.ndarray | float = 0) -> np.ndarray | None:
    """The stages without a guess: step after step from `first`, and then around again for the periodic runs."""
    (steps, runs, _), order = drive.lengths.shape, len(field.coefficients)
    X, state, unclosed = np.zeros((steps, runs, 3, order)), np.zeros((runs, order)) + first, np.zeros(runs, dtype=bool)
    for k in range(steps):
        one = Drive(drive.inputs[:, k:k + 1], drive.lengths[k:k + 1], unclosed)
        stages = newton(field, one, np.repeat(state[None, :, None], 3, axis=2), tolerance, first=state)
        if stages is None:
            return None
        X[k], state = stages[0], stages[0, :, 2]
    return newton(field, drive, X, tolerance) if drive.periodic.any() else X
