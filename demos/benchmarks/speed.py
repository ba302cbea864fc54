"""Time beside BT and IRKA on large sparse models, with pyMOR's solver and with this package's."""

import argparse
import multiprocessing
from typing import Any

import numpy as np
import scipy.sparse as sps
from common import PEERS, fastest, fresh, header, row, timed
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.tools.weakrefcache import WeakRefCache
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm import LSMMReductor, SignalGenerator
from pymor_lsmm.models.examples import convection_diffusion
from pymor_lsmm.solvers.sparse import sparse_lu

ORDER = 10


class TunedSolver(Solver):
    """This package's sparse decomposition, kept for as long as its matrix lives and used for the adjoint too."""

    _factors = WeakRefCache()

    def _apply(self, operator: Operator, V: VectorArray, mu: Any, mode: str) -> tuple[VectorArray, dict]:
        matrix, b = operator.assemble(mu).matrix, V.to_numpy()
        try:
            lu = self._factors.get(matrix)
        except KeyError:
            lu = sparse_lu(sps.csc_array(matrix), True)
            self._factors.set(matrix, lu)
        split = np.iscomplexobj(b) and not np.iscomplexobj(matrix)
        x = lu.solve(b.real, mode) + 1j * lu.solve(b.imag, mode) if split else lu.solve(b, mode)
        return operator.source.from_numpy(x), {}

    def _solve(self, operator: Operator, V: VectorArray, mu: Any, initial_guess: Any) -> tuple[VectorArray, dict]:
        return self._apply(operator, V, mu, 'N')

    def _solve_adjoint(self, operator: Operator, U: VectorArray, mu: Any, initial_guess: Any,
                       ) -> tuple[VectorArray, dict]:
        return self._apply(operator, U, mu, 'H')


def tuned(fom: LTIModel) -> LTIModel:
    solver = TunedSolver()
    solvers = MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver(shifted_system_solver=solver))
    return fom.with_(shifted_system_solver=solver, matrix_equation_solvers=solvers)


def frequencies(count: int) -> np.ndarray:
    return np.geomspace(0.1, 1e4, count)


def reduce(fom: LTIModel, count: int | None) -> tuple[LTIModel, LSMMReductor]:
    reductor = LSMMReductor(fresh(fom), count and SignalGenerator.from_frequencies(frequencies(count)))
    return reductor.reduce(ORDER), reductor


def run_peer(method: str, matrices: tuple, with_tuning: bool) -> tuple[tuple, float]:
    """Takes and gives matrices, since an `LTIModel` cannot be sent to another process."""
    fom = LTIModel.from_matrices(*matrices)
    rom, seconds = timed(PEERS[method], tuned(fom) if with_tuning else fom, ORDER)
    return rom.to_matrices(), seconds


def beside_peers(name: str, fom: LTIModel) -> None:
    runs = fastest([lambda: reduce(fom, 100), lambda: reduce(fom, 1000), lambda: reduce(fom, None),
                    lambda: sparse_lu(sps.csc_array(sps.eye_array(fom.order) - fom.A.matrix), True).nnz], 2)
    ((rom, reductor), ours), ((_, many), thousand), ((chosen, automatic), no_generator), (_, one) = runs
    header(f'{name}, n = {fom.order:,}', 'seconds', 'over LSMM', 'over one factorization', 'factorizations', 'misfit')

    def report(method: str, model: LTIModel | None, seconds: float, source: LSMMReductor | None = None) -> None:
        misfit = np.nan if model is None else np.sqrt(reductor.index(model)) / np.linalg.norm(reductor.moments)
        row(method, round(seconds, 2), round(seconds / ours, 1), round(seconds / one, 1),
            source.report.factorizations if source else '-', misfit)

    report('LSMM, 100 frequencies', rom, ours, reductor)
    report('LSMM, 1000 frequencies', None, thousand, many)
    report('LSMM, no generator', chosen, no_generator, automatic)
    limit = max(100 * ours, 60)
    for suffix in ('', ', tuned solver'):
        for method in PEERS:
            with multiprocessing.Pool(1) as process:
                run = process.apply_async(run_peer, (method, fom.to_matrices(), bool(suffix)))
                try:
                    matrices, seconds = run.get(limit)
                    report(method + suffix, LTIModel.from_matrices(*matrices), seconds)
                except multiprocessing.TimeoutError:
                    report(f'{method}{suffix}, stopped', None, limit)
    checked = np.arange(0, 100, 9)
    direct = fresh(fom).transfer_function.freq_resp(frequencies(100)[checked])
    difference = np.abs(reductor.moments[2 * checked] - direct).max() / np.abs(direct).max()
    print(f"\nMoments at {len(checked)} of the frequencies, against pyMOR's direct solves: {difference:.1e}")


def beside_sweep(fom: LTIModel) -> None:
    w = frequencies(12)
    (_, ours), (_, sweep) = fastest([lambda: reduce(fom, 12), lambda: fresh(fom).transfer_function.freq_resp(w)], 2)
    header(f'12 frequencies, n = {fom.order:,}', 'LSMM (s)', 'freq_resp alone (s)', 'ratio')
    row('', round(ours, 2), round(sweep, 2), round(ours / sweep, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--square', nargs='*', type=int, default=[200, 500], help='cells along each side in 2D')
    parser.add_argument('--cube', nargs='*', type=int, default=[28], help='cells along each side in 3D')
    parser.add_argument('--sweep', nargs='*', type=int, default=[224], help='cells, for the race with freq_resp')
    arguments = parser.parse_args()
    for cells in arguments.sweep:
        beside_sweep(convection_diffusion(cells))
    for cells in arguments.square:
        beside_peers('2D convection-diffusion', convection_diffusion(cells))
    for cells in arguments.cube:
        beside_peers('3D heat', convection_diffusion(cells, dim=3, velocity=0))


if __name__ == '__main__':
    main()
