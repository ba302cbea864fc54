"""The Jordan form of a signal generator: built from points, or found in a given pair (S, L).

Let S T = T J, with L t = 0 for all but the first column t of each chain. Then the columns of C Pi T are Taylor
coefficients of the transfer function at the eigenvalues of S, times input directions. So the Sylvester equation
A Pi + B L = E Pi S falls apart into shifted solves.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.special import binom, factorial

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.jets import Jets, real_coordinates
from pymor_lsmm.algebra.rounding import CHAINED, EPS, ILL_CONDITIONED, RANK
from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.process import cached_property

SAME_POINT = 10 * CHAINED
"""Points whose distance is below this fraction of their magnitude are one point."""

_USE_POINTS = 'state the points and their derivative orders with SignalGenerator.from_points'

ALIGNED = EPS / SAME_POINT / 2
"""Left and right eigenvectors that overlap less than this let rounding move their eigenvalue off its point."""


@dataclass(frozen=True)
class JordanForm:
    """A pair (S, L) with the paper's T, for which S T = T J and L T = Lambda.

    Of two conjugate columns t of T only one is listed, and it is stored as the real columns sqrt(2) Re t and
    sqrt(2) Im t. So `T` is real, and gives the same norms.

    Attributes
    ----------
    jets
        The distinct eigenvalues with non-negative imaginary part, and their derivative orders.
    coefficient, directions
        For each listed column t, C Pi t is the Taylor coefficient of this number times this input direction.
    """

    S: Matrix
    L: np.ndarray
    T: Matrix
    T_inverse: Matrix
    jets: Jets
    coefficient: np.ndarray
    directions: np.ndarray

    @property
    def dim(self) -> int:
        return self.L.shape[1]

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalue of each listed column."""
        return self.jets.points[self.jets.owner[self.coefficient]]

    @property
    def multiplicity(self) -> np.ndarray:
        """2 for a listed column that stands for its conjugate too, else 1."""
        return np.where(self.eigenvalues.imag != 0, 2, 1)

    @cached_property
    def unfold(self) -> sps.csr_array:
        """U such that the real columns are Re(t U) for the listed ones t."""
        parts = sps.kron(sps.eye_array(len(self.coefficient)), [[1, -1j]])
        return sps.csr_array(parts @ real_coordinates(self.eigenvalues.imag != 0).T)

    @cached_property
    def fold(self) -> sps.csr_array:
        """U^H / multiplicity, so that the listed columns are T fold."""
        return sps.csr_array(self.unfold.conj().T @ sps.diags_array(1 / self.multiplicity))

    @cached_property
    def to_columns(self) -> sps.csr_array:
        """M such that C Pi T = Re(W M), where W lists the Taylor coefficients, input after input for each."""
        count, inputs = self.directions.shape
        rows = (self.coefficient[:, None] * inputs + np.arange(inputs)).ravel()
        select = sps.csr_array((self.directions.ravel(), (rows, np.repeat(np.arange(count), inputs))),
                               shape=(len(self.jets) * inputs, count))
        select.eliminate_zeros()
        return select @ self.unfold

    def assemble(self, values: np.ndarray) -> np.ndarray:
        """C Pi from Taylor coefficients in shape (coefficients, outputs, inputs)."""
        return (values.transpose(1, 0, 2).reshape(values.shape[1], -1) @ self.to_columns).real @ self.T_inverse

    def for_inputs(self, inputs: int) -> 'JordanForm':
        """The form that drives `inputs` inputs: an independent copy for each, if L has a single row."""
        if len(self.L) == inputs:
            return self
        if len(self.L) != 1:
            raise LSMMError(f'L has {len(self.L)} rows, but the model has {inputs} inputs; give L one row for each '
                            'input, or a single row.')
        unit = np.eye(inputs)
        S, T, T_inverse = (sps.csr_array(sps.kron(unit, M, format='csr')) for M in (self.S, self.T, self.T_inverse))
        return JordanForm(S, np.kron(unit, self.L), T, T_inverse, self.jets, np.tile(self.coefficient, inputs),
                          np.kron(unit, self.directions))

    def amplitudes(self, omega: np.ndarray) -> np.ndarray:
        """The complex z for which omega = Re(t z), summed over the listed columns t."""
        return self.unfold @ (self.T_inverse @ omega)

    def states(self, z: np.ndarray) -> np.ndarray:
        """The omega for each column of :meth:`amplitudes`."""
        return self.T @ (self.fold @ z).real

    def trajectory(self, omega0: np.ndarray, times: np.ndarray, discrete: bool = False) -> np.ndarray:
        """The states from `omega0`, one time (or step) to a column, in closed form."""
        start, points = self.amplitudes(omega0)[:, None], self.eigenvalues[:, None]
        ahead = self.jets.orders[self.jets.owner[self.coefficient]] - self.jets.level[self.coefficient]
        z = np.zeros((len(start), len(times)), dtype=complex)
        for k in range(ahead.max() + 1):
            rows = np.flatnonzero(ahead >= k)
            z[rows] += start[rows + k] * (binom(times, k) * points[rows] ** np.maximum(times - k, 0) if discrete else
                                          times**k / factorial(k) * np.exp(points[rows] * times))
        return self.states(z)


def group_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge repeated and conjugate points, up to rounding.

    Returns the distinct points with non-negative imaginary part, in the order of their first appearance, and for
    each given point its number among them.
    """
    size = np.abs(points)
    upper = points.real + 1j * np.where(np.abs(points.imag) > SAME_POINT * size, np.abs(points.imag), 0)
    key = upper.real + np.sqrt(2) * upper.imag  # Close points have close keys.
    ranking = np.argsort(key, kind='stable')
    first = np.arange(len(points))
    for lag in range(1, len(points)):
        left, right = ranking[:-lag], ranking[lag:]
        near = key[right] - key[left] <= 3 * SAME_POINT * size[right]
        if not near.any():
            break
        near &= np.abs(upper[right] - upper[left]) <= SAME_POINT * size[right]
        np.minimum.at(first, np.maximum(left, right)[near], np.minimum(left, right)[near])
    while (first[first] != first).any():
        first = first[first]
    distinct, group = np.unique(first, return_inverse=True)
    return upper[distinct], group


def form_of_points(jets: Jets) -> JordanForm:
    """The real Jordan form with these eigenvalues. L is constant on the heads of the chains and has norm 1."""
    points = jets.points[jets.owner]
    paired = points.imag != 0
    first = np.cumsum(1 + paired) - 1 - paired
    dim, pairs, chained = len(points) + int(paired.sum()), first[paired], jets.level > 0

    def matrix(*entries: tuple[np.ndarray, np.ndarray, ArrayLike]) -> sps.csr_array:
        rows, columns, values = (np.concatenate(part) for part in
                                 zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True))
        return sps.csr_array((values.astype(float), (rows, columns)), shape=(dim, dim))

    states, width = np.arange(dim), np.repeat(1 + paired, 1 + paired)
    links = np.repeat(chained, 1 + paired)
    S = matrix((states, states, np.repeat(points.real, 1 + paired)), (pairs, pairs + 1, points.imag[paired]),
               (pairs + 1, pairs, -points.imag[paired]), ((states - width)[links], states[links], 1))
    scale = np.sqrt((~links).sum())
    # The eigenvector of a 2 x 2 block is (1, i), divided by its image (1 + i) / scale under L.
    turn = matrix((states, states, width**-0.5), (pairs, pairs + 1, -0.5**0.5), (pairs + 1, pairs, 0.5**0.5))
    return JordanForm(S, ~links[None] / scale, turn * scale, sps.csr_array(turn.T / scale), jets, np.arange(len(jets)),
                      np.ones((len(jets), 1)))


def form_of_matrices(S: np.ndarray, L: np.ndarray) -> JordanForm:
    """Find the Jordan form of an observable pair, or refuse if rounding could change it."""
    balanced, scale = balance(S)
    output = L * scale
    points, counts, vectors = _eigenvalues(balanced)
    columns, chains = [], len(L) == 1
    for point, count, vector in zip(points, counts, vectors, strict=True):
        shifted = balanced - (point if point.imag else point.real) * np.eye(len(S))
        if vector is not None:
            basis = vector[:, None] if point.imag else vector.real[:, None]
        else:
            _, values, Vt = np.linalg.svd(shifted)
            basis = Vt[values <= CHAINED * np.linalg.norm(balanced)].conj().T
            if basis.shape[1] > count or (basis.shape[1] < count and not (chains and basis.size)):
                raise LSMMError(f'The Jordan structure of S at {format_point(point)} cannot be told reliably, or is '
                                f'a chain while L has several rows; {_USE_POINTS}.')
        _, gains, Vt = np.linalg.svd(output @ basis, full_matrices=False)
        if len(gains) < basis.shape[1] or gains[-1] <= CHAINED * np.linalg.norm(output):
            raise LSMMError(f'(S, L) is not observable: L does not see an eigenvector of S at {format_point(point)}. '
                            f'Change L, or {_USE_POINTS}.')
        block = basis / (output @ basis) if chains else basis @ Vt.conj().T / gains
        while block.shape[1] < count:
            weight = np.linalg.norm(shifted) / np.linalg.norm(output)
            link = np.linalg.lstsq(np.vstack([shifted, weight * output]), np.r_[block[:, -1], 0], rcond=RANK)[0]
            block = np.column_stack([block, link])
        columns.append(block)

    listed = np.hstack(columns)
    owner = np.repeat(np.arange(len(points)), counts)
    parts = np.stack([listed.real.T, listed.imag.T], axis=1).reshape(-1, len(S))
    T = (real_coordinates(points[owner].imag != 0) @ parts).T
    norms = np.linalg.norm(T, axis=0)
    if np.linalg.cond(T / norms) > ILL_CONDITIONED:
        raise LSMMError(f'The eigenvectors of S are dependent up to rounding; {_USE_POINTS}.')
    inverse = np.linalg.inv(T / norms) / norms[:, None] / scale
    if chains:
        return JordanForm(S, L, scale[:, None] * T, inverse, Jets(points, counts - 1), np.arange(len(owner)),
                          np.ones((len(owner), 1)))
    return JordanForm(S, L, scale[:, None] * T, inverse, Jets(points), owner, (output @ listed).T)


def _eigenvalues(S: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
    """The distinct eigenvalues in the upper half-plane, their multiplicities, and eigenvectors of simple ones.

    Eigenvalues are read from the irreducible diagonal blocks, so an S in Jordan or triangular form gives exact
    repetitions. Within a block, an eigenvalue that rounding moves noticeably is refused.
    """
    count, labels = connected_components(sps.csr_array(S), connection='strong')
    found = []
    for label in sorted(range(count), key=lambda label: np.argmax(labels == label)):
        block = S[np.ix_(labels == label, labels == label)]
        values, left, right = spla.eig(block, left=True)
        alignment = np.abs((left.conj() * right).sum(axis=0))
        if alignment.min() < ALIGNED:
            raise LSMMError(f'The Jordan structure of S near {format_point(values[alignment.argmin()])} cannot be '
                            f'told from its rounded eigenvalues; {_USE_POINTS}.')
        noise = 20 * EPS * np.linalg.norm(block) / alignment
        for i in range(len(values)):
            close = np.abs(values - values[i]) <= noise[i]
            values[close] = values[i]
        real, imaginary = (np.where(np.abs(part) > noise, part, 0) for part in (values.real, values.imag))
        values = real + 1j * imaginary
        found.append(values)
    values = np.concatenate(found)
    points, group = group_points(values)
    counts = np.bincount(group) // np.where(points.imag != 0, 2, 1)
    rounded, vectors = np.linalg.eig(S)
    return points, counts, [vectors[:, np.abs(rounded - point).argmin()] if count == 1 else None
                            for point, count in zip(points, counts, strict=True)]
