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


def lsmm(fom: LTIModel, r: int) -> LTIModel:
    return LSMMReductor(fom).reduce(r)


def whole_axis(models: dict[str, LTIModel], orders: list[int]) -> None:
    """Print the errors over all frequencies, and the times. An unstable model has infinite errors."""
    methods = ['LSMM', *PEERS]
    h2_headings = [f'H2 {method}' for method in methods]
    hinf_headings = [f'Hinf {method}' for method in methods]
    time_headings = [f'{method} (s)' for method in methods]
    header('model', 'r', *h2_headings, 'ratio', *hinf_headings, *time_headings)

    h2_ratios = []
    hinf_ratios = []
    for name, fom in models.items():
        for r in orders:
            runs = [timed(lsmm, fresh(fom), r)]
            runs += [attempt(peer, fresh(fom), r) for peer in PEERS.values()]
            error_pairs = [errors(fom, run.result) if is_stable(run.result) else (np.inf, np.inf) for run in runs]
            h2, hinf = np.transpose(error_pairs)
            best_peer_h2 = h2[1:].min()
            h2_ratio = h2[0] / best_peer_h2
            if ROUNDING < best_peer_h2 < np.inf:
                h2_ratios.append(h2_ratio)
                hinf_ratios.append(hinf[0] / hinf[1:].min())
            row(name, r, *h2, h2_ratio, *hinf, *(round(run.seconds, 2) for run in runs))
    summarize('H2 error over the better peer', h2_ratios)
    summarize('H-infinity error over the better peer', hinf_ratios)


def two_bands(fom: LTIModel) -> list[tuple[float, float]]:
    """Together they reach from below the slowest pole to above the fastest. Their edges are rounded to one digit."""
    pole_sizes = np.abs(fom.poles())
    edges = np.geomspace(pole_sizes.min() / 3, pole_sizes.max() * 3, 3)
    low, middle, high = (float(f'{edge:.1g}') for edge in edges)
    return [(low, middle), (middle, high)]


def bands(models: dict[str, LTIModel], orders: list[int]) -> None:
    """Print the L2 errors on two bands for each model, beside frequency-limited balanced truncation (FLBT)."""
    ratios = []
    header('model', 'band', 'r', 'LSMM', 'stable', 'FLBT', 'stable', 'ratio')
    for name, fom in models.items():
        for band in two_bands(fom):
            reductor = LSMMReductor(fom, band=band)
            truncate = frequency_limited_bt(fom, band)
            for r in orders:
                ours = reductor.reduce(r)
                peer = truncate(r)
                our_error = errors(fom, ours, band).l2
                peer_error = errors(fom, peer, band).l2
                ratio = our_error / peer_error
                if peer_error > ROUNDING:
                    ratios.append(ratio)
                row(name, f'{band[0]:g} to {band[1]:g}', r, our_error, is_stable(ours), peer_error, is_stable(peer),
                    ratio)
    summarize('Band error over frequency-limited BT', ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help='small stable models, in addition to the built-in two')
    parser.add_argument('--orders', nargs='+', type=int, default=[4, 7, 10, 15, 20, 25, 30])
    parser.add_argument('--only', choices=['h2', 'band'])
    parser.add_argument('--no-examples', action='store_true')
    arguments = parser.parse_args()
    models = {path.stem: load_model(path) for path in arguments.files}
    if not arguments.no_examples:
        models |= {'space structure': space_structure(), 'Penzl': penzl_example()}
    if arguments.only != 'band':
        whole_axis(models, arguments.orders)
    if arguments.only != 'h2':
        bands(models, arguments.orders)


if __name__ == '__main__':
    main()
