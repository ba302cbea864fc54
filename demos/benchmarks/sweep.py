"""Ordinary requests to `LSMMReductor`, drawn from a seed, and judged by dense linear algebra of their own.

A draw is a plant, its form, its units, and a mix of options. Odd seeds have poles on or beyond the axis. `draw` makes a
request, `faults` checks the answer, and `judged` does both. A seed stands for the same request only as long as the
random numbers are drawn in the same order.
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

FORMS = ['modal', 'dense', 'companion', 'badly scaled', 'descriptor', 'second-order', 'sampled']

ALL_FREQUENCIES = (0, np.inf)

Options = dict[str, Any]


class Part(NamedTuple):
    """The matrices of one summand C (sI - A)^-1 B of a transfer function."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values at points s or z, in shape (points, outputs, inputs)."""
        shifted = points[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None])


class Draw(NamedTuple):
    """A model with the arguments for its `reductor`, and with those of the `request` to `reduce`.

    `fom` has the response of `stable` plus `kept` plus `D`. A reduced model must keep the poles of `kept`. The nonzero
    poles lie within a factor 30 of `rate`. `step` is the sampling time, or 0 in continuous time.
    """

    name: str
    fom: LTIModel | SecondOrderModel
    stable: Part
    kept: Part
    D: np.ndarray
    rate: float
    step: float
    reductor: Options
    request: Options

    def points(self, w: np.ndarray) -> np.ndarray:
        """The points s or z of the frequencies `w`."""
        return np.exp(1j * w * self.step) if self.step else 1j * w

    def poles_of(self, part: Part) -> np.ndarray:
        """The poles of a `part` of this model or of a reduced one, mapped to continuous time."""
        poles = np.linalg.eigvals(part.A).astype(complex)
        if not self.step:
            return poles
        return np.log(np.where(poles == 0, 1e-99, poles)) / self.step

    def undamped_frequencies(self) -> np.ndarray:
        """Those of the poles on the axis, at which the response is infinite."""
        poles = self.poles_of(self.kept)
        return np.abs(poles.imag)[np.abs(poles.real) < 1e-6 * self.rate]


def _chance(random: np.random.Generator, probability: float) -> bool:
    return bool(random.random() < probability)


def _oscillator(frequency: float, damping: float) -> np.ndarray:
    return frequency * np.array([[0, 1], [-1, -2 * damping]])


def _stable_blocks(random: np.random.Generator, form: str) -> list[np.ndarray]:
    """Oscillators and real poles between 0.1 and 10 rad/s. A companion matrix gets few, as it is ill-conditioned."""
    count = random.integers(4, 6 if form == 'companion' else 11)
    frequencies = np.geomspace(0.1, 10, count) * random.uniform(0.8, 1.2, count)
    blocks = []
    for w in frequencies:
        if form == 'second-order' or _chance(random, 0.4):
            blocks.append(_oscillator(w, damping=10 ** random.uniform(-2.3, -0.3)))
        else:
            blocks.append(np.array([[-w]]))
    return blocks


def _kept_blocks(random: np.random.Generator, kind: str) -> list[np.ndarray]:
    """The poles on or beyond the axis that this `kind` of plant has."""
    w = random.uniform(0.3, 3)
    integrator = np.zeros((1, 1))
    growth = np.array([[w]])
    blocks_by_kind = {
        'stable': [],
        'integrator': [integrator],
        'free body': [np.eye(2, k=1)],
        'undamped': [_oscillator(w, damping=0)],
        'unstable': [growth],
        'flutter': [_oscillator(w, damping=-0.05)],
        'mixed': [integrator, growth],
    }
    return blocks_by_kind[kind]


def _part(random: np.random.Generator, blocks: list[np.ndarray], ports: int, collocated: bool) -> Part:
    """The `blocks` with random inputs and outputs. The inputs drive only the last state of each block."""
    A = spla.block_diag(np.eye(0), *blocks)
    last_states = np.cumsum([len(block) for block in blocks], dtype=int) - 1
    B = np.zeros((len(A), ports))
    B[last_states] = random.normal(size=B.shape)[last_states]
    C = B.T if collocated else random.normal(size=(ports, len(A)))
    return Part(A, B, C)


def _sampled(part: Part, step: float) -> Part:
    """The discrete-time part, for inputs that are held over each `step`."""
    states, inputs = part.B.shape
    with_constant_input = np.block([[part.A, part.B], [np.zeros((inputs, states + inputs))]])
    flow = spla.expm(step * with_constant_input)
    return Part(flow[:states, :states], flow[:states, states:], part.C)


def _second_order_model(random: np.random.Generator, whole: Part, D: np.ndarray) -> SecondOrderModel:
    """Each pair of states is a position, and its velocity over a frequency. A random rotation mixes the positions."""
    A, B, C = whole
    masses = len(A) // 2
    Q, _ = np.linalg.qr(random.normal(size=(masses, masses)))
    frequencies = A.diagonal(1)[::2]
    stiffnesses = -A.diagonal(-1)[::2] * frequencies
    dampings = -A.diagonal()[1::2]
    K = Q @ np.diag(stiffnesses) @ Q.T
    E = Q @ np.diag(dampings) @ Q.T
    loads = Q @ (B[1::2] * frequencies[:, None])
    Cp = C[:, ::2] @ Q.T
    Cv = C[:, 1::2] / frequencies @ Q.T
    return SecondOrderModel.from_matrices(np.eye(masses), E, K, loads, Cp, Cv, D)


def _companion_model(whole: Part, D: np.ndarray, rate: float) -> LTIModel:
    """The polynomials are formed in the variable s / `rate` and at unit gain, and are then scaled back."""
    A, B, C = whole
    gain = np.linalg.norm(B) * np.linalg.norm(C) / rate
    denominator = np.poly(A / rate).real
    closed_loop = np.poly(A / rate - B @ C / rate / gain).real
    numerator = (closed_loop - denominator) * gain
    powers = rate ** np.arange(len(A) + 1)
    output = (numerator * powers)[None, 1:]
    return LTIModel.from_matrices(spla.companion(denominator * powers), np.eye(len(A), 1), output, D)


def _descriptor_model(random: np.random.Generator, whole: Part, D: np.ndarray) -> LTIModel:
    """Each equation gets a random mass, and the outputs become algebraic states."""
    states = len(whole.A)
    ports = len(D)
    masses = 10 ** random.uniform(-2, 2, (states, 1))
    A = np.block([[masses * whole.A, np.zeros((states, ports))], [whole.C, -np.eye(ports)]])
    B = np.vstack([masses * whole.B, np.zeros((ports, ports))])
    C = np.eye(ports, states + ports, k=states)
    E = np.diag(np.concatenate([masses[:, 0], np.zeros(ports)]))
    return LTIModel.from_matrices(A, B, C, D, E)


def _in_other_coordinates(random: np.random.Generator, form: str, whole: Part, step: float) -> Part:
    """A random rotation of the states, unless the `form` is modal. If it is badly scaled, they get random units too."""
    A, B, C = whole
    identity = np.eye(len(A))
    rotation = identity if form == 'modal' else np.linalg.qr(random.normal(size=A.shape))[0]
    units = 10 ** random.uniform(-5, 5, len(A)) if form == 'badly scaled' else np.ones(len(A))
    T = units[:, None] * rotation
    inverse = rotation.T / units
    # In discrete time, A is near the identity. Only the difference is transformed, which keeps slow poles accurate.
    origin = identity if step else np.zeros_like(A)
    return Part(origin + T @ (A - origin) @ inverse, T @ B, C @ inverse)


def _model(random: np.random.Generator, form: str, stable: Part, kept: Part, D: np.ndarray, rate: float, step: float,
           ) -> LTIModel | SecondOrderModel:
    """The sum of both parts and D, as a pyMOR model in one of the `FORMS`."""
    whole = Part(spla.block_diag(stable.A, kept.A), np.vstack([stable.B, kept.B]), np.hstack([stable.C, kept.C]))
    if form == 'second-order':
        return _second_order_model(random, whole, D)
    if form == 'companion':
        return _companion_model(whole, D, rate)
    whole = _in_other_coordinates(random, form, whole, step)
    if form == 'descriptor':
        return _descriptor_model(random, whole, D)
    return LTIModel.from_matrices(*whole, D, sampling_time=step)


def _reductor_options(random: np.random.Generator, rate: float, step: float, passive: bool) -> Options:
    """Half of the draws have a band, and some of those have weights."""
    if not _chance(random, 0.5):
        return {}
    low = rate * random.choice([0, 0.05, 0.4])
    high = rate * random.uniform(4, 12)
    if not _chance(random, 0.4):
        return {'band': (low, high)}
    if not _chance(random, 0.7) and not step:
        return {'band': (low, high), 'weights': lambda s: 1 / (1 + s / rate)}
    if passive:  # The outputs are velocities, which have no relative error at frequency 0.
        low = max(low, 0.05 * rate)
    return {'band': (low, high), 'weights': 'relative'}


def _request(random: np.random.Generator, kind: str, stable: Part, kept: Part, rate: float, step: float, passive: bool,
             ) -> Options:
    """The arguments of `reduce`, apart from `max_gain`."""
    request: Options = {}
    request['stable'] = kind == 'stable' and (passive or _chance(random, 0.8))
    request['norm'] = 'hinf' if _chance(random, 0.35) else 'h2'
    request['fit_feedthrough'] = _chance(random, 0.3)
    if _chance(random, 0.25):
        request['tol'] = 10 ** random.uniform(-2.5, -0.7)
    else:
        stable_states, ports = stable.B.shape
        free_states = int(random.integers(2 * ports, min(stable_states, 8) + 1))
        request['r'] = len(kept.A) + free_states
    if _chance(random, 0.3):
        has_pole_at_zero = kind in ('integrator', 'free body', 'mixed')
        s = 0.0 if not has_pole_at_zero and _chance(random, 0.6) else 0.21j * rate
        request['exact'] = [np.exp(s * step) if step else s]
    request['passive'] = passive
    return request


def draw(seed: int) -> Draw:
    """A request that has an answer."""
    random = np.random.default_rng(seed)
    form = str(random.choice(FORMS))
    unstable_kinds = ['free body', 'undamped', 'flutter']
    if form != 'second-order':
        unstable_kinds += ['integrator', 'unstable', 'mixed']
    kind = str(random.choice(unstable_kinds)) if seed % 2 else 'stable'
    ports = 2 if form != 'companion' and _chance(random, 0.3) else 1
    rate = 10 ** random.uniform(-3, 6)
    gain = 10 ** random.uniform(-8, 8)
    passive = kind == 'stable' and _chance(random, 0.25)
    step = 10 ** random.uniform(-4, -0.7) / rate if form == 'sampled' else 0

    parts = []
    for blocks in (_stable_blocks(random, form), _kept_blocks(random, kind)):
        A, B, C = _part(random, blocks, ports, collocated=passive)
        in_units = Part(rate * A, rate * B, gain * C)
        parts.append(_sampled(in_units, step) if step else in_units)
    stable, kept = parts
    feedthrough_gain = gain if _chance(random, 0.3) else 0
    D = feedthrough_gain * (np.eye(ports) if passive else random.normal(size=(ports, ports)))

    reductor = _reductor_options(random, rate, step, passive)
    request = _request(random, kind, stable, kept, rate, step, passive)
    fom = _model(random, form, stable, kept, D, rate, step)
    case = Draw(f'{kind}, {form}, {ports} ports', fom, stable, kept, D, rate, step, reductor, request)
    if request['stable'] and _chance(random, 0.2):
        w = _grid(case, case.poles_of(stable), ALL_FREQUENCIES)
        largest_gain = _gains(stable.values(case.points(w)) + D).max()
        case.request['max_gain'] = random.uniform(1.001, 1.1) * largest_gain
    return case


def _gains(values: np.ndarray) -> np.ndarray:
    """The spectral norm at each point."""
    return np.linalg.norm(values, 2, axis=(1, 2))


def _sizes(values: np.ndarray) -> np.ndarray:
    """The Frobenius norm at each point."""
    return np.linalg.norm(values, axis=(1, 2))


def _grid(case: Draw, poles: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """Frequencies in the `band` that resolve the `poles`.

    They keep a little away from poles on the axis, where the response cannot be told from rounding errors.
    """
    low = max(band[0], 1e-3 * case.rate)
    high = min(band[1], np.pi / case.step if case.step else 1e9 * case.rate)
    half_widths = np.maximum(np.abs(poles.real), 1e-5 * case.rate)
    offsets = np.sinh(np.linspace(-7, 7, 141))
    near_poles = np.abs(poles.imag)[:, None] + half_widths[:, None] * offsets
    w = np.concatenate([np.geomspace(low, high, 2500), near_poles.ravel()])
    w = np.unique(w.clip(low, high))
    distances = np.abs(1j * w[:, None] - case.poles_of(case.kept)).min(axis=1, initial=np.inf)
    return w[distances > 5e-4 * case.rate]


def _notches(case: Draw, band: tuple[float, float]) -> np.ndarray:
    """Narrow poles at the local minima of the response, so that a grid resolves the peaks of relative weights there."""
    w = _grid(case, case.poles_of(case.stable), band)
    points = case.points(w)
    sizes = _sizes(case.stable.values(points) + case.kept.values(points) + case.D)
    is_minimum = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])
    return w[1:-1][is_minimum][:20] * (1j - 1e-4)


class Truth(NamedTuple):
    """The true errors of a reduced model on the band, and two sizes of the full model that they are judged by."""

    misfit: float
    peak_error: float
    weighted_peak: float
    stable_peak: float


def _truth(case: Draw, reduced: Part, reduced_D: np.ndarray) -> Truth:
    band = case.reductor.get('band', ALL_FREQUENCIES)
    poles = np.concatenate([case.poles_of(reduced), case.poles_of(case.stable), _notches(case, band)])
    w = _grid(case, poles, band)
    points = case.points(w)
    stable = case.stable.values(points) + case.D
    kept = case.kept.values(points)
    error = stable + kept - reduced.values(points) - reduced_D
    error[_gains(error) <= 1e-7 * _gains(kept)] = 0  # Near a kept pole, that much is a rounding error.

    rule = case.reductor.get('weights', np.ones_like)
    weights = 1 / _sizes(stable + kept) if rule == 'relative' else np.abs(rule(points))

    def peak(values: np.ndarray) -> float:
        return (weights * _gains(values)).max()

    def l2_norm(values: np.ndarray) -> float:
        return np.sqrt(np.trapezoid((weights * _sizes(values)) ** 2, w))

    # The misfit is relative to the full response, without those parts of it that would make its norm infinite.
    has_pole_on_band = (case.undamped_frequencies() >= band[0]).any()
    counts_kept_part = 'band' in case.reductor and (not has_pole_on_band or rule == 'relative')
    full = stable + kept if counts_kept_part else stable
    if case.request['norm'] == 'hinf':
        misfit = peak(error) / peak(full)
    elif band[1] == np.inf and not case.step:
        misfit = l2_norm(error) / l2_norm(full - case.D)
    else:
        misfit = l2_norm(error) / l2_norm(full)
    return Truth(misfit, peak_error=peak(error), weighted_peak=peak(full), stable_peak=_gains(stable).max())


def _wrong_figures(report: Any, truth: Truth) -> list[str]:
    """The errors in the `report` that are off by more than 10%, and by more than 1e-5 of the full response."""
    found = []
    for name, true_value, full_size in [('misfit', truth.misfit, 1), ('validation', truth.misfit, 1),
                                        ('peak_error', truth.peak_error, truth.weighted_peak)]:
        figure = getattr(report, name)
        if figure is None:
            continue
        is_right = abs(figure - true_value) <= 0.1 * true_value + 1e-5 * full_size
        if not is_right:
            found.append(f'{name} is {figure:.3g} for {true_value:.3g}')
    return found


def _faults_of_gain(case: Draw, reduced: Part, reduced_D: np.ndarray, reported_gain: float) -> list[str]:
    """Check the reported gain, `max_gain` and `passive`, at all frequencies and not only on the band."""
    poles = case.poles_of(reduced)
    resolving = _grid(case, np.concatenate([poles, case.poles_of(case.stable)]), ALL_FREQUENCIES)
    far_below = np.geomspace(1e-12, 1e-3, 200) * case.rate
    far_above = [] if case.step else np.geomspace(1e9, 1e15, 100) * case.rate
    w = np.concatenate([resolving, far_below, far_above])
    values = reduced.values(case.points(w)) + reduced_D
    gain = np.inf if len(case.undamped_frequencies()) else _gains(values).max()

    found = []
    is_too_narrow_for_grid = np.abs(poles.real) < 1e-5 * np.minimum(np.abs(poles), case.rate)
    may_miss_a_peak = gain < np.inf and is_too_narrow_for_grid.any()
    if not may_miss_a_peak and not 0.9 * gain <= reported_gain <= 1.1 * gain:
        found.append(f'gain is {reported_gain:.3g} for {gain:.3g}')
    if gain > (1 + 1e-6) * case.request.get('max_gain', np.inf):
        found.append('max_gain is exceeded')
    if case.request['passive'] and np.linalg.eigvalsh(values + values.conj().mT).min() < -1e-7 * gain:
        found.append('not passive')
    return found


def faults(case: Draw, rom: LTIModel, report: Any, warned: bool) -> list[str]:
    """The promises that `rom` breaks, and the wrong figures of its `report`.

    `warned` says whether the reductor has warned that it missed the tolerance.
    """
    A, B, C, D, _ = rom.to_abcde_matrices('dense')
    reduced = Part(A, B, C)
    if D is None:
        D = np.zeros_like(case.D)
    request = case.request
    truth = _truth(case, reduced, D)

    found = _wrong_figures(report, truth)
    if rom.order != request.get('r', rom.order):
        found.append('order')
    if truth.misfit > 1.1 * request.get('tol', np.inf) and not warned:
        found.append(f'tol is missed, with {truth.misfit:.3g}')

    poles = case.poles_of(reduced)
    if request['stable'] and poles.real.max() >= 0:
        found.append('not stable')
    distances = [np.abs(poles - kept_pole).min() for kept_pole in case.poles_of(case.kept)]
    if max(distances, default=0) > 1e-4 * case.rate:
        found.append('a kept pole is lost')

    for point in request.get('exact', ()):
        points = np.array([point])
        full = case.stable.values(points) + case.kept.values(points)
        error = full + case.D - reduced.values(points) - D
        if np.abs(error).max() > 1e-5 * max(np.abs(full).max(), truth.stable_peak):
            found.append('not exact')
    return found + _faults_of_gain(case, reduced, D, report.gain)


class Outcome(NamedTuple):
    """The `faults` of the answer to a request, or the message that refuses it."""

    faults: list[str]
    refusal: str | None = None


def outcome(case: Draw) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        try:
            reductor = LSMMReductor(case.fom, **case.reductor)
            rom = reductor.reduce(**case.request)
        except LSMMError as error:
            return Outcome(faults=[], refusal=str(error))
    warned = any('tol=' in str(warning.message) for warning in caught)
    return Outcome(faults(case, rom, reductor.report, warned))


REMEDIES = {
    'fit_feedthrough=True': lambda case: case.request.update(fit_feedthrough=True),
    'drop exact=|drop points from exact=': lambda case: case.request.pop('exact', None),
    'pass (a )?band=': lambda case: case.reductor.update(band=(3.5 * case.rate, 12 * case.rate)),
    'pass stable=False': lambda case: case.request.update(stable=False),
    '(raise|change) the order': lambda case: case.request.update(r=case.request.get('r', 8) + 2),
    'raise tol': lambda case: case.request.update(tol=0.5),
}
"""What a message may advise, as a regular expression, and a function that changes a draw accordingly."""


def _failing_remedies(case: Draw, refusal: str) -> list[str]:
    """Follow each piece of advice in the `refusal` of `case`, and list those that lead to another refusal."""
    found = []
    for advice, follow in REMEDIES.items():
        if re.search(advice, refusal, re.IGNORECASE):
            changed = case._replace(reductor=dict(case.reductor), request=dict(case.request))
            follow(changed)
            next_refusal = outcome(changed).refusal
            if next_refusal is not None:
                found.append(f'remedy fails: {advice}: refused: {next_refusal}')
    return found


def judged(seed: int) -> list[str]:
    """All that is wrong with the answer to a draw. If it is refused, the remedies in the message are tried.

    Some unstable plants are also requested without `stable=False`. That must be refused, with a remedy that works.
    """
    case = draw(seed)
    found, refusal = outcome(case)
    if refusal is not None:
        found = [f'refused: {refusal}', *_failing_remedies(case, refusal)]

    if seed % 10 == 1 and 'band' not in case.reductor:
        as_if_stable = case._replace(request=case.request | {'stable': True})
        refusal = outcome(as_if_stable).refusal
        if refusal is None:
            found.append('an unstable plant is not refused')
        else:
            found += _failing_remedies(as_if_stable, refusal)
    return found


def _options_in_words(case: Draw) -> str:
    """The options that are set, with their values where these are short."""
    words = []
    for name, value in (case.reductor | case.request).items():
        if value is False:
            continue
        shows_value = value is not True and isinstance(value, str | int)
        words.append(f'{name}={value}' if shows_value else name)
    return ', '.join(words)


def _category(finding: str) -> str:
    if finding.startswith('refused'):
        return 'refused'
    if finding.startswith('remedy'):
        return 'with a remedy that fails'
    return 'wrong'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--first', type=int, default=0, help='seed')
    parser.add_argument('--draws', type=int, default=1000)
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)

    counts: Counter[str] = Counter()
    for seed in range(arguments.first, arguments.first + arguments.draws):
        found = judged(seed)
        if found:
            case = draw(seed)
            print(f'{seed} ({case.name}; {_options_in_words(case)}): {"; ".join(found)}', flush=True)
            counts.update({_category(finding) for finding in found})  # A draw counts once in each category.
    totals = [f'{counts[category]} {category}' for category in ('wrong', 'refused', 'with a remedy that fails')]
    print(f'{arguments.draws} draws: {", ".join(totals)}')


if __name__ == '__main__':
    main()
