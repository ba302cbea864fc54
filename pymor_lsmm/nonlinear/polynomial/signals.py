"""The kinds of test signal under which a model is run, for a band and a range of inputs.

Each kind is a function that takes a :class:`Designer` and yields signals, the most important one first. To add a kind,
write such a function, and give it a share of the runs in :func:`fitted_signals` or :func:`validation_signals`.

The fit gets one kind for each thing that the user has declared:

- :func:`steps`, for the steady states, if the band starts at 0;
- :func:`edge_tones`, for the edges of the band;
- :func:`resonant_tones`, for each resonance in the band;
- :func:`small_inputs`, for the neighbourhood of the input at rest;
- :func:`sums_of_tones`, for the rest of the band.

The validation gets other kinds, so that it cannot share a blind spot with the fit: :func:`sweeps`, :func:`pulses`,
:func:`bursts`, :func:`noise` and :func:`small_pulses`.

Under the :func:`probe_signals`, only the reduced model is run, to see whether it blows up.
"""

from collections.abc import Iterable, Iterator
from itertools import count, cycle, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION, SETTLED, Piece, Scales, Signal, hold

STEPS = 96
"""The time steps of a run that need not wait for a slow mode or a resonance."""

STEP_BUDGET = 3 * STEPS
"""The time steps that a kind of signal may spend for each run of its share. If its runs are longer, it gets fewer."""

AMPLITUDES = (1, 1, 1, 0.7, 1, 0.4, 0.85, 1, 0.1, 1, 0.55)
"""The amplitudes of successive runs, as fractions of the largest."""

SMALL_AMPLITUDES = 0.1, 0.03, 0.2, 0.05
"""Those of the small inputs."""

PROBES = 8
"""The number of sums of tones among the probe signals."""

GOLDEN = (5**0.5 - 1) / 2
"""The multiples of this number, modulo 1, are evenly spread however many of them are taken."""

OVERDRIVE = 2
"""A model for a given `amplitude` is also fitted and tested at this multiple of it."""


class InputRange(NamedTuple):
    """The range of each input, and the state of the model before a run.

    Attributes
    ----------
    lower, upper
        The ends of the ranges, in shape (inputs,).
    before
        The input before the runs begin.
    overdrive
        Whether some runs go beyond the range.
    resting
        Whether the model is at rest before the runs begin.
    """

    lower: np.ndarray
    upper: np.ndarray
    before: np.ndarray
    overdrive: bool
    resting: bool

    @property
    def middle(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    @property
    def half(self) -> np.ndarray:
        """Half the width of each range."""
        return (self.upper - self.lower) / 2

    @property
    def largest_step(self) -> np.ndarray:
        """The step from the input before the runs to the farther end of each range."""
        return np.where(self.before > self.middle, self.lower, self.upper) - self.before


class Designer:
    """Builds the pieces of signals for a model's time `scales`, and joins them into signals within the `inputs` range.

    In a piece, levels and amplitudes are relative: -1 and 1 stand for the ends of the range. An `overdriven` designer
    widens the range by the factor `OVERDRIVE`.

    Attributes
    ----------
    rest
        The input before the runs as a relative level, or the nearest one within the range.
    settling_time
        How long a level is held if the model is to reach its steady state.
    """

    def __init__(self, scales: Scales, inputs: InputRange, *, seed: int, overdriven: bool = False) -> None:
        self.scales = scales
        self.inputs = inputs
        self.overdriven = overdriven
        self.random = np.random.default_rng(seed)
        self.rest = ((inputs.before - inputs.middle) / inputs.half).clip(-1, 1)
        self.settling_time = max(SETTLED / scales.slowest, STEPS * RESOLUTION / scales.high / 2)

    def signal(self, name: str, *pieces: Piece) -> Signal:
        """Join relative `pieces` into a signal in the user's units."""
        middle = self.inputs.middle
        half = OVERDRIVE * self.inputs.half if self.overdriven else self.inputs.half
        absolute = [piece._replace(level=middle + half * piece.level, amplitudes=half[:, None] * piece.amplitudes)
                    for piece in pieces]
        before = self.inputs.before.clip(middle - half, middle + half)
        return Signal(name, absolute, before, self.scales, overdriven=self.overdriven)

    def direction(self) -> np.ndarray:
        """A random direction in the space of the inputs: mostly a corner of their ranges. For one input it is 1."""
        size = len(self.inputs.lower)
        is_at_end = self.random.random(size) < 0.7
        lengths = np.where(is_at_end, 1, self.random.random(size))
        if size == 1:
            return np.ones(1)
        return self.random.choice([-1, 1], size) * lengths

    def duration(self, top: float) -> float:
        """The duration of tones up to the frequency `top`. It is longer if a resonance needs time to build up."""
        step = RESOLUTION / top
        return float(np.clip(self.scales.ringing_time, STEPS * step, STEP_BUDGET * step))

    def top_frequencies(self) -> Iterator[float]:
        """The highest frequencies of successive signals. Two in three are the top of the band.

        The others fill the span down to the lowest frequency that matters, ever more finely.
        """
        high = self.scales.high
        slow = min(3 * self.scales.lowest, high)
        for k in count():
            yield high
            yield high
            yield high * (slow / high) ** (1 - GOLDEN * k % 1)

    def tone(self, frequency: float, amplitude: complex, duration: float | None = None) -> Piece:
        """A single tone. Its time steps also resolve the third harmonic, as far as that lies in the band."""
        resolved = max(min(3 * frequency, self.scales.high), frequency)
        direction = self.direction()
        return Piece(duration or STEPS * RESOLUTION / resolved, level=np.zeros_like(direction),
                     amplitudes=amplitude * direction[:, None], tones=np.array([frequency]), resolved=resolved)

    def resonant_tone(self, pole: complex, amplitude: complex, detuning: float = 0) -> Piece:
        """A tone that lasts until the resonance has built up. It lies `detuning` half widths above the peak."""
        frequency = np.clip(pole.imag - detuning * pole.real, self.scales.low or pole.imag / 2, self.scales.high)
        return self.tone(float(frequency), amplitude, duration=-SETTLED / pole.real)

    def random_tones(self, number: int, top: float, amplitude: float, duration: float, *, offset: bool = False,
                     resonant: bool = False) -> Piece:
        """A sum of `number` tones below the frequency `top`, some spread evenly and some logarithmically.

        With `offset` they swing about a random level. With `resonant`, the first ones lie on the resonance peaks.
        """
        bottom = max(self.scales.low, top / 30)
        draws = self.random.random(number)
        is_even = self.random.random(number) < 0.6
        tones = np.where(is_even, bottom + (top - bottom) * draws, bottom * (top / bottom) ** draws)
        if resonant:
            poles = self.scales.in_band
            poles = self.random.permutation(poles[poles.imag <= top])[:number]
            detunings = self.random.normal(1, 2, len(poles))
            tones[:len(poles)] = (poles.imag - poles.real * detunings).clip(bottom, top)

        peaks = amplitude * np.abs(self.direction())
        level = peaks * self.random.uniform(-0.8, 0.8, len(peaks))
        if not offset:
            level = np.zeros_like(level)
        amplitudes = self.random.normal(size=(len(peaks), number, 2)) @ np.array([1, 1j])
        return Piece(duration, level, amplitudes, tones, resolved=top).scaled(peaks - np.abs(level))

    def faded(self, piece: Piece) -> Piece:
        """`piece` with a smooth onset. It keeps its jump if the model is disturbed at the start in any case."""
        inputs = self.inputs
        begins_in_range = ((inputs.lower <= inputs.before) & (inputs.before <= inputs.upper)).all()
        if inputs.resting and begins_in_range:
            return piece._replace(onset=1.5 * RESOLUTION / piece.resolved)
        return piece


def steps(designer: Designer) -> Iterator[Signal]:
    """Two levels in turn, each held until the model has settled. Every other signal returns to the input at rest."""
    rest = designer.rest
    for k, height in enumerate(cycle((1, -1, 0.5, -0.5, -1, 1, 0.2, -0.75))):
        first = height * designer.direction()
        if np.allclose(first, rest):
            first = -first
        second = rest if k % 2 == 0 else designer.random.uniform(-1, 1, len(rest))
        yield designer.signal('steps', hold(first, designer.settling_time), hold(second, designer.settling_time))


def edge_tones(designer: Designer) -> Iterator[Signal]:
    """Tones of full amplitude at both edges of the band.

    A lower edge above 0 gets several phases, and a slightly higher frequency too. How far an integrating state travels
    depends on both.
    """
    scales = designer.scales
    tones: list[tuple[float, complex]] = [(scales.lowest, 1j), (scales.lowest, -1j), (scales.high, -1j)]
    if scales.low:
        tones += [(1.3 * scales.low, 1j), (1.3 * scales.low, -1j), (scales.low, 1), (scales.low, -1)]
    for frequency, amplitude in tones:
        tone = designer.tone(min(frequency, scales.high), amplitude)
        if not scales.low and frequency != scales.high:
            tone = designer.faded(tone)
        yield designer.signal(f'a tone of {tone.tones[0]:.3g} rad/s', tone)


def resonant_tones(designer: Designer) -> Iterator[Signal]:
    """Lasting tones at the resonances: on each peak, above it, on it with less force, and below it.

    Above the peaks, all resonances are driven together, because one of them may stiffen another.
    """
    poles = designer.scales.in_band
    for detuning, amplitude in ((0, 1), (2, 1), (0.5, 0.65), (-2, 1)):
        tones = [designer.resonant_tone(pole, -1j * amplitude, detuning) for pole in poles]
        for k, tone in enumerate(tones):
            if detuning < 2 or len(poles) == 1:
                yield designer.signal(f'a tone of {tone.tones[0]:.3g} rad/s', tone)
                continue
            others = [designer.resonant_tone(pole, -1j * 0.4 / (len(poles) - 1)) for pole in np.delete(poles, k)]
            together = tone._replace(
                amplitudes=np.hstack([0.6 * tone.amplitudes, *(other.amplitudes for other in others)]),
                tones=np.hstack([tone.tones, *(other.tones for other in others)]),
                resolved=max(each.resolved for each in tones))
            yield designer.signal('tones at all resonances', together)


def sums_of_tones(designer: Designer) -> Iterator[Signal]:
    """Sums of a few tones. Every fourth begins with a jump, and the others fade in if the model is at rest.

    Some are preceded by a piece that moves the slow states: half a period at the band's lower edge, or a held level.
    """
    scales = designer.scales
    low = scales.low
    begins_off_center = (designer.inputs.before != designer.inputs.middle).any()
    travels = cycle((0.9, -0.9, 0.35, -0.35, 0.6, -0.6, 0.2, -0.2, 0.75, -0.75, 0.5, -0.5))
    held_levels = cycle((0.3, -0.8, 0.9, 0, -0.4, 0.6))
    settings = zip(designer.top_frequencies(), cycle((6, 6, 1, 3, 3, 2, 4)), cycle(AMPLITUDES))
    for k, (top, number, amplitude) in enumerate(settings):
        duration = designer.duration(top)
        has_slow_states = designer.settling_time > max(duration, 2 * scales.ringing_time)
        follows_level = k % 4 == 1 and has_slow_states and (begins_off_center or not low)
        # After a held level the tones swing fully, so that slow and fast states are far from rest at the same time.
        offset = not low and k % 5 < 3 and not follows_level
        tones = designer.random_tones(number, top, amplitude, duration, offset=offset, resonant=k % 2 == 1)
        begins_with_jump = k % 4 == 0
        pieces = [tones if begins_with_jump else designer.faded(tones)]

        slowest_tone = tones.tones.min()
        if not begins_with_jump and 0 < low < slowest_tone:
            # Together, both pieces move an integrator no farther than a tone at the edge of the band does alone.
            travel = -1j * next(travels) * (1 - low / slowest_tone)
            pieces.insert(0, designer.tone(low, travel, duration=np.pi / low))

        if follows_level:
            level = tones.level if low else next(held_levels) * designer.direction()
            pieces.insert(0, hold(level, designer.settling_time))
        yield designer.signal(f'tones up to {top:.3g} rad/s', *pieces)


def _near_rest(designer: Designer, amplitude: float) -> np.ndarray:
    """The level nearest to the input at rest about which a swing of this `amplitude` stays within the range."""
    return designer.rest.clip(amplitude - 1, 1 - amplitude)


def small_inputs(designer: Designer) -> Iterator[Signal]:
    """Sums of tones that stay near the input at rest, and that end there if the band starts at 0.

    A model can behave quite differently under small inputs. Large ones pass through that region too fast to show it.
    """
    scales = designer.scales
    tops = designer.top_frequencies()
    next(tops)
    for amplitude, top in zip(cycle(SMALL_AMPLITUDES), tops):
        duration = designer.duration(top) if scales.low else designer.duration(top) / 2
        tones = designer.random_tones(3, top, amplitude, duration, offset=not scales.low, resonant=True)
        pieces = [tones._replace(level=tones.level + _near_rest(designer, amplitude))]
        if not scales.low:
            pieces.append(hold(designer.rest, min(designer.settling_time, 4 * duration)))
        yield designer.signal(f'small tones up to {top:.3g} rad/s', *pieces)


def small_pulses(designer: Designer) -> Iterator[Signal]:
    """One period of a slow tone of small amplitude near the input at rest.

    If that input is at an end of its range, this is a single smooth pulse.
    """
    scales = designer.scales
    for amplitude, ratio in cycle(((0.03, 8), (0.15, 3))):
        frequency = max(scales.high / ratio, scales.low)
        level = _near_rest(designer, amplitude)
        cosine = (designer.rest - level).clip(-amplitude, amplitude)
        sine = np.sqrt(amplitude**2 - cosine**2) * designer.direction()
        tone = designer.tone(frequency, 1, duration=2 * np.pi / frequency)
        pieces = [tone._replace(level=level, amplitudes=(cosine - 1j * sine)[:, None])]
        if not scales.low:
            pieces.append(hold(designer.rest, tone.duration))
        yield designer.signal(f'a small pulse of {tone.duration:.3g} s', *pieces)


def square_waves(designer: Designer) -> Iterator[Signal]:
    """Jumps between the ends of the range, at random times. They come ever faster from signal to signal."""
    shortest = np.pi / designer.scales.high
    for width in np.geomspace(designer.settling_time / 3, shortest, 4):
        first_sign = designer.random.choice([-1, 1])
        pieces = [hold(first_sign * sign * designer.direction(), width * designer.random.uniform(0.5, 1.5))
                  for sign in (1, -1, 1, -1)]
        yield designer.signal(f'a square wave with steps of {width:.3g} s', *pieces)


def sweeps(designer: Designer) -> Iterator[Signal]:
    """Tones of full amplitude whose frequency rises or falls exponentially."""
    for k, top in enumerate(designer.top_frequencies()):
        bottom = max(designer.scales.low, top / 20)
        first, last = (bottom, top) if k % 2 == 0 else (top, bottom)
        duration = 2 * designer.duration(top)
        direction = designer.direction()
        sweep = Piece(duration, level=np.zeros_like(direction), amplitudes=-1j * direction[:, None],
                      tones=np.array([first]), resolved=top, growth=np.log(last / first) / duration)
        yield designer.signal(f'a sweep from {first:.3g} to {last:.3g} rad/s', sweep)


def pulses(designer: Designer) -> Iterator[Signal]:
    """Three levels of alternating sign, held for random times. The pulses get shorter from signal to signal."""
    shortest = STEPS * RESOLUTION / designer.scales.high / 4
    for width in np.geomspace(designer.settling_time / 2, shortest, 3):
        pieces = []
        for sign in (1, -1, 1):
            level = designer.direction() * sign * designer.random.uniform(0.5, 1)
            pieces.append(hold(level, width * designer.random.uniform(0.5, 1.5)))
        yield designer.signal(f'pulses of {width:.3g} s', *pieces)


def bursts(designer: Designer) -> Iterator[Signal]:
    """A tone at a resonance that stops, so that the model rings down.

    The strongest resonance comes first, as it is the least linear. The others follow from the weakest up, as a fit is
    most likely to drop those.
    """
    poles = designer.scales.in_band
    for pole in np.r_[poles[:1], poles[:0:-1]]:
        tone = designer.resonant_tone(pole, -0.8j)
        period = 2 * np.pi / tone.tones[0]
        tone = tone._replace(duration=period * np.ceil(0.6 * tone.duration / period))
        yield designer.signal(f'a burst of {tone.tones[0]:.3g} rad/s', tone, hold(tone.level, tone.duration / 2))


def noise(designer: Designer) -> Iterator[Signal]:
    """Sums of many random tones."""
    for top in designer.top_frequencies():
        tones = designer.random_tones(24, top, amplitude=1, duration=2 * designer.duration(top))
        yield designer.signal(f'noise up to {top:.3g} rad/s', tones)


def _first(signals: Iterable[Signal], number: int, *, at_least: int = 2) -> list[Signal]:
    """The first `number` of `signals`. If they exceed their budget of time steps, fewer, but `at_least` so many."""
    kept: list[Signal] = []
    total_steps = 0
    for signal in islice(signals, number):
        total_steps += len(signal.t)
        if total_steps > number * STEP_BUDGET and len(kept) >= at_least:
            break
        kept.append(signal)
    return kept


def _interleaved(urgent: list[list[Signal]], others: list[list[Signal]]) -> list[Signal]:
    """Merge the signals of several kinds, so that each leading part of the result has its share of every kind.

    The `urgent` kinds, which mark the limits of what the model must cover, are used up within the first half.
    """
    places = []
    for kinds, span in ((others, 1), (urgent, 0.5)):
        for signals in kinds:
            places += [(span * k / len(signals), signal) for k, signal in enumerate(signals)]
    return [signal for _, signal in sorted(places, key=itemgetter(0))]


def fitted_signals(scales: Scales, inputs: InputRange, number: int) -> list[Signal]:
    """About `number` signals for the fit, and some overdriven ones if `inputs` asks for them.

    They are ordered so that a fit can begin with the first few, and add the others as it needs them.
    """
    designer = Designer(scales, inputs, seed=0)
    share = max(number // 6, 2)
    step_signals = [] if scales.low else _first(steps(designer), max(share * 3 // 4, 2))
    edges = _first(edge_tones(designer), share)
    resonant = _first(resonant_tones(designer), share, at_least=min(2 * len(scales.in_band) + 1, share))
    small = _first(small_inputs(designer), max(number // 10, 1), at_least=1)
    remaining = number - len(step_signals) - len(edges) - len(resonant) - len(small)
    sums = _first(sums_of_tones(designer), max(remaining, 4))
    overdriven = []
    if inputs.overdrive:
        overdriven = _first(sums_of_tones(Designer(scales, inputs, seed=1, overdriven=True)), share)
    return _interleaved(urgent=[edges, resonant], others=[step_signals, small, sums, overdriven])


def validation_signals(scales: Scales, inputs: InputRange, number: int) -> list[Signal]:
    """Up to about `number` signals for the validation, and two overdriven ones if `inputs` asks for them."""
    designer = Designer(scales, inputs, seed=2)
    share = max(number // 5, 2)
    signals = _first(sweeps(designer), share)
    if not scales.low:
        signals += _first(pulses(designer), share)
    signals += _first(bursts(designer), share + 1, at_least=share + 1)
    signals += _first(noise(designer), max(share - 1, 2))
    signals += _first(small_pulses(designer), share - 1)
    if inputs.overdrive:
        beyond = Designer(scales, inputs, seed=3, overdriven=True)
        signals += [next(edge_tones(beyond)), next(noise(beyond))]
    return signals


def probe_signals(scales: Scales, inputs: InputRange) -> list[Signal]:
    """Signals within the band and the range that are neither fitted nor part of the validation."""
    designer = Designer(scales, inputs, seed=4)
    signals = _first(sums_of_tones(designer), PROBES)
    if not scales.low:
        signals += _first(square_waves(designer), 4, at_least=1)
    return signals


def designed_signals(scales: Scales, inputs: InputRange, number: int) -> tuple[list[Signal], list[Signal]]:
    """Up to about `number` signals: three quarters for the fit, and at most a quarter for the validation."""
    held_out = number // 4
    return fitted_signals(scales, inputs, number - held_out), validation_signals(scales, inputs, held_out)
