"""A fingerprint of a model's code and data, by which a store tells models apart.

It covers the user's own bytecode and all that it reaches through closures, defaults, globals and
attributes. Installed libraries count by name only. It errs towards seeing a difference.
"""

import functools
import hashlib
import io
import logging
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# These hold no data that decides a deterministic model's values.
_INERT = (
    io.IOBase,
    logging.Logger,
    type(threading.Lock()),
    type(threading.RLock()),
    threading.Condition,
)


def fingerprint(function: Any) -> str:
    """Return a digest, or raise `TypeError` if something that the function holds cannot be inspected."""
    try:
        return _Walk().digest(function).hex()
    except RecursionError:
        raise TypeError("it holds data that is nested too deeply") from None


def is_library(module_name: str | None) -> bool:
    """Whether a module is installed, and not the user's own. The built-in problems count as a user's."""
    name = module_name or ""
    if name.partition(".")[0] == "mfrare":
        return not name.startswith("mfrare.hierarchies")
    if (file := getattr(sys.modules.get(name), "__file__", None)) is None:
        return name.partition(".")[0] in sys.stdlib_module_names
    return name != "__main__" and str(file).startswith(_LIBRARIES)


class _Walk:
    def __init__(self) -> None:
        # Objects are kept alive beside their digests, so that no id is used twice.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if value is None or isinstance(
            value, bool | int | float | complex | str | bytes | PurePath | np.dtype
        ):
            return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, b"cycle")
            parts = b"".join(map(self.digest, self._parts(value)))
            self._seen[id(value)] = (value, hashlib.sha256(parts).digest())
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        if hasattr(type(value), "_identity"):
            yield from value._identity()
        elif isinstance(value, np.ndarray):
            yield from (
                value.dtype,
                value.shape,
                value.tolist() if value.dtype.hasobject else value.tobytes(),
            )
        elif type(value) in (list, tuple):
            yield from (type(value).__name__, *value)
        elif type(value) in (set, frozenset):
            yield from sorted(map(self.digest, value))
        elif type(value) in (dict, types.MappingProxyType):
            yield from (item for pair in value.items() for item in pair)
        elif isinstance(value, types.FunctionType):
            yield from _function_parts(value)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, type):
            yield from _class_parts(value)
        elif isinstance(value, types.ModuleType):
            yield value.__name__
            if not is_library(value.__name__):
                yield {name: member for name, member in vars(value).items() if not name.startswith("__")}
        elif isinstance(value, classmethod | staticmethod):
            yield value.__func__
        elif isinstance(value, cKDTree):
            yield value.data  # its pickle holds memory addresses
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, _INERT) or value is np.random.mtrand._rand:  # SciPy's laws all hold that
            yield type(value).__name__
        elif callable(value) and is_library(type(value).__module__) and hasattr(value, "__wrapped__"):
            yield value.__wrapped__  # compiled by Numba or JAX, or cached
        else:
            yield from _pickled_parts(value)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    held = []
    for cell in function.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:
            held.append(None)
    # A wrapper takes the module name of what it wraps, but keeps its own globals.
    if is_library(function.__globals__.get("__name__")):
        yield from (function.__module__, function.__qualname__, getattr(function, "__wrapped__", held))
        yield getattr(function, "registry", None)  # of a singledispatch function
        return
    names: set[str] = set()
    yield from _code_parts(function.__code__, function.__doc__, names)
    reached = [function.__globals__[name] for name in sorted(names) if name in function.__globals__]
    yield from (function.__defaults__, function.__kwdefaults__, vars(function), held, reached)


def _code_parts(code: types.CodeType, docstring: str | None, names: set[str]) -> Iterator[Any]:
    """Leave out line numbers and the docstring, so that edits to comments change nothing."""
    names.update(code.co_names)
    yield from (code.co_code, code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_parts(constant, None, names)
        else:
            yield None if isinstance(constant, str) and constant is docstring else constant


def _class_parts(kind: type) -> Iterator[Any]:
    for base in kind.__mro__:
        yield base.__qualname__
        if not is_library(base.__module__):
            members: Mapping[str, Any] = vars(base)
            yield {
                name: member
                for name, member in members.items()
                if (callable(member) or not name.startswith(("__", "_abc_")))
                and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
            }


def _pickled_parts(value: Any) -> Iterator[Any]:
    try:
        recipe = (
            (getattr(value, "__name__", None),) if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        )
    except Exception:
        raise TypeError(f"it holds a {type(value).__name__}, whose contents cannot be inspected") from None
    yield type(value)
    yield [list(part) if isinstance(part, Iterator) else part for part in recipe]
