"""The model of a given order with the least index J.

J has many local minima in the poles. So the search begins with a race: each of a few starts takes some steps of
:mod:`varpro`, and the best goes on. Whenever it has converged, the search tries to exchange its least useful mode for
a more useful one, and it ends when that no longer helps.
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
from pymor_lsmm.linear.fit.modes import Modes, confine, confined, fitted_modes, grow, modes_of, resize
from pymor_lsmm.linear.fit.ports import fit_ports
from pymor_lsmm.linear.fit.prescribed import fit_directions
from pymor_lsmm.linear.fit.varpro import FINE, ROUGH, converge, improve, start_at
from pymor_lsmm.linear.fit.vector_fitting import balanced, spacing_weights, spread_poles, vector_fit

EXACT = 2 * ROUNDING
"""A start with a misfit below this needs no descent."""

NEARLY_EXACT = 1000 * ROUNDING
"""A fit with a misfit below this counts as exact, and fewer states are tried."""

UNNOTICED = 1e-6
"""The misfit may rise by this fraction without a visible change in any report."""

MANY = 100
"""With more unknowns than this in the poles and directions, variable projection is too slow; see :mod:`ports`."""


class Fit(NamedTuple):
    """A fitted model, the number of steps that the optimizer took over all starts, and why it stopped."""

    model: Realization
    steps: int
    stop: str

    @classmethod
    def after(cls, progress: Progress, model: Realization, earlier_steps: int = 0) -> 'Fit':
        """The fit whose `model` came from a descent that ended with `progress`."""
        return cls(model, earlier_steps + progress.steps, 'converged' if progress.converged else 'step limit')


def fit_model(conditions: Conditions, order: int, poles: np.ndarray | None = None, *, stable: bool = True,
              start: Realization | None = None) -> Fit:
    """Minimize the index over the models with `order` states.

    Parameters
    ----------
    conditions
        The least squares problem.
    order
        The number of states.
    poles
        If given, the model has these poles. They are in the half-plane, and list one of each conjugate pair.
    stable
        Whether poles that are searched must be stable.
    start
        A model that is known to be good, and that takes the place of all other starts. It may have another order.
    """
    # The output directions are linear unknowns, and cheap. So the side with more ports should be that of the outputs.
    enough_equations = order <= conditions.weight.shape[0] * conditions.outputs
    transpose = conditions.inputs > conditions.outputs and conditions.tangential is None and enough_equations
    values = conditions.values.mT if transpose else conditions.values
    _, exponent = np.frexp(np.abs(values).max())
    unit = 2.0**exponent  # Scaling by a power of two makes no rounding errors.
    scaled = replace(conditions, values=values / unit)

    start_modes = None
    if start is not None:
        F, G = (start.F.T, start.H.T) if transpose else (start.F, start.G)
        start_modes = confined(scaled, modes_of(scaled, F, G), stable=stable)

    fit = _fit_scaled(scaled, order, poles, start_modes, stable=stable)
    model = _transposed(fit.model) if transpose else fit.model
    return fit._replace(model=model._replace(H=model.H * unit, D=model.D * unit))


def _fit_scaled(conditions: Conditions, order: int, poles: np.ndarray | None, start: Modes | None, *,
                stable: bool) -> Fit:
    """Choose the method that suits the problem, and run it."""
    outputs, inputs = conditions.outputs, conditions.inputs
    if poles is not None:
        model, steps = fit_directions(conditions, poles)
        return Fit(model, steps, 'poles given')
    if not conditions.target.any():
        zero = Realization(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), np.zeros((outputs, inputs)),
                           misfit=0.0)
        return Fit(padded(conditions, zero, order), 0, 'exact fit')
    if stable and inputs * outputs > 1 and order * min(inputs, outputs) > MANY:
        model, progress = fit_ports(conditions, order, start)
        return Fit.after(progress, padded(conditions, model, order))

    check_size(4 * order**2 * inputs**2 * min(outputs, order), f'The Jacobian for order {order}',
               'lower the order, or reduce fewer inputs at a time')
    if start is not None:
        modes = resize(conditions, start, order, stable=stable)
        best = converge(conditions, start_at(conditions, modes), stable=stable)
        return Fit.after(best, _final_model(conditions, best.point, stable=stable))
    fit = _search(conditions, order, stable=stable)
    if fit.model.misfit > NEARLY_EXACT:
        return fit
    smallest = _smallest_exact_model(conditions, fit.model, stable=stable)
    return Fit(padded(conditions, smallest, order), fit.steps, 'exact fit')


def _transposed(model: Realization) -> Realization:
    """The model with the transposed transfer function. Its states are reversed, so that F stays upper triangular."""
    scale = np.linalg.norm(model.H) / np.linalg.norm(model.G) or 1
    G = model.H.T[::-1] / scale
    H = model.G.T[:, ::-1] * scale
    if not model.H.any():
        H = np.zeros_like(H)
    return Realization(model.F.T[::-1, ::-1], G, H, model.D.T, model.misfit)


def _search(conditions: Conditions, order: int, *, stable: bool, give_up_above: float = np.inf) -> Fit:
    """Race the starts, exchange modes while that helps, and converge.

    If even the best start has a misfit above `give_up_above`, it is returned as it is.
    """
    pool = _pole_pool(conditions, order, stable=stable)
    start_modes, start_models = _starts(conditions, order, pool, stable=stable)
    starts = [start_at(conditions, modes) for modes in start_modes]
    best_start = min(starts, key=lambda start: start.cost)
    start_models.append(fit_output(conditions, *cascade(conditions, best_start.point)))
    start_model = min(start_models, key=lambda model: model.misfit)
    if start_model.misfit <= EXACT or start_model.misfit > give_up_above:
        return Fit(start_model, 0, 'step limit')

    try_out = partial(improve, conditions, stable=stable, max_steps=12, tolerance=ROUGH)
    follow = partial(improve, conditions, stable=stable, max_steps=30, tolerance=FINE)
    best = race(starts, Stage(try_out), Stage(follow, keep=1))

    has_room_for_a_mode = order + 2 <= len(conditions.target)
    for _ in range(order + 2):
        if best.cost <= NEARLY_EXACT or not has_room_for_a_mode:
            break
        previous_misfit = best.cost
        best = _exchange_a_mode(conditions, best, pool, stable=stable)
        if not best.cost < (1 - ROUGH) * previous_misfit:
            break
        best = follow(best)

    best = converge(conditions, best, stable=stable)
    model = _final_model(conditions, best.point, stable=stable)
    return Fit.after(best, min(model, start_model, key=lambda model: model.misfit))


def _pole_pool(conditions: Conditions, order: int, *, stable: bool) -> np.ndarray:
    """The poles of a vector fit of about twice the order. The starts and the exchanges draw on them."""
    rows = conditions.weight.shape[0]
    entries = min(conditions.inputs * conditions.outputs, 3)
    # Each pole of the vector fit has entries + 1 unknowns, and there are rows * entries equations.
    most_determined = rows * entries // (entries + 1) - 1
    size = max(min(2 * order + 4, most_determined), min(order, rows))
    return vector_fit(conditions, spread_poles(conditions, size, emphasis=0.5), stable=stable)


def _starts(conditions: Conditions, order: int, pool: np.ndarray, *,
            stable: bool) -> tuple[list[Modes], list[Realization]]:
    """Modes to start from, and models that may be exact already.

    The starts are the most useful modes of the `pool`, a vector fit of this order, and the balanced truncation of the
    fit with all poles of the pool.
    """
    starts = [resize(conditions, fitted_modes(conditions, pool), order, stable=stable, pool=pool)]
    models = []
    if order <= conditions.weight.shape[0]:
        poles = vector_fit(conditions, spread_poles(conditions, order), stable=stable, sweeps=12)
        starts.append(fitted_modes(conditions, poles))

    F, G = balanced(conditions, pool, order, spacing_weights(conditions))
    if len(F) == order:
        modes = modes_of(conditions, F, G)
        allowed = confined(conditions, modes, stable=stable)
        starts.append(allowed)
        if conditions.inputs > 1 and np.array_equal(allowed.poles, modes.poles):
            # Modes cannot describe a Jordan block with several inputs, so the pair itself is a candidate too.
            triangular, Z = spla.schur(F)
            models.append(fit_output(conditions, triangular, Z.T @ G))
    return starts, models


def _exchange_a_mode(conditions: Conditions, best: Progress[Modes], pool: np.ndarray, *,
                     stable: bool) -> Progress[Modes]:
    """Try two ways to replace a mode of `best` by a more useful one. The result is never worse than `best`."""
    def descend_from(modes: Modes, order: int, *, max_steps: int, keep_last: bool = False) -> Progress[Modes]:
        resized = resize(conditions, modes, order, stable=stable, pool=pool, keep_last=keep_last)
        return improve(conditions, start_at(conditions, resized), stable=stable, max_steps=max_steps, tolerance=ROUGH)

    # Add the most useful new mode, and at once drop the least useful old one.
    order = best.point.order
    larger = grow(conditions, best.point, stable=stable, pool=pool)
    swapped = descend_from(larger, order, max_steps=15, keep_last=True)
    if swapped.cost < (1 - ROUGH) * best.cost:
        return replace(swapped, steps=best.steps + swapped.steps)

    # Add two states, let all modes settle, and only then drop the least useful ones.
    settled = descend_from(larger, order + 2, max_steps=8)
    pruned = descend_from(settled.point, order, max_steps=15)
    winner = min(best, swapped, pruned, key=lambda progress: progress.cost)
    return replace(winner, steps=best.steps + swapped.steps + settled.steps + pruned.steps)


def _final_model(conditions: Conditions, modes: Modes, *, stable: bool) -> Realization:
    """The best model with these `modes`. Resonances far above the points get as much damping as the misfit allows."""
    model = fit_output(conditions, *cascade(conditions, modes))
    if not stable:
        return model
    magnitudes = np.abs(modes.poles)
    far_above = magnitudes > 10 * conditions.span[1]
    for damping_ratio in (0.7, 0.1, 0.01, 0.001):
        ringing = far_above & (-modes.poles.real < damping_ratio * magnitudes)
        if not ringing.any():
            break
        damped_poles = magnitudes * (1j * np.sqrt(1 - damping_ratio**2) - damping_ratio)
        damped_modes = modes._replace(poles=np.where(ringing, damped_poles, modes.poles))
        damped = fit_output(conditions, *cascade(conditions, damped_modes))
        if damped.misfit <= (1 + UNNOTICED) * model.misfit:
            return damped
    return model


def _smallest_exact_model(conditions: Conditions, model: Realization, *, stable: bool) -> Realization:
    """A model of the lowest order that is about as exact as `model`, found by bisection.

    Further states would only fit rounding errors, and could resonate between the points.
    """
    exact_enough = max(2 * model.misfit, EXACT)
    too_low = 0
    while len(model.F) - too_low > 1:
        order = (len(model.F) + too_low) // 2
        smaller = _search(conditions, order, stable=stable, give_up_above=SPLIT).model
        if smaller.misfit <= exact_enough:
            model = smaller
        else:
            too_low = order
    return model


def padded(conditions: Conditions, model: Realization, order: int) -> Realization:
    """`model`, filled up to `order` states with real stable poles that do not reach the output."""
    extra = order - len(model.F)
    if extra == 0:
        return model
    rates = np.geomspace(*conditions.span, extra + 2)[1:-1]
    poles = confine(conditions, -rates.astype(complex), stable=True)
    directions = np.eye(conditions.inputs)[np.arange(extra) % conditions.inputs]
    F, G = cascade(conditions, Modes(poles, directions))
    return model._replace(F=spla.block_diag(model.F, F), G=np.vstack([model.G, G]),
                          H=np.hstack([model.H, np.zeros((len(model.H), extra))]))
