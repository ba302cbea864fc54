"""With no generator: H2 and H-infinity errors beside BT and IRKA, and band errors beside frequency-limited BT."""

import argparse
from pathlib import Path

import numpy as np
from common import PEERS, attempt, errors, frequency_limited_bt, fresh, header, is_stable, row, summarize, timed
from pymor.models.examples import penzl_example
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMReductor, load_model
from pymor_lsmm.models.examples import space_structure

ROUNDING = 1e-10
"""Smaller errors are not compared: the reference response, from a plain eigendecomposition, errs by up to 1e-11."""


def whole_axis(models: dict[str, LTIModel], orders: list[int]) -> None:
    methods, h2_ratios, hinf_ratios = ['LSMM', *PEERS], [], []
    header('model', 'r', *(f'H2 {method}' for method in methods), 'ratio', *(f'Hinf {method}' for method in methods),
           *(f'{method} (s)' for method in methods))
    for name, fom in models.items():
        for r in orders:
            copies = [fresh(fom) for _ in methods]
            results = [timed(lambda model, r: LSMMReductor(model).reduce(r), copies[0], r)]
            results += [attempt(peer, copy, r) for peer, copy in zip(PEERS.values(), copies[1:], strict=True)]
            h2, hinf = np.transpose([errors(fom, rom) if is_stable(rom) else (np.inf, np.inf) for rom, _ in results])
            if ROUNDING < h2[1:].min() < np.inf:
                h2_ratios.append(h2[0] / h2[1:].min())
                hinf_ratios.append(hinf[0] / hinf[1:].min())
            row(name, r, *h2, h2[0] / h2[1:].min(), *hinf, *(round(seconds, 2) for _, seconds in results))
    summarize('H2 error over the better peer', h2_ratios)
    summarize('H-infinity error over the better peer', hinf_ratios)


def bands(models: dict[str, LTIModel], orders: list[int]) -> None:
    """The bands reach from below each model's slowest pole to above its fastest, and meet at the geometric mean."""
    ratios = []
    header('model', 'band', 'r', 'LSMM', 'stable', 'FLBT', 'stable', 'ratio')
    for name, fom in models.items():
        sizes = np.abs(fom.poles())
        low, middle, high = (float(f'{edge:.1g}') for edge in np.geomspace(sizes.min() / 3, sizes.max() * 3, 3))
        for band in ((low, middle), (middle, high)):
            reductor, peer = LSMMReductor(fom, band=band), frequency_limited_bt(fom, band)
            for r in orders:
                roms = reductor.reduce(r), peer(r)
                ours, theirs = (errors(fom, rom, band)[0] for rom in roms)
                ratios += [ours / theirs] if theirs > ROUNDING else []
                row(name, f'{band[0]:g} to {band[1]:g}', r, ours, is_stable(roms[0]), theirs, is_stable(roms[1]),
                    ours / theirs)
    summarize('Band error over frequency-limited BT', ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help='small stable models, in addition to the built-in two')
    parser.add_argument('--orders', nargs='+', type=int, default=[4, 7, 10, 15, 20, 25, 30])
    parser.add_argument('--only', choices=['h2', 'band'])
    parser.add_argument('--no-examples', action='store_true')
    arguments = parser.parse_args()
    models = {path.stem: load_model(path) for path in arguments.files}
    models |= {} if arguments.no_examples else {'space structure': space_structure(), 'Penzl': penzl_example()}
    if arguments.only != 'band':
        whole_axis(models, arguments.orders)
    if arguments.only != 'h2':
        bands(models, arguments.orders)


if __name__ == '__main__':
    main()
