"""Converts small models into the :mod:`terms` from which a structured fit starts.

The matrices of a projection have the structure already, and only need to be split into skew and symmetric parts. An
unstructured model (F, G, H, D) is brought into a structure in one of two ways:

- If it is passive, a Riccati equation gives it an energy x^T P x. In the states P^(1/2) x, the symmetric part of the
  matrix [[-F, G], [-H, D]] is semidefinite, which is the port-Hamiltonian form.
- Two of its poles p and q make one mode s^2 - (p + q) s + p q of a second-order model.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING, SAME, TINY
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.structured.terms import Coefficient, Kind, Term

ABSENT = 10 * SAME
"""The skew or the symmetric part of a projected matrix is dropped if it is below this fraction of the whole."""

LOSSES = 1e-11, 1e-8, 1e-5
"""Losses that are added to a passive model, relative to its gain.

With a smaller one the start is closer to the model. With a larger one its Riccati equation is easier to solve.
"""


def semidefinite_factor(matrix: np.ndarray) -> np.ndarray:
    """A lower triangular X for which X X^T is close to the symmetric `matrix`.

    It has full rank, because the entries in a zero column of X have no gradient, and could never grow.
    """
    scales = np.sqrt(np.abs(matrix.diagonal()).clip(min=ROUNDING * np.abs(matrix).max() + TINY))
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    root = vectors * np.sqrt(eigenvalues.clip(min=SAME))
    (R,) = spla.qr(root.T, mode='r')
    return scales[:, None] * R.T


def placed(block: np.ndarray, shape: tuple[int, int], row: int = 0, column: int = 0) -> np.ndarray:
    """A matrix of zeros of this `shape` that holds `block`, with its upper left corner at (`row`, `column`)."""
    matrix = np.zeros(shape, dtype=block.dtype)
    matrix[row:row + len(block), column:column + block.shape[1]] = block
    return matrix


def dynamics_terms(role: str, matrix: np.ndarray, size: int, power: int, coefficient: Coefficient) -> list[Term]:
    """The terms for the part coefficient s^power `matrix` of the block K, in a system matrix of this `size`.

    They keep the matrix symmetric or skew if it is, and keep its symmetric part semidefinite if that is.
    """
    def term(kind: Kind, X: np.ndarray, free: np.ndarray, theta: Coefficient) -> Term:
        return Term(role, kind, placed(X, (size, size)), placed(free, (size, size)), power, theta)

    symmetric = (matrix + matrix.T) / 2
    skew = (matrix - matrix.T) / 2
    negligible = ABSENT * np.abs(matrix).max()
    lower = np.tri(len(matrix), dtype=bool)
    terms = []
    if np.abs(skew).max() > negligible:
        terms.append(term('skew', np.tril(skew), np.tril(lower, -1), coefficient))
    if np.abs(symmetric).max() > negligible:
        eigenvalues = np.linalg.eigvalsh(symmetric)
        if eigenvalues[0] >= -negligible:
            terms.append(term('semidefinite', semidefinite_factor(symmetric), lower, coefficient))
        elif eigenvalues[-1] <= negligible:
            terms.append(term('semidefinite', semidefinite_factor(-symmetric), lower, -1 * coefficient))
        else:
            terms.append(term('symmetric', np.tril(symmetric) - np.diag(symmetric.diagonal()) / 2, lower, coefficient))
    return terms


def port_hamiltonian_terms(system: np.ndarray, order: int) -> list[Term]:
    """The terms s I, a skew and a semidefinite one, for a model with `system` = [[-A, B], [-C, D]] and `order` states.

    No free entry changes D.
    """
    states = slice(order)
    ports = slice(order, None)
    symmetric = (system + system.T) / 2

    # A block upper triangular factor X of the symmetric part. Its rows of the ports depend on D alone.
    losses, port_vectors = np.linalg.eigh(symmetric[ports, ports])
    has_loss = losses > CHAINED * np.abs(losses).max()
    roots = np.sqrt(np.where(has_loss, losses, 0))
    X = np.zeros_like(system)
    X[ports, ports] = port_vectors * roots
    X[states, ports] = symmetric[states, ports] @ port_vectors / np.where(has_loss, roots, np.inf)
    X[states, states] = semidefinite_factor(symmetric[states, states] - X[states, ports] @ X[states, ports].T)

    is_state = np.arange(len(system)) < order
    is_port_with_loss = np.r_[np.zeros(order, dtype=bool), has_loss]
    lower = np.tri(len(system), dtype=bool)
    return [Term('E', 'plain', np.diag(is_state.astype(float)), free=np.zeros_like(lower), power=1),
            Term('J', 'skew', np.tril(system - symmetric), free=np.tril(lower, -1) & is_state),
            Term('R', 'semidefinite', X, free=is_state[:, None] & (lower | is_port_with_loss))]


def passive_systems(model: Realization, D: np.ndarray) -> list[np.ndarray]:
    """Matrices [[-F, G], [-H, D]] of the passive `model` with the feedthrough `D`, in states whose energy is ||x||^2.

    There is one for each of the `LOSSES` with which the Riccati equation can be solved.
    """
    F, G, H = model.F, model.G, model.H
    # The units of time and of the output in which the Riccati equation is solved.
    rate = np.exp(np.log(np.abs(np.linalg.eigvals(F))).mean())
    size = np.linalg.norm(H) * np.linalg.norm(G) / rate or 1
    systems = []
    for loss in LOSSES:
        state_loss = loss * 1e-3 * np.eye(len(F))
        port_loss = (D + D.T) / size + loss * np.eye(len(D))
        try:
            P = -spla.solve_continuous_are(F / rate, G / np.sqrt(rate), -state_loss, port_loss,
                                           s=H.T / np.sqrt(rate) / size)
            T = spla.cholesky(P * size)
            T_inverse = np.linalg.inv(T)
        except (np.linalg.LinAlgError, ValueError):
            continue
        new_G = T @ G
        new_H = H @ T_inverse
        if not D.any():  # Then the form needs G = H^T exactly, and the added loss has left a small difference.
            new_G = (new_G + new_H.T) / 2
            new_H = new_G.T
        systems.append(np.block([[-T @ F @ T_inverse, new_G], [-new_H, D]]))
    return systems


def modal_terms(terms: Sequence[Term], model: Realization) -> list[Term]:
    """Second-order `terms`, changed to uncoupled modes that have the poles of `model` and nearly its residues."""
    poles, V = np.linalg.eig(model.F)
    residues = (model.H @ V).T[:, :, None] * np.linalg.solve(V, model.G)[:, None]
    first, second = _pole_pairs(poles)
    stiffness = (poles[first] * poles[second]).real
    damping = -(poles[first] + poles[second]).real
    order = len(first)
    outputs, inputs = model.D.shape

    # Approximate the numerator of each mode, at its natural frequency, by c b^T with a real b.
    s = 1j * np.sqrt(stiffness)
    numerators = (residues[first] * (s - poles[second])[:, None, None]
                  + residues[second] * (s - poles[first])[:, None, None])
    b = np.linalg.svd(np.concatenate([numerators.real, numerators.imag], axis=1)).Vh[:, 0]
    c = np.einsum('koi,ki->ko', numerators, b)

    diagonals = {'M': np.ones(order), 'E': damping, 'K': stiffness}
    result = []
    for term in terms:
        X = np.zeros_like(term.X)
        if term.role in diagonals:
            if term.kind != 'skew':
                X[:order, :order] = np.diag(term.diagonal_for(diagonals[term.role]))
        elif term.role == 'B':
            X[:order, order:order + inputs] = b
            if term.kind == 'skew':  # C is tied to B, so B carries the square root of each mode's gain.
                mode_gains = np.abs((c * b).sum(axis=1) / np.polyval(term.output, s))
                X[:order, order:order + inputs] *= np.sqrt(mode_gains)[:, None]
        else:
            X[order:order + outputs, :order] = -(c / s[:, None] ** term.power).real.T
        result.append(term._replace(X=np.where(term.free, X, term.X)))
    return result


def _pole_pairs(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the first and of the second pole of each mode. Each complex pole is followed by its conjugate.

    A slow real pole is paired with a fast one, so that each of the slow ones, which matter more, gets its own mode.
    """
    upper = np.flatnonzero(poles.imag > 0)
    real = np.flatnonzero(poles.imag == 0)
    slow_to_fast = real[np.argsort(-poles[real].real)]
    half = len(real) // 2
    return np.r_[upper, slow_to_fast[:half]], np.r_[upper + 1, slow_to_fast[::-1][:half]]


def padded_terms(terms: Sequence[Term], modes: int, order: int, rate: float) -> list[Term]:
    """Second-order `terms` with this many `modes`, extended to `order` modes with the same transfer function.

    Each new mode is s^2 + rate s + rate^2. It has no input, no output and no free entry.
    """
    positions = [modes] * (order - modes)
    new = np.arange(modes, order)

    def with_new_modes(matrix: np.ndarray) -> np.ndarray:
        with_rows = np.insert(matrix, positions, 0, axis=0)
        return np.insert(with_rows, positions, 0, axis=1)

    result = []
    for term in terms:
        X = with_new_modes(term.X)
        if term.role in ('M', 'E', 'K') and term.kind != 'skew':
            X[new, new] = term.diagonal_for(rate ** (2 - term.power))
        result.append(term._replace(X=X, free=with_new_modes(term.free)))
    return result
