"""A transfer function as a source of moments: the interface :class:`Response`, and the two kinds without states.

The third kind, for state-space models, is in `statespace`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import JordanForm, group_points
from pymor_lsmm.errors import LSMMError, finite_array, format_point, positive_number, warn
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.process import Progress
from pymor_lsmm.solvers.memory import check_memory_of_fit

AnyResponse = TypeVar('AnyResponse', bound='Response')

Weigh = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A weight rule: `(points, values with D) -> weights`. The rules are in `linear/points/weights.py`."""

MOMENT_TOL = 1e-10
"""The default of `moment_tol`."""


class Moments(NamedTuple):
    """Taylor coefficients of a response, and how they were computed.

    Attributes
    ----------
    values
        The coefficients without D, in shape (coefficients, outputs, inputs).
    error
        The estimated error of those that come from a surrogate, relative to the largest weighted one.
    shared
        For each point, whether a surrogate has served it, rather than a factorization of its own.
    """

    values: np.ndarray
    error: float
    shared: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """A real transfer function, as the sum of a known constant `D` and a remainder. No call changes it.

    Attributes
    ----------
    moved
        The part of `D` that the model does not state, and that was found as the limit of the response at infinity.
    system
        The state-space form, if there is one.
    samples
        The points at which it is known, if that is not everywhere.
    tolerance
        The error allowed in :meth:`moments`, relative to the largest weighted one.
    """

    D: np.ndarray
    sampling_time: float
    moved: np.ndarray
    system: System | None = None
    samples: np.ndarray | None = None
    tolerance: float = 0

    @property
    def factorizations(self) -> int:
        """How many matrix factorizations have been made for it so far."""
        return 0

    def taylor(self, jets: Jets) -> np.ndarray:
        """The exact coefficients, without D, in shape (coefficients, outputs, inputs)."""
        raise NotImplementedError

    def at(self, points: np.ndarray) -> np.ndarray:
        """The exact values, without D, at points with non-negative imaginary part."""
        return self.taylor(Jets(points))

    def prepared(self, points: np.ndarray, weigh: Weigh) -> 'Response':
        """This response with a surrogate that serves all these `points`, if it can have one, under these weights."""
        return self

    def moments(self, jets: Jets, weigh: Weigh) -> Moments:
        """The coefficients, from a surrogate wherever that meets `tolerance` under these weights."""
        return Moments(self.taylor(jets), 0.0, np.zeros(len(jets.points), dtype=bool))

    def estimates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values without D, from a surrogate if there is one, and the Frobenius norm of their error."""
        return self.at(points), np.zeros(len(points))

    @property
    def strictly_proper(self) -> bool:
        """Whether it is known to tend to D at infinity."""
        return False

    def defined(self, points: np.ndarray) -> np.ndarray:
        """A mask of the `points` at which it can be evaluated without overflow."""
        return np.ones(len(points), dtype=bool)

    def with_limit(self: AnyResponse, constant: np.ndarray) -> AnyResponse:
        """This response with `constant`, which it approaches at infinity, counted as part of D."""
        return replace(self, D=self.D + constant, moved=self.moved + constant)

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        """Whether the response grows without bound with frequency, as far as can be told cheaply."""
        return False

    def lift(self, form: JordanForm, shared: np.ndarray, omega: np.ndarray, *, exact: bool = False) -> VectorArray:
        """The full states Pi omega. `shared` is that of :class:`Moments`. Only a state-space model has them."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionResponse(Response):
    """The response of a pyMOR `TransferFunction` at `mu`.

    Attributes
    ----------
    known
        The values so far, by point and order of the derivative, so that each is evaluated only once.
    settled
        Whether its limit at infinity has been moved into D.
    """

    function: TransferFunction
    mu: Mu
    known: dict[tuple[complex, int], np.ndarray] = field(default_factory=dict)
    settled: bool = False

    def with_limit(self, constant: np.ndarray) -> 'FunctionResponse':
        return replace(self, D=self.D + constant, moved=self.moved + constant, settled=True)

    def _beyond_overflow(self, s: complex, value: np.ndarray) -> np.ndarray:
        """`value`, or a substitute if `s` is so high that the polynomials in the function overflow from there on.

        An overflow gives a value that is not finite, or zero while only the denominator overflows. The substitute
        continues the last good value towards D like 1 / s.
        """
        def is_good(value: np.ndarray) -> bool:
            return bool(np.isfinite(value).all() and value.any())

        if s == 0 or is_good(value) or is_good(self.evaluate(2 * s)):
            return value
        for factor in 2.0 ** np.arange(1, 60):
            lower_value = self.evaluate(s / factor)
            if is_good(lower_value):
                return self.D + (lower_value - self.D) / factor
        return value

    def taylor(self, jets: Jets) -> np.ndarray:
        highest = 0 if self.function.dtf is None else 1
        if jets.orders.max() > highest:
            raise LSMMError(f'The generator asks for derivatives of order {jets.orders.max()}, but this transfer '
                            f'function offers them up to order {highest}; lower the orders, or use more points.')
        keys = list(zip(jets.points[jets.owner].tolist(), jets.level.tolist(), strict=True))
        progress = Progress('Transfer function', len(keys))
        fresh = {}
        for key in keys:
            if key not in self.known:
                fresh[key] = self.evaluate(*key)
            progress.advance()
        for (s, order), value in fresh.items():
            if self.settled and order == 0:
                fresh[s, order] = self._beyond_overflow(s, value)
            if not np.isfinite(fresh[s, order]).all():
                raise LSMMError(f'The transfer function is NaN or Inf at the point {format_point(s)}; if that is a '
                                'pole, move or drop the point.')
        if not self.known:
            self._check_real(list(fresh), np.array(list(fresh.values())))
        self.known.update(fresh)
        return np.array([self.known[key] for key in keys]) - self.D * jets.one[:, None, None]

    def defined(self, points: np.ndarray) -> np.ndarray:
        return np.array([np.isfinite(self.evaluate(s)).all() for s in points])

    def evaluate(self, s: complex, order: int = 0) -> np.ndarray:
        """The value or the derivative at `s`; infinite where it does not exist."""
        arguments = {'mu': self.mu} if self.function.parametric else {}
        if self.function.cache_region is None:  # Without a cache to fill, skip the overhead of pyMOR's methods.
            function = self.function.dtf if order else self.function.tf
        else:
            function = self.function.eval_dtf if order else self.function.eval_tf
        try:
            with np.errstate(all='ignore'):
                value = function(np.complex128(s), **arguments)
        except (ArithmeticError, np.linalg.LinAlgError, InversionError):
            return np.full(self.D.shape, np.inf + 0j)
        value = np.array(value, dtype=complex)
        is_flat = value.ndim <= 1 and value.size == self.D.size
        if value.shape != self.D.shape and not is_flat:
            raise LSMMError(f'The transfer function returns shape {value.shape}; it must return {self.D.shape}.')
        return value.reshape(self.D.shape)

    def _check_real(self, keys: list[tuple[complex, int]], values: np.ndarray) -> None:
        """Refuse a function whose largest value is not mirrored at the conjugate point."""
        largest = np.abs(values).max(axis=(1, 2)).argmax()
        s, order = keys[largest]
        mirrored = self.evaluate(s.conjugate(), order)
        if not np.abs(mirrored.conj() - values[largest]).max() <= 1e-3 * np.abs(values[largest]).max():
            raise LSMMError(f'The transfer function is not real: its values at {format_point(s)} and at the conjugate '
                            'point are not conjugate. Reduce its real and imaginary parts as two outputs.')

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        far = 1e4j * np.abs(points).max() * np.array([1, 10])
        if self.sampling_time or not rises(points, values):
            return False
        return rises(far, np.array([self.evaluate(s) for s in far]))


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledResponse(Response):
    """A response known only as `values` at distinct `points`."""

    points: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, samples: Samples) -> 'SampledResponse':
        """Check the user's `samples`. Those at the same point, or at conjugate points, are averaged."""
        s, H = _parse_samples(samples)
        check_memory_of_fit(H.shape, order=1)
        sampling_time = positive_number(samples.sampling_time, 'sampling_time', zero=True)
        points, group = group_points(s)
        upper_values = np.where(s.imag[:, None, None] < 0, H.conj(), H)
        means = np.zeros((len(points), *H.shape[1:]), dtype=complex)
        np.add.at(means, group, upper_values / np.bincount(group)[group, None, None])
        means.imag[points.imag == 0] = 0
        deviations = np.linalg.norm(upper_values - means[group], axis=(1, 2))
        if np.linalg.norm(deviations) > 0.3 * np.linalg.norm(H):
            if not s.imag.any():
                raise LSMMError('The points s are real but the values H are complex; pass s = 1j * w, not the '
                                'frequencies w.')
            raise LSMMError(f'The samples are not those of a real system: at {format_point(s[deviations.argmax()])} '
                            'they contradict the repeated or conjugate point. Keep one half of the axis.')
        zero = np.zeros(H.shape[1:])
        return cls(D=zero, moved=zero, sampling_time=sampling_time, samples=s, points=points, values=means)

    def taylor(self, jets: Jets) -> np.ndarray:
        # The samples come first, so a point that is among them is grouped under the index of its sample.
        _, groups = group_points(np.r_[self.points, jets.points])
        group = groups[len(self.points):]
        missing = (group >= len(self.points)) | (jets.orders > 0)
        if missing.any():
            point = format_point(jets.points[missing][0])
            raise LSMMError(f'The samples do not hold what is asked at the point {point}; with samples, use only their '
                            'own points and no derivatives.')
        return self.values[group]


def _parse_samples(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The points in shape (points,), and the values in shape (points, outputs, inputs)."""
    s = finite_array(samples.s, 's', real=False)
    H = finite_array(samples.H, 'H', real=False)
    if s.ndim != 1 or H.ndim not in (1, 3) or len(H) != len(s) or not H.size:
        raise LSMMError(f'The samples have shapes {s.shape} and {H.shape}; they must have shapes (points,) and either '
                        '(points,) or (points, outputs, inputs).')
    if H.ndim == 3:
        return s, H
    is_real = not (np.iscomplexobj(samples.s) or np.iscomplexobj(samples.H))
    is_sorted = (np.diff(s.real) > 0).all() or (np.diff(s.real) < 0).all()
    if is_real and len(s) < 20 and not is_sorted:
        warn('The pair is read as real points s and the values there. If these are the coefficients of a numerator and '
             'a denominator, pass scipy.signal.TransferFunction(num, den).')
    return s, H.reshape(len(s), 1, 1)


def rises(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values rise about in proportion to frequency, or faster, between the two highest points."""
    if len(points) < 2:
        return False
    top = np.argsort(np.abs(points))[-2:]
    low, high = np.abs(points[top])
    size_at_low, size_at_high = np.linalg.norm(values[top], axis=(1, 2))
    return bool(np.isfinite(size_at_high) and size_at_high * np.sqrt(low) > size_at_low * np.sqrt(high))
