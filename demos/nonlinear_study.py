"""The series and both fits beside the linearization and POD with DEIM, at equal order.

Each reduced model is judged in three tests: in steady state under fresh signals of the generator, and from rest under a
step and under a chirp.
"""

import argparse
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from nonlinear_models import CASES, Case
from pictures import add_picture_options, save_picture
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, NonlinearLSMMReductor, SignalGenerator, compare, simulate

TESTS = ('fresh signals', 'step', 'chirp')

INPUTS_FROM_REST = {
    'step': lambda t: (1 - np.exp(-20 * t)) / 3,
    'chirp': lambda t: np.sin(t + t**2 / 10) / 2,
}
"""Both have about the r.m.s. value of the generator's signals. The chirp goes from 1 to 5 rad/s."""

STYLES = {
    'optimal': {'label': 'LSMM, polynomial fit', 'color': 'C0', 'marker': 'D'},
    'linear fit': {'label': 'LSMM, linear fit', 'color': 'C9', 'marker': 's', 'fillstyle': 'none'},
    'series': {'label': "LSMM, the paper's series", 'color': 'C4', 'marker': 'o', 'fillstyle': 'none'},
    'pod-deim': {'label': 'POD-DEIM', 'color': 'C1', 'marker': '^'},
    'linearized': {'label': 'linearized model', 'color': 'C2', 'marker': 'x'},
}
"""How each method is drawn. The markers of one test stand side by side in this order, so that none hides another."""


class Reduction(NamedTuple):
    """The result of one method. `rom` and `seconds` are `None` if it has failed."""

    method: str
    rom: InstationaryModel | None
    seconds: float | None


class Experiment:
    """A case with five tones on each input. Time is scaled so that the highest tone is the top of the case's band."""

    def __init__(self, case: Case, fresh_signals: int) -> None:
        self.case = case
        self.fresh_signals = fresh_signals
        self.lowest_tone = case.highest_frequency / 5
        self.t = np.linspace(0, 20 / self.lowest_tone, 401)

        self.amplitudes = np.array(case.amplitude)
        self.u0 = np.zeros_like(self.amplitudes) if case.equilibrium is None else case.equilibrium[1]
        self.output_at_rest = simulate(case.model, [0], self.u0)

        # Each input gets its own copy of the generator of the tones.
        tones = SignalGenerator.from_frequencies(self.lowest_tone * np.arange(1, 6))
        S = np.kron(np.eye(len(self.u0)), tones.S)
        L = np.kron(np.diag(self.amplitudes), tones.L)
        self.generator = SignalGenerator(S, L)

    def generator_states(self, count: int, seed: int) -> np.ndarray:
        """Random initial states omega(0) on the unit sphere, one to a row."""
        states = np.random.default_rng(seed).normal(size=(count, self.generator.dim))
        return states / np.linalg.norm(states, axis=1, keepdims=True)

    def input_range(self) -> np.ndarray:
        """The range that four of the generator's signals cover, in shape (inputs, 2)."""
        signals = [self.generator.L @ self.generator.trajectory(omega0, self.t)
                   for omega0 in self.generator_states(4, seed=0)]
        peaks = np.abs(signals).max(axis=(0, 2))
        return np.column_stack([self.u0 - peaks, self.u0 + peaks])

    def reductions(self, order: int, methods: list[str], samples: int) -> Iterator[Reduction]:
        """First the `methods` of `compare`, on a band. Then the linear fit, to `samples` signals, and the series."""
        fom = self.case.model
        table = compare(fom, orders=order, methods=methods, band=(0, self.case.highest_frequency),
                        input_range=self.input_range())
        for row in table:
            yield Reduction(row.method, row.rom, row.time)

        for method, options in [('linear fit', {'radius': 1, 'samples': samples}), ('series', {})]:
            start = time.perf_counter()
            reductor = NonlinearLSMMReductor(fom, self.generator, equilibrium=self.case.equilibrium)
            rom = reductor.reduce(order, **options)
            yield Reduction(method, rom, time.perf_counter() - start)

    def steady_outputs(self, model: InstationaryModel) -> np.ndarray:
        """One period of the steady state under each fresh signal, joined along the time axis."""
        equilibrium = (model.initial_data.as_range_array(), self.u0)
        reductor = NonlinearLSMMReductor(model, self.generator, equilibrium=equilibrium)
        period = np.linspace(0, 2 * np.pi / self.lowest_tone, 128, endpoint=False)
        fresh_states = self.generator_states(self.fresh_signals, seed=1)
        return np.hstack([reductor.steady_state(omega0, period) for omega0 in fresh_states])

    def outputs_from_rest(self, model: InstationaryModel, test: str) -> np.ndarray:
        def u(t: float) -> np.ndarray:
            return self.u0 + self.amplitudes * INPUTS_FROM_REST[test](self.lowest_tone * t)

        return simulate(model, self.t, u)

    def response(self, model: InstationaryModel | None, test: str) -> np.ndarray:
        """The outputs less those at rest, in shape (outputs, times). They are NaN if the model fails in this `test`."""
        failure = np.full_like(self.output_at_rest, np.nan)
        if model is None:
            return failure
        try:
            outputs = self.outputs_from_rest(model, test) if test in INPUTS_FROM_REST else self.steady_outputs(model)
        except LSMMError:
            return failure
        return outputs - self.output_at_rest


def worst_error(reduced: np.ndarray, full: np.ndarray) -> float:
    """The relative r.m.s. error of the worst output."""
    errors = np.linalg.norm(reduced - full, axis=1) / np.linalg.norm(full, axis=1)
    return errors.max()


def study(name: str, arguments: argparse.Namespace) -> dict[str, list[float]]:
    """Print the table of one model, and return each method's errors in the `TESTS`."""
    case = CASES[name]() if arguments.size is None else CASES[name](arguments.size)
    experiment = Experiment(case, arguments.signals)
    full = {test: experiment.response(case.model, test) for test in TESTS}

    print(f'\n{name}, n = {case.model.order}, order {arguments.order}: errors of the worst output')
    headings = ''.join(f'{heading:>15}' for heading in (*TESTS, 'seconds'))
    print(f'{"":<15}{headings}')
    errors = {}
    for method, rom, seconds in experiment.reductions(arguments.order, arguments.methods, arguments.samples):
        errors[method] = [worst_error(experiment.response(rom, test), full[test]) for test in TESTS]
        cells = ''.join(f'{value:>15.2g}' for value in (*errors[method], seconds or np.nan))
        print(f'{method:<15}{cells}', flush=True)
    return errors


def draw_errors(ax: Axes, errors: dict[str, list[float]]) -> None:
    """Draw a column for each of the `TESTS`, with a marker for each method."""
    centers = np.arange(len(TESTS))
    methods = [method for method in STYLES if method in errors]
    offsets = np.linspace(-0.3, 0.3, len(methods))
    for method, offset in zip(methods, offsets, strict=True):
        ax.semilogy(centers + offset, errors[method], linestyle='none', **STYLES[method])
    for border in centers[1:] - 0.5:
        ax.axvline(border, color='0.8', linewidth=0.8)
    ax.set_xticks(centers, labels=[test.replace(' ', '\n') for test in TESTS])
    ax.set_xlim(-0.5, len(TESTS) - 0.5)
    ax.grid(axis='y', alpha=0.3)


def main() -> None:
    compared = ['optimal', 'pod-deim', 'linearized']
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('--models', nargs='+', choices=list(CASES), default=list(CASES))
    parser.add_argument('--size', type=int, help='the cells or stages of each model, in place of its default')
    parser.add_argument('--order', type=int, default=4)
    parser.add_argument('--methods', nargs='+', choices=compared, default=compared, help='of compare')
    parser.add_argument('--samples', type=int, default=64, help='the number of signals for the linear fit')
    parser.add_argument('--signals', type=int, default=8, help='fresh ones, for the steady state')
    add_picture_options(parser)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)

    columns = len(arguments.models)
    figure = Figure(figsize=(max(10, 1 + 2.2 * columns), 4), layout='constrained')
    axes = figure.subplots(1, columns, squeeze=False, sharey=True)[0]
    for name, ax in zip(arguments.models, axes, strict=True):
        draw_errors(ax, study(name, arguments))
        ax.set_title(f'{name}, r = {arguments.order}')
    axes[0].set_ylabel('relative r.m.s. error')
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc='outside upper center', ncols=len(labels))
    save_picture(figure, 'nonlinear_study', arguments)


if __name__ == '__main__':
    main()
