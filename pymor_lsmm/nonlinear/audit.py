"""Measures the error of a reduced model on runs of the full one that took no part in any choice.

The model is run as its user would run it: as a pyMOR model, from its own initial state, with steps under error control.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymor.models.basic import InstationaryModel

from pymor_lsmm.errors import LSMMError, collected_warnings, warn
from pymor_lsmm.models.dynamics import TRUSTED_SHARE, PolynomialField
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.polynomial import polynomial_parts
from pymor_lsmm.models.records import Run, constant
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.fit import Observed
from pymor_lsmm.nonlinear.polynomial.given import MIN_TO_VALIDATE
from pymor_lsmm.nonlinear.polynomial.operating import SETTLING_TOLERANCE
from pymor_lsmm.nonlinear.polynomial.spaces import SpaceExperiments
from pymor_lsmm.nonlinear.polynomial.trials import Excitation, name_of
from pymor_lsmm.nonlinear.polynomial.waveforms import SETTLED
from pymor_lsmm.nonlinear.results import FitOptions, Reduced
from pymor_lsmm.process import without_warnings
from pymor_lsmm.simulation.courses import Course, Failure
from pymor_lsmm.simulation.equations import Equations
from pymor_lsmm.simulation.inputs import from_vectorized
from pymor_lsmm.simulation.runs import run_all
from pymor_lsmm.simulation.simulate import state_blocks

FAINT_BESIDE_MEDIAN = 0.05
"""If the output of a run is below this fraction of the median run's, its error is taken relative to that fraction."""

FAINT_BESIDE_LARGEST = 0.005
"""The same for the largest run's."""

USELESS = 0.25
"""A model with a larger error gets a warning."""

TOLERANCE = 1e-5
"""The integrator's tolerance for a model that is not polynomial."""

PROBE_TOLERANCE = 1e-2
"""The same where it only matters whether the model blows up."""

SHORT_PROBE = 300
"""Nonlinear dynamics run fastest under all probe signals side by side, if these have up to this many samples."""

PLAUSIBLE = 0.5
"""Under inputs within range, a true output may pass the extremes of the runs by this fraction of their distance."""

HELPS = 0.7
"""A higher order is advised if it lowers the error to this fraction."""

MAX_TRIED_ORDER = 12
"""No higher order is tried for the sake of advice, as that would take too long."""

Remedy = Callable[[float], str | None]
"""Gives the advice for a model of no use from its error, or `None` if it knows no better than the usual advice."""


def audited(reduced: Reduced, experiments: Experiments, held: Sequence[Run], time_options: dict[str, Any],
            remedy: Remedy | None) -> Reduced:
    """`reduced` with its validation on the `held` runs. Over a parameter space, its stability is checked too."""
    rom = reduced.model(**time_options)
    if isinstance(experiments, SpaceExperiments):
        check_stable_over(experiments.box, rom, experiments.dynamics.u0, settling_time=2 * SETTLED / experiments.decay)
        reduced = reduced._replace(box=experiments.box)
    if not held:
        warn('The reduced model is not validated, so its error under other inputs is not known: with fewer than '
             f'{MIN_TO_VALIDATE} different training inputs, none can be held out. Add to inputs=, or pass band= and '
             'input_range= beside them.')
        return reduced
    return reduced.validated(validation(rom, held, experiments.initial_output, reduced.report['misfit'], remedy))


def responses(rom: InstationaryModel, runs: Sequence[Run]) -> list[np.ndarray]:
    """The outputs of `rom` under the inputs of `runs`. They are infinite for a run that `rom` cannot finish."""
    equations = Equations(rom)
    courses = [Course(run.t, run.u) for run in runs]
    results: Sequence[Run | Failure]
    if polynomial_parts(rom) is None:  # Such a model is run fastest under all inputs side by side.
        results = _side_by_side(equations, courses, TOLERANCE, states=False)
    else:
        results = [_simulated(equations, course) for course in courses]
    return [result.y if isinstance(result, Run) else np.full_like(run.y, np.inf)
            for run, result in zip(runs, results, strict=True)]


def _side_by_side(equations: Equations, courses: list[Course], tolerance: float, *, states: bool,
                  ) -> list[Run | Failure]:
    """The runs from the model's initial state, all in one batch of the general integrator."""
    start = equations.initial_state(np.zeros(equations.inputs))
    return run_all(equations, start, courses, states=states, tolerance=tolerance)


def _simulated(equations: Equations, course: Course) -> Run | Failure:
    """The run with its states, by the method that `simulate` would take."""
    t, u = course
    samples = u(t)
    blocks = []
    with without_warnings():  # A state beyond the range of the fit shows in the error.
        for block in state_blocks(equations, from_vectorized(u, t, samples), t, samples):
            if isinstance(block, Failure):
                return block
            blocks.append(block)
    states = np.hstack(blocks)
    return Run(t, u, equations.output(states, samples), states)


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


def validation(rom: InstationaryModel, runs: Sequence[Run], rest: np.ndarray, misfit: float,
               remedy: Remedy | None = None) -> np.ndarray:
    """The error of each output of `rom` on the worst of the held-out `runs` that lie within the declared range.

    It warns if the model is of no use, with the advice of `remedy`, or if it goes wild on the overdriven runs. `rest`
    is as for :func:`relative_errors`, and `misfit` is the error on the fitted runs.
    """
    errors = relative_errors(responses(rom, runs), runs, rest)
    overdriven = np.array([run.overdriven for run in runs])
    worst = errors[~overdriven].max(axis=0)
    if not worst.max() <= USELESS:
        worst_run = runs[int(np.where(overdriven, 0, errors.max(axis=1)).argmax())]
        if worst.max() > 10 * misfit:
            text = ('It fits the other runs far better, so give it more to learn from: raise samples=, or add similar '
                    'inputs to inputs=.')
        else:
            text = (remedy and remedy(worst.max())) or (
                f'Raise the order above {rom.order}, by two for each resonance in the band, or narrow the band or the '
                'range of the inputs.')
        warn(f'The reduced model is of no use for some inputs: its error is {worst.max():.2g} under '
             f'{name_of(worst_run)}. {text}')
    elif not errors[overdriven].max(initial=0) < 1:
        warn('At twice the amplitude, the reduced model is wrong by more than its whole output; keep the inputs within '
             'the amplitude.')
    return worst


def advice(observed: Observed, held: Sequence[Run], time_options: dict[str, Any], options: FitOptions,
           fit: Callable[[int], Reduced], error: float) -> str | None:
    """What would improve a model that has this `error` on the `held` runs.

    To find out, the `fit` is repeated at a higher order. The result is `None` if that trial cannot tell.
    """
    experiments = observed.experiments
    higher = options.order + 2
    if options.poles is not None or higher > MAX_TRIED_ORDER:
        return None
    try:
        with collected_warnings():  # They would concern a model that the user does not get.
            rom = fit(higher).model(**time_options)
    except LSMMError:
        return None
    runs = [run for run in held if not run.overdriven]
    higher_error = relative_errors(responses(rom, runs), runs, experiments.initial_output).max()
    if higher_error < HELPS * error:
        return f'Raise the order above {options.order}: at order {higher}, the error is {higher_error:.2g}.'
    if 2 * len(experiments.resonances(experiments.high)) > higher:
        return None
    no_help = f'A higher order does not help: at order {higher}, the error is {higher_error:.2g}.'
    if options.dynamics_degree < 3:
        return f'{no_help} The model is too nonlinear for dynamics_degree={options.dynamics_degree}; raise that.'
    return (f'{no_help} One polynomial does not cover all these inputs. Pass only inputs=, with a few that are like '
            'those which you will use, or narrow the range of the inputs.')


def blow_up(rom: InstationaryModel, probes: Sequence[Excitation], runs: Sequence[Run]) -> float:
    """How far `rom` strays under the `probes` beyond what is plausible after the full model's `runs`.

    The result is the worst r.m.s. excess of an output, relative to half its range in the runs. So it is a lower bound
    on the error that needs no further run of the full model. It is 0 for a tame model, at least 1 for one whose state
    runs into its wall, and infinite for one that cannot be run. An output that integrates has no plausible range.
    """
    if not probes:
        return 0.0
    outputs = np.hstack([run.y for run in runs if not run.overdriven])
    lowest = outputs.min(axis=1, keepdims=True)
    highest = outputs.max(axis=1, keepdims=True)
    width = np.where(highest > lowest, highest - lowest, np.inf)
    field = rom.operator
    integrators = len(field.integrator_range) if isinstance(field, PolynomialField) else 0
    wall = field.radius if isinstance(field, PolynomialField) else np.inf

    equations = Equations(rom)
    courses = [Course(probe.t, probe) for probe in probes]
    results: Iterable[Run | Failure]
    if field.linear or max(len(probe.t) for probe in probes) > SHORT_PROBE:
        results = (_simulated(equations, course) for course in courses)
    else:
        results = _side_by_side(equations, courses, PROBE_TOLERANCE, states=True)
    worst = 0.0
    for result in results:
        if not isinstance(result, Run) or result.states is None:
            return np.inf
        if np.linalg.norm(result.states[integrators:], axis=0).max() > TRUSTED_SHARE * wall:
            worst = max(worst, 1)
        if not integrators:
            beyond = np.maximum(result.y - highest, lowest - result.y) / width
            excess = 2 * (beyond - PLAUSIBLE).clip(min=0)
            worst = max(worst, _rms(excess, result.t).max())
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
