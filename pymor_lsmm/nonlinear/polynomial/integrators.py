"""The integrating states of a nonlinear model, such as a battery's charge or the position of a free body.

They are the modes of the linearization whose poles are at 0. The reduced model keeps them as exact integrators, since
a pole that is only near 0 would make it drift. This module finds them, and learns from the runs which of them matter.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import STEP
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.forms import Integrator

MAX_COUNT = 12
"""The most integrators that are looked for. A free body in space has this many."""

SLOW = 1e-4
"""Only a pole below this fraction of the top of the band can count as an integrator."""

JACOBIAN_ERROR = 1e-10
"""The relative error in the entries of a Jacobian from extrapolated differences."""

NEGLIGIBLE = 1e-5
"""A relative motion or dependence that is no larger than the errors of the runs and of the modes."""

INVERSE_ITERATIONS = 8


class Integrators(NamedTuple):
    """Right modes `V` and left modes `W`, both in shape (states, integrators), with W^T M V = I and A V = M V N.

    `N` is nilpotent, up to errors. The coordinates of the integrators are z = W^T M x.
    """

    V: np.ndarray
    W: np.ndarray
    N: np.ndarray

    @property
    def number(self) -> int:
        return len(self.N)

    def transformed(self, T: np.ndarray, left_inverse: np.ndarray) -> 'Integrators':
        """The same integrators in new coordinates, with z = `T` z_new. `T` may have fewer columns than rows."""
        return Integrators(self.V @ T, self.W @ left_inverse.T, left_inverse @ self.N @ T)


def find_integrators(dynamics: Dynamics, poles: np.ndarray, high: float, reach: np.ndarray | None,
                     ) -> tuple[Integrators, float]:
    """The integrators of a model with these known `poles`, for a band that ends at `high`.

    A pole counts as 0 if the errors of the Jacobian can account for it. A slow pole also counts if nonlinear terms
    brake its mode far more strongly than the linear ones do, as air drag brakes a car. That is tested under inputs of
    the size `reach`.

    Returns
    -------
    integrators
        Their modes; possibly none.
    braking_rate
        The rate at which nonlinear terms brake them; infinite if they do not.
    """
    none = Integrators(np.eye(dynamics.order, 0), np.eye(dynamics.order, 0), np.eye(0))
    slow_count = np.count_nonzero(np.abs(poles) < SLOW * high)
    if not slow_count:
        return none, np.inf
    A = sps.csc_array(dynamics.state_matrix)
    M = dynamics.sparse_mass
    all_poles_known = len(poles) == dynamics.order
    most = min(MAX_COUNT, slow_count if all_poles_known else dynamics.order)
    for count in range(most, 0, -1):
        # The shift lies far below the first pole that is to be left out, so inverse iteration converges at once.
        magnitudes = np.sort(np.r_[np.abs(poles), np.full(count + 1, high)])
        shift = min(magnitudes[count], high) / 1000 + NEGLIGIBLE**3 * high
        try:
            modes = _slowest_modes(A, M, count, shift)
            eigenvalues, eigenvectors = np.linalg.eig(modes.N)
        except (RuntimeError, np.linalg.LinAlgError):
            continue
        if not (np.abs(eigenvalues) <= SLOW * high).all():
            continue
        left = np.abs(modes.W @ np.linalg.pinv(eigenvectors).T)
        right = np.abs(modes.V @ eigenvectors)
        allowed = JACOBIAN_ERROR * (left * (abs(A) @ right)).sum(axis=0) + NEGLIGIBLE * shift
        braking_rate = np.inf if reach is None else _braking_rate(dynamics, modes, reach, high)
        if braking_rate < np.inf:
            allowed += braking_rate / 100
        if (np.abs(eigenvalues) <= allowed).all():
            return modes, braking_rate
    return none, np.inf


def _slowest_modes(A: sps.sparray, M: sps.sparray, count: int, shift: float) -> Integrators:
    """The `count` modes of the pencil (A, M) that lie nearest to `shift`, by inverse iteration on subspaces."""
    V, W = np.random.default_rng(0).normal(size=(2, A.shape[0], count))
    factor = splu(sps.csc_array(shift * M - A))
    for _ in range(INVERSE_ITERATIONS):
        V = np.linalg.qr(factor.solve(M @ V)).Q
        W = np.linalg.qr(factor.solve(M.T @ W, 'T')).Q
    W = np.linalg.solve(W.T @ (M @ V), W.T).T
    return Integrators(V, W, W.T @ (A @ V))


def _braking_rate(dynamics: Dynamics, modes: Integrators, reach: np.ndarray, high: float) -> float:
    """The decay rate that nonlinear terms give these slow `modes` once an input of the size `reach` has moved them.

    The modes are moved as pure integrators would be, for ever longer times. The result is the first local decay rate
    that exceeds 1 / time, or infinity if there is none.
    """
    V, W, _ = modes
    origin = np.zeros((dynamics.order, 1))
    for time in np.geomspace(1 / high, 1 / (SLOW * high), 28):
        for sign in (1, -1):
            u = sign * reach[:, None]
            z = time * W.T @ dynamics.f(origin, u)
            step = STEP * np.abs(z).max()
            with np.errstate(all='ignore'):
                difference = dynamics.f(V @ z + step * V, u) - dynamics.f(V @ z - step * V, u)
                jacobian = W.T @ difference / (2 * step)
            if np.isfinite(jacobian).all() and -np.trace(jacobian) * time > 1:
                return float(-np.trace(jacobian))
    return np.inf


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(axis=-1))


def _is_negligible(values: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """For each row of samples, whether `values` are negligible beside the others."""
    return _rms(values) <= NEGLIGIBLE * _rms(beside)


def moving_integrators(dynamics: Dynamics, integrators: Integrators, X: np.ndarray, lowest: float) -> Integrators:
    """The `integrators` that move in the snapshots `X`. The others are conserved quantities, which need no state.

    Their coordinates are scaled to an r.m.s. value of 1, and ordered so that N is strictly upper triangular. Entries of
    N far below the frequency `lowest` are rounding errors, and are set to zero.
    """
    if not integrators.number:
        return integrators
    MX = dynamics.mass(X)
    Z = integrators.W.T @ MX
    axes = np.linalg.eigh(Z @ Z.T).eigenvectors
    sizes = _rms(axes.T @ Z)
    moves = ~_is_negligible(axes.T @ Z, beside=np.abs(integrators.W @ axes).T @ np.abs(MX))
    moving = integrators.transformed(axes[:, moves] * sizes[moves], (axes[:, moves] / sizes[moves]).T)

    # A staircase form: each rotation turns a null vector of the trailing block of N into its first coordinate.
    for k in range(moving.number - 1):
        trailing = moving.N[k:, k:]
        if np.abs(trailing).max() > SLOW * lowest:
            rotation = np.eye(moving.number)
            rotation[k:, k:] = np.linalg.svd(trailing).Vh[::-1].T
            moving = moving.transformed(rotation, rotation.T)
    return moving._replace(N=np.where(np.abs(moving.N) > SLOW * lowest, np.triu(moving.N, 1), 0))


def classify_integrators(dynamics: Dynamics, integrators: Integrators, X: np.ndarray, U: np.ndarray,
                         ) -> tuple[Integrators, tuple[Integrator, ...]]:
    """The `integrators` that affect the output, and how each enters the equations.

    That is found by evaluating f and h at the snapshots `X` and `U`, with and without the integrator's part.
    """
    if not integrators.number:
        return integrators, ()
    V, W, N = integrators
    F = dynamics.f(X, U)
    Y = dynamics.h(X, U)
    Z = W.T @ dynamics.mass(X)
    rates = W.T @ F
    is_linear = _is_negligible(rates - N @ Z - W.T @ dynamics.input_matrix @ U, beside=rates)

    kept: dict[int, Integrator] = {}
    for k, (mode, z) in enumerate(zip(V.T, Z, strict=True)):
        own_part = np.outer(mode, z)
        others = X - own_part

        linear_effect = np.outer(dynamics.mass(V @ N[:, k:k + 1]), z)
        nonlinear_effect = F - dynamics.f(others, U) - linear_effect
        mode_error = JACOBIAN_ERROR * abs(dynamics.state_matrix) @ np.abs(mode)
        cyclic = (_rms(nonlinear_effect) <= NEGLIGIBLE * _rms(F) + mode_error).all()

        drift = W.T @ dynamics.f(own_part, np.zeros_like(U)) - np.outer(N[:, k], z)
        rests = _is_negligible(drift, beside=rates).all()

        output_effect = Y - dynamics.h(others, U)
        output_slope = output_effect @ z / (z @ z)
        curved = not _is_negligible(output_effect - np.outer(output_slope, z), beside=Y).all()

        is_seen = not _is_negligible(output_effect, beside=Y).all()
        drives_a_kept_one = N[list(kept), k].any()
        if is_seen or drives_a_kept_one or not cyclic:
            kept[k] = Integrator(exact=bool(is_linear[k]), cyclic=bool(cyclic), rests=bool(rests), curved=curved)
    selection = np.eye(integrators.number)[:, list(kept)]
    return integrators.transformed(selection, selection.T), tuple(kept.values())


def check_room(order: int, count: int) -> None:
    """Refuse an `order` that is too low to hold `count` integrators."""
    if order < count:
        raise LSMMError(f'The model has {count} integrating states, which are kept; the order must be as high.')
