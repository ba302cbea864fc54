"""Touchstone files, through scikit-rf."""

import io
import re
from pathlib import Path

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array
from pymor_lsmm.files.storage import check_last_number, ends_with_line_break, read_text
from pymor_lsmm.moments.linear.responses import Samples

MAX_BYTES = 2**28

SUFFIX = re.compile(r'\.(?:[syzgh](\d+)p|ts)', re.IGNORECASE)


def read_touchstone(path: Path) -> Samples:
    """The scattering parameters at s = 2 pi i f."""
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise LSMMError('Touchstone files need scikit-rf; install it with "pip install scikit-rf", or install this '
                        'package with the extra [touchstone].') from error
    text = re.sub(r'(?m)^[ \t]+', '', read_text(path, MAX_BYTES))
    bare = re.sub(r'!.*', '', text)
    declared = re.findall(r'(?i)\[number of ports\]\s*(\d+)', bare) + re.findall(r'\d+', path.suffix)
    if any(int(ports) ** 2 > len(bare) for ports in declared):
        raise LSMMError(f'It declares {declared[0]} ports, more than its contents can hold; it is cut off or misnamed.')
    if not ends_with_line_break(text) and text[-1:] == bare[-1:] != ']':
        check_last_number(re.findall(r'(\d\S*)[ \t]*$', bare[-4000:], re.MULTILINE)[1:])
    # The parser is used on its own, since scikit-rf's Network would try to unpickle the file.
    stream = io.StringIO(text)
    stream.name = path.name.lower()
    try:
        frequencies, values = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # The parser has no error type of its own.
        raise LSMMError(f'It is cut off or not valid Touchstone ({error}); export it again.') from error
    promised = re.findall(r'(?i)\[number of frequencies\]\s*(\d+)', bare)
    if not len(frequencies) or len(frequencies) != len(values) or (promised and int(promised[0]) != len(values)):
        raise LSMMError(f'It holds {len(values)} complete frequencies, so it is empty or cut off; export it again.')
    return Samples(2j * np.pi * finite_array(frequencies, 'frequency'), finite_array(values, 'S', real=False))
