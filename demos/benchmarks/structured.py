"""Structured models beside pyMOR's reductors for the same structure, and beside a POD basis. Needs Unix."""

import argparse
import signal
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from common import header, row, summarize, timed
from pymor.algorithms.pod import pod
from pymor.analyticalproblems.functions import ExpressionFunction
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import discretize_stationary_cg
from pymor.models.examples import heat_equation_1d_example, msd_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import LTIPGReductor, SOLTIPGReductor
from pymor.vectorarrays.interface import VectorArray
from solid import BAND, solid

from pymor_lsmm import LSMMReductor, StructuredLSMMReductor, compare

SECOND_ORDER_PEERS = ['sobt', 'sobtp', 'sobtv', 'sobtpv', 'sobtvp', 'sobtfv', 'sor-irka']
PORT_HAMILTONIAN_PEERS = ['prbt', 'ph-irka', 'spectral factor']

ORDERS = {'string': [4, 8, 12], 'chain': [4, 8, 12], 'solid': [4, 8, 12], 'msd': [6, 10, 16], 'heat': [4, 6, 10],
          'block': [6, 10, 20], 'strips': [10], 'many': [10]}
"""The cases, each with its reduced orders."""


def string(n: int = 99) -> SecondOrderModel:
    """The damped string of pyMOR's demo, driven and measured in the middle."""
    identity = np.eye(n)
    K = 0.01 * n**2 * (2 * identity - np.eye(n, k=1) - np.eye(n, k=-1))
    middle = np.eye(1, n, n // 2)
    return SecondOrderModel.from_matrices(identity, 10 * identity, K, n * middle.T, middle)


def triple_chain(length: int = 30) -> SecondOrderModel:
    """Three chains of masses that end in one mass, with Rayleigh damping and three dashpots."""
    chain_masses = np.array([1.0, 2, 3])
    chain_springs = np.array([10, 20, 1])
    common_mass = 10
    common_spring = 50

    M = np.diag(np.append(np.repeat(chain_masses, length), common_mass))
    line = 2 * np.eye(length) - np.eye(length, k=1) - np.eye(length, k=-1)
    chains = [spring * line for spring in chain_springs]
    K = spla.block_diag(*chains, common_spring + chain_springs.sum())
    chain_ends = [length - 1, 2 * length - 1, 3 * length - 1]
    K[chain_ends, -1] = -chain_springs
    K[-1, chain_ends] = -chain_springs

    dashpots = np.zeros(len(K))
    dashpots[[0, length - 1, 2 * length]] = 5
    damping = 0.02 * (M + K) + np.diag(dashpots)
    load = np.ones((len(K), 1))
    return SecondOrderModel.from_matrices(M, damping, K, load, load.T)


def thermal_block(cells: int) -> LTIModel:
    """Four conductivities, a uniform source, and the mean temperature of one corner."""
    corner = ExpressionFunction('(x[0] < 0.3) * (x[1] < 0.3) * 1.', 2)
    problem = thermal_block_problem((2, 2)).with_(outputs=[('l2', corner)])
    fom, _ = discretize_stationary_cg(problem, diameter=1 / cells)
    return LTIModel(-fom.operator, fom.rhs, fom.output_functional, E=fom.l2_0_product)


def strips(side: int, count: int) -> LTIModel:
    """A square of cells in `count` strips, each with its own conductivity.

    It is heated in one corner, and measured in the middle.
    """
    def in_strip(k: int, size: int) -> sps.sparray:
        """The diagonal matrix that selects the share of strip `k` out of `size` cells or faces."""
        strip_numbers = np.arange(size) * count // size
        return sps.diags_array((strip_numbers == k).astype(float))

    difference = sps.eye_array(side + 1, side) - sps.eye_array(side + 1, side, k=-1)
    terms = []
    for k in range(count):
        across_strips = sps.kron(difference.T @ in_strip(k, side + 1) @ difference, sps.eye_array(side))
        along_strip = sps.kron(in_strip(k, side), difference.T @ difference)
        diffusion = sps.csc_matrix(-side**2 * (across_strips + along_strip))
        terms.append(NumpyMatrixOperator(diffusion) * ProjectionParameterFunctional('k', count, k))
    A = sum(terms[1:], start=terms[0])

    x = np.arange(side) / side
    is_heated = x < 0.3
    is_measured = np.abs(x - 0.5) < 0.2
    source = np.outer(is_heated, is_heated).ravel().astype(float)
    sensor = np.outer(is_measured, is_measured).ravel().astype(float)
    return LTIModel(A, NumpyMatrixOperator(source[:, None]), NumpyMatrixOperator(sensor[None] / sensor.sum()))


@contextmanager
def time_limit_for_peers(seconds: float) -> Iterator[None]:
    """Some of pyMOR's second-order reductors never return. Stop whichever runs at each multiple of `seconds`."""
    def give_up(_: int, frame: Any) -> None:
        callers = traceback.extract_stack(frame)
        if any('pymor/reductors/' in caller.filename for caller in callers):
            raise TimeoutError

    former_handler = signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, former_handler)


def beside_peers(name: str, fom: Any, orders: list[int], peers: list[Any], band: tuple[float, float] | None = None,
                 ) -> list[float]:
    """Print a row for each order, and return the errors over those of the best stable peer."""
    error_of = attrgetter('h2' if band is None else 'band_error')
    ratios = []
    for order in orders:
        (ours,) = compare(fom, orders=order, methods=['structured'], band=band)
        with time_limit_for_peers(5 + fom.order / 200):
            others = compare(fom, orders=order, methods=peers, band=band)
        best = min((other for other in others if other.stable), key=error_of)
        row(name, order, error_of(ours), ours.time, best.method, error_of(best), best.time)
        ratios.append(error_of(ours) / error_of(best))
    return ratios


def second_order(name: str, fom: SecondOrderModel, orders: list[int], peers: list[str],
                 band: tuple[float, float] | None = None) -> list[float]:
    """As :func:`beside_peers`, with the projection on the lowest undamped modes as one more peer."""
    def modes(_: Any, r: int) -> SecondOrderModel:
        M = sps.csc_matrix(fom.M.matrix)
        K = sps.csc_matrix(fom.K.matrix)
        _, shapes = sps.linalg.eigsh(K, r, M, sigma=0)
        basis = fom.solution_space.from_numpy(shapes)
        return SOLTIPGReductor(fom, basis, basis).reduce()

    return beside_peers(name, fom, orders, [*peers, modes], band)


def random_parameters(fom: LTIModel, limits: tuple[float, float], count: int, seed: int) -> list[Mu]:
    """Values whose logarithms are uniformly distributed within the `limits`."""
    low, high = limits
    dimension = sum(fom.parameters.values())
    fractions = np.random.default_rng(seed).random((count, dimension))
    return [fom.parameters.parse(values) for values in low * (high / low) ** fractions]


def pod_basis(fom: LTIModel, parameters: list[Mu], size: int) -> VectorArray:
    """The POD of the normalized primal and dual states at the `parameters` and at 8 frequencies."""
    snapshots = fom.solution_space.empty()
    for mu in parameters:
        for w in np.geomspace(0.1, 1e6, 8):
            shifted = (1j * w * fom.E - fom.A).assemble(mu)
            primal = shifted.apply_inverse(fom.B.as_range_array(mu))
            dual = shifted.apply_inverse_adjoint(fom.C.as_source_array(mu))
            for state in (primal, dual):
                scale = 1 / state.norm()
                snapshots.append(state.real * scale)
                snapshots.append(state.imag * scale)
    basis, _ = pod(snapshots, modes=size, rtol=1e-12)
    return basis


def parametric(name: str, fom: LTIModel, orders: list[int], limits: tuple[float, float]) -> None:
    """Print a row for each order. The POD is trained at 16 parameter values, and the errors are those at 10 others."""
    basis = pod_basis(fom, random_parameters(fom, limits, count=16, seed=1), size=max(orders))
    fresh_parameters = random_parameters(fom, limits, count=10, seed=2)
    judges = [LSMMReductor(fom, mu=mu, moment_tol=1e-9) for mu in fresh_parameters]
    zero = LTIModel.from_matrices(-np.eye(1), np.zeros((1, fom.dim_input)), np.zeros((fom.dim_output, 1)))

    def error_of(rom: LTIModel) -> float:
        """The r.m.s. value of the relative H2 errors. It is infinite if the model is unstable at any value."""
        squared_errors = []
        for mu, judge in zip(fresh_parameters, judges, strict=True):
            if rom.poles(mu).real.max() >= 0:
                return np.inf
            squared_errors.append(judge.index(rom) / judge.index(zero))
        return np.sqrt(np.mean(squared_errors))

    for order in orders:
        reductor = StructuredLSMMReductor(fom, parameter_space=fom.parameters.space(*limits))
        ours = timed(reductor.reduce, order)
        peer = LTIPGReductor(fom, basis[:order], basis[:order]).reduce()
        row(name, order, error_of(ours.result), ours.seconds, 'POD', error_of(peer), '')


def run_case(case: str, orders: list[int]) -> list[float]:
    """Print the rows of one case. For a second-order model, return the errors over those of the best peer."""
    if case == 'string':
        return second_order('string', string(), orders, SECOND_ORDER_PEERS)
    if case == 'chain':
        return second_order('triple chain', triple_chain(), orders, SECOND_ORDER_PEERS)
    if case == 'solid':
        return second_order('solid', solid((50, 15, 7), dashpots=True), orders, peers=[], band=BAND)

    if case == 'msd':
        beside_peers('mass-spring-damper', msd_example(100, 2), orders, PORT_HAMILTONIAN_PEERS)
    elif case == 'heat':
        parametric('heat', heat_equation_1d_example().to_lti(), orders, limits=(0.1, 10))
    elif case == 'block':
        parametric('thermal block', thermal_block(71), orders, limits=(0.1, 1))
    elif case == 'strips':
        parametric('three strips', strips(100, 3), orders, limits=(0.2, 5))
    elif case == 'many':
        parametric('thirty strips', strips(100, 30), orders, limits=(0.5, 2))
    return []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('cases', nargs='*', default=list(ORDERS), help=f'some of {", ".join(ORDERS)}; all by default')
    parser.add_argument('--orders', nargs='+', type=int, help='in place of those of each case')
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case not in ORDERS:
            parser.error(f'there is no case {case!r}; choose from {", ".join(ORDERS)}')
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    warnings.simplefilter('ignore')

    header('model', 'r', 'error', 'seconds', 'best peer', 'error', 'seconds')
    ratios = []
    for case in arguments.cases:
        ratios += run_case(case, arguments.orders or ORDERS[case])
    summarize('Second order, over the best peer', ratios)


if __name__ == '__main__':
    main()
