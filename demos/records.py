"""Models from time records: public benchmarks, short noisy records of plants, and the record of a linear model."""

import argparse
import runpy
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from nonlinear_plants import model_of
from pymor.core.logger import set_log_levels

from pymor_lsmm import LSMMReductor, NonlinearLSMMReductor, Records, load_model, simulate

SETTLING = 200
"""The samples at the start of each Silverbox test that do not count, as its initial state is not known."""


class Benchmark(NamedTuple):
    """How a benchmark is fitted and tested.

    Its `test` 'continues' the training record, 'repeats' periodically, or is 'separate' and begins near rest.
    """

    orders: list[int]
    test: str
    nonlinear: bool = False
    stable: bool = True


BENCHMARKS = {
    'robot_arm': [Benchmark([4, 6], 'continues')],
    'glass_furnace': [Benchmark([4, 6, 7], 'continues')],
    'emps': [Benchmark([2], 'separate', stable=False), Benchmark([2], 'separate', nonlinear=True, stable=False)],
    'boucwen': [Benchmark([3], 'repeats'), Benchmark([3], 'repeats', nonlinear=True)],
}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def absolute_outputs(reductor: Any, rom: Any, t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The outputs of a linear or a nonlinear model from its own rest."""
    if reductor.report.operating_point is None:
        return simulate(rom, t, u)
    u0, y0 = reductor.report.operating_point
    return np.array(y0)[:, None] + simulate(rom, t, u - np.array(u0)[:, None])


def benchmark(path: Path, kind: Benchmark, order: int) -> None:
    """`path` holds the arrays dt, u_train, y_train, u_test and y_test, and the number n_init of unscored samples.

    Nothing is fitted to the test record: neither an initial state nor an offset.
    """
    data = np.load(path)
    step = float(data['dt'])
    records = Records(step * np.arange(data['u_train'].shape[1]), data['u_train'], data['y_train'])
    start = time.process_time()
    reductor = NonlinearLSMMReductor(records) if kind.nonlinear else LSMMReductor(records)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        rom = reductor.reduce(order, stable=kind.stable)
    seconds = time.process_time() - start

    # The model reaches the test's initial state by running through whatever came before the test.
    u = data['u_test']
    if kind.test == 'continues':
        u = np.hstack([data['u_train'], u])
    elif kind.test == 'repeats':
        u = np.hstack([u, u])
    outputs = absolute_outputs(reductor, rom, step * np.arange(u.shape[1]), u)
    scored = data['y_test'][:, int(data['n_init']):]
    error = rms(outputs[:, -scored.shape[1]:] - scored)
    implied = reductor.report.validation * data['y_train'].std(axis=1).max()
    print(f'{path.stem}, {"nonlinear" if kind.nonlinear else "linear"}, order {order}: test error {error:.3g}, '
          f'where the validation implies {implied:.3g}; {seconds:.1f} s', flush=True)
    for warning in caught:
        print(f'    {warning.message}'.replace('\n', '\n    '))


def silverbox(path: Path) -> None:
    """The split is that of the benchmark (Wigren and Schoukens, 2013)."""
    data = scipy.io.loadmat(path)
    u = data['V1'].ravel()
    y = data['V2'].ravel()
    t = np.arange(len(u)) / 610.35
    fitted = slice(40_650, 105_712)
    start = time.process_time()
    reductor = NonlinearLSMMReductor(Records(t[fitted], u[fitted], y[fitted]))
    rom = reductor.reduce(2)
    print(f'Silverbox, order 2, {time.process_time() - start:.0f} s\n{reductor.report}')
    for name, part in (('multisine', slice(105_712, 127_400)), ('arrow', slice(100, 40_575))):
        error = simulate(rom, t[part], u[part])[0] - y[part]
        print(f'{name}: {1000 * rms(error[SETTLING:]):.3f} mV')


def tones(t: np.ndarray, band: tuple[float, float], limits: tuple[float, float], seed: int) -> np.ndarray:
    """Thirty tones of random phase that fill the `limits`, with more of them at low frequencies."""
    random = np.random.default_rng(seed)
    low = band[0] or 2 * np.pi / t[-1]
    w = np.concatenate([np.geomspace(low, band[1], 20), random.uniform(low, band[1], 10)])
    phases = random.uniform(0, 2 * np.pi, len(w))
    wave = np.sin(np.outer(t, w) + phases).sum(axis=1)
    peak = np.abs(wave).max()
    return np.interp(wave, [-peak, peak], limits)


def noisy(name: str, plant: Any, order: int) -> None:
    """1,000 samples with 2% noise. The errors are on three fresh signals, from rest at the record's mean input."""
    fom = model_of(plant)
    t = np.arange(1000) * 0.5 / plant.band[1]
    u = tones(t, plant.band, plant.limits, seed=0)
    y = simulate(fom, t, u)[0]
    noise = 0.02 * y.std() * np.random.default_rng(0).normal(size=len(t))
    records = Records(t, u, y + noise)

    # Two samples ahead of each fresh signal hold the mean input for ten times its length. They are not scored.
    with_settling = np.r_[-10 * t[-1], -t[1], t]
    fresh = [np.r_[u.mean(), u.mean(), tones(t, plant.band, plant.limits, seed)] for seed in (1, 2, 3)]
    truths = [simulate(fom, with_settling, signal)[0, 2:] for signal in fresh]

    def error_of(model: Any) -> float:
        outputs = [simulate(model, with_settling, signal)[0, 2:] for signal in fresh]
        errors = [(output - truth) / truth.std() for output, truth in zip(outputs, truths, strict=True)]
        return rms(np.array(errors))

    reductor = NonlinearLSMMReductor(records)
    start = time.process_time()
    error = error_of(reductor.reduce(order))
    seconds = time.process_time() - start
    report = reductor.report
    best_linear = min(error_of(reductor.reduce(r, degree=1, dynamics_degree=1)) for r in range(1, order + 1))
    print(f'{name}: error {error:.4f}, best linear {best_linear:.4f}, validation {report.validation:.4f}, of which '
          f'noise {report.noise or np.nan:.4f}, degrees {report.degrees}, {seconds:.0f} s', flush=True)


def linear(path: Path, order: int, count: int, length: int) -> None:
    """Print the median H2 error from `count` records of `length` samples under white noise, with 5% output noise.

    With a band, the moments of a detailed fit are matched. Without one, the error on these very samples is minimized,
    which counts fast modes less than the H2 norm does.
    """
    fom = load_model(path)
    t = np.arange(length) / np.abs(fom.poles()).max()
    records = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        u = random.normal(size=(fom.dim_input, len(t)))
        y = simulate(fom, t, u)
        noise = 0.05 * y.std(axis=1, keepdims=True) * random.normal(size=y.shape)
        records.append(Records(t, u, y + noise))
    routes = {'from the record, with band=': [LSMMReductor(record, band=(0, np.pi / t[1])) for record in records],
              'by the fit in time': [LSMMReductor(record) for record in records],
              'from the model': [LSMMReductor(fom)]}
    for route, reductors in routes.items():
        start = time.process_time()
        roms = [reductor.reduce(order) for reductor in reductors]
        seconds = (time.process_time() - start) / len(roms)
        errors = [(fom - rom).h2_norm() / fom.h2_norm() for rom in roms]
        print(f'{path.stem}, order {order}: H2 error {np.median(errors):.4f} {route}; worst {max(errors):.4f}; '
              f'{seconds:.1f} s', flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('names', nargs='*', help='of plants')
    parser.add_argument('--plants', type=Path, default=Path(__file__).with_name('plants.py'), help='a file with PLANTS')
    parser.add_argument('--order', type=int, default=4, help='for the plants')
    parser.add_argument('--benchmarks', type=Path, nargs='+', default=[],
                        help=f'.npz files with the names {", ".join(BENCHMARKS)}')
    parser.add_argument('--silverbox', type=Path, help='SNLS80mV.mat')
    parser.add_argument('--linear', type=Path, help='a small stable model')
    parser.add_argument('--linear-order', type=int, default=16)
    parser.add_argument('--linear-records', type=int, default=3, help='how many records are made of that model')
    parser.add_argument('--linear-length', type=int, default=4000, help='the samples in each of them')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore')
    for path in arguments.benchmarks:
        for kind in BENCHMARKS[path.stem]:
            for order in kind.orders:
                benchmark(path, kind, order)
    if arguments.silverbox:
        silverbox(arguments.silverbox)
    if arguments.linear:
        linear(arguments.linear, arguments.linear_order, arguments.linear_records, arguments.linear_length)
    for build in runpy.run_path(str(arguments.plants))['PLANTS']:
        if build.__name__ in arguments.names:
            noisy(build.__name__, build(), arguments.order)


if __name__ == '__main__':
    main()
