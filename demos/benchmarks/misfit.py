"""Misfit and time at 200 log-spaced frequencies, beside BT, IRKA and scikit-rf's vector fitting."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import skrf
from common import PEERS, attempt, fresh, header, is_stable, row, summarize, timed
from pymor.models.iosys import LTIModel
from skrf.vectorFitting import VectorFitting

from pymor_lsmm import LSMMReductor, SignalGenerator, load_model

ROUNDING = 1e-12
"""Smaller misfits are not compared: the reference moments, from direct solves, err by up to 1e-13."""


def vector_fitting(w: np.ndarray, values: np.ndarray, r: int) -> float:
    """The better misfit from linearly and logarithmically spaced starting poles."""
    misfits = []
    for spacing in ('lin', 'log'):
        fit = VectorFitting(skrf.Network(f=w / (2 * np.pi), s=values, f_unit='Hz'))
        fit.vector_fit(n_poles_real=r % 2, n_poles_cmplx=r // 2, init_pole_spacing=spacing, fit_constant=False,
                       enforce_dc=False)
        misfits.append(np.linalg.norm(fit.get_model_response(0, 0, w / (2 * np.pi)) - values[:, 0, 0]))
    return float(min(misfits) / np.linalg.norm(values))


def check_magnitudes(fom: LTIModel, stored: dict) -> None:
    """Compare the moments with the magnitudes that a file of the SLICOT collection holds."""
    moments = LSMMReductor(fom, SignalGenerator.from_frequencies(stored['w'])).moments[::2]
    ours, theirs = np.abs(moments).mT.reshape(len(moments), -1), stored['mag']
    above = theirs > 1e-10 * theirs.max()
    print(f'\nLargest relative difference from the stored magnitudes: {np.abs(ours / theirs - 1)[above].max():.1e}')


def study(name: str, fom: LTIModel, w: np.ndarray, orders: list[int], ax: plt.Axes) -> list[float]:
    generator = SignalGenerator.from_frequencies(w)
    judge = LSMMReductor(fom, generator, moment_tol=0)
    values = judge.moments[::2]

    def misfit(rom: LTIModel | None) -> float:
        return float(np.sqrt(judge.index(rom) / 2) / np.linalg.norm(values)) if is_stable(rom) else np.inf

    methods, table, ratios = ['LSMM', *PEERS, 'VF'], [], []
    header(name, *methods, 'ratio', *(f'{method} (s)' for method in methods))
    for r in orders:
        results = [timed(lambda model, r: LSMMReductor(model, generator).reduce(r), fresh(fom), r)]
        results += [attempt(peer, fresh(fom), r) for peer in PEERS.values()]
        # With several inputs and outputs, r common poles are a model of higher order than r.
        fitted, seconds = attempt(vector_fitting, w, values, r) if values[0].size == 1 else (None, np.nan)
        table.append([*(misfit(rom) for rom, _ in results), np.nan if fitted is None else fitted])
        best = np.nanmin(table[-1][1:])
        ratios += [table[-1][0] / best] if ROUNDING < best < np.inf else []
        row(r, *table[-1], table[-1][0] / best, *(round(time, 2) for _, time in results), round(seconds / 2, 2))
    for method, misfits, marker in zip(methods, np.transpose(table), 'osx+', strict=True):
        if np.isfinite(misfits).any():
            ax.semilogy(orders, misfits, marker=marker, label=method, fillstyle='none')
    ax.set(title=name, xlabel='order', ylabel='relative misfit', xticks=orders[::2])
    ax.legend()
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='+', type=Path)
    parser.add_argument('--orders', nargs='+', type=int, default=list(range(4, 21)))
    parser.add_argument('--band', nargs=2, type=float, help="in rad/s; by default the range of the file's w")
    parser.add_argument('--plot', default='misfit.png')
    arguments = parser.parse_args()
    figure, axes = plt.subplots(2, len(arguments.files), figsize=(4 * len(arguments.files), 7), squeeze=False,
                                layout='constrained')
    ratios = []
    for path, column in zip(arguments.files, axes.T, strict=True):
        fom = load_model(path)
        stored = scipy.io.loadmat(path, variable_names=['w', 'mag']) if arguments.band is None else {}
        if arguments.band is None and 'w' not in stored:
            parser.error(f'{path} holds no frequencies w; give --band')
        if 'mag' in stored:
            check_magnitudes(fom, stored)
        w = np.geomspace(*(arguments.band or (stored['w'].min(), stored['w'].max())), 200)
        A, B, C, _, E = fom.to_matrices()
        first = LTIModel.from_matrices(A, B[:, :1], C[:1], E=E)
        ratios += study(f'{path.stem}, 1 x 1', first, w, arguments.orders, column[0])
        if B.shape[1] * C.shape[0] > 1:
            ratios += study(f'{path.stem}, all', LTIModel.from_matrices(A, B, C, E=E), w, arguments.orders, column[1])
        else:
            column[1].remove()
    summarize('Misfit over the best stable peer', ratios)
    figure.savefig(arguments.plot, dpi=100)


if __name__ == '__main__':
    main()
