"""A separate program as a model: one fresh folder and one process for each call."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import _checks
from .._types import Array, FilePath
from ..errors import UnavailableError
from .command_output import OutputReader, tail

STDOUT, STDERR = "stdout.txt", "stderr.txt"
_TAIL_BYTES = 2000
_SCRIPTS = (".py", ".sh", ".jl", ".R", ".pl")


class Command:
    """Runs a program on one input. `Model.from_command` describes the arguments."""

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
        self.names, self.whole, self.template = list(names), set(whole), template
        self.input_file, self.reader = input_file, reader
        self.arguments, self.files = (
            _located(arguments, (input_file, reader.source, *(Path(f).name for f in files))),
            [Path(f).absolute() for f in files],
        )
        self.timeout = None if timeout is None else _checks.number("timeout", timeout, above=0)
        self.retries = _checks.count("retries", retries, minimum=0)
        self.folder = None if folder is None else Path(folder).absolute()
        for file in self.files:
            if not file.is_file():
                raise ValueError(f"files names {file}, which is not a file")
        for name in self.names:
            if name not in fixed and not any(
                f"{{{name}}}" in text for text in (template or "", *self.arguments)
            ):
                raise ValueError(
                    f"neither the template nor the arguments hold {{{name}}}, which takes no format"
                )

    def __call__(self, x: Array) -> Any:
        """Return the output; on failure, keep the folder and raise with the end of standard error."""
        if len(x) != len(self.names):
            raise UnavailableError(f"was set up for {len(self.names)} inputs, but was given {len(x)}")
        for _ in range(self.retries + 1):
            folder = self._prepare(x)
            try:
                self._run([self._filled(argument, x) for argument in self.arguments], folder)
                value = self.reader.read(folder)
            except UnavailableError:
                raise
            except Exception as error:
                cause = error
            else:
                shutil.rmtree(folder, ignore_errors=True)
                return value
        stderr = tail(folder / STDERR, _TAIL_BYTES).strip()
        raise RuntimeError(
            f"{cause}. Its files are in {folder}." + f" Its stderr ends:\n{stderr}" * bool(stderr)
        )

    def _filled(self, text: str, x: Array) -> str:
        """Replace the inputs' placeholders, and leave all other braces alone."""
        pairs = zip(self.names, x.tolist(), strict=True)
        values = {f"{{{n}}}": repr(int(v) if n in self.whole and v.is_integer() else v) for n, v in pairs}
        return re.sub("|".join(map(re.escape, values)), lambda match: values[match[0]], text)

    def _prepare(self, x: Array) -> Path:
        try:
            if self.folder is not None:
                self.folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="mfrare-", dir=self.folder))
            for file in self.files:
                shutil.copy(file, folder)
            if self.template is not None:
                (folder / self.input_file).write_text(self._filled(self.template, x), encoding="utf-8")
        except OSError as error:
            raise UnavailableError(f"could not set up a folder: {error}") from error
        return folder

    def _run(self, arguments: list[str], folder: Path) -> None:
        try:
            with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    start_new_session=True,
                )
        except OSError as error:
            raise UnavailableError(f"could not be started: {error}") from error
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"the program ran past its time limit of {self.timeout:g} s") from None
        finally:
            if hasattr(os, "killpg"):
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)  # its children share its process group
            process.kill()
            process.wait()
        if status:
            raise RuntimeError(
                f"the program {f'got signal {-status}' if status < 0 else f'exited with status {status}'}"
            )

    def _identity(self) -> tuple[Any, ...]:
        """Files count by content, so that moving them changes nothing."""
        arguments = [
            _contents(Path(a)) if os.path.isabs(a) and os.path.isfile(a) else a for a in self.arguments
        ]
        files = [(file.name, _contents(file)) for file in self.files]
        return (
            "command",
            arguments,
            self.names,
            self.template,
            self.input_file,
            self.reader.source,
            files,
        )


def _located(arguments: Sequence[FilePath], local: Collection[Any]) -> list[str]:
    """Make the program, its script and any Path absolute, as the program runs in another folder."""
    texts = [str(Path(a).absolute()) if isinstance(a, os.PathLike) else a for a in arguments]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError("arguments must be a non-empty list of strings and paths")
    if (program := shutil.which(texts[0])) is None:
        raise ValueError(
            f"arguments names the program {texts[0]!r}, which was not found or is not executable"
        )
    texts[0] = os.path.abspath(program)
    for position, text in enumerate(texts[1:], 1):
        script = text.endswith(_SCRIPTS) and "{" not in text
        if text in local:
            continue
        if os.path.isfile(text) and (script or position == 1 or os.access(text, os.X_OK)):
            texts[position] = os.path.abspath(text)
        elif script and " " not in text:
            raise ValueError(f"arguments names the script {text!r}, which was not found")
    return texts


def _contents(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
