"""Measures how fast the models of a comparison run, and how much faster that is than the full model."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from pymor.models.interface import Model

from pymor_lsmm.aliases import MuLike
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.process import without_warnings
from pymor_lsmm.simulation.simulate import output_blocks
from pymor_lsmm.solvers.parallel import serial_blas
from pymor_lsmm.study.table import Row

SAMPLES = 500
"""In the run by which linear models are timed."""

PATIENCE = 3
"""The seconds after which a run is stopped. Its time is then estimated from the share that it has done."""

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


class Timing(NamedTuple):
    seconds: float
    is_estimate: bool


def online_time(model: Model, workload: Workload, mu: MuLike = None) -> Timing | None:
    """The time that `simulate` takes, or `None` if the model cannot be run."""
    own_mu = mu if getattr(model, 'parametric', False) else None

    def run() -> Timing:
        start = perf_counter()
        done = 0
        for outputs in output_blocks(model, workload.t, workload.u, own_mu):
            done += outputs.shape[1]
            if perf_counter() - start > PATIENCE and done > len(workload.t) / 20:
                break
        return Timing((perf_counter() - start) * len(workload.t) / done, is_estimate=done < len(workload.t))

    try:
        with collected_warnings(), without_warnings(), serial_blas():
            timing = run()
            return min(timing, run()) if timing.seconds < BRIEF else timing
    except (LSMMError, NotImplementedError):
        return None


def with_online_times(rows: list[Row], fom: Model | None, workload: Workload, mu: MuLike = None,
                      ) -> tuple[list[Row], list[str]]:
    """The `rows` with their `online_time` and `speedup`, and a note that says what was timed.

    `fom` is `None` if the full model has no states. An unstable model is not timed.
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
