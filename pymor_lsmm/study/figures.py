"""The pictures of the command line."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.study.table import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CHANNELS = 8
"""The most outputs, and the most inputs, that are drawn."""


def _figure(width: float, height: float) -> 'Figure':
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout='constrained')


def _save(figure: 'Figure', path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def draw_responses(table: Comparison, shape: tuple[int, int], kind: str | None, path: Path) -> None:
    """Magnitude and phase of one channel, or the magnitudes of all in this `shape`; below them, the errors."""
    rows, columns = np.minimum(shape, MAX_CHANNELS)
    has_several_orders = len({row.order for row in table}) > 1
    error_plots = 2 if has_several_orders else 1
    response_height = 5 if rows * columns == 1 else max(2 * rows, 3)
    heights = [response_height, 3 * error_plots]
    figure = _figure(max(9, 2.8 * columns), sum(heights))
    upper, lower = np.ravel(np.array(figure.subfigures(2, height_ratios=heights)))
    if rows * columns == 1:
        table.plot_bode(ax=upper.subplots(2, height_ratios=[3, 2]))
    else:
        for (i, j), ax in np.ndenumerate(upper.subplots(rows, columns, sharex=True, squeeze=False)):
            table.plot_bode(channel=(i, j), ax=ax)
            ax.get_legend().remove()
            ax.tick_params(axis='x', which='minor', labelbottom=False)
            ax.set(title=f'{kind or "H"}({i + 1},{j + 1})', ylabel='' if j else 'magnitude',
                   xlabel='' if i < rows - 1 else 'frequency (rad/s)')
    axes = lower.subplots(error_plots, squeeze=False)[:, 0]
    table.plot_error(ax=axes[0])
    if has_several_orders:
        table.plot_orders(ax=axes[1])
    _save(figure, path)


def draw_record(t: np.ndarray, u: np.ndarray, y: np.ndarray, modelled: np.ndarray, path: Path) -> None:
    """The inputs, and each output beside the model's and their difference."""
    count = min(len(y), MAX_CHANNELS)
    figure = _figure(11, 2 + 3 * count)
    first, *others = figure.subplots(1 + count, sharex=True, height_ratios=[2] + [3] * count)
    first.plot(t, u.T, linewidth=0.8)
    first.set_ylabel('input')
    for k, ax in enumerate(others):
        ax.plot(t, y[k], color='0.7', linewidth=2.5, label='record')
        ax.plot(t, modelled[k], linewidth=0.8, label='model')
        ax.plot(t, y[k] - modelled[k] + y[k].mean(), linewidth=0.8, label='error, about the mean')
        ax.set_ylabel(f'output {k + 1}' if len(y) > 1 else 'output')
    others[0].legend(fontsize='small', loc='upper left', bbox_to_anchor=(1.01, 1))
    others[-1].set_xlabel('time (s)')
    _save(figure, path)
