"""The command `pymor-lsmm`.

`commands` holds its two commands, `source` the options that both share, and `pictures` what `--plot` draws. This module
runs them, and turns warnings and errors into single lines.
"""

import logging
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from cyclopts import CycloptsError
from pymor.core.logger import log_levels
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner

from pymor_lsmm.cli.commands import app, compare, reduce
from pymor_lsmm.errors import LSMMError, LSMMWarning

# The exit statuses.
SUCCESS = 0
REFUSED = 1
WRONG_USAGE = 2
INTERRUPTED = 130

LOG_LEVELS = {'pymor': 'ERROR', 'pymor.lsmm': 'INFO', 'pymor_lsmm': 'INFO'}

FLAGS = {
    'stable=False': '--unstable',
    'band=(low, high)': '--band LOW HIGH',
    'band=': '--band',
    'a generator': '--frequencies',
    'fit_feedthrough=True': '--fit-feedthrough',
    'passive=True': '--passive',
    'max_gain=': '--max-gain',
    'exact=': '--exact',
    "weights='relative'": '--relative',
    'use NonlinearLSMMReductor': 'pass --nonlinear',
    'step=': '--step',
    'Records(t, u, y, hold=True)': '--hold',
    'hold=True': '--hold',
    'Records(t, u, y, rest=...)': '--rest',
    'Records(..., rest=...)': '--rest',
    'rest=': '--rest ',
    "delay='auto'": '--delay auto',
    'delay=': '--delay',
}
"""How the arguments that the library's messages name are spelt on the command line."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    # pyMOR overwrites the mapping that it is given with the former levels, so it gets a copy.
    with warnings.catch_warnings(), log_levels(dict(LOG_LEVELS)):
        warnings.simplefilter('ignore')
        warnings.simplefilter('default', LSMMWarning)
        warnings.showwarning = lambda message, *_, **__: _complain('warning', message)
        try:
            _run(arguments)
        except CycloptsError as error:
            _complain('error', error)
            return WRONG_USAGE
        except LSMMError as error:
            _complain('error', error)
            return REFUSED
        except MemoryError:
            _complain('error', 'The machine has too little memory for this model; use fewer points or inputs.')
            return REFUSED
        except KeyboardInterrupt:
            _complain('error', 'Interrupted.')
            return INTERRUPTED
    return SUCCESS


def _run(arguments: Sequence[str] | None) -> None:
    command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
    console = Console(stderr=True)
    spinner: AbstractContextManager[object] = nullcontext()
    if not console.is_terminal:
        _log_without_colours()
    elif command in (reduce, compare):  # The others only print the help or the version.
        spinner = Live(Spinner('dots', 'Working'), console=console, transient=True, redirect_stdout=sys.stdout.isatty())
    with spinner:
        command(*bound.args, **bound.kwargs)


def _log_without_colours() -> None:
    """pyMOR decides on colours by standard output, but logs to standard error."""
    for handler in logging.getLogger('pymor.lsmm').handlers:
        if hasattr(handler.formatter, 'use_color'):
            handler.formatter.use_color = False  # type: ignore[union-attr]


def _complain(kind: str, message: object) -> None:
    """Print a warning or an error on one line."""
    line = ' '.join(str(message).split())
    for argument, flag in FLAGS.items():
        line = re.sub(rf'(?<!\w){re.escape(argument)}', flag, line)
    print(f'{kind}: {line}', file=sys.stderr)
