"""Fits the coefficients of xi' = phi(xi, u), psi = kappa(xi, u) by least squares on the error of the simulated output.

The output is linear in the coefficients of kappa, so these are eliminated (variable projection, in Kaufman's form).
The coefficients of phi follow the Levenberg-Marquardt method. A step is rejected if a run fails or if the model becomes
unstable.

A few runs do not determine all nonlinear coefficients. So these carry a ridge penalty, which pulls them towards a
*prior*: the projection if the fit started from one, and else zero. See :class:`Pull` for its strength.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.descent import Progress, dampings_to_try, descend, next_damping
from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import ROUNDING, SMALL
from pymor_lsmm.nonlinear.polynomial.collocation import Drive, Field, Linearization, follows, newton, variables
from pymor_lsmm.nonlinear.polynomial.forms import MAX_MIXED_DEGREE, Form
from pymor_lsmm.nonlinear.polynomial.jumps import Jumps, survives, with_spikes

RIDGE = 1e-3
"""The fraction of the squared error that a nonlinear term must gain if it is as large as the state or the output."""

POWER_WEIGHT = 1e-7
"""The weight in the ridge of a power v^k in an output of high degree. It is small, so that such terms can cancel."""

POWER_PRODUCT_WEIGHT = 1e-3
"""The same for a product v^k w."""

EXACT = 1e-9
"""The descent ends at this error, as the runs of the full model are not known any better."""

STALLED_STEPS = 4
STALLED_GAIN = 0.012
"""The descent has converged if that many steps together lower the error by less than this fraction."""


class Pull(NamedTuple):
    """The weight `fixed` + `relative` * ridge * error^2 on the departure of phi from its prior.

    The relative part suits data that determine the model, as it vanishes where the fit becomes exact. With a few runs,
    a wrong model can fit them exactly, and only the fixed part prevents that. Stronger pulls compare as greater.
    """

    fixed: float
    relative: float


USUAL_PULL = Pull(0, 1)


class Target(NamedTuple):
    """A least squares problem: the outputs to be fitted, and the conditions on the model.

    Attributes
    ----------
    drive
        The inputs of the runs.
    y, weights
        The outputs in shape (steps, blocks, outputs), and the weight of each sample in shape (steps, blocks).
    in_range
        For each run, whether its input lies within the range that the user declared.
    form
        The structure of the model.
    outputs
        The monomials of kappa, in (xi, u).
    jumps
        The jumps of the input that the model must survive.
    decay
        The smallest decay rate that the model may have at the origin.
    regularization
        The user's weight on the nonlinear part of kappa.
    ridge
        The strength of the ridge penalty; see `RIDGE`.
    prior
        The coefficients of the leading monomials of phi towards which the ridge pulls. All others are pulled to zero.
    pull
        The strength of the ridge of phi.
    """

    drive: Drive
    y: np.ndarray
    weights: np.ndarray
    in_range: np.ndarray
    form: Form
    outputs: Monomials
    jumps: Jumps
    decay: float
    regularization: float = 0
    ridge: float = RIDGE
    prior: np.ndarray | None = None
    pull: Pull = USUAL_PULL

    def ends(self, X: np.ndarray) -> np.ndarray:
        """(xi, u) at the ends of the time steps, in shape (variables, steps, blocks), for the stages `X`."""
        return variables(self.drive.inputs[..., 2], X[:, :, 2])

    def predicted(self, X: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """The model's outputs at the ends of the time steps, in the shape of `y`."""
        return np.tensordot(self.outputs(self.ends(X)), kappa, axes=(0, 1))

    def points(self, X: np.ndarray) -> np.ndarray:
        """(xi, u) at the ends of the time steps of the runs within range, one to a column."""
        ends = self.ends(X)
        return ends[:, :, self.in_range[self.drive.run]].reshape(len(ends), -1)

    def visited(self, field: Field, X: np.ndarray) -> np.ndarray:
        """The :meth:`points`, followed by those to which jumps of the input lead from them."""
        return with_spikes(field.linear, self.points(X), self.jumps)

    def admits(self, field: Field, X: np.ndarray) -> bool:
        """Whether a model with a stable origin is also stable for all parameters, after jumps, and along the runs."""
        if field.degree == 1:
            return True
        if not self.form.rests_stably(field.monomials, field.coefficients):
            return False
        if not survives(field, self.points(X), self.jumps):
            return False
        return bool(follows(field, self.drive, X)[self.in_range].all())


class Iterate(NamedTuple):
    """A model during its descent.

    Attributes
    ----------
    field, X
        The dynamics, and their stages on the runs of the target.
    kappa
        The coefficients of the output, in shape (outputs, monomials).
    error
        The weighted norm of the output error, without the ridge penalty.
    damping, steps, converged
        The state of the descent.
    """

    field: Field
    X: np.ndarray
    kappa: np.ndarray
    error: float
    damping: float = 0.1
    steps: int = 0
    converged: bool = False


def _ridge_weights(monomials: Monomials) -> np.ndarray:
    """For each nonlinear monomial, the squared factor by which it outgrows the linear ones at twice the amplitude."""
    return np.where(monomials.degrees > 1, 4.0 ** (monomials.degrees - 1), 0)


def _output_ridge_weights(monomials: Monomials) -> np.ndarray:
    """The same for kappa. High powers of one variable must be free to cancel, as in Chebyshev polynomials."""
    weights = _ridge_weights(monomials)
    if monomials.degrees.max() > MAX_MIXED_DEGREE:
        is_nonlinear = monomials.degrees > 1
        other_factors = monomials.degrees - monomials.exponents.max(axis=1)
        weights[is_nonlinear & (other_factors == 0)] = POWER_WEIGHT
        weights[is_nonlinear & (other_factors == 1)] = POWER_PRODUCT_WEIGHT
    return weights


class _OutputProblem(NamedTuple):
    """The linear least squares problem for kappa.

    Attributes
    ----------
    features
        The weighted monomials of kappa, in shape (monomials, samples).
    y
        The weighted outputs, in shape (samples, outputs).
    ridge
        The penalty on the square of each coefficient.
    gram
        The matrix of the normal equations, with the ridge.
    """

    features: np.ndarray
    y: np.ndarray
    ridge: np.ndarray
    gram: np.ndarray


def _output_problem(target: Target, field: Field, X: np.ndarray, error: float) -> _OutputProblem:
    """The problem for the stages `X` of `field`. The present `error` sets the size of the ridge."""
    monomials = target.outputs
    features = (monomials(target.ends(X)) * target.weights).reshape(len(monomials), -1)
    y = (target.y * target.weights[..., None]).reshape(features.shape[1], -1)
    gram = features @ features.T
    peaks = np.abs(monomials(target.visited(field, X))).max(axis=1)
    users_ridge = np.where(monomials.degrees > 1, target.regularization * gram.diagonal(), 0)
    ridge = users_ridge + target.ridge * (error * peaks) ** 2 * _output_ridge_weights(monomials)
    return _OutputProblem(features, y, ridge, gram + np.diag(ridge + ROUNDING * gram.diagonal() + SMALL**2))


def fit_output(target: Target, field: Field, X: np.ndarray, error: float = 0.01) -> Iterate:
    """The model with the best kappa for the stages `X` of `field`. The expected `error` sets the size of the ridge."""
    features, y, ridge, gram = _output_problem(target, field, X, error)
    kappa = np.linalg.solve(gram, features @ y)
    # One step of iterative refinement regains the digits that the normal equations lose.
    kappa += np.linalg.solve(gram, features @ (y - features.T @ kappa) - ridge[:, None] * kappa)
    return Iterate(field, X, kappa.T, error=float(np.linalg.norm(features.T @ kappa - y)))


def _normal_equations(target: Target, iterate: Iterate, problem: _OutputProblem, linearization: Linearization,
                      values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half the gradient of the squared error, and half its Gauss-Newton Hessian with kappa eliminated.

    The unknowns are the coefficients of the monomials of phi that have these `values` at the stages, and xi(0).
    """
    steps, blocks, outputs = target.y.shape
    output_slopes = target.outputs.jacobians(iterate.kappa, target.ends(iterate.X), iterate.field.order)
    jacobian = linearization.sensitivities(values, output_slopes * target.weights[..., None, None])
    unknowns = jacobian.shape[-1]

    # The samples of the Jacobian are ordered block by block. It is by far the largest array, so the others follow it.
    residual = problem.features.T @ iterate.kappa.T - problem.y
    residual = residual.reshape(steps, blocks, outputs).swapaxes(0, 1).ravel()
    features = problem.features.reshape(-1, steps, blocks).swapaxes(1, 2).reshape(-1, blocks * steps)

    cross = features @ jacobian.reshape(blocks * steps, outputs * unknowns)
    absorbed_by_kappa = cross.reshape(-1, unknowns).T @ np.linalg.solve(problem.gram, cross).reshape(-1, unknowns)
    jacobian = jacobian.reshape(-1, unknowns)
    return jacobian.T @ residual, jacobian.T @ jacobian - absorbed_by_kappa


def _metric_and_ridge(target: Target, iterate: Iterate, monomials: Monomials, values: np.ndarray,
                      ) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the damping and of the ridge penalty, over the coefficients of `monomials` and then xi(0).

    The first estimates how far a change of the unknowns moves the states, and the second how far the penalized terms
    do, both relative to the sizes of the states. A term c m moves them by about (sigma - F)^-1 c m, for a slow rate
    sigma. The peaks of the monomials count too, because a jump of the input makes fast states spike.
    """
    field = iterate.field
    visited = target.visited(field, iterate.X)
    sizes = np.abs(visited[:field.order]).max(axis=1)
    durations = np.bincount(target.drive.run, target.drive.lengths.sum(axis=0))
    slow_rate = 10 / durations.max()
    response = np.linalg.inv(slow_rate * np.eye(field.order) - field.F) / (sizes[:, None] + SMALL)
    state_metric = response.T @ response

    squared_peaks = np.abs(monomials(visited)).max(axis=1) ** 2
    samples = values.reshape(len(values), -1)
    mean_products = samples @ samples.T / samples.shape[1]
    metric = np.kron(state_metric, mean_products + np.diag(1e-3 * squared_peaks + SMALL**2))
    weights = _ridge_weights(monomials)
    if target.prior is not None:  # Zero is no guess for the linear terms, but a projection is.
        weights[monomials.degrees == 1] = 1
    ridge = np.kron(state_metric, np.diag(squared_peaks * weights))
    start_metric = np.diag(np.resize(1 / (sizes**2 + SMALL), len(field.start)))
    return spla.block_diag(metric, start_metric), spla.block_diag(ridge, np.zeros_like(start_metric))


class _Unknowns:
    """Packs the coefficients of the `adjustable` monomials of `field`, and its initial states, into one vector.

    Attributes
    ----------
    monomials
        Those of `field` that are adjustable.
    free
        The indices of the entries that the `form` allows to change.
    """

    def __init__(self, field: Field, adjustable: Monomials, form: Form) -> None:
        self._columns = np.flatnonzero(field.monomials.matches(adjustable).any(axis=1))
        self.monomials = Monomials(field.monomials.exponents[self._columns])
        start_is_free = np.full(len(field.start), not form.resting)
        self.free = np.flatnonzero(np.r_[form.free(self.monomials).ravel(), start_is_free])

    def of(self, field: Field) -> np.ndarray:
        return np.r_[field.coefficients[:, self._columns].ravel(), field.start]

    def of_prior(self, field: Field, prior: np.ndarray | None) -> np.ndarray:
        """The vector of `field` with the coefficients `prior` in place of its own."""
        coefficients = np.zeros_like(field.coefficients)
        if prior is not None:
            coefficients[:, :prior.shape[1]] = prior
        return self.of(field._replace(coefficients=coefficients))

    def changed(self, field: Field, change: np.ndarray) -> Field:
        """`field` with `change` added to its vector."""
        coefficient_change, start_change = np.split(change, [-len(field.start)])
        coefficients = field.coefficients.copy()
        coefficients[:, self._columns] += coefficient_change.reshape(field.order, -1)
        return Field(field.monomials, coefficients, field.start + start_change)


def _step(target: Target, unknowns: _Unknowns, progress: Progress[Iterate], *, test_stability: bool,
          ) -> Progress[Iterate] | None:
    """The model after one Levenberg-Marquardt step, or `None` if no step lowers the cost."""
    iterate = progress.point
    field = iterate.field
    form = target.form
    linearization = Linearization(field, target.drive, iterate.X)
    values = unknowns.monomials(variables(target.drive.inputs, iterate.X))
    output_problem = _output_problem(target, field, iterate.X, iterate.error)
    gradient, hessian = _normal_equations(target, iterate, output_problem, linearization, values)
    metric, ridge = _metric_and_ridge(target, iterate, unknowns.monomials, values)
    ridge = (target.pull.fixed + target.pull.relative * target.ridge * iterate.error**2) * ridge
    prior = unknowns.of_prior(field, target.prior)
    gradient = gradient + ridge @ (unknowns.of(field) - prior)
    hessian = hessian + ridge

    def cost(model: Iterate) -> float:
        departure = unknowns.of(model.field) - prior
        return model.error**2 + departure @ ridge @ departure + (model.kappa**2 @ output_problem.ridge).sum()

    # The poles may not move to the right of the required decay rate, unless they are there already.
    rightmost = np.inf if form.fixed_poles or not form.stable else max(-target.decay, form.abscissa(field.F))
    free = unknowns.free
    for damping in dampings_to_try(progress.damping):
        change = np.zeros(len(gradient))
        try:
            matrix = (hessian + damping * iterate.error * metric)[np.ix_(free, free)]
            change[free] = -spla.cho_solve(spla.cho_factor(matrix, check_finite=False), gradient[free])
            moved = unknowns.changed(field, change)
            if not form.abscissa(moved.F) <= rightmost:
                continue
            stages = newton(moved, target.drive, iterate.X, min(iterate.error / 10, 1e-3), linearization)
            if stages is None:
                continue
            trial = fit_output(target, moved, stages, iterate.error)
        except np.linalg.LinAlgError:
            continue
        gain = cost(iterate) - cost(trial)
        predicted_gain = -(2 * gradient @ change + change @ hessian @ change)
        gain_ratio = gain / predicted_gain
        if gain_ratio > 0 and (not test_stability or target.admits(moved, stages)):
            return progress.after_step(trial, trial.error, next_damping(damping, gain_ratio))
    return None


def improve(target: Target, iterate: Iterate, adjustable: Monomials, steps: int, *, test_stability: bool = True,
            ) -> Iterate:
    """Take up to `steps` steps in the coefficients of the `adjustable` monomials, until they gain next to nothing.

    With `test_stability`, each step must lead to a model that the target admits. Without it, the caller must test that.
    """
    unknowns = _Unknowns(iterate.field, adjustable, target.form)
    if not len(unknowns.free):
        return iterate._replace(converged=True)
    start = Progress(iterate, iterate.error, iterate.damping, iterate.steps)
    end = descend(partial(_step, target, unknowns, test_stability=test_stability), start, max_steps=steps,
                  tolerance=STALLED_GAIN, patience=STALLED_STEPS, goal=EXACT)
    return end.point._replace(damping=end.damping, steps=end.steps, converged=end.converged)
