"""Writes files whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pymor_lsmm.errors import LSMMError


def check_writable(path: Path) -> None:
    """Refuse a path at which no file can be created."""
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise LSMMError(f'{path} cannot be written: it is a folder, or its folder does not exist.')


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it has been written completely."""
    check_writable(Path(path))
    target = Path(path).resolve()
    draft = target.with_name(f'.{uuid.uuid4().hex}.tmp')
    try:
        with draft.open('xb') as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise LSMMError(f'{path} cannot be written: {error.strerror or error}. Choose another place.') from error
    finally:
        draft.unlink(missing_ok=True)
