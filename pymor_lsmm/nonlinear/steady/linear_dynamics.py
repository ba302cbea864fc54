"""Fits linear dynamics with a polynomial output to sampled steady states and runs from rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.polynomials import Polynomial, count_monomials
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.linear.fit.cascade import cascade
from pymor_lsmm.linear.fit.matching import Matching
from pymor_lsmm.linear.fit.modes import Modes, confined, modes_of
from pymor_lsmm.linear.fit.search import fit_model
from pymor_lsmm.linear.fit.starts import spread_poles
from pymor_lsmm.linear.orders import check_order
from pymor_lsmm.linear.paper.family import check_disjoint
from pymor_lsmm.models.records import Run
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.scores import ESCAPE, errors_by_output, output_sizes
from pymor_lsmm.nonlinear.steady.outputs import Data, OutputFit, fit_poles
from pymor_lsmm.nonlinear.steady.settling import TOLERANCE
from pymor_lsmm.nonlinear.steady.states import Orbit


class SteadyFit(NamedTuple):
    """xi' = F xi + G u and y = kappa(xi), whose steady state is xi = P omega, with the figures for the report.

    `snapshots` are reduced and full states at the same times, if there were runs.
    """

    F: np.ndarray
    G: np.ndarray
    P: np.ndarray
    kappa: Polynomial
    misfit: float
    validation: np.ndarray | None
    steps: int
    stop: str
    states: np.ndarray
    snapshots: tuple[np.ndarray, np.ndarray] | None


def _pieces(orbits: list[Orbit], runs: list[tuple[np.ndarray, Run]], exosystem: Exosystem) -> list[Data]:
    """The samples of each orbit and of each run."""
    times, pieces = np.zeros(1), []
    if runs:
        elapsed = np.array([run.t[1:] for _, run in runs])
        times, when = np.unique(elapsed, return_inverse=True)
        pieces = [Data(exosystem.trajectory(start, t), run.y[:, 1:], np.tile(start[:, None], len(t)), index, times)
                  for (start, run), t, index in zip(runs, elapsed, when.reshape(elapsed.shape), strict=True)]
    return [Data(omega, y, 0 * omega, np.zeros(y.shape[1], dtype=int), times) for omega, y, _ in orbits] + pieces


def _joined(pieces: list[Data], sizes: np.ndarray) -> Data:
    omega, y, start, when = (np.hstack(parts) for parts in list(zip(*pieces, strict=True))[:4])
    return Data(omega, y / sizes[:, None], start, when, pieces[0].times)


def describing_function(form: JordanForm, data: Data) -> np.ndarray:
    """The moments of the linear model that fits the data best."""
    gain = np.linalg.lstsq(data.omega.T, data.y.T, rcond=None)[0].T
    columns = gain @ form.T @ form.fold
    values = np.zeros((len(form.jets), len(data.y), len(form.L)), dtype=complex)
    np.add.at(values, form.coefficient, columns.T[:, :, None] * form.directions.conj()[:, None])
    return values


def fit_steady_states(orbits: list[Orbit], runs: list[tuple[np.ndarray, Run]], exosystem: Exosystem, order: int,
                      degree: int, poles: np.ndarray | None, regularization: float, decay: float,
                      linear: np.ndarray | None) -> SteadyFit:
    """Fit to three in four of the `orbits` and `runs`, and validate on the others. Each output counts by its own size.

    Each run comes with its omega(0), and all are measured from the equilibrium.
    The steady state does not show how fast a model reaches it, so optimized poles decay at least at the rate `decay`.
    `linear` holds the moments of the linearization, if there is one, whose best poles are one of the starts.
    """
    pieces = _pieces(orbits, runs, exosystem)
    held = np.r_[np.arange(len(orbits)), np.arange(len(pieces) - len(orbits))] % 4 == 2
    fitted, sizes = [pieces[k] for k in np.flatnonzero(~held)], output_sizes([piece.y for piece in pieces])
    data, linear = _joined(fitted, sizes), None if linear is None else linear / sizes[:, None]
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
    check_order(conditions, order)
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
            starts = [confined(conditions, start, stable=True) for start in starts]
        best = fit_poles(data, form, conditions, starts, degree, regularization, move_poles=poles is None)
        F, G = cascade(conditions, best.modes)
        steps, stop = best.steps, stop if poles is not None else 'converged' if best.converged else 'step limit'

    P = matchings[0].solve_P(F, G)
    transitions = spla.expm(F * data.times[:, None, None])
    fit = OutputFit(data, data.states(P, transitions), degree, regularization)
    states = [fit.W @ piece.states(P, transitions) for piece in pieces]
    # W is upper triangular, so F keeps its block triangular form, and with it its poles.
    F, G, P = spla.solve_triangular(fit.W, (fit.W @ F).T, trans='T').T, fit.W @ G, fit.W @ P
    kappa = Polynomial(tuple(sizes[:, None] * part for part in fit.polynomial.parts))

    def errors(chosen: np.ndarray) -> np.ndarray:
        numbers = np.flatnonzero(chosen)
        return errors_by_output([kappa(states[k]) - pieces[k].y for k in numbers], [pieces[k].y for k in numbers],
                                sizes)

    misfit, from_rest = float(errors(~held).max()), np.arange(len(pieces)) >= len(orbits)
    if linear is None and misfit > TOLERANCE and fit.share_of_constant() > 0.75:
        warn('The recorded outputs seem to have an offset, which the model lacks. Subtract it, or add a sample with '
             'omega = 0 and the output at rest.')
    parts = [errors(chosen) for chosen in (held & from_rest, held & ~from_rest) if chosen.any()]
    validation = np.max(parts, axis=0) if parts else None
    if validation is not None and validation.max() > 5 * misfit + TOLERANCE:
        warn(f'The output overfits: its error is {misfit:.2g} on the fitted signals and {validation.max():.2g} on '
             'others. Use more samples, a lower degree, or regularization=.')
    elif any(np.abs(states[k]).max() > ESCAPE * np.abs(fit.states).max() for k in np.flatnonzero(held)):
        warn('On a held-out run, the reduced state leaves its fitted range; use more samples or a lower order.')
    pairs = [(xi[:, run.stride - 1::run.stride], run.states[:, 1:])
             for xi, (_, run) in zip(states[len(orbits):], runs, strict=True) if run.states is not None]
    snapshots = (np.hstack([xi for xi, _ in pairs]), np.hstack([X for _, X in pairs])) if pairs else None
    return SteadyFit(F, G, P, kappa, misfit, validation, steps, stop, fit.states, snapshots)
