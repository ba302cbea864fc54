"""Is `report.validation` true? Both kinds of dynamics on 20 fresh inputs from rest, by SciPy's LSODA."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from nonlinear_models import CASES, Case
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from scipy.integrate import solve_ivp

from pymor_lsmm import NonlinearLSMMReductor

Signal = Callable[[float], np.ndarray]


def fresh_input(case: Case, times: np.ndarray, seed: int) -> Signal:
    """A constant and up to four tones of the band, switched on at once, with 0.3 to 1 times the amplitude."""
    random, inputs = np.random.default_rng(seed), len(case.amplitude)
    tones = np.r_[0, random.uniform(0, case.highest, seed % 5)]
    amplitudes = random.normal(size=(inputs, len(tones), 2)) @ [1, 1j]
    peaks = np.abs((amplitudes @ np.exp(1j * np.outer(tones, times))).real).max(axis=1)
    amplitudes *= (random.uniform(0.3, 1, inputs) * case.amplitude / peaks)[:, None]
    u0 = 0 if case.equilibrium is None else case.equilibrium[1]
    return lambda t: u0 + (amplitudes @ np.exp(1j * tones * t)).real


def run(model: InstationaryModel, u: Signal, times: np.ndarray) -> np.ndarray:
    """The outputs less those at rest."""
    operator, x0 = model.operator, model.initial_data.as_range_array().to_numpy()[:, 0]
    if operator.linear:
        F, G = -operator.matrix, model.rhs.B.matrix

    def rate(t: float, x: np.ndarray) -> np.ndarray:
        return F @ x + G @ u(t) if operator.linear else operator.field(x[:, None], u(t)[:, None])[:, 0]

    X = solve_ivp(rate, times[[0, -1]], x0, 'LSODA', times, rtol=1e-9, atol=1e-18 if len(x0) == 12 else 1e-11).y
    y = model.output_functional.apply(model.solution_space.from_numpy(X)).to_numpy()
    return y - y[:, :1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--models', nargs='+', choices=list(CASES), default=list(CASES))
    parser.add_argument('--order', type=int, default=4)
    parser.add_argument('--inputs', type=int, default=20)
    parser.add_argument('--degrees', nargs='+', type=int, default=[1, 5], help='of the dynamics')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    for name in arguments.models:
        case = CASES[name]()
        times = np.linspace(0, 60 / case.highest, 301)
        inputs = [fresh_input(case, times, seed) for seed in range(arguments.inputs)]
        full = np.hstack([run(case.model, u, times) for u in inputs])
        reductor = NonlinearLSMMReductor(case.model, band=(0, case.highest), amplitude=case.amplitude,
                                         equilibrium=case.equilibrium)
        for degree in arguments.degrees:
            start = time.perf_counter()
            rom = reductor.reduce(arguments.order, dynamics_degree=degree)
            seconds, reduced = time.perf_counter() - start, np.hstack([run(rom, u, times) for u in inputs])
            error = (np.linalg.norm(reduced - full, axis=1) / np.linalg.norm(full, axis=1)).max()
            print(f'{name:<11} degrees {reductor.report.degrees}  error {error:.2g}  over the validation '
                  f'{error / reductor.report.validation:.2f}  built in {seconds:.0f} s', flush=True)


if __name__ == '__main__':
    main()
