"""Time records: their checks, the parts of them that a fit can afford, and which samples it may see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_lsmm.algebra.rounding import HALF_DIGITS, ROUNDING
from pymor_lsmm.errors import LSMMError, finite_array, rising_times
from pymor_lsmm.models.records import Records, joined

LEAST_SAMPLES = 20

MAX_STRETCHES, WINDOW = 64, 5000
"""The most stretches that are used, and the least samples in one that is cut out of a longer record."""

CHOOSING, HELD = 0.7, 0.85
"""Each third of a stretch is fitted up to the first share. Up to the second it chooses among models, then validates."""

SMOOTH, NOISY = 0.01, 0.1
"""Samples are skipped if lines between the others miss the input by the first share, beyond noise up to the second."""


class Stretch(NamedTuple):
    """A checked record or a part of one, with one time to a column. A fit takes each `stride`-th sample."""

    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    stride: int = 1

    def take(self, part: slice) -> 'Stretch':
        return Stretch(self.t[part], self.u[:, part], self.y[:, part], self.stride)


def places(count: int) -> np.ndarray:
    """Where each of `count` samples lies, to be compared with `CHOOSING` and `HELD`. Few samples make one third."""
    return np.arange(count) * (3 if count >= 300 else 1) / count % 1


def parse_records(source: Records | Sequence[Records]) -> list[Stretch]:
    """Copies of the records, which together must excite each input and move each output."""
    single = isinstance(source, Records)
    records = [_parse_one(record, '' if single else f'records[{k}].')
               for k, record in enumerate([source] if isinstance(source, Records) else source)]
    for k, (_, u, y, _) in enumerate(records):
        if (len(u), len(y)) != (wanted := (len(records[0].u), len(records[0].y))):
            raise LSMMError(f'records[{k}] has {len(u)} inputs and {len(y)} outputs; all must have {wanted}, like the '
                            'first.')
    u, y = (np.hstack([record[k] for record in records]) for k in (1, 2))
    for name, values, remedy in (('u', u, 'excites nothing; record a step with the time before it, or drop that input'),
                                 ('y', y, 'shows nothing; check that output, or drop it')):
        if (still := np.ptp(values, axis=1) <= ROUNDING * np.abs(values).max(axis=1)).any():
            raise LSMMError(f'{name}[{still.argmax()}] stays at {values[still.argmax(), 0]:g}, so it {remedy}.')
    for count in range(2, len(u) + 1):
        if np.linalg.eigvalsh(np.corrcoef(u[:count]))[0] < HALF_DIGITS:
            raise LSMMError(f'u[{count - 1}] only repeats the inputs before it, so their effects cannot be told apart; '
                            'vary it on its own, or drop it.')
    return records


def _parse_one(record: Records, prefix: str) -> Stretch:
    t = rising_times(record.t, f'{prefix}t')
    u, y = (finite_array(values, prefix + name) for name, values in zip('uy', record[1:], strict=True))
    for name, values in (('u', u), ('y', y)):
        if values.ndim not in (1, 2) or values.shape[-1] != len(t) or not values.size:
            raise LSMMError(f'{prefix}{name} has shape {values.shape}, and there are {len(t)} times; it must have one '
                            f'time to a column{", so transpose it" * (values.shape[:1] == t.shape)}.')
    if len(t) < LEAST_SAMPLES:
        raise LSMMError(f'{prefix}t has only {len(t)} times; a record needs {LEAST_SAMPLES} or more.')
    return Stretch(t, np.atleast_2d(u), np.atleast_2d(y))


def _stride(record: Stretch, wanted: int) -> int:
    """The largest power of two, until it reaches `wanted`, at which the samples still show the input."""
    t, u, *_ = record

    def missed(stride: int) -> np.ndarray:
        return (joined(t[::stride], u[:, ::stride], t) - u).std(axis=1) / np.where(u.std(axis=1), u.std(axis=1), 1)

    stride, noise = 1, missed(2) if wanted > 1 else 0
    while stride < wanted and len(t) > 100 * stride and np.all(
            (noise < NOISY) & (missed(2 * stride) ** 2 < SMOOTH**2 + 2 * noise**2)):
        stride *= 2
    return stride


def affordable(records: list[Stretch], budget: int) -> list[Stretch]:
    """About `budget` samples of `records`: from all over them if they are finely sampled, and else in windows."""
    records = records[::-(-len(records) // MAX_STRETCHES)]
    excess = sum(len(record.t) for record in records) / budget
    stretches = []
    for record in records:
        record, count = record._replace(stride=_stride(record, int(np.ceil(excess)))), len(record.t)
        allowed = int(np.clip(count * record.stride / excess, LEAST_SAMPLES * record.stride, count))
        windows = int(np.clip(allowed // record.stride // WINDOW, 1, 6)) if allowed < count else 1
        length = allowed // windows
        stretches += [record.take(slice(first, first + length))
                      for first in np.linspace(0, count - length, windows).astype(int)]
    return stretches
