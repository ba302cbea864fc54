"""Misfit and time at 200 log-spaced frequencies, beside BT, IRKA and scikit-rf's vector fitting (VF)."""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.io
import skrf
from common import PEERS, Timed, attempt, fresh, header, is_stable, row, summarize, timed
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pymor.models.iosys import LTIModel
from skrf.vectorFitting import VectorFitting

from pymor_lsmm import LSMMReductor, SignalGenerator, load_model

sys.path.append(str(Path(__file__).parents[1]))
from pictures import add_picture_options, merge_legends, save_picture

ROUNDING = 1e-12
"""Smaller misfits are not compared: the reference moments, from direct solves, err by up to 1e-13."""

POLE_SPACINGS = ('lin', 'log')
"""Vector fitting is run from starting poles with each of these."""

STYLES = {
    'LSMM': {'label': 'LSMM', 'color': 'C0', 'linestyle': '-', 'linewidth': 2, 'marker': 'o', 'markersize': 9},
    'BT': {'label': 'balanced truncation', 'color': 'C1', 'linestyle': '--', 'linewidth': 1.5, 'marker': 's'},
    'IRKA': {'label': 'IRKA', 'color': 'C2', 'linestyle': '-.', 'linewidth': 1.2, 'marker': 'x'},
    'VF': {'label': 'vector fitting', 'color': 'C3', 'linestyle': ':', 'linewidth': 1, 'marker': '+'},
}
"""Each method is drawn thinner than the one before, so that equal curves do not hide one another."""


def vector_fitting(w: np.ndarray, values: np.ndarray, r: int) -> float:
    """The better relative misfit from the two `POLE_SPACINGS`. `values` has the shape (frequencies, 1, 1)."""
    hertz = w / (2 * np.pi)
    misfits = []
    for spacing in POLE_SPACINGS:
        fit = VectorFitting(skrf.Network(f=hertz, s=values, f_unit='Hz'))
        fit.vector_fit(n_poles_real=r % 2, n_poles_cmplx=r // 2, init_pole_spacing=spacing, fit_constant=False,
                       enforce_dc=False)
        misfits.append(np.linalg.norm(fit.get_model_response(0, 0, hertz) - values[:, 0, 0]))
    return float(min(misfits) / np.linalg.norm(values))


def check_magnitudes(fom: LTIModel, stored: dict) -> None:
    """Compare the moments with the magnitudes that a file of the SLICOT collection holds."""
    generator = SignalGenerator.from_frequencies(stored['w'])
    moments = LSMMReductor(fom, generator).moments[::2]  # Those in between are their conjugates.
    ours = np.abs(moments).mT.reshape(len(moments), -1)
    theirs = stored['mag']
    is_above_noise = theirs > 1e-10 * theirs.max()
    differences = np.abs(ours / theirs - 1)[is_above_noise]
    print(f'\nLargest relative difference from the stored magnitudes: {differences.max():.1e}')


def study(name: str, fom: LTIModel, w: np.ndarray, orders: list[int], ax: Axes) -> list[float]:
    """Print and draw the misfits of all methods. Return those of LSMM over the best stable peer's."""
    generator = SignalGenerator.from_frequencies(w)
    judge = LSMMReductor(fom, generator, moment_tol=0)
    values = judge.moments[::2]

    def lsmm(model: LTIModel, r: int) -> LTIModel:
        return LSMMReductor(model, generator).reduce(r)

    def misfit_of(rom: LTIModel | None) -> float:
        if not is_stable(rom):
            return np.inf
        return float(np.sqrt(judge.index(rom) / 2) / np.linalg.norm(values))  # The index counts the conjugates too.

    methods = ['LSMM', *PEERS, 'VF']
    header(name, *methods, 'ratio', *(f'{method} (s)' for method in methods))
    table = []
    ratios = []
    for r in orders:
        runs = [timed(lsmm, fresh(fom), r)]
        runs += [attempt(peer, fresh(fom), r) for peer in PEERS.values()]
        # With several inputs and outputs, r common poles are a model of higher order than r.
        is_single_channel = values[0].size == 1
        fit = attempt(vector_fitting, w, values, r) if is_single_channel else Timed(None, np.nan)

        misfits = [misfit_of(run.result) for run in runs]
        misfits.append(np.nan if fit.result is None else fit.result)
        times = [run.seconds for run in runs]
        times.append(fit.seconds / len(POLE_SPACINGS))
        best_peer = np.nanmin(misfits[1:])
        ratio = misfits[0] / best_peer
        if ROUNDING < best_peer < np.inf:
            ratios.append(ratio)
        row(r, *misfits, ratio, *(round(seconds, 2) for seconds in times))
        table.append(misfits)

    for method, curve in zip(methods, np.transpose(table), strict=True):
        if np.isfinite(curve).any():
            ax.semilogy(orders, curve, fillstyle='none', **STYLES[method])
    ax.set(title=name, xlabel='order', ylabel='relative misfit', xticks=orders[::2])
    ax.grid(alpha=0.3)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='+', type=Path)
    parser.add_argument('--orders', nargs='+', type=int, default=list(range(4, 21)))
    parser.add_argument('--band', nargs=2, type=float, help="in rad/s; by default the range of the file's w")
    add_picture_options(parser)
    arguments = parser.parse_args()

    columns = len(arguments.files)
    figure = Figure(figsize=(max(8, 4 * columns), 7), layout='constrained')
    axes = figure.subplots(2, columns, squeeze=False)
    ratios = []
    for path, (upper_axes, lower_axes) in zip(arguments.files, axes.T, strict=True):
        fom = load_model(path)
        band = arguments.band
        if band is None:
            stored = scipy.io.loadmat(path, variable_names=['w', 'mag'])
            if 'w' not in stored:
                parser.error(f'{path} holds no frequencies w; give --band')
            if 'mag' in stored:
                check_magnitudes(fom, stored)
            band = [stored['w'].min(), stored['w'].max()]
        w = np.geomspace(*band, 200)

        A, B, C, _, E = fom.to_matrices()
        first_channel = LTIModel.from_matrices(A, B[:, :1], C[:1], E=E)
        ratios += study(f'{path.stem}, 1 x 1', first_channel, w, arguments.orders, upper_axes)
        if fom.dim_input * fom.dim_output > 1:
            all_channels = LTIModel.from_matrices(A, B, C, E=E)
            ratios += study(f'{path.stem}, all', all_channels, w, arguments.orders, lower_axes)
        else:
            lower_axes.remove()
    summarize('Misfit over the best stable peer', ratios)
    merge_legends(figure)
    save_picture(figure, 'misfit', arguments)


if __name__ == '__main__':
    main()
