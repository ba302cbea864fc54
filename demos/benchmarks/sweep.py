"""Ordinary requests to `LSMMReductor`, drawn from a seed, and judged by dense linear algebra of their own.

A draw is a plant, its form, its units, and a mix of options. Odd seeds have poles on or beyond the axis.
"""

import argparse
import re
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel, SecondOrderModel
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, LSMMReductor

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


class Draw(NamedTuple):
    """`fom` has the response of `stable` plus `kept` plus `D`. Its poles lie within a factor 30 of `rate`."""

    name: str
    fom: LTIModel | SecondOrderModel
    stable: Matrices
    kept: Matrices
    D: np.ndarray
    rate: float
    step: float
    reductor: dict[str, Any]
    request: dict[str, Any]


def _oscillator(frequency: float, damping: float) -> np.ndarray:
    return frequency * np.array([[0, 1], [-1, -2 * damping]])


def _parts(random: np.random.Generator, kind: str, form: str, ports: int, collocated: bool) -> list[Matrices]:
    """The stable part and the other one, with poles of about unit size."""
    speeds = np.geomspace(0.1, 10, count := random.integers(4, 6 if form == 'companion' else 11))
    speeds *= random.uniform(0.8, 1.2, count)
    stable = [_oscillator(w, 10 ** random.uniform(-2.3, -0.3)) if form == 'second-order' or random.random() < 0.4
              else np.array([[-w]]) for w in speeds]
    w = random.uniform(0.3, 3)
    kept = {'stable': [], 'integrator': [np.zeros((1, 1))], 'free body': [np.eye(2, k=1)],
            'undamped': [_oscillator(w, 0)], 'unstable': [np.array([[w]])], 'flutter': [_oscillator(w, -0.05)],
            'mixed': [np.zeros((1, 1)), np.array([[w]])]}[kind]
    parts = []
    for blocks in (stable, kept):
        A = spla.block_diag(np.eye(0), *blocks)
        driven = np.array([row == len(block) - 1 for block in blocks for row in range(len(block))])
        B = random.normal(size=(len(A), ports)) * driven.reshape(-1, 1)
        parts.append((A, B, B.T if collocated else random.normal(size=(ports, len(A)))))
    return parts


def _held(part: Matrices, step: float) -> Matrices:
    A, B, C = part
    flow = spla.expm(step * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))
    return flow[:len(A), :len(A)], flow[:len(A), len(A):], C


def _model(random: np.random.Generator, form: str, parts: list[Matrices], D: np.ndarray, rate: float, step: float,
           ) -> LTIModel | SecondOrderModel:
    A, B, C = spla.block_diag(parts[0][0], parts[1][0]), np.vstack([p[1] for p in parts]), np.hstack(
        [p[2] for p in parts])
    if form == 'second-order':  # Each pair of states is a position, and its velocity over a speed.
        speeds, Q = A.diagonal(1)[::2], np.linalg.qr(random.normal(size=(len(A) // 2,) * 2))[0]
        K, E = (Q @ np.diag(entries) @ Q.T for entries in (-A.diagonal(-1)[::2] * speeds, -A.diagonal()[1::2]))
        return SecondOrderModel.from_matrices(np.eye(len(K)), E, K, Q @ (B[1::2] * speeds[:, None]), C[:, ::2] @ Q.T,
                                              C[:, 1::2] / speeds @ Q.T, D)
    if form == 'companion':
        size = np.linalg.norm(B) * np.linalg.norm(C) / rate
        bottom, powers = np.poly(A / rate).real, rate ** np.arange(len(A) + 1)
        top = (np.poly(A / rate - B @ C / rate / size).real - bottom) * size
        return LTIModel.from_matrices(spla.companion(bottom * powers), np.eye(len(A), 1), (top * powers)[None, 1:], D)
    T = np.linalg.qr(random.normal(size=A.shape))[0] if form != 'modal' else np.eye(len(A))
    unit, scale = np.eye(len(A)) * (step > 0), 10 ** random.uniform(-5, 5, (len(A), 1)) if form == 'badly scaled' else 1
    T, inverse = scale * T, T.T / np.transpose(scale)
    A, B, C = unit + T @ (A - unit) @ inverse, T @ B, C @ inverse
    if form != 'descriptor':
        return LTIModel.from_matrices(A, B, C, D, sampling_time=step)
    ports = len(D)  # The outputs are algebraic states.
    masses = 10 ** random.uniform(-2, 2, (len(A), 1))
    return LTIModel.from_matrices(np.block([[masses * A, 0 * C.T], [C, -np.eye(ports)]]),
                                  np.vstack([masses * B, 0 * D]), np.eye(ports, len(A) + ports, len(A)), D,
                                  np.diag(np.r_[masses[:, 0], np.zeros(ports)]))


def draw(seed: int) -> Draw:
    """A request that has an answer."""
    random = np.random.default_rng(seed)

    def chance(share: float) -> bool:
        return bool(random.random() < share)

    form = str(random.choice(['modal', 'dense', 'companion', 'badly scaled', 'descriptor', 'second-order', 'sampled']))
    kinds = ['free body', 'undamped', 'flutter'] + ['integrator', 'unstable', 'mixed'] * (form != 'second-order')
    kind, ports = str(random.choice(kinds)) if seed % 2 else 'stable', 1 + (form != 'companion' and chance(0.3))
    rate, gain, passive = 10 ** random.uniform(-3, 6), 10 ** random.uniform(-8, 8), kind == 'stable' and chance(0.25)
    step = 10 ** random.uniform(-4, -0.7) / rate if form == 'sampled' else 0
    parts = [(rate * A, rate * B, gain * C) for A, B, C in _parts(random, kind, form, ports, passive)]
    parts = [_held(part, step) for part in parts] if step else parts
    D = gain * chance(0.3) * (np.eye(ports) if passive else random.normal(size=(ports, ports)))
    reductor: dict[str, Any] = {}
    if chance(0.5):
        reductor['band'] = rate * random.choice([0, 0.05, 0.4]), rate * random.uniform(4, 12)
    if 'band' in reductor and chance(0.4):
        reductor['weights'] = 'relative' if chance(0.7) or step else lambda s: 1 / (1 + s / rate)
    if passive and reductor.get('weights') == 'relative':  # Velocities have no relative error at frequency 0.
        reductor['band'] = max(reductor['band'][0], 0.05 * rate), reductor['band'][1]
    request: dict[str, Any] = {'stable': kind == 'stable' and (passive or chance(0.8)),
                               'norm': 'hinf' if chance(0.35) else 'h2', 'fit_feedthrough': chance(0.3)}
    if chance(0.25):
        request['tol'] = 10 ** random.uniform(-2.5, -0.7)
    else:
        request['r'] = len(parts[1][0]) + int(random.integers(2 * ports, min(len(parts[0][0]), 8) + 1))
    if chance(0.3):
        point = 0.0 if kind not in ('integrator', 'free body', 'mixed') and chance(0.6) else 0.21j * rate
        request['exact'] = [np.exp(point * step) if step else point]
    result = Draw(f'{kind}, {form}, {ports} ports', _model(random, form, parts, D, rate, step), *parts, D, rate, step,
                  reductor, request | {'passive': passive})
    if request['stable'] and chance(0.2):
        values = _values(parts[0], _points(result, _grid(result, _poles(result, parts[0][0]), (0, np.inf)))) + D
        result.request['max_gain'] = random.uniform(1.001, 1.1) * _sizes(values, 2).max()
    return result


def _points(case: Draw, w: np.ndarray) -> np.ndarray:
    return np.exp(1j * w * case.step) if case.step else 1j * w


def _poles(case: Draw, A: np.ndarray) -> np.ndarray:
    """In continuous time."""
    poles = np.linalg.eigvals(A).astype(complex)
    return np.log(np.where(poles == 0, 1e-99, poles)) / case.step if case.step else poles


def _values(part: Matrices, points: np.ndarray) -> np.ndarray:
    A, B, C = part
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])


def _sizes(values: np.ndarray, norm: Any) -> np.ndarray:
    return np.linalg.norm(values, norm, axis=(1, 2))


def _grid(case: Draw, poles: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """It keeps a little away from poles on the axis, where the response cannot be told from rounding errors."""
    low, high = max(band[0], 1e-3 * case.rate), min(band[1], np.pi / case.step if case.step else 1e9 * case.rate)
    offsets = np.sinh(np.linspace(-7, 7, 141))
    near = np.abs(poles.imag)[:, None] + np.maximum(np.abs(poles.real), 1e-5 * case.rate)[:, None] * offsets
    w = np.unique(np.r_[np.geomspace(low, high, 2500), near.ravel()].clip(low, high))
    return w[np.abs(1j * w[:, None] - _poles(case, case.kept[0])).min(axis=1, initial=np.inf) > 5e-4 * case.rate]


def _notches(case: Draw, band: tuple[float, float]) -> np.ndarray:
    """Narrow poles at the least values of the response, where relative weights peak."""
    w = _grid(case, _poles(case, case.stable[0]), band)
    sizes = _sizes(sum(_values(part, _points(case, w)) for part in (case.stable, case.kept)) + case.D, 'fro')
    return w[1:-1][(sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])][:20] * (1j - 1e-4)


def faults(case: Draw, rom: LTIModel, report: Any, warned: bool) -> list[str]:
    """The promises that `rom` breaks, and the figures of its `report` that are off by more than 10%."""
    A, B, C, D, _ = rom.to_abcde_matrices('dense')
    D, request, band = 0 * case.D if D is None else D, case.request, case.reductor.get('band', (0, np.inf))
    poles, kept, found = _poles(case, A), _poles(case, case.kept[0]), []
    everywhere = np.r_[poles, _poles(case, case.stable[0])]
    w = _grid(case, np.r_[everywhere, _notches(case, band)], band)
    s = _points(case, w)
    stable, rest = _values(case.stable, s) + case.D, _values(case.kept, s)
    error = stable + rest - _values((A, B, C), s) - D
    weights = case.reductor.get('weights', np.ones_like)
    weights = 1 / _sizes(stable + rest, 'fro') if isinstance(weights, str) else np.abs(weights(s))
    error *= (_sizes(error, 2) > 1e-7 * _sizes(rest, 2))[:, None, None]

    def peak(values: np.ndarray) -> float:
        return (weights * _sizes(values, 2)).max()

    def rms(values: np.ndarray) -> float:
        return np.sqrt(np.trapezoid((weights * _sizes(values, 'fro')) ** 2, w))

    # The zero model's error leaves out the poles that would make it infinite, and so would D on an open band.
    on_band = ((np.abs(kept.real) < 1e-6 * case.rate) & (np.abs(kept.imag) >= band[0])).any()
    whole = stable + rest * ('band' in case.reductor and (not on_band or case.reductor.get('weights') == 'relative'))
    misfit = (peak(error) / peak(whole) if request['norm'] == 'hinf' else
              rms(error) / rms(whole - case.D * (band[1] == np.inf and not case.step)))
    for name, truth, size in (('misfit', misfit, 1), ('validation', misfit, 1),
                              ('peak_error', peak(error), peak(whole))):
        if (figure := getattr(report, name)) is not None and not abs(figure - truth) <= 0.1 * truth + 1e-5 * size:
            found.append(f'{name} is {figure:.3g} for {truth:.3g}')
    if rom.order != request.get('r', rom.order):
        found.append('order')
    if misfit > 1.1 * request.get('tol', np.inf) and not warned:
        found.append(f'tol is missed, with {misfit:.3g}')
    if request['stable'] and poles.real.max() >= 0:
        found.append('not stable')
    if len(kept) and np.abs(kept[:, None] - poles).min(axis=1).max() > 1e-4 * case.rate:
        found.append('a kept pole is lost')
    for point in request.get('exact', ()):
        full, reduced = (sum(_values(part, np.array([point])) for part in parts)
                         for parts in ((case.stable, case.kept), ((A, B, C),)))
        if np.abs(full + case.D - reduced - D).max() > 1e-5 * max(np.abs(full).max(), _sizes(stable, 2).max()):
            found.append('not exact')
    beyond = np.r_[np.geomspace(1e-12, 1e-3, 200), np.geomspace(1e9, 1e15, 100 * (not case.step))] * case.rate
    values = _values((A, B, C), _points(case, np.r_[_grid(case, everywhere, (0, np.inf)), beyond])) + D
    gain = np.inf if (np.abs(kept.real) < 1e-6 * case.rate).any() else _sizes(values, 2).max()
    unresolved = gain < np.inf and (np.abs(poles.real) < 1e-5 * np.minimum(np.abs(poles), case.rate)).any()
    if not (0.9 * gain <= report.gain <= 1.1 * gain or unresolved):
        found.append(f'gain is {report.gain:.3g} for {gain:.3g}')
    if gain > (1 + 1e-6) * request.get('max_gain', np.inf):
        found.append('max_gain is exceeded')
    if request['passive'] and np.linalg.eigvalsh(values + values.conj().mT).min() < -1e-7 * gain:
        found.append('not passive')
    return found


REMEDIES = {'fit_feedthrough=True': lambda case: case.request.update(fit_feedthrough=True),
            'drop exact=|drop points from exact=': lambda case: case.request.pop('exact', None),
            'pass (a )?band=': lambda case: case.reductor.update(band=(3.5 * case.rate, 12 * case.rate)),
            'pass stable=False': lambda case: case.request.update(stable=False),
            '(raise|change) the order': lambda case: case.request.update(r=case.request.get('r', 8) + 2),
            'raise tol': lambda case: case.request.update(tol=0.5)}
"""What a message may advise, and how that is followed."""


def outcome(case: Draw) -> list[str]:
    """What is wrong with the answer to `case`, or its refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        try:
            reductor = LSMMReductor(case.fom, **case.reductor)
            rom = reductor.reduce(**case.request)
        except LSMMError as error:
            return [f'refused: {error}']
    return faults(case, rom, reductor.report, any('tol=' in str(warning.message) for warning in caught))


def judged(seed: int) -> list[str]:
    """The `outcome` of a draw. The remedies of a refusal are tried, and so is that for a missing `stable=False`."""
    found = outcome(case := draw(seed))
    refusals = [(found[0], {})] if found and found[0].startswith('refused') else []
    if seed % 10 == 1 and 'band' not in case.reductor:
        refusals.append(((*outcome(case._replace(request=case.request | {'stable': True})), '')[0], {'stable': True}))
        found += ['an unstable plant is not refused'] * (not refusals[-1][0].startswith('refused'))
    for message, changes in refusals:
        for advice, follow in REMEDIES.items():
            if re.search(advice, message, re.IGNORECASE):
                (case := draw(seed)).request.update(changes)
                follow(case)
                if (again := outcome(case)) and again[0].startswith('refused'):
                    found.append(f'remedy fails: {advice}: {again[0]}')
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--first', type=int, default=0, help='seed')
    parser.add_argument('--draws', type=int, default=1000)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)
    counts: Counter[str] = Counter()
    for seed in range(arguments.first, arguments.first + arguments.draws):
        if found := judged(seed):
            case = draw(seed)
            options = [name if value is True else f'{name}={value}' if isinstance(value, str | int) else name
                       for name, value in (case.reductor | case.request).items() if value is not False]
            print(f'{seed} ({case.name}; {", ".join(options)}): {"; ".join(found)}', flush=True)
            counts.update({'refused' if text.startswith('refused') else 'with a remedy that fails'
                           if text.startswith('remedy') else 'wrong' for text in found})
    print(f'{arguments.draws} draws: ' + ', '.join(f'{counts[name]} {name}'
                                                   for name in ('wrong', 'refused', 'with a remedy that fails')))


if __name__ == '__main__':
    main()
