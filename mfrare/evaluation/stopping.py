"""Ends a run tidily on Ctrl-C, or on the SIGTERM that a scheduler sends."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn


class Interrupted(KeyboardInterrupt, SystemExit):
    """A Ctrl-C that has been reported, and so ends a script without a traceback."""


class Terminated(SystemExit):
    """SIGTERM, raised so that solvers, workers and the store are closed on the way out."""


@contextmanager
def orderly_stop(what_is_saved: Callable[[], str]) -> Iterator[None]:
    """Turn SIGTERM into an exception unless the user handles it, and report either signal in one line."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if handling := in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        logging.getLogger("mfrare").warning("mfrare: Stopped. %s", what_is_saved())
        at_a_prompt = hasattr(sys, "ps1") or sys.flags.inspect
        if isinstance(stop, SystemExit) or at_a_prompt:  # a prompt must not be left
            raise
        interrupted = Interrupted()
        interrupted.code = _status(signal.SIGINT)
        raise interrupted from None
    finally:
        if handling:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, frame: object) -> NoReturn:
    raise Terminated(_status(number))


def _status(number: int) -> int:
    """Return the exit status by which shells report a signal."""
    return 128 + number
