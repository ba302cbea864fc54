"""Measured multiports, fitted on every other sample, beside scikit-rf's vector fitting followed by BT."""

import argparse
import math
import warnings
from pathlib import Path
from typing import NamedTuple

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

ORDERS_OF_OTHER_FILES = (10, 20, 40)


class Quality(NamedTuple):
    """The relative error on the samples that were not fitted, and the largest gain at any frequency."""

    error: float
    gain: float


def eight_port() -> skrf.Network:
    """A lossy reciprocal network with 30 resonances, and noise of 0.002."""
    random = np.random.default_rng(0)
    coupling = 0.06 * random.normal(size=(30, 8))
    centers = np.sort(random.uniform(0.05, 1.2, 30))
    gigahertz = np.linspace(0.02, 1, 401)
    f = gigahertz[:, None]
    modes = 2j * f / (centers**2 - f**2 + 0.02j * centers * f)

    identity = np.eye(8)
    Z = 0.3 * identity + np.einsum('wk,ko,ki->woi', modes, coupling, coupling)
    S = np.linalg.solve(Z + identity, Z - identity)
    noise = 0.002 * random.normal(size=(*Z.shape, 2)) @ [1, 1j]
    return skrf.Network(f=1e9 * gigahertz, f_unit='Hz', s=S + noise, name='8-port')


def vector_fit(network: skrf.Network, pairs: int, passive: bool = False) -> LTIModel:
    """scikit-rf's fit with one real pole and so many complex `pairs`. It has 2 pairs + 1 states for each port."""
    fit = skrf.vectorFitting.VectorFitting(network)
    fit.vector_fit(n_poles_real=1, n_poles_cmplx=pairs)
    if passive:
        fit.passivity_enforce()
    A, B, C, D, _ = fit._get_ABCDE()
    scale = np.sqrt(np.abs(A).max())  # This gives B and C about the same size.
    return LTIModel.from_matrices(A, B * scale, C / scale, D)


def truncated_fit(network: skrf.Network, order: int) -> LTIModel:
    """A vector fit with states to spare, which balanced truncation then takes to the `order`."""
    pairs = order // min(network.nports + 1, 4) + 2
    return BTReductor(vector_fit(network, pairs)).reduce(order)


def passive_fit(network: skrf.Network, order: int) -> LTIModel:
    """A vector fit with at least `order` states, made passive."""
    poles = math.ceil(order / network.nports)
    return vector_fit(network, pairs=max(poles // 2, 1), passive=True)


def judge(rom: LTIModel, network: skrf.Network) -> Quality:
    """Judge a model that was fitted to the samples 0, 2, 4, ... of the `network`."""
    A, B, C, D, E = rom.to_abcde_matrices('dense')
    poles, V = spla.eig(A, E)
    modal_B = np.linalg.solve(V if E is None else E @ V, B)
    modal_C = C @ V

    def response(w: np.ndarray) -> np.ndarray:
        distances = 1j * w[:, None, None] - poles
        values = (modal_C / distances) @ modal_B
        return values if D is None else values + D

    w = 2 * np.pi * network.f
    held_out = network.s[1::2]
    error = np.linalg.norm(response(w[1::2]) - held_out) / np.linalg.norm(held_out)

    far_and_wide = np.geomspace(w[0] / 1e3, 1e8 * w[-1], 3000)
    near_the_samples = np.linspace(0, 2 * w[-1], 3000)
    everywhere = np.concatenate([far_and_wide, near_the_samples, np.abs(poles.imag)])
    gain = np.linalg.norm(response(everywhere), 2, axis=(1, 2)).max()
    return Quality(error, gain)


def print_row(network: skrf.Network, order: int, passive: bool) -> None:
    fitted = network[::2]
    peer = timed(passive_fit if passive else truncated_fit, fitted, order)
    reductor = LSMMReductor((2j * np.pi * fitted.f, fitted.s))
    ours = timed(reductor.reduce, order, fit_feedthrough=True, max_gain=1 if passive else None)

    our_quality = judge(ours.result, network)
    peer_quality = judge(peer.result, network)
    row(network.name, order, our_quality.error, reductor.report.validation, our_quality.gain, ours.seconds,
        peer_quality.error, peer_quality.gain, peer.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help='Touchstone files')
    parser.add_argument('--only', nargs='+', help='how the names of the networks begin')
    parser.add_argument('--passive', action='store_true', help='compare max_gain=1 with passivity_enforce')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    warnings.simplefilter('ignore')

    networks = [skrf.Network(str(path)) for path in arguments.files]
    networks += [skrf.data.ring_slot_meas, eight_port()]
    if arguments.only:
        networks = [network for network in networks if network.name.startswith(tuple(arguments.only))]
    header('network', 'order', 'error', 'validation', 'gain', 'seconds', 'peer: error', 'gain', 'seconds')
    for network in networks:
        for order in ORDERS.get(network.name, ORDERS_OF_OTHER_FILES):
            print_row(network, order, arguments.passive)


if __name__ == '__main__':
    main()
