"""The paper's flexible space structure: the paper's figures, and then the default beside other methods."""

import argparse

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pictures import add_picture_options, save_picture
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from scipy.integrate import cumulative_trapezoid

from pymor_lsmm import LSMMReductor, SignalGenerator, compare
from pymor_lsmm.models.examples import space_structure

FREQUENCIES = np.array([0.01, 0.1, 1, 5.5, 10, 16, 20, 30, 50, 100, 1000, 10000])
"""The paper's 12 frequencies, in rad/s."""

RECIPE_STYLE = {'label': "the paper's recipe", 'color': 'C1'}
DEFAULT_STYLE = {'label': 'LSMM, default', 'color': 'C0'}


def relative_misfit(reductor: LSMMReductor, rom: LTIModel) -> float:
    """The error of `rom` at the reductor's points, relative to the response there."""
    return np.sqrt(reductor.index(rom)) / np.linalg.norm(reductor.moments)


def print_figures(reductor: LSMMReductor, recipe: LTIModel) -> None:
    """Print the paper's figures beside those of the model that its `recipe` gives here."""
    omega0 = reductor.generator.L[0]
    error = reductor.steady_state_error(recipe, omega0, np.linspace(0, 10, 500))
    P, _, Delta = reductor.parameters(recipe)
    from_reduced_generator = reductor.reduce_generator(P, Delta)

    def line(name: str, value: float, paper: str = '') -> None:
        print(f'{name:<42}{paper:>8}{value:>15.10f}')

    print(f'{"order 10, 12 frequencies":<42}{"paper":>8}{"its recipe":>15}')
    line('error bound ||C Pi - H P||', reductor.error_bound(recipe), paper='0.5871')
    line('index J', reductor.index(recipe))
    line('relative misfit', relative_misfit(reductor, recipe))
    line('r.m.s. error over 10 s, omega(0) = L^T', np.sqrt(np.mean(error**2)), paper='0.1218')
    line('the same over all time', reductor.steady_state_rms(recipe, omega0))
    line('worst-case r.m.s. gain', reductor.rms_gain(recipe))
    line('error bound by the reduced generator', reductor.error_bound(from_reduced_generator))


def frequency_grid(*models: LTIModel) -> np.ndarray:
    """Frequencies over the paper's range, with enough across each resonance of the `models` to integrate over it."""
    poles = np.concatenate([model.poles() for model in models])
    poles = poles[poles.imag > 0]
    offsets = np.sinh(np.linspace(-6, 6, 61))  # In units of a resonance's half-width.
    across_resonances = poles.imag[:, None] + poles.real[:, None] * offsets
    low, high = FREQUENCIES[[0, -1]]
    w = np.concatenate([FREQUENCIES, np.geomspace(low, high, 600), across_resonances.ravel()])
    return np.unique(w.clip(low, high))


def response(model: LTIModel, w: np.ndarray) -> np.ndarray:
    """C (iw I - A)^-1 B at the frequencies `w`, for one input and one output. It is faster than `freq_resp`."""
    A, B, C, _, _ = model.to_matrices(format='dense')
    identity = np.eye(model.order)
    return np.array([(C @ np.linalg.solve(1j * frequency * identity - A, B)).item() for frequency in w])


def draw_magnitudes(ax: Axes, w: np.ndarray, full: np.ndarray, reduced: np.ndarray, style: dict, dots: bool) -> None:
    """Draw a `reduced` response over the `full` one, with `dots` at the paper's frequencies if they were fitted."""
    ax.loglog(w, np.abs(full), color='0.78', linewidth=3, label='full model, order 60')
    ax.loglog(w, np.abs(reduced), linewidth=1, **style)
    if dots:
        is_point = np.isin(w, FREQUENCIES)
        ax.loglog(w[is_point], np.abs(full[is_point]), 'ko', markersize=4, label='the 12 frequencies')
    ax.set_ylabel('magnitude')
    ax.legend(fontsize='small', loc='lower left')


def picture_of_both_goals(reductor: LSMMReductor, recipe: LTIModel, default: LTIModel) -> Figure:
    """Each model in a column, above the error that it minimizes. Each is the better one by its own measure."""
    fom = reductor.fom
    w = frequency_grid(fom, recipe, default)
    is_point = np.isin(w, FREQUENCIES)
    full = response(fom, w)

    figure = Figure(figsize=(11, 7), layout='constrained')
    (recipe_axes, default_axes), (point_axes, h2_axes) = figure.subplots(2, 2, sharex=True)
    default_axes.sharey(recipe_axes)
    figure.suptitle('Two models of order 10, each the better one by the measure that it minimizes')
    cases = [(recipe, RECIPE_STYLE, recipe_axes, 's'), (default, DEFAULT_STYLE, default_axes, 'o')]
    for rom, style, ax, marker in cases:
        reduced = response(rom, w)
        draw_magnitudes(ax, w, full, reduced, style, dots=rom is recipe)
        error = np.abs(full - reduced)

        label = f'{style["label"]}: {relative_misfit(reductor, rom):.2f}'
        point_axes.loglog(w[is_point], error[is_point], marker, color=style['color'], fillstyle='none', label=label)

        # The squared H2 norm is 1 / pi times the integral of the squared magnitude over the positive frequencies.
        h2_error_so_far = np.sqrt(cumulative_trapezoid(error**2, w) / np.pi) / fom.h2_norm()
        label = f'{style["label"]}: {(fom - rom).h2_norm() / fom.h2_norm():.2f}'
        linestyle = '--' if rom is recipe else '-'
        h2_axes.semilogx(w[1:], h2_error_so_far, color=style['color'], linestyle=linestyle, label=label)

    recipe_axes.set_title("The paper's recipe: dominant poles, 12 frequencies")
    default_axes.set_title('The default: optimal poles, all frequencies')
    point_axes.set(title='The recipe minimizes the error at the 12 frequencies', ylabel='absolute error')
    h2_axes.set(title='The default minimizes the $H_2$ error', ylabel='relative $H_2$ error up to this frequency')
    point_axes.legend(title='relative misfit', fontsize='small', loc='lower left')
    h2_axes.legend(title='relative $H_2$ error', fontsize='small', loc='upper left')
    for ax in (point_axes, h2_axes):
        ax.set_xlabel('frequency (rad/s)')
    for ax in figure.axes:
        ax.grid(alpha=0.3)
    return figure


def picture_of_surrogate(fom: LTIModel, surrogate: LTIModel) -> Figure:
    """The paper's model of order 24, whose error vanishes at the 12 frequencies."""
    w = frequency_grid(fom, surrogate)
    full = response(fom, w)
    reduced = response(surrogate, w)
    figure = Figure(figsize=(8, 6), layout='constrained')
    top, bottom = figure.subplots(2, sharex=True)
    draw_magnitudes(top, w, full, reduced, {'label': f"the paper's surrogate, order {surrogate.order}"}, dots=True)
    relative_error = np.abs(reduced / full - 1).clip(1e-8)
    bottom.loglog(w, relative_error, linewidth=1, marker='o', markersize=4, markevery=np.isin(w, FREQUENCIES))
    bottom.set(xlabel='frequency (rad/s)', ylabel='relative error, cut at $10^{-8}$')
    for ax in figure.axes:
        ax.grid(alpha=0.3)
    return figure


def compare_with_other_methods(fom: LTIModel, orders: list[int]) -> Figure:
    """Print and draw the H2 and peak errors of this package, of balanced truncation and of IRKA."""
    table = compare(fom, orders=orders, methods=['optimal', 'hinf', 'bt', 'irka'])
    print("\n'optimal' is LSMMReductor(fom).reduce(r), for the least H2 error. 'hinf' adds norm='hinf', for the least "
          'peak error.')
    print(f'{"relative errors":<16}{"order":>6}{"H2":>10}{"Hinf":>10}{"seconds":>9}')
    for row in table:
        errors = f'{row.h2:>10.4f}{row.hinf:>10.4f}{row.time:>9.1f}' if row.stable else f'{"unstable":>20}'
        print(f'{row.method:<16}{row.order:>6}{errors}')

    figure = Figure(figsize=(11, 4), layout='constrained')
    left, right = figure.subplots(1, 2)
    table.plot_orders('h2', ax=left)
    table.plot_orders('hinf', ax=right)
    left.get_legend().remove()
    left.set_title('The default minimizes the $H_2$ error')
    right.set_title("norm='hinf' minimizes the peak error")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--orders', nargs='+', type=int, default=[10, 20, 30], help='of the comparison')
    add_picture_options(parser)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'WARNING'})

    fom = space_structure()
    reductor = LSMMReductor(fom, SignalGenerator.from_frequencies(FREQUENCIES))
    recipe = reductor.reduce(10, poles='dominant')
    print_figures(reductor, recipe)

    default = LSMMReductor(fom).reduce(10)
    save_picture(picture_of_both_goals(reductor, recipe, default), 'fss_rom', arguments)
    save_picture(picture_of_surrogate(fom, reductor.surrogate(poles='dominant')), 'fss_surrogate', arguments)
    save_picture(compare_with_other_methods(fom, arguments.orders), 'fss_default', arguments)


if __name__ == '__main__':
    main()
