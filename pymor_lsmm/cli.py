"""The command `pymor-lsmm`."""

import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from cyclopts import App, CycloptsError, Parameter
from pymor.core.logger import log_levels
from pymor.models.basic import InstationaryModel
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError, LSMMWarning
from pymor_lsmm.files import market
from pymor_lsmm.files.models import check_mat_name, read, save_model
from pymor_lsmm.files.storage import atomic_file, check_writable
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.moments.linear.responses import Samples
from pymor_lsmm.pipelines.linear.poles import Poles
from pymor_lsmm.pipelines.options import PointOptions
from pymor_lsmm.reductors.linear import LSMMReductor
from pymor_lsmm.study import comparison
from pymor_lsmm.study.judge import Judge
from pymor_lsmm.study.table import Comparison, Row

app = App(name='pymor-lsmm', help='Model reduction by least squares moment matching.',
          version=lambda: version('pymor-lsmm'), default_parameter=Parameter(negative=()))

Several = Parameter(consume_multiple=True)

PLOT_FORMATS = ('.png', '.pdf', '.svg')

FLAGS = {'stable=False': '--unstable', 'band=(low, high)': '--band LOW HIGH', ' band=': ' --band',
         'a generator': '--frequencies', 'fit_feedthrough=True': '--fit-feedthrough', 'passive=True': '--passive',
         'max_gain=': '--max-gain', 'exact=': '--exact', "weights='relative'": '--relative'}


@Parameter(name='*')
@dataclass(kw_only=True)
class Source:
    """Where the model is fitted, and how a CSV file is read.

    Parameters
    ----------
    band
        Minimize the error between these two frequencies in rad/s, instead of the H2 error.
    frequencies
        Fit at these frequencies in rad/s.
    relative
        Minimize the relative error.
    frequency_unit
        For a CSV header that does not state it: rad/s, Hz, kHz, MHz, GHz or THz.
    form
        For a CSV header that does not state it: real-imag, linear or dB.
    phase_unit
        For a CSV header that does not state it: deg or rad.
    columns
        Where a table leaves a choice: the frequency and a pair for each channel, by label or by number from 0.
    """

    band: tuple[float, float] | None = None
    frequencies: Annotated[list[float] | None, Several] = None
    relative: bool = False
    frequency_unit: str | None = None
    form: str | None = None
    phase_unit: str | None = None
    columns: Annotated[list[str] | None, Several] = None

    def load(self, path: Path) -> tuple[StateSpaceModel | Samples, PointOptions]:
        """The model, and the reductor's arguments."""
        fom, labels = read(path, self.frequency_unit, self.form, self.phase_unit, self.columns)
        if labels:
            print(f'Columns read: {"; ".join(labels)}')
        if isinstance(fom, InstationaryModel):
            raise LSMMError(f'{path} holds a nonlinear reduced model; the command line reduces linear models.')
        generator = SignalGenerator.from_frequencies(self.frequencies) if self.frequencies else None
        return fom, {'generator': generator, 'band': self.band, 'weights': 'relative' if self.relative else None}


def _check_outputs(model: Path, plot: Path | None, other: Path | None) -> None:
    if plot is not None and plot.suffix.lower() not in PLOT_FORMATS:
        raise LSMMError(f'{plot} does not end in {", ".join(PLOT_FORMATS)}; rename it.')
    inputs = [model, *(market.find_set(model).values() if model.suffix.lower() != '.mat' else ())]
    for path in filter(None, (plot, other)):
        check_writable(path)
        if any(path.exists() and file.exists() and path.samefile(file) for file in inputs):
            raise LSMMError(f'{path} is the input, which is never overwritten; choose another name.')


def _draw(table: Comparison, path: Path) -> None:
    from matplotlib.figure import Figure

    several = len({row.order for row in table}) > 1
    figure = Figure(figsize=(9, 11 if several else 8.5), layout='constrained')
    axes = figure.subplots(3 + several, height_ratios=[3, 2, 3, 3][:3 + several])
    table.plot_bode(ax=axes[:2])
    table.plot_error(ax=axes[2])
    if several:
        table.plot_orders(ax=axes[3])
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _numbers(words: list[str], flag: str, names: str) -> list[complex]:
    try:
        return [complex(part.replace('i', 'j')) for word in words for part in word.split(',') if part]
    except ValueError as error:
        raise LSMMError(f'{flag} {" ".join(words)} is not understood; give {names}numbers like -1 -2+3j -2-3j.'
                        ) from error


def _parse_poles(words: list[str] | None) -> Poles:
    words = words or ['optimal']
    return words[0] if words in (['optimal'], ['dominant']) else _numbers(words, '--poles', 'optimal, dominant or ')


@app.command
def reduce(model: Path, /, *, order: int | None = None, tol: float | None = None, output: Path | None = None,
           poles: Annotated[list[str] | None, Several] = None, unstable: bool = False, fit_feedthrough: bool = False,
           passive: bool = False, max_gain: float | None = None, norm: Literal['h2', 'hinf'] = 'h2',
           atol: float | None = None, exact: Annotated[list[str] | None, Several] = None, plot: Path | None = None,
           source: Source | None = None) -> None:
    """Reduce a linear model, or fit a frequency response.

    Parameters
    ----------
    model
        A .mat, .npz, Matrix Market or Touchstone file, or a table.
    order
        The number of states. With --tol, the largest number.
    tol
        Take the smallest order found with this relative misfit.
    output
        The .mat file for the reduced model.
    poles
        optimal (the default), dominant, or a list such as -1 -2+3j -2-3j.
    unstable
        Keep the model's unstable poles, or with --frequencies allow any.
    fit_feedthrough
        Fit D too, as measured responses usually need.
    passive
        Make the model positive real, as an impedance or an admittance is.
    max_gain
        Bound the gain at all frequencies; 1 makes scattering parameters passive.
    norm
        Minimize the sum of squares, or the peak of the error.
    atol
        As --tol, for the absolute error in that norm.
    exact
        Points s that are matched exactly, such as 0 or 50j.
    plot
        A .png, .pdf or .svg file for the response and the error.
    """
    _check_outputs(model, plot, output)
    if output is not None:
        check_mat_name(output)
    choice, points = _parse_poles(poles), _numbers(exact or [], '--exact', '')
    if order is None and tol is None and atol is None and isinstance(choice, str):
        raise LSMMError('Give --order or --tol.')
    fom, options = (source or Source()).load(model)
    reductor = LSMMReductor(fom, **options)
    rom = reductor.reduce(order, tol=tol, poles=choice, stable=not unstable, fit_feedthrough=fit_feedthrough,
                          passive=passive, max_gain=max_gain, norm=norm, atol=atol, exact=points)
    size = f'{fom.order} states' if hasattr(fom, 'order') else f'{np.size(fom.s)} samples'
    print(f'{model.name}: {size}, {rom.dim_input} in, {rom.dim_output} out, nu = {reductor.generator.dim}')
    print(reductor.report)
    if output is not None:
        save_model(output, rom)
        print(f'Wrote {output}')
    if plot is not None:
        judge = Judge(reductor._points, reductor.band)
        _draw(Comparison([Row('reduced model', rom.order, rom=rom)], judge), plot)
        print(f'Wrote {plot}')


@app.command
def compare(model: Path, /, *,
            orders: Annotated[list[int], Parameter(name=('--orders', '--order'), consume_multiple=True)],
            methods: Annotated[list[str] | None, Several] = None, output: Path | None = None, plot: Path | None = None,
            source: Source | None = None) -> None:
    """Tabulate the errors and times of several reductors.

    Parameters
    ----------
    model
        A .mat, .npz, Matrix Market or Touchstone file, or a table.
    orders
        The numbers of states.
    methods
        Some of optimal, dominant, bt, irka, modal and loewner, by default all that suit the model; and of hinf, prbt
        and brbt.
    output
        A CSV file for the table.
    plot
        A .png, .pdf or .svg file for the responses and errors.
    """
    _check_outputs(model, plot, output)
    fom, options = (source or Source()).load(model)
    table = comparison.compare(fom, orders=orders, methods=methods, **options)
    print(table)
    if output is not None:
        table.to_csv(output)
        print(f'Wrote {output}')
    if plot is not None:
        _draw(table, plot)
        print(f'Wrote {plot}')
    if all(row.rom is None for row in table):
        raise LSMMError('Every run failed; see the notes below the table.')


def _with_flags(message: str) -> str:
    """A message with the arguments that it names spelt as on the command line."""
    for argument, flag in FLAGS.items():
        message = message.replace(argument, flag)
    return message


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status: 1 for input that is refused, 2 for wrong usage."""
    def complain(kind: str, message: object) -> None:
        print(f'{kind}: {_with_flags(" ".join(str(message).split()))}', file=sys.stderr)

    levels = {'pymor': 'ERROR', 'pymor.lsmm': 'INFO', 'pymor_lsmm': 'INFO'}
    with warnings.catch_warnings(), log_levels(levels):
        warnings.simplefilter('ignore')
        warnings.simplefilter('default', LSMMWarning)
        warnings.showwarning = lambda message, *_, **__: complain('warning', message)
        try:
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            console = Console(stderr=True)
            busy = console.is_terminal and command in (reduce, compare)
            for handler in logging.getLogger('pymor.lsmm').handlers:
                if not console.is_terminal and hasattr(handler.formatter, 'use_color'):
                    handler.formatter.use_color = False  # type: ignore[union-attr]
            spinner = Live(Spinner('dots', 'Working'), console=console, transient=True,
                           redirect_stdout=sys.stdout.isatty())
            with spinner if busy else nullcontext():
                command(*bound.args, **bound.kwargs)
        except CycloptsError as error:
            complain('error', error)
            return 2
        except LSMMError as error:
            complain('error', error)
            return 1
        except MemoryError:
            complain('error', 'The machine has too little memory for this model; use fewer points or inputs.')
            return 1
        except KeyboardInterrupt:
            complain('error', 'Interrupted.')
            return 130
    return 0
