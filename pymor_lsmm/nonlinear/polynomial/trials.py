"""The runs of one reduction: those that are fitted, and those that are held out for the validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.records import Run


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


AnyExcitation = TypeVar('AnyExcitation', bound=Excitation)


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


def make_trials(fitted: Sequence[AnyExcitation], held: Sequence[AnyExcitation],
                run: Callable[[Sequence[AnyExcitation]], Sequence[Run | str]]) -> Trials:
    """Make the runs under the signals to be `fitted` and `held` out. Only the fitted runs keep their states.

    `run` returns for each signal its run, or the reason why that failed. Failed runs are left out with a warning.
    If a third of them fail, or all that were to be held out, that is an error. Overdriven runs may fail silently.
    """
    signals = [*fitted, *held]
    results = run(signals)
    trials = Trials(fitted=[result for result in results[:len(fitted)] if isinstance(result, Run)],
                    held=[result._replace(states=None) for result in results[len(fitted):] if isinstance(result, Run)])
    failures = describe_failures(signals, results)
    if failures:
        total = sum(not signal.overdriven for signal in signals)
        message = f'{len(failures)} of {total} runs of the full model fail: {"; ".join(failures[:3])}.'
        if 3 * len(failures) > total or all(run.overdriven for run in trials.held):
            raise LSMMError(f'{message} Narrow the range of the inputs or their band.')
        warn(f'{message} They are left out, so the reduced model does not hold for such inputs; narrow their range or '
             'their band.')
    return trials


def describe_failures(signals: Sequence[Excitation], results: Sequence[Run | str]) -> list[str]:
    """A phrase for each of the `signals` within the declared range whose run has failed."""
    return [f'under {signal.name}, {result}' for signal, result in zip(signals, results, strict=True)
            if isinstance(result, str) and not signal.overdriven]
