"""The least peak error beside balanced truncation and the Hankel singular values. Errors are slycot's."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import fresh, header, row, summarize, timed
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_lsmm import LSMMReductor, load_model
from pymor_lsmm.models.examples import space_structure

ROUNDING = 1e-10
"""Hankel singular values and errors below this share of the largest singular value are rounding errors."""

RATIOS = ('over BT', 'with D, over sigma', 'time over default', 'report over truth', 'the same, default')
"""The headings of the columns that `ratios_at` computes."""


class Reduction(NamedTuple):
    rom: LTIModel
    reported_peak_error: float


def dense(model: LTIModel) -> LTIModel:
    """The model with dense matrices, for slycot. From 500 states on, those at rounding level are truncated."""
    model = LTIModel.from_matrices(*model.to_abcde_matrices('dense'))
    if model.order < 500:
        return model
    return BTReductor(model).reduce(tol=1e-13 * model.hsv()[0], projection='sr')


def reduce(fom: LTIModel, order: int, **options: object) -> Reduction:
    reductor = LSMMReductor(fresh(fom))
    rom = reductor.reduce(order, **options)
    return Reduction(rom, reductor.report.peak_error)


def large(path: Path, order: int = 20) -> None:
    """A diffusive model, judged by direct solves at three frequencies a decade."""
    fom = load_model(path)
    ours, our_seconds = timed(reduce, fom, order, norm='hinf')
    peer, peer_seconds = timed(BTReductor(fresh(fom)).reduce, order)

    pole_sizes = np.abs(ours.rom.poles())
    low = pole_sizes.min() / 3
    high = 3 * pole_sizes.max()
    w = np.concatenate([[0], np.geomspace(low, high, int(3 * np.log10(high / low)))])
    full = fom.transfer_function.freq_resp(w)

    def peak_error(rom: LTIModel) -> float:
        return np.linalg.norm(full - rom.transfer_function.freq_resp(w), 2, axis=(1, 2)).max()

    header('model', 'error', 'reported', 'seconds', 'BT: error', 'seconds')
    row(path.stem, peak_error(ours.rom), ours.reported_peak_error, our_seconds, peak_error(peer), peer_seconds)


def ratios_at(fom: LTIModel, orders: list[int]) -> Iterator[tuple[int, list[float]]]:
    """Each order with its `RATIOS`, for as long as the errors lie above rounding level."""
    full = dense(fom)
    sigma = full.hsv()
    floor = ROUNDING * sigma[0]
    truncation = BTReductor(full)

    def peak_error(rom: LTIModel) -> float:
        return (full - rom).hinf_norm(ab13dd_equilibrate=True, tol=1e-5)

    for r in orders:
        if r >= len(sigma) or sigma[r] <= floor:
            continue
        default, default_seconds = timed(reduce, fom, r, norm='h2')
        ours, our_seconds = timed(reduce, fom, r, norm='hinf')
        our_error = peak_error(ours.rom)
        if our_error < floor:
            return
        with_feedthrough = reduce(fom, r, norm='hinf', fit_feedthrough=True)
        yield r, [
            our_error / peak_error(truncation.reduce(r)),
            peak_error(with_feedthrough.rom) / sigma[r],  # No model of order r has a smaller error than sigma[r].
            our_seconds / default_seconds,
            ours.reported_peak_error / our_error,
            default.reported_peak_error / peak_error(default.rom),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path)
    parser.add_argument('--orders', nargs='+', type=int, default=[4, 7, 10, 15, 20, 25, 30])
    parser.add_argument('--large', type=Path, help='a large model, in place of the others')
    parser.add_argument('--no-examples', action='store_true')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    warnings.simplefilter('ignore')
    if arguments.large:
        large(arguments.large)
        return

    models = {path.stem: load_model(path) for path in arguments.files}
    if not arguments.no_examples:
        models |= {'space structure': space_structure(), 'Penzl': penzl_example()}
    header('model', 'r', *RATIOS)
    table = []
    for name, fom in models.items():
        for r, ratios in ratios_at(fom, arguments.orders):
            row(name, r, *ratios)
            table.append(ratios)
    for heading, column in zip(RATIOS, np.transpose(table), strict=True):
        summarize(heading, column)


if __name__ == '__main__':
    main()
