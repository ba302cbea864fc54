"""The runs of one reduction: those that are fitted, stage by stage, and those that are held out for the validation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.records import Run

FIRST_STAGE = 20
"""The number of runs with which a fit begins."""

STAGE_GROWTH = 1.55
"""Each further stage multiplies the number of runs by about this factor."""


class Excitation(Protocol):
    """An input under which a model can be run, as a function from k times to shape (inputs, k)."""

    @property
    def name(self) -> str:
        """A description for messages and plots."""

    @property
    def t(self) -> np.ndarray:
        """The times at which the run is sampled."""

    @property
    def overdriven(self) -> bool:
        """Whether the input exceeds the amplitude that the user declared."""

    def __call__(self, t: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class NamedInput:
    """A function from k times to shape (inputs, k), with a `name` for messages and plots."""

    name: str
    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self.function(t)


def name_of(run: Run) -> str:
    """The description of the input of `run`."""
    return getattr(run.u, 'name', 'an unnamed input')


class Trials(NamedTuple):
    """The runs that are `fitted`, and those that are `held` out for the validation."""

    fitted: list[Run]
    held: list[Run]


class Design(NamedTuple):
    """The signals of one reduction.

    Attributes
    ----------
    fitted
        For the fit, in the order in which they are run.
    held
        For the validation.
    probes
        Only the reduced model is run under these, to see whether it blows up.
    first_stage
        How many of the `fitted` signals are run in any case.
    """

    fitted: Sequence[Excitation]
    held: Sequence[Excitation]
    probes: Sequence[Excitation] = ()
    first_stage: int = FIRST_STAGE


Runner = Callable[[Sequence[Any]], Sequence[Run | str]]
"""Returns for each signal its run, or the reason why that fails."""


class RunPlan:
    """The runs for a fit. Only the `first` ones are made at once, and the others in stages if the fit asks for them.

    The stages are kept. They are the same for each fit, so a result does not depend on the fits before it.

    Attributes
    ----------
    first
        The runs of the first stage, and all that are held out.
    probes
        As in :class:`Design`.
    """

    def __init__(self, first: Trials, probes: Sequence[Excitation] = (), waiting: Sequence[Excitation] = (),
                 run: Runner | None = None) -> None:
        self.first = first
        self.probes = probes
        self._waiting = list(waiting)
        self._run = run
        self._later: list[list[Run]] = []

    @classmethod
    def of(cls, design: Design, run: Runner) -> 'RunPlan':
        """Make the first runs of a `design`."""
        count = design.first_stage
        return cls(make_trials(design.fitted[:count], design.held, run), design.probes, design.fitted[count:], run)

    def later_stages(self) -> Iterator[list[Run]]:
        """The runs that each further stage adds. Those that fail are left out with a warning."""
        yield from self._later
        while self._waiting:
            assert self._run is not None
            total = len(self.first.fitted) + sum(len(stage) for stage in self._later)
            count = ceil((STAGE_GROWTH - 1) * total)
            if len(self._waiting) < 1.5 * count:
                count = len(self._waiting)
            signals = self._waiting[:count]
            results = self._run(signals)
            del self._waiting[:count]
            runs = [result for result in results if isinstance(result, Run)]
            if any(not run.overdriven for run in runs):
                self._later.append(runs)
            failures = describe_failures(signals, results)
            if failures:
                warn(f'{_summary(failures, signals)} {_LEFT_OUT}')
            if self._later and self._later[-1] is runs:
                yield runs


_LEFT_OUT = 'They are left out, so the reduced model does not hold for such inputs; narrow their range or their band.'


def make_trials(fitted: Sequence[Excitation], held: Sequence[Excitation], run: Runner) -> Trials:
    """Make the runs under the signals to be `fitted` and `held` out. Only the fitted runs keep their states.

    Failed runs are left out with a warning. If a third of them fail, or all that were to be held out, that is an error.
    Overdriven runs may fail silently.
    """
    signals = [*fitted, *held]
    results = run(signals)
    trials = Trials(fitted=[result for result in results[:len(fitted)] if isinstance(result, Run)],
                    held=[result._replace(states=None) for result in results[len(fitted):] if isinstance(result, Run)])
    failures = describe_failures(signals, results)
    if failures:
        total = sum(not signal.overdriven for signal in signals)
        none_held = bool(held) and all(run.overdriven for run in trials.held)
        if 3 * len(failures) > total or none_held:
            raise LSMMError(f'{_summary(failures, signals)} Narrow the range of the inputs or their band.')
        warn(f'{_summary(failures, signals)} {_LEFT_OUT}')
    return trials


def _summary(failures: list[str], signals: Sequence[Excitation]) -> str:
    total = sum(not signal.overdriven for signal in signals)
    return f'{len(failures)} of {total} runs of the full model fail: {"; ".join(failures[:3])}.'


def describe_failures(signals: Sequence[Excitation], results: Sequence[Run | str]) -> list[str]:
    """A phrase for each of the `signals` within the declared range whose run has failed."""
    return [f'under {signal.name}, {result}' for signal, result in zip(signals, results, strict=True)
            if isinstance(result, str) and not signal.overdriven]
