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
    arguments = parser.parse_args()
    fom = convection_diffusion(arguments.cells)
    pool = new_parallel_pool()
    w = np.geomspace(0.1, 1e4, 100)

    def reduce(workers: WorkerPool | None) -> LTIModel:
        generator = SignalGenerator.from_frequencies(w)
        return LSMMReductor(fresh(fom), generator, pool=workers, moment_tol=0).reduce(10)

    serial, parallel = fastest([lambda: reduce(None), lambda: reduce(pool)], repeats=2)
    serial_response = serial.result.transfer_function.freq_resp(w)
    parallel_response = parallel.result.transfer_function.freq_resp(w)
    difference = np.abs(parallel_response - serial_response).max() / np.abs(serial_response).max()
    header('n', 'ranks', 'no pool (s)', 'pool (s)', 'speed-up', 'ROMs differ by')
    row(f'{fom.order:,}', len(pool), round(serial.seconds, 2), round(parallel.seconds, 2),
        round(serial.seconds / parallel.seconds, 2), f'{difference:.0e}')


if __name__ == '__main__':
    main()
