"""A few vectors that span the full states at the points, for projected starts and for `reconstruct`.

These are the proper orthogonal decomposition of Pi T, from the eigenvectors of its Gram matrix.
"""

from typing import NamedTuple

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import RANK, TINY
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.solvers.matrices import dense

MAX_COLUMNS = 200
"""The most columns of Pi T that are formed at the full order."""


class Snapshots(NamedTuple):
    """Pi omega = vectors @ coordinates, where omega has some columns of the weight T. It is scaled to norm 1."""

    vectors: VectorArray
    coordinates: np.ndarray
    omega: np.ndarray


def compressed(states: VectorArray, product: Operator | None = None,
               most: int | None = None) -> tuple[VectorArray, np.ndarray]:
    """The principal vectors of `states`, each with its singular value as its norm, and orthonormal coordinates."""
    gram = states.gramian(product)
    values, vectors = np.linalg.eigh(gram + gram.T)
    kept = vectors[:, values > RANK * values[-1]][:, ::-1][:, :most]
    return states.lincomb(kept), kept.T


def snapshots_of(matching: Matching, response: Response, shared: np.ndarray, positions: bool) -> Snapshots:
    """The principal vectors of Pi T, or of its block of `positions` in a second-order model.

    Of more than `MAX_COLUMNS` columns a sample is taken, which is denser where the outputs are larger.
    """
    sizes = np.sqrt(np.linalg.norm(matching.CPi @ matching.T, axis=0)) + TINY
    shares = np.cumsum(sizes) / sizes.sum()
    columns = np.unique(np.searchsorted(shares, (np.arange(MAX_COLUMNS) + 0.5) / MAX_COLUMNS))
    omega = dense(matching.T[:, np.arange(len(sizes)) if len(sizes) <= MAX_COLUMNS else columns])
    states = response.lift(matching.form, shared, omega)
    vectors, coordinates = compressed(states.blocks[0] if positions else states)
    size = float(np.linalg.norm(vectors.norm())) or 1
    return Snapshots(vectors * (1 / size), coordinates, omega / size)
