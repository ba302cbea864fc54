"""From the best candidate of a search, which is scaled to its runs, to a reduced model in the user's units."""

from collections.abc import Callable

import numpy as np

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.rounding import HUGE
from pymor_lsmm.models.dynamics import PolynomialField
from pymor_lsmm.models.polynomial import PolynomialDynamics, PolynomialOperator
from pymor_lsmm.nonlinear.polynomial.search import Candidate, Search
from pymor_lsmm.nonlinear.results import USUAL_DEGREE, Lift, Reduced, center_of, figures


def in_model_units(search: Search, best: Candidate, steps: int, order: int, rate: float,
                   x0: np.ndarray | None = None) -> Reduced:
    """The `best` candidate as a reduced model with `order` states, in the user's units.

    States that it lacks decay at this `rate`, and nothing excites them. `x0` is the full equilibrium, if the runs have
    full states.
    """
    (target, (field, X, kappa, error, *_)), u0, kinds = best, search.u0, best.target.form.integrators
    have, count = target.form.order, len(kinds)

    def unscaled(monomials: Monomials, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (np.insert(monomials.exponents, [have] * (order - have), 0, axis=1),
                coefficients / monomials(np.r_[np.ones(have), search.units]))

    exponents, coefficients = unscaled(field.monomials, field.coefficients)
    exponents = np.insert(exponents, [have] * (order - have), np.eye(order + len(u0), dtype=int)[have:order], axis=0)
    coefficients = np.insert(np.pad(coefficients, ((0, order - have), (0, 0))), [have] * (order - have),
                             -rate * np.eye(order)[:, have:], axis=1)
    states, inputs = target.points(X)[:have], len(u0) * target.form.feedthrough
    result: PolynomialDynamics = coefficients[:, :order], coefficients[:, order:]
    center = np.zeros(order)
    if best.degrees[0] > 1 or count or inputs or target.form.parameters:
        reach = max(np.linalg.norm(X[..., count:], axis=-1).max(), np.linalg.norm(field.start[count:]),
                    2 * np.linalg.norm(target.visited(field, X)[count:have], axis=0).max())
        ranges = np.array([(-HUGE, HUGE) if kind.cyclic and not kind.curved else (z.min(), z.max())
                           for kind, z in zip(kinds, states, strict=False)]).reshape(-1, 2)
        result = PolynomialField(exponents, coefficients, u0, rate, 1.5 * reach or 1, integrator_range=ranges)
    else:
        center = center_of(coefficients[:, :order], coefficients[:, order:], u0)
    powers, kappa = unscaled(target.outputs, search.sizes[:, None] * kappa)
    varying = powers.any(axis=1)
    output = PolynomialOperator(powers[varying, :order + inputs], kappa[:, varying], np.r_[center, u0[:inputs]],
                                search.y0 + kappa[:, ~varying].sum(axis=1), dim_input=inputs)
    report = figures(order, error, None, steps, 'converged' if best.iterate.converged else 'step limit',
                     np.pad(states, ((0, order - have), (0, 0))) + center[:, None], best.degrees,
                     scaled_condition(states))
    lift: Callable[[np.ndarray], np.ndarray] = np.asarray if x0 is None else Lift.fitted(
        search.at_snapshots(X[:, :, 2]), search.snapshots().X - x0[:, None], center,
        target.form._replace(feedthrough=False).outputs(USUAL_DEGREE))
    return Reduced(result, output, report, lift, center + np.pad(field.start, (0, order - have)))
