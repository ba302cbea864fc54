"""Logging, warning filters and caching that are safe when several threads use the package at once.

The standard library's tools for these change settings of the whole process. The ones here act on the calling thread
only, and leave the process as they found it.
"""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from inspect import isfunction
from typing import TYPE_CHECKING, Any, TypeVar

from pymor.core.logger import getLogger

__all__ = ['Progress', 'cached_property', 'log', 'muted', 'obeys_disable_logging', 'without_warnings']

Class = TypeVar('Class', bound=type)

PROGRESS_INTERVAL = 2
"""The least number of seconds between two progress messages of one loop."""

_progress_logger = getLogger('pymor.lsmm')
_package_logger = logging.getLogger('pymor_lsmm')
_logging_disabled = ContextVar('logging_disabled', default=False)

if TYPE_CHECKING:
    from functools import cached_property
else:
    class cached_property:
        """As in `functools`, but without the lock that all instances share before Python 3.12."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function = function
            self.__doc__ = function.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self.function(instance)
            # If another thread has stored a value in the meantime, both threads use that one.
            return vars(instance).setdefault(self.function.__name__, value)


class _ThisThread:
    """Selects the warnings and log records of the thread that created this object."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        """Act as the message pattern of a warnings filter: match every warning of this thread."""
        return threading.get_ident() == self.thread

    def filter(self, record: logging.LogRecord) -> bool:
        """Act as a logging filter: drop this thread's records below the level WARNING."""
        return record.levelno >= logging.WARNING or record.thread != self.thread


@contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore the Python warnings that this thread issues inside the `with` block.

    `warnings.catch_warnings` would replace the filters of all threads, and may restore the wrong ones afterwards.
    """
    pattern = _ThisThread()
    filters: Any = warnings.filters
    entry = 'ignore', pattern, Warning, None, 0  # Action, message, category, module and line number.
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # This also disables the entry in any copy that was made of the filters.
        if entry in filters:
            filters.remove(entry)


@contextmanager
def muted(*names: str) -> Iterator[None]:
    """Drop the progress messages that this thread sends to the loggers with these `names`."""
    thread_filter = _ThisThread()
    for name in names:
        logging.getLogger(name).addFilter(thread_filter)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(thread_filter)


def log(message: str) -> None:
    """Report progress at the level INFO, unless the running reductor has its logging disabled.

    Messages go to the logger 'pymor.lsmm'. The first of 'pymor.lsmm', 'pymor_lsmm' and 'pymor' that has a level of its
    own decides whether they appear. So they follow pyMOR's level, unless the user has set one for this package.
    """
    if _logging_disabled.get():
        return
    follows_package = _progress_logger.level == logging.NOTSET and _package_logger.level != logging.NOTSET
    deciding_logger = _package_logger if follows_package else _progress_logger
    if deciding_logger.isEnabledFor(logging.INFO):
        record = logging.LogRecord(_progress_logger.name, logging.INFO, pathname=__file__, lineno=0, msg=message,
                                   args=None, exc_info=None)
        _progress_logger.handle(record)


def obeys_disable_logging(cls: Class) -> Class:
    """Decorate a reductor class, so that pyMOR's `disable_logging` on an instance also silences :func:`log`.

    This holds while any public method or property of that instance runs.
    """
    def wrap(method: Any) -> Any:
        @wraps(method)
        def wrapper(self: Any, *arguments: Any, **options: Any) -> Any:
            token = _logging_disabled.set(self.logging_disabled)
            try:
                return method(self, *arguments, **options)
            finally:
                _logging_disabled.reset(token)

        return wrapper

    for name, member in list(vars(cls).items()):
        if name.startswith('_'):
            continue
        if isinstance(member, property):
            setattr(cls, name, property(wrap(member.fget)))
        elif isfunction(member):
            setattr(cls, name, wrap(member))
    return cls


class Progress:
    """Logs every few seconds how many of the `total` items of a long loop are done, and how long the rest will take.

    The estimate assumes that the remaining items take as long on average as the finished ones.
    """

    def __init__(self, what: str, total: int) -> None:
        self.what = what
        self.total = total
        self.done = 0
        self._start_time = time.monotonic()
        self._last_message_time = self._start_time

    def advance(self, count: int = 1) -> None:
        """Count `count` more items as done."""
        self.done += count
        now = time.monotonic()
        if now - self._last_message_time <= PROGRESS_INTERVAL:
            return
        message = f'{self.what}: {self.done} of {self.total}'
        if 0 < self.done < self.total:
            seconds_per_item = (now - self._start_time) / self.done
            seconds_left = seconds_per_item * (self.total - self.done)
            message += f', about {_format_duration(seconds_left)} left'
        log(message)
        self._last_message_time = now


def _format_duration(seconds: float) -> str:
    if seconds < 100:
        return f'{max(seconds, 1):.0f} s'
    if seconds < 100 * 60:
        return f'{seconds / 60:.0f} min'
    return f'{seconds / 3600:.1f} h'
