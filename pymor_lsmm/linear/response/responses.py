"""Transfer functions as sources of moments: what all offer, and those without states."""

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

AnyResponse = TypeVar('AnyResponse', bound='Response')

Weigh = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives the weights at some points from these points and the values there."""

MOMENT_TOL = 1e-10
"""The default of `moment_tol`."""


def unit_weights(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.ones(len(points))


class Moments(NamedTuple):
    """Taylor coefficients without D, in shape (coefficients, outputs, inputs).

    `shared` tells which points a surrogate has served, and `error` estimates its error there, relative to the largest
    weighted moment.
    """

    values: np.ndarray
    error: float
    shared: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """A real transfer function, split into a known constant `D` and a rest. It is a value: no call changes it.

    Attributes
    ----------
    moved
        The part of `D` that was found in the response rather than given.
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
        """How many have been made for it so far."""
        return 0

    def taylor(self, jets: Jets) -> np.ndarray:
        """The exact coefficients, without D, in shape (coefficients, outputs, inputs)."""
        raise NotImplementedError

    def at(self, points: np.ndarray) -> np.ndarray:
        """The exact values, without D, at points with non-negative imaginary part."""
        return self.taylor(Jets(points))

    def prepared(self, points: np.ndarray, weigh: Weigh) -> 'Response':
        """This response, ready for :meth:`moments` at all these `points`. `weigh` says where errors count."""
        return self

    def moments(self, jets: Jets, weigh: Weigh) -> Moments:
        """The coefficients, as cheaply as the tolerance allows."""
        return Moments(self.taylor(jets), 0.0, np.zeros(len(jets.points), dtype=bool))

    def estimates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values without D, from a surrogate if there is one, and the Frobenius norm of their error."""
        return self.at(points), np.zeros(len(points))

    @property
    def strictly_proper(self) -> bool:
        """Whether it is known to tend to D at infinity."""
        return False

    def defined(self, points: np.ndarray) -> np.ndarray:
        """Where it can be evaluated without overflow."""
        return np.ones(len(points), dtype=bool)

    def with_limit(self: AnyResponse, constant: np.ndarray) -> AnyResponse:
        """This response with `constant`, which it approaches at infinity, counted as part of D."""
        return replace(self, D=self.D + constant, moved=self.moved + constant)

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        """Whether the response grows without bound with frequency, as far as can be told cheaply."""
        return False

    def lift(self, form: JordanForm, shared: np.ndarray, omega: np.ndarray, *, exact: bool = False) -> VectorArray:
        """Pi omega, if there are states."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionResponse(Response):
    """The response of a pyMOR `TransferFunction` at `mu`. Each point is evaluated once."""

    function: TransferFunction
    mu: Mu
    known: dict[tuple[complex, int], np.ndarray] = field(default_factory=dict)
    settled: bool = False

    def with_limit(self, constant: np.ndarray) -> 'FunctionResponse':
        return replace(self, D=self.D + constant, moved=self.moved + constant, settled=True)

    def _beyond_overflow(self, s: complex, value: np.ndarray) -> np.ndarray:
        """Where polynomials overflow for good, a response that has `settled` goes on towards D like 1 / s.

        Its `value` is not finite there, or zero while only the denominator overflows.
        """
        def sound(value: np.ndarray) -> bool:
            return bool(np.isfinite(value).all() and value.any())

        if s and not (sound(value) or sound(self.evaluate(2 * s))):
            for factor in 2.0 ** np.arange(1, 60):
                if sound(lower := self.evaluate(s / factor)):
                    return self.D + (lower - self.D) / factor
        return value

    def taylor(self, jets: Jets) -> np.ndarray:
        highest = 0 if self.function.dtf is None else 1
        if jets.orders.max() > highest:
            raise LSMMError(f'The generator asks for derivatives of order {jets.orders.max()}, but this transfer '
                            f'function offers them up to order {highest}; lower the orders, or use more points.')
        keys = list(zip(jets.points[jets.owner].tolist(), jets.level.tolist(), strict=True))
        progress, fresh = Progress('Transfer function', len(keys)), {}
        for key in keys:
            if key not in self.known:
                fresh[key] = self.evaluate(*key)
            progress.advance()
        for (s, order), value in fresh.items():
            if self.settled and not order:
                value = fresh[s, order] = self._beyond_overflow(s, value)
            if not np.isfinite(value).all():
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
        try:
            with np.errstate(all='ignore'):
                if self.function.cache_region is None:
                    value = (self.function.dtf if order else self.function.tf)(np.complex128(s), **arguments)
                else:
                    value = (self.function.eval_dtf if order else self.function.eval_tf)(np.complex128(s), **arguments)
        except (ArithmeticError, np.linalg.LinAlgError, InversionError):
            return np.full(self.D.shape, np.inf + 0j)
        value = np.array(value, dtype=complex)
        if value.shape != self.D.shape and (value.size != self.D.size or value.ndim > 1):
            raise LSMMError(f'The transfer function returns shape {value.shape}; it must return {self.D.shape}.')
        return value.reshape(self.D.shape)

    def _check_real(self, keys: list[tuple[complex, int]], values: np.ndarray) -> None:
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
        """Samples at one point, or at conjugate points, are averaged."""
        s, H = finite_array(samples.s, 's', real=False), finite_array(samples.H, 'H', real=False)
        if s.ndim != 1 or not len(s) or H.ndim not in (1, 3) or len(H) != len(s) or not H.size:
            raise LSMMError(f'The samples have shapes {s.shape} and {H.shape}; they must have shapes (points,) and '
                            'either (points,) or (points, outputs, inputs).')
        if H.ndim == 1 and not (np.iscomplexobj(samples.s) or np.iscomplexobj(samples.H)) and len(s) < 20 and not (
                (np.diff(s.real) > 0).all() or (np.diff(s.real) < 0).all()):
            warn('The pair is read as real points s and the values there. If these are the coefficients of a numerator '
                 'and a denominator, pass scipy.signal.TransferFunction(num, den).')
        H = H.reshape(len(s), 1, 1) if H.ndim == 1 else H
        sampling_time = positive_number(samples.sampling_time, 'sampling_time', zero=True)
        points, group = group_points(s)
        upper = np.where(s.imag[:, None, None] < 0, H.conj(), H)
        values, zero = np.zeros((len(points), *H.shape[1:]), dtype=complex), np.zeros(H.shape[1:])
        np.add.at(values, group, upper / np.bincount(group)[group, None, None])
        values.imag[points.imag == 0] = 0
        deviation = np.linalg.norm(upper - values[group], axis=(1, 2))
        if np.linalg.norm(deviation) > 0.3 * np.linalg.norm(H):
            if not s.imag.any():
                raise LSMMError('The points s are real but the values H are complex; pass s = 1j * w, not the '
                                'frequencies w.')
            raise LSMMError(f'The samples are not those of a real system: at {format_point(s[deviation.argmax()])} '
                            'they contradict the repeated or conjugate point. Keep one half of the axis.')
        return cls(D=zero, moved=zero, sampling_time=sampling_time, samples=s, points=points, values=values)

    def taylor(self, jets: Jets) -> np.ndarray:
        group = group_points(np.r_[self.points, jets.points])[1][len(self.points):]
        missing = (group >= len(self.points)) | (jets.orders > 0)
        if missing.any():
            point = format_point(jets.points[missing][0])
            raise LSMMError(f'The samples do not hold what is asked at the point {point}; with samples, use only their '
                            'own points and no derivatives.')
        return self.values[group]


def rises(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values rise about in proportion to frequency, or faster, between the two highest points."""
    if len(points) < 2:
        return False
    top = np.argsort(np.abs(points))[-2:]
    (low, high), (below, above) = np.abs(points[top]), np.linalg.norm(values[top], axis=(1, 2))
    return bool(np.isfinite(above) and above * np.sqrt(low) > below * np.sqrt(high))
