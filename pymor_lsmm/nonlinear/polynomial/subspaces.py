"""The subspaces on which the equations are projected, to give the fit of polynomial dynamics a start.

A projection replaces the state x by V xi, and multiplies the equations by W^T. The columns of V are its *modes*, and
those of W its *tests*. A Galerkin projection takes POD modes for both, and so keeps what is large in the state. The
adjoint projection keeps what matters for the outputs, and is usually the more accurate by far.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import CHAINED, HALF_DIGITS, TINY
from pymor_lsmm.algebra.samples import principal, whitening
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.training import Snapshots

EXCITED = 3e-5
"""A mode below this fraction of the strongest adds nothing that a fit could resolve, and makes it ill-conditioned."""

OUTPUT_MODES_PER_STATE = 10
"""The slope of the output is measured along this many POD modes for each reduced state."""


class Subspaces(NamedTuple):
    """The `modes` and the `tests` of a projection, in shape (states, modes), and the `coordinates` of the snapshots."""

    modes: np.ndarray
    tests: np.ndarray
    coordinates: np.ndarray


def scalings(snapshots: np.ndarray) -> list[np.ndarray]:
    """The scales of the states for which a POD is tried, each as a column.

    The first is all ones. If the r.m.s. sizes of the states differ more than tenfold, these sizes are the second.
    """
    sizes = np.sqrt((snapshots**2).mean(axis=1, keepdims=True))
    sizes = np.maximum(sizes, CHAINED * sizes.max()) + TINY
    if sizes.max() > 10 * sizes.min():
        return [np.ones_like(sizes), sizes]
    return [np.ones_like(sizes)]


def useful_order(snapshots: np.ndarray, order: int) -> int:
    """The number of POD modes that stand clear of the errors in the `snapshots`, between 1 and `order`."""
    counts = [principal(snapshots / scale, order, EXCITED).shape[1] for scale in scalings(snapshots)]
    return max(1, *counts)


def pod_subspaces(snapshots: Snapshots, count: int) -> Iterator[Subspaces]:
    """Those of a Galerkin projection on `count` POD modes, for each of the :func:`scalings` that has so many."""
    for scale in scalings(snapshots.X):
        modes = principal(snapshots.X * snapshots.weights / scale, count)
        if modes.shape[1] == count:
            tests = modes / scale
            yield Subspaces(scale * modes, tests, coordinates=tests.T @ snapshots.X)


def adjoint_subspaces(dynamics: Dynamics, system: System, snapshots: Snapshots, F: np.ndarray, H: np.ndarray,
                      ) -> Iterator[Subspaces]:
    """Those of the adjoint projection, unless they are degenerate.

    F is the state matrix of a good reduced model of the linearization `system`, and H its output matrix, with each row
    divided by the squared size of its output. The tests solve the Sylvester equation

        A^T W + M^T W F + C^T H = 0,

    as they do in an H2-optimal linear model. So they span responses of the adjoint system, at the mirror images of the
    poles of F. The modes are the least squares fit of the snapshots by their coordinates W^T M x.
    """
    if not len(F):
        return
    A = sps.csc_array(dynamics.state_matrix)
    M = dynamics.sparse_mass
    C = _output_matrix(system, snapshots, OUTPUT_MODES_PER_STATE * len(F))
    poles, eigenvectors = np.linalg.eig(F)
    columns = []
    for pole, load in zip(poles, (C.T @ H @ eigenvectors).T, strict=True):
        if pole.imag < 0:  # Its conjugate serves for both.
            continue
        try:
            response = splu(sps.csc_array(-pole * M - A)).solve(load, trans='T')
        except RuntimeError:  # The mirror image is a pole of an unstable model.
            return
        columns += [response.real, response.imag] if pole.imag else [response.real]
    tests = np.column_stack(columns)

    coordinates = tests.T @ dynamics.mass(snapshots.X)
    sizes = np.linalg.norm(coordinates, axis=1, keepdims=True) + TINY
    if not np.isfinite(sizes).all() or np.linalg.matrix_rank(coordinates / sizes, tol=HALF_DIGITS) < len(F):
        return
    to_white = whitening(coordinates, snapshots.y, snapshots.X)
    coordinates = to_white @ coordinates
    modes = (snapshots.X * snapshots.weights) @ np.linalg.pinv(coordinates * snapshots.weights)
    yield Subspaces(modes, tests @ to_white.T, coordinates)


def _output_matrix(system: System, snapshots: Snapshots, count: int) -> np.ndarray:
    """A matrix that acts like the output matrix C of `system` on the `count` leading POD modes.

    For a nonlinear output, C itself would take one derivative for each state.
    """
    scale = scalings(snapshots.X)[-1]
    modes = principal(snapshots.X * snapshots.weights / scale, count, HALF_DIGITS)
    slopes = system.output(system.pencil.space.from_numpy(scale * modes))
    return slopes @ (modes / scale).T
