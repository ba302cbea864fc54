"""Time records with a known truth, drawn from a seed, and the step responses of the linear models fitted to them.

A draw mixes a plant, units, a kind of input signal and some traits of real logs. The records are simulated by SciPy's
matrix exponential. Each is fitted twice: with its traits declared, and as by a user who declares none of them.
"""

import argparse
import time
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.signal
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits

from pymor_lsmm import LSMMError, LSMMReductor, Records

PLANTS = ('lag', 'two lags', 'double lag', 'three lags', 'resonance', 'lag and resonance', 'inverse response',
          'two by two')
SIGNALS = 'step', 'steps', 'binary', 'tones', 'noise'

CHANCES = {'hold': 0.4, 'delay': 0.25, 'integrator': 0.15, 'moving': 0.3, 'rest': 0.15, 'several': 0.2, 'uneven': 0.15,
           'jump': 0.15, 'missing': 0.2, 'outliers': 0.2, 'drift': 0.1, 'feedback': 0.06}
"""The probability of each trait, before those are dropped that do not go with the rest of a draw.

A 'moving' plant is not at rest when the record begins. With 'rest', the record begins just after a step.
"""

CAUSES = {'hold': 'hold=True', 'delay': 'delay=', 'integrator': 'stable=False', 'drift': 'drift',
          'feedback': 'feedback'}
"""The words by which a warning names a trait."""

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


class Draw(NamedTuple):
    """`records` of the `plant` with these `delays`. Its slowest time constant is about 1, in the `time_unit`."""

    name: str
    traits: set[str]
    plant: Matrices
    delays: np.ndarray
    records: list[Records]
    time_unit: float
    input_units: np.ndarray
    output_units: np.ndarray


class Outcome(NamedTuple):
    """The largest relative error of the step response, the warnings or the refusal, and the processor time."""

    error: float
    message: str
    seconds: float


def draw_plant(random: np.random.Generator, kind: str, *, integrator: bool) -> Matrices:
    """A, B and C, with a gain near 1."""
    lag = random.uniform(0.15, 0.5)
    damping = 10 ** random.uniform(-1, -0.2)
    frequency = random.uniform(0.7, 1) / damping
    if kind == 'two by two':
        rates = np.array([1, 1 / lag])
        B = random.choice([-1, 1], (2, 2)) * random.uniform(0.4, 1, (2, 2))
        return -np.diag(rates), rates[:, None] * B, np.eye(2) + random.uniform(-0.5, 0.5, (2, 2))
    resonance = [1 / frequency**2, 2 * damping / frequency, 1]
    factors = {'lag': [[1, 1]], 'two lags': [[1, 1], [lag, 1]], 'double lag': [[0.7, 1], [0.7, 1]],
               'three lags': [[1, 1], [lag, 1], [lag / 2, 1]], 'resonance': [resonance],
               'lag and resonance': [[1, 1], resonance], 'inverse response': [[1, 1], [lag, 1]]}[kind]
    denominator = [1, 0] if integrator else [1]
    for factor in factors:
        denominator = np.polymul(denominator, factor)
    numerator = [-random.uniform(0.3, 1), 1] if kind == 'inverse response' else [1]
    return scipy.signal.tf2ss(numerator, denominator)[:3]


def draw_input(random: np.random.Generator, signal: str, t: np.ndarray) -> np.ndarray:
    """One input at the times `t`. It begins at 0, and has about unit size."""
    if signal == 'step':
        samples_before = random.choice([1, 5, 20, len(t) // 10, len(t) // 3])
        return 1.0 * (np.arange(len(t)) >= samples_before)
    if signal == 'tones':
        tones = np.geomspace(0.1, 12, 20) * random.uniform(0.9, 1.1, 20)
        return random.choice([-1, 1], 20) @ np.sin(np.outer(tones, t)) / 3
    if signal == 'noise':
        u = scipy.signal.lfilter([0.4], [1, -random.uniform(0.7, 0.97)], random.normal(size=len(t)))
        return np.r_[0, u[1:]]
    mean_time = random.uniform(1.5, 4) if signal == 'steps' else random.uniform(0.3, 1.2)
    switches = np.cumsum(random.uniform(0.2, 1.8, int(6 * t[-1] / mean_time)) * mean_time)
    levels = random.uniform(-1, 1, len(switches)) if signal == 'steps' else (-1.0) ** np.arange(len(switches))
    return np.r_[0, levels][np.searchsorted(switches, t)]


def exact_step(plant: Matrices, length: float) -> np.ndarray:
    """The matrix that takes the state, the input and its slope to the state after this `length` of time."""
    A, B, _ = plant
    order, inputs = B.shape
    joint = spla.block_diag(A, np.eye(2 * inputs, k=inputs))
    joint[:order, order:order + inputs] = B
    return spla.expm(length * joint)[:order]


def simulated(plant: Matrices, t: np.ndarray, u: np.ndarray, delays: np.ndarray, *, hold: bool) -> np.ndarray:
    """The outputs from rest, for an input that is 0 before `t[0]`. A time may be listed twice."""
    A, _, C = plant
    edges = np.union1d(t, np.add.outer(delays, t))
    edges = edges[edges <= t[-1]]
    lengths = np.diff(edges)
    values = []
    slopes = []
    for channel, delay in zip(u, delays, strict=True):
        middles = edges[:-1] + lengths / 2 - delay
        latest = np.clip(np.searchsorted(t, middles, side='right') - 1, 0, len(t) - 2)
        slope = np.zeros(len(latest)) if hold else np.diff(channel)[latest] / np.diff(t)[latest].clip(1e-30)
        value = channel[latest] + slope * (edges[:-1] - delay - t[latest])
        values.append(np.where(middles > t[0], value, 0))
        slopes.append(np.where(middles > t[0], slope, 0))
    distinct, numbers = np.unique(lengths.round(12), return_inverse=True)
    steps = [exact_step(plant, length) for length in distinct]
    states = [np.zeros(len(A))]
    for number, forcing in zip(numbers, np.transpose(values + slopes), strict=True):
        states.append(steps[number] @ np.concatenate([states[-1], forcing]))
    return C @ np.transpose(states)[:, np.searchsorted(edges, t)]


def closed_loop(random: np.random.Generator, plant: Matrices, t: np.ndarray, set_point: np.ndarray,
                ) -> tuple[np.ndarray, np.ndarray]:
    """The input and the measured output under a proportional controller, with a disturbance of the output."""
    A, _, C = plant
    step = exact_step(plant, t[1] - t[0])[:, :-1]
    disturbance = scipy.signal.lfilter([0.02], [1, -0.98], random.normal(size=len(t))) + random.normal(0, 0.01, len(t))
    gain = random.uniform(1, 3)
    state = np.zeros(len(A))
    u = np.zeros(len(t))
    y = np.zeros(len(t))
    for k in range(len(t)):
        y[k] = C[0] @ state + disturbance[k]
        u[k] = gain * (set_point[k] - y[k])
        state = step @ np.r_[state, u[k]]
    return u[None], y[None]


def draw_traits(random: np.random.Generator, kind: str, signal: str) -> set[str]:
    traits = {trait for trait, chance in CHANCES.items() if random.random() < chance}
    if kind not in ('lag', 'two lags', 'double lag'):
        traits.discard('feedback')
    if 'feedback' in traits:
        return (traits & {'missing', 'several'}) | {'feedback', 'hold'}
    if kind in ('two by two', 'three lags', 'lag and resonance'):
        traits.discard('integrator')
    traits.discard('moving' if signal == 'step' else 'rest')
    if signal in ('tones', 'noise') or 'hold' in traits:
        traits.discard('jump')
    return traits


def draw_record(random: np.random.Generator, plant: Matrices, signal: str, traits: set[str], delays: np.ndarray,
                step: float) -> Records:
    """One record in the plant's own units, with noise and the faults of a logger."""
    duration = random.uniform(9, 16) if signal == 'step' else random.uniform(30, 60)
    count = min(int(duration / step), 1500)
    lead = count // 3 if 'moving' in traits else 0
    steps = random.uniform(0.4, 1.6, lead + count) if 'uneven' in traits else np.ones(lead + count)
    t = step * (np.cumsum(steps) - steps[0])
    u = np.array([draw_input(random, signal, t) for _ in delays])
    if 'rest' in traits:
        u[:] = 1
    if 'jump' in traits:
        switches = np.flatnonzero(np.diff(u).any(axis=0)) + 1
        t = np.insert(t, switches, t[switches])
        u = np.insert(u, switches, u[:, switches - 1], axis=1)
    if 'feedback' in traits:
        u, y = closed_loop(random, plant, t, u[0] * random.choice([0, 1]))
    else:
        y = simulated(plant, t, u, delays, hold='hold' in traits)
        y += random.choice([0.002, 0.01, 0.03]) * y.std(axis=1, keepdims=True) * random.normal(size=y.shape)
    t, u, y = t[lead:], u[:, lead:], y[:, lead:]

    sizes = y.std(axis=1, keepdims=True)
    if 'drift' in traits:
        drift = t if random.random() < 0.5 else np.cumsum(random.normal(size=len(t)))
        y += random.uniform(0.1, 1) * sizes * drift / drift.std()
    if 'outliers' in traits:
        places = random.choice(len(t), random.choice([1, 3, len(t) // 100 + 1]), replace=False)
        y[:, places] += sizes * random.choice([-1, 1], len(places)) * 10 ** random.uniform(0, 4, len(places))
    if 'missing' in traits:
        y[random.random(y.shape) < 0.1] = np.nan
        gap = random.integers(len(t) // 2, len(t))
        y[:, gap:gap + len(t) // 20] = np.nan
    return Records(t, u, y + random.normal(size=(len(y), 1)), hold='hold' in traits,
                   rest=0 if 'rest' in traits else None)


def draw(seed: int) -> Draw:
    random = np.random.default_rng(seed)
    kind = random.choice(PLANTS)
    signal = random.choice(SIGNALS[1:] if kind == 'two by two' else SIGNALS)
    traits = draw_traits(random, kind, signal)
    plant = draw_plant(random, kind, integrator='integrator' in traits)
    _, B, C = plant
    fastest = np.abs(np.linalg.eigvals(plant[0])).max()
    step = min(random.uniform(0.1, 0.5) / fastest, 0.15)
    delays = step * random.uniform(3, 40, B.shape[1]) if 'delay' in traits else np.zeros(B.shape[1])
    delays = np.minimum(delays, 2.5)

    time_unit = 10 ** random.uniform(-6, 4)
    input_units = 10 ** random.uniform(-4, 4, (B.shape[1], 1))
    output_units = 10 ** random.uniform(-4, 4, (len(C), 1))
    u0 = random.normal(0, 10, input_units.shape)
    y0 = random.normal(0, 100, output_units.shape)
    records = []
    for _ in range(3 if 'several' in traits else 1):
        record = draw_record(random, plant, signal, traits, delays, step)
        rest = None if record.rest is None else (input_units * u0).ravel()
        records.append(record._replace(t=time_unit * record.t, u=input_units * (u0 + record.u),
                                       y=output_units * (y0 + record.y), rest=rest))
    name = f'{seed}: {kind}, {signal}' + ''.join(f', {trait}' for trait in sorted(traits))
    return Draw(name, traits, plant, delays, records, time_unit, input_units.ravel(), output_units.ravel())


def step_responses(plant: Matrices, delays: np.ndarray, t: np.ndarray) -> np.ndarray:
    """In shape (inputs, outputs, times)."""
    return np.array([simulated(plant, t, np.outer(level, np.ones(len(t))), delays, hold=True)
                     for level in np.eye(len(delays))])


def step_error(case: Draw, rom: object, delay: tuple[float, ...] | None) -> float:
    """The largest error of the step responses over twelve time constants, relative to the peak of each output."""
    A, B, C, _, _ = rom.to_abcde_matrices()
    model = case.time_unit * A, case.time_unit * B * case.input_units, C / case.output_units[:, None]
    delays = np.zeros(len(case.delays)) if delay is None else np.array(delay) / case.time_unit
    t = np.linspace(0, 12, 400)
    true = step_responses(case.plant, case.delays, t)
    errors = np.abs(step_responses(model, delays, t) - true).max(axis=(0, 2))
    return float((errors / np.abs(true).max(axis=(0, 2))).max())


def fitted(case: Draw, *, declared: bool) -> Outcome:
    """Reduce to the true order. Without the traits `declared`, only `rest` is given, as a record is refused without."""
    traits = case.traits if declared else set()
    records = [record._replace(hold='hold' in traits) for record in case.records]
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        try:
            reductor = LSMMReductor(records, delay='auto' if 'delay' in traits else None)
            rom = reductor.reduce(len(case.plant[0]), stable='integrator' not in traits)
        except LSMMError as error:
            return Outcome(np.inf, f'Refused: {error}', time.process_time() - start)
    seconds = time.process_time() - start
    message = ' '.join(str(warning.message) for warning in caught)
    return Outcome(step_error(case, rom, reductor.report.delay), message, seconds)


def faults_of(case: Draw, *, declared: bool) -> set[str]:
    """The traits of `case` that the fit does not know of."""
    return case.traits & ({'drift', 'feedback'} if declared else set(CAUSES))


def verdict(case: Draw, outcome: Outcome, *, declared: bool) -> str:
    """How good the model is; or, if it is off by more than 10%, what its warning says."""
    faults = faults_of(case, declared=declared)
    if outcome.error <= 0.1:
        return 'within 3%' if outcome.error <= 0.03 else 'within 10%'
    if any(CAUSES[fault] in outcome.message for fault in faults):
        return 'off, cause named'
    if 'determine' in outcome.message:
        return 'off, called undetermined'
    return 'OFF, OTHER WARNING' if outcome.message else 'OFF IN SILENCE'


def is_needless(case: Draw, outcome: Outcome, *, declared: bool) -> bool:
    """Whether a good model of a record without faults has come with a warning."""
    if outcome.error > 0.03 or faults_of(case, declared=declared):
        return False
    findings = outcome.message.splitlines()
    return any('outlier' not in finding or 'outliers' not in case.traits for finding in findings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--first', type=int, default=0, help='the first seed')
    parser.add_argument('--draws', type=int, default=100)
    parser.add_argument('--verbose', action='store_true', help='also list needless warnings, and errors above 3%%')
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    threadpool_limits(1)
    counts: dict[str, Counter] = defaultdict(Counter)
    seconds = []
    for seed in range(arguments.first, arguments.first + arguments.draws):
        case = draw(seed)
        can_declare = bool(case.traits & {'hold', 'delay', 'integrator'})
        for declared in (True, False) if can_declare else (True,):
            outcome = fitted(case, declared=declared)
            seconds.append(outcome.seconds)
            has_faults = bool(faults_of(case, declared=declared))
            group = 'Declared' if declared else 'Not declared'
            if declared and has_faults:
                group = 'Declared, with drift or feedback'
            result = verdict(case, outcome, declared=declared)
            if is_needless(case, outcome, declared=declared):
                result += ', with a warning'
            counts[group][result] += 1
            is_notable = 'undetermined' in result if has_faults else result != 'within 3%'
            if result.isupper() or (arguments.verbose and is_notable):
                print(f'{case.name} ({group}): {result}, {outcome.error:.3f}. {outcome.message[:200]!r}', flush=True)
    for group, results in sorted(counts.items()):
        print(f'{group}: ' + '; '.join(f'{result}: {count}' for result, count in sorted(results.items())))
    print(f'Seconds for a fit: median {np.median(seconds):.2f}, longest {max(seconds):.1f}')


if __name__ == '__main__':
    main()
