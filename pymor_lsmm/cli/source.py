"""The options that say how a file is read, and which part of it is fitted."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeAlias

import numpy as np
from cyclopts import Parameter
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read.load import read
from pymor_lsmm.files.read.options import FREQUENCY_UNITS, Options, parse_option
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.points.point_sets import PointOptions
from pymor_lsmm.models.networks import Kind, from_scattering, parse_ports, ports_of, tagged
from pymor_lsmm.models.operating_point import delay_of, operating_point_of
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import NetworkSamples, Samples

Several = Parameter(consume_multiple=True)
"""Marks an option that takes all words up to the next option."""

Fitted: TypeAlias = StateSpaceModel | Samples | list[Records]
"""What the command line hands to a reductor."""


@Parameter(name='*')
@dataclass(kw_only=True)
class Source:
    """How the file is read, and what is fitted.

    Parameters
    ----------
    band
        Minimize the error between these two frequencies: in rad/s, or with a unit, like 1GHz 4GHz.
    frequencies
        Fit at these frequencies, written in the same way.
    relative
        Minimize the relative error.
    ports
        Keep only these ports, counted from 1. Of scattering data, the others are matched.
    kind
        Fit these parameters of a Touchstone file. For any other file, what its response is.
    reference
        With --kind S, the resistance of the ports, unless the file states it.
    frequency_unit
        For a header that does not state it: rad/s, Hz, kHz, MHz, GHz or THz.
    form
        For a header that does not state it: real-imag, linear or dB.
    phase_unit
        For a header that does not state it: deg or rad.
    columns
        Where a table leaves a choice: the frequency and a pair for each channel, by label or by number from 0.
    sweep
        Which of several sweeps to read, counted from 0.
    time_unit
        For a time record that does not state it: s, ms, us, ns, ps, min or h.
    inputs
        The columns or variables of a time record that are inputs, by label or by number from 0. In an AC analysis, the
        vector by which the outputs are divided.
    outputs
        Those that are outputs.
    sampling_time
        The seconds between the samples of a time record that holds no times.
    """

    band: tuple[str, str] | None = None
    frequencies: Annotated[list[str] | None, Several] = None
    relative: bool = False
    ports: Annotated[list[int] | None, Several] = None
    kind: Kind | None = None
    reference: Annotated[list[float] | None, Several] = None
    frequency_unit: str | None = None
    form: str | None = None
    phase_unit: str | None = None
    columns: Annotated[list[str] | None, Several] = None
    sweep: int | None = None
    time_unit: str | None = None
    inputs: Annotated[list[str] | None, Several] = None
    outputs: Annotated[list[str] | None, Several] = None
    sampling_time: float | None = None

    def load(self, paths: Sequence[Path]) -> Fitted:
        """What is to be fitted: the model or the response in one file, or the time records in one or more."""
        loaded = [self._read(path) for path in paths]
        describes_network = self.ports or self.kind or self.reference
        records = [contents for contents in loaded if isinstance(contents, Records)]
        if len(records) == len(loaded):
            if describes_network:
                raise LSMMError('A time record has no ports; drop --ports, --kind and --reference.')
            _check_same_channels(records, paths)
            return records
        if len(loaded) > 1:
            raise LSMMError('Only time records can be fitted together; name one model or response at a time.')
        return self._network(loaded[0]) if describes_network else loaded[0]

    def point_options(self) -> PointOptions:
        """The reductor's arguments that say where the error counts."""
        frequencies = [_rad_per_s(word) for word in self.frequencies or ()]
        generator = SignalGenerator.from_frequencies(frequencies) if frequencies else None
        band = None if self.band is None else (_rad_per_s(self.band[0]), _rad_per_s(self.band[1]))
        return PointOptions(generator=generator, band=band, weights='relative' if self.relative else None)

    def _read(self, path: Path) -> StateSpaceModel | Samples | Records:
        options = Options(**{name: getattr(self, name) for name in Options._fields})
        loaded, labels = read(path, options)
        if labels:
            print(f'Columns read: {"; ".join(labels)}')
        if isinstance(loaded, InstationaryModel):
            raise LSMMError(f'{path} holds a nonlinear reduced model; the command line takes linear models and data.')
        return loaded

    def _network(self, fom: StateSpaceModel | Samples) -> StateSpaceModel | Samples:
        """Apply --ports, --kind and --reference."""
        outputs, inputs = np.shape(fom.H)[1:] if isinstance(fom, Samples) else (fom.dim_output, fom.dim_input)
        kind, reference = ports_of(fom)
        asks_for_other_kind = kind is not None and self.kind not in (None, kind)
        if kind is None:
            kind, reference = parse_ports(self.kind, self.reference, outputs, inputs)
        elif self.reference or (asks_for_other_kind and not isinstance(fom, Samples)):
            raise LSMMError(f'The file states that it holds {kind} parameters, and their reference; drop --kind and '
                            '--reference.')

        kept = self._kept_ports(count=min(outputs, inputs))
        if reference is not None:
            reference = reference[kept]
        if not isinstance(fom, Samples):
            return tagged(_with_ports(fom, kept) if self.ports else fom, kind, reference)
        H = np.asarray(fom.H)[:, kept][:, :, kept]
        if asks_for_other_kind:  # Only Touchstone files give samples of a known kind, and that is S.
            assert self.kind is not None
            assert reference is not None
            H = from_scattering(H, self.kind, reference)
            kind, reference = self.kind, None
        return tagged(NetworkSamples(fom.s, H, fom.sampling_time), kind, reference)

    def _kept_ports(self, count: int) -> np.ndarray:
        """Their positions, counted from 0."""
        numbers = self.ports or list(range(1, count + 1))
        if len(set(numbers)) < len(numbers) or min(numbers) < 1 or max(numbers) > count:
            raise LSMMError(f'--ports must list different numbers from 1 to {count}.')
        return np.array(numbers) - 1


def _rad_per_s(word: str) -> float:
    """A frequency like 50 or 2.4GHz."""
    parts = re.fullmatch(r'(?is)(?P<number>.*?)(?P<unit>[mkgt]?hz|rad/s)?', word)
    assert parts is not None
    try:
        number = float(parts['number'])
    except ValueError as error:
        raise LSMMError(f'{word!r} is no frequency; write it like 50 for rad/s, or like 2.4GHz.') from error
    unit = parse_option('frequency_unit', parts['unit']) or 'rad/s'
    return number * FREQUENCY_UNITS[unit]


def _check_same_channels(records: list[Records], paths: Sequence[Path]) -> None:
    counts = [(np.shape(record.u)[0], np.shape(record.y)[0]) for record in records]
    for path, (inputs, outputs) in zip(paths, counts, strict=True):
        if (inputs, outputs) != counts[0]:
            raise LSMMError(f'{path} has {inputs} inputs and {outputs} outputs, unlike {paths[0]}; pick the same '
                            'channels in all records with --inputs and --outputs.')


def _with_ports(fom: StateSpaceModel, kept: np.ndarray) -> LTIModel:
    if type(fom) is not LTIModel or delay_of(fom) is not None or operating_point_of(fom) is not None:
        raise LSMMError('--ports takes samples or a plain first-order model; save the matrices of those ports alone.')
    A, B, C, D, E = fom.to_abcde_matrices()
    if D is not None:
        D = D[kept][:, kept]
    return LTIModel.from_matrices(A, B[:, kept], C[kept], D, E, sampling_time=fom.sampling_time, name=fom.name)
