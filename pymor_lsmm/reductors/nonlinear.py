"""Least squares moment matching for nonlinear models."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.base import BasicObject
from pymor.models.basic import InstationaryModel
from pymor.parallel.interface import WorkerPool
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.polynomials import Polynomial, count_monomials
from pymor_lsmm.errors import (
    LSMMError,
    check_size,
    finite_array,
    format_point,
    positive_integer,
    positive_number,
    shaped_array,
    warn,
)
from pymor_lsmm.fitting.linear.bounds import check_persistent
from pymor_lsmm.fitting.linear.conditions import scaled_condition
from pymor_lsmm.fitting.nonlinear.family import CheckedMap, Family
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.models.functions import nonlinear_model
from pymor_lsmm.models.polynomial import PolynomialOperator, polynomial_model, polynomial_parts
from pymor_lsmm.moments.linear.adapters import parse_mu
from pymor_lsmm.moments.linear.statespace import StateSpaceResponse
from pymor_lsmm.moments.nonlinear.dynamics import Dynamics, EquilibriumError
from pymor_lsmm.moments.nonlinear.exosystem import Exosystem
from pymor_lsmm.moments.nonlinear.recorded import parse_records, sort_records
from pymor_lsmm.moments.nonlinear.response import Moment, NonlinearResponse, parse_states
from pymor_lsmm.moments.nonlinear.steady import Orbit
from pymor_lsmm.process import cached_property, obeys_disable_logging
from pymor_lsmm.reductors.building import parse_reduced_states, reduced_stepper
from pymor_lsmm.reductors.options import weight_array, weight_rule
from pymor_lsmm.reductors.orders import warn_if_underdetermined
from pymor_lsmm.reductors.poles import Poles, fixed_poles, orders_of, parse_poles
from pymor_lsmm.reductors.problems import GivenPoints, Request
from pymor_lsmm.reductors.report import Report
from pymor_lsmm.reductors.steady_fit import fit_steady_states
from pymor_lsmm.solvers.direct import check_pool
from pymor_lsmm.solvers.threads import serial_blas

Map = Callable[[np.ndarray], ArrayLike] | ArrayLike


class GradientBound(NamedTuple):
    """A true upper `bound` for a supremum, and a lower `estimate` of it from samples."""

    bound: float
    estimate: float


@obeys_disable_logging
class NonlinearLSMMReductor(BasicObject):
    """Reduces M x' = f(x, u), y = h(x) by least squares moment matching.

    The moment is h(pi(omega)), where f(pi, l) = M pi' s. For a stable model it is the steady-state output under the
    generator's signals. It is computed as a power series, or from sampled steady states, and kept.

    Parameters
    ----------
    fom
        An `InstationaryModel` with the parameter `input`. Or recorded steady states `(omega, y)`: two arrays with
        one sample to a column, or two lists of such arrays.
    generator
        The signals.
    mu
        Parameter values.
    equilibrium
        The operating point: a state `x0`, or `(x0, u0)`. The default is the origin. Reduced models take and give
        absolute inputs and outputs, and start at their own equilibrium.
    weights
        As for :class:`LSMMReductor`. A matrix is the paper's linear tau. They act on the series, not on the fit.
    pool
        A `WorkerPool` over which solves and steady states are spread.

    Attributes
    ----------
    report
        The :class:`Report` of the latest :meth:`reduce`.
    """

    def __init__(self, fom: Any, generator: SignalGenerator | NonlinearSignalGenerator, *, mu: Any = None,
                 equilibrium: Any = None, weights: Any = None, pool: WorkerPool | None = None) -> None:
        self.fom, self.generator, self.mu, self.equilibrium, self.pool = fom, generator, mu, equilibrium, pool
        self.report: Report | None = None
        self._lift: tuple[int, int, Callable[[np.ndarray], np.ndarray]] | None = None
        self._weights, self._records = weights, None
        if isinstance(fom, tuple | list):
            if not (mu is None and equilibrium is None and isinstance(generator, SignalGenerator)):
                raise LSMMError('Recorded trajectories need a linear SignalGenerator, and take no mu= or equilibrium=.')
            self._records = parse_records(fom)
            dim, copied = len(self._records[0].omega), len(generator.L) == 1
            self._exosystem = Exosystem(generator, max(dim // generator.dim, 1) if copied else len(generator.L))
            if dim != self._exosystem.dim:
                raise LSMMError(f'The recorded omega has {dim} rows, but the generator has {generator.dim} states.')
            self._records, self._y0 = sort_records(self._records, self._exosystem.form)
            self._u0 = np.zeros(len(self._exosystem.L))
        else:
            dynamics = Dynamics(fom, mu, equilibrium)
            self._exosystem, self._u0, self._y0 = Exosystem(generator, dynamics.inputs), dynamics.u0, dynamics.y0
            self._response = NonlinearResponse(dynamics, self._exosystem, check_pool(pool))
        if weight_rule(weights) is None:
            weight_array(weights, self._exosystem.linearization)

    def __repr__(self) -> str:
        return f'<NonlinearLSMMReductor of {getattr(self.fom, "name", "records")}>'

    @property
    def _full(self) -> NonlinearResponse:
        if self._records is not None:
            raise LSMMError('This needs the full model, and there are only recorded trajectories; pass the model.')
        return self._response

    @cached_property
    def _linear(self) -> GivenPoints:
        return GivenPoints(StateSpaceResponse.of(self._full.linear), self._exosystem.linearization, self._weights, None)

    def _degree(self, degree: Any) -> int:
        degree = positive_integer(degree, 'degree')
        count, order = count_monomials(self._exosystem.dim, degree), self._full.dynamics.order
        check_size(2 * count * order, f'The {count} monomials of degree up to {degree}, on {order} states,',
                   'lower the degree, or use fewer frequencies')
        return degree

    def moment(self, degree: int) -> Moment:
        """Return the power series of h(pi(omega)) up to `degree`, a function from shape (nu, k) to (outputs, k)."""
        return self._full.moment(self._degree(degree))

    def residual(self, degree: int, omega: ArrayLike) -> np.ndarray:
        """Return the residual of f(pi, l) = M pi' s at the columns of `omega`, for the series up to `degree`.

        It is solved for with the linearization and taken relative to the linear part of pi. So it estimates the
        relative error of the states, and nears 1 where the series has lost its meaning.
        """
        degree, omega = self._degree(degree), parse_states(omega, self._exosystem.dim)
        return self._full.series.residual(degree, omega)

    def reach(self, degree: int, *, tol: float = 0.01) -> float:
        """Return the amplitude ||omega|| up to which the series errs by less than about `tol`, in sampled directions.

        Both :meth:`residual` and the error that it implies for the outputs count. The order r plays no part.
        """
        degree, tol = self._degree(degree), positive_number(tol, 'tol')
        return self._full.reach(degree, tol)

    def steady_state(self, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the model's true steady-state output for omega(0) = `omega0`, in shape (outputs, len(t))."""
        return self._steady_state(self._full, omega0, t)

    def _steady_state(self, response: NonlinearResponse, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        omega0, times = shaped_array(omega0, 'omega0', (self._exosystem.dim,)), finite_array(t, 't').ravel()
        if not len(times):
            raise LSMMError('t is empty; give at least one time.')
        return response.steady.orbit(omega0, times).y + response.dynamics.y0[:, None]

    def reduce(self, r: int | None = None, *, degree: int = 3, poles: Poles = 'optimal', stable: bool = True,
               radius: float | None = None, samples: int = 64, regularization: float = 0) -> InstationaryModel:
        """Return a model with `r` linear states and an output polynomial of `degree`.

        Parameters
        ----------
        r, poles, stable
            As for :meth:`LSMMReductor.reduce`. 'dominant' refers to the linearization.
        radius
            If `None`, the output is the paper's kappa(xi) = h(pi(Q xi)), and optimal poles are those for the
            linearization. Otherwise the output, and optimal poles, minimize the mean square error of the true steady
            states with ||omega(0)|| <= radius. Recorded trajectories are always fitted.
        samples
            The number of steady states, of which a quarter is held out for `report.validation`.
        regularization
            The weight, in the fit, of the mean square of the output's nonlinear part.
        """
        r, degree = None if r is None else positive_integer(r, 'The order r'), positive_integer(degree, 'degree')
        choice = parse_poles(poles, r)
        if r is None and isinstance(choice, str):
            raise LSMMError('Give the order r.')
        order = r or int(orders_of(choice)[-1])  # type: ignore[arg-type]
        count_monomials(order, degree)
        regularization = positive_number(regularization, 'regularization', zero=True)
        if radius is None and self._records is None:
            if regularization:
                raise LSMMError('regularization acts on the fit to steady states; pass radius= too, or drop it.')
            self._degree(degree)
            with self._full.linear.direct.keeping():
                return self._expand(order, degree, choice, stable)
        radius = np.inf if radius is None else positive_number(radius, 'radius')
        if not stable:
            raise LSMMError('An unstable model has no steady state to fit; drop stable=False.')
        return self._fit(order, degree, choice, radius, positive_integer(samples, 'samples'), regularization)

    def _expand(self, order: int, degree: int, choice: str | np.ndarray, stable: bool) -> InstationaryModel:
        full, to_basis = self._full, self._exosystem.to_basis
        full.series.state(1)
        with serial_blas():
            solution = self._linear.solve(Request(order, fixed_poles(full.linear, choice, order, stable), stable))
        matching, (F, G, _, _, misfit) = solution.problem.matching, solution.model
        self._check_resonance(F, degree)
        output, P = full.series.output(degree), matching.solve_P(F, G)
        if solution.stop != 'poles given':
            warn_if_underdetermined(matching.conditions, order)
        Q = matching.right_inverse(P)
        kappa, unbend = output.substitute(to_basis @ Q), Polynomial((np.eye(order),))
        if self._exosystem.nonlinear:
            # The steady state p(omega) of the linear dynamics is now nonlinear, and q = Q (p Q)^-1 its right inverse.
            states = self._reduced(self._build(F, G, unbend)).series.state(degree)
            unbend = states.substitute(to_basis @ Q).inverse()
            kappa = kappa.compose(unbend)
        self.report = Report(order, misfit, None, solution.steps, solution.stop, scaled_condition(P @ matching.T),
                             full.factorizations, full.series.error)
        center = self._center(F, G)[:, None]
        self._lift = order, degree, lambda xi: Q @ unbend(xi - center)
        return self._build(F, G, kappa)

    def _check_resonance(self, F: np.ndarray, degree: int, prefix: str = 'Non-resonance fails') -> None:
        poles = np.linalg.eigvals(F)
        for k in range(1, degree + 1):
            sums = self._exosystem.sums(k)
            hit = np.abs(poles[:, None] - sums).min(axis=0) <= 1e-9 * k * np.abs(self._exosystem.eigenvalues).max()
            if hit.any():
                raise LSMMError(f'{prefix} at degree {k}: the sum {format_point(sums[hit][0])} of {k} eigenvalues '
                                'of the generator is a pole of the reduced model; choose other poles.')

    def _fit(self, order: int, degree: int, choice: str | np.ndarray, radius: float, samples: int,
             regularization: float) -> InstationaryModel:
        exosystem = self._exosystem
        if exosystem.nonlinear:
            raise LSMMError('The fit to steady states needs a linear generator; use a SignalGenerator, or drop '
                            'radius=.')
        check_persistent(exosystem.form, False)
        if order > exosystem.dim:
            raise LSMMError(f'Order {order} is too large for the generator; the largest order is {exosystem.dim}.')
        decay = exosystem.frequencies.min(initial=np.inf) / 10
        if self._records is None:
            linear = self._full.linear
            poles, decay = fixed_poles(linear, choice, order, True), min(decay, self._full.steady.decay / 2)
            orbits, values = self._full.steady.sample(radius, samples), linear.taylor(exosystem.form.jets)
        else:
            inside = [np.linalg.norm(omega, axis=0) <= radius * (1 + 1e-9) for omega, _, _ in self._records]
            orbits = [Orbit(omega[:, kept], y[:, kept])
                      for (omega, y, _), kept in zip(self._records, inside, strict=True) if kept.any()]
            if not orbits:
                raise LSMMError(f'No recorded omega lies within radius={radius:g}; raise it.')
            if len(orbits) < 4:
                warn(f"The records hold only {len(orbits)} of the generator's signals, so the model may hold for no "
                     'others; record more, from initial states of different amplitudes.')
            poles, decay, values = fixed_poles(None, choice, order, True), decay / 10 if decay < np.inf else 0, None
        with serial_blas():
            fit = fit_steady_states(orbits, exosystem, order, degree, poles, regularization, decay, values)
        center = self._center(fit.F, fit.G)
        self.report = Report(order, fit.misfit, fit.validation, fit.steps, fit.stop, scaled_condition(fit.P),
                             0 if self._records else self._full.factorizations, max(orbit.error for orbit in orbits),
                             state_range=tuple((low + x, high + x) for (low, high), x in
                                               zip(fit.state_range, center.tolist(), strict=True)))
        self._lift = order, degree, lambda xi: np.linalg.pinv(fit.P) @ (xi - center[:, None])
        return self._build(fit.F, fit.G, fit.kappa)

    def _center(self, F: np.ndarray, G: np.ndarray) -> np.ndarray:
        """The state at which xi' = F xi + G u rests for the equilibrium input."""
        if not self._u0.any():
            return np.zeros(len(F))
        if not np.linalg.eigvals(F).all():
            raise LSMMError('A reduced model with a pole at 0 cannot rest at a nonzero input; move that pole.')
        return -np.linalg.solve(F, G @ self._u0)

    @property
    def _time_options(self) -> dict[str, Any]:
        if self._records is not None:
            T = 20 * np.pi / self._exosystem.frequencies.min(initial=np.inf) or 10.0
            steps = max(int(20 * T * self._exosystem.frequencies.max(initial=0)), 1000)
            return {'T': T, 'time_stepper': ImplicitEulerTimeStepper(steps)}
        fom = self.fom
        return {'T': fom.T, 'time_stepper': reduced_stepper(fom.time_stepper), 'num_values': fom.num_values,
                'name': f'{fom.name}_reduced'}

    def _build(self, F: np.ndarray, G: np.ndarray, kappa: Polynomial) -> InstationaryModel:
        offset = self._y0.copy() if len(self._y0) == len(kappa.parts[0]) else np.zeros(len(kappa.parts[0]))
        output = PolynomialOperator(*kappa.table(), self._center(F, G), offset)
        return polynomial_model(F, G, output, **self._time_options)

    def reduce_family(self, p: Map | None, delta: Map, *, q: Map | None = None, degree: int = 3,
                      radius: float | None = None) -> InstationaryModel:
        """Return the paper's model xi' = phi(xi) + gamma(xi) u, psi = h(pi(q(xi))).

        Here phi = p' (s - delta l) and gamma = p' delta, both at omega = q(xi). An admissibility condition that fails
        is named in the error.

        Parameters
        ----------
        p
            A function of omega, or a matrix P. `None` is the identity, which gives the exact matching family.
        delta
            A function of omega, or a constant, of shape (nu, inputs).
        q
            A right inverse of p: a function of xi, or a matrix. For a matrix P it follows from the weights.
        degree
            Of the series that stands for h(pi).
        radius
            The amplitude ||omega|| at which admissibility is checked. By default the series' reach, or 1 if less.
        """
        exosystem, moment = self._exosystem, self.moment(degree)
        dim, inputs = exosystem.dim, len(exosystem.L)
        p = p if callable(p) else np.eye(dim) if p is None else np.atleast_2d(finite_array(p, 'p'))
        order = np.size(p(np.zeros(dim))) if callable(p) else len(p)
        if q is None and callable(p):
            raise LSMMError('A function p needs its right inverse; pass q=.')
        p = p if callable(p) else shaped_array(p, 'p', (order, dim))
        q = self._linear.problem.matching.right_inverse(p) if q is None else q  # type: ignore[arg-type]
        q, delta = (f if callable(f) else shaped_array(f, name, shape)
                    for f, name, shape in ((q, 'q', (dim, order)), (delta, 'delta', (dim, inputs))))
        radius = min(self.reach(degree), 1) or 1 if radius is None else positive_number(radius, 'radius')
        s, l = (exosystem.nonlinear.s, exosystem.nonlinear.l) if exosystem.nonlinear else (exosystem.S, exosystem.L)
        family = Family(CheckedMap(s, (dim,), 's'), CheckedMap(l, (inputs,), 'l'), CheckedMap(p, (order,), 'p'),
                        CheckedMap(q, (dim,), 'q'), CheckedMap(delta, (dim, inputs), 'delta'), radius)
        self._check_resonance(family.check(radius * exosystem.directions(8).T), degree, 'Condition (A_delta) fails')
        self._lift, self.report = (order, degree, lambda xi: np.column_stack([family.q(x) for x in xi.T])), None
        return nonlinear_model(partial(_family_field, family, self._u0), partial(_family_output, family.q, moment),
                               order, dim_input=inputs, **self._time_options)

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the series pi(q(xi)) for the states `u` of the latest reduced model; q(xi) = Q xi if all is linear."""
        full = self._full
        states = parse_reduced_states(u, self._lift and self._lift[0])
        _, degree, lift = self._lift  # type: ignore[misc]
        deviations = full.series.state(self._degree(degree))(self._exosystem.to_basis @ lift(states))
        return full.dynamics.space.from_numpy(deviations + full.dynamics.x0[:, None])

    def _reduced(self, rom: Any) -> NonlinearResponse:
        if getattr(rom, 'dim_input', None) != len(self._u0) or not isinstance(rom, InstationaryModel):
            raise LSMMError(f'rom must be an InstationaryModel with {len(self._u0)} inputs, like the full model.')
        mu, parts = parse_mu(rom, self.mu if rom.parametric else None), polynomial_parts(rom)
        states = [parts[2].center] if parts else [np.zeros(rom.order), rom.initial_data.as_range_array(mu)]
        for state in states:
            with suppress(EquilibriumError):
                dynamics = Dynamics(rom, mu, (state, self._u0))
                if dynamics.linearization:
                    return NonlinearResponse(dynamics, self._exosystem, name='reduced model')
        raise LSMMError(f'For the input {self._u0}, rom is at rest neither at 0 nor at its initial state; give it its '
                        'equilibrium as initial_data.')

    def _comparable(self, rom: Any) -> NonlinearResponse:
        reduced = self._reduced(rom)
        if rom.dim_output != len(self._y0):
            raise LSMMError(f'rom has {rom.dim_output} outputs; it must have {len(self._y0)}, like the full model.')
        return reduced

    def steady_state_error(self, rom: InstationaryModel, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the true steady-state output of the model less that of `rom`, in shape (outputs, len(t))."""
        reduced = self._comparable(rom)
        return self.steady_state(omega0, t) - self._steady_state(reduced, omega0, t)

    def error_bound(self, rom: InstationaryModel, radius: float, *, degree: int | None = None) -> GradientBound:
        """Bound the norm of the Jacobian of the difference of both moments, on the ball ||omega|| <= radius.

        The bound is certain for the series up to `degree`, by default that of the output of `rom`. As far as these
        stand for the moments, it bounds rms(steady-state error) / rms(omega) for signals that stay in the ball.
        """
        reduced, radius = self._comparable(rom), positive_number(radius, 'radius')
        degree = self._degree(getattr(rom.output_functional, 'degree', 3) if degree is None else degree)
        parts = zip(self._full.series.output(degree).parts, reduced.series.output(degree).parts, strict=True)
        error = Polynomial(tuple(ours - theirs for ours, theirs in parts)).substitute(self._exosystem.to_basis)
        directions = self._exosystem.directions(1000)
        points = radius * np.hstack([directions, directions[:, :200] * np.linspace(0, 1, 200)])
        if radius > (reach := self.reach(degree, tol=0.1)):
            warn(f'The series of degree {degree} holds only up to an amplitude of about {reach:.2g}, so at radius '
                 f'{radius:g} this bounds the series but not the true error; see steady_state_error.')
        return GradientBound(error.gradient_bound(radius),
                             float(np.linalg.norm(error.jacobians(points), 2, axis=(1, 2)).max()))


def _family_field(family: Family, u0: np.ndarray, xi: np.ndarray, u: np.ndarray) -> np.ndarray:
    phi, gamma = family.fields(family.q(xi))
    return phi + gamma @ (u - u0)


def _family_output(q: CheckedMap, moment: Moment, xi: np.ndarray) -> np.ndarray:
    omega = q(xi)
    return moment(omega) if np.isfinite(omega).all() else moment(np.zeros_like(omega)) * np.nan
