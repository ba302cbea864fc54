"""The paper's general family of nonlinear reduced models, and its bound on the steady-state error."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel

from pymor_lsmm.algebra.polynomials import Polynomial
from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError, finite_array, parse_mu, positive_number, shaped_array
from pymor_lsmm.models.polynomial import polynomial_parts
from pymor_lsmm.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.response import Moment, NonlinearResponse
from pymor_lsmm.nonlinear.series.admissibility import check_admissible
from pymor_lsmm.nonlinear.series.family import CheckedMap, Family

Map = Callable[[np.ndarray], ArrayLike] | ArrayLike
"""A map as the user gives it: a function of one vector, or an array."""

POINTS_ON_SPHERE = 1000
POINTS_INSIDE = 200
"""The numbers of points on and inside a ball at which the gradient of the error is sampled."""


def family_field(family: Family, u0: np.ndarray, xi: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The reduced model's right-hand side xi' = phi(xi) + gamma(xi) (u - u0), where u0 is the input at rest."""
    phi, gamma = family.fields(family.q(xi))
    return phi + gamma @ (u - u0)


def family_output(q: CheckedMap, moment: Moment, xi: np.ndarray) -> np.ndarray:
    """The reduced model's output kappa(xi) = h(pi(q(xi))). It is NaN where q is not defined."""
    omega = q(xi)
    if not np.isfinite(omega).all():
        output_at_rest = moment(np.zeros_like(omega))
        return np.full_like(output_at_rest, np.nan)
    return moment(omega)


def gradient_bound(full: NonlinearResponse, reduced: NonlinearResponse, degree: int, radius: float,
                   ) -> tuple[float, float]:
    """The paper's bound on the r.m.s. gain from omega to the steady-state error e.

    With the moments mu and mu_r of the full and the reduced model, and signals that stay in a ball,

        rms(e) / rms(omega) <= sup ||d(mu - mu_r)/domega||    over ||omega|| <= radius.

    The series up to `degree` stand for both moments.

    Returns
    -------
    bound
        An upper bound of the supremum.
    estimate
        The largest value at sampled points, which is a lower bound of it.
    """
    full_parts = full.series.output(degree).parts
    reduced_parts = reduced.series.output(degree).parts
    differences = tuple(part - reduced_part for part, reduced_part in zip(full_parts, reduced_parts, strict=True))
    error = Polynomial(differences).substitute(full.exosystem.to_basis)

    on_sphere = full.exosystem.directions(POINTS_ON_SPHERE)
    inside = on_sphere[:, :POINTS_INSIDE] * np.linspace(0, 1, POINTS_INSIDE)
    jacobians = error.jacobians(radius * np.hstack([on_sphere, inside]))
    estimate = float(np.linalg.norm(jacobians, ord=2, axis=(1, 2)).max())
    return error.gradient_bound(radius), estimate


def admissible_family(full: NonlinearResponse, p: Map | None, q: Map | None, delta: Map, degree: int,
                      radius: float | None, right_inverse: Callable[[np.ndarray], np.ndarray]) -> tuple[Family, int]:
    """Build the member of the family for the user's maps, check that it is admissible, and return it with its order.

    Without `p`, it is the identity, which gives the paper's exact matching family xi' = s - delta l + delta u. Without
    `q`, it is `right_inverse(P)` for the matrix P of p. The conditions are checked at the amplitude `radius`, which is
    by default the reach of the series of this `degree`, but at most 1.
    """
    exosystem = full.exosystem
    dim = exosystem.dim
    inputs = len(exosystem.L)

    if callable(p):
        order = np.size(p(np.zeros(dim)))
        if q is None:
            raise LSMMError('A function p needs its right inverse; pass q=.')
    else:
        P = np.eye(dim) if p is None else np.atleast_2d(finite_array(p, 'p'))
        order = len(P)
        p = shaped_array(P, 'p', (order, dim))
        if q is None:
            q = right_inverse(p)
    if not callable(q):
        q = shaped_array(q, 'q', (dim, order))
    if not callable(delta):
        delta = shaped_array(delta, 'delta', (dim, inputs))

    if radius is None:
        reach = full.reach(degree, tol=0.01)
        radius = reach if 0 < reach < 1 else 1
    else:
        radius = positive_number(radius, 'radius')

    s = exosystem.nonlinear.s if exosystem.nonlinear else exosystem.S
    l = exosystem.nonlinear.l if exosystem.nonlinear else exosystem.L
    family = Family(s=CheckedMap(s, (dim,), 's'),
                    l=CheckedMap(l, (inputs,), 'l'),
                    p=CheckedMap(p, (order,), 'p'),
                    q=CheckedMap(q, (dim,), 'q'),
                    delta=CheckedMap(delta, (dim, inputs), 'delta'),
                    radius=radius)
    check_admissible(family, exosystem, degree)
    return family, order


def response_at_rest(rom: InstationaryModel, mu: MuLike, u0: np.ndarray, exosystem: Exosystem) -> NonlinearResponse:
    """The response of a reduced model about its equilibrium for the input `u0`, to compare with the full model's.

    A polynomial model of this package knows its equilibrium. Any other must be at rest at zero or at its initial state.
    """
    if not isinstance(rom, InstationaryModel) or rom.dim_input != len(u0):
        raise LSMMError(f'rom must be an InstationaryModel with {len(u0)} inputs, like the full model.')
    mu = parse_mu(rom, mu if rom.parametric else None)
    parts = polynomial_parts(rom)
    if parts:
        output_operator = parts[1]
        candidates = [output_operator.center[:rom.order]]
    else:
        candidates = [np.zeros(rom.order), rom.initial_data.as_range_array(mu)]

    for state in candidates:
        try:
            dynamics = Dynamics(rom, mu, equilibrium=(state, u0))
            dynamics.check_at_rest()
        except EquilibriumError:
            continue
        return NonlinearResponse(dynamics, exosystem, name='reduced model')
    raise LSMMError(f'For the input {u0}, rom is at rest neither at 0 nor at its initial state; give it its '
                    'equilibrium as initial_data.')
