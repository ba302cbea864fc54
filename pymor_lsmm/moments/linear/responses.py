"""Transfer functions as sources of moments: what all offer, and those without states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.core.exceptions import InversionError

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.errors import LSMMError, finite_array, format_point, positive_number
from pymor_lsmm.process import Progress

Weigh = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives the weights at some points from these points and the values there."""


def unit_weights(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.ones(len(points))


class Samples(NamedTuple):
    """Values `H[i]` of a transfer function at complex points `s[i]`. A plain pair `(s, H)` does as well.

    `H` has shape (points,) or (points, outputs, inputs). If `sampling_time` is positive, the points are values of z.
    """

    s: ArrayLike
    H: ArrayLike
    sampling_time: float = 0


class Response:
    """A real transfer function, split into a known constant `D` and a rest whose Taylor coefficients it computes.

    Attributes
    ----------
    factorizations
        How many have been made so far.
    accuracy
        The largest estimated error, relative to the largest weighted moment, of any moment not solved directly.
    moved
        The part of `D` that was found in the response rather than given.
    share
        How many later points each point that is asked for stands for, which makes shared work pay off earlier.
    scouting
        Whether the points that are asked for only serve to choose or check others, so that no states are kept.
    """

    def __init__(self, D: np.ndarray, sampling_time: float) -> None:
        self.D, self.sampling_time = D, sampling_time
        self.moved = np.zeros_like(D)
        self.accuracy, self.share, self.scouting = 0.0, 1.0, False

    @property
    def factorizations(self) -> int:
        return 0

    def taylor(self, jets: Jets, weigh: Weigh | None = None) -> np.ndarray:
        """The coefficients, without D, in shape (coefficients, outputs, inputs). `weigh` says where errors count."""
        raise NotImplementedError

    def at(self, points: np.ndarray, weigh: Weigh | None = None) -> np.ndarray:
        """The values, without D, at points with non-negative imaginary part."""
        return self.taylor(Jets(points), weigh)

    def move_to_feedthrough(self, constant: np.ndarray) -> None:
        """Count `constant`, which the response has been found to approach at infinity, as part of D."""
        self.D, self.moved = self.D + constant, self.moved + constant

    def release(self) -> None:
        """Free factorizations that were kept for further points."""

    def grows(self, points: np.ndarray, values: np.ndarray) -> bool:
        """Whether the response grows without bound with frequency, as far as can be told cheaply."""
        return False


class FunctionResponse(Response):
    """The response of a pyMOR `TransferFunction`, of which `D` is known to be the constant part."""

    def __init__(self, function: Any, mu: Any, D: np.ndarray | None = None) -> None:
        shape = function.dim_output, function.dim_input
        super().__init__(np.zeros(shape) if D is None else D, function.sampling_time)
        self.function, self.arguments = function, {'mu': mu} if function.parametric else {}
        self._known: dict[tuple[complex, int], np.ndarray] = {}

    def taylor(self, jets: Jets, weigh: Weigh | None = None) -> np.ndarray:
        highest = 0 if self.function.dtf is None else 1
        if jets.orders.max() > highest:
            raise LSMMError(f'The generator asks for derivatives of order {jets.orders.max()}, but this transfer '
                            f'function offers them up to order {highest}; lower the orders, or use more points.')
        keys = list(zip(jets.points[jets.owner].tolist(), jets.level.tolist(), strict=True))
        fresh, progress = not self._known, Progress('Transfer function', len(keys))
        for key in keys:
            if key not in self._known:
                value = self.evaluate(*key)
                if not np.isfinite(value).all():
                    raise LSMMError(f'The transfer function is NaN or Inf at the point {format_point(key[0])}; if '
                                    'that is a pole, move or drop the point.')
                self._known[key] = value
            progress.advance()
        values = np.array([self._known[key] for key in keys])
        if fresh:
            self._check_real(keys, values)
        return values - self.D * jets.one[:, None, None]

    def evaluate(self, s: complex, order: int = 0) -> np.ndarray:
        """The value or the derivative at `s`; infinite where it does not exist."""
        try:
            with np.errstate(all='ignore'):
                value = (self.function.dtf if order else self.function.tf)(np.complex128(s), **self.arguments)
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
        far = 1j * np.abs(points).max() * np.array([1e4, 1e5])
        if self.sampling_time or not rises(points, values):
            return False
        return rises(far, np.array([self.evaluate(s) for s in far]))


class SampledResponse(Response):
    """A response known only at given points. Samples at one point, or at conjugate points, are averaged."""

    def __init__(self, samples: Samples) -> None:
        s, H = finite_array(samples.s, 's', real=False), finite_array(samples.H, 'H', real=False)
        if s.ndim != 1 or not len(s) or H.ndim not in (1, 3) or len(H) != len(s) or not H.size:
            raise LSMMError(f'The samples have shapes {s.shape} and {H.shape}; they must have shapes (points,) and '
                            'either (points,) or (points, outputs, inputs).')
        H = H.reshape(len(s), 1, 1) if H.ndim == 1 else H
        super().__init__(np.zeros(H.shape[1:]), positive_number(samples.sampling_time, 'sampling_time', zero=True))
        self.given = s
        self.points, group = group_points(s)
        upper = np.where(s.imag[:, None, None] < 0, H.conj(), H)
        self.values = np.zeros((len(self.points), *H.shape[1:]), dtype=complex)
        np.add.at(self.values, group, upper / np.bincount(group)[group, None, None])
        self.values.imag[self.points.imag == 0] = 0
        deviation = np.linalg.norm(upper - self.values[group], axis=(1, 2))
        if np.linalg.norm(deviation) > 0.3 * np.linalg.norm(H):
            if not s.imag.any():
                raise LSMMError('The points s are real but the values H are complex; pass s = 1j * w, not the '
                                'frequencies w.')
            raise LSMMError(f'The samples are not those of a real system: at {format_point(s[deviation.argmax()])} '
                            'they contradict the repeated or conjugate point. Keep one half of the axis.')

    def taylor(self, jets: Jets, weigh: Weigh | None = None) -> np.ndarray:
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
