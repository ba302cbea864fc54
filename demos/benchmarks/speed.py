"""Time beside BT and IRKA on large sparse models, with pyMOR's solver and with this package's."""

import argparse
import multiprocessing
from typing import Any, NamedTuple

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


class Reduction(NamedTuple):
    rom: LTIModel
    reductor: LSMMReductor


class TunedSolver(Solver):
    """This package's sparse decomposition, kept for as long as its matrix lives and used for the adjoint too."""

    _factors = WeakRefCache()

    def _apply(self, operator: Operator, V: VectorArray, mu: Any, mode: str) -> tuple[VectorArray, dict]:
        """Solve with the matrix of `operator` if `mode` is 'N', and with its adjoint if it is 'H'."""
        matrix = operator.assemble(mu).matrix
        b = V.to_numpy()
        try:
            lu = self._factors.get(matrix)
        except KeyError:
            lu = sparse_lu(sps.csc_array(matrix), symmetric=True)
            self._factors.set(matrix, lu)
        if np.iscomplexobj(b) and not np.iscomplexobj(matrix):
            x = lu.solve(b.real, mode) + 1j * lu.solve(b.imag, mode)
        else:
            x = lu.solve(b, mode)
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


def reduce(fom: LTIModel, count: int | None) -> Reduction:
    """Reduce at `count` frequencies, or with no generator if that is `None`."""
    generator = None if count is None else SignalGenerator.from_frequencies(frequencies(count))
    reductor = LSMMReductor(fresh(fom), generator)
    return Reduction(reductor.reduce(ORDER), reductor)


def run_peer(method: str, matrices: tuple, with_tuning: bool) -> tuple[tuple, float]:
    """Takes and gives matrices, since an `LTIModel` cannot be sent to another process."""
    fom = LTIModel.from_matrices(*matrices)
    rom, seconds = timed(PEERS[method], tuned(fom) if with_tuning else fom, ORDER)
    return rom.to_matrices(), seconds


def factorize_once(fom: LTIModel) -> int:
    """Factorize one shifted matrix, which is the unit of cost. The factors are dropped, and their size is returned."""
    shifted = sps.csc_array(sps.eye_array(fom.order) - fom.A.matrix)
    return sparse_lu(shifted, symmetric=True).nnz


def beside_peers(name: str, fom: LTIModel, repeats: int) -> None:
    """Print the table of one model. All misfits are those at the 100 frequencies."""
    runs = [lambda: reduce(fom, 100), lambda: reduce(fom, 1000), lambda: reduce(fom, None), lambda: factorize_once(fom)]
    hundred, thousand, automatic, factorization = fastest(runs, repeats)
    judge = hundred.result.reductor
    header(f'{name}, n = {fom.order:,}', 'seconds', 'over LSMM', 'over one factorization', 'factorizations', 'misfit')

    def report(method: str, rom: LTIModel | None, seconds: float, reductor: LSMMReductor | None = None) -> None:
        misfit = np.nan if rom is None else np.sqrt(judge.index(rom)) / np.linalg.norm(judge.moments)
        factorizations = '-' if reductor is None else reductor.report.factorizations
        row(method, round(seconds, 2), round(seconds / hundred.seconds, 1), round(seconds / factorization.seconds, 1),
            factorizations, misfit)

    report('LSMM, 100 frequencies', hundred.result.rom, hundred.seconds, hundred.result.reductor)
    report('LSMM, 1000 frequencies', None, thousand.seconds, thousand.result.reductor)
    report('LSMM, no generator', automatic.result.rom, automatic.seconds, automatic.result.reductor)

    # Each peer runs in a process of its own, so that it can be stopped.
    time_limit = max(100 * hundred.seconds, 60)
    for with_tuning in (False, True):
        for method in PEERS:
            label = f'{method}, tuned solver' if with_tuning else method
            with multiprocessing.Pool(1) as process:
                run = process.apply_async(run_peer, (method, fom.to_matrices(), with_tuning))
                try:
                    matrices, seconds = run.get(time_limit)
                except multiprocessing.TimeoutError:
                    report(f'{label}, stopped', None, time_limit)
                else:
                    report(label, LTIModel.from_matrices(*matrices), seconds)

    checked = np.arange(0, 100, 9)
    direct = fresh(fom).transfer_function.freq_resp(frequencies(100)[checked])
    moments = judge.moments[2 * checked]  # Each moment is followed by its conjugate.
    difference = np.abs(moments - direct).max() / np.abs(direct).max()
    print(f"\nMoments at {len(checked)} of the frequencies, against pyMOR's direct solves: {difference:.1e}")


def beside_sweep(fom: LTIModel, repeats: int) -> None:
    """Time a whole reduction at 12 frequencies beside pyMOR's evaluation of the response there."""
    w = frequencies(12)
    ours, sweep = fastest([lambda: reduce(fom, 12), lambda: fresh(fom).transfer_function.freq_resp(w)], repeats)
    header(f'12 frequencies, n = {fom.order:,}', 'LSMM (s)', 'freq_resp alone (s)', 'ratio')
    row('', round(ours.seconds, 2), round(sweep.seconds, 2), round(ours.seconds / sweep.seconds, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--square', nargs='*', type=int, default=[200, 500], help='cells along each side in 2D')
    parser.add_argument('--cube', nargs='*', type=int, default=[28], help='cells along each side in 3D')
    parser.add_argument('--sweep', nargs='*', type=int, default=[224], help='cells, for the race with freq_resp')
    parser.add_argument('--repeats', type=int, default=2, help='of each timing, apart from those of BT and IRKA')
    arguments = parser.parse_args()
    for cells in arguments.sweep:
        beside_sweep(convection_diffusion(cells), arguments.repeats)
    for cells in arguments.square:
        beside_peers('2D convection-diffusion', convection_diffusion(cells), arguments.repeats)
    for cells in arguments.cube:
        beside_peers('3D heat', convection_diffusion(cells, dim=3, velocity=0), arguments.repeats)


if __name__ == '__main__':
    main()
