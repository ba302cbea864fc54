"""Records the results of seeded requests to all three reductors, and compares those of two checkouts.

A change that is meant to keep the results, such as a move or a renaming, must agree to rounding. A change of an
algorithm should make no misfit worse. The requests use only the public interface, so they run on older checkouts too:

    python demos/benchmarks/frozen.py record before.json --checkout ../older
    python demos/benchmarks/frozen.py record after.json
    python demos/benchmarks/frozen.py compare before.json after.json
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_1d_example, msd_example
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from scipy.integrate import odeint
from scipy.signal import butter, lfilter
from sweep import draw
from threadpoolctl import threadpool_limits

from pymor_lsmm import (
    LSMMError,
    LSMMReductor,
    NonlinearLSMMReductor,
    Records,
    Samples,
    SignalGenerator,
    StructuredLSMMReductor,
    nonlinear_model,
)
from pymor_lsmm.models import examples

ROUNDING = 1e-6
"""Two errors agree to rounding if they differ by less than this share."""

NOISE_FLOOR = 1e-9
"""Relative errors below this are rounding errors themselves, and count as equal."""


class Request(NamedTuple):
    """`reductor()` builds the reductor, whose method `reduce` gets the `options`."""

    name: str
    reductor: Callable[[], Any]
    options: dict[str, Any]


def random_model(seed: int, modes: int, ports: int = 1) -> LTIModel:
    """Resonances between 0.1 and 10 rad/s, with damping ratios between 0.3% and 30%."""
    random = np.random.default_rng(seed)
    frequencies = 10 ** random.uniform(-1, 1, modes)
    dampings = 0.3 * 10 ** random.uniform(-2, 0, modes)
    blocks = [w * np.array([[-damping, 1], [-1, -damping]]) for w, damping in zip(frequencies, dampings, strict=True)]
    B = random.normal(size=(2 * modes, ports))
    C = random.normal(size=(ports, 2 * modes))
    return LTIModel.from_matrices(spla.block_diag(*blocks), B, C)


def noisy_samples(seed: int, ports: int, noise: float) -> Samples:
    """The response of a random model at 120 frequencies."""
    points = 1j * np.geomspace(0.05, 20, 120)
    function = random_model(seed, 6, ports).transfer_function
    values = np.array([function.eval_tf(s) for s in points])
    return Samples(points, values + noise * np.random.default_rng(seed).normal(size=values.shape))


def spring_chain(masses: int, damping: float) -> SecondOrderModel:
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    load = np.eye(masses, 1, -2)
    return SecondOrderModel.from_matrices(np.eye(masses), damping * K, K, load, load.T)


def linear_requests() -> Iterator[Request]:
    def request(name: str, fom: Any, arguments: dict[str, Any], **options: Any) -> Request:
        return Request(name, partial(LSMMReductor, fom, **arguments), options)

    for seed in range(50):
        case = draw(seed)
        yield request(f'sweep {seed}', case.fom, case.reductor, **case.request)
    for seed in range(12):
        width = [0.02, 0.1, 0.5][seed % 3]
        band = (1, 1 + width)
        norm = 'hinf' if seed % 4 == 3 else 'h2'
        fom = random_model(seed, modes=20, ports=1 + seed % 2)
        yield request(f'narrow band {seed}', fom, {'band': band}, r=4, norm=norm)
    generator = SignalGenerator.from_frequencies(np.geomspace(0.1, 10, 30))
    for seed, options in enumerate([{}, {'poles': 'dominant'}, {'norm': 'hinf'}, {'exact': [0]}, {'max_gain': 20},
                                    {'fit_feedthrough': True}, {'poles': [-1, -2, -3, -4, -5, -6]}]):
        yield request(f'given points {seed}', random_model(seed, 12), {'generator': generator}, r=6, **options)
    yield request('given points, tol', random_model(7, 12), {'generator': generator}, tol=0.05)
    derivatives = SignalGenerator.from_points([0, 1j, 2], orders=3)
    yield request('derivatives', random_model(8, 12), {'generator': derivatives}, r=4)
    for seed, options in enumerate([{'r': 8}, {'r': 12}, {'tol': 0.05}, {'r': 8, 'max_gain': 10},
                                    {'r': 6, 'norm': 'hinf'}, {'r': 16, 'fit_feedthrough': True}]):
        yield request(f'samples {seed}', noisy_samples(seed, ports=1 + seed % 2, noise=0.01), {}, **options)
    yield request('many ports', random_model(0, modes=60, ports=12), {}, r=40)
    yield request('space structure', examples.space_structure(), {}, r=10)
    yield request('space structure, peak', examples.space_structure(), {}, r=10, norm='hinf')
    yield request('large', examples.convection_diffusion(40), {}, r=6)
    yield request('large, band', examples.convection_diffusion(40), {'band': (0, 300)}, tol=1e-4)
    yield request('passive', msd_example(40, 2), {}, r=8, passive=True)
    A, B, C = (NumpyMatrixOperator(np.array([[entry]])) for entry in (-1.0, 1.0, 1.0))
    yield request('delay', LinearDelayModel(A, (0.5 * A,), (1,), B, C), {'band': (0, 20)}, r=6)


def structured_requests() -> Iterator[Request]:
    def request(name: str, fom: Any, arguments: dict[str, Any], **options: Any) -> Request:
        return Request(name, partial(StructuredLSMMReductor, fom, **arguments), options)

    generator = SignalGenerator.from_frequencies(np.geomspace(0.05, 2, 20))
    heat = heat_equation_1d_example(diameter=0.05).to_lti()
    for order in (2, 4):
        yield request(f'chain {order}', spring_chain(30, 0.2), {}, r=order)
        yield request(f'chain, narrow band {order}', spring_chain(30, 0.05), {'band': (0.5, 0.7)}, r=order)
        yield request(f'port-Hamiltonian {order}', msd_example(20, 2), {}, r=2 * order)
    yield request('chain, given points', spring_chain(30, 0.2), {'generator': generator}, r=3)
    yield request('chain, tol', spring_chain(20, 0.3), {}, tol=0.1)
    yield request('undamped chain', spring_chain(30, 0), {'band': (0, 0.5)}, r=6)
    yield request('parametric', heat, {'parameter_space': heat.parameters.space(0.1, 10)}, r=4)


def nonlinear_requests() -> Iterator[Request]:
    def request(name: str, fom: Any, arguments: dict[str, Any], **options: Any) -> Request:
        return Request(name, partial(NonlinearLSMMReductor, fom, **arguments), options)

    def rod_rate(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 144 * np.diff(np.vstack([u, x, x[-1:]]), 2, axis=0) - 4 * x**3

    def cart_rate(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([x[1], u[0] - x[1] - x[1] ** 3])

    rod = nonlinear_model(rod_rate, lambda x: x[-1], 12, vectorized=True)
    cart = nonlinear_model(cart_rate, [[1, 0]], 2, vectorized=True)
    tones = {'generator': SignalGenerator.from_frequencies([1, 2, 3])}
    aperiodic = {'generator': SignalGenerator.from_frequencies([1, np.pi])}
    yield request('series, rod', rod, tones, r=2, degree=3)
    yield request('series, ladder', examples.rc_ladder(12), tones, r=2, degree=2, poles='dominant')
    yield request('series, inverters', examples.inverter_chain(4), tones, r=2, degree=3)
    yield request('steady, rod', rod, tones, r=2, radius=1, samples=12)
    yield request('steady, aperiodic', rod, aperiodic, r=2, radius=1, samples=8)
    yield request('steady, cubic dynamics', rod, tones, r=2, radius=1, samples=8, dynamics_degree=3)
    signals = {'band': (0, 5), 'input_range': (-1, 1)}
    yield request('polynomial, rod', rod, signals, r=2, samples=16, dynamics_degree=3)
    yield request('polynomial, amplitude', examples.burgers(12), {'band': (0, 3), 'amplitude': 0.5}, r=2, samples=8,
                  dynamics_degree=2)
    yield request('polynomial, integrator', cart, {'band': (0.2, 2), 'input_range': (-1, 1)}, r=2, samples=8,
                  dynamics_degree=3)


def record_requests() -> Iterator[Request]:
    def simulator(t: np.ndarray, u: np.ndarray) -> np.ndarray:
        return odeint(lambda x, time: np.interp(time, t, u[0]) - x - x**3, 0, t, hmax=t[1]).T

    random = np.random.default_rng(0)
    t = 0.25 * np.arange(600)
    u = lfilter(*butter(4, 0.2), random.normal(size=len(t)))
    records = Records(t, u, simulator(t, u[None])[0] + 0.003 * random.normal(size=len(t)))
    yield Request('linear', partial(LSMMReductor, records), {'r': 1})
    yield Request('nonlinear', partial(NonlinearLSMMReductor, records), {'r': 1, 'dynamics_degree': 3})
    yield Request('simulator', partial(NonlinearLSMMReductor, simulator, band=(0, 2), input_range=(-1, 1)),
                  {'r': 1, 'samples': 8, 'dynamics_degree': 3})


SUBJECTS = {'linear': linear_requests, 'structured': structured_requests, 'nonlinear': nonlinear_requests,
            'records': record_requests}


def result_of(request: Request) -> dict[str, Any]:
    """The figures of the report, the warnings and the processor time; or the message that refuses the request."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        try:
            reductor = request.reductor()
            reductor.reduce(**request.options)
        except LSMMError as error:
            result: dict[str, Any] = {'refusal': str(error)}
        else:
            result = {name: getattr(reductor.report, name)
                      for name in ('order', 'misfit', 'validation', 'factorizations')}
    result['warnings'] = [str(warning.message) for warning in caught]
    result['seconds'] = time.process_time() - start
    return result


def record(path: Path, subjects: list[str], matching: str) -> None:
    set_log_levels({'pymor': 'ERROR', 'pymor_lsmm': 'ERROR'})
    threadpool_limits(1)
    results = {}
    for subject in subjects:
        for request in SUBJECTS[subject]():
            if matching in request.name:
                results[f'{subject}: {request.name}'] = result_of(request)
    path.write_text(json.dumps(results, indent=1))


def differences(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    """What differs by more than rounding. Warnings are counted, as their wording may change."""
    for name in ('order', 'factorizations'):
        if before.get(name) != after.get(name):
            yield f'{name} {before.get(name)} -> {after.get(name)}'
    for name in ('misfit', 'validation'):
        old = before.get(name) or 0
        new = after.get(name) or 0
        if abs(new - old) > ROUNDING * old + NOISE_FLOOR:
            yield f'{name} {old:.6g} -> {new:.6g}'
    if len(before['warnings']) != len(after['warnings']):
        yield f'warnings {before["warnings"]} -> {after["warnings"]}'


def compare(before_path: Path, after_path: Path) -> None:
    before = json.loads(before_path.read_text())
    after = json.loads(after_path.read_text())
    names = [name for name in before if name in after]
    agreeing = 0
    for name in names:
        found = list(differences(before[name], after[name]))
        if found:
            print(f'{name}: {"; ".join(found)}')
        else:
            agreeing += 1
    print(f'{agreeing} of {len(names)} requests agree to rounding')

    answered = [name for name in names if 'misfit' in before[name] and 'misfit' in after[name]]
    ratios = np.array([(after[name]['misfit'] + NOISE_FLOOR) / (before[name]['misfit'] + NOISE_FLOOR)
                       for name in answered])
    mean = np.exp(np.log(ratios).mean())
    print(f'misfit, after over before: geometric mean {mean:.4f}, '
          f'worst {ratios.max():.4f} ({answered[ratios.argmax()]})')
    seconds_before = sum(before[name]['seconds'] for name in names)
    seconds_after = sum(after[name]['seconds'] for name in names)
    print(f'processor time: {seconds_before:.1f} s before, {seconds_after:.1f} s after')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest='command', required=True)
    recording = commands.add_parser('record')
    recording.add_argument('results', type=Path)
    recording.add_argument('--checkout', type=Path, help='the one to run, in place of the installed package')
    recording.add_argument('--subjects', nargs='+', choices=SUBJECTS, default=list(SUBJECTS))
    recording.add_argument('--matching', default='', help='only the requests with this text in their names')
    comparing = commands.add_parser('compare')
    comparing.add_argument('before', type=Path)
    comparing.add_argument('after', type=Path)
    arguments = parser.parse_args()

    if arguments.command == 'compare':
        compare(arguments.before, arguments.after)
    elif arguments.checkout is None:
        record(arguments.results, arguments.subjects, arguments.matching)
    else:
        command = [sys.executable, __file__, 'record', arguments.results, '--matching', arguments.matching,
                   '--subjects', *arguments.subjects]
        subprocess.run(command, env=os.environ | {'PYTHONPATH': str(arguments.checkout.resolve())}, check=True)


if __name__ == '__main__':
    main()
