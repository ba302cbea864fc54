"""Converts the winner of a search, which is scaled to its runs, into a reduced model in the user's units."""

from collections.abc import Callable

import numpy as np

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import HUGE
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.polynomial import PolynomialDynamics, PolynomialOperator
from pymor_lsmm.nonlinear.polynomial.candidates import Candidate
from pymor_lsmm.nonlinear.polynomial.training import TrainingData
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, Lift, Reduced, center_of, figures


def in_model_units(data: TrainingData, best: Candidate, steps: int, order: int, rate: float,
                   x0: np.ndarray | None = None) -> Reduced:
    """The candidate `best` as a reduced model with `order` states, in the user's units.

    Parameters
    ----------
    data, best, steps
        The runs, the model that was fitted to them, and the number of steps that this took.
    order
        If `best` has fewer states, idle ones are added, which nothing excites.
    rate
        The decay rate of idle states, and that of the term which keeps the state bounded far from the runs.
    x0
        The equilibrium of the full model, if the runs hold full states. These can then be reconstructed.
    """
    target, iterate = best
    form = target.form
    idle = order - form.order
    direct_inputs = form.inputs if form.feedthrough else 0
    exponents, coefficients = _dynamics_table(data, best, idle, rate)

    dynamics: PolynomialDynamics
    if best.degrees[0] == 1 and not (form.integrators or direct_inputs or form.parameters):
        F, G = np.hsplit(coefficients, [order])
        dynamics = F, G
        center = center_of(F, G, data.u0)
    else:
        dynamics = PolynomialField(exponents, coefficients, data.u0, rate, _wall_radius(best),
                                   integrator_range=_integrator_range(best), input_range=_input_range(data, best))
        center = np.zeros(order)

    powers, kappa = _unscaled(data, target.outputs, data.sizes[:, None] * iterate.kappa, idle)
    is_constant = ~powers.any(axis=1)
    output = PolynomialOperator(powers[~is_constant, :order + direct_inputs], kappa[:, ~is_constant],
                                center=np.r_[center, data.u0[:direct_inputs]],
                                offset=data.y0 + kappa[:, is_constant].sum(axis=1), dim_input=direct_inputs)

    states = target.points(iterate.X)[:form.order]
    covered = np.pad(states, ((0, idle), (0, 0))) + center[:, None]
    stop = 'converged' if iterate.converged else 'step limit'
    report = figures(order, iterate.error, None, steps, stop, covered, best.degrees, scaled_condition(states))

    lift: Callable[[np.ndarray], np.ndarray] = np.asarray
    if x0 is not None:
        terms = form._replace(feedthrough=False).outputs(USUAL_DEGREE)
        lift = Lift.fitted(data.at_snapshots(iterate.X[:, :, 2]), data.snapshots.X - x0[:, None], center, terms)
    return Reduced(dynamics, output, report, lift, start=center + np.pad(iterate.field.start, (0, idle)))


def _unscaled(data: TrainingData, monomials: Monomials, coefficients: np.ndarray, idle: int,
              ) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and coefficients of a polynomial for inputs in the user's units, with `idle` more states."""
    fitted_order = monomials.exponents.shape[1] - len(data.units)
    exponents = np.insert(monomials.exponents, [fitted_order] * idle, 0, axis=1)
    return exponents, coefficients / monomials(np.r_[np.ones(fitted_order), data.units])


def _dynamics_table(data: TrainingData, best: Candidate, idle: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and coefficients of phi in the user's units. Each of the `idle` states obeys xi' = -`rate` xi."""
    field = best.iterate.field
    order = field.order + idle
    exponents, coefficients = _unscaled(data, field.monomials, field.coefficients, idle)
    places = [field.order] * idle
    idle_monomials = np.eye(exponents.shape[1], dtype=int)[field.order:order]
    idle_coefficients = -rate * np.eye(order)[:, field.order:]
    coefficients = np.pad(coefficients, ((0, idle), (0, 0)))
    return (np.insert(exponents, places, idle_monomials, axis=0),
            np.insert(coefficients, places, idle_coefficients, axis=1))


def _wall_radius(best: Candidate) -> float:
    """The norm of the state, apart from integrators, beyond which it is pulled back. No run or jump comes near it."""
    target, iterate = best
    field = iterate.field
    walled = slice(len(target.form.integrators), field.order)
    on_runs = np.linalg.norm(iterate.X[..., walled], axis=-1).max()
    at_start = np.linalg.norm(field.start[walled])
    after_jumps = np.linalg.norm(target.visited(field, iterate.X)[walled], axis=0).max()
    return 1.5 * max(on_runs, at_start, 2 * after_jumps) or 1


def _input_range(data: TrainingData, best: Candidate) -> np.ndarray:
    """The range of each input in the runs, as rows. Parameters are not listed."""
    form = best.target.form
    inputs = data.u0[:, None] + data.units[:, None] * best.target.points(best.iterate.X)[form.order:]
    return np.column_stack([inputs.min(axis=1), inputs.max(axis=1)])[:form.inputs - form.parameters]


def _integrator_range(best: Candidate) -> np.ndarray:
    """The range in which each integrator was fitted, as rows. It is unlimited for one that enters only linearly."""
    target, iterate = best
    points = target.points(iterate.X)
    ranges = np.empty((len(target.form.integrators), 2))
    for k, kind in enumerate(target.form.integrators):
        covered = [points[k].min(), points[k].max()]
        ranges[k] = [-HUGE, HUGE] if kind.cyclic and not kind.curved else covered
    return ranges
