"""The Jordan form of a signal generator, either built from its points or computed from a given pair (S, L).

Let S T = T J, where T is chosen so that L t = 0 for all but the first column t of each Jordan chain. Then the columns
of C Pi T are Taylor coefficients of the transfer function at the eigenvalues of S, times input directions. So the
Sylvester equation A Pi + B L = E Pi S splits into independent shifted solves.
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
"""Two points count as one if their distance is below this fraction of their magnitude."""

MIN_ALIGNMENT = EPS / SAME_POINT / 2
"""If unit left and right eigenvectors have a smaller inner product, rounding moves their eigenvalue by `SAME_POINT`."""

_USE_POINTS = 'state the points and their derivative orders with SignalGenerator.from_points'


@dataclass(frozen=True)
class JordanForm:
    """A pair (S, L) together with the paper's matrix T, for which S T = T J and L T = Lambda.

    The complex columns of T come in conjugate pairs. Below, the *listed columns* are the real columns and one column t
    of each pair. The attribute `T` is real: it holds such a t as the two columns sqrt(2) Re t and sqrt(2) Im t, which
    gives the same norms.

    Attributes
    ----------
    jets
        The distinct eigenvalues with non-negative imaginary part, and the highest derivative at each.
    coefficient, directions
        For the listed column t number i, C Pi t is the Taylor coefficient number `coefficient[i]` of `jets`, times the
        input vector `directions[i]`.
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
        """The number of states of the generator."""
        return self.L.shape[1]

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalue of each listed column."""
        return self.jets.points[self.jets.owner[self.coefficient]]

    @property
    def multiplicity(self) -> np.ndarray:
        """For each listed column, 2 if it also stands for its conjugate, and otherwise 1."""
        return np.where(self.eigenvalues.imag != 0, 2, 1)

    @cached_property
    def unfold(self) -> sps.csr_array:
        """The matrix U with `T` = Re(listed columns @ U)."""
        to_parts = sps.kron(sps.eye_array(len(self.coefficient)), [[1, -1j]])
        return sps.csr_array(to_parts @ real_coordinates(self.eigenvalues.imag != 0).T)

    @cached_property
    def fold(self) -> sps.csr_array:
        """The matrix for the opposite direction: the listed columns are `T @ fold`."""
        return sps.csr_array(self.unfold.conj().T @ sps.diags_array(1 / self.multiplicity))

    @cached_property
    def to_columns(self) -> sps.csr_array:
        """The matrix M with C Pi T = Re(W M), where W holds the matrices of all Taylor coefficients side by side."""
        listed, inputs = self.directions.shape
        rows = (self.coefficient[:, None] * inputs + np.arange(inputs)).ravel()
        columns = np.repeat(np.arange(listed), inputs)
        to_listed = sps.csr_array((self.directions.ravel(), (rows, columns)), shape=(len(self.jets) * inputs, listed))
        to_listed.eliminate_zeros()
        return to_listed @ self.unfold

    def assemble(self, values: np.ndarray) -> np.ndarray:
        """Return C Pi from the Taylor coefficients `values`, which have the shape (coefficients, outputs, inputs)."""
        side_by_side = values.transpose(1, 0, 2).reshape(values.shape[1], -1)
        return (side_by_side @ self.to_columns).real @ self.T_inverse

    def for_inputs(self, inputs: int) -> 'JordanForm':
        """Return the form for a model with this many `inputs`. If L has one row, each input gets its own copy."""
        if len(self.L) == inputs:
            return self
        if len(self.L) != 1:
            raise LSMMError(f'L has {len(self.L)} rows, but the model has {inputs} inputs; give L one row for each '
                            'input, or a single row.')
        identity = np.eye(inputs)

        def copies(matrix: Matrix) -> sps.csr_array:
            return sps.csr_array(sps.kron(identity, matrix, format='csr'))

        return JordanForm(S=copies(self.S), L=np.kron(identity, self.L), T=copies(self.T),
                          T_inverse=copies(self.T_inverse), jets=self.jets,
                          coefficient=np.tile(self.coefficient, inputs), directions=np.kron(identity, self.directions))

    def amplitudes(self, omega: np.ndarray) -> np.ndarray:
        """Return the complex coordinates z of a generator state: omega = Re(listed columns @ z)."""
        return self.unfold @ (self.T_inverse @ omega)

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the generator state for each column of `z`. This is the inverse of :meth:`amplitudes`."""
        return self.T @ (self.fold @ z).real

    def trajectory(self, omega0: np.ndarray, times: np.ndarray, discrete: bool = False) -> np.ndarray:
        """Return exp(S t) omega0 in shape (states, times), in closed form. In `discrete` time it is S^t omega0."""
        z0 = self.amplitudes(omega0)[:, None]
        eigenvalues = self.eigenvalues[:, None]
        # How many columns follow each listed column in its Jordan chain.
        following = self.jets.orders[self.jets.owner[self.coefficient]] - self.jets.level[self.coefficient]
        z = np.zeros((len(z0), len(times)), dtype=complex)
        for k in range(following.max() + 1):
            rows = np.flatnonzero(following >= k)
            if discrete:
                superdiagonal = binom(times, k) * eigenvalues[rows] ** np.maximum(times - k, 0)
            else:
                superdiagonal = times**k / factorial(k) * np.exp(eigenvalues[rows] * times)
            z[rows] += z0[rows + k] * superdiagonal
        return self.states(z)


def group_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the points that are equal or conjugate, up to rounding.

    Return the distinct points with non-negative imaginary part, in the order of their first appearance, and for each
    given point its index among them.
    """
    magnitudes = np.abs(points)
    is_complex = np.abs(points.imag) > SAME_POINT * magnitudes
    upper = points.real + 1j * np.where(is_complex, np.abs(points.imag), 0)

    # Close points have close keys. So after sorting by the key, only near neighbours have to be compared.
    keys = upper.real + np.sqrt(2) * upper.imag
    by_key = np.argsort(keys, kind='stable')
    first_equal = np.arange(len(points))
    for lag in range(1, len(points)):
        left = by_key[:-lag]
        right = by_key[lag:]
        candidates = keys[right] - keys[left] <= 3 * SAME_POINT * magnitudes[right]
        if not candidates.any():
            break
        equal = candidates & (np.abs(upper[right] - upper[left]) <= SAME_POINT * magnitudes[right])
        np.minimum.at(first_equal, np.maximum(left, right)[equal], np.minimum(left, right)[equal])
    while (first_equal[first_equal] != first_equal).any():  # Follow chains of close points to their first member.
        first_equal = first_equal[first_equal]
    distinct, group = np.unique(first_equal, return_inverse=True)
    return upper[distinct], group


def form_of_points(jets: Jets) -> JordanForm:
    """Return the generator in real Jordan form that has the points and derivative orders of `jets`.

    Each Taylor coefficient gets a diagonal block of S: [[a]] for a real point a, and [[a, b], [-b, a]] for a + ib. L
    has the norm 1, with equal entries for the first block of each chain and zeros elsewhere.
    """
    points = jets.points[jets.owner]
    paired = points.imag != 0
    block_sizes = np.where(paired, 2, 1)
    dim = int(block_sizes.sum())
    states = np.arange(dim)
    pair_starts = (np.cumsum(block_sizes) - block_sizes)[paired]
    size_of_own_block = np.repeat(block_sizes, block_sizes)
    continues_chain = np.repeat(jets.level > 0, block_sizes)

    S = _sparse_matrix(dim, [
        (states, states, np.repeat(points.real, block_sizes)),
        (pair_starts, pair_starts + 1, points.imag[paired]),
        (pair_starts + 1, pair_starts, -points.imag[paired]),
        ((states - size_of_own_block)[continues_chain], states[continues_chain], 1),
    ])
    starts_chain = ~continues_chain
    scale = np.sqrt(starts_chain.sum())
    L = starts_chain[None] / scale
    # The eigenvector (1, i) of a 2 x 2 block has the image (1 + i) / scale under L. Dividing by that is a rotation.
    rotation = _sparse_matrix(dim, [
        (states, states, size_of_own_block**-0.5),
        (pair_starts, pair_starts + 1, -0.5**0.5),
        (pair_starts + 1, pair_starts, 0.5**0.5),
    ])
    return JordanForm(S, L, T=rotation * scale, T_inverse=sps.csr_array(rotation.T / scale), jets=jets,
                      coefficient=np.arange(len(jets)), directions=np.ones((len(jets), 1)))


def _sparse_matrix(dim: int, parts: list[tuple[np.ndarray, np.ndarray, ArrayLike]]) -> sps.csr_array:
    """Return the square matrix with the entries in `parts`, each of which is a tuple (rows, columns, values)."""
    broadcast_parts = [np.broadcast_arrays(*part) for part in parts]
    rows, columns, values = map(np.concatenate, zip(*broadcast_parts, strict=True))
    return sps.csr_array((values.astype(float), (rows, columns)), shape=(dim, dim))


def form_of_matrices(S: np.ndarray, L: np.ndarray) -> JordanForm:
    """Compute the Jordan form of an observable pair (S, L). Refuse the pair if rounding could change its structure."""
    balanced_S, scale = balance(S)
    balanced_L = L * scale
    points, multiplicities = _distinct_eigenvalues(balanced_S)
    eigenvalues, eigenvectors = np.linalg.eig(balanced_S)
    blocks = []
    for point, multiplicity in zip(points, multiplicities, strict=True):
        nearest_eigenvector = eigenvectors[:, np.abs(eigenvalues - point).argmin()]
        blocks.append(_columns_for(point, multiplicity, nearest_eigenvector, balanced_S, balanced_L))
    listed_columns = np.hstack(blocks)

    owner = np.repeat(np.arange(len(points)), multiplicities)
    parts = np.stack([listed_columns.real.T, listed_columns.imag.T], axis=1).reshape(-1, len(S))
    balanced_T = (real_coordinates(points[owner].imag != 0) @ parts).T
    norms = np.linalg.norm(balanced_T, axis=0)
    if np.linalg.cond(balanced_T / norms) > ILL_CONDITIONED:
        raise LSMMError(f'The eigenvectors of S are dependent up to rounding; {_USE_POINTS}.')
    T = scale[:, None] * balanced_T
    T_inverse = np.linalg.inv(balanced_T / norms) / norms[:, None] / scale

    if len(L) == 1:  # A repeated eigenvalue asks for derivatives.
        return JordanForm(S, L, T, T_inverse, Jets(points, multiplicities - 1), coefficient=np.arange(len(owner)),
                          directions=np.ones((len(owner), 1)))
    # A repeated eigenvalue asks for several input directions.
    return JordanForm(S, L, T, T_inverse, Jets(points), coefficient=owner, directions=(balanced_L @ listed_columns).T)


def _columns_for(point: complex, multiplicity: int, eigenvector: np.ndarray, S: np.ndarray, L: np.ndarray,
                 ) -> np.ndarray:
    """Return the listed columns of T for the eigenvalue `point`. The `eigenvector` is used only if it is simple.

    If L has one row, they are a Jordan chain with L t = 1, 0, 0, ... Otherwise they are eigenvectors whose images under
    L are orthonormal.
    """
    single_row = len(L) == 1
    shifted = S - (point if point.imag else point.real) * np.eye(len(S))
    if multiplicity == 1:
        eigenspace = eigenvector[:, None] if point.imag else eigenvector.real[:, None]
    else:
        _, singular_values, Vh = np.linalg.svd(shifted)
        eigenspace = Vh[singular_values <= CHAINED * np.linalg.norm(S)].conj().T
        least_dimension = 1 if single_row else multiplicity
        if not least_dimension <= eigenspace.shape[1] <= multiplicity:
            raise LSMMError(f'The Jordan structure of S at {format_point(point)} cannot be told reliably, or is a '
                            f'chain while L has several rows; {_USE_POINTS}.')

    _, gains, Vh = np.linalg.svd(L @ eigenspace, full_matrices=False)
    if len(gains) < eigenspace.shape[1] or gains[-1] <= CHAINED * np.linalg.norm(L):
        raise LSMMError(f'(S, L) is not observable: L does not see an eigenvector of S at {format_point(point)}. '
                        f'Change L, or {_USE_POINTS}.')
    if not single_row:
        return eigenspace @ Vh.conj().T / gains

    chain = eigenspace / (L @ eigenspace)
    while chain.shape[1] < multiplicity:
        # The next column t solves (S - point I) t = the previous column, and L t = 0.
        weight = np.linalg.norm(shifted) / np.linalg.norm(L)
        column = np.linalg.lstsq(np.vstack([shifted, weight * L]), np.r_[chain[:, -1], 0], rcond=RANK)[0]
        chain = np.column_stack([chain, column])
    return chain


def _distinct_eigenvalues(S: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct eigenvalues with non-negative imaginary part, and their algebraic multiplicities.

    They are computed for each irreducible diagonal block on its own. So an S in Jordan or triangular form gives exactly
    repeated eigenvalues.
    """
    _, labels = connected_components(sps.csr_array(S), connection='strong')
    eigenvalues = []
    for label in dict.fromkeys(labels):  # In the order of first appearance.
        in_block = labels == label
        eigenvalues.append(_eigenvalues_of_block(S[np.ix_(in_block, in_block)]))
    points, group = group_points(np.concatenate(eigenvalues))
    multiplicities = np.bincount(group) // np.where(points.imag != 0, 2, 1)
    return points, multiplicities


def _eigenvalues_of_block(block: np.ndarray) -> np.ndarray:
    """Return the eigenvalues, with differences and parts below their rounding errors removed."""
    eigenvalues, left, right = spla.eig(block, left=True)
    alignment = np.abs((left.conj() * right).sum(axis=0))
    if alignment.min() < MIN_ALIGNMENT:
        raise LSMMError(f'The Jordan structure of S near {format_point(eigenvalues[alignment.argmin()])} cannot be '
                        f'told from its rounded eigenvalues; {_USE_POINTS}.')
    errors = 20 * EPS * np.linalg.norm(block) / alignment
    for i in range(len(eigenvalues)):
        equal = np.abs(eigenvalues - eigenvalues[i]) <= errors[i]
        eigenvalues[equal] = eigenvalues[i]
    real = np.where(np.abs(eigenvalues.real) > errors, eigenvalues.real, 0)
    imaginary = np.where(np.abs(eigenvalues.imag) > errors, eigenvalues.imag, 0)
    return real + 1j * imaginary
