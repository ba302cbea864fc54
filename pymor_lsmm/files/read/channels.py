"""Finds the columns that the user names, and tells the inputs of a time record from its outputs."""

import re
from collections.abc import Sequence

from pymor_lsmm.errors import LSMMError, warn
from pymor_lsmm.files.read.options import ColumnNames, Options

_INPUT_WORD = re.compile(r'(?i)(?<![a-z])(u|in|inputs?|vin|excitation|stimulus|drive|command)(?![a-z])')
_OUTPUT_WORD = re.compile(r'(?i)(?<![a-z])(y|out|outputs?|vout|response)(?![a-z])')


def list_columns(labels: Sequence[str]) -> str:
    """The numbers and labels of the columns, for a message."""
    entries = [f'{column}: {label!r}' for column, label in enumerate(labels) if label]
    return ', '.join(entries) or f'0 to {len(labels) - 1}'


def find_column(name: str | int, labels: Sequence[str]) -> int:
    """The column that has this label, or else this number, or else a label that begins with `name`."""
    wanted = str(name).strip().lower()
    by_label = [column for column, label in enumerate(labels) if label.strip().lower() == wanted]
    by_number = [column for column in range(len(labels)) if str(column) == wanted]
    by_start = [column for column, label in enumerate(labels) if label.lower().lstrip('-').startswith(wanted)]
    matches = by_label or by_number or by_start
    if len(matches) != 1:
        raise LSMMError(f'{name!r} names {len(matches)} columns. The columns are {list_columns(labels)}; name one of '
                        'them.')
    return matches[0]


def as_list(names: ColumnNames) -> list[str | int]:
    """An option that may be absent, one name or several."""
    if isinstance(names, str | int):
        return [names]
    return list(names or ())


def find_columns(names: ColumnNames, labels: Sequence[str]) -> list[int]:
    """As :func:`find_column`, for one name or several."""
    return [find_column(name, labels) for name in as_list(names)]


def inputs_and_outputs(labels: Sequence[str], channels: list[int], options: Options) -> tuple[list[int], list[int]]:
    """The columns of a time record that are inputs, and those that are outputs.

    `channels` are the columns that hold signals. The options decide, or else the labels. If only one side is known and
    one channel is left over, that is the other side.
    """
    inputs = find_columns(options.inputs, labels)
    outputs = find_columns(options.outputs, labels)
    if not (inputs or outputs):
        inputs, outputs = _sides_by_label(labels, channels)
    elif len(channels) == len(inputs + outputs) + 1:
        left_over = [column for column in channels if column not in inputs + outputs]
        inputs = inputs or left_over
        outputs = outputs or left_over
    chosen = inputs + outputs
    are_distinct_channels = len(set(chosen) & set(channels)) == len(chosen)
    if not (inputs and outputs and are_distinct_channels):
        raise LSMMError(f'It is a time record, with the columns {list_columns(labels)}; say which are which, with '
                        'inputs= (--inputs) and outputs= (--outputs).')
    return inputs, outputs


def _sides_by_label(labels: Sequence[str], channels: list[int]) -> tuple[list[int], list[int]]:
    """Both lists are empty unless each channel is accounted for. Of two unnamed channels, the first is the input."""
    inputs = [column for column in channels if _INPUT_WORD.search(_without_unit(labels[column]))]
    outputs = [column for column in channels if _OUTPUT_WORD.search(_without_unit(labels[column]))]
    unnamed = [column for column in channels if column not in inputs + outputs]
    if len(channels) != 2:
        return ([], []) if unnamed else (inputs, outputs)
    if len(unnamed) == 2:
        first, second = (repr(labels[column]) if labels[column] else f'column {column}' for column in unnamed)
        warn(f'The labels do not tell which channel is the input, so {first} is taken for it, and {second} for the '
             'output; confirm or correct that with inputs= (--inputs).')
    return inputs or unnamed[:1], outputs or unnamed[-1:]


def names_a_side(label: str) -> bool:
    """Whether the label says that its column is an input or an output."""
    name = _without_unit(label)
    return bool(_INPUT_WORD.search(name) or _OUTPUT_WORD.search(name))


def _without_unit(label: str) -> str:
    """So that the inches in 'stroke (in)' do not make it an input."""
    return re.sub(r'\s+[(\[].*', '', label)
