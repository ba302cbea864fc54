"""The solution pi of the paper's invariance equation, and the moment h(pi(omega)), as power series.

In a steady state, the state of the model follows that of the generator as x = pi(omega), where

    f(pi(omega), l(omega)) = M dpi(omega) s(omega),    pi(0) = 0,

and dpi is the Jacobian of pi. In the generator's complex eigenvector coordinates z, with z_j' = lambda_j z_j, this
equation splits by monomials. The coefficient pi_alpha of z^alpha solves

    ((alpha . lambda) M - A) pi_alpha = r_alpha,

where A = df/dx at the equilibrium, and the forcing r_alpha depends only on the lower degrees of pi. So the series
exists unless one of the sums alpha . lambda is a pole of the linearization. That is the non-resonance condition.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lsmm.algebra.polynomials import Lattice, Polynomial, directional_monomials, monomials, substitution
from pymor_lsmm.algebra.rounding import CHAINED, TINY
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.series.taylor import Ray, RaySampler
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.spectrum import IRREGULAR

RESIDUALS_AT_ONCE = 16
"""Residuals are computed for this many states of the generator at a time, which limits their memory."""


class _MonomialGroup(NamedTuple):
    """The monomials of one degree that have the same sum of eigenvalues, and so share a factorization.

    `shift` is that sum and `members` holds their numbers. `coupling` is the nilpotent matrix by which the generator's
    Jordan chains couple them, and `depth` is its highest power that is not zero.
    """

    shift: complex
    members: list[int]
    coupling: sps.csr_array
    depth: int


class Series:
    """The series of pi and of h(pi), which are extended degree by degree as they are asked for.

    Both are polynomials in the real eigenvector coordinates `exosystem.to_basis @ omega`, and give deviations from the
    equilibrium. `linear` is the linearization of `dynamics`.

    Attributes
    ----------
    error
        The largest estimated relative error of the Taylor coefficients that were sampled so far.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, linear: System) -> None:
        self.dynamics = dynamics
        self.exosystem = exosystem
        self.linear = linear
        self.error = 0.0
        self._state_parts: list[np.ndarray] = []
        self._output_parts: list[np.ndarray] = []
        self._shifts = _Shifts(exosystem)
        self._probes = exosystem.directions(3).T

    def state(self, degree: int) -> Polynomial:
        """The solution pi of f(pi, l) = M dpi s, up to `degree`."""
        with self.linear.direct.keeping():
            for k in range(len(self._state_parts) + 1, degree + 1):
                part = self._linear_state_part() if k == 1 else self._solve_for_part(self._forcing(k), k)
                self._state_parts.append(part)
                self._f_sampler.check_smooth(k)
        self._f_sampler.check_smooth(degree)  # The part may be left from a call that was refused.
        return Polynomial(tuple(self._state_parts[:degree]))

    def output(self, degree: int) -> Polynomial:
        """The moment h(pi), up to `degree`."""
        self.state(degree)
        for k in range(len(self._output_parts) + 1, degree + 1):
            self._output_parts.append(self._output_part(k))
        return Polynomial(tuple(self._output_parts[:degree]))

    def smooth_radius(self, degree: int) -> float:
        """An amplitude of omega up to which f is smooth."""
        self.state(degree)
        return self._f_sampler.smooth_radius(degree)

    # The error of the truncated series.

    def residual(self, degree: int, omega: np.ndarray) -> np.ndarray:
        """An estimate of the relative error of pi up to `degree`, for each column of `omega`."""
        residuals = []
        boundaries = range(RESIDUALS_AT_ONCE, omega.shape[1], RESIDUALS_AT_ONCE)
        with np.errstate(all='ignore'), self.linear.direct.keeping():
            for block in np.split(omega, boundaries, axis=1):
                state_error = self.state_error(self.defect(degree, block))
                residuals.append(self.relative_to_state(state_error, degree, block))
        return np.concatenate(residuals)

    def defect(self, degree: int, omega: np.ndarray) -> np.ndarray:
        """f(pi, l) - M dpi s at the columns of `omega`, for pi up to `degree`, in shape (order, k)."""
        pi = self.state(degree)
        coordinates = self.exosystem.to_basis @ omega
        velocities = self.exosystem.to_basis @ self.exosystem.s(omega)
        state_rates = pi.slope(coordinates, velocities)
        return self.dynamics.f(pi(coordinates), self.exosystem.l(omega)) - self.dynamics.mass(state_rates)

    def state_error(self, defect: np.ndarray) -> np.ndarray:
        """Estimate the error of pi as (sigma M - A)^-1 `defect`, with a real sigma near the generator's slowest rate.

        Unlike the defect itself, this does not depend on how the equations are scaled. It is NaN for a column of
        `defect` that is not finite.
        """
        rates = np.abs(self.exosystem.eigenvalues)
        sigma = IRREGULAR * min(rates[rates > 0], default=0)
        is_finite = np.isfinite(defect).all(axis=0)
        right_hand_sides = self.linear.pencil.space.from_numpy(np.where(is_finite, defect, 0))
        solutions = self.linear.direct.solve([(complex(sigma), 0, right_hand_sides)])
        return np.where(is_finite, next(solutions).to_numpy(), np.nan)

    def relative_to_state(self, state_error: np.ndarray, degree: int, omega: np.ndarray) -> np.ndarray:
        """The norm of each column of `state_error`, relative to the linear part of pi, or to pi if that is zero."""
        pi = self.state(degree)
        to_basis = self.exosystem.to_basis
        linear_gain = np.linalg.norm(pi.parts[0] @ to_basis, 2)
        if linear_gain:
            state_sizes = linear_gain * np.linalg.norm(omega, axis=0)
        else:
            state_sizes = np.linalg.norm(pi(to_basis @ omega), axis=0)
        ratios = np.linalg.norm(state_error, axis=0) / (state_sizes + TINY)
        return np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)

    # The parts of each degree. A part holds the coefficients of that degree's monomials, one monomial to a column.

    def _linear_state_part(self) -> np.ndarray:
        """The solution Pi of the Sylvester equation A Pi + B L = M Pi S."""
        form = self.exosystem.form
        try:
            self.linear.taylor(form.jets)
        except PoleError as error:
            raise LSMMError(f'Non-resonance fails at degree 1. {error}') from error
        return self.linear.apply_Pi(form, self.exosystem.basis).to_numpy()

    def _forcing(self, degree: int) -> np.ndarray:
        """The part of this `degree` of f(pi, l) - M dpi s, for pi up to the degree before.

        It is sampled along the directions of a lattice, and interpolated from these.
        """
        lattice = Lattice(self.exosystem.dim, degree)
        ray = self._ray(self.dynamics.f, degree - 1)
        higher_sizes = [self._term_sizes_in_f(part) for part in self._state_parts[1:]]
        values = self._sample(self._f_sampler, ray, lattice, degree, higher_sizes)
        if self.exosystem.nonlinear:
            # The part of s of degree k, times the derivative of the part of pi of degree - k + 1.
            for k in range(2, degree + 1):
                velocities = self.exosystem.to_basis @ self._sample(self._s_sampler, self._s_sampler.ray, lattice, k)
                monomial_rates = directional_monomials(lattice.directions, velocities, degree - k + 1)[-1]
                values -= self.dynamics.mass(self._state_parts[degree - k] @ monomial_rates)
        return lattice.interpolate(values)

    def _solve_for_part(self, forcing: np.ndarray, degree: int) -> np.ndarray:
        """Solve ((alpha . lambda) M - A) pi_alpha = r_alpha for all monomials of this `degree`.

        `forcing` and the result belong to real monomials, and the solves to complex ones. `forcing` is overwritten.
        """
        pencil = self.linear.pencil
        groups = _monomial_groups(self.exosystem, self._shifts, degree)
        # Coefficients of real monomials, times this matrix, are those of complex monomials; and the reverse.
        to_complex = substitution(np.linalg.inv(self.exosystem.to_complex), degree)[-1].tocsc()
        to_real = substitution(self.exosystem.to_complex, degree)[-1]

        tasks = []
        for group in groups:
            mixing = to_complex[:, group.members].T
            complex_forcing = mixing.real @ forcing.T + 1j * (mixing.imag @ forcing.T)
            right_hand_sides = pencil.space.from_numpy(complex_forcing.T)
            right_hand_sides.append(pencil.random())  # A resonance must show even if the forcing does not excite it.
            tasks.append((group.shift, group.depth, right_hand_sides))

        part_by_rows = forcing.T  # For a large model, a second array of this size may not fit into memory.
        part_by_rows[:] = 0
        solutions = self.linear.direct.solve(tasks)
        for group in groups:
            try:
                solution = next(solutions).to_numpy()
            except PoleError as error:
                raise LSMMError(f'Non-resonance fails at degree {degree}: the sum {format_point(group.shift)} of '
                                f'{degree} eigenvalues of the generator is a pole of the linearized model. Change the '
                                f'generator, or stay below degree {degree}.') from error
            _add_real_coefficients(part_by_rows, group, solution, to_real)
        return part_by_rows.T

    def _output_part(self, degree: int) -> np.ndarray:
        """The part of this `degree` of h(pi)."""
        if self.dynamics.linear_output:
            no_input = np.zeros(0)
            return self.dynamics.h(self._state_parts[degree - 1], no_input)
        if degree == 1:
            self._h_sampler.check_smooth(1)
            return self._linear_output_part
        lattice = Lattice(self.exosystem.dim, degree)
        ray = self._ray(self.dynamics.h, degree)
        return lattice.interpolate(self._sample(self._h_sampler, ray, lattice, degree))

    @cached_property
    def _linear_output_part(self) -> np.ndarray:
        """C Pi + D L."""
        form = self.exosystem.form
        CPi = form.assemble(self.linear.taylor(form.jets))
        return (CPi + self.dynamics.D @ form.L) @ self.exosystem.basis

    # The Taylor coefficients of f, h and s.

    def _sample(self, sampler: RaySampler, ray: Ray, lattice: Lattice, degree: int,
                higher_sizes: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Sample the coefficient of t^degree along each direction of the `lattice`, and add its error to `error`."""
        coefficients = sampler.coefficients(ray, lattice.directions, degree, higher_sizes)
        self.error = max(self.error, coefficients.error)
        return coefficients.values

    def _ray(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], degree: int) -> Ray:
        """function(pi(omega), l(omega)) along straight lines of omega, for pi up to `degree`."""
        parts = self._state_parts[:degree]
        exosystem = self.exosystem

        def ray(direction: np.ndarray, t: np.ndarray) -> np.ndarray:
            omega = np.outer(exosystem.basis @ direction, t)
            return function(_polynomial_along(parts, direction, t), exosystem.l(omega))

        return ray

    def _term_sizes_in_f(self, part: np.ndarray) -> np.ndarray:
        """The size of the terms that each row of A @ `part` sums, which sets the rounding error of that row of f."""
        pencil = self.linear.pencil
        A = pencil.matrices[0]
        row_norms = np.sqrt(np.einsum('ij,ij->i', part, part))
        if A is None:
            return np.full(len(part), pencil.speed * row_norms.max())
        return abs(A) @ row_norms

    @cached_property
    def _f_sampler(self) -> RaySampler:
        exosystem = self.exosystem
        Pi = self._state_parts[0]
        # By the Sylvester equation, the derivative A Pi + B L of f equals M Pi S.
        jacobian = self.dynamics.mass(Pi @ exosystem.to_basis @ exosystem.S @ exosystem.basis)
        input_terms = self.linear.pencil.B.to_numpy() @ exosystem.L @ exosystem.basis
        term_sizes = np.linalg.norm(jacobian, axis=1) + np.linalg.norm(input_terms, axis=1) + self._term_sizes_in_f(Pi)
        return RaySampler(self._ray(self.dynamics.f, degree=1), self._probes, jacobian=jacobian, term_sizes=term_sizes,
                          name="The model's right-hand side")

    @cached_property
    def _h_sampler(self) -> RaySampler:
        jacobian = self._linear_output_part
        return RaySampler(self._ray(self.dynamics.h, degree=1), self._probes, jacobian=jacobian,
                          term_sizes=np.linalg.norm(jacobian, axis=1), name="The model's output")

    @cached_property
    def _s_sampler(self) -> RaySampler:
        exosystem = self.exosystem

        def ray(direction: np.ndarray, t: np.ndarray) -> np.ndarray:
            return exosystem.s(np.outer(exosystem.basis @ direction, t))

        jacobian = exosystem.S @ exosystem.basis
        term_sizes = np.full(exosystem.dim, np.linalg.norm(jacobian))
        return RaySampler(ray, self._probes, jacobian=jacobian, term_sizes=term_sizes, name="The generator's s")


class _Shifts:
    """One representative for all sums of eigenvalues that differ only by rounding.

    A factorization is found again by its exact shift. So the sum i + 2i at degree 2 must have the very same digits as
    the eigenvalue 3i at degree 1.
    """

    def __init__(self, exosystem: Exosystem) -> None:
        self._resolution = CHAINED * np.abs(exosystem.eigenvalues).max() or 1
        self._representatives: dict[tuple[int, int], complex] = {}
        for point in exosystem.form.jets.points.tolist():
            self.register(point)

    def register(self, value: complex) -> complex:
        """Return the representative of `value`. If there is none yet, `value` becomes it."""
        real_cell = round(value.real / self._resolution)
        imag_cell = round(value.imag / self._resolution)
        cleaned = complex(value.real if real_cell else 0, value.imag if imag_cell else 0)
        return self._representatives.setdefault((real_cell, imag_cell), cleaned)


def _monomial_groups(exosystem: Exosystem, shifts: _Shifts, degree: int) -> list[_MonomialGroup]:
    """The groups of this `degree` with a shift in the closed upper half-plane. The others are their conjugates."""
    members_by_shift: dict[complex, list[int]] = {}
    for monomial, value in enumerate(exosystem.sums(degree).tolist()):
        shift = shifts.register(value)
        if shift.imag >= 0:
            members_by_shift.setdefault(shift, []).append(monomial)

    N = exosystem.nilpotent_part(degree)
    groups = []
    for shift, members in members_by_shift.items():
        coupling = N[members][:, members]
        depth = 0
        power = coupling
        while power.count_nonzero():
            power = power @ coupling
            depth += 1
        groups.append(_MonomialGroup(shift, members, coupling, depth))
    return groups


def _add_real_coefficients(part_by_rows: np.ndarray, group: _MonomialGroup, solution: np.ndarray,
                           to_real: sps.csr_array) -> None:
    """Add what a `group` and its conjugate contribute to the real coefficients, which have one monomial to a row.

    `solution` holds the Taylor coefficients X_0, X_1, ... of (s M - A)^-1 r at the group's shift, each followed by one
    column for the random right-hand side. The coefficients of the group's monomials are sum_k X_k coupling^k.
    """
    taylor_coefficients = solution.T.reshape(group.depth + 1, len(group.members) + 1, -1)
    conjugate_factor = 2 if group.shift.imag else 1
    mixing = conjugate_factor * to_real[group.members]
    real_monomials = np.unique(mixing.indices)
    for X in taylor_coefficients:
        part_by_rows[real_monomials] += (mixing[:, real_monomials].T @ X[:-1]).real
        mixing = group.coupling @ mixing


def _polynomial_along(parts: list[np.ndarray], direction: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The polynomial with these `parts` at the points t * `direction`, in shape (components, len(t))."""
    degree = len(parts)
    coefficients = []
    for part, values in zip(parts, monomials(direction[:, None], degree), strict=True):
        nonzero = np.flatnonzero(values)
        if 4 * len(nonzero) > len(values):
            coefficients.append(part @ values[:, 0])
        else:  # Along the directions of a lattice, most monomials are zero.
            coefficients.append(part[:, nonzero] @ values[nonzero, 0])
    powers_of_t = t[:, None] ** np.arange(1, degree + 1)
    return (powers_of_t @ np.array(coefficients)).T
