"""The fit, POD with DEIM and the linearization on plants in SI units, under the signals that a user tries first."""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from matplotlib.figure import Figure
from pictures import add_picture_options, merge_legends, save_picture
from plants import Plant
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.parameters.base import Mu
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, compare, nonlinear_model, simulate
from pymor_lsmm.study.nonlinear import NonlinearComparison

TONE_POSITIONS = np.array([0.03, 0.19, 0.41, 0.67, 0.93])
"""Where the five tones lie, as fractions of the band."""


class Signal(NamedTuple):
    """The times at which the outputs are compared, and the input as a function of time."""

    t: np.ndarray
    u: Callable[[float], float]


def model_of(plant: Plant) -> InstationaryModel:
    mass = None if plant.mass is None else sps.diags_array(1.0 * plant.mass)
    return nonlinear_model(plant.f, plant.h, len(plant.x0), vectorized=True, initial_data=plant.x0, mass=mass,
                           sparsity=plant.sparsity)


def poles_of(plant: Plant, fom: InstationaryModel) -> np.ndarray:
    """The finite poles of the linearization at the initial state, apart from integrators."""
    jacobian = fom.operator.jacobian(fom.initial_data.as_range_array(), Mu(input=[plant.u0]))
    A = -to_matrix(jacobian, format='dense')  # pyMOR's operator is -f.
    E = None if plant.mass is None else np.diag(plant.mass)
    poles = spla.eigvals(A, E)
    poles = poles[np.isfinite(poles)]
    return poles[np.abs(poles) > 1e-3 * plant.band[1]]


def first_signals(plant: Plant, poles: np.ndarray) -> dict[str, Signal]:
    """The inputs that a user tries first. All span 90% of the range.

    Every plant gets five tones and a sweep. It gets a sine at its first resonance, if it has one in the band. If not,
    it gets a step on and off, provided that the band starts at 0. A band that starts higher gets a cosine near its
    low edge.
    """
    low, high = plant.band
    middle = np.mean(plant.limits)
    amplitude = 0.45 * np.ptp(plant.limits)

    # A run covers about ten periods of the highest frequency, four decay times, and a period of the lowest frequency.
    slowest_decay = -poles.real.max()
    longest_period = 2 * np.pi / low if low > 0 else 0
    end = max(60 / high, 4 / slowest_decay, longest_period)
    count = int(np.clip(3 * end * high, 400, 4000))
    t = np.linspace(0, end, count)

    frequencies = low + (high - low) * TONE_POSITIONS
    peak_of_tones = np.abs(np.sin(np.outer(t, frequencies)).sum(axis=1)).max()

    def tones(time: float) -> float:
        return middle + amplitude * np.sin(frequencies * time).sum() / peak_of_tones

    def sweep(time: float) -> float:
        phase = low * time + (high - low) * time**2 / (2 * end)
        return middle + amplitude * np.sin(phase)

    def step(time: float) -> float:
        return middle + amplitude if time < end / 2 else plant.u0

    signals = {'tones': Signal(t, tones), 'sweep': Signal(t, sweep)}
    is_lightly_damped = poles.imag > -3 * poles.real
    resonances = poles[is_lightly_damped & (poles.imag < high)]
    if len(resonances):
        first = resonances[resonances.imag.argmin()]
        four_decay_times = np.linspace(0, -4 / first.real, count)
        signals['resonance'] = Signal(four_decay_times, lambda time: middle + amplitude * np.sin(first.imag * time))
    elif low == 0:
        signals['step'] = Signal(t, step)
    if low > 0:
        two_periods = np.linspace(0, 4 * np.pi / low, 500)
        signals['low edge'] = Signal(two_periods, lambda time: middle + amplitude * np.cos(1.2 * low * time))
    return signals


def worst_error(rom: InstationaryModel, signals: dict[str, Signal], full_outputs: dict[str, np.ndarray],
                output_at_rest: np.ndarray) -> float:
    """The largest r.m.s. error, relative to the output's distance from rest. It is infinite if a run fails."""
    errors = []
    for name, signal in signals.items():
        try:
            reduced = simulate(rom, signal.t, signal.u)
        except LSMMError:
            return np.inf
        full = full_outputs[name]
        errors.append(np.linalg.norm(reduced - full) / np.linalg.norm(full - output_at_rest))
    return max(errors)


def print_worst_errors(plant: Plant, fom: InstationaryModel, table: NonlinearComparison) -> None:
    """Judge each stable model of the `table` under the first signals."""
    signals = first_signals(plant, poles_of(plant, fom))
    full_outputs = {name: simulate(fom, signal.t, signal.u) for name, signal in signals.items()}
    output_at_rest = simulate(fom, [0], plant.u0)
    print(f'The worst error under {", ".join(signals)}:')
    for row in table:
        if row.stable:
            error = worst_error(row.rom, signals, full_outputs, output_at_rest)
            print(f'  {row.method} at order {row.order}: {error:.2g}', flush=True)


def picture_of(table: NonlinearComparison) -> Figure:
    """The outputs at the highest order, beside the error at each order."""
    figure = Figure(figsize=(11, 3.8), layout='constrained')
    time_axes, order_axes = figure.subplots(1, 2, width_ratios=[2, 1])
    table.plot_time(ax=time_axes)
    table.plot_orders(ax=order_axes)
    order_axes.set_title('Error at each order')
    merge_legends(figure)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('names', nargs='*', help='of the plants; all by default')
    parser.add_argument('--plants', type=Path, default=Path(__file__).with_name('plants.py'), help='a file with PLANTS')
    parser.add_argument('--orders', nargs='+', type=int, default=[4])
    parser.add_argument('--methods', nargs='*', default=['optimal', 'pod-deim'], help='beside the linearization')
    add_picture_options(parser)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)

    for build in runpy.run_path(str(arguments.plants))['PLANTS']:
        name = build.__name__
        if arguments.names and name not in arguments.names:
            continue
        plant = build()
        fom = model_of(plant)
        table = compare(fom, orders=arguments.orders, band=plant.band, input_range=plant.limits,
                        methods=[*arguments.methods, 'linearized'])
        print(f'\n{name}, {fom.order} states\n{table}')
        print_worst_errors(plant, fom, table)
        save_picture(picture_of(table), name, arguments)


if __name__ == '__main__':
    main()
