"""Selects the monomials of the dynamics phi and of the output kappa, and says which coefficients the fit may change.

A monomial is a row of exponents, one for each variable. The variables are the reduced states, followed by the inputs.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.monomials import Monomials
from pymor_lsmm.algebra.polynomials import exponents
from pymor_lsmm.algebra.samples import spread_over_box

MAX_COEFFICIENTS = 640
"""The most coefficients of phi that are fitted. The work of a step is their square times the number of samples."""

MAX_OUTPUT_TERMS = 200

MAX_MIXED_DEGREE = 5
"""Up to this degree, the output has all products of its leading variables. Above it, it has little more than powers."""


class Integrator(NamedTuple):
    """How a state whose pole is at 0 enters the equations.

    Attributes
    ----------
    exact
        Its own equation is linear, as for a charge or a momentum, and so needs no fit.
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
    """The structure of the model xi' = phi(xi, u), psi = kappa(xi, u), apart from its degrees.

    Attributes
    ----------
    order, inputs
        The numbers of states and of inputs.
    odd
        Whether phi and kappa are odd functions.
    feedthrough
        Whether kappa depends on u.
    integrators
        One entry for each integrator. They are the first states.
    resting
        Whether the runs start at xi = 0. If not, xi(0) is fitted too.
    fixed_poles
        Whether the part of phi that is linear in xi is fixed.
    offset
        Whether kappa has a constant term.
    parameters
        How many of the last inputs are parameters, scaled to lie between -1 and 1.
    pinned
        Whether the origin is the equilibrium, with the same output, at all parameter values.
    stable
        Whether the origin must be stable, as the equilibrium of the full model is.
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
    stable: bool = True

    def degrees(self, lowest: int, highest: int) -> list[int]:
        """The degrees from `lowest` to `highest` that the symmetry allows."""
        return [degree for degree in range(lowest, highest + 1) if degree % 2 == 1 or not self.odd]

    def dynamics(self, degree: int, limit: int | None = None) -> Monomials:
        """The monomials of phi up to `degree`, at most about `limit` of them.

        Cyclic integrators occur only linearly. A term that consists only of integrators at which the model can rest
        is left out, as it would make them drift.
        """
        cyclic = [k for k, kind in enumerate(self.integrators) if kind.cyclic]
        resting = [k for k, kind in enumerate(self.integrators) if kind.rests]
        table = self._exponents(self._states_except(cyclic), self.inputs, degree,
                                limit or MAX_COEFFICIENTS // self.order)
        degrees = table.sum(axis=1)
        has_other_factor = table[:, resting].sum(axis=1) < degrees
        return Monomials(table[(degrees == 1) | has_other_factor])

    def outputs(self, degree: int) -> Monomials:
        """The monomials of kappa up to `degree`.

        If that exceeds `MAX_MIXED_DEGREE`, they include the powers of each input, and the powers of the first state
        times any one variable.
        """
        straight = [k for k, kind in enumerate(self.integrators) if not kind.curved]
        states = self._states_except(straight)
        inputs = self.inputs if self.feedthrough else 0
        parts = [self._exponents(states, inputs, min(degree, MAX_MIXED_DEGREE), MAX_OUTPUT_TERMS)]
        unit_rows = np.eye(self.order + self.inputs, dtype=int)
        if degree > MAX_MIXED_DEGREE:
            input_rows = unit_rows[self.order:self.order + inputs]
            variable_rows = np.vstack([unit_rows[states], input_rows])
            for power in self.degrees(3, degree):
                parts.append(power * input_rows)
                if len(states):
                    parts.append((power - 1) * unit_rows[states[0]] + variable_rows)
        if self.offset:
            parts.append(np.zeros_like(unit_rows[:1]))
        table = np.vstack(parts)
        _, first_occurrences = np.unique(table, axis=0, return_index=True)
        return Monomials(table[np.sort(first_occurrences)])

    def _states_except(self, excluded: list[int]) -> np.ndarray:
        return np.array([k for k in range(self.order) if k not in excluded], dtype=int)

    def _exponents(self, states: np.ndarray, inputs: int, degree: int, limit: int) -> np.ndarray:
        """The exponents of the linear monomials, and of the higher ones in these `states` and the first `inputs`.

        The states are ranked by importance. Degrees above three take only the first two. If there are more than
        `limit` monomials, the degree with the most of them gives up its last state, again and again.
        """
        degrees = self.degrees(2, degree) if len(states) + inputs else []
        states_taken = {k: len(states) if k <= 3 else min(len(states), 2) for k in degrees}

        def count(k: int) -> int:
            return comb(states_taken[k] + inputs + k - 1, k)

        while self.order + inputs + sum(count(k) for k in degrees) > limit:
            reducible = [k for k in degrees if states_taken[k] > 1]
            if not reducible:
                break
            largest = max(reducible, key=lambda k: k * count(k))
            states_taken[largest] -= 1

        variables = self.order + self.inputs
        parts = [np.eye(self.order + inputs, variables, dtype=int)]
        for k in degrees:
            columns = np.r_[states[:states_taken[k]], self.order:self.order + inputs]
            part = np.zeros((count(k), variables), dtype=int)
            part[:, columns] = exponents(len(columns), k)
            parts.append(part)
        table = np.vstack(parts)
        if self.pinned:  # A term in the parameters alone would move the equilibrium or its output.
            return table[table[:, :variables - self.parameters].any(axis=1)]
        return table

    def free(self, monomials: Monomials) -> np.ndarray:
        """Which coefficients of phi the fit may change, as a mask in shape (order, monomials)."""
        count = len(self.integrators)
        is_state = (monomials.degrees == 1) & monomials.exponents[:, :self.order].any(axis=1)
        is_integrator = is_state & monomials.exponents[:, :count].any(axis=1)
        free = np.ones((self.order, len(monomials)), dtype=bool)
        if self.fixed_poles:
            free[:, is_state] = False
        # The rows and columns of the integrators in the linear part are fixed, which keeps their poles at 0.
        free[:, is_integrator] = False
        free[:count, is_state] = False
        free[[k for k, kind in enumerate(self.integrators) if kind.exact]] = False
        return free

    def abscissa(self, F: np.ndarray) -> float:
        """The largest real part among the eigenvalues of one or several matrices `F`, apart from the integrators."""
        count = len(self.integrators)
        return float(np.linalg.eigvals(F[..., count:, count:]).real.max(initial=-np.inf))

    def rests_stably(self, monomials: Monomials, coefficients: np.ndarray) -> bool:
        """Whether the origin is stable all over the parameter space. It is tested only if the form is `pinned`."""
        if not self.pinned:
            return True
        values = 2 * spread_over_box(self.parameters, 8 + 16 * self.parameters).T - 1
        other_variables = self.order + self.inputs - self.parameters
        points = np.pad(values, ((other_variables, 0), (0, 0)))
        return self.abscissa(monomials.jacobians(coefficients, points, self.order)) < 0
