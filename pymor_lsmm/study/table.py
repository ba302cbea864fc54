"""The results of a comparison, for the terminal, the notebook and a spreadsheet."""

import csv
import html
import io
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, collected_warnings
from pymor_lsmm.files.storage import atomic_file
from pymor_lsmm.process import log, muted, without_warnings
from pymor_lsmm.study import plots
from pymor_lsmm.study.judge import Judge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = {'method': 'method', 'order': 'order', 'index': 'index J', 'error_bound': 'bound', 'h2': 'H2', 'hinf': 'Hinf',
           'band_error': 'in band', 'stable': 'stable', 'time': 'time/s', 'note': 'note', 'passive': 'passive',
           'error': 'error', 'online_time': 'online/ms', 'speedup': 'speed-up'}

_MEASURES = {'h2': 'relative $H_2$ error', 'hinf': r'relative $H_\infty$ error', 'band_error': 'relative error in band',
             'index': 'index $J$', 'error_bound': 'error bound', 'time': 'time (s)', 'error': 'relative r.m.s. error',
             'online_time': 'online time (s)', 'speedup': 'speed-up over the full model'}

_TIMES = ('time', 'online_time', 'speedup')

_LAST = (*_TIMES, 'note')
"""The columns that are shown at the right, in this order."""

TERMINAL_WIDTH = 100


@dataclass(frozen=True)
class Row:
    """One method at one order. What was not measured is `None`.

    `h2`, `hinf`, `band_error` and `error` are relative errors. `time` is the seconds that the reduction took, and
    `online_time` those that :func:`simulate` takes for the reduced model. `speedup` is the full model's online time
    over that.
    """

    method: str
    order: int
    index: float | None = None
    error_bound: float | None = None
    h2: float | None = None
    hinf: float | None = None
    band_error: float | None = None
    stable: bool | None = None
    time: float | None = None
    note: str = ''
    rom: StateSpaceModel | None = field(default=None, repr=False)
    passive: bool | None = None
    error: float | None = None
    online_time: float | None = None
    speedup: float | None = None


def rows_of(orders: list[int], methods: Mapping[str, Callable[[Any, int], Any]], model: Callable[[], Any],
            measure: Callable[[Any], dict[str, Any]]) -> list[Row]:
    """Run the `methods` on a `model` at each order, and `measure` the results. A failure gets a row with its reason."""
    rows: list[Row] = []
    for order, (label, method) in product(orders, methods.items()):
        log(f'Run {len(rows) + 1} of {len(orders) * len(methods)}: {label}, order {order}')
        quiet = [name for name in set(logging.root.manager.loggerDict) - {'pymor.lsmm'} if name.startswith('pymor')]
        fom = model()
        with collected_warnings() as notes, without_warnings(), muted(*quiet), np.errstate(all='ignore'):
            try:
                start = time.perf_counter()
                rom = method(fom, order)
                seconds = time.perf_counter() - start
                cells = measure(rom)
            except Exception as error:  # Whatever a method raises is its result.
                reason = str(error) if isinstance(error, LSMMError) else f'{type(error).__name__}: {error}'
                rows.append(Row(label, order, note=f'failed: {" ".join(reason.split()).rstrip(":")}'))
                continue
        if rom.order != order:
            notes.append(f'The model has order {rom.order}.')
        rows.append(Row(label, order, **cells, time=seconds, note=' '.join(dict.fromkeys(notes)), rom=rom))
    return rows


def _formatted(column: str, value: Any) -> str:
    if value is None:
        return '-'
    if isinstance(value, bool):
        return 'yes' if value else 'NO'
    if column == 'time':
        return f'{value:.2f}'
    if column == 'online_time':
        return f'{1000 * value:.1f}'
    if column == 'speedup':
        return f'{value:.1f}'
    return f'{value:.3e}' if isinstance(value, float) else str(value)


def _aligned(columns: list[tuple[str, ...]]) -> list[str]:
    """The lines of a table, from columns that begin with their headings. The first is aligned left."""
    padded = []
    for number, (heading, *cells) in enumerate(columns):
        width = max(map(len, [heading, *cells]))
        align = str.rjust if number else str.ljust
        padded.append([align(text, width) for text in (heading, '-' * width, *cells)])
    return ['  '.join(row).rstrip() for row in zip(*padded, strict=True)]


class Table:
    """The rows of :func:`compare`, and in `notes` why columns are left out."""

    columns: tuple[str, ...]

    def __init__(self, rows: list[Row], notes: list[str], legend_names: Mapping[str, str]) -> None:
        self.rows = rows
        self.notes = notes
        self._legend_names = legend_names

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def _display(self) -> tuple[list[list[str]], list[str]]:
        """The cells, header first, and the lines below them. Notes become footnotes, to keep the table narrow."""
        footnotes = list(dict.fromkeys(row.note for row in self.rows if row.note))

        def text(name: str, value: Any) -> str:
            if name == 'note':
                return f'[{footnotes.index(value) + 1}]' if value else ''
            return _formatted(name, value)

        names = [name for name in self.columns if any(getattr(row, name) not in (None, '') for row in self.rows)]
        names = [name for name in names if name not in _LAST] + [name for name in _LAST if name in names]
        cells = [[COLUMNS[name] for name in names]]
        cells += [[text(name, getattr(row, name)) for name in names] for row in self]
        relative = [COLUMNS[name] for name in names if name in ('h2', 'hinf', 'band_error')]
        legend = [f'Errors relative to the full model: {", ".join(relative)}.'] if relative else []
        return cells, legend + self.notes + [f'[{k}] {note}' for k, note in enumerate(footnotes, 1)]

    def __str__(self) -> str:
        cells, below = self._display()
        columns = list(zip(*cells, strict=True))
        blocks = [_aligned(columns)]
        if max(map(len, blocks[0])) > TERMINAL_WIDTH:  # The times then get a table of their own.
            times = [column for column in columns if column[0] in [COLUMNS[name] for name in _TIMES]]
            blocks = [_aligned([column for column in columns if column not in times]), _aligned(columns[:2] + times)]
        return '\n\n'.join('\n'.join(lines) for lines in [*blocks, below] if lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        cells, below = self._display()

        def row_of(texts: list[str], tag: str) -> str:
            return '<tr>' + ''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts) + '</tr>'

        body = ''.join(row_of(texts, 'td') for texts in cells[1:])
        footer = '<br>'.join(map(html.escape, below))
        return f'<table>{row_of(cells[0], "th")}{body}</table><p>{footer}</p>'

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write all columns at full precision. Text that a spreadsheet would evaluate gets a leading apostrophe.

        Parameters
        ----------
        path
            The file. An existing one is replaced only by a whole one.

        Examples
        --------
        >>> table.to_csv('table.csv')
        """
        def cell(value: object) -> object:
            return f"'{value}" if isinstance(value, str) and value and not value[0].isalpha() else value

        text = io.StringIO()
        rows = [[cell(getattr(row, name)) for name in self.columns] for row in self]
        csv.writer(text).writerows([self.columns, *rows])
        with atomic_file(path) as file:
            file.write(text.getvalue().encode('utf-8' if text.getvalue().isascii() else 'utf-8-sig'))

    def _legend_entry(self, row: Row) -> str:
        """A built-in method's name in words, or else the label as the user typed it."""
        return self._legend_names.get(row.method, row.method)

    def _models(self, order: int | None) -> tuple[dict[str, StateSpaceModel | None], int]:
        """The models of one order by their entries in the legend, and that order, which by default is the highest."""
        orders = sorted({row.order for row in self.rows})
        if order is not None and order not in orders:
            raise LSMMError(f'Order {order} is not among those compared; choose from {orders}.')
        order = order or orders[-1]
        return {self._legend_entry(row): row.rom for row in self.rows if row.order == order}, order

    def _curves(self, measure: str | None) -> tuple[dict[str, list[tuple[int, float, bool]]], str]:
        """(order, value, stable) for each method in one column, by default the first error, and its label."""
        present = [name for name in ('band_error', 'h2', 'error', *_MEASURES)
                   if any(getattr(row, name) for row in self.rows)]
        if measure is not None and measure not in present:
            raise LSMMError(f'There is no column {measure!r} to draw; choose from {sorted(set(present))}.')
        measure = measure or (*present, 'index')[0]
        curves: dict[str, list[tuple[int, float, bool]]] = {}
        for row in sorted(self.rows, key=lambda row: row.order):
            value = getattr(row, measure) or float('nan')
            curves.setdefault(self._legend_entry(row), []).append((row.order, value, bool(row.stable)))
        return curves, _MEASURES[measure]


class Comparison(Table):
    """The rows of :func:`compare` for a linear model.

    Examples
    --------
    The examples of the methods continue this one.

    >>> table = compare(convection_diffusion(4), orders=[2, 4], methods=['dominant', 'bt'])
    """

    columns = tuple(name for name in COLUMNS if name != 'error')

    def __init__(self, rows: list[Row], judge: Judge, notes: list[str], legend_names: Mapping[str, str]) -> None:
        super().__init__(rows, judge.notes + notes, legend_names)
        self._judge = judge

    def plot_bode(self, order: int | None = None, *, channel: tuple[int, int] = (0, 0),
                  ax: 'Axes | Sequence[Axes] | None' = None) -> 'Axes | Sequence[Axes]':
        """Draw the responses of all models at one order, with the points marked.

        Parameters
        ----------
        order
            One of those compared; by default the highest.
        channel
            (output, input), counted from 0.
        ax
            A pair of axes for magnitude and phase, or one for the magnitude alone; by default a new pair.

        Returns
        -------
        ax
            The axes.

        Examples
        --------
        >>> magnitude, phase = table.plot_bode(2)
        """
        models, order = self._models(order)
        return plots.bode(self._judge.curve, self._judge.frequencies, self._judge.marked, models, order, channel, ax)

    def plot_error(self, order: int | None = None, *, ax: 'Axes | None' = None) -> 'Axes':
        """Draw the norm of the error against frequency, at one order.

        Parameters
        ----------
        order
            One of those compared; by default the highest.
        ax
            Matplotlib's axes to draw on; by default new ones.

        Returns
        -------
        ax
            The axes.

        Examples
        --------
        >>> ax = table.plot_error()
        """
        return plots.error_against_frequency(self._judge.curve, self._judge.frequencies, *self._models(order), ax)

    def plot_orders(self, measure: str | None = None, *, ax: 'Axes | None' = None, limit: bool = False) -> 'Axes':
        """Draw one column against the order.

        Parameters
        ----------
        measure
            The column: by default 'band_error', 'h2' or 'index', the first that there is.
        ax
            Matplotlib's axes to draw on; by default new ones.
        limit
            Draw 'hinf', above the Hankel singular values that no model can beat.

        Returns
        -------
        ax
            The axes.

        Examples
        --------
        >>> ax = table.plot_orders('time')
        """
        if limit and measure not in (None, 'hinf'):
            raise LSMMError("The Hankel singular values bound only the column 'hinf'; drop limit=True.")
        limits = self._judge.hankel_limits if limit else ()
        curves, label = self._curves('hinf' if limit else measure)
        if limit:
            orders = sorted({row.order for row in self.rows if row.order < len(limits)})
            curves['Hankel limit'] = [(order, limits[order], True) for order in orders]
        return plots.error_against_order(curves, label, ax)
