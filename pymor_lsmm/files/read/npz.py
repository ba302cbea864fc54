"""NumPy's .npz files, read without pickle."""

import zipfile
import zlib
from math import prod
from pathlib import Path
from tokenize import TokenError

import numpy as np

from pymor_lsmm.errors import LSMMError, check_size
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.variables import from_variables

ZIP_SIGNATURE = b'PK\x03\x04'

ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, SyntaxError, RuntimeError, TokenError)
"""What reading a damaged zip file or one of its members raises."""


def recognizes(path: Path, head: bytes) -> bool:
    return head.startswith(ZIP_SIGNATURE)


def read(path: Path, options: Options) -> Contents:
    try:
        with zipfile.ZipFile(path) as archive:
            return from_variables(NpzFile(archive), path.stem, options)
    except LSMMError:
        raise
    except ZIP_ERRORS as error:
        raise LSMMError(f'It is cut off or damaged ({error}); copy or save it again.') from error


class NpzFile:
    """The arrays in a zip file, as a `VariableFile`."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.names = [member.removesuffix('.npy') for member in archive.namelist() if member.endswith('.npy')]

    def read(self, name: str) -> np.ndarray:
        """The array with at least two axes. Its size is checked before any entry is read."""
        with self.archive.open(f'{name}.npy') as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            if dtype.kind not in 'biufc':
                raise LSMMError(f'{name} holds objects or text, which are not read; save it as a dense array, or '
                                'save sparse matrices with scipy.io.savemat.')
            check_size(prod(shape), f'{name}, of shape {shape},', 'save it as sparse with scipy.io.savemat')
            file.seek(0)
            return np.atleast_2d(np.lib.format.read_array(file, allow_pickle=False))
