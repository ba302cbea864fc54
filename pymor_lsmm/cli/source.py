"""The options that say how a file is read, and which part of it is fitted."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel

from pymor_lsmm.aliases import StateSpaceModel
from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files.read.channels import Options
from pymor_lsmm.files.read.labels import FREQUENCY_UNITS, parse_option
from pymor_lsmm.files.read.load import read
from pymor_lsmm.generators import SignalGenerator
from pymor_lsmm.linear.points.options import PointOptions
from pymor_lsmm.models.networks import Kind, from_scattering, parse_ports, ports_of, tagged
from pymor_lsmm.models.records import Records
from pymor_lsmm.models.samples import NetworkSamples, Samples

Several = Parameter(consume_multiple=True)


def _rad_per_s(word: str) -> float:
    """A frequency like 50 or 2.4GHz."""
    match = re.fullmatch(r'(?i)(.*?)([mkgt]?hz|rad/s)?', word)
    assert match is not None
    try:
        number = float(match[1])
    except ValueError as error:
        raise LSMMError(f'{word!r} is no frequency; write it like 50 for rad/s, or like 2.4GHz.') from error
    return number * FREQUENCY_UNITS[parse_option('frequency_unit', match[2]) or 'rad/s']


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
        The columns of a time record that are inputs, by label or by number from 0.
    outputs
        Those that are outputs.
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

    def load(self, path: Path) -> tuple[StateSpaceModel | Samples | Records, PointOptions]:
        """What is to be fitted, and the reductor's arguments."""
        fom, labels = read(path, Options(**{name: getattr(self, name) for name in Options._fields}))
        if labels:
            print(f'Columns read: {"; ".join(labels)}')
        if isinstance(fom, InstationaryModel):
            raise LSMMError(f'{path} holds a nonlinear reduced model; the command line takes linear models and data.')
        if self.ports or self.kind or self.reference:
            fom = self._network(fom)
        frequencies = [_rad_per_s(word) for word in self.frequencies or ()]
        generator = SignalGenerator.from_frequencies(frequencies) if frequencies else None
        band = None if self.band is None else (_rad_per_s(self.band[0]), _rad_per_s(self.band[1]))
        return fom, PointOptions(generator=generator, band=band, weights='relative' if self.relative else None)

    def _network(self, fom: StateSpaceModel | Samples | Records) -> StateSpaceModel | Samples:
        """Apply --ports, --kind and --reference."""
        if isinstance(fom, Records):
            raise LSMMError('A time record has no ports; drop --ports, --kind and --reference.')
        kind, reference = ports_of(fom)
        shape = np.shape(fom.H)[1:] if isinstance(fom, Samples) else (fom.dim_output, fom.dim_input)
        if kind is None:
            kind, reference = parse_ports(self.kind, self.reference, *shape)
        elif self.reference or (self.kind not in (None, kind) and not isinstance(fom, Samples)):
            raise LSMMError(f'The file states that it holds {kind} parameters, and their reference; drop --kind and '
                            '--reference.')
        kept = np.array(self.ports or range(1, min(shape) + 1)) - 1
        are_distinct = len(set(kept)) == len(kept)
        if not are_distinct or kept.min() < 0 or kept.max() >= min(shape):
            raise LSMMError(f'--ports must list different numbers from 1 to {min(shape)}.')
        reference = None if reference is None else reference[kept]
        if not isinstance(fom, Samples):
            return tagged(_with_ports(fom, kept) if self.ports else fom, kind, reference)
        H = np.asarray(fom.H)[:, kept][:, :, kept]
        if self.kind is not None and self.kind != kind and reference is not None:
            H = from_scattering(H, self.kind, reference)
            kind = self.kind
            reference = None
        return tagged(NetworkSamples(fom.s, H, fom.sampling_time), kind, reference)


def _with_ports(fom: StateSpaceModel, kept: np.ndarray) -> LTIModel:
    """`fom` with only the inputs and outputs whose indices are `kept`."""
    if type(fom) is not LTIModel:
        raise LSMMError('--ports takes samples or a first-order model; save the matrices of those ports alone.')
    A, B, C, D, E = fom.to_abcde_matrices()
    return LTIModel.from_matrices(A, B[:, kept], C[kept], None if D is None else D[kept][:, kept], E,
                                  sampling_time=fom.sampling_time, name=fom.name)
