"""What a user asks for after a first reduction: a tolerance, many ports, and a limit. Each time is beside a peer's."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sps
from common import PEERS, errors, fastest, fresh, header, response, row, timed
from measured import eight_port
from outside import peak_memory
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel
from structured import triple_chain

from pymor_lsmm import LSMMReductor, StructuredLSMMReductor, load_model
from pymor_lsmm.models.examples import space_structure


def mesh(inputs: int, outputs: int) -> LTIModel:
    """Diffusion on 30 by 30 nodes, with ports at random ones. As many outputs as inputs are collocated."""
    line, nodes = sps.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30)), np.eye(900)
    B, C = (nodes[np.random.default_rng(count).permutation(900)[:count]] for count in (inputs, outputs))
    return LTIModel.from_matrices(sps.csc_matrix(-sps.kronsum(line, line) - 0.01 * sps.eye_array(900)), B.T, C)


def masses(ports: int) -> LTIModel:
    """pyMOR's chain of 50 masses, with forces on the first ones and their velocities as the outputs."""
    J, R, *_, Q = msd_example(100, 1).to_matrices()
    G = np.eye(100)[:, 1:2 * ports:2]
    return LTIModel.from_matrices((J - R) @ Q, G, G.T @ Q)


def reduced(fom: Any, setup: dict[str, Any], **request: Any) -> Any:
    """The report of a reductor that starts from nothing."""
    reductor = (StructuredLSMMReductor if setup.get('structured') else LSMMReductor)(
        fom, **{name: value for name, value in setup.items() if name != 'structured'})
    reductor.reduce(**request)
    return reductor.report


def tolerances(files: dict[str, Any]) -> None:
    w = np.geomspace(0.01, 100, 600)
    samples = 1j * w, response(space_structure(), w)
    models = files | {'space structure': space_structure(), 'its samples': samples, 'mesh': mesh(16, 16),
                      'triple chain': triple_chain(), 'mass-spring-damper': msd_example(100, 2)}
    hinf, structured, D = {'norm': 'hinf'}, {'structured': True}, {'fit_feedthrough': True}
    cases = [('iss', {}, {'tol': 1e-3}, {}), ('iss', {}, {'atol': 1e-3}, hinf), ('building', {}, {'tol': 1e-3}, {}),
             ('building', {}, {'tol': 0.03}, hinf), ('cdplayer', {}, {'atol': 10}, {}),
             ('heat', {'band': (0.1, 100)}, {'tol': 1e-6}, {}), ('rail_20209', {}, {'tol': 0.03}, {}),
             ('space structure', {}, {'tol': 0.01}, hinf), ('space structure', {}, {'tol': 0.05}, {}),
             ('mesh', {}, {'tol': 0.05}, {}), ('its samples', {}, {'tol': 0.01}, {}),
             ('its samples', {}, {'tol': 0.05}, hinf), ('Agilent_E5071B', {}, {'tol': 0.01}, D),
             ('EP2C', {}, {'tol': 0.08}, D), ('triple chain', structured, {'tol': 5e-4}, {}),
             ('mass-spring-damper', structured, {'tol': 1e-4}, {})]
    header('model', 'request', 'order', 'search (s)', 'one reduce (s)', 'ratio')
    for name, setup, tolerance, options in cases:
        if name in models:
            report, search = timed(partial(reduced, models[name], setup, **tolerance, **options))
            single = timed(partial(reduced, models[name], setup, r=report.order, **options))[1]
            row(name, tolerance | options, report.order, round(search, 2), round(single, 2), round(search / single, 1))


def ports(_: dict[str, Any]) -> None:
    header('inputs', 'outputs', 'r', 'LSMM (s)', 'BT (s)', 'H2 error', "BT's", 'peak GB')
    for inputs, outputs, r in ((10, 10, 20), (16, 16, 32), (32, 32, 40), (32, 32, 64), (4, 100, 50), (100, 100, 200)):
        fom, found = mesh(inputs, outputs), []

        def reduce(fom: LTIModel = fom, r: int = r, found: list[Any] = found) -> None:
            found.append(timed(LSMMReductor(fresh(fom)).reduce, r))

        memory = peak_memory(reduce)
        found.append(timed(PEERS['BT'], fresh(fom), r))
        row(inputs, outputs, r, *(round(seconds, 1) for _, seconds in found),
            *(errors(fom, rom)[0] for rom, _ in found), round(memory, 2))


def limits(files: dict[str, Any]) -> None:
    network, passive, D = eight_port(), {'passive': True}, {'fit_feedthrough': True}
    impedance = np.linalg.solve(np.eye(8) - network.s, np.eye(8) + network.s)
    models = files | {'mesh, 8 ports': mesh(8, 8), '8-port': (2j * np.pi * network.f, network.s),
                      'its impedance': (2j * np.pi * network.f, impedance - 0.3 * np.eye(8)),
                      **{f'mass-spring-damper, {m} ports': masses(m) for m in (2, 4, 8)}}
    cases = [*((f'mass-spring-damper, {m} ports', r, {}, passive) for m, r in ((2, 6), (2, 16), (4, 12), (8, 20))),
             ('mesh, 8 ports', 20, {}, passive), ('its impedance', 40, D, passive),
             ('8-port', 40, D, {'max_gain': 0.9}),
             ('iss', 20, {}, {'max_gain': 0.1}), ('cdplayer', 12, {}, {'max_gain': 2e6}),
             ('EP2C', 40, D, {'max_gain': 1}), ('Agilent_E5071B', 40, D, {'max_gain': 1})]
    header('model', 'r', 'limit', 'with it (s)', 'without (s)', 'ratio', 'misfit', 'without')
    for name, r, options, limit in cases:
        if name in models:
            (limited, slow), (free, fast) = fastest([partial(reduced, models[name], {}, r=r, **options, **extra)
                                                     for extra in (limit, {})], 1)
            row(name, r, limit, round(slow, 2), round(fast, 2), round(slow / fast, 1), limited.misfit, free.misfit)


PARTS = {'tolerances': tolerances, 'ports': ports, 'limits': limits}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('files', nargs='*', type=Path, help='.mat and Touchstone files, for the rows that name them')
    parser.add_argument('--only', nargs='+', choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    files = {path.stem: load_model(path) for path in arguments.files}
    for part in arguments.only:
        PARTS[part](files)


if __name__ == '__main__':
    main()
