"""Linear and nonlinear signal generators behind one interface, in coordinates that suit the power series.

"Exosystem" is the usual name in control theory for an autonomous system that drives another one.
"""

from collections.abc import Callable
from fractions import Fraction
from math import lcm

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.interpolate import make_interp_spline

from pymor_lsmm.algebra.differences import columnwise, guarded
from pymor_lsmm.algebra.jordan import JordanForm
from pymor_lsmm.algebra.polynomials import derivative, exponents, multiplication
from pymor_lsmm.algebra.rounding import SAME
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator, jordan_form
from pymor_lsmm.nonlinear.polynomial.generated import of_start
from pymor_lsmm.process import cached_property
from pymor_lsmm.solvers.matrices import dense

MAX_DIM = 1000
"""The largest number of states of a generator. Its matrices are stored as dense arrays here."""

MAX_HARMONIC = 128
"""A generator counts as periodic only if its highest frequency is at most this multiple of the fundamental."""

SPLINE_POINTS_PER_PERIOD = 100
"""The signal of a nonlinear generator is interpolated from this many samples per period of its highest frequency."""


class Exosystem:
    """The generator omega' = s(omega), u = l(omega), connected to a model with `inputs` inputs.

    The power series is computed in three sets of coordinates: the user's omega, the real eigenvector coordinates
    `to_basis @ omega`, and the complex eigenvector coordinates z = `to_complex @ to_basis @ omega`.

    Attributes
    ----------
    nonlinear
        The generator if it is nonlinear, and otherwise `None`.
    linearization
        The linear generator (S, L) that approximates it at omega = 0.
    given_form
        The Jordan form of `linearization`.
    form
        The same for this number of inputs: a generator with one output is repeated for each input.
    dim, S, L
        The number of states of `form`, and its matrices in shapes (dim, dim) and (inputs, dim).
    basis, to_basis
        The real and imaginary parts of the (generalized) eigenvectors of S, as columns of about unit length, and the
        inverse of that matrix.
    to_complex
        Maps real eigenvector coordinates to complex ones, in which each z_j stands next to its conjugate.
    eigenvalues, chain_couplings
        The linearization is z' = diag(eigenvalues) z + chain_couplings z. The sparse second matrix is zero unless S has
        Jordan chains.
    """

    def __init__(self, generator: SignalGenerator | NonlinearSignalGenerator, inputs: int) -> None:
        self.nonlinear: NonlinearSignalGenerator | None = None
        if isinstance(generator, SignalGenerator):
            self.linearization = generator
        elif isinstance(generator, NonlinearSignalGenerator):
            self.nonlinear = generator
            self.linearization = generator.linearization
            if len(self.linearization.L) != inputs:
                raise LSMMError(f'l returns {len(self.linearization.L)} values, but the model has {inputs} inputs.')
        else:
            raise LSMMError(f'generator must be a SignalGenerator or a NonlinearSignalGenerator, not '
                            f'{type(generator).__name__}; build one with SignalGenerator.from_frequencies(w).')

        self.given_form = jordan_form(self.linearization)
        self.form = self.given_form.for_inputs(inputs)
        self.dim = self.form.dim
        if self.dim > MAX_DIM:
            raise LSMMError(f'The generator has {self.dim} states, above the limit of {MAX_DIM} for nonlinear models; '
                            'use fewer frequencies.')
        self.S = dense(self.form.S)
        self.L = self.form.L

        T = dense(self.form.T)
        lengths = _eigenvector_lengths(self.form, T)
        self.basis = T / lengths
        self.to_basis = dense(self.form.T_inverse) * lengths[:, None]
        self.to_complex = _to_complex_coordinates(self.form)
        self.eigenvalues = _eigenvalue_of_each_coordinate(self.form)
        self.chain_couplings = _chain_couplings(self.form, lengths)

    def s(self, omega: np.ndarray) -> np.ndarray:
        """The rates omega' at the columns of `omega`, in shape (dim, k)."""
        if self.nonlinear is None:
            return self.S @ omega
        return _evaluate_at_columns(self.nonlinear.s, omega, size=self.dim, name='s')

    def l(self, omega: np.ndarray) -> np.ndarray:
        """The model's inputs at the columns of `omega`, in shape (inputs, k)."""
        if self.nonlinear is None:
            return self.L @ omega
        return _evaluate_at_columns(self.nonlinear.l, omega, size=len(self.L), name='l')

    def trajectory(self, omega0: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states at `times` for omega(0) = `omega0`, in shape (dim, times)."""
        if self.nonlinear is None:
            return self.form.trajectory(omega0, times)
        return self.nonlinear.trajectory(omega0, times)

    def signal(self, omega0: np.ndarray, start: float, stop: float) -> Callable[[np.ndarray], np.ndarray]:
        """The input u(t) for omega(0) = `omega0`, as a function that is cheap to call between `start` and `stop`.

        The generator must have no Jordan chain.
        """
        if self.nonlinear is None:
            no_offset = np.zeros(len(self.L))
            return of_start(self.form, omega0, no_offset, np.array([start, stop]))
        fastest_rate = np.abs(self.eigenvalues).max()
        count = int(SPLINE_POINTS_PER_PERIOD * (stop - start) * fastest_rate / (2 * np.pi))
        times = np.linspace(start, stop, count + SPLINE_POINTS_PER_PERIOD)
        inputs = self.l(self.trajectory(omega0, times))
        return make_interp_spline(times, inputs, k=9, axis=1)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The distinct positive frequencies of the linearization in rad/s, in rising order."""
        return np.unique(self.eigenvalues.imag[self.eigenvalues.imag > 0])

    @property
    def highest_frequency(self) -> float:
        """The last of the `frequencies`, or 0 if there are none."""
        return self.frequencies.max(initial=0)

    @cached_property
    def fundamental(self) -> float | None:
        """The frequency of which all `frequencies` are small multiples, or `None` if the signals are not periodic.

        The period of a nonlinear generator may depend on the amplitude, so it has no fundamental.
        """
        if self.nonlinear:
            return None
        if not len(self.frequencies):
            return 1.0  # A constant signal has every period.
        lowest = self.frequencies[0]
        ratios = [Fraction(ratio).limit_denominator(MAX_HARMONIC) for ratio in self.frequencies / lowest]
        candidate = lowest / lcm(*(ratio.denominator for ratio in ratios))
        multiples = self.frequencies / candidate
        are_integers = np.abs(multiples - multiples.round()).max() < SAME
        if are_integers and multiples[-1] <= MAX_HARMONIC:
            return candidate
        return None

    def sums(self, degree: int) -> np.ndarray:
        """For each monomial z^alpha of this `degree`, the sum alpha . eigenvalues, which is its rate of growth."""
        return exponents(self.dim, degree) @ self.eigenvalues

    def nilpotent_part(self, degree: int) -> sps.csr_array:
        """The matrix N for which the monomials m(z) of this `degree` obey m' = (diag(sums) + N) m.

        It is zero unless S has Jordan chains.
        """
        count = len(exponents(self.dim, degree))
        N = sps.csr_array((count, count))
        couplings = self.chain_couplings
        for value, row, column in zip(couplings.data, couplings.row, couplings.col, strict=True):
            N = N + value * derivative(self.dim, degree, row) @ multiplication(self.dim, degree, column)
        return N

    def directions(self, count: int) -> np.ndarray:
        """Random unit vectors in shape (dim, count), which are the same in every call."""
        vectors = np.random.default_rng(0).standard_normal((count, self.dim))
        return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T


def _evaluate_at_columns(function: Callable, omega: np.ndarray, *, size: int, name: str) -> np.ndarray:
    """Call a user's function of one state at each column of `omega`. The result is NaN outside its domain."""
    batched = columnwise(function, size, name)
    return guarded(batched, size)(omega)


def _eigenvector_of_each_coordinate(form: JordanForm) -> np.ndarray:
    """The number of the eigenvector that each real column of T belongs to. A complex one takes two columns."""
    return np.repeat(np.arange(len(form.eigenvalues)), form.multiplicity)


def _eigenvector_lengths(form: JordanForm, T: np.ndarray) -> np.ndarray:
    """The length of each column of `T`. The two parts of a complex eigenvector share their r.m.s. length."""
    eigenvector = _eigenvector_of_each_coordinate(form)
    squared_lengths = np.bincount(eigenvector, weights=(T**2).sum(axis=0))
    return np.sqrt(squared_lengths / form.multiplicity)[eigenvector]


def _to_complex_coordinates(form: JordanForm) -> np.ndarray:
    """The matrix that maps each pair (a, b) of real coordinates to (a - i b, a + i b), and keeps single ones."""
    pair = [[1, -1j], [1, 1j]]
    single = [[1.0]]
    blocks = [pair if multiplicity == 2 else single for multiplicity in form.multiplicity]
    return spla.block_diag(*blocks)


def _eigenvalue_of_each_coordinate(form: JordanForm) -> np.ndarray:
    """All eigenvalues of S, with each complex one followed by its conjugate."""
    eigenvector = _eigenvector_of_each_coordinate(form)
    eigenvalues = form.eigenvalues[eigenvector]
    is_second_of_pair = np.diff(eigenvector, prepend=-1) == 0
    return np.where(is_second_of_pair, eigenvalues.conj(), eigenvalues)


def _chain_couplings(form: JordanForm, lengths: np.ndarray) -> sps.coo_array:
    """The entries above the diagonal of the Jordan matrix, once the eigenvectors are divided by their `lengths`."""
    eigenvector = _eigenvector_of_each_coordinate(form)
    place_in_chain = form.jets.level[form.coefficient][eigenvector]
    successors = np.flatnonzero(place_in_chain > 0)
    predecessors = successors - form.multiplicity[eigenvector[successors]]
    values = lengths[predecessors] / lengths[successors]
    return sps.coo_array((values, (predecessors, successors)), shape=(form.dim, form.dim))
