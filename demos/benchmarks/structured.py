"""Structured models beside pyMOR's reductors for the same structure, and beside a POD basis. Needs Unix."""

import argparse
import signal
import traceback
import warnings
from collections.abc import Callable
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
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import LTIPGReductor, SOLTIPGReductor
from solid import BAND, solid

from pymor_lsmm import LSMMReductor, StructuredLSMMReductor, compare

SECOND_ORDER_PEERS = ['sobt', 'sobtp', 'sobtv', 'sobtpv', 'sobtvp', 'sobtfv', 'sor-irka']


def string(n: int = 99) -> SecondOrderModel:
    """The damped string of pyMOR's demo, driven and measured in the middle."""
    K, middle = 0.01 * n**2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)), np.eye(1, n, n // 2)
    return SecondOrderModel.from_matrices(np.eye(n), 10 * np.eye(n), K, n * middle.T, middle)


def triple_chain(length: int = 30) -> SecondOrderModel:
    """Three chains of masses that end in one mass, with Rayleigh damping and three dashpots."""
    line = sps.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(length, length))
    K = spla.block_diag(*(k * line.toarray() for k in (10, 20, 1)), 81)
    K[length - 1::length, -1] = K[-1, length - 1::length] = -10, -20, -1
    M, ones = np.diag(np.r_[np.repeat([1.0, 2, 3], length), 10]), np.ones((len(K), 1))
    dashpots = np.diag(5.0 * np.isin(np.arange(len(K)), [0, length - 1, 2 * length]))
    return SecondOrderModel.from_matrices(M, 0.02 * (M + K) + dashpots, K, ones, ones.T)


def thermal_block(cells: int) -> LTIModel:
    """Four conductivities, a uniform source, and the mean temperature of one corner."""
    corner = ExpressionFunction('(x[0] < 0.3) * (x[1] < 0.3) * 1.', 2)
    fom = discretize_stationary_cg(thermal_block_problem((2, 2)).with_(outputs=[('l2', corner)]),
                                   diameter=1 / cells)[0]
    return LTIModel(-fom.operator, fom.rhs, fom.output_functional, E=fom.l2_0_product)


def strips(side: int, count: int) -> LTIModel:
    """A square of cells in strips of different conductivities, heated in one corner and measured in the middle."""
    step, unit = sps.eye_array(side + 1, side) - sps.eye_array(side + 1, side, k=-1), sps.eye_array(side)
    terms = []
    for k in range(count):
        along, across = (sps.diags_array(1.0 * (np.arange(size) * count // size == k)) for size in (side + 1, side))
        matrix = sps.kron(step.T @ along @ step, unit) + sps.kron(across, step.T @ step)
        conductivity = ProjectionParameterFunctional('k', count, k)
        terms.append(NumpyMatrixOperator(sps.csc_matrix(-side**2 * matrix)) * conductivity)
    x = np.arange(side) / side
    source, sensor = (np.outer(mask, mask).ravel() * 1.0 for mask in (x < 0.3, np.abs(x - 0.5) < 0.2))
    return LTIModel(sum(terms[1:], terms[0]), NumpyMatrixOperator(source[:, None]),
                    NumpyMatrixOperator(sensor[None] / sensor.sum()))


def modal(fom: SecondOrderModel, r: int) -> SecondOrderModel:
    M, K = (sps.csc_matrix(operator.matrix) for operator in (fom.M, fom.K))
    modes = fom.solution_space.from_numpy(sps.linalg.eigsh(K, r, M, sigma=0)[1])
    return SOLTIPGReductor(fom, modes, modes).reduce()


def give_up(_: int, frame: Any) -> None:
    """Some of pyMOR's second-order reductors never return."""
    if any('pymor/reductors/' in caller.filename for caller in traceback.extract_stack(frame)):
        raise TimeoutError


def beside(name: str, fom: Any, orders: list[int], peers: list[Any], **options: Any) -> list[float]:
    ratios, measure = [], 'band_error' if options else 'h2'
    for order in orders:
        ours, = compare(fom, orders=order, methods=['structured'], **options)
        signal.setitimer(signal.ITIMER_REAL, *[5 + fom.order / 200] * 2)
        others = compare(fom, orders=order, methods=peers, **options)
        signal.setitimer(signal.ITIMER_REAL, 0)
        best = min((other for other in others if other.stable), key=lambda other: getattr(other, measure))
        row(name, order, getattr(ours, measure), ours.time, best.method, getattr(best, measure), best.time)
        ratios.append(getattr(ours, measure) / getattr(best, measure))
    return ratios


def second_order(name: str, fom: SecondOrderModel, orders: list[int], peers: list[str], **options: Any) -> list[float]:
    def modes(_: Any, r: int) -> SecondOrderModel:
        return modal(fom, r)

    return beside(name, fom, orders, [*peers, modes], **options)


def parametric(name: str, fom: LTIModel, low: float, high: float, orders: list[int]) -> None:
    """The POD is of primal and dual states at 16 parameter values and 8 frequencies. The errors are at 10 others."""
    def draw(count: int, seed: int) -> list[Any]:
        shares = np.random.default_rng(seed).random((count, sum(fom.parameters.values())))
        return [fom.parameters.parse(values) for values in low * (high / low) ** shares]

    states = fom.solution_space.empty()
    for mu in draw(16, 1):
        for w in np.geomspace(0.1, 1e6, 8):
            pencil = (1j * w * fom.E - fom.A).assemble(mu)
            for x in (pencil.apply_inverse(fom.B.as_range_array(mu)),
                      pencil.apply_inverse_adjoint(fom.C.as_source_array(mu))):
                states.append(x.real * (1 / x.norm()))
                states.append(x.imag * (1 / x.norm()))
    basis = pod(states, modes=max(orders), rtol=1e-12)[0]
    judges = [(mu, LSMMReductor(fom, mu=mu, moment_tol=1e-9)) for mu in draw(10, 2)]
    zero = LTIModel.from_matrices(-np.eye(1), np.zeros((1, fom.dim_input)), np.zeros((fom.dim_output, 1)))

    def error(rom: LTIModel) -> float:
        return np.sqrt(np.mean([judge.index(rom) / judge.index(zero) if rom.poles(mu).real.max() < 0 else np.inf
                                for mu, judge in judges]))

    for order in orders:
        reductor = StructuredLSMMReductor(fom, parameter_space=fom.parameters.space(low, high))
        (ours, seconds), peer = timed(reductor.reduce, order), LTIPGReductor(fom, basis[:order], basis[:order]).reduce()
        row(name, order, error(ours), seconds, 'POD', error(peer), '')


CASES: dict[str, Callable[[list[int] | None], Any]] = {
    'string': lambda r: second_order('string', string(), r or [4, 8, 12], SECOND_ORDER_PEERS),
    'chain': lambda r: second_order('triple chain', triple_chain(), r or [4, 8, 12], SECOND_ORDER_PEERS),
    'solid': lambda r: second_order('solid', solid((50, 15, 7), True), r or [4, 8, 12], [], band=BAND),
    'msd': lambda r: beside('mass-spring-damper', msd_example(100, 2), r or [6, 10, 16],
                            ['prbt', 'ph-irka', 'spectral factor']) and None,
    'heat': lambda r: parametric('heat', heat_equation_1d_example().to_lti(), 0.1, 10, r or [4, 6, 10]),
    'block': lambda r: parametric('thermal block', thermal_block(71), 0.1, 1, r or [6, 10, 20]),
    'strips': lambda r: parametric('three strips', strips(100, 3), 0.2, 5, r or [10]),
    'many': lambda r: parametric('thirty strips', strips(100, 30), 0.5, 2, r or [10]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('cases', nargs='*', default=list(CASES))
    parser.add_argument('--orders', nargs='+', type=int)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    warnings.simplefilter('ignore')
    signal.signal(signal.SIGALRM, give_up)
    header('model', 'r', 'error', 'seconds', 'best peer', 'error', 'seconds')
    ratios = [CASES[case](arguments.orders) or [] for case in arguments.cases]
    summarize('Second order, over the best peer', [ratio for part in ratios for ratio in part])


if __name__ == '__main__':
    main()
