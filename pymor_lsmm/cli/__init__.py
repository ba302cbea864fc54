"""The command `pymor-lsmm`."""

import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from cyclopts import CycloptsError
from pymor.core.logger import log_levels
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner

from pymor_lsmm.cli.commands import app, compare, reduce
from pymor_lsmm.errors import LSMMError, LSMMWarning

FLAGS = {'stable=False': '--unstable', 'band=(low, high)': '--band LOW HIGH', ' band=': ' --band',
         'a generator': '--frequencies', 'fit_feedthrough=True': '--fit-feedthrough', 'passive=True': '--passive',
         'max_gain=': '--max-gain', 'exact=': '--exact', "weights='relative'": '--relative',
         'use NonlinearLSMMReductor': 'pass --nonlinear'}


def _with_flags(message: str) -> str:
    """A message with the arguments that it names spelt as on the command line."""
    for argument, flag in FLAGS.items():
        message = message.replace(argument, flag)
    return message


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status: 1 for input that is refused, 2 for wrong usage."""
    def complain(kind: str, message: object) -> None:
        print(f'{kind}: {_with_flags(" ".join(str(message).split()))}', file=sys.stderr)

    levels = {'pymor': 'ERROR', 'pymor.lsmm': 'INFO', 'pymor_lsmm': 'INFO'}
    with warnings.catch_warnings(), log_levels(levels):
        warnings.simplefilter('ignore')
        warnings.simplefilter('default', LSMMWarning)
        warnings.showwarning = lambda message, *_, **__: complain('warning', message)
        try:
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            console = Console(stderr=True)
            busy = console.is_terminal and command in (reduce, compare)
            for handler in logging.getLogger('pymor.lsmm').handlers:
                if not console.is_terminal and hasattr(handler.formatter, 'use_color'):
                    handler.formatter.use_color = False  # type: ignore[union-attr]
            spinner = Live(Spinner('dots', 'Working'), console=console, transient=True,
                           redirect_stdout=sys.stdout.isatty())
            with spinner if busy else nullcontext():
                command(*bound.args, **bound.kwargs)
        except CycloptsError as error:
            complain('error', error)
            return 2
        except LSMMError as error:
            complain('error', error)
            return 1
        except MemoryError:
            complain('error', 'The machine has too little memory for this model; use fewer points or inputs.')
            return 1
        except KeyboardInterrupt:
            complain('error', 'Interrupted.')
            return 130
    return 0
