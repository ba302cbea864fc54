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
from pymor_lsmm.linear.points.given import GivenPoints
from pymor_lsmm.linear.poles import fixed_poles
from pymor_lsmm.linear.problems import POLES_GIVEN, warn_if_underdetermined
from pymor_lsmm.linear.request import Request
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.response import NonlinearResponse
from pymor_lsmm.nonlinear.results import Reduced, as_field, center_of


def expand(full: NonlinearResponse, points: GivenPoints, order: int, degree: int, choice: str | np.ndarray,
           stable: bool) -> Reduced:
    """The model of this `order` whose output is the series up to `degree`.

    `points` are those of the linearization, and `choice` is the checked argument `poles`.
    """
    exosystem = full.exosystem
    u0, y0, D = full.dynamics.u0, full.dynamics.y0, full.dynamics.D
    full.series.state(1)  # Refuses a generator that resonates with the full model, before anything is fitted.

    # The linear dynamics (F, G), and the maps P and Q between their states and the generator's.
    poles = fixed_poles(full.linear, choice, order, stable)
    solution = points.solve(Request(order, poles=poles, stable=stable))
    matching = solution.problem.matching
    F, G = solution.model.F, solution.model.G
    check_resonance(exosystem, F, degree)
    P = matching.solve_P(F, G)
    Q = matching.right_inverse(P)
    center = center_of(F, G, u0)

    # The output kappa(xi) = h(pi(Q xi)).
    kappa = full.series.output(degree).substitute(exosystem.to_basis @ Q)
    if solution.stop != POLES_GIVEN:
        warn_if_underdetermined(matching.conditions, order)
    report = {'order': order, 'misfit': solution.misfit, 'validation': None, 'iterations': solution.steps,
              'stop': solution.stop, 'condition': scaled_condition(P @ matching.T),
              'factorizations': full.factorizations, 'moment_error': full.series.error, 'degrees': (1, degree)}
    inverse_of_pQ = Polynomial((np.eye(order),))
    if exosystem.nonlinear:
        p = _steady_state_series(exosystem, F, G, center, u0, degree)
        inverse_of_pQ = p.substitute(exosystem.to_basis @ Q).inverse()
        kappa = kappa.compose(inverse_of_pQ)
    else:
        warn_of_transient(full, F, P, kappa)
        if D.any():  # What passes straight from the input to the output need not go through the states.
            powers, coefficients = kappa.table()
            coefficients[:, :order] -= D @ exosystem.L @ Q
            output = PolynomialOperator(spla.block_diag(powers, np.eye(len(u0), dtype=int)), np.c_[coefficients, D],
                                        np.r_[np.zeros(order), u0], y0.copy(), dim_input=len(u0))
            return Reduced(as_field(F, G, u0), output, report, lambda xi: full.states(degree, Q @ xi))
    output = PolynomialOperator(*kappa.table(), center, y0.copy())
    return Reduced((F, G), output, report, lambda xi: full.states(degree, Q @ inverse_of_pQ(xi - center[:, None])))


def _steady_state_series(exosystem: Exosystem, F: np.ndarray, G: np.ndarray, center: np.ndarray, u0: np.ndarray,
                         degree: int) -> Polynomial:
    """The series of the steady state xi = p(omega) of the dynamics (F, G), about their equilibrium (`center`, `u0`)."""
    order = len(F)
    identity = PolynomialOperator(*Polynomial((np.eye(order),)).table(), center, np.zeros(order))
    model = polynomial_model((F, G), identity, T=1, time_stepper=ImplicitEulerTimeStepper(1))
    dynamics = Dynamics(model, None, (center, u0))
    return NonlinearResponse(dynamics, exosystem, name='reduced model').series.state(degree)


def warn_of_transient(full: NonlinearResponse, F: np.ndarray, P: np.ndarray, kappa: Polynomial) -> None:
    """Warn if, from rest and at amplitudes where the series holds, the nonlinear terms of kappa swamp the output.

    kappa is made for steady states xi = P omega. From rest, the states are P omega - exp(F t) P omega(0), which may
    stand for a far larger omega. Several signals of the generator are tried, and each of its tones alone.
    """
    exosystem = full.exosystem
    poles = np.linalg.eigvals(F)
    has_steady_state = poles.real.max() < 0 and not exosystem.eigenvalues.real.any()
    if kappa.degree == 1 or not has_steady_state:
        return
    times = np.geomspace(0.03 / np.abs(poles).max(), 3 / -poles.real.max(), 40)
    single_tones = exosystem.basis / np.linalg.norm(exosystem.basis, axis=0)
    starts = np.c_[exosystem.directions(8), single_tones][:, :40]
    steady_states = np.hstack([P @ exosystem.form.trajectory(start, times) for start in starts.T])
    free_motions = spla.expm(F * times[:, None, None]) @ P @ starts  # In shape (times, states, starts).
    states_from_rest = steady_states - free_motions.transpose(1, 2, 0).reshape(len(F), -1)

    def sizes_by_degree(states: np.ndarray) -> np.ndarray:
        terms = zip(kappa.parts, monomials(states, kappa.degree), strict=True)
        return np.array([np.abs(coefficients @ values).max() for coefficients, values in terms])

    steady_sizes = sizes_by_degree(steady_states)
    transient_sizes = sizes_by_degree(states_from_rest)
    if not (transient_sizes[1:] > 10 * steady_sizes[1:]).any():
        return
    amplitude = full.reach(kappa.degree, 0.01)
    if not 0 < amplitude < np.inf:
        return
    powers = amplitude ** np.arange(1, kappa.degree + 1)
    overshoot = transient_sizes[1:] @ powers[1:] / (steady_sizes @ powers)
    if overshoot > 0.5:
        warn(f'The transient of this model is far worse than its steady state: from rest, at the amplitude '
             f'{amplitude:.2g}, its nonlinear terms reach {overshoot:.2g} times the steady output. Fit it to runs from '
             'rest with radius=, or lower the order or the degree.')


def check_resonance(exosystem: Exosystem, F: np.ndarray, degree: int, prefix: str = 'Non-resonance fails') -> None:
    """Refuse an F that has a sum of up to `degree` eigenvalues of the generator as a pole. The series then fails."""
    poles = np.linalg.eigvals(F)
    for k in range(1, degree + 1):
        sums = exosystem.sums(k)
        distances = np.abs(poles[:, None] - sums).min(axis=0)
        hit = distances <= 10 * SAME * k * np.abs(exosystem.eigenvalues).max()
        if hit.any():
            raise LSMMError(f'{prefix} at degree {k}: the sum {format_point(sums[hit][0])} of {k} eigenvalues '
                            'of the generator is a pole of the reduced model; choose other poles.')
