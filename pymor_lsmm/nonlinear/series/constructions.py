"""The paper's general family of nonlinear models, and its bound on the gradient of the error."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from pymor.models.basic import InstationaryModel

from pymor_lsmm.algebra.polynomials import Polynomial
from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError, finite_array, positive_number, shaped_array
from pymor_lsmm.models.checks import parse_mu
from pymor_lsmm.models.polynomial import polynomial_parts
from pymor_lsmm.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.response import Moment, NonlinearResponse
from pymor_lsmm.nonlinear.series.family import CheckedMap, Family
from pymor_lsmm.nonlinear.series.model import check_resonance

Map = Callable[[np.ndarray], ArrayLike] | ArrayLike


def admissible_family(full: NonlinearResponse, p: Map | None, q: Map | None, delta: Map, degree: int,
                      radius: float | None, right_inverse: Callable[[np.ndarray], np.ndarray]) -> tuple[Family, int]:
    """The family of these maps and its order, once its conditions hold on the ball of this `radius`."""
    exosystem = full.exosystem
    dim, inputs = exosystem.dim, len(exosystem.L)
    p = p if callable(p) else np.eye(dim) if p is None else np.atleast_2d(finite_array(p, 'p'))
    order = np.size(p(np.zeros(dim))) if callable(p) else len(p)
    if q is None and callable(p):
        raise LSMMError('A function p needs its right inverse; pass q=.')
    p = p if callable(p) else shaped_array(p, 'p', (order, dim))
    q = right_inverse(np.asarray(p)) if q is None else q
    q, delta = (f if callable(f) else shaped_array(f, name, shape)
                for f, name, shape in ((q, 'q', (dim, order)), (delta, 'delta', (dim, inputs))))
    radius = min(full.reach(degree, 0.01), 1) or 1 if radius is None else positive_number(radius, 'radius')
    s, l = (exosystem.nonlinear.s, exosystem.nonlinear.l) if exosystem.nonlinear else (exosystem.S, exosystem.L)
    family = Family(CheckedMap(s, (dim,), 's'), CheckedMap(l, (inputs,), 'l'), CheckedMap(p, (order,), 'p'),
                    CheckedMap(q, (dim,), 'q'), CheckedMap(delta, (dim, inputs), 'delta'), radius)
    check_resonance(exosystem, family.check(radius * exosystem.directions(8).T), degree,
                    'Condition (A_delta) fails')
    return family, order


def family_field(family: Family, u0: np.ndarray, xi: np.ndarray, u: np.ndarray) -> np.ndarray:
    """phi(xi) + gamma(xi) (u - u0)."""
    phi, gamma = family.fields(family.q(xi))
    return phi + gamma @ (u - u0)


def family_output(q: CheckedMap, moment: Moment, xi: np.ndarray) -> np.ndarray:
    """h(pi(q(xi)))."""
    omega = q(xi)
    return moment(omega) if np.isfinite(omega).all() else moment(np.zeros_like(omega)) * np.nan


def response_at_rest(rom: InstationaryModel, mu: MuLike, u0: np.ndarray, exosystem: Exosystem) -> NonlinearResponse:
    """The response of a reduced model about its equilibrium for the input `u0`."""
    if getattr(rom, 'dim_input', None) != len(u0) or not isinstance(rom, InstationaryModel):
        raise LSMMError(f'rom must be an InstationaryModel with {len(u0)} inputs, like the full model.')
    mu, parts = parse_mu(rom, mu if rom.parametric else None), polynomial_parts(rom)
    states = [parts[1].center[:rom.order]] if parts else [np.zeros(rom.order), rom.initial_data.as_range_array(mu)]
    for state in states:
        with suppress(EquilibriumError):
            dynamics = Dynamics(rom, mu, (state, u0))
            if dynamics.linearization:
                return NonlinearResponse(dynamics, exosystem, name='reduced model')
    raise LSMMError(f'For the input {u0}, rom is at rest neither at 0 nor at its initial state; give it its '
                    'equilibrium as initial_data.')


def gradient_bound(full: NonlinearResponse, reduced: NonlinearResponse, degree: int, radius: float,
                   ) -> tuple[float, float]:
    """An upper bound and a sampled estimate for the gradient of the difference of both series, on a ball."""
    parts = zip(full.series.output(degree).parts, reduced.series.output(degree).parts, strict=True)
    error = Polynomial(tuple(ours - theirs for ours, theirs in parts)).substitute(full.exosystem.to_basis)
    directions = full.exosystem.directions(1000)
    points = radius * np.hstack([directions, directions[:, :200] * np.linspace(0, 1, 200)])
    estimate = float(np.linalg.norm(error.jacobians(points), 2, axis=(1, 2)).max())
    return error.gradient_bound(radius), estimate
