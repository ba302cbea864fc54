"""The paper's model: linear dynamics whose output is the power series of the moment, and the check of its transient.

(F, G) matches the linearization in the least squares sense, and has the steady state xi = P omega. With the weighted
right inverse Q of P, the output is kappa(xi) = h(pi(Q xi)). A nonlinear generator has xi = p(omega), and
q = Q (p Q)^-1 replaces Q.
"""

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper

from pymor_lsmm.algebra.dense import scaled_condition
from pymor_lsmm.algebra.polynomials import Polynomial, monomials
from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.errors import LSMMError, format_point, warn
from pymor_lsmm.linear.points.point_sets import GivenPoints
from pymor_lsmm.linear.poles import fixed_poles
from pymor_lsmm.linear.problems import warn_if_underdetermined
from pymor_lsmm.linear.request import Request
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.response import NonlinearResponse
from pymor_lsmm.nonlinear.results import Reduced, as_field, center_of


def expand(full: NonlinearResponse, points: GivenPoints, order: int, degree: int, choice: str | np.ndarray,
           stable: bool) -> Reduced:
    """The model with the series up to `degree`. `points` are those of the linearization."""
    exosystem, u0, y0, D = full.exosystem, full.dynamics.u0, full.dynamics.y0, full.dynamics.D
    full.series.state(1)
    solution = points.solve(Request(order, fixed_poles(full.linear, choice, order, stable), stable))
    matching, (F, G, _, _, misfit) = solution.problem.matching, solution.model
    check_resonance(exosystem, F, degree)
    output, P = full.series.output(degree), matching.solve_P(F, G)
    if solution.stop != 'poles given':
        warn_if_underdetermined(matching.conditions, order)
    Q, center = matching.right_inverse(P), center_of(F, G, u0)
    kappa, unbend = output.substitute(exosystem.to_basis @ Q), Polynomial((np.eye(order),))
    report = {'order': order, 'misfit': misfit, 'validation': None, 'iterations': solution.steps, 'stop': solution.stop,
              'condition': scaled_condition(P @ matching.T),'factorizations': full.factorizations,
              'moment_error': full.series.error, 'degrees': (1, degree)}
    if exosystem.nonlinear:
        identity = PolynomialOperator(*unbend.table(), center, np.zeros(order))
        dynamics = Dynamics(polynomial_model((F, G), identity, T=1, time_stepper=ImplicitEulerTimeStepper(1)), None,
                            (center, u0))
        states = NonlinearResponse(dynamics, exosystem, name='reduced model').series.state(degree)
        unbend = states.substitute(exosystem.to_basis @ Q).inverse()
        kappa = kappa.compose(unbend)
    else:
        warn_of_transient(full, F, P, kappa)
        if D.any():  # What passes straight from the input to the output need not go through the states.
            powers, coefficients = kappa.table()
            coefficients[:, :order] -= D @ exosystem.L @ Q
            direct = PolynomialOperator(spla.block_diag(powers, np.eye(len(u0), dtype=int)), np.c_[coefficients, D],
                                        np.r_[0 * center, u0], y0.copy(), dim_input=len(u0))
            return Reduced(as_field(F, G, u0), direct, report, lambda xi: full.states(degree, Q @ xi))
    return Reduced((F, G), PolynomialOperator(*kappa.table(), center, y0.copy()), report,
                   lambda xi: full.states(degree, Q @ unbend(xi - center[:, None])))


def warn_of_transient(full: NonlinearResponse, F: np.ndarray, P: np.ndarray, kappa: Polynomial) -> None:
    """Warn if, from rest and within the series' reach, the nonlinear terms of kappa swamp the output.

    kappa is made for states xi = P omega. From rest they are P omega - exp(F t) P omega(0), which may stand for a far
    larger omega. The generator's signals, and each of its tones alone, are tried.
    """
    exosystem, poles = full.exosystem, np.linalg.eigvals(F)
    if kappa.degree == 1 or poles.real.max() >= 0 or np.abs(exosystem.eigenvalues.real).max() > 0:
        return
    times = np.geomspace(0.03 / np.abs(poles).max(), 3 / -poles.real.max(), 40)
    starts = np.c_[exosystem.directions(8), exosystem.basis / np.linalg.norm(exosystem.basis, axis=0)][:, :40]
    settled = np.hstack([P @ exosystem.form.trajectory(start, times) for start in starts.T])
    moving = settled - (spla.expm(F * times[:, None, None]) @ P @ starts).transpose(1, 2, 0).reshape(len(F), -1)
    steady, transient = (np.array([np.abs(part @ level).max() for part, level in zip(
        kappa.parts, monomials(states, kappa.degree), strict=True)]) for states in (settled, moving))
    if not (transient[1:] > 10 * steady[1:]).any() or not 0 < (reach := full.reach(kappa.degree, 0.01)) < np.inf:
        return
    powers = reach ** np.arange(1, kappa.degree + 1)
    if (spike := transient[1:] @ powers[1:] / (steady @ powers)) > 0.5:
        warn(f'The transient of this model is far worse than its steady state: from rest, at the amplitude '
             f'{reach:.2g}, its nonlinear terms reach {spike:.2g} times the steady output. Fit it to runs from rest '
             'with radius=, or lower the order or the degree.')


def check_resonance(exosystem: Exosystem, F: np.ndarray, degree: int, prefix: str = 'Non-resonance fails') -> None:
    """Refuse dynamics for which the series has no solution up to `degree`."""
    poles = np.linalg.eigvals(F)
    for k in range(1, degree + 1):
        sums = exosystem.sums(k)
        hit = np.abs(poles[:, None] - sums).min(axis=0) <= 10 * SAME * k * np.abs(exosystem.eigenvalues).max()
        if hit.any():
            raise LSMMError(f'{prefix} at degree {k}: the sum {format_point(sums[hit][0])} of {k} eigenvalues '
                            'of the generator is a pole of the reduced model; choose other poles.')
