"""Models on which shared factorizations gain little: the default beside direct solves, and beside IRKA."""

import argparse
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sps
from common import PEERS, fastest, fresh, header, row
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMReductor, SignalGenerator, load_model
from pymor_lsmm.models.examples import convection_diffusion


def vibrating(cells: int, dim: int) -> LTIModel:
    """A string or a membrane with a damping ratio of 0.001 in its first mode and less in the others."""
    A, B, C, _, _ = convection_diffusion(cells, dim=dim, velocity=0).to_matrices()
    unit = sps.eye_array(A.shape[0])
    system = sps.block_array([[None, unit], [A, -2e-3 * np.pi * np.sqrt(dim) * unit]], format='csc')
    return LTIModel.from_matrices(system, np.vstack([0 * B, B]), np.hstack([C, 0 * C]))


def beside_direct(name: str, fom: LTIModel, band: tuple[float, float]) -> None:
    generator = SignalGenerator.from_frequencies(np.geomspace(*band, 100))

    def reduce(**options: float) -> tuple[LTIModel, LSMMReductor]:
        reductor = LSMMReductor(fresh(fom), generator, **options)
        return reductor.reduce(10), reductor

    ((rom, default), seconds), ((peer, direct), direct_seconds) = fastest([reduce, lambda: reduce(moment_tol=0)], 3)
    row(name, f'{fom.order:,}', f'{band[0]:g} to {band[1]:g}', round(seconds, 2), round(direct_seconds, 2),
        round(seconds / direct_seconds, 2), default.report.factorizations,
        f'{np.abs(default.moments - direct.moments).max() / np.abs(direct.moments).max():.0e}',
        f'{np.sqrt(direct.index(rom) / direct.index(peer)):.6f}')


def beside_irka(path: Path, r: int) -> None:
    fom, stored = load_model(path), scipy.io.loadmat(path, variable_names=['w'])
    sizes = np.abs(fom.poles())
    bands = [(sizes.min() / 10, sizes.max() * 10), *([(stored['w'].min(), stored['w'].max())] if 'w' in stored else [])]
    generators = {f'200 frequencies from {low:.2g} to {high:.4g}':
                  SignalGenerator.from_frequencies(np.geomspace(low, high, 200)) for low, high in bands}
    runs = {f'LSMM, {name}': lambda generator=generator: LSMMReductor(fresh(fom), generator).reduce(r)
            for name, generator in {'no generator': None, **generators}.items()}
    runs |= {name: lambda peer=peer: peer(fresh(fom), r) for name, peer in PEERS.items()}
    header(f'{path.stem}, all inputs, r = {r}', 'seconds')
    for name, (_, seconds) in zip(runs, fastest(list(runs.values()), 7), strict=True):
        row(name, round(seconds, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--large', nargs='*', type=Path, default=[], help='sparse models, such as mna5.mat')
    parser.add_argument('--band', nargs=2, type=float, default=[0.01, 100], help='for those, in rad/s')
    parser.add_argument('--small', nargs='*', type=Path, default=[], help='models to race IRKA on, such as iss.mat')
    parser.add_argument('--order', type=int, default=20, help='for those')
    parser.add_argument('--cells', type=int, default=100, help='along each side of the built-in membrane')
    arguments = parser.parse_args()
    header('100 frequencies, r = 10', 'n', 'rad/s', 'default (s)', 'direct (s)', 'ratio', 'factorizations',
           'moments differ by', 'misfit ratio')
    beside_direct('string', vibrating(arguments.cells**2, 1), (1, 1000))
    for band in ((1, 30), (1, 300)):
        beside_direct('membrane', vibrating(arguments.cells, 2), band)
    for path in arguments.large:
        beside_direct(path.stem, load_model(path), arguments.band)
    for path in arguments.small:
        beside_irka(path, arguments.order)


if __name__ == '__main__':
    main()
