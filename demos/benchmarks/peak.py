"""The least peak error beside balanced truncation and the Hankel singular values. Errors are slycot's."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import fresh, header, row, summarize, timed
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_lsmm import LSMMReductor, load_model
from pymor_lsmm.models.examples import space_structure


def dense(model: LTIModel) -> LTIModel:
    """Above 500 states, cut to where the Hankel singular values reach rounding, so that slycot can take it."""
    model = LTIModel.from_matrices(*model.to_abcde_matrices('dense'))
    return model if model.order < 500 else BTReductor(model).reduce(tol=1e-13 * model.hsv()[0], projection='sr')


def reduce(fom: LTIModel, order: int, **options: object) -> tuple[LTIModel, float]:
    reductor = LSMMReductor(fresh(fom))
    return reductor.reduce(order, **options), reductor.report.peak_error


def large(path: Path, order: int = 20) -> None:
    """A diffusive model, judged by direct solves at three frequencies a decade."""
    fom = load_model(path)
    (ours, seconds), (peer, peer_time) = timed(partial(reduce, fom, order, norm='hinf')), timed(
        BTReductor(fresh(fom)).reduce, order)
    rates = np.abs(ours[0].poles())
    w = np.r_[0, np.geomspace(rates.min() / 3, 3 * rates.max(), int(3 * np.log10(9 * rates.max() / rates.min())))]
    full = fom.transfer_function.freq_resp(w)
    errors = [np.linalg.norm(full - rom.transfer_function.freq_resp(w), 2, axis=(1, 2)).max()
              for rom in (ours[0], peer)]
    header('model', 'error', 'reported', 'seconds', 'BT: error', 'seconds')
    row(path.stem, errors[0], ours[1], seconds, errors[1], peer_time)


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
        return large(arguments.large)
    models = {path.stem: load_model(path) for path in arguments.files}
    models |= {} if arguments.no_examples else {'space structure': space_structure(), 'Penzl': penzl_example()}
    names = 'over BT', 'with D, over sigma', 'time over default', 'report over truth', 'the same, default'
    header('model', 'r', *names)
    rows = []
    for name, fom in models.items():
        full = dense(fom)
        sigma, truncation = full.hsv(), BTReductor(full)
        for r in (r for r in arguments.orders if r < len(sigma) and sigma[r] > 1e-10 * sigma[0]):
            (default, usual), (ours, seconds) = (timed(partial(reduce, fom, r, norm=norm)) for norm in ('h2', 'hinf'))
            roms = ours[0], truncation.reduce(r), reduce(fom, r, norm='hinf', fit_feedthrough=True)[0], default[0]
            errors = [(full - rom).hinf_norm(ab13dd_equilibrate=True, tol=1e-5) for rom in roms]
            if errors[0] < 1e-10 * sigma[0]:  # The singular values and the norms are rounding errors.
                break
            rows.append([errors[0] / errors[1], errors[2] / sigma[r], seconds / usual, ours[1] / errors[0],
                         default[1] / errors[3]])
            row(name, r, *rows[-1])
    for name, ratios in zip(names, np.transpose(rows), strict=True):
        summarize(name, ratios)


if __name__ == '__main__':
    main()
