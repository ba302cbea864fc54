"""The local minimization of the misfit over the free entries of a structured model.

The method is that of Levenberg and Marquardt with geodesic acceleration (Transtrum and Sethna, 2012). Let r be the
residual, J its Jacobian, and N = J^T J + damping. The usual step is the velocity v = -N^-1 J^T r. The acceleration
a = -N^-1 J^T r_vv uses the second derivative r_vv of the residual along v, which costs one more evaluation. The step
v + a / 2 can then follow a curved valley. Steps that lead to an unstable model are rejected.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra import descent
from pymor_lsmm.algebra.descent import Progress, dampings_to_try, next_damping
from pymor_lsmm.algebra.rounding import CHAINED, RANK, ROUNDING, TINY
from pymor_lsmm.structured.terms import Evaluator, Term, first_order, moved

PATIENCE = 10
TOLERANCE = 0.01
"""The descent ends when `PATIENCE` steps together lower the squared error by less than this fraction."""


class Descent(NamedTuple):
    """A structured model, the norm of its residual, and the rest of the :class:`Progress` that led to it."""

    terms: Sequence[Term]
    error: float
    steps: int = 0
    converged: bool = False
    damping: float = 1e-3


def is_stable(evaluator: Evaluator, terms: Sequence[Term]) -> bool:
    """Whether the model is stable at all parameter values of the evaluator's data."""
    poles = np.linalg.eigvals(first_order(terms, evaluator.order, evaluator.thetas))
    return bool((poles.real < -CHAINED * np.abs(poles)).all())


def evaluated(evaluator: Evaluator, terms: Sequence[Term]) -> Descent:
    """The start of a descent at `terms`. Its error is infinite if the model is not stable."""
    with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
        if is_stable(evaluator, terms):
            error = np.linalg.norm(evaluator.residual(terms))
            return Descent(terms, float(np.nan_to_num(error, nan=np.inf)))
    return Descent(terms, np.inf)


def descend(evaluator: Evaluator, state: Descent, steps: int) -> Descent:
    """Take up to `steps` further steps from `state`, through stable models."""
    start = Progress(state, state.error**2, state.damping, state.steps, state.converged)
    end = descent.descend(GeodesicStepper(evaluator), start, max_steps=steps, tolerance=TOLERANCE, patience=PATIENCE,
                          goal=ROUNDING**2)
    return end.point._replace(steps=end.steps, converged=end.converged, damping=end.damping)


class GeodesicStepper:
    """The stepper for the squared error of a structured model.

    The damping of each free entry is multiplied by its `scale`: the largest sensitivity that the entry had lately.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.scale = np.zeros(1)

    def __call__(self, progress: Progress[Descent]) -> Progress[Descent] | None:
        terms = progress.point.terms
        error = progress.point.error
        residual, slopes, curvatures = self.evaluator.derivatives(terms)  # `slopes` is J^T.
        hessian = slopes @ slopes.T
        # A factor X of X X^T has no slope near zero, and would get a huge step. There its curvature sets the scale.
        sensitivities = np.maximum(hessian.diagonal(), error * curvatures)
        self.scale = scale = np.maximum(0.7 * self.scale, sensitivities)

        for damping in dampings_to_try(progress.damping):
            with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
                diagonal = np.where(scale == 0, 1, damping * scale)
                factor = spla.cho_factor(hessian + np.diag(diagonal), check_finite=False)
                velocity = -spla.cho_solve(factor, slopes @ residual, check_finite=False)
                # r_vv = 2 (r(x + h v) - r(x) - h J v) / h^2, with h = 0.1.
                residual_ahead = self.evaluator.residual(moved(terms, velocity / 10))
                r_vv = 200 * (residual_ahead - residual - velocity @ slopes / 10)
                acceleration = -spla.cho_solve(factor, slopes @ r_vv, check_finite=False)
                if not acceleration**2 @ scale < 2 * velocity**2 @ scale:
                    continue  # The step is too long for its Taylor series.

                trial = evaluated(self.evaluator, moved(terms, velocity + acceleration / 2))
                if trial.error < error:
                    predicted = np.sum((velocity @ slopes) ** 2) + 2 * damping * velocity**2 @ scale
                    gain_ratio = (error**2 - trial.error**2) / (predicted + TINY)
                    return progress.after_step(trial, trial.error**2, max(next_damping(damping, gain_ratio), RANK))
        return None
