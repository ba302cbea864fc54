"""Measures how fast the models of a comparison run, and how much faster that is than the full model."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from pymor.models.interface import Model

from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.linear.response.system import System
from pymor_lsmm.process import without_warnings
from pymor_lsmm.simulation.simulate import output_blocks
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.study.table import Row

SAMPLES = 500
"""In the run by which linear models are timed."""

PATIENCE = 3
"""The seconds after which a run is stopped, and its time estimated. One that has hardly begun gets four times that."""

MAX_FILL = 2_000_000
"""A linear model is timed only if its factors have at most this many entries. Else its first steps take minutes."""

BRIEF = 0.05
"""A run of fewer seconds is made twice, and the shorter time counts."""


class Workload(NamedTuple):
    """The times of the run that is timed, the samples of its input in shape (inputs, times), and a name for that."""

    t: np.ndarray
    u: np.ndarray
    name: str


def two_tones(frequency: float, inputs: int, sampling_time: float) -> Workload:
    """Tones at 0.4 and 0.8 times `frequency`. In continuous time, there are 25 samples to a period of that."""
    t = np.arange(SAMPLES) * (sampling_time or 0.25 / frequency)
    phases = np.arange(inputs)[:, None]
    return Workload(t, np.sin(0.2 * frequency * t) * np.sin(0.6 * frequency * t + phases), 'two tones')


def can_be_timed(system: System, frequency: float) -> bool:
    """Whether the integrator's factorizations are cheap enough, to judge by one of `system` near `frequency`."""
    if system.model.order**2 <= MAX_FILL:
        return True
    return system.pencil.factorize((1 + 1j) * frequency, quiet=True).fill <= MAX_FILL


class Timing(NamedTuple):
    seconds: float
    is_estimate: bool


def online_time(model: Model, workload: Workload, mu: MuLike = None) -> Timing | None:
    """The time that `simulate` takes, or `None` if the model cannot be run, or is too slow for an estimate."""
    own_mu = mu if getattr(model, 'parametric', False) else None
    try:
        with collected_warnings(), without_warnings(), serial_blas():
            timing = _timed_run(model, workload, own_mu)
            if timing is not None and timing.seconds < BRIEF:
                return min(timing, _timed_run(model, workload, own_mu) or timing)
            return timing
    except (LSMMError, NotImplementedError):
        return None


def _timed_run(model: Model, workload: Workload, mu: MuLike) -> Timing | None:
    """Run `model` until it is done or time is up. The rest is then taken to go at the pace of the later samples."""
    total = len(workload.t)
    start = perf_counter()
    counts = [0]
    seconds = [0.0]
    for outputs in output_blocks(model, workload.t, workload.u, mu):
        counts.append(counts[-1] + outputs.shape[1])
        seconds.append(perf_counter() - start)
        is_under_way = counts[-1] > total / 20  # The first steps are far slower than the others.
        if is_under_way and seconds[-1] > PATIENCE:
            break
        if seconds[-1] > 4 * PATIENCE:
            return None
    middle = (len(counts) - 1) // 2
    pace = (seconds[-1] - seconds[middle]) / (counts[-1] - counts[middle])
    return Timing(seconds[-1] + pace * (total - counts[-1]), is_estimate=counts[-1] < total)


def with_online_times(rows: list[Row], fom: Model | None, workload: Workload, mu: MuLike = None,
                      ) -> tuple[list[Row], list[str]]:
    """The `rows` with their `online_time` and `speedup`, and a note that says what was timed.

    `fom` is `None` if the full model is not to be timed. An unstable model is not timed.
    """
    timings = [online_time(row.rom, workload, mu) if row.stable else None for row in rows]
    if not any(timings):
        return rows, []
    full = None if fom is None else online_time(fom, workload, mu)
    timed_rows = []
    for row, timing in zip(rows, timings, strict=True):
        if timing is not None:
            speedup = None if full is None else full.seconds / timing.seconds
            row = replace(row, online_time=timing.seconds, speedup=speedup)
        timed_rows.append(row)
    note = f'The online time is that of simulate for {len(workload.t)} samples of {workload.name}.'
    if full is not None:
        note += f' The full model takes {"about " if full.is_estimate else ""}{full.seconds:.2g} s.'
    return timed_rows, [note]
