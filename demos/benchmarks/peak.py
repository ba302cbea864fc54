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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path)
    parser.add_argument('--orders', nargs='+', type=int, default=[4, 7, 10, 15, 20, 25, 30])
    parser.add_argument('--no-examples', action='store_true')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    warnings.simplefilter('ignore')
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
