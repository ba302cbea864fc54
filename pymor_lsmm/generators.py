"""Signal generators, which state where moments are matched."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu
from scipy.integrate import solve_ivp

from pymor_lsmm.algebra.differences import columnwise, dense_jacobian, guarded
from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm, form_of_matrices, form_of_points, group_points
from pymor_lsmm.algebra.rounding import CHAINED, ROUNDING
from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError, check_size, finite_array, positive_integer, shaped_array
from pymor_lsmm.process import cached_property

MAX_MATRIX_DIM = 2000
"""The largest S that is analysed as a matrix."""

MAX_DERIVATIVE = 200
"""The highest derivative order at one point."""


class SignalGenerator:
    """The linear signal generator omega' = S omega, u = L omega.

    The eigenvalues of S are the interpolation points, and a Jordan block of size k + 1 asks for the derivatives up
    to order k. If L has one row and the model several inputs, each input gets its own copy of the generator.

    Parameters
    ----------
    S
        Real matrix of shape (nu, nu). Repeated eigenvalues are accepted where S shows them exactly, as in a Jordan
        or triangular form.
    L
        Real matrix of shape (1, nu) or (inputs, nu), such that (S, L) is observable.

    Examples
    --------
    >>> generator = SignalGenerator([[0, 2], [-2, 0]], [[1, 0]])
    >>> generator.points.imag.round()
    array([ 2., -2.])
    """

    def __init__(self, S: ArrayLike, L: ArrayLike) -> None:
        if max(getattr(S, 'shape', ()), default=0) > MAX_MATRIX_DIM:
            raise LSMMError(f'S has more than {MAX_MATRIX_DIM} rows, too many to analyse; use '
                            'SignalGenerator.from_points, which builds no matrix.')
        S = np.atleast_2d(finite_array(S, 'S'))
        L = np.atleast_2d(finite_array(L, 'L'))
        if S.ndim != 2 or S.shape[0] != S.shape[1] or S.size == 0:
            raise LSMMError(f'S has shape {S.shape}; it must be a square matrix.')
        if L.ndim != 2 or L.shape[1] != len(S) or L.size == 0:
            raise LSMMError(f'L has shape {L.shape}; it must have {len(S)} columns, like S.')
        form = form_of_matrices(S, L)
        self._set(form, form.jets.points, np.arange(len(form.jets.points)))

    def _set(self, form: JordanForm, given_points: np.ndarray, given_indices: np.ndarray) -> None:
        """Store the Jordan form, and the index in `form.jets.points` of each point that the user gave."""
        self._form = form
        self._given_group = given_indices
        self._frequencies: np.ndarray | None = None
        self._group, self._mirrored = _listing(form.jets.points, given_points, given_indices)

    @classmethod
    def from_points(cls, points: ArrayLike, orders: ArrayLike = 0) -> 'SignalGenerator':
        """The generator of complex `points`, with the derivatives up to `orders[i]` at `points[i]`.

        Missing conjugates are added. Points that agree up to rounding are merged, and keep their highest order.

        Parameters
        ----------
        points
            Complex numbers, in shape (points,).
        orders
            The highest derivative: one for all points, or one for each.

        Returns
        -------
        generator
            A :class:`SignalGenerator`.

        Examples
        --------
        >>> SignalGenerator.from_points([0, 1j], orders=[2, 0]).dim
        5
        """
        points = _vector(points, 'points', real=False)
        orders = finite_array(orders, 'orders')
        if orders.shape not in ((), points.shape):
            raise LSMMError(f'orders has shape {orders.shape}; give one number, or one for each of the '
                            f'{len(points)} points.')
        if ((orders < 0) | (orders > MAX_DERIVATIVE) | (orders % 1 != 0)).any():
            raise LSMMError(f'orders must be integers from 0 to {MAX_DERIVATIVE}.')
        distinct, indices = group_points(points)
        highest_orders = np.zeros(len(distinct), dtype=int)
        np.maximum.at(highest_orders, indices, orders.astype(int))
        generator = cls.__new__(cls)  # `__init__` would need the dense matrices.
        generator._set(form_of_points(Jets(distinct, highest_orders)), points, indices)
        return generator

    @classmethod
    def from_frequencies(cls, w: ArrayLike) -> 'SignalGenerator':
        """The generator of sinusoids with angular frequencies `w`, in rad/s.

        S has the blocks [[0, w], [-w, 0]] in the order given, and the block [[0]] for frequency 0. All entries of L
        are 1 / sqrt(nu). For a discrete-time model the frequencies stand for the points exp(i w sampling_time).

        Parameters
        ----------
        w
            In shape (frequencies,).

        Returns
        -------
        generator
            A :class:`SignalGenerator`.

        Examples
        --------
        >>> SignalGenerator.from_frequencies([0, 1, 5]).dim
        5
        """
        if np.iscomplexobj(w):
            raise LSMMError('w is complex; give real frequencies in rad/s, or use SignalGenerator.from_points.')
        frequencies = np.abs(_vector(w, 'w', real=True))
        generator = cls.from_points(1j * frequencies)
        generator._frequencies = frequencies
        return generator

    @cached_property
    def S(self) -> np.ndarray:
        """The matrix S. It is built on first use, and no reductor needs it."""
        check_size(self.dim**2, 'A dense S', 'work with .points and .orders')
        return _read_only(self._form.S.toarray() if hasattr(self._form.S, 'toarray') else self._form.S)

    @property
    def L(self) -> np.ndarray:
        """The matrix L."""
        return _read_only(self._form.L)

    @property
    def dim(self) -> int:
        """The number nu of states, which is the number of interpolation conditions."""
        return self._form.dim

    @property
    def points(self) -> np.ndarray:
        """The distinct eigenvalues of S, conjugates included."""
        points = self._form.jets.points[self._group]
        return np.where(self._mirrored, points.conj(), points)

    @property
    def orders(self) -> np.ndarray:
        """The highest derivative at each of :attr:`points`."""
        return self._form.jets.orders[self._group]

    def trajectory(self, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the state exp(S t) omega0.

        Parameters
        ----------
        omega0
            The generator's initial state, in shape (nu,).
        t
            The times, in shape (times,).

        Returns
        -------
        omega
            In shape (nu, times).

        Examples
        --------
        >>> generator.trajectory([1, 0], [np.pi / 2])[0].round(6)
        array([-1.])
        """
        initial_state = shaped_array(omega0, 'omega0', (self.dim,))
        times = _vector(t, 't', real=True)
        return self._form.trajectory(initial_state, times)

    def __repr__(self) -> str:
        return f'<SignalGenerator with nu = {self.dim} at {len(self._group)} points>'


def jordan_form(generator: SignalGenerator) -> JordanForm:
    """Return the Jordan form of the generator. Its `jets` hold one point of each conjugate pair."""
    return generator._form


def given_frequencies(generator: SignalGenerator) -> np.ndarray | None:
    """Return the frequencies in rad/s if the generator was made by `from_frequencies`, and otherwise `None`."""
    return generator._frequencies


class PointIndices(NamedTuple):
    """Where the points that a user sees are found in `jordan_form(generator).jets.points`.

    Attributes
    ----------
    given
        The index of each point that the user gave, repetitions included.
    listed
        The index of each point in `generator.points`.
    conjugated
        Whether each point in `generator.points` is the conjugate of the point at its index.
    """

    given: np.ndarray
    listed: np.ndarray
    conjugated: np.ndarray


def point_indices(generator: SignalGenerator) -> PointIndices:
    """Return the indices that relate the user's points to those of the generator's Jordan form."""
    return PointIndices(given=generator._given_group, listed=generator._group, conjugated=generator._mirrored)


def _listing(distinct: np.ndarray, given_points: np.ndarray, given_indices: np.ndarray,
             ) -> tuple[np.ndarray, np.ndarray]:
    """Return `listed` and `conjugated` of :class:`PointIndices`.

    The points are listed in the order in which they were given. A conjugate that was not given follows its partner.
    """
    is_complex = distinct.imag != 0
    is_conjugate = is_complex[given_indices] & (given_points.imag < 0)
    given = dict.fromkeys(zip(given_indices.tolist(), is_conjugate.tolist(), strict=True))  # Without repetitions.
    listing = []
    for index, conjugated in given:
        listing.append((index, conjugated))
        partner = (index, not conjugated)
        if is_complex[index] and partner not in given:
            listing.append(partner)
    indices, conjugates = zip(*listing, strict=True)
    return np.array(indices), np.array(conjugates)


def _vector(value: ArrayLike, name: str, *, real: bool) -> np.ndarray:
    """Return the argument `name` as a flat array. It may be a number, a list, a row or a column."""
    array = finite_array(value, name, real=real)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise LSMMError(f'{name} has shape {array.shape}; it must be a non-empty list of numbers.')
    return array.ravel()


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class NonlinearSignalGenerator:
    """The signal generator omega' = s(omega), u = l(omega), with s(0) = 0 and l(0) = 0.

    Parameters
    ----------
    s, l
        Smooth functions of a real array of length `dim`. `s` returns `dim` numbers, and `l` one for each input.
    dim
        The number nu of states.

    Attributes
    ----------
    linearization
        The :class:`SignalGenerator` of the Jacobians at 0, which must be observable.

    Examples
    --------
    >>> pendulum = NonlinearSignalGenerator(lambda w: [w[1], -np.sin(w[0])], lambda w: w[0], 2)
    >>> pendulum.linearization.points.imag.round(6)
    array([ 1., -1.])
    """

    def __init__(self, s: Callable[[np.ndarray], ArrayLike], l: Callable[[np.ndarray], ArrayLike], dim: int) -> None:
        if not (callable(s) and callable(l)):
            raise LSMMError('s and l must be functions of omega; for matrices use SignalGenerator(S, L).')
        self.s = s
        self.l = l
        self.dim = positive_integer(dim, 'dim')
        inputs = np.size(l(np.zeros(self.dim)))
        S = _jacobian_at_zero(s, 's', self.dim, outputs=self.dim)
        L = _jacobian_at_zero(l, 'l', self.dim, outputs=inputs)
        self.linearization = SignalGenerator(S, L)

    def trajectory(self, omega0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the state that is `omega0` at time 0, by integration.

        Parameters
        ----------
        omega0
            The generator's initial state, in shape (nu,).
        t
            The times, in shape (times,).

        Returns
        -------
        omega
            In shape (nu, times).

        Examples
        --------
        >>> pendulum.trajectory([1, 0], [0, 1, 2]).shape
        (2, 3)
        """
        omega0 = shaped_array(omega0, 'omega0', (self.dim,))
        times = _vector(t, 't', real=True)
        states = np.repeat(omega0[:, None], len(times), axis=1)
        if not omega0.any():
            return states
        amplitude = np.linalg.norm(omega0)
        for on_side in (times < 0, times > 0):  # Integrate backwards, and then forwards.
            if not on_side.any():
                continue
            side_times = times[on_side]
            farthest = side_times[np.abs(side_times).argmax()]
            result = solve_ivp(lambda _, omega: self.s(omega), (0, farthest), omega0, method='DOP853', rtol=CHAINED,
                               atol=ROUNDING * amplitude, dense_output=True)
            if not result.success:
                raise LSMMError(f'The generator blows up from the amplitude {amplitude:.3g}; lower it.')
            states[:, on_side] = result.sol(side_times)
        return states

    def __repr__(self) -> str:
        return f'<NonlinearSignalGenerator with nu = {self.dim}>'


def _jacobian_at_zero(function: Callable[[np.ndarray], ArrayLike], name: str, dim: int, outputs: int) -> np.ndarray:
    """Return the Jacobian at 0 of the generator's function `name`, which must vanish there."""
    batch = guarded(columnwise(function, outputs, name), outputs)
    origin = np.zeros(dim)
    jacobian = dense_jacobian(batch, origin)
    value = batch(origin[:, None])
    vanishes = np.abs(value).max() <= ROUNDING * np.abs(jacobian).max()
    if not vanishes:
        raise LSMMError(f'{name}(0) is {value.ravel()}; shift omega so that s(0) = 0 and l(0) = 0.')
    return jacobian


def generator_or_mu(fom: object, second: Any, mu: MuLike) -> tuple[Any, MuLike]:
    """The generator and the parameter values. The latter may be the `second` argument, as in pyMOR's reductors."""
    is_parametric = getattr(fom, 'parametric', False)
    holds_values = isinstance(second, Mu) or (is_parametric and not isinstance(second, SignalGenerator))
    if holds_values and mu is None:
        return None, second
    return second, mu
