"""Sends a function to workers as it is now, and not as they once imported it."""

import hashlib
import io
import os
import pickle
import random
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .identity import is_library

_MOST_KEPT = 16
_THREAD_LIMITS = ("_NUM_THREADS", "_MAXIMUM_THREADS")
_opened: dict[bytes, Callable] = {}
# A worker's threads must all get the same copy of a function, at which they take turns.
_opening = threading.Lock()
# By module, the generators behind its plain functions. SciPy's distributions all hold NumPy's.
_GLOBAL_GENERATORS = {own.__name__: own.random.__self__ for own in (random, np.random)}
# cloudpickle's list of modules to send by value is global.
_registry_lock = threading.Lock()


class Parcel:
    """A pickled function, which each worker unpickles once.

    Workers outlive a run, and pickle names a module's function in place of copying it. So after a user
    edits or reconfigures a module, they would go on running the old one. The user's single-file modules
    therefore go by value, unless they hold something that cannot be pickled.
    """

    def __init__(self, function: Callable) -> None:
        try:
            packed = _by_value(function)
        except Exception:
            packed = _pickled(function)
        # joblib shares a large array between workers, where it would copy bytes for every task.
        self._key, self._packed = hashlib.sha256(packed).digest(), np.frombuffer(packed, dtype=np.uint8)
        self._owner = os.getpid()

    def open(self) -> Callable:
        """Return the function."""
        with _opening:
            if self._key not in _opened:
                if len(_opened) >= _MOST_KEPT:
                    _opened.clear()
                _opened[self._key] = pickle.loads(self._packed.tobytes())
                if os.getpid() != self._owner:  # workers that were forked, or seeded alike, would draw alike
                    for generator in _GLOBAL_GENERATORS.values():
                        generator.seed()
            return _opened[self._key]


class Surroundings(NamedTuple):
    """The working folder and environment of a process, which its workers would keep from their start."""

    owner: int
    folder: str
    variables: dict[str, str]

    @classmethod
    def here(cls) -> "Surroundings":
        """Return those of this process."""
        return cls(os.getpid(), os.getcwd(), dict(os.environ))

    def enter(self) -> None:
        """Give them to a worker, which keeps the limits on threads that joblib set for it."""
        if os.getpid() == self.owner:
            return
        # Ctrl-C reaches every worker, but it is for their owner to end them.
        signal.signal(signal.SIGINT, lambda number, frame: None)
        os.chdir(self.folder)
        for name in set(os.environ) - set(self.variables):
            if not name.endswith(_THREAD_LIMITS):
                del os.environ[name]
        for name, value in self.variables.items() - os.environ.items():
            if not (name.endswith(_THREAD_LIMITS) and name in os.environ):
                os.environ[name] = value


class _Pickler(cloudpickle.Pickler):
    """Has each worker use its own global generators, where copies would all give the same draws."""

    def reducer_override(self, obj: Any) -> Any:
        for module, generator in _GLOBAL_GENERATORS.items():
            if obj is generator:
                return _global_generator, (module,)
        return super().reducer_override(obj)


def _global_generator(module: str) -> Any:
    return _GLOBAL_GENERATORS[module]


def _pickled(function: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(function)
    return file.getvalue()


def _by_value(function: Any) -> bytes:
    with _registry_lock, ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for name, module in list(sys.modules.items()):
            attributes = getattr(module, "__dict__", {})
            single = "." not in name and "__path__" not in attributes and attributes.get("__name__") == name
            if (
                single
                and str(attributes.get("__file__")).endswith(".py")
                and name not in registered
                and not is_library(name)
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return _pickled(function)
