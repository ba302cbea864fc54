"""The best output map that keeps a limit, for a given pair (F, G).

The cuts of :mod:`limits` are linear in the output map (H, D), so this is a convex problem: linear least squares with
infinitely many linear inequalities. Kelley's cutting plane method (1960) solves it with finitely many of them, adds
those that the solution violates, and repeats until there are none.
"""

import numpy as np
import scipy.linalg as spla

from pymor_lsmm.algebra.dense import column_norms, least_distance, triangular_factor
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import CHAINED, EPS, ROUNDING
from pymor_lsmm.linear.fit.cascade import Realization, with_output_map
from pymor_lsmm.linear.fit.conditions import Conditions
from pymor_lsmm.linear.fit.limits import Cuts, Limit, closest_cuts, symmetry_conditions, tangency_conditions

MARGIN = 1e-3
"""The solution keeps this fraction of the residual's norm away from each cut, so that the rounds come to an end."""

MARGIN_COST = 1.2
"""The margin is narrowed if it raises the misfit by more than this factor, as where the cuts form a thin cone."""

MAX_ROUNDS = 300


class OutputProblem:
    """The least squares problem for the output map, in unknowns y in which it is the search for the shortest y.

    The transposed output map is X = unconstrained + transform y. The index then exceeds its unconstrained minimum by
    ||y||^2. A small ridge, in proportion to the `expected_misfit`, keeps the transform well conditioned.
    """

    def __init__(self, conditions: Conditions, F: np.ndarray, G: np.ndarray, expected_misfit: float) -> None:
        self.conditions = conditions
        self.F, self.G = F, G
        self.basis = conditions.measure(conditions.with_constants(conditions.jets.states(F, G)))
        count = self.basis.shape[1]
        norms = column_norms(self.basis[conditions.exact_rows:])
        ridge = (MARGIN * expected_misfit + ROUNDING) * np.eye(count, count + conditions.outputs)
        R = triangular_factor(np.vstack([np.hstack([self.basis / norms, conditions.target]), ridge]))
        self.transform = spla.solve_triangular(R[:count, :count], np.eye(count)) / norms[:, None]
        self.unconstrained = self.transform @ R[:count, count:]

    def model(self, y: np.ndarray) -> Realization:
        """The model with the unknowns `y`."""
        X = self.unconstrained + self.transform @ y.reshape(self.unconstrained.shape)
        misfit = float(np.linalg.norm(self.basis @ X - self.conditions.target)) / self.conditions.norm
        return with_output_map(self.conditions, self.F, self.G, X.T, misfit=misfit)

    def inequalities(self, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
        """A and b for which the `cuts` read A y <= b."""
        if not len(cuts.w):
            return np.zeros((0, self.unconstrained.size)), np.zeros(0)
        jets = self.conditions.jets_on_axis(cuts.w)
        functions = self.conditions.with_constants(jets.states(self.F, self.G), jets)
        along_v = np.einsum('ki,kin->kn', cuts.v, functions)
        return self._in_unknowns((along_v[:, :, None] * cuts.u.conj()[:, None]).real, cuts.bound)

    def equations(self, limit: Limit) -> tuple[np.ndarray, np.ndarray]:
        """E and e for which the exact conditions, and the equations that the `limit` needs, read E y = e."""
        conditions = self.conditions
        exact = slice(conditions.exact_rows)
        of_exact = np.kron(self.basis[exact], np.eye(conditions.outputs)).reshape(-1, *self.unconstrained.shape)
        of_limit = [self.G @ skew for skew in symmetry_conditions(conditions, limit)]
        for point, factors in tangency_conditions(conditions, limit):
            jets = Jets(np.array([point]), orders=np.array([1]))
            _, slopes = conditions.with_constants(jets.states(self.F, self.G), jets)
            of_limit.append((factors @ slopes).real.T)
        functionals = np.array([*of_exact, *of_limit]).reshape(-1, *self.unconstrained.shape)
        return self._in_unknowns(functionals, np.r_[conditions.target[exact].ravel(), np.zeros(len(of_limit))])

    def _in_unknowns(self, functionals: np.ndarray, right_sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rewrite conditions on the sums of the entries of functionals[k] * X as conditions on y."""
        rows = (self.transform.T @ functionals).reshape(len(functionals), self.unconstrained.size)
        return rows, right_sides - (functionals * self.unconstrained).sum(axis=(1, 2))


def limited_output(conditions: Conditions, F: np.ndarray, G: np.ndarray, limit: Limit, *, expected_misfit: float,
                   cuts: Cuts | None = None, certify: bool = False, give_up_above: float = np.inf,
                   ) -> tuple[Realization, Cuts] | None:
    """The best model with the pair (F, G) that keeps the `limit`, and the cuts that are active; or `None`.

    Parameters
    ----------
    conditions, F, G, limit
        The problem.
    expected_misfit
        A guess of the result's misfit, which sets the margin and the ridge.
    cuts
        Cuts to begin with, such as those that were active for a similar pair.
    certify
        Whether the result must pass the conclusive test of the limit, and not only that on a grid.
    give_up_above
        `None` is returned as soon as the misfit exceeds this.
    """
    problem = OutputProblem(conditions, F, G, expected_misfit)
    if cuts is None:
        cuts = Cuts(np.zeros(0), np.zeros((0, conditions.outputs)), np.zeros((0, conditions.inputs)), np.zeros(0))
    A, b = problem.inequalities(cuts)
    E, e = problem.equations(limit)
    margin = (MARGIN * expected_misfit + CHAINED) * conditions.norm
    lower_bound = problem.model(np.zeros(A.shape[1])).misfit  # No model within the cuts has a lower misfit.
    idle_rounds = np.zeros(len(b))  # For how many rounds each cut has not been active.

    def is_near_lower_bound(y: np.ndarray) -> bool:
        return problem.model(y).misfit <= MARGIN_COST * lower_bound + 10 * CHAINED

    for _ in range(MAX_ROUNDS):
        solution = least_distance(A, b, E, e, margin)
        if solution is None or not is_near_lower_bound(solution[0]):
            without_margin = least_distance(A, b, E, e)
            if without_margin is None:
                return None
            lower_bound = problem.model(without_margin[0]).misfit
            if lower_bound > give_up_above:
                return None
            if lower_bound > 10 * expected_misfit + 10 * CHAINED:  # The margin and the ridge were for a better fit.
                return limited_output(conditions, F, G, limit, expected_misfit=lower_bound, cuts=cuts, certify=certify,
                                      give_up_above=give_up_above)
        while solution is None or not is_near_lower_bound(solution[0]):
            margin /= 30
            if margin < EPS * conditions.norm:
                return None
            solution = least_distance(A, b, E, e, margin)
        y, active = solution
        idle_rounds = np.where(active, 0, idle_rounds + 1)

        model = problem.model(y)
        if model.misfit > give_up_above:
            return None
        new_cuts, kept = closest_cuts(conditions, model, limit)
        if kept and certify:
            new_cuts, kept = closest_cuts(conditions, model, limit, certify=True)
        if kept:
            return model, cuts.take(idle_rounds < 2)

        new_A, new_b = problem.inequalities(new_cuts)
        violated = new_b - new_A @ y < 0
        if not violated.any():  # The model exceeds the limit only by rounding errors, which no cut can remove.
            return None
        recent = idle_rounds < 8
        cuts = cuts.take(recent).extend(new_cuts.take(violated))
        A = np.vstack([A[recent], new_A[violated]])
        b = np.r_[b[recent], new_b[violated]]
        idle_rounds = np.r_[idle_rounds[recent], np.zeros(violated.sum())]
    return None
