"""The one loader for all formats, and the writer of .mat files."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

import scipy.io
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_lsmm.errors import LSMMError
from pymor_lsmm.files import archives, market, matlab, tabulated, touchstone
from pymor_lsmm.files.labels import OPTIONS, parse_option
from pymor_lsmm.files.linear import FREQUENCIES, LOOKALIKES, MODEL, VALUES, model_from, samples_from, variables_of
from pymor_lsmm.files.polynomial import (
    DYNAMICS,
    PARAMETERS,
    VARIABLES,
    box_variables,
    polynomial_from,
    polynomial_variables,
)
from pymor_lsmm.files.storage import atomic_file, read_text
from pymor_lsmm.models.polynomial import polynomial_parts, without_box
from pymor_lsmm.moments.linear.responses import Samples

Stored: TypeAlias = LTIModel | SecondOrderModel | Samples | InstationaryModel


def load_model(path: str | os.PathLike[str], *, frequency_unit: str | None = None,
               form: Literal['real-imag', 'linear', 'dB'] | None = None,
               phase_unit: Literal['deg', 'rad'] | None = None, columns: Sequence[str | int] | None = None) -> Stored:
    """Read a model or a frequency response.

    Matrices in a .mat or .npz file or in a Matrix Market set give an `LTIModel` or a `SecondOrderModel`, a Touchstone
    file or a table gives :class:`Samples`, and a nonlinear model from :func:`save_model` comes back as it was.

    Parameters
    ----------
    path
        The file. For a Matrix Market set: one of its files, their common stem, or their folder.
    frequency_unit, form, phase_unit
        For a table whose header does not state them: 'rad/s', 'Hz', 'kHz', ...; whether the columns are real and
        imaginary parts or a linear or dB magnitude with a phase; and the unit of that phase.
    columns
        Where a table leaves a choice: the frequency and a pair for each channel, by label or by number from 0.
    """
    return read(Path(path), frequency_unit, form, phase_unit, columns)[0]


def read(path: Path, frequency_unit: str | None, form: str | None, phase_unit: str | None,
         columns: Sequence[str | int] | None,
         ) -> tuple[Stored, list[str]]:
    """As :func:`load_model`, with the labels of the columns that were read."""
    options = [parse_option(*pair) for pair in zip(OPTIONS, (frequency_unit, form, phase_unit), strict=True)]
    try:
        kind = _format(path)
        if kind in ('table', 'sheet'):
            text = archives.read_sheet(path) if kind == 'sheet' else read_text(path, tabulated.MAX_BYTES)
            return tabulated.read_table(text, options[0], options[1], options[2], columns)
        variables = partial(archives.read_arrays if kind == 'arrays' else matlab.read_variables, path)
        stored: Stored | None = None
        if kind == 'touchstone':
            stored = touchstone.read_touchstone(path)
        elif kind == 'market':
            stored = model_from(market.read_set(path), path.stem)
        elif variables(VARIABLES[:1]):
            stored = polynomial_from(variables(VARIABLES + DYNAMICS + PARAMETERS), path.stem)
        elif not {'B', 'ABCD'} & set(matrices := variables(sum(LOOKALIKES.values(), MODEL))):
            stored, options[0] = samples_from(variables((*FREQUENCIES, *VALUES, 'Ts')), options[0]), None
        stored = model_from(matrices, path.stem) if stored is None else stored
        if any(options) or columns is not None:
            raise LSMMError('frequency_unit, form, phase_unit and columns apply to tables only; drop them.')
        return stored, []
    except LSMMError as error:
        raise LSMMError(f'{path}: {error}') from error
    except OSError as error:
        raise LSMMError(f'{path}: It cannot be read ({error.strerror}); check the path and its permissions.') from error


def _format(path: Path) -> str:
    """By the content, unless only the name can tell."""
    suffix, head = path.suffix.lower(), b''
    if path.is_file():
        with path.open('rb') as file:
            head = file.read(4096)
    if head.startswith(b'PK\x03\x04'):
        return 'sheet' if archives.is_spreadsheet(path) else 'arrays'
    if re.match(rb'\x1f\x8b|BZh\d1AY|\xfd7zXZ', head):
        raise LSMMError('It is compressed; unpack it first.')
    if (suffix == '.mat' and path.is_file()) or re.match(rb'MATLAB \d\.\d MAT-file|\x89HDF|Octave-1-', head):
        return 'matlab'
    if suffix != '.mat' and market.find_set(path):
        return 'market'
    if not path.is_file():
        raise LSMMError('There is no such file, and no Matrix Market set of that name; check the path.')
    if touchstone.SUFFIX.fullmatch(suffix) or re.search(rb'(?im)^\s*\[number.of.ports\]', head):
        return 'touchstone'
    if re.search(rb'(?im)^\s*(%%matrixmarket|#\s*[kmg]?hz\s+[syzgh]\s+(ri|ma|db)\b)', head) and suffix not in (
            '.csv', '.tsv', '.txt', '.dat'):
        raise LSMMError('Its format needs a name that says what it holds; name Touchstone files like .s2p, and a '
                        'Matrix Market set like model_A.mtx or model.A.')
    return 'table'


def save_model(path: str | os.PathLike[str], model: LTIModel | SecondOrderModel | InstationaryModel) -> None:
    """Write a linear model, or a nonlinear reduced model with a polynomial output, to a .mat file.

    The file holds plain matrices and no pickle. An existing file is replaced only by a complete new one.
    """
    check_mat_name(Path(path))
    plain, box = without_box(model)
    if isinstance(model, LTIModel | SecondOrderModel) and not model.parametric:
        variables = variables_of(model)
    elif parts := polynomial_parts(plain):
        variables = polynomial_variables(plain, *parts) | (box_variables(box) if box else {})
    else:
        raise LSMMError('Only an LTIModel or a SecondOrderModel without parameters, or a model from '
                        'NonlinearLSMMReductor.reduce, can be saved; models that hold functions cannot.')
    with atomic_file(path) as file:
        scipy.io.savemat(file, {key: value for key, value in variables.items() if value is not None}, oned_as='column')


def check_mat_name(path: Path) -> None:
    """Refuse a name under which a saved model could not be loaded again."""
    if path.suffix.lower() != '.mat':
        raise LSMMError(f'{path} does not end in .mat, the only format that is written; rename it.')
