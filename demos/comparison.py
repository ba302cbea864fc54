"""Compare all methods on the space structure, or on the files given."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from pictures import add_picture_options, save_picture
from pymor.core.logger import set_log_levels

from pymor_lsmm import compare, load_model
from pymor_lsmm.models.examples import space_structure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path)
    parser.add_argument('--orders', nargs='+', type=int, default=[4, 8, 12, 16])
    parser.add_argument('--band', nargs=2, type=float, help='in rad/s')
    add_picture_options(parser)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'WARNING', 'pymor_lsmm': 'WARNING'})

    models = {path.stem: load_model(path) for path in arguments.files}
    if not models:
        models = {'space_structure': space_structure()}
    for name, fom in models.items():
        table = compare(fom, orders=arguments.orders, band=arguments.band)
        print(f'{name}\n{table}')

        figure = Figure(figsize=(11, 12), layout='constrained')
        magnitude, phase, error, orders = figure.subplots(4)
        table.plot_bode(ax=[magnitude, phase])
        table.plot_error(ax=error)
        table.plot_orders(ax=orders)
        save_picture(figure, f'{name}_comparison', arguments)

        path = arguments.folder / f'{name}_comparison.csv'
        table.to_csv(path)
        print(f'Wrote {path}\n')


if __name__ == '__main__':
    main()
