"""`load_model`, the one loader for all formats."""

import os
from pathlib import Path
from typing import Any, Literal

from pymor_lsmm.errors import LSMMError, positive_number
from pymor_lsmm.files.read.formats import reader_for
from pymor_lsmm.files.read.options import CHOICES, ColumnNames, Contents, Loaded, Options, parse_option


def load_model(path: str | os.PathLike[str], *, frequency_unit: str | None = None,
               form: Literal['real-imag', 'linear', 'dB'] | None = None,
               phase_unit: Literal['deg', 'rad'] | None = None, columns: ColumnNames = None, sweep: int | None = None,
               time_unit: str | None = None, inputs: ColumnNames = None, outputs: ColumnNames = None,
               sampling_time: float | None = None) -> Loaded:
    """Read a model, a frequency response or a time record. What a file leaves open must be given.

    Parameters
    ----------
    path
        The file. For a Matrix Market set: one of its files, their common stem, or their folder.
    frequency_unit, form, phase_unit
        For a table whose header does not state them: 'rad/s', 'Hz', 'kHz', ...; whether the columns are real and
        imaginary parts or a linear or dB magnitude with a phase; and the unit of that phase.
    columns
        Where a table leaves a choice: the frequency and a pair for each channel, by label or by number from 0.
    sweep
        Which of several sweeps of the frequency to read, counted from 0.
    time_unit
        For a time record that does not state it: 's', 'ms', 'us', 'ns', 'ps', 'min' or 'h'.
    inputs, outputs
        The columns of a time record, by label or by number from 0; or its variables in a .mat or .npz file. In the
        AC analysis of a circuit simulator, the vectors `outputs` are divided by the vector `inputs`.
    sampling_time
        The seconds between the samples of a record that holds no times.

    Returns
    -------
    contents
        An `LTIModel` or a `SecondOrderModel` from matrices, :class:`Samples` from a response, :class:`Records` from a
        time record, or what :func:`save_model` has saved. A network has the attributes `ports` and `reference`.

    Examples
    --------
    >>> _ = Path('rig.csv').write_text('Time (ms),Input,Output\\n0,1,0\\n2,1,0.5\\n')
    >>> load_model('rig.csv').t
    array([0.   , 0.002])
    """
    options = Options(frequency_unit=frequency_unit, form=form, phase_unit=phase_unit, columns=columns, sweep=sweep,
                      time_unit=time_unit, inputs=inputs, outputs=outputs, sampling_time=sampling_time)
    return read(Path(path), options).loaded


def read(path: Path, options: Options) -> Contents:
    """As :func:`load_model`, with the labels of the columns that were read. Each error gets the path in front."""
    units: dict[str, Any] = {name: parse_option(name, getattr(options, name)) for name in CHOICES}
    if options.sampling_time is not None:
        positive_number(options.sampling_time, 'sampling_time')
    try:
        reader = reader_for(path)
        return reader(path, options._replace(**units))
    except LSMMError as error:
        raise LSMMError(f'{path}: {error}') from error
    except OSError as error:
        raise LSMMError(f'{path}: It cannot be read ({error.strerror}); check the path and its permissions.') from error
    except MemoryError as error:
        raise LSMMError(f'{path}: It declares more data than the free memory holds; check that it is not damaged, and '
                        'thin it out or store its matrices as sparse.') from error
