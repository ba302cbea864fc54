"""The series and both fits beside the linearization and POD with DEIM, at equal order."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from nonlinear_models import CASES, Case
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, NonlinearLSMMReductor, SignalGenerator, compare, simulate

KINDS = ('fresh signals', 'step', 'chirp')
OTHER_INPUTS = (lambda t: (1 - np.exp(-20 * t)) / 3, lambda t: np.sin(t + t**2 / 10) / 2)
"""A step and a chirp from 1 to 5 rad/s, with about the r.m.s. value of the generator's signals."""


class Experiment:
    """A case with five tones on each input. Time is scaled so that the highest is the top of its band."""

    def __init__(self, case: Case, signals: int) -> None:
        self.case, self.signals, self.pace, self.sizes = case, signals, case.highest / 5, np.array(case.amplitude)
        self.u0 = 0 * self.sizes if case.equilibrium is None else case.equilibrium[1]
        self.rest, self.t = simulate(case.model, [0], self.u0), np.linspace(0, 20 / self.pace, 401)
        tones = SignalGenerator.from_frequencies(self.pace * np.arange(1, 6))
        self.generator = SignalGenerator(np.kron(np.eye(len(self.u0)), tones.S), np.kron(np.diag(self.sizes), tones.L))

    def starts(self, count: int, seed: int) -> np.ndarray:
        starts = np.random.default_rng(seed).normal(size=(count, self.generator.dim))
        return starts / np.linalg.norm(starts, axis=1, keepdims=True)

    def models(self, order: int, methods: list[str]) -> Iterator[tuple[str, InstationaryModel | None, float | None]]:
        """With the seconds that each takes. Those on a band get the peak of four of the generator's signals."""
        fom, _, _, equilibrium = self.case
        peaks = np.abs([self.generator.L @ self.generator.trajectory(start, self.t)
                        for start in self.starts(4, 0)]).max(axis=(0, 2))
        table = compare(fom, orders=order, methods=methods, band=(0, self.case.highest),
                        input_range=np.c_[self.u0 - peaks, self.u0 + peaks])
        yield from ((row.method, row.rom, row.time) for row in table)
        for label, radius in (('linear fit', 1), ('series', None)):
            start, reductor = time.perf_counter(), NonlinearLSMMReductor(fom, self.generator, equilibrium=equilibrium)
            yield label, reductor.reduce(order, radius=radius), time.perf_counter() - start

    def respond(self, model: InstationaryModel | None, kind: int) -> np.ndarray:
        """The outputs less those at rest, one to a row; NaN for a model that has none."""
        try:
            if kind or model is None:
                return simulate(model, self.t, lambda t: self.u0 + self.sizes * OTHER_INPUTS[kind - 1](self.pace * t)
                                ) - self.rest
            reductor = NonlinearLSMMReductor(model, self.generator,
                                             equilibrium=(model.initial_data.as_range_array(), self.u0))
            period = np.linspace(0, 2 * np.pi / self.pace, 128, endpoint=False)
            return np.hstack([reductor.steady_state(start, period) for start in self.starts(self.signals, 1)]
                             ) - self.rest
        except LSMMError:
            return np.nan * self.rest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--models', nargs='+', choices=list(CASES), default=list(CASES))
    parser.add_argument('--order', type=int, default=4)
    parser.add_argument('--methods', nargs='+', default=['optimal', 'pod-deim', 'linearized'], help='of compare')
    parser.add_argument('--signals', type=int, default=8, help='fresh ones, for the steady state')
    parser.add_argument('--folder', type=Path, default=Path(), help='for the picture')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)
    figure = Figure(figsize=(4 + 2.2 * len(arguments.models), 4), layout='constrained')
    axes = figure.subplots(1, len(arguments.models), squeeze=False, sharey=True)[0]
    for name, ax in zip(arguments.models, axes, strict=True):
        experiment = Experiment(CASES[name](), arguments.signals)
        full = [experiment.respond(experiment.case.model, kind) for kind in range(3)]
        print(f'\n{name}, n = {experiment.case.model.order}, order {arguments.order}: errors of the worst output')
        print(f'{"":<15}' + ''.join(f'{word:>15}' for word in (*KINDS, 'seconds')))
        for (method, rom, seconds), marker in zip(experiment.models(arguments.order, arguments.methods), 'D+xso',
                                                  strict=False):
            errors = [(np.linalg.norm(experiment.respond(rom, kind) - y, axis=1) / np.linalg.norm(y, axis=1)).max()
                      for kind, y in enumerate(full)]
            print(f'{method:<15}' + ''.join(f'{value:>15.2g}' for value in (*errors, seconds or np.nan)), flush=True)
            ax.semilogy(KINDS, errors, marker, fillstyle='none', label=method)
        ax.set(title=f'{name}, r = {arguments.order}', xlim=(-0.5, 2.5))
        ax.grid(alpha=0.3)
    axes[0].set_ylabel('relative r.m.s. error')
    figure.legend(*axes[0].get_legend_handles_labels(), loc='outside upper center', ncols=5)
    figure.savefig(arguments.folder / 'nonlinear_study.png', dpi=90)


if __name__ == '__main__':
    main()
