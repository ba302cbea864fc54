"""What `reduce --plot` draws: the reduced model beside the response or the record that it was fitted to."""

from pathlib import Path

import numpy as np
from pymor.models.interface import Model

from pymor_lsmm.algebra.rounding import SQUARED
from pymor_lsmm.models.networks import ports_of
from pymor_lsmm.models.operating_point import delay_of, operating_point_of
from pymor_lsmm.models.records import Records
from pymor_lsmm.reductors.linear import LSMMReductor, points_of
from pymor_lsmm.simulation.simulate import simulate
from pymor_lsmm.study.figures import draw_record, draw_responses
from pymor_lsmm.study.judge import Judge
from pymor_lsmm.study.table import Comparison, Row

PLOT_FORMATS = ('.png', '.pdf', '.svg')

PLOTTED_SAMPLES = 20_000
"""A longer record is drawn only this far."""


def draw_response_fit(rom: Model, reductor: LSMMReductor, path: Path) -> None:
    """Draw all channels of `rom` and of the reductor's full response, and the error."""
    judge = Judge(points_of(reductor), reductor.band)
    table = Comparison([Row('reduced model', rom.order, rom=rom)], judge, notes=[], legend_names={})
    kind, _ = ports_of(reductor.fom)
    draw_responses(table, (rom.dim_output, rom.dim_input), kind, path)


def draw_record_fit(rom: Model, record: Records, path: Path) -> None:
    """Draw the record, and the outputs that a user of `rom` gets under its inputs."""
    t, u, y = (np.asarray(signal)[..., :PLOTTED_SAMPLES] for signal in record)
    draw_record(t, u, np.ma.masked_invalid(y), outputs_from_rest(rom, t, u, hold=record.hold), path)


def outputs_from_rest(rom: Model, t: np.ndarray, u: np.ndarray, hold: bool) -> np.ndarray:
    """The absolute outputs of `rom`, with its delay and its operating point. No initial state or offset is fitted."""
    u0, y0 = operating_point_of(rom) or (np.zeros(rom.dim_input), np.zeros(rom.dim_output))
    delays = delay_of(rom)
    if delays is None:
        delays = np.zeros(rom.dim_input)

    # `simulate` needs rising times, so a jump becomes a very steep ramp.
    elapsed = t - t[0]
    steps = np.diff(elapsed)
    instant = SQUARED * steps[steps > 0].min()
    elapsed[1:][steps == 0] += instant

    # The times at which some delayed input has a kink or a jump. Before its delay has passed, an input is at rest.
    kinks = [elapsed + delay for delay in delays] + [delays - instant]
    grid = np.unique(np.concatenate([elapsed, *kinks]).clip(0, elapsed[-1]))
    delayed = np.zeros((len(u), len(grid)))
    for row, (deviation, delay) in enumerate(zip(u - u0[:, None], delays, strict=True)):
        if hold:
            samples_so_far = np.searchsorted(elapsed + delay, grid, side='right')
            delayed[row] = np.concatenate([[0], deviation])[samples_so_far]
        else:
            delayed[row] = np.interp(grid, elapsed + delay, deviation, left=0)
    outputs = simulate(rom, grid, delayed, hold=hold)
    return y0[:, None] + outputs[:, np.searchsorted(grid, elapsed)]
