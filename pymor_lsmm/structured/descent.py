"""Levenberg and Marquardt's method for a structured model, with geodesic acceleration (Transtrum and Sethna, 2012).

With N = J^T J + damping, a step is v + a / 2 for v = -N^-1 J^T r and a = -N^-1 J^T r_vv. The second derivative r_vv
along v takes one difference, and lets the steps follow a curved valley.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.damping import after_step, attempts
from pymor_lsmm.algebra.rounding import CHAINED, RANK, ROUNDING, TINY
from pymor_lsmm.structured.terms import Evaluator, Term, first_order, moved


class Descent(NamedTuple):
    """A model, the norm of its residual, the steps so far, whether they have stopped gaining, and their damping."""

    terms: Sequence[Term]
    error: float
    steps: int = 0
    converged: bool = False
    damping: float = 1e-3


def is_stable(evaluator: Evaluator, terms: Sequence[Term]) -> bool:
    """At the parameter values of the data."""
    poles = np.linalg.eigvals(first_order(terms, evaluator.order, evaluator.thetas))
    return bool((poles.real < -CHAINED * np.abs(poles)).all())


def evaluated(evaluator: Evaluator, terms: Sequence[Term]) -> Descent:
    """The error is infinite for a model that is not stable."""
    with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
        if is_stable(evaluator, terms):
            return Descent(terms, float(np.nan_to_num(np.linalg.norm(evaluator.residual(terms)), nan=np.inf)))
    return Descent(terms, np.inf)


def descend(evaluator: Evaluator, state: Descent, steps: int) -> Descent:
    """Take up to `steps` steps through stable models, until ten in a row gain less than half a percent together."""
    history, scale = [state.error], np.zeros(sum(term.free.sum() for term in state.terms))
    for _ in range(steps):
        residual, J, curvatures = evaluator.derivatives(state.terms)
        hessian = J @ J.T
        # A factor near zero has no slope, and would get a huge step. There its curvature sets the scale.
        scale = np.max([0.7 * scale, hessian.diagonal(), state.error * curvatures], axis=0)
        trial = state
        for damping in attempts(state.damping) if state.error > ROUNDING else ():
            with np.errstate(all='ignore'), suppress(np.linalg.LinAlgError):
                factor = spla.cho_factor(hessian + np.diag(damping * scale + (scale == 0)), check_finite=False)
                velocity = -spla.cho_solve(factor, J @ residual, check_finite=False)
                # r_vv = 2 (r(x + h v) - r - h J v) / h^2 for h = 0.1.
                r_vv = 200 * (evaluator.residual(moved(state.terms, velocity / 10)) - residual - velocity @ J / 10)
                acceleration = -spla.cho_solve(factor, J @ r_vv, check_finite=False)
                if acceleration**2 @ scale < 2 * velocity**2 @ scale:  # Else the step is too long for its series.
                    trial = evaluated(evaluator, moved(state.terms, velocity + acceleration / 2))
            if trial.error < state.error:
                promised = np.sum((velocity @ J) ** 2) + 2 * damping * velocity**2 @ scale
                ratio = (state.error**2 - trial.error**2) / (promised + TINY)
                state = trial._replace(steps=state.steps + 1, damping=max(after_step(damping, ratio), RANK))
                break
        else:
            return state._replace(converged=True)
        history.append(state.error)
        if len(history) > 10 and state.error > 0.995 * history[-11]:
            return state._replace(converged=True)
    return state
