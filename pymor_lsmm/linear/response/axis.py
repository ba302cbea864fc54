"""The frequency axis: continuous and discrete time, the band on which errors count, and where poles lie beside it.

Both kinds of time are handled in one variable, that of the *half-plane*. In continuous time it is s. In discrete time
it is the bilinear image 2 (z - 1) / (z + 1) of z, which takes the unit circle to the imaginary axis. So a pole is
stable if its image has a negative real part, and a "frequency" w stands for the point whose image is i w.

The squared error of a reduced model is the integral of |weight|^2 ||W - W_rom||_F^2 over a band and its mirror image.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.rounding import CHAINED, EPS, TINY
from pymor_lsmm.errors import LSMMError, format_point
from pymor_lsmm.linear.response.quadrature import Band
from pymor_lsmm.linear.response.responses import Weigh
from pymor_lsmm.linear.response.splitting import UNDAMPED

MIN_BAND_WIDTH = 1e-6
"""The smallest relative width of a band. In a narrower one, points cannot be told apart."""

RESONANCE_RATIO = 3
"""A pole makes a distinct peak in the response if its frequency is more than this many times its decay rate."""

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ContinuousTime:
    """The variable s, which is its own image in the half-plane."""

    sampling_time = 0.0
    discrete = False
    origin = 0.0
    """The point of frequency 0."""
    nyquist_frequency = np.inf
    boundary_name = 'imaginary axis'
    highest_finite_frequency = np.inf
    """A frequency of the half-plane above this stands for infinity, up to rounding."""
    least_frequency_scale = 0.0
    """The frequency of the half-plane that the kind of time itself makes relevant, whatever the data are."""

    def to_half_plane(self, points: np.ndarray) -> np.ndarray:
        """The images of points or poles."""
        return points

    def from_half_plane(self, images: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`to_half_plane`."""
        return images

    def offsets(self, images: np.ndarray) -> np.ndarray:
        """The points with these images, minus `origin`. Near z = 1 this is more accurate than subtracting."""
        return images

    def images(self, offsets: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`offsets`."""
        return offsets

    def stretch(self, offsets: np.ndarray) -> np.ndarray:
        """How far each of the `offsets` moves when its image moves by a small unit."""
        return np.ones(np.shape(offsets))

    def boundary_direction(self, offset: complex) -> complex:
        """The direction in which a point on the stability boundary moves when its frequency rises."""
        return 1j

    def pair_from_half_plane(self, F: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pair whose eigenvalues are the offsets of those of F, with the same input directions."""
        return F, G

    def model_to_half_plane(self, F: np.ndarray, G: np.ndarray, H: np.ndarray, D: np.ndarray) -> Matrices:
        """The model whose value at each image is that of the given model at its offset."""
        return F, G, H, D

    def centered(self, jets: Jets) -> Jets:
        """`jets` with `origin` subtracted from its points."""
        return jets

    def points(self, w: np.ndarray) -> np.ndarray:
        """The points on the stability boundary that have the half-plane frequencies `w`."""
        return 1j * w

    def density(self, w: np.ndarray) -> np.ndarray:
        """The factor of dw in the H2 norm."""
        return np.full(np.shape(w), 1 / (2 * np.pi))

    def half_plane_frequency(self, rad_per_s: float) -> float:
        """Convert a physical frequency."""
        return rad_per_s

    def physical_frequency(self, w: float) -> float:
        """The inverse of :meth:`half_plane_frequency`, in rad/s."""
        return w

    def rad_per_s(self, points: np.ndarray) -> np.ndarray:
        """The physical frequencies of points on the stability boundary."""
        return np.abs(points.imag)

    def boundary_distance(self, points: np.ndarray) -> np.ndarray:
        """The relative distance of each point from the stability boundary."""
        return np.abs(points.real) / np.abs(points).clip(TINY)


@dataclass(frozen=True)
class DiscreteTime:
    """The variable z. The members mean the same as those of :class:`ContinuousTime`."""

    sampling_time: float
    discrete = True
    origin = 1.0
    boundary_name = 'unit circle'
    highest_finite_frequency = 1 / CHAINED
    least_frequency_scale = 1.0

    @property
    def nyquist_frequency(self) -> float:
        return np.pi / self.sampling_time

    def to_half_plane(self, points: np.ndarray) -> np.ndarray:
        return 2 * (points - 1) / _nonzero(points + 1)

    def from_half_plane(self, images: np.ndarray) -> np.ndarray:
        return (2 + images) / (2 - images)

    def offsets(self, images: np.ndarray) -> np.ndarray:
        return images / _nonzero(1 - images / 2)

    def images(self, offsets: np.ndarray) -> np.ndarray:
        return offsets / _nonzero(1 + offsets / 2)

    def stretch(self, offsets: np.ndarray) -> np.ndarray:
        return np.abs(1 + offsets / 2) ** 2

    def boundary_direction(self, offset: complex) -> complex:
        return 1j * (1 + offset)

    def pair_from_half_plane(self, F: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = len(F)
        mapped = np.linalg.solve(np.eye(order) - F / 2, np.hstack([F, G]))
        return mapped[:, :order], mapped[:, order:]

    def model_to_half_plane(self, F: np.ndarray, G: np.ndarray, H: np.ndarray, D: np.ndarray) -> Matrices:
        order = len(F)
        mapped = np.linalg.solve(np.eye(order) + F / 2, np.hstack([F, G]))
        F, G = np.hsplit(mapped, [order])
        return F, G, H - H @ F / 2, D - H @ G / 2

    def centered(self, jets: Jets) -> Jets:
        return Jets(jets.points - 1, jets.orders)

    def points(self, w: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.arctan(w / 2))

    def density(self, w: np.ndarray) -> np.ndarray:
        return 1 / (2 * np.pi * (1 + w**2 / 4))

    def half_plane_frequency(self, rad_per_s: float) -> float:
        angle = rad_per_s * self.sampling_time
        return 2 * np.tan(angle / 2) if angle < np.pi * (1 - CHAINED) else np.inf

    def physical_frequency(self, w: float) -> float:
        return 2 * np.arctan(w / 2) / self.sampling_time

    def rad_per_s(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.angle(points) / self.sampling_time)

    def boundary_distance(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.abs(points) - 1)


TimeDomain = ContinuousTime | DiscreteTime

CONTINUOUS = ContinuousTime()


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, EPS, values)


def time_domain(sampling_time: float) -> TimeDomain:
    """The kind of time of a model. As in pyMOR, a sampling time of 0 means continuous time."""
    return DiscreteTime(sampling_time) if sampling_time > 0 else CONTINUOUS


def is_resonant(poles: np.ndarray) -> np.ndarray:
    """Which `poles` of the half-plane make a distinct peak. Of a conjugate pair, only the upper pole counts."""
    return poles.imag > RESONANCE_RATIO * np.abs(poles.real)


def resonances_between(poles: np.ndarray, low: float, high: float) -> np.ndarray:
    """The frequencies of the resonant `poles` of the half-plane that lie strictly between `low` and `high`."""
    frequencies = poles.imag[is_resonant(poles)]
    return frequencies[(frequencies > low) & (frequencies < high)]


def is_undamped(poles: np.ndarray, tolerance: float = UNDAMPED) -> np.ndarray:
    """Which `poles` of the half-plane lie on the imaginary axis, up to this relative `tolerance`."""
    return np.abs(poles.real) <= tolerance * np.abs(poles)


def parse_band(band: tuple[float, float] | None, sampling_time: float) -> tuple[float, float] | None:
    """Check the argument `band`. Return two frequencies in rad/s, of which the upper may be infinite, or `None`."""
    if band is None:
        return None
    try:
        low, high = (float(edge) for edge in band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high * (1 - MIN_BAND_WIDTH):
        raise LSMMError(f'band must be (low, high) in rad/s with 0 <= low < high, not {band!r}.')
    highest_stated = high if high < np.inf else low * (1 + MIN_BAND_WIDTH)
    check_nyquist(highest_stated, time_domain(sampling_time))
    return low, high


def check_nyquist(frequency: float, time: TimeDomain) -> None:
    """Refuse a `frequency`, in rad/s, that a model in discrete time cannot represent."""
    if frequency > time.nyquist_frequency * (1 + CHAINED):
        raise LSMMError(f'The frequency {frequency:g} rad/s is above the Nyquist frequency {time.nyquist_frequency:g} '
                        'rad/s of the model; stay below it.')


class NoNormError(LSMMError):
    """The error of any stable reduced model would be infinite.

    Attributes
    ----------
    diagnosis
        A sentence that names the cause.
    alternatives
        The arguments that the user could pass instead.
    pole
        The pole that is the cause, if there is one. Then `stable=False` is a further remedy.
    """

    def __init__(self, diagnosis: str, alternatives: str = 'a band= or a generator', pole: complex | None = None,
                 ) -> None:
        super().__init__(diagnosis, alternatives, pole)
        self.diagnosis = diagnosis
        self.alternatives = alternatives
        self.pole = pole

    def __str__(self) -> str:
        if self.pole is None:
            return f'{self.diagnosis} Pass {self.alternatives}.'
        return f'{self.diagnosis} Pass stable=False to keep such poles. Or pass {self.alternatives}.'


@contextmanager
def without_stable_option() -> Iterator[None]:
    """Leave the advice to pass `stable=False` out of a :class:`NoNormError`, for callers that lack that argument."""
    try:
        yield
    except NoNormError as error:
        raise NoNormError(error.diagnosis, error.alternatives) from error


class Axis(NamedTuple):
    """The frequencies over which the error is integrated, with the user's weights on them.

    Attributes
    ----------
    band
        In frequencies of the half-plane.
    weigh
        The weights.
    time
        The kind of time.
    whole
        Whether the user gave no band, so that the error is the H2 norm.
    hidden
        Circles, each as (center, radius), around poles that are known not to show in the response.
    """

    band: Band
    weigh: Weigh
    time: TimeDomain
    whole: bool
    hidden: tuple[tuple[complex, float], ...] = ()

    @classmethod
    def of(cls, band: tuple[float, float] | None, weigh: Weigh, sampling_time: float) -> 'Axis':
        """The axis for a `band` in rad/s, or for the H2 norm if that is `None`."""
        time = time_domain(sampling_time)
        low, high = band or (0, np.inf)
        return cls(Band(time.half_plane_frequency(low), time.half_plane_frequency(high)), weigh, time, band is None)

    @property
    def unbounded(self) -> bool:
        """Whether the band reaches s = infinity. Then the error is finite only with the full model's D."""
        return self.band.high == np.inf and not self.time.discrete

    @property
    def reaches_nyquist(self) -> bool:
        """Whether the band reaches z = -1, whose image in the half-plane is infinite."""
        return self.band.high == np.inf and self.time.discrete

    def points(self, w: np.ndarray) -> np.ndarray:
        """The values of s or z at the frequencies `w`."""
        return self.time.points(w)

    def half_plane(self, poles: np.ndarray) -> np.ndarray:
        """The images of `poles` in the half-plane."""
        return self.time.to_half_plane(poles)

    def shown(self, poles: np.ndarray) -> np.ndarray:
        """`poles` without the hidden ones."""
        for center, radius in self.hidden:
            distances = np.minimum(np.abs(poles - center), np.abs(poles.conj() - center))
            poles = poles[distances > radius]
        return poles

    def no_norm(self, cause: str, pole: complex | None = None) -> NoNormError:
        """The exception which says that the integral is infinite for this `cause`."""
        if self.whole:
            return NoNormError(f'The model has no H2 norm: {cause}.', 'band=(low, high) to fit it on a range of '
                               'frequencies where the response is finite, or a generator', pole)
        return NoNormError(f'The error on this band is infinite: {cause}.', 'a band= without this, or a generator',
                           pole)

    def not_stable(self, pole: complex) -> NoNormError:
        """The exception which says that the integral is infinite because `pole` is not stable."""
        return self.no_norm(f'its pole {format_point(pole)} is not stable, or is within rounding of the axis', pole)
