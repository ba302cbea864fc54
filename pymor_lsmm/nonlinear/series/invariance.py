"""The solution of the invariance equation f(pi, l) = M pi' s as a power series.

If z_j' = lambda_j z_j, the coefficient of z^alpha in pi solves ((alpha . lambda) M - A) pi_alpha = r_alpha, where
r_alpha depends on lower degrees alone. So the series exists unless such a sum of eigenvalues is a pole.
"""


import numpy as np
from scipy.fft import irfft, rfft

from pymor_lsmm.algebra.polynomials import Lattice, Polynomial, directional_monomials, monomials, substitution
from pymor_lsmm.algebra.rounding import CHAINED, SQUARED, TINY
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.nonlinear.dynamics import Dynamics
from pymor_lsmm.nonlinear.exosystem import Exosystem
from pymor_lsmm.nonlinear.series.taylor import Ray, RaySampler
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.lu import PoleError
from pymor_lsmm.solvers.spectrum import IRREGULAR


def _curve(parts: list[np.ndarray], direction: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The polynomial with these parts at t times `direction`. Lattice directions touch few monomials."""
    terms = []
    for part, level in zip(parts, monomials(direction[:, None], len(parts)), strict=True):
        used = np.flatnonzero(level)
        terms.append(part @ level[:, 0] if 4 * len(used) > len(level) else part[:, used] @ level[used, 0])
    return (t[:, None] ** np.arange(1, len(parts) + 1) @ np.array(terms)).T


class Series:
    """pi and h(pi), degree by degree, in the coordinates of the generator's real eigenvector basis.

    In complex eigenvector coordinates the monomial z^alpha needs one solve at the shift alpha . lambda. Its
    right-hand side is a Taylor coefficient of f along the lower degrees of pi, which is sampled on real rays.
    """

    def __init__(self, dynamics: Dynamics, exosystem: Exosystem, response: System) -> None:
        self.dynamics, self.exosystem, self.response = dynamics, exosystem, response
        self._states: list[np.ndarray] = []
        self._outputs: list[np.ndarray] = []
        self._shifts: dict[complex, complex] = {}
        self._probes = exosystem.directions(3).T

    def state(self, degree: int) -> Polynomial:
        """pi up to `degree`."""
        with self.response.direct.keeping():
            while len(self._states) < degree:
                self._states.append(self._next_degree() if self._states else self._first_degree())
                self._field.smooth_radius(len(self._states))
        self._field.smooth_radius(degree)
        return Polynomial(tuple(self._states[:degree]))

    def output(self, degree: int) -> Polynomial:
        """h(pi) up to `degree`, less the output at the equilibrium."""
        parts, dynamics = self.state(degree).parts, self.dynamics
        for k in range(len(self._outputs) + 1, degree + 1):
            if dynamics.linear_output:
                part = dynamics.h(parts[k - 1], np.zeros(0))
            elif k == 1:
                self._output.smooth_radius(1)
                part = self._output_slopes
            else:
                part = self._sample_output(k)
            self._outputs.append(part)
        return Polynomial(tuple(self._outputs[:degree]))

    def smooth_radius(self, degree: int) -> float:
        """An amplitude at which the model is still smooth."""
        self.state(degree)
        return self._field.smooth_radius(degree)

    @property
    def error(self) -> float:
        """The largest estimated error of the sampled Taylor coefficients."""
        return max((vars(self)[name].error for name in ('_field', '_output', '_flow') if name in vars(self)),
                   default=0.0)

    def residual(self, degree: int, omega: np.ndarray) -> np.ndarray:
        """The relative size of :meth:`_correction` at the columns of `omega`."""
        with np.errstate(all='ignore'), self.response.direct.keeping():
            return np.concatenate([self._relative(degree, part, self._correction(degree, part))
                                   for part in np.split(omega, range(16, omega.shape[1], 16), axis=1)])

    def holds(self, degree: int, omega: np.ndarray, tol: float, base: float | None = None) -> bool:
        """Whether the residuals are within `tol`, and so is the error that they imply for all outputs together.

        With a `base` frequency, the columns of `omega` cover one period evenly, and resonances count.
        """
        x = self.exosystem.to_basis @ omega
        with np.errstate(all='ignore'):
            correction = self._correction(degree, omega, base)
            if self._relative(degree, omega, correction).max() > tol:
                return False
            exact = self.dynamics.h(self.state(degree)(x) + correction, self.exosystem.l(omega))
            return bool(np.abs(exact - self.output(degree)(x)).max() / (np.abs(exact).max() or 1) <= tol)

    def _relative(self, degree: int, omega: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """The norms of `correction` over those of pi's linear part, or of pi if it has none."""
        pi, to_basis = self.state(degree), self.exosystem.to_basis
        scale = np.linalg.norm(pi.parts[0] @ to_basis, 2)
        sizes = scale * np.linalg.norm(omega, axis=0) if scale else np.linalg.norm(pi(to_basis @ omega), axis=0)
        return np.nan_to_num(np.linalg.norm(correction, axis=0) / (sizes + TINY), nan=np.inf, posinf=np.inf)

    def _correction(self, degree: int, omega: np.ndarray, base: float | None = None) -> np.ndarray:
        """(sigma M - A)^-1 (f(pi, l) - M pi' s), which is roughly what pi lacks, however the equations are scaled.

        The real shift sigma is at the generator's slowest rate. Over a period with the frequency `base`, each harmonic
        has its own shift instead.
        """
        pi, dynamics, exosystem = self.state(degree), self.dynamics, self.exosystem
        x, rates = exosystem.to_basis @ omega, np.abs(exosystem.eigenvalues)
        slope = pi.slope(x, exosystem.to_basis @ exosystem.s(omega))
        defect = dynamics.f(pi(x), exosystem.l(omega)) - dynamics.mass(slope)
        finite = np.isfinite(defect).all(axis=0)
        if base and finite.all():
            space, spectrum = self.response.pencil.space, rfft(defect).T
            tasks = [(base * (SQUARED + 1j * k), 0, space.from_numpy(part[:, None])) for k, part in enumerate(spectrum)]
            return irfft(np.hstack([X.to_numpy() for X in self.response.direct.solve(tasks)]), omega.shape[1])
        shift = IRREGULAR * min(rates[rates > 0], default=0)
        loads = self.response.pencil.space.from_numpy(np.where(finite, defect, 0))
        return np.where(finite, next(self.response.direct.solve([(complex(shift), 0, loads)])).to_numpy(), np.nan)

    def _first_degree(self) -> np.ndarray:
        form = self.exosystem.form
        try:
            self.response.taylor(form.jets)
        except PoleError as error:
            raise LSMMError(f'Non-resonance fails at degree 1. {error}') from error
        return self.response.apply_Pi(form, self.exosystem.basis).to_numpy()

    @cached_property
    def _B(self) -> np.ndarray:
        return self.response.pencil.B.to_numpy()

    def _field_ray(self, degree: int) -> Ray:
        f, exosystem, parts = self.dynamics.f, self.exosystem, self._states[:degree]
        return lambda v, t: f(_curve(parts, v, t), exosystem.l(np.outer(exosystem.basis @ v, t)))

    def _output_ray(self, degree: int) -> Ray:
        h, exosystem, parts = self.dynamics.h, self.exosystem, self._states[:degree]
        return lambda v, t: h(_curve(parts, v, t), exosystem.l(np.outer(exosystem.basis @ v, t)))

    def _terms(self, part: np.ndarray) -> np.ndarray:
        """The size of the terms that each row of A sums for one degree of pi, which sets its rounding error."""
        A, sizes = self.response.pencil.matrices[0], np.sqrt(np.einsum('ij,ij->i', part, part))
        return np.full(len(part), self.response.pencil.speed * sizes.max()) if A is None else abs(A) @ sizes

    @cached_property
    def _field(self) -> RaySampler:
        Pi, exosystem = self._states[0], self.exosystem
        rates = self.dynamics.mass(Pi @ exosystem.to_basis @ exosystem.S @ exosystem.basis)
        terms = np.linalg.norm(rates, axis=1) + np.linalg.norm(self._B @ exosystem.L @ exosystem.basis, axis=1)
        terms += self._terms(Pi)
        return RaySampler(self._field_ray(1), self._probes, lambda v: (rates @ v, terms), "The model's right-hand side")

    @cached_property
    def _output_slopes(self) -> np.ndarray:
        form = self.exosystem.form
        return (form.assemble(self.response.taylor(form.jets)) + self.dynamics.D @ form.L) @ self.exosystem.basis

    @cached_property
    def _output(self) -> RaySampler:
        slopes = self._output_slopes
        return RaySampler(self._output_ray(1), self._probes, lambda v: (slopes @ v, np.linalg.norm(slopes, axis=1)),
                          "The model's output")

    @cached_property
    def _flow(self) -> RaySampler:
        exosystem = self.exosystem
        S = exosystem.S @ exosystem.basis
        return RaySampler(lambda v, t: exosystem.s(np.outer(exosystem.basis @ v, t)), self._probes,
                          lambda v: (S @ v, np.full(len(S), np.linalg.norm(S))), "The generator's s")

    def _sample_output(self, degree: int) -> np.ndarray:
        lattice = Lattice(self.exosystem.dim, degree)
        return lattice.interpolate(self._output.coefficients(self._output_ray(degree), lattice.directions, degree))

    def _sample_loads(self, degree: int) -> np.ndarray:
        """The part of `degree` of f(pi, l) - M pi' s that the lower degrees of pi make."""
        exosystem, lattice = self.exosystem, Lattice(self.exosystem.dim, degree)
        values = self._field.coefficients(self._field_ray(degree - 1), lattice.directions, degree,
                                          [self._terms(part) for part in self._states[1:]])
        for k in range(2, degree + 1) if exosystem.nonlinear else ():
            flow = exosystem.to_basis @ self._flow.coefficients(self._flow.ray, lattice.directions, k)
            slopes = directional_monomials(lattice.directions, flow, degree - k + 1)[-1]
            values -= self.dynamics.mass(self._states[degree - k] @ slopes)
        return lattice.interpolate(values)

    def _next_degree(self) -> np.ndarray:
        """Add the terms of the next degree, with one shifted solve for each monomial."""
        exosystem, pencil, degree = self.exosystem, self.response.pencil, len(self._states) + 1
        loads = self._sample_loads(degree).T
        to_complex = substitution(np.linalg.inv(exosystem.to_complex), degree)[-1].tocsc()
        to_real, N = substitution(exosystem.to_complex, degree)[-1], exosystem.nilpotent_part(degree)

        tasks, groups = [], self._group(exosystem.sums(degree))
        for shift, members in groups.items():
            mixing = to_complex[:, members].T
            rhs = pencil.space.from_numpy((mixing.real @ loads + 1j * (mixing.imag @ loads)).T)
            rhs.append(pencil.random())  # A resonance must show even where the model does not excite it.
            chain, order = N[members][:, members], 0
            while chain.count_nonzero():
                chain, order = chain @ N[members][:, members], order + 1
            tasks.append((shift, order, rhs))

        states = loads
        states[:] = 0
        solutions = self.response.direct.solve(tasks)
        for (shift, members), (_, order, _) in zip(groups.items(), tasks, strict=True):
            try:
                taylor = next(solutions).to_numpy().T.reshape(order + 1, len(members) + 1, -1)
            except PoleError as error:
                raise LSMMError(f'Non-resonance fails at degree {degree}: the sum {format_point(shift)} of {degree} '
                                'eigenvalues of the generator is a pole of the linearized model. Change the generator, '
                                f'or stay below degree {degree}.') from error
            back = to_real[members] * (2 if shift.imag else 1)
            touched = np.unique(back.indices)
            for coefficients in taylor:
                states[touched] += (back[:, touched].T @ coefficients[:-1]).real
                back = N[members][:, members] @ back
        return states.T

    def _group(self, sums: np.ndarray) -> dict[complex, list[int]]:
        """The monomials of each distinct shift in the upper half-plane. A shift keeps its digits across degrees."""
        unit = CHAINED * np.abs(self.exosystem.eigenvalues).max() or 1
        groups: dict[complex, list[int]] = {}
        points = self.exosystem.form.jets.points
        for i, value in enumerate(np.r_[points, sums].tolist(), -len(points)):
            key = complex(round(value.real / unit), round(value.imag / unit))
            shift = self._shifts.setdefault(key, complex(value.real * (key.real != 0), value.imag * (key.imag != 0)))
            if i >= 0 and key.imag >= 0:
                groups.setdefault(shift, []).append(i)
        return groups
