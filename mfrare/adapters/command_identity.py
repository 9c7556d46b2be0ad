"""What the files of a command line add to its fingerprint. They count by content, and not by their place."""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from .command_line import key_and_file

_SYSTEM = ("/bin", "/sbin", "/usr/bin", "/usr/sbin")
# A folder with more files than this is no model's data, and would take long to read at every run.
_MOST_FILES = 10_000
# So begins a store, which changes at every call. It may well lie among the user's files.
_STORE_MARK, _STORE_MARK_AT = b"mfra", 68


def argument_identity(text: str, *, released: bool) -> Any:
    """Return the contents and the name of the file or program that an argument names, or else the argument.

    A program may read its own name. The `released` versions left that out, which was sound unless the
    program had several.
    """
    key, name = key_and_file(text)
    if (file := _file_behind(name)) is None:
        return text
    is_python = file.samefile(sys.executable)
    if is_python or (released and not _has_other_names(file)):
        return key + contents(file)
    return key + contents(file), file.name


def folder_identity(folder: Path) -> list[tuple[str, str]]:
    """Return the names and digests of a folder's files, but for those that a run makes."""
    if len(files := [*islice(_users_files(folder), _MOST_FILES + 1)]) > _MOST_FILES:
        raise TypeError(f"the folder {folder} among its arguments has over {_MOST_FILES:,} files")
    return [(file.relative_to(folder).as_posix(), contents(file)) for file in files]


def contents(path: Path) -> Any:
    """Return a digest of a file, or the names and digests of what a folder holds."""
    if path.is_dir():
        return [(entry.name, contents(entry)) for entry in sorted(path.iterdir())]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _file_behind(text: str) -> Path | None:
    if os.path.isabs(text) and os.path.isfile(text):
        return Path(text)
    # A launcher such as mpirun finds its solver on the PATH. The system's own programs count by name,
    # since many of them are called like a job: test, file, run.
    program = None if os.sep in text else shutil.which(text)
    return Path(program) if program and os.path.dirname(program) not in _SYSTEM else None


def _has_other_names(file: Path) -> bool:
    """Whether a user's file is one of several links to a program, in one folder."""
    if str(file.parent) in _SYSTEM:
        return False
    twins = [own for own in file.parent.iterdir() if own.is_file() and own.samefile(file)]
    links = sum(own.is_symlink() for own in twins)
    return (links if file.is_symlink() else len(twins) - links) > 1


def _users_files(folder: Path) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if entry.is_dir() and not entry.name.startswith(("mfrare-", "__pycache__", ".git")):
            yield from _users_files(entry)
        elif entry.is_file() and not _is_part_of_a_store(entry):
            yield entry


def _is_part_of_a_store(path: Path) -> bool:
    if path.name.endswith(("-wal", "-shm", "-journal")):
        return True
    with path.open("rb") as file:
        return file.read(_STORE_MARK_AT + len(_STORE_MARK))[_STORE_MARK_AT:] == _STORE_MARK
