"""The response of one nonlinear model to one generator: its moment as a power series, and its true steady states."""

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
from pymor_lsmm.nonlinear.series.reach import series_reach
from pymor_lsmm.nonlinear.steady.states import OrbitSampler
from pymor_lsmm.process import cached_property


def parse_states(omega: ArrayLike, dim: int) -> np.ndarray:
    """Check one or several states of a generator with `dim` states, and return them in shape (dim, k)."""
    omega = finite_array(omega, 'omega')
    if omega.ndim not in (1, 2) or len(omega) != dim:
        raise LSMMError(f'omega has shape {omega.shape}; it must have shape ({dim}, k), one state to a column.')
    return omega.reshape(dim, -1)


class Moment:
    """The power series of the moment h(pi(omega)), as a function from shape (nu, k) to shape (outputs, k).

    Attributes
    ----------
    degree
        The highest degree of the series.
    error
        An estimate of the error of its Taylor coefficients, relative to the model's terms at the amplitude where they
        were sampled. It does not include the error of truncating the series.
    """

    def __init__(self, polynomial: Polynomial, to_basis: np.ndarray, offset: np.ndarray, error: float) -> None:
        self._polynomial = polynomial
        self._to_basis = to_basis
        self._offset = offset
        self.degree = polynomial.degree
        self.error = error

    def __call__(self, omega: ArrayLike) -> np.ndarray:
        states = parse_states(omega, len(self._to_basis))
        values = self._polynomial(self._to_basis @ states) + self._offset[:, None]
        return values if np.ndim(omega) == 2 else values[:, 0]


class NonlinearResponse:
    """All that is computed from a model under a generator. Each part is built when it is first needed, and then kept.

    `name` is what error messages call the model.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, pool: WorkerPool | None = None,
                 name: str = 'model') -> None:
        self.dynamics = dynamics
        self.exosystem = exosystem
        self.pool = pool
        self.name = name

    @cached_property
    def linear(self) -> System:
        """The linearization at the equilibrium, with its solvers and poles."""
        return System(self.dynamics.linearization, None, self.pool)

    @cached_property
    def series(self) -> Series:
        """The power series of pi and of the moment."""
        return Series(self.dynamics, self.exosystem, self.linear)

    @cached_property
    def steady(self) -> OrbitSampler:
        """The true steady states."""
        return OrbitSampler(self.dynamics, self.exosystem, self.linear, self.pool, self.name)

    @cached_property
    def experiments(self) -> Experiments:
        """The runs that start at the equilibrium."""
        return Experiments(self.dynamics, self.linear, self.dynamics.x0, self.exosystem.highest_frequency, self.pool)

    @property
    def factorizations(self) -> int:
        """The number of matrices of the full order that were factorized for the series and the steady states."""
        return self.linear.direct.factorizations + self.steady.factorizations

    def moment(self, degree: int) -> Moment:
        """The series of h(pi(omega)) up to `degree`, with the output at the equilibrium added."""
        output = self.series.output(degree)
        return Moment(output, self.exosystem.to_basis, self.dynamics.y0, self.series.error)

    def states(self, degree: int, omega: np.ndarray) -> np.ndarray:
        """The series of pi up to `degree` at the columns of `omega`, as deviations in shape (order, k)."""
        monomial_count = count_monomials(self.exosystem.dim, degree)
        check_size(2 * monomial_count * self.dynamics.order, f'The series of degree {degree}', 'lower the degree')
        pi = self.series.state(degree)
        return pi(self.exosystem.to_basis @ omega)

    def reach(self, degree: int, tol: float) -> float:
        """The amplitude ||omega|| up to which the series of this `degree` has a relative error below `tol`."""
        return series_reach(self.series, degree, tol)
