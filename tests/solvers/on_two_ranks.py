"""Run by test_pool.py under mpiexec. Saves pairs of parallel and serial results."""

import sys

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.models.mpi import mpi_wrap_model
from pymor.parallel.default import new_parallel_pool
from pymor.vectorarrays.mpi import MPIVectorArrayAutoComm, MPIVectorSpace

from pymor_lsmm import LSMMError, LSMMReductor, NonlinearLSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion, rc_ladder

set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
pool, generator = new_parallel_pool(), SignalGenerator.from_frequencies(np.geomspace(1, 1e3, 60))
results = {'ranks': len(pool)}


def values(rom):
    return rom.transfer_function.freq_resp(np.array([1.0, 30, 500]))


results['pool'] = [values(LSMMReductor(convection_diffusion(30), generator, pool=workers, moment_tol=0).reduce(4))
                   for workers in (pool, None)]
try:
    oscillator = LTIModel.from_matrices(np.array([[0, 2.0], [-2, 0]]), np.ones((2, 1)), np.ones((1, 2)))
    LSMMReductor(oscillator, SignalGenerator.from_frequencies([1, 2]), pool=pool).reduce(1)
except LSMMError as error:
    results['refusal'] = str(error)

tones = SignalGenerator.from_frequencies([1, 2, 3])
reductors = [NonlinearLSMMReductor(rc_ladder(10).with_time_stepper(nt=50), tones, pool=workers)
             for workers in (pool, None)]
results['series'] = [reductor.moment(3)(np.eye(6)) for reductor in reductors]
results['fit'] = [reductor.reduce(2, degree=2, radius=0.5, samples=8).output(input='sin(t)') for reductor in reductors]


class SummedSpace(MPIVectorSpace):
    """Each rank holds one block of the state, and inner products are summed over the ranks."""

    array_type = MPIVectorArrayAutoComm
    dim = 900 + 900

    def __eq__(self, other):
        return type(other) is SummedSpace

    def __hash__(self):
        return 0


def local_model():
    """The other rank has waited in pyMOR's event loop since the first import, so it knows no global name."""
    from mpi4py import MPI
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import VectorArrayOperator
    from pymor.operators.list import NumpyListVectorArrayMatrixOperator

    from pymor_lsmm.models.examples import convection_diffusion

    A, B, C = convection_diffusion(30, velocity=10 * MPI.COMM_WORLD.rank).to_matrices()[:3]
    A = NumpyListVectorArrayMatrixOperator(A)
    B, C = (A.source.from_numpy(matrix) for matrix in (B, C.T))
    return LTIModel(A, VectorArrayOperator(B), VectorArrayOperator(C, adjoint=True))


As, Bs, Cs = zip(*(convection_diffusion(30, velocity=v).to_matrices()[:3] for v in (0, 10)), strict=True)
whole = LTIModel.from_matrices(sps.block_diag(As, format='csc'), np.vstack(Bs), np.hstack(Cs))
wrapped = mpi_wrap_model(local_model, space_type=SummedSpace)
results['wrapped'] = [values(LSMMReductor(model, generator).reduce(4)) for model in (wrapped, whole)]
results['chosen'] = [values(LSMMReductor(model).reduce(4)) for model in (wrapped, whole)]
np.savez(sys.argv[1], **results)
