"""The paper's own constructions: the surrogate of order nu, and the members of its families."""

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.reductors.basic import LTIPGReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.errors import LSMMError, check_size, warn
from pymor_lsmm.linear.building import linear_model
from pymor_lsmm.linear.paper import family
from pymor_lsmm.linear.poles import Poles, dominant_poles, parse_poles, with_conjugates
from pymor_lsmm.linear.problems import Problem, Request, Solution, solve_problem
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.solvers.matrices import dense


def signed_moments(problem: Problem) -> np.ndarray:
    """eta_j = (-1)^j W^(j) / j! at all points of the generator, conjugates included."""
    generator, matching, response, _ = problem
    jets = matching.jets
    values = (matching.values + response.D * jets.one[:, None, None]) * (-1.0) ** jets.level[:, None, None]
    blocks = np.split(values, jets.heads[1:])
    return np.concatenate([blocks[i].conj() if mirrored else blocks[i]
                           for i, mirrored in zip(generator._group, generator._mirrored, strict=True)])


def _all_poles(problem: Problem, poles: Poles) -> np.ndarray:
    choice = parse_poles(poles, problem.matching.form.dim)
    if isinstance(choice, str) and choice == 'optimal':
        raise LSMMError("The surrogate matches all moments with any poles; pass 'dominant' or a list of nu poles.")
    return dominant_poles(problem.response.system, problem.matching.form.dim) if isinstance(choice, str) else choice


def surrogate_with(problem: Problem, poles: Poles) -> Solution:
    """The model of order nu that has these `poles`, in coordinates that keep them."""
    dim = problem.matching.form.dim
    check_size(dim**2, 'The surrogate', 'use fewer points')
    solution = solve_problem(problem, Request(dim, _all_poles(problem, poles), stable=False))
    if solution.model.misfit > SQUARED:
        warn(f'With these poles the surrogate matches the moments only to {solution.model.misfit:.1e} in double '
             'precision; choose poles closer to the points.')
    return solution


def placement(problem: Problem, poles: Poles) -> np.ndarray:
    """The Delta that gives S - Delta L these `poles`."""
    matching = problem.matching
    if len(matching.form.L) == 1:
        return family.placement(matching.form, with_conjugates(_all_poles(problem, poles)))
    F, G = surrogate_with(problem, poles).model[:2]
    return np.linalg.solve(matching.solve_P(F, G), G)


def surrogate(problem: Problem, Delta: np.ndarray) -> LTIModel:
    """(S - Delta L, Delta, C Pi)."""
    matching = problem.matching
    return linear_model(problem.response, matching.dense_S() - Delta @ matching.form.L, Delta, matching.CPi)


def member(problem: Problem, P: np.ndarray, Delta: np.ndarray) -> LTIModel:
    """(P (S - Delta L) Q, P Delta, C Pi Q), by projecting the surrogate."""
    Q, model = family.admissible_Q(problem.matching, P, Delta), surrogate(problem, Delta)
    W, V = (model.solution_space.from_numpy(basis) for basis in (P.T, Q))
    return LTIPGReductor(model, W, V, E_biorthonormal=True).reduce()


def relaxed(problem: Problem, P: np.ndarray) -> LTIModel:
    """(F, G, C Pi Q), with F P + G L = P S."""
    matching = problem.matching
    F, G = family.dynamics_of(matching, P)
    family.check_disjoint(np.linalg.eigvals(F), matching.jets.points,
                          'For this P, F shares the eigenvalue {} with S; choose another P.')
    return linear_model(problem.response, F, G, matching.CPi @ matching.right_inverse(P))


def on_reduced_generator(problem: Problem, system: System, P: np.ndarray, Delta: np.ndarray,
                         ) -> tuple[LTIModel, VectorArray]:
    """The model that matches the moments at (P S Q, L Q) exactly, and the Pi of that generator."""
    form, Q = problem.matching.form, family.admissible_Q(problem.matching, P, Delta)
    S, L = P @ dense(form.S @ Q), form.L @ Q
    Pi = system.solve_sylvester(S, L)
    H = system.output(system.pencil.from_model(Pi)) - problem.response.moved @ L
    return linear_model(problem.response, S - P @ Delta @ L, P @ Delta, H), Pi
