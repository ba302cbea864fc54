"""Run by test_pool.py under mpiexec. Saves the results of parallel reductions."""

import sys

import numpy as np

# Once pyMOR is imported, one rank spins whenever the other works. So both load the slow libraries first, side by side.
import scipy.signal  # noqa: F401

# isort: split
from jobs import results_for, results_with
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.models.mpi import mpi_wrap_model
from pymor.parallel.default import new_parallel_pool
from pymor.vectorarrays.mpi import MPIVectorArrayAutoComm, MPIVectorSpace

from pymor_lsmm import LSMMError, LSMMReductor, SignalGenerator

set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
pool = new_parallel_pool()
results = results_with(pool)
try:
    oscillator = LTIModel.from_matrices(np.array([[0, 2.0], [-2, 0]]), np.ones((2, 1)), np.ones((1, 2)))
    LSMMReductor(oscillator, SignalGenerator.from_frequencies([1, 2]), pool=pool).reduce(1)
except LSMMError as error:
    results['refusal'] = str(error)


class SummedSpace(MPIVectorSpace):
    """Each rank holds one block of the state, and inner products are summed over the ranks."""

    array_type = MPIVectorArrayAutoComm
    dim = 225 + 225  # Just enough for a surrogate to be built.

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

    A, B, C = convection_diffusion(15, velocity=10 * MPI.COMM_WORLD.rank).to_matrices()[:3]
    A = NumpyListVectorArrayMatrixOperator(A)
    B, C = (A.source.from_numpy(matrix) for matrix in (B, C.T))
    return LTIModel(A, VectorArrayOperator(B), VectorArrayOperator(C, adjoint=True))


results |= results_for(mpi_wrap_model(local_model, space_type=SummedSpace))
np.savez(sys.argv[1], ranks=len(pool), **results)
