"""Models that engineers bring, each beside the peer that its users would pick. Needs Linux."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sps
from common import PEERS, dense_grid, fastest, fresh, header, response, row, timed
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy.sparse.linalg import splu
from solid import BAND, modal_truncation, reference, solid

from pymor_lsmm import LSMMReductor, SignalGenerator


class Request(NamedTuple):
    """How the model of one file is reduced, and which of the `PEERS` is run beside it."""

    order: int
    band: tuple[float, float] | None = None
    stable: bool = True
    peer: str | None = None


REQUESTS = {
    'rail_20209': Request(20, peer='BT'),
    'peec': Request(30, band=(0.1, 5)),
    'bips98_606': Request(40, band=(0.1, 100)),
    'g600': Request(10, peer='IRKA'),
    'nse500': Request(20, band=(0.01, 100), stable=False),
    'mna5': Request(12, band=(0.01, 100)),
}

QUADRATURE_TOL = 4e-3
"""The relative accuracy of the integrals of squares. Their roots, the L2 errors, are then right to 0.2%."""

MAX_PANELS = 1000


class Panel(NamedTuple):
    """An interval of frequencies, with the integrals over its two halves and an estimate of the error of their sum."""

    low: float
    high: float
    left: np.ndarray
    right: np.ndarray
    error: np.ndarray


def read(path: Path) -> LTIModel:
    """The model without a feedthrough, read with SciPy alone. If the file has no C, that is the transpose of B."""
    variables = scipy.io.loadmat(path, variable_names=['A', 'B', 'C', 'E', 'b', 'c'])
    matrices = {name.upper(): sps.csc_matrix(matrix, dtype=float)
                for name, matrix in variables.items() if not name.startswith('_')}
    B = matrices['B']
    C = matrices.get('C', B.T)
    return LTIModel.from_matrices(matrices['A'], B.toarray(), C.toarray(), E=matrices['E'])


def feedthrough(rom: LTIModel) -> np.ndarray:
    unit_inputs = rom.D.source.from_numpy(np.eye(rom.dim_input))
    return rom.D.apply(unit_inputs).to_numpy()


def first_edges(roms: list[LTIModel], band: tuple[float, float]) -> np.ndarray:
    """The edges of log-spaced panels, and of further ones around each narrow resonance of the `roms`."""
    poles = np.concatenate([rom.poles() for rom in roms])
    narrow = poles[poles.imag > 30 * np.abs(poles.real)]
    near_resonances = narrow.imag + np.outer([-30, -2, 2, 30], narrow.real)
    edges = np.concatenate([np.geomspace(*band, 40), near_resonances.ravel()])
    return np.unique(edges.clip(*band))


def l2_errors(full_response: Callable[[float], np.ndarray], roms: list[LTIModel], band: tuple[float, float],
              ) -> np.ndarray:
    """The relative L2 error of each of the `roms`, by Gauss's rule on panels. The worst panel is halved repeatedly."""
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def integrals(low: float, high: float) -> np.ndarray:
        """Those of the squared error of each model, and last that of the squared response."""
        w = (low + high + (high - low) * nodes) / 2
        full = np.array([full_response(frequency) for frequency in w])
        errors = [full - response(rom, w) - feedthrough(rom) for rom in roms]
        squares = np.linalg.norm([*errors, full], axis=(2, 3)) ** 2
        return squares @ weights * (high - low) / 2

    def panel_of(low: float, high: float, coarse: np.ndarray) -> Panel:
        middle = (low + high) / 2
        left = integrals(low, middle)
        right = integrals(middle, high)
        return Panel(low, high, left, right, error=np.abs(left + right - coarse))

    panels = [panel_of(low, high, coarse=integrals(low, high)) for low, high in pairwise(first_edges(roms, band))]
    while True:
        total = sum(panel.left + panel.right for panel in panels)
        relative_errors = np.array([(panel.error / total).max() for panel in panels])
        if relative_errors.sum() < QUADRATURE_TOL or len(panels) > MAX_PANELS:
            return np.sqrt(total[:-1] / total[-1])
        worst = panels.pop(relative_errors.argmax())
        middle = (worst.low + worst.high) / 2
        panels.append(panel_of(worst.low, middle, coarse=worst.left))
        panels.append(panel_of(middle, worst.high, coarse=worst.right))


def from_file(path: Path, repeats: int) -> None:
    """Print the row of one model. The errors come from direct solves."""
    fom = read(path)
    request = REQUESTS[path.stem]
    A, B, C, _, E = fom.to_matrices()

    def reduce() -> tuple[LTIModel, LSMMReductor]:
        reductor = LSMMReductor(fresh(fom), band=request.band)
        return reductor.reduce(request.order, stable=request.stable), reductor

    def full_response(w: float) -> np.ndarray:
        return C @ splu(1j * w * E - A).solve(B + 0j)

    (ours,) = fastest([reduce], repeats)
    rom, reductor = ours.result
    pole_sizes = np.abs(rom.poles())
    band = request.band or (pole_sizes.min() / 1e4, pole_sizes.max() * 1e6)
    if request.peer is None:
        (error,) = l2_errors(full_response, [rom], band)
        peer_cells = ['-', '-', '-']
    else:
        peer = timed(PEERS[request.peer], fresh(fom), request.order)
        error, peer_error = l2_errors(full_response, [rom, peer.result], band)
        peer_cells = [request.peer, round(peer.seconds, 2), peer_error]
    row(path.stem, f'{fom.order:,}', request.order, round(ours.seconds, 2), reductor.report.factorizations,
        reductor.report.validation, error, *peer_cells)


def reset_peak_memory() -> None:
    Path('/proc/self/clear_refs').write_text('5')


def peak_memory() -> float:
    """The most memory that the whole process has held since :func:`reset_peak_memory`, in GB."""
    status = Path('/proc/self/status').read_text()
    kibibytes = status.split('VmHWM:')[1].split()[0]
    return int(kibibytes) * 1024e-9


def from_bricks(bricks: tuple[int, ...], dashpots: bool, repeats: int) -> None:
    """Print the two rows of one solid: reduced on its band, and at 200 frequencies. The peer is modal truncation."""
    fom = solid(bricks, dashpots)
    frequencies = np.geomspace(*BAND, 200)

    def reduce_on_band() -> LTIModel:
        return LSMMReductor(fom, band=BAND).reduce(20)

    def reduce_at_points() -> LTIModel:
        return LSMMReductor(fom, SignalGenerator.from_frequencies(frequencies)).reduce(20)

    def truncate() -> list[SecondOrderModel]:
        return modal_truncation(fom, 10)

    reset_peak_memory()
    reduce_on_band()
    memory = peak_memory()
    on_band, at_points, modal = fastest([reduce_on_band, reduce_at_points, truncate], repeats)

    full = reference(fom).to_lti()
    peers = [model.to_lti() for model in modal.result]
    band_rule = dense_grid(np.concatenate([full.poles(), on_band.result.poles()]), BAND)
    point_rule = (frequencies, np.ones_like(frequencies))
    for name, ours, (w, weights) in [('band', on_band, band_rule), ('200 points', at_points, point_rule)]:
        exact = response(full, w).ravel()
        energy = np.abs(exact) ** 2 @ weights
        errors = []
        for rom in (ours.result, *peers):
            difference = exact - response(rom, w).ravel()
            errors.append(np.sqrt(np.abs(difference) ** 2 @ weights / energy))
        row(f'{fom.order:,}', 'yes' if dashpots else 'no', name, round(ours.seconds, 2), round(modal.seconds, 2),
            round(ours.seconds / modal.seconds, 2), *errors, round(memory, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help=f'some of {", ".join(REQUESTS)}, as .mat')
    parser.add_argument('--solid', nargs='*', default=['50x15x7', '70x22x10'], help='bricks along the three sides')
    parser.add_argument('--repeats', type=int, default=2, help='of each timing')
    arguments = parser.parse_args()

    header('model', 'n', 'r', 'LSMM (s)', 'factorizations', 'validation', 'error', 'peer', 'peer (s)', 'its error')
    for path in arguments.files:
        from_file(path, arguments.repeats)

    header('solid', 'dashpots', 'on', 'LSMM (s)', 'modal (s)', 'ratio', 'error', 'lowest modes', 'strongest modes',
           'peak GB')
    for size in arguments.solid:
        bricks = tuple(int(count) for count in size.split('x'))
        for dashpots in (False, True):
            # A new process holds no memory from the runs before.
            with ProcessPoolExecutor(1, get_context('spawn')) as process:
                process.submit(from_bricks, bricks, dashpots, arguments.repeats).result()


if __name__ == '__main__':
    main()
