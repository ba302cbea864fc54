"""A numerical check of the paper's conditions on the maps p, q and delta of a nonlinear family.

(A_p)
    p(0) = 0, the Jacobian dp has full rank, and ker dp is (s, l)-invariant.
(A_q)
    q(0) = 0 and p(q(xi)) = xi.
(A_delta)
    ker dp is invariant under omega' = s - delta l + delta v, and no sum of eigenvalues of the generator is a pole of
    the reduced model.

The conditions are tested at a few sampled states, so passing them is no proof. The reduced states may have different
units, so each is measured against its `state_sizes`, the largest value that it takes at those samples.
"""

import numpy as np

from pymor_lsmm.algebra.rounding import SAME, TINY
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.series.family import FOURTH_ORDER_STEP, Family, differentiate
from pymor_lsmm.nonlinear.series.model import check_resonance

MAX_DEFECT = 1e-6
"""The relative defect up to which a condition counts as satisfied."""

SAMPLED_STATES = 8


def check_admissible(family: Family, exosystem: Exosystem, degree: int) -> None:
    """Refuse a `family` that is not admissible at its radius, with an error that names the condition.

    Non-resonance is checked for sums of up to `degree` eigenvalues.
    """
    omegas = family.radius * exosystem.directions(SAMPLED_STATES).T
    xis = np.array([family.p(omega) for omega in omegas])
    state_sizes = np.abs(xis).max(axis=0) + TINY

    _check_submersion(family, omegas, state_sizes)
    _check_right_inverse(family, xis, state_sizes)
    defect = _invariance_defect(family, omegas, xis)
    if not defect <= MAX_DEFECT:
        _check_conditioned_invariance(family, omegas[:3], state_sizes)  # If this fails too, p is to blame.
        raise LSMMError(f"Condition (A_delta) fails: ker dp is not invariant under omega' = s - delta l + delta v "
                        f'(relative defect {defect:.1e}). Choose delta such that dp (s - delta l) and dp delta are '
                        'functions of p.')
    F = _linearized_dynamics(family, np.zeros(exosystem.dim), state_sizes)
    check_resonance(exosystem, F, degree, 'Condition (A_delta) fails')


def _check_submersion(family: Family, omegas: np.ndarray, state_sizes: np.ndarray) -> None:
    """The first part of (A_p): p(0) = 0, and dp has full rank at the origin and at the rows of `omegas`."""
    origin = np.zeros(omegas.shape[1])
    offset = family.p(origin)
    if not (np.abs(offset) <= MAX_DEFECT * state_sizes).all():
        raise LSMMError(f'Condition (A_p) fails: p(0) = {offset}; subtract that.')
    for omega in (origin, *omegas):
        dp = family.dp(omega) / state_sizes[:, None]
        if not np.isfinite(dp).all() or np.linalg.matrix_rank(dp, tol=10 * SAME / family.radius) < family.order:
            raise LSMMError('Condition (A_p) fails: p is not a submersion, as its Jacobian has rank below '
                            f'{family.order} at ||omega|| = {np.linalg.norm(omega):.3g}. Change p, or lower the '
                            'radius.')


def _check_right_inverse(family: Family, xis: np.ndarray, state_sizes: np.ndarray) -> None:
    """(A_q): q(0) = 0, and p(q(xi)) = xi at the rows of `xis`."""
    round_trips = np.array([family.p(family.q(xi)) for xi in xis])
    defect = np.max(np.abs(round_trips - xis) / state_sizes)
    offset = np.linalg.norm(family.q(np.zeros(family.order)))
    if not (defect <= MAX_DEFECT and offset <= MAX_DEFECT * family.radius):
        raise LSMMError(f'Condition (A_q) fails: q must have q(0) = 0 and p(q(xi)) = xi, and misses the latter by '
                        f'{defect:.1e}. Give a right inverse of p.')


def _invariance_defect(family: Family, omegas: np.ndarray, xis: np.ndarray) -> float:
    """How far ker dp is from being invariant, as (A_delta) demands.

    It is invariant exactly if phi and gamma depend on omega only through xi = p(omega). So they are compared at omega
    and at q(xi), which p maps to the same xi. The difference is taken relative to the terms that xi' sums.
    """
    input_sizes = np.abs([family.l(omega) for omega in omegas]).max(axis=0)
    differences = []
    drift_terms = []
    gammas = []
    for omega, xi in zip(omegas, xis, strict=True):
        phi, gamma = family.fields(omega)
        phi_at_q, gamma_at_q = family.fields(family.q(xi))
        differences.append(np.abs(phi - phi_at_q) + np.abs(gamma - gamma_at_q) @ input_sizes)
        drift_terms.append(np.abs(family.dp(omega)) @ np.abs(family.s(omega)))
        gammas.append(gamma)
    term_sizes = np.max(drift_terms, axis=0) + np.abs(gammas).max(axis=0) @ input_sizes + TINY
    return float(np.max(np.array(differences) / term_sizes))


def _check_conditioned_invariance(family: Family, omegas: np.ndarray, state_sizes: np.ndarray) -> None:
    """The second part of (A_p): ker dp is (s, l)-invariant, without which no delta satisfies (A_delta).

    It holds if dp s depends on omega only through p and l. Then the rows of its Jacobian lie in the span of the rows of
    dp and dl.
    """
    def drift(omega: np.ndarray) -> np.ndarray:
        return family.dp(omega) @ family.s(omega)

    step = family.radius / 100  # The drift holds differences already, whose errors a shorter step would amplify.
    for omega in omegas:
        dp = family.dp(omega) / state_sizes[:, None]
        dl = differentiate(family.l, omega, step)
        allowed_rows = np.vstack([dp, dl])
        jacobian = differentiate(drift, omega, step) / state_sizes[:, None]
        projection = jacobian @ np.linalg.pinv(allowed_rows) @ allowed_rows
        defect = np.linalg.norm(jacobian - projection) / (np.linalg.norm(jacobian) + TINY)
        if defect > 100 * MAX_DEFECT:
            raise LSMMError('Condition (A_p) fails: ker dp is not (s, l)-invariant (relative defect '
                            f'{defect:.1e}), so no delta fits. Take p from the steady state of some system '
                            "xi' = phi + gamma l.")


def _linearized_dynamics(family: Family, origin: np.ndarray, state_sizes: np.ndarray) -> np.ndarray:
    """F = dphi/dxi at xi = 0, from the chain rule dphi/domega = F dp."""
    def phi(omega: np.ndarray) -> np.ndarray:
        return family.fields(omega)[0]

    dphi_domega = differentiate(phi, origin, step=FOURTH_ORDER_STEP * family.radius)
    scaled_dp = family.dp(origin) / state_sizes[:, None]
    return dphi_domega @ np.linalg.pinv(scaled_dp) / state_sizes
