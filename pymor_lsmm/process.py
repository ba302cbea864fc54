"""Warnings, logging and caching that act on one thread, and leave the process as they found it."""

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

_logger = getLogger('pymor.lsmm')
_silent = ContextVar('silent', default=False)

if TYPE_CHECKING:
    from functools import cached_property
else:
    class cached_property:
        """As in `functools`, but without the lock that all instances share before Python 3.12."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function, self.__doc__ = function, function.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.function.__name__, self.function(instance))


class _ThisThread:
    """A pattern for a warnings filter, and a logging filter, that catch whatever comes from the present thread."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread

    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING or record.thread != self.thread


@contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would swap the filters of all threads, and can leave them so."""
    pattern = _ThisThread()
    filters: Any = warnings.filters
    entry = 'ignore', pattern, Warning, None, 0
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # Someone may have copied the filters meanwhile.
        if entry in filters:
            filters.remove(entry)


@contextmanager
def muted(*names: str) -> Iterator[None]:
    """Drop the progress that this thread sends to the loggers with these `names`."""
    own = _ThisThread()
    for name in names:
        logging.getLogger(name).addFilter(own)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(own)


def log(message: str) -> None:
    """Report progress, unless the reductor at work has its logging disabled."""
    if not _silent.get():
        _logger.info(message)


def obeys_disable_logging(cls: Class) -> Class:
    """Let `disable_logging` on an instance silence :func:`log` during its public methods and properties."""
    def wrap(method: Any) -> Any:
        @wraps(method)
        def wrapper(self: Any, *arguments: Any, **options: Any) -> Any:
            token = _silent.set(self.logging_disabled)
            try:
                return method(self, *arguments, **options)
            finally:
                _silent.reset(token)

        return wrapper

    for name, member in list(vars(cls).items()):
        if name[0] != '_' and (isfunction(member) or isinstance(member, property)):
            setattr(cls, name, property(wrap(member.fget)) if isinstance(member, property) else wrap(member))
    return cls


class Progress:
    """Logs how far a long loop has come, every few seconds."""

    def __init__(self, what: str, total: int) -> None:
        self.what, self.total, self.done, self.logged = what, total, 0, time.monotonic()

    def advance(self, count: int = 1) -> None:
        self.done += count
        if time.monotonic() - self.logged > 2:
            log(f'{self.what}: {self.done} of {self.total}')
            self.logged = time.monotonic()
