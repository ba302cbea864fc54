"""Reads text in whatever encoding it was saved, and notices a last number that was cut off."""

import codecs
import re
from pathlib import Path
from statistics import median_low

from pymor_lsmm.errors import LSMMError

_BYTE_ORDER_MARKS = {codecs.BOM_UTF32_LE: 'utf-32', codecs.BOM_UTF32_BE: 'utf-32', codecs.BOM_UTF8: 'utf-8-sig',
                     codecs.BOM_UTF16_LE: 'utf-16', codecs.BOM_UTF16_BE: 'utf-16'}

_PLAIN_CHARACTERS = {'\r\n': '\n', '\r': '\n', '\N{MINUS SIGN}': '-', '\N{NO-BREAK SPACE}': ' ',
                     '\N{NARROW NO-BREAK SPACE}': ' ', '\N{ZERO WIDTH NO-BREAK SPACE}': ''}

_DOS_END_OF_FILE = '\x1a'


def check_file_size(path: Path, limit: int) -> None:
    """Refuse a file of more than `limit` bytes."""
    if path.stat().st_size > limit:
        raise LSMMError(f'The file is larger than the limit of {limit // 2**20} MiB for its format; thin it out, or '
                        'save its arrays as .mat or .npz.')


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with plain line breaks, spaces and minus signs."""
    check_file_size(path, limit)
    text = _decoded(path.read_bytes())
    for special, plain in _PLAIN_CHARACTERS.items():
        text = text.replace(special, plain)
    return text.rstrip(_DOS_END_OF_FILE)


def _decoded(data: bytes) -> str:
    encoding = _evident_encoding(data)
    try:
        return data.decode(encoding or 'utf-8')
    except UnicodeDecodeError as error:
        if encoding:
            raise LSMMError(f'It is not valid {encoding} text, so it is cut off or damaged; save it again.') from error
        return data.decode('latin-1')  # Numbers and units are the same in all the old code pages.


def _evident_encoding(data: bytes) -> str | None:
    """The encoding, if a byte-order mark or the zero bytes of UTF-16 show it."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:200]
    if b'\0' not in start:
        return None
    return 'utf-16-le' if start[1::2].count(0) > start[::2].count(0) else 'utf-16-be'


def ends_with_line_break(text: str) -> bool:
    return text.rstrip(' \t').endswith('\n')


def check_last_number(numbers: list[str]) -> None:
    """Refuse text without a final line break if the last of `numbers` looks cut off.

    A cut number is still a valid number. It can only be recognized by comparing it with the others, which come from the
    same column: it has fewer digits than they have, or lacks their exponent.
    """
    if len(numbers) < 2:
        return
    *other_lengths, last_length = map(_length_after_integer_part, numbers)
    fixed_format = len(set(other_lengths)) == 1 and (len(other_lengths) >= 3 or other_lengths[0] > 4)
    if fixed_format and last_length == other_lengths[0]:
        return
    spare_digits = 0 if fixed_format else 4
    lost_digits = last_length < median_low(other_lengths) - spare_digits
    follows_large_exponent = re.search(r'e[+-]?0*([3-9]|[1-9]\d)', numbers[-2].lower())
    is_bare_mantissa = re.fullmatch(r'[+-]?[1-9][.,]\d{5,}(e[+-]?0)?', numbers[-1].lower())
    if lost_digits or (follows_large_exponent and is_bare_mantissa):
        raise LSMMError(f'It ends with {numbers[-1]!r} and no line break, and seems cut off; if it is complete, end it '
                        'with a line break.')


def _length_after_integer_part(number: str) -> int:
    return len(re.sub(r'^[^.,e]*', '', number.lower()))
