"""Time and peak memory of the largest reductions, each in a process of its own. Needs Linux."""

import argparse
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from common import fastest, header, row, timed

from pymor_lsmm import LSMMReductor, NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder

TONES = SignalGenerator.from_frequencies([1, 2, 3, 4, 5])


def linear(cells: int) -> tuple[float, int]:
    reductor = LSMMReductor(convection_diffusion(cells), SignalGenerator.from_frequencies(np.geomspace(0.1, 1e4, 100)))
    return timed(reductor.reduce, 10)[1], reductor.report.factorizations


def ladder(n: int) -> tuple[float, int]:
    fom = rc_ladder(n)

    def reduce() -> int:
        reductor = NonlinearLSMMReductor(fom, TONES)
        reductor.reduce(4, degree=3)
        return reductor.report.factorizations

    return fastest([reduce], 2)[0][::-1]


def with_memory(study: Callable[[int], tuple[float, int]], size: int) -> tuple[Any, ...]:
    seconds, factorizations = study(size)
    return round(seconds, 2), factorizations, round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9, 2)


def simulate(n: int) -> None:
    fom = rc_ladder(n)
    rom, offline = timed(lambda: NonlinearLSMMReductor(fom, TONES).reduce(4, degree=3, radius=0.5))
    (full, slow), (reduced, fast) = fastest([lambda model=model: model.output(input='0.2 * sin(t)')
                                             for model in (fom, rom)], 2)
    header('1000 implicit Euler steps', 'fit (s)', 'fom.output (s)', 'rom.output (s)', 'ratio', 'relative error')
    row(f'ladder, n = {n:,}', round(offline, 1), round(slow, 2), round(fast, 3), round(slow / fast),
        round(np.linalg.norm(full - reduced) / np.linalg.norm(full), 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--square', nargs='*', type=int, default=[1000], help='cells along each side in 2D')
    parser.add_argument('--ladder', nargs='*', type=int, default=[10_000, 100_000], help='lengths')
    arguments = parser.parse_args()
    header('model', 'n', 'seconds', 'factorizations', 'peak memory (GB)')
    runs = [('convection-diffusion, 100 frequencies, r = 10', cells**2, linear, cells) for cells in arguments.square]
    runs += [('ladder, nu = 10, degree 3, r = 4', n, ladder, n) for n in arguments.ladder]
    for name, order, study, size in runs:
        with ProcessPoolExecutor(1) as process:
            row(name, f'{order:,}', *process.submit(with_memory, study, size).result())
    for n in arguments.ladder[:1]:
        simulate(n)


if __name__ == '__main__':
    main()
