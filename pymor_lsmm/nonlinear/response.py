"""The moment of one nonlinear model at one generator: as a power series, and as true steady states."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from pymor.parallel.interface import WorkerPool

from pymor_lsmm.algebra.polynomials import Polynomial, count_monomials
from pymor_lsmm.errors import LSMMError, check_size, finite_array
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.polynomial.experiments import Experiments
from pymor_lsmm.nonlinear.series.invariance import Series
from pymor_lsmm.nonlinear.series.taylor import RADII
from pymor_lsmm.nonlinear.steady.harmonic_balance import fundamental
from pymor_lsmm.nonlinear.steady.states import SteadyStates
from pymor_lsmm.process import cached_property


def parse_states(omega: ArrayLike, dim: int) -> np.ndarray:
    """States of the generator, one to a column."""
    omega = finite_array(omega, 'omega')
    if omega.ndim not in (1, 2) or len(omega) != dim:
        raise LSMMError(f'omega has shape {omega.shape}; it must have shape ({dim}, k), one state to a column.')
    return omega.reshape(dim, -1)


class Moment:
    """The power series of h(pi(omega)) up to `degree`, as a function from shape (nu, k) to shape (outputs, k).

    `error` estimates the error of the sampled Taylor coefficients, relative to the model's terms at the sampled
    amplitude. It says nothing of the truncation.
    """

    def __init__(self, polynomial: Polynomial, to_basis: np.ndarray, offset: np.ndarray, error: float) -> None:
        self._polynomial, self._to_basis, self._offset = polynomial, to_basis, offset
        self.degree, self.error = polynomial.degree, error

    def __call__(self, omega: ArrayLike) -> np.ndarray:
        states = parse_states(omega, len(self._to_basis))
        values = self._polynomial(self._to_basis @ states) + self._offset[:, None]
        return values if np.ndim(omega) == 2 else values[:, 0]


class NonlinearResponse:
    """Builds the linearization, the series and the steady states of a model when they are first needed."""

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, pool: WorkerPool | None = None,
                 name: str = 'model') -> None:
        self.dynamics, self.exosystem, self.pool, self.name = dynamics, exosystem, pool, name

    @cached_property
    def linear(self) -> System:
        return System(self.dynamics.linearization, None, self.pool)

    @cached_property
    def series(self) -> Series:
        return Series(self.dynamics, self.exosystem, self.linear)

    @cached_property
    def steady(self) -> SteadyStates:
        return SteadyStates(self.dynamics, self.exosystem, self.linear, self.pool, self.name)

    @cached_property
    def experiments(self) -> Experiments:
        return Experiments(self.dynamics, self.linear, self.dynamics.x0, self.exosystem.frequencies.max(initial=0),
                           self.pool)

    @property
    def factorizations(self) -> int:
        return self.linear.direct.factorizations + (self.steady.factorizations if 'steady' in vars(self) else 0)

    def moment(self, degree: int) -> Moment:
        output = self.series.output(degree)
        return Moment(output, self.exosystem.to_basis, self.dynamics.y0, self.series.error)

    def states(self, degree: int, omega: np.ndarray) -> np.ndarray:
        """The series of pi at the columns of `omega`."""
        count = count_monomials(self.exosystem.dim, degree)
        check_size(2 * count * self.dynamics.order, f'The series of degree {degree}', 'lower the degree')
        return self.series.state(degree)(self.exosystem.to_basis @ omega)

    def reach(self, degree: int, tol: float) -> float:
        """The amplitude at which the series' error in states or outputs first exceeds `tol` in some directions."""
        with self.linear.direct.keeping():
            return self._reach(degree, tol)

    def _reach(self, degree: int, tol: float) -> float:
        directions = self.exosystem.directions(8)
        directions = np.hstack([directions, -directions])

        def holds(omega: np.ndarray, base: float | None, radius: float) -> bool:
            return self.series.holds(degree, radius * omega, tol, base)

        radius = _largest(partial(holds, directions, None), self.series.smooth_radius(degree))
        frequencies, form = self.exosystem.frequencies, self.exosystem.form
        if not (0 < radius < np.inf and len(frequencies)) or form.jets.orders.any() or form.eigenvalues.real.any():
            return radius
        # A sum of tones may hit a resonance. Tones that have no short common period are rounded to one.
        base = fundamental(self.exosystem) or 0
        base = base if 32 * base >= frequencies[-1] else frequencies[-1] / 32
        multiples = np.round(form.eigenvalues.imag / base)
        count = 2 * (degree + 2) * int(multiples.max()) + 1
        turns = np.exp(2j * np.pi * np.outer(multiples, np.arange(count)) / count)
        for start in directions[:, :8 if self.dynamics.order <= 2000 else 2].T:
            orbit = form.states(form.amplitudes(start)[:, None] * turns)
            if not holds(orbit, base, radius):
                radius = _largest(partial(holds, orbit, base), radius / 4)
        return radius


def _largest(holds: Callable[[float], bool], low: float) -> float:
    """The amplitude up to which `holds`, searched from `low`."""
    while not holds(low):
        low /= 4
        if low < RADII[0] / 1000:
            return 0.0
    while holds(4 * low):
        low *= 4
        if low > RADII[-1] * 1000:
            return np.inf
    for factor in 2 ** (0.5 ** np.arange(6)):
        low *= factor if holds(factor * low) else 1
    return float(low)
