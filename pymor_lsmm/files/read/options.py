"""What every reader is given and gives back: the user's `Options`, and the `Contents` of the file."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import Samples

Loaded: TypeAlias = LTIModel | SecondOrderModel | Samples | Records | InstationaryModel

ColumnNames: TypeAlias = Sequence[str | int] | None
"""Columns as the user names them: by label, or by number from 0."""

FREQUENCY_UNITS = {'rad/s': 1, 'mHz': 2e-3 * np.pi, 'Hz': 2 * np.pi, 'kHz': 2e3 * np.pi, 'MHz': 2e6 * np.pi,
                   'GHz': 2e9 * np.pi, 'THz': 2e12 * np.pi}
"""Each unit in rad/s."""

TIME_UNITS = {'s': 1, 'ms': 1e-3, 'us': 1e-6, 'ns': 1e-9, 'ps': 1e-12, 'min': 60, 'h': 3600}
"""Each unit in seconds."""

CHOICES = {'frequency_unit': tuple(FREQUENCY_UNITS), 'form': ('real-imag', 'linear', 'dB'),
           'phase_unit': ('deg', 'rad'), 'time_unit': tuple(TIME_UNITS)}
"""The values of those options that name a unit."""

SAME_STEP = 0.01
"""A sampling time agrees with the times in a file if their steps differ from it by less than this share."""


class Options(NamedTuple):
    """The keyword arguments of `load_model`. `None` stands for one that was not given."""

    frequency_unit: str | None = None
    form: str | None = None
    phase_unit: str | None = None
    time_unit: str | None = None
    columns: ColumnNames = None
    inputs: ColumnNames = None
    outputs: ColumnNames = None
    sweep: int | None = None
    sampling_time: float | None = None

    def given(self) -> list[str]:
        """The names of the options that the user has passed."""
        return [name for name, value in self._asdict().items() if value is not None]

    def allow_only(self, *names: str, holds: str) -> None:
        """Refuse any other option than these, since it would be ignored for a file that `holds` such data."""
        others = [name for name in self.given() if name not in names]
        if others:
            raise LSMMError(f'It holds {holds}, to which {" and ".join(others)} cannot apply; drop that.')

    def check_sampling_time(self, t: np.ndarray) -> None:
        """Refuse a `sampling_time` that contradicts the times `t` in the file."""
        if self.sampling_time and not np.allclose(np.diff(t), self.sampling_time, rtol=SAME_STEP, atol=0):
            raise LSMMError(f'It holds its own times, whose steps are not {self.sampling_time:g} s; drop sampling_time='
                            ' (--sampling-time), or remove the times from the file.')


class Contents(NamedTuple):
    """What a reader has found, with the labels of the columns that it used, if the format has any."""

    loaded: Loaded
    labels: Sequence[str] = ()


def parse_option(option: str, value: str | None) -> str | None:
    """The spelling of `value` in :data:`CHOICES`. Letter case matters only for millihertz: 'mhz' is megahertz."""
    if value is None or value in CHOICES[option]:
        return value
    for choice in CHOICES[option]:
        if choice.lower() == str(value).lower() and choice != 'mHz':
            return choice
    raise LSMMError(f'{option} must be one of {", ".join(CHOICES[option])}, not {value!r}.')


def agreed_unit(option: str, given: str | None, stated: list[str], what: str) -> str:
    """The one unit that is `given` in the option or `stated` in the file. `what` describes it in an error."""
    candidates = set(stated)
    if given:
        candidates.add(given)
    if not candidates:
        flag = '--' + option.replace('_', '-')
        raise LSMMError(f'The header does not state {what}; pass {option} ({flag}) as one of '
                        f'{", ".join(CHOICES[option])}.')
    if len(candidates) > 1:
        raise LSMMError(f'The header and {option} leave {what} open between {" and ".join(sorted(candidates))}; '
                        'state one.')
    return candidates.pop()
