"""The paper's inverter chain with both parameter sets: its figures beside ours, and its plot redrawn."""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.parameters.base import Mu
from scipy.integrate import solve_ivp

from pymor_lsmm import NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import inverter_chain

GENERATOR = SignalGenerator.from_frequencies([1, 2, 3, 4, 5])
START, PERIOD, WINDOW = GENERATOR.L[0], np.linspace(0, 2 * np.pi, 200, endpoint=False), np.linspace(0, 20, 500)
PAPER = {'series, degree 1': '4.94e-10', 'series, degree 3': '3.77e-10'}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def from_rest(model: InstationaryModel) -> np.ndarray:
    """The output on the paper's input. The states span many decades, so the tolerance is purely relative."""
    def rate(t: float, x: np.ndarray) -> np.ndarray:
        mu = Mu(input=GENERATOR.L @ GENERATOR.trajectory(START, [t])[:, 0])
        return (model.rhs.as_vector(mu) - model.operator.apply(space.from_numpy(x[:, None]), mu)).to_numpy()[:, 0]

    space = model.solution_space
    states = solve_ivp(rate, WINDOW[[0, -1]], np.zeros(model.order), 'DOP853', WINDOW, rtol=1e-8, atol=1e-22).y
    return model.output_functional.apply(space.from_numpy(states)).to_numpy()[0]


def study(parameters: str, axes: np.ndarray, signals: int) -> None:
    fom = inverter_chain(parameters=parameters)
    reductor = NonlinearLSMMReductor(fom, GENERATOR)
    steady, full = reductor.steady_state(START, PERIOD), from_rest(fom)
    fresh = np.random.default_rng(1).normal(size=(signals, GENERATOR.dim))
    fresh /= np.linalg.norm(fresh, axis=1, keepdims=True)
    print(f"\nparameters='{parameters}', order 4: the output has the r.m.s. value {rms(steady):.3e} in steady state")
    print(f'{"r.m.s. error":<18}{"steady state":>14}{"fresh signals":>15}{"20 s from rest":>16}{"paper":>10}'
          f'{"seconds":>9}')
    slow = parameters == 'printed'  # This chain takes minutes to settle, so its plot shows the steady state.
    shown = reductor.steady_state(START, WINDOW)[0] if slow else full
    axes[0].plot(WINDOW, shown, color='0.7', linewidth=3, label='full model')
    recipes = {'series, degree 1': {'degree': 1, 'poles': 'dominant'},
               'series, degree 3': {'degree': 3, 'poles': 'dominant'}, 'fit, degree 3': {'degree': 3, 'radius': 1}}
    for (name, options), line in zip(recipes.items(), (':', '--', '-'), strict=True):
        begun = time.perf_counter()
        rom = reductor.reduce(4, **options)
        seconds, output = time.perf_counter() - begun, from_rest(rom)
        errors = [reductor.steady_state_error(rom, start, PERIOD) for start in (START, *fresh)]
        print(f'{name:<18}{rms(errors[0]):>14.6e}{rms(errors[1:]):>15.3e}{rms(full - output):>16.3e}'
              f'{PAPER.get(name, "") if parameters == "figure" else "":>10}{seconds:>9.1f}')
        error = reductor.steady_state_error(rom, START, WINDOW)[0] if slow else full - output
        axes[0].plot(WINDOW, shown - error, line, linewidth=1.2, label=name)
        axes[1].plot(WINDOW, np.abs(error), line, linewidth=1.2)
    axes[0].set(ylabel='output', title=f"parameters='{parameters}', {'in steady state' if slow else 'from rest'}")
    axes[1].set(xlabel='time (s)', ylabel='absolute error')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--folder', type=Path, default=Path(), help='for the picture')
    parser.add_argument('--signals', type=int, default=40, help='fresh initial conditions on the unit sphere')
    parser.add_argument('--parameters', nargs='+', choices=['figure', 'printed'], default=['figure', 'printed'])
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'WARNING'})
    figure = Figure(figsize=(12, 6), layout='constrained')
    axes = figure.subplots(2, 2, sharex=True)
    for parameters, column in zip(arguments.parameters, axes.T, strict=False):
        study(parameters, column, arguments.signals)
    print('The printed chain passes only a constant that its cubic terms rectify. Four linear states miss it.')
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc='outside upper center', ncols=4)
    figure.savefig(arguments.folder / 'inverter.png', dpi=110)
    print(f'\nWrote {arguments.folder / "inverter.png"}')


if __name__ == '__main__':
    main()
