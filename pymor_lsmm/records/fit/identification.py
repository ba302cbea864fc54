"""From checked records to the linear fit that they support: scaled, without outliers, and affordable."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.records.fit.descent import descended, refined, start_at
from pymor_lsmm.records.fit.output_error import Fit, Setup
from pymor_lsmm.records.fit.search import Ladder, with_decided_rest, with_integrators, with_zeros_as_delays
from pymor_lsmm.records.fit.sections import PoleRange
from pymor_lsmm.records.fit.significance import advantage, mean_squares
from pymor_lsmm.records.outliers import gross_outliers, outliers_beside, without
from pymor_lsmm.records.stretches import Stretch, affordable, input_sizes, output_sizes
from pymor_lsmm.solvers.parallel import serial_blas

Delay = Literal['auto'] | ArrayLike | None

SEARCH_SAMPLES, SEARCH_RECORDS = 8000, 8
"""The most samples, and about the most records, on which the poles are searched for."""

FINAL_VALUES, FINAL_ENTRIES = 200_000, 20_000_000
"""The most values of the outputs to which the best model is then fitted, and the most entries of its Jacobian."""

FINAL_TOLERANCE = 0.001
"""Of that last descent, in units of the variance of one sample."""


class Assumptions(NamedTuple):
    """What the user has declared about the plant.

    Attributes
    ----------
    delays
        The dead time of each input, or `None` if they are to be found.
    stable
        If `False`, integrators and growing modes are allowed.
    feedthrough, drift_time
        As in :class:`Setup`.
    """

    delays: np.ndarray | None
    stable: bool = True
    feedthrough: bool = False
    drift_time: float = np.inf


def parse_delay(delay: Delay, records: Sequence[Stretch]) -> np.ndarray | None:
    """The dead time of each input in seconds, or `None` for 'auto'."""
    inputs = len(records[0].u)
    if delay is None:
        return np.zeros(inputs)
    if isinstance(delay, str | bool):
        if delay != 'auto':
            raise LSMMError(f"delay must be 'auto' or the dead time in seconds, not {delay!r}.")
        return None
    seconds = finite_array(delay, 'delay').ravel()
    if len(seconds) not in (1, inputs) or (seconds < 0).any():
        raise LSMMError(f'delay is {seconds.tolist()}; give one dead time of zero or more seconds, or one for each of '
                        f'the {inputs} inputs.')
    duration = max(record.duration for record in records)
    if seconds.max() >= 0.9 * duration:
        raise LSMMError(f'A delay of {seconds.max():g} s leaves next to nothing of a record of {duration:g} s; give it '
                        'in seconds, or record for longer.')
    return np.resize(seconds, inputs)


class Identification(NamedTuple):
    """A linear fit to records, and how it came about.

    Attributes
    ----------
    fit
        To all samples that are used. Its inputs are divided by `input_sizes`, and its outputs by `output_sizes`.
    searched
        The same model on the samples of the search, which are fewer if the records are long.
    ladder
        The fits of other orders on those samples.
    outliers
        For each record, marks on the outputs that were left out.
    order
        The order that was asked for. That of `fit` is lower if the records do not support it.
    """

    fit: Fit
    searched: Fit
    ladder: Ladder
    input_sizes: np.ndarray
    output_sizes: np.ndarray
    outliers: list[np.ndarray]
    order: int
    steps: int
    converged: bool

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D in the user's units."""
        A, B, C, D = self.fit.matrices()
        sizes = self.output_sizes[:, None]
        return A, B / self.input_sizes, sizes * C, sizes * D / self.input_sizes

    def stretches(self) -> list[Stretch]:
        """Those of `fit`, in the user's units."""
        return [_scaled(stretch, 1 / self.input_sizes, 1 / self.output_sizes) for stretch in self.fit.setup.stretches]


def identify(records: Sequence[Stretch], assumptions: Assumptions, choose: Callable[[Ladder], Fit],
             order: int | None = None) -> Identification:
    """Fit the `records`. If that fit shows bad samples, fit again without them.

    `choose` picks one of the fits of rising orders, and `order` is the one that the user has asked for, if any.
    """
    with serial_blas():
        outliers = [gross_outliers(record) for record in records]
        first = _fitted(without(records, outliers), outliers, assumptions, choose, order)
        fit = first.fit
        further = _on_records(records, fit, list(map(outliers_beside, fit.setup.stretches, fit.errors)))
        lead_ins = _on_records(records, fit, unexplained_lead_ins(fit))
        if not any(marks.any() for marks in further + lead_ins):
            return first
        outliers = [gross | (fine & ~lead_in) for gross, fine, lead_in in zip(outliers, further, lead_ins, strict=True)]
        return _fitted(without(without(records, outliers), lead_ins), outliers, assumptions, choose, order)


def _scaled(stretch: Stretch, of_inputs: np.ndarray, of_outputs: np.ndarray) -> Stretch:
    """With its inputs and outputs divided by these sizes."""
    rest = None if stretch.rest is None else stretch.rest / of_inputs
    return stretch._replace(u=stretch.u / of_inputs[:, None], y=stretch.y / of_outputs[:, None], rest=rest)


def _fitted(records: Sequence[Stretch], outliers: list[np.ndarray], assumptions: Assumptions,
            choose: Callable[[Ladder], Fit], order: int | None) -> Identification:
    """Search for the model on a part of the `records`, and then fit it to all of them."""
    of_inputs = input_sizes(records)
    of_outputs = output_sizes(records)
    scaled = [_scaled(record, of_inputs, of_outputs) for record in records]
    outputs = len(of_outputs)
    excerpts = affordable(_representatives(scaled), SEARCH_SAMPLES // ceil(outputs / 3))

    setup = Setup(excerpts, at_rest=tuple(stretch.rest is not None for stretch in excerpts),
                  limits=PoleRange.of(scaled, stable=assumptions.stable), feedthrough=assumptions.feedthrough,
                  free_delays=assumptions.delays is None, drift_time=assumptions.drift_time)
    ladder = Ladder(setup, np.zeros(len(of_inputs)) if assumptions.delays is None else assumptions.delays)
    searched = _at_rest_if_a_larger_fit_is(choose(ladder), ladder)
    if not assumptions.stable:
        searched = with_integrators(searched)
    if setup.free_delays:
        searched = with_zeros_as_delays(searched)

    parameters = searched.order * (len(of_inputs) + outputs)
    used = affordable(scaled, min(FINAL_VALUES, FINAL_ENTRIES // parameters) // outputs)
    final = descended(start_at(_carried_over(searched, used)), max_steps=60, tolerance=FINAL_TOLERANCE)
    return Identification(final.point, searched, ladder, of_inputs, of_outputs, outliers, order or searched.order,
                          steps=ladder.steps + final.steps, converged=final.converged)


def _representatives(stretches: Sequence[Stretch]) -> list[Stretch]:
    """A few of `stretches` from all over the list, among them the liveliest for each input and for each output."""
    if len(stretches) <= SEARCH_RECORDS:
        return list(stretches)
    liveliness = [np.r_[input_sizes([stretch]), np.isfinite(stretch.y).sum(axis=1)] for stretch in stretches]
    spread = np.linspace(0, len(stretches) - 1, SEARCH_RECORDS).astype(int)
    return [stretches[k] for k in np.union1d(spread, np.argmax(liveliness, axis=0))]


def _at_rest_if_a_larger_fit_is(fit: Fit, ladder: Ladder) -> Fit:
    """`fit`, without initial states that only stand in for the modes that it lacks."""
    if all(fit.setup.at_rest):
        return fit
    larger = ladder.larger_than(fit)
    if larger is None or advantage(larger, fit) <= 0:
        return fit
    at_rest = tuple(own or other for own, other in zip(fit.setup.at_rest, larger.setup.at_rest, strict=True))
    return fit if at_rest == fit.setup.at_rest else refined(fit.under(at_rest=at_rest))


def _carried_over(fit: Fit, stretches: Sequence[Stretch]) -> Fit:
    """The fit with the same poles and delays to other `stretches` of the same records."""
    before = fit.setup.stretches
    if [len(stretch.t) for stretch in before] == [len(stretch.t) for stretch in stretches]:
        return fit
    resting = {(stretch.source, stretch.t[0]) for stretch, at_rest in zip(before, fit.setup.at_rest, strict=True)
               if at_rest}
    at_rest = tuple(stretch.rest is not None or (stretch.source, stretch.t[0]) in resting for stretch in stretches)
    setup = replace(fit.setup, stretches=stretches, at_rest=at_rest)
    return with_decided_rest(Fit(setup, fit.sections, fit.delays), move_poles=False)


def _on_records(records: Sequence[Stretch], fit: Fit, marks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`marks` on the outputs of the stretches of `fit`, as marks on those of the `records` from which they come."""
    result = [np.zeros(record.y.shape, dtype=bool) for record in records]
    for stretch, marked in zip(fit.setup.stretches, marks, strict=True):
        for on_record, on_stretch in zip(result[stretch.source], marked, strict=True):
            on_record[np.isin(records[stretch.source].t, stretch.t[on_stretch])] = True
    return result


def unexplained_lead_ins(fit: Fit) -> list[np.ndarray]:
    """For each stretch of `fit`, marks on the outputs within the dead time, if they answer inputs from before it."""
    delay = fit.delays.max()
    marks = []
    for stretch, errors in zip(fit.setup.stretches, fit.errors, strict=True):
        is_early = stretch.t <= stretch.t[0] + delay + stretch.step
        is_possible = stretch.rest is None and delay > stretch.step / 4 and is_early.mean() < 0.6
        is_unexplained = (mean_squares([errors[:, is_early]]) > 2 * mean_squares([errors[:, ~is_early]])).any()
        marks.append(np.broadcast_to(is_early & is_possible & is_unexplained, errors.shape))
    return marks
