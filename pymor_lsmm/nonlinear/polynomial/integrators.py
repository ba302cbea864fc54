"""The integrating states of a nonlinear model: the poles of its linearization at 0, and what the runs show of them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_lsmm.algebra.rounding import STEP
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.forms import Integrator

MAX_COUNT = 12
"""As many as a free body in space has."""

SLOW = 1e-4
"""Only a pole below this share of the band's top may be at 0."""

JACOBIAN_ERROR = 1e-10
"""The relative error in the entries of a Jacobian from extrapolated differences."""

NEGLIGIBLE = 1e-5
"""A relative motion or dependence that the errors of the runs and of the directions can make up."""


class Integrators(NamedTuple):
    """Directions `V` and tests `W` in columns, with W^T M V = I and A V = M V N for a nilpotent `N`."""

    V: np.ndarray
    W: np.ndarray
    N: np.ndarray

    def transformed(self, T: np.ndarray, inverse: np.ndarray) -> 'Integrators':
        """In the coordinates z of which `T` z are the present ones; `inverse` is a left inverse of `T`."""
        return Integrators(self.V @ T, self.W @ inverse.T, inverse @ self.N @ T)


def find_integrators(dynamics: Dynamics, poles: np.ndarray, high: float, reach: np.ndarray | None,
                     ) -> tuple[Integrators, float]:
    """Those among the `poles` that the errors of the Jacobian cannot tell from 0, for a band that ends at `high`.

    So are slow ones that only the nonlinear terms check, under inputs of the size `reach`, as air drag does a car. The
    second result is the rate at which they do.
    """
    none, slow = Integrators(np.eye(dynamics.order, 0), np.eye(dynamics.order, 0), np.eye(0)), abs(poles) < SLOW * high
    if not slow.any():
        return none, np.inf
    A = sps.csc_array(dynamics.state_matrix)
    M = sps.eye_array(dynamics.order, format='csc') if dynamics.stored_mass is None else dynamics.stored_mass
    for count in range(min(MAX_COUNT, slow.sum() if len(poles) == dynamics.order else dynamics.order), 0, -1):
        shift = min(np.sort(np.r_[np.abs(poles), np.full(count + 1, high)])[count], high) / 1000 + NEGLIGIBLE**3 * high
        V, W = np.random.default_rng(0).normal(size=(2, dynamics.order, count))
        try:
            factor = splu(sps.csc_array(shift * M - A))
            for _ in range(8):
                V, W = np.linalg.qr(factor.solve(M @ V))[0], np.linalg.qr(factor.solve(M.T @ W, 'T'))[0]
            W = np.linalg.solve(W.T @ (M @ V), W.T).T
            N = W.T @ (A @ V)
            values, vectors = np.linalg.eig(N)
        except (RuntimeError, np.linalg.LinAlgError):
            continue
        errors = JACOBIAN_ERROR * (np.abs(W @ np.linalg.pinv(vectors).T) * (abs(A) @ np.abs(V @ vectors))).sum(axis=0)
        if not (np.abs(values) <= SLOW * high).all():
            continue
        rate = np.inf if reach is None else _checking_rate(dynamics, Integrators(V, W, N), reach, high)
        if (np.abs(values) <= errors + NEGLIGIBLE * shift + (rate / 100 if rate < np.inf else 0)).all():
            return Integrators(V, W, N), rate
    return none, np.inf


def _checking_rate(dynamics: Dynamics, slow: Integrators, reach: np.ndarray, high: float) -> float:
    """The rate that these `slow` modes reach once an input has driven them for as long as its inverse, if it does."""
    V, W, _ = slow
    for time in np.geomspace(1 / high, 1 / (SLOW * high), 28):
        for sign in (1, -1):
            z = time * W.T @ dynamics.f(0 * V[:, :1], sign * reach[:, None])
            step, u = STEP * np.abs(z).max(), sign * reach[:, None]
            with np.errstate(all='ignore'):
                slopes = W.T @ (dynamics.f(V @ z + step * V, u) - dynamics.f(V @ z - step * V, u)) / (2 * step)
            if np.isfinite(slopes).all() and (rate := -np.trace(slopes)) * time > 1:
                return float(rate)
    return np.inf


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(axis=-1))


def moving(dynamics: Dynamics, integrators: Integrators, X: np.ndarray, lowest: float) -> Integrators:
    """Those that move in the snapshots `X`, scaled to them, with a strictly upper triangular N.

    The others are conserved quantities, which need no state. Rates far below `lowest` are rounding errors.
    """
    if not len(integrators.N):
        return integrators
    MX = dynamics.mass(X)
    turn = np.linalg.eigh((Z := integrators.W.T @ MX) @ Z.T)[1]
    sizes = _rms(turn.T @ Z)
    kept = sizes > NEGLIGIBLE * _rms(np.abs(integrators.W @ turn).T @ np.abs(MX))
    found = integrators.transformed(turn[:, kept] * sizes[kept], (turn[:, kept] / sizes[kept]).T)
    for k in range(len(found.N) - 1):
        turn = np.eye(len(found.N))
        if np.abs(found.N[k:, k:]).max() > SLOW * lowest:
            turn[k:, k:] = np.linalg.svd(found.N[k:, k:])[2][::-1].T
        found = found.transformed(turn, turn.T)
    return found._replace(N=np.triu(found.N, 1) * (np.abs(found.N) > SLOW * lowest))


def classified(dynamics: Dynamics, integrators: Integrators, X: np.ndarray, U: np.ndarray,
               ) -> tuple[Integrators, tuple[Integrator, ...]]:
    """Those that matter to the output, and their kinds, from the equations at the snapshots `X` under inputs `U`."""
    V, W, N = integrators
    if not len(N):
        return integrators, ()
    F, Y, Z = dynamics.f(X, U), dynamics.h(X, U), W.T @ dynamics.mass(X)
    rates, B = W.T @ F, dynamics.input_matrix
    exact = _rms(rates - N @ Z - W.T @ B @ U) <= NEGLIGIBLE * _rms(rates)
    kinds: dict[int, Integrator] = {}
    for k, (v, z) in enumerate(zip(V.T, Z, strict=True)):
        back = X - np.outer(v, z)
        changes = F - dynamics.f(back, U) - np.outer(dynamics.mass(V @ N[:, k:k + 1]), z)
        cyclic = (_rms(changes) <= NEGLIGIBLE * _rms(F) + JACOBIAN_ERROR * abs(dynamics.state_matrix) @ np.abs(v)).all()
        rests = (_rms(W.T @ dynamics.f(np.outer(v, z), 0 * U) - np.outer(N[:, k], z)) <= NEGLIGIBLE * _rms(rates)).all()
        seen = Y - dynamics.h(back, U)
        curved = not (_rms(seen - np.outer(seen @ z / (z @ z), z)) <= NEGLIGIBLE * _rms(Y)).all()
        if not (cyclic and (_rms(seen) <= NEGLIGIBLE * _rms(Y)).all() and not N[list(kinds), k].any()):
            kinds[k] = Integrator(bool(exact[k]), bool(cyclic), bool(rests), curved)
    chosen = np.eye(len(N))[:, list(kinds)]
    return integrators.transformed(chosen, chosen.T), tuple(kinds.values())


def check_room(order: int, count: int) -> None:
    """Refuse an `order` that cannot hold `count` integrators."""
    if order < count:
        raise LSMMError(f'The model has {count} integrating states, which are kept; the order must be as high.')
