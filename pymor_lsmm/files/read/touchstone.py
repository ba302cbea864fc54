"""Touchstone files of versions 1 and 2 (IBIS Open Forum), as scattering parameters.

A file has an option line like '# GHz S MA R 50', in version 2 also keywords like '[Number of Ports] 2', and then for
each frequency the entries of a matrix as pairs of numbers. Comments begin with '!'.

scikit-rf 2.3 is not used, as it misreads version 1 Y, H and G, triangular two-ports, and some comments.
"""

import re
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lsmm.errors import LSMMError, finite_array, warn
from pymor_lsmm.files.read.options import Contents, Options
from pymor_lsmm.files.read.sweeps import one_sweep
from pymor_lsmm.files.read.text import check_last_number, ends_with_line_break, read_text
from pymor_lsmm.models.networks import tagged
from pymor_lsmm.models.samples import NetworkSamples

MAX_BYTES = 2**28

SAME_IMPEDANCE = 0.001
"""A port impedance in a comment agrees with the reference if their relative difference is below this."""

_HERTZ = {'ghz': 1e9, 'mhz': 1e6, 'khz': 1e3, 'hz': 1.0}

_SIGNS = {'z': [1], 'y': [-1], 'h': [1, -1], 'g': [-1, 1]}
"""Whether these parameters give the voltage (+1) or the current (-1) at each port. One sign holds for all ports."""

_REFERENCE_FACTORS = {'s': 1, 'd': 2, 'c': 0.5}
"""The reference resistance of a single-ended, a differential and a common mode, relative to that of its port."""

_KEYWORDS = ('version', 'number of ports', 'two port data order', 'number of frequencies', 'reference', 'matrix format',
             'number of noise frequencies', 'mixed mode order', 'network data', 'noise data', 'end')


class OptionLine(NamedTuple):
    """The unit of frequency, the kind of parameters, the form of the pairs, and the words after 'R'."""

    unit: str
    kind: str
    form: str
    reference: list[str]


class DataLines:
    """All numbers of the network data in a row, with the number of each line and the count of numbers on it.

    Arrays take a tenth of the memory that lists of words would.
    """

    def __init__(self) -> None:
        self.values = array('d')
        self.line_numbers = array('i')
        self.counts = array('i')

    def append(self, line_number: int, line: str) -> None:
        words = line.split()
        try:
            self.values.extend(map(float, words))
        except ValueError as error:
            raise LSMMError(f'Line {line_number} is not valid Touchstone ({str(error)[:70]}); use decimal points, and '
                            'spaces between numbers.') from error
        self.line_numbers.append(line_number)
        self.counts.append(len(words))


class Mode(NamedTuple):
    """What a row of the matrix stands for: a key of `_REFERENCE_FACTORS`, and a port counted from 0."""

    kind: str
    port: int


class Keywords(dict[str, list[str]]):
    """The words after each keyword."""

    def choice(self, name: str, allowed: tuple[str, ...], default: str) -> str:
        word = ' '.join(self.get(name, [default]))
        if word not in allowed:
            raise LSMMError(f'[{name}] is {word[:30]!r}; it must be one of {", ".join(allowed)}.')
        return word

    def count(self, name: str) -> int | None:
        if name not in self:
            return None
        word = ' '.join(self[name])
        if not re.fullmatch(r'[0-9]{1,9}', word):
            raise LSMMError(f'[{name}] is {word[:30]!r}; it must be a whole number.')
        return int(word)

    def lacks_words(self, name: str) -> bool:
        """Two keywords take one word for each port, and may run over several lines."""
        return name in ('reference', 'mixed mode order') and len(self[name]) < (self.count('number of ports') or 0)

    @property
    def is_version_1(self) -> bool:
        return ' '.join(self.get('version', ['1'])).startswith('1')


def recognizes(path: Path, head: bytes) -> bool:
    has_suffix = re.fullmatch(r'(?i)\.([syzgh]\d+p|ts)', path.suffix)
    has_keyword = re.search(rb'(?im)^\s*\[number.of.ports\]', head)
    return path.is_file() and bool(has_suffix or has_keyword)


def read(path: Path, options: Options) -> Contents:
    """The scattering parameters at s = 2 pi i f, for the file's own reference resistances."""
    options.allow_only('sweep', holds='a network in its own units')
    text = read_text(path, MAX_BYTES).lower()
    _check_ending(text[-4000:])
    option_line, keywords, lines = _split_sections(re.sub(r'!.*', '', text))
    ports = _number_of_ports(path, keywords, characters=len(text))
    frequencies, matrices = _network_data(lines, ports, option_line.form, keywords)

    modes = _modes(keywords, ports)
    reference = _reference(option_line, keywords, modes)
    if option_line.kind == 's':
        _warn_of_other_impedances(text, reference)
    else:
        # Version 1 holds the parameters normalized by the reference, and version 2 in volts and amperes.
        normalization = np.ones(ports) if keywords.is_version_1 else reference
        matrices = _to_scattering(matrices, option_line.kind, normalization)

    if 'mixed mode order' in keywords:
        warn('The mixed-mode ports are not in the order of the file: each pair has its differential mode at its lower '
             'port number, and its common mode at the higher one.')
    by_port = np.argsort([mode.port for mode in modes])
    w = 2 * np.pi * _HERTZ[option_line.unit] * frequencies
    samples = one_sweep(w, matrices[:, by_port][:, :, by_port], options.sweep)
    return Contents(tagged(NetworkSamples(*samples), 'S', reference[by_port]))


def _check_ending(tail: str) -> None:
    last_line = tail.rpartition('\n')[2]
    ends_in_number = '!' not in last_line and not last_line.endswith(']')
    if ends_in_number and not ends_with_line_break(tail):
        line_ends = re.findall(r'(?m)(\d\S*)[ \t]*$', re.sub(r'!.*', '', tail))
        check_last_number(line_ends[1:])


def _split_sections(text: str) -> tuple[OptionLine, Keywords, DataLines]:
    """The first option line, the keywords, and the lines of network data."""
    # The block of information is skipped. Its line breaks stay, so that errors name the right line.
    text = re.sub(r'(?s)\[begin.information\].*?\[end.information\]', lambda block: '\n' * block[0].count('\n'), text)
    option_line = None
    keywords = Keywords()
    lines = DataLines()
    keyword = ''
    for number, match in enumerate(re.finditer(r'(?m)^.*', text), start=1):
        line = match[0].strip()
        if not line:
            continue
        if line.startswith('#'):
            option_line = option_line or _parse_option_line(line)
        elif line.startswith('['):
            spelling, _, rest = line[1:].partition(']')
            keyword = re.sub(r'[-_\s]+', ' ', spelling.strip())
            if keyword not in _KEYWORDS:
                raise LSMMError(f'Line {number} holds the unknown keyword [{keyword[:40]}]; export it without that.')
            keywords[keyword] = rest.split()
        elif keyword == 'end':
            raise LSMMError(f'Line {number} follows [End]; keep one network to a file.')
        elif keywords.lacks_words(keyword):
            keywords[keyword] += line.split()
        elif keyword != 'noise data':
            lines.append(number, line)
    if not lines.values:
        raise LSMMError('It holds no numbers, so it is empty or cut off; export it again.')
    if option_line is None:
        warn('It has no option line, so the defaults of the format hold: GHz, S parameters as magnitude and angle, and '
             '50 ohms. If they do not, add a line like "# Hz S RI R 50".')
        option_line = _parse_option_line('#')
    return option_line, keywords, lines


def _parse_option_line(line: str) -> OptionLine:
    """Its words may come in any order, and each has a default. The numbers after 'R' are the reference."""
    words = line[1:].split()
    reference = []
    if 'r' in words:
        position = words.index('r')
        del words[position]
        while position < len(words) and not re.match('[a-z]', words[position]):
            reference.append(words.pop(position))
    units = [word for word in words if word in _HERTZ]
    kinds = [word for word in words if word in ('s', *_SIGNS)]
    forms = [word for word in words if word in ('ma', 'db', 'ri')]
    has_unknown_word = len(units + kinds + forms) < len(words)
    if has_unknown_word or max(len(units), len(kinds), len(forms)) > 1:
        raise LSMMError(f'The option line {line[:60]!r} is not valid Touchstone; write it like "# Hz S RI R 50".')
    return OptionLine(unit=units[0] if units else 'ghz', kind=kinds[0] if kinds else 's',
                      form=forms[0] if forms else 'ma', reference=reference or ['50'])


def _number_of_ports(path: Path, keywords: Keywords, characters: int) -> int:
    in_suffix = int(re.sub(r'\D', '', path.suffix) or 0)
    ports = keywords.count('number of ports') or in_suffix
    if not ports:
        raise LSMMError('It does not say how many ports it has; name it like .s2p, or add [Number of Ports].')
    if ports**2 > characters:
        raise LSMMError(f'It declares {ports} ports, more than its contents can hold; it is cut off or misnamed.')
    return ports


def _network_data(lines: DataLines, ports: int, form: str, keywords: Keywords) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies in the file's unit, and the matrices in shape (frequencies, ports, ports)."""
    layout = keywords.choice('matrix format', ('full', 'lower', 'upper'), default='full')
    if layout == 'lower':
        rows, columns = np.tril_indices(ports)
    elif layout == 'upper':
        rows, columns = np.triu_indices(ports)
    else:
        rows, columns = np.divmod(np.arange(ports**2), ports)
    counts = np.asarray(lines.counts)
    if keywords.is_version_1 and ports == 2:
        counts = counts[:_start_of_noise_data(lines)]
    table = _one_row_per_frequency(lines, counts, width=1 + 2 * len(rows))
    if keywords.count('number of frequencies') not in (None, len(table)):
        raise LSMMError(f'It holds {len(table)} frequencies and declares another number, so it is cut off; '
                        'export it again.')

    entries = _complex_entries(table[:, 1::2], table[:, 2::2], form)
    if layout == 'full' and ports == 2 and _lists_21_before_12(keywords):
        rows, columns = columns, rows
    matrices = np.empty((len(table), ports, ports), dtype=complex)
    if layout != 'full':
        matrices[:, columns, rows] = entries
    matrices[:, rows, columns] = entries
    return table[:, 0], matrices


def _lists_21_before_12(keywords: Keywords) -> bool:
    if not keywords.is_version_1 and 'two port data order' not in keywords:
        warn('[Two-Port Data Order] is missing, so 21 is taken to come before 12; add it to be sure.')
    return keywords.choice('two port data order', ('12_21', '21_12'), default='21_12') == '21_12'


def _start_of_noise_data(lines: DataLines) -> int:
    """The count of lines before the noise data of a two-port, for which version 1 has no keyword.

    They are the last lines of five numbers each, and begin at a frequency no higher than the last of the network.
    """
    total = len(lines.counts)
    start = total
    while start > 0 and lines.counts[start - 1] == 5:
        start -= 1
    if start in (0, total):
        return total
    first_value = len(lines.values) - 5 * (total - start)
    last_network_frequency = lines.values[max(first_value - 9, 0)]
    return start if lines.values[first_value] <= last_network_frequency else total


def _one_row_per_frequency(lines: DataLines, counts: np.ndarray, width: int) -> np.ndarray:
    """The first lines, which have these `counts`. A frequency may run over several lines, but begins on a new one."""
    ends = np.cumsum(counts, dtype=int)
    starts = ends - counts
    overlong = np.flatnonzero(starts % width + counts > width)
    if overlong.size:
        raise LSMMError(f'Line {lines.line_numbers[overlong[0]]} does not fit {width} numbers for each frequency, so '
                        'the file is damaged, or has another number of ports than it declares; export it again.')
    if ends[-1] % width:
        raise LSMMError('Its last frequency is cut off; export it again.')
    table = np.asarray(lines.values)[:ends[-1]].reshape(-1, width)
    finite_array(table[:, 0], 'frequency')
    return table


def _complex_entries(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    with np.errstate(all='ignore'):  # A magnitude of -inf dB is a plain zero.
        if form == 'ri':
            entries = first + 1j * second
        else:
            magnitude = 10 ** (first / 20) if form == 'db' else first
            entries = magnitude * np.exp(1j * np.deg2rad(second))
    return finite_array(entries, 'The entry', real=False)


def _modes(keywords: Keywords, ports: int) -> list[Mode]:
    """A pair's differential mode is assigned to its lower port, and its common mode to the higher one."""
    words = keywords.get('mixed mode order', [f's{port + 1}' for port in range(ports)])
    modes = []
    for word in words:
        if re.fullmatch(r's[0-9]{1,9}|[dc][0-9]{1,9},[0-9]{1,9}', word):
            numbers = [int(number) for number in word[1:].split(',')]
            port_number = max(numbers) if word[0] == 'c' else min(numbers)
            modes.append(Mode(kind=word[0], port=port_number - 1))
    if len(words) != ports or sorted(mode.port for mode in modes) != list(range(ports)):
        raise LSMMError(f'[Mixed-Mode Order] does not list each of the {ports} ports once; write it like '
                        '"D1,2 C1,2 S3".')
    return modes


def _reference(option_line: OptionLine, keywords: Keywords, modes: list[Mode]) -> np.ndarray:
    """The reference resistance of each mode."""
    words = option_line.reference
    if len(words) == 1:
        words = words * len(modes)
    words = keywords.get('reference', words)
    try:
        impedances = [complex(word) for word in words]  # Some programs write (50+0j).
    except ValueError:
        impedances = []
    are_resistances = all(z.imag == 0 and 0 < z.real < np.inf for z in impedances)
    if len(impedances) != len(modes) or not are_resistances:
        raise LSMMError('The reference must be a positive resistance for each port; correct it.')
    return np.array([impedances[mode.port].real * _REFERENCE_FACTORS[mode.kind] for mode in modes])


def _warn_of_other_impedances(text: str, reference: np.ndarray) -> None:
    """Field solvers list the true reference of each frequency in comments, if they have not renormalized."""
    comments = re.findall(r'!\s*port impedance([-+.\de \t]+)', text)
    try:
        real_parts = np.array([word for comment in comments for word in comment.split()[::2]], dtype=float)
    except ValueError:
        return
    distance_to_nearest = np.abs(real_parts[:, None] / reference - 1).min(axis=1)
    if (distance_to_nearest > SAME_IMPEDANCE).any():
        warn(f'Its comments give port impedances that vary or differ from the reference of {reference[0]:g} ohms, so '
             'the data are not renormalized, and a model of them is not one for that reference; export them '
             'renormalized.')


def _to_scattering(matrices: np.ndarray, kind: str, reference: np.ndarray) -> np.ndarray:
    """S from Z, Y, H or G.

    With voltages over sqrt(R) and currents times sqrt(R), such a matrix M has S = diag(signs) (M + I)^-1 (M - I).
    """
    ports = len(reference)
    if kind in 'hg' and ports != 2:
        raise LSMMError(f'{kind.upper()} parameters need two ports, and it has {ports}; export S parameters.')
    signs = np.array(_SIGNS[kind])
    scale = reference ** (-signs / 2)
    M = matrices * np.outer(scale, scale)
    identity = np.eye(ports)
    try:
        return signs[:, None] * np.linalg.solve(M + identity, M - identity)
    except np.linalg.LinAlgError as error:
        raise LSMMError('At one frequency it has no S parameters; remove that line.') from error
