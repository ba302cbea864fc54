"""What the label of a column says: its role, its sign, its unit, and the channel that it belongs to.

The role is one of 'real', 'imag', 'phase', 'magnitude' and 'frequency'. For example, '-Im(Z1) (kOhm)' has the role
'imag', the sign -1, the unit 'kohm' and belongs to the same channel as 'Re(Z1) (kOhm)'.
"""

import re
import unicodedata
from functools import lru_cache

import numpy as np

_ROLE_WORDS = {
    'real': '[zy]?(re|real)',
    'imag': '[zy]?(im|imag|imaginary)',
    'phase': '[zy]?(phase|pha|phz)|ang|angle|arg',
    'magnitude': '[zy]?(mag|mod)|magnitude|amp|amplitude|gain|modulus|abs',
    'frequency': 'freq|frequency|frequencies|omega',
}
"""The first role that matches counts, so that 'frequency response, real' is a real part."""

_UNIT_WORDS = {
    'frequency_unit': {'rad/s': r'rad(ian)?s? ?(/|per|_) ?s(ec(ond)?s?)?|rad[ .*]s\^?-1', 'Hz': 'hz|hertz',
                       'kHz': 'khz', 'MHz': 'mhz', 'GHz': 'ghz', 'THz': 'thz'},
    'form': {'dB': r'db|decibels?|20[ *]*log', 'linear': r'lin(ear)?|abs|v/v'},
    'phase_unit': {'deg': 'deg(rees?)?', 'rad': 'rad(ians?)?'},
}
"""For each option of a frequency response, how a label may spell its values."""

_TIME_UNIT_WORDS = {'s': 's|secs?|seconds?', 'ms': 'ms|msec|milliseconds?', 'us': 'us|usec|microseconds?',
                    'ns': 'ns|nanoseconds?', 'ps': 'ps', 'min': 'min|minutes?', 'h': 'h|hr|hours?'}

_MU = '\N{GREEK SMALL LETTER MU}'
_OMEGA = '\N{GREEK SMALL LETTER OMEGA}'
_OHM = '\N{GREEK CAPITAL LETTER OMEGA}'
_PRIME = '\N{PRIME}'


@lru_cache  # Each label is searched for dozens of words.
def _as_words(label: str) -> str:
    """The label in lower case, with symbols spelt out and run-together words like 'freqHz' apart."""
    label = unicodedata.normalize('NFKC', label)
    label = re.sub(r'(?i)(°|deg(rees?)?)[ _]?[cfk](?![a-z])', ' ', label)  # Degrees of temperature are no angle.
    label = label.replace('°', ' deg ').replace(_OMEGA, ' w ').replace(_OHM, ' w ')
    # Z'' and Z' are the imaginary and the real part of Z.
    label = re.sub(rf'(?i)(?<![a-z])([a-z])(\'\'|"|{_PRIME}{_PRIME})', r'\1 imag ', label)
    label = re.sub(rf"(?i)(?<![a-z'])([a-z])['{_PRIME}](?![a-z])", r'\1 real ', label)
    return re.sub(r'(?<=[a-z]{2})(?=[A-Z]|dB)', ' ', label).lower()


def _whole_word(pattern: str) -> str:
    return rf'(?<![a-z])(?:{pattern})(?![a-z])'


def _has_word(pattern: str, label: str) -> bool:
    return re.search(_whole_word(pattern), _as_words(label)) is not None


def stated_units(option: str, label: str) -> list[str]:
    """The values of the option 'frequency_unit', 'form' or 'phase_unit' that the label states."""
    units = [unit for unit, pattern in _UNIT_WORDS[option].items() if _has_word(pattern, label)]
    if units == ['MHz'] and 'mHz' in label:
        return ['mHz']
    if option == 'form':
        if 'dB' in units:
            return ['dB']
        has_bars = label.count('|') == 2
        has_physical_unit = re.search(r'(?i)(\bohms?|\[[va]\])\W*$', label)
        if has_bars or (has_physical_unit and _has_word(_ROLE_WORDS['magnitude'], label)):
            return ['linear']
    return units


def role_of(label: str) -> str | None:
    """What a column holds, by its name or else by its unit."""
    for role, pattern in _ROLE_WORDS.items():
        if _has_word(pattern, label):
            return role
    for role, option in (('frequency', 'frequency_unit'), ('magnitude', 'form'), ('phase', 'phase_unit')):
        if stated_units(option, label):
            return role
    is_f_or_w = re.fullmatch(r'\W*[fw](\W.*)?', _as_words(label))
    return 'frequency' if is_f_or_w else None


def stated_time_units(label: str) -> list[str]:
    """The values of the option 'time_unit' that the label states."""
    plain = re.sub(f'[\N{MICRO SIGN}{_MU}\N{GREEK CAPITAL LETTER MU}]', 'u', label)
    return [unit for unit, pattern in _TIME_UNIT_WORDS.items() if _has_word(pattern, plain)]


def is_time(label: str) -> bool:
    """Whether a column holds the time: by that word, by a t that is no temperature, or by its unit alone."""
    if _has_word('time|timestamp|seconds?', label):
        return True
    bare_t = r'\W*t\W*'
    axis_with_unit = rf'\W*([tx]|x.axis)?[\W_]*(s|sec|ms|us|{_MU}s|ns|min)\W*'
    return re.fullmatch(f'{bare_t}|{axis_with_unit}', _as_words(label)) is not None


def stated_factor(label: str) -> float:
    """What the numbers must be multiplied by: -1 for a label like -Im(Z), and pi for a phase in multiples of it."""
    has_minus_sign = re.search(r'^[\s(\["]*[-\N{EN DASH}](?!-)|[:(\[]\s*[-\N{EN DASH}]\s*[a-z]', _as_words(label))
    any_role = '|'.join(_ROLE_WORDS.values())
    has_minus_word = _has_word(rf'(minus|neg|negative)[\W_]*([a-z][\W_]+)?({any_role})', label)
    sign = -1 if has_minus_sign or has_minus_word else 1
    if role_of(label) == 'phase' and _has_word('pi|\N{GREEK SMALL LETTER PI}', label):
        return sign * np.pi
    return sign


def is_loss(label: str) -> bool:
    """Whether it counts downwards, as a phase lag does, or an attenuation in dB."""
    if role_of(label) == 'phase':
        return _has_word('lag', label)
    return _has_word('loss|attenuation', label) and _has_word('db', label)


def is_logarithm(label: str) -> bool:
    """Whether it is like log10(f) or log|Z|. 'Log mag' is not, as that is how analyzers say dB."""
    begins_with_log = re.match(r'\W*(log|lg|ln)(10|(?![a-z]))(?![\W_]*mag)', _as_words(label))
    return bool(begins_with_log) and not _has_word('db', label)


def is_derived(label: str) -> bool:
    """Whether it is the logarithm or the uncertainty of a quantity."""
    return is_logarithm(label) or _has_word('sd|std|stdd?ev|sigma|err|error|uncertainty|deviation|variance', label)


def electrical_unit(label: str) -> str | None:
    """A unit like 'kohm' or 'mv'. Only its prefix keeps its letter case, which tells milli from mega."""
    label = unicodedata.normalize('NFKC', label).replace(_OHM, 'ohm').replace(_MU, 'u')
    match = re.search(r'[(\[/] ?(?P<prefix>[numkKMG]?) ?(?P<unit>(?i:ohm)|V\b|S\b|A\b)', label)
    if match is None:
        return None
    return match['prefix'].replace('K', 'k') + match['unit'].lower()


def channel_of(label: str) -> str:
    """What is left of a label without its role, sign and unit. The two columns of a pair have the same."""
    words = re.sub(r'(?<![a-z])([zy])(?=re|im|mod|mag|ph)', r'\1 ', _as_words(label))  # 'zreal' is 'z real'.
    known_words = list(_ROLE_WORDS.values())
    for spellings in _UNIT_WORDS.values():
        known_words += spellings.values()
    known_words.append(r'minus|neg|negative|lag|part|ohms?(\^?-1)?')
    remainder = re.sub(_whole_word('|'.join(known_words)), '', words)
    return re.sub(r'[\W_]', '', remainder)


def indices_in(label: str) -> tuple[int, ...]:
    """The numbers in a label. For one like H21 or S(2,1), these are the output and the input."""
    numbers = re.findall(r'\d+', label)
    if len(numbers) == 1 and len(numbers[0]) == 2:
        numbers = list(numbers[0])
    return tuple(int(number) for number in numbers)
