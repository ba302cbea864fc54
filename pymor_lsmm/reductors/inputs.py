"""Checks the arguments that say which inputs a reduced model is for."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_lsmm.aliases import Weights
from pymor_lsmm.errors import LSMMError, finite_array, rising_times
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator
from pymor_lsmm.models.records import Records
from pymor_lsmm.nonlinear.polynomial.given import GivenInput
from pymor_lsmm.simulation.inputs import InputFunction, from_function, from_samples, samples_of

TrainingInputs = Sequence[tuple[ArrayLike, InputFunction | ArrayLike]]

STAND_IN_TONES = 5
"""On a band, a generator with this many tones serves the methods that need one, such as `moment`."""


class UnstatedInt(int):
    """A default value that can be told apart from the same number when the caller passes it."""


class UnstatedFloat(float):
    """A default value that can be told apart from the same number when the caller passes it."""


def parse_signals(generator: SignalGenerator | NonlinearSignalGenerator | None, band: tuple[float, float] | None,
                  amplitude: ArrayLike | None, input_range: ArrayLike | None, weights: Weights,
                  ) -> SignalGenerator | NonlinearSignalGenerator:
    """Check that these arguments of the nonlinear reductor go together, and return its generator."""
    if amplitude is not None and input_range is not None:
        raise LSMMError('amplitude= and input_range= both set the size of the inputs; drop one of them.')
    if generator is not None:
        if input_range is not None:
            raise LSMMError('With input_range= the signals are designed for you; pass band= in place of the generator, '
                            'or amplitude= in place of input_range=.')
        if band is not None:
            raise LSMMError('A generator fixes the signals, and a band has them designed; pass only one of the two.')
        return generator

    has_size = amplitude is not None or input_range is not None
    if band is None or band[1] == np.inf or not has_size:
        raise LSMMError('Say which inputs the model is for: pass a finite band=(low, high) in rad/s with '
                        'input_range=(low, high) or their peak as amplitude=, or a generator, or only inputs=.')
    if weights is not None:
        raise LSMMError('weights act on the series, which needs a generator; drop them.')
    return stand_in_generator(band)


def stand_in_generator(band: tuple[float, float]) -> SignalGenerator:
    """A generator with evenly spaced tones over `band`, and with a constant if the band starts at 0."""
    low, high = band
    count = STAND_IN_TONES + 1 if low == 0 else STAND_IN_TONES
    return SignalGenerator.from_frequencies(np.linspace(low, high, count))


def parse_amplitude(amplitude: ArrayLike, inputs: int) -> np.ndarray:
    """The peak of each input, in shape (inputs,)."""
    peaks = finite_array(amplitude, 'amplitude').ravel()
    if len(peaks) not in (1, inputs) or (peaks <= 0).any():
        raise LSMMError(f'amplitude must be one positive number, or one for each of the {inputs} inputs, not '
                        f'{amplitude!r}.')
    return np.resize(peaks, inputs)


def parse_range(input_range: ArrayLike, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper ends of the ranges of the inputs, each in shape (inputs,)."""
    ends = np.atleast_2d(finite_array(input_range, 'input_range'))
    if ends.shape not in ((1, 2), (inputs, 2)) or (ends[:, 0] >= ends[:, 1]).any():
        raise LSMMError(f'input_range must be one (low, high) with low < high, or one for each of the {inputs} inputs, '
                        f'not {input_range!r}.')
    lower, upper = np.broadcast_to(ends, (inputs, 2)).T.copy()
    return lower, upper


def parse_training_inputs(inputs: TrainingInputs, input_count: int) -> list[GivenInput]:
    """The user's training `inputs` for a model with `input_count` inputs. One that is listed twice is taken once."""
    if not isinstance(inputs, list | tuple) or not inputs:
        raise LSMMError(f'inputs must be a list of pairs (t, u), each as for simulate, not {inputs!r:.60}.')
    distinct: dict[bytes, GivenInput] = {}
    for k, pair in enumerate(inputs):
        name = f'inputs[{k}]'
        if isinstance(pair, Records):
            raise LSMMError(f'{name} is a time record; pass only its (t, u), as the model gives the outputs.')
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise LSMMError(f'{name} is no pair (t, u); pass a list of such pairs, even for one: inputs=[(t, u)].')
        try:
            given = _training_input(name, pair[0], pair[1], input_count)
        except LSMMError as error:
            raise LSMMError(f'In {name}: {error}') from error
        distinct.setdefault(given.t.tobytes() + given(given.t).tobytes(), given)
    return list(distinct.values())


def _training_input(name: str, t: ArrayLike, u: InputFunction | ArrayLike, input_count: int) -> GivenInput:
    times = rising_times(t, 't')
    if len(times) < 2:
        raise LSMMError('t must list two times at least, the start and the end of the run.')
    samples = samples_of(u, times, input_count)
    if callable(u):
        return GivenInput(name, from_function(u, times, samples))
    return GivenInput(name, from_samples(times, samples, hold=False))


def simulator_range(input_range: ArrayLike | None, amplitude: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the ranges of a simulator's inputs. Only the size of these arguments tells how many there are."""
    if input_range is not None:
        inputs = len(np.atleast_2d(finite_array(input_range, 'input_range')))
        return parse_range(input_range, inputs)
    assert amplitude is not None
    inputs = max(finite_array(amplitude, 'amplitude').size, 1)
    peaks = parse_amplitude(amplitude, inputs)
    return -peaks, peaks


def refuse_options(source: str, **options: object) -> None:
    """Refuse those `options` that are not `None`, because they have no meaning for this kind of `source`."""
    given = [f'{name}=' for name, value in options.items() if value is not None]
    if given:
        raise LSMMError(f'{source} take no {" and no ".join(given)}; drop that.')


def parse_reduced_states(u: VectorArray, order: int | None) -> np.ndarray:
    """Check the argument of `reconstruct`. `order` is that of the latest reduced model, or `None` if there is none."""
    if order is None:
        raise LSMMError('There is no reduced model yet; call reduce first.')
    if not isinstance(u, VectorArray) or u.dim != order:
        raise LSMMError(f'u must be a VectorArray of the latest reduced model, which has order {order}.')
    return u.to_numpy()
