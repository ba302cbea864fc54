"""The projection of T(s) x = B, y = C(s) x on a real orthonormal basis V that grows.

The small model W^T T(s) V z = W^T B interpolates the full one at each s where the span of V contains the state x. The
norm of its residual B - T(s) V z is estimated at any s from a sketch: the inner products with a few random vectors.

The Galerkin choice W = V keeps each coefficient of T symmetric and definite if it was. But it does not enforce
algebraic equations. So a descriptor model without symmetry gets W = T(a)^-T V for a real point a, the anchor, as in the
shift-and-invert Arnoldi method.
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
from pymor_lsmm.solvers.matrices import apply_real, dense, unit_vector
from pymor_lsmm.solvers.pencil import MatrixPolynomial

SKETCH_SIZE = 6
"""This many random vectors give the norm of a residual to within a factor of about two."""

MAX_IMBALANCE = 100
"""The equations are rescaled if the scales of their rows, or of their columns, differ by more than this factor."""

MAX_BATCH_ENTRIES = 2**21
"""The projected solutions for many points are computed in batches of at most this many complex numbers."""


class Equations(NamedTuple):
    """The full equations T(s) x = B, y = C(s) x in the form in which they are projected.

    Attributes
    ----------
    T, B, outputs
        The matrix polynomial, the right-hand sides, and the coefficients of C(s).
    transposed
        Whether these are the equations of the transposed model. That is cheaper if there are fewer outputs than inputs.
    units
        If the states have been rescaled, the factors that give the model's own states. Otherwise `None`.
    random, sketch
        Random vectors, and the test vectors that belong to them as W belongs to V.
    norms
        For each coefficient of T, the norm of its product with a random unit vector.
    anchor
        The real point a.
    test
        The map from V to W, or `None` if W = V.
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
        """Prepare the equations. Matrices are transposed where that saves work, and are balanced at `anchor`."""
        if T.matrices is None or not all(isinstance(C, NumpyMatrixOperator) for C in outputs):
            return cls.as_given(T, B, outputs, anchor)
        matrices = T.matrices
        input_matrix = B.to_numpy()
        output_matrices = [dense(C.matrix) for C in outputs]

        transposed = len(outputs) == 1 and len(output_matrices[0]) < len(B)
        if transposed:
            matrices = [M.T for M in matrices]
            original_inputs = input_matrix
            input_matrix = output_matrices[0].T
            output_matrices = [original_inputs.T]

        units = None
        magnitudes = sum(anchor**k * abs(M) for k, M in enumerate(matrices))
        row_scale, column_scale = equilibrate(magnitudes)
        if max(row_scale.max() / row_scale.min(), column_scale.max() / column_scale.min()) > MAX_IMBALANCE:
            matrices = [sps.diags_array(row_scale) @ M @ sps.diags_array(column_scale) for M in matrices]
            input_matrix = row_scale[:, None] * input_matrix
            output_matrices = [C * column_scale for C in output_matrices]
            units = column_scale

        if matrices is not T.matrices:
            T = MatrixPolynomial(T.operators, T.signs, matrices)
        test = None
        is_descriptor = T.degree == 1 and not matrices[1].diagonal().all()
        if is_descriptor and not T.symmetric:
            T_transposed = MatrixPolynomial(T.operators, T.signs, [M.T for M in matrices])
            test = T_transposed.factorize(anchor).solve
        output_operators = [NumpyMatrixOperator(C) for C in output_matrices]
        equations = cls.as_given(T, T.space.from_numpy(input_matrix), output_operators, anchor, test)
        return equations._replace(transposed=transposed, units=units)

    @classmethod
    def as_given(cls, T: MatrixPolynomial, B: VectorArray, outputs: Sequence[Operator], anchor: float,
                 test: Callable[[VectorArray], VectorArray] | None = None) -> 'Equations':
        """Take the equations as they are, without transposing or rescaling them."""
        random = T.random(SKETCH_SIZE, B) * SKETCH_SIZE**-0.5
        if test is None:
            sketch = random
            probe = unit_vector(random[0])
            norms = np.array([T.apply(k, probe).norm()[0] for k in range(T.degree + 1)])
        else:  # The residuals are then those of T(a)^-1 T(s), for which the norms of T mean nothing.
            sketch = test(random)
            norms = np.zeros(T.degree + 1)
        return cls(T, B, outputs, transposed=False, units=None, random=random, sketch=sketch, norms=norms,
                   anchor=anchor, test=test)

    def output(self, s: complex, X: VectorArray) -> np.ndarray:
        """Return C(s) X, in shape (outputs, vectors)."""
        terms = [s**k * apply_real(C, X).to_numpy() for k, C in enumerate(self.outputs)]
        return np.sum(terms, axis=0)


class ProjectedSolution(NamedTuple):
    """The small model's outputs in shape (points, outputs, columns), and two norms for each point."""

    values: np.ndarray
    residual_norms: np.ndarray
    state_norms: np.ndarray


@dataclass(frozen=True, eq=False)
class Projected:
    """The small model. Its length is the number of basis vectors.

    Attributes
    ----------
    terms, B, outputs
        The matrices W^T T_k V, W^T B and C_k V. The first axis of `terms` and of `outputs` is the power k of s.
    sketches, sketched_B
        The matrices S^T T_k V and S^T B, for the sketch S of the equations.
    anchor, scale
        A real point that is no pole, and the typical distance from it of the points at which the model is evaluated.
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
        """Return the projection on a basis without vectors."""
        coefficients = equations.T.degree + 1
        outputs = equations.outputs[0].range.dim
        return cls(terms=np.zeros((coefficients, 0, 0)),
                   B=np.zeros((0, len(equations.B))),
                   outputs=np.zeros((len(equations.outputs), outputs, 0)),
                   sketches=np.zeros((coefficients, SKETCH_SIZE, 0)),
                   sketched_B=equations.sketch.inner(equations.B).real)

    def extended(self, equations: Equations, V: VectorArray, W: VectorArray) -> 'Projected':
        """Return the projection with the bases `V` and `W`, whose first vectors are the bases of this one.

        For a Galerkin projection, pass the same object as `V` and `W`.
        """
        T = equations.T
        old = len(self)
        size = len(V)
        galerkin = W is V
        terms = np.zeros((len(self.terms), size, size))
        new_sketches = np.zeros((len(self.terms), SKETCH_SIZE, size - old))
        for k in range(0 if galerkin else 1, len(terms)):
            image = T.apply(k, V[old:])
            new_sketches[k] = equations.sketch.inner(image).real
            term = terms[k]
            term[:old, :old] = self.terms[k]
            term[:, old:] = W.inner(image).real
            if T.symmetric:
                term[old:, :old] = term[:old, old:].T
                term[old:, old:] = (term[old:, old:] + term[old:, old:].T) / 2
            elif old > 0:
                term[old:, :old] = _new_rows(T, k, W[old:], V[:old])
        if not galerkin:
            # W^T T(a) V is the identity. Taking T_0 from that avoids the rounding errors in W.
            terms[0] = np.eye(size) - equations.anchor * terms[1]
            new_sketches[0] = equations.random.inner(V[old:]) - equations.anchor * new_sketches[1]

        new_outputs = [C.apply(V[old:]).to_numpy().real for C in equations.outputs]
        new_B = W[old:].inner(equations.B).real
        return Projected(terms, B=np.vstack([self.B, new_B]), outputs=np.dstack([self.outputs, new_outputs]),
                         sketches=np.dstack([self.sketches, new_sketches]), sketched_B=self.sketched_B)

    def gain(self, equations: Equations, points: np.ndarray) -> np.ndarray:
        """Estimate sum_k |s|^k |T_k| at the `points`. A backward error is a residual over this and the state's norm."""
        projected_norms = np.linalg.norm(self.terms, axis=2).max(axis=1, initial=0)
        norms = np.maximum(equations.norms, projected_norms)
        return np.polyval(norms[::-1], np.abs(points))

    def restricted(self, U: np.ndarray) -> 'Projected':
        """Return the projection with the smaller bases V U and W U."""
        return replace(self, terms=U.T @ self.terms @ U, B=U.T @ self.B, outputs=self.outputs @ U,
                       sketches=self.sketches @ U)

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Matrices (R, Z, b), with R triangular, for which z = Z (I + t R)^-1 b with t = (s - anchor) / scale.

        R is the Schur form of the shifted and inverted companion matrix. Infinite poles are harmless zeros in it.
        """
        size = len(self)
        # Write the polynomial in t, as constant + t linear + t^2 quadratic.
        constant = self.terms[0] + self.anchor * self.terms[1]
        if len(self.terms) == 2:
            higher_terms = [self.scale * self.terms[1]]
        else:
            constant = constant + self.anchor**2 * self.terms[2]
            linear = self.scale * (self.terms[1] + 2 * self.anchor * self.terms[2])
            quadratic = self.scale**2 * self.terms[2]
            higher_terms = [linear, quadratic]

        right_hand_sides = np.hstack([*higher_terms, self.B])
        try:
            solved = np.linalg.solve(constant, right_hand_sides)
        except np.linalg.LinAlgError:
            solved = np.linalg.lstsq(constant, right_hand_sides, rcond=None)[0]
        order = size * len(higher_terms)
        companion = np.vstack([solved[:, :order], -np.eye(order - size, order)])
        R, Z = complex_schur(companion)
        return R, Z[:size], Z[:size].conj().T @ solved[:, order:]

    @cached_property
    def poles(self) -> np.ndarray:
        """The finite poles."""
        if len(self) == 0:
            return np.zeros(0, dtype=complex)
        R, _, _ = self._schur
        eigenvalues = R.diagonal()
        nonzero = np.abs(eigenvalues) > len(eigenvalues) * EPS * np.abs(eigenvalues).max()
        return self.anchor - self.scale / eigenvalues[nonzero]

    def coordinates(self, points: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the small model's states z for the columns of `inputs`, in shape (basis, points, columns)."""
        columns = inputs.shape[1]
        if len(self) == 0:
            return np.zeros((0, len(points), columns), dtype=complex)
        R, Z, b = self._schur
        t = (points - self.anchor) / self.scale
        Y = np.tile(b @ inputs, len(points))
        _back_substitute(R, np.repeat(t, columns), Y)
        return (Z @ Y).reshape(len(self), len(points), -1)

    def solve(self, points: np.ndarray, inputs: np.ndarray) -> ProjectedSolution:
        """Solve the small model at the `points`, for the columns of `inputs`."""
        if len(points) > 1 and len(points) * inputs.shape[1] * len(self) > MAX_BATCH_ENTRIES:
            first, second = (self.solve(half, inputs) for half in np.array_split(points, 2))
            return ProjectedSolution(*(np.concatenate(parts) for parts in zip(first, second, strict=True)))
        # Viewed as pairs of real numbers, the states can be multiplied by real matrices at half the cost.
        states = self.coordinates(points, inputs).view(float)

        def apply_polynomial(coefficients: np.ndarray) -> np.ndarray:
            products = np.tensordot(coefficients, states, axes=1).view(complex)
            powers = points[:, None] ** np.arange(len(coefficients))
            return np.einsum('kpij,ik->ipj', products, powers)

        sketched_residuals = self.sketched_B @ inputs - apply_polynomial(self.sketches)
        return ProjectedSolution(values=apply_polynomial(self.outputs),
                                 residual_norms=np.linalg.norm(sketched_residuals, axis=(1, 2)),
                                 state_norms=np.sqrt(np.einsum('ijk,ijk->j', states, states)))


def _new_rows(T: MatrixPolynomial, k: int, new_W: VectorArray, old_V: VectorArray) -> np.ndarray:
    """Return new_W^T T_k old_V. Where T_k has an adjoint, that is applied instead, as the new vectors are fewer."""
    try:
        return T.signs[k] * T.operators[k].apply_adjoint(new_W).inner(old_V).real
    except (NotImplementedError, ValueError):  # pyMOR has both ways to say that there is no adjoint.
        return new_W.inner(T.apply(k, old_V)).real


def _back_substitute(R: np.ndarray, t: np.ndarray, Y: np.ndarray) -> None:
    """Overwrite each column y_j of `Y` with (I + t_j R)^-1 y_j, for an upper triangular `R`.

    The recursion on halves of R puts most of the work into matrix products.
    """
    if len(R) == 1:
        pivots = 1 + t * R[0, 0]
        Y /= np.where(pivots == 0, EPS, pivots)
        return
    half = len(R) // 2
    _back_substitute(R[half:, half:], t, Y[half:])
    Y[:half] -= t * (R[:half, half:] @ Y[half:])
    _back_substitute(R[:half, :half], t, Y[:half])
