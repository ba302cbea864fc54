"""A structured model as a sum of terms, and the derivatives of its transfer function.

The system matrix [[K, B], [-C, D]] = sum_k phi_k(s, mu) A_k has the Schur complement W = C K^-1 B + D. A structure only
says what the phi_k are, and which A_k are skew, symmetric or semidefinite. The idea is that of Schwerdtner and Voigt's
SOBMOR (2023). With Y = [C K^-1, I] and X = [-K^-1 B; I], a change of the system matrix changes W by Y (change) X.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional

Kind = Literal['plain', 'skew', 'symmetric', 'semidefinite']
Coefficient: TypeAlias = float | ParameterFunctional


class Data(NamedTuple):
    """Values in shape (points, outputs, inputs), and the weight of each. Point k belongs to `mus[owner[k]]`."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    owner: np.ndarray
    mus: Sequence[Mu]

    @classmethod
    def joined(cls, parts: Sequence['Data']) -> 'Data':
        """From parts with one parameter value each."""
        owner = np.repeat(np.arange(len(parts)), [len(part.points) for part in parts])
        points, values, weights = (np.concatenate([part[k] for part in parts]) for k in range(3))
        return cls(points, values, weights / np.sqrt(len(parts)), owner, [part.mus[0] for part in parts])


class Term(NamedTuple):
    """theta(mu) s^power A, where A is X, X - X^T, X + X^T or X X^T, and only the `free` entries of X vary.

    Attributes
    ----------
    role
        The operator of the model that it belongs to.
    coefficient
        theta, a number or a pyMOR `ParameterFunctional`.
    output
        A further polynomial factor on the rows of C, highest power first. It ties C to B in a skew term.
    """

    role: str
    kind: Kind
    X: np.ndarray
    free: np.ndarray
    power: int = 0
    coefficient: Coefficient = 1.0
    output: tuple[float, ...] = (1.0,)

    @property
    def dynamic(self) -> bool:
        """Whether it belongs to the equations of the states, and not to B or C."""
        return self.role[0] not in 'BC'

    def diagonal_for(self, diagonal: np.ndarray | float) -> np.ndarray | float:
        """The diagonal of X that gives A this `diagonal`."""
        return {'semidefinite': np.sqrt(diagonal), 'symmetric': diagonal / 2}.get(self.kind, diagonal)

    @property
    def matrix(self) -> np.ndarray:
        if self.kind == 'plain':
            return self.X
        return {'skew': np.subtract, 'symmetric': np.add, 'semidefinite': np.matmul}[self.kind](self.X, self.X.T)

    def thetas(self, mus: Sequence[Mu]) -> np.ndarray:
        evaluate = getattr(self.coefficient, 'evaluate', lambda _: self.coefficient)
        return np.array([evaluate(mu) for mu in mus], dtype=float)


def thetas_of(terms: Sequence[Term], mus: Sequence[Mu]) -> np.ndarray:
    """The coefficients in shape (parameter values, terms)."""
    return np.column_stack([term.thetas(mus) for term in terms])


class Evaluator:
    """The transfer function on `data` of models with the structure of `terms` and with `order` states."""

    def __init__(self, terms: Sequence[Term], order: int, data: Data) -> None:
        self.order, self.data = order, data
        self.thetas = thetas_of(terms, data.mus)
        self.phi = self.thetas[data.owner] * data.points[:, None] ** np.array([term.power for term in terms])
        self.output = np.column_stack([np.polyval(term.output, data.points) for term in terms])

    def blocks(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
        """The upper and the lower rows of the system matrix at each point."""
        outputs, inputs = self.data.values.shape[1:]  # The terms are square, and so may have further rows or columns.
        matrices = np.array([term.matrix[:self.order + outputs, :self.order + inputs] for term in terms], dtype=complex)
        return (np.tensordot(self.phi, matrices[:, :self.order], 1),
                np.tensordot(self.phi * self.output, matrices[:, self.order:], 1))

    def states(self, terms: Sequence[Term]) -> np.ndarray:
        """K^-1 B at each point."""
        return np.linalg.solve(*np.split(self.blocks(terms)[0], [self.order], axis=2))

    def errors(self, terms: Sequence[Term]) -> np.ndarray:
        """The weighted error at each point."""
        (K, B), (C, D) = (np.split(rows, [self.order], axis=2) for rows in self.blocks(terms))
        return (D - C @ np.linalg.solve(K, B) - self.data.values) * self.data.weights[:, None, None]

    def residual(self, terms: Sequence[Term]) -> np.ndarray:
        errors = self.errors(terms).ravel()
        return np.r_[errors.real, errors.imag]

    def derivatives(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The :meth:`residual`, its transposed Jacobian, and a curvature for each free entry.

        That is the norm of the second derivative which X X^T has by the entry, and 0 in terms of other kinds. Here X
        and Y are those of the module's docstring, and the block C holds -C.
        """
        (K, B), (C, D) = (np.split(rows, [self.order], axis=2) for rows in self.blocks(terms))
        inverse, (outputs, inputs), weights = np.linalg.inv(K), D.shape[1:], self.data.weights[:, None, None]
        Y = np.concatenate([-C @ inverse, np.eye(outputs) + 0 * D[:, :, :1]], axis=2) * weights
        X = np.concatenate([-inverse @ B, np.eye(inputs) + 0 * D[:, :1]], axis=1).transpose(1, 0, 2)[:, :, None].copy()
        count, start = sum(term.free.sum() for term in terms), 0
        slopes, curvatures = np.empty((count, 2, D.size)), np.zeros(count)
        for k, term in enumerate(terms):
            left = (Y * self.phi[:, k, None, None]).transpose(2, 0, 1)[..., None].copy()
            left[self.order:] *= self.output[:, k, None, None]
            rows, columns = np.nonzero(term.free)
            entries, start = slice(start, start + len(rows)), start + len(rows)
            if term.kind == 'semidefinite':
                part = (left[rows] * np.tensordot(term.X[:len(X)].T, X, 1)[columns]
                        + np.tensordot(term.X[:len(left)].T, left, 1)[columns] * X[rows])
                curvatures[entries] = np.array([2 * np.linalg.norm(y * x) for y, x in zip(left, X, strict=False)])[rows]
            else:
                part = left[rows] * X[columns]
                if term.kind != 'plain':
                    part += (-1 if term.kind == 'skew' else 1) * left[columns] * X[rows]
            slopes[entries] = np.stack([part.real, part.imag], axis=1).reshape(len(rows), 2, D.size)
        errors = (D + np.einsum('kor,rki->koi', C, X[:self.order, :, 0]) - self.data.values) * weights
        return np.r_[errors.real.ravel(), errors.imag.ravel()], slopes.reshape(count, -1), curvatures


def moved(terms: Sequence[Term], step: np.ndarray) -> list[Term]:
    """The terms with `step` added to their free entries."""
    def each() -> Iterator[Term]:
        for term, part in zip(terms, np.split(step, np.cumsum([term.free.sum() for term in terms])[:-1]), strict=True):
            X = term.X.copy()
            X[term.free] += part
            yield term._replace(X=X)

    return list(each())


def first_order(terms: Sequence[Term], order: int, thetas: np.ndarray) -> np.ndarray:
    """A matrix whose eigenvalues are the poles, for each row of coefficients in `thetas`."""
    powers = np.array([term.power for term in terms])
    matrices = np.array([term.matrix[:order, :order] for term in terms])
    *lower, mass = (np.tensordot(thetas * (powers == k), matrices, 1) for k in range(powers.max() + 1))
    last = -np.linalg.solve(mass, np.concatenate(lower, axis=2))
    shift = np.eye(last.shape[2] - order, last.shape[2], order)
    return np.concatenate([np.broadcast_to(shift, (len(last), *shift.shape)), last], axis=1)
