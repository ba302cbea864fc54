"""Models on which shared factorizations gain little: the default beside direct solves, and beside IRKA."""

import argparse
from functools import partial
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
    laplacian, load, sensor, _, _ = convection_diffusion(cells, dim=dim, velocity=0).to_matrices()
    identity = sps.eye_array(laplacian.shape[0])
    damping = 2e-3 * np.pi * np.sqrt(dim) * identity
    # The states are the positions, and then the velocities.
    A = sps.block_array([[None, identity], [laplacian, -damping]], format='csc')
    B = np.vstack([np.zeros_like(load), load])
    C = np.hstack([sensor, np.zeros_like(sensor)])
    return LTIModel.from_matrices(A, B, C)


def beside_direct(name: str, fom: LTIModel, band: tuple[float, float], repeats: int) -> None:
    """Print one row: the default beside `moment_tol=0`, which makes a direct solve at each frequency."""
    low, high = band
    generator = SignalGenerator.from_frequencies(np.geomspace(low, high, 100))

    def reduce(**options: float) -> tuple[LTIModel, LSMMReductor]:
        reductor = LSMMReductor(fresh(fom), generator, **options)
        return reductor.reduce(10), reductor

    default_run, direct_run = fastest([reduce, partial(reduce, moment_tol=0)], repeats)
    default_rom, default = default_run.result
    direct_rom, direct = direct_run.result
    moment_difference = np.abs(default.moments - direct.moments).max() / np.abs(direct.moments).max()
    misfit_ratio = np.sqrt(direct.index(default_rom) / direct.index(direct_rom))
    row(name, f'{fom.order:,}', f'{low:g} to {high:g}', round(default_run.seconds, 2), round(direct_run.seconds, 2),
        round(default_run.seconds / direct_run.seconds, 2), default.report.factorizations, f'{moment_difference:.0e}',
        f'{misfit_ratio:.6f}')


def beside_irka(path: Path, r: int, repeats: int) -> None:
    """Print the times for one small model: with no generator, with 200 frequencies, and by the peers.

    The frequencies cover the poles. If the file has its own frequencies `w`, a further run takes their range.
    """
    fom = load_model(path)
    pole_sizes = np.abs(fom.poles())
    bands = [(pole_sizes.min() / 10, pole_sizes.max() * 10)]
    stored = scipy.io.loadmat(path, variable_names=['w'])
    if 'w' in stored:
        bands.append((stored['w'].min(), stored['w'].max()))

    def run_lsmm(generator: SignalGenerator | None) -> LTIModel:
        return LSMMReductor(fresh(fom), generator).reduce(r)

    def run_peer(name: str) -> LTIModel:
        return PEERS[name](fresh(fom), r)

    runs = {'LSMM, no generator': partial(run_lsmm, generator=None)}
    for low, high in bands:
        generator = SignalGenerator.from_frequencies(np.geomspace(low, high, 200))
        runs[f'LSMM, 200 frequencies from {low:.2g} to {high:.4g}'] = partial(run_lsmm, generator)
    for name in PEERS:
        runs[name] = partial(run_peer, name)

    header(f'{path.stem}, all inputs, r = {r}', 'seconds')
    timings = fastest(list(runs.values()), repeats)
    for name, timing in zip(runs, timings, strict=True):
        row(name, round(timing.seconds, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--large', nargs='*', type=Path, default=[], help='sparse models, such as mna5.mat')
    parser.add_argument('--band', nargs=2, type=float, default=[0.01, 100], help='for those, in rad/s')
    parser.add_argument('--small', nargs='*', type=Path, default=[], help='models to race IRKA on, such as iss.mat')
    parser.add_argument('--order', type=int, default=20, help='for those')
    parser.add_argument('--cells', type=int, default=100, help='along each side of the built-in membrane')
    parser.add_argument('--repeats', type=int, help='of each timing; by default 3, and 7 for the small models')
    arguments = parser.parse_args()

    repeats = arguments.repeats or 3
    header('100 frequencies, r = 10', 'n', 'rad/s', 'default (s)', 'direct (s)', 'ratio', 'factorizations',
           'moments differ by', 'misfit ratio')
    beside_direct('string', vibrating(arguments.cells**2, dim=1), (1, 1000), repeats)
    for band in ((1, 30), (1, 300)):
        beside_direct('membrane', vibrating(arguments.cells, dim=2), band, repeats)
    for path in arguments.large:
        beside_direct(path.stem, load_model(path), arguments.band, repeats)
    for path in arguments.small:
        beside_irka(path, arguments.order, repeats=arguments.repeats or 7)


if __name__ == '__main__':
    main()
