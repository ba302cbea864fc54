"""The fit, POD with DEIM and the linearization on plants in SI units, under the signals that a user tries first."""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from matplotlib.figure import Figure
from plants import Plant
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.parameters.base import Mu
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, compare, nonlinear_model, simulate

Signal = tuple[np.ndarray, Callable[[float], float]]


def model_of(plant: Plant) -> InstationaryModel:
    mass = None if plant.mass is None else sps.diags_array(1.0 * plant.mass)
    return nonlinear_model(plant.f, plant.h, len(plant.x0), vectorized=True, initial_data=plant.x0, mass=mass,
                           sparsity=plant.sparsity)


def poles_of(plant: Plant, fom: InstationaryModel) -> np.ndarray:
    """Those at the initial state, apart from integrators."""
    A = -to_matrix(fom.operator.jacobian(fom.initial_data.as_range_array(), Mu(input=[plant.u0])), format='dense')
    poles = spla.eigvals(A, None if plant.mass is None else np.diag(plant.mass))
    return poles[np.isfinite(poles) & (np.abs(poles) > 1e-3 * plant.band[1])]


def first_signals(plant: Plant, poles: np.ndarray) -> dict[str, Signal]:
    """Five tones, a sweep, a sine at the first resonance or else a step on and off, and a cosine at the low edge.

    All span 90% of the range.
    """
    (low, high), middle, half = plant.band, np.mean(plant.limits), 0.45 * np.ptp(plant.limits)
    decay, resonances = -poles.real.max(), poles[(poles.imag > -3 * poles.real) & (poles.imag < high)]
    end = max(60 / high, 4 / decay, 2 * np.pi / (low or np.inf))
    t, tones = np.linspace(0, end, int(np.clip(3 * end * high, 400, 4000))), low + (high - low) * np.array(
        [0.03, 0.19, 0.41, 0.67, 0.93])
    peak = np.abs(np.sin(np.outer(t, tones)).sum(axis=1)).max()
    signals = {'tones': (t, lambda s: middle + half * np.sin(tones * s).sum() / peak),
               'sweep': (t, lambda s: middle + half * np.sin(low * s + (high - low) * s**2 / (2 * end)))}
    if len(resonances):
        first = resonances[resonances.imag.argmin()]
        signals['resonance'] = np.linspace(0, -4 / first.real, len(t)), lambda s: middle + half * np.sin(first.imag * s)
    elif not low:
        signals['step'] = t, lambda s: middle + half if s < end / 2 else plant.u0
    if low:
        signals['low edge'] = np.linspace(0, 4 * np.pi / low, 500), lambda s: middle + half * np.cos(1.2 * low * s)
    return signals


def worst_error(rom: InstationaryModel | None, signals: dict[str, Signal], truths: list[np.ndarray], rest: np.ndarray,
                ) -> float:
    """The r.m.s. error over the output's distance from `rest`; infinite for a model that cannot be run."""
    try:
        return max(np.linalg.norm(simulate(rom, *signal) - y) / np.linalg.norm(y - rest)
                   for signal, y in zip(signals.values(), truths, strict=True))
    except LSMMError:
        return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('names', nargs='*', help='of the plants; all by default')
    parser.add_argument('--plants', type=Path, default=Path(__file__).with_name('plants.py'), help='a file with PLANTS')
    parser.add_argument('--orders', nargs='+', type=int, default=[4])
    parser.add_argument('--methods', nargs='*', default=['optimal', 'pod-deim'], help='beside the linearization')
    parser.add_argument('--folder', type=Path, default=Path(), help='for the pictures')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)
    for build in runpy.run_path(str(arguments.plants))['PLANTS']:
        if arguments.names and build.__name__ not in arguments.names:
            continue
        plant = build()
        fom = model_of(plant)
        table = compare(fom, orders=arguments.orders, band=plant.band, input_range=plant.limits,
                        methods=[*arguments.methods, 'linearized'])
        print(f'\n{build.__name__}, {fom.order} states\n{table}')
        signals = first_signals(plant, poles_of(plant, fom))
        truths, rest = [simulate(fom, *signal) for signal in signals.values()], simulate(fom, [0], plant.u0)
        print(f'The worst error under {", ".join(signals)}:', *(
            f'{row.method} at order {row.order}: {worst_error(row.rom, signals, truths, rest):.2g}'
            for row in table if row.stable), sep='\n  ', flush=True)
        figure = Figure(figsize=(12, 3.5), layout='constrained')
        over_time, over_order = figure.subplots(1, 2, width_ratios=[2, 1])
        table.plot_time(ax=over_time)
        table.plot_orders(ax=over_order)
        figure.savefig(arguments.folder / f'{build.__name__}.png', dpi=80)


if __name__ == '__main__':
    main()
