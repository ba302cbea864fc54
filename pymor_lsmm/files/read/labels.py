"""What the label of a column says: its role, its sign, its unit, and the channel that it belongs to."""

import re
import unicodedata

import numpy as np

from pymor_lsmm.errors import LSMMError

FREQUENCY_UNITS = {'rad/s': 1, 'mHz': 2e-3 * np.pi, 'Hz': 2 * np.pi, 'kHz': 2e3 * np.pi, 'MHz': 2e6 * np.pi,
                   'GHz': 2e9 * np.pi, 'THz': 2e12 * np.pi}
TIME_UNITS = {'s': 1, 'ms': 1e-3, 'us': 1e-6, 'ns': 1e-9, 'ps': 1e-12, 'min': 60, 'h': 3600}
OPTIONS = {'frequency_unit': tuple(FREQUENCY_UNITS), 'form': ('real-imag', 'linear', 'dB'),
           'phase_unit': ('deg', 'rad'), 'time_unit': tuple(TIME_UNITS)}

_UNITS = {
    'frequency_unit': {'rad/s': r'rad(ian)?s? ?(/|per|_) ?s(ec(ond)?s?)?|rad[ .*]s\^?-1', 'Hz': 'hz|hertz',
                       'kHz': 'khz', 'MHz': 'mhz', 'GHz': 'ghz', 'THz': 'thz'},
    'form': {'dB': r'db|decibels?|20[ *]*log', 'linear': r'lin(ear)?|abs|v/v'},
    'phase_unit': {'deg': 'deg(rees?)?', 'rad': 'rad(ians?)?'},
}
_TIME_UNITS = {'s': 's|secs?|seconds?', 'ms': 'ms|msec|milliseconds?', 'us': 'us|usec|microseconds?',
               'ns': 'ns|nanoseconds?', 'ps': 'ps', 'min': 'min|minutes?', 'h': 'h|hr|hours?'}
_NAMES = {'real': '[zy]?(re|real)', 'imag': '[zy]?(im|imag|imaginary)', 'phase': '[zy]?(phase|pha|phz)|ang|angle|arg',
          'magnitude': '[zy]?(mag|mod)|magnitude|amp|amplitude|gain|modulus|abs',
          'frequency': 'freq|frequency|frequencies|omega'}


def _words(label: str) -> str:
    """The label in lower case, with signs spelt out and run-together words apart."""
    label = unicodedata.normalize('NFKC', label).replace('°', ' deg ').replace('\u03c9', ' w ').replace('\u03a9', ' w ')
    label = re.sub(r'(?i)(?<![a-z])([a-z])(\'\'|"|\u2032\u2032)', r'\1 imag ', label)
    label = re.sub(r"(?i)(?<![a-z'])([a-z])['\u2032](?![a-z])", r'\1 real ', label)
    return re.sub(r'(?<=[a-z]{2})(?=[A-Z]|dB)', ' ', label).lower()


def _has(pattern: str, label: str) -> bool:
    return re.search(rf'(?<![a-z])(?:{pattern})(?![a-z])', _words(label)) is not None


def units(option: str, label: str) -> list[str]:
    """Those of :data:`OPTIONS` that the label states."""
    found = [unit for unit, pattern in _UNITS[option].items() if _has(pattern, label)]
    if option == 'form' and ('dB' in found or label.count('|') == 2):
        return ['dB' if 'dB' in found else 'linear']
    if option == 'form' and _has(_NAMES['magnitude'], label) and re.search(r'(?i)(\bohms?|\[[va]\])\W*$', label):
        return ['linear']
    return ['mHz'] if found == ['MHz'] and 'mHz' in label else found


def role(label: str) -> str | None:
    """What a column holds, by its name or else by its unit."""
    # "Frequency" in the label of a response, as in "frequency response, real", says nothing.
    named = [name for name, pattern in _NAMES.items() if _has(pattern, label)]
    if named:
        return named[0]
    for name, option in (('frequency', 'frequency_unit'), ('magnitude', 'form'), ('phase', 'phase_unit')):
        if units(option, label):
            return name
    return 'frequency' if re.fullmatch(r'\W*[fw](\W.*)?', _words(label)) else None


def time_units(label: str) -> list[str]:
    """The unit that the label of a time states, if it does."""
    plain = re.sub('[\xb5\u03bc\u039c]', 'u', label)
    return [unit for unit, pattern in _TIME_UNITS.items() if _has(pattern, plain)]


def is_time(label: str) -> bool:
    """Whether a column holds the time: by that word, by a t that is no temperature, or by its unit alone."""
    return _has('time|timestamp|seconds?', label) or bool(re.fullmatch(
        r'\W*t\W*|\W*([tx]|x.axis)?[\W_]*(s|sec|ms|us|\u03bcs|ns|min)\W*', _words(label)))


def factor(label: str) -> float:
    """What the numbers must be multiplied by: -1 for a label like -Im(Z), and pi for a phase in multiples of it."""
    spelt = rf'(minus|neg|negative)[\W_]*([a-z][\W_]+)?({"|".join(_NAMES.values())})'
    negated = re.search(r'^[\s(\["]*[-\u2013](?!-)|[:(\[]\s*[-\u2013]\s*[a-z]', _words(label)) or _has(spelt, label)
    return (-1 if negated else 1) * (np.pi if role(label) == 'phase' and _has('pi|\u03c0', label) else 1)


def is_loss(label: str) -> bool:
    """Whether it counts downwards, as a lag does, or an attenuation in dB."""
    return _has('lag', label) if role(label) == 'phase' else _has('loss|attenuation', label) and _has('db', label)


def is_logarithm(label: str) -> bool:
    """Whether it is like log10(f) or log|Z|. "Log mag" is how analyzers say dB."""
    return bool(re.match(r'\W*(log|lg|ln)(10|(?![a-z]))(?![\W_]*mag)', _words(label))) and not _has('db', label)


def is_derived(label: str) -> bool:
    """Whether it is the logarithm or the uncertainty of a quantity."""
    return is_logarithm(label) or _has('sd|std|stdd?ev|sigma|err|error|uncertainty|deviation|variance', label)


def prefixed_unit(label: str) -> str | None:
    """A unit like kOhm or mV, with its prefix in its own letter case."""
    label = unicodedata.normalize('NFKC', label).replace('\u03a9', 'ohm').replace('\u03bc', 'u')
    found = re.search(r'[(\[/] ?([numkKMG]?) ?((?i:ohm)|V\b|S\b|A\b)', label)
    return found and found[1].replace('K', 'k') + found[2].lower()


def channel(label: str) -> str:
    """What is left of a label without its role, sign and unit."""
    words = re.sub(r'(?<![a-z])([zy])(?=re|im|mod|mag|ph)', r'\1 ', _words(label))
    known = [*_NAMES.values(), *(pattern for table in _UNITS.values() for pattern in table.values()),
             r'minus|neg|negative|lag|part|ohms?(\^?-1)?']
    return re.sub(r'[\W_]', '', re.sub(rf'(?<![a-z])(?:{"|".join(known)})(?![a-z])', '', words))


def entry(label: str) -> tuple[int, ...]:
    """The numbers in a label; output and input for one like H21 or S(2,1)."""
    found = re.findall(r'\d+', label)
    return tuple(map(int, found[0] if len(found) == 1 and len(found[0]) == 2 else found))


def settle(option: str, given: str | None, stated: list[str], what: str) -> str:
    """The one unit that the header and the option leave."""
    left = set(stated) | ({given} if given else set())
    if len(left) == 1:
        return left.pop()
    if not left:
        raise LSMMError(f'The header does not state {what}; pass {option} (--{option.replace("_", "-")}) as one of '
                        f'{", ".join(OPTIONS[option])}.')
    raise LSMMError(f'The header and {option} leave {what} open between {" and ".join(sorted(left))}; state one.')


def parse_option(option: str, value: str | None) -> str | None:
    """The spelling of `value` in :data:`OPTIONS`. Only millihertz depends on the letter case."""
    matches = [name for name in OPTIONS[option]
               if name == value or (name.lower() == str(value).lower() and name != 'mHz')]
    if value is not None and not matches:
        raise LSMMError(f'{option} must be one of {", ".join(OPTIONS[option])}, not {value!r}.')
    return matches[0] if matches else None
