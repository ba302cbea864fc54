"""The paper's linear models: the surrogate of order nu, and the members of its families of reduced models.

The generator is (S, L), and Pi solves A Pi + B L = E Pi S. A reduced model (F, G, H) has the P with F P + G L = P S.
"""

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.reductors.basic import LTIPGReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.generators import point_indices
from pymor_lsmm.linear.paper import family
from pymor_lsmm.linear.poles import Poles, dominant_poles, parse_poles, with_conjugates
from pymor_lsmm.linear.problems import Problem, Solution, solve_problem
from pymor_lsmm.linear.request import Request
from pymor_lsmm.linear.response.adapters import linear_model
from pymor_lsmm.linear.response.responses import Response
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.matrices import dense


def signed_moments(problem: Problem) -> np.ndarray:
    """The moments eta_j = (-1)^j W^(j) / j! at all points of the generator, conjugates included."""
    jets = problem.matching.jets
    coefficients = problem.matching.values + problem.response.D * jets.one[:, None, None]
    moments = coefficients * (-1.0) ** jets.level[:, None, None]
    at_point = np.split(moments, jets.heads[1:])
    indices = point_indices(problem.generator)
    return np.concatenate([at_point[index].conj() if conjugated else at_point[index]
                           for index, conjugated in zip(indices.listed, indices.conjugated, strict=True)])


def surrogate(problem: Problem, Delta: np.ndarray) -> LTIModel:
    """The model (S - Delta L, Delta, C Pi) of order nu, which matches all moments."""
    matching = problem.matching
    return linear_model(problem.response, matching.dense_S() - Delta @ matching.form.L, Delta, matching.CPi)


def surrogate_with(problem: Problem, poles: Poles) -> Solution:
    """The surrogate that has these `poles`, in coordinates in which rounding does not move them."""
    nu = problem.matching.form.dim
    check_size(nu**2, 'The surrogate', 'use fewer points')
    solution = solve_problem(problem, Request(nu, poles=_surrogate_poles(problem, poles), stable=False))
    if solution.misfit > SQUARED:
        warn(f'With these poles the surrogate matches the moments only to {solution.misfit:.1e} in double '
             'precision; choose poles closer to the points.')
    return solution


def placement(problem: Problem, poles: Poles) -> np.ndarray:
    """The Delta that gives S - Delta L these `poles`."""
    matching = problem.matching
    if len(matching.form.L) == 1:
        return family.placement(matching.form, with_conjugates(_surrogate_poles(problem, poles)))
    model = surrogate_with(problem, poles).model
    P = matching.solve_P(model.F, model.G)
    return np.linalg.solve(P, model.G)


def member(problem: Problem, P: np.ndarray, Delta: np.ndarray) -> LTIModel:
    """The member (P (S - Delta L) Q, P Delta, C Pi Q) of the family, as a projection of the surrogate."""
    Q = family.admissible_Q(problem.matching, P, Delta)
    model = surrogate(problem, Delta)
    W = model.solution_space.from_numpy(P.T)
    V = model.solution_space.from_numpy(Q)
    return LTIPGReductor(model, W, V, E_biorthonormal=True).reduce()


def relaxed(problem: Problem, P: np.ndarray) -> LTIModel:
    """The solution (F, G, C Pi Q) of the relaxed problem: the least index subject to F P + G L = P S, for a given P."""
    matching = problem.matching
    F, G = family.dynamics_of(matching, P)
    family.check_disjoint(np.linalg.eigvals(F), matching.jets.points,
                          'For this P, F shares the eigenvalue {} with S; choose another P.')
    return linear_model(problem.response, F, G, matching.CPi @ matching.right_inverse(P))


def on_reduced_generator(problem: Problem, system: System, P: np.ndarray, Delta: np.ndarray,
                         ) -> tuple[LTIModel, VectorArray]:
    """The model that matches the moments at the reduced generator (P S Q, L Q) exactly, and that generator's Pi."""
    form = problem.matching.form
    Q = family.admissible_Q(problem.matching, P, Delta)
    S = P @ dense(form.S @ Q)
    L = form.L @ Q
    Pi = system.solve_sylvester(S, L)
    H = system.output(system.pencil.from_model(Pi)) - problem.response.moved @ L
    return linear_model(problem.response, S - P @ Delta @ L, P @ Delta, H), Pi


def parameters(problem: Problem, reduced: Response) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Admissible (P, Q, Delta) for which the :func:`member` has the dynamics (F, G) of the `reduced` model."""
    matrices = None if reduced.system is None else reduced.system.explicit_matrices()
    if not matrices:
        raise LSMMError('rom must be a small state-space model with an invertible E.')
    F, G, _, _ = matrices
    P = family.solve_P(problem.matching, F, G)
    Q = problem.matching.right_inverse(P)
    return P, Q, Q @ G


def _surrogate_poles(problem: Problem, poles: Poles) -> np.ndarray:
    """The nu poles that the argument `poles` stands for, one of each conjugate pair."""
    nu = problem.matching.form.dim
    choice = parse_poles(poles, nu)
    if not isinstance(choice, str):
        return choice
    if choice == 'optimal':
        raise LSMMError("The surrogate matches all moments with any poles; pass 'dominant' or a list of nu poles.")
    return dominant_poles(problem.response.system, nu)
