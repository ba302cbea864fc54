"""The polynomial output, and the poles, that fit sampled steady states and runs from rest best in the mean square.

Linear dynamics have the closed form xi(t) = P omega(t) - exp(F t) P omega(0), with F P + G L = P S. The output
kappa(xi) is linear in its coefficients, so these are projected out while the poles move (Kaufman, 1975).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from numpy.polynomial.hermite_e import herme2poly, hermevander
from scipy.optimize import least_squares
from scipy.special import factorial

from pymor_lsmm.algebra.dense import triangular_factor
from pymor_lsmm.algebra.descent import Progress, Stage, race
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.polynomials import Polynomial, exponents, power_products
from pymor_lsmm.algebra.rounding import CHAINED, SPLIT, STEP, TINY
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, confined
from pymor_lsmm.linear.fit.varpro import FINAL, ROUGH, Coordinates
from pymor_lsmm.process import cached_property

FAST, SPEED_PRICE = 4, 0.3
"""A pole that is more than `FAST` times the highest tone adds this share of the error for each factor e beyond.

The samples hardly show its transient, which the output's high powers would turn into a spike.
"""


class Data(NamedTuple):
    """States of the generator and the outputs that go with them, one sample to a column.

    A sample of a run from rest also has the generator's state at the `start`, and the time since then, as a number
    `when` among `times`. In a steady state, `start` is zero.
    """

    omega: np.ndarray
    y: np.ndarray
    start: np.ndarray
    when: np.ndarray
    times: np.ndarray

    def states(self, P: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        """xi = P omega - exp(F t) P start, from exp(F t) at `times`."""
        return P @ self.omega - np.einsum('kij,jk->ik', transitions[self.when], P @ self.start)


class OutputFit:
    """The least squares polynomial kappa with kappa(0) = 0 and kappa(W xi) ~ y.

    The upper triangular W makes the sampled states uncorrelated with unit mean square. In those, products of Hermite
    polynomials are nearly orthonormal. `regularization` times the squared coefficients of the nonlinear ones is added
    to the mean square error.
    """

    def __init__(self, data: Data, xi: np.ndarray, degree: int, regularization: float) -> None:
        self.data, self.degree, (order, count) = data, degree, xi.shape
        states = xi / np.sqrt(count)
        sizes = np.linalg.norm(states, axis=1)
        R = triangular_factor(np.vstack([states.T, SPLIT * np.diag(np.where(sizes > 0, sizes, 1))])[:, ::-1])
        self.W = spla.solve_triangular(R.T[::-1, ::-1], np.eye(order))
        self.states = self.W @ xi

        self.powers = np.vstack([exponents(order, k) for k in range(1, degree + 1)])
        basis = (self._hermite(self.states) - self._hermite(np.zeros((order, 1)))).T / np.sqrt(count)
        ridge = np.sqrt(regularization * (self.powers.sum(axis=1) > 1) + CHAINED**2)
        self.Q, R = spla.qr(np.vstack([basis, np.diag(ridge)]), mode='economic', check_finite=False)
        self.norm = float(np.linalg.norm(data.y) / np.sqrt(count)) or 1.0
        target = np.vstack([data.y.T / np.sqrt(count), np.zeros((len(ridge), len(data.y)))]) / self.norm
        projected = self.Q.T @ target
        self.coefficients = spla.solve_triangular(R, projected).T * self.norm
        self.residual = self.Q @ projected - target

    def _hermite(self, states: np.ndarray) -> np.ndarray:
        table = hermevander(states, self.degree) / np.sqrt(factorial(np.arange(self.degree + 1)))
        return power_products(self.powers, np.moveaxis(table, 2, 0).copy())

    @property
    def objective(self) -> float:
        return float(np.linalg.norm(self.residual))

    def share_of_constant(self) -> float:
        """The fraction of the squared error that a constant term in kappa would remove."""
        constant = 1.0 * (np.arange(len(self.Q)) < self.data.y.shape[1])
        constant -= self.Q @ (self.Q.T @ constant)
        return float(np.sum((constant @ self.residual) ** 2) / (constant @ constant * self.objective**2 + TINY))

    @cached_property
    def polynomial(self) -> Polynomial:
        """kappa in monomials of the states W xi."""
        table = np.array([np.pad(herme2poly(unit), (0, self.degree))[:self.degree + 1] / np.sqrt(factorial(k))
                          for k, unit in enumerate(np.eye(self.degree + 1))])
        change = np.ones((len(self.powers),) * 2)
        for powers in self.powers.T:
            change *= table[np.ix_(powers, powers)]
        coefficients, degrees = self.coefficients @ change, self.powers.sum(axis=1)
        return Polynomial(tuple(coefficients[:, degrees == k] for k in range(1, self.degree + 1)))

    def jacobian(self, changes: list[np.ndarray]) -> np.ndarray:
        """Kaufman's derivatives of the residual, for some changes of xi."""
        gradients, count = self.polynomial.jacobians(self.states), self.states.shape[1]
        moves = (self.W @ np.array(changes)).T
        J = np.zeros((len(self.Q), gradients.shape[1] * len(changes)))
        J[:count] = (gradients @ moves).reshape(count, -1) / (np.sqrt(count) * self.norm)
        return (J - self.Q @ (self.Q.T @ J)).reshape(-1, len(changes))


class PoleFit(NamedTuple):
    modes: Modes
    objective: float
    steps: int
    converged: bool


def fit_poles(data: Data, form: JordanForm, conditions: Conditions, starts: list[Modes], degree: int,
              regularization: float, *, move_poles: bool = True) -> PoleFit:
    """Minimize the error of :class:`OutputFit` over stable modes: a little from each start, then on from the best."""
    def improve(start: Progress[Modes], steps: int, tol: float) -> Progress[Modes]:
        modes = start.point
        coords = Coordinates(conditions, modes, move_poles, 1, move_poles=move_poles)
        latest: dict[bytes, OutputFit] = {}

        def xi(x: np.ndarray) -> np.ndarray:
            return data.states(form.assemble(coords.states(x).mT), coords.transitions(x, data.times))

        def fit(x: np.ndarray) -> OutputFit:
            if x.tobytes() not in latest:
                latest.clear()
                latest[x.tobytes()] = OutputFit(data, xi(x), degree, regularization)
            return latest[x.tobytes()]

        def excess(x: np.ndarray) -> float:
            speeds = np.abs(coords.modes(x).poles) / (FAST * conditions.span[1])
            return SPEED_PRICE * float(np.linalg.norm(np.log(speeds.clip(1))))

        def jacobian(x: np.ndarray) -> np.ndarray:
            moves = STEP * np.eye(coords.size)
            return np.vstack([fit(x).jacobian([xi(x + h) - xi(x - h) for h in moves]),
                              [fit(x).objective * (excess(x + h) - excess(x - h)) for h in moves]]) / (2 * STEP)

        origin = np.zeros(coords.size)
        if coords.size == 0 or fit(origin).objective < CHAINED:
            return Progress(modes, fit(origin).objective, steps=start.steps, converged=True)
        result = least_squares(lambda x: np.append(fit(x).residual, fit(x).objective * excess(x)), origin, jacobian,
                               ftol=tol, gtol=None, max_nfev=steps)
        modes = coords.modes(result.x)
        if move_poles:
            modes = confined(conditions, modes, stable=True)
        return Progress(modes, float(np.linalg.norm(result.fun)), steps=start.steps + result.nfev,
                        converged=result.status > 0)

    best = race((Progress(modes, np.inf) for modes in starts), Stage(partial(improve, steps=12, tol=ROUGH)),
                Stage(partial(improve, steps=60, tol=FINAL), keep=2, within=1.3))
    return PoleFit(best.point, best.cost, best.steps, best.converged)
