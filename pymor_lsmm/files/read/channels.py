"""From named columns to samples or records: the options of a reader, and the choices that only the user can make."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples

Names = Sequence[str | int] | None

REPEATABLE = 0.05
"""Sweeps that differ by less than this share are repetitions of one measurement."""

_SIDES = {'inputs': 'u|in|inputs?|vin|excitation|stimulus|drive|command', 'outputs': 'y|out|outputs?|vout|response'}


class Options(NamedTuple):
    """The arguments of `load_model`, with their units in the standard spelling."""

    frequency_unit: str | None = None
    form: str | None = None
    phase_unit: str | None = None
    time_unit: str | None = None
    columns: Names = None
    inputs: Names = None
    outputs: Names = None
    sweep: int | None = None

    def allow(self, contents: str, *names: str) -> None:
        """Refuse all other options than those with these `names`, as they mean nothing for such `contents`."""
        if others := [name for name, value in self._asdict().items() if value is not None and name not in names]:
            raise LSMMError(f'It holds {contents}, to which {" and ".join(others)} cannot apply; drop that.')


class Contents(NamedTuple):
    """What a reader has found, and the labels of the columns that it took."""

    stored: Samples | Records
    labels: list[str]


def listed(labels: Sequence[str]) -> str:
    """The columns, for a message."""
    return ', '.join(f'{k}: {label!r}' for k, label in enumerate(labels) if label) or f'0 to {len(labels) - 1}'


def position(name: str | int, labels: Sequence[str]) -> int:
    """The column with this label, this number, or a label that begins so."""
    wanted = str(name).strip().lower()
    found = ([k for k, label in enumerate(labels) if label.strip().lower() == wanted]
             or [k for k in range(len(labels)) if str(k) == wanted]
             or [k for k, label in enumerate(labels) if label.lower().lstrip('-').startswith(wanted)])
    if len(found) != 1:
        raise LSMMError(f'{name!r} names {len(found)} columns. The columns are {listed(labels)}; name one of them.')
    return found[0]


def positions(names: Names, labels: Sequence[str]) -> list[int]:
    """As :func:`position`, for one name or several."""
    return [position(name, labels) for name in ([names] if isinstance(names, str | int) else names or ())]


def sides(labels: Sequence[str], free: list[int], options: Options) -> tuple[list[int], list[int]]:
    """Which of the `free` columns of a time record are inputs, and which outputs. Of two, the input comes first."""
    def named(side: str) -> list[int]:
        return [k for k in free if re.search(rf'(?i)(?<![a-z])({_SIDES[side]})(?![a-z])',
                                             re.sub(r'\s+[(\[].*', '', labels[k]))]

    inputs, outputs = positions(options.inputs, labels), positions(options.outputs, labels)
    if not (inputs or outputs):
        inputs, outputs = named('inputs'), named('outputs')
        rest = [k for k in free if k not in inputs + outputs]
        if len(free) == 2:
            if len(rest) == 2:
                first, second = (repr(labels[k]) if labels[k] else f'column {k}' for k in rest)
                warn(f'The labels do not tell which channel is the input, so {first} is taken for it, and {second} for '
                     'the output; confirm or correct that with inputs= (--inputs).')
            inputs, outputs = inputs or rest[:1], outputs or rest[-1:]
        elif rest:
            inputs = []
    elif len(free) == len(inputs + outputs) + 1:
        inputs, outputs = (side or [k for k in free if k not in inputs + outputs] for side in (inputs, outputs))
    if not (inputs and outputs) or len(set(inputs + outputs) & set(free)) < len(inputs + outputs):
        raise LSMMError(f'It is a time record, with the columns {listed(labels)}; say which are which, with inputs= '
                        '(--inputs) and outputs= (--outputs).')
    return inputs, outputs


def _sweeps(w: np.ndarray) -> list[np.ndarray]:
    """The rows of each sweep: by how often a frequency has come before, or else by where the frequencies turn back."""
    ranking = np.argsort(w, kind='stable')
    repeats = np.empty(len(w), dtype=int)
    repeats[ranking] = np.arange(len(w)) - np.searchsorted(w[ranking], w[ranking])
    if 4 * np.count_nonzero(repeats) >= len(w):
        return np.split(np.argsort(repeats, kind='stable'), np.cumsum(np.bincount(repeats))[:-1])
    steps = np.sign(np.diff(w))
    turns = np.flatnonzero(steps * np.sign(steps.sum()) < 0) + 1
    return np.split(np.arange(len(w)), turns if 5 * (len(turns) + 1) <= len(w) else [])


def _differ(w: np.ndarray, H: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Where two sweeps overlap, by more than lines between the samples can miss."""
    first = first[np.argsort(w[first])]
    shared = second[(w[second] >= w[first[0]]) & (w[second] <= w[first[-1]])]
    after = np.searchsorted(w[first], w[shared])
    before = np.where(w[first[after]] == w[shared], after, after - 1)
    left, right = H[first[before]], H[first[after]]
    excess = (np.abs(H[shared] - (left + right) / 2) - np.abs(right - left)).clip(0)
    return bool(np.linalg.norm(excess) > REPEATABLE * np.linalg.norm(H[shared]))


def one_sweep(w: np.ndarray, H: np.ndarray, sweep: int | None) -> Samples:
    """The samples at the frequencies `w`, if they are one sweep or repetitions of it; else the chosen `sweep`."""
    sweeps = _sweeps(w)
    neighbours = pairwise([*sweeps[:50], sweeps[0]]) if len(sweeps) > 1 else []
    if sweep is None and not any(_differ(w, H, *pair) for pair in neighbours):
        return Samples(1j * w, H)
    if sweep not in range(len(sweeps)):
        raise LSMMError(f'It holds {len(sweeps)} {"different sweeps" if sweeps[1:] else "sweep"}; pick one '
                        f'with sweep= (--sweep), from 0 to {len(sweeps) - 1}.')
    rows = sweeps[sweep or 0]
    return Samples(1j * w[rows], H[rows])


def from_vectors(names: list[str], vectors: np.ndarray, options: Options) -> Contents:
    """From the rows of a simulator's output. The first is the 'frequency' in hertz, or the 'time' in seconds."""
    free = list(range(1, len(names)))
    if names[0] == 'time':
        options.allow('a time record', 'inputs', 'outputs')
        inputs, outputs = sides(names, free, options)
        kept = np.diff(t := np.abs(vectors[0].real), append=np.inf) > 0  # A solver lists both sides of a jump.
        return Contents(Records(t[kept], *(vectors[side][:, kept].real for side in (inputs, outputs))),
                        [names[k] for k in (0, *inputs, *outputs)])
    options.allow('a frequency response in hertz', 'columns', 'outputs', 'sweep',
                  'frequency_unit' if options.frequency_unit == 'Hz' else '')
    chosen = [k for k in positions(options.outputs or options.columns, names) if k] or free * (len(free) == 1)
    if not chosen:
        raise LSMMError(f'It holds the vectors {listed(names)}; pick the responses with outputs= (--outputs).')
    return Contents(one_sweep(2 * np.pi * vectors[0].real, vectors[chosen].T[:, :, None] + 0j, options.sweep),
                    [names[k] for k in (0, *chosen)])
