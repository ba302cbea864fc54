"""Measures the error of a reduced model on runs of the full one that took no part in any choice.

The model is run as its user would run it: as a pyMOR model, from its own initial state, with steps under error control.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pymor.models.basic import InstationaryModel

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.records import Run, constant
from pymor_lsmm.nonlinear.polynomial.operating import SETTLING_TOLERANCE
from pymor_lsmm.nonlinear.polynomial.trials import name_of
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.integrator import Course
from pymor_lsmm.simulation.runs import run_all

FAINT_BESIDE_MEDIAN = 0.05
"""If the output of a run is below this fraction of the median run's, its error is taken relative to that fraction."""

FAINT_BESIDE_LARGEST = 0.005
"""The same for the largest run's."""

USELESS = 0.25
"""A model with a larger error gets a warning."""

TOLERANCE = 1e-5
"""The integrator's tolerance for a model whose error is not known beforehand."""


def responses(rom: InstationaryModel, runs: Sequence[Run], tolerance: float = TOLERANCE) -> list[np.ndarray]:
    """The outputs of `rom` under the inputs of `runs`. They are infinite for a run that `rom` cannot finish."""
    equations = Equations(rom)
    start = equations.initial_state(np.zeros(equations.inputs))
    results = run_all(equations, start, [Course(run.t, run.u) for run in runs], tolerance=tolerance)
    return [result.y if isinstance(result, Run) else np.full_like(run.y, np.inf)
            for run, result in zip(runs, results, strict=True)]


def _rms(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The r.m.s. value over time of each row."""
    return np.sqrt(np.trapezoid(values**2, t) / (t[-1] - t[0]))


def relative_errors(outputs: Sequence[np.ndarray], runs: Sequence[Run], rest: np.ndarray) -> np.ndarray:
    """The r.m.s. errors of `outputs` in shape (runs, outputs), relative to the true outputs' distance from `rest`."""
    motions = [run.y - (rest if run.rest is None else run.rest)[:, None] for run in runs]
    sizes = np.array([_rms(motion, run.t) for motion, run in zip(motions, runs, strict=True)])
    floor = np.maximum(FAINT_BESIDE_MEDIAN * np.median(sizes, axis=0), FAINT_BESIDE_LARGEST * sizes.max(axis=0))
    sizes = np.maximum(sizes, floor)
    with np.errstate(over='ignore'):
        errors = np.array([_rms(y - run.y, run.t) for y, run in zip(outputs, runs, strict=True)])
    return errors / np.where(sizes > 0, sizes, 1)


def validation(rom: InstationaryModel, runs: Sequence[Run], rest: np.ndarray, misfit: float) -> np.ndarray:
    """The error of each output of `rom` on the worst of the held-out `runs` that lie within the declared range.

    It warns if the model is of no use, or if it goes wild on the overdriven runs. `rest` is as for
    :func:`relative_errors`, and `misfit` is the error on the fitted runs.
    """
    tolerance = float(np.clip(misfit / 10, TOLERANCE**2, 10 * TOLERANCE))
    errors = relative_errors(responses(rom, runs, tolerance), runs, rest)
    overdriven = np.array([run.overdriven for run in runs])
    worst = errors[~overdriven].max(axis=0)
    if not worst.max() <= USELESS:
        worst_run = runs[int(np.where(overdriven, 0, errors.max(axis=1)).argmax())]
        if worst.max() > 10 * misfit:
            remedy = 'It fits the other runs far better, so raise samples=, or lower the order or the degrees.'
        else:
            remedy = (f'Raise the order above {rom.order}, by two for each resonance in the band, or narrow the band '
                      'or the range of the inputs.')
        warn(f'The reduced model is of no use for some inputs: its error is {worst.max():.2g} under '
             f'{name_of(worst_run)}. {remedy}')
    elif not errors[overdriven].max(initial=0) < 1:
        warn('At twice the amplitude, the reduced model is wrong by more than its whole output; keep the inputs within '
             'the amplitude.')
    return worst


def check_stable_over(box: Box, rom: InstationaryModel, u0: np.ndarray, settling_time: float) -> None:
    """Refuse a model that does not come to a stable rest under the input `u0`, at parameter values all over `box`.

    The last inputs of `rom` are the scaled parameters.
    """
    equations = Equations(rom)
    parameters = len(box.low)
    mus = box.spread(16 + 16 * parameters, seed=2)
    inputs = [np.r_[u0[:-parameters], box.scaled(mu)] for mu in mus]
    times = settling_time * np.r_[0, np.geomspace(1e-3, 1, 10)]
    courses = [Course(times, partial(constant, u)) for u in inputs]
    runs = run_all(equations, equations.initial_state(u0), courses, states=True, tolerance=SETTLING_TOLERANCE)
    integrators = len(rom.operator.integrator_range)
    for mu, u, run in zip(mus, inputs, runs, strict=True):
        if isinstance(run, Run) and run.states is not None:
            _, jacobian = rom.operator.linearize(run.states[:, -1], u)
            if (np.linalg.eigvals(jacobian[integrators:, integrators:]).real < 0).all():
                continue
        raise LSMMError(f'The reduced model is not stable at {mu}; try another order, or narrow the parameter space.')
