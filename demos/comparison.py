"""Compare all methods on the space structure, or on the files given."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels

from pymor_lsmm import compare, load_model
from pymor_lsmm.models.examples import space_structure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path)
    parser.add_argument('--orders', nargs='+', type=int, default=[4, 8, 12, 16])
    parser.add_argument('--band', nargs=2, type=float, help='in rad/s')
    parser.add_argument('--folder', type=Path, default=Path(), help='for the tables and pictures')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'WARNING'})
    models = {path.stem: load_model(path) for path in arguments.files} or {'space_structure': space_structure()}
    for name, fom in models.items():
        table = compare(fom, orders=arguments.orders, band=arguments.band)
        figure = Figure(figsize=(9, 11), layout='constrained')
        axes = figure.subplots(4)
        table.plot_bode(ax=axes[:2])
        table.plot_error(ax=axes[2])
        table.plot_orders(ax=axes[3])
        stem = arguments.folder / f'{name}_comparison'
        figure.savefig(f'{stem}.png', dpi=110)
        table.to_csv(f'{stem}.csv')
        print(f'{name}\n{table}\nWrote {stem}.png and {stem}.csv\n')


if __name__ == '__main__':
    main()
