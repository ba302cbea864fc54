"""Time and peak memory of the largest reductions, each in a process of its own. Needs Linux."""

import argparse
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from common import fastest, header, row, timed

from pymor_lsmm import LSMMReductor, NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder

TONES = SignalGenerator.from_frequencies([1, 2, 3, 4, 5])


class Cost(NamedTuple):
    seconds: float
    factorizations: int


def linear(cells: int) -> Cost:
    generator = SignalGenerator.from_frequencies(np.geomspace(0.1, 1e4, 100))
    reductor = LSMMReductor(convection_diffusion(cells), generator)
    run = timed(reductor.reduce, 10)
    return Cost(run.seconds, reductor.report.factorizations)


def ladder(n: int) -> Cost:
    fom = rc_ladder(n)

    def reduce() -> NonlinearLSMMReductor:
        reductor = NonlinearLSMMReductor(fom, TONES)
        reductor.reduce(4, degree=3)
        return reductor

    (run,) = fastest([reduce], repeats=2)
    return Cost(run.seconds, run.result.report.factorizations)


def with_peak_memory(study: Callable[[int], Cost], size: int) -> tuple[Cost, float]:
    """The cost of the `study`, and the most memory that this process has held, in GB."""
    cost = study(size)
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return cost, kibibytes * 1024e-9


def print_row(name: str, order: int, study: Callable[[int], Cost], size: int) -> None:
    with ProcessPoolExecutor(1) as process:
        cost, memory = process.submit(with_peak_memory, study, size).result()
    row(name, f'{order:,}', round(cost.seconds, 2), cost.factorizations, round(memory, 2))


def print_online_times(n: int) -> None:
    """Time pyMOR's own time stepping for the ladder and for its fit."""
    fom = rc_ladder(n)
    rom, offline_seconds = timed(lambda: NonlinearLSMMReductor(fom, TONES).reduce(4, degree=3, radius=0.5))
    u = '0.2 * sin(t)'
    full, reduced = fastest([lambda: fom.output(input=u), lambda: rom.output(input=u)], repeats=2)
    error = np.linalg.norm(full.result - reduced.result) / np.linalg.norm(full.result)
    header('1000 implicit Euler steps', 'fit (s)', 'fom.output (s)', 'rom.output (s)', 'ratio', 'relative error')
    row(f'ladder, n = {n:,}', round(offline_seconds, 1), round(full.seconds, 2), round(reduced.seconds, 3),
        round(full.seconds / reduced.seconds), round(error, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--square', nargs='*', type=int, default=[1000], help='cells along each side in 2D')
    parser.add_argument('--ladder', nargs='*', type=int, default=[10_000, 100_000], help='lengths')
    arguments = parser.parse_args()
    header('model', 'n', 'seconds', 'factorizations', 'peak memory (GB)')
    for cells in arguments.square:
        print_row('convection-diffusion, 100 frequencies, r = 10', cells**2, linear, size=cells)
    for n in arguments.ladder:
        print_row('ladder, nu = 10, degree 3, r = 4', n, ladder, size=n)
    if arguments.ladder:
        print_online_times(arguments.ladder[0])


if __name__ == '__main__':
    main()
