"""The fit to samples of a frequency response, which may be noisy, and its cross-validation.

The fit minimizes the cost of :mod:`objective`, so that the model has no feature that the samples do not support.

Cross-validation leaves out one fold of the samples at a time, and measures the error of the refitted model on it. The
refit is done to first order. Let A be the matrix of the normal equations, and (A_k, g_k) the part of these equations
that comes from fold k. The whole gradient is zero at the minimum, so without the fold the parameters move by
x = (A - A_k)^-1 g_k.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.descent import Stage, race
from pymor_lsmm.algebra.rounding import CHAINED, SQUARED
from pymor_lsmm.linear.fit.cascade import Realization, cascade, realized, values_of
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.modes import modes_of, resize
from pymor_lsmm.linear.fit.newton import Tangent, damped_step, normal_equations
from pymor_lsmm.linear.fit.objective import PRIOR, Candidate, Objective
from pymor_lsmm.linear.fit.search import NEARLY_EXACT, Fit, fit_model
from pymor_lsmm.linear.fit.varpro import ROUGH
from pymor_lsmm.linear.fit.vector_fitting import balanced, spacing_weights, spread_poles, vector_fit

FEW_UNKNOWNS = 50
"""Up to this many unknowns in the poles and directions, a descent takes more steps and has a finer tolerance."""

FOLDS = 5
"""Cross-validation leaves out every fifth sample at a time."""


def fit_samples(conditions: Conditions, order: int, start: Realization | None = None) -> tuple[Fit, float]:
    """The stable model of least cost that was found, and its :func:`cross_validation`.

    A `start`, which may have another order, takes the place of the usual starts.
    """
    objective = Objective(conditions, PRIOR)
    is_small = order * min(conditions.inputs, conditions.outputs) <= FEW_UNKNOWNS
    models = []
    if start is not None:
        modes = resize(conditions, modes_of(conditions, start.F, start.G), order, stable=True)
        models = [realized(conditions, modes)]
    elif conditions.target.any() and (conditions.inputs > 1 or not is_small):
        models = _truncations(objective, order)

    # The fit without a penalty is the start for a small scalar problem. It is also needed for data without noise, as
    # the normal equations of the later steps cannot resolve a very small misfit.
    earlier_steps = 0
    if not models or min(model.misfit for model in models) < SQUARED:
        plain = fit_model(conditions, order)
        if plain.model.misfit <= NEARLY_EXACT:
            return plain, cross_validation(conditions, plain.model, move_poles=True, prior=PRIOR)
        models.append(plain.model)
        earlier_steps = plain.steps

    gain_from_noise = 1 / conditions.target.size  # By this fraction one parameter lowers the index by fitting noise.
    if is_small:
        descend = partial(objective.descend, tolerance=0.15 * min(gain_from_noise, ROUGH))
        first_steps, last_steps = 20, 200
    else:
        descend = partial(objective.descend, tolerance=max(order * gain_from_noise / 2, 1.5 * ROUGH))
        first_steps, last_steps = 4, 60
    starts = [objective.start(model) for model in models]
    best = race((progress for progress in starts if progress is not None),
                Stage(partial(descend, max_steps=first_steps), keep=2),
                Stage(partial(descend, max_steps=last_steps), keep=1))

    model = _damp_unresolved_resonances(objective, best.point).model
    return Fit.after(best, model, earlier_steps), cross_validation(conditions, model, move_poles=True, prior=PRIOR)


def _truncations(objective: Objective, order: int) -> list[Realization]:
    """Balanced truncations of vector fits of two sizes, each with Gramians over the samples and over a wider range."""
    conditions = objective.conditions
    light_weight = 1e-3 * conditions.values[0].size / conditions.target.size
    wider = objective.penalized_conditions(np.zeros((0, 0)), light_weight)
    gramians = [(conditions, conditions.point_weights), (wider, spacing_weights(wider))]

    ports = min(conditions.inputs, conditions.outputs)
    sizes = {2 * order // ports + 4, max(order // ports + 2, min(order, 60))}
    most_poles = max(conditions.weight.shape[0] // 2, 1)
    models = []
    for size in sorted(sizes):
        first_poles = spread_poles(conditions, min(size, most_poles), damping=0.02, emphasis=0)
        poles = vector_fit(conditions, first_poles, stable=True, mixtures=8)
        for points, weights in gramians:
            F, G = balanced(points, poles, order, weights)
            if len(F) == order:
                models.append(realized(conditions, modes_of(conditions, F, G)))
    return models


def _damp_unresolved_resonances(objective: Objective, best: Candidate) -> Candidate:
    """Widen each peak that is narrower than the spacing of the samples, if that costs no more than noise explains."""
    conditions = objective.conditions
    equations = conditions.target.size
    ports = conditions.inputs + conditions.outputs
    degrees_of_freedom = max(equations - len(best.model.F) * ports, 1)
    # The largest fraction of the cost that one mode can gain by fitting noise, with room to spare.
    gain_from_noise = (4 * np.log(equations) + 2 * ports) / degrees_of_freedom
    allowed_factor = 1 + min(gain_from_noise, 0.5)

    modes = modes_of(conditions, best.model.F, best.model.G)
    low, high = objective.band
    _, spacing = conditions.distances(1j * modes.poles.imag)
    on_band = (modes.poles.imag >= low) & (modes.poles.imag <= high)
    unresolved = on_band & (-modes.poles.real < spacing / 2)
    for k in np.flatnonzero(unresolved):
        for decay_rate in spacing[k] * np.array([1, 0.3, 0.1, 0.01, 0.001]):
            if decay_rate < -2 * modes.poles[k].real:
                break
            poles = modes.poles.copy()
            poles[k] = 1j * poles[k].imag - decay_rate
            damped_modes = modes._replace(poles=poles)
            damped = objective.fit_output(*cascade(conditions, damped_modes), near=best, certify=True)
            if damped is not None and damped.cost < allowed_factor * best.cost:
                modes, best = damped_modes, damped
                break
    return best


def cross_validation(conditions: Conditions, model: Realization, *, move_poles: bool, prior: float) -> float:
    """The misfit that results if each sample is predicted by a fit that has not seen it.

    `move_poles` and `prior` say how `model` was fitted: whether its poles were free, and with which penalty.
    """
    with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
        squared_error = _held_out_index(Objective(conditions, prior), model, move_poles=move_poles)
        if squared_error is not None:
            return float(np.sqrt(squared_error) / conditions.norm)

    # A model with a Jordan block has no partial fractions. Generalized cross-validation only counts its parameters.
    parameters_per_state = conditions.outputs + conditions.inputs
    if not move_poles:
        parameters_per_state -= 1
    share_of_equations = len(model.F) * parameters_per_state / conditions.target.size
    return model.misfit / max(1 - share_of_equations, 0.01)


def _held_out_index(objective: Objective, model: Realization, *, move_poles: bool) -> float | None:
    """The sum over the folds of the index on that fold after a refit without it, or `None` if a refit fails."""
    conditions = objective.conditions
    penalized = objective.penalized_conditions(model.F, objective.prior * model.misfit**2 / 2)
    tangent = Tangent.at(conditions, model, move_poles=move_poles)
    hessian, _ = normal_equations(penalized, tangent, model)
    index = (model.misfit * conditions.norm) ** 2
    damping = 0.01 * index * tangent.metric(conditions) + 10 * CHAINED * hessian.diagonal()
    error = values_of(model, conditions.jets) - conditions.values

    # The exact conditions belong to no fold. Each point has two columns in the weight.
    rows = sps.csr_array(conditions.weight)[conditions.exact:]
    point_of_row = _columns_of_largest_entries(rows) // 2
    total = 0.0
    for fold in range(FOLDS):
        held_out = replace(conditions, weight=rows[point_of_row % FOLDS == fold], exact=0)
        fold_hessian, fold_gradient = normal_equations(held_out, tangent, model)
        x = damped_step(hessian - fold_hessian, -fold_gradient, damping)
        if x is None:
            return None
        refitted_error = error + tangent.change(conditions.jets, x)
        total += float(np.linalg.norm(held_out.measure(refitted_error.mT))) ** 2
    return total


def _columns_of_largest_entries(matrix: sps.csr_array) -> np.ndarray:
    """For each row, the first column with the largest magnitude. SciPy's `argmax` loops over the rows in Python."""
    entries = matrix.tocoo()
    ranking = np.lexsort((entries.col, -np.abs(entries.data), entries.row))
    occupied_rows, first_of_row = np.unique(entries.row[ranking], return_index=True)
    columns = np.zeros(matrix.shape[0], dtype=int)
    columns[occupied_rows] = entries.col[ranking[first_of_row]]
    return columns


def is_noise(conditions: Conditions, model: Realization) -> bool:
    """Whether the errors of `model` at neighbouring frequencies are nearly uncorrelated, as noise is."""
    errors = values_of(model, conditions.jets) - conditions.values
    weighted = errors * conditions.point_weights[:, None, None]
    weighted = weighted[np.argsort(np.abs(conditions.sites))]
    return bool(np.vdot(weighted[1:], weighted[:-1]).real < 0.2 * np.vdot(weighted, weighted).real)
