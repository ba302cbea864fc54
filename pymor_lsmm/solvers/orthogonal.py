"""Extends an orthonormal basis by whole blocks of vectors. pyMOR's `gram_schmidt` takes one pair at a time."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import EPS

MAX_PASSES = 4

MAX_AMPLIFICATION = 1.5
"""A pass that scales no vector up by more than this has left the vectors orthogonal to working precision."""


def extend_basis(V: VectorArray, W: VectorArray, cut: float = 100 * EPS) -> VectorArray:
    """Extend the orthonormal basis `V` in place, so that it spans the real vectors `W`. Return the added vectors.

    A vector is dropped if its part outside the span of `V` is less than the fraction `cut` of it.

    Each pass orthogonalizes the block against `V` by classical Gram-Schmidt, and then within itself by an
    eigendecomposition of its Gram matrix (Stathopoulos and Wu, 2002).
    """
    norms = W.norm()
    W = W * (1 / np.where(norms > 0, norms, np.inf))
    # The length that each present vector had within the normalized original ones, before it was scaled up.
    original_lengths = np.ones(len(W))
    for _ in range(MAX_PASSES):
        if len(V):
            W -= V.lincomb(V.inner(W).real)
        gram = W.gramian().real
        norms = np.sqrt(gram.diagonal())
        kept = np.flatnonzero(norms * original_lengths > cut)
        if len(kept) == 0:
            return V.empty()

        correlations = gram[np.ix_(kept, kept)] / np.outer(norms[kept], norms[kept])
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        independent = eigenvalues > 1e3 * EPS
        coefficients = np.zeros((len(W), np.count_nonzero(independent)))
        coefficients[kept] = eigenvectors[:, independent] / norms[kept, None] / np.sqrt(eigenvalues[independent])
        W = W.lincomb(coefficients)

        original_lengths = 1 / np.linalg.norm(coefficients / original_lengths[:, None].clip(EPS**2), axis=0)
        if np.linalg.norm(coefficients, axis=0).max() < MAX_AMPLIFICATION:
            break
    V.append(W)
    return W
