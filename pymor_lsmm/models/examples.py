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
    seed = 1009 * 2**16
    draws = np.array([seed * pow(16807, k, modulus) % modulus for k in range(1, 151)]) / modulus
    damping_ratios = 1e-3 * draws[:30]
    frequencies = 100 * draws[30:60]
    blocks = [frequency * np.array([[-2 * damping, -1], [1, 0]])
              for damping, frequency in zip(damping_ratios, frequencies, strict=True)]
    A = spla.block_diag(*blocks)
    B = np.kron(draws[60:90], [1, 0])[:, None]
    C = 10 * draws[None, 90:]
    return LTIModel.from_matrices(A, B, C, name='space_structure')


def convection_diffusion(cells: int = 100, *, dim: int = 2, velocity: float = 10) -> LTIModel:
    """u_t = Laplace u - velocity (u_x + u_y + ...) on the unit cube, by central differences on `cells**dim` nodes.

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
    stencil = [1 / h**2 + velocity / (2 * h), -2 / h**2, 1 / h**2 - velocity / (2 * h)]
    along_one_axis = sps.diags_array(stencil, offsets=[-1, 0, 1], shape=(cells, cells))
    A = reduce(sps.kronsum, [along_one_axis] * positive_integer(dim, 'dim'))

    def indicator_of_box(low: float, high: float) -> np.ndarray:
        in_interval = ((x >= low) & (x <= high)).astype(float)
        return reduce(np.kron, [in_interval] * dim)

    heated = indicator_of_box(0.1, 0.4)
    measured = indicator_of_box(0.5, 0.9)
    return LTIModel.from_matrices(sps.csc_matrix(A), heated[:, None], measured[None] / measured.sum(),
                                  name='convection_diffusion')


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
    if parameters == 'figure':
        rates = 4.0 * i
        supply = 1 / (4 * i)
        threshold = 0.2
        input_gain = 1.0
    else:
        rates = 0.25 / (i + 1)
        supply = 0.25 / (i + 1)
        threshold = 0.25
        input_gain = 0.5
    field = partial(_inverter_field, rates, supply, threshold, input_gain)
    last_state = np.eye(1, n, n - 1)
    sparsity = sps.eye_array(n) + sps.eye_array(n, k=-1)
    return nonlinear_model(field, last_state, n, vectorized=True, T=20, sparsity=sparsity, name='inverter_chain')


def _inverter_field(a: np.ndarray, supply: np.ndarray, threshold: float, b: float, x: np.ndarray, u: np.ndarray,
                    ) -> np.ndarray:
    from_previous_inverter = -(a * supply)[1:] * np.tanh(x[:-1] / threshold)
    return -a * x + np.vstack([b * u, from_previous_inverter])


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
    first_node = np.eye(1, positive_integer(n, 'n'))
    return nonlinear_model(_ladder_field, first_node, n, jacobian=_ladder_jacobian, vectorized=True, name='rc_ladder')


def _ladder_voltages(x: np.ndarray) -> np.ndarray:
    """Return the voltages across the branches: from the first node to ground, and between neighbouring nodes."""
    voltages = np.empty_like(x)
    voltages[0] = x[0]
    np.subtract(x[:-1], x[1:], out=voltages[1:])
    return voltages


def _ladder_field(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    voltages = _ladder_voltages(x)
    currents = np.expm1(40 * voltages)
    currents += voltages
    currents[0] = u[0] - currents[0]  # Now entry i is the current that flows into node i from the left.
    rates = voltages  # Reusing the array saves time in a large ladder.
    np.subtract(currents[:-1], currents[1:], out=rates[:-1])
    rates[-1] = currents[-1]
    return rates


def _ladder_jacobian(x: np.ndarray, u: np.ndarray) -> sps.sparray:
    conductances = 40 * np.exp(40 * _ladder_voltages(x)) + 1
    between_nodes = conductances[1:]
    diagonal = -conductances - np.r_[between_nodes, 0]
    return sps.diags_array([between_nodes, diagonal, between_nodes], offsets=[-1, 0, 1])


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
    mean = np.full((1, positive_integer(n, 'n')), 1 / n)
    tridiagonal = sps.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    field = partial(_burgers_field, viscosity)
    return nonlinear_model(field, mean, n, sparsity=tridiagonal, vectorized=True, name='burgers')


def _burgers_field(viscosity: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    cells = len(x)
    left = np.vstack([u, x[:-1]])
    right = np.vstack([x[1:], x[-1:]])
    diffusion = viscosity * cells**2 * (left - 2 * x + right)
    convection = cells * (right**2 - left**2) / 4
    return diffusion - convection
