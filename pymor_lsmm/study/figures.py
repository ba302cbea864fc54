"""The whole figures that the command line writes with `--plot`. The suffix of the path selects the format."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.study.plots import FULL_MODEL_STYLE, add_grid_and_legend
from pymor_lsmm.study.table import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

MAX_CHANNELS = 8
"""The most outputs, and the most inputs, that are drawn."""


def draw_responses(table: Comparison, shape: tuple[int, int], kind: str | None, path: Path) -> None:
    """Draw the responses of the models in `table`, and below them the errors.

    A single channel gets its magnitude and phase. Several get a grid of magnitudes.

    Parameters
    ----------
    shape
        The numbers of outputs and inputs.
    kind
        The letter of a network's parameters, such as 'S', for the titles in the grid.
    """
    rows, columns = (min(size, MAX_CHANNELS) for size in shape)
    is_single_channel = rows == columns == 1
    has_several_orders = len({row.order for row in table}) > 1
    error_plots = 2 if has_several_orders else 1

    response_height = 5 if is_single_channel else max(2 * rows, 3)
    error_height = 3 * error_plots
    figure = _new_figure(width=max(9, 2.8 * columns), height=response_height + error_height)
    parts = figure.add_gridspec(2, height_ratios=[response_height, error_height])
    upper = figure.add_subfigure(parts[0])
    lower = figure.add_subfigure(parts[1])

    if is_single_channel:
        table.plot_bode(ax=upper.subplots(2, sharex=True, height_ratios=[3, 2]))
    else:
        _draw_grid_of_magnitudes(table, upper, rows, columns, letter=kind or 'H')
    error_axes = lower.subplots(error_plots, squeeze=False)[:, 0]
    table.plot_error(ax=error_axes[0])
    if has_several_orders:
        table.plot_orders(ax=error_axes[1])
    _save(figure, path)


def _draw_grid_of_magnitudes(table: Comparison, figure: 'SubFigure', rows: int, columns: int, letter: str) -> None:
    """One plot for each output and input, with labels only at the edges. The legend of the errors serves them all."""
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for (row, column), ax in np.ndenumerate(grid):
        table.plot_bode(channel=(row, column), ax=ax)
        ax.get_legend().remove()
        ax.tick_params(axis='x', which='minor', labelbottom=False)
        ax.tick_params(axis='y', which='minor', labelsize='xx-small')
        ax.set_title(f'{letter}({row + 1},{column + 1})')
        if column > 0:
            ax.set_ylabel('')
        if row < rows - 1:
            ax.set_xlabel('')


def draw_record(t: np.ndarray, u: np.ndarray, y: np.ndarray, modelled: np.ndarray, path: Path) -> None:
    """Draw the inputs of a time record, and each recorded output with the model's and with their difference.

    `u` has the shape (inputs, times). The recorded `y` and the `modelled` outputs have the shape (outputs, times).
    """
    outputs = min(len(y), MAX_CHANNELS)
    figure = _new_figure(width=11, height=2 + 3.5 * outputs)
    # The error has a plot of its own below each output, so that it neither covers the output nor looks flat beside it.
    heights = [2] + [2.5, 1] * outputs
    input_axes, *other_axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    input_lines = input_axes.plot(t, u.T, linewidth=0.8)
    input_axes.set_ylabel('input')
    if len(u) > 1:
        for number, line in enumerate(input_lines, start=1):
            line.set_label(f'input {number}')
    add_grid_and_legend(input_axes, lines=[])

    for k in range(outputs):
        output_axes, error_axes = other_axes[2 * k:2 * k + 2]
        output_axes.plot(t, y[k], **(FULL_MODEL_STYLE | {'label': 'record', 'linewidth': 3}))
        output_axes.plot(t, modelled[k], linewidth=0.8, label='model')
        output_axes.set_ylabel(f'output {k + 1}' if len(y) > 1 else 'output')
        add_grid_and_legend(output_axes, lines=[])
        error_axes.plot(t, y[k] - modelled[k], color='C1', linewidth=0.8)
        error_axes.set_ylabel('error')
        error_axes.grid(alpha=0.3)
    other_axes[-1].set_xlabel('time (s)')
    _save(figure, path)


def _new_figure(width: float, height: float) -> 'Figure':
    """A figure of this size in inches. It is made without pyplot, so it needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout='constrained')


def _save(figure: 'Figure', path: Path) -> None:
    """Write the figure. A PDF gets TrueType fonts, since many journals refuse Matplotlib's default, Type 3."""
    from matplotlib import rc_context

    with atomic_file(path) as file, rc_context({'pdf.fonttype': 42}):
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
