"""Moments of a small model at many points, from one eigendecomposition.

W(s) = sum_k c_k b_k^T / (s - p_k) costs n operations for each point and entry. The eigenpairs are exact for a matrix
that is changed by rounding, and the first-order effect of that change is the error estimate.
"""

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.dense import balance
from pymor_lsmm.algebra.jets import join, split
from pymor_lsmm.algebra.rounding import EPS, HALF_DIGITS, ILL_CONDITIONED
from pymor_lsmm.solvers.matrices import dense
from pymor_lsmm.solvers.pencil import Pencil

MAX_SPARSE_ORDER = 400
"""The largest sparse model for which an eigendecomposition is cheaper than a projection."""


class ModalBasis:
    """The eigenvectors V of E^-1 A, in which (sE - A)^-1 B = V (sI - poles)^-1 b."""

    def __init__(self, pencil: Pencil, C: np.ndarray) -> None:
        A, B, self.condition = dense(pencil.matrices[0]), pencil.B.to_numpy(), 1.0
        if not pencil.explicit:
            E = dense(pencil.matrices[1])
            self.condition = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(E)) @ np.abs(E))).max()
            A, B = np.hsplit(np.linalg.solve(E, np.hstack([A, B])), [len(A)])
        A, scale = balance(A)
        poles, V = spla.eig(A)
        inverse = np.linalg.inv(V)
        self.size, self.sensitivity = np.abs(A).sum(axis=0).max(), np.linalg.norm(inverse, axis=1)
        b = inverse @ (B / scale[:, None])
        if self.size > 300 * np.abs(poles).min():
            # One Newton step makes the slow modes of a stiff model as accurate as direct solves are.
            defect, gaps = inverse @ (A @ V - V * poles), poles - poles[:, None]
            step = defect / np.where(np.abs(defect) < HALF_DIGITS * np.abs(gaps), gaps, np.inf)
            step = step if np.iscomplexobj(V) else step.real
            poles = poles + np.where(poles.imag == 0, defect.diagonal().real, defect.diagonal())
            V, b = V + V @ step, b - step @ b
        self.poles, self.b, self.c = poles, b, (C * scale) @ V
        self.V = pencil.space.from_numpy(scale[:, None] * V)

    @classmethod
    def build(cls, pencil: Pencil, C: np.ndarray) -> 'ModalBasis | None':
        """The basis, or `None` if E is singular or the eigenvectors are dependent."""
        try:
            with np.errstate(over='raise', invalid='raise'):
                basis = cls(pencil, C)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None
        return basis if basis.condition * basis.sensitivity.max() < ILL_CONDITIONED else None

    def states(self, points: np.ndarray, coefficients: np.ndarray) -> VectorArray:
        """Re sum_i (s_i E - A)^-1 B coefficients[i]."""
        return self.V.lincomb(np.einsum('ik,kj,ijc->kc', 1 / (points[:, None] - self.poles), self.b, coefficients,
                                        optimize=True)).real

    def _sum(self, fractions: np.ndarray) -> np.ndarray:
        """sum_k fractions[:, k] c_k b_k^T, with one matrix product for each input."""
        if np.iscomplexobj(self.c) or np.iscomplexobj(self.b):
            return np.stack([fractions * column @ self.c.T for column in self.b.T], axis=2)
        parts = np.stack([split(fractions) * column @ self.c.T for column in self.b.T], axis=2)
        return join(parts)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transfer function, and the first-order effect on it of the rounding errors in the eigenpairs."""
        with np.errstate(all='ignore'):  # A point on a pole gets an infinite error, and goes to a direct solve.
            fractions = 1 / (points[:, None] - self.poles)
            values = self._sum(fractions)
            squares = np.abs(fractions) ** 2
            left = np.sqrt(squares @ (np.linalg.norm(self.c, axis=0) * self.sensitivity) ** 2)
            right = np.sqrt(squares @ np.linalg.norm(self.b, axis=1) ** 2)
            errors = EPS * self.condition * left * (self.size * right + np.linalg.norm(self.b))
        return np.nan_to_num(values), np.nan_to_num(errors, nan=np.inf)
