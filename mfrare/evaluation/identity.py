"""A fingerprint of a model's code and data, by which a store tells models apart.

It covers the user's own bytecode and all that it reaches through closures, defaults, globals and
attributes. Installed libraries count by name only, and so does mfrare, whose own modules do not count.
It errs towards seeing a difference.
"""

import functools
import gc
import hashlib
import io
import logging
import os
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

from .released_forms import PRESENT, Form, is_own

# On Windows, `getsitepackages` also names the whole environment, in which a user's own code may lie.
_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        *(own for own in site.getsitepackages() if own not in (sys.prefix, sys.exec_prefix)),
        site.getusersitepackages(),
    )
)
# These hold no data that decides a deterministic model's values.
_INERT = (
    io.IOBase,
    logging.Logger,
    type(threading.Lock()),
    type(threading.RLock()),
    threading.Condition,
)
# SciPy's distributions all hold NumPy's global generator, whose state says nothing of a model.
_GLOBAL_RANDOM_STATE = getattr(np.random.random, "__self__", None)
# Where an object's attributes stand in its recipe for pickling.
_STATE = 2
# These libraries' wrappers compile or cache a function, and leave its values as they were.
_TRANSPARENT = ("contextlib", "functools", "jaxlib", "joblib", "numba", "numpy")


def fingerprint(function: Any, form: Form = PRESENT) -> str:
    """Return a digest, or raise `TypeError` if something that the function holds cannot be inspected.

    In the `form` of an earlier release, it is the one that the release gave.
    """
    try:
        return _Walk(form).digest(function).hex()
    except RecursionError:
        raise TypeError("it holds data that is nested too deeply") from None


def is_library(module_name: str | None) -> bool:
    """Whether a module is installed, and not the user's own. The built-in problems count as a user's."""
    name = module_name or ""
    if name.partition(".")[0] == "mfrare":
        return is_own(name)
    if (file := getattr(sys.modules.get(name), "__file__", None)) is None:
        return name.partition(".")[0] in sys.stdlib_module_names
    return name != "__main__" and str(file).startswith(_LIBRARIES)


class _Walk:
    def __init__(self, form: Form) -> None:
        self._form = form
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
        if hasattr(type(value), "fingerprint_parts"):
            yield from self._form.parts(value)
        elif isinstance(value, np.ndarray):
            yield from (
                value.dtype,
                value.shape,
                value.tolist() if value.dtype.hasobject else value.tobytes(),
                *_beside_the_numbers(value),
            )
        elif type(value) in (list, tuple):
            yield from (type(value).__name__, *value)
        elif type(value) in (set, frozenset):
            yield from sorted(map(self.digest, value))
        elif type(value) in (dict, types.MappingProxyType):
            yield from (item for pair in value.items() for item in pair)
        elif isinstance(value, types.FunctionType):
            yield from _function_parts(value, self._form)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, type):
            yield from _class_parts(value, self._form)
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
        elif isinstance(value, _INERT) or value is _GLOBAL_RANDOM_STATE:
            yield type(value).__name__
        elif callable(value) and is_library(type(value).__module__) and hasattr(value, "__wrapped__"):
            yield from (value.__wrapped__, *_settings(value, value.__wrapped__))
        else:
            yield from _pickled_parts(value, self._form)


def _held(function: types.FunctionType) -> list[Any]:
    held = []
    for cell in function.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:
            held.append(None)
    return held


def _function_parts(function: types.FunctionType, form: Form) -> Iterator[Any]:
    held = _held(function)
    # A wrapper takes the module name of what it wraps, but keeps its own globals.
    if is_library(function.__globals__.get("__name__")):
        name = function.__module__, function.__qualname__
        yield from form.function_name(function) if is_own(function.__module__) else name
        yield getattr(function, "__wrapped__", held)
        yield getattr(function, "registry", None)  # of a singledispatch function
        if hasattr(function, "__wrapped__"):
            yield from _settings(function, function.__wrapped__)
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


def _class_parts(kind: type, form: Form) -> Iterator[Any]:
    for base in kind.__mro__:
        yield form.class_name(base) if is_own(base.__module__) else base.__qualname__
        if not is_library(base.__module__):
            members: Mapping[str, Any] = vars(base)
            yield {
                name: member
                for name, member in members.items()
                if (callable(member) or not name.startswith(("__", "_abc_")))
                and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
            }


def _beside_the_numbers(array: Any) -> Iterator[Any]:
    """Yield what a subclass of array adds, such as a mask or a unit."""
    if isinstance(array, np.ma.MaskedArray):
        if np.ma.is_masked(array):
            yield np.ma.getmaskarray(array)
    elif not type(array).__module__.startswith("numpy"):
        yield from (type(array), getattr(array, "__dict__", None))


def _settings(wrapper: Any, wrapped: Any) -> Iterator[Any]:
    """Yield what a library's wrapper was told besides its function, as jax.grad is told an argument.

    Settings at their usual defaults are left out, so that a plain wrapper counts as what it wraps.
    """
    if isinstance(wrapper, functools.partial) and (wrapper.args or wrapper.keywords):
        yield wrapper.args, wrapper.keywords
    yield from _other_functions(wrapper, wrapped)
    if _maker(wrapper).partition(".")[0] in _TRANSPARENT or _is_published(wrapper):
        return
    if isinstance(wrapper, types.FunctionType):
        cells = zip(wrapper.__code__.co_freevars, _held(wrapper), strict=True)
        held = {name: value for name, value in cells if not name.startswith("doc")}
    else:
        held = {name: value for name, value in getattr(wrapper, "__dict__", {}).items() if name[0] != "_"}
    for name, value in held.items():
        unset = value is None or type(value) is object or (isinstance(value, int | str | tuple) and not value)
        if unset or value is wrapped or value is wrapper:
            continue
        if isinstance(value, types.FunctionType) and is_library(_maker(value)) and not _is_published(value):
            yield from _settings(value, wrapped)  # an inner layer of the same wrapper
        else:
            yield name, value


def _other_functions(wrapper: Any, wrapped: Any) -> Iterator[Any]:
    """Yield the user's functions that a wrapper holds, if it only took the name of the `wrapped` one."""
    if isinstance(wrapper, types.FunctionType):
        held = _held(wrapper)
    else:
        held = [*gc.get_referents(wrapper), *getattr(wrapper, "__dict__", {}).values()]
    copied = [wrapped, *getattr(wrapped, "__dict__", {}).values()]
    for own in held:
        function = own.func if isinstance(own, functools.partial) else own
        is_users = isinstance(function, types.FunctionType) and not is_library(_maker(function))
        if is_users and not any(own is other for other in copied):
            yield own


def _maker(wrapper: Any) -> str:
    """Return the module that made a function or a callable object."""
    is_function = isinstance(wrapper, types.FunctionType)
    return wrapper.__globals__.get("__name__", "") if is_function else type(wrapper).__module__


def _is_published(function: Any) -> bool:
    """Whether a function is one that a library offers by name."""
    home = getattr(function, "__module__", "")
    return (
        is_library(home)
        and getattr(sys.modules.get(home), getattr(function, "__name__", ""), None) is function
    )


def _pickled_parts(value: Any, form: Form) -> Iterator[Any]:
    try:
        recipe = (
            (getattr(value, "__name__", None),) if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        )
    except Exception:
        recipe = None
    # A name stands for a library's own object, but says nothing of what a user has made.
    only_named = isinstance(value, np.ufunc) or isinstance(recipe, str)
    if recipe is None or (only_named and not _belongs_to_a_library(value)):
        raise TypeError(f"it holds a {type(value).__name__}, whose contents cannot be inspected")
    yield type(value)
    parts: list[Any] = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    if len(parts) > _STATE and isinstance(parts[_STATE], dict):
        parts[_STATE] = form.state(value, parts[_STATE])
    yield parts


def _belongs_to_a_library(value: Any) -> bool:
    if not isinstance(value, np.ufunc):
        return is_library(getattr(value, "__module__", None) or type(value).__module__)
    modules = [*sys.modules.items()]
    return any(
        getattr(own, "__dict__", {}).get(value.__name__) is value and is_library(n) for n, own in modules
    )
