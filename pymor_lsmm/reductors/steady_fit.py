"""Fits linear dynamics with a polynomial output to sampled steady states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.polynomials import Polynomial, count_monomials
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.fitting.linear.cascade import cascade
from pymor_lsmm.fitting.linear.family import check_disjoint
from pymor_lsmm.fitting.linear.matching import Matching
from pymor_lsmm.fitting.linear.modes import Modes, confine, modes_of
from pymor_lsmm.fitting.linear.search import fit_model
from pymor_lsmm.fitting.linear.starts import spread_poles
from pymor_lsmm.fitting.nonlinear.outputs import Data, OutputFit, fit_poles
from pymor_lsmm.moments.nonlinear.exosystem import Exosystem
from pymor_lsmm.moments.nonlinear.steady import Orbit
from pymor_lsmm.reductors.orders import check_order


class SteadyFit(NamedTuple):
    """xi' = F xi + G u and y = kappa(xi), whose steady state is xi = P omega, with the figures for the report."""

    F: np.ndarray
    G: np.ndarray
    P: np.ndarray
    kappa: Polynomial
    misfit: float
    validation: float | None
    steps: int
    stop: str
    state_range: tuple[tuple[float, float], ...]


def _joined(orbits: list[Orbit]) -> Data:
    return Data(np.hstack([orbit.omega for orbit in orbits]), np.hstack([orbit.y for orbit in orbits]))


def describing_function(form: JordanForm, data: Data) -> np.ndarray:
    """The moments of the linear model that fits the data best."""
    gain = np.linalg.lstsq(data.omega.T, data.y.T, rcond=None)[0].T
    columns = gain @ form.T @ form.unfold.conj().T / np.where(form.eigenvalues.imag != 0, 2, 1)
    values = np.zeros((len(form.jets), len(data.y), len(form.L)), dtype=complex)
    np.add.at(values, form.coefficient, columns.T[:, :, None] * form.directions.conj()[:, None])
    return values


def fit_steady_states(orbits: list[Orbit], exosystem: Exosystem, order: int, degree: int, poles: np.ndarray | None,
                      regularization: float, decay: float, linear: np.ndarray | None) -> SteadyFit:
    """Fit to three in four of `orbits`, and validate on the others.

    The steady state does not show how fast a model reaches it, so optimized poles decay at least at the rate `decay`.
    `linear` holds the moments of the linearization, if there is one, whose best poles are one of the starts.
    """
    held = [k % 4 == 2 for k in range(len(orbits))]
    data = _joined([orbit for orbit, out in zip(orbits, held, strict=True) if not out])
    terms, count = count_monomials(order, degree), data.y.shape[1]
    check_size((count + terms) * (terms + order * len(data.y) * len(exosystem.L)), f'The fit of {terms} monomials',
               'lower the order or the degree')
    if count < terms:
        raise LSMMError(f'Order {order} and degree {degree} take {terms} monomials, but there are only {count} samples '
                        'to fit; lower them, or give more samples.')

    form, given = exosystem.form, exosystem.linearization._form
    matchings = [Matching(given, values, np.ones(len(given.jets.points)))
                 for values in (describing_function(form, data), linear) if values is not None]
    conditions = replace(matchings[0].conditions, decay=decay * (poles is None))
    check_order(conditions, order, poles is None)
    if poles is not None:
        check_disjoint(poles, form.jets.points, 'The point {} is among the poles; move one of them.')
    pairs = [fit_model(replace(matching.conditions, decay=conditions.decay), order, poles).model[:2]
             for matching in matchings]
    F, G = pairs[0]
    steps, stop = 0, 'poles given'
    if poles is None or (conditions.inputs > 1 and len(set(poles)) == len(poles)):
        starts = [modes_of(conditions, *pair) for pair in pairs]
        if poles is None:
            spreads = [spread_poles(conditions, order, damping, emphasis) for damping, emphasis in ((0.2, 1), (0.7, 0))]
            spreads.append(-np.geomspace(conditions.span[0] / 2, conditions.span[1], order).astype(complex))
            starts += [Modes(spread, np.random.default_rng(0).normal(size=(len(spread), conditions.inputs)))
                       for spread in spreads]
            starts = [start._replace(poles=confine(conditions, start.poles, stable=True)) for start in starts]
        best = fit_poles(data, form, conditions, starts, degree, regularization, move_poles=poles is None)
        F, G = cascade(conditions, best.modes)
        steps, stop = best.steps, stop if poles is not None else 'converged' if best.converged else 'step limit'

    P = matchings[0].solve_P(F, G)
    fit = OutputFit(data, P, degree, regularization)
    # W is upper triangular, so F keeps its block triangular form, and with it its poles.
    F, G, P = spla.solve_triangular(fit.W, (fit.W @ F).T, trans='T').T, fit.W @ G, fit.W @ P

    def error(data: Data) -> float:
        return float(np.linalg.norm(fit.polynomial(P @ data.omega) - data.y) / (np.linalg.norm(data.y) or 1))

    misfit = error(data)
    if linear is None and misfit > 1e-6 and fit.share_of_constant() > 0.75:
        warn('The recorded outputs seem to have an offset, which the model lacks. Subtract it, or add a sample with '
             'omega = 0 and the output at rest.')
    validation = error(_joined([orbit for orbit, out in zip(orbits, held, strict=True) if out])) if any(held) else None
    if validation is not None and validation > 5 * misfit + 1e-6:
        warn(f'The output overfits: its error is {misfit:.2g} on the fitted signals and {validation:.2g} on others. '
             'Use more samples, a lower degree, or regularization=.')
    return SteadyFit(F, G, P, fit.polynomial, misfit, validation, steps, stop,
                     tuple((float(states.min()), float(states.max())) for states in fit.states))
