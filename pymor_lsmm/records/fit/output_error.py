"""Fits a linear model to records by the error of its simulated output.

In each record, the model's output is

    offset + C x + D (u - reference),   with   x' = A x + B (u - reference).

A record that begins at rest has x = 0 there, and its reference is the input before it. Any other record has an initial
state of its own, and its reference is its mean input. B, D, the offsets and the initial states enter linearly, and are
eliminated by least squares (variable projection, with Kaufman's Jacobian). What remains for the descent are the
poles, C and the delays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.process import cached_property
from pymor_lsmm.records.fit.sections import Forcing, PoleRange, Section
from pymor_lsmm.records.fit.span import BlockSpan, Span, squared_norms
from pymor_lsmm.records.stretches import Stretch

DELAY_UNIT = 10
"""A change of a delay by this many time steps counts as much as a factor e in a pole."""

DIFFERENCE = 1e-5
"""The step of the difference quotients for the poles and the delays, in those units."""


@dataclass(frozen=True)
class Setup:
    """The records of a fit, with inputs and outputs of about unit size, and what is assumed about them.

    Attributes
    ----------
    at_rest
        For each stretch, whether it begins at rest.
    feedthrough, free_delays
        Whether D is fitted, and whether the delays are.
    drift_time
        The offsets may drift along straight lines, each of about this duration.
    """

    stretches: Sequence[Stretch]
    at_rest: tuple[bool, ...]
    limits: PoleRange
    feedthrough: bool = False
    free_delays: bool = False
    drift_time: float = np.inf

    @cached_property
    def references(self) -> list[np.ndarray]:
        """For each stretch, the input from which the deviations are measured."""
        return [stretch.first_input if at_rest else stretch.u.mean(axis=1)
                for stretch, at_rest in zip(self.stretches, self.at_rest, strict=True)]

    @cached_property
    def undelayed(self) -> list[Forcing]:
        """For each stretch, its input without delays."""
        return [Forcing(stretch, reference) for stretch, reference in zip(self.stretches, self.references, strict=True)]

    @cached_property
    def known(self) -> list[np.ndarray]:
        """For each stretch, the positions in `y.ravel()` of the outputs that are not missing."""
        return [np.flatnonzero(np.isfinite(stretch.y)) for stretch in self.stretches]

    @cached_property
    def offset_spans(self) -> list[BlockSpan]:
        """For each stretch, the offsets that its known outputs may have. Each output is one block."""
        spans = []
        for stretch in self.stretches:
            shapes = offset_shapes(stretch.t, self.drift_time)
            spans.append(BlockSpan(Span(shapes[:, is_known]) for is_known in np.isfinite(stretch.y)))
        return spans

    @cached_property
    def targets(self) -> list[np.ndarray]:
        """For each stretch, its known outputs in one row, less what the offsets can explain."""
        return [offsets.removed_from(stretch.y.ravel()[known])
                for stretch, known, offsets in zip(self.stretches, self.known, self.offset_spans, strict=True)]

    @property
    def longest_delay(self) -> float:
        return self.limits.duration / 2


def offset_shapes(t: np.ndarray, drift_time: float) -> np.ndarray:
    """A constant, or hat functions that are about `drift_time` apart. In shape (shapes, times)."""
    if drift_time == np.inf:
        return np.ones((1, len(t)))
    pieces = max(round((t[-1] - t[0]) / drift_time), 1)
    positions = pieces * (t - t[0]) / (t[-1] - t[0])
    return np.maximum(1 - np.abs(positions - np.arange(pieces + 1)[:, None]), 0)


def modal_responses(section: Section, forcing: Forcing, *, at_rest: bool) -> np.ndarray:
    """The real responses of the modes of `section` to each of its causes, in shape (causes, states, times).

    The causes are the inputs. Unless the record begins `at_rest`, they are followed by the initial state, and for an
    integrator by a constant input, as the input under which that rests is then unknown. If cause j enters the states
    along the vector b, the states are the sum over k of `responses[j, k] * (section.parts[k] @ b)`.
    """
    inputs, times = forcing.inputs.shape
    causes = inputs if at_rest else inputs + _own_causes(section)
    responses = np.empty((causes, section.order, times))
    for k, pole in enumerate(section.poles):
        of_pole = np.empty((causes, times), dtype=type(pole))
        of_pole[:inputs] = forcing.response(pole)
        if causes > inputs:
            of_pole[inputs] = forcing.free_response(pole)
        if causes > inputs + 1:
            of_pole[inputs + 1] = forcing.constant_response(pole)
        responses[:, k] = of_pole.real
        if pole.imag:
            responses[:, 1] = of_pole.imag
    return responses


def _own_causes(section: Section) -> int:
    """How many causes `section` has besides the inputs, in a record that does not begin at rest."""
    return 2 if section.integrates else 1


def output_terms(section: Section, responses: np.ndarray) -> np.ndarray:
    """The outputs if each cause enters each state alone, in shape (causes, states, outputs * times)."""
    gains = (section.C @ section.parts).T.reshape(-1, section.order)
    return (gains @ responses).reshape(len(responses), section.order, -1)


def _states(section: Section, responses: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The states in shape (states, times), if the causes enter along `entries` in shape (causes, states)."""
    weights = (section.parts @ entries.T).transpose(1, 2, 0).reshape(section.order, -1)
    return weights @ responses.reshape(-1, responses.shape[-1])


class _Drive(NamedTuple):
    """A stretch with its delayed input, and the :func:`modal_responses` of each section of a model to that."""

    stretch: Stretch
    at_rest: bool
    forcing: Forcing
    responses: list[np.ndarray]

    @classmethod
    def of(cls, stretch: Stretch, forcing: Forcing, sections: Sequence[Section], *, at_rest: bool) -> '_Drive':
        responses = [modal_responses(section, forcing, at_rest=at_rest) for section in sections]
        return cls(stretch, at_rest, forcing, responses)


class Fit:
    """The best model with these `sections` and `delays`, by linear least squares in all else.

    Attributes
    ----------
    gains
        The coefficients that all records share: B transposed for each section, and then D if it is fitted.
    residual
        Recorded less modelled outputs, for the known samples of all stretches in a row.
    cost
        The sum of its squares.
    """

    def __init__(self, setup: Setup, sections: Sequence[Section], delays: np.ndarray) -> None:
        self.setup = setup
        self.sections = list(sections)
        self.delays = delays
        self._drives = []
        self._shared_terms = []  # For each stretch, less what its offsets can explain.
        self._state_spans = []
        squared_sizes: np.ndarray | float = 0.0
        for k, (known, offsets) in enumerate(zip(setup.known, setup.offset_spans, strict=True)):
            forcing = setup.undelayed[k].with_delays(delays) if delays.any() else setup.undelayed[k]
            drive = _Drive.of(setup.stretches[k], forcing, sections, at_rest=setup.at_rest[k])
            self._drives.append(drive)
            shared, of_state = (_at(terms, known) for terms in self._terms(drive))
            squared_sizes += squared_norms(shared)
            self._shared_terms.append(offsets.removed_from(shared))
            if drive.at_rest:
                self._state_spans.append(Span(of_state))  # It is empty.
            else:
                self._state_spans.append(Span(offsets.removed_from(of_state), np.sqrt(squared_norms(of_state))))
        self._shared_span = Span(self._beyond_initial_states(self._shared_terms), np.sqrt(squared_sizes))
        target = self._beyond_initial_states(setup.targets)
        self.gains = self._shared_span.coefficients(target)
        self.residual = self._shared_span.removed_from(target)
        self.cost = float(self.residual @ self.residual)

    def _terms(self, drive: _Drive) -> tuple[np.ndarray, np.ndarray]:
        """The terms that :attr:`gains` multiply, and those of the record's own initial state. Both are rows."""
        shared = []
        own = []
        for section, responses in zip(self.sections, drive.responses, strict=True):
            terms = output_terms(section, responses)
            shared.append(terms[:self.inputs].reshape(-1, terms.shape[-1]))
            own.append(terms[self.inputs:].reshape(-1, terms.shape[-1]))
        if self.setup.feedthrough:
            shared.append(np.kron(np.eye(self.outputs), drive.forcing.inputs))
        return np.concatenate(shared), np.concatenate(own)

    def _beyond_initial_states(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """One part for each stretch, less what its initial state can explain, side by side."""
        remainders = [states.removed_from(part) for states, part in zip(self._state_spans, parts, strict=True)]
        return remainders[0] if len(remainders) == 1 else np.concatenate(remainders, axis=-1)

    def under(self, **changes: object) -> 'Fit':
        """The fit with the same poles and delays under a changed :class:`Setup`."""
        return Fit(replace(self.setup, **changes), self.sections, self.delays)  # type: ignore[arg-type]

    @property
    def inputs(self) -> int:
        return len(self.delays)

    @property
    def outputs(self) -> int:
        return len(self.sections[0].C)

    @property
    def order(self) -> int:
        return sum(section.order for section in self.sections)

    @property
    def parameter_count(self) -> int:
        """How many numbers were fitted, offsets and initial states included."""
        count = self._shared_span.rank + sum(span.rank for span in self._state_spans)
        count += sum(span.rank for span in self.setup.offset_spans)
        count += sum(len(section.rates) + section.order * (self.outputs - 1) for section in self.sections)
        return count + self.inputs if self.setup.free_delays else count

    @cached_property
    def errors(self) -> list[np.ndarray]:
        """The residual of each stretch in the shape of its outputs, with NaN where these are missing."""
        return self.per_stretch(self.residual)

    def per_stretch(self, values: np.ndarray) -> list[np.ndarray]:
        """`values` in the layout of :attr:`residual`, in that of :attr:`errors`."""
        arrays = []
        start = 0
        for stretch, known in zip(self.setup.stretches, self.setup.known, strict=True):
            array = np.full(stretch.y.size, np.nan)
            array[known] = values[start:start + len(known)]
            arrays.append(array.reshape(stretch.y.shape))
            start += len(known)
        return arrays

    @cached_property
    def _input_entries(self) -> list[np.ndarray]:
        """B transposed, for each section."""
        entries = []
        start = 0
        for section in self.sections:
            end = start + self.inputs * section.order
            entries.append(self.gains[start:end].reshape(self.inputs, -1))
            start = end
        return entries

    @property
    def D(self) -> np.ndarray:
        if not self.setup.feedthrough:
            return np.zeros((self.outputs, self.inputs))
        return self.gains[self.inputs * self.order:].reshape(self.outputs, self.inputs)

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D."""
        A = spla.block_diag(*(section.A for section in self.sections))
        C = np.hstack([section.C for section in self.sections])
        return A, np.hstack(self._input_entries).T, C, self.D

    def _entries(self, k: int) -> list[np.ndarray]:
        """For each section, how the causes of stretch `k` enter its states. See :func:`modal_responses`."""
        if self.setup.at_rest[k]:
            return self._input_entries
        remainder = self.setup.targets[k] - self.gains @ self._shared_terms[k]
        own = self._state_spans[k].coefficients(remainder)
        entries = []
        for section, of_inputs in zip(self.sections, self._input_entries, strict=True):
            count = _own_causes(section) * section.order
            entries.append(np.concatenate([of_inputs, own[:count].reshape(-1, section.order)]))
            own = own[count:]
        return entries

    def _derivatives(self, drive: _Drive, entries: Sequence[np.ndarray]) -> np.ndarray:
        """Of the outputs by the parameters of :meth:`moved`, in shape (parameters, outputs * times)."""
        parts = []
        for section, responses, entry in zip(self.sections, drive.responses, entries, strict=True):
            states = _states(section, responses, entry)
            for k in range(len(section.rates)):
                rates = section.rates.copy()
                rates[k] *= np.exp(DIFFERENCE)
                nearby = Section(rates, section.C, section.limits)
                nearby_states = _states(nearby, modal_responses(nearby, drive.forcing, at_rest=drive.at_rest), entry)
                parts.append(np.dot(section.C / DIFFERENCE, nearby_states - states))
            parts.append(np.dot(section.turns.reshape(-1, section.order), states))
        if self.setup.free_delays:
            parts += self._delay_derivatives(drive)
        rows = np.concatenate(parts)  # One for each parameter and output.
        return rows.reshape(-1, self.outputs * rows.shape[1])

    def _delay_derivatives(self, drive: _Drive) -> list[np.ndarray]:
        """Of the outputs by the delay of each input, in shapes (outputs, times).

        A delay changes only the response to its own input, so one simulation with all delays raised serves them all.
        """
        later = drive.forcing.with_delays(self.delays + DELAY_UNIT * self.setup.limits.step * DIFFERENCE)
        changes = np.zeros((self.inputs, self.outputs, len(later.elapsed)))
        # A held input has no slope, so what passes through D does not change with its delay.
        if self.setup.feedthrough and not drive.stretch.hold:
            changes += self.D.T[:, :, None] * (later.inputs - drive.forcing.inputs)[:, None]
        for section, responses, entry in zip(self.sections, drive.responses, self._input_entries, strict=True):
            differences = modal_responses(section, later, at_rest=True) - responses[:self.inputs]
            gains = (section.C @ section.parts @ entry.T).T  # In shape (inputs, outputs, states).
            changes += gains @ differences
        return list(changes / DIFFERENCE)

    @cached_property
    def _sensitivities(self) -> np.ndarray:
        """The derivatives on all stretches, beyond what offsets and initial states can make up for."""
        parts = []
        for k, drive in enumerate(self._drives):
            derivatives = self._derivatives(drive, self._entries(k))
            parts.append(self.setup.offset_spans[k].removed_from(_at(derivatives, self.setup.known[k])))
        return self._beyond_initial_states(parts)

    def projected_jacobian(self) -> np.ndarray:
        """Of the outputs by the parameters of :meth:`moved`, in shape (parameters, samples), once the gains follow."""
        return self._shared_span.removed_from(self._sensitivities)

    def full_jacobian(self) -> np.ndarray:
        """Of the outputs by the parameters of :meth:`moved` and then by the gains, in shape (parameters, samples)."""
        return np.vstack([self._sensitivities, self._beyond_initial_states(self._shared_terms)])

    def simulated(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """The outputs under the input of `stretch` from rest, in one row, and their :meth:`full_jacobian`."""
        forcing = Forcing(stretch, stretch.first_input).with_delays(self.delays)
        drive = _Drive.of(stretch, forcing, self.sections, at_rest=True)
        terms, _ = self._terms(drive)
        derivatives = self._derivatives(drive, self._input_entries)
        return self.gains @ terms, np.vstack([derivatives, terms])

    def moved(self, change: np.ndarray) -> tuple[list[Section], np.ndarray]:
        """The sections and the delays after a `change` of the parameters, kept within their limits.

        The parameters are, for each section, the logarithms of its rates and the turns of its C; then the free delays.
        """
        sections = []
        for section in self.sections:
            rates = section.rates * np.exp(change[:len(section.rates)])
            change = change[len(section.rates):]
            C = section.C + (section.turns.T @ change[:len(section.turns)]).T
            change = change[len(section.turns):]
            sections.append(Section.within(section.limits, rates, C))
        if not self.setup.free_delays:
            return sections, self.delays
        delays = self.delays + DELAY_UNIT * self.setup.limits.step * change
        return sections, np.clip(delays, 0, self.setup.longest_delay)

    def blocked(self, direction: np.ndarray) -> np.ndarray:
        """Which parameters of :meth:`moved` are at a limit that they would cross in this `direction`."""
        at_lower = []
        at_upper = []
        for section in self.sections:
            raised = section.rates * (1 + SQUARED)
            unlimited = [False] * len(section.turns)
            at_lower += [*(section.rates <= section.limits.slowest), *unlimited]
            at_upper += [*(section.limits.confined(raised) < raised), *unlimited]
        if self.setup.free_delays:
            at_lower += list(self.delays <= 0)
            at_upper += list(self.delays >= self.setup.longest_delay)
        return np.where(direction > 0, at_upper, at_lower).astype(bool)


def _at(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The `known` columns of `rows`."""
    return rows if len(known) == rows.shape[1] else rows[:, known]
