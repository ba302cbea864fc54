"""Checks of the arguments that say which inputs a model is for."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu

from pymor_lsmm.aliases import MuLike, Weights
from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.generators import NonlinearSignalGenerator, SignalGenerator


class UnstatedInt(int):
    """A default value that can be told from the same number when the caller states it."""


class UnstatedFloat(float):
    """The same for a float."""


def generator_or_mu(fom: object, second: Any, mu: MuLike) -> tuple[Any, MuLike]:
    """The generator and the parameter values. These may come `second`, as they do in pyMOR's reductors."""
    values = isinstance(second, Mu) or (getattr(fom, 'parametric', False) and not isinstance(second, SignalGenerator))
    return (None, second) if values and mu is None else (second, mu)


def parse_signals(generator: SignalGenerator | NonlinearSignalGenerator | None, band: tuple[float, float] | None,
                  amplitude: ArrayLike | None, input_range: ArrayLike | None, weights: Weights,
                  ) -> SignalGenerator | NonlinearSignalGenerator:
    """The nonlinear reductor's generator. On a band, five tones stand for it wherever one is needed."""
    if amplitude is not None and input_range is not None:
        raise LSMMError('amplitude= and input_range= both set the size of the inputs; drop one of them.')
    if generator is not None and input_range is not None:
        raise LSMMError('input_range= has the signals designed; pass band= in place of the generator, or amplitude=.')
    if generator is not None and band is None:
        return generator
    if generator is not None:
        raise LSMMError('A generator fixes the signals, and a band has them designed; pass only one of the two.')
    if band is None or amplitude is input_range is None or band[1] == np.inf:
        raise LSMMError('Say which inputs the model is for: pass a finite band=(low, high) in rad/s with '
                        'input_range=(low, high) or their peak as amplitude=, or a generator.')
    if weights is not None:
        raise LSMMError('weights act on the series, which needs a generator; drop them.')
    return SignalGenerator.from_frequencies(np.linspace(*band, 5 + (band[0] == 0)))


def parse_amplitude(amplitude: ArrayLike | None, inputs: int) -> np.ndarray:
    """The peak of each input."""
    peaks = finite_array(amplitude, 'amplitude').ravel()
    if len(peaks) not in (1, inputs) or (peaks <= 0).any():
        raise LSMMError(f'amplitude must be one positive number, or one for each of the {inputs} inputs, not '
                        f'{amplitude!r}.')
    return np.resize(peaks, inputs)


def parse_range(input_range: ArrayLike, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper end of each input's range."""
    ends = np.atleast_2d(finite_array(input_range, 'input_range'))
    if ends.shape not in ((1, 2), (inputs, 2)) or (ends[:, 0] >= ends[:, 1]).any():
        raise LSMMError(f'input_range must be one (low, high) with low < high, or one for each of the {inputs} inputs, '
                        f'not {input_range!r}.')
    lower, upper = np.broadcast_to(ends, (inputs, 2)).T.copy()
    return lower, upper


def range_of(input_range: ArrayLike | None, amplitude: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the ranges, where only these arguments tell how many inputs there are."""
    if input_range is not None:
        return parse_range(input_range, len(np.atleast_2d(finite_array(input_range, 'input_range'))))
    peaks = parse_amplitude(amplitude, max(finite_array(amplitude, 'amplitude').size, 1))
    return -peaks, peaks


def refuse_options(source: str, **options: object) -> None:
    """Refuse those `options` that are set, as they mean nothing for this `source`."""
    if given := [f'{name}=' for name, value in options.items() if value is not None]:
        raise LSMMError(f'{source} take no {" and no ".join(given)}; drop that.')
