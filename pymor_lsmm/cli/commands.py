"""The commands `reduce` and `compare`."""

from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from cyclopts import App, Parameter
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import PHLTIModel, SecondOrderModel

from pymor_lsmm.cli.source import Several, Source
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read import market
from pymor_lsmm.files.storage import check_writable
from pymor_lsmm.files.write.save import check_model_name, save_model
from pymor_lsmm.linear.points.options import PointOptions
from pymor_lsmm.linear.poles import Poles
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.models.networks import ports_of
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.records.audit import linear_outputs
from pymor_lsmm.records.stretches import parse_records
from pymor_lsmm.reductors.linear import LSMMReductor, points_of, stretches_of
from pymor_lsmm.reductors.nonlinear import NonlinearLSMMReductor
from pymor_lsmm.reductors.structured import StructuredLSMMReductor
from pymor_lsmm.simulation.simulate import simulate
from pymor_lsmm.study import comparison
from pymor_lsmm.study.figures import draw_record, draw_responses
from pymor_lsmm.study.judge import Judge
from pymor_lsmm.study.table import Comparison, Row

app = App(name='pymor-lsmm', help='Model reduction by least squares moment matching.',
          version=lambda: version('pymor-lsmm'), default_parameter=Parameter(negative=()))


PLOT_FORMATS = ('.png', '.pdf', '.svg')

_DEFAULT_REQUEST = {'poles': 'optimal', 'stable': True, 'fit_feedthrough': False, 'passive': False, 'max_gain': None,
                    'norm': 'h2', 'atol': None, 'exact': []}
"""The further arguments of `LSMMReductor.reduce` if no option sets them. The other reductors take none."""

PLOTTED = 20_000
"""The most samples of a time record that are drawn."""


def _check_outputs(model: Path, plot: Path | None, other: Path | None) -> None:
    """Refuse output paths that cannot be written or would overwrite the input, before any work is done."""
    if plot is not None and plot.suffix.lower() not in PLOT_FORMATS:
        raise LSMMError(f'{plot} does not end in {", ".join(PLOT_FORMATS)}; rename it.')
    inputs = [model]
    if model.suffix.lower() != '.mat':  # A Matrix Market model is a set of files.
        inputs += market.find_set(model).values()
    for path in filter(None, (plot, other)):
        check_writable(path)
        if any(path.exists() and file.exists() and path.samefile(file) for file in inputs):
            raise LSMMError(f'{path} is the input, which is never overwritten; choose another name.')


def _numbers(words: list[str], flag: str, names: str) -> list[complex]:
    """The complex numbers after `flag`. `names` lists, for the message, the words that it takes besides."""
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
           keep_structure: bool = False, nonlinear: bool = False, source: Source | None = None) -> None:
    """Reduce a linear model, or fit a frequency response or a time record.

    Parameters
    ----------
    model
        A .mat, .npz, Matrix Market, Touchstone, SPICE raw or Universal file, or a table.
    order
        The number of states. With --tol, the largest number.
    tol
        Take the smallest order found with this relative misfit.
    output
        A .mat file or a SPICE netlist, such as rom.cir, for the reduced model.
    poles
        optimal (the default), dominant, or a list such as -1 -2+3j -2-3j.
    unstable
        Keep the model's unstable poles, or with --frequencies allow any.
    fit_feedthrough
        Fit D too, as measured responses usually need.
    passive
        Bound the gain of scattering parameters by 1, and make any other model positive real.
    max_gain
        Bound the gain at all frequencies.
    norm
        Minimize the sum of squares, or the peak of the error.
    atol
        As --tol, for the absolute error in that norm.
    exact
        Points s that are matched exactly, such as 0 or 50j.
    plot
        A .png, .pdf or .svg file for the responses of all channels and the error, or for the record and the model.
    keep_structure
        Give a second-order or port-Hamiltonian model for one. --order then counts as its own order does.
    nonlinear
        Fit polynomial dynamics to a time record.
    """
    _check_outputs(model, plot, output)
    if output is not None:
        check_model_name(output)
    choice = _parse_poles(poles)
    points = _numbers(exact or [], '--exact', names='')
    if order is None and tol is None and atol is None and isinstance(choice, str):
        raise LSMMError('Give --order or --tol.')
    fom, options = (source or Source()).load(model)
    kind, reference = ports_of(fom)
    if passive and kind == 'S':
        # Scattering parameters are passive if their gain is at most 1.
        passive = False
        max_gain = min(max_gain or 1, 1)
    request: dict[str, Any] = {'poles': choice, 'stable': not unstable, 'fit_feedthrough': fit_feedthrough,
                               'passive': passive, 'max_gain': max_gain, 'norm': norm, 'atol': atol, 'exact': points}
    reductor = _reductor(fom, options, request, keep_structure=keep_structure, nonlinear=nonlinear)
    if isinstance(reductor, LSMMReductor):
        rom = reductor.reduce(order, tol=tol, **request)
        generator_size = f', nu = {reductor.generator.dim}'
    else:
        rom = reductor.reduce(order, tol=tol)
        generator_size = ''
    size = f'{np.size(fom[0])} samples' if isinstance(fom, Samples | Records) else f'{fom.order} states'
    print(f'{model.name}: {size}, {rom.dim_input} in, {rom.dim_output} out{generator_size}')
    print(reductor.report)
    if output is not None:
        save_model(output, rom, ports=kind, reference=reference)
        print(f'Wrote {output}')
    if plot is not None:
        _draw(reductor, rom, options, plot)
        print(f'Wrote {plot}')


def _reductor(fom: Any, options: PointOptions, request: dict[str, Any], *, keep_structure: bool, nonlinear: bool,
              ) -> LSMMReductor | StructuredLSMMReductor | NonlinearLSMMReductor:
    if not (keep_structure or nonlinear):
        return LSMMReductor(fom, **options)
    has_linear_options = keep_structure or any(options.values())
    if request != _DEFAULT_REQUEST or (nonlinear and has_linear_options):
        raise LSMMError('--keep-structure takes only an order, a tolerance and frequencies, and --nonlinear only the '
                        'first two; drop the other options.')
    if not isinstance(fom, Records if nonlinear else SecondOrderModel | PHLTIModel):
        raise LSMMError('--nonlinear needs a time record, and --keep-structure a second-order or port-Hamiltonian '
                        'model; drop it.')
    return NonlinearLSMMReductor(fom) if nonlinear else StructuredLSMMReductor(fom, **options)


def _draw(reductor: Any, rom: Any, options: PointOptions, path: Path) -> None:
    """Plot `rom` beside the time record or the frequency response that it was fitted to."""
    if isinstance(rom, InstationaryModel):
        t, u, y, _ = parse_records(reductor.fom)[0].take(slice(PLOTTED))
        draw_record(t, u, y, simulate(rom, t, u), path)
        return
    if not isinstance(reductor, LSMMReductor):  # A structured model is drawn on the points of an unstructured one.
        reductor = LSMMReductor(reductor.fom, **options)
    stretches = stretches_of(reductor)
    if stretches:
        stretch = stretches[0].take(slice(PLOTTED))
        draw_record(*stretch[:3], linear_outputs(rom, [stretch])[0], path)
        return
    table = Comparison([Row('reduced model', rom.order, rom=rom)], Judge(points_of(reductor), reductor.band))
    kind, _ = ports_of(reductor.fom)
    draw_responses(table, (rom.dim_output, rom.dim_input), kind, path)


@app.command
def compare(model: Path, /, *,
            orders: Annotated[list[int], Parameter(name=('--orders', '--order'), consume_multiple=True)],
            methods: Annotated[list[str] | None, Several] = None, output: Path | None = None, plot: Path | None = None,
            source: Source | None = None) -> None:
    """Tabulate the errors and times of several reductors.

    Parameters
    ----------
    model
        A file with a linear model or a frequency response.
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
    if isinstance(fom, Records):
        raise LSMMError('The other methods take no time record; use reduce.')
    table = comparison.compare(fom, orders=orders, methods=methods, **options)
    print(table)
    if output is not None:
        table.to_csv(output)
        print(f'Wrote {output}')
    if plot is not None:
        draw_responses(table, response_of(fom).D.shape, ports_of(fom)[0], plot)
        print(f'Wrote {plot}')
    if all(row.rom is None for row in table):
        raise LSMMError('Every run failed; see the notes below the table.')
