"""Text in whatever encoding it was saved, and files that are written whole or not at all."""

import codecs
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median_low
from typing import BinaryIO

from pymor_lsmm.errors import LSMMError

MAX_STATES = 50_000_000
"""The most rows or columns that a matrix in a file may declare."""

_MARKS = ((codecs.BOM_UTF32_LE, 'utf-32'), (codecs.BOM_UTF32_BE, 'utf-32'), (codecs.BOM_UTF8, 'utf-8-sig'),
          (codecs.BOM_UTF16_LE, 'utf-16'), (codecs.BOM_UTF16_BE, 'utf-16'))


def check_file_size(path: Path, limit: int) -> None:
    """Refuse a file of more than `limit` bytes."""
    if path.stat().st_size > limit:
        raise LSMMError(f'The file is larger than the limit of {limit // 2**20} MiB for its format; thin it out, or '
                        'save its arrays as .mat or .npz.')


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with plain line breaks, spaces and minus signs."""
    check_file_size(path, limit)
    data = path.read_bytes()
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and b'\0' in data[:200]:
        encoding = 'utf-16-le' if data[1:200:2].count(0) > data[:200:2].count(0) else 'utf-16-be'
    try:
        text = data.decode(encoding or 'utf-8')
    except UnicodeDecodeError as error:
        if encoding:
            raise LSMMError(f'It is not valid {encoding} text, so it is cut off or damaged; save it again.') from error
        text = data.decode('latin-1')  # Numbers and units are the same in all the old code pages.
    for old, new in (('\r\n', '\n'), ('\r', '\n'), ('\u2212', '-'), ('\xa0', ' '), ('\u202f', ' '), ('\ufeff', '')):
        text = text.replace(old, new)
    return text.rstrip('\x1a')


def ends_with_line_break(text: str) -> bool:
    return text.rstrip(' \t').endswith('\n')


def check_last_number(numbers: list[str]) -> None:
    """Refuse text without a final line break whose last number looks cut beside those like it before."""
    if len(numbers) < 2:
        return
    *others, last = (len(re.sub(r'^[^.,e]*', '', number.lower())) for number in numbers)
    before, text = numbers[-2].lower(), numbers[-1].lower()
    fixed = len(set(others)) == 1 and (len(others) >= 3 or others[0] > 4)
    lost_exponent = (re.search(r'e[+-]?0*([3-9]|[1-9]\d)', before)
                     and re.fullmatch(r'[+-]?[1-9][.,]\d{5,}(e[+-]?0)?', text))
    if last < median_low(others) - (0 if fixed else 4) or (lost_exponent and not (fixed and last == others[0])):
        raise LSMMError(f'It ends with {numbers[-1]!r} and no line break, and seems cut off; if it is complete, end it '
                        'with a line break.')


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
