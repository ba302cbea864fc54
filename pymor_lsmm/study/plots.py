"""Plots of a full model beside reduced ones. A method keeps its color across all of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.rounding import EPS, SAME, SQRT_TINY
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.responses import Response

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ('-', '--', '-.', ':')
_MARKERS = 'osD^v<>P'
_FULL_STYLE: dict[str, Any] = {'label': 'full model', 'color': '0.7', 'linewidth': 3}


def frequencies_of(points: np.ndarray, sampling_time: float) -> np.ndarray:
    """The frequency in rad/s at which each point is drawn."""
    return np.abs(np.angle(points)) / sampling_time if sampling_time else np.abs(points)


def _half_relative(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weights that keep small values accurate enough for a logarithmic axis."""
    return np.linalg.norm(values, axis=(1, 2)).clip(SQRT_TINY) ** -0.5


def curve(response: Response, w: np.ndarray) -> np.ndarray:
    """The response at the frequencies `w`, or at the nearest samples."""
    if response.samples is not None:
        points, _ = group_points(response.samples)
        nearest = np.abs(frequencies_of(points, response.sampling_time) - w[:, None]).argmin(axis=1)
        return response.at(points)[nearest]
    points = np.exp(1j * w * response.sampling_time) if response.sampling_time else 1j * w
    prepared = response.prepared(points, _half_relative)
    return prepared.moments(Jets(points), _half_relative).values + response.D


def _style(index: int, label: str) -> dict[str, Any]:
    """The line of the method with this `index` in the table."""
    return {'label': label, 'color': f'C{index}', 'linestyle': _LINES[index % len(_LINES)], 'linewidth': 1.2}


def _curves(models: dict[str, LTIModel | None], w: np.ndarray) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """The response at `w` and the line style of each method that has given a model."""
    return [(curve(response_of(rom), w), _style(index, label))
            for index, (label, rom) in enumerate(models.items()) if rom is not None]


def _axes(ax: 'Axes | Sequence[Axes] | None', rows: int = 1) -> Any:
    """The user's `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(rows, sharex=True, figsize=(8, 2 + 2.2 * rows), layout='constrained')[1]


def _finish(ax: 'Axes', floor: float = 0) -> None:
    """Add a grid and a legend, and cut a logarithmic axis off at `floor`."""
    ax.grid(alpha=0.3)
    if 0 < ax.get_ylim()[0] < floor:
        ax.set_ylim(floor, 5 * ax.dataLim.y1)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize='small', loc='upper left', bbox_to_anchor=(1.01, 1))


def bode(full: np.ndarray, w: np.ndarray, marked: np.ndarray, models: dict[str, LTIModel | None], order: int,
         channel: tuple[int, int], ax: 'Axes | Sequence[Axes] | None') -> 'Axes | Sequence[Axes]':
    """Magnitude and phase of one channel, with dots at the frequencies `marked`."""
    if len(channel) != 2 or not all(0 <= k < size for k, size in zip(channel, full.shape[1:], strict=True)):
        raise LSMMError(f'channel must be (output, input), counted from 0 and below {full.shape[1:]}, not {channel}.')
    ax = _axes(ax, 2)
    magnitude, *phase = np.ravel(ax)  # A user who passes one axes gets only the magnitude.
    entry = (slice(None), *channel)
    reference = full[entry]
    floor = max(SAME * np.abs(reference).max(), 1e-3 * np.abs(reference).min())
    for values, style in [(full, _FULL_STYLE), *_curves(models, w)]:
        magnitude.loglog(w, np.abs(values[entry]), **style)
        for axes in phase:
            axes.semilogx(w, _phase_in_degrees(values[entry], floor), **style | {'label': None})
    dots = np.isin(w, marked)
    magnitude.loglog(w[dots], np.abs(reference[dots]), 'k.', markersize=7 if dots.sum() < 50 else 2, label='points')
    where = f', output {channel[0]}, input {channel[1]}' if full[0].size > 1 else ''
    magnitude.set(ylabel='magnitude', title=f'Response at order {order}{where}')
    _finish(magnitude, floor)
    for axes in phase:
        axes.set(ylabel='phase (degrees)', yticks=range(-180, 181, 90))
        axes.grid(alpha=0.3)
    [magnitude, *phase][-1].set_xlabel('frequency (rad/s)')
    return ax


def _phase_in_degrees(values: np.ndarray, floor: float) -> np.ndarray:
    """The phase, with gaps where the magnitude is below `floor` and where the phase wraps around."""
    degrees = np.where(np.abs(values) < floor, np.nan, np.angle(values, deg=True))
    wraps = np.abs(np.diff(degrees, prepend=degrees[0])) > 270
    return np.where(wraps, np.nan, degrees)


def error_against_frequency(reference: np.ndarray, w: np.ndarray, models: dict[str, LTIModel | None], order: int,
                            ax: 'Axes | None') -> 'Axes':
    """The Frobenius norm of each error, beside that of the response."""
    ax = _axes(ax)
    sizes = np.linalg.norm(reference, axis=(1, 2))
    ax.loglog(w, sizes, **_FULL_STYLE)
    for values, style in _curves(models, w):
        ax.loglog(w, np.linalg.norm(values - reference, axis=(1, 2)), **style)
    ax.set(xlabel='frequency (rad/s)', ylabel='norm of the error', title=f'Error at order {order}')
    _finish(ax, EPS / 10 * sizes.max())
    return ax


def error_against_order(curves: dict[str, list[tuple[int, float, bool]]], label: str, ax: 'Axes | None') -> 'Axes':
    """One curve of (order, value, stable) for each method."""
    ax = _axes(ax)
    unstable = np.zeros((2, 0))
    for index, (method, runs) in enumerate(curves.items()):
        orders, values, stable = np.array(runs).T
        shown = np.isfinite(values)
        if shown.any():
            ax.semilogy(orders[shown], values[shown], marker=_MARKERS[index % len(_MARKERS)], fillstyle='none',
                        **_style(index, method))
            unstable = np.hstack([unstable, np.array([orders, values])[:, shown & (stable == 0)]])
    if unstable.size:
        ax.plot(*unstable, 'kx', markersize=10, label='unstable')
    ax.set(xlabel='order', ylabel=label, title='Against the order')
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    _finish(ax)
    return ax


def outputs_against_time(t: np.ndarray, full: np.ndarray, outputs: dict[str, np.ndarray | None], title: str,
                         ax: 'Axes | None') -> 'Axes':
    """The `outputs` of some methods over the `full` one. An output that diverges does not set the scale."""
    ax = _axes(ax)
    ax.plot(t, full, **_FULL_STYLE)
    for index, (label, y) in enumerate(outputs.items()):
        if y is not None:
            ax.plot(t, y, **_style(index, label))
    ax.set(xlabel='time (s)', ylabel='output', title=title)
    span = np.ptp(full)
    if span:
        ax.set_ylim(np.clip(ax.get_ylim(), full.min() - span / 2, full.max() + span / 2))
    ax.grid(alpha=0.3)
    ax.legend(fontsize='small', loc='upper left', bbox_to_anchor=(1.01, 1))
    return ax
