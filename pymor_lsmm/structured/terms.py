"""A structured model as a sum of terms, and the derivatives of its transfer function.

The transfer function W = C K^-1 B + D is the Schur complement of the *system matrix*

    [[K, B], [-C, D]] = sum_k phi_k(s, mu) A_k.

For example, a second-order model has K = s^2 M + s E + stiffness. A structure only says what the scalar functions phi_k
are, and which of the constant matrices A_k are skew, symmetric or semidefinite. Each A_k is built from a matrix X_k in
such a way that every X_k keeps the structure, so the fit has no constraints. The idea is that of Schwerdtner and
Voigt's SOBMOR (2023).

A small change of the system matrix changes W by left (change) right, with left = [C K^-1, I] and right = [-K^-1 B; I].
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional

Kind = Literal['plain', 'skew', 'symmetric', 'semidefinite']
Coefficient: TypeAlias = float | ParameterFunctional


class WeightedValues(NamedTuple):
    """The values of a transfer function that a structured model is fitted to.

    Attributes
    ----------
    points, weights
        The points s, and the weight of the error at each.
    values
        The values, in shape (points, outputs, inputs).
    owner, mus
        Point k belongs to the parameter value `mus[owner[k]]`.
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    owner: np.ndarray
    mus: Sequence[Mu]

    @classmethod
    def joined(cls, parts: Sequence['WeightedValues']) -> 'WeightedValues':
        """The union of `parts` with one parameter value each. Its squared error is the mean of theirs."""
        return cls(points=np.concatenate([part.points for part in parts]),
                   values=np.concatenate([part.values for part in parts]),
                   weights=np.concatenate([part.weights for part in parts]) / np.sqrt(len(parts)),
                   owner=np.repeat(np.arange(len(parts)), [len(part.points) for part in parts]),
                   mus=[part.mus[0] for part in parts])


class Term(NamedTuple):
    """The term theta(mu) s^power A of a system matrix.

    Attributes
    ----------
    role
        The name of the operator of the pyMOR model that the term belongs to.
    kind
        How A is built from X: as X if 'plain', X - X^T if 'skew', X + X^T if 'symmetric', and X X^T if 'semidefinite'.
    X
        A square matrix that is large enough to hold the system matrix.
    free
        A mask of the entries of X that the fit may change.
    power
        The power of s.
    coefficient
        theta: a number or a pyMOR `ParameterFunctional`.
    output
        The coefficients of a polynomial in s, highest power first, by which the rows of the outputs are multiplied as
        well. With it, one skew term can hold both B and a C that is tied to B.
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
        """Whether the term belongs to the equations of the states, and not to an input or an output operator."""
        return not self.role.startswith(('B', 'C'))

    @property
    def matrix(self) -> np.ndarray:
        """The matrix A."""
        if self.kind == 'skew':
            return self.X - self.X.T
        if self.kind == 'symmetric':
            return self.X + self.X.T
        if self.kind == 'semidefinite':
            return self.X @ self.X.T
        return self.X

    def diagonal_for(self, diagonal: np.ndarray | float) -> np.ndarray | float:
        """The entries of a diagonal X whose A has this `diagonal`."""
        if self.kind == 'semidefinite':
            return np.sqrt(diagonal)
        if self.kind == 'symmetric':
            return diagonal / 2
        return diagonal

    def thetas(self, mus: Sequence[Mu]) -> np.ndarray:
        """The coefficient at each of the parameter values."""
        if isinstance(self.coefficient, ParameterFunctional):
            return np.array([self.coefficient.evaluate(mu) for mu in mus], dtype=float)
        return np.full(len(mus), self.coefficient, dtype=float)


def thetas_of(terms: Sequence[Term], mus: Sequence[Mu]) -> np.ndarray:
    """The coefficients of all `terms`, in shape (parameter values, terms)."""
    return np.column_stack([term.thetas(mus) for term in terms])


def moved(terms: Sequence[Term], step: np.ndarray) -> list[Term]:
    """The `terms` with the entries of `step` added to their free entries, term by term and row by row."""
    ends = np.cumsum([term.free.sum() for term in terms])
    result = []
    for term, change in zip(terms, np.split(step, ends[:-1]), strict=True):
        X = term.X.copy()
        X[term.free] += change
        result.append(term._replace(X=X))
    return result


def first_order(terms: Sequence[Term], order: int, thetas: np.ndarray) -> np.ndarray:
    """The block companion matrix of K(s), whose eigenvalues are the poles, for each row of coefficients in `thetas`."""
    powers = np.array([term.power for term in terms])
    matrices = np.array([term.matrix[:order, :order] for term in terms])
    by_power = [np.tensordot(np.where(powers == k, thetas, 0), matrices, 1) for k in range(powers.max() + 1)]
    *lower, leading = by_power
    last_rows = -np.linalg.solve(leading, np.concatenate(lower, axis=2))
    count, _, size = last_rows.shape
    first_rows = np.broadcast_to(np.eye(size - order, size, k=order), (count, size - order, size))
    return np.concatenate([first_rows, last_rows], axis=1)


class Evaluator:
    """Evaluates, at the points of `data`, models that have `order` states and differ from `terms` only in their X.

    Attributes
    ----------
    thetas
        The coefficients, in shape (parameter values, terms).
    phi, output_factors
        The functions phi_k, and the further factors on the rows of the outputs, both in shape (points, terms).
    """

    def __init__(self, terms: Sequence[Term], order: int, data: WeightedValues) -> None:
        self.order = order
        self.data = data
        self.thetas = thetas_of(terms, data.mus)
        powers = np.array([term.power for term in terms])
        self.phi = self.thetas[data.owner] * data.points[:, None] ** powers
        self.output_factors = np.column_stack([np.polyval(term.output, data.points) for term in terms])

    def _blocks(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The blocks K, B, -C and D of the system matrix, each with the points along its first axis."""
        order = self.order
        _, outputs, inputs = self.data.values.shape
        matrices = np.array([term.matrix[:order + outputs, :order + inputs] for term in terms], dtype=complex)
        upper = np.tensordot(self.phi, matrices[:, :order], 1)
        lower = np.tensordot(self.phi * self.output_factors, matrices[:, order:], 1)
        return upper[:, :, :order], upper[:, :, order:], lower[:, :, :order], lower[:, :, order:]

    def states(self, terms: Sequence[Term]) -> np.ndarray:
        """K^-1 B, in shape (points, order, inputs)."""
        K, B, _, _ = self._blocks(terms)
        return np.linalg.solve(K, B)

    def errors(self, terms: Sequence[Term]) -> np.ndarray:
        """The weighted errors, in shape (points, outputs, inputs)."""
        K, B, minus_C, D = self._blocks(terms)
        values = D - minus_C @ np.linalg.solve(K, B)
        return (values - self.data.values) * self.data.weights[:, None, None]

    def residual(self, terms: Sequence[Term]) -> np.ndarray:
        """The real parts of all weighted errors, followed by their imaginary parts."""
        errors = self.errors(terms).ravel()
        return np.r_[errors.real, errors.imag]

    def derivatives(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual and its derivatives by the free entries, which are listed as for :func:`moved`.

        Returns
        -------
        residual
            As from :meth:`residual`.
        slopes
            The transposed Jacobian, in shape (free entries, residuals).
        curvatures
            For each free entry of a semidefinite term, the norm of the second derivative that the residual has because
            X X^T is quadratic in it. It is 0 for the entries of other terms.
        """
        K, B, minus_C, D = self._blocks(terms)
        points, outputs, inputs = D.shape
        weights = self.data.weights[:, None, None]
        K_inverse = np.linalg.inv(K)
        output_identity = np.broadcast_to(np.eye(outputs), (points, outputs, outputs))
        input_identity = np.broadcast_to(np.eye(inputs), (points, inputs, inputs))
        left = np.concatenate([-minus_C @ K_inverse, output_identity], axis=2) * weights
        right = np.concatenate([-K_inverse @ B, input_identity], axis=1)
        right_rows = right.transpose(1, 0, 2)[:, :, None].copy()

        count = sum(term.free.sum() for term in terms)
        slopes = np.empty((count, 2, D.size))
        curvatures = np.zeros(count)
        start = 0
        for k, term in enumerate(terms):
            left_columns = (left * self.phi[:, k, None, None]).transpose(2, 0, 1)[..., None].copy()
            left_columns[self.order:] *= self.output_factors[:, k, None, None]
            rows, _ = np.nonzero(term.free)
            entries = slice(start, start + len(rows))
            start = entries.stop
            changes = _term_derivatives(term, left_columns, right_rows).reshape(len(rows), D.size)
            slopes[entries, 0] = changes.real
            slopes[entries, 1] = changes.imag
            if term.kind == 'semidefinite':
                pairs = zip(left_columns, right_rows, strict=False)
                by_row = [2 * np.linalg.norm(column * row) for column, row in pairs]
                curvatures[entries] = np.array(by_row)[rows]

        values = D + np.einsum('kor,rki->koi', minus_C, right_rows[:self.order, :, 0])
        errors = ((values - self.data.values) * weights).ravel()
        return np.r_[errors.real, errors.imag], slopes.reshape(count, -1), curvatures


def _term_derivatives(term: Term, left_columns: np.ndarray, right_rows: np.ndarray) -> np.ndarray:
    """The derivatives of the weighted W by the free entries of `term`, in shape (entries, points, outputs, inputs).

    That by the entry (i, j) of its matrix A is left_columns[i] * right_rows[j]. These two arrays have the shapes
    (order + outputs, points, outputs, 1) and (order + inputs, points, 1, inputs).
    """
    i, j = np.nonzero(term.free)
    if term.kind == 'semidefinite':  # X X^T changes by dX X^T + X dX^T.
        X_right = np.tensordot(term.X[:len(right_rows)].T, right_rows, 1)
        left_X = np.tensordot(term.X[:len(left_columns)].T, left_columns, 1)
        return left_columns[i] * X_right[j] + left_X[j] * right_rows[i]
    derivatives = left_columns[i] * right_rows[j]
    if term.kind == 'symmetric':
        derivatives += left_columns[j] * right_rows[i]
    elif term.kind == 'skew':
        derivatives -= left_columns[j] * right_rows[i]
    return derivatives
