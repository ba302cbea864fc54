"""Plots of a full model beside reduced ones, for the tables of :func:`compare`.

Good reduced models give almost the same curve, so the styles are chosen for curves that coincide. The full model is a
broad gray line. Each method is drawn over it, thinner than the method before, with its own dashes and markers. A method
keeps its style across all plots of a table.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_lsmm.algebra.jets import Jets
from pymor_lsmm.algebra.jordan import group_points
from pymor_lsmm.algebra.rounding import EPS, SAME, SQRT_TINY
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.linear.response.responses import MOMENT_TOL, Response

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

LEGEND_NAMES = {
    'optimal': 'LSMM',
    'dominant': 'LSMM, dominant poles',
    'hinf': 'LSMM, least peak error',
    'structured': 'structured LSMM',
    'linearized': 'linearized model',
    'bt': 'balanced truncation',
    'prbt': 'positive real BT',
    'brbt': 'bounded real BT',
    'irka': 'IRKA',
    'modal': 'modal truncation',
    'loewner': 'Loewner',
    'sobt': 'second-order BT',
    'sobtp': 'position BT',
    'sobtv': 'velocity BT',
    'sobtpv': 'position-velocity BT',
    'sobtvp': 'velocity-position BT',
    'sobtfv': 'free-velocity BT',
    'sor-irka': 'SOR-IRKA',
    'ph-irka': 'pH-IRKA',
    'spectral factor': 'spectral factorization',
    'pod-deim': 'POD-DEIM',
}
"""How legends name the methods that :func:`compare` knows. The functions below show their labels as given."""

Style = dict[str, Any]
"""Keyword arguments for Matplotlib's `plot`."""

FULL_MODEL_STYLE: Style = {'label': 'full model', 'color': '0.78', 'linewidth': 4.5}

_DASHES = ('-', (0, (4, 2.5)), (0, (6, 3, 1, 3)), (0, (1, 2)), (0, (8, 6)), (0, (3, 3, 1, 3, 1, 3)))
_MARKERS = 'osD^v<>P'

_MARKERS_PER_CURVE = 4
"""How many markers a curve over frequency or time gets."""

_FREQUENCY_LABEL = 'frequency (rad/s)'


def frequencies_of(points: np.ndarray, sampling_time: float) -> np.ndarray:
    """The frequency in rad/s at which each point s, or z in discrete time, is drawn."""
    if sampling_time:
        return np.abs(np.angle(points)) / sampling_time
    return np.abs(points)


def curve(response: Response, w: np.ndarray) -> np.ndarray:
    """The transfer function at the frequencies `w`, in shape (frequencies, outputs, inputs).

    A measured response is known only at its samples, so the nearest sample stands in for each frequency.
    """
    if response.samples is not None:
        points, _ = group_points(response.samples)
        sampled_frequencies = frequencies_of(points, response.sampling_time)
        nearest = np.abs(sampled_frequencies - w[:, None]).argmin(axis=1)
        return response.at(points)[nearest]
    points = np.exp(1j * w * response.sampling_time) if response.sampling_time else 1j * w
    prepared = response.prepared(points, _weights_for_log_axis)
    return prepared.moments(Jets(points), _weights_for_log_axis).values + response.D


def _weights_for_log_axis(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weights halfway between absolute and relative ones, so that small values are computed well enough to draw."""
    sizes = np.linalg.norm(values, axis=(1, 2))
    return sizes.clip(SQRT_TINY) ** -0.5


def bode(full: np.ndarray, w: np.ndarray, marked: np.ndarray, models: Mapping[str, LTIModel | None], order: int,
         channel: tuple[int, int], ax: 'Axes | Sequence[Axes] | None') -> 'Axes | Sequence[Axes]':
    """Draw the magnitude and the phase of one entry of the transfer function.

    Parameters
    ----------
    full
        The full model's response at the frequencies `w`, in shape (frequencies, outputs, inputs).
    marked
        Those of `w` that get a dot, because the models were fitted there.
    models
        The reduced model of each method at this `order`, or `None` if the method failed.
    channel
        (output, input), counted from 0.
    ax
        A pair of axes, a single one for the magnitude alone, or `None` for a new pair.
    """
    shape = full.shape[1:]
    if len(channel) != 2 or not (0 <= channel[0] < shape[0] and 0 <= channel[1] < shape[1]):
        raise LSMMError(f'channel must be (output, input), counted from 0 and below {shape}, not {channel}.')
    output, input_ = channel
    if ax is None:
        ax = _new_axes(rows=2)
    magnitude_axes, *phase_axes = np.ravel(np.array(ax))

    responses = [(full, FULL_MODEL_STYLE), *_reduced_responses(models, w)]
    entries = [(values[:, output, input_], style) for values, style in responses]
    full_magnitude = np.abs(full[:, output, input_])
    # Values far below the full model's would take up most of the axis, and their phase is noise.
    floor = max(SAME * full_magnitude.max(), 1e-3 * full_magnitude.min())

    lines = []
    for values, style in entries:
        lines += magnitude_axes.loglog(w, np.abs(values), **style)
    is_marked = np.isin(w, marked)
    dot_size = 7 if is_marked.sum() < 50 else 2
    magnitude_axes.loglog(w[is_marked], full_magnitude[is_marked], 'k.', markersize=dot_size, label='points')
    title = f'Response at order {order}'
    if shape != (1, 1):
        title += f', output {output}, input {input_}'
    magnitude_axes.set(ylabel='magnitude', title=title)
    _cut_off_below(magnitude_axes, floor)
    add_grid_and_legend(magnitude_axes, lines)

    for axes in phase_axes:
        for values, style in entries:
            axes.semilogx(w, _phase_in_degrees(values, floor), **(style | {'label': None}))
        axes.set(ylabel='phase (degrees)', yticks=range(-180, 181, 90))
        axes.grid(alpha=0.3)
    lowest_axes = phase_axes[-1] if phase_axes else magnitude_axes
    lowest_axes.set_xlabel(_FREQUENCY_LABEL)
    return ax


def _phase_in_degrees(values: np.ndarray, floor: float) -> np.ndarray:
    """The phase, with gaps where the magnitude is below `floor` and where the phase wraps around."""
    degrees = np.angle(values, deg=True)
    degrees[np.abs(values) < floor] = np.nan
    jumps = np.diff(degrees, prepend=degrees[0])
    degrees[np.abs(jumps) > 270] = np.nan
    return degrees


def error_against_frequency(full: np.ndarray, w: np.ndarray, models: Mapping[str, LTIModel | None], order: int,
                            ax: 'Axes | None') -> 'Axes':
    """Draw the Frobenius norm of each model's error, and for scale that of the response. Arguments as for `bode`."""
    if ax is None:
        ax = _new_axes()
    full_norms = np.linalg.norm(full, axis=(1, 2))
    lines = ax.loglog(w, full_norms, **FULL_MODEL_STYLE)
    for values, style in _reduced_responses(models, w):
        error_norms = np.linalg.norm(values - full, axis=(1, 2))
        lines += ax.loglog(w, error_norms, **style)
    ax.set(xlabel=_FREQUENCY_LABEL, ylabel='norm of the error', title=f'Error at order {order}')
    _cut_off_below(ax, EPS / 10 * full_norms.max())
    add_grid_and_legend(ax, lines)
    return ax


def error_against_order(curves: Mapping[str, list[tuple[int, float, bool]]], label: str, ax: 'Axes | None') -> 'Axes':
    """Draw one column of a table against the order, with `label` on the vertical axis.

    `curves` has a list of (order, value, is stable) for each method. A value that is not finite leaves a gap in the
    curve. An unstable model gets a cross, which lies at the top of the plot if its error is infinite.
    """
    if ax is None:
        ax = _new_axes()
    lines: list[Line2D] = []
    has_crosses = False
    has_crosses_at_top = False
    for position, (method, runs) in enumerate(curves.items()):
        orders, values, stability = np.array(runs).reshape(-1, 3).T
        if np.isnan(values).all():  # The method failed at every order.
            continue
        style = _method_style(method, position, len(curves))
        lines += ax.semilogy(orders, np.where(np.isfinite(values), values, np.nan), **style)

        cross = {'marker': 'x', 'color': style['color'], 's': (style['markersize'] + 3) ** 2}
        is_unstable = stability == 0
        on_curve = is_unstable & np.isfinite(values)
        if on_curve.any():
            ax.scatter(orders[on_curve], values[on_curve], **cross)
            has_crosses = True
        at_top = is_unstable & np.isinf(values)
        if at_top.any():
            # The height is a fraction of the axes. It differs between methods, so that their crosses do not coincide.
            heights = np.full(at_top.sum(), 0.96 - 0.1 * position / len(curves))
            ax.scatter(orders[at_top], heights, transform=ax.get_xaxis_transform(), **cross)
            has_crosses = has_crosses_at_top = True

    if has_crosses:
        ax.plot([], [], 'kx', label='unstable')
    if has_crosses_at_top:
        _leave_room_at_top(ax)
    ax.set(xlabel='order', ylabel=label)
    _tick_the_orders(ax, sorted({order for runs in curves.values() for order, _, _ in runs}))
    add_grid_and_legend(ax, lines)
    return ax


def _leave_room_at_top(ax: 'Axes') -> None:
    """Extend a logarithmic vertical axis upward by a fifth."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** 0.2)


def _tick_the_orders(ax: 'Axes', orders: list[int]) -> None:
    """Put the ticks at the `orders` if these are few and far enough apart, and else at round integers."""
    from matplotlib.ticker import MaxNLocator

    span = orders[-1] - orders[0]
    if (np.diff(orders) >= span / 12).all():
        ax.set_xticks(orders)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    # An order at which no method has a finite value must be in view too.
    ax.update_datalim([(orders[0], 1), (orders[-1], 1)], updatey=False)
    ax.autoscale_view(scaley=False)


def outputs_against_time(t: np.ndarray, full: np.ndarray, outputs: Mapping[str, np.ndarray | None], title: str,
                         ax: 'Axes | None') -> 'Axes':
    """Draw each method's output over the `full` one. All have the shape of `t`; `None` stands for a failed method."""
    if ax is None:
        ax = _new_axes()
    lines = ax.plot(t, full, **FULL_MODEL_STYLE)
    for position, (method, y) in enumerate(outputs.items()):
        if y is not None:
            style = _method_style(method, position, len(outputs))
            lines += ax.plot(t, y, markevery=_marker_indices(t, position, len(outputs)), **style)
    ax.set(xlabel='time (s)', ylabel='output', title=title)
    margin = np.ptp(full) / 2
    if margin:  # An output that diverges must not set the scale.
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, full.min() - margin), min(high, full.max() + margin))
    add_grid_and_legend(ax, lines)
    return ax


def _method_style(method: str, position: int, count: int) -> Style:
    """The line of the `method` that has this `position`, from 0, among the `count` methods of a table."""
    fraction = position / max(count - 1, 2)
    return {
        'label': method,
        'color': f'C{position}',
        'linestyle': _DASHES[position % len(_DASHES)],
        'linewidth': 2 - 1.1 * fraction,
        'marker': _MARKERS[position % len(_MARKERS)],
        'markersize': 8 - 3.5 * fraction,
        'fillstyle': 'none',
    }


def _marker_indices(x: np.ndarray, position: int, count: int) -> list[int]:
    """Where a method's markers go on a curve over the rising `x`. The `count` methods take turns, at even distances."""
    if count == 1:  # A single curve needs no markers to tell it apart.
        return []
    fractions = (np.arange(_MARKERS_PER_CURVE) + (position + 0.5) / count) / _MARKERS_PER_CURVE
    places = x[0] + fractions * (x[-1] - x[0])
    return np.searchsorted(x, places).tolist()


def _reduced_responses(models: Mapping[str, LTIModel | None], w: np.ndarray) -> list[tuple[np.ndarray, Style]]:
    """The response at `w` and the style of each method that has given a model."""
    responses = []
    for position, (method, rom) in enumerate(models.items()):
        if rom is not None:
            style = _method_style(method, position, len(models))
            style['markevery'] = _marker_indices(np.log(w), position, len(models))
            # With a tolerance, one eigendecomposition serves all frequencies at which it is accurate enough.
            response = response_of(rom, tolerance=MOMENT_TOL)
            responses.append((curve(response, w), style))
    return responses


def _new_axes(rows: int = 1) -> Any:
    """The axes of a new figure: a single one, or an array of several above one another."""
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(rows, sharex=True, figsize=(8, 2 + 2.2 * rows), layout='constrained')
    return axes


def _cut_off_below(ax: 'Axes', floor: float) -> None:
    """Keep a logarithmic vertical axis from reaching below `floor`."""
    low, _ = ax.get_ylim()
    if 0 < low < floor:
        ax.set_ylim(floor, 5 * ax.dataLim.y1)


def add_grid_and_legend(ax: 'Axes', lines: Sequence['Line2D']) -> None:
    """Add a grid, and a legend beside the axes, where it covers no curve.

    The labels of the `lines` are shown as typed. Matplotlib on its own would drop one that begins with an underscore,
    and read text between dollar signs as a formula. Whatever else has a label on these axes follows them.
    """
    ax.grid(alpha=0.3)
    labelled, _ = ax.get_legend_handles_labels()
    handles = [*lines, *(handle for handle in labelled if handle not in lines)]
    if not handles:
        return
    placeholders = ['label'] * len(handles)
    legend = ax.legend(handles, placeholders, fontsize='small', handlelength=3.5, loc='upper left',
                       bbox_to_anchor=(1.01, 1))
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        text.set_text(handle.get_label())
        if handle in lines:
            text.set_parse_math(False)
