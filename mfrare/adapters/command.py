"""A separate program as a model: one fresh folder and one process for each call."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common import checks
from ..common.types import Array, FilePath
from ..errors import UnavailableError
from . import guardian
from .command_identity import argument_identity, contents, folder_identity
from .command_line import in_the_copy, located
from .command_output import OutputReader, tail
from .connection import Connection
from .template import Placeholders

STDOUT, STDERR = "stdout.txt", "stderr.txt"
# An error shows so much of the end of each stream.
_TAIL_BYTES = 1200
# The statuses of a program that SIGHUP, SIGINT or SIGTERM has ended, and of a shell that ran one.
_STOPPED = (-1, -2, -15, 129, 130, 143)
# A preview shows so many lines of a deck.
_DECK_LINES = 40
_PLACEHOLDER = re.compile(r"(?<!\$)\{[A-Za-z_]\w*\}")


class Command(Connection):
    """Runs a program on one input. `Model.from_command` describes the arguments."""

    _at_the_start: tuple[Any, ...] = ()

    def __init__(
        self,
        arguments: Sequence[FilePath],
        names: Sequence[str],
        whole: Collection[str],
        fixed: Collection[str],
        template: str | None,
        input_file: str,
        reader: OutputReader,
        files: Sequence[FilePath],
        timeout: float | None,
        retries: int,
        folder: FilePath | None,
    ) -> None:
        for name, given in ("arguments", arguments), ("inputs", names), ("files", files):
            if isinstance(given, str | os.PathLike):
                raise TypeError(f"{name} must be a list, not one string; no shell is involved")
        if template is not None and not isinstance(template, str):
            raise TypeError("template must be the text itself; use Path(...).read_text()")
        self.names, self.template, self.input_file, self.reader = list(names), template, input_file, reader
        self.files = [Path(os.path.abspath(file)) for file in files]
        written = [name for name in (template and input_file, reader.source) if isinstance(name, str)]
        self.arguments = located(arguments, written, [input_file, *(file.name for file in self.files)])
        self._folders = [
            Path(text)
            for text, given in zip(self.arguments, arguments, strict=True)
            if isinstance(given, os.PathLike) and os.path.isabs(text) and os.path.isdir(text)
        ]
        self.time_limit = None if timeout is None else checks.number("timeout", timeout, above=0)
        self.retries = checks.count("retries", retries, minimum=0)
        self.folder = None if folder is None else Path(folder).absolute()
        for file in self.files:
            if not (file.is_file() or file.is_dir()):
                raise ValueError(f"files names {file}, which is not a file or a folder")
            if self.folder is not None and self.folder.is_relative_to(file):
                raise ValueError(f"folder lies within {file}, which is copied for each call")
        if template and "{" not in template and os.path.isfile(template):
            raise ValueError(f"template must be the text itself; use Path({template!r}).read_text()")
        self._placeholders = Placeholders(self.names, whole, [template or "", *self.arguments])
        for name in self.names:
            if name not in fixed and name not in self._placeholders.formats:
                raise ValueError(
                    f"neither the template nor the arguments hold {{{name}}}, or a form such as "
                    f"{{{name}:.6e}}; ${{{name}}} is left as it is"
                )
        self.rounds_coarsely = self._placeholders.has_formats
        # What a parser has worked out from printed numbers does not show their digits.
        self.hides_digits = callable(reader.source)

    def begin(self, stored: bool = False) -> None:
        """Note the state of its files, if it is given folders. The program may itself write into those."""
        if stored and self._folders:
            self._at_the_start = self._parts(released=False)

    def is_the_same_model(self) -> bool:
        """Return whether nothing but the folders among its arguments has changed since the run began."""
        return bool(self._folders) and self._at_the_start == self._parts(released=False)

    def rounded(self, x: Array) -> Array:
        """Return a batch of inputs as the program reads them."""
        if x.shape[1] != len(self.names):
            raise UnavailableError(f"was set up for {len(self.names)} inputs, but was given {x.shape[1]}")
        return np.array([self._placeholders.rounded(point) for point in x]).reshape(x.shape)

    def written(self, x: Array) -> tuple[list[str], str | None]:
        """Return the command line and the deck for one input."""
        fill = partial(self._placeholders.filled, x=self.rounded(x[None])[0])
        return [*map(fill, self.arguments)], None if self.template is None else fill(self.template)

    def preview(self, x: Array) -> str:
        """Return the command line and the deck. Of a long deck, only those lines that lead up to inputs."""
        arguments, deck = self.written(x)
        parts = [f"command: {shlex.join(arguments)}"]
        if deck is not None and self.template is not None:
            lines = deck.splitlines()
            filled = [new != old for new, old in zip(lines, self.template.splitlines(), strict=True)]
            wanted = np.logical_or(filled, np.roll(filled, -1)) | (len(lines) <= _DECK_LINES)
            shown = np.flatnonzero(wanted)[:_DECK_LINES]
            parts.append(f"{self.input_file}, {len(shown)} of {len(lines):,} lines:")
            parts += [f"{row + 1:6} | {lines[row]}" for row in shown]
        if left := dict.fromkeys(_PLACEHOLDER.findall(" ".join([*arguments, deck or ""]))):
            parts.append(f"These name no input, and reach the program as they are: {', '.join(left)}")
        return "\n".join(parts)

    def __call__(self, x: Array) -> Any:
        """Return the output; on failure, keep the folder and raise with the end of what was printed."""
        arguments, deck = self.written(x)
        for _ in range(self.retries + 1):
            # The guardian hears of the folder first, so that there is no moment at which it could be left.
            folder, failed = (
                Path(self.folder or tempfile.gettempdir(), f"mfrare-{uuid.uuid4().hex[:12]}"),
                False,
            )
            try:
                guardian.watch(folder)
                self._prepare(folder, deck)
                self._run([in_the_copy(text, self.files, folder) for text in arguments], folder)
                return self.reader.read(folder)
            except UnavailableError:
                raise
            except Exception as error:
                cause, failed = error, True
            finally:
                if not failed:
                    shutil.rmtree(folder, ignore_errors=True)
                guardian.release(folder)
        ends = {name: tail(folder / name, _TAIL_BYTES).strip() for name in (STDOUT, STDERR)}
        printed = "".join(f"\nIts {name} ends:\n{text}" for name, text in ends.items() if text)
        raise RuntimeError(f"{cause}. Its files are in {folder}.{printed}")

    def _prepare(self, folder: Path, deck: str | None) -> None:
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            folder.mkdir(mode=0o700)
            for file in self.files:
                (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
            if deck is not None:
                (folder / self.input_file).parent.mkdir(parents=True, exist_ok=True)
                (folder / self.input_file).write_text(deck, encoding="utf-8")
            self.reader.mark_as_old(folder)
        except OSError as error:
            raise UnavailableError(f"could not set up a folder: {error}") from error

    def _run(self, arguments: list[str], folder: Path) -> None:
        process = None
        try:
            process = _started(arguments, folder)
            guardian.watch(folder, process.pid)
            status = process.wait(self.time_limit)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"the program ran past its time limit of {self.time_limit:g} s") from None
        finally:
            guardian.end(str(folder), process.pid if process else 0, process.poll if process else None)
            if process:
                process.kill()
                process.wait()
        if status in _STOPPED:  # a scheduler signals the solver too, and its folder then shows nothing
            raise UnavailableError("had its program stopped by a signal, which is trouble with the machinery")
        if status:
            raise RuntimeError(
                f"the program {f'got signal {-status}' if status < 0 else f'exited with status {status}'}"
            )

    def fingerprint_parts(self, released: bool = False) -> tuple[Any, ...]:
        """Return what decides the values, now or as the `released` versions had it where that was sound."""
        return *self._parts(released), *map(folder_identity, self._folders)

    def _parts(self, released: bool) -> tuple[Any, ...]:
        arguments = [
            None if Path(text) in self._folders else argument_identity(text, released=released)
            for text in self.arguments
        ]
        files = [(file.name, contents(file)) for file in self.files]
        return "command", arguments, self.names, self.template, self.input_file, self.reader.source, files


def _started(arguments: list[str], folder: Path) -> subprocess.Popen:
    try:
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            return subprocess.Popen(
                arguments,
                cwd=folder,
                env=os.environ | {guardian.MARK: str(folder), "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
    except OSError as error:
        raise UnavailableError(f"could not be started: {error}") from error
