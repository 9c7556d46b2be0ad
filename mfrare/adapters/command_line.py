"""Finds the programs and files that a command line names."""

import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

from ..common.types import FilePath

_SCRIPTS = (".py", ".sh", ".jl", ".R", ".pl")


def located(arguments: Sequence[FilePath], written: Collection[str], copied: Collection[str]) -> list[str]:
    """Make the program, its script and any Path absolute, as the program runs in another folder.

    The files that are `written` or `copied` there keep their names.
    """
    if not arguments or not all(isinstance(own, str | os.PathLike) for own in arguments):
        raise TypeError("arguments must be a non-empty list of strings and paths")
    written = {os.path.normpath(name) for name in written}
    texts = [
        str(Path(own).absolute()) if _is_the_users(own, written) else os.fspath(own) for own in arguments
    ]
    if (program := shutil.which(texts[0])) is None:
        raise ValueError(
            f"arguments names the program {texts[0]!r}, which was not found or is not executable"
        )
    texts[0] = os.path.abspath(program)
    for position, text in enumerate(texts[1:], 1):
        key, file = key_and_file(text)
        script = file.endswith(_SCRIPTS) and "{" not in file
        if os.path.normpath(file) in written or file in copied:
            continue
        if os.path.isfile(file) and (script or position == 1 or os.access(file, os.X_OK)):
            texts[position] = key + os.path.abspath(file)
        elif script and " " not in file:
            raise ValueError(f"arguments names the script {file!r}, which was not found")
    return texts


def in_the_copy(text: str, copied: Collection[Path], folder: Path) -> str:
    """Point an argument that lies in a `copied` folder to the call's own, where this call's deck is."""
    key, file = key_and_file(text)
    for original in copied:
        if original.is_dir() and Path(file).is_relative_to(original):
            return key + str(folder / Path(file).relative_to(original.parent))
    return text


def key_and_file(text: str) -> tuple[str, str]:
    """Take an argument such as ``script=run.py`` apart; any other has no key."""
    key, equals, file = text.partition("=")
    has_key = bool(equals) and file.endswith(_SCRIPTS) and " " not in key and not os.path.isfile(text)
    return (key + equals, file) if has_key else ("", text)


def _is_the_users(argument: FilePath, written: Collection[str]) -> bool:
    return isinstance(argument, os.PathLike) and os.path.normpath(argument) not in written
