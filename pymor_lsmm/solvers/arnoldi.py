"""The shift-and-invert Arnoldi method, which finds the poles of a large model near a shift s.

A pole p gives the eigenvalue 1 / (s - p) of (sE - A)^-1 E. The poles nearest to s give the largest eigenvalues, which
converge first in Arnoldi's method. The infinite poles of a singular E give the eigenvalue 0.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeVar

import numpy as np
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import EPS, HALF_DIGITS, SAME, SQUARED
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.solvers.pencil import Factor, Pencil

Result = TypeVar('Result')

LARGEST_OFFSET = 1e-3
"""The farthest that a shift is moved away from a pole, relative to the scale of the poles there."""


class Factorize(Protocol):
    """A method like :meth:`Pencil.factorize`."""

    def __call__(self, s: complex, *, quiet: bool = False) -> Factor: ...


def at_or_beside(factorize: Factorize, use: Callable[[complex, Factor], Result], s: complex, scale: float) -> Result:
    """Factorize at `s` and return `use(s, factor)`. If `s` is a pole, do so at a point slightly to its right.

    The offset grows, in proportion to `scale`, until the solves are well-conditioned. A multiple pole needs a larger
    offset than a simple one.
    """
    for offset in (0, HALF_DIGITS, SQUARED):
        shift = s + offset * scale
        with suppress(LSMMError):
            factor = factorize(shift, quiet=True)
            result = use(shift, factor)
            if offset == 0 or not factor.is_ill_conditioned():
                return result
    shift = s + LARGEST_OFFSET * scale
    return use(shift, factorize(shift))


class ShiftInvert(Operator):
    """The operator (sE - A)^-1 E. If the given shift is a pole, the attribute `s` is a point just beside it.

    It makes one factorization, with `factorize` if that is given.
    """

    linear = True

    def __init__(self, pencil: Pencil, s: complex, factorize: Factorize | None = None) -> None:
        self.pencil = pencil
        self.factorize = factorize
        self.source = pencil.space
        self.range = pencil.space

        def first_solve(shift: complex, factor: Factor) -> tuple[complex, Factor, VectorArray]:
            return shift, factor, factor.solve(pencil.random())

        scale = abs(s.imag) or pencil.bulk_speed
        self.s, self.factor, self.start = at_or_beside(factorize or pencil.factorize, first_solve, s, scale)

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.factor.solve(self.pencil.mass(U))

    def ritz_values(self, steps: int, start: VectorArray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return approximate poles from up to `steps` Arnoldi steps, and the relative residual of each eigenvalue.

        The Krylov space begins with (sE - A)^-1 `start`. By default `start` is a random vector.
        """
        first_vector = self.start if start is None else self.factor.solve(start)
        hessenberg, remainder = self._arnoldi(first_vector.copy(), steps)
        eigenvalues, eigenvectors = np.linalg.eig(hessenberg if self.s.imag else hessenberg.real)
        nonzero = np.abs(eigenvalues) > SAME * np.abs(eigenvalues).max(initial=0)
        poles = self.s - 1 / eigenvalues[nonzero]
        residuals = remainder * np.abs(eigenvectors[-1:, nonzero] / eigenvalues[nonzero]).ravel()
        return poles, residuals

    def _arnoldi(self, w: VectorArray, steps: int) -> tuple[np.ndarray, float]:
        """Return the square Hessenberg matrix, and the norm of the part of the last image outside the Krylov space."""
        basis = self.source.empty(reserve=steps + 1)
        hessenberg = np.zeros((steps + 1, steps + 1), dtype=complex)
        for k in range(steps + 1):
            initial_norm = w.norm()[0]
            if k > 0:
                for _ in range(2):  # Gram-Schmidt is repeated once, to make up for cancellation.
                    overlap = basis.inner(w)
                    w -= basis.lincomb(overlap)
                    hessenberg[:k, k - 1] += overlap[:, 0]
            remainder = w.norm()[0]
            if k == steps or remainder <= 10 * EPS * initial_norm:
                break
            if k > 0:
                hessenberg[k, k - 1] = remainder
            basis.append(w * (1 / remainder))
            w = self.apply(basis[k])
        return hessenberg[:k, :k], remainder
