"""Projection of T(s) x = B, y = C(s) x on a real orthonormal basis V that grows.

The small model W^T T(s) V y = W^T B interpolates the full one wherever V holds its state. Its residual B - T(s) V y is
known at any s through a random sketch.

Galerkin's W = V keeps the symmetry and the definiteness of each coefficient of T. But it does not enforce algebraic
equations, so a descriptor model without symmetry gets W = T(a)^-T V for a real a, as in shift-and-invert Arnoldi.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.dense import complex_schur, equilibrate
from pymor_lsmm.algebra.rounding import EPS
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.matrices import apply_real, dense
from pymor_lsmm.solvers.pencil import MatrixPolynomial

SKETCH = 6
"""This many random vectors give the norm of a residual to within a factor of two or so."""


class Equations(NamedTuple):
    """The equations that are projected: in balanced units, and `transposed` if there are fewer outputs than inputs.

    Attributes
    ----------
    outputs
        The coefficients of C(s).
    units
        The factors that give the model's own states, or `None`.
    random, sketch
        Random vectors, and the test vectors that go with them.
    norms
        The typical gain of each coefficient of T.
    anchor, test
        The point a and the map from V to W, unless W = V.
    """

    T: MatrixPolynomial
    B: VectorArray
    outputs: Sequence[Operator]
    transposed: bool
    units: np.ndarray | None
    random: VectorArray
    sketch: VectorArray
    norms: np.ndarray
    anchor: float
    test: Callable[[VectorArray], VectorArray] | None

    @classmethod
    def of(cls, T: MatrixPolynomial, B: VectorArray, outputs: Sequence[Operator], anchor: float) -> 'Equations':
        """Balance the matrices, where there are any, at the real point `anchor`."""
        transposed, units, test = False, None, None
        if T.matrices is not None and all(isinstance(C, NumpyMatrixOperator) for C in outputs):
            matrices, loads, rows = T.matrices, B.to_numpy(), [dense(C.matrix) for C in outputs]
            if transposed := len(rows) == 1 and len(rows[0]) < len(B):
                matrices, loads, rows = [M.T for M in matrices], rows[0].T, [loads.T]
            left, right = equilibrate(sum(anchor**k * abs(M) for k, M in enumerate(matrices)))
            if max(left.max() / left.min(), right.max() / right.min()) > 100:
                matrices = [sps.diags_array(left) @ M @ sps.diags_array(right) for M in matrices]
                loads, rows, units = left[:, None] * loads, [C * right for C in rows], right
            if matrices is not T.matrices:
                T = MatrixPolynomial(T.operators, T.signs, matrices)
            B, outputs = T.space.from_numpy(loads), [NumpyMatrixOperator(C) for C in rows]
            if T.degree == 1 and not (matrices[1].diagonal().all() or T.symmetric):
                test = MatrixPolynomial(T.operators, T.signs, [M.T for M in matrices]).factorize(anchor).solve
        return cls.as_given(T, B, outputs, anchor, test)._replace(transposed=transposed, units=units)

    @classmethod
    def as_given(cls, T: MatrixPolynomial, B: VectorArray, outputs: Sequence[Operator], anchor: float,
                 test: Callable[[VectorArray], VectorArray] | None = None) -> 'Equations':
        """In the model's own units."""
        random = T.random(SKETCH, B) * SKETCH**-0.5
        probe = random[0] * (1 / (random[0].norm()[0] or 1))
        norms = np.array([0 if test else T.apply(k, probe).norm()[0] for k in range(T.degree + 1)])
        return cls(T, B, outputs, False, None, random, test(random) if test else random, norms, anchor, test)

    def output(self, s: complex, X: VectorArray) -> np.ndarray:
        """C(s) X."""
        return np.sum([s**k * apply_real(C, X).to_numpy() for k, C in enumerate(self.outputs)], axis=0)


class Solved(NamedTuple):
    """Projected solves: the outputs in shape (points, outputs, columns), and norms for each point."""

    values: np.ndarray
    residuals: np.ndarray
    states: np.ndarray


@dataclass(frozen=True, eq=False)
class Projected:
    """The small model.

    Attributes
    ----------
    terms, B, outputs
        W^T T_k V, W^T B and C_k V.
    sketches, sketched_B
        S^T T_k V and S^T B for the random vectors S.
    anchor, scale
        A real point that is no pole, and the distance from it at which the model is mostly used.
    """

    terms: np.ndarray
    B: np.ndarray
    outputs: np.ndarray
    sketches: np.ndarray
    sketched_B: np.ndarray
    anchor: float = 1
    scale: float = 1

    def __len__(self) -> int:
        return len(self.B)

    @classmethod
    def empty(cls, equations: Equations) -> 'Projected':
        count, outputs = equations.T.degree + 1, equations.outputs
        return cls(np.zeros((count, 0, 0)), np.zeros((0, len(equations.B))),
                   np.zeros((len(outputs), outputs[0].range.dim, 0)), np.zeros((count, SKETCH, 0)),
                   equations.sketch.inner(equations.B).real)

    def extended(self, equations: Equations, V: VectorArray, W: VectorArray) -> 'Projected':
        """The projection on `V` along `W`, which begin with the bases of this one."""
        T, old, size, sketch = equations.T, len(self), len(V), equations.sketch
        terms, sketches = np.zeros((len(self.terms), size, size)), np.zeros((len(self.terms), SKETCH, size - old))
        for k, term in list(enumerate(terms))[W is not V:]:
            image = T.apply(k, V[old:])
            term[:old, :old], term[:, old:], sketches[k] = self.terms[k], W.inner(image).real, sketch.inner(image).real
            if T.symmetric:
                term[old:, :old] = term[:old, old:].T
                term[old:, old:] = (term[old:, old:] + term[old:, old:].T) / 2
            elif old:
                try:
                    term[old:, :old] = T.signs[k] * T.operators[k].apply_adjoint(W[old:]).inner(V[:old]).real
                except (NotImplementedError, ValueError):  # pyMOR's two ways to say that there is no adjoint.
                    term[old:, :old] = W[old:].inner(T.apply(k, V[:old])).real
        if W is not V:  # W^T T(a) V is the identity, free of the rounding errors in W.
            terms[0] = np.eye(size) - equations.anchor * terms[1]
            sketches[0] = equations.random.inner(V[old:]) - equations.anchor * sketches[1]
        outputs = [C.apply(V[old:]).to_numpy().real for C in equations.outputs]
        return Projected(terms, np.vstack([self.B, W[old:].inner(equations.B).real]),
                         np.dstack([self.outputs, outputs]), np.dstack([self.sketches, sketches]), self.sketched_B)

    def gain(self, equations: Equations, points: np.ndarray) -> np.ndarray:
        """The size of the terms of T at `points`, against which a residual is measured."""
        own = np.linalg.norm(self.terms, axis=2).max(axis=1, initial=0)
        return np.polyval(np.maximum(equations.norms, own)[::-1], np.abs(points))

    def restricted(self, U: np.ndarray) -> 'Projected':
        """The projection on V U."""
        return replace(self, terms=U.T @ self.terms @ U, B=U.T @ self.B, outputs=self.outputs @ U,
                       sketches=self.sketches @ U)

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(R, Z, b) with y = Z (I + t R)^-1 b for t = (s - anchor) / scale, and a triangular R.

        This is the shifted and inverted companion form, in which infinite poles are harmless zeros.
        """
        size, (T0, T1, *T2) = len(self), self.terms
        T0, T1 = T0 + self.anchor * T1 + sum(self.anchor**2 * M for M in T2), T1 + sum(2 * self.anchor * M for M in T2)
        known = np.hstack([self.scale * T1, *(self.scale**2 * M for M in T2), self.B])
        try:
            solved = np.linalg.solve(T0, known)
        except np.linalg.LinAlgError:
            solved = np.linalg.lstsq(T0, known, rcond=None)[0]
        order = size * (1 + len(T2))
        R, Z = complex_schur(np.vstack([solved[:, :order], -np.eye(order - size, order)]))
        return R, Z[:size], Z[:size].conj().T @ solved[:, order:]

    @cached_property
    def poles(self) -> np.ndarray:
        """The finite poles."""
        values = self._schur[0].diagonal() if len(self) else np.zeros(0, dtype=complex)
        return self.anchor - self.scale / values[np.abs(values) > len(values) * EPS * np.abs(values).max(initial=0)]

    def coordinates(self, points: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """y for the columns of `inputs`, in shape (basis, points, columns)."""
        if not len(self):
            return np.zeros((0, len(points), inputs.shape[1]), dtype=complex)
        R, Z, b = self._schur
        Y = np.tile(b @ inputs, len(points))
        _substitute(R, np.repeat((points - self.anchor) / self.scale, inputs.shape[1]), Y)
        return (Z @ Y).reshape(len(self), len(points), -1)

    def solve(self, points: np.ndarray, inputs: np.ndarray) -> Solved:
        """The outputs, the residuals and the states for the columns of `inputs`."""
        if len(points) * inputs.shape[1] * len(self) > 2**21 and len(points) > 1:
            halves = (self.solve(half, inputs) for half in np.array_split(points, 2))
            return Solved(*map(np.concatenate, zip(*halves, strict=True)))
        Y = self.coordinates(points, inputs)

        def image(coefficients: np.ndarray) -> np.ndarray:
            parts = np.tensordot(coefficients, Y.view(float), axes=1).view(complex)
            return np.einsum('kpij,ik->ipj', parts, points[:, None] ** np.arange(len(parts)))

        residuals = np.linalg.norm(self.sketched_B @ inputs - image(self.sketches), axis=(1, 2))
        return Solved(image(self.outputs), residuals, np.sqrt(np.einsum('ijk,ijk->j', Y.view(float), Y.view(float))))


def _substitute(R: np.ndarray, t: np.ndarray, Y: np.ndarray) -> None:
    """Overwrite column j of `Y` with its product with (I + t_j R)^-1. Halving leaves the work to matrix products."""
    if len(R) == 1:
        pivots = 1 + t * R[0, 0]
        Y /= np.where(pivots == 0, EPS, pivots)
        return
    half = len(R) // 2
    _substitute(R[half:, half:], t, Y[half:])
    Y[:half] -= t * (R[:half, half:] @ Y[half:])
    _substitute(R[:half, :half], t, Y[:half])
