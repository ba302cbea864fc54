"""Measured multiports, fitted on every other sample, beside scikit-rf's vector fitting followed by BT."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg as spla
import skrf
from common import header, row, timed
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_lsmm import LSMMReductor

ORDERS = {'Agilent_E5071B': (40, 60, 100), 'EP2C': (12, 24, 40), 'ring slot measured': (2, 4, 6),
          '8-port': (40, 60, 80)}


def eight_port() -> skrf.Network:
    """A lossy reciprocal network with 30 resonances, and noise of 0.002."""
    random, w = np.random.default_rng(0), np.linspace(0.02, 1, 401)
    coupling, centers = 0.06 * random.normal(size=(30, 8)), np.sort(random.uniform(0.05, 1.2, 30))
    modes = 2j * w[:, None] / (centers**2 - w[:, None] ** 2 + 0.02j * centers * w[:, None])
    Z = 0.3 * np.eye(8) + np.einsum('wk,ko,ki->woi', modes, coupling, coupling)
    S = np.linalg.solve(Z + np.eye(8), Z - np.eye(8)) + 0.002 * random.normal(size=(*Z.shape, 2)) @ [1, 1j]
    return skrf.Network(f=1e9 * w, f_unit='Hz', s=S, name='8-port')


def vector_fit(network: skrf.Network, pairs: int, passive: bool = False) -> LTIModel:
    """With 2 pairs + 1 states for each port."""
    fit = skrf.vectorFitting.VectorFitting(network)
    fit.vector_fit(n_poles_real=1, n_poles_cmplx=pairs)
    if passive:
        fit.passivity_enforce()
    A, B, C, D, _ = fit._get_ABCDE()
    rate = np.abs(A).max()
    return LTIModel.from_matrices(A, B * np.sqrt(rate), C / np.sqrt(rate), D)


def truncated(network: skrf.Network, order: int) -> LTIModel:
    return BTReductor(vector_fit(network, order // min(network.nports + 1, 4) + 2)).reduce(order)


def judge(rom: LTIModel, network: skrf.Network) -> tuple[float, float]:
    """The relative error on the other samples, and the largest gain."""
    A, B, C, D, E = rom.to_abcde_matrices('dense')
    poles, V = spla.eig(A, E)
    b, c = np.linalg.solve(V if E is None else E @ V, B), C @ V

    def values(w: np.ndarray) -> np.ndarray:
        return (c / (1j * w[:, None] - poles)[:, None]) @ b + (0 if D is None else D)

    w, S = 2 * np.pi * network.f, network.s
    everywhere = np.r_[np.geomspace(w[0] / 1e3, 1e8 * w[-1], 3000), np.linspace(0, 2 * w[-1], 3000), np.abs(poles.imag)]
    return (np.linalg.norm(values(w[1::2]) - S[1::2]) / np.linalg.norm(S[1::2]),
            np.linalg.norm(values(everywhere), 2, axis=(1, 2)).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help='Touchstone files')
    parser.add_argument('--only', nargs='+', help='how the names of the networks begin')
    parser.add_argument('--passive', action='store_true', help='compare max_gain=1 with passivity_enforce')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    warnings.simplefilter('ignore')
    header('network', 'order', 'error', 'validation', 'gain', 'seconds', 'peer: error', 'gain', 'seconds')
    for network in [*map(skrf.Network, map(str, arguments.files)), skrf.data.ring_slot_meas, eight_port()]:
        for order in ORDERS.get(network.name, (10, 20, 40)) * network.name.startswith(tuple(arguments.only or [''])):
            half, pairs = network[::2], max(-(-order // network.nports) // 2, 1)
            peer, peer_time = timed(lambda: vector_fit(half, pairs, True) if arguments.passive  # noqa: B023
                                    else truncated(half, order))  # noqa: B023
            reductor = LSMMReductor((2j * np.pi * half.f, half.s))
            rom, seconds = timed(lambda: reductor.reduce(order, fit_feedthrough=True,  # noqa: B023
                                                         max_gain=1 if arguments.passive else None))
            error, gain = judge(rom, network)
            row(network.name, order, error, reductor.report.validation, gain, seconds, *judge(peer, network), peer_time)


if __name__ == '__main__':
    main()
