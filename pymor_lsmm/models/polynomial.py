"""Linear dynamics with a polynomial output, as a stock pyMOR model."""

from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import IdentityOperator, LinearInputOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lsmm.algebra.polynomials import power_products


class PolynomialOperator(Operator):
    """The map x -> offset + sum_k coefficients[:, k] prod_j (x_j - center_j)^exponents[k, j].

    Parameters
    ----------
    exponents
        Integers in shape (monomials, states).
    coefficients
        In shape (outputs, monomials).
    center, offset
        The state and the output at the equilibrium.
    """

    linear = False

    def __init__(self, exponents: np.ndarray, coefficients: np.ndarray, center: np.ndarray, offset: np.ndarray,
                 solver: Any = None, name: str | None = None) -> None:
        self.exponents, self.center, self.offset = exponents, center, offset
        self.coefficients = np.ascontiguousarray(coefficients)  # The layout decides how products are rounded.
        self.solver, self.name = solver, name
        self.source, self.range = NumpyVectorSpace(exponents.shape[1]), NumpyVectorSpace(len(coefficients))

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max())

    def _monomials(self, exponents: np.ndarray, X: np.ndarray) -> np.ndarray:
        shifted = X - self.center[:, None]
        return power_products(exponents, np.cumprod([np.ones_like(shifted)] + [shifted] * exponents.max(), axis=0))

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        assert U in self.source
        width = max(2**22 // len(self.exponents), 1)
        blocks = np.split(U.to_numpy(), range(width, len(U), width), axis=1)
        values = np.hstack([self.coefficients @ self._monomials(self.exponents, X) for X in blocks])
        return self.range.make_array(values + self.offset[:, None])

    def jacobian(self, U: VectorArray, mu: Mu | None = None) -> Operator:
        assert U in self.source
        assert len(U) == 1
        return NumpyMatrixOperator(np.hstack([
            self.coefficients * (self.exponents @ unit) @ self._monomials((self.exponents - unit).clip(0), U.to_numpy())
            for unit in np.eye(self.source.dim, dtype=int)]))


def polynomial_model(F: np.ndarray, G: np.ndarray, output: PolynomialOperator, **options: Any) -> InstationaryModel:
    """The model x' = F x + G u, y = output(x), which starts at the center of `output`.

    `options` are `T`, `time_stepper` and further arguments of `InstationaryModel`.
    """
    F, G = (np.array(matrix, order='C') for matrix in (F, G))
    return InstationaryModel(initial_data=output.source.from_numpy(output.center[:, None].copy()),
                             operator=NumpyMatrixOperator(-F), rhs=LinearInputOperator(NumpyMatrixOperator(G)),
                             output_functional=output, **options)


def polynomial_parts(model: Any) -> tuple[np.ndarray, np.ndarray, PolynomialOperator] | None:
    """(F, G, output) if `model` has the form that :func:`polynomial_model` builds."""
    if (isinstance(model, InstationaryModel) and isinstance(model.output_functional, PolynomialOperator)
            and isinstance(model.mass, IdentityOperator) and isinstance(model.rhs, LinearInputOperator)
            and all(isinstance(op, NumpyMatrixOperator) and not op.sparse for op in (model.operator, model.rhs.B))):
        return -model.operator.matrix, model.rhs.B.matrix, model.output_functional
    return None
