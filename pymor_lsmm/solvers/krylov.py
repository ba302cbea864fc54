"""GMRES on complex `VectorArray`s with a preconditioner, which pyMOR's own solvers do not take."""

from collections.abc import Callable

import numpy as np
from pymor.vectorarrays.interface import VectorArray

Map = Callable[[VectorArray], VectorArray]


def gmres(apply: Map, precondition: Map, b: VectorArray, tolerance: float, steps: int) -> VectorArray | None:
    """x with `apply`(x) = `b` for one vector, or `None` if these `steps` do not reach the relative `tolerance`."""
    w = precondition(b)
    if not (size := w.norm()[0]):
        return w
    basis, H = w * (1 / size), np.zeros((steps + 1, steps), dtype=complex)
    left = np.ones(1, dtype=complex)  # The left null vector of H, whose norm gives the residual.
    for k in range(steps):
        w = precondition(apply(basis[k]))
        for _ in range(2):
            overlap = basis.inner(w)
            w = w - basis.lincomb(overlap)
            H[:k + 1, k] += overlap[:, 0]
        H[k + 1, k] = norm = w.norm()[0]
        if norm:
            left = np.append(left, -(left @ H[:k + 1, k]) / norm)
        if not norm or np.linalg.norm(left) > 1 / tolerance:
            return basis.lincomb(np.linalg.lstsq(H[:k + 2, :k + 1], size * np.eye(k + 2, 1), rcond=0)[0])
        basis.append(w * (1 / norm))
    return None
