"""Checks time records, and picks the samples of a long one that a fit can afford."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.signal on first use, which is slow to import.
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from pymor_lsmm.algebra.rounding import HALF_DIGITS, ROUNDING, SQUARED, TINY
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.models.records import Records, joined

MIN_SAMPLES = 20
"""The fewest samples that a record may have."""

THINNING_ERROR = 0.003
"""A sample can be skipped if its neighbours predict it to this fraction of its channel's range, apart from noise."""

MAX_NOISE = 0.03
"""Roughness of more than this fraction of a channel's range is taken to be signal, and not noise."""

WINDOW = 5000
"""The fewest samples in a window, where several are cut out of a long record."""

MAX_WINDOWS = 4

REPEATS = 0.97
"""A motion repeats itself if it has at least this correlation with a later part."""


class Stretch(NamedTuple):
    """A checked record, or a part of one.

    Attributes
    ----------
    t
        The times in shape (times,). They never fall, and one is repeated only at a jump of the input.
    u, y
        In shapes (inputs, times) and (outputs, times). NaN marks an output that is missing or left out.
    hold
        Whether each sample of `u` stays until the next. Otherwise straight lines join them.
    rest
        The inputs under which the system was at rest before `t[0]`, in shape (inputs,), or `None` if that is not known.
    source
        The number of the record from which it comes.
    """

    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    hold: bool = False
    rest: np.ndarray | None = None
    source: int = 0

    @property
    def duration(self) -> float:
        return float(self.t[-1] - self.t[0])

    @property
    def step(self) -> float:
        """The median time between two samples."""
        steps = np.diff(self.t)
        return float(np.median(steps[steps > 0]))

    @property
    def first_input(self) -> np.ndarray:
        """The inputs before `t[0]`, as far as they are known."""
        return self.u[:, 0] if self.rest is None else self.rest

    def take(self, samples: slice | np.ndarray) -> 'Stretch':
        """The part with these `samples`. It keeps `rest` only if it begins where this stretch does."""
        begins_alike = np.arange(len(self.t))[samples][0] == 0
        rest = self.rest if begins_alike else None
        return Stretch(self.t[samples], self.u[:, samples], self.y[:, samples], self.hold, rest, self.source)

    def input_at(self, times: np.ndarray) -> np.ndarray:
        """The inputs at any `times`, in shape (inputs, times). At a jump, this is the value after it."""
        latest = np.searchsorted(self.t, times, side='right') - 1
        values = self.u[:, latest] if self.hold else joined(self.t, self.u, times)
        return np.where(latest < 0, self.first_input[:, None], values)

    def output_at(self, times: np.ndarray) -> np.ndarray:
        """The outputs at any `times`, by lines between those that are not missing. In shape (outputs, times)."""
        outputs = np.zeros((len(self.y), len(times)))
        for k, channel in enumerate(self.y):
            known = np.isfinite(channel)
            if known.any():
                outputs[k] = np.interp(times, self.t[known], channel[known])
        return outputs


def parse_records(source: Records | Sequence[Records]) -> list[Stretch]:
    """Checked copies of the records. Together they must excite each input, and move each output."""
    if isinstance(source, Records):
        records = [_parse_record(source, prefix='')]
    else:
        records = [_parse_record(record, prefix=f'records[{k}].')._replace(source=k)
                   for k, record in enumerate(source)]
    first = records[0]
    for k, record in enumerate(records):
        if (len(record.u), len(record.y)) != (len(first.u), len(first.y)):
            raise LSMMError(f'records[{k}] has {len(record.u)} inputs and {len(record.y)} outputs; all must have '
                            f'{len(first.u)} and {len(first.y)}, like the first.')
    _check_inputs(records)
    _check_outputs(records)
    return records


def _parse_record(record: Records, prefix: str) -> Stretch:
    """One record. Messages put `prefix` before the names of its arrays."""
    t = _parse_times(record.t, f'{prefix}t')
    u = finite_array(record.u, f'{prefix}u')
    y = _parse_outputs(record.y, f'{prefix}y')
    for name, values in (('u', u), ('y', y)):
        if values.ndim not in (1, 2) or values.shape[-1] != len(t) or not values.size:
            hint = ', so transpose it' if values.shape[:1] == t.shape else ''
            raise LSMMError(f'{prefix}{name} has shape {values.shape}, and there are {len(t)} times; it must have one '
                            f'time to a column{hint}.')
    if len(t) < MIN_SAMPLES:
        raise LSMMError(f'{prefix}t has only {len(t)} times; a record needs {MIN_SAMPLES} or more.')
    u = np.atleast_2d(u)
    y = np.atleast_2d(y)
    if np.isnan(y).all():
        raise LSMMError(f'{prefix}y is NaN throughout; drop that record.')
    if not isinstance(record.hold, bool | np.bool_):
        raise LSMMError(f'{prefix}hold must be True or False, not {record.hold!r:.60}.')
    return Stretch(t, u, y, bool(record.hold), _parse_rest(record.rest, len(u), f'{prefix}rest'))


def _parse_times(value: ArrayLike, name: str) -> np.ndarray:
    """Times that rise, except that one may be listed twice."""
    t = finite_array(value, name)
    if t.ndim != 1 or not len(t):
        raise LSMMError(f'{name} has shape {t.shape}; it must list the times.')
    steps = np.diff(t)
    is_third_listing = (steps == 0) & (np.r_[1, steps[:-1]] == 0)
    faulty = np.flatnonzero((steps < 0) | is_third_listing) + 1
    if faulty.size:
        raise LSMMError(f'{name}[{faulty[0]}] = {t[faulty[0]]:g} is not after the time before it; t must rise, except '
                        'that a time may be listed twice at a jump of the input.')
    return t


def _parse_outputs(value: ArrayLike, name: str) -> np.ndarray:
    """Real numbers, with NaN for those that are missing or masked."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(value)
        missing = np.ma.getmaskarray(array) | np.isnan(array.data)
    except (TypeError, ValueError):
        return finite_array(value, name)  # This says what is wrong with it.
    outputs = finite_array(np.where(missing, 0, array.data), name)
    outputs[missing] = np.nan
    return outputs


def _parse_rest(value: ArrayLike | None, inputs: int, name: str) -> np.ndarray | None:
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        raise LSMMError(f'{name} must hold the inputs before t[0], such as rest=0, and not {value}.')
    rest = finite_array(value, name).ravel()
    if len(rest) not in (1, inputs):
        raise LSMMError(f'{name} has {len(rest)} values; give one, or one for each of the {inputs} inputs.')
    return np.resize(rest, inputs)


def _input_changes(records: Sequence[Stretch]) -> np.ndarray:
    """The inputs of all records side by side, each measured from its value before that record."""
    return np.hstack([record.u - record.first_input[:, None] for record in records])


def _check_inputs(records: Sequence[Stretch]) -> None:
    """Each input must change within some record, and not only together with the others."""
    changes = _input_changes(records)
    largest_changes = np.abs(changes).max(axis=1)
    levels = np.max([np.abs(record.u).max(axis=1) for record in records], axis=0)
    for k in np.flatnonzero(largest_changes <= ROUNDING * levels):
        raise LSMMError(f'u[{k}] stays at {records[0].u[k, 0]:g}, so it excites nothing. If it stepped there as the '
                        'record began, pass its value before that as Records(t, u, y, rest=...); else drop that input.')
    directions = changes / largest_changes[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    overlaps = directions @ directions.T
    for count in range(2, len(changes) + 1):
        if np.linalg.eigvalsh(overlaps[:count, :count])[0] < HALF_DIGITS:
            raise LSMMError(f'u[{count - 1}] only repeats the inputs before it, so their effects cannot be told apart; '
                            'vary it on its own, or drop it.')


def _check_outputs(records: Sequence[Stretch]) -> None:
    """Each output must have enough samples, and change within some record."""
    for k in range(len(records[0].y)):
        parts = [record.y[k, np.isfinite(record.y[k])] for record in records]
        values = np.concatenate(parts)
        if len(values) < MIN_SAMPLES // 2:
            raise LSMMError(f'y[{k}] has only {len(values)} values that are not NaN, and needs {MIN_SAMPLES // 2} or '
                            'more; record more, or drop that output.')
        largest_change = max(np.ptp(part) for part in parts if len(part))
        if largest_change <= ROUNDING * np.abs(values).max():
            raise LSMMError(f'y[{k}] stays at {values[0]:g}, so it shows nothing; check that output, or drop it.')


def rising_times(stretch: Stretch) -> np.ndarray:
    """The times since the start of `stretch`. The first of two equal ones is moved back by a tiny part of a step."""
    t = stretch.t - stretch.t[0]
    steps = np.diff(t)
    t[:-1][steps == 0] -= SQUARED * steps[steps > 0].min() + 4 * np.spacing(t[-1])
    return t


def input_sizes(records: Sequence[Stretch]) -> np.ndarray:
    """The r.m.s. change of each input from its value before the record."""
    return np.sqrt(np.mean(_input_changes(records) ** 2, axis=1))


def output_sizes(records: Sequence[Stretch]) -> np.ndarray:
    """The standard deviation of each output about its mean in each record, or 1 where that vanishes."""
    outputs = [np.ma.masked_invalid(record.y) for record in records]
    deviations = np.ma.hstack([y - y.mean(axis=1, keepdims=True) for y in outputs])
    sizes = deviations.std(axis=1).filled(0)
    return np.where(sizes > 0, sizes, 1)


def period_of(stretch: Stretch) -> int | None:
    """The number of samples after which the motion in `stretch` first repeats itself, or `None` if it does not."""
    outputs = stretch.output_at(stretch.t)
    signals = np.vstack([stretch.u, outputs])
    signals -= signals.mean(axis=1, keepdims=True)
    signals /= np.linalg.norm(signals, axis=1, keepdims=True) + TINY
    count = len(stretch.t)
    power = np.abs(np.fft.rfft(signals, next_fast_len(2 * count + 1, real=True))) ** 2
    lags = np.arange(int(0.6 * count))
    products = np.fft.irfft(power.sum(axis=0), next_fast_len(2 * count + 1, real=True))[lags]
    energy = np.r_[0, np.cumsum((signals**2).sum(axis=0))]
    similarity = 2 * products / (energy[count - lags] + energy[-1] - energy[lags] + TINY)
    has_differed = np.cumsum(similarity < 0.5) > 0
    peaks, _ = scipy.signal.find_peaks(np.where(has_differed, similarity, 0), height=REPEATS)
    return int(peaks[0]) if len(peaks) else None


def cycle_positions(stretches: Sequence[Stretch]) -> list[np.ndarray]:
    """For each sample a number from 0 to below 1: how far it lies into its stretch, or into a motion that repeats.

    Samples are held out by these numbers. So all repetitions of a motion are held out together, and a validation does
    not just repeat what was fitted.
    """
    positions = []
    for stretch in stretches:
        period = period_of(stretch) or len(stretch.t)
        positions.append(np.arange(len(stretch.t)) % period / period)
    return positions


def affordable(records: Sequence[Stretch], budget: int) -> list[Stretch]:
    """About `budget` samples of `records`, in one stretch or more for each record, in their order.

    Samples are skipped where the signals are smooth. If too many remain, the liveliest windows are cut out.
    """
    excess = sum(len(record.t) for record in records) / budget
    stretches = []
    for record in records:
        allowed = max(int(len(record.t) / excess), 5 * MIN_SAMPLES)
        stretches += _windows(thinned(record, allowed), allowed)
    return stretches


def thinned(record: Stretch, allowed: int) -> Stretch:
    """`record` without samples that their neighbours predict, until no more than `allowed` remain or none can go."""
    kept = np.arange(len(record.t))
    if len(kept) <= allowed:
        return record
    signals = np.vstack([record.u, record.output_at(record.t)])
    ranges = np.ptp(signals, axis=1)
    noise = 0.6 * np.median(np.abs(np.diff(signals, 2)), axis=1)  # The standard deviation, if it is white noise.
    tolerances = THINNING_ERROR * ranges + 5 * np.where(noise < MAX_NOISE * ranges, noise, 0)
    needed = _samples_at_jumps(record)
    stride = 1
    while len(kept) > allowed and stride < len(record.t):
        stride *= 2
        coarse = np.union1d(np.arange(0, len(record.t), stride), needed)
        lines = np.array([np.interp(record.t, record.t[coarse], signal[coarse]) for signal in signals])
        missed = np.flatnonzero((np.abs(lines - signals) > tolerances[:, None]).any(axis=0))
        is_in_rough_block = np.isin(kept // stride, missed // stride)
        remaining = np.union1d(coarse, kept[is_in_rough_block])
        if len(remaining) > 0.75 * len(kept):
            break
        kept = remaining
    return record.take(kept)


def _samples_at_jumps(record: Stretch) -> np.ndarray:
    """The last sample, and those on both sides of each jump of the input."""
    is_before_jump = np.diff(record.t) == 0
    if record.hold:
        is_before_jump |= np.diff(record.u).any(axis=0)
    before = np.flatnonzero(is_before_jump)
    return np.r_[before, before + 1, len(record.t) - 1]


def _windows(record: Stretch, allowed: int) -> list[Stretch]:
    """A few parts of `record` with `allowed` samples in all. They lie where its inputs vary most."""
    if len(record.t) <= allowed:
        return [record]
    count = int(np.clip(allowed // WINDOW, 1, MAX_WINDOWS))
    length = allowed // count
    sizes = record.u.std(axis=1)
    inputs = record.u / np.where(sizes > 0, sizes, 1)[:, None]
    windows = []
    for section in np.array_split(np.arange(len(record.t)), count):
        starts = np.linspace(section[0], section[-1] + 1 - length, 16).astype(int)
        # The square root favours a window in which all inputs move.
        liveliness = np.array([np.sqrt(inputs[:, start:start + length].std(axis=1)).sum() for start in starts])
        start = starts[np.argmax(liveliness >= 0.9 * liveliness.max())]
        windows.append(record.take(slice(start, start + length)))
    return windows
