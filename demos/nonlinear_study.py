"""The series and the fit beside balanced truncation of the linearization and POD-DEIM, at equal order."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nonlinear_peers import balanced, pod_deim
from pymor.analyticalproblems.functions import GenericFunction
from pymor.core.exceptions import InversionError
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import burgers, inverter_chain, rc_ladder

GENERATOR = SignalGenerator.from_frequencies([1, 2, 3, 4, 5])
PERIOD = np.linspace(0, 2 * np.pi, 128, endpoint=False)
MODELS = {'inverter': (inverter_chain, 1.0), 'ladder': (rc_ladder, 1.0), 'Burgers': (burgers, 1.0)}
"""Each model with the radius that is fitted."""

OTHER_INPUTS = {'step': '{} / 3 * (1 - exp(-20 * t))', 'chirp': '{} / 2 * sin(t + t**2 / 10)'}
"""For an amplitude, inputs with about the r.m.s. value of the generator's. The chirp runs from 1 to 5 rad/s."""


def directions(count: int, seed: int) -> np.ndarray:
    starts = np.random.default_rng(seed).normal(size=(count, GENERATOR.dim))
    return starts / np.linalg.norm(starts, axis=1, keepdims=True)


def signal(start: np.ndarray) -> GenericFunction:
    return GenericFunction(lambda t: (GENERATOR.L @ GENERATOR.trajectory(start, t.ravel())).reshape(t.shape), 1, (1,))


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the seconds; NaN for a model that finds no solution."""
    start = time.perf_counter()
    try:
        with np.errstate(all='ignore'):
            return function(), time.perf_counter() - start
    except (InversionError, LSMMError):
        return np.nan, np.nan


def steady_states(model: InstationaryModel, starts: np.ndarray) -> np.ndarray:
    reductor = NonlinearLSMMReductor(model, GENERATOR)
    return np.array([reductor.steady_state(start, PERIOD) for start in starts])


def study(name: str, order: int, levels: list[float], steps: int, axes: np.ndarray) -> None:
    build, radius = MODELS[name]
    fom = build().with_(T=20).with_time_stepper(nt=steps)
    training = [signal(radius * start) for start in directions(4, 0)]
    methods = {
        'series': lambda: NonlinearLSMMReductor(fom, GENERATOR).reduce(order, degree=3),
        'fit': lambda: NonlinearLSMMReductor(fom, GENERATOR).reduce(order, degree=3, radius=radius),
        'linear BT': lambda: balanced(fom, order),
        'POD-DEIM': lambda: pod_deim(fom, order, training, scaled=name == 'inverter'),
    }
    roms, offline = zip(*map(timed, methods.values()), strict=True)
    models, amplitudes = [fom, *roms], radius * np.array(levels)
    errors, online = np.empty((len(roms), 3, len(levels))), np.empty((len(models), 3, len(levels)))
    for k, amplitude in enumerate(amplitudes):
        runs = [[partial(steady_states, model, amplitude * directions(8, 1)) for model in models]]
        runs += [[partial(model.output, input=u.format(amplitude)) for model in models] for u in OTHER_INPUTS.values()]
        for j, run in enumerate(runs):
            (full, *reduced), online[:, j, k] = zip(*map(timed, run), strict=True)
            errors[:, j, k] = [np.linalg.norm(y - full) / np.linalg.norm(full) for y in reduced]

    fitted, kinds = levels.index(1), ['fresh signals', *OTHER_INPUTS]
    print(f'\n{name}, n = {fom.order}, order {order}: relative errors at the amplitude {radius:g}')
    print(f'{"":<12}' + ''.join(f'{word:>15}' for word in (*kinds, 'offline (s)', 'online (s)')))
    print(f'{"full model":<72}{online[0, 2, fitted]:>15.2f}')
    for method, error, building, running, marker in zip(methods, errors, offline, online[1:], 'osx+', strict=True):
        print(f'{method:<12}' + ''.join(f'{value:>15.2g}' for value in error[:, fitted])
              + f'{building:>15.2f}{running[2, fitted]:>15.2f}')
        for ax, values in zip(axes, error, strict=True):
            ax.loglog(amplitudes, values, marker=marker, fillstyle='none', label=method)
    for ax, kind in zip(axes, kinds, strict=True):
        ax.axvline(radius, color='0.8', zorder=0)
        ax.set(title=f'{name}: {kind}', xlabel='amplitude', ylabel='relative r.m.s. error')
        ax.grid(alpha=0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--models', nargs='+', choices=list(MODELS), default=list(MODELS))
    parser.add_argument('--order', type=int, default=4)
    parser.add_argument('--levels', nargs='*', type=float, default=[0.03, 0.1, 0.3, 2],
                        help='amplitudes besides the fitted one, as multiples of it')
    parser.add_argument('--steps', type=int, default=1000, help='of the implicit Euler method, over 20 s')
    parser.add_argument('--folder', type=Path, default=Path(), help='for the picture')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    threadpool_limits(1)  # BLAS threads would slow the small products of POD-DEIM severalfold.
    figure = Figure(figsize=(11, 0.4 + 3 * len(arguments.models)), layout='constrained')
    axes = figure.subplots(len(arguments.models), 3, squeeze=False)
    for name, row in zip(arguments.models, axes, strict=True):
        study(name, arguments.order, sorted({1, *arguments.levels}), arguments.steps, row)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc='outside upper center', ncols=4)
    figure.savefig(arguments.folder / 'nonlinear_study.png', dpi=90)
    print(f'\nWrote {arguments.folder / "nonlinear_study.png"}')


if __name__ == '__main__':
    main()
