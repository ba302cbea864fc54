"""What a user asks for after a first reduction: a tolerance, many ports, and a limit. Each time is beside a peer's."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sps
from common import PEERS, errors, fresh, header, response, row, timed
from measured import eight_port
from outside import peak_memory, reset_peak_memory
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel
from structured import triple_chain

from pymor_lsmm import LSMMReductor, StructuredLSMMReductor, load_model
from pymor_lsmm.models.examples import space_structure
from pymor_lsmm.reductors.report import Report

Options = dict[str, Any]

PEAK_NORM = {'norm': 'hinf'}
WITH_D = {'fit_feedthrough': True}
PASSIVE = {'passive': True}


class Search(NamedTuple):
    """A search for the order that meets a `tolerance`. Both that and the other `options` are arguments of `reduce`."""

    model: str
    tolerance: Options
    options: Options | None = None
    band: tuple[float, float] | None = None
    reductor: type = LSMMReductor


SEARCHES = [
    Search('iss', {'tol': 1e-3}),
    Search('iss', {'atol': 1e-3}, PEAK_NORM),
    Search('building', {'tol': 1e-3}),
    Search('building', {'tol': 0.03}, PEAK_NORM),
    Search('cdplayer', {'atol': 10}),
    Search('heat', {'tol': 1e-6}, band=(0.1, 100)),
    Search('rail_20209', {'tol': 0.03}),
    Search('space structure', {'tol': 0.01}, PEAK_NORM),
    Search('space structure', {'tol': 0.05}),
    Search('mesh', {'tol': 0.05}),
    Search('its samples', {'tol': 0.01}),
    Search('its samples', {'tol': 0.05}, PEAK_NORM),
    Search('Agilent_E5071B', {'tol': 0.01}, WITH_D),
    Search('EP2C', {'tol': 0.08}, WITH_D),
    Search('triple chain', {'tol': 5e-4}, reductor=StructuredLSMMReductor),
    Search('mass-spring-damper', {'tol': 1e-4}, reductor=StructuredLSMMReductor),
]

MESHES = [(10, 10, 20), (16, 16, 32), (32, 32, 40), (32, 32, 64), (4, 100, 50), (100, 100, 200)]
"""The numbers of inputs and outputs, and the reduced order."""


class LimitedFit(NamedTuple):
    """A reduction with a `limit` on the result. Both that and the other `options` are arguments of `reduce`."""

    model: str
    order: int
    limit: Options
    options: Options | None = None


LIMITED_FITS = [
    LimitedFit('mass-spring-damper, 2 ports', 6, PASSIVE),
    LimitedFit('mass-spring-damper, 2 ports', 16, PASSIVE),
    LimitedFit('mass-spring-damper, 4 ports', 12, PASSIVE),
    LimitedFit('mass-spring-damper, 8 ports', 20, PASSIVE),
    LimitedFit('mesh, 8 ports', 20, PASSIVE),
    LimitedFit('its impedance', 40, PASSIVE, WITH_D),
    LimitedFit('8-port', 40, {'max_gain': 0.9}, WITH_D),
    LimitedFit('iss', 20, {'max_gain': 0.1}),
    LimitedFit('cdplayer', 12, {'max_gain': 2e6}),
    LimitedFit('EP2C', 40, {'max_gain': 1}, WITH_D),
    LimitedFit('Agilent_E5071B', 40, {'max_gain': 1}, WITH_D),
]


def mesh(inputs: int, outputs: int) -> LTIModel:
    """Diffusion on 30 by 30 nodes, with ports at random ones. As many outputs as inputs are at the same nodes."""
    def random_nodes(count: int) -> np.ndarray:
        chosen = np.random.default_rng(count).permutation(900)[:count]
        return np.eye(900)[chosen]

    line = sps.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    A = -sps.kronsum(line, line) - 0.01 * sps.eye_array(900)
    return LTIModel.from_matrices(sps.csc_matrix(A), random_nodes(inputs).T, random_nodes(outputs))


def masses(ports: int) -> LTIModel:
    """pyMOR's chain of 50 masses, with forces on the first ones and their velocities as the outputs."""
    J, R, *_, Q = msd_example(100, 1).to_matrices()
    G = np.eye(100)[:, 1:2 * ports:2]
    return LTIModel.from_matrices((J - R) @ Q, G, G.T @ Q)


def report_of(fom: Any, request: Options, band: tuple[float, float] | None = None, reductor_class: type = LSMMReductor,
              ) -> Report:
    """Reduce with a new reductor, so that no run profits from an earlier one."""
    reductor = reductor_class(fom, band=band)
    reductor.reduce(**request)
    return reductor.report


def tolerances(files: dict[str, Any]) -> None:
    """Time each search beside one reduction at the order that it finds."""
    w = np.geomspace(0.01, 100, 600)
    models = files | {
        'space structure': space_structure(),
        'its samples': (1j * w, response(space_structure(), w)),
        'mesh': mesh(16, 16),
        'triple chain': triple_chain(),
        'mass-spring-damper': msd_example(100, 2),
    }
    header('model', 'request', 'order', 'search (s)', 'one reduce (s)', 'ratio')
    for case in SEARCHES:
        if case.model not in models:
            continue
        fom = models[case.model]
        options = case.options or {}
        request = case.tolerance | options
        search = timed(report_of, fom, request, case.band, case.reductor)
        order = search.result.order
        single = timed(report_of, fom, {'r': order} | options, case.band, case.reductor)
        row(case.model, request, order, round(search.seconds, 2), round(single.seconds, 2),
            round(search.seconds / single.seconds, 1))


def ports() -> None:
    """Time the reduction of meshes with many ports beside balanced truncation."""
    header('inputs', 'outputs', 'r', 'LSMM (s)', 'BT (s)', 'H2 error', "BT's", 'peak GB')
    for inputs, outputs, r in MESHES:
        fom = mesh(inputs, outputs)
        reset_peak_memory()
        ours = timed(LSMMReductor(fresh(fom)).reduce, r)
        memory = peak_memory()
        peer = timed(PEERS['BT'], fresh(fom), r)
        row(inputs, outputs, r, round(ours.seconds, 1), round(peer.seconds, 1), errors(fom, ours.result).l2,
            errors(fom, peer.result).l2, round(memory, 2))


def limits(files: dict[str, Any]) -> None:
    """Time each reduction with a limit beside the same one without it."""
    network = eight_port()
    s = 2j * np.pi * network.f
    identity = np.eye(8)
    impedance = np.linalg.solve(identity - network.s, identity + network.s)
    models = files | {
        'mesh, 8 ports': mesh(8, 8),
        '8-port': (s, network.s),
        'its impedance': (s, impedance - 0.3 * identity),  # Without its series resistance, it is barely passive.
    }
    for count in (2, 4, 8):
        models[f'mass-spring-damper, {count} ports'] = masses(count)

    header('model', 'r', 'limit', 'with it (s)', 'without (s)', 'ratio', 'misfit', 'without')
    for case in LIMITED_FITS:
        if case.model not in models:
            continue
        fom = models[case.model]
        request = {'r': case.order} | (case.options or {})
        limited = timed(report_of, fom, request | case.limit)
        free = timed(report_of, fom, request)
        row(case.model, case.order, case.limit, round(limited.seconds, 2), round(free.seconds, 2),
            round(limited.seconds / free.seconds, 1), limited.result.misfit, free.result.misfit)


def main() -> None:
    parts = ['tolerances', 'ports', 'limits']
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help='.mat and Touchstone files, for the rows that name them')
    parser.add_argument('--only', nargs='+', choices=parts, default=parts)
    arguments = parser.parse_args()
    files = {path.stem: load_model(path) for path in arguments.files}
    if 'tolerances' in arguments.only:
        tolerances(files)
    if 'ports' in arguments.only:
        ports()
    if 'limits' in arguments.only:
        limits(files)


if __name__ == '__main__':
    main()
