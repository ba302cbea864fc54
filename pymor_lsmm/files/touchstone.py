"""Touchstone files, through scikit-rf."""

import io
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array, warn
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
    text, kind = _plain(text, int(declared[0]) if declared else 0)
    stream = io.StringIO(text)
    stream.name = path.name.lower() if SUFFIX.fullmatch(path.suffix) else 'network.ts'
    try:
        frequencies, values = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # The parser has no error type of its own.
        raise LSMMError(f'It is cut off or not valid Touchstone ({error}); export it again.') from error
    promised = re.findall(r'(?i)\[number of frequencies\]\s*(\d+)', bare)
    if not len(frequencies) or len(frequencies) != len(values) or (promised and int(promised[0]) != len(values)):
        raise LSMMError(f'It holds {len(values)} complete frequencies, so it is empty or cut off; export it again.')
    if re.search(r'(?i)\[mixed-mode order\]', bare):
        warn("The mixed-mode ports are in scikit-rf's order, and not in that of the file: each pair has its "
             'differential mode at its lower port number, and its common mode at the higher one.')
    values = _scattering(finite_array(values, 'S', real=False), kind)
    return Samples(2j * np.pi * finite_array(frequencies, 'frequency'), values)


def _plain(text: str, ports: int) -> tuple[str, str]:
    """The same data in the form that scikit-rf reads right, and the kind of normalized parameters that they are.

    The option line may list its words in any order. Version 1 holds Y, Z, H and G normalized to R, so these are passed
    off as S. A triangular matrix is symmetric, so its data order is void. Noise data may begin at the last frequency.
    """
    text = re.sub(r'(?is)\[begin information\].*?\[end information\]', '', text)
    first_version, kind = not re.search(r'(?im)^\[version\]', text), 's'
    if option := re.search(r'(?m)^#([^!\n]*)', text):
        before, _, reference = f' {" ".join(option[1].lower().split())} '.partition(' r ')
        resistance = re.match(r'(\(?[-+.\d]\S* )*', reference)[0]  # type: ignore[index]
        words, chosen = (before + ' ' + reference[len(resistance):]).split(), []
        for names in ('ghz hz khz mhz', 's y z h g', 'ma db ri'):
            chosen += [word for word in words if word in names.split()] or names.split()[:1]
        if len(chosen) > 3 or set(words) - set(chosen):
            raise LSMMError(f'The option line {option[0]!r} is not valid Touchstone; write it like "# Hz S RI R 50".')
        kind, chosen[1] = (chosen[1], 's') if first_version else ('s', chosen[1])
        text = text.replace(option[0], f'# {" ".join(chosen)} r {resistance or 50}', 1)
    if re.search(r'(?i)\[matrix format\]\s*(upper|lower)', text):
        text = re.sub(r'(?i)(\[two-port data order\]\s*)21_12', r'\g<1>12_21', text)
    rows = list(re.finditer(r'(?m)^[-+.\d][^!\n]*', text)) if first_version and ports == 2 else []
    for previous, row in pairwise(rows):
        if (len(previous[0].split()), len(row[0].split())) == (9, 5) and row[0].split()[0] == previous[0].split()[0]:
            return text[:row.start()], kind
    return text, kind


def _scattering(values: np.ndarray, kind: str) -> np.ndarray:
    """S from normalized parameters. At each port they give the voltage (+) or the current (-) from the other."""
    if kind == 's':
        return values
    unit = np.eye(values.shape[1])
    if kind in 'hg' and len(unit) != 2:
        raise LSMMError(f'{kind.upper()} parameters need two ports, and it has {len(unit)}; export S parameters.')
    signs = np.array({'z': [1], 'y': [-1], 'h': [1, -1], 'g': [-1, 1]}[kind])
    try:
        return signs[:, None] * np.linalg.solve(values + unit, values - unit)
    except np.linalg.LinAlgError as error:
        raise LSMMError('At one frequency it has no S parameters; remove that line.') from error
