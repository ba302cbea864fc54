"""The paper's flexible space structure: the paper's figures, and then the default beside BT and IRKA."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel

from pymor_lsmm import LSMMReductor, SignalGenerator, compare
from pymor_lsmm.models.examples import space_structure

FREQUENCIES = np.array([0.01, 0.1, 1, 5.5, 10, 16, 20, 30, 50, 100, 1000, 10000])


def print_figures(reductor: LSMMReductor, dominant: LTIModel) -> None:
    start, window = reductor.generator.L[0], np.linspace(0, 10, 500)
    figures = [
        ('error bound ||C Pi - H P||', '0.5871', reductor.error_bound),
        ('index J', '', reductor.index),
        ('relative misfit', '', lambda rom: np.sqrt(reductor.index(rom)) / np.linalg.norm(reductor.moments)),
        ('r.m.s. error over 10 s, omega(0) = L^T', '0.1218',
         lambda rom: np.sqrt(np.mean(reductor.steady_state_error(rom, start, window) ** 2))),
        ('the same over all time', '', lambda rom: reductor.steady_state_rms(rom, start)),
        ('worst-case r.m.s. gain', '', reductor.rms_gain),
    ]
    print(f'{"order 10, 12 frequencies":<42}{"paper":>8}{"its recipe":>15}')
    for name, paper, measure in figures:
        print(f'{name:<42}{paper:>8}{measure(dominant):>15.10f}')
    P, _, Delta = reductor.parameters(dominant)
    other = reductor.error_bound(reductor.reduce_generator(P, Delta))
    print(f'{"error bound by the reduced generator":<50}{other:>15.10f}')


def draw(fom: LTIModel, models: dict[str, LTIModel], path: Path) -> None:
    peaks = np.abs(np.concatenate([model.poles() for model in (fom, *models.values())]).imag)
    w = np.unique(np.r_[np.geomspace(0.01, 1e4, 1200), peaks.clip(0.01, 1e4), FREQUENCIES])
    full, marked = fom.transfer_function.freq_resp(w)[:, 0, 0], np.isin(w, FREQUENCIES)
    figure = Figure(figsize=(8, 6), layout='constrained')
    top, bottom = figure.subplots(2, sharex=True)
    top.loglog(w, np.abs(full), color='0.7', linewidth=2, label=f'full model, order {fom.order}')
    for (name, model), line in zip(models.items(), ('--', '-'), strict=False):
        values = model.transfer_function.freq_resp(w)[:, 0, 0]
        error = np.abs(values / full - 1).clip(1e-8)
        top.loglog(w, np.abs(values), line, linewidth=1, label=f'{name}, order {model.order}')
        bottom.loglog(w, error, line, linewidth=1, marker='o', markersize=4, markevery=marked)
    top.loglog(w[marked], np.abs(full[marked]), 'ko', markersize=4, label='interpolation points')
    top.set(ylabel='magnitude')
    top.legend(fontsize='small')
    bottom.set(xlabel='frequency (rad/s)', ylabel='relative error, cut at $10^{-8}$')
    for ax in (top, bottom):
        ax.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
    print(f'Wrote {path}')


def compare_default(fom: LTIModel, path: Path) -> None:
    table = compare(fom, orders=[10, 20, 30], methods=['optimal', 'bt', 'irka'])
    print("\n'optimal' is LSMMReductor(fom).reduce(r), for the least H2 error. For the least peak, pass norm='hinf'.")
    print(f'{"relative errors":<16}{"order":>6}{"H2":>10}{"Hinf":>10}{"seconds":>9}')
    for row in table:
        errors = f'{row.h2:>10.4f}{row.hinf:>10.4f}{row.time:>9.1f}' if row.stable else f'{"unstable":>20}'
        print(f'{row.method:<16}{row.order:>6}{errors}')
    figure = Figure(figsize=(9, 8), layout='constrained')
    top, bottom = figure.subplots(2)
    table.plot_bode(ax=top)
    table.plot_orders(ax=bottom)
    figure.savefig(path, dpi=110)
    print(f'Wrote {path}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--folder', type=Path, default=Path(), help='for the pictures')
    folder = parser.parse_args().folder
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'WARNING'})
    fom = space_structure()
    reductor = LSMMReductor(fom, SignalGenerator.from_frequencies(FREQUENCIES))
    dominant, default = reductor.reduce(10, poles='dominant'), LSMMReductor(fom).reduce(10)
    print_figures(reductor, dominant)
    draw(fom, {"the paper's recipe": dominant, 'the default': default}, folder / 'fss_rom.png')
    draw(fom, {"the paper's surrogate": reductor.surrogate(poles='dominant')}, folder / 'fss_surrogate.png')
    compare_default(fom, folder / 'fss_default.png')


if __name__ == '__main__':
    main()
