"""The best model with given poles.

With one input this is a linear problem. With several, the input directions b_k in sum_k c_k b_k^T / (s - p_k) remain
as nonlinear unknowns. They are found by variable projection, from a few starts.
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
    """The best model found with these `poles` in the half-plane, and the number of steps that this took."""
    if conditions.inputs == 1:
        return fit_output(conditions, *cascade(conditions, fitted_modes(conditions, poles))), 0

    # Partial fractions cannot describe a repeated pole, so the directions are searched with its copies moved apart.
    poles = poles[chain_order(poles)]
    nearest, _ = conditions.distances(poles)
    widths = np.maximum(np.abs(poles.real), nearest)
    coincide = np.abs(poles[:, None] - poles) < 1e-3 * widths
    earlier_copies = np.tril(coincide, -1).sum(axis=1)
    distinct_poles = poles - 0.13 * widths * earlier_copies

    models = []
    steps = 0
    for directions in _start_directions(conditions, distinct_poles):
        start = start_at(conditions, Modes(distinct_poles, directions))
        end = converge(conditions, start, stable=False, move_poles=False)
        steps += end.steps
        original_order = np.abs(distinct_poles[:, None] - end.point.poles).argmin(axis=1)
        modes = Modes(distinct_poles, end.point.directions[original_order])
        sections = sections_of(conditions, modes)._replace(poles=poles)
        models.append(fit_output(conditions, *chain(conditions, sections)))
        if earlier_copies.any() and models[-1].misfit > SOLVED:
            sections = _optimize_sections(conditions, sections)
            models.append(fit_output(conditions, *chain(conditions, sections)))
        if models[-1].misfit <= SOLVED:
            break
    return min(models, key=lambda model: model.misfit), steps


def _start_directions(conditions: Conditions, poles: np.ndarray) -> list[np.ndarray]:
    """The directions of the best unrestricted residues, a perturbation of these, and two random sets."""
    fitted = fitted_modes(conditions, poles).directions
    real_parts, imaginary_parts = np.random.default_rng(0).normal(size=(2, 3, *fitted.shape))
    random = real_parts + 1j * np.where(poles.imag[:, None] != 0, imaginary_parts, 0)
    return [fitted, fitted + 0.3 * random[0], random[1], random[2]]


def _optimize_sections(conditions: Conditions, sections: Modes) -> Modes:
    """Minimize over the directions of the sections of the cascade. That is slower, but allows repeated poles."""
    is_complex = sections.poles.imag != 0
    start = sections.directions / column_norms(sections.directions.T)[:, None]

    def sections_at(x: np.ndarray) -> Modes:
        real_parts, imaginary_parts = np.split(x.reshape(-1, conditions.inputs), [len(start)])
        directions = start + real_parts
        directions[is_complex] += 1j * imaginary_parts
        return Modes(sections.poles, directions)

    def residual(x: np.ndarray) -> np.ndarray:
        return solve_output(conditions, *chain(conditions, sections_at(x)))[1]

    origin = np.zeros(sections.order * conditions.inputs)
    return sections_at(least_squares(residual, origin, xtol=ROUNDING, gtol=None, max_nfev=50).x)
