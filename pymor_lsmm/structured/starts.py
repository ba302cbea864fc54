"""Terms from small matrices: those of a projection, or of an unstructured model that is brought into a structure.

A passive (F, G, H, D) has an energy x^T P x from a Riccati equation. In the states P^(1/2) x, the symmetric part of
[[-F, G], [-H, D]] is semidefinite, which makes it port-Hamiltonian. Two poles p and q make the second-order mode
s^2 - (p + q) s + p q.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING, SAME, TINY
from pymor_lsmm.linear.fit.cascade import Realization
from pymor_lsmm.structured.terms import Coefficient, Kind, Term

ABSENT = 10 * SAME
"""A part of a projected matrix that is this much smaller than the whole is taken to be absent."""

LOSSES = 1e-11, 1e-8, 1e-5
"""Relative to the gain. Less loss keeps a start closer, and more lets its Riccati equation be solved."""


def factor(matrix: np.ndarray) -> np.ndarray:
    """A triangular X with X X^T near the symmetric `matrix`. It has full rank, or some entries could never grow."""
    sizes = np.sqrt(np.abs(matrix.diagonal()).clip(ROUNDING * np.abs(matrix).max() + TINY))
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return sizes[:, None] * spla.qr((vectors * np.sqrt(values.clip(SAME))).T, mode='r')[0].T


def placed(block: np.ndarray, shape: tuple[int, int], row: int = 0, column: int = 0) -> np.ndarray:
    """`block` within zeros."""
    matrix = np.zeros(shape, dtype=block.dtype)
    matrix[row:row + len(block), column:column + block.shape[1]] = block
    return matrix


def dynamics_terms(role: str, matrix: np.ndarray, size: int, power: int, coefficient: Coefficient) -> list[Term]:
    """The terms for a block of K. They keep its symmetry, and the sign of its symmetric part if that has one."""
    even, odd, total = (matrix + matrix.T) / 2, (matrix - matrix.T) / 2, np.abs(matrix).max()
    lower, values, terms = np.tri(len(matrix), dtype=bool), np.linalg.eigvalsh(even), []

    def add(kind: Kind, X: np.ndarray, free: np.ndarray, sign: int = 1) -> None:
        terms.append(Term(role, kind, placed(X, (size, size)), placed(free, (size, size)), power,
                          coefficient if sign > 0 else -1 * coefficient))

    if np.abs(odd).max() > ABSENT * total:
        add('skew', np.tril(odd), np.tril(lower, -1))
    if np.abs(even).max() > ABSENT * total:
        sign = 1 if values[-1] > -values[0] else -1
        if (sign * values).min() >= -ABSENT * total:
            add('semidefinite', factor(sign * even), lower, sign)
        else:
            add('symmetric', np.tril(even) - np.diag(even.diagonal()) / 2, lower)
    return terms


def port_hamiltonian_terms(system: np.ndarray, order: int) -> list[Term]:
    """s I, a skew and a semidefinite term, for the constant part [[-A, B], [-C, D]] of the system matrix. D stays."""
    even, states = (system + system.T) / 2, np.arange(len(system)) < order
    values, vectors = np.linalg.eigh(even[order:, order:])
    roots, X = np.sqrt(values * (values > CHAINED * np.abs(values).max())), np.zeros_like(system)
    X[order:, order:] = vectors * roots
    X[:order, order:] = even[:order, order:] @ vectors / np.where(roots > 0, roots, np.inf)
    X[:order, :order] = factor(even[:order, :order] - X[:order, order:] @ X[:order, order:].T)
    lower = np.tri(len(system), dtype=bool)
    return [Term('E', 'plain', np.diag(1.0 * states), np.zeros_like(lower), 1),
            Term('J', 'skew', np.tril(system - even), np.tril(lower, -1) & states),
            Term('R', 'semidefinite', X, states[:, None] & (lower | np.r_[np.zeros(order), roots].astype(bool)))]


def passive_systems(model: Realization, D: np.ndarray) -> list[np.ndarray]:
    """System matrices [[-F, G], [-H, D]] of the passive `model`, in coordinates whose energy is ||x||^2.

    There is one for each of the `LOSSES` whose Riccati equation can be solved. If D = 0, a port-Hamiltonian model needs
    G = H^T, so both are replaced by their mean.
    """
    F, G, H = model[:3]
    rate, systems = np.exp(np.log(np.abs(np.linalg.eigvals(F))).mean()), []
    size = np.linalg.norm(H) * np.linalg.norm(G) / rate or 1
    for loss in LOSSES:
        with suppress(np.linalg.LinAlgError, ValueError):
            P = -spla.solve_continuous_are(F / rate, G / np.sqrt(rate), -loss * 1e-3 * np.eye(len(F)),
                                           (D + D.T) / size + loss * np.eye(len(D)), s=H.T / np.sqrt(rate) / size)
            T = spla.cholesky(P * size)
            inverse = np.linalg.inv(T)
            systems.append(np.block([[-T @ F @ inverse, (T @ G + (H @ inverse).T) / 2 if not D.any() else T @ G],
                                     [-((T @ G).T + H @ inverse) / 2 if not D.any() else -H @ inverse, D]]))
    return systems


def modal_terms(terms: Sequence[Term], model: Realization) -> list[Term]:
    """Second-order `terms` with uncoupled modes that have the poles of `model`, and nearly its residues."""
    poles, V = np.linalg.eig(model.F)
    residues = (model.H @ V).T[:, :, None] * np.linalg.solve(V, model.G)[:, None]
    upper, real = np.flatnonzero(poles.imag > 0), np.flatnonzero(poles.imag == 0)
    real = real[np.argsort(-poles[real].real)]
    # A real pole is paired with a fast one, so that the slow ones, which matter more, each get a mode.
    first, second = np.r_[upper, real[:len(real) // 2]], np.r_[upper + 1, real[::-1][:len(real) // 2]]
    stiffness, damping = (poles[first] * poles[second]).real, -(poles[first] + poles[second]).real
    s, order, (outputs, inputs) = 1j * np.sqrt(stiffness), len(first), model.D.shape
    numerators = (residues[first] * (s - poles[second])[:, None, None]
                  + residues[second] * (s - poles[first])[:, None, None])
    b = np.linalg.svd(np.concatenate([numerators.real, numerators.imag], axis=1))[2][:, 0]
    c, result = np.einsum('koi,ki->ko', numerators, b), []
    for term in terms:
        X = np.zeros_like(term.X)
        if term.role in 'MEK':
            diagonal = {'M': np.ones(order), 'E': damping, 'K': stiffness}[term.role] * (term.kind != 'skew')
            X[:order, :order] = np.diag(term.diagonal_for(diagonal))
        elif term.role == 'B':
            tied = np.sqrt(np.abs((c * b).sum(axis=1) / np.polyval(term.output, s))) if term.kind == 'skew' else 1
            X[:order, order:order + inputs] = (b.T * tied).T
        else:
            X[order:order + outputs, :order] = -(c / s[:, None] ** term.power).real.T
        result.append(term._replace(X=np.where(term.free, X, term.X)))
    return result


def padded_terms(terms: Sequence[Term], modes: int, order: int, rate: float) -> list[Term]:
    """Second-order `terms` with some `modes`, extended to `order` modes without a change of their transfer function.

    Each new mode is s^2 + rate s + rate^2, with no input, no output and no free entry.
    """
    places, new, result = [modes] * (order - modes), np.arange(modes, order), []
    for term in terms:
        X, free = (np.insert(np.insert(array, places, 0, axis=0), places, 0, axis=1) for array in (term.X, term.free))
        if term.role in 'MEK' and term.kind != 'skew':
            X[new, new] = term.diagonal_for(rate ** (2 - term.power))
        result.append(term._replace(X=X, free=free))
    return result
