"""Notices several sweeps of the frequency in one file, which must not be fitted as one response."""

from itertools import pairwise

import numpy as np

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.samples import Samples

REPEATABLE = 0.05
"""Sweeps whose relative difference is below this are repetitions of one measurement."""

COMPARED_SWEEPS = 50
"""At most this many sweeps are compared with each other."""


def one_sweep(w: np.ndarray, H: np.ndarray, sweep: int | None) -> Samples:
    """The samples of the chosen `sweep`; without a choice all samples, provided that their sweeps agree.

    `w` holds the frequencies in rad/s, and `H` has shape (frequencies, outputs, inputs).
    """
    sweeps = _split_into_sweeps(w)
    if sweep is None and _are_repetitions(w, H, sweeps):
        return Samples(1j * w, H)
    if sweep is None or sweep not in range(len(sweeps)):
        noun = 'different sweeps' if len(sweeps) > 1 else 'sweep'
        raise LSMMError(f'It holds {len(sweeps)} {noun}; pick one with sweep= (--sweep), from 0 to {len(sweeps) - 1}.')
    rows = sweeps[sweep]
    return Samples(1j * w[rows], H[rows])


def _split_into_sweeps(w: np.ndarray) -> list[np.ndarray]:
    """The row numbers of each sweep."""
    # Sweeps on one grid, in any arrangement: the k-th occurrence of a frequency belongs to sweep k.
    ranking = np.argsort(w, kind='stable')
    ascending = w[ranking]
    occurrence = np.empty(len(w), dtype=int)
    occurrence[ranking] = np.arange(len(w)) - np.searchsorted(ascending, ascending)
    if np.count_nonzero(occurrence) >= len(w) / 4:
        sweep_ends = np.cumsum(np.bincount(occurrence))
        return np.split(np.argsort(occurrence, kind='stable'), sweep_ends[:-1])

    # Sweeps on different grids: a new one begins where the frequency turns back.
    directions = np.sign(np.diff(w))
    main_direction = np.sign(directions.sum())
    turns = np.flatnonzero(directions * main_direction < 0) + 1
    rows = np.arange(len(w))
    rows_per_sweep = len(w) / (len(turns) + 1)
    if rows_per_sweep < 5:  # The frequencies are merely unsorted.
        return [rows]
    return np.split(rows, turns)


def _are_repetitions(w: np.ndarray, H: np.ndarray, sweeps: list[np.ndarray]) -> bool:
    if len(sweeps) == 1:
        return True
    cycle = [*sweeps[:COMPARED_SWEEPS], sweeps[0]]
    return not any(_differ(w, H, first, second) for first, second in pairwise(cycle))


def _differ(w: np.ndarray, H: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the sweeps with these rows differ where they overlap, by more than interpolation could explain."""
    first = first[np.argsort(w[first])]
    lowest, highest = w[first[[0, -1]]]
    overlap = second[(w[second] >= lowest) & (w[second] <= highest)]

    # The two samples of the first sweep that enclose each of the second. They coincide if the frequencies do.
    above = np.searchsorted(w[first], w[overlap])
    below = np.where(w[first[above]] == w[overlap], above, above - 1)
    H_below = H[first[below]]
    H_above = H[first[above]]

    distance = np.abs(H[overlap] - (H_below + H_above) / 2)
    unexplained = (distance - np.abs(H_above - H_below)).clip(0)
    return bool(np.linalg.norm(unexplained) > REPEATABLE * np.linalg.norm(H[overlap]))
