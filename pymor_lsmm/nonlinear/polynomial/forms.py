"""Which monomials polynomial dynamics and their output get, and which of the coefficients may move."""

from math import comb
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.polynomials import exponents
from pymor_lsmm.algebra.samples import spread_over_box

MAX_COEFFICIENTS = 640
"""Those of phi that are adjusted. Each step of the fit takes their square times the number of samples."""

MAX_OUTPUT_TERMS = 200

MIXED = 5
"""The highest degree at which an output has all products of its leading variables."""


class Integrator(NamedTuple):
    """What is known of a state whose pole is at 0.

    Attributes
    ----------
    exact
        Its own equation is linear, as for a charge or a momentum.
    cyclic
        No equation depends on it, except linearly, as for the position of a free body.
    rests
        The model can rest at any value of it.
    curved
        The output depends on it nonlinearly.
    """

    exact: bool
    cyclic: bool
    rests: bool
    curved: bool


class Form(NamedTuple):
    """The shape of xi' = phi(xi, u), psi = kappa(xi, u). The `integrators` are its first states.

    Attributes
    ----------
    odd
        Whether phi and kappa are odd functions.
    feedthrough
        Whether kappa depends on u.
    resting
        Whether the runs start at xi = 0. If not, xi(0) is fitted too.
    fixed_poles
        Whether the linear part of phi in xi is fixed.
    offset
        Whether kappa has a constant term.
    parameters
        How many of the last inputs are parameters, scaled to -1 to 1.
    pinned
        Whether the origin is the equilibrium, and has the same output, at all parameter values.
    """

    order: int
    inputs: int
    odd: bool = False
    feedthrough: bool = False
    integrators: tuple[Integrator, ...] = ()
    resting: bool = True
    fixed_poles: bool = False
    offset: bool = False
    parameters: int = 0
    pinned: bool = False

    def _states(self, flags: list[bool]) -> np.ndarray:
        """The numbers of all states but the integrators that are flagged."""
        return np.setdiff1d(np.arange(self.order), np.flatnonzero(flags))

    def _table(self, states: np.ndarray, inputs: int, degree: int, limit: int) -> np.ndarray:
        """Exponents: all linear ones, and the higher ones in `states` and the first `inputs`.

        Degrees above three take only the first two states. Beyond `limit` monomials, the lower ones take fewer too.
        """
        leading = {k: len(states) if k <= 3 else min(len(states), 2)
                   for k in range(2 + self.odd, degree + 1, 1 + self.odd) if len(states) + inputs}

        def count(k: int) -> int:
            return comb(leading[k] + inputs + k - 1, k)

        while self.order + inputs + sum(map(count, leading)) > limit and (
                large := [k for k in leading if leading[k] > 1]):
            leading[max(large, key=lambda k: k * count(k))] -= 1
        parts = [np.eye(self.order + inputs, self.order + self.inputs, dtype=int)]
        for k, number in leading.items():
            parts.append(np.zeros((count(k), self.order + self.inputs), dtype=int))
            parts[-1][:, np.r_[states[:number], self.order:self.order + inputs]] = exponents(number + inputs, k)
        table = np.vstack(parts)
        return table[table[:, :table.shape[1] - self.parameters].any(axis=1) | (not self.pinned)]

    def dynamics(self, degree: int, limit: int | None = None) -> Monomials:
        """The monomials of phi up to `degree`, at most about `limit`.

        Cyclic integrators occur only linearly. Terms made only of integrators at which the model rests are left out.
        """
        table = self._table(self._states([kind.cyclic for kind in self.integrators]), self.inputs, degree,
                            limit or MAX_COEFFICIENTS // self.order)
        degrees, resting = table.sum(axis=1), np.flatnonzero([kind.rests for kind in self.integrators])
        return Monomials(table[(degrees == 1) | (table[:, resting].sum(axis=1) < degrees)])

    def outputs(self, degree: int) -> Monomials:
        """The monomials of kappa. Those above `MIXED` are powers of an input, or of the first state times another."""
        states, inputs = self._states([not kind.curved for kind in self.integrators]), self.inputs * self.feedthrough
        table = self._table(states, inputs, min(degree, MIXED), MAX_OUTPUT_TERMS)
        units = np.eye(self.order + self.inputs, dtype=int)
        direct = units[self.order:self.order + inputs]
        for k in range(3, degree + 1, 1 + self.odd) if degree > MIXED else ():
            table = np.vstack([table, k * direct, *((k - 1) * lead + np.vstack([units[states], direct])
                                                    for lead in units[states[:1]])])
        table = np.vstack([table, 0 * units[:int(self.offset)]])
        return Monomials(table[np.sort(np.unique(table, axis=0, return_index=True)[1])])

    def free(self, monomials: Monomials) -> np.ndarray:
        """Which coefficients of phi may move, in shape (order, monomials)."""
        count = len(self.integrators)
        linear = (monomials.degrees == 1) & monomials.exponents[:, :self.order].any(axis=1)
        free = np.tile(~linear | (not self.fixed_poles), (self.order, 1))
        free[:, linear & monomials.exponents[:, :count].any(axis=1)] = False
        free[:count, linear] = False
        free[np.flatnonzero([kind.exact for kind in self.integrators])] = False
        return free

    def abscissa(self, F: np.ndarray) -> float:
        """The largest real part among the poles of `F`, apart from those of the integrators."""
        count = len(self.integrators)
        return float(np.linalg.eigvals(F[..., count:, count:]).real.max(initial=-np.inf))

    def rests_stably(self, monomials: Monomials, coefficients: np.ndarray) -> bool:
        """Whether the origin is stable all over the parameter space, if it is the equilibrium there."""
        if not self.pinned:
            return True
        values = 2 * spread_over_box(self.parameters, 8 + 16 * self.parameters).T - 1
        points = np.pad(values, ((self.order + self.inputs - self.parameters, 0), (0, 0)))
        return self.abscissa(monomials.jacobians(coefficients, points, self.order)) < 0
