"""Touchstone files of versions 1 and 2 (IBIS Open Forum), as scattering parameters.

Z, Y, H and G each give the voltage (sign +) or the current (sign -) at a port from the other of the two. With voltages
over sqrt(R) and currents times sqrt(R), such a matrix M has S = diag(signs) (M + I)^-1 (M - I). Version 1 holds it in
these units, and version 2 in volts and amperes.

scikit-rf 2.3 is not used, as it misreads version 1 Y, H and G, triangular two-ports, and some comments.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array, warn
from pymor_lsmm.files.read.channels import one_sweep
from pymor_lsmm.files.storage import check_last_number, ends_with_line_break, read_text
from pymor_lsmm.models.networks import tagged
from pymor_lsmm.models.samples import NetworkSamples, Samples

MAX_BYTES = 2**28

SUFFIX = re.compile(r'\.(?:[syzgh](\d+)p|ts)', re.IGNORECASE)

_HERTZ = {'ghz': 1e9, 'mhz': 1e6, 'khz': 1e3, 'hz': 1.0}
_SIGNS = {'z': [1], 'y': [-1], 'h': [1, -1], 'g': [-1, 1]}
_KEYWORDS = ('version', 'number of ports', 'two port data order', 'number of frequencies', 'reference', 'matrix format',
             'number of noise frequencies', 'mixed mode order', 'network data', 'noise data', 'end')

Line = tuple[int, list[str]]
"""The number of a line, and its words."""


class Options(NamedTuple):
    """What the option line says."""

    unit: str
    kind: str
    form: str
    reference: list[str]


def read_touchstone(path: Path, sweep: int | None) -> Samples:
    """The scattering parameters at s = 2 pi i f, for the file's own reference resistances."""
    text = read_text(path, MAX_BYTES).lower()
    bare = re.sub(r'!.*', '', text)
    if not ends_with_line_break(text) and text[-1:] == bare[-1:] != ']':
        check_last_number(re.findall(r'(\d\S*)[ \t]*$', bare[-4000:], re.MULTILINE)[1:])
    options, keywords, lines = _sections(bare)
    if not lines:
        raise LSMMError('It holds no numbers, so it is empty or cut off; export it again.')
    first_version = _word(keywords, 'version', '1').startswith('1')
    ports = _count(keywords, 'number of ports') or int(''.join(re.findall(r'\d', path.suffix)) or 0)
    if not ports:
        raise LSMMError('It does not say how many ports it has; name it like .s2p, or add [Number of Ports].')
    if ports**2 > len(bare):
        raise LSMMError(f'It declares {ports} ports, more than its contents can hold; it is cut off or misnamed.')

    layout = _word(keywords, 'matrix format', 'full', ('full', 'lower', 'upper'))
    rows, columns = np.nonzero({'lower': np.tri(ports), 'upper': np.tri(ports).T}.get(layout, np.ones((ports, ports))))
    records = _records(_without_noise(lines) if first_version and ports == 2 else lines, 1 + 2 * len(rows))
    if _count(keywords, 'number of frequencies') not in (None, len(records)):
        raise LSMMError(f'It holds {len(records)} frequencies and declares another number, so it is cut off; '
                        'export it again.')
    values = np.empty((len(records), ports, ports), dtype=complex)
    values[:, columns, rows] = entries = _entries(records[:, 1::2], records[:, 2::2], options.form)
    if layout != 'full' or ports != 2 or not _by_columns(keywords, first_version):
        values[:, rows, columns] = entries

    modes = _modes(keywords.get('mixed mode order', [f's{k + 1}' for k in range(ports)]), ports)
    reference = _reference(keywords.get('reference', options.reference * (ports if len(options.reference) == 1 else 1)),
                           modes)
    if options.kind != 's':
        values = _scattering(values, options.kind, np.ones(ports) if first_version else reference)
    else:
        _warn_of_other_impedances(text, reference)
    if 'mixed mode order' in keywords:
        warn('The mixed-mode ports are not in the order of the file: each pair has its differential mode at its lower '
             'port number, and its common mode at the higher one.')
    order = np.argsort([port for _, port in modes])
    samples = one_sweep(2 * np.pi * _HERTZ[options.unit] * records[:, 0], values[:, order][:, :, order], sweep)
    return tagged(NetworkSamples(*samples), 'S', reference[order])


def _warn_of_other_impedances(text: str, reference: np.ndarray) -> None:
    """Field solvers list the true reference of each frequency in comments, if they have not renormalized."""
    listed = [word for line in re.findall(r'!\s*port impedance([-+.\de \t]+)', text) for word in line.split()[::2]]
    with suppress(ValueError):
        if listed and np.abs(np.array(listed, dtype=float)[:, None] / reference - 1).min(axis=1).max() > 0.001:
            warn(f'Its comments give port impedances that vary or differ from the reference of {reference[0]:g} ohms, '
                 'so the data are not renormalized, and a model of them is not one for that reference; export them '
                 'renormalized.')


def _sections(text: str) -> tuple[Options, dict[str, list[str]], list[Line]]:
    """The first option line, the words after each keyword, and the lines of network data."""
    text = re.sub(r'(?s)\[begin.information\].*?\[end.information\]', lambda part: '\n' * part[0].count('\n'), text)
    keywords: dict[str, list[str]] = {}
    options, lines, name = None, [], ''
    for number, line in enumerate(map(str.strip, text.split('\n')), 1):
        if line.startswith('#'):
            options = options or _options(line)
        elif line.startswith('['):
            name, _, rest = line[1:].partition(']')
            if (name := ' '.join(re.split(r'[-_\s]+', name.strip()))) not in _KEYWORDS:
                raise LSMMError(f'Line {number} holds the unknown keyword [{name[:40]}]; export it without that.')
            keywords[name] = rest.split()
        elif name == 'end' and line:
            raise LSMMError(f'Line {number} follows [End]; keep one network to a file.')
        elif _continues(keywords, name):
            keywords[name] += line.split()
        elif line and name != 'noise data':
            lines.append((number, line.split()))
    if options is None and lines:
        warn('It has no option line, so the defaults of the format hold: GHz, S parameters as magnitude and angle, and '
             '50 ohms. If they do not, add a line like "# Hz S RI R 50".')
    return options or _options('#'), keywords, lines


def _continues(keywords: dict[str, list[str]], name: str) -> bool:
    """Whether the latest keyword still lacks words. Two take one for each port, and may run over several lines."""
    listed = name in ('reference', 'mixed mode order')
    return listed and len(keywords[name]) < (_count(keywords, 'number of ports') or 0)


def _options(line: str) -> Options:
    """Its words may come in any order, and each has a default."""
    before, _, after = f' {" ".join(line[1:].split())} '.partition(' r ')
    reference = re.findall(r'\S+', re.split(r'(?:^| )(?=[a-z])', after, maxsplit=1)[0])
    words, chosen = before.split() + after.split()[len(reference):], []
    for names in (list(_HERTZ), ['s', *_SIGNS], ['ma', 'db', 'ri']):
        chosen += [word for word in words if word in names] or names[:1]
    if len(chosen) > 3 or set(words) - set(chosen):
        raise LSMMError(f'The option line {line[:60]!r} is not valid Touchstone; write it like "# Hz S RI R 50".')
    return Options(chosen[0], chosen[1], chosen[2], reference or ['50'])


def _word(keywords: dict[str, list[str]], name: str, default: str, allowed: tuple[str, ...] = ()) -> str:
    word = ' '.join(keywords.get(name, [default]))
    if allowed and word not in allowed:
        raise LSMMError(f'[{name}] is {word[:30]!r}; it must be one of {", ".join(allowed)}.')
    return word


def _count(keywords: dict[str, list[str]], name: str) -> int | None:
    if name not in keywords:
        return None
    if not re.fullmatch(r'[0-9]{1,9}', word := _word(keywords, name, '')):
        raise LSMMError(f'[{name}] is {word[:30]!r}; it must be a whole number.')
    return int(word)


def _by_columns(keywords: dict[str, list[str]], first_version: bool) -> bool:
    """Whether a two-port lists 21 before 12."""
    if not first_version and 'two port data order' not in keywords:
        warn('[Two-Port Data Order] is missing, so 21 is taken to come before 12; add it to be sure.')
    return _word(keywords, 'two port data order', '21_12', ('12_21', '21_12')) == '21_12'


def _numbers(line: Line) -> list[float]:
    try:
        return [float(word) for word in line[1]]
    except ValueError as error:
        raise LSMMError(f'Line {line[0]} is not valid Touchstone ({str(error)[:70]}); use decimal points, and spaces '
                        'between numbers.') from error


def _without_noise(lines: list[Line]) -> list[Line]:
    """Noise data are the last lines of five numbers, if they begin at no higher frequency than the network ends."""
    end = max((k + 1 for k, (_, words) in enumerate(lines) if len(words) != 5), default=0)
    last = [number for line in lines[max(end - 9, 0):end] for number in _numbers(line)][-9:]
    return lines[:end] if 0 < end < len(lines) and _numbers(lines[end])[0] <= last[0] else lines


def _records(lines: list[Line], width: int) -> np.ndarray:
    """One row of `width` numbers for each frequency. It may run over several lines, but begins on a new one."""
    numbers: list[float] = []
    for line in lines:
        if len(numbers) % width + len(line[1]) > width:
            raise LSMMError(f'Line {line[0]} does not fit {width} numbers for each frequency, so the file is damaged, '
                            'or has another number of ports than it declares; export it again.')
        numbers += _numbers(line)
    if len(numbers) % width:
        raise LSMMError('Its last frequency is cut off; export it again.')
    records = np.reshape(numbers, (-1, width))
    finite_array(records[:, 0], 'frequency')
    return records


def _entries(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    with np.errstate(all='ignore'):  # A magnitude of -inf dB is a plain zero.
        entries = first + 1j * second if form == 'ri' else (10 ** (first / 20) if form == 'db' else first) * np.exp(
            1j * np.deg2rad(second))
    return finite_array(entries, 'The entry', real=False)


def _modes(words: list[str], ports: int) -> list[tuple[str, int]]:
    """For each row its kind (single-ended, differential or common), and the port from 0 that it is listed at."""
    modes = [(word[0], (max if word[0] == 'c' else min)(map(int, word[1:].split(','))) - 1) for word in words
             if re.fullmatch(r's[0-9]{1,9}|[dc][0-9]{1,9},[0-9]{1,9}', word)]
    if len(words) != ports or sorted(port for _, port in modes) != list(range(ports)):
        raise LSMMError(f'[Mixed-Mode Order] does not list each of the {ports} ports once; write it like '
                        '"D1,2 C1,2 S3".')
    return modes


def _reference(words: list[str], modes: list[tuple[str, int]]) -> np.ndarray:
    """The resistance for each row."""
    try:
        values = np.reshape([complex(word) for word in words], len(modes))
    except ValueError:
        values = np.zeros(1)
    if values.imag.any() or not ((values.real > 0) & (values.real < np.inf)).all():
        raise LSMMError('The reference must be a positive resistance for each port; correct it.')
    return np.array([values[port].real * {'s': 1, 'd': 2, 'c': 0.5}[kind] for kind, port in modes])


def _scattering(values: np.ndarray, kind: str, reference: np.ndarray) -> np.ndarray:
    unit, signs = np.eye(len(reference)), np.array(_SIGNS[kind])
    if kind in 'hg' and len(unit) != 2:
        raise LSMMError(f'{kind.upper()} parameters need two ports, and it has {len(unit)}; export S parameters.')
    values = values * np.outer(*[reference ** (-signs / 2)] * 2)
    try:
        return signs[:, None] * np.linalg.solve(values + unit, values - unit)
    except np.linalg.LinAlgError as error:
        raise LSMMError('At one frequency it has no S parameters; remove that line.') from error
