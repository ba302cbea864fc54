"""Models from time records: the measured Silverbox, short noisy records of plants, and a linear model's record."""

import argparse
import runpy
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from nonlinear_plants import model_of
from pymor.core.logger import set_log_levels

from pymor_lsmm import LSMMReductor, NonlinearLSMMReductor, Records, load_model, simulate

SETTLING = 200
"""The samples at the start of each Silverbox test that do not count, as its initial state is not known."""


def silverbox(path: Path) -> None:
    """The split is that of the benchmark (Wigren and Schoukens, 2013)."""
    data = scipy.io.loadmat(path)
    u, y = data['V1'].ravel(), data['V2'].ravel()
    t, fitted, start = np.arange(len(u)) / 610.35, slice(40_650, 105_712), time.perf_counter()
    reductor = NonlinearLSMMReductor(Records(t[fitted], u[fitted], y[fitted]))
    rom = reductor.reduce(2)
    print(f'Silverbox, order 2, {time.perf_counter() - start:.0f} s\n{reductor.report}')
    for name, part in (('multisine', slice(105_712, 127_400)), ('arrow', slice(100, 40_575))):
        error = (simulate(rom, t[part], u[part])[0] - y[part])[SETTLING:]
        print(f'{name}: {1000 * np.sqrt(np.mean(error**2)):.3f} mV')


def tones(t: np.ndarray, band: tuple[float, float], limits: tuple[float, float], seed: int) -> np.ndarray:
    """Thirty tones of random phase that fill the `limits`, with more of them at low frequencies."""
    random, low = np.random.default_rng(seed), band[0] or 2 * np.pi / t[-1]
    w = np.r_[np.geomspace(low, band[1], 20), random.uniform(low, band[1], 10)]
    wave = np.sin(np.outer(t, w) + random.uniform(0, 2 * np.pi, len(w))).sum(axis=1)
    return np.interp(wave, np.abs(wave).max() * np.array([-1, 1]), limits)


def noisy(name: str, plant: Any, order: int) -> None:
    """1,000 samples with 2% noise. The errors are on three fresh signals, from rest at the record's mean input."""
    t, fom = np.arange(1000) * 0.5 / plant.band[1], model_of(plant)
    u, *fresh = (tones(t, plant.band, plant.limits, seed) for seed in range(4))
    y, longer = simulate(fom, t, u)[0], np.r_[-10 * t[-1], -t[1], t]
    tests = [(signal, simulate(fom, longer, signal)[0, 2:]) for signal in np.c_[np.full((3, 2), u.mean()), fresh]]
    records = Records(t, u, y + 0.02 * y.std() * np.random.default_rng(0).normal(size=len(t)))
    reductor, start = NonlinearLSMMReductor(records), time.perf_counter()
    rom, report, seconds = reductor.reduce(order), reductor.report, time.perf_counter() - start
    linear = [reductor.reduce(r, degree=1, dynamics_degree=1) for r in range(1, order + 1)]
    ours, *theirs = (np.sqrt(np.mean([np.mean((simulate(model, longer, u)[0, 2:] - y) ** 2) / y.var()
                                      for u, y in tests])) for model in (rom, *linear))
    print(f'{name}: error {ours:.4f}, best linear {min(theirs):.4f}, validation {report.validation:.4f}, of which '
          f'noise {report.noise or np.nan:.4f}, degrees {report.degrees}, {seconds:.0f} s', flush=True)


def linear(path: Path, order: int) -> None:
    """4,000 samples under white noise, with 5% noise on the output."""
    fom, random = load_model(path), np.random.default_rng(0)
    t = np.arange(4000) / np.abs(fom.poles()).max()
    y = simulate(fom, t, u := random.normal(size=(fom.dim_input, len(t))))
    y += 0.05 * y.std(axis=1, keepdims=True) * random.normal(size=y.shape)
    errors = [(fom - LSMMReductor(source).reduce(order)).h2_norm() / fom.h2_norm()
              for source in (Records(t, u, y), fom)]
    print(f'{path.stem}, order {order}: H2 error {errors[0]:.4f} from the record, {errors[1]:.4f} from the model')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('names', nargs='*', help='of plants')
    parser.add_argument('--plants', type=Path, default=Path(__file__).with_name('plants.py'), help='a file with PLANTS')
    parser.add_argument('--order', type=int, default=4, help='for the plants')
    parser.add_argument('--silverbox', type=Path, help='SNLS80mV.mat')
    parser.add_argument('--linear', type=Path, help='a small stable model')
    parser.add_argument('--linear-order', type=int, default=16)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore')
    if arguments.silverbox:
        silverbox(arguments.silverbox)
    if arguments.linear:
        linear(arguments.linear, arguments.linear_order)
    for build in runpy.run_path(str(arguments.plants))['PLANTS']:
        if build.__name__ in arguments.names:
            noisy(build.__name__, build(), arguments.order)


if __name__ == '__main__':
    main()
