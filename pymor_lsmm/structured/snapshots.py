"""A few vectors that span the full states at the points, for projected starts and for `reconstruct`.

They are the proper orthogonal decomposition of Pi T, computed from the eigenvectors of its Gram matrix.
"""

from typing import NamedTuple

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import RANK, TINY
from pymor_lsmm.linear.fit.conditions import Matching
from pymor_lsmm.linear.problems import Problem
from pymor_lsmm.solvers.matrices import dense

MAX_COLUMNS = 200
"""The most columns of Pi T that are formed at the full order."""


class Snapshots(NamedTuple):
    """Pi omega = vectors @ coordinates, where omega holds columns of the weight T. The product has norm 1."""

    vectors: VectorArray
    coordinates: np.ndarray
    omega: np.ndarray


def compressed(states: VectorArray, product: Operator | None = None, max_vectors: int | None = None,
               ) -> tuple[VectorArray, np.ndarray]:
    """The principal vectors of `states`, each with its singular value as its norm, and orthonormal coordinates."""
    gram = states.gramian(product)
    eigenvalues, eigenvectors = np.linalg.eigh(gram + gram.T)
    significant = eigenvectors[:, eigenvalues > RANK * eigenvalues[-1]]
    leading = significant[:, ::-1][:, :max_vectors]
    return states.lincomb(leading), leading.T


def snapshots_of(problem: Problem, *, positions_only: bool) -> Snapshots:
    """The principal vectors of Pi T. For a second-order model, `positions_only` leaves out the velocities."""
    matching = problem.matching
    omega = dense(matching.T[:, _sampled_columns(matching)])
    states = problem.response.lift(matching.form, problem.moments.shared, omega)
    vectors, coordinates = compressed(states.blocks[0] if positions_only else states)
    size = float(np.linalg.norm(vectors.norm())) or 1
    return Snapshots(vectors * (1 / size), coordinates, omega / size)


def _sampled_columns(matching: Matching) -> np.ndarray:
    """At most `MAX_COLUMNS` columns of T. The sample is denser where the outputs are larger."""
    sizes = np.sqrt(np.linalg.norm(matching.CPi @ matching.T, axis=0)) + TINY
    if len(sizes) <= MAX_COLUMNS:
        return np.arange(len(sizes))
    cumulative_shares = np.cumsum(sizes) / sizes.sum()
    return np.unique(np.searchsorted(cumulative_shares, (np.arange(MAX_COLUMNS) + 0.5) / MAX_COLUMNS))
