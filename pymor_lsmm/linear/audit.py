"""Measures a finished linear model for its report, and refuses it if it breaks a promise.

The audit evaluates the pyMOR model that is about to be returned, not the matrices that the fit has worked with.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.peaks import gains, grid_for
from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.errors import LSMMError, collected_warnings, format_point, warn
from pymor_lsmm.linear.problems import Solution
from pymor_lsmm.linear.reference import SmallModel
from pymor_lsmm.linear.request import Promises
from pymor_lsmm.linear.response.axis import Axis, is_undamped
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.linear.unstable import Split
from pymor_lsmm.solvers.parallel import serial_blas

PROMISE_TOLERANCE = 1e-5
"""The share of the response by which a promise may fail. It covers the rounding of evaluating the model anew."""

UNDERSTATED = 1.1
"""An error that is this many times the expected one gets a warning."""

MAX_SOLVE_ERROR = 1e-3
"""The largest relative error that a solve can have without counting as ill-conditioned."""

SPOT_CHECKS = 12
"""The number of direct solves with which a small model that was split is checked as a whole. A large one gets two."""


class Figures(NamedTuple):
    """What an audit has measured, under the names of the fields of :class:`Report`."""

    misfit: float
    validation: float | None = None
    peak_error: float | None = None
    gain: float | None = None


def audit(rom: LTIModel, split: Split, solution: Solution, promises: Promises) -> Figures:
    """Measure `rom`, which is the sum of the kept poles of `split` and the `solution` for its rest."""
    rest, problem = split.rest, solution.problem
    with serial_blas():
        reference = rest.peak_reference(problem, solution.small_model, solution.sweep)
        scale = (solution.size or reference.size) / reference.size
        held_out = None if solution.held_out is None else rest.reference(solution.held_out)
        if split.kept_order:
            kept = SmallModel.of_fit(split.kept, problem.response)
            reference = reference.plus(kept)
            held_out = None if held_out is None else held_out.plus(kept)
        if solution.size:
            reference = replace(reference, size=solution.size)

        model = SmallModel.of(rom)
        peak = reference.peak(model)
        gain = checked_gain(model, split.whole.response, promises)
        if split.clusters:  # The reference is then a sum of two parts, and must be tied to the user's own model.
            assert split.whole.axis is not None
            peak = confirm_peak(model, split.whole.response, split.whole.axis, _spot_checks(split, solution), peak)
        misfit = reference.misfit(model) if solution.peak is None else peak / reference.size
        validation = solution.validation if held_out is None else held_out.misfit(model) / scale
    return Figures(misfit, validation, peak, gain)


def checked_gain(model: SmallModel, full: Response, promises: Promises) -> float:
    """Refuse a `model` that breaks one of the `promises`. Return its largest gain, which is infinite if undamped."""
    def refusal(fault: str) -> LSMMError:
        return LSMMError(f'The model of order {len(model.A)} that was found {fault}; change the order.')

    if promises.stable and (model.poles.real >= 0).any():
        raise refusal('is not stable')
    is_unbounded = not promises.stable and is_undamped(model.poles).any()
    gain = np.inf if is_unbounded else model.largest_gain()
    if gain > (1 + PROMISE_TOLERANCE) * promises.max_gain:
        raise refusal(f'has the gain {gain:.6g}, above max_gain')
    if promises.passive and _passivity_violation(model) > PROMISE_TOLERANCE * gain:
        raise refusal('is not passive')
    for point in promises.exact:
        if not _matches_at(model, full, point):
            raise refusal(f'does not match the point {format_point(point)} exactly')
    return gain


def _passivity_violation(model: SmallModel) -> float:
    """How far the Hermitian part of the response falls below zero."""
    values = model.values(model.time.points(grid_for(model.poles)))
    return -float(np.linalg.eigvalsh(values + values.conj().mT).min()) / 2


def _matches_at(model: SmallModel, full: Response, point: complex) -> bool:
    """Whether both models agree at `point`. Near a zero, the size of the response near its poles sets the scale."""
    points = np.array([point])
    try:
        true_value = _solve_quietly(full, points)
    except LSMMError:  # It is a pole that both models have.
        return True
    typical_frequencies = np.abs(model.poles[model.poles != 0]) * np.pi / 3  # Beside the poles, but not on them.
    typical_values = model.values(model.time.points(typical_frequencies))
    scale = max(np.abs(true_value).max(), np.abs(typical_values).max(initial=0))
    return not np.abs(model.values(points) - true_value).max() > PROMISE_TOLERANCE * scale


def _solve_quietly(full: Response, points: np.ndarray) -> np.ndarray:
    """The values with D. These solves only check the result, so their conditioning is no concern of the user's."""
    with collected_warnings():
        return full.at(points) + full.D


def _spot_checks(split: Split, solution: Solution) -> np.ndarray:
    """A few of the points of `solution`, spread evenly over them."""
    matching = solution.problem.matching
    system = split.whole.response.system
    quantiles = np.linspace(0.05, 0.95, SPOT_CHECKS if system and system.small else 2)
    points = matching.jets.points[np.argsort(np.abs(matching.conditions.sites))]
    return points[(quantiles * len(points)).astype(int)]


def confirm_peak(model: SmallModel, full: Response, axis: Axis, points: np.ndarray, peak: float) -> float:
    """Return the `peak` error, or warn of a larger error that direct solves of the `full` model show at `points`."""
    for point in points:
        at = np.array([point])
        try:
            if full.system is not None and full.system.is_ill_conditioned_at(point):
                continue
            true_value = _solve_quietly(full, at)
        except LSMMError:  # The point is too close to a pole that is kept.
            continue
        weight = axis.weigh(at, true_value)[0]
        error = weight * gains(true_value - model.values(at))[0]
        allowed = UNDERSTATED * peak + 100 * SQUARED * weight * gains(true_value)[0]
        if error > allowed and error > allowed + 2 * weight * _solve_rounding(model, full, at, true_value):
            warn(f'The error at the point {format_point(point)} is {error:.3g}, though the sweep shows at most '
                 f'{peak:.3g}, so the misfit is too low as well. The poles that are not stable could not be separated '
                 'from the others; pass a generator.')
            peak = float(error)
    return peak


def _solve_rounding(model: SmallModel, full: Response, point: np.ndarray, true_value: np.ndarray) -> float:
    """How much of the error at `point` is only the rounding of the solve that gave `true_value`.

    That matters near the pole of a free body. A rounding error of relative size e comes out differently if the point
    moves by a few times e. A true error stays the same.
    """
    error = true_value - model.values(point)
    if not gains(error)[0] < MAX_SOLVE_ERROR * gains(true_value)[0]:
        return 0
    beside = point * (1 + gains(error) / gains(true_value) * [3, 7])
    errors_beside = _solve_quietly(full, beside) - model.values(beside)
    return float(gains(errors_beside - error).max())


def warn_of_initial_state(fom: LTIModel | SecondOrderModel, mu: Mu | None) -> None:
    """Warn if `fom` does not start from rest, as its reduced model does."""
    is_simulated = getattr(fom, 'T', None) is not None
    if is_simulated and fom.initial_data.as_range_array(mu).norm()[0]:
        warn('The model has a nonzero initial state, but the reduced model starts from rest; pass affine=True to '
             'LSMMReductor to keep it, or make it a further input.')
