"""The fit to samples on the axis, which has no feature that they do not support, and its cross-validation.

The cost is that of :mod:`objective`. If a fold of the samples has the part (A_k, g_k) of the normal equations (A, g),
the fit without it moves by x = (A - A_k)^-1 g_k, to first order. The validation is the error of that model on the fold.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.descent import Progress, Stage, race
from pymor_lsmm.algebra.rounding import CHAINED, SQUARED
from pymor_lsmm.linear.fit.cascade import Realization, cascade, realized
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.exchange import resize
from pymor_lsmm.linear.fit.modes import modes_of
from pymor_lsmm.linear.fit.newton import Tangent, damped_step, normal_equations
from pymor_lsmm.linear.fit.objective import PRIOR, Objective, Trial
from pymor_lsmm.linear.fit.peaks import values_of
from pymor_lsmm.linear.fit.search import NEARLY_EXACT, Fit, fit_model
from pymor_lsmm.linear.fit.starts import balanced, spacing_weights, spread_poles, vector_fit
from pymor_lsmm.linear.fit.varpro import ROUGH

THOROUGH = 50
"""Up to this many parameters in the poles and directions, the descent goes on to a finer tolerance."""

FOLDS = 5


def fit_samples(conditions: Conditions, order: int, start: Realization | None = None) -> tuple[Fit, float]:
    """The stable model of least cost that was found, and its validation.

    A `start`, which may have another order, takes the place of all others.
    """
    objective, candidates, steps = Objective(conditions, PRIOR), [], 0
    thorough = order * min(conditions.values.shape[1:]) <= THOROUGH
    if start is not None:
        candidates = [_resized(conditions, start, order)]
    elif conditions.target.any() and (conditions.inputs > 1 or not thorough):
        wider = objective.local(np.zeros((0, 0)), 1e-3 * conditions.values[0].size / conditions.target.size)
        candidates = _truncations(conditions, wider, order)
    if min((model.misfit for model in candidates), default=0) < SQUARED:
        plain = fit_model(conditions, order)
        if plain.model.misfit <= NEARLY_EXACT:
            return plain, cross_validation(conditions, plain.model, True, PRIOR)
        candidates, steps = [*candidates, plain.model], plain.steps
    noise = 1 / conditions.target.size  # What a parameter gains from noise alone.
    tol, most = (min(noise, ROUGH) / 10, 200) if thorough else (max(order * noise / 3, ROUGH), 60)
    trials = filter(None, map(objective.start, candidates))
    run = partial(objective.descend, tolerance=1.5 * tol)
    best = race((Progress(trial, trial.cost) for trial in trials),
                Stage(partial(run, max_steps=20 if thorough else 4), keep=2),
                Stage(partial(run, max_steps=most), keep=1))
    model = widened(objective, best.point).model
    fit = Fit(model, steps + best.steps, 'converged' if best.converged else 'step limit')
    return fit, cross_validation(conditions, model, True, PRIOR)


def _resized(conditions: Conditions, model: Realization, order: int) -> Realization:
    """The modes of `model`, less the least useful or with the most useful new ones."""
    modes = modes_of(conditions, model.F, model.G)
    return realized(conditions, resize(conditions, modes, order, modes.poles[:0], True))


def _truncations(conditions: Conditions, wider: Conditions, order: int) -> list[Realization]:
    """Vector fits with residues of full rank, truncated with Gramians of the points and of `wider` ones."""
    models, rows, ports = [], conditions.weight.shape[0], min(conditions.values.shape[1:])
    for size in sorted({2 * order // ports + 4, max(order // ports + 2, min(order, 60))}):
        pool = vector_fit(conditions, spread_poles(conditions, max(min(size, rows // 2), 1), 0.02, 0), True, 8, 8)
        for problem, weights in ((conditions, conditions.point_weights), (wider, spacing_weights(wider))):
            if len((pair := balanced(problem, pool, order, weights))[0]) == order:
                models.append(realized(conditions, modes_of(conditions, *pair)))
    return models


def widened(objective: Objective, trial: Trial) -> Trial:
    """Damp each resonance that the samples do not resolve, as far as the cost does not notice it above the noise."""
    conditions, (F, G) = objective.conditions, trial.model[:2]
    modes, count = modes_of(conditions, F, G), conditions.target.size
    spacing = conditions.distances(1j * modes.poles.imag)[1]
    # The most that a mode gains by fitting noise, with room to spare.
    slack = (4 * np.log(count) + 2 * sum(trial.model.D.shape)) / max(count - len(F) * sum(trial.model.D.shape), 1)
    inside = (modes.poles.imag >= objective.band[0]) & (modes.poles.imag <= objective.band[1])
    for k in np.flatnonzero(inside & (-modes.poles.real < spacing / 2)):
        for width in spacing[k] * np.array([1, 0.3, 0.1, 0.01, 0.001]):
            if width < -2 * modes.poles[k].real:
                break
            wider = modes._replace(poles=np.where(np.arange(len(inside)) == k, 1j * modes.poles.imag - width,
                                                  modes.poles))
            other = objective.settle(*cascade(conditions, wider), trial, certify=True)
            if other is not None and other.cost < (1 + min(slack, 0.5)) * trial.cost:
                modes, trial = wider, other
                break
    return trial


def cross_validation(conditions: Conditions, model: Realization, move_poles: bool, prior: float) -> float:
    """The relative error at each fifth point, after the fit is repeated without these, to first order."""
    objective = Objective(conditions, prior)
    local, exact = objective.local(model.F, prior * model.misfit**2 / 2), conditions.exact
    error, rows = values_of(model, conditions.jets) - conditions.values, np.arange(local.weight.shape[0])
    owners = abs(sps.csr_array(local.weight)).argmax(axis=1) // 2
    folds, total = np.where((rows >= exact) & (rows < conditions.weight.shape[0]), owners % FOLDS, -1), 0.0
    with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
        tangent = Tangent.at(conditions, model, move_poles=move_poles)
        hessian, _ = normal_equations(local, tangent, model)
        damping = 0.01 * (model.misfit * conditions.norm) ** 2 * tangent.metric(conditions)
        for fold in range(FOLDS):
            held = replace(conditions, weight=sps.csr_array(local.weight)[folds == fold][:, :2 * len(error)], exact=0)
            part, gradient = normal_equations(held, tangent, model)
            if (x := damped_step(hessian - part, -gradient, damping + 10 * CHAINED * hessian.diagonal())) is None:
                break
            total += np.linalg.norm(held.measure((error + tangent.change(conditions.jets, x)).mT)) ** 2
        else:
            return float(np.sqrt(total) / conditions.norm)
    # Repeated poles have no modes. Generalized cross-validation needs only the number of parameters.
    outputs, inputs = model.D.shape
    return model.misfit / max(1 - len(model.F) * (outputs + inputs - 1 + move_poles) / conditions.target.size, 0.01)


def is_noise(conditions: Conditions, model: Realization) -> bool:
    """Whether the residuals at neighbouring frequencies are about unrelated."""
    error, weights = values_of(model, conditions.jets) - conditions.values, conditions.point_weights
    error = (error * weights[:, None, None])[np.argsort(np.abs(conditions.sites))]
    return bool(np.vdot(error[1:], error[:-1]).real < 0.2 * np.vdot(error, error).real)
