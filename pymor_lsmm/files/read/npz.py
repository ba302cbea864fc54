"""NumPy's .npz files, read without pickle."""

import zipfile
import zlib
from collections.abc import Collection
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from pymor_lsmm.aliases import Variables
from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.variables import from_variables, stored_names

ZIP_SIGNATURE = b'PK\x03\x04'

ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, SyntaxError)
"""What reading a damaged zip file or one of its members raises."""


def recognizes(path: Path, head: bytes) -> bool:
    return head.startswith(ZIP_SIGNATURE)


def read(path: Path, options: Options) -> Contents:
    return from_variables(partial(_read_arrays, path), path.stem, options)


def _read_arrays(path: Path, wanted: Collection[str]) -> Variables:
    try:
        with zipfile.ZipFile(path) as archive:
            available = [member.removesuffix('.npy') for member in archive.namelist() if member.endswith('.npy')]
            return {name: _read_array(archive, stored) for name, stored in stored_names(available, wanted).items()}
    except LSMMError:
        raise
    except ZIP_ERRORS as error:
        raise LSMMError(f'It is cut off or damaged ({error}); copy or save it again.') from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """The array with at least two axes. Its size is checked before any entry is read."""
    with archive.open(f'{name}.npy') as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.kind not in 'biufc':
            raise LSMMError(f'{name} holds objects or text, which are not read; save it as a dense array, or save '
                            'sparse matrices with scipy.io.savemat.')
        check_size(prod(shape), f'{name}, of shape {shape},', 'save it as sparse with scipy.io.savemat')
        file.seek(0)
        return np.atleast_2d(np.lib.format.read_array(file, allow_pickle=False))
