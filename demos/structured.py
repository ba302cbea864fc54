"""A chain of masses reduced to a second-order model, beside second-order balanced truncation."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel

from pymor_lsmm import compare


def chain(n: int = 40) -> SecondOrderModel:
    """Unit masses and springs with a dashpot at every tenth mass, driven and measured at the third."""
    K, load = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.eye(n, 1, -2)
    return SecondOrderModel.from_matrices(np.eye(n), 0.2 * K + np.diag(0.3 * (np.arange(n) % 10 == 9)), K, load, load.T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--orders', nargs='+', type=int, default=[2, 4, 6, 8, 10])
    parser.add_argument('--folder', type=Path, default=Path(), help='for the picture')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    table = compare(chain(), orders=arguments.orders, methods=['structured', 'sobtp', 'sobtv'])
    print(table)
    figure = Figure(figsize=(10, 3.8), layout='constrained')
    left, right = figure.subplots(1, 2)
    table.plot_error(ax=left)
    table.plot_orders(ax=right)
    figure.savefig(arguments.folder / 'structured.png', dpi=90)


if __name__ == '__main__':
    main()
