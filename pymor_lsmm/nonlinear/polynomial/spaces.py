"""Runs over a space of parameter values, seen as those of one model with the scaled parameters as further inputs.

The states of each run are measured from the equilibrium at its own parameter value.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymor.parameters.base import Mu

from pymor_lsmm.algebra.rounding import HALF_DIGITS
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.parametric import Box
from pymor_lsmm.models.records import Run, constant
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments, Trials, check_failures
from pymor_lsmm.process import log

VALUES, MAX_VALUES = 4, 24
"""The fitted values that each parameter adds to twice as many, and the most in all."""


class _Extended:
    """The `Dynamics` of the first of the `members`, but f and h are those of the member with the nearest `values`."""

    def __init__(self, members: list[Dynamics], values: np.ndarray) -> None:
        self.members, self.values, self.center = members, values, members[0]
        self.u0, self.inputs = np.r_[self.center.u0, 0 * values[0]], self.center.inputs + values.shape[1]
        self.input_matrix = np.pad(self.center.input_matrix, ((0, 0), (0, values.shape[1])))
        self.feedthrough = True

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, 'center'), name)

    def _each(self, function: Callable[..., np.ndarray], rows: int, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        inputs, X = self.center.inputs, np.broadcast_to(X, (len(X), U.shape[1]))
        nearest = np.linalg.norm(self.values[:, :, None] - U[inputs:], axis=1).argmin(axis=0)
        results = np.empty((rows, U.shape[1]))
        for k in np.unique(nearest):
            member, part = self.members[k], nearest == k
            results[:, part] = function(member, X[:, part], U[:inputs, part] + (self.center.u0 - member.u0)[:, None])
        return results

    def f(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self._each(Dynamics.f, self.order, X, U)

    def h(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self._each(Dynamics.h, self.outputs, X, U)


def _with_values(u: Callable[[np.ndarray], np.ndarray], values: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.vstack([u(t), constant(values, t)])


def _agree(vectors: list[np.ndarray]) -> bool:
    return bool(np.allclose(vectors, vectors[0], rtol=HALF_DIGITS, atol=0))


class SpaceExperiments(Experiments):
    """Those that `experiments_at` gives for values all over the `box`, with the time scales of each.

    Every value gets a few of the designed signals. The held-out runs have values of their own.
    """

    def __init__(self, experiments_at: Callable[[Mu], Experiments], box: Box) -> None:
        def member(mu: Mu) -> Experiments:
            try:
                return experiments_at(mu)
            except LSMMError as error:
                raise LSMMError(f'At the parameter value {mu}: {error}') from error

        count = min(VALUES * (2 + len(box.low)), MAX_VALUES)
        self.box, self.mus = box, (box.spread(count), box.spread(count // 2 + 1, seed=1)[1:])
        self.members = [[member(mu) for mu in mus] for mus in self.mus]
        center, all_dynamics = self.members[0][0], [one.dynamics for one in self.members[0]]
        vars(self).update(vars(center), _runs={}, decay=min(one.decay for one in self.members[0]))
        self.dynamics: Any = _Extended(all_dynamics, np.array([box.scaled(mu) for mu in self.mus[0]]))
        self.impulse = max((one.impulse for one in self.members[0]), key=np.linalg.norm)
        self.parameters = len(box.low)
        self.pinned = (not self.impulse.size and _agree([dynamics.u0 for dynamics in all_dynamics])
                       and _agree([dynamics.y0 for dynamics in all_dynamics]))

    @property
    def rest(self) -> np.ndarray:
        return self.members[0][0].rest

    def on_band(self, low: float, lower: np.ndarray, upper: np.ndarray, samples: int, *, overdrive: bool) -> Trials:
        """The runs for this band and range, which are dealt out among the parameter values."""
        count = self.count(samples * (1 + (self.parameters > 1)))
        if (count, 'held') not in self._runs:
            parts: list[list[Run]] = [[], []]
            failures: list[str] = []
            total = 0
            for held, (mus, members) in enumerate(zip(self.mus, self.members, strict=True)):
                for k, (mu, member) in enumerate(zip(mus, members, strict=True)):
                    log(f'Runs at {mu}')
                    signals = member.signals(low, lower, upper, count, overdrive)[held]
                    signals = signals[k % len(signals)::len(mus)]
                    runs, failed = member.run(signals)
                    done = [self._extended(run, member, mu) for run in runs if run is not None]
                    parts[held] += [run._replace(states=None) for run in done] if held else done
                    failures += [f'at {mu} {text}' for text in failed]
                    total += sum(not signal.overdriven for signal in signals)
            check_failures(failures, total, parts[1])
            self._runs[count, 'fitted'], self._runs[count, 'held'] = parts
        return Trials(self._runs[count, 'fitted'], self._runs[count, 'held'])

    def _extended(self, run: Run, member: Experiments, mu: Mu) -> Run:
        u = partial(_with_values, run.u, self.box.scaled(mu))
        vars(u)['name'] = f'{getattr(run.u, "name", "")} at {mu}'
        return run._replace(u=u, states=run.states + (self.dynamics.x0 - member.dynamics.x0)[:, None], rest=member.rest)
