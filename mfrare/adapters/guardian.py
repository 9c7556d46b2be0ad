"""A helper process that ends a dead Python process's solvers and removes their folders.

A worker that is killed cannot tidy up after itself. So each process that starts solvers tells a guardian
of them through a pipe, and the guardian acts when the pipe closes. This file is also the guardian's script.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

# The variable that marks a solver and all its descendants with their folder.
MARK = "MFRARE_FOLDER"
# A solver that was just being started bears the mark only after a moment.
_SECOND_LOOK_SECONDS = 0.05
_lock = threading.Lock()


def watch(folder: Path, group: int = 0) -> None:
    """Have a folder removed, and a process `group` killed, if this process dies."""
    _tell([str(folder), group])


def release(folder: Path) -> None:
    """Take that back."""
    _tell([str(folder), None])


def kill(folder: str, group: int) -> None:
    """Kill a solver's process group and, on Linux, its descendants that have left the group."""
    if group and hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)
    mark = os.fsencode(f"{MARK}={folder}")
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if mark in environment.read_bytes().split(b"\0"):
                os.kill(int(environment.parent.name), signal.SIGKILL)


def _tell(message: list) -> None:
    if hasattr(os, "fork"):
        # A solver must run even if its guardian cannot.
        with _lock, suppress(OSError):
            _pipe(os.getpid()).write(json.dumps(message).encode() + b"\n")


@cache
def _pipe(owner: int) -> IO[bytes]:
    """Start the guardian of the process `owner`."""
    reading, writing = os.pipe()
    quiet = subprocess.DEVNULL
    try:
        command = [sys.executable, "-I", "-S", __file__]
        subprocess.run(command, stdin=reading, stdout=quiet, stderr=quiet, cwd="/", start_new_session=True)
    finally:
        os.close(reading)
    return os.fdopen(writing, "wb", buffering=0)


def _guard() -> None:
    if os.fork():  # joblib kills a worker with all its descendants, so the guardian must not be one
        return
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    watched: dict[str, int] = {}
    for folder, group in map(json.loads, sys.stdin):
        if group is None:
            watched.pop(folder, None)
        else:
            watched[folder] = group
    for folder, group in watched.items():
        kill(folder, group)
        time.sleep(_SECOND_LOOK_SECONDS)
        kill(folder, 0)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _guard()
