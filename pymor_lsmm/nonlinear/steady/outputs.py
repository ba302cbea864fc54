"""The fit of linear dynamics with a polynomial output to sampled steady states and runs from rest.

The model is xi' = F xi + G u with the output kappa(xi). Driven by the signal generator, whose state is omega, it has
the closed-form solution xi(t) = P omega(t) - exp(F t) P omega(0), where F P + G L = P S. So no integration is needed.

The mean square error of the output is minimized. The polynomial kappa is linear in its coefficients, so these are
eliminated by variable projection (Kaufman, 1975), and only the modes of (F, G) remain as unknowns.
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

FAST = 4
"""A pole is penalized if its magnitude exceeds the highest frequency of the generator by more than this factor.

The samples hardly show the transient of such a pole, and the high powers in the output would turn it into a spike.
"""

SPEED_PENALTY = 0.3
"""For each factor e by which a pole is too fast, this fraction of the error is added as a further residual."""


class Data(NamedTuple):
    """States of the generator and the outputs of the full model that go with them, one sample to a column.

    Attributes
    ----------
    omega, y
        The generator's states and the outputs.
    start
        For a sample of a run from rest, the generator's state at the start of that run. It is zero in a steady state.
    when, times
        Sample k was taken `times[when[k]]` after the start of its run.
    """

    omega: np.ndarray
    y: np.ndarray
    start: np.ndarray
    when: np.ndarray
    times: np.ndarray

    def states(self, P: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        """The states xi = P omega - exp(F t) P start, given the `transitions` exp(F t) at all `times`."""
        return P @ self.omega - np.einsum('kij,jk->ik', transitions[self.when], P @ self.start)


class OutputFit:
    """The polynomial kappa with kappa(0) = 0 for which kappa(W xi) is closest to the outputs y in the mean square.

    Parameters
    ----------
    data
        The outputs y.
    xi
        The states of the reduced model, in shape (order, samples).
    degree
        The degree of kappa.
    regularization
        This times the squared coefficients of the nonlinear basis functions is added to the mean square error.

    Attributes
    ----------
    W, states
        The upper triangular matrix that makes the `states` W xi uncorrelated, with mean square 1. In these, products of
        Hermite polynomials are a nearly orthonormal basis.
    powers
        The degrees of the factors of each basis function, in shape (functions, order).
    coefficients
        The coefficients of kappa in that basis, in shape (outputs, functions).
    Q, residual
        An orthonormal basis of the least squares problem, and its residual relative to the `norm` of y. Both have a row
        for each sample, followed by one for the regularization of each basis function.
    """

    def __init__(self, data: Data, xi: np.ndarray, degree: int, regularization: float) -> None:
        self.data = data
        self.degree = degree
        order, count = xi.shape
        self.W = _whitening(xi)
        self.states = self.W @ xi

        self.powers = np.vstack([exponents(order, k) for k in range(1, degree + 1)])
        at_origin = self._basis_functions(np.zeros((order, 1)))
        basis = (self._basis_functions(self.states) - at_origin).T / np.sqrt(count)
        is_nonlinear = self.powers.sum(axis=1) > 1
        ridge = np.sqrt(np.where(is_nonlinear, regularization, 0) + CHAINED**2)
        self.Q, R = spla.qr(np.vstack([basis, np.diag(ridge)]), mode='economic', check_finite=False)

        self.norm = float(np.linalg.norm(data.y) / np.sqrt(count)) or 1.0
        target = np.vstack([data.y.T / np.sqrt(count), np.zeros((len(ridge), len(data.y)))]) / self.norm
        projected = self.Q.T @ target
        self.coefficients = spla.solve_triangular(R, projected).T * self.norm
        self.residual = self.Q @ projected - target

    def _basis_functions(self, states: np.ndarray) -> np.ndarray:
        """The products of normalized Hermite polynomials at `states`, in shape (functions, samples)."""
        hermite = hermevander(states, self.degree) / np.sqrt(factorial(np.arange(self.degree + 1)))
        return power_products(self.powers, np.moveaxis(hermite, 2, 0).copy())

    @property
    def objective(self) -> float:
        """The relative root mean square error, with the regularization."""
        return float(np.linalg.norm(self.residual))

    def share_of_constant(self) -> float:
        """The fraction of the squared error that a constant term in kappa would remove."""
        constant = np.zeros(len(self.Q))
        constant[:self.data.y.shape[1]] = 1
        constant -= self.Q @ (self.Q.T @ constant)
        overlap = np.sum((constant @ self.residual) ** 2)
        return float(overlap / (constant @ constant * self.objective**2 + TINY))

    @cached_property
    def polynomial(self) -> Polynomial:
        """kappa, in the monomials of the states W xi."""
        # Row k holds the coefficients of the normalized Hermite polynomial of degree k.
        hermite = np.zeros((self.degree + 1, self.degree + 1))
        for k, unit in enumerate(np.eye(self.degree + 1)):
            hermite[k, :k + 1] = herme2poly(unit) / np.sqrt(factorial(k))
        to_monomials = np.ones((len(self.powers), len(self.powers)))
        for powers_of_state in self.powers.T:
            to_monomials *= hermite[np.ix_(powers_of_state, powers_of_state)]
        coefficients = self.coefficients @ to_monomials
        degrees = self.powers.sum(axis=1)
        return Polynomial(tuple(coefficients[:, degrees == k] for k in range(1, self.degree + 1)))

    def jacobian(self, changes: list[np.ndarray]) -> np.ndarray:
        """Kaufman's derivative of the flattened residual along each of the `changes` of xi, one to a column."""
        count = self.states.shape[1]
        gradients = self.polynomial.jacobians(self.states)
        state_changes = (self.W @ np.array(changes)).T
        J = np.zeros((len(self.Q), gradients.shape[1] * len(changes)))
        J[:count] = (gradients @ state_changes).reshape(count, -1) / (np.sqrt(count) * self.norm)
        return (J - self.Q @ (self.Q.T @ J)).reshape(-1, len(changes))


def _whitening(xi: np.ndarray) -> np.ndarray:
    """The upper triangular W for which the rows of W xi are uncorrelated and have the mean square 1."""
    order, count = xi.shape
    scaled = xi / np.sqrt(count)
    sizes = np.linalg.norm(scaled, axis=1)
    ridge = SPLIT * np.diag(np.where(sizes > 0, sizes, 1))  # It keeps W finite if the states are dependent.
    # With the states in reverse order, the QR decomposition gives an upper triangular factor of their covariance.
    R = triangular_factor(np.vstack([scaled.T, ridge])[:, ::-1])
    return spla.solve_triangular(R.T[::-1, ::-1], np.eye(order))


class PoleFit(NamedTuple):
    """The best modes found, their error with its penalties, the steps over all starts, and whether they converged."""

    modes: Modes
    objective: float
    steps: int
    converged: bool


def fit_poles(data: Data, form: JordanForm, conditions: Conditions, starts: list[Modes], degree: int,
              regularization: float, *, move_poles: bool = True) -> PoleFit:
    """Minimize the error of :class:`OutputFit` over stable modes, by a race of the `starts`.

    `form` is the generator, and `conditions` hold its points. Without `move_poles`, only the input directions change.
    """
    def improve(start: Progress[Modes], *, max_steps: int, tolerance: float) -> Progress[Modes]:
        coordinates = Coordinates(conditions, start.point, stable=move_poles, misfit=1, move_poles=move_poles)
        problem = _PoleProblem(data, form, coordinates, degree, regularization)
        origin = np.zeros(coordinates.size)
        error = problem.output_fit(origin).objective
        if coordinates.size == 0 or error < CHAINED:
            return Progress(start.point, error, steps=start.steps, converged=True)
        result = least_squares(problem.residual, origin, problem.jacobian, ftol=tolerance, gtol=None,
                               max_nfev=max_steps)
        modes = coordinates.modes(result.x)
        if move_poles:
            modes = confined(conditions, modes, stable=True)
        error = float(np.linalg.norm(result.fun))
        return Progress(modes, error, steps=start.steps + result.nfev, converged=result.status > 0)

    # All starts enter the first stage, so their costs need not be known.
    best = race([Progress(modes, cost=np.inf) for modes in starts],
                Stage(partial(improve, max_steps=12, tolerance=ROUGH)),
                Stage(partial(improve, max_steps=60, tolerance=FINAL), keep=2, within=1.3))
    return PoleFit(best.point, best.cost, best.steps, best.converged)


class _PoleProblem:
    """The residual of the best output, followed by the penalty on fast poles, as a function of the `coordinates` x."""

    def __init__(self, data: Data, form: JordanForm, coordinates: Coordinates, degree: int,
                 regularization: float) -> None:
        self.data = data
        self.form = form
        self.coordinates = coordinates
        self.degree = degree
        self.regularization = regularization
        self._latest: dict[bytes, OutputFit] = {}

    def states(self, x: np.ndarray) -> np.ndarray:
        P = self.form.assemble(self.coordinates.states(x).mT)
        return self.data.states(P, self.coordinates.transitions(x, self.data.times))

    def output_fit(self, x: np.ndarray) -> OutputFit:
        """The best output at `x`. The latest is kept, as the residual and the Jacobian are needed at the same point."""
        key = x.tobytes()
        if key not in self._latest:
            self._latest = {key: OutputFit(self.data, self.states(x), self.degree, self.regularization)}
        return self._latest[key]

    def speed_penalty(self, x: np.ndarray) -> float:
        """The penalty on fast poles, as a fraction of the error."""
        fastest_allowed = FAST * self.coordinates.conditions.span[1]
        speeds = np.abs(self.coordinates.modes(x).poles) / fastest_allowed
        return SPEED_PENALTY * float(np.linalg.norm(np.log(speeds.clip(min=1))))

    def residual(self, x: np.ndarray) -> np.ndarray:
        fit = self.output_fit(x)
        return np.append(fit.residual, fit.objective * self.speed_penalty(x))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian of :meth:`residual`. The states and the penalty are differentiated by central differences."""
        fit = self.output_fit(x)
        steps = STEP * np.eye(len(x))
        state_changes = [self.states(x + h) - self.states(x - h) for h in steps]
        penalty_changes = [fit.objective * (self.speed_penalty(x + h) - self.speed_penalty(x - h)) for h in steps]
        return np.vstack([fit.jacobian(state_changes), penalty_changes]) / (2 * STEP)
