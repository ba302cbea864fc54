"""Direct solves on MPI ranks beside one core. Run as: OMP_NUM_THREADS=1 mpiexec -n 2 python ranks.py"""

import argparse

import numpy as np
from common import fastest, fresh, header, row
from pymor.models.iosys import LTIModel
from pymor.parallel.default import new_parallel_pool
from pymor.parallel.interface import WorkerPool

from pymor_lsmm import LSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--cells', type=int, default=200, help='along each side of the square')
    fom, pool = convection_diffusion(parser.parse_args().cells), new_parallel_pool()
    w = np.geomspace(0.1, 1e4, 100)

    def reduce(workers: WorkerPool | None) -> LTIModel:
        return LSMMReductor(fresh(fom), SignalGenerator.from_frequencies(w), pool=workers, moment_tol=0).reduce(10)

    (serial, slow), (parallel, fast) = fastest([lambda: reduce(None), lambda: reduce(pool)], 2)
    ours, reference = (rom.transfer_function.freq_resp(w) for rom in (parallel, serial))
    header('n', 'ranks', 'no pool (s)', 'pool (s)', 'speed-up', 'ROMs differ by')
    row(f'{fom.order:,}', len(pool), round(slow, 2), round(fast, 2), round(slow / fast, 2),
        f'{np.abs(ours - reference).max() / np.abs(reference).max():.0e}')


if __name__ == '__main__':
    main()
