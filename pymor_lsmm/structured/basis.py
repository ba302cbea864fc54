"""One basis on which the Galerkin projection of a parametric model is accurate at all parameter values.

Each round takes a fresh parameter value, and solves the full model at the point where the weighted residual of the
projection is largest. That solve first tests the projection. If the test fails, a few Krylov steps extend the basis.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import HUGE, SQRT_TINY
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.linear.response.axis import resonances_between
from pymor_lsmm.linear.response.projection import Equations, Projected
from pymor_lsmm.linear.response.surrogate import Piece
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.process import log
from pymor_lsmm.solvers.spectrum import IRREGULAR, MAX_SPARSE_ORDER

TESTS = 5
"""The number of tests in a row that the projection must pass."""

GROWTH = 6
"""The least number of vectors that a failed test adds."""


class Basis(NamedTuple):
    """Orthonormal vectors, the largest relative error in their latest tests, and the factorizations so far."""

    V: VectorArray | None = None
    error: float = np.inf
    factorizations: int = 0

    @property
    def size(self) -> int:
        return 0 if self.V is None else len(self.V)


class _Test(NamedTuple):
    """A `point`, the `value` of the projection there, and the factor that makes an error there a relative one."""

    point: complex
    value: np.ndarray
    factor: float


def extended(basis: Basis, fom: StateSpaceModel, mus: Iterable[Mu], points: np.ndarray, weights: np.ndarray,
             tolerance: float, *, min_vectors: int) -> Basis:
    """`basis`, grown until it is within `tolerance` near the `points` and has `min_vectors`, or is too large."""
    V, factorizations = basis.V, basis.factorizations
    errors = [np.inf] * TESTS
    typical_rate = IRREGULAR * float(np.abs(points[weights.argmax()]) or np.abs(points).max())
    for mu in mus:
        system = System(fom, mu)
        polynomial = system.pencil.polynomial
        equations = Equations.as_given(polynomial, system.pencil.loads, system.outputs, typical_rate)
        inputs = len(equations.B)
        if V is None:
            V = polynomial.space.empty()
        projection = Projected.empty(equations)
        if len(V):
            projection = replace(projection.extended(equations, V, V), anchor=typical_rate, scale=typical_rate)

        test = _hardest_test(projection, points, weights, inputs)
        factorization = polynomial.factorize(test.point)
        factorizations += 1
        true_value = equations.output(test.point, factorization.solve(equations.B))
        errors.append(float(np.linalg.norm(true_value - test.value)) * test.factor)
        log(f'Basis of {len(V)} vectors: error {errors[-1]:.1e} at {mu}')

        if errors[-1] > tolerance / 3 or len(V) < min_vectors:
            piece = Piece(V, V, (projection,), shifts=(test.point,)).with_room(len(V) + GROWTH + 2 * inputs)
            grown = piece.grown(equations, factorization, test.point, GROWTH, 0)
            V = grown.V
            if grown is piece:  # The Krylov space is exhausted, so there are no more vectors to be had.
                min_vectors = 0
        is_good_enough = max(errors[-TESTS:]) <= tolerance and len(V) >= min_vectors
        if is_good_enough or len(V) > MAX_SPARSE_ORDER:
            break
    return Basis(V, max(errors[-TESTS:]), factorizations)


def _hardest_test(projection: Projected, points: np.ndarray, weights: np.ndarray, inputs: int) -> _Test:
    """Find where the weighted residual of `projection` is largest, among `points` and its resonances between them."""
    if not len(projection):  # The huge factor makes an empty projection fail.
        return _Test(complex(points[weights.argmax()]), np.ones(1), HUGE)
    w = points.imag
    peaks = resonances_between(projection.poles, w.min(), w.max())
    nearest = np.abs(peaks[:, None] - w).argmin(axis=1)
    points = np.r_[points, points.real[nearest] + 1j * peaks]
    weights = np.r_[weights, weights[nearest]]
    values, residuals, _ = projection.solve(points, np.eye(inputs))
    sizes = weights * np.linalg.norm(values, axis=(1, 2))
    worst = int((residuals * (sizes + sizes.mean() / 100)).argmax())
    return _Test(complex(points[worst]), values[worst], weights[worst] / (sizes.max() + SQRT_TINY))
