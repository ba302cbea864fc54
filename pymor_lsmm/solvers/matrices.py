"""Extracts the matrices of pyMOR operators where they have any, and applies the operators where they do not."""

from collections.abc import Sequence

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.operators.block import BlockOperatorBase
from pymor.operators.constructions import (
    AdjointOperator,
    ConcatenationOperator,
    IdentityOperator,
    LincombOperator,
    VectorArrayOperator,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.aliases import Matrix
from pymor_lsmm.errors import checked_matrix

MAX_ALWAYS_DENSE_ORDER = 64
"""Up to this order a dense decomposition is as fast as a sparse one, however few nonzero entries there are."""

MAX_SPARSE_DENSITY = 0.15
"""Matrices with a larger share of nonzero entries are treated as dense."""


def is_numpy(space: VectorSpace) -> bool:
    """Whether the vectors of `space` are NumPy arrays, or blocks of them."""
    if isinstance(space, BlockVectorSpace):
        return all(is_numpy(subspace) for subspace in space.subspaces)
    return type(space) is NumpyVectorSpace


def _stores_matrices(operator: Operator) -> bool:
    """Whether `operator` is made of matrices, so that `to_matrix` takes no more memory than the operator does."""
    if isinstance(operator, BlockOperatorBase):
        return all(_stores_matrices(block) for block in operator.blocks.flat)
    if isinstance(operator, LincombOperator | ConcatenationOperator):
        # The product of a tall and a wide matrix, such as B C, is much larger than its factors.
        narrowest = min(part.range.dim for part in operator.operators)
        low_rank = narrowest < min(operator.range.dim, operator.source.dim)
        return not low_rank and all(_stores_matrices(part) for part in operator.operators)
    if isinstance(operator, AdjointOperator):
        return operator.source_product is None and _stores_matrices(operator.operator)
    return isinstance(operator, NumpyMatrixOperator | IdentityOperator | ZeroOperator | VectorArrayOperator)


def matrix_of(operator: Operator, name: str, *, probe: int = 0) -> Matrix | None:
    """Return the real, finite, double precision matrix of an assembled operator, or `None` if it has none.

    A matrix-free operator on NumPy vectors of length up to `probe` is applied to the identity to get its matrix.
    Error messages call the operator `name`.
    """
    if not (is_numpy(operator.source) and is_numpy(operator.range)):
        return None
    if _stores_matrices(operator):
        return checked_matrix(to_matrix(operator), name)
    if operator.source.dim <= probe:
        return checked_matrix(columns_of(operator).to_numpy(), name)
    return None


def dense(matrix: Matrix) -> np.ndarray:
    """Return a sparse or dense matrix as a NumPy array."""
    return matrix.toarray() if hasattr(matrix, 'toarray') else np.asarray(matrix)


def are_sparse(matrices: Sequence[Matrix]) -> bool:
    """Whether sparse methods pay for these square matrices of one order, however they are stored."""
    order = matrices[0].shape[0]
    nonzeros = max(np.count_nonzero(M) if isinstance(M, np.ndarray) else M.nnz for M in matrices)
    return order > MAX_ALWAYS_DENSE_ORDER and nonzeros < MAX_SPARSE_DENSITY * order**2


def apply_real(operator: Operator, U: VectorArray) -> VectorArray:
    """Apply a real operator to complex vectors, even if it accepts only real ones."""
    if type(operator) in (NumpyMatrixOperator, IdentityOperator):
        return operator.apply(U)
    imaginary_part = U.imag
    image = operator.apply(U.real)
    if imaginary_part.norm().any():
        return image + operator.apply(imaginary_part) * 1j
    return image


def columns_of(operator: Operator) -> VectorArray:
    """Return the columns of an operator on NumPy vectors. Unlike `as_range_array`, this has no limit on their count."""
    identity = operator.source.from_numpy(np.eye(operator.source.dim))
    return operator.apply(identity)


def functionals(U: VectorArray) -> Operator:
    """Return the operator x -> U^T x. It is a matrix operator if the vectors `U` are plain NumPy arrays."""
    if type(U.space) is NumpyVectorSpace:
        return NumpyMatrixOperator(U.to_numpy().T)
    return VectorArrayOperator(U, adjoint=True)


def feedthrough_of(D: Operator) -> np.ndarray:
    """Return the dense matrix of a model's assembled feedthrough operator."""
    return dense(matrix_of(D, 'D', probe=D.source.dim))


def unit_vector(v: VectorArray) -> VectorArray:
    """Return the single vector `v` divided by its norm. A zero vector stays zero."""
    return v * (1 / (v.norm()[0] or 1))
