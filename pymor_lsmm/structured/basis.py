"""One basis on which the Galerkin projection of a parametric model is accurate at all parameter values.

Each round takes a fresh parameter value, and solves at the point where the projection's residual weighs most. That
solve is first a test of the projection, and then extends the basis, with a few Krylov steps.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import HUGE, SQRT_TINY
from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.linear.response.modal import MAX_SPARSE_ORDER
from pymor_lsmm.linear.response.projection import Equations, Projected
from pymor_lsmm.linear.response.surrogate import Piece
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.process import log
from pymor_lsmm.solvers.spectrum import IRREGULAR

TESTS = 5
"""The tests in a row that the projection must pass."""

GROWTH = 6
"""The vectors that a failed test adds, at least."""


class Basis(NamedTuple):
    """Orthonormal vectors, the largest relative error in their latest tests, and the factorizations so far."""

    V: VectorArray | None = None
    error: float = np.inf
    factorizations: int = 0


def extended(basis: Basis, fom: StateSpaceModel, mus: Iterable[Mu], points: np.ndarray, weights: np.ndarray,
             tolerance: float, least: int) -> Basis:
    """`basis` with at least `least` vectors, and within `tolerance` near the `points` unless it would get too large."""
    (V, _, count), errors = basis, [np.inf] * TESTS
    for mu in mus:
        system, rate = System(fom, mu), IRREGULAR * float(np.abs(points[weights.argmax()]) or np.abs(points).max())
        T = system.pencil.polynomial
        equations = Equations.as_given(T, system.pencil.loads, system.outputs, rate)
        V, model = T.space.empty() if V is None else V, Projected.empty(equations)
        model = replace(model.extended(equations, V, V), anchor=rate, scale=rate) if len(V) else model
        s, expected, scale = _worst(model, points, weights, len(equations.B))
        factor, count = T.factorize(s), count + 1
        errors.append(float(np.linalg.norm(equations.output(s, factor.solve(equations.B)) - expected)) * scale)
        log(f'Basis of {len(V)} vectors: error {errors[-1]:.1e} at {mu}')
        if errors[-1] > tolerance / 3 or len(V) < least:
            piece = Piece(V, V, (model,), shifts=(s,)).with_room(len(V) + GROWTH + 2 * len(equations.B))
            V, exhausted = (grown := piece.grown(equations, factor, s, GROWTH, 0)).V, grown is piece
            least *= not exhausted  # Then there are no more vectors to be had.
        if (max(errors[-TESTS:]) <= tolerance and len(V) >= least) or len(V) > MAX_SPARSE_ORDER:
            break
    return Basis(V, max(errors[-TESTS:]), count)


def _worst(model: Projected, points: np.ndarray, weights: np.ndarray, inputs: int) -> tuple[complex, np.ndarray, float]:
    """Find where the projection's weighted residual is largest, among `points` and its resonances between them.

    Return that point, the projection's value there, and the factor that makes an error there a relative one. An empty
    projection gets a huge factor, so that it fails its test.
    """
    if not len(model):
        return complex(points[weights.argmax()]), np.ones(1), HUGE
    w, poles = points.imag, model.poles
    peaks = poles.imag[(poles.imag > 3 * np.abs(poles.real)) & (poles.imag > w.min()) & (poles.imag < w.max())]
    nearest = np.abs(peaks[:, None] - w).argmin(axis=1)
    points, weights = np.r_[points, points.real[nearest] + 1j * peaks], np.r_[weights, weights[nearest]]
    values, residuals, _ = model.solve(points, np.eye(inputs))
    sizes = weights * np.linalg.norm(values, axis=(1, 2))
    k = int((residuals * (sizes + sizes.mean() / 100)).argmax())
    return complex(points[k]), values[k], weights[k] / (sizes.max() + SQRT_TINY)
