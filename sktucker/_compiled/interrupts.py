"""Ctrl-C around compiled code.

LLVM and numba's dispatcher both call back into Python. An exception that is raised there is lost,
or becomes a SystemError.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# What the handler has raised within `kept_interrupt`.
_raised: list[BaseException] = []


@contextmanager
def deferred_interrupt() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends."""
    received: list[Callable[[], Any]] = []
    try:
        with _intercepted(received.append):
            yield
    finally:
        for deliver in received[:1]:
            deliver()


@contextmanager
def kept_interrupt() -> Iterator[None]:
    """Let Ctrl-C act at once, and raise it again at the end in case it was lost."""

    def keep(deliver: Callable[[], Any]) -> None:
        try:
            deliver()
        except BaseException as interrupt:
            _raised.append(interrupt)
            raise

    try:
        with _intercepted(keep):
            yield
    finally:
        if _raised and _is_main_thread():
            interrupt = _raised[0]
            _raised.clear()
            raise interrupt from None


def raise_lost_interrupt() -> None:
    """Raise a Ctrl-C that was lost, so that a long loop need not run to its end."""
    if _raised and _is_main_thread():
        raise _raised[0]


@contextmanager
def _intercepted(receive: Callable[[Callable[[], Any]], None]) -> Iterator[None]:
    """Hand each Ctrl-C to a function, as a call of the handler that was in place."""
    handler = signal.getsignal(signal.SIGINT)
    if not _is_main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda number, frame: receive(lambda: handler(number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
