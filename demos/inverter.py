"""The paper's inverter chain with both parameter sets: the paper's figures and plot, and the fits beside them."""

import argparse
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pictures import add_picture_options, save_picture
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel

from pymor_lsmm import NonlinearLSMMReductor, SignalGenerator, simulate
from pymor_lsmm.models.examples import inverter_chain

ORDER = 4
GENERATOR = SignalGenerator.from_frequencies([1, 2, 3, 4, 5])
OMEGA0 = GENERATOR.L[0]
"""The initial state of the generator that gives the paper's input."""

PERIOD = np.linspace(0, 2 * np.pi, 200, endpoint=False)
WINDOW = np.linspace(0, 20, 500)


@dataclass(frozen=True)
class Method:
    """One way to reduce the chain. `paper` is the error that the paper prints, if the method is one of its own."""

    name: str
    options: dict
    style: dict
    on_band: bool = False
    paper: str = ''


METHODS = [
    Method('series, degree 1', {'degree': 1, 'poles': 'dominant'}, {'color': 'C2', 'linestyle': ':'}, paper='4.94e-10'),
    Method('series, degree 3', {'degree': 3, 'poles': 'dominant'}, {'color': 'C3', 'linestyle': '-.'},
           paper='3.77e-10'),
    Method('fit to the generator', {'degree': 3, 'radius': 1}, {'color': 'C1', 'linestyle': '--'}),
    Method('fit on the band', {'samples': 16, 'dynamics_degree': 3}, {'color': 'C0', 'linewidth': 2.2, 'zorder': 1.5},
           on_band=True),
]

QUICK_FIT = {'samples': 8, 'degree': 1, 'dynamics_degree': 1}


def rms(values: np.ndarray | list[np.ndarray]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def papers_input(t: float) -> np.ndarray:
    return GENERATOR.L @ GENERATOR.trajectory(OMEGA0, [t])[:, 0]


def from_rest(model: InstationaryModel) -> np.ndarray:
    """The output over `WINDOW`, under the paper's input."""
    return simulate(model, WINDOW, papers_input)[0]


def study(parameters: str, axes: Sequence[Axes], signals: int, quick: bool) -> None:
    """Print the errors of all methods for one parameter set, and draw their outputs and errors on three `axes`.

    The models are judged on so many fresh `signals`. If `quick` is set, both fits get the `QUICK_FIT` options.
    """
    fom = inverter_chain(parameters=parameters)
    reductor = NonlinearLSMMReductor(fom, GENERATOR)
    # The band holds the generator's frequencies, and the range holds its signals for all |omega(0)| <= 1.
    band_reductor = NonlinearLSMMReductor(fom, band=(0, 5), input_range=(-1, 1))
    fresh_states = np.random.default_rng(1).normal(size=(signals, GENERATOR.dim))
    fresh_states /= np.linalg.norm(fresh_states, axis=1, keepdims=True)
    full_from_rest = from_rest(fom)

    # The printed chain takes minutes to settle, so its plots show the steady state.
    shows_steady_state = parameters == 'printed'
    shown = reductor.steady_state(OMEGA0, WINDOW)[0] if shows_steady_state else full_from_rest
    series_axes, fit_axes, error_axes = axes
    for ax in (series_axes, fit_axes):
        ax.plot(WINDOW, shown, color='0.78', linewidth=5, zorder=1, label='full model')

    size = rms(reductor.steady_state(OMEGA0, PERIOD))
    print(f"\nparameters='{parameters}', order {ORDER}: the output has the r.m.s. value {size:.3e} in steady state")
    print(f'{"r.m.s. error":<22}{"steady state":>14}{"fresh signals":>15}{"20 s from rest":>16}{"paper":>10}'
          f'{"seconds":>9}')
    for method in METHODS:
        is_fit = not method.paper
        options = method.options | QUICK_FIT if quick and is_fit else method.options
        start = time.perf_counter()
        rom = (band_reductor if method.on_band else reductor).reduce(ORDER, **options)
        seconds = time.perf_counter() - start

        steady_error = reductor.steady_state_error(rom, OMEGA0, PERIOD)
        fresh_errors = [reductor.steady_state_error(rom, omega0, PERIOD) for omega0 in fresh_states]
        error_from_rest = full_from_rest - from_rest(rom)
        paper = method.paper if parameters == 'figure' else ''
        print(f'{method.name:<22}{rms(steady_error):>14.6e}{rms(fresh_errors):>15.3e}{rms(error_from_rest):>16.3e}'
              f'{paper:>10}{seconds:>9.1f}')

        error = reductor.steady_state_error(rom, OMEGA0, WINDOW)[0] if shows_steady_state else error_from_rest
        output_axes = series_axes if method.paper else fit_axes
        output_axes.plot(WINDOW, shown - error, **method.style)
        error_axes.semilogy(WINDOW, np.abs(error), label=method.name, **method.style)

    situation = 'in steady state' if shows_steady_state else 'from rest'
    source = 'figure' if parameters == 'figure' else 'text'
    series_axes.set(ylabel='output', title=f"Parameters of the paper's {source}, {situation}\nThe paper's series")
    fit_axes.set(ylabel='output', title='The fits of this package')
    error_axes.set(xlabel='time (s)', ylabel='absolute error', ylim=(1e-5 * size, None))
    for ax in axes:
        ax.grid(alpha=0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--signals', type=int, default=40, help='fresh initial conditions on the unit sphere')
    parser.add_argument('--quick', action='store_true', help='make the two fits linear, and from few signals')
    parser.add_argument('--parameters', nargs='+', choices=['figure', 'printed'], default=['figure', 'printed'])
    add_picture_options(parser)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'WARNING'})

    columns = len(arguments.parameters)
    figure = Figure(figsize=(3 + 5 * columns, 8.5), layout='constrained')
    axes = figure.subplots(3, columns, sharex=True, squeeze=False)
    for parameters, column in zip(arguments.parameters, axes.T, strict=True):
        study(parameters, column, arguments.signals, arguments.quick)
    if 'printed' in arguments.parameters:
        print('The printed chain passes only a constant that its cubic terms rectify. No method here reproduces it.')

    full_model_line = axes[0, 0].lines[0]
    figure.legend(handles=[full_model_line, *axes[2, 0].lines], loc='outside lower center', ncols=5, fontsize='small')
    save_picture(figure, 'inverter', arguments)


if __name__ == '__main__':
    main()
