"""The error of a reduced model on runs of the full one that took no part in any choice.

The model is run as its user would run it: as a pyMOR model, from its own initial state, with steps under error control.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pymor.models.basic import InstationaryModel

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.records import Run, constant
from pymor_lsmm.nonlinear.polynomial.operating import COARSE
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.integrator import Course
from pymor_lsmm.simulation.runs import run_all

FAINT = 0.05, 0.005
"""A run whose output is below these shares of the median run's, or of the largest, counts relative to that share."""

USELESS = 0.25
"""A model with a larger error gets a warning."""

TOLERANCE = 1e-5
"""Of the integrator's estimate, for a model whose error is not known beforehand."""


def responses(rom: InstationaryModel, runs: Sequence[Run], tolerance: float = TOLERANCE) -> list[np.ndarray]:
    """The outputs of `rom` under the inputs of `runs`; infinite where it cannot be run to the end."""
    equations = Equations(rom)
    results = run_all(equations, equations.initial_state(np.zeros(equations.inputs)),
                      [Course(run.t, run.u) for run in runs], tolerance=tolerance)
    return [result.y if isinstance(result, Run) else np.full_like(run.y, np.inf)
            for run, result in zip(runs, results, strict=True)]


def relative_errors(outputs: Sequence[np.ndarray], runs: Sequence[Run], rest: np.ndarray) -> np.ndarray:
    """In shape (runs, outputs): the r.m.s. error over time, relative to the output's distance from `rest`."""
    def rms(values: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.sqrt(np.trapezoid(values**2, t) / (t[-1] - t[0]))

    sizes = np.array([rms(run.y - (rest if run.rest is None else run.rest)[:, None], run.t) for run in runs])
    sizes = np.maximum(sizes, np.maximum(FAINT[0] * np.median(sizes, axis=0), FAINT[1] * sizes.max(axis=0)))
    with np.errstate(over='ignore'):
        errors = np.array([rms(y - run.y, run.t) for y, run in zip(outputs, runs, strict=True)])
    return errors / np.where(sizes > 0, sizes, 1)


def check_stable_over(box: Box, rom: InstationaryModel, u0: np.ndarray, settling: float) -> None:
    """Refuse a model, with the scaled parameters as its last inputs, that does not come to a stable rest at them."""
    equations, mus = Equations(rom), box.spread(16 + 16 * len(box.low), seed=2)
    inputs = [np.r_[u0[:-len(box.low)], box.scaled(mu)] for mu in mus]
    times = settling * np.r_[0, np.geomspace(1e-3, 1, 10)]
    runs = run_all(equations, equations.initial_state(u0), [Course(times, partial(constant, u)) for u in inputs],
                   states=True, tolerance=COARSE)
    for mu, u, run in zip(mus, inputs, runs, strict=True):
        count = len(rom.operator.integrator_range)
        if not (isinstance(run, Run) and run.states is not None and (np.linalg.eigvals(
                rom.operator.linearize(run.states[:, -1], u)[1][count:, count:]).real < 0).all()):
            raise LSMMError(f'The reduced model is not stable at {mu}; try another order, or narrow the parameter '
                            'space.')


def validation(rom: InstationaryModel, runs: Sequence[Run], rest: np.ndarray, misfit: float) -> np.ndarray:
    """Each output's error on the worst of the usual `runs`. It warns if the model is of no use, or wild beyond them."""
    tolerance = float(np.clip(misfit / 10, TOLERANCE**2, 10 * TOLERANCE))
    errors = relative_errors(responses(rom, runs, tolerance), runs, rest)
    overdriven = np.array([run.overdriven for run in runs])
    worst, usual = errors[~overdriven].max(axis=0), [run for run in runs if not run.overdriven]
    if not worst.max() <= USELESS:
        name = getattr(usual[errors[~overdriven].max(axis=1).argmax()].u, 'name', 'a held-out input')
        remedy = ('It fits the other runs far better, so raise samples=, or lower the order or the degrees.'
                  if worst.max() > 10 * misfit else
                  f'Raise the order above {rom.order}, by two for each resonance in the band, or narrow the band or '
                  'the range of the inputs.')
        warn(f'The reduced model is of no use for some inputs: its error is {worst.max():.2g} under {name}. {remedy}')
    elif not errors[overdriven].max(initial=0) < 1:
        warn('At twice the amplitude, the reduced model is wrong by more than its whole output; keep the inputs within '
             'the amplitude.')
    return worst
