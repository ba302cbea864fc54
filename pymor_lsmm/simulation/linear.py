"""Exact steps of linear dynamics x' = A x + B u, under an input that is a polynomial in each step.

The input's Taylor coefficients obey a linear differential equation of their own. So the vector z of the state and these
coefficients solves z' = M z, and a step of length h multiplies it by the matrix exponential exp(h M).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import balance, equilibrate
from pymor_lsmm.algebra.rounding import CHAINED, SINGULAR
from pymor_lsmm.simulation.inputs import PiecewisePolynomial

MAX_ORDER = 500
"""Up to this order, dense matrix exponentials are faster than an integrator with sparse solves."""

TAYLOR_NORM, TAYLOR_TERMS = 0.25, 12
"""For a matrix of this norm, so many terms of the exponential's Taylor series are exact to rounding."""

BLOCK_ENTRIES = 2**20
"""The steps are taken in blocks, whose states have about this many entries."""

MAX_KEPT = 64
"""The most step lengths whose matrix exponentials are kept."""


class ExplicitDynamics(NamedTuple):
    """The solutions of E x' = A x + B u, as x = `to_state` w + `from_input` u with w' = `A` w + `B` u.

    A state x gives w = `from_state` x, which is what E x keeps of it.
    """

    A: np.ndarray
    B: np.ndarray
    to_state: np.ndarray
    from_input: np.ndarray
    from_state: np.ndarray


def explicit_dynamics(A: np.ndarray, B: np.ndarray, E: np.ndarray | None) -> ExplicitDynamics | None:
    """Divide by E, and eliminate the algebraic states. The result is `None` if their equations do not fix them."""
    order = len(A)
    if E is None:
        return ExplicitDynamics(A, B, np.eye(order), np.zeros_like(B), np.eye(order))
    left, right = equilibrate(np.abs(E))
    U, values, Vt = spla.svd(left[:, None] * E * right)
    rank = np.count_nonzero(values > CHAINED * values[0])
    if rank == order:
        explicit = np.linalg.solve(left[:, None] * E, left[:, None] * np.hstack([A, B]))
        return explicit_dynamics(explicit[:, :order], explicit[:, order:], None)

    # In the bases of the singular vectors, the first `rank` states and equations are differential.
    basis = right[:, None] * Vt.T
    rows = (U.T * left) @ np.hstack([A @ basis, B])
    algebraic = slice(rank, order)
    others = np.r_[:rank, order:rows.shape[1]]
    if not rank or _is_singular(rows[algebraic, algebraic], np.abs(U.T * left) @ np.abs(A) @ np.abs(basis)):
        return None
    eliminated = -np.linalg.solve(rows[algebraic, algebraic], rows[algebraic, others])
    explicit = (rows[:rank, others] + rows[:rank, algebraic] @ eliminated) / values[:rank, None]
    added = basis[:, algebraic] @ eliminated
    return ExplicitDynamics(explicit[:, :rank], explicit[:, rank:], to_state=basis[:, :rank] + added[:, :rank],
                            from_input=added[:, rank:], from_state=Vt[:rank] / right)


def _is_singular(block: np.ndarray, term_sizes: np.ndarray) -> bool:
    """Whether the last diagonal `block` of a matrix is singular, beside the sizes of the terms that sum to it."""
    left, right = equilibrate(term_sizes[-len(block):, -len(block):])
    return bool(spla.svdvals(left[:, None] * block * right)[-1] < 1 / SINGULAR)


class Flow:
    """Multiplies by exp(h M) for many lengths h, at the cost of a few products each.

    The whole part of h is a sum of powers of two, whose exponentials come from repeated squaring. The rest takes a
    Taylor series, which needs a matrix of small norm. Each exponential is kept less the identity, so that rounding
    does not swamp the slow modes of a stiff model.
    """

    def __init__(self, M: np.ndarray, terms: int) -> None:
        series = [M]
        for power in range(2, terms + 1):
            series.append(series[-1] @ M / power)
        self._series = np.array(series)
        self._powers = np.arange(1, terms + 1)
        self._doublings = [self._series.sum(axis=0)]

    def _doubling(self, exponent: int) -> np.ndarray:
        """exp(2^exponent M) - I."""
        while len(self._doublings) <= exponent:
            last = self._doublings[-1]
            self._doublings.append(2 * last + last @ last)
        return self._doublings[exponent]

    def _factors(self, whole: int) -> list[np.ndarray]:
        return [self._doubling(exponent) for exponent in range(whole.bit_length()) if whole >> exponent & 1]

    def apply(self, length: float, z: np.ndarray) -> np.ndarray:
        """exp(length M) z, for a vector z."""
        whole, rest = divmod(length, 1)
        z = z + rest**self._powers @ (self._series @ z)
        for factor in self._factors(int(whole)):
            z += factor @ z
        return z

    def matrix(self, length: float) -> np.ndarray:
        """exp(length M)."""
        whole, rest = divmod(length, 1)
        change = np.tensordot(rest**self._powers, self._series, axes=1)
        for factor in self._factors(int(whole)):
            change = change + factor + factor @ change
        return change + np.eye(len(change))


def flow_of(A: np.ndarray, B: np.ndarray, degree: int, longest: float) -> tuple[Flow, float]:
    """The flow of a state and of the Taylor coefficients of an input of this `degree`, and its unit of time.

    No step is to be longer than `longest`.
    """
    order, inputs = B.shape
    norm = np.linalg.norm(balance(A)[0], 1)
    unit = longest if norm * longest < TAYLOR_NORM else TAYLOR_NORM / norm
    differentiation = np.kron(np.diag(np.arange(1.0, degree + 1), k=1), np.eye(inputs))
    M = spla.block_diag(unit * A, differentiation)
    M[:order, order:order + inputs] = unit * B
    return Flow(M, TAYLOR_TERMS + degree), unit


def exact_states(dynamics: ExplicitDynamics, start: np.ndarray, signal: PiecewisePolynomial, t: np.ndarray,
                 samples: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the states at the times `t`, in blocks of shape (order, times), from the state `start` at `t[0]`.

    The `dynamics` have one more input than the `signal`, which is 1. `samples` are the signal's values at `t`.
    """
    A, B, to_state, from_input, from_state = dynamics
    constant_load = B[:, -1:]
    explicit_start = from_state @ start
    if constant_load.any():  # It is carried by a further state that stays 1.
        A = np.block([[A, constant_load], [np.zeros(len(A) + 1)]])
        B = np.vstack([B, np.zeros(B.shape[1])])
        explicit_start = np.append(explicit_start, 1)

    done = 0
    for block in _explicit_states(A, B[:, :-1], explicit_start, signal, t):
        inputs = samples[:, done:done + block.shape[1]]
        with np.errstate(all='ignore'):
            states = to_state @ block[:len(from_state)] + from_input[:, :-1] @ inputs + from_input[:, -1:]
        yield states
        done += block.shape[1]


def _explicit_states(A: np.ndarray, B: np.ndarray, start: np.ndarray, signal: PiecewisePolynomial, t: np.ndarray,
                     ) -> Iterator[np.ndarray]:
    """The same for x' = A x + B u."""
    yield start[:, None]
    order = len(A)
    edges = np.union1d(t, signal.breaks)
    is_wanted = np.isin(edges[1:], t, assume_unique=True)
    flow, unit = flow_of(A, B, signal.degree, longest=np.diff(edges).max())
    lengths, groups, counts = _distinct_lengths(edges)
    lengths = (lengths / unit).tolist()

    # Forming a matrix exponential pays if enough steps have its length.
    frequent = [group for group in np.argsort(-counts)[:MAX_KEPT].tolist() if counts[group] > 1 + order / 8]
    with np.errstate(all='ignore'):
        matrices = {group: flow.matrix(lengths[group])[:order] for group in frequent}

    size = order + signal.coefficients[0].size
    block_length = max(BLOCK_ENTRIES // size, 1)
    state = start
    for first in range(0, len(groups), block_length):
        block = slice(first, first + block_length)
        count = len(groups[block])
        Z = np.empty((count + 1, size))  # Row k is the vector z at the start of step k.
        Z[0, :order] = state
        Z[:-1, order:] = signal.taylor_coefficients(edges[:-1][block], unit).reshape(count, -1)
        states = Z[1:, :order]
        with np.errstate(all='ignore'):
            for group, z, state in zip(groups[block].tolist(), Z, states, strict=False):
                if group in matrices:
                    matrices[group].dot(z, out=state)
                else:
                    state[:] = flow.apply(lengths[group], z)[:order]
        yield states[is_wanted[block]].T


def _distinct_lengths(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct lengths of the steps between `edges`, which of them each step has, and how many steps have each.

    Lengths that differ only by the rounding of the times count as one. Their mean is taken, so that time keeps up.
    """
    lengths = np.diff(edges)
    resolution = 4 * np.spacing(np.maximum(np.abs(edges[:-1]), np.abs(edges[1:])))
    rounded = np.round(lengths / resolution) * resolution
    _, groups, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    corrections = np.bincount(groups, lengths - rounded) / counts
    return np.unique(rounded) + corrections, groups, counts
