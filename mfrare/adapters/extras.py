"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from the extra mfrare[{extra}]. "
            f"In a clone of mfrare, run: pip install '.[{extra}]'"
        ) from error
