"""Least squares for the coefficients of xi' = phi(xi, u), psi = kappa(xi, u), on the error of the simulated output.

kappa is linear in its coefficients, and is projected out (Kaufman's variable projection). Those of phi follow
Levenberg and Marquardt. A step is rejected if a run fails or the model becomes unstable. The nonlinear coefficients
carry a ridge in proportion to the error, so terms that gain little stay small.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.damping import after_step, attempts
from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import ROUNDING, SMALL
from pymor_lsmm.nonlinear.polynomial.collocation import Drive, Field, Linearization, follows, newton, variables
from pymor_lsmm.nonlinear.polynomial.forms import MIXED, Form
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps, survives, with_spikes

RIDGE = 1e-3
"""The share of the squared error that a nonlinear term must gain if it is as large as the state or the output."""

CANCELLING = 1e-7, 1e-3
"""The weights in the ridge of v^k and of v^k w, in an output of high degree. They are small, so these can cancel."""

EXACT = 1e-9
"""The runs of the full model are not known better than this."""


class Target(NamedTuple):
    """Outputs in shape (steps, blocks, outputs), the weight of each sample, and what the model must be like.

    Attributes
    ----------
    usual
        Which runs are within the range of inputs.
    outputs
        The monomials of kappa, in (xi, u).
    jumps
        Those of the input that the model must come through.
    decay
        The least decay rate at the origin.
    regularization
        The weight of the squared nonlinear coefficients of kappa.
    ridge
        As `RIDGE`.
    """

    drive: Drive
    y: np.ndarray
    weights: np.ndarray
    usual: np.ndarray
    form: Form
    outputs: Monomials
    jumps: Jumps
    decay: float
    regularization: float = 0
    ridge: float = RIDGE

    def ends(self, X: np.ndarray) -> np.ndarray:
        """(xi, u) at the ends of the steps, in shape (variables, steps, blocks)."""
        return variables(self.drive.inputs[..., 2], X[:, :, 2])

    def predicted(self, X: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """The outputs at the ends of the steps, in the shape of `y`."""
        return np.tensordot(self.outputs(self.ends(X)), kappa, axes=(0, 1))

    def points(self, X: np.ndarray) -> np.ndarray:
        """Those within the range of inputs, one to a column."""
        return self.ends(X)[:, :, self.usual[self.drive.run]].reshape(X.shape[-1] + self.form.inputs, -1)

    def visited(self, field: Field, X: np.ndarray) -> np.ndarray:
        """The `points`, and where jumps of the input lead from them."""
        return with_spikes(field.linear, self.points(X), self.jumps)

    def admits(self, field: Field, X: np.ndarray) -> bool:
        """Whether a model with a stable origin is so for all parameters, along the usual runs, and after jumps."""
        return field.monomials.degrees.max() == 1 or (
            self.form.rests_stably(field.monomials, field.coefficients) and survives(field, self.points(X), self.jumps)
            and bool(follows(field, self.drive, X)[self.usual].all()))


class Iterate(NamedTuple):
    """A model, its stages on the target's runs, its weighted error, and where the descent stands."""

    field: Field
    X: np.ndarray
    kappa: np.ndarray
    error: float
    damping: float = 0.1
    steps: int = 0
    converged: bool = False


def _ridge_weights(monomials: Monomials) -> np.ndarray:
    """The square of the factor by which each nonlinear term outgrows the linear ones at twice the amplitude."""
    return 4.0 ** (monomials.degrees - 1) * (monomials.degrees > 1)


def _output_ridge_weights(monomials: Monomials) -> np.ndarray:
    """The same, but the high powers of one variable must be free to cancel, as those of Chebyshev's polynomials do."""
    if monomials.degrees.max() <= MIXED:
        return _ridge_weights(monomials)
    others = monomials.degrees - monomials.exponents.max(axis=1)
    return np.select([others == 0, others == 1], CANCELLING, _ridge_weights(monomials)) * (monomials.degrees > 1)


def _features(target: Target, field: Field, X: np.ndarray, error: float) -> tuple[np.ndarray, ...]:
    """The weighted monomials of kappa in columns, their Gram matrix plus the ridge, that ridge, and (xi, u)."""
    ends = target.ends(X)
    values = target.outputs(ends)
    features = (values * target.weights).reshape(len(values), -1)
    peaks = np.abs(target.outputs(target.visited(field, X))).max(axis=1)
    gram = features @ features.T
    ridge = (target.regularization * gram.diagonal() * (target.outputs.degrees > 1)
             + target.ridge * (error * peaks) ** 2 * _output_ridge_weights(target.outputs))
    return features, gram + np.diag(ridge + ROUNDING * gram.diagonal() + SMALL**2), ridge, ends


def fit_output(target: Target, field: Field, X: np.ndarray, error: float = 0.01) -> Iterate:
    """The model with the best kappa for these stages. `error` sets the ridge."""
    features, gram, ridge, _ = _features(target, field, X, error)
    y = (target.y * target.weights[..., None]).reshape(features.shape[1], -1)
    kappa = np.linalg.solve(gram, features @ y)
    kappa += np.linalg.solve(gram, features @ (y - features.T @ kappa) - ridge[:, None] * kappa)
    return Iterate(field, X, kappa.T, float(np.linalg.norm(features.T @ kappa - y)))


def _normal_equations(target: Target, iterate: Iterate, linearization: Linearization, values: np.ndarray,
           ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Half the gradient and Gauss and Newton's Hessian of the squared error, and the ridge on kappa."""
    kappa, (features, gram, ridge, ends) = iterate.kappa, _features(target, iterate.field, iterate.X, iterate.error)
    C = target.outputs.jacobians(kappa, ends, iterate.X.shape[-1]) * target.weights[..., None, None]
    J = linearization.sensitivities(values, C).reshape(features.shape[1], -1)
    residual = features.T @ kappa.T - (target.y * target.weights[..., None]).reshape(len(J), -1)
    features, residual = (np.swapaxes(array.reshape(len(array), *C.shape[:2]), 1, 2).reshape(array.shape)
                          for array in (features, residual.T))
    cross, J = features @ J, J.reshape(residual.size, -1)
    hessian = J.T @ J - cross.reshape(-1, J.shape[1]).T @ np.linalg.solve(gram, cross).reshape(-1, J.shape[1])
    return J.T @ residual.T.ravel(), hessian, ridge


def _metric_and_ridge(target: Target, field: Field, monomials: Monomials, X: np.ndarray, values: np.ndarray,
              ) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the damping and of the ridge, over the coefficients of phi and then xi(0).

    They estimate how far a change moves the states, and how far the nonlinear terms do. A term c m moves them by
    (sigma - F)^-1 c m, for a slow rate sigma. Peaks count, as a jump of the input makes fast states spike.
    """
    visited, order = target.visited(field, X), X.shape[-1]
    rate = 10 / np.bincount(target.drive.run, target.drive.lengths.sum(axis=0)).max()
    sizes = np.abs(visited[:order]).max(axis=1)
    response = np.linalg.inv(rate * np.eye(order) - field.F) / (sizes[:, None] + SMALL)
    peaks, flat = np.abs(monomials(visited)).max(axis=1) ** 2, values.reshape(len(values), -1)
    metric = np.kron(response.T @ response, flat @ flat.T / flat.shape[1] + np.diag(1e-3 * peaks + SMALL**2))
    ridge = np.kron(response.T @ response, np.diag(peaks * _ridge_weights(monomials)))
    initial = np.diag(np.resize(1 / (sizes**2 + SMALL), len(field.start)))
    return spla.block_diag(metric, initial), spla.block_diag(ridge, 0 * initial)


def descend(target: Target, iterate: Iterate, adjustable: Monomials, steps: int) -> Iterate:
    """Take up to `steps` steps in the coefficients of the `adjustable` monomials, until they gain next to nothing."""
    order, initial, stalls = len(iterate.field.coefficients), len(iterate.field.start), 0.0
    columns = np.flatnonzero(iterate.field.monomials.matches(adjustable).any(axis=1))
    monomials = Monomials(iterate.field.monomials.exponents[columns])
    form = target.form
    free = np.flatnonzero(np.r_[form.free(monomials).ravel(), np.full(initial, not form.resting)])
    for _ in range(steps):
        field, X, _, error = iterate[:4]
        if error < EXACT or stalls >= 3 or not len(free):
            return iterate._replace(converged=True)
        linearization, values = Linearization(field, target.drive, X), monomials(variables(target.drive.inputs, X))
        gradient, hessian, output_ridge = _normal_equations(target, iterate, linearization, values)
        metric, ridge = _metric_and_ridge(target, field, monomials, X, values)
        theta, ridge = np.r_[field.coefficients[:, columns].ravel(), field.start], target.ridge * error**2 * ridge
        gradient, hessian, cost = gradient + ridge @ theta, hessian + ridge, _cost(iterate, theta, ridge, output_ridge)
        rightmost = np.inf if form.fixed_poles else max(-target.decay, form.abscissa(field.F))
        for attempt, damping in enumerate(attempts(iterate.damping)):
            change, ratio = np.zeros(len(theta)), -np.inf
            with suppress(np.linalg.LinAlgError):
                matrix = (hessian + damping * error * metric)[np.ix_(free, free)]
                change[free] = -spla.cho_solve(spla.cho_factor(matrix, check_finite=False), gradient[free])
                moved = Field(field.monomials, field.coefficients.copy(), field.start + change[-initial:])
                moved.coefficients[:, columns] += change[:-initial].reshape(order, -1)
                if form.abscissa(moved.F) <= rightmost and (
                        stages := newton(moved, target.drive, X, min(error / 10, 1e-3), linearization)) is not None:
                    trial = fit_output(target, moved, stages, error)
                    decrease = cost - _cost(trial, theta + change, ridge, output_ridge)
                    ratio = decrease / -(2 * gradient @ change + change @ hessian @ change)
            if ratio > 0 and target.admits(trial.field, trial.X):
                # A step that gains under 1% has stalled. It counts half if the next one may well do better.
                stalls = stalls + (1 if attempt == 0 and ratio < 0.9 else 0.5) if decrease < 0.01 * cost else 0
                iterate = trial._replace(damping=after_step(damping, ratio), steps=iterate.steps + 1)
                break
        else:
            return iterate._replace(converged=True)
    return iterate


def _cost(iterate: Iterate, theta: np.ndarray, ridge: np.ndarray, output_ridge: np.ndarray) -> float:
    return iterate.error**2 + theta @ ridge @ theta + (iterate.kappa**2 @ output_ridge).sum()
