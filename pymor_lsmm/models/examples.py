"""Example models, which the demos and the tests use."""

from functools import partial, reduce
from typing import Literal

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel

from pymor_lsmm.errors import LSMMError, positive_integer
from pymor_lsmm.models.functions import nonlinear_model


def space_structure() -> LTIModel:
    """The paper's flexible space structure: 30 very lightly damped modes below 100 rad/s.

    The random numbers are those of MATLAB's old generator, a Lehmer sequence, at the paper's seed.

    Returns
    -------
    model
        With 60 states, one input and one output.

    Examples
    --------
    >>> space_structure().order
    60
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

    Parameters
    ----------
    cells
        The inner nodes along each edge.
    dim
        The dimension of space.
    velocity
        Along each axis.

    Returns
    -------
    model
        With sparse matrices, one input and one output.

    Examples
    --------
    >>> convection_diffusion(10, dim=3).order
    1000
    """
    h = 1 / (positive_integer(cells, 'cells') + 1)
    x = h * np.arange(1, cells + 1)
    line = sps.diags_array([1 / h**2 + velocity / (2 * h), -2 / h**2, 1 / h**2 - velocity / (2 * h)],
                           offsets=[-1, 0, 1], shape=(cells, cells))
    A = reduce(sps.kronsum, [line] * positive_integer(dim, 'dim'))
    B, C = (reduce(np.kron, [1.0 * ((x >= low) & (x <= high))] * dim) for low, high in ((0.1, 0.4), (0.5, 0.9)))
    return LTIModel.from_matrices(sps.csc_matrix(A), B[:, None], C[None] / C.sum(), name='convection_diffusion')


def inverter_chain(n: int = 12, *, parameters: Literal['figure', 'printed'] = 'figure') -> InstationaryModel:
    """The paper's chain x_1' = -a_1 x_1 + b u, x_i' = -a_i (x_i + V_i tanh(x_{i-1} / V_T)), y = x_n.

    Parameters
    ----------
    n
        The number of inverters.
    parameters
        'figure' for those behind the paper's figure, or 'printed' for those in its text.

    Returns
    -------
    model
        With `n` states, one input and one output.

    Examples
    --------
    >>> inverter_chain().order
    12
    """
    if parameters not in ('figure', 'printed'):
        raise LSMMError(f"parameters must be 'figure' or 'printed', not {parameters!r}.")
    i = np.arange(1, positive_integer(n, 'n') + 1)[:, None]
    constants = (4 * i, 1 / (4 * i), 0.2, 1) if parameters == 'figure' else (0.25 / (i + 1), 0.25 / (i + 1), 0.25, 0.5)
    return nonlinear_model(partial(_inverter_field, *constants), np.eye(1, n, n - 1), n, vectorized=True, T=20,
                           sparsity=sps.eye_array(n) + sps.eye_array(n, k=-1), name='inverter_chain')


def _inverter_field(a: np.ndarray, supply: np.ndarray, threshold: float, b: float, x: np.ndarray, u: np.ndarray,
                    ) -> np.ndarray:
    return -a * x + np.vstack([b * u, -(a * supply)[1:] * np.tanh(x[:-1] / threshold)])


def rc_ladder(n: int = 100) -> InstationaryModel:
    """A ladder of unit capacitors, joined by branches with the current g(v) = exp(40 v) - 1 + v.

    One more such branch grounds the first node, where the input current enters and the voltage is measured.

    Parameters
    ----------
    n
        The number of nodes.

    Returns
    -------
    model
        With `n` states, one input and one output.

    Examples
    --------
    >>> rc_ladder(20).order
    20
    """
    return nonlinear_model(_ladder_field, np.eye(1, positive_integer(n, 'n')), n, jacobian=_ladder_jacobian,
                           vectorized=True, name='rc_ladder')


def _ladder_voltages(x: np.ndarray) -> np.ndarray:
    voltages = np.empty_like(x)
    voltages[0] = x[0]
    np.subtract(x[:-1], x[1:], out=voltages[1:])
    return voltages


def _ladder_field(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    voltages = _ladder_voltages(x)
    currents = np.expm1(40 * voltages)
    currents += voltages
    currents[0] = u[0] - currents[0]
    np.subtract(currents[:-1], currents[1:], out=voltages[:-1])
    voltages[-1] = currents[-1]
    return voltages


def _ladder_jacobian(x: np.ndarray, u: np.ndarray) -> sps.sparray:
    slopes = 40 * np.exp(40 * _ladder_voltages(x)) + 1
    return sps.diags_array([slopes[1:], -slopes - np.r_[slopes[1:], 0], slopes[1:]], offsets=[-1, 0, 1])


def burgers(n: int = 100, *, viscosity: float = 0.1) -> InstationaryModel:
    """v_t + v v_x = viscosity v_xx on the unit interval, with v(0) = u and v_x(1) = 0. The output is the mean of v.

    Parameters
    ----------
    n
        The number of cells.
    viscosity
        Above 1 / (2 n), central differences resolve the fronts of inputs up to 1.

    Returns
    -------
    model
        With `n` states, one input and one output.

    Examples
    --------
    >>> burgers(50, viscosity=0.05).order
    50
    """
    return nonlinear_model(partial(_burgers_field, viscosity), np.full((1, positive_integer(n, 'n')), 1 / n), n,
                           sparsity=sps.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)), vectorized=True,
                           name='burgers')


def _burgers_field(viscosity: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    left, right = np.vstack([u, x[:-1]]), np.vstack([x[1:], x[-1:]])
    return viscosity * len(x) ** 2 * (left - 2 * x + right) - len(x) * (right**2 - left**2) / 4
