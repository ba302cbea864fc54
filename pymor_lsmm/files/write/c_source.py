"""Pieces of C source: templates, tables of numbers, and the user's names made harmless."""

import re
import textwrap
from collections.abc import Sequence
from importlib.resources import files
from itertools import zip_longest
from pathlib import Path
from string import Template

import numpy as np

from pymor_lsmm.errors import LSMMError

LINE_LENGTH = 120


def fill(template: str, **values: object) -> str:
    """The file of this name in `c_templates`, with the `values` in place of its dollar signs."""
    text = files('pymor_lsmm.files.write').joinpath('c_templates', f'{template}.in').read_text(encoding='ascii')
    return Template(text).substitute(values)


def prefix_of(path: Path) -> str:
    """The identifier with which all public names in the file begin."""
    if not re.fullmatch(r'[A-Za-z0-9_][A-Za-z0-9_ .+-]{0,99}', path.stem):
        raise LSMMError(f'The name {path.name!r} cannot stand in C source; use up to 100 ASCII letters, digits, '
                        'underscores and hyphens.')
    name = re.sub(r'\W', '_', path.stem)
    return name if name[0].isalpha() else f'model_{name}'


def harmless(name: str) -> str:
    """A name of the user's, with nothing in it that could end a comment or a line."""
    return re.sub(r'[^A-Za-z0-9_ .,+-]', '_', name)[:60]


def number(value: float) -> str:
    """A literal that reads back as the same double."""
    if not np.isfinite(value):
        raise LSMMError('The model holds a number that is not finite, or gives one within a step; check the model, or '
                        'choose a shorter step.')
    return repr(float(value))


def table(name: str, values: np.ndarray, labels: Sequence[str] = ()) -> str:
    """A constant array. Each row of a matrix begins a line, with its label as a comment if there are `labels`."""
    is_integer = values.dtype.kind == 'i'
    size = ' * '.join(map(str, values.shape))
    lines = [f'static const {"int" if is_integer else "double"} {name}[{size}] = {{']
    for row, label in zip_longest(np.atleast_2d(values), labels):
        entries = [f'{entry if is_integer else number(entry)},' for entry in row]
        text = ' '.join([f'/* {label} */', *entries] if label else entries)
        lines += textwrap.wrap(text, LINE_LENGTH, initial_indent=4 * ' ', subsequent_indent=8 * ' ',
                               break_on_hyphens=False)
    return '\n'.join([*lines, '};'])
