"""The commands `reduce` and `compare`. Their docstrings are their help."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from cyclopts import App, Parameter
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel

from pymor_lsmm.cli.pictures import PLOT_FORMATS, draw_record_fit, draw_response_fit
from pymor_lsmm.cli.source import Fitted, Several, Source
from pymor_lsmm.errors import LSMMError, positive_number
from pymor_lsmm.files.read.matrix_market import find_set
from pymor_lsmm.files.storage import check_writable
from pymor_lsmm.files.write.save import save_model, writer_for
from pymor_lsmm.linear.points.point_sets import PointOptions
from pymor_lsmm.linear.poles import Poles
from pymor_lsmm.linear.response.adapters import response_of
from pymor_lsmm.models.networks import ports_of
from pymor_lsmm.models.operating_point import delay_of, with_delay_and_operating_point_of
from pymor_lsmm.models.samples import Samples
from pymor_lsmm.reductors.linear import LSMMReductor
from pymor_lsmm.reductors.nonlinear import NonlinearLSMMReductor
from pymor_lsmm.reductors.structured import StructuredLSMMReductor
from pymor_lsmm.study import comparison
from pymor_lsmm.study.figures import draw_responses

app = App(name='pymor-lsmm', help='Model reduction by least squares moment matching.',
          version=lambda: version('pymor-lsmm'), default_parameter=Parameter(negative=()))


class LinearRequest(NamedTuple):
    """The options of `LSMMReductor.reduce`, with its defaults."""

    poles: Poles = 'optimal'
    stable: bool = True
    fit_feedthrough: bool = False
    passive: bool = False
    max_gain: float | None = None
    norm: Literal['h2', 'hinf'] = 'h2'
    atol: float | None = None
    exact: tuple[complex, ...] = ()


@app.command
def reduce(model: Path, /, *more_records: Path, order: int | None = None, tol: float | None = None,
           output: Path | None = None, step: float | None = None, poles: Annotated[list[str] | None, Several] = None,
           unstable: bool = False, fit_feedthrough: bool = False, passive: bool = False, max_gain: float | None = None,
           norm: Literal['h2', 'hinf'] = 'h2', atol: float | None = None,
           exact: Annotated[list[str] | None, Several] = None, plot: Path | None = None, keep_structure: bool = False,
           nonlinear: bool = False, hold: bool = False, rest: Annotated[list[float] | None, Several] = None,
           delay: Annotated[list[str] | None, Several] = None, source: Source | None = None) -> None:
    """Reduce a linear model, or fit a frequency response or a time record.

    Parameters
    ----------
    model
        A .mat, .npz, Matrix Market, Touchstone, SPICE raw or Universal file, or a table.
    more_records
        Further time records of the same system, which are fitted together with the first.
    order
        The number of states. With --tol, the largest number.
    tol
        Take the smallest order found with this relative misfit.
    output
        A file for the reduced model: rom.mat for its matrices, rom.cir for a SPICE netlist, or rom.c for C code.
    step
        For C code, the seconds by which one call advances the model.
    poles
        optimal (the default), dominant, or a list such as -1 -2+3j -2-3j.
    unstable
        Keep the model's unstable poles, or with --frequencies allow any. For time records, allow integrators.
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
    hold
        In the time records, each sample of an input stays until the next, as from a digital controller.
    rest
        The inputs under which the system was at rest before each time record began.
    delay
        The dead time of time records in seconds: one, one for each input, or auto.
    """
    source = source or Source()
    paths = [model, *more_records]
    _check_outputs(paths, plot, output)
    request = LinearRequest(poles=_parse_poles(poles), stable=not unstable, fit_feedthrough=fit_feedthrough,
                            passive=passive, max_gain=max_gain, norm=norm, atol=atol, exact=_parse_points(exact))
    if order is None and tol is None and atol is None and isinstance(request.poles, str):
        raise LSMMError('Give --order or --tol.')
    fom = source.load(paths)
    if isinstance(fom, list):
        fom = [record._replace(hold=hold, rest=rest) for record in fom]
    elif hold or rest or delay:
        raise LSMMError('--hold, --rest and --delay describe time records; drop them.')
    options = source.point_options()
    dead_times = _parse_delay(delay)
    _check_c_options(output, step, fom, has_delay=dead_times is not None or delay_of(fom) is not None)

    reductor: LSMMReductor | StructuredLSMMReductor | NonlinearLSMMReductor
    if nonlinear:
        reductor = _nonlinear_reductor(fom, options, request, has_linear_flags=keep_structure or bool(delay))
        rom = reductor.reduce(order, tol=tol, stable=request.stable)
    elif keep_structure:
        reductor = _structured_reductor(fom, options, request)
        rom = reductor.reduce(order, tol=tol)
    else:
        reductor = LSMMReductor(fom, **options, delay=dead_times)
        rom = reductor.reduce(order, tol=tol, **_for_kind_of_network(request, fom)._asdict())

    summary = f'{", ".join(path.name for path in paths)}: {_size(fom)}, {rom.dim_input} in, {rom.dim_output} out'
    if isinstance(reductor, LSMMReductor) and not isinstance(fom, list):
        summary += f', nu = {reductor.generator.dim}'
    print(summary)
    print(reductor.report)
    if output is not None:
        _save(output, rom, fom, step)
        print(f'Wrote {output}')
    if plot is not None:
        if isinstance(fom, list):
            draw_record_fit(rom, fom[0], plot)
        elif isinstance(reductor, LSMMReductor):
            draw_response_fit(rom, reductor, plot)
        else:  # A structured model is drawn on the points of an unstructured one.
            draw_response_fit(rom, LSMMReductor(fom, **options), plot)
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
    source = source or Source()
    _check_outputs([model], plot, output)
    fom = source.load([model])
    if isinstance(fom, list):
        raise LSMMError('The other methods take no time record; use reduce.')
    table = comparison.compare(fom, orders=orders, methods=methods, **source.point_options())
    print(table)
    if output is not None:
        table.to_csv(output)
        print(f'Wrote {output}')
    if plot is not None:
        kind, _ = ports_of(fom)
        draw_responses(table, response_of(fom).D.shape, kind, plot)
        print(f'Wrote {plot}')
    if all(row.rom is None for row in table):
        raise LSMMError('Every run failed; see the notes below the table.')


# Checks that come before the fit, so that its result is not lost


def _check_outputs(paths: Sequence[Path], plot: Path | None, output: Path | None) -> None:
    """Refuse a file that cannot be written, or that is one of the inputs at these `paths`."""
    if plot is not None and plot.suffix.lower() not in PLOT_FORMATS:
        raise LSMMError(f'{plot} does not end in {", ".join(PLOT_FORMATS)}; rename it.')
    inputs = list(paths)
    for path in paths:
        if path.suffix.lower() != '.mat':
            inputs += find_set(path).values()
    for target in filter(None, (plot, output)):
        check_writable(target)
        if target.exists() and any(file.exists() and target.samefile(file) for file in inputs):
            raise LSMMError(f'{target} is the input, which is never overwritten; choose another name.')


def _check_c_options(output: Path | None, step: float | None, fom: Fitted, has_delay: bool) -> None:
    writes_c = output is not None and 'step' in writer_for(output).options
    if writes_c and has_delay:
        raise LSMMError('C code cannot hold a dead time; write a .mat file or a netlist.')
    if step is not None:
        positive_number(step, '--step')
        if not writes_c:
            raise LSMMError('Only C code has a step; drop --step, or pass --output rom.c.')
    elif writes_c and not getattr(fom, 'sampling_time', 0):
        raise LSMMError('C code advances the model by a fixed time; pass it in seconds, with --step.')


# From words to arguments


def _parse_poles(words: list[str] | None) -> Poles:
    if not words:
        return 'optimal'
    if words in (['optimal'], ['dominant']):
        return words[0]
    return _complex_numbers(words, '--poles', expected='optimal, dominant or numbers like -1 -2+3j -2-3j')


def _parse_points(words: list[str] | None) -> tuple[complex, ...]:
    return _complex_numbers(words or [], '--exact', expected='numbers like 0 50j')


def _parse_delay(words: list[str] | None) -> Literal['auto'] | list[float] | None:
    if not words:
        return None
    if words == ['auto']:
        return 'auto'
    try:
        return [float(word) for word in words]
    except ValueError as error:
        raise LSMMError(f'--delay {" ".join(words)} is not understood; give auto, or numbers of seconds.') from error


def _complex_numbers(words: list[str], flag: str, expected: str) -> tuple[complex, ...]:
    """They may be separated by commas too, and have an i for the j."""
    parts = ','.join(words).replace('i', 'j').split(',')
    try:
        return tuple(complex(part) for part in parts if part)
    except ValueError as error:
        raise LSMMError(f'{flag} {" ".join(words)} is not understood; give {expected}.') from error


def _for_kind_of_network(request: LinearRequest, fom: Fitted) -> LinearRequest:
    """A network is passive if the gain of its scattering parameters is at most 1."""
    kind, _ = ports_of(fom)
    if request.passive and kind == 'S':
        return request._replace(passive=False, max_gain=min(request.max_gain or 1, 1))
    return request


def _nonlinear_reductor(fom: Fitted, options: PointOptions, request: LinearRequest, has_linear_flags: bool,
                        ) -> NonlinearLSMMReductor:
    if request != LinearRequest(stable=request.stable) or has_linear_flags or any(options.values()):
        raise LSMMError('--nonlinear takes only --order, --tol, --hold, --rest and --unstable; drop the other options.')
    if not isinstance(fom, list):
        raise LSMMError('--nonlinear needs a time record; drop it.')
    return NonlinearLSMMReductor(fom)


def _structured_reductor(fom: Fitted, options: PointOptions, request: LinearRequest) -> StructuredLSMMReductor:
    if request != LinearRequest():
        raise LSMMError('--keep-structure takes only an order, a tolerance and frequencies; drop the other options.')
    if not isinstance(fom, SecondOrderModel | PHLTIModel):
        raise LSMMError('--keep-structure needs a second-order or port-Hamiltonian model; drop it.')
    return StructuredLSMMReductor(fom, **options)


# The result


def _size(fom: Fitted) -> str:
    if isinstance(fom, list):
        return f'{sum(np.size(record.t) for record in fom)} samples'
    if isinstance(fom, Samples):
        return f'{np.size(fom.s)} samples'
    return f'{fom.order} states'


def _save(path: Path, rom: Model, fom: Fitted, step: float | None) -> None:
    """Write the reduced model with the ports, the delay and the operating point of the full one."""
    if isinstance(rom, LTIModel):
        rom = with_delay_and_operating_point_of(fom, rom)
    kind, reference = ports_of(fom)
    options: dict[str, Any] = {'ports': kind, 'reference': reference, 'step': step}
    save_model(path, rom, **{name: options[name] for name in writer_for(path).options})
