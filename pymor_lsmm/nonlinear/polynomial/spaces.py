"""Runs over a space of parameter values, presented to the fit as the runs of a single model.

That model has the scaled parameters as further inputs, which are constant in each run. The states of a run are measured
from the equilibrium at its own parameter value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.rounding import HALF_DIGITS
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.records import Run, constant
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.polynomial.given import GivenInput
from pymor_lsmm.nonlinear.polynomial.trials import Design, Excitation
from pymor_lsmm.process import log

VALUES = 4
"""With p parameters, the model is run at (2 + p) times this many parameter values."""

MAX_VALUES = 24


class _Member(NamedTuple):
    """The `experiments` at the parameter value `mu`, whose entries are `scaled` to lie between -1 and 1."""

    mu: Mu
    scaled: np.ndarray
    experiments: Experiments


@dataclass(frozen=True)
class _MemberSignal:
    """A `signal` for the model of one `member`, with the scaled parameters appended as constant inputs."""

    signal: Excitation
    member: _Member

    @property
    def name(self) -> str:
        return f'{self.signal.name} at {self.member.mu}'

    @property
    def t(self) -> np.ndarray:
        return self.signal.t

    @property
    def overdriven(self) -> bool:
        return self.signal.overdriven

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return np.vstack([self.signal(t), constant(self.member.scaled, t)])


class _ExtendedDynamics:
    """Stands for a :class:`Dynamics` whose last inputs are the scaled parameters.

    f and h are those of the member whose parameter value is nearest. All else is taken from the first member, which
    lies at the center of the space.
    """

    feedthrough = True

    def __init__(self, members: list[_Member]) -> None:
        self.members = [member.experiments.dynamics for member in members]
        self.values = np.array([member.scaled for member in members])
        self.center = self.members[0]
        parameters = self.values.shape[1]
        self.u0 = np.r_[self.center.u0, np.zeros(parameters)]
        self.inputs = self.center.inputs + parameters
        self.input_matrix = np.pad(self.center.input_matrix, ((0, 0), (0, parameters)))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, 'center'), name)

    def _by_nearest_member(self, function: Callable[..., np.ndarray], rows: int, X: np.ndarray, U: np.ndarray,
                           ) -> np.ndarray:
        X = np.broadcast_to(X, (len(X), U.shape[1]))
        inputs, parameters = np.split(U, [self.center.inputs])
        nearest = np.linalg.norm(self.values[:, :, None] - parameters, axis=1).argmin(axis=0)
        results = np.empty((rows, U.shape[1]))
        for k in np.unique(nearest):
            member = self.members[k]
            columns = nearest == k
            shift = (self.center.u0 - member.u0)[:, None]
            results[:, columns] = function(member, X[:, columns], inputs[:, columns] + shift)
        return results

    def f(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self._by_nearest_member(Dynamics.f, self.order, X, U)

    def h(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self._by_nearest_member(Dynamics.h, self.outputs, X, U)


def _all_equal(vectors: list[np.ndarray]) -> bool:
    return bool(np.allclose(vectors, vectors[0], rtol=HALF_DIGITS, atol=0))


def _dealt_out(members: list[_Member], signals: list[Sequence[Excitation]]) -> list[_MemberSignal]:
    """The first of the first member's `signals`, the second of the second member's, and so on in turn."""
    dealt = []
    for k in range(max(len(members), len(signals[0]))):
        own_signals = signals[k % len(members)]
        dealt.append(_MemberSignal(own_signals[k % len(own_signals)], members[k % len(members)]))
    return dealt


class SpaceExperiments(Experiments):
    """Combines the experiments that `experiments_at` gives for parameter values all over the `box`.

    Each value gets a few of the signals that are designed for its own time scales. The runs for the validation are made
    at other values than the fitted ones.

    Attributes
    ----------
    center
        The experiments at the center of the box. The linearization and the integrators are taken from there.
    """

    def __init__(self, experiments_at: Callable[[Mu], Experiments], box: Box) -> None:
        def member(mu: Mu) -> _Member:
            try:
                return _Member(mu, box.scaled(mu), experiments_at(mu))
            except LSMMError as error:
                raise LSMMError(f'At the parameter value {mu}: {error}') from error

        self.box = box
        self.parameters = len(box.low)
        count = min(VALUES * (2 + self.parameters), MAX_VALUES)
        self._fitted_members = [member(mu) for mu in box.spread(count)]
        self._held_members = [member(mu) for mu in box.spread(count // 2 + 1, seed=1)[1:]]

        fitted = [member.experiments for member in self._fitted_members]
        self.center = fitted[0]
        self.dynamics: Any = _ExtendedDynamics(self._fitted_members)
        self.system = self.center.system
        self.start = self.center.start
        self.pool = self.center.pool
        self.integrators = self.center.integrators
        self.stable = True
        self.high = self.center.high
        self.decay = min(each.decay for each in fitted)
        self.impulse = max((each.impulse for each in fitted), key=np.linalg.norm)
        self.pinned = (self.starts_at_rest
                       and _all_equal([each.dynamics.u0 for each in fitted])
                       and _all_equal([each.dynamics.y0 for each in fitted]))

    @property
    def initial_output(self) -> np.ndarray:
        return self.center.initial_output

    def count(self, samples: int) -> int:
        """Several parameters get twice as many runs."""
        return super().count(2 * samples if self.parameters > 1 else samples)

    def design(self, low: float, lower: np.ndarray, upper: np.ndarray, count: int, *, overdrive: bool) -> Design:
        """The signals of a single model, dealt out in turn among the parameter values."""
        def design_at(member: _Member) -> Design:
            return member.experiments.design(low, lower, upper, count, overdrive=overdrive)

        fitted_designs = [design_at(member) for member in self._fitted_members]
        held_designs = [design_at(member) for member in self._held_members]
        return Design(fitted=_dealt_out(self._fitted_members, [design.fitted for design in fitted_designs]),
                      held=_dealt_out(self._held_members, [design.held for design in held_designs]),
                      probes=_dealt_out(self._fitted_members[::-1], [design.probes for design in fitted_designs[::-1]]),
                      first_stage=(1 + self.parameters) * fitted_designs[0].first_stage)

    def assigned(self, inputs: Sequence[GivenInput], *, held_out: bool) -> Sequence[Excitation]:
        """The user's `inputs`, repeated until each parameter value has one.

        The search leaves out the last quarter of the runs. These get inputs of their own, or they would not show that
        a model has only learnt its training inputs.
        """
        members = self._held_members if held_out else self._fitted_members
        if not inputs:
            return []
        count = max(len(members), len(inputs))
        last_inputs = inputs[-max(len(inputs) // 4, 1):]
        other_inputs = inputs[:-len(last_inputs)] or inputs
        repeated = [*islice(cycle(other_inputs), count - count // 4), *islice(cycle(last_inputs), count // 4)]
        return [_MemberSignal(given, member) for given, member in zip(repeated, cycle(members))]

    def run(self, signals: Sequence[_MemberSignal]) -> list[Run | str]:
        """Run each of the `signals` on the model at its own parameter value."""
        results: dict[int, Run | str] = {}
        for member in (*self._fitted_members, *self._held_members):
            indices = [k for k, signal in enumerate(signals) if signal.member is member]
            if not indices:
                continue
            log(f'Runs at {member.mu}')
            experiments = member.experiments
            shift = (self.dynamics.x0 - experiments.dynamics.x0)[:, None]
            for k, result in zip(indices, experiments.run([signals[k].signal for k in indices]), strict=True):
                if isinstance(result, Run):
                    result = result._replace(u=signals[k], states=result.states + shift,
                                             rest=experiments.initial_output)
                results[k] = result
        return [results[k] for k in range(len(signals))]
