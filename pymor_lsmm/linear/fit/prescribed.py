"""The best input directions for given poles.

With several inputs, the index is not linear in the b_k of sum_k c_k b_k^T / (s - p_k). It is minimized over them by
variable projection, from a few starts.
"""

import numpy as np
from scipy.optimize import least_squares

from pymor_lsmm.algebra.dense import column_norms
from pymor_lsmm.algebra.rounding import ROUNDING, SOLVED
from pymor_lsmm.linear.fit.cascade import (
    Realization,
    cascade,
    chain,
    chain_order,
    fit_output,
    sections_of,
    solve_output,
)
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import Modes, fitted_modes
from pymor_lsmm.linear.fit.varpro import converge, start_at


def fit_directions(conditions: Conditions, poles: np.ndarray) -> tuple[Realization, int]:
    """The best model found with these poles, and the optimizer's steps. With one input the problem is linear."""
    if conditions.inputs == 1:
        return fit_output(conditions, *cascade(conditions, fitted_modes(conditions, poles))), 0
    # Partial fractions cannot hold a repeated pole, so they get the copies moved apart.
    poles = poles[chain_order(poles)]
    widths = np.maximum(np.abs(poles.real), conditions.distances(poles)[0])
    copies = np.tril(np.abs(poles[:, None] - poles) < 1e-3 * widths, -1).sum(axis=1)
    apart = poles - 0.13 * widths * copies

    fitted, random = fitted_modes(conditions, apart).directions, np.random.default_rng(0)
    real, imaginary = random.normal(size=(2, 3, *fitted.shape))
    guesses = real + 1j * imaginary * (poles.imag[:, None] != 0)
    models, steps = [], 0
    for directions in (fitted, fitted + 0.3 * guesses[0], *guesses[1:]):
        start = Modes(apart, directions)
        best = converge(conditions, start_at(conditions, start), stable=False, move_poles=False)
        directions = best.point.directions[np.abs(apart[:, None] - best.point.poles).argmin(axis=1)]
        sections = sections_of(conditions, Modes(apart, directions))._replace(poles=poles)
        models.append(fit_output(conditions, *chain(conditions, sections)))
        steps += best.steps
        if copies.any() and models[-1].misfit > SOLVED:
            models.append(fit_output(conditions, *chain(conditions, _turn_sections(conditions, sections))))
        if models[-1].misfit <= SOLVED:
            break
    return min(models, key=lambda model: model.misfit), steps


def _turn_sections(conditions: Conditions, sections: Modes) -> Modes:
    """Minimize over the directions of the chain itself, which is slower but holds any multiplicity."""
    paired, start = sections.poles.imag != 0, sections.directions / column_norms(sections.directions.T)[:, None]

    def turned(x: np.ndarray) -> Modes:
        steps = x.reshape(-1, conditions.inputs)
        directions = start + steps[:len(start)]
        directions[paired] += 1j * steps[len(start):]
        return Modes(sections.poles, directions)

    result = least_squares(lambda x: solve_output(conditions, *chain(conditions, turned(x)))[1],
                           np.zeros(sections.order * conditions.inputs), xtol=ROUNDING, gtol=None, max_nfev=50)
    return turned(result.x)
