"""Linear and nonlinear generators behind one interface, in coordinates that suit the power series."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.interpolate import make_interp_spline

from pymor_lsmm.algebra.differences import columnwise, guarded
from pymor_lsmm.algebra.polynomials import derivative, exponents, multiplication
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.nonlinear.polynomial.generated import of_start
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.matrices import dense

MAX_DIM = 1000


class Exosystem:
    """omega' = s(omega), u = l(omega) for a model with `inputs` inputs.

    Attributes
    ----------
    basis
        The real and imaginary parts of the (generalized) eigenvectors of S, at about unit length.
    to_complex
        Takes coordinates in `basis` to those in the eigenvectors, z and its conjugate side by side.
    eigenvalues, links
        In these coordinates z_j' = eigenvalues[j] z_j + (links z)_j.
    """

    def __init__(self, generator: SignalGenerator | NonlinearSignalGenerator, inputs: int) -> None:
        if not isinstance(generator, SignalGenerator | NonlinearSignalGenerator):
            raise LSMMError(f'generator must be a SignalGenerator or a NonlinearSignalGenerator, not '
                            f'{type(generator).__name__}; build one with SignalGenerator.from_frequencies(w).')
        self.nonlinear = generator if isinstance(generator, NonlinearSignalGenerator) else None
        self.linearization = generator if isinstance(generator, SignalGenerator) else generator.linearization
        if self.nonlinear and len(self.linearization.L) != inputs:
            raise LSMMError(f'l returns {len(self.linearization.L)} values, but the model has {inputs} inputs.')
        self.form = form = self.linearization._form.for_inputs(inputs)
        self.dim, self.L = form.dim, form.L
        if self.dim > MAX_DIM:
            raise LSMMError(f'The generator has {self.dim} states, above the limit of {MAX_DIM} for nonlinear models; '
                            'use fewer frequencies.')
        self.S = dense(form.S)

        points, widths = form.eigenvalues, form.multiplicity
        owner, T = np.repeat(np.arange(len(points)), widths), dense(form.T)
        norms = np.sqrt(np.bincount(owner, (T**2).sum(axis=0)) / widths)[owner]
        self.basis, self.to_basis = T / norms, dense(form.T_inverse) * norms[:, None]
        self.to_complex = spla.block_diag(*([[1, -1j], [1, 1j]] if width == 2 else [[1.0]] for width in widths))
        self.eigenvalues = np.where(np.diff(owner, prepend=-1) == 0, points[owner].conj(), points[owner])
        chained = np.flatnonzero(form.jets.level[form.coefficient][owner] > 0)
        before = chained - widths[owner[chained]]
        self.links = sps.coo_array((norms[before] / norms[chained], (before, chained)), shape=T.shape)

    def s(self, omega: np.ndarray) -> np.ndarray:
        if self.nonlinear is None:
            return self.S @ omega
        return guarded(columnwise(self.nonlinear.s, self.dim, 's'), self.dim)(omega)

    def l(self, omega: np.ndarray) -> np.ndarray:
        if self.nonlinear is None:
            return self.L @ omega
        return guarded(columnwise(self.nonlinear.l, len(self.L), 'l'), len(self.L))(omega)

    def trajectory(self, omega0: np.ndarray, times: np.ndarray) -> np.ndarray:
        return (self.nonlinear or self.form).trajectory(omega0, times)

    def signal(self, omega0: np.ndarray, start: float, stop: float) -> Callable[[np.ndarray], np.ndarray]:
        """u as a quick function of times between `start` and `stop`, if the generator has no Jordan chain."""
        if self.nonlinear is None:
            return of_start(self.form, omega0, np.zeros(len(self.L)), np.array([start, stop]))
        count = int(100 * (stop - start) * np.abs(self.eigenvalues).max() / (2 * np.pi)) + 100
        times = np.linspace(start, stop, count)
        return make_interp_spline(times, self.l(self.trajectory(omega0, times)), k=9, axis=1)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The distinct positive frequencies of the linearization."""
        return np.unique(self.eigenvalues.imag[self.eigenvalues.imag > 0])

    def sums(self, degree: int) -> np.ndarray:
        """The sum of eigenvalues that belongs to each monomial of `degree`."""
        return exponents(self.dim, degree) @ self.eigenvalues

    def nilpotent_part(self, degree: int) -> sps.csr_array:
        """N with monomials(z)' = (diag(sums) + N) monomials(z)."""
        size = len(exponents(self.dim, degree))
        return sum((value * derivative(self.dim, degree, row) @ multiplication(self.dim, degree, column)
                    for value, row, column in zip(self.links.data, self.links.row, self.links.col, strict=True)),
                   start=sps.csr_array((size, size)))

    def directions(self, count: int) -> np.ndarray:
        """Unit vectors spread over the sphere, one to a column, the same each time."""
        vectors = np.random.default_rng(0).standard_normal((count, self.dim))
        return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T
