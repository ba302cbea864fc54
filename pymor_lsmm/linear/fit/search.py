"""The best model of a given order: the search over poles, or the fit for given ones.

The index has many local minima. So several :mod:`starts` each take a few steps of :mod:`varpro`, the best goes on, and
an :mod:`exchange` of modes is tried whenever it has converged.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.descent import Progress, Stage, race
from pymor_lsmm.algebra.rounding import ROUNDING, SPLIT
from pymor_lsmm.errors import check_size
from pymor_lsmm.linear.fit.cascade import Realization, cascade, fit_output
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.exchange import grow, resize
from pymor_lsmm.linear.fit.modes import Modes, confine, confined, fitted_modes, modes_of
from pymor_lsmm.linear.fit.ports import MANY, fit_ports
from pymor_lsmm.linear.fit.prescribed import fit_directions
from pymor_lsmm.linear.fit.starts import balanced, spacing_weights, spread_poles, vector_fit
from pymor_lsmm.linear.fit.varpro import FINE, ROUGH, converge, improve, start_at

EXACT, NEARLY_EXACT = 2 * ROUNDING, 1000 * ROUNDING
"""Relative misfits: the first needs no descent. Below the second a fit counts as exact, and fewer states are tried."""

UNNOTICED = 1e-6
"""A part of the misfit that no report shows."""


class Fit(NamedTuple):
    """A fitted model, the optimizer's steps over all starts, and why it stopped."""

    model: Realization
    steps: int
    stop: str


def fit_model(conditions: Conditions, order: int, poles: np.ndarray | None = None, stable: bool = True,
              start: Realization | None = None) -> Fit:
    """Minimize the index over models with `order` states; over those with these `poles`, if given.

    `poles` are in the half-plane and list one of each conjugate pair. A `start` that is known to be good takes the
    place of all others. It may have another order.
    """
    _, outputs, inputs = conditions.values.shape
    gain = 2.0 ** np.frexp(np.abs(conditions.values).max())[1]
    # The output map is the linear unknown, so the side with more channels should be the output.
    transpose = inputs > outputs and conditions.tangential is None and order <= conditions.weight.shape[0] * outputs
    scaled = replace(conditions, values=(conditions.values.mT if transpose else conditions.values) / gain)
    modes = start and confined(scaled, modes_of(scaled, *((start.F.T, start.H.T) if transpose else start[:2])), stable)
    if poles is not None:
        fit = Fit(*fit_directions(scaled, poles), 'poles given')
    elif not conditions.target.any():
        zero = np.zeros(scaled.values.shape[1:])
        empty = Realization(np.zeros((0, 0)), zero[:0], zero[:, :0], zero, 0.0)
        fit = Fit(padded(scaled, empty, order), 0, 'exact fit')
    elif stable and order * min(inputs, outputs) > MANY and inputs * outputs > 1:
        model, steps, converged = fit_ports(scaled, order, modes)
        fit = Fit(padded(scaled, model, order), steps, 'converged' if converged else 'step limit')
    else:
        check_size(4 * order**2 * scaled.inputs**2 * min(scaled.target.shape[1], order),
                   f'The Jacobian for order {order}', 'lower the order, or reduce fewer inputs at a time')
        fit = _optimal(scaled, order, stable) if modes is None else _polish(scaled, modes, order, stable)
    F, G, H, D, misfit = fit.model
    if transpose:
        sizes = np.linalg.norm(H) / np.linalg.norm(G) or 1
        F, G, H, D = F.T[::-1, ::-1], H.T[::-1] / sizes, G.T[:, ::-1] * sizes * H.any(), D.T
    return fit._replace(model=Realization(F, G, H * gain, D * gain, misfit))


def _polish(conditions: Conditions, modes: Modes, order: int, stable: bool) -> Fit:
    """Resize `modes` to `order` and converge from them, without other starts or exchanges."""
    modes = resize(conditions, modes, order, modes.poles[:0], stable)
    best = converge(conditions, start_at(conditions, modes), stable=stable)
    return Fit(_realize(conditions, best.point, stable), best.steps, 'converged' if best.converged else 'step limit')


def _optimal(conditions: Conditions, order: int, stable: bool) -> Fit:
    """Search from scratch. If the fit is exact, find the least order that is, and pad that with idle states."""
    fit = _search(conditions, order, stable)
    if fit.model.misfit > NEARLY_EXACT:
        return fit
    # States that only fit rounding errors would resonate between the points. Find the order that is needed.
    enough, low, model = max(2 * fit.model.misfit, EXACT), 0, fit.model
    while len(model.F) - low > 1:
        middle = (len(model.F) + low) // 2
        trial = _search(conditions, middle, stable, give_up=SPLIT).model
        low, model = (low, trial) if trial.misfit <= enough else (middle, model)
    return Fit(padded(conditions, model, order), fit.steps, 'exact fit')


def padded(conditions: Conditions, model: Realization, order: int) -> Realization:
    """Fill up to `order` with well-damped states that do not reach the output."""
    extra = order - len(model.F)
    if extra == 0:
        return model
    low, high = conditions.span
    poles = confine(conditions, -np.geomspace(low, high, extra + 2)[1:-1].astype(complex), stable=True)
    F, G = cascade(conditions, Modes(poles, np.eye(conditions.inputs)[np.arange(extra) % conditions.inputs]))
    return model._replace(F=spla.block_diag(model.F, F), G=np.vstack([model.G, G]),
                          H=np.hstack([model.H, np.zeros((len(model.H), extra))]))


def _search(conditions: Conditions, order: int, stable: bool, give_up: float = np.inf) -> Fit:
    """Descend a little from each start, exchange modes while that helps, and converge from the best.

    If even the best start has a misfit above `give_up`, it is returned as it is.
    """
    starts, direct, pool = _starts(conditions, order, stable)
    iterates = [start_at(conditions, modes) for modes in starts]
    first = fit_output(conditions, *cascade(conditions, min(iterates, key=lambda start: start.cost).point))
    first = min([*direct, first], key=lambda model: model.misfit)
    if first.misfit <= EXACT or first.misfit > give_up:
        return Fit(first, 0, 'step limit')

    run = partial(improve, conditions, stable=stable)
    follow = partial(run, max_steps=30, tolerance=FINE)
    best = race(iterates, Stage(partial(run, max_steps=12, tolerance=ROUGH)), Stage(follow, keep=1))
    for _ in range(order + 2):
        if best.cost <= NEARLY_EXACT or order + 2 > len(conditions.target):
            break
        previous_misfit = best.cost
        best = _exchange(conditions, best, pool, stable)
        if not best.cost < (1 - ROUGH) * previous_misfit:
            break
        best = follow(best)
    best = converge(conditions, best, stable=stable)
    model = min(_realize(conditions, best.point, stable), first, key=lambda model: model.misfit)
    return Fit(model, best.steps, 'converged' if best.converged else 'step limit')


def _realize(conditions: Conditions, modes: Modes, stable: bool) -> Realization:
    """The model of `modes`. Resonances far beyond the points are damped as far as the index does not notice."""
    model, poles = fit_output(conditions, *cascade(conditions, modes)), modes.poles
    for ratio in (0.7, 0.1, 0.01, 0.001) if stable else ():
        ringing = (np.abs(poles) > 10 * conditions.span[1]) & (-poles.real < ratio * np.abs(poles))
        if not ringing.any():
            break
        damped = np.where(ringing, np.abs(poles) * (1j * np.sqrt(1 - ratio**2) - ratio), poles)
        trial = fit_output(conditions, *cascade(conditions, modes._replace(poles=damped)))
        if trial.misfit <= (1 + UNNOTICED) * model.misfit:
            return trial
    return model


def _exchange(conditions: Conditions, best: Progress[Modes], pool: np.ndarray, stable: bool) -> Progress[Modes]:
    """Try two ways to replace a mode of `best` by a more useful one. The result is never worse than `best`."""
    order = best.point.order
    run = partial(improve, conditions, stable=stable, tolerance=ROUGH)
    larger = grow(conditions, best.point, pool, stable)
    swapped = run(start_at(conditions, resize(conditions, larger, order, pool, stable, spare=1)), max_steps=15)
    if swapped.cost < (1 - ROUGH) * best.cost:
        return replace(swapped, steps=best.steps + swapped.steps)
    settled = run(start_at(conditions, resize(conditions, larger, order + 2, pool, stable)), max_steps=8)
    pruned = run(start_at(conditions, resize(conditions, settled.point, order, pool, stable)), max_steps=15)
    winner = min(best, swapped, pruned, key=lambda progress: progress.cost)
    return replace(winner, steps=best.steps + swapped.steps + settled.steps + pruned.steps)


def _starts(conditions: Conditions, order: int, stable: bool) -> tuple[list[Modes], list[Realization], np.ndarray]:
    """Modes to start from, models that may already be exact, and the poles of a vector fit of higher order.

    The starts are that fit less its least useful modes, a vector fit of this order, and the balanced truncation of
    the first.
    """
    rows, entries = conditions.weight.shape[0], min(conditions.values[0].size, 3)
    # A pole of the vector fit has entries + 1 unknowns, which must stay below the rows * entries equations.
    size = max(min(2 * order + 4, rows * entries // (entries + 1) - 1), min(order, rows))
    pool = vector_fit(conditions, spread_poles(conditions, size, emphasis=0.5), stable, 8)
    starts = [resize(conditions, fitted_modes(conditions, pool), order, pool, stable)]
    direct = []
    if order <= rows:
        starts.append(fitted_modes(conditions, vector_fit(conditions, spread_poles(conditions, order), stable, 12)))
    if len((pair := balanced(conditions, pool, order, spacing_weights(conditions)))[0]) == order:
        starts.append(confined(conditions, modes := modes_of(conditions, *pair), stable))
        if conditions.inputs > 1 and np.array_equal(starts[-1].poles, modes.poles):  # Repeated poles have no modes.
            F, Z = spla.schur(pair[0])
            direct.append(fit_output(conditions, F, Z.T @ pair[1]))
    return starts, direct, pool
