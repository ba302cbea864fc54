"""The signals under which a model is run, for a band and a range of inputs.

Each thing that the user has declared gets a family of fitted runs:

- the steady states, if the band starts at 0: steps between the ends of the range and levels within, held until the
  slowest mode has settled;
- the edges of the band: tones of full amplitude, in several phases at the low edge;
- each resonance: tones on it and beside it, for as long as it takes to build up;
- the rest of the band: sums of a few tones, two in three at its top and the others spread down to its lowest frequency.

The validation takes other kinds: sweeps, noise, pulses, and bursts at the resonances.
"""

from collections.abc import Iterable, Iterator
from itertools import count, cycle, islice
from typing import NamedTuple

import numpy as np

from pymor_lsmm.nonlinear.polynomial.waveforms import RESOLUTION, SETTLED, Piece, Scales, Signal, hold

STEPS = 96
"""The steps of a run that has nothing to wait for."""

ALLOWANCE = 3 * STEPS
"""The steps of a family, for each run that it may have. If they are long, it gets fewer."""

SHARES = (1, 1, 1, 0.7, 1, 0.4, 0.85, 1, 0.1, 1, 0.55)
"""The amplitudes of successive runs, as shares of the largest."""

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, modulo 1, spread evenly however many there are."""

OVERDRIVE = 2
"""The factor on an amplitude at which a model is tested."""


class Inputs(NamedTuple):
    """The ends of each input's range, and the input `before` the runs.

    Attributes
    ----------
    overdrive
        Whether some runs go beyond the range.
    resting
        Whether the model is at rest before the runs.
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
        return (self.upper - self.lower) / 2

    def farthest(self, u: np.ndarray) -> np.ndarray:
        """The step from `u` to the farther end of each range."""
        return np.where(u > self.middle, self.lower, self.upper) - u


def _limited(signals: Iterable[Signal], number: int, least: int = 2) -> list[Signal]:
    """The first `number` of `signals`, or as few as `least` if they are long."""
    kept: list[Signal] = []
    steps = 0
    for signal in islice(signals, number):
        steps += len(signal.t)
        if steps > number * ALLOWANCE and len(kept) >= least:
            break
        kept.append(signal)
    return kept


class _Designer:
    """Builds the families of signals. Levels and amplitudes are shares of half the range, from its middle.

    That range is the user's, times the `factor`.
    """

    def __init__(self, scales: Scales, inputs: Inputs, seed: int, factor: float = 1) -> None:
        self.scales, self.inputs, self.factor, self.random = scales, inputs, factor, np.random.default_rng(seed)
        self.settling = max(SETTLED / scales.slowest, STEPS * RESOLUTION / scales.high / 2)

    def signal(self, name: str, *pieces: Piece) -> Signal:
        middle, half = self.inputs.middle, self.factor * self.inputs.half
        absolute = [piece._replace(level=middle + half * piece.level, amplitudes=half[:, None] * piece.amplitudes)
                    for piece in pieces]
        return Signal(name, absolute, self.inputs.before.clip(middle - half, middle + half), self.scales,
                      self.factor > 1)

    def direction(self) -> np.ndarray:
        """1 for one input. Several get all the corners of their range, and some points between."""
        size = len(self.inputs.lower)
        shares = np.where(self.random.random(size) < 0.7, 1, self.random.random(size))
        return self.random.choice([-1, 1], size) * shares if size > 1 else np.ones(1)

    def duration(self, pace: float) -> float:
        """Of tones up to `pace`. Those that can excite a resonance last longer."""
        step = RESOLUTION / pace
        return float(np.clip(self.scales.memory, STEPS * step, ALLOWANCE * step))

    def paces(self) -> Iterator[float]:
        """The top of the band twice, then one frequency down to its lowest. These fill that span ever more finely."""
        high = self.scales.high
        slow = min(3 * self.scales.lowest, high)
        for k in count():
            yield from (high, high)
            yield high * (slow / high) ** (1 - GOLDEN * k % 1)

    def tone(self, frequency: float, amplitude: complex, duration: float | None = None) -> Piece:
        """Its steps resolve the third harmonic too, as far as that is in the band."""
        pace, direction = max(min(3 * frequency, self.scales.high), frequency), self.direction()
        return Piece(duration or STEPS * RESOLUTION / pace, 0 * direction, amplitude * direction[:, None],
                     np.array([frequency]), pace)

    def tones(self, pace: float, number: int, share: float, offset: bool, resonant: bool, duration: float) -> Piece:
        """Some are evenly spread below `pace`, and some logarithmically. If `resonant`, some lie on the peaks."""
        least, draws, size = max(self.scales.low, pace / 30), self.random.random(number), len(self.inputs.lower)
        tones = np.where(self.random.random(number) < 0.6, least + (pace - least) * draws,
                         least * (pace / least) ** draws)
        poles = self.scales.in_band[(self.scales.in_band.imag <= pace) & resonant]
        poles = self.random.permutation(poles)[:number]
        tones[:len(poles)] = (poles.imag - poles.real * self.random.normal(1, 2, len(poles))).clip(least, pace)
        peaks = share * np.abs(self.direction())
        level = offset * peaks * self.random.uniform(-0.8, 0.8, size)
        amplitudes = self.random.normal(size=(size, number, 2)) @ np.array([1, 1j])
        return Piece(duration, level, amplitudes, tones, pace).scaled(peaks - np.abs(level))

    def faded(self, piece: Piece) -> Piece:
        """With a smooth onset, unless the model is shaken at the start anyway."""
        lower, upper, before, _, resting = self.inputs
        calm = resting and ((lower <= before) & (before <= upper)).all()
        return piece._replace(onset=1.5 * RESOLUTION / piece.pace) if calm else piece

    def steps(self) -> Iterator[Signal]:
        rest = ((self.inputs.before - self.inputs.middle) / self.inputs.half).clip(-1, 1)
        for k, share in enumerate(cycle((1, -1, 0.5, -0.5, -1, 1, 0.2, -0.75))):
            first = share * self.direction()
            first = -first if np.allclose(first, rest) else first
            second = rest if k % 2 == 0 else self.random.uniform(-1, 1, len(rest))
            yield self.signal('steps', hold(first, self.settling), hold(second, self.settling))

    def edges(self) -> Iterator[Signal]:
        """Tones at both edges of the band, and then more at a low edge above 0 and a little beyond it.

        How far a store travels depends on both the frequency and the phase.
        """
        low, lowest, high = self.scales.low, self.scales.lowest, self.scales.high
        tones = [(lowest, 1j), (lowest, -1j), (high, -1j), (1.3 * low, 1j), (1.3 * low, -1j), (low, 1), (low, -1)]
        for frequency, phase in tones[:None if low else 3]:
            tone = self.tone(min(frequency, high), phase)
            yield self.signal(f'a tone of {tone.tones[0]:.3g} rad/s',
                              tone if low or frequency == high else self.faded(tone))

    def at_resonance(self, pole: complex, amplitude: complex, detuning: float = 0) -> Piece:
        """A tone in the band, `detuning` times the half width of the peak above it, until that has built up."""
        frequency = np.clip(pole.imag - detuning * pole.real, self.scales.low or pole.imag / 2, self.scales.high)
        return self.tone(float(frequency), amplitude, -SETTLED / pole.real)

    def dwells(self) -> Iterator[Signal]:
        """Each resonance alone; all at once, as one may stiffen another; each less hard; and each from below."""
        poles = self.scales.in_band
        for detuning, share in ((0, 1), (2, 1), (0.5, 0.65), (-2, 1)):
            tones = [self.at_resonance(pole, -1j * share, detuning) for pole in poles]
            if detuning < 2 or len(poles) == 1:
                yield from (self.signal(f'a tone of {tone.tones[0]:.3g} rad/s', tone) for tone in tones)
                continue
            for k, tone in enumerate(tones):
                others = [self.at_resonance(pole, -1j * 0.4 / (len(poles) - 1)) for pole in np.delete(poles, k)]
                yield self.signal('tones at all resonances', tone._replace(
                    amplitudes=np.hstack([0.6 * tone.amplitudes, *(other.amplitudes for other in others)]),
                    tones=np.hstack([part.tones for part in (tone, *others)]),
                    pace=max(part.pace for part in tones)))

    def sums(self) -> Iterator[Signal]:
        """Sums of a few tones. Every fourth begins with a jump, and the others fade in if the model is at rest.

        Some come after half a period at the band's low edge, or after a held level, which moves the slow states.
        """
        low, moved = self.scales.low, (self.inputs.before != self.inputs.middle).any()
        travels = cycle((0.9, -0.9, 0.35, -0.35, 0.6, -0.6, 0.2, -0.2, 0.75, -0.75, 0.5, -0.5))
        for k, (pace, number, share) in enumerate(zip(self.paces(), cycle((6, 6, 1, 3, 3, 2, 4)), cycle(SHARES))):
            pieces = [self.tones(pace, number, share, not low and k % 5 < 3, k % 2 == 1, self.duration(pace))]
            pieces = [self.faded(pieces[0])] if k % 4 else pieces
            if k % 4 and 0 < low < (least := pieces[0].tones.min()):  # Together they go no farther than the edge alone.
                pieces.insert(0, self.tone(low, -1j * next(travels) * (1 - low / least), np.pi / low))
            if k % 4 == 1 and (moved or not low) and self.settling > max(pieces[-1].duration, 2 * self.scales.memory):
                pieces.insert(0, hold(pieces[-1].level, self.settling))
            yield self.signal(f'tones up to {pace:.3g} rad/s', *pieces)

    def sweeps(self) -> Iterator[Signal]:
        for k, pace in enumerate(self.paces()):
            least, duration, direction = max(self.scales.low, pace / 20), 2 * self.duration(pace), self.direction()
            first, last = (least, pace) if k % 2 == 0 else (pace, least)
            yield self.signal(f'a sweep from {first:.3g} to {last:.3g} rad/s', Piece(
                duration, 0 * direction, -1j * direction[:, None], np.array([first]), pace,
                np.log(last / first) / duration))

    def noise(self) -> Iterator[Signal]:
        for pace in self.paces():
            piece = self.tones(pace, 24, 1, offset=False, resonant=False, duration=2 * self.duration(pace))
            yield self.signal(f'noise up to {pace:.3g} rad/s', piece)

    def pulses(self) -> Iterator[Signal]:
        shortest = STEPS * RESOLUTION / self.scales.high / 4
        for width in np.geomspace(self.settling / 2, shortest, 4):
            yield self.signal(f'pulses of {width:.3g} s', *(
                hold(self.direction() * sign * self.random.uniform(0.5, 1), width * self.random.uniform(0.5, 1.5))
                for sign in (1, -1, 1)))

    def bursts(self) -> Iterator[Signal]:
        """At the strongest resonance, which is the least linear, and then from the weakest up, which a fit may drop."""
        for pole in np.r_[self.scales.in_band[:1], self.scales.in_band[:0:-1]]:
            tone = self.at_resonance(pole, -0.8j)
            period = 2 * np.pi / tone.tones[0]
            tone = tone._replace(duration=period * np.ceil(0.6 * tone.duration / period))
            yield self.signal(f'a burst of {tone.tones[0]:.3g} rad/s', tone, hold(tone.level, tone.duration / 2))


def fitted_signals(scales: Scales, inputs: Inputs, number: int) -> list[Signal]:
    """About `number` signals to fit, and some that are overdriven if `inputs` asks for them."""
    designer, part = _Designer(scales, inputs, 0), max(number // 6, 2)
    signals = [*_limited(designer.steps(), max(part * 3 // 4, 2) * (not scales.low)), *_limited(designer.edges(), part),
               *_limited(designer.dwells(), part, min(2 * len(scales.in_band) + 1, part))]
    signals += _limited(designer.sums(), max(number - len(signals), 4))
    return signals + _limited(_Designer(scales, inputs, 1, OVERDRIVE).sums(), part * inputs.overdrive)


def validation_signals(scales: Scales, inputs: Inputs, number: int) -> list[Signal]:
    """About `number` signals of other kinds than the fitted ones, and two that are overdriven if `inputs` asks."""
    designer, part = _Designer(scales, inputs, 2), max(number // 4, 2)
    signals = [*_limited(designer.sweeps(), part), *_limited(designer.pulses(), part * (not scales.low)),
               *_limited(designer.bursts(), part, part)]
    signals += _limited(designer.noise(), min(max(number - len(signals), 2), 2 * part))
    beyond = _Designer(scales, inputs, 3, OVERDRIVE)
    return signals + [next(beyond.edges()), next(beyond.noise())] * inputs.overdrive


def designed(scales: Scales, inputs: Inputs, number: int) -> tuple[list[Signal], list[Signal]]:
    """About `number` signals: those to fit, and a quarter for the validation."""
    return fitted_signals(scales, inputs, number - number // 4), validation_signals(scales, inputs, number // 4)
