"""A chain of masses reduced to a second-order model, beside second-order balanced truncation."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from pictures import add_picture_options, merge_legends, save_picture
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel

from pymor_lsmm import compare


def chain(n: int = 40) -> SecondOrderModel:
    """Unit masses and springs with a dashpot at every tenth mass, driven and measured at the third."""
    mass = np.eye(n)
    stiffness = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    dashpots = np.zeros(n)
    dashpots[9::10] = 0.3
    damping = 0.2 * stiffness + np.diag(dashpots)
    load = np.zeros((n, 1))
    load[2] = 1
    return SecondOrderModel.from_matrices(mass, damping, stiffness, load, load.T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--orders', nargs='+', type=int, default=[2, 4, 6, 8, 10])
    add_picture_options(parser)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})

    table = compare(chain(), orders=arguments.orders, methods=['structured', 'sobtp', 'sobtv'])
    print(table)

    figure = Figure(figsize=(10, 3.8), layout='constrained')
    left, right = figure.subplots(1, 2)
    table.plot_error(ax=left)
    table.plot_orders(ax=right)
    right.set_title('Error at each order')
    merge_legends(figure)
    save_picture(figure, 'structured', arguments)


if __name__ == '__main__':
    main()
