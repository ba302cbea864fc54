"""Example models, which the demos and the tests use."""

from functools import reduce

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from pymor_lsmm.errors import positive_integer


def space_structure() -> LTIModel:
    """The paper's flexible space structure: 30 very lightly damped modes below 100 rad/s.

    The random numbers are those of MATLAB's old generator, a Lehmer sequence, at the paper's seed.
    """
    modulus = 2**31 - 1
    draws = np.array([1009 * 2**16 * pow(16807, k, modulus) % modulus for k in range(1, 151)]) / modulus
    damping, frequency, gain, output = np.split(draws, [30, 60, 90])
    A = spla.block_diag(*(phi * np.array([[-2 * chi, -1], [1, 0]])
                          for chi, phi in zip(1e-3 * damping, 100 * frequency, strict=True)))
    return LTIModel.from_matrices(A, np.kron(gain, [1, 0])[:, None], 10 * output[None], name='space_structure')


def convection_diffusion(cells: int = 100, *, dim: int = 2, velocity: float = 10) -> LTIModel:
    """u_t = Laplace u - velocity (u_x + u_y + ...) on the unit cube, by central differences on `cells`^`dim` nodes.

    The input heats the box from 0.1 to 0.4, and the output is the mean over the box from 0.5 to 0.9.
    """
    h = 1 / (positive_integer(cells, 'cells') + 1)
    x = h * np.arange(1, cells + 1)
    line = sps.diags_array([1 / h**2 + velocity / (2 * h), -2 / h**2, 1 / h**2 - velocity / (2 * h)],
                           offsets=[-1, 0, 1], shape=(cells, cells))
    A = reduce(sps.kronsum, [line] * positive_integer(dim, 'dim'))
    B, C = (reduce(np.kron, [1.0 * ((x >= low) & (x <= high))] * dim) for low, high in ((0.1, 0.4), (0.5, 0.9)))
    return LTIModel.from_matrices(sps.csc_matrix(A), B[:, None], C[None] / C.sum(), name='convection_diffusion')
