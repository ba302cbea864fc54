"""Models that engineers bring, each beside the peer that its users would pick. Needs Linux."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sps
from common import PEERS, dense_grid, fastest, fresh, header, response, row, timed
from pymor.models.iosys import LTIModel
from scipy.sparse.linalg import splu
from solid import BAND, modal_truncation, reference, solid

from pymor_lsmm import LSMMReductor, SignalGenerator

CALLS: dict[str, tuple[tuple[float, float] | None, int, dict[str, Any]]] = {
    'rail_20209': (None, 20, {}), 'peec': ((0.1, 5), 30, {}), 'bips98_606': ((0.1, 100), 40, {}),
    'g600': (None, 10, {}), 'nse500': ((0.01, 100), 20, {'stable': False}), 'mna5': ((0.01, 100), 12, {})}
"""The band, the order and the options for each file."""


def read(path: Path) -> LTIModel:
    stored = {name.upper(): sps.csc_matrix(matrix, dtype=float) for name, matrix in scipy.io.loadmat(
        path, variable_names=list('ABCEbc')).items() if name[0] != '_'}
    return LTIModel.from_matrices(stored['A'], stored['B'].toarray(), stored.get('C', stored['B'].T).toarray(),
                                  E=stored['E'])


def integrate(solve: Callable[[float], np.ndarray], roms: list[LTIModel], band: tuple[float, float]) -> np.ndarray:
    """Relative L2 errors from direct solves, on Gauss panels that are halved until the worst is right to 0.2%."""
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def panel(low: float, high: float) -> np.ndarray:
        w = (low + high + (high - low) * nodes) / 2
        full = np.array([solve(x) for x in w])
        parts = [full - response(rom, w) - rom.D.apply(rom.D.source.from_numpy(np.eye(rom.dim_input))).to_numpy()
                 for rom in roms]
        return np.linalg.norm([*parts, full], axis=(2, 3)) ** 2 @ weights * (high - low) / 2

    def halved(low: float, high: float, whole: np.ndarray) -> tuple[Any, ...]:
        halves = panel(low, (low + high) / 2), panel((low + high) / 2, high)
        return low, high, halves, np.abs(sum(halves) - whole)

    poles = np.concatenate([rom.poles() for rom in roms])
    narrow = poles[poles.imag > 30 * np.abs(poles.real)]
    edges = np.unique(np.r_[np.geomspace(*band, 40), (narrow.imag + np.outer([-30, -2, 2, 30], narrow.real)).ravel()]
                      .clip(*band))
    panels = [halved(low, high, panel(low, high)) for low, high in pairwise(edges)]
    while True:
        total = sum(sum(entry[2]) for entry in panels)
        doubts = np.array([(entry[3] / total).max() for entry in panels])
        if doubts.sum() < 4e-3 or len(panels) > 1000:
            return np.sqrt(total[:-1] / total[-1])
        low, high, halves, _ = panels.pop(doubts.argmax())
        panels += [halved(low, (low + high) / 2, halves[0]), halved((low + high) / 2, high, halves[1])]


def from_file(path: Path) -> None:
    fom, (band, r, options) = read(path), CALLS[path.stem]
    A, B, C, _, E = fom.to_matrices()

    def reduce() -> tuple[LTIModel, LSMMReductor]:
        reductor = LSMMReductor(fresh(fom), band=band)
        return reductor.reduce(r, **options), reductor

    [((rom, reductor), seconds)] = fastest([reduce], 2)
    peer = {'rail_20209': 'BT', 'g600': 'IRKA'}.get(path.stem)
    other, peer_seconds = timed(PEERS[peer], fresh(fom), r) if peer else (None, np.nan)
    sizes = np.abs(rom.poles())
    errors = integrate(lambda w: C @ splu(1j * w * E - A).solve(B + 0j), [rom, other][:1 + bool(peer)],
                       band or (sizes.min() / 1e4, sizes.max() * 1e6))
    row(path.stem, f'{fom.order:,}', r, round(seconds, 2), reductor.report.factorizations, reductor.report.validation,
        errors[0], peer or '-', round(peer_seconds, 2), errors[1] if peer else np.nan)


def peak_memory(run: Callable[[], Any]) -> float:
    """In GB, of the whole process during `run`."""
    Path('/proc/self/clear_refs').write_text('5')
    run()
    return int(Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0]) * 1024e-9


def from_bricks(bricks: tuple[int, int, int], dashpots: bool) -> None:
    fom, given = solid(bricks, dashpots), np.geomspace(*BAND, 200)
    runs = [lambda: LSMMReductor(fom, band=BAND).reduce(20),
            lambda: LSMMReductor(fom, SignalGenerator.from_frequencies(given)).reduce(20),
            lambda: modal_truncation(fom, 10)]
    memory = peak_memory(runs[0])
    *ours, (peers, peer_seconds) = fastest(runs, 2)
    full = reference(fom).to_lti()
    grids = {'band': dense_grid(np.r_[full.poles(), ours[0][0].poles()], BAND), '200 points': (given, given**0)}
    for (name, (w, weights)), (rom, seconds) in zip(grids.items(), ours, strict=True):
        exact = response(full, w).ravel()
        errors = [np.sqrt(np.abs(exact - response(model, w).ravel()) ** 2 @ weights / (np.abs(exact) ** 2 @ weights))
                  for model in (rom, *(peer.to_lti() for peer in peers))]
        row(f'{fom.order:,}', 'yes' if dashpots else 'no', name, round(seconds, 2), round(peer_seconds, 2),
            round(seconds / peer_seconds, 2), *errors, round(memory, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help=f'some of {", ".join(CALLS)}, as .mat')
    parser.add_argument('--solid', nargs='*', default=['50x15x7', '70x22x10'], help='bricks along the three sides')
    arguments = parser.parse_args()
    header('model', 'n', 'r', 'LSMM (s)', 'factorizations', 'validation', 'error', 'peer', 'peer (s)', 'its error')
    for path in arguments.files:
        from_file(path)
    header('solid', 'dashpots', 'on', 'LSMM (s)', 'modal (s)', 'ratio', 'error', 'lowest modes', 'strongest modes',
           'peak GB')
    for bricks in arguments.solid:
        for dashpots in (False, True):
            with ProcessPoolExecutor(1, get_context('spawn')) as process:
                process.submit(from_bricks, tuple(map(int, bricks.split('x'))), dashpots).result()


if __name__ == '__main__':
    main()
